"""The HTTP headers of a stream.

Requests carry Common Media Client Data (CTA-5004, versions 1 and 2) and byte ranges. Malformed CMCD is
ignored. A range that is malformed, or has several parts, gets the whole body.

Responses carry CORS and caching headers, the rung, and Common Media Server Data (CTA-5006).
"""

import re
from collections.abc import Iterable
from typing import NamedTuple
from urllib.parse import unquote

from aiohttp import web

from abrlab.controller.cell import Viewer

CMCD_HEADERS = ("CMCD-Request", "CMCD-Object", "CMCD-Session", "CMCD-Status")
EXACT_BUFFER_KEY = "abrlab-bl"
"""Microseconds: `bl` is rounded to 100 ms, which is five slots."""
REPORT_TIME_KEY = "abrlab-at"
"""Microseconds on the run's clock, at which the buffer was read."""

_MOST_CHARACTERS = 8192
_SPEEDS = (1 / 16, 16.0)  # as browsers allow
_MEMBER = re.compile(r'(?:[^,"]++|"(?:[^"\\]++|\\.)*+"|")++')
_NUMBER = re.compile(r"-?\d{1,15}(?:\.\d{1,15})?", re.ASCII)


class Report(NamedTuple):
    """What a request says of its player."""

    buffer_s: float | None = None
    """Of video."""
    read_at_s: float | None = None
    speed: float | None = None
    """The playback rate: seconds of video played in a second."""


def parse_cmcd(texts: Iterable[str], for_video: bool = True) -> Report:
    """Merge the decoded query argument and the headers, since players disagree on which key goes where."""
    values: dict[str, str] = {}
    for text in texts:
        if len(text) > _MOST_CHARACTERS:
            continue
        # Media3 1.2.1 encodes its query twice, so that no "=" shows yet.
        for member in _MEMBER.findall(text if "=" in text else unquote(text)):
            key, _, value = member.strip().partition("=")
            values[key] = value
    of_video = for_video and values.get("ot", "v") in ("v", "av")
    buffer_s = _number(values.get(EXACT_BUFFER_KEY, ""), 1e6)
    if buffer_s is None:
        buffer_s = _video_buffer_s(values.get("bl", ""), of_video)
    # Players leave out a rate of 1. A rate of 0 is a pause or a stall, whose end they may not report.
    rate = _number(values.get("pr", "" if buffer_s is None else "1"), 1)
    speed = min(max(rate, _SPEEDS[0]), _SPEEDS[1]) if rate and rate > 0 else None
    return Report(buffer_s, _number(values.get(REPORT_TIME_KEY, ""), 1e6), speed)


def write_cmcd(buffer_s: float, now_s: float, starved: bool, session_id: str) -> str:
    """An emulated player's report with a request for video."""
    return (
        f"{REPORT_TIME_KEY}={round(now_s * 1e6)},{EXACT_BUFFER_KEY}={round(buffer_s * 1e6)},"
        f'bl={round(buffer_s * 10) * 100},{"bs," if starved else ""}ot=v,sid="{session_id}"'
    )


def _video_buffer_s(text: str, of_video: bool) -> float | None:
    """Version 2 lists levels, each tagged with its kind: `(2900;v 3100;a)`."""
    for item in text[1:-1].split() if text[:1] + text[-1:] == "()" else [text]:
        level, *tags = item.split(";")
        if {"v", "av"} & set(tags) if tags else of_video:
            return _number(level, 1e3)
    return None


def _number(text: str, per_unit: float) -> float | None:
    return float(text) / per_unit if _NUMBER.fullmatch(text) else None


RUNG_HEADER = "Abrlab-Rung"
ARRIVAL_HEADER = "Abrlab-Arrival"
"""On a table link: the end of the slot that carried the segment, on the run's clock."""

OPEN_HEADERS = {
    "Access-Control-Allow-Origin": "*",
    "Access-Control-Expose-Headers": (
        f"{RUNG_HEADER}, Abrlab-Height, CMSD-Static, CMSD-Dynamic, Accept-Ranges, Content-Range"
    ),
    "Timing-Allow-Origin": "*",
    # Each viewer's bytes are its own, and a cached reply would skip the emulated link.
    "Cache-Control": "private, no-store",
}


def segment_headers(
    viewer: Viewer, segment: int, rung: int, size_bytes: int, round_trip_s: float, arrived_s: float | None
) -> dict[str, str]:
    """The headers of a video segment. `size_bytes` is its whole size, even if a range was requested."""
    ladder = viewer.group.ladder
    kbps = round(8 * size_bytes / ladder.seconds(segment) / 1000)
    # No `mb`: Shaka fails when that cap is below the steered manifest's only Representation.
    hints = '"abrlab"'
    if viewer.history:
        hints += f";etp={round(viewer.history[-1].throughput_bps / 1000)}"
    headers = {
        RUNG_HEADER: str(rung),
        "CMSD-Static": f"br={kbps},d={round(1000 * ladder.seconds(segment))},ot=v,sf=d,st=v",
        "CMSD-Dynamic": f"{hints};rtt={round(1000 * round_trip_s)}",
    }
    if ladder.heights:
        headers["Abrlab-Height"] = str(ladder.heights[rung])
    if arrived_s is not None:
        headers[ARRIVAL_HEADER] = repr(arrived_s)
    return headers


_RANGE = re.compile(r"bytes=(\d{0,18})-(\d{0,18})", re.ASCII | re.IGNORECASE)


class ByteRange(NamedTuple):
    """Without `first`, `last` counts bytes from the end."""

    first: int | None
    last: int | None

    def within(self, size_bytes: int) -> range:
        if self.first is None:
            span = range(max(size_bytes - (self.last or 0), 0), size_bytes)
        else:
            span = range(self.first, size_bytes if self.last is None else min(self.last + 1, size_bytes))
        if not span:
            raise web.HTTPRequestRangeNotSatisfiable(headers={"Content-Range": f"bytes */{size_bytes}"})
        return span


WHOLE = ByteRange(0, None)


def parse_range(header: str | None) -> ByteRange | None:
    match = _RANGE.fullmatch(header.strip()) if header else None
    if match is None or not (match[1] or match[2]):
        return None
    first, last = (int(digits) if digits else None for digits in match.groups())
    return None if first is not None and last is not None and last < first else ByteRange(first, last)
