"""Clients that misbehave, and requests that must be refused, against the real server."""

import asyncio
import gc
import weakref

import pytest
from bare_server import bare_server, eventually
from small_cells import fixed, write_movie

from abrlab import limits
from abrlab.server.http import delivery, sessions
from abrlab.server.radio.transports.contract import TransferState

ONE_CHANNEL = {"channels": 1, "scheduler": "shortest-queue"}


async def test_a_client_that_vanishes_in_mid_segment_frees_its_airtime(tmp_path):
    groups = [{"rate": "20kbit", "policy": fixed(3)}, {"name": "b"}]
    async with bare_server(tmp_path, groups, ONE_CHANNEL) as server:
        viewer = await server.new_viewer()
        reader, writer = await server.ask_and_hold(f"{viewer}steered/0.m4s")
        await reader.readline()
        writer.transport.abort()
        station = server.station(viewer)
        await eventually(lambda: not station.transfers)
        airtime_s = station.viewer.airtime_s
        assert len((await server.fetch(f"{await server.new_viewer('b')}steered/0.m4s"))[1]) == 37_500
        assert (station.viewer.airtime_s, station.viewer.history) == (airtime_s, ())


async def test_a_client_that_stops_reading_gets_no_airtime_and_is_dropped(tmp_path, monkeypatch):
    monkeypatch.setattr(delivery, "WRITE_TIMEOUT_S", 2.0)
    write_movie(tmp_path, kbps=(300, 800_000))
    groups = [{"rate": "200mbit", "policy": fixed(1)}, {"name": "b"}]
    async with bare_server(tmp_path, groups, ONE_CHANNEL) as server:
        viewer = await server.new_viewer()
        reader, writer = await server.ask_and_hold(f"{viewer}steered/0.m4s")
        await reader.readline()
        station = server.station(viewer)
        await eventually(lambda: station.transfers[0].state is TransferState.RECEIVER_BUSY)
        airtime_s = station.viewer.airtime_s
        assert len((await server.fetch(f"{await server.new_viewer('b')}steered/0.m4s"))[1]) == 37_500
        await eventually(lambda: not station.transfers)
        assert station.viewer.airtime_s == airtime_s < 4
        writer.close()


@pytest.mark.parametrize("scheduler", ["round-robin", "proportional-fair", "priced-index"])
async def test_a_client_that_never_comes_back_is_forgotten(tmp_path, monkeypatch, scheduler):
    monkeypatch.setattr(sessions, "IDLE_S", 0.1)
    write_movie(tmp_path, segment_ms=200)
    async with bare_server(tmp_path, {"buffer": "400ms"}, {"channels": 1, "scheduler": scheduler}) as server:
        viewer = await server.new_viewer()
        await server.fetch(f"{viewer}steered/0.m4s", headers={"Connection": "close"})
        remembered = weakref.ref(server.station(viewer).viewer)
        await eventually(lambda: not server.hub.sessions)
        await eventually(lambda: gc.collect() >= 0 and remembered() is None)
        assert not server.hub.cell.viewers


@pytest.mark.parametrize(
    "report",
    ["bl=999999999999", "bl=-5000", "bl=1e400", "bl=NaN", 'bl="', "abrlab-bl=5,abrlab-at=99999999999999"],
)
async def test_a_wild_report_is_clamped(tmp_path, report):
    async with bare_server(tmp_path, {"buffer": "10s", "policy": "buffer"}) as server:
        viewer = await server.new_viewer()
        response, _ = await server.fetch(f"{viewer}steered/0.m4s", params={"CMCD": report})
        assert response.status == 200
        assert 0 <= server.station(viewer).client.player.buffer_s(server.hub.clock.now_s) <= 12.1


@pytest.mark.parametrize(
    "path",
    [
        "{viewer}../../movie.json",
        "{viewer}steered/..%2F..%2Fmovie.json",
        "{viewer}video/9/0.m4s",
        "{viewer}steered/20.m4s",
        "{viewer}steered/-1.m4s",
        "{viewer}audio/0.m4s",
        "/viewer/7-0123456789abcdef/steered/0.m4s",
        "/stream/..%2F/steered.mpd",
    ],
)
async def test_only_the_videos_own_segments_are_served(tmp_path, path):
    async with bare_server(tmp_path) as server:
        reader, writer = await server.ask_and_hold(path.format(viewer=await server.new_viewer()))
        assert b" 404 " in await reader.readline()
        assert not server.hub.sessions
        writer.close()


async def test_past_the_limit_of_viewers_the_refusal_names_it(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "VIEWERS", 2)
    async with bare_server(tmp_path) as server:
        answers = [await server.fetch(f"{await server.new_viewer()}steered/0.m4s") for _ in range(3)]
        assert [response.status for response, _ in answers] == [200, 200, 503]
        assert b"limit of 2 viewers" in answers[2][1]


async def test_a_viewer_has_only_so_many_open_requests(tmp_path):
    async with bare_server(tmp_path, {"rate": "1kbit"}) as server:
        viewer = await server.new_viewer()
        asking = [asyncio.create_task(server.fetch(f"{viewer}steered/{n}.m4s")) for n in range(17)]
        response, body = await next(asyncio.as_completed(asking))
        assert (response.status, b"limit of 16" in body) == (429, True)
        for task in asking:
            task.cancel()
        await eventually(lambda: not server.station(viewer).transfers)


async def test_an_oversized_request_is_refused_quietly(tmp_path, caplog):
    async with bare_server(tmp_path) as server:
        reader, writer = await server.ask_and_hold("/healthz?" + "x" * 20_000)
        assert b" 400 " in await reader.readline()
        assert (await server.fetch("/healthz"))[0].status == 200
        writer.close()
    assert not caplog.records
