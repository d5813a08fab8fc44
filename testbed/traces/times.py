"""Columns of times as seconds: dates, times of day, ranges and Unix times.

dateutil is not used: it decides between day and month for each cell alone, and is slow on long logs.
"""

import math
import re
from contextlib import suppress
from datetime import UTC, datetime
from functools import cache
from typing import NamedTuple

import numpy as np

from abrlab.errors import InputError, quote
from abrlab.testbed.traces.headings import Layout
from abrlab.testbed.traces.options import DATE_ORDERS, Unit, advice, seconds_in
from abrlab.testbed.traces.table import MISSING
from abrlab.testbed.traces.timeline import Floats
from abrlab.testbed.traces.values import Values

_DAY_S = 86_400.0
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_ZONE_HOURS = {
    "Z": 0,
    "UTC": 0,
    "GMT": 0,
    "WET": 0,
    "WEST": 1,
    "BST": 1,
    "CET": 1,
    "CEST": 2,
    "EET": 2,
    "EEST": 3,
    "MSK": 3,
    "IST": 5.5,
    "HKT": 8,
    "SGT": 8,
    "JST": 9,
    "KST": 9,
    "AEST": 10,
    "AEDT": 11,
    "NZST": 12,
    "NZDT": 13,
    "EST": -5,
    "EDT": -4,
    "CST": -6,
    "CDT": -5,
    "MST": -7,
    "MDT": -6,
    "PST": -8,
    "PDT": -7,
}
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]{{0,6}}\.?"
_DAY = r"\d\d?(?:st|nd|rd|th|\.)?"
_FULL_DATE = (
    r"\d{1,4}[-./年] ?\d\d?[-./月] ?\d{1,4}[日.]?|20\d{6}"
    rf"|{_DAY}[-/ ]?{_MONTH}[-/, ]*(?:\d{{4}}|\d\d)|{_MONTH}[-/ ]+{_DAY}[-/, ]+\d{{4}}"
    rf"|\d{{4}}[-/ ]{_MONTH}[-/ ]\d\d?"
)
_ZONE = "|".join(_ZONE_HOURS)
TIMESTAMP = (
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6}\.?,? +)?"
    rf"(?:(?P<date>{_FULL_DATE}|\d+ days?|(?P<yearless>\d\d?[-/]\d\d?|{_DAY}[-/ ]{_MONTH}|{_MONTH} +{_DAY}))"
    r"(?:[-T_,:@ ]+| at ))?"
    r"(?P<hour>\d\d?)(?:(?P<colon>[:.])|(?(date)[-h_]|h))(?P<minute>\d\d)"
    r"(?:(?(colon)(?P=colon)|[-m_])(?P<second>\d\d(?:[.,:]\d+)?)s?|(?<=:\d\d)(?P<fraction>[.,]\d+)?)"
    rf"(?:\s?(?P<half>[AP])\.?M\.?)?(?: ?(?P<zone>{_ZONE}))?"
    rf"(?:(?: (?=[-+]\d\d(?::?\d\d|$)))?(?P<offset>[-+]\d\d?(?::?\d\d)?)(?: (?:{_ZONE}|\([a-z ]+\)))?)?"
    r"(?(yearless)(?: (?P<year>(?:19|20)\d\d))?)"
)
RANGE = r"(?P<start>\d+(?:[.,]\d+)?) *(?:-|–|<>|to) *(?P<end>\d+(?:[.,]\d+)?)(?: ?(?P<unit>m?s|secs?))?"

_RANGE = re.compile(RANGE)
_COMPACT = re.compile(
    r"(20\d\d)-?([01]\d)-?([0-3]\d)[-T_ ]?([0-2]\d)([0-5]\d)([0-5]\d)(?:[._](\d+)|(\d{3}))?(Z|[-+][\d:]+)?"
)


class Clock(NamedTuple):
    """A column that says when each row was."""

    column: int
    times_s: Floats
    unit: str
    are_dates: bool
    lengths_s: Floats | None = None
    """Where the cells are ranges."""


def read_clock(values: Values, layout: Layout, column: int) -> Clock:
    heading = values.headings[column]
    if has_timestamps(values, column) or re.search(r"\d[:/]\d", values.table.rows[0][column]):
        return Clock(column, read_timestamps(values, column), "clock time", True)
    given = seconds_in(values.options.time_unit or layout.unit_of(heading))
    if has_ranges(values, column):
        starts, ends, own = _read_ranges(values, column)
        # Tools print such ranges in seconds, and often leave the unit out.
        usual = 1.0 if np.median(ends - starts) < 100 else None
        if not (scale := own or given or (heading.unit and heading.unit.scale) or usual):
            raise values.unit_question(column, "time_unit", ends)
        return Clock(column, starts * scale, str(Unit("time", scale)), False, (ends - starts) * scale)
    if not given and (not heading.unit or has_unix_times(values, column)):
        times = values.numbers(column)
        # The size of a Unix time shows its unit, even under a heading that says seconds.
        if (unit_s := _unix_time_unit(times[0])) and (not heading.unit or heading.unit.scale == 1):
            return Clock(column, times * unit_s, str(Unit("time", unit_s)), True)
    times_s, unit = values.measure(column, "time", "time_unit", given)
    return Clock(column, times_s, unit, bool(times_s[0] >= 1e9))


def classify_times(values: Values) -> None:
    """Corrects what headings say of times by what the cells show: `request_time` may be a clock or not."""
    clock_count = len(values.holding("time", "date"))
    for column in values.holding("time", "duration", "download time", "unnamed time"):
        heading, sample = values.headings[column], values.sample(column)
        holds, has_dates = heading.holds, has_timestamps(values, column) and len(sample[0]) > 15
        if has_dates or has_unix_times(values, column) or has_ranges(values, column):
            holds = "time"
        elif holds == "download time" and not clock_count:
            holds = "time" if rises_like_a_clock(values.bare_numbers(column), 7) else holds
        elif holds == "time" and clock_count > 1:
            holds = "unnamed time" if does_not_advance(values.bare_numbers(column)) else holds
        elif holds == "unnamed time" and heading.unit and not clock_count:
            # The sampling interval, as in "0.5 MB / 1.00 sec = 4 Mbps".
            times = values.bare_numbers(column) * heading.unit.scale
            holds = "duration" if len(times) > 1 and 0.1 <= times.max() < 1.1 * times.min() < 3600 else holds
        values.headings[column] = heading._replace(holds=holds)


def rises_like_a_clock(times: Floats, least_rises: int) -> bool:
    steps = np.diff(times)
    rises = np.sum(steps > 0)
    return bool(rises >= least_rises and rises >= 4 * np.sum(steps < 0) and 3 * rises >= len(steps))


def does_not_advance(times: Floats) -> bool:
    """Whether the values are constant, or go up and down around one level."""
    if len(times) < 3:
        return False
    third, steps = len(times) // 3, np.diff(times)
    wanders = 5 * np.sum(steps < 0) >= len(steps) and np.median(times[-third:]) < 2 * np.median(times[:third])
    return bool(wanders or not steps.any())


def timestamp(cell: str) -> re.Match[str] | None:
    """A date, a time of day, or both."""
    if len(cell) > 80 or (len(cell) < 14 and cell.replace(".", "", 1).isdigit()):
        return None
    pattern = _compiled(TIMESTAMP)
    if match := pattern.fullmatch(cell):
        return match
    if compact := _COMPACT.fullmatch(cell):
        return pattern.fullmatch(compact.expand(r"\1-\2-\3 \4:\5:\6.\7\g<8>0\9"))
    return pattern.fullmatch(f"{cell} 00:00:00") if _compiled(_FULL_DATE).fullmatch(cell) else None


@cache
def _compiled(pattern: str) -> re.Pattern[str]:
    """These patterns are slow to compile, and most runs read no dates."""
    return re.compile(pattern, re.IGNORECASE)


def has_timestamps(values: Values, column: int) -> bool:
    return any(map(timestamp, values.sample(column)[:20]))


def has_ranges(values: Values, column: int) -> bool:
    sample = values.sample(column)
    return 2 * sum(_RANGE.fullmatch(cell) is not None for cell in sample) > len(sample)


def has_unix_times(values: Values, column: int) -> bool:
    sample = values.sample(column)
    return bool(sample and re.fullmatch(r"\d+(\.\d*)?", sample[0]) and _unix_time_unit(float(sample[0])))


def _unix_time_unit(number: float) -> float | None:
    """The unit, in seconds, in which the number is a Unix time between 2001 and 2096."""
    return next((unit for unit in (1.0, 1e-3, 1e-6, 1e-9) if 1e9 <= number * unit < 4e9), None)


def _read_ranges(values: Values, column: int) -> tuple[Floats, Floats, float | None]:
    """The starts and ends of cells such as 0.00-1.00, and the seconds in their unit if they give one."""
    ranges = []
    for row, cell in enumerate(values.table.cells(column)):
        if not (match := _RANGE.fullmatch(cell)):
            raise values.table.error(row, f"cannot read {quote(cell)} as a range of time such as 0.0-1.0")
        ranges.append(match)
    starts, ends = (values.numbers(column, [each[key] for each in ranges]) for key in ("start", "end"))
    return starts, ends, seconds_in(ranges[0]["unit"] or "")


def read_timestamps(values: Values, column: int) -> Floats:
    """Seconds, of which only the differences matter. A missing time is NaN."""
    cells = _with_dates(values, column)
    dates: dict[str, int] = {}
    date_of_row, seconds, is_yearless, two_part_s = [], [], False, None
    for row, cell in enumerate(cells):
        if not (match := timestamp(cell)):
            if cell.lower() not in MISSING:
                raise values.table.error(
                    row, f"cannot read {quote(cell)} as a time. Expected a form such as 2024-01-31 13:58:29"
                )
            date_of_row.append(0)
            seconds.append(math.nan)
            continue
        date, yearless, hour, _, minute, second, fraction, half, zone, offset, year = match.groups()
        if fraction or not (second or date or half):
            two_part_s = 1.0 if fraction else two_part_s or _two_part_unit(values, row, cell)
            time_s = two_part_s * (60 * int(hour) + float(minute + (fraction or "").replace(",", ".")))
        else:
            hours = int(hour) % 12 + 12 * (half in "Pp") if half else int(hour)
            second = (second or "0").replace(",", ".").replace(":", ".")
            time_s = 3600 * hours + 60 * int(minute) + float(second)
        seconds.append(time_s - _offset_s(zone, offset) if zone or offset else time_s)
        is_yearless = is_yearless or bool(yearless and not year)
        date_of_row.append(dates.setdefault(f"{date} {year}" if year else date or "", len(dates)))
    if not any(dates):
        return _unwrapped(np.array(seconds), 3600.0 if two_part_s == 1 else _DAY_S)
    return _add_dates(values, column, np.array(seconds), [*dates], date_of_row, is_yearless)


def _with_dates(values: Values, column: int) -> list[str]:
    """Each time of day, joined to its date if another column has it."""
    cells = values.table.cells(column)
    first = timestamp(cells[0])
    for other in range(values.table.width) if first and not first["date"] else ():
        is_date = values.headings[other].holds == "date" or other == column - 1
        if other != column and is_date and _compiled(_FULL_DATE).fullmatch(values.table.rows[0][other]):
            joined = [f"{date} {time}" for date, time in zip(values.table.cells(other), cells, strict=True)]
            if all(map(timestamp, joined)):
                return joined
    return cells


def _two_part_unit(values: Values, row: int, cell: str) -> float:
    if unit_s := seconds_in(values.options.time_unit or ""):
        return unit_s
    raise values.table.error(
        row,
        f"{quote(cell)} may be hours and minutes, or minutes and seconds; "
        f"give the unit of its last part with {advice('time_unit', 'min', 's')}",
    )


def _offset_s(zone: str | None, offset: str | None) -> float:
    if not offset:
        return 3600 * _ZONE_HOURS.get((zone or "").upper(), 0)
    digits = offset[1:].replace(":", "")
    hours, minutes = (digits[:-2], digits[-2:]) if len(digits) > 2 else (digits, "0")
    return int(f"{offset[0]}1") * (3600 * int(hours) + 60 * int(minutes))


def _unwrapped(times_s: Floats, period_s: float) -> Floats:
    """A clock without a date starts again each day, and a date without a year each year."""
    steps_s, jump_s = np.diff(times_s, prepend=times_s[0]), period_s * 23 / 24
    return times_s + period_s * (np.cumsum(steps_s < -jump_s) - np.cumsum(steps_s > jump_s))


def _add_dates(
    values: Values, column: int, seconds: Floats, dates: list[str], date_of_row: list[int], is_yearless: bool
) -> Floats:
    """Tries each order of day, month and year on the whole column, and asks if the order matters."""
    readings, failed = {}, 0
    has_leap_day = any(re.search(r"(?i)(feb\w*|\b0?2)\W+29|29\W+(feb|0?2\b)", date) for date in dates)
    for order in [values.options.date_order] if values.options.date_order else DATE_ORDERS:
        midnights: list[float] = []
        with suppress(ValueError, OverflowError):
            midnights.extend(_midnight_s(date, order, 2004 if has_leap_day else 2005) for date in dates)
            times_s = seconds + np.array(midnights)[date_of_row]
            readings[order] = _unwrapped(times_s, (365 + has_leap_day) * _DAY_S) if is_yearless else times_s
        failed = max(failed, len(midnights))
    if not readings:
        row = date_of_row.index(failed)
        raise values.table.error(row, f"cannot read {quote(dates[failed])} as a date such as 2024-01-31")
    steps = {order: np.nan_to_num(np.diff(times_s)) for order, times_s in readings.items()}
    best = min(steps, key=lambda order: float(np.abs(steps[order]).sum()))
    if all(np.allclose(other, steps[best], rtol=0, atol=1) for other in steps.values()):
        return readings[best]
    problem = f"the order of day and month in {values.title(column)} is ambiguous, as in {quote(dates[0])}"
    # A log that runs through midnight is far more likely than one that pauses for exactly a month.
    if np.nanmax(np.diff(np.sort(readings[best]))) < _DAY_S / 2:
        others = advice("date_order", *(order for order in readings if order != best))
        values.warnings.append(f"{problem}; it was read as {best}, which leaves no gap. Or add {others}")
        return readings[best]
    raise InputError(f"{problem}; add {advice('date_order', *readings)}")


def _midnight_s(date: str, order: str, default_year: int) -> float:
    parts = re.findall(r"\d+", date)
    if "day" in date.lower():
        return int(parts[0]) * _DAY_S
    if len(date) == 8 and date.isdigit():
        parts = [date[:4], date[4:6], date[6:]]
    if not parts:
        raise ValueError
    if name := re.search("|".join(_MONTHS), date.lower()):
        order = "myd" if len(parts[0]) == 4 else "mdy"
        parts = [str(_MONTHS.index(name[0]) + 1), *parts]
    elif len(parts[0]) == 4:
        order = "ymd"
    elif len(parts) == 2:
        order = order.replace("y", "")
    elif len(parts[2]) == 4 and order == "ymd":
        raise ValueError
    number = dict(zip(order, map(int, parts), strict=False))
    year = number.get("y", default_year)
    return datetime(year + 2000 * (year < 100), number["m"], number["d"], tzinfo=UTC).timestamp()
