"""`offline`: the best rungs for a trace that is known in advance, by dynamic programming.

The search goes segment by segment, and keeps partial plans. A plan has an arrival time, a stall time, a last
rung and a reward (utility less switch penalties). It is dropped if another with the same last rung dominates
it: is no later, has stalled no more and has no less reward. It is also dropped if it cannot reach the best
score known so far. Both steps are exact, except that under Pensieve's sleep steps the earlier of two plans
can make its next request later. Only where many plans remain are times within the resolution taken as
equal. The plan found is then played like any policy's.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from abrlab import limits
from abrlab.controller.cell import PartialDownload
from abrlab.controller.compiled import compiled
from abrlab.controller.contract import Observation, Policy
from abrlab.controller.plugins import POLICIES, Plugin
from abrlab.controller.qoe import Qoe
from abrlab.controller.trace import Trace
from abrlab.errors import InputError
from abrlab.testbed.replay.player import Replayer, Row
from abrlab.testbed.replay.rules import ReplayLink
from abrlab.testbed.replay.setup import Setup
from abrlab.testbed.traces.timeline import Floats

OFFLINE_SIZES = 50_000
"""Segments × rungs."""
_EXACT_PLANS = 500
_WORK = 15_000_000
"""About the most plans that one search tries. A long video gets a coarser resolution where it must."""


class _Plans(NamedTuple):
    arrived_s: Floats
    stalled_s: Floats
    reward: Floats
    rung: NDArray[np.intp]
    parent: NDArray[np.intp]

    def only(self, indices: NDArray[np.intp]) -> "_Plans":
        return _Plans._make(column[indices] for column in self)


@dataclass
class _Scripted(Policy):
    rungs: list[int]

    def choose(self, seen: Observation) -> int:
        return self.rungs[seen.segment]

    def abandon(self, seen: Observation, download: PartialDownload) -> None:
        """Its plan has foreseen every download."""


class OfflinePlayer:
    def __init__(self, setup: Setup, resolution_s: float) -> None:
        ladder = setup.ladder
        _check_searchable(setup.qoe)
        limits.check_limit(
            "policy 'offline': segments × rungs (play fewer with --segments)",
            ladder.segment_count * ladder.rung_count,
            OFFLINE_SIZES,
        )
        self._setup, self._resolution_s = setup, resolution_s
        self.widest_s = resolution_s
        """The coarsest resolution that any step has needed so far."""
        shape = (ladder.segment_count, ladder.rung_count)
        utilities = setup.ask_qoe(lambda qoe: (qoe.utility(ladder, *place) for place in np.ndindex(shape)))
        self._utilities = np.reshape(utilities, shape)
        self._sizes_bytes = np.array(ladder.sizes_bytes, float)
        self._plays_s = np.cumsum((0.0, *ladder.durations_s))
        self._most_reward_after = _sums_after(self._utilities.max(axis=1))
        self._least_bytes_after = _sums_after(self._sizes_bytes.min(axis=1))

    def play(self, trace: Trace, known: Row | None = None) -> Row:
        """The best viewing. One that is `known` speeds the search, and stands unless it is beaten."""
        setup = self._setup
        link, rows = ReplayLink(trace, setup.rules), [known] if known else []
        # A rough search first: its score lets the fine one drop most plans early.
        affordable = min(max(_WORK // self._sizes_bytes.size, _EXACT_PLANS), 50_000)
        for resolution_s, most_plans in (
            (20 * self._resolution_s, _EXACT_PLANS),
            (self._resolution_s, affordable),
        ):
            best_known = max((row["qoe"] for row in rows), default=-math.inf) * (
                setup.ladder.segment_count - 1 or 1
            )
            plan, widest_s = self._search(link, best_known, resolution_s, most_plans)
            if plan:
                rows.append(
                    Replayer(Plugin(POLICIES, "offline", _Scripted, {"rungs": plan}), setup).play(trace)
                )
        self.widest_s = max(self.widest_s, widest_s)
        return max(rows, key=lambda row: row["qoe"])

    def _search(
        self, link: ReplayLink, best_known: float, resolution_s: float, most_plans: int
    ) -> tuple[list[int], float]:
        """The best rungs, or none if `best_known` is out of reach; and the coarsest resolution used."""
        setup, ladder = self._setup, self._setup.ladder
        startup_s = link.fetch(0, 0.0, ladder.sizes(0)[setup.first_rung])[1]
        plans = _Plans(
            np.array([startup_s]), np.zeros(1), np.zeros(1), np.array([setup.first_rung]), np.zeros(1, int)
        )
        trail, widest_s = [(plans.rung, plans.parent)], resolution_s
        for segment in range(1, ladder.segment_count):
            plans = self._following(link, plans, segment, startup_s)
            plans = self._promising(link, plans, segment, startup_s, best_known)
            order = np.lexsort((plans.arrived_s, plans.rung))
            plans = plans.only(undominated(order, plans.rung, plans.stalled_s, plans.reward))
            step_s, room = resolution_s, _EXACT_PLANS
            while len(plans.rung) > room:
                plans, widest_s = self._thinned(plans, step_s), max(widest_s, step_s)
                step_s, room = 2 * step_s, most_plans
            if not len(plans.rung):
                return [], widest_s
            trail.append((plans.rung.astype(np.int8), plans.parent.astype(np.int32)))
        index, plan = int(np.argmax(plans.reward - setup.qoe.stall_penalty * plans.stalled_s)), []
        for rungs, parents in reversed(trail):
            plan.append(int(rungs[index]))
            index = parents[index]
        return plan[::-1], widest_s

    def _following(self, link: ReplayLink, plans: _Plans, segment: int, startup_s: float) -> _Plans:
        """Each plan extended by one segment, at each rung."""
        setup = self._setup
        due_s = startup_s + self._plays_s[segment]
        fullest_s = max(setup.buffer_limit_s - setup.ladder.seconds(segment), 0.0)
        requests_s = link.requests_s(plans.arrived_s, due_s + plans.stalled_s - fullest_s)
        arrivals_s = link.arrivals_s(segment, requests_s, self._sizes_bytes[segment, :, None])
        utilities = self._utilities[segment, :, None]
        changes = utilities - self._utilities[segment - 1, plans.rung]
        switches = setup.qoe.switch_penalty * np.abs(changes) - setup.qoe.rise_bonus * changes
        stalled_s, reward = (
            np.maximum(plans.stalled_s, arrivals_s - due_s),
            plans.reward + utilities - switches,
        )
        return _Plans._make(map(np.ravel, (arrivals_s, stalled_s, reward, *np.indices(reward.shape))))

    def _promising(
        self, link: ReplayLink, plans: _Plans, segment: int, startup_s: float, best_known: float
    ) -> _Plans:
        """Those that would reach `best_known` if the rest had the most utility and the smallest sizes."""
        stalled_s = plans.stalled_s
        if self._least_bytes_after[segment]:
            done_s = link.arrivals_s(segment + 1, plans.arrived_s, self._least_bytes_after[segment])
            stalled_s = np.maximum(stalled_s, done_s - startup_s - self._plays_s[-2])
        # Rises and falls cancel but for the change from here to the last segment.
        changes = self._utilities[-1, :, None] - self._utilities[segment, plans.rung]
        bonus = np.maximum(self._setup.qoe.rise_bonus * changes, 0.0).max(axis=0)
        bound = (
            plans.reward
            + bonus
            + self._most_reward_after[segment]
            - self._setup.qoe.stall_penalty * stalled_s
        )
        return plans.only(np.flatnonzero(bound >= best_known - 1e-9 * (1 + abs(best_known))))

    def _thinned(self, plans: _Plans, step_s: float) -> _Plans:
        """Of plans whose times fall in the same steps, the one with the best score so far."""
        penalty, stalled_s = self._setup.qoe.stall_penalty, np.ceil(plans.stalled_s / step_s) * step_s
        score = plans.reward - penalty * plans.stalled_s
        order = np.lexsort((-score, plans.arrived_s // step_s, plans.rung))
        return plans.only(undominated(order, plans.rung, stalled_s, score + penalty * stalled_s))


def _sums_after(values: Floats) -> Floats:
    return np.append(np.cumsum(values[:0:-1])[::-1], 0.0)


def _check_searchable(qoe: Qoe) -> None:
    if type(qoe).score is not Qoe.score or type(qoe).parts is not Qoe.parts:
        problem = "has a score() or parts() of its own"
    elif qoe.stall_count_penalty:
        problem = "has a stall_count_penalty, under which waiting on purpose can pay"
    elif min(qoe.stall_penalty, qoe.switch_penalty) < 0:
        problem = "has a negative penalty"
    else:
        return
    raise InputError(f"policy 'offline' cannot search a QoE model that {problem}; leave one of the two out")


@compiled
def undominated(
    order: NDArray[np.intp], rung: NDArray[np.intp], stalled_s: Floats, reward: Floats
) -> NDArray[np.intp]:
    """Those of `order`, which goes rung by rung, that no earlier one of the same rung dominates.

    To dominate is to have no more stall time and no less reward.
    """
    kept = np.empty_like(order)
    # A staircase of the best so far: stall time and reward both rise along it.
    stair_s, stair_reward = np.empty(len(order)), np.empty(len(order))
    count = stairs = 0
    for index in order:
        if count and rung[index] != rung[kept[count - 1]]:
            stairs = 0
        first = np.searchsorted(stair_s[:stairs], stalled_s[index] + 1e-9)
        if first and stair_reward[first - 1] >= reward[index] - 1e-9:
            continue
        kept[count] = index
        count += 1
        last = first
        while first and stair_s[first - 1] >= stalled_s[index] - 1e-9:
            first -= 1
        while last < stairs and stair_reward[last] <= reward[index]:
            last += 1
        shift = first + 1 - last
        if shift:
            for old in range(stairs - 1, last - 1, -1) if shift > 0 else range(last, stairs, 1):
                stair_s[old + shift], stair_reward[old + shift] = stair_s[old], stair_reward[old]
        stair_s[first], stair_reward[first] = stalled_s[index], reward[index]
        stairs += shift
    return kept[:count]
