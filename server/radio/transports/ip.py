"""Reading IPv4 packets: whose they are, and how much of an HTTP response has got through in order."""

import re
from heapq import heappop, heappush
from struct import Struct
from typing import NamedTuple

from abrlab.server.radio.links.byte import FRAME_BYTES

SOURCE, DESTINATION = slice(12, 16), slice(16, 20)

_IP_HEADER_BYTES = 20
_HEADERS_BYTES = 52
"""IP's and TCP's, with timestamps."""
_TCP = 6
_TCP_HEADER = Struct("!HHI4xBBH4x")
_SYN, _RESET = 0x02, 0x04
_SEQUENCES = 2**32
_RESPONSE_HEAD = re.compile(
    rb"HTTP/1\.[01] 20[06] .*?\r\nContent-Length: (\d{1,12})(?=\r\n).*?\r\n\r\n", re.DOTALL
)


class TcpHeader(NamedTuple):
    source_port: int
    destination_port: int
    sequence: int
    window: int
    ends_connection: bool
    """A reset, or the start of a new connection on the same ports."""
    payload_at: int


def less_headers(rates_bps: tuple[float, ...]) -> tuple[float, ...]:
    """What these rates leave for payload, in full frames."""
    return tuple(rate_bps * (1 - _HEADERS_BYTES / FRAME_BYTES) for rate_bps in rates_bps)


def is_ipv4(packet: bytes) -> bool:
    return len(packet) >= _IP_HEADER_BYTES and packet[0] >> 4 == 4


def tcp_header(packet: bytes) -> TcpHeader | None:
    """None for an IPv4 packet that holds no TCP header."""
    start = (packet[0] & 15) * 4
    is_later_fragment = packet[6] & 31 or packet[7]
    if packet[9] != _TCP or is_later_fragment or len(packet) < start + _TCP_HEADER.size:
        return None
    source, destination, sequence, words, flags, window = _TCP_HEADER.unpack_from(packet, start)
    payload_at = min(start + (words >> 4) * 4, len(packet))
    return TcpHeader(source, destination, sequence, window, bool(flags & (_SYN | _RESET)), payload_at)


class Body:
    """A response's body as its client can read it: bytes behind a lost packet wait for it to be resent."""

    def __init__(self, server_port: int, client_port: int, sequence: int, size_bytes: int) -> None:
        self.ports = (server_port, client_port)
        self.size_bytes = size_bytes
        self.readable_bytes = 0
        self.window_is_shut = False
        self._sequence = sequence
        self._pieces: list[tuple[int, int]] = []

    @classmethod
    def announced_in(cls, packet: bytes, header: TcpHeader) -> "Body | None":
        """The body whose HTTP head is in this packet from the server, if there is one."""
        head = _RESPONSE_HEAD.search(packet, header.payload_at)
        if head is None:
            return None
        sequence = header.sequence + head.end() - header.payload_at
        return cls(header.source_port, header.destination_port, sequence, int(head[1]))

    def receive(self, sequence: int, size_bytes: int) -> None:
        """The client has these bytes of the connection."""
        half = _SEQUENCES // 2
        start = (sequence - self._sequence + half) % _SEQUENCES - half
        pieces = self._pieces
        heappush(pieces, (start, start + size_bytes))
        while pieces and pieces[0][0] <= self.readable_bytes:
            self.readable_bytes = min(max(self.readable_bytes, heappop(pieces)[1]), self.size_bytes)
