"""The shared-channel planner: viewers that share airtime or power choose their rungs at a common price.

Once a period every viewer makes a plan (this file), and the access point sets the prices (`prices.py`).
Between plans, the policy `planner` applies the rung rule below, and the scheduler `priced-index` the index.
Names with an underscore are parameters, from `parameters.py`.

A viewer has segments of length τ and a buffer b, in a cell of N viewers. Its link has the present rate c,
the mean rate m, and the variation σ, which is the mean of |c / m − 1|.

    buffer target   b* = reserve_segments τ + variation_buffer_s √σ,  at most most_target_share of the buffer
    horizon         H  = b* + horizon_s + horizon_segments τ
    need            n  = (H + b* − b) / H                       seconds of video to fetch per second
    expected rate   e  = m (1 + peak_gain σ (1 − 1/N) b* / H)   it is mostly served while its link is good
    airtime         a(r) = n bitrate(r) / e                     for rung r, from the real sizes ahead
    value           v(r) = n Σ weight × gain in utility         over the upgrades that lead to rung r

The price p: sort all viewers' upgrades by value per unit of airtime, and grant them until the supply S runs
out. The ratio at that point is the price. With L the airtime that all viewers' present rungs take:

    cost            q(r) = p a(r) exp(price_slope (L / S − 1)) (e / c) ^ fade_exponent
    rung            the r with the highest v(r) − q(r) − expected stall − switch penalty / payback_segments

    urgency         u = exp(shortfall_urgency (b* − b) / (b* + τ)
                            + stall_urgency exp(−b / (stall_urgency_segments τ)))
    index           u c / e

Power has a price of its own, which is set and charged in the same way.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from math import exp

from abrlab import Cell, PartialDownload, Viewer
from abrlab.controller.planner.parameters import SharedParameters
from abrlab.controller.planner.shared_inputs import CellSummary, LinkEstimate, Video

Upgrade = tuple[float, float]
"""The value gained per unit of a resource, and the units that it takes."""

_LONGEST_SAMPLE_S = 2.0
_MOST_OVERLOAD = 5.0

# Code that runs for every viewer in every period or slot clamps with `if`, which is several times as quick as
# `min` and `max`.


def upgrades(values: Sequence[float], costs: Sequence[float]) -> list[Upgrade]:
    """The upgrades from nothing along a ladder's concave hull. A rung below the hull is skipped."""
    found: list[Upgrade] = []
    reached_value = reached_cost = 0.0
    for rung, value in enumerate(values):
        if value > reached_value:
            gain, extra = value - reached_value, costs[rung] - reached_cost
            while found and gain >= found[-1][0] * extra:
                ratio, units = found.pop()
                gain, extra = gain + ratio * units, extra + units
            if extra < 1e-12:
                extra = 1e-12
            found.append((gain / extra, extra))
            reached_value, reached_cost = value, costs[rung]
    return found


@dataclass(slots=True)
class Resource:
    """Airtime, in channels, or power."""

    price: float = 0.0
    supply: float = math.inf
    load: float = 0.0
    """What the viewers' present rungs take of it."""

    def upgrade_costs(self, uses: Sequence[float], own: float, slope: float) -> list[float]:
        """By rung, the cost of moving up to it from the one below, for a viewer that now takes `own`.

        Identical viewers would all switch at the same price, so the price rises with the load.
        """
        price, supply, others = self.price, self.supply, self.load - own
        costs, below = [0.0], uses[0]
        for use in uses[1:]:
            more = use - below
            overload = (others + below + more / 2) / supply - 1
            if overload > _MOST_OVERLOAD:
                overload = _MOST_OVERLOAD
            costs.append(more * (price * exp(slope * overload)))
            below = use
        return costs


class SharedPlan:
    """One viewer's plan. `update` renews it once a period. `best_rung` and `urgency` apply it at any time."""

    __slots__ = (
        "_airtime", "_airtimes", "_bitrates_bps", "_cell", "_counted_s", "_earned", "_fetched",
        "_last_utility", "_need", "_observed_s", "_payback_segments", "_power", "_powers", "_segment_s",
        "_speeds", "_stall_penalty", "_summary", "_urgency_terms", "_usable_rungs", "_values", "_weights",
        "above_peers", "airtime_load", "is_steered", "link", "link_bps", "parameters", "power_load",
        "projection", "quality", "rate_bps", "surplus", "target_s", "video", "viewer", "waited_s",
        "weight_exponent", "weight_scale",
    )  # fmt: skip

    def __init__(
        self, cell: Cell, viewer: Viewer, video: Video, parameters: SharedParameters,
        airtime: Resource, power: Resource,
    ) -> None:  # fmt: skip
        self.viewer, self.video, self.parameters = viewer, video, parameters
        self._cell, self._airtime, self._power = cell, airtime, power
        self.link = LinkEstimate(viewer, parameters)
        self.is_steered = True
        """Whether the planner picks this viewer's rungs."""
        self._observed_s = self.waited_s = viewer.joined_s
        """When it last waited for airtime."""
        self.link_bps = 0.0
        """What its link is expected to carry while it is served."""
        self.rate_bps = 0.0
        """e: the same, allowing for a backhaul. 0 until the first `update`."""
        self.target_s = self._segment_s = viewer.group.ladder.segment_duration_s
        self.airtime_load = self.power_load = 0.0
        """Its part of each resource's load."""
        rungs = viewer.group.ladder.rung_count
        self._powers, self._speeds = [0.0] * rungs, [1.0] * rungs
        """By rung: the mean power, and the goodput over the highest. They change only under a budget."""

        # For the weights, which `prices.set_weights` describes.
        self.projection = self.quality = self.surplus = self.above_peers = 0.0
        self.weight_scale, self.weight_exponent = 1.0, 0.0
        self._earned, self._fetched, self._counted_s, self._last_utility = 0.0, 0, -math.inf, 0.0

    def observe(self, now_s: float, sees_waiting: bool = False) -> None:
        """Sample the link's present rate."""
        viewer, seconds = self.viewer, now_s - self._observed_s
        rate_bps, self._observed_s = viewer.link_rate_bps, now_s
        # A measured rate keeps its last value when the link dies, but the request then stops waiting.
        is_fetching = sees_waiting and self._cell.measures_links and viewer.rung is not None
        if is_fetching and now_s - self.waited_s > self.parameters.silence_s:
            rate_bps = 0.0
        if seconds > _LONGEST_SAMPLE_S:
            seconds = _LONGEST_SAMPLE_S
        self.link.observe(rate_bps, seconds, self.parameters)

    def update(self, summary: CellSummary, now_s: float) -> None:
        """Set the buffer target, the expected rate, and each rung's value and airtime."""
        viewer, own, segment_s, variation = self.viewer, self.parameters, self._segment_s, self.link.variation
        self._summary, left = summary, viewer.segments_left
        reserve_s = own.reserve_segments * segment_s
        # Where the video loops, the viewer will leave its buffer unplayed, so it keeps less.
        extra_s = own.looping_variation_buffer_s if left is None else own.variation_buffer_s
        target_s = reserve_s + extra_s * math.sqrt(variation + summary.web_share**2)
        room_s = viewer.group.buffer_limit_s - segment_s
        if target_s > own.most_target_share * room_s:
            target_s = own.most_target_share * room_s if room_s > 0 else 0.0
        beyond_s = own.horizon_s + own.horizon_segments * segment_s
        horizon_s = target_s + beyond_s

        others = 1 - 1 / summary.viewers
        gain = own.peak_gain * variation * others * target_s / horizon_s
        self.link_bps = self.link.forecast_bps(summary.typical_bps, others, own) * (1 + gain)
        self.rate_bps = summary.effective_bps(self.link_bps)

        self.target_s, self._payback_segments = target_s, own.payback_segments
        weight = viewer.group.weight if viewer.group.weight > 1e-9 else 1e-9
        ahead = own.size_lookahead * horizon_s / segment_s
        if left is None:
            left_s = math.inf
            # QoE is a mean over a viewer's stay, so a second counts for more in a stay that may be short.
            weight *= 1 + own.newcomer_bonus * exp((viewer.joined_s - now_s) / own.newcomer_s)
        else:  # Near the video's end, the horizon shrinks and the buffer is played out.
            left = left or 1
            left_s, ahead = left * segment_s, min(ahead, left)
            self.target_s = min(target_s, own.end_target_share * left_s + beyond_s)
            # The last switch need not be undone, so it pays off in half the time.
            self._payback_segments = min(own.payback_segments, 2 * left)
            unplayed_s = left_s + viewer.buffer_s
            horizon_s = min(horizon_s, max(unplayed_s - reserve_s, segment_s))
            target_s = min(target_s, reserve_s + own.end_target_share * max(unplayed_s - horizon_s, 0.0))
        fetch_s = horizon_s + target_s - viewer.buffer_s
        if fetch_s < own.least_need * horizon_s:
            fetch_s = own.least_need * horizon_s
        need = (fetch_s if fetch_s < left_s else left_s) / horizon_s

        bitrates_bps, utilities = self.video.ahead(viewer.segment, round(ahead))
        if viewer.history and viewer.history[-1].finished_s > self._counted_s:
            self._count_new_downloads()
        self._set_values(utilities, need * weight, left_s)
        self._set_costs(bitrates_bps, need)
        common = summary.parameters
        # Kept together, as `urgency` reads them in every slot.
        self._urgency_terms = (
            self.target_s, self.target_s + segment_s, common.shortfall_urgency, common.stall_urgency,
            common.stall_urgency_segments * segment_s, self._airtimes[0], self._values[0],
        )  # fmt: skip

    def _count_new_downloads(self) -> None:
        history, summary = self.viewer.history, self._summary
        first = len(history)
        while first and history[first - 1].finished_s > self._counted_s:
            first -= 1
        for download in history[first:]:
            utility = self.video.utility(download.segment, download.rung)
            if self._fetched:
                switch = self._cell.qoe.switch_penalty * abs(utility - self._last_utility)
                self._earned += utility - summary.least_utility - switch
            self._fetched += 1
            self.surplus += self.above_peers - self.surplus / summary.parameters.surplus_segments
            self._last_utility, self._counted_s = utility, download.finished_s

    def _set_values(self, utilities: list[float], scale: float, left_s: float) -> None:
        """v(r). An upgrade's weight falls as it raises the QoE that is projected for the whole viewing."""
        summary, segment_s, stall_penalty = self._summary, self._segment_s, self._cell.qoe.stall_penalty
        span, least, common = summary.utility_span, summary.least_utility, summary.parameters
        fetched_s = self._fetched * segment_s
        past = fetched_s / (fetched_s + (left_s if left_s < common.projection_s else common.projection_s))
        settled, future = common.least_projection, 1 - past
        if self._earned > 0:
            settled += past * self._earned / self._fetched / span
        projections = [settled + future * (u - least) / span if u > least else settled for u in utilities]
        last = self.viewer.last_rung or 0
        self.projection, self.quality = projections[last], (utilities[last] - least) / span
        self._stall_penalty = stall_penalty
        if left_s == math.inf and utilities[last] > 0:  # A stall also costs the segments that go unplayed.
            self._stall_penalty += utilities[last] / segment_s

        scale, exponent = scale * self.weight_scale, -self.weight_exponent
        # The first upgrade is from a stall to the lowest rung.
        first_gain = stall_penalty * segment_s + utilities[0] - least
        below = utilities[0] - (first_gain if first_gain > span else span)
        value, lower = 0.0, projections[0]
        values, weights = [], []
        for rung, utility in enumerate(utilities):
            weight = scale * ((lower + projections[rung]) / 2) ** exponent
            value += weight * (utility - below)
            values.append(value)
            weights.append(weight)
            below, lower = utility, projections[rung]
        self._values, self._weights = values, weights

    def _set_costs(self, bitrates_bps: list[float], need: float) -> None:
        """a(r). Under a power budget, each rung gets the cheapest power level that can carry it."""
        rate_bps, usable = self.rate_bps, len(bitrates_bps)
        self._bitrates_bps, self._need = bitrates_bps, need
        self._airtimes = airtimes = [need * bitrate_bps / rate_bps for bitrate_bps in bitrates_bps]
        most_bps = self.link_bps if self.link_bps < self._summary.backhaul_bps else self._summary.backhaul_bps
        while usable > 1 and need * bitrates_bps[usable - 1] > most_bps:
            usable -= 1
        self._usable_rungs = usable
        if self._cell.power_budget is None:
            return
        levels = self._power_levels()
        for rung, airtime in enumerate(airtimes):
            for speed, power, _ in levels:  # noqa: B007
                if airtime <= speed:
                    break
            else:
                speed, power, _ = max(levels)
            airtimes[rung], self._speeds[rung] = airtime / speed, speed
            self._powers[rung] = airtime / speed * power

    def _power_levels(self) -> list[tuple[float, float, int]]:
        """Each level's share of the highest goodput, its power and its number. The cheapest per bit first."""
        group, peak = self.viewer.group, self._cell.peak_power
        if len(group.powers) == 1:
            return [(1.0, group.powers[0], 0)]
        goodputs_bps = group.mean_goodputs_bps or self.viewer.goodputs_bps
        allowed = [
            (max(goodputs_bps[level], 1.0), power, level)
            for level, power in enumerate(group.powers)
            if peak is None or power <= peak
        ]
        return sorted(
            ((goodput_bps / max(allowed)[0], power, level) for goodput_bps, power, level in allowed),
            key=lambda level: (self._cost_per_second(level[1]) / level[0], -level[0]),
        )

    def _cost_per_second(self, power: float) -> float:
        return self._airtime.price + self._power.price * power

    def upgrades(self, of_power: bool = False) -> list[Upgrade]:
        """Its upgrades in airtime, with the cost of power taken off their value; or the other way round."""
        costs, others, price = self._airtimes, self._powers, self._power.price
        if of_power:
            costs, others, price = self._powers, self._airtimes, self._airtime.price
        if not self.is_steered:
            rung = self._present_rung()
            return upgrades([self._values[0] - price * others[rung]], [costs[rung]])
        values = self._values[: self._usable_rungs]
        if price:
            values = [value - price * others[rung] for rung, value in enumerate(values)]
        return upgrades(values, costs)

    def count_in_load(self, rung: int | None = None) -> None:
        """Count it in the load at this rung, or at its present one.

        A new viewer counts for an equal share. So does one that cannot afford even the lowest rung.
        """
        airtime, power = self._airtime, self._power
        if self.viewer.last_rung is None or self._values[0] < 1.01 * airtime.price * self._airtimes[0]:
            count = max(len(self._cell.viewers), 1)
            own_airtime = min(airtime.supply / count, 1.0)
            own_power = min(power.supply / count, self._powers[-1])
        else:
            rung = self._present_rung() if rung is None else rung
            own_airtime, own_power = self._airtimes[rung], self._powers[rung]
        airtime.load += own_airtime - self.airtime_load
        power.load += own_power - self.power_load
        self.airtime_load, self.power_load = own_airtime, own_power

    def demand_bps(self) -> float:
        """The rate that it needs on its present rung."""
        return self._need * self._bitrates_bps[self._present_rung()]

    def planned_airtime_s(self, size_bytes: float) -> float:
        """The airtime that the plan allows for sending that much."""
        speed = 1.0 if self._cell.power_budget is None else self._speeds[self._present_rung()]
        return 8 * size_bytes / (self.rate_bps * speed)

    def _present_rung(self) -> int:
        viewer = self.viewer
        return (viewer.last_rung or 0) if viewer.rung is None else viewer.rung

    def present_bps(self, now_s: float, exploration: float = 0.0) -> float:
        """c. An ageing measured rate moves toward the expected one, and gains `exploration` σ a second."""
        viewer = self.viewer
        rate_bps = viewer.link_rate_bps
        if self._cell.measures_links and viewer.delivered_bytes:
            age_s = now_s - viewer.last_served_s
            rate_bps += (1 - exp(-age_s / self.parameters.link_memory_s)) * (self.link_bps - rate_bps)
            rate_bps += exploration * age_s * self.link.variation * self.link_bps
        return rate_bps

    def best_rung(self, buffer_s: float, rate_bps: float, last_rung: int | None) -> int:
        """The rung rule, at the present rate `rate_bps`. A first segment is never planned to be late."""
        viewer, qoe, own, values = self.viewer, self._cell.qoe, self.parameters, self._values
        least_bps = own.deepest_fade * self.link_bps
        fade = self.rate_bps / self._summary.effective_bps(rate_bps if rate_bps > least_bps else least_bps)
        markup = fade**own.fade_exponent
        if last_rung is None:
            byte_s, time_s = self._seconds_per_byte(rate_bps, 1.0), min(self._segment_s, qoe.startup_grace_s)
        else:
            byte_s, time_s = self._seconds_per_byte(rate_bps, own.urgent_shares), buffer_s
        sizes_bytes, delay_s = viewer.group.ladder.sizes(viewer.segment), viewer.group.round_trip_s / 2
        best, best_gain, cost = 0, -math.inf, 0.0
        for rung, upgrade_cost in enumerate(self._upgrade_costs()):
            cost += markup * upgrade_cost
            late_s = sizes_bytes[rung] * byte_s + delay_s - time_s
            loss = 0.0
            if last_rung is not None:
                loss = qoe.switch_penalty * abs(values[rung] - values[last_rung]) / self._payback_segments
            if rung and late_s > 0:
                if last_rung is None:
                    break
                loss += self._weights[last_rung] * (self._stall_penalty * late_s + qoe.stall_count_penalty)
            if (gain := values[rung] - cost - loss) > best_gain:
                best, best_gain = rung, gain
        return best

    def _upgrade_costs(self) -> list[float]:
        usable, slope = self._usable_rungs, self._summary.parameters.price_slope
        costs = [0.0] * usable
        if self._airtime.price:
            costs = self._airtime.upgrade_costs(self._airtimes[:usable], self.airtime_load, slope)
        if self._power.price:
            for rung, cost in enumerate(
                self._power.upgrade_costs(self._powers[:usable], self.power_load, slope)
            ):
                costs[rung] += cost
        return costs

    def lower_rung(self, download: PartialDownload, buffer_s: float, rate_bps: float) -> int | None:
        """The rung to fetch in place of `download`, if the stall that this avoids outweighs the lost quality.

        It uses the link's rate. The download's own rate shows only how long the scheduler has let it wait.
        """
        viewer, qoe = self.viewer, self._cell.qoe
        byte_s = self._seconds_per_byte(rate_bps, self.parameters.urgent_shares)
        sizes_bytes = viewer.group.ladder.sizes(viewer.segment)
        utilities = [self.video.utility(viewer.segment, rung) for rung in range(download.rung + 1)]

        def loss(rung: int) -> float:
            takes_s = download.bytes_left * byte_s
            if rung < download.rung:
                takes_s = sizes_bytes[rung] * byte_s + download.latency_s
            fall = (1 + 2 * qoe.switch_penalty) * (utilities[-1] - utilities[rung])
            return fall + self._stall_penalty * max(takes_s - buffer_s, 0.0)

        best = min(reversed(range(download.rung + 1)), key=loss)
        return best if best < download.rung else None

    def _seconds_per_byte(self, rate_bps: float, shares: float) -> float:
        """With that many equal shares of the airtime."""
        summary = self._summary
        if rate_bps >= summary.backhaul_bps:
            rate_bps = summary.backhaul_bps
            if self._cell.others:  # The scheduler cannot give priority on a backhaul with other traffic.
                shares = 1.0
        if (share := shares * summary.equal_share) < 1:
            rate_bps *= share
        return 8 / rate_bps if rate_bps > 1 else 8.0

    def urgency(self, buffer_s: float) -> float:
        """u: the value of a bit now, over its usual cost."""
        target_s, span_s, shortfall, stall, stall_s, lowest_airtime, lowest_value = self._urgency_terms
        urgency = exp(shortfall * ((target_s - buffer_s) / span_s) + stall * exp(-buffer_s / stall_s))
        # No bit has more value than one that ends a stall. So in overload the best links go first.
        usual = self._airtime.price * lowest_airtime
        return urgency if urgency * usual <= lowest_value else lowest_value / usual

    def grace_s(self, now_s: float) -> float:
        """How much longer its start may take before that counts as a stall."""
        return max(self.viewer.joined_s + self._cell.qoe.startup_grace_s - now_s, 0.0)

    def best_power_level(self, rung: int, buffer_s: float) -> int | None:
        """The power level at which a second of airtime gains most. None if it is better to wait."""
        viewer, power_price = self.viewer, self._power.price
        speed, power = self._speeds[rung], self._powers[rung] / self._airtimes[rung]
        urgency = self.urgency(buffer_s)
        # With the budget overspent, more power would only make the access point stop everyone sooner.
        if self._power.supply < (self._cell.power_budget or 0.0):
            urgency = min(urgency, 1.0)
        bit_value = urgency * self._cost_per_second(power) / (speed * self.rate_bps)
        gain, level = max(
            (bit_value * viewer.goodputs_bps[level] - power_price * other_power, level)
            for other_speed, other_power, level in self._power_levels()
            if other_speed >= speed or other_speed == 1
        )
        size_bytes = viewer.group.ladder.sizes(viewer.segment)[rung]
        takes_s = size_bytes * self._seconds_per_byte(speed * self.link_bps, 1.0)
        return None if gain < 0 and buffer_s > self.target_s + takes_s else level
