"""The commands for the slot model of Singh and Kumar's paper.

`solve` computes a scenario's prices, thresholds and indices. `paper` reproduces the paper's four studies.
"""

import gc
from collections.abc import Iterator, Mapping, Sequence
from enum import StrEnum
from itertools import islice
from pathlib import Path
from typing import Annotated, Any

import typer

from abrlab.testbed.cli.common import (
    JsonOption,
    ScenarioArgument,
    SetOption,
    json_only,
    notice,
    print_json,
    print_table,
    progress_bar,
    warn,
)
from abrlab.units import format_rate

_MAX_ROUNDS = 1_000_000


_MAX_GROUPS = 12
_MAX_CASES = 24
_MAX_ROWS = 20

Fields = Mapping[str, Any]


class Method(StrEnum):
    AUTO = "auto"
    LP = "lp"
    SUBGRADIENT = "subgradient"
    TWO_POLICY = "two-policy"


def solve(
    scenario_file: ScenarioArgument,
    method: Annotated[
        Method,
        typer.Option(
            help="auto and lp are exact. subgradient and two-policy are the paper's iterative methods."
        ),
    ] = Method.AUTO,
    rounds: Annotated[
        int,
        typer.Option(
            metavar="N", min=1, max=_MAX_ROUNDS, help="The maximum number of rounds of an iterative method."
        ),
    ] = 10_000,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="Save the thresholds and their plots here. A later run can load the thresholds.",
        ),
    ] = None,
    settings: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Compute the paper's prices, thresholds and indices for a scenario, without streaming."""
    gc.set_threshold(100_000)  # Collect rarely: imports and tables create many objects, but little garbage.
    from abrlab.controller.slot_model.solve import solve_cell
    from abrlab.testbed.paper.solution import THRESHOLDS_NAME, assumed_goodputs, save_solution
    from abrlab.testbed.scenario.build import build_cell
    from abrlab.testbed.scenario.load import load_scenario, parse_settings
    from abrlab.testbed.scenario.schema import error_context

    with json_only(as_json):
        scenario = load_scenario(scenario_file, parse_settings(settings or []))
        with progress_bar("Encoding") as progress:
            cell = build_cell(scenario, progress)
        goodputs_bps = assumed_goodputs(scenario, cell)
        with error_context(scenario), progress_bar("Iterating") as progress:
            solved = solve_cell(cell, goodputs_bps, method.value, rounds, progress)
    solved["warnings"] += cell.warnings
    folder = out and save_solution(solved, out)
    if as_json:
        print_json(solved | ({"folder": str(folder)} if folder else {}))
    else:
        _print_solution(solved, cell.scheduler, cell.channels is not None or cell.peak_power is not None)
    warn(solved["warnings"])
    if folder:
        file = (folder / THRESHOLDS_NAME).resolve().as_posix()
        notice(f'Saved to {folder}. To run it: policy = {{ name = "threshold", file = "{file}" }}')


def _print_solution(solved: Fields, scheduler: str, is_bound: bool) -> None:
    clients, path = solved["clients"], solved["path"]
    for client in clients[:_MAX_GROUPS]:
        if "derived_table" in client:
            _print_derived_table(client)
        _print_thresholds(client)
        if "index" in client:
            _print_index(client, scheduler)
    if len(clients) > _MAX_GROUPS:
        print(f"{len(clients) - _MAX_GROUPS:,} more groups are left out here. --json shows all.\n")
    if solved["method"] != "auto" and path:
        _print_path(path)
    viewers = sum(client["count"] for client in clients)
    rounds = f" (rounds: {len(path):,})" if path else ""
    rows = [
        ("method", solved["method"]),
        ("converged", ("yes" if solved["converged"] else "NO") + rounds),
        ("lower bound on cost per slot" if is_bound else "cost per slot", f"{solved['cost']:.6f}"),
        ("power price", f"{solved['power_price']:.6f}"),
        ("airtime price", f"{solved['airtime_price']:.6f}"),
        ("mean power", f"{solved['power']:.4f}"),
        ("mean channels in use", f"{solved['airtime']:.4f}"),
    ]
    print_table("Solution", ["clients", f"{viewers:,}"], rows)


def _buffer_range(client: Fields, first_level: int, last_level: int) -> str:
    """A range of buffer levels as text: in slots on a table link, and in seconds on a byte link."""
    if "derived_table" in client:
        slot_s = client["policy"]["slot_s"]
        return f"{max(first_level - 0.5, 0) * slot_s:.2f} to {(last_level + 0.5) * slot_s:.2f} s"
    return str(first_level) if first_level == last_level else f"{first_level} to {last_level}"


def _print_thresholds(client: Fields) -> None:
    from abrlab.controller.slot_model.thresholds import threshold_rows

    policy = client["policy"]

    def rows() -> Iterator[list[str]]:
        cases = threshold_rows(policy)
        for label, ranges in islice(cases, _MAX_CASES):
            for number, (first, last, rung, power) in enumerate(ranges):
                action = ["wait", ""] if rung is None else [str(rung), f"{power:g}"]
                yield ["" if number else label, _buffer_range(client, first, last), *action]
        if next(cases, None):
            yield ["(--json has the rest)", "", "", ""]

    buffer = "buffer" if "derived_table" in client else "buffer (slots)"
    print_table(f"{client['name']}: thresholds", ["when", buffer, "rung", "power"], rows(), names=2)


def _print_index(client: Fields, scheduler: str) -> None:
    import numpy as np

    index, rungs = (np.array(client[key]).reshape(len(client[key]), -1) for key in ("index", "index_rung"))
    rows = (
        [_buffer_range(client, level, level), f"{index[level, 0]:.4f}", str(rungs[level, 0])]
        for level in _levels_to_show(len(index))
    )
    print_table(f"{client['name']}: {scheduler}", ["buffer level", "index", "rung"], rows)
    if index.shape[1] > 1:
        print("These are for channel state 0, after rung 0. --json shows every state.\n")
    if "indexable" in client:
        print(f"Indexable: {'yes' if client['indexable'] else 'NO'}\n")


def _print_derived_table(client: Fields) -> None:
    table = client["derived_table"]
    rows = (
        [str(rung), format_rate(bitrate_bps), f"{power:g}", format_rate(1000 * table["goodputs_kbps"][level])]
        + [f"{table[key][rung][level]:.4f}" for key in ("success", "airtime")]
        + [f"{table['quality_cost'][rung]:.4f}"]
        for rung, bitrate_bps in enumerate(client["policy"]["bitrates_bps"])
        for level, power in enumerate(table["powers"])
    )
    title = (
        f"{client['name']}: derived table (slot {1000 * table['slot_seconds']:.4g} ms, "
        f"buffer {table['buffer_slots']} slots, segment {table['play_slots']})"
    )
    print_table(title, ["rung", "bitrate", "power", "goodput", "success", "airtime", "quality cost"], rows)


def _print_path(path: Sequence[Fields]) -> None:
    shown = sorted({*(2**n - 1 for n in range(len(path).bit_length())), len(path) - 1})
    rows = ([f"{number + 1:,}", *(f"{value:.4f}" for value in path[number].values())] for number in shown)
    print_table("Path", ["round", "power price", "airtime price", "power", "channels"], rows)


def _levels_to_show(levels: int) -> list[int]:
    """Every level of a short buffer. For a long one, levels that are spaced geometrically."""
    import numpy as np

    if levels <= _MAX_ROWS:
        return list(range(levels))
    return sorted({round(level) - 1 for level in np.geomspace(1, levels, _MAX_ROWS).tolist()})


def paper(
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The folder to write. Nothing is overwritten.")
    ] = Path("results/paper"),
    runs: Annotated[
        int, typer.Option(metavar="N", min=2, max=1000, help="Runs for each plotted point.")
    ] = 10,
    slots: Annotated[int, typer.Option(metavar="N", min=1, max=1_000_000, help="Slots in each run.")] = 5000,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="The random seed.")] = 1,
    as_json: JsonOption = False,
) -> None:
    """Reproduce the paper's four studies, with confidence intervals and the lower bound."""
    from abrlab.storage import new_folder
    from abrlab.testbed.paper.batch import Batch
    from abrlab.testbed.paper.studies import redraw

    folder = new_folder(out)
    with progress_bar("Studies") as progress:
        results = redraw(folder, Batch(runs, slots, seed), progress)
    if as_json:
        studies = [
            {"name": study.name, "assumed": study.assumed, "points": [point._asdict() for point in points]}
            for study, points in results
        ]
        print_json({"folder": str(folder), "studies": studies})
        return
    rows = ([study.title, str(folder / f"{study.name}.png")] for study, _ in results)
    print_table("Studies", ["figure", "file (also .pdf, .svg and .csv)"], rows, names=2)
    print(results[-1][0].assumed)
