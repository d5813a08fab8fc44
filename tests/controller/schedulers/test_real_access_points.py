"""`fifo`, `airtime-fair`, and other schedulers when they act through weights."""

import pytest
from small_cells import fixed, simulate

import abrlab

FAST_MBPS, SLOW_MBPS = 2.0, 0.5


def airtimes(folder, scheduler, weights=(1, 1), seconds=60, **access_point):
    """The shares of a fast and a slow viewer, who both want more than there is."""
    groups = [
        {"name": name, "policy": fixed(3), "rate": f"{mbps}mbit", "weight": weight}
        for name, mbps, weight in zip(("fast", "slow"), (FAST_MBPS, SLOW_MBPS), weights, strict=True)
    ]
    access_point |= {"scheduler": scheduler, "channels": 1}
    summary = simulate(folder, groups, access_point, duration=f"{seconds}s")
    return [client["airtime_seconds"] / seconds for client in summary["clients"]]


def test_fifo_gives_equal_bytes_so_the_slow_station_holds_the_channel(tmp_path):
    fast, slow = airtimes(tmp_path, "fifo")
    assert fast * FAST_MBPS == pytest.approx(slow * SLOW_MBPS, rel=0.03)
    assert fast + slow == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(("weights", "shares"), [((1, 1), [0.5, 0.5]), ((3, 1), [0.75, 0.25])])
def test_airtime_fair_shares_the_channel_by_weight(tmp_path, weights, shares):
    assert airtimes(tmp_path, "airtime-fair", weights) == pytest.approx(shares, abs=0.01)


class FastFirst(abrlab.Scheduler):
    def rank(self, waiting, now_s):
        return sorted(waiting, key=lambda viewer: -viewer.link_rate_bps)


def test_through_weights_a_strict_order_acts_late_and_starves_nobody(tmp_path):
    assert airtimes(tmp_path, FastFirst)[0] > 0.97
    assert airtimes(tmp_path, FastFirst, seconds=5, weights_every="5s") == pytest.approx([0.5, 0.5], abs=0.01)
    fast, slow = airtimes(tmp_path, FastFirst, weights_every="1s")
    assert fast > 0.75
    assert slow > 0.05


def test_through_weights_fifo_keeps_most_of_its_shares(tmp_path):
    assert airtimes(tmp_path, "fifo", weights_every="1s") == pytest.approx([0.2, 0.8], abs=0.12)


@pytest.mark.parametrize("scheduler", ["airtime-fair", "proportional-fair", "round-robin"])
@pytest.mark.parametrize("weights", [(1, 4), (50, 2)])
@pytest.mark.parametrize("other", ["emulated", "bulk"])
def test_through_weights_unequal_weights_get_the_schedulers_own_shares(tmp_path, scheduler, weights, other):
    def airtime_s(**access_point):
        groups = [
            {"name": name, "player": player, "policy": fixed(3), "rate": "2mbit", "weight": weight}
            for name, player, weight in zip("ab", ("emulated", other), weights, strict=True)
        ]
        # The smaller share would time out, and the access point would add to it.
        access_point |= {"scheduler": scheduler, "channels": 1, "avoid_timeouts": False}
        return simulate(tmp_path, groups, access_point, duration="60s")["clients"][0]["airtime_seconds"]

    slack_s = 0.1 if scheduler == "airtime-fair" else 4  # Others take some updates to be followed.
    assert airtime_s(weights_every="1s") == pytest.approx(airtime_s(), abs=slack_s)
    if scheduler == "airtime-fair":
        assert airtime_s(weights_every="1s") == pytest.approx(60 * weights[0] / sum(weights), abs=0.1)
