"""abrlab's own policy. It picks between the two algorithms in `planner/`; see docs/planner.md."""

from collections.abc import Mapping
from dataclasses import dataclass

from abrlab import Cell, Choice, Group, Observation, PartialDownload, Policy, Viewer, Wait
from abrlab.controller.planner.alone import AlonePlanner, AlonePlans
from abrlab.controller.planner.parameters import AloneParameters, SharedParameters
from abrlab.controller.planner.prices import Prices
from abrlab.controller.planner.shared import SharedPlan

_WAIT_S = 0.1


@dataclass(eq=False)
class Planner(SharedParameters, AloneParameters, Policy):
    """Plans the QoE to come from the buffer, the real segment sizes, the channel and the price of airtime."""

    avoids_timeouts = True
    works_with = (Prices,)

    def prepare(self, cell: Cell, group: Group) -> None:
        cell.shared(Prices)
        cell.shared(AlonePlans).prepare(group, self.as_tuple())

    def start(self, cell: Cell, viewer: Viewer) -> None:
        self._viewer, self._prices = viewer, cell.shared(Prices)
        self._prices.use_parameters(viewer, self)
        self._alone = AlonePlanner(cell, viewer.group, self.as_tuple())
        self._plan: SharedPlan | None = None
        """None if the last choice was made without a price."""

    def choose(self, seen: Observation) -> int | Choice | Wait:
        prices, self._plan = self._prices, None
        prices_airtime = prices.prices_airtime()
        if not (prices_airtime or prices.power.price):
            return self._alone.rung(seen)
        self._plan = plan = prices.plan_of(self._viewer)
        if plan is None:
            return 0
        rung = plan.best_rung(seen.buffer_s + seen.held_s, plan.present_bps(seen.now_s), seen.last_rung)
        if prices.contended and not prices_airtime:
            rung = min(rung, self._alone.rung(seen))  # Another scheduler may not give the planned airtime.
        plan.count_in_load(rung)
        if not prices.power.price:
            return rung
        level = plan.best_power_level(rung, seen.buffer_s)
        return Wait(_WAIT_S) if level is None and seen.most_wait_s else Choice(rung, level)

    def abandon(self, seen: Observation, download: PartialDownload) -> int | None:
        if self._plan is None or not self._prices.prices_airtime():
            return super().abandon(seen, download)
        buffer_s = self._plan.grace_s(seen.now_s) if seen.last_rung is None else seen.buffer_s + seen.held_s
        return self._plan.lower_rung(download, buffer_s, self._plan.present_bps(seen.now_s))

    def decision_columns(self) -> Mapping[str, float | str | None]:
        if self._plan is None:
            return self._alone.decision_columns()
        return {
            "estimate_kbps": self._plan.rate_bps / 1e3,
            "price": self._prices.airtime.price or self._prices.power.price,
            "threshold_s": self._plan.target_s,
        }
