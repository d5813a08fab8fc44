"""The playback buffer: a state machine with no clock and no I/O.

    next_request_s(now)   when to ask for `segment`: as soon as the buffer has room for it
    receive(now)          that segment has arrived whole, or one of the audio segments that go with it

Play starts once the start-up buffer is held, stalls when the buffer is empty, and resumes once the resume
buffer is held. Every engine and `replay` use this class. Over HTTP, the server also keeps one as its model of
each real player, and `correct`s it by that player's reports.
"""

import math
from collections.abc import Sequence
from itertools import accumulate

from abrlab.media.ladder import Ladder
from abrlab.media.timeline import Timeline

# A segment that arrives just as the buffer empties is on time, whatever the rounding.
_ON_TIME_S = 1e-6
_HELD_ENOUGH_S = 1e-3
_REPORT_ERROR_S = 0.25
"""A real player rounds its buffer, and leaves a few frames out."""

Stall = tuple[float, float]
"""Its start and its end."""


def audio_counts(ladder: Ladder) -> list[int]:
    """For `Player.fetch_audio`."""
    counts = [len(sizes) for sizes in ladder.audio_bytes or ((),)]
    return counts if len(set(counts)) > 1 else counts[:1]


class Player:
    # With slots, the few fields that are read in every slot take less of the CPU's cache.
    __slots__ = ("__dict__", "buffer_limit_s", "empty_at_s", "speed")

    def __init__(
        self,
        timeline: Timeline,
        buffer_limit_s: float,
        joined_s: float = 0.0,
        sleep_step_s: float = 0.0,
        startup_buffer_s: float = 0.0,
        resume_buffer_s: float = 0.0,
    ) -> None:
        """With a `sleep_step_s`, it waits for room in its buffer in whole steps of that length."""
        self.timeline = timeline
        self.segment_s, self.segment_count = timeline.duration_s, timeline.segment_count
        self.buffer_limit_s, self.sleep_step_s = buffer_limit_s, sleep_step_s
        self.startup_buffer_s, self.resume_buffer_s = startup_buffer_s, resume_buffer_s
        self.fetch_audio((0,))
        self.joined_s = self.empty_at_s = joined_s
        self.held_s = 0.0
        """The video that waits for play to start or resume. `empty_at_s` stays in the past meanwhile."""
        self.started_s: float | None = None
        self.segment = 0
        """The next one to fetch."""
        self.speed = 1.0
        """Seconds of video played in a second."""
        self.stalls: list[Stall] = []
        """Those that have ended. Start-up is not among them."""
        self.abandoned_downloads, self.wasted_bytes, self.timeouts = 0, 0.0, 0
        self.gave_up_s: float | None = None
        self._held_segments_s: list[float] = []
        self._audio_segment = 0
        self._parts_arrived_s: list[float] = []

    def fetch_audio(self, counts: Sequence[int]) -> None:
        """`counts` says how many audio segments go with each video segment, and repeats."""
        self._audio_counts, self.has_audio = counts, any(counts)

    def buffer_s(self, now_s: float) -> float:
        return self.held_s or ((self.empty_at_s - now_s) * self.speed if self.empty_at_s > now_s else 0.0)

    @property
    def audio_segments(self) -> range:
        """Those to fetch along with `segment`, which does not play without them."""
        count = self._audio_counts[self.segment % len(self._audio_counts)]
        return range(self._audio_segment, self._audio_segment + count)

    @property
    def finished_s(self) -> float | None:
        """When the video will have been played to its end. None until all of it is fetched.

        After giving up, it is when the rest would have been played: the viewer is stalled until then.
        """
        if self.gave_up_s is not None and self.segment_count is not None:
            left_s = self.timeline.start_s(self.segment_count) - self.timeline.start_s(self.segment)
            return max(self.empty_at_s, self.gave_up_s) + self.held_s + left_s
        return self.empty_at_s if self.segment == self.segment_count else None

    def next_request_s(self, now_s: float) -> float:
        fullest_s = self.buffer_limit_s - self.segment_s(self.segment)
        room_at_s = self.empty_at_s - fullest_s / self.speed if fullest_s > 0.0 else self.empty_at_s
        if room_at_s <= now_s:
            return now_s
        step_s = self.sleep_step_s
        return now_s + math.ceil((room_at_s - now_s) / step_s) * step_s if step_s else room_at_s

    def receive(self, now_s: float) -> list[float]:
        """Take in a part of `segment`. Returns when the latest segments begin to play, once that is known."""
        if self.has_audio and (audio_count := len(self.audio_segments)):
            self._parts_arrived_s.append(now_s)
            if len(self._parts_arrived_s) <= audio_count:
                return []
            now_s, self._parts_arrived_s = max(self._parts_arrived_s), []
            self._audio_segment += audio_count
        seconds = self.segment_s(self.segment)
        self.segment += 1
        if self.started_s is not None and not self.held_s and now_s <= self.empty_at_s + _ON_TIME_S:
            plays_s = self.empty_at_s
            self.empty_at_s += seconds / self.speed
            return [plays_s]
        self._held_segments_s.append(seconds)
        self.held_s += seconds
        wanted_s = self.startup_buffer_s if self.started_s is None else self.resume_buffer_s
        is_enough = self.held_s > wanted_s - _HELD_ENOUGH_S or self.segment == self.segment_count
        return self._play_held(now_s) if is_enough else []

    def give_up(self, now_s: float) -> None:
        """It fetches nothing more, and plays what is in its buffer."""
        self.gave_up_s = now_s

    def abandon(self, received_bytes: float) -> None:
        """A download of `segment` was abandoned after this many bytes."""
        self.abandoned_downloads += 1
        self.wasted_bytes += received_bytes

    @property
    def waste(self) -> dict[str, int]:
        """As a result's JSON has it."""
        return {"abandoned_downloads": self.abandoned_downloads, "wasted_bytes": round(self.wasted_bytes)}

    def correct(self, now_s: float, buffer_s: float, speed: float = 1.0) -> list[float]:
        """Adopt a real player's report. A report of an empty buffer does not move a stall's start.

        If held video has drained, the player did not wait to start. Times are then returned as by `receive`.
        """
        self.speed, plays_s = speed, []
        if self.held_s:
            if buffer_s > self.held_s - _REPORT_ERROR_S:
                return []
            plays_s = self._play_held(max(now_s - (self.held_s - buffer_s) / speed, self.empty_at_s))
        if self.started_s is None and buffer_s > 0:
            self.started_s = now_s  # It holds video from an earlier visit.
        if buffer_s > 0 or self.empty_at_s > now_s:
            self.empty_at_s = now_s + buffer_s / speed
        return plays_s

    def stalls_until(self, end_s: float) -> list[Stall]:
        """The stalls up to `end_s`, with the one still open then."""
        still_open = self.started_s is not None and self.segment != self.segment_count
        stalls = [*self.stalls, (self.empty_at_s, end_s)] if still_open else self.stalls
        return [(start, min(end, end_s)) for start, end in stalls if start + _ON_TIME_S < min(end, end_s)]

    def _play_held(self, now_s: float) -> list[float]:
        if self.started_s is None:
            self.started_s = now_s
        else:
            self.stalls.append((self.empty_at_s, now_s))
        *plays_s, self.empty_at_s = accumulate((s / self.speed for s in self._held_segments_s), initial=now_s)
        self.held_s, self._held_segments_s = 0.0, []
        return plays_s
