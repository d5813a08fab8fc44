"""`Experiment`: all that an engine needs to run a scenario, including when each client joins and leaves."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from itertools import accumulate, islice
from random import Random

from abrlab import limits
from abrlab.controller.cell import Cell, Group
from abrlab.media.ladder import Ladder
from abrlab.progress import Progress, no_progress
from abrlab.server.client.fetcher import Timeouts
from abrlab.server.radio.access_point import AccessPoint
from abrlab.server.radio.backhaul import Backhaul
from abrlab.server.radio.transports.byte import ByteTransport
from abrlab.server.radio.transports.contract import Transport
from abrlab.server.radio.transports.table import TableTransport
from abrlab.server.radio.transports.tcp import TcpTransport
from abrlab.testbed.scenario.build import CellBuilder
from abrlab.testbed.scenario.clients import Clients
from abrlab.testbed.scenario.content import filler_contents, open_contents, steered_ladders
from abrlab.testbed.scenario.schema import Scenario, error_context

MAX_VIDEO_LENGTHS = 5
"""A run without a `duration` stops at the latest this many video lengths after its last viewer joined."""


@dataclass(frozen=True, eq=False)
class PlannedViewer:
    """A client that will join during the run. Its start and stop times lie on slot boundaries."""

    name: str
    group: Group
    number: int
    player: str
    """`browser` or `emulated`. Bulk and web clients count as `emulated`."""
    steered: bool
    start_s: float
    stop_s: float
    timeouts: Timeouts | None = None

    @property
    def watches(self) -> bool:
        return self.group.traffic == "video"


def most_at_once(viewers: Sequence[PlannedViewer]) -> int:
    changes = sorted(change for v in viewers for change in ((v.start_s, 1), (v.stop_s, -1)))
    return max(accumulate(step for _, step in changes), default=0)


class Experiment:
    """The video, cell, access point and clients of one run. It holds the run's state, so it runs only once.

    If `ladders` is given, by group name, it replaces the scenario's videos. If `encodes` is false, a video
    that would have to be encoded is replaced by segments of its nominal sizes.
    """

    def __init__(
        self,
        scenario: Scenario,
        progress: Progress = no_progress,
        ladders: Mapping[str, Ladder] | None = None,
        encodes: bool = True,
    ) -> None:
        builder = CellBuilder(scenario)
        self.scenario = scenario
        self.name, self.duration_s = scenario.name, scenario.duration
        self._prepared = False
        self.warnings: list[str] = []
        """Warnings that reveal future arrivals. Unlike the cell's warnings, plugins cannot read them."""
        self.qoe_model, self.plugins, self.links = builder.qoe_model, builder.plugins, builder.links
        self.contents = (
            open_contents(scenario, progress, encodes) if ladders is None else filler_contents(ladders)
        )
        """Each group's video, by group name."""
        self.cell = cell = builder.cell(steered_ladders(self.contents))
        for content in self.contents.values():
            for warning in content.warnings:
                cell.warn(warning)
        groups = {group.name: group for group in cell.groups}
        visits = {clients.name: self._visits(clients) for clients in scenario.clients}
        last_starts_s = {
            group: max((s for s, _ in visits[name]), default=group.start_s) for name, group in groups.items()
        }
        self.planned_s = scenario.duration or max(s + g.ladder.duration_s for g, s in last_starts_s.items())
        """How long the run lasts if nothing stalls."""
        longest_s = max(
            (s + MAX_VIDEO_LENGTHS * g.ladder.duration_s for g, s in last_starts_s.items()), default=0.0
        )
        self.limit_s = self._round_up_to_slot(scenario.duration or longest_s)
        """When the run stops at the latest."""
        with self.error_context("access_point.slot"):
            limits.check_limit("slots", self.limit_s / cell.slot_s, limits.RUN_SLOTS)
        self.viewers = [
            planned
            for clients in scenario.clients
            for planned in self._plan(
                clients, groups.get(clients.name) or builder.group(clients), visits[clients.name]
            )
        ]
        """All clients, including bulk and web clients."""
        with self.error_context("clients.arrivals"):
            limits.check_limit("viewers at once", most_at_once(self.viewers), limits.VIEWERS)
        self.access_point = _access_point(builder, cell)

    def prepare(self) -> None:
        """Run the plugins' set-up, which can be slow. A second call does nothing."""
        if not self._prepared:
            with self.error_context():
                self.access_point.prepare()
            self._prepared = True

    def error_context(self, key: str = "") -> AbstractContextManager[None]:
        return error_context(self.scenario, key)

    def _visits(self, clients: Clients) -> list[tuple[float, float]]:
        """Each client's start and stop time. Arrivals depend only on the seed and the group's name."""
        stop_s = min(clients.stop or math.inf, self.duration_s or math.inf)
        if clients.arrivals is None:
            return [(clients.start, stop_s)] * clients.count
        drawn = clients.arrivals.visits(
            clients.start, Random(f"{self.scenario.seed}/{clients.name}/arrivals")
        )
        visits = [
            (start_s, min(leaves_s, stop_s))
            for start_s, leaves_s in islice(drawn, clients.count)
            if start_s < stop_s - self.cell.slot_s
        ]
        if clients.count and not visits:
            self.warnings.append(
                f"clients.{clients.name}: nobody arrives in time to take part. Decrease arrivals.every."
            )
        return visits

    def _plan(
        self, clients: Clients, group: Group, visits: list[tuple[float, float]]
    ) -> Iterator[PlannedViewer]:
        player = "browser" if clients.in_browser else "emulated"
        timeouts = clients.player_timeouts
        for number, (name, (start_s, stop_s)) in enumerate(zip(clients.viewer_names(), visits, strict=False)):
            times_s = self._round_up_to_slot(start_s), self._round_up_to_slot(min(stop_s, self.limit_s))
            yield PlannedViewer(name, group, number, player, clients.steered, *times_s, timeouts)

    def _round_up_to_slot(self, time_s: float) -> float:
        return math.ceil(time_s / self.cell.slot_s - 1e-6) * self.cell.slot_s


def _access_point(builder: CellBuilder, cell: Cell) -> AccessPoint:
    scenario = builder.scenario
    is_measured, all_real = scenario.access_point.link_knowledge == "measured", not builder.links
    cell.measures_links = is_measured or bool(scenario.real_groups and all_real)
    transports: dict[str, Transport] = {}
    if scenario.real_groups:
        transports |= dict.fromkeys(scenario.real_groups, TcpTransport(cell, owns_cell=all_real))
    transports |= dict.fromkeys(builder.links, ByteTransport(cell, builder.links, scenario.seed))
    on_tables = [clients.name for clients in scenario.clients if clients.table]
    transports |= dict.fromkeys(on_tables, TableTransport(cell, scenario.seed))
    backhaul = None
    if builder.backhaul:
        link = builder.backhaul.source(cell.slot_s)
        link.start(0, Random(f"{scenario.seed}/backhaul"))
        backhaul = Backhaul(cell, link, scenario.access_point.link_knowledge != "exact")
    options = scenario.access_point.weights_every, scenario.access_point.avoid_timeouts
    return AccessPoint(
        cell, builder.scheduler, builder.policies, transports, scenario.seed, backhaul, *options
    )
