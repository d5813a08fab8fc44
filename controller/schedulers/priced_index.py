"""The index from the relaxed problem, in which airtime has a price instead of a limit.

For the planner, the index is u c / e, as defined at the top of `planner/shared.py`.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from heapq import heappop, heappush
from operator import attrgetter
from typing import Annotated

from abrlab import Cell, Parameter, Scheduler, Viewer
from abrlab.controller.planner.parameters import CellParameters
from abrlab.controller.planner.prices import DEFAULT_FAIRNESS, Prices
from abrlab.controller.schedulers.baselines import ByViewer
from abrlab.controller.slot_model.paper_plugins import RelaxedIndexScheduler, suits_slot_model


@dataclass(slots=True)
class _Service:
    """What a viewer has had of the airtime."""

    has_other_policy: bool
    """Only then is its recent rate needed."""
    owed_s: float = 0.0
    """What it has not yet had of its guaranteed share."""
    recent_bps: float = 0.0
    recent_at_s: float = 0.0

    def age(self, now_s: float, window_s: float) -> None:
        self.recent_bps *= math.exp((self.recent_at_s - now_s) / window_s)
        self.recent_at_s = now_s


@dataclass(eq=False)
class PricedIndex(CellParameters, Scheduler):
    """Serves first the viewer that gains most from airtime now, given what airtime will cost later.

    It uses the slot model's index on table links and under the paper's policies, and else the planner's.
    The parameters apply to the planner's only.
    """

    fairness: Annotated[
        float, Parameter("With `planner`: 0 serves the mean QoE, and 1 the worst viewer's.", ge=0, le=1)
    ] = DEFAULT_FAIRNESS

    avoids_timeouts = True
    works_with = (Prices, *RelaxedIndexScheduler.works_with)

    def prepare(self, cell: Cell) -> None:
        self._cell = cell
        self._services: ByViewer[_Service] = ByViewer()
        self._groups, self._policies = cell.arrived_groups, dict[str, str]()
        """The groups and the policies for which the kind of index was last chosen."""
        self._suits_slot_model = suits_slot_model(cell)
        self._slot_index = self._prepared_index()
        if self.fairness != DEFAULT_FAIRNESS and not any(Prices.steers(cell, group) for group in cell.groups):
            cell.warn("priced-index: `fairness` acts through the policy `planner`, which no group uses")

    def rank(self, waiting: Sequence[Viewer], now_s: float) -> Iterable[Viewer]:
        cell = self._cell
        if self._groups is not cell.arrived_groups or self._policies != cell.policies:
            self._groups, self._policies = cell.arrived_groups, dict(cell.policies)
            if suits_slot_model(cell) != self._suits_slot_model:
                self._suits_slot_model = not self._suits_slot_model
                cell.in_background(self._prepared_index, self._use)
        if self._slot_index:
            return self._slot_index.rank(waiting, now_s)
        if not (waiting and self._prices.contended):
            return sorted(waiting, key=attrgetter("buffer_s"))
        self._prices.offered(len(waiting))
        cell.airtime_price = self._prices.airtime.price
        indices = self._indices(waiting, now_s)
        ranked = sorted(indices, key=indices.__getitem__, reverse=True)
        if cell.backhaul_bps is None or cell.others:  # Other traffic would only take what was held back.
            return ranked
        return self._within_backhaul(cell.backhaul_bps, ranked, indices)

    def served(self, viewer: Viewer, size_bytes: float, airtime_s: float, now_s: float) -> None:
        if self._slot_index:
            return
        self._prices.served(viewer, size_bytes)
        if service := self._services.get(id(viewer)):
            if service.has_other_policy:
                service.age(now_s, self.fair_window_s)
                service.recent_bps += 8 * size_bytes / self.fair_window_s
            service.owed_s = service.owed_s - airtime_s if service.owed_s > airtime_s else 0.0

    def _prepared_index(self) -> Scheduler | None:
        """The slot model's scheduler, or None for the planner's index."""
        if self._suits_slot_model:
            scheduler = RelaxedIndexScheduler()
            scheduler.prepare(self._cell)
            return scheduler
        self._prices = self._cell.shared(Prices)
        self._prices.configure(self, self.fairness)
        return None

    def _use(self, slot_index: Scheduler | None) -> None:
        self._slot_index = slot_index

    def _indices(self, waiting: Sequence[Viewer], now_s: float) -> dict[Viewer, float]:
        """This runs for every waiting viewer in every slot, so the usual case makes only one call."""
        cell, prices = self._cell, self._prices
        plans, is_measured, indices = prices.plans, cell.measures_links, {}
        share = (
            cell.channels / len(cell.viewers) if cell.channels and cell.channels < len(cell.viewers) else 1.0
        )
        for viewer in waiting:
            plan, buffer_s = plans.get(viewer), viewer.buffer_s
            if not ((plan and plan.rate_bps) or (plan := prices.plan_of(viewer))):
                indices[viewer] = math.inf
                continue
            plan.waited_s = now_s
            if not buffer_s and self._is_owed(viewer, share):
                indices[viewer] = math.inf
                continue
            # A late start costs nothing within the grace period, if the whole video will be played anyway.
            if viewer.last_rung is None and viewer.segments_left is not None:
                buffer_s = max(buffer_s, plan.grace_s(now_s))
            rate_bps = plan.present_bps(now_s, self.exploration) if is_measured else viewer.link_rate_bps
            index = plan.urgency(buffer_s) * rate_bps / plan.rate_bps
            indices[viewer] = index if plan.is_steered else max(index, self._fair_index(viewer, share, now_s))
        return indices

    def _is_owed(self, viewer: Viewer, share: float) -> bool:
        """Whether the guaranteed share of a viewer with nothing to play has grown to a whole slot."""
        service, slot_s = self._service(viewer), self._cell.slot_s
        service.owed_s += self.guaranteed_share * share * slot_s
        return service.owed_s >= slot_s

    def _fair_index(self, viewer: Viewer, share: float, now_s: float) -> float:
        """A proportional-fair index, for other policies, which would mistake a long wait for a slow link.

        It is 1 for a viewer that has lately had an equal share, like that of a planned viewer at its target.
        """
        service, share_bps = self._service(viewer), share * viewer.link_rate_bps
        service.has_other_policy = True  # Its policy may have been swapped.
        service.age(now_s, self.fair_window_s)
        service.recent_bps = service.recent_bps or share_bps  # A new viewer is owed nothing.
        return min(viewer.group.weight * share_bps / (service.recent_bps + 1.0), self.most_fair_index)

    def _service(self, viewer: Viewer) -> _Service:
        if (service := self._services.get(id(viewer))) is None:
            service = _Service(not (viewer.steered and Prices.steers(self._cell, viewer.group)))
            self._services.keep(viewer, service)
        return service

    def _within_backhaul(
        self, backhaul_bps: float, ranked: list[Viewer], indices: dict[Viewer, float]
    ) -> list[Viewer]:
        """All downloads that are served share the backhaul equally.

        So once the viewers with the most value per bit can fill it from their channels, the rest wait.
        """
        cell, fastest_bps, total_bps = self._cell, list[float](), 0.0
        by_value = sorted(
            (viewer for viewer in ranked if viewer.link_rate_bps),
            key=lambda viewer: -indices[viewer] / viewer.link_rate_bps,
        )
        for place, viewer in enumerate(by_value, 1):
            heappush(fastest_bps, rate_bps := min(8 * viewer.bytes_left / cell.slot_s, viewer.link_rate_bps))
            total_bps += rate_bps
            if len(fastest_bps) > (cell.channels or math.inf):
                total_bps -= heappop(fastest_bps)
            # The running total gathers rounding errors, so the sum decides once it is close.
            if total_bps >= 0.999 * backhaul_bps and sum(fastest_bps) >= backhaul_bps:
                waits = set(by_value[place:])
                return [viewer for viewer in ranked if viewer not in waits]
        return ranked
