"""The packet engine's network: the namespaces, and the forwarding of packets between them.

    server's TUN device -> backhaul queue (if any) -> viewer's station -> delay -> client's TUN device

Packets from a client take the reverse path, without the backhaul. This module imports on Linux only.
"""

import asyncio
import errno
import fcntl
import math
import os
import socket
import struct
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from heapq import heappop, heappush
from ipaddress import IPv4Address, IPv4Network
from itertools import count
from pathlib import Path
from subprocess import DEVNULL, PIPE, Popen
from typing import TypeVar

from pyroute2 import IPRoute, NetlinkError

from abrlab.errors import RunError
from abrlab.server.clock import SlotClock
from abrlab.server.http.app import listen
from abrlab.server.radio.backhaul import BottleneckQueue
from abrlab.server.radio.links.byte import FRAME_BYTES
from abrlab.server.radio.transports.contract import Station
from abrlab.server.radio.transports.ip import DESTINATION, SOURCE, is_ipv4
from abrlab.server.radio.transports.packet import PacketCounts, PacketStation, PacketTransport, Wiring
from abrlab.testbed.engines.packet import CELL, SERVER, linux
from abrlab.testbed.scenario.experiment import Experiment

Result = TypeVar("Result")

DEVICE = "cell0"
TUN_PATH = "/dev/net/tun"
_TUNSETIFF = 0x400454CA
_TUN_WITHOUT_PREFIX = 0x1001
# Long enough that only the access point's queues drop packets. Newer kernels refuse a longer queue.
_DEVICE_QUEUE_PACKETS = 32_767
_LOCAL_TABLE = 255
_OWN_NETWORK = "/proc/thread-self/ns/net"


_READS_AT_ONCE = 512
_LARGEST_PACKET_BYTES = 2**16
_TIMER_RESOLUTION_S = 0.0005
_SO_SNDBUFFORCE = 32
_SEND_BUFFER_BYTES = 256 * 2**20


class Namespace:
    """A network namespace with one TUN device. Each read from `tun` gives one packet that was sent inside it.

    The namespace has no name and is kept alive only by file descriptors, which `stack` closes. The kernel
    therefore removes it however the run ends. All configuration is done on temporary threads that stay inside
    the namespace, so that no change can reach the host's own network.
    """

    def __init__(self, stack: ExitStack) -> None:
        self.descriptor = _on_new_thread(_new_network)
        stack.callback(os.close, self.descriptor)
        # The device belongs to the namespace in which it is opened. Offloads are off.
        self.tun = self.call(lambda: os.open(TUN_PATH, os.O_RDWR | os.O_NONBLOCK))
        stack.callback(os.close, self.tun)
        request = struct.pack("16sH22x", DEVICE.encode(), _TUN_WITHOUT_PREFIX)
        self.call(lambda: fcntl.ioctl(self.tun, _TUNSETIFF, request))

    def discard_orphans_on_exit(self, stack: ExitStack) -> None:
        """Stop closed sockets from keeping the namespace alive for minutes while they retransmit.

        The sysctl for this would cut connections short during the run. A small process therefore sets it only
        when its standard input closes, which happens even if abrlab is killed.
        """
        command = ["/bin/sh", "-c", "read -r line; echo 1 > /proc/sys/net/ipv4/tcp_orphan_retries"]
        stack.enter_context(
            self.call(
                lambda: Popen(command, stdin=PIPE, stdout=DEVNULL, stderr=DEVNULL, start_new_session=True)
            )
        )

    def call(self, work: Callable[[], Result]) -> Result:
        """Run `work` inside the namespace. A socket that it opens stays there, whichever thread uses it."""

        def inside() -> Result:
            linux.enter_network(self.descriptor)
            return work()

        return _on_new_thread(inside)

    @contextmanager
    def entered(self) -> Iterator[None]:
        """Move the calling thread into the namespace for a while, so that it can start processes there."""
        with open(_OWN_NETWORK, "rb") as original:
            try:
                linux.enter_network(original.fileno())
            except PermissionError:
                raise RunError(
                    "the packet engine cannot start browsers from inside a user namespace. Run it with sudo."
                ) from None
            linux.enter_network(self.descriptor)
            try:
                yield
            finally:
                linux.enter_network(original.fileno())

    def configure(self, own: IPv4Network, reachable: IPv4Network, congestion_control: str) -> None:
        """Assign the addresses `own`, and add the namespace's only route, which leads to `reachable`."""
        self.call(lambda: _configure(own, reachable, congestion_control))

    def set_sysctl(self, name: str, value: int) -> bool:
        """Set one of the namespace's sysctls under net/. Returns False if that is not allowed."""

        def write() -> bool:
            path = Path("/proc/sys/net", name)
            try:
                if path.read_text().strip() != str(value):
                    path.write_text(str(value))
            except OSError:
                return False
            return True

        return self.call(write)

    def count_sockets(self) -> int:
        tables = [Path("/proc/thread-self/net", name) for name in ("tcp", "tcp6", "udp", "udp6")]
        return self.call(lambda: sum(path.read_text().count("\n") - 1 for path in tables if path.exists()))


def _on_new_thread(work: Callable[[], Result]) -> Result:
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(work).result()


def _new_network() -> int:
    linux.unshare(linux.NEW_NETWORK)
    return os.open(_OWN_NETWORK, os.O_RDONLY)


def _configure(own: IPv4Network, reachable: IPv4Network, congestion_control: str) -> None:
    with IPRoute() as netlink:
        (loopback,), (device,) = netlink.link_lookup(ifname="lo"), netlink.link_lookup(ifname=DEVICE)
        netlink.link("set", index=loopback, state="up")
        netlink.link("set", index=device, mtu=FRAME_BYTES, txqlen=_DEVICE_QUEUE_PACKETS, state="up")
        netlink.addr("add", index=device, address=str(own[0]), prefixlen=32)
        if own.num_addresses > 1:
            netlink.route("add", dst=str(own), oif=device, type="local", scope="host", table=_LOCAL_TABLE)
        try:
            # Set on the route, because the sysctl accepts only the algorithms that the host allows all users.
            metrics = {"cc_algo": congestion_control}
            netlink.route("add", dst=str(reachable), oif=device, scope="link", metrics=metrics)
        except NetlinkError as error:
            if error.code != errno.EINVAL:
                raise
            raise RunError(
                f"this kernel has no {congestion_control!r} congestion control. "
                f"Load it with `modprobe tcp_{congestion_control}`, or change packet.congestion_control."
            ) from None


class Network:
    """All namespaces of a run. Create it while the event loop is running. `stack` closes it."""

    def __init__(self, stack: ExitStack, experiment: Experiment, clock: SlotClock) -> None:
        settings, cell = experiment.scenario.packet, experiment.cell
        backhaul = experiment.access_point.backhaul
        self._bottleneck = backhaul and BottleneckQueue(backhaul)
        self.counts = PacketCounts()
        self._stations: dict[bytes, PacketStation] = {}
        """By address."""
        self.early_delays_s: dict[bytes, float] = {}
        """The one-way delay of each viewer that has not joined yet, by address.

        Such a viewer has no station, but may already fetch its manifest. Its packets are delayed as they will
        be later, so that TCP does not start from an unrealistically short round-trip time.
        """
        self._stack, self._settings, self._cell, self._clock = stack, settings, cell, clock
        self._loop = asyncio.get_running_loop()
        wiring = Wiring(
            self._to_client, self._to_server, settings.queue_length, settings.retry_limit, self.counts
        )
        self.transport = PacketTransport(cell, experiment.links, experiment.scenario.seed, wiring)
        self._tuns: dict[bytes, int] = {}
        self._in_flight: list[tuple[float, int, int, bytes]] = []
        """A heap of (arrival time on the monotonic clock, serial number, TUN device, packet)."""
        self._serials = count()
        self._timer: asyncio.Handle | None = None
        self._timer_due = math.inf
        stack.callback(self._stop_timer)
        self.server = self._namespace(IPv4Network(SERVER), CELL)

    def add_clients(self, addresses: IPv4Network) -> Namespace:
        """Create a namespace that has these addresses and can reach only the server."""
        namespace = self._namespace(addresses, IPv4Network(SERVER))
        self._tuns |= {address.packed: namespace.tun for address in addresses}
        return namespace

    def listen(self, port: int) -> socket.socket:
        listener = self._stack.enter_context(self.server.call(lambda: listen(str(SERVER), port)))
        # The send buffer holds a whole segment, so that writes do not block on a slow link.
        # This option is not permitted inside a user namespace.
        with suppress(PermissionError):
            listener.setsockopt(socket.SOL_SOCKET, _SO_SNDBUFFORCE, _SEND_BUFFER_BYTES)
        return listener

    def attach(self, address: IPv4Address, station: Station) -> None:
        self._stations[address.packed] = self.transport.stations[station.viewer]
        self.early_delays_s.pop(address.packed, None)

    def detach(self, address: IPv4Address) -> None:
        self._stations.pop(address.packed, None)

    def forward_waiting_packets(self) -> None:
        """Call this before each slot. A slot that runs late would otherwise find the queues empty."""
        self._deliver_due()
        self._read(self.server.tun)
        for packet, left_s in self._bottleneck.left_by(self._clock.now_s) if self._bottleneck else ():
            if station := self._stations.get(packet[DESTINATION]):
                station.from_server(packet, left_s)

    def _namespace(self, own: IPv4Network, reachable: IPv4Network) -> Namespace:
        namespace, settings = Namespace(self._stack), self._settings
        namespace.discard_orphans_on_exit(self._stack)
        namespace.set_sysctl(f"ipv6/conf/{DEVICE}/disable_ipv6", 1)
        # A new connection must not reuse the round-trip time and window of an earlier one.
        namespace.set_sysctl("ipv4/tcp_no_metrics_save", 1)
        if not namespace.set_sysctl("ipv4/tcp_slow_start_after_idle", int(settings.slow_start_after_idle)):
            self._cell.warn("packet.slow_start_after_idle was not applied: /proc/sys is read-only here.")
        namespace.configure(own, reachable, settings.congestion_control)
        self._loop.add_reader(namespace.tun, self._read, namespace.tun)
        self._stack.callback(self._loop.remove_reader, namespace.tun)
        return namespace

    def _read(self, tun: int) -> None:
        route = self._from_server if tun == self.server.tun else self._from_client
        try:
            for _ in range(_READS_AT_ONCE):
                packet = os.read(tun, _LARGEST_PACKET_BYTES)
                if is_ipv4(packet):
                    route(packet, self._clock.now_s)
        except BlockingIOError:
            pass
        except OSError:  # A user's program has deleted its device.
            self._loop.remove_reader(tun)

    def _from_server(self, packet: bytes, now_s: float) -> None:
        address = packet[DESTINATION]
        if self._bottleneck and address in self._stations:
            self._bottleneck.add(packet, now_s)
        elif station := self._stations.get(address):
            station.from_server(packet, now_s)
        elif address in self.early_delays_s:
            self._to_client(packet, now_s + max(self.early_delays_s[address], self._cell.slot_s))

    def _from_client(self, packet: bytes, now_s: float) -> None:
        address = packet[SOURCE]
        if station := self._stations.get(address):
            station.from_client(packet, now_s)
        elif address in self.early_delays_s:
            self._to_server(packet, now_s + self.early_delays_s[address])

    def _to_client(self, packet: bytes, arrival_s: float) -> None:
        self._send(self._tuns[packet[DESTINATION]], packet, arrival_s)

    def _to_server(self, packet: bytes, arrival_s: float) -> None:
        self._send(self.server.tun, packet, arrival_s)

    def _send(self, tun: int, packet: bytes, arrival_s: float) -> None:
        due = self._clock.epoch + arrival_s
        heappush(self._in_flight, (due, next(self._serials), tun, packet))
        if due < self._timer_due - _TIMER_RESOLUTION_S:
            self._set_timer(due)

    def _deliver_due(self) -> None:
        in_flight, now = self._in_flight, time.monotonic()
        while in_flight and in_flight[0][0] <= now:
            _, _, tun, packet = heappop(in_flight)
            try:  # noqa: SIM105  (suppress would cost more than the write)
                os.write(tun, packet)
            except OSError:  # A user's program has taken its device down.
                pass
        self._stop_timer()
        if in_flight:
            self._set_timer(max(in_flight[0][0], now + _TIMER_RESOLUTION_S))

    def _set_timer(self, due: float) -> None:
        self._stop_timer()
        self._timer, self._timer_due = self._loop.call_at(due, self._deliver_due), due

    def _stop_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer, self._timer_due = None, math.inf
