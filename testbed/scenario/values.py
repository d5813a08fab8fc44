"""The base class of a scenario's sections, and the types of their values.

Each type is written out as text that reads back as the same value, so that a stored scenario runs the same.
"""

import re
from collections.abc import Callable, Iterable
from typing import Annotated, Any, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    WithJsonSchema,
    model_validator,
)

from abrlab import limits
from abrlab.controller.plugins import name_of
from abrlab.errors import InputError, quote, suggest
from abrlab.server.radio.links.netem import parse_netem
from abrlab.units import parse_duration, parse_rate

Value = TypeVar("Value")


class Section(BaseModel):
    """A TOML table of a scenario. Values are not converted between types, and an unknown key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _only_known_keys(cls, given: Any) -> Any:
        for key in given if isinstance(given, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key {quote(key)}; {suggest(str(key), cls.model_fields)}")
        return given


def given_keys(section: Section, keys: Iterable[str]) -> list[str]:
    return [key for key in keys if getattr(section, key) is not None]


def at_most_one(section: Section, keys: Iterable[str]) -> str | None:
    """Which of these mutually exclusive keys is given, if any. More than one is an error."""
    given = given_keys(section, keys)
    if len(given) > 1:
        raise ValueError(f"it has both {given[0]} and {given[1]}. Keep only one of them.")
    return given[0] if given else None


def as_validator(check: Callable[[Any], Value]) -> Callable[[Any], Value]:
    """Wrap `check` so that its `InputError` becomes a `ValueError`, which pydantic reports with the key."""

    def checked(value: Any) -> Value:
        try:
            return check(value)
        except InputError as error:
            raise ValueError(str(error)) from None

    return checked


def _serializer(parse: Callable[[str], float], units: dict[str, float]) -> PlainSerializer:
    """Writes a value in the first of `units` that represents it exactly."""

    def serialize(value: float) -> str:
        for unit, scale in units.items():
            if value >= scale and parse(short := f"{value / scale:g}{unit}") == value:
                return short
        return f"{value!r}{next(unit for unit, scale in units.items() if scale == 1)}"

    return PlainSerializer(serialize)


def _rate(text: object) -> float:
    rate_bps = parse_rate(text)
    if rate_bps < 1:
        raise InputError(f"{quote(text)} is less than one bit per second. Give a rate above zero.")
    limits.check_limit("bits per second", rate_bps, limits.RATE_BPS)
    return rate_bps


def _time(text: object) -> float:
    seconds = parse_duration(text)
    limits.check_limit("seconds", seconds, limits.RUN_SECONDS)
    return seconds


def _trace_offset(text: object) -> str:
    if (word := str(text).strip().lower()) in ("random", "join"):
        return word
    try:
        _time(text)
    except InputError as error:
        raise InputError(f'{str(error).removesuffix(".")}. You can also write "random" or "join".') from None
    return str(text)


def _at_least_1ms(seconds: float) -> float:
    if seconds < 1e-3:
        raise ValueError("it must be at least 1ms.")
    return seconds


def _netem(line: str) -> str:
    parse_netem(line)
    return line


def _loss_and_rate(line: str) -> str:
    netem = parse_netem(line)
    if netem.delay_s or netem.jitter_s:
        raise InputError(
            "delay cannot depend on the fading state or the power. Move it to the group's netem key."
        )
    return line


def _name(text: str) -> str:
    if "\ufffd" in text:
        raise ValueError("it contains characters that cannot be decoded. Save the file as UTF-8.")
    if not text.strip(". ") or len(text) > 200 or re.search(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", text):
        raise ValueError(
            f"{quote(text)} cannot be a name. Use up to 200 printable characters, and not only dots."
        )
    return text


def _path(text: Any) -> Any:
    text = str(text) if hasattr(text, "__fspath__") else text
    if isinstance(text, str) and (not text or "\0" in text or len(text) > 4096):
        raise ValueError(f"{quote(text)} is not a valid path.")
    return text


def _plugin(given: Any) -> Any:
    name = given.get("name") if isinstance(given, dict) else given
    if isinstance(name, type):
        return given | {"name": name_of(name)} if isinstance(given, dict) else name_of(name)
    if not isinstance(name, str):
        raise ValueError(
            'expected a name, a table such as { name = "bola", gamma_p = 5 }, or "file.py:Class". '
            "From Python you can also pass a class, but not an instance."
        )
    return given


_TEXT = WithJsonSchema({"type": "string"})

Rate = Annotated[
    float,
    BeforeValidator(as_validator(_rate)),
    _serializer(parse_rate, {"mbit": 1e6, "kbit": 1e3, "bit": 1}),
    _TEXT,
]
Time = Annotated[
    float, BeforeValidator(as_validator(_time)), _serializer(parse_duration, {"s": 1, "ms": 1e-3}), _TEXT
]
TraceOffset = Annotated[str, BeforeValidator(as_validator(_trace_offset))]
Span = Annotated[Time, AfterValidator(_at_least_1ms)]
NetemLine = Annotated[str, Field(max_length=1000), AfterValidator(as_validator(_netem))]
LossLine = Annotated[str, Field(max_length=1000), AfterValidator(as_validator(_loss_and_rate))]
Name = Annotated[str, AfterValidator(_name)]
PathText = Annotated[str, BeforeValidator(_path)]
PluginChoice = Annotated[str | dict[str, Any], BeforeValidator(_plugin)]
Amount = Annotated[float, Field(ge=0, le=1e9)]
Cost = Annotated[float, Field(ge=-1e9, le=1e9)]


def plugin_parts(choice: str | dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """A plugin's name and its parameters."""
    if isinstance(choice, str):
        return choice, {}
    return choice["name"], {key: value for key, value in choice.items() if key != "name"}
