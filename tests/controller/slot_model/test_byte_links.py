"""The derived model, the pace that steers its price, and whole runs on byte links."""

from pathlib import Path
from random import Random

import pytest
from small_cells import simulate, small_cell, write_movie

from abrlab import Viewer
from abrlab.controller.slot_model.byte_links import LinkSummary, RoundedLink, client_model, pace
from abrlab.controller.slot_model.model import Constraints, ShadowPrices
from abrlab.controller.slot_model.paper_solvers import solve_lp
from abrlab.controller.slot_model.population import best_response
from abrlab.controller.slot_model.price_search import solve_cutting_planes
from abrlab.testbed.runner import run_scenario
from abrlab.testbed.scenario.build import build_cell

INDEXED = {"channels": 1, "scheduler": "priced-index"}


def derived(folder, link, **group):
    cell = build_cell(small_cell(folder, group))
    return client_model(cell, cell.groups[0]).on(link)


@pytest.mark.parametrize("goodput_bps", [1e3, 2e6, 1e11])
def test_a_derived_table_keeps_mean_download_times_and_airtimes(tmp_path, goodput_bps):
    model = derived(tmp_path, LinkSummary((goodput_bps,), share=0.25), netem="delay 150ms")
    chunk_s = model.play_slots * model.slot_s
    for rung, kbps in enumerate((300, 750, 1200, 2400)):
        (chance,), (airtime,) = model.success[0][rung], model.airtime[rung]
        slots_a_segment, on_air_s = 1 / (chance * chunk_s), 1000 * kbps / goodput_bps
        assert slots_a_segment * model.slot_s == pytest.approx(0.3 + on_air_s / 0.25)
        assert slots_a_segment * airtime * model.slot_s == pytest.approx(on_air_s)
        assert model.quality_cost[rung] / chunk_s == pytest.approx(-kbps / 1000 / (4.3 * model.slot_s))


def test_the_linear_program_charges_for_fades_as_policy_iteration_does(tmp_path):
    costs = []
    for fading in (0.0, 0.3):
        counts = {derived(tmp_path, LinkSummary((4e6,), 0.5, fading), buffer="8s"): 4}
        costs.append(solve_cutting_planes(counts, Constraints(airtime=1)).cost)
        assert solve_lp(counts, Constraints(airtime=1)).cost == pytest.approx(costs[-1], abs=1e-6)
    assert costs[1] > costs[0] + 0.1


def test_a_fading_link_waits_for_more_buffer_before_the_top_rung(tmp_path):
    def level_of_top_rung(fading):
        model = derived(tmp_path, LinkSummary((3e6,), 1.0, fading), buffer="12s")
        return best_response(model, ShadowPrices()).actions[0].reshape(model.shape)[:, 0, 3].tolist().index(3)

    assert level_of_top_rung(0.3) > level_of_top_rung(0.01)


def test_the_estimate_tells_a_fading_link_from_a_steady_one(tmp_path):
    (group,) = build_cell(small_cell(tmp_path)).groups
    steady, fading = RoundedLink((4e6,)), RoundedLink((4e6,))
    for second in range(200):
        steady.observe(Viewer("", group, Random(), goodputs_bps=(4e6,)))
        fading.observe(Viewer("", group, Random(), goodputs_bps=(0.0 if second % 5 == 2 else 5e6,)))
    assert (steady.mean_bps, fading.mean_bps) == pytest.approx((4e6, 4e6), rel=0.02)
    assert (steady.fading, fading.fading) == pytest.approx((0.01, 0.2), abs=0.02)


def test_the_pace_steers_a_buffer_to_its_target_and_spends_it_by_the_end(tmp_path):
    (group,) = build_cell(small_cell(tmp_path, {"buffer": "60s"})).groups

    def pace_at(buffer_s, fading=0.0, **state):
        return pace(Viewer("", group, Random(), buffer_s=buffer_s, **state), fading)

    assert pace_at(0) > pace_at(3) == 1 > pace_at(10) > pace_at(59) > 0
    assert pace_at(10, fading=0.3) > 1
    assert pace_at(12, fading=0.3, segments_left=10) < 0.75
    assert pace_at(3, committed=True, rung=0, bytes_left=300_000 / 16) == pace_at(3.5)


@pytest.mark.parametrize("knowledge", ["exact", "measured"])
def test_a_long_buffer_on_a_steady_link_is_not_hoarded(tmp_path, knowledge):
    crowd = {"count": 6, "rate": "6mbit", "buffer": "60s", "policy": "threshold"}
    run = simulate(tmp_path, crowd, INDEXED | {"link_knowledge": knowledge}, duration="90s")
    assert run["mean_bitrate_kbps"] > 900
    assert run["stall_seconds"] == 0


@pytest.mark.parametrize("knowledge", ["exact", "measured"])
def test_the_pair_beats_robust_mpc_on_fading_links(tmp_path, knowledge):
    crowd = {"count": 8, "rate": "14mbit", "profile": "walking", "buffer": "20s"}
    indexed = INDEXED | {"link_knowledge": knowledge}
    ours = simulate(tmp_path, crowd | {"policy": "threshold"}, indexed, duration="90s")
    rival = simulate(tmp_path, crowd | {"policy": "robust-mpc"}, {"channels": 1}, duration="90s")
    assert ours["qoe"] > 1.05 * rival["qoe"]


def test_an_overloaded_cell_leaves_nobody_waiting_for_ever(tmp_path):
    groups = [{"name": "near", "rate": "1500kbit"}, {"name": "far", "rate": "500kbit"}]
    run = simulate(tmp_path, [group | {"count": 2, "policy": "threshold"} for group in groups], INDEXED)
    assert all(client["finished"] for client in run["clients"])


def test_groups_with_different_videos_share_one_price(tmp_path):
    write_movie(tmp_path, segment_ms=4000, kbps=(200, 500, 1000, 1500, 2000, 3000))
    (tmp_path / "movie.json").rename(tmp_path / "film.json")
    groups = [{"name": "news"}, {"name": "film", "media": {"sizes": "film.json"}}]
    groups = [group | {"count": 3, "rate": "8mbit", "policy": "threshold"} for group in groups]
    run = simulate(tmp_path, groups, INDEXED, duration="120s", qoe={"model": "log"})
    assert all(800 < client["mean_bitrate_kbps"] < 1800 for client in run["clients"])
    assert run["stall_seconds"] == 0


def test_decisions_say_what_price_threshold_and_estimate_were_followed(tmp_path):
    crowd = {"count": 4, "rate": "4mbit", "policy": "threshold"}
    result = run_scenario(small_cell(tmp_path, crowd, INDEXED, duration="20s"), out=tmp_path / "out")
    rows = list(result.rows("decisions"))[-20:]
    assert all(row["price"] > 0 and row["estimate_kbps"] == pytest.approx(4000, rel=0.1) for row in rows)
    assert all(0 <= row["threshold_s"] <= row["buffer_s"] + 0.5 for row in rows)


def test_thresholds_of_version_1_pick_the_rungs_that_they_did(tmp_path):
    saved = {"name": "threshold", "file": str(Path(__file__).with_name("version-1") / "byte-thresholds.json")}
    cell = small_cell(
        tmp_path, {"count": 3, "rate": "5mbit", "buffer": "6s", "policy": saved}, {"channels": 1}
    )
    rows = list(run_scenario(cell, out=tmp_path / "out").rows("segments"))
    rungs = ["".join(str(row["rung"]) for row in rows if row["viewer"] == f"a-{n}") for n in (1, 2, 3)]
    assert rungs == ["00122222222222222222", "00122222222222333333", "00122222233222222222"]
