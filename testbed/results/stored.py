"""Stored results that hold many runs.

- A sweep: `sweep.json` lists the grid, and `runs/KEY/` holds each finished run.
- A replay: `replay.json` holds each policy's figures on each trace.
- A bench: `bench.json` holds the scores of each policy and rival on each set of traces or cells.
- A search: `tune.json` holds its trials and the best settings.
"""

import os
import platform
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import abrlab
from abrlab.errors import InputError, quote, suggest
from abrlab.storage import new_folder, read_versioned, write_json
from abrlab.testbed.results.result import Result, load_result
from abrlab.testbed.results.tables import TIDY_TABLES, Row, tidy_rows

SWEEP_FORMAT = "abrlab sweep"
SWEEP_VERSION = 2
"""Version 1 has no `set`, and read every scenario as one of version 1."""
SWEEP_FILE = "sweep.json"
Replayed = dict[str, Any]
"""One policy's result, as the JSON has it."""

BENCH_FILE = "bench.json"
BENCH_FORMAT = "abrlab-bench"
BENCH_VERSION = 1
BENCH_MARKER = ".abrlab-bench"
"""It says which bench a folder belongs to, from before its first run."""

TUNE_FILE = "tune.json"
TUNE_FORMAT = "abrlab-tune"
TUNE_VERSION = 1
TUNE_MARKER = ".abrlab-tune"

REPLAY_FILE = "replay.json"

_REPLAY_FORMAT = "abrlab-replay"
_REPLAY_VERSION = 1
_REPLAY_FIGURES = (
    "qoe", "segments", "bytes", "mean_bitrate_kbps", "switches", "stall_count", "stall_seconds",
    "startup_seconds", "qoe_quality", "qoe_stalls", "qoe_switches",
)  # fmt: skip


def run_folder(folder: Path, key: str) -> Path:
    return folder / "runs" / key


def finished_run(folder: Path) -> Result | None:
    """The run in this folder, if it is there and complete."""
    try:
        result = load_result(folder)
    except InputError:
        return None
    return result if result.summary.get("status") == "complete" else None


@dataclass(frozen=True, repr=False)
class Sweep:
    """A stored sweep. Its runs are read from the folder on demand."""

    folder: Path
    about: Mapping[str, Any]
    """The contents of `sweep.json`."""

    def __repr__(self) -> str:
        return f"<Sweep of {len(self.about['runs'])} runs in {self.folder}, {self.about['status']}>"

    @cached_property
    def runs(self) -> list[Row]:
        """What `abrlab sweep --json` prints under `runs`: `settings` and summary, in grid order."""
        return [run for run, _ in self.results()]

    @property
    def failures(self) -> list[Row]:
        """The runs that failed, each with its `settings`, `seed` and `error`."""
        return [entry for entry in self.about["runs"] if "error" in entry]

    def results(self) -> Iterator[tuple[Row, Result | None]]:
        """Each entry of `runs`, with the run itself unless it failed or is still to do."""
        for entry in self.about["runs"]:
            run = {key: entry[key] for key in ("scenario", "settings", "seed")}
            if result := finished_run(run_folder(self.folder, entry["key"])):
                yield run | result.summary, result
            elif "error" in entry:
                yield run | {"status": "failed", "error": entry["error"]}, None
            else:
                yield run | {"status": "pending"}, None

    def rows(self, table: str = "runs") -> Iterator[Row]:
        """Flat rows for `pandas.DataFrame`: one for each of the `runs`, or for each of their `viewers`."""
        if table not in TIDY_TABLES:
            raise InputError(f"a sweep has no table {quote(table)}; {suggest(table, TIDY_TABLES)}")
        return tidy_rows(table, (run for run, _ in self.results()))


def load_sweep(folder: str | os.PathLike[str]) -> Sweep:
    """A stored sweep, finished or not."""
    path = Path(folder, SWEEP_FILE)
    if not path.is_file():
        raise InputError(f"{folder}: there is no {SWEEP_FILE} here; name a folder that `abrlab sweep` wrote")
    about = read_versioned(path, SWEEP_FORMAT, SWEEP_VERSION)
    if not _is_valid_sweep(about):
        raise InputError(f"{path}: the list of runs is damaged; delete this file and run the sweep again")
    return Sweep(Path(folder), about)


def _is_valid_sweep(about: dict[str, Any]) -> bool:
    try:
        return (
            isinstance(about["status"], str)
            and isinstance(about.get("set", {}), dict)
            and all(
                re.fullmatch("[0-9a-f]+", entry["key"])
                and isinstance(entry["scenario"], str)
                and isinstance(entry["settings"], dict)
                and isinstance(entry["seed"], int)
                and isinstance(entry.get("error", ""), str)
                for entry in about["runs"]
            )
        )
    except (KeyError, TypeError):
        return False


def knows_future(replayed: Replayed) -> bool:
    """Whether this is `offline`, which is shown as an upper bound and is not ranked."""
    return "resolution_seconds" in replayed


def store_replay(
    out: Path,
    command: str,
    settings: Mapping[str, Any],
    policies: Sequence[Replayed],
    warnings: Sequence[str] = (),
) -> Path:
    """Write a new folder, `out` unless that holds anything, and return it."""
    folder = new_folder(out)
    host = {"python": platform.python_version(), "platform": platform.platform(), "cores": os.cpu_count()}
    stored = {
        "format": _REPLAY_FORMAT,
        "version": _REPLAY_VERSION,
        "abrlab": abrlab.__version__,
        "command": command,
    }
    results = {"settings": settings, "warnings": warnings, "policies": policies}
    write_json(folder / REPLAY_FILE, stored | {"host": host} | results)
    return folder


def read_replay(folder: Path) -> dict[str, Any]:
    """What `store_replay` wrote there."""
    path = folder / REPLAY_FILE
    stored = read_versioned(path, _REPLAY_FORMAT, _REPLAY_VERSION)
    if not _is_valid_replay(stored):
        raise InputError(f"{path}: parts of this replay are missing or damaged; run the replay again")
    return stored


def _is_valid_replay(stored: dict[str, Any]) -> bool:
    try:
        names = {tuple(row["name"] for row in replayed["traces"]) for replayed in stored["policies"]}
        return (
            len(names) == 1
            and bool(names.pop())
            and isinstance(stored["settings"], dict)
            and all(
                isinstance(replayed["policy"], str) and all(abs(row[key]) < 1e300 for key in _REPLAY_FIGURES)
                for replayed in stored["policies"]
                for row in replayed["traces"]
            )
        )
    except (KeyError, TypeError):
        return False


def read_bench(folder: Path) -> dict[str, Any]:
    if not (folder / BENCH_FILE).exists():
        raise InputError(f"{folder}: this bench has not finished; its `abrlab bench` command resumes it")
    stored = read_versioned(folder / BENCH_FILE, BENCH_FORMAT, BENCH_VERSION)
    if not _is_valid_bench(stored):
        raise InputError(f"{folder / BENCH_FILE}: parts of it are missing or damaged; run the bench again")
    return stored


def _is_valid_bench(stored: dict[str, Any]) -> bool:
    """The scores themselves are checked when they are compared."""
    try:
        texts = [
            stored["suite"],
            stored.get("caption", ""),
            *stored.get("credits", ()),
            *stored["rivals"].values(),
        ]
        texts += [failure["error"] for failure in stored.get("failures", ())]
        leads = [its for one in stored["sets"] for its in one["leads"].values()]
        return (
            all(isinstance(text, str) for text in texts)
            and all(its and all(abs(lead) < 1e300 for lead in its) for its in leads)
            and bool(stored.get("failures") or any(one["scores"] and one["items"] for one in stored["sets"]))
        )
    except (KeyError, TypeError, AttributeError):
        return False
