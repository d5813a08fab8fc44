"""Running `abrlab bench` for the docs' figures, and reading back what was recorded of it."""

import json
import subprocess
import sys
import tempfile
from typing import NamedTuple

from abrlab.errors import RunError
from abrlab.testbed.results.statistics import mean_interval, paired_difference


class Scores(NamedTuple):
    """What was recorded of one policy or baseline: by measure, a value for each trace or cell."""

    name: str
    samples: dict

    @property
    def score(self):
        return mean_interval(self.samples["qoe"])

    def against(self, other):
        return paired_difference(self.samples["qoe"], other.samples["qoe"])


def bench(*arguments, measures=("qoe",)):
    """By set: the samples of policies and baselines, and each policy's margin against the best published.

    The published score of each trace is not ours to commit, so only that margin is kept of it.
    """
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "abrlab", "bench", *map(str, arguments), "--json", "--out", out]
        done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise RunError(f"abrlab bench {' '.join(map(str, arguments))} failed:\n{done.stderr}")
    recorded = {}
    for one in json.loads(done.stdout)["sets"]:
        samples = {name: {key: its[key] for key in measures} for name, its in one["samples"].items()}
        recorded[one["name"]] = {
            "policies": {name: samples[name] for name in one["scores"]},
            "baselines": {name: samples[name] for name in one["baselines"]},
        }
        if by := one["best_published_by"]:
            margins = {name: gaps[f"{by} (published)"]["margin"] for name, gaps in one["against"].items()}
            recorded[one["name"]] |= {"published": one["published"], "margins": margins}
    return recorded


def policy(recorded, name):
    return Scores(name, recorded["policies"][name])


def baselines(recorded):
    """From the best."""
    entries = [Scores(name, samples) for name, samples in recorded["baselines"].items()]
    return sorted(entries, key=lambda entry: -entry.score.mean)
