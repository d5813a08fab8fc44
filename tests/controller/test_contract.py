"""Every built-in passes the checks that `abrlab check` runs, and a faulty plugin fails them."""

import json

import pytest
from small_cells import small_cell, write_movie

import abrlab
from abrlab.controller.plugins import POLICIES, QOE_MODELS, SCHEDULERS, load_plugin
from abrlab.errors import InputError
from abrlab.testbed.conformance import check_plugin, kinds_of

BUILT_INS = [
    pytest.param(kind, name, id=f"{kind.noun} {name}")
    for kind in (POLICIES, SCHEDULERS, QOE_MODELS)
    for name in kind.built_in
    if name != "onnx"  # It needs a model; see test_onnx.py.
]
PARTNERS = {"nova": "nova", "avis": "avis", "minerva": "robust-mpc", "lookahead": "index", "whittle": "index"}
REFUSED = {(POLICIES, "planner"): ["table links"]}
FAULTY = """
import random
from abrlab import Link, Policy, Qoe, Scheduler

class Sound(Link):
    def rate_bps(self, now_s): return 2e6 * (1 + now_s // 1 % 2)

class Unsteady(Sound):
    def steady_until_s(self): return 1e9

class Unseeded(Policy):
    def choose(self, seen): return random.randrange(seen.ladder.rung_count)

class SecondRung(Policy):
    def __init__(self, rung: int = 1): self.rung = rung
    def choose(self, seen): return self.rung

class BadColumn(Policy):
    def choose(self, seen): return 0
    def decision_columns(self): return {"rung": 1}

class Favourite(Scheduler):
    def rank(self, waiting, now_s): return [viewer for viewer in waiting if viewer.name.endswith("1")]

class LovesStalls(Qoe):
    stall_penalty = -1
    def utility(self, ladder, segment, rung): return rung
"""


@pytest.mark.parametrize(("kind", "name"), BUILT_INS)
def test_a_built_in_keeps_the_contract(kind, name):
    others = [finding for finding in check_plugin(kind, name) if finding.status != "passed"]
    expected = [(check, "refused") for check in REFUSED.get((kind, name), [])]
    assert [finding[:2] for finding in others] == expected, others


@pytest.mark.parametrize(("kind", "name"), BUILT_INS)
def test_each_describes_itself_and_checks_its_parameters(kind, name):
    assert vars(load_plugin(kind, name).cls)["__doc__"].strip().endswith(".")
    with pytest.raises(InputError, match=f"'{name}' has no parameter 'nonsense'"):
        load_plugin(kind, name, {"nonsense": 1})


@pytest.mark.parametrize(("kind", "name"), BUILT_INS)
def test_an_empty_subclass_scores_exactly_as_its_parent(tmp_path, kind, name):
    parent = load_plugin(kind, name).cls
    if getattr(parent, "needs_vmaf", False):
        movie = {
            "segment_duration_ms": 1000,
            "bitrates_kbps": [300, 900],
            "segment_sizes_bits": [[3e5, 9e5]] * 9,
        }
        (tmp_path / "movie.json").write_text(json.dumps(movie | {"segment_vmaf": [[50, 80]] * 9}))
    elif name == "hd":
        write_movie(tmp_path, kbps=(300, 750, 1200, 1850, 2850, 4300))
    partner = PARTNERS.get(name, "planner" if kind is SCHEDULERS else "priced-index")
    group = {
        "count": 4,
        "rate": "5mbit",
        "profile": "walking",
        "policy": partner if kind is SCHEDULERS else "bola",
    }
    scenario = small_cell(
        tmp_path, group, {"channels": 1, "scheduler": partner if kind is POLICIES else "round-robin"}
    )
    key = {POLICIES: "clients.policy", SCHEDULERS: "access_point.scheduler", QOE_MODELS: "qoe.model"}[kind]
    own, inherited = (
        [client | {"policy": ""} for client in abrlab.run(scenario, overrides={key: cls}).summary["clients"]]
        for cls in (name, type("Child", (parent,), {}))
    )
    assert own == inherited


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("Unsteady", "changed its rate at 1 s"),
        ("Unseeded", "a different result with the same seed"),
        ("SecondRung", "the rungs are 0 to 0"),
        ("BadColumn", "adds the column 'rung'"),
        ("Favourite", "starves a viewer"),
        ("LovesStalls", "with stalls of 0, 1 and 60 s"),
    ],
)
def test_a_fault_is_found(tmp_path, name, reason):
    (tmp_path / "mine.py").write_text(FAULTY)
    plugin = f"{tmp_path}/mine.py:{name}"
    [kind] = kinds_of(plugin)
    assert any(found.status == "failed" and reason in found.reason for found in check_plugin(kind, plugin))


def test_the_command(tmp_path, cli):
    (tmp_path / "mine.py").write_text(FAULTY)
    answer = json.loads(cli("check", "mine.py:Sound", "--json").stdout)
    assert answer["passed"]
    assert {(check["kind"], check["status"]) for check in answer["checks"]} == {("link", "passed")}
    assert "None of 7 checks failed" in cli("check", "mine.py:SecondRung,rung=0").stdout
    assert "1 of 7 checks failed" in cli("check", "mine.py:SecondRung", status=1).stdout
    assert "did you mean 'Sound'" in cli("check", "mine.py:Sonud", status=2).stderr
    assert "no scheduler 'x'" in cli("check", "bola", "--set", "access_point.scheduler=x", status=2).stderr
