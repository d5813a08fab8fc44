"""The cell's network: the namespaces, and the packets' way from one to another through the stations."""

import asyncio
import math
import os
import socket
import time
from contextlib import ExitStack, suppress
from heapq import heappop, heappush
from ipaddress import IPv4Address, IPv4Network
from itertools import count

from abrlab.server.app import listen
from abrlab.server.clock import SlotClock
from abrlab.server.radio.backhaul import BottleneckQueue
from abrlab.server.radio.transports.contract import Station
from abrlab.server.radio.transports.ip import DESTINATION, SOURCE, is_ipv4
from abrlab.server.radio.transports.packet import PacketCounts, PacketStation, PacketTransport, Wiring
from abrlab.testbed.engines.packet.addresses import CELL, SERVER
from abrlab.testbed.engines.packet.namespace import DEVICE, Namespace
from abrlab.testbed.scenario.experiment import Experiment

_READS_AT_ONCE = 512
_LARGEST_PACKET_BYTES = 2**16
_TIMER_GRAIN_S = 0.0005
_SO_SNDBUFFORCE = 32
_SEND_BUFFER_BYTES = 256 * 2**20


class Network:
    """It is made within the event loop, and `stack` takes it down."""

    def __init__(self, stack: ExitStack, experiment: Experiment, clock: SlotClock) -> None:
        settings, cell, backhaul = (
            experiment.scenario.packet,
            experiment.cell,
            experiment.access_point.backhaul,
        )
        self._bottleneck = backhaul and BottleneckQueue(backhaul)
        self.counts = PacketCounts()
        self._stations: dict[bytes, PacketStation] = {}
        """By address."""
        self.early_delays_s: dict[bytes, float] = {}
        """By address, for those that have yet to join. Their packets are only delayed, so that a player can
        read its manifest beforehand, and TCP does not learn a round-trip time that it will never see again.
        """
        self._stack, self._settings, self._cell, self._clock = stack, settings, cell, clock
        self._loop = asyncio.get_running_loop()
        wiring = Wiring(
            self._to_client, self._to_server, settings.queue_length, settings.retry_limit, self.counts
        )
        self.transport = PacketTransport(cell, experiment.links, experiment.scenario.seed, wiring)
        self._tuns: dict[bytes, int] = {}
        self._in_flight: list[tuple[float, int, int, bytes]] = []
        """A heap of the time due on the monotonic clock, a serial number, the device and the packet."""
        self._serials = count()
        self._timer: asyncio.Handle | None = None
        self._timer_due = math.inf
        stack.callback(self._stop_timer)
        self.server = self._namespace(IPv4Network(SERVER), CELL)

    def add_clients(self, addresses: IPv4Network) -> Namespace:
        """A namespace that has these addresses, and can reach the server alone."""
        namespace = self._namespace(addresses, IPv4Network(SERVER))
        self._tuns |= {address.packed: namespace.tun for address in addresses}
        return namespace

    def listen(self, port: int) -> socket.socket:
        listener = self._stack.enter_context(self.server.call(lambda: listen(str(SERVER), port)))
        # With room for a whole segment, no write waits on a starved link. A user namespace may not ask.
        with suppress(PermissionError):
            listener.setsockopt(socket.SOL_SOCKET, _SO_SNDBUFFORCE, _SEND_BUFFER_BYTES)
        return listener

    def attach(self, address: IPv4Address, station: Station) -> None:
        self._stations[address.packed] = self.transport.stations[station.viewer]
        self.early_delays_s.pop(address.packed, None)

    def detach(self, address: IPv4Address) -> None:
        self._stations.pop(address.packed, None)

    def catch_up(self) -> None:
        """Move the packets that wait at either end. Slots that run late would otherwise find none."""
        self._hand_over()
        self._read(self.server.tun)
        for packet, left_s in self._bottleneck.left_by(self._clock.now_s) if self._bottleneck else ():
            if station := self._stations.get(packet[DESTINATION]):
                station.from_server(packet, left_s)

    def _namespace(self, own: IPv4Network, reachable: IPv4Network) -> Namespace:
        namespace, settings = Namespace(self._stack), self._settings
        namespace.clear_up_after(self._stack)
        namespace.tune(f"ipv6/conf/{DEVICE}/disable_ipv6", 1)
        # No connection starts from what an earlier one learnt.
        namespace.tune("ipv4/tcp_no_metrics_save", 1)
        if not namespace.tune("ipv4/tcp_slow_start_after_idle", int(settings.slow_start_after_idle)):
            self._cell.warn("packet.slow_start_after_idle was not applied: /proc/sys is read-only here.")
        namespace.connect(own, reachable, settings.congestion_control)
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

    def _to_client(self, packet: bytes, reaches_s: float) -> None:
        self._send(self._tuns[packet[DESTINATION]], packet, reaches_s)

    def _to_server(self, packet: bytes, reaches_s: float) -> None:
        self._send(self.server.tun, packet, reaches_s)

    def _send(self, tun: int, packet: bytes, reaches_s: float) -> None:
        due = self._clock.epoch + reaches_s
        heappush(self._in_flight, (due, next(self._serials), tun, packet))
        if due < self._timer_due - _TIMER_GRAIN_S:
            self._set_timer(due)

    def _hand_over(self) -> None:
        in_flight, now = self._in_flight, time.monotonic()
        while in_flight and in_flight[0][0] <= now:
            _, _, tun, packet = heappop(in_flight)
            try:  # noqa: SIM105  (suppress would cost more than the write)
                os.write(tun, packet)
            except OSError:  # A user's program has taken its device down.
                pass
        self._stop_timer()
        if in_flight:
            self._set_timer(max(in_flight[0][0], now + _TIMER_GRAIN_S))

    def _set_timer(self, due: float) -> None:
        self._stop_timer()
        self._timer, self._timer_due = self._loop.call_at(due, self._hand_over), due

    def _stop_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer, self._timer_due = None, math.inf
