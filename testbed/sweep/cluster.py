"""A sweep on Dask.

A task hands its spec to a worker process like a local sweep's, so results are the same, a threaded Dask
worker uses all its cores, and a plugin that crashes does not take the Dask worker with it.
"""

import logging
import time
import warnings
import zlib
from collections.abc import Callable
from concurrent.futures import CancelledError, Future
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from abrlab.errors import InputError, RunError, quote
from abrlab.storage import write_whole
from abrlab.testbed.scenario.schema import without_origin_credentials
from abrlab.testbed.sweep.dependencies import abrlab_digest
from abrlab.testbed.sweep.inputs import Input, unpack
from abrlab.testbed.sweep.plan import RunSpec, SweepRun
from abrlab.testbed.sweep.pool import Pool
from abrlab.testbed.sweep.workers import Workers

_CONNECT_S = 10
_WITHOUT_WORKERS_S = 120
_LOOK_EVERY_S = 1.0

Files = dict[str, bytes]

_workers = Workers()
"""Those of the Dask worker that imports this module."""


def run_shipped(spec: RunSpec, code: str, *packed: Files) -> str | Files:
    """The task. It returns the run's files, or the cause of its failure."""
    if abrlab_digest() != code:
        return "a Dask worker has another version of abrlab's code; install the same everywhere"
    from distributed import get_worker

    originals, inputs = {}, []
    for (found, digest), name, files in zip(spec["inputs"], spec["names"], packed, strict=True):
        here = str(unpack(digest, files) / name)
        originals[here] = found[1]
        inputs.append((Input(*found)._replace(path=here), digest))
    with TemporaryDirectory(dir=get_worker().local_directory) as scratch:
        out = Path(scratch, "run")
        cause = _workers.run(spec | {"inputs": inputs, "shipped": True}, out)
        if cause is None:
            stored = filter(Path.is_file, out.rglob("*"))
            return {file.relative_to(out).as_posix(): zlib.compress(file.read_bytes(), 1) for file in stored}
    for here, original in originals.items():
        cause = cause.replace(here, original)
    return cause


def release_idle() -> None:
    _workers.release_idle()


def _quieten() -> ExitStack:
    """Until it is closed. Dask logs tracebacks for what is told here in a line."""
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
        self._shipped: dict[str, Any] = {}
        self._threads, self._looked_s, self._staffed_s = -1, -_LOOK_EVERY_S, time.monotonic()
        self._quiet = _quieten()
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

    def room(self) -> int:
        if (now_s := time.monotonic()) > self._looked_s + _LOOK_EVERY_S:
            self._look(now_s)
        return 2 * self._threads

    def submit(self, job: SweepRun, draft: Path) -> Future[Any]:
        spec = job.spec()
        spec["scenario"] = without_origin_credentials(spec["scenario"])  # The ladders stand for the video.
        spec["names"] = [found.name for found, _ in spec["inputs"]]
        try:
            packed = [self._ship(found, digest) for found, digest in spec["inputs"]]
            future: Future[Any] = self._executor.submit(partial(run_shipped, spec, abrlab_digest()), *packed)
        except InputError:
            raise
        except Exception as error:
            raise self._lost(error) from None
        return future

    def collect(self, done: Future[Any], draft: Path) -> str | None:
        try:
            answer = done.result()
        except (Exception, CancelledError) as error:
            self._look(time.monotonic())
            return f"Dask could not run it: {error!r}; see that the scheduler and each worker have abrlab"
        if isinstance(answer, str):
            return answer
        for name, data in answer.items():
            if (draft / name).resolve().is_relative_to(draft.resolve()):
                write_whole(draft / name, zlib.decompress(data))
        return None

    def close(self) -> None:
        with suppress(Exception):  # A cluster that is gone needs no tidying.
            if self._client.status == "running":
                self._client.run(release_idle, on_error="ignore", callback_timeout=_CONNECT_S)
        with suppress(Exception):
            self._client.close(timeout=_CONNECT_S)
        self._quiet.close()

    def _ship(self, found: Input, digest: str) -> Any:
        """As a task, which the scheduler can repeat; scattered data would die with its worker."""
        if digest not in self._shipped:
            packed = found.packed()
            if found.digest() != digest:
                raise InputError(f"{found.path} changed while the sweep ran; run the sweep again")
            with warnings.catch_warnings(action="ignore"):  # that the graph is large
                self._shipped[digest] = self._client.submit(
                    partial(dict, packed), key=f"abrlab-input-{digest}"
                )
        return self._shipped[digest]

    def _look(self, now_s: float) -> None:
        try:
            if self._client.status != "running":
                raise ConnectionError(self._client.status)
            threads = sum(self._client.nthreads(callback_timeout=3 * _CONNECT_S).values())
        except Exception as error:
            raise self._lost(error) from None
        if threads:
            self._staffed_s = now_s
        elif self._threads:
            self._say(f"The cluster has no workers; waiting up to {_WITHOUT_WORKERS_S} s for one.")
        elif now_s > self._staffed_s + _WITHOUT_WORKERS_S:
            raise RunError(
                f"the cluster at {self._address} has no workers; start some, and run the sweep again"
            )
        self._threads, self._looked_s = threads, now_s

    def _lost(self, error: Exception) -> RunError:
        return RunError(
            f"the Dask scheduler at {self._address} was lost ({error!r}); the same command resumes the sweep"
        )
