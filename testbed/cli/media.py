"""`abrlab encode`, which encodes a video to a DASH ladder, and `abrlab cache`, which shows the cache."""

from pathlib import Path
from statistics import fmean
from typing import Annotated, Any

import typer

from abrlab.cache import cache_entries, cache_limit_bytes, cache_root, prune_cache
from abrlab.media.ladder import DEFAULT_BITRATES_BPS, EncodeSettings, Ladder
from abrlab.testbed.cli.common import (
    JsonOption,
    print_json,
    print_table,
    progress_bar,
    rates_bps_of,
    seconds_of,
    warn,
)
from abrlab.units import format_rate, format_size

_DEFAULT_BITRATES = ",".join(f"{rate_bps / 1000:g}kbit" for rate_bps in DEFAULT_BITRATES_BPS)


def encode(
    video: Annotated[Path, typer.Argument(metavar="VIDEO", help="Any video file that ffmpeg decodes.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write. Nothing is overwritten.")],
    bitrates: Annotated[
        str, typer.Option(metavar="RATES", help="The bitrate of each rung, separated by commas.")
    ] = _DEFAULT_BITRATES,
    segment_duration: Annotated[
        str, typer.Option(metavar="TIME", help="The duration of each segment.")
    ] = "1s",
    vmaf: Annotated[
        bool, typer.Option("--vmaf", help="Measure each segment's VMAF, for the vmaf QoE model. Slow.")
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Encode a video to a DASH ladder, for media.manifest or for any player."""
    from abrlab.media.encode import export_encode
    from abrlab.media.manifest import MANIFEST_NAME

    settings = EncodeSettings(
        rates_bps_of("--bitrates", bitrates),
        seconds_of("--segment-duration", segment_duration),
        vmaf,
    )
    with progress_bar("Encoding") as progress:
        content = export_encode(video, settings, out, progress)
    ladder, manifest = content.ladder, out / MANIFEST_NAME
    rungs = [_rung_summary(ladder, rung) for rung in range(ladder.rung_count)]
    warn(content.warnings)
    if as_json:
        print_json(
            {
                "manifest": str(manifest),
                "duration_seconds": ladder.duration_s,
                "segments": ladder.segment_count,
                "audio": content.has_audio,
                "rungs": rungs,
                "warnings": content.warnings,
            }
        )
        return
    _print_rungs(rungs, vmaf)
    sound = "with" if content.has_audio else "without"
    print(
        f"Manifest: {manifest} ({ladder.duration_s:.6g} s, {sound} audio; segments: {ladder.segment_count})"
    )


def _rung_summary(ladder: Ladder, rung: int) -> dict[str, Any]:
    total_bytes = sum(sizes[rung] for sizes in ladder.sizes_bytes)
    return {
        "bitrate_kbps": ladder.bitrates_bps[rung] / 1000,
        "measured_kbps": 8 * total_bytes / ladder.duration_s / 1000,
        "height": ladder.heights and ladder.heights[rung],
        "bytes": total_bytes,
        "vmaf": ladder.vmaf and fmean([scores[rung] for scores in ladder.vmaf], ladder.durations_s),
    }


def _print_rungs(rungs: list[dict[str, Any]], vmaf: bool) -> None:
    rows = (
        [str(number), str(rung["height"])]
        + [format_rate(1000 * rung[key]) for key in ("bitrate_kbps", "measured_kbps")]
        + ([f"{rung['vmaf']:.1f}"] if vmaf else [])
        for number, rung in enumerate(rungs)
    )
    print_table("Ladder", ["rung", "height", "bitrate", "measured"] + ["VMAF"] * vmaf, rows)


def cache(
    clear: Annotated[bool, typer.Option("--clear", help="Delete every entry that is not in use.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Show or clear the cache of encoded videos and fetched data.

    The environment variable ABRLAB_CACHE sets its folder, and ABRLAB_CACHE_LIMIT its size, such as 500MB.
    """
    limit_bytes = cache_limit_bytes()
    freed_bytes = sum(entry.size_bytes for entry in prune_cache(0)) if clear else 0
    kinds: dict[str, dict[str, int]] = {}
    for entry in cache_entries():
        kind = kinds.setdefault(entry.folder.parent.name, {"entries": 0, "bytes": 0})
        kind["entries"] += 1
        kind["bytes"] += entry.size_bytes
    held_bytes = sum(kind["bytes"] for kind in kinds.values())
    if as_json:
        sizes = {"bytes": held_bytes, "limit_bytes": limit_bytes, "freed_bytes": freed_bytes}
        print_json({"folder": str(cache_root()), **sizes, "kinds": kinds})
        return
    if clear:
        print(f"Freed {format_size(freed_bytes)}.")
    if kinds:
        rows = (
            [name, str(kind["entries"]), format_size(kind["bytes"])] for name, kind in sorted(kinds.items())
        )
        print_table(
            "Kept, because they are in use or you may not delete them" if clear else "Cache",
            ["kind", "entries", "size"],
            rows,
        )
    print(f"{cache_root()} holds {format_size(held_bytes)}, and its limit is {format_size(limit_bytes)}.")
