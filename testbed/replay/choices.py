"""A replay's settings as users give them. A policy is named as: `bola`, or `bola,gamma_p=10`."""

import os
import re
import tomllib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

from abrlab.controller.contract import Policy
from abrlab.controller.parameters import Parameter, check_parameters
from abrlab.controller.plugins import POLICIES, QOE_MODELS, Plugin, load_plugin, plugin_names
from abrlab.controller.qoe import Qoe
from abrlab.credentials import without_credentials
from abrlab.errors import InputError, quote, suggest
from abrlab.media.ladder import Ladder
from abrlab.media.origin.urls import is_url
from abrlab.media.sizes import is_mpd_with_sizes, read_sizes
from abrlab.testbed.replay.rules import RULES, Rules
from abrlab.units import format_rate

_PARAMETER = re.compile(r"[,: ]\s*([A-Za-z_]\w*)\s*=")
_Weight = Annotated[float, Parameter(ge=0, le=1e9)]


@dataclass(frozen=True)
class Offline:
    """The best score with the future known."""

    resolution_s: Annotated[float, Parameter(ge=0.001, le=60)] = 0.05


@dataclass(frozen=True)
class _Weights:
    stall_penalty: _Weight = 0.0
    stall_count_penalty: _Weight = 0.0
    switch_penalty: _Weight = 0.0


Contender = Plugin[Policy] | Offline


def load_policies(specs: Iterable[str]) -> dict[str, Contender]:
    """Each policy, under the text that named it."""
    policies: dict[str, Contender] = {}
    for spec in map(str.strip, specs):
        if spec in policies:
            raise InputError(f"--policy {quote(spec)} is given twice; remove one")
        name, parameters = split_spec(spec)
        if name.lower() == "offline":
            policies[spec] = Offline(**check_parameters("policy 'offline'", Offline, parameters, Path()))
        elif "," in name and ".py" not in name:
            raise InputError(
                f"--policy {quote(spec)}: repeat --policy for each policy; "
                "a parameter goes as in bola,gamma_p=10"
            )
        elif {name, name.lower()}.isdisjoint(plugin_names(POLICIES)) and ".py" not in name:
            raise InputError(
                f"there is no policy {quote(name)}; {suggest(name, [*plugin_names(POLICIES), 'offline'])}"
            )
        else:
            policies[spec] = load_plugin(POLICIES, name, parameters)
    return policies


def load_qoe(spec: str) -> Qoe:
    """The model, with its own parameters and any of the three penalties."""
    name, parameters = split_spec(spec.strip())
    weights = {key: parameters.pop(key) for key in _Weights.__annotations__ if key in parameters}
    qoe = load_plugin(QOE_MODELS, name, parameters).make()
    vars(qoe).update(check_parameters("--qoe", _Weights, weights, Path()))
    return qoe


def load_rules(
    name: str, buffer_s: float | None = None, segments: int | None = None, abandons: bool = False
) -> Rules:
    if (rules := RULES.get(name.lower())) is None:
        raise InputError(f"--rules: {quote(name)} is unknown; {suggest(name, RULES)}")
    return replace(
        rules,
        buffer_s=rules.buffer_s if buffer_s is None else buffer_s,
        segments=segments or rules.segments,
        abandons=abandons,
    )


def read_video(
    place: str | os.PathLike[str],
    bitrates_bps: Sequence[float] | None = None,
    segment_s: float | None = None,
    origin_hosts: Iterable[str] = (),
    size_unit: str | None = None,
    size_rows: str | None = None,
) -> tuple[Ladder, tuple[str, ...]]:
    """The ladder, and any warnings. From a manifest on disk or on an origin, or from sizes alone."""
    text, path = os.fspath(place), Path(place)
    is_manifest = is_url(text) or path.suffix.lower() == ".mpd" or (path.is_dir() and any(path.glob("*.mpd")))
    if not is_manifest:
        return _read_sizes(path, bitrates_bps, segment_s, size_unit, size_rows)
    if is_url(text):
        from abrlab.media.origin.content import open_origin

        content = open_origin(text, origin_hosts, hosts_key="--origin-host")
    else:
        from abrlab.media.manifest import open_manifest

        try:
            content = open_manifest(path)
        except InputError:
            listing = next(iter(found := list(path.glob("*.mpd"))), path)
            if found[1:] or not is_mpd_with_sizes(listing):
                raise
            return _read_sizes(listing, bitrates_bps, segment_s, size_unit, size_rows)
    options = {
        "--bitrates": bitrates_bps,
        "--segment-duration": segment_s,
        "--size-unit": size_unit,
        "--size-rows": size_rows,
    }
    if given := [flag for flag, value in options.items() if value]:
        raise InputError(
            f"{without_credentials(text)}: a manifest states its own ladder; remove {' and '.join(given)}"
        )
    return content.ladder, content.warnings


def _read_sizes(path: Path, *options: Any) -> tuple[Ladder, tuple[str, ...]]:
    ladder = read_sizes(path, *options)
    stated_bps, true_bps = (
        ladder.bitrates_bps[-1],
        8 * ladder.mean_sizes_bytes[-1] / ladder.segment_duration_s,
    )
    if 1 / 5 < true_bps / stated_bps < 5:
        return ladder, ()
    return ladder, (
        f"{path}: the top rung's bitrate is {format_rate(stated_bps)}, but its sizes come to "
        f"{format_rate(true_bps)}; check the units of the bitrates, the segment duration and the sizes",
    )


def split_spec(spec: str) -> tuple[str, dict[str, Any]]:
    """A scenario's inline table, such as `{name = "bola", gamma_p = 10}`, is understood too."""
    if spec.startswith("{"):
        table = _value(spec)
        if not isinstance(table, dict) or not isinstance(table.get("name"), str):
            raise InputError(f'{quote(spec)} is no table like {{name = "bola", gamma_p = 10}}')
        return table.pop("name"), table
    name, *pairs = _PARAMETER.split(spec)
    return name.strip(" ,"), {key: _value(text) for key, text in zip(pairs[::2], pairs[1::2], strict=True)}


def _value(text: str) -> Any:
    """As TOML reads it, or else the bare text."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text.strip()
