"""`abrlab check`."""

import os
from pathlib import Path
from typing import Annotated, Any

import typer

from abrlab.errors import InputError
from abrlab.testbed.cli.console import JsonOption, SetOption, json_only, print_json, print_table, warn
from abrlab.units import format_rate

_HELP = "A scenario file; or a plugin's name or file.py:Class, with parameters as in mine.py:Mine,low_s=4."


def check(
    subject: Annotated[str, typer.Argument(metavar="SCENARIO|PLUGIN", help=_HELP)],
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
    watchers: dict[str, list[str]] = {}
    for group in found["groups"]:
        if group["video"]:
            watchers.setdefault(video(group["video"]), []).append(group["name"])
    for text, names in watchers.items():
        print(f"Video{' of ' + ', '.join(names) if len(watchers) > 1 else ''}: {text}.")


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
        told = {""}
        for finding in findings:
            print("{status:8} {kind}: {check}".format_map(finding))
            if finding["reason"] not in told:
                told.add(finding["reason"])
                print(*(f"{'':11}{line}" for line in finding["reason"].splitlines()), sep="\n")
        print(f"{statuses.count('failed') or 'None'} of {len(findings)} checks failed.")
    if "failed" in statuses:
        raise typer.Exit(1)
