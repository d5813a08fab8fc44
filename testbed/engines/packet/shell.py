"""`abrlab shell`: the packet engine with a user's own program as one more client.

The user may also give helper programs (`--server-side`), such as an iperf3 server. They run in the server's
namespace.
"""

import asyncio
import os
from asyncio.subprocess import DEVNULL, Process
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from ipaddress import IPv4Network
from typing import TYPE_CHECKING, Any

from aiohttp import web

from abrlab.errors import RunError, quote
from abrlab.server.http.routes import manifest_path
from abrlab.server.http.sessions import Invitation
from abrlab.server.radio.transports.contract import Station
from abrlab.testbed.engines.engine import RunOptions
from abrlab.testbed.engines.packet import PROGRAM, SERVER, launcher_command
from abrlab.testbed.engines.packet.engine import PacketEngine
from abrlab.testbed.engines.real_viewers import score_outsider
from abrlab.testbed.engines.wall_clock import PlayerPool
from abrlab.testbed.scenario.experiment import Experiment

if TYPE_CHECKING:
    from abrlab.testbed.engines.packet.network import Namespace

_HELPER_START_S = 5.0
_POLL_INTERVAL_S = 0.05
_STANDARD_ERROR = 2


class ShellEngine(PacketEngine):
    """The program is one viewer of the group `group_name`. The run ends when the program exits."""

    needs_viewers = False

    def __init__(
        self,
        experiment: Experiment,
        options: RunOptions,
        group_name: str,
        command: Sequence[str],
        helpers: Sequence[str] = (),
    ) -> None:
        super().__init__(experiment, options)
        self.programs = ProgramPool(self, command, helpers, self._environment)
        self.pools.append(self.programs)
        self._group = self.hub.groups[group_name]
        self.viewer_name = "program"
        while any(planned.name == self.viewer_name for planned in experiment.viewers):
            self.viewer_name += "+"
        invitation = Invitation(self._group, self.hub.segment_counts[self._group], emulated=False)
        self._token = self.hub.invite(self.viewer_name, invitation)
        self._station: Station | None = None

    def _environment(self) -> dict[str, str]:
        # Proxy settings are removed, because no proxy can be reached from the namespace.
        return {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")} | {
            "ABRLAB_SERVER": str(SERVER),
            "ABRLAB_STEERED_URL": self.origin + manifest_path(self._group, steered=True),
            "ABRLAB_MANIFEST_URL": self.origin + manifest_path(self._group, steered=False),
        }

    def add_routes(self, app: web.Application) -> None:
        super().add_routes(app)

        @web.middleware
        async def one_viewer(
            request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
        ) -> web.StreamResponse:
            """All manifests that the program requests belong to the same viewer, and so use the same link."""
            if request.remote == str(PROGRAM) and request.path.startswith("/stream/"):
                request = request.clone(rel_url=request.rel_url.update_query(viewer=self._token))
            return await handler(request)

        app.middlewares.append(one_viewer)

    def step(self, now_s: float) -> bool:
        if self._station is None:
            group = self._group
            self._station = self.access_point.join(group, group.count, self.viewer_name, 0.0)
            self.recorder.follow(self._station)
            self.hub.admit(self._token, self._station)
            self.network.attach(PROGRAM, self._station)
        return super().step(now_s)

    def score_the_rest(self) -> None:
        """The program has a score only if it fetched video."""
        super().score_the_rest()
        station, recorder = self._station, self.recorder
        if station is not None and station.viewer.history:
            session = self.hub.sessions[self._token]
            session.has_left = True
            score_outsider(recorder, session, recorder.now_s, {})


class ProgramPool(PlayerPool):
    """The user's client and helpers. The run ends when the client exits, and fails if a helper fails."""

    engine: PacketEngine

    def __init__(
        self,
        engine: PacketEngine,
        command: Sequence[str],
        helpers: Sequence[str],
        environment: Callable[[], dict[str, str]],
    ) -> None:
        super().__init__(engine, ())
        self._environment = environment
        self.status: int | None = None
        """The client's exit status."""
        self._command, self._helpers = command, helpers
        self._processes: list[Process] = []
        self._tasks: list[asyncio.Task[None]] = []

    async def get_ready(self) -> None:
        self._namespace = self.engine.network.add_clients(IPv4Network(PROGRAM))
        for helper in self._helpers:
            await self._start_helper(helper)

    def start(self, epoch: float) -> None:
        self._tasks.append(asyncio.create_task(self._run_client()))

    async def finish(self) -> None:
        for task in self._tasks:
            task.cancel()
        for process in self._processes:
            with suppress(ProcessLookupError):
                process.terminate()
        await asyncio.gather(*(process.wait() for process in self._processes))

    async def _start_helper(self, helper: str) -> None:
        """Start a helper, and wait until it opens a socket or exits, for at most `_HELPER_START_S`."""
        server = self.engine.network.server
        sockets = server.count_sockets()
        # Helpers write to standard error, so that standard output holds only the client's output.
        process = await self._spawn(
            server,
            "helper",
            ["/bin/sh", "-c", helper],
            stdin=DEVNULL,
            stdout=_STANDARD_ERROR,
            start_new_session=True,
        )
        self._tasks.append(asyncio.create_task(self._watch_helper(helper, process)))
        with suppress(TimeoutError):
            async with asyncio.timeout(_HELPER_START_S):
                while process.returncode is None and server.count_sockets() <= sockets:
                    await asyncio.sleep(_POLL_INTERVAL_S)

    async def _watch_helper(self, helper: str, process: Process) -> None:
        if status := await process.wait():
            self.engine.clock.stop(RunError(f"--server-side {quote(helper)} ended with status {status}"))

    async def _run_client(self) -> None:
        clock = self.engine.clock
        try:
            await asyncio.sleep(-clock.now_s)
            self.status = await (await self._spawn(self._namespace, "client", self._command)).wait()
        except OSError as error:
            clock.stop(RunError(f"cannot start {quote(self._command[0])}: {error.strerror}"))
        clock.stop()

    async def _spawn(
        self, namespace: "Namespace", role: str, command: Sequence[str], **options: Any
    ) -> Process:
        descriptor = namespace.descriptor
        process = await asyncio.create_subprocess_exec(
            *launcher_command(descriptor, role),
            *command,
            pass_fds=[descriptor],
            env=self._environment(),
            **options,
        )
        self._processes.append(process)
        return process
