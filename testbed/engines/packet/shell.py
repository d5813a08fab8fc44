"""The packet engine with a user's own program as one more client."""

import os
from collections.abc import Awaitable, Callable, Sequence

from aiohttp import web

from abrlab.server.hub import Invitation
from abrlab.server.radio.transports.contract import Station
from abrlab.server.stream_routes import manifest_path
from abrlab.testbed.engines.engine import RunOptions
from abrlab.testbed.engines.packet.addresses import PROGRAM, SERVER
from abrlab.testbed.engines.packet.engine import PacketEngine
from abrlab.testbed.engines.packet.programs import ProgramPool
from abrlab.testbed.results.playback_log import MeasuredBy
from abrlab.testbed.scenario.experiment import Experiment


class ShellEngine(PacketEngine):
    """The program is one viewer, on a link of `group_name`, and the run lasts as long as it does."""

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
        # No proxy can be reached from inside.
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
            """Every manifest that the program asks for leads to its one link."""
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
            measured_by: MeasuredBy = "cmcd" if self.hub.sessions[self._token].reports_buffer else "estimate"
            recorder.score_as_seen(station, measured_by, recorder.now_s)
