"""The rivals: their tuned settings, and what tuning gains them in cells that it never saw."""

import json
import tempfile
from pathlib import Path
from statistics import fmean, median

from cell_runs import play_all
from measuring import figure, measurement
from wording import table

from abrlab.testbed.bench.cells import draw_cells
from abrlab.testbed.bench.rivals import TUNED_FILE, lead, tuned_rivals, untuned_rivals

SEED, CELLS = 1001, 30


@measurement()
def cells():
    with tempfile.TemporaryDirectory() as folder:
        drawn, measured = draw_cells(SEED, CELLS, Path(folder)), {}
        for side, rivals in (("defaults", untuned_rivals), ("tuned", tuned_rivals)):
            pairs = [(cell, rival) for cell in drawn for rival in rivals(cell.qoe_model)]
            for (_, rival), summary in zip(pairs, play_all(pairs), strict=True):
                scores = measured.setdefault(rival.name, {}).setdefault(side, {})
                for measure in ("qoe", "worst_qoe"):
                    scores.setdefault(measure, []).append(summary[measure])
    return measured


@figure
def sample():
    return f"{len(cells()['share']['tuned']['qoe'])} ordinary cells of seed {SEED}"


@figure
def scores():
    measured = cells()
    best = [
        max(scores) for scores in zip(*(sides["tuned"]["qoe"] for sides in measured.values()), strict=True)
    ]

    def gap(scores):
        return median(map(lead, scores["qoe"], best))

    rows = [
        [
            f"`{name}`",
            *(f"{gap(scores):.1%}" for scores in sides.values()),
            *(f"{fmean(scores['qoe']):.2f}" for scores in sides.values()),
            f"{fmean(sides['tuned']['worst_qoe']):.2f}",
            sum(qoe == most for qoe, most in zip(sides["tuned"]["qoe"], best, strict=True)),
        ]
        for name, sides in sorted(measured.items(), key=lambda entry: -gap(entry[1]["tuned"]))
    ]
    header = [
        "rival",
        "gap, defaults",
        "gap, tuned",
        "QoE, defaults",
        "QoE, tuned",
        "worst viewer",
        "cells won",
    ]
    return table(header, rows)


@figure
def budget():
    stored = json.loads(TUNED_FILE.read_text())["rivals"]
    entries = [entry for name in cells() for entry in stored[name].values()]

    def span(key):
        low, high = (pick(entry["budget"][key] for entry in entries) for pick in (min, max))
        return f"{low} to {high}" if low < high else low

    evaluations, count = span("evaluations_per_parameter"), span("cells_per_evaluation")
    return f"{evaluations} evaluations for each parameter, of {count} cells each"
