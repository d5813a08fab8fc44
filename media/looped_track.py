"""A track as it is served: starting with the video, and running on from lap to lap."""

import math
import struct
from contextlib import suppress
from fractions import Fraction
from functools import cached_property
from itertools import pairwise

from abrlab.errors import InputError
from abrlab.media import boxes, fragments
from abrlab.media.indexed_file import first_box
from abrlab.media.mpd_writer import Timeline
from abrlab.media.parameter_sets import ParameterSets, read_parameter_sets, with_parameter_sets
from abrlab.media.store import Expected, MediaStore, Unavailable
from abrlab.media.track import Track

_IN_STEP_S = Fraction(1, 10)
"""Audio that begins this near the video is taken to begin with it."""


class LoopedTrack:
    """Serves `track`'s segments numbered `kept`, `lead_in_s` into each lap of `lap_s`.

    Its tracks take the ids that they have in the initialisation segment `ids_from`. Players such as Media3
    need all rungs to use the same ids.
    """

    def __init__(
        self,
        store: MediaStore,
        track: Track,
        kept: range,
        lap_s: Fraction,
        lead_in_s: Fraction = Fraction(),
        ids_from: bytes = b"",
    ) -> None:
        self._store, self._lap_s, self._lead_in_s = store, lap_s, lead_in_s
        finer = 1000 if track.timescale < 1000 else 1  # or a short last segment could not be stated
        self._timescale = track.timescale * finer
        self._starts = [int(track.times[number]) * finer for number in kept]
        self.attributes = track.attributes
        self._outlasts_lap = track.kind == "audio" or track.is_cut_short
        self.spans = track.segments[kept.start : kept.stop]
        self._track, self._kept = track, kept
        self.init = self._stored_init = store.read_init(track.init) if track.init else b""
        self._new_ids: dict[int, int] = {}
        self._scales: dict[int, int] = {}
        self._parameter_sets: ParameterSets | None = None
        with suppress(struct.error):
            if new_ids := boxes.matching_track_ids(self.init, ids_from):
                boxes.renumber_tracks(init := bytearray(self.init), new_ids)
                self.init, self._new_ids = bytes(init), new_ids
            self._scales = boxes.timescales(self.init)
            self._parameter_sets = read_parameter_sets(self.init)
        if boxes.is_encrypted(self.init):
            raise InputError("encrypted content (Common Encryption) is not supported; use a clear copy")
        self._origin_s = self._find_origin_s()

    @property
    def is_mp4(self) -> bool:
        return bool(self._scales)

    def timeline(self) -> Timeline:
        """The last segment ends with the lap, so that audio and video never drift apart."""
        lead_in = round(self._lead_in_s * self._timescale)
        starts = [start - self._starts[0] + lead_in for start in self._starts]
        end = max(round(self._lap_s * self._timescale), starts[-1] + 1)
        return Timeline(self._timescale, tuple(b - a for a, b in pairwise([*starts, end])), lead_in)

    def segment(self, number: int) -> bytes:
        lap, position = divmod(number, len(self.spans))
        data = bytearray(self._store.read(self.spans[position], self._expected(self._kept[position])))
        with suppress(struct.error):  # damaged boxes are the player's to judge
            if self._new_ids:
                boxes.renumber_tracks(data, self._new_ids)
            if self.is_mp4 and (shift_s := lap * self._lap_s + self._lead_in_s - self._origin_s):
                fragments.shift(data, self._scales, shift_s)
            if self._outlasts_lap and len(self._scales) == 1 and position == len(self.spans) - 1:
                # What outlasts the lap would overlap the next one.
                (scale,) = self._scales.values()
                left_s = (lap + 1) * self._lap_s - (fragments.decode_start_s(data, self._scales) or 0)
                fragments.cut_short(data, boxes.usual_durations(self.init), math.floor(left_s * scale))
        return bytes(data)

    def _expected(self, number: int) -> Expected:
        track = self._track
        start, end = track.times[number : number + 2]
        return Expected(
            self._stored_init,
            Fraction(start, track.timescale),
            Fraction(end - track.gaps.get(end, 0) - start, track.timescale),
            track.segments[number + 1] if number + 1 < len(track.segments) else None,
            track.segments[-1],
        )

    @cached_property
    def steering_prefix(self) -> bytes:
        """The initialisation segment, and a `free` box as long as the parameter sets that `steered` adds."""
        room = len(self._parameter_sets.units) if self._parameter_sets else 0
        return self.init + (struct.pack(f">I4s{room - 8}x", room, b"free") if room else b"")

    def steered(self, number: int) -> bytes:
        data = self.segment(number)
        with suppress(struct.error):
            if self._parameter_sets and (grown := with_parameter_sets(data, self._parameter_sets)):
                return self.init + grown
        return self.steering_prefix + data

    def _find_origin_s(self) -> Fraction:
        """The media time that becomes 0. Reordered frames are decoded before the manifest's start."""
        stated_s = Fraction(max(self._starts[0], 0), self._timescale)
        with suppress(struct.error, Unavailable):
            # No clock is below 0, so the first segment need not be looked at then.
            if stated_s and self.is_mp4 and (fragment := first_box(self._store, self.spans[0], b"moof")):
                scales = boxes.timescales(self._stored_init)
                decoded_s = fragments.decode_start_s(self._store.peek(fragment), scales)
                return stated_s if decoded_s is None else min(stated_s, decoded_s)
        return stated_s


def audio_beside(store: MediaStore, audio: Track, start_s: Fraction, lap_s: Fraction) -> LoopedTrack | None:
    """The audio segments that begin while the video plays, if there are any."""
    earliest_s, latest_s = start_s - _IN_STEP_S, start_s + lap_s - min(_IN_STEP_S, lap_s) / 100
    kept = [number for number in range(len(audio.segments)) if earliest_s <= audio.seconds(number) < latest_s]
    if not kept:
        return None
    lead_in_s = audio.seconds(kept[0]) - start_s
    lead_in_s = lead_in_s if lead_in_s > _IN_STEP_S else Fraction()
    return LoopedTrack(store, audio, range(kept[0], kept[-1] + 1), lap_s, lead_in_s)
