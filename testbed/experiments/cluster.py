"""The job runner's pool on a Dask cluster.

A Dask task hands its job to a worker process like a local one. So results are the same, a threaded Dask
worker uses all its cores, and a plugin that crashes does not take the Dask worker with it.
"""

import logging
import time
import warnings
import zlib
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Future
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from abrlab.errors import InputError, RunError, quote
from abrlab.storage import write_whole
from abrlab.testbed.experiments.inputs import Input, abrlab_digest, unpack, with_inputs
from abrlab.testbed.experiments.workers import Failure, Pool, Request, Workers

_CONNECT_S = 10
_WITHOUT_WORKERS_S = 120
_COUNT_EVERY_S = 1.0

Files = dict[str, bytes]

_workers = Workers()
"""The processes of the Dask worker that imports this module."""


def run_remotely(request: Request, names: Sequence[str], code: str, *packed: Files) -> Failure | Files:
    """The Dask task. It returns the job's files, or why it failed. `names` and `packed` are by input."""
    if abrlab_digest() != code:
        return Failure("a Dask worker has another version of abrlab's code; install the same everywhere")
    from distributed import get_worker

    copies = [
        one._replace(path=str(unpack(one.digest, files) / name))
        for one, name, files in zip(request.inputs, names, packed, strict=True)
    ]
    with TemporaryDirectory(dir=get_worker().local_directory) as scratch:
        out, arguments = Path(scratch, "run"), with_inputs(request.arguments, copies)
        failure = _workers.run(request._replace(arguments=arguments, inputs=(), out=str(out)))
        if failure is None:
            stored = filter(Path.is_file, out.rglob("*"))
            return {file.relative_to(out).as_posix(): zlib.compress(file.read_bytes(), 1) for file in stored}
    for copy, original in zip(copies, request.inputs, strict=True):
        failure = failure._replace(message=failure.message.replace(copy.path, original.path))
    return failure


def release_idle() -> None:
    _workers.release_idle()


def _silence_dask() -> ExitStack:
    """Hide Dask's log, which has tracebacks for errors that are handled here. Close the result to undo it."""
    restore = ExitStack()
    for log in map(logging.getLogger, ("distributed", "distributed.client")):
        restore.callback(log.setLevel, log.level)
        log.setLevel(logging.CRITICAL + 1)
    return restore


class ClusterPool(Pool):
    def __init__(self, address: str, say: Callable[[str], None]) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError("--cluster needs Dask; in abrlab's folder: pip install '.[cluster]'") from None
        self._address, self._say = address, say
        self._sent: dict[str, Any] = {}
        self._threads, self._counted_s, self._had_workers_s = -1, -_COUNT_EVERY_S, time.monotonic()
        self._quiet = _silence_dask()
        dask: Any = distributed
        try:
            self._client = dask.Client(address, timeout=_CONNECT_S, set_as_default=False)
        except Exception as error:
            self._quiet.close()
            raise InputError(
                f"--cluster {quote(address)}: no Dask scheduler answers there ({error}); "
                "give the address that `dask scheduler` prints"
            ) from None
        self._executor = self._client.get_executor(pure=False)

    def capacity(self) -> int:
        if (now_s := time.monotonic()) > self._counted_s + _COUNT_EVERY_S:
            self._count_threads(now_s)
        return 2 * self._threads

    def submit(self, request: Request) -> Future[Any]:
        task = partial(run_remotely, request, [one.name for one in request.inputs], abrlab_digest())
        try:
            future: Future[Any] = self._executor.submit(task, *map(self._send, request.inputs))
        except InputError:
            raise
        except Exception as error:
            raise self._lost(error) from None
        return future

    def collect(self, done: Future[Any], out: Path) -> Failure | None:
        try:
            answer = done.result()
        except (Exception, CancelledError) as error:
            self._count_threads(time.monotonic())
            return Failure(
                f"Dask could not run it: {error!r}; install abrlab on the scheduler and each worker"
            )
        if isinstance(answer, Failure):
            return answer
        for name, data in answer.items():
            if (out / name).resolve().is_relative_to(out.resolve()):
                write_whole(out / name, zlib.decompress(data))
        return None

    def close(self) -> None:
        with suppress(Exception):  # A cluster that is gone needs no tidying.
            if self._client.status == "running":
                self._client.run(release_idle, on_error="ignore", callback_timeout=_CONNECT_S)
        with suppress(Exception):
            self._client.close(timeout=_CONNECT_S)
        self._quiet.close()

    def _send(self, one: Input) -> Any:
        """Send it as a task, which the scheduler can repeat. Scattered data would be lost with its worker."""
        digest = one.digest
        if digest not in self._sent:
            packed = one.packed()
            if one.has_changed():
                raise InputError(f"{one.path} changed during the runs; give the same command again")
            with warnings.catch_warnings(action="ignore"):  # Dask warns that the graph is large.
                self._sent[digest] = self._client.submit(partial(dict, packed), key=f"abrlab-input-{digest}")
        return self._sent[digest]

    def _count_threads(self, now_s: float) -> None:
        try:
            if self._client.status != "running":
                raise ConnectionError(self._client.status)
            threads = sum(self._client.nthreads(callback_timeout=3 * _CONNECT_S).values())
        except Exception as error:
            raise self._lost(error) from None
        if threads:
            self._had_workers_s = now_s
        elif self._threads:
            self._say(f"The cluster has no workers; waiting up to {_WITHOUT_WORKERS_S} s for one.")
        elif now_s > self._had_workers_s + _WITHOUT_WORKERS_S:
            raise RunError(
                f"the cluster at {self._address} has no workers; start some, and give the same command again"
            )
        self._threads, self._counted_s = threads, now_s

    def _lost(self, error: Exception) -> RunError:
        return RunError(
            f"the Dask scheduler at {self._address} was lost ({error!r}); the same command resumes"
        )
