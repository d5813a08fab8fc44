"""RobustMPC's search: the best plan of rungs for the next few segments, by branch and bound.

It finds the same first rung as trying every plan. Among equal plans, that is the highest.
"""

import numpy as np

from abrlab.controller.compiled import compiled
from abrlab.controller.objective import Floats, Penalties, PlanProblem

_TIE = 1e-9
# Charging download time at any price up to the stall penalty bounds a plan's value from above.
_PRICE_SHARES = (0.0, 0.03, 0.06, 0.12, 0.25, 0.5, 1.0)


@compiled
def best_plan(
    utilities: Floats,
    downloads_s: Floats,
    durations_s: Floats,
    buffer_s: float,
    fullest_s: float,
    last_rung: int,
    penalties: Penalties,
) -> tuple[int, float]:
    """The best plan's first rung, and its value.

    `downloads_s` is by step and rung. So is `utilities`, with one more row in front for the previous segment.
    """
    steps, rungs = downloads_s.shape
    prices = np.array(_PRICE_SHARES) * penalties.stall_second
    gains = np.empty((steps, rungs, rungs))
    bounds = np.zeros((steps + 1, rungs, len(prices)))
    for step in range(steps - 1, -1, -1):
        refill_s = durations_s[step] if step < steps - 1 else 0.0
        for before in range(rungs):
            bounds[step, before] = -np.inf
            for rung in range(rungs):
                utility = utilities[step + 1, rung]
                change = utility - utilities[step, before]
                gain = utility + penalties.rise_bonus * change - penalties.utility_change * abs(change)
                gains[step, before, rung] = gain = gain - penalties.switch * (rung != before)
                for n, price in enumerate(prices):
                    bound = gain + price * (refill_s - downloads_s[step, rung]) + bounds[step + 1, rung, n]
                    bounds[step, before, n] = max(bounds[step, before, n], bound)

    # Depth first, highest rung first. Entry n of each array is the state after n steps.
    plan, value, buffers_s = np.full(steps + 1, rungs), np.zeros(steps + 1), np.full(steps + 1, buffer_s)
    plan[0] = last_rung
    best, best_rung, step = -np.inf, 0, 0
    while step >= 0:
        plan[step + 1] = rung = plan[step + 1] - 1
        if rung < 0:
            plan[step + 1] = rungs
            step -= 1
            continue
        left_s = buffers_s[step] - downloads_s[step, rung]
        total = value[step] + gains[step, plan[step], rung]
        if left_s < 0:
            total += penalties.stall_second * left_s - penalties.stall
        if step == steps - 1:
            if total > best + _TIE:
                best, best_rung = total, plan[1]
            continue
        left_s = min(max(left_s, 0.0) + durations_s[step], fullest_s)
        rest = np.inf
        for n, price in enumerate(prices):
            rest = min(rest, bounds[step + 1, rung, n] + price * left_s)
        if total + rest > best + _TIE:
            step += 1
            value[step], buffers_s[step] = total, left_s
    return best_rung, best


def best_first_rung(*problem: *PlanProblem) -> int:
    return best_plan(*problem)[0]
