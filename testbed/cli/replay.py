"""`abrlab replay`: one viewer on recorded traces, under the rules of Pensieve's or Sabre's simulator."""

from pathlib import Path
from typing import Annotated

import typer

from abrlab.credentials import command_line, without_credentials
from abrlab.testbed.cli import trace
from abrlab.testbed.cli.common import (
    JsonOption,
    json_only,
    notice,
    print_json,
    progress_bar,
    quick_imports,
    rates_bps_of,
    seconds_of,
    warn,
)
from abrlab.testbed.traces.options import TraceOptions

_POLICY_HELP = (
    "A policy's name, file.py:Class or offline, with any parameters, as in bola,gamma_p=10. "
    "Repeat it to compare several."
)
_QOE_HELP = (
    "The QoE model: lin, log, hd, vmaf, comyco or file.py:Class, "
    "with any penalties, as in lin,stall_penalty=3."
)


def replay(
    traces: Annotated[Path, typer.Option(metavar="PATH", help="A trace, or a folder of them.")],
    sizes: Annotated[
        str,
        typer.Option(
            metavar="PATH",
            help="The video's segment sizes: "
            "a Sabre movie, a Pensieve folder, a CSV or NumPy table, or an MPD or its URL.",
        ),
    ],
    policy: Annotated[list[str], typer.Option(metavar="P", help=_POLICY_HELP)],
    rules: Annotated[
        str, typer.Option(metavar="pensieve|sabre", help="Which simulator's player rules to follow.")
    ] = "pensieve",
    train: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Training traces, for policies that fit a channel model."),
    ] = None,
    qoe: Annotated[str, typer.Option(metavar="MODEL", help=_QOE_HELP)] = "lin",
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Store the result and a CDF plot.")] = None,
    as_json: JsonOption = False,
    seed: Annotated[
        int, typer.Option(metavar="N", help="The seed for policies that use random numbers.")
    ] = 1,
    buffer: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="The buffer size. Default: 60s for pensieve, 25s for sabre."),
    ] = None,
    segments: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            min=1,
            help="Play at most this many segments. Default: 48 for pensieve, all for sabre.",
        ),
    ] = None,
    abandon: Annotated[
        bool, typer.Option("--abandon", help="Let policies abandon a slow download and fetch a lower rung.")
    ] = False,
    bitrates: Annotated[
        str | None,
        typer.Option(
            metavar="RATE,...",
            help="The rungs' bitrates, if --sizes is a folder or table, such as 300kbit,1mbit.",
        ),
    ] = None,
    segment_duration: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="The segment duration, if --sizes is a folder or table."),
    ] = None,
    size_unit: Annotated[
        str | None,
        typer.Option(metavar="UNIT", help="The unit of a table of sizes, such as bytes, bits or kB."),
    ] = None,
    size_rows: Annotated[
        str | None,
        typer.Option(
            metavar="segments|rungs", help="Whether a table of sizes has one row per segment or per rung."
        ),
    ] = None,
    origin_host: Annotated[
        list[str] | None,
        typer.Option(metavar="HOST", help="Another host that the MPD may refer to, if --sizes is a URL."),
    ] = None,
    trace_format: trace.FormatOption = None,
    time_column: trace.TimeColumnOption = None,
    rate_column: trace.RateColumnOption = None,
    time_unit: trace.TimeUnitOption = None,
    rate_unit: trace.RateUnitOption = None,
    interval: trace.IntervalOption = None,
    decimal: trace.DecimalOption = None,
    latency_column: trace.LatencyColumnOption = None,
    latency_unit: trace.LatencyUnitOption = None,
    series_column: trace.SeriesColumnOption = None,
    counts: trace.CountsOption = None,
    duration_column: trace.DurationColumnOption = None,
    duration_unit: trace.DurationUnitOption = None,
    date_order: trace.DateOrderOption = None,
) -> None:
    """Play one client on each trace, under Pensieve's or Sabre's rules, and compare policies."""
    with quick_imports():
        from abrlab.media.origin.urls import is_url
        from abrlab.testbed.experiments.compare import compare
        from abrlab.testbed.experiments.conclusions import plural, show_comparison
        from abrlab.testbed.experiments.trials import Study
        from abrlab.testbed.replay.choices import load_policies, load_qoe, load_rules, read_video
        from abrlab.testbed.replay.compare import replay_policies
        from abrlab.testbed.replay.overlap import overlap_warnings
        from abrlab.testbed.replay.setup import Setup
        from abrlab.testbed.results.stored import store_replay
        from abrlab.testbed.traces.read import read_traces, summarise_warnings

    options = TraceOptions(
        trace_format, time_column, rate_column, time_unit, rate_unit, interval, decimal,
        latency_column, latency_unit, series_column, counts, duration_column, duration_unit, date_order,
    )  # fmt: skip
    with json_only(as_json):
        policies = load_policies(policy)
        video, video_warnings = read_video(
            sizes,
            rates_bps_of("--bitrates", bitrates) if bitrates else None,
            seconds_of("--segment-duration", segment_duration) if segment_duration else None,
            origin_host or (),
            size_unit,
            size_rows,
        )
        played = read_traces(traces, options)
        training = tuple(read_traces(train, options)) if train else ()
        setup = Setup(
            video,
            load_rules(rules, None if buffer is None else seconds_of("--buffer", buffer), segments, abandon),
            load_qoe(qoe),
            training,
            seed,
        )
        if segments is None and setup.ladder.segment_count < video.segment_count:
            notice(
                f"These rules play the first {setup.ladder.segment_count} segments. "
                f"--segments {video.segment_count} plays them all."
            )
        warnings = [
            *video_warnings,
            *summarise_warnings((*played, *training)),
            *overlap_warnings(training, played),
        ]
        warn(warnings)
        with progress_bar("Replaying") as progress:
            replayed = replay_policies(policies, played, setup, progress)
    warn(setup.warnings)
    files = {
        "traces": str(traces),
        "sizes": without_credentials(sizes) if is_url(sizes) else str(Path(sizes)),
        "train": train and str(train),
        "qoe": qoe,
    }
    settings = files | setup.settings()
    warnings += setup.warnings
    study = Study()
    study.add_replay({"settings": settings, "policies": replayed})
    [comparison] = compare(study)
    title = f"{comparison.scale}: {plural(len(played), 'trace')}, {settings['segments']} segments"
    folder = store_replay(out, command_line(), settings, replayed, warnings) if out else None
    if not as_json:
        show_comparison(comparison, title)
    if folder:
        from abrlab.testbed.report.html import export_cdf

        export_cdf(comparison, title, folder)
        notice(f"Stored in {folder}, with the CDF in {folder / 'cdf.png'}")
    if as_json:
        # The top level holds the best policy's result, so that it has the same fields for one policy or many.
        best = next(one for one in replayed if one["policy"] == comparison.arms[0].label)
        print_json(
            best
            | {"settings": settings, "warnings": warnings}
            | ({"policies": replayed} if replayed[1:] else {})
        )
    elif not out:
        notice("Add --out DIR for a CDF plot and each trace's results.")
