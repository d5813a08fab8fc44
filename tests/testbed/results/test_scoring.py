import math
from random import Random

import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from small_cells import fixed, simulate, write_movie

from abrlab import Cell, Group, Ladder, Viewer
from abrlab.controller.qoe import Linear, Logarithmic
from abrlab.media.timeline import Timeline
from abrlab.server.client.player import Player
from abrlab.testbed.results.playback_log import PlaybackLog, Received
from abrlab.testbed.results.scoring import Scorecard

LADDER = Ladder((1e6, 2e6, 4e6), (2.0,) * 50, ((1, 2, 4),) * 50)


def score(arrivals, end_s, qoe=None):
    """`arrivals` are (time, rung)."""
    group = Group("g", 1, LADDER, 100.0)
    cell = Cell((group,), qoe or Linear(), loops=True, policies={"g": "any"})
    player, card = (
        Player(Timeline(LADDER.durations_s, loops=True), 100.0),
        Scorecard(cell, Viewer("v", group, None)),
    )
    for n, (at_s, rung) in enumerate(arrivals):
        card.add(Received(n, rung, 1, *player.receive(at_s)), at_s)
    return card.figures(PlaybackLog("player", [], player.stalls_until(1e9)), end_s)[0]


def test_the_formula_on_a_worked_example():
    # Rungs 0, 2, 1 and 1 begin to play at 1, 3, 6 and 8 s; the fifth is fetched, but never played.
    arrivals = [(1, 0), (2, 2), (6, 1), (7, 1), (8, 2)]
    figures = score(arrivals, 10)
    assert figures["qoe"] == pytest.approx((4 + 2 + 2 - 4.3 * 1 - (3 + 2)) / 4)
    assert [figures[key] for key in ("segments", "segments_fetched", "switches", "stall_count")] == [
        4,
        5,
        2,
        1,
    ]
    assert (figures["mean_bitrate_kbps"], figures["startup_seconds"]) == (2250, 1)
    assert score(arrivals, 10, Logarithmic())["qoe"] == pytest.approx((math.log(2) - 2.66) / 4)


def test_long_start_up_and_an_open_stall_are_stall_time():
    assert score([(7, 0)], 12)["stall_seconds"] == pytest.approx(2 + 3)
    assert score([], 12)["stall_seconds"] == pytest.approx(7)


@given(st.lists(st.floats(0, 6), max_size=20), st.integers(0, 19), st.floats(0, 40), st.integers(0, 2))
def test_delaying_or_starving_a_viewer_never_raises_its_score(gaps_s, first_late, delay_s, rung):
    times_s = [sum(gaps_s[: n + 1]) for n in range(len(gaps_s))]
    assume(first_late or not times_s or times_s[0] >= 5)  # The grace is free, so it can spare a stall.
    late_s = [at_s + delay_s * (n >= first_late) for n, at_s in enumerate(times_s)]
    prompt, late, starved = (
        score([(at_s, rung) for at_s in arrivals_s], 30)["qoe"]
        for arrivals_s in (times_s, late_s, times_s[:first_late])
    )
    assert max(late, starved) <= prompt + 1e-9


def test_a_slower_link_never_scores_more(tmp_path):
    rates = ("10mbit", "1mbit", "600kbit", "200kbit", "20kbit", "1kbit")
    scores = [simulate(tmp_path, {"rate": rate, "policy": fixed(1)}, duration="60s")["qoe"] for rate in rates]
    assert scores == sorted(scores, reverse=True)
    assert scores[-1] == pytest.approx(-4.3 * 55 / 59)


def test_the_scenario_overrides_the_weights(tmp_path):
    weights = {"stall_penalty": 1, "stall_count_penalty": 10, "startup_grace": "2s"}
    assert simulate(tmp_path, {"rate": "1kbit"}, duration="11s", qoe=weights)["qoe"] == pytest.approx(-1.9)


def test_fairness_is_jains_index_of_bitrate(tmp_path):
    summary = simulate(tmp_path, [{"policy": fixed(0)}, {"name": "b", "policy": fixed(2)}])
    assert summary["fairness"] == pytest.approx(1500**2 / (2 * (300**2 + 1200**2)))


def test_a_stalled_viewer_counts_as_getting_nothing(tmp_path):
    groups = [{"policy": fixed(2)}, {"name": "b", "policy": fixed(2), "rate": "245kbit"}]
    summary = simulate(tmp_path, groups, duration="60s", qoe={"startup_grace": "0s"})
    assert summary["clients"][1]["stall_seconds"] == pytest.approx(48, abs=0.5)
    assert summary["fairness"] == pytest.approx(1.2**2 / (2 * (1 + 0.2**2)), abs=0.01)


def test_unplayed_video_is_what_the_buffer_holds_at_the_end():
    # Five segments of 2 s play from 1 s on, so 3 s are left at 8 s.
    assert score([(1, 0), (2, 0), (3, 0), (4, 0), (5, 0)], 8)["unplayed_seconds"] == 3
    assert score([(1, 0)], 8)["unplayed_seconds"] == 0


def test_a_run_of_a_few_buffers_warns(tmp_path):
    short, long, whole = (
        simulate(tmp_path, {"buffer": "6s"}, **top) for top in ({"duration": "20s"}, {"duration": "30s"}, {})
    )
    assert 5 <= short["unplayed_seconds"] <= 6
    assert "duration of 30s or more" in short["warnings"][0]
    assert long["warnings"] == whole["warnings"] == []
    assert whole["unplayed_seconds"] == 0
    assert "5 buffers" in simulate(tmp_path, {"stop": "10s"})["warnings"][0]


def test_viewers_who_stay_under_two_segments_warn_and_weigh_little_by_time(tmp_path):
    groups = [{"policy": fixed(2), "buffer": "4s"}, {"name": "b", "count": 3, "stop": "1s", "buffer": "4s"}]
    summary = simulate(tmp_path, groups, duration="30s")
    assert (summary["qoe"], summary["time_weighted_qoe"]) == pytest.approx((1.2 / 4, 1.2 * 30 / 33))
    assert ["under two segments" in warning for warning in summary["warnings"]] == [True]


FOUR_K = (1000, 2500, 5000, 8000, 16000, 35000)
PENSIEVE = (300, 750, 1200, 1850, 2850, 4300)


def test_a_high_ladder_is_not_won_by_stalling(tmp_path):
    write_movie(tmp_path, 30, 4000, FOUR_K)

    def best(**top):
        runs = [simulate(tmp_path, {"rate": "25mbit", "policy": fixed(rung)}, **top) for rung in (4, 5)]
        return max(runs, key=lambda run: run["qoe"])

    assert best()["stall_seconds"] == 0
    assert best(version=1)["stall_seconds"] > 30


@pytest.mark.parametrize(
    ("kbps", "top", "penalty"),
    [
        (PENSIEVE, {}, 4.3),
        (PENSIEVE, {"qoe": {"model": "log"}}, 2.66),
        (PENSIEVE[:3], {}, 4.3),
        (FOUR_K, {}, 35),
        (FOUR_K, {"qoe": {"model": "log"}}, math.log(35)),
        (FOUR_K, {"qoe": {"stall_penalty": 4.3}}, 4.3),
        (FOUR_K, {"qoe": {"model": "log"}, "version": 1}, 2.66),
        (FOUR_K, {"qoe": {"model": "q.py:Own"}}, 4.3),
        (FOUR_K, {"qoe": {"model": "q.py:Empty"}}, 35),
    ],
)
def test_the_default_stall_penalty(tmp_path, kbps, top, penalty):
    write_movie(tmp_path, 2, 1000, kbps)
    (tmp_path / "q.py").write_text(
        "from abrlab.controller.qoe import Linear\nclass Empty(Linear): pass\n"
        "class Own(Linear):\n    def utility(self, ladder, segment, rung): return 100 * rung\n"
    )
    assert simulate(tmp_path, **top)["qoe_weights"]["stall_penalty"] == penalty


def test_a_long_viewing_is_kept_as_totals_and_scores_the_same():
    class Whole(Linear):
        def score(self, viewing):
            assert len(viewing.played) > 1500
            return super().score(viewing)

    draw = Random(1)
    arrivals = [(2.01 * n + 3 * (n // 300), draw.randrange(3)) for n in range(2000)]
    assert score(arrivals, 4000) == pytest.approx(score(arrivals, 4000, Whole()))
