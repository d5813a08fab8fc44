"""Cells as people have them: several videos and screens, arrivals, other traffic and a shared backhaul."""

import json
import re
from statistics import fmean

import pytest
from small_cells import BITRATES_KBPS, TABLE, fixed, simulate, small_cell, write_cell

import abrlab
from abrlab.controller.plugins import SCHEDULERS
from abrlab.media.formats.dash_writer import write_mpd

GREEDY = {"policy": fixed(3), "rate": "4mbit"}
BACKUP = {"name": "backup", "player": "bulk", "rate": "4mbit"}
NEWS = {"name": "news", "media": {"sizes": "news.json"}, "policy": fixed(1)}
HIGHEST = """
import abrlab
class Highest(abrlab.Policy):
    def choose(self, seen):
        return seen.ladder.rung_count - 1
"""


@pytest.fixture
def folder(tmp_path):
    news = {"segment_duration_ms": 500, "bitrates_kbps": [100, 200], "segment_sizes_bits": [[5e4, 1e5]] * 6}
    (tmp_path / "news.json").write_text(json.dumps(news))
    (tmp_path / "highest.py").write_text(HIGHEST)
    return tmp_path


def kbps(client, summary):
    return 8e-3 * client["bytes"] / summary["duration_seconds"]


def visits(summary):
    return [(client["joined_seconds"], client["left_seconds"]) for client in summary["clients"]]


@pytest.mark.parametrize("engine", ["sim", "live"])
def test_each_group_has_its_own_video_and_screen(folder, engine):
    groups = [
        {"policy": "highest.py:Highest"},
        {"name": "phone", "policy": "highest.py:Highest", "max_height": 480},
        NEWS,
    ]
    summary = abrlab.run(small_cell(folder, groups, duration="2s"), engine=engine).summary
    assert [client["mean_bitrate_kbps"] for client in summary["clients"]] == [2400, 1200, 200]
    assert summary["clients"][2]["bytes"] == 12_500 * summary["clients"][2]["segments_fetched"]
    assert any("240, 360, 480, 720" in warning for warning in summary["warnings"])


def test_a_screen_takes_the_videos_own_heights_and_its_manifest_lists_no_more():
    from abrlab.testbed.scenario.content import open_contents

    groups = [{"name": "tv", "rate": "9mbit"}, {"name": "phone", "rate": "9mbit", "max_height": 360}]
    tv, phone = open_contents(abrlab.scenario_from_dict({"clients": groups})).values()
    assert phone.ladder.heights == tuple(height for height in tv.ladder.heights if height <= 360) != ()
    assert write_mpd(phone.presentation, "/", steered=False).count("video/$RepresentationID$/init") == 1
    assert 'height="720"' in write_mpd(tv.presentation, "/", steered=True)
    assert 'height="720"' not in write_mpd(phone.presentation, "/", steered=False) + write_mpd(
        phone.presentation, "/", steered=True
    )
    assert not phone.warnings


def test_a_screen_below_the_lowest_rung_is_refused_before_anything_is_encoded(tmp_path, monkeypatch):
    monkeypatch.setenv("ABRLAB_CACHE", str(tmp_path))
    groups = [{"name": "tv", "rate": "9mbit"}, {"name": "watch", "rate": "9mbit", "max_height": 100}]
    with pytest.raises(abrlab.InputError, match="max_height: 100 is below the lowest rung, which is 240"):
        abrlab.run(abrlab.scenario_from_dict({"clients": groups}))
    assert not list(tmp_path.iterdir())


def test_under_vmaf_the_planner_gives_bits_to_the_video_that_needs_them(folder):
    movie = {"segment_duration_ms": 1000, "bitrates_kbps": BITRATES_KBPS}
    movie["segment_sizes_bits"] = [[1000 * kbps for kbps in BITRATES_KBPS]] * 20
    groups = []
    for name, vmaf in {"cartoon": [88, 94, 96, 97], "sport": [30, 55, 70, 90]}.items():
        (folder / f"{name}.json").write_text(json.dumps(movie | {"segment_vmaf": [vmaf] * 20}))
        groups.append(
            {"name": name, "policy": "planner", "rate": "3mbit", "media": {"sizes": f"{name}.json"}}
        )
    access_point = {"channels": 1, "scheduler": "priced-index"}
    cartoon, sport = simulate(folder, groups, access_point, duration="60s", qoe={"model": "vmaf"})["clients"]
    assert sport["mean_bitrate_kbps"] > 2 * cartoon["mean_bitrate_kbps"]


def test_a_sweep_keeps_each_groups_video(folder):
    done = abrlab.sweep(small_cell(folder, [{}, NEWS, BACKUP]), out=folder / "out", workers=1, progress=False)
    assert [row["mean_bitrate_kbps"] for row in done.rows("viewers")] == [300, 200]


def test_arrivals_and_stays_are_exponential_and_paired_across_arms(folder):
    def summary(policy, seed=1):
        group = {"count": 400, "policy": policy, "arrivals": {"every": "500ms", "stay": "2s"}}
        return simulate(folder, group, {"channels": 1}, duration="400s", seed=seed)

    times = visits(summary("fixed"))
    assert times == visits(summary("random")) != visits(summary("fixed", seed=2))
    assert times[-1][0] / 400 == pytest.approx(0.5, rel=0.15)
    stays_s = [left - joined for joined, left in times]
    assert fmean(stays_s) == pytest.approx(2, rel=0.15)
    assert fmean(stay_s > 2 for stay_s in stays_s) == pytest.approx(0.37, abs=0.07)


def test_without_a_duration_the_run_waits_for_the_last_arrival_but_not_for_other_traffic(folder):
    summary = simulate(folder, [{"count": 3, "arrivals": {"every": "100s"}}, BACKUP])
    assert all(client["finished"] for client in summary["clients"])
    assert summary["duration_seconds"] == pytest.approx(visits(summary)[-1][1], abs=0.03)


def test_latecomers_and_other_traffic_play_on_live_as_on_sim(folder):
    groups = [{"count": 12, "arrivals": {"every": "1s", "stay": "3s"}}, BACKUP | {"rate": "40mbit"}]
    scenario = small_cell(folder, groups, {"channels": 1}, duration="8s", seed=4)
    sim, live = (abrlab.run(scenario, engine=engine).summary for engine in ("sim", "live"))
    assert visits(live) == visits(sim)
    assert visits(sim)[-1][0] > visits(sim)[0][0] + 4
    assert all(
        client["segments"]
        for client in live["clients"]
        if client["left_seconds"] > client["joined_seconds"] + 1
    )
    assert live["background"][0]["bytes"] == pytest.approx(sim["background"][0]["bytes"], rel=0.15)


@pytest.mark.parametrize("scheduler", ["round-robin", "proportional-fair", "shortest-queue", "priced-index"])
def test_a_bulk_client_gets_its_share_and_is_never_scored(folder, scheduler):
    summary = simulate(
        folder, [GREEDY | {"count": 3}, BACKUP], {"channels": 1, "scheduler": scheduler}, duration="60s"
    )
    (backup,) = summary["background"]
    assert [client["group"] for client in summary["clients"]] == ["a"] * 3
    assert backup["name"] == "backup"
    assert backup["airtime_seconds"] == pytest.approx(15, rel=0.03)
    assert kbps(backup, summary) == pytest.approx(1000, rel=0.03)


def test_other_traffic_takes_what_video_leaves(folder):
    summary = simulate(folder, [{}, BACKUP], {"channels": 1, "scheduler": "shortest-queue"}, duration="100s")
    assert summary["busy_channels"] > 0.99


def test_a_web_client_comes_in_bursts(folder):
    summary = simulate(
        folder, [{}, BACKUP | {"player": "web", "rate": "100mbit", "count": 20}], duration="300s"
    )
    assert fmean(kbps(client, summary) for client in summary["background"]) == pytest.approx(1620, rel=0.15)


@pytest.mark.parametrize(
    ("rates", "channels", "each_kbps"),
    [
        (("100mbit", "5mbit"), None, [1000, 1000]),
        (("100mbit", "400kbit"), None, [1600, 400]),
        (("1mbit", "1mbit"), 1, [500, 500]),
    ],
)
def test_downloads_share_the_backhaul_evenly_as_far_as_their_links_allow(folder, rates, channels, each_kbps):
    groups = [GREEDY | {"rate": rates[0]}, BACKUP | {"rate": rates[1]}]
    summary = simulate(folder, groups, {"channels": channels}, duration="300s", backhaul={"rate": "2mbit"})
    got = [kbps(client, summary) for client in (*summary["clients"], *summary["background"])]
    assert got == pytest.approx(each_kbps, rel=0.03)


@pytest.mark.parametrize(
    ("others", "access_point", "top"),
    [([], {}, {"backhaul": {"rate": "2mbit"}}), ([BACKUP | {"count": 3}], {"channels": 1}, {})],
)
def test_without_its_scheduler_the_planner_does_not_take_its_links_rate_for_its_own(
    folder, others, access_point, top
):
    viewers = {"policy": "planner", "rate": "4mbit", "count": 1 if others else 2}
    summary = simulate(folder, [viewers, *others], access_point, duration="60s", **top)
    assert summary["stall_seconds"] < 0.5
    assert summary["mean_bitrate_kbps"] > 700


def test_rounding_in_the_backhaul_never_leaves_a_download_with_nothing_to_go(folder):
    class Watchful(abrlab.Policy):
        def choose(self, seen):
            return 1 + seen.segment % 3

        def abandon(self, seen, download):
            assert download.bytes_left > 1e-6

    groups = [
        {"name": f"at{kbps}", "policy": Watchful, "abandon": True, "count": 3, "rate": f"{kbps}kbit"}
        for kbps in (7001, 13_337)
    ]
    summary = simulate(folder, groups, {"channels": 1}, duration="200s", backhaul={"rate": "8888kbit"})
    assert summary["status"] == "complete"


def test_the_backhaul_follows_a_trace(folder):
    (folder / "line.csv").write_text("time_s,rate_mbps\n0,1\n50,0\n100,1\n")
    backhaul = {"trace": "line.csv", "trace_scale": 2}
    summary = simulate(folder, [BACKUP, {"start": "99s"}], duration="100s", backhaul=backhaul)
    assert kbps(summary["background"][0], summary) == pytest.approx(1000, rel=0.02)


@pytest.mark.parametrize(
    ("groups", "top", "message"),
    [
        ({"max_height": 100}, {}, "clients.a.max_height: 100 is below the lowest rung, which is 240"),
        ({"count": 10**12, "arrivals": {"every": "1s"}}, {}, "arrivals: 1,000,000,000,000 is past the limit"),
        ({"count": 20_000, "arrivals": {"every": "1ms"}}, {}, "viewers at once: 20,000 is past the limit"),
        ({"arrivals": {"every": "0s"}}, {}, "at least 1ms"),
        ({"media": {"sizes": "none.json"}}, {}, "clients.a.media.sizes: .*none.json"),
        (BACKUP, {}, "no client watches video.*Add duration"),
        ({}, {"backhaul": {}}, "backhaul: it needs either a rate"),
        ({"table": TABLE}, {"backhaul": {"rate": "1mbit"}}, "cannot be used with table links"),
    ],
)
def test_impossible_settings_are_refused(folder, groups, top, message):
    with pytest.raises(abrlab.InputError, match=message):
        simulate(folder, groups, **top)


@pytest.mark.parametrize("scheduler", SCHEDULERS.built_in)
@pytest.mark.parametrize("empty_group", [[], [{"count": 0}]])
def test_bulk_clients_alone_measure_their_link(folder, scheduler, empty_group):
    groups = [{"name": "probe", "player": "bulk", "count": 2, "rate": "8mbit"}, *empty_group]
    summary = simulate(folder, groups, {"scheduler": scheduler, "channels": 1}, duration="5s")
    assert summary["clients"] == []
    assert [c["mean_rate_kbps"] for c in summary["background"]] == pytest.approx([4000, 4000], rel=0.02)


def test_bulk_clients_alone_run_over_http_and_are_reported(folder, cli):
    cell = write_cell(folder, {"name": "probe", "player": "bulk", "rate": "8mbit"}, duration="2s")
    assert "there is no QoE" in cli("run", cell, "--out", "probe").stdout
    (probe,) = abrlab.load_result(folder / "probe").summary["background"]
    assert 4000 < probe["mean_rate_kbps"] <= 8000
    page = abrlab.report(folder / "probe").read_text(encoding="utf-8")
    assert f"{probe['mean_rate_kbps']:,.0f}" in page
    swept = cli("sweep", cell, "--vary", "clients.rate=1mbit,2mbit", "--workers", 1).stdout
    assert re.search(r"clients.rate=2mbit +probe +2,000", swept)
