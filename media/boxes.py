"""The little of fragmented MP4 (ISO 14496-12) that abrlab reads.

Walking boxes stops at the first that does not fit. A box too short for its fields raises `struct.error`.
"""

from collections.abc import Iterator, Mapping
from struct import pack_into, unpack_from
from typing import NamedTuple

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


def tracks(init: Data) -> dict[int, Box]:
    """By id; empty if this is not an MP4 initialisation segment."""
    found = find(init, b"moov/trak")
    return {
        uint(init, _past_dates(init, box)): track for track in found for box in find(init, b"tkhd", track)
    }


def track_handled_by(init: Data, handler: bytes) -> int:
    """The id of the first track of that kind, such as `vide`. No track has the id 0."""
    return next((track_id for track_id, kind in _handlers(init).items() if kind == handler), 0)


def _handlers(init: Data) -> dict[int, bytes]:
    return {
        track_id: bytes(init[box.body + 8 : box.body + 12])
        for track_id, track in tracks(init).items()
        for box in find(init, b"mdia/hdlr", track)
    }


def matching_track_ids(init: Data, model: Data) -> dict[int, int]:
    """New ids by old, so that each track gets the id that the same kind of track has in `model`."""
    offered, new_ids = _handlers(model), {}
    unused = max([0, *offered, *tracks(init)]) + 1
    for track_id, handler in _handlers(init).items():
        if match := next((other for other, kind in offered.items() if kind == handler), 0):
            new_ids[track_id] = match
            del offered[match]
        elif track_id in tracks(model):
            new_ids[track_id], unused = unused, unused + 1
    return {old: new for old, new in new_ids.items() if old != new}


def renumber_tracks(data: bytearray, new_ids: Mapping[int, int]) -> None:
    """Change track ids in place, in an initialisation segment or a media segment."""
    paths = (b"moov/mvex/trex", b"moov/mvex/trep", b"sidx", b"prft", b"moof/traf/tfhd")
    places = [box.body + 4 for path in paths for box in find(data, path)]
    places += [_past_dates(data, box) for box in find(data, b"moov/trak/tkhd")]
    for references in find(data, b"moov/trak/tref"):
        for box in children(data, references.body, references.end):
            places += range(box.body, box.end - 3, 4)
    for at in places:
        pack_into(">I", data, at, new_ids.get(uint(data, at), uint(data, at)))
    for box in find(data, b"moov/mvhd"):  # Its last field is next_track_ID, which must exceed all the ids.
        next_id = max(uint(data, box.end - 4), max(new_ids.values()) + 1)
        pack_into(">I", data, box.end - 4, min(next_id, 2**32 - 1))


def timescales(init: Data) -> dict[int, int]:
    """Ticks per second, by track id."""
    return {
        track_id: timescale
        for track_id, track in tracks(init).items()
        for box in find(init, b"mdia/mdhd", track)
        if (timescale := uint(init, _past_dates(init, box)))
    }


def _past_dates(init: Data, box: Box) -> int:
    """Where the field after the creation and modification times lies, in `tkhd` or `mdhd`."""
    return box.body + (20 if uint(init, box.body) >> 24 else 12)


def usual_durations(init: Data) -> dict[int, int]:
    """A sample's ticks where its fragment does not say, by track id."""
    return {uint(init, box.body + 4): uint(init, box.body + 12) for box in find(init, b"moov/mvex/trex")}


def sample_entries(init: Data, track: Box) -> list[Box]:
    """What describes a track's codec."""
    lists = find(init, b"mdia/minf/stbl/stsd", track)
    return [entry for box in lists for entry in children(init, box.body + 8, box.end)]


def is_encrypted(init: Data) -> bool:
    entries = (entry for track in find(init, b"moov/trak") for entry in sample_entries(init, track))
    return any(entry.kind in (b"encv", b"enca") for entry in entries)


def avc_codec(init: bytes) -> str:
    """The `codecs` string of an H.264 track: its profile, constraints and level."""
    at = init.index(b"avcC") + 5
    return f"avc1.{init[at : at + 3].hex()}"


class SegmentIndex(NamedTuple):
    timescale: int
    start: int
    gap_bytes: int
    """From the end of the index to the first thing that it lists."""
    references: list[tuple[bool, int, int]]
    """Whether it is another index, its bytes and its ticks."""


def segment_index(data: Data, box: Box) -> SegmentIndex:
    layout, length = (">4xIQQ2xH", 32) if uint(data, box.body) >> 24 else (">4xIII2xH", 24)
    timescale, start, gap_bytes, count = unpack_from(layout, data, box.body + 4)
    entries = (unpack_from(">II", data, box.body + length + 12 * entry) for entry in range(count))
    references = [(bool(size >> 31), size & 0x7FFFFFFF, ticks) for size, ticks in entries]
    return SegmentIndex(timescale, start, gap_bytes, references)


def uint(data: Data, at: int) -> int:
    return int(unpack_from(">I", data, at)[0])
