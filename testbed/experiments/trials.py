"""Stored runs, sweeps, replays and benches, read into one shape so that they can be compared."""

import math
from array import array
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from shlex import join
from statistics import fmean
from typing import Any

from abrlab.errors import InputError
from abrlab.storage import fingerprint
from abrlab.testbed.experiments.scales import replay_scoring, run_scoring, stored_weights
from abrlab.testbed.results.result import Result, load_result
from abrlab.testbed.results.statistics import Estimate
from abrlab.testbed.results.stored import (
    BENCH_FILE,
    BENCH_MARKER,
    REPLAY_FILE,
    SWEEP_FILE,
    TUNE_FILE,
    Replayed,
    Sweep,
    knows_future,
    load_sweep,
    read_bench,
    read_replay,
)
from abrlab.testbed.results.tables import Row, Table, by_group, describe_run, format_settings, format_value

MEANS = (
    "qoe", "qoe_quality", "qoe_stalls", "qoe_switches", "mean_bitrate_kbps", "stall_seconds", "stall_count",
    "switches", "startup_seconds",
)  # fmt: skip
"""The figures that every viewer has, and every run as its viewers' mean."""
_NEWER = ("rebuffer_ratio", "timeouts", "gave_up")
"""Results from earlier releases lack these."""
_MOST_GROUPS = 8
_MARKS = (SWEEP_FILE, "run.json", REPLAY_FILE, BENCH_FILE, BENCH_MARKER)


@dataclass(eq=False)
class Trial:
    """One run. Or one policy's part of a replay or a bench, in which traces or cells stand for viewers."""

    scenario: str
    settings: dict[str, Any]
    seed: int
    scale: str
    """The kind of score, such as "QoE lin". Each kind is ranked separately."""
    figures: Row
    names: list[str]
    viewers: Mapping[str, Sequence[float]]
    """For each figure, its value for each viewer."""
    clients: Callable[[], list[Row]]
    """Reads each viewer's whole JSON, which is not kept in memory."""
    described: Row
    """Every setting, under dotted keys."""
    folder: Path | None = None
    """Only a run has one."""
    role: str = ""
    """In a bench, `policy` for the user's own, `baseline` or `published`. In a replay, `oracle` for the
    policy that knows the future, which is not ranked."""
    item: str = "viewer"
    """What `names` are the names of."""
    stored_leads: Mapping[str, Estimate] = field(default_factory=dict)
    """Its lead over other trials, by label. An older bench kept these, but no published samples."""
    groups: dict[str, Row] = field(default_factory=dict)
    """Each group's means. Those of other traffic have no `qoe`."""
    scoring: dict[str, str] = field(default_factory=dict)
    """What else sets the scale of its QoE, such as the penalties. See `scales.py`."""


@dataclass
class Study:
    """All that a report is made from."""

    trials: list[Trial] = field(default_factory=list)
    warnings: Counter[str] = field(default_factory=Counter)
    """Each warning, with the number of runs that gave it."""
    failures: list[tuple[str, str]] = field(default_factory=list)
    """(which run, its cause)."""
    commands: list[str] = field(default_factory=list)
    benches: list[Row] = field(default_factory=list)
    """The contents of each `bench.json`."""
    link_rates: dict[tuple[str, str], list[float]] = field(default_factory=lambda: defaultdict(list))
    """From runs without viewers: each client's kbit/s, by the run's settings and the client's group."""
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
                self.warnings["Not yet run; the same sweep command resumes."] += 1

    def add_run(self, result: Result) -> None:
        summary = result.summary
        self.commands.append(repeat_command(result.folder or Path(), summary["engine"]))
        if summary["status"] != "complete":
            ended = f"{summary['status']}: it ended after {summary['duration_seconds']:.3g} s"
            self.warnings[f"The run in {result.folder} is {ended}, and is scored up to then."] += 1
        if "error" in summary:
            self.failures.append((str(result.folder), summary["error"]))
        self._add(result, summary["name"], {})

    def add_replay(self, stored: Row) -> None:
        self.commands.append(str(stored.get("command", "")))
        self.trials += [_replayed(replayed, stored["settings"]) for replayed in stored["policies"]]

    def add_bench(self, stored: Row) -> None:
        for one in stored["sets"]:
            bench_trials(stored["suite"], one)  # A damaged file should fail here, where its folder is known.
        self.benches.append(stored)
        self.commands.append(str(stored["command"]))
        self.warnings.update(map(str, stored["warnings"]))
        for failure in stored.get("failures", ()):
            where = failure["item"] if stored["suite"] == "cells" else f"{failure['set']} {failure['item']}"
            self.failures.append((f"{where} policy={failure['policy']}", failure["error"]))

    def link_table(self) -> Table | None:
        """What the clients got in cells that have no video."""
        rows = [
            [*names, *(f"{kbps:,.0f}" for kbps in (fmean(rates), min(rates), max(rates)))]
            for names, rates in self.link_rates.items()
        ]
        header = ["run", "group", "mean kbit/s", "least", "most"]
        return Table("Rates without video", header, rows, "Over clients and seeds.", 2) if rows else None

    def _add(self, result: Result, scenario: str, settings: Row) -> None:
        summary, folder = result.summary, result.folder or Path()
        clients = summary["clients"]
        self.warnings.update(map(str, summary["warnings"]))
        if not clients:
            for client in summary.get("background", ()):
                run = f"{scenario} {format_settings(settings)}".strip()
                self.link_rates[run, client["group"]].append(client["mean_rate_kbps"])
            if not summary.get("background"):
                self.warnings[f"The run in {folder} scored no viewer, so it is left out."] += 1
            return
        if any(client.get("estimated") for client in clients):
            self.warnings["Some players report no buffer, so their stalls and QoE are estimated."] += 1
        described = _flat_settings(_with_swaps(result)) | {"engine": summary["engine"]}
        model = result.scenario["qoe"]["model"]
        model = model if isinstance(model, str) else model["name"]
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
    """Read folders that hold a result, or that hold such folders."""
    study = Study()
    found = list({inner.resolve(): inner for folder in folders for inner in _result_folders(folder)}.values())
    origins: list[Path] = []
    for folder in found:
        try:
            if (folder / SWEEP_FILE).is_file():
                study.add_sweep(load_sweep(folder))
            elif (folder / REPLAY_FILE).is_file():
                study.add_replay(read_replay(folder))
            elif (folder / "run.json").is_file():
                study.add_run(load_result(folder))
            else:
                study.add_bench(read_bench(folder))
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            raise InputError(f"{folder}: the stored result is damaged ({error!r})") from None
        origins += [folder] * (len(study.trials) - len(origins))
    if len(found) > 1:
        _tell_apart(study, dict(zip(study.trials, origins, strict=True)))
    return study


def _tell_apart(study: Study, origins: dict[Trial, Path]) -> None:
    """Label trials from several folders by the settings that differ, or by folder if only results do."""
    distinct: dict[tuple[str, str], Trial] = {}
    for replayed in (False, True):
        alike = [trial for trial in study.trials if (trial.folder is None) == replayed]
        differences = _differing_settings([(trial.scenario, trial.described) for trial in alike])
        for trial, settings in zip(alike, differences, strict=True):
            trial.settings = trial.settings | settings if replayed else settings
            inputs = fingerprint(trial.scale, trial.scenario, trial.settings, trial.seed)
            if distinct.setdefault((inputs, fingerprint(trial.figures)), trial) is not trial:
                study.warnings["A run that is stored twice, with the same result, counts once."] += 1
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
        if (folder / TUNE_FILE).is_file():
            raise InputError(f"{folder} holds a search, which has no report. Its figure is search.png.")
        problem = "it holds no results"
    raise InputError(
        f"{folder}: {problem}; name a folder that `abrlab run`, `sweep`, `bench` or `replay --out` wrote"
    )


def _by_viewer(
    clients: Sequence[Row], keys: Iterable[str] = MEANS
) -> tuple[list[str], dict[str, Sequence[float]]]:
    keys = [*keys, *(key for key in _NEWER if all(key in client for client in clients))] if clients else keys
    columns: dict[str, Sequence[float]] = {key: array("d", [c[key] for c in clients]) for key in keys}
    if not all(math.isfinite(value) for column in columns.values() for value in column):
        raise ValueError("a figure is not finite")
    return [str(client["name"]) for client in clients], columns


def _group_means(clients: Sequence[Row], rate_key: str, *keys: str) -> dict[str, Row]:
    """Each group's means, or nothing if there are more groups than a figure can show."""
    groups = by_group(clients, (rate_key, "airtime_seconds", *keys))
    return {
        name: {key: means[key] for key in ("clients", *keys)}
        | {"kbps": means[rate_key], "airtime_seconds": means["clients"] * means["airtime_seconds"]}
        for name, means in groups.items()
        if len(groups) <= _MOST_GROUPS
    }


def bench_trials(suite: str, one: Row) -> list[Trial]:
    """A trial for each policy, baseline and published algorithm of a set in `bench.json`."""
    trials, items = [], one["items"]
    for role, key in (("policy", "scores"), ("baseline", "baselines"), ("published", "published")):
        for name, mean in one[key].items() if items else ():
            if role == "published":
                logged = one.get("published_samples", {}).get(name)
                label, samples = f"{name} (published)", {"qoe": logged} if logged else {}
            else:
                label, samples = name, {"qoe": one["samples"][name]["qoe"]} | one["samples"][name]
            rows = [
                {"name": item} | dict(zip(samples, values, strict=True))
                for item, *values in (zip(items, *samples.values(), strict=True) if samples else ())
            ]
            names, viewers = _by_viewer(rows, samples)
            against = one["against"].get(name, {}) if role == "policy" else {}
            trials.append(
                Trial(
                    str(one["name"]),
                    {"policy": label},
                    1,
                    f"Bench {suite}" + f", {one['name']}" * (one["name"] != suite),
                    {"qoe": float(mean)} | {measure: fmean(values) for measure, values in viewers.items()},
                    names,
                    viewers,
                    rows.copy,
                    {},
                    role=role,
                    item="cell" if suite == "cells" else "trace",
                    stored_leads={
                        to: Estimate(float(d["mean"]), d["margin"] and float(d["margin"]), len(items))
                        for to, d in against.items()
                    },
                )
            )
    return trials


def _replayed(replayed: Replayed, settings: Row) -> Trial:
    rows = replayed["traces"]
    names, viewers = _by_viewer(rows)
    traces = Path(settings["traces"]).name or settings["traces"]
    return Trial(
        traces,
        {"policy": replayed["policy"]},
        int(settings["seed"]),
        f"Replay under {settings['rules'].title()}’s rules, QoE {settings['qoe']}",
        {key: fmean(column) for key, column in viewers.items()}
        | {"worst_qoe": min(viewers["qoe"])}
        | {"wasted_bytes": fmean(row.get("wasted_bytes", 0) for row in rows)},
        names,
        viewers,
        lambda: rows,
        {key: value for key, value in settings.items() if key != "seed" and value is not None},
        role="oracle" * knows_future(replayed),
        item="trace",
        scoring=replay_scoring(settings),
    )


def _with_swaps(result: Result) -> Row:
    """The scenario, in which a setting that was swapped during `serve` lists every value that it had."""

    def swapped(section: Row, key: str, group: str | None = None) -> Row:
        swaps = result.summary.get("swaps", ())
        later = dict.fromkeys(swap["to"] for swap in swaps if (swap["what"], swap["group"]) == (key, group))
        return (
            section | {key: f"{format_value(section.get(key))}, then {', '.join(later)}"}
            if later
            else section
        )

    return result.scenario | {
        "access_point": swapped(result.scenario["access_point"], "scheduler"),
        "clients": [
            swapped(swapped(group, "policy", group["name"]), "profile", group["name"])
            for group in result.scenario["clients"]
        ],
    }


def _flat_settings(scenario: Mapping[str, Any]) -> Row:
    """A resolved scenario under the keys of `--set`, without its name, seed and folder."""
    flat: Row = {}
    for key, value in scenario.items():
        if key == "clients":
            flat |= _flat_groups(value)
        elif isinstance(value, dict):
            flat |= {f"{key}.{inner}": setting for inner, setting in value.items()}
        elif key not in ("version", "name", "seed", "folder"):
            flat[key] = value
    return flat


def _differing_settings(runs: Sequence[tuple[str, Row]]) -> list[Row]:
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
