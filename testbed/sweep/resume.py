"""Which folder a sweep goes into: one that it continues, or else a new one."""

from collections.abc import Callable
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

from abrlab.credentials import without_credentials
from abrlab.errors import InputError
from abrlab.storage import fingerprint
from abrlab.testbed.results.stored import SWEEP_FILE, Sweep, load_sweep
from abrlab.testbed.sweep.grid import Grid

MARKER = ".abrlab-sweep"


def folder_for(grid: Grid, wanted: Path, named: bool = True) -> Path:
    """`wanted`, or else `wanted-2` and so on, so that another sweep's tables are not replaced.

    A folder that the user `named` is kept if the same keys are varied. A default one is kept only if the
    new grid holds all of the old.
    """
    grid.check()
    folder, numbers = wanted, count(2)
    try:
        while True:
            if (folder / SWEEP_FILE).exists():
                if _continues(grid, load_sweep(folder), named):
                    return folder
            elif not folder.exists() or (folder / MARKER).exists() or _is_empty(folder):
                return folder
            elif folder is wanted:
                raise InputError(
                    f"{folder}: this folder holds something other than a sweep; give --out a new one"
                )
            whole = wanted.resolve() if wanted.name in ("", "..") else wanted
            folder = whole.with_name(f"{whole.name}-{next(numbers)}")
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}; give --out a new folder") from None


def with_stored_version(grid: Grid, folder: Path, say: Callable[[str], None]) -> Grid:
    """A sweep that was begun on scenarios of version 1 goes on with them, to keep its stall penalties."""
    carried = _carried(load_sweep(folder)) if (folder / SWEEP_FILE).exists() else {}
    if not carried or "version" in grid.overrides:
        return grid
    say("This sweep keeps the stall penalties that it was begun with; --set version=2 gives today's.")
    return replace(grid, overrides=carried | dict(grid.overrides))


def _carried(stored: Sweep) -> dict[str, Any]:
    return {"version": 1} if stored.about.get("set", {"version": 1}).get("version") == 1 else {}


def _continues(grid: Grid, stored: Sweep, named: bool) -> bool:
    runs, combinations = without_credentials([stored.about["runs"], grid.combinations()])
    if named:
        return all(run["settings"].keys() == combinations[0].keys() for run in runs)
    overrides = without_credentials(_carried(stored) | dict(grid.overrides))
    labels, settings = set(grid.labels()), set(map(fingerprint, combinations))
    return (
        stored.about.get("engine") == grid.engine
        and without_credentials(stored.about.get("set", overrides)) == overrides
        and all(run["scenario"] in labels and fingerprint(run["settings"]) in settings for run in runs)
    )


def _is_empty(folder: Path) -> bool:
    return all(path.name.startswith(".") for path in folder.iterdir())
