"""Reading DASH: finding each Representation's segments from SegmentTemplate, SegmentList or SegmentBase."""

import math
import re
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Mapping
from fractions import Fraction
from functools import partial
from itertools import pairwise, takewhile
from xml.etree.ElementTree import Element

from abrlab import limits
from abrlab.errors import InputError, quote
from abrlab.media.formats import mp4
from abrlab.media.formats.mpd import (
    URL_CHARACTERS,
    Representation,
    parse_mpd,
    parse_segment_timeline,
    whole_number,
)
from abrlab.media.presentation import SEGMENTS_OF_ALL_RUNGS, Span, Times, Track, Tracks
from abrlab.media.store import MediaStore, Unavailable

_FORMS = ("SegmentTemplate", "SegmentList", "SegmentBase")
_IDENTIFIER = re.compile(r"\$(\w*)(?:%0?(\d{0,2})([diuxXo]))?\$", re.ASCII)
_PRIMING_SAMPLES = range(8192)
_USUAL_PRIMING_SAMPLES = (0, 1024, 2048, 312, 256)
"""The delays of ffmpeg's AAC, Opus and AC-3 encoders. Only these are tried on an origin."""
_USUAL_AUDIO_BPS = 128_000
_DURATION_TOLERANCE = 0.1
"""A segment whose duration is within this share of `@duration` counts as matching it."""
_PERIOD_ROUNDING_S = Fraction(1, 10)
"""ffmpeg rounds the length of a Period down by up to this much."""


def read_dash(manifest: str, store: MediaStore) -> Tracks:
    rungs, audio, warnings = parse_mpd(manifest)
    video = []
    for representation in rungs:
        video.append(_find_track(representation, store))
        limits.check_limit(
            "segments of all rungs", len(video[-1].segments) * len(rungs), SEGMENTS_OF_ALL_RUNGS
        )
    return Tracks(video, _find_track(audio, store) if audio else None, warnings)


def _find_track(representation: Representation, store: MediaStore) -> Track:
    try:
        return _Addressing(representation, store).track()
    except InputError as error:
        raise InputError(f"{representation.name}: {error}") from None


class _Addressing:
    """A Representation's addressing: the innermost of the three forms, with what it inherits."""

    def __init__(self, representation: Representation, store: MediaStore) -> None:
        self._representation, self._store = representation, store
        self._url = store.resolver(representation.base_urls, representation.url_queries(store.manifest_query))
        found = [each for level in representation.levels for form in _FORMS for each in level.findall(form)]
        self._form = next((each.tag for each in found if each.tag != "SegmentBase"), "SegmentBase")
        self._elements = [each for each in found if each.tag in (self._form, "SegmentBase")]
        self._attributes = {name: text for each in self._elements[::-1] for name, text in each.items()}
        self._timescale = self._positive("timescale", 1)
        self._offset = self._number("presentationTimeOffset", 0)
        self._entries, self._first_number = self._children("SegmentURL"), self._number("startNumber", 1)
        self._most_segments = len(self._entries) if self._form == "SegmentList" else None
        if self._form == "SegmentTemplate" and "endNumber" in self._attributes:
            self._most_segments = self._number("endNumber") - self._first_number + 1
        self._warnings: list[str] = []
        self._gaps: dict[int | Fraction, int] = {}

    def track(self) -> Track:
        representation, init = self._representation, self._init()
        times: Times
        if self._form == "SegmentBase":
            index = self._span("", self._attributes.get("indexRange"))
            file = self._store.exact(self._span("", None))
            indexed, timescale, times = mp4.read_indexed(self._store, file, index.offset)
            segment: Callable[[int], Span] = indexed.__getitem__
        else:
            stated = self._times(self._most_segments)
            if self._form == "SegmentTemplate" and len(stated) > 2:
                self._refuse_one_file(stated)
            segment = partial(self._segment, stated)
            timescale, times = self._measured_times(stated, init) or (self._timescale, self._checked(stated))
        if len(times) < 2:
            raise InputError(f"its {self._form} names no segments; list at least one")
        period_start = self._offset * timescale // self._timescale
        kept, end = _within_period(times, timescale, period_start, representation.period_s)
        segments = [self._sized(segment(n), float(times[n + 1] - times[n]) / timescale) for n in kept]
        largest = max(span.length for span in segments)
        limits.check_limit("the largest segment's bytes", largest, limits.SEGMENT_BYTES)
        boundaries = [*times[kept.start : kept.stop], end]
        self._warn_if_short(boundaries, timescale)
        return Track(
            representation.attributes.get("id", ""),
            representation.kind,
            representation.rendition,
            init or mp4.init_of(self._store, segments[0].path),
            segments,
            timescale,
            boundaries,
            period_start,
            end < times[kept.stop],
            tuple(self._warnings),
            self._gaps,
        )

    def _warn_if_short(self, times: Times, timescale: int) -> None:
        """Warn if the track ends more than one segment before its Period does."""
        period_s, listed_s = self._representation.period_s, Fraction(times[-1] - times[0], timescale)
        if period_s and listed_s + max(b - a for a, b in pairwise(times)) / timescale < period_s:
            self._warnings.append(
                f"the Period lasts {float(period_s):g} s, but it lists only {float(listed_s):g} s of video; "
                "abrlab plays those"
            )

    def _sized(self, span: Span, seconds: float) -> Span:
        """The span, with a length estimated from the bitrate if the true one is not known."""
        if not span.is_estimate:
            return span
        rate_bps = self._representation.bandwidth_bps
        if not rate_bps and self._representation.kind == "video":
            raise InputError("it has no @bandwidth, from which its sizes would be estimated; add one")
        return span._replace(length=max(round((rate_bps or _USUAL_AUDIO_BPS) * seconds / 8), 1))

    def _init(self) -> Span | None:
        if "initialization" in self._attributes:
            return self._span(self._expand("initialization", {}), None)
        for element in self._children("Initialization") or self._children("Initialisation"):
            return self._span(element.get("sourceURL", ""), element.get("range"))
        return None

    def _segment(self, stated: Times, number: int) -> Span:
        if self._form == "SegmentList":
            entry = self._entries[number]
            return self._span(entry.get("media", ""), entry.get("mediaRange"))
        early = 0
        is_by_time = "$Time" in self._attributes.get("media", "")
        if self._representation.kind == "audio" and number == stated[0] == 0 and is_by_time:
            # ffmpeg lists the first segment at 0, but names its file by the encoder delay, as in "-1024".
            delays = _USUAL_PRIMING_SAMPLES if self._store.is_remote else _PRIMING_SAMPLES
            early = next((delay for delay in delays if self._exists(stated, 0, delay)), 0)
        return self._span(self._media(stated, number, early), None)

    def _media(self, stated: Times, number: int, early: int = 0) -> str:
        """The template's URL for a segment. The media may have more segments than `@duration` implies."""
        time = (
            stated[number] if number < len(stated) - 1 else self._offset + number * self._positive("duration")
        )
        return self._expand("media", {"Number": self._first_number + number, "Time": int(time) - early})

    def _exists(self, stated: Times, number: int, early: int = 0) -> bool:
        is_listed = self._form == "SegmentList"
        return is_listed or self._store.exists(self._url(self._media(stated, number, early)))

    def _refuse_one_file(self, stated: Times) -> None:
        if self._url(self._media(stated, 0)) == self._url(self._media(stated, 1)):
            raise InputError("SegmentTemplate@media gives every segment one file; add $Number$ or $Time$")

    def _measured_times(self, stated: Times, init: Span | None) -> tuple[int, Times] | None:
        """Without a timeline, the media's own timestamps determine the segments' durations."""
        store, representation = self._store, self._representation
        if self._children("SegmentTimeline") or len(stated) < 2:
            return None
        if not (store.is_remote or self._exists(stated, 0)):
            return None
        init = init or mp4.init_of(store, self._segment(stated, 0).path)
        reader = init and mp4.TimestampReader(store, init, representation.kind)
        if not (reader and (timescale := reader.timescale)):
            return None
        try:
            ticks = (store.is_remote and self._even_ticks(stated, reader)) or self._all_ticks(stated, reader)
        except Unavailable as error:
            self._warnings.append(f"{self._form}@duration could not be verified, since {error}")
            return None
        if not ticks:
            return None
        count, total_s = len(ticks) - 1, Fraction(ticks[-1], timescale)
        stated_s = Fraction(stated[1] - stated[0], self._timescale)
        due_s = representation.period_s or Fraction(stated[-1] - stated[0], self._timescale)
        if count < len(stated) - 1 and total_s + stated_s <= due_s + _PERIOD_ROUNDING_S:
            return None  # Files are missing.
        mean_s = ticks[-2] / timescale / (count - 1) if count > 1 else max(total_s, stated_s)
        if not math.isclose(mean_s, stated_s, rel_tol=_DURATION_TOLERANCE):
            self._warnings.append(
                f"{self._form}@duration says {float(stated_s):.4g} s, but the segments' own timestamps say "
                f"{float(mean_s):.4g} s on average; abrlab uses the timestamps"
            )
        return timescale, [self._offset * timescale // self._timescale + tick for tick in ticks]

    def _all_ticks(self, stated: Times, reader: mp4.TimestampReader) -> list[int] | None:
        most = limits.SEGMENTS if self._most_segments is None else self._most_segments
        numbers = takewhile(partial(self._exists, stated), range(most))
        return reader.measure((self._segment(stated, n) for n in numbers), self._representation.period_s)

    def _even_ticks(self, stated: Times, reader: mp4.TimestampReader) -> list[int] | None:
        """Evenly spaced boundaries, if the first and last segments confirm `@duration`."""
        step = float(stated[1] - stated[0]) * reader.timescale / self._timescale
        first, last_number = reader.extent(self._segment(stated, 0)), len(stated) - 2
        if not (first and math.isclose(first.stop - first.start, step, rel_tol=_DURATION_TOLERANCE)):
            return None
        try:
            last = reader.extent(self._segment(stated, last_number))
        except Unavailable as error:
            if not (error.is_missing and stated[-1] - stated[-2] < stated[1] - stated[0]):
                raise
            last_number -= 1  # The Period is slightly longer than this track.
            last = reader.extent(self._segment(stated, last_number))
        if not last or abs((between := last.start - first.start) - last_number * step) > step / 2:
            return None
        starts = (round(n * between / last_number) for n in range(last_number))
        return [*starts, between, last.stop - first.start]

    def _checked(self, times: Times) -> Times:
        """Nominal times that no timestamps confirm must agree with the files and with the Period."""
        count, period_s = len(times) - 1, self._representation.period_s
        if self._children("SegmentTimeline") or not count:
            return times
        step = times[1] - times[0]
        listed_s, step_s = (float(ticks / self._timescale) for ticks in (times[-1] - times[0], step))
        if self._representation.kind == "video" and period_s and listed_s + step_s < period_s:
            raise InputError(
                f"its {count} segments of {step_s:g} s make {listed_s:g} s, but the Period lasts "
                f"{float(period_s):g} s, and the media has no MP4 timestamps to show which is right; "
                f"correct {self._form}@duration or the Period's length, or use a SegmentTimeline"
            )
        # A Period that is slightly longer than the track implies a last segment that may not exist.
        if times[-1] - times[-2] < step and not self._exists(times, count - 1):
            count -= 1
        # On an origin, a missing file affects only the viewers who request it.
        if not self._store.is_remote and self._exists(times, 0) and not self._exists(times, count - 1):
            missing = next(self._media(times, n) for n in range(count) if not self._exists(times, n))
            raise InputError(
                f"{quote(missing)} cannot be read, and SegmentTemplate@duration implies {count} "
                "segments; copy the rest, or if they are longer than stated, use a SegmentTimeline"
            )
        return times[: count + 1]

    def _times(self, most: int | None) -> Times:
        """The boundaries of the segments, of which there are at most `most`."""
        period_s = self._representation.period_s
        length = period_s * self._timescale if period_s else None
        for timeline in self._children("SegmentTimeline"):
            times, self._gaps = parse_segment_timeline(
                timeline, self._offset + math.ceil(length) if length else None
            )
            return times if most is None else times[: max(most, 0) + 1]
        if length and most == 1 and "duration" not in self._attributes:
            return [self._offset, self._offset + length]
        step = self._positive("duration")
        if length:
            length = length if most is None else min(length, Fraction(most * step))
        elif most is None:
            raise InputError("its length is not stated; add MPD@mediaPresentationDuration")
        else:
            length = Fraction(most * step)
        limits.check_limit("segments", math.ceil(length / step), limits.SEGMENTS)
        return [*range(self._offset, self._offset + math.ceil(length), step), self._offset + length]

    def _expand(self, attribute: str, numbers: Mapping[str, int]) -> str:
        template = self._attributes.get(attribute)
        if template is None:
            raise InputError(f"SegmentTemplate@{attribute} is missing; add it")
        limits.check_limit(f"SegmentTemplate@{attribute}: characters", len(template), URL_CHARACTERS)

        def fill(match: re.Match[str]) -> str:
            name, width, base = match.groups()
            if not name:
                return "$"
            if name == "RepresentationID":
                return self._representation.attributes.get("id", "")[:URL_CHARACTERS]
            value = self._representation.bandwidth_bps if name == "Bandwidth" else numbers.get(name)
            if value is None:
                raise InputError(f"SegmentTemplate@{attribute} cannot hold {quote(match[0])}; remove it")
            return f"%0{width or ''}{base or 'd'}" % value

        return _IDENTIFIER.sub(fill, template)

    def _span(self, reference: str, byte_range: str | None) -> Span:
        url = self._url(reference)
        if not url:
            raise InputError("it names no file; add a BaseURL, a SegmentTemplate or a SegmentList")
        file = self._store.file(url)
        if byte_range is None:
            return file
        if match := re.fullmatch(r"(\d{1,18})-(\d{0,18})", byte_range.strip(), re.ASCII):
            file = file if match[2] else self._store.exact(file)
            first, last = int(match[1]), int(match[2] or file.length - 1)
            if first <= last and (file.is_estimate or last < file.length):
                return Span(file.path, first, last - first + 1)
        raise InputError(
            f"the byte range {quote(byte_range)} is not within {quote(url)} "
            f"(0-{self._store.size(file.path) - 1}); correct the range, or copy the file again"
        )

    def _children(self, tag: str) -> list[Element]:
        return next(filter(None, (each.findall(tag) for each in self._elements)), [])

    def _number(self, name: str, default: int | None = None) -> int:
        return whole_number(self._attributes, self._form, name, default)

    def _positive(self, name: str, default: int | None = None) -> int:
        if number := self._number(name, default):
            return number
        raise InputError(f"{self._form}@{name} is 0; it must be above 0")


def _within_period(
    times: Times, timescale: int, start: int, period_s: Fraction | None
) -> tuple[range, int | Fraction]:
    """The segments that play in a Period that begins at the tick `start`, and when the last of them stops."""
    count, slack = len(times) - 1, _PERIOD_ROUNDING_S * timescale
    if not period_s or times[-1] - times[0] <= period_s * timescale + slack:
        return range(count), times[-1]
    if not times[0] - period_s * timescale < start < times[-1]:
        start = int(times[0])  # The manifest lacks a presentationTimeOffset.
    first, end = max(bisect_right(times, start) - 1, 0), start + period_s * timescale
    stop = min(bisect_left(times, end), count)
    return range(first, stop), times[stop] if times[stop] <= end + slack else end
