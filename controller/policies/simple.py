"""Policies that need no throughput estimate: `fixed`, `random` and `buffer`."""

from dataclasses import dataclass
from typing import Annotated

from abrlab import Cell, Choice, Group, InputError, Observation, Parameter, Policy, Viewer

_RESERVOIR_S = 5.0
_CUSHION_S = 10.0
_SEGMENT_S = 4.0


@dataclass
class Fixed(Policy):
    """Always the same rung."""

    rung: Annotated[int, Parameter("From 0, the lowest.", ge=0)] = 0
    power_level: Annotated[int | None, Parameter("From 0; the highest if left out.", ge=0)] = None

    def prepare(self, cell: Cell, group: Group) -> None:
        for name, value, count in (
            ("rung", self.rung, group.ladder.rung_count),
            ("power_level", self.power_level or 0, len(group.powers)),
        ):
            if value >= count:
                raise InputError(f"policy 'fixed': {name} = {value}, but {group.name!r} has 0 to {count - 1}")

    def choose(self, seen: Observation) -> Choice:
        return Choice(self.rung, self.power_level)


class Random(Policy):
    """A uniformly random rung for each segment, from the run's seed."""

    avoids_timeouts = True

    def start(self, cell: Cell, viewer: Viewer) -> None:
        self._random = viewer.random
        self._segment = self._rung = -1

    def choose(self, seen: Observation) -> int:
        if seen.segment != self._segment:
            self._segment, self._rung = seen.segment, self._random.randrange(seen.ladder.rung_count)
        return self._rung


@dataclass
class Buffer(Policy):
    """The lowest rung within a reservoir, then up in even steps across a cushion.

    This is the buffer-based adaptation of Huang et al. (SIGCOMM 2014), in the linear form that Pensieve uses.
    """

    reservoir_s: Annotated[
        float | None, Parameter("By default 5 s, scaled to fit.", ge=0, search=(1, 25))
    ] = None
    cushion_s: Annotated[float | None, Parameter("By default 10 s, scaled to fit.", gt=0, search=(4, 60))] = (
        None
    )

    avoids_timeouts = True

    def __post_init__(self) -> None:
        self._columns: dict[str, float] = {}

    def choose(self, seen: Observation) -> int:
        # Pensieve's figures are for 4 s segments in a large buffer. Unscaled, a small buffer would never
        # reach the top rung, and long segments would never fall within the reservoir.
        segment_s, limit_s = seen.ladder.segment_duration_s, seen.buffer_limit_s
        fullest_s = max(limit_s - 2 * segment_s, 0.9 * (limit_s - segment_s), 1e-6)
        span_s = min((_RESERVOIR_S + _CUSHION_S) * max(segment_s / _SEGMENT_S, 1.0), fullest_s)
        fitted_s = min(max(span_s / 3, _RESERVOIR_S * segment_s / _SEGMENT_S), 0.75 * span_s)
        reservoir_s = fitted_s if self.reservoir_s is None else self.reservoir_s
        cushion_s = self.cushion_s or span_s - fitted_s
        self._columns = {"reservoir_s": reservoir_s, "cushion_s": cushion_s}
        top = seen.ladder.rung_count - 1
        return min(max(int(top * (seen.buffer_s - reservoir_s) / cushion_s), 0), top)

    def decision_columns(self) -> dict[str, float]:
        return self._columns
