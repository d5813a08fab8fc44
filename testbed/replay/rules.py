"""The rules of Pensieve's and Sabre's simulators, and a trace as a link under them."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from operator import mul

import numpy as np

from abrlab.controller.decision import LOOK_EVERY_BYTES, LOOK_EVERY_S
from abrlab.controller.trace import Trace
from abrlab.testbed.traces.timeline import Floats

# An amount that ends just as an outage begins is through before it, despite rounding.
_NEARLY_ALL = 1 - 1e-14


class Flow:
    """How long a looping trace takes to carry an amount. At least one of its pieces must have a rate."""

    def __init__(self, durations_s: Sequence[float], rates: Sequence[float]) -> None:
        self._rates = rates
        self._times_s = list(accumulate(durations_s, initial=0.0))
        self._amounts = list(accumulate(map(mul, durations_s, rates), initial=0.0))

    def end_s(self, start_s: float, amount: float) -> float:
        """The time by which `amount` has passed, from `start_s` on."""
        times_s, amounts, rates = self._times_s, self._amounts, self._rates
        offset_s = start_s % times_s[-1]
        piece = bisect_right(times_s, offset_s) - 1
        goal = (amounts[piece] + (offset_s - times_s[piece]) * rates[piece] + amount) * _NEARLY_ALL
        laps, rest = divmod(goal, amounts[-1])
        rest = rest or 1e-300
        piece = bisect_left(amounts, rest) - 1
        end_s = laps * times_s[-1] + times_s[piece] + (rest - amounts[piece]) / rates[piece]
        return start_s + (end_s - offset_s) if end_s > offset_s else start_s

    def at(self, time_s: float) -> tuple[float, float, float]:
        """What has passed from time 0 until then, the rate then, and until when that rate holds."""
        laps, offset_s = divmod(time_s, self._times_s[-1])
        piece = bisect_right(self._times_s, offset_s) - 1
        within = (offset_s - self._times_s[piece]) * self._rates[piece]
        until_s = time_s - offset_s + self._times_s[piece + 1]
        return laps * self._amounts[-1] + self._amounts[piece] + within, self._rates[piece], until_s

    def ends_s(self, starts_s: Floats, amount: float | Floats) -> Floats:
        """`end_s`, for many starts at once."""
        times_s, amounts = self._arrays
        offsets_s = starts_s % times_s[-1]
        laps, rest = np.divmod((np.interp(offsets_s, times_s, amounts) + amount) * _NEARLY_ALL, amounts[-1])
        takes_s = laps * times_s[-1] + np.interp(rest, amounts, times_s) - offsets_s
        ends_s: Floats = starts_s + np.maximum(takes_s, 0.0)
        return ends_s

    @cached_property
    def _arrays(self) -> tuple[Floats, Floats]:
        return np.array(self._times_s), np.array(self._amounts)


@dataclass(frozen=True)
class Rules:
    name: str
    first_rung: int
    buffer_s: float
    buffer_holds_next: bool
    """Whether `buffer_s` must have room for the segment that is asked for."""
    segments: int | None = None
    """The most that are played."""
    goodput_share: float = 1.0
    round_trip_s: float | None = None
    """A time added to each download, during which the trace stands still. None takes the trace's latency."""
    sleep_step_s: float = 0.0
    """A full buffer is waited on in whole steps."""
    abandons: bool = False
    """Whether a policy may abandon a download."""
    chooses_again: bool = False
    """Whether it then chooses afresh while any buffer is left, in place of the rung that it named."""


RULES = {
    "pensieve": Rules("pensieve", 1, 60.0, False, 48, 0.95, 0.08, 0.5),
    "sabre": Rules("sabre", 0, 25.0, True, chooses_again=True),
}


class ReplayLink:
    """Times are the player's. The methods on arrays are for `offline`, which tries many plans at once."""

    def __init__(self, trace: Trace, rules: Rules) -> None:
        self._bits = Flow(trace.durations_s, trace.rates_bps)
        self._bits_per_byte = 8 / rules.goodput_share
        self._step_s = rules.sleep_step_s
        self._pause_s = rules.round_trip_s or 0.0
        latencies_s = trace.latencies_s or (0.0,)
        self._latency_s = latencies_s[0] if rules.round_trip_s is None else rules.round_trip_s
        self._trips = None
        if rules.round_trip_s is None and min(latencies_s) < max(latencies_s):
            # A round trip that spans two pieces makes a part of its way at each one's pace.
            self._trips = Flow(trace.durations_s, [1 / max(latency_s, 1e-6) for latency_s in latencies_s])

    def requests_s(self, now_s: Floats, room_at_s: Floats) -> Floats:
        waits_s, step_s = np.maximum(room_at_s - now_s, 0.0), self._step_s
        return now_s + (np.ceil(waits_s / step_s) * step_s if step_s else waits_s)

    def fetch(self, earlier: int, request_s: float, size_bytes: int) -> tuple[float, float]:
        """The round-trip time, and when the last byte arrives, after that many `earlier` requests."""
        flows_s = self._trips.end_s(request_s, 1.0) if self._trips else request_s + self._latency_s
        behind_s = self._pause_s * (earlier + 1)
        end_s = self._bits.end_s(
            flows_s - behind_s if flows_s > behind_s else 0.0, size_bytes * self._bits_per_byte
        )
        return flows_s - request_s, end_s + behind_s

    def progress(
        self, earlier: int, request_s: float, latency_s: float, size_bytes: int
    ) -> Iterator[tuple[float, float]]:
        """The times at which a player looks at a download before it ends, each with the bytes so far."""
        bits, behind_s = self._bits, self._pause_s * (earlier + 1)
        looked_s, flowed_s = request_s - behind_s, max(request_s + latency_s - behind_s, 0.0)
        bits_per_byte, before, last_bytes = self._bits_per_byte, bits.at(flowed_s)[0], size_bytes - 1e-3
        while True:
            enough_s = bits.end_s(flowed_s, LOOK_EVERY_BYTES * bits_per_byte)
            looked_s = flowed_s = max(looked_s + LOOK_EVERY_S, enough_s)
            amount, rate_bps, steady_until_s = bits.at(flowed_s)
            received_bytes, step_bytes = (
                (amount - before) / bits_per_byte,
                rate_bps * LOOK_EVERY_S / bits_per_byte,
            )
            while True:
                if received_bytes > last_bytes:
                    return
                yield looked_s + behind_s, received_bytes
                # While a fast enough rate holds, the looks are evenly spaced.
                if step_bytes < LOOK_EVERY_BYTES or looked_s + LOOK_EVERY_S >= steady_until_s:
                    break
                looked_s = flowed_s = looked_s + LOOK_EVERY_S
                received_bytes += step_bytes

    def arrivals_s(self, segment: int, requests_s: Floats, size_bytes: float | Floats) -> Floats:
        flows_s = self._trips.ends_s(requests_s, 1.0) if self._trips else requests_s + self._latency_s
        behind_s = self._pause_s * (segment + 1)
        return (
            self._bits.ends_s(np.maximum(flows_s - behind_s, 0), size_bytes * self._bits_per_byte) + behind_s
        )
