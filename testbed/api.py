"""The testbed from Python. Import these names from `abrlab`."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from abrlab.controller.plugins import name_of
from abrlab.errors import InputError
from abrlab.testbed.engines.engine import RunOptions
from abrlab.testbed.engines.sim import SimEngine
from abrlab.testbed.results.result import Result, load_result
from abrlab.testbed.results.stored import Sweep, load_sweep
from abrlab.testbed.runner import run_scenario
from abrlab.testbed.scenario.experiment import Experiment
from abrlab.testbed.scenario.load import load_scenario, scenario_from_dict
from abrlab.testbed.scenario.schema import Scenario
from abrlab.testbed.stepping import Run

__all__ = [
    "Result", "Run", "Scenario", "Sweep", "load_result", "load_scenario", "load_sweep", "report", "run",
    "scenario_from_dict", "start", "sweep",
]  # fmt: skip

PathLike = str | os.PathLike[str]


def run(
    scenario: Scenario | PathLike,
    *,
    engine: str = "sim",
    seed: int | None = None,
    overrides: Mapping[str, Any] | None = None,
    out: PathLike | None = None,
) -> Result:
    """Run one scenario. `overrides` are as for `--set`. It is stored only if given an `out` folder."""
    return run_scenario(_changed(scenario, seed, overrides), engine, out)


def start(
    scenario: Scenario | PathLike,
    *,
    seed: int | None = None,
    overrides: Mapping[str, Any] | None = None,
    out: PathLike | None = None,
) -> Run:
    """Begin a run on `sim`, to be stepped from decision to decision. The arguments are as for `run`."""
    changed = _changed(scenario, seed, overrides)
    SimEngine.check(changed)
    return Run(SimEngine(Experiment(changed), RunOptions(None if out is None else Path(out))))


def sweep(
    scenarios: Scenario | PathLike | Iterable[Scenario | PathLike],
    *,
    out: PathLike,
    vary: Mapping[str, Iterable[Any]] | None = None,
    arms: Mapping[str, Mapping[str, Any]] | None = None,
    seeds: int | None = None,
    overrides: Mapping[str, Any] | None = None,
    engine: str | None = None,
    workers: int | None = None,
    cluster: str | None = None,
    progress: bool = True,
) -> Sweep:
    """Run every combination that `out` does not hold yet. Runs that fail are in the result's `failures`."""
    from abrlab.testbed.console import notice, progress_bar
    from abrlab.testbed.experiments.grid import Grid, read_grid
    from abrlab.testbed.experiments.sweep import run_sweep

    given = [scenarios] if isinstance(scenarios, Scenario | str | os.PathLike) else scenarios
    sources = [source if isinstance(source, Scenario) else Path(source) for source in given]
    paths = [source for source in sources if isinstance(source, Path)]
    grid = read_grid(paths) if paths == sources else Grid(sources)
    grid = grid.amended(_plain(vary or {}), seeds, _plain(overrides or {}), engine)
    grid = replace(grid, arms={**grid.arms, **_plain(arms or {})})
    if not progress:
        return run_sweep(grid, Path(out), workers, cluster)
    with progress_bar("Encoding") as encoding, progress_bar("Sweeping") as running:
        return run_sweep(grid, Path(out), workers, cluster, encoding=encoding, progress=running, say=notice)


def report(
    *results: Result | Sweep | PathLike, out: PathLike | None = None, export: PathLike | None = None
) -> Path:
    """Write the HTML report on stored results, or their folders, and return its path."""
    from abrlab.testbed.report.html import default_place, write_report

    folders = []
    for result in results:
        folder = result.folder if isinstance(result, Result | Sweep) else result
        if folder is None:
            raise InputError("a report needs stored runs; give `run` an `out` folder")
        folders.append(Path(folder))
    if not folders:
        raise InputError("a report needs a result; give it at least one")
    return write_report(folders, Path(out or default_place(folders)), Path(export) if export else None)


def _changed(
    scenario: Scenario | PathLike, seed: int | None, overrides: Mapping[str, Any] | None
) -> Scenario:
    changes = _plain(overrides or {}) | _plain({} if seed is None else {"seed": seed})
    if not isinstance(scenario, Scenario):
        return load_scenario(scenario, changes)
    changed = scenario_from_dict(scenario.resolved(), overrides=changes)
    changed._source = scenario._source
    return changed


def _plain(value: Any) -> Any:
    """A notebook's arrays, tuples, paths and classes as the data that a TOML file would give."""
    if isinstance(value, Mapping):
        return {key: _plain(inner) for key, inner in value.items()}
    if isinstance(value, type):
        return name_of(value)
    if isinstance(value, os.PathLike):
        return os.path.abspath(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Iterable) and not isinstance(value, str | bytes | range):
        return [_plain(inner) for inner in value]
    return value
