"""What a sweep runs: every combination of scenarios, varied values and seeds, from options or a file."""

import json
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from abrlab import limits
from abrlab.credentials import without_credentials
from abrlab.errors import InputError, quote, suggest
from abrlab.testbed.results.tables import format_settings, format_value
from abrlab.testbed.scenario.load import load_scenario, parse_value, read_toml, scenario_from_dict
from abrlab.testbed.scenario.schema import Scenario

ARM = "arm"
"""The setting that names a run's arm, in a sweep that has named arms."""
_CLOSERS = {"{": "}", "[": "]"}
_KEYS: dict[str, tuple[type, str]] = {
    "scenarios": (list, 'a list of files, like ["cafe.toml"]'),
    "seeds": (int, "a whole number"),
    "engine": (str, '"sim", "live" or "packet"'),
    "set": (dict, "a table of keys, under [set]"),
    "vary": (dict, "a table of keys, under [vary]"),
    "arms": (dict, "tables of keys, each under [arms.NAME]"),
}
_SET_WHOLE = ("policy", "scheduler", "model")


class Point(NamedTuple):
    """One combination, before its seed."""

    label: str
    """The scenario's name, or its path where two share a name."""
    settings: dict[str, Any]
    scenario: Scenario


@dataclass(frozen=True)
class Grid:
    """In grid order, scenarios change slowest; then arms, each varied key in turn, and seeds."""

    scenarios: Sequence[Path | Scenario]
    vary: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    seeds: int | None = None
    """How many, counting up from the first scenario's seed."""
    arms: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """By name, settings that change together."""
    overrides: Mapping[str, Any] = field(default_factory=dict)
    engine: str = "sim"

    def amended(
        self,
        vary: Mapping[str, Sequence[Any]],
        seeds: int | None,
        overrides: Mapping[str, Any],
        engine: str | None,
    ) -> "Grid":
        """A sweep file's grid, changed by command-line options. A key that they set is no longer varied."""
        kept = {key: values for key, values in self.vary.items() if key not in overrides}
        return replace(
            self,
            vary=kept | dict(vary),
            seeds=self.seeds if seeds is None and "seed" not in vary else seeds,
            overrides={**self.overrides, **overrides},
            engine=engine or self.engine,
        )

    def check(self) -> None:
        """The checks that need no file to be opened."""
        if not self.scenarios:
            raise InputError("a sweep needs a scenario; name at least one")
        if self.seeds is not None and (type(self.seeds) is not int or self.seeds < 1):
            raise InputError(f"seeds = {quote(self.seeds)}: it must be a whole number, 1 or more")
        if self.seeds is not None and "seed" in self.vary:
            raise InputError("seed is varied, and a number of seeds is given too; keep one")
        for key, values in self.vary.items():
            if not isinstance(values, list | tuple | range) or not values:
                raise InputError(f"vary {quote(key)}: give a list of one or more values")
        size = math.prod(map(len, (self.scenarios, self.arms or [0], *self.vary.values()))) * (
            self.seeds or 1
        )
        limits.check_limit("runs in the sweep", min(size, 10**30), limits.SWEEP_RUNS)
        try:
            json.dumps([[*map(list, self.vary.values())], self.arms, self.overrides], allow_nan=False)
        except (TypeError, ValueError, RecursionError) as error:
            raise InputError(f"settings hold only text, finite numbers, lists and tables ({error})") from None
        for key, values in self.vary.items():
            for value, count in Counter(map(format_value, values)).most_common(1):
                if count > 1:
                    raise InputError(f"vary {quote(key)}: {quote(value)} is given twice; remove one")
            if len({format_value(without_credentials(value)) for value in values}) < len(values):
                raise InputError(
                    f"vary {quote(key)}: two URLs differ only in a query or a password, which results do "
                    "not keep; give each an arm in a sweep file"
                )
        for name, arm in self.arms.items():
            if "seed" in arm:
                raise InputError(f"arm {quote(name)} sets a seed, but arms share their seeds; remove it")

    def combinations(self) -> list[dict[str, Any]]:
        """The settings that each scenario is run under."""
        vary = {key: values for key, values in self.vary.items() if key != "seed"}
        varied = [dict(zip(vary, values, strict=True)) for values in product(*vary.values())]
        return [{ARM: name} | settings for name in self.arms for settings in varied] or varied

    def labels(self) -> list[str]:
        first = self.combinations()[0]
        return _labels([self._load(source, first).name for source in self.scenarios], self.scenarios)

    def points(self) -> Iterator[Point]:
        for label, source in zip(self.labels(), self.scenarios, strict=True):
            for settings in self.combinations():
                yield Point(label, settings, self._load(source, settings))

    def seed_values(self, first: Point) -> Sequence[int]:
        """The same for every scenario, so that all comparisons are paired."""
        seeds = self.vary.get("seed") or range(first.scenario.seed, first.scenario.seed + (self.seeds or 1))
        for seed in seeds:
            if type(seed) is not int or not 0 <= seed < 2**64:
                raise InputError(f"seed = {quote(seed)}: it must be a whole number from 0 to 2**64 - 1")
        return seeds

    def _load(self, source: Path | Scenario, settings: Mapping[str, Any]) -> Scenario:
        varied = dict(settings)
        arm = self.arms[varied.pop(ARM)] if self.arms else {}
        overrides = dict(self.overrides)
        # A whole policy is set before one of its parameters, in whichever order they were varied.
        for key, value in (*arm.items(), *sorted(varied.items(), key=lambda item: item[0].count("."))):
            overrides.pop(key, None)
            overrides[key] = value
        try:
            if isinstance(source, Scenario):
                return scenario_from_dict(source.resolved(), overrides=overrides)
            return load_scenario(source, overrides)
        except InputError as error:
            raise in_combination(error, settings) from None


def in_combination(error: InputError, settings: Mapping[str, Any]) -> InputError:
    described = format_settings(without_credentials(dict(settings)))
    return InputError(f"{error} (with {described[:300]})") if settings else error


def _labels(names: Sequence[str], sources: Sequence[Path | Scenario]) -> list[str]:
    labels = [
        name if names.count(name) == 1 else str(source) if isinstance(source, Path) else f"{name} #{number}"
        for number, (name, source) in enumerate(zip(names, sources, strict=True), 1)
    ]
    for label, count in Counter(labels).most_common(1):
        if count > 1:
            raise InputError(f"{label}: this scenario is given twice; remove one")
    return labels


def parse_vary(options: Iterable[str] | None) -> dict[str, list[Any]]:
    """From `KEY=A,B` texts. A comma within braces, brackets or quotes belongs to its value."""
    vary: dict[str, list[Any]] = {}
    for option in options or ():
        key, _, text = (part.strip() for part in option.partition("="))
        if not (key and text):
            raise InputError(f"--vary {quote(option)}: write KEY=A,B, such as clients.policy=bola,rate")
        if key in vary:
            raise InputError(f"--vary {quote(key)} is given twice; put all its values in one list")
        pieces = _split(text)
        if not pieces:
            raise InputError(f"--vary {quote(option)}: a brace, bracket or quote is not closed; close it")
        if "" in pieces:
            raise InputError(f"--vary {quote(option)}: a value is empty; remove a comma, or write unset")
        vary[key] = [None if piece == format_value(None) else parse_value(key, piece) for piece in pieces]
    return vary


def _split(text: str) -> list[str]:
    """The values, or none at all if a brace, bracket or quote is left open."""
    pieces: list[str] = []
    awaited: list[str] = []
    start, escaped = 0, False
    for place, letter in enumerate(text):
        inside = awaited[-1] if awaited else ""
        if escaped or (inside == '"' and letter == "\\"):
            escaped = not escaped
        elif letter == inside:
            awaited.pop()
        elif inside in ('"', "'"):
            continue
        elif letter in _CLOSERS:
            awaited.append(_CLOSERS[letter])
        elif letter in "\"'" and (awaited or not text[start:place].strip()):  # not the one in "bob's.log"
            awaited.append(letter)
        elif letter == "," and not awaited:
            pieces.append(text[start:place].strip())
            start = place + 1
    return [] if awaited else [*pieces, text[start:].strip()]


def read_grid(paths: Sequence[Path]) -> Grid:
    """From scenario files, or from one sweep file."""
    for path in paths:
        data = read_toml(path)
        if "clients" not in data and data.keys() & _KEYS.keys():
            if len(paths) > 1:
                raise InputError(f"{path}: give a sweep file by itself, and list the other scenarios in it")
            try:
                return _grid(data, path.parent)
            except InputError as error:
                raise InputError(f"{path}: {error}") from None
            except RecursionError:
                raise InputError(f"{path}: its values are nested too deeply") from None
    return Grid(paths)


def _grid(data: dict[str, Any], folder: Path) -> Grid:
    for key, value in data.items():
        if key not in _KEYS:
            raise InputError(f"unknown key {quote(key)} for a sweep file; {suggest(key, _KEYS)}")
        if not isinstance(value, _KEYS[key][0]):
            raise InputError(f"{key} = {quote(value)}: it must be {_KEYS[key][1]}")
    scenarios, arms = data.get("scenarios", []), data.get("arms", {})
    for key, entries, kind in (("scenarios", scenarios, str), ("arms", arms.values(), dict)):
        if not all(isinstance(entry, kind) for entry in entries):
            raise InputError(f"{key}: it must be {_KEYS[key][1]}")
    if not scenarios:
        raise InputError(f"scenarios is missing; add {_KEYS['scenarios'][1]}")
    grid = Grid(
        [folder / scenario for scenario in scenarios],
        _dotted(data.get("vary", {})),
        data.get("seeds"),
        {name: _dotted(arm) for name, arm in arms.items()},
        _dotted(data.get("set", {})),
        data.get("engine", Grid.engine),
    )
    grid.check()
    return grid


def _dotted(table: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """TOML reads `clients.count = 4` as nested tables; `--set` wants the one key."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        if isinstance(value, dict) and not (key.endswith(_SET_WHOLE) and "name" in value):
            flat |= _dotted(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = value
    return flat
