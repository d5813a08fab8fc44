"""`abrlab solve`: the slot model's prices, thresholds and indices, with no streaming."""

import gc
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from abrlab.testbed.cli.console import (
    JsonOption,
    ScenarioArgument,
    SetOption,
    json_only,
    notice,
    print_json,
    progress_bar,
    warn,
)

MOST_ROUNDS = 1_000_000


class Method(StrEnum):
    AUTO = "auto"
    LP = "lp"
    SUBGRADIENT = "subgradient"
    TWO_POLICY = "two-policy"


def solve(
    scenario_file: ScenarioArgument,
    method: Annotated[
        Method, typer.Option(help="auto and lp are exact; the other two are the paper's price iterations.")
    ] = Method.AUTO,
    rounds: Annotated[
        int, typer.Option(metavar="N", min=1, max=MOST_ROUNDS, help="The most that an iteration may take.")
    ] = 10_000,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Save the thresholds, for a later run, and their plots."),
    ] = None,
    settings: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Find the paper's prices, thresholds and indices, with no streaming."""
    gc.set_threshold(100_000)  # Imports and tables make many objects, and no garbage worth collecting.
    from abrlab.controller.slot_model.solve import solve_cell
    from abrlab.testbed.cli.solve_display import print_solution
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
        print_solution(solved, cell.scheduler, cell.channels is not None or cell.peak_power is not None)
    warn(solved["warnings"])
    if folder:
        file = (folder / THRESHOLDS_NAME).resolve().as_posix()
        notice(f'Saved to {folder}. To run it: policy = {{ name = "threshold", file = "{file}" }}')
