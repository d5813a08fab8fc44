"""`abrlab encode`: a video file as a DASH ladder."""

from pathlib import Path
from statistics import fmean
from typing import Annotated, Any

import typer

from abrlab.media.ladder import DEFAULT_BITRATES_BPS, EncodeSettings, Ladder
from abrlab.testbed.cli.console import JsonOption, print_json, print_table, progress_bar, warn
from abrlab.testbed.cli.quantities import rates_bps_of, seconds_of
from abrlab.units import format_rate

_DEFAULT_BITRATES = ",".join(f"{rate_bps / 1000:g}kbit" for rate_bps in DEFAULT_BITRATES_BPS)


def encode(
    video: Annotated[Path, typer.Argument(metavar="VIDEO", help="Any video file that ffmpeg decodes.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write. Nothing is overwritten.")],
    bitrates: Annotated[
        str, typer.Option(metavar="RATES", help="One for each rung, with commas between.")
    ] = _DEFAULT_BITRATES,
    segment_duration: Annotated[str, typer.Option(metavar="TIME", help="Of each segment.")] = "1s",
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
