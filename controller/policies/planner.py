"""abrlab's own policy. docs/planner.md tells how it works and what it scores."""

from collections.abc import Mapping

from abrlab import Cell, Choice, Group, Observation, PartialDownload, Policy, Viewer, Wait
from abrlab.controller.planner.bidder import Bidder
from abrlab.controller.planner.market import Market
from abrlab.controller.planner.solo import Solo

_WAIT_S = 0.1


class Planner(Policy):
    """Plans the QoE to come from the buffer, the real segment sizes, the channel and the price of airtime."""

    works_with = (Market,)

    def prepare(self, cell: Cell, group: Group) -> None:
        cell.shared(Market)
        Solo.prepare(cell, group)

    def start(self, cell: Cell, viewer: Viewer) -> None:
        self._cell, self._viewer, self._market = cell, viewer, cell.shared(Market)
        self._solo = Solo(cell, viewer)
        self._bidder: Bidder | None = None
        """None if the last choice had no price to go by."""

    def choose(self, seen: Observation) -> int | Choice | Wait:
        market = self._market
        self._bidder = None
        if not (market.sells_airtime() or market.power.price):
            return self._solo.rung(seen)
        self._bidder = bidder = market.bidder(self._viewer)
        if bidder is None:
            return 0
        rung = bidder.best_rung(seen.buffer_s + seen.held_s, bidder.present_bps(seen.now_s), seen.last_rung)
        if market.contended and not market.sells_airtime():
            rung = min(rung, self._solo.rung(seen))  # The scheduler may not give what the price would buy.
        bidder.book(rung)
        if not market.power.price:
            return rung
        level = bidder.best_level(rung, seen.buffer_s)
        return Wait(_WAIT_S) if level is None else Choice(rung, level)

    def abandon(self, seen: Observation, download: PartialDownload) -> int | None:
        if self._bidder is None or not self._market.sells_airtime():
            return super().abandon(seen, download)
        buffer_s = self._bidder.grace_s(seen.now_s) if seen.last_rung is None else seen.buffer_s + seen.held_s
        return self._bidder.lower_rung(download, buffer_s, self._bidder.present_bps(seen.now_s))

    def decision_columns(self) -> Mapping[str, float | str | None]:
        if self._bidder is None:
            return self._solo.decision_columns()
        return {
            "estimate_kbps": self._bidder.rate_bps / 1e3,
            "price": self._market.airtime.price or self._market.power.price,
            "threshold_s": self._bidder.target_s,
        }
