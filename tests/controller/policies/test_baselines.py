import math
import runpy
from collections import Counter
from pathlib import Path
from random import Random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from replay_parts import even_ladder, play, trace_of

from abrlab import Download, Observation
from abrlab.controller.cell import Cell, Group, Viewer
from abrlab.controller.plugins import POLICIES, load_plugin
from abrlab.controller.policies.plan_search import Penalties, best_first_rung
from abrlab.controller.policies.rate import ThroughputEstimate
from abrlab.controller.policies.robust_mpc import RobustMpc
from abrlab.controller.qoe import Linear
from abrlab.testbed.replay.rules import RULES, Rules
from abrlab.testbed.replay.setup import Setup

ADAPTIVE = ("rate", "buffer", "bola", "dynamic", "robust-mpc")
LADDER = even_ladder(segments=100)
enumerate_plans = runpy.run_path(Path(__file__).parents[3] / "benchmarks/baselines.py")["enumerate_plans"]


def started(name, limit_s=25.0, **parameters):
    group = Group("g", 1, LADDER, limit_s)
    policy = load_plugin(POLICIES, name, parameters).make()
    policy.start(Cell((group,), Linear()), Viewer("v", group, Random(1)))
    return policy


def downloads(*mbps, seconds=1.0, latency_s=0.0):
    return tuple(
        Download(n, 0, round(rate * 1e6 * seconds / 8), seconds + latency_s, latency_s, n)
        for n, rate in enumerate(mbps)
    )


def seen(buffer_s, history, last_rung=0, segment=50, limit_s=25.0):
    return Observation(0.0, LADDER, segment, None, buffer_s, limit_s, last_rung, history)


@pytest.mark.parametrize(("mbps", "half_life_s"), [((4, 1), 3), ((1, 4), 8)])
def test_the_estimate_is_the_lower_of_two_averages(mbps, half_life_s):
    estimate, history = ThroughputEstimate(), downloads(*mbps, seconds=2.0)
    for _ in range(2):
        estimate.update(seen(0, history))
    older = 0.5 ** (2 / half_life_s)
    assert estimate.rate_bps == pytest.approx(1e6 * (older * mbps[0] + mbps[1]) / (older + 1))


@pytest.mark.parametrize(
    ("buffer_s", "mbps", "latency_s", "rung"),
    [(20, 2.3, 0, 2), (20, 2.2, 0, 1), (20, 2.3, 0.2, 1), (2, 2.3, 0, 1), (20, 0.1, 0, 0), (20, 99, 3, 0)],
)
def test_rate_takes_nine_tenths_less_latency_and_minds_the_buffer(buffer_s, mbps, latency_s, rung):
    assert started("rate").choose(seen(buffer_s, downloads(*[mbps] * 9, latency_s=latency_s))) == rung


@pytest.mark.parametrize(
    ("buffer_s", "rung"), [(0, 0), (8.3, 0), (8.4, 1), (11.7, 2), (14.9, 2), (15, 3), (25, 3)]
)
def test_buffer_climbs_across_its_cushion(buffer_s, rung):
    assert started("buffer").choose(seen(buffer_s, ())) == rung


@given(st.floats(0, 25), st.floats(0.1, 20))
def test_bola_maximises_the_papers_objective(buffer_s, gamma_p):
    worth = [math.log(rate / 0.5e6) + gamma_p for rate in LADDER.bitrates_bps]
    objective = [
        (23 / worth[-1] * w - buffer_s) / rate for w, rate in zip(worth, LADDER.bitrates_bps, strict=True)
    ]
    rung = started("bola", gamma_p=gamma_p).choose(seen(buffer_s, downloads(1), last_rung=3))
    assert objective[rung] == pytest.approx(max(objective), abs=1e-15)


def test_bola_reaches_the_top_rung_in_a_buffer_of_an_hour():
    assert started("bola", limit_s=3600).choose(seen(40, downloads(50), segment=12, limit_s=3600)) == 3


def test_bola_steps_up_to_one_past_the_throughput():
    history = downloads(1.1)
    assert started("bola").choose(seen(23, history)) == 2
    assert started("bola").choose(seen(23, history, last_rung=3)) == 3
    assert started("bola", overshoot=9).choose(seen(23, history)) == 3
    assert started("bola", limit_s=24).choose(seen(22, history, limit_s=24)) == 1


def test_dynamic_changes_over_only_when_it_costs_nothing():
    policy, history = started("dynamic"), downloads(*[1.2] * 9)
    buffers_s = (9, 11, 23, 11, 9)
    assert [policy.choose(seen(s, history, segment=50 + n)) for n, s in enumerate(buffers_s)] == [
        1,
        1,
        2,
        0,
        1,
    ]


def test_robust_mpc_discounts_the_harmonic_mean_by_its_worst_error():
    # The forecasts before the second and third downloads were 1 and 4/3, wrong by 1/2 and 2/3.
    assert RobustMpc().forecast_bps(downloads(1, 2, 4)) == pytest.approx(3e6 / 1.75 / (1 + 2 / 3))
    assert RobustMpc().forecast_bps(downloads(9, *[2] * 10)) == pytest.approx(2e6)


@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(1, 5), st.booleans())
def test_the_plan_search_agrees_with_trying_every_plan(seed, steps, rungs, tied):
    random = np.random.default_rng(seed)
    utilities = (
        np.tile(np.arange(rungs) / 2, (steps + 1, 1)) if tied else random.normal(size=(steps + 1, rungs))
    )
    penalties = Penalties(4.3, 0.0, 1.0, 0.0) if tied else Penalties(*random.exponential(size=4).tolist())
    downloads_s = np.sort(random.exponential(2, (steps, rungs)))
    problem = (
        utilities,
        downloads_s,
        np.full(steps, 2.0),
        random.uniform(0, 8),
        6.0,
        seed % rungs,
        penalties,
    )
    assert best_first_rung(*problem) == enumerate_plans(*problem)


@pytest.mark.parametrize("mbps", [0.5, 3, 40])
def test_robust_mpc_copes_with_the_most_rungs(mbps):
    setup = Setup(even_ladder([0.1 * 1.08**rung for rung in range(64)], segments=12), RULES["sabre"])
    row = play("robust-mpc", setup, trace_of((9, mbps)))
    assert row["mean_bitrate_kbps"] > 700 * min(mbps, 12.7)


def test_random_is_even():
    policy = started("random")
    counts = Counter(policy.choose(seen(0, (), segment=n)) for n in range(4000))
    assert [counts[rung] for rung in range(4)] == pytest.approx([1000] * 4, rel=0.1)


@pytest.mark.parametrize("name", [*ADAPTIVE, "random"])
def test_being_asked_again_changes_no_later_answer(name):
    once, often, random = started(name), started(name), Random(2)
    history = downloads(*(random.uniform(0.3, 6) for _ in range(60)))
    rung = 0
    for segment in range(1, 60):
        now = seen(random.uniform(0, 23), history[:segment][-32:], rung, segment)
        for _ in range(3):
            often.choose(now._replace(buffer_s=random.uniform(0, 23)))
        rung = once.choose(now)
        assert often.choose(now) == rung


@pytest.mark.parametrize("name", ADAPTIVE)
@pytest.mark.parametrize(("segment_s", "buffer_s"), [(1, 4), (1, 10), (0.2, 30), (4, 20), (10, 120)])
def test_each_fits_any_buffer(name, segment_s, buffer_s):
    setup = Setup(even_ladder(segments=300, seconds=segment_s), Rules("plain", 0, buffer_s, True))
    fast, slow = play(name, setup, trace_of((9, 30))), play(name, setup, trace_of((9, 0.6)))
    assert fast["rungs"][200:220] == [3] * 20
    assert fast["stall_seconds"] == 0
    if name != "robust-mpc":  # which stalls on purpose where the QoE model rewards it
        assert slow["stall_seconds"] < 0.05 * setup.ladder.duration_s


@pytest.mark.parametrize("name", ["rate", "bola", "dynamic", "robust-mpc", "festive", "panda"])
def test_each_tells_the_throughput_that_it_went_by(name):
    policy = started(name)
    assert policy.decision_columns()["estimate_kbps"] == 0
    policy.choose(seen(5, downloads(*[2] * 9)))
    assert policy.decision_columns()["estimate_kbps"] == pytest.approx(2000)
