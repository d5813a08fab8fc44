"""A plugin's own modules, its kept source, and `sys.exit`."""

import json
import shutil
import sys
from pathlib import Path

import pytest
from small_cells import simulate, write_cell

import abrlab
from abrlab.controller.plugin_files import source_files
from abrlab.controller.plugins import POLICIES, load_plugin, name_of

MINE = """
import abrlab
{at_top}

class Mine(abrlab.Policy):
    def choose(self, seen):
        {in_choose}
        return {answer}
"""
JOINT = """
import sys
import abrlab

class Shared(abrlab.Coordinator):
    pass

class Mine(abrlab.Policy):
    def prepare(self, cell, group):
        self.shared = cell.shared(Shared)

    def choose(self, seen):
        return 0

class Fair(abrlab.Scheduler):
    def rank(self, waiting, now_s):
        return waiting

class Flat(abrlab.Qoe):
    def utility(self, ladder, segment, rung):
        return 1

def leave(*arguments):
    {how}

{hook} = leave
"""


def write(folder, answer="helper.RUNG", at_top="import helper", in_choose="", rung=2):
    (folder / "lib").mkdir(parents=True, exist_ok=True)
    (folder / "mine.py").write_text(MINE.format(answer=answer, at_top=at_top, in_choose=in_choose))
    (folder / "helper.py").write_text("from lib.outer import RUNG")
    (folder / "lib" / "outer.py").write_text("from .inner import RUNG")
    (folder / "lib" / "inner.py").write_text(f"RUNG = {rung}")


def kbps(folder):
    return simulate(folder, {"policy": "mine.py:Mine"})["mean_bitrate_kbps"]


@pytest.mark.parametrize(
    "spelling",
    [
        {},
        {"at_top": "", "in_choose": "import helper"},
        {"at_top": "from helper import RUNG", "answer": "RUNG"},
        {"at_top": "import lib.outer", "answer": "lib.outer.RUNG"},
        {"at_top": "from lib import outer", "answer": "outer.RUNG"},
        {"at_top": "from . import helper"},
    ],
)
def test_a_plugin_imports_what_lies_beside_it_and_sees_edits(tmp_path, spelling):
    path = list(sys.path)
    write(tmp_path, **spelling)
    assert kbps(tmp_path) == 1200
    (tmp_path / "lib" / "inner.py").write_text("RUNG = 1")
    assert kbps(tmp_path) == 750
    assert (sys.path, "helper" in sys.modules) == (path, False)


def test_two_folders_each_have_their_own_helper(tmp_path):
    for rung in (1, 2):
        write(tmp_path / str(rung), at_top="", in_choose="import helper", rung=rung)
    summary = simulate(tmp_path, [{"name": name, "policy": f"{name}/mine.py:Mine"} for name in "12"])
    assert [client["mean_bitrate_kbps"] for client in summary["clients"]] == [750, 1200]


def test_a_file_does_not_shadow_an_installed_module(tmp_path):
    write(tmp_path, at_top="import colorsys", answer="int(colorsys.ONE_THIRD * 6)")
    (tmp_path / "colorsys.py").write_text("ONE_THIRD = 0")
    assert kbps(tmp_path) == 1200


def test_only_a_plugins_own_files_are_its_source(tmp_path):
    for folder, expected in (("site-packages", ["mine.py"]), ("kit", ["mine.py", "lib/inner.py"])):
        write(tmp_path / folder, at_top="import kit.lib.inner" if folder == "kit" else "import helper")
        assert list(source_files(tmp_path / folder / "mine.py")) == expected
    made = type("Made", (abrlab.Policy,), {"choose": lambda self, seen: 0})
    assert not load_plugin(POLICIES, name_of(made)).sources


def test_a_run_keeps_its_plugins_source_and_a_repeat_says_what_differs(tmp_path):
    write(tmp_path)
    first = abrlab.run(write_cell(tmp_path, {"policy": "mine.py:Mine"}), out=tmp_path / "out")
    stored = first.folder / "scenario.json"
    assert abrlab.run(stored).summary == first.summary
    write(tmp_path, rung=0)
    for scenario in (stored, abrlab.load_scenario(stored)):
        (warning,) = abrlab.run(scenario).summary["warnings"]
        assert "'mine.py:Mine' differs from the stored run's, in lib/inner.py" in warning
    kept = first.folder / json.loads((first.folder / "run.json").read_text())["plugins"]["clients.a.policy"]
    again = abrlab.run(stored, overrides={"clients.policy": f"{kept}:Mine"}).summary
    assert (again["qoe"], again["warnings"]) == (first.summary["qoe"], [])


def test_a_repeat_says_when_the_run_is_too_old_to_have_kept_the_source(tmp_path):
    write(tmp_path)
    old = shutil.copytree(Path(__file__).parents[1] / "released" / "e262dd8" / "run", tmp_path / "old")
    again = abrlab.run(old / "scenario.json", overrides={"clients.policy": "../mine.py:Mine"})
    assert "too old to have kept its source" in again.summary["warnings"][0]


def joint_cell(folder, hook, how="sys.exit(0)"):
    (folder / "mine.py").write_text(JOINT.format(hook=hook, how=how))
    top = {"qoe": {"model": "mine.py:Flat"}, "duration": "1s"}
    return write_cell(folder, {"policy": "mine.py:Mine"}, {"scheduler": "mine.py:Fair"}, **top)


@pytest.mark.parametrize(
    ("hook", "engine"),
    [
        *((f"Mine.{hook}", "sim") for hook in ("start", "choose")),
        *((f"Fair.{hook}", "sim") for hook in ("rank", "served")),
        *((f"Shared.{hook}", "sim") for hook in ("joined", "update", "left", "summary", "explain")),
        ("Flat.score", "sim"),
        ("Mine.choose", "live"),
        ("Shared.update", "live"),
    ],
)
def test_sys_exit_in_a_hook_is_a_failed_run(tmp_path, hook, engine):
    with pytest.raises(abrlab.RunError, match="raised SystemExit"):
        abrlab.run(joint_cell(tmp_path, hook), engine=engine, out=tmp_path / "out")
    assert abrlab.load_result(tmp_path / "out").summary["status"] == "failed"


@pytest.mark.parametrize("hook", ["Mine.__init__", "Mine.prepare", "Flat.utility", "leave(); unused"])
def test_sys_exit_before_the_run_is_an_error_too(tmp_path, hook):
    with pytest.raises(abrlab.AbrlabError, match="SystemExit"):
        abrlab.run(joint_cell(tmp_path, hook))


def test_an_interrupt_in_a_hook_stays_an_interrupt(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        abrlab.run(joint_cell(tmp_path, "Mine.choose", "raise KeyboardInterrupt"), out=tmp_path / "out")
    assert abrlab.load_result(tmp_path / "out").summary["status"] == "partial"


def test_a_name_may_be_in_capitals(tmp_path):
    summary = simulate(tmp_path, {"policy": "BOLA"}, {"scheduler": "Round-Robin"}, qoe={"model": "LOG"})
    assert summary == simulate(tmp_path, {"policy": "bola"}, qoe={"model": "log"})
