"""The drawn cells, and the rivals that are played in them."""

import hashlib

import pytest

from abrlab.testbed.bench.cells import draw_cells
from abrlab.testbed.bench.rivals import Controller, lead, simple_rivals, tuned_rivals
from abrlab.testbed.runner import run_scenario

LOWEST = Controller("lowest", {"name": "fixed", "rung": 0}, "round-robin")


def test_a_seeds_cells_never_change(tmp_path):
    cells = draw_cells(7, 200, tmp_path)
    files = b"".join(path.read_bytes() for path in sorted(tmp_path.iterdir()))
    assert hashlib.sha256(files).hexdigest().startswith("c8c284d0d8970994d2d8356ac24b0df4")
    assert [cell.qoe_model for cell in cells] == [cell.traits["model"] for cell in cells]


def test_a_poor_rival_does_not_inflate_a_lead():
    leads = [lead(*qoes) for qoes in ((2.2, 2), (0.03, 0), (0.95, 1), (-1.3, -1))]
    assert leads == pytest.approx([0.1, 0.1, -0.05, -1])


@pytest.mark.parametrize("rivals", [simple_rivals, tuned_rivals])
@pytest.mark.parametrize("model", ["lin", "log"])
def test_every_rival_beats_the_lowest_rung_in_a_steady_cell(tmp_path, rivals, model):
    [cell] = draw_cells(7, 1, tmp_path)
    cell = cell.changed({"qoe.model": model, "clients.far.start": None, "duration": "60s"})
    lowest, *others = (run_scenario(one.scenario(cell)).summary["qoe"] for one in (LOWEST, *rivals(model)))
    assert len({rival.name for rival in rivals(model)}) == len(others) >= 5
    assert min(others) > lowest


def test_realistic_cells_can_carry_their_lowest_rungs(tmp_path):
    lowest = Controller("lowest", "fixed", "round-robin")
    for cell in draw_cells(102, 12, tmp_path, "realistic"):
        scenario = lowest.scenario(cell)
        assert scenario.access_point.link_knowledge == "measured"
        assert all(group.timeouts and group.startup_buffer for group in scenario.video_clients)
        summary = run_scenario(scenario).summary
        assert summary["rebuffer_ratio"] < 0.03, cell.traits
        assert summary["gave_up"] == 0
