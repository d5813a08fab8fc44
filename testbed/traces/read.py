"""Reading a trace, or a folder of them, with the format detected from the content."""

import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from threading import Lock
from urllib import parse

from abrlab import limits
from abrlab.controller.trace import Trace
from abrlab.errors import InputError, quote
from abrlab.testbed.traces import formats, iperf
from abrlab.testbed.traces.logs import read_table
from abrlab.testbed.traces.options import TraceOptions, Unit, advice
from abrlab.testbed.traces.series import read_series
from abrlab.testbed.traces.timeline import TRACE_COUNT, EmptyTraceError, RawTrace, checked
from abrlab.testbed.traces.times import has_ranges, has_timestamps
from abrlab.testbed.traces.values import Values
from abrlab.textfile import read_numbers_text

_DETECT = TraceOptions()
_FIXED_LAYOUTS = {
    "pensieve": formats.read_pensieve,
    "hsdpa": formats.read_hsdpa,
    "mahimahi": formats.read_mahimahi,
}
_NOT_A_TRACE = re.compile(
    r"[.#].*|~\$.*|.*~|__macosx|__pycache__|thumbs\.db|desktop\.ini|icon\r|.*:zone\.identifier"
    r"|(read_?me|licen[cs]e|copying|makefile)([-_. ].*)?"
    r"|(notes?|about|info|authors|credits|citation|changelog|sources?|(md5|sha\d+)sums?)(\.txt)?"
    r"|.*\.(md|rst|pdf|docx?|html?|png|jpe?g|svg|py|ipynb|sh|toml|ya?ml|bib|bak|swp|orig|lnk|url)",
    re.IGNORECASE | re.DOTALL,
)
# What differs when several traces have the same warning.
_DETAILS = re.compile(r"'[^']*'|(?<=--series-column )\S+|\d[-+\d,.e]*( [kM]bit/s)?")
_SHARE = re.compile(r"\((\d[\d,]*) of ([1-9][\d,]*)\)")
# A sweep reads the same training traces for every run.
_CACHED_PERIODS = 2_000_000
_cache: dict[tuple[object, ...], list[Trace]] = {}
_cached_periods = 0
_cache_lock = Lock()


def read_traces(path: Path, options: TraceOptions = _DETECT) -> list[Trace]:
    """A file's traces, or a folder's in natural order (2 before 10), named by their paths within it."""
    path = Path(path)
    files = trace_files(path)
    traces: list[Trace] = []
    empty: dict[str, EmptyTraceError] = {}
    for file in files:
        is_nested = path not in (file, file.parent)
        folder = f"{_printable(file.parent.relative_to(path).as_posix())}/" if is_nested else ""
        try:
            found = _read_cached(file, options)
        except EmptyTraceError as error:
            empty[folder + file.name] = error
            continue
        traces += [replace(trace, name=folder + trace.name) if folder else trace for trace in found]
    if not traces:
        raise next(iter(empty.values()))
    limits.check_limit(f"{path}: traces", len(traces), TRACE_COUNT)
    if empty:
        note = (
            f"files in the folder that have no measurements or no traffic were skipped "
            f"({len(empty):,} of {len(files):,}): {', '.join(map(quote, [*empty][:10]))}"
        )
        traces[0] = replace(traces[0], warnings=(note, *traces[0].warnings))
    return traces


def read_trace(path: Path, options: TraceOptions = _DETECT) -> Trace:
    """The trace in a file that holds just one."""
    first, *others = _read_cached(Path(path), options)
    if others:
        raise InputError(f"{path}: the file holds {len(others) + 1:,} traces, where one is needed")
    return first


def trace_files(path: Path) -> list[Path]:
    """The files that `read_traces` reads."""
    try:
        files = _trace_files(path, depth=8) if path.is_dir() else [path]
    except OSError as error:
        raise InputError(f"{error.filename}: cannot be read ({error.strerror})") from None
    if not files:
        raise InputError(f"{path}: the folder holds no traces")
    limits.check_limit(f"{path}: traces", len(files), TRACE_COUNT)
    return files


def parse_traces(name: str, text: str, options: TraceOptions = _DETECT) -> list[Trace]:
    """The traces that `text` holds. Its errors do not name the file."""
    all_series = _raw_traces(text, options)
    if len(all_series) == 1:
        return [checked(name, all_series[0])]
    traces, errors = {}, []
    for raw in all_series:
        try:
            traces[raw.series] = checked(f"{name}#{parse.quote(raw.series, safe='+= ,')}", raw)
        except EmptyTraceError as error:
            errors.append(f"in {quote(raw.series)} {error}")
    if not traces:
        raise EmptyTraceError(f"none of the file's {len(errors):,} series is a trace: {errors[0]}")
    first, *others = traces.values()
    by = [source.heading for source in first.sources if source.role == "series"]
    notes = [f"the file holds {len(all_series):,} series, one for each {' and '.join(map(quote, by))}"]
    choice = f"{by[0]}={next(iter(traces))}"
    if first.format != "iperf" and len(by) == 1 and re.fullmatch(r"[\w .-]{1,60}=[\w .:/+-]{1,60}", choice):
        notes[0] += f"; to keep only one of these traces, name it, as in {advice('series_column', choice)}"
    if errors:
        notes.append(
            f"series with one row or no traffic were dropped ({len(errors):,} of {len(all_series):,})"
        )
    return [replace(first, warnings=(*notes, *first.warnings)), *others]


def summarise_warnings(traces: Iterable[Trace]) -> list[str]:
    """One line for each kind of warning: that of the trace it affects most, and how many more have it."""
    by_kind: dict[str, dict[str, float]] = {}
    for trace in traces:
        for warning in trace.warnings:
            shares = by_kind.setdefault(_DETAILS.sub("", warning), {})
            shares[f"{trace.name}: {warning}"] = _share_of_rows(warning)
    lines = []
    for shares in by_kind.values():
        more = f". Likewise in {len(shares) - 1:,} more; `abrlab trace --json` lists each."
        lines.append(max(shares, key=shares.__getitem__) + (more if len(shares) > 1 else ""))
    return lines


def _share_of_rows(warning: str) -> float:
    share = _SHARE.search(warning)
    return int(share[1].replace(",", "")) / int(share[2].replace(",", "")) if share else 0.0


def _read_cached(path: Path, options: TraceOptions) -> list[Trace]:
    global _cached_periods
    try:
        status = path.stat()
    except (OSError, ValueError):
        return _read(path, options)  # which says what is wrong
    key = (path.absolute(), status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns, options)
    if (traces := _cache.get(key)) is None:
        traces = _read(path, options)
        count = sum(len(trace.durations_s) for trace in traces)
        with _cache_lock:
            _cached_periods += count
            if _cached_periods > _CACHED_PERIODS:
                _cache.clear()
                _cached_periods = count
            _cache[key] = traces
    return traces


def _trace_files(folder: Path, depth: int) -> list[Path]:
    """The folder's own files or, when it has none, those of its subfolders."""
    entries = sorted((p for p in folder.iterdir() if not _NOT_A_TRACE.fullmatch(p.name)), key=_natural_order)
    files = [entry for entry in entries if entry.is_file() or not entry.exists()]
    if files or not depth:
        return files
    inner = [entry for entry in entries if entry.is_dir() and not entry.is_symlink()]
    return [file for entry in inner for file in _trace_files(entry, depth - 1)]


def _natural_order(path: Path) -> tuple[list[str], str]:
    return [
        part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", path.name.lower())
    ], path.name


def _printable(name: str) -> str:
    """File names need not be valid Unicode, and may hold a terminal's control codes."""
    return "".join(letter if letter.isprintable() else "\ufffd" for letter in name)


def _read(path: Path, options: TraceOptions) -> list[Trace]:
    text = read_numbers_text(path, limits.TRACE_BYTES, "a trace")
    try:
        return parse_traces(_printable(path.name), text, options)
    except InputError as error:
        kind = EmptyTraceError if isinstance(error, EmptyTraceError) else InputError
        raise kind(f"{path}: {error}") from None


def _raw_traces(text: str, options: TraceOptions) -> list[RawTrace]:
    if options.format == "iperf" or (options.format is None and iperf.looks_like_iperf(text)):
        return iperf.read_iperf(text)
    if options.format == "sabre" or (options.format is None and formats.looks_like_sabre(text)):
        return [formats.read_sabre(text, options)]
    if options in (_DETECT, TraceOptions("mahimahi")) and (raw := formats.read_plain_mahimahi(text)):
        return [raw]
    values = Values(read_table(text, options), options)
    form = options.format or _detect(values)
    if form not in _FIXED_LAYOUTS:
        return read_series(values)
    if values.has_units or options.says_amounts:
        problem = "the rows carry units" if values.has_units else "the options speak of counts of data"
        raise InputError(f"{problem}, which no {form} file has; use {advice('format', 'csv')}")
    raw = _FIXED_LAYOUTS[form](values)
    return [raw._replace(warnings=(*values.warnings, *raw.warnings))]


def _detect(values: Values) -> str:
    table, options = values.table, values.options
    columns = (options.time_column, options.rate_column, options.series_column, options.duration_column)
    has_rate = any(heading.holds == "rate" for heading in values.headings)
    if any(columns) or options.interval or options.says_amounts or values.has_units or has_rate:
        return "csv"
    if table.width == 1 and not options.rate_unit and values.headings[0].unit in (None, Unit("time", 1e-3)):
        return "mahimahi"
    if formats.looks_like_hsdpa(values):
        return "hsdpa"
    is_bare_pair = table.width == 2 and not table.header
    return "pensieve" if is_bare_pair and not (has_timestamps(values, 0) or has_ranges(values, 0)) else "csv"
