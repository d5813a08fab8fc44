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
from abrlab.testbed.traces.table import Table, is_figure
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
    "cell cellid pci enb tower bssid satellite beam server state status cache method proto protocol"
)
_NETWORK_WORDS = word_set("mode networkmode network tech technology rat band")
_MEASUREMENT_WORDS = word_set(
    "rsrp rsrq rssi snr sinr cqi mcs signal speed lat lon latitude longitude packets frames retr retrans"
    " retransmits loss errors drops count cwnd"
)
_DOWN = vocabulary.DOWNLINK_WORDS | word_set("d inbound incoming ingress")
_UP = vocabulary.UPLINK_WORDS | vocabulary.SENT_WORDS | word_set("u outbound outgoing egress")
_DIRECTIONS = (_DOWN | _UP) - {"d", "u"}
_DESTINATION = word_set("destination dst")
_MEDIA_TYPES = word_set("v a m i av video audio manifest init text")
_MOST_COLUMNS_TRIED = 30
_HEAD_ROWS = 2000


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
    is_phy, counts = columns.may_be_phy_rate(values, rate), columns.amount_columns(values)
    if not values.holding("download time"):
        counts = [column for column in counts if not values.headings[column].is_size]
    words, warning = values.headings[rate].words, ""
    is_vague = is_phy or not words & (vocabulary.LINK_WORDS | {"download"})
    stated_bps, counted_bps = 0.0, 0.0
    if is_vague and counts:
        head = _head(values)
        # Other bytes may be those of short tests with long pauses between them.
        is_comparable = (
            is_phy
            or (words | values.headings[counts[0]].words) & {"bitrate", "link", "rx"}
            or values.holding("download time")
            or rises_like_a_total(head.bare_numbers(counts[0]))
        )
        with suppress(InputError):
            if is_comparable:
                stated_bps, counted_bps = (
                    _mean_bps(_read(head, layout, n, chosen)) for n in (rate, counts[0])
                )
    if counted_bps and not 2 / 3 < stated_bps / counted_bps < 3 / 2:
        problem = (
            f"{values.title(rate)} shows {format_rate(stated_bps)} "
            f"where the data in {values.title(counts[0])} arrived at {format_rate(counted_bps)}"
        )
        if not is_phy or len(counts) > 1:
            choices = advice("rate_column", *map(values.name, (*counts[:5], rate)))
            raise InputError(f"{problem}; choose the link's rate with {choices}")
        traces = _read(values, layout, counts[0], chosen)
        warning = f"{problem}; the first is the radio's PHY rate, so the second was used"
    elif is_phy and not counted_bps:
        warning = (
            f"{values.title(rate)} may be the radio's PHY rate, which is well above what a download gets"
        )
    return [trace._replace(warnings=(warning, *trace.warnings)) for trace in traces] if warning else traces


def _head(values: Values) -> Values:
    """The first rows, which are enough to show what kind of table this is."""
    head = Values(values.table.only(range(min(len(values.table.rows), _HEAD_ROWS))), values.options)
    head.headings = values.headings
    return head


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
    labels = _labels(table, *split_by)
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


def _labels(table: Table, *chosen: int) -> _Labels:
    if not chosen:
        return _Labels([""], np.zeros(len(table.rows), np.intp))
    cells = [*map(",".join, zip(*map(table.cells, chosen), strict=True))]
    # "Download" and "download" are one series. Identifiers that differ in case are not.
    spellings: dict[str, int] = {}
    code_of = {
        name: spellings.setdefault(name.lower() if name.lower() in _DIRECTIONS else name, len(spellings))
        for name in dict.fromkeys(cells)
    }
    names = {code: name for name, code in reversed(code_of.items())}
    return _Labels(
        [names[code] for code in range(len(names))],
        np.fromiter(map(code_of.__getitem__, cells), np.intp, len(cells)),
    )


def _series_columns(values: Values, layout: Layout, rows: Rows) -> list[int]:
    """The columns that split the rows into series: first by their names and values, then by the times."""
    table, headings = values.table, values.headings
    used = {source.heading for source in rows.sources}
    free = [n for n, heading in enumerate(headings) if not heading.holds and heading.text not in used]
    found = [n for n in free if _SERIES_NAME.fullmatch(plain_name(headings[n].text))]
    if rows.kind == "packet":
        found += [n for n in free if headings[n].words & _DESTINATION and "port" not in headings[n].words]
    found = [column for column in found if 1 < len(set(table.cells(column))) < len(table.rows)]
    if layout is UCC:
        return found
    others = [n for n in free if n not in found and not headings[n].words & _MEASUREMENT_WORDS]
    found += [column for column in others if _has_directions(values, column)]
    if rows.kind == "packet":
        if not found and not values.has_word(_DESTINATION | {"direction"}):
            values.warnings.append("no column gives the packets' destination, so all of them were counted")
        return found
    others = [column for column in others if column not in found][:_MOST_COLUMNS_TRIED]
    found += _explaining_repeated_times(table, rows, found, others)
    head = range(min(len(table.rows), _HEAD_ROWS))
    table, rows = table.only(head), rows.take(np.array(head))
    for column in _by_fewest_values(table, others):
        if column not in found and _takes_turns(values, table, rows, found, column):
            found.append(column)
    return found


def _by_fewest_values(table: Table, candidates: list[int]) -> list[int]:
    """Those whose values repeat. With fewer values, a column is less likely to split the rows by chance."""
    counts = {column: len(set(table.cells(column))) for column in candidates}
    repeating = (column for column, count in counts.items() if 1 < count <= len(table.rows) / 2)
    return sorted(repeating, key=lambda column: (counts[column], is_figure(table.rows[0][column])))


def _has_directions(values: Values, column: int) -> bool:
    first = vocabulary.understand(values.table.rows[0][column]).words
    if not first & (_DOWN | _UP) or values.headings[column].words & {"state", "status"}:
        return False
    cells = set(values.table.cells(column))
    words = [vocabulary.understand(cell).words for cell in cells if len(cells) <= 4]
    return any(each & _DOWN for each in words) and any(each & _UP for each in words)


def _explaining_repeated_times(table: Table, rows: Rows, found: list[int], others: list[int]) -> list[int]:
    """Where times repeat or go back: the one or two columns within whose values they hardly ever do."""
    if rows.times_s is None or not others:
        return []
    times_s = rows.times_s
    steps_s = np.diff(times_s)
    if np.sum(steps_s < 0) > 4 * np.sum(steps_s > 0):
        times_s = -times_s  # the newest row is first
    repeats = _repeated_times(times_s, _labels(table, *found).codes)
    if repeats < max(2, len(times_s) / 10):
        return []
    others = _by_fewest_values(table, others)
    most_at_once = np.unique(times_s, return_counts=True)[1].max()
    for candidate in (*combinations(others, 1), *combinations(others[:5], 2)):
        codes = _labels(table, *found, *candidate).codes
        sizes = np.bincount(codes)
        slips = np.sum(_steps_within(times_s, codes) <= 0)
        # With many more series than rows at one time, the rows may be separated by chance.
        if len(sizes) > 2 * most_at_once:
            is_measured = slips and is_figure(table.rows[0][candidate[0]]) and len(sizes) > 8 > most_at_once
            if is_measured or len(found) + len(candidate) > 1:
                continue
        if 10 * slips < repeats and 10 * np.sum(sizes == 1) <= len(sizes):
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


def _takes_turns(values: Values, table: Table, rows: Rows, found: list[int], column: int) -> bool:
    """Whether the column's values are series whose rows are interleaved, though no time is repeated.

    A label on one link, such as the network mode, lasts for many rows, or comes and goes at irregular times
    on a regular clock. Interleaved series each have a regular clock, and each a smoother rate than the mix.
    """
    words, labels = values.headings[column].words, _labels(table, column)
    is_numeric = all(is_figure(name) and name.count(".") < 3 for name in labels.names)
    is_measurement = is_numeric and not all(map(str.isdigit, labels.names))
    is_state = bool(words & _STATE_WORDS) or {name.lower() for name in labels.names} <= _MEDIA_TYPES
    # One player's requests also take turns: playlist, audio, video.
    if is_measurement or (is_state and (rows.kind != "rate" or values.has_word(word_set("mtp buffer")))):
        return False
    together, apart = _labels(table, *found).codes, _labels(table, *found, column).codes
    changes = np.sum(np.abs(_steps_within(labels.codes.astype(float), together)) > 0)
    if changes < 2 * (apart.max() + 1) - (together.max() + 1):
        return False
    times_s = np.arange(len(apart), dtype=float) if rows.times_s is None else rows.times_s
    own_clocks, shared_clock = (_regularity(_steps_within(times_s, codes)) for codes in (apart, together))
    if changes < 0.3 * len(apart):
        # One series may be sampled far more often than another.
        return own_clocks > max(shared_clock + 0.1, 0.95)
    if own_clocks > max(shared_clock + 0.3, 0.6) or (words & _IDENTIFIER_WORDS and not is_state):
        return True
    rates = rows.values
    if rows.kind == "download" and rows.lengths_s is not None:
        rates = rates / np.maximum(rows.lengths_s, 1e-9)
    own_jumps, mixed_jumps = (_mean_jump(_steps_within(rates, codes)) for codes in (apart, together))
    if own_jumps >= 0.7 * mixed_jumps:
        return False
    # Larger whole numbers are as likely to be measurements as names.
    is_name = not is_numeric or max(map(len, labels.names)) == 1
    if own_clocks >= 0.8 and is_name and not is_state:
        return True
    if not (is_name or own_clocks >= 0.8 or shared_clock < 0.8):
        return False
    problem = f"the rate depends on {values.title(column)}, which keeps changing from row to row"
    names = [values.name(n) for n in found]
    split = "If each of its values is a link of its own, add "
    split += advice("series_column", ",".join([*names, values.name(column)]))
    is_label = is_numeric or is_state or words & _NETWORK_WORDS
    if not is_label and shared_clock < 0.8 and changes >= 0.4 * len(apart):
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
