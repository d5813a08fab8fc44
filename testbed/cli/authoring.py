"""The commands that help with writing scenarios and plugins: `init`, `check`, `plugins` and `schema`."""

import inspect
import os
import re
import shutil
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from abrlab.errors import InputError
from abrlab.storage import write_whole
from abrlab.testbed.cli.common import JsonOption, SetOption, json_only, print_json, print_table, warn
from abrlab.testbed.examples.catalogue import EXAMPLES, commands, files_of, listing, scenario_text, text_of
from abrlab.units import format_rate

if TYPE_CHECKING:
    from abrlab.controller.plugins import Kind


_SUBJECT_HELP = (
    "A scenario file, or a plugin's name or file.py:Class with any parameters, as in mine.py:Mine,low_s=4."
)

_HEADINGS = {
    "policies": "Policies",
    "schedulers": "Schedulers",
    "qoe": "QoE models",
    "profiles": "Link profiles",
}


def init(
    example: Annotated[
        str, typer.Argument(metavar="[EXAMPLE]", help=f"One of {', '.join(EXAMPLES)}.")
    ] = "starter",
    listed: Annotated[
        bool, typer.Option("--list", help="List the examples, with the question that each answers.")
    ] = False,
) -> None:
    """Write a commented scenario and a sample plugin into this folder, to start from."""
    if listed:
        print(listing())
        return
    name = example.lower().removesuffix(".toml").replace("é", "e").replace("_", "-")
    text, scenario = scenario_text(name), Path(f"{name}.toml")
    if os.path.lexists(scenario):
        raise InputError(f"{scenario} already exists, and was not changed. Move it, or use another folder.")
    write_whole(scenario, text)
    kept = [file for file in files_of(name) if os.path.lexists(file)]
    written = [file for file in files_of(name) if file not in kept]
    for file in written:
        write_whole(Path(file), text_of(file))
    wrote = " and ".join(filter(None, [", ".join([str(scenario), *written[:-1]]), *written[-1:]]))
    print(f"Wrote {wrote}{', and kept your ' * bool(kept)}{', '.join(kept)}. Next:")
    for command in commands(name):
        print(f"  {command}")


def check(
    subject: Annotated[str, typer.Argument(metavar="SCENARIO|PLUGIN", help=_SUBJECT_HELP)],
    settings: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Check a scenario and describe it without running it, or test a plugin against the contract."""
    from abrlab.testbed.scenario.load import parse_settings

    is_scenario = "=" not in subject and Path(subject).suffix.lower() in (".toml", ".json")
    if is_scenario or (Path(subject).suffix != ".py" and os.path.isfile(subject)):
        _check_scenario(Path(subject), parse_settings(settings), as_json)
    else:
        _check_plugin(subject, parse_settings(settings), as_json)


def _check_scenario(path: Path, overrides: dict[str, Any], as_json: bool) -> None:
    from abrlab.testbed.describe import describe_scenario
    from abrlab.testbed.scenario.load import load_scenario

    with json_only(True):
        found = describe_scenario(load_scenario(path, overrides))
    if as_json:
        print_json({"scenario": str(path), "passed": True} | found)
    else:
        _print_scenario(found)
        print(f"{path} is valid. It runs on: {', '.join(found['engines'])}.")
    warn(found["warnings"])


def _print_scenario(found: dict[str, Any]) -> None:
    def link(group: dict[str, Any]) -> str:
        rate_kbps = group["mean_rate_kbps"]
        return f"{group['link']}, {format_rate(1000 * rate_kbps)}" if rate_kbps else str(group["link"])

    def video(about: dict[str, Any]) -> str:
        rates = ", ".join(f"{kbps:g}" for kbps in about["bitrates_kbps"])
        return f"{about['segments']} segments of {about['segment_seconds']:g} s at {rates} kbit/s"

    channels = found["channels"]
    print(
        f"{found['name']}: {'' if found['loops'] else 'about '}{found['duration_seconds']:g} s, "
        f"scheduler {found['scheduler']}, channels: {channels or 'one for each client'}, "
        f"QoE model {found['qoe_model']}, seed {found['seed']}"
    )
    rows = [
        [g["name"], g["player"], g["policy"] or "", link(g), f"{g['count']:,}", f"{g['start_seconds']:g}"]
        for g in found["groups"]
    ]
    print_table("", ["group", "player", "policy", "link, mean rate", "clients", "start s"], rows, names=4)
    groups_by_video: dict[str, list[str]] = {}
    for group in found["groups"]:
        if group["video"]:
            groups_by_video.setdefault(video(group["video"]), []).append(group["name"])
    for text, names in groups_by_video.items():
        print(f"Video{' of ' + ', '.join(names) if len(groups_by_video) > 1 else ''}: {text}.")


def _check_plugin(plugin: str, overrides: dict[str, Any], as_json: bool) -> None:
    from abrlab.testbed.conformance import check_plugin, kinds_of
    from abrlab.testbed.replay.choices import split_spec

    name, parameters = split_spec(plugin)
    with json_only(True):
        findings = [
            {"kind": kind.noun} | finding._asdict()
            for kind in kinds_of(name)
            for finding in check_plugin(kind, {"name": name} | parameters, overrides)
        ]
    statuses = [finding["status"] for finding in findings]
    if set(statuses) == {"refused"}:
        raise InputError(f"no check could be run: {findings[0]['reason']}")
    if as_json:
        print_json({"plugin": plugin, "passed": "failed" not in statuses, "checks": findings})
    else:
        printed_reasons = {""}
        for finding in findings:
            print("{status:8} {kind}: {check}".format_map(finding))
            if finding["reason"] not in printed_reasons:
                printed_reasons.add(finding["reason"])
                print(*(f"{'':11}{line}" for line in finding["reason"].splitlines()), sep="\n")
        print(f"{statuses.count('failed') or 'None'} of {len(findings)} checks failed.")
    warn(f"{plugin} would break real players." for status in statuses if status == "warning")
    if "failed" in statuses:
        raise typer.Exit(1)


def plugins(as_json: JsonOption = False) -> None:
    """List the policies, schedulers, QoE models and link profiles, with their parameters."""
    from abrlab.controller.plugins import POLICIES, QOE_MODELS, SCHEDULERS, plugin_names
    from abrlab.server.radio.links.profiles import PROFILES

    kinds: dict[str, Kind[Any]] = {"policies": POLICIES, "schedulers": SCHEDULERS, "qoe": QOE_MODELS}
    with json_only(as_json):
        listing = {
            key: [_describe_plugin(kind, name) for name in plugin_names(kind)] for key, kind in kinds.items()
        }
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


def _describe_plugin(kind: "Kind[Any]", name: str) -> dict[str, Any]:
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


def schema() -> None:
    """Print the scenario's JSON Schema, with which editors complete and check scenario files."""
    from abrlab.testbed.scenario.schema import Scenario

    described = Scenario.model_json_schema()
    described["$defs"]["Clients"].pop("required")  # A group's name is optional: `load` fills it in.
    print_json({"$schema": "https://json-schema.org/draft/2020-12/schema"} | _without_nulls(described))


def _without_nulls(node: Any) -> Any:
    """Remove null from the schema's types and defaults. TOML has no null: an optional key is left out."""
    if not isinstance(node, dict):
        return [_without_nulls(inner) for inner in node] if isinstance(node, list) else node
    node = {key: _without_nulls(inner) for key, inner in node.items() if inner is not None}
    if "anyOf" in node:
        choices = [choice for choice in node.pop("anyOf") if choice != {"type": "null"}]
        return (choices[0] if len(choices) == 1 else {"anyOf": choices}) | node
    return node
