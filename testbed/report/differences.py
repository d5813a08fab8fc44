"""What tells runs from different folders apart: the settings in which they differ."""

from collections.abc import Mapping, Sequence
from typing import Any

from abrlab.testbed.results.tables import Row, format_value


def flat_settings(scenario: Mapping[str, Any]) -> Row:
    """A resolved scenario under the keys of `--set`, less its name, seed and place."""
    flat: Row = {}
    for key, value in scenario.items():
        if key == "clients":
            flat |= _flat_groups(value)
        elif isinstance(value, dict):
            flat |= {f"{key}.{inner}": setting for inner, setting in value.items()}
        elif key not in ("version", "name", "seed", "folder"):
            flat[key] = value
    return flat


def differing_settings(runs: Sequence[tuple[str, Row]]) -> list[Row]:
    """For each (scenario, flat settings), its values of the keys that differ within some scenario."""
    firsts: dict[str, Row] = {}
    keys: dict[str, None] = {}
    for scenario, settings in runs:
        first = firsts.setdefault(scenario, settings)
        if settings is not first:
            keys |= {key: None for key in first | settings if first.get(key) != settings.get(key)}
    ordered = sorted(keys, key=lambda key: not key.endswith(".policy"))
    return [{key: settings.get(key) for key in ordered} for _, settings in runs]


def _flat_groups(groups: Sequence[Row]) -> Row:
    flat: Row = {}
    for key in dict.fromkeys(key for group in groups for key in group if key != "name"):
        if len({format_value(group.get(key)) for group in groups}) == 1:
            flat[f"clients.{key}"] = groups[0][key]
        else:
            flat |= {f"clients.{group['name']}.{key}": group[key] for group in groups if key in group}
    return flat
