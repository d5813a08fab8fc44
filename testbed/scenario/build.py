"""From a `Scenario` to the objects that run it."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from abrlab import limits
from abrlab.controller.cell import Cell, Group, Table, name_policy, name_scheduler
from abrlab.controller.contract import Policy, Scheduler
from abrlab.controller.plugins import POLICIES, QOE_MODELS, SCHEDULERS, Kind, Made, Plugin, load_plugin
from abrlab.controller.qoe import Qoe, for_ladder, non_finite_value
from abrlab.controller.trace import Trace
from abrlab.errors import InputError
from abrlab.media.ladder import DEFAULT_BITRATES_BPS, Ladder
from abrlab.progress import Progress, no_progress
from abrlab.server.radio.links.spec import LinkSpec
from abrlab.server.radio.transports.table import spread_rungs
from abrlab.testbed.scenario.clients import DEFAULT_BUFFER_S, Clients, trace_options
from abrlab.testbed.scenario.content import open_contents, steered_ladders
from abrlab.testbed.scenario.links import build_backhaul, build_links
from abrlab.testbed.scenario.naming import blame
from abrlab.testbed.scenario.schema import Scenario
from abrlab.testbed.scenario.values import plugin_parts
from abrlab.testbed.traces.read import read_traces, summarise_warnings

# For what needs no video: solving table links, and other traffic.
_NOMINAL_LADDER = Ladder(
    DEFAULT_BITRATES_BPS, (1.0,), (tuple(int(rate / 8) for rate in DEFAULT_BITRATES_BPS),)
)


class Parts:
    """All of a scenario but its video. It is built first, so that a mistake shows before a long encode."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.plugins: dict[str, Plugin[Any]] = {}
        """All of them, by key."""
        self._loaded: dict[tuple[str, str], Plugin[Any]] = {}
        """A thousand groups may name the same one."""
        self.scheduler: Plugin[Scheduler] = self._plugin(
            SCHEDULERS, "access_point.scheduler", scenario.access_point.scheduler
        )
        self.policies: dict[str, Plugin[Policy]] = {
            clients.name: self._plugin(POLICIES, f"clients.{clients.name}.policy", clients.policy)
            for clients in scenario.video_clients
        }
        self.qoe_model: Plugin[Qoe] = self._plugin(QOE_MODELS, "qoe.model", scenario.qoe.model)
        self.links: Mapping[str, LinkSpec] = build_links(scenario)
        self.backhaul = build_backhaul(scenario)
        self.plugins |= {
            f"clients.{name}.link": link.plugin for name, link in self.links.items() if link.plugin
        }
        self._training: list[Trace] = []
        if scenario.training_traces:
            with blame(scenario, "training_traces"):
                options = trace_options(scenario.training_trace_options)
                self._training = read_traces(scenario.path(scenario.training_traces), options)

    def cell(self, ladders: Mapping[str, Ladder]) -> Cell:
        """`ladders` is by group."""
        scenario, settings = self.scenario, self.scenario.access_point
        cell = Cell(
            tuple(self.group(clients, ladders[clients.name]) for clients in scenario.video_clients),
            self._qoe({id(ladder): ladder for ladder in ladders.values()}.values()),
            settings.slot,
            scenario.channels,
            settings.power_budget,
            settings.peak_power,
            loops=scenario.duration is not None,
            training_traces=tuple(self._training),
            decentralised=settings.pricing == "decentralised",
        )
        played = (
            rate.trace for link in (*self.links.values(), self.backhaul) if link for rate in link.traces
        )
        for warning in summarise_warnings((*played, *self._training)):
            cell.warn(warning)
        for name, link in self.links.items():
            for netem in (link.netem, *link.power_levels, *(state.netem for state in link.fading)):
                for warning in netem.warnings:
                    cell.warn(f"clients.{name}: {warning}")
        for clients in scenario.clients:
            for warning in clients.unmet_habits():
                cell.warn(f"clients.{clients.name}.{warning}")
        name_scheduler(cell, self.scheduler.name, self.scheduler.cls.works_with)
        for group in cell.groups:
            policy = self.policies[group.name]
            name_policy(cell, group, policy.name, policy.cls.works_with)
        return cell

    def _plugin(self, kind: Kind[Made], key: str, choice: str | dict[str, Any]) -> Plugin[Made]:
        same = kind.noun, repr(choice)
        if same not in self._loaded:
            with blame(self.scenario, key):
                self._loaded[same] = load_plugin(kind, *plugin_parts(choice), Path(self.scenario.folder))
        self.plugins[key] = self._loaded[same]
        return self.plugins[key]

    def _qoe(self, ladders: Collection[Ladder]) -> Qoe:
        qoe = self.qoe_model.make()
        for key, weight in self.scenario.qoe:
            if key != "model" and weight is not None:
                object.__setattr__(qoe, "startup_grace_s" if key == "startup_grace" else key, weight)
        with blame(self.scenario), self.qoe_model.answering():
            if problem := self.qoe_model.sources and non_finite_value(qoe, ladders):
                raise self.qoe_model.failure(f"gives {problem}; it must be a finite number")
            tops = {
                max(float(qoe.utility(ladder, 0, rung)) for rung in range(ladder.rung_count)): ladder
                for ladder in ladders
            }
        return qoe if self.scenario.version == 1 or not tops else for_ladder(qoe, tops[max(tops)])

    def group(self, clients: Clients, ladder: Ladder = _NOMINAL_LADDER) -> Group:
        buffer_s = clients.buffer or DEFAULT_BUFFER_S
        group = Group(clients.name, clients.count, ladder, buffer_s, clients.weight, clients.powers)
        start_s = clients.start + (clients.arrivals.every if clients.arrivals else 0.0)
        group = replace(group, start_s=start_s, traffic=clients.traffic)
        if clients.table:
            table, slot_s = clients.table.table(), self.scenario.access_point.slot
            ladder = _table_ladder(table, ladder, slot_s)
            return replace(group, table=table, ladder=ladder, buffer_limit_s=table.buffer_slots * slot_s)
        with blame(self.scenario, f"clients.{clients.name}.buffer"):
            if buffer_s < ladder.segment_duration_s * (1 - 1e-2):
                raise InputError(
                    f"{buffer_s:g} s cannot hold a segment of {ladder.segment_duration_s:g} s; raise it"
                )
            limits.check_limit("segments", buffer_s / ladder.segment_duration_s, limits.SEGMENTS)
        if clients.traffic == "video":
            group = replace(
                group,
                startup_buffer_s=self._held_s(clients, "startup_buffer", group),
                resume_buffer_s=self._held_s(clients, "resume_buffer", group),
                abandons=bool(clients.abandon),
            )
        if clients.is_real:
            return group
        link = self.links[clients.name]
        means_bps = link.mean_goodputs_bps() if self.scenario.access_point.link_knowledge == "exact" else None
        return replace(group, round_trip_s=2 * link.netem.delay_s, mean_goodputs_bps=means_bps)

    def _held_s(self, clients: Clients, key: str, group: Group) -> float:
        """A start-up or resume buffer, which the player must be able to reach in whole segments."""
        held_s, segment_s = getattr(clients, key) or 0.0, group.ladder.segment_duration_s
        most_s = min(int(group.buffer_limit_s / segment_s + 0.02) * segment_s, group.buffer_limit_s)
        if held_s > most_s + 1e-3:
            with blame(self.scenario, f"clients.{clients.name}.{key}"):
                raise InputError(
                    f"{held_s:g} s is never reached: a buffer of {group.buffer_limit_s:g} s holds "
                    f"{most_s:g} s in segments of {segment_s:g} s; lower it, or raise buffer"
                )
        return held_s


def build_cell(scenario: Scenario, progress: Progress = no_progress) -> Cell:
    """The cell alone, to be solved. Table links need no video for that."""
    parts = Parts(scenario)
    if scenario.clients[0].table:
        parts.qoe_model = load_plugin(QOE_MODELS, "lin")
        return parts.cell(dict.fromkeys(parts.policies, _NOMINAL_LADDER))
    return parts.cell(steered_ladders(open_contents(scenario, progress)))


def _table_ladder(table: Table, video: Ladder, slot_s: float) -> Ladder:
    rungs = spread_rungs(len(table.quality_cost), video.rung_count)
    return Ladder(
        tuple(video.bitrates_bps[rung] for rung in rungs),
        (table.play_slots * slot_s,) * video.segment_count,
        tuple(tuple(sizes[rung] for rung in rungs) for sizes in video.sizes_bytes),
        video.heights and tuple(video.heights[rung] for rung in rungs),
        video.vmaf and tuple(tuple(scores[rung] for rung in rungs) for scores in video.vmaf),
    )
