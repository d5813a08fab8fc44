"""The keys that `abrlab tune` searches: their ranges, their units and their present values."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from abrlab.controller.parameters import describe_parameters, search_ranges
from abrlab.controller.plugins import Plugin
from abrlab.errors import InputError, quote
from abrlab.testbed.scenario.build import CellBuilder
from abrlab.testbed.scenario.schema import Scenario
from abrlab.units import parse_duration, parse_rate

Value = int | float | str
Settings = dict[str, Value]
"""By key, as `--set` takes them."""

_UNITS: dict[str, Callable[[str], float]] = {
    "": float,
    "s": parse_duration,
    "kbit": lambda text: parse_rate(text) / 1e3,
}
_STEPS = 500
"""Values are rounded so that they are short, and a range still has at least this many."""
_EXAMPLE = "as in clients.policy.gamma_p=1:20 or clients.buffer=10s:60s"


@dataclass(frozen=True)
class Range:
    """The values to try for one key. A position in it runs from 0 to 1, on a log scale if `low` is over 0."""

    key: str
    low: float
    high: float
    unit: str = ""
    whole: bool = False
    present: float | None = None
    """The scenario's value, if it has one."""

    @property
    def start(self) -> float:
        """The position of the present value, or else the middle."""
        if self.present is None or not self.low <= self.present <= self.high:
            return 0.5
        scale: Callable[[float], float] = math.log if self.low > 0 else float
        low, high = map(scale, self._ends)
        return (scale(self.present) - low) / (high - low)

    @property
    def _ends(self) -> tuple[float, float]:
        """Whole numbers get half a step more, so that rounding reaches the ends as often as the rest."""
        return (self.low - 0.5, self.high + 0.5) if self.whole else (self.low, self.high)

    def number_at(self, position: float) -> float:
        low, high = self._ends
        number = low * (high / low) ** position if self.low > 0 else low + (high - low) * position
        step = (number * math.log(high / low) if self.low > 0 else high - low) / _STEPS
        number = round(number, 0 if self.whole else -math.floor(math.log10(step)))
        return min(max(number, self.low), self.high)

    def written(self, number: float) -> Value:
        if self.unit:
            return f"{number:.12g}{self.unit}"
        return int(number) if self.whole else float(number)


def settings_at(ranges: Sequence[Range], positions: Sequence[float]) -> Settings:
    return {one.key: one.written(one.number_at(at)) for one, at in zip(ranges, positions, strict=True)}


def number_in(settings: Settings, stored_range: Mapping[str, Any]) -> float:
    """The value of a range's key, without its unit. The range is as `tune.json` holds it."""
    return float(str(settings[stored_range["key"]]).removesuffix(stored_range["unit"]))


def search_space(
    given: Sequence[str], scenarios: Sequence[Scenario], accepts: Callable[[Settings], bool]
) -> list[Range]:
    """The ranges in `--param`, or else those that the plugins declare.

    `accepts` says whether the scenarios are still valid with some settings.
    """
    ranges: dict[str, Range] = {}
    for text in given or _declared_keys(scenarios):
        one = _parse(text, scenarios, accepts)
        if ranges.setdefault(one.key, one) is not one:
            raise InputError(f"--param {quote(one.key)} is given twice. Remove one.")
    return list(ranges.values())


def _controllers(scenario: Scenario) -> Iterator[tuple[str, Plugin[Any]]]:
    """The scheduler and the policies, each with its key. `clients.policy` is the first group's."""
    parts = CellBuilder(scenario)
    yield "access_point.scheduler", parts.scheduler
    yield from (("clients.policy", plugin) for plugin in list(parts.policies.values())[:1])
    yield from ((f"clients.{group}.policy", plugin) for group, plugin in parts.policies.items())


def _declared_keys(scenarios: Sequence[Scenario]) -> list[str]:
    found = []
    for scenario in scenarios:
        plugins = dict(_controllers(scenario))
        by_group = [key for key in plugins if key.count(".") > 1]
        if len({plugins[key].name for key in by_group}) > 1:
            del plugins["clients.policy"]
        else:
            plugins = {key: plugin for key, plugin in plugins.items() if key not in by_group}
        found.append(
            [f"{key}.{name}" for key, one in plugins.items() for name in search_ranges(one.name, one.cls)]
        )
    if any(keys != found[0] for keys in found):
        raise InputError(f"the scenarios use different plugins. Name the keys with --param, {_EXAMPLE}.")
    if not found[0]:
        raise InputError(
            f"neither the policy nor the scheduler declares a range to search. Give --param, {_EXAMPLE}."
        )
    return found[0]


def _parse(text: str, scenarios: Sequence[Scenario], accepts: Callable[[Settings], bool]) -> Range:
    key, equals, ends = (part.strip() for part in text.partition("="))
    owner, _, name = key.rpartition(".")
    plugin = dict(_controllers(scenarios[0])).get(owner)
    fields = describe_parameters(plugin.name, plugin.cls) if plugin else {}
    declared = search_ranges(plugin.name, plugin.cls).get(name) if plugin else None
    if not equals and declared:
        one = Range(key, *declared, whole=isinstance(declared[0], int))
    else:
        one = _written_range(text, key, ends)
    if plugin and name in fields:
        present = plugin.parameters.get(name, fields[name].default)
        if fields[name].annotation is Any and isinstance(fields[name].default, int):
            one = replace(one, whole=one.low % 1 == one.high % 1 == 0 and "." not in ends)
    else:
        present = _look_up(scenarios[0].resolved(), key)
    if not (one.unit or one.whole) and one.low % 1 == one.high % 1 == 0:
        number = one.low + (one.high - one.low) // 2
        one = replace(one, whole=accepts({key: int(number)}) and not accepts({key: number + 0.5}))
    with suppress(InputError, ValueError):
        one = replace(one, present=_UNITS[one.unit](str(present)))
    return one


def _written_range(text: str, key: str, ends: str) -> Range:
    for unit, parse in _UNITS.items():
        try:
            low, high = map(parse, ends.split(":"))
        except (InputError, ValueError):
            continue
        if not (key and low < high and math.isfinite(high - low)):
            break
        return Range(key, low, high, unit)
    raise InputError(f"--param {quote(text)}: expected KEY=LOW:HIGH with LOW below HIGH, {_EXAMPLE}.")


def _look_up(data: Mapping[str, Any], key: str) -> object:
    """The value of a dotted key, or None. A key for all groups gives the first group's."""
    found: Any = data
    if key.startswith("clients."):
        key = key.removeprefix("clients.")
        found = next((g for g in data["clients"] if key.startswith(f"{g['name']}.")), data["clients"][0])
        key = key.removeprefix(f"{found['name']}.")
    for part in key.split("."):
        found = found.get(part) if isinstance(found, dict) else None
    return found
