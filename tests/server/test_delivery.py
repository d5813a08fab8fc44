import asyncio
import json
import time

import pytest
from bare_server import bare_server
from small_cells import fixed
from yarl import URL

from abrlab import InputError
from abrlab.server.http.app import listen
from abrlab.server.http.headers import parse_range

SIZES = (37_500, 93_750, 150_000, 300_000)
RANDOM = {"policy": "random", "rate": "100mbit"}


def rung(response):
    return int(response.headers["Abrlab-Rung"])


async def test_bytes_come_no_faster_than_the_link_and_in_pieces(tmp_path):
    async with bare_server(tmp_path, {"rate": "4mbit", "netem": "delay 50ms", "policy": fixed(3)}) as server:
        viewer = await server.new_viewer()
        assert not server.hub.sessions
        began = time.monotonic()
        async with server.http.get(f"{viewer}steered/0.m4s") as response:
            pieces = [piece async for piece in response.content.iter_any()]
        assert time.monotonic() - began >= 0.7
        assert (sum(map(len, pieces)), rung(response)) == (300_000, 3)
        assert len(pieces) > 1


async def test_the_reported_buffer_steers_the_rung(tmp_path):
    async with bare_server(tmp_path, {"policy": "buffer", "rate": "100mbit"}) as server:
        viewer = await server.new_viewer()
        high, _ = await server.fetch(f"{viewer}steered/0.m4s", params={"CMCD": "bl=25000,ot=v"})
        low, _ = await server.fetch(f"{viewer}steered/1.m4s", headers={"CMCD-Request": "bl=100"})
        assert (rung(high), rung(low)) == (3, 0)


async def test_a_query_that_was_encoded_twice_steers_too(tmp_path):
    async with bare_server(tmp_path, {"policy": "buffer", "rate": "100mbit"}) as server:
        path = f"{await server.new_viewer()}steered/0.m4s?CMCD=bl%253D25000%252Cot%253Dv"
        response, _ = await server.fetch(URL(path, encoded=True))
        assert rung(response) == 3


def write_trace(folder, latency_ms):
    piece = {"duration_ms": 1000, "bandwidth_kbps": 50_000, "latency_ms": latency_ms}
    (folder / "trace.json").write_text(json.dumps([piece]))


@pytest.mark.parametrize("link", [{"netem": "delay 100ms"}, {"trace": "trace.json"}])
async def test_what_comes_before_the_first_segment_pays_the_round_trip(tmp_path, link):
    write_trace(tmp_path, 200)
    async with bare_server(tmp_path, link) as server:
        began = time.monotonic()
        viewer = await server.new_viewer()
        between = time.monotonic()
        await server.fetch(f"{viewer}steered/init.mp4")
        assert min(between - began, time.monotonic() - between) > 0.199
        assert not server.hub.sessions


@pytest.mark.parametrize(("netem", "rtt"), [("", 80), ("delay 15ms 5ms", 30)])
async def test_cmsd_gives_the_link_s_round_trip_and_the_segment_s_own_bitrate(tmp_path, netem, rtt):
    movie = {"segment_duration_ms": 2000, "bitrates_kbps": [300], "segment_sizes_bits": [[4e5], [9e5]]}
    (tmp_path / "movie.json").write_text(json.dumps(movie))
    write_trace(tmp_path, 80)
    async with bare_server(tmp_path, {"trace": "trace.json", "netem": netem}) as server:
        viewer = await server.new_viewer()
        for path, kbps in [("steered/0.m4s", 200), ("video/0/1.m4s", 450)]:
            for ask in [{"method": "HEAD"}, {"headers": {"Range": "bytes=0-9"}}, {}]:
                response, _ = await server.fetch(viewer + path, **ask)
                assert response.headers["CMSD-Static"].startswith(f"br={kbps},d=2000,")
                assert response.headers["CMSD-Dynamic"].endswith(f";rtt={rtt}")


async def test_head_range_and_retry_keep_the_rung(tmp_path):
    async with bare_server(tmp_path, RANDOM) as server:
        viewer, rungs = await server.new_viewer(), set()
        for segment in range(6):
            path = f"{viewer}steered/{segment}.m4s"
            asks = [{"method": "HEAD"}, {"headers": {"Range": "bytes=10-109"}}, {}, {}]
            asks = asks[segment % 4 :] + asks[: segment % 4]
            for ask in asks:
                response, body = await server.fetch(path, **ask)
                rungs.add((segment, rung(response)))
                if "headers" in ask:
                    assert (response.status, len(body)) == (206, 100)
                    assert response.headers["Content-Range"] == f"bytes 10-109/{SIZES[rung(response)]}"
                else:
                    assert response.content_length == SIZES[rung(response)]
                    assert len(body) == (0 if ask else response.content_length)
                assert "no-store" in response.headers["Cache-Control"]
        assert len(rungs) == 6
        assert [download.segment for download in server.station(viewer).viewer.history] == list(range(6))


async def test_requests_for_one_segment_at_once_get_one_rung(tmp_path):
    async with bare_server(tmp_path, RANDOM) as server:
        viewer = await server.new_viewer()
        answers = await asyncio.gather(*(server.fetch(f"{viewer}steered/0.m4s") for _ in range(8)))
        assert len({len(body) for _, body in answers}) == 1
        assert len(server.station(viewer).viewer.history) == 1


async def test_a_range_past_the_end_is_refused(tmp_path):
    async with bare_server(tmp_path) as server:
        path = f"{await server.new_viewer()}steered/0.m4s"
        response, _ = await server.fetch(path, headers={"Range": "bytes=37500-"})
        assert (response.status, response.headers["Content-Range"]) == (416, "bytes */37500")


@pytest.mark.parametrize(
    ("header", "span"),
    [("bytes=0-", range(100)), ("bytes=-10", range(90, 100)), ("bytes=95-200", range(95, 100))],
)
def test_ranges(header, span):
    assert parse_range(header).within(100) == span


@pytest.mark.parametrize(
    "header", ["bytes=5-2", "bytes=-", "bytes=0-1,5-6", "lines=1-2", "bytes=" + "9" * 99 + "-"]
)
def test_a_malformed_range_is_ignored(header):
    assert parse_range(header) is None


def test_a_taken_port_is_one_clear_message():
    with listen("127.0.0.1", 0) as taken, pytest.raises(InputError, match=r"already in use.*--port"):
        listen("127.0.0.1", taken.getsockname()[1])
