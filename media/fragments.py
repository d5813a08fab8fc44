"""The timing of MP4 media segments: reading it, moving it, and cutting it short."""

from collections.abc import Iterator, Mapping
from fractions import Fraction
from itertools import accumulate, repeat, takewhile
from struct import pack_into, unpack_from
from typing import NamedTuple

from abrlab.media.boxes import Box, Data, find, uint


class SampleRun(NamedTuple):
    """A `trun` box: consecutive samples of one track. Its flags say which fields it has."""

    fragment: Box
    track_header: Box
    box: Box
    track_id: int
    flags: int
    samples: int

    def field(self, flag: int, sample: int) -> int | None:
        """Where that sample's duration (0x100) or size (0x200) stands, if it has its own."""
        if not self.flags & flag:
            return None
        before = self.flags & (5 | ((flag - 1) & 0xF00))
        return self.box.body + 8 + 4 * (before.bit_count() + sample * (self.flags & 0xF00).bit_count())

    def durations(self, segment: Data, usual: Mapping[int, int]) -> Iterator[int]:
        if self.flags & 0x100:
            return (uint(segment, self.field(0x100, sample) or 0) for sample in range(self.samples))
        flags, ticks = uint(segment, self.track_header.body), usual.get(self.track_id, 0)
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


def ticks_of(segment: Data, usual: Mapping[int, int], track_id: int | None = None) -> int:
    """The play time of that track in the segment, or of its only one."""
    return sum(
        sum(run.durations(segment, usual)) for run in sample_runs(segment) if track_id in (None, run.track_id)
    )


def cut_short(segment: bytearray, usual: Mapping[int, int], ticks: int) -> None:
    """Drop, in place, the samples of a one-track segment that end after `ticks`. The first always stays."""
    for number, run in enumerate(sample_runs(segment)):
        ends = list(takewhile(ticks.__ge__, accumulate(run.durations(segment, usual))))
        kept = min(len(ends) or int(number == 0), run.samples)
        pack_into(">I", segment, run.box.body + 4, kept)
        ticks = ticks - ends[-1] if ends and kept == run.samples else -1


def decode_start_s(segment: Data, scales: Mapping[int, int]) -> Fraction | None:
    """When the segment's first sample is decoded, if it says."""
    clocks = _clocks(segment, scales, indexes=False)
    return min(
        (Fraction(unpack_from(form, segment, at)[0], scale) for at, form, scale in clocks), default=None
    )


def shift(segment: bytearray, scales: Mapping[int, int], seconds: Fraction) -> None:
    """Move the segment later, in place. A 32-bit clock wraps, since the size must not change."""
    for at, form, scale in list(_clocks(segment, scales, indexes=True)):
        ticks = max(unpack_from(form, segment, at)[0] + round(seconds * scale), 0)
        pack_into(form, segment, at, ticks % (2**64 if form == ">Q" else 2**32))


def _clocks(segment: Data, scales: Mapping[int, int], *, indexes: bool) -> Iterator[tuple[int, str, int]]:
    """Each absolute time in the segment: its offset, its struct format and its timescale."""

    def form(box: Box) -> str:
        return ">Q" if uint(segment, box.body) >> 24 else ">I"

    for box in find(segment, b"sidx") if indexes else ():
        yield box.body + 12, form(box), uint(segment, box.body + 8)
    for fragment in find(segment, b"moof/traf"):
        for track_header in find(segment, b"tfhd", fragment):
            if scale := scales.get(uint(segment, track_header.body + 4)):
                yield from ((box.body + 4, form(box), scale) for box in find(segment, b"tfdt", fragment))
