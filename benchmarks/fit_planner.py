"""Fit the planner's constants for a cell, on training cells and the `sim` engine.

    python benchmarks/fit_planner.py [CONSTANT...] [--evaluations N] [--cells N] [--write]

It needs the public data in ABRLAB_DATA. The search, the cells and the default budget are the rivals'. It
starts from controller/planner/constants.py, and `--write` puts the result there if it wins on further cells.
"""

import argparse
import math
import os
import re
import tempfile
from pathlib import Path
from statistics import fmean

from cell_runs import play
from tune_rivals import MODELS, Training
from tuner import Range, tune

from abrlab.controller.planner import constants
from abrlab.testbed.bench.rivals import PLANNER, lead

SOURCE = Path(constants.__file__)
MEASURED = {"access_point.link_knowledge": "measured"}
NARROW = {"FILL": 1.06, "FULLEST": 1.3}
"""By what factor a constant may move, where that is not 2."""


def cell_constants():
    """Those under the file's first heading."""
    section = re.split(r"^# .*\n\n", SOURCE.read_text(encoding="utf-8"), flags=re.MULTILINE)[1]
    return re.findall(r"^([A-Z_]+) = ", section, re.MULTILINE)


def score(trainings, values, number, count):
    """The mean of the logarithm of its QoE over a yardstick's, so a loss outweighs a gain of the same size.

    In one cell of five, links are measured.
    """
    vars(constants).update(values)
    gains = []
    for training in trainings:
        for place, (cell, mark) in enumerate(zip(*training.batch(number, count, None), strict=True)):
            qoe = play(cell if (place + number) % 5 else cell.changed(MEASURED), PLANNER)["qoe"]
            gains.append(math.log(max(1 + lead(qoe, mark["qoe"]), 0.5)))
    return fmean(gains)


def write(values):
    text = SOURCE.read_text(encoding="utf-8")
    for name, value in values.items():
        text = re.sub(rf"^{name} = .*", f"{name} = {value}", text, flags=re.MULTILINE)
    SOURCE.write_text(text, encoding="utf-8")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="CONSTANT", help="all if left out")
    parser.add_argument("--evaluations", type=int, default=20, help="for each constant")
    parser.add_argument("--cells", type=int, default=6, help="in each evaluation, for each QoE model")
    parser.add_argument("--write", action="store_true")
    options = parser.parse_args()
    if unknown := set(options.names) - set(cell_constants()):
        parser.error(f"there is no constant {min(unknown)!r}; they are {', '.join(cell_constants())}")
    if "ABRLAB_DATA" not in os.environ:
        parser.error("set ABRLAB_DATA to the public data; see docs/data.md")
    before = {name: getattr(constants, name) for name in options.names or cell_constants()}
    ranges = {
        name: Range(value, value / NARROW.get(name, 2), value * NARROW.get(name, 2))
        for name, value in before.items()
    }
    with tempfile.TemporaryDirectory() as scratch:
        data = Path(os.environ["ABRLAB_DATA"]).resolve()
        trainings = [Training(model, data, Path(scratch), workers=1) for model in MODELS]
        found = tune(
            lambda values, number: score(trainings, values, 1 + number, options.cells),
            ranges,
            options.evaluations,
        )
        old, new = (score(trainings, values, 0, 10 * options.cells) for values in (before, found))
    for name, value in found.items():
        print(f"{name}: {before[name]} -> {value}")
    print(f"On further cells they score {new:+.4f}, against {old:+.4f} before.")
    if options.write and new > old:
        write(found)
        print(f"Written to {SOURCE}")


if __name__ == "__main__":
    main()
