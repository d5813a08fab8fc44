"""Tables out of files that are not plain tables: JSON, JSON Lines, logs and the output of tools.

Each is first read into records of named fields. The names then serve as a table's headings.
"""

import json
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple
from urllib.parse import unquote

from abrlab import limits
from abrlab.errors import InputError, quote
from abrlab.testbed.traces.headings import DOWNLINK_WORDS, SENT_WORDS, UPLINK_WORDS, understand
from abrlab.testbed.traces.options import TraceOptions, split_unit, unit_named
from abrlab.testbed.traces.table import (
    MISSING,
    SAMPLE_LINES,
    TRACE_COLUMNS,
    Lines,
    Table,
    find_separator,
    is_figure,
    no_numbers,
    spaced_headings,
    split_cells,
    split_lines,
    split_table,
)
from abrlab.testbed.traces.timeline import COMMENT_LINE, TRACE_ROWS, EmptyTraceError
from abrlab.testbed.traces.times import RANGE, TIMESTAMP, timestamp

Record = dict[str, str]
Shape = tuple[tuple[str, str], ...]
"""The name and the kind of each number in a line. Lines of one shape report the same things."""

_JSON_START = re.compile(r'\[\s*[{\]\[]|\{\s*["}]')
_BETWEEN_DOCUMENTS = re.compile(r"[\s,]*")
_CMCD_FIELD = re.compile(r'(?:^|[,=&?\s])(mtp|sid)=[\\"]*([^,&"\\\s]+)')
_END = r"(?=[\s,;|\])]|:\s|$)"
_TOKEN = (
    rf'(?i)(?P<time>{TIMESTAMP}){_END}|(?P<range>{RANGE}){_END}|"(?P<text>(?:[^"\\]|\\.)*+)"'
    rf"|(?P<number>[-+]?\d+(?:[.,]\d+)*(?:e[-+]?\d+)?|n/a|nan){_END}"
    r"|(?P<key>[a-z][-\w./]{0,60}+(?: ?\([\w/]+\))?(?:=| = | ?:(?!//)))|(?P<word>[^\s,;|\[\]()]+)"
)
_DIGITS_AS_ZEROS = bytes.maketrans(b"123456789", b"0" * 9)
# The Common Log Format, with which the access logs of web servers and CDNs begin.
_ACCESS_LOG = re.compile(
    r'(?P<client>\S+) \S+ \S+ \[(?P<time>[^\]]+)\] "(?P<request>[^"]*)" (?P<status>\d{3}) (?P<bytes>\d+|-)'
)
# A key of several words, as in "rx bytes: 1234".
_LEADING_KEY = re.compile(r"\s*([a-z]+(?: [a-z]+){1,2}:)\s")
_NUMERIC_KINDS = ("time", "range", "number")


def read_table(text: str, options: TraceOptions) -> Table:
    """The text as a table. Lines are read as a log only when they do not make a plain table."""
    if looks_like_json(text):
        return _with_cmcd(_json_table(text))
    lines, comments = split_lines(text)
    separator = find_separator(lines)
    may_be_log = separator in (None, "|") or _has_phrases(lines, separator)
    # Columns chosen by number are those of the plain table.
    by_number = any((column or "").isdigit() for column in (options.time_column, options.rate_column))
    if may_be_log and not by_number and re.search("[A-Za-z:]", lines[-1][1] + lines[len(lines) // 2][1]):
        head = None
        with suppress(InputError):
            head = split_table(lines[:SAMPLE_LINES], comments, separator, options)
        if head and not head.header and _has_text(head, lines) and (log := _log_table(lines)):
            return _with_cmcd(log)
    try:
        return _with_cmcd(split_table(lines, comments, separator, options))
    except InputError:
        if not (may_be_log and (log := _log_table(lines))):
            raise
        return _with_cmcd(log)


def _has_phrases(lines: Lines, separator: str | None) -> bool:
    """Whether the commas are punctuation, as in "10:00:00 rx 5 Mbit/s, tx 1 Mbit/s"."""
    rows = [split_cells(line, separator) for _, line in lines[-SAMPLE_LINES:]]
    plain = sum(sum(is_figure(cell) or bool(timestamp(cell)) for cell in row) > 1 for row in rows)
    phrases = sum(bool(re.search(r"[A-Za-z](:\s*|[ =]+)\d", line)) for _, line in lines[-SAMPLE_LINES:])
    return 2 * plain < len(rows) < 2 * phrases


def _has_text(table: Table, lines: Lines) -> bool:
    """Whether the rows hold more than numbers and units, or a header above them did not fit."""
    row, has_title = table.rows[-1], table.line_numbers[0] > lines[0][0]
    words = [cell for cell in row if ("  " in cell or not is_figure(cell)) and cell.lower() not in MISSING]
    split_time = len(row) > 2 and timestamp(" ".join(row[:2])) and timestamp(row[1])
    return bool(split_time) or any(has_title or not unit_named(word) for word in words)


def _table(records: list[Record], line_numbers: list[int], least_rows: float = 0) -> Table:
    counts = Counter(name for record in records for name in record)
    header = [name for name, count in counts.items() if count >= least_rows]
    limits.check_limit("columns", len(header), TRACE_COLUMNS)
    limits.check_limit("fields", len(header) * len(records), 25 * TRACE_ROWS)
    rows = [[record.get(name, "") for name in header] for record in records]
    return Table(len(header), header, rows, line_numbers, has_other_events=True)


def _with_cmcd(table: Table) -> Table:
    """Adds columns for the session and the throughput that players report in CMCD (CTA-5004)."""
    if not table.header:
        return table
    texts = [" ".join(row[column] for row in table.rows[:SAMPLE_LINES]) for column in range(table.width)]
    if not (columns := [n for n, text in enumerate(texts) if re.search("(mtp|sid)(=|%3[Dd])", text)]):
        return table
    records = [dict(_CMCD_FIELD.findall(unquote(" ".join(row[n] for n in columns)))) for row in table.rows]
    names = [name for name in ("sid", "mtp") if name not in table.header and any(name in r for r in records)]
    pairs = zip(table.rows, records, strict=True)
    rows = [row[: table.width] + [record.get(name, "") for name in names] for row, record in pairs]
    return replace(table, width=table.width + len(names), header=table.header + names, rows=rows)


def looks_like_json(text: str) -> bool:
    return _JSON_START.match(COMMENT_LINE.sub("", text[:100_000]).lstrip()) is not None


def _json_table(text: str) -> Table:
    text = COMMENT_LINE.sub("", text)
    limits.check_limit("JSON objects", text.count("{"), 4 * TRACE_ROWS)
    decoder = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str)
    records: list[Record] = []
    warnings: list[str] = []
    line_numbers, line, position = [], 1, 0
    while (gap := _BETWEEN_DOCUMENTS.match(text, position)) and gap.end() < len(text):
        line += gap[0].count("\n")
        try:
            document, position = decoder.raw_decode(text, gap.end())
            found = _json_records(document, warnings)
        except json.JSONDecodeError as error:
            if not records or "\n" in text[gap.end() :].rstrip():
                raise InputError(f"line {error.lineno}: this is not valid JSON ({error.msg})") from None
            warnings.append("the last line is incomplete, and was skipped")
            break
        except RecursionError:
            raise InputError("this JSON is nested too deeply to be a trace") from None
        records += found
        line_numbers += [line] * len(found)
        line += text.count("\n", gap.end(), position)
        limits.check_limit("records", len(records), TRACE_ROWS)
    if not any(is_figure(value) for record in records for value in record.values()):
        raise no_numbers(len(records))
    if len(records) == 1:
        raise EmptyTraceError("this JSON has no list of measurements; a trace needs a record for each time")
    return replace(_table(records, line_numbers), warnings=tuple(dict.fromkeys(warnings)))


def _json_records(node: Any, warnings: list[str]) -> list[Record]:
    """The records in a JSON value. Those in a nested list also get the fields of the objects around it."""
    if isinstance(node, list):
        if node and not isinstance(node[0], list | dict):
            return [{str(n): _cell(value) for n, value in enumerate(node, 1)}]
        return [record for item in node for record in _json_records(item, warnings)]
    record: Record = {}
    lists: dict[str, list[Any]] = {}
    if isinstance(node, dict):
        _flatten(node, "", record, lists)
    if not lists:
        return [record]
    found = {name: _json_records(items, warnings) for name, items in lists.items()}
    columns = {name: items for name, items in lists.items() if not isinstance(items[0], list | dict)}
    found = {name: records for name, records in found.items() if name not in columns}
    if len(columns) > 1 and len({*map(len, columns.values())}) == 1:
        rows = zip(*columns.values(), strict=True)
        found[", ".join(columns)] = [dict(zip(columns, map(_cell, row), strict=True)) for row in rows]
    # Lists without times, such as a request's HTTP headers, are details of this record.
    timed = {name: records for name, records in found.items() if records and _has_time(records[-1])}
    if not (usable := timed if timed or _has_time(record) else found):
        return [record]
    longest = max(usable, key=lambda name: len(usable[name]))
    if others := [quote(name) for name in usable if name != longest and len(usable[name]) > 1]:
        warnings.append(f"the longest list, {quote(longest)}, was read, and not {', '.join(others[:5])}")
    return [record | inner for inner in usable[longest]]


def _flatten(node: dict[str, Any], prefix: str, record: Record, lists: dict[str, list[Any]]) -> None:
    for key, value in node.items():
        if isinstance(value, dict):
            _flatten(value, f"{prefix}{key}.", record, lists)
        elif not isinstance(value, list):
            record[prefix + key] = _cell(value)
        elif value:
            lists[prefix + key] = value


def _cell(value: object) -> str:
    return value.strip() if isinstance(value, str) else str(value)


def _has_time(record: Record) -> bool:
    return "1" in record or any(understand(name).holds in ("time", "date", "duration") for name in record)


class _Token(NamedTuple):
    kind: str
    """time, range, number, key (with its = or :), word, or text (in quotes)."""
    place: slice


@dataclass(frozen=True, eq=False)
class _Form:
    """Where a line has its fields. Lines that differ only in their digits have the same form."""

    tokens: list[_Token]
    named: dict[str, slice]
    unnamed: dict[str, slice]
    shape: Shape


_Line = tuple[int, str, _Form]


def _log_table(lines: Lines) -> Table | None:
    """The lines that report measurements, or None if this is a plain table with a broken row."""
    forms: dict[bytes, _Form] = {}
    sample = [*_with_forms(lines[-10 * SAMPLE_LINES :], forms)]
    shapes = Counter(form.shape for _, _, form in sample if form.shape)
    shape = max(
        shapes, key=lambda each: (shapes[each] > 1 and _has_data(each), shapes[each], len(each)), default=()
    )
    if shapes[shape] < 2:
        return None
    parsed = [*_with_forms(lines[: -len(sample)], forms), *sample]
    matching = [n for n, (_, _, form) in enumerate(parsed) if form.shape == shape]
    first, last, model = matching[0], matching[-1], parsed[matching[0]][2]
    if all(token.kind in ("time", "number") for token in model.tokens) and not _has_data(shape):
        others = (form for _, _, form in parsed[first:] if form.tokens and form.shape != shape)
        if any(form.tokens[0].kind == model.tokens[0].kind for form in others):
            return None
    if header := _log_header(lines[max(first - 4, 0) : first], len(model.tokens)):
        kept = [line for line in parsed[first:] if _fits(line, model)]
        rows = [[text[token.place] for token in form.tokens] for _, text, form in kept]
        table = Table(len(header), header, rows, [number for number, _, _ in kept])
    else:
        # A field without a name can be matched by its place only among lines of the same shape.
        fields = {
            form: form.named | form.unnamed if set(form.shape) >= set(shape) else form.named
            for form in {form for _, _, form in parsed}
        }
        # Lines of a rare shape before or after the measurements are banners and summaries.
        often = max(shapes[shape] / 2, 2)
        kept = [
            line
            for n, line in enumerate(parsed)
            if fields[line[2]] and (first <= n <= last or shapes[line[2].shape] >= often)
        ]
        table = _table(*_log_records(kept, fields), least_rows=len(matching) / 4)
    used = {number for number, _, _ in kept}
    if skipped := [number for number, _, form in parsed[first:] if form.shape and number not in used]:
        note = f"lines unlike the others were skipped ({len(skipped):,} of {len(lines):,})"
        return replace(table, warnings=(f"{note}, first line {skipped[0]}",))
    return table


def _with_forms(lines: Lines, forms: dict[bytes, _Form]) -> Iterator[_Line]:
    for number, text in lines:
        if " B" in text:
            text = re.sub(rf"(?<=\d) B{_END}", " bytes", text)
        key = text.encode(errors="replace").translate(_DIGITS_AS_ZEROS)
        if (form := forms.get(key)) is None:
            form = _form(text)
            # A digit in a name, as in "eth0:", does matter.
            if not re.search(r"\d", "".join(form.named)):
                forms[key] = form
        yield number, text, form


def _has_data(shape: Shape) -> bool:
    return any({kind, understand(name).holds} & {"rate", "amount"} for name, kind in shape)


def _log_header(above: Lines, count: int) -> list[str] | None:
    for _, line in reversed(above):
        # A header that begins with the time of day, as sar's does, is above a column of times.
        if (first := re.match(_TOKEN, line)) and first["time"]:
            line = "time" + line[first.end() :]
        header = spaced_headings(line, count)
        if header and not any(map(is_figure, header)) and any(understand(name).holds for name in header):
            return header
    return None


def _fits(line: _Line, model: _Form) -> bool:
    _, text, form = line
    return len(form.tokens) == len(model.tokens) and all(
        token.kind == other.kind or other.kind not in _NUMERIC_KINDS or text[token.place].lower() in MISSING
        for token, other in zip(form.tokens, model.tokens, strict=True)
    )


def _log_records(lines: list[_Line], fields: dict[_Form, dict[str, slice]]) -> tuple[list[Record], list[int]]:
    """A record can span several lines. The next one begins where a name is repeated."""
    records: list[Record] = []
    time: Record = {}
    line_numbers = []
    for number, text, form in lines:
        found = {name: text[place] for name, place in fields[form].items()}
        if records and records[-1].keys().isdisjoint(found):
            records[-1] |= found
        else:
            records.append(time | found)
            line_numbers.append(number)
        # A time on a line of its own holds for all the lines below it.
        if "time" in found:
            time = {"time": found["time"]} if len(form.shape) == 1 else {}
    return records, line_numbers


def _form(line: str) -> _Form:
    """A value is named by the key or the known words before it. Any other is named by its place."""
    named: dict[str, slice] = {}
    unnamed: dict[str, slice] = {}
    shape: list[tuple[str, str]] = []
    tokens, start = [], 0
    if access := _ACCESS_LOG.match(line):
        named = {name: slice(*access.span(name)) for name in access.groupdict()}
        start, shape = access.end(), [("time", "time"), ("bytes", "")]
    elif key := _LEADING_KEY.match(line):
        start, tokens = key.end(), [_Token("key", slice(*key.span(1)))]
    tokens += _tokens(line, start)
    label, assigned, counts = "", False, Counter[str]()
    for kind, place in tokens:
        text = line[place]
        if kind == "key" or (kind == "word" and not assigned and _is_label(text)):
            keeps_label = _is_label(label.rpartition(" ")[2]) and not assigned
            label = f"{label if keeps_label else ''} {text.rstrip('=: ')}".strip()
            assigned = text.rstrip().endswith("=")
            continue
        is_numeric = kind in _NUMERIC_KINDS
        if kind in ("time", "range") and "time" not in named:
            label = "time"
        if label and (is_numeric or assigned) and label not in named:
            named[name := label] = place
        elif is_numeric or any(map(str.isalnum, text)):
            counts[noun := "value" if is_numeric else "text"] += 1
            unnamed[name := f"{noun} {counts[noun]}"] = place
        if is_numeric:
            unit = unit_named(split_unit(text)[1])
            shape.append((name, kind if kind != "number" else unit.kind if unit else ""))
        label, assigned = "", False
    return _Form(tokens, named, unnamed, tuple(shape))


def _tokens(line: str, start: int) -> list[_Token]:
    """A number and the unit after it are one token."""
    tokens: list[_Token] = []
    for match in re.compile(_TOKEN).finditer(line, start):
        kind = match.lastgroup or "word"
        text, place = match[kind], slice(*match.span(kind))
        unit = text.rstrip(".").removesuffix(" = ")
        if tokens and tokens[-1].kind == "number" and kind in ("word", "key") and unit_named(unit):
            joined = slice(tokens[-1].place.start, place.start + len(unit))
            if line[tokens[-1].place] == split_unit(line[joined])[0]:
                tokens[-1] = _Token("number", joined)
                continue
        if kind in ("text", "word") and timestamp(text):
            kind = "time"
        elif kind == "word" and split_unit(text)[1] and is_figure(text):
            kind = "number"
        tokens.append(_Token(kind, place))
    return tokens


@lru_cache(maxsize=4096)
def _is_label(word: str) -> bool:
    heading = understand(word)
    is_known = heading.holds or heading.words & (DOWNLINK_WORDS | UPLINK_WORDS | SENT_WORDS | {"ping"})
    return bool(is_known) and re.fullmatch(r"[A-Za-z][A-Za-z_.-]*", word) is not None
