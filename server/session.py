"""One viewer, as the server knows it over HTTP."""

import asyncio
from collections import deque
from dataclasses import dataclass, field
from typing import Any

from abrlab.server.cmcd import Report
from abrlab.server.radio.transports.contract import Station, Transfer

_REMEMBERED_RUNGS = 1024
_OLDEST_REPORT_S = 2.0
_LONGEST_RETRY_GAP_S = 2.0
_UNPLAYABLE_S = 0.35
"""A real player stalls with a few frames still in its buffer."""


@dataclass(eq=False)
class Session:
    """From a viewer's first media segment until it leaves."""

    token: str
    station: Station
    active_s: float
    """When it last had a request open."""
    invited: bool = False
    """Whether the engine, not idleness, decides when it leaves."""
    emulated: bool = False
    """An emulated player takes a segment whole, so its bytes can be written in large pieces."""
    reports_buffer: bool = False
    own_policy: bool = False
    """Whether it keeps its policy when its group's is swapped."""
    segments: int = 0
    requests: set[asyncio.Task[Any]] = field(default_factory=set)
    """The handlers that are answering it now."""
    steered_rungs: dict[int, tuple[int, str]] = field(default_factory=dict)
    """By segment: the rung that it was given and who chose it, for a retry or a range to keep."""
    _recent: deque[int] = field(default_factory=lambda: deque(maxlen=4))

    def update_buffer(self, report: Report, now_s: float, segment: int | None) -> None:
        """Take in what a request shows of the buffer. `segment` is None for anything but video."""
        station, player = self.station, self.station.client.player
        if not (self.emulated or self.requests):
            self._discount_idleness(now_s)
        if report.speed and report.speed != player.speed:
            player.correct(now_s, player.buffer_s(now_s), report.speed)
        if report.buffer_s is not None:
            self.reports_buffer = True
            still_stalled = report.buffer_s < _UNPLAYABLE_S and player.empty_at_s < now_s
            if self.emulated or not still_stalled:
                read_at_s = now_s if report.read_at_s is None else report.read_at_s
                read_at_s = min(max(read_at_s, now_s - _OLDEST_REPORT_S), now_s)
                station.report(read_at_s, report.buffer_s, player.speed)
        elif segment is not None and not self.reports_buffer and self._is_seek(segment):
            station.report(now_s, 0.0, player.speed)

    def watched_until_s(self, now_s: float) -> float:
        """A viewer that waits for nothing is taken to play out what it fetched, and then to have left."""
        if self.requests:
            return now_s
        return max(self.active_s, self.station.client.player.empty_at_s)

    def stalls(self, now_s: float) -> list[tuple[float, float]]:
        """Those so far, with one that is still open."""
        return self.station.client.player.stalls_until(now_s if self.requests else self.active_s)

    def is_repeat(self, segment: int) -> bool:
        """A segment just delivered adds nothing to the buffer a second time."""
        return segment in self._recent

    def note_progress(self, transfer: Transfer, steered: bool) -> None:
        """A transfer has made progress, so its rung is fixed, and it may be done."""
        segment, rung = transfer.segment, transfer.rung
        if segment is None or rung is None:
            return
        if transfer.abandoned_for is not None:
            self.steered_rungs[segment] = (transfer.abandoned_for, transfer.chosen_by)
            return
        arrived = transfer.arrived_s is not None and transfer.fills_buffer
        if arrived:
            self._recent.append(segment)
            self.segments += 1
        if steered and segment not in self.steered_rungs:
            self.steered_rungs[segment] = (rung, transfer.chosen_by)
            if len(self.steered_rungs) > _REMEMBERED_RUNGS:
                del self.steered_rungs[next(iter(self.steered_rungs))]
        for twin in self.station.transfers:
            if twin.segment == segment and twin is not transfer:
                twin.fills_buffer &= not arrived
                if twin.rung_is_open:
                    twin.rung, twin.chosen_by, twin.rung_is_open = rung, transfer.chosen_by, False

    def _discount_idleness(self, now_s: float) -> None:
        """A starved player asks for more at once. One that did not was paused, so that time is no stall."""
        player, idle_s = self.station.client.player, now_s - self.active_s
        gave_up_waiting = player.empty_at_s <= self.active_s
        if player.empty_at_s >= now_s or (gave_up_waiting and idle_s < _LONGEST_RETRY_GAP_S):
            return
        if player.started_s is None:
            player.joined_s = self.station.viewer.joined_s = player.joined_s + idle_s
        player.stalls = self.stalls(now_s)
        player.empty_at_s = now_s

    def _is_seek(self, segment: int) -> bool:
        if not self._recent or self.is_repeat(segment):
            return False
        ahead = sum(transfer.segment is not None for transfer in self.station.transfers)
        return not 0 < segment - self._recent[-1] <= 1 + ahead
