"""The schedulers of ordinary access points, and the paper's shortest-queue baseline."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import count
from math import exp
from typing import Annotated, TypeVar
from weakref import finalize

from abrlab import Cell, Coordinator, Parameter, Scheduler, Viewer

Kept = TypeVar("Kept")

_RETRY_S = 1.0
_FRAME_BYTES = 1500


class ByViewer(dict[int, Kept]):
    """A scheduler's state for each viewer, read by `id(viewer)`. It is a quicker `WeakKeyDictionary`."""

    def keep(self, viewer: Viewer, value: Kept) -> None:
        if id(viewer) not in self:
            finalize(viewer, self.pop, id(viewer), None)
        self[id(viewer)] = value


def untried_rate_bps(viewer: Viewer, now_s: float) -> float:
    """The rate to rank by when `link_rate_bps` is 0. It puts the viewer first once a second, and else last.

    A measured link that has carried nothing shows a rate of 0, and would otherwise never be tried.
    """
    return math.inf if now_s - viewer.last_served_s >= _RETRY_S and not viewer.group.table else 0.0


class RoundRobin(Scheduler):
    """Each waiting viewer gets a slot's airtime, then goes to the back."""

    avoids_timeouts = True
    ranks_other_traffic = True

    def prepare(self, cell: Cell) -> None:
        self._turn_s = cell.slot_s * (1 - 1e-9)
        self._tickets = count(1.0)
        self._places: ByViewer[float] = ByViewer()
        """Each viewer's place in line. It is under 1 until the end of a new viewer's first turn."""
        self._used_s: ByViewer[float] = ByViewer()
        """Of its present turn."""

    def rank(self, waiting: Sequence[Viewer], now_s: float) -> list[Viewer]:
        place_of = self._places.get
        return sorted(waiting, key=lambda viewer: place_of(id(viewer), 0.0))

    def served(self, viewer: Viewer, size_bytes: float, airtime_s: float, now_s: float) -> None:
        key = id(viewer)
        if key not in self._places:
            self._places.keep(viewer, 0.0)
            self._used_s.keep(viewer, 0.0)
        # The remainder of another viewer's slot does not use up a turn.
        used_s = self._used_s[key] + airtime_s
        if used_s >= self._turn_s:
            self._places[key], used_s = next(self._tickets), used_s - self._turn_s
        elif self._places[key] < 1.0:
            self._places[key] = used_s / self._turn_s
        self._used_s[key] = used_s


class Fifo(Scheduler):
    """Sends frames in order of arrival, so one slow station slows all the others to about its rate.

    Each active download adds one frame to the queue in turn. A slot holds many frames, so a viewer
    is served when the last frame of its turn would have reached the head of the queue.

    One queue serves all stations, which gives the performance anomaly of Heusse et al. (INFOCOM 2003).
    """

    avoids_timeouts = True
    ranks_other_traffic = True

    def __init__(self) -> None:
        self._head_bytes = 0.0
        """How far the queue has moved, in the bytes of any one download."""
        self._places: ByViewer[float | None] = ByViewer()
        """Where each download's next frame stands, on that scale."""
        self._is_first_turn = True

    def prepare(self, cell: Cell) -> None:
        self._slot_s = cell.slot_s

    def rank(self, waiting: Sequence[Viewer], now_s: float) -> list[Viewer]:
        self._is_first_turn = True
        return sorted(waiting, key=self._end_of_turn)

    def served(self, viewer: Viewer, size_bytes: float, airtime_s: float, now_s: float) -> None:
        # A frame that never gets through is dropped, so that it does not block the queue.
        place = self._place(viewer) + (size_bytes or _FRAME_BYTES)
        self._places.keep(viewer, place if viewer.bytes_left else None)
        if self._is_first_turn:  # The others only get what it leaves of the slot.
            self._head_bytes, self._is_first_turn = max(self._head_bytes, place), False

    def _place(self, viewer: Viewer) -> float:
        place = self._places.get(id(viewer))
        return self._head_bytes if place is None else place

    def _end_of_turn(self, viewer: Viewer) -> float:
        slot_bytes, head_bytes = viewer.link_rate_bps * self._slot_s / 8, self._head_bytes
        # Time without a signal, or on a channel of its own, moves a viewer by at most one turn.
        reach_bytes = max(slot_bytes, _FRAME_BYTES)
        place = min(max(self._place(viewer), head_bytes - reach_bytes), head_bytes + reach_bytes)
        self._places.keep(viewer, place)
        return place + min(viewer.bytes_left, slot_bytes)


class AirtimeFair(Scheduler):
    """Linux's Wi-Fi scheduler: waiting stations share the airtime in proportion to their weights.

    Whoever has used the least airtime for its weight goes next. An idle station earns no credit, but goes
    ahead of the busy ones once. See Høiland-Jørgensen et al. (USENIX ATC 2017).
    """

    avoids_timeouts = True
    ranks_other_traffic = True

    def __init__(self) -> None:
        self._used: ByViewer[float] = ByViewer()
        """Seconds of airtime over weight."""
        self._clock = self._floor = 0.0

    def weight(self, viewer: Viewer) -> float:
        return viewer.group.weight

    def rank(self, waiting: Sequence[Viewer], now_s: float) -> list[Viewer]:
        used_by, self._floor = self._used.get, self._clock
        return sorted(waiting, key=lambda viewer: used_by(id(viewer), 0.0))

    def served(self, viewer: Viewer, size_bytes: float, airtime_s: float, now_s: float) -> None:
        used = max(self._used.get(id(viewer), 0.0), self._floor)
        self._used.keep(viewer, used + airtime_s / self.weight(viewer))
        self._clock = max(self._clock, used)


@dataclass
class ProportionalFair(Scheduler):
    """The highest ratio of present rate to recent throughput first.

    It follows Jalali, Padovani and Pankaj (VTC 2000), with weights added.
    """

    avoids_timeouts = True
    ranks_other_traffic = True

    window_s: Annotated[
        float, Parameter("The time constant of the mean throughput.", gt=0, search=(0.1, 60))
    ] = 10.0

    def __post_init__(self) -> None:
        self._received: ByViewer[tuple[float, float]] = ByViewer()
        """Each viewer's exponentially weighted sum of bytes, and the time of its last update."""

    def rank(self, waiting: Sequence[Viewer], now_s: float) -> list[Viewer]:
        received_by, nothing, window_s = self._received.get, (0.0, now_s), self.window_s

        def priority(viewer: Viewer) -> float:
            size_bytes, then_s = received_by(id(viewer), nothing)
            recent_bytes = size_bytes * exp((then_s - now_s) / window_s)
            rate_bps = viewer.link_rate_bps or untried_rate_bps(viewer, now_s)
            return viewer.group.weight * rate_bps / (recent_bytes + 1e-9)

        return sorted(waiting, key=priority, reverse=True)

    def served(self, viewer: Viewer, size_bytes: float, airtime_s: float, now_s: float) -> None:
        if viewer.group.table:
            # An attempt takes a slot whatever its size, so it counts at the link's rate.
            size_bytes = viewer.link_rate_bps * airtime_s / 8
        earlier_bytes, then_s = self._received.get(id(viewer), (0.0, now_s))
        self._received.keep(
            viewer, (earlier_bytes * exp((then_s - now_s) / self.window_s) + size_bytes, now_s)
        )


class ShortestQueue(Scheduler):
    """The emptiest buffer first; among equals, whoever has waited longest."""

    avoids_timeouts = True

    def rank(self, waiting: Sequence[Viewer], now_s: float) -> list[Viewer]:
        return sorted(waiting, key=lambda viewer: (round(viewer.buffer_s, 6), viewer.last_served_s))


class FairQueue(Coordinator):
    """Start-time fair queueing (Goyal, Vin and Cheng, SIGCOMM 1996). An idle viewer earns no credit."""

    def __init__(self, cell: Cell) -> None:
        super().__init__(cell)
        self._charged: defaultdict[Viewer, float] = defaultdict(float)
        self._clock = self._floor = 0.0

    def left(self, viewer: Viewer, now_s: float) -> None:
        self._charged.pop(viewer, None)

    def order(self, waiting: Iterable[Viewer]) -> list[Viewer]:
        self._floor = self._clock
        return sorted(waiting, key=self._charged.__getitem__)

    def charge(self, viewer: Viewer, service_per_weight: float) -> None:
        start = max(self._charged[viewer], self._floor)
        self._charged[viewer] = start + service_per_weight
        self._clock = max(self._clock, start)
