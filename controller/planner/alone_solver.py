"""The single-viewer planner's dynamic program, the look-up in its result, and its optional training.

The equations are at the top of `alone.py`.

Training plays the plan on stretches of the training traces, under each of a few corrections to the belief.
It keeps the correction with the highest lower confidence bound on its gain, or none if no bound is above 0.
A correction is only three numbers, so it cannot memorise a trace.
"""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np
from numpy.typing import NDArray

from abrlab.controller.compiled import compiled
from abrlab.controller.planner.alone_model import (
    BUFFER_POINTS,
    DEVIATIONS,
    JUMP,
    VARIATIONS,
    Belief,
    Correction,
    Floats,
    Plan,
    PlannedVideo,
    Terms,
    Values,
    deviation_chances,
    first_belief,
    next_belief,
    unbiased,
)
from abrlab.controller.planner.parameters import AloneParameters
from abrlab.controller.trace import Trace

_DEVIATION_POINTS = len(DEVIATIONS)
_NEAR_USUAL = 2.0


_first_belief, _next_belief, _unbiased = compiled(first_belief), compiled(next_belief), compiled(unbiased)

_LEAST_HORIZON = 48
MOST_VIEWINGS = 1000
STEPS_A_SEGMENT = 4
_LEAST_VIEWINGS = 8
_MOST_SEGMENTS = 48
_PULLS = (0.0, 0.15, 0.3)
_SHIFTS = (-0.24, -0.12, 0.0, 0.12)
_LOG_VARIATIONS = (-0.5, 0.0, 0.5)
_STANDARD_ERRORS = 3.0
"""More than the usual two, since stretches overlap and the best of many corrections is taken."""


@compiled
def _gain(terms: Terms, before: float, utility: float) -> float:
    return utility + terms.rise_bonus * (utility - before) - terms.switch_penalty * abs(utility - before)


@compiled
def _stall_cost(terms: Terms, late_s: float) -> float:
    return terms.stall_penalty * late_s + terms.stall_count_penalty if late_s > 0.0 else 0.0


@compiled
def _locate(grid: Floats, value: float) -> tuple[int, float]:
    """The grid point below `value`, and how far it lies towards the next. Off the grid, the nearest end."""
    below = 0
    while below < len(grid) - 2 and grid[below + 1] < value:
        below += 1
    return below, min(max((value - grid[below]) / (grid[below + 1] - grid[below]), 0.0), 1.0)


@compiled
def fetch_values(plan: Plan, chances: Values, bits: Floats, following: Values, out: Values) -> None:
    """Set `out` to one stage's Q, from the discounted V that follows it."""
    terms, buffers_s = plan.terms, plan.buffers_s
    outcomes = np.empty((len(VARIATIONS), _DEVIATION_POINTS, BUFFER_POINTS), np.float32)
    row = np.empty(BUFFER_POINTS, np.float32)
    slowdowns = np.exp(-DEVIATIONS)
    for level in range(len(plan.levels)):
        pace = np.exp(-plan.levels[level])
        for rung in range(len(bits)):
            for deviation in range(_DEVIATION_POINTS):
                seconds, below = bits[rung] * pace * slowdowns[deviation] + terms.round_trip_s, 0
                for point in range(BUFFER_POINTS):
                    spare_s = buffers_s[point] - seconds
                    next_s = min(max(spare_s, 0.0) + terms.segment_s, buffers_s[-1])
                    while buffers_s[below + 1] < next_s:
                        below += 1
                    share = (next_s - buffers_s[below]) / (buffers_s[below + 1] - buffers_s[below])
                    cost = _stall_cost(terms, -spare_s)
                    for variation in range(len(VARIATIONS)):
                        low = following[level, variation, deviation, rung, below]
                        high = following[level, variation, deviation, rung, below + 1]
                        outcomes[variation, deviation, point] = low + share * (high - low) - cost
            for variation in range(len(VARIATIONS)):
                for deviation in range(_DEVIATION_POINTS):
                    for point in range(BUFFER_POINTS):
                        row[point] = 0.0
                    for after in range(_DEVIATION_POINTS):
                        chance = chances[variation, level, rung, deviation, after]
                        for point in range(BUFFER_POINTS):
                            row[point] += chance * outcomes[variation, after, point]
                    for point in range(BUFFER_POINTS):
                        out[level, variation, deviation, rung, point] = row[point]


@compiled
def state_values(terms: Terms, before: Floats, utilities: Floats, fetched: Values, out: Values) -> None:
    """Set `out` to one stage's V, from its Q. Both are by state, rung and buffer."""
    row = np.empty(BUFFER_POINTS, np.float32)
    for state in range(len(fetched)):
        for last in range(len(before)):
            for point in range(BUFFER_POINTS):
                row[point] = -np.inf
            for rung in range(len(utilities)):
                gain = np.float32(_gain(terms, before[last], utilities[rung]))
                for point in range(BUFFER_POINTS):
                    row[point] = max(row[point], gain + fetched[state, rung, point])
            for point in range(BUFFER_POINTS):
                out[state, last, point] = row[point]


@compiled
def best_rung(plan: Plan, belief: Belief, segment: int, buffer_s: float, last_rung: int) -> int:
    """The rung that attains V. `last_rung` is -1 before the first segment."""
    terms, correction, segment = plan.terms, plan.correction, segment % len(plan.bits)
    stage = max(segment - len(plan.bits) + len(plan.values), 0)
    gap = correction.usual_level - belief.level
    nearness = np.exp(-((gap / _NEAR_USUAL) ** 4))
    level = belief.level + nearness * (correction.shift + correction.pull * gap)
    level = min(max(level, plan.levels[0]), plan.levels[-1])
    i, faster = _locate(plan.levels, level)
    j, more_varied = _locate(VARIATIONS, belief.variation * np.exp(nearness * correction.log_variation))
    k, higher = _locate(DEVIATIONS, belief.recent - level)
    pace, best, best_value = np.exp(-belief.recent), 0, -np.inf
    for rung in range(plan.bits.shape[1]):
        # A segment that is larger than planned counts as one of the planned size, with less buffer.
        planned_s = plan.planned_bits[stage, rung] * pace
        held_s = buffer_s + planned_s - plan.bits[segment, rung] * pace
        point, fuller = _locate(plan.buffers_s, held_s)
        value = 0.0
        if held_s < plan.buffers_s[0]:
            value = _stall_cost(terms, planned_s - plan.buffers_s[0]) - _stall_cost(terms, planned_s - held_s)
        if last_rung >= 0:
            value += _gain(terms, plan.utilities[segment - 1, last_rung], plan.utilities[segment, rung])
        for corner in range(16):
            a, b, c, d = corner & 1, corner >> 1 & 1, corner >> 2 & 1, corner >> 3
            weight = abs((1 - a - faster) * (1 - b - more_varied) * (1 - c - higher) * (1 - d - fuller))
            value += weight * plan.values[stage, i + a, j + b, k + c, rung, point + d]
        if value > best_value:
            best, best_value = rung, value
    return best


@compiled
def play(
    parameters: AloneParameters, plan: Plan, segments: NDArray[np.int64], rates_bps: Floats, step_s: float
) -> Floats:
    """The mean QoE of `segments` on each row of `rates_bps`, whose last rate holds for ever."""
    terms, scores, count = plan.terms, np.zeros(len(rates_bps)), len(plan.bits)
    for viewing, rates in enumerate(rates_bps):
        rung, belief = min(1, plan.bits.shape[1] - 1), _first_belief(parameters, 0.0, 0.0)
        now_s = buffer_s = 0.0
        for number, segment in enumerate(segments):
            wait_s, last = max(buffer_s - terms.fullest_s, 0.0), rung
            if number:
                rung = best_rung(plan, _unbiased(parameters, belief), segment, buffer_s - wait_s, last)
            start_s, bits = now_s + wait_s + terms.round_trip_s, plan.bits[segment % count, rung]
            step = min(int(start_s / step_s), len(rates) - 1)
            left = bits + (start_s - step * step_s) * rates[step]
            while step < len(rates) - 1 and left > rates[step] * step_s:
                left, step = left - rates[step] * step_s, step + 1
            end_s = step * step_s + left / rates[step]
            rate, seconds = np.log(bits / max(end_s - start_s, 1e-6)), end_s - now_s
            belief = (
                _next_belief(parameters, belief, rate, seconds)
                if number
                else _first_belief(parameters, rate, seconds)
            )
            if number:
                before, utility = (
                    plan.utilities[(segment - 1) % count, last],
                    plan.utilities[segment % count, rung],
                )
                scores[viewing] += _gain(terms, before, utility) - _stall_cost(terms, seconds - buffer_s)
            now_s, buffer_s = end_s, max(buffer_s - seconds, 0.0) + terms.segment_s
    return scores / max(len(segments) - 1, 1)


def solve(
    parameters: AloneParameters, video: PlannedVideo, terms: Terms, loops: bool, on_mean_sizes: bool = False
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

    utilities = utilities - utilities.min()  # Values stay small, so that float32 can tell them apart.
    chances = (deviation_chances(parameters, levels, mean_bits, segment_s) + 1e-12).astype(np.float32)
    discount = math.exp(-segment_s / (parameters.looping_stay_s if loops else parameters.stay_s))
    jumping = min(segment_s / parameters.jump_gap_s, 1 / 3)
    steps, rows = round(JUMP / (levels[1] - levels[0])), np.arange(len(levels))
    up, down = np.minimum(rows + steps, rows[-1]), np.maximum(rows - steps, 0)
    following, best, flat = np.zeros(shape, np.float32), np.empty(shape, np.float32), (-1, *shape[-2:])
    for stage in reversed(range(count + horizon * loops)):
        now, fetched = stage % count, plan.values[stage % count]
        fetch_values(plan, chances, bits[now], following, fetched)
        state_values(terms, utilities[now - 1], utilities[now], fetched.reshape(flat), best.reshape(flat))
        following = discount * (1 - 2 * jumping) * best + discount * jumping * (best[up] + best[down])
    return plan


def trained(parameters: AloneParameters, plan: Plan, traces: Sequence[Trace], loops: bool) -> Plan:
    count, segment_s = len(plan.bits), plan.terms.segment_s
    segments = np.arange(_MOST_SEGMENTS) if loops else np.arange(count)[-_MOST_SEGMENTS:]
    rates_bps = viewings(traces, len(segments), segment_s, MOST_VIEWINGS)
    if len(rates_bps) < _LEAST_VIEWINGS:
        return plan
    usual_level = float(np.median(np.log(rates_bps[:, -1])))
    plain = play(parameters, plan, segments, rates_bps, segment_s / STEPS_A_SEGMENT)

    def gain_bound(other: Plan) -> float:
        gains = play(parameters, other, segments, rates_bps, segment_s / STEPS_A_SEGMENT) - plain
        return float(gains.mean() - _STANDARD_ERRORS * gains.std(ddof=1) / math.sqrt(len(gains)))

    corrections = [Correction(usual_level, *numbers) for numbers in product(_PULLS, _SHIFTS, _LOG_VARIATIONS)]
    return max([plan, *(plan._replace(correction=correction) for correction in corrections)], key=gain_bound)


def viewings(traces: Sequence[Trace], segments: int, segment_s: float, most: int, overlap: int = 2) -> Floats:
    """At most `most` stretches, evenly spread, as rates in steps. Each ends with its own mean rate.

    A moment of a trace is in about `overlap` of them.
    """
    viewing_s, rows = segments * segment_s, []
    steps_s = np.arange(round(1.25 * segments * STEPS_A_SEGMENT) + 1) * segment_s / STEPS_A_SEGMENT
    # A long trace counts for more, but one alone cannot decide.
    counts = [min(math.ceil(overlap * trace.duration_s / viewing_s), math.isqrt(most)) for trace in traces]
    starts = [
        (trace, n * trace.duration_s / count)
        for trace, count in zip(traces, counts, strict=True)
        for n in range(count)
    ]
    last = None
    for index in np.linspace(0, len(starts) - 1, min(len(starts), most)).round().astype(int):
        trace, start_s = starts[index]
        if trace is not last:
            last, durations_s = trace, np.array(trace.durations_s)
            times_s, bits = (
                np.append(0.0, np.cumsum(x)) for x in (durations_s, durations_s * trace.rates_bps)
            )
        laps, rest_s = np.divmod(start_s + steps_s, times_s[-1])
        rates_bps = np.diff(laps * bits[-1] + np.interp(rest_s, times_s, bits)).clip(0) / steps_s[1]
        if rates_bps.mean() >= 1:
            rows.append(np.append(rates_bps, rates_bps.mean()))
    return np.reshape(rows, (-1, len(steps_s)))
