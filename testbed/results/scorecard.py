"""One viewer's score, which accrues as its segments arrive."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any

from abrlab.controller.cell import Cell, Table, Viewer
from abrlab.controller.qoe import Qoe, Viewing
from abrlab.media.ladder import timeline_of
from abrlab.server.player import Stall
from abrlab.testbed.results.playback_log import PlaybackLog, Received, set_play_times

Figures = dict[str, Any]

_ROUNDING_S = 1e-6
_BATCH = 256


class Scorecard:
    """Segments played long ago are kept only as totals, so memory does not grow with the run.

    A QoE model that is not a weighted sum is shown the whole viewing, so under it all are kept.
    """

    def __init__(self, cell: Cell, viewer: Viewer, received: Iterable[Received] = ()) -> None:
        self._cell, self._viewer = cell, viewer
        self._received = list(received)
        self._is_a_sum = (type(cell.qoe).parts, type(cell.qoe).score) == (Qoe.parts, Qoe.score)
        self._old_rungs: Counter[int] = Counter()
        self._old_bytes = self._old_switches = 0
        self._old_quality = self._old_switch_penalty = 0.0
        self._started_s = math.inf

    def add(self, got: Received, now_s: float) -> None:
        received = self._received
        received.append(got)
        if len(received) > 2 * _BATCH and self._is_a_sum and received[_BATCH + 1].plays_s < now_s:
            # The batch's last segment stays, as the one from which the next switches.
            old, batch, self._received = received[:_BATCH], received[: _BATCH + 1], received[_BATCH:]
            quality, _, switch_penalty = self._cell.qoe.parts(self._viewing(batch, 2, []))
            self._old_quality += quality
            self._old_switch_penalty += switch_penalty
            self._old_rungs.update(got.rung for got in old)
            self._old_bytes += sum(got.size_bytes for got in old)
            self._old_switches += _switches(batch)
            self._started_s = min(self._started_s, old[0].plays_s)

    def set_play_times(self, plays_s: Sequence[float]) -> None:
        """Of the latest segments, which were added before play had started or resumed."""
        set_play_times(self._received, plays_s)

    def figures(self, log: PlaybackLog, end_s: float) -> tuple[Figures, list[Stall]]:
        """The viewer's JSON, and the stalls charged to it. Its time ends at `end_s`, or with the video."""
        cell, viewer, received = self._cell, self._viewer, self._received
        ladder, joined_s = viewer.group.ladder, viewer.joined_s
        finished = log.finished_s is not None and log.finished_s <= end_s
        end_s = max(min(end_s, log.finished_s or end_s), joined_s)
        played = [got for got in received if got.plays_s < end_s - _ROUNDING_S]
        rungs = self._old_rungs + Counter(got.rung for got in played)
        started_s = min(self._started_s, received[0].plays_s) if played else end_s
        stalls = [(start, min(end, end_s)) for start, end in log.stalls if start < end_s - _ROUNDING_S]
        startup_s = max(started_s - joined_s, 0.0)
        forgiven_s = joined_s + cell.qoe.startup_grace_s
        charged = [(forgiven_s, started_s), *stalls] if started_s > forgiven_s + _ROUNDING_S else stalls
        if table := viewer.group.table:
            empty_s = started_s - joined_s + _seconds(stalls)
            qoe, parts = self._slot_costs(table, empty_s, len(stalls), end_s - joined_s)
        else:
            due = timeline_of(ladder, cell.loops).segments_in(end_s - joined_s)
            qoe, parts = self._qoe(self._viewing(played, max(due, rungs.total()), charged, startup_s))
        if not all(map(math.isfinite, (qoe, *parts))):
            raise ValueError(f"the score of {viewer.name!r} is {qoe}, not a finite number")
        kbit = math.fsum(ladder.bitrates_bps[rung] / 1000 * count for rung, count in rungs.items())
        figures = {
            "name": viewer.name,
            "group": viewer.group.name,
            "policy": cell.policies[viewer.group.name] if viewer.steered else "player",
            "weight": viewer.group.weight,
            "qoe": qoe,
            **dict(zip(("qoe_quality", "qoe_stalls", "qoe_switches"), parts, strict=True)),
            "segments": rungs.total(),
            "segments_fetched": self._old_rungs.total() + len(received),
            "bytes": self._old_bytes + sum(got.size_bytes for got in received),
            "mean_bitrate_kbps": kbit / max(rungs.total(), 1),
            "switches": self._old_switches + _switches(played),
            "stall_count": len(charged),
            "stall_seconds": _seconds(charged),
            "startup_seconds": startup_s,
            "unplayed_seconds": math.fsum(
                min(max(got.plays_s + ladder.seconds(got.segment) - end_s, 0.0), ladder.seconds(got.segment))
                for got in received
                if not finished
            ),
            "energy": viewer.energy,
            "airtime_seconds": viewer.airtime_s,
            "joined_seconds": joined_s,
            "left_seconds": end_s,
            "finished": finished,
            "measured_by": log.measured_by,
            "estimated": log.measured_by == "estimate",
        }
        return figures | log.extra, charged

    def _viewing(
        self, played: Sequence[Received], due: int, stalls: Sequence[Stall], startup_s: float = 0.0
    ) -> Viewing:
        pairs = [(got.segment, got.rung) for got in played]
        ladder, joined_s = self._viewer.group.ladder, self._viewer.joined_s
        since_joining = [(start_s - joined_s, end_s - joined_s) for start_s, end_s in stalls]
        return Viewing(ladder, pairs, due, _seconds(stalls), len(stalls), since_joining, startup_s)

    def _qoe(self, viewing: Viewing) -> tuple[float, list[float]]:
        quality, stalls, switches = map(float, self._cell.qoe.parts(viewing))
        if not self._is_a_sum:
            return float(self._cell.qoe.score(viewing)), [quality, stalls, switches]
        due = max(viewing.segments_due - 1, 1)
        quality, switches = quality + self._old_quality / due, switches + self._old_switch_penalty / due
        return quality - stalls - switches, [quality, stalls, switches]

    def _slot_costs(
        self, table: Table, empty_s: float, outages: int, stay_s: float
    ) -> tuple[float, list[float]]:
        """The slot model's score. It pays for a segment when it arrives, played or not."""
        slot_s, rungs = self._cell.slot_s, self._old_rungs + Counter(got.rung for got in self._received)
        costs = (
            -sum(table.quality_cost[rung] * count for rung, count in rungs.items()),
            empty_s / slot_s + table.outage_period_cost * outages,
            table.switch_cost * (self._old_switches + _switches(self._received)),
        )
        quality, stalls, switches = (cost / max(stay_s / slot_s, 1) for cost in costs)
        return quality - stalls - switches, [quality, stalls, switches]


def _switches(segments: Sequence[Received]) -> int:
    return sum(before.rung != after.rung for before, after in pairwise(segments))


def _seconds(stalls: Sequence[Stall]) -> float:
    return sum((end - start for start, end in stalls), 0.0)
