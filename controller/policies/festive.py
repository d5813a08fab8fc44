"""FESTIVE of Jiang, Sekar and Zhang (CoNEXT 2012).

Unlike the paper's, it switches before it has a full window of downloads, and its target shrinks to fit a
small buffer. It climbs only to a rung that it would not leave again at once. A switch raises the stability
score from 2^n to 2^(n + 1): some ports add 1 instead, and the count of recent switches then has no effect.
"""

from dataclasses import dataclass
from itertools import pairwise
from math import ceil
from typing import Annotated

from abrlab import Cell, Observation, Parameter, Policy, Viewer, Wait
from abrlab.controller.policies.rate import seconds_per_bit

_SWITCH_MEMORY_S = 20.0


@dataclass
class Festive(Policy):
    """One rung at a time, slower the higher it is, with requests at random times to share a link fairly."""

    window: Annotated[int, Parameter("Downloads in the harmonic mean.", ge=1, le=32, search=(1, 32))] = 20
    safety: Annotated[float, Parameter("The share of the estimate to use.", gt=0, search=(0.4, 2))] = 0.85
    efficiency: Annotated[
        float, Parameter("The weight of a good fit, against switches.", ge=0, search=(3, 3000))
    ] = 12.0
    patience: Annotated[
        float, Parameter("Segments held before a climb, per rung.", ge=0, le=32, search=(0, 3))
    ] = 1.0
    target_s: Annotated[
        float, Parameter("The mean buffer at a request, if it fits.", gt=0, search=(8, 120))
    ] = 30.0
    jitter: Annotated[float, Parameter("The target's random spread, in segments.", ge=0, search=(0, 1.5))] = (
        1.0
    )

    avoids_timeouts = True

    def start(self, cell: Cell, viewer: Viewer) -> None:
        segment_s = viewer.group.ladder.segment_duration_s
        self._most_s = min(self.target_s + self.jitter * segment_s, viewer.group.buffer_limit_s - segment_s)
        self._least_s = max(self._most_s - 2 * self.jitter * segment_s, self._most_s / 2)
        self._random = viewer.random
        self._segment, self._request_s = -1, 0.0
        self._estimate_bps = self._drawn_target_s = 0.0

    def choose(self, seen: Observation) -> int | Wait:
        if seen.segment != self._segment:
            self._drawn_target_s = self._random.uniform(self._least_s, self._most_s)
            self._segment, self._request_s = seen.segment, seen.now_s + seen.buffer_s - self._drawn_target_s
        if (wait_s := min(self._request_s - seen.now_s, seen.most_wait_s)) > 1e-6:
            return Wait(wait_s)
        if seen.last_rung is None or not seen.history:
            return 0
        recent = seen.history[-self.window :]
        self._estimate_bps = len(recent) / sum(map(seconds_per_bit, recent))
        candidate = self._candidate(seen, seen.last_rung)
        return candidate if self._is_worth_a_switch(seen, seen.last_rung, candidate) else seen.last_rung

    def decision_columns(self) -> dict[str, float]:
        return {"estimate_kbps": self._estimate_bps / 1e3, "target_s": self._drawn_target_s}

    def _candidate(self, seen: Observation, rung: int) -> int:
        fitting = seen.ladder.highest_rung_within(self.safety * self._estimate_bps)
        if fitting < rung:
            return rung - 1
        to_hold = max(ceil(self.patience * (rung + 1)), 1)
        return rung + (fitting > rung and all(past.rung == rung for past in seen.history[-to_hold:]))

    def _is_worth_a_switch(self, seen: Observation, rung: int, candidate: int) -> bool:
        rates_bps, since_s = seen.ladder.bitrates_bps, seen.now_s - _SWITCH_MEMORY_S
        switches = sum(a.rung != b.rung and b.finished_s > since_s for a, b in pairwise(seen.history))
        aim_bps = min(self._estimate_bps, rates_bps[candidate])
        better_fit = (abs(rates_bps[rung] - aim_bps) - abs(rates_bps[candidate] - aim_bps)) / aim_bps
        return self.efficiency * better_fit > 1 << switches
