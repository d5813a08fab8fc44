"""Running a sweep in its folder.

A run is made in a draft folder and then renamed to its fingerprint, so whatever is under `runs/` is whole,
however the sweep ended. Nothing else needs saving to resume.
"""

import shutil
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from time import sleep
from typing import Any

from filelock import FileLock, Timeout

import abrlab
from abrlab.credentials import without_credentials
from abrlab.errors import InputError
from abrlab.progress import Progress, no_progress
from abrlab.storage import write_json, writing
from abrlab.testbed.results.stored import (
    SWEEP_FILE,
    SWEEP_FORMAT,
    SWEEP_VERSION,
    Sweep,
    finished_run,
    load_sweep,
    run_folder,
)
from abrlab.testbed.results.tables import TIDY_TABLES, write_csv
from abrlab.testbed.sweep.grid import Grid
from abrlab.testbed.sweep.plan import SweepRun, plan
from abrlab.testbed.sweep.pool import LocalPool, Pool, worker_count
from abrlab.testbed.sweep.resume import MARKER, folder_for, with_stored_version

_PATIENCE_S = 0.5


@dataclass(frozen=True)
class Listener:
    """Who hears how the sweep goes."""

    encoding: Progress = no_progress
    running: Progress = no_progress
    say: Callable[[str], None] = lambda message: None


def run_sweep(
    grid: Grid,
    out: Path,
    workers: int | None = None,
    cluster: str | None = None,
    command: str | None = None,
    listener: Listener = Listener(),
) -> Sweep:
    """Run what `out` does not hold yet. A run that fails is in the result's `failures`."""
    if cluster is not None and workers is not None:
        raise InputError("--workers is for this machine, and a cluster brings its own; remove one of the two")
    count = worker_count(workers, grid.engine)
    out = folder_for(grid, out)
    grid = with_stored_version(grid, out, listener.say)
    jobs = [job.placed_in(out) for job in plan(grid, listener.encoding)]
    with _claimed(out) as drafts:
        to_do = [job for key, job in {job.key: job for job in jobs}.items() if not finished_run(out, key)]
        if len(to_do) < len(jobs):
            listener.say(f"{len(jobs) - len(to_do):,} of {len(jobs):,} runs are already done.")
        causes: dict[str, str] = {}
        index = partial(_write_index, out, grid, command, jobs, causes)
        if to_do:
            with closing(_open_pool(count, cluster, listener)) as pool:
                index("running")
                try:
                    _run_all(to_do, pool, out, drafts, causes, listener.running)
                except KeyboardInterrupt:
                    index("partial")
                    raise
        sweep = index("failed" if causes else "complete")
        for table in TIDY_TABLES:
            write_csv(out / f"{table}.csv", partial(sweep.rows, table))
        return sweep


def _open_pool(count: int, cluster: str | None, listener: Listener) -> Pool:
    if cluster is None:
        return LocalPool(count)
    from abrlab.testbed.sweep.cluster import ClusterPool

    return ClusterPool(cluster, listener.say)


def _run_all(
    jobs: Sequence[SweepRun], pool: Pool, out: Path, drafts: Path, causes: dict[str, str], progress: Progress
) -> None:
    # Seed by seed, so that a sweep cut short still has pairs, and the time left is judged from every arm.
    waiting = sorted(jobs, key=lambda job: job.seed)[::-1]
    under_way: dict[Future[Any], str] = {}
    while waiting or under_way:
        progress(len(jobs) - len(waiting) - len(under_way), len(jobs))
        room = pool.room()
        while waiting and len(under_way) < room:
            job = waiting.pop()
            under_way[pool.submit(job, drafts / job.key)] = job.key
        if not under_way:
            sleep(_PATIENCE_S)
        for done in wait(under_way, _PATIENCE_S, FIRST_COMPLETED).done:
            key = under_way.pop(done)
            cause = pool.collect(done, drafts / key)
            if cause is None:
                _keep(drafts / key, run_folder(out, key))
            else:
                causes[key] = cause
                shutil.rmtree(drafts / key, ignore_errors=True)
    progress(len(jobs), len(jobs))


def _keep(draft: Path, folder: Path) -> None:
    with writing(folder):
        folder.parent.mkdir(exist_ok=True)
        shutil.rmtree(folder, ignore_errors=True)  # Only a damaged run can be here.
        draft.rename(folder)


def _write_index(
    out: Path, grid: Grid, command: str | None, jobs: Sequence[SweepRun], causes: dict[str, str], status: str
) -> Sweep:
    about = {"format": SWEEP_FORMAT, "version": SWEEP_VERSION, "status": status, "abrlab": abrlab.__version__}
    runs = [job.entry() | ({"error": causes[job.key]} if job.key in causes else {}) for job in jobs]
    with writing(out):
        for table in TIDY_TABLES:  # They speak of the sweep before.
            (out / f"{table}.csv").unlink(missing_ok=True)
    about |= {"command": command, "engine": grid.engine, "set": without_credentials(dict(grid.overrides))}
    write_json(out / SWEEP_FILE, about | {"runs": runs})
    return load_sweep(out)


@contextmanager
def _claimed(out: Path) -> Iterator[Path]:
    """The folder for this sweep alone, and in it a place for drafts. The lock dies with the process."""
    lock = FileLock(out / ".lock")
    try:
        out.mkdir(parents=True, exist_ok=True)
        (out / MARKER).touch()
        lock.acquire(blocking=False)
    except Timeout:
        raise InputError(
            f"{out}: another sweep is running here; wait for it, or give --out another folder"
        ) from None
    except OSError as error:
        raise InputError(f"cannot make the folder {out}: {error.strerror}") from None
    try:
        # A name of its own, in case a killed sweep's worker is still writing.
        yield out / ".drafts" / uuid.uuid4().hex[:8]
    finally:
        shutil.rmtree(out / ".drafts", ignore_errors=True)
        lock.release()
