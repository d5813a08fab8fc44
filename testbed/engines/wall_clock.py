"""What the engines on the wall clock share: a server here, and pools of players elsewhere."""

import asyncio
import socket
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AsyncExitStack

from aiohttp import web

from abrlab.media.ladder import Ladder
from abrlab.server.clock import Background, SlotClock, run_loop
from abrlab.server.http.app import allow_sockets, listen, make_app, origin_of, serving
from abrlab.server.http.routes import manifest_path
from abrlab.server.http.sessions import Hub, Invitation, Session
from abrlab.server.radio.transports.contract import Station
from abrlab.testbed.engines.engine import Engine, RunOptions
from abrlab.testbed.results.playback_log import PlaybackLog
from abrlab.testbed.scenario.experiment import Experiment, PlannedViewer, most_at_once

_HEAD_START_S = 0.05
_WATCH_EVERY_S = 0.25


class WallClockEngine(Engine):
    """The server and the access point run here. The players run elsewhere, and report what they got."""

    def __init__(self, experiment: Experiment, options: RunOptions) -> None:
        super().__init__(experiment, options)
        cell, viewers = experiment.cell, experiment.viewers
        self.summary["failed_requests"] = 0
        self.clock = SlotClock(cell.slot_s, self.step)
        counts = {
            group: self._segments_in(experiment.contents[group.name].ladder, 0) for group in cell.groups
        }
        self.hub = Hub(self.access_point, experiment.contents, self.clock, counts)
        self.tokens: dict[PlannedViewer, str] = {}
        self.browser_sessions: dict[PlannedViewer, Session] = {}
        """Of browser viewers that have joined, until their pool takes them."""
        self.plan(viewers)
        self.origin = ""
        """The server's scheme, host and port, once it listens."""
        self.interrupted = False
        self._logs: dict[PlannedViewer, PlaybackLog] = {}
        self._unscored: dict[PlannedViewer, tuple[Station, float]] = {}
        self._watched_s = -_WATCH_EVERY_S
        allow_sockets(most_at_once(viewers) * (2 if cell.decentralised else 1), wanted=4 * len(viewers))
        players = dict.fromkeys(planned.player for planned in viewers)
        self.pools = [self.pool(player, [s for s in viewers if s.player == player]) for player in players]

    def plan(self, viewers: Sequence[PlannedViewer]) -> None:
        super().plan(viewers)
        self.tokens |= {
            planned: self.hub.invite(planned.name, self._invitation(planned)) for planned in viewers
        }

    def forget_viewers(self) -> None:
        """Score the planned viewers, and take back their tokens."""
        WallClockEngine.score_the_rest(self)
        self._logs.clear()
        while self.tokens:
            self.hub.withdraw(self.tokens.popitem()[1])

    @abstractmethod
    def pool(self, player: str, viewers: Sequence[PlannedViewer]) -> "PlayerPool":
        """What plays these viewers, whose scenario names this kind of `player`."""

    async def open_listener(self, stack: AsyncExitStack) -> socket.socket:
        """The server's socket. What goes on `stack` is closed after the players and the server."""
        return stack.enter_context(listen("127.0.0.1", 0))

    def add_routes(self, app: web.Application) -> None:
        if self.experiment.cell.decentralised:
            from abrlab.server.http.price_routes import add_price_routes

            add_price_routes(app, self.experiment.cell, self.hub.viewer_of)

    def manifest_url(self, planned: PlannedViewer) -> str:
        return f"{self.origin}{manifest_path(planned.group, planned.steered)}?viewer={self.tokens[planned]}"

    def run(self) -> None:
        try:
            run_loop(self._serve, self.interrupt, len(self.experiment.viewers))
        finally:
            self._report_timing()
            self.score_the_rest()
        if self.clock.failure:
            raise self.clock.failure
        if self.interrupted:
            raise KeyboardInterrupt

    def interrupt(self) -> None:
        """End the run early. Call it within the event loop."""
        self.interrupted |= not self.clock.ended.is_set()
        self.clock.stop()

    def step(self, now_s: float) -> bool:
        # After a long delay the clock skips slots, which must not lengthen the run.
        slot_at_s = min(now_s, self.experiment.limit_s) if self.needs_viewers else now_s
        if going := self.begin_slot(slot_at_s):
            self.access_point.run_slot(slot_at_s)
        if self.options.watch and now_s >= self._watched_s + _WATCH_EVERY_S:
            self._watched_s = now_s
            self.options.watch(self)
        return going

    def joined(self, planned: PlannedViewer, station: Station) -> None:
        self.hub.admit(self.tokens[planned], station)
        if planned.player != "emulated":
            session = self.browser_sessions[planned] = self.hub.sessions[self.tokens[planned]]
            session.started_by_run = True

    def left(self, planned: PlannedViewer, station: Station, end_s: float) -> None:
        self.hub.close(self.tokens[planned], end_s)
        if not planned.watches:
            return
        if planned in self._logs:
            self.recorder.score(station, self._logs.pop(planned), end_s)
        else:
            self._unscored[planned] = (station, end_s)

    def submit_log(self, planned: PlannedViewer, log: PlaybackLog) -> None:
        """A player has ended, and reports what it got."""
        if not planned.watches:
            return
        if planned in self._unscored:
            station, end_s = self._unscored.pop(planned)
            self.recorder.score(station, log, end_s)
            return
        self._logs[planned] = log
        if log.finished_s is not None:
            self.hub.close(self.tokens[planned], self.clock.now_s)
            self.ends_early(planned, log.finished_s)

    def score_the_rest(self) -> None:
        """A player that never reported is scored from the server's model of it."""
        self.end_all()
        for station, end_s in self._unscored.values():
            self.recorder.score_as_seen(station, "cmcd", end_s)
        self._unscored.clear()

    async def _serve(self) -> None:
        async with AsyncExitStack() as stack:
            listener = await self.open_listener(stack)
            self.origin = origin_of(*listener.getsockname()[:2])
            background = self.experiment.cell.run_in_background = Background(self.clock.stop)
            stack.callback(background.close)
            app = make_app(self.hub)
            self.add_routes(app)
            await stack.enter_async_context(serving(app, listener))
            for pool in self.pools:
                stack.push_async_callback(pool.finish)
            stack.callback(self.clock.stop)
            ended = asyncio.create_task(self.clock.ended.wait())
            starting = asyncio.create_task(self._start())
            await ended
            starting.cancel()
            await asyncio.wait([starting])

    async def _start(self) -> None:
        try:
            for pool in self.pools:
                await pool.get_ready()
            self._join_and_leave(0.0)  # Many viewers joining would make the first slots late.
            self.clock.start(_HEAD_START_S if self.pools else 0.0)
            for pool in self.pools:
                pool.start(self.clock.epoch)
        except Exception as error:
            self.clock.stop(error)

    def _report_timing(self) -> None:
        timing = self.clock.timing
        self.summary |= {
            "late_p99_ms": round(1000 * timing.p99_s, 1),
            "late_max_ms": round(1000 * timing.longest_s, 1),
            "timing_valid": timing.fault is None,
        }
        if timing.fault:
            self.experiment.cell.warn(
                f"THE TIMING OF THIS RUN IS NOT VALID: {timing.fault}. A plugin is slow, or the machine was "
                "busy or suspended. Use fewer viewers, a longer slot, or --engine sim."
            )

    def _invitation(self, planned: PlannedViewer) -> Invitation:
        group = planned.group
        # A player fetches a whole buffer past the end of its time.
        count = self._segments_in(group.ladder, group.buffer_limit_s + group.ladder.segment_duration_s)
        return Invitation(group, count, emulated=planned.player == "emulated")

    def _segments_in(self, ladder: Ladder, beyond_s: float) -> int:
        duration_s = self.experiment.duration_s
        return ladder.segment_count if duration_s is None else ladder.segments_in(duration_s + beyond_s)


class PlayerPool(ABC):
    """Plays some of the viewers. It gives each one's log to `engine.submit_log`.

    Making one checks that it can run. A failure in mid-run goes to `engine.clock.stop`.
    """

    def __init__(self, engine: WallClockEngine, viewers: Sequence[PlannedViewer]) -> None:
        self.engine = engine
        self.viewers = viewers

    @abstractmethod
    async def get_ready(self) -> None:
        """Slow set-up. The server is answering, and the clock has not started."""

    @abstractmethod
    def start(self, epoch: float) -> None:
        """Time 0 is at `epoch`, on `time.monotonic()`."""

    @abstractmethod
    async def finish(self) -> None:
        """Hand in the logs that are left, and leave no process. It is called even if set-up failed."""
