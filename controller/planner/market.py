"""What the planner's policies and its scheduler share: each viewer's bidder, and the two prices.

Twice a second every bidder plans afresh, and the prices are set so that their bids just take the supply.
"""

import math
from collections import deque
from typing import Any

from abrlab import Cell, Coordinator, InputError, Viewer
from abrlab.controller.planner import constants
from abrlab.controller.planner.bidder import Bidder, Crowd
from abrlab.controller.planner.explain import explain_group
from abrlab.controller.planner.fairness import DEFAULT_FAIRNESS, weightings
from abrlab.controller.planner.link import typical_rate_bps
from abrlab.controller.planner.price import Resource, Step, clearing_price
from abrlab.controller.planner.video import Video

_ROUND_S = 0.5
_PLANS_A_SLOT = 30
"""A larger crowd's round is spread over several slots, so that none runs late."""
_VIEWERS_A_WEIGHING = 200
"""A larger crowd, whose weights take most of a slot to find, has them renewed every few rounds."""
_LEAST_VIDEO_SHARE = 0.001
_SPLIT_STEP = 0.1
_ENERGY_HORIZON_S = 15.0
_ENERGY_RESERVE_S = 1.0
_REMEMBERED_ROUNDS = 2000
_MOST_EXPLAINED = 2


class Market(Coordinator):
    def __init__(self, cell: Cell) -> None:
        super().__init__(cell)
        if any(group.table for group in cell.groups):
            raise InputError(
                "the planner works on byte links; on a table link use the policy `index` or `threshold`"
            )
        self.fairness = DEFAULT_FAIRNESS
        self.airtime, self.power = Resource(), Resource()
        self.contended = len(cell.viewers) > (cell.channels or math.inf)
        """Whether the cell has, or has had, more viewers than channels."""
        ladders = {id(group.ladder): group.ladder for group in cell.groups}
        self._videos = {key: Video(ladder, cell.qoe) for key, ladder in ladders.items()}
        self._bidders: dict[Viewer, Bidder] = {}
        self._crowd: Crowd | None = None
        self._unplanned: list[Bidder] = []
        self._bids: tuple[list[Step], list[Step]] = ([], [])
        self._now_s, self._next_round_s, self._cleared_s = 0.0, -math.inf, 0.0
        self._video_share = 1.0
        """Of the airtime. The rest is owed to bulk clients."""
        self._wired = 0.5
        self._unweighed_rounds = 0
        self._offered_s = self._carried_s = constants.SUPPLY_MEMORY_S * (cell.channels or 1)
        self._energy_saved = self._energy_counted = 0.0
        self._rounds = deque[tuple[float, float, Crowd]](maxlen=_REMEMBERED_ROUNDS)

    def sells_airtime(self) -> bool:
        return self.contended and self.schedules(self.cell)

    def bidder(self, viewer: Viewer) -> Bidder | None:
        """None while no link in the cell is known."""
        bidder = self._bidders.get(viewer)
        if bidder and bidder.rate_bps:
            return bidder
        if self._crowd is None:
            return None
        bidder = self._seated(viewer)
        bidder.plan(self._crowd, self._now_s)
        return bidder

    def joined(self, viewer: Viewer, now_s: float) -> None:
        self.contended |= len(self.cell.viewers) > (self.cell.channels or math.inf)
        self._next_round_s = now_s

    def left(self, viewer: Viewer, now_s: float) -> None:
        if self._bidders.pop(viewer, None):
            self._energy_counted -= viewer.energy
        self._next_round_s = now_s

    def offered(self, waiting: int) -> None:
        """That many viewers could use airtime in this slot."""
        self._offered_s += (
            min(waiting, (self.cell.channels or waiting) * self._video_share) * self.cell.slot_s
        )

    def served(self, viewer: Viewer, size_bytes: float) -> None:
        """The supply is learnt from what gets through, so it allows for whatever else takes airtime."""
        if (bidder := self._bidders.get(viewer)) is None:
            return
        if bidder.rate_bps:
            self._carried_s += bidder.planned_airtime_s(size_bytes)
        if size_bytes and not bidder.link.mean_bps:  # A measured link's first reading.
            self._next_round_s = self._now_s

    def update(self, now_s: float) -> None:
        cell, self._now_s = self.cell, now_s
        if self.airtime.price and not self.sells_airtime():  # The scheduler was swapped.
            self.airtime.price = cell.airtime_price = 0.0
        is_due = now_s > self._next_round_s - 1e-9 and not self._unplanned
        if is_due and (self.sells_airtime() or cell.power_budget is not None):
            self._next_round_s = now_s + _ROUND_S
            self._begin_round()
        self._continue_round()

    def explain(self) -> dict[str, Any]:
        if not (priced := sorted(entry for entry in self._rounds if entry[0] or entry[1])):
            return {}
        airtime_price, power_price, crowd = priced[len(priced) // 2]
        groups = [group for group in self.cell.groups if self.steers(self.cell, group)][:_MOST_EXPLAINED]
        plans = [
            explain_group(self.cell, group, self._videos[id(group.ladder)], crowd, airtime_price, power_price)
            for group in groups
        ]
        return {"planner": {"plans": plans}} if plans else {}

    def _seated(self, viewer: Viewer) -> Bidder:
        if viewer not in self._bidders:
            video = self._videos[id(viewer.group.ladder)]
            self._bidders[viewer] = Bidder(self.cell, viewer, video, self.airtime, self.power)
            # Its waits so far went unseen, which must not pass for a dead link.
            self._bidders[viewer].waited_s = self._now_s
            self._energy_counted += viewer.energy
        return self._bidders[viewer]

    def _begin_round(self) -> None:
        cell = self.cell
        bidders = [self._seated(viewer) for viewer in cell.viewers]
        if bulk := sum(other.group.weight for other in cell.others if other.group.traffic == "bulk"):
            video = sum(viewer.group.weight for viewer in cell.viewers)
            self._video_share = max(video / (video + bulk), _LEAST_VIDEO_SHARE)
        else:
            self._video_share = 1.0
        for bidder in bidders:
            if not bidder.link.mean_bps:
                bidder.watch(self._now_s)
        if typical_bps := typical_rate_bps([bidder.link for bidder in bidders]):
            self._unweighed_rounds += 1
            if self._unweighed_rounds * _VIEWERS_A_WEIGHING >= len(bidders):
                self._weigh(bidders)
            share = min((cell.channels or math.inf) * self._video_share / len(bidders), 1.0)
            most_bps = math.inf if cell.backhaul_bps is None else max(cell.backhaul_bps, 1.0)
            most_bps /= cell.channels or len(bidders)
            wired = 0.0 if cell.backhaul_bps is None else self._wired
            web = sum(other.group.weight for other in cell.others if other.group.traffic == "web")
            bursts = web and web / sum(client.group.weight for client in (*cell.viewers, *cell.others))
            videos = [self._videos[id(group.ladder)] for group in cell.arrived_groups]
            least = min(video.least_utility for video in videos)
            span = max(video.most_utility for video in videos) - least or 1.0
            self._crowd = Crowd(len(bidders), share, most_bps, wired, typical_bps, least, span, bursts)
            self._unplanned, self._bids = bidders, ([], [])

    def _weigh(self, bidders: list[Bidder]) -> None:
        standings, self._unweighed_rounds = [bidder.standing() for bidder in bidders], 0
        for bidder, weighting in zip(bidders, weightings(standings, self.fairness), strict=True):
            bidder.weighting = weighting

    def _continue_round(self) -> None:
        if not (self._unplanned and self._crowd):
            return
        cell, sells = self.cell, self.sells_airtime()
        for bidder in self._unplanned[-_PLANS_A_SLOT:]:
            viewer = bidder.viewer
            if viewer in self._bidders:
                bidder.is_steered = viewer.steered and self.steers(cell, viewer.group)
                bidder.watch(self._now_s, sees_waiting=sells)
                bidder.plan(self._crowd, self._now_s)
                if sells:
                    self._bids[0].extend(bidder.steps())
                if cell.power_budget is not None:
                    self._bids[1].extend(bidder.steps(of_power=True))
        del self._unplanned[-_PLANS_A_SLOT:]
        if not self._unplanned:
            self._clear(self._crowd)

    def _clear(self, crowd: Crowd) -> None:
        cell, airtime, power = self.cell, self.airtime, self.power
        seconds = self._now_s - self._cleared_s if self._rounds else 0.0
        self._cleared_s = self._now_s
        # Each price answers the other's last value, so two that moved the whole way would see-saw.
        step = 0.5 if cell.power_budget is not None and self.sells_airtime() else 1.0
        if cell.channels and self.sells_airtime():
            airtime.supply = self._airtime_supply(cell.channels, seconds)
            airtime.price += step * (clearing_price(self._bids[0], airtime.supply) - airtime.price)
        if cell.power_budget is not None:
            power.supply = self._power_supply(cell.power_budget, seconds)
            power.price += step * (clearing_price(self._bids[1], power.supply) - power.price)
            # In a cell of the paper's policies, the slot model sets it.
            if any(self.steers(cell, group) for group in cell.arrived_groups):
                cell.power_price = power.price
        for bidder in self._bidders.values():
            if bidder.rate_bps:
                bidder.book()
        airtime.booked = sum(bidder.booked[0] for bidder in self._bidders.values())
        power.booked = sum(bidder.booked[1] for bidder in self._bidders.values())
        if crowd.most_bps < math.inf:
            self._split_price(crowd)
        self._rounds.append((airtime.price, power.price, crowd))

    def _split_price(self, crowd: Crowd) -> None:
        """Move the price towards the backhaul or the air, whichever the present rungs load more."""
        if planned := [bidder for bidder in self._bidders.values() if bidder.rate_bps]:
            air = sum(bidder.demand_bps() / bidder.link_bps for bidder in planned)
            wire = sum(bidder.demand_bps() for bidder in planned) / crowd.most_bps
            self._wired = min(max(self._wired + _SPLIT_STEP * (wire - air) / (wire + air), 0.0), 1.0)

    def _airtime_supply(self, channels: int, seconds: float) -> float:
        """Video's share of the channels, times what has lately been carried of each second on offer."""
        kept = math.exp(-seconds / constants.SUPPLY_MEMORY_S)
        self._carried_s *= kept
        self._offered_s *= kept
        slot_s = self.cell.slot_s  # So that a long lull leaves no 0 / 0.
        carried = (self._carried_s + slot_s) / (self._offered_s + slot_s)
        return constants.FILL * channels * self._video_share * carried

    def _power_supply(self, budget: float, seconds: float) -> float:
        """The budget, with what has been saved or overspent."""
        energy = sum(viewer.energy for viewer in self._bidders)
        saved = self._energy_saved + budget * seconds - (energy - self._energy_counted)
        self._energy_saved, self._energy_counted = min(saved, budget * _ENERGY_HORIZON_S), energy
        spare = (self._energy_saved - budget * _ENERGY_RESERVE_S) / _ENERGY_HORIZON_S
        return max(budget + spare, budget / 4, 1e-12)
