"""Keeping requests within the timeouts of real players, whatever order a scheduler prefers.

The access point does not know which player a viewer runs, so it meets the strictest limit of each kind. Each
request has up to two jobs, and each job is a number of bytes with a deadline:

    show progress   16 kB within 8 s of the request, and then within every 5 s
    finish          all of it within 20 s; or else within 30 s, which is enough for all players but dash.js

The jobs are sorted by deadline. The guard adds up the airtime that they need, with a safety factor. If that
only just fits before some deadline, all jobs up to that one are urgent, and their viewers are served first.
At all other times the scheduler's order stands.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from operator import itemgetter
from typing import NamedTuple

from abrlab.controller.cell import Cell, Viewer
from abrlab.controller.contract import Scheduler
from abrlab.server.client.fetcher import PLAYER_TIMEOUTS
from abrlab.server.radio.transports.contract import Station, Transfer

_FIRST_BYTE_S = min(limits.first_byte_s for limits in PLAYER_TIMEOUTS.values())
_SILENCE_S = min(limits.silence_s for limits in PLAYER_TIMEOUTS.values())
_PROGRESS_BYTES = max(limits.progress_bytes for limits in PLAYER_TIMEOUTS.values())
_REQUEST_LIMITS_S = sorted(limits.request_s for limits in PLAYER_TIMEOUTS.values())[:2]

LONGEST_WAIT_S = _FIRST_BYTE_S - 2.0
"""For a policy. It leaves time for the first bytes to be sent."""
_CHECK_EVERY_S = 0.2
_YOUNGEST_S = 2.0
"""No deadline is near for a request that is younger than this."""
_MARGIN_S = 0.8
"""For the time between checks, and for a real player's own delays."""
_SAFETY = 3.0
"""A link may fade, so a job is planned to take this many times its airtime at the present rate."""
_STALE_S = 1.0
"""A measured rate that is older than this does not show that a link is too slow to be worth trying."""


class _Job(NamedTuple):
    deadline_s: float
    airtime_s: float
    viewer: Viewer
    transfer: Transfer
    goal_bytes: float

    @property
    def is_done(self) -> bool:
        return self.transfer.sent_bytes >= self.goal_bytes or self.transfer.arrived_s is not None


class TimeoutGuard(Scheduler):
    """Wraps a scheduler. `stations` is the access point's own mapping, which stays current."""

    def __init__(self, scheduler: Scheduler, cell: Cell, stations: Mapping[Viewer, Station]) -> None:
        self._scheduler, self._cell, self._stations = scheduler, cell, stations
        self.ranks_other_traffic = scheduler.ranks_other_traffic  # type: ignore[misc]
        self.served = scheduler.served  # type: ignore[method-assign]
        self._urgent: list[_Job] = []
        self._checked_s = self._check_at_s = 0.0

    def rank(self, waiting: Sequence[Viewer], now_s: float) -> Iterable[Viewer]:
        if now_s >= self._check_at_s:
            self._urgent = self._urgent_jobs(waiting, now_s)
            self._checked_s, self._check_at_s = now_s, now_s + _CHECK_EVERY_S
        if not self._urgent:
            return self._scheduler.rank(waiting, now_s)
        self._urgent = [job for job in self._urgent if not job.is_done]
        is_waiting = set(waiting)  # The scheduler may change the list.
        first = {id(job.viewer): job.viewer for job in self._urgent if job.viewer in is_waiting}
        ranked = self._scheduler.rank(waiting, now_s)
        return [*first.values(), *(viewer for viewer in ranked if id(viewer) not in first)]

    def _urgent_jobs(self, waiting: Sequence[Viewer], now_s: float) -> list[_Job]:
        jobs: list[_Job] = []
        stations, old_s = self._stations, now_s - _YOUNGEST_S
        for viewer in waiting:
            transfers = stations[viewer].transfers
            is_old = transfers and (transfers[0].requested_s < old_s or transfers[-1].requested_s < old_s)
            if is_old and viewer.group.traffic == "video":
                jobs += self._jobs(viewer, transfers, now_s)
        if not jobs:
            return jobs
        jobs.sort(key=itemgetter(0))
        channels, total_s, count = self._video_channels(), 0.0, 0
        for place, job in enumerate(jobs, 1):
            total_s += job.airtime_s
            if now_s + _SAFETY * max(total_s / channels, job.airtime_s) >= job.deadline_s:
                count = place
        return jobs[:count]

    def _jobs(self, viewer: Viewer, transfers: list[Transfer], now_s: float) -> Iterator[_Job]:
        cell, lowest_bps = self._cell, viewer.group.ladder.bitrates_bps[0]
        rate_bps = min(viewer.link_rate_bps, cell.backhaul_bps or math.inf)
        if rate_bps < lowest_bps:
            # A link that cannot carry the lowest rung could take all the airtime, and still fail.
            if not cell.measures_links or now_s < viewer.last_served_s + _STALE_S:
                return
            rate_bps = lowest_bps
        ahead_bytes = 0.0
        for transfer in transfers:
            self._note_progress(transfer)
            begun_s = transfer.requested_s - _MARGIN_S - 2 * transfer.latency_s
            left_bytes = transfer.size_bytes - transfer.sent_bytes
            if transfer.progress_s is None:
                deadline_s = begun_s + _FIRST_BYTE_S
            else:
                deadline_s = transfer.progress_s - _MARGIN_S + _SILENCE_S
            goal_bytes = min(transfer.progress_bytes + _PROGRESS_BYTES, transfer.size_bytes)
            airtime_s = 8 * (ahead_bytes + goal_bytes - transfer.sent_bytes) / rate_bps
            yield _Job(deadline_s, airtime_s, viewer, transfer, goal_bytes)
            for limit_s in _REQUEST_LIMITS_S:
                if now_s + 8 * (ahead_bytes + left_bytes) / rate_bps < begun_s + limit_s + _MARGIN_S:
                    yield _Job(begun_s + limit_s, 8 * left_bytes / rate_bps, viewer, transfer, math.inf)
                    break
            ahead_bytes += left_bytes

    def _note_progress(self, transfer: Transfer) -> None:
        """A player may count its steps of progress from other bytes, so each is dated from its start."""
        if transfer.sent_bytes <= transfer.progress_bytes:
            transfer.step_began_s = None
            return
        if transfer.step_began_s is None:
            is_first = transfer.progress_s is None and transfer.first_byte_s is not None
            transfer.step_began_s = transfer.first_byte_s if is_first else self._checked_s
        if transfer.sent_bytes >= transfer.progress_bytes + _PROGRESS_BYTES:
            transfer.progress_bytes, transfer.progress_s = transfer.sent_bytes, transfer.step_began_s
            transfer.step_began_s = None

    def _video_channels(self) -> float:
        """The channels that video can count on. Other traffic is owed its share first."""
        cell = self._cell
        channels = cell.channels or (math.inf if cell.backhaul_bps is None else 1.0)
        if cell.power_budget:
            channels = min(
                channels, cell.power_budget / (max(max(v.group.powers) for v in cell.viewers) or 1e-9)
            )
        if self.ranks_other_traffic or not cell.others:
            return channels
        video = sum(viewer.group.weight for viewer in cell.viewers)
        return channels * video / (video + sum(other.group.weight for other in cell.others))
