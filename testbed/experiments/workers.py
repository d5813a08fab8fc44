"""Worker processes on this machine: the pool that starts them, and the loop that runs in each.

A worker reads one request on each line of its input, and answers with a failure or null. It exits when its
input closes, so it cannot outlive the runner, even one that was killed.

Workers are plain subprocesses with one pipe each. In the pools of `multiprocessing` and loky, a job that
kills its process breaks the whole pool, and cannot be told from the other jobs that were running.
"""

import json
import os
import shutil
import subprocess
import sys
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from pkgutil import resolve_name
from queue import SimpleQueue
from threading import Lock, Thread
from typing import Any, NamedTuple, TextIO

from abrlab import limits
from abrlab.controller.plugin_files import forget_files, seed_global_generators
from abrlab.errors import AbrlabError, InputError, RunError, quote
from abrlab.storage import write_json
from abrlab.testbed.console import tolerate_any_encoding
from abrlab.testbed.experiments.inputs import READS_FILE, Input, ReadLog

_MOST_WORKERS = 1024
_TRIES = 2
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

Process = subprocess.Popen[str]


class Request(NamedTuple):
    """A job as a worker gets it. The fields are those of `Job`."""

    task: str
    arguments: Mapping[str, Any]
    seed: int
    inputs: Sequence[Input]
    folder: str
    out: str


class Failure(NamedTuple):
    message: str
    bad_input: bool = False


class Pool(ABC):
    """Where the runner sends its jobs."""

    @abstractmethod
    def capacity(self) -> int:
        """How many jobs to have submitted at once. It is called often, and raises if the pool is lost."""

    @abstractmethod
    def submit(self, request: Request) -> Future[Any]: ...

    @abstractmethod
    def collect(self, done: Future[Any], out: Path) -> Failure | None:
        """Make sure that the job's result is in `out`, or return why it failed."""

    @abstractmethod
    def close(self) -> None: ...


class LocalPool(Pool):
    def __init__(self, count: int) -> None:
        self._count = count
        self._workers = Workers()
        self._threads = ThreadPoolExecutor(count)

    def capacity(self) -> int:
        return 2 * self._count

    def submit(self, request: Request) -> Future[Failure | None]:
        return self._threads.submit(self._workers.run, request)

    def collect(self, done: Future[Failure | None], out: Path) -> Failure | None:
        try:
            return done.result()
        except OSError as error:
            return Failure(f"no worker process could be started ({error.strerror}); use fewer workers")

    def close(self) -> None:
        self._workers.close()
        self._threads.shutdown(cancel_futures=True)


def worker_count(wanted: int | None, engine: str) -> int:
    """By default one for each core. A run on a wall clock needs two, for its server and its players."""
    if wanted is None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        return cores if engine == "sim" else max(cores // 2, 1)
    if type(wanted) is not int or wanted < 1:
        raise InputError(f"workers = {quote(wanted)}: it must be a whole number, 1 or more")
    limits.check_limit("workers", min(wanted, 10**30), _MOST_WORKERS)
    return wanted


class Workers:
    """Each thread that calls `run` gets a process to itself, which is kept for later jobs."""

    def __init__(self) -> None:
        self._idle: list[Process] = []
        self._busy: set[Process] = set()
        self._closed = False
        self._lock = Lock()

    def run(self, request: Request) -> Failure | None:
        """Do the job, or return why it failed. A job whose process dies gets a second try."""
        for _ in range(_TRIES):
            shutil.rmtree(request.out, ignore_errors=True)
            with self._lock:
                if self._closed:
                    return Failure("the workers were stopped")
                process = self._idle.pop() if self._idle else _start()
                self._busy.add(process)
            answer = _ask(process, json.dumps(request, default=str))
            with self._lock:
                self._busy.remove(process)
                if answer and not self._closed:
                    self._idle.append(process)
                    failure = json.loads(answer)
                    return Failure(*failure) if failure else None
            status = _end(process)
        how = f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"
        return Failure(
            f"its worker process {how}, in each of {_TRIES} tries; a plugin crashed it, or memory ran out"
        )

    def release_idle(self) -> None:
        with self._lock:
            while self._idle:
                _end(self._idle.pop())

    def close(self) -> None:
        with self._lock:
            self._closed = True
            for process in self._busy:
                process.kill()
        self.release_idle()


def _start() -> Process:
    same_everywhere = {"PYTHONHASHSEED": "0", "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    return subprocess.Popen(
        # On Windows, importing numpy hangs once another thread is reading standard input.
        [sys.executable, "-P", "-c", f"import numpy.random, {__name__} as worker; worker.serve()"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        env=_ONE_THREAD | os.environ | same_everywhere,
        process_group=0,  # Only the runner gets Ctrl-C.
    )


def _ask(process: Process, line: str) -> str:
    assert process.stdin and process.stdout  # noqa: PT018
    try:
        print(line, file=process.stdin, flush=True)
        return str(process.stdout.readline())
    except OSError:
        return ""


def _end(process: Process) -> int:
    with suppress(OSError, subprocess.TimeoutExpired):
        process.communicate(timeout=2)
    process.kill()
    return process.wait()


def serve() -> None:
    """The main function of a worker process."""
    # The pipes get new descriptors, so that what a plugin prints goes to standard error.
    pipe, answers = os.fdopen(os.dup(0)), os.fdopen(os.dup(1), "w")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    tolerate_any_encoding()
    log = ReadLog()
    lines: SimpleQueue[str] = SimpleQueue()
    Thread(target=_listen, args=(pipe, lines), daemon=True).start()
    while True:
        request, failure = Request(*json.loads(lines.get())), None
        try:
            _do(request, log)
        except (Exception, SystemExit, KeyboardInterrupt) as error:
            failure = Failure(describe_error(error), isinstance(error, InputError))
        sys.stdout.flush()
        try:
            print(json.dumps(failure), file=answers, flush=True)
        except BrokenPipeError:
            os._exit(0)


def describe_error(error: BaseException) -> str:
    return str(error) if isinstance(error, AbrlabError) else f"the run was ended by {error!r}"


def _listen(pipe: TextIO, lines: SimpleQueue[str]) -> None:
    for line in pipe:
        lines.put(line)
    os._exit(0)


def _do(request: Request, log: ReadLog) -> None:
    task, inputs = resolve_name(request.task), [Input(*fields) for fields in request.inputs]
    # A plugin's global state must not make a result depend on which worker got the job.
    forget_files()
    seed_global_generators(request.seed)
    log.begin_run()
    plugins = task(request.arguments, request.seed, Path(request.out))
    known = (file for one in inputs for file in one.files().values())
    if reads := log.reads(plugins, Path(request.folder), known):
        write_json(Path(request.out, READS_FILE), reads)
    for one in inputs:
        if one.has_changed():
            raise RunError(f"{one.path} changed during the runs; give the same command again")
