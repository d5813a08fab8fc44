"""Two searches for the prices of power and airtime.

`solve_cutting_planes` (the method `auto`) is exact. It works on the piecewise linear dual function

    D(λ) = Σ over clients of (least mean cost + λ · demand)  −  λ · limits

Each round announces prices λ and adds the clients' response to the master program, which finds the cheapest
mixture of the responses so far that keeps the constraints:

    minimise Σ x_k cost_k  over shares x_k ≥ 0,  with Σ x_k = 1 and Σ x_k demand_k ≤ limits

The master program's cost is an upper bound, and its duals are the next prices. D(λ) is a lower bound. The
search ends when the two meet, which takes finitely many rounds.

`bisect_prices` needs only the clients' demand, so clients can answer for themselves. Prices lie on a grid.
Demand falls as a price rises, so bisection finds the two neighbours between which it crosses the limit, and
the share of time at each that meets the limit exactly. With two limits the searches are nested: for each
airtime price tried, the power price is searched.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from abrlab.controller.slot_model.model import Constraints, Demand, ShadowPrices, SlotModel
from abrlab.controller.slot_model.population import AIRTIME, COST, POWER, BestResponse, Population

GAP = 1e-10
"""Between the bounds, relative to the cost of serving nobody plus that of the optimum."""
MOST_ROUNDS = 400
_FLOOR = 1e-3
"""Below this price the grid is even instead of geometric, so that it reaches 0."""
_CEILING = 1e15
"""The search stops here even if clients still demand more than the limit."""
_NEGLIGIBLE_SHARE = 1e-6


class Master:
    """The master program. It has at most three rows, and is solved again after every round.

    A simplex that keeps its basis takes microseconds, and is exact where a general solver stops at 1e-7.
    """

    def __init__(self, limits: Constraints, idle_cost: float) -> None:
        """`idle_cost` is that of serving nobody, which keeps any constraints."""
        self._limited = [kind for kind, limit in enumerate(limits) if limit is not None]
        self._bounds = np.array([*(limit for limit in limits if limit is not None), 1.0])
        rows = len(self._bounds)
        # The first columns are the limits' slacks; the last row makes the shares sum to 1.
        self._columns = np.eye(rows)
        self._costs = np.array([0.0] * (rows - 1) + [idle_cost])
        self._totals = np.zeros((rows, 3))
        self._basis = list(range(rows))
        self._shares = self._bounds.copy()
        self.prices = ShadowPrices()
        self.cost = idle_cost

    def add(self, response: BestResponse) -> None:
        self._totals = np.vstack([self._totals, response.total])
        column = [*(response.total[1 + kind] for kind in self._limited), 1.0]
        self._columns = np.column_stack([self._columns, column])
        self._costs = np.append(self._costs, response.total[COST])
        self._pivot_to_optimum()

    @property
    def demand(self) -> Demand:
        """The demand of the present mixture."""
        return Demand(*(self._shares @ self._totals[self._basis])[[POWER, AIRTIME]].tolist())

    def bound(self, response: BestResponse) -> float:
        """The dual function at the response's prices: no policy within the limits costs less."""
        excess = (response.total[1 + kind] - self._bounds[row] for row, kind in enumerate(self._limited))
        charges = (response.prices[kind] * over for kind, over in zip(self._limited, excess, strict=True))
        return float(response.total[COST] + sum(charges))

    def _pivot_to_optimum(self) -> None:
        for pivots_left in range(100, -1, -1):
            basis = self._columns[:, self._basis]
            self._shares = np.maximum(np.linalg.solve(basis, self._bounds), 0.0)
            duals = np.linalg.solve(basis.T, self._costs[self._basis])
            noise = 1e-13 * (np.abs(self._costs) + np.abs(duals) @ self._columns)
            reduced = self._costs - duals @ self._columns + noise
            reduced[self._basis] = 0.0
            entering = int(np.argmin(reduced))
            if reduced[entering] >= 0 or not pivots_left:
                break
            direction = np.linalg.solve(basis, self._columns[:, entering])
            falling = np.flatnonzero(direction > 1e-11 * np.abs(direction).max())
            if not len(falling):
                break
            self._basis[falling[np.argmin(self._shares[falling] / direction[falling])]] = entering
        prices = [0.0, 0.0]
        for row, kind in enumerate(self._limited):
            prices[kind] = 0.0 if row in self._basis else max(0.0, -float(duals[row]))
        self.prices = ShadowPrices(*prices)
        self.cost = float(self._costs[self._basis] @ self._shares)


class PriceRound(NamedTuple):
    """Announced prices, and what all clients together would use at them."""

    power_price: float
    airtime_price: float
    power: float
    airtime: float


@dataclass(frozen=True)
class Solution:
    """Figures are per slot, for all clients together."""

    cost: float
    power: float
    airtime: float
    prices: ShadowPrices
    converged: bool
    path: tuple[PriceRound, ...] = ()


def solve_cutting_planes(counts: Mapping[SlotModel, float], limits: Constraints) -> Solution:
    clients = Population(counts)
    idle_cost = float(clients.counts @ [model.weight for model in counts])
    master, path, converged = Master(limits, idle_cost), list[PriceRound](), False
    while not converged and len(path) < MOST_ROUNDS:
        prices = master.prices
        response = clients.respond(prices)
        path.append(PriceRound(*prices, *response.demand))
        converged = master.cost - master.bound(response) <= GAP * (abs(master.cost) + idle_cost)
        if not converged or len(path) == 1:
            master.add(response)
            converged = converged or (master.prices == prices and master.cost <= master.bound(response) + GAP)
    return Solution(master.cost, *master.demand, prices, bool(converged), tuple(path))


class PriceShare(NamedTuple):
    """A share of time spent at some prices."""

    share: float
    prices: ShadowPrices
    demand: Demand


@dataclass(frozen=True)
class _Grid:
    middle: float
    step: float

    def price(self, point: int) -> float:
        return max((self.middle + _FLOOR) * math.exp((point + 0.5) * self.step) - _FLOOR, 0.0)

    def point_below(self, price: float) -> int:
        return math.floor(math.log((price + _FLOOR) / (self.middle + _FLOOR)) / self.step - 0.5)


def bisect_prices(
    ask: Callable[[ShadowPrices], Demand],
    limits: Constraints,
    step: float,
    centre: ShadowPrices,
    start: ShadowPrices,
) -> list[PriceShare]:
    """Prices and shares of time that together meet the limits, the highest prices first.

    Neighbouring prices differ by the fraction `step`, with `centre` midway between two of them.
    """
    power_grid, airtime_grid = (_Grid(middle, step) for middle in centre)
    last_power_price = start.power

    def at_airtime_price(airtime_price: float) -> list[PriceShare]:
        nonlocal last_power_price

        def at_power_price(power_price: float) -> list[PriceShare]:
            prices = ShadowPrices(power_price, airtime_price)
            return [PriceShare(1.0, prices, ask(prices))]

        parts = _clear(at_power_price, 0, limits.power, power_grid, last_power_price)
        last_power_price = parts[0].prices.power
        return parts

    return _clear(at_airtime_price, 1, limits.airtime, airtime_grid, start.airtime)


def _clear(
    parts_at: Callable[[float], list[PriceShare]], kind: int, limit: float | None, grid: _Grid, start: float
) -> list[PriceShare]:
    """Search one price: outwards from `start` in doubling strides, then by bisection."""
    if limit is None:
        return parts_at(0.0)
    at = cache(lambda point: parts_at(grid.price(point)))

    def excess(point: int) -> float:
        return sum(part.share * part.demand[kind] for part in at(point)) - limit * (1 + 1e-12)

    free, highest = grid.point_below(0.0), grid.point_below(_CEILING)
    low = high = min(grid.point_below(start), highest)
    stride = 1
    while excess(low) <= 0:
        if low == free:
            return at(free)
        low, high, stride = max(low - stride, free), low, 2 * stride
    while excess(high) > 0:
        if high == highest:
            return at(highest)
        low, high, stride = high, min(high + stride, highest), 2 * stride
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if excess(middle) > 0 else (low, middle)
    cheap_share = -excess(high) / (excess(low) - excess(high))
    if min(cheap_share, 1 - cheap_share) < _NEGLIGIBLE_SHARE:
        return at(low if cheap_share > 0.5 else high)
    sides = ((1 - cheap_share, high), (cheap_share, low))
    return [part._replace(share=share * part.share) for share, point in sides for part in at(point)]
