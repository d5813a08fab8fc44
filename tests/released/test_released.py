"""What the releases promised. Thresholds, ladders and older sweeps are pinned beside their own tests."""

import json
import shutil

import pytest
from released.surface import HERE, RELEASES, UNRELEASED, released, surface
from served import served, write_video_cell

import abrlab

STUDY = HERE / "99ce810"
"""A user's folder: a scenario with its inputs, and a run, a sweep, a bench and a replay made from them."""


@pytest.fixture(scope="module")
def facts():
    return surface()


@pytest.mark.parametrize("release", RELEASES)
def test_nothing_released_is_gone(facts, release):
    assert not released(release) - facts


def test_nothing_new_is_unrecorded(facts):
    added = set(UNRELEASED.read_text().splitlines())
    assert facts - released() == added, "if this change is meant, run tests/released/surface.py"


@pytest.mark.parametrize("name", abrlab.__all__)
def test_each_public_name_is_a_class_or_a_function(name):
    assert callable(getattr(abrlab, name))


def changes(now, then, place=""):
    """Where JSON differs from what it was. New keys do not count."""
    if isinstance(then, dict) and isinstance(now, dict) and then.keys() <= now.keys():
        return [change for key in then for change in changes(now[key], then[key], f"{place}.{key}")]
    if isinstance(then, list) and isinstance(now, list) and len(now) == len(then):
        return [change for n, old in enumerate(then) for change in changes(now[n], old, f"{place}[{n}]")]
    return [] if not isinstance(then, dict | list) and now == pytest.approx(then) else [(place, then, now)]


def without(data, *keys):
    return {key: value for key, value in data.items() if key not in keys}


@pytest.mark.parametrize("release", RELEASES)
def test_a_stored_run_opens_whole(tmp_path, release):
    run = HERE / release / "run"
    result = abrlab.load_result(run)
    assert result.summary == json.loads((run / "summary.json").read_text())
    for table in run.glob("*.csv"):
        assert len(list(result.rows(table.stem))) == table.read_text().count("\n") - 1 > 0
    assert sum(row["size_bytes"] for row in result.rows("segments")) == sum(
        client["bytes"] for client in result.summary["clients"]
    )
    page = abrlab.report(result, out=tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(client["name"] in page for client in result.summary["clients"])


@pytest.mark.parametrize(
    ("release", "scenario"), [("e262dd8", "run/scenario.json"), ("99ce810", "cell.toml")]
)
def test_a_scenario_runs_as_it_did(release, scenario):
    stored = abrlab.load_result(HERE / release / "run").summary
    corrected = ["fairness"] if release == "e262dd8" else []  # It used to ignore stalls.
    now = abrlab.run(HERE / release / scenario).summary
    assert not changes(now, without(stored, "warnings", *corrected))


def test_a_stored_sweep_opens_whole_and_is_swept_again_to_the_same_scores(tmp_path, cli):
    shutil.copytree(STUDY, tmp_path, dirs_exist_ok=True)
    stored = abrlab.load_sweep(tmp_path / "sweep")
    assert [len(list(stored.rows(table))) for table in ("runs", "viewers")] == [4, 8]
    assert all(result.summary["qoe"] == run["qoe"] for run, result in stored.results())
    assert "mine.py:Mine" in abrlab.report(stored).read_text(encoding="utf-8")
    then = [without(run, "warnings", "folder") for run in stored.runs]
    grid = ("--vary", "clients.own.policy=rate,mine.py:Mine", "--seeds", 2, "--workers", 1)
    assert not changes(
        json.loads(cli("sweep", "cell.toml", *grid, "--out", "sweep", "--json").stdout)["runs"], then
    )


def test_a_bench_gives_the_json_that_it_did(cli):
    stored = json.loads((STUDY / "bench" / "bench.json").read_text(encoding="utf-8"))
    options = ("--scheduler", "airtime-fair", "--cells", 2, "--rivals", "simple", "--workers", 1, "--json")
    now = json.loads(cli("bench", "cells", "--policy", "bola", *options).stdout)
    assert without(stored, "format", "version", "abrlab", "command").keys() <= now.keys()
    (cells_now,), (cells_then,) = now["sets"], stored["sets"]
    assert cells_then.keys() <= cells_now.keys()
    assert not changes(cells_now["samples"]["bola"], cells_then["samples"]["bola"])


def test_a_replay_gives_the_json_that_it_did(tmp_path, cli):
    shutil.copytree(STUDY, tmp_path, dirs_exist_ok=True)
    stored = json.loads((STUDY / "replay" / "replay.json").read_text(encoding="utf-8"))
    inputs = ("--traces", "traces", "--sizes", "movie.json", "--policy", "bola", "--policy", "mine.py:Mine")
    now = json.loads(cli("replay", *inputs, "--json").stdout)
    assert not changes(now, without(stored, "format", "version", "abrlab", "command", "host"))


def test_every_released_route_answers(tmp_path):
    scenario = write_video_cell(tmp_path, {"policy": "threshold"}, access_point={"pricing": "decentralised"})
    with served(scenario) as server:
        home = server.new_viewer()
        token = home.split("/")[2]
        media = ("init.mp4", "0.m4s")
        readings = [
            *("/", "/play", "/healthz", "/metrics", "/api/setup", "/api/state", "/dash.all.min.js"),
            *("/stream/a/steered.mpd", "/stream/a/manifest.mpd"),
            *(f"{home}{track}/{name}" for track in ("steered", "video/1", "audio") for name in media),
        ]
        assert {path: server.ask(path).status for path in readings} == dict.fromkeys(readings, 200)
        assert server.ask(f"{home}steered/1.m4s", "OPTIONS").status == 204
        assert "no such download" in server.ask(f"{home}data/100").text
        assert server.ask(f"/price/{token}").status in (200, 204)
        assert server.ask(f"/price/{token}", "POST", "{}").status == 400
        changes = {
            "policy": {"group": "a", "policy": "bola"},
            "profile": {"group": "a", "profile": "bursty"},
            "scheduler": {"scheduler": "fifo"},
            "load": {"load": "off"},
            "pair": {"group": "a", "left": "bola", "right": "rate"},
        }
        statuses = {name: server.change(name, **body).status for name, body in changes.items()}
        assert statuses == dict.fromkeys(changes, 200)
        assert server.ask(f"{home}leave", "POST").status == 204
