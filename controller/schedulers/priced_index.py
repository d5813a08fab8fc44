"""The index from the relaxed problem, in which airtime has a price instead of a limit."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated

from abrlab import Cell, Parameter, Scheduler, Viewer
from abrlab.controller.planner.fairness import DEFAULT_FAIRNESS
from abrlab.controller.planner.index import PlannerIndex
from abrlab.controller.planner.market import Market
from abrlab.controller.slot_model.paper_plugins import RelaxedIndexScheduler, suits_slot_model


@dataclass
class PricedIndex(Scheduler):
    """Serves first the viewer that gains most from airtime now, given what airtime will cost later.

    The values are the slot model's on table links and under the paper's policies, else the planner's.
    """

    fairness: Annotated[
        float,
        Parameter("With `planner`: 0 serves the mean QoE, and 1 the worst viewer's.", ge=0, le=1),
    ] = DEFAULT_FAIRNESS

    works_with = (Market, *RelaxedIndexScheduler.works_with)

    def prepare(self, cell: Cell) -> None:
        self._cell = cell
        self._on_slot_model = suits_slot_model(cell)
        self._inner = self._prepared(self._on_slot_model)
        if self.fairness != DEFAULT_FAIRNESS and not any(Market.steers(cell, group) for group in cell.groups):
            cell.warn("priced-index: `fairness` acts through the policy `planner`, which no group uses")

    def rank(self, waiting: Sequence[Viewer], now_s: float) -> Iterable[Viewer]:
        if suits_slot_model(self._cell) != self._on_slot_model:  # A group arrived, or a policy was swapped.
            self._on_slot_model = not self._on_slot_model
            self._cell.in_background(partial(self._prepared, self._on_slot_model), self._use)
        return self._inner.rank(waiting, now_s)

    def served(self, viewer: Viewer, size_bytes: float, airtime_s: float, now_s: float) -> None:
        self._inner.served(viewer, size_bytes, airtime_s, now_s)

    def _prepared(self, on_slot_model: bool) -> Scheduler:
        scheduler = RelaxedIndexScheduler() if on_slot_model else PlannerIndex(self.fairness)
        scheduler.prepare(self._cell)
        return scheduler

    def _use(self, scheduler: Scheduler) -> None:
        self._inner = scheduler
