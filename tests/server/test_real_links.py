"""`link = "real"`, against the real server on loopback."""

import pytest
from bare_server import bare_server, eventually
from small_cells import fixed, small_cell, write_movie

from abrlab.controller.planner.prices import Prices
from abrlab.errors import InputError
from abrlab.server.http import delivery, sockets
from abrlab.server.radio.transports.contract import Transfer
from abrlab.testbed.runner import run_scenario
from abrlab.testbed.scenario.experiment import Experiment

REAL = {"link": "real", "rate": None, "policy": fixed(1)}


@pytest.fixture(params=["tcp_info", "portable"])
def either_watcher(request, monkeypatch):
    if request.param == "portable":
        monkeypatch.setattr(sockets, "_has_tcp_info", lambda end: False)


async def test_segments_arrive_whole_and_teach_the_rate(tmp_path, either_watcher):
    async with bare_server(tmp_path, [REAL]) as server:
        viewer = await server.new_viewer()
        sizes = [len((await server.fetch(f"{viewer}steered/{n}.m4s"))[1]) for n in range(3)]
        station = server.station(viewer)
        await eventually(lambda: len(station.viewer.history) == 3)
        assert sizes == [download.size_bytes for download in station.viewer.history] == [93_750] * 3
        assert station.viewer.link_rate_bps > 0


async def test_heads_and_ranges_are_answered(tmp_path):
    async with bare_server(tmp_path, [REAL]) as server:
        path = f"{await server.new_viewer()}steered/0.m4s"
        assert (await server.fetch(path, "HEAD"))[0].content_length == 93_750
        response, body = await server.fetch(path, headers={"Range": "bytes=10-19"})
        assert (response.status, len(body)) == (206, 10)


async def test_a_player_that_stops_reading_holds_nobody_up_and_is_dropped(
    tmp_path, monkeypatch, either_watcher
):
    monkeypatch.setattr(delivery, "WRITE_TIMEOUT_S", 1.5)
    write_movie(tmp_path, kbps=(300, 400_000))
    groups = [REAL, REAL | {"name": "b", "policy": fixed(0)}]
    async with bare_server(tmp_path, groups, {"channels": 1}) as server:
        viewer = await server.new_viewer()
        reader, writer = await server.ask_and_hold(f"{viewer}steered/0.m4s")
        await reader.readline()
        station = server.station(viewer)
        assert len((await server.fetch(f"{await server.new_viewer('b')}steered/0.m4s"))[1]) == 37_500
        await eventually(lambda: not station.transfers)
        assert station.viewer.history == ()
        writer.close()


async def test_real_and_emulated_viewers_share_a_server(tmp_path):
    async with bare_server(tmp_path, [REAL, {"name": "b", "policy": fixed(0)}]) as server:
        for group, size_bytes in (("a", 93_750), ("b", 37_500)):
            assert (
                len((await server.fetch(f"{await server.new_viewer(group)}steered/0.m4s"))[1]) == size_bytes
            )


@pytest.mark.parametrize(
    ("group", "access_point", "cause"),
    [
        ({"netem": "delay 20ms"}, {}, "Remove netem"),
        ({"rate": "2mbit"}, {}, "both rate and link"),
        ({"link": {"name": "real", "rate": 1}}, {}, "no parameters"),
        ({}, {"power_budget": 1.0}, "does not set the power"),
        ({}, {}, "only `abrlab serve`"),
    ],
)
def test_what_a_real_link_cannot_do_is_refused(tmp_path, group, access_point, cause):
    with pytest.raises(InputError, match=cause):
        run_scenario(small_cell(tmp_path, [REAL | group], access_point), "sim")


def test_the_planner_keeps_the_first_viewers_rate_when_the_cell_fills_up(tmp_path):
    write_movie(tmp_path, segments=100)
    group = {"count": 0, "policy": "planner", "rate": "4mbit"}
    settings = {"scheduler": "priced-index", "channels": 1, "link_knowledge": "measured"}
    experiment = Experiment(small_cell(tmp_path, group, settings))
    experiment.prepare()
    access_point, cell = experiment.access_point, experiment.cell
    for slot in range(200):
        now_s = slot * cell.slot_s
        if slot in (0, 100, 110, 120):
            access_point.join(cell.groups[0], slot, str(slot), now_s)
        for viewer, station in access_point.stations.items():
            if not station.transfers:
                sizes_bytes = viewer.group.ladder.sizes(viewer.segment)
                station.request(Transfer(sizes_bytes, lambda *_: None, viewer.segment), now_s)
        access_point.run_slot(now_s)
    assert cell.shared(Prices).plan_of(cell.viewers[0]).link.mean_bps == pytest.approx(4e6, rel=0.02)
