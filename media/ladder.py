"""The ladder: all that a policy needs to know of a video."""

from dataclasses import dataclass, field
from functools import cached_property
from statistics import median_high

from abrlab.media.timeline import Timeline


@dataclass(frozen=True)
class Ladder:
    """One video at several bitrates. Rung 0 is the lowest; segment numbers past the end wrap around."""

    bitrates_bps: tuple[float, ...]
    durations_s: tuple[float, ...]
    """By segment."""
    sizes_bytes: tuple[tuple[int, ...], ...] = field(hash=False)
    """By segment, then rung. From an origin with no index, each is an estimate until it is fetched."""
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
        """The usual segment's length; the last one is often shorter."""
        return median_high(self.durations_s)

    @cached_property
    def duration_s(self) -> float:
        return sum(self.durations_s)

    @cached_property
    def mean_sizes_bytes(self) -> tuple[float, ...]:
        """By rung, for a segment of the usual length."""
        segments = self.duration_s / self.segment_duration_s
        return tuple(sum(sizes) / segments for sizes in zip(*self.sizes_bytes, strict=True))

    def sizes(self, segment: int) -> tuple[int, ...]:
        """That segment's size in bytes, by rung."""
        return self.sizes_bytes[segment % self.segment_count]

    def audio_sizes(self, segment: int) -> tuple[int, ...]:
        """The sizes in bytes of the audio segments that are fetched with that segment."""
        return self.audio_bytes[segment % self.segment_count] if self.audio_bytes else ()

    def seconds(self, segment: int) -> float:
        """That segment's play time."""
        return self.durations_s[segment % self.segment_count]

    def segments_in(self, seconds: float) -> int:
        """How many segments begin within `seconds` of unbroken play, looping."""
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
    """The ladder's timeline, which all its viewers share. It is no method, since it is not public."""
    return ladder._timelines[loops]


def correct_size(ladder: Ladder, segment: int, rung: int, size_bytes: int) -> None:
    """Put a true size in an estimate's place. It is no method, as plugins must not call it."""
    rows, at = ladder.sizes_bytes, segment % ladder.segment_count
    if rows[at][rung] != size_bytes:
        row = (*rows[at][:rung], size_bytes, *rows[at][rung + 1 :])
        object.__setattr__(ladder, "sizes_bytes", (*rows[:at], row, *rows[at + 1 :]))
