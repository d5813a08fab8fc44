"""`abrlab plugins`."""

import inspect
import re
import shutil
import textwrap
from typing import TYPE_CHECKING, Any

from abrlab.errors import InputError
from abrlab.testbed.cli.console import JsonOption, json_only, print_json

if TYPE_CHECKING:
    from abrlab.controller.plugins import Kind

_HEADINGS = {
    "policies": "Policies",
    "schedulers": "Schedulers",
    "qoe": "QoE models",
    "profiles": "Link profiles",
}


def plugins(as_json: JsonOption = False) -> None:
    """List the policies, schedulers, QoE models and link profiles, with their parameters."""
    from abrlab.controller.plugins import POLICIES, QOE_MODELS, SCHEDULERS, plugin_names
    from abrlab.server.radio.links.profiles import PROFILES

    kinds: dict[str, Kind[Any]] = {"policies": POLICIES, "schedulers": SCHEDULERS, "qoe": QOE_MODELS}
    with json_only(as_json):
        listing = {key: [_describe(kind, name) for name in plugin_names(kind)] for key, kind in kinds.items()}
    listing["profiles"] = [_entry(name, profile.explanation) for name, profile in PROFILES.items()]
    if as_json:
        print_json(listing)
        return
    for key, entries in listing.items():
        print(_HEADINGS[key])
        for entry in entries:
            _print_row(entry["name"], entry["description"])
            for parameter in entry["parameters"]:
                default = "required" if parameter["required"] else f"default {parameter['default']}"
                facts = parameter["type"] if default == "default None" else f"{parameter['type']}, {default}"
                if parameter["search"]:
                    facts += ", search from {:g} to {:g}".format(*parameter["search"])
                _print_row("", f"- {parameter['name']} ({facts}). {parameter['description']}")
        print()
    print('`abrlab replay` also has the policy offline. Name a plugin of your own as "file.py:Class".')


def _print_row(name: str, text: str) -> None:
    width = min(max(shutil.get_terminal_size((110, 24)).columns, 50), 110)
    print(
        textwrap.fill(text, width, initial_indent=f"  {name:<18} ", subsequent_indent=" " * 23) or f"  {name}"
    )


def _entry(name: str, description: str, parameters: list[dict[str, Any]] | None = None) -> dict[str, Any]:
    return {"name": name, "description": description, "parameters": parameters or []}


def _describe(kind: "Kind[Any]", name: str) -> dict[str, Any]:
    from abrlab.controller.parameters import describe_parameters, search_ranges
    from abrlab.controller.plugins import find_class

    try:
        cls = find_class(kind, name)
        fields = describe_parameters(f"{kind.noun} {name!r}", cls)
        ranges = search_ranges(f"{kind.noun} {name!r}", cls)
    except InputError as error:  # One broken package must not hide the rest.
        return _entry(name, f"BROKEN: {error}")
    parameters = [
        {
            "name": key,
            "type": re.sub(r"\w+\.|<class '|'>| \| None", "", str(field.annotation)),
            "required": field.is_required(),
            "default": None if field.is_required() else _plain(field.default),
            "description": field.description or "",
            "search": ranges.get(key),
        }
        for key, field in fields.items()
    ]
    return _entry(name, " ".join(inspect.cleandoc(cls.__doc__ or "").split("\n\n")[0].split()), parameters)


def _plain(value: object) -> object:
    is_plain = (
        value is None or isinstance(value, int | str) or (isinstance(value, float) and abs(value) < 1e308)
    )
    return value if is_plain else str(value)
