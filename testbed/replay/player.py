"""One viewer on one trace, from segment to segment, with no access point and no slots."""

from collections.abc import Generator
from operator import getitem, ne
from random import Random
from typing import Any

from abrlab.controller.cell import (
    Cell,
    Download,
    PartialDownload,
    Viewer,
    add_viewer,
    name_policy,
    remove_viewer,
)
from abrlab.controller.contract import Policy, Wait
from abrlab.controller.decision import Decision, new_tuple
from abrlab.controller.plugins import Plugin
from abrlab.controller.qoe import Viewing
from abrlab.controller.trace import Trace
from abrlab.errors import quote
from abrlab.server.client.client import Client
from abrlab.server.client.fetcher import Fetcher
from abrlab.server.client.player import Player
from abrlab.testbed.replay.rules import ReplayLink
from abrlab.testbed.replay.setup import Setup

# A policy that leaves an empty buffer for this long is taken to wait for ever.
LONGEST_IDLE_S = 600.0

Row = dict[str, Any]
"""One trace's result, as the JSON has it."""


class Replayer:
    """Plays the video under one policy. Each trace gets a new viewer, and a clock that starts at 0."""

    def __init__(self, plugin: Plugin[Policy], setup: Setup) -> None:
        self.plugin, self.setup = plugin, setup
        self.cell: Cell = setup.cell(plugin.name)
        name_policy(self.cell, self.cell.groups[0], plugin.name, plugin.cls.works_with)
        with plugin.answering():
            plugin.make().prepare(self.cell, self.cell.groups[0])

    def play(self, trace: Trace) -> Row:
        run = self.start(trace.name, ReplayLink(trace, self.setup.rules))
        for _ in run.decisions():
            pass
        return run.result()

    def start(self, name: str, link: ReplayLink) -> "ReplayRun":
        return ReplayRun(self, name, link)


class ReplayRun:
    """One viewing of the video, on one trace."""

    def __init__(self, replayer: Replayer, name: str, link: ReplayLink) -> None:
        self._setup, self._cell, self._plugin = replayer.setup, replayer.cell, replayer.plugin
        self._link = link
        viewer = Viewer(name, self._cell.groups[0], Random(f"{self._setup.seed}/{name}/policy"))
        self.client = Client(self._cell, viewer, self._setup.rules.sleep_step_s)
        self._rungs: list[int] = []

    def decisions(self) -> Generator[Decision, None, None]:
        """The viewing, paused at each decision."""
        cell, client, link, rules = self._cell, self.client, self._link, self._setup.rules
        viewer, player, steering = client.viewer, client.player, client.steering
        fetcher, sizes_bytes, now_s = Fetcher(player), self._setup.ladder.sizes_bytes, 0.0
        add_viewer(cell, viewer)
        try:
            steering.use(self._plugin)
            requests = fetcher.start()
            requests[0].rung = self._setup.first_rung
            while requests:
                request = requests[0]  # There is no audio.
                segment, now_s, rung = request.segment, request.at_s, request.rung
                while rung is None:
                    viewer.buffer_s = player.buffer_s(now_s)
                    for coordinator in cell.coordinators.values():
                        coordinator.update(now_s)
                    yield (decision := steering.observe(now_s))
                    answer = steering.settle(decision)
                    if isinstance(answer, Wait):
                        now_s = self._after(answer, now_s)
                    else:
                        rung = answer.rung
                size_bytes, earlier = sizes_bytes[segment][rung], segment + player.abandoned_downloads
                latency_s, arrived_s = link.fetch(earlier, now_s, size_bytes)
                may_abandon = rules.abandons and segment and rung
                if may_abandon and (found := self._abandonment(earlier, now_s, latency_s, rung, size_bytes)):
                    now_s, lower = found
                    chooses_again = rules.chooses_again and player.buffer_s(now_s)
                    requests = [fetcher.abandoned(request, now_s, None if chooses_again else lower)]
                else:
                    fields = segment, rung, size_bytes, arrived_s - now_s, latency_s, arrived_s
                    client.receive_video(new_tuple(Download, fields))
                    self._rungs.append(rung)
                    requests = fetcher.arrived(request, now_s := arrived_s)
        finally:
            remove_viewer(cell, viewer, now_s)

    def result(self) -> Row:
        return _result_row(self.client.viewer.name, self._setup, self._rungs, self.client.player)

    def _after(self, wait: Wait, now_s: float) -> float:
        viewer, now_s = self.client.viewer, now_s + max(wait.seconds, self._cell.slot_s)
        if now_s > self.client.player.empty_at_s + LONGEST_IDLE_S:
            raise self._plugin.failure(
                f"would wait over {LONGEST_IDLE_S:g} s with an empty buffer, "
                f"at segment {viewer.segment} on {quote(viewer.name)}"
            )
        return now_s

    def _abandonment(
        self, earlier: int, request_s: float, latency_s: float, rung: int, size_bytes: int
    ) -> tuple[float, int] | None:
        """When the policy abandons this download and for which rung, if it does."""
        viewer, empty_at_s, reconsider = (
            self.client.viewer,
            self.client.player.empty_at_s,
            self.client.reconsider,
        )
        for now_s, received_bytes in self._link.progress(earlier, request_s, latency_s, size_bytes):
            viewer.buffer_s = empty_at_s - now_s if empty_at_s > now_s else 0.0
            fields = rung, size_bytes, received_bytes, now_s - request_s, latency_s
            if (lower := reconsider(now_s, new_tuple(PartialDownload, fields))) is not None:
                return now_s, lower
        return None


def _result_row(name: str, setup: Setup, rungs: list[int], player: Player) -> Row:
    """Start-up is reported but not charged, as in the literature."""
    ladder = setup.ladder
    stall_seconds = sum((end_s - start_s for start_s, end_s in player.stalls), 0.0)
    played, times = list(enumerate(rungs)), (tuple(player.stalls), player.started_s or 0.0)
    viewing = Viewing(ladder, played, len(rungs), stall_seconds, len(player.stalls), *times)
    score, quality, stalls, switches = setup.ask_qoe(lambda qoe: (qoe.score(viewing), *qoe.parts(viewing)))
    return {
        "name": name,
        "qoe": score,
        "segments": len(rungs),
        "bytes": sum(map(getitem, ladder.sizes_bytes, rungs)),
        "mean_bitrate_kbps": sum(map(ladder.bitrates_bps.__getitem__, rungs)) / len(rungs) / 1e3,
        "switches": sum(map(ne, rungs, rungs[1:])),
        "stall_count": viewing.stall_count,
        "stall_seconds": stall_seconds,
        "rebuffer_ratio": stall_seconds / (stall_seconds + ladder.duration_s),
        "timeouts": player.timeouts,
        "gave_up": player.gave_up_s is not None,
        "startup_seconds": player.started_s,
        **player.waste,
        "qoe_quality": quality,
        "qoe_stalls": stalls,
        "qoe_switches": switches,
        "rungs": rungs,
    }
