"""What iperf measured: iperf3's JSON, --json-stream and text, and iperf 2's text and CSV."""

import json
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from abrlab import limits
from abrlab.controller.trace import Source
from abrlab.errors import InputError, quote
from abrlab.testbed.traces.timeline import COMMENT_LINE, TRACE_COUNT, TRACE_ROWS, EmptyTraceError, RawTrace

_HEAD = 100_000
_JSON_MARK = re.compile(r'"intervals"\s*:\s*\[|"event"\s*:\s*"(start|interval|error)"|"test_start"\s*:')
# Other logs have "intervals" and "start" events too.
_JSON_CONTENT = re.compile(r'"(bits_per_second|test_start)"|"intervals"\s*:\s*\[\s*\]|"error"\s*,\s*"data"')
_JSON_START = re.compile(r"^[ \t]*\{", re.MULTILINE)
_NUMBER = r"\d{1,15}(?:[.,]\d{1,9})?"
_TEXT_ROW = re.compile(
    rf"\[ *\*?(?P<stream>\d+|SUM)\](?:\[(?P<role>[RT]X-[CS])\])?"
    rf"\s+(?P<start>{_NUMBER}) *- *(?P<end>{_NUMBER})"
    rf"\s+sec\s+{_NUMBER} [KMGT]?Bytes\s+(?P<rate>{_NUMBER}) (?P<prefix>[KMGT]?)(?P<noun>bits|Bytes)/sec"
)
_CSV_ROW = re.compile(
    r"^[-+\d:.]{14,32},(?:[^,\n]{0,64},\d{1,5},){2}(?P<stream>-?\d+),(?P<start>\d+\.\d+)-(?P<end>\d+\.\d+),"
    r"\d+,(?P<rate>\d{1,15})(?P<role>)(?P<prefix>)(?P<noun>)",
    re.MULTILINE,
)
_BANNER = re.compile(r"Connecting to host |Server listening on |Client connecting to |iperf3: error")
_NEW_TEST = re.compile(r"Connecting to host |Accepted connection |Client connecting to |Server output:")
_JSON_SOURCES = (Source("time", "seconds", "s"), Source("rate", "bits_per_second", "bit/s"))
_TEXT_SOURCES = (Source("time", "Interval", "s"), Source("rate", "Bitrate", "as in each row"))

_OFFERED = (
    "this is the sender's side of a UDP test, so the rate is what was offered, not what the link carried; "
    "measure with -R, or use the server's log"
)
_BOTH_WAYS = "the test ran both ways, and only the direction from the server to the client was kept"
_FROM_SERVER = "the log holds both sides of the test, and the receiver's was used"

Interval = tuple[float, float]
"""Seconds and bit/s."""


@dataclass
class _Test:
    streams: dict[str, list[Interval]] = field(default_factory=dict)
    """By stream. SUM is all of them together."""
    omitted: set[float] = field(default_factory=set)
    """When the intervals began that -O leaves out."""
    notes: dict[str, None] = field(default_factory=dict)

    def intervals(self) -> list[Interval]:
        """iperf 2 may leave out the last SUM, so the streams are added where there is none."""
        longest = max(self.streams.values(), key=len)
        rates_bps = np.zeros(len(longest))
        for stream in self.streams.values():
            rates_bps[: len(stream)] += [rate_bps for _, rate_bps in stream]
        summed = self.streams.get("SUM", [])
        added = [(seconds, rate_bps) for (seconds, _), rate_bps in zip(longest, rates_bps, strict=True)]
        intervals = summed + added[len(summed) :]
        # A test often ends with an interval of no length.
        return intervals[:-1] if intervals[1:] and not intervals[-1][0] else intervals


def looks_like_iperf(text: str) -> bool:
    head = COMMENT_LINE.sub("", text[:_HEAD])
    if "{" in head and _JSON_MARK.search(head) and _JSON_CONTENT.search(head):
        return True
    return bool(_BANNER.match(head.lstrip("-\n ")) or _TEXT_ROW.search(head) or _CSV_ROW.search(head[:2000]))


def read_iperf(text: str) -> list[RawTrace]:
    """A trace for each test in the log."""
    text = COMMENT_LINE.sub("", text)
    is_json = bool(_JSON_MARK.search(text[:_HEAD]))
    tests = [test for test in (_json_tests(text) if is_json else _text_tests(text)) if test.streams]
    if not tests:
        error = re.search(r'error(?: - |"\s*:\s*"|"\s*,\s*"data"\s*:\s*")([^"\n]+)', text)
        reason = f", as iperf failed ({quote(error[1])})" if error else ""
        raise EmptyTraceError(f"this iperf log has no intervals{reason}; measure again, with -i 1")
    limits.check_limit("tests", len(tests), TRACE_COUNT)
    sources = (
        *(_JSON_SOURCES if is_json else _TEXT_SOURCES),
        *[Source("series", "test", "")] * (len(tests) > 1),
    )
    all_series = []
    for number, test in enumerate(tests, 1):
        durations_s, rates_bps = np.array(test.intervals()).T
        notes = [*test.notes]
        if test.omitted:
            notes.append(f"the intervals that iperf marks as omitted were dropped ({len(test.omitted):,})")
        if len(durations_s) == 1:
            notes.append("the test has a single interval, so the rate is constant; measure with -i 1")
        all_series.append(RawTrace("iperf", durations_s, rates_bps, None, sources, tuple(notes), str(number)))
    return all_series


def _json_tests(text: str) -> list[_Test]:
    """--logfile appends one document for each test, and --json-stream writes one for each event."""
    reports: list[dict[str, Any]] = []
    for document in _documents(text):
        event, data = document.get("event"), document.get("data")
        if event is None:
            reports.append(document)
            continue
        if event == "start" or not reports or "streamed" not in reports[-1]:
            reports.append({"streamed": []})
        if event == "interval":
            reports[-1]["streamed"].append(data)
        elif isinstance(event, str) and event != "streamed":
            reports[-1][event] = data
    try:
        return [_json_test(report) for report in reports]
    except (AttributeError, KeyError, TypeError, ValueError):
        raise InputError(
            "each of iperf3's intervals needs a sum with start, end and bits_per_second, "
            "none of them negative; give the output of iperf3 --json as it is"
        ) from None


def _documents(text: str) -> list[dict[str, Any]]:
    """Text between the documents, such as iperf's own warnings, is skipped."""
    decoder, position = json.JSONDecoder(parse_int=float), 0
    documents: list[dict[str, Any]] = []
    while start := _JSON_START.search(text, position):
        try:
            document, position = decoder.raw_decode(text, start.end() - 1)
        except json.JSONDecodeError as error:
            if documents and "\n" not in text[start.end() :].rstrip():
                return [*documents, {"event": "error", "data": "the last line is cut short"}]
            raise InputError(
                f"line {error.lineno}: this iperf3 log is cut short or broken ({error.msg}); measure again"
            ) from None
        except RecursionError:
            raise InputError("this JSON is nested too deeply to be a trace") from None
        documents.append(document)
    return documents


def _json_test(report: dict[str, Any]) -> _Test:
    test, settings = _Test(), (report.get("start") or {}).get("test_start") or {}
    for interval in report.get("streamed") or report.get("intervals") or ():
        total = interval.get("sum_bidir_reverse") or interval["sum"]
        if "sum_bidir_reverse" in interval:
            test.notes[_BOTH_WAYS] = None
        # Only the receiver knows the jitter.
        if settings.get("protocol") == "UDP" and "jitter_ms" not in total:
            test.notes[_OFFERED] = None
        if total.get("omitted"):
            test.omitted.add(float(total["start"]))
            continue
        spanned_s = float(total["end"]) - float(total["start"]) if "start" in total else None
        seconds = float(total.get("seconds", spanned_s))
        # After -O, iperf3 may report an interval that spans nothing, at half the true rate.
        seconds = 0.0 if spanned_s is not None and spanned_s < seconds / 100 else seconds
        rate_bps = float(total["bits_per_second"])
        if not (0 <= seconds < 1e30 and 0 <= rate_bps < 1e30):
            raise ValueError
        test.streams.setdefault("SUM", []).append((seconds, rate_bps))
    if report.get("error"):
        test.notes[f"the test ended early: {quote(report['error'])}"] = None
    if served := report.get("server_output_json"):
        return _receivers_side(test, [_json_test(served)])
    return _receivers_side(test, _text_tests(report.get("server_output_text") or ""))


def _receivers_side(client: _Test, server: list[_Test]) -> _Test:
    """--get-server-output adds the server's log. It matters where the client only sent UDP."""
    if _OFFERED in client.notes and server and server[0].streams and _OFFERED not in server[0].notes:
        server[0].notes[_FROM_SERVER] = None
        return server[0]
    return client


def _text_tests(text: str) -> list[_Test]:
    limits.check_limit("lines", text.count("\n"), TRACE_ROWS)
    if "Client connecting to" in text and "Server listening on" in text:
        raise InputError("this iperf 2 log mixes both directions; measure one of them, with or without -R")
    tests, servers_logs = [_Test()], set()
    ends_s: dict[str, float] = {}
    for line in text.split("\n"):
        if not (row := _TEXT_ROW.search(line) or _CSV_ROW.match(line)):
            if ends_s and (_NEW_TEST.search(line) or " connected with " in line):
                tests.append(_Test())
                ends_s = {}
            if "Server output:" in line:
                servers_logs.add(len(tests) - 1)
            if re.search(r"Sending \d+ byte datagrams|(Bitrate|Bandwidth)\s+Total Datagrams", line):
                tests[-1].notes[_OFFERED] = None
            continue
        stream = "SUM" if row["stream"] == "-1" else row["stream"]
        start_s, end_s = (float(row[key].replace(",", ".")) for key in ("start", "end"))
        if row["role"]:
            tests[-1].notes[_BOTH_WAYS] = None
        if row["role"] in ("TX-C", "RX-S") or re.search(r"\b(sender|receiver)\b", line[row.end() :]):
            continue
        if "(omitted)" in line:
            tests[-1].omitted.add(round(start_s, 1))
            continue
        if start_s == 0 and stream in ends_s:
            # A row from 0 to the end is the test's summary. A shorter one begins the next test.
            if end_s > 0.9 * ends_s[stream]:
                continue
            tests.append(_Test())
            ends_s = {}
        ends_s[stream] = end_s
        tests[-1].streams.setdefault(stream, []).append((max(end_s - start_s, 0.0), _rate_bps(row)))
    return [
        _receivers_side(test, [tests[number + 1]] if number + 1 in servers_logs else [])
        for number, test in enumerate(tests)
        if number not in servers_logs or not number
    ]


def _rate_bps(row: re.Match[str]) -> float:
    """iperf counts bits in thousands, and bytes in 1024s."""
    power, rate = " KMGT".index(row["prefix"] or " "), float(row["rate"].replace(",", "."))
    return rate * (8 * 1024.0**power if row["noun"] == "Bytes" else 1000.0**power)
