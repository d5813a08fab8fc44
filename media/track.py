"""One Representation's bytes: where they are, and when they play."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction

from abrlab.media.store import Span

Times = Sequence[int | Fraction]
"""Whole ticks, but for the last: a Period may end between two."""


@dataclass(frozen=True, eq=False)
class Track:
    kind: str
    attributes: dict[str, str]
    init: Span | None
    segments: list[Span]
    timescale: int
    times: Times
    """In ticks of the media's own clock: when each segment begins, and then when the last ends."""
    period_start: int
    """The tick at which the presentation begins."""
    is_cut_short: bool = False
    """Whether the Period ends within the last segment."""
    warnings: tuple[str, ...] = ()
    gaps: Mapping[int | Fraction, int] = field(default_factory=dict)
    """Ticks that hold no media, by the entry of `times` at which they end."""

    def seconds(self, boundary: int) -> Fraction:
        """That entry of `times`, on the presentation's clock."""
        return Fraction(self.times[boundary] - self.period_start, self.timescale)

    @property
    def mean_rate_bps(self) -> float:
        bits = 8 * sum(span.length for span in self.segments)
        return float(bits / (self.seconds(-1) - self.seconds(0)))
