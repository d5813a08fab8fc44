"""RobustMPC of Yin, Jindal, Sekar and Sinopoli (SIGCOMM 2015), in the form that Pensieve compares with.

Unlike Pensieve's script, it plans with the sizes of the segments that it will fetch (not those one further
on), carries no errors between viewings, and knows the buffer's limit. It maximises the run's own QoE.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

from abrlab import Cell, Download, Group, Observation, Parameter, Policy, Viewer
from abrlab.controller.objective import Objective
from abrlab.controller.policies.rate import seconds_per_bit


@dataclass
class RobustMpc(Policy):
    """The first rung of the best plan for the next few segments, at a cautious forecast of throughput."""

    horizon: Annotated[int, Parameter("Segments planned ahead.", ge=1, le=8, search=(2, 8))] = 5
    window: Annotated[int, Parameter("Downloads looked back on.", ge=1, le=16, search=(1, 16))] = 5

    avoids_timeouts = True

    def prepare(self, cell: Cell, group: Group) -> None:
        self._adopt(cell, group)
        self._search(*self._objective.plan_problem(0, 0, range(1), 0.0, 1.0))  # compiles

    def start(self, cell: Cell, viewer: Viewer) -> None:
        self._adopt(cell, viewer.group)

    def choose(self, seen: Observation) -> int:
        if seen.last_rung is None or not seen.history:
            return 0
        steps = self.horizon if seen.segments_left is None else max(min(self.horizon, seen.segments_left), 1)
        ahead = range(seen.segment, seen.segment + steps)
        self._forecast_bps = rate_bps = self.forecast_bps(seen.history)
        last_segment = seen.history[-1].segment
        return self._search(
            *self._objective.plan_problem(last_segment, seen.last_rung, ahead, seen.buffer_s, rate_bps)
        )

    def decision_columns(self) -> dict[str, float]:
        return {"estimate_kbps": self._forecast_bps / 1e3}

    def forecast_bps(self, history: Sequence[Download]) -> float:
        """The harmonic mean of recent throughputs, over one plus its own worst recent relative error."""
        window = self.window
        paces = [seconds_per_bit(past) for past in history[-2 * window :]]
        worst_error = 0.0
        for index in range(max(len(paces) - window, 1), len(paces)):
            before = paces[max(index - window, 0) : index]
            worst_error = max(worst_error, abs(paces[index] * len(before) / sum(before) - 1))
        recent = paces[-window:]
        return len(recent) / sum(recent) / (1 + worst_error)

    def _adopt(self, cell: Cell, group: Group) -> None:
        from abrlab.controller.policies.plan_search import best_first_rung

        self._search, self._objective, self._forecast_bps = best_first_rung, Objective(cell, group), 0.0
