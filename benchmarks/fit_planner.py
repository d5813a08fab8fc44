"""Fit the parameters of the shared-channel planner, on training cells and the `sim` engine.

    python benchmarks/fit_planner.py [PARAMETER...] [--evaluations N] [--cells N]

It needs the public data in ABRLAB_DATA. The search, the cells and the default budget are the rivals'. It
starts from the defaults in controller/planner/parameters.py, and prints its result as a scenario's `policy`
and `scheduler`, with the score of both on further cells.
"""

import argparse
import math
import os
import tempfile
from dataclasses import replace
from pathlib import Path
from statistics import fmean

from cell_runs import play
from tune_rivals import MODELS, Training
from tuner import declared_ranges, inline_table, tune

from abrlab.controller.planner.parameters import CellParameters, SharedParameters
from abrlab.testbed.bench.rivals import PLANNER, lead

MEASURED = {"access_point.link_knowledge": "measured"}
POLICY_RANGES, SCHEDULER_RANGES = declared_ranges(SharedParameters), declared_ranges(CellParameters)
RANGES = POLICY_RANGES | SCHEDULER_RANGES


def among(values, ranges):
    return {name: value for name, value in values.items() if name in ranges}


def score(trainings, values, number, count):
    """The mean of the logarithm of its QoE over a yardstick's, so a loss outweighs a gain of the same size.

    In one cell of five, links are measured.
    """
    planner = replace(
        PLANNER,
        policy={"name": "planner"} | among(values, POLICY_RANGES),
        scheduler={"name": "priced-index"} | among(values, SCHEDULER_RANGES),
    )
    gains = []
    for training in trainings:
        for place, (cell, mark) in enumerate(zip(*training.batch(number, count, None), strict=True)):
            qoe = play(cell if (place + number) % 5 else cell.changed(MEASURED), planner)["qoe"]
            gains.append(math.log(max(1 + lead(qoe, mark["qoe"]), 0.5)))
    return fmean(gains)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="PARAMETER", help="all if left out")
    parser.add_argument("--evaluations", type=int, default=20, help="for each parameter")
    parser.add_argument("--cells", type=int, default=6, help="in each evaluation, for each QoE model")
    options = parser.parse_args()
    if unknown := set(options.names) - set(RANGES):
        parser.error(f"there is no parameter {min(unknown)!r}; they are {', '.join(RANGES)}")
    if "ABRLAB_DATA" not in os.environ:
        parser.error("set ABRLAB_DATA to the public data; see docs/data.md")
    with tempfile.TemporaryDirectory() as scratch:
        data = Path(os.environ["ABRLAB_DATA"]).resolve()
        trainings = [Training(model, data, Path(scratch), workers=1) for model in MODELS]
        found = tune(
            lambda values, number: score(trainings, values, 1 + number, options.cells),
            among(RANGES, options.names or RANGES),
            options.evaluations,
        )
        old, new = (score(trainings, values, 0, 10 * options.cells) for values in ({}, found))
    print(f"policy = {inline_table('planner', among(found, POLICY_RANGES))}")
    print(f"scheduler = {inline_table('priced-index', among(found, SCHEDULER_RANGES))}")
    print(f"On further cells they score {new:+.4f}, against {old:+.4f} for the defaults.")


if __name__ == "__main__":
    main()
