"""The planner's parameters, as a scenario sets them."""

import math
import subprocess
import sys
from random import Random

import pytest
from small_cells import small_cell, write_cell

import abrlab
from abrlab.controller.parameters import describe_parameters, search_ranges
from abrlab.controller.policies.planner import Planner
from abrlab.controller.schedulers.priced_index import PricedIndex

KEYS = {Planner: "clients.policy", PricedIndex: "access_point.scheduler"}
SHARED = {"scheduler": "priced-index", "channels": 1}
FADING = {"policy": "planner", "count": 3, "rate": "5mbit", "profile": "walking", "buffer": "20s"}
POWERS = [{"power": 0.3, "netem": "rate 2mbit"}, {"power": 1.0}]


@pytest.fixture(scope="module")
def cells(tmp_path_factory):
    """Between them, they use every parameter."""
    folder = tmp_path_factory.mktemp("cells")
    (folder / "outage.txt").write_text("0 6\n4 6\n7 0\n9 2\n12 20\n")
    steady = {"policy": "planner", "count": 4, "rate": "6mbit"}
    outage = {"name": "b", "policy": "planner", "trace": "outage.txt"}
    measured = SHARED | {"link_knowledge": "measured"}
    return [
        small_cell(folder, [FADING, steady | {"name": "b"}], SHARED, duration="20s"),
        small_cell(folder, [FADING, outage], measured, backhaul={"rate": "4mbit"}),
        small_cell(folder, FADING | {"power_levels": POWERS}, SHARED | {"power_budget": 0.3}, duration="9s"),
        small_cell(folder, [FADING | {"count": 1, "rate": "2mbit"}, outage], {"scheduler": "priced-index"}),
    ]


def scores(cell, overrides):
    return [client["qoe"] for client in abrlab.run(cell, overrides=overrides).summary["clients"]]


@pytest.mark.parametrize("cls", KEYS)
def test_each_is_described_and_has_a_search_range_around_its_default(cls):
    fields, ranges = describe_parameters("it", cls), search_ranges("it", cls)
    assert all(field.description for field in fields.values())
    assert fields.keys() - ranges.keys() <= {"fairness"}
    assert all(low <= fields[name].default <= high for name, (low, high) in ranges.items())


def test_any_mix_of_the_most_extreme_accepted_values_runs(cells):
    def extremes(field, searched):
        bounds = next(one for one in field.metadata if isinstance(one, abrlab.Parameter))
        return [bounds.ge, 1e9 if bounds.le is None else bounds.le, *searched]

    choices = {
        f"{key}.{name}": extremes(field, search_ranges("it", cls).get(name, ()))
        for cls, key in KEYS.items()
        for name, field in describe_parameters("it", cls).items()
    }
    draw = Random(0)
    for cell in cells * 4:
        overrides = {key: draw.choice(values) for key, values in choices.items()}
        assert all(map(math.isfinite, scores(cell, overrides))), overrides


@pytest.mark.parametrize(
    ("cell", "key", "value"),
    [
        (0, "clients.policy.peak_gain", 0),
        (0, "access_point.scheduler.load", 0.4),
        (2, "access_point.scheduler.energy_reserve_s", 9),
        (3, "clients.policy.stay_s", 15),
    ],
)
def test_a_value_acts_on_its_own_run_only(cells, cell, key, value):
    before = scores(cells[cell], {})
    assert scores(cells[cell], {key: value}) != before
    assert scores(cells[cell], {}) == before


@pytest.mark.parametrize(
    ("access_point", "parameter", "column"),
    [(SHARED, {"reserve_segments": 3}, "threshold_s"), ({}, {"first_variation": 0.05}, "variation")],
)
def test_each_group_has_its_own_values(tmp_path, access_point, parameter, column):
    groups = [{"policy": "planner"}, {"name": "b", "policy": {"name": "planner"} | parameter}]
    result = abrlab.run(small_cell(tmp_path, groups, access_point, duration="1s"), out=tmp_path / "out")
    first = {row["viewer"]: float(row[column]) for row in reversed(list(result.rows("decisions")))}
    assert first == pytest.approx({"a": 0.42 if access_point else 0.184, "b": next(iter(parameter.values()))})


def test_a_parameter_of_the_whole_cell_cannot_be_given_to_a_group(tmp_path):
    with pytest.raises(abrlab.InputError, match="policy 'planner' has no parameter 'load'"):
        abrlab.run(small_cell(tmp_path, {"policy": {"name": "planner", "load": 0.5}}))


def test_a_cell_that_is_contended_from_the_start_needs_no_numba(tmp_path):
    code = "import abrlab, sys; abrlab.run(sys.argv[1]); print('numba' in sys.modules)"
    cell = write_cell(tmp_path, FADING, SHARED, duration="2s")
    assert subprocess.check_output([sys.executable, "-c", code, cell], text=True).strip() == "False"
