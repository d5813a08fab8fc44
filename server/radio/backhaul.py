"""The backhaul: one bottleneck between the server and the access point, which all clients share."""

import math
from collections import deque
from collections.abc import Iterable, Iterator

from abrlab.controller.cell import Cell
from abrlab.controller.contract import Link
from abrlab.server.radio.transports.contract import Station

_QUEUE_S = 0.1
_LEAST_QUEUE_PACKETS = 16


class Backhaul:
    """The scheduler has no control over it. Downloads share it evenly, as TCP flows roughly do.

    It fills a queue for each station, which holds what that link can send in one slot. So a download that
    its own link or the scheduler holds back leaves its share to the others.
    """

    def __init__(self, cell: Cell, link: Link, is_measured: bool) -> None:
        self._cell, self._link, self._is_measured = cell, link, is_measured
        self.rate_bps = 0.0
        self._steady_until_s = -math.inf
        self.advance(0.0)

    def advance(self, now_s: float) -> None:
        if now_s > self._steady_until_s:
            self.rate_bps = self._link.rate_bps(now_s)
            self._steady_until_s = self._link.steady_until_s()
            if not self._is_measured:
                self._cell.backhaul_bps = self.rate_bps

    def fill(self, waiting: Iterable[Station]) -> None:
        slot_s = self._cell.slot_s
        rooms = {
            station: max(
                min(station.viewer.bytes_left, station.true_rate_bps / 8 * slot_s) - station.queued_bytes, 0.0
            )
            for station in waiting
        }
        bytes_left = self.rate_bps / 8 * slot_s
        if self._is_measured and sum(rooms.values()) >= bytes_left:  # Its rate shows only while it is full.
            self._cell.backhaul_bps = self.rate_bps
        for place, station in enumerate(sorted(rooms, key=rooms.__getitem__)):
            share = min(rooms[station], bytes_left / (len(rooms) - place))
            station.queued_bytes += share
            bytes_left -= share


class BottleneckQueue:
    """The backhaul for real packets: one queue, first in first out, which drops what would wait too long."""

    def __init__(self, backhaul: Backhaul) -> None:
        self._backhaul = backhaul
        self._packets: deque[tuple[bytes, float]] = deque()
        self._size_bytes = 0
        self._free_s = 0.0

    def add(self, packet: bytes, now_s: float) -> None:
        if (
            len(self._packets) < _LEAST_QUEUE_PACKETS
            or 8 * self._size_bytes < _QUEUE_S * self._backhaul.rate_bps
        ):
            self._packets.append((packet, now_s))
            self._size_bytes += len(packet)

    def left_by(self, now_s: float) -> Iterator[tuple[bytes, float]]:
        """The packets that have got through, each with its time."""
        rate_bps = self._backhaul.rate_bps
        if not rate_bps:
            self._free_s = now_s
        while self._packets and rate_bps:
            packet, came_s = self._packets[0]
            left_s = max(self._free_s, came_s) + 8 * len(packet) / rate_bps
            if left_s > now_s:
                return
            self._packets.popleft()
            self._size_bytes -= len(packet)
            self._free_s = left_s
            yield packet, left_s
