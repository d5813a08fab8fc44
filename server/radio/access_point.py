"""The access point: each slot, who transmits, for how long, and at what cost in energy."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial
from random import Random

from abrlab.controller.cell import Cell, Group, Viewer, add_viewer, name_policy, name_scheduler, remove_viewer
from abrlab.controller.contract import Policy, Scheduler
from abrlab.controller.decision import Decision
from abrlab.controller.plugins import FAULTS, Plugin
from abrlab.errors import quote
from abrlab.server.radio.backhaul import Backhaul
from abrlab.server.radio.byte_station import ByteStation
from abrlab.server.radio.fair_share import FairShare
from abrlab.server.radio.links.byte import ByteLink
from abrlab.server.radio.links.measured import MeasuredGoodput
from abrlab.server.radio.links.spec import LinkSpec
from abrlab.server.radio.real.network import RealNetwork
from abrlab.server.radio.station import EPSILON_S, Station
from abrlab.server.radio.table_station import TableStation
from abrlab.server.radio.weights import ThroughWeights

# Energy may be spent ahead of time: this share of the budget for the time so far, or for the first
# `ADVANCE_FROM_S` if that is more. Savings are kept without bound.
ENERGY_ADVANCE = 0.01
ADVANCE_FROM_S = 60.0

ByteStationMaker = Callable[[Cell, Viewer, int, ByteLink], ByteStation]


class AccessPoint:
    """An engine calls `prepare`, then runs one `slot` after another; viewers join and leave in between."""

    def __init__(
        self,
        cell: Cell,
        scheduler: Plugin[Scheduler],
        policies: Mapping[str, Plugin[Policy]],
        links: Mapping[str, LinkSpec],
        seed: int,
        measures_links: bool = False,
        backhaul: LinkSpec | None = None,
        weights_every_s: float | None = None,
        real_groups: Collection[str] = (),
    ) -> None:
        self.cell = cell
        self.scheduler_plugin = scheduler
        self.policies = dict(policies)
        """By group."""
        self.links = dict(links)
        """By group. Table links are in their groups, and real ones need no description."""
        self.real_groups = frozenset(real_groups)
        self.real = RealNetwork(cell, owns_cell=not links) if real_groups else None
        self.stations: dict[Viewer, Station] = {}
        self.make_byte_station: ByteStationMaker = ByteStation
        self.energy = 0.0
        self.airtime_s = 0.0
        self._seed, cell.measures_links = seed, measures_links or bool(real_groups and not links)
        self._weights_every_s = weights_every_s
        self._fair_share = FairShare(cell)
        self.backhaul: Backhaul | None = None
        if backhaul:
            link = backhaul.source(cell.slot_s)
            link.start(0, Random(f"{seed}/backhaul"))
            self.backhaul = Backhaul(cell, link, measures_links)
        self._allowance = math.inf
        if cell.power_budget is not None:
            self._allowance = ENERGY_ADVANCE * cell.power_budget * ADVANCE_FROM_S

    def prepare(self) -> None:
        """The plugins' slow set-up."""
        self._scheduler = self.prepared_scheduler(self.scheduler_plugin)
        for group in self.cell.groups:
            self.prepare_policy(self.policies[group.name], group)

    def prepared_scheduler(self, plugin: Plugin[Scheduler]) -> Scheduler:
        scheduler = plugin.make()
        if self.cell.groups or scheduler.ranks_other_traffic:  # Otherwise it is never asked.
            with plugin.answering():
                scheduler.prepare(self.cell)
        if self._weights_every_s:
            return ThroughWeights(plugin, scheduler, self.cell, self._weights_every_s)
        return scheduler

    def prepare_policy(self, plugin: Plugin[Policy], group: Group) -> None:
        with plugin.answering():
            plugin.make().prepare(self.cell, group)

    def use_scheduler(self, plugin: Plugin[Scheduler], prepared: Scheduler) -> None:
        self.scheduler_plugin, self._scheduler = plugin, prepared
        name_scheduler(self.cell, plugin.name, plugin.cls.works_with)

    def use_policy(self, plugin: Plugin[Policy], group: Group) -> None:
        """Put a group, present viewers too, on a policy that has been prepared for it."""
        self.policies[group.name] = plugin
        name_policy(self.cell, group, plugin.name, plugin.cls.works_with)
        for viewer, station in self.stations.items():
            if viewer.group is group:
                station.steering.use(plugin)

    def use_link(self, spec: LinkSpec, group: Group) -> None:
        """Put a group of byte links, present viewers too, on another kind of link."""
        self.links[group.name] = spec
        for viewer, station in self.stations.items():
            if viewer.group is group and isinstance(station, ByteStation):
                station.link, station.refresh_after_s = self.byte_link(group, station.number), -math.inf

    def join(self, group: Group, number: int, name: str, now_s: float, steered: bool = True) -> Station:
        """A new viewer. Viewers of a group with the same `number` get like links."""
        cell = self.cell
        viewer = Viewer(name, group, Random(f"{self.stream(group, number)}/policy"), now_s, steered)
        viewer.segments_left = None if cell.loops else group.ladder.segment_count
        station: Station
        if group.table:
            station = TableStation(cell, viewer, number, group.table, self.stream(group, number))
        elif self.real and group.name in self.real_groups:
            station = self.real.join(viewer, number)
        else:
            station = self.make_byte_station(cell, viewer, number, self.byte_link(group, number))
            if cell.measures_links:
                station.measured = MeasuredGoodput(len(group.powers))
                station.show_goodputs(station.measured.goodputs_bps)
            station.refresh(now_s)
        self.stations[viewer] = station
        self._fair_share.joined(viewer)
        if self.backhaul:
            station.queued_bytes = 0.0
        if group.traffic == "video":
            add_viewer(cell, viewer)
            station.steering.use(self.policies[group.name])
        else:
            cell.others.append(viewer)
        return station

    def leave(self, station: Station, now_s: float) -> None:
        """Take a viewer off the air, if it is still on."""
        if self.stations.pop(station.viewer, None):
            self._fair_share.left(station.viewer)
            if self.real:
                self.real.leave(station.viewer)
            if station.viewer.group.traffic == "video":
                remove_viewer(self.cell, station.viewer, now_s)
            else:
                self.cell.others.remove(station.viewer)

    def run_slot(self, now_s: float) -> None:
        """A slot in which the policies make every decision."""
        for _ in self.slot(now_s):
            pass

    def slot(self, now_s: float) -> Iterator[Decision]:
        """The slot that starts now, paused at each decision. This is the hot loop of every engine."""
        cell, by_viewer, slot_s = self.cell, self.stations, self.cell.slot_s
        stations = by_viewer.values()
        if self.real:
            self.real.observe(now_s)
        for station in stations:
            player = station.player
            buffer_s = (player.empty_at_s - now_s) * player.speed
            if buffer_s > station.buffer_limit_s:
                buffer_s = station.buffer_limit_s
            station.viewer.buffer_s = buffer_s if buffer_s > 0.0 else 0.0
            if now_s > station.refresh_after_s:
                station.refresh(now_s)
        if self.backhaul:
            self.backhaul.advance(now_s)
        for coordinator in cell.coordinators.values():
            coordinator.update(now_s)
        if cell.power_budget is not None:
            self._allowance += cell.power_budget * slot_s * (1 + ENERGY_ADVANCE * (now_s > ADVANCE_FROM_S))
        waiting = []
        for station in stations:
            if now_s >= station.review_at_s:
                yield from station.review(now_s)
            if station.waiting:
                waiting.append(station.viewer)
        if not waiting:
            return
        if self.backhaul:
            self.backhaul.fill(by_viewer[viewer] for viewer in waiting)
        if cell.others and not self._scheduler.ranks_other_traffic:
            ranked = self._fair_share.rank(waiting, partial(self._ranked, now_s=now_s))
        else:
            ranked = self._ranked(waiting, now_s)
        if self.real:
            ranked = yield from self.real.serve(ranked, now_s, self._count)

        airtime_left_s = math.inf if cell.channels is None else cell.channels * slot_s
        energy_left = math.inf if cell.peak_power is None else cell.peak_power * slot_s
        into_slot_s, turn = 0.0, object()
        for viewer in ranked:
            if (
                type(viewer) is not Viewer
                or viewer not in by_viewer
                or not (station := by_viewer[viewer]).waiting
                or station.last_turn is turn
            ):
                who = quote(getattr(viewer, "name", viewer))
                raise self.scheduler_plugin.failure(f"ranked {who}, which is not waiting or is ranked twice")
            if airtime_left_s < EPSILON_S or energy_left < 1e-12:
                break
            station.last_turn, turn_left_s, powers = turn, slot_s, viewer.group.powers
            if cell.channels is None:
                into_slot_s = 0.0
            # A turn goes on while the station finishes one transfer and has another.
            while self._allowance > 0.0 or not powers[viewer.power_level]:
                if (transfer := station.current) is not None:
                    if transfer.open and transfer.asked_s != now_s:
                        yield from station.decide(transfer, now_s)  # The policy has the last word.
                    if transfer.paused or station.current is None:
                        station.review_at_s = now_s
                        break
                level = viewer.power_level
                power = powers[level]
                offered_s = turn_left_s if turn_left_s < airtime_left_s else airtime_left_s
                if power and energy_left / power < offered_s:
                    offered_s = energy_left / power
                used_s, delivered = station.transmit(now_s, now_s + into_slot_s, offered_s)
                if not used_s:
                    break
                self._count(station, level, used_s, delivered, now_s)
                airtime_left_s -= used_s
                turn_left_s -= used_s
                energy_left -= power * used_s
                into_slot_s = (into_slot_s + used_s + EPSILON_S) % slot_s
                if offered_s - used_s < EPSILON_S or station.current or now_s < station.review_at_s:
                    break
                yield from station.review(now_s)
                if station.current is None or not station.waiting:
                    break

    def _ranked(self, waiting: list[Viewer], now_s: float) -> list[Viewer]:
        untried = self.cell.measures_links and [v for v in waiting if not v.delivered_bytes]
        try:
            ranked = list(self._scheduler.rank(waiting, now_s))
        except FAULTS as error:
            raise self.scheduler_plugin.failure(error) from error
        # An untried link looks dead, so a scheduler that prefers good links would never try it.
        return untried + [viewer for viewer in ranked if viewer not in untried] if untried else ranked

    def _count(self, station: Station, level: int, used_s: float, delivered: float, now_s: float) -> None:
        viewer = station.viewer
        energy = viewer.group.powers[level] * used_s
        self._allowance -= energy
        self.energy += energy
        self.airtime_s += used_s
        viewer.energy += energy
        viewer.airtime_s += used_s
        viewer.delivered_bytes += delivered
        viewer.last_served_s = now_s
        if station.measured:
            station.measured.add(level, delivered, used_s, now_s)
            station.show_goodputs(station.measured.goodputs_bps)
        try:
            if viewer.group.traffic == "video" or self._scheduler.ranks_other_traffic:
                self._scheduler.served(viewer, delivered, used_s, now_s)
        except FAULTS as error:
            raise self.scheduler_plugin.failure(error) from error

    def stream(self, group: Group, number: int) -> str:
        """The start of the names of a client's random streams."""
        return f"{self._seed}/{group.name}/{number}"

    def byte_link(self, group: Group, number: int) -> ByteLink:
        return ByteLink(self.links[group.name], number, self.stream(group, number), self.cell.slot_s)
