"""The `live` engine: the wall clock, and real segments over HTTP on the loopback."""

import asyncio
import json
import math
import sys
from asyncio.subprocess import PIPE, Process
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from abrlab.errors import RunError
from abrlab.server.client.player import audio_counts
from abrlab.testbed.engines.browser import BrowserPool
from abrlab.testbed.engines.wall_clock import PlayerPool, WallClockEngine
from abrlab.testbed.players.http_player import PlayerConfig
from abrlab.testbed.results.folder import file_stem
from abrlab.testbed.results.playback_log import PlaybackLog
from abrlab.testbed.scenario.experiment import PlannedViewer

_FINISH_S = 5.0


class EmulatedPool(PlayerPool):
    """The emulated players, all in one child process: the engine's end of `players.process`."""

    inherited_fds: tuple[int, ...] = ()

    def __init__(self, engine: WallClockEngine, viewers: Sequence[PlannedViewer]) -> None:
        super().__init__(engine, viewers)
        self._process: Process | None = None
        self._listening: asyncio.Task[None] | None = None
        self._stems: set[str] = set()

    def command(self) -> list[str]:
        # -P: a file such as random.py in the user's folder must not shadow a module.
        return [sys.executable, "-P", "-m", "abrlab.testbed.players.process"]

    def config(self, planned: PlannedViewer) -> PlayerConfig:
        engine, group, cell = self.engine, planned.group, self.engine.experiment.cell
        token, times_s = engine.tokens[planned], (planned.start_s, planned.stop_s)
        if not planned.watches:
            url, seed = f"{engine.origin}/viewer/{token}/data/", engine.traffic_seed(planned)
            return PlayerConfig(token, url, *times_s, 0.0, False, traffic=group.traffic, seed=seed)
        problem = None
        if cell.decentralised:
            from abrlab.testbed.players.price_client import own_problem

            problem = own_problem(cell, group)
        return PlayerConfig(
            token,
            engine.manifest_url(planned),
            *times_s,
            math.inf if group.table else group.buffer_limit_s,  # On a table link, the server delays requests.
            cell.loops,
            segment_s=group.ladder.segment_duration_s if group.table else None,
            keep_in=self._media_file(planned) if engine.options.keep_media else None,
            price_problem=problem,
            startup_buffer_s=group.startup_buffer_s,
            resume_buffer_s=group.resume_buffer_s,
            abandons=group.abandons,
            audio_url=f"{engine.origin}/viewer/{token}/audio/",
            audio_counts=audio_counts(group.ladder),
            timeouts=planned.timeouts,
        )

    async def get_ready(self) -> None:
        # In a session of its own, Ctrl-C reaches only the engine, which then collects the logs.
        self._process = await asyncio.create_subprocess_exec(
            *self.command(),
            stdin=PIPE,
            stdout=PIPE,
            limit=2**30,
            start_new_session=True,
            pass_fds=self.inherited_fds,
        )
        self._send([vars(self.config(planned)) for planned in self.viewers])
        await self._receive()

    def start(self, epoch: float) -> None:
        self._send(epoch)
        self._listening = asyncio.create_task(self._listen())

    async def finish(self) -> None:
        if self._process is None or self._process.stdin is None:
            return
        self._process.stdin.close()
        if self._listening:
            await asyncio.wait([self._listening], timeout=_FINISH_S)
            self._listening.cancel()
        with suppress(ProcessLookupError):
            self._process.kill()
        await self._process.wait()

    async def _listen(self) -> None:
        engine = self.engine
        viewers = {engine.tokens[planned]: planned for planned in self.viewers}
        try:
            while "done" not in (message := await self._receive()):
                engine.submit_log(viewers[message["token"]], PlaybackLog.from_json(message["log"]))
        except Exception as error:
            engine.clock.stop(error)
            return
        engine.clock.timing.note_pause(message["held_up_s"])
        engine.summary["failed_requests"] += message["failed_requests"]

    def _send(self, message: object) -> None:
        if self._process and self._process.stdin:
            self._process.stdin.write(json.dumps(message).encode() + b"\n")

    async def _receive(self) -> dict[str, Any]:
        line = await self._process.stdout.readline() if self._process and self._process.stdout else b""
        if not line.endswith(b"\n"):
            raise RunError("the process of the emulated players ended before the run did")
        message: dict[str, Any] = json.loads(line)
        if "error" in message:
            raise RunError(message["error"])
        return message

    def _media_file(self, planned: PlannedViewer) -> str | None:
        folder, stem = self.engine.recorder.folder, file_stem(planned.name)
        if stem.lower() in self._stems:
            stem += f"~{len(self._stems)}"
        self._stems.add(stem.lower())
        return str(folder.path.absolute() / "received" / f"{stem}.mp4") if folder else None


class LiveEngine(WallClockEngine):
    name = "live"

    def pool(self, player: str, viewers: Sequence[PlannedViewer]) -> PlayerPool:
        return EmulatedPool(self, viewers) if player == "emulated" else BrowserPool(self, viewers)
