"""The one search that fits the parameters of the planner and of every rival.

It is an evolution strategy with a spread for each parameter. Each round tries points in mirrored pairs about
the centre, and moves the centre to a weighted mean of the better half. Only ranks within a round count, so
each round may be scored on cells of its own, which keeps a small budget from fitting a few cells.
"""

import math
from random import Random
from statistics import fmean
from typing import NamedTuple

from abrlab.controller.parameters import search_ranges

_FIRST_SPREAD = 0.2
"""As a share of each range."""
_SPREAD_LEARNING = 0.25


class Range(NamedTuple):
    """Searched on a log scale if `low` is above 0, and in whole numbers if all three are ints."""

    start: float
    low: float
    high: float

    def place_of(self, value):
        """From 0 at `low` to 1 at `high`."""
        scale = math.log if self.low > 0 else float
        return (scale(value) - scale(self.low)) / (scale(self.high) - scale(self.low))

    def value_at(self, place):
        low, high = self.low, self.high
        value = low * (high / low) ** place if low > 0 else low + (high - low) * place
        return round(value) if all(isinstance(end, int) for end in self) else float(f"{value:.3g}")


def declared_ranges(cls):
    """The search ranges that a plugin's parameters declare, each starting at its default."""
    return {name: Range(getattr(cls, name), *ends) for name, ends in search_ranges(cls.__name__, cls).items()}


def inline_table(name, values):
    """A plugin with these parameters, as a scenario holds it."""
    return (
        "{ " + ", ".join([f'name = "{name}"', *(f"{key} = {value}" for key, value in values.items())]) + " }"
    )


def tune(score, ranges, evaluations_per_parameter, seed=0):
    """The values, by name, with the highest `score(values, round_number)`.

    `ranges` maps names to `Range`s. `score` is called `evaluations_per_parameter` times for each of them,
    rounded up to whole rounds. What comes back was never scored itself: it is the mean centre of the later
    half of the rounds, since any one centre leans to its own round's cells.
    """
    draw, size = Random(seed), 2 * math.ceil(2 + 1.5 * math.log(len(ranges)))
    weights = [math.log((size + 1) / 2 / rank) for rank in range(1, size // 2 + 1)]
    weights = [weight / sum(weights) for weight in weights]
    centre = {name: span.place_of(span.start) for name, span in ranges.items()}
    spread = dict.fromkeys(ranges, _FIRST_SPREAD)

    def values(point):
        return {name: span.value_at(point[name]) for name, span in ranges.items()}

    centres = []
    for round_number in range(math.ceil(evaluations_per_parameter * len(ranges) / size)):
        steps = [{name: draw.gauss(0, spread[name]) for name in ranges} for _ in range(size // 2)]
        points = [
            {name: min(max(centre[name] + sign * step[name], 0.0), 1.0) for name in ranges}
            for step in steps
            for sign in (1, -1)
        ]
        points.sort(key=lambda point: -score(values(point), round_number))
        for name in ranges:
            moves = [
                (weight, point[name] - centre[name]) for weight, point in zip(weights, points, strict=False)
            ]
            variance = sum(weight * move**2 for weight, move in moves)
            spread[name] = math.sqrt(spread[name] ** 2 + _SPREAD_LEARNING * (variance - spread[name] ** 2))
            centre[name] += sum(weight * move for weight, move in moves)
        centres.append(dict(centre))
    return values({name: fmean(past[name] for past in centres[len(centres) // 2 :]) for name in ranges})
