"""Scenarios on the packet engine. Bounds are one-sided wherever a busy machine could move a figure."""

import json
import os
import subprocess
import sys

import pytest
from served import need_browser, need_script, write_video_cell
from small_cells import TABLE, fixed, simulate, small_cell, write_cell

from abrlab.errors import RunError
from abrlab.server.web.npm import DASHJS
from abrlab.testbed.engines.packet.engine import require_privileges
from abrlab.testbed.runner import run_scenario
from abrlab.testbed.scenario.load import load_scenario

WITHOUT = "setpriv --inh-caps {0} --bounding-set {0}"


def test_segments_cross_the_access_point_as_packets(tmp_path, privileged):
    groups = [
        {"count": 2, "policy": fixed(2), "netem": "delay 10ms"},
        {"name": "late", "policy": fixed(1), "start": "1s", "stop": "3.5s"},
    ]
    scenario = small_cell(tmp_path, groups, {"channels": 1}, duration="4s")
    result = run_scenario(scenario, "packet", tmp_path / "out")
    summary, rows = result.summary, list(result.rows("segments"))
    assert (summary["engine"], summary["failed_requests"], summary["frames_lost"]) == ("packet", 0, 0)
    assert [client["mean_bitrate_kbps"] for client in summary["clients"]] == [1200, 1200, 750]
    for client in summary["clients"]:
        # What the station took for delivered is what the player itself received.
        own = [row for row in rows if row["viewer"] == client["name"]]
        assert [int(row["segment"]) for row in own] == list(range(len(own)))
        assert len(own) >= client["segments_fetched"] >= 1
        assert client["startup_seconds"] + client["joined_seconds"] >= float(own[0]["arrived_s"]) - 1e-6
    for row in rows:
        assert float(row["airtime_s"]) >= 8 * int(row["size_bytes"]) / 10e6 * 1500 / 1448
    assert summary["busy_channels"] <= 1 + 1e-9


def test_a_bulk_flow_competes_with_video_at_the_backhaul(tmp_path, privileged):
    groups = [
        {"policy": fixed(3), "netem": "delay 10ms"},
        {"name": "backup", "player": "bulk", "netem": "delay 10ms"},
    ]
    scenario = small_cell(tmp_path, groups, duration="6s", backhaul={"rate": "3mbit"})
    summary = run_scenario(scenario, "packet").summary
    video, bulk = (8 * client["bytes"] / 6 for client in (*summary["clients"], *summary["background"]))
    assert min(video, bulk) > 300e3
    assert 1.5e6 < video + bulk < 3e6


def test_tcp_recovers_what_the_link_drops_and_the_video_is_whole(tmp_path, cli, privileged):
    (tmp_path / "movie.json").write_text(
        json.dumps({"segment_duration_ms": 500, "bitrates_kbps": [2000], "segment_sizes_bits": [[10**6]] * 3})
    )
    cell = write_cell(
        tmp_path, {"rate": "4mbit", "netem": "loss 5%"}, packet={"retry_limit": 0, "queue_length": 2}
    )
    summary = json.loads(cli("run", cell, "--engine", "packet", "--json").stdout)
    assert summary["packets_past_retry_limit"] == summary["frames_lost"] > 0
    assert summary["packets_past_queue_length"] > 0
    assert (summary["clients"][0]["bytes"], summary["clients"][0]["finished"]) == (3 * 125_000, True)


def test_the_planner_serves_every_viewer_within_the_power_budget(tmp_path, privileged):
    clients = {"count": 3, "policy": "planner", "buffer": "4s", "netem": "delay 10ms loss 5%"}
    access_point = {"channels": 1, "scheduler": "priced-index", "power_budget": 0.6}
    summary = run_scenario(small_cell(tmp_path, clients, access_point, duration="4s"), "packet").summary
    assert min(client["segments"] for client in summary["clients"]) >= 1
    assert 0 < summary["mean_power"] < 0.62


def test_a_browser_plays_through_its_own_link(tmp_path, privileged):
    need_browser()
    need_script(DASHJS.fetch)
    home = os.readlink("/proc/thread-self/ns/net")
    cell = write_video_cell(tmp_path, {"player": "dashjs", "policy": fixed(1)}, {"name": "b"}, duration="5s")
    summary = run_scenario(load_scenario(cell), "packet").summary
    browser, emulated = summary["clients"]
    assert (browser["measured_by"], browser["mean_bitrate_kbps"], emulated["segments"] > 0) == (
        "browser",
        750,
        True,
    )
    assert browser["airtime_seconds"] >= 8 * browser["bytes"] / 20e6 * 1500 / 1448
    assert os.readlink("/proc/thread-self/ns/net") == home


def test_other_engines_ignore_the_packet_table(tmp_path):
    lossy = {"netem": "loss 20%"}
    assert simulate(tmp_path, lossy, packet={"retry_limit": 0}) == simulate(tmp_path, lossy)


@pytest.mark.parametrize("command", [("run", "--engine", "packet"), ("shell",), ("tc",)])
def test_table_links_are_refused_by_name(tmp_path, cli, command):
    errors = cli(*command, write_cell(tmp_path, {"table": TABLE}), status=2).stderr
    assert "cell.json: clients.a.table: a table link delivers whole segments" in errors


@pytest.mark.parametrize("setting", ["retry_limit=-1", "queue_length=0", "congestion_control=vegas"])
def test_bad_options_are_refused_by_key(tmp_path, cli, setting):
    done = cli("run", write_cell(tmp_path), "--engine", "packet", "--set", f"packet.{setting}", status=2)
    assert f"packet.{setting.partition('=')[0]} = " in done.stderr


def test_another_system_is_named(monkeypatch):
    monkeypatch.setattr(sys, "platform", "darwin")
    with pytest.raises(RunError, match="needs Linux, and this is darwin"):
        require_privileges()


def run_under(wrapper, folder, *arguments):
    command = [*wrapper.split(), sys.executable, "-m", "abrlab", *arguments]
    environment = os.environ | {"ABRLAB_CACHE": str(folder / "cache")}
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=120)


@pytest.mark.parametrize(
    ("dropped", "named"),
    [
        ("-sys_admin", [True, False]),
        ("-net_admin", [False, True]),
        ("-sys_admin,-net_admin", [True, True]),
    ],
)
def test_the_missing_capability_is_named_before_any_encode(tmp_path, privileged, dropped, named):
    (tmp_path / "cell.toml").write_text('[[clients]]\nrate = "10mbit"\n')
    done = run_under(WITHOUT.format(dropped), tmp_path, "run", "cell.toml", "--engine", "packet")
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert [name in done.stderr for name in ("CAP_SYS_ADMIN", "CAP_NET_ADMIN")] == named
    assert [path.name for path in tmp_path.iterdir()] == ["cell.toml"]


def test_a_missing_tun_device_is_named(tmp_path, privileged):
    (tmp_path / "hide.sh").write_text('mount -t tmpfs none /dev/net && exec "$@"\n')
    done = run_under("unshare --mount sh hide.sh", tmp_path, "shell", write_cell(tmp_path), "--", "true")
    assert (done.returncode, "there is no /dev/net/tun" in done.stderr) == (1, True)
