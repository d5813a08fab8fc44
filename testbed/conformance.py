"""Checks that a plugin keeps to the plugin contract.

`abrlab check` runs them on a user's plugin, and the tests run them on every built-in one. The plugin is used
in a few small cells, twice each with the same seed, and must give the same result both times. Policies, QoE
models and links each have further checks.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory
from typing import Any, Literal, NamedTuple

from abrlab.controller.plugins import (
    FAULTS,
    LINKS,
    POLICIES,
    QOE_MODELS,
    SCHEDULERS,
    Kind,
    Plugin,
    class_in_file,
    load_plugin,
    named_file,
    plugin_names,
)
from abrlab.controller.qoe import Viewing
from abrlab.controller.trace import Trace
from abrlab.errors import AbrlabError, InputError, quote, suggest
from abrlab.media.ladder import Ladder
from abrlab.server.radio.links.sources import PluginLink
from abrlab.testbed.engines.engine import RunOptions
from abrlab.testbed.engines.sim import SimEngine
from abrlab.testbed.replay.player import Replayer
from abrlab.testbed.replay.rules import RULES
from abrlab.testbed.replay.setup import Setup
from abrlab.testbed.runner import run_engine
from abrlab.testbed.scenario.build import CellBuilder
from abrlab.testbed.scenario.experiment import Experiment
from abrlab.testbed.scenario.load import scenario_from_dict
from abrlab.testbed.scenario.values import plugin_parts

_KEYS: Mapping[Kind[Any], str] = {
    POLICIES: "clients.policy",
    SCHEDULERS: "access_point.scheduler",
    QOE_MODELS: "qoe.model",
    LINKS: "clients.link",
}
"""The scenario key that selects each kind of plugin."""

_SEGMENTS = 8
_TABLE = {
    "buffer_slots": 12, "play_slots": 4, "powers": [0.5, 1.0], "quality_cost": [-1.0, -1.5],
    "success": [[0.8, 0.9], [0.6, 0.7]], "outage_period_cost": 1.0,
}  # fmt: skip
_POWERS = [{"power": 0.5, "netem": "loss 20%"}, {"power": 1.0, "netem": "loss 2%"}]
# Each test cell has a number of rungs, a duration, and the settings of its groups.
_CELLS: dict[str, tuple[int, str | None, list[dict[str, Any]]]] = {
    "a trace with an outage": (2, None, [{"count": 2, "trace": "outage.txt", "buffer": "6s"}]),
    "a looping video, two power levels, and a viewer who joins and leaves": (
        2,
        "14s",
        [{"rate": "3mbit", "power_levels": _POWERS}, {"rate": "5mbit", "start": "3s", "stop": "9s"}],
    ),
    "one rung, and a buffer of one segment": (1, None, [{"count": 2, "rate": "4mbit", "buffer": "1s"}]),
    "table links": (2, "6s", [{"count": 2, "table": _TABLE}]),
}
_HOW_TO_BE_REPEATABLE = (
    "Use only the random generator that abrlab passes in, do not read the clock, "
    "and keep all state in the plugin's instance."
)


class Finding(NamedTuple):
    """One check's outcome. `refused` means that the plugin declined this case by raising `InputError`.

    `warning` means that the plugin keeps to the contract, but would fail with real players.
    """

    check: str
    status: Literal["passed", "refused", "warning", "failed"]
    reason: str = ""


def kinds_of(name: str) -> list[Kind[Any]]:
    """The kinds of plugin that have this name. A policy and its scheduler may share one."""
    if file := named_file(name, Path()):
        cls = class_in_file(file, name.rpartition(":")[2], tuple(kind.base for kind in _KEYS), "plugin")
        kinds = [kind for kind in _KEYS if isinstance(cls, type) and issubclass(cls, kind.base)]
        hint = "it must be a subclass of abrlab.Policy, Scheduler, Qoe or Link"
    else:
        kinds = [kind for kind in _KEYS if {name, name.lower()} & set(plugin_names(kind))]
        known = {known for kind in _KEYS for known in plugin_names(kind)}
        hint = f"name the class too, as in {name}:MyClass" if name.endswith(".py") else suggest(name, known)
    if not kinds:
        raise InputError(f"{quote(name)} is not a plugin; {hint}")
    return kinds


def check_plugin(
    kind: Kind[Any], choice: str | dict[str, Any], overrides: Mapping[str, Any] | None = None
) -> Iterator[Finding]:
    """Run all checks on the plugin `choice`, which is written as in a scenario.

    `overrides` apply to every test cell, for example to give a policy the scheduler that it needs.
    """
    plugin = load_plugin(kind, *plugin_parts(choice))
    settings = {_KEYS[kind]: choice, **(overrides or {})}
    # Validate the overrides first, so that a mistake in them is not reported as the plugin's refusal.
    CellBuilder(scenario_from_dict({"clients": [{"rate": "1mbit"}]}, ".", settings))
    checks: dict[str, Callable[[], str | None]] = {
        name: partial(_runs_and_repeats, plugin, name, settings)
        for name in _CELLS
        if kind in (POLICIES, SCHEDULERS) or name != "table links"
    }
    if kind in (POLICIES, SCHEDULERS):
        checks["real players do not time out"] = partial(_timeout_warning, plugin, settings)
    if kind is POLICIES:
        checks |= {
            f"a replay under {name.title()}'s rules": partial(_replays, plugin, name) for name in RULES
        }
    elif kind is QOE_MODELS:
        checks["stalls never raise the score"] = partial(_penalises_stalls, plugin)
    elif kind is LINKS:
        checks["the rate stays constant until steady_until_s"] = partial(_stays_steady, plugin)
    for name, check in checks.items():
        try:
            warning = check()
        except InputError as error:
            yield Finding(name, "refused", str(error))
        except FAULTS as error:
            yield Finding(name, "failed", str(error) if isinstance(error, AbrlabError) else repr(error))
        else:
            yield Finding(name, "warning", warning) if warning else Finding(name, "passed")


def _ladder(rungs: int) -> Ladder:
    rates_bps = (300e3, 900e3)[:rungs]
    sizes = tuple(tuple(int(rate / 8 * (0.9 + 0.04 * n)) for rate in rates_bps) for n in range(_SEGMENTS))
    return Ladder(rates_bps, (1.0,) * _SEGMENTS, sizes, None, ((40.0, 70.0)[:rungs],) * _SEGMENTS)


def _runs_and_repeats(plugin: Plugin[Any], cell: str, settings: Mapping[str, Any]) -> None:
    rungs, duration, groups = _CELLS[cell]
    with TemporaryDirectory() as scratch:
        trace = Path(scratch, "outage.txt")
        trace.write_text("0 3\n2 3\n5 0\n9 2\n")
        clients = [{"policy": "bola"} | g | ({"trace": str(trace)} if "trace" in g else {}) for g in groups]
        data = {"duration": duration, "access_point": {"channels": 1}, "clients": clients}

        def viewers(out: Path | None) -> Any:
            scenario = scenario_from_dict(data, ".", settings)
            experiment = Experiment(scenario, ladders={c.name: _ladder(rungs) for c in scenario.clients})
            return run_engine(SimEngine(experiment, RunOptions(out))).summary["clients"]

        # The first run is stored, which also checks the plugin's extra columns and explanations.
        first = viewers(Path(scratch, "run"))
        for viewer in first if plugin.kind is not LINKS else ():  # A link may be too slow for the video.
            if viewer["segments"] < (_SEGMENTS // 2 if duration else _SEGMENTS):
                raise plugin.failure(f"starves a viewer, which played only {viewer['segments']} segments")
        if viewers(None) != first:
            raise plugin.failure(f"gave a different result with the same seed. {_HOW_TO_BE_REPEATABLE}")


def _timeout_warning(plugin: Plugin[Any], settings: Mapping[str, Any]) -> str | None:
    """Two viewers fill their buffers, and then faster ones arrive with empty buffers. Every link works."""
    groups = [
        {"name": "early", "count": 2, "rate": "3mbit", "profile": "bursty"},
        {"name": "late", "count": 5, "start": "25s", "rate": "4mbit"},
    ]
    for player in ("shaka", "dashjs", "media3"):
        clients = [group | {"policy": "bola", "buffer": "60s", "timeouts": player} for group in groups]
        data = {"duration": "80s", "access_point": {"channels": 1, "slot": "40ms"}, "clients": clients}
        scenario = scenario_from_dict(data, ".", settings)
        experiment = Experiment(scenario, ladders={c.name: _ladder(2) for c in scenario.clients})
        summary = run_engine(SimEngine(experiment, RunOptions())).summary
        if summary["timeouts"]:
            advice = (
                "Set `avoids_timeouts = True` on the class, and the access point will serve a viewer in time."
                if plugin.kind is SCHEDULERS
                else "Do not return Wait for longer than `seen.most_wait_s`."
            )
            return (
                f'With timeouts = "{player}", {summary["timeouts"]} requests timed out and '
                f"{summary['gave_up']} "
                f"of {len(summary['clients'])} players gave up, although every link worked.\n{advice}"
            )
    return None


def _replays(plugin: Plugin[Any], rules: str) -> None:
    player = Replayer(plugin, Setup(_ladder(2), RULES[rules]))
    outage = Trace("outage", (4.0, 3.0, 5.0), (1.5e6, 0.0, 2.5e6))
    first = player.play(outage)
    if stalled_s := player.play(Trace("fast", (9.0,), (20e6,)))["stall_seconds"]:
        raise plugin.failure(f"stalls for {stalled_s:.3g} s on a link of 20 Mbit/s")
    if player.play(outage) != first:
        raise plugin.failure(f"played a trace differently the second time. {_HOW_TO_BE_REPEATABLE}")


def _penalises_stalls(plugin: Plugin[Any]) -> None:
    qoe, ladder = plugin.make(), _ladder(2)
    for played in ([], [(0, 1)], [(segment, segment % 2) for segment in range(_SEGMENTS)]):
        with plugin.answering():
            scores = [float(qoe.score(Viewing(ladder, played, _SEGMENTS, s, int(s > 0)))) for s in (0, 1, 60)]
        if not all(map(math.isfinite, scores)) or scores != sorted(scores, reverse=True):
            raise plugin.failure(
                f"scores {len(played)} segments with stalls of 0, 1 and 60 s as {scores}. "
                "Scores must be finite, and must not rise with the stall time."
            )


def _stays_steady(plugin: Plugin[Any]) -> None:
    link, promised_bps, until_s = PluginLink(plugin), 0.0, -math.inf
    link.start(0, Random(1))
    for now_s in (slot / 50 for slot in range(6000)):
        rate_bps = link.rate_bps(now_s)
        if now_s < until_s - 1e-6 and rate_bps != promised_bps:
            raise plugin.failure(f"changed its rate at {now_s:g} s, though steady_until_s gave {until_s:g}")
        promised_bps, until_s = rate_bps, link.steady_until_s()
