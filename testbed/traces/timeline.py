"""From one series' rows to a trace: sorting, merging and filling the rows, and checking the result."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import median
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from abrlab import limits
from abrlab.controller.trace import Source, Trace
from abrlab.errors import InputError
from abrlab.testbed.traces.options import NO_COLUMN, advice, option_names
from abrlab.units import format_rate

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]

TRACE_COUNT = 100_000
TRACE_ROWS = 2_000_000
TRACE_SECONDS = 366 * 86_400
COMMENT_LINE = re.compile(r"^[ \t]*(?:#|//|```).*", re.MULTILINE)
# From one packet to the next the rate is either zero or enormous, so packets are pooled over this time.
POOL_MS = 20

# Elapsed time that falls by more steps than this is another recording, not an error of the clock.
_SLIP_STEPS = 3
_GAP_STEPS, _GAP_S = 10, 30
_SPARSE_STEP_S = 600
# A smaller download fits in TCP's first window, so its time is a round trip and says little of the rate.
_SMALL_DOWNLOAD_BITS = 8 * 16_000
_PLAUSIBLE_MEAN_BPS = (10e3, 10e9)
_PLAUSIBLE_LATENCY_S = (1e-4, 5.0)
_SPIKE_TIMES, _SPIKE_BPS = 1000, 2e9


class EmptyTraceError(InputError):
    """There is no measurement, or no traffic. Among several files or series, such a one is skipped."""


@dataclass(frozen=True)
class Rows:
    """A table's rows in seconds, bit/s and bits."""

    line_numbers: Indices
    values: Floats
    """NaN where nothing was measured."""
    kind: str
    """What a value is: a rate, a running total, the row's own amount, a packet, or a download."""
    sources: tuple[Source, ...]
    unmeasured: str
    """A word for rows without a value."""
    times_s: Floats | None = None
    are_dates: bool = False
    """Whether the times are dates or times of day, and not the time since the start."""
    lengths_s: Floats | None = None
    """The time over which each value was measured, where the file gives it."""
    durations_s: Floats | None = None
    """How long each row lasts in the trace. Where this is None, a row lasts until the next row's time."""
    latencies_s: Floats | None = None

    def take(self, rows: Indices) -> "Rows":
        fields: dict[str, Any] = vars(self)
        fields = fields | {name: each[rows] for name, each in fields.items() if isinstance(each, np.ndarray)}
        return Rows(**fields)


class RawTrace(NamedTuple):
    """Periods of constant rate as a file gave them, before they are checked."""

    format: str
    durations_s: Floats
    rates_bps: Floats
    latencies_s: Floats | None = None
    sources: tuple[Source, ...] = ()
    warnings: tuple[str, ...] = ()
    series: str = ""
    """Which of the file's traces this is, where it has several."""


def from_rows(form: str, rows: Rows) -> RawTrace:
    """A row's rate holds until the next row's time, or for its duration. A missing rate stays as it was."""
    notes: list[str] = []
    if rows.durations_s is not None:
        durations_s, periods = rows.durations_s, np.arange(len(rows.values))
    else:
        rows, times_s = _in_order(rows, notes)
        durations_s, periods = _periods(rows, times_s, notes)
    latencies_s = None if rows.latencies_s is None else _means(rows.latencies_s, periods)
    if rows.kind == "rate":
        rates_bps = _means(rows.values, periods)
    elif rows.kind != "total" and rows.lengths_s is not None:
        rates_bps = _rates_of_downloads(rows, rows.lengths_s, periods, notes)
    else:
        durations_s, rates_bps = _rates_of_counts(rows, durations_s, periods, notes)
    if (missing := np.isnan(rates_bps)).any() and not missing.all() and durations_s.sum():
        as_zero = format_rate(np.nan_to_num(rates_bps) @ durations_s / durations_s.sum())
        filled_rows = np.sum(missing[periods] if rows.kind == "rate" else missing)
        if rows.kind != "download" or np.isnan(rows.values).any():
            notes.append(
                f"rows that are {rows.unmeasured} were filled with the last measured rate ({filled_rows:,} "
                f"of {len(periods):,}); as zeros they would make the mean {as_zero}"
            )
    sources, rates_bps = rows.sources, _filled(rates_bps)
    if latencies_s is not None:
        latencies_s = latencies_s[len(latencies_s) - len(durations_s) :]
        if (missing := np.isnan(latencies_s)).all():
            latencies_s, sources = None, tuple(source for source in sources if source.role != "latency")
        elif missing.any():
            notes.append(
                f"missing latencies were filled with the last one ({missing.sum():,} of {len(missing):,})"
            )
            latencies_s = _filled(latencies_s)
    trace = RawTrace(form, durations_s, rates_bps, latencies_s, sources, tuple(notes))
    if not len(durations_s) or rows.kind not in ("packet", "amount"):
        return trace
    # Counts that come faster than once a millisecond are packets, whatever their heading.
    return _pooled(trace) if rows.kind == "packet" or np.median(durations_s) < 9e-4 else trace


def _in_order(rows: Rows, notes: list[str]) -> tuple[Rows, Floats]:
    """The rows sorted by time, and their times."""
    assert rows.times_s is not None
    times_s, steps_s = rows.times_s, np.diff(rows.times_s)
    if not (steps_s < 0).any():
        return rows, times_s
    if not (steps_s > 0).any():
        return rows.take(np.arange(len(times_s))[::-1]), times_s[::-1]
    usual_s = np.percentile(steps_s[steps_s > 0], 50, method="lower")
    jumps = np.abs(steps_s) > max(_GAP_STEPS * usual_s, _GAP_S)
    resets = jumps & (steps_s < 0)
    if rows.are_dates and 0 < resets.sum() <= max(1, len(steps_s) / 10):
        # The clock was set far back. Sorting would shuffle the log.
        notes.append(
            f"the clock steps far back, first on line {rows.line_numbers[np.argmax(resets) + 1]}; "
            f"the rows were kept in the file's order (steps back: {resets.sum():,})"
        )
        # One wrong time makes a jump each way.
        near_reset = np.convolve(resets, np.ones(3))[1:-1] > 0
        steps_s = np.where(jumps & near_reset, usual_s, steps_s)
        times_s = np.cumsum([0, *steps_s])
    if not len(back := np.flatnonzero(steps_s < 0) + 1):
        return rows, times_s
    if not rows.are_dates:
        slip_s = _SLIP_STEPS * np.median(steps_s[steps_s > 0])
        for row in back[(times_s[back] <= times_s[0]) | (steps_s[back - 1] < -slip_s)][:1]:
            raise InputError(
                f"line {rows.line_numbers[row]}: the time goes backwards, as if another series began. Put "
                "each series in a file of its own, remove the line if it is a summary, or play the rows in "
                f"the file's order with {advice('interval', f'{slip_s / _SLIP_STEPS:g}s')}"
            )
    notes.append(
        f"the clock steps back, first on line {rows.line_numbers[back[0]]} "
        f"and by up to {-steps_s.min():g} s, so the rows were sorted (steps back: {len(back):,})"
    )
    order = np.argsort(times_s, kind="stable")
    return rows.take(order), times_s[order]


def _periods(rows: Rows, times_s: Floats, notes: list[str]) -> tuple[Floats, Indices]:
    """The duration of each period of constant rate, and the period to which each row belongs."""
    begins = np.diff(times_s, prepend=-np.inf) > 0
    if rows.kind == "rate" and (bursts := burst_starts(times_s)) is not None and bursts.sum() < begins.sum():
        begins = bursts
        notes.append(
            f"the rows were logged in {begins.sum():,} bursts, and each burst was averaged; "
            f"to keep every row, add {_even_spacing(times_s[begins], len(times_s))}"
        )
    elif (merged := np.sum(~begins)) and rows.kind != "packet":
        notes.append(f"rows that repeat another's time were merged with it ({merged:,} of {len(begins):,})")
    steps_s, periods = np.diff(times_s[begins]), np.cumsum(begins) - 1
    usual_s = last_s = np.median(steps_s) if len(steps_s) else 0.0
    if rows.lengths_s is not None and len(steps_s) and np.allclose(rows.lengths_s[begins][:-1], steps_s):
        last_s = np.nan_to_num(max(rows.lengths_s[-1], 0.0))
    durations_s, long_s = np.append(steps_s, last_s), steps_s[steps_s > _GAP_STEPS * usual_s]
    if usual_s >= _SPARSE_STEP_S:
        in_turn = f"; to play them one after another, say for how long, as in {advice('interval', '5s')}"
        notes.append(
            f"rows are {usual_s:,.0f} s apart, so a viewer sees one rate for that long"
            + (in_turn if rows.kind in ("rate", "download") else "")
        )
    elif len(gaps_s := long_s[long_s > _GAP_S]):
        notes.append(
            f"the rate before a gap in the log was held through it (gaps: {len(gaps_s):,}, "
            f"together {gaps_s.sum():,.0f} s of {steps_s.sum():,.0f} s)"
        )
    elif rows.kind == "rate" and 2 * long_s.sum() > steps_s.sum():
        notes.append(
            f"a few rows ({len(long_s):,} of {len(times_s):,}) cover most of the time, and so decide the "
            f"mean; to give all rows the same weight, add {_even_spacing(times_s, len(times_s))}"
        )
    return durations_s, periods


def burst_starts(times_s: Floats) -> NDArray[np.bool_] | None:
    """Which rows begin a burst, if a logger stamped its samples in batches as it wrote them."""
    steps_s = np.diff(times_s)
    if len(steps_s) < 3:
        return None
    is_close = steps_s < min(0.02, steps_s.mean() / 10)
    pauses_s = steps_s[~is_close]
    if len(pauses_s) < 2 or 2 * is_close.sum() < len(steps_s):
        return None
    burst_s = steps_s[is_close].sum() / (len(pauses_s) + 1)
    return np.append(True, ~is_close) if 10 * burst_s < np.median(pauses_s) else None


def _even_spacing(starts_s: Floats, row_count: int) -> str:
    return advice("interval", f"{np.diff(starts_s).mean() * len(starts_s) / row_count:.3g}s")


def _rates_of_downloads(rows: Rows, lengths_s: Floats, periods: Indices, notes: list[str]) -> Floats:
    """Each period's bits over the time that they took."""
    usable = ~np.isnan(rows.values) & (lengths_s > 0)
    if rows.kind == "download":
        is_large = rows.values >= _SMALL_DOWNLOAD_BITS
        if rows.durations_s is None and rows.values[usable & is_large].sum() > rows.values[usable].sum() / 2:
            # A small download that took long does show a slow link.
            usable &= is_large | (lengths_s >= np.median(lengths_s[usable & is_large]))
        if (unused := np.sum(~usable & ~np.isnan(rows.values))) and usable.any():
            notes.append(
                f"downloads too short to show the link's rate were skipped ({unused:,} of {len(usable):,})"
            )
    bits, seconds = (np.bincount(periods, np.where(usable, each, 0.0)) for each in (rows.values, lengths_s))
    return np.where(seconds > 0, bits / np.maximum(seconds, 1e-9), np.nan)


def _rates_of_counts(
    rows: Rows, durations_s: Floats, periods: Indices, notes: list[str]
) -> tuple[Floats, Floats]:
    """Durations and rates. Data is counted after it arrived, so the first row may only start the clock."""
    bits = _means(rows.values, periods)
    since_s = durations_s[:-1] if rows.durations_s is None else durations_s[1:]
    if rows.kind == "total":
        # Across a missing reading the total grew evenly.
        known, ends_s = ~np.isnan(bits), np.cumsum([0, *since_s])
        totals = np.interp(ends_s, ends_s[known], bits[known], np.nan, np.nan) if known.any() else bits
        durations_s, bits = since_s, np.diff(totals)
        if (fell := bits < 0).any():
            notes.append(
                f"where the total falls, as when a counter restarts, a row counts as empty ({fell.sum():,})"
            )
            bits[fell] = np.nan
    else:
        bits *= np.bincount(periods, weights=~np.isnan(rows.values))
        # Data in a row at time 0 can only have arrived after it.
        if rows.durations_s is None and rows.times_s is not None and (rows.times_s[0] or not bits[0]):
            durations_s, bits = since_s, bits[1:]
    return durations_s, bits / np.maximum(durations_s, 1e-9)


def _pooled(trace: RawTrace) -> RawTrace:
    bins = np.floor(np.cumsum(trace.durations_s) * 1e3 / POOL_MS + 1e-6)
    periods = np.unique(bins, return_inverse=True)[1]
    durations_s = np.bincount(periods, trace.durations_s).astype(float)
    bits = np.bincount(periods, trace.durations_s * trace.rates_bps)
    latencies_s = None if trace.latencies_s is None else _means(trace.latencies_s, periods)
    rates_bps = bits / np.maximum(durations_s, 1e-9)
    return trace._replace(durations_s=durations_s, rates_bps=rates_bps, latencies_s=latencies_s)


def _means(values: Floats, periods: Indices) -> Floats:
    """The mean of each period's rows, or NaN where none has a value."""
    known = ~np.isnan(values)
    counts = np.bincount(periods, weights=known)
    sums = np.bincount(periods, weights=np.where(known, values, 0.0))
    return np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)


def _filled(values: Floats) -> Floats:
    """A period with no value takes the one before it, or else the first."""
    known = ~np.isnan(values)
    if not known.any():
        return values
    filled: Floats = values[np.maximum.accumulate(np.where(known, np.arange(len(values)), np.argmax(known)))]
    return filled


def checked(name: str, raw: RawTrace) -> Trace:
    """A trace within the limits, on which every download ends."""
    lasting = raw.durations_s >= 1e-9
    durations_s, rates_bps = raw.durations_s[lasting], raw.rates_bps[lasting]
    duration_s = float(durations_s.sum())
    if duration_s < 1e-3:
        raise EmptyTraceError("the trace lasts no time; it needs two rows with different times")
    if np.isnan(rates_bps).all():
        raise EmptyTraceError("no row has a measured rate; use another trace")
    limits.check_limit("the trace's length in seconds", duration_s, TRACE_SECONDS)
    if rates_bps.max() > limits.RATE_BPS:
        raise InputError(
            f"a rate of {format_rate(rates_bps.max())} is past the limit of {format_rate(limits.RATE_BPS)}; "
            f"if the unit is wrong, give the right one with {option_names('rate_unit')}"
        )
    if durations_s @ rates_bps < duration_s:
        raise EmptyTraceError(
            "the rate is zero throughout (under 1 bit/s on average), so no download would end; "
            "use another trace"
        )
    latencies_s = None if raw.latencies_s is None else tuple(raw.latencies_s[lasting].tolist())
    if latencies_s is not None:
        limits.check_limit("a latency in seconds", max(latencies_s), limits.RUN_SECONDS)
    trace = Trace(name, tuple(durations_s.tolist()), tuple(rates_bps.tolist()), latencies_s, raw.format)
    warnings = raw.warnings
    if not lasting.all():
        warnings += (f"rows that last no time were dropped ({np.sum(~lasting):,} of {len(lasting):,})",)
    warnings += tuple(_implausible_values(trace))
    return replace(trace, sources=raw.sources, warnings=tuple(dict.fromkeys(warnings)))


def rising_rate_warning() -> str:
    return (
        "the rate rises in every row; if it is a running total of data, "
        f"give its unit, as in {advice('rate_unit', 'bytes')}"
    )


def _implausible_values(trace: Trace) -> Iterator[str]:
    rates_bps = trace.rates_bps
    if not _PLAUSIBLE_MEAN_BPS[0] <= trace.mean_bps <= _PLAUSIBLE_MEAN_BPS[1]:
        yield (
            f"a mean of {format_rate(trace.mean_bps)} is unusual for a viewer's link; "
            f"if the unit is wrong, give the right one with {option_names('rate_unit')}"
        )
    elif max(rates_bps) > _SPIKE_BPS and max(rates_bps) > _SPIKE_TIMES * median(filter(None, rates_bps)):
        yield f"the peak of {format_rate(max(rates_bps))} is over {_SPIKE_TIMES} times the usual rate"
    if len(rates_bps) >= 10 and all(earlier < later for earlier, later in pairwise(rates_bps)):
        yield rising_rate_warning()
    if trace.duration_s < 0.5 and trace.format != "mahimahi":
        yield (
            f"the whole trace lasts {trace.duration_s:.3g} s; "
            f"if the unit is wrong, give the right one with {option_names('time_unit')}"
        )
    if trace.latencies_s and any(trace.latencies_s):
        usual_s, longest_s = median(filter(None, trace.latencies_s)), max(trace.latencies_s)
        if not _PLAUSIBLE_LATENCY_S[0] <= usual_s <= _PLAUSIBLE_LATENCY_S[1] or longest_s > 60:
            yield (
                f"round trips of {usual_s * 1e3:,.6g} ms, and up to {longest_s * 1e3:,.0f} ms, are unusual; "
                "give their unit with --latency-unit, "
                f"or drop them with {advice('latency_column', NO_COLUMN)}"
            )
