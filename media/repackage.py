"""Changing stored segments into the ones that are served. Nothing is re-encoded.

- Timestamps are shifted, so that the video starts at 0 and keeps running when it loops.
- All rungs get the same track ids, which players such as Media3 require.
- A steered segment may follow one of any other rung, so it begins with its initialisation segment. Browsers
  and GStreamer accept that in mid-stream. ffmpeg skips it, so H.264 and HEVC parameter sets are also put
  into the first frame.
"""

import math
import struct
from collections.abc import Mapping
from contextlib import suppress
from fractions import Fraction
from functools import cached_property
from itertools import accumulate, pairwise, takewhile
from struct import pack_into, unpack_from
from typing import NamedTuple

from abrlab.errors import InputError
from abrlab.media.formats import mp4
from abrlab.media.formats.mp4 import Data, find, uint
from abrlab.media.presentation import SegmentTimes, Span, Track
from abrlab.media.store import MediaStore, Unavailable

_AUDIO_OFFSET_S = Fraction(1, 10)
"""Audio that begins this close to the video is treated as beginning with it."""
_VISUAL_ENTRY_BYTES = 78
"""The fixed fields of a video sample entry, which come before its boxes."""


class ServedTrack:
    """Serves the segments of `track` whose numbers are in `kept`, repeating them every `loop_s`.

    They begin `lead_in_s` into each loop. Track ids are taken from the initialisation segment `ids_from`.
    """

    def __init__(
        self,
        store: MediaStore,
        track: Track,
        kept: range,
        loop_s: Fraction,
        lead_in_s: Fraction = Fraction(),
        ids_from: bytes = b"",
    ) -> None:
        self.track, self._kept, self._loop_s, self._lead_in_s = track, kept, loop_s, lead_in_s
        self.init = self.stored_init = store.read_init(track.init) if track.init else b""
        self._new_ids: dict[int, int] = {}
        self._scales: dict[int, int] = {}
        self._parameter_sets: _ParameterSets | None = None
        with suppress(struct.error):
            if new_ids := _matching_track_ids(self.init, ids_from):
                _renumber_tracks(init := bytearray(self.init), new_ids)
                self.init, self._new_ids = bytes(init), new_ids
            self._scales = mp4.timescales(self.init)
            self._parameter_sets = _read_parameter_sets(self.init)
        if mp4.is_encrypted(self.init):
            raise InputError("encrypted content (Common Encryption) is not supported; use a clear copy")
        self._media_start_s = self._find_media_start_s(store)

    @property
    def is_mp4(self) -> bool:
        return bool(self._scales)

    def times(self) -> SegmentTimes:
        """The last segment ends with the loop, so that audio and video never drift apart."""
        track = self.track
        factor = 1000 if track.timescale < 1000 else 1  # A coarse clock could not state a short last segment.
        timescale, first = track.timescale * factor, int(track.times[self._kept[0]])
        lead_in = round(self._lead_in_s * timescale)
        starts = [(int(track.times[number]) - first) * factor + lead_in for number in self._kept]
        end = max(round(self._loop_s * timescale), starts[-1] + 1)
        return SegmentTimes(timescale, tuple(b - a for a, b in pairwise([*starts, end])), lead_in)

    def position(self, number: int) -> int:
        """The number in `track` of the segment that is served as `number`."""
        return self._kept[number % len(self._kept)]

    def span(self, number: int) -> Span:
        return self.track.segments[self.position(number)]

    @cached_property
    def steering_prefix(self) -> bytes:
        """The initialisation segment, and a `free` box as long as the parameter sets."""
        size = len(self._parameter_sets.units) if self._parameter_sets else 0
        return self.init + (struct.pack(f">I4s{size - 8}x", size, b"free") if size else b"")

    def repackage(self, stored: bytes, number: int, with_prefix: bool) -> bytes:
        """Segment `number`, from the bytes at its `span`. Only the steering prefix adds to its length."""
        data = bytearray(stored)
        with suppress(struct.error):  # Damaged boxes are left for the player to deal with.
            if self._new_ids:
                _renumber_tracks(data, self._new_ids)
            self._retime(data, number)
        if not with_prefix:
            return bytes(data)
        with suppress(struct.error):
            if self._parameter_sets and (grown := _with_parameter_sets(data, self._parameter_sets)):
                return self.init + grown
        return self.steering_prefix + data

    def _retime(self, data: bytearray, number: int) -> None:
        loops, index = divmod(number, len(self._kept))
        if self.is_mp4 and (shift_s := loops * self._loop_s + self._lead_in_s - self._media_start_s):
            _shift(data, self._scales, shift_s)
        may_overrun = self.track.kind == "audio" or self.track.is_cut_short
        if may_overrun and len(self._scales) == 1 and index == len(self._kept) - 1:
            # Samples after the end of this loop would overlap the next.
            (scale,) = self._scales.values()
            left_s = (loops + 1) * self._loop_s - (mp4.decode_start_s(data, self._scales) or 0)
            _cut_short(data, mp4.default_durations(self.init), math.floor(left_s * scale))

    def _find_media_start_s(self, store: MediaStore) -> Fraction:
        """The media time that becomes 0. With reordered frames, decoding begins before the stated start."""
        stated_s = Fraction(max(int(self.track.times[self._kept[0]]), 0), self.track.timescale)
        with suppress(struct.error, Unavailable):
            # Decode times are never negative, so a track that starts at 0 need not be read.
            if stated_s and self.is_mp4 and (fragment := mp4.first_box(store, self.span(0), b"moof")):
                decoded_s = mp4.decode_start_s(store.peek(fragment), mp4.timescales(self.stored_init))
                return stated_s if decoded_s is None else min(stated_s, decoded_s)
        return stated_s


def served_audio(store: MediaStore, audio: Track, start_s: Fraction, loop_s: Fraction) -> ServedTrack | None:
    """The audio segments that begin while the video plays, if there are any."""
    earliest_s, latest_s = start_s - _AUDIO_OFFSET_S, start_s + loop_s - min(_AUDIO_OFFSET_S, loop_s) / 100
    kept = [number for number in range(len(audio.segments)) if earliest_s <= audio.seconds(number) < latest_s]
    if not kept:
        return None
    lead_in_s = audio.seconds(kept[0]) - start_s
    lead_in_s = lead_in_s if lead_in_s > _AUDIO_OFFSET_S else Fraction()
    return ServedTrack(store, audio, range(kept[0], kept[-1] + 1), loop_s, lead_in_s)


def _shift(segment: bytearray, scales: Mapping[int, int], seconds: Fraction) -> None:
    """Move the segment later, in place. A 32-bit clock wraps, since the size must not change."""
    for at, form, scale in list(mp4.timestamps(segment, scales, indexes=True)):
        ticks = max(unpack_from(form, segment, at)[0] + round(seconds * scale), 0)
        pack_into(form, segment, at, ticks % (2**64 if form == ">Q" else 2**32))


def _cut_short(segment: bytearray, defaults: Mapping[int, int], ticks: int) -> None:
    """Drop, in place, the samples of a one-track segment that end after `ticks`. The first always stays."""
    for number, run in enumerate(mp4.sample_runs(segment)):
        ends = list(takewhile(ticks.__ge__, accumulate(run.durations(segment, defaults))))
        kept = min(len(ends) or int(number == 0), run.samples)
        pack_into(">I", segment, run.box.body + 4, kept)
        ticks = ticks - ends[-1] if ends and kept == run.samples else -1


def _matching_track_ids(init: Data, model: Data) -> dict[int, int]:
    """New ids by old, so that each track gets the id that the same kind of track has in `model`."""
    offered, new_ids = mp4.handlers(model), {}
    unused = max([0, *offered, *mp4.tracks(init)]) + 1
    for track_id, handler in mp4.handlers(init).items():
        if match := next((other for other, kind in offered.items() if kind == handler), 0):
            new_ids[track_id] = match
            del offered[match]
        elif track_id in mp4.tracks(model):
            new_ids[track_id], unused = unused, unused + 1
    return {old: new for old, new in new_ids.items() if old != new}


def _renumber_tracks(data: bytearray, new_ids: Mapping[int, int]) -> None:
    """Change track ids in place, in an initialisation segment or a media segment."""
    paths = (b"moov/mvex/trex", b"moov/mvex/trep", b"sidx", b"prft", b"moof/traf/tfhd")
    places = [box.body + 4 for path in paths for box in find(data, path)]
    places += [mp4.past_dates(data, box) for box in find(data, b"moov/trak/tkhd")]
    for references in find(data, b"moov/trak/tref"):
        for box in mp4.children(data, references.body, references.end):
            places += range(box.body, box.end - 3, 4)
    for at in places:
        pack_into(">I", data, at, new_ids.get(uint(data, at), uint(data, at)))
    for box in find(data, b"moov/mvhd"):  # Its last field is next_track_ID, which must exceed all the ids.
        next_id = max(uint(data, box.end - 4), max(new_ids.values()) + 1)
        pack_into(">I", data, box.end - 4, min(next_id, 2**32 - 1))


class _ParameterSets(NamedTuple):
    track_id: int
    units: bytes
    """The NAL units as they appear in a sample, each after its length."""
    length_bytes: int
    is_hevc: bool


def _read_parameter_sets(init: bytes) -> _ParameterSets | None:
    for track_id, track in mp4.tracks(init).items():
        for entry in mp4.sample_entries(init, track):
            for box in mp4.children(init, entry.body + _VISUAL_ENTRY_BYTES, entry.end):
                if box.kind in (b"avcC", b"hvcC"):
                    return _from_record(track_id, init[box.body : box.end], box.kind == b"hvcC")
    return None


def _from_record(track_id: int, record: bytes, is_hevc: bool) -> _ParameterSets | None:
    """`record` is the body of an `avcC` or `hvcC` box."""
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
    return _ParameterSets(track_id, units, length_bytes, is_hevc) if len(units) >= 8 else None


def _with_parameter_sets(segment: Data, sets: _ParameterSets) -> bytes | None:
    """The segment with `sets` in its first picture, or None if its layout does not allow that."""
    every = mp4.sample_runs(segment)
    first = next((run for run in every if run.track_id == sets.track_id and run.samples), None)
    if first is None or not first.flags & 1:
        return None
    is_alone = sum(run.samples for run in every if run.track_header == first.track_header) == 1
    size_at = first.field(0x200, 0) or (first.default_size_field(segment) if is_alone else None)
    if size_at is None:
        return None
    at = first.fragment.start + uint(segment, first.box.body + 8)
    holders = [box for box in find(segment, b"mdat") if box.body <= at < box.end]
    if not holders or uint(segment, first.track_header.body) & 1:
        return None
    grown = bytearray(segment)

    def grow(field: int) -> None:
        pack_into(">I", grown, field, uint(segment, field) + len(sets.units))

    grow(size_at)
    (data,) = holders
    if uint(segment, data.start):  # 0 means "to the end"
        grow(data.start if data.body - data.start == 8 else data.start + 12)
    for run in every:
        is_beside = run.fragment == first.fragment and run.flags & 1
        if is_beside and run.fragment.start + uint(segment, run.box.body + 8) > at:
            grow(run.box.body + 8)
    for index in find(segment, b"sidx"):
        grown[index.start + 4 : index.start + 8] = b"free"  # Its sizes are no longer right.
    at = _after_delimiter(segment, at, sets)
    grown[at:at] = sets.units
    return bytes(grown)


def _after_delimiter(segment: Data, at: int, sets: _ParameterSets) -> int:
    """The offset after any access unit delimiter, which must stay first in its sample."""
    length, head = unpack_from(f"{sets.length_bytes}sB", segment, at)
    is_delimiter = (head >> 1) & 63 == 35 if sets.is_hevc else head & 31 == 9
    return at + sets.length_bytes + int.from_bytes(length) if is_delimiter else at
