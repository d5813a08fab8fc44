"""Which servers are asked, and where credentials go. Every "other host" is a second server on loopback."""

import base64
import json
import ssl
import subprocess

import pytest
from origins import Origin, answer, open_blocking
from served import need_program, served, write_video_cell

import abrlab
from abrlab import limits
from abrlab.credentials import without_credentials
from abrlab.errors import InputError

SECOND = "chunk-stream1-00002.m4s"
AUTHORIZATION = f"Basic {base64.b64encode(b'ann:hunter@2').decode()}"
SECRETS = (b"hunter", b"t0ken", AUTHORIZATION[6:].encode())


@pytest.fixture
def other(origin):
    with Origin(origin.folder) as server:
        yield server


@pytest.fixture
def secret_url(origin):
    origin.authorization = AUTHORIZATION
    return f"http://ann:hunter%402@{origin.site}/a.mpd?key=t0ken"


def edit_manifest(origin, old, new):
    manifest = origin.folder / "a.mpd"
    manifest.write_text(manifest.read_text().replace(old, new))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("<Period", "<BaseURL>http://SITE/</BaseURL><Period"),
        ("<Period", "<BaseURL>//SITE/</BaseURL><Period"),
        ("<Period", "<BaseURL>http://HOME@SITE/</BaseURL><Period"),
        ('media="', 'media="http://SITE/'),
        ('initialization="', 'initialization="http://SITE/'),
    ],
)
def test_a_manifest_leads_to_another_host_only_with_leave(origin, other, old, new):
    edit_manifest(origin, old, new.replace("SITE", other.site).replace("HOME", origin.site))
    with pytest.raises(InputError, match=f'add "{other.site}" to origin_hosts'):
        open_blocking(f"{origin.url}a.mpd")
    assert other.asked == []
    assert open_blocking(f"{origin.url}a.mpd", [other.site]).video_segment(0, 1)
    assert other.asked


def test_a_mirror_without_leave_is_passed_over(origin, other):
    edit_manifest(origin, "<Period", f"<BaseURL>{other.url}</BaseURL><BaseURL>./</BaseURL><Period")
    assert open_blocking(f"{origin.url}a.mpd").video_segment(0, 1)
    assert other.asked == []


def test_a_redirect_needs_leave_and_takes_no_credentials_along(origin, other, secret_url):
    origin.faults[SECOND] = [answer(307, Location=other.url + SECOND)] * 2
    with pytest.raises(InputError, match=f'add "{other.site}"'):
        open_blocking(secret_url).video_segment(0, 1)
    assert other.asked == []
    assert open_blocking(secret_url, [other.site]).video_segment(0, 1)
    assert [headers["Authorization"] for _, headers in other.asked] == [None]


def test_neither_a_manifest_nor_a_redirect_leads_to_a_file(origin):
    origin.faults[SECOND] = [answer(302, Location=(origin.folder / SECOND).as_uri())]
    with pytest.raises(InputError, match="only URLs like http"):
        open_blocking(f"{origin.url}a.mpd").video_segment(0, 1)
    edit_manifest(origin, "<Period", f"<BaseURL>{origin.folder.as_uri()}/</BaseURL><Period")
    with pytest.raises(InputError, match="only URLs like http"):
        open_blocking(f"{origin.url}a.mpd")


@pytest.mark.parametrize("stated_bytes", [None, 10**6])
def test_a_segment_s_size_is_capped(origin, monkeypatch, stated_bytes):
    content = open_blocking(f"{origin.url}a.mpd")
    monkeypatch.setattr(limits, "SEGMENT_BYTES", 10**5)
    origin.faults[SECOND] = [answer(200, bytes(10**6), Content_Length=stated_bytes)]
    with pytest.raises(InputError, match="past the limit of 100,000 bytes"):
        content.video_segment(0, 1)


def test_https_needs_a_trusted_certificate(origin, tmp_path, monkeypatch):
    options = (
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key -out cert -subj /CN=lab"
    )
    command = [need_program("openssl"), *options.split(), "-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(tmp_path / "cert", tmp_path / "key")
    with Origin(origin.folder, tls) as secure:
        with pytest.raises(InputError, match=r"certificate is refused.*SSL_CERT_FILE"):
            open_blocking(f"{secure.url}a.mpd")
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "cert"))
        content = open_blocking(f"{secure.url}a.mpd")
        assert content.video_segment(0, 1) == (origin.folder / SECOND).read_bytes()
        secure.faults["chunk-stream1-00001.m4s"] = [answer(302, Location=f"http://{secure.site}/")]
        with pytest.raises(InputError, match="not the manifest's own server"):
            content.video_segment(0, 0)


def assert_no_secret(folder, *printed):
    stored = [file for file in folder.rglob("*") if file.is_file() and file.name != "cell.json"]
    for name, data in (*((file, file.read_bytes()) for file in stored), *enumerate(map(str.encode, printed))):
        assert not [secret for secret in SECRETS if secret in data], name


def test_serve_shows_no_credentials_and_fetches_nothing_that_a_request_names(origin, other, secret_url):
    folder = origin.folder.parent
    (origin.folder / SECOND).unlink()
    with served(write_video_cell(folder, {"media": {"origin": secret_url}}), "--out", "out") as server:
        home = server.new_viewer()
        elsewhere = {"Host": other.site, "X-Forwarded-Host": other.site, "Cookie": "a=b"}
        assert server.ask(f"{home}steered/0.m4s?url={other.url}", headers=elsewhere).status == 200
        assert server.ask(f"{other.url}a.mpd").status == server.ask(f"{home}steered/../a.mpd").status == 404
        paths = ("/", "/api/state", "/metrics", "/stream/a/manifest.mpd", f"{home}steered/1.m4s")
        pages = [server.ask(path).text for path in paths]
        summary = server.end()
    assert other.asked == []
    name, headers = origin.asked[-3]
    assert (name, headers["Cookie"], headers["Host"]) == ("chunk-stream1-00001.m4s", None, origin.site)
    assert any(f"{SECOND}: the server answers 404" in warning for warning in summary["warnings"])
    assert_no_secret(folder, *pages, json.dumps(summary))
    with pytest.raises(InputError, match="keeps no credentials"):
        abrlab.run(folder / "out" / "scenario.json")


def test_sweep_and_replay_take_an_origin_and_store_no_credentials(cli, tmp_path, secret_url):
    (tmp_path / "trace.txt").write_text("0 1.5\n1 1.5\n2 1.5\n")
    replay = cli("replay", "--traces", "trace.txt", "--sizes", secret_url, "--policy", "bola", "--json")
    assert json.loads(replay.stdout)["traces"][0]["segments"] == 3
    assert "estimated" in replay.stderr
    sweep = ("sweep", write_video_cell(tmp_path), "--vary", f"media.origin={secret_url}", "--workers", 1)
    first, again = cli(*sweep, "--json"), cli(*sweep)
    [run] = json.loads(first.stdout)["runs"]
    assert run["clients"][0]["bytes"] > 15_000
    assert "estimated" in first.stderr
    assert "1 of 1 runs are already done" in again.stderr
    assert_no_secret(tmp_path, *(done.stdout + done.stderr for done in (replay, first, again)))


@pytest.mark.parametrize(
    ("media", "message"),
    [
        ({"origin": "http://ann:hunter/2@nas/a.mpd"}, "write / ? # [ ] as %2F"),
        ({"origin": "ann:hunter@nas/a.mpd"}, "only URLs like http"),
        ({"origin": ["http://ann:hunter@nas/a.mpd?t0ken"]}, "it must be text"),
        ({"manifest": "http://ann:hunter@nas/a.mpd"}, "Give the URL of a DASH manifest as origin"),
        ({"origin": "http://nas/a.mpd", "origin_hosts": ["ann:hunter@cdn"]}, "write a host alone"),
        ({"origin": "http://nas/a.mpd", "origin_hosts": ["*"]}, "write a host alone"),
        ({"origin": "http://nas/a.mpd", "sizes": "a.json"}, "both sizes and origin"),
        ({"origin_hosts": ["cdn"]}, "is for an origin"),
    ],
)
def test_a_mistake_in_the_scenario_is_named_without_its_credentials(media, message):
    with pytest.raises(InputError) as refusal:
        abrlab.scenario_from_dict({"media": media, "clients": [{"rate": "1mbit"}]})
    assert message in str(refusal.value)
    assert not any(secret.decode() in str(refusal.value) for secret in SECRETS)


@pytest.mark.parametrize(
    ("text", "hidden"),
    [
        ("https://ann:p@ss@nas:81/a@2x.mpd?k=1", "https://***@nas:81/a@2x.mpd?***"),
        ("key=http://a:b@x/1.mpd?k,http://c:d@y/2.mpd", "key=http://***@x/1.mpd?***,http://***@y/2.mpd"),
        ("http://ann:pw@nas/a?mail=ann@home&key=1", "http://***@nas/a?***"),
        ("http://ann:p/w@nas/a", "http://***@nas/a"),
        ("http://nas:81/a@2x.mpd", "http://nas:81/a@2x.mpd"),
        ("ann@home: why?", "ann@home: why?"),
    ],
)
def test_what_counts_as_credentials(text, hidden):
    assert without_credentials({"set": [text]}) == {"set": [hidden]}


def url_parameters(attributes, element="UrlQueryInfo", kind="Essential", year=2014):
    return (
        f'<{kind}Property schemeIdUri="urn:mpeg:dash:urlparam:{year}" '
        f'xmlns:up="urn:mpeg:dash:schema:urlparam:{year}"><up:{element} {attributes}/></{kind}Property>'
    )


WHOLE_QUERY = 'queryTemplate="$querypart$" useMPDUrlQuery="true"'
QUERY = "key=t0ken%2B~&a=1"


@pytest.mark.parametrize("form", ["numbers on a timeline", "an index"])
@pytest.mark.parametrize(
    ("before", "added", "query"),
    [
        ("<Period", url_parameters(WHOLE_QUERY), QUERY),
        ("</Period", url_parameters(WHOLE_QUERY, kind="Supplemental"), QUERY),
        ("</AdaptationSet", url_parameters(f'{WHOLE_QUERY} queryString="b=2"'), f"{QUERY}&b=2"),
        ("</Representation", url_parameters('queryTemplate="$querypart$" queryString="b=2"'), "b=2"),
        (
            "<Period",
            url_parameters('queryTemplate="k=$query:key$&amp;c=$$$query:none$" useMPDUrlQuery="1"'),
            "k=t0ken%2B~&c=$",
        ),
        ("<Period", url_parameters(WHOLE_QUERY, "ExtUrlQueryInfo", year=2016), QUERY),
        (
            "<Period",
            url_parameters(f'{WHOLE_QUERY} includeInRequests="mpd"', "ExtUrlQueryInfo", year=2016),
            "",
        ),
        ("<Period", "", ""),
    ],
    ids=lambda value: str(len(value)),
)
def test_the_manifest_s_query_is_passed_on_as_annex_i_says(origin, before, added, query):
    edit_manifest(origin, before, added + before)
    content = open_blocking(f"{origin.url}a.mpd?{QUERY}")
    assert content.video_segment(0, 1)
    assert content.audio_segment(1)
    assert origin.queries.pop("a.mpd") == QUERY
    assert set(origin.queries.values()) == {query}


@pytest.mark.parametrize(("only", "query"), [("true", "own=1"), ("false", f"own=1&{QUERY}")])
def test_same_origin_only_keeps_the_query_from_another_host(origin, other, only, query):
    added = url_parameters(f'{WHOLE_QUERY} sameOriginOnly="{only}"', "ExtUrlQueryInfo", year=2016)
    edit_manifest(origin, "<Period", f"<BaseURL>{other.url}</BaseURL>{added}<Period")
    edit_manifest(origin, ".m4s", ".m4s?own=1")
    assert open_blocking(f"{origin.url}a.mpd?{QUERY}", [other.site]).video_segment(0, 1)
    assert set(other.queries.values()) == {query}


@pytest.mark.parametrize(
    ("added", "hint"),
    [("", "urn:mpeg:dash:urlparam:2014"), (url_parameters(WHOLE_QUERY), "may have expired")],
)
def test_a_403_after_a_signed_manifest_gets_a_hint_without_the_token(origin, secret_url, added, hint):
    edit_manifest(origin, "<Period", f"{added}<Period")
    origin.faults = {name: [answer(403)] * 99 for name in ("init-stream0.m4s", SECOND)}
    with pytest.raises(InputError, match=f"403 Forbidden; .*{hint}") as refusal:
        open_blocking(secret_url)
    del origin.faults["init-stream0.m4s"]
    folder = origin.folder.parent
    with served(write_video_cell(folder, {"media": {"origin": secret_url}}), "--out", "out") as server:
        home = server.new_viewer()
        assert [server.ask(f"{home}video/0/{n}.m4s").status for n in (0, 1)] == [200, 502]
        summary = server.end()
    assert any(hint in warning for warning in summary["warnings"])
    assert_no_secret(folder, str(refusal.value), json.dumps(summary))
