"""Where a link's rate comes from, and what plugins know of it."""

import math
from itertools import islice
from random import Random
from statistics import fmean, variance

import pytest
from small_cells import TABLE, cell_data, fixed, simulate, small_cell

import abrlab
from abrlab.server.radio.links.byte import ByteLink
from abrlab.server.radio.links.loss import runs_of
from abrlab.server.radio.links.netem import parse_netem
from abrlab.server.radio.links.profiles import PROFILES
from abrlab.server.radio.links.spec import LinkSpec
from abrlab.testbed.scenario.build import build_links

STEP = """
from dataclasses import dataclass
from abrlab import Link

@dataclass
class Step(Link):
    later_bps: float = 1e6

    def rate_bps(self, now_s):
        return 8e6 if now_s < 5 else self.later_bps
"""
LOSSES = ["loss 10%", "loss 0.3%", "loss gemodel 1% 30%", "loss gemodel 5% 20% 60% 2%"]


def seen_rates(scenario):
    """(time, the rate that each viewer's policy is shown)."""
    run = abrlab.start(scenario)
    return [(d.seen.now_s, d.seen.link_rate_bps) for d in iter(run.advance, None)]


def ramp(folder):
    (folder / "ramp.csv").write_text("time_s,rate_mbps\n" + "".join(f"{n},{n + 1}\n" for n in range(50)))
    return {"trace": "ramp.csv"}


def test_a_users_link_sets_the_rate_and_netem_applies_on_top(tmp_path):
    (tmp_path / "step.py").write_text(STEP)
    group = {"rate": None, "link": {"name": "step.py:Step", "later_bps": 2e6}, "netem": "loss 50%"}
    rates = seen_rates(small_cell(tmp_path, group | {"buffer": "2s"}))
    assert {(time_s < 5, rate) for time_s, rate in rates} == {(True, 4e6), (False, 1e6)}


def test_a_link_that_breaks_the_contract_stops_the_run_by_name(tmp_path):
    (tmp_path / "step.py").write_text(STEP)
    with pytest.raises(abrlab.RunError, match=r"link 'step\.py:Step' gave rate_bps -1\.0"):
        simulate(tmp_path, {"rate": None, "link": {"name": "step.py:Step", "later_bps": -1}}, duration="10s")


def test_an_offset_moves_the_trace_on(tmp_path):
    first = [
        seen_rates(small_cell(tmp_path, ramp(tmp_path) | {"trace_offset": at}))[0][1]
        for at in ("0s", "7s", "57s")
    ]
    assert first[1] - first[0] == 7e6
    assert first[2] == first[1]


@pytest.mark.parametrize("player", ["emulated", "bulk"])
def test_with_join_a_late_client_gets_what_an_early_one_does(tmp_path, player):
    def airtime_and_bytes(start_s, offset):
        times = {"start": f"{start_s}s", "stop": f"{start_s + 6}s", "trace_offset": offset}
        kind = {"player": player, "policy": "rate"} if player == "emulated" else {"player": player}
        data = cell_data(tmp_path, duration="30s") | {"clients": [ramp(tmp_path) | times | kind]}
        summary = abrlab.run(abrlab.scenario_from_dict(data, tmp_path)).summary
        [client] = summary["clients"] + summary["background"]
        return client["airtime_seconds"], client["bytes"]

    early = pytest.approx(airtime_and_bytes(0, "0s"), rel=1e-3)
    assert airtime_and_bytes(0, "join") == early
    assert airtime_and_bytes(13, "join") == early
    assert airtime_and_bytes(13, "0s") != early


def test_a_backhaul_cannot_start_with_a_viewer(tmp_path):
    with pytest.raises(abrlab.InputError, match="all viewers share the backhaul"):
        small_cell(tmp_path, backhaul=ramp(tmp_path) | {"trace_offset": "join"})


def test_a_random_offset_follows_the_seed_and_the_viewer_but_not_the_policy(tmp_path):
    def first_rates(seed, policy="fixed"):
        group = ramp(tmp_path) | {"trace_offset": "random", "count": 4, "policy": policy}
        return [rate for _, rate in seen_rates(small_cell(tmp_path, group, seed=seed))[:4]]

    assert first_rates(1) == first_rates(1, "random") != first_rates(2)
    assert len(set(first_rates(1))) > 1


@pytest.mark.parametrize(
    ("group", "access_point", "message"),
    [
        ({"trace_offset": "1s"}, {}, "need a trace"),
        ({"trace": "x", "trace_offset": "soon"}, {}, 'You can also write "random"'),
        ({"link": "a.py:B"}, {}, "both rate and link"),
        ({"table": TABLE}, {"link_knowledge": "measured"}, "a table link cannot be measured"),
        ({"table": TABLE}, {"link_knowledge": {"error": 0.1}}, "a table link cannot be measured"),
        ({}, {"link_knowledge": "noisy"}, '"measured", or a table'),
        ({}, {"link_knowledge": {"eror": 0.1}}, "did you mean 'error'"),
        ({}, {"link_knowledge": {"error": -1}}, "link_knowledge.error = -1"),
        ({}, {"link_knowledge": {"delay": 200}}, "link_knowledge.delay"),
    ],
)
def test_settings_that_do_not_fit_are_refused(tmp_path, group, access_point, message):
    with pytest.raises(abrlab.InputError, match=message):
        small_cell(tmp_path, group, access_point)


def test_a_measured_link_is_known_only_from_what_was_sent(tmp_path):
    (tmp_path / "step.py").write_text(STEP)
    group = {"rate": None, "link": "step.py:Step", "buffer": "2s"}
    rates = seen_rates(small_cell(tmp_path, group, {"link_knowledge": "measured"}))
    stale, learnt, *_ = [rate for time_s, rate in rates if time_s >= 5]
    assert rates[0][1] == 0
    assert (stale, learnt) == pytest.approx((8e6, 1e6), rel=0.02)


def rates_in_each_slot(folder, knowledge, **group):
    """(time, the rate that a scheduler is shown), for a viewer that always wants airtime."""
    (folder / "step.py").write_text(STEP)
    (folder / "spy.py").write_text(
        "import abrlab\n"
        "class Spy(abrlab.Scheduler):\n"
        "    ranks_other_traffic = True\n"
        "    def rank(self, waiting, now_s):\n"
        "        with open(__file__ + '.txt', 'a') as log:\n"
        "            print(now_s, waiting[0].link_rate_bps, file=log)\n"
        "        return waiting\n"
    )
    access_point = {"link_knowledge": knowledge, "scheduler": "spy.py:Spy"}
    data = {"duration": "60s", "access_point": access_point, "clients": [{"player": "bulk"} | group]}
    abrlab.run(abrlab.scenario_from_dict(data, folder))
    return [tuple(map(float, line.split())) for line in (folder / "spy.py.txt").read_text().splitlines()]


def test_a_reported_rate_is_late_by_its_delay(tmp_path):
    rates = rates_in_each_slot(tmp_path, {"delay": "700ms"}, link="step.py:Step")
    assert min(time_s for time_s, rate in rates if rate != 8e6) == pytest.approx(5.7, abs=0.021)
    assert {rate for _, rate in rates} == {8e6, 1e6}


def test_a_reported_rate_has_log_normal_noise_with_a_mean_of_one(tmp_path):
    noise = [rate / 2e6 for _, rate in rates_in_each_slot(tmp_path, {"error": 0.3}, rate="2mbit")]
    assert len(set(noise)) == pytest.approx(600, abs=3)
    assert fmean(noise) == pytest.approx(1, abs=0.035)
    assert variance(map(math.log, noise)) ** 0.5 == pytest.approx(0.3, rel=0.1)


def test_reports_change_what_plugins_see_and_not_the_link(tmp_path):
    def qoe(policy, knowledge):
        access_point = {"link_knowledge": knowledge, "channels": 1, "scheduler": policy[1]}
        group = {"count": 3, "rate": "4mbit", "profile": "walking", "policy": policy[0]}
        return simulate(tmp_path, group, access_point)["qoe"]

    blind, planner, noisy = (fixed(1), "round-robin"), ("planner", "priced-index"), {"error": 0.5}
    assert qoe(blind, noisy) == qoe(blind, "exact")
    assert qoe(planner, noisy) == qoe(planner, noisy) != qoe(planner, "exact")
    assert qoe(planner, {"error": 0, "delay": "0s"}) == qoe(planner, "exact")


def test_measured_links_hide_their_mean_and_state_and_none_is_left_untried(tmp_path):
    (tmp_path / "best.py").write_text(
        "import abrlab\n"
        "class Best(abrlab.Scheduler):\n"
        "    def rank(self, waiting, now_s):\n"
        "        assert not any(v.channel_state or v.group.mean_goodputs_bps for v in waiting)\n"
        "        return [v for v in waiting if v.link_rate_bps]\n"
    )
    access_point = {"link_knowledge": "measured", "channels": 1, "scheduler": "best.py:Best"}
    summary = simulate(tmp_path, {"count": 3, "profile": "walking", "policy": fixed(1)}, access_point)
    assert all(client["finished"] for client in summary["clients"])


@pytest.mark.parametrize("line", LOSSES)
def test_losses_drawn_as_runs_are_distributed_as_those_drawn_frame_by_frame(line):
    loss, size = parse_netem(line).loss, 400_000
    by_runs = list(
        islice((lost for lost, count in runs_of(loss, Random(1)) for _ in range(int(count))), size)
    )
    by_frames = list(islice(loss.frames(Random(1)), size))
    in_slots = [[sum(frames[at : at + 33]) for at in range(0, size, 33)] for frames in (by_runs, by_frames)]
    assert fmean(by_runs) == pytest.approx(loss.mean, rel=0.06)
    assert variance(in_slots[0]) == pytest.approx(variance(in_slots[1]), rel=0.1)


@pytest.mark.parametrize("line", LOSSES)
def test_a_segment_takes_the_same_airtime_on_average_either_way(line):
    def mean_airtime_s(every_frame):
        link = ByteLink(
            LinkSpec(20e6, netem=parse_netem(line), draws_every_frame=every_frame), 0, "seed", 0.02
        )
        link.advance(0.0)
        return fmean(link.carry(99.0, 0, 100_000)[0] for _ in range(2000))

    assert mean_airtime_s(False) == pytest.approx(mean_airtime_s(True), rel=0.005)


@pytest.mark.parametrize("name", ["3g", "4g", "5g", "public-wifi"])
def test_a_fitted_profile_moves_around_the_groups_rate_or_else_its_own(name):
    def mean_bps(**link):
        scenario = abrlab.scenario_from_dict({"clients": [{"name": "a", "profile": name, **link}]})
        return build_links(scenario)["a"].mean_goodputs_bps()[0]

    assert mean_bps(rate="5mbit") == pytest.approx(5e6, rel=0.01)
    assert mean_bps() == pytest.approx(PROFILES[name].rate_bps, rel=0.01)
