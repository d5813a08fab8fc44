"""Which dropped requests of a real player are timeouts, and when it has given up."""

import json
import socket
import time
from urllib.parse import urlsplit

import pytest
from served import served
from small_cells import fixed, wait_for, write_cell

from abrlab.server.http.timeouts import TimeoutLog
from abrlab.server.radio.transports.contract import Transfer


def replay(*requests):
    """Each is what was asked for, when, and how and when it ended."""
    log = TimeoutLog()
    for wanted, began_s, ending, ended_s in requests:
        transfer = Transfer((1,), print, None if wanted == "audio" else 0)
        log.begin(wanted, transfer, began_s)
        if ending == "arrived":
            transfer.arrived_s = ended_s
        else:
            log.note_drops([], ended_s, is_stalled=ending == "stalled")
    return log


@pytest.mark.parametrize(
    ("requests", "timeouts", "gave_up_s"),
    [
        ([("1", 0, "dropped", 10), ("1", 11, "arrived", 12)], 1, None),
        ([("1", 0, "dropped", 10), ("audio", 10.5, "arrived", 11), ("1", 11, "dropped", 21)], 2, 21),
        ([("1", 0, "dropped", 5), ("1", 6, "dropped", 11), ("1 lower", 12, "arrived", 13)], 2, None),
        ([("1", 0, "stalled", 10)], 1, 10),
        ([("1", 0, "dropped", 10)], 0, None),
        ([("1", 0, "stalled", 1)], 0, None),
        ([("1", 0, "stalled", 8), ("1 lower", 8, "arrived", 9)], 0, None),
        ([("1", 0, "stalled", 8), ("40", 8, "arrived", 9)], 0, None),
        ([("1", 0, "dropped", 0.5), ("1", 1, "arrived", 2), ("1", 9, "arrived", 10)], 0, None),
    ],
    ids=["retry", "gives up", "steps down", "one attempt", "closed", "brief", "abandons", "seeks", "repeats"],
)
def test_only_a_long_wait_that_is_retried_or_final_is_a_timeout(requests, timeouts, gave_up_s):
    log = replay(*requests)
    assert (log.count(log.gave_up_s(60)), log.gave_up_s(60)) == (timeouts, gave_up_s)


def test_a_request_that_is_repeated_after_a_seek_did_not_time_out():
    log = replay(("1", 0, "dropped", 4), ("1", 4, "arrived", 5))
    log.seeked(3.9)
    assert log.count(None) == 0


def test_a_player_that_drops_its_requests_and_vanishes_is_flagged_and_a_closed_one_is_not(tmp_path):
    (tmp_path / "dies.txt").write_text("0 20\n3 20\n3.01 0.001\n900 0.001\n")
    dying = {"name": "dying", "trace": "dies.txt", "rate": None, "policy": fixed(0)}
    with served(write_cell(tmp_path, [dying, {"name": "well", "policy": fixed(0)}])) as server:
        broken, closed = server.new_viewer("dying"), server.new_viewer("well")
        server.rung(broken, 0)
        for segment in range(6):
            server.rung(closed, segment)
        wait_for(lambda: server.state()["now_s"] > 3.5)
        for _ in range(2):
            with socket.create_connection(("127.0.0.1", urlsplit(server.address).port)) as waiting:
                waiting.sendall(f"GET {broken}steered/1.m4s HTTP/1.1\r\nHost: x\r\n\r\n".encode())
                time.sleep(2.3)
        time.sleep(1)
        assert server.viewer(broken)["timeouts"] == 1
        summary = server.end()
    flagged, fine = summary["clients"]
    assert [(c["timeouts"], c["gave_up"]) for c in (flagged, fine)] == [(2, True), (0, False)]
    assert (flagged["left_seconds"], fine["stall_count"]) == (summary["duration_seconds"], 0)
    assert flagged["stall_seconds"] > 5.4
    assert sum(text.startswith("Viewer 'dying-1' gave up") for text in summary["warnings"]) == 1
    assert any("the server's estimate" in text for text in summary["warnings"])


def test_leaving_is_final_and_a_brief_viewer_stays_out_of_the_means(tmp_path):
    with served(write_cell(tmp_path, {"policy": fixed(1)})) as server:
        stays, leaves, never_came = (server.new_viewer() for _ in range(3))
        for segment in range(8):
            server.rung(stays, segment)
        server.rung(leaves, 0)
        for home in (leaves, never_came):
            assert server.ask(f"{home}leave", "POST", "not a report").status == 204
            assert server.ask(f"{home}steered/1.m4s").status == 410
        for body, status in (("{", 400), (json.dumps({"marks": []}), 400), (" " * 70_000, 413)):
            assert server.ask(f"{stays}report", "POST", body).status == status
        assert server.ask("/viewer/nobody/report", "POST", "{}").status == 404
        summary = server.end()
    assert [client["brief"] for client in summary["clients"]] == [False, True]
    assert summary["qoe"] == summary["worst_qoe"] == summary["clients"][0]["qoe"] > 0
