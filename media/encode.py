"""Any video as a DASH folder in the cache, encoded once for each content and settings."""

import math
from contextlib import suppress
from dataclasses import astuple
from pathlib import Path

from abrlab.cache import CacheLease
from abrlab.errors import InputError, RunError
from abrlab.media.content import Content
from abrlab.media.dash import open_manifest
from abrlab.media.ladder import Ladder
from abrlab.media.ladder_file import LADDER_NAME, MANIFEST_NAME, read_ladder
from abrlab.media.packager import package
from abrlab.media.recipe import RECIPE_VERSION, Recipe
from abrlab.media.settings import EncodeSettings
from abrlab.media.source import GENERATED, content_digest, probe
from abrlab.progress import Progress, no_progress
from abrlab.storage import fingerprint


def encoded_content(
    source: Path | None, settings: EncodeSettings, progress: Progress = no_progress
) -> Content:
    """`source` is a video file, or None for the generated video. A cached encode reports no progress."""
    lease = cached_encode(source, settings, progress)
    content = open_encoded(lease.folder, source)
    content.cache_lease = lease
    return content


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


def cached_encode(source: Path | None, settings: EncodeSettings, progress: Progress) -> CacheLease:
    key = encode_key(source, settings)

    def build(draft: Path) -> None:
        package(Recipe(probe(source) if source else GENERATED, settings), key, draft, progress)
        if encode_key(source, settings) != key:
            raise InputError(f"{source}: the file changed while it was being encoded; run this again")

    return CacheLease("media", key, build, is_intact)


def is_intact(folder: Path) -> bool:
    """Whether the folder still holds an encode's segments, with the sizes that were written."""
    with suppress(InputError):
        _open(folder)
        return True
    return False


def encode_key(source: Path | None, settings: EncodeSettings) -> str:
    bitrates_bps, segment_s, vmaf = astuple(settings)
    return fingerprint(
        RECIPE_VERSION, source and content_digest(source), bitrates_bps, float(segment_s), vmaf
    )


def open_encoded(folder: Path, source: Path | None) -> Content:
    try:
        content, damage = _open(folder)
    except InputError as error:
        raise RunError(
            f"the encode in {folder} is damaged; delete that folder and run again ({error})"
        ) from None
    if damage:
        content.warnings = (
            f"{source}: the file is damaged or cut short (ffmpeg: {damage}), so the "
            f"{content.ladder.duration_s:.4g} s that were encoded may lack frames; copy it again if you can",
        )
    return content


def _open(folder: Path) -> tuple[Content, str | None]:
    content, stored = open_manifest(folder / MANIFEST_NAME), read_ladder(folder / LADDER_NAME)
    if stored.get("sizes_bytes") != [list(row) for row in content.ladder.sizes_bytes]:
        raise InputError(f"its segments do not have the sizes in {LADDER_NAME}")
    return content, stored.get("source_damage")
