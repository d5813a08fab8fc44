"""The single-viewer planner: for a viewer whose airtime has no price. It is a dynamic program.

Rates are natural logarithms of bit/s, and only their differences count, so one model suits any speed. Names
with an underscore are parameters, from `parameters.py`.

The belief. The level is a slow average of the rate. The deviation is the last rate minus the level, and is at
most most_rise. A download at the rate x, which ends w − sample_s seconds after the one before, does this:

    level     += (x − level) w / (w + min(seconds observed + first_level_s, level_memory_s))
    variation += (change − variation) / variation_memory    a fall counts in full, and a rise by rise_weight

The Markov chain. If the next download would take t seconds at the last rate, its deviation is a logistic
variable, `skew` times wider below its median and as much narrower above:

    median = deviation / (1 + t / deviation_memory_s + return_per_variation × variation)
    spread = (least_spread + spread_per_variation × variation) exp(spread_growth × max(deviation, 0))

Between downloads the level may also jump up or down, each once in jump_gap_s on average.

The plan. Q(n, r, b, s) is the QoE to come from fetching segment n at rung r, with b seconds of buffer, in
the chain's state s. With t the download's time in the next state s', τ a segment's length, l the last rung,
and the discount γ = exp(−τ / stay_s):

    Q(n, r, b, s) = E[ γ V(n + 1, r, max(b − t, 0) + τ, s') − cost of stalling for t − b ]
    V(n, l, b, s) = max over r of  utility(n, r) − cost of the switch from l to r + Q(n, r, b, s)

`alone_model.py` has the belief and the chain, and `alone_solver.py` finds Q by backward induction.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from statistics import median
from typing import Any, NamedTuple

import numpy as np

from abrlab import Cell, Coordinator, Download, Group, Observation
from abrlab.controller.cell import opening_groups
from abrlab.controller.planner.alone_model import (
    DEVIATIONS,
    Belief,
    Correction,
    Plan,
    PlannedVideo,
    Terms,
    first_belief,
    next_belief,
    unbiased,
)
from abrlab.controller.planner.parameters import AloneParameters
from abrlab.controller.planner.prices import Prices

MOST_PLANS = 8
"""With more, groups plan for the median delay, and for buffers of a power of two segments."""
_MOST_EXPLAINED = 4


class AlonePlanner:
    """Keeps one viewer's belief, and looks its rungs up in the group's plan."""

    def __init__(self, cell: Cell, group: Group, parameters: AloneParameters) -> None:
        self._cell, self._group, self._parameters = cell, group, parameters
        self._belief: Belief | None = None
        self._used: Belief | None = None
        self._learnt_s = -math.inf

    def rung(self, seen: Observation) -> int:
        """The best rung for `seen.segment`. It may be asked again for the same segment, or skip some."""
        cell, plans = self._cell, self._cell.shared(AlonePlans)
        clients = max(len(cell.viewers) + len(cell.others), 1)
        share = min((cell.channels or math.inf) / clients, 1.0)
        if cell.backhaul_bps is not None and seen.link_rate_bps:
            share = min(share, cell.backhaul_bps / clients / seen.link_rate_bps)
        self._used = belief = self._present_belief(seen, share)
        if belief is None:
            return 0
        plan, rungs = plans.plan(self._group, self._parameters), plans.problem(self._group).video.rungs
        if plan is None:
            return seen.ladder.highest_rung_within(math.exp(belief.recent) / 2)
        if seen.last_rung is None:
            # The plan alone would use the whole start-up grace period, which is longer than viewers like.
            place = plans.best_rung(plan, belief, seen.segment, plan.buffers_s[0], -1)
            bits = plan.bits[seen.segment % len(plan.bits)]
            while place and bits[place] > self._parameters.first_download_s * math.exp(belief.recent):
                place -= 1
            return rungs[place]
        last = seen.last_rung
        if len(rungs) < seen.ladder.rung_count:
            last = min(range(len(rungs)), key=lambda place: abs(rungs[place] - (seen.last_rung or 0)))
        delay_s = seen.history[-1].latency_s - plan.terms.round_trip_s if seen.history else 0.0
        return rungs[plans.best_rung(plan, belief, seen.segment, float(seen.buffer_s - delay_s), last)]

    def decision_columns(self) -> dict[str, float | str | None]:
        belief = self._used
        return {
            "estimate_kbps": belief and math.exp(belief.level) / 1e3,
            "variation": belief and belief.variation,
        }

    def _present_belief(self, seen: Observation, share: float) -> Belief | None:
        """From the downloads, and from the link's present rate where the viewer has the link to itself."""
        parameters, history, belief = self._parameters, seen.history, self._belief
        # On a shared channel, a short download shows only whether the viewer's turn came soon.
        least_s = parameters.sample_turns * self._cell.slot_s / share if 0 < share < 1 else 0.0
        for count, download in enumerate(history, 1):
            if download.finished_s > self._learnt_s:
                rate = math.log(max(_throughput_bps(history[:count], least_s), 1.0))
                if belief:
                    belief = next_belief(parameters, belief, rate, download.finished_s - self._learnt_s)
                else:
                    belief = first_belief(parameters, rate, float(download.seconds))
                self._belief, self._learnt_s = belief, download.finished_s
        if seen.link_rate_bps is None:
            return belief and unbiased(parameters, belief)
        if belief and share < 1:
            return belief
        present = math.log(max(seen.link_rate_bps * share, 1.0))
        if belief is None:
            return first_belief(parameters, present)
        return belief._replace(recent=float(belief.recent + max(present, belief.level + DEVIATIONS[0])) / 2)


def _throughput_bps(history: Sequence[Download], least_s: float) -> float:
    """Over the latest downloads that together took at least `least_s`."""
    size_bytes, seconds = 0, 0.0
    for download in reversed(history):
        size_bytes += download.size_bytes
        seconds += 8 * download.size_bytes / download.throughput_bps if download.size_bytes else 0.0
        if seconds >= least_s:
            break
    return 8 * size_bytes / max(seconds, 1e-6)


class Problem(NamedTuple):
    video: PlannedVideo
    terms: Terms
    on_mean_sizes: bool


class _PlanKey(NamedTuple):
    problem: Problem
    parameters: AloneParameters
    is_trained: bool


class AlonePlans(Coordinator):
    """A cell's plans. Groups with the same video, buffer, delay and parameters share one.

    How coarse a group's plan is depends only on the groups that have arrived when it is first needed.
    """

    best_rung: Callable[[Plan, Belief, int, float, int], int]
    """The compiled look-up. It is loaded with the first plan, so a cell that needs none avoids numba."""

    def __init__(self, cell: Cell) -> None:
        super().__init__(cell)
        ladders = {id(group.ladder): group.ladder for group in cell.groups}
        self._videos = {key: PlannedVideo(ladder, cell.qoe) for key, ladder in ladders.items()}
        self._problems: dict[Group, Problem] = {}
        self._common_round_trip_s: float | None = None
        self._plans: dict[_PlanKey, Plan | None] = {}
        self._used: dict[Group, _PlanKey] = {}
        """The plan that each group last looked up, for the report."""
        self._opening = opening_groups(cell)
        self._opens_contended = sum(group.count for group in self._opening) > (cell.channels or math.inf)
        self._opening_problems: dict[Group, Problem] = {}

    def prepare(self, group: Group, parameters: AloneParameters) -> None:
        """Solve now what the group is likely to need. A wrong guess costs time, and changes no decision."""
        cell = self.cell
        contended = self._opens_contended or cell.shared(Prices).contended
        if contended and Prices.schedules(cell):
            return
        self._opening_problems = self._opening_problems or self._new_problems(self._opening, self._opening)
        if (problem := self._problems.get(group) or self._opening_problems.get(group)) is None:
            if len(self._plans) >= MOST_PLANS:
                return
            problem = self._new_problems([group], [*self._opening, group])[group]
        key = _PlanKey(problem, parameters, bool(cell.training_traces) and not contended)
        if not self._plans.get(key):
            self._plans[key] = self._solved(key)

    def plan(self, group: Group, parameters: AloneParameters) -> Plan | None:
        """None while it is being made, as after a change of scheduler in mid-run."""
        cell = self.cell
        # Training traces are of whole links, and say little about a share of one.
        is_trained = bool(cell.training_traces) and not cell.shared(Prices).contended
        self._used[group] = key = _PlanKey(self.problem(group), parameters, is_trained)
        if (plan := self._plans.get(key)) or key in self._plans:
            return plan
        self._plans[key] = None
        cell.in_background(partial(self._solved, key), partial(self._plans.__setitem__, key))
        return self._plans[key]

    def problem(self, group: Group) -> Problem:
        if group not in self._problems:
            arrived = self.cell.arrived_groups
            self._problems |= self._new_problems([g for g in arrived if g not in self._problems], arrived)
            if self._common_round_trip_s is None and _are_too_many(arrived):
                self._common_round_trip_s = self._problems[group].terms.round_trip_s
        return self._problems[group]

    def explain(self) -> dict[str, Any]:
        users: dict[_PlanKey, list[str]] = {}
        for group in self.cell.groups:
            if group in self._used:
                users.setdefault(self._used[group], []).append(group.name)
        plans = [
            {"first_group": names[0], "group_count": len(names)} | self._thresholds(key, plan)
            for key, names in list(users.items())[:_MOST_EXPLAINED]
            if (plan := self._plans.get(key))
        ]
        return {"planner": {"plans": plans}} if plans else {}

    def _new_problems(self, new: Sequence[Group], arrived: Sequence[Group]) -> dict[Group, Problem]:
        """For the `new` groups, which are among the `arrived`."""
        common_s = self._common_round_trip_s
        if common_s is None and _are_too_many(arrived):
            common_s = median(group.round_trip_s for group in arrived)
        posed = {}
        for group in new:
            video, limit_s = self._videos[id(group.ladder)], group.buffer_limit_s
            round_trip_s, segment_s = group.round_trip_s, group.ladder.segment_duration_s
            if common_s is not None:
                round_trip_s, limit_s = common_s, segment_s * 2 ** math.floor(math.log2(limit_s / segment_s))
            posed[group] = video, video.terms(limit_s, round_trip_s, self.cell.loops)
        count = len({*posed.values(), *(problem[:2] for problem in self._problems.values())})
        return {g: Problem(video, terms, video.is_too_long(count)) for g, (video, terms) in posed.items()}

    def _solved(self, key: _PlanKey) -> Plan:
        from abrlab.controller.planner.alone_solver import best_rung, solve, trained

        cell, ((video, terms, on_mean_sizes), parameters, is_trained) = self.cell, key
        if other := self._plans.get(key._replace(is_trained=not is_trained)):
            plan = other._replace(correction=Correction())
        else:
            plan = solve(parameters, video, terms, cell.loops, on_mean_sizes)
        if is_trained:
            plan = trained(parameters, plan, cell.training_traces, cell.loops)
        best_rung(plan, first_belief(parameters, 0.0), 0, 0.0, -1)  # Compile now, off the slot clock.
        self.best_rung = best_rung
        return plan

    def _thresholds(self, key: _PlanKey, plan: Plan) -> dict[str, Any]:
        """For the report: by throughput, the buffer from which a viewer keeps each rung; None for never."""
        video = key.problem.video
        early = video.bits[: len(video.bits) // 4 + 1]
        typical = int(np.abs(np.log(early / video.bits.mean(axis=0))).sum(axis=1).argmin())

        def kept_from_s(last: int, level: float) -> float | None:
            kept_s, belief = None, Belief(level, level, key.parameters.first_variation, 0.0)
            for buffer_s in np.linspace(plan.terms.fullest_s, 0, 21).tolist():
                if self.best_rung(plan, belief, typical, buffer_s, last) < last:
                    break
                kept_s = round(buffer_s, 2)
            return kept_s

        return {
            "bitrates_bps": [video.ladder.bitrates_bps[rung] for rung in video.rungs],
            "fullest_s": plan.terms.fullest_s,
            "rates_bps": [round(math.exp(level)) for level in plan.levels],
            "kept_from_s": [
                [kept_from_s(last, level) for level in plan.levels.tolist()]
                for last in range(len(video.rungs))
            ],
        }


def _are_too_many(groups: Sequence[Group]) -> bool:
    return (
        len({(id(group.ladder), group.buffer_limit_s, group.round_trip_s) for group in groups}) > MOST_PLANS
    )
