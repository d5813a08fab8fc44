"""Single-file MP4 tracks, whose segments are listed by a `sidx` box and not by the manifest."""

import struct

from abrlab import limits
from abrlab.errors import InputError
from abrlab.media import boxes
from abrlab.media.store import MediaStore, Span, file_name

_LEADING_BOXES = 64


def first_box(store: MediaStore, span: Span, kind: bytes) -> Span | None:
    """One of the boxes with which `span` begins. Only the headers of those before it are read."""
    span = store.exact(span)
    at, end = span.offset, span.offset + span.length
    for _ in range(_LEADING_BOXES):
        if end - at < 8:
            break
        head = store.peek(Span(span.path, at, min(16, end - at)))
        box = boxes.header(head, 0, len(head))
        if box is None or at + box.end > end:
            break
        if box.kind == kind:
            return Span(span.path, at, box.end)
        at += box.end
    return None


def header_of(store: MediaStore, path: str) -> Span | None:
    """The initialisation segment of a file that carries its own."""
    movie = first_box(store, Span(path, 0, store.size(path)), b"moov")
    return movie and Span(path, 0, movie.offset + movie.length)


def read_indexed(store: MediaStore, file: Span, index_offset: int) -> tuple[list[Span], int, list[int]]:
    """The segments, their timescale and their boundaries. An index may list further indexes."""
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
) -> tuple[boxes.SegmentIndex, list[tuple[bool, Span, int]]]:
    """The first index from `offset` on, and what it lists, last first."""
    box = first_box(store, Span(file.path, offset, file.length - offset), b"sidx")
    if box is None:
        raise InputError(
            f"{file_name(file.path)} has no MP4 segment index (sidx), which SegmentBase needs; "
            "WebM cues and plain MP4 files are not supported, so give the video to `abrlab encode`"
        )
    data = store.read_index(box)
    try:
        index = boxes.segment_index(data, next(boxes.children(data)))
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
