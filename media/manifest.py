"""Opening packaged video: from a manifest's tracks to a ladder, a presentation and segments to serve.

`abrlab encode` writes `ladder.json` beside its manifest. That file holds what a manifest cannot, such as VMAF
scores, and is also written and read here.
"""

import os
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from abrlab import limits
from abrlab.errors import InputError, quote
from abrlab.media.content import Content, MemoryCache, Part
from abrlab.media.formats.dash_reader import read_dash
from abrlab.media.ladder import Ladder
from abrlab.media.presentation import Audio, Presentation, Track, Tracks
from abrlab.media.repackage import ServedTrack, served_audio
from abrlab.media.sizes import is_mpd_with_sizes, vmaf_rows
from abrlab.media.store import MediaFolder, MediaStore
from abrlab.storage import read_versioned, write_json
from abrlab.textfile import read_text
from abrlab.units import format_rate

MANIFEST_NAME = "manifest.mpd"
LADDER_NAME = "ladder.json"
_LADDER_FORMAT, _LADDER_VERSION = "abrlab-ladder", 1


def open_manifest(path: Path) -> Content:
    """`path` is a manifest, or a folder that holds exactly one. Nothing outside that folder is read."""
    path = _only_manifest(path) if os.path.isdir(path) else path
    text = read_text(path, limits.MANIFEST_BYTES)
    try:
        return PackagedContent(text, str(path), MediaFolder(path.resolve().parent))
    except InputError as error:
        if not is_mpd_with_sizes(path):
            raise
        raise InputError(f"{error}. To use only the sizes that it lists, give it as media.sizes") from None


def _only_manifest(folder: Path) -> Path:
    found = [each for each in folder.glob("*.[mM][pP][dD]") if not each.name.startswith(".")]
    if len(found) != 1:
        raise InputError(f"{folder}: this folder holds {len(found)} manifests (.mpd); name one file")
    return Path(MediaFolder(folder).file(found[0].name.replace("%", "%25").replace(":", "%3A")).path)


class SegmentKey(NamedTuple):
    """Requests with the same key get the same bytes."""

    track: ServedTrack
    number: int
    has_prefix: bool


class PackagedContent(Content):
    """The video of a manifest, served under abrlab's own URLs."""

    def __init__(self, manifest: str, name: str, store: MediaStore) -> None:
        """`manifest` is the text of the file that errors and warnings call `name`."""
        self._store, self._memory = store, MemoryCache()
        try:
            self._open(read_dash(manifest, store))
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        self.warnings = tuple(f"{name}: {warning}" for warning in self.warnings)

    def _open(self, tracks: Tracks) -> None:
        store, video = self._store, _by_bitrate(tracks.video)
        count, top = _aligned_count(video), video[-1]
        start_s = top.seconds(0)
        loop_s = top.seconds(count) - start_s
        limits.check_limit("the video's seconds", int(loop_s), limits.RUN_SECONDS)
        top_init = store.read_init(top.init) if top.init else b""
        self._rungs = [ServedTrack(store, track, range(count), loop_s, ids_from=top_init) for track in video]
        self._audio = audio = served_audio(store, tracks.audio, start_s, loop_s) if tracks.audio else None
        times, rungs = self._rungs[-1].times(), tuple(track.rendition for track in video)
        self.presentation = Presentation(
            times, rungs, Audio(audio.times(), audio.track.rendition) if audio else None
        )
        heights = tuple(rung.height for rung in rungs)
        ladder = Ladder(
            bitrates_bps=tuple(float(rung.bitrate_bps) for rung in rungs),
            durations_s=tuple(ticks / times.timescale for ticks in times.durations),
            sizes_bytes=tuple(
                zip(*([span.length for span in t.segments[:count]] for t in video), strict=True)
            ),
            heights=heights if all(heights) else None,
        )
        if ladder.segment_duration_s < 0.001:
            raise InputError("its segments last under 1 ms; correct the timescale")
        own_encode = _with_stored_scores(ladder, store) if isinstance(store, MediaFolder) else None
        self.ladder, self.warnings = own_encode or ladder, (*tracks.warnings, *top.warnings)
        self.playable = all(rung.is_mp4 for rung in self._rungs)
        # In abrlab's own encodes, each keyframe already carries its parameter sets.
        self._needs_prefix = self.playable and len(rungs) > 1 and own_encode is None

    def video_init(self, rung: int) -> bytes:
        return self._rungs[rung].init

    def audio_init(self) -> bytes:
        return self._audio.init if self._audio else b""

    def steering_prefix(self, rung: int) -> bytes:
        return self._rungs[rung].steering_prefix if self._needs_prefix else b""

    def audio_size(self, segment: int) -> int:
        return self._audio.span(segment).length if self._audio else super().audio_size(segment)

    def _key(self, part: Part, rung: int, segment: int) -> SegmentKey:
        track = self._audio if part == "audio" and self._audio else self._rungs[rung]
        return SegmentKey(track, segment, part == "steered" and self._needs_prefix)

    def _read(self, part: Part, rung: int, segment: int) -> bytes:
        key = self._key(part, rung, segment)
        return self._memory.get(key) or self._repackage(key, self._store.read(key.track.span(segment)))

    def _repackage(self, key: SegmentKey, stored: bytes) -> bytes:
        return self._memory.put(key, key.track.repackage(stored, key.number, key.has_prefix))


def _by_bitrate(tracks: list[Track]) -> list[Track]:
    """Lowest first. If a stated bitrate is missing or two are equal, all are measured instead."""
    stated_bps = {track.rendition.bitrate_bps for track in tracks}
    if 0 in stated_bps or len(stated_bps) < len(tracks):
        tracks = [
            replace(track, rendition=track.rendition._replace(bitrate_bps=max(round(track.mean_rate_bps), 1)))
            for track in tracks
        ]
    tracks = sorted(tracks, key=lambda track: track.rendition.bitrate_bps)
    limits.check_limit("the top bitrate in bit/s", tracks[-1].rendition.bitrate_bps, limits.RATE_BPS)
    for lower, higher in pairwise(tracks):
        if lower.rendition.bitrate_bps == higher.rendition.bitrate_bps:
            raise InputError(
                f"the video tracks {quote(lower.name)} and {quote(higher.name)} have the same bitrate, "
                f"{format_rate(lower.rendition.bitrate_bps)}; remove one of them"
            )
    return tracks


def _aligned_count(tracks: list[Track]) -> int:
    """How many segments all rungs have. A rung may have a short extra one, and frame rates may differ."""
    top, count = tracks[-1], min(len(track.segments) for track in tracks)
    tolerance_s = float(top.seconds(count) - top.seconds(0)) / count / 4
    for track in tracks:
        drifts_s = (
            float(own - track.times[0]) / track.timescale - float(tops - top.times[0]) / top.timescale
            for own, tops in zip(track.times[:count], top.times, strict=False)
        )
        extra_s = track.seconds(-1) - track.seconds(count)
        if extra_s > 2 * tolerance_s or any(abs(drift_s) > tolerance_s for drift_s in drifts_s):
            other = min(tracks, key=lambda each: len(each.segments)) if extra_s else top
            raise InputError(
                f"the segments of the video tracks {quote(track.name)} and {quote(other.name)} are not "
                "aligned, so no player can switch between them; remove one, or use `abrlab encode`"
            )
    return count


def write_ladder(folder: Path, ladder: Ladder, encode_key: str, source_damage: str | None) -> None:
    stored = {"format": _LADDER_FORMAT, "version": _LADDER_VERSION}
    stored |= {"encode_key": encode_key, "source_damage": source_damage}
    fields = ("bitrates_bps", "heights", "durations_s", "sizes_bytes", "vmaf")
    write_json(folder / LADDER_NAME, stored | {name: getattr(ladder, name) for name in fields})


def read_ladder(path: Path) -> dict[str, Any]:
    return read_versioned(path, _LADDER_FORMAT, _LADDER_VERSION)


def describes(stored: dict[str, Any], ladder: Ladder) -> bool:
    """Whether a `ladder.json` was written for segments of exactly these sizes."""
    return stored.get("sizes_bytes") == [list(row) for row in ladder.sizes_bytes]


def _with_stored_scores(ladder: Ladder, folder: MediaFolder) -> Ladder | None:
    """`ladder` with any VMAF scores from `ladder.json`. None unless `abrlab encode` made these segments."""
    if not folder.exists(LADDER_NAME):
        return None
    file = folder.file(LADDER_NAME)
    limits.check_limit(f"{LADDER_NAME}: bytes", file.length, limits.SIZES_BYTES)
    if _LADDER_FORMAT.encode() not in folder.read(file):
        return None
    if not describes(stored := read_ladder(Path(file.path)), ladder):
        return None
    if (scores := stored.get("vmaf")) is None:
        return ladder
    return replace(ladder, vmaf=tuple(map(tuple, vmaf_rows(scores, f"{file.path}: vmaf", ladder))))
