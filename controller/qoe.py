"""QoE models, which score a viewing. Policies that optimise read the same model that scores them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Any, ClassVar

from abrlab.errors import InputError, quote
from abrlab.media.ladder import Ladder


@dataclass(frozen=True)
class Viewing:
    """What one viewer got."""

    ladder: Ladder
    played: Sequence[tuple[int, int]]
    """(segment, rung), in the order played."""
    segments_due: int
    """How many would have begun to play in the viewer's time, had nothing ever been late."""
    stall_seconds: float
    stall_count: int
    stalls: Sequence[tuple[float, float]] = ()
    """The start and the end of each, in seconds since the viewer joined."""
    startup_seconds: float = 0.0
    """When play began. In a run, the part of it beyond `startup_grace_s` is also the first of `stalls`."""


class Qoe(ABC):
    """A QoE model. Subclass it and name it as `qoe.model`; `[qoe]` can override the four weights."""

    stall_penalty: float = 4.3
    stall_count_penalty: float = 0.0
    switch_penalty: float = 1.0
    startup_grace_s: float = 5.0
    rise_bonus: float = 0.0
    """Paid for each unit by which utility rises, and charged for each by which it falls."""
    needs_vmaf: ClassVar[bool] = False
    """Whether a video that a scenario encodes must be scored."""

    @abstractmethod
    def utility(self, ladder: Ladder, segment: int, rung: int) -> float:
        """The QoE gained by playing one segment."""

    def parts(self, viewing: Viewing) -> tuple[float, float, float]:
        """Quality, stall penalty and switch penalty, each per segment due. The first segment is left out."""
        utilities = [self.utility(viewing.ladder, segment, rung) for segment, rung in viewing.played]
        stalls = self.stall_penalty * viewing.stall_seconds + self.stall_count_penalty * viewing.stall_count
        switches = self.switch_penalty * sum(abs(after - before) for before, after in pairwise(utilities))
        if utilities:  # Rises and falls cancel, except for the change from the first segment to the last.
            switches -= self.rise_bonus * (utilities[-1] - utilities[0])
        due = max(viewing.segments_due - 1, 1)
        return sum(utilities[1:]) / due, stalls / due, switches / due

    def score(self, viewing: Viewing) -> float:
        """The viewer's QoE. Override it for a model that is not a weighted sum."""
        quality, stalls, switches = self.parts(viewing)
        return quality - stalls - switches


class Linear(Qoe):
    """Utility is the bitrate in Mbit/s."""

    stall_penalty = 4.3

    def utility(self, ladder: Ladder, segment: int, rung: int) -> float:
        return ladder.bitrates_bps[rung] / 1e6


class Logarithmic(Qoe):
    """Utility is ln(bitrate / lowest bitrate)."""

    stall_penalty = 2.66

    def utility(self, ladder: Ladder, segment: int, rung: int) -> float:
        return math.log(ladder.bitrates_bps[rung] / ladder.bitrates_bps[0])


class Vmaf(Qoe):
    """Utility is the segment's VMAF, 0 to 100."""

    # As in the other two models, a stalled second costs about one segment of the best quality.
    stall_penalty = 100.0
    needs_vmaf = True

    def utility(self, ladder: Ladder, segment: int, rung: int) -> float:
        if ladder.vmaf is None:
            raise InputError(
                "qoe.model: a vmaf model needs scores, and this video has none; use media.source, "
                "the manifest that `abrlab encode --vmaf` writes, or sizes with scores "
                "(vmaf_0, vmaf_1... in a Pensieve folder, or segment_vmaf in a Sabre movie)"
            )
        return ladder.vmaf[segment % ladder.segment_count][rung]


class Comyco(Vmaf):
    """The fit to viewers' ratings of Huang et al. (ACM Multimedia 2019).

    A segment scores 0.847 VMAF - 28.8 stall seconds + 0.298 rise in VMAF - 1.061 fall in VMAF - 2.66.
    """

    _POINT, _RISE, _FALL, _CONSTANT = 0.8469011, 0.29797156, 1.06099887, 2.661618558

    stall_penalty = 28.79591348
    switch_penalty = (_FALL - _RISE) / 2 / _POINT
    rise_bonus = (_FALL + _RISE) / 2 / _POINT

    def utility(self, ladder: Ladder, segment: int, rung: int) -> float:
        return self._POINT * super().utility(ladder, segment, rung) - self._CONSTANT


class HighDefinition(Qoe):
    """Pensieve's `hd`, which values the upper three of six rungs far above the rest.

    A ladder of another height is stretched over the six, from its lowest rung to its highest.
    """

    _UTILITIES = (1.0, 2.0, 3.0, 12.0, 15.0, 20.0)

    stall_penalty = 8.0

    def utility(self, ladder: Ladder, segment: int, rung: int) -> float:
        place = rung * (len(self._UTILITIES) - 1) / max(ladder.rung_count - 1, 1)
        below, above = self._UTILITIES[math.floor(place)], self._UTILITIES[math.ceil(place)]
        return below + (above - below) * (place % 1)


def non_finite_value(qoe: Qoe, ladders: Iterable[Ladder]) -> str | None:
    """The first of the model's weights and utilities that is not a finite number, in words."""
    for name in ("stall_penalty", "stall_count_penalty", "switch_penalty", "startup_grace_s", "rise_bonus"):
        if not _is_finite(weight := getattr(qoe, name)):
            return f"{name} = {quote(weight)}"
    for ladder in ladders:
        for segment, rung in product(range(ladder.segment_count), range(ladder.rung_count)):
            if not _is_finite(utility := qoe.utility(ladder, segment, rung)):
                return f"the utility {quote(utility)} to segment {segment} at rung {rung}"
    return None


def _is_finite(value: Any) -> bool:
    try:
        return math.isfinite(value)
    except (TypeError, OverflowError):
        return False


def for_ladder(qoe: Qoe, ladder: Ladder) -> Qoe:
    """`lin` or `log`, with the top rung's utility as its stall penalty where that is higher.

    Their 4.3 and 2.66 are that utility on Pensieve's ladder. On a higher one, stalling at the top rung
    would score best. Any other model, and a penalty that anyone has set, are left as they are.
    """
    setter = next(owner for owner in (qoe, *type(qoe).__mro__) if "stall_penalty" in vars(owner))
    if (setter, type(qoe).utility) not in ((Linear, Linear.utility), (Logarithmic, Logarithmic.utility)):
        return qoe
    top = qoe.utility(ladder, 0, ladder.rung_count - 1)
    if round(top, 2) > qoe.stall_penalty:  # 2.66 is ln(4300 / 300), rounded.
        qoe = copy(qoe)
        vars(qoe)["stall_penalty"] = top
    return qoe
