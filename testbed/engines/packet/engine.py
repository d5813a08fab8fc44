"""The `packet` engine. It works like `live`, except that the access point queues real IP packets.

`network` can be imported on Linux only, so it is imported after `require_privileges` has passed.
"""

import asyncio
import errno
import os
import re
import socket
import sys
from collections.abc import Sequence
from contextlib import AsyncExitStack, ExitStack
from dataclasses import asdict, replace
from ipaddress import IPv4Network
from pathlib import Path
from typing import TYPE_CHECKING

from abrlab import limits
from abrlab.errors import RunError
from abrlab.server.radio.transports.contract import Station
from abrlab.server.radio.transports.ip import less_headers
from abrlab.testbed.engines.browser import BrowserPool
from abrlab.testbed.engines.engine import RunOptions
from abrlab.testbed.engines.live import EmulatedPool
from abrlab.testbed.engines.packet import BROWSERS, PLAYERS, SERVER_PORT, launcher_command
from abrlab.testbed.engines.packet.tc import require_byte_links
from abrlab.testbed.engines.wall_clock import PlayerPool, WallClockEngine
from abrlab.testbed.players.http_player import PlayerConfig
from abrlab.testbed.scenario.experiment import Experiment, PlannedViewer
from abrlab.testbed.scenario.schema import Scenario, error_context

if TYPE_CHECKING:
    from abrlab.testbed.engines.packet.network import Network

MAX_BROWSERS = 16


_CAPABILITIES = {
    "CAP_SYS_ADMIN": (21, "to create namespaces"),
    "CAP_NET_ADMIN": (12, "to create TUN devices"),
}
_ALTERNATIVE = "Alternatively, use the live engine, which needs no privileges."


class PacketEngine(WallClockEngine):
    """The server runs in its own namespace. Each viewer has an IP address, which identifies its packets."""

    name = "packet"
    network: "Network"

    @classmethod
    def check(cls, scenario: Scenario) -> None:
        super().check(scenario)
        require_byte_links(scenario)
        browsers = sum(clients.count for clients in scenario.clients if clients.in_browser)
        with error_context(scenario, "clients.count"):
            limits.check_limit("viewers in browsers on the packet engine", browsers, MAX_BROWSERS)
            limits.check_limit(
                "clients on the packet engine", sum(c.count for c in scenario.clients), limits.VIEWERS
            )
        require_privileges()

    def __init__(self, experiment: Experiment, options: RunOptions) -> None:
        self.check(experiment.scenario)
        hosts = {"emulated": PLAYERS.hosts(), "browser": BROWSERS.hosts()}
        self.addresses = {planned: next(hosts[planned.player]) for planned in experiment.viewers}
        super().__init__(experiment, options)
        for group in experiment.cell.groups:
            # Before any plugin sees the group, subtract the TCP/IP headers from its rate.
            if means_bps := group.mean_goodputs_bps:
                object.__setattr__(group, "mean_goodputs_bps", less_headers(means_bps))

    def pool(self, player: str, viewers: Sequence[PlannedViewer]) -> PlayerPool:
        kind = EmulatedInNamespace if player == "emulated" else BrowsersInNamespaces
        return kind(self, viewers)

    async def open_listener(self, stack: AsyncExitStack) -> socket.socket:
        from abrlab.testbed.engines.packet.network import Network

        experiment = self.experiment
        self.network = network = Network(stack.enter_context(ExitStack()), experiment, self.clock)
        stack.callback(lambda: self.summary.update(asdict(network.counts)))
        self.access_point.use_transports(dict.fromkeys(experiment.links, network.transport))
        for planned, address in self.addresses.items():
            round_trip_s = network.transport.round_trip_s(planned.group, planned.number, planned.start_s)
            network.early_delays_s[address.packed] = round_trip_s / 2
        return network.listen(SERVER_PORT)

    def step(self, now_s: float) -> bool:
        self.network.forward_waiting_packets()
        for session in self.hub.sessions.values():
            # A request handler returns once the kernel has taken its bytes, before the download ends.
            if session.station.transfers:
                session.active_s = now_s
            session.note_drops(now_s)
        return super().step(now_s)

    def joined(self, planned: PlannedViewer, station: Station) -> None:
        super().joined(planned, station)
        self.network.attach(self.addresses[planned], station)

    def left(self, planned: PlannedViewer, station: Station, end_s: float) -> None:
        super().left(planned, station, end_s)
        self.network.detach(self.addresses[planned])


class EmulatedInNamespace(EmulatedPool):
    """The emulated players share one process and one namespace. Each binds to its own address."""

    engine: PacketEngine

    async def get_ready(self) -> None:
        self.inherited_fds = (self.engine.network.add_clients(PLAYERS).descriptor,)
        await super().get_ready()

    def command(self) -> list[str]:
        return launcher_command(self.inherited_fds[0], "players")

    def config(self, planned: PlannedViewer) -> PlayerConfig:
        return replace(super().config(planned), local_address=str(self.engine.addresses[planned]))


class BrowsersInNamespaces(PlayerPool):
    """A web page cannot choose its source address, so each viewer gets its own browser and namespace."""

    engine: PacketEngine

    def __init__(self, engine: PacketEngine, viewers: Sequence[PlannedViewer]) -> None:
        super().__init__(engine, viewers)
        self._browsers = {planned: BrowserPool(engine, [planned]) for planned in viewers}

    async def get_ready(self) -> None:
        for planned, browser in self._browsers.items():
            await browser.fetch_libraries()  # The namespaces have no internet.
            with self.engine.network.add_clients(IPv4Network(self.engine.addresses[planned])).entered():
                await browser.get_ready()

    def start(self, epoch: float) -> None:
        for browser in self._browsers.values():
            browser.start(epoch)

    async def finish(self) -> None:
        await asyncio.gather(*(browser.finish() for browser in self._browsers.values()))


def require_privileges() -> None:
    """Raise a `RunError` that says what is missing, unless a namespace with a TUN device can be created."""
    if sys.platform != "linux":
        raise RunError(f"the packet engine needs Linux, and this is {sys.platform}. {_ALTERNATIVE}")
    if problems := [*_missing_capabilities(), *_missing_device()] or _kernel_refusal():
        raise RunError(f"the packet engine cannot run: {'; and '.join(problems)}. {_ALTERNATIVE}")


def _missing_capabilities() -> list[str]:
    held = int(re.findall(r"CapEff:\s*(\w+)", Path("/proc/self/status").read_text(errors="replace"))[0], 16)
    missing = {name: use for name, (bit, use) in _CAPABILITIES.items() if not held >> bit & 1}
    if not missing:
        return []
    flags = " ".join(f"--cap-add {name.removeprefix('CAP_')}" for name in missing)
    remedy = "run it with sudo" if os.geteuid() else f"start the container with {flags}"
    return [
        f"this process lacks {' and '.join(f'{name} ({use})' for name, use in missing.items())}: {remedy}"
    ]


def _missing_device() -> list[str]:
    from abrlab.testbed.engines.packet.network import TUN_PATH

    try:
        os.close(os.open(TUN_PATH, os.O_RDWR))
    except PermissionError:
        return [f"this user may not open {TUN_PATH}"]
    except OSError:
        return [f"there is no {TUN_PATH}: run modprobe tun, or give a container --device {TUN_PATH}"]
    return []


def _kernel_refusal() -> list[str]:
    from abrlab.testbed.engines.packet.network import Namespace

    try:
        with ExitStack() as stack:
            Namespace(stack)
    except OSError as error:
        causes = {
            errno.ENOSPC: "raise the sysctl user.max_net_namespaces",
            errno.EINVAL: "use a kernel built with CONFIG_NET_NS",
        }
        remedy = causes.get(error.errno or 0, "a seccomp or AppArmor profile may forbid it")
        return [f"the kernel refused a network namespace with a TUN device ({error.strerror}): {remedy}"]
    return []
