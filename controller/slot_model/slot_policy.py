"""What the paper's policies share: looking up a viewer's tables."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Annotated, ClassVar

from pydantic import Field

from abrlab import Cell, Choice, Coordinator, Observation, Policy, Viewer, Wait
from abrlab.controller.slot_model.derive import ClientModel
from abrlab.controller.slot_model.equilibrium import ClientTables, find_equilibrium
from abrlab.controller.slot_model.guard import covered_rung
from abrlab.controller.slot_model.indices import LookaheadIndex
from abrlab.controller.slot_model.link_estimate import (
    LinkSummary,
    even_shares_in_need,
    recent_throughput_bps,
    rounded_goodputs,
)
from abrlab.controller.slot_model.mixing import MixedPolicy
from abrlab.controller.slot_model.model import IDLE, Actions, Constraints, state_in
from abrlab.controller.slot_model.pricing import SlotPricing

_FIRST_DOWNLOAD_S = 2.0
_GUARD_MARGIN = 1.2

Guard = Annotated[bool, Field(description="On byte links, lower a rung that the buffer would not cover.")]


class SlotPolicy(Policy):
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
        """The best rung that an even share of the link would keep up, and would start soon."""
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
        return Wait() if action == IDLE else Choice(*divmod(action, len(self._viewer.group.powers)))

    def _guarded(
        self, choice: Choice | Wait, seen: Observation, shares: float, margin: float
    ) -> Choice | Wait:
        if isinstance(choice, Wait) or not (self.guard and self._pricing.byte_links):
            return choice
        share = min(shares * self._even_share(choice.power_level or 0), 1.0)
        return Choice(covered_rung(choice.rung, seen, share, margin), choice.power_level)

    def _even_share(self, power_level: int) -> float:
        """Of the time, if the channels and the power were split evenly."""
        cell, power = self._cell, self._viewer.group.powers[power_level]
        senders: list[float] = [len(cell.viewers), cell.channels or len(cell.viewers)]
        senders += [cap / power for cap in (cell.power_budget, cell.peak_power) if cap is not None and power]
        return min(senders) / max(len(cell.viewers), 1)


@lru_cache(maxsize=256)
def _tables_alone(client: ClientModel, link: LinkSummary) -> ClientTables:
    model = client.on(link)
    return find_equilibrium({model: 1}, Constraints(), [LookaheadIndex]).tables[model]
