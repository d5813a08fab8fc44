"""How long 802.11n, ac and ax take to send packets, and so the rate that they come to.

Times are those of the 5 GHz band, with a guard interval of 0.8 µs and the best-effort access category.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cache
from typing import NamedTuple

PACKET_BYTES = 1500
_FRAME_BYTES = PACKET_BYTES + 8 + 26 + 4  # LLC, the QoS header and the checksum
_SUBFRAME_BYTES = 4 * math.ceil((_FRAME_BYTES + 4) / 4)  # with its delimiter and padding
_SERVICE_AND_TAIL_BITS = 16 + 6
_LONGEST_BURST_S = 5484e-6
_BACKOFF_SLOT_S, _SIFS_S = 9e-6, 16e-6
_AIFS_S = _SIFS_S + 3 * _BACKOFF_SLOT_S
_FIRST_WINDOW, _WINDOW_DOUBLINGS = 16, 6
_LEGACY_PREAMBLE_S, _LEGACY_SYMBOL_S = 20e-6, 4e-6
_NEIGHBOURS_MCS = 7
_ACK_BYTES, _BLOCK_ACK_BYTES = 14, 24  # The latter without its bitmap.

_BITS_A_SUBCARRIER = tuple(map(Fraction, "1/2 1 3/2 2 3 4 9/2 5 6 20/3 15/2 25/3".split()))  # noqa: SIM905
"""By MCS: the modulation's bits times the coding rate."""


class Standard(NamedTuple):
    top_mcs: int
    most_streams: int
    subcarriers: dict[int, int]
    """Those that carry data, by width in MHz."""
    symbol_s: float
    preamble_s: float
    """Without its training fields, whose number follows the streams."""
    training_field_s: float
    most_frames: int
    """In one aggregate."""
    missing: frozenset[tuple[int, int, int]] = frozenset()
    """Width, MCS and streams that do not go together."""


_NOT_IN_AC = {(20, 9, n) for n in (1, 2, 4, 5, 7, 8)} | {(80, 6, 3), (80, 6, 7), (80, 9, 6), (160, 9, 3)}
STANDARDS = {
    "n": Standard(7, 4, {20: 52, 40: 108}, 4e-6, 32e-6, 4e-6, 65535 // _SUBFRAME_BYTES),
    "ac": Standard(9, 8, {20: 52, 40: 108, 80: 234, 160: 468}, 4e-6, 36e-6, 4e-6, 64, frozenset(_NOT_IN_AC)),
    "ax": Standard(11, 8, {20: 234, 40: 468, 80: 980, 160: 1960}, 13.6e-6, 36e-6, 8e-6, 256),
}


class Burst(NamedTuple):
    """What one won contention carries, and the mean time from one to the next."""

    bits: int
    seconds: float

    @property
    def rate_bps(self) -> float:
        return self.bits / self.seconds


@dataclass(frozen=True)
class Radio:
    """A station's settings, and how many busy stations contend with its access point."""

    standard: str
    width_mhz: int = 20
    streams: int = 1
    aggregation: bool = True
    neighbours: int = 0

    @property
    def usable_mcs(self) -> list[int]:
        standard = STANDARDS[self.standard]
        every = range(standard.top_mcs + 1)
        return [mcs for mcs in every if (self.width_mhz, mcs, self.streams) not in standard.missing]

    def phy_rate_bps(self, mcs: int) -> float:
        """The advertised rate: that of the data symbols alone."""
        return self._bits_a_symbol(mcs) / STANDARDS[self.standard].symbol_s

    def burst(self, mcs: int) -> Burst:
        """Neighbours have this station's settings, but an MCS of their own."""
        (frames, ours_s), (_, theirs_s) = self._exchange(mcs), self._exchange(_NEIGHBOURS_MCS)
        idle_slots, collisions, theirs = _cost_of_a_success(self.neighbours)
        busy_s = ours_s + collisions * max(ours_s, theirs_s) + theirs * theirs_s
        return Burst(8 * PACKET_BYTES * frames, idle_slots * _BACKOFF_SLOT_S + busy_s)

    def _exchange(self, mcs: int) -> tuple[int, float]:
        """The frames of one transmission, and how long it holds the channel with its answer."""
        standard, bits_a_symbol = STANDARDS[self.standard], self._bits_a_symbol(mcs)
        training_fields = self.streams + self.streams % 2 if self.streams > 1 else 1
        preamble_s = standard.preamble_s + training_fields * standard.training_field_s
        frames, size_bytes, ack_bytes = 1, _FRAME_BYTES, _ACK_BYTES
        if self.aggregation:
            room_bits = int((_LONGEST_BURST_S - preamble_s) / standard.symbol_s) * bits_a_symbol
            frames = min((room_bits - _SERVICE_AND_TAIL_BITS) // (8 * _SUBFRAME_BYTES), standard.most_frames)
            size_bytes = frames * _SUBFRAME_BYTES
            ack_bytes = _BLOCK_ACK_BYTES + max(standard.most_frames, 64) // 8
        data_s = preamble_s + _symbols(size_bytes, bits_a_symbol) * standard.symbol_s
        # The answer goes at 6, 12 or 24 Mbit/s: the highest whose modulation is as robust as the data's.
        ack_bits_a_symbol = 24 if mcs == 0 else 48 if mcs < 3 else 96
        ack_s = _LEGACY_PREAMBLE_S + _symbols(ack_bytes, ack_bits_a_symbol) * _LEGACY_SYMBOL_S
        return frames, _AIFS_S + data_s + _SIFS_S + ack_s

    def _bits_a_symbol(self, mcs: int) -> int:
        subcarriers = STANDARDS[self.standard].subcarriers[self.width_mhz]
        return int(subcarriers * self.streams * _BITS_A_SUBCARRIER[mcs])


def _symbols(size_bytes: int, bits_a_symbol: int) -> int:
    return math.ceil((8 * size_bytes + _SERVICE_AND_TAIL_BITS) / bits_a_symbol)


@cache
def _cost_of_a_success(neighbours: int) -> tuple[float, float, float]:
    """For each of our transmissions that gets through: idle backoff slots, ours that collide, and the rest.

    It is the model of Bianchi (JSAC 2000). A station sends in a slot with a chance that falls as its
    collisions widen its window, and it collides if any other sends. Bisection finds where the two agree.
    """
    low, sends = 0.0, 1.0
    for _ in range(60):
        guess = (low + sends) / 2
        collides = 1 - (1 - guess) ** neighbours
        widening = collides * sum((2 * collides) ** stage for stage in range(_WINDOW_DOUBLINGS))
        low, sends = (guess, sends) if guess < 2 / (1 + _FIRST_WINDOW * (1 + widening)) else (low, guess)
    idle, ours_alone = (1 - sends) ** (neighbours + 1), sends * (1 - sends) ** neighbours
    return idle / ours_alone, sends / ours_alone - 1, (1 - idle - sends) / ours_alone
