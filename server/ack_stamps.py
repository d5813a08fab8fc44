"""When each write to a socket was sent and acknowledged, as Linux stamps it (SO_TIMESTAMPING).

The kernel reads the clock, so the times hold however busy the server is. Any user may ask for them.
"""

import asyncio
import select
import socket
import struct
import time
from collections.abc import Callable
from contextlib import suppress
from weakref import WeakKeyDictionary

from abrlab.server.radio.transports.contract import TimedWrite

_SO_TIMESTAMPING = 37
_SOFTWARE, _NUMBERED, _WHEN_SENT, _WHEN_ACKED, _WITHOUT_DATA = (1 << bit for bit in (4, 7, 8, 9, 11))
_SENT, _ACKED = 1, 2
_TIME = struct.Struct("ll")
_KIND_AND_OFFSET = struct.Struct("8x I I")
"""Of a sock_extended_err."""
_ANCILLARY_BYTES = 256
_MOST_UNACKED = 1024


class AckStamps:
    """Of one connection, for as long as it lasts: a stamp left unread would keep waking the event loop."""

    def __init__(self, transport: asyncio.Transport) -> None:
        self._socket = transport.get_extra_info("socket")
        self.on_piece: Callable[[TimedWrite], None] = lambda piece: None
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
            self.on_piece(TimedWrite(size_bytes, written_s, sent_s, at_s))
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
