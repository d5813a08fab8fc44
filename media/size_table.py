"""Reading a table of segment sizes from CSV or NumPy files: its numbers, without headers and index columns.

`sizes.py` then decides which way round the table is, and what unit it is in.
"""

import csv
import io
import math
import re
import zipfile
from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from abrlab import limits
from abrlab.errors import InputError, quote

Floats = NDArray[np.float64]

_MOST_CELLS = 2_000_000
_HEIGHTS = {144, 180, 240, 270, 288, 360, 432, 480, 540, 576, 720, 1080, 1440, 2160, 4320}
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d{1,3})?", re.IGNORECASE | re.ASCII)
# A spreadsheet's error, such as #N/A or #REF!, is a bad cell and not a comment.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]{3,9}[!?]).*|^[ \t]*//.*")
_RATE = re.compile(r"(\d+(?:\.\d+)?)[ _(]*(?:([km])(?:bps|b/s|bits?(?:/s)?)?|bps|bits?/s)(?![a-z])", re.I)
_UNIT = re.compile(r"(?i:(?:(?<![a-z])([km])(?:ilo|ega)?)?(bit|byte)s?)(?![a-z/])|(?<![a-zA-Z])([kKM]i?)B\b")

# Patterns for a column's heading, after `_words`.
_SEGMENT = re.compile(r"(segment|seg|chunk)s?( (index|idx|id|number|num|no|nr))?|index|idx|number|no|n|i")
_BITRATE = re.compile(r"((nominal|target|video) )?(bit ?rates?|rates?|bandwidths?|[km]?bps)( [km]?b[a-z ]*)?")
_RUNG = re.compile(r"(rung|level|quality|representation|rep|resolution|height|track)( (index|idx|id|level))?")
_DURATION = re.compile(r"((segment|seg|chunk) )?(duration|seconds)s?( (?P<unit>s|sec|seconds|ms))?")
_SIZE = re.compile(r".*\b(sizes?|bytes|bits)\b.*")
_SUMMARY = re.compile(r"(total|sum|mean|average|avg|min|max)\b.*")
_OTHER = re.compile(r"|unnamed 0|id|(time|timestamp|start|end|width|fps)\b.*|.*\b(vmaf|psnr|ssim)\b.*")
_NOT_SIZES = (_SEGMENT, _BITRATE, _RUNG, _DURATION, _SUMMARY, _OTHER)


@dataclass(frozen=True)
class SizeTable:
    values: Floats
    column_labels: list[str] = field(default_factory=list)
    row_labels: list[str] = field(default_factory=list)
    unit: str | None = None
    """As the headings name it."""
    segment_s: float | None = None
    is_text: bool = False

    def transposed(self) -> "SizeTable":
        return replace(
            self, values=self.values.T, column_labels=self.row_labels, row_labels=self.column_labels
        )

    def column_bitrates_bps(self) -> list[float] | None:
        """The bitrates that the column labels state, if they all do."""
        if not self.column_labels:
            return None
        with_units = [match for label in self.column_labels if (match := _RATE.search(label))]
        if len(with_units) == len(self.column_labels):
            return [float(m[1]) * {"": 1, "k": 1e3, "m": 1e6}[(m[2] or "").lower()] for m in with_units]
        found = [re.fullmatch(r"\D*(\d+(?:\.\d+)?)(?![\dp])\D*", label) for label in self.column_labels]
        numbers = np.array([float(match[1]) if match else 0.0 for match in found])
        if len(numbers) < 2 or not numbers.all() or _counts(numbers) or are_heights(numbers):
            return None
        # Bare numbers are bitrates only if the sizes rise with them. Small integers are ids or quantisers.
        if spread(np.median(self.values, axis=0) / numbers) > 2:
            return None
        if numbers.max() < 200:
            return list(numbers * 1e6) if (numbers % 1).any() else None
        return list(numbers * (1e3 if numbers.max() < 200_000 else 1))


def spread(ratios: Floats) -> float:
    return float(ratios.max() / ratios.min())


def are_heights(numbers: Floats) -> bool:
    return len(set(numbers)) == len(numbers) > 1 and set(numbers) <= _HEIGHTS


def _counts(numbers: Floats) -> bool:
    """Whether these are 0, 1, 2... or 1, 2, 3..., or times from 0 in equal steps."""
    steps = np.diff(numbers)
    if len(numbers) < 2 or not steps[0] > 0 or not np.allclose(steps, steps[0], rtol=0.01):
        return False
    return bool(numbers[0] == 0 or numbers[0] == steps[0] == 1)


def _words(heading: str) -> str:
    """`segmentSize (kB)` becomes `segment size k b`."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).lower()))


def _unit_named(headings: list[str]) -> str | None:
    units = set()
    for heading in headings:
        for prefix, word, short in _UNIT.findall(_RATE.sub("", heading).replace("_", " ")):
            prefix = {"k": "k", "m": "M", "ki": "Ki", "mi": "Mi"}.get((prefix or short).lower(), "")
            is_bits = word.lower() == "bit"
            units.add(prefix + ("bit" if is_bits else "B") if prefix else "bits" if is_bits else "bytes")
    return units.pop() if len(units) == 1 else None


def read_numpy_table(path: Path) -> SizeTable:
    """From one matrix, or from an archive with a vector for each rung."""
    arrays = {name: array for name, array in _load_arrays(path).items() if array.dtype.kind in "iuf"}
    rates = {name: array for name, array in arrays.items() if _BITRATE.fullmatch(_words(name))}
    durations = {name: array for name, array in arrays.items() if _DURATION.fullmatch(_words(name))}
    others = {n: a for n, a in arrays.items() if not n or not any(p.fullmatch(_words(n)) for p in _NOT_SIZES)}
    sizes = {name: array for name, array in others.items() if _SIZE.fullmatch(_words(name))} or others
    sizes = {name: np.atleast_1d(array.squeeze()).astype(float) for name, array in sizes.items()}
    shapes = {array.shape for array in sizes.values()}
    if len(shapes) != 1 or len(min(shapes)) > (2 if len(sizes) == 1 else 1) or 0 in min(shapes):
        found = ", ".join(f"{name or 'shape'} {list(array.shape)}" for name, array in sizes.items())
        raise InputError(
            f"{path}: expected one matrix of sizes, by segment and rung, but found {found or 'no numbers'}; "
            "save that matrix alone with numpy.save"
        )
    values = np.column_stack(list(sizes.values()))
    limits.check_limit(f"{path}: sizes", values.size, _MOST_CELLS)
    if len(wrong := np.argwhere(~((values > 0) & (values < 1e18)))):
        raise InputError(
            f"{path}: the entry {wrong[0].tolist()} is {values[tuple(wrong[0])]:g}; "
            "every size must be a finite number above 0"
        )
    table = SizeTable(values, list(sizes) if len(sizes) > 1 else [], unit=_unit_named(list(sizes)))
    for name, array in durations.items():
        table = replace(table, segment_s=_duration_s(name, array.ravel()))
    for name, array in rates.items():
        labels = [_rung_label(f"{rate:f}", name) for rate in array.ravel()[: limits.RUNGS + 1]]
        columns, rows = (labels if len(labels) == count else [] for count in values.shape[::-1])
        table = replace(table, column_labels=columns, row_labels=rows)
    return table


def _load_arrays(path: Path) -> dict[str, NDArray[Any]]:
    """By name. A record array gives its fields. Nothing is unpickled."""
    limits.check_limit(f"{path}: bytes", path.stat().st_size, limits.SIZES_BYTES)
    try:
        loaded = np.load(io.BytesIO(path.read_bytes()), allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return {name: loaded[name] for name in loaded.dtype.names or ()} or {"": loaded}
        members: list[zipfile.ZipInfo] = loaded.zip.infolist()
        limits.check_limit(f"{path}: unpacked bytes", sum(m.file_size for m in members), limits.SIZES_BYTES)
        limits.check_limit(f"{path}: arrays", len(members), 4 * limits.RUNGS)
        return {name: np.asarray(array) for name, array in loaded.items()}
    except InputError:
        raise
    except Exception as error:  # NumPy and zipfile raise many kinds of error on a damaged file.
        reason = "it holds Python objects" if "pickle" in str(error) else f"it is damaged ({error})"
        raise InputError(
            f"{path}: this NumPy file cannot be read, because {reason}; "
            "save the sizes with numpy.save(path, numpy.array(sizes, dtype=float))"
        ) from None


def _duration_s(heading: str, numbers: Floats) -> float | None:
    match = _DURATION.fullmatch(_words(heading))
    usual = float(np.median(numbers)) if len(numbers) else math.nan
    if match and match["unit"] == "ms":
        return usual / 1000 if usual > 0 else None
    return usual if 0 < usual <= 60 else None  # A larger number is in some other unit.


def _rung_label(cell: str, heading: str) -> str:
    """The cell, with the unit of rate that its heading gives."""
    unit = re.search(r"[km]?(bps|b/s|bits?/s)|[km]bit", heading, re.IGNORECASE)
    return f"{cell} {unit[0]}" if unit else cell


@dataclass
class _Column:
    heading: str
    cells: list[str]
    numbers: Floats
    """NaN where a cell is not a number."""

    def is_named(self, *patterns: re.Pattern[str]) -> bool:
        return any(pattern.fullmatch(_words(self.heading)) for pattern in patterns)

    @property
    def is_text(self) -> bool:
        return bool(np.isnan(self.numbers).all())

    def labels(self) -> list[str]:
        pairs = zip(self.cells, self.numbers, strict=True)
        return [
            cell if math.isnan(number) else _rung_label(f"{number:f}", self.heading) for cell, number in pairs
        ]


def read_text_table(path: Path, text: str) -> SizeTable:
    """From a matrix with any headers and index columns, or from a list with one size on each row."""
    lines, rows = _split(path, text)
    numbers = _numbers(rows)
    header_count = _header_count(rows, numbers)
    headings = [" ".join(filter(None, cells)) for cells in zip(*rows[:header_count], strict=True)]
    body = [n for n in range(header_count, len(rows)) if not (header_count and rows[n] == rows[0])]
    columns = [
        _Column(heading, [rows[n][place] for n in body], numbers[body, place])
        for place, heading in enumerate(headings or [""] * len(rows[0]))
    ]
    sizes = [c for c in columns if not (c.is_text or (headings and c.is_named(*_NOT_SIZES)))]
    while len(sizes) > 1 and _counts(sizes[0].numbers) and (sizes[0].numbers != sizes[1].numbers).any():
        del sizes[0]
    if not sizes:
        raise InputError(
            f"{path}: there are no sizes in it; write a row for each segment, a column for each rung"
        )
    labels = [c for c in columns if not any(c is size for size in sizes)]
    rung = _rung_column(labels)
    is_list = rung is not None and rung.is_named(_BITRATE, _RUNG) and len(set(rung.cells)) < len(body)
    if is_list:
        sizes = [column for column in sizes if column.is_named(_SIZE)] or sizes
    values = np.column_stack([column.numbers for column in sizes])
    if len(wrong := np.argwhere(~(values > 0))):
        row, place = wrong[0]
        raise InputError(
            f"{path}, line {lines[body[row]]}: {quote(sizes[place].cells[row])} is not a size; "
            "write a number above 0, without a unit, for every segment of every rung"
        )
    size_headings = [column.heading for column in sizes]
    duration = next((column for column in labels if column.is_named(_DURATION)), None)
    table = SizeTable(
        values,
        size_headings if headings else [],
        rung.labels() if rung else [],
        _unit_named(size_headings),
        _duration_s(duration.heading, duration.numbers) if duration else None,
        is_text=True,
    )
    segment = next((c for c in labels if c.is_named(_SEGMENT) and not np.isnan(c.numbers).any()), None)
    if is_list and len(sizes) == 1:
        return _pivoted(path, table, segment)
    if segment and not (rung and rung.is_named(_BITRATE, _RUNG)):
        return replace(table, values=values[np.argsort(segment.numbers, kind="stable")], row_labels=[])
    return table


def _split(path: Path, text: str) -> tuple[list[int], list[list[str]]]:
    """Line numbers and cells, without comments, titles, notes, totals, and empty rows and columns."""
    limits.check_limit(f"{path}: lines", text.count("\n"), _MOST_CELLS)
    lines = {n: _COMMENT.sub("", line) for n, line in enumerate(text.split("\n"), 1)}
    lines = {n: line for n, line in lines.items() if re.search(r"\w", line)}
    sample = [line.strip() for line in [*lines.values()][-50:]]
    mark = next((mark for mark in "\t;|," if 2 * sum(mark in line for line in sample) > len(sample)), " ")
    limits.check_limit(
        f"{path}: cells", len(re.findall(" +", text)) if mark == " " else text.count(mark), _MOST_CELLS
    )
    rows = {}
    for number, line in lines.items():
        line = " ".join(line.split()) if mark == " " else line
        try:
            cells = next(csv.reader([line], delimiter=mark, skipinitialspace=True))
        except csv.Error as error:
            raise InputError(f"{path}, line {number}: this is not a row of a table ({error})") from None
        rows[number] = [cell.strip().strip("'") for cell in cells]
    filled = {number: [cell for cell in row if cell] for number, row in rows.items()}
    data = [number for number, cells in filled.items() if any(cell[0].isdigit() for cell in cells)]
    if not data:
        raise InputError(
            f"{path}: there are no sizes in it; expected a table of numbers, a NumPy array or a Sabre movie"
        )
    width = Counter(len(filled[number]) for number in reversed(data)).most_common(1)[0][0]
    full = [number for number in data if len(filled[number]) == width]

    def is_note(number: int, cells: list[str]) -> bool:
        if not cells or full[0] < number < full[-1] or _PLAIN.fullmatch(cells[0]):
            return not cells
        if number > full[0]:
            return bool(_SUMMARY.fullmatch(_words(cells[0]))) or len(cells) <= max(width / 2, 1)
        return len(cells) < width - 1 or (len(cells) == 1 and width > 1)

    kept = [number for number, cells in filled.items() if not is_note(number, cells)]
    while len(kept) > 1 and _SUMMARY.fullmatch(_words(filled[kept[-1]][0])):
        kept.pop()
    grid = [rows[number] for number in kept]
    if grid[1:] and len(grid[0]) == len(grid[1]) - 1 and grid[1][-1] and not _PLAIN.fullmatch(grid[0][-1]):
        grid[0] = ["", *grid[0]]  # R and pandas can leave out the heading of the index.
    limits.check_limit(f"{path}: cells", len(grid) * max(map(len, grid), default=0), 2 * _MOST_CELLS)
    columns = [column for column in zip_longest(*grid, fillvalue="") if any(column)]
    if not columns:
        raise InputError(f"{path}: there are no sizes in it")
    return kept, [list(row) for row in zip(*columns, strict=True)]


def _numbers(rows: list[list[str]]) -> Floats:
    """Each cell's number, or NaN. The decimal mark is decided once for the whole table."""
    cells = [re.sub(r"(?<=\d)[\s'’](?=\d{3}\b)", "", cell) for row in rows for cell in row]
    marked = [
        cell for cell in cells if not cell.isdigit() and re.fullmatch(r"\d[\d.,]*([eE][+-]?\d+)?", cell)
    ]
    commas_group = all(re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+(\.\d*)?", cell) for cell in marked if "," in cell)
    if not commas_group or any(cell.count(".") > 1 for cell in marked):
        european = re.compile(r"(\d+|[1-9]\d{0,2}(\.\d{3})+)(,\d+)?([eE][+-]?\d+)?")
        cells = [c.replace(".", "").replace(",", ".") if european.fullmatch(c) else "" for c in cells]
    else:
        cells = [cell.replace(",", "") for cell in cells]
    numbers = np.array([float(cell) if _PLAIN.fullmatch(cell) else math.nan for cell in cells])
    return np.where(np.abs(numbers) < 1e18, numbers, math.nan).reshape(len(rows), -1)


def _header_count(rows: list[list[str]], numbers: Floats) -> int:
    """How many rows at the top hold headings. Headings can be numbers, such as 0, 1, 2 or bitrates."""
    is_text = np.isnan(numbers)
    numeric = ~is_text[-1]
    count = 0
    while count < len(rows) - 1 and 2 * is_text[count, numeric].sum() > numeric.sum():
        count += 1
    if count or len(rows) < 2:
        return count
    first, corner = numbers[0, ~is_text[0]], _words(rows[0][0])
    if _counts(first) and not np.array_equal(numbers[0], numbers[1], equal_nan=True):
        return 1
    names_index = any(name.fullmatch(corner) for name in _NOT_SIZES) and (corner or is_text[1:, 0].all())
    return int(is_text[0, 0] and bool(names_index or _counts(numbers[1:, 0])))


def _rung_column(labels: list[_Column]) -> _Column | None:
    """The column that names each row's rung. A bitrate is preferred, unless it varies by segment."""
    named = [column for name in (_BITRATE, _RUNG) for column in labels if column.is_named(name)]
    if named:
        return min(named, key=lambda column: len(set(column.cells)))
    return next((column for column in labels if column.is_text or not column.heading), None)


def _pivoted(path: Path, table: SizeTable, segment: _Column | None) -> SizeTable:
    """A list with a row for each segment of each rung, as a matrix."""
    rows_by_rung = defaultdict(list)
    for row in range(len(table.values)) if segment is None else np.argsort(segment.numbers, kind="stable"):
        rows_by_rung[table.row_labels[row]].append(row)
    first, *others = rows_by_rung.values()
    if any(len(rows) != len(first) for rows in others) or (
        segment
        and any(
            not np.array_equal(segment.numbers[rows], np.unique(segment.numbers[first]))
            for rows in (first, *others)
        )
    ):
        raise InputError(f"{path}: the rungs have different segments; list each segment once for every rung")
    values = np.column_stack([table.values[rows, 0] for rows in rows_by_rung.values()])
    return replace(table, values=values, column_labels=list(rows_by_rung), row_labels=[])
