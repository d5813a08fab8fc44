"""The policies and schedulers in whole runs."""

import json
from statistics import fmean

import pytest
from replay_parts import even_ladder, play, trace_of
from slot_models import EXPECTED, REFERENCE, reference, solved
from small_cells import TABLE, simulate, small_cell, write_movie

from abrlab.controller.plugins import POLICIES, SCHEDULERS, load_plugin
from abrlab.testbed.engines.engine import RunOptions
from abrlab.testbed.engines.sim import SimEngine
from abrlab.testbed.replay.setup import Setup
from abrlab.testbed.runner import run_engine, run_scenario
from abrlab.testbed.scenario.experiment import Experiment
from abrlab.testbed.scenario.load import load_scenario

INDEX_SCHEDULERS = ["lookahead", "whittle", "priced-index"]


def run_reference(folder, name, duration="400s", **settings):
    write_movie(folder)
    overrides = {"duration": duration, "media.sizes": str(folder / "movie.json")}
    overrides |= {f"access_point.{key}": value for key, value in settings.items()}
    return run_scenario(load_scenario(REFERENCE / f"{name}.toml", overrides)).summary


@pytest.mark.parametrize("budget", [2, 3])
def test_table1_meets_its_prediction_and_its_budget_from_empty_buffers(tmp_path, budget):
    run = run_reference(tmp_path, "table1", power_budget=budget)
    predicted = EXPECTED["table1"]["by_power_budget"][str(budget)]["cost"]
    assert run["predicted_cost_per_slot"] == pytest.approx(predicted, abs=1e-6)
    assert run["cost_per_slot"] == pytest.approx(predicted, abs=0.02 * 15)
    assert run["mean_power"] == pytest.approx(budget, rel=0.02)
    assert "3.49 would serve all" in run["warnings"][0]


@pytest.mark.parametrize(("name", "pricing"), [("fading", "decentralised"), ("lossless", "central")])
def test_other_tables_meet_theirs(tmp_path, name, pricing):
    run = run_reference(tmp_path, name, **({"pricing": pricing} if pricing != "central" else {}))
    assert run["cost_per_slot"] == pytest.approx(EXPECTED[name]["cost"], abs=0.01)
    assert run["mean_power"] == pytest.approx(reference(name).access_point.power_budget, rel=0.02)


def test_the_prediction_follows_viewers_who_come_and_go(tmp_path):
    def groups(**late):
        stays = {"table": TABLE, "count": 3, "policy": "threshold"}
        return [stays, stays | {"name": "late"} | late]

    budget = {"power_budget": 0.8}
    run = simulate(tmp_path, groups(start="40s", stop="80s"), budget, duration="160s")
    few, all_six = (solved(small_cell(tmp_path, groups(count=count), budget))["cost"] for count in (0, 3))
    assert run["predicted_cost_per_slot"] == pytest.approx(0.75 * few + 0.25 * all_six, abs=0.01)
    assert run["cost_per_slot"] == pytest.approx(run["predicted_cost_per_slot"], abs=0.12)


def test_an_index_scheduler_never_serves_at_a_loss(tmp_path):
    harmful = {"table": TABLE | {"quality_cost": [50.0, 60.0]}, "policy": "fixed"}
    for scheduler in INDEX_SCHEDULERS:
        assert simulate(tmp_path, harmful, {"scheduler": scheduler}, duration="2s")["mean_power"] == 0


def test_the_index_policy_keeps_a_power_budget_beside_a_channel_limit(tmp_path):
    group = {"table": TABLE, "count": 6, "policy": "index"}
    limits = {"scheduler": "priced-index", "channels": 2, "power_budget": 1.2}
    run = simulate(tmp_path, group, limits, duration="100s")
    assert run["mean_power"] <= 1.2 * 1.011
    assert run["cost_per_slot"] == pytest.approx(run["bound_cost_per_slot"], abs=0.1 * 6)


@pytest.mark.parametrize("scheduler", ["round-robin", "lookahead", "priced-index"])
def test_twelve_clients_fill_a_channel_without_overloading_it(tmp_path, scheduler):
    crowd = {"count": 12, "rate": "20mbit", "policy": "threshold"}
    run = simulate(tmp_path, crowd, {"channels": 1, "scheduler": scheduler}, duration="60s")
    assert run["mean_bitrate_kbps"] >= 1200
    assert fmean(client["stall_seconds"] for client in run["clients"]) < 0.02 * 60
    assert min(client["mean_bitrate_kbps"] for client in run["clients"]) > 1000


def test_a_power_budget_on_byte_links_picks_the_thriftier_level(tmp_path):
    levels = [{"power": 0.25, "netem": "loss 20%"}, {"power": 1.0}]
    group = {"count": 4, "policy": "threshold", "power_levels": levels}
    run = simulate(tmp_path, group, {"power_budget": 0.2}, duration="60s")
    assert run["mean_power"] <= 0.2 * 1.011
    assert run["mean_bitrate_kbps"] > 1100  # At full power, the budget buys 500 each.


@pytest.mark.parametrize(("fast_mbps", "slow_mbps"), [(900, 1.0), (3.5, 0.45)])
def test_thresholds_follow_a_trace_down(tmp_path, fast_mbps, slow_mbps):
    (tmp_path / "drop.txt").write_text(
        "".join(f"{s} {fast_mbps if s <= 40 else slow_mbps}\n" for s in range(300))
    )
    scenario = small_cell(tmp_path, {"trace": "drop.txt", "policy": "threshold"}, duration="200s")
    result = run_scenario(scenario, out=tmp_path / "out")
    rungs = [row["rung"] for row in result.rows("segments")]
    assert set(rungs[20:40]) == {3}
    assert fmean((300, 750, 1200, 2400)[rung] for rung in rungs[-40:]) < 1200 * slow_mbps
    assert result.summary["stall_seconds"] < 1


@pytest.mark.parametrize("policy", ["threshold", "index"])
def test_replay_needs_no_access_point(policy):
    slow, fast = (play(policy, Setup(even_ladder()), trace_of((10, mbps))) for mbps in (0.7, 5000))
    assert slow["mean_bitrate_kbps"] < 800 < 3500 < fast["mean_bitrate_kbps"]
    assert slow["stall_seconds"] < 1


def test_a_run_repeats_exactly_and_explains_itself_briefly(tmp_path):
    groups = [{"name": f"g{n}", "profile": "walking", "policy": "threshold"} for n in range(6)]
    scenario = small_cell(tmp_path, groups, {"channels": 1, "scheduler": "priced-index"}, duration="20s")
    first, second = run_scenario(scenario), run_scenario(scenario)
    assert (first.summary, first.explained) == (second.summary, second.explained)
    assert len(first.explained["thresholds"]["groups"]) == 4
    assert len(json.dumps(first.explained)) < 20_000


def test_the_thresholds_shown_are_the_full_cell_s_and_not_the_last_viewer_s(tmp_path):
    def shown(**crowd):
        groups = [{"name": "stays"}, {"name": "crowd", "count": 9} | crowd]
        groups = [group | {"policy": "threshold", "rate": "6mbit"} for group in groups]
        run = run_scenario(small_cell(tmp_path, groups, {"channels": 1}, duration="8s"))
        return run.explained["thresholds"]["groups"][0]

    assert shown(stop="4s") == shown() != shown(count=0)


@pytest.mark.parametrize("link", [{"table": TABLE}, {"rate": "4mbit", "buffer": "6s"}])
@pytest.mark.parametrize("name", INDEX_SCHEDULERS)
def test_a_scheduler_and_then_a_policy_can_be_swapped_in(tmp_path, name, link):
    experiment = Experiment(small_cell(tmp_path, link | {"count": 3}, {"channels": 2}, duration="24s"))
    scheduler, policy = load_plugin(SCHEDULERS, name), load_plugin(POLICIES, "index")
    (group,), looks = experiment.cell.groups, []

    def swap(engine):
        access_point = engine.access_point
        looks.append([viewer.segment for viewer in experiment.cell.viewers])
        if len(looks) == 2:
            access_point.use_scheduler(scheduler, access_point.prepared_scheduler(scheduler))
        if len(looks) == 3:
            access_point.prepare_policy(policy, group)
            access_point.use_policy(policy, group)

    assert run_engine(SimEngine(experiment, RunOptions(watch=swap))).summary["status"] == "complete"
    assert all(before < after for before, after in zip(looks[-2], looks[-1], strict=True))


@pytest.mark.parametrize("link", [{"table": TABLE}, {"rate": "4mbit", "buffer": "6s"}])
@pytest.mark.parametrize(
    ("policy", "scheduler"), [("Threshold", "Lookahead"), ("Index", "Whittle"), ("Index", "PricedIndex")]
)
def test_empty_subclasses_score_explain_and_solve_as_their_parents(tmp_path, link, policy, scheduler):
    names = {"PricedIndex": "priced-index"}
    for cls, kind in ((policy, POLICIES), (scheduler, SCHEDULERS)):
        module = load_plugin(kind, names.setdefault(cls, cls.lower())).cls.__module__
        (tmp_path / f"{cls}.py").write_text(f"from {module} import {cls}\nclass Mine({cls}): pass\n")

    def results(name_of):
        group = link | {"count": 3, "policy": name_of(policy)}
        cell = small_cell(tmp_path, group, {"channels": 1, "scheduler": name_of(scheduler)}, duration="10s")
        run = run_scenario(cell)
        clients = [client | {"policy": None} for client in run.summary["clients"]]
        return run.summary | {"scheduler": None, "clients": clients}, run.explained, solved(cell)

    mine = results("{}.py:Mine".format)
    assert mine == results(names.get)
    assert "index" in mine[2]["clients"][0]
