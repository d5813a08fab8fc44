"""Finding test traces that are stretches of training traces, which flatters a policy fitted to those.

Public test sets are often recordings of an emulator that played the training logs, so no two numbers are
equal. Traces are therefore compared by the course of their mean rate over a few seconds.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from abrlab.controller.trace import Trace
from abrlab.testbed.traces.timeline import Floats

_WINDOW_S = 5
_ALIKE, _SAME = 0.9, 0.995
"""Correlations."""
_MEAN_TOLERANCE = 0.1
_TEST_S = range(30, 601)
_MOST_TESTS = 1000
_MOST_TRAINING_S = 1_000_000


class Overlap(NamedTuple):
    """Counts of test traces."""

    alike: int
    by_chance: int
    """Those that are as alike to a training trace played backwards."""
    copied: int

    @property
    def is_real(self) -> bool:
        return self.copied > 0 or self.alike - self.by_chance > 2 * math.sqrt(self.alike + self.by_chance)


def overlap_warnings(training: Sequence[Trace], tests: Sequence[Trace]) -> list[str]:
    if not training or not (found := find_overlap(training, tests)).is_real:
        return []
    chance = f" (about {found.by_chance} would match by chance)" * bool(found.by_chance)
    return [
        f"{found.alike} of the traces are also in --train, whole or as stretches of its traces{chance}, "
        "which flatters a policy that fits to them"
    ]


def find_overlap(training: Sequence[Trace], tests: Sequence[Trace]) -> Overlap:
    whole = {trace.rates_bps for trace in training}
    others = [trace for trace in tests if trace.rates_bps not in whole]
    courses = [
        _course(trace, _TEST_S[-1]) for trace in others[:_MOST_TESTS] if trace.duration_s >= _TEST_S[0]
    ]
    known = np.concatenate([_course(trace, _MOST_TRAINING_S / len(training)) for trace in training])
    forwards, backwards = _likenesses(known, courses), _likenesses(known[::-1], courses)
    copies = len(tests) - len(others)
    return Overlap(
        copies + int(np.sum(forwards > _ALIKE)),
        int(np.sum(backwards > _ALIKE)),
        copies + int(np.sum((forwards > _SAME) & (backwards <= _ALIKE))),
    )


def _course(trace: Trace, most_s: float) -> Floats:
    """From each second, the mean Mbit/s over a window."""
    times_s = np.cumsum((0.0, *trace.durations_s))
    sent = np.cumsum(np.multiply((0.0, *trace.durations_s), (0.0, *trace.rates_bps))) / 1e6
    by_second = np.interp(np.arange(min(times_s[-1], most_s)), times_s, sent)
    return np.asarray((by_second[_WINDOW_S:] - by_second[:-_WINDOW_S]) / _WINDOW_S)


def _likenesses(known: Floats, courses: Sequence[Floats]) -> Floats:
    """Each course's highest correlation with a stretch of `known` that has about its mean."""
    from scipy.signal import oaconvolve

    sums, squares = (np.cumsum(np.append(0.0, known**power)) for power in (1, 2))
    likenesses = np.zeros(len(courses))
    for place, course in enumerate(courses):
        length, mean = len(course), course.mean()
        least_spread = 1e-3 * mean * math.sqrt(length)  # A steady link has no course to know it by.
        if length > len(known) or (spread := np.linalg.norm(course - mean)) <= least_spread:
            continue
        means = (sums[length:] - sums[:-length]) / length
        spreads = np.sqrt(
            np.maximum(squares[length:] - squares[:-length] - length * means**2, least_spread**2)
        )
        correlations = oaconvolve(known, (course - mean)[::-1], "valid") / (spreads * spread)
        likenesses[place] = correlations[abs(means / mean - 1) < _MEAN_TOLERANCE].max(initial=0.0)
    return likenesses
