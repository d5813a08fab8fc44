"""The options that say how to read a trace, the units that they take, and the advice that names them."""

import re
import shlex
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from abrlab.errors import InputError, quote, suggest
from abrlab.units import parse_duration, parse_rate

FORMATS = ("pensieve", "sabre", "mahimahi", "ucc", "hsdpa", "iperf", "csv")
DATE_ORDERS = ("dmy", "mdy", "ymd")
NO_COLUMN = "none"

_TRAILING_UNIT = re.compile(r"(.*\d\.?)\s*([^\W\d_][^\d]{0,24})")
# Alone, these letters are more often a state, an operator or the G of 5G than a unit.
_LETTERS = frozenset("BbGgHhKkMmS")
_PREFIXES = {"": 1, "k": 1e3, "M": 1e6, "G": 1e9, "Ki": 2**10, "Mi": 2**20, "Gi": 2**30}
_UNIT_NAMES = {
    "time": {1e-9: "ns", 1e-6: "us", 1e-3: "ms", 1.0: "s", 60.0: "min", 3600.0: "h", 86_400.0: "days"},
    "amount": {
        scale * bits: prefix + noun
        for prefix, scale in _PREFIXES.items()
        for noun, bits in (("bit", 1), ("B", 8))
    },
}
_MORE_TIME_UNITS = {
    **dict.fromkeys(("ns", "nsec", "nanos", "nanoseconds"), 1e-9),
    **dict.fromkeys(("micros", "microseconds"), 1e-6),
    "millis": 1e-3,
    "days": 86_400.0,
}


@dataclass(frozen=True)
class TraceOptions:
    """Each is detected from the content when left out. A column is a heading, or a number from 1."""

    format: str | None = None
    time_column: str | None = None
    rate_column: str | None = None
    time_unit: str | None = None
    rate_unit: str | None = None
    """A rate such as kbit/s, or an amount such as bytes."""
    interval: str | None = None
    """How long each row lasts, such as 1s."""
    decimal: str | None = None
    """The decimal mark: point or comma."""
    latency_column: str | None = None
    latency_unit: str | None = None
    series_column: str | None = None
    """Columns that split the rows into traces, with commas between. COLUMN=VALUE keeps only those rows."""
    counts: str | None = None
    """For bytes: total if they are a running total, each if every row has its own."""
    duration_column: str | None = None
    """How long each row lasted, or how long its bytes took to download."""
    duration_unit: str | None = None
    date_order: str | None = None

    def __post_init__(self) -> None:
        choices = {
            "format": FORMATS,
            "decimal": ("point", "comma"),
            "counts": ("total", "each"),
            "date_order": DATE_ORDERS,
        }
        for key, known in choices.items():
            value = getattr(self, key)
            if value is not None and value not in known:
                raise InputError(f"{option_names(key)}: {quote(value)} is unknown; {suggest(value, known)}")
        for key in ("time_unit", "latency_unit", "duration_unit"):
            if (unit := getattr(self, key)) is not None and not seconds_in(unit):
                raise InputError(f"{option_names(key)}: {quote(unit)} is not a unit of time, such as s or ms")
        unit = self.rate_unit
        if unit is not None and not (bits_in(unit) or (bps_in(unit) and not self.counts)):
            expected = "an amount of data, such as bytes or kB" if self.counts else "kbit/s, MB/s or bytes"
            raise InputError(f"{option_names('rate_unit')}: cannot use {quote(unit)}; expected {expected}")
        try:
            if self.interval is not None and not parse_duration(self.interval):
                raise InputError("it must be more than zero")
        except InputError as error:
            raise InputError(f"{option_names('interval')}: {error}") from None

    @property
    def says_amounts(self) -> bool:
        """Whether the user said that the rate column holds amounts of data."""
        return bool(self.counts or (self.rate_unit and not bps_in(self.rate_unit)))


def option_names(key: str) -> str:
    """An option as the commands and as a scenario spell it."""
    return f"--{key.replace('_', '-')} (in a scenario, trace_options.{key})"


def advice(key: str, *values: str) -> str:
    """The option with each value that it could take here, ready to be pasted into a command."""
    *others, last = (f"--{key.replace('_', '-')} {shlex.quote(value)}" for value in values)
    return f"{', '.join(others)}{' or ' if others else ''}{last} (in a scenario, trace_options.{key})"


class Unit(NamedTuple):
    """`kind` is time, rate or amount. `scale` converts to seconds, bit/s or bits."""

    kind: str
    scale: float

    def __str__(self) -> str:
        if self.kind == "rate":
            return f"{Unit('amount', self.scale)}/s"
        return _UNIT_NAMES[self.kind].get(self.scale, f"{self.scale:g} bit")


def seconds_in(unit: str) -> float | None:
    """The seconds in one `unit`, or None if it is not a unit of time."""
    return _MORE_TIME_UNITS.get(unit) or _one(parse_duration, unit)


def bps_in(unit: str) -> float | None:
    """The bits per second in one `unit`, or None if it is not a unit of rate."""
    return _one(parse_rate, re.sub(r"(?i) ?(/| per ) ?s(ec(ond)?)?$", "/s", unit[:40]))


def bits_in(unit: str) -> float | None:
    """The bits in one `unit`, or None if it is not an amount of data."""
    return bps_in(f"{unit}/s")


def _one(parse: Callable[[str], float], unit: str) -> float | None:
    try:
        return parse(f"1 {unit}")
    except InputError:
        return None


@lru_cache(maxsize=1024)
def unit_named(word: str) -> Unit | None:
    """The unit that a cell names, such as Kbits/sec."""
    word = word.strip("()[]")
    if word in _LETTERS or not word[:1].isalpha():
        return None
    # As tc spells them, kbit and mbit are rates.
    for kind, scale_of in (("time", seconds_in), ("rate", bps_in), ("amount", bits_in)):
        if scale := scale_of(word):
            return Unit(kind, scale)
    return None


def split_unit(cell: str) -> tuple[str, str]:
    """The number and the unit of a cell such as "800 Kbits/sec". Any other cell is left whole."""
    match = _TRAILING_UNIT.fullmatch(cell) if len(cell) < 64 and cell[-1:].isalpha() else None
    return (match[1], match[2]) if match and unit_named(match[2]) else (cell, "")
