"""Fit the parameters of the single-viewer planner, and print them as a scenario's `policy`.

It plays training traces (hsdpa/train, ABRBench's training splits) and synthetic links, and nothing on which
the planner is scored. It starts from the defaults, and takes about 8 CPU minutes.
`--evaluations 0` only scores.
"""

import argparse
import math
import os
import sys
from dataclasses import replace
from functools import cache, lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from tuner import declared_ranges, inline_table, tune

from abrlab.controller.planner.alone_model import PlannedVideo
from abrlab.controller.planner.alone_solver import STEPS_A_SEGMENT, play, solve, viewings
from abrlab.controller.planner.parameters import AloneParameters
from abrlab.controller.qoe import Comyco, Linear, Logarithmic, for_ladder
from abrlab.controller.trace import Trace
from abrlab.media.sizes import read_sizes, with_vmaf
from abrlab.testbed.traces.read import read_traces

NOT_SEARCHED = ("first_download_s", "sample_turns")
"""The quick player that is used here has a fixed first rung and a link of its own."""
ROUND_TRIP_S = 0.08
MOST_VIEWINGS = 1500


class Setting(NamedTuple):
    """A video and a player, and the links that they are tried on."""

    video: PlannedVideo
    buffer_limit_s: float
    loops: bool
    segments: int
    links: dict
    """By name: a weight, which is about 1 over the usual score, and rates by viewing and step."""

    def scores(self, values):
        fit = AloneParameters(**values).as_tuple()
        terms = self.video.terms(self.buffer_limit_s, ROUND_TRIP_S, self.loops)
        plan, step_s = solve(fit, self.video, terms, self.loops), terms.segment_s / STEPS_A_SEGMENT
        segments = np.arange(self.segments)
        return {
            name: play(fit, plan, segments, rates, step_s).mean() for name, (_, rates) in self.links.items()
        }

    def sampled(self, random, count):
        """Some of its viewings, each a little faster or slower, so that no lucky segment is fitted."""
        links = {
            name: (weight, random.choice(rows, count) * random.lognormal(0, 0.08, (count, 1)))
            for name, (weight, rows) in self.links.items()
        }
        return self._replace(links=links)


def synthetic(random, low_bps, high_bps, slow_start):
    """Links from steady to restless. With `slow_start`, their first seconds are up to 40 times slower."""
    for _ in range(400):
        kept, swings = math.exp(-1 / random.choice([1, 4, 15, 30])), [random.normal()]
        for step in random.normal(size=299):
            swings.append(kept * swings[-1] + math.sqrt(1 - kept**2) * step)
        rates = random.uniform(math.log(low_bps), math.log(high_bps))
        rates += random.choice([0.01, 0.04, 0.12, 0.25, 0.45]) * np.array(swings)
        if slow_start:
            seconds = random.integers(1, 10)
            rates[:seconds] -= random.uniform(1, 3.7) * np.linspace(1, random.random(), seconds)
        yield Trace("synthetic", (1.0,) * 300, tuple(np.exp(rates)))


def settings(data):
    random = np.random.default_rng(0)

    @cache
    def split(name):
        return read_traces(next(data.glob(f"abrbench/trace/*/{name}/train")))

    def openings(traces):
        """Viewings that start where the trace does, since links often start slowly."""
        cuts = ((trace, np.searchsorted(np.cumsum(trace.durations_s), 240) + 1) for trace in traces)
        cut = [Trace(t.name, t.durations_s[:end], t.rates_bps[:end]) for t, end in cuts]
        return np.concatenate([viewings([trace], 48, 4.0, 1) for trace in cut])

    def stretches(traces, segments=48, segment_s=4.0):
        return viewings(list(traces), segments, segment_s, MOST_VIEWINGS)

    def scaled(rows, low_bps, high_bps):
        return rows / rows[:, -1:] * np.exp(random.uniform(*np.log([low_bps, high_bps]), (len(rows), 1)))

    def ladder(video, segment_s=4.0):
        sizes = tuple(tuple(round(size * segment_s / 4) for size in row) for row in video.sizes_bytes[:48])
        return replace(video, durations_s=(segment_s,) * 48, sizes_bytes=sizes)

    def looping(segment_s, qoe, buffer_limit_s, segments):
        links = {
            "synthetic": (0.25, stretches(synthetic(random, 6e5, 5e6, False), segments, segment_s)),
            "mobile": (
                0.25,
                scaled(stretches([*commutes, *split("Lumos4G")], segments, segment_s), 8e5, 4e6),
            ),
        }
        return Setting(PlannedVideo(ladder(envivio, segment_s), qoe), buffer_limit_s, True, segments, links)

    hsdpa = read_traces(data / "hsdpa/train")
    commutes = [trace for trace in hsdpa if not trace.name.startswith("trace_")]
    broadband = [trace for trace in hsdpa if trace.name.startswith("trace_")]
    envivio = with_vmaf(read_sizes(data / "envivio"), data / "envivio-vmaf")
    bunny = ladder(
        read_sizes(data / "abrbench/video/big_buck_bunny", [1e6, 2.5e6, 5e6, 8e6, 16e6, 40e6], 4.0)
    )
    # A few long outages decide much of the score, so they are sampled apart, and weighed by their share.
    rides = viewings(commutes, 48, 4.0, 10_000, overlap=16)
    cut_off = (rides[:, :200] < 2e5).sum(axis=1) > 15
    slow = {
        "3G": (1.6, rides[~cut_off]),
        "3G, outages": (0.4, rides[cut_off]),
        "broadband": (0.2, stretches(broadband)),
        "FCC-18": (0.5, stretches(split("FCC-18"))),
        "Puffer": (0.3, stretches([*split("Puffer-21"), *split("Puffer-22")])),
    }
    fast = {
        "Lumos4G": (0.04, np.concatenate([stretches(split("Lumos4G"))[::3], openings(split("Lumos4G"))])),
        "Lumos5G": (0.1, openings(split("Lumos5G"))),
        "Wi-Fi": (0.02, scaled(np.tile(openings(split("SolisWi-Fi")), (4, 1)), 7e6, 8e7)),
        "3G, faster": (0.025, scaled(stretches(commutes), 1e7, 5e7)),
        "slow start": (0.04, openings(synthetic(random, 3e7, 1.5e8, True))),
    }
    return {
        "4.3 Mbit/s": Setting(PlannedVideo(ladder(envivio), Linear()), 64.0, False, 48, slow),
        "40 Mbit/s": Setting(PlannedVideo(bunny, for_ladder(Linear(), bunny)), 64.0, False, 48, fast),
        "comyco": Setting(
            PlannedVideo(ladder(envivio), Comyco()), 64.0, False, 48, {"3G": (0.03, slow["3G"][1])}
        ),
        "1 s, looping": looping(1.0, Linear(), 10.0, 90),
        "2 s, looping": looping(2.0, Logarithmic(), 30.0, 60),
    }


def fitted(tried, evaluations):
    @lru_cache(maxsize=1)
    def batch(round_number):
        """The first two settings, and the others in turn."""
        random, (first, second, *others) = np.random.default_rng(round_number), tried.values()
        turn = others[round_number % len(others)]
        return [
            (1, first.sampled(random, 800)),
            (1, second.sampled(random, 300)),
            (3, turn.sampled(random, 400)),
        ]

    def score(values, round_number):
        return sum(
            times * setting.links[name][0] * qoe
            for times, setting in batch(round_number)
            for name, qoe in setting.scores(values).items()
        )

    ranges = {
        name: span for name, span in declared_ranges(AloneParameters).items() if name not in NOT_SEARCHED
    }
    return tune(score, ranges, evaluations)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--evaluations", type=int, default=50, help="for each parameter")
    evaluations = parser.parse_args().evaluations
    data = Path(os.environ.get("ABRLAB_DATA", ""))
    if missing := [
        name for name in ("hsdpa", "abrbench", "envivio", "envivio-vmaf") if not (data / name).is_dir()
    ]:
        sys.exit(f"Set ABRLAB_DATA to the public data, with {missing[0]}/; docs/data.md says how to make it.")
    tried = settings(data)
    found = fitted(tried, evaluations) if evaluations > 0 else {}
    print(f"{'':28}{'present':>9}{'fitted':>9}")
    for title, setting in tried.items():
        present, new = setting.scores({}), setting.scores(found)
        for name in present:
            print(f"{f'{title}, {name}':28}{present[name]:9.4f}{new[name]:9.4f}")
    print(f"policy = {inline_table('planner', found)}")


if __name__ == "__main__":
    main()
