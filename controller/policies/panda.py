"""PANDA, "probe and adapt", of Li et al. (JSAC 2014).

The paper's steps grow with the time between requests. Here none goes past the value that it moves toward, as
it would with long segments or after an outage. The target shrinks to fit a small buffer, and is never waited
for with less than a segment in hand.
"""

from dataclasses import dataclass
from typing import Annotated

from abrlab import Cell, Download, Observation, Parameter, Policy, Viewer, Wait
from abrlab.controller.policies.rate import seconds_per_bit

_PROBE_BPS = 300e3


@dataclass
class Panda(Policy):
    """Raises its rate a little at a time, as TCP does, and backs off when a download comes slower."""

    kappa: Annotated[
        float, Parameter("How fast the probing converges, per second.", gt=0, search=(0.03, 3))
    ] = 0.14
    probe: Annotated[
        float | None,
        Parameter("The step w, in lowest bitrates; 300 kbit/s if left out.", gt=0, search=(0.02, 2)),
    ] = None
    alpha: Annotated[
        float, Parameter("How fast the smoothing converges, per second.", gt=0, search=(0.02, 2))
    ] = 0.2
    beta: Annotated[
        float, Parameter("How fast the buffer converges, per second.", gt=0, search=(0.02, 2))
    ] = 0.2
    epsilon: Annotated[float, Parameter("The margin for a step up.", ge=0, lt=1, search=(0, 0.5))] = 0.15
    target_s: Annotated[
        float, Parameter("The least buffer to settle at, if it fits.", gt=0, search=(6, 120))
    ] = 26.0

    avoids_timeouts = True

    def start(self, cell: Cell, viewer: Viewer) -> None:
        ladder = viewer.group.ladder
        self._probe_bps = _PROBE_BPS if self.probe is None else self.probe * ladder.bitrates_bps[0]
        self._target_s = min(self.target_s, viewer.group.buffer_limit_s - ladder.segment_duration_s)
        self._share_bps = self._smooth_bps = 0.0
        self._segment, self._rung = -1, 0
        self._requested_s = self._next_request_s = 0.0

    def choose(self, seen: Observation) -> int | Wait:
        if seen.segment == self._segment or seen.last_rung is None or not seen.history:
            return self._rung
        segment_s = seen.ladder.segment_duration_s
        wait_s = min(self._next_request_s - seen.now_s, seen.buffer_s - segment_s, seen.most_wait_s)
        if wait_s > 1e-6:
            return Wait(wait_s)
        self._probe(seen.history[-1], seen.now_s - self._requested_s)
        most_bps = self._smooth_bps - self._probe_bps
        least = seen.ladder.highest_rung_within(most_bps - self.epsilon * self._smooth_bps)
        self._rung = min(max(seen.last_rung, least), seen.ladder.highest_rung_within(most_bps))
        download_s = seen.ladder.bitrates_bps[self._rung] * segment_s / self._smooth_bps
        self._segment, self._requested_s = seen.segment, seen.now_s
        self._next_request_s = seen.now_s + download_s + self.beta * (seen.buffer_s - self._target_s)
        return self._rung

    def decision_columns(self) -> dict[str, float]:
        return {"estimate_kbps": self._smooth_bps / 1e3, "probe_kbps": self._share_bps / 1e3}

    def _probe(self, download: Download, elapsed_s: float) -> None:
        measured_bps = 1 / seconds_per_bit(download)
        if not self._share_bps:
            self._share_bps = self._smooth_bps = measured_bps
        # The paper's w − max(0, x − measured + w).
        rise_bps = min(self._probe_bps, measured_bps - self._share_bps)
        self._share_bps += min(self.kappa * elapsed_s, 1) * rise_bps
        self._smooth_bps += min(self.alpha * elapsed_s, 1) * (self._share_bps - self._smooth_bps)
