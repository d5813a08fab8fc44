"""Choosing the columns with the rate, the time and the latency. Where two would do, the user is asked."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from abrlab.controller.trace import Source
from abrlab.errors import InputError, quote
from abrlab.testbed.traces import headings as vocabulary
from abrlab.testbed.traces.headings import Heading, Layout, plain_name, word_set
from abrlab.testbed.traces.options import NO_COLUMN, Unit, advice, bits_in, bps_in, option_names, seconds_in
from abrlab.testbed.traces.table import is_figure
from abrlab.testbed.traces.timeline import EmptyTraceError, Floats, Rows, rising_rate_warning
from abrlab.testbed.traces.times import (
    Clock,
    does_not_advance,
    has_timestamps,
    has_unix_times,
    read_clock,
    read_timestamps,
    rises_like_a_clock,
)
from abrlab.testbed.traces.values import Values, rises_like_a_total
from abrlab.units import parse_duration

_PHY_WORDS = word_set("phy negotiated nominal expected")
_WIFI_WORDS = word_set("signal rssi mcs ssid bssid nss noise")
_MOST_CHOICES = 20


def rate_column(values: Values, layout: Layout) -> int:
    """The column with the link's rate, or with amounts of data from which the rate follows."""
    headings, options = values.headings, values.options
    if chosen := options.rate_column or layout.rate:
        return values.find("rate_column", chosen)
    rates, amounts = values.holding("rate"), amount_columns(values)
    rates = [column for column in rates if not headings[column].words & (_PHY_WORDS | {"mtp"})] or rates
    if amounts and (timed := values.holding("download time")):
        # Bytes over the download time are better than a rate that may be the video's, or that lacks a unit.
        rates = [n for n in rates if not headings[n].words & {"bitrate", "bit", "mtp"}]
        rates = [n for n in rates if headings[n].unit or options.rate_unit or not headings[timed[0]].unit]
    found = (amounts if options.says_amounts else []) or rates or amounts
    of_link = [column for column in found if headings[column].words & vocabulary.LINK_WORDS]
    with_unit = [column for column in found if headings[column].unit]
    if len(with_unit) == 1 and of_link == with_unit:
        found = of_link
    if len(found) > 1:
        raise _which_column(values, "rate_column", "the link's rate", dict.fromkeys(of_link + found))
    if found and not of_link and _may_be_video_bitrate(values, found[0]):
        raise InputError(
            f"in a player's log, {values.title(found[0])} may show the video's bitrate, not the link's. "
            f"Choose a column that measures the link: {_choices(values, 'rate_column', _numeric(values))}"
        )
    columns = _data_columns(values)
    # Without a header, "4,5 Mbps" may be one number.
    if found and (values.table.header or not options.interval or len(columns) == 1):
        return found[0]
    if len(columns) == 1 or (len(columns) == 2 and not options.interval):
        time_is_last = headings[columns[-1]].holds in ("time", "date") or options.time_column == "2"
        heading = headings[column := columns[0 if time_is_last else -1]]
        is_time = heading.unit is not None and heading.unit.kind == "time"
        if not is_time and (not heading.is_unrelated or heading.words & vocabulary.UPLINK_WORDS):
            return column
    unnamed = [n for n in _numeric(values) if not headings[n].holds]
    likely = [n for n in unnamed if headings[n].words and headings[n].words <= vocabulary.DOWNLINK_WORDS]
    unnamed = [n for n in unnamed if not has_unix_times(values, n)]
    if not (likely or found) and len(unnamed) == 1 and headings[unnamed[0]].words <= {"value"}:
        likely = unnamed
    if len(likely) == 1:
        return likely[0]
    raise _which_column(values, "rate_column", "the link's rate", _numeric(values) or columns)


def amount_columns(values: Values) -> list[int]:
    """The columns that may count the data that the viewer received."""
    headings, found = values.headings, values.holding("amount")
    sums = {}
    of_requests = values.holding("download time") or values.has_word(vocabulary.REQUEST_WORDS)
    if len(found) > 1 and of_requests:
        # A request log also counts the request, and may count the response with and without its headers.
        sums = {column: _scale(headings[column]) * values.bare_numbers(column).sum() for column in found}
        found = [column for column in found if sums[column] >= max(sums.values()) / 20]
    elif not of_requests:
        found = [column for column in found if not headings[column].words & vocabulary.SENT_WORDS] or found
    found = [column for column in found if not headings[column].is_size] or found
    agree = sums and min(map(sums.__getitem__, found)) >= 0.95 * max(map(sums.__getitem__, found))
    return found[:1] if agree else found


def _scale(heading: Heading) -> float:
    return heading.unit.scale if heading.unit else 8.0


def _is_in_seconds(heading: Heading) -> bool:
    """Whether a time's unit is the second or a fraction of it."""
    return heading.unit is not None and heading.unit.scale <= 1


def _may_be_video_bitrate(values: Values, column: int) -> bool:
    heading = values.headings[column]
    if not values.has_word(vocabulary.PLAYER_WORDS):
        return False
    if heading.holds == "amount":
        # A player pauses when its buffer is full, so its total grows at the video's bitrate.
        is_timed = values.holding("download time") or values.options.duration_column
        return not is_timed and rises_like_a_total(values.bare_numbers(column))
    return bool(heading.words & {"bitrate", "bit"})


def may_be_phy_rate(values: Values, column: int) -> bool:
    """Whether the column may be the rate at which a radio sends frames, which is far above the throughput."""
    words = values.headings[column].words
    is_vague = ("rx" in words and words & {"bitrate", "rate"}) or "link" in words
    is_wifi = bool(is_vague) and values.has_word(_WIFI_WORDS)
    return bool(words & _PHY_WORDS) or (is_wifi and not words & vocabulary.LINK_WORDS)


def read_rows(values: Values, layout: Layout, rate: int) -> Rows:
    table, headings = values.table, values.headings
    measured, kind, unit = _read_rate(values, layout, rate)
    unmeasured, names = "empty", [plain_name(heading.text) for heading in headings]
    if layout.unmeasured and plain_name(layout.unmeasured[0]) in names:
        heading, mark, word = layout.unmeasured
        measured[[cell.upper() == mark for cell in table.cells(names.index(plain_name(heading)))]] = np.nan
        unmeasured = f"{word} or empty"
    if np.isnan(measured).all():
        raise EmptyTraceError(f"{values.title(rate)} has no measured rate: its rows are {unmeasured}")
    source = Source("rate", headings[rate].text, unit)
    rows = Rows(np.array(table.line_numbers), measured, kind, (source,), unmeasured)
    rows = _with_times(values, layout, rows, rate)
    if (latency := _latency_column(values, {source.heading for source in rows.sources})) is None:
        return rows
    given = seconds_in(values.options.latency_unit or layout.unit_of(headings[latency]))
    latencies_s, unit = values.measure(latency, "time", "latency_unit", given)
    source = Source("latency", headings[latency].text, unit)
    return replace(rows, latencies_s=latencies_s, sources=(*rows.sources, source))


def _read_rate(values: Values, layout: Layout, column: int) -> tuple[Floats, str, str]:
    """The values, their kind as `Rows` names it, and their unit."""
    options, heading = values.options, values.headings[column]
    given = options.rate_unit or layout.unit_of(heading)
    if options.says_amounts or (heading.holds == "amount" and not given):
        is_packet = _is_packet_size(values, heading)
        given = given or ("bytes" if is_packet and not heading.unit else "")
        bits, unit = values.measure(column, "amount", "rate_unit", bits_in(given))
        return bits, "packet" if is_packet else "amount", unit
    rates_bps, unit = values.measure(column, "rate", "rate_unit", bps_in(given))
    if heading.holds == "amount":
        if rises_like_a_total(rates_bps) or values.holding("download time"):
            amount = str(Unit("amount", _scale(heading))).replace("bit", "bits")
            raise InputError(
                f"{values.title(column)} counts data, and is not a rate; use {advice('rate_unit', amount)}"
            )
        values.warnings.append(
            f"{values.title(column)} seems to count data, but was read as a rate, "
            f"as {option_names('rate_unit')} says"
        )
    elif heading.holds != "rate" and len(rates_bps) > 2 and (np.diff(rates_bps) > 0).all():
        values.warnings.append(rising_rate_warning())
    return rates_bps, "rate", unit


def _is_packet_size(values: Values, heading: Heading) -> bool:
    of_packet = heading.words & {"packet", "pkt", "frame"} or heading.words <= {"ip", "tcp", "length", "len"}
    return heading.is_size and bool(of_packet) and not values.has_word(vocabulary.REQUEST_WORDS)


def _with_times(values: Values, layout: Layout, rows: Rows, rate: int) -> Rows:
    """Adds when each row was, how long it lasted, or both."""
    options, headings = values.options, values.headings
    of_requests = values.has_word(vocabulary.REQUEST_WORDS)
    chosen = None if options.interval else options.time_column or layout.time
    time = values.find("time_column", chosen) if chosen else None
    duration = _duration_column(values, rows, rate, time)
    clock = None
    if time is not None and time != duration:
        clock = read_clock(values, layout, time)
    elif time is None and not options.interval:
        # Beside a plain duration, the clock serves only to find the series.
        with suppress(*[InputError] * (duration is not None and headings[duration].holds != "download time")):
            clock = _find_clock(values, layout, {rate, duration}, needed=duration is None)
    lengths_s, length_source, is_download = clock.lengths_s if clock else None, [], False
    if duration is not None:
        lengths_s, unit = _read_durations(values, duration)
        length_source = [(duration, unit)]
        is_download = rows.kind != "rate" and (of_requests or headings[duration].holds != "duration")
    elif clock and rows.kind == "amount" and lengths_s is None and (end := _end_of(values, layout, clock)):
        lengths_s, is_download = end.times_s - clock.times_s, of_requests
        length_source = [(end.column, end.unit)]
    if lengths_s is None and rows.kind == "amount" and not rises_like_a_total(rows.values):
        _check_for_download_time(values, rate, clock)
    # A plain duration says how long the row lasts. A download time leaves that to the clock, if there is one.
    if clock and (duration is None or is_download or time is not None):
        values.require(clock.times_s)
        durations_s, used = None, [(clock.column, clock.unit), *length_source]
    elif options.interval:
        durations_s, used = np.full(len(rows.values), parse_duration(options.interval)), length_source
    else:
        assert lengths_s is not None
        values.require(lengths_s)
        durations_s, used = lengths_s, length_source
    roles = zip(("time", "duration"), used, strict=False)
    sources = [Source(role, headings[column].text, unit) for role, (column, unit) in roles]
    return replace(
        rows,
        kind="download" if is_download else rows.kind,
        times_s=clock.times_s if clock else None,
        are_dates=bool(clock and clock.are_dates),
        lengths_s=lengths_s,
        durations_s=durations_s,
        sources=(*sources[:1], *rows.sources, *sources[1:]),
    )


def _duration_column(values: Values, rows: Rows, rate: int, time: int | None) -> int | None:
    options, headings = values.options, values.headings
    if options.duration_column:
        is_none = options.duration_column == NO_COLUMN
        return None if is_none else values.find("duration_column", options.duration_column)
    if time is not None and headings[time].holds in ("duration", "download time"):
        return None if _may_be_clock(values, time) else time
    has_clock = bool(values.holding("time", "date"))
    durations = [column for column in values.holding("duration") if column != rate]
    if rows.kind == "amount" and options.counts != "total":
        found = values.holding("download time")
        if values.has_word(vocabulary.REQUEST_WORDS):
            # A duration that never changes is the segment's.
            durations = [n for n in durations if len(set(values.table.cells(n))) > 1]
        found = found or durations * (not options.interval)
    elif time is not None or options.interval:
        return None
    else:
        found = [n for n in durations if headings[n].unit or options.time_unit or not has_clock]
    found = [column for column in found if headings[column].unit] or found
    if len(found) > 1:
        raise _which_column(values, "duration_column", "the time that each row took", found)
    if found and _may_be_clock(values, found[0]):
        if has_clock and headings[found[0]].holds == "duration":
            return None
        name = values.name(found[0])
        raise InputError(
            f"{values.title(found[0])} keeps rising. If it is the time since the start, add "
            f"{advice('time_column', name)}. If it is how long each row lasts, add "
            f"{advice('duration_column', name)}"
        )
    return found[0] if found else None


def _may_be_clock(values: Values, column: int) -> bool:
    times = read_timestamps(values, column) if has_timestamps(values, column) else values.bare_numbers(column)
    heading = values.headings[column]
    # The more clearly the heading names a duration, the more evidence it takes to doubt it.
    least_rises = 2 if "interval" in heading.words else 4 if heading.holds == "duration" else 7
    return rises_like_a_clock(times, least_rises)


def _read_durations(values: Values, column: int) -> tuple[Floats, str]:
    options, heading = values.options, values.headings[column]
    if has_timestamps(values, column):
        return read_timestamps(values, column), "clock time"
    if options.duration_unit or heading.holds != "duration":
        return values.measure(column, "time", "duration_unit", seconds_in(options.duration_unit or ""))
    return values.measure(column, "time", "time_unit", seconds_in(options.time_unit or ""))


def _check_for_download_time(values: Values, rate: int, clock: Clock | None) -> None:
    """A player pauses between requests, so bytes over the time between rows give the video's bitrate."""
    options, headings = values.options, values.headings
    if options.duration_column or options.counts == "total":
        return
    of_requests = values.has_word(vocabulary.REQUEST_WORDS)
    found = [n for n in values.holding("unnamed time") if _is_in_seconds(headings[n]) or not headings[n].unit]
    if of_requests:
        unnamed = [n for n in _numeric(values) if not headings[n].holds and "status" not in headings[n].words]
        found = found + values.holding("duration", "latency") or unnamed
    found = [column for column in found if column != rate and not (clock and column == clock.column)]
    found = [column for column in found if not rises_like_a_clock(values.bare_numbers(column), 4)]
    problem = f"{values.title(rate)} gives the link's rate only with the time that the data took to arrive"
    otherwise = "each row counts all that the link could carry since the row before"
    if found:
        raise InputError(
            f"{problem}. If a column has that time, add {_choices(values, 'duration_column', found)}. "
            f"If instead {otherwise}, add {advice('duration_column', NO_COLUMN)}"
        )
    delays = [n for n, each in enumerate(headings) if each.unit and each.words & {"latency", "delay"}]
    if delays and not of_requests:
        values.warnings.append(
            f"{values.title(rate)} was divided by the time between rows; if a column is the time that the "
            f"data took to arrive, add {_choices(values, 'duration_column', delays)}"
        )
    if of_requests and not options.counts:
        raise InputError(
            f"{problem}, and this log of requests does not have it; log each download's time too. "
            f"Only if {otherwise}, add {advice('duration_column', NO_COLUMN)}"
        )


def _find_clock(values: Values, layout: Layout, taken: set[int | None], needed: bool) -> Clock | None:
    headings = values.headings
    others = [column for column in _data_columns(values) if column not in taken]
    unnamed = [column for column in others if not headings[column].holds]
    for found in (
        values.holding("time"),
        values.holding("date") or [n for n in others if has_timestamps(values, n)],
        [n for n in values.holding("unnamed time") if not does_not_advance(values.bare_numbers(n))],
        [column for column in unnamed if has_unix_times(values, column)],
        [n for n in others if len(others) == 1 and n in unnamed and needed],
    ):
        if found := [column for column in found if column not in taken]:
            # A column of hours or minutes may be only a part of the time.
            with_unit = [n for n in found if _is_in_seconds(headings[n])]
            return _best_clock(values, layout, with_unit or found)
    if not needed:
        return None
    fixes = [f"if every row lasts the same, say how long, as in {advice('interval', '1s')}"]
    if clocks := [n for n in others if rises_like_a_clock(values.bare_numbers(n), 1)]:
        fixes.append(f"if a column is the clock, add {_choices(values, 'time_column', clocks)}")
    lengths = [n for n in others if headings[n].holds in ("", "download time", "unnamed time")]
    if lengths := [n for n in lengths if len(values.bare_numbers(n))]:
        fixes.append(f"if one is each row's duration, add {_choices(values, 'duration_column', lengths)}")
    raise InputError(f"no column is named as the time; {'; '.join(fixes)}")


def _best_clock(values: Values, layout: Layout, columns: list[int]) -> Clock:
    """Several clocks need no question if they agree, or if they are the start and the end of each row."""
    if len(columns) == 1:
        return read_clock(values, layout, columns[0])
    clocks = []
    for column in columns[:_MOST_CHOICES]:
        with suppress(InputError):
            clocks.append(read_clock(values, layout, column))
    clocks = [clock for clock in clocks if (clock.times_s != clock.times_s[0]).any()]
    clocks.sort(key=lambda clock: (-len(np.unique(clock.times_s)), not clock.are_dates))
    starts = [clock for clock in clocks if values.headings[clock.column].words & vocabulary.START_WORDS]
    if len(clocks) == 2 and len(starts) == 1:
        return starts[0]
    if clocks and all(np.ptp(clock.times_s - clocks[0].times_s) <= 1 for clock in clocks):
        return clocks[0]
    if len(columns) == 2 and not clocks and not any(has_timestamps(values, column) for column in columns):
        with suppress(ValueError):
            (start,) = (n for n in columns if values.headings[n].words & vocabulary.START_WORDS)
            return read_clock(values, layout, start)
    raise _which_column(values, "time_column", "the time", columns)


def _end_of(values: Values, layout: Layout, start: Clock) -> Clock | None:
    for column, heading in enumerate(values.headings):
        if column != start.column and heading.words & vocabulary.END_WORDS:
            with suppress(InputError):
                end = read_clock(values, layout, column)
                if end.are_dates == start.are_dates and (end.times_s >= start.times_s).all():
                    return end
    return None


def _latency_column(values: Values, used: set[str]) -> int | None:
    """A round-trip time with a unit. A minimum is used only where there is no other."""
    headings, options = values.headings, values.options
    if options.latency_column == NO_COLUMN:
        return None
    if options.latency_column:
        return values.find("latency_column", options.latency_column)
    found = [n for n, each in enumerate(headings) if each.holds == "latency" and each.text not in used]
    usable = [n for n in found if not headings[n].is_unrelated and (headings[n].unit or options.latency_unit)]
    column = min(usable, key=lambda n: bool(headings[n].words & {"min", "minrtt"}), default=None)
    unused = [*(values.name(n) for n in found[:_MOST_CHOICES] if n != column), NO_COLUMN]
    if found and column is None:
        values.warnings.append(
            "the trace has no latency, as no column is a round-trip time with a unit; "
            f"choose with {advice('latency_column', *unused)}"
        )
    elif column is not None and len(usable) > 1:
        values.warnings.append(
            f"the latency is {values.title(column)}; to change that, add {advice('latency_column', *unused)}"
        )
    return column


def _data_columns(values: Values) -> list[int]:
    return [column for column, heading in enumerate(values.headings) if heading.holds != "unit"]


def _numeric(values: Values) -> list[int]:
    """The columns of numbers that are not times, with those last that are probably not about the link."""
    found = [
        column
        for column, heading in enumerate(values.headings)
        if heading.holds in ("", "rate", "amount")
        and any(is_figure(cell) and cell[0] != "-" and cell.count(".") < 3 for cell in values.sample(column))
        and not has_timestamps(values, column)
    ]
    return sorted(found, key=lambda column: values.headings[column].is_unrelated)


def _choices(values: Values, key: str, columns: Iterable[int]) -> str:
    shown = list(columns)[:_MOST_CHOICES]
    choices = advice(key, *map(values.name, shown))
    if any(values.headings[column].words - {"value"} for column in shown):
        return choices
    return f"{choices}. Their first values are {', '.join(quote(values.table.rows[0][n]) for n in shown)}"


def _which_column(values: Values, key: str, what: str, columns: Iterable[int]) -> InputError:
    return InputError(f"cannot tell which column is {what}; add {_choices(values, key, columns)}")
