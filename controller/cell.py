"""The cell as plugins see it: only what a real access point could know."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from random import Random
from typing import Any, NamedTuple, TypeVar, cast

from abrlab.controller.qoe import Qoe
from abrlab.controller.trace import Trace
from abrlab.media.ladder import Ladder

Outcome = TypeVar("Outcome")
SharedState = TypeVar("SharedState", bound="Coordinator")

HISTORY_LENGTH = 32


class Download(NamedTuple):
    """One delivered video segment."""

    segment: int
    rung: int
    size_bytes: int
    seconds: float
    """From request to last byte, without the time that the policy chose to wait."""
    latency_s: float
    """The part of `seconds` that is known to be round-trip time."""
    finished_s: float

    @property
    def throughput_bps(self) -> float:
        """The rate while bytes flowed, queueing behind other viewers included."""
        return 8 * self.size_bytes / max(self.seconds - self.latency_s, 1e-6)


class PartialDownload(NamedTuple):
    """A video segment that has begun to arrive."""

    rung: int
    size_bytes: int
    received_bytes: float
    seconds: float
    """Since the request, without the time that the policy chose to wait."""
    latency_s: float
    """The part of `seconds` that is known to be round-trip time."""

    @property
    def bytes_left(self) -> float:
        return self.size_bytes - self.received_bytes

    @property
    def throughput_bps(self) -> float:
        """The rate so far while bytes flowed, queueing behind other viewers included."""
        return 8 * self.received_bytes / max(self.seconds - self.latency_s, 1e-6)

    @property
    def seconds_left(self) -> float:
        """At that rate."""
        return 8 * self.bytes_left / self.throughput_bps


@dataclass(frozen=True)
class Table:
    """A table link: a whole segment a slot, delivered with a probability."""

    buffer_slots: int
    play_slots: int
    powers: tuple[float, ...]
    quality_cost: tuple[float, ...]
    """By rung."""
    success: tuple[tuple[tuple[float, ...], ...], ...]
    """By channel state, rung and power level. There is one state when the channel does not fade."""
    transitions: tuple[tuple[float, ...], ...] = ((1.0,),)
    outage_period_cost: float = 0.0
    switch_cost: float = 0.0

    def airtimes(self, channel_state: int) -> list[float]:
        """By rung, the share of a channel that keeps up with playback, at the best power level."""
        return [1 / (max(*success, 1e-9) * self.play_slots) for success in self.success[channel_state]]


@dataclass(frozen=True, eq=False)
class Group:
    """Viewers with the same settings: one `[[clients]]` entry."""

    name: str
    count: int
    ladder: Ladder
    """On a table link it has the table's rungs, and its segments last `play_slots` slots."""
    buffer_limit_s: float
    weight: float = 1.0
    powers: tuple[float, ...] = (1.0,)
    """By power level."""
    round_trip_s: float = 0.0
    mean_goodputs_bps: tuple[float, ...] | None = None
    """By power level, over loss and fades, while holding a channel. None where it is not known in advance."""
    table: Table | None = None
    start_s: float = 0.0
    """When they join; or with arrivals, when the first is expected."""
    stop_s: float | None = None
    """Always None: plugins are never told when viewers will leave."""
    traffic: str = "video"
    """Or `bulk` or `web`, for clients that only compete with the viewers. Those have no policy."""
    startup_buffer_s: float = 0.0
    """The video that a player holds before play starts. See `Viewer.held_s`."""
    resume_buffer_s: float = 0.0
    """And before play resumes after a stall."""
    abandons: bool = False
    """Whether its emulated players can give up a download. See `Policy.abandon`."""


@dataclass(slots=True, eq=False, weakref_slot=True)
class Viewer:
    """One viewer's present state. The access point keeps it current; plugins only read it."""

    name: str
    group: Group
    random: Random
    """A stream of the run's seed, for this viewer's policy alone."""
    joined_s: float = 0.0
    steered: bool = True
    """False when the player picks its own rungs."""
    buffer_s: float = 0.0
    goodputs_bps: tuple[float, ...] = ()
    """By power level, now, while holding a channel. Empty on table links and in `replay`."""
    link_rate_bps: float = 0.0
    """The present goodput at the highest power. On a table link, the lowest rung's expected goodput."""
    channel_state: int = 0
    segment: int = 0
    """The video segment under way, or else the next."""
    segments_left: int | None = None
    """`segment` included. None when the video loops."""
    last_rung: int | None = None
    rung: int | None = None
    """The rung chosen for `segment`. None while none is."""
    power_level: int = 0
    bytes_left: float = 0.0
    """Of `segment` at `rung`."""
    committed: bool = False
    """True once the rung can no longer change."""
    history: tuple[Download, ...] = ()
    last_served_s: float = -1.0
    delivered_bytes: float = 0.0
    airtime_s: float = 0.0
    energy: float = 0.0
    """Power × seconds."""
    held_s: float = 0.0
    """Video that waits for a start-up or resume buffer to fill. The viewer is stalled, so `buffer_s` is 0."""


class Coordinator:
    """State that a cell's policies and scheduler share, such as prices. See `Cell.shared`."""

    def __init__(self, cell: "Cell") -> None:
        self.cell = cell

    @classmethod
    def steers(cls, cell: "Cell", group: Group) -> bool:
        """Whether the group's present policy lists this coordinator in its `works_with`."""
        return issubclass(cls, cell._policies_work_with.get(group.name, ()))

    @classmethod
    def schedules(cls, cell: "Cell") -> bool:
        """Whether the cell's present scheduler lists this coordinator in its `works_with`."""
        return issubclass(cls, cell._scheduler_works_with)

    def joined(self, viewer: Viewer, now_s: float) -> None:
        """Called once the viewer is in `cell.viewers`."""

    def left(self, viewer: Viewer, now_s: float) -> None:
        """Called once the viewer is gone from `cell.viewers`."""

    def update(self, now_s: float) -> None:
        """Called at the start of every slot, with every viewer current. It must be quick."""

    def summary(self) -> Mapping[str, Any]:
        """Fields to add to the run's JSON, such as a prediction."""
        return {}

    def explain(self) -> Mapping[str, Any]:
        """JSON-ready material for the report, stored with the run."""
        return {}


def _work_at_once(work: Callable[[], Any], done: Callable[[Any], None]) -> None:
    done(work())


@dataclass(eq=False)
class Cell:
    """One access point and its viewers."""

    groups: tuple[Group, ...]
    qoe: Qoe
    slot_s: float = 0.02
    channels: int | None = None
    """None when each viewer has a channel of its own."""
    power_budget: float | None = None
    peak_power: float | None = None
    loops: bool = False
    training_traces: tuple[Trace, ...] = ()
    scheduler: str = "round-robin"
    policies: dict[str, str] = field(default_factory=dict)
    """Each group's policy, by name."""
    decentralised: bool = False
    """Whether clients, not the access point, solve their own problems at an announced price."""
    measures_links: bool = False
    """Whether a link's rate is learnt only from what is sent on it, and so is stale while nothing is."""
    viewers: list[Viewer] = field(default_factory=list)
    """Those present now. Coordinators made in mid-run find some here already."""
    airtime_price: float = 0.0
    power_price: float = 0.0
    warnings: list[str] = field(default_factory=list)
    coordinators: dict[type[Coordinator], Coordinator] = field(default_factory=dict)
    run_in_background: Callable[[Callable[[], Any], Callable[[Any], None]], None] = _work_at_once
    others: list[Viewer] = field(default_factory=list)
    """The bulk and web clients present now. They are in neither `viewers` nor `groups`."""
    backhaul_bps: float | None = None
    """The present rate of the bottleneck that all clients share, if there is one and it is known."""
    arrived_groups: tuple[Group, ...] = ()
    """Those of `groups` that have had a viewer so far, in the same order."""
    _policies_work_with: dict[str, tuple[type[Coordinator], ...]] = field(default_factory=dict)
    _scheduler_works_with: tuple[type[Coordinator], ...] = ()

    def shared(self, kind: type[SharedState]) -> SharedState:
        """The cell's one coordinator of this kind, made on first use."""
        if kind not in self.coordinators:
            made = kind(self)
            # A new dict, since the slot loop may be walking the old one on another thread.
            self.coordinators = {**self.coordinators, kind: made}
        return cast(SharedState, self.coordinators[kind])

    def in_background(self, work: Callable[[], Outcome], done: Callable[[Outcome], None]) -> None:
        """Do slow `work` without holding up a wall clock; `done` gets its result between two slots.

        On a virtual clock both happen at once, which keeps runs repeatable.
        """
        self.run_in_background(work, done)

    def warn(self, message: str) -> None:
        """Tell the user something about this run, once."""
        if message not in self.warnings:
            self.warnings.append(message)


def opening_groups(cell: Cell) -> list[Group]:
    """The groups whose viewers join at time 0. `prepare` runs before they do."""
    return [group for group in cell.groups if group.count and group.start_s == 0]


def name_policy(cell: Cell, group: Group, name: str, works_with: tuple[type[Coordinator], ...]) -> None:
    """Record a group's policy. It is no method, as plugins must not call it."""
    cell.policies[group.name], cell._policies_work_with[group.name] = name, works_with


def name_scheduler(cell: Cell, name: str, works_with: tuple[type[Coordinator], ...]) -> None:
    cell.scheduler, cell._scheduler_works_with = name, works_with


def add_viewer(cell: Cell, viewer: Viewer) -> None:
    cell.viewers.append(viewer)
    if viewer.group not in cell.arrived_groups:
        arrived = {viewer.group, *cell.arrived_groups}
        cell.arrived_groups = tuple(group for group in cell.groups if group in arrived)
    for coordinator in cell.coordinators.values():
        coordinator.joined(viewer, viewer.joined_s)


def remove_viewer(cell: Cell, viewer: Viewer, now_s: float) -> None:
    cell.viewers.remove(viewer)
    for coordinator in cell.coordinators.values():
        coordinator.left(viewer, now_s)
