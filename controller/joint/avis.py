"""AVIS of Chen et al. (MobiCom 2013): an allocator that picks each viewer's rung, and an enforcer.

The allocator maximises the run's own utility, which under `log` is the paper's. It solves its knapsack
problem greedily, once a period and also when a viewer joins or leaves.

The enforcer is the scheduler `avis`. It shares airtime in proportion to what each rung needs. The paper's
clients are ordinary ones, so it also holds their rate below the next rung up, until they settle on the
allotted rung. Other traffic has no separate slice of the airtime.

The policy `avis` is told its rung directly. It loses nothing by settling, and may fill its buffer at any
rate. Like an ordinary client, it steps down when its buffer runs low.
"""

import heapq
import math
from collections import defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Annotated, NamedTuple
from weakref import WeakKeyDictionary

from abrlab import Cell, Coordinator, Group, Observation, Parameter, Policy, Scheduler, Viewer
from abrlab.controller.objective import Objective
from abrlab.controller.policies.rate import ThroughputEstimate
from abrlab.controller.schedulers.baselines import FairQueue

_SAMPLE_S = 0.2
_SWITCH_MEMORY_S = 30.0
_CATCH_UP_S = 0.1


class Options(NamedTuple):
    """The value and the airtime of each of one viewer's rungs."""

    values: Sequence[float]
    airtimes: Sequence[float]
    """As shares of one channel."""


@dataclass
class Grant:
    """What the allocator knows of a viewer, and what it allotted."""

    rung: int = 0
    airtime: float = 1.0
    """The share of a channel that the rung needs."""
    link_bps: float = 0.0
    """The link's mean rate."""
    sampled_s: float | None = None
    is_made: bool = False
    switches_s: deque[float] = field(default_factory=lambda: deque(maxlen=64))


def knapsack(choices: Sequence[Options], airtime: float, most_each: float) -> list[int]:
    """A rung for each viewer. From the lowest rungs, it grants the upgrades with most value per airtime."""
    rungs = [0] * len(choices)
    airtime -= sum(min(options.airtimes[0], most_each) for options in choices)
    steps: list[tuple[float, int, int, int]] = []

    def offer_best_step(number: int) -> None:
        (values, airtimes), rung = choices[number], rungs[number]
        # Rounded, so that equal steps tie, and then the lowest rung and the lowest viewer go first.
        offers = [
            (-float(f"{(values[to] - values[rung]) / max(airtimes[to] - airtimes[rung], 1e-12):.6g}"), to)
            for to in range(rung + 1, len(values))
            if values[to] > values[rung] and airtimes[to] <= min(airtimes[rung] + airtime, most_each)
        ]
        if offers:
            heapq.heappush(steps, (*min(offers), rung, number))

    for number in range(len(choices)):
        offer_best_step(number)
    while steps:
        _, to, rung, number = heapq.heappop(steps)
        more = choices[number].airtimes[to] - choices[number].airtimes[rung]
        if more <= airtime:
            rungs[number], airtime = to, airtime - more
        offer_best_step(number)
    return rungs


class Allocation(Coordinator):
    """It allocates once a period, and soon after a viewer joins or leaves."""

    def __init__(self, cell: Cell) -> None:
        super().__init__(cell)
        self.settings = AvisScheduler()
        """Its parameters are the scheduler's. Under another scheduler, the defaults apply."""
        self.grants = defaultdict(Grant, {viewer: Grant() for viewer in cell.viewers})
        self._utilities = {group: Objective(cell, group).typical_utilities() for group in cell.groups}
        self._sample_at_s = self._allocate_at_s = -math.inf
        self._is_allocating = False

    def joined(self, viewer: Viewer, now_s: float) -> None:
        self.grants[viewer] = Grant()

    def left(self, viewer: Viewer, now_s: float) -> None:
        self.grants.pop(viewer, None)
        self._allocate_at_s = now_s
        if not self.grants:
            self._sample_at_s = -math.inf  # In a replay, the next viewer's clock starts again at 0.

    def update(self, now_s: float) -> None:
        if now_s < self._sample_at_s:
            return
        self._sample_at_s = now_s + _SAMPLE_S - 1e-6
        for viewer, grant in self.grants.items():
            self._sample(viewer, grant, now_s)
        if now_s >= self._allocate_at_s and not self._is_allocating:
            self._is_allocating, self._allocate_at_s = True, now_s + self.settings.period_s
            choices = {viewer: self._options(viewer, grant, now_s) for viewer, grant in self.grants.items()}
            load = self.settings.load
            solve = partial(knapsack, list(choices.values()), load * (self.cell.channels or math.inf), load)
            self.cell.in_background(solve, partial(self._grant, choices, now_s))

    def _sample(self, viewer: Viewer, grant: Grant, now_s: float) -> None:
        rate_bps = viewer.link_rate_bps
        if viewer.history and not viewer.airtime_s:  # In a replay, only downloads show the rate.
            rate_bps = viewer.history[-1].throughput_bps
        if grant.sampled_s is None:
            if not rate_bps:
                return
            grant.link_bps, grant.sampled_s, self._allocate_at_s = rate_bps, now_s, now_s
        kept = math.exp(
            (grant.sampled_s - now_s) / min(self.settings.memory_s, now_s - viewer.joined_s + _SAMPLE_S)
        )
        grant.link_bps, grant.sampled_s = kept * grant.link_bps + (1 - kept) * rate_bps, now_s

    def _options(self, viewer: Viewer, grant: Grant, now_s: float) -> Options:
        group, values = viewer.group, self._utilities[viewer.group]
        if grant.is_made:
            switches = sum(then_s > now_s - _SWITCH_MEMORY_S for then_s in grant.switches_s)
            cost = self.settings.switch_weight * (1 + switches) * (max(values) - min(values)) / len(values)
            values = [value - cost * abs(rung - grant.rung) for rung, value in enumerate(values)]
        if group.table:
            airtimes = group.table.airtimes(viewer.channel_state)
        elif grant.link_bps > 1:
            airtimes = [rate_bps / grant.link_bps for rate_bps in group.ladder.bitrates_bps]
        else:  # Nothing is known of its link yet.
            values, airtimes = values[:1], [1 / len(self.grants)]
        return Options([group.weight * value for value in values], airtimes)

    def _grant(self, choices: dict[Viewer, Options], now_s: float, rungs: Sequence[int]) -> None:
        self._is_allocating = False
        for (viewer, options), rung in zip(choices.items(), rungs, strict=True):
            if grant := self.grants.get(viewer):
                if grant.is_made and rung != grant.rung:
                    grant.switches_s.append(now_s)
                grant.rung, grant.airtime = rung, min(options.airtimes[rung], 1.0)
                grant.is_made = grant.sampled_s is not None


@dataclass
class AvisPolicy(Policy):
    """The rung that the access point allots, unless its download would use too much of the buffer."""

    avoids_timeouts = True
    works_with = (Allocation,)

    guard: Annotated[
        float, Parameter("The share of the buffer that a download may use.", gt=0, search=(0.15, 3))
    ] = 0.7

    def prepare(self, cell: Cell, group: Group) -> None:
        cell.shared(Allocation)

    def start(self, cell: Cell, viewer: Viewer) -> None:
        self._grant, self._estimate = cell.shared(Allocation).grants[viewer], ThroughputEstimate()

    def choose(self, seen: Observation) -> int:
        self._estimate.update(seen)
        safe_bits = self.guard * seen.buffer_s * self._estimate.rate_bps
        return min(
            self._grant.rung, seen.ladder.highest_rung_within(safe_bits / seen.ladder.segment_duration_s)
        )

    def decision_columns(self) -> dict[str, float]:
        return {"allotted_rung": self._grant.rung, "estimate_kbps": self._estimate.rate_bps / 1e3}


@dataclass
class AvisScheduler(Scheduler):
    """Allots each viewer a rung every few seconds, and shapes its flow to that rung."""

    avoids_timeouts = True
    works_with = (Allocation,)

    period_s: Annotated[float, Parameter("The time between allocations.", gt=0, search=(0.5, 20))] = 10.0
    memory_s: Annotated[
        float, Parameter("The time over which a link's rate is averaged.", gt=0, search=(0.5, 100))
    ] = 10.0
    load: Annotated[float, Parameter("The share of the airtime to allot.", gt=0, search=(0.5, 1.4))] = 0.85
    switch_weight: Annotated[
        float, Parameter("A switch's cost, in steps of the ladder.", ge=0, search=(0.01, 3))
    ] = 0.1

    def prepare(self, cell: Cell) -> None:
        self._cell, self._allocation, self._queue = cell, cell.shared(Allocation), cell.shared(FairQueue)
        self._allocation.settings = self
        self._held_until_s: WeakKeyDictionary[Viewer, float] = WeakKeyDictionary()

    def rank(self, waiting: Sequence[Viewer], now_s: float) -> list[Viewer]:
        if self._held_until_s:
            waiting = [viewer for viewer in waiting if self._held_until_s.get(viewer, now_s) <= now_s]
        return self._queue.order(waiting)

    def served(self, viewer: Viewer, size_bytes: float, airtime_s: float, now_s: float) -> None:
        grant, group = self._allocation.grants[viewer], viewer.group
        self._queue.charge(viewer, airtime_s / grant.airtime)
        if viewer.steered and Allocation.steers(self._cell, group):
            return
        rates_bps = group.ladder.bitrates_bps[grant.rung : grant.rung + 2]
        if len(rates_bps) == 2 and grant.is_made and not group.table:
            # Halfway to the next rung. A little time lost in the queue can be made up.
            start_s = max(self._held_until_s.get(viewer, now_s), now_s - _CATCH_UP_S)
            self._held_until_s[viewer] = start_s + 8 * size_bytes / (sum(rates_bps) / 2)
