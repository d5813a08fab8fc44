"""The parts of the planner alone: its belief, its chain, its dynamic program and its training."""

import math
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from replay_parts import even_ladder, trace_of
from replay_parts import play as replay

from abrlab.controller.planner.alone_model import (
    DEVIATIONS,
    MOST_VALUES,
    VARIATIONS,
    Belief,
    Correction,
    PlannedVideo,
    deviation_chances,
    first_belief,
    next_belief,
    unbiased,
)
from abrlab.controller.planner.alone_solver import best_rung, play, solve, trained, viewings
from abrlab.controller.planner.parameters import AloneParameters
from abrlab.controller.qoe import Linear
from abrlab.testbed.replay.rules import RULES
from abrlab.testbed.replay.setup import Setup

DEFAULTS = AloneParameters().as_tuple()


def planned(ladder, fit=DEFAULTS, loops=False, **options):
    video = PlannedVideo(ladder, Linear())
    return solve(fit, video, video.terms(25.0, 0.0, loops), loops, **options)


def watched(*mbps):
    belief = first_belief(DEFAULTS, math.log(mbps[0] * 1e6))
    for rate in mbps[1:]:
        belief = next_belief(DEFAULTS, belief, math.log(rate * 1e6), 2.0)
    return belief


def test_a_steady_link_comes_to_be_known():
    belief = watched(*[3] * 100)
    assert math.exp(belief.level) == pytest.approx(3e6, rel=0.01)
    assert belief.variation < 0.001


def test_a_leap_is_trusted_at_once_and_a_dip_is_not():
    leap, dip = watched(*[3] * 30, 90), watched(*[3] * 30, 1)
    assert math.exp(leap.level) > 35e6
    assert math.exp(dip.level) > 2.5e6


def test_a_fall_counts_for_more_variation_than_a_rise():
    assert watched(2, 1).variation > watched(1, 2).variation


def test_only_the_first_moments_of_a_connection_are_taken_to_understate_it():
    brief, long = first_belief(DEFAULTS, 15.0, 0.05), first_belief(DEFAULTS, 15.0, 20.0)
    assert unbiased(DEFAULTS, brief).recent == unbiased(DEFAULTS, brief).level > 15.2
    assert unbiased(DEFAULTS, long) == pytest.approx(long, abs=0.01)
    assert unbiased(DEFAULTS, next_belief(DEFAULTS, brief, 15.0, 20.0)).level == pytest.approx(15.0, abs=0.01)


def test_less_of_a_deviation_lasts_on_a_link_that_varies_more():
    even = DEFAULTS._replace(skew=1.0, spread_per_variation=0.0)
    after_a_dip = (deviation_chances(even, np.log([1e6]), np.array([1e6]), 4.0) @ DEVIATIONS)[:, 0, 0, 3]
    assert after_a_dip[0] < after_a_dip[-1] < 0


def test_the_chain_is_a_chain_that_returns_to_its_level():
    chances = deviation_chances(DEFAULTS, np.log([1e6]), np.array([1e6, 1e8]), 4.0)[:, 0]
    assert chances.min() >= 0
    assert chances.sum(axis=-1) == pytest.approx(1)
    (short, long), middle = (chances @ DEVIATIONS)[0], list(DEVIATIONS).index(0)
    assert DEVIATIONS[2] < short[2] < long[2] < 0
    assert (np.diff(chances[:, 0, middle, middle]) < 0).all()


def test_on_a_link_that_never_moves_the_plan_is_worth_the_best_of_all_plans():
    still = DEFAULTS._replace(
        least_spread=1e-9, spread_per_variation=0.0, jump_gap_s=math.inf, stay_s=math.inf
    )
    plan, level = planned(even_ladder((1, 2), 4), still), 4
    rate_bps, buffer_s = math.exp(plan.levels[level]), plan.buffers_s[1]

    def worth(mbps):
        held_s, total = buffer_s, 0.0
        for number, rate in enumerate(mbps):
            held_s -= 2e6 * rate / rate_bps
            total += 4.3 * min(held_s, 0) + (rate - 1 - abs(rate - mbps[number - 1])) * (number > 0)
            held_s = max(held_s, 0) + 2
        return total

    best = [max(worth((first, *rest)) for rest in product((1, 2), repeat=3)) for first in (1, 2)]
    assert best[1] < best[0]
    assert plan.values[0, level, 0, list(DEVIATIONS).index(0), :, 1] == pytest.approx(best, abs=0.1)


def test_more_buffer_is_never_worth_less_and_more_variation_is():
    values = planned(even_ladder()).values
    assert (np.diff(values, axis=-1) > -1e-3).all()
    assert (np.diff(values[0, 12, :, list(DEVIATIONS).index(0), 2, 1]) < 0).all()


@pytest.mark.parametrize("loops", [False, True])
def test_a_video_too_long_for_a_table_is_planned_on_mean_sizes_but_for_the_next_segment(loops):
    ladder = even_ladder((0.5, 1, 2), 300)
    heavy = tuple(8 * size for size in ladder.sizes(0))
    ladder = replace(ladder, sizes_bytes=(*ladder.sizes_bytes[:9], heavy, *ladder.sizes_bytes[10:]))
    plan = planned(ladder, loops=loops, on_mean_sizes=True)
    belief = Belief(math.log(3e6), math.log(3e6), VARIATIONS[0], 50.0)
    assert len(plan.values) <= 48
    assert [best_rung(plan, belief, segment, 6.0, 2) for segment in (8, 299)] == [2, 2]
    assert best_rung(plan, belief, 9, 6.0, 2) < 2


def test_a_looping_plan_sees_a_large_segment_in_the_next_lap():
    ladder = even_ladder((0.5, 1), 12)
    heavy = replace(ladder, sizes_bytes=((900_000, 1_800_000), *ladder.sizes_bytes[1:]))
    belief = Belief(math.log(1.2e6), math.log(1.2e6), VARIATIONS[0], 50.0)
    plans = [planned(heavy, loops=loops) for loops in (False, True)]
    assert [best_rung(plan, belief, 11, 4.0, 1) for plan in plans] == [1, 0]


def test_the_quick_player_scores_as_replay_does():
    ladder = even_ladder()
    trace = trace_of((7, 2.5), (19, 0), (9, 4), (6, 0.4), (500, 1.7))
    row = replay("planner", Setup(ladder, replace(RULES["sabre"], first_rung=1)), trace)
    rates_bps = viewings([trace], 40, 2.0, 1)
    assert row["stall_seconds"] > 0
    assert play(DEFAULTS, planned(ladder), np.arange(20), rates_bps, 0.5) == pytest.approx([row["qoe"]])


def test_viewings_wrap_around_a_short_trace_and_skip_dead_stretches():
    [row] = viewings([trace_of((1, 1), (1, 3))], 4, 4.0, 10)
    assert row.tolist() == pytest.approx([1e6, 3e6] * 10 + [2e6])
    assert len(viewings([trace_of((40, 0), (40, 1))], 4, 4.0, 100)) == 7  # of 10 starts, 8 s apart


def test_a_correction_is_kept_to_the_speeds_that_taught_it():
    plan = planned(even_ladder())
    wary = plan._replace(correction=Correction(math.log(3e4), 0.3, -0.24, 0.5))
    near = plan._replace(correction=wary.correction._replace(usual_level=math.log(1e6)))

    def rungs(of):
        return [best_rung(of, watched(mbps, mbps), 3, 8.0, 1) for mbps in np.geomspace(1, 8, 30)]

    assert rungs(wary) == rungs(plan)
    assert sum(rungs(near)) < sum(rungs(plan))


def test_training_on_links_where_nothing_can_be_gained_changes_nothing():
    plan = planned(even_ladder())
    assert trained(DEFAULTS, plan, [trace_of((400, 100))], loops=False) is plan


def test_the_longest_buffer_and_ladder_keep_the_table_within_its_limit():
    video = PlannedVideo(even_ladder([0.01 * 1.2**rung for rung in range(64)], 1000, 1.0), Linear())
    plan = solve(DEFAULTS, video, video.terms(3600.0, 0.0, False), False, video.is_too_long())
    assert plan.values.size <= MOST_VALUES
