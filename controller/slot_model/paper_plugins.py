"""The policies and schedulers of Singh and Kumar. They look up the tables that `SlotPricing` keeps.

`threshold` follows thresholds on the buffer, which are optimal at the access point's prices. `index` takes
the rung that attains the scheduler's index. The schedulers serve the largest index first.

On a byte link the index is for the link's mean goodput, and is nearly flat above a short buffer. So there

    priority = index × (goodput now / mean goodput) / (1 + buffer) ^ exponent
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Annotated, ClassVar

from abrlab import Cell, Choice, Coordinator, Group, Observation, Parameter, Policy, Scheduler, Viewer, Wait
from abrlab.controller.cell import opening_groups
from abrlab.controller.slot_model.byte_links import (
    ClientModel,
    LinkSummary,
    covered_rung,
    even_shares_in_need,
    recent_throughput_bps,
    rounded_goodputs,
)
from abrlab.controller.slot_model.equilibrium import ClientTables, MixedPolicy, find_equilibrium
from abrlab.controller.slot_model.indices import (
    LookaheadIndex,
    RelaxedIndex,
    SlotIndex,
    WhittleIndex,
    scheduled_index,
)
from abrlab.controller.slot_model.model import IDLE, Actions, Constraints, state_in
from abrlab.controller.slot_model.pricing import SlotPricing
from abrlab.controller.slot_model.thresholds import Thresholds

_FIRST_DOWNLOAD_S = 2.0
_GUARD_MARGIN = 1.2

Guard = Annotated[bool, Parameter("On byte links, lower a rung that the buffer would not cover.")]

_BUFFER_EXPONENT = 0.45
_LEAST_RATE_RATIO = 0.3
"""A measured rate is only as new as the last transmission, so a bad one must not shut a viewer out."""


class SlotPolicy(Policy):
    avoids_timeouts = True
    works_with: ClassVar[tuple[type[Coordinator], ...]] = (SlotPricing,)
    guard: bool

    def start(self, cell: Cell, viewer: Viewer) -> None:
        self._cell, self._viewer = cell, viewer
        self._pricing = cell.shared(SlotPricing)
        self._pricing.show_prices()
        self._link = LinkSummary()
        self._looked_up: tuple[Actions, float] | None = None
        """The last actions followed, by level up to the buffer's, and the length of a level."""

    def decision_columns(self) -> Mapping[str, float | None]:
        threshold_s = None
        if self._looked_up:
            actions, slot_s = self._looked_up
            below = (actions != actions[-1]).nonzero()[0]
            threshold_s = (int(below[-1]) + 1) * slot_s if len(below) else 0.0
        return {
            "price": self._cell.airtime_price or self._cell.power_price,
            "threshold_s": threshold_s,
            "estimate_kbps": max(self._link.goodputs_bps, default=0.0) / 1000 or None,
        }

    def _tables(self, seen: Observation) -> ClientTables | None:
        """None for a byte link's first segment, and until its model is solved."""
        if self._pricing.byte_links and not seen.history:
            return None
        if client := self._pricing.client(self._viewer):
            self._link = client.link
            return client.tables
        self._link = LinkSummary(rounded_goodputs([recent_throughput_bps(seen.history)]))
        return _tables_alone(self._pricing.models[self._viewer.group], self._link)

    def _without_tables(self, seen: Observation) -> Choice:
        """The highest rung that an equal share of the link sustains, and that starts playback soon."""
        rate_bps = (seen.link_rate_bps or 0.0) * self._even_share(self._viewer.power_level)
        haste = min(_FIRST_DOWNLOAD_S / seen.ladder.segment_duration_s, 1.0)
        return Choice(seen.ladder.highest_rung_within(haste * rate_bps))

    def _actions_now(self, policy: MixedPolicy, seen: Observation) -> Actions:
        client = self._pricing.client(self._viewer)
        return policy.actions_at(seen.now_s, client.phase if client else 0.0)

    def _follow(self, actions: Actions, slot_s: float, seen: Observation) -> Choice | Wait:
        """Look up a table that was solved for this viewer."""
        buffer_s = seen.buffer_s
        if self._pricing.byte_links and seen.segments_left is not None:
            # The less video is left, the less buffer it takes to be as safe as at the top level.
            left_s = seen.segments_left * seen.ladder.segment_duration_s
            buffer_s += max(len(actions) * slot_s - left_s / 2, 0.0)
        choice = self._look_up(actions, slot_s, buffer_s, seen)
        return self._guarded(choice, seen, even_shares_in_need(self._cell), _GUARD_MARGIN)

    def _look_up(self, actions: Actions, slot_s: float, buffer_s: float, seen: Observation) -> Choice | Wait:
        level, channel_state, last_rung = state_in(actions, buffer_s / slot_s, seen)
        self._looked_up = actions[: level + 1, channel_state, last_rung], slot_s
        action = int(actions[level, channel_state, last_rung])
        if action == IDLE and not seen.most_wait_s:
            # It cannot wait any longer, so it does now what it would do once the buffer had fallen.
            action = next((int(one) for one in self._looked_up[0][::-1] if one != IDLE), 0)
        return Wait() if action == IDLE else Choice(*divmod(action, len(self._viewer.group.powers)))

    def _guarded(
        self, choice: Choice | Wait, seen: Observation, shares: float, margin: float
    ) -> Choice | Wait:
        if isinstance(choice, Wait) or not (self.guard and self._pricing.byte_links):
            return choice
        share = min(shares * self._even_share(choice.power_level or 0), 1.0)
        return Choice(covered_rung(choice.rung, seen, share, margin), choice.power_level)

    def _even_share(self, power_level: int) -> float:
        """The viewer's share of the time, if the channels and the power were split evenly."""
        cell, power = self._cell, self._viewer.group.powers[power_level]
        senders: list[float] = [len(cell.viewers), cell.channels or len(cell.viewers)]
        senders += [cap / power for cap in (cell.power_budget, cell.peak_power) if cap is not None and power]
        return min(senders) / max(len(cell.viewers), 1)


@lru_cache(maxsize=256)
def _tables_alone(client: ClientModel, link: LinkSummary) -> ClientTables:
    model = client.on(link)
    return find_equilibrium({model: 1}, Constraints(), [LookaheadIndex]).tables[model]


@dataclass
class Threshold(SlotPolicy):
    """The paper's policy: rung and power by buffer level, at the prices that meet the cell's limits."""

    file: Annotated[Path | None, Parameter("Thresholds saved by `abrlab solve --out`.")] = None
    guard: Guard = True

    works_with = (SlotPricing, Thresholds)

    def prepare(self, cell: Cell, group: Group) -> None:
        cell.shared(Thresholds).load(group, self.file)
        cell.shared(SlotPricing).prepare()

    def start(self, cell: Cell, viewer: Viewer) -> None:
        super().start(cell, viewer)
        self._saved = cell.shared(Thresholds).loaded.get(viewer.group)

    def choose(self, seen: Observation) -> Choice | Wait:
        if saved := self._saved:
            choice = self._look_up(self._actions_now(saved, seen), saved.slot_s, seen.buffer_s, seen)
            # Saved thresholds ignore the prices, so the guard expects no more than an equal share.
            return self._guarded(choice, seen, shares=1.0, margin=1.5)
        if tables := self._tables(seen):
            return self._follow(self._actions_now(tables.policy, seen), tables.model.slot_s, seen)
        return self._without_tables(seen)


@dataclass
class Index(SlotPolicy):
    """The rung that attains the scheduler's index, or the look-ahead index if the scheduler has none."""

    guard: Guard = True

    def prepare(self, cell: Cell, group: Group) -> None:
        cell.shared(SlotPricing).prepare(scheduled_index(cell) or LookaheadIndex)

    def choose(self, seen: Observation) -> Choice | Wait:
        tables = self._tables(seen)
        if tables is None:
            return self._without_tables(seen)
        equilibrium, slot_s = self._pricing.equilibrium, tables.model.slot_s
        if not tables.indices or (equilibrium and equilibrium.prices.power > 0):
            # An index alone cannot keep to a power budget.
            return self._follow(self._actions_now(tables.policy, seen), slot_s, seen)
        table = tables.indices.get(scheduled_index(self._cell) or LookaheadIndex)
        table = table or tables.indices[min(tables.indices, key=str)]
        index = table.index[state_in(table.actions, seen.buffer_s / slot_s, seen)]
        if index < -table.resolution and not tables.model.derived:
            return Wait()
        return self._follow(table.actions, slot_s, seen)


def suits_slot_model(cell: Cell) -> bool:
    """Whether the links are tables, or every group so far has one of the paper's policies."""
    if cell.groups[0].table:
        return True
    groups = cell.arrived_groups or opening_groups(cell)
    return bool(groups) and all(SlotPricing.steers(cell, group) for group in groups)


class IndexScheduler(Scheduler):
    """A subclass lists its `SlotIndex` in `works_with`. Ties go to the emptier buffer, then by wait."""

    avoids_timeouts = True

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
    """What `priced-index` does on the slot model."""

    works_with = (SlotPricing, RelaxedIndex)


class Lookahead(IndexScheduler):
    """The paper's index: what serving a viewer now saves, if all were served at random afterwards."""

    works_with = (SlotPricing, LookaheadIndex)


class Whittle(IndexScheduler):
    """Serves first the viewer that would pay most for the slot. Warns if a table is not indexable."""

    works_with = (SlotPricing, WhittleIndex)
