"""The paper's results, on random instances."""

from dataclasses import replace
from functools import reduce
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog
from slot_models import bellman_savings, limits, models, moves, populations, states_of

from abrlab.controller.slot_model.indices import RelaxedIndex, WhittleIndex
from abrlab.controller.slot_model.model import Constraints, Demand, ShadowPrices, SlotModel
from abrlab.controller.slot_model.paper_solvers import solve_lp, solve_two_policy
from abrlab.controller.slot_model.population import COST, Population, best_response
from abrlab.controller.slot_model.price_search import bisect_prices, solve_cutting_planes
from abrlab.errors import InputError
from abrlab.testbed.paper.studies import power_classes


def assert_within(limits, power, airtime):
    for used, limit in zip((power, airtime), limits, strict=True):
        assert limit is None or used <= limit + 1e-5


@settings(max_examples=40)
@given(populations, limits)
def test_the_methods_agree_and_keep_the_limits(counts, limits):
    best, two_policy = solve_cutting_planes(counts, limits), solve_two_policy(counts, limits, rounds=128)
    assert best.converged
    for solution in (best, solve_lp(counts, limits), *[two_policy] * two_policy.converged):
        assert solution.cost == pytest.approx(best.cost, abs=1e-6)
        assert_within(limits, solution.power, solution.airtime)


def joint_optimum(clients, budget):
    """One controller that sees every buffer: the linear program over the product of all states."""
    costs, powers, flows = [], [], []
    for number, state in enumerate(product(*map(states_of, clients))):
        for choice in product(*(moves(model, own) for model, own in zip(clients, state, strict=True))):
            own_costs, own_powers, afters = zip(*choice, strict=True)
            flow = reduce(np.kron, afters).copy()
            flow[number] -= 1
            costs.append(sum(own_costs))
            powers.append(sum(own_powers))
            flows.append([*flow, 1.0])
    totals = [0.0] * (len(flows[0]) - 1) + [1.0]
    return linprog(costs, [powers], [budget], np.array(flows).T, totals).fun


@settings(max_examples=25)
@given(st.lists(models(3, extras=False), min_size=2, max_size=3, unique=True), st.floats(0.05, 1.5))
def test_decentralising_loses_nothing(clients, budget):
    decentralised = solve_cutting_planes(dict.fromkeys(clients, 1), Constraints(budget)).cost
    assert decentralised == pytest.approx(joint_optimum(clients, budget), abs=1e-5)


@given(models(30, extras=False), st.floats(0, 3))
def test_policies_are_monotone_from_level_1(model, price):
    chances = np.append(model.success, 0.0)[best_response(model, ShadowPrices(price)).actions[0]]
    assert (np.diff(chances[1:]) <= 0).all()


@settings(max_examples=40)
@given(populations, limits)
def test_use_alone_finds_a_mixture_that_keeps_the_limits_at_nearly_the_least_cost(counts, limits):
    clients, far = Population(counts), ShadowPrices(1.0, 1.0)
    parts = bisect_prices(lambda prices: clients.respond(prices).demand, limits, 0.001, far, far)
    assert sum(part.share for part in parts) == pytest.approx(1)
    assert_within(limits, *sum(part.share * np.array(part.demand) for part in parts))
    cost = sum(part.share * clients.respond(part.prices).total[COST] for part in parts)
    assert cost == pytest.approx(solve_cutting_planes(counts, limits).cost, abs=0.02)


def test_a_search_ends_even_if_clients_always_claim_too_much():
    (part,) = bisect_prices(
        lambda _: Demand(2.0, 2.0), Constraints(1.0, 1.0), 0.01, ShadowPrices(), ShadowPrices()
    )
    assert min(part.prices) > 1e12


@pytest.mark.parametrize(("buffer_slots", "play_slots"), [(1, 1), (5, 5), (2000, 5), (2000, 2000)])
def test_the_smallest_and_largest_buffers(buffer_slots, play_slots):
    counts = {replace(power_classes()[0], buffer_slots=buffer_slots, play_slots=play_slots): 2}
    limits = Constraints(1 / play_slots)
    assert solve_cutting_planes(counts, limits).cost == pytest.approx(solve_lp(counts, limits).cost, abs=1e-6)


def test_closed_forms_for_certain_failure_certain_success_and_no_budget():
    def one_rung(chance):
        return {SlotModel(8, 4, (2.0,), (-1.0,), (((chance,),),), outage_period_cost=3.0): 3}

    assert solve_cutting_planes(one_rung(0.0), Constraints(5.0)).cost == pytest.approx(3)
    assert solve_cutting_planes(one_rung(0.6), Constraints(0.0)).cost == pytest.approx(3)
    certain = solve_cutting_planes(one_rung(1.0), Constraints(5.0))
    assert (certain.cost, certain.power) == pytest.approx((-3 / 4, 3 * 2 / 4))


def test_a_channel_that_never_leaves_its_first_state_gains_nothing_from_the_others():
    stuck = SlotModel(6, 2, (1.0,), (0.0,), (((0.0,),), ((1.0,),)), ((1.0, 0.0), (0.0, 1.0)))
    assert [
        solve({stuck: 1}, Constraints()).cost for solve in (solve_cutting_planes, solve_lp)
    ] == pytest.approx([1, 1])


FADING = SlotModel(
    4, 2, (1.0, 2.0), (0.4, 0.0), (((0.8, 0.9), (0.5, 0.7)), ((0.3, 0.6), (0.05, 0.2))),
    ((0.9, 0.1), (0.3, 0.7)), 2.0, ((0.0, 0.05), (0.05, 0.0)), weight=2.0, peak_power=1.5,
)  # fmt: skip


def test_the_priced_index_is_the_saving_under_the_relaxed_values():
    table = RelaxedIndex.table(FADING, ShadowPrices(airtime=0.7), 1.0)
    assert table.index == pytest.approx(bellman_savings(FADING, 0.7), abs=1e-5)


def test_sending_and_idling_tie_at_the_whittle_index():
    table = WhittleIndex.table(FADING, ShadowPrices(), 1.0)
    for state in [(0, 1, 0), (2, 0, 1), (3, 1, 1)]:
        assert bellman_savings(FADING, table.index[state])[state] == pytest.approx(
            table.index[state], abs=1e-3
        )


def test_the_indexability_check_can_fail():
    model = SlotModel(
        1, 1, (1.0,), (0.1, -0.2), (((0.95,), (0.68,)), ((1.0,), (0.36,)), ((0.36,), (1.0,))),
        ((0.0, 0.6, 0.4), (0.75, 0.25, 0.0), (0.32, 0.39, 0.29)), 0.0, ((0.0, 1.0), (1.0, 0.0)),
    )  # fmt: skip
    assert WhittleIndex.table(model, ShadowPrices(), 1.0).indexable is False
    assert [bellman_savings(model, price)[0, 2, 0] > price for price in (0.55, 0.72)] == [False, True]


def test_a_model_past_the_limit_is_refused_by_name():
    with pytest.raises(InputError, match=r"'huge': solver states .* limit of 100,000"):
        replace(FADING, buffer_slots=10**8).check_size("'huge'")
    with pytest.raises(InputError, match="solver transitions"):
        replace(FADING, buffer_slots=9000, play_slots=9000).check_size("'wide'")
