"""Watching a response leave its socket, for a viewer on a real link.

Every system shows what the kernel has taken. Linux also shows what is unacknowledged (TCP_INFO), and when
each write was sent and acknowledged (SO_TIMESTAMPING). The kernel records those times, so they are right
however busy the server is. None of this needs root.
"""

import asyncio
import select
import socket
import struct
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from weakref import WeakKeyDictionary

from abrlab.server.clock import SlotClock
from abrlab.server.radio.transports.contract import SocketReading, TimedWrite

_SO_TIMESTAMPING = 37
_SOFTWARE, _NUMBERED, _WHEN_SENT, _WHEN_ACKED, _WITHOUT_DATA = (1 << bit for bit in (4, 7, 8, 9, 11))
_SENT, _ACKED = 1, 2
_TIME = struct.Struct("ll")
_KIND_AND_OFFSET = struct.Struct("8x I I")
"""Of a sock_extended_err."""
_ANCILLARY_BYTES = 256
_MOST_UNACKED = 1024


class AckStamps:
    """One connection's timestamps. They must be read while it lasts, or they keep waking the event loop."""

    def __init__(self, transport: asyncio.Transport) -> None:
        self._socket = transport.get_extra_info("socket")
        self.on_write: Callable[[TimedWrite], None] = lambda write: None
        self._wrote_s = 0.0
        self._offset = 2**32 - 1
        self._sent: dict[int, tuple[float, float]] = {}
        wanted = _SOFTWARE | _NUMBERED | _WHEN_SENT | _WHEN_ACKED | _WITHOUT_DATA
        self._socket.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPING, wanted)

    def writing(self) -> None:
        self._wrote_s = time.time()

    def collect(self) -> None:
        if (descriptor := self._socket.fileno()) < 0:
            return
        end = socket.socket(self._socket.family, socket.SOCK_STREAM, 0, descriptor)
        try:
            with suppress(OSError):
                while True:
                    parts = end.recvmsg(0, _ANCILLARY_BYTES, socket.MSG_ERRQUEUE)[1]
                    self._note({level == socket.SOL_SOCKET: data for level, _, data in parts})
        finally:
            end.detach()

    def _note(self, parts: dict[bool, bytes]) -> None:
        if len(parts) < 2:
            return
        seconds, nanoseconds = _TIME.unpack_from(parts[True])
        kind, offset = _KIND_AND_OFFSET.unpack_from(parts[False])
        at_s = seconds + nanoseconds / 1e9
        if kind == _SENT:
            self._sent.setdefault(offset, (min(self._wrote_s, at_s), at_s))
            if len(self._sent) > _MOST_UNACKED:
                del self._sent[next(iter(self._sent))]
        elif kind == _ACKED and (size_bytes := (offset - self._offset) % 2**32) < 2**31:
            written_s, sent_s = self._sent.pop(offset, (at_s, at_s))
            self.on_write(TimedWrite(size_bytes, written_s, sent_s, at_s))
            self._offset = offset


class StampCollector:
    """Reads the stamps of a server's connections as they come. Make it within the event loop."""

    def __init__(self) -> None:
        self._by_transport = WeakKeyDictionary[asyncio.Transport, AckStamps]()
        self._by_descriptor: dict[int, AckStamps] = {}
        self._poller = select.epoll()
        asyncio.get_running_loop().add_reader(self._poller, self._collect)

    def of(self, transport: asyncio.Transport) -> AckStamps:
        if transport not in self._by_transport:
            descriptor = transport.get_extra_info("socket").fileno()
            self._poller.register(descriptor, select.EPOLLERR | select.EPOLLET)
            self._by_transport[transport] = self._by_descriptor[descriptor] = AckStamps(transport)
        return self._by_transport[transport]

    def _collect(self) -> None:
        for descriptor, _ in self._poller.poll(0):
            if stamps := self._by_descriptor.get(descriptor):
                stamps.collect()


_TCP_INFO = struct.Struct("x B 22x I 28x I 40x I 40x I I")
"""Of tcp_info since Linux 4.6: ca_state, unacked, last_ack_recv, total_retrans, notsent_bytes and min_rtt."""
_NO_ROUND_TRIP = 2**32 - 1
_LAST_PACKET_BYTES = 1460
"""A receiver may take 200 ms to acknowledge a single packet, so that one is taken as arrived."""
_SMALL_BUFFER_BYTES = 8 * 2**10


class BufferWatcher:
    """The portable kind: the kernel is given a small buffer, and what it has taken counts as arrived."""

    def __init__(self, transport: asyncio.Transport, clock: SlotClock, timeout_s: float) -> None:
        """The connection is ended if nothing arrives for `timeout_s`."""
        self._transport, self._clock, self._timeout_s = transport, clock, timeout_s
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
        if self._arrived_bytes < self._written_bytes and now_s > self._moved_s + self._timeout_s:
            self._is_lost = True
            self._transport.abort()
        if self._is_lost:
            return self._reading(now_s, self._written_bytes, now_s)
        if not self._transport.is_closing():
            with suppress(OSError):
                return self._read_open(now_s)
        # A player that has all it asked for may disconnect at once. Otherwise the transfer is cancelled.
        return self._reading(now_s, 0, now_s)._replace(is_rough=True)

    def _prepare(self) -> None:
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SMALL_BUFFER_BYTES)

    def _read_open(self, now_s: float) -> SocketReading:
        return self._reading(now_s, self._transport.get_write_buffer_size(), now_s)

    def _reading(self, now_s: float, queued_bytes: int, acked_s: float) -> SocketReading:
        if self._written_bytes - queued_bytes > self._arrived_bytes:
            self._arrived_bytes, self._moved_s = self._written_bytes - queued_bytes, now_s
        arrived, refilled_s = self._arrived_bytes, self._refilled_s
        return SocketReading(
            now_s, arrived, self._written_bytes - arrived, max(acked_s, refilled_s), refilled_s
        )


class TcpInfoWatcher(BufferWatcher):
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
        info = _TCP_INFO.unpack(_tcp_info(self._socket))
        is_recovering, unacked, ack_age_ms, resent, unsent_bytes, round_trip_us = info
        has_resent, self._resent = self._resent not in (None, resent), resent
        queued_bytes += self._transport.get_write_buffer_size()
        if queued_bytes <= _LAST_PACKET_BYTES:
            queued_bytes = 0
        round_trip_s = 0.0 if round_trip_us == _NO_ROUND_TRIP else round_trip_us / 1e6
        return self._reading(now_s, queued_bytes, now_s - ack_age_ms / 1e3)._replace(
            round_trip_s=round_trip_s,
            has_lost=bool(is_recovering) or has_resent,
            is_refused=queued_bytes > 0 and unsent_bytes > 0 and not unacked,
        )


class SocketWatchers:
    """Makes the most exact kind of watcher that this system supports."""

    def __init__(self, clock: SlotClock) -> None:
        self._clock = clock
        self._collector: StampCollector | None = None

    def watch(
        self, transport: asyncio.Transport, timeout_s: float, on_write: Callable[[TimedWrite], None]
    ) -> BufferWatcher:
        if not _has_tcp_info(transport.get_extra_info("socket")):
            return BufferWatcher(transport, self._clock, timeout_s)
        watcher = TcpInfoWatcher(transport, self._clock, timeout_s)
        with suppress(OSError):
            self._collector = self._collector or StampCollector()
            watcher.stamps = self._collector.of(transport)
            watcher.stamps.on_write = on_write
        return watcher


def _has_tcp_info(end: socket.socket) -> bool:
    try:
        return sys.platform == "linux" and len(_tcp_info(end)) == _TCP_INFO.size
    except OSError:
        return False


def _tcp_info(end: socket.socket) -> bytes:
    return end.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
