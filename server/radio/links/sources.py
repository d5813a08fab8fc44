"""Where a byte link's rate comes from: a constant, a trace, or a user's plugin."""

import math
from bisect import bisect_right
from dataclasses import dataclass
from itertools import accumulate
from numbers import Real
from random import Random

from abrlab import limits
from abrlab.controller.contract import Link
from abrlab.controller.plugins import FAULTS, Plugin
from abrlab.controller.trace import Trace
from abrlab.errors import quote


@dataclass
class FixedLink(Link):
    fixed_bps: float

    def rate_bps(self, now_s: float) -> float:
        return self.fixed_bps

    def steady_until_s(self) -> float:
        return math.inf


class TraceRate:
    """A looping trace, looked up by time. Viewers share one."""

    def __init__(self, trace: Trace, scale: float = 1.0) -> None:
        self.trace = trace
        self.scale = scale
        self._ends_s = list(accumulate(trace.durations_s))
        self._bits = list(accumulate(d * r for d, r in zip(trace.durations_s, trace.rates_bps, strict=True)))

    def over(self, start_s: float, seconds: float) -> tuple[float, float]:
        """The mean rate over `seconds` from `start_s`, and the latest start for which it is the same."""
        piece, end_s = self._piece_at(start_s)
        if end_s >= start_s + seconds:
            return self.scale * self.trace.rates_bps[piece], end_s - seconds
        bits = self._bits_until(start_s + seconds) - self._bits_until(start_s)
        return self.scale * max(bits, 0.0) / seconds, start_s

    def round_trip_s(self, now_s: float) -> float:
        latencies_s = self.trace.latencies_s
        return latencies_s[self._piece_at(now_s)[0]] if latencies_s else 0.0

    def _piece_at(self, time_s: float) -> tuple[int, float]:
        offset_s = time_s % self._ends_s[-1]
        piece = min(bisect_right(self._ends_s, offset_s), len(self._ends_s) - 1)
        return piece, time_s - offset_s + self._ends_s[piece]

    def _bits_until(self, time_s: float) -> float:
        piece, end_s = self._piece_at(time_s)
        laps = time_s // self._ends_s[-1]
        return laps * self._bits[-1] + self._bits[piece] - (end_s - time_s) * self.trace.rates_bps[piece]


@dataclass
class TraceLink(Link):
    """Viewers take the traces in turn."""

    traces: tuple[TraceRate, ...]
    offset_s: float | None
    """Where in the trace the run begins. None draws it for each viewer."""
    slot_s: float

    def start(self, number: int, random: Random) -> None:
        self._trace = self.traces[number % len(self.traces)]
        length_s = self._trace.trace.duration_s
        self._ahead_s = random.uniform(0, length_s) if self.offset_s is None else self.offset_s % length_s

    def rate_bps(self, now_s: float) -> float:
        rate_bps, self._until_s = self._trace.over(now_s + self._ahead_s, self.slot_s)
        return rate_bps

    def steady_until_s(self) -> float:
        return self._until_s - self._ahead_s

    def round_trip_s(self, now_s: float) -> float:
        return self._trace.round_trip_s(now_s + self._ahead_s)


class JoinedTraceLink(TraceLink):
    """A trace that stays at its beginning until `started_s` is set, and runs from then on."""

    started_s: float | None = None

    def rate_bps(self, now_s: float) -> float:
        return super().rate_bps(self._trace_time_s(now_s))

    def steady_until_s(self) -> float:
        return -math.inf if self.started_s is None else self.started_s + super().steady_until_s()

    def round_trip_s(self, now_s: float) -> float:
        return super().round_trip_s(self._trace_time_s(now_s))

    def _trace_time_s(self, now_s: float) -> float:
        return 0.0 if self.started_s is None else max(now_s - self.started_s, 0.0)


class PluginLink(Link):
    """A user's link, held to the contract."""

    def __init__(self, plugin: Plugin[Link]) -> None:
        self._plugin, self._link = plugin, plugin.make()

    def start(self, number: int, random: Random) -> None:
        with self._plugin.answering():
            self._link.start(number, random)

    def rate_bps(self, now_s: float) -> float:
        return self._asked("rate_bps", 0, limits.RATE_BPS, now_s)

    def steady_until_s(self) -> float:
        return self._asked("steady_until_s", -math.inf, math.inf)

    def round_trip_s(self, now_s: float) -> float:
        return self._asked("round_trip_s", 0, limits.RUN_SECONDS, now_s)

    def _asked(self, method: str, least: float, most: float, *arguments: float) -> float:
        try:
            answer = getattr(self._link, method)(*arguments)
        except FAULTS as error:
            raise self._plugin.failure(error) from error
        if not (isinstance(answer, Real) and least <= float(answer) <= most):
            raise self._plugin.failure(
                f"gave {method} {quote(answer)}; give a number from {least} to {most:,}"
            )
        return float(answer)
