"""Watching one response drain from its socket, for a viewer on a real link."""

import asyncio
import socket
import struct
import sys
from collections.abc import Callable
from contextlib import suppress

from abrlab.server.ack_stamps import AckStamps, StampCollector
from abrlab.server.clock import SlotClock
from abrlab.server.radio.transports.contract import SocketReading, TimedWrite

_TCP_INFO = struct.Struct("x B 22x I 28x I 40x I 40x I I")
"""Of tcp_info since Linux 4.6: ca_state, unacked, last_ack_recv, total_retrans, notsent_bytes and min_rtt."""
_NO_ROUND_TRIP = 2**32 - 1
_LAST_PACKET_BYTES = 1460
"""A receiver may take 200 ms to acknowledge a single packet, so that one is taken as arrived."""
_SMALL_BUFFER_BYTES = 8 * 2**10


class SocketDrain:
    """The portable kind: the kernel is given a small buffer, and what it takes has as good as arrived."""

    def __init__(self, transport: asyncio.Transport, clock: SlotClock, patience_s: float) -> None:
        """The connection is ended if nothing arrives for `patience_s`."""
        self._transport, self._clock, self._patience_s = transport, clock, patience_s
        self._socket = transport.get_extra_info("socket")
        self._written_bytes = self._arrived_bytes = 0
        self._refilled_s = self._moved_s = clock.now_s
        self._is_lost = False
        with suppress(OSError):
            self._prepare()

    def writing(self, written_bytes: int) -> None:
        """The body is about to be written up to here."""
        if self._arrived_bytes == self._written_bytes:
            self._refilled_s = self._moved_s = self._clock.now_s
        self._written_bytes = written_bytes

    def read(self) -> SocketReading:
        now_s = self._clock.now_s
        if self._arrived_bytes < self._written_bytes and now_s > self._moved_s + self._patience_s:
            self._is_lost = True
            self._transport.abort()
        if self._is_lost:
            return self._drain(now_s, self._written_bytes, now_s)
        if not self._transport.is_closing():
            with suppress(OSError):
                return self._read_open(now_s)
        # A player that has all it asked for may hang up at once. Any other's transfer is cancelled.
        return self._drain(now_s, 0, now_s)._replace(is_rough=True)

    def _prepare(self) -> None:
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SMALL_BUFFER_BYTES)

    def _read_open(self, now_s: float) -> SocketReading:
        return self._drain(now_s, self._transport.get_write_buffer_size(), now_s)

    def _drain(self, now_s: float, queued_bytes: int, acked_s: float) -> SocketReading:
        if self._written_bytes - queued_bytes > self._arrived_bytes:
            self._arrived_bytes, self._moved_s = self._written_bytes - queued_bytes, now_s
        arrived, refilled_s = self._arrived_bytes, self._refilled_s
        return SocketReading(
            now_s, arrived, self._written_bytes - arrived, max(acked_s, refilled_s), refilled_s
        )


class TcpInfoDrain(SocketDrain):
    """On Linux, which tells what is unacknowledged, and when the last acknowledgement came."""

    stamps: AckStamps | None = None
    _resent: int | None = None

    def writing(self, written_bytes: int) -> None:
        super().writing(written_bytes)
        if self.stamps:
            self.stamps.writing()

    def _prepare(self) -> None:
        # BBR would pace a viewer's turn at the rate that it has averaged. Any user may ask for Reno.
        if self._socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, 16).startswith(b"bbr"):
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"reno")

    def _read_open(self, now_s: float) -> SocketReading:
        import fcntl
        import termios

        (queued_bytes,) = struct.unpack("i", fcntl.ioctl(self._socket.fileno(), termios.TIOCOUTQ, bytes(4)))
        told = _TCP_INFO.unpack(_tcp_info(self._socket))
        is_recovering, unacked, ack_age_ms, resent, unsent_bytes, round_trip_us = told
        has_resent, self._resent = self._resent not in (None, resent), resent
        queued_bytes += self._transport.get_write_buffer_size()
        if queued_bytes <= _LAST_PACKET_BYTES:
            queued_bytes = 0
        round_trip_s = 0.0 if round_trip_us == _NO_ROUND_TRIP else round_trip_us / 1e6
        return self._drain(now_s, queued_bytes, now_s - ack_age_ms / 1e3)._replace(
            round_trip_s=round_trip_s,
            has_lost=bool(is_recovering) or has_resent,
            is_refused=queued_bytes > 0 and unsent_bytes > 0 and not unacked,
        )


class Drains:
    """Makes the best kind that this system has."""

    def __init__(self, clock: SlotClock) -> None:
        self._clock = clock
        self._collector: StampCollector | None = None

    def watch(
        self, transport: asyncio.Transport, patience_s: float, on_piece: Callable[[TimedWrite], None]
    ) -> SocketDrain:
        if not _has_tcp_info(transport.get_extra_info("socket")):
            return SocketDrain(transport, self._clock, patience_s)
        drain = TcpInfoDrain(transport, self._clock, patience_s)
        with suppress(OSError):
            self._collector = self._collector or StampCollector()
            drain.stamps = self._collector.of(transport)
            drain.stamps.on_piece = on_piece
        return drain


def _has_tcp_info(end: socket.socket) -> bool:
    try:
        return sys.platform == "linux" and len(_tcp_info(end)) == _TCP_INFO.size
    except OSError:
        return False


def _tcp_info(end: socket.socket) -> bytes:
    return end.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
