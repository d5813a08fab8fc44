"""Putting a rung's H.264 or HEVC parameter sets into its segments, for steering.

Browsers and GStreamer take a new initialisation segment in mid-stream. ffmpeg skips it, and would
decode every rung with the first one's settings.
"""

from struct import pack_into, unpack_from
from typing import NamedTuple

from abrlab.media import boxes
from abrlab.media.fragments import sample_runs

_PICTURE_FIELDS_BYTES = 78  # of a video sample entry, before its boxes


class ParameterSets(NamedTuple):
    track_id: int
    units: bytes
    """As they stand in a sample, each behind its length."""
    length_bytes: int
    is_hevc: bool


def read_parameter_sets(init: bytes) -> ParameterSets | None:
    for track_id, track in boxes.tracks(init).items():
        for entry in boxes.sample_entries(init, track):
            for box in boxes.children(init, entry.body + _PICTURE_FIELDS_BYTES, entry.end):
                if box.kind in (b"avcC", b"hvcC"):
                    return _from_record(track_id, init[box.body : box.end], box.kind == b"hvcC")
    return None


def _from_record(track_id: int, record: bytes, is_hevc: bool) -> ParameterSets | None:
    at = 21 if is_hevc else 4
    layout, second = unpack_from("BB", record, at)
    length_bytes, units = (layout & 3) + 1, b""
    at += 2 if is_hevc else 1
    for array in range(second if is_hevc else 2):
        (count,) = unpack_from(">xH" if is_hevc else "B", record, at)
        at += 3 if is_hevc else 1
        for _ in range(count if is_hevc or array else count & 31):
            (size,) = unpack_from(">H", record, at)
            (unit,) = unpack_from(f"{size}s", record, at + 2)
            units += size.to_bytes(4)[-length_bytes:] + unit
            at += 2 + size
    return ParameterSets(track_id, units, length_bytes, is_hevc) if len(units) >= 8 else None


def with_parameter_sets(segment: bytes, sets: ParameterSets) -> bytes | None:
    """The segment with `sets` in its first picture, or None if it is not laid out for that."""
    every = sample_runs(segment)
    first = next((run for run in every if run.track_id == sets.track_id and run.samples), None)
    if first is None or not first.flags & 1:
        return None
    is_alone = sum(run.samples for run in every if run.track_header == first.track_header) == 1
    size_at = first.field(0x200, 0) or (first.default_size_field(segment) if is_alone else None)
    if size_at is None:
        return None
    at = first.fragment.start + boxes.uint(segment, first.box.body + 8)
    holders = [box for box in boxes.find(segment, b"mdat") if box.body <= at < box.end]
    if not holders or boxes.uint(segment, first.track_header.body) & 1:
        return None
    grown = bytearray(segment)

    def grow(field: int) -> None:
        pack_into(">I", grown, field, boxes.uint(segment, field) + len(sets.units))

    grow(size_at)
    (data,) = holders
    if boxes.uint(segment, data.start):  # 0 means "to the end"
        grow(data.start if data.body - data.start == 8 else data.start + 12)
    for run in every:
        is_beside = run.fragment == first.fragment and run.flags & 1
        if is_beside and run.fragment.start + boxes.uint(segment, run.box.body + 8) > at:
            grow(run.box.body + 8)
    for index in boxes.find(segment, b"sidx"):
        grown[index.start + 4 : index.start + 8] = b"free"  # its sizes no longer hold
    at = _after_delimiter(segment, at, sets)
    grown[at:at] = sets.units
    return bytes(grown)


def _after_delimiter(segment: bytes, at: int, sets: ParameterSets) -> int:
    """An access unit delimiter has to stay first."""
    length, head = unpack_from(f"{sets.length_bytes}sB", segment, at)
    is_delimiter = (head >> 1) & 63 == 35 if sets.is_hevc else head & 31 == 9
    return at + sets.length_bytes + int.from_bytes(length) if is_delimiter else at
