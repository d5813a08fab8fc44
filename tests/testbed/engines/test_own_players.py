"""Shaka, a page of the user's own, `player_settings` and `player_script`."""

import asyncio
import shutil
from contextlib import AsyncExitStack

import aiohttp
import pytest
from served import lacking, need_browser, need_script, write_video_cell
from small_cells import fixed
from yarl import URL

from abrlab.errors import InputError, RunError
from abrlab.server.http import timeouts
from abrlab.server.web.npm import DASHJS, PLAYERS, SHAKA
from abrlab.testbed.engines import browser
from abrlab.testbed.engines.browser_page import PlayerSite, ViewerPage
from abrlab.testbed.engines.packet.engine import require_privileges
from abrlab.testbed.experiments.runs import find_inputs
from abrlab.testbed.runner import run_scenario
from abrlab.testbed.scenario.experiment import Experiment
from abrlab.testbed.scenario.load import load_scenario

PAGE = '<!doctype html><video muted></video><script src="lib/dash.js"></script><script src=main.js></script>'
START = """
const player = dashjs.MediaPlayer().create();
player.updateSettings({ streaming: { utcSynchronization: { enabled: false } } });
player.initialize(document.querySelector("video"), new URLSearchParams(location.search).get("manifest"), %s);
"""
RULE = """
const { FactoryMaker } = dashjs;
function Rule() {
  const { context } = this;
  return {
    reset() {},
    getSwitchRequest(rules) {
      const request = FactoryMaker.getClassFactoryByName("SwitchRequest")(context).create();
      const choices = rules.getAbrController().getPossibleVoRepresentations(rules.getMediaInfo(), true);
      if (rules.getMediaType() === "video") request.representation = %s;
      return request;
    },
  };
}
Rule.__dashjs_factory_name = "Rule";
player.addABRCustomRule("qualitySwitchRules", "Rule", FactoryMaker.getClassFactory(Rule));
"""
CROWD_FIRST = """
from abrlab import Scheduler

class CrowdFirst(Scheduler):
    avoids_timeouts = True

    def rank(self, waiting, now_s):
        return sorted(waiting, key=lambda viewer: (viewer.group.name != "crowd", viewer.last_served_s))
"""
ONLY_MY_RULE = {
    "streaming": {"abr": {"rules": {n: {"active": False} for n in ("throughputRule", "bolaRule")}}}
}
SHORT_TIMEOUTS = {"streaming": {"retryParameters": {"timeout": 2200, "baseDelay": 100}}}


def run(folder, *groups, files=None, engine="live", **top):
    need_browser()
    need_script(SHAKA.fetch)
    (folder / "lib").mkdir()
    shutil.copy(need_script(DASHJS.fetch), folder / "lib" / "dash.js")
    for name, text in (files or {}).items():
        (folder / name).write_text(text)
    summary = run_scenario(load_scenario(write_video_cell(folder, *groups, **top)), engine).summary
    return {client["name"]: client for client in summary["clients"]}, summary["warnings"]


def test_shaka_and_a_page_are_steered_and_measured(tmp_path):
    shaka = {"name": "shaka", "player": "shaka", "policy": fixed(1)}
    page = {"name": "page", "player": "my page.html", "policy": fixed(2), "start": "500ms"}
    files = {"my page.html": PAGE, "main.js": START % "true"}
    clients, _ = run(tmp_path, shaka, page, files=files, duration="7s")
    for name, height in (("shaka", 360), ("page", 480)):
        client = clients[name]
        assert (client["measured_by"], client["timeouts"], client["gave_up"]) == ("browser", 0, False)
        assert set(client["decoded_heights"]) - {None} == {height}
        assert client["segments"] == pytest.approx(client["playing_seconds"], abs=1.5)


def test_real_players_survive_a_crowd_that_is_always_served_first(tmp_path):
    """Without the rules that avoid timeouts, they would get no airtime once the crowd has arrived."""
    link = {"rate": "3mbit", "buffer": "60s"}
    players = [{"name": name, "player": name} | link for name in ("shaka", "dashjs")]
    crowd = {"name": "crowd", "count": 8, "start": "4s", "policy": fixed(3)} | link
    access_point = {"scheduler": "last.py:CrowdFirst", "channels": 1}
    files = {"last.py": CROWD_FIRST}
    clients, _ = run(tmp_path, *players, crowd, files=files, duration="19s", access_point=access_point)
    for name in ("shaka", "dashjs"):
        assert (clients[name]["timeouts"], clients[name]["gave_up"]) == (0, False)


def test_a_player_does_not_see_the_browser_s_estimate_of_this_machine_s_network(tmp_path):
    shaka = {"name": "shaka", "player": "shaka", "steered": False, "player_script": "look.js"}
    files = {"look.js": 'if (navigator.connection) throw new Error("it is visible");'}
    clients, _ = run(tmp_path, shaka, files=files, duration="3s")
    assert clients["shaka"]["decoded_heights"][0] == 360  # What fits Shaka's own default of 1 Mbit/s.


def test_settings_and_a_script_change_the_player_s_own_abr(tmp_path):
    own = {"steered": False}
    rule = {"player": "dashjs", "player_script": "rule.js", "player_settings": ONLY_MY_RULE}
    capped = {"name": "b", "player": "shaka", "player_settings": {"restrictions": {"maxHeight": 240}}}
    clients, _ = run(
        tmp_path, own | rule, own | capped, files={"rule.js": RULE % "choices[2]"}, duration="6s"
    )
    assert set(clients["a"]["decoded_heights"][1:]) - {None} == {480}
    assert clients["b"]["mean_bitrate_kbps"] == 300


@pytest.mark.parametrize(
    ("group", "text", "message"),
    [
        (
            {"player": "p.html"},
            "<video></video><script>\nnope()</script>",
            r"threw ReferenceError: nope .*p\.html:2",
        ),
        (
            {"player": "p.html"},
            "<script>console.error('no luck')</script>",
            "no <video>.*console says: no luck",
        ),
        (
            {"player": "p.html"},
            "<video></video><script src=gone.js></script>",
            "fetched no video.*404.*gone.js",
        ),
        ({"player": "p.html"}, PAGE, "never played it. Set autoplay"),
        ({"player": "shaka", "player_script": "p.js"}, "\nplayer.nope()", r"threw TypeError.*nope.*p\.js:2"),
        (
            {"player": "dashjs", "player_script": "p.js", "steered": False},
            RULE % "nope",
            "nope is not defined",
        ),
        (
            {"player": "dashjs", "player_settings": {"streaming": {"bufer": 1}}},
            "",
            r"settings:.*streaming\.bufer",
        ),
        (
            {"player": "shaka", "player_settings": {"streaming": {"bufer": 1}}},
            "",
            r"settings:.*streaming\.bufer",
        ),
    ],
    ids=["throws", "no video", "no script", "no play", "script", "rule", "dashjs key", "shaka key"],
)
def test_a_faulty_page_ends_the_run_soon_and_says_why(tmp_path, monkeypatch, group, text, message):
    monkeypatch.setattr(browser, "_PATIENCE_S", 5.0 if "dash" in text else 1.5)
    with pytest.raises(InputError, match=rf"clients\.a\.player.*{message}"):
        run(tmp_path, group, files={"p.html": text, "p.js": text, "main.js": START % "false"}, duration="1h")


def test_a_player_that_times_out_in_mid_play_is_scored_as_having_given_up(tmp_path):
    shaka = {"player": "shaka", "player_settings": SHORT_TIMEOUTS, "buffer": "2s", "rate": None}
    files = {"dies.txt": "0 5\n3 5\n3.01 0.001\n100 0.001\n"}
    clients, warnings = run(tmp_path, shaka | {"trace": "dies.txt"}, files=files, duration="11s")
    viewer = clients["a"]
    assert (viewer["gave_up"], viewer["finished"], viewer["timeouts"] >= 2) == (True, False, True)
    assert viewer["stall_seconds"] > 4
    assert any("gave up" in warning and "TIMEOUT" in warning for warning in warnings)


def test_on_the_packet_engine_a_page_that_gives_up_is_known_by_its_requests(tmp_path, monkeypatch):
    try:
        require_privileges()
    except RunError as error:
        lacking(str(error))
    monkeypatch.setattr(timeouts, "_LONGEST_RETRY_GAP_S", 1.0)
    settings = "{ fragmentRequestTimeout: 2200, retryAttempts: { MediaSegment: 1 } }"
    main = START % "true" + f"player.updateSettings({{ streaming: {settings} }});"
    files = {"p.html": PAGE, "main.js": main, "dies.txt": "0 1\n4 1\n4.01 0.001\n100 0.001\n"}
    page = {"player": "p.html", "policy": fixed(1), "rate": None, "trace": "dies.txt"}
    clients, _ = run(tmp_path, page, files=files, engine="packet", duration="13s")
    assert (clients["a"]["gave_up"], clients["a"]["timeouts"] >= 2) == (True, True)


@pytest.mark.parametrize(
    ("group", "message"),
    [
        ({"player": "shakka"}, "no player 'shakka'.*shaka"),
        ({"player": "https://example.org/p.html"}, "a page must be a file"),
        ({"player": "gone.html"}, r"clients\.a\.player: there is no file .*gone\.html"),
        ({"player": "shaka", "player_script": "gone.js"}, r"player_script: there is no file .*gone\.js"),
        ({"player_settings": {}}, 'player_settings needs player = "dashjs" or "shaka"'),
        ({"player": "p.html", "player_script": "p.js"}, "sets up its player itself"),
        ({"player": "shaka", "player_settings": {"a": float("inf")}}, "finite"),
    ],
)
def test_a_wrong_key_is_refused_without_a_browser(tmp_path, group, message):
    with pytest.raises(InputError, match=message):
        Experiment(load_scenario(write_video_cell(tmp_path, group)), encodes=False)


@pytest.fixture
def site_folder(tmp_path):
    folder = tmp_path / "site"
    (folder / "lib").mkdir(parents=True)
    files = {"p.html": PAGE, "main.js": 'import("./lib/a.mjs")', "lib/a.mjs": "import './b.js?v=1'"}
    for name in (*files, "lib/b.js", "lib/dash.js", "notes.txt", ".env", "../secret.js", "../rule.js"):
        (folder / name).write_text(files.get(name, ""))
    (folder / "link.js").symlink_to(tmp_path / "secret.js")
    return folder


async def test_a_page_gets_the_files_in_its_folder_and_no_others(tmp_path, site_folder):
    scenario = load_scenario(write_video_cell(tmp_path, {"player": "site/p.html"}))
    site = PlayerSite(scenario, scenario.clients[0])
    async with AsyncExitStack() as stack, aiohttp.ClientSession() as http:
        await site.serve(stack)

        async def status(path, cookie=site.cookie):
            url = URL(f"{site.origin}/{path}", encoded=True)
            async with http.get(url, headers={"Cookie": f"abrlab={cookie}"}) as reply:
                return reply.status

        assert [await status(path) for path in ("p.html", "lib/b.js", "notes.txt")] == [200] * 3
        outside = (
            "../secret.js",
            "%2e%2e%2fsecret.js",
            f"{tmp_path}/secret.js",
            "link.js",
            ".env",
            "lib",
            "%00",
        )
        assert {await status(path) for path in outside} == {404}
        assert await status("p.html", cookie="other") == 403


def test_a_sweep_notices_a_change_to_a_page_s_files_or_a_script(tmp_path, site_folder):
    groups = {"player": "site/p.html"}, {"name": "b", "player": "shaka", "player_script": "rule.js"}
    scenario = load_scenario(write_video_cell(tmp_path, *groups))

    def changes_digest(name):
        before = [one.read_digest() for one in find_inputs(scenario, {})]
        with (site_folder / name).open("a") as file:
            file.write("\n")
        return before != [one.read_digest() for one in find_inputs(scenario, {})]

    assert all(map(changes_digest, ("p.html", "main.js", "lib/dash.js", "lib/b.js", "../rule.js")))
    assert not changes_digest("notes.txt")


@pytest.mark.parametrize("name", PLAYERS)
def test_without_a_local_copy_or_the_cdn_the_message_names_both(tmp_path, monkeypatch, name):
    from playwright.async_api import async_playwright

    async def no_npm(self):
        raise RunError("npm is absent")

    async def open_page(path):
        async with AsyncExitStack() as stack:
            await site.fetch_library()
            await site.serve(stack)
            playwright = await stack.enter_async_context(async_playwright())
            offline = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server"]
            chromium = await playwright.chromium.launch(executable_path=path, args=offline)
            await ViewerPage.open(chromium, site, experiment.cell.groups[0])

    monkeypatch.delenv(PLAYERS[name].variable, raising=False)
    monkeypatch.setattr(type(SHAKA), "fetch", no_npm)
    experiment = Experiment(load_scenario(write_video_cell(tmp_path, {"player": name})), encodes=False)
    site = PlayerSite(experiment.scenario, experiment.scenario.clients[0])
    with pytest.raises(InputError, match=r"no local copy \(npm is absent\), and https://\S+ did not load"):
        asyncio.run(open_page(need_browser()))
