"""Telling from a real player's requests alone that it timed out, or gave up.

A player also drops requests when it seeks, is closed, or abandons a download for a lower rung. Only after a
timeout does it ask for the same thing again. So a timeout is a request that was dropped after a long wait and
then repeated. The last attempt is never repeated, and counts once the player has stopped asking.
"""

from collections import deque
from collections.abc import Container
from dataclasses import dataclass

from abrlab import limits
from abrlab.server.radio.transports.contract import Transfer

_LONG_WAIT_S = 2.0
_SHORTEST_TIMEOUT_S = 4.5
"""Just under that of any known player at its default settings."""
_LONGEST_RETRY_GAP_S = 6.0
_NEAR_SEEK_S = 0.5


@dataclass(eq=False)
class _Attempt:
    transfer: Transfer
    began_s: float
    is_retry: bool
    """Whether the attempt before it timed out."""
    dropped_s: float | None = None
    was_stalled: bool = False
    """When it was dropped."""

    @property
    def is_video(self) -> bool:
        return self.transfer.segment is not None

    def waited_s(self, now_s: float) -> float:
        """0 if it has arrived."""
        if self.transfer.arrived_s is not None:
            return 0.0
        return (now_s if self.dropped_s is None else self.dropped_s) - self.began_s


class TimeoutLog:
    """Follows one viewer's requests."""

    def __init__(self) -> None:
        self._count = 0
        self._latest_s: deque[float] = deque(maxlen=limits.OPEN_REQUESTS)
        """When the latest of those counted were dropped."""
        self._attempts: dict[str, _Attempt] = {}
        """By what they ask for: those that are open, and those dropped since their track's latest request."""

    def begin(self, wanted: str, transfer: Transfer, now_s: float) -> None:
        earlier = self._attempts.pop(wanted, None)
        is_retry = earlier is not None and earlier.waited_s(now_s) >= _LONG_WAIT_S
        if earlier and is_retry:
            self._add(earlier.dropped_s or now_s)
        attempt = _Attempt(transfer, now_s, is_retry)
        for key, other in list(self._attempts.items()):
            has_ended = other.dropped_s is not None or other.transfer.arrived_s is not None
            # A player that fetches ahead drops two requests at once, and repeats them one after the other.
            has_moved_on = other.is_video == attempt.is_video and not is_retry
            if (has_ended and has_moved_on) or len(self._attempts) > 2 * limits.OPEN_REQUESTS:
                del self._attempts[key]
                if other.is_retry and other.waited_s(now_s) >= _LONG_WAIT_S:
                    self._add(other.dropped_s or now_s)
        self._attempts[wanted] = attempt

    def note_drops(self, queued: Container[Transfer], now_s: float, is_stalled: bool) -> None:
        """A transfer that has left the queue without arriving was dropped."""
        for attempt in self._attempts.values():
            if (
                attempt.dropped_s is None
                and attempt.transfer.arrived_s is None
                and attempt.transfer not in queued
            ):
                attempt.dropped_s, attempt.was_stalled = now_s, is_stalled

    def seeked(self, time_s: float) -> None:
        """What the player dropped at that time did not time out, even if it was asked for again."""
        for dropped_s in [at_s for at_s in self._latest_s if abs(at_s - time_s) < _NEAR_SEEK_S]:
            self._latest_s.remove(dropped_s)
            self._count -= 1
        for key, attempt in list(self._attempts.items()):
            if attempt.dropped_s is not None and abs(attempt.dropped_s - time_s) < _NEAR_SEEK_S:
                del self._attempts[key]

    def count(self, gave_up_s: float | None) -> int:
        """The timeouts so far. If the player gave up, that includes its last attempts."""
        if gave_up_s is None:
            return self._count
        return self._count + sum(one.waited_s(gave_up_s) >= _LONG_WAIT_S for one in self._attempts.values())

    def gave_up_s(self, now_s: float, is_last_look: bool = False) -> float | None:
        """When it dropped a request for good: one that it had retried, or a long one while stalled."""
        dropped_s = [
            attempt.dropped_s
            for attempt in self._attempts.values()
            if attempt.dropped_s is not None
            and (attempt.is_retry or attempt.was_stalled)
            and attempt.waited_s(now_s) >= (_LONG_WAIT_S if attempt.is_retry else _SHORTEST_TIMEOUT_S)
        ]
        gap_s = _NEAR_SEEK_S if is_last_look else _LONGEST_RETRY_GAP_S
        return max(dropped_s) if dropped_s and now_s > min(dropped_s) + gap_s else None

    def _add(self, dropped_s: float) -> None:
        self._count += 1
        self._latest_s.append(dropped_s)
