"""What a plan of the shared-channel planner is made from: the cell, the video and the viewer's link."""

import math
from dataclasses import dataclass
from functools import lru_cache
from math import exp

import numpy as np

from abrlab import Ladder, Qoe, Viewer
from abrlab.controller.objective import utility_table
from abrlab.controller.planner.parameters import CellParameters, SharedParameters


@dataclass(slots=True)
class CellSummary:
    """What a viewer's plan needs to know of the cell."""

    parameters: CellParameters
    viewers: int
    equal_share: float
    """The share of a channel that each viewer would get."""
    typical_bps: float
    """The geometric mean of the links' mean rates."""
    least_utility: float
    utility_span: float
    backhaul_bps: float = math.inf
    """The backhaul's rate, per channel."""
    backhaul_part: float = 0.0
    """θ: the part of the price that is for the backhaul. The rest is for airtime."""
    web_share: float = 0.0
    """The share of the airtime that web clients take when all of them load a page at once."""

    def effective_bps(self, link_bps: float) -> float:
        """The bits that the price of one second buys on such a link."""
        return 1 / ((1 - self.backhaul_part) / link_bps + self.backhaul_part / self.backhaul_bps)


class Video:
    """A video's bitrates and utilities, as running sums, so that the mean over any stretch is quick."""

    def __init__(self, ladder: Ladder, qoe: Qoe) -> None:
        self._count = count = ladder.segment_count
        self._utilities = utilities = utility_table(ladder, qoe, range(ladder.rung_count))
        means = utilities.mean(axis=0)
        self.least_utility, self.most_utility = float(means.min()), float(means.max())
        audio_bytes = np.array([[sum(ladder.audio_sizes(n))] for n in range(count)])
        bits = np.maximum(8.0 * (np.array(ladder.sizes_bytes) + audio_bytes), 1.0)
        laps = np.tile(np.stack([bits / ladder.segment_duration_s, utilities], axis=1), (2, 1, 1))
        sums = np.concatenate([np.zeros_like(laps[:1]), laps.cumsum(axis=0)])

        @lru_cache(maxsize=1024)
        def means_from(first: int, length: int) -> list[list[float]]:
            length = min(max(length, 1), count)
            return ((sums[first + length] - sums[first]) / length).tolist()  # type: ignore[no-any-return]

        self._means_from = means_from

    def utility(self, segment: int, rung: int) -> float:
        return self._utilities.item(segment % self._count, rung)

    def ahead(self, segment: int, length: int) -> list[list[float]]:
        """By rung, the mean bitrate (with audio) and the mean utility of `length` segments from `segment`."""
        return self._means_from(segment % self._count, length)


class LinkEstimate:
    """A link's mean rate m and its variation σ."""

    __slots__ = ("_observed_s", "is_given", "mean_bps", "variation")

    def __init__(self, viewer: Viewer, parameters: SharedParameters) -> None:
        given_bps = viewer.group.mean_goodputs_bps
        self.is_given = bool(given_bps)
        """Whether the scenario gives the mean. It still moves slowly, since a link can change in mid-run."""
        self.mean_bps = max(*given_bps, 1.0) if given_bps else viewer.link_rate_bps
        """0 while nothing is known."""
        self.variation = parameters.prior_variation
        if given_bps:
            self.variation = min(self.variation, abs(viewer.link_rate_bps / self.mean_bps - 1))
        self._observed_s = 0.0

    def observe(self, rate_bps: float, seconds: float, parameters: SharedParameters) -> None:
        """Add the rate of the last `seconds` to both averages."""
        self.mean_bps = mean_bps = self.mean_bps or rate_bps
        if not (mean_bps and seconds):
            return
        self._observed_s = observed_s = self._observed_s + seconds
        memory_s = parameters.link_memory_s
        if self.is_given:
            gain = seconds / (parameters.known_mean_memories * memory_s)
        else:
            gain = seconds / (observed_s if observed_s < memory_s else memory_s)
        mean_bps += (rate_bps - mean_bps) * (gain if gain < 1 else 1)
        self.mean_bps = mean_bps = mean_bps if mean_bps > 1.0 else 1.0

        distance, observed_s = abs(rate_bps / mean_bps - 1), observed_s + parameters.prior_variation_s
        gain = seconds / (observed_s if observed_s < memory_s else memory_s)
        self.variation += ((distance if distance < 1 else 1.0) - self.variation) * (gain if gain < 1 else 1)

    def forecast_bps(self, typical_bps: float, others: float, parameters: SharedParameters) -> float:
        """The mean rate to come. `others` is the share of the cell's viewers that are not this one.

        The more a link varies, the less its past mean says, so the forecast moves toward the cell's.
        """
        if self.is_given or not self.mean_bps:
            return self.mean_bps or typical_bps
        noise = parameters.shrinkage * self.variation**2 * others
        gap = min(max(math.log(typical_bps / self.mean_bps), -1.0), 1.0)
        return self.mean_bps * exp(gap * noise / (noise + 1))
