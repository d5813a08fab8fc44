"""What the server estimates of a real network from TCP's acknowledgements: rates, and shared bottlenecks."""

import math
from collections import deque
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from statistics import median_low
from typing import Generic, NamedTuple, TypeVar

from abrlab.controller.cell import Viewer
from abrlab.server.radio.transports.contract import TimedWrite

_MEMORY_S = 0.4
"""Of time spent sending: enough acknowledgements for a few percent, on a link of a few Mbit/s."""
_MOST_SAMPLES = 64
_ROUGH_WEIGHT = 0.02
_ENOUGH_S = 0.1
_STEP = 1.5


class _Sample(NamedTuple):
    size_bytes: float
    seconds: float
    weight: float
    segment: int


class RateMeter:
    """A rate over the latest 0.4 s of sending, and nothing from before the last two segments.

    `shortest_s` is the resolution of its samples' times.
    """

    def __init__(self, shortest_s: float) -> None:
        self.rate_bps = 0.0
        """0 while it remembers nothing."""
        self.remembered_bytes = self.remembered_s = 0.0
        self._shortest_s = shortest_s
        self._samples = deque[_Sample](maxlen=_MOST_SAMPLES)
        self._segment = 0

    def add(self, size_bytes: float, seconds: float, is_rough: bool = False) -> None:
        """A rough sample, such as the burst that a shaper lets through after a pause, is a last resort."""
        samples = self._samples
        samples.append(_Sample(size_bytes, seconds, _ROUGH_WEIGHT if is_rough else 1.0, self._segment))
        total_s = sum(sample.seconds for sample in samples)
        while len(samples) > 1 and total_s - samples[0].seconds >= _MEMORY_S:
            total_s -= samples.popleft().seconds
        self._update()

    def end_segment(self) -> None:
        """The segment before is forgotten too, if this one says enough or finds the link much faster."""
        samples = self._samples
        latest = [sample for sample in samples if sample.segment == self._segment]
        is_enough = sum(sample.weight * sample.seconds for sample in latest) >= _ENOUGH_S
        stands_alone = is_enough or self._rate_bps(latest) > _STEP * self.rate_bps
        while samples and samples[0].segment < self._segment - (not stands_alone):
            samples.popleft()
        self._segment += 1
        self._update()

    def _update(self) -> None:
        self.rate_bps = self._rate_bps(self._samples)
        self.remembered_bytes = sum(sample.size_bytes for sample in self._samples)
        self.remembered_s = sum(sample.seconds for sample in self._samples)

    def _rate_bps(self, samples: Sequence[_Sample]) -> float:
        if not samples:
            return 0.0
        bits = 8 * sum(sample.weight * sample.size_bytes for sample in samples)
        seconds = sum(sample.weight * sample.seconds for sample in samples)
        return bits / max(seconds, self._shortest_s * max(sample.weight for sample in samples))


Owner = TypeVar("Owner", bound=Hashable)

_BLOCK_ACK_S = 0.001
"""Wi-Fi acknowledges many frames at once, and the airtime of the first such block is unknown."""
_NEARBY_S = 0.002
"""On so short a round trip, TCP holds bytes back only if the queue is in the server's own machine."""


class AckSpacing(Generic[Owner]):
    """How long each write held one bottleneck. Give it the writes in the order of their acknowledgements.

    If a write was already queued when the one before it left, the gap between their acknowledgements is its
    own time on the link. That leaves out idle time, slow start, and the burst that a shaper lets through.
    """

    def __init__(self) -> None:
        self._began_s = self._acked_s = -math.inf
        self._held: tuple[Owner, int, float] | None = None

    def idle_s(self, write: TimedWrite, round_trip_s: float) -> float:
        """How long the bottleneck had to wait for this write. It is negative if the write had to wait."""
        return (write.written_s if round_trip_s < _NEARBY_S else write.sent_s) + round_trip_s - self._acked_s

    def add(self, owner: Owner, write: TimedWrite, round_trip_s: float) -> tuple[Owner, int, float] | None:
        """The owner, bytes and seconds of the write before, if they can be trusted."""
        before, self._held = self._held, None
        if self.idle_s(write, round_trip_s) > 0:
            # The one before was the last of its run, and a receiver may be slow to acknowledge that.
            before, self._began_s = None, write.acked_s
        elif write.acked_s > self._began_s + _BLOCK_ACK_S:
            self._held = (owner, write.size_bytes, max(write.acked_s - self._acked_s, 0.0))
        self._acked_s = max(self._acked_s, write.acked_s)
        return before


_ALONE_S, _TOGETHER_S = 0.1, 0.15
_LEAST_TIMED_S = 0.01
_LONGEST_PROBE_S = 3.0
_SOON_S, _LATER_S = 0.3, 10.0
"""The pause after a probe, while results still change and once they do not."""
_ENOUGH_TRIED = 3
_LEAST_TOGETHER = 3
_NOT_SLOWED = 0.75
_REAL_GAIN = 1.35
"""Another channel must bring this gain over the last whole one. Less is within a probe's noise."""


@dataclass(slots=True)
class _Probe:
    viewer: Viewer
    ends_s: float
    alone_bytes: float = 0.0
    alone_s: float = 0.0
    timed_bytes: float = 0.0
    timed_s: float = 0.0
    settling_s: float = 0.0
    own_bytes: float = 0.0
    all_bytes: float = 0.0
    together_s: float = 0.0
    viewer_seconds: float = 0.0


class ChannelCount:
    """How many viewers can be sent to at once without slowing each other. It starts at 1.

    A probe sends to one viewer alone, and then to it and others. If the others do not slow it, it
    has a bottleneck of its own. If they do, the total rate over its rate alone is the number of channels.
    """

    def __init__(self) -> None:
        self.channels = 1
        self._fits: dict[Viewer, deque[float]] = {}
        """By viewer, the channels that its last three probes found. Infinite if it shares none."""
        self._tried_s: dict[Viewer, float] = {}
        self._probe: _Probe | None = None
        self._next_s = 0.0

    def joined(self, viewer: Viewer) -> None:
        self._tried_s[viewer] = 0.0
        self._count()

    def left(self, viewer: Viewer) -> None:
        del self._tried_s[viewer]
        self._fits.pop(viewer, None)
        if self._probe and self._probe.viewer is viewer:
            self._probe = None
        self._count()

    def to_probe(self, ranked: Sequence[Viewer], now_s: float) -> list[Viewer]:
        """Those who are to be sent to now, whatever the channels. Empty unless a probe needs this slot."""
        if self._probe and now_s > self._probe.ends_s:
            self._probe = None
        is_due = not self._probe and now_s >= self._next_s and len(ranked) > 1
        if is_due and (known := [viewer for viewer in ranked if viewer.link_rate_bps]):
            self._probe = _Probe(min(known, key=self._tried_s.__getitem__), now_s + _LONGEST_PROBE_S)
            self._tried_s[self._probe.viewer] = now_s
        if not (probe := self._probe) or probe.viewer not in ranked:
            return []
        if probe.alone_s < _ALONE_S:
            return [probe.viewer]
        others = [viewer for viewer in ranked if viewer is not probe.viewer]
        return [probe.viewer, *others[: max(2 * self.channels, _LEAST_TOGETHER) - 1]]

    def add(self, busy: Mapping[Viewer, float], seconds: float, horizon_s: float, now_s: float) -> None:
        """These viewers had bytes in flight for that long, and this many of them arrived."""
        if not (probe := self._probe) or probe.viewer not in busy:
            return
        if len(busy) == 1:
            probe.alone_bytes += busy[probe.viewer]
            probe.alone_s += seconds
            probe.settling_s = horizon_s  # What it has queued already does not compete with the others.
        elif probe.alone_s >= _ALONE_S and probe.settling_s > 0:
            probe.settling_s -= seconds
        elif probe.alone_s >= _ALONE_S:
            probe.own_bytes += busy[probe.viewer]
            probe.all_bytes += sum(busy.values())
            probe.together_s += seconds
            probe.viewer_seconds += seconds * len(busy)
            if probe.together_s >= max(_TOGETHER_S, 2 * horizon_s):
                self._conclude(probe, now_s)

    def timed_alone(self, viewer: Viewer, size_bytes: float, seconds: float) -> None:
        """From the spacing of acknowledgements, which shows a link that one connection fails to fill."""
        if (probe := self._probe) and probe.viewer is viewer and not probe.together_s:
            probe.timed_bytes += size_bytes
            probe.timed_s += seconds

    def _conclude(self, probe: _Probe, now_s: float) -> None:
        viewer, before = probe.viewer, self._channels_for(probe.viewer)
        timed = probe.timed_bytes / max(probe.timed_s, _LEAST_TIMED_S)
        as_alone_bytes = max(probe.alone_bytes / probe.alone_s, timed) * probe.together_s
        if not as_alone_bytes:
            self._probe = None
            return
        kept, gain = probe.own_bytes / as_alone_bytes, probe.all_bytes / as_alone_bytes
        competitors = probe.viewer_seconds / probe.together_s
        if kept >= _NOT_SLOWED and gain >= _REAL_GAIN:
            fit = math.inf if competitors > before else before
        else:
            # On Wi-Fi, faster stations carry more bytes in the same airtime, which is not another channel.
            fit = max(min(gain, kept * competitors), 1.0)
        self._fits.setdefault(viewer, deque([before], maxlen=3)).append(fit)
        surprises = _whole(fit) != _whole(before)
        if _whole(fit) != _whole(self._channels_for(viewer)):
            self._tried_s[viewer] = -math.inf  # It is tried again first.
        is_new = len(self._fits) < min(_ENOUGH_TRIED, len(self._tried_s))
        self._probe, self._next_s = None, now_s + (_SOON_S if surprises or is_new else _LATER_S)
        self._count()

    def _channels_for(self, viewer: Viewer) -> float:
        return median_low(self._fits[viewer]) if viewer in self._fits else self._usual()

    def _usual(self) -> float:
        """What is assumed of a viewer that has not been probed."""
        return median_low([median_low(fits) for fits in self._fits.values()] or [1.0])

    def _count(self) -> None:
        """There are n channels if n − 1 viewers each leave room for n. The last takes what is left."""
        fits = [median_low(fits) for fits in self._fits.values()]
        fits = sorted([*fits, *[self._usual()] * (len(self._tried_s) - len(fits))], reverse=True)
        self.channels = 1 + sum(_whole(fit) >= count for count, fit in enumerate(fits[:-1], start=2))


def _whole(fit: float) -> float:
    return fit if fit == math.inf else math.floor(fit + 2 - _REAL_GAIN)


def shares_s(needs_s: list[float], seconds: float, channels: int) -> list[float]:
    """Split the channels' time in proportion to the viewers' needs. No viewer gets more than `seconds`."""
    shares, left_s, need_left_s = [0.0] * len(needs_s), channels * seconds, sum(needs_s)
    for done, place in enumerate(sorted(range(len(needs_s)), key=needs_s.__getitem__, reverse=True)):
        part = needs_s[place] / need_left_s if needs_s[place] else 1 / (len(needs_s) - done)
        shares[place] = min(part * left_s, left_s, seconds)
        left_s, need_left_s = left_s - shares[place], max(need_left_s - needs_s[place], 1e-12)
    return shares
