import subprocess
import sys

import pytest
from served import lacking, need_program

from abrlab.errors import RunError
from abrlab.testbed.engines.packet.engine import require_privileges


@pytest.fixture
def privileged(monkeypatch):
    try:
        require_privileges()
    except RunError as error:
        lacking(str(error))
    for tool in ("curl", "ip", "iperf3", "ping", "setpriv", "ss", "tc", "unshare"):
        need_program(tool)
    monkeypatch.delenv("SUDO_UID", raising=False)  # The tests' folders are root's.


@pytest.fixture
def start(tmp_path, privileged):
    """Start `abrlab` in a process group of its own. It is killed after the test."""
    started = []

    def begin(*arguments):
        command = [sys.executable, "-m", "abrlab", *map(str, arguments)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(subprocess.Popen(command, cwd=tmp_path, start_new_session=True, **pipes))
        return started[-1]

    yield begin
    for process in started:
        process.kill()
        process.communicate()
