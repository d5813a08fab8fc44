"""Checking that bytes are complete MP4, WebM or MPEG-TS media.

HTTP does not show this. A server can answer 200 with an error message or a half-copied file, and a response
without a stated length can end anywhere. The checks read only the container, and decode nothing.
"""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from typing import NamedTuple

from abrlab.media.formats import mp4

_TOP_LEVEL_BOXES = b"ftyp styp moov sidx moof mdat free skip mfra uuid".split()
_UNKNOWN_BOX_BYTES = 2**24
"""Text that is read as a box header gives a larger size than this."""
_CONTAINER_BOXES = b"moov trak mdia minf stbl mvex moof traf".split()
_PCM_CODECS = b"ipcm fpcm lpcm sowt twos".split()
_TS_PACKET_BYTES = 188
_WEBM_HEADER, _WEBM_SEGMENT, _WEBM_TRACKS, _WEBM_CLUSTER = 0x1A45DFA3, 0x18538067, 0x1654AE6B, 0x1F43B675
_WEBM_BLOCKS = {0xA0, 0xA3}

CUT_SHORT = "the segment is cut short"
_DAMAGED = "the media is damaged"


class BadMedia(Exception):
    """The bytes are not the media that was expected. The message never quotes them."""


class NotMedia(BadMedia):
    """The bytes are not media at all."""


class Timing(NamedTuple):
    """An MP4 segment's own timestamps, for its main track."""

    start_s: Fraction
    duration_s: Fraction
    sample_s: Fraction
    """The duration of its shortest sample."""
    fragment_count: int


def container_of(data: bytes) -> str:
    """`MP4`, `WebM` or `MPEG-TS`, judging by the first bytes."""
    if int.from_bytes(data[:4]) in (_WEBM_HEADER, _WEBM_CLUSTER):
        return "WebM"
    if (box := mp4.header(data, 0, len(data))) and _is_plausible(box):
        return "MP4"
    if len(data) >= _TS_PACKET_BYTES and set(data[::_TS_PACKET_BYTES]) == {0x47} and data[3] < 0x40:
        return "MPEG-TS"
    start = data[:64].lstrip(b"\xef\xbb\xbf \t\r\n")
    kinds = {b"<": "a web page or XML", b"{": "JSON", b"[": "JSON"}
    other = kinds.get(start[:1], "other data") if any(data[:64]) else "zeros"
    raise NotMedia(f"the server sends {other} instead of media")


def check_excerpt(data: bytes, bytes_to_end: int | None) -> None:
    """Check a part of a file that begins at a box. The file ends after `bytes_to_end`, if that is known."""
    if container_of(data) == "MP4":
        end = _check_boxes(data)
        last = [box.kind for box in mp4.children(data)][-1:] if len(data) == bytes_to_end else []
        if end > (bytes_to_end or end) or last in ([b"ftyp"], [b"styp"], [b"moof"]):
            raise BadMedia("the file is cut short")


def check_init(data: bytes) -> None:
    container = container_of(data)
    if container == "MP4":
        _check_boxes(data)
        with _reading_boxes():
            is_complete = bool(mp4.timescales(data))
    elif container == "WebM":
        is_complete = _WEBM_TRACKS in _webm_elements(data, is_init=True)
    else:
        is_complete = not len(data) % _TS_PACKET_BYTES
    if not is_complete:
        raise BadMedia("this is not a complete initialisation segment")


def check_segment(data: bytes, init: bytes, is_byte_range: bool = False) -> None:
    """`init` is the track's initialisation segment, and is empty if there is none."""
    container = container_of(data)
    if init and container != (expected := container_of(init)):
        raise BadMedia(f"the server sends {container} instead of {expected}")
    if container == "MP4":
        extra_bytes = len(data) - _check_boxes(data)
        # Some manifests state a range that is a byte too long.
        if extra_bytes < 0 or (extra_bytes and not is_byte_range):
            raise BadMedia(CUT_SHORT)
        with _reading_boxes():
            _check_fragments(data, init)
    elif container == "WebM":
        if not _WEBM_BLOCKS & _webm_elements(data, is_init=False):
            raise BadMedia(CUT_SHORT)
    elif len(data) % _TS_PACKET_BYTES:
        raise BadMedia(CUT_SHORT)


def timing_of(data: bytes, init: bytes) -> Timing | None:
    """None if the segment is not MP4, or has no timestamps."""
    with _reading_boxes():
        scales = mp4.timescales(init)
        track_id = mp4.track_handled_by(init, b"vide") or next(iter(scales), 0)
        if not (scale := scales.get(track_id)):
            return None
        runs = [run for run in mp4.sample_runs(data) if run.track_id == track_id]
        defaults = mp4.default_durations(init)
        ticks = [each for run in runs for each in run.durations(data, defaults) if each]
        start_s = mp4.decode_start_s(data, {track_id: scale})
    if start_s is None or not ticks:
        return None
    count = len({run.fragment for run in runs})
    return Timing(start_s, Fraction(sum(ticks), scale), Fraction(min(ticks), scale), count)


@contextmanager
def _reading_boxes() -> Iterator[None]:
    try:
        yield
    except struct.error:
        raise BadMedia(_DAMAGED) from None


def _is_plausible(box: mp4.Box) -> bool:
    is_named = box.kind.replace(b" ", b"").isalnum()
    return box.kind in _TOP_LEVEL_BOXES or (is_named and box.end - box.start < _UNKNOWN_BOX_BYTES)


def _check_boxes(data: bytes) -> int:
    """Check the top-level boxes, and return where the last one ends, which may be past the data."""
    at = 0
    while at + 8 <= len(data):
        box = mp4.header(data, at, len(data))
        if box is None and at + 16 > len(data):
            return at + 16  # The data ends within a 64-bit size.
        if box is None or not _is_plausible(box):
            raise BadMedia(_DAMAGED)
        if box.end <= len(data):
            with _reading_boxes():
                _check_contents(data, box)
        at = box.end
    return at


def _check_contents(data: bytes, box: mp4.Box, depth: int = 0) -> None:
    if box.kind == b"sidx":
        index = mp4.segment_index(data, box)
        if not (index.timescale and all(size for _, size, _ in index.references)):
            raise BadMedia("the segment index is damaged")
    elif box.kind in _CONTAINER_BOXES:
        children = list(mp4.children(data, box.body, box.end))
        is_filled = children and box.end - children[-1].end < 8
        if not is_filled or depth > len(_CONTAINER_BOXES) or not all(any(each.kind) for each in children):
            raise BadMedia(_DAMAGED)
        for child in children:
            _check_contents(data, child, depth + 1)


def _check_fragments(data: bytes, init: bytes) -> None:
    """Each `moof` must be followed by an `mdat` that holds the samples which it lists."""
    found = [box for box in mp4.children(data) if box.kind in (b"styp", b"sidx", b"moof", b"mdat")]
    runs, tracks = mp4.sample_runs(data), mp4.tracks(init)
    if not found or found[-1].kind != b"mdat" or not any(run.samples for run in runs):
        is_init = mp4.find(data, b"moov") and not found
        raise BadMedia(
            "the server sends an initialisation segment instead of media" if is_init else CUT_SHORT
        )
    if tracks and not any(run.track_id in tracks for run in runs):
        raise BadMedia("the segment belongs to another track")
    codecs = (entry.kind for track in tracks.values() for entry in mp4.sample_entries(init, track))
    may_be_zeros = any(codec in _PCM_CODECS for codec in codecs)
    for run in runs:
        if (at := run.data_start(data)) is None:
            continue
        for size in run.sizes(data):
            if at + size > found[-1].end:
                raise BadMedia(CUT_SHORT)
            # No compressed frame begins with this many zeros, but a file that is still being copied does.
            if size >= 4 and not may_be_zeros and not any(data[at : at + min(size, 16)]):
                raise BadMedia("a part of the segment is zeros")
            at += size


def _webm_elements(data: bytes, is_init: bool) -> set[int]:
    """The ids of the EBML elements, down to the children of each Cluster."""
    at, found = 0, set()
    while at < len(data):
        size_at = _after_number(data, at)
        body = _after_number(data, size_at)
        element, unknown_size = int.from_bytes(data[at:size_at]), (1 << 7 * (body - size_at)) - 1
        size = int.from_bytes(data[size_at:body]) & unknown_size
        # An initialisation segment is only the start of its Segment element.
        if size != unknown_size and body + size > len(data) and not (is_init and element == _WEBM_SEGMENT):
            raise BadMedia(CUT_SHORT)
        found.add(element)
        at = body if element in (_WEBM_SEGMENT, _WEBM_CLUSTER) else body + size
    return found


def _after_number(data: bytes, at: int) -> int:
    """Where the EBML number at `at` ends. The leading zero bits of its first byte give its length."""
    if at < len(data) and not data[at]:
        raise BadMedia(_DAMAGED)
    if at >= len(data) or (end := at + 9 - data[at].bit_length()) > len(data):
        raise BadMedia(CUT_SHORT)
    return end
