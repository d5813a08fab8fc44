"""Scoring policies on sets of traces, one viewer at a time, beside the baselines and what was published."""

import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from abrlab.controller.trace import Trace
from abrlab.media.sizes import read_sizes, with_vmaf
from abrlab.progress import Progress, no_progress
from abrlab.testbed.bench.data import PublicData, read_logs
from abrlab.testbed.bench.parallel import in_parallel
from abrlab.testbed.bench.scoreboard import Board, Entry, Role, Scoreboard
from abrlab.testbed.bench.suites import TraceSet
from abrlab.testbed.replay.choices import load_policies, load_qoe
from abrlab.testbed.replay.compare import replay_policies
from abrlab.testbed.replay.overlap import overlap_warnings
from abrlab.testbed.replay.player import Row
from abrlab.testbed.replay.setup import Setup
from abrlab.testbed.results.statistics import Estimate
from abrlab.testbed.sweep.pool import worker_count
from abrlab.testbed.traces.read import read_traces, summarise_warnings

TUNED_FILE = Path(__file__).with_name("tuned_baselines.json")
OWN_TRAINING = "own"
_MEASURES = ("mean_bitrate_kbps", "stall_seconds", "switches")
_SEGMENT_S = 4.0


class _Entrant(NamedTuple):
    name: str
    role: Role
    spec: str
    """As `--policy` takes it."""


def score_traces(
    suite: str,
    sets: Sequence[TraceSet],
    policies: Sequence[str],
    rivals: Sequence[str],
    data: PublicData,
    train: str | None = None,
    workers: int | None = None,
    progress: Progress = no_progress,
) -> Scoreboard:
    """`rivals` holds "simple", "tuned", both or neither. `train` is a folder, or `OWN_TRAINING`."""
    yours = [_Entrant(spec, "policy", spec) for spec in load_policies(policies)]
    given = tuple(read_traces(Path(train))) if train not in (None, OWN_TRAINING) else ()
    tests = [read_traces(data.need(trace_set.traces)) for trace_set in sets]
    published = [
        list(_published(trace_set, traces, data)) for trace_set, traces in zip(sets, tests, strict=True)
    ]
    batch = math.ceil(sum(map(len, tests)) / worker_count(workers, "sim"))
    jobs, owners, warnings = [], [], list(summarise_warnings(given))
    for trace_set, traces in zip(sets, tests, strict=True):
        own = train == OWN_TRAINING and trace_set.training
        training = tuple(read_traces(data.need(own))) if own else given
        warnings += [f"{trace_set.name}: {warning}" for warning in overlap_warnings(training, traces)]
        setup = setup_of(trace_set, data)
        for entrant in [*yours, *_baselines(trace_set.family, rivals, yours)]:
            shown = replace(setup, training_traces=training if entrant.role == "policy" else (), warnings=[])
            for start in range(0, len(traces), batch):
                jobs.append((entrant.spec, shown, traces[start : start + batch]))
                owners.append((trace_set.name, entrant))
    rows: dict[str, dict[_Entrant, list[Row]]] = {trace_set.name: {} for trace_set in sets}
    for (name, entrant), (played, said) in zip(
        owners, in_parallel(_play, jobs, workers, progress), strict=True
    ):
        rows[name].setdefault(entrant, []).extend(played)
        warnings += said
    boards = [
        Board(
            trace_set.name,
            [trace.name for trace in traces],
            [*(_entry(trace_set, *played) for played in rows[trace_set.name].items()), *others],
        )
        for trace_set, traces, others in zip(sets, tests, published, strict=True)
    ]
    settings = {
        f"{entrant.name}, on {trace_set.family}": entrant.spec
        for trace_set in sets
        for entrant in rows[trace_set.name]
        if entrant.name != entrant.spec
    }
    warnings = list(dict.fromkeys([*data.warnings, *warnings]))
    return Scoreboard(suite, "trace", _caption(sets, tests, train), boards, settings, warnings, data.credits)


def setup_of(trace_set: TraceSet, data: PublicData) -> Setup:
    video = read_sizes(data.need(trace_set.video), trace_set.bitrates_bps, _SEGMENT_S)
    if trace_set.vmaf:
        video = with_vmaf(video, data.need(trace_set.vmaf))
    return Setup(video, qoe=load_qoe(trace_set.qoe))


def _baselines(family: str, rivals: Sequence[str], yours: Sequence[_Entrant]) -> Iterator[_Entrant]:
    taken = {entrant.name for entrant in yours}
    for name, spec in json.loads(TUNED_FILE.read_text(encoding="utf-8"))[family].items():
        if "simple" in rivals and name not in taken:
            yield _Entrant(name, "baseline", name)
        if "tuned" in rivals:
            yield _Entrant(f"{name} (tuned)", "baseline", spec)


def _play(spec: str, setup: Setup, traces: Sequence[Trace]) -> tuple[list[Row], list[str]]:
    """The rows, and the policy's warnings."""
    [outcome] = replay_policies(load_policies([spec]), traces, setup)
    return outcome["traces"], setup.warnings


def _entry(trace_set: TraceSet, entrant: _Entrant, rows: Sequence[Row]) -> Entry:
    scores = [row["qoe"] * (row["segments"] - 1 if trace_set.summed else 1) for row in rows]
    measures = {measure: [row[measure] for row in rows] for measure in _MEASURES}
    return Entry.of(entrant.name, entrant.role, {"qoe": scores} | measures)


def _published(trace_set: TraceSet, traces: Sequence[Trace], data: PublicData) -> Iterator[Entry]:
    path = data.find(trace_set.logs) if trace_set.logs else None
    logs = read_logs(path) if path else {}
    for name, mean in trace_set.published.items():
        if all(trace.name in logs.get(name, {}) for trace in traces):
            yield Entry.of(name, "published", {"qoe": [logs[name][trace.name] for trace in traces]})
        else:
            if trace_set.logs:
                data.warnings.append(f"{trace_set.logs} is missing or incomplete, so some intervals are too")
            yield Entry(name, "published", Estimate(mean, None, 1))


def _caption(sets: Sequence[TraceSet], tests: Sequence[Sequence[Trace]], train: str | None) -> str:
    score = "summed over a trace's segments" if sets[0].summed else "of a segment"
    trained = {None: "no training traces", OWN_TRAINING: "a set's own training traces, where it has any"}
    return (
        f"Mean QoE {sets[0].qoe} {score}, on {sum(map(len, tests))} traces under Pensieve's rules. "
        f"Policies are given {trained.get(train, f'the training traces in {train}')}."
    )
