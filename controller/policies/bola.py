"""BOLA, and DYNAMIC, which switches between BOLA and `rate`.

`bola` follows Spiteri, Urgaonkar and Sitaraman (INFOCOM 2016). With Sabre's 25 s buffer, it is Sabre's
BOLA-U. Utility is the logarithm of the bitrate. The buffer target shrinks near the video's start and end
(BOLA-FINITE), and a step up goes at most one rung past what the throughput sustains.

Sabre's settings do badly with other buffer sizes, so the defaults depend on the size. In a larger buffer the
least target grows, which avoids stalls at the start. In a smaller one BOLA-U would switch at every segment,
so a step up stops at the throughput, as in BOLA-O but without its pause.

`dynamic` follows Spiteri, Sitaraman and Sparacio (MMSys 2018), as Sabre runs it.
"""

import math
from bisect import bisect_left
from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated, NamedTuple

from abrlab import Cell, Observation, Parameter, PartialDownload, Policy, Viewer
from abrlab.controller.policies.rate import Rate, ThroughputEstimate

_SABRE_BUFFER_S = 25.0
_MOST_DEPTH = 3.0
"""Without this cap on the least target, a very large buffer would stay at the lowest rung."""

GammaP = Annotated[
    float, Parameter("The weight of avoiding stalls, against utility.", gt=0, search=(0.3, 40))
]

_CHANGEOVER_S = 10.0


@dataclass
class Bola(Policy):
    """The rung with the most utility per bit, less a charge that grows with the buffer."""

    gamma_p: GammaP = 5.0
    least_target_s: Annotated[
        float | None, Parameter("The target at the video's ends.", gt=0, search=(3, 64))
    ] = None
    most_target_s: Annotated[
        float | None, Parameter("The largest target. By default, the whole buffer.", gt=0)
    ] = None
    overshoot: Annotated[
        int | None,
        Parameter(
            "Rungs that a step up may pass the throughput by: 1, or 0 in a buffer under 25 s.",
            ge=0,
            search=(0, 2),
        ),
    ] = None

    avoids_timeouts = True

    def start(self, cell: Cell, viewer: Viewer) -> None:
        self._estimate = ThroughputEstimate()
        ladder, limit_s = viewer.group.ladder, viewer.group.buffer_limit_s
        depth = min(limit_s / _SABRE_BUFFER_S, _MOST_DEPTH)
        self._most_s = min(self.most_target_s or limit_s, limit_s)
        self._target_s = self._least_s = self.least_target_s or 3 * ladder.segment_duration_s * max(depth, 1)
        self._overshoot = int(depth >= 1) if self.overshoot is None else self.overshoot
        rates = ladder.bitrates_bps
        self._abandoned_for: dict[int, int] = {}
        self._values = values = [math.log(rate / rates[0]) + self.gamma_p for rate in rates]
        # BOLA maximises (V × value − buffer) / bitrate, with V = target / the top rung's value. Utility is
        # concave, so each rung overtakes the one below at a share of the target that rises with the rung.
        self._steps = [
            (high * low_value - low * high_value) / (high - low) / values[-1] if high > low else -math.inf
            for (low, low_value), (high, high_value) in pairwise(zip(rates, values, strict=True))
        ]

    def choose(self, seen: Observation) -> int:
        return self.rung_after(self._abandoned_for.get(seen.segment, seen.last_rung), seen)

    def abandon(self, seen: Observation, download: PartialDownload) -> int | None:
        """Abandons if a whole segment of a lower rung gains more per byte than the rest of this one."""
        current, size_bytes, received_bytes, _, _ = download
        values, buffer_s, bytes_left = self._values, seen.buffer_s, size_bytes - received_bytes
        scale_s = (self._target_s - seen.ladder.segment_duration_s) / values[-1]
        best, lower = (scale_s * values[current] - buffer_s) / bytes_left, None
        if best < 0:
            return None
        rates = seen.ladder.bitrates_bps
        # Rungs below this one gain nothing at this buffer level.
        first = bisect_left(values, buffer_s / scale_s) if scale_s > 0 else 0
        for rung in range(first, current):
            lower_bytes = size_bytes * rates[rung] / rates[current]
            if lower_bytes >= bytes_left:
                break
            if (gain := (scale_s * values[rung] - buffer_s) / lower_bytes) > best:
                best, lower = gain, rung
        if lower is not None:
            self._abandoned_for = {seen.segment: lower}
        return lower

    def decision_columns(self) -> dict[str, float]:
        return {"estimate_kbps": self._estimate.rate_bps / 1e3, "target_s": min(self._target_s, self._most_s)}

    def rung_after(self, last_rung: int | None, seen: Observation) -> int:
        """The rung that it would choose after `last_rung`."""
        self._estimate.update(seen)
        if last_rung is None:
            return 0
        segment_s = seen.ladder.segment_duration_s
        from_edge = seen.segment if seen.segments_left is None else min(seen.segment, seen.segments_left)
        target_s = from_edge / 2 * segment_s
        target_s = target_s if target_s > self._least_s else self._least_s
        self._target_s = target_s = target_s if target_s < self._most_s else self._most_s
        span_s = target_s - segment_s
        rung = bisect_left(self._steps, seen.buffer_s / (span_s if span_s > 1e-6 else 1e-6))
        if rung <= last_rung:
            return rung
        return min(rung, max(last_rung, self._estimate.sustainable_rung(seen.ladder) + self._overshoot))


class _State(NamedTuple):
    segment: int
    on_bola: bool
    bola_rung: int | None


@dataclass
class Dynamic(Policy):
    """`rate` on a low buffer and `bola` on a high one. It changes over only when that costs no quality."""

    changeover_s: Annotated[
        float | None,
        Parameter(
            "The buffer level to change over at: 10 s, or less in a small buffer.", ge=0, search=(1, 60)
        ),
    ] = None
    gamma_p: GammaP = 5.0

    avoids_timeouts = True

    def start(self, cell: Cell, viewer: Viewer) -> None:
        self._rate, self._bola = Rate(), Bola(self.gamma_p)
        self._bola.start(cell, viewer)
        group = viewer.group
        fitting_s = min(_CHANGEOVER_S, (group.buffer_limit_s - group.ladder.segment_duration_s) / 2)
        self._changeover_s = fitting_s if self.changeover_s is None else self.changeover_s
        self._settled = self._latest = _State(-1, False, viewer.last_rung)

    def choose(self, seen: Observation) -> int:
        # Only the last answer for a segment counts.
        if seen.segment != self._latest.segment:
            self._settled = self._latest
        by_rate, by_bola = self._rate.choose(seen), self._bola.rung_after(self._settled.bola_rung, seen)
        if self._settled.on_bola:
            on_bola = seen.buffer_s >= self._changeover_s or by_bola >= by_rate
        else:
            on_bola = seen.buffer_s > self._changeover_s and by_bola >= by_rate
        self._latest = _State(seen.segment, on_bola, by_bola)
        return by_bola if on_bola else by_rate

    def abandon(self, seen: Observation, download: PartialDownload) -> int | None:
        """It always uses the rule of `rate`, as in Sabre."""
        if (rung := self._rate.abandon(seen, download)) is not None:
            self._settled = self._latest
        return rung

    def decision_columns(self) -> dict[str, float | str]:
        return {**self._bola.decision_columns(), "rule": "bola" if self._latest.on_bola else "rate"}
