"""The timeline of a video: which segments exist, when each plays, and from when it can be fetched."""

import math
from bisect import bisect_left
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate


@dataclass(frozen=True)
class Timeline:
    """Segments count from 0, and may differ in duration. In a video that loops, they count on without end.

    `start_s` is in media time, which is 0 at the start of segment 0. `available_s` is on the run's clock.
    """

    durations_s: tuple[float, ...]
    """By segment, for one pass through the video."""
    loops: bool = False

    @cached_property
    def segment_count(self) -> int | None:
        """None if the video has no end."""
        return None if self.loops else len(self.durations_s)

    def has(self, segment: int) -> bool:
        """Whether that segment exists, or will."""
        return self.loops or segment < len(self.durations_s)

    def segments_left(self, segment: int) -> int | None:
        """How many segments remain, `segment` included. None if the video has no end."""
        return None if self.loops else max(len(self.durations_s) - segment, 0)

    def duration_s(self, segment: int) -> float:
        return self.durations_s[segment % len(self.durations_s)]

    def start_s(self, segment: int) -> float:
        passes, position = divmod(segment, len(self.durations_s))
        return passes * self._boundaries_s[-1] + self._boundaries_s[position]

    def available_s(self, segment: int) -> float:
        """From when the segment can be fetched. On-demand video is available before any run begins."""
        return -math.inf

    def segments_in(self, seconds: float) -> int:
        """How many segments begin within the first `seconds` of media time."""
        passes, rest_s = divmod(max(seconds - 1e-6, 0.0), self._boundaries_s[-1])
        count = int(passes) * len(self.durations_s) + bisect_left(self._boundaries_s, rest_s)
        return count if self.loops else min(count, len(self.durations_s))

    @cached_property
    def _boundaries_s(self) -> list[float]:
        """When each segment begins, and then when the last ends."""
        return list(accumulate(self.durations_s, initial=0.0))
