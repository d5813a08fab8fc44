"""Tune the one-viewer baselines on training traces, and write testbed/bench/tuned_baselines.json.

It needs the public data in ABRLAB_DATA. Name families of sets, such as 3G, to tune fewer.
"""

import json
import sys
from dataclasses import replace
from functools import cache
from random import Random

from measuring import public_data
from tuner import Range, tune

from abrlab.storage import write_json
from abrlab.testbed.bench.data import PublicData
from abrlab.testbed.bench.rivals import TUNED_BASELINES_FILE
from abrlab.testbed.bench.suites import SOURCES, SUITES
from abrlab.testbed.experiments.bench import replay_arguments, replay_setup
from abrlab.testbed.replay.choices import load_policies
from abrlab.testbed.replay.compare import replay_policies
from abrlab.testbed.traces.read import read_traces

RANGES = {
    "rate": {"safety": Range(0.9, 0.4, 2)},
    "buffer": {"reservoir_s": Range(5.0, 1, 25), "cushion_s": Range(15.0, 4, 60)},
    "bola": {
        "gamma_p": Range(5.0, 0.5, 40),
        "least_target_s": Range(20.0, 8, 64),
        "overshoot": Range(1, 0, 2),
    },
    "dynamic": {"changeover_s": Range(10.0, 2, 50), "gamma_p": Range(5.0, 0.5, 40)},
    "robust-mpc": {"horizon": Range(5, 2, 8), "window": Range(5, 1, 16)},
}
EVALUATIONS_PER_PARAMETER = 20
TRACES_PER_ROUND = 60
FINAL_TRACES = 400
PIECE_SAMPLES, LEAST_BPS = 320, 150e3


def pieces(log):
    """Cut like Pensieve's test traces: five minutes or so, in which the lowest rung can mostly play."""
    for start in range(0, len(log.rates_bps) - PIECE_SAMPLES // 2, PIECE_SAMPLES // 4):
        part = slice(start, start + PIECE_SAMPLES)
        rates_bps = log.rates_bps[part]
        if sorted(rates_bps)[len(rates_bps) // 20] >= LEAST_BPS:
            yield replace(log, durations_s=log.durations_s[part], rates_bps=rates_bps)


def training_traces(sets, data):
    traces = [trace for one in sets if one.training for trace in read_traces(data.need(one.training))]
    logs = [trace for trace in traces if trace.name.endswith(".log")]
    return [piece for log in logs for piece in pieces(log)] if sets[0].name == "hsdpa" else traces


def tuned(name, setup, traces):
    """The search's result, or the defaults if they do better on a larger sample."""

    def spec_of(values):
        return ",".join([name, *(f"{key}={value}" for key, value in values.items())])

    @cache
    def score(spec, seed, count):
        sample = Random(seed).sample(traces, min(count, len(traces)))
        return replay_policies(load_policies([spec]), sample, setup)[0]["qoe"]

    found = tune(
        lambda v, turn: score(spec_of(v), turn, TRACES_PER_ROUND), RANGES[name], EVALUATIONS_PER_PARAMETER
    )
    finalists = {spec: score(spec, -1, FINAL_TRACES) for spec in (name, spec_of(found))}
    print(*(f"{spec}: {qoe:.3f}" for spec, qoe in finalists.items()), sep="; ", flush=True)
    return max(finalists, key=finalists.get)


def main():
    families = {}
    for trace_set in (one for models in SUITES.values() for sets in models.values() for one in sets):
        families.setdefault(trace_set.family, []).append(trace_set)
    if not public_data() or set(sys.argv[1:]) - set(families):
        sys.exit(f"{__doc__}The families: {', '.join(families)}.")
    data, settings = PublicData(SOURCES, public_data(), print), json.loads(TUNED_BASELINES_FILE.read_text())
    for family in sys.argv[1:] or families:
        print(family)
        setup = replay_setup(replay_arguments(families[family][0], data))
        traces = training_traces(families[family], data)
        settings[family] = {name: tuned(name, setup, traces) for name in RANGES}
        write_json(TUNED_BASELINES_FILE.resolve(), settings)


if __name__ == "__main__":
    main()
