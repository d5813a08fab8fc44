"""Tune every rival on training cells, and write testbed/bench/tuned_rivals.json.

    python benchmarks/tune_rivals.py [RIVAL...] [--evaluations N] [--cells N] [--workers N]

It needs the public data in ABRLAB_DATA. docs/rivals.md describes the method.
"""

import argparse
import json
import math
import os
import tempfile
from functools import cache
from pathlib import Path
from random import Random
from statistics import fmean
from typing import NamedTuple

from cell_runs import play, play_all
from tuner import Range, tune

from abrlab.testbed.bench.cells import TRAINING_SEEDS, BenchCell, draw_cells
from abrlab.testbed.bench.rivals import LEAST_QOE, PLAIN_SCHEDULERS, TUNED_FILE, Controller, rival
from abrlab.testbed.traces.read import read_traces

MODELS = ("lin", "log")
SEARCH_SLOT = "50ms"
"""Longer than the usual 20 ms, which makes the search cheaper. The last round is at the usual slot."""
YARDSTICK = Controller("yardstick", "robust-mpc", "round-robin")


class Space(NamedTuple):
    """What can be tuned in a rival. Each search starts near the defaults."""

    policy: str
    policy_ranges: dict
    scheduler: str = "proportional-fair"
    scheduler_ranges: dict = {"window_s": Range(5.0, 0.1, 60)}  # noqa: RUF012
    aim: str = "qoe"


MPC = {"horizon": Range(5, 2, 8), "window": Range(5, 1, 16)}
MINERVA = {
    "interval_s": Range(0.5, 0.1, 4),
    "step": Range(0.1, 0.02, 1),
    "past": Range(1.0, 0, 6),
    "present": Range(1.0, 0, 4),
    "least_weight": Range(0.5, 0.05, 1),
    "most_weight": Range(5.0, 1, 40),
}
SPACES = {
    "rate": Space("rate", {"safety": Range(0.9, 0.4, 2)}),
    "bola": Space(
        "bola",
        {"gamma_p": Range(5.0, 0.3, 30), "least_target_s": Range(12.0, 3, 60), "overshoot": Range(0, 0, 2)},
    ),
    "dynamic": Space("dynamic", {"changeover_s": Range(8.0, 1, 60), "gamma_p": Range(5.0, 0.3, 30)}),
    "robust-mpc": Space("robust-mpc", MPC),
    "festive": Space(
        "festive",
        {
            "window": Range(10, 1, 32),
            "safety": Range(0.85, 0.4, 2),
            "efficiency": Range(24.0, 3, 3000),
            "patience": Range(1.0, 0, 3),
            "target_s": Range(30.0, 8, 120),
            "jitter": Range(0.5, 0, 1.5),
        },
    ),
    "panda": Space(
        "panda",
        {
            "kappa": Range(0.28, 0.03, 3),
            "probe": Range(0.3, 0.02, 2),
            "alpha": Range(0.2, 0.02, 2),
            "beta": Range(0.2, 0.02, 2),
            "epsilon": Range(0.15, 0, 0.5),
            "target_s": Range(26.0, 6, 120),
        },
    ),
    "share": Space(
        "share",
        {
            "low": Range(0.6, 0.1, 1.5),
            "high": Range(2.3, 0.8, 5),
            "hold": Range(0.3, 0, 1),
            "skew": Range(0.5, -0.5, 3),
        },
        "peaks",
        {"tilt": Range(0.3, -0.3, 1), "slope": Range(0.8, 0, 3)},
    ),
    "nova": Space(
        "nova",
        {
            "eta": Range(0.25, 0.03, 1.5),
            "step": Range(0.2, 0.02, 1),
            "least_price": Range(0.4, 0.03, 2),
            "most_price": Range(2.5, 0.6, 20),
            "first_debt_s": Range(30.0, 6, 80),
        },
        "nova",
        {},
    ),
    "avis": Space(
        "avis",
        {"guard": Range(0.7, 0.15, 3)},
        "avis",
        {
            "period_s": Range(5.0, 0.5, 20),
            "memory_s": Range(10.0, 0.5, 100),
            "load": Range(0.85, 0.5, 1.4),
            "switch_weight": Range(0.1, 0.01, 3),
        },
    ),
    "minerva": Space("robust-mpc", MPC, "minerva", MINERVA),
    "minerva-worst": Space("robust-mpc", MPC, "minerva", MINERVA, aim="worst_qoe"),
}


class Training:
    """Batches of training cells under one QoE model. Every rival meets the same ones in the same order."""

    def __init__(self, model, data, scratch, workers):
        self.model, self.data, self.scratch, self.workers = model, data, scratch, workers
        self.batch = cache(self._batch)

    def score(self, settings, aim, number, count, slot=None):
        """The mean lead over the yardstick. Great leads are flattened, so that no one cell decides."""
        cells, marks = self.batch(number, count, slot)
        outcomes = play_all([(cell, rival(**settings)) for cell in cells], self.workers)
        pairs = ((ours[aim], mark[aim]) for ours, mark in zip(outcomes, marks, strict=True))
        return fmean(
            0.2 * math.asinh((ours - mark) / max(abs(mark), LEAST_QOE) / 0.2) for ours, mark in pairs
        )

    def _batch(self, number, count, slot):
        """Ordinary cells, but for one in six, which is on real traces."""
        seed, on_traces = TRAINING_SEEDS[number], count // 6
        drawn = draw_cells(seed, 4 * count + 20, self.scratch / str(seed))
        cells = [cell for cell in drawn if cell.qoe_model == self.model][: count - on_traces]
        cells += [self._trace_cell(Random(f"{seed}/{n}")) for n in range(on_traces)]
        cells = [cell.changed({"access_point.slot": slot}) for cell in cells]
        return cells, [play(cell, YARDSTICK) for cell in cells]

    def _trace_cell(self, draw):
        """Like those in benchmarks/cells/, on pieces of the 3G logs among the training traces."""
        link = {"buffer": "64s", "trace_scale": 11.4, "netem": "delay 40ms"}
        pieces = draw.sample(training_pieces(self.data, self.scratch), 12)
        data = {
            "media": {"sizes": "envivio.json"},
            "qoe": {"model": self.model},
            "access_point": {"channels": 1},
        }
        clients = [link | {"name": path.name, "trace": str(path)} for path in pieces]
        return BenchCell("traces", data | {"clients": clients}, self.data)


@cache
def training_pieces(data, scratch, samples=320, least_bps=150e3):
    """Files cut like the test traces: five minutes or so, in which the lowest rung can mostly play."""
    paths = []
    for log in sorted((data / "hsdpa" / "train").glob("*.log")):
        (trace,) = read_traces(log)
        for start in range(0, len(trace.rates_bps) - samples // 2, samples // 2):
            rates_bps, now_s, lines = trace.rates_bps[start : start + samples], 0.0, ["0 0"]
            if sorted(rates_bps)[len(rates_bps) // 20] < least_bps:
                continue
            for seconds, rate_bps in zip(trace.durations_s[start:], rates_bps, strict=False):
                now_s += seconds
                lines.append(f"{now_s:.3f} {rate_bps / 1e6:.6f}")
            paths.append(scratch / f"piece{len(paths)}")
            paths[-1].write_text("\n".join(lines))
    return paths


def tuned(space, training, evaluations, cells):
    """Search, then keep the best of the result and the defaults, with each scheduler that it could have."""
    halves = {"policy": space.policy_ranges, "scheduler": space.scheduler_ranges}
    ranges = {(half, name): span for half, spans in halves.items() for name, span in spans.items()}

    def settings_of(values):
        return {
            half: {"name": getattr(space, half)}
            | {name: value for (of, name), value in values.items() if of == half}
            for half in halves
        }

    def score(values, round_number):
        return training.score(settings_of(values), space.aim, 1 + round_number, cells, SEARCH_SLOT)

    def last_score(settings):
        return training.score(settings, space.aim, 0, 3 * cells)

    found, defaults = settings_of(tune(score, ranges, evaluations)), settings_of({})
    finalists = [defaults, found]
    if space.scheduler in PLAIN_SCHEDULERS:
        finalists += [found | {"scheduler": {"name": name}} for name in PLAIN_SCHEDULERS[:2]]
        finalists.append(defaults | {"scheduler": found["scheduler"]})
    scores = [last_score(settings) for settings in finalists]
    print(f"  found {found}:", *(f"{score:+.3f}" for score in scores), flush=True)
    budget = {
        "evaluations_per_parameter": evaluations,
        "cells_per_evaluation": cells,
        "parameters": len(ranges),
    }
    return finalists[scores.index(max(scores))] | {"aim": space.aim, "budget": budget}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("rivals", nargs="*", metavar="RIVAL", help=f"of {', '.join(SPACES)}; all if left out")
    parser.add_argument("--evaluations", type=int, default=20, help="for each parameter")
    parser.add_argument("--cells", type=int, default=6, help="in each evaluation")
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    if unknown := set(options.rivals) - set(SPACES):
        parser.error(f"there is no rival {min(unknown)!r}")
    if "ABRLAB_DATA" not in os.environ:
        parser.error("set ABRLAB_DATA to the public data; see docs/data.md")
    data, stored = Path(os.environ["ABRLAB_DATA"]).resolve(), json.loads(TUNED_FILE.read_text())
    with tempfile.TemporaryDirectory() as scratch:
        trainings = [Training(model, data, Path(scratch), options.workers) for model in MODELS]
        for name in options.rivals or SPACES:
            print(name, flush=True)
            stored["rivals"][name] = {
                training.model: tuned(SPACES[name], training, options.evaluations, options.cells)
                for training in trainings
            }
            TUNED_FILE.write_text(json.dumps(stored, indent=1) + "\n")


if __name__ == "__main__":
    main()
