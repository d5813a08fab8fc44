"""The viewers that the server knows, by the token in their URLs.

Fetching a manifest does not create a viewer. Its URLs carry a token that names the group, and a session
begins with the first request for a media segment.
"""

import asyncio
import re
import secrets
from collections import Counter, deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

from aiohttp import web

from abrlab import limits
from abrlab.controller.cell import Group, Viewer
from abrlab.controller.contract import Policy
from abrlab.controller.plugins import Plugin
from abrlab.errors import quote
from abrlab.media.content import Content
from abrlab.media.ladder import timeline_of
from abrlab.server.client.probe import ProbeLog, ProbeReport
from abrlab.server.clock import SlotClock
from abrlab.server.http.headers import Report
from abrlab.server.http.sockets import SocketWatchers
from abrlab.server.http.timeouts import TimeoutLog
from abrlab.server.radio.access_point import AccessPoint
from abrlab.server.radio.transports.contract import Station, Transfer

_REMEMBERED_RUNGS = 1024
_OLDEST_REPORT_S = 2.0
_LONGEST_RETRY_GAP_S = 2.0
_UNPLAYABLE_S = 0.35
"""A real player stalls with a few frames still in its buffer."""


@dataclass(eq=False)
class Session:
    """One viewer, from its first media segment until it leaves."""

    token: str
    station: Station
    active_s: float
    """When it last had a request open."""
    invited: bool = False
    """Whether the engine decides when it leaves. Any other viewer leaves by being idle."""
    emulated: bool = False
    """An emulated player takes a segment whole, so its bytes can be written in large pieces."""
    reports_buffer: bool = False
    own_policy: bool = False
    """Whether it keeps its policy when its group's is swapped."""
    segments: int = 0
    requests: set[asyncio.Task[Any]] = field(default_factory=set)
    """The handlers that are answering it now."""
    steered_rungs: dict[int, tuple[int, str]] = field(default_factory=dict)
    """By segment: its rung and who chose it, so that a retry or a range request gets the same."""
    timeouts: TimeoutLog = field(default_factory=TimeoutLog)
    """Not kept for an emulated player, which counts its own."""
    score: dict[str, Any] | None = None
    """Its QoE so far, with the figures behind it. Only a viewer with a probe has one."""
    has_left: bool = False
    started_by_run: bool = False
    """Set for a run's own browser. It starts as it joins, and the run tells `timeouts` of its requests."""
    _recent: deque[int] = field(default_factory=lambda: deque(maxlen=4))

    @cached_property
    def probe(self) -> ProbeLog:
        return ProbeLog(timeline_of(self.station.viewer.group.ladder, loops=True))

    @property
    def has_probe(self) -> bool:
        """Whether a probe in its page reports its playback. If not, the server estimates that."""
        return not self.emulated and self.probe.reported_s is not None

    @property
    def measured_by(self) -> Literal["browser", "cmcd", "estimate"]:
        return "browser" if self.has_probe else "cmcd" if self.reports_buffer else "estimate"

    @property
    def buffer_s(self) -> float:
        viewer = self.station.viewer
        return self.probe.buffer_s if self.has_probe else viewer.buffer_s + viewer.held_s

    def add_report(self, report: ProbeReport, now_s: float) -> None:
        for time_s in self.probe.add(report, now_s):
            self.timeouts.seeked(time_s)

    def note_drops(self, now_s: float) -> None:
        """Call it when a request may have been dropped."""
        if not (self.emulated or self.started_by_run or self.has_left):
            station = self.station
            self.timeouts.note_drops(station.transfers, now_s, station.client.player.empty_at_s <= now_s)

    def gave_up_s(self, now_s: float) -> float | None:
        """When its player stopped with an error, or dropped its requests and sent no more."""
        if self.has_probe and (error := self.probe.error) and error[0] <= now_s:
            return error[0]
        if self.has_probe and self.probe.state not in ("starting", "stalled"):
            return None
        return self.timeouts.gave_up_s(now_s, is_last_look=self.has_left and not self.has_probe)

    def is_idle(self, now_s: float) -> bool:
        if self.invited or self.requests:
            return False
        patience_s = max(IDLE_S, 2 * self.station.viewer.group.buffer_limit_s)
        if self.has_probe and self.probe.state == "paused":
            patience_s = max(patience_s, _LONGEST_SILENT_PAUSE_S)
        return now_s - max(self.active_s, self.probe.reported_s or 0.0) > patience_s

    def update_buffer(self, report: Report, now_s: float, segment: int | None) -> None:
        """Update the buffer level from a request. `segment` is None for anything but video."""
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
        """With no probe and no open request, it is assumed to play what it has fetched, and then leave."""
        if self.has_probe:
            return self.probe.known_until_s(now_s)
        if self.requests or self.gave_up_s(now_s) is not None:
            return now_s
        return max(self.active_s, self.station.client.player.empty_at_s)

    def stalls(self, now_s: float) -> list[tuple[float, float]]:
        """Those so far, with one that is still open."""
        if self.has_probe:
            return self.probe.stalls(self.probe.known_until_s(now_s))
        is_waiting = self.requests or self.gave_up_s(now_s) is not None
        return self.station.client.player.stalls_until(now_s if is_waiting else self.active_s)

    def ended_stalls(self) -> list[tuple[float, float]]:
        return self.probe.stalls() if self.has_probe else self.station.client.player.stalls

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
        # A repeat adds nothing to the buffer, but it replaces what was there.
        if (
            transfer.arrived_s is not None
            and transfer.size_bytes
            and not self.emulated
            and self.is_repeat(segment)
        ):
            self.probe.delivered(segment, rung, transfer.size_bytes, transfer.arrived_s)
        if steered and segment not in self.steered_rungs:
            self.steered_rungs[segment] = (rung, transfer.chosen_by)
            if len(self.steered_rungs) > _REMEMBERED_RUNGS:
                del self.steered_rungs[next(iter(self.steered_rungs))]
        for duplicate in self.station.transfers:
            if duplicate.segment == segment and duplicate is not transfer:
                duplicate.fills_buffer &= not arrived
                if duplicate.rung_is_open:
                    duplicate.rung, duplicate.chosen_by, duplicate.rung_is_open = (
                        rung,
                        transfer.chosen_by,
                        False,
                    )

    def _discount_idleness(self, now_s: float) -> None:
        """A stalled player asks for more at once. One that did not was paused, which is not a stall."""
        player, idle_s = self.station.client.player, now_s - self.active_s
        gave_up_waiting = player.empty_at_s <= self.active_s
        if player.empty_at_s >= now_s or (gave_up_waiting and idle_s < _LONGEST_RETRY_GAP_S):
            return
        if self.timeouts.gave_up_s(now_s, is_last_look=True) is not None:
            return  # It timed out, and was waiting to try again.
        if player.started_s is None and not self.started_by_run:
            player.joined_s = self.station.viewer.joined_s = player.joined_s + idle_s
        player.stalls = player.stalls_until(self.active_s)
        player.empty_at_s = now_s

    def _is_seek(self, segment: int) -> bool:
        if not self._recent or self.is_repeat(segment):
            return False
        ahead = sum(transfer.segment is not None for transfer in self.station.transfers)
        return not 0 < segment - self._recent[-1] <= 1 + ahead


IDLE_S = 60.0
"""A viewer with no request or report for this long, and for twice its buffer, has left."""
_LONGEST_SILENT_PAUSE_S = 1800.0
"""A paused page stops reporting when its phone is locked."""

_MOST_RESERVATIONS = 256
_MOST_DEPARTURES = 4096
_TOKEN = re.compile(r"(\d{1,5})-[0-9a-f]{16}", re.ASCII)


@dataclass(frozen=True)
class Invitation:
    """A token for a viewer that the scenario plans, and the engine starts."""

    group: Group
    segment_count: int
    """Of its manifest."""
    emulated: bool


@dataclass(frozen=True)
class Reservation:
    """A future viewer with a policy of its own. Those with the same `number` get identical links."""

    number: int
    policy: Plugin[Policy]


class Hub:
    """What the HTTP routes share: the access point, the videos, the clock and all sessions.

    Only with `admits_all` may a viewer join without an invitation. `on_join` is called for those.
    """

    def __init__(
        self,
        access_point: AccessPoint,
        contents: Mapping[str, Content],
        clock: SlotClock,
        segment_counts: Mapping[Group, int],
    ) -> None:
        self.access_point = access_point
        self.cell = access_point.cell
        self.contents = contents
        """By group."""
        self.clock = clock
        self.socket_watchers = SocketWatchers(clock)
        self.segment_counts = segment_counts
        """Of an uninvited viewer's manifest."""
        self.groups = {group.name: group for group in self.cell.groups}
        self.sessions: dict[str, Session] = {}
        self.other_sessions: dict[str, Session] = {}
        """Of bulk and web clients."""
        self.invitations: dict[str, Invitation] = {}
        self.admits_all = False
        self.on_join: Callable[[Session], None] = lambda session: None
        self.on_leave: Callable[[Session, float], None] = lambda session, end_s: None
        """Called for every viewer that leaves, with the time up to which it is scored."""
        self.on_report: Callable[[Session], None] = lambda session: None
        self._departures: dict[str, None] = {}
        """The latest tokens whose players said that they had left."""
        self._places = {group: place for place, group in enumerate(self.cell.groups)}
        self._arrivals: Counter[Group] = Counter()
        self._invited_names: dict[str, str] = {}
        self._reservations: dict[str, Reservation] = {}

    def new_token(self, group: Group) -> str:
        return f"{self._places.get(group, 0)}-{secrets.token_hex(8)}"

    def invite(self, name: str, invitation: Invitation) -> str:
        """A token for a viewer that will join later."""
        token = self.new_token(invitation.group)
        self.invitations[token] = invitation
        self._invited_names[token] = name
        return token

    def withdraw(self, token: str) -> None:
        del self.invitations[token], self._invited_names[token]

    def reserve(self, group: Group, policies: Sequence[Plugin[Policy]]) -> list[str]:
        """A token for each of these prepared policies, all on identical links."""
        tokens = [self.new_token(group) for _ in policies]
        for token, policy in zip(tokens, policies, strict=True):
            self._reservations[token] = Reservation(self._arrivals[group], policy)
        while len(self._reservations) > _MOST_RESERVATIONS:
            del self._reservations[next(iter(self._reservations))]
        return tokens

    def token_for_manifest(self, group: Group, asked: str) -> str:
        """The token that was asked for, if it is reserved or its viewer is reloading. Otherwise a new one."""
        if asked in self._reservations or asked in self.sessions:
            self._departures.pop(asked, None)
            return asked
        return self.new_token(group)

    def next_name(self, group: Group) -> str:
        self._arrivals[group] += 1
        return f"{group.name}-{self._arrivals[group]}"

    def admit(self, token: str, station: Station) -> None:
        emulated = self.invitations[token].emulated
        station.abandons = emulated and station.viewer.group.abandons
        sessions = self.sessions if station.viewer.group.traffic == "video" else self.other_sessions
        sessions[token] = Session(token, station, station.viewer.joined_s, True, emulated)

    def group_of(self, token: str) -> Group:
        match = _TOKEN.fullmatch(token)
        if not (
            match and int(match[1]) < len(self.cell.groups) and (self.admits_all or token in self.invitations)
        ):
            raise web.HTTPNotFound(text="There is no such viewer; start from a manifest.")
        return self.cell.groups[int(match[1])]

    def content_of(self, token: str) -> Content:
        return self.contents[self.group_of(token).name]

    def segment_count_of(self, token: str) -> int:
        invitation = self.invitations.get(token)
        return invitation.segment_count if invitation else self.segment_counts[self.group_of(token)]

    def round_trip_s(self, token: str) -> float:
        """Without jitter, on the link that this viewer has, or would get if it joined now."""
        group, session = self.group_of(token), self.sessions.get(token)
        if session:
            return session.station.round_trip_s(self.clock.now_s)
        transport = self.access_point.transports[group.name]
        return transport.round_trip_s(group, self._link_number(token, group), self.clock.now_s)

    def _link_number(self, token: str, group: Group) -> int:
        reserved = self._reservations.get(token)
        return reserved.number if reserved else self._arrivals[group]

    def viewer_of(self, token: str) -> Viewer | None:
        session = self.sessions.get(token)
        return session.station.viewer if session else None

    def session_for(self, token: str, steered: bool) -> Session:
        """The session of a request for a media segment, begun if this is its first."""
        if session := self.sessions.get(token):
            return session
        group = self.group_of(token)
        if token in self.invitations:
            raise web.HTTPGone(text=f"Viewer {quote(self._invited_names[token])} is not in the run now.")
        if self.clock.ended.is_set():
            raise web.HTTPGone(text="The run is over.")
        if token in self._departures:
            raise web.HTTPGone(text="This viewer has left; start again from a manifest.")
        if len(self.sessions) >= limits.VIEWERS:
            raise web.HTTPServiceUnavailable(
                text=f"The server is at its limit of {limits.VIEWERS:,} viewers."
            )
        now_s, reserved = self.clock.now_s, self._reservations.get(token)
        number = self._link_number(token, group)
        try:
            station = self.access_point.join(group, number, self.next_name(group), now_s, steered)
            if reserved:
                self.access_point.start_policy(station, reserved.policy)
        except Exception as error:
            self.clock.stop(error)
            raise web.HTTPInternalServerError(
                text="A plugin failed. The server's terminal shows the error."
            ) from None
        session = self.sessions[token] = Session(token, station, now_s, own_policy=bool(reserved))
        self.on_join(session)
        return session

    def leave(self, token: str) -> None:
        """Its player says that it has left. A request that is still on its way must not bring it back."""
        if token in self.invitations or not _TOKEN.fullmatch(token):
            return
        self.close(token, self.clock.now_s)
        self._departures[token] = None
        if len(self._departures) > _MOST_DEPARTURES:
            del self._departures[next(iter(self._departures))]

    def close(self, token: str, now_s: float, plays_out: bool = False) -> None:
        """Remove a viewer, if it is still there, and cancel its open requests."""
        if session := self.sessions.pop(token, None) or self.other_sessions.pop(token, None):
            session.has_left = True
            end_s = session.watched_until_s(now_s)
            for request in session.requests:
                request.cancel()
            self.access_point.leave(session.station, now_s)
            if session.station.viewer.group.traffic == "video":
                self.on_leave(session, end_s if plays_out else min(end_s, now_s))

    def close_idle(self, now_s: float) -> None:
        for session in [s for s in self.sessions.values() if s.is_idle(now_s)]:
            self.close(session.token, now_s, plays_out=True)
