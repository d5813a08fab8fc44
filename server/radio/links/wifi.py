"""A Wi-Fi link, whose MCS is fixed or follows the signal. An SNR is in dB, over the noise in 20 MHz."""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, count, pairwise
from random import Random
from statistics import NormalDist

from abrlab.controller.contract import Link
from abrlab.server.radio.links.sources import FixedLink
from abrlab.server.radio.links.wifi_frames import Radio

_NEEDED_SNR_DB = (2, 5, 9, 11, 15, 18, 20, 25, 29, 31, 34, 36)
"""By MCS, at 20 MHz, as wpa_supplicant has them."""
_SENT_DBM, _NOISE_DBM = 20.0, -94.0  # The noise is thermal, with a noise figure of 7 dB.
# The 802.11ax task group's path loss in a home, at 5.2 GHz and without walls.
_SNR_AT_1_M_DB = _SENT_DBM - _NOISE_DBM - 40.05 - 20 * math.log10(5.2 / 2.4)
_BREAKPOINT_M, _NEAR_DB_A_DECADE, _FAR_DB_A_DECADE = 5.0, 20, 35


def needed_snr_db(mcs: int, width_mhz: int) -> float:
    """A channel twice as wide lets in twice the noise."""
    return _NEEDED_SNR_DB[mcs] + 3 * math.log2(width_mhz / 20)


def snr_db_at(distance_m: float) -> float:
    if distance_m > _BREAKPOINT_M:
        return snr_db_at(_BREAKPOINT_M) - _FAR_DB_A_DECADE * math.log10(distance_m / _BREAKPOINT_M)
    return _SNR_AT_1_M_DB - _NEAR_DB_A_DECADE * math.log10(max(distance_m, 1.0))


def reach_m(width_mhz: int) -> float:
    """The distance at which the lowest MCS stops working."""
    spare_db = snr_db_at(_BREAKPOINT_M) - needed_snr_db(0, width_mhz)
    return _BREAKPOINT_M * math.pow(10, spare_db / _FAR_DB_A_DECADE)


@dataclass(frozen=True)
class Walk:
    """Through some distances from the access point and back, again and again. Neighbouring ones differ."""

    distances_m: tuple[float, ...]
    speed_m_per_s: float

    @cached_property
    def _walked_m(self) -> list[float]:
        return list(accumulate((abs(b - a) for a, b in pairwise(self.distances_m)), initial=0.0))

    @property
    def lap_s(self) -> float:
        return 2 * self._walked_m[-1] / self.speed_m_per_s

    def distance_m(self, time_s: float) -> float:
        walked_m, stops_m = self._walked_m, self.distances_m
        along_m = walked_m[-1] - abs(time_s * self.speed_m_per_s % (2 * walked_m[-1]) - walked_m[-1])
        leg = min(bisect_right(walked_m, along_m), len(walked_m) - 1) - 1
        return stops_m[leg] + math.copysign(along_m - walked_m[leg], stops_m[leg + 1] - stops_m[leg])


_STEP_S = 0.1
"""How often the sender picks an MCS."""
_SHADOW_MEMORY_S = 5.0
_SHADOW_KEPT = math.exp(-_STEP_S / _SHADOW_MEMORY_S)
_SHADOW_RENEWED = math.sqrt(1 - _SHADOW_KEPT**2)
_MOST_STEPS_AHEAD = 20
_SAMPLES = 250
_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class Wifi:
    """A group's Wi-Fi link. A fixed MCS is a steady signal that just suffices for it."""

    radio: Radio
    signal: float | Walk
    """The mean SNR in dB, or the walk that sets it."""
    shadowing_db: float = 0.0
    """The standard deviation of the SNR."""

    @cached_property
    def needs_db(self) -> list[float]:
        """A signal's grade is how many of these it reaches. Grade 0 carries nothing."""
        return [needed_snr_db(mcs, self.radio.width_mhz) for mcs in self.radio.usable_mcs]

    @cached_property
    def rates_bps(self) -> list[list[float]]:
        """By the grade of the last step, which picks the MCS, and then by the grade of this one.

        If the signal has fallen, each burst fails once, and is sent again at an MCS that works.
        """
        bursts = [self.radio.burst(mcs) for mcs in self.radio.usable_mcs]
        rows = [[0.0] * (len(bursts) + 1)]
        for grade, tried in enumerate(bursts):
            retried = [works.bits / (tried.seconds + works.seconds) for works in bursts[:grade]]
            rows.append([0.0, *retried, *[tried.rate_bps] * (len(bursts) - grade)])
        return rows

    @property
    def steady_mcs(self) -> int | None:
        if isinstance(self.signal, Walk) or self.shadowing_db:
            return None
        return self.radio.usable_mcs[bisect_right(self.needs_db, self.signal) - 1]

    def mean_snr_db(self, time_s: float) -> float:
        return snr_db_at(self.signal.distance_m(time_s)) if isinstance(self.signal, Walk) else self.signal

    @cached_property
    def rate_shares(self) -> tuple[tuple[float, float], ...]:
        """Each share of the time, with the link's rate during it."""
        if self.steady_mcs is not None:
            return ((1.0, self.radio.burst(self.steady_mcs).rate_bps),)
        lap_s, normal = self.signal.lap_s if isinstance(self.signal, Walk) else 0.0, NormalDist()
        step_db = max(self.shadowing_db * _SHADOW_RENEWED, 1e-9)
        shares: defaultdict[float, float] = defaultdict(float)
        for sample in range(_SAMPLES):  # They cover the walk and the last step's shadow evenly.
            time_s = sample * _GOLDEN % 1 * lap_s
            shadow_db = self.shadowing_db * normal.inv_cdf((sample + 0.5) / _SAMPLES)
            rates_bps = self.rates_bps[bisect_right(self.needs_db, self.mean_snr_db(time_s) + shadow_db)]
            snr = NormalDist(self.mean_snr_db(time_s + _STEP_S) + _SHADOW_KEPT * shadow_db, step_db)
            bands = pairwise([0.0, *map(snr.cdf, self.needs_db), 1.0])
            for rate_bps, (below, within) in zip(rates_bps, bands, strict=True):
                shares[rate_bps] += (within - below) / _SAMPLES
        return tuple((share, rate_bps) for rate_bps, share in shares.items() if share)

    def figures(self) -> dict[str, object]:
        """What the settings come to, for a run's JSON."""
        mcs = self.steady_mcs
        return {
            "standard": self.radio.standard,
            "mcs": mcs,
            "phy_rate_kbps": None if mcs is None else self.radio.phy_rate_bps(mcs) / 1000,
            "mean_rate_kbps": sum(share * rate_bps for share, rate_bps in self.rate_shares) / 1000,
        }

    def link(self) -> Link:
        """A new one, for one viewer."""
        mcs = self.steady_mcs
        return _AdaptingLink(self) if mcs is None else FixedLink(self.radio.burst(mcs).rate_bps)


class _AdaptingLink(Link):
    """It looks ahead to the next change of rate, so that most slots need not ask."""

    def __init__(self, wifi: Wifi) -> None:
        self._wifi = wifi
        self._spells: Iterator[tuple[float, float]] | None = None
        self._rate_bps, self._until_s = 0.0, -math.inf

    def start(self, number: int, random: Random) -> None:
        signal, self._random = self._wifi.signal, random
        # The first viewer sets out from the first distance, and the others are spread along the walk.
        self._ahead_s = number * _GOLDEN % 1 * signal.lap_s if isinstance(signal, Walk) else 0.0

    def rate_bps(self, now_s: float) -> float:
        self._spells = self._spells or self._spells_from(int(now_s / _STEP_S))
        while now_s > self._until_s:
            self._rate_bps, self._until_s = next(self._spells)
        return self._rate_bps

    def steady_until_s(self) -> float:
        return self._until_s

    def _spells_from(self, first_step: int) -> Iterator[tuple[float, float]]:
        """Each rate, and the last time at which it holds."""
        wifi, gauss = self._wifi, self._random.gauss
        needs_db, rates_bps, step_db = wifi.needs_db, wifi.rates_bps, wifi.shadowing_db * _SHADOW_RENEWED
        shadow_db = gauss(0, wifi.shadowing_db)
        grade = bisect_right(needs_db, wifi.mean_snr_db(first_step * _STEP_S + self._ahead_s) + shadow_db)
        rate_bps = rates_bps[grade][grade]
        for step in count(first_step + 1):
            shadow_db = gauss(_SHADOW_KEPT * shadow_db, step_db)
            snr_db = wifi.mean_snr_db(step * _STEP_S + self._ahead_s) + shadow_db
            picked, grade = grade, bisect_right(needs_db, snr_db)
            if rates_bps[picked][grade] != rate_bps or not step % _MOST_STEPS_AHEAD:
                yield rate_bps, step * _STEP_S - 1e-6
                rate_bps = rates_bps[picked][grade]
