"""The server in front of an origin."""

import asyncio
import gc
import threading
from functools import partial

import pytest
from bare_server import bare_server, eventually
from origins import answer, held_until
from served import served, write_video_cell
from small_cells import fixed

import abrlab
from abrlab.media.manifest import open_manifest
from abrlab.server.http.delivery import RemoteBody

SECOND = "chunk-stream1-00002.m4s"
TWO_GROUPS = [{"policy": fixed(0)}, {"name": "b", "policy": fixed(1)}]


def in_front_of(origin, groups=TWO_GROUPS):
    one_channel = {"channels": 1, "scheduler": "shortest-queue"}
    return bare_server(origin.folder.parent, groups, one_channel, media={"origin": f"{origin.url}a.mpd"})


async def test_an_estimate_gives_way_to_the_true_size(origin):
    local = open_manifest(origin.folder)
    async with in_front_of(origin) as server:
        home = await server.new_viewer()
        assert (await server.fetch(f"{home}steered/0.m4s"))[1] == local.steered_segment(0, 0)
        assert (await server.fetch(f"{home}video/1/1.m4s"))[1] == local.video_segment(1, 1)
        assert (await server.fetch(f"{home}audio/0.m4s"))[1] == local.audio_segment(0)
        viewer, prefixes = server.station(home).viewer, [len(local.steering_prefix(rung)) for rung in (0, 1)]
        assert viewer.history[0].size_bytes == len(local.steered_segment(0, 0))
        ladder = viewer.group.ladder
        assert ladder.sizes_bytes[:2] == ((6250 + prefixes[0], 25_000 + prefixes[1]),) * 2  # It is frozen.
        assert (ladder.sizes(0), ladder.sizes(4)) == (
            (len(local.steered_segment(0, 0)), 25_000 + prefixes[1]),
            (6250 + prefixes[0], len(local.steered_segment(1, 1))),
        )


FICKLE = """
from abrlab import Policy

class Fickle(Policy):
    rung = 1

    def choose(self, seen):
        self.rung = 1 - self.rung
        return self.rung
"""


async def test_a_policy_may_change_its_mind_once_while_the_origin_is_awaited(origin):
    (origin.folder.parent / "fickle.py").write_text(FICKLE)
    async with in_front_of(origin, {"policy": "fickle.py:Fickle"}) as server:
        first, second = threading.Event(), threading.Event()
        origin.faults = {SECOND: [held_until(first)], "chunk-stream0-00002.m4s": [held_until(second)]}
        fetching = asyncio.create_task(server.fetch(f"{await server.new_viewer()}steered/1.m4s"))
        for name, go_on in zip(origin.faults, (first, second), strict=True):
            await eventually(partial(origin.times_asked, name))
            go_on.set()
        response, body = await fetching
    assert (response.headers["Abrlab-Rung"], body) == (
        "1",
        open_manifest(origin.folder).steered_segment(1, 1),
    )


async def test_a_length_and_a_range_are_of_the_true_bytes(origin):
    local = open_manifest(origin.folder)
    async with in_front_of(origin) as server:
        home = await server.new_viewer()
        head, _ = await server.fetch(f"{home}steered/0.m4s", "HEAD")
        assert head.content_length == len(local.steered_segment(0, 0))
        _, tail = await server.fetch(f"{home}steered/1.m4s", headers={"Range": "bytes=-100"})
        assert tail == local.steered_segment(0, 1)[-100:]


async def test_a_viewer_that_waits_for_the_origin_takes_no_airtime(origin):
    go_on = threading.Event()
    origin.faults[SECOND] = [held_until(go_on)]
    async with in_front_of(origin) as server:
        leaver, stayer, other = [await server.new_viewer(group) for group in "aab"]
        _, writer = await server.ask_and_hold(f"{leaver}steered/1.m4s")
        waiting = asyncio.create_task(server.fetch(f"{stayer}steered/1.m4s"))
        await eventually(lambda: origin.times_asked(SECOND) and len(server.hub.sessions) == 2)
        assert (await server.fetch(f"{other}steered/1.m4s"))[0].status == 200
        assert server.station(stayer).viewer.airtime_s == 0
        writer.transport.abort()
        await eventually(lambda: not server.station(leaver).transfers)
        go_on.set()
        assert (await waiting)[1] == open_manifest(origin.folder).steered_segment(0, 1)
    assert origin.times_asked(SECOND) == 1


async def test_a_segment_that_fails_costs_only_those_who_want_it(origin):
    origin.faults[SECOND] = [answer(500)] * 5
    async with in_front_of(origin) as server:
        unlucky, other = await server.new_viewer("a"), await server.new_viewer("b")
        failed, given = await asyncio.gather(*(server.fetch(f"{v}steered/1.m4s") for v in (unlucky, other)))
        assert (failed[0].status, given[0].status) == (502, 200)
        assert failed[0].headers["Access-Control-Allow-Origin"] == "*"
        assert (server.station(unlucky).transfers, server.station(unlucky).viewer.history) == ([], ())
        assert (await server.fetch(f"{unlucky}steered/1.m4s"))[0].status == 200


async def test_a_body_that_was_sent_is_freed_without_a_collection(origin):
    gc.collect()
    gc.disable()
    try:
        async with in_front_of(origin) as server:
            home = await server.new_viewer()
            for segment in range(6):
                await server.fetch(f"{home}steered/{segment}.m4s")
            assert sum(isinstance(each, RemoteBody) for each in gc.get_objects()) <= 1
    finally:
        gc.enable()


def test_a_viewer_on_a_real_link_gets_an_origin_s_segments(origin):
    local, lab = open_manifest(origin.folder), {"link": "real", "rate": None, "count": 0, "policy": fixed(1)}
    origin.faults["chunk-stream0-00002.m4s"] = [answer(404)] * 2
    with served(
        write_video_cell(origin.folder.parent, lab, media={"origin": f"{origin.url}a.mpd"})
    ) as server:
        home = server.new_viewer()
        first, failed, second = (server.ask(f"{home}steered/{segment}.m4s") for segment in (0, 1, 1))
        assert server.ask(f"{home}audio/0.m4s").body == local.audio_segment(0)
        [viewer] = server.end()["clients"]
    assert (failed.status, viewer["segments_fetched"]) == (502, 2)
    assert [first.body, second.body] == [local.steered_segment(1, segment) for segment in (0, 1)]


def test_a_live_run_outlasts_a_segment_that_is_missing(origin):
    (origin.folder / SECOND).unlink()
    clients = [{"name": "a", "rate": "20mbit"} | group for group in TWO_GROUPS]
    scenario = {"duration": "3s", "media": {"origin": f"{origin.url}a.mpd"}, "clients": clients}
    summary = abrlab.run(abrlab.scenario_from_dict(scenario), engine="live").summary
    unlucky, other = summary["clients"]
    assert (summary["status"], unlucky["segments_fetched"]) == ("complete", 1)
    assert other["segments_fetched"] >= 3
    assert unlucky["stall_seconds"] > 0
    assert summary["failed_requests"] > 0


@pytest.mark.parametrize("form", ["an index"])
def test_sim_scores_indexed_content_as_from_disk(origin):
    clients = [{"rate": "150kbit", "policy": "bola", "audio": True}]
    remote, local = (
        abrlab.run(abrlab.scenario_from_dict({"duration": "20s", "media": media, "clients": clients})).summary
        for media in ({"origin": f"{origin.url}a.mpd"}, {"manifest": str(origin.folder)})
    )
    assert remote["clients"] == local["clients"]
