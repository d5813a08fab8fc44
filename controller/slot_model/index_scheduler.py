"""What the paper's schedulers share: serving the largest index first.

On a byte link the index is for the link's mean goodput, and is all but flat above a short buffer. There

    priority = index × (goodput now / mean goodput) / (1 + buffer) ^ exponent
"""

import math
from collections.abc import Sequence

from abrlab import Cell, Scheduler, Viewer
from abrlab.controller.cell import opening_groups
from abrlab.controller.slot_model.indices import RelaxedIndex, SlotIndex
from abrlab.controller.slot_model.model import state_in
from abrlab.controller.slot_model.pricing import SlotPricing

_BUFFER_EXPONENT = 0.45
_LEAST_RATE_RATIO = 0.3
"""A measured rate is only as new as the last transmission, so a bad one must not shut a viewer out."""


def suits_slot_model(cell: Cell) -> bool:
    """Whether the links are tables, or every group so far has one of the paper's policies."""
    if cell.groups[0].table:
        return True
    groups = cell.arrived_groups or opening_groups(cell)
    return bool(groups) and all(SlotPricing.steers(cell, group) for group in groups)


class IndexScheduler(Scheduler):
    """A subclass lists its `SlotIndex` in `works_with`. Ties go to the emptier buffer, then by wait."""

    def prepare(self, cell: Cell) -> None:
        self._index = next(kind for kind in self.works_with if issubclass(kind, SlotIndex))
        self._pricing = cell.shared(SlotPricing)
        self._pricing.prepare(self._index)
        self._pricing.show_prices()

    def rank(self, waiting: Sequence[Viewer], now_s: float) -> list[Viewer]:
        pricing = self._pricing
        # Under a power price, the policy decides when to idle.
        serves_all = pricing.equilibrium and pricing.equilibrium.prices.power > 0
        keys: dict[Viewer, tuple[float, float, float]] = {}
        for viewer in waiting:
            client, index = pricing.client(viewer), math.inf
            if client and client.tables and (table := client.tables.indices.get(self._index)):
                buffer_slots = viewer.buffer_s / client.tables.model.slot_s
                level, channel_state, last_rung = state_in(table.actions, buffer_slots, viewer)
                index = table.priorities[level][channel_state][last_rung]
                if pricing.byte_links:  # It must finish what it began, so its index stays above 0.
                    rate_ratio = max(viewer.link_rate_bps / client.estimate.mean_bps, _LEAST_RATE_RATIO)
                    index = max(index, 1e-6) * rate_ratio / (1 + viewer.buffer_s) ** _BUFFER_EXPONENT
            if index >= 0 or serves_all:
                keys[viewer] = (-index, viewer.buffer_s, viewer.last_served_s)
        return sorted(keys, key=keys.__getitem__)


class RelaxedIndexScheduler(IndexScheduler):
    """The slot model's side of `priced-index`."""

    works_with = (SlotPricing, RelaxedIndex)
