"""The run's QoE model, in the forms that optimising policies and schedulers need."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from abrlab import Cell, Group, InputError, Ladder, Qoe

Floats = NDArray[np.float64]


def utility_table(ladder: Ladder, qoe: Qoe, rungs: Sequence[int]) -> Floats:
    """The planner's utilities, by segment and rung."""
    table = np.array(
        [[qoe.utility(ladder, n, rung) for rung in rungs] for n in range(ladder.segment_count)], float
    )
    if not np.isfinite(table).all():
        raise InputError("qoe.model: the planner needs a finite utility for every segment and rung")
    return table


class Penalties(NamedTuple):
    stall_second: float
    stall: float
    utility_change: float
    switch: float
    rise_bonus: float = 0.0


PlanProblem = tuple[Floats, Floats, Floats, float, float, int, Penalties]
"""The arguments of `plan_search.best_plan`."""


class Objective:
    """One group's utilities and penalties: those of its table link if it has one, else the QoE model's."""

    def __init__(self, cell: Cell, group: Group) -> None:
        ladder, table, qoe = group.ladder, group.table, cell.qoe
        if table:
            weights = (1 / cell.slot_s, table.outage_period_cost, 0.0, table.switch_cost, 0.0)
        else:
            weights = (qoe.stall_penalty, qoe.stall_count_penalty, qoe.switch_penalty, 0.0, qoe.rise_bonus)
        self.penalties = Penalties(*map(float, weights))
        self._group = group

        @lru_cache(maxsize=16)
        def utilities(segment: int) -> list[float]:
            if table:
                return [-cost for cost in table.quality_cost]
            return [qoe.utility(ladder, segment, rung) for rung in range(ladder.rung_count)]

        self.utilities = utilities
        """A segment's utilities, by rung."""

    def typical_utilities(self) -> list[float]:
        """By rung: the mean over a few segments spread over the video."""
        count = self._group.ladder.segment_count
        rows = [self.utilities(segment) for segment in range(0, count, -(-count // 8))]
        return [sum(column) / len(rows) for column in zip(*rows, strict=True)]

    def plan_problem(
        self, last_segment: int, last_rung: int, ahead: range, buffer_s: float, rate_bps: float
    ) -> PlanProblem:
        """The problem of fetching the segments `ahead` at a steady rate."""
        ladder = self._group.ladder
        return (
            np.array([self.utilities(segment) for segment in (last_segment, *ahead)], float),
            np.array([ladder.sizes(segment) for segment in ahead]) * (8 / rate_bps),
            np.array([ladder.seconds(segment) for segment in ahead], float),
            float(buffer_s),
            float(max(self._group.buffer_limit_s - ladder.segment_duration_s, 0)),
            last_rung,
            self.penalties,
        )
