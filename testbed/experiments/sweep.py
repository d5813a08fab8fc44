"""Running a sweep: its jobs, the folder that it goes into, and its index and tables there."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import abrlab
from abrlab.credentials import without_credentials
from abrlab.errors import InputError
from abrlab.progress import Progress, no_progress
from abrlab.storage import fingerprint, write_json, write_whole, writing
from abrlab.testbed.experiments.grid import Grid, in_combination
from abrlab.testbed.experiments.jobs import Job, JobRunner, Say, resumable_folder, say_nothing
from abrlab.testbed.experiments.runs import RunJobs
from abrlab.testbed.results.stored import (
    SWEEP_FILE,
    SWEEP_FORMAT,
    SWEEP_VERSION,
    Sweep,
    finished_run,
    load_sweep,
)
from abrlab.testbed.results.tables import TIDY_TABLES, write_csv

_MARKER = ".abrlab-sweep"
"""It marks a sweep's folder even if `sweep.json` is missing."""


class SweepRun(NamedTuple):
    """One combination on one seed. The job's name is that of its scenario."""

    settings: dict[str, Any]
    job: Job

    def entry(self) -> dict[str, Any]:
        """Its entry in `sweep.json`."""
        job, settings = self.job, without_credentials(self.settings)
        return {"scenario": job.name, "settings": settings, "seed": job.seed, "key": job.key}


def plan(grid: Grid, encoding: Progress = no_progress) -> list[SweepRun]:
    """The runs in grid order. A mistake in any combination is raised here, before anything runs."""
    grid.check()
    maker, points = RunJobs(grid.engine, encoding), list(grid.points())
    seeds, runs = grid.seed_values(points[0]), []
    for label, settings, scenario in points:
        try:
            job = maker.job(scenario, label)
        except InputError as error:
            raise in_combination(error, settings) from None
        runs += [SweepRun(settings, job._replace(seed=seed)) for seed in seeds]
    return runs


def run_sweep(
    grid: Grid,
    out: Path,
    workers: int | None = None,
    cluster: str | None = None,
    *,
    command: str | None = None,
    encoding: Progress = no_progress,
    progress: Progress = no_progress,
    say: Say = say_nothing,
) -> Sweep:
    """Run what `out` does not hold yet. A run that fails is in the result's `failures`."""
    out = folder_for(grid, out)
    runner = JobRunner(
        out, workers, cluster, engine=grid.engine, noun="sweep", say=say, is_complete=_is_complete
    )
    grid = _with_stored_version(grid, out, say)
    runs = plan(grid, encoding)
    with runner:
        write_whole(out / _MARKER, "")
        runs = [run._replace(job=runner.current(run.job)) for run in runs]
        write_index = partial(_write_index, runner, grid, command, runs)
        # Seed by seed, so that an interrupted sweep still has pairs, and the time left covers every arm.
        jobs = sorted((run.job for run in runs), key=lambda job: job.seed)
        try:
            runner.run(jobs, progress, on_start=partial(write_index, "running"))
        except KeyboardInterrupt:
            write_index("partial")
            raise
        sweep = write_index("failed" if runner.errors else "complete")
        for table in TIDY_TABLES:
            write_csv(out / f"{table}.csv", partial(sweep.rows, table))
        return sweep


def _is_complete(run: Path) -> bool:
    return finished_run(run) is not None


def _write_index(
    runner: JobRunner, grid: Grid, command: str | None, runs: Sequence[SweepRun], status: str
) -> Sweep:
    out, entries = runner.folder, [run.entry() for run in runs]
    for entry in entries:
        if entry["key"] in runner.errors:
            entry["error"] = runner.errors[entry["key"]]
    with writing(out):
        for table in TIDY_TABLES:  # They describe the previous grid.
            (out / f"{table}.csv").unlink(missing_ok=True)
    about = {"format": SWEEP_FORMAT, "version": SWEEP_VERSION, "status": status, "abrlab": abrlab.__version__}
    about |= {"command": command, "engine": grid.engine, "set": without_credentials(dict(grid.overrides))}
    write_json(out / SWEEP_FILE, about | {"runs": entries})
    return load_sweep(out)


def folder_for(grid: Grid, wanted: Path, named: bool = True) -> Path:
    """`wanted`, or else `wanted-2` and so on, so that another sweep's tables are not replaced.

    A folder that the user `named` is used if the same keys are varied. A default one is used only if the
    new grid includes all of the old.
    """

    def can_use(folder: Path) -> bool:
        if (folder / SWEEP_FILE).exists():
            return _continues(grid, load_sweep(folder), named)
        if (folder / _MARKER).exists():
            return True
        if folder is wanted:
            raise InputError(f"{folder}: this holds something other than a sweep; give --out a new folder")
        return False

    grid.check()
    return resumable_folder(wanted, can_use)


def _continues(grid: Grid, stored: Sweep, named: bool) -> bool:
    runs, combinations = without_credentials([stored.about["runs"], grid.combinations()])
    if named:
        return all(run["settings"].keys() == combinations[0].keys() for run in runs)
    overrides = without_credentials(_inherited(stored) | dict(grid.overrides))
    labels, settings = set(grid.labels()), set(map(fingerprint, combinations))
    return (
        stored.about.get("engine") == grid.engine
        and without_credentials(stored.about.get("set", overrides)) == overrides
        and all(run["scenario"] in labels and fingerprint(run["settings"]) in settings for run in runs)
    )


def _with_stored_version(grid: Grid, folder: Path, say: Say) -> Grid:
    """A sweep that began on scenarios of version 1 continues with them, to keep its stall penalties."""
    inherited = _inherited(load_sweep(folder)) if (folder / SWEEP_FILE).exists() else {}
    if not inherited or "version" in grid.overrides:
        return grid
    say("This sweep keeps the stall penalties that it began with; --set version=2 gives the current ones.")
    return replace(grid, overrides=inherited | dict(grid.overrides))


def _inherited(stored: Sweep) -> dict[str, Any]:
    return {"version": 1} if stored.about.get("set", {"version": 1}).get("version") == 1 else {}
