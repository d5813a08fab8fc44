"""Ladders from segment sizes alone: a Sabre movie, a Pensieve folder, a table, or an MPD that lists them."""

from __future__ import annotations

import json
import math
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

from abrlab import limits
from abrlab.errors import InputError, quote, suggest
from abrlab.media.formats.mpd import Representation, parse_mpd, whole_number
from abrlab.media.ladder import Ladder
from abrlab.textfile import read_numbers_text, read_text
from abrlab.units import format_rate

if TYPE_CHECKING:  # numpy is slow to import, so only the functions that read tables import it.
    from abrlab.media.size_table import Floats, SizeTable

_PENSIEVE_BITRATES_BPS = (300e3, 750e3, 1200e3, 1850e3, 2850e3, 4300e3)
_PENSIEVE_SEGMENT_S = 4.0
_PENSIEVE_FILE = re.compile(r"video_size_(\d{1,4})(\.txt|\.csv)?(\.gz)?", re.IGNORECASE | re.ASCII)
_VMAF_FILE = re.compile(r"vmaf_(\d{1,4})(\.txt|\.csv)?(\.gz)?", re.IGNORECASE | re.ASCII)
_SCORE = re.compile(r"(\d{1,3}([.,]\d{0,30})?|\.\d{1,30})(e[-+]?\d\d?)?", re.IGNORECASE | re.ASCII)
_SIZE = re.compile(r"(\d{1,15}|\d{1,3}(?:,\d{3}){1,4})(?:[.,]0{1,2})?|\d\.\d{1,20}e\+?\d\d?", re.I | re.ASCII)
_QUOTED_NUMBER = re.compile(r"\s*\+?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?\s*", re.I | re.ASCII)
_HEIGHT = re.compile(r"[1-9][0-9]{0,4}")
_SABRE_KEYS = ("segment_duration_ms", "bitrates_kbps", "segment_sizes_bits")
_BITRATES_OPTION = "media.bitrates (--bitrates on replay)"
_DURATION_OPTION = "media.segment_duration (--segment-duration on replay)"
_UNIT_OPTION = "media.size_unit (--size-unit on replay)"
_ROWS_OPTION = "media.size_rows (--size-rows on replay)"
_UNIT_BYTES = {
    "bytes": 1,
    "bits": 1 / 8,
    "kB": 1e3,
    "kbit": 1e3 / 8,
    "MB": 1e6,
    "Mbit": 1e6 / 8,
    "KiB": 2**10,
    "MiB": 2**20,
}
_MPD_SCALES = {
    prefix + unit + plural: scale * size_bytes
    for prefix, scale in (("", 1), ("k", 1e3), ("m", 1e6))
    for unit, size_bytes in (("bit", 1 / 8), ("byte", 1))
    for plural in ("", "s")
}

Rows = list[tuple[int, ...]]
"""Bytes by segment, then rung."""


def read_sizes(
    path: Path,
    bitrates_bps: Sequence[float] | None = None,
    segment_duration_s: float | None = None,
    unit: str | None = None,
    rows: str | None = None,
) -> Ladder:
    """The options give what a folder or a table does not state. A movie or an MPD must agree with them."""
    for option, value, known in (
        (_UNIT_OPTION, unit, _UNIT_BYTES),
        (_ROWS_OPTION, rows, ("segments", "rungs")),
    ):
        if value is not None and value not in known:
            raise InputError(f"{option}: {quote(value)} is unknown; {suggest(str(value), known)}")
    if _PENSIEVE_FILE.fullmatch(path.name) and not path.is_dir():
        raise InputError(f"{path}: this is one rung of a Pensieve folder; name the folder")
    if path.is_dir():
        ladder = with_vmaf(_read_pensieve(path, bitrates_bps, segment_duration_s), path)
    elif _is_numpy_file(path):
        return _table_ladder(path, None, bitrates_bps, segment_duration_s, unit, rows)
    elif is_mpd_with_sizes(path):
        ladder = _read_mpd(path, segment_duration_s)
    else:
        text = read_numbers_text(path, limits.SIZES_BYTES, "segment sizes")
        uncommented = re.sub(r"(?m)^[ \t]*(#|//).*", "", text)
        if ".json" not in path.name.lower() and not uncommented.lstrip().startswith(("{", "[")):
            return _table_ladder(path, text, bitrates_bps, segment_duration_s, unit, rows)
        ladder = _read_sabre(path, uncommented)
    if unit or rows:
        raise InputError(
            f"{path}: this is not a table or an array; remove {_UNIT_OPTION if unit else _ROWS_OPTION}"
        )
    if bitrates_bps is not None and [*map(round, sorted(bitrates_bps))] != [*map(round, ladder.bitrates_bps)]:
        raise InputError(f"{path}: the file states other bitrates; remove {_BITRATES_OPTION}")
    if segment_duration_s is not None and not math.isclose(segment_duration_s, ladder.segment_duration_s):
        raise InputError(
            f"{path}: the file's segments last {ladder.segment_duration_s:g} s; remove {_DURATION_OPTION}"
        )
    return ladder


def _ladder(path: Path, bitrates_bps: Sequence[float], segment_s: float, rows: Rows) -> Ladder:
    limits.check_limit(f"{path}: segments", len(rows), limits.SEGMENTS)
    limits.check_limit(f"{path}: rungs", len(bitrates_bps), limits.RUNGS)
    limits.check_limit(f"{path}: the largest segment's bytes", max(map(max, rows)), limits.SEGMENT_BYTES)
    limits.check_limit(f"{path}: the top bitrate in bit/s", bitrates_bps[-1], limits.RATE_BPS)
    if not 0.001 <= segment_s <= 3600:
        raise InputError(f"{path}: a segment must last from 1 ms to an hour, not {segment_s:g} s")
    if not bitrates_bps[0] >= 1:
        raise InputError(f"{path}: every bitrate must be at least 1 bit/s")
    for lower, higher in pairwise(bitrates_bps):
        if lower == higher:
            raise InputError(f"{path}: two rungs have the bitrate {format_rate(lower)}; remove one")
    return Ladder(tuple(map(float, bitrates_bps)), (float(segment_s),) * len(rows), tuple(rows))


def _read_sabre(path: Path, text: str) -> Ladder:
    expected = f"a Sabre movie is a JSON object with {', '.join(_SABRE_KEYS)}"
    try:
        movie = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: this is not JSON ({error.msg}); {expected}") from None
    except (ValueError, RecursionError):
        raise InputError(f"{path}: this JSON cannot be read; {expected}") from None
    for key in _SABRE_KEYS:
        if not isinstance(movie, dict) or key not in movie:
            raise InputError(f"{path}: {key} is missing; {expected}")
    segment_ms = _positive(movie["segment_duration_ms"], f"{path}: segment_duration_ms")
    rates_kbps = _numbers(movie["bitrates_kbps"], f"{path}: bitrates_kbps")
    order = sorted(range(len(rates_kbps)), key=rates_kbps.__getitem__)
    bits = _sabre_bits(movie["segment_sizes_bits"], f"{path}: segment_sizes_bits", len(order))
    sizes = [math.ceil(size / 8) for size in bits]
    rows = list(zip(*(sizes[rung :: len(order)] for rung in order), strict=True))
    ladder = _ladder(path, [rates_kbps[rung] * 1000 for rung in order], segment_ms / 1000, rows)
    if "segment_vmaf" not in movie:
        return ladder
    scores = vmaf_rows(movie["segment_vmaf"], f"{path}: segment_vmaf", ladder)
    return replace(ladder, vmaf=tuple(tuple(row[rung] for rung in order) for row in scores))


def _sabre_bits(value: object, where: str, rungs: int) -> list[float]:
    """All sizes, segment by segment."""
    rows: list[Any] = _items(value, where)
    if all(type(row) is list and len(row) == rungs for row in rows):
        bits = list(chain.from_iterable(rows))
        # The usual file needs no check of each size in Python, which would take most of a replay's time.
        if set(map(type, bits)) == {int} and min(bits) > 0 and max(bits) < 1e18:
            return bits
    bits = []
    for segment, row in enumerate(rows):
        bits += _numbers(row, f"{where}[{segment}]")
        if len(row) != rungs:
            raise InputError(
                f"{where}[{segment}] has {len(row)} sizes; give one for each of the {rungs} bitrates"
            )
    return bits


def vmaf_rows(value: object, where: str, ladder: Ladder) -> list[list[float]]:
    """Scores from JSON, by segment and then rung, checked against the ladder's shape."""
    if not isinstance(value, list) or len(value) != ladder.segment_count:
        raise InputError(f"{where} must be a list with a row for each of the {ladder.segment_count} segments")
    for segment, row in enumerate(value):
        if not (
            isinstance(row, list)
            and len(row) == ladder.rung_count
            and all(type(score) in (int, float) and 0 <= score <= 100 for score in row)
        ):
            raise InputError(f"{where}[{segment}] must be {ladder.rung_count} numbers from 0 to 100")
    return [[float(score) for score in row] for row in value]


def _items(value: object, where: str, limit: int = limits.SEGMENTS) -> list[object]:
    if not isinstance(value, list) or not value:
        raise InputError(f"{where} must be a list that is not empty, not {quote(value)}")
    limits.check_limit(f"{where}: entries", len(value), limit)
    return value


def _numbers(value: object, where: str) -> list[float]:
    return [_positive(item, where) for item in _items(value, where, limits.RUNGS)]


def _positive(value: object, where: str) -> float:
    number = float(value) if isinstance(value, str) and _QUOTED_NUMBER.fullmatch(value) else value
    if isinstance(number, bool) or not isinstance(number, int | float) or not 1e-9 < number < 1e18:
        raise InputError(f"{where}: {quote(value)} must be a finite number above 0, without a unit")
    return number


def _read_pensieve(folder: Path, bitrates_bps: Sequence[float] | None, segment_s: float | None) -> Ladder:
    files = _rung_files(folder)
    columns = [_read_column(file) for file in files]
    for file, column in zip(files, columns, strict=True):
        if len(column) != len(columns[0]):
            raise InputError(
                f"{file} has {len(column)} sizes and {files[0].name} has {len(columns[0])}; "
                "every rung needs the same segments"
            )
    columns.sort(key=sum)  # the original Pensieve numbers its encodes from the top
    if bitrates_bps is not None and len(bitrates_bps) != len(columns):
        raise InputError(
            f"{folder} has {len(columns)} rungs and {_BITRATES_OPTION} names {len(bitrates_bps)}; "
            "give one bitrate for each"
        )
    rates_bps = _PENSIEVE_BITRATES_BPS if bitrates_bps is None else sorted(bitrates_bps)
    seconds = _PENSIEVE_SEGMENT_S if segment_s is None else segment_s
    missing = [_BITRATES_OPTION] * (bitrates_bps is None) + [_DURATION_OPTION] * (segment_s is None)
    if missing and not _sizes_fit(columns, rates_bps, seconds):
        raise InputError(
            f"{folder}: a Pensieve folder states neither bitrates nor segment duration, and these sizes "
            f"do not fit Pensieve's own (six rungs of 300 to 4300 kbit/s, 4 s); set {' and '.join(missing)}"
        )
    return _ladder(folder, rates_bps, seconds, list(zip(*columns, strict=True)))


def _sizes_fit(columns: Sequence[Sequence[float]], bitrates_bps: Sequence[float], segment_s: float) -> bool:
    return len(columns) == len(bitrates_bps) and all(
        math.isclose(8 * sum(column) / len(column), rate_bps * segment_s, rel_tol=0.15)
        for column, rate_bps in zip(columns, bitrates_bps, strict=True)
    )


def _numbered_files(folder: Path, name: re.Pattern[str]) -> list[tuple[int, Path]]:
    try:
        matches = [(name.fullmatch(file.name), file) for file in folder.iterdir()]
    except OSError as error:
        raise InputError(f"{folder}: cannot be read ({error.strerror})") from None
    return sorted((int(match[1]), file) for match, file in matches if match)


def _rung_files(folder: Path) -> list[Path]:
    numbered = _numbered_files(folder, _PENSIEVE_FILE)
    if not numbered:
        raise InputError(
            f"{folder}: no video_size_0, video_size_1... here; name a Pensieve folder, or a Sabre movie file"
        )
    limits.check_limit(f"{folder}: rungs", len(numbered), limits.RUNGS)
    for (lower, file), (higher, other) in pairwise(numbered):
        if higher == lower:
            raise InputError(f"{folder}: {file.name} and {other.name} are the same rung; remove one")
        if higher != lower + 1:
            raise InputError(f"{folder}: video_size_{lower + 1} is missing; number the rungs without gaps")
    return [file for _, file in numbered]


def _cells(text: str) -> Iterator[tuple[int, str]]:
    """Each line's number and value in a one-column file, except blank lines, comments and headings."""
    has_begun = False
    for number, line in enumerate(text.split("\n"), 1):
        cell = line.partition("#")[0].strip().strip(",;\"' \t")
        if cell and (has_begun or not re.match(r"(?!nan$|inf$)[^\W\d]", cell, re.IGNORECASE)):
            has_begun = True
            yield number, cell


def _read_column(file: Path) -> list[int]:
    sizes: list[int] = []
    for number, cell in _cells(read_numbers_text(file, limits.SIZES_BYTES, "a list of sizes")):
        match = _SIZE.fullmatch(cell)
        size = round(float((match[1] or cell).replace(",", ""))) if match else 0
        if not size:
            raise InputError(
                f"{file}, line {number}: {quote(cell)} is not a size; write a whole number of bytes above 0"
            )
        sizes.append(size)
        if len(sizes) > limits.SEGMENTS:
            limits.check_limit(f"{file}: segments", len(sizes), limits.SEGMENTS)
    if not sizes:
        raise InputError(f"{file}: there are no sizes in it; write one segment's bytes on each line")
    return sizes


def with_vmaf(ladder: Ladder, folder: Path) -> Ladder:
    """The ladder with any scores from the folder's `vmaf_0`, `vmaf_1` and so on, one file for each rung."""
    numbered = _numbered_files(folder, _VMAF_FILE)
    if not numbered:
        return ladder
    first = numbered[0][0]
    if [number for number, _ in numbered] != list(range(first, first + ladder.rung_count)):
        raise InputError(
            f"{folder}: give one vmaf file for each of the {ladder.rung_count} rungs, "
            f"from vmaf_0 to vmaf_{ladder.rung_count - 1}"
        )
    columns = [_read_scores(file, ladder.segment_count) for _, file in numbered]
    if sum(columns[0]) > sum(columns[-1]):  # Pensieve and Comyco number their encodes from the top.
        columns.reverse()
    return replace(ladder, vmaf=tuple(zip(*columns, strict=True)))


def _read_scores(file: Path, count: int) -> list[float]:
    """Lines past the video's end are ignored."""
    scores: list[float] = []
    for number, cell in _cells(read_text(file, limits.SIZES_BYTES)):
        if not _SCORE.fullmatch(cell) or (score := float(cell.replace(",", "."))) > 100:
            raise InputError(
                f"{file}, line {number}: {quote(cell)} is not a VMAF score; write a number from 0 to 100"
            )
        scores.append(score)
        if len(scores) == count:
            return scores
    raise InputError(f"{file} has {len(scores)} scores; write one on each line, for all {count} segments")


def _is_numpy_file(path: Path) -> bool:
    if not os.path.isfile(path):  # A pipe can be read only once.
        return False
    try:
        with path.open("rb") as file:
            return bool(re.match(rb"\x93NUMPY|PK\x03\x04.{26}[^\0]{1,99}\.npy", file.read(200), re.DOTALL))
    except OSError:
        return False  # The text reader says why.


def _table_ladder(
    path: Path,
    text: str | None,
    bitrates_bps: Sequence[float] | None,
    segment_s: float | None,
    unit: str | None,
    rows: str | None,
) -> Ladder:
    """A segment holds about its bitrate times its duration, which shows the orientation and the unit.

    `text` is None for a NumPy file.
    """
    import numpy as np

    from abrlab.media.size_table import read_numpy_table, read_text_table

    table = read_numpy_table(path) if text is None else read_text_table(path, text)
    table = _with_rungs_in_columns(path, table, bitrates_bps, rows)
    stated_bps, segment_s = bitrates_bps or table.column_bitrates_bps(), segment_s or table.segment_s
    rates_bps, seconds = sorted(stated_bps or _PENSIEVE_BITRATES_BPS), segment_s or _PENSIEVE_SEGMENT_S
    values = _without_numeric_header(path, table, rates_bps)
    values = values[:, np.argsort(values.sum(axis=0), kind="stable")]
    if missing := [_BITRATES_OPTION] * (not stated_bps) + [_DURATION_OPTION] * (not segment_s):
        scales = [_UNIT_BYTES[unit]] if unit else _UNIT_BYTES.values()
        is_pensieves = tuple(rates_bps) == _PENSIEVE_BITRATES_BPS and any(
            _sizes_fit([[mean * scale] for mean in values.mean(axis=0)], rates_bps, seconds)
            for scale in scales
        )
        if not is_pensieves:
            raise InputError(
                f"{path}: the sizes do not fit Pensieve's ladder (six rungs of 300 to 4300 kbit/s, 4 s), "
                f"and the table does not state its own; set {' and '.join(missing)}"
            )
    unit = unit or _detect_unit(path, table.unit, values.mean(axis=0) / (np.array(rates_bps) * seconds / 8))
    sizes_bytes = np.ceil(np.round(values * _UNIT_BYTES[unit], 3)).clip(1)
    return _ladder(path, rates_bps, seconds, [tuple(map(int, row)) for row in sizes_bytes.tolist()])


def _with_rungs_in_columns(
    path: Path, table: SizeTable, bitrates_bps: Sequence[float] | None, rows: str | None
) -> SizeTable:
    import numpy as np

    from abrlab.media.size_table import spread

    ways = {"segments": table, "rungs": table.transposed()}
    tables = [ways[rows]] if rows else list(ways.values())
    labelled = [one for one in tables if one.column_bitrates_bps()]
    fitting = []
    for one in labelled or tables:
        rates_bps = sorted(bitrates_bps or one.column_bitrates_bps() or _PENSIEVE_BITRATES_BPS)
        if one.values.shape[1] == len(rates_bps):
            # 0 if the columns' sizes are in proportion to the bitrates.
            error = math.log(spread(np.sort(np.median(one.values, axis=0)) / rates_bps))
            fitting.append((error, one))
    fitting.sort(key=lambda pair: pair[0])
    if not fitting and bitrates_bps:
        row_count, column_count = table.values.shape
        raise InputError(
            f"{path} has {row_count} rows and {column_count} columns of sizes, and {_BITRATES_OPTION} names "
            f"{len(bitrates_bps)}; give one bitrate for each rung"
        )
    is_unclear = len(fitting) == 2 and fitting[1][0] < 2 * fitting[0][0] + 0.05
    if is_unclear and bitrates_bps and not np.array_equal(table.values, table.values.T):
        raise InputError(
            f"{path}: each row could be a segment or a rung; set {_ROWS_OPTION} to segments or rungs"
        )
    return fitting[0][1] if fitting else tables[0]


def _without_numeric_header(path: Path, table: SizeTable, rates_bps: Sequence[float]) -> Floats:
    """The sizes. A table's first "segment" may really be the rungs' bitrates or heights."""
    import numpy as np

    from abrlab.media.size_table import are_heights, spread

    values = table.values
    if table.column_labels or not table.is_text or values.shape[0] < 2 or values.shape[1] != len(rates_bps):
        return values
    first, usual = values[0], np.median(values[1:], axis=0)
    if (first == values[1]).all():
        return values
    if (first < usual / 20).all() and (are_heights(first) or spread(first / usual) < 1.5):
        return values[1:]
    if not any(np.allclose(np.sort(first) * scale, rates_bps, rtol=1e-9) for scale in (1, 1e3, 1e6)):
        return values
    if 2 / 3 < np.median(first / usual) < 1.5:
        raise InputError(
            f"{path}: each rung starts with a number that could be its bitrate or its first size. If these "
            "are bitrates, write their unit, as in 300kbps; if they are sizes, put a name such as low before "
            "each rung's numbers"
        )
    return values[1:]


def _detect_unit(path: Path, named: str | None, ratios: Floats) -> str:
    """`ratios` has each rung's mean number over the bytes that its bitrate implies."""
    import numpy as np

    from abrlab.media.size_table import spread

    fill = {unit: float(np.median(ratios)) * size_bytes for unit, size_bytes in _UNIT_BYTES.items()}
    # Encoders undershoot a bitrate more than they overshoot it. kB and KiB are too close to tell apart.
    for unit, least, most in [(named, 0.2, 3)] if named else [("bytes", 0.5, 1.5), ("bits", 0.5, 1.5)]:
        if least < fill[unit] < most and spread(ratios) < 4:
            return unit
    closest = min(fill, key=lambda unit: abs(math.log(fill[unit])))
    raise InputError(
        f"{path}: the sizes' unit is unclear. Read as {closest}, they come to {fill[closest]:.0%} of bitrate "
        f"times segment duration. Check those two, or set {_UNIT_OPTION} to one of {', '.join(_UNIT_BYTES)}"
    )


def is_mpd_with_sizes(path: Path) -> bool:
    try:
        text = read_text(path, limits.MANIFEST_BYTES) if os.path.isfile(path) else ""
    except InputError:
        return False
    return text.lstrip().startswith("<") and bool(re.search(r"<(\w+:)?SegmentSize\b|\smediaRange=", text))


def _read_mpd(path: Path, segment_s: float | None) -> Ladder:
    """From SegmentSize elements, as in ITEC's data sets, or from byte ranges. No media file is needed."""
    text = read_text(path, limits.MANIFEST_BYTES)
    try:
        rungs = sorted(parse_mpd(text)[0], key=lambda rung: rung.bandwidth_bps)
        columns = [_listed_sizes(rung) for rung in rungs]
        segment_s = _stated_duration_s(rungs[0]) or segment_s
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    for rung, column in zip(rungs, columns, strict=True):
        if not column or len(column) != len(columns[0]):
            raise InputError(
                f"{path}: {rung.name} lists {len(column)} sizes; every rung needs one for each segment"
            )
    if segment_s is None:
        raise InputError(f"{path}: the manifest states no single segment duration; set {_DURATION_OPTION}")
    ladder = _ladder(
        path, [rung.bandwidth_bps for rung in rungs], segment_s, list(zip(*columns, strict=True))
    )
    heights = [rung.attributes.get("height", "") for rung in rungs]
    return (
        replace(ladder, heights=tuple(map(int, heights))) if all(map(_HEIGHT.fullmatch, heights)) else ladder
    )


def _listed_sizes(rung: Representation) -> list[int]:
    sizes = []
    for element in rung.levels[0].iter("SegmentSize"):
        scale = element.get("scale", "")
        if scale.lower() not in _MPD_SCALES:
            raise InputError(f"SegmentSize@scale is {quote(scale)}; write bits, Kbits, bytes or Kbytes")
        size = _positive(element.get("size"), "SegmentSize@size")
        sizes.append(max(round(size * _MPD_SCALES[scale.lower()]), 1))
    if sizes:
        return sizes
    for element in rung.levels[0].iter("SegmentURL"):
        text = element.get("mediaRange", "")
        if not (ends := re.fullmatch(r"(\d{1,15})-(\d{1,15})", text.strip())) or int(ends[2]) < int(ends[1]):
            raise InputError(f"SegmentURL@mediaRange is {quote(text)}; write a range such as 800-1999")
        sizes.append(int(ends[2]) - int(ends[1]) + 1)
    return sizes


def _stated_duration_s(rung: Representation) -> float | None:
    elements = [
        e for level in rung.levels[::-1] for e in level if e.tag in ("SegmentTemplate", "SegmentList")
    ]
    attributes = {name: value for element in elements for name, value in element.items()}
    ticks, timescale = (
        whole_number(attributes, "SegmentTemplate", *pair) for pair in (("duration", 0), ("timescale", 1))
    )
    return ticks / timescale if ticks and timescale else None
