"""A video described without reference to any manifest format.

A format's reader returns `Tracks`, which say where the media is stored. A format's writer takes a
`Presentation`, which says what the server offers.
"""

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple, Self

SEGMENTS_OF_ALL_RUNGS = 1_000_000

Times = Sequence[int | Fraction]
"""Segment boundaries in ticks. All are whole numbers except the last, which may lie between two ticks."""


class Rendition(NamedTuple):
    """What a player must know to choose and decode one encoding. Unknown values are 0 or empty."""

    bitrate_bps: int
    codecs: str = ""
    width: int = 0
    height: int = 0
    frame_rate: str = ""
    """Such as `25` or `30000/1001`."""
    pixel_aspect: str = ""
    """Such as `1:1`."""
    sampling_rate: str = ""


class Span(NamedTuple):
    """A range of bytes in a file."""

    path: str
    offset: int
    length: int
    is_estimate: bool = False
    """True for a whole file on an origin. Its true length is not known until it is fetched."""

    @property
    def end(self) -> int:
        return self.offset + self.length


@dataclass(frozen=True, eq=False)
class Track:
    """One stored encoding: where its segments are, and when they play."""

    name: str
    kind: str
    """`video` or `audio`."""
    rendition: Rendition
    init: Span | None
    segments: list[Span]
    timescale: int
    times: Times
    """On the media's own clock: when each segment begins, and then when the last ends."""
    start_tick: int
    """When the presentation begins, on that clock."""
    is_cut_short: bool = False
    """Whether the presentation ends within the last segment."""
    warnings: tuple[str, ...] = ()
    gaps: Mapping[int | Fraction, int] = field(default_factory=dict)
    """The length in ticks of each stretch without media, by the entry of `times` at which it ends."""

    def seconds(self, boundary: int) -> Fraction:
        """That entry of `times`, in seconds from the start of the presentation."""
        return Fraction(self.times[boundary] - self.start_tick, self.timescale)

    @property
    def mean_rate_bps(self) -> float:
        bits = 8 * sum(span.length for span in self.segments)
        return float(bits / (self.seconds(-1) - self.seconds(0)))


class Tracks(NamedTuple):
    """What a manifest lists. The video tracks may be in any order."""

    video: list[Track]
    audio: Track | None
    warnings: list[str]


@dataclass(frozen=True, eq=False)
class SegmentTimes:
    """The exact times of a served track, in ticks. They repeat each time the video loops."""

    timescale: int
    durations: tuple[int, ...]
    lead_in: int = 0
    """The ticks before the first segment of each loop."""

    @property
    def loop_ticks(self) -> int:
        return self._boundaries[-1]

    def end_of(self, count: int) -> int:
        """When the first `count` segments end."""
        loops, last = divmod(count - 1, len(self.durations))
        return loops * self.loop_ticks + self._boundaries[last + 1]

    def count_before(self, tick: int) -> int:
        """How many segments begin before `tick`."""
        loops, rest = divmod(tick, self.loop_ticks)
        return loops * len(self.durations) + bisect_left(self._boundaries, rest)

    @cached_property
    def _boundaries(self) -> list[int]:
        return list(accumulate(self.durations, initial=self.lead_in))


class Audio(NamedTuple):
    times: SegmentTimes
    rendition: Rendition


@dataclass(frozen=True, eq=False)
class Presentation:
    """What the server offers: rungs that share their segment times, lowest first, and any audio.

    In every manifest format, the segments are at these URLs, after a prefix. Numbers count from 0.

        steered/init.mp4     steered/SEGMENT.m4s
        video/RUNG/init.mp4  video/RUNG/SEGMENT.m4s
        audio/init.mp4       audio/SEGMENT.m4s
    """

    times: SegmentTimes
    rungs: tuple[Rendition, ...]
    audio: Audio | None = None

    def up_to(self, rung_count: int) -> Self:
        return replace(self, rungs=self.rungs[:rung_count])

    def audio_count(self, video_count: int) -> int:
        """How many audio segments go with that many video segments."""
        if not self.audio:
            return 0
        video, audio = self.times, self.audio.times
        return max(audio.count_before(video.end_of(video_count) * audio.loop_ticks // video.loop_ticks), 1)
