import linecache
import subprocess
import sys
from dataclasses import dataclass

import pytest
from small_cells import small_cell, write_cell

import abrlab
from abrlab.controller.policies.bola import Bola

SCRIPT = """
import abrlab, numpy
print("once")
scenario = abrlab.load_scenario("cell.json")
done = abrlab.sweep(scenario, vary={"clients.policy.rung": numpy.arange(2)}, workers=2, out="out")
print([row["mean_bitrate_kbps"] for row in done.rows()])
"""


def test_a_script_needs_no_main_guard(tmp_path):
    write_cell(tmp_path)
    (tmp_path / "script.py").write_text(SCRIPT)
    printed = subprocess.check_output([sys.executable, "script.py"], cwd=tmp_path, text=True)
    assert printed == "once\n[300.0, 750.0]\n"


async def test_a_live_run_works_inside_a_notebooks_event_loop(tmp_path):
    result = abrlab.run(small_cell(tmp_path, duration="1s"), engine="live")
    assert (result.summary["engine"], result.summary["status"]) == ("live", "complete")


def test_a_stored_run_reads_back_and_repeats(tmp_path):
    cell = small_cell(tmp_path, {"netem": "loss 20%", "policy": "rate"})
    result = abrlab.run(cell, seed=5, overrides={"clients.count": 2}, out=tmp_path / "run")
    stored = abrlab.load_result(tmp_path / "run")
    assert stored.summary == result.summary == abrlab.run(abrlab.scenario_from_dict(stored.scenario)).summary
    assert (stored.summary["seed"], len(stored.summary["clients"])) == (5, 2)


def test_a_report_needs_a_stored_run(tmp_path):
    with pytest.raises(abrlab.InputError, match="`out` folder"):
        abrlab.report(abrlab.run(small_cell(tmp_path)))


@dataclass
class Steady(abrlab.Policy):
    rung: int = 1

    def choose(self, seen):
        return self.rung


class InOrder(abrlab.Scheduler):
    def rank(self, waiting, now_s):
        return waiting


class Flat(abrlab.Qoe):
    def utility(self, ladder, segment, rung):
        return 7


class Slow(abrlab.Link):
    def rate_bps(self, now_s):
        return 100e3


def test_a_class_goes_wherever_a_name_does(tmp_path):
    cell = small_cell(tmp_path, {"policy": Steady}, {"scheduler": InOrder}, qoe={"model": Flat})

    def figures(**overrides):
        summary = abrlab.run(cell, overrides={f"clients.{k}": v for k, v in overrides.items()}).summary
        return summary["clients"][0]["policy"], summary["mean_bitrate_kbps"], summary["qoe"]

    assert figures() == ("<class Steady>", 750, 7)
    assert figures(policy={"name": Steady, "rung": 2})[1] == figures(**{"policy.rung": 2})[1] == 1200
    assert figures(link=Slow)[2] < 0
    assert figures(policy=Bola)[0] == "bola"
    with pytest.raises(abrlab.InputError, match="a class, but not an instance"):
        figures(policy=Steady())
    with pytest.raises(abrlab.InputError, match=r"subclass of abrlab\.Policy"):
        figures(policy=Flat)
    with pytest.raises(abrlab.InputError, match=r"cannot see <class Steady>.*file\.py:Steady"):
        abrlab.sweep(write_cell(tmp_path), vary={"clients.policy": [Bola, Steady]}, out=tmp_path / "out")


def test_a_class_that_a_notebook_defines_twice_is_two_plugins_and_is_stored_honestly(tmp_path, cli):
    cells = []
    for rung in (1, 2):
        text = f"class Cell(abrlab.Policy):\n    def choose(self, seen):\n        return {rung}\n"
        names = {"__name__": "notebook", "abrlab": abrlab}
        linecache.cache[f"<cell {rung}>"] = (len(text), None, text.splitlines(True), "")
        exec(compile(text, f"<cell {rung}>", "exec"), names)
        cells.append(small_cell(tmp_path, {"policy": names["Cell"]}))
    first, second = (abrlab.run(cell, out=tmp_path / "run") for cell in cells)
    assert (first.summary["mean_bitrate_kbps"], second.summary["mean_bitrate_kbps"]) == (750, 1200)
    assert (second.folder / "plugins/1/cell.py").read_text() == text
    assert abrlab.run(first.folder / "scenario.json").summary == first.summary
    assert "<class Cell> was given as a class" in cli("run", "run/scenario.json", status=2).stderr
