"""Building a scenario's plugins, links and `Cell`. This reads its plugin files and traces."""

import math
import os
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from abrlab import limits
from abrlab.controller.cell import Cell, Group, Table, name_policy, name_scheduler
from abrlab.controller.contract import Policy, Scheduler
from abrlab.controller.plugins import LINKS, POLICIES, QOE_MODELS, SCHEDULERS, Kind, Made, Plugin, load_plugin
from abrlab.controller.qoe import Qoe, for_ladder, non_finite_value
from abrlab.controller.trace import Trace
from abrlab.errors import InputError
from abrlab.media.ladder import DEFAULT_BITRATES_BPS, Ladder
from abrlab.progress import Progress, no_progress
from abrlab.server.radio.links.netem import parse_netem
from abrlab.server.radio.links.profiles import find_profile
from abrlab.server.radio.links.sources import TraceRate
from abrlab.server.radio.links.spec import STEADY, FadeState, LinkSpec, RateReports
from abrlab.server.radio.transports.table import spread_rungs
from abrlab.testbed.scenario.clients import DEFAULT_BUFFER_S, Clients
from abrlab.testbed.scenario.content import open_contents, steered_ladders
from abrlab.testbed.scenario.links import BackhaulSection, trace_options
from abrlab.testbed.scenario.schema import Scenario, error_context
from abrlab.testbed.scenario.values import plugin_parts
from abrlab.testbed.traces.read import read_traces, summarise_warnings
from abrlab.units import parse_duration

# A placeholder where no video is needed: for solving table links, and for bulk and web clients.
_NOMINAL_LADDER = Ladder(
    DEFAULT_BITRATES_BPS, (1.0,), (tuple(int(rate / 8) for rate in DEFAULT_BITRATES_BPS),)
)


class CellBuilder:
    """Loads a scenario's plugins and links, and builds its `Cell` once the ladders are known.

    Create it before opening the video, so that mistakes are reported before a long encode.
    """

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.plugins: dict[str, Plugin[Any]] = {}
        """Every plugin, by the scenario key that names it."""
        self._loaded: dict[tuple[str, str], Plugin[Any]] = {}
        """Each plugin is loaded once, however many groups name it."""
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
            with error_context(scenario, "training_traces"):
                options = trace_options(scenario.training_trace_options)
                self._training = read_traces(scenario.path(scenario.training_traces), options)

    def cell(self, ladders: Mapping[str, Ladder]) -> Cell:
        """`ladders` maps each video group's name to its ladder."""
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
            for key, name in clients.player_files.items():
                if not os.path.isfile(scenario.path(name)):
                    with error_context(scenario, f"clients.{clients.name}.{key}"):
                        raise InputError(f"there is no file {scenario.path(name)}")
            for warning in clients.browser_warnings():
                cell.warn(f"clients.{clients.name}.{warning}")
        name_scheduler(cell, self.scheduler.name, self.scheduler.cls.works_with)
        for group in cell.groups:
            policy = self.policies[group.name]
            name_policy(cell, group, policy.name, policy.cls.works_with)
        return cell

    def _plugin(self, kind: Kind[Made], key: str, choice: str | dict[str, Any]) -> Plugin[Made]:
        cache_key = kind.noun, repr(choice)
        if cache_key not in self._loaded:
            with error_context(self.scenario, key):
                self._loaded[cache_key] = load_plugin(kind, *plugin_parts(choice), Path(self.scenario.folder))
        self.plugins[key] = self._loaded[cache_key]
        return self.plugins[key]

    def _qoe(self, ladders: Collection[Ladder]) -> Qoe:
        qoe = self.qoe_model.make()
        for key, weight in self.scenario.qoe:
            if key != "model" and weight is not None:
                object.__setattr__(qoe, "startup_grace_s" if key == "startup_grace" else key, weight)
        with error_context(self.scenario), self.qoe_model.answering():
            if problem := self.qoe_model.sources and non_finite_value(qoe, ladders):
                raise self.qoe_model.failure(f"gives {problem}, but it must be a finite number")
            by_top_utility = {
                max(float(qoe.utility(ladder, 0, rung)) for rung in range(ladder.rung_count)): ladder
                for ladder in ladders
            }
        return (
            qoe
            if self.scenario.version == 1 or not by_top_utility
            else for_ladder(qoe, by_top_utility[max(by_top_utility)])
        )

    def group(self, clients: Clients, ladder: Ladder = _NOMINAL_LADDER) -> Group:
        buffer_s = clients.buffer or DEFAULT_BUFFER_S
        group = Group(clients.name, clients.count, ladder, buffer_s, clients.weight, clients.powers)
        start_s = clients.start + (clients.arrivals.every if clients.arrivals else 0.0)
        group = replace(group, start_s=start_s, traffic=clients.traffic)
        if clients.table:
            table, slot_s = clients.table.table(), self.scenario.access_point.slot
            ladder = _table_ladder(table, ladder, slot_s)
            return replace(group, table=table, ladder=ladder, buffer_limit_s=table.buffer_slots * slot_s)
        with error_context(self.scenario, f"clients.{clients.name}.buffer"):
            if buffer_s < ladder.segment_duration_s * (1 - 1e-2):
                raise InputError(
                    f"{buffer_s:g} s cannot hold a segment of {ladder.segment_duration_s:g} s. "
                    "Increase the buffer."
                )
            limits.check_limit("segments", buffer_s / ladder.segment_duration_s, limits.SEGMENTS)
        if clients.traffic == "video":
            group = replace(
                group,
                startup_buffer_s=self._buffer_threshold_s(clients, "startup_buffer", group),
                resume_buffer_s=self._buffer_threshold_s(clients, "resume_buffer", group),
                abandons=bool(clients.abandon),
            )
        if clients.is_real:
            return group
        link = self.links[clients.name]
        means_bps = link.mean_goodputs_bps() if self.scenario.access_point.link_knowledge == "exact" else None
        return replace(group, round_trip_s=2 * link.netem.delay_s, mean_goodputs_bps=means_bps)

    def _buffer_threshold_s(self, clients: Clients, key: str, group: Group) -> float:
        """The value of `startup_buffer` or `resume_buffer`, checked to be reachable with whole segments."""
        threshold_s, segment_s = getattr(clients, key) or 0.0, group.ladder.segment_duration_s
        reachable_s = min(int(group.buffer_limit_s / segment_s + 0.02) * segment_s, group.buffer_limit_s)
        if threshold_s > reachable_s + 1e-3:
            with error_context(self.scenario, f"clients.{clients.name}.{key}"):
                raise InputError(
                    f"{threshold_s:g} s is never reached: a buffer of {group.buffer_limit_s:g} s holds "
                    f"{reachable_s:g} s in segments of {segment_s:g} s. Decrease it, or increase buffer."
                )
        return threshold_s


def build_cell(scenario: Scenario, progress: Progress = no_progress) -> Cell:
    """Build only the cell, for `solve`. With table links, no video is opened."""
    builder = CellBuilder(scenario)
    if scenario.clients[0].table:
        builder.qoe_model = load_plugin(QOE_MODELS, "lin")
        return builder.cell(dict.fromkeys(builder.policies, _NOMINAL_LADDER))
    return builder.cell(steered_ladders(open_contents(scenario, progress)))


def _table_ladder(table: Table, video: Ladder, slot_s: float) -> Ladder:
    rungs = spread_rungs(len(table.quality_cost), video.rung_count)
    return Ladder(
        tuple(video.bitrates_bps[rung] for rung in rungs),
        (table.play_slots * slot_s,) * video.segment_count,
        tuple(tuple(sizes[rung] for rung in rungs) for sizes in video.sizes_bytes),
        video.heights and tuple(video.heights[rung] for rung in rungs),
        video.vmaf and tuple(tuple(scores[rung] for rung in rungs) for scores in video.vmaf),
    )


def build_links(scenario: Scenario) -> dict[str, LinkSpec]:
    """The emulated byte links, by group name. Groups on table links or real links have no entry."""
    emulated = [clients for clients in scenario.clients if not (clients.table or clients.is_real)]
    return {clients.name: _link(scenario, clients) for clients in emulated}


def build_backhaul(scenario: Scenario) -> LinkSpec | None:
    spec = _rate_of(scenario, scenario.backhaul, "backhaul") if scenario.backhaul else None
    if spec and len(spec.traces) > 1:
        with error_context(scenario, "backhaul.trace"):
            raise InputError(
                f"it holds {len(spec.traces)} traces, but there is only one backhaul. Name a single trace."
            )
    return spec


def _rate_of(scenario: Scenario, section: Clients | BackhaulSection, key: str) -> LinkSpec:
    with error_context(scenario, f"{key}.trace"):
        traces = (
            read_traces(scenario.path(section.trace), trace_options(section.trace_options))
            if section.trace
            else []
        )
    offset = section.trace_offset
    return LinkSpec(
        section.rate or math.inf,
        tuple(TraceRate(trace, section.trace_scale or 1.0) for trace in traces),
        trace_offset_s=None
        if offset == "random"
        else 0.0
        if offset == "join"
        else parse_duration(offset or 0),
        trace_starts_at_join=offset == "join",
    )


def _link(scenario: Scenario, clients: Clients) -> LinkSpec:
    with error_context(scenario, f"clients.{clients.name}.link"):
        plugin = (
            load_plugin(LINKS, *plugin_parts(clients.link), Path(scenario.folder)) if clients.link else None
        )
    fading = tuple(
        FadeState(state.duration, state.rate_scale, parse_netem(state.netem))
        for state in clients.fading or ()
    )
    spec = _rate_of(scenario, clients, f"clients.{clients.name}")
    knowledge = scenario.access_point.link_knowledge
    if clients.profile and not clients.has_own_rate:
        spec = LinkSpec(find_profile(clients.profile).rate_bps or math.inf)
    return replace(
        spec,
        netem=parse_netem(clients.netem or ""),
        power_levels=tuple(parse_netem(level.netem) for level in clients.levels),
        fading=find_profile(clients.profile).fading if clients.profile else fading or STEADY,
        plugin=plugin,
        wifi=clients.wifi.wifi(scenario.access_point.neighbours or 0) if clients.wifi else None,
        draws_every_frame=scenario.version == 1,
        reports=None if isinstance(knowledge, str) else RateReports(knowledge.error, knowledge.delay),
    )
