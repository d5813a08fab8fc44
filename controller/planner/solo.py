"""The planner for a viewer whose airtime has no price: it is alone, or its share is not ours to set.

It keeps a belief about its throughput (`forecast.py`), and looks its rung up in a plan (`solo_plan.py`).
"""

import math
from collections.abc import Sequence
from functools import partial
from statistics import median
from typing import Any, NamedTuple

import numpy as np

from abrlab import Cell, Coordinator, Download, Group, Observation, Viewer
from abrlab.controller.cell import opening_groups
from abrlab.controller.planner.forecast import SWINGS, Belief, first_belief, lifted, next_belief
from abrlab.controller.planner.market import Market
from abrlab.controller.planner.solo_constants import SOLO
from abrlab.controller.planner.solo_kernels import Correction, Plan, Terms, best_rung
from abrlab.controller.planner.solo_plan import PlannedVideo, solve
from abrlab.controller.planner.solo_training import trained


class Problem(NamedTuple):
    video: PlannedVideo
    terms: Terms
    on_mean_sizes: bool


MOST_PLANS = 8
"""With more, all groups plan for the median delay, and for buffers of a power of two segments."""

_START_S = 1.0
_MOST_EXPLAINED = 4
_ROUNDS_OF_TURNS = 3
"""On a shared channel, a download that is shorter shows its own luck, and not the viewer's share."""


class Solo:
    """Picks one viewer's rungs. A policy makes one in its `start`."""

    @staticmethod
    def prepare(cell: Cell, group: Group) -> None:
        """Make the group's plan now, off the slot clock. Otherwise it is made when first needed."""
        cell.shared(SoloPlans).prepare(group)

    def __init__(self, cell: Cell, viewer: Viewer) -> None:
        self._cell, self._group = cell, viewer.group
        self._belief: Belief | None = None
        self._used: Belief | None = None
        self._learnt_s = -math.inf

    def rung(self, seen: Observation) -> int:
        """The best rung for `seen.segment`. It may be asked again for the same segment, or skip some."""
        cell, plans = self._cell, self._cell.shared(SoloPlans)
        clients = max(len(cell.viewers) + len(cell.others), 1)
        share = min((cell.channels or math.inf) / clients, 1.0)
        if cell.backhaul_bps is not None and seen.link_rate_bps:
            share = min(share, cell.backhaul_bps / clients / seen.link_rate_bps)
        self._used = belief = self._believed(seen, share)
        if belief is None:
            return 0
        plan, rungs = plans.plan(self._group), plans.problem(self._group).video.rungs
        if plan is None:
            return seen.ladder.highest_rung_within(math.exp(belief.recent) / 2)
        if seen.last_rung is None:
            # A plan would use all of the start-up that the QoE model forgives; a viewer would not thank it.
            place = best_rung(plan, belief, seen.segment, plan.buffers_s[0], -1)
            bits = plan.bits[seen.segment % len(plan.bits)]
            while place and bits[place] > _START_S * math.exp(belief.recent):
                place -= 1
            return rungs[place]
        last = min(range(len(rungs)), key=lambda place: abs(rungs[place] - (seen.last_rung or 0)))
        delay_s = seen.history[-1].latency_s - plan.terms.round_trip_s if seen.history else 0.0
        return rungs[best_rung(plan, belief, seen.segment, float(seen.buffer_s - delay_s), last)]

    def decision_columns(self) -> dict[str, float | str | None]:
        belief = self._used
        return {
            "estimate_kbps": belief and math.exp(belief.level) / 1e3,
            "variation": belief and belief.variation,
        }

    def _believed(self, seen: Observation, share: float) -> Belief | None:
        """From its downloads, and from the link's present rate where the viewer has the link to itself."""
        least_s = _ROUNDS_OF_TURNS * self._cell.slot_s / share if 0 < share < 1 else 0.0
        for count, download in enumerate(seen.history, 1):
            if download.finished_s > self._learnt_s:
                rate = math.log(max(_throughput_bps(seen.history[:count], least_s), 1.0))
                if self._belief:
                    self._belief = next_belief(SOLO, self._belief, rate, download.finished_s - self._learnt_s)
                else:
                    self._belief = first_belief(SOLO, rate, float(download.seconds))
                self._learnt_s = download.finished_s
        belief = self._belief
        if seen.link_rate_bps is None:
            return belief and lifted(SOLO, belief)
        if belief and share < 1:
            return belief
        present = math.log(max(seen.link_rate_bps * share, 1.0))
        if belief is None:
            return first_belief(SOLO, present)
        return belief._replace(recent=float(belief.recent + max(present, belief.level + SWINGS[0])) / 2)


def _throughput_bps(history: Sequence[Download], least_s: float) -> float:
    """Over the latest downloads that took `least_s` between them."""
    size_bytes, seconds = 0, 0.0
    for download in reversed(history):
        size_bytes += download.size_bytes
        seconds += 8 * download.size_bytes / download.throughput_bps if download.size_bytes else 0.0
        if seconds >= least_s:
            break
    return 8 * size_bytes / max(seconds, 1e-6)


class SoloPlans(Coordinator):
    """A cell's plans. Groups with the same video, buffer and delay share one.

    How coarse a group's plan is depends only on the groups that have arrived when it is first needed.
    """

    def __init__(self, cell: Cell) -> None:
        super().__init__(cell)
        ladders = {id(group.ladder): group.ladder for group in cell.groups}
        self._videos = {key: PlannedVideo(ladder, cell.qoe) for key, ladder in ladders.items()}
        self._problems: dict[Group, Problem] = {}
        self._common_round_trip_s: float | None = None
        self._plans: dict[tuple[Problem, bool], Plan | None] = {}
        """By problem, and whether it is trained."""
        self._opening = opening_groups(cell)
        self._opens_contended = sum(group.count for group in self._opening) > (cell.channels or math.inf)
        self._opening_problems = self._new_problems(self._opening, self._opening)

    def prepare(self, group: Group) -> None:
        """Solve now what the group is likely to need. A wrong guess costs time, and changes no decision."""
        cell = self.cell
        contended = self._opens_contended or cell.shared(Market).contended
        if contended and Market.schedules(cell):
            return
        if (problem := self._problems.get(group) or self._opening_problems.get(group)) is None:
            if len(self._plans) >= MOST_PLANS:
                return
            problem = self._new_problems([group], [*self._opening, group])[group]
        key = problem, bool(cell.training_traces) and not contended
        if not self._plans.get(key):
            self._plans[key] = self._solved(*key)

    def plan(self, group: Group) -> Plan | None:
        """None while it is being made, as after a change of scheduler in mid-run."""
        cell = self.cell
        # Traces are of whole links, and say little of a share of one.
        key = self.problem(group), bool(cell.training_traces) and not cell.shared(Market).contended
        if key not in self._plans:
            self._plans[key] = None
            cell.in_background(partial(self._solved, *key), partial(self._plans.__setitem__, key))
        return self._plans[key]

    def problem(self, group: Group) -> Problem:
        if group not in self._problems:
            arrived = self.cell.arrived_groups
            self._problems |= self._new_problems([g for g in arrived if g not in self._problems], arrived)
            if self._common_round_trip_s is None and _are_too_many(arrived):
                self._common_round_trip_s = self._problems[group].terms.round_trip_s
        return self._problems[group]

    def explain(self) -> dict[str, Any]:
        plans: list[dict[str, Any]] = []
        for problem, plan in {problem: plan for (problem, _), plan in self._plans.items() if plan}.items():
            groups = [group.name for group, own in self._problems.items() if own == problem]
            if groups and len(plans) < _MOST_EXPLAINED:
                who = {"first_group": groups[0], "group_count": len(groups)}
                plans.append(who | _thresholds(problem.video, plan))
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

    def _solved(self, problem: Problem, is_trained: bool) -> Plan:
        cell, (video, terms, on_mean_sizes) = self.cell, problem
        plan = self._plans.get((problem, not is_trained)) or solve(
            SOLO, video, terms, cell.loops, on_mean_sizes
        )
        plan = plan._replace(correction=Correction())
        if is_trained:
            plan = trained(SOLO, plan, cell.training_traces, cell.loops)
        best_rung(plan, first_belief(SOLO, 0.0), 0, 0.0, -1)  # Compile now, off the slot clock.
        return plan


def _are_too_many(groups: Sequence[Group]) -> bool:
    return (
        len({(id(group.ladder), group.buffer_limit_s, group.round_trip_s) for group in groups}) > MOST_PLANS
    )


def _thresholds(video: PlannedVideo, plan: Plan) -> dict[str, Any]:
    """For the report: by throughput, the buffer from which a viewer keeps each rung; None for never."""
    early = video.bits[: len(video.bits) // 4 + 1]
    typical = int(np.abs(np.log(early / video.bits.mean(axis=0))).sum(axis=1).argmin())

    def kept_from_s(last: int, level: float) -> float | None:
        kept_s, belief = None, Belief(level, level, SOLO.first_variation, 0.0)
        for buffer_s in np.linspace(plan.terms.fullest_s, 0, 21).tolist():
            if best_rung(plan, belief, typical, buffer_s, last) < last:
                break
            kept_s = round(buffer_s, 2)
        return kept_s

    return {
        "bitrates_bps": [video.ladder.bitrates_bps[rung] for rung in video.rungs],
        "fullest_s": plan.terms.fullest_s,
        "rates_bps": [round(math.exp(level)) for level in plan.levels],
        "kept_from_s": [
            [kept_from_s(last, level) for level in plan.levels.tolist()] for last in range(len(video.rungs))
        ],
    }
