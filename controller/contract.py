"""The plugin contract.

A plugin's parameters are the keyword arguments of its `__init__` (a dataclass does nicely); they are
checked against their annotations. Plugins do no I/O while the clock runs, and read no clock: time is given.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from random import Random
from typing import ClassVar, NamedTuple

from abrlab.controller.cell import Cell, Coordinator, Download, Group, PartialDownload, Viewer
from abrlab.media.ladder import Ladder

_JUDGED_AFTER_S = 0.5
"""A download's rate means little sooner than this."""


class Observation(NamedTuple):
    """What a policy sees when a viewer asks for a segment."""

    now_s: float
    ladder: Ladder
    segment: int
    """From 0. It counts on while the video loops."""
    segments_left: int | None
    """This one included. None when the video loops."""
    buffer_s: float
    """The last report, aged by the time since."""
    buffer_limit_s: float
    last_rung: int | None
    history: tuple[Download, ...]
    """The latest `HISTORY_LENGTH` downloads, oldest first."""
    link_rate_bps: float | None = None
    """Present goodput at the highest power while holding a channel. None on table links and in `replay`."""
    channel_state: int = 0
    """The state of a table link's `transitions`, or of a byte link's fading."""
    airtime_price: float = 0.0
    power_price: float = 0.0
    held_s: float = 0.0
    """Video that waits for a start-up or resume buffer to fill. The viewer is stalled, so `buffer_s` is 0."""
    most_wait_s: float = math.inf
    """How much longer this request can `Wait` before a real player might drop it. At 0, choose a rung."""

    def __deepcopy__(self, memo: object) -> "Observation":
        """It is read-only. Training libraries copy every step's info, and copying the ladder is slow."""
        return self


class Choice(NamedTuple):
    """Fetch this rung. `power_level` counts the link's powers from 0; None is the highest."""

    rung: int
    power_level: int | None = None


class Wait(NamedTuple):
    """Fetch nothing yet. The policy is asked again after `seconds`, and no sooner than the next slot."""

    seconds: float = 0.0


class Policy(ABC):
    """Picks one viewer's rungs. Each viewer has an instance of its own."""

    works_with: ClassVar[tuple[type[Coordinator], ...]] = ()
    """The coordinators that it follows. See `Coordinator.steers`."""
    avoids_timeouts: ClassVar[bool] = False
    """If true, the access point lowers its rung when a player retries a request that took too long."""

    def prepare(self, cell: Cell, group: Group) -> None:  # noqa: B027
        """Slow set-up, off the slot clock. Called once a group, on an instance that no viewer gets."""

    def start(self, cell: Cell, viewer: Viewer) -> None:  # noqa: B027
        """Called before the viewer's first choice. It must be quick."""

    @abstractmethod
    def choose(self, seen: Observation) -> int | Choice | Wait:
        """A rung for `seen.segment`. Until its first byte arrives, the same segment may be asked again."""

    def abandon(self, seen: Observation, download: PartialDownload) -> int | None:
        """A lower rung to fetch in place of `download`, or None to go on. Called if the group `abandons`.

        By default it gives up a download that is slower than play and will outlast the buffer. It takes the
        highest rung that will come in time, or else the lowest, if that comes sooner.
        """
        left_s, sizes = download.seconds_left, seen.ladder.sizes(seen.segment)
        keeps_up = download.seconds + left_s <= seen.ladder.seconds(seen.segment)
        if download.seconds < _JUDGED_AFTER_S or left_s <= seen.buffer_s or keeps_up:
            return None
        takes_s = [download.latency_s + 8 * size / download.throughput_bps for size in sizes[: download.rung]]
        rung = max((rung for rung, seconds in enumerate(takes_s) if seconds < seen.buffer_s), default=0)
        return rung if takes_s[rung] < left_s else None

    def decision_columns(self) -> Mapping[str, float | str | None]:
        """Why it made its last choice, as columns for the `decisions` table of a stored run."""
        return {}


class Scheduler(ABC):
    """Orders the viewers that wait for airtime. A cell has one instance."""

    works_with: ClassVar[tuple[type[Coordinator], ...]] = ()
    """The coordinators that it follows. See `Coordinator.schedules`."""
    avoids_timeouts: ClassVar[bool] = False
    """If true, the access point puts a viewer first when a real player would soon drop its request."""
    ranks_other_traffic: ClassVar[bool] = False
    """Whether it is also given bulk and web clients. If not, the access point gives those a fair share."""

    def prepare(self, cell: Cell) -> None:  # noqa: B027
        """Slow set-up, off the slot clock."""

    @abstractmethod
    def rank(self, waiting: Sequence[Viewer], now_s: float) -> Iterable[Viewer]:
        """The viewers to serve in this slot, best first. One that is left out is not served."""

    def served(self, viewer: Viewer, size_bytes: float, airtime_s: float, now_s: float) -> None:  # noqa: B027
        """Called after each transmission, with the bytes that got through."""


class Link(ABC):
    """The rate at which one viewer's frames are sent. Its group's netem, fading and powers apply on top."""

    def start(self, number: int, random: Random) -> None:  # noqa: B027
        """Called first, with the viewer's place in its group, and a random stream that no policy touches."""

    @abstractmethod
    def rate_bps(self, now_s: float) -> float:
        """The rate in the slot that starts now; 0 is no signal. Times only rise from call to call."""

    def steady_until_s(self) -> float:
        """Until when the last rate holds. It saves time: `rate_bps` is otherwise called in every slot."""
        return -math.inf

    def round_trip_s(self, now_s: float) -> float:
        """It applies if the group's netem has no delay."""
        return 0.0
