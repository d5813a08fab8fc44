"""Byte links that carry real IP packets, for the `packet` engine.

A request waits for its policy and its scheduler as on any byte link. When it is first offered airtime, its
rung is fixed and the whole response is released to TCP. From then on the airtime goes to the packets that
TCP sends, with their headers, and the transfer is done when its client can read the last byte.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

from abrlab.controller.cell import Cell, Viewer
from abrlab.controller.decision import Decision
from abrlab.server.client.client import Client
from abrlab.server.radio.links.byte import FRAME_BYTES, ByteLink
from abrlab.server.radio.links.spec import LinkSpec
from abrlab.server.radio.transports.byte import ByteStation, ByteTransport
from abrlab.server.radio.transports.contract import READY, Station, Transfer, TransferState, Transport
from abrlab.server.radio.transports.ip import Body, less_headers, tcp_header


@dataclass(slots=True)
class PacketCounts:
    packets_delivered: int = 0
    frames_lost: int = 0
    packets_past_retry_limit: int = 0
    packets_past_queue_length: int = 0


class PacketQueue:
    """First in, first out, with drops at the tail. A packet is one frame, and may span slots.

    Packets wait for the next slot, some longer than others, and TCP would take that for congestion. So each
    leaves `hold_s` later than it would from a link without slots, and never before its airtime.
    """

    def __init__(self, length: int, retry_limit: int, counts: PacketCounts, hold_s: float = 0.0) -> None:
        self.size_bytes = 0
        self.length = length
        self._retry_limit, self._counts = retry_limit, counts
        self._packets: deque[tuple[bytes, float]] = deque()
        self._head_sent_bytes = 0.0
        self._head_retries = 0
        self._hold_s, self._left_s = hold_s, 0.0

    def add(self, packet: bytes, now_s: float) -> None:
        if len(self._packets) >= self.length:
            self._counts.packets_past_queue_length += 1
            return
        self._packets.append((packet, now_s))
        self.size_bytes += len(packet)

    def carry(
        self, start_s: float, airtime_s: float, rate_bps: float, losses: Iterator[bool] | None = None
    ) -> tuple[float, list[tuple[bytes, float]]]:
        """Send for up to `airtime_s`. Returns the airtime used, and what got through at what time."""
        packets, counts, bytes_per_s = self._packets, self._counts, rate_bps / 8
        room, used_bytes = airtime_s * bytes_per_s, 0.0
        carried: list[tuple[bytes, float]] = []
        while packets:
            packet, queued_s = packets[0]
            needed = len(packet) - self._head_sent_bytes
            if used_bytes + needed > room:
                self._head_sent_bytes += room - used_bytes
                return airtime_s, carried
            used_bytes += needed
            self._head_sent_bytes = 0.0
            if losses is None or not next(losses):
                counts.packets_delivered += 1
                # A slot that runs late may find packets that came after its time.
                sent_s = max(start_s + used_bytes / bytes_per_s, queued_s)
                evenly_s = max(queued_s + self._hold_s, self._left_s) + len(packet) / bytes_per_s
                self._left_s = min(max(evenly_s, sent_s), sent_s + self._hold_s)
                carried.append((packet, self._left_s))
            else:
                counts.frames_lost += 1
                self._head_retries += 1
                if self._head_retries <= self._retry_limit:
                    continue
                counts.packets_past_retry_limit += 1
            self._head_retries = 0
            self.size_bytes -= len(packets.popleft()[0])
        return used_bytes and used_bytes / bytes_per_s, carried


Outlet = Callable[[bytes, float], None]
"""Takes a packet, and the time at which it reaches the far end."""


@dataclass(frozen=True)
class Wiring:
    """What a cell's packet stations share."""

    to_client: Outlet
    to_server: Outlet
    queue_length: int
    retry_limit: int
    counts: PacketCounts
    """Of the downlink."""


class PacketStation(ByteStation):
    """The uplink has the link's rate and delay to itself: it takes no airtime, and loses no frames."""

    def __init__(
        self, transport: Transport, client: Client, number: int, link: ByteLink, wiring: Wiring
    ) -> None:
        super().__init__(transport, client, number, link)
        cell, viewer = self.cell, self.viewer
        self._wiring = wiring
        self._downlink = PacketQueue(wiring.queue_length, wiring.retry_limit, wiring.counts, cell.slot_s)
        self._uplink = PacketQueue(wiring.queue_length, 0, PacketCounts())
        self._released: dict[Transfer, Body | None] = {}
        """Each has a body once its HTTP head has come from the server."""
        self._wasted_ports: tuple[int, int] | None = None
        """Of the last download that was abandoned. Its packets in the queue still go over the air."""
        self._slot_ends_s = self._uplink_free_s = viewer.joined_s
        self._uplink_delay_s: float | None = None
        self._reached_client_s = self._reached_server_s = 0.0
        self.start(viewer.joined_s)  # Packets cross this link before the first request does.

    def from_server(self, packet: bytes, now_s: float) -> None:
        self._downlink.add(packet, now_s)
        if not (self._released and (header := tcp_header(packet))):
            return
        if header.ends_connection:
            self._abandon((header.source_port, header.destination_port))
        elif None in self._released.values() and (body := Body.announced_in(packet, header)):
            for transfer, known in self._released.items():
                if known is None and transfer.size_bytes == body.size_bytes:
                    self._released[transfer] = body
                    break

    def from_client(self, packet: bytes, now_s: float) -> None:
        self._uplink.add(packet, now_s)
        self._send_uplink(now_s)
        if not (self._released and (header := tcp_header(packet))):
            return
        ports = (header.destination_port, header.source_port)
        if header.ends_connection:
            self._abandon(ports)
        for _, body in self._bodies_on(ports):
            body.window_is_shut = not header.window

    def refresh(self, now_s: float) -> None:
        super().refresh(now_s)
        self.refresh_after_s = -math.inf  # Packets come at any time.
        # A real queue drains all the time. This one also needs room to gather a slot's packets.
        slot_frames = int(self.link.rates_bps[self.top_level] * self.cell.slot_s / 8 / FRAME_BYTES)
        self._downlink.length = self._wiring.queue_length + slot_frames
        self._slot_ends_s, self._uplink_delay_s = now_s + self.cell.slot_s, None
        self._send_uplink(now_s)

    def request(self, transfer: Transfer, now_s: float) -> None:
        """The request has made its trip already, as packets."""
        super().request(transfer, now_s)
        self.review_at_s = -math.inf
        transfer.requested_s, transfer.ready_s = max(now_s - transfer.latency_s, self.viewer.joined_s), now_s

    def cancel(self, transfer: Transfer) -> None:
        super().cancel(transfer)
        body = self._released.pop(transfer, None)
        if body and transfer.abandoned_for is not None:
            self._wasted_ports = body.ports

    def review(self, now_s: float) -> Iterator[Decision]:
        for released, body in self._released.items():
            # Video is sent in order. Audio, or a response that is not being read, does not block the next.
            if released.segment is None:
                released.state = TransferState.IN_FLIGHT
            else:
                released.state = TransferState.RECEIVER_BUSY if body and body.window_is_shut else READY
        viewer, queued_bytes = self.viewer, self._downlink.size_bytes
        yield from self._pick(now_s)
        transfer = self.current
        if transfer is None:
            # Any other packets appear to schedulers as audio does.
            viewer.rung = (viewer.last_rung or 0) if queued_bytes else None
            viewer.bytes_left, viewer.committed = queued_bytes, queued_bytes > 0
            viewer.power_level = self.top_level
        has_work = queued_bytes > 0 or (transfer is not None and transfer not in self._released)
        self.waiting = has_work and self.link.rates_bps[viewer.power_level] > 0

    def transmit(self, now_s: float, start_s: float, airtime_s: float) -> tuple[float, float]:
        link, level = self.link, self.viewer.power_level
        if self.current is not None and self.current not in self._released:
            self._release(self.current, now_s)
        # With several channels, a turn may begin late in the slot and go on at the start of another's.
        start_s = min(start_s, now_s + self.cell.slot_s - airtime_s)
        used_s, carried = self._downlink.carry(start_s, airtime_s, link.rates_bps[level], link.losses[level])
        delay_s, delivered = self.delay_s(now_s), 0
        if self.current is not None:
            self.current.airtime_s += used_s
        # The slot for which the queue holds a packet counts towards the steady part of its delay.
        netem = link.spec.netem
        steady_s = min(max(netem.delay_s - netem.jitter_s, 0.0), delay_s) if netem.jitter_s else delay_s
        for packet, left_s in carried:
            delivered += self._deliver(packet, left_s - min(steady_s, self.cell.slot_s), delay_s)
        return used_s, delivered

    def _goodputs_bps(self) -> tuple[float, ...]:
        return less_headers(self.link.goodputs_bps)

    def _release(self, transfer: Transfer, now_s: float) -> None:
        self._commit(transfer)
        self._released[transfer] = None
        if not transfer.size_bytes:
            self._complete(transfer, now_s, 0.0)
            return
        transfer.sent_bytes = transfer.size_bytes
        transfer.on_progress(transfer, now_s)
        transfer.sent_bytes = 0.0

    def _deliver(self, packet: bytes, sent_s: float, delay_s: float) -> int:
        """Pass a packet on, and return its bytes of payload."""
        # Jitter never reorders a link's packets.
        self._reached_client_s = reached_s = max(sent_s + delay_s, self._reached_client_s)
        self._wiring.to_client(packet, reached_s)
        header = tcp_header(packet)
        if header is None:
            return len(packet)
        payload_bytes = len(packet) - header.payload_at
        ports = (header.source_port, header.destination_port)
        if ports == self._wasted_ports:
            self.client.player.wasted_bytes += payload_bytes
        for transfer, body in self._bodies_on(ports):
            body.receive(header.sequence, payload_bytes)
            transfer.sent_bytes = body.readable_bytes
            if transfer.first_byte_s is None and body.readable_bytes:
                transfer.first_byte_s = sent_s
            if body.readable_bytes == body.size_bytes:
                self._complete(transfer, reached_s, delay_s)
            elif transfer is self.current:
                self.viewer.bytes_left = body.size_bytes - body.readable_bytes
        return payload_bytes

    def _complete(self, transfer: Transfer, reached_s: float, delay_s: float) -> None:
        transfer.latency_s += delay_s
        self._finish(transfer, reached_s)
        transfer.on_progress(transfer, reached_s)

    def _send_uplink(self, now_s: float) -> None:
        start_s, rate_bps = max(self._uplink_free_s, now_s), self.link.rates_bps[self.top_level]
        if not self._uplink.size_bytes or start_s >= self._slot_ends_s:
            return
        if self._uplink_delay_s is None:
            self._uplink_delay_s = self.delay_s(now_s)
        used_s, carried = self._uplink.carry(start_s, self._slot_ends_s - start_s, rate_bps)
        self._uplink_free_s = start_s + used_s
        for packet, sent_s in carried:
            self._reached_server_s = max(sent_s + self._uplink_delay_s, self._reached_server_s)
            self._wiring.to_server(packet, self._reached_server_s)

    def _bodies_on(self, ports: tuple[int, int]) -> list[tuple[Transfer, Body]]:
        return [(transfer, body) for transfer, body in self._released.items() if body and body.ports == ports]

    def _abandon(self, ports: tuple[int, int]) -> None:
        for transfer, _ in self._bodies_on(ports):
            self.cancel(transfer)


class PacketTransport(ByteTransport):
    def __init__(self, cell: Cell, links: Mapping[str, LinkSpec], seed: int, wiring: Wiring) -> None:
        super().__init__(cell, links, seed)
        self.stations: dict[Viewer, PacketStation] = {}
        self._wiring = wiring

    def detach(self, station: Station) -> None:
        super().detach(station)
        del self.stations[station.viewer]

    def _station(self, client: Client, number: int, link: ByteLink) -> PacketStation:
        station = self.stations[client.viewer] = PacketStation(self, client, number, link, self._wiring)
        return station
