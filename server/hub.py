"""The viewers that the server knows, by the token in their URLs.

A manifest request stores nothing: its token names the group, and a session begins with the first segment.
"""

import re
import secrets
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from aiohttp import web

from abrlab import limits
from abrlab.controller.cell import Group, Viewer
from abrlab.controller.contract import Policy
from abrlab.controller.plugins import Plugin
from abrlab.errors import quote
from abrlab.media.content import Content
from abrlab.server.clock import SlotClock
from abrlab.server.radio.access_point import AccessPoint
from abrlab.server.radio.transports.contract import Station
from abrlab.server.session import Session
from abrlab.server.socket_drain import Drains

IDLE_S = 60.0
"""A viewer with no request for this long, and for twice its buffer, has left."""

_MOST_RESERVATIONS = 256
_TOKEN = re.compile(r"(\d{1,5})-[0-9a-f]{16}", re.ASCII)


@dataclass(frozen=True)
class Invitation:
    """A token held for a viewer that the engine brings in."""

    group: Group
    segment_count: int
    """Of its manifest."""
    emulated: bool


@dataclass(frozen=True)
class Reservation:
    """A viewer to come that has a policy of its own. Those with the same `number` get like links."""

    number: int
    policy: Plugin[Policy]


class Hub:
    """Without `admits_all`, no viewer may come uninvited. `on_join` hears of those that do."""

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
        self.drains = Drains(clock)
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
        """Told of every viewer that leaves, and when its time ends."""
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
        """A token for each of these prepared policies, all on like links."""
        tokens = [self.new_token(group) for _ in policies]
        for token, policy in zip(tokens, policies, strict=True):
            self._reservations[token] = Reservation(self._arrivals[group], policy)
        while len(self._reservations) > _MOST_RESERVATIONS:
            del self._reservations[next(iter(self._reservations))]
        return tokens

    def is_reserved(self, token: str) -> bool:
        return token in self._reservations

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
        if len(self.sessions) >= limits.VIEWERS:
            raise web.HTTPServiceUnavailable(
                text=f"The server is at its limit of {limits.VIEWERS:,} viewers."
            )
        now_s, reserved = self.clock.now_s, self._reservations.get(token)
        number = self._link_number(token, group)
        try:
            station = self.access_point.join(group, number, self.next_name(group), now_s, steered)
            if reserved:
                station.client.steering.use(reserved.policy)
        except Exception as error:
            self.clock.stop(error)
            raise web.HTTPInternalServerError(
                text="A plugin failed; the server's terminal says how."
            ) from None
        session = self.sessions[token] = Session(token, station, now_s, own_policy=bool(reserved))
        self.on_join(session)
        return session

    def close(self, token: str, now_s: float, plays_out: bool = False) -> None:
        """Take a viewer off the air, if it is still on, and drop its open requests."""
        if session := self.sessions.pop(token, None) or self.other_sessions.pop(token, None):
            end_s = session.watched_until_s(now_s)
            for request in session.requests:
                request.cancel()
            self.access_point.leave(session.station, now_s)
            if session.station.viewer.group.traffic == "video":
                self.on_leave(session, end_s if plays_out else min(end_s, now_s))

    def close_idle(self, now_s: float) -> None:
        for session in [s for s in self.sessions.values() if not (s.invited or s.requests)]:
            if now_s - session.active_s > max(IDLE_S, 2 * session.station.viewer.group.buffer_limit_s):
                self.close(session.token, now_s, plays_out=True)
