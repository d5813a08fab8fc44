"""A group's `wifi` table."""

from itertools import groupby
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from abrlab.errors import InputError, quote
from abrlab.server.radio.links.wifi import Walk, Wifi, needed_snr_db, reach_m, snr_db_at
from abrlab.server.radio.links.wifi_frames import STANDARDS, Radio
from abrlab.testbed.scenario.values import Section, located
from abrlab.units import parse_quantity

_WALKING_M_PER_S = 1.2
_SHADOWING_DB = 5.0
"""With a distance: that of the same model as the path loss."""
_MOST_STOPS = 1000


class _Unit:
    """A quantity that the scenario keeps as it was written."""

    def __init__(self, kind: str, example: str, units: dict[str, float], least: float, most: float) -> None:
        self._kind, self._example, self._units, self._least, self._most = kind, example, units, least, most

    def __call__(self, text: object) -> float:
        value = parse_quantity(text, self._units, self._kind, f'"{self._example}"')
        if not self._least <= value <= self._most:
            unit = self._example.lstrip("0123456789.")
            raise InputError(f"{quote(text)} is out of bounds; give {self._least:g} to {self._most:g}{unit}")
        return value

    def checked(self, text: object) -> str:
        located(self)(text)
        return str(text)


_megahertz = _Unit("width", "20MHz", {"mhz": 1}, 20, 160)
_snr_db = _Unit("signal-to-noise ratio", "18dB", {"db": 1}, 0, 100)
_shadowing_db = _Unit("standard deviation", "5dB", {"db": 1}, 0, 20)
_metres = _Unit("distance", "12m", {"m": 1, "cm": 0.01, "km": 1000, "ft": 0.3048}, 0, 1000)
_metres_a_second = _Unit("speed", "1.2m/s", {"m/s": 1, "km/h": 1 / 3.6}, 0.01, 50)


def _distances(given: Any) -> str | list[str]:
    if not isinstance(given, list):
        return _metres.checked(given)
    if len(given) > _MOST_STOPS:
        raise ValueError(f"a walk is past the limit of {_MOST_STOPS} distances")
    return list(map(_metres.checked, given))


def _goes_somewhere(distance: str | list[str]) -> str | list[str]:
    if isinstance(distance, list) and len(set(map(_metres, distance))) < 2:
        raise ValueError('a walk needs two distances that differ, like ["3m", "40m"]')
    return distance


class WifiSection(Section):
    """A Wi-Fi link. One of mcs, snr and distance sets its rate."""

    standard: Literal["n", "ac", "ax"] = "ax"
    width: Annotated[str, BeforeValidator(_megahertz.checked)] = "20MHz"
    streams: int = Field(1, description="Spatial streams.")
    aggregation: bool = Field(True, description="Whether a transmission carries many frames (A-MPDU).")
    mcs: int | None = Field(None, description="A fixed modulation and coding scheme, counted per stream.")
    snr: Annotated[str, BeforeValidator(_snr_db.checked)] | None = Field(
        None, description="The signal over the noise in 20 MHz. The MCS follows it."
    )
    distance: (
        Annotated[str | list[str], BeforeValidator(_distances), AfterValidator(_goes_somewhere)] | None
    ) = Field(None, description="From the access point. A list is a walk through those distances and back.")
    speed: Annotated[str, BeforeValidator(_metres_a_second.checked)] | None = Field(
        None, description="Of a walk; 1.2m/s if left out."
    )
    shadowing: Annotated[str, BeforeValidator(_shadowing_db.checked)] | None = Field(
        None,
        description="The signal's standard deviation; if left out, 5dB with a distance and 0dB with snr.",
    )

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        given = [key for key in ("mcs", "snr", "distance") if getattr(self, key) is not None]
        if not given:
            raise ValueError('nothing sets its rate; add mcs = 7, snr = "18dB" or distance = "12m"')
        if len(given) > 1:
            raise ValueError(f"it has both {given[0]} and {given[1]}; keep one")
        if self.speed and not isinstance(self.distance, list):
            raise ValueError('speed needs a walk; write distance = ["3m", "40m"], or remove it')
        if self.shadowing and self.mcs is not None:
            raise ValueError("a fixed mcs has no signal to shadow; give snr or distance, or remove shadowing")
        self._check_radio()
        self._check_reach()
        return self

    def _check_radio(self) -> None:
        standard, name, mcs = STANDARDS[self.standard], f"802.11{self.standard}", self.mcs
        if _megahertz(self.width) not in standard.subcarriers:
            widths = ", ".join(f"{width}MHz" for width in standard.subcarriers)
            raise ValueError(f"{name} has no width of {self.width}; use one of {widths}")
        if not 1 <= self.streams <= standard.most_streams:
            raise ValueError(f"{name} has 1 to {standard.most_streams} streams, not {quote(self.streams)}")
        if mcs is None or mcs in self._radio().usable_mcs:
            return
        if 0 <= mcs <= standard.top_mcs:
            raise ValueError(
                f"{name} has no mcs {mcs} at {self.width} with streams = {self.streams}; lower it"
            )
        mend = f"use 0 to {standard.top_mcs}"
        if self.standard == "n" and 8 <= mcs < 32:
            mend += f". For its HT index {mcs}, write mcs = {mcs % 8}, streams = {mcs // 8 + 1}"
        raise ValueError(f"{name} has no mcs {quote(mcs)} for a stream; {mend}")

    def _check_reach(self) -> None:
        width_mhz = self._radio().width_mhz
        if self.snr and _snr_db(self.snr) < (least_db := needed_snr_db(0, width_mhz)):
            raise ValueError(
                f"an snr of {self.snr} carries nothing at {self.width}; give {least_db:g}dB or more"
            )
        if self.distance and min(self._distances_m()) > reach_m(width_mhz):
            raise ValueError(
                f"that distance is out of reach at {self.width}; give {int(reach_m(width_mhz))}m or less"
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
        speed = _metres_a_second(self.speed) if self.speed else _WALKING_M_PER_S
        signal = Walk(distances_m, speed) if len(distances_m) > 1 else snr_db_at(distances_m[0])
        return Wifi(radio, signal, _shadowing_db(self.shadowing) if self.shadowing else _SHADOWING_DB)
