"""Emulated players that time out, and built-in plugins that keep them from it."""

import json
from pathlib import Path

import pytest
from small_cells import TABLE, fixed, simulate, small_cell, write_cell, write_movie

import abrlab
from abrlab.controller.plugins import POLICIES, SCHEDULERS
from abrlab.server.client.fetcher import PLAYER_TIMEOUTS

SAVED_THRESHOLDS = Path(__file__).parents[1] / "controller/slot_model/version-1/byte-thresholds.json"
OUTAGE = "0 10\n10 10\n60 0\n"
PAIRS = [
    *((policy, "round-robin") for policy in POLICIES.built_in if policy not in ("onnx", "avis", "nova")),
    *(("bola", scheduler) for scheduler in SCHEDULERS.built_in if scheduler not in ("avis", "nova")),
    *[("planner", "priced-index"), ("threshold", "lookahead"), ("avis", "avis"), ("nova", "nova")],
]
STRICTEST = PLAYER_TIMEOUTS["shaka"]._replace(first_byte_s=8.0, request_s=20.0)
EMPTIEST_FIRST = """
from abrlab import Scheduler

class Emptiest(Scheduler):
    def rank(self, waiting, now_s):
        return sorted(waiting, key=lambda viewer: viewer.buffer_s)

class Careful(Emptiest):
    avoids_timeouts = True
"""


def test_a_request_that_is_too_slow_is_retried_and_then_the_player_gives_up(tmp_path):
    group = {"policy": fixed(3), "rate": "1mbit", "timeouts": {"request": "2s", "attempts": 3}}
    summary = simulate(tmp_path, group, duration="30s")
    (viewer,) = summary["clients"]
    assert (viewer["timeouts"], viewer["gave_up"], viewer["segments"]) == (3, True, 0)
    assert viewer["wasted_bytes"] == pytest.approx(3 * 2 * 1e6 / 8, rel=0.02)
    assert (viewer["stall_seconds"], viewer["rebuffer_ratio"]) == (25, 1)
    assert (summary["timeouts"], summary["gave_up"]) == (3, 1)


@pytest.mark.parametrize(("duration", "stall_s"), [("60s", 60 - 13), (None, 31 - 13 + 7)])
def test_after_giving_up_the_rest_of_the_stay_is_a_stall(tmp_path, duration, stall_s):
    # It has 13 segments when the link dies. The next request is made at 10 s, and given up at 31 s.
    (tmp_path / "outage.txt").write_text(OUTAGE)
    group = {"trace": "outage.txt", "buffer": "4s", "timeouts": "shaka"}
    (viewer,) = simulate(tmp_path, group, duration=duration)["clients"]
    assert (viewer["timeouts"], viewer["gave_up"], viewer["finished"]) == (2, True, False)
    assert (viewer["playing_seconds"], viewer["stall_count"]) == (pytest.approx(13), 1)
    assert viewer["stall_seconds"] == pytest.approx(stall_s, abs=0.1)
    assert viewer["rebuffer_ratio"] == pytest.approx(1 - 13 / (13 + viewer["stall_seconds"]))


def test_a_short_outage_costs_a_timeout_and_play_goes_on(tmp_path):
    (tmp_path / "outage.txt").write_text("0 10\n10 10\n22 0\n60 10\n")
    (viewer,) = simulate(tmp_path, {"trace": "outage.txt", "buffer": "4s", "timeouts": "media3"})["clients"]
    assert (viewer["timeouts"], viewer["gave_up"], viewer["finished"]) == (1, False, True)


def test_the_runs_rebuffer_ratio_pools_all_viewers_time(tmp_path):
    groups = [{"policy": fixed(3), "rate": "1.2mbit"}, {"name": "b", "stop": "10s"}]
    summary = simulate(tmp_path, groups, duration="40s")
    slow, quick = summary["clients"]
    assert (slow["rebuffer_ratio"], quick["rebuffer_ratio"]) == (pytest.approx(0.5, abs=0.03), 0)
    assert summary["rebuffer_ratio"] == pytest.approx(slow["stall_seconds"] / (38 + 10), rel=0.01)


def test_timeouts_that_are_never_reached_change_nothing(tmp_path):
    group = {"count": 3, "policy": "bola", "audio": True, "abandon": True, "profile": "walking"}
    patient, real = (
        simulate(tmp_path, group | more, {"channels": 1})["clients"] for more in ({}, {"timeouts": "shaka"})
    )
    assert real == patient


@pytest.mark.parametrize("audio", [False, True])
def test_over_http_a_player_times_out_as_on_sim(tmp_path, audio):
    (tmp_path / "outage.txt").write_text("0 10\n0.7 10\n60 0\n")
    groups = [
        {"trace": "outage.txt", "buffer": "2s", "audio": audio, "timeouts": {"silence": "1s"}},
        {"name": "slow", "policy": fixed(3), "rate": "1mbit", "timeouts": {"silence": "1s"}},
    ]
    scenario = small_cell(tmp_path, groups, duration="4s")
    for engine in ("sim", "live"):
        summary = abrlab.run(scenario, engine=engine).summary
        dead, slow = summary["clients"]
        assert (dead["gave_up"], slow["timeouts"], summary.get("failed_requests", 0)) == (True, 0, 0)
        assert dead["timeouts"] in ((3, 4) if audio else (2,))
        assert dead["stall_seconds"] == pytest.approx(2, abs=0.3)


class Top(abrlab.Policy):
    avoids_timeouts = True

    def choose(self, seen):
        return 2


@pytest.mark.parametrize("engine", ["sim", "live"])
def test_a_retry_gets_a_rung_that_fits(tmp_path, engine):
    write_movie(tmp_path, kbps=(100, 400, 9000))
    group = {"policy": Top, "rate": "500kbit", "timeouts": {"request": "2.5s"}}
    summary = abrlab.run(small_cell(tmp_path, group, duration="4.5s"), engine=engine).summary
    assert (summary["timeouts"], summary["gave_up"], summary["mean_bitrate_kbps"]) == (1, 0, 400)


def busy_cell(folder, policy, scheduler, **access_point):
    """One viewer fills a long buffer, and then others arrive with empty ones."""
    common = {"policy": policy, "buffer": "60s", "timeouts": "strictest"}
    groups = [
        common | {"rate": "3mbit"},
        common | {"name": "late", "count": 10, "start": "25s", "rate": "3.5mbit"},
    ]
    access_point |= {"scheduler": scheduler, "channels": 1, "slot": "50ms"}
    return simulate(folder, groups, access_point, duration="70s")


@pytest.fixture
def strictest(monkeypatch):
    monkeypatch.setitem(PLAYER_TIMEOUTS, "strictest", STRICTEST)


@pytest.mark.parametrize(("policy", "scheduler"), PAIRS)
def test_no_built_in_lets_a_request_time_out(tmp_path, strictest, policy, scheduler):
    assert busy_cell(tmp_path, policy, scheduler)["timeouts"] == 0


@pytest.mark.parametrize(("policy", "scheduler"), [("planner", "priced-index"), ("bola", "shortest-queue")])
def test_without_that_care_the_first_viewer_times_out(tmp_path, strictest, policy, scheduler):
    assert busy_cell(tmp_path, policy, scheduler, avoid_timeouts=False)["clients"][0]["timeouts"]


@pytest.mark.parametrize("policy", ["festive", "panda"])
def test_policies_that_space_their_requests_do_not_wait_too_long(tmp_path, strictest, policy):
    write_movie(tmp_path, segment_ms=10_000)
    levels = [{"power": 0.5, "netem": "loss 20%"}, {"power": 1.0}]
    group = {"policy": policy, "buffer": "90s", "profile": "interference", "power_levels": levels}
    group |= {"rate": "30mbit", "timeouts": "strictest"}
    assert simulate(tmp_path, group, {"power_budget": 0.1, "slot": "50ms"}, duration="200s")["timeouts"] == 0


def test_the_planner_does_not_wait_out_a_fade_for_too_long(tmp_path):
    def timeouts(avoid_timeouts):
        fading = [{"duration": "15s"}, {"duration": "15s", "rate_scale": 0.3}]
        group = {
            "policy": "planner",
            "buffer": "60s",
            "fading": fading,
            "rate": "20mbit",
            "timeouts": "media3",
        }
        settings = {"power_budget": 0.05, "slot": "50ms", "avoid_timeouts": avoid_timeouts}
        return simulate(tmp_path, group, settings, duration="200s")["timeouts"]

    write_movie(tmp_path, segment_ms=4000)
    assert (timeouts(False) > 0, timeouts(None)) == (True, 0)


def test_thresholds_that_say_to_wait_do_not_wait_too_long(tmp_path):
    saved = json.loads(SAVED_THRESHOLDS.read_text())
    bands = [
        {"from_level": 0, "rung": 1, "power_level": 0},
        {"from_level": 20, "rung": None, "power_level": 0},
    ]
    saved["groups"][0]["turns"] = [{"share": 1.0, "bands": [[bands] * 4]}]
    (tmp_path / "saved.json").write_text(json.dumps(saved))
    write_movie(tmp_path, segment_ms=10_000)
    group = {"policy": {"name": "threshold", "file": "saved.json"}, "rate": "50mbit", "timeouts": "media3"}
    waiting, careful = (
        simulate(tmp_path, group, {"avoid_timeouts": on}, duration="60s") for on in (False, None)
    )
    assert (waiting["timeouts"] > 0, careful["timeouts"], careful["stall_seconds"]) == (True, 0, 0)


def test_check_warns_of_a_scheduler_that_would_break_a_player(tmp_path, cli):
    (tmp_path / "mine.py").write_text(EMPTIEST_FIRST)
    for name, status in (("Emptiest", "warning"), ("Careful", "passed")):
        found = json.loads(cli("check", f"mine.py:{name}", "--json").stdout)
        assert (found["passed"], found["checks"][-1]["status"]) == (True, status)
    assert "avoids_timeouts = True" in cli("check", "mine.py:Emptiest").stdout


def test_timeouts_are_shown_in_runs_sweeps_and_reports(tmp_path, cli):
    cell = write_cell(tmp_path, {"policy": fixed(3), "rate": "1mbit", "timeouts": {"request": "2s"}})
    assert "2 requests timed out, and 1 of 1 players gave up" in cli("run", cell, "--engine", "sim").stdout
    swept = cli("sweep", cell, "--vary", "clients.policy.rung=0,3", "--workers", 1, "--out", "swept").stdout
    page = abrlab.report(tmp_path / "swept").read_text(encoding="utf-8")
    assert all(
        heading in text for heading in ("rebuffering", "timeouts", "gave up") for text in (swept, page)
    )
    runs = list(abrlab.load_sweep(tmp_path / "swept").rows())
    assert [(run["rebuffer_ratio"], run["timeouts"], run["gave_up"]) for run in runs] == [
        (0, 0, 0),
        (1, 2, 1),
    ]


@pytest.mark.parametrize(
    ("group", "message"),
    [
        ({"timeouts": "shakka"}, "timeouts.*shaka"),
        ({"timeouts": True}, "timeouts.*no player"),
        ({"timeouts": {}}, "timeouts.*sets no limit"),
        ({"timeouts": {"request": 20}}, "timeouts.request.*unit"),
        ({"timeouts": {"requets": "20s"}}, "requets.*request"),
        ({"timeouts": {"request": "20s", "attempts": 0}}, "timeouts.attempts"),
        ({"timeouts": "shaka", "table": TABLE}, "timeouts does not apply to a table link"),
    ],
)
def test_bad_timeouts_are_refused(tmp_path, group, message):
    with pytest.raises(abrlab.InputError, match=message):
        small_cell(tmp_path, group)
