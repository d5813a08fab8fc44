"""Scoring: each viewer's figures as its segments arrive, and the run's figures from all its viewers'."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from statistics import fmean
from typing import Any

from abrlab.controller.cell import Cell, Table, Viewer
from abrlab.controller.qoe import Qoe, Viewing
from abrlab.media.ladder import timeline_of
from abrlab.server.client.player import Stall
from abrlab.testbed.results.playback_log import PlaybackLog, Received, set_play_times

Figures = dict[str, Any]

_ROUNDING_S = 1e-6
_BATCH = 256
_BRIEF_S = 5.0
_ENOUGH_BUFFERS = 5
"""In a run shorter than this many buffers, start-up and the unplayed video can change the ranking."""


class Scorecard:
    """One viewer's score. Segments played long ago are kept only as totals, to keep memory flat.

    A QoE model that is not a weighted sum needs the whole viewing, so then every segment is kept.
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
        """Set when the latest segments play. That was unknown if they arrived during start-up or a stall."""
        set_play_times(self._received, plays_s)

    def figures(self, log: PlaybackLog, end_s: float) -> tuple[Figures, list[Stall]]:
        """The viewer's JSON, and the stalls charged to it. Its time ends at `end_s`, or with the video."""
        cell, viewer, received = self._cell, self._viewer, self._received
        ladder, joined_s = viewer.group.ladder, viewer.joined_s
        gave_up = log.gave_up_s is not None and log.gave_up_s <= end_s
        finished = log.finished_s is not None and log.finished_s <= end_s and not gave_up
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
            due = timeline_of(ladder, cell.loops).segments_in(end_s - joined_s - log.paused_s)
            qoe, parts = self._qoe(self._viewing(played, max(due, rungs.total()), charged, startup_s))
        if not all(map(math.isfinite, (qoe, *parts))):
            raise ValueError(f"the score of {viewer.name!r} is {qoe}, not a finite number")
        playing_s = max(end_s - started_s - _seconds(stalls) - log.paused_s, 0.0)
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
            "playing_seconds": playing_s,
            "rebuffer_ratio": rebuffer_ratio(_seconds(charged), playing_s),
            "timeouts": log.timeouts,
            "gave_up": gave_up,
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
        """The slot model's score. A segment counts when it arrives, whether or not it is played."""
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


def rebuffer_ratio(stall_s: float, playing_s: float) -> float:
    return stall_s / (stall_s + playing_s) if stall_s else 0.0


def is_brief(client: Figures, segment_s: float) -> bool:
    """Whether a viewer left too soon for its score to say anything about the policy."""
    is_short = client["left_seconds"] - client["joined_seconds"] < max(_BRIEF_S, 2 * segment_s)
    return is_short and not (client["finished"] or client["gave_up"] or client["timeouts"])


def score_cell(clients: Sequence[Figures]) -> Figures:
    """Means over the viewers, the worst of them, and how evenly they were served."""
    clients = [client for client in clients if not client.get("brief")] or clients

    def mean(key: str) -> float:
        return fmean([client.get(key, 0.0) for client in clients] or [0.0])  # Version 1 lacks some.

    def weighted_qoe(weights: Sequence[float]) -> float:
        total: float = sum(weight * client["qoe"] for weight, client in zip(weights, clients, strict=True))
        return total / (sum(weights) or 1.0)

    stays_s = [client["left_seconds"] - client["joined_seconds"] for client in clients]
    # A viewer gets nothing while it is stalled.
    got_kbps = [
        client["mean_bitrate_kbps"] * max(1 - client["stall_seconds"] / (stay_s or 1.0), 0.0)
        for client, stay_s in zip(clients, stays_s, strict=True)
    ]
    squares = fmean([kbps**2 for kbps in got_kbps] or [0.0])
    means = ("qoe_quality", "qoe_stalls", "qoe_switches", "mean_bitrate_kbps", "stall_seconds", "stall_count")
    return {
        "qoe": mean("qoe"),
        "weighted_qoe": weighted_qoe([client["weight"] for client in clients]),
        "time_weighted_qoe": weighted_qoe(stays_s),
        "worst_qoe": min((client["qoe"] for client in clients), default=0.0),
        "fairness": min(fmean(got_kbps) ** 2 / squares, 1.0) if squares else 1.0,
        **{key: mean(key) for key in (*means, "switches", "startup_seconds", "unplayed_seconds")},
        **{key: mean(key) for key in ("abandoned_downloads", "wasted_bytes")},
        "rebuffer_ratio": rebuffer_ratio(
            sum(client["stall_seconds"] for client in clients),
            sum(client.get("playing_seconds", 0.0) for client in clients),
        ),
        **{key: sum(client.get(key, 0) for client in clients) for key in ("timeouts", "gave_up")},
    }


def qoe_weights(qoe: Qoe) -> dict[str, float]:
    names = ("stall_penalty", "stall_count_penalty", "switch_penalty", "startup_grace_s")
    return {name: float(getattr(qoe, name)) for name in names}


def cost_per_slot(clients: Sequence[Figures], run_s: float) -> float:
    """The weighted cost of all table clients, over the whole run."""
    cost = -sum(c["weight"] * c["qoe"] * (c["left_seconds"] - c["joined_seconds"]) for c in clients)
    return float(cost / run_s) if run_s else 0.0


def length_warnings(cell: Cell, clients: Sequence[Figures], run_s: float) -> Iterator[str]:
    """Warnings that a run is too short. Their text is the same for every seed, so a sweep shows each once."""
    groups = {group.name: group for group in cell.groups if not group.table}
    cut_off = [(c, groups[c["group"]]) for c in clients if c["group"] in groups and not c["finished"]]
    buffer_s = max((group.buffer_limit_s for _, group in cut_off), default=0.0)
    if run_s < _ENOUGH_BUFFERS * buffer_s - cell.slot_s:
        yield (
            f"This run is under {_ENOUGH_BUFFERS} buffers long, so start-up and the video left unplayed can "
            f"decide which policy wins. Give it a duration of {_ENOUGH_BUFFERS * buffer_s:g}s or more."
        )
    if any(
        client["left_seconds"] - client["joined_seconds"] < 2 * group.ladder.segment_duration_s - 1e-6
        for client, group in cut_off
    ):
        yield (
            "Some viewers stayed for under two segments. They score about 0 under any policy, yet count in "
            "full in qoe and worst_qoe; time_weighted_qoe counts each viewer by the time that it watched."
        )
