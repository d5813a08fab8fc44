"""`abrlab trace`, and the options for reading traces, which `abrlab replay` takes too."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from abrlab.controller.trace import Trace
from abrlab.errors import InputError, quote
from abrlab.testbed.cli.common import JsonOption, notice, print_json, print_table, warn
from abrlab.testbed.traces.options import FORMATS, TraceOptions

FormatOption = Annotated[
    str | None, typer.Option("--format", metavar="NAME", help=f"Read traces as: {', '.join(FORMATS)}.")
]
TimeColumnOption = Annotated[
    str | None, typer.Option(metavar="COLUMN", help="The column of times: its heading, or its number from 1.")
]
RateColumnOption = Annotated[
    str | None, typer.Option(metavar="COLUMN", help="The column of rates: its heading, or its number from 1.")
]
TimeUnitOption = Annotated[
    str | None, typer.Option(metavar="UNIT", help="The unit of the times, such as s or ms.")
]
RateUnitOption = Annotated[
    str | None,
    typer.Option(
        metavar="UNIT", help="The unit of the rates, such as kbit/s or MB/s, or bytes for byte counts."
    ),
]
IntervalOption = Annotated[
    str | None, typer.Option(metavar="TIME", help="The duration of each row, in a trace without times.")
]
DecimalOption = Annotated[str | None, typer.Option(metavar="point|comma", help="A trace's decimal mark.")]
LatencyColumnOption = Annotated[
    str | None,
    typer.Option(
        metavar="COLUMN",
        help="The column of latencies: its heading, its number from 1, or none to ignore it.",
    ),
]
LatencyUnitOption = Annotated[
    str | None, typer.Option(metavar="UNIT", help="The unit of the latencies, such as ms or us.")
]
SeriesColumnOption = Annotated[
    str | None,
    typer.Option(
        metavar="COLUMN,...",
        help="Split the rows into one trace per value of these columns. "
        "COLUMN=VALUE selects one trace, and none keeps all rows together.",
    ),
]
CountsOption = Annotated[
    str | None,
    typer.Option(
        metavar="total|each", help="Whether byte counts are a running total, or count each row separately."
    ),
]
DurationColumnOption = Annotated[
    str | None,
    typer.Option(
        metavar="COLUMN", help="The column that gives the duration of each row or download, or none."
    ),
]
DurationUnitOption = Annotated[
    str | None, typer.Option(metavar="UNIT", help="The unit of the durations, such as s or ms.")
]
DateOrderOption = Annotated[
    str | None,
    typer.Option(metavar="dmy|mdy|ymd", help="The order of day, month and year in dates such as 01/02/2024."),
]

_MAX_READINGS = 10
_ROLES = ("time", "rate", "latency")
_COLUMNS = {
    "trace": ("name", ""),
    "format": ("format", ""),
    "seconds": ("duration_seconds", ",.3f"),
    "pieces": ("pieces", ","),
    "mean kbit/s": ("mean_kbps", ",.1f"),
    "lowest": ("min_kbps", ",.1f"),
    "highest": ("max_kbps", ",.1f"),
    "s at zero": ("zero_seconds", ",.1f"),
    "latency ms": ("mean_latency_ms", ",.1f"),
}


def trace(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A trace, or a folder of them.")],
    to: Annotated[
        str | None, typer.Option(metavar="FORM", help="Convert to this format: pensieve, sabre or mahimahi.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="PATH", help="A new file or folder for --to to write. Default: standard output."
        ),
    ] = None,
    as_json: JsonOption = False,
    trace_format: FormatOption = None,
    time_column: TimeColumnOption = None,
    rate_column: RateColumnOption = None,
    time_unit: TimeUnitOption = None,
    rate_unit: RateUnitOption = None,
    interval: IntervalOption = None,
    decimal: DecimalOption = None,
    latency_column: LatencyColumnOption = None,
    latency_unit: LatencyUnitOption = None,
    series_column: SeriesColumnOption = None,
    counts: CountsOption = None,
    duration_column: DurationColumnOption = None,
    duration_unit: DurationUnitOption = None,
    date_order: DateOrderOption = None,
) -> None:
    """Show how a trace is read, or convert it."""
    from abrlab.testbed.traces.formats import trace_text, write_trace, write_traces
    from abrlab.testbed.traces.read import read_traces, summarise_warnings

    if out and not to:
        raise InputError("--out needs a format to write. Add --to pensieve, --to sabre or --to mahimahi.")
    options = TraceOptions(
        trace_format, time_column, rate_column, time_unit, rate_unit, interval, decimal,
        latency_column, latency_unit, series_column, counts, duration_column, duration_unit, date_order,
    )  # fmt: skip
    traces = read_traces(file, options)
    warnings = summarise_warnings(traces)
    are_several = file.is_dir() or any(source.role == "series" for source in traces[0].sources)
    if to:
        warn(warnings)
    if to and out:
        if are_several:
            out = write_traces(traces, to, out)
        else:
            write_trace(traces[0], to, out)
        notice(f"Wrote {out}")
    elif to:
        if as_json or are_several:
            raise InputError(
                "with --json or several traces, --to cannot write to standard output. Add --out PATH."
            )
        print(trace_text(traces[0], to), end="")
        return
    facts = [_facts(each) for each in traces]
    if as_json:
        print_json(_totals(traces) | {"warnings": warnings, "traces": facts} if are_several else facts[0])
        return
    columns = {heading: how for heading, how in _COLUMNS.items() if any(f[how[0]] is not None for f in facts)}
    rows = [["" if f[key] is None else format(f[key], spec) for key, spec in columns.values()] for f in facts]
    print_table("", list(columns), rows, names=2)
    if len(traces) > 1:
        total = "{:,} traces, {duration_seconds:,.0f} s in all, {mean_kbps:,.1f} kbit/s on average"
        print(total.format(len(traces), **_totals(traces)))
    for reading, count in Counter(map(_reading, traces)).most_common(_MAX_READINGS):
        print(f"{reading} (in {count:,} of them)" if count < len(traces) else reading)
    warn(warnings)


def _reading(trace: Trace) -> str:
    """How the trace was read, such as: time from 'time_s' (s), rate from column 2 (Mbit/s), no latency."""
    parts = []
    for role, heading, unit in trace.sources:
        column = f"column {heading}" if heading.isdigit() else quote(heading)
        parts.append(f"{role} from {column} ({unit})" if unit else f"{role} from {column}")
    return f"Read {', '.join(parts)}{'' if trace.latencies_s else ', and no latency'}."


def _sources(traces: Sequence[Trace]) -> dict[str, Any]:
    """Each role's heading and unit. They are null where there is none, or where the traces differ."""
    by_role = [{source.role: source for source in each.sources} for each in traces]
    facts: dict[str, Any] = {"columns": {}, "units": {}}
    for role in _ROLES:
        for key, part in (("columns", "heading"), ("units", "unit")):
            found = {getattr(sources.get(role), part, None) for sources in by_role}
            facts[key][role] = found.pop() if len(found) == 1 else None
    return facts


def _facts(trace: Trace) -> dict[str, Any]:
    durations_s, latency_ms = trace.durations_s, None
    if trace.latencies_s:
        latency_ms = (
            1e3 * sum(d * s for d, s in zip(durations_s, trace.latencies_s, strict=True)) / trace.duration_s
        )
    return {
        "name": trace.name,
        "format": trace.format,
        "duration_seconds": trace.duration_s,
        "mean_kbps": trace.mean_bps / 1e3,
        "min_kbps": min(trace.rates_bps) / 1e3,
        "max_kbps": max(trace.rates_bps) / 1e3,
        "zero_seconds": sum(
            (d for d, rate in zip(durations_s, trace.rates_bps, strict=True) if not rate), 0.0
        ),
        "pieces": len(durations_s),
        "mean_latency_ms": latency_ms,
        **_sources([trace]),
        "warnings": trace.warnings,
    }


def _totals(traces: Sequence[Trace]) -> dict[str, Any]:
    formats = {each.format for each in traces}
    duration_s = sum(each.duration_s for each in traces)
    return {
        "format": formats.pop() if len(formats) == 1 else "mixed",
        "duration_seconds": duration_s,
        "mean_kbps": sum(each.mean_bps * each.duration_s for each in traces) / duration_s / 1e3,
        **_sources(traces),
    }
