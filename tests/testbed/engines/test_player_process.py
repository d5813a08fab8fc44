"""The process of the emulated players."""

import json
import subprocess
import sys

# On Windows, loading a native library hangs while a thread waits on standard input (numpy issue 24290).
# This stands in for that: it fails if numpy is loaded after the thread starts, or if the thread's pipe is
# still standard input, where a later library would hang.
AS_ON_WINDOWS = """
import os, stat, sys, threading
from abrlab.testbed.players import process

start = threading.Thread.start

def checked_start(thread):
    assert "numpy" in sys.modules, "numpy would be loaded while the thread waits"
    assert not stat.S_ISFIFO(os.fstat(0).st_mode), "the thread would wait on standard input"
    start(thread)

threading.Thread.start = checked_start
process.main()
"""


def test_no_library_is_loaded_while_a_thread_waits_on_standard_input():
    times = {"start_s": 0, "stop_s": 1, "buffer_limit_s": 0, "loops": False}
    config = {"token": "a", "url": "", "traffic": "bulk", "price_problem": {}, **times}
    command = [sys.executable, "-c", AS_ON_WINDOWS]
    done = subprocess.run(
        command, input=json.dumps([config]) + "\n", capture_output=True, text=True, timeout=120
    )
    assert (json.loads(done.stdout), done.returncode) == ({"ready": True}, 0)
