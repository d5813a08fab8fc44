"""One viewer's playback, as its player reported it or as the access point estimated it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

from abrlab.controller.decision import new_tuple
from abrlab.server.client.player import Player, Stall

MeasuredBy = Literal["player", "browser", "cmcd", "estimate"]
NEVER_S = 1e12


class Received(NamedTuple):
    """One video segment that arrived whole."""

    segment: int
    rung: int
    size_bytes: int
    plays_s: float = NEVER_S
    """When it began to play, or would have. Times count from the start of the run."""


def set_play_times(received: list[Received], plays_s: Sequence[float]) -> None:
    """Give the latest segments the times that `Player.receive` returned."""
    for place, time_s in enumerate(plays_s, -len(plays_s)):
        segment, rung, size_bytes, _ = received[place]
        received[place] = new_tuple(Received, (segment, rung, size_bytes, time_s))


@dataclass
class PlaybackLog:
    """It may run past the time that the viewer left. Scoring ignores that part."""

    measured_by: MeasuredBy
    received: list[Received] = field(default_factory=list)
    stalls: list[Stall] = field(default_factory=list)
    """Including one that is still going on. Start-up is not a stall here."""
    finished_s: float | None = None
    """When the video was played to its end, or will be."""
    extra: dict[str, Any] = field(default_factory=dict)
    """More fields for the viewer's JSON."""
    timeouts: int = 0
    """Requests that the player dropped because it had waited too long."""
    gave_up_s: float | None = None
    """When the player stopped with an error. `stalls` then ends with one that stays open."""
    paused_s: float = 0.0
    """Time since play began that was spent neither playing nor stalled."""

    @classmethod
    def of(cls, player: Player, measured_by: MeasuredBy, received: list[Received]) -> "PlaybackLog":
        stalls = player.stalls_until(NEVER_S)
        return cls(measured_by, received, stalls, player.finished_s, {}, player.timeouts, player.gave_up_s)

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "PlaybackLog":
        received = [Received(*row) for row in stored["received"]]
        stalls = [(start_s, end_s) for start_s, end_s in stored["stalls"]]
        return replace(cls(**stored), received=received, stalls=stalls)
