"""Throughput estimates from past downloads, and the policy `rate` that follows them.

`rate` is THROUGHPUT of Spiteri, Sitaraman and Sparacio (MMSys 2018), as Sabre runs it. It includes the
insufficient-buffer rule, and the rule for abandoning a download that Sabre took from dash.js. The estimate is
the one that Sabre and dash.js make.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

from abrlab import Download, Ladder, Observation, Parameter, PartialDownload, Policy

_QUICK_DECAY = math.log(0.5) / 3.0
_SLOW_DECAY = math.log(0.5) / 8.0

_JUDGED_AFTER_S = 0.5
_LONGEST_DOWNLOAD = 1.8
"""In segment durations."""


def downloads_since(newest: Download | None, history: Sequence[Download]) -> Sequence[Download]:
    """The downloads after `newest`, so that each is counted only once."""
    first = len(history)
    while first and history[first - 1] is not newest:
        first -= 1
    return history[first:]


def seconds_per_bit(download: Download) -> float:
    """The round trip counts as download time, as it does for a player."""
    return max(download.seconds, 1e-6) / (8 * max(download.size_bytes, 1))


class _TwoAverages:
    """Exponential means with half-lives of 3 s and 8 s. Neither is biased toward its start."""

    __slots__ = ("_seconds", "quick", "slow")

    def __init__(self) -> None:
        self.quick = self.slow = self._seconds = 0.0

    def add(self, value: float, seconds: float) -> None:
        self._seconds = total_s = self._seconds + seconds
        self.quick += (value - self.quick) * (
            math.expm1(_QUICK_DECAY * seconds) / math.expm1(_QUICK_DECAY * total_s)
        )
        self.slow += (value - self.slow) * (
            math.expm1(_SLOW_DECAY * seconds) / math.expm1(_SLOW_DECAY * total_s)
        )


class ThroughputEstimate:
    """The lower of two averages of throughput, and the higher of two of latency."""

    def __init__(self) -> None:
        self.rate_bps = 0.0
        self.latency_s = 0.0
        self._rates = _TwoAverages()
        self._latencies = _TwoAverages()
        self._newest: Download | None = None

    def update(self, seen: Observation) -> None:
        """Take in the downloads that are new."""
        history, rates, latencies = seen.history, self._rates, self._latencies
        if not history or history[-1] is self._newest:
            return
        for _, _, size_bytes, seconds, latency_s, _ in downloads_since(self._newest, history):
            flowing_s = seconds - latency_s if seconds - latency_s > 1e-6 else 1e-6
            rates.add(8 * size_bytes / flowing_s, flowing_s)
            latencies.add(latency_s, seen.ladder.segment_duration_s)
        self.rate_bps = rates.quick if rates.quick < rates.slow else rates.slow
        self.latency_s = latencies.quick if latencies.quick > latencies.slow else latencies.slow
        self._newest = history[-1]

    def sustainable_rung(self, ladder: Ladder, share: float = 1.0) -> int:
        """The highest rung whose segments arrive as fast as they play, on that share of the estimate."""
        flowing = 1 - self.latency_s / ladder.segment_duration_s
        # Without the small margin, rounding would cause switches on a link of exactly a rung's bitrate.
        return ladder.highest_rung_within(share * self.rate_bps * flowing * (1 + 1e-9))


@dataclass
class Rate(Policy):
    """The highest rung that the estimated throughput sustains."""

    safety: Annotated[float, Parameter("The share of the estimate to use.", gt=0, search=(0.4, 2))] = 0.9
    guard_buffer: Annotated[bool, Parameter("Step down when the buffer is low.")] = True

    avoids_timeouts = True

    def __post_init__(self) -> None:
        self._estimate = ThroughputEstimate()
        self._abandoned = 0

    def choose(self, seen: Observation) -> int:
        estimate, ladder = self._estimate, seen.ladder
        estimate.update(seen)
        rung = estimate.sustainable_rung(ladder, self.safety)
        if not self.guard_buffer:
            return rung
        # A download may use most of the first buffers, and half of the later ones.
        share = max(0.9 ** (len(seen.history) + self._abandoned), 0.5)
        safe_bits = share * (seen.buffer_s - estimate.latency_s) * estimate.rate_bps
        return min(rung, ladder.highest_rung_within(safe_bits / ladder.segment_duration_s))

    def abandon(self, seen: Observation, download: PartialDownload) -> int | None:
        """Abandons a download that takes far longer than it plays, for a rung that its rate sustains."""
        ladder, rates = seen.ladder, seen.ladder.bitrates_bps
        is_slow = download.seconds + download.seconds_left > _LONGEST_DOWNLOAD * ladder.segment_duration_s
        if download.seconds < _JUDGED_AFTER_S - 1e-9 or not is_slow:
            return None
        flowing = 1 - self._estimate.latency_s / ladder.segment_duration_s
        rung = ladder.highest_rung_within(self.safety * download.throughput_bps * flowing)
        if download.size_bytes * rates[rung] / rates[download.rung] >= download.bytes_left:
            return None
        self._abandoned += 1
        return rung

    def decision_columns(self) -> dict[str, float]:
        return {"estimate_kbps": self._estimate.rate_bps / 1e3}
