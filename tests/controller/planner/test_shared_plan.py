"""The planner's price and index, piece by piece."""

import math
from dataclasses import replace
from itertools import pairwise
from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from replay_parts import even_ladder

from abrlab import Cell, Group, PartialDownload, Viewer
from abrlab.controller.planner.parameters import CellParameters, SharedParameters
from abrlab.controller.planner.prices import Prices, clearing_price, set_weights
from abrlab.controller.planner.shared import Resource, SharedPlan, upgrades
from abrlab.controller.planner.shared_inputs import CellSummary, LinkEstimate, Video
from abrlab.controller.qoe import Linear, Logarithmic
from abrlab.controller.schedulers.priced_index import PricedIndex

LADDER = even_ladder((0.3, 0.75, 1.2, 2.4), 100)
SUMMARY = CellSummary(CellParameters(), 10, 0.1, 1e7, 0.0, 2.0)


def planned(
    price=0.0,
    rate_bps=1e7,
    variation=0.0,
    qoe=None,
    weight_exponent=0.0,
    measured=False,
    now_s=1e3,
    limit_s=30.0,
    **state,
):
    """One of ten viewers in a channel that the others nearly fill."""
    group = Group("a", 1, LADDER, limit_s, mean_goodputs_bps=(rate_bps,))
    cell = Cell((group,), qoe or Logarithmic(), channels=1, measures_links=measured)
    viewer = Viewer("a", group, Random(0), link_rate_bps=rate_bps, goodputs_bps=(rate_bps,), **state)
    airtime = Resource(price, 1.0, 0.9)
    made = SharedPlan(cell, viewer, Video(LADDER, cell.qoe), SharedParameters(), airtime, Resource())
    made.link.variation, made.weight_exponent = variation, weight_exponent
    made.update(SUMMARY, now_s)
    return made


def index_of(plan, now_s):
    """As the scheduler finds it, for a viewer that is not owed its guaranteed share."""
    cell, scheduler = plan._cell, PricedIndex(guaranteed_share=0.0)
    cell.viewers[:] = [plan.viewer]
    cell.shared(Prices).plans[plan.viewer] = plan
    scheduler.prepare(cell)
    return scheduler._indices([plan.viewer], now_s)[plan.viewer]


def weighted(fairness, *states):
    """Viewers of one video, each given as its mean rate, variation, projection, quality and surplus."""
    plans = [planned(last_rung=0) for _ in states]
    for plan, state in zip(plans, states, strict=True):
        plan.video = plans[0].video
        plan.link.mean_bps, plan.link.variation, plan.projection, plan.quality, plan.surplus = state
    set_weights(plans, fairness, CellParameters())
    return plans


def test_steps_follow_a_concave_ladder_and_skip_a_rung_below_the_hull():
    assert upgrades([4, 6, 7], [1, 2, 4]) == [(4, 1), (2, 1), (0.5, 2)]
    assert upgrades([4, 4.5, 8], [1, 2, 3]) == [(4, 1), (2, 2)]
    assert upgrades([4, 3], [1, 2]) == [(4, 1)]


def test_the_price_is_the_value_of_the_upgrade_that_runs_out_the_supply():
    steps = [(1.0, 0.5), (8.0, 0.25), (3.0, 0.5)]
    assert [clearing_price(steps, supply) for supply in (0.1, 0.5, 1.0, 1.25)] == [8, 3, 1, 0]


@settings(max_examples=60, derandomize=True)
@given(
    st.lists(st.lists(st.tuples(*[st.floats(0.01, 5)] * 2), min_size=1, max_size=5), min_size=1, max_size=5),
    st.floats(0.1, 10),
)
def test_just_above_the_price_the_best_rungs_fit_and_just_below_they_do_not(ladders, supply):
    ladders = [sorted(ladder, key=lambda rung: rung[1]) for ladder in ladders]

    def demand(price):
        return sum(
            max([(0, 0), *ladder], key=lambda rung: rung[0] - price * rung[1])[1] for ladder in ladders
        )

    steps = [step for ladder in ladders for step in upgrades(*zip(*ladder, strict=True))]
    price = clearing_price(steps, supply)
    assert demand(price * 1.001 + 1e-9) <= supply + 1e-6
    assert not price or demand(price * 0.999) > supply - 1e-6


def test_the_charge_is_the_price_at_a_full_load_and_rises_with_it():
    airtime = Resource(price=2.0, supply=1.0)

    def charge(load):
        airtime.load = load
        return airtime.upgrade_costs([0.1, 0.3], own=0.1, slope=0.8)[1] / 0.2

    assert charge(0.9) == pytest.approx(2)
    assert charge(0.5) < 2 < charge(1.3)


def test_under_log_a_step_is_worth_its_gain_over_its_airtime():
    assert planned().upgrades()[-1][0] == pytest.approx(math.log(2) / (1.2 / 10))


def test_fairness_settles_the_ties_of_lin_for_the_lower_rung():
    assert {round(ratio, 6) for ratio, _ in planned(qoe=Linear()).upgrades()[1:]} == {10}
    ratios = [ratio for ratio, _ in planned(qoe=Linear(), weight_exponent=0.2).upgrades()]
    assert len(ratios) == 4
    assert all(lower > higher for lower, higher in pairwise(ratios))


def test_the_viewer_with_less_qoe_counts_for_more_as_fairness_rises():
    def lower_over_higher(fairness):
        lower, higher = weighted(fairness, *((value * 1e7, 0.0, value, value, 0.0) for value in (0.3, 0.6)))
        return (
            lower.weight_scale
            * 0.3**-lower.weight_exponent
            / (higher.weight_scale * 0.6**-higher.weight_exponent)
        )

    assert 1 < lower_over_higher(0.0) < 1.1 < lower_over_higher(0.25) < lower_over_higher(0.6) < 100
    assert lower_over_higher(1.0) > 100


def test_peers_on_steady_links_pay_for_what_they_have_had_over_each_other():
    def pair(other_bps, variation=0.0):
        return weighted(0.0, (1e7, variation, 0.5, 0.2, -10.0), (other_bps, variation, 0.5, 0.6, 10.0))

    behind, ahead = pair(1.05e7)
    assert (behind.above_peers, ahead.above_peers) == pytest.approx((-0.2, 0.2))
    assert behind.weight_scale > 1.5 * ahead.weight_scale
    assert behind.weight_exponent > pair(2e7)[0].weight_exponent + 0.5
    assert [plan.above_peers for plan in pair(2e7)] == pytest.approx([0, 0])
    behind, ahead = pair(1.05e7, variation=0.4)
    assert behind.weight_scale < 1.01 * ahead.weight_scale


def test_the_rung_falls_with_the_price_and_holds_near_a_tie():
    def rung(price, last_rung):
        return planned(price, buffer_s=10.0).best_rung(10.0, 1e7, last_rung)

    prices = [1.1**n for n in range(50)]
    for last_rung in (0, 3):
        rungs = [rung(price, last_rung) for price in prices]
        assert rungs == sorted(rungs, reverse=True)
        assert (rungs[0], rungs[-1]) == (3, 0)
    assert any(rung(price, 2) == 2 and rung(price, 3) == 3 for price in prices)


def test_it_steps_down_from_a_segment_that_would_stall():
    assert [planned().best_rung(buffer_s, 1e6, 3) for buffer_s in (0.5, 28.0)] == [0, 3]


def test_a_download_is_given_up_for_a_slow_link_and_not_for_a_long_wait():
    size_bytes = LADDER.sizes(0)[3]
    crawling = PartialDownload(3, size_bytes, size_bytes / 100, 5.0, 0.0)
    own = planned(last_rung=3)
    assert own.lower_rung(crawling, 4.0, 1e7) is None
    assert own.lower_rung(crawling, 1.0, 1e6) == 0
    assert own.lower_rung(crawling._replace(received_bytes=0.95 * size_bytes), 1.0, 1e6) is None


def test_the_price_buys_bits_by_the_link_or_by_the_backhaul_as_it_is_split():
    rates_bps = [replace(SUMMARY, backhaul_bps=4e6, backhaul_part=p).effective_bps(12e6) for p in (0, 0.5, 1)]
    assert rates_bps == pytest.approx([12e6, 6e6, 4e6])


def test_the_buffer_target_grows_with_variation_and_ends_with_the_video():
    steady, moving = planned(), planned(variation=0.3)
    assert steady.target_s <= LADDER.segment_duration_s < moving.target_s / 3
    assert (
        planned(variation=0.3, segments_left=1, limit_s=60.0).target_s
        < planned(variation=0.3, segments_left=90, limit_s=60.0).target_s
    )


def test_the_index_is_the_present_rate_over_the_usual_one_and_falls_as_the_buffer_fills():
    own = planned(5.0, variation=0.3, segments_left=90, last_rung=0)

    def index(buffer_s, rate_bps):
        own.viewer.buffer_s, own.viewer.link_rate_bps = buffer_s, rate_bps
        return index_of(own, 0.0)

    assert index(own.target_s, own.rate_bps) == pytest.approx(1, rel=0.01)
    assert index(own.target_s, own.rate_bps / 2) == pytest.approx(0.5, rel=0.01)
    assert all(index(buffer_s, 1e7) > index(buffer_s + 1, 1e7) for buffer_s in range(29))


def test_in_overload_the_better_link_goes_first():
    assert index_of(planned(100.0, 4e6), 0.0) == pytest.approx(2 * index_of(planned(100.0, 2e6), 0.0))


def test_a_measured_link_that_read_zero_is_tried_again():
    own = planned(5.0, variation=0.3, measured=True, buffer_s=10.0, last_served_s=7.0, delivered_bytes=1e6)
    own.viewer.link_rate_bps = 0.0
    assert index_of(own, 7.0) == 0 < index_of(own, 8.0) < own.urgency(10.0) < index_of(own, 20.0)


def test_a_newcomer_to_an_looping_video_counts_for_more_for_a_while():
    def ratio(now_s, segments_left):
        return planned(now_s=now_s, segments_left=segments_left).upgrades()[-1][0]

    assert (
        ratio(0.0, None) > ratio(30.0, None) > ratio(300.0, None) == pytest.approx(ratio(0.0, 90), rel=1e-4)
    )
    assert ratio(0.0, 90) == ratio(300.0, 90)


def test_a_viewer_that_has_not_started_grows_urgent_as_its_grace_runs_out():
    starting, stalled = planned(segments_left=90), planned(segments_left=90, last_rung=0)
    assert (
        index_of(starting, 0.0) < index_of(starting, 4.0) < index_of(starting, 5.0) == index_of(stalled, 0.0)
    )


def test_a_link_s_mean_and_variation_are_learnt():
    link = LinkEstimate(Viewer("a", Group("a", 1, LADDER, 30.0), Random(0)), SharedParameters())
    for step in range(600):
        link.observe(6e6 if step % 2 else 2e6, 0.5, SharedParameters())
    assert (link.mean_bps, link.variation) == pytest.approx((4e6, 0.5), rel=0.03)
