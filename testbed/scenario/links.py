"""The sections of a scenario that describe links: traces, the backhaul, fading, Wi-Fi and table links.

`clients` checks how a group combines them, and `build` turns them into links that can run.
"""

import math
from collections.abc import Sequence
from dataclasses import fields
from itertools import groupby
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from abrlab import limits
from abrlab.controller.cell import Table
from abrlab.errors import InputError, quote, suggest
from abrlab.server.radio.links.wifi import Walk, Wifi, needed_snr_db, reach_m, snr_db_at
from abrlab.server.radio.links.wifi_frames import STANDARDS, Radio
from abrlab.testbed.scenario.values import (
    Amount,
    Cost,
    LossLine,
    PathText,
    Rate,
    Section,
    Span,
    TraceOffset,
    as_validator,
    at_most_one,
    given_keys,
)
from abrlab.testbed.traces.options import TraceOptions
from abrlab.units import parse_quantity

_WALKING_M_PER_S = 1.2
_SHADOWING_DB = 5.0
"""The default when a distance is given. It comes from the same channel model as the path loss."""
_MAX_WAYPOINTS = 1000


def trace_options(given: dict[str, str | int] | None) -> TraceOptions:
    return TraceOptions(**{key: str(value) for key, value in (given or {}).items()})


def _check_trace_options(given: dict[str, str | int]) -> dict[str, str | int]:
    known = [field.name for field in fields(TraceOptions)]
    for key in given.keys() - known:
        raise InputError(f"unknown key {quote(key)}; {suggest(key, known)}")
    trace_options(given)
    return given


TraceOptionsTable = Annotated[dict[str, str | int], AfterValidator(as_validator(_check_trace_options))]

TraceScale = Annotated[float, Field(ge=1e-6, le=1e6)]


def check_trace_keys(section: Section) -> None:
    keys = ("trace_scale", "trace_offset", "trace_options")
    if not given_keys(section, ["trace"]) and any(getattr(section, key) for key in keys):
        raise ValueError(
            "trace_scale, trace_offset and trace_options need a trace. Add a trace, or remove these keys."
        )


class BackhaulSection(Section):
    """A bottleneck between the server and the access point, which all clients share."""

    rate: Rate | None = Field(None, description="A constant rate.")
    trace: PathText | None = Field(None, description="A trace file that gives the rate over time.")
    trace_scale: TraceScale | None = Field(None, description="Multiplies the trace's rates.")
    trace_offset: TraceOffset | None = Field(
        None, description='The time in the trace at which the run begins, or "random".'
    )
    trace_options: TraceOptionsTable | None = Field(
        None, description="How to read a trace whose format, columns or units are ambiguous."
    )

    @model_validator(mode="after")
    def _one_rate(self) -> Self:
        if (self.rate is None) == (self.trace is None):
            raise ValueError('it needs either a rate, such as "10mbit", or a trace, but not both.')
        check_trace_keys(self)
        if self.trace_offset == "join":
            raise ValueError(
                'trace_offset = "join" needs a link that belongs to one viewer, and all viewers share the '
                'backhaul. Give a time or "random", or move the trace to a group.'
            )
        return self


class PowerLevel(Section):
    """A transmit power that the access point may use, and the link's quality at that power."""

    power: Amount = Field(description="In the same unit as access_point.power_budget.")
    netem: LossLine = Field("", description="The loss and rate at this power, in netem's syntax.")


class Fade(Section):
    """One state of a fading link."""

    duration: Span = Field(description="The mean time that the link stays in this state.")
    rate_scale: Annotated[float, Field(ge=0, le=1e3)] = Field(
        1.0, description="Multiplies the link's rate in this state. 0 means no signal."
    )
    netem: LossLine = Field("", description="The loss and rate in this state, in netem's syntax.")


class _Quantity:
    """Parses a quantity with a unit and checks its range. The scenario keeps the text as it was written."""

    def __init__(self, kind: str, example: str, units: dict[str, float], low: float, high: float) -> None:
        self._kind, self._example, self._units, self._low, self._high = kind, example, units, low, high

    def __call__(self, text: object) -> float:
        value = parse_quantity(text, self._units, self._kind, f'"{self._example}"')
        if not self._low <= value <= self._high:
            unit = self._example.lstrip("0123456789.")
            raise InputError(f"{quote(text)} is out of range. Give {self._low:g} to {self._high:g}{unit}.")
        return value

    def checked(self, text: object) -> str:
        as_validator(self)(text)
        return str(text)


_megahertz = _Quantity("width", "20MHz", {"mhz": 1}, 20, 160)
_snr_db = _Quantity("signal-to-noise ratio", "18dB", {"db": 1}, 0, 100)
_shadowing_db = _Quantity("standard deviation", "5dB", {"db": 1}, 0, 20)
_metres = _Quantity("distance", "12m", {"m": 1, "cm": 0.01, "km": 1000, "ft": 0.3048}, 0, 1000)
_metres_per_second = _Quantity("speed", "1.2m/s", {"m/s": 1, "km/h": 1 / 3.6}, 0.01, 50)


def _distances(given: Any) -> str | list[str]:
    if not isinstance(given, list):
        return _metres.checked(given)
    if len(given) > _MAX_WAYPOINTS:
        raise ValueError(f"the list is past the limit of {_MAX_WAYPOINTS} distances. Shorten it.")
    return list(map(_metres.checked, given))


def _check_walk(distance: str | list[str]) -> str | list[str]:
    if isinstance(distance, list) and len(set(map(_metres, distance))) < 2:
        raise ValueError('a walk needs at least two different distances, such as ["3m", "40m"].')
    return distance


class WifiSection(Section):
    """A Wi-Fi link. One of mcs, snr and distance sets its rate."""

    standard: Literal["n", "ac", "ax"] = "ax"
    width: Annotated[str, BeforeValidator(_megahertz.checked)] = "20MHz"
    streams: int = Field(1, description="The number of spatial streams.")
    aggregation: bool = Field(True, description="Whether a transmission carries many frames (A-MPDU).")
    mcs: int | None = Field(None, description="A fixed modulation and coding scheme (MCS) for each stream.")
    snr: Annotated[str, BeforeValidator(_snr_db.checked)] | None = Field(
        None, description="The signal-to-noise ratio in a 20 MHz channel, from which the MCS is chosen."
    )
    distance: Annotated[str | list[str], BeforeValidator(_distances), AfterValidator(_check_walk)] | None = (
        Field(
            None,
            description="The distance from the access point. "
            "With a list, the client walks to each distance and back again.",
        )
    )
    speed: Annotated[str, BeforeValidator(_metres_per_second.checked)] | None = Field(
        None, description="The walking speed. Default: 1.2m/s."
    )
    shadowing: Annotated[str, BeforeValidator(_shadowing_db.checked)] | None = Field(
        None,
        description="The standard deviation of the signal strength. "
        "Default: 5dB with distance, 0dB with snr.",
    )

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if not at_most_one(self, ("mcs", "snr", "distance")):
            raise ValueError('nothing sets its rate. Add mcs = 7, snr = "18dB" or distance = "12m".')
        if self.speed and not isinstance(self.distance, list):
            raise ValueError('speed needs a walk. Write distance = ["3m", "40m"], or remove speed.')
        if self.shadowing and self.mcs is not None:
            raise ValueError(
                "shadowing has no effect on a fixed mcs. Give snr or distance instead, or remove shadowing."
            )
        self._check_radio()
        self._check_reach()
        return self

    def _check_radio(self) -> None:
        standard, name, mcs = STANDARDS[self.standard], f"802.11{self.standard}", self.mcs
        if _megahertz(self.width) not in standard.subcarriers:
            widths = ", ".join(f"{width}MHz" for width in standard.subcarriers)
            raise ValueError(f"{name} has no width of {self.width}. Use one of {widths}.")
        if not 1 <= self.streams <= standard.most_streams:
            raise ValueError(f"{name} has 1 to {standard.most_streams} streams, not {quote(self.streams)}")
        if mcs is None or mcs in self._radio().usable_mcs:
            return
        if 0 <= mcs <= standard.top_mcs:
            raise ValueError(
                f"{name} has no mcs {mcs} at {self.width} with streams = {self.streams}. Use a lower mcs."
            )
        remedy = f"Use 0 to {standard.top_mcs}."
        if self.standard == "n" and 8 <= mcs < 32:
            remedy += f" For the HT index {mcs}, write mcs = {mcs % 8}, streams = {mcs // 8 + 1}."
        raise ValueError(f"{name} has no mcs {quote(mcs)} for one stream. {remedy}")

    def _check_reach(self) -> None:
        width_mhz = self._radio().width_mhz
        if self.snr and _snr_db(self.snr) < (min_db := needed_snr_db(0, width_mhz)):
            raise ValueError(
                f"an snr of {self.snr} is too low for any MCS at {self.width}. Give {min_db:g}dB or more."
            )
        if self.distance and min(self._distances_m()) > reach_m(width_mhz):
            raise ValueError(
                f"that distance is out of range at {self.width}. Give {int(reach_m(width_mhz))}m or less."
            )

    def _radio(self, neighbours: int = 0) -> Radio:
        return Radio(self.standard, int(_megahertz(self.width)), self.streams, self.aggregation, neighbours)

    def _distances_m(self) -> tuple[float, ...]:
        texts = self.distance if isinstance(self.distance, list) else [self.distance]
        return tuple(distance_m for distance_m, _ in groupby(map(_metres, texts)))

    def wifi(self, neighbours: int) -> Wifi:
        radio = self._radio(neighbours)
        if self.mcs is not None:
            return Wifi(radio, needed_snr_db(self.mcs, radio.width_mhz))
        if self.snr:
            return Wifi(radio, _snr_db(self.snr), _shadowing_db(self.shadowing or 0))
        distances_m = self._distances_m()
        speed = _metres_per_second(self.speed) if self.speed else _WALKING_M_PER_S
        signal = Walk(distances_m, speed) if len(distances_m) > 1 else snr_db_at(distances_m[0])
        return Wifi(radio, signal, _shadowing_db(self.shadowing) if self.shadowing else _SHADOWING_DB)


Slots = Annotated[int, Field(ge=1, le=limits.RUN_SLOTS)]


class TableSection(Section):
    """The paper's link. An attempt takes one slot, and delivers a whole segment with some probability."""

    buffer_slots: Slots = Field(description="The size of the client's buffer, in slots of playback.")
    play_slots: Slots = Field(description="The duration of one segment, in slots.")
    powers: list[Amount] = Field([1.0], min_length=1, max_length=limits.POWER_LEVELS)
    quality_cost: list[Cost] = Field(
        min_length=1,
        max_length=limits.RUNGS,
        description="The cost of a segment at each rung. A negative cost is a reward.",
    )
    success: list[Any] = Field(
        description="The probability that an attempt succeeds, indexed [rung][power]. "
        "With transitions, it is indexed [channel state][rung][power]."
    )
    transitions: list[Any] | None = Field(
        None,
        min_length=1,
        max_length=limits.CHANNEL_STATES,
        description="The channel's transition probabilities per slot, indexed [from state][to state].",
    )
    outage_period_cost: Amount = Field(0.0, description="The cost of each time that the buffer runs empty.")
    switch_cost: Amount = Field(0.0, description="The cost of each change of rung.")

    @model_validator(mode="after")
    def _check_shapes(self) -> Self:
        if self.play_slots > self.buffer_slots:
            raise ValueError(
                f"a segment of play_slots = {self.play_slots} does not fit in the buffer. "
                "Increase buffer_slots."
            )
        axes = [(len(self.quality_cost), "rung of quality_cost"), (len(self.powers), "entry of powers")]
        if self.transitions is not None:
            states = (len(self.transitions), "channel state of transitions")
            axes.insert(0, states)
            _check_probabilities("transitions", self.transitions, [states, states])
            for state, row in enumerate(self.transitions):
                if not math.isclose(sum(row), 1, abs_tol=1e-6):
                    raise ValueError(
                        f"transitions[{state}] sums to {sum(row):.8g}, but each row must sum to 1."
                    )
        _check_probabilities("success", self.success, axes)
        return self

    def table(self) -> Table:
        by_state = [self.success] if self.transitions is None else self.success
        return Table(
            self.buffer_slots,
            self.play_slots,
            tuple(self.powers),
            tuple(self.quality_cost),
            tuple(tuple(tuple(map(float, row)) for row in rows) for rows in by_state),
            tuple(tuple(p / sum(row) for p in row) for row in self.transitions or [[1.0]]),
            self.outage_period_cost,
            self.switch_cost,
        )


def _check_probabilities(key: str, value: object, axes: Sequence[tuple[int, str]]) -> None:
    if not axes:
        if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value <= 1:
            raise ValueError(f"{key} = {quote(value)}, but it must be a single probability, from 0 to 1.")
        return
    length, meaning = axes[0]
    if not isinstance(value, list) or len(value) != length:
        raise ValueError(
            f"{key} = {quote(value)}, but it must be a list of {length}, one for each {meaning}."
        )
    for position, inner in enumerate(value):
        _check_probabilities(f"{key}[{position}]", inner, axes[1:])
