"""One client's link: how many bytes get through in a stretch of airtime, and what is measured of that.

Fades follow the clock on a random stream of their own, so no policy can change them.
"""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from operator import mul, or_
from random import Random
from typing import NamedTuple

from abrlab.server.radio.links.loss import Loss, LossRun, runs_of
from abrlab.server.radio.links.netem import Netem, jittered_delays
from abrlab.server.radio.links.sources import JoinedTraceLink
from abrlab.server.radio.links.spec import LinkSpec, RateReports

FRAME_BYTES = 1500.0
_NOISE_HOLDS_S = 0.1
_ROUNDING_S = 1e-9


@dataclass(slots=True)
class _Runs:
    """Frames in a row that are all lost or all delivered, as one stretch of bytes."""

    coming: Iterator[LossRun]
    lost: bool = False
    bytes_left: float = 0.0


class _Losses(NamedTuple):
    """Of one fading state, by power level. None where no frame is lost, or runs cannot be drawn."""

    delivered_shares: list[float]
    frames: list[Iterator[bool] | None]
    runs: list[_Runs | None]


class ByteLink:
    """A `Link`'s rate, with fading, and loss per frame. A lost frame is sent again."""

    def __init__(self, spec: LinkSpec, number: int, seed: str, slot_s: float) -> None:
        self.spec = spec
        self.valid_until_s = -1.0
        """`advance` has nothing to do before this time."""
        self.rates_bps: tuple[float, ...] = ()
        """By power level, lost frames included."""
        self.goodputs_bps: tuple[float, ...] = ()
        self.losses: list[Iterator[bool] | None] = []
        """By power level: whether each of the next frames is lost. None if none can be."""
        self._runs: list[_Runs | None] = []
        self._source = spec.source(slot_s)
        self._source.start(number, Random(f"{seed}/link"))
        self._fade_random = Random(f"{seed}/fades")
        self._loss_random = Random(f"{seed}/loss")
        self._delays_s = jittered_delays(spec.netem, Random(f"{seed}/delay"))
        self._chains: dict[tuple[int, Netem], tuple[Iterator[bool], _Runs | None]] = {}
        self._states: dict[int, _Losses] = {}
        self._frame_left = 0.0
        self._frame_lost = False
        self.state = 0
        self._state_ends_s = math.inf
        if len(spec.fading) > 1:
            spells = [state.mean_duration_s for state in spec.fading]
            self.state = self._fade_random.choices(range(len(spells)), spells)[0]
            self._state_ends_s = self._fade_random.expovariate(1 / spells[self.state])

    def start_trace(self, at_s: float | None) -> None:
        """Say when the client started, if it has. Only a trace with `trace_offset = "join"` depends on it."""
        if isinstance(self._source, JoinedTraceLink):
            self._source.started_s = at_s

    def advance(self, now_s: float) -> None:
        """Set the rates for the slot that starts now."""
        spec = self.spec
        while self._state_ends_s < now_s:
            self.state = self._next_state()
            self._state_ends_s += self._fade_random.expovariate(1 / spec.fading[self.state].mean_duration_s)
        base_bps = self._source.rate_bps(now_s)
        self.valid_until_s = min(self._source.steady_until_s(), self._state_ends_s)
        if self.state not in self._states:
            self._states[self.state] = self._losses_in(self.state)
        shares, self.losses, self._runs = self._states[self.state]
        self.rates_bps = tuple([spec.air_rate_bps(base_bps, self.state, n) for n in range(len(shares))])
        self.goodputs_bps = tuple(map(mul, self.rates_bps, shares))

    def carry(self, airtime_s: float, power_level: int, wanted_bytes: float) -> tuple[float, float]:
        """Send up to `wanted_bytes`. Returns the airtime used, and the bytes that got through."""
        bytes_per_s = self.rates_bps[power_level] / 8.0
        room = whole_room = bytes_per_s * airtime_s
        missing, runs = float(wanted_bytes), self._runs[power_level]
        if runs is not None:
            while room > 0.0 and missing > 0.0:
                if runs.bytes_left <= 0.0:
                    runs.lost, frames = next(runs.coming)
                    runs.bytes_left = frames * FRAME_BYTES
                sent = runs.bytes_left if runs.bytes_left < room else room
                if not runs.lost:
                    sent = sent if sent < missing else missing
                    missing -= sent
                runs.bytes_left -= sent
                room -= sent
        elif (losses := self.losses[power_level]) is None:
            missing, room = missing - room, room - missing
        else:
            # A frame's loss is drawn as it starts. On a slow link, a frame may span slots.
            frame_left, lost = self._frame_left, self._frame_lost
            while room > 0.0 and missing > 0.0:
                if frame_left <= 0.0:
                    frame_left, lost = FRAME_BYTES if missing > FRAME_BYTES else missing, next(losses)
                sent = frame_left if frame_left < room else room
                frame_left -= sent
                room -= sent
                if not lost:
                    missing -= sent
            self._frame_left, self._frame_lost = frame_left, lost
        if missing > 1e-6:
            return airtime_s, wanted_bytes - missing
        used_bytes = whole_room - room if room > 0.0 else whole_room
        return used_bytes / bytes_per_s if bytes_per_s else 0.0, wanted_bytes

    def _next_state(self) -> int:
        count, random = len(self.spec.fading), self._fade_random
        if moves := self.spec.fading[self.state].moves:
            return random.choices(range(count), moves)[0]
        return (self.state + random.randrange(1, count)) % count

    def _losses_in(self, state: int) -> _Losses:
        found = _Losses([], [], [])
        for level in range(len(self.spec.power_levels)):
            chains = [
                self._chain(n, layer.loss, layer)
                for n, layer in enumerate(self.spec.layers(state, level))
                if layer.loss
            ]
            found.delivered_shares.append(self.spec.delivered_share(state, level))
            found.frames.append(
                reduce(lambda a, b: map(or_, a, b), (c[0] for c in chains)) if chains else None
            )
            found.runs.append(chains[0][1] if len(chains) == 1 else None)
        return found

    def _chain(self, layer: int, loss: Loss, netem: Netem) -> tuple[Iterator[bool], _Runs | None]:
        """States and powers that have the same netem share one chain, so a burst goes on across them."""
        if (layer, netem) not in self._chains:
            runs = None if self.spec.draws_every_frame else runs_of(loss, self._loss_random)
            self._chains[layer, netem] = loss.frames(self._loss_random), _Runs(runs) if runs else None
        return self._chains[layer, netem]

    def delay_s(self, now_s: float) -> float:
        """One trip's delay, in either direction. Without netem's, the `Link`'s own applies."""
        return next(self._delays_s) if self.spec.netem.jitter_s else self.steady_delay_s(now_s)

    def steady_delay_s(self, now_s: float) -> float:
        return self.spec.netem.delay_s or self._source.round_trip_s(now_s) / 2


_MEMORY_S = 0.2
"""About ten slots: enough frames to smooth out a burst of losses, and short against a fade."""


class MeasuredGoodput:
    """What a real access point knows of a link: bits delivered over airtime used, as a moving average."""

    def __init__(self, power_levels: int) -> None:
        self.goodputs_bps = (0.0,) * power_levels
        """By power level. One that was never used is taken to be like the one used last."""
        self._levels = range(power_levels)
        self._totals: dict[int, tuple[float, float, float]] = {}
        """By power level: bits, airtime, and when it was last used."""

    def add(self, level: int, size_bytes: float, airtime_s: float, now_s: float) -> None:
        bits, total_s, then_s = self._totals.get(level, (0.0, 0.0, now_s))
        kept = math.exp((then_s - now_s) / _MEMORY_S)
        self._totals[level] = latest = (kept * bits + 8 * size_bytes, kept * total_s + airtime_s, now_s)
        totals = [self._totals.get(other, latest) for other in self._levels]
        self.goodputs_bps = tuple(bits / total_s for bits, total_s, _ in totals)


class ReportedGoodput:
    """A link's true goodput as it was `delay_s` ago, times log-normal noise whose mean is 1."""

    def __init__(self, reports: RateReports, random: Random) -> None:
        self._reports, self._random = reports, random
        self._changes: deque[tuple[float, tuple[float, ...]]] = deque()
        """When each becomes known, and the goodputs by power level. The first is the one that is known."""
        self._noise, self._next_noise_s = 1.0, -math.inf

    def add(self, now_s: float, goodputs_bps: tuple[float, ...]) -> None:
        """The link has changed. Its first rate is known at once."""
        self._changes.append((now_s + self._reports.delay_s, goodputs_bps))

    def at(self, now_s: float) -> tuple[tuple[float, ...], float]:
        """The goodputs that plugins see, and until when they hold."""
        changes, error, known_s = self._changes, self._reports.error, now_s + _ROUNDING_S
        while len(changes) > 1 and changes[1][0] <= known_s:
            changes.popleft()
        if known_s >= self._next_noise_s:
            self._noise = self._random.lognormvariate(-(error**2) / 2, error)
            self._next_noise_s = now_s + _NOISE_HOLDS_S
        until_s = min(self._next_noise_s, changes[1][0] if len(changes) > 1 else math.inf)
        return tuple(self._noise * bps for bps in changes[0][1]), until_s - _ROUNDING_S
