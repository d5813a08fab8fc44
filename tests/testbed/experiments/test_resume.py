import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from small_cells import BITRATES_KBPS, small_cell, write_cell
from sweep_parts import MINE, stamps, write_constant_model, write_project

import abrlab
from abrlab.testbed.experiments.grid import Grid
from abrlab.testbed.experiments.runs import find_inputs
from abrlab.testbed.experiments.sweep import folder_for
from abrlab.testbed.scenario.build import CellBuilder

OLD = Path(__file__).with_name("version-1-high-ladder")


def test_editing_a_plugins_helper_runs_its_arm_again(tmp_path):
    scenario, out = write_project(tmp_path), tmp_path / "out"
    options = {"vary": {"clients.policy": ["rate", MINE]}, "workers": 1, "out": out}
    first = abrlab.sweep(scenario, **options).runs
    (tmp_path / "helper.py").write_text("made = [0, 0]")
    again = abrlab.sweep(scenario, **options).runs
    assert (len(stamps(out)), again[0]) == (3, first[0])
    assert first[1]["mean_bitrate_kbps"] <= 750 < again[1]["mean_bitrate_kbps"]


def test_plugins_of_one_folder_travel_together(tmp_path):
    write_project(tmp_path, policy=MINE)
    (tmp_path / "fair.py").write_text("import abrlab\nclass Fair(abrlab.Scheduler):\n    rank = min\n")
    scenario = abrlab.load_scenario(tmp_path / "cell.json", {"access_point.scheduler": "fair.py:Fair"})
    shipped = [
        sorted(found.packed())
        for found in find_inputs(scenario, CellBuilder(scenario).plugins)
        if found.suffix
    ]
    assert shipped == [["fair.py", "helper.py", "mine.py"]] * 2


def test_another_sweep_takes_a_numbered_folder(tmp_path):
    scenario, out = write_project(tmp_path), tmp_path / "out"
    policies, counts = {"clients.policy": ["rate", "bola"]}, {"clients.count": [1]}
    abrlab.sweep(scenario, vary=policies, workers=1, out=out)
    table = (out / "runs.csv").read_text()
    assert abrlab.sweep(scenario, vary=counts, workers=1, out=out).folder.name == "out-2"
    assert (out / "runs.csv").read_text() == table

    def folders(vary, **more):
        return [folder_for(Grid([scenario], vary, **more), out, named).name for named in (True, False)]

    assert folders(counts) == ["out-2", "out-2"]
    assert folders(policies | counts) == ["out-3", "out-3"]
    assert folders({"clients.policy": ["buffer", "bola", "rate"]}, seeds=9) == ["out", "out"]
    assert folders({"clients.policy": ["buffer"]}) == ["out", "out-3"]
    assert folders(policies, overrides={"duration": "9s"}) == ["out", "out-3"]


def test_a_sweep_of_version_1_and_its_runs_are_repeated_under_their_penalties(tmp_path, cli):
    shutil.copytree(OLD, tmp_path, dirs_exist_ok=True)
    old = abrlab.load_sweep((tmp_path / "stored").rename(tmp_path / "results") / "high-sweep")
    then = pytest.approx([run["qoe"] for run in old.runs])
    assert [abrlab.run(run.folder / "scenario.json").summary["qoe"] for _, run in old.results()] == then

    def sweep(*more):
        done = cli("sweep", "high.toml", "--vary", "qoe.model=lin,log", "--workers", 1, "--json", *more)
        return json.loads(done.stdout)["runs"]

    assert [run["qoe"] for run in sweep()] == then
    assert [run["qoe_weights"]["stall_penalty"] for run in sweep("--seeds", 2)] == [4.3, 4.3, 2.66, 2.66]
    assert sweep("--set", "version=2")[0]["qoe_weights"]["stall_penalty"] == 35


@pytest.mark.parametrize("location", ["m.onnx.data", "deep/" + "w" * 150])
def test_a_retrained_onnx_model_is_run_again_and_sent_with_its_weights(tmp_path, location):
    (tmp_path / "deep").mkdir()
    scenario = small_cell(tmp_path, {"policy": {"name": "onnx", "model": "m.onnx"}})
    models = set()
    for rung in (0, 3):
        write_constant_model(tmp_path, rung, location)
        models.add((tmp_path / "m.onnx").read_bytes())
        [run] = abrlab.sweep(scenario, workers=1, out=tmp_path / "out").runs
        assert run["mean_bitrate_kbps"] == BITRATES_KBPS[rung]
    assert len(models) == 1
    [model] = find_inputs(scenario, CellBuilder(scenario).plugins)
    assert set(model.packed()) == {"m.onnx", location}


READERS = """
import importlib, os
from dataclasses import dataclass, field
from pathlib import Path
import abrlab

HERE = Path(__file__).parent

@dataclass
class Reader(abrlab.Policy):
    how: str
    files: list[Path] = field(default_factory=list)

    def choose(self, seen):
        with open(HERE / "calls.log", "a") as log:
            log.write(".")
        if self.how == "import":
            import outer
            return outer.RUNG
        if self.how == "dynamic":
            return importlib.import_module("in" + "ner").RUNG
        if self.how == "list":
            return int(self.files[0].read_text()[-1])
        if self.how == "onnx":
            import numpy, onnxruntime
            session = onnxruntime.InferenceSession(HERE / "m.onnx")
            return int(session.run(None, {"x": numpy.ones((1, 25), "float32")})[0].argmax())
        return int((HERE / f"rung-{seen.ladder.rung_count}.txt").read_text()[-1])
"""


@pytest.mark.parametrize("how", ["import", "dynamic", "list", "onnx", "open"])
def test_whatever_a_plugin_reads_is_checked_before_its_run_is_reused(tmp_path, monkeypatch, how):
    (library := tmp_path / "library").mkdir()
    (library / "outer.py").write_text("from inner import RUNG")
    monkeypatch.syspath_prepend(library)
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    (tmp_path / "reader.py").write_text(READERS)
    changed = library / "inner.py" if how in ("import", "dynamic") else tmp_path / "rung-4.txt"
    policy = {"name": "reader.py:Reader", "how": how, "files": [str(changed)] * (how == "list")}
    scenario, out = small_cell(tmp_path, {"policy": policy}), tmp_path / "out"
    for rung, stored in ((1, 1), (2, 2), (1, 2)):
        if how == "onnx":
            write_constant_model(tmp_path, rung, "weights")
        else:
            changed.write_text(f"RUNG = {rung}")
            os.utime(changed, (1, 1))
        before = stamps(out)
        [run] = abrlab.sweep(scenario, workers=1, out=out).runs
        assert (run["mean_bitrate_kbps"], len(stamps(out))) == (BITRATES_KBPS[rung], stored)
        assert before.items() <= stamps(out).items()


def test_a_change_to_abrlab_itself_changes_every_fingerprint(tmp_path):
    copy = shutil.copytree(Path(abrlab.__file__).parent, tmp_path / "library" / "abrlab")
    write_cell(tmp_path)
    command = [sys.executable, "-m", "abrlab", "sweep", "cell.json", "--out", "out"]
    for edit, stored in (("", 1), ("", 1), ("CHANGED = True\n", 2)):
        with (copy / "server" / "player.py").open("a") as source:
            source.write(edit)
        subprocess.run(command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(copy.parent)}, check=True)
        assert len(stamps(tmp_path / "out")) == stored
