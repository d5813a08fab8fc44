import asyncio
import gc
import re
from collections import Counter

import aiohttp
from small_cells import small_cell, write_movie
from yarl import URL

from abrlab.server.http import sessions
from abrlab.server.http.app import listen
from abrlab.server.web.npm import Dashjs
from abrlab.testbed.engines import serve
from abrlab.testbed.engines.engine import RunOptions
from abrlab.testbed.runner import run_engine
from abrlab.testbed.scenario.experiment import Experiment

WAVE = 150


async def come_and_go(http):
    async with http.get("/stream/a/steered.mpd") as manifest:
        home = re.search(r"/viewer/[^/]+/", await manifest.text())[0]
    async with http.get(f"{home}steered/0.m4s", raise_for_status=True) as segment:
        await segment.read()


async def count_objects_after_waves(engine, counts):
    try:
        for _ in range(3):
            async with aiohttp.ClientSession(engine.origin) as http:
                await asyncio.gather(*(come_and_go(http) for _ in range(WAVE)))
            while engine.recorder.following:
                await asyncio.sleep(0.05)
            gc.collect()
            counts.append(Counter(map(type, gc.get_objects())))
    finally:
        engine.interrupt()


def test_viewers_that_fall_idle_leave_nothing_behind(tmp_path, monkeypatch):
    monkeypatch.setattr(sessions, "IDLE_S", 0.0)
    monkeypatch.setattr(serve, "KEPT_VIEWERS", 20)
    write_movie(tmp_path, segment_ms=50)
    scenario, counts, tasks = small_cell(tmp_path, {"buffer": "100ms"}), [], []

    def begin(address):
        tasks.append(asyncio.create_task(count_objects_after_waves(engine, counts)))

    with listen("127.0.0.1", 0) as listener:
        endpoint = serve.Endpoint("127.0.0.1", listener, Dashjs(), begin)
        engine = serve.ServeEngine(Experiment(scenario), RunOptions(), endpoint, with_load=False)
        summary = run_engine(engine).summary
    tasks[0].result()
    grown = counts[2] - counts[1]
    del grown[URL], grown[dict], grown[tuple]  # The library of URLs has a cache, of bounded size.
    assert max(grown.values(), default=0) < WAVE / 2, grown
    assert engine.hub.sessions == engine.access_point.stations == {}
    assert len(summary["clients"]) == 20
    assert max(int(client["name"][2:]) for client in summary["clients"]) > 2 * WAVE
