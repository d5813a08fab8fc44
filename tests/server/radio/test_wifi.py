"""The Wi-Fi link, against the standards' tables and ns-3."""

import math
from itertools import pairwise
from random import Random
from statistics import correlation, fmean

import pytest
from small_cells import fixed, simulate, small_cell

import abrlab
from abrlab.server.radio.links.profiles import PROFILES
from abrlab.server.radio.links.wifi_frames import STANDARDS, Radio
from abrlab.testbed.engines.packet.tc import tc_script
from abrlab.testbed.scenario.experiment import Experiment
from abrlab.testbed.scenario.links import WifiSection
from abrlab.testbed.scenario.load import scenario_from_dict

N7 = {"standard": "n", "mcs": 7}


def wifi_of(neighbours=0, **keys):
    return WifiSection(**keys).wifi(neighbours)


def rates_bps(wifi, seconds, number=0, seed=1, step_s=0.1):
    link = wifi.link()
    link.start(number, Random(seed))
    return [link.rate_bps(step * step_s) for step in range(round(seconds / step_s))]


def bulk_mbps(folder, wifi, **access_point):
    """What a download gets beside a viewer that leaves at once."""
    groups = [{"stop": "20ms"}, {"name": "bulk", "player": "bulk", "wifi": wifi}]
    [bulk] = simulate(folder, groups, access_point, duration="20s")["background"]
    return 8e-6 * bulk["bytes"] / 20


@pytest.mark.parametrize(
    ("radio", "mcs", "mbps"),
    [
        (Radio("n"), 0, 6.5),
        (Radio("n", 40, 4), 7, 540),
        (Radio("ac", 80, 2), 9, 780),
        (Radio("ac", 20, 3), 9, 260),
        (Radio("ax"), 0, 8.6),
        (Radio("ax"), 11, 143.4),
        (Radio("ax", 160, 8), 11, 9607.8),
    ],
)
def test_the_symbols_have_the_rates_of_the_standards_tables(radio, mcs, mbps):
    assert round(radio.phy_rate_bps(mcs) / 1e6, 1) == mbps


@pytest.mark.parametrize(("aggregation", "udp_mbps"), [(True, 59.0), (False, 30.5)])
def test_aggregation_gains_what_it_does_in_ns3s_example(tmp_path, aggregation, udp_mbps):
    carried_mbps = bulk_mbps(tmp_path, N7 | {"aggregation": aggregation})
    assert carried_mbps * 1472 / 1500 == pytest.approx(udp_mbps, rel=0.02)


@pytest.mark.parametrize(("stations", "total_mbps"), [(5, 34.17), (10, 31.94), (20, 29.53), (50, 26.03)])
def test_contention_costs_what_it_does_in_ns3s_example(tmp_path, stations, total_mbps):
    own_mbps = bulk_mbps(tmp_path, {"mcs": 7, "aggregation": False}, neighbours=stations - 1)
    assert stations * own_mbps == pytest.approx(total_mbps, rel=0.02)


def test_neighbours_do_not_slow_down_with_our_station_as_in_ns3():
    fast, slow = (Radio("n", aggregation=False, neighbours=3).burst(mcs).rate_bps for mcs in (7, 0))
    assert 1e-6 / (1 / fast + 1 / slow) == pytest.approx(2.22, rel=0.05)


@pytest.mark.parametrize("name", STANDARDS)
@pytest.mark.parametrize("aggregation", [True, False])
def test_a_higher_mcs_never_carries_less_and_none_reaches_its_symbols_rate(name, aggregation):
    for width in STANDARDS[name].subcarriers:
        for streams in range(1, STANDARDS[name].most_streams + 1):
            radio = Radio(name, width, streams, aggregation)
            rates = {mcs: radio.burst(mcs).rate_bps for mcs in radio.usable_mcs}
            assert list(rates.values()) == sorted(rates.values())
            assert all(0 < rate < radio.phy_rate_bps(mcs) for mcs, rate in rates.items())


@pytest.mark.parametrize(
    ("keys", "mcs"),
    [
        ({"snr": "18dB"}, 5),
        ({"snr": "17.9 dB"}, 4),
        ({"snr": "18dB", "width": "80MHz"}, 3),
        ({"snr": "60dB", "standard": "n"}, 7),
        ({"snr": "60dB", "standard": "ac"}, 8),
        ({"snr": "26dB", "standard": "ac", "width": "80MHz", "streams": 3}, 5),
        ({"distance": "0m", "shadowing": "0dB"}, 11),
        ({"distance": "50m", "shadowing": "0dB"}, 5),
        ({"mcs": 0, "width": "160MHz"}, 0),
    ],
)
def test_a_steady_signal_gets_the_highest_mcs_that_it_bears(keys, mcs):
    wifi = wifi_of(**keys)
    assert wifi.steady_mcs == mcs
    assert wifi.link().steady_until_s() == math.inf


@pytest.mark.parametrize(
    "keys",
    [
        {"distance": "40m"},
        {"snr": "6dB", "shadowing": "8dB", "aggregation": False},
        {"distance": ["3m", "170m", "20m"], "speed": "18km/h"},
        {"distance": ["3m", "60m"], "shadowing": "0dB", "speed": "5m/s"},
    ],
)
def test_the_stated_mean_is_the_mean_over_time(keys):
    wifi = wifi_of(**keys)
    assert sum(share for share, _ in wifi.rate_shares) == pytest.approx(1)
    assert fmean(rates_bps(wifi, 20_000, step_s=1)) == pytest.approx(
        1000 * wifi.figures()["mean_rate_kbps"], rel=0.04
    )


def test_shadowing_is_slow_seeded_and_the_same_however_often_it_is_asked():
    wifi = wifi_of(distance="40m")
    rates = rates_bps(wifi, 1000)
    assert rates[::5] == rates_bps(wifi, 1000, step_s=0.5) != rates_bps(wifi, 1000, seed=2, step_s=0.5)
    assert correlation(rates[:-10], rates[10:]) > 0.5 > 0.2 > correlation(rates[:-200], rates[200:])


def test_the_rate_holds_for_as_long_as_the_link_says():
    link, rate_bps, asked = wifi_of(distance="40m").link(), None, 0
    link.start(0, Random(1))
    for slot, true_bps in enumerate(rates_bps(wifi_of(distance="40m"), 100, step_s=0.02)):
        if slot * 0.02 > link.steady_until_s():
            rate_bps, asked = link.rate_bps(slot * 0.02), asked + 1
        assert rate_bps == true_bps
    assert asked < 500


def test_a_walker_steps_down_with_a_failed_try_at_each_step_and_comes_back():
    wifi = wifi_of(distance=["5m", "5m", "205m"], speed="2m/s", shadowing="0dB")
    rates, steady = rates_bps(wifi, 200), [wifi.radio.burst(mcs).rate_bps for mcs in range(12)]
    assert (rates[0], rates[1000], rates[-1]) == (steady[11], 0, steady[11])
    assert sorted(set(rates) & set(steady)) == steady
    dips = [(rate, then) for rate, then in pairwise(rates) if rate and rate not in steady]
    assert len(dips) == 11
    assert all(rate < 0.7 * then for rate, then in dips)
    assert rates_bps(wifi, 200, number=1) != rates


@pytest.mark.parametrize("engine", ["sim", "live"])
def test_a_run_says_what_each_link_came_to(tmp_path, engine):
    groups = [{"wifi": N7, "policy": fixed(3)}, {"name": "far", "wifi": {"distance": "40m"}}]
    summary = abrlab.run(small_cell(tmp_path, groups, duration="1s"), engine=engine).summary
    (near, far), viewer = summary["wifi"], summary["clients"][0]
    assert near == {
        "group": "a",
        "standard": "n",
        "mcs": 7,
        "phy_rate_kbps": 65_000,
        "mean_rate_kbps": pytest.approx(60_886, abs=1),
    }
    assert (far["mcs"], far["phy_rate_kbps"]) == (None, None)
    assert 8e-3 * viewer["bytes"] / viewer["airtime_seconds"] == pytest.approx(60_886, rel=0.15)
    assert "wifi" not in simulate(tmp_path, duration="1s")


def test_stations_share_one_radio_unless_told_otherwise_and_plugins_know_their_means(tmp_path):
    group = {"wifi": N7, "count": 3, "netem": "loss 10%"}
    cell = Experiment(small_cell(tmp_path, group)).cell
    assert (cell.channels, cell.groups[0].mean_goodputs_bps) == (1, pytest.approx([0.9 * 60.886e6], rel=1e-4))
    assert Experiment(small_cell(tmp_path, group, {"channels": 3})).cell.channels == 3


def test_a_profile_goes_on_top_of_it(tmp_path):
    own = Experiment(small_cell(tmp_path, {"wifi": {"distance": "40m"}})).links["a"]
    assert PROFILES["noisy"].applied_to(own).mean_goodputs_bps() == pytest.approx(
        [0.9 * own.mean_goodputs_bps()[0]]
    )


def test_tc_gets_the_mean_rate_on_one_shared_channel(tmp_path):
    made = tc_script(small_cell(tmp_path, {"wifi": N7, "count": 2}), "eth0", "192.0.2.1")
    assert (
        sum("eth0" in line and "rate 30443" in line and "ceil 60886" in line for line in made.commands) == 2
    )
    assert "Wi-Fi" in made.text()


@pytest.mark.parametrize(
    ("before", "settings", "after"),
    [
        ({"rate": "1mbit"}, {"clients.wifi.mcs": 3}, {"mcs": 3}),
        ({"rate": "1mbit"}, {"clients.wifi": N7}, N7),
        ({"rate": "1mbit"}, {"clients.wifi.mcs": None}, None),
        ({"wifi": N7}, {"clients.a.wifi.distance": "9m"}, {"standard": "n", "distance": "9m"}),
        ({"wifi": {"distance": ["1m", "9m"], "speed": "1m/s"}}, {"clients.wifi.snr": "9dB"}, {"snr": "9dB"}),
        ({"wifi": N7}, {"clients.rate": "1mbit"}, None),
    ],
)
def test_setting_a_key_takes_away_its_rivals_and_the_result_reads_back(before, settings, after):
    scenario = scenario_from_dict({"clients": [{"name": "a"} | before]}, overrides=settings)
    assert scenario.clients[0].wifi == (after and WifiSection(**after))
    assert scenario_from_dict(scenario.resolved()) == scenario


@pytest.mark.parametrize(
    ("wifi", "words"),
    [
        ({}, "nothing sets its rate"),
        ("ax", "must be a table"),
        ({"mcs": 12}, "802.11ax has no mcs 12 .* Use 0 to 11"),
        ({"mcs": -1}, "no mcs -1"),
        ({"mcs": 15, "standard": "n"}, "write mcs = 7, streams = 2"),
        ({"mcs": 9, "standard": "ac"}, "no mcs 9 at 20MHz"),
        ({"mcs": 1, "standard": "g"}, "'n', 'ac' or 'ax'"),
        ({"mcs": 1, "standard": "n", "width": "80MHz"}, r"Use one of 20MHz, 40MHz\.$"),
        ({"mcs": 1, "width": 40}, "needs a unit"),
        ({"mcs": 1, "standard": "n", "streams": 5}, "1 to 4 streams"),
        ({"mcs": 1, "streams": 0}, "1 to 8 streams"),
        ({"mcs": 1, "snr": "9dB"}, "both mcs and snr"),
        ({"mcs": 1, "shadowing": "3dB"}, "shadowing has no effect on a fixed mcs"),
        ({"snr": "4dB", "width": "80MHz"}, "Give 8dB or more"),
        ({"snr": "-60dBm"}, "unknown unit 'dBm'"),
        ({"distance": "300m"}, "Give 145m or less"),
        ({"distance": "1e9km"}, "Give 0 to 1000m"),
        ({"distance": "-3m"}, "not negative"),
        ({"distance": 12}, "needs a unit"),
        ({"distance": []}, "two different distances"),
        ({"distance": ["3m", "300cm"]}, "two different distances"),
        ({"distance": "3m", "speed": "1m/s"}, "speed needs a walk"),
        ({"distance": ["3m", "9m"], "speed": "0m/s"}, "out of range"),
    ],
)
def test_impossible_settings_are_refused(wifi, words):
    with pytest.raises(abrlab.InputError, match=f"^scenario: clients.a.wifi.*{words}"):
        scenario_from_dict({"clients": [{"name": "a", "wifi": wifi}]})


@pytest.mark.parametrize(
    ("group", "access_point", "words"),
    [
        ({"wifi": N7, "rate": "1mbit"}, {}, "both rate and wifi"),
        ({}, {"neighbours": 2}, "neighbours: no group has a Wi-Fi link"),
        ({"wifi": N7}, {"neighbours": 10**12}, "neighbours.*1000"),
        ({"wifi": N7}, {"weights_every": "5ms"}, "shorter than a slot"),
        ({}, {"weights_every": "1s"}, "Add channels = 1"),
    ],
)
def test_settings_that_do_not_go_together_are_refused(tmp_path, group, access_point, words):
    with pytest.raises(abrlab.InputError, match=words):
        small_cell(tmp_path, group, access_point)
