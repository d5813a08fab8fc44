"""NOVA of Joseph and de Veciana (INFOCOM 2014): a policy and a scheduler that both follow a viewer's debt.

In the paper, the debt grows with time and falls with each segment. So it equals a constant, minus the buffer,
plus all the time stalled. A bounded buffer could never pay off a stall, so here time with a full buffer does
that. The constant shrinks to fit the buffer and the rest of the video.

Both halves price a bit at h(debt). Quality is the run's own utility. The paper's h and η suit its own scale
of quality; here they are relative to the ladder, and their defaults are abrlab's. A viewer under another
policy has a debt too, which is priced with the default h.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated

from abrlab import Cell, Coordinator, Download, Group, Observation, Parameter, Policy, Scheduler, Viewer
from abrlab.controller.objective import Objective
from abrlab.controller.policies.rate import downloads_since
from abrlab.controller.schedulers.baselines import untried_rate_bps

_COUNT_S = 0.2
_MOST_ARREARS = 4
"""As a multiple of the initial debt. Beyond it the price stops rising, so that it stays finite."""


@dataclass(frozen=True)
class PriceShape:
    least: float = 0.4
    """In units of the least utility per bit that any step up the ladder brings."""
    most: float = 2.5
    """In units of the most."""
    first_debt_s: float = 40.0


class PriceCurve:
    """One group's h: it rises geometrically, from `least` at no debt to `most` at the initial debt."""

    def __init__(self, cell: Cell, group: Group, shape: PriceShape) -> None:
        self.shape, self.objective = shape, Objective(cell, group)
        utilities, rates_bps = self.objective.typical_utilities(), group.ladder.bitrates_bps
        pairs = zip(pairwise(utilities), pairwise(rates_bps), strict=True)
        steps = [(u1 - u0, r1 - r0) for (u0, u1), (r0, r1) in pairs if u1 > u0 and r1 > r0] or [
            (1, rates_bps[0])
        ]
        self.largest_step = max(gain for gain, _ in steps)
        """In utility, from one rung to the next."""
        slopes = [gain / more_bps for gain, more_bps in steps]
        self._most = shape.most * max(slopes)
        self._fall = shape.least * min(slopes) / self._most
        self._segment_s = segment_s = group.ladder.segment_duration_s
        self.first_debt_s = min(shape.first_debt_s, max(group.buffer_limit_s - segment_s, segment_s))

    def price(self, paid_s: float, segments_left: int | None) -> float:
        """In utility per bit/s, when that much of the initial debt has been paid."""
        owed_s = self.first_debt_s
        if segments_left and segments_left * self._segment_s < owed_s:
            # The buffer may run down near the end, but not so far that the last download outlasts it.
            owed_s = (owed_s + segments_left * self._segment_s) / 2
        paid = paid_s / owed_s
        price: float = self._most * self._fall ** (
            1 if paid > 1 else paid if paid > -_MOST_ARREARS else -_MOST_ARREARS
        )
        return price


class Debts(Coordinator):
    """A viewer's debt is the initial debt, minus its buffer, plus its arrears (the time it has stalled)."""

    def __init__(self, cell: Cell) -> None:
        super().__init__(cell)
        self._curves = {group: PriceCurve(cell, group, PriceShape()) for group in cell.groups}
        self.arrears_s = defaultdict(float, dict.fromkeys(cell.viewers, 0.0))
        self._counted_s = 0.0

    def adopt(self, group: Group, shape: PriceShape) -> PriceCurve:
        """The group's curve, which from now on has that shape."""
        if self._curves[group].shape != shape:
            self._curves[group] = PriceCurve(self.cell, group, shape)
        return self._curves[group]

    def joined(self, viewer: Viewer, now_s: float) -> None:
        self.arrears_s[viewer] = 0.0
        self._counted_s = min(self._counted_s, now_s)  # In a replay, each viewer's clock starts again at 0.

    def left(self, viewer: Viewer, now_s: float) -> None:
        self.arrears_s.pop(viewer, None)

    def update(self, now_s: float) -> None:
        if now_s < self._counted_s + _COUNT_S - 1e-6:
            return
        self._counted_s = now_s
        for viewer, arrears_s in self.arrears_s.items():
            if viewer.buffer_s <= 0:
                self.arrears_s[viewer] = arrears_s + _COUNT_S
            elif arrears_s and viewer.buffer_s >= self._curves[viewer.group].first_debt_s:
                self.arrears_s[viewer] = max(arrears_s - _COUNT_S, 0.0)

    def price(self, viewer: Viewer) -> float:
        """The value to the cell of a bit that is sent to this viewer."""
        group = viewer.group
        price = self._curves[group].price(viewer.buffer_s - self.arrears_s[viewer], viewer.segments_left)
        return group.weight * price


@dataclass
class NovaPolicy(Policy):
    """Maximises quality, minus its variance and a price per bit that grows with the viewer's debt."""

    avoids_timeouts = True
    works_with = (Debts,)

    eta: Annotated[float, Parameter("The weight of variance in quality.", ge=0, search=(0.03, 1.5))] = 0.25
    step: Annotated[
        float, Parameter("The newest segment's share in the mean.", gt=0, le=1, search=(0.02, 1))
    ] = 0.2
    least_price: Annotated[
        float,
        Parameter("The price at no debt, over the least utility per bit.", ge=1e-3, le=1e3, search=(0.03, 2)),
    ] = PriceShape.least
    most_price: Annotated[
        float,
        Parameter(
            "The price on an empty buffer, over the most utility per bit.", ge=1e-3, le=1e3, search=(0.6, 20)
        ),
    ] = PriceShape.most
    first_debt_s: Annotated[
        float, Parameter("The buffer that clears the debt, if it fits.", gt=0, search=(6, 80))
    ] = PriceShape.first_debt_s

    def prepare(self, cell: Cell, group: Group) -> None:
        shape = PriceShape(self.least_price, self.most_price, self.first_debt_s)
        self._curve = cell.shared(Debts).adopt(group, shape)

    def start(self, cell: Cell, viewer: Viewer) -> None:
        self.prepare(cell, viewer.group)
        self._viewer, self._arrears_s = viewer, cell.shared(Debts).arrears_s
        self._newest: Download | None = None
        self._mean_utility = self._price = 0.0

    def choose(self, seen: Observation) -> int:
        curve, ladder = self._curve, seen.ladder
        for download in downloads_since(self._newest, seen.history):
            change = curve.objective.utilities(download.segment)[download.rung] - self._mean_utility
            self._mean_utility += change * (self.step if self._newest else 1)
            self._newest = download
        self._price = price = curve.price(seen.buffer_s - self._arrears_s[self._viewer], seen.segments_left)
        if not seen.history:
            return 0
        utilities, rates_bps = curve.objective.utilities(seen.segment), ladder.bitrates_bps
        # A segment's own size counts only if it has its own quality. Otherwise it would just cause switches.
        if utilities != curve.objective.utilities(seen.segment + 1):
            rates_bps = tuple(8 * size / ladder.seconds(seen.segment) for size in ladder.sizes(seen.segment))
        eta = self.eta / curve.largest_step
        gains = [
            utility - eta * (utility - self._mean_utility) ** 2 - price * rate_bps
            for utility, rate_bps in zip(utilities, rates_bps, strict=True)
        ]
        return gains.index(max(gains))

    def decision_columns(self) -> dict[str, float]:
        return {"price_per_mbps": self._price * 1e6, "mean_utility": self._mean_utility}


class NovaScheduler(Scheduler):
    """The highest product of present rate and a price that grows as the buffer falls."""

    avoids_timeouts = True
    works_with = (Debts,)

    def prepare(self, cell: Cell) -> None:
        self._price = cell.shared(Debts).price

    def rank(self, waiting: Sequence[Viewer], now_s: float) -> list[Viewer]:
        def priority(viewer: Viewer) -> float:
            return self._price(viewer) * (viewer.link_rate_bps or untried_rate_bps(viewer, now_s))

        return sorted(waiting, key=priority, reverse=True)
