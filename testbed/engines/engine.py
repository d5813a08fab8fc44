"""What every engine does: have viewers join and leave on time, and score whoever is there at the end."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from abrlab.errors import InputError
from abrlab.server.radio.transports.contract import EPSILON_S, Station, stream_name
from abrlab.testbed.results.recorder import Recorder
from abrlab.testbed.scenario.experiment import Experiment, PlannedViewer
from abrlab.testbed.scenario.schema import NEEDS_DURATION, Scenario, error_context


@dataclass(frozen=True)
class RunOptions:
    """How a run is carried out. None of this changes its result."""

    out: Path | None = None
    keep_media: bool = False
    """Store the bytes that each emulated player received."""
    watch: Callable[["Engine"], None] | None = None
    """Called now and then, for a display."""


class Engine(ABC):
    """Subclasses supply the clock and the players."""

    name: str
    needs_viewers = True
    """False for an engine that goes on with none."""
    recorder: Recorder

    def __init__(self, experiment: Experiment, options: RunOptions) -> None:
        self.experiment = experiment
        self.options = options
        self.access_point = experiment.access_point
        self.present: dict[PlannedViewer, Station] = {}
        """Those that have joined and are not yet scored."""
        self.summary: dict[str, Any] = {}
        """The engine's own fields of the run's JSON."""
        self._to_join: deque[PlannedViewer] = deque()
        self._viewer_count = 0
        """Of those present or to come. Other traffic does not keep a run going."""
        self._next_change_s = 0.0
        self._ends_s: dict[PlannedViewer, float] = {}

    @classmethod
    def check(cls, scenario: Scenario) -> None:
        """Refuse what this engine cannot run, before any slow work."""
        played = [clients for clients in scenario.clients if clients.count] or scenario.clients
        for clients in played if cls.needs_viewers else ():
            if clients.is_real:
                with error_context(scenario, f"clients.{clients.name}.link"):
                    raise InputError(
                        "a real link needs real players, which only `abrlab serve` takes; "
                        "use that, or give this group a rate in its place"
                    )
        if cls.needs_viewers and not any(clients.count for clients in scenario.clients):
            with error_context(scenario, "clients.count"):
                raise InputError("every group is empty; give one at least one viewer")
        if cls.needs_viewers and not (scenario.duration or any(c.count for c in scenario.video_clients)):
            with error_context(scenario, "duration"):
                raise InputError(NEEDS_DURATION)

    @abstractmethod
    def run(self) -> None:
        """Run to the end. However it ends, every viewer is scored up to `recorder.now_s`."""

    @abstractmethod
    def joined(self, planned: PlannedViewer, station: Station) -> None:
        """The viewer has joined the access point."""

    @abstractmethod
    def left(self, planned: PlannedViewer, station: Station, end_s: float) -> None:
        """The viewer's time is over."""

    def plan(self, viewers: Sequence[PlannedViewer]) -> None:
        """Have these viewers join and leave at their times."""
        self._to_join = deque(sorted([*self._to_join, *viewers], key=lambda planned: planned.start_s))
        self._viewer_count += sum(planned.watches for planned in viewers)
        self._ends_s |= {planned: planned.stop_s for planned in viewers}
        self._next_change_s = 0.0

    @property
    def has_viewers(self) -> bool:
        return self._viewer_count > 0

    def traffic_seed(self, planned: PlannedViewer) -> str:
        return f"{stream_name(self.access_point.seed, planned.group, planned.number)}/traffic"

    def begin_slot(self, now_s: float) -> bool:
        """Call it before the access point's slot. False once no viewer is left or to come."""
        self.recorder.sample(now_s)
        return (
            now_s <= self._next_change_s - EPSILON_S or self._join_and_leave(now_s) or not self.needs_viewers
        )

    def ends_early(self, planned: PlannedViewer, finished_s: float) -> None:
        """The viewer has fetched the whole video, and will have played it by then."""
        if planned in self._ends_s:
            self._ends_s[planned] = min(planned.stop_s, finished_s)
            self._next_change_s = min(self._next_change_s, finished_s)

    def end_all(self) -> None:
        """End the time of those present, and cancel those still to come."""
        while self._to_join:
            del self._ends_s[self._to_join.pop()]
        for planned in list(self.present):
            self._end(planned, self.recorder.now_s)
        self._viewer_count = 0

    def _join_and_leave(self, now_s: float) -> bool:
        while self._to_join and self._to_join[0].start_s < now_s + EPSILON_S:
            planned = self._to_join.popleft()
            station = self.access_point.join(
                planned.group, planned.number, planned.name, planned.start_s, planned.steered
            )
            self.present[planned], station.times_out = station, planned.timeouts is not None
            if planned.watches:
                self.recorder.follow(station)
            self.joined(planned, station)
        for planned in [planned for planned in self.present if self._ends_s[planned] < now_s + EPSILON_S]:
            self._end(planned, now_s)
        changes_s = [self._ends_s[planned] for planned in self.present]
        if self._to_join:
            changes_s.append(self._to_join[0].start_s)
        lasts = self.experiment.cell.loops and now_s < self.experiment.limit_s - EPSILON_S
        if lasts:
            changes_s.append(self.experiment.limit_s)
        self._next_change_s = min(changes_s, default=float("inf"))
        return lasts or self.has_viewers

    def _end(self, planned: PlannedViewer, now_s: float) -> None:
        station, end_s = self.present.pop(planned), min(self._ends_s.pop(planned), now_s)
        self._viewer_count -= planned.watches
        if not planned.watches:
            self.recorder.add_background(station, end_s)
        self.left(planned, station, end_s)
