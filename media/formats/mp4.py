"""Reading fragmented MP4 (ISO 14496-12): its boxes, tracks, samples, timestamps and segment indexes.

Iterating over boxes stops at the first one that does not fit. A box that is too short for its fields raises
`struct.error`, except in the functions that read from a store.
"""

import struct
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from fractions import Fraction
from itertools import repeat
from struct import unpack_from
from typing import NamedTuple

from abrlab import limits
from abrlab.errors import InputError
from abrlab.media.presentation import Span
from abrlab.media.store import MediaStore, file_name

_LEADING_BOXES = 64
_HANDLERS = {"video": b"vide", "audio": b"soun"}

Data = bytes | bytearray


class Box(NamedTuple):
    kind: bytes
    start: int
    body: int
    end: int


def children(data: Data, start: int = 0, end: int | None = None) -> Iterator[Box]:
    end = len(data) if end is None else end
    while box := header(data, start, end):
        if box.end > end:
            return
        yield box
        start = box.end


def header(data: Data, start: int, end: int) -> Box | None:
    """The box that begins at `start`, which may run past `end`."""
    if start + 8 > end:
        return None
    size, kind = unpack_from(">I4s", data, start)
    body = start + 8
    if size == 1 and body + 8 <= end:
        size, body = unpack_from(">Q", data, body)[0], body + 8
    size = size or end - start
    return Box(kind, start, body, start + size) if start + size >= body else None


def find(data: Data, path: bytes, within: Box | None = None) -> list[Box]:
    """Every box at a path such as `moof/traf`."""
    found = [within or Box(b"", 0, 0, len(data))]
    for kind in path.split(b"/"):
        found = [
            box for parent in found for box in children(data, parent.body, parent.end) if box.kind == kind
        ]
    return found


def uint(data: Data, at: int) -> int:
    return int(unpack_from(">I", data, at)[0])


# Initialisation segments


def tracks(init: Data) -> dict[int, Box]:
    """The `trak` boxes by track id. Empty if this is not an MP4 initialisation segment."""
    found = find(init, b"moov/trak")
    return {uint(init, past_dates(init, box)): track for track in found for box in find(init, b"tkhd", track)}


def track_handled_by(init: Data, handler: bytes) -> int:
    """The id of the first track of that kind, such as `vide`, or 0 if there is none."""
    return next((track_id for track_id, kind in handlers(init).items() if kind == handler), 0)


def handlers(init: Data) -> dict[int, bytes]:
    """Each track's kind, by track id."""
    return {
        track_id: bytes(init[box.body + 8 : box.body + 12])
        for track_id, track in tracks(init).items()
        for box in find(init, b"mdia/hdlr", track)
    }


def timescales(init: Data) -> dict[int, int]:
    """Ticks per second, by track id."""
    return {
        track_id: timescale
        for track_id, track in tracks(init).items()
        for box in find(init, b"mdia/mdhd", track)
        if (timescale := uint(init, past_dates(init, box)))
    }


def past_dates(init: Data, box: Box) -> int:
    """Where the field after the creation and modification times lies, in `tkhd` or `mdhd`."""
    return box.body + (20 if uint(init, box.body) >> 24 else 12)


def default_durations(init: Data) -> dict[int, int]:
    """By track id, the duration in ticks of a sample whose fragment states none."""
    return {uint(init, box.body + 4): uint(init, box.body + 12) for box in find(init, b"moov/mvex/trex")}


def sample_entries(init: Data, track: Box) -> list[Box]:
    """The boxes that describe a track's codec."""
    lists = find(init, b"mdia/minf/stbl/stsd", track)
    return [entry for box in lists for entry in children(init, box.body + 8, box.end)]


def is_encrypted(init: Data) -> bool:
    entries = (entry for track in find(init, b"moov/trak") for entry in sample_entries(init, track))
    return any(entry.kind in (b"encv", b"enca") for entry in entries)


def avc_codec(init: bytes) -> str:
    """The `codecs` string of an H.264 track: its profile, constraints and level."""
    at = init.index(b"avcC") + 5
    return f"avc1.{init[at : at + 3].hex()}"


# Media segments


class SampleRun(NamedTuple):
    """A `trun` box: consecutive samples of one track. Its flags say which fields it has."""

    fragment: Box
    track_header: Box
    box: Box
    track_id: int
    flags: int
    samples: int

    def field(self, flag: int, sample: int) -> int | None:
        """The offset of that sample's duration (0x100) or size (0x200), if it has its own."""
        if not self.flags & flag:
            return None
        before = self.flags & (5 | ((flag - 1) & 0xF00))
        return self.box.body + 8 + 4 * (before.bit_count() + sample * (self.flags & 0xF00).bit_count())

    def durations(self, segment: Data, defaults: Mapping[int, int]) -> Iterator[int]:
        if self.flags & 0x100:
            return (uint(segment, self.field(0x100, sample) or 0) for sample in range(self.samples))
        flags, ticks = uint(segment, self.track_header.body), defaults.get(self.track_id, 0)
        if flags & 8:
            ticks = uint(segment, self.track_header.body + 8 + 8 * (flags & 1) + 2 * (flags & 2))
        return repeat(ticks, min(self.samples, len(segment)))

    def sizes(self, segment: Data) -> Iterator[int]:
        """Each sample's bytes, or nothing if only the initialisation segment states them."""
        if self.flags & 0x200:
            return (uint(segment, self.field(0x200, sample) or 0) for sample in range(self.samples))
        at = self.default_size_field(segment)
        return iter(()) if at is None else repeat(uint(segment, at), min(self.samples, len(segment)))

    def default_size_field(self, segment: Data) -> int | None:
        """Where the `tfhd` box states the size of samples that have none of their own, if it does."""
        flags = uint(segment, self.track_header.body)
        at = self.track_header.body + 8 + 8 * (flags & 1) + 4 * (flags & 0xA).bit_count()
        return at if flags & 0x10 else None

    def data_start(self, segment: Data) -> int | None:
        """Where its first sample lies, if that is stated relative to the fragment."""
        flags = uint(segment, self.track_header.body)
        if flags & 1 or not self.flags & 1:
            return None
        if not flags & 0x20000 and len(find(segment, b"traf", self.fragment)) > 1:
            return None  # Without default-base-is-moof, a track's data follows that of the track before.
        return self.fragment.start + int(unpack_from(">i", segment, self.box.body + 8)[0])


def sample_runs(segment: Data) -> list[SampleRun]:
    return [
        SampleRun(
            fragment, header, box, uint(segment, header.body + 4), *unpack_from(">II", segment, box.body)
        )
        for fragment in find(segment, b"moof")
        for track in find(segment, b"traf", fragment)
        for header in find(segment, b"tfhd", track)[:1]
        for box in find(segment, b"trun", track)
    ]


def ticks_of(segment: Data, defaults: Mapping[int, int], track_id: int | None = None) -> int:
    """The duration of that track in the segment. `track_id` may be left out if there is only one."""
    return sum(
        sum(run.durations(segment, defaults))
        for run in sample_runs(segment)
        if track_id in (None, run.track_id)
    )


def decode_start_s(segment: Data, scales: Mapping[int, int]) -> Fraction | None:
    """When the segment's first sample is decoded. None if the segment does not state it."""
    clocks = timestamps(segment, scales, indexes=False)
    return min(
        (Fraction(unpack_from(form, segment, at)[0], scale) for at, form, scale in clocks), default=None
    )


def timestamps(segment: Data, scales: Mapping[int, int], *, indexes: bool) -> Iterator[tuple[int, str, int]]:
    """Each absolute timestamp in the segment: its offset, its struct format and its timescale."""

    def form(box: Box) -> str:
        return ">Q" if uint(segment, box.body) >> 24 else ">I"

    for box in find(segment, b"sidx") if indexes else ():
        yield box.body + 12, form(box), uint(segment, box.body + 8)
    for fragment in find(segment, b"moof/traf"):
        for track_header in find(segment, b"tfhd", fragment):
            if scale := scales.get(uint(segment, track_header.body + 4)):
                yield from ((box.body + 4, form(box), scale) for box in find(segment, b"tfdt", fragment))


class SegmentIndex(NamedTuple):
    timescale: int
    start: int
    gap_bytes: int
    """From the end of the index to the first thing that it lists."""
    references: list[tuple[bool, int, int]]
    """For each entry: whether it is another index, its size in bytes, and its duration in ticks."""


def segment_index(data: Data, box: Box) -> SegmentIndex:
    layout, length = (">4xIQQ2xH", 32) if uint(data, box.body) >> 24 else (">4xIII2xH", 24)
    timescale, start, gap_bytes, count = unpack_from(layout, data, box.body + 4)
    entries = (unpack_from(">II", data, box.body + length + 12 * entry) for entry in range(count))
    references = [(bool(size >> 31), size & 0x7FFFFFFF, ticks) for size, ticks in entries]
    return SegmentIndex(timescale, start, gap_bytes, references)


# Reading from a store, without loading whole files


def first_box(store: MediaStore, span: Span, kind: bytes) -> Span | None:
    """The first box of that kind near the start of `span`. Only the headers of earlier boxes are read."""
    span = store.exact(span)
    at, end = span.offset, span.offset + span.length
    for _ in range(_LEADING_BOXES):
        if end - at < 8:
            break
        head = store.peek(Span(span.path, at, min(16, end - at)))
        box = header(head, 0, len(head))
        if box is None or at + box.end > end:
            break
        if box.kind == kind:
            return Span(span.path, at, box.end)
        at += box.end
    return None


def init_of(store: MediaStore, path: str) -> Span | None:
    """The initialisation segment at the start of a file, if it has one."""
    movie = first_box(store, Span(path, 0, store.size(path)), b"moov")
    return movie and Span(path, 0, movie.offset + movie.length)


def read_indexed(store: MediaStore, file: Span, index_offset: int) -> tuple[list[Span], int, list[int]]:
    """The segments that a `sidx` box lists, their timescale and their boundaries. Indexes may be nested."""
    index, pending = _read_index(store, file, index_offset)
    segments: list[Span] = []
    times = [index.start]
    for _ in range(2 * limits.SEGMENTS):
        if not pending:
            return segments, index.timescale, times
        is_index, span, ticks = pending.pop()
        if is_index:
            pending += _read_index(store, file, span.offset)[1]
        else:
            segments.append(span)
            times.append(times[-1] + ticks)
        limits.check_limit("segments", len(segments) + len(pending), limits.SEGMENTS)
    raise _damaged(file)


def _read_index(
    store: MediaStore, file: Span, offset: int
) -> tuple[SegmentIndex, list[tuple[bool, Span, int]]]:
    """The first index from `offset` on, and its entries in reverse order."""
    box = first_box(store, Span(file.path, offset, file.length - offset), b"sidx")
    if box is None:
        raise InputError(
            f"{file_name(file.path)} has no MP4 segment index (sidx), which SegmentBase needs; "
            "WebM cues and plain MP4 files are not supported, so convert the video with `abrlab encode`"
        )
    data = store.read_index(box)
    try:
        index = segment_index(data, next(children(data)))
    except struct.error:
        raise _damaged(file) from None
    listed, at = [], box.offset + box.length + index.gap_bytes
    for is_index, length, ticks in index.references:
        if not (length and ticks and index.timescale) or at + length > file.length:
            raise _damaged(file)
        listed.append((is_index, Span(file.path, at, length), ticks))
        at += length
    return index, listed[::-1]


def _damaged(file: Span) -> InputError:
    name = file_name(file.path)
    return InputError(f"the segment index of {name} does not match the file; copy the file again")


class TimestampReader:
    """Reads one track's timestamps. Its `timescale` is 0 if the media is not MP4."""

    def __init__(self, store: MediaStore, init: Span, kind: str) -> None:
        self._store, data, self.timescale = store, store.read_init(init), 0
        with suppress(struct.error):
            self._track_id = track_handled_by(data, _HANDLERS[kind])
            self._defaults = default_durations(data)
            self.timescale = timescales(data).get(self._track_id, 0)

    def measure(self, segments: Iterable[Span], enough_s: Fraction | None) -> list[int] | None:
        """The boundaries, from 0, of the segments that begin within `enough_s`. None without timestamps."""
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
        """The ticks that one segment covers. The whole segment is read."""
        data = self._store.read(span)
        with suppress(struct.error):
            if (start := self._start(data)) is not None:
                return range(start, start + ticks_of(data, self._defaults, self._track_id))
        return None

    def _start(self, data: bytes) -> int | None:
        with suppress(struct.error):
            start = decode_start_s(data, {self._track_id: 1})
            return None if start is None else int(start)
        return None
