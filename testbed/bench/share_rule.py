"""A plain rival that knows what the planner knows, each link's present rate: `Share` with `Peaks`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

from abrlab import Cell, Coordinator, Observation, Parameter, Policy, Scheduler, Viewer
from abrlab.controller.schedulers.baselines import untried_rate_bps

_SAMPLE_S = 0.2
_MOST_SAMPLES = 150


class MeanRates(Coordinator):
    """Each link's mean rate over about the last 30 s in which anyone waited for airtime."""

    def __init__(self, cell: Cell) -> None:
        super().__init__(cell)
        self.bps: dict[Viewer, float] = {}
        self._samples: dict[Viewer, int] = {}
        self._sampled_s = -math.inf

    def left(self, viewer: Viewer, now_s: float) -> None:
        self.bps.pop(viewer, None)
        self._samples.pop(viewer, None)

    def sample(self, now_s: float) -> None:
        if now_s - self._sampled_s < _SAMPLE_S:
            return
        self._sampled_s = now_s
        for viewer in self.cell.viewers:
            mean_bps = self.bps.get(viewer, 0.0)
            self._samples[viewer] = samples = min(self._samples.get(viewer, 0) + 1, _MOST_SAMPLES)
            self.bps[viewer] = mean_bps + (viewer.link_rate_bps - mean_bps) / samples


@dataclass
class Share(Policy):
    """Picks the rung for a multiple of the viewer's equal share. The multiple grows with the buffer."""

    low: Annotated[float, Parameter("The multiple when the buffer is empty.", search=(0.05, 1.5))] = 0.7
    high: Annotated[float, Parameter("The multiple when the buffer is full.", search=(0.8, 5))] = 2.3
    hold: Annotated[
        float, Parameter("How far the budget may stray before the rung changes.", search=(0, 1))
    ] = 0.4
    skew: Annotated[float, Parameter("How much more the better links get.", search=(-1, 3))] = 0.0
    room_s: Annotated[
        float | None,
        Parameter(
            "The buffer counts as full at this plus two segments. Default: its size.", ge=0, search=(1, 60)
        ),
    ] = None
    first: Annotated[
        float, Parameter("The first segment may take this many seconds at an equal share.", search=(0, 3))
    ] = 0.0

    avoids_timeouts = True

    def start(self, cell: Cell, viewer: Viewer) -> None:
        self._cell, self._viewer, self._means = cell, viewer, cell.shared(MeanRates)

    def choose(self, seen: Observation) -> int:
        rates_bps, ladder = self._means.bps, seen.ladder
        if not rates_bps.get(self._viewer):
            return 0
        own_bps, viewers = rates_bps[self._viewer], len(rates_bps)
        share_bps = own_bps / max(1, viewers / (self._cell.channels or viewers))
        share_bps *= (own_bps * viewers / max(sum(rates_bps.values()), 1)) ** self.skew
        if seen.last_rung is None:
            return ladder.highest_rung_within(share_bps * self.first / ladder.segment_duration_s)
        room_s = seen.buffer_limit_s - ladder.segment_duration_s
        if self.room_s is not None:
            room_s = min(room_s, self.room_s + 2 * ladder.segment_duration_s)
        if seen.segments_left is not None:
            room_s = min(room_s, seen.segments_left * ladder.segment_duration_s)
        budget_bps = share_bps * (self.low + (self.high - self.low) * min(1, seen.buffer_s / max(room_s, 1)))
        least = ladder.highest_rung_within(budget_bps / (1 + self.hold))
        return min(max(seen.last_rung, least), ladder.highest_rung_within(budget_bps * (1 + self.hold)))


@dataclass
class Peaks(Scheduler):
    """Serves the viewer whose rate is furthest above its own mean, and favours short buffers."""

    tilt: Annotated[
        float, Parameter("From 0, fair to all links, to 1, the fastest first.", search=(-0.3, 1))
    ] = 0.3
    slope: Annotated[float, Parameter("How strongly short buffers are favoured.", search=(0, 3))] = 1.0
    floor_s: Annotated[float, Parameter("What is added to each buffer level.", gt=0, search=(0.05, 5))] = 1.0

    avoids_timeouts = True

    def prepare(self, cell: Cell) -> None:
        self._means = cell.shared(MeanRates)

    def rank(self, waiting: Sequence[Viewer], now_s: float) -> list[Viewer]:
        self._means.sample(now_s)
        mean_of, fairness, slope = self._means.bps.get, 1 - self.tilt, self.slope

        def worth(viewer: Viewer) -> float:
            if not (rate_bps := viewer.link_rate_bps):
                return untried_rate_bps(viewer, now_s)
            mean_bps = max(mean_of(viewer, rate_bps), 1.0)
            return float(rate_bps / mean_bps**fairness / (viewer.buffer_s + self.floor_s) ** slope)

        return sorted(waiting, key=worth, reverse=True)
