"""The single-viewer planner's model: its belief about throughput, its Markov chain, and its problem.

The equations are at the top of `alone.py`. Nothing here needs numba, which is slow to import.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from abrlab import Ladder, Qoe
from abrlab.controller.objective import utility_table
from abrlab.controller.planner.parameters import AloneParameters

Floats = NDArray[np.float64]
Values = NDArray[np.float32]

# The chain's states. The grid reaches further down than up, since stalls come from collapses in throughput.
DEVIATIONS = np.array([-2.4, -1.6, -1.05, -0.65, -0.35, -0.14, 0.0, 0.14, 0.35, 0.65, 1.05])
VARIATIONS = np.array([0.02, 0.2, 0.55])
JUMP = 0.6
BUFFER_POINTS = 16
"""The buffer's grid is even in the square root, so it is finest near a stall."""

# Beyond these limits the plan is coarser, so that no ladder, buffer or video makes it slow.
MOST_RUNGS = 12
MOST_BUFFER_SEGMENTS = 64
MOST_VALUES = 40_000_000
"""A video that would need more is planned on its mean sizes, except for the next segment."""

_LEVEL_STEP = 0.2
_MOST_LEVELS = 40


class Belief(NamedTuple):
    level: float
    """A slow average of the rate."""
    recent: float
    """The last download's rate."""
    variation: float
    observed_s: float


def first_belief(parameters: AloneParameters, rate: float, seconds: float = 0.0) -> Belief:
    return Belief(rate, rate, parameters.first_variation, seconds)


def next_belief(parameters: AloneParameters, belief: Belief, rate: float, seconds: float) -> Belief:
    """After a download at `rate`, which ended `seconds` after the one before."""
    level, recent, variation, observed_s = belief
    change = max(recent - rate, parameters.rise_weight * (rate - recent))
    weight_s = seconds + parameters.sample_s
    level += (
        (rate - level)
        * weight_s
        / (weight_s + min(observed_s + parameters.first_level_s, parameters.level_memory_s))
    )
    level = min(max(level, rate - parameters.most_rise), rate - DEVIATIONS[0])
    return Belief(
        level, rate, variation + (change - variation) / parameters.variation_memory, observed_s + seconds
    )


def unbiased(parameters: AloneParameters, belief: Belief) -> Belief:
    """The belief corrected for slow start, in which a connection's first downloads understate its link."""
    level, recent, variation, observed_s = belief
    bias = parameters.slow_start_bias * np.exp(-observed_s / parameters.slow_start_s)
    return Belief(level + bias, recent + bias, variation, observed_s)


def deviation_chances(parameters: AloneParameters, levels: Floats, bits: Floats, segment_s: float) -> Floats:
    """The chance of each next deviation, by variation, level, download size in `bits`, and deviation."""
    variation, level, size, deviation = (
        axis[..., None] for axis in np.ix_(VARIATIONS, levels, bits, DEVIATIONS)
    )
    seconds = size * np.exp(-level - deviation)
    median = deviation / (
        1 + seconds / parameters.deviation_memory_s + parameters.return_per_variation * variation
    )
    spread = (parameters.least_spread + parameters.spread_per_variation * variation) * np.sqrt(
        min(segment_s / 4, 1)
    )
    bounds = (
        ((DEVIATIONS[1:] + DEVIATIONS[:-1]) / 2 - median)
        / spread
        / np.exp(parameters.spread_growth * deviation.clip(0))
    )
    below = (1 + np.tanh(np.where(bounds < 0, bounds / parameters.skew, bounds * parameters.skew) / 2)) / 2
    return np.asarray(np.diff(below, prepend=0.0, append=1.0))


class Terms(NamedTuple):
    """The scalars of a viewer's problem."""

    segment_s: float
    fullest_s: float
    """The most that the buffer holds when a segment is requested."""
    round_trip_s: float
    stall_penalty: float
    stall_count_penalty: float
    switch_penalty: float
    rise_bonus: float


class Correction(NamedTuple):
    """The result of training. It moves the belief before each look-up, most at the traces' own speeds."""

    usual_level: float = 0.0
    pull: float = 0.0
    """The share of the way to `usual_level` by which the level is moved."""
    shift: float = 0.0
    log_variation: float = 0.0
    """The logarithm of a factor on the variation."""


class Plan(NamedTuple):
    terms: Terms
    bits: Floats
    """By segment and rung."""
    utilities: Floats
    planned_bits: Floats
    """By stage and rung. The stages are the video's last segments; the first stands for all before it too."""
    levels: Floats
    buffers_s: Floats
    values: Values
    """Q, by stage, level, variation, deviation, rung and buffer."""
    correction: Correction = Correction()


@dataclass(frozen=True, eq=False)
class PlannedVideo:
    """The rungs that are planned for, with each segment's size and utility."""

    ladder: Ladder
    qoe: Qoe

    @cached_property
    def rungs(self) -> tuple[int, ...]:
        """The planned rungs' numbers on the ladder."""
        count = self.ladder.rung_count
        return tuple(round(place) for place in np.linspace(0, count - 1, min(count, MOST_RUNGS)).tolist())

    @cached_property
    def bits(self) -> Floats:
        sizes_bytes: Floats = np.array(self.ladder.sizes_bytes, float).take(self.rungs, axis=1)
        return np.maximum(8.0 * sizes_bytes, 1.0)

    @cached_property
    def utilities(self) -> Floats:
        return utility_table(self.ladder, self.qoe, self.rungs)

    @cached_property
    def levels(self) -> Floats:
        """The grid of log throughputs, from well below the lowest rung to well above the highest."""
        mean_bits, segment_s = self.bits.mean(axis=0), self.ladder.segment_duration_s
        lowest, highest = math.log(mean_bits.min() / 2 / segment_s), math.log(mean_bits.max() * 4 / segment_s)
        return np.linspace(lowest, highest, min(round((highest - lowest) / _LEVEL_STEP) + 1, _MOST_LEVELS))

    @property
    def stage_shape(self) -> tuple[int, ...]:
        return len(self.levels), len(VARIATIONS), len(DEVIATIONS), len(self.rungs), BUFFER_POINTS

    def is_too_long(self, plans: int = 1) -> bool:
        """Whether a table for every segment would not parameters in the memory that so many plans share."""
        return len(self.bits) * math.prod(self.stage_shape) > MOST_VALUES // plans

    def terms(self, buffer_limit_s: float, round_trip_s: float, loops: bool) -> Terms:
        qoe, segment_s, utilities = self.qoe, self.ladder.segment_duration_s, self.utilities.mean(axis=0)
        fullest_s = min(max(buffer_limit_s - segment_s, segment_s / 100), MOST_BUFFER_SEGMENTS * segment_s)
        # Where the video loops, a stall also costs the segments that would have played meanwhile.
        stall_penalty = qoe.stall_penalty + (max(utilities.mean(), 0.0) / segment_s if loops else 0.0)
        # A model in which stalls are free would have the planner stall at the top rung for ever.
        stall_penalty = max(stall_penalty, np.ptp(utilities) / segment_s / 4)
        weights = stall_penalty, qoe.stall_count_penalty, qoe.switch_penalty, 0 if loops else qoe.rise_bonus
        return Terms._make(map(float, (segment_s, fullest_s, round_trip_s, *weights)))
