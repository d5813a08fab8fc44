"""`abrlab serve`: the live engine, open to any player, with a dashboard, until it is interrupted."""

import asyncio
import math
import socket
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass, replace
from ipaddress import ip_address
from pathlib import Path

from aiohttp import web

from abrlab import limits
from abrlab.errors import InputError
from abrlab.server.http.app import allow_sockets, outside_origins
from abrlab.server.http.sessions import Session
from abrlab.server.web.controls import NO_LOAD, Controls
from abrlab.server.web.guard import Guard
from abrlab.server.web.metrics import Metrics
from abrlab.server.web.npm import Dashjs
from abrlab.server.web.routes import Page
from abrlab.testbed.console import notice
from abrlab.testbed.engines.engine import RunOptions
from abrlab.testbed.engines.live import LiveEngine
from abrlab.testbed.engines.real_viewers import probe_log, score_outsider
from abrlab.testbed.engines.wall_clock import PlayerPool, WallClockEngine
from abrlab.testbed.scenario.experiment import Experiment, PlannedViewer

_POLL_S = 0.1
_HEAD_START_S = 1.5
_HEAD_START_EACH_S = 0.005
"""For the players' process to start, and for each player to read its manifest."""


class CompetingLoad(PlayerPool):
    """The scenario's emulated clients. While `wanted`, they play the scenario again and again."""

    def __init__(
        self,
        engine: WallClockEngine,
        viewers: Sequence[PlannedViewer],
        wanted: bool,
        on_start: Callable[[], None],
    ) -> None:
        super().__init__(engine, viewers)
        if wanted and not viewers:
            raise InputError(f"--load: {NO_LOAD}")
        self.wanted, self._on_start = wanted, on_start
        self._rounds: asyncio.Task[None] | None = None

    @property
    def size(self) -> int:
        return len(self.viewers)

    async def get_ready(self) -> None:
        """Each round prepares its own players while the clock runs."""

    def start(self, epoch: float) -> None:
        self._on_start()
        self._rounds = asyncio.create_task(self._play_rounds())

    async def finish(self) -> None:
        if self._rounds:
            await self._rounds

    async def _play_rounds(self) -> None:
        clock = self.engine.clock
        try:
            while not clock.ended.is_set():
                await self._wait_while(lambda: not self.wanted)
                if not clock.ended.is_set():
                    await self._play_round()
        except Exception as error:
            clock.stop(error)

    async def _play_round(self) -> None:
        engine, clock = self.engine, self.engine.clock
        start_s = clock.now_s + _HEAD_START_S + _HEAD_START_EACH_S * self.size
        viewers = [
            self._newcomer(planned, math.ceil(start_s / clock.slot_s) * clock.slot_s)
            for planned in self.viewers
        ]
        engine.plan(viewers)
        pool = engine.pool("emulated", viewers)
        try:
            await pool.get_ready()
            pool.start(clock.epoch)
            await self._wait_while(lambda: self.wanted and engine.has_viewers)
        finally:
            await pool.finish()
        engine.forget_viewers()

    def _newcomer(self, planned: PlannedViewer, later_s: float) -> PlannedViewer:
        name = self.engine.hub.next_name(planned.group)
        return replace(planned, name=name, start_s=planned.start_s + later_s, stop_s=planned.stop_s + later_s)

    async def _wait_while(self, holds: Callable[[], bool]) -> None:
        while holds() and not self.engine.clock.ended.is_set():
            await asyncio.sleep(_POLL_S)


KEPT_VIEWERS = 500
"""Without a result folder, the closing table has only the latest viewers."""
_SWEEP_EVERY_S = 1.0
_SCORE_FIELDS = (
    "qoe", "qoe_quality", "qoe_stalls", "qoe_switches", "mean_bitrate_kbps", "stall_count", "stall_seconds",
    "switches", "startup_seconds", "playing_seconds",
)  # fmt: skip


@dataclass(frozen=True)
class Endpoint:
    """Where the server listens, and what its pages need."""

    host: str
    listener: socket.socket
    dashjs: Dashjs
    announce: Callable[[str], None]
    """Called with the page's address, once the server answers."""


class ServeEngine(LiveEngine):
    """Anyone may be a viewer. The scenario's own clients play only as competing load."""

    needs_viewers = False

    def __init__(
        self, experiment: Experiment, options: RunOptions, endpoint: Endpoint, with_load: bool
    ) -> None:
        if not experiment.cell.groups:
            with experiment.error_context("clients"):
                raise InputError("no group watches video, so there is nothing to serve; add one")
        real = experiment.scenario.real_groups
        planned = [v for v in experiment.viewers if v.player == "emulated" and v.group.name not in real]
        experiment.viewers = []
        super().__init__(experiment, options)
        allow_sockets(2 * len(planned), wanted=4 * limits.VIEWERS)
        self.endpoint = endpoint
        self._guard = Guard(endpoint.host, endpoint.listener.getsockname()[0])
        self._load = CompetingLoad(self, planned, with_load, self._announce)
        self.pools = [self._load]
        self._controls = Controls(
            self.hub, self._load, experiment.links, Path(experiment.scenario.folder), notice
        )
        self._outside_origin = next(iter(outside_origins(endpoint.listener)), None)
        self._metrics = Metrics(self.hub)
        self._departed: list[tuple[Session, float]] = []
        self._swept_s = 0.0
        self.hub.admits_all = True
        self.hub.on_join = lambda session: self.recorder.follow(session.station)
        self.hub.on_leave = self._note_leaving
        self.hub.on_report = self._score_so_far

    async def open_listener(self, stack: AsyncExitStack) -> socket.socket:
        return self.endpoint.listener

    def add_routes(self, app: web.Application) -> None:
        super().add_routes(app)
        page = Page(
            self.experiment.name, self._controls, self._guard, self.endpoint.dashjs, self._outside_origin
        )
        page.add_routes(app)
        app.router.add_get("/metrics", self._metrics.answer)
        app.on_shutdown.append(self._close_sessions)

    def _announce(self) -> None:
        address, port = self.endpoint.listener.getsockname()[:2]
        if ip_address(address).is_unspecified:  # It stands for every address, and is none to connect to.
            self.origin = f"http://{'[::1]' if ':' in address else '127.0.0.1'}:{port}"
        path = f"/#token={self._guard.token}" if self._guard.token else "/"
        self.endpoint.announce((self._outside_origin or self.origin) + path)

    def run(self) -> None:
        self.recorder.keep_latest(KEPT_VIEWERS)
        self.recorder.marks_brief_visits = True
        schedulers = [self.experiment.cell.scheduler]
        try:
            super().run()
        finally:
            swaps = self.summary["swaps"] = list(self._controls.swaps)
            schedulers += [swap["to"] for swap in swaps if swap["what"] == "scheduler"]
            self.summary["scheduler"] = ", ".join(dict.fromkeys(schedulers))

    def step(self, now_s: float) -> bool:
        if now_s >= self._swept_s + _SWEEP_EVERY_S:
            self._swept_s = now_s
            self.hub.close_idle(now_s)
        self._score_departed()
        return super().step(now_s)

    def score_the_rest(self) -> None:
        super().score_the_rest()
        self._score_departed()

    def interrupt(self) -> None:
        """A server has no other way to end, so its results are not marked partial."""
        self.clock.stop()

    async def _close_sessions(self, app: web.Application) -> None:
        """Close them before their connections, while it is still known who was waiting."""
        for session in [session for session in self.hub.sessions.values() if not session.invited]:
            self.hub.close(session.token, self.recorder.now_s, plays_out=True)

    def _note_leaving(self, session: Session, end_s: float) -> None:
        self._metrics.retire(session, end_s)
        if not session.invited:
            self._departed.append((session, end_s))

    def _score_departed(self) -> None:
        while self._departed:
            session, end_s = self._departed.pop()
            station = session.station
            # A viewer in a side-by-side pair is not on its group's policy.
            policy = {"policy": station.client.steering.plugin.name} if station.viewer.steered else {}
            score_outsider(self.recorder, session, end_s, policy)

    def _score_so_far(self, session: Session) -> None:
        station, now_s = session.station, self.clock.now_s
        figures = self.recorder.figures(station, probe_log(session, now_s), now_s)
        session.score = {key: figures[key] for key in _SCORE_FIELDS}
