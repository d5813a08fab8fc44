"""Players' habits in runs: a start-up and a resume buffer, audio, and abandoning downloads."""

import json
from random import Random

import pytest
from small_cells import TABLE, fixed, simulate, small_cell, write_movie

import abrlab
from abrlab.testbed.scenario.content import open_contents

# The link falls to 500 kbit/s while the third segment of 2,400 is on its way.
FALLING = {"policy": fixed(3), "trace": "falling.csv", "netem": "delay 10ms", "buffer": "2s"}


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "falling.csv").write_text("time_s,rate_mbps\n0,10\n1.3,0.5\n60,0.5\n")
    return tmp_path


def stored(folder, *arguments, engine="sim", **top):
    return abrlab.run(small_cell(folder, *arguments, **top), engine=engine, out=folder / engine)


def test_play_starts_and_resumes_with_the_buffers_asked_for(folder):
    habits = {"startup_buffer": "3s", "resume_buffer": "2s"}
    result = stored(folder, {"policy": fixed(2), "rate": "600kbit", **habits}, duration="19s")
    # A segment takes 2 s, so the fifth is just in time, and the sixth comes at 12 s, a second late.
    assert result.summary["startup_seconds"] == pytest.approx(6, abs=0.03)
    stalls = [time_s for row in result.rows("stalls") for time_s in (row["start_s"], row["end_s"])]
    assert stalls == pytest.approx([5, 6, 11, 14, 17, 19], abs=0.05)
    plays_s = [row["plays_s"] for row in result.rows("segments")]
    assert plays_s.pop() is None
    assert plays_s == pytest.approx([6, 7, 8, 9, 10, 14, 15, 16], abs=0.05)
    assert result.summary["unplayed_seconds"] == 1
    seen_s = [row["buffer_s"] for row in result.rows("buffers") if 4.1 < row["time_s"] < 5.9]
    assert set(seen_s) == {2.0}


def test_a_video_shorter_than_the_startup_buffer_is_played(folder):
    write_movie(folder, segments=3)
    [viewer] = simulate(folder, {"startup_buffer": "10s", "audio": True})["clients"]
    assert (viewer["finished"], viewer["segments"], viewer["stall_count"]) == (True, 3, 0)


def test_a_policy_sees_the_habits_and_the_buffer_that_is_held(folder):
    run, seen = abrlab.start(small_cell(folder, {"startup_buffer": "4s", "rate": "200kbit"})), {}
    while len(seen) < 4:
        decision = run.advance()
        seen[decision.seen.segment] = (decision.seen.buffer_s, decision.seen.held_s)
    group = decision.viewer.group
    assert (group.startup_buffer_s, group.resume_buffer_s, group.abandons) == (4, 0, False)
    run.finish()
    assert list(seen.values()) == [(0, 0), (0, 1), (0, 2), (0, 3)]


class Sated(abrlab.Policy):
    def choose(self, seen):
        return abrlab.Wait() if seen.buffer_s > 2 else 0


class Thrifty(abrlab.Scheduler):
    def rank(self, waiting, now_s):
        return [viewer for viewer in waiting if viewer.buffer_s <= 2]


@pytest.mark.parametrize(("policy", "scheduler"), [(Sated, "round-robin"), ("fixed", Thrifty)])
def test_a_plugin_that_waits_for_the_buffer_to_drain_does_not_wait_for_ever(folder, policy, scheduler):
    group = {"policy": policy, "startup_buffer": "6s"}
    [viewer] = simulate(folder, group, {"scheduler": scheduler}, duration="10s")["clients"]
    assert viewer["startup_seconds"] < 0.5
    assert viewer["stall_count"] == 0


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"startup_buffer": "31s"}, "clients.a.startup_buffer: 31 s is never reached"),
        ({"resume_buffer": "2.2s", "buffer": "2.5s"}, "resume_buffer: 2.2 s is never reached.*holds 2 s"),
        ({"table": TABLE, "abandon": True}, "abandon does not apply to a table link"),
    ],
)
def test_impossible_habits_are_refused(folder, keys, said):
    with pytest.raises(abrlab.InputError, match=said):
        simulate(folder, keys)


def test_filler_audio_takes_airtime_and_holds_up_play(folder):
    silent, heard = (
        simulate(folder, {"rate": "400kbit", "audio": audio})["clients"][0] for audio in (False, True)
    )
    assert heard["airtime_seconds"] == pytest.approx(20 * (300 + 128) / 400)
    assert heard["startup_seconds"] == pytest.approx(428 / 400, abs=0.01)
    assert silent["stall_count"] == 0
    # A second of both takes 1.07 s, and the next request is served from the next slot.
    assert heard["stall_seconds"] == pytest.approx(19 * 0.08)


def test_a_videos_own_audio_is_fetched_also_in_a_sweep(tmp_path):
    group = {"name": "a", "policy": "bola", "rate": "1mbit", "audio": True, "max_height": 360}
    scenario = {"duration": "70s", "clients": [group, group | {"name": "silent", "audio": False}]}
    (tmp_path / "cell.json").write_text(json.dumps(scenario))
    heard, silent = open_contents(abrlab.load_scenario(tmp_path / "cell.json")).values()
    count = heard.audio_count(heard.ladder.segment_count)
    assert sum(map(sum, heard.ladder.audio_bytes)) == sum(len(heard.audio_segment(n)) for n in range(count))
    assert silent.ladder.audio_bytes is None
    plain = abrlab.run(tmp_path / "cell.json").summary["clients"]
    a = plain[0]
    assert a["airtime_seconds"] * 1e6 / 8 - a["bytes"] > 70 * 1500
    (tmp_path / "sweep.toml").write_text('scenarios = ["cell.json"]\nseeds = 1\n')
    abrlab.sweep(tmp_path / "sweep.toml", out=tmp_path / "out", workers=1)
    [summary] = (tmp_path / "out").rglob("summary.json")
    assert json.loads(summary.read_text())["clients"] == plain


def test_abandoning_spares_a_stall_and_is_accounted_for(folder):
    patient = simulate(folder, FALLING, duration="20s")
    result = stored(folder, FALLING | {"abandon": True}, duration="20s")
    summary, [viewer] = result.summary, result.summary["clients"]
    assert (patient["abandoned_downloads"], patient["wasted_bytes"]) == (0, 0)
    assert summary["stall_seconds"] < patient["stall_seconds"] / 3
    given_up = [row for row in result.rows("decisions") if row["abandoned_rung"] is not None]
    assert len(given_up) == viewer["abandoned_downloads"] == summary["abandoned_downloads"] > 5
    assert sum(row["wasted_bytes"] for row in given_up) == pytest.approx(viewer["wasted_bytes"], abs=20)
    fetched = {row["segment"]: row["rung"] for row in result.rows("segments")}
    assert all(fetched[row["segment"]] == row["rung"] < row["abandoned_rung"] for row in given_up[:-1])


def test_nothing_is_abandoned_while_the_buffer_will_last(folder):
    (folder / "dip.csv").write_text("time_s,rate_mbps\n0,20\n8,0.5\n14,20\n60,20\n")
    group = {"policy": fixed(3), "trace": "dip.csv", "abandon": True}
    assert simulate(folder, group, duration="30s")["abandoned_downloads"] == 0


class Fickle(abrlab.Policy):
    def choose(self, seen):
        return 3

    def abandon(self, seen, download):
        return download.rung - 1


class Greedy(Fickle):
    def abandon(self, seen, download):
        return download.rung


def test_a_policy_may_abandon_and_is_held_to_a_lower_rung(folder):
    group = {"policy": Fickle, "rate": "2mbit"}
    assert simulate(folder, group)["mean_bitrate_kbps"] == 2400
    [viewer] = simulate(folder, group | {"abandon": True})["clients"]
    assert (viewer["mean_bitrate_kbps"], viewer["abandoned_downloads"]) == (300, 3 * 20)
    assert viewer["bytes"] + viewer["wasted_bytes"] == pytest.approx(viewer["airtime_seconds"] * 2e6 / 8)
    with pytest.raises(abrlab.RunError, match="returned 3 from abandon; return None, or a rung below 3"):
        simulate(folder, group | {"policy": Greedy, "abandon": True})


def test_a_qoe_model_sees_when_each_stall_happened(folder):
    viewings = []

    class Watching(abrlab.Qoe):
        def utility(self, ladder, segment, rung):
            return 0.0

        def score(self, viewing):
            viewings.append(viewing)
            return 0.0

    group = {"policy": fixed(2), "rate": "600kbit", "start": "10s"}
    simulate(folder, group, duration="16s", qoe={"model": Watching})
    assert viewings[-1].startup_seconds == pytest.approx(2, abs=0.03)
    assert [s for stall in viewings[-1].stalls for s in stall] == pytest.approx([3, 4, 5, 6], abs=0.03)


@pytest.mark.parametrize("seed", range(12))
def test_any_mix_of_habits_accounts_for_every_second(folder, seed):
    draw = Random(seed).choice
    groups = [
        {
            "name": name,
            "policy": draw(["bola", "rate", "dynamic", "buffer", "robust-mpc", "festive", fixed(3)]),
            "rate": draw(["800kbit", "2mbit", "9mbit"]),
            "netem": draw(["delay 1ms", "delay 60ms 50ms loss 3%"]),
            "buffer": draw(["4s", "10s"]),
            "startup_buffer": draw(["0s", "2.5s", "4s"]),
            "resume_buffer": draw(["0s", "4s"]),
            "audio": draw([True, False]),
            "abandon": draw([True, False]),
        }
        for name in "abc"
    ]
    scheduler = draw(["round-robin", "proportional-fair", "shortest-queue"])
    cell = {"channels": 1, "scheduler": scheduler}
    for v in simulate(folder, groups, cell, duration="30s", qoe={"startup_grace": "0s"})["clients"]:
        assert v["segments_fetched"] - v["unplayed_seconds"] + v["stall_seconds"] == pytest.approx(30)


def test_live_has_the_habits_of_sim(folder):
    groups = [
        FALLING | {"abandon": True},
        {"name": "held", "policy": fixed(1), "rate": "700kbit", "netem": "delay 10ms", "audio": True}
        | {"startup_buffer": "2s", "resume_buffer": "2s"},
    ]
    sim, live = (stored(folder, groups, engine=engine, duration="5s").summary for engine in ("sim", "live"))
    assert live["failed_requests"] == 0
    assert sim["clients"][0]["abandoned_downloads"] >= 2
    for ours, theirs in zip(sim["clients"], live["clients"], strict=True):
        assert theirs["abandoned_downloads"] == pytest.approx(ours["abandoned_downloads"], abs=1)
        for key in ("startup_seconds", "stall_seconds", "airtime_seconds"):
            assert theirs[key] == pytest.approx(ours[key], abs=0.3), key
