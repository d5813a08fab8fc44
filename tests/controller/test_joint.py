"""NOVA, AVIS and Minerva: what each was published for, and that each half works without the other."""

from itertools import product
from random import Random
from statistics import fmean

import pytest
from small_cells import TABLE, simulate, write_movie

from abrlab import Cell, Group, Viewer
from abrlab.controller.joint.avis import Options, knapsack
from abrlab.controller.qoe import Linear
from abrlab.controller.schedulers.baselines import FairQueue

PAIRS = [("nova", "nova"), ("avis", "avis"), ("robust-mpc", "minerva")]
NEAR_AND_FAR = [{"name": "near", "rate": "12mbit"}, {"name": "far", "rate": "4mbit"}]


@pytest.fixture
def watch(tmp_path):
    """Each viewer's results, in a cell with two viewers in each group."""
    write_movie(tmp_path, 60, 2000, (300, 750, 1200, 1850, 2850, 4300))

    def run(policy, scheduler, groups=NEAR_AND_FAR, **access_point):
        groups = [{"policy": policy, "buffer": "20s", "count": 2} | group for group in groups]
        access_point = {"channels": 1, "slot": "50ms", "scheduler": scheduler} | access_point
        return simulate(tmp_path, groups, access_point, qoe={"model": "log"})["clients"]

    return run


def mean(viewers, field="qoe"):
    return fmean(viewer[field] for viewer in viewers)


def spread(viewers):
    return max(viewer["qoe"] for viewer in viewers) - min(viewer["qoe"] for viewer in viewers)


def test_minerva_evens_out_qoe_and_lifts_the_worst_viewer(watch):
    even, plain = watch("robust-mpc", "minerva"), watch("robust-mpc", "round-robin")
    assert spread(even) < 0.2 * spread(plain)
    assert min(viewer["qoe"] for viewer in even) > 1.15 * min(viewer["qoe"] for viewer in plain)


def test_minerva_gives_more_to_viewers_that_have_stalled(watch, tmp_path):
    (tmp_path / "gaps.txt").write_text("0 8\n20 8\n30 0\n")
    groups = [{"name": "steady", "rate": "8mbit"}, {"name": "gaps", "trace": "gaps.txt"}]
    equal_bytes = {"name": "minerva", "least_weight": 1, "most_weight": 1}
    spreads = [
        spread(watch("robust-mpc", scheduler, groups))
        for scheduler in (equal_bytes, "minerva", {"name": "minerva", "past": 5})
    ]
    assert spreads[0] > spreads[1] + 0.1 > spreads[2] + 0.2


def test_novas_scheduler_gains_from_fades(watch):
    fading = [{"rate": "9mbit", "profile": "walking", "count": 6}]
    assert mean(watch("nova", "nova", fading)) > 1.1 * mean(watch("nova", "round-robin", fading))


def test_novas_debt_grows_until_even_a_far_viewer_is_served(watch):
    far = watch(
        "nova", "nova", [{"name": "near", "rate": "12mbit", "count": 6}, {"name": "far", "rate": "1.2mbit"}]
    )
    assert max(viewer["stall_seconds"] + viewer["startup_seconds"] for viewer in far) < 15


def test_novas_variance_term_steadies_the_rung(watch):
    steady, free = (watch({"name": "nova", "eta": eta}, "round-robin") for eta in (0.5, 0))
    assert mean(steady, "switches") < mean(free, "switches")


def test_avis_shapes_ordinary_clients_to_the_rung_that_it_allots(watch):
    told, shaped, left_alone = watch("avis", "avis"), watch("rate", "avis"), watch("rate", "round-robin")
    kbps = [[viewer["mean_bitrate_kbps"] for viewer in run] for run in (told, shaped)]
    assert kbps[1] == pytest.approx(kbps[0], rel=0.05)
    assert mean(shaped, "switches") < 0.7 * mean(left_alone, "switches")


def test_avis_hands_on_what_a_leaver_had(watch):
    stays = {"name": "stays", "rate": "6mbit"}
    leaves = stays | {"name": "leaves", "stop": "20s"}
    slow = {"name": "avis", "period_s": 500}
    assert mean(watch("avis", slow, [stays, leaves])[:2], "mean_bitrate_kbps") > 1800


def test_the_knapsack_fits_and_is_near_the_best():
    draw, shortfalls = Random(1), []
    for _ in range(60):
        choices = [
            Options(
                [0, *sorted(draw.random() for _ in range(3))],
                sorted(draw.uniform(0.02, 0.24) * n for n in range(1, 5)),
            )
            for _ in range(4)
        ]

        def totals(rungs, choices=choices):
            return [
                sum(options[part][rung] for options, rung in zip(choices, rungs, strict=True))
                for part in (0, 1)
            ]

        value, airtime = totals(knapsack(choices, 1.0, 1.0))
        best = max(worth for worth, need in map(totals, product(range(4), repeat=4)) if need <= 1)
        assert airtime <= 1
        shortfalls.append(1 - value / best if best else 0)
    assert fmean(shortfalls) < 0.05


def test_the_knapsack_treats_like_viewers_alike_and_gives_none_over_a_channel():
    linear = Options([0.3, 0.75, 1.2, 2.4], [0.03, 0.075, 0.12, 0.24])
    assert knapsack([linear] * 8, 0.92, 1.0) == [2] * 7 + [1]
    assert knapsack([linear], 4.0, 0.2) == [2]


def test_the_fair_queue_shares_by_weight_and_a_latecomer_has_no_savings():
    group = Group("g", 3, None, 10.0)
    queue = FairQueue(Cell((group,), Linear()))
    light, heavy, late = (Viewer(name, group, Random()) for name in "abc")
    weights = {light: 1, heavy: 2, late: 1}

    def turns(waiting):
        served = []
        for _ in range(120):
            served.append(queue.order(waiting)[0])
            queue.charge(served[-1], 1 / weights[served[-1]])
        return [served.count(viewer) for viewer in waiting]

    assert turns([light, heavy]) == pytest.approx([40, 80], abs=1)
    assert turns([light, heavy, late]) == pytest.approx([30, 60, 30], abs=1)


@pytest.mark.parametrize(("policy", "scheduler"), PAIRS)
def test_a_heavier_group_gets_more(watch, policy, scheduler):
    viewers = watch(policy, scheduler, [{"name": "gold", "rate": "6mbit", "weight": 3}, {"rate": "6mbit"}])
    gold, plain = (
        [viewer for viewer in viewers if (viewer["group"] == "gold") == is_gold] for is_gold in (1, 0)
    )
    assert mean(gold, "mean_bitrate_kbps") > 1.3 * mean(plain, "mean_bitrate_kbps")


@pytest.mark.parametrize(("policy", "scheduler"), PAIRS)
def test_a_second_channel_is_put_to_use(watch, policy, scheduler):
    groups = [{"rate": "4mbit", "count": 4}]
    one, two = (watch(policy, scheduler, groups, channels=channels) for channels in (1, 2))
    assert mean(two, "mean_bitrate_kbps") > 1.5 * mean(one, "mean_bitrate_kbps")
    assert mean(two, "stall_seconds") < 1


@pytest.mark.parametrize(("policy", "scheduler"), PAIRS)
def test_on_table_links_with_room_to_spare_it_takes_the_better_rung(tmp_path, policy, scheduler):
    table = TABLE | {"play_slots": 10, "buffer_slots": 60}
    run = simulate(
        tmp_path,
        {"policy": policy, "table": table, "count": 2},
        {"channels": 1, "scheduler": scheduler},
        duration="30s",
    )
    assert mean(run["clients"], "mean_bitrate_kbps") > 2000
    assert mean(run["clients"], "stall_seconds") < 0.5


@pytest.mark.parametrize("scheduler", ["nova", "avis", "minerva"])
def test_a_link_that_loses_everything_does_not_take_the_channel(watch, scheduler):
    groups = [
        {"name": "dead", "rate": "8mbit", "netem": "loss 100%", "stop": "120s"},
        {"name": "live", "rate": "8mbit"},
    ]
    live = [viewer for viewer in watch("bola", scheduler, groups) if viewer["group"] == "live"]
    assert mean(live, "mean_bitrate_kbps") > 0.5 * 8000 / 4


@pytest.mark.parametrize(("policy", "scheduler"), [*PAIRS, ("panda", "proportional-fair")])
def test_measured_links_cost_little_and_starve_no_newcomer(watch, policy, scheduler):
    groups = [
        {"name": "early", "rate": "5mbit", "count": 4, "buffer": "120s"},
        {"name": "late", "rate": "5mbit", "start": "20s"},
    ]
    exact, measured = (watch(policy, scheduler, groups, link_knowledge=how) for how in ("exact", "measured"))
    assert mean(measured) > mean(exact) - 0.05
    assert max(viewer["startup_seconds"] for viewer in measured) < 3
