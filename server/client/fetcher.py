"""What an emulated player requests, and when: a state machine with no clock and no I/O.

`sim`, `replay` and the HTTP players all drive it. A driver sends each `Request` at its time, and says what
became of it. Each call returns what to send next.

    start        the first segment
    progressed   nothing, but bytes that arrive move the request's `deadline_s`
    arrived      the next segment, once this one's video and audio are in, it exists, and the buffer has room
    abandoned    the same segment again at once, at a lower rung
    timed_out    at `deadline_s`: the same request again; after the last attempt, the player gives up
    failed       the same request again after a pause, or nothing after the last attempt

The driver gives what arrives to the `Player` before it calls `arrived`. The fetcher only reads the playback
state, so it follows the playback speed, and a driver may hand over a segment in parts.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from abrlab.server.client.player import Player

ATTEMPTS = 5
RETRY_S = 0.2
"""These two are for requests that fail. `Timeouts` has those for requests that take too long."""


class Timeouts(NamedTuple):
    """When a player drops a request, and how it retries."""

    first_byte_s: float = math.inf
    silence_s: float = math.inf
    request_s: float = math.inf
    attempts: int = 2
    retry_s: float = 0.0
    """The pause before the second attempt."""
    retry_step_s: float = 0.0
    """How much longer each later pause is."""
    progress_bytes: int = 1
    """The player notices that bytes arrive only in steps of this size."""


# The default settings for media segments. docs/players.md names the source of each.
PLAYER_TIMEOUTS = {
    "dashjs": Timeouts(request_s=20.0, attempts=4, retry_s=1.0),
    "shaka": Timeouts(10.0, 5.0, 30.0, attempts=2, retry_s=1.0, progress_bytes=16_000),
    "hlsjs": Timeouts(first_byte_s=10.0, request_s=120.0, attempts=5),
    "media3": Timeouts(8.0, 8.0, attempts=4, retry_step_s=1.0),
}


@dataclass(slots=True, eq=False)
class Request:
    segment: int
    """The number of a video segment, or of an audio segment if `is_audio`."""
    at_s: float
    """When to send it."""
    rung: int | None = None
    """None leaves the choice to the policy."""
    is_audio: bool = False
    failures: int = 0
    timeouts: int = 0
    """Both count the earlier attempts at this segment."""
    deadline_s: float = math.inf
    """When the player drops it, unless more bytes arrive first."""
    noticed_bytes: float = 0.0


class Fetcher:
    """One video segment is under way at a time, together with its audio, which is requested first."""

    __slots__ = ("_latest_s", "_outstanding", "player", "timeouts")

    def __init__(self, player: Player, timeouts: Timeouts | None = None) -> None:
        """Without `timeouts`, the player waits for ever."""
        self.player, self.timeouts = player, timeouts
        self._outstanding = 0
        self._latest_s = player.joined_s

    def start(self) -> list[Request]:
        return self._next_segment()

    def progressed(self, request: Request, now_s: float, received_bytes: float) -> None:
        if (limits := self.timeouts) and received_bytes >= request.noticed_bytes + limits.progress_bytes:
            request.noticed_bytes = received_bytes
            request.deadline_s = min(request.at_s + limits.request_s, now_s + limits.silence_s)

    def arrived(self, request: Request, now_s: float) -> list[Request]:
        if now_s > self._latest_s:  # With jitter, a driver may learn of arrivals out of order.
            self._latest_s = now_s
        self._outstanding -= 1
        return [] if self._outstanding else self._next_segment()

    def abandoned(self, request: Request, now_s: float, rung: int | None) -> Request:
        """`rung` is None if it is to be chosen again, or if only the server knows it."""
        return self._again(request, now_s, rung)

    def timed_out(self, request: Request, now_s: float) -> Request | None:
        """None if the player gives up. The driver must then drop its other requests too."""
        assert self.timeouts is not None
        self.player.timeouts += 1
        pause_s = self.timeouts.retry_s + request.timeouts * self.timeouts.retry_step_s
        request.timeouts += 1
        if request.timeouts < self.timeouts.attempts:
            return self._again(request, now_s + pause_s, None)
        self.player.give_up(now_s)
        return None

    def failed(self, request: Request, now_s: float, counts: bool = True) -> Request | None:
        """None after the last attempt. A failure that does not count is retried without limit."""
        request.failures += counts
        return self._again(request, now_s + RETRY_S, request.rung) if request.failures < ATTEMPTS else None

    def _again(self, request: Request, at_s: float, rung: int | None) -> Request:
        again = Request(request.segment, at_s, rung, request.is_audio, request.failures, request.timeouts)
        self._set_deadline(again)
        return again

    def _set_deadline(self, request: Request) -> None:
        if limits := self.timeouts:
            request.deadline_s = request.at_s + min(limits.first_byte_s, limits.request_s)

    def _next_segment(self) -> list[Request]:
        player = self.player
        if player.segment == player.segment_count:
            return []
        at_s = player.next_request_s(self._latest_s)
        if at_s < (available_s := player.timeline.available_s(player.segment)):
            at_s = available_s
        requests = [Request(player.segment, at_s)]
        if player.has_audio:
            requests[:0] = [Request(number, at_s, is_audio=True) for number in player.audio_segments]
        if self.timeouts:
            for request in requests:
                self._set_deadline(request)
        self._outstanding = len(requests)
        return requests
