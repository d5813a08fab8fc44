"""Closing the terminal stores the results, as SIGTERM does."""

import json
import os
import subprocess
import sys

import pytest
from small_cells import wait_for, write_cell

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGHUP")
ON_TERMINAL = "import os, runpy; os.login_tty(0); runpy.run_module('abrlab', run_name='__main__')"


@pytest.mark.parametrize(
    ("command", "rows", "stored", "status", "exit_status"),
    [
        (["serve", "--port", "0", "--load"], "segments.csv", "summary.json", "complete", 0),
        (["run"], "segments.csv", "summary.json", "partial", 130),
        (["sweep", "--engine", "live", "--workers", "1"], "sweep.json", "sweep.json", "partial", 130),
    ],
    ids=["serve", "run", "sweep"],
)
def test_closing_the_terminal_stores_the_results(tmp_path, command, rows, stored, status, exit_status):
    ours, theirs = os.openpty()
    arguments = [*command, write_cell(tmp_path, duration="100s"), "--out", tmp_path / "kept"]
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)
    with subprocess.Popen([sys.executable, "-c", ON_TERMINAL, *arguments], **streams) as process:
        try:
            os.close(theirs)
            file = tmp_path / "kept" / rows
            wait_for(lambda: (file.exists() and file.read_text().count("\n") > 2) or process.poll())
            os.close(ours)
            assert process.wait(60) == exit_status
        finally:
            process.kill()
    assert json.loads((tmp_path / "kept" / stored).read_text())["status"] == status
