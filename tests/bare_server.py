"""The real server on a loopback port, in the test's own event loop."""

import asyncio
import re
from contextlib import asynccontextmanager

import aiohttp
from small_cells import small_cell

from abrlab.server.clock import SlotClock
from abrlab.server.http.app import listen, make_app, serving
from abrlab.server.http.sessions import Hub
from abrlab.testbed.scenario.experiment import Experiment


class Server:
    def __init__(self, hub, port, http):
        self.hub, self.port, self.http = hub, port, http

    async def new_viewer(self, group="a"):
        """The start of a new viewer's paths."""
        async with self.http.get(f"/stream/{group}/steered.mpd") as response:
            return re.search(r'initialization="(.*?)steered/', await response.text())[1]

    async def fetch(self, path, method="GET", **options):
        async with self.http.request(method, path, **options) as response:
            return response, await response.read()

    async def ask_and_hold(self, path):
        """Send a request on a socket that the test controls."""
        reader, writer = await asyncio.open_connection("127.0.0.1", self.port)
        writer.write(f"GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
        return reader, writer

    def station(self, viewer):
        return self.hub.sessions[viewer.split("/")[2]].station


@asynccontextmanager
async def bare_server(folder, *arguments, **top):
    experiment = Experiment(small_cell(folder, *arguments, **top))
    experiment.prepare()
    access_point = experiment.access_point
    clock = SlotClock(0.02, lambda now_s: access_point.run_slot(now_s) or hub.close_idle(now_s) or True)
    hub = Hub(
        access_point, experiment.contents, clock, {g: g.ladder.segment_count for g in experiment.cell.groups}
    )
    hub.admits_all = True
    with listen("127.0.0.1", 0) as listener:
        port = listener.getsockname()[1]
        async with (
            serving(make_app(hub), listener),
            aiohttp.ClientSession(f"http://127.0.0.1:{port}") as http,
        ):
            clock.start()
            try:
                yield Server(hub, port, http)
            finally:
                clock.stop()
    assert clock.failure is None


async def eventually(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.02)
