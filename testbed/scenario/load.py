"""Reading a `Scenario` from a file or from plain data.

Overrides (`--set KEY=VALUE`) are applied to the raw data, before it is validated. Validation errors are
rewritten so that they name the file and the key.
"""

import json
import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from copy import deepcopy
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from abrlab import limits
from abrlab.errors import InputError, quote, suggest
from abrlab.testbed.scenario.clients import Clients
from abrlab.testbed.scenario.schema import AccessPointSection, QoeSection, Scenario
from abrlab.textfile import read_text

_EXPECTED = {
    "model_type": "it must be a table of keys",
    "dict_type": "it must be a table of keys",
    "list_type": "it must be a list, in [brackets]",
    "string_type": 'it must be text, in "quotes"',
    "int_type": "it must be a whole number",
    "float_type": "it must be a number",
    "bool_type": "it must be true or false",
    "too_short": "it needs at least {min_length} entries",
    "too_long": "it is past the limit of {max_length} entries",
}


def load_scenario(path: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Scenario:
    """Read a TOML scenario, or the `scenario.json` of a stored run. `overrides` are as for `--set`."""
    path = Path(path)
    data = read_toml(path)
    stem = "".join(filter(str.isprintable, path.stem)).strip(". ")[:200]
    return _validate({"name": stem or "scenario"} | data, path.parent, overrides, str(path))


def scenario_from_dict(
    data: Mapping[str, Any], folder: str | os.PathLike[str] = ".", overrides: Mapping[str, Any] | None = None
) -> Scenario:
    """Build a scenario from data with the same structure as the file. Paths are relative to `folder`."""
    return _validate(dict(data), Path(folder), overrides, "scenario")


def _validate(
    data: dict[str, Any], folder: Path, overrides: Mapping[str, Any] | None, source: str
) -> Scenario:
    try:
        data = with_overrides(_with_group_names(data), overrides or {})
        if isinstance(start := data.get("folder", "."), str):
            data["folder"] = os.path.abspath(folder / start)
        scenario = Scenario.model_validate(data)
    except ValidationError as error:
        raise InputError(f"{source}: {_explain(error.errors()[0], data)}") from None
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    except RecursionError:
        raise InputError(f"{source}: its values are nested too deeply") from None
    scenario._source = source
    return scenario


def _with_group_names(data: dict[str, Any]) -> dict[str, Any]:
    groups = data.get("clients")
    if isinstance(groups, dict):
        raise InputError("clients: write [[clients]], with two brackets, above each group")
    if not isinstance(groups, list):
        return data
    named = [{"name": f"group{n}"} | g if isinstance(g, dict) else g for n, g in enumerate(groups, 1)]
    return data | {"clients": named}


def read_toml(path: Path) -> dict[str, Any]:
    """Read a settings file, which may be TOML or JSON."""
    text = read_text(path, limits.SCENARIO_BYTES)
    try:
        if text.lstrip().startswith("{"):
            return dict(json.loads(text))
        return tomllib.loads(text.replace("\u00a0", " "))
    except RecursionError:
        raise InputError(f"{path}: its values are nested too deeply") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}{_syntax_hint(str(error), text)}") from None


def _syntax_hint(message: str, text: str) -> str:
    place = re.search(r"line (\d+)", message)
    line = text.split("\n")[int(place[1]) - 1].strip() if place else text.strip().rpartition("\n")[2]
    if re.search("[\u201c\u201d\u2018\u2019]", line):
        return f", in {quote(line)}. Use straight quotes instead of curly ones."
    if "\\" in line:
        return f", in {quote(line)}. Write paths with /, or put them in 'single quotes'."
    if re.fullmatch(r"[\w.]+\s*=\s*[^\"'\[{]+", line):
        return f', in {quote(line)}. Put text and quantities in "quotes".'
    return f", in {quote(line)}. A scenario is a TOML file, and `abrlab init` writes one to start from."


def _explain(problem: ErrorDetails, data: dict[str, Any]) -> str:
    key = _dotted_key(problem["loc"], data)
    if problem["type"] == "missing":
        return "it has no [[clients]]. Add a group." if key == "clients" else f"{key} is missing. Add it."
    if problem["type"] == "value_error":
        reason = str(problem["ctx"]["error"])
        return f"{key}: {reason}" if key else reason
    if problem["type"] in _EXPECTED:
        reason = _EXPECTED[problem["type"]].format_map(problem.get("ctx", {}))
    else:
        reason = re.sub(r"^\w+ should", "it must", problem["msg"])
    return f"{key} = {quote(problem['input'])}: {reason}"


def _dotted_key(location: tuple[int | str, ...], data: dict[str, Any]) -> str:
    parts = list(location)
    if len(parts) > 1 and parts[0] == "clients":
        with suppress(LookupError, TypeError):
            if parts[2:] != ["name"]:
                parts[1] = str(data["clients"][parts[1]]["name"])[:200]
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in parts).removeprefix(".")


_PLUGIN_KEYS = ("policy", "scheduler", "model", "link")
_DEFAULT_PLUGINS = {
    key: section.model_fields[key].default
    for key, section in (("policy", Clients), ("scheduler", AccessPointSection), ("model", QoeSection))
}
_TEXT_KEYS = (
    "name",
    "folder",
    "training_traces",
    "source",
    "manifest",
    "origin",
    "sizes",
    "trace",
    "player_script",
)
_SIZES_KEYS = ("sizes", "size_unit", "size_rows")
_TRACE_KEYS = ("trace", "trace_scale", "trace_offset", "trace_options")
_ORIGIN_KEYS = ("origin", "origin_hosts", "origin_timeout")
# An override also removes the keys that conflict with it: setting `trace` removes `rate`, for example.
_CONFLICTS = {
    "rate": (*_TRACE_KEYS, "link", "wifi"),
    "link": (*_TRACE_KEYS, "rate", "wifi"),
    "wifi": (*_TRACE_KEYS, "rate", "link"),
    "trace": ("rate", "link", "wifi"),
    "mcs": ("snr", "distance", "speed", "shadowing"),
    "snr": ("mcs", "distance", "speed"),
    "distance": ("mcs", "snr"),
    "profile": ("fading",),
    "fading": ("profile",),
    "source": ("manifest", *_SIZES_KEYS, *_ORIGIN_KEYS),
    "manifest": ("source", *_SIZES_KEYS, "bitrates", "segment_duration", *_ORIGIN_KEYS),
    "origin": ("source", "manifest", *_SIZES_KEYS, "bitrates", "segment_duration"),
    "sizes": ("source", "manifest", *_ORIGIN_KEYS),
}


def parse_settings(settings: Iterable[str] | None) -> dict[str, Any]:
    """Parse the `KEY=VALUE` arguments of `--set`."""
    overrides: dict[str, Any] = {}
    for setting in settings or ():
        key, equals, text = (part.strip() for part in setting.partition("="))
        if not (key and equals):
            raise InputError(f"--set {quote(setting)}: expected KEY=VALUE, such as clients.policy=bola.")
        overrides.pop(key, None)  # The last one given is applied last.
        overrides[key] = parse_value(key, text)
    return overrides


def parse_value(key: str, text: str) -> Any:
    """Parse `text` as a TOML value, or else keep it as a string. An empty text gives None."""
    if not text:
        return None
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text
    wants_text = key.rpartition(".")[2] in _TEXT_KEYS
    return value if isinstance(value, str if wants_text else str | int | float | list | dict) else text


def with_overrides(data: dict[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of `data` with each dotted key set, or removed if its value is None."""
    data = deepcopy(data)
    for key, value in overrides.items():
        section, _, rest = key.partition(".")
        try:
            if section == "clients" and rest:
                groups, rest = _addressed_groups(data.get("clients"), rest)
                for group in groups:
                    _set(group, rest.split("."), value)
            else:
                _set(data, key.split("."), value)
        except InputError as error:
            raise InputError(f"cannot set {quote(key)}: {error}") from None
    return data


def changed_lines(data: dict[str, Any], overrides: Mapping[str, Any]) -> list[str]:
    """The lines of TOML that `overrides` change in a scenario, each under its table's header."""
    old, new = (with_overrides(_with_group_names(data), changes) for changes in ({}, overrides))

    def changed(before: Mapping[str, Any], after: Mapping[str, Any]) -> list[str]:
        return toml_pairs({key: value for key, value in after.items() if before.get(key) != value})

    lines = changed(old, {key: value for key, value in new.items() if not isinstance(value, dict | list)})
    for key, table in new.items():
        if isinstance(table, dict) and (pairs := changed(old.get(key, {}), table)):
            lines += [f"[{key}]", *pairs]
    for before, after in zip(old["clients"], new["clients"], strict=True):
        if after.get("player") in ("bulk", "web"):
            before = before | {"policy": after.get("policy")}
        if pairs := changed(before, after):
            lines += [f"[[clients]]  # {after['name']}", *pairs]
    return lines


def toml_pairs(table: Mapping[str, Any]) -> list[str]:
    """A line of TOML for each key whose value is not None."""
    return [f"{key} = {_toml_value(value)}" for key, value in table.items() if value is not None]


def _toml_value(value: object) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(toml_pairs(value))} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml_value, value))}]"
    return json.dumps(value, ensure_ascii=False)


def _addressed_groups(clients: object, key: str) -> tuple[list[dict[str, Any]], str]:
    """Split `GROUP.KEY` into that group and the key. A key without a group's name applies to all groups."""
    groups = [group for group in clients if isinstance(group, dict)] if isinstance(clients, list) else []
    # A group's name may contain dots, so the longest matching name wins.
    for group in sorted(groups, key=lambda group: -len(str(group.get("name")))):
        rest = key.removeprefix(f"{group.get('name')}.")
        if rest != key and (rest.split(".")[0] in Clients.model_fields or not _is_client_key(key)):
            return [group], rest
    names = [str(group.get("name")) for group in groups]
    if key in names and not _is_client_key(key):
        raise InputError(f"it names a whole group. Add one of the group's keys, as in clients.{key}.count.")
    if not _is_client_key(key):
        first = key.split(".")[0]
        raise InputError(
            f"no group or key is named {quote(first)}; {suggest(first, [*names, *Clients.model_fields])}"
        )
    return groups, key


def _is_client_key(key: str) -> bool:
    return key.split(".")[0] in Clients.model_fields


def _set(table: dict[str, Any], path: list[str], value: Any) -> None:
    *parents, last = path
    if parents == ["wifi"] and value is None and "wifi" not in table:
        return
    if parents == ["wifi"]:
        _set(table, parents, table.get("wifi", {}))
    for key in parents:
        if key in _DEFAULT_PLUGINS and last != "name":
            table.setdefault(key, _DEFAULT_PLUGINS[key])
        if key in _PLUGIN_KEYS and isinstance(table.get(key), str | type):
            table[key] = {"name": table[key]}
        table = table.setdefault(key, {})
        if not isinstance(table, dict):
            raise InputError(f"{key} is not a table, so it has no keys. Set the whole of {key} instead.")
    if value is None:
        table.pop(last, None)
        return
    table[last] = deepcopy(value)
    if parents in ([], ["media"], ["backhaul"], ["wifi"]):
        for conflicting in _CONFLICTS.get(last, ()):
            table.pop(conflicting, None)
