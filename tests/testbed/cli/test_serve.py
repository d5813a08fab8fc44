import json
import signal
import socket

import pytest
from served import served
from small_cells import TABLE, fixed, wait_for, write_cell, write_movie

from abrlab.testbed.results.result import load_result


def test_a_taken_port_is_told_before_any_slow_work(cli, tmp_path):
    scenario = write_cell(tmp_path, media={"source": "not-even-there.mp4"})
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        said = cli("serve", scenario, "--port", port, status=2).stderr
    assert said == f"abrlab: error: port {port} on 127.0.0.1 is already in use; choose another with --port\n"


def test_out_records_every_viewer_and_every_swap(tmp_path):
    groups = [{"name": "a", "policy": fixed(1), "count": 3}, {"name": "dead", "rate": "1kbit"}]
    with served(write_cell(tmp_path, groups), "--out", "kept") as server:
        silent, reporting = server.new_viewer(), server.new_viewer()
        assert server.state()["viewers"] == []  # Neither a manifest nor a count makes a viewer.
        for segment in range(8):
            server.rung(silent, segment)
        assert server.change("scheduler", scheduler="shortest-queue").status == 200
        server.rung(reporting, 0, "?CMCD=bl%3D0")
        with socket.create_connection(("127.0.0.1", int(server.address.split(":")[2][:-1]))) as waiting:
            waiting.sendall(
                f"GET {server.new_viewer('dead')}steered/0.m4s HTTP/1.1\r\nHost: x\r\n\r\n".encode()
            )
            wait_for(lambda: [v["status"] for v in server.state()["viewers"]][1:] == ["idle", "starting"])
            summary = server.end(signal.SIGTERM)
    result = load_result(tmp_path / "kept")
    assert result.summary == summary
    assert (summary["status"], summary["partial"]) == ("complete", False)
    keys = ("name", "segments", "mean_bitrate_kbps", "measured_by", "estimated")
    assert [[client[key] for key in keys] for client in summary["clients"]] == [
        ["a-1", 8, 750, "estimate", True],
        ["a-2", 1, 750, "cmcd", False],
        ["dead-1", 0, 0, "estimate", True],
    ]
    assert summary["clients"][1]["stall_count"] == 0
    assert summary["clients"][2]["left_seconds"] == summary["duration_seconds"]
    assert [(swap["what"], swap["to"]) for swap in summary["swaps"]] == [("scheduler", "shortest-queue")]
    assert [row["chosen_by"] for row in result.rows("segments")] == ["fixed"] * 9


@pytest.mark.parametrize("link", [{}, {"table": TABLE}], ids=["bytes", "table"])
def test_the_load_plays_round_after_round_until_it_is_switched_off(tmp_path, link):
    with served(write_cell(tmp_path, {"count": 2} | link, duration="1.5s"), "--load") as server:
        wait_for(lambda: any(v["name"] > "a-2" and v["segments"] for v in server.state()["viewers"]))
        assert server.change("load", load="off").status == 200
        wait_for(lambda: not server.state()["viewers"])
        summary = server.end()
    assert [client["name"] for client in summary["clients"]][:4] == ["a-1", "a-2", "a-3", "a-4"]
    assert {client["measured_by"] for client in summary["clients"]} == {"player"}
    assert summary["failed_requests"] == 0


def test_every_plugin_on_offer_swaps_in_while_viewers_play(tmp_path):
    write_movie(tmp_path, segments=5, kbps=(300, 750))
    with served(write_cell(tmp_path, {"buffer": "4s"}, {"channels": 1}, duration="100s")) as server:
        setup, viewers = json.loads(server.ask("/api/setup").body), [server.new_viewer() for _ in range(2)]
        swaps = [("policy", {"group": "a", "policy": name}) for name in setup["policies"]]
        swaps += [("scheduler", {"scheduler": name}) for name in setup["schedulers"]]
        for segment, (what, body) in enumerate(swaps):
            reply = server.change(what, **body)
            assert reply.status == 200, reply.text
            assert {server.rung(home, segment, "?CMCD=bl%3D1000") for home in viewers} <= {0, 1}
        assert len(server.end()["swaps"]) == len(swaps) > 15


def test_with_join_each_viewer_starts_the_trace_and_a_profile_does_not_restart_it(tmp_path):
    (tmp_path / "step.csv").write_text("time_s,rate_mbps\n0,2\n1,50\n500,50\n")
    with served(write_cell(tmp_path, {"trace": "step.csv", "trace_offset": "join"})) as server:
        for _ in range(2):
            home = server.new_viewer()
            server.rung(home, 0)
            assert server.viewer(home)["airtime_s"] == pytest.approx(0.15, abs=1e-3)
            wait_for(lambda home=home: server.viewer(home)["link_rate_bps"] == 50e6)
        assert server.change("profile", group="a", profile="scenario").status == 200
        server.rung(home, 1)
        assert server.viewer(home)["airtime_s"] == pytest.approx(0.156, abs=1e-3)
