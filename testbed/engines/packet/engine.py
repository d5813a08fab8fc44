"""The `packet` engine: `live`, with real IP packets in the access point's queues."""

import socket
from collections.abc import Sequence
from contextlib import AsyncExitStack, ExitStack
from dataclasses import asdict
from typing import TYPE_CHECKING

from abrlab import limits
from abrlab.server.radio.transports.contract import Station
from abrlab.server.radio.transports.ip import less_headers
from abrlab.testbed.engines.engine import RunOptions
from abrlab.testbed.engines.packet.addresses import BROWSERS, PLAYERS, SERVER_PORT
from abrlab.testbed.engines.packet.checks import refuse_table_links, require_privileges
from abrlab.testbed.engines.packet.pools import BrowsersInside, EmulatedInside
from abrlab.testbed.engines.wall_clock import PlayerPool, WallClockEngine
from abrlab.testbed.scenario.experiment import Experiment, PlannedViewer
from abrlab.testbed.scenario.naming import blame
from abrlab.testbed.scenario.schema import Scenario

if TYPE_CHECKING:
    from abrlab.testbed.engines.packet.network import Network

MOST_BROWSERS = 16


class PacketEngine(WallClockEngine):
    """The server has a namespace of its own, and knows each viewer's packets by their address."""

    name = "packet"
    network: "Network"

    @classmethod
    def check(cls, scenario: Scenario) -> None:
        super().check(scenario)
        refuse_table_links(scenario)
        browsers = sum(clients.count for clients in scenario.clients if clients.player == "dashjs")
        with blame(scenario, "clients.count"):
            limits.check_limit("viewers in browsers on the packet engine", browsers, MOST_BROWSERS)
            limits.check_limit(
                "clients on the packet engine", sum(c.count for c in scenario.clients), limits.VIEWERS
            )
        require_privileges()

    def __init__(self, experiment: Experiment, options: RunOptions) -> None:
        self.check(experiment.scenario)
        hosts = {"emulated": PLAYERS.hosts(), "dashjs": BROWSERS.hosts()}
        self.addresses = {planned: next(hosts[planned.player]) for planned in experiment.viewers}
        super().__init__(experiment, options)
        for group in experiment.cell.groups:
            # Plugins have yet to see the groups, and should plan on what the headers leave.
            if means_bps := group.mean_goodputs_bps:
                object.__setattr__(group, "mean_goodputs_bps", less_headers(means_bps))

    def pool(self, player: str, viewers: Sequence[PlannedViewer]) -> PlayerPool:
        kind = EmulatedInside if player == "emulated" else BrowsersInside
        own = {planned: self.addresses[planned] for planned in viewers}
        return kind(self, own, lambda addresses: self.network.add_clients(addresses))

    async def open_listener(self, stack: AsyncExitStack) -> socket.socket:
        # This imports what only Linux has, so it comes after the check.
        from abrlab.testbed.engines.packet.network import Network

        experiment = self.experiment
        self.network = network = Network(
            stack.enter_context(ExitStack()),
            experiment,
            self.clock,
        )
        stack.callback(lambda: self.summary.update(asdict(network.counts)))
        self.access_point.use_transports(dict.fromkeys(experiment.links, network.transport))
        for planned, address in self.addresses.items():
            round_trip_s = network.transport.round_trip_s(planned.group, planned.number, planned.start_s)
            network.early_delays_s[address.packed] = round_trip_s / 2
        return network.listen(SERVER_PORT)

    def step(self, now_s: float) -> bool:
        self.network.catch_up()
        for session in self.hub.sessions.values():
            if session.station.transfers:
                session.active_s = now_s  # A handler ends once TCP has its bytes, but the viewer still waits.
        return super().step(now_s)

    def joined(self, planned: PlannedViewer, station: Station) -> None:
        super().joined(planned, station)
        self.network.attach(self.addresses[planned], station)

    def left(self, planned: PlannedViewer, station: Station, end_s: float) -> None:
        super().left(planned, station, end_s)
        self.network.detach(self.addresses[planned])
