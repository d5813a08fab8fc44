"""`player = "dashjs"`, in a real Chromium."""

import pytest
from served import need_browser, need_script, write_video_cell
from small_cells import fixed, write_cell

from abrlab.errors import InputError
from abrlab.server.web.npm import DASHJS
from abrlab.testbed.engines import browser as browsers
from abrlab.testbed.results.result import load_result
from abrlab.testbed.runner import run_scenario
from abrlab.testbed.scenario.load import load_scenario

ZIGZAG = """
from abrlab import Policy

class Zigzag(Policy):
    def choose(self, seen):
        return (0, 2, 1, 3)[seen.segment % 4]
"""


def run_in_browser(folder, *groups, **top):
    need_browser()
    need_script(DASHJS.fetch)
    result = run_scenario(load_scenario(write_video_cell(folder, *groups, **top)), "live", folder / "out")
    return {client["name"]: client for client in result.summary["clients"]}, load_result(folder / "out")


def test_the_decoded_height_follows_the_controller_segment_by_segment(tmp_path):
    (tmp_path / "zigzag.py").write_text(ZIGZAG)
    steered = {"name": "<i>/%", "player": "dashjs", "policy": "zigzag.py:Zigzag", "buffer": "4s"}
    own_abr = {"name": "own", "player": "dashjs", "steered": False, "start": "1s", "rate": "1mbit"}
    clients, result = run_in_browser(tmp_path, steered, own_abr, duration="12s")
    assert [client["policy"] for client in clients.values()] == ["zigzag.py:Zigzag", "player"]
    for name, client in clients.items():
        sent = {row["segment"]: row["height"] for row in result.rows("segments") if row["viewer"] == name}
        # A busy machine may drop every frame of a segment.
        decoded = {segment: height for segment, height in enumerate(client["decoded_heights"]) if height}
        assert len(decoded) >= 4
        assert decoded == {segment: sent[segment] for segment in decoded}
        assert (client["measured_by"], client["segments"]) == ("browser", len(client["decoded_heights"]))
    assert len(set(clients["<i>/%"]["decoded_heights"]) - {None}) >= 3
    assert 300 <= clients["own"]["mean_bitrate_kbps"] < 1000


def test_a_starved_link_gives_a_stall_that_both_sides_record(tmp_path):
    starved = {"policy": fixed(1), "rate": "250kbit"}
    clients, _ = run_in_browser(
        tmp_path, starved | {"player": "dashjs"}, starved | {"name": "b"}, duration="14s"
    )
    browser, emulated = clients["a"], clients["b"]
    assert min(browser["stall_count"], browser["server_stall_count"]) >= 2
    assert browser["stall_seconds"] > 4
    # On a busy machine the browser starts late, and has that much less time left to stall in.
    slack_s = 1 + abs(browser["startup_seconds"] - emulated["startup_seconds"])
    assert browser["server_stall_seconds"] == pytest.approx(browser["stall_seconds"], abs=slack_s)
    assert emulated["stall_seconds"] == pytest.approx(browser["stall_seconds"], abs=slack_s)


def test_filler_is_refused_before_the_run(cli, tmp_path):
    said = cli("run", write_cell(tmp_path, {"player": "dashjs"}), status=2).stderr
    assert "clients.a.player: this video is filler" in said
    assert not (tmp_path / "results").exists()


def test_what_is_missing_is_named(monkeypatch):
    pytest.importorskip("playwright")
    monkeypatch.setenv("ABRLAB_BROWSER", "no-such-browser")
    with pytest.raises(InputError, match="no-such-browser is not a program"):
        browsers.find_browser()
    monkeypatch.delenv("ABRLAB_BROWSER")
    monkeypatch.setattr(browsers.shutil, "which", lambda name: None)
    with pytest.raises(InputError, match="no Chromium on PATH"):
        browsers.find_browser()
    monkeypatch.setattr(browsers, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"pip install .*\[browser\]"):
        browsers.find_browser()
