"""`abrlab replay`."""

from pathlib import Path
from typing import Annotated

import typer

from abrlab.credentials import command_line, without_credentials
from abrlab.testbed.cli import trace
from abrlab.testbed.cli.console import (
    JsonOption,
    json_only,
    notice,
    print_json,
    progress_bar,
    warn,
)
from abrlab.testbed.cli.quantities import rates_bps_of, seconds_of
from abrlab.testbed.traces.options import TraceOptions

_POLICY_HELP = (
    "A name, file.py:Class or offline; with parameters, as in bola,gamma_p=10. Repeat it to compare."
)
_QOE_HELP = "lin, log, hd, vmaf, comyco or file.py:Class; with penalties, as in lin,stall_penalty=3."


def replay(
    traces: Annotated[Path, typer.Option(metavar="PATH", help="A trace, or a folder of them.")],
    sizes: Annotated[
        str,
        typer.Option(
            metavar="PATH",
            help="A Sabre movie, a Pensieve folder, a CSV or NumPy table, or an MPD or its URL.",
        ),
    ],
    policy: Annotated[list[str], typer.Option(metavar="P", help=_POLICY_HELP)],
    rules: Annotated[
        str, typer.Option(metavar="pensieve|sabre", help="Whose player to follow.")
    ] = "pensieve",
    train: Annotated[Path | None, typer.Option(metavar="DIR", help="Traces for policies that fit.")] = None,
    qoe: Annotated[str, typer.Option(metavar="MODEL", help=_QOE_HELP)] = "lin",
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Store the result and a CDF plot.")] = None,
    as_json: JsonOption = False,
    seed: Annotated[int, typer.Option(metavar="N", help="For policies that draw at random.")] = 1,
    buffer: Annotated[
        str | None, typer.Option(metavar="TIME", help="In place of 60s, or Sabre's 25s.")
    ] = None,
    segments: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="The most to play, in place of 48, or Sabre's all.")
    ] = None,
    abandon: Annotated[
        bool, typer.Option("--abandon", help="Let policies give up a slow download, and fetch lower.")
    ] = False,
    bitrates: Annotated[
        str | None, typer.Option(metavar="RATE,...", help="Of a folder or table, such as 300kbit,1mbit.")
    ] = None,
    segment_duration: Annotated[
        str | None, typer.Option(metavar="TIME", help="Of a folder or table.")
    ] = None,
    size_unit: Annotated[
        str | None, typer.Option(metavar="UNIT", help="Of a table's sizes, such as bytes, bits or kB.")
    ] = None,
    size_rows: Annotated[
        str | None, typer.Option(metavar="segments|rungs", help="What the rows of a table of sizes are.")
    ] = None,
    origin_host: Annotated[
        list[str] | None, typer.Option(metavar="HOST", help="Another host that a URL's MPD may lead to.")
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
    duration_unit: trace.TimeUnitOption = None,
    date_order: trace.DateOrderOption = None,
) -> None:
    """Play one client on each trace, under Pensieve's or Sabre's rules, and compare policies."""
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
        video, doubts = read_video(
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
                f"These rules play the first {setup.ladder.segment_count} segments; "
                f"--segments {video.segment_count} plays them all."
            )
        caveats = [*doubts, *summarise_warnings((*played, *training)), *overlap_warnings(training, played)]
        warn(caveats)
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
    caveats += setup.warnings
    study = Study()
    study.add_replay({"settings": settings, "policies": replayed})
    [comparison] = compare(study)
    title = f"{comparison.scale}: {plural(len(played), 'trace')}, {settings['segments']} segments"
    folder = store_replay(out, command_line(), settings, replayed, caveats) if out else None
    if not as_json:
        show_comparison(comparison, title)
    if folder:
        from abrlab.testbed.report.html import export_cdf

        export_cdf(comparison, title, folder)
        notice(f"Stored in {folder}, with the CDF in {folder / 'cdf.png'}")
    if as_json:
        # With several policies the top level is the best one's, so the same fields are always there.
        best = next(one for one in replayed if one["policy"] == comparison.arms[0].label)
        print_json(
            best
            | {"settings": settings, "warnings": caveats}
            | ({"policies": replayed} if replayed[1:] else {})
        )
    elif not out:
        notice("Add --out DIR for a CDF plot and each trace's figures.")
