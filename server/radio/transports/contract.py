"""The contract between the access point and the four ways in which bytes reach a client.

    byte.py     an emulated link that carries a number of bytes in a stretch of airtime
    table.py    the paper's link: a whole segment in a slot, with some probability
    packet.py   an emulated link that carries real IP packets
    tcp.py      a real network, measured and paced from the server's sockets

A `Transport` stands for one of these in a cell, and makes a `Station` for each client. A station queues the
client's `Transfer`s. In each slot, the access point calls, in this order:

    Transport.begin_slot
    Station.refresh     if `refresh_after_s` has passed: bring the link up to date
    Station.review      if `review_at_s` has come: pick the transfer to send, and say whether it is `waiting`
    Transport.turns     which of the ranked viewers get a turn, and how much airtime there is
    Station.transmit    once or more in each turn

Nothing outside this package needs to know which kind a station is.
"""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import ClassVar, NamedTuple, Protocol

from abrlab.controller.cell import Cell, Download, Group, PartialDownload, Viewer
from abrlab.controller.contract import Wait
from abrlab.controller.decision import LOOK_EVERY_BYTES, LOOK_EVERY_S, Decision, new_tuple
from abrlab.server.client.client import Client
from abrlab.server.radio.links.byte import MeasuredGoodput
from abrlab.server.radio.links.spec import LinkSpec

EPSILON_S = 1e-7
"""Slot times are products of floats, so a time that is this much early counts as reached."""
_LONG_WAIT_S = 2.0


class TransferState(Enum):
    """A queued transfer gets airtime only while it is `READY`."""

    READY = auto()
    AWAITING_ORIGIN = auto()
    """Its bytes have yet to come from the origin server."""
    RECEIVER_BUSY = auto()
    """The client is not reading."""
    IN_FLIGHT = auto()
    """TCP has all of it, and it has yet to arrive."""


READY = TransferState.READY


@dataclass(slots=True, eq=False)
class Transfer:
    """One response on its way through the access point. The requester sets the first group of fields."""

    sizes_bytes: Sequence[int]
    """Its size at each rung. Anything but video has one size."""
    on_progress: Callable[["Transfer", float], None]
    """Called when `sent_bytes` grows, or the transfer ends, with the time at which the client sees it."""
    segment: int | None = None
    """None for anything but a video segment."""
    rung: int | None = None
    """None leaves the choice to the policy."""
    chosen_by: str = "player"
    fills_buffer: bool = True
    """False for a repeated segment, or for a part of one that does not complete it."""
    taken_whole: bool = False
    """If set, `on_progress` is called only when it ends."""
    on_rung_chosen: Callable[["Transfer"], None] | None = None
    """Called whenever a rung is chosen, before any airtime is used. It may change the size or the state."""

    state: TransferState = READY
    rung_is_open: bool = False
    """Whether the policy may still change the rung."""
    power_level: int = 0
    requested_s: float = 0.0
    ready_s: float = 0.0
    """It gets no airtime before this, because the request is on its way or the policy is waiting."""
    asked_s: float | None = None
    """When the policy was last asked for its rung."""
    waited_s: float = 0.0
    latency_s: float = 0.0
    sent_bytes: float = 0.0
    airtime_s: float = 0.0
    first_byte_s: float | None = None
    arrived_s: float | None = None
    looked_s: float = 0.0
    looked_bytes: float = 0.0
    """How far it had come when the policy was last asked whether to abandon it."""
    progress_bytes: float = 0.0
    progress_s: float | None = None
    step_began_s: float | None = None
    """For `TimeoutGuard`: the last step of progress that a player has noticed, and the start of the next."""
    most_rung: int | None = None
    """Set on a retry after a timeout: the highest rung that is likely to arrive in time."""
    abandoned_for: int | None = None
    """Set once it is abandoned: the lower rung that the requester is to ask for."""

    @property
    def size_bytes(self) -> int:
        return self.sizes_bytes[self.rung or 0]


class SocketReading(NamedTuple):
    """How much of one response's body has been acknowledged. Times are on the run's clock."""

    read_s: float
    arrived_bytes: int
    queued_bytes: int
    """Written, and not yet acknowledged."""
    acked_s: float
    """When the latest bytes were acknowledged."""
    refilled_s: float
    """When the socket was last written to while it was empty."""
    round_trip_s: float = 0.0
    """The shortest that the connection has seen."""
    is_refused: bool = False
    """Whether the player has stopped reading."""
    is_rough: bool = False
    """Whether `acked_s` is an estimate."""
    has_lost: bool = False
    """Whether TCP is recovering from a loss, or has retransmitted since the last reading."""


class TimedWrite(NamedTuple):
    """One write to a socket, as the kernel timed it. Its clock need not be the run's."""

    size_bytes: int
    written_s: float
    sent_s: float
    acked_s: float


class SocketWatcher(Protocol):
    """Follows one response through the server's socket."""

    def writing(self, written_bytes: int) -> None:
        """The body is about to be written up to this byte."""

    def read(self) -> SocketReading: ...


WatcherFactory = Callable[[Callable[[TimedWrite], None]], SocketWatcher]
"""Starts to watch a response's socket. It is given a function to call for each acknowledged write."""


class Station(ABC):
    """The access point's end of one client's link, with its queue. Video is sent in order, after all else.

    Most slots change nothing for most stations, so each says when it next needs `refresh` and `review`.
    """

    __slots__ = ("__dict__", "refresh_after_s", "review_at_s", "viewer", "waiting")  # As in `Player`.

    delivers_early: ClassVar[bool] = False
    """Whether bytes are handed over before `arrived_s`, so that an HTTP client must be told that time."""

    def __init__(self, transport: "Transport", client: Client, number: int) -> None:
        self.transport, self.client = transport, client
        self.cell: Cell = transport.cell
        self.viewer: Viewer = client.viewer
        cell, viewer = self.cell, self.viewer
        self.number = number
        """Its place in its group, which selects its trace and its random streams."""
        self.transfers: list[Transfer] = []
        self.current: Transfer | None = None
        """The transfer that would get this slot's airtime."""
        self.waiting = False
        """Whether it wants airtime."""
        self.refresh_after_s = self.review_at_s = -math.inf
        self.last_turn: object = None
        self.queued_bytes = math.inf
        """What has come through the backhaul for it, if there is one."""
        self.measured: MeasuredGoodput | None = None
        """Set if plugins may know the link only from what was sent on it."""
        self.abandons = False
        """Set if its player asks again for a download that is abandoned here. A real player might not."""
        self.times_out = False
        """Set if it has an emulated player with timeouts, which must see bytes as they arrive."""
        self.longest_wait_s = math.inf
        """How long after a request its policy is told that it may still wait."""
        self.steps_down: bool | None = False
        """Whether a retry after a timeout gets a lower rung. None leaves that to the policy's class."""
        self.on_delivered: Callable[[Station, Transfer | None, list[float]], None] | None = None
        """Called for each video segment, and with the times at which the latest ones begin to play."""
        self._dropped: Transfer | None = None
        powers = viewer.group.powers
        allowed = [n for n, power in enumerate(powers) if cell.peak_power is None or power <= cell.peak_power]
        self.top_level = viewer.power_level = max(allowed, key=powers.__getitem__)

    # What each transport supplies.

    @abstractmethod
    def refresh(self, now_s: float) -> None:
        """Bring the link up to the slot that starts now."""

    @abstractmethod
    def review(self, now_s: float) -> Iterator[Decision]:
        """Set `current`, `waiting` and `review_at_s`. That may need a decision."""

    @abstractmethod
    def transmit(self, now_s: float, start_s: float, airtime_s: float) -> tuple[float, float]:
        """Use up to `airtime_s` from `start_s`, in the slot of `now_s`. Returns airtime used and bytes."""

    def delay_s(self, now_s: float) -> float:
        """The one-way delay of the next packet."""
        return 0.0

    def round_trip_s(self, now_s: float) -> float:
        """Without jitter."""
        return 2 * self.delay_s(now_s)

    @property
    def true_rate_bps(self) -> float:
        """The link's goodput, whatever plugins know of it."""
        return self.viewer.link_rate_bps

    # What an HTTP server calls.

    def watch_socket(self, transfer: Transfer, watch: WatcherFactory) -> SocketWatcher | None:
        """If this returns a watcher, tell it of each write, and keep the response open until it arrives."""
        return None

    @property
    def write_bytes(self) -> int:
        """The most to give its socket in one write."""
        return sys.maxsize

    def response_ended(self, transfer: Transfer, is_written: bool) -> None:
        """The server is done with a response. One that TCP has been given whole may still be under way."""
        if not is_written:
            self.cancel(transfer)

    def report(self, now_s: float, buffer_s: float, speed: float = 1.0) -> None:
        """A real player has reported its buffer level and playback speed."""
        self._notify(None, self.client.report(now_s, buffer_s, speed))

    # The queue.

    def request(self, transfer: Transfer, now_s: float) -> None:
        """Queue a request that the player sent at `now_s`."""
        transfer.requested_s = now_s
        transfer.latency_s = self.delay_s(now_s)
        transfer.ready_s = now_s + transfer.latency_s
        transfer.power_level = self.top_level
        transfer.rung_is_open = transfer.segment is not None and transfer.rung is None
        self.transfers.append(transfer)
        if transfer.segment is None:
            self.transfers.sort(key=lambda queued: queued.segment is not None)
        elif dropped := self._dropped:
            self._dropped = None
            if transfer.segment == dropped.segment:
                self._retried(dropped, transfer)
        self.review_at_s = -math.inf

    def is_retry_after_timeout(self, segment: int, now_s: float) -> bool:
        """Whether the player's last request was for this segment, and it dropped that after a long wait."""
        dropped = self._dropped
        return (
            dropped is not None and dropped.segment == segment and now_s > dropped.requested_s + _LONG_WAIT_S
        )

    def _retried(self, dropped: Transfer, retry: Transfer) -> None:
        if retry.rung not in (None, dropped.rung):
            self.client.player.abandon(dropped.sent_bytes)  # The player's own ABR abandoned it.
        elif retry.rung is None:
            self.client.player.wasted_bytes += dropped.sent_bytes
            fitting = [n for n, size in enumerate(retry.sizes_bytes) if size <= dropped.sent_bytes / 2]
            retry.most_rung = max(fitting, default=0)

    def cancel(self, transfer: Transfer) -> None:
        """Take a transfer out of the queue, if it is still there."""
        if transfer in self.transfers:
            self.transfers.remove(transfer)
            self.review_at_s = -math.inf
            if transfer is self.current:
                self.current = None
            if transfer.segment is not None:
                self._show_nothing()
                if transfer.arrived_s is None and transfer.abandoned_for is None:
                    self._dropped = transfer

    def audio_arrived(self, arrived_s: float) -> None:
        """For `sim`. Over HTTP, the server's model of a player ignores audio."""
        self._notify(None, self.client.receive_audio(arrived_s))

    def decide(self, transfer: Transfer, now_s: float) -> Iterator[Decision]:
        """Have the rung chosen, by the caller or else by the policy. A wait leaves `current` empty."""
        assert transfer.segment is not None
        steering = self.client.steering
        if transfer.segment != self.viewer.segment:
            steering.move_to(transfer.segment)
        most_wait_s = transfer.requested_s + self.longest_wait_s - now_s
        decision = steering.observe(now_s, most_wait_s if most_wait_s > EPSILON_S else 0.0)
        yield decision
        most_rung = transfer.most_rung
        if most_rung is not None and not (
            steering.avoids_timeouts if self.steps_down is None else self.steps_down
        ):
            most_rung = None
        answer = steering.settle(decision, most_rung)
        if transfer.rung is None and transfer.asked_s is not None:
            transfer.waited_s += now_s - transfer.asked_s
        transfer.asked_s = now_s
        if isinstance(answer, Wait):
            transfer.rung = self.viewer.rung = self.current = None
            transfer.ready_s = now_s + max(answer.seconds, self.cell.slot_s)
            self.viewer.bytes_left, self.review_at_s = 0.0, now_s
        else:
            level = self.top_level if answer.power_level is None else self._allowed_level(answer.power_level)
            if level != transfer.power_level:
                transfer.power_level, self.review_at_s = level, now_s
            transfer.rung = answer.rung
            transfer.chosen_by = steering.chosen_by
            self._make_current(transfer)

    def show_goodputs(self, goodputs_bps: tuple[float, ...]) -> None:
        self.viewer.goodputs_bps, self.viewer.link_rate_bps = goodputs_bps, goodputs_bps[self.top_level]

    def _pick(self, now_s: float, ask_again: bool = False) -> Iterator[Decision]:
        """Make the first transfer that can be sent the current one."""
        if self.abandons and self.current:
            self._reconsider(self.current, now_s)
        for transfer in self.transfers:
            if transfer.state is not READY:
                continue
            if transfer.ready_s > now_s + EPSILON_S:
                if transfer.rung_is_open:
                    break  # The policy decides one segment at a time.
                continue
            if transfer.rung_is_open and (ask_again or transfer.rung is None):
                yield from self.decide(transfer, now_s)
            elif transfer is not self.current:
                self._make_current(transfer)
            return
        self.current = None

    def _reconsider(self, transfer: Transfer, now_s: float) -> None:
        """Let the policy abandon a video segment that is under way."""
        if (
            not transfer.rung
            or transfer.sent_bytes < transfer.looked_bytes + LOOK_EVERY_BYTES
            or now_s < transfer.looked_s + LOOK_EVERY_S
        ):
            return
        transfer.looked_s, transfer.looked_bytes = now_s, transfer.sent_bytes
        # The policy sees the download as the player will, once the bytes sent so far have reached it.
        delay_s = transfer.latency_s
        seconds = now_s + delay_s - transfer.requested_s - transfer.waited_s
        download = PartialDownload(
            transfer.rung, transfer.size_bytes, transfer.sent_bytes, seconds, 2 * delay_s
        )
        transfer.abandoned_for = self.client.reconsider(now_s, download)
        if transfer.abandoned_for is not None:
            self.cancel(transfer)
            transfer.on_progress(transfer, now_s + delay_s)

    def _allowed_level(self, level: int) -> int:
        powers = self.viewer.group.powers
        return level if powers[level] <= powers[self.top_level] else self.top_level

    def _make_current(self, transfer: Transfer) -> None:
        """Schedulers see the current transfer. Audio appears to them as committed bytes of the last rung."""
        viewer = self.viewer
        if transfer.on_rung_chosen:
            transfer.on_rung_chosen(transfer)
            if transfer.state is not READY:
                self.current = None
                self._show_nothing()
                return
        self.current = transfer
        if transfer.segment is not None and transfer.segment != viewer.segment:
            self.client.steering.move_to(transfer.segment)
        viewer.rung = (viewer.last_rung or 0) if transfer.rung is None else transfer.rung
        viewer.power_level = transfer.power_level
        viewer.bytes_left = transfer.sizes_bytes[transfer.rung or 0] - transfer.sent_bytes
        viewer.committed = not transfer.rung_is_open

    def _show_nothing(self) -> None:
        viewer = self.viewer
        viewer.rung, viewer.bytes_left, viewer.committed = None, 0.0, False

    def _commit(self, transfer: Transfer) -> None:
        """Its first bytes are on their way, so its rung can no longer change."""
        transfer.rung_is_open, self.viewer.committed = False, True

    def _finish(self, transfer: Transfer, arrived_s: float) -> None:
        transfer.arrived_s = arrived_s
        self.cancel(transfer)
        self._show_nothing()
        segment, rung = transfer.segment, transfer.rung
        if segment is not None and rung is not None and transfer.fills_buffer:
            seconds = arrived_s - transfer.requested_s - transfer.waited_s
            fields = segment, rung, transfer.sizes_bytes[rung], seconds, transfer.latency_s, arrived_s
            self._notify(transfer, self.client.receive_video(new_tuple(Download, fields)))

    def _notify(self, transfer: Transfer | None, plays_s: list[float]) -> None:
        if self.on_delivered and (transfer or plays_s):
            self.on_delivered(self, transfer, plays_s)


class Transport(ABC):
    """One kind of link in one cell. The defaults are for emulated links, which share the cell's channels."""

    is_emulated: ClassVar[bool] = True
    has_timeouts: ClassVar[bool] = True
    """Whether real players' timeouts have any meaning on its links."""
    energy_settling_s: ClassVar[float] = 0.0
    """The mean power may exceed the budget by more than the usual margin until this time."""

    def __init__(self, cell: Cell) -> None:
        self.cell = cell

    @abstractmethod
    def attach(self, client: Client, number: int, now_s: float) -> Station:
        """A station for a new client. Clients of a group with the same `number` get identical links."""

    def detach(self, station: Station) -> None:  # noqa: B027
        """Its client has left."""

    def begin_slot(self, now_s: float) -> None:  # noqa: B027
        """Called before any station is refreshed."""

    def turns(self, ranked: list[Viewer], now_s: float) -> tuple[Iterable[Viewer], float, float]:
        """The viewers to serve in order, the airtime for all of them, and the most for one."""
        cell = self.cell
        return ranked, math.inf if cell.channels is None else cell.channels * cell.slot_s, cell.slot_s

    def round_trip_s(self, group: Group, number: int, now_s: float) -> float:
        """Without jitter, for a client that has not joined yet."""
        return 0.0

    def use_link(self, group: Group, spec: LinkSpec) -> None:
        """Change a group's link, for its present clients too. Only links that have a `LinkSpec` can."""
        raise NotImplementedError

    @property
    def capacity_bps(self) -> float | None:
        """What all its clients can get together, if that has to be measured. 0 until it is."""
        return None


def stream_name(seed: int, group: Group, number: int) -> str:
    """What the names of a client's random streams begin with."""
    return f"{seed}/{group.name}/{number}"
