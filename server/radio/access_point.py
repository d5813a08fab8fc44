"""The access point: in each slot, who transmits, for how long, and at what cost in energy."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from random import Random

from abrlab.controller.cell import Cell, Group, Viewer, add_viewer, name_policy, name_scheduler, remove_viewer
from abrlab.controller.contract import Policy, Scheduler
from abrlab.controller.decision import Decision
from abrlab.controller.plugins import FAULTS, Plugin
from abrlab.errors import AbrlabError, quote
from abrlab.server.client.client import Client
from abrlab.server.client.player import Player
from abrlab.server.radio.airtime import FairShare, ThroughWeights
from abrlab.server.radio.backhaul import Backhaul
from abrlab.server.radio.links.spec import LinkSpec
from abrlab.server.radio.timeout_guard import LONGEST_WAIT_S, TimeoutGuard
from abrlab.server.radio.transports.contract import EPSILON_S, READY, Station, Transport, stream_name

ENERGY_ADVANCE = 0.01
"""The share by which the energy spent so far may exceed the budget so far. Savings are kept without bound."""


class AccessPoint:
    """An engine calls `prepare`, then runs one `slot` after another. Clients join and leave in between."""

    def __init__(
        self,
        cell: Cell,
        scheduler: Plugin[Scheduler],
        policies: Mapping[str, Plugin[Policy]],
        transports: Mapping[str, Transport],
        seed: int,
        backhaul: Backhaul | None = None,
        weights_every_s: float | None = None,
        avoid_timeouts: bool | None = None,
    ) -> None:
        """`policies` and `transports` are by group. `avoid_timeouts` overrides what the plugins ask for."""
        self.cell, self.seed, self.backhaul = cell, seed, backhaul
        self.scheduler_plugin, self.policies = scheduler, dict(policies)
        self.use_transports(transports)
        self.stations: dict[Viewer, Station] = {}
        self.energy = self.airtime_s = 0.0
        self.recover: Callable[[AbrlabError], bool] = lambda error: False
        """Called when a plugin fails. True means that it has replaced the plugin, so the run goes on."""
        self._players: dict[Viewer, Player] = {}
        """Every slot reads them all. Reaching them through stations would cost cache misses."""
        self._refresh_after_s = -math.inf
        """The earliest of the stations'."""
        self._weights_every_s = weights_every_s
        has_timeouts = all(transport.has_timeouts for transport in transports.values())
        self._avoid_timeouts = avoid_timeouts if has_timeouts else False
        self._fair_share = FairShare(cell)
        self._settling_s = max(transport.energy_settling_s for transport in transports.values())
        self._energy_allowed = math.inf
        if cell.power_budget is not None:
            self._energy_allowed = ENERGY_ADVANCE * cell.power_budget * self._settling_s

    def prepare(self) -> None:
        """Run the plugins' slow set-up."""
        self._scheduler = self.prepared_scheduler(self.scheduler_plugin)
        for group in self.cell.groups:
            self.prepare_policy(self.policies[group.name], group)

    def prepared_scheduler(self, plugin: Plugin[Scheduler]) -> Scheduler:
        scheduler = plugin.make()
        if self.cell.groups or scheduler.ranks_other_traffic:  # Otherwise it is never asked.
            with plugin.answering():
                scheduler.prepare(self.cell)
        if scheduler.avoids_timeouts if self._avoid_timeouts is None else self._avoid_timeouts:
            scheduler = TimeoutGuard(scheduler, self.cell, self.stations)
        if self._weights_every_s:
            return ThroughWeights(plugin, scheduler, self.cell, self._weights_every_s)
        return scheduler

    def prepare_policy(self, plugin: Plugin[Policy], group: Group) -> None:
        with plugin.answering():
            plugin.make().prepare(self.cell, group)

    def use_scheduler(self, plugin: Plugin[Scheduler], prepared: Scheduler) -> Scheduler:
        """Returns the scheduler that it replaces."""
        replaced, self.scheduler_plugin, self._scheduler = self._scheduler, plugin, prepared
        name_scheduler(self.cell, plugin.name, plugin.cls.works_with)
        return replaced

    def use_policy(self, plugin: Plugin[Policy], group: Group) -> None:
        """Put a group, and its present viewers, on a policy that has been prepared for it."""
        self.policies[group.name] = plugin
        name_policy(self.cell, group, plugin.name, plugin.cls.works_with)
        for viewer, station in self.stations.items():
            if viewer.group is group:
                station.client.steering.use(plugin)

    def use_link(self, spec: LinkSpec, group: Group) -> None:
        """Put a group of byte links, and its present clients, on another link."""
        self.transports[group.name].use_link(group, spec)
        self._refresh_after_s = -math.inf

    def use_transports(self, transports: Mapping[str, Transport]) -> None:
        """Call it before any client joins."""
        self.transports = dict(transports)
        self._distinct_transports = tuple(dict.fromkeys(transports.values()))

    def join(self, group: Group, number: int, name: str, now_s: float, steered: bool = True) -> Station:
        """A new client. Clients of a group with the same `number` get identical links."""
        cell, random = self.cell, Random(f"{stream_name(self.seed, group, number)}/policy")
        viewer = Viewer(name, group, random, now_s, steered)
        client = Client(cell, viewer)
        station = self.stations[viewer] = self.transports[group.name].attach(client, number, now_s)
        self._players[viewer], self._refresh_after_s = client.player, -math.inf
        if self._avoid_timeouts is not False:
            station.longest_wait_s, station.steps_down = LONGEST_WAIT_S, self._avoid_timeouts
        self._fair_share.joined(viewer)
        if self.backhaul:
            station.queued_bytes = 0.0
        if group.traffic == "video":
            add_viewer(cell, viewer)
            self.start_policy(station, self.policies[group.name])
        else:
            cell.others.append(viewer)
        return station

    def start_policy(self, station: Station, plugin: Plugin[Policy]) -> None:
        try:
            station.client.steering.use(plugin)
        except AbrlabError as error:
            if not self.recover(error):
                raise

    def leave(self, station: Station, now_s: float) -> None:
        """Remove a client, if it is still there."""
        if self.stations.pop(station.viewer, None):
            del self._players[station.viewer]
            self._fair_share.left(station.viewer)
            station.transport.detach(station)
            if station.viewer.group.traffic == "video":
                remove_viewer(self.cell, station.viewer, now_s)
            else:
                self.cell.others.remove(station.viewer)

    def run_slot(self, now_s: float) -> None:
        """A slot in which the policies make every decision."""
        try:
            for _ in self.slot(now_s):
                pass
        except AbrlabError as error:
            if not self.recover(error):
                raise

    def slot(self, now_s: float) -> Iterator[Decision]:
        """The slot that starts now, paused at each decision. This is the hot loop of every engine."""
        cell, by_viewer, slot_s = self.cell, self.stations, self.cell.slot_s
        self._update(now_s)
        waiting = []
        for viewer, station in by_viewer.items():
            if now_s >= station.review_at_s:
                yield from station.review(now_s)
            if station.waiting:
                waiting.append(viewer)
        if not waiting:
            return
        if self.backhaul:
            self.backhaul.fill(by_viewer[viewer] for viewer in waiting)
        if cell.others and not self._scheduler.ranks_other_traffic:
            ranked = self._fair_share.rank(waiting, partial(self._ranked, now_s=now_s))
        else:
            ranked = self._ranked(waiting, now_s)

        for transport in self._distinct_transports:
            order, airtime_left_s, most_s = transport.turns(ranked, now_s)
            energy_left = math.inf if cell.peak_power is None else cell.peak_power * slot_s
            into_slot_s, turn = 0.0, object()
            for viewer in order:
                if type(viewer) is not Viewer or viewer not in by_viewer:
                    raise self._bad_ranking(viewer)
                if (station := by_viewer[viewer]).transport is not transport:
                    continue
                if not station.waiting or station.last_turn is turn:
                    raise self._bad_ranking(viewer)
                if airtime_left_s < EPSILON_S or energy_left < 1e-12:
                    break
                station.last_turn, turn_left_s, powers = turn, most_s, viewer.group.powers
                if cell.channels is None:
                    into_slot_s = 0.0
                # A turn goes on if the station finishes one transfer and has another.
                while self._energy_allowed > 0.0 or not powers[viewer.power_level]:
                    if (transfer := station.current) is not None:
                        if transfer.rung_is_open and transfer.asked_s != now_s:
                            yield from station.decide(transfer, now_s)  # Its last chance to change the rung.
                        if transfer.state is not READY or station.current is None:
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

    def _update(self, now_s: float) -> None:
        """Bring the links, the buffer levels and the coordinators up to this slot."""
        cell = self.cell
        for transport in self._distinct_transports:
            transport.begin_slot(now_s)
        for viewer, player in self._players.items():
            buffer_s = (player.empty_at_s - now_s) * player.speed
            if buffer_s <= 0.0:
                viewer.buffer_s = 0.0
            elif buffer_s < player.buffer_limit_s:
                viewer.buffer_s = buffer_s
            else:
                viewer.buffer_s = player.buffer_limit_s
        if now_s > self._refresh_after_s:
            self._refresh_after_s = math.inf
            for station in self.stations.values():
                if now_s > station.refresh_after_s:
                    station.refresh(now_s)
                if station.refresh_after_s < self._refresh_after_s:
                    self._refresh_after_s = station.refresh_after_s
        if self.backhaul:
            self.backhaul.advance(now_s)
        for coordinator in cell.coordinators.values():
            coordinator.update(now_s)
        if cell.power_budget is not None:
            advance = ENERGY_ADVANCE * (now_s > self._settling_s)
            self._energy_allowed += cell.power_budget * cell.slot_s * (1 + advance)

    def _ranked(self, waiting: list[Viewer], now_s: float) -> list[Viewer]:
        untried = self.cell.measures_links and [v for v in waiting if not v.delivered_bytes]
        try:
            ranked = list(self._scheduler.rank(waiting, now_s))
        except FAULTS as error:
            raise self.scheduler_plugin.failure(error) from error
        if not untried:
            return ranked
        # An untried link has a measured rate of 0, so a scheduler that prefers fast links would never try it.
        first = set(map(id, untried))
        return untried + [viewer for viewer in ranked if id(viewer) not in first]

    def _bad_ranking(self, viewer: object) -> Exception:
        who = quote(getattr(viewer, "name", viewer))
        return self.scheduler_plugin.failure(f"ranked {who}, which is not waiting or is ranked twice")

    def _count(self, station: Station, level: int, used_s: float, delivered: float, now_s: float) -> None:
        viewer = station.viewer
        energy = viewer.group.powers[level] * used_s
        self._energy_allowed -= energy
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
