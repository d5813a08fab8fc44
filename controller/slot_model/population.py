"""Clients' best responses to prices. Each solves its own problem; only their totals couple them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from abrlab.controller.slot_model.model import IDLE, Actions, Demand, Floats, ShadowPrices, SlotModel
from abrlab.errors import RunError

EXACT_RESTART = 1e-11
"""Restart probability for costs and prices. See `policy_iteration`."""
POLICY_RESTART = 1e-8
"""For policies to carry out. It decides levels where sending and idling almost tie."""

COST, POWER, AIRTIME = range(3)
_NOT_RANDOM = np.empty(0)


@dataclass(frozen=True, eq=False)
class BestResponse:
    """One pure policy for each model, optimal at `prices`."""

    prices: ShadowPrices
    uses: Floats
    """By model: `COST`, `POWER` and `AIRTIME` for one client."""
    total: Floats
    """The same, summed over all clients."""
    actions: Sequence[Actions]
    """By model, and then by state."""
    values: Floats
    """The relative values of every model's states, end to end. Empty from `cached_response`."""

    @property
    def demand(self) -> Demand:
        return Demand(float(self.total[POWER]), float(self.total[AIRTIME]))


def pack(models: Sequence[SlotModel], starts: Sequence[int]) -> tuple[NDArray[np.int64], Floats]:
    """The `shapes` and `numbers` that `policy_iteration` reads, with costs weighted."""
    shapes, numbers = [], list[float]()
    for model, start in zip(models, starts, strict=False):
        weight, powers, rungs = model.weight, model.powers, len(model.quality_cost)
        sizes = (len(model.transitions), rungs, len(powers), model.shape[2])
        shapes.append((model.buffer_slots, model.play_slots, *sizes, len(numbers), start))
        allowed = [1.0 if model.peak_power is None or e <= model.peak_power else np.nan for e in powers]
        airtime = model.airtime or ((1.0,) * len(powers),) * rungs
        numbers += (weight, weight * model.outage_period_cost, weight * model.fade_cost, model.fade_decay)
        numbers += [
            p * a for state in model.success for row in state for p, a in zip(row, allowed, strict=True)
        ]
        numbers += [part * power for row in airtime for part, power in zip(row, powers, strict=True)]
        numbers += [part for row in airtime for part in row]
        numbers += [weight * cost for cost in model.quality_cost]
        numbers += [weight * cost for row in model.switch_costs or ((0.0,) * rungs,) for cost in row]
        numbers += [chance for row in model.transitions for chance in row]
    return np.array(shapes, dtype=np.int64).reshape(-1, 8), np.array(numbers, dtype=float)


class Population:
    """Solves all its models in one compiled call, each from its last policy."""

    def __init__(self, counts: Mapping[SlotModel, float], restart: float = EXACT_RESTART) -> None:
        self.models = tuple(counts)
        self.counts = np.array(list(counts.values()), dtype=float)
        self._starts = starts = np.cumsum([0, *(math.prod(model.shape) for model in counts)]).tolist()
        self.restart = restart
        self._shapes, self._numbers = pack(self.models, starts)
        self._actions = np.full(starts[-1], IDLE, dtype=np.int16)
        states = np.diff(starts)
        widths = (self._shapes[:, 1] + 3) * self._shapes[:, 2] * self._shapes[:, 5]
        self._band = np.empty(np.max(states * widths, initial=0))
        self._work = np.empty((5, np.max(states, initial=0)))

    def respond(self, prices: ShadowPrices, random_shares: Floats = _NOT_RANDOM) -> BestResponse:
        from abrlab.controller.slot_model.policy_iteration import respond

        uses, settle_ties = np.empty((len(self.models), 3)), self.restart > EXACT_RESTART
        values = np.zeros(len(self._actions))
        converged = respond(
            self._shapes, self._numbers, float(prices.power), float(prices.airtime), self.restart,
            settle_ties, random_shares, self._actions, values, uses, self._band, self._work,
        )  # fmt: skip
        if not (converged and np.isfinite(uses).all()):
            raise RunError(f"policy iteration did not settle at {prices}; are some costs extremely large?")
        actions = self._actions.copy()
        return BestResponse(
            prices, uses, self.counts @ uses, [actions[a:b] for a, b in pairwise(self._starts)], values
        )


@lru_cache(maxsize=4096)
def best_response(model: SlotModel, prices: ShadowPrices) -> BestResponse:
    """One client's best response. It starts afresh, so what was solved before cannot change it."""
    return Population({model: 1}, POLICY_RESTART).respond(prices)


def load_solver() -> None:
    """Compile the solver, or read it from the cache, before the slot clock starts."""
    best_response(SlotModel(1, 1, (1.0,), (0.0,), (((1.0,),),)), ShadowPrices())


def cached_response(counts: Mapping[SlotModel, float], prices: ShadowPrices) -> BestResponse:
    """For large models that come and go, and meet the same prices again."""
    each = [best_response(model, prices) for model in counts]
    uses = np.concatenate([response.uses for response in each])
    total = np.array(list(counts.values()), dtype=float) @ uses
    return BestResponse(prices, uses, total, [response.actions[0] for response in each], np.empty(0))
