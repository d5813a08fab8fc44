"""Splitting delimited text into a header and rows, whatever the separator and whatever is above the data."""

import csv
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace

from abrlab import limits
from abrlab.errors import InputError, quote
from abrlab.testbed.traces.headings import understand
from abrlab.testbed.traces.options import TraceOptions, bps_in, seconds_in, split_unit, unit_named
from abrlab.testbed.traces.timeline import TRACE_ROWS, EmptyTraceError

MISSING = frozenset(("", "-", "–", "—", "na", "n/a", "#n/a", "nan", "null", "none"))
LINE_CHARACTERS = 100_000
TRACE_COLUMNS = 2_000
SAMPLE_LINES = 200

# A spreadsheet's error, such as #DIV/0!, is a broken cell and not a comment.
_COMMENT = re.compile(r'\s*("?#(?!N/A|(DIV/0|VALUE|REF|NUM|NULL)!|NAME\?)|//|%|```)')
_OTHER_UNITS = ("%", "dB", "dBm", "deg", "km/h", "m/s")
# A total, or a last interval whose end is not given, as tshark prints it.
_FOOTER = re.compile(r"((grand )?totals?|sum|average|mean):?|[\d.]+ *<> *Dur", re.IGNORECASE)
_QUOTED_CELL = re.compile(r'(?<![^,;|\t\n])"(?:[^"]|""){0,500}+"(?![^,;|\t\n])')
_FIGURE = re.compile(
    r"[-+−]?[.,]?\d[-+\d.,:/_'’eETZ\s]*(?:[AaPp][Mm]|UTC)?"
    # A date with the name of its month, and a time.
    r"|(?=.{0,30}(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec))"
    r"[-\w/,. ]{5,30}[ :]\d\d?:\d\d[-+\w:. ]{0,20}"
)
_HORIZONTAL_RULE = re.compile(r"[-=+|: ]*[-=]{3}[-=+|: ]*")

Lines = list[tuple[int, str]]
"""Each line with its number in the file."""


@dataclass(frozen=True)
class Table:
    """The rows of a file, as strings. Each row has at least `width` cells."""

    width: int
    header: list[str] | None
    rows: list[list[str]]
    line_numbers: list[int]
    separator: str | None = None
    """None for runs of white space, and for JSON."""
    has_other_events: bool = False
    """In a log, a row with an empty rate records something else. In a table, it is a missing value."""
    warnings: tuple[str, ...] = ()

    def cells(self, column: int) -> list[str]:
        return [row[column] for row in self.rows]

    def only(self, rows: Iterable[int]) -> "Table":
        kept = list(rows)
        return replace(
            self, rows=[self.rows[n] for n in kept], line_numbers=[self.line_numbers[n] for n in kept]
        )

    def error(self, row: int, problem: str) -> InputError:
        return InputError(f"line {self.line_numbers[row]}: {problem}")


def split_lines(text: str) -> tuple[Lines, Lines]:
    """The lines that hold cells, and the comments."""
    limits.check_limit("lines", text.count("\n"), TRACE_ROWS)
    if '"' in text:
        text = _QUOTED_CELL.sub(lambda cell: cell[0].replace("\n", "\0"), text)
    lines, comments, number = [], [], 0
    for line in text.split("\n"):
        number += 1
        if "\0" in line:
            number, line = number + line.count("\0"), line.replace("\0", " ")
        if len(line) > LINE_CHARACTERS:
            limits.check_limit(f"line {number}: characters", len(line), LINE_CHARACTERS)
        # Files that were joined keep their byte-order marks in the middle.
        line = line.strip(" \ufeff\u200b\xa0")
        if "#" not in line and line[:1].isalnum():
            lines.append((number, line))
        elif _COMMENT.match(line):
            comments.append((number, line.strip().lstrip("#/%").removeprefix("Fields:")))
        elif line.strip(',;|\t" ') and not _HORIZONTAL_RULE.fullmatch(line[:500]):
            lines.append((number, line.partition(" #")[0].partition("\t# ")[0] or line))
    if not lines:
        raise EmptyTraceError("the file has no rows")
    return lines, comments


def split_table(lines: Lines, comments: Lines, separator: str | None, options: TraceOptions) -> Table:
    # The width comes from the last rows, so that a long file that is not a trace is refused quickly.
    last_rows = [split_cells(line, separator) for _, line in lines[-SAMPLE_LINES:]]
    widths = Counter(_filled(row) for row in last_rows if any(map(is_figure, row)))
    if not widths:
        raise no_numbers(len(lines))
    width = max(widths, key=lambda filled: (widths[filled], filled))
    rows = [split_cells(line, separator) for _, line in lines]
    while len(rows) > 1 and _FOOTER.fullmatch(next(filter(None, rows[-1]), "")):
        rows.pop()
    first = _first_data_row(rows, width, separator)
    header = _header(rows[:first], lines[first - 1][1], width, separator)
    width = _filled(header) if header else width
    limits.check_limit("columns", width, TRACE_COLUMNS)
    numbers = [number for number, _ in lines[first : len(rows)]]
    table = Table(width, header and header[:width], rows[first:], numbers, separator)
    if header in table.rows:
        table = table.only(n for n, row in enumerate(table.rows) if row != header)
    _check_widths(table)
    if header is None:
        texts = [line for number, line in comments[:SAMPLE_LINES] if number < numbers[0]]
        above = [split_cells(line.strip(), mark) for mark in (None, separator) for line in texts]
        return replace(table, header=_header_in_comments(above, width, options))
    # Among white space, a title can have as many words as there are columns.
    may_be_title = separator is None and not (options.time_column or options.rate_column)
    if may_be_title and not any(understand(word).holds for word in header):
        return replace(table, header=None)
    return table


def no_numbers(line_count: int) -> InputError:
    """A few lines without numbers are what a failed measurement leaves: a header, or an error message."""
    return (EmptyTraceError if line_count <= 10 else InputError)(
        "this is not a trace: it has no rows of numbers"
    )


def _header(above: list[list[str]], last_line: str, width: int, separator: str | None) -> list[str] | None:
    """The last of the rows above the data, or the last two where units have a row of their own."""
    if len(above) > 1 and len(above[-1]) == _filled(above[-2]) >= width and all(map(_is_unit, above[-1])):
        pairs = zip(above[-2], above[-1], strict=True)
        return [f"{name} ({unit})" if _unit_of(unit) else name for name, unit in pairs]
    if not above or _filled(above[-1]) < width:
        return None
    return spaced_headings(last_line, width) if separator is None else above[-1]


def spaced_headings(line: str, count: int) -> list[str] | None:
    """`count` headings with white space between, of which some may contain a space: "rate (Mbit/s)"."""
    line = line.replace('"', "")
    for pattern in (
        r"[^\s|(\[]+(?:\s*[(\[][^)\]]{0,20}[)\]])?",
        r"[^\s|]+(?: (?:in|out)\b)?",
        r"[^\s|]+(?: [^\s|]+)*",
    ):
        if len(headings := re.findall(pattern, line)) == count:
            return headings
    return None


def _header_in_comments(comments: list[list[str]], width: int, options: TraceOptions) -> list[str] | None:
    words = next((words[:width] for words in reversed(comments) if _filled(words) == width), [])
    headings = [understand(word) for word in words]
    scales = [heading.unit and heading.unit.scale for heading in headings]
    # A Pensieve trace with a comment that names its units is still read by Pensieve's rules.
    is_pensieve = len(scales) == 2 and scales[0] in (None, 1.0) and scales[1] in (None, 1e6)
    is_header = not is_pensieve and any(heading.holds for heading in headings) and any(scales)
    return words if is_header or options.rate_column in words else None


def _unit_of(cell: str) -> float | None:
    bare = cell.strip("()[]")
    return seconds_in(bare) or bps_in(bare)


def _is_unit(cell: str) -> bool:
    return cell.lower() in MISSING or cell in _OTHER_UNITS or cell[0] in "([" or bool(_unit_of(cell))


def find_separator(lines: Lines) -> str | None:
    """The mark that most lines have. A comma comes last, as it may be a decimal mark."""
    sample = [line for _, line in lines[-SAMPLE_LINES:]]
    bare = [re.sub(r'"[^"]*"', "0", line) for line in sample]
    bare = [line for line in bare if re.search(r"\d", line)] or bare
    for mark in ";|\t":
        if 2 * sum(mark in line.strip(" ") for line in bare) > len(bare):
            # Numbers that are lined up with several tabs are not empty cells.
            plain = mark == "\t" and all(re.fullmatch(r"[-+\d.,eE\s]*", line) for line in sample)
            return None if plain and len({len(line.split()) for line in sample}) == 1 else mark
    spaced = sum(bool(re.fullmatch(r"\s*[\d.]+(,\d+)?(\s+-?[\d.]+(,\d+)?)+\s*", line[:500])) for line in bare)
    return "," if 2 * sum("," in line for line in bare) >= len(bare) > 2 * spaced else None


def split_cells(line: str, separator: str | None) -> list[str]:
    if separator is None:
        return line.replace('"', "").split()
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except csv.Error as error:
        raise InputError(f"the line {quote(line)} cannot be split into cells ({error})") from None


def is_figure(cell: str) -> bool:
    """A number or a date, with or without a unit."""
    return bool(_FIGURE.fullmatch(cell) or _FIGURE.fullmatch(split_unit(cell)[0]))


def _filled(row: list[str]) -> int:
    """The number of cells up to the last that holds anything."""
    count = len(row)
    while count and not row[count - 1]:
        count -= 1
    return count


def _first_data_row(rows: list[list[str]], width: int, separator: str | None) -> int:
    """The first row after any title and header. A broken row counts as data, so that it is reported."""
    start = _after_notes(rows, width)
    for index, row in enumerate(rows[start:], start):
        figures = sum(is_figure(cell) for cell in row)
        leads = bool(row) and is_figure(row[0])
        if leads and (_filled(row) == width or figures == _filled(row) > 1):
            return index
        above = rows[index - 1] if index else []
        if leads and len(row) == width == _filled(above) and not any(map(is_figure, above)):
            return index
        words = sum(cell.lower() not in MISSING for cell in row) - figures
        if figures and _filled(row) >= width and (figures > 1 or not words or _is_like_next(rows, index)):
            return index
        if _shares_a_unit_column(rows[index : index + 2]):
            return index
        # Among white space, "Trace 7" is a title. Elsewhere a number is never a heading.
        if separator and figures and _filled(row) == width and _is_like_next(rows, index + 1):
            return index
    raise no_numbers(len(rows))


def _after_notes(rows: list[list[str]], width: int) -> int:
    """Notes such as "Samples,400" look like data, but not above a header that names the time and the rate."""
    for index, row in enumerate(rows[:SAMPLE_LINES]):
        figures = [is_figure(cell) for cell in row]
        if sum(figures) > 1:
            break
        if _filled(row) == width and not any(figures):
            held = {understand(cell).holds for cell in row}
            if "rate" in held and held & {"time", "duration"}:
                return index
    return 0


def _is_like_next(rows: list[list[str]], index: int) -> bool:
    """Whether the next row has its figures in the same columns."""
    shapes = [[is_figure(cell) for cell in row] for row in rows[index : index + 2]]
    return bool(shapes) and shapes[0] == shapes[-1] and sum(shapes[0]) * 2 >= len(shapes[0])


def _shares_a_unit_column(pair: list[list[str]]) -> bool:
    """Whether a row is like the "800,Kbits/sec" below it, though its number may be broken."""
    if len(pair) < 2 or len(pair[0]) != len(pair[1]) or not any(map(is_figure, pair[1])):
        return False
    return any(unit_named(cell) and unit_named(below) for cell, below in zip(*pair, strict=True))


def _check_widths(table: Table) -> None:
    for index, row in enumerate(table.rows):
        if len(row) != table.width and (len(row) < table.width or _filled(row) > table.width):
            raise table.error(
                index,
                f"{quote(' '.join(row))} has {_filled(row)} values where {table.width} are expected; "
                "correct the line, or begin it with # to skip it",
            )
