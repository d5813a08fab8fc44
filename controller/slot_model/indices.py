"""The indices of the slot model. Each says what sending saves over idling, per slot of airtime:

    index(s) = max over actions a of  (Q(s, idle) − Q(s, a)) / airtime(a)
    Q(s, a)  = cost(s, a) + λ power(a) + Σ P(s' | s, a) h(s')

The look-ahead index and the relaxed index differ in the value function h. The Whittle index is the airtime
price μ at which sending and idling tie, with h solved at that price:

    index(s) = the highest μ at which  Q_μ(s, idle) − min over a of Q_μ(s, a)  ≥  μ airtime(a)

All states share one bisection on μ: an interval of prices is halved while some state changes sides within it.
A client is indexable if no state that idles at one price sends at a higher one. That is checked at every
price tried, so a violation between two neighbouring prices can be missed.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from abrlab import Cell, Coordinator
from abrlab.controller.slot_model.model import Actions, Floats, ShadowPrices, SlotModel
from abrlab.controller.slot_model.population import Population, best_response
from abrlab.limits import VIEWERS

_FIRST_PRICES = 33
_MOST_PRICES = 1500
_MOST_DOUBLINGS = 60
_TIE = 1e-7
"""With a nearly full buffer, sending saves almost exactly its price. Such a tie counts as sending."""


@dataclass(frozen=True, eq=False)
class IndexTable:
    """Arrays are by level up to the last that can take a segment, channel state and last rung."""

    index: Floats
    actions: Actions
    """The action that attains the index."""
    resolution: float
    """Indices closer than about this are a tie."""
    indexable: bool | None = None
    """None for an index that needs no such check."""

    @cached_property
    def priorities(self) -> list[list[list[float]]]:
        """The index, rounded to its resolution, as lists that are quick to look up."""
        rounded: list[list[list[float]]] = (np.round(self.index / self.resolution) * self.resolution).tolist()
        return rounded


class SlotIndex(Coordinator):
    """A kind of index. A scheduler lists one in its `works_with`, and so policies and `solve` know it."""

    @staticmethod
    def table(model: SlotModel, prices: ShadowPrices, channel_share: float) -> IndexTable:
        raise NotImplementedError


def scheduled_index(cell: Cell) -> type[SlotIndex] | None:
    return next((index for index in SlotIndex.__subclasses__() if index.schedules(cell)), None)


def precision_of(model: SlotModel) -> float:
    """Indices that differ by less than this fraction of a price are a tie."""
    return 2e-2 if model.derived else 1e-5


def one_step_model(model: SlotModel) -> SlotModel:
    """The paper's indices look one step ahead, and on a byte link no switch repays its penalty so soon."""
    return replace(model, switch_costs=None) if model.derived else model


def best_savings(model: SlotModel, values: Floats, power_price: float = 0.0) -> tuple[Floats, Actions]:
    """Each state's largest Q(idle) − Q(send) per slot of airtime, and the action that has it."""
    _, _, memory = model.shape
    success, energy, airtime = model.action_table()
    rung_of = np.arange(len(energy)) // len(model.powers)
    ahead = np.einsum("cn,lnm->lcm", np.array(model.transitions), values.reshape(model.shape))
    below = np.maximum(np.arange(model.top_level + 1) - 1, 0)
    failing = ahead[below]
    failing[1] += model.weight * model.outage_period_cost
    arriving = ahead[below + model.play_slots][:, :, rung_of if memory > 1 else 0 * rung_of]
    costs = np.array(model.quality_cost) + np.array(model.switch_costs or [[0.0]])
    gains = failing[..., None] - arriving[:, :, None, :] - model.weight * costs[:, rung_of]
    savings = np.nan_to_num((success[:, None, :] * gains - power_price * energy) / airtime, nan=-np.inf)
    return savings.max(axis=-1), savings.argmax(axis=-1).astype(np.int16)


class LookaheadIndex(SlotIndex):
    """h is that of a policy that holds a channel for `channel_share` of the time, at a random rung."""

    @staticmethod
    def table(model: SlotModel, prices: ShadowPrices, channel_share: float) -> IndexTable:
        return _lookahead_table(one_step_model(model), channel_share)


@lru_cache(maxsize=1024)
def _lookahead_table(model: SlotModel, channel_share: float) -> IndexTable:
    success, _, airtime = model.action_table()
    powers = np.where(np.isnan(success[0]), -np.inf, np.resize(model.powers, len(airtime)))
    shares = np.zeros(len(airtime))
    shares[int(np.argmax(powers)) :: len(model.powers)] = 1.0
    shares *= min(channel_share / (shares @ airtime), 1 / shares.sum())
    base = Population({model: 1}).respond(ShadowPrices(), np.array([max(1 - shares.sum(), 0.0), *shares]))
    return IndexTable(*best_savings(model, base.values), resolution=1e-6)


class RelaxedIndex(SlotIndex):
    """h is that of the relaxed problem at its prices. This slot's own airtime price is left out."""

    @staticmethod
    def table(model: SlotModel, prices: ShadowPrices, channel_share: float) -> IndexTable:
        return _relaxed_table(model, prices)


@lru_cache(maxsize=1024)
def _relaxed_table(model: SlotModel, prices: ShadowPrices) -> IndexTable:
    precision = precision_of(model)
    resolution = precision * (prices.airtime if prices.airtime > precision else 1.0)
    return IndexTable(*best_savings(model, best_response(model, prices).values, prices.power), resolution)


class _Trials:
    """For each price tried: what each state gains by sending (0 for a tie), and with what action."""

    def __init__(self, model: SlotModel) -> None:
        self._model = model
        self._alone = Population({model: 1})
        self.tried: dict[float, tuple[Floats, Actions]] = {}

    def sends(self, price: float) -> NDArray[np.bool_]:
        if price not in self.tried:
            values = self._alone.respond(ShadowPrices(airtime=price)).values
            savings, actions = best_savings(self._model, values)
            tied = np.abs(savings - price) <= _TIE * (self._model.weight + abs(price))
            self.tried[price] = np.where(tied, 0.0, savings - price), actions
        return self.tried[price][0] >= 0

    def edge(self, price: float, sending: bool) -> float:
        """The first doubling of `price` at which all states send, or none."""
        for _ in range(_MOST_DOUBLINGS):
            if (self.sends(price) == sending).all():
                break
            price *= 2
        return price


class WhittleIndex(SlotIndex):
    @staticmethod
    def table(model: SlotModel, prices: ShadowPrices, channel_share: float) -> IndexTable:
        return _whittle_table(one_step_model(model))


@lru_cache(maxsize=VIEWERS)
def _whittle_table(model: SlotModel) -> IndexTable:
    trials, precision = _Trials(model), precision_of(model)
    lowest = 0.0 if trials.sends(0.0).all() else trials.edge(-model.weight, sending=True)
    highest = trials.edge(model.weight, sending=False)
    for price in np.linspace(lowest, highest, _FIRST_PRICES).tolist():
        trials.sends(price)
    spacing = (highest - lowest) / (_FIRST_PRICES - 1)
    while spacing > precision * highest / 100 and len(trials.tried) < _MOST_PRICES:
        for low, high in pairwise(sorted(trials.tried)):
            if (trials.sends(low) != trials.sends(high)).any():
                trials.sends((low + high) / 2)
        spacing /= 2
    prices = sorted(trials.tried)
    gains = np.array([trials.tried[price][0] for price in prices])
    actions = np.array([trials.tried[price][1] for price in prices])
    last = len(prices) - 1 - np.argmax(gains[::-1] >= 0, axis=0)
    return IndexTable(
        np.array(prices)[last],
        np.take_along_axis(actions, last[None], axis=0)[0],
        resolution=precision * highest,
        indexable=not (np.logical_or.accumulate(gains < 0) & (gains > 0)).any(),
    )
