"""The formats with a fixed layout: Pensieve, Sabre and mahimahi, which are written too, and raw HSDPA."""

import json
import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from abrlab import limits
from abrlab.controller.trace import Source, Trace
from abrlab.errors import InputError, quote, suggest
from abrlab.storage import new_folder, write_whole
from abrlab.testbed.traces.options import NO_COLUMN, TraceOptions, Unit, advice, bps_in, seconds_in
from abrlab.testbed.traces.timeline import COMMENT_LINE, POOL_MS, TRACE_ROWS, Floats, RawTrace, burst_starts
from abrlab.testbed.traces.values import Values

# Times without a unit that step by this much are more likely milliseconds than seconds.
_LONG_STEP = 100
_SABRE_SOURCES = (
    Source("time", "duration_ms", "ms"),
    Source("rate", "bandwidth_kbps", "kbit/s"),
    Source("latency", "latency_ms", "ms"),
)
_SABRE_KEYS = tuple(source.heading for source in _SABRE_SOURCES)
_MAHIMAHI_SOURCES = (Source("time", "1", "ms"), Source("rate", "1", "1500 bytes a stamp"))
_PACKET_BITS = 12_000
_HSDPA_SOURCES = (Source("time", "6", "ms"), Source("rate", "5", "B"))


def read_pensieve(values: Values) -> RawTrace:
    """Seconds and Mbit/s. A row's rate holds since the row before, so the first row only starts the clock."""
    options, table = values.options, values.table
    time = values.find("time_column", options.time_column or "1")
    rate = values.find("rate_column", options.rate_column or "2")
    times, rates = values.numbers(time), values.numbers(rate)
    values.require(times, rates)
    steps = np.diff(times)
    for row in np.flatnonzero(steps < 0)[:1]:
        raise table.error(row + 1, "the time goes backwards; sort the rows by time, with one trace in a file")
    if options.format is None and len(steps):
        # Pensieve itself writes white space. With another separator, its units are less certain.
        if not options.rate_unit and rates.mean() >= (1000 if table.separator in (None, "\t") else 100):
            raise values.unit_question(rate, "rate_unit", rates)
        if not options.time_unit and np.median(steps) >= _LONG_STEP:
            raise values.unit_question(time, "time_unit", times)
    seconds, bps = seconds_in(options.time_unit or "s") or 1, bps_in(options.rate_unit or "mbit") or 1
    sources = (
        Source("time", values.headings[time].text, str(Unit("time", seconds))),
        Source("rate", values.headings[rate].text, str(Unit("rate", bps))),
    )
    note = "the rows come in bursts with almost the same time, so the first row of each decides the rate"
    warnings = () if burst_starts(times * seconds) is None else (note,)
    return RawTrace("pensieve", steps * seconds, rates[1:] * bps, None, sources, warnings)


def _write_pensieve(trace: Trace) -> str:
    """A long period takes several rows, so that its times cannot be taken for milliseconds."""
    lines, start_s = [f"0\t{trace.rates_bps[0] / 1e6:.12g}\n"], 0.0
    for seconds, rate_bps in zip(trace.durations_s, trace.rates_bps, strict=True):
        rows = math.ceil(2 * seconds / _LONG_STEP)
        lines += [f"{start_s + seconds * (n + 1) / rows:.14g}\t{rate_bps / 1e6:.12g}\n" for n in range(rows)]
        start_s += seconds
    return "".join(lines)


def looks_like_sabre(text: str) -> bool:
    """Sabre's movies count too, so that they are refused by name."""
    head = COMMENT_LINE.sub("", text[:100_000]).lstrip()
    if head.startswith("{"):
        return '"segment_sizes_bits"' in head
    return head.startswith("[") and all(f'"{key}"' in head for key in _SABRE_KEYS[:2])


def read_sabre(text: str, options: TraceOptions) -> RawTrace:
    limits.check_limit("periods", text.count("{"), TRACE_ROWS)
    try:
        # Comment lines and a comma after the last item are what editing by hand leaves behind.
        periods = json.loads(re.sub(r",(?=\s*[\]}])", "", COMMENT_LINE.sub("", text)), parse_int=float)
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno}: this is not valid JSON ({error.msg})") from None
    except RecursionError:
        raise InputError("this JSON is nested too deeply to be a trace") from None
    if isinstance(periods, dict) and "segment_sizes_bits" in periods:
        raise InputError("this is a Sabre movie, not a trace; give it as --sizes or media.sizes")
    if not isinstance(periods, list) or not periods:
        raise InputError(f"a Sabre trace is a list of periods, each with {', '.join(_SABRE_KEYS)}")
    has_latency = options.latency_column != NO_COLUMN and any(
        isinstance(period, dict) and "latency_ms" in period for period in periods
    )
    keys = _SABRE_KEYS if has_latency else _SABRE_KEYS[:2]
    table = np.array([[_sabre_value(period, key, n) for key in keys] for n, period in enumerate(periods, 1)])
    latencies_s = table[:, 2] / 1e3 if has_latency else None
    return RawTrace("sabre", table[:, 0] / 1e3, table[:, 1] * 1e3, latencies_s, _SABRE_SOURCES[: len(keys)])


def _sabre_value(period: object, key: str, number: int) -> float:
    if not isinstance(period, dict) or key not in period:
        raise InputError(f"period {number} has no {key}; each period needs {', '.join(_SABRE_KEYS)}")
    try:
        if not isinstance(period[key], bool) and 0 <= (value := float(period[key])) < 1e30:
            return value
    except (TypeError, ValueError):
        pass
    raise InputError(f"period {number}: {key} is {quote(period[key])}; it must be a number, 0 or more")


def _write_sabre(trace: Trace) -> str:
    """A trace without latencies gets 0 ms."""
    latencies_s = trace.latencies_s or (0.0,) * len(trace.durations_s)
    lines = [
        json.dumps(
            dict(zip(_SABRE_KEYS, map(_rounded, (seconds * 1e3, bps / 1e3, latency * 1e3)), strict=True))
        )
        for seconds, bps, latency in zip(trace.durations_s, trace.rates_bps, latencies_s, strict=True)
    ]
    return "[\n  " + ",\n  ".join(lines) + "\n]\n"


def _rounded(value: float) -> float:
    rounded = float(f"{value:.12g}")
    return int(rounded) if rounded.is_integer() else rounded


def read_plain_mahimahi(text: str) -> RawTrace | None:
    """A fast path for a file of only rising stamps and comments, which can have millions of lines."""
    if "#" in text:
        text = COMMENT_LINE.sub("", text)
    if re.search(r"[^0-9\n]", text) or not text.strip():
        return None
    stamps_ms = np.fromstring(text, sep="\n")
    return _from_stamps(stamps_ms) if stamps_ms.max() < 1e15 and (np.diff(stamps_ms) >= 0).all() else None


def read_mahimahi(values: Values) -> RawTrace:
    """A stamp in milliseconds for each opportunity to deliver 1500 bytes."""
    if values.table.width != 1:
        raise InputError(f"a mahimahi trace has one column, and this file has {values.table.width}")
    stamps_ms = values.numbers(0)
    for row in np.flatnonzero((stamps_ms % 1 != 0) | (np.diff(stamps_ms, prepend=0) < 0))[:1]:
        raise values.table.error(
            row,
            "mahimahi stamps are whole milliseconds that never fall; if these are measurements, "
            f"say how long each lasts, as in {advice('interval', '1s')}",
        )
    return _from_stamps(stamps_ms)


def _from_stamps(stamps_ms: Floats) -> RawTrace:
    """Stamp t delivers in the millisecond before t, and the trace repeats from its last stamp."""
    if not stamps_ms[-1]:
        raise InputError("every stamp is zero, so the trace lasts no time; a mahimahi trace ends after 0 ms")
    if stamps_ms[0] > 1e11:
        raise InputError("the stamps look like dates; mahimahi counts milliseconds from the trace's start")
    bins = np.maximum(np.ceil(stamps_ms / POOL_MS), 1)
    last_in_bin = np.flatnonzero(np.diff(bins, append=np.inf))
    limits.check_limit("periods", len(last_in_bin), TRACE_ROWS)
    ends_ms = np.maximum(stamps_ms[last_in_bin], 1)
    durations_s = np.diff(ends_ms, prepend=0) / 1e3
    rates_bps = _PACKET_BITS * np.diff(last_in_bin, prepend=-1) / durations_s
    return RawTrace("mahimahi", durations_s, rates_bps, sources=_MAHIMAHI_SOURCES)


def _write_mahimahi(trace: Trace) -> str:
    """A stamp for each packet that the trace has carried. The last is at its end, to keep its period."""
    ends_ms = np.cumsum((0.0, *trace.durations_s)) * 1e3
    packets = np.cumsum((0.0, *np.multiply(trace.durations_s, trace.rates_bps))) / _PACKET_BITS
    count, period_ms = max(round(packets[-1]), 1), max(round(ends_ms[-1]), 1)
    limits.check_limit(
        f"{trace.name} in mahimahi's form, in bytes", count * (len(str(period_ms)) + 1), limits.TRACE_BYTES
    )
    stamps_ms = np.ceil(np.interp(np.arange(1, count + 1) - 1e-6, packets, ends_ms)).clip(1, period_ms)
    stamps_ms[-1] = period_ms
    blocks = np.array_split(stamps_ms.astype(int), count // 100_000 + 1)
    return "".join("\n".join(map(str, block.tolist())) + "\n" for block in blocks)


def looks_like_hsdpa(values: Values) -> bool:
    table = values.table
    if table.width != 6 or not re.fullmatch(r"\d{9,13}", table.rows[0][0]):
        return False
    if table.header and values.headings[4].holds != "amount":
        return False
    # Each row's interval is about the step of the elapsed time.
    steps_ms, intervals_ms = np.diff(values.bare_numbers(1)), values.bare_numbers(5)
    if not (len(steps_ms) and len(intervals_ms)):
        return len(table.rows) == 1
    return bool(np.median(intervals_ms) / 3 <= np.median(steps_ms) <= 3 * np.median(intervals_ms))


def read_hsdpa(values: Values) -> RawTrace:
    """Epoch, elapsed ms, latitude, longitude, bytes, and the milliseconds in which those bytes came."""
    if values.table.width != 6:
        raise InputError(f"a raw HSDPA log has 6 columns, and this file has {values.table.width}")
    sizes, intervals_ms = values.numbers(4), values.numbers(5)
    values.require(sizes, intervals_ms)
    lasting = intervals_ms > 0
    bits = 8 * np.diff(np.cumsum(sizes)[lasting], prepend=0)
    durations_s = intervals_ms[lasting] / 1e3
    merged = f"rows that last no time were merged with the next ({np.sum(~lasting):,} of {len(lasting):,})"
    warnings = () if lasting.all() else (merged,)
    return RawTrace(
        "hsdpa", durations_s, bits / np.maximum(durations_s, 1e-9), None, _HSDPA_SOURCES, warnings
    )


_WRITERS = {
    "pensieve": (_write_pensieve, ".txt"),
    "sabre": (_write_sabre, ".json"),
    "mahimahi": (_write_mahimahi, ".down"),
}


def trace_text(trace: Trace, form: str) -> str:
    _check_form(form)
    return _WRITERS[form][0](trace)


def write_trace(trace: Trace, form: str, path: Path) -> None:
    """Write a new file. One that holds anything, the input included, is left alone."""
    text = trace_text(trace, form)
    try:
        taken = path.is_symlink() or (path.exists() and not (path.is_file() and path.stat().st_size == 0))
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be written ({getattr(error, 'strerror', None) or error})") from None
    if taken:
        raise InputError(f"{path} exists, and is never overwritten; give --out the name of a new file")
    write_whole(path, text)


def write_traces(traces: Sequence[Trace], form: str, wanted: Path) -> Path:
    """Write a new folder, with each trace under its own name and the form's suffix, and return it."""
    _check_form(form)
    folder, suffix = new_folder(wanted), _WRITERS[form][1]
    for trace in traces:
        write_trace(trace, form, folder / (trace.name + suffix))
    # Pensieve reads every file of a folder as a trace, including this marker.
    (folder / ".abrlab").unlink(missing_ok=True)
    return folder


def _check_form(form: str) -> None:
    if form not in _WRITERS:
        raise InputError(f"--to: {quote(form)} cannot be written; {suggest(form, _WRITERS)}")
