import json
import math
import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import pytest
from pydantic import Field
from small_cells import simulate, write_cell

from abrlab import InputError, Parameter, RunError
from abrlab.controller.parameters import check_parameters, describe_parameters, search_ranges

POLICY = """
from dataclasses import dataclass
from abrlab import Choice, Policy, Wait

@dataclass
class Mine(Policy):
    rung: int = 2

    def choose(self, seen):
        return {answer}
"""
SCHEDULER = """
from abrlab import Scheduler

class Mine(Scheduler):
    def rank(self, waiting, now_s):
        return {answer}
"""


def with_policy(folder, answer, **parameters):
    (folder / "mine.py").write_text(POLICY.format(answer=answer))
    return simulate(folder, {"policy": {"name": "mine.py:Mine", **parameters}})["clients"][0]


def with_scheduler(folder, answer):
    (folder / "mine.py").write_text(SCHEDULER.format(answer=answer))
    return simulate(folder, {"count": 2}, {"scheduler": "mine.py:Mine"})["clients"]


def test_a_policy_in_the_users_file_takes_parameters(tmp_path):
    assert with_policy(tmp_path, "self.rung")["mean_bitrate_kbps"] == 1200
    assert with_policy(tmp_path, "Choice(self.rung)", rung=1)["mean_bitrate_kbps"] == 750


def test_a_policy_may_wait(tmp_path):
    viewer = with_policy(tmp_path, "0 if seen.now_s >= 3 else Wait(1.0)")
    assert viewer["startup_seconds"] == pytest.approx(3.03)


@pytest.mark.parametrize(
    ("parameters", "reason"), [({"rnug": 1}, "did you mean 'rung'"), ({"rung": "top"}, "rung = 'top'")]
)
def test_parameters_are_checked(tmp_path, parameters, reason):
    with pytest.raises(InputError, match=f"clients.a.policy: .*{reason}"):
        with_policy(tmp_path, "0", **parameters)


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        ("4", "returned rung 4, but the rungs are 0 to 3"),
        ("-1", "returned rung -1"),
        ("1.5", "returned rung 1.5"),
        ("None", "returned rung None"),
        ("Choice(0, 1)", "returned power level 1"),
        ("1 / 0", "raised ZeroDivisionError"),
    ],
)
def test_a_policy_that_breaks_the_contract_stops_the_run(tmp_path, answer, cause):
    with pytest.raises(RunError, match=f"policy 'mine.py:Mine' {cause}"):
        with_policy(tmp_path, answer)


def test_a_viewer_that_the_scheduler_leaves_out_is_not_served(tmp_path):
    viewers = with_scheduler(tmp_path, "[viewer for viewer in waiting if viewer.name == 'a-2']")
    assert [viewer["segments"] for viewer in viewers] == [0, 20]


@pytest.mark.parametrize(
    ("answer", "cause"), [("[*waiting, *waiting]", "ranked twice"), ("None", "TypeError")]
)
def test_a_scheduler_that_breaks_the_contract_stops_the_run(tmp_path, answer, cause):
    with pytest.raises(RunError, match=f"scheduler 'mine.py:Mine' .*{cause}"):
        with_scheduler(tmp_path, answer)


def test_a_qoe_model_is_a_plugin(tmp_path):
    (tmp_path / "q.py").write_text(
        "import abrlab\nclass Flat(abrlab.Qoe):\n    def utility(self, ladder, segment, rung): return 7\n"
    )
    assert simulate(tmp_path, qoe={"model": "q.py:Flat"})["qoe"] == 7


@pytest.mark.parametrize("engine", ["sim", "live"])
def test_the_traceback_shown_is_the_plugins_own(tmp_path, cli, engine):
    (tmp_path / "mine.py").write_text(POLICY.format(answer="print('noise') or [][1]"))
    done = cli(
        "run", write_cell(tmp_path, {"policy": "mine.py:Mine"}), "--engine", engine, "--json", status=1
    )
    assert "policy 'mine.py:Mine' raised IndexError" in done.stderr
    assert done.stderr.count('File "') == 1
    assert done.stdout == ""
    assert json.loads((tmp_path / "results/cell/run.json").read_text())["status"] == "failed"


def test_an_installed_package_adds_a_policy_by_entry_point(tmp_path, cli):
    about = tmp_path / "site" / "extra-1.dist-info"
    about.mkdir(parents=True)
    (about / "METADATA").write_text("Metadata-Version: 2.1\nName: extra\nVersion: 1\n")
    (about / "entry_points.txt").write_text("[abrlab.policies]\nmine = extra:Mine\nbroken = extra:Gone\n")
    (about.parent / "extra.py").write_text(POLICY.format(answer="self.rung"))
    environment = os.environ | {"PYTHONPATH": str(about.parent)}
    listed = {p["name"]: p for p in json.loads(cli("plugins", "--json", env=environment).stdout)["policies"]}
    assert listed["mine"]["parameters"][0]["default"] == 2
    assert [name for name, entry in listed.items() if "BROKEN" in entry["description"]] == ["broken"]
    done = cli("run", write_cell(tmp_path, {"policy": "mine"}), "--engine", "sim", "--json", env=environment)
    assert json.loads(done.stdout)["mean_bitrate_kbps"] == 1200


def test_a_parameter_is_bounded_described_and_given_a_search_range():
    @dataclass
    class Mine:
        share: Annotated[float, Parameter("A share.", gt=0, le=2, search=(1, 2))] = 1.5
        depth: Annotated[int | None, Field(ge=1, description="A depth."), Parameter(search=(2, 8))] = None
        plain: float = 0.0

    assert repr(search_ranges("mine", Mine)) == "{'share': (1.0, 2.0), 'depth': (2, 8)}"
    assert [f.description for f in describe_parameters("mine", Mine).values()] == [
        "A share.",
        "A depth.",
        None,
    ]
    for name, value in (("share", 0), ("share", 2.1), ("depth", 0)):
        with pytest.raises(InputError, match=f"{name} = {value}: input should be"):
            check_parameters("mine", Mine, {name: value}, Path())


@pytest.mark.parametrize("search", [(3, 1), (0, 5), (1, 2.5), (1, 2, 3), 4, (1, math.inf)])
def test_a_search_range_must_hold_two_accepted_values_in_order(search):
    @dataclass
    class Mine:
        depth: Annotated[int, Parameter(ge=1, search=search)] = 2

    with pytest.raises(InputError, match="the search range of depth"):
        search_ranges("mine", Mine)


def test_a_simple_policy_loads_without_the_slow_libraries():
    code = (
        "import sys; from abrlab.controller.plugins import POLICIES, load_plugin\n"
        "for name in 'fixed random rate buffer bola dynamic festive panda'.split():\n"
        "    load_plugin(POLICIES, name).make()\n"
        "print(*{'pydantic', 'numpy', 'numba'} & sys.modules.keys())"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""
