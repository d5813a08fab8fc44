"""Reading a table as traces: one for each session, device or direction that its rows belong to."""

import re
from contextlib import suppress
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from abrlab import limits
from abrlab.controller.trace import Source
from abrlab.errors import InputError, quote, suggest
from abrlab.testbed.traces import columns
from abrlab.testbed.traces import headings as vocabulary
from abrlab.testbed.traces.headings import UCC, Layout, layout_of, plain_name, word_set
from abrlab.testbed.traces.options import NO_COLUMN, advice
from abrlab.testbed.traces.table import is_figure
from abrlab.testbed.traces.timeline import TRACE_COUNT, Floats, Indices, RawTrace, Rows, from_rows
from abrlab.testbed.traces.times import classify_times
from abrlab.testbed.traces.values import Values, rises_like_a_total
from abrlab.units import format_rate

# Such a column always splits the rows, even where its series follow one another.
_SERIES_NAME = re.compile(
    r"(session|run|trace|series|trip|device|client|user|viewer|home|ue|imsi|flow|iface|interface|experiment"
    r"|node|station|sensor|probe|phone|link)(id|num|number|no|name)?|(unit)?id|(cmcd\.?)?sid"
)
_IDENTIFIER_WORDS = word_set("id uuid guid ip addr address mac host hostname instance")
# These can change from row to row on a single link.
_STATE_WORDS = vocabulary.REQUEST_WORDS | word_set(
    "cell cellid pci enb tower bssid satellite beam server state status cache method"
)
_NETWORK_WORDS = word_set("mode networkmode network tech technology rat band")
_MEASUREMENT_WORDS = word_set(
    "rsrp rsrq rssi snr sinr cqi mcs signal speed lat lon latitude longitude packets frames retr retrans"
    " retransmits loss errors drops count cwnd"
)
_DOWN = vocabulary.DOWNLINK_WORDS | word_set("d inbound incoming ingress")
_UP = vocabulary.UPLINK_WORDS | vocabulary.SENT_WORDS | word_set("u outbound outgoing egress")
_DESTINATION = word_set("destination dst")
_MEDIA_TYPES = word_set("v a m i av video audio manifest init text")
_MOST_COLUMNS_TRIED = 30


class _Labels(NamedTuple):
    """A column's distinct values in the order of their first rows, and the index of each row's value."""

    names: list[str]
    codes: Indices


def read_series(values: Values) -> list[RawTrace]:
    layout = UCC if values.options.format == "ucc" else layout_of(values.headings)
    values, chosen = _select_rows(values)
    classify_times(values)
    rate = columns.rate_column(values, layout)
    traces = _read(values, layout, rate, chosen)
    if values.options.rate_column or layout.rate or values.headings[rate].holds != "rate":
        return traces
    return _checked_against_bytes(values, layout, rate, chosen, traces)


def _select_rows(values: Values) -> tuple[Values, list[str]]:
    """Applies each COLUMN=VALUE of the series option, and returns the option's other parts."""
    chosen = []
    for part in values.options.series_column.split(",") if values.options.series_column else ():
        name, is_filter, wanted = part.partition("=")
        if not is_filter:
            chosen.append(part)
            continue
        column = values.find("series_column", name)
        cells = values.table.cells(column)
        if wanted not in cells:
            hint = suggest(wanted, [*dict.fromkeys(cells)][:20])
            raise InputError(f"no row has {quote(wanted)} in {values.title(column)}; {hint}")
        values = Values(
            values.table.only(n for n, cell in enumerate(cells) if cell == wanted), values.options
        )
    return values, chosen


def _checked_against_bytes(
    values: Values, layout: Layout, rate: int, chosen: list[str], traces: list[RawTrace]
) -> list[RawTrace]:
    """A column named only "rate" or "bitrate" may be the radio's or the video's. A byte count shows that."""
    is_phy = columns.may_be_phy_rate(values, rate)
    counts = columns.amount_columns(values)
    is_vague = not values.headings[rate].words & (vocabulary.LINK_WORDS | {"download"})
    if (is_vague or is_phy) and len(counts) == 1:
        is_timed = is_phy or values.holding("download time") or "rx" in values.headings[counts[0]].words
        counted = None
        with suppress(InputError):
            if is_timed or rises_like_a_total(values.bare_numbers(counts[0])):
                counted = _read(values, layout, counts[0], chosen)
        stated_bps, counted_bps = _mean_bps(traces), _mean_bps(counted or [])
        if counted and counted_bps and not 2 / 3 < stated_bps / counted_bps < 3 / 2:
            problem = (
                f"{values.title(rate)} averages {format_rate(stated_bps)}, "
                f"but the data in {values.title(counts[0])} arrived at {format_rate(counted_bps)}"
            )
            if not is_phy:
                choices = advice("rate_column", values.name(counts[0]), values.name(rate))
                raise InputError(f"{problem}; choose the link's rate with {choices}")
            note = f"{problem}; the first is the radio's PHY rate, so the second was used"
            return [trace._replace(warnings=(note, *trace.warnings)) for trace in counted]
        is_phy = is_phy and not counted
    if not is_phy:
        return traces
    note = f"{values.title(rate)} may be the radio's PHY rate, which is well above what a download gets"
    return [trace._replace(warnings=(note, *trace.warnings)) for trace in traces]


def _mean_bps(traces: list[RawTrace]) -> float:
    bits = sum(np.nan_to_num(trace.rates_bps) @ trace.durations_s for trace in traces)
    return float(bits / max(sum(trace.durations_s.sum() for trace in traces), 1e-9))


def _read(values: Values, layout: Layout, rate: int, chosen: list[str]) -> list[RawTrace]:
    table = values.table
    cells = table.cells(rate) if table.has_other_events else []
    if 0 < (others := cells.count("")) < len(cells):
        note = f"records without {values.title(rate)} were skipped ({others:,} of {len(cells):,})"
        table = table.only(n for n, cell in enumerate(cells) if cell)
        table = replace(table, warnings=(*table.warnings, note))
        values = Values(table, values.options)
        classify_times(values)
    values.warnings = [*table.warnings]
    rows = columns.read_rows(values, layout, rate)
    chosen = chosen or [name for name in (layout.series,) if name]
    if chosen:
        split_by = [values.find("series_column", name) for name in chosen if name != NO_COLUMN]
    else:
        split_by = _series_columns(values, layout, rows)
    labels = _labels(values, *split_by)
    limits.check_limit("series", len(labels.names), TRACE_COUNT)
    groups = np.split(np.argsort(labels.codes, kind="stable"), np.cumsum(np.bincount(labels.codes))[:-1])
    by_name = {name: rows.take(group) for name, group in zip(labels.names, groups, strict=True)}
    if rows.kind != "rate" and _are_totals(values, rate, [*by_name.values()]):
        by_name = {name: replace(own, kind="total") for name, own in by_name.items()}
    by = tuple(Source("series", values.headings[column].text, "") for column in split_by if len(groups) > 1)
    traces = []
    for name, own in by_name.items():
        trace = from_rows(values.options.format or layout.format, own)
        warnings = (*values.warnings, *trace.warnings)
        traces.append(trace._replace(sources=trace.sources + by, warnings=warnings, series=name))
    return traces


def _are_totals(values: Values, column: int, all_series: list[Rows]) -> bool:
    """One series decides for all, as the counter of an idle interface does not rise."""
    if values.options.counts or all_series[0].kind == "packet":
        return values.options.counts == "total"
    in_order = [
        rows.values if rows.times_s is None else rows.values[np.argsort(rows.times_s, kind="stable")]
        for rows in all_series
    ]
    are_totals = any(map(rises_like_a_total, in_order))
    steps = np.concatenate([np.diff(each[~np.isnan(each)]) for each in in_order])
    rises, falls = np.sum(steps > 0), np.sum(steps < 0)
    # The sizes of a few downloads can rise by chance, as when a player steps up its ladder.
    are_sizes = all_series[0].kind == "download" or values.headings[column].is_size
    if are_sizes and not (rises >= 8 and 10 * falls <= rises):
        return False
    if are_sizes or (rises and 4 * falls <= rises and not are_totals):
        raise InputError(
            f"{values.title(column)} is a count, not a rate; say whether it is a running total or each row's "
            f"own amount with {advice('counts', 'total', 'each')}"
        )
    meaning, other = ("a running total", "each") if are_totals else ("each row's own amount", "total")
    values.warnings.append(
        f"{values.title(column)} is a count, and was read as {meaning}; "
        f"if it is not, add {advice('counts', other)}"
    )
    return are_totals


def _labels(values: Values, *chosen: int) -> _Labels:
    if not chosen:
        return _Labels([""], np.zeros(len(values.table.rows), np.intp))
    cells = [*map(",".join, zip(*map(values.table.cells, chosen), strict=True))]
    code_of = {name: code for code, name in enumerate(dict.fromkeys(cells))}
    return _Labels([*code_of], np.fromiter(map(code_of.__getitem__, cells), np.intp, len(cells)))


def _series_columns(values: Values, layout: Layout, rows: Rows) -> list[int]:
    """The columns that split the rows into series: first by their names and values, then by the times."""
    headings, count = values.headings, len(rows.values)
    used = {source.heading for source in rows.sources}
    free = [n for n, heading in enumerate(headings) if not heading.holds and heading.text not in used]
    named = [n for n in free if _SERIES_NAME.fullmatch(plain_name(headings[n].text))]
    if rows.kind == "packet":
        named += [n for n in free if headings[n].words & _DESTINATION and "port" not in headings[n].words]
    tried = [n for n in free if not headings[n].words & _MEASUREMENT_WORDS and layout is not UCC]
    distinct = {n: set(values.table.cells(n)) for n in (*named, *tried[:_MOST_COLUMNS_TRIED])}
    distinct = {column: cells for column, cells in distinct.items() if 1 < len(cells) < count}
    found = [n for n, cells in distinct.items() if n in named or _names_directions(values, n, cells)]
    if rows.kind == "packet":
        if not values.has_word(_DESTINATION | {"direction"}):
            values.warnings.append("no column gives the packets' destination, so all of them were counted")
        return found
    # Of the columns that would do, the one with the fewest series is the least likely to do so by chance.
    others = sorted(
        (n for n, cells in distinct.items() if n not in found and 2 * len(cells) <= count),
        key=lambda n: (len(distinct[n]), is_figure(min(distinct[n]))),
    )
    found += _explaining_repeated_times(values, rows, found, others)
    for column in others:
        if column not in found and _takes_turns(values, rows, found, column):
            found.append(column)
    return found


def _names_directions(values: Values, column: int, cells: set[str]) -> bool:
    if len(cells) > 4 or values.headings[column].words & {"state", "status"}:
        return False
    words = [vocabulary.understand(cell).words for cell in cells]
    return any(each & _DOWN for each in words) and any(each & _UP for each in words)


def _explaining_repeated_times(values: Values, rows: Rows, found: list[int], others: list[int]) -> list[int]:
    """Where times repeat or go back: the one or two columns within whose values they hardly ever do."""
    if rows.times_s is None or not others:
        return []
    times_s = rows.times_s
    steps_s = np.diff(times_s)
    if np.sum(steps_s < 0) > 4 * np.sum(steps_s > 0):
        times_s = -times_s  # the newest row is first
    repeats = _repeated_times(times_s, _labels(values, *found).codes)
    if repeats < max(2, len(times_s) / 10):
        return []
    for candidate in (*combinations(others, 1), *combinations(others[:5], 2)):
        codes = _labels(values, *found, *candidate).codes
        sizes = np.bincount(codes)
        steps_s = _steps_within(times_s, codes)
        if 10 * np.sum(steps_s <= 0) < repeats and 10 * np.sum(sizes == 1) <= len(sizes):
            return list(candidate)
    return []


def _repeated_times(times_s: Floats, codes: Indices) -> int:
    """The rows that are no later than an earlier row of the same series."""
    order = np.argsort(codes, kind="stable")
    ranks = np.unique(times_s, return_inverse=True)[1][order] + codes[order] * len(codes)
    return int(np.sum(ranks[1:] <= np.maximum.accumulate(ranks)[:-1]))


def _steps_within(numbers: Floats, codes: Indices) -> Floats:
    """The change from each row to the next row of its series. NaN separates the series."""
    order = np.argsort(codes, kind="stable")
    return np.where(np.diff(codes[order]) == 0, np.diff(numbers[order]), np.nan)


def _takes_turns(values: Values, rows: Rows, found: list[int], column: int) -> bool:
    """Whether the column's values are series whose rows are interleaved, though no time is repeated.

    A label on one link, such as the network mode, lasts for many rows, or comes and goes at irregular times
    on a regular clock. Interleaved series each have a regular clock, and each a smoother rate than the mix.
    """
    words, labels = values.headings[column].words, _labels(values, column)
    is_numeric = all(is_figure(name) and name.count(".") < 3 for name in labels.names)
    is_measurement = is_numeric and not all(map(str.isdigit, labels.names))
    if is_measurement or words & _STATE_WORDS or {name.lower() for name in labels.names} <= _MEDIA_TYPES:
        return False
    together, apart = _labels(values, *found).codes, _labels(values, *found, column).codes
    changes = np.sum(np.abs(_steps_within(labels.codes.astype(float), together)) > 0)
    if changes < max(0.3 * len(apart), 3 * (apart.max() + 1) - (together.max() + 1)):
        return False
    if words & _IDENTIFIER_WORDS:
        return True
    times_s = np.arange(len(apart), dtype=float) if rows.times_s is None else rows.times_s
    own_clocks, shared_clock = (_regularity(_steps_within(times_s, codes)) for codes in (apart, together))
    rates = rows.values
    if rows.kind == "download" and rows.lengths_s is not None:
        rates = rates / np.maximum(rows.lengths_s, 1e-9)
    own_jumps, mixed_jumps = (_mean_jump(_steps_within(rates, codes)) for codes in (apart, together))
    rates_differ = own_jumps < 0.7 * mixed_jumps
    # Larger whole numbers are as likely to be measurements as names.
    is_name = not is_numeric or max(map(len, labels.names)) == 1
    if own_clocks > max(shared_clock + 0.3, 0.6) or (own_clocks >= 0.8 and rates_differ and is_name):
        return True
    if not rates_differ or not (is_name or own_clocks >= 0.8 or shared_clock < 0.8):
        return False
    problem = f"the rate depends on {values.title(column)}, which keeps changing from row to row"
    names = [values.name(n) for n in found]
    split = "If each of its values is a link of its own, add "
    split += advice("series_column", ",".join([*names, values.name(column)]))
    if not (is_numeric or words & _NETWORK_WORDS) and shared_clock < 0.8 and changes >= 0.4 * len(apart):
        merge = advice("series_column", ",".join(names) or NO_COLUMN)
        raise InputError(f"{problem}. {split}. If not, add {merge}")
    values.warnings.append(f"{problem}, but the rows were not split by it. {split}")
    return False


def _regularity(steps_s: Floats) -> float:
    """The share of steps that are within a quarter of the step before."""
    changes_s = np.abs(np.diff(steps_s))
    return float(np.sum(changes_s < np.abs(steps_s[1:]) / 4) / max(np.sum(~np.isnan(changes_s)), 1))


def _mean_jump(steps: Floats) -> float:
    return float(np.nansum(np.abs(steps)) / max(np.sum(~np.isnan(steps)), 1))
