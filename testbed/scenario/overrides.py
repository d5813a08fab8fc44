"""`--set KEY=VALUE`: changing a scenario's data before it is checked."""

import tomllib
from collections.abc import Iterable, Mapping
from copy import deepcopy
from typing import Any

from abrlab.errors import InputError, quote, suggest
from abrlab.testbed.scenario.clients import Clients

_PLUGIN_KEYS = ("policy", "scheduler", "model", "link")
_TEXT_KEYS = ("name", "folder", "training_traces", "source", "manifest", "origin", "sizes", "trace")
_SIZES_KEYS = ("sizes", "size_unit", "size_rows")
_TRACE_KEYS = ("trace", "trace_scale", "trace_offset", "trace_options")
_ORIGIN_KEYS = ("origin", "origin_hosts", "origin_timeout")
# Setting a key takes away those that cannot stand beside it.
_RIVALS = {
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
    """Overrides from `KEY=VALUE` texts."""
    overrides: dict[str, Any] = {}
    for setting in settings or ():
        key, equals, text = (part.strip() for part in setting.partition("="))
        if not (key and equals):
            raise InputError(f"--set {quote(setting)}: write KEY=VALUE, such as clients.policy=bola")
        overrides.pop(key, None)  # The last one given is applied last.
        overrides[key] = parse_value(key, text)
    return overrides


def parse_value(key: str, text: str) -> Any:
    """A TOML value if it is one, or else the text itself. Nothing at all takes the key away."""
    if not text:
        return None
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text
    wants_text = key.rpartition(".")[2] in _TEXT_KEYS
    return value if isinstance(value, str if wants_text else str | int | float | list | dict) else text


def with_overrides(data: dict[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of `data` with each dotted key set, or taken away if its value is None."""
    data = deepcopy(data)
    for key, value in overrides.items():
        section, _, rest = key.partition(".")
        try:
            if section == "clients" and rest:
                groups, rest = _groups_meant(data.get("clients"), rest)
                for group in groups:
                    _set(group, rest.split("."), value)
            else:
                _set(data, key.split("."), value)
        except InputError as error:
            raise InputError(f"cannot set {quote(key)}: {error}") from None
    return data


def _groups_meant(clients: object, key: str) -> tuple[list[dict[str, Any]], str]:
    groups = [group for group in clients if isinstance(group, dict)] if isinstance(clients, list) else []
    # Names may hold dots, so the longest that fits is meant.
    for group in sorted(groups, key=lambda group: -len(str(group.get("name")))):
        rest = key.removeprefix(f"{group.get('name')}.")
        if rest != key and (rest.split(".")[0] in Clients.model_fields or not _is_client_key(key)):
            return [group], rest
    names = [str(group.get("name")) for group in groups]
    if key in names and not _is_client_key(key):
        raise InputError(f"add one of the group's keys, as in clients.{key}.count")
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
        if key in _PLUGIN_KEYS and isinstance(table.get(key), str | type):
            table[key] = {"name": table[key]}
        table = table.setdefault(key, {})
        if not isinstance(table, dict):
            raise InputError(f"{key} is not a table; set it whole")
    if value is None:
        table.pop(last, None)
        return
    table[last] = deepcopy(value)
    if parents in ([], ["media"], ["backhaul"], ["wifi"]):
        for rival in _RIVALS.get(last, ()):
            table.pop(rival, None)
