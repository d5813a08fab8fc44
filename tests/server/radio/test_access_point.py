import pytest
from small_cells import TABLE, fixed, simulate, small_cell

from abrlab.testbed.runner import run_scenario

STARVED = {"policy": fixed(3), "rate": "2mbit"}


def kbps(summary):
    return [8e-3 * client["bytes"] / summary["duration_seconds"] for client in summary["clients"]]


@pytest.mark.parametrize(("channels", "each_kbps"), [(1, 500), (2, 1000), (None, 2000)])
def test_viewers_share_the_channels(tmp_path, channels, each_kbps):
    access_point = {"channels": channels} if channels else {}
    summary = simulate(tmp_path, STARVED | {"count": 4}, access_point, duration="200s")
    assert kbps(summary) == pytest.approx([each_kbps] * 4, rel=0.03)


def test_what_one_viewer_leaves_of_a_slot_goes_to_the_next(tmp_path):
    groups = [{"name": "quick", "rate": "300mbit", "count": 20}, STARVED]
    summary = simulate(tmp_path, groups, {"channels": 1}, duration="100s")
    assert summary["busy_channels"] > 0.98
    assert summary["clients"][0]["airtime_seconds"] == pytest.approx(
        summary["clients"][0]["bytes"] * 8 / 300e6
    )


def test_delay_applies_in_each_direction(tmp_path):
    summary = simulate(tmp_path, {"rate": "3mbit", "netem": "delay 100ms"}, duration="2s")
    assert summary["clients"][0]["startup_seconds"] == pytest.approx(0.1 + 0.1 + 0.1)


def test_energy_is_power_times_airtime_lost_frames_included(tmp_path):
    levels = [{"power": 0.5, "netem": "loss 50%"}, {"power": 2.0}]
    low, high = (
        simulate(tmp_path, {"power_levels": levels, "policy": policy})["clients"][0]
        for policy in (fixed(3, power_level=0), fixed(3))
    )
    assert high["energy"] == pytest.approx(2.0 * 20 * 0.24)
    assert low["energy"] == pytest.approx(0.5 * 20 * 0.48, rel=0.05)


@pytest.mark.parametrize("group", [STARVED, {"table": TABLE}])
def test_every_policy_is_held_to_the_budget(tmp_path, group):
    summary = simulate(tmp_path, group | {"count": 4}, {"power_budget": 0.5}, duration="100s")
    assert 0.49 < summary["mean_power"] < 0.51


def test_a_budget_of_zero_sends_nothing(tmp_path):
    assert simulate(tmp_path, {}, {"power_budget": 0}, duration="10s")["clients"][0]["bytes"] == 0


def test_peak_power_caps_every_slot(tmp_path):
    scenario = small_cell(
        tmp_path, {"table": TABLE, "count": 9}, {"peak_power": 2.0, "slot": "250ms"}, duration="50s"
    )
    powers = [row["power"] for row in run_scenario(scenario, out=tmp_path / "out").rows("prices")]
    assert max(powers) == pytest.approx(1.5)


def test_a_table_links_cost_is_the_slot_models(tmp_path):
    # With room for one segment of two slots and p = 1/2, the chain spends a third of its time on each level.
    table = {
        "buffer_slots": 2,
        "play_slots": 2,
        "quality_cost": [-0.3],
        "success": [[0.5]],
        "outage_period_cost": 2,
    }
    summary = simulate(tmp_path, {"table": table, "count": 3}, duration="400s")
    assert summary["cost_per_slot"] == pytest.approx(3 * (1 + 2 * 0.5 - 0.3) / 3, rel=0.03)
    assert summary["qoe"] == pytest.approx(-summary["cost_per_slot"] / 3)


def test_swapping_the_policy_does_not_change_the_fades(tmp_path):
    (tmp_path / "spy.py").write_text(
        "import abrlab\n"
        "class Spy(abrlab.Scheduler):\n"
        "    def prepare(self, cell): cell.shared(Log)\n"
        "    def rank(self, waiting, now_s): return waiting\n"
        "class Log(abrlab.controller.cell.Coordinator):\n"
        "    def joined(self, viewer, now_s): self.states = []\n"
        "    def update(self, now_s): self.states.append(self.cell.viewers[0].channel_state)\n"
        "    def summary(self): return {'states': self.states}\n"
    )
    one, other = (
        simulate(tmp_path, {"profile": "walking", "policy": p}, {"scheduler": "spy.py:Spy"}, duration="60s")[
            "states"
        ]
        for p in (fixed(0), "random")
    )
    assert one == other
    assert len(set(one)) == 3


@pytest.mark.parametrize("duration", ["2s", "10s"])
def test_a_short_run_keeps_its_budget_too(tmp_path, duration):
    summary = simulate(tmp_path, STARVED | {"count": 4}, {"power_budget": 0.5}, duration=duration)
    assert 0.49 < summary["mean_power"] < 0.515
