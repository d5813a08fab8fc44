"""Solving a scenario, and saving its thresholds with their plots."""

import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from statistics import fmean
from typing import Any

from abrlab.controller.cell import Cell
from abrlab.controller.slot_model.solve import Goodputs
from abrlab.controller.slot_model.thresholds import FORMAT, VERSION
from abrlab.storage import new_folder, write_whole
from abrlab.testbed.scenario.build import build_links
from abrlab.testbed.scenario.schema import Scenario

THRESHOLDS_NAME = "thresholds.json"
_OPENING_S = 10.0
_MOST_PLOTS = 12


def assumed_goodputs(scenario: Scenario, cell: Cell) -> Goodputs:
    """By group of byte links. A trace's goodput is not known in advance, so its first seconds are used."""
    goodputs = {group: group.mean_goodputs_bps for group in cell.groups if group.mean_goodputs_bps}
    on_traces = [group for group in cell.groups if not (group.table or group.mean_goodputs_bps)]
    if on_traces:
        links = build_links(scenario)
        cell.warn(
            f"links on traces are solved at their mean rate over the first {_OPENING_S:g} s; "
            "a run solves them again as their goodput moves"
        )
        for group in on_traces:
            link = links[group.name]
            rate_bps = fmean(trace.over(0.0, _OPENING_S)[0] for trace in link.traces[: max(group.count, 1)])
            goodputs[group] = replace(link, traces=(), rate_bps=rate_bps).mean_goodputs_bps() or ()
    return goodputs


def save_solution(solved: Mapping[str, Any], out: Path) -> Path:
    """Returns the folder, which is `out` unless that holds something."""
    from abrlab.testbed.report.controller_figures import threshold_figures
    from abrlab.testbed.report.style import drawing, save_figure

    folder = new_folder(out)
    groups = [client["policy"] for client in solved["clients"]]
    stored = {"format": FORMAT, "version": VERSION, "byte_links": "derived_table" in solved["clients"][0]}
    stored |= {key: solved[key] for key in ("cost", "power_price", "airtime_price")} | {"groups": groups}
    write_whole(folder / THRESHOLDS_NAME, json.dumps(stored, allow_nan=False) + "\n")
    with drawing():
        figures = threshold_figures(stored | {"groups": groups[:_MOST_PLOTS]})
        for number, (title, figure) in enumerate(figures, 1):
            figure.suptitle(title)
            save_figure(figure, folder / f"thresholds-{number}", ("png", "svg"))
    return folder
