"""The paper's own solution methods: `lp`, `subgradient` and `two-policy`. They need scipy.

`lp` is the linear program over occupation measures, with the prices from its dual:

    minimise  Σ x(s, a) cost(s, a)  over x ≥ 0 that sums to 1 for each client,
    with      Σ_a x(s', a) = Σ x(s, a) P(s' | s, a)  and  Σ x(s, a) demand(a) ≤ limits

x(s, a) is the share of slots that a client spends in state s taking action a. Each model has its own balance
equations, and only the limits join them, so the size is linear in the number of models.

`subgradient` and `two-policy` (the paper's Algorithms 1 and 2) iterate on the prices:

    λ(k + 1) = max(0, λ(k) + (demand(k) − limit) / k)

Neither has a stopping rule in the paper. Here each stops when its cost is within a tolerance of the best
value of the dual function so far, which no policy within the limits can beat.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from abrlab import limits as size_limits
from abrlab.controller.slot_model.model import IDLE, Actions, Constraints, Floats, ShadowPrices, SlotModel
from abrlab.controller.slot_model.population import AIRTIME, COST, POWER, BestResponse, Population
from abrlab.controller.slot_model.price_search import PriceRound, Solution
from abrlab.errors import RunError
from abrlab.progress import Progress, no_progress

MOST_VARIABLES = 1_000_000
_MOST_FOR_SIMPLEX = 20_000
"""With more variables than this, the interior point method is quicker."""
_MOST_INTERIOR_STEPS = 300
"""It needs a few dozen, but may never reach a tight tolerance."""
_INFEASIBLE = 2

_AVERAGE_TOLERANCE = 1e-4
_LP_TOLERANCE = 1e-7
_TIE = 1e-11
_FIRST_CHECK = 16
PAPER_ROUNDS = 1024
"""Steps of 1/k can need billions of rounds to reach the price. After this many, `two-policy` counts in k
only the rounds in which the excess changed sign (Kesten's rule), so steps stay large until it is near."""


@dataclass(frozen=True)
class Program:
    costs: Floats
    uses: Floats
    """Power, then airtime, by variable."""
    balance: sparse.csr_array
    totals: Floats
    """The right-hand side of `balance`."""

    def solve(self, limits: Constraints, method: str, options: Mapping[str, float]) -> Solution | int:
        """The optimum, or else scipy's status."""
        limited = [kind for kind, limit in enumerate(limits) if limit is not None]
        rows = {"A_ub": self.uses[limited], "b_ub": [limits[kind] for kind in limited]} if limited else {}
        found = linprog(
            self.costs, A_eq=self.balance, b_eq=self.totals, method=method, options=options, **rows
        )  # type: ignore[call-overload]
        if not found.success:
            return int(found.status)
        prices = [0.0, 0.0]
        for kind, dual in zip(limited, found.ineqlin.marginals, strict=True):
            prices[kind] = max(0.0, -float(dual))
        power, airtime = (self.uses @ found.x).tolist()
        return Solution(float(found.fun), power, airtime, ShadowPrices(*prices), converged=True)

    def optimum(self, limits: Constraints) -> Solution | None:
        """None if HiGHS finds none, as when the actions allowed cannot meet the limits."""
        for method, options in self._attempts():
            found = self.solve(limits, method, options)
            if isinstance(found, Solution):
                return found
            if found == _INFEASIBLE and not options["presolve"]:
                break
        return None

    def _attempts(self) -> Iterator[tuple[str, dict[str, float]]]:
        """Levels that are hardly ever visited can defeat one method or tolerance and not another."""
        methods = [("highs-ds", 20 * len(self.costs) + 1000), ("highs-ipm", _MOST_INTERIOR_STEPS)]
        if len(self.costs) > _MOST_FOR_SIMPLEX:
            methods.reverse()
        for tolerance, presolve, (method, steps) in product((1e-10, 1e-8, 1e-7), (True, False), methods):
            tolerances = {f"{side}_feasibility_tolerance": tolerance for side in ("primal", "dual")}
            yield method, {"presolve": presolve, "maxiter": steps, **tolerances}


def solve_lp(counts: Mapping[SlotModel, int], limits: Constraints) -> Solution:
    variables = sum(math.prod(m.shape) * (1 + len(m.quality_cost) * len(m.powers)) for m in counts)
    size_limits.check_limit("variables of --method lp (auto has no such limit)", variables, MOST_VARIABLES)
    solution = joint_program(counts).optimum(limits)
    if solution is None:
        raise RunError("HiGHS could not solve the linear program; use --method auto")
    return solution


def joint_program(
    counts: Mapping[SlotModel, int], allowed: Sequence[Sequence[Actions]] | None = None
) -> Program:
    """`allowed` restricts each model to the actions of some pure policies."""
    parts = [_program(model, allowed[n] if allowed else None) for n, model in enumerate(counts)]
    weighted = list(zip(counts.values(), parts, strict=True))
    return Program(
        np.concatenate([count * part.costs for count, part in weighted]),
        np.hstack([count * part.uses for count, part in weighted]),
        sparse.csr_array(sparse.block_diag([part.balance for part in parts])),
        np.concatenate([part.totals for part in parts]),
    )


def _program(model: SlotModel, policies: Sequence[Actions] | None) -> Program:
    _, channel_states, memory = model.shape
    success, energy, airtime = model.action_table()
    # One more column stands for idling, which `IDLE` indexes from the end.
    success, energy, airtime = np.pad(success, ((0, 0), (0, 1))), np.append(energy, 0), np.append(airtime, 0)
    states = math.prod(model.shape)
    possible = np.zeros((states, len(energy)), dtype=bool)
    if policies is None:
        possible[: (model.top_level + 1) * channel_states * memory] = ~np.isnan(success[0])
        possible[:, IDLE] = True
    for actions in policies or ():
        possible[np.arange(states), actions] = True
    state, action = np.nonzero(possible)
    level, channel, last = np.unravel_index(state, model.shape)
    arrives, rung = success[channel, action], action // len(model.powers) % len(model.quality_cost)

    costs = arrives * np.array(model.quality_cost)[rung] + (level == 0)
    costs += model.outage_period_cost * (level == 1) * (1 - arrives)
    costs += model.fade_cost * model.fade_decay**level
    if model.switch_costs:
        costs += arrives * np.array(model.switch_costs)[last, rung]

    # The first rows balance each state's flow. The last give each channel state its share of time.
    below, transitions = np.maximum(level - 1, 0), np.array(model.transitions)
    outcomes = ((1 - arrives, below, last), (arrives, below + model.play_slots, rung % memory))
    rows, entries = [state, states + channel], [np.ones(len(state))] * 2
    for chance, next_level, next_last in outcomes:
        for following in range(channel_states):
            rows.append(np.ravel_multi_index((next_level, following, next_last), model.shape, mode="clip"))
            entries.append(-chance * transitions[channel, following])
    columns = np.tile(np.arange(len(state)), len(rows))
    shape = (states + channel_states, len(state))
    balance = sparse.csr_array((np.concatenate(entries), (np.concatenate(rows), columns)), shape=shape)
    totals = np.concatenate([np.zeros(states), _long_run_shares(transitions)])
    return Program(model.weight * costs, np.array([energy[action], airtime[action]]), balance, totals)


def _long_run_shares(transitions: Floats) -> Floats:
    """From state 0, where every link starts. Staying put half the time only removes periodicity."""
    lazy = (transitions + np.eye(len(transitions))) / 2
    for _ in range(50 if len(lazy) > 1 else 0):
        lazy = lazy @ lazy
        lazy /= lazy.sum(axis=1, keepdims=True)
    shares: Floats = lazy[0]
    return shares


class _Iteration:
    """The prices, the weighted average of the responses, and the best lower bound."""

    def __init__(self, counts: Mapping[SlotModel, int], limits: Constraints) -> None:
        self.clients = Population(counts)
        self.prices = ShadowPrices()
        self.bound = -np.inf
        self.path: list[PriceRound] = []
        self._limited = np.array([limit is not None for limit in limits])
        self._limits = np.array([limit or 0.0 for limit in limits])
        self._average = np.zeros(3)
        self._steps = 0.0
        self._signs = np.zeros(2)
        self._turns = np.zeros(2)

    def respond(self, prices: ShadowPrices) -> BestResponse:
        response = self.clients.respond(prices)
        self.bound = max(self.bound, response.total[COST] + self._excess(response.total) @ prices)
        return response

    def advance(self, total: Floats, keep_step: bool = False) -> None:
        """End a round in which all clients together had these uses."""
        self.path.append(PriceRound(*self.prices, float(total[POWER]), float(total[AIRTIME])))
        step = 1 / len(self.path)
        self._steps += step
        self._average += step / self._steps * (total - self._average)
        excess = self._excess(total)
        self._turns += np.sign(excess) != self._signs
        self._signs = np.sign(excess)
        move = excess / np.maximum(self._turns, 1) if keep_step else step * excess
        self.prices = ShadowPrices(*np.maximum(move + self.prices, 0.0).tolist())

    def average_is_optimal(self) -> bool:
        within_limits = (self._excess(self._average) <= _AVERAGE_TOLERANCE * self._limits).all()
        gap = abs(self._average[COST] - self.bound)
        return bool(within_limits and gap <= _AVERAGE_TOLERANCE * max(abs(self.bound), 1.0))

    def average(self, converged: bool) -> Solution:
        cost, power, airtime = self._average.tolist()
        return Solution(cost, power, airtime, self.prices, converged, tuple(self.path))

    def _excess(self, total: Floats) -> Floats:
        excess: Floats = (total[[POWER, AIRTIME]] - self._limits) * self._limited
        return excess


def solve_subgradient(
    counts: Mapping[SlotModel, int], limits: Constraints, rounds: int, progress: Progress = no_progress
) -> Solution:
    iteration, converged = _Iteration(counts, limits), False
    while not converged and len(iteration.path) < rounds:
        iteration.advance(iteration.respond(iteration.prices).total)
        converged = iteration.average_is_optimal()
        progress(len(iteration.path), rounds)
    return iteration.average(converged)


class _Memory:
    """Each client's last two pure policies, the one played last first."""

    def __init__(self, first: BestResponse) -> None:
        self._uses = np.array([first.uses, first.uses])
        self.policies = [[actions, actions] for actions in first.actions]

    def play(self, best: BestResponse) -> Floats:
        """Each client's uses under a remembered policy if one is optimal, or else under the new one."""
        charges = np.array([1.0, *best.prices])
        least = best.uses @ charges
        latest_solves, older_solves = self._uses @ charges <= least + _TIE * (1 + np.abs(least))
        # The older policy is either played again or replaced. Both make the latest the older.
        for client in np.flatnonzero(~latest_solves).tolist():
            uses, policies = self._uses[:, client], self.policies[client]
            if not older_solves[client]:
                uses[1], policies[1] = best.uses[client], best.actions[client]
            uses[:] = uses[::-1]
            policies.reverse()
        played: Floats = self._uses[0]
        return played


def solve_two_policy(
    counts: Mapping[SlotModel, int], limits: Constraints, rounds: int, progress: Progress = no_progress
) -> Solution:
    """The restricted program is tried after 16 rounds, after 32 and so on, and after the last."""
    iteration = _Iteration(counts, limits)
    memory = _Memory(iteration.respond(ShadowPrices()))
    restricted, converged, next_check = None, False, _FIRST_CHECK
    while not converged and len(iteration.path) < rounds:
        played = memory.play(iteration.respond(iteration.prices))
        iteration.advance(iteration.clients.counts @ played, len(iteration.path) >= PAPER_ROUNDS)
        progress(len(iteration.path), rounds)
        if len(iteration.path) in (next_check, rounds):
            next_check *= 2
            restricted = joint_program(counts, memory.policies).optimum(limits)
            if restricted:
                # The prices count as found only if they themselves prove the cost optimal.
                iteration.bound = -np.inf
                iteration.respond(restricted.prices)
                converged = bool(
                    restricted.cost - iteration.bound <= _LP_TOLERANCE * max(abs(restricted.cost), 1)
                )
    if restricted is None:
        return iteration.average(converged=False)
    return replace(restricted, converged=converged, path=tuple(iteration.path))
