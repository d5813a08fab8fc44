"""The planner and its index, through the real access point."""

import json
from pathlib import Path

import pytest
from small_cells import BITRATES_KBPS, fixed, small_cell, write_movie

import abrlab
from abrlab.controller.plugins import POLICIES, SCHEDULERS, load_plugin
from abrlab.testbed.engines.engine import RunOptions
from abrlab.testbed.engines.sim import SimEngine
from abrlab.testbed.report.controller_figures import planner_figures
from abrlab.testbed.report.style import drawing, picture
from abrlab.testbed.runner import run_engine, run_scenario
from abrlab.testbed.scenario.experiment import Experiment
from abrlab.testbed.scenario.load import load_scenario

SHARED = {"scheduler": "priced-index", "channels": 1}
POWERS = [{"power": 0.3, "netem": "rate 3mbit"}, {"power": 1.0}]


def group(**settings):
    return {"policy": "planner", "buffer": "8s", "count": 6} | settings


def cell(folder, groups, access_point=SHARED, duration="60s"):
    return small_cell(folder, groups, access_point, duration=duration, qoe={"model": "log"})


def viewers(folder, *arguments, **options):
    return run_scenario(cell(folder, *arguments, **options)).summary["clients"]


def mean(rows, field="qoe"):
    return sum(row[field] for row in rows) / len(rows)


def test_it_fills_a_steady_channel_without_stalls(tmp_path):
    rows = viewers(tmp_path, group(count=12, rate="20mbit"))
    assert mean(rows, "mean_bitrate_kbps") > 0.85 * 20_000 / 12
    assert mean(rows, "stall_seconds") < 0.1
    assert mean(rows, "switches") < 4


@pytest.mark.parametrize("channels", [1, 2])
def test_it_leads_on_fading_links(tmp_path, channels):
    link = {"rate": f"{12 // channels}mbit", "profile": "walking"}
    ours = viewers(tmp_path, group(**link), SHARED | {"channels": channels})
    for policy in ("robust-mpc", "rate"):
        fair = {"scheduler": "proportional-fair", "channels": channels}
        theirs = viewers(tmp_path, group(policy=policy, **link), fair)
        assert mean(ours) > 1.1 * mean(theirs)
        assert mean(ours, "stall_seconds") <= mean(theirs, "stall_seconds")


@pytest.mark.parametrize("scheduler", ["priced-index", "round-robin"])
def test_a_change_in_the_future_leaves_the_decisions_so_far(tmp_path, scheduler):
    def run(future_mbps):
        (tmp_path / "link.txt").write_text(f"0 9\n6 9\n11 3\n20 12\n999 {future_mbps}\n")
        groups = [group(count=3, trace="link.txt"), group(name="b", count=3, profile="walking")]
        scenario = cell(tmp_path, groups, SHARED | {"scheduler": scheduler}, "30s")
        engine = SimEngine(Experiment(scenario), RunOptions(None))
        states, run_slot, shared = [], engine.access_point.slot, engine.experiment.cell

        def recording(now_s):
            yield from run_slot(now_s)
            states.append((shared.airtime_price, [(v.rung, v.delivered_bytes) for v in shared.viewers]))

        engine.access_point.slot = recording
        run_engine(engine)
        return states

    bleak, bright = run(0.5), run(40)
    assert bleak[:1000] == bright[:1000]
    assert bleak[1000:1050] != bright[1000:1050]


@pytest.mark.parametrize("model", ["lin", "log"])
def test_identical_viewers_get_similar_bitrates(tmp_path, model):
    scenario = small_cell(
        tmp_path, group(count=9, rate="14mbit"), SHARED, duration="90s", qoe={"model": model}
    )
    kbps = [row["mean_bitrate_kbps"] for row in run_scenario(scenario).summary["clients"]]
    assert 1250 < min(kbps) <= max(kbps) < 1.4 * min(kbps)


def test_fairness_trades_the_mean_for_the_worst_viewer(tmp_path):
    groups = [group(count=3, rate="12mbit"), group(name="far", count=3, rate="4mbit")]

    def summary(fairness):
        access_point = SHARED | {"scheduler": {"name": "priced-index", "fairness": fairness}}
        return run_scenario(small_cell(tmp_path, groups, access_point, duration="60s")).summary

    mean_first, between, worst_first = map(summary, (0, 0.5, 1))
    assert mean_first["qoe"] > between["qoe"] > worst_first["qoe"]
    assert mean_first["worst_qoe"] < between["worst_qoe"] < worst_first["worst_qoe"]
    assert worst_first["worst_qoe"] > 0.8 * worst_first["qoe"]


def test_fairness_without_the_planner_is_said_to_do_nothing(tmp_path):
    access_point = SHARED | {"scheduler": {"name": "priced-index", "fairness": 1}}
    warnings = run_scenario(cell(tmp_path, group(policy="bola"), access_point, "2s")).summary["warnings"]
    assert sum("fairness" in warning for warning in warnings) == 1


def test_it_does_not_hoard_on_a_steady_link(tmp_path):
    assert mean(viewers(tmp_path, group(buffer="60s", rate="6mbit")), "unplayed_seconds") < 4


def test_it_needs_no_oracle(tmp_path):
    link = group(rate="12mbit", profile="walking", buffer="20s")
    exact, measured = (viewers(tmp_path, link, SHARED | {"link_knowledge": k}) for k in ("exact", "measured"))
    assert mean(measured) > 0.9 * mean(exact)


@pytest.mark.parametrize(
    ("others", "top"),
    [([{"name": "backup", "player": "bulk", "count": 6}], {}), ([], {"backhaul": {"rate": "5mbit"}})],
    ids=["bulk clients", "a backhaul"],
)
def test_it_fills_the_half_of_the_channel_that_is_left_by(tmp_path, others, top):
    rows = run_scenario(small_cell(tmp_path, [group(), *others], SHARED, duration="60s", **top)).summary[
        "clients"
    ]
    assert mean(rows, "mean_bitrate_kbps") > 0.85 * 5000 / 6
    assert mean(rows, "stall_seconds") < 0.1


def test_near_viewers_use_the_backhaul_while_far_ones_use_the_air(tmp_path):
    """Taking turns, the two kinds could carry 5 Mbit/s in equal time."""
    groups = [group(count=3, rate="28mbit"), group(name="far", count=3, rate="3mbit")]
    scenario = small_cell(
        tmp_path, groups, SHARED, duration="60s", qoe={"model": "log"}, backhaul={"rate": "7mbit"}
    )
    rows = run_scenario(scenario).summary["clients"]
    assert 6 * mean(rows, "mean_bitrate_kbps") > 6000
    assert mean(rows, "stall_seconds") < 0.1


def test_players_that_can_abandon_and_hold_a_start_up_buffer_score_as_others_do(tmp_path):
    plain = viewers(tmp_path, group(count=12, rate="20mbit"))
    habits = viewers(tmp_path, group(count=12, rate="20mbit", abandon=True, startup_buffer="2s"))
    assert mean(habits) > 0.95 * mean(plain)
    assert mean(habits, "abandoned_downloads") < 1


def test_each_group_is_planned_on_its_own_video(tmp_path):
    (tmp_path / "still").mkdir()
    write_movie(tmp_path / "still", segment_ms=2000, kbps=(100, 250))
    groups = [group(count=3, rate="9mbit"), group(name="b", count=3, media={"sizes": "still/movie.json"})]
    rows = viewers(tmp_path, groups)
    assert [mean(part, "mean_bitrate_kbps") for part in (rows[:3], rows[3:])] == pytest.approx(
        [2400, 250], rel=0.06
    )


def test_a_heavier_viewer_gets_more(tmp_path):
    rows = viewers(
        tmp_path, [group(count=3, weight=3.0, rate="7mbit"), group(name="b", count=3, rate="7mbit")]
    )
    assert mean(rows[:3], "mean_bitrate_kbps") > 1.8 * mean(rows[3:], "mean_bitrate_kbps")
    assert mean(rows, "stall_seconds") < 0.5


def test_a_hopeless_link_neither_starves_nor_takes_the_cell(tmp_path):
    *good, hopeless = viewers(tmp_path, [group(count=3), group(name="far", count=1, rate="200kbit")])
    assert hopeless["segments"] >= 1
    assert mean(good, "stall_seconds") < 0.1
    assert mean(good, "mean_bitrate_kbps") > 1500


def test_the_price_follows_a_crowd(tmp_path):
    groups = [group(count=3), group(name="crowd", count=12, start="20s", stop="40s")]
    result = run_scenario(cell(tmp_path, groups), out=tmp_path / "run")
    prices = {round(row["time_s"]): row["airtime_price"] for row in result.rows("prices")}
    assert prices[22] > 3 * max(prices[18], prices[50])
    assert mean(result.summary["clients"], "stall_seconds") < 0.3


@pytest.mark.parametrize("access_point", [{}, SHARED, {"channels": 1}], ids=["own", "priced", "round-robin"])
def test_it_plans_within_a_power_budget(tmp_path, access_point):
    link = {"count": 4, "rate": "6mbit", "power_levels": POWERS}
    limited = access_point | {"power_budget": 0.3}
    ours = run_scenario(cell(tmp_path, group(**link), limited)).summary
    theirs = viewers(tmp_path, group(policy="robust-mpc", **link), limited)
    assert ours["mean_power"] == pytest.approx(0.3, rel=0.1)
    # At full power, the budget would carry 450 kbit/s each.
    assert mean(ours["clients"], "mean_bitrate_kbps") > 550
    assert ours["qoe"] > mean(theirs)


def test_the_index_serves_other_policies_beside_the_planner(tmp_path):
    others = [group(name="b", count=2, policy="bola"), group(name="f", count=1, policy=fixed(1))]
    rows = viewers(tmp_path, [group(count=2), *others])
    assert max(row["stall_seconds"] for row in rows) < 0.5
    assert rows[-1]["mean_bitrate_kbps"] == BITRATES_KBPS[1]


def test_a_policy_that_goes_by_throughput_does_not_lose_under_the_index(tmp_path):
    groups = [
        group(policy="rate", count=3, rate="20mbit"),
        group(name="b", policy="rate", count=3, rate="5mbit"),
    ]
    assert mean(viewers(tmp_path, groups)) > 0.9 * mean(viewers(tmp_path, groups, {"channels": 1}))


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (("threshold", "priced-index"), ("bola", "priced-index")),
        (("bola", "round-robin"), ("planner", "priced-index")),
        (("planner", "priced-index"), ("planner", "round-robin")),
    ],
)
def test_policy_and_scheduler_can_be_swapped_in_mid_run(tmp_path, before, after):
    scenario = cell(tmp_path, group(policy=before[0]), SHARED | {"scheduler": before[1]}, "40s")
    engine = SimEngine(Experiment(scenario), RunOptions(None))
    access_point, shared, run_slot = engine.access_point, engine.experiment.cell, engine.access_point.slot

    def swapping(now_s):
        if round(now_s / shared.slot_s) == 750:
            if after[1] != before[1]:
                scheduler = load_plugin(SCHEDULERS, after[1])
                access_point.use_scheduler(scheduler, access_point.prepared_scheduler(scheduler))
            if after[0] != before[0]:
                access_point.prepare_policy(load_plugin(POLICIES, after[0]), shared.groups[0])
                access_point.use_policy(load_plugin(POLICIES, after[0]), shared.groups[0])
        yield from run_slot(now_s)

    access_point.slot = swapping
    rows = run_engine(engine).summary["clients"]
    assert mean(rows, "stall_seconds") < 1.5
    assert mean(rows, "mean_bitrate_kbps") > 1000
    if after[0] == "planner":
        assert (shared.airtime_price > 0) == (after[1] == "priced-index")


@pytest.mark.parametrize(("access_point", "figures"), [(SHARED, 2), ({}, 1)])
def test_it_explains_its_thresholds(tmp_path, access_point, figures):
    scenario = cell(tmp_path, group(name="$a$", profile="walking"), access_point, "5s")
    explained = json.loads(json.dumps(run_scenario(scenario).explained["planner"], allow_nan=False))
    [plan] = explained["plans"]
    top_from_s = plan["kept_from_s"][-1]
    assert top_from_s[0] is None
    assert top_from_s[-1] < 2
    if access_point:
        assert plan["fetching"]["below_s"][1] < plan["fetching"]["below_s"][-2]
    with drawing():
        drawn = [picture(figure, "svg") for _, figure in planner_figures(explained)]
    assert len(drawn) == figures


def test_a_reference_cell_is_well_ahead(data):
    def qoe(overrides):
        path = Path(__file__).parents[3] / "benchmarks" / "cells" / "cell01.toml"
        return run_scenario(load_scenario(path, overrides | {"folder": str(data)})).summary["qoe"]

    fair = {"name": "proportional-fair", "window_s": 5}
    assert qoe({}) > 1.3 * qoe({"clients.policy": "robust-mpc", "access_point.scheduler": fair})


def test_it_keeps_more_buffer_beside_web_clients(tmp_path):
    def target_s(*others):
        viewers = {"name": "viewer", "count": 2, "policy": "planner", "rate": "6mbit", "buffer": "30s"}
        access_point = {"channels": 1, "scheduler": "priced-index"}
        cell = {"duration": "10s", "access_point": access_point, "clients": [viewers, *others]}
        decisions = abrlab.run(abrlab.scenario_from_dict(cell), out=tmp_path / str(len(others))).rows(
            "decisions"
        )
        return float(list(decisions)[-1]["threshold_s"])

    assert target_s({"name": "web", "count": 3, "player": "web", "rate": "6mbit"}) > target_s() + 4
