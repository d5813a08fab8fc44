"""The job runner: many independent runs on local worker processes or a Dask cluster, with resume.

    with JobRunner(folder) as runner:
        for batch in batches:
            for outcome in runner.run(batch):
                print(outcome.job.name, outcome.error or outcome.summary()["qoe"])

A job writes into a draft folder, which is then renamed to `runs/KEY`. The key is a fingerprint of everything
that the result depends on. So whatever is under `runs/` is complete and up to date, however the last process
ended, and resuming needs no other state. Workers stay alive from one batch to the next.
"""

import json
import shutil
import uuid
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from itertools import count
from pathlib import Path
from time import sleep
from typing import Any, NamedTuple, Self

from filelock import FileLock, Timeout

from abrlab.errors import InputError
from abrlab.progress import Progress, no_progress
from abrlab.storage import fingerprint, writing
from abrlab.testbed.experiments.inputs import Input, reads_changed
from abrlab.testbed.experiments.workers import LocalPool, Pool, Request, worker_count
from abrlab.testbed.results.stored import run_folder

SUMMARY_FILE = "summary.json"
_POLL_S = 0.5

Say = Callable[[str], None]
"""Takes a line of news for the user."""


def say_nothing(message: str) -> None:
    """The `Say` for callers that want no messages."""


class Job(NamedTuple):
    """One call of a function in a worker process."""

    name: str
    """For messages."""
    task: str
    """`module:function`. It gets `arguments`, `seed` and a folder, writes `SUMMARY_FILE` there, and returns
    the plugins that it used."""
    arguments: Mapping[str, Any]
    """Plain JSON."""
    inputs: Sequence[Input]
    """The files that `arguments` names."""
    digest: str
    """A fingerprint of all that the result depends on, except the seed."""
    folder: str
    """Where the job's relative paths start."""
    seed: int = 1
    remote_arguments: Mapping[str, Any] | None = None
    """In place of `arguments` on a cluster, if they must differ."""

    @property
    def key(self) -> str:
        return fingerprint(self.digest, self.seed)


class Outcome(NamedTuple):
    job: Job
    folder: Path
    error: str | None

    def summary(self) -> dict[str, Any]:
        """What a job without an `error` stored."""
        return _read_summary(self.folder)


def has_complete_summary(folder: Path) -> bool:
    try:
        return bool(_read_summary(folder)["status"] == "complete")
    except (OSError, ValueError, LookupError, TypeError):
        return False


def _read_summary(folder: Path) -> dict[str, Any]:
    return dict(json.loads((folder / SUMMARY_FILE).read_bytes()))


class JobRunner:
    """Runs batches of jobs into one folder. As a context manager it locks the folder and owns the workers."""

    def __init__(
        self,
        folder: Path,
        workers: int | None = None,
        cluster: str | None = None,
        *,
        engine: str = "sim",
        noun: str = "experiment",
        say: Say = say_nothing,
        is_complete: Callable[[Path], bool] = has_complete_summary,
    ) -> None:
        """`noun` is for messages. `is_complete` says whether a stored result can be used again."""
        if cluster is not None and workers is not None:
            raise InputError(
                "--workers is for this machine, and a cluster has its own; remove one of the two"
            )
        self.folder = folder
        self.errors: dict[str, str] = {}
        """Why each job failed, by key."""
        self._workers, self._cluster = worker_count(workers, engine), cluster
        self._noun, self._say, self._is_complete = noun, say, is_complete
        self._pool: Pool | None = None
        self._lock = FileLock(folder / ".lock")
        # A name of its own, in case a worker of a killed runner is still writing.
        self._drafts = folder.absolute() / ".drafts" / uuid.uuid4().hex[:8]

    def __enter__(self) -> Self:
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            self._lock.acquire(blocking=False)
        except Timeout:
            raise InputError(
                f"{self.folder}: another {self._noun} is running here; wait, or give --out another folder"
            ) from None
        except OSError as error:
            raise InputError(f"cannot make the folder {self.folder}: {error.strerror}") from None
        return self

    def __exit__(self, *_: object) -> None:
        try:
            if self._pool:
                self._pool.close()
        finally:
            shutil.rmtree(self._drafts.parent, ignore_errors=True)
            self._lock.release()

    def current(self, job: Job) -> Job:
        """The job, under a new key if its plugins read a file that has changed since its stored result."""
        while reads_changed(run_folder(self.folder, job.key), Path(job.folder)):
            job = job._replace(digest=fingerprint(job.digest))
        return job

    def run(
        self,
        jobs: Sequence[Job],
        progress: Progress = no_progress,
        *,
        on_start: Callable[[], object] = lambda: None,
        stop_on_bad_input: bool = False,
    ) -> list[Outcome]:
        """Run the jobs that the folder does not hold yet, in order. A job that fails does not stop the rest.

        `on_start` is called once the workers have been reached, if there is work for them. With
        `stop_on_bad_input`, a job's `InputError` is raised here.
        """
        jobs = list(map(self.current, jobs))
        distinct = {job.key: job for job in jobs}
        to_do = [job for key, job in distinct.items() if not self._is_complete(run_folder(self.folder, key))]
        if done := len(distinct) - len(to_do):
            self._say(f"{done:,} of {len(distinct):,} runs are already done.")
        if to_do:
            self._pool = self._pool or self._open_pool()
            on_start()
            self._run_all(self._pool, to_do, progress, stop_on_bad_input)
        return [Outcome(job, run_folder(self.folder, job.key), self.errors.get(job.key)) for job in jobs]

    def _open_pool(self) -> Pool:
        if self._cluster is None:
            return LocalPool(self._workers)
        from abrlab.testbed.experiments.cluster import ClusterPool

        return ClusterPool(self._cluster, self._say)

    def _run_all(self, pool: Pool, jobs: Sequence[Job], progress: Progress, stop_on_bad_input: bool) -> None:
        waiting = list(reversed(jobs))
        running: dict[Future[Any], Job] = {}
        while waiting or running:
            progress(len(jobs) - len(waiting) - len(running), len(jobs))
            capacity = pool.capacity()
            while waiting and len(running) < capacity:
                job = waiting.pop()
                running[pool.submit(self._request(job))] = job
            if not running:
                sleep(_POLL_S)
            for done in wait(running, _POLL_S, FIRST_COMPLETED).done:
                job = running.pop(done)
                draft = self._drafts / job.key
                if failure := pool.collect(done, draft):
                    if failure.bad_input and stop_on_bad_input:
                        raise InputError(f"{job.name}: {failure.message}")
                    self.errors[job.key] = failure.message
                    shutil.rmtree(draft, ignore_errors=True)
                else:
                    self.errors.pop(job.key, None)
                    _keep(draft, run_folder(self.folder, job.key))
        progress(len(jobs), len(jobs))

    def _request(self, job: Job) -> Request:
        arguments = (self._cluster and job.remote_arguments) or job.arguments
        return Request(job.task, arguments, job.seed, job.inputs, job.folder, str(self._drafts / job.key))


def _keep(draft: Path, folder: Path) -> None:
    with writing(folder):
        folder.parent.mkdir(exist_ok=True)
        shutil.rmtree(folder, ignore_errors=True)  # Only an incomplete result can be here.
        draft.rename(folder)


def resumable_folder(wanted: Path, can_use: Callable[[Path], bool]) -> Path:
    """The first of `wanted`, `wanted-2` and so on that is new or empty, or that `can_use` accepts."""
    folder, numbers = wanted, count(2)
    try:
        while not (_is_unused(folder) or can_use(folder)):
            whole = wanted.resolve() if wanted.name in ("", "..") else wanted
            folder = whole.with_name(f"{whole.name}-{next(numbers)}")
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}; give --out a new folder") from None
    return folder


def marked_folder(wanted: Path, marker: str, identity: str) -> Path:
    """As `resumable_folder`, where a folder can be used again if its file `marker` holds `identity`."""
    return resumable_folder(
        wanted,
        lambda folder: (folder / marker).is_file() and (folder / marker).read_bytes() == identity.encode(),
    )


def _is_unused(folder: Path) -> bool:
    return not folder.exists() or (folder.is_dir() and all(p.name.startswith(".") for p in folder.iterdir()))
