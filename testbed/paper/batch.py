"""A vectorised simulator of the slot model, and the paper's policies and schedulers as tables for it.

The studies need about 280 million client-slots. The `sim` engine does under 100,000 in a second, so it would
take most of an hour; this takes half a minute. A test checks that the two give the same costs.

Clients have no fading and no switch cost. Tables are indexed by run, client and buffer level, and an axis of
length 1 is broadcast.
"""

from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from abrlab.controller.slot_model.equilibrium import find_equilibrium, phase_of
from abrlab.controller.slot_model.indices import SlotIndex
from abrlab.controller.slot_model.model import IDLE, Actions, Constraints, Floats, SlotModel

_SLOTS_BETWEEN_TURNS = 10
_TUNING_CLIENTS_PER_CLASS = 5
_TUNING_SLOTS = 5000


class Batch(NamedTuple):
    runs: int
    slots: int
    seed: int
    warm_up_slots: int = 200
    """Run first, from empty buffers, and not counted."""


class Means(NamedTuple):
    """By run: per slot, for all clients."""

    cost: Floats
    power: Floats


def action_rows(clients: Sequence[SlotModel], actions: Sequence[Actions]) -> Actions:
    """Each client's actions by level, idle above the last level that can take a segment."""
    rows = np.full((len(clients), max(model.buffer_slots for model in clients) + 1), IDLE, dtype=np.int16)
    for row, model, own in zip(rows, clients, actions, strict=True):
        row[: model.top_level + 1] = own.ravel()
    return rows


def simulate(
    clients: Sequence[SlotModel],
    actions_at: Callable[[int], Actions],
    batch: Batch,
    channels: int | None = None,
    places: NDArray[np.int64] | None = None,
) -> Means:
    """With `channels`, the lowest `places` (by client and level) go first, then the longest unserved."""
    random, count = np.random.default_rng(batch.seed), len(clients)
    success, quality, energy = _by_action(clients)
    play = np.array([model.play_slots for model in clients])
    outage = np.array([model.outage_period_cost for model in clients])
    client, run = np.arange(count), np.arange(batch.runs)[:, None]
    level, last_served = np.zeros((2, batch.runs, count), dtype=np.int64)
    cost, power = np.zeros((2, batch.runs))
    all_slots = batch.warm_up_slots + batch.slots
    for slot in range(all_slots):
        if slot % _SLOTS_BETWEEN_TURNS == 0:
            table = actions_at(slot)
            table = np.broadcast_to(table, (batch.runs, count, table.shape[-1]))
        action = table[run, client, level]
        if channels is not None and places is not None and channels < count:
            order = np.where(action == IDLE, 2**62, places[client, level] * (all_slots + 1) + last_served)
            action[run, np.argpartition(order, channels, axis=1)[:, channels:]] = IDLE
            last_served[action != IDLE] = slot + 1
        arrives = random.random(level.shape) < success[client, action]
        if slot >= batch.warm_up_slots:
            costs = (level == 0) + np.where(arrives, quality[client, action], outage * (level == 1))
            cost += costs.sum(axis=1)
            power += energy[client, action].sum(axis=1)
        level = np.maximum(level - 1, 0) + play * arrives
    return Means(cost / batch.slots, power / batch.slots)


def _by_action(clients: Sequence[SlotModel]) -> Floats:
    """Success, quality cost and energy, by client and action. The last column, of zeros, is for `IDLE`."""
    tables = np.zeros((3, len(clients), max(len(m.quality_cost) * len(m.powers) for m in clients) + 1))
    for number, model in enumerate(clients):
        success, energy, _ = model.action_table()
        tables[:, number, : len(energy)] = (
            success[0],
            np.repeat(model.quality_cost, len(model.powers)),
            energy,
        )
    return tables


def _clients(classes: Sequence[SlotModel], per_class: int) -> list[SlotModel]:
    return [model for model in classes for _ in range(per_class)]


def run_threshold(classes: Sequence[SlotModel], per_class: int, budget: float, batch: Batch) -> Means:
    tables = find_equilibrium(dict.fromkeys(classes, per_class), Constraints(power=budget)).tables
    clients = _clients(classes, per_class)

    def actions_at(slot: int) -> Actions:
        actions = (
            tables[model].policy.actions_at(slot * model.slot_s, phase_of(number % per_class, per_class))
            for number, model in enumerate(clients)
        )
        return action_rows(clients, list(actions))

    return simulate(clients, actions_at, batch)


def run_index(
    classes: Sequence[SlotModel], per_class: int, channels: int, index: type[SlotIndex], batch: Batch
) -> Means:
    solved = find_equilibrium(dict.fromkeys(classes, per_class), Constraints(airtime=channels), [index])
    clients = _clients(classes, per_class)
    tables = [solved.tables[model].indices[index] for model in clients]
    actions = action_rows(clients, [np.where(table.index < 0, -1, table.actions) for table in tables])
    levels = actions.shape[1]
    priorities = np.array([np.resize(table.priorities, levels) for table in tables])
    ranks = np.unique(-priorities, return_inverse=True)[1].reshape(actions.shape)
    places = ranks * levels + np.arange(levels)
    return simulate(clients, lambda _: actions, batch, channels, places)


def run_best_fixed(
    classes: Sequence[SlotModel], per_class: int, channels: int, emptiest_first: bool, batch: Batch
) -> Means:
    """Round-robin or shortest-queue, with the fixed rung for each class that did best in a trial."""

    def run(choices: Sequence[Sequence[int]], size: int, batch: Batch) -> Means:
        clients = _clients(classes, size)
        actions = np.array([action_rows(clients, list(np.repeat(rungs, size))) for rungs in choices])
        places = np.indices(actions.shape[1:])[1] * emptiest_first
        return simulate(clients, lambda _: actions, batch, round(channels * size / per_class), places)

    choices = list(product(*(range(len(model.quality_cost)) for model in classes)))
    trial = Batch(len(choices), min(batch.slots, _TUNING_SLOTS), batch.seed + 1)
    best = int(np.argmin(run(choices, min(per_class, _TUNING_CLIENTS_PER_CLASS), trial).cost))
    return run([choices[best]], per_class, batch)
