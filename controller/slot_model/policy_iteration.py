"""Policy iteration for many clients at once, compiled.

At prices λ for power and μ for airtime, a client's least mean cost g and relative values h solve

    g + h(s) = min over actions a of  cost(s, a) + λ power(a) + μ airtime(a) + Σ P(s' | s, a) h(s').

Each round solves this for the present policy and then takes each state's best action, until none changes.

Plain policy iteration meets singular systems: a policy that idles at level 0 has two closed classes. So
every client here restarts from an empty buffer with a tiny probability each slot. That makes each system
regular, moves a cost by no more than `restart` times the span of the values, and measures what a client
that starts empty would really use.

The chain is banded. It is factored as Grassmann, Taksar and Heyman do, with each pivot found as a sum,
so nothing cancels however rarely a level is visited.

Clients are packed by `population.pack`. A row of `shapes` holds: buffer slots, play slots, channel states,
rungs, power levels, remembered rungs, and where the client's numbers and states begin.
"""

import numpy as np
from numpy.typing import NDArray

from abrlab.controller.compiled import compiled
from abrlab.controller.slot_model.model import IDLE, Actions, Floats

Shape = tuple[int, int, int, int, int, int]
Places = tuple[int, int, int, int, int, int, int]

_TIE = 1e-11


@compiled
def _add_action(
    shape: Shape, places: Places, numbers: Floats, level: int, channel: int, last: int,
    action: int, share: float, stay: float, band: Floats, work: Floats,
) -> None:  # fmt: skip
    """Add `share` of an action to its state's transitions, cost, energy and airtime."""
    _, play, channels, rungs, powers, memory = shape
    scalars, success, energy, airtime, quality, switch, transitions = places
    phases = channels * memory
    state = level * phases + channel * memory + last
    arrives, rung = 0.0, 0
    if action != IDLE:
        arrives, rung = numbers[success + channel * rungs * powers + action], action // powers
        work[0, state] += share * arrives * (numbers[quality + rung] + numbers[switch + last * rungs + rung])
        work[1, state] += share * numbers[energy + action]
        work[2, state] += share * numbers[airtime + action]
    if level == 0:
        work[0, state] += share * numbers[scalars]
    elif level == 1:
        work[0, state] += share * (1 - arrives) * numbers[scalars + 1]
    diagonal = state * ((play + 3) * phases - 2) + 2 * phases - 1
    below = diagonal + (level - 1 if level else 0) * phases
    for following in range(channels):
        moves = share * stay * numbers[transitions + channel * channels + following]
        band[below + following * memory + last] += moves * (1 - arrives)
        if arrives > 0:
            band[below + play * phases + following * memory + (rung if memory > 1 else 0)] += moves * arrives


@compiled
def _evaluate(
    states: int, lower: int, upper: int, restart: float, power_price: float, airtime_price: float,
    band: Floats, work: Floats, values: Floats,
) -> None:  # fmt: skip
    """Fill `values` with the relative values, and `work[3]` with the share of time in each state.

    Entry (i, j) of the chain is `band[i * stride + lower + j]`.
    """
    stride = lower + upper
    for state in range(states):
        work[3, state], work[4, state] = 0.0, restart
    work[3, 0] = restart
    for state in range(states):
        row, end = state * stride + lower, min(state + upper + 1, states)
        leaves = work[4, state]
        for other in range(state + 1, end):
            leaves += band[row + other]
        band[row + state] = inverse = 1 / leaves
        work[3, state] = visits = work[3, state] * inverse
        for other in range(state + 1, end):
            work[3, other] += visits * band[row + other]
        for above in range(state + 1, min(state + lower + 1, states)):
            target = above * stride + lower
            if band[target + state] > 0:
                band[target + state] = factor = band[target + state] * inverse
                work[4, above] += factor * work[4, state]
                for other in range(state + 1, end):
                    band[np.uint64(target + other)] += factor * band[np.uint64(row + other)]
    gain = 0.0
    for state in range(states - 1, -1, -1):
        for above in range(state + 1, min(state + lower + 1, states)):
            work[3, state] += work[3, above] * band[above * stride + lower + state]
        values[state] = work[0, state] + power_price * work[1, state] + airtime_price * work[2, state]
        gain += work[3, state] * values[state]
    for state in range(states):
        total = values[state] - gain
        for other in range(max(state - lower, 0), state):
            total += band[state * stride + lower + other] * values[other]
        values[state] = total
    for state in range(states - 1, -1, -1):
        row, total = state * stride + lower, values[state]
        for other in range(state + 1, min(state + upper + 1, states)):
            total += band[np.uint64(row + other)] * values[np.uint64(other)]
        values[state] = total * band[row + state]


@compiled
def _improve(
    shape: Shape, places: Places, numbers: Floats, stay: float, power_price: float, airtime_price: float,
    values: Floats, ahead: Floats, actions: Actions, slack: float, settle_ties: bool,
) -> bool:  # fmt: skip
    """Take each state's best action, and say whether any changed.

    A tie keeps the old action, or with `settle_ties` goes to the likeliest to succeed.
    """
    buffer, play, channels, rungs, powers, memory = shape
    scalars, success, energy, airtime, quality, switch, transitions = places
    phases = channels * memory
    for level in range(buffer + 1):
        for channel in range(channels):
            for last in range(memory):
                total = 0.0
                for following in range(channels):
                    moves = numbers[transitions + channel * channels + following]
                    total += moves * values[level * phases + following * memory + last]
                ahead[level * phases + channel * memory + last] = stay * total
    changed = False
    for level in range(buffer - play + 2):
        for channel in range(channels):
            below = (level - 1 if level else 0) * phases + channel * memory
            chances = success + channel * rungs * powers
            for last in range(memory):
                state = level * phases + channel * memory + last
                failing = ahead[below + last] + (numbers[scalars + 1] if level == 1 else 0.0)
                tie = slack * (numbers[scalars] + power_price + abs(airtime_price) + 1e-2 * abs(failing))
                best, least, present, likeliest = IDLE, 0.0, 0.0, 0.0
                for settling in range(2 if settle_ties else 1):
                    for rung in range(rungs):
                        arrival = numbers[quality + rung] + numbers[switch + last * rungs + rung] - failing
                        arrival += ahead[below + play * phases + (rung if memory > 1 else 0)]
                        for action in range(rung * powers, (rung + 1) * powers):
                            chance = numbers[chances + action]  # NaN where not allowed, which never wins
                            extra = chance * arrival + power_price * numbers[energy + action]
                            extra += airtime_price * numbers[airtime + action]
                            if settling:
                                if extra <= least + tie and chance > likeliest:
                                    best, likeliest = action, chance
                            elif extra < least:
                                best, least = action, extra
                            if action == actions[state]:
                                present = extra
                if best != actions[state] and (settle_ties or present > least + tie):
                    actions[state], changed = best, True
    return changed


@compiled
def respond(
    shapes: NDArray[np.int64], numbers: Floats, power_price: float, airtime_price: float, restart: float,
    settle_ties: bool, random_shares: Floats, actions: Actions, values: Floats, uses: Floats,
    band: Floats, work: Floats,
) -> bool:  # fmt: skip
    """Improve `actions` until they are optimal at these prices; say whether every client got there.

    A row of `uses` gets a client's mean cost, power and airtime. With `random_shares` (idling, then
    each action), that random policy is evaluated instead.
    """
    converged = True
    for client in range(len(shapes)):
        row = shapes[client]
        shape = buffer, play, channels, rungs, powers, memory = row[0], row[1], row[2], row[3], row[4], row[5]
        energy = row[6] + 4 + channels * rungs * powers
        quality = energy + 2 * rungs * powers
        switch = quality + rungs
        places = row[6], row[6] + 4, energy, energy + rungs * powers, quality, switch, switch + memory * rungs
        phases = channels * memory
        states, lower, upper = (buffer + 1) * phases, 2 * phases - 1, (play + 1) * phases - 1
        own, own_values = actions[row[7] : row[7] + states], values[row[7] : row[7] + states]
        stay, slack, settling, rounds = 1 - restart, _TIE, False, 0
        while True:
            for entry in range(states * (lower + upper + 1)):
                band[entry] = 0.0
            for level in range(buffer + 1):
                fade_cost = numbers[row[6] + 2] * numbers[row[6] + 3] ** level
                at_random = len(random_shares) > 0 and level <= buffer - play + 1
                for channel in range(channels):
                    for last in range(memory):
                        state = level * phases + channel * memory + last
                        work[0, state], work[1, state], work[2, state] = fade_cost, 0.0, 0.0
                        for option in range(len(random_shares) if at_random else 1):
                            action = option - 1 if at_random else own[state]
                            share = random_shares[option] if at_random else 1.0
                            if share > 0:
                                _add_action(
                                    shape, places, numbers, level, channel, last,
                                    action, share, stay, band, work,
                                )  # fmt: skip
            _evaluate(states, lower, upper, restart, power_price, airtime_price, band, work, own_values)
            rounds += 1
            if settling or len(random_shares):
                break
            if rounds > 400 + 4 * states:
                converged = False
                break
            if rounds > 30 and slack < 1e-8:  # rounding in a long chain can make near ties flip for ever
                slack *= 1.2
            changed = False
            for attempt in range(2 if settle_ties else 1):
                settling = attempt == 1
                changed = _improve(
                    shape, places, numbers, stay, power_price, airtime_price,
                    own_values, work[4], own, slack * (10 if settling else 1), settling,
                )  # fmt: skip
                if changed:
                    break
            if not changed:
                break
        for kind in range(3):
            total = 0.0
            for state in range(states):
                total += work[3, state] * work[kind, state]
            uses[client, kind] = total
    return converged
