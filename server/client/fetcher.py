"""What an emulated player requests, and when: a state machine with no clock and no I/O.

`sim`, `replay` and the HTTP players all drive it. A driver sends each `Request` at its time, and says how it
ended. Each call returns what to send next.

    start       the first segment
    arrived     the next segment, once this one's video and audio are in, it exists, and the buffer has room
    abandoned   the same segment again at once, at a lower rung
    failed      the same request again after a pause; after the last attempt, the player gives up

The driver gives what arrives to the `Player` before it calls `arrived`. The fetcher only reads the player,
so it follows the playback speed, and a driver may hand over a segment in parts.
"""

from dataclasses import dataclass, replace

from abrlab.server.client.player import Player

ATTEMPTS = 5
RETRY_S = 0.2


@dataclass(slots=True, eq=False)
class Request:
    segment: int
    """The number of a video segment, or of an audio segment if `is_audio`."""
    at_s: float
    """When to send it."""
    rung: int | None = None
    """None leaves the choice to the policy."""
    is_audio: bool = False
    attempt: int = 1


class Fetcher:
    """One video segment is under way at a time, together with its audio, which is requested first."""

    __slots__ = ("_latest_s", "_outstanding", "player")

    def __init__(self, player: Player) -> None:
        self.player = player
        self._outstanding = 0
        self._latest_s = player.joined_s

    def start(self) -> list[Request]:
        return self._next_segment()

    def arrived(self, request: Request, now_s: float) -> list[Request]:
        if now_s > self._latest_s:  # With jitter, a driver may learn of arrivals out of order.
            self._latest_s = now_s
        self._outstanding -= 1
        return [] if self._outstanding else self._next_segment()

    def abandoned(self, request: Request, now_s: float, rung: int | None) -> Request:
        """`rung` is None if it is to be chosen again, or if only the server knows it."""
        return Request(request.segment, now_s, rung, attempt=request.attempt)

    def failed(self, request: Request, now_s: float, counts: bool = True) -> Request | None:
        """None if the player gives up. A failure that does not count is retried without limit."""
        if counts and request.attempt >= ATTEMPTS:
            return None
        return replace(request, at_s=now_s + RETRY_S, attempt=request.attempt + counts)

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
        self._outstanding = len(requests)
        return requests
