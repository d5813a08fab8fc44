"""A small project to sweep: a scenario with a trace, sizes and a plugin of its own."""

import json
import subprocess
import sys
from contextlib import contextmanager

import psutil
from small_cells import wait_for, write_cell

PLUGIN = """
import os, random, time
from dataclasses import dataclass
from pathlib import Path
from abrlab import Policy
from helper import made

@dataclass
class Mine(Policy):
    rungs: Path | None = None
    act: str = ""
    gate: str = ""

    def prepare(self, cell, group):
        print("a plugin may print")
        made.append(self)
        if self.act == "raise":
            raise ValueError("on purpose")
        if self.act == "exit":
            raise SystemExit(0)
        if self.act == "die":
            os._exit(7)
        if self.gate:
            Path(f"{self.gate}.{os.getpid()}.waits").write_text(__file__)
            while not os.path.exists(self.gate):
                time.sleep(0.01)

    def choose(self, seen):
        top = int(self.rungs.read_text()) if self.rungs else 2
        return random.randrange(top) + len(made) - 1
"""
MINE = "mine.py:Mine"


def write_project(folder, **clients):
    (folder / "mine.py").write_text(PLUGIN)
    (folder / "helper.py").write_text("made = []")
    (folder / "traces").mkdir()
    (folder / "traces" / "one").write_text("0 3\n4 3\n8 0.5\n")
    (folder / "traces" / "two").write_text("0 2\n3 2\n9 4\n")
    group = {"count": 2, "trace": "traces", "netem": "loss 10%", "policy": "rate"} | clients
    return write_cell(folder, group, {"channels": 1}, name="cell", duration="8s")


def stamps(out):
    """When each stored run was written."""
    return {path.parent.name: path.stat().st_mtime_ns for path in out.glob("runs/*/summary.json")}


def tables(out):
    runs = json.loads((out / "sweep.json").read_text())["runs"]
    segments = [
        (out / "runs" / run["key"] / "segments.csv").read_text() for run in runs if "error" not in run
    ]
    return (out / "runs.csv").read_text(), (out / "viewers.csv").read_text(), segments


def waiting_at(gate):
    """The worker processes that have reached the gate, and the file from which each loaded the plugin."""
    return {int(path.suffixes[0][1:]): path.read_text() for path in gate.parent.glob(f"{gate.name}.*.waits")}


def wait_until_gone(pid):
    def gone():
        try:
            return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_for(gone)


@contextmanager
def started(folder, module, *arguments, **options):
    command = [sys.executable, "-m", module, *map(str, arguments)]
    with subprocess.Popen(command, cwd=folder, text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def write_constant_model(folder, rung, location):
    """`m.onnx`, which always picks `rung` of four. Its weights are in the file `location`."""
    import numpy as np
    import onnx
    from onnx import TensorProto, helper, numpy_helper

    graph = helper.make_graph(
        [helper.make_node("MatMul", ["x", "w"], ["y"]), helper.make_node("Add", ["y", "b"], ["scores"])],
        "constant",
        [helper.make_tensor_value_info("x", TensorProto.FLOAT, [1, 25])],
        [helper.make_tensor_value_info("scores", TensorProto.FLOAT, [1, 4])],
        [
            numpy_helper.from_array(np.zeros((25, 4), np.float32), "w"),
            numpy_helper.from_array(np.eye(4, dtype=np.float32)[rung], "b"),
        ],
    )
    model = helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", 13)])
    (folder / location).unlink(missing_ok=True)
    onnx.save(model, folder / "m.onnx", save_as_external_data=True, location=location, size_threshold=0)
