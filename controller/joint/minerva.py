"""Minerva of Nathan et al. (SIGCOMM 2019), which equalises QoE. Its clients run MPC: use `robust-mpc`.

In the paper, each sender gives its congestion control a weight. Here the access point shares out bytes by
those weights, exactly and at once. QoE is the run's own, and the curve from rate to QoE comes from the
videos requested so far. Future QoE is found by a search each time, where the paper reads a fitted table.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from abrlab import Cell, Download, Group, Parameter, Scheduler, Viewer
from abrlab.controller.objective import Floats, Objective
from abrlab.controller.policies.rate import downloads_since
from abrlab.controller.schedulers.baselines import FairQueue


class _Flow:
    """One viewer's rate while it waits for airtime, its weight, and the QoE of what it has fetched."""

    def __init__(self, objective: Objective) -> None:
        self.objective, self.weight = objective, 1.0
        self.rate_bps = self.new_bytes = 0.0
        self._newest: Download | None = None
        self._total = self._empty_at_s = 0.0
        self._segments = 0

    def past_qoe(self, viewer: Viewer) -> float:
        """The mean QoE of the segments fetched so far."""
        for download in downloads_since(self._newest, viewer.history):
            stall_s = download.finished_s - self._empty_at_s if self._newest else 0.0
            self._total += self.qoe_of(download.segment, download.rung, stall_s)
            start_s = max(self._empty_at_s, download.finished_s)
            self._empty_at_s = start_s + viewer.group.ladder.seconds(download.segment)
            self._newest, self._segments = download, self._segments + 1
        return self._total / self._segments

    def qoe_of(self, segment: int, rung: int, stall_s: float) -> float:
        """The QoE of the segment that follows the newest download."""
        penalties, last = self.objective.penalties, self._newest
        qoe = utility = self.objective.utilities(segment)[rung]
        if last:
            change = utility - self.objective.utilities(last.segment)[last.rung]
            qoe += penalties.rise_bonus * change - penalties.utility_change * abs(change)
            qoe -= penalties.switch * (rung != last.rung)
        return qoe - (penalties.stall_second * stall_s + penalties.stall if stall_s > 0 else 0.0)


class _Flows(FairQueue):
    """A fair queue that counts bits, with each viewer's flow."""

    def __init__(self, cell: Cell) -> None:
        super().__init__(cell)
        self.flows: dict[Viewer, _Flow] = {}
        self.slots_waited: Counter[Viewer] = Counter()
        """Since each viewer's weight was last set."""

    def left(self, viewer: Viewer, now_s: float) -> None:
        super().left(viewer, now_s)
        self.flows.pop(viewer, None)
        self.slots_waited.pop(viewer, None)


@dataclass
class Minerva(Scheduler):
    """Gives more bytes to viewers whose past and expected QoE is low for the rate that they get."""

    interval_s: Annotated[
        float, Parameter("A viewer's time in the queue between two weights.", gt=0, search=(0.1, 4))
    ] = 0.5
    step: Annotated[
        float, Parameter("The newest rate's share in the mean.", gt=0, le=1, search=(0.02, 1))
    ] = 0.1
    past: Annotated[
        float, Parameter("The weight of past QoE, against the future's.", ge=0, search=(0, 6))
    ] = 1.0
    present: Annotated[float, Parameter("The weight of the segment under way.", ge=0, search=(0, 4))] = 1.0
    horizon: Annotated[int, Parameter("Segments planned ahead.", ge=1, le=8, search=(2, 8))] = 5
    least_weight: Annotated[
        float, Parameter("The least weight. An ordinary flow has 1.", gt=0, le=1, search=(0.05, 1))
    ] = 0.5
    most_weight: Annotated[float, Parameter("The cap on a weight.", ge=1, search=(1, 40))] = 20.0

    avoids_timeouts = True

    def prepare(self, cell: Cell) -> None:
        from abrlab.controller.policies.plan_search import best_plan

        self._cell, self._queue, self._best_plan = cell, cell.shared(_Flows), best_plan
        self._flows, self._slots_waited = self._queue.flows, self._queue.slots_waited
        self._curve_groups: tuple[Group, ...] = ()
        best_plan(*Objective(cell, cell.groups[0]).plan_problem(0, 0, range(1), 0.0, 1.0))  # compiles

    def rank(self, waiting: Sequence[Viewer], now_s: float) -> list[Viewer]:
        self._slots_waited.update(waiting)
        return self._queue.order(waiting)

    def served(self, viewer: Viewer, size_bytes: float, airtime_s: float, now_s: float) -> None:
        if (flow := self._flows.get(viewer)) is None:
            flow = self._flows[viewer] = _Flow(Objective(self._cell, viewer.group))
        flow.new_bytes += size_bytes
        # Frames that are lost count too, or a dead link would keep the channel for ever.
        charged_bits = 8 * size_bytes or viewer.group.ladder.bitrates_bps[-1] * airtime_s
        self._queue.charge(viewer, charged_bits / (flow.weight * viewer.group.weight))
        waited_s = self._slots_waited[viewer] * self._cell.slot_s
        if waited_s >= self.interval_s and flow.new_bytes:
            flow.rate_bps += (8 * flow.new_bytes / waited_s - flow.rate_bps) * (
                self.step if flow.rate_bps else 1
            )
            flow.new_bytes = self._slots_waited[viewer] = 0
            if viewer.history and viewer.segments_left != 0:
                if self._curve_groups is not self._cell.arrived_groups:
                    self._curve_groups = self._cell.arrived_groups
                    self._utilities, self._rates_bps = _mean_curve(self._cell)
                usual_bps = np.interp(self._utility(viewer, flow), self._utilities, self._rates_bps)
                ratio = min(flow.rate_bps, self._rates_bps[-1]) / usual_bps
                flow.weight = min(max(float(ratio), self.least_weight), self.most_weight)

    def _utility(self, viewer: Viewer, flow: _Flow) -> float:
        """A weighted mean of QoE per segment: in the past, now, and in the best plan at the present rate."""
        ladder, segment = viewer.group.ladder, viewer.segment
        past_qoe = flow.past_qoe(viewer)
        rung = viewer.history[-1].rung if viewer.rung is None else viewer.rung
        left_s = viewer.buffer_s - 8 * (viewer.bytes_left or ladder.sizes(segment)[rung]) / flow.rate_bps
        future_qoe = present_qoe = flow.qoe_of(segment, rung, -left_s)
        steps = self.horizon if viewer.segments_left is None else min(self.horizon, viewer.segments_left - 1)
        if steps:
            ahead, buffer_s = (
                range(segment + 1, segment + 1 + steps),
                max(left_s, 0) + ladder.seconds(segment),
            )
            problem = flow.objective.plan_problem(segment, rung, ahead, buffer_s, flow.rate_bps)
            future_qoe = self._best_plan(*problem)[1] / steps
        return (self.past * past_qoe + self.present * present_qoe + future_qoe) / (
            self.past + self.present + 1
        )


def _mean_curve(cell: Cell) -> tuple[Floats, Floats]:
    """The QoE that the videos requested so far give at each steady rate, on average, and those rates."""
    rungs_bps = sorted({rate_bps for group in cell.arrived_groups for rate_bps in group.ladder.bitrates_bps})
    rates_bps = np.array([rungs_bps[0] / 8, rungs_bps[0] / 4, rungs_bps[0] / 2, *rungs_bps])
    curves = []
    for group in cell.arrived_groups:
        objective, ladder = Objective(cell, group), group.ladder
        stalls_s = ladder.segment_duration_s * np.maximum(ladder.bitrates_bps[0] / rates_bps - 1, 0)
        utilities = np.interp(rates_bps, ladder.bitrates_bps, objective.typical_utilities())
        curves.append(utilities - objective.penalties.stall_second * stalls_s)
    return np.maximum.accumulate(np.mean(curves, axis=0)), rates_bps
