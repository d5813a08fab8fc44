"""Parsing and formatting quantities with units, in everyday spelling and in that of tc."""

import math
import re
from collections.abc import Mapping

from abrlab.errors import InputError, quote

_QUANTITY = re.compile(r"([+-]?(?:\d+(?:[.,]\d*)?|\.\d+)(?:[eE][+-]?\d{1,3})?)\s*(\S*)", re.ASCII)
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
_PREFIXES |= {"ki": 2.0**10, "mi": 2.0**20, "gi": 2.0**30, "ti": 2.0**40}
_SECONDS = {
    name: factor
    for factor, names in (
        (1e-6, "us µs μs usec usecs"),
        (1e-3, "ms msec msecs millisecond milliseconds"),
        (1.0, "s sec secs second seconds"),
        (60.0, "m min mins minute minutes"),
        (3600.0, "h hr hour hours"),
    )
    for name in names.split()
}


def _prefixed(bits_by_unit: Mapping[str, int]) -> dict[str, float]:
    return {p + unit: scale * bits for p, scale in _PREFIXES.items() for unit, bits in bits_by_unit.items()}


_BIT_RATES = _prefixed(dict.fromkeys(("bit", "bits", "bit/s", "bits/s", "bitps", "bps", "b/s"), 1))
_BIT_RATES |= {prefix: _PREFIXES[prefix] for prefix in "kmg"}
_BYTE_RATES = _prefixed(dict.fromkeys(("bps", "b/s", "byte/s", "bytes/s"), 8))
_TC_RATES = _prefixed({"bit": 1, "bit/s": 1, "bps": 8}) | {"": 1.0}
_SIZES = _prefixed(dict.fromkeys(("", "b", "byte", "bytes"), 1))


def parse_quantity(text: object, units: Mapping[str, float], kind: str, example: str) -> float:
    """A number that is not negative, times what `units` gives for its unit in lower case."""
    spelled = " ".join(str(text).split())
    match = _QUANTITY.fullmatch(spelled) if len(spelled) <= 64 else None
    if match is None:
        raise InputError(f"{quote(text)} is not a {kind}; write it like {example}")
    digits, unit = match[1], match[2].lower()
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", digits):
        raise InputError(f"the comma in {quote(text)} is ambiguous; leave it out, or use a decimal point")
    number = float(digits.replace(",", "."))
    if unit not in units and (unit or number):
        problem = f"has the unknown unit {match[2]!r}" if unit else "needs a unit"
        raise InputError(f"{quote(text)} {problem}; write it like {example}")
    value = number * units.get(unit, 0.0)
    if value < 0 or not math.isfinite(value):
        raise InputError(f"{quote(text)} is not a {kind}: it must be finite and not negative")
    return value


def parse_rate(text: object) -> float:
    """Bits per second. `20mbit` and `20 Mbps` are bits; `20 MB/s`, with its capital, is bytes."""
    in_bytes = re.search(r"(Bps|B/s|[Bb]ytes?/s)\s*$", str(text)[-20:])
    return parse_quantity(text, _BYTE_RATES if in_bytes else _BIT_RATES, "rate", '"20mbit" or "20 Mbps"')


def parse_duration(text: object) -> float:
    """Seconds."""
    return parse_quantity(text, _SECONDS, "duration", '"40ms" or "60s"')


def parse_size(text: object) -> int:
    """Bytes."""
    return round(parse_quantity(text, _SIZES, "size", '"500MB" or "20GB"'))


def parse_tc_rate(text: str) -> float:
    """Bits per second as tc reads it: a bare number is bits, and `mbps` is megabytes."""
    return parse_quantity(text, _TC_RATES, "rate", "20mbit")


def parse_tc_time(text: str) -> float:
    """Seconds as tc reads it: a bare number is microseconds."""
    return parse_quantity(text, _SECONDS | {"": 1e-6, "ns": 1e-9}, "time", "20ms")


def parse_percent(text: str) -> float:
    """A probability from a percentage, with or without its sign."""
    percent = parse_quantity(text, {"": 1.0, "%": 1.0}, "percentage", "1.5%")
    if percent > 100:
        raise InputError(f"{quote(text)} is over 100%")
    return percent / 100


def format_rate(rate_bps: float) -> str:
    """A rate for people to read."""
    return f"{rate_bps / 1e6:.4g} Mbit/s" if rate_bps >= 1e6 else f"{rate_bps / 1e3:.4g} kbit/s"


def format_size(size_bytes: float) -> str:
    """A size for people to read."""
    units = (("GB", 1e9), ("MB", 1e6), ("kB", 1e3))
    unit, scale = next((pair for pair in units if size_bytes >= pair[1]), ("bytes", 1))
    return f"{size_bytes / scale:.4g} {unit}"
