"""Stored runs, sweeps and replays, read into one shape."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from shlex import join
from statistics import fmean
from typing import Any

import numpy as np
from numpy.typing import NDArray

from abrlab.errors import InputError
from abrlab.storage import fingerprint
from abrlab.testbed.report.differences import differing_settings, flat_settings
from abrlab.testbed.report.scales import replay_scoring, run_scoring, stored_weights
from abrlab.testbed.results.result import Result, load_result
from abrlab.testbed.results.stored import (
    REPLAY_FILE,
    SWEEP_FILE,
    Replayed,
    Sweep,
    knows_future,
    load_sweep,
    read_replay,
)
from abrlab.testbed.results.tables import Row, by_group, describe_run
from abrlab.testbed.scenario.values import plugin_parts

MEANS = (
    "qoe", "qoe_quality", "qoe_stalls", "qoe_switches", "mean_bitrate_kbps", "stall_seconds", "stall_count",
    "switches", "startup_seconds",
)  # fmt: skip
"""The figures that every viewer has, and every run as its viewers' mean."""
_MOST_GROUPS = 8
_MARKS = (SWEEP_FILE, "run.json", REPLAY_FILE)


@dataclass(eq=False)
class Trial:
    """One run, or one policy's replay, whose viewers are the traces."""

    scenario: str
    settings: dict[str, Any]
    seed: int
    scale: str
    """Only trials on the same scale can be compared."""
    figures: Row
    names: list[str]
    viewers: dict[str, NDArray[np.float64]]
    """`MEANS`, by viewer."""
    clients: Callable[[], list[Row]]
    """Each viewer's whole JSON, which is not kept in memory."""
    described: Row
    """Every setting, under dotted keys."""
    folder: Path | None = None
    """None for a replay."""
    yardstick: bool = False
    """It knew the future, so it cannot win."""
    groups: dict[str, Row] = field(default_factory=dict)
    """Each group's means. Those of other traffic have no `qoe`."""
    scoring: dict[str, str] = field(default_factory=dict)
    """What else sets the scale of its QoE, such as the penalties. See `scales.py`."""


@dataclass
class Study:
    """All that a report is made from."""

    trials: list[Trial] = field(default_factory=list)
    caveats: Counter[str] = field(default_factory=Counter)
    """Each with the number of runs that it concerns."""
    failures: list[tuple[str, str]] = field(default_factory=list)
    """(which run, its cause)."""
    commands: list[str] = field(default_factory=list)
    _described: dict[str, Row] = field(default_factory=dict)

    def add_sweep(self, sweep: Sweep) -> None:
        if command := sweep.about.get("command"):
            self.commands.append(str(command))
        for run, result in sweep.results():
            if result:
                self._add(result, run["scenario"], run["settings"])
            elif "error" in run:
                self.failures.append((describe_run(run), run["error"]))
            else:
                self.caveats["Not yet run; the same sweep command resumes."] += 1

    def add_run(self, result: Result) -> None:
        summary = result.summary
        self.commands.append(repeat_command(result.folder or Path(), summary["engine"]))
        if summary["status"] != "complete":
            ended = f"{summary['status']}: it ended after {summary['duration_seconds']:.3g} s"
            self.caveats[f"The run in {result.folder} is {ended}, and is scored up to then."] += 1
        if "error" in summary:
            self.failures.append((str(result.folder), summary["error"]))
        self._add(result, summary["name"], {})

    def add_replay(self, stored: Row) -> None:
        self.commands.append(str(stored.get("command", "")))
        self.trials += [_replayed(replayed, stored["settings"]) for replayed in stored["policies"]]

    def _add(self, result: Result, scenario: str, settings: Row) -> None:
        summary, folder = result.summary, result.folder or Path()
        clients = summary["clients"]
        self.caveats.update(map(str, summary["warnings"]))
        if not clients:
            self.caveats[f"The run in {folder} scored no viewer, so it is left out."] += 1
            return
        if any(client.get("estimated") for client in clients):
            self.caveats["Some players report no buffer, so their stalls and QoE are estimated."] += 1
        described = flat_settings(result.scenario) | {"engine": summary["engine"]}
        model = plugin_parts(result.scenario["qoe"]["model"])[0]
        model = model if ":" in model else model.lower()
        if "cost_per_slot" not in summary:
            described["qoe.stall_penalty"] = stored_weights(result)["stall_penalty"]
        figures = {key: value for key, value in summary.items() if not isinstance(value, dict | list)}
        background = summary.get("background", ())
        sent_kbit = 8e-3 * sum(client["bytes"] for client in background)
        figures["background_kbps"] = sent_kbit / (summary["duration_seconds"] or 1.0)
        self.trials.append(
            Trial(
                scenario,
                settings,
                int(summary["seed"]),
                "QoE is minus the cost per slot" if "cost_per_slot" in summary else f"QoE {model}",
                figures | {key: float(summary[key]) for key in (*MEANS, "worst_qoe", "mean_power")},
                *_by_viewer(clients),
                lambda: load_result(folder).summary["clients"],
                self._described.setdefault(fingerprint(described), described),
                folder,
                groups=_group_means(clients, "mean_bitrate_kbps", "qoe", "stall_seconds")
                | _group_means(background, "mean_rate_kbps"),
                scoring=run_scoring(result),
            )
        )


def repeat_command(folder: Path, engine: str) -> str:
    return join(["abrlab", "run", str(folder / "scenario.json"), "--engine", engine])


def read_study(folders: Sequence[Path]) -> Study:
    """From folders that hold a result, or that hold such folders."""
    study = Study()
    found = list({inner.resolve(): inner for folder in folders for inner in _result_folders(folder)}.values())
    origins: list[Path] = []
    for folder in found:
        try:
            if (folder / SWEEP_FILE).is_file():
                study.add_sweep(load_sweep(folder))
            elif (folder / REPLAY_FILE).is_file():
                study.add_replay(read_replay(folder))
            else:
                study.add_run(load_result(folder))
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            raise InputError(f"{folder}: the stored result is damaged ({error!r})") from None
        origins += [folder] * (len(study.trials) - len(origins))
    if len(found) > 1:
        _tell_apart(study, dict(zip(study.trials, origins, strict=True)))
    return study


def _tell_apart(study: Study, origins: dict[Trial, Path]) -> None:
    """By their settings; and by folder where those are the same, as before and after an edit to a plugin."""
    distinct: dict[tuple[str, str], Trial] = {}
    for replayed in (False, True):
        alike = [trial for trial in study.trials if (trial.folder is None) == replayed]
        differences = differing_settings([(trial.scenario, trial.described) for trial in alike])
        for trial, settings in zip(alike, differences, strict=True):
            trial.settings = trial.settings | settings if replayed else settings
            inputs = fingerprint(trial.scale, trial.scenario, trial.settings, trial.seed)
            if distinct.setdefault((inputs, fingerprint(trial.figures)), trial) is not trial:
                study.caveats["A run that is stored twice, with the same result, counts once."] += 1
    study.trials = list(distinct.values())
    sources = {(fingerprint(t.scenario, t.settings), _plugin_digest(t.folder)) for t in study.trials}
    if len({inputs for inputs, _ in distinct}) < len(distinct) or len(dict(sources)) < len(sources):
        names = {origin: origin.resolve().name for origin in origins.values()}
        unique = len(set(names.values())) == len(names)
        for trial in study.trials:
            trial.settings["folder"] = names[origins[trial]] if unique else str(origins[trial])


def _plugin_digest(folder: Path | None) -> str:
    kept = sorted(folder.glob("plugins/**/*.py")) if folder else []
    return fingerprint([file.read_bytes() for file in kept])


def _result_folders(folder: Path) -> list[Path]:
    def holds_result(candidate: Path) -> bool:
        return any((candidate / mark).is_file() for mark in _MARKS)

    try:
        if folder.is_file() and folder.name in _MARKS:
            return [folder.parent]
        found = [folder] if holds_result(folder) else sorted(filter(holds_result, folder.iterdir()))
    except OSError as error:
        problem = error.strerror
    else:
        if found:
            return found
        problem = "it holds no results"
    raise InputError(f"{folder}: {problem}; name a folder that `abrlab run`, `sweep` or `replay --out` wrote")


def _by_viewer(clients: Sequence[Row]) -> tuple[list[str], dict[str, NDArray[np.float64]]]:
    columns = {key: np.array([float(client[key]) for client in clients]) for key in MEANS}
    if not all(np.isfinite(column).all() for column in columns.values()):
        raise ValueError("a figure is not finite")
    return [str(client["name"]) for client in clients], columns


def _group_means(clients: Sequence[Row], rate_key: str, *keys: str) -> dict[str, Row]:
    """None at all of a crowd of groups, which no figure could show."""
    groups = by_group(clients, (rate_key, "airtime_seconds", *keys))
    return {
        name: {key: means[key] for key in ("clients", *keys)}
        | {"kbps": means[rate_key], "airtime_seconds": means["clients"] * means["airtime_seconds"]}
        for name, means in groups.items()
        if len(groups) <= _MOST_GROUPS
    }


def _replayed(replayed: Replayed, settings: Row) -> Trial:
    rows = replayed["traces"]
    names, viewers = _by_viewer(rows)
    traces = Path(settings["traces"]).name or settings["traces"]
    return Trial(
        traces,
        {"policy": replayed["policy"]},
        int(settings["seed"]),
        f"Replay under {settings['rules'].title()}’s rules, QoE {settings['qoe']}",
        {key: fmean(viewers[key]) for key in MEANS}
        | {"worst_qoe": float(viewers["qoe"].min())}
        | {"wasted_bytes": fmean(row.get("wasted_bytes", 0) for row in rows)},
        names,
        viewers,
        lambda: rows,
        {key: value for key, value in settings.items() if key != "seed" and value is not None},
        yardstick=knows_future(replayed),
        scoring=replay_scoring(settings),
    )
