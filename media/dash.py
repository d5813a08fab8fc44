"""Static DASH content, served again under abrlab's own URLs."""

import os
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import Self

from abrlab import limits
from abrlab.errors import InputError, quote
from abrlab.media.addressing import find_track
from abrlab.media.byte_cache import ByteCache
from abrlab.media.content import Content, Part
from abrlab.media.folder import MediaFolder
from abrlab.media.ladder import Ladder
from abrlab.media.ladder_file import LADDER_NAME, with_stored_scores
from abrlab.media.looped_track import LoopedTrack, audio_beside
from abrlab.media.mpd_reader import Representation, read_mpd, whole_number
from abrlab.media.mpd_writer import ManifestWriter
from abrlab.media.sizes import is_mpd_with_sizes
from abrlab.media.store import MediaStore
from abrlab.media.track import Track
from abrlab.textfile import read_text
from abrlab.units import format_rate

SEGMENTS_OF_ALL_RUNGS = 1_000_000
_SERVED_ATTRIBUTES = ("codecs", "width", "height", "frameRate", "sar", "audioSamplingRate")
Request = tuple[Callable[[int], bytes], int]


def open_manifest(path: Path) -> Content:
    """`path` is an MPD, or a folder that holds just one. Only that folder is ever read."""
    path = _only_manifest(path) if os.path.isdir(path) else path
    text = read_text(path, limits.MANIFEST_BYTES)
    try:
        return DashContent.described_by(text, str(path), MediaFolder(path.resolve().parent))
    except InputError as error:
        if not is_mpd_with_sizes(path):
            raise
        raise InputError(f"{error}. To use only the sizes that it lists, give it as media.sizes") from None


def _only_manifest(folder: Path) -> Path:
    found = [each for each in folder.glob("*.[mM][pP][dD]") if not each.name.startswith(".")]
    if len(found) != 1:
        raise InputError(f"{folder}: this folder holds {len(found)} manifests (.mpd); name one file")
    return Path(MediaFolder(folder).file(found[0].name.replace("%", "%25").replace(":", "%3A")).path)


class DashContent(Content):
    @classmethod
    def described_by(cls, text: str, name: str, store: MediaStore) -> Self:
        """`text` is a manifest, which errors and warnings call `name`."""
        try:
            video, audio, warnings = read_mpd(text)
            content = cls(store, video, audio)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        content.warnings = tuple(f"{name}: {warning}" for warning in (*warnings, *content.warnings))
        return content

    def __init__(self, store: MediaStore, video: list[Representation], audio: Representation | None) -> None:
        bitrates_bps, tracks = _rising(video, _find_tracks(video, store))
        count, top = _aligned_count(tracks), tracks[-1]
        start_s = top.seconds(0)
        lap_s = top.seconds(count) - start_s
        limits.check_limit("the video's seconds", int(lap_s), limits.RUN_SECONDS)
        top_init = store.read_init(top.init) if top.init else b""
        self._rungs = [LoopedTrack(store, track, range(count), lap_s, ids_from=top_init) for track in tracks]
        self._audio = audio_beside(store, find_track(audio, store), start_s, lap_s) if audio else None
        timeline = self._rungs[-1].timeline()
        heights = tuple(whole_number(track.attributes, "Representation", "height", 0) for track in tracks)
        ladder = Ladder(
            bitrates_bps=tuple(map(float, bitrates_bps)),
            durations_s=tuple(ticks / timeline.timescale for ticks in timeline.durations),
            sizes_bytes=tuple(
                zip(*([span.length for span in rung.spans] for rung in self._rungs), strict=True)
            ),
            heights=heights if all(heights) else None,
        )
        if ladder.segment_duration_s < 0.001:
            raise InputError("its segments last under 1 ms; mend the timescale")
        self.warnings = top.warnings
        if (period_s := video[0].period_s) and lap_s + max(ladder.durations_s) < period_s:
            self.warnings += (
                f"the Period lasts {float(period_s):g} s, but it lists only {float(lap_s):g} s of video; "
                "abrlab plays those",
            )
        ours = _as_encoded(ladder, store) if isinstance(store, MediaFolder) else None
        self.ladder = ours or ladder
        self.playable = all(rung.is_mp4 for rung in self._rungs)
        # Each keyframe of abrlab's own encodes carries its parameter sets.
        self._needs_prefix = self.playable and len(self._rungs) > 1 and ours is None
        self.has_audio = self._audio is not None
        self._manifests = ManifestWriter(
            timeline,
            [_served(rung, rate_bps) for rung, rate_bps in zip(self._rungs, bitrates_bps, strict=True)],
            (self._audio.timeline(), _served(self._audio, audio.bandwidth_bps))
            if self._audio and audio
            else None,
        )
        self._segments: ByteCache[Request] = ByteCache(_load)

    def video_init(self, rung: int) -> bytes:
        return self._rungs[rung].init

    def video_segment(self, rung: int, segment: int) -> bytes:
        return self._segments.get(self._request("video", rung, segment))

    def steering_prefix(self, rung: int) -> bytes:
        return self._rungs[rung].steering_prefix if self._needs_prefix else b""

    def steered_segment(self, rung: int, segment: int) -> bytes:
        return self._segments.get(self._request("steered", rung, segment))

    def audio_init(self) -> bytes:
        return self._audio.init if self._audio else b""

    def audio_segment(self, segment: int) -> bytes:
        return self._segments.get(self._request("audio", 0, segment)) if self._audio else b""

    def audio_size(self, segment: int) -> int:
        return self._audio.spans[segment % len(self._audio.spans)].length if self._audio else 0

    def _request(self, part: Part, rung: int, segment: int) -> Request:
        track = self._audio if part == "audio" and self._audio else self._rungs[rung]
        return track.steered if part == "steered" and self._needs_prefix else track.segment, segment


def _load(request: Request) -> bytes:
    read, number = request
    return read(number)


def _served(track: LoopedTrack, rate_bps: int) -> dict[str, object]:
    return {"bandwidth": max(rate_bps, 1)} | {name: track.attributes.get(name) for name in _SERVED_ATTRIBUTES}


def _find_tracks(video: list[Representation], store: MediaStore) -> list[Track]:
    tracks = []
    for representation in video:
        tracks.append(find_track(representation, store))
        limits.check_limit(
            "segments of all rungs", len(tracks[-1].segments) * len(video), SEGMENTS_OF_ALL_RUNGS
        )
    return tracks


def _rising(video: list[Representation], tracks: list[Track]) -> tuple[list[int], list[Track]]:
    """By their stated bandwidths, or by their measured ones where those do not tell the rungs apart."""
    rates_bps = [each.bandwidth_bps for each in video]
    if not all(rates_bps) or len(set(rates_bps)) < len(rates_bps):
        rates_bps = [max(round(track.mean_rate_bps), 1) for track in tracks]
    order = sorted(range(len(tracks)), key=rates_bps.__getitem__)
    limits.check_limit("the top bitrate in bit/s", max(rates_bps), limits.RATE_BPS)
    for lower, higher in pairwise(order):
        if rates_bps[lower] == rates_bps[higher]:
            raise InputError(
                f"{video[lower].name} and {video[higher].name} have one bitrate, "
                f"{format_rate(rates_bps[lower])}; remove either"
            )
    return sorted(rates_bps), [tracks[rung] for rung in order]


def _aligned_count(tracks: list[Track]) -> int:
    """How many segments all rungs have. One may have a stray last one, and frame rates may differ."""
    top, count = tracks[-1], min(len(track.segments) for track in tracks)
    slack_s = float(top.seconds(count) - top.seconds(0)) / count / 4
    for track in tracks:
        drifts_s = (
            float(own - track.times[0]) / track.timescale - float(tops - top.times[0]) / top.timescale
            for own, tops in zip(track.times[:count], top.times, strict=False)
        )
        stray_s = track.seconds(-1) - track.seconds(count)
        if stray_s > 2 * slack_s or any(abs(drift_s) > slack_s for drift_s in drifts_s):
            shortest = min(tracks, key=lambda each: len(each.segments))
            names = [quote(each.attributes.get("id", "")) for each in (track, shortest if stray_s else top)]
            raise InputError(
                f"the segments of Representations {' and '.join(names)} are not aligned, so no player can "
                "switch between them; remove one, or give the video to `abrlab encode`"
            )
    return count


def _as_encoded(ladder: Ladder, folder: MediaFolder) -> Ladder | None:
    """The ladder with its scores, if `abrlab encode` made these very segments."""
    if not folder.holds(LADDER_NAME):
        return None
    stored = folder.file(LADDER_NAME)
    limits.check_limit(f"{LADDER_NAME}: bytes", stored.length, limits.SIZES_BYTES)
    is_ours = b"abrlab-ladder" in folder.read(stored)
    return with_stored_scores(ladder, Path(stored.path)) if is_ours else None
