"""A run that its caller steps, and the table of decisions."""

import gc
import weakref

import pytest
from small_cells import TABLE, fixed, small_cell

import abrlab
from abrlab.controller.planner.alone import AlonePlans
from abrlab.controller.policies.simple import Buffer

CROWD = {"count": 3, "rate": "4mbit", "profile": "walking", "netem": "delay 10ms"}
TALKER = """
from abrlab import Policy, Wait

class Talker(Policy):
    def choose(self, seen):
        self.seen = seen
        return Wait() if seen.now_s < 0.1 else seen.segment % 2

    def decision_columns(self):
        return {"mood": "=calm"} | ({COLUMN: self.seen.buffer_s} if self.seen.segment > 1 else {})
"""


@pytest.mark.parametrize("group", [CROWD, {"table": TABLE, "count": 3}])
def test_a_policy_driven_from_outside_scores_as_in_a_plain_run(tmp_path, group):
    def cell(policy):
        return small_cell(tmp_path, group | {"policy": policy}, {"channels": 1}, duration="40s")

    run, policy = abrlab.start(cell(fixed(0))), Buffer(reservoir_s=0.01, cushion_s=0.1)
    while decision := run.advance():
        decision.choose(policy.choose(decision.seen))
    stepped = run.finish().summary
    plain = abrlab.run(cell({"name": "buffer", "reservoir_s": 0.01, "cushion_s": 0.1})).summary
    assert stepped["status"] == "complete"
    assert stepped["switches"] > 0
    assert [c | {"policy": ""} for c in stepped["clients"]] == [c | {"policy": ""} for c in plain["clients"]]


def test_the_score_so_far_is_that_of_a_run_which_ends_there(tmp_path):
    run = abrlab.start(small_cell(tmp_path, CROWD | {"policy": "bola"}, {"channels": 1}, duration="60s"))
    while run.now_s < 20:
        run.advance()
    so_far = run.scores()
    shorter = small_cell(tmp_path, CROWD | {"policy": "bola"}, {"channels": 1}, duration=f"{run.now_s}s")
    for client in abrlab.run(shorter).summary["clients"]:
        assert so_far[client["name"]]["qoe"] == pytest.approx(client["qoe"])
    assert run.finish().summary["status"] == "partial"
    assert run.advance() is None


def test_a_choice_that_does_not_exist_is_refused_and_the_run_goes_on(tmp_path):
    run = abrlab.start(small_cell(tmp_path), out=tmp_path / "out")
    decision = run.advance()
    with pytest.raises(abrlab.InputError, match="rung 9, but the rungs are 0 to 3"):
        decision.choose(9)
    decision.choose(2)
    while run.advance():
        pass
    first, second, *_ = run.finish().rows("segments")
    assert [(row["rung"], row["chosen_by"]) for row in (first, second)] == [(2, "caller"), (0, "fixed")]


def test_a_decision_cannot_be_answered_once_the_run_has_moved_on(tmp_path):
    run = abrlab.start(small_cell(tmp_path))
    first, second = run.advance(), run.advance()
    with pytest.raises(abrlab.InputError, match="moved past the decision for 'a' at 0 s"):
        first.choose(1)
    second.choose(1)
    run.finish()
    with pytest.raises(abrlab.InputError, match="call choose before the next advance or finish"):
        second.choose(1)


def test_decisions_hold_what_was_seen_and_chosen_and_the_policys_own_columns(tmp_path):
    (tmp_path / "talker.py").write_text(TALKER.replace("COLUMN", '"held_s"'))
    result = abrlab.run(small_cell(tmp_path, {"policy": "talker.py:Talker"}), out=tmp_path / "out")
    wait, *choices = result.rows("decisions")
    assert (wait["rung"], wait["wait_s"], wait["mood"], wait["held_s"]) == (None, 0, "=calm", None)
    assert [row["rung"] for row in choices] == [row["rung"] for row in result.rows("segments")]
    assert choices[5]["held_s"] == choices[5]["buffer_s"] > 0
    assert choices[5]["link_rate_bps"] == 10e6
    assert ",=calm" not in (result.folder / "decisions.csv").read_text()


def test_a_policy_may_not_replace_a_column(tmp_path):
    (tmp_path / "talker.py").write_text(TALKER.replace("COLUMN", '"rung"'))
    with pytest.raises(abrlab.RunError, match="adds the column 'rung'"):
        abrlab.run(small_cell(tmp_path, {"policy": "talker.py:Talker"}), out=tmp_path / "out")


@pytest.mark.parametrize("run", [abrlab.run, lambda scenario: abrlab.start(scenario).finish()])
def test_a_finished_runs_plans_are_freed_without_the_garbage_collector(tmp_path, monkeypatch, run):
    made, begin = [], AlonePlans.__init__
    monkeypatch.setattr(
        AlonePlans, "__init__", lambda self, cell: made.append(weakref.ref(self)) or begin(self, cell)
    )
    gc.disable()
    try:
        run(small_cell(tmp_path, {"count": 2, "policy": "planner"}))
        assert [plans() for plans in made] == [None]
    finally:
        gc.enable()


class Arrivals(abrlab.Coordinator):
    count = 0

    def joined(self, viewer, now_s):
        self.count += 1


def test_a_users_coordinator_can_be_read_after_the_run(tmp_path, monkeypatch):
    cells = []
    monkeypatch.setattr(Buffer, "prepare", lambda self, cell, group: cells.append(cell.shared(Arrivals).cell))
    abrlab.run(small_cell(tmp_path, {"count": 2, "policy": "buffer"}))
    assert cells[0].shared(Arrivals).count == 2
