"""Whether real players' timeouts are met in the reference cells and in drawn cells, and at what cost."""

import tempfile
from pathlib import Path
from statistics import fmean

from cell_runs import play_all
from measuring import PLANNER, ROOT, figure, measurement
from wording import table

from abrlab.server.client.fetcher import PLAYER_TIMEOUTS
from abrlab.testbed.bench.cells import BenchCell, draw_cells, read_cell
from abrlab.testbed.bench.rivals import Controller

SEED, CELLS = 1000, 20


def play(cells):
    """The planner's totals, for each preset, with `avoid_timeouts` off and on."""
    results = {}
    for preset in PLAYER_TIMEOUTS:
        for name, avoid in {"off": False, "on": True}.items():
            settings = {"clients.timeouts": preset, "access_point.avoid_timeouts": avoid}
            planner = Controller("planner", "planner", "priced-index", settings)
            runs = play_all([(cell, planner) for cell in cells])
            results.setdefault(preset, {})[name] = {
                "viewers": sum(group.get("count", 1) for cell in cells for group in cell.data["clients"]),
                "timeouts": sum(run["timeouts"] for run in runs),
                "gave_up": sum(run["gave_up"] for run in runs),
                "qoe": fmean(run["qoe"] for run in runs),
            }
    return results


@measurement(needs_data=True, pinned=PLANNER)
def reference(data):
    cells = [read_cell(path, data) for path in sorted((ROOT / "benchmarks" / "cells").glob("*.toml"))]
    return play([BenchCell(cell.name, cell.data | {"training_traces": None}, data) for cell in cells])


@measurement(pinned=PLANNER)
def drawn():
    with tempfile.TemporaryDirectory() as folder:
        cells = draw_cells(SEED, CELLS, Path(folder))
        with_outages = [cell for cell in cells if "tunnels" in str(cell.data)]
        return {
            "without outages": play([cell for cell in cells if cell not in with_outages]),
            "with outages": play(with_outages),
        }


@figure
def by_preset():
    sets = {"reference": reference()} | {f"drawn, {name}": found for name, found in drawn().items()}
    rows = []
    for name, presets in sets.items():
        for preset, result in presets.items():
            off, on = result["off"], result["on"]
            counts = (f"{off[key]} → {on[key]}" for key in ("timeouts", "gave_up"))
            rows.append([name, f"`{preset}`", on["viewers"], *counts, f"{off['qoe']:.2f} → {on['qoe']:.2f}"])
    return table(["cells", "`timeouts`", "viewers", "timeouts", "viewers that gave up", "QoE"], rows, names=2)
