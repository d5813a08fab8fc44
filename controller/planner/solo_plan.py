"""A viewer's problem in numbers, and its plan. `solo_kernels.py` has the equations."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from abrlab import InputError, Ladder, Qoe
from abrlab.controller.planner.forecast import JUMP, SWINGS, VARIATIONS, Floats, swing_chances
from abrlab.controller.planner.solo_constants import SoloConstants
from abrlab.controller.planner.solo_kernels import BUFFER_POINTS, Plan, Terms, fetch_values, state_values

# Past these the plan is coarser, so that no ladder, buffer or video makes it slow.
MOST_RUNGS = 12
MOST_BUFFER_SEGMENTS = 64
MOST_VALUES = 40_000_000
"""A video that would need more is planned on its mean sizes, but for the segment in hand."""

_LEVEL_STEP = 0.2
_MOST_LEVELS = 40
_LEAST_HORIZON = 48


@dataclass(frozen=True, eq=False)
class PlannedVideo:
    """The rungs that are planned for, with each segment's size and worth."""

    ladder: Ladder
    qoe: Qoe

    @cached_property
    def rungs(self) -> tuple[int, ...]:
        """Their numbers on the ladder."""
        count = self.ladder.rung_count
        return tuple(round(place) for place in np.linspace(0, count - 1, min(count, MOST_RUNGS)).tolist())

    @cached_property
    def bits(self) -> Floats:
        sizes_bytes: Floats = np.array(self.ladder.sizes_bytes, float).take(self.rungs, axis=1)
        return np.maximum(8.0 * sizes_bytes, 1.0)

    @cached_property
    def utilities(self) -> Floats:
        ladder, segments = self.ladder, range(self.ladder.segment_count)
        table = np.array(
            [[self.qoe.utility(ladder, n, rung) for rung in self.rungs] for n in segments], float
        )
        if not np.isfinite(table).all():
            raise InputError("qoe.model: the planner needs a finite utility for every segment and rung")
        return table

    @cached_property
    def levels(self) -> Floats:
        """The grid of log throughputs, from well below the lowest rung to well above the highest."""
        mean_bits, segment_s = self.bits.mean(axis=0), self.ladder.segment_duration_s
        lowest, highest = math.log(mean_bits.min() / 2 / segment_s), math.log(mean_bits.max() * 4 / segment_s)
        return np.linspace(lowest, highest, min(round((highest - lowest) / _LEVEL_STEP) + 1, _MOST_LEVELS))

    @property
    def stage_shape(self) -> tuple[int, ...]:
        return len(self.levels), len(VARIATIONS), len(SWINGS), len(self.rungs), BUFFER_POINTS

    def is_too_long(self, plans: int = 1) -> bool:
        """Whether a table for every segment would not fit in the memory that so many plans share."""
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


def solve(
    fit: SoloConstants, video: PlannedVideo, terms: Terms, loops: bool, on_mean_sizes: bool = False
) -> Plan:
    """Backward induction over the video's segments. One that loops is solved from well into its next lap."""
    bits, utilities, segment_s = video.bits, video.utilities, terms.segment_s
    mean_bits, count, levels = bits.mean(axis=0), len(bits), video.levels
    emptiest_s = min(segment_s, terms.fullest_s / 2)
    buffers_s = emptiest_s + (terms.fullest_s - emptiest_s) * np.linspace(0, 1, BUFFER_POINTS) ** 2
    shape, horizon = video.stage_shape, max(_LEAST_HORIZON, math.ceil(2 * terms.fullest_s / segment_s))
    if on_mean_sizes and (loops or count > horizon):
        count = 1 if loops else horizon
        bits, utilities = np.tile(mean_bits, (count, 1)), np.tile(utilities.mean(axis=0), (count, 1))
    plan = Plan(
        terms, video.bits, video.utilities, bits, levels, buffers_s, np.empty((count, *shape), np.float32)
    )

    utilities = utilities - utilities.min()  # Values stay small, and float32 can tell them apart.
    chances = (swing_chances(fit, levels, mean_bits, segment_s) + 1e-12).astype(np.float32)
    discount = math.exp(-segment_s / (fit.looping_stay_s if loops else fit.stay_s))
    jumping = min(segment_s / fit.jump_gap_s, 1 / 3)
    steps, rows = round(JUMP / (levels[1] - levels[0])), np.arange(len(levels))
    up, down = np.minimum(rows + steps, rows[-1]), np.maximum(rows - steps, 0)
    following, best, flat = np.zeros(shape, np.float32), np.empty(shape, np.float32), (-1, *shape[-2:])
    for stage in reversed(range(count + horizon * loops)):
        now, fetched = stage % count, plan.values[stage % count]
        fetch_values(plan, chances, bits[now], following, fetched)
        state_values(terms, utilities[now - 1], utilities[now], fetched.reshape(flat), best.reshape(flat))
        following = discount * (1 - 2 * jumping) * best + discount * jumping * (best[up] + best[down])
    return plan
