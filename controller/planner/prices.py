"""The access point's side of the shared-channel planner: it weights the viewers and sets the two prices.

`shared.py` has the equations of the plans and the prices. These are the equations of the weights.

A viewer's projection s is the QoE that its whole viewing is heading for: near 0 at the lowest rung, and near
1 at the top. Its peers have the same video, the same group weight and about the same mean rate. Its surplus
is the quality that it has had above theirs, summed over its segments. A unit of its QoE has the weight

    group's weight × (s / the cell's s) ^ −α × (s / its peers' s) ^ −β × exp(−peer_rotation k surplus)

    α = 0.1 + 8 fairness³
    β = peer_fairness k (1 − 1 / peers)
    k = exp(−σ / steady_variation)

Peers on steady links would otherwise keep for ever whichever rungs they first got. β holds them on
neighbouring rungs, and the surplus makes them take turns at the higher one. k turns both off on links that
vary, where viewers change rungs anyway.
"""

import math
from bisect import bisect_left, bisect_right
from collections import defaultdict, deque
from collections.abc import Hashable, Iterable, Sequence
from itertools import accumulate
from math import exp
from operator import itemgetter
from random import Random
from typing import Any

import numpy as np

from abrlab import Cell, Coordinator, Group, InputError, Viewer
from abrlab.controller.planner.parameters import CellParameters, SharedParameters
from abrlab.controller.planner.shared import Resource, SharedPlan, Upgrade
from abrlab.controller.planner.shared_inputs import CellSummary, Video

DEFAULT_FAIRNESS = 0.2

_LEAST_ALPHA = 0.1
"""Under `lin` all rungs tie at one price. This much breaks the tie in favour of neighbouring rungs."""
_MOST_ALPHA = 8.0
_PLANS_PER_SLOT = 30
"""With more viewers, a round of plans is spread over several slots, so that no slot is late."""
_WEIGHTS_PER_ROUND = 200
"""With more viewers, the weights take most of a slot to find, and are renewed only every few rounds."""
_LEAST_VIDEO_SHARE = 0.001
_REMEMBERED_ROUNDS = 2000
_MOST_EXPLAINED = 2
_EXPLAINED_BUFFERS, _EXPLAINED_RATES = 41, 25
_RATES_OVER_MEAN = np.geomspace(1 / 4, 4, 17).round(3).tolist()


def clearing_price(upgrades: Iterable[Upgrade], supply: float) -> float:
    """Upgrades are granted, best first, until the supply runs out. The price is 0 if it never does."""
    for ratio, units in sorted(upgrades, reverse=True):
        supply -= units
        if supply < 0:
            return ratio
    return 0.0


def set_weights(plans: Sequence[SharedPlan], fairness: float, parameters: CellParameters) -> None:
    """Afterwards, a plan's weight at the projection s is `weight_scale` × s ^ −`weight_exponent`."""
    alpha = _LEAST_ALPHA + _MOST_ALPHA * fairness**3
    kinds: defaultdict[Hashable, list[tuple[float, float, float, int]]] = defaultdict(list)
    for place, plan in enumerate(plans):
        plan.projection = plan.projection or parameters.least_projection  # It has none before its first plan.
        has_peers = plan.is_steered and plan.viewer.last_rung is not None
        kind = (plan.video, plan.viewer.group.weight) if has_peers else place
        kinds[kind].append((plan.link.mean_bps, plan.projection, plan.quality, place))
    usual = _geometric_mean([plan.projection for plan in plans]) ** alpha
    for members in kinds.values():
        rates_bps, projections, qualities, _ = zip(*sorted(members), strict=True)
        projections, qualities = (0.0, *accumulate(projections)), (0.0, *accumulate(qualities))
        for rate_bps, _, quality, place in members:
            # A viewer counts as one of its own peers.
            first = bisect_left(rates_bps, rate_bps / parameters.peer_ratio)
            end = bisect_right(rates_bps, rate_bps * parameters.peer_ratio)
            plan, count = plans[place], end - first
            steadiness = exp(-plan.link.variation / parameters.steady_variation)
            beta = parameters.peer_fairness * (1 - 1 / count) * steadiness
            scale = usual * ((projections[end] - projections[first]) / count) ** beta
            plan.weight_scale = scale * exp(-parameters.peer_rotation * steadiness * plan.surplus)
            plan.weight_exponent = alpha + beta
            plan.above_peers = quality - (qualities[end] - qualities[first]) / count


def _geometric_mean(numbers: Sequence[float]) -> float:
    """As in `statistics`, but quicker."""
    return exp(math.fsum(map(math.log, numbers)) / len(numbers))


class Prices(Coordinator):
    """What the planner's policies and scheduler share. In each round it renews all plans, then the prices."""

    def __init__(self, cell: Cell) -> None:
        super().__init__(cell)
        if any(group.table for group in cell.groups):
            raise InputError(
                "the planner works on byte links; on a table link use the policy `index` or `threshold`"
            )
        self.airtime, self.power = Resource(), Resource()
        self.contended = len(cell.viewers) > (cell.channels or math.inf)
        """Whether the cell has, or has had, more viewers than channels."""
        self.plans: dict[Viewer, SharedPlan] = {}
        ladders = {id(group.ladder): group.ladder for group in cell.groups}
        self._videos = {key: Video(ladder, cell.qoe) for key, ladder in ladders.items()}
        self._defaults = SharedParameters()
        self._own_parameters: dict[Viewer, SharedParameters] = {}
        self._shown_parameters: dict[Group, SharedParameters] = {}
        self._rounds = deque[tuple[float, float, CellSummary]](maxlen=_REMEMBERED_ROUNDS)
        """The two prices and the summary of each past round, for the report."""

        self._summary: CellSummary | None = None
        self._unplanned: list[SharedPlan] = []
        self._airtime_upgrades: list[Upgrade] = []
        self._power_upgrades: list[Upgrade] = []
        self._now_s, self._next_round_s, self._priced_s = 0.0, -math.inf, 0.0
        self._scheduler, self._unweighted_rounds = cell.scheduler, 0
        self._video_share = 1.0
        """Of the airtime. The rest is set aside for bulk downloads."""
        self._backhaul_part = 0.5
        self._energy_saved = self._energy_counted = 0.0
        self.configure(CellParameters(), DEFAULT_FAIRNESS)

    def configure(self, parameters: CellParameters, fairness: float) -> None:
        """The scheduler sets these. Under another scheduler, the defaults apply."""
        self._parameters, self._fairness = parameters, fairness
        if not self._rounds:
            self._offered_s = self._carried_s = parameters.supply_memory_s * (self.cell.channels or 1)

    def use_parameters(self, viewer: Viewer, parameters: SharedParameters) -> None:
        """The viewer's policy sets these. A viewer under another policy has the defaults."""
        self._own_parameters[viewer] = self._shown_parameters[viewer.group] = parameters
        if viewer in self.plans:
            self.plans[viewer].parameters = parameters

    def prices_airtime(self) -> bool:
        return self.contended and self.schedules(self.cell)

    def plan_of(self, viewer: Viewer) -> SharedPlan | None:
        """None while no link in the cell is known."""
        plan = self.plans.get(viewer)
        if plan and plan.rate_bps:
            return plan
        if self._summary is None:
            return None
        plan = plan or self._add(viewer)
        plan.update(self._summary, self._now_s)
        return plan

    def joined(self, viewer: Viewer, now_s: float) -> None:
        self.contended |= len(self.cell.viewers) > (self.cell.channels or math.inf)
        self._next_round_s = now_s

    def left(self, viewer: Viewer, now_s: float) -> None:
        self._own_parameters.pop(viewer, None)
        if self.plans.pop(viewer, None):
            self._energy_counted -= viewer.energy
        self._next_round_s = now_s

    def offered(self, waiting: int) -> None:
        """That many viewers could use airtime in this slot."""
        channels = (self.cell.channels or waiting) * self._video_share
        self._offered_s += (waiting if waiting < channels else channels) * self.cell.slot_s

    def served(self, viewer: Viewer, size_bytes: float) -> None:
        """The supply is measured from what gets through, so it allows for whatever else takes airtime."""
        if (plan := self.plans.get(viewer)) is None:
            return
        if plan.rate_bps:
            self._carried_s += plan.planned_airtime_s(size_bytes)
        if size_bytes and not plan.link.mean_bps:  # A measured link's first sample.
            self._next_round_s = self._now_s

    def update(self, now_s: float) -> None:
        cell, self._now_s = self.cell, now_s
        if cell.scheduler != self._scheduler:  # It was swapped.
            self._scheduler = cell.scheduler
            if self.airtime.price and not self.schedules(cell):
                self.airtime.price = cell.airtime_price = 0.0
        is_due = now_s > self._next_round_s - 1e-9 and not self._unplanned
        if is_due and (self.prices_airtime() or cell.power_budget is not None):
            self._next_round_s = now_s + self._parameters.period_s
            self._begin_round()
        if self._unplanned and self._summary:
            self._continue_round(self._summary)

    def _add(self, viewer: Viewer) -> SharedPlan:
        video, own = self._videos[id(viewer.group.ladder)], self._own_parameters.get(viewer, self._defaults)
        plan = self.plans[viewer] = SharedPlan(self.cell, viewer, video, own, self.airtime, self.power)
        plan.waited_s = (
            self._now_s
        )  # Its waits so far were not recorded, which must not look like a dead link.
        self._energy_counted += viewer.energy
        return plan

    def _begin_round(self) -> None:
        cell = self.cell
        plans = [self.plans.get(viewer) or self._add(viewer) for viewer in cell.viewers]
        self._video_share, web_share = self._traffic_shares()
        for plan in plans:
            if not plan.link.mean_bps:
                plan.observe(self._now_s)
        if not (known_bps := [plan.link.mean_bps for plan in plans if plan.link.mean_bps]):
            return
        self._unweighted_rounds += 1
        if self._unweighted_rounds * _WEIGHTS_PER_ROUND >= len(plans):
            self._unweighted_rounds = 0
            set_weights(plans, self._fairness, self._parameters)
        share = min((cell.channels or math.inf) * self._video_share / len(plans), 1.0)
        videos = [self._videos[id(group.ladder)] for group in cell.arrived_groups]
        least = min([video.least_utility for video in videos])
        span = max([video.most_utility for video in videos]) - least or 1.0
        self._summary = summary = CellSummary(
            self._parameters, len(plans), share, _geometric_mean(known_bps), least, span, web_share=web_share
        )
        if cell.backhaul_bps is not None:
            summary.backhaul_bps = max(cell.backhaul_bps, 1.0) / (cell.channels or len(plans))
            summary.backhaul_part = self._backhaul_part
        self._unplanned, self._airtime_upgrades, self._power_upgrades = plans, [], []

    def _traffic_shares(self) -> tuple[float, float]:
        """By weight: the share of the airtime that bulk clients leave for video, and web clients' share."""
        viewers, others = self.cell.viewers, self.cell.others
        if not others:
            return 1.0, 0.0
        video = sum(viewer.group.weight for viewer in viewers)
        bulk = sum(other.group.weight for other in others if other.group.traffic == "bulk")
        web = sum(other.group.weight for other in others if other.group.traffic == "web")
        video_share = max(video / (video + bulk), _LEAST_VIDEO_SHARE) if bulk else 1.0
        return video_share, web and web / sum(client.group.weight for client in (*viewers, *others))

    def _continue_round(self, summary: CellSummary) -> None:
        cell, now_s, prices_airtime = self.cell, self._now_s, self.prices_airtime()
        group, steers = None, False
        for plan in self._unplanned[-_PLANS_PER_SLOT:]:
            viewer = plan.viewer
            if viewer not in self.plans:
                continue
            if viewer.group is not group:
                group, steers = viewer.group, self.steers(cell, viewer.group)
            plan.is_steered = steers and viewer.steered
            plan.observe(now_s, sees_waiting=prices_airtime)
            plan.update(summary, now_s)
            if prices_airtime:
                self._airtime_upgrades += plan.upgrades()
            if cell.power_budget is not None:
                self._power_upgrades += plan.upgrades(of_power=True)
        del self._unplanned[-_PLANS_PER_SLOT:]
        if not self._unplanned:
            self._set_prices(summary)

    def _set_prices(self, summary: CellSummary) -> None:
        cell, airtime, power = self.cell, self.airtime, self.power
        seconds = self._now_s - self._priced_s if self._rounds else 0.0
        self._priced_s = self._now_s
        # Each price depends on the other's last value, so two that moved the whole way would oscillate.
        step = 0.5 if cell.power_budget is not None and self.prices_airtime() else 1.0
        if cell.channels and self.prices_airtime():
            airtime.supply = self._airtime_supply(cell.channels, seconds)
            airtime.price += step * (clearing_price(self._airtime_upgrades, airtime.supply) - airtime.price)
        if cell.power_budget is not None:
            power.supply = self._power_supply(cell.power_budget, seconds)
            power.price += step * (clearing_price(self._power_upgrades, power.supply) - power.price)
            # In a cell of the paper's policies, the slot model sets it.
            if any(self.steers(cell, group) for group in cell.arrived_groups):
                cell.power_price = power.price
        planned = [plan for plan in self.plans.values() if plan.rate_bps]
        for plan in planned:
            plan.count_in_load()
        airtime.load = sum([plan.airtime_load for plan in planned])
        power.load = sum([plan.power_load for plan in planned])
        if planned and summary.backhaul_bps < math.inf:
            # The price moves toward the backhaul or the airtime, whichever the present rungs load more.
            air = sum(plan.demand_bps() / plan.link_bps for plan in planned)
            wire = sum(plan.demand_bps() for plan in planned) / summary.backhaul_bps
            move = self._parameters.backhaul_step * (wire - air) / (wire + air)
            self._backhaul_part = min(max(self._backhaul_part + move, 0.0), 1.0)
        self._rounds.append((airtime.price, power.price, summary))

    def _airtime_supply(self, channels: int, seconds: float) -> float:
        """S: video's share of the channels, times the planned airtime carried per second offered."""
        kept = exp(-seconds / self._parameters.supply_memory_s)
        self._carried_s *= kept
        self._offered_s *= kept
        slot_s = self.cell.slot_s  # It avoids 0 / 0 after a long idle time.
        efficiency = (self._carried_s + slot_s) / (self._offered_s + slot_s)
        return self._parameters.load * channels * self._video_share * efficiency

    def _power_supply(self, budget: float, seconds: float) -> float:
        """The budget, corrected for the energy that has been saved or overspent."""
        horizon_s, reserve_s = self._parameters.energy_horizon_s, self._parameters.energy_reserve_s
        energy = sum(viewer.energy for viewer in self.plans)
        saved = self._energy_saved + budget * seconds - (energy - self._energy_counted)
        self._energy_saved, self._energy_counted = min(saved, budget * horizon_s), energy
        return max(budget + (self._energy_saved - budget * reserve_s) / horizon_s, budget / 4, 1e-12)

    def explain(self) -> dict[str, Any]:
        """The first groups' policies as thresholds, at the run's median price."""
        priced = sorted((one for one in self._rounds if one[0] or one[1]), key=itemgetter(0, 1))
        groups = [group for group in self.cell.groups if self.steers(self.cell, group)][:_MOST_EXPLAINED]
        if not (priced and groups):
            return {}
        return {
            "planner": {"plans": [self._thresholds(group, *priced[len(priced) // 2]) for group in groups]}
        }

    def _thresholds(
        self, group: Group, airtime_price: float, power_price: float, summary: CellSummary
    ) -> dict[str, Any]:
        """By mean rate, the buffer from which a viewer keeps each rung; by present rate, when it fetches."""
        cell, ladder, usual_bps = self.cell, group.ladder, summary.typical_bps
        video, own = self._videos[id(ladder)], self._shown_parameters.get(group, self._defaults)
        fullest_s = max(group.buffer_limit_s - ladder.segment_duration_s, ladder.segment_duration_s / 100)
        buffers_s = np.linspace(0, fullest_s, _EXPLAINED_BUFFERS).round(2).tolist()

        def planned(mean_bps: float) -> SharedPlan:
            viewer = Viewer(group.name, group, Random(0), buffer_s=fullest_s / 2)
            viewer.segments_left = None if cell.loops else ladder.segment_count
            viewer.goodputs_bps = (mean_bps,) * len(group.powers)
            # These resources have no load, which would lower the prices by this factor.
            factor = exp(summary.parameters.price_slope)
            airtime, power = Resource(airtime_price * factor), Resource(power_price * factor)
            plan = SharedPlan(cell, viewer, video, own, airtime, power)
            plan.link.is_given, plan.link.mean_bps = True, mean_bps
            plan.update(summary, math.inf)
            return plan

        def kept_from_s(plan: SharedPlan, rung: int) -> float | None:
            first = bisect_left(buffers_s, True, key=lambda b: plan.best_rung(b, plan.link_bps, rung) >= rung)
            return buffers_s[first] if first < len(buffers_s) else None

        shares_bps = np.geomspace(ladder.bitrates_bps[0] / 2, ladder.bitrates_bps[-1] * 4, _EXPLAINED_RATES)
        rates_bps = (shares_bps / summary.equal_share).round().clip(1).tolist()
        plans, usual = [planned(rate_bps) for rate_bps in rates_bps], planned(usual_bps)
        indices = [(buffer_s, usual.urgency(buffer_s) * usual_bps / usual.link_bps) for buffer_s in buffers_s]
        return {
            "first_group": group.name,
            "group_count": 1,
            "price": airtime_price + power_price * max(group.powers),
            "bitrates_bps": list(ladder.bitrates_bps),
            "fullest_s": fullest_s,
            "rates_bps": rates_bps,
            "kept_from_s": [[kept_from_s(plan, rung) for plan in plans] for rung in range(ladder.rung_count)],
            "fetching": {
                "mean_bps": float(f"{usual_bps:.2g}"),
                "rate_over_mean": _RATES_OVER_MEAN,
                "below_s": [
                    max((buffer_s for buffer_s, index in indices if index * ratio >= 1), default=0.0)
                    for ratio in _RATES_OVER_MEAN
                ],
            },
        }
