"""However a run ends, the host is as it was."""

import os
import signal
import subprocess
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil
import pytest
from small_cells import wait_for, write_cell

STUBBORN = "trap '' INT TERM; setsid sleep 200 & sleep 200 & : > running.{}; wait"


def host_state():
    shown = [
        subprocess.check_output(f"ip -br {what}".split()) for what in ("link", "address", "route", "netns")
    ]
    settings = ("tcp_congestion_control", "tcp_no_metrics_save", "tcp_slow_start_after_idle")
    files = [Path("/proc/sys/net/ipv4", name) for name in settings] + [Path("/proc/self/mounts")]
    return shown + [path.read_text() for path in files]


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def networks(processes):
    """A process id for each network namespace."""
    return {os.readlink(f"/proc/{process.pid}/ns/net"): process.pid for process in processes}


@pytest.fixture
def witness(privileged):
    """Runs `ip` in a namespace of the test's own. A veth there lasts as long as its peer's namespace does."""
    from abrlab.testbed.engines.packet.network import Namespace

    with ExitStack() as stack:
        namespace = Namespace(stack)
        yield lambda words: namespace.call(lambda: subprocess.check_output(["ip", *words.split()], text=True))


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_nothing_outlives_the_run_and_the_host_is_untouched(tmp_path, start, witness, number):
    before = host_state()
    cell = write_cell(tmp_path, {"rate": "200kbit"}, duration="10min")  # TCP is always in mid-segment.
    helper = "iperf3 -s & " + STUBBORN.format("helper")
    run = start("shell", cell, "--load", "--server-side", helper, "--", "sh", "-c", STUBBORN.format("client"))
    engine = psutil.Process(run.pid)
    wait_for(lambda: len(list(tmp_path.glob("running.*"))) == 2)
    children = engine.children(recursive=True)
    assert networks([engine]).keys() == networks([psutil.Process()]).keys()
    for pid in networks(children).values():
        witness(f"link add sees{pid} type veth peer name peer netns {pid}")
    assert witness("-br link").count("sees") == 3  # The server's, the players' and the program's.
    assert host_state() == before
    run.send_signal(number)
    errors = run.communicate(timeout=60)[1]
    assert (run.returncode, "Traceback" in errors) == (-9 if number == signal.SIGKILL else 130, False)
    wait_for(lambda: not any(map(is_alive, children)), seconds=20)
    wait_for(lambda: "sees" not in witness("-br link"), seconds=40)
    assert host_state() == before


def test_daemons_end_with_the_program(tmp_path, start):
    script = "setsid sleep 200 & touch running; until [ -e done ]; do sleep 0.05; done"
    run = start("shell", write_cell(tmp_path), "--", "sh", "-c", script)
    wait_for((tmp_path / "running").exists)
    children = psutil.Process(run.pid).children(recursive=True)
    (tmp_path / "done").touch()
    assert run.wait(60) == 0
    assert len(children) >= 4
    assert not any(map(is_alive, children))


def test_two_runs_at_once_each_reach_their_own_server(tmp_path, start):
    script = "touch {0}; until [ -e {1} ]; do sleep 0.05; done; curl -sf $ABRLAB_MANIFEST_URL"
    runs = []
    for own, other in ("ab", "ba"):
        cell = write_cell(tmp_path, {"name": own}).rename(tmp_path / f"{own}.json")
        runs.append(start("shell", cell, "--", "sh", "-c", script.format(own, other)))
    for run in runs:
        assert ("<MPD" in run.communicate(timeout=60)[0], run.returncode) == (True, 0)
