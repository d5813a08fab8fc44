"""The bitrate ladder: what a policy knows of a video, and the settings from which one is encoded."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from itertools import pairwise
from statistics import median_high
from types import MappingProxyType

from abrlab import limits
from abrlab.errors import InputError
from abrlab.media.timeline import Timeline
from abrlab.units import format_rate

DEFAULT_BITRATES_BPS = (300e3, 750e3, 1200e3, 2400e3)
_BITRATE_RANGE_BPS = (10e3, 500e6)
_SEGMENT_RANGE_S = (0.02, 60.0)
_HEIGHT_FROM_BPS = {
    0: 144, 200e3: 240, 500e3: 360, 1e6: 480, 1.5e6: 540, 2e6: 720, 4e6: 1080, 9e6: 1440, 15e6: 2160,
}  # fmt: skip


@dataclass(frozen=True)
class Ladder:
    """One video at several bitrates. Rung 0 is the lowest; segment numbers past the end wrap around."""

    bitrates_bps: tuple[float, ...]
    durations_s: tuple[float, ...]
    """By segment."""
    sizes_bytes: tuple[tuple[int, ...], ...] = field(hash=False)
    """By segment, then rung. From an origin with no index these are estimates; see `sizes`."""
    heights: tuple[int, ...] | None = None
    """By rung, in pixels, where known."""
    vmaf: tuple[tuple[float, ...], ...] | None = None
    """By segment, then rung, where measured."""
    audio_bytes: tuple[tuple[int, ...], ...] | None = None
    """By segment, the sizes of the audio segments that begin within it. None unless players fetch audio."""

    @cached_property
    def rung_count(self) -> int:
        return len(self.bitrates_bps)

    @cached_property
    def segment_count(self) -> int:
        return len(self.durations_s)

    @cached_property
    def segment_duration_s(self) -> float:
        """The median duration of a segment. The last one is often shorter."""
        return median_high(self.durations_s)

    @cached_property
    def duration_s(self) -> float:
        return sum(self.durations_s)

    @cached_property
    def mean_sizes_bytes(self) -> tuple[float, ...]:
        """By rung, for a segment of the median duration."""
        segments = self.duration_s / self.segment_duration_s
        return tuple(sum(sizes) / segments for sizes in zip(*self.sizes_bytes, strict=True))

    def sizes(self, segment: int) -> tuple[int, ...]:
        """That segment's size in bytes, by rung. A size from an origin is exact once it has been fetched."""
        return self.sizes_bytes[segment % self.segment_count]

    def audio_sizes(self, segment: int) -> tuple[int, ...]:
        """The sizes in bytes of the audio segments that are fetched with that segment."""
        return self.audio_bytes[segment % self.segment_count] if self.audio_bytes else ()

    def seconds(self, segment: int) -> float:
        """That segment's play time."""
        return self.durations_s[segment % self.segment_count]

    def segments_in(self, seconds: float) -> int:
        """How many segments begin within `seconds` of uninterrupted play, if the video loops."""
        return self._timelines[True].segments_in(seconds)

    def highest_rung_within(self, rate_bps: float) -> int:
        """The highest rung whose bitrate is at most `rate_bps`, or else rung 0."""
        rung = self.rung_count - 1
        while rung and self.bitrates_bps[rung] > rate_bps:
            rung -= 1
        return rung

    @cached_property
    def _timelines(self) -> dict[bool, Timeline]:
        return {loops: Timeline(self.durations_s, loops) for loops in (False, True)}


def timeline_of(ladder: Ladder, loops: bool) -> Timeline:
    """The ladder's timeline, which all its viewers share. This is a function so that it is not public."""
    return ladder._timelines[loops]


TrueSizes = Mapping[int, Mapping[int, int]]
"""The sizes in bytes of the segments that have been fetched from an origin, by segment and then rung."""


class _EstimatedLadder(Ladder):
    """Its fields hold estimates, and never change. `sizes` prefers a true size where one is known."""

    _true_sizes: TrueSizes = MappingProxyType({})  # for a copy made by `dataclasses.replace`

    def sizes(self, segment: int) -> tuple[int, ...]:
        known = self._true_sizes.get(segment % self.segment_count, {})
        return tuple(known.get(rung, size) for rung, size in enumerate(super().sizes(segment)))


def with_true_sizes(estimates: Ladder, true_sizes: TrueSizes) -> Ladder:
    """A ladder whose `sizes` looks in `true_sizes` first. The caller keeps adding to that table."""
    ladder = _EstimatedLadder(*(getattr(estimates, each.name) for each in fields(estimates)))
    ladder._true_sizes = true_sizes
    return ladder


def usual_height(rate_bps: float) -> int:
    """The usual size in pixels of the picture's shorter side at this bitrate."""
    return max(height for least_bps, height in _HEIGHT_FROM_BPS.items() if least_bps <= rate_bps)


@dataclass(frozen=True)
class EncodeSettings:
    """The bitrates may be given in any order, and are stored lowest first."""

    bitrates_bps: tuple[float, ...] = DEFAULT_BITRATES_BPS
    segment_duration_s: float = 1.0
    vmaf: bool = False

    def __post_init__(self) -> None:
        rising = tuple(sorted(map(float, self.bitrates_bps)))
        object.__setattr__(self, "bitrates_bps", rising)
        if not rising:
            raise InputError('bitrates: name at least one, such as "750kbit"')
        limits.check_limit("bitrates: rungs", len(rising), limits.RUNGS)
        lowest, highest = _BITRATE_RANGE_BPS
        for rate_bps in rising:
            if not lowest <= rate_bps <= highest:
                raise InputError(
                    f"bitrates: {format_rate(rate_bps)} cannot be encoded; "
                    f"use {format_rate(lowest)} to {format_rate(highest)}"
                )
        for lower, higher in pairwise(rising):
            if round(lower) == round(higher):
                raise InputError(f"bitrates: {format_rate(lower)} is named twice; remove one")
        shortest, longest = _SEGMENT_RANGE_S
        if not shortest <= self.segment_duration_s <= longest:
            raise InputError(
                f"segment duration: {self.segment_duration_s:g} s cannot be encoded; "
                f"use {shortest:g} s to {longest:g} s"
            )
