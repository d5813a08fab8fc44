"""Running a bench: the user's policies and their rivals on a standard suite of cells or traces."""

import json
import os
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from statistics import fmean
from typing import Any, Literal, NamedTuple

import abrlab
from abrlab.controller.plugins import POLICIES, SCHEDULERS, Kind, Plugin, load_plugin, named_file
from abrlab.controller.trace import Trace
from abrlab.errors import InputError, quote
from abrlab.media.sizes import read_sizes, with_vmaf
from abrlab.progress import Progress, no_progress
from abrlab.storage import fingerprint, new_folder, write_json, write_whole, writing
from abrlab.testbed.bench.cells import BenchCell
from abrlab.testbed.bench.data import PublicData, read_logs
from abrlab.testbed.bench.rivals import Controller, cell_rivals, lead, trace_rivals
from abrlab.testbed.bench.suites import TraceSet
from abrlab.testbed.experiments.compare import compare_set
from abrlab.testbed.experiments.inputs import Fingerprints, Input, plugin_inputs
from abrlab.testbed.experiments.jobs import SUMMARY_FILE, Job, JobRunner, Outcome
from abrlab.testbed.experiments.runs import RunJobs
from abrlab.testbed.experiments.workers import describe_error
from abrlab.testbed.replay.choices import Offline, load_policies, load_qoe, split_spec
from abrlab.testbed.replay.compare import TracePlayer
from abrlab.testbed.replay.overlap import overlap_warnings
from abrlab.testbed.replay.setup import Setup
from abrlab.testbed.results.stored import BENCH_FILE, BENCH_FORMAT, BENCH_MARKER, BENCH_VERSION
from abrlab.testbed.results.tables import Row
from abrlab.testbed.scenario.values import plugin_parts
from abrlab.testbed.traces.read import read_traces, summarise_warnings

OWN_TRAINING = "own"
_CELL_MEASURES = ("qoe", "worst_qoe", "stall_seconds", "rebuffer_ratio", "timeouts", "gave_up")
_TRACE_MEASURES = ("qoe", "mean_bitrate_kbps", "stall_seconds", "rebuffer_ratio", "switches")
_SEGMENT_S = 4.0
_TRACES_PER_JOB = 25
_TRACES_PER_TRAINED_JOB = 100
"""More, because each job trains the policy again."""

Role = Literal["policy", "baseline"]


class _Part(NamedTuple):
    """The job that scores one policy or rival on some of a set's items."""

    name: str
    role: Role
    items: Sequence[str]
    job: Job


@dataclass
class _Set:
    """One set of traces or cells, which are its items."""

    name: str
    items: Sequence[str]
    measures: Sequence[str]
    parts: list[_Part] = field(default_factory=list)
    published: Mapping[str, float] = field(default_factory=dict)
    """Mean scores from the literature, by algorithm."""
    logs: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    """Where they were published too, each item's score."""


@dataclass
class BenchPlan:
    suite: str
    caption: str
    """What is played, and what a score is."""
    sets: Sequence[_Set]
    rivals: Mapping[str, str]
    """The tuned rivals' parameters."""
    warnings: Sequence[str] = ()
    credits: Sequence[str] = ()


def given_controllers(policies: Sequence[str], schedulers: Sequence[str]) -> list[Controller]:
    """One scheduler goes with every policy, or one policy with every scheduler, or they pair in order."""
    count = max(len(policies), len(schedulers))
    if {len(policies), len(schedulers)} - {1, count}:
        raise InputError("give one --scheduler for all the policies, or one for each --policy")
    controllers: dict[str, Controller] = {}
    for place in range(count):
        policy, scheduler = (specs[place % len(specs)].strip() for specs in (policies, schedulers))
        name = f"{policy} + {scheduler}" if len(schedulers) > 1 else policy
        if name in controllers:
            raise InputError(f"--policy {quote(name)} is given twice; remove one")
        controllers[name] = Controller(name, _as_table(POLICIES, policy), _as_table(SCHEDULERS, scheduler))
    return list(controllers.values())


def _as_table(kind: Kind[Any], spec: str) -> dict[str, Any]:
    """A plugin as a scenario takes it. Paths are made absolute, since a cell's start at its own folder."""
    name, given = split_spec(spec)
    checked = load_plugin(kind, name, given).parameters
    if file := named_file(name, Path.cwd()):
        name = f"{file}:{name.rpartition(':')[2]}"
    paths = {key: os.path.abspath(value) for key, value in checked.items() if isinstance(value, Path)}
    return {"name": name, **given, **paths}


def plan_cells(
    cells: Sequence[BenchCell], described: str, controllers: Sequence[Controller], rivals: Sequence[str]
) -> BenchPlan:
    """`rivals` holds "simple", "tuned", both or neither."""
    maker, cell_set = RunJobs(summary_only=True), _Set("cells", [c.name for c in cells], _CELL_MEASURES)
    for cell in cells:
        for one in (*controllers, *cell_rivals(cell.qoe_model, rivals)):
            try:
                job = maker.job(one.scenario(cell), f"{cell.name} {one.name}")
            except InputError as error:
                raise InputError(f"{cell.name}: {error}") from None
            role: Role = "policy" if one in controllers else "baseline"
            cell_set.parts.append(_Part(one.name, role, [cell.name], job))
    settings = {
        f"{rival.name}, under {model}": json.dumps([rival.policy, rival.scheduler])
        for model in sorted({cell.qoe_model for cell in cells})
        for rival in cell_rivals(model, [kind for kind in rivals if kind == "tuned"])
    }
    caption = f"Means over {described}, on the sim engine. Each cell is scored by its own QoE model."
    return BenchPlan("cells", caption, [cell_set], settings)


def plan_traces(
    suite: str,
    sets: Sequence[TraceSet],
    policies: Sequence[str],
    rivals: Sequence[str],
    data: PublicData,
    train: str | None = None,
) -> BenchPlan:
    """`rivals` is as for `plan_cells`. `train` is a folder, or `OWN_TRAINING`."""
    given, fingerprints = list(load_policies(policies)), Fingerprints()
    read = lru_cache(read_traces)
    folder = Path(train) if train not in (None, OWN_TRAINING) else None
    warnings, planned = list(summarise_warnings(read(folder) if folder else ())), []
    settings: dict[str, str] = {}
    for trace_set in sets:
        traces = read_traces(data.need(trace_set.traces))
        training = data.need(trace_set.training) if train == OWN_TRAINING and trace_set.training else folder
        overlaps = overlap_warnings(read(training) if training else (), traces)
        warnings += [f"{trace_set.name}: {warning}" for warning in overlaps]
        names = [trace.name for trace in traces]
        one = _Set(
            trace_set.name, names, _TRACE_MEASURES, [], trace_set.published, _logs(trace_set, names, data)
        )
        baselines = {
            name: s for name, s in trace_rivals(trace_set.family, rivals).items() if name not in given
        }
        settings |= {f"{name}, on {trace_set.family}": s for name, s in baselines.items() if name != s}
        arguments = replay_arguments(trace_set, data)
        for name, spec in (dict(zip(given, given, strict=True)) | baselines).items():
            trained = {"training": str(training)} if training and name in given else {}
            jobs = _replay_jobs(spec, arguments | trained, names, fingerprints)
            role: Role = "policy" if name in given else "baseline"
            one.parts += [
                _Part(name, role, its, job._replace(name=f"{one.name} {name}")) for its, job in jobs
            ]
        planned.append(one)
    score = "summed over a trace's segments" if sets[0].summed else "of a segment"
    given_to = {None: "no training traces", OWN_TRAINING: "a set's own training traces, where it has any"}
    caption = (
        f"Mean QoE {sets[0].qoe} {score}, on {sum(len(one.items) for one in planned)} traces under "
        f"Pensieve's rules. Policies are given {given_to.get(train, f'the training traces in {train}')}."
    )
    return BenchPlan(suite, caption, planned, settings, [*data.warnings, *warnings], data.credits)


def _logs(trace_set: TraceSet, names: Sequence[str], data: PublicData) -> dict[str, dict[str, float]]:
    path = data.find(trace_set.logs) if trace_set.logs else None
    logs = read_logs(path) if path else {}
    whole = {by: logs[by] for by in trace_set.published if set(names) <= logs.get(by, {}).keys()}
    if trace_set.logs and len(whole) < len(trace_set.published):
        data.warnings.append(
            f"{trace_set.logs} is missing or incomplete, so some differences have no interval"
        )
    return whole


def replay_arguments(trace_set: TraceSet, data: PublicData) -> Row:
    """A set's files and settings, as `replay_task` and `replay_setup` take them."""
    files = {"traces": trace_set.traces, "video": trace_set.video, "vmaf": trace_set.vmaf}
    settings = {"bitrates_bps": trace_set.bitrates_bps, "qoe": trace_set.qoe, "summed": trace_set.summed}
    return settings | {key: str(data.need(path)) for key, path in files.items() if path}


def replay_setup(arguments: Mapping[str, Any]) -> Setup:
    video = read_sizes(Path(arguments["video"]), arguments["bitrates_bps"], _SEGMENT_S)
    if "vmaf" in arguments:
        video = with_vmaf(video, Path(arguments["vmaf"]))
    training = _traces_in(arguments["training"]) if "training" in arguments else ()
    return Setup(video, qoe=load_qoe(arguments["qoe"]), training_traces=training)


def _replay_jobs(
    spec: str, arguments: Row, names: Sequence[str], fingerprints: Fingerprints
) -> Iterator[tuple[Sequence[str], Job]]:
    """One policy's jobs on a set, each with the names of its traces."""
    [policy] = load_policies([spec]).values()
    name, parameters = split_spec(spec)
    choice = spec if isinstance(policy, Offline) else {"name": name, **parameters}
    plugins = [] if isinstance(policy, Offline) else [policy]
    paths = {key: arguments[key] for key in ("traces", "training", "video", "vmaf") if key in arguments}
    files = [Input([key], path, of_traces=key in ("traces", "training")) for key, path in paths.items()]
    files += plugin_inputs([(["policy"], choice, plugin) for plugin in plugins], Path.cwd())
    inputs, code = fingerprints.of_inputs(files), fingerprints.of_code(plugins)
    count = _TRACES_PER_TRAINED_JOB if "training" in arguments else _TRACES_PER_JOB
    for start in range(0, len(names), count):
        own = arguments | {"policy": choice, "start": start, "stop": start + count}
        digest = fingerprint(own | dict.fromkeys(paths), [one.digest for one in inputs], code)
        task = f"{__name__}:{replay_task.__name__}"
        yield names[start : start + count], Job(spec, task, own, inputs, digest, os.getcwd())


def replay_task(arguments: Mapping[str, Any], seed: int, out: Path) -> list[Plugin[Any]]:
    """Runs in a worker. A trace on which the policy fails gets an `error` in place of its figures."""
    choice, setup = arguments["policy"], replace(replay_setup(arguments), seed=seed)
    policy = (
        load_policies([choice])[choice]
        if isinstance(choice, str)
        else load_plugin(POLICIES, *plugin_parts(choice))
    )
    player, rows = TracePlayer({"": policy}, setup), list[Row]()
    for trace in _traces_in(arguments["traces"])[arguments["start"] : arguments["stop"]]:
        try:
            row = player.play(trace)[""]
        except InputError:
            raise
        except Exception as error:
            rows.append({"error": describe_error(error)})
        else:
            qoe = row["qoe"] * (row["segments"] - 1 if arguments["summed"] else 1)
            rows.append({measure: row[measure] for measure in _TRACE_MEASURES} | {"qoe": qoe})
    status = "failed" if any("error" in row for row in rows) else "complete"
    write_json(out / SUMMARY_FILE, {"status": status, "warnings": setup.warnings, "traces": rows})
    return [] if isinstance(policy, Offline) else [policy]


@lru_cache(maxsize=4)
def _traces_in(path: str) -> tuple[Trace, ...]:
    """A worker gets many jobs on the same traces in a row."""
    return tuple(read_traces(Path(path)))


def run_bench(
    plan: BenchPlan, runner: JobRunner, identity: str, command: str, progress: Progress = no_progress
) -> Row:
    """Run what the runner's folder does not hold yet. Returns what it then writes to `bench.json`."""
    jobs = [part.job for one in plan.sets for part in one.parts]
    with runner:
        write_whole(runner.folder / BENCH_MARKER, identity)
        outcomes = iter(runner.run(jobs, progress, stop_on_bad_input=True))
        stored: Row = {"format": BENCH_FORMAT, "version": BENCH_VERSION, "abrlab": abrlab.__version__}
        stored |= {"command": command, "suite": plan.suite, "sets": [], "rivals": plan.rivals}
        stored |= {
            "warnings": [*plan.warnings],
            "failures": [],
            "caption": plan.caption,
            "credits": plan.credits,
        }
        for one in plan.sets:
            _add_set(stored, one, [next(outcomes) for _ in one.parts])
        stored["warnings"] = list(dict.fromkeys(stored["warnings"]))
        _keep_earlier(runner.folder, stored)
        write_json(runner.folder / BENCH_FILE, stored)
    return stored


def _add_set(stored: Row, one: _Set, outcomes: Sequence[Outcome]) -> None:
    """Add the set's scores, failures and warnings."""
    rows: dict[tuple[str, Role], dict[str, Row]] = defaultdict(dict)
    warned: dict[str, list[str]] = defaultdict(list)
    for part, outcome in zip(one.parts, outcomes, strict=True):
        failed: Row = {"traces": [{"error": outcome.error}] * len(part.items), "warnings": []}
        summary = outcome.summary() if outcome.error is None else failed
        for item, row in zip(part.items, summary.get("traces", [summary]), strict=True):
            if "error" in row:
                stored["failures"].append({"set": one.name, "item": item, "policy": part.name, **row})
            else:
                rows[part.name, part.role][item] = row
        if "traces" in summary:
            stored["warnings"] += summary["warnings"]
        elif part.role == "policy":
            for warning in summary["warnings"]:
                warned[warning] += part.items
    stored["warnings"] += [f"{', '.join(dict.fromkeys(cells))}: {text}" for text, cells in warned.items()]
    stored["sets"].append(_set_json(stored["suite"], one, rows))


def _set_json(suite: str, one: _Set, rows: Mapping[tuple[str, Role], Mapping[str, Row]]) -> Row:
    """Scores are over the items that all finished, leaving out any policy or rival that finished none."""
    items = [item for item in one.items if rows and all(item in its for its in rows.values())]
    order = dict.fromkeys((part.name, part.role) for part in one.parts)
    scored = [who for who in order if who in rows and items]
    samples = {
        who[0]: {key: [rows[who][item][key] for item in items] for key in one.measures} for who in scored
    }
    scores, baselines = (
        {name: fmean(samples[name]["qoe"]) for name, role in scored if role == wanted}
        for wanted in ("policy", "baseline")
    )
    logs = {by: [its[item] for item in items] for by, its in one.logs.items() if items}
    published = {by: fmean(logs[by]) if by in logs else mean for by, mean in one.published.items()}
    best = max(published, key=published.__getitem__, default=None)
    best_rival = [max(qoes) for qoes in zip(*(samples[name]["qoe"] for name in baselines), strict=True)]
    has_leads = suite == "cells" and best_rival
    result: Row = {
        "name": one.name,
        "best_published": best and published[best],
        "best_published_by": best,
        "scores": scores,
        "baselines": baselines,
        "published": published,
        "against": {},
        "items": items,
        "samples": samples,
        "published_samples": logs,
        "leads": {name: list(map(lead, samples[name]["qoe"], best_rival)) for name in scores if has_leads},
    }
    if comparison := compare_set(suite, result):
        for name in scores:
            result["against"][name] = {
                label: {"mean": d.estimate.mean, "margin": d.estimate.margin, "significant": d.significant}
                for label, d in comparison.leads_of(name).items()
            }
    return result


def _keep_earlier(folder: Path, stored: Row) -> None:
    """Move a result with other scores, as from before an edit to a plugin, into a folder of its own."""
    path = folder / BENCH_FILE
    if not path.is_file():
        return
    with suppress(OSError, ValueError, LookupError, TypeError):
        earlier = json.loads(path.read_bytes())
        if earlier["failures"] or fingerprint(earlier["sets"]) == fingerprint(stored["sets"]):
            return
    with writing(folder):
        path.rename(new_folder(folder / "earlier") / BENCH_FILE)
