"""A table's cells as numbers in base units, whatever the decimal mark and wherever the unit is given."""

import math
import re
from contextlib import suppress

import numpy as np

from abrlab.errors import InputError, quote, suggest
from abrlab.testbed.traces.headings import Heading, plain_name, understand
from abrlab.testbed.traces.options import TraceOptions, Unit, advice, option_names, split_unit, unit_named
from abrlab.testbed.traces.table import MISSING, SAMPLE_LINES, Table, is_figure
from abrlab.testbed.traces.timeline import Floats

_SAMPLE_ROWS = 50
_NUMBER = re.compile(r"[-+]?[\d.,]+")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
}
_SPACING = str.maketrans({"−": "-"} | dict.fromkeys("'’\xa0\u202f\u2009"))
# The kinds of column that a unit of each kind can belong to.
_UNIT_OWNERS = {
    "time": ("time", "duration", "download time", "latency", "unnamed time"),
    "rate": ("rate", "amount"),
    "amount": ("amount", "rate"),
}


class Values:
    """A table with its headings understood. It collects the warnings about how the table was read."""

    def __init__(self, table: Table, options: TraceOptions) -> None:
        self.table, self.options, self.warnings = table, options, [*table.warnings]
        self.headings = [understand(text) for text in table.header or map(str, range(1, table.width + 1))]
        self.has_units = False
        """Whether the rows carry units of their own."""
        self._unit_columns: dict[int, int] = {}
        self._heading_units = [heading.unit for heading in self.headings]
        for column in range(table.width):
            cells = self.sample(column)
            if all(cell[-1].isdigit() for cell in cells):
                continue
            own = (unit_named(word) for number, word in map(split_unit, cells) if word and is_figure(number))
            if unit := next(own, None):
                self._give_unit(column, unit)
            elif (units := [*filter(None, map(unit_named, cells))]) and 2 * len(units) > len(cells):
                self._add_unit_column(column, units[0])

    def sample(self, column: int) -> list[str]:
        """The first cells of a column, without the missing ones."""
        return [row[column] for row in self.table.rows[:_SAMPLE_ROWS] if row[column].lower() not in MISSING]

    def holding(self, *kinds: str) -> list[int]:
        return [n for n, each in enumerate(self.headings) if each.holds in kinds and not each.is_unrelated]

    def has_word(self, words: frozenset[str]) -> bool:
        return any(heading.words & words for heading in self.headings)

    def title(self, column: int) -> str:
        """The column, for a message."""
        return quote(self.headings[column].text) if self.table.header else f"column {column + 1}"

    def name(self, column: int) -> str:
        """The column, for an option: its heading if that identifies it, or else its number."""
        text = self.headings[column].text
        is_simple = 0 < len(text) <= 60 and text.isprintable() and not re.search(r"[,='@]|^-|^none$", text)
        return text if is_simple and self.find("rate_column", text) == column else str(column + 1)

    def find(self, key: str, chosen: str) -> int:
        """The column that the option `key` names, by its heading or its number."""
        for spelling in (str.casefold, plain_name):
            names = [spelling(heading.text) for heading in self.headings]
            if spelling(chosen.strip()) in names:
                return names.index(spelling(chosen.strip()))
        positions = [str(number) for number in range(1, len(names) + 1)]
        if chosen in positions:
            return positions.index(chosen)
        hint = suggest(chosen, [heading.text for heading in self.headings[:50]])
        raise InputError(f"there is no column {quote(chosen)} for {option_names(key)}; {hint}")

    def numbers(self, column: int, cells: list[str] | None = None) -> Floats:
        """The numbers in the column, or in `cells` cut from it. None is negative; a missing one is NaN."""
        cells = self.table.cells(column) if cells is None else cells
        try:
            if self.options.decimal == "comma" or self.table.separator == ";":
                raise ValueError  # here a point may group thousands
            values = np.fromiter(map(float, cells), float, len(cells))
        except ValueError:
            mark = self._decimal_mark(cells)
            values = np.array([self._number(row, cell, mark) for row, cell in enumerate(cells)])
        for row in np.flatnonzero((values < 0) | (values > 1e30))[:1]:
            raise self.table.error(
                row, f"{quote(cells[row])} is negative or too large; correct or remove the line"
            )
        return values

    def bare_numbers(self, column: int) -> Floats:
        """The numbers that are in the column, without their units. Empty if it holds anything else."""
        with suppress(InputError):
            values = self.numbers(column, self._without_units(column)[0])
            return values[~np.isnan(values)]
        return np.zeros(0)

    def require(self, *columns: Floats) -> None:
        for row in np.flatnonzero(np.isnan(columns).any(axis=0))[:1]:
            line = quote(" ".join(self.table.rows[row]))
            raise self.table.error(row, f"{line} lacks a number; correct or remove the line")

    def measure(self, column: int, kind: str, key: str, given: float | None) -> tuple[Floats, str]:
        """The column in seconds, bit/s or bits, and the name of its unit.

        A row's own unit comes first, then the scale `given` by the option `key`, then the heading's.
        """
        stated = self._heading_units[column]
        stated = stated if stated and stated.kind == kind else None
        default = Unit(kind, given) if given else stated
        cells, words = self._without_units(column)
        values = self.numbers(column, cells)
        if not any(words):
            if default is None:
                raise self.unit_question(column, key, values)
            if stated and stated != default:
                self.warnings.append(
                    f"{self.title(column)} was read in {default}, as {option_names(key)} says"
                )
            return values * default.scale, str(default)
        units = {word: unit_named(word) if word else default for word in dict.fromkeys(words)}
        scales = {word: unit.scale for word, unit in units.items() if unit and unit.kind == kind}
        for row, word in enumerate(words):
            if word not in scales and values[row] > 0:
                problem = f"{quote(word)} is not a unit of {kind}" if word else f"{values[row]:g} has no unit"
                raise self.table.error(row, f"{problem}, though other rows have one; correct the line")
        used = sorted({Unit(kind, scale) for scale in scales.values()})
        if given and used != [default]:
            self.warnings.append(f"the rows' own units were used, in place of {option_names(key)}")
        return values * np.array([scales.get(word, 1.0) for word in words]), ", ".join(map(str, used))

    def unit_question(self, column: int, key: str, values: Floats) -> InputError:
        """Asks for a column's unit. Only units that suit its heading and its numbers are offered."""
        values = values[values > 0]
        usual = float(np.median(values)) if len(values) else 0.0
        problem = f"the unit of {self.title(column)} is not given (a typical value is {usual:,.10g})"
        if key != "rate_unit":
            # Spreadsheets store a date as the days since 1900.
            units = ["s", "ms", "us", *["days"] * (key == "time_unit" and 36_000 < usual < 60_000)]
            return InputError(f"{problem}; add {advice(key, *units)}")
        holds, amounts = self.headings[column].holds, advice(key, "bytes", "kB", "bits")
        only_rises = len(values) > 4 and bool((np.diff(values) >= 0).all()) and rises_like_a_total(values)
        if holds == "amount" or self.options.counts or (holds != "rate" and only_rises):
            return InputError(f"{problem}, and it seems to count data, not a rate; add {amounts}")
        scales = {"Mbit/s": 1e6, "kbit/s": 1e3, "bit/s": 1, "MB/s": 8e6, "kB/s": 8e3, "B/s": 8}
        rates = advice(key, *([unit for unit, bps in scales.items() if 1e4 <= usual * bps <= 2e10] or scales))
        if holds == "rate":
            return InputError(f"{problem}; add {rates}")
        return InputError(f"{problem}. If it counts data, add {amounts}. If it is a rate, add {rates}")

    def _number(self, row: int, cell: str, mark: str) -> float:
        if cell.isdecimal():
            return float(cell)
        if cell.lower() in MISSING:
            return math.nan
        digits = re.sub(r"(?<=\d) (?=\d{3}\b)", "", cell.translate(_SPACING))
        grouping = "." if mark == "," else ","
        if _GROUPED[grouping].fullmatch(digits):
            digits = digits.replace(grouping, "")
        with suppress(ValueError):
            if grouping not in digits:
                return float(digits.replace(",", "."))
        raise self.table.error(
            row,
            f"{quote(cell)} is not a number such as 12{mark}5; "
            "correct the line, or begin it with # to skip it",
        )

    def _decimal_mark(self, cells: list[str]) -> str:
        """From the first cell that can be read in only one way: in this column, or else in any."""
        if self.options.decimal:
            return "," if self.options.decimal == "comma" else "."
        cells = [cell.translate(_SPACING).replace(" ", "") for cell in cells]
        marked = [row for row, cell in enumerate(cells) if "," in cell or "." in cell]
        if not marked:
            return "."
        others = (cell for row in self.table.rows[:SAMPLE_LINES] for cell in row)
        for cell in (*(cells[row] for row in marked), *others):
            cell = cell.lower().partition("e")[0]
            if _NUMBER.fullmatch(cell) and (last := cell[max(cell.rfind("."), cell.rfind(","))]) in ".,":
                other = "." if last == "," else ","
                if other in cell or (cell.count(last) == 1 and not _GROUPED[last].fullmatch(cell)):
                    return last
                if cell.count(last) > 1 and _GROUPED[last].fullmatch(cell):
                    return other
        mark = "," if "," in cells[marked[0]] else "."
        if (mark == ",") == (self.table.separator == ";") or not _GROUPED[mark].fullmatch(cells[marked[0]]):
            return mark
        raise self.table.error(
            marked[0],
            f"{quote(cells[marked[0]])} is ambiguous, as {mark!r} may mark decimals or thousands; "
            f"give the decimal mark with {advice('decimal', 'point', 'comma')}",
        )

    def _without_units(self, column: int) -> tuple[list[str], list[str]]:
        """The column's bare numbers, and each row's unit, where it has one."""
        table, cells = self.table, self.table.cells(column)
        words = [""] * len(cells)
        if column in self._unit_columns:
            beside = table.cells(self._unit_columns[column])
            words = ["" if cell.lower() in MISSING else cell for cell in beside]
        elif column + 1 < table.width and set(self.sample(column + 1)) <= set("kKMG"):
            letters = set(table.cells(column + 1)) - MISSING
            if len(letters) > 1 and letters <= set("kKMG"):
                raise table.error(0, "a bare K or M may mean bits or bytes; write the units like kbit/s")
        if any(map(str.isalpha, {cell[-1:] for cell in cells})):
            pairs = [split_unit(cell) for cell in cells]
            cells = [number for number, _ in pairs]
            words = [own or other for (_, own), other in zip(pairs, words, strict=True)]
        return cells, words

    def _add_unit_column(self, column: int, unit: Unit) -> None:
        """A column of units belongs to its left neighbour, unless a heading says otherwise."""
        self.headings[column] = Heading(self.headings[column].text, "unit")
        free = [other for other in range(self.table.width) if other not in self._unit_columns]
        fitting = [other for other in free if self.headings[other].holds in _UNIT_OWNERS[unit.kind]]
        beside = [n for n in (column - 1, column + 1) if n in free and not self.headings[n].holds]
        unitless = [other for other in fitting if not self.headings[other].unit]
        for owner in ([column - 1] if column - 1 in fitting else [*unitless, *beside, *fitting])[:1]:
            self._unit_columns[owner] = column
            self._give_unit(owner, unit)

    def _give_unit(self, column: int, unit: Unit) -> None:
        heading, self.has_units = self.headings[column], True
        holds = heading.holds if heading.holds in _UNIT_OWNERS["time"] else "unnamed time"
        self.headings[column] = heading._replace(holds=holds if unit.kind == "time" else unit.kind, unit=unit)


def rises_like_a_total(values: Floats) -> bool:
    """Whether the values keep rising, and start again from about zero on the few occasions that they fall."""
    values = values[~np.isnan(values)]
    steps = np.diff(values)
    rises, after_falls = np.sum(steps > 0), values[1:][steps < 0]
    if 2 * rises <= len(steps):
        # The counter of a link that is mostly idle.
        return bool(rises >= 8 and not len(after_falls))
    return len(after_falls) <= (len(steps) + 15) // 20 and bool((after_falls <= steps.max()).all())
