"""What a column holds, and in which unit, as far as its heading says."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from abrlab.testbed.traces.options import NO_COLUMN, Unit, bits_in, seconds_in, unit_named


def word_set(text: str) -> frozenset[str]:
    return frozenset(text.split())


LINK_WORDS = word_set("bandwidth bw throughput tput goodput capacity")
DOWNLINK_WORDS = word_set("dl down downlink download downstream rx in recv receive received")
UPLINK_WORDS = word_set("ul up uplink upload upstream tx out")
SENT_WORDS = word_set("sent send transmit transmitted")
PLAYER_WORDS = word_set(
    "buffer stall stalls rebuffer rebuffering rung representation resolution quality segment chunk vmaf ssim"
)
REQUEST_WORDS = PLAYER_WORDS | word_set("url uri request req http cmcd mtp")
SIZE_WORDS = word_set("size length len")
START_WORDS = word_set("start started begin request requested req")
END_WORDS = word_set("end ended finish finished stop complete completed done response")

_RATE_WORDS = LINK_WORDS | {"rate", "bitrate"}
_NO_RATE_WORDS = word_set("loss error frame sample drop playback coding retransmission retry heart mhz")
_SPREAD_WORDS = word_set("var variance variation std stddev stdev sd dev mdev jitter rttvar")
_MEDIA_WORDS = word_set(
    "video audio media encoded encoding rung representation selected chosen requested played"
)
_TIME_KINDS = {
    "latency": word_set("latency rtt srtt minrtt rttvar"),
    "duration": word_set("duration interval dt"),
    "time": word_set("t ts time timestamp stamp elapsed epoch datetime dtime start"),
    "date": word_set("date"),
}
_DOWNLOAD_WORDS = word_set("download dl transfer xfer fetch load request req response resp taken took ttlb")
# These time a part of a request, or something else than a request.
_NO_DOWNLOAD_WORDS = UPLINK_WORDS | word_set(
    "first ttfb connect dns lookup tls ssl wait header turn warmup trip buffer stall rebuffer"
)
_NO_TIME_WORDS = word_set("delay jitter ping speed")
# Words that make a column something else than the link's clock, rate or round trip.
_UNRELATED_WORDS = {
    "rate": UPLINK_WORDS | _SPREAD_WORDS | _MEDIA_WORDS,
    "amount": UPLINK_WORDS | word_set("buffer queue cwnd flight lost window header headers"),
    "latency": _SPREAD_WORDS | word_set("max way oneway live playback"),
    "duration": _MEDIA_WORDS | PLAYER_WORDS | _NO_DOWNLOAD_WORDS,
    "time": _MEDIA_WORDS | _NO_DOWNLOAD_WORDS - {"up"} | {"zone"},
    "unnamed time": _MEDIA_WORDS | _NO_DOWNLOAD_WORDS - {"up"},
}
_DATA_UNIT = re.compile(
    r"(?<![a-z])(kilo|mega|giga|[kmg]i?)?[ _]?(bits?|bytes?|b)"
    r"(?:(?:[ _]?(?:/|per)[ _]?|[ _]|p)(?:s|sec|second))?(?![a-z])",
    re.IGNORECASE,
)
_WORD_BREAK = re.compile(
    r"(?<=[A-Za-z][a-z])(?<![KMG]i)(?=[A-Z])|(?<=[A-Z][^\W\da-z_KMG])(?=[A-Z][a-z]{2})"
    r"|(?<=[a-z][dlnt])(?=bytes)|(?<=bytes)(?=rec|in|out|sent|total)"
)
# Headings whose unit is fixed by the standard or the program that writes them: CMCD, sar, ifstat and tshark.
_FIXED_UNITS = {
    "mtp": "kbit/s",
    "rx kb s": "KiB/s",
    "kb s in": "KiB/s",
    "frame time relative": "s",
}


class Heading(NamedTuple):
    """`holds` is one of the kinds below, or empty when the heading does not say.

    rate, amount (of data), latency, date, time (a clock), duration (of a row), download time,
    unnamed time (only the unit is known), unit (of another column).
    """

    text: str
    holds: str = ""
    unit: Unit | None = None
    words: frozenset[str] = frozenset()

    @property
    def is_unrelated(self) -> bool:
        """Such as stall_time, video_bitrate or rtt_var, which are used only when the user names them."""
        return bool(self.words & _UNRELATED_WORDS.get(self.holds, frozenset()))

    @property
    def is_size(self) -> bool:
        """Whether it is the size of one packet or one download."""
        return self.holds == "amount" and bool(self.words & (SIZE_WORDS | PLAYER_WORDS | _MEDIA_WORDS))


@lru_cache(maxsize=4096)
def understand(text: str) -> Heading:
    spaced = _WORD_BREAK.sub(" ", re.sub(r"(?i)^([rt]x)", r"\1 ", text[:200]))
    words = re.findall(r"[^\W\d_]+", spaced.lower())
    named = frozenset(words)
    if fixed := unit_named(_FIXED_UNITS.get(" ".join(words).removeprefix("cmcd "), "")):
        return Heading(text, fixed.kind, fixed, named)
    is_rate = bool(named & _RATE_WORDS)
    unit = _data_unit(re.sub(r"(?i)octets", " bytes", spaced), is_rate)
    per_second = re.search(r"(?i)(/ ?|per[ _]?)s(ec(ond)?)?(?![a-z])", spaced)
    if unit and per_second:
        unit = Unit("rate", unit.scale)
    elif unit and named & {"cumulative", "cum", "counter"} and not is_rate and "ps" not in text.lower():
        unit = Unit("amount", unit.scale)
    if unit and unit.kind == "rate":
        return Heading(text, "rate", unit, named)
    if is_rate or (named - {"speed"} in ({"download"}, {"upload"})):
        return Heading(text, "" if named & _NO_RATE_WORDS else "rate", None, named)
    if unit:
        return Heading(text, "amount", unit, named)
    if "speed" in named and named & (DOWNLINK_WORDS | UPLINK_WORDS) - {"in"}:
        return Heading(text, "rate", None, named)
    holds = next((holds for holds, known in _TIME_KINDS.items() if named & known), "")
    unit = None if per_second else _time_unit(words, holds)
    if not holds and not unit and named & SIZE_WORDS:
        return Heading(text, "amount", None, named)
    if not holds and unit and not named & _NO_TIME_WORDS:
        holds = "unnamed time"
    return Heading(text, _kind_of_time(holds, named), unit, named)


def _kind_of_time(holds: str, words: frozenset[str]) -> str:
    if holds not in ("time", "duration", "unnamed time"):
        return holds
    if words & (START_WORDS | END_WORDS) - _DOWNLOAD_WORDS - {"requested"}:
        return "time" if holds == "duration" else holds
    return "download time" if words & _DOWNLOAD_WORDS and not words & _NO_DOWNLOAD_WORDS else holds


def _time_unit(words: list[str], holds: str) -> Unit | None:
    # A bare "m" or "h" is more often metres or a height. "min" is a minimum, unless it ends a time's heading.
    is_minutes = words[-1:] == ["min"] and (holds in ("time", "duration") or len(words) == 1)
    units = [word for word in words if word not in ("m", "h") and (word != "min" or is_minutes)]
    seconds = next(filter(None, map(seconds_in, reversed(units))), None)
    return Unit("time", seconds) if seconds and (holds != "latency" or seconds <= 1) else None


def _data_unit(text: str, is_named_rate: bool) -> Unit | None:
    amount = None
    for unit in _DATA_UNIT.finditer(text):
        prefix, noun = (unit[1] or "").lower(), unit[2]
        in_bytes = noun.lower().startswith("byte") or (noun == "B" and not unit[0].endswith("PS"))
        bits = bits_in(f"{prefix if len(prefix) < 3 else prefix[0]}{'B' if in_bytes else 'bit'}") or 1.0
        # "kbit" is a rate as tc spells it; "bytes" or "MB" alone is an amount.
        if unit.end() > unit.end(2) or (noun.lower().startswith("bit") and (prefix or is_named_rate)):
            return Unit("rate", bits)
        if noun.lower().startswith(("byte", "bits")) or (prefix and noun == "B"):
            amount = Unit("amount", bits)
    return amount


def plain_name(text: str) -> str:
    """A heading without its case, spacing or bracketed unit: "DL Bitrate (kbps)" is "dlbitrate"."""
    return re.sub(r"[(\[].*|[\s_-]", "", text).casefold()


class Layout(NamedTuple):
    """A well-known table whose units are in its documentation, not in its headings. Options override it."""

    format: str = "csv"
    time: str = ""
    rate: str = ""
    series: str = ""
    units: tuple[tuple[str, str], ...] = ()
    """By heading."""
    unmeasured: tuple[str, str, str] | None = None
    """A heading, the value in it that marks a row without a measurement, and a word for such rows."""

    def unit_of(self, heading: Heading) -> str:
        known = {plain_name(name): unit for name, unit in self.units}
        return "" if heading.unit else known.get(plain_name(heading.text), "")


UCC = Layout("ucc", "Timestamp", "DL_bitrate", "", (("DL_bitrate", "kbit/s"),), ("State", "I", "idle"))
_FCC = Layout("csv", "dtime", "bytes_sec", "unit_id", unmeasured=("successes", "0", "failed tests"))
_PUFFER = Layout(
    "csv", "time", "delivery_rate", "session_id", (("delivery_rate", "B/s"), ("rtt", "us"), ("min_rtt", "us"))
)
_LUMOS = Layout("csv", "seq_num", "Throughput", "run_num", (("seq_num", "s"), ("Throughput", "Mbit/s")))
_SPEEDTEST_CLI = Layout("csv", "Timestamp", "Download", NO_COLUMN, (("Download", "bit/s"),))
_WIRESHARK = Layout("csv", "Time", "Length", "", (("Time", "s"),))
# Each with one more heading that it must have, where its others are too common to identify it.
_LAYOUTS = (
    (UCC, ""),
    (_FCC, ""),
    (_PUFFER, "video_ts"),
    (_LUMOS, "nrStatus"),
    (_SPEEDTEST_CLI, "Sponsor"),
    (_WIRESHARK, "Protocol"),
)


def layout_of(headings: Sequence[Heading]) -> Layout:
    names = {"", NO_COLUMN, *(plain_name(heading.text) for heading in headings)}
    for layout, mark in _LAYOUTS:
        if names.issuperset(map(plain_name, (layout.time, layout.rate, layout.series, mark))):
            return layout
    return Layout()
