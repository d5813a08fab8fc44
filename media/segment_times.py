"""When segments play: by their own timestamps, by a SegmentTimeline, and within their Period."""

import struct
from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from contextlib import suppress
from fractions import Fraction
from xml.etree.ElementTree import Element

from abrlab import limits
from abrlab.errors import InputError
from abrlab.media import boxes, fragments
from abrlab.media.indexed_file import first_box
from abrlab.media.mpd_reader import whole_number
from abrlab.media.store import MediaStore, Span
from abrlab.media.track import Times

PERIOD_ROUNDING_S = Fraction(1, 10)
"""ffmpeg rounds the length of a Period down, by up to this much."""
_HANDLERS = {"video": b"vide", "audio": b"soun"}


class MediaClock:
    """Reads one track's timestamps. Its `timescale` is 0 if the media is not MP4."""

    def __init__(self, store: MediaStore, init: Span, kind: str) -> None:
        self._store, header, self.timescale = store, store.read_init(init), 0
        with suppress(struct.error):
            self._track_id = boxes.track_handled_by(header, _HANDLERS[kind])
            self._usual = boxes.usual_durations(header)
            self.timescale = boxes.timescales(header).get(self._track_id, 0)

    def measure(self, segments: Iterable[Span], enough_s: Fraction | None) -> list[int] | None:
        """The boundaries from 0 of the segments that begin within `enough_s`, if they tell their times."""
        starts: list[int] = []
        for span in segments:
            fragment = first_box(self._store, span, b"moof")
            start = self._start(self._store.peek(fragment)) if fragment else None
            if start is None or (starts and start <= starts[-1]):
                return None
            starts.append(start)
            last = span
            if enough_s and starts[-1] - starts[0] >= enough_s * self.timescale:
                break
        ticks = self.extent(last) if starts else None
        return [tick - starts[0] for tick in (*starts, ticks.stop)] if ticks else None

    def extent(self, span: Span) -> range | None:
        """The ticks of one segment, which is read whole."""
        data = self._store.read(span)
        with suppress(struct.error):
            if (start := self._start(data)) is not None:
                return range(start, start + fragments.ticks_of(data, self._usual, self._track_id))
        return None

    def _start(self, data: bytes) -> int | None:
        with suppress(struct.error):
            start = fragments.decode_start_s(data, {self._track_id: 1})
            return None if start is None else int(start)
        return None


def within_period(
    times: Times, timescale: int, start: int, period_s: Fraction | None
) -> tuple[range, int | Fraction]:
    """The segments that play in a Period that begins at the tick `start`, and when the last of them stops."""
    count, slack = len(times) - 1, PERIOD_ROUNDING_S * timescale
    if not period_s or times[-1] - times[0] <= period_s * timescale + slack:
        return range(count), times[-1]
    if not times[0] - period_s * timescale < start < times[-1]:
        start = int(times[0])  # The manifest forgot its presentationTimeOffset.
    first, end = max(bisect_right(times, start) - 1, 0), start + period_s * timescale
    stop = min(bisect_left(times, end), count)
    return range(first, stop), times[stop] if times[stop] <= end + slack else end


def read_timeline(timeline: Element, period_end: int | None) -> tuple[list[int], dict[int | Fraction, int]]:
    """The segments' boundaries, and the length of each gap by the tick at which it ends.

    A gap between two segments counts towards the first, so that later ones keep their times.
    """
    entries = timeline.findall("S")
    times = [0]
    gaps: dict[int | Fraction, int] = {}
    for position, entry in enumerate(entries):
        start, step = _start(entry, times[-1]), whole_number(entry.attrib, "S", "d")
        if not step or (len(times) > 1 and start <= times[-2]):
            raise InputError(f"entry {position + 1} of the SegmentTimeline does not advance; mend its t or d")
        if entry.get("r", "").strip().startswith("-"):
            until = _start(entries[position + 1]) if position + 1 < len(entries) else period_end
            if until is None:
                raise InputError('S@r="-1" repeats without end; add MPD@mediaPresentationDuration')
            count = max(-((start - until) // step), 1)
        else:
            count = whole_number(entry.attrib, "S", "r", 0) + 1
        limits.check_limit("segments", len(times) - 1 + count, limits.SEGMENTS)
        if start > times[-1]:
            gaps[start] = start - times[-1]
        times[-1:] = range(start, start + count * step + 1, step)
    return times, gaps


def _start(entry: Element, default: int | None = None) -> int:
    """Some packagers begin audio just before 0, by its encoder's delay."""
    text = entry.get("t", "").strip()
    if text.startswith("-"):
        return -whole_number({"t": text[1:]}, "S", "t")
    return whole_number(entry.attrib, "S", "t", default)
