"""Following a run on any engine, and turning it into a result."""

import json
import math
from collections import deque
from collections.abc import Mapping, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Any

from abrlab.controller.cell import Coordinator
from abrlab.controller.decision import new_tuple
from abrlab.controller.plugins import FAULTS, Kind, Plugin
from abrlab.errors import quote
from abrlab.media.ladder import Ladder
from abrlab.server.radio.transports.contract import EPSILON_S, Station, Transfer
from abrlab.testbed.results.folder import DecisionTable, RunFolder, changed_sources
from abrlab.testbed.results.playback_log import NEVER_S, MeasuredBy, PlaybackLog, Received
from abrlab.testbed.results.result import Result
from abrlab.testbed.results.scoring import (
    Figures,
    Scorecard,
    cost_per_slot,
    is_brief,
    length_warnings,
    qoe_weights,
    score_cell,
)
from abrlab.testbed.scenario.experiment import Experiment, most_at_once
from abrlab.testbed.scenario.schema import without_origin_credentials

_COORDINATORS = Kind("coordinator", Coordinator, "", {})
_SAMPLE_S = 0.25
_MOST_BUFFER_SAMPLES = 1_000_000


class Recorder:
    """An engine calls `follow` as a viewer joins, `sample` every slot, and `score` as its time ends."""

    def __init__(self, experiment: Experiment, engine: str, out: Path | None) -> None:
        self._experiment, self._engine = experiment, engine
        self.following: dict[Station, Scorecard] = {}
        """The viewers that are not yet scored, with what the access point delivered to each."""
        self.now_s = 0.0
        self.marks_brief_visits = False
        """Whether viewers that stayed only for a moment are left out of the means."""
        self._clients: deque[Figures] = deque()
        self._background: deque[Figures] = deque()
        self._unplayed_rows: dict[Station, list[tuple[object, ...]]] = {}
        """The table rows of segments whose play time is not yet known."""
        self._sampled = (0.0, 0.0, 0.0)
        """The time, airtime and energy at the last sample."""
        cell, scenario = experiment.cell, experiment.scenario
        wanted_s = max(
            _SAMPLE_S, experiment.planned_s * most_at_once(experiment.viewers) / _MOST_BUFFER_SAMPLES
        )
        self._sample_every_s = max(math.floor(wanted_s / cell.slot_s), 1) * cell.slot_s
        about = {
            "engine": engine,
            "seed": scenario.seed,
            "scheduler": cell.scheduler,
            "qoe_weights": qoe_weights(cell.qoe),
            "video": _describe(experiment.contents[cell.groups[0].name].ladder) if cell.groups else None,
            "videos": {name: _describe(content.ladder) for name, content in experiment.contents.items()},
        }
        for warning in changed_sources(Path(scenario._source), experiment.plugins):
            cell.warn(warning)
        self._scenario = without_origin_credentials(scenario.resolved())
        self.folder = None if out is None else RunFolder(out, self._scenario, about, experiment.plugins)
        self._decisions = self.folder and DecisionTable(self.folder, cell.warn)

    def keep_latest(self, count: int) -> None:
        """With no folder to hold them, forget all but this many of the viewers that have left."""
        self._clients = deque(self._clients, maxlen=count)
        self._background = deque(self._background, maxlen=count)

    def follow(self, station: Station) -> None:
        self.following[station] = Scorecard(station.cell, station.viewer)
        station.on_delivered = self._delivered
        if self._decisions:
            station.client.steering.on_decided = self._decisions.add
            station.client.steering.on_abandoned = self._decisions.add_abandoned

    def sample(self, now_s: float) -> None:
        self.now_s = now_s
        if self.folder is None or now_s < self._sampled[0] + self._sample_every_s - EPSILON_S:
            return
        cell, access_point = self._experiment.cell, self._experiment.access_point
        (then_s, airtime_s, energy), self._sampled = (
            self._sampled,
            (now_s, access_point.airtime_s, access_point.energy),
        )
        use = (
            (access_point.airtime_s - airtime_s) / (now_s - then_s),
            (access_point.energy - energy) / (now_s - then_s),
        )
        self.folder.add_rows(
            "prices", [(now_s, cell.airtime_price, cell.power_price, len(cell.viewers), *use)]
        )
        self.folder.add_buffers(
            now_s, [(s.viewer.name, s.client.player.buffer_s(now_s), s.true_rate_bps) for s in self.following]
        )
        if self._engine != "sim":
            self.folder.flush()

    def figures_as_seen(self, station: Station, measured_by: MeasuredBy, end_s: float) -> Figures:
        """The viewer's figures so far, as the access point sees them."""
        with self._experiment.qoe_model.answering():
            return (
                self.following[station].figures(_log_of(station, measured_by), end_s)[0]
                | station.client.player.waste
            )

    def figures(self, station: Station, log: PlaybackLog, end_s: float) -> Figures:
        """The viewer's figures so far, by its player's own log."""
        with self._experiment.qoe_model.answering():
            return Scorecard(station.cell, station.viewer, log.received).figures(log, end_s)[0]

    def score_as_seen(
        self, station: Station, measured_by: MeasuredBy, end_s: float, extra: Figures | None = None
    ) -> None:
        log = _log_of(station, measured_by)
        log.extra = extra or {}
        self._close(station, self.following[station], log, end_s)

    def score(self, station: Station, log: PlaybackLog, end_s: float) -> None:
        """Score a viewer by its player's own log."""
        self._close(station, Scorecard(station.cell, station.viewer, log.received), log, end_s)

    def _close(self, station: Station, scorecard: Scorecard, log: PlaybackLog, end_s: float) -> None:
        with self._experiment.qoe_model.answering():
            figures, stalls = scorecard.figures(log, end_s)
        figures |= station.client.player.waste
        if self.marks_brief_visits:
            figures["brief"] = is_brief(figures, station.viewer.group.ladder.segment_duration_s)
        if (steering := station.client.steering).earlier_policies:
            figures["policy"] = ", ".join(dict.fromkeys((*steering.earlier_policies, steering.chosen_by)))
        del self.following[station]
        if self.folder is None:
            self._clients.append(figures)
        else:
            self.folder.add_viewer(figures)  # On disk only, so that a long `serve` does not grow.
            self._write_segments(self.folder, station)
            self.folder.add_rows("stalls", [(station.viewer.name, *stall) for stall in stalls])

    def add_background(self, station: Station, end_s: float) -> None:
        """A bulk or web client has left."""
        client = station.viewer
        self._background.append(
            {
                "name": client.name,
                "group": client.group.name,
                "traffic": client.group.traffic,
                "bytes": round(client.delivered_bytes),
                "airtime_seconds": client.airtime_s,
                "mean_rate_kbps": 8e-3 * client.delivered_bytes / (end_s - client.joined_s or 1.0),
            }
        )

    def scored(self) -> list[Figures]:
        """The figures of the viewers that have left."""
        return self.folder.viewers() if self.folder else list(self._clients)

    def finish(self, status: str, more: Mapping[str, Any]) -> Result:
        """End the run at `now_s`, once every viewer is scored. `more` goes into the summary."""
        try:
            try:
                added, explained = self._from_coordinators("summary"), self._from_coordinators("explain")
            except Exception as error:
                if self.folder:
                    self.folder.finish(self._summary("failed", {"error": str(error), **more}), {})
                raise
            summary = self._summary(status, added | dict(more))
            if self.folder:
                self.folder.finish(summary, explained)
        finally:
            if self.folder:
                self.folder.close()
        return Result(
            summary,
            self._scenario,
            explained,
            self.folder.path if self.folder else None,
        )

    def _from_coordinators(self, method: str) -> dict[str, Any]:
        """What all the coordinators' `summary` or `explain` methods return, checked to be valid JSON."""
        fields: dict[str, Any] = {}
        for cls, coordinator in self._experiment.cell.coordinators.items():
            plugin = Plugin(_COORDINATORS, cls.__name__, cls)
            with plugin.answering():
                given = dict(getattr(coordinator, method)())
            for key, value in given.items():
                try:
                    json.dumps({key: value}, allow_nan=False)
                except (TypeError, ValueError, RecursionError):
                    raise plugin.failure(
                        f"returned {quote(key)} = {quote(value)} from {method}(), which JSON cannot hold; "
                        "return only finite Python numbers, text, None, lists and dicts"
                    ) from None
            fields |= given
        return fields

    def _summary(self, status: str, more: Mapping[str, Any]) -> dict[str, Any]:
        experiment, cell, run_s = self._experiment, self._experiment.cell, self.now_s
        order = {planned.name: number for number, planned in enumerate(experiment.viewers)}
        clients = self.scored()

        def place(client: Figures) -> tuple[int, float, int, str]:
            name = client["name"]  # By length first, so that a-9 comes before a-10.
            return order.get(name, len(order)), client["joined_seconds"], len(name), name

        clients.sort(key=place)
        background = sorted(self._background, key=lambda client: order.get(client["name"], len(order)))
        summary = {
            "name": experiment.name,
            "engine": self._engine,
            "seed": experiment.scenario.seed,
            "scheduler": cell.scheduler,
            "status": status,
            "partial": status != "complete",
            "duration_seconds": run_s,
            **score_cell(clients),
            "mean_power": experiment.access_point.energy / (run_s or 1.0),
            "busy_channels": experiment.access_point.airtime_s / (run_s or 1.0),
        }
        if any(group.table for group in cell.groups):
            summary |= {"cost_per_slot": cost_per_slot(clients, run_s), "predicted_cost_per_slot": None}
        else:
            summary["qoe_weights"] = qoe_weights(cell.qoe)
        links = experiment.links
        if wifi := [{"group": name} | link.wifi.figures() for name, link in links.items() if link.wifi]:
            summary["wifi"] = wifi
        if summary["gave_up"]:
            cell.warn("Some players gave up. The rest of their stay counts as a stall; see `gave_up`.")
        if status == "complete":
            for warning in length_warnings(cell, [c for c in clients if c["name"] in order], run_s):
                cell.warn(warning)
        return (
            summary
            | dict(more)
            | {
                "warnings": [*experiment.warnings, *cell.warnings],
                "clients": clients,
                "background": background,
            }
        )

    def _delivered(self, station: Station, transfer: Transfer | None, plays_s: list[float]) -> None:
        if transfer:
            self._add_segment(station, transfer)
        self.following[station].set_play_times(plays_s)
        if self.folder and plays_s:
            self._write_segments(self.folder, station, plays_s)

    def _add_segment(self, station: Station, transfer: Transfer) -> None:
        segment, rung, arrived_s = transfer.segment, transfer.rung, transfer.arrived_s
        assert segment is not None and rung is not None and arrived_s is not None  # noqa: PT018
        size_bytes = transfer.sizes_bytes[rung]
        try:
            self.following[station].add(new_tuple(Received, (segment, rung, size_bytes, NEVER_S)), arrived_s)
        except FAULTS as error:
            raise self._experiment.qoe_model.failure(error) from error
        if self.folder:
            viewer, ladder = station.viewer, station.viewer.group.ladder
            quality = (rung, ladder.bitrates_bps[rung] / 1000, ladder.heights and ladder.heights[rung])
            choice = (size_bytes, transfer.chosen_by, viewer.group.powers[transfer.power_level])
            times_s = (transfer.requested_s, transfer.first_byte_s, arrived_s, transfer.airtime_s)
            row = (
                viewer.name,
                segment,
                *quality,
                *choice,
                *times_s,
                station.client.player.buffer_s(arrived_s),
            )
            self._unplayed_rows.setdefault(station, []).append(row)

    def _write_segments(self, folder: RunFolder, station: Station, plays_s: Sequence[float] = ()) -> None:
        rows = zip_longest(self._unplayed_rows.pop(station, []), plays_s)
        folder.add_rows("segments", [(*row, time_s) for row, time_s in rows])


def _describe(ladder: Ladder) -> dict[str, Any]:
    return {
        "bitrates_bps": ladder.bitrates_bps,
        "heights": ladder.heights,
        "segment_s": ladder.segment_duration_s,
    }


def _log_of(station: Station, measured_by: MeasuredBy) -> PlaybackLog:
    """A log without segments, which the viewer's scorecard already has."""
    return PlaybackLog.of(station.client.player, measured_by, [])
