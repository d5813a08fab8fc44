"""Encoding a video into a DASH folder in the cache, and exporting that folder.

Each video is encoded once for each set of settings. The folder has the layout that `Presentation` describes.
"""

import math
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import astuple
from fractions import Fraction
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from abrlab import limits
from abrlab.cache import CacheLease
from abrlab.errors import InputError, RunError
from abrlab.media.content import Content
from abrlab.media.formats import mp4
from abrlab.media.formats.dash_writer import write_mpd
from abrlab.media.ladder import EncodeSettings, Ladder
from abrlab.media.manifest import (
    LADDER_NAME,
    MANIFEST_NAME,
    describes,
    open_manifest,
    read_ladder,
    write_ladder,
)
from abrlab.media.presentation import SEGMENTS_OF_ALL_RUNGS, Audio, Presentation, Rendition, SegmentTimes
from abrlab.media.recipe import AUDIO_FILE, RECIPE_VERSION, SAMPLE_RATE, Recipe, measure_vmaf, rung_file
from abrlab.media.source import GENERATED, content_digest, probe, run_ffmpeg, undecodable
from abrlab.progress import Progress, no_progress
from abrlab.storage import fingerprint, writing

_EXPORTED = ("video", "audio", LADDER_NAME, MANIFEST_NAME)
"""In the order of their export. The manifest is last, so that an incomplete folder never looks finished."""
# For the progress bar: the time of each pass over the video, relative to the encode.
_AUDIO_WORK = 0.05
_VMAF_WORK = 1.5


def encoded_content(
    source: Path | None, settings: EncodeSettings, progress: Progress = no_progress
) -> Content:
    """`source` is a video file, or None for the generated video. A cached encode reports no progress."""
    return _cached_encode(source, settings, progress)[1]


def export_encode(source: Path, settings: EncodeSettings, out: Path, progress: Progress) -> Content:
    """Copy the encode to `out`, without replacing anything. If it is already there, nothing is done."""
    key = _encode_key(source, settings)
    with suppress(InputError, RunError):
        if read_ladder(out / LADDER_NAME).get("encode_key") == key:
            return _open_encode(out, source)
    _check_free(out)
    lease, _ = _cached_encode(source, settings, progress)
    is_new = not out.exists()
    try:
        with writing(out):
            _copy(lease.folder, out)
    finally:
        if is_new:
            with suppress(OSError):
                out.rmdir()  # This succeeds only if the copy failed.
    return _open_encode(out, source)


def nominal_ladder(source: Path | None, settings: EncodeSettings) -> Ladder:
    """The ladder that an encode would aim for, found without encoding. Its VMAF scores are placeholders."""
    video = probe(source) if source else GENERATED
    rates_bps, segment_s = settings.bitrates_bps, settings.segment_duration_s
    count = max(math.ceil(video.duration_s / segment_s), 1)
    sizes_bytes = tuple(round(rate_bps * segment_s / 8) for rate_bps in rates_bps)
    heights = tuple(height for _, height in Recipe(video, settings).picture_sizes)
    vmaf = (
        (tuple(100 * rate_bps / rates_bps[-1] for rate_bps in rates_bps),) * count if settings.vmaf else None
    )
    return Ladder(rates_bps, (segment_s,) * count, (sizes_bytes,) * count, heights, vmaf)


def _cached_encode(
    source: Path | None, settings: EncodeSettings, progress: Progress
) -> tuple[CacheLease, Content]:
    key, opened = _encode_key(source, settings), list[Content]()

    def build(draft: Path) -> None:
        _package(Recipe(probe(source) if source else GENERATED, settings), key, draft, progress)
        if _encode_key(source, settings) != key:
            raise InputError(f"{source}: the file changed while it was being encoded; run this again")

    def is_intact(folder: Path) -> bool:
        with suppress(RunError):
            opened.append(_open_encode(folder, source))
        return bool(opened)

    lease = CacheLease("media", key, build, is_intact)
    content = opened[0] if opened else _open_encode(lease.folder, source)
    content.cache_lease = lease
    return lease, content


def _encode_key(source: Path | None, settings: EncodeSettings) -> str:
    bitrates_bps, segment_s, vmaf = astuple(settings)
    return fingerprint(
        RECIPE_VERSION, source and content_digest(source), bitrates_bps, float(segment_s), vmaf
    )


def _open_encode(folder: Path, source: Path | None) -> Content:
    try:
        content, stored = open_manifest(folder / MANIFEST_NAME), read_ladder(folder / LADDER_NAME)
        if not describes(stored, content.ladder):
            raise InputError(f"its segments do not have the sizes in {LADDER_NAME}")
    except InputError as error:
        raise RunError(
            f"the encode in {folder} is damaged; delete that folder and run again ({error})"
        ) from None
    if damage := stored.get("source_damage"):
        content.warnings = (
            f"{source}: the file is damaged or cut short (ffmpeg: {damage}), so the "
            f"{content.ladder.duration_s:.4g} s that were encoded may lack frames; copy it again if you can",
        )
    return content


def _check_free(out: Path) -> None:
    nearest = next(each for each in (out.absolute(), *out.absolute().parents) if os.path.lexists(each))
    if not nearest.is_dir():
        raise InputError(f"--out {out}: {nearest} is not a folder; name a new folder")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"--out {out}: {nearest} is not writable; name another folder")
    if taken := [name for name in _EXPORTED if os.path.lexists(out / name)]:
        raise InputError(
            f"--out {out}: it already holds {', '.join(taken)}, which abrlab does not overwrite; "
            "name a new folder, or remove them"
        )


def _copy(entry: Path, out: Path) -> None:
    out.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(prefix=".encode-", suffix=".part", dir=out) as draft:
        for file in entry.rglob("*.*"):
            copy = Path(draft, file.relative_to(entry))
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, copy)
        _check_free(out)  # Again, since the encode took a while.
        for name in _EXPORTED:
            if (entry / name).exists():
                Path(draft, name).rename(out / name)


class _Segmented(NamedTuple):
    init: bytes
    sizes_bytes: tuple[int, ...]
    ticks: tuple[int, ...]


class _Passes:
    """Progress over several passes through one video."""

    def __init__(self, progress: Progress, duration_s: float, total: float) -> None:
        self._progress, self._duration_s, self._total = progress, duration_s, total
        self._begun = 0.0
        progress(0.0, total)

    def begin(self, work: float) -> Callable[[float], None]:
        before = self._begun
        self._begun += work

        def on_time(done_s: float) -> None:
            share = done_s / (self._duration_s or done_s + 60)  # The bar moves even if the length is unknown.
            self._progress(before + work * min(share, 0.99), self._total)

        return on_time

    def finish(self) -> None:
        self._progress(self._total, self._total)


def _package(recipe: Recipe, key: str, folder: Path, progress: Progress) -> None:
    """Run the recipe in `folder`, cut its output into segments, and write the manifest and the ladder."""
    source, settings = recipe.source, recipe.settings
    rungs = range(len(settings.bitrates_bps))
    segments = source.duration_s / recipe.segment_s
    limits.check_limit(f"{source.name}: segments", segments, limits.SEGMENTS)
    limits.check_limit(f"{source.name}: segments of all rungs", segments * len(rungs), SEGMENTS_OF_ALL_RUNGS)
    passes = _Passes(progress, source.duration_s, 1 + _AUDIO_WORK + settings.vmaf * len(rungs) * _VMAF_WORK)
    outcome = run_ffmpeg(recipe.video_arguments(), folder, passes.begin(1))
    if outcome.failed:
        raise undecodable(source.name, outcome.reason)
    scores = [measure_vmaf(recipe, rung, folder, passes.begin(_VMAF_WORK)) for rung in rungs if settings.vmaf]
    cuts = [_split(folder / rung_file(rung), folder / "video" / str(rung)) for rung in rungs]
    video = SegmentTimes(recipe.timescale, cuts[0].ticks)
    if not video.durations:
        raise undecodable(source.name, "it holds no frames")
    if any(cut.ticks != video.durations for cut in cuts) or any(
        len(column) != len(video.durations) or math.isnan(sum(column)) for column in scores
    ):
        raise RunError(f"{source.name}: ffmpeg's output is incomplete; check the free space in {folder}")
    audio = _audio(recipe, video, folder, passes.begin(_AUDIO_WORK)) if source.has_audio else None
    renditions = tuple(_rendition(recipe, rung, cuts[rung].init) for rung in rungs)
    (folder / MANIFEST_NAME).write_text(write_mpd(Presentation(video, renditions, audio), "", steered=False))
    ladder = Ladder(
        bitrates_bps=settings.bitrates_bps,
        durations_s=tuple(ticks / video.timescale for ticks in video.durations),
        sizes_bytes=tuple(zip(*(cut.sizes_bytes for cut in cuts), strict=True)),
        heights=tuple(height for _, height in recipe.picture_sizes),
        vmaf=tuple(zip(*scores, strict=True)) or None,
    )
    write_ladder(folder, ladder, key, outcome.first_error)
    passes.finish()


def _rendition(recipe: Recipe, rung: int, init: bytes) -> Rendition:
    rate_bps = round(recipe.settings.bitrates_bps[rung])
    return Rendition(
        rate_bps, mp4.avc_codec(init), *recipe.picture_sizes[rung], str(recipe.frame_rate), "1:1"
    )


def _audio(recipe: Recipe, video: SegmentTimes, folder: Path, on_time: Callable[[float], None]) -> Audio:
    video_s = Fraction(video.loop_ticks, video.timescale)
    outcome = run_ffmpeg(recipe.audio_arguments(video_s), folder, on_time)
    ticks = () if outcome.failed else _split(folder / AUDIO_FILE, folder / "audio").ticks
    if not ticks:
        raise InputError(
            f"{recipe.source.name}: ffmpeg cannot decode its audio ({outcome.reason}); "
            "save the video again without that track"
        )
    last = max(round(video_s * SAMPLE_RATE) - sum(ticks[:-1]), 1)
    rendition = Rendition(recipe.audio_bps, "mp4a.40.2", sampling_rate=str(SAMPLE_RATE))
    return Audio(SegmentTimes(SAMPLE_RATE, (*ticks[:-1], last)), rendition)


def _split(file: Path, into: Path) -> _Segmented:
    """Replace a fragmented MP4 by a folder of its initialisation segment and its fragments."""
    into.mkdir(parents=True)
    pieces = _pieces(file)
    init = next(pieces, b"")
    (into / "init.mp4").write_bytes(init)
    sizes, ticks = [], []
    for number, fragment in enumerate(pieces):
        sizes.append((into / f"{number}.m4s").write_bytes(fragment))
        ticks.append(mp4.ticks_of(fragment, mp4.default_durations(init)))
    file.unlink()
    return _Segmented(init, tuple(sizes), tuple(ticks))


def _pieces(file: Path) -> Iterator[bytes]:
    piece = b""
    with file.open("rb") as stream:
        while head := stream.read(8):
            box = mp4.header(head, 0, len(head))
            body = stream.read(box.end - 8) if box else b""
            if not box or len(body) != box.end - 8:
                raise RunError(f"cannot write {file}: it was cut short; check the free space")
            piece += head + body
            if box.kind in (b"moov", b"mdat"):
                yield piece
                piece = b""
