import json

import pytest
from small_cells import TABLE, fixed, small_cell, write_cell

import abrlab
from abrlab.testbed.experiments.requirements import Requirement

COUNTING = """
from abrlab import Coordinator, Policy

class Count(Coordinator):
    def summary(self):
        return {"answer": 42}

class Counting(Policy):
    def prepare(self, cell, group):
        cell.shared(Count)

    def choose(self, seen):
        return 0
"""


def require(*rules):
    return [word for rule in rules for word in ("--require", rule)]


@pytest.mark.parametrize(
    ("rule", "met"),
    [
        ("x<7%", False),
        ("x<=7%", True),
        (" x >= 7 % ", True),
        ("x>0.07", False),
        ("x>-1e3", True),
        ("y<1", False),
    ],
)
def test_a_rule_compares_as_written(rule, met):
    assert Requirement.parse(rule).is_met({"status": "complete", "x": 0.07, "y": None}) is met
    assert not Requirement.parse(rule).is_met({"status": "partial", "x": 0.07})


@pytest.mark.parametrize(
    "rule", ["", "qoe", "qoe=1", "qoe=<1", "0<qoe<1", "qoe<", "qoe<2s", "qoe<nan", "qoe<%"]
)
def test_a_malformed_rule_is_refused(rule):
    with pytest.raises(abrlab.InputError, match="--require"):
        Requirement.parse(rule)


@pytest.mark.parametrize(
    ("engine", "group"), [("sim", {"table": TABLE, "policy": "threshold"}), ("live", {})]
)
def test_every_numeric_field_is_known_before_the_run(tmp_path, engine, group):
    scenario = small_cell(tmp_path, group, duration="1s")
    for field, value in abrlab.run(scenario, engine=engine).summary.items():
        if isinstance(value, int | float):
            Requirement.parse(f"{field}>0").check_before([scenario], engine)


def test_a_run_is_stored_and_exits_3_if_a_rule_is_not_met(cli, tmp_path):
    run = ("run", write_cell(tmp_path, {"policy": fixed(1)}), "--engine", "sim")
    assert "Met: rebuffer_ratio<1% (it is 0)" in cli(*run, *require("rebuffer_ratio<1%")).stderr
    done = cli(*run, "--json", "--out", "kept", *require("mean_bitrate_kbps>750", "switches<=0"), status=3)
    assert json.loads(done.stdout)["requirements"] == [
        {"rule": "mean_bitrate_kbps>750", "value": 750, "met": False},
        {"rule": "switches<=0", "value": 0, "met": True},
    ]
    assert "NOT MET: mean_bitrate_kbps>750 (it is 750)" in done.stderr
    assert abrlab.load_result(tmp_path / "kept").summary["status"] == "complete"


@pytest.mark.parametrize("command", ["run", "sweep"])
def test_an_unknown_field_is_refused_before_the_run(cli, tmp_path, command):
    said = cli(command, write_cell(tmp_path), *require("stall_secs<1"), status=2).stderr
    assert "did you mean 'stall_seconds'?" in said
    assert not (tmp_path / "results").exists()


def test_a_plugins_field_is_checked_after_the_run(cli, tmp_path):
    (tmp_path / "own.py").write_text(COUNTING)
    run = ("run", write_cell(tmp_path, {"policy": "own.py:Counting"}), "--engine", "sim")
    cli(*run, *require("answer>=42"))
    assert "did you mean 'answer'?" in cli(*run, "--out", "kept", *require("answr>=42"), status=2).stderr
    assert (tmp_path / "kept" / "summary.json").exists()


def test_every_run_of_a_sweep_must_meet_a_rule(cli, tmp_path):
    scenario = write_cell(tmp_path, {"policy": fixed(0)})
    sweep = ("sweep", scenario, "--vary", "clients.policy.rung=0,3", "--workers", 1, "--json")
    done = cli(*sweep, *require("mean_bitrate_kbps>500", "mean_bitrate_kbps<=2400"), status=3)
    outcomes = json.loads(done.stdout)["requirements"]
    assert [(one["value"], one["met"]) for one in outcomes] == [(300, False), (2400, True)]
    assert "in 1 of 2 runs\n  cell clients.policy.rung=0 seed=1: it is 300\n" in done.stderr
    cli(*sweep, *require("mean_bitrate_kbps>=300"))
