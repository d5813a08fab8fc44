"""What a browser played, from the reports of the probe on its `<video>` element (web/probe.js).

The probe knows the playhead, and the server knows the rung at which it delivered each segment. Together they
give the segments that were played, and when. A report is JSON, with times in seconds on the page's clock:

    marks            [time, playhead, state] for each change of state that the server has not confirmed
    first            how many marks came before these
    now              [time, playhead] up to which the marks are complete
    sent             when the report was made
    buffer_s         the video ahead of the playhead
    frozen_s         the time so far in which the playhead ran on beyond the buffer
    dropped_frames   so far
    error            [time, message] if the player has failed, or else null
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from abrlab import limits
from abrlab.errors import InputError
from abrlab.media.timeline import Timeline
from abrlab.server.client.player import Stall

_STATES = ("playing", "stalled", "paused", "seeking", "ended")
_MOST_MARKS = 64
_LARGEST_NUMBER = 1e9
_KEPT_SEGMENTS = 2048
_BEGUN_S = 0.1
"""A stalled playhead can stand a little way into the segment that it waits for."""
_REWIND_S = 1.0
_FRESH_S = 2.5
"""A page reports every second, so its state is taken to last this long after a report."""
_AFTER_ERROR_S = 2.0


class Mark(NamedTuple):
    time_s: float
    playhead_s: float
    state: str = ""


class ProbeReport(NamedTuple):
    first: int
    marks: list[Mark]
    now: Mark
    sent_s: float
    buffer_s: float
    frozen_s: float
    dropped_frames: int
    error: tuple[float, str] | None


def parse_report(given: Any) -> ProbeReport:
    def number(value: Any) -> float:
        if type(value) not in (int, float) or not 0 <= value <= _LARGEST_NUMBER:
            raise ValueError
        return float(value)

    try:
        marks = [Mark(number(time), number(playhead), state) for time, playhead, state in given["marks"]]
        if len(marks) > _MOST_MARKS or any(mark.state not in _STATES for mark in marks):
            raise ValueError
        (time, playhead), error = given["now"], given["error"]
        if error is not None:
            failed, message = error
            error = number(failed), "".join(filter(str.isprintable, str(message)[:300]))
        first, sent_s, buffer_s, frozen_s, dropped = (
            number(given[key]) for key in ("first", "sent", "buffer_s", "frozen_s", "dropped_frames")
        )
        now = Mark(number(time), number(playhead))
    except (KeyError, TypeError, ValueError):
        raise InputError("This is not a report of abrlab's probe (/web/probe.js).") from None
    return ProbeReport(int(first), marks, now, sent_s, buffer_s, frozen_s, int(dropped), error)


@dataclass(slots=True)
class _Delivery:
    rung: int
    size_bytes: int
    arrived_s: float
    is_played: bool = False


class ProbeLog:
    """One viewer's playback. Times go in and come out on the run's clock, and are kept on the page's."""

    def __init__(self, timeline: Timeline) -> None:
        self.timeline = timeline
        self.reported_s: float | None = None
        """When the latest report arrived. None for a player that has no probe."""
        self.state = "starting"
        self.buffer_s, self.frozen_s, self.dropped_frames = 0.0, 0.0, 0
        self._deliveries: dict[int, list[_Delivery]] = {}
        """By segment, the latest two: a player may fetch one again at another rung."""
        self._delivered_s = -math.inf
        self._played: list[tuple[int, int, int, float]] = []
        self._stalls: list[Stall] = []
        self._paused_s = self._since_s = 0.0
        self._at = Mark(0.0, 0.0)
        self._marks = self._next_segment = 0
        self._sent_s = 0.0
        self._offset_s = math.inf
        """The run's clock less the page's, by the report that came quickest."""
        self._error: tuple[float, str] | None = None

    def delivered(self, segment: int, rung: int, size_bytes: int, arrived_s: float) -> None:
        earlier = self._deliveries.pop(segment, [])[-1:]
        self._deliveries[segment] = [*earlier, _Delivery(rung, size_bytes, arrived_s)]
        self._delivered_s = arrived_s
        if len(self._deliveries) > _KEPT_SEGMENTS:
            del self._deliveries[next(iter(self._deliveries))]

    def add(self, report: ProbeReport, now_s: float) -> list[float]:
        """Take in a report, and return the times of its seeks. One that was overtaken is ignored."""
        if report.sent_s < self._sent_s:
            return []
        limits.check_limit("segments and stalls", len(self._played) + len(self._stalls), 2 * limits.SEGMENTS)
        self.reported_s, self._sent_s = now_s, report.sent_s
        self._offset_s = min(self._offset_s, now_s - report.sent_s)
        self.buffer_s, self.frozen_s = report.buffer_s, report.frozen_s
        self.dropped_frames, self._error = report.dropped_frames, report.error
        marks = report.marks[max(self._marks - report.first, 0) :]
        self._marks = max(self._marks, report.first + len(report.marks))
        for mark in marks:
            self._move_to(mark)
            self._enter(mark.state)
        self._move_to(report.now)
        return [mark.time_s + self._offset_s for mark in marks if mark.state == "seeking"]

    @property
    def playhead_s(self) -> float:
        return self._at.playhead_s

    @property
    def playing_rung(self) -> int | None:
        return self._played[-1][1] if self._played else None

    @property
    def finished_s(self) -> float | None:
        return self._since_s + self._offset_s if self.state == "ended" else None

    @property
    def error(self) -> tuple[float, str] | None:
        """When the player stopped, and its message. An error after which it went on fetching is none."""
        if self._error is None or self.state == "ended":
            return None
        failed_s = self._error[0] + self._offset_s
        return None if self._delivered_s > failed_s + _AFTER_ERROR_S else (failed_s, self._error[1])

    def known_until_s(self, now_s: float) -> float:
        known_s = self._at.time_s + self._offset_s
        return now_s if now_s < known_s + _FRESH_S else known_s

    def segments(self, never_s: float) -> list[tuple[int, int, int, float]]:
        """Each one's number, rung, bytes and play time: those played in order, and then the others."""
        played = [
            (number, rung, size, time_s + self._offset_s) for number, rung, size, time_s in self._played
        ]
        return played + [
            (segment, copies[-1].rung, copies[-1].size_bytes, never_s)
            for segment, copies in self._deliveries.items()
            if not any(copy.is_played for copy in copies)
        ]

    def stalls(self, until_s: float | None = None) -> list[Stall]:
        """Those that have ended. With `until_s`, also one that is still going on."""
        stalls = [(start_s + self._offset_s, end_s + self._offset_s) for start_s, end_s in self._stalls]
        if until_s is not None and self.state == "stalled" and self._played:
            start_s = self._since_s + self._offset_s
            stalls.append((start_s, max(until_s, start_s)))
        return stalls

    def paused_s(self, until_s: float) -> float:
        """The time since play began that went to pauses and seeks."""
        is_paused = self.state in ("paused", "seeking") and self._played
        return self._paused_s + (max(until_s - self._offset_s - self._since_s, 0.0) if is_paused else 0.0)

    def _enter(self, state: str) -> None:
        time_s = self._at.time_s
        if self._played and self.state == "stalled":
            self._stalls.append((self._since_s, time_s))
        elif self._played and self.state != "playing":
            self._paused_s += time_s - self._since_s
        self.state, self._since_s = state, time_s

    def _move_to(self, mark: Mark) -> None:
        start = self._at
        end = self._at = Mark(min(max(mark.time_s, self._since_s), self._sent_s), mark.playhead_s)
        if end.playhead_s < start.playhead_s - _REWIND_S:
            self._next_segment = 0
        if self.state != "playing" or end.playhead_s <= start.playhead_s:
            return
        timeline = self.timeline
        first = max(timeline.segments_in(start.playhead_s + _BEGUN_S) - 1, self._next_segment)
        last = min(timeline.segments_in(end.playhead_s - _BEGUN_S), first + _KEPT_SEGMENTS)
        pace = max(end.time_s - start.time_s, 0.0) / (end.playhead_s - start.playhead_s)
        for segment in range(first, last):
            if copies := self._deliveries.get(segment):
                time_s = start.time_s + pace * (timeline.start_s(segment) - start.playhead_s)
                self._play(segment, copies, max(time_s, self._since_s))

    def _play(self, segment: int, copies: list[_Delivery], time_s: float) -> None:
        copy = copies[-1] if copies[-1].arrived_s <= time_s + self._offset_s else copies[0]
        self._played.append((segment, copy.rung, 0 if copy.is_played else copy.size_bytes, time_s))
        copy.is_played, self._next_segment = True, segment + 1
