import csv
import json

import pytest
from slot_models import REFERENCE, reference
from small_cells import write_movie

from abrlab.controller.slot_model.byte_links import client_model
from abrlab.controller.slot_model.indices import LookaheadIndex, RelaxedIndex, WhittleIndex
from abrlab.controller.slot_model.model import Constraints, SlotModel
from abrlab.testbed.paper.batch import Batch, run_best_fixed, run_index, run_threshold
from abrlab.testbed.paper.studies import index_classes, optimum, power_classes
from abrlab.testbed.runner import run_scenario
from abrlab.testbed.scenario.build import build_cell
from abrlab.testbed.scenario.load import load_scenario


def distance_to_bound(classes, per_class, channels, index, batch):
    bound = optimum(classes, per_class, Constraints(airtime=channels)).cost
    return (run_index(classes, per_class, channels, index, batch).cost.mean() - bound) / abs(bound)


@pytest.mark.parametrize(("name", "classes"), [("table1", power_classes()), ("index", index_classes())])
def test_the_networks_are_the_reference_ones(name, classes):
    cell = build_cell(reference(name))
    assert [client_model(cell, group) for group in cell.groups] == classes


@pytest.mark.parametrize(
    ("scheduler", "index"), [("lookahead", LookaheadIndex), ("priced-index", RelaxedIndex)]
)
def test_the_arrays_agree_with_the_sim_engine(tmp_path, scheduler, index):
    write_movie(tmp_path)
    settings = {"duration": "120s", "media.sizes": str(tmp_path / "movie.json"), "clients.count": 3}
    settings |= {"access_point.channels": 3, "access_point.scheduler": scheduler}
    engine = run_scenario(load_scenario(REFERENCE / "index.toml", settings)).summary
    costs = run_index(index_classes(), 3, 3, index, Batch(20, 6000, seed=1)).cost
    assert engine["cost_per_slot"] == pytest.approx(costs.mean(), abs=3 * costs.std())
    assert costs.std() < 0.1


@pytest.mark.parametrize(("per_class", "runs", "most"), [(10, 60, 0.02), (100, 10, 0.005)])
def test_the_priced_index_reaches_its_bound(per_class, runs, most):
    distance = distance_to_bound(index_classes(), per_class, per_class, RelaxedIndex, Batch(runs, 4000, 1))
    assert -0.002 < distance < most


def test_whittle_nears_its_bound_as_the_network_grows():
    one_rung = [SlotModel(8, 3, (1.0,), (0.0,), (((0.3,),),), outage_period_cost=2.0)]
    batch = Batch(100, 2000, seed=1)
    small, middle, large = (distance_to_bound(one_rung, n, n // 2, WhittleIndex, batch) for n in (2, 6, 48))
    assert small > middle > large == pytest.approx(0, abs=0.003)


def test_the_threshold_policy_and_a_baseline_cost_what_they_should():
    batch = Batch(8, 2500, seed=1)
    means = run_threshold(power_classes(), 5, 3.0, batch)
    assert (means.cost.mean(), means.power.mean()) == pytest.approx((-2.26, 3.0), abs=0.06)
    baseline = run_best_fixed(index_classes(), 10, 10, True, batch)
    assert baseline.cost.mean() / 30 == pytest.approx(-0.356, abs=0.012)


def test_the_command_writes_four_studies_in_four_formats(tmp_path, cli):
    done = json.loads(cli("paper", "--runs", 2, "--slots", 50, "--out", "p", "--json").stdout)
    assert len(done["studies"]) == 4
    for study in done["studies"]:
        assert "Assumed" in study["assumed"]
        assert {path.suffix for path in tmp_path.glob(f"p/{study['name']}.*")} == {
            ".png",
            ".pdf",
            ".svg",
            ".csv",
        }
    rows = list(csv.DictReader((tmp_path / "p/network-size.csv").read_text().splitlines()))
    assert {row["series"] for row in rows if not row["margin"]} == {"relaxed lower bound"}
    assert {"priced-index", "lookahead", "round-robin", "shortest-queue"} < {row["series"] for row in rows}
