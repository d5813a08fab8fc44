"""Fetching from a repository that is served on loopback, as GitHub serves a commit's archive."""

import io
import tarfile
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import pytest

from abrlab import InputError, RunError
from abrlab.testbed.bench.data import Part, Publication, PublicData, read_logs
from abrlab.testbed.bench.suites import SOURCES

COMMIT = "c0ffee" * 6 + "abcd"
FILES = {
    "src/test/bus": b"0 1\r\n1 2\r\n",
    "src/test/.DS_Store": b"junk",
    "src/vmaf/video1": b"99\n",
    "src/logs/log_a_bus": b"0 750 -3.0\n1 750 0.5\n2 750 1.0\n\n",
    "src/logs/log_b_bus": b"0 750 -3.0\n1 300 0.25\n2 300 0.25\n\n",
    "src/code.py": b"print()",
}
WANTED = {"traces/bus": "0 1\n1 2\n", "vmaf/vmaf_5": "99\n", "scores.csv": "trace,A,B\nbus,0.75,0.25\n"}


def archive(files):
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w:gz") as tar:
        for name, content in files.items():
            member = tarfile.TarInfo(f"repo-{COMMIT}/{name}")
            member.size = len(content)
            tar.addfile(member, io.BytesIO(content))
    return packed.getvalue()


@pytest.fixture
def served(tmp_path, monkeypatch):
    monkeypatch.setenv("ABRLAB_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    state = SimpleNamespace(body=archive(FILES), events=[], copy=tmp_path / "copy", cache=tmp_path / "cache")

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            state.events.append("request")
            self.send_response(200 if self.path == f"/owner/repo/archive/{COMMIT}.tar.gz" else 404)
            self.end_headers()
            self.wfile.write(state.body)

    for name, text in WANTED.items():
        (state.copy / name).parent.mkdir(parents=True, exist_ok=True)
        (state.copy / name).write_text(text)
    parts = (
        Part("traces", "src/test", ""),
        Part("vmaf", "src/vmaf", "", renamed={"video1": "vmaf_5"}),
        Part("scores.csv", "src/logs", "", log_prefixes={"A": "log_a_", "B": "log_b_"}),
    )
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        pinned = tuple(replace(part, sha256=part.digest(state.copy)) for part in parts)
        state.source = Publication(
            f"http://127.0.0.1:{server.server_port}/owner/repo", COMMIT, "Theirs.", pinned
        )
        state.data = lambda folder=None: PublicData([state.source], folder, state.events.append)
        yield state
        server.shutdown()


def test_it_says_whose_data_it_is_and_then_fetches_it_once(served):
    data = served.data()
    assert [file.name for file in data.need("traces").iterdir()] == ["bus"]
    assert (data.need("vmaf") / "vmaf_5").read_text() == "99\n"
    assert read_logs(data.find("scores.csv")) == {"A": {"bus": 0.75}, "B": {"bus": 0.25}}
    assert served.data().need("traces") == data.need("traces")
    what, whose, request = served.events
    assert (served.source.repository in what, "Theirs." in whose, request) == (True, True, "request")
    assert data.warnings == []
    assert list(served.cache.rglob("code.py")) == []


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (archive(FILES | {"src/test/bus": b"0 1\n1 3\n"}), "does not have the expected hash"),
        (archive(FILES | {"src/test/tram": b"0 1\n"}), "does not have the expected hash"),
        (archive({}), "does not have the expected hash"),
        (archive(FILES)[:150], "cannot fetch"),
        (archive(FILES)[:-4], "cannot fetch"),
        (b"<html>Sign in to this network</html>", "cannot fetch"),
    ],
    ids=["changed", "added to", "empty", "cut short", "cut at its end", "a login page"],
)
def test_a_wrong_download_is_refused_and_leaves_nothing(served, body, message):
    good, served.body = served.body, body
    with pytest.raises(RunError, match=f"{message}.*--data"):
        served.data().need("traces")
    assert list(served.cache.rglob("bus")) == []
    served.body = good
    assert served.data().need("traces").is_dir()


def test_a_cached_copy_that_is_damaged_or_incomplete_is_fetched_again(served):
    served.body = archive(FILES | {"src/vmaf/video1": b"1\n"})
    served.data().need("traces")
    served.body = archive(FILES)
    (served.data().need("vmaf") / "vmaf_5").write_text("0\n")
    assert (served.data().need("vmaf") / "vmaf_5").read_text() == "99\n"
    assert served.events.count("request") == 3


def test_a_commit_that_is_gone_is_named(served):
    served.source = replace(served.source, commit="0" * 40)
    with pytest.raises(RunError, match=r"0{40}\.tar\.gz \(HTTP Error 404"):
        served.data().need("traces")


def test_a_wrong_part_that_is_not_needed_is_left_out(served):
    served.body = archive(FILES | {"src/logs/log_b_bus": b"0 1\nno number\n", "src/vmaf/video1": b"1\n"})
    data = served.data()
    assert data.need("traces").is_dir()
    assert data.find("scores.csv") is None
    with pytest.raises(RunError, match="src/vmaf"):
        data.need("vmaf")


def test_a_given_folder_is_checked_and_nothing_is_fetched(served):
    (served.copy / "traces/bus").write_text("0 1\n1 5\n")
    (served.copy / "vmaf").rename(served.copy / "elsewhere")
    data = served.data(served.copy)
    assert data.need("traces") == served.copy / "traces"
    assert "is not as published" in data.warnings[0]
    with pytest.raises(InputError, match="vmaf is missing"):
        data.need("vmaf")
    with pytest.raises(InputError, match="no such folder"):
        served.data(served.copy / "typo")
    assert served.events == []


@pytest.mark.parametrize("text", ["", "trace,A\nbus\n", "trace,A\nbus,nan\n", "trace,A\nbus,1,2\n"])
def test_broken_logs_are_refused(text, tmp_path):
    (tmp_path / "logs.csv").write_text(text)
    with pytest.raises(InputError, match=r"logs\.csv"):
        read_logs(tmp_path / "logs.csv")


def test_the_public_data_has_the_pinned_hashes(data):
    assert [
        part.path for source in SOURCES for part in source.parts if part.digest(data) != part.sha256
    ] == []
