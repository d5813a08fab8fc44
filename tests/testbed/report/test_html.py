import json
import re
import shutil
from base64 import b64decode
from html import escape
from itertools import combinations

import numpy as np
import pandas
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from small_cells import TABLE, fixed, small_cell, write_cell, write_movie

import abrlab
from abrlab.testbed.experiments.compare import compare, grouped
from abrlab.testbed.experiments.conclusions import ranking
from abrlab.testbed.experiments.trials import read_study
from abrlab.testbed.report.html import export_figure, export_tables
from abrlab.testbed.report.sections import Picture, comparison_items
from abrlab.testbed.report.style import STALL, arm_styles, drawing, rung_colours
from abrlab.testbed.report.timelines import timeline

NASTY = "=<script>alert(1)</script> $\\frac$ & a name that goes on and on"


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """Two arms on two counts of viewers, one of them past what lanes can show."""
    folder = tmp_path_factory.mktemp("runs")
    for name, policy in ((NASTY, "bola"), ("_plain", "rate")):
        for count in (30, 2):
            group = {"name": NASTY, "count": count, "policy": policy, "profile": "walking"}
            cell = small_cell(folder, group, {"channels": 1}, name=name, duration="6s")
            abrlab.run(cell, out=folder / "run")
    return folder


def test_the_page_is_offline_and_names_stay_text(runs, tmp_path, cli):
    answer = json.loads(cli("report", runs, "--out", "r.html", "--json").stdout)
    assert {arm["arm"] for arm in answer["comparisons"][0]["arms"]} == {NASTY, "_plain"}
    page = (tmp_path / "r.html").read_text()
    assert escape(NASTY) in page
    assert "<script" not in page
    assert all(url.startswith(("data:", "#")) for url in re.findall(r'(?:src|srcset|href)="([^"]*)', page))
    drawings = [b64decode(data).decode() for data in re.findall(r'base64,([^"]+)', page)]
    assert not any("<script" in svg for svg in drawings)
    assert any("_plain" in svg and "=&lt;script&gt;" in svg for svg in drawings)
    for words in ("QoE over clients.count", "CDF of QoE", "The worst viewer", "scenario.json --engine sim"):
        assert words in page


def test_no_figure_is_clipped_overlapping_or_unlabelled(runs):
    [comparison] = compare(read_study([runs]))
    with drawing():
        for _, item in comparison_items(
            comparison, arm_styles(list(grouped(comparison.trials, comparison.factors)))
        ):
            if isinstance(item, Picture):
                figure = item.figure
                FigureCanvasAgg(figure).draw()
                boxes = [part.get_tightbbox() for part in (*figure.axes, *figure.legends)]
                page = figure.bbox.padded(1)
                assert all(page.contains(*box.min) and page.contains(*box.max) for box in boxes), item.title
                assert not any(a.overlaps(b) for a, b in combinations(boxes, 2)), item.title
                assert figure.axes[-1].get_xlabel(), item.title


def test_a_lane_shows_when_the_viewer_played_stalled_and_was_away(tmp_path):
    (tmp_path / "link").write_text("0 9\n3 9\n20 0\n")
    group = {"trace": "link", "policy": fixed(2), "buffer": "2s", "stop": "8s"}
    result = abrlab.run(small_cell(tmp_path, group, duration="10s"), out=tmp_path / "run")
    _, lanes, link = timeline(result, [300, 750, 1200, 2400], "black").axes
    image = lanes.images[0].get_array() / 255
    floor, strip = image[39], image[40:, :, 3].sum(axis=0)
    assert (strip[len(strip) // 5], strip[len(strip) // 2]) == pytest.approx((18, 0), abs=0.1)
    assert np.interp([2, 5], *link.lines[0].get_data()).tolist() == [9, 0]
    playing, stalled, away = (floor[len(floor) * time_s // 10] for time_s in (2, 7, 9))
    assert list(playing) == pytest.approx(rung_colours(4)[2], abs=0.01)
    assert list(stalled[:3]) == pytest.approx(to_rgb(STALL), abs=0.01)
    assert away[3] == 0


def test_exports_are_real_files_and_tidy_tables(runs, tmp_path):
    export_tables(compare(read_study([runs])), tmp_path)
    arms, each_run, viewers = (pandas.read_csv(tmp_path / f"{n}.csv") for n in ("arms", "runs", "viewers"))
    assert (len(arms), len(each_run), len(viewers)) == (2, 4, 64)
    assert set(arms["arm"]) == {f"'{NASTY}", "_plain"}
    assert each_run.groupby("arm")["qoe"].mean()[arms["arm"]].tolist() == pytest.approx(arms["qoe"].tolist())
    taken = set()
    for _ in range(2):
        export_figure(Figure(), "../A b", tmp_path, taken)
    for kind, magic in (("pdf", b"%PDF"), ("svg", b"<?xm"), ("png", b"\x89PNG")):
        assert [path.read_bytes()[:4] for path in tmp_path.glob(f"a-b*.{kind}")] == [magic] * 2


def test_theory_prices_and_thresholds_of_a_table_cell(tmp_path):
    cell = small_cell(
        tmp_path, {"table": TABLE, "policy": "threshold"}, {"power_budget": 0.15}, duration="4s"
    )
    result = abrlab.run(cell, out=tmp_path / "run")
    page = abrlab.report(result).read_text()
    for words in (f"{result.summary['predicted_cost_per_slot']:.4f}", "Price over time", "Thresholds of a"):
        assert words in page


def test_a_replay_is_paired_by_trace(tmp_path, cli):
    write_movie(tmp_path)
    (tmp_path / "traces").mkdir()
    for mbps in (2, 3, 4):
        (tmp_path / "traces" / f"t{mbps}").write_text(f"0 {mbps}\n9 {mbps}\n")
    cli(
        "replay",
        "--traces",
        "traces",
        "--sizes",
        "movie.json",
        "--policy",
        "rate",
        "--policy",
        "fixed",
        "--out",
        "r",
    )
    page = abrlab.report(tmp_path / "r").read_text()
    assert "paired over 3 traces" in page
    assert "Rungs: rate" in page


def test_a_killed_run_is_flagged(runs, tmp_path):
    folder = shutil.copytree(runs / "run", tmp_path / "run")
    (folder / "run.json").write_text((folder / "run.json").read_text().replace("complete", "running"))
    (folder / "viewers.jsonl").write_text("")
    page = abrlab.report(folder).read_text()
    assert "This run was killed" in page
    assert "nothing to compare" in page


@pytest.mark.parametrize(
    ("file", "text"),
    [("summary.json", "{}"), ("scenario.json", '{"qoe": 1}'), ("run.json", "[]"), ("summary.json", "\0")],
)
def test_a_damaged_run_is_named(runs, tmp_path, file, text):
    folder = shutil.copytree(runs / "run", tmp_path / "hurt")
    (folder / file).write_text(text)
    with pytest.raises(abrlab.InputError, match="hurt"):
        abrlab.report(folder)


def test_wrong_folders_and_other_files_are_refused(runs, tmp_path):
    for folder in (tmp_path, tmp_path / "absent"):
        with pytest.raises(abrlab.InputError, match="name a folder that"):
            abrlab.report(folder)
    with pytest.raises(abrlab.InputError, match="is not a report"):
        abrlab.report(runs, out=runs / "run" / "summary.json")


def test_groups_other_traffic_and_waste_are_reported(tmp_path, cli):
    groups = [
        {"count": 2, "policy": fixed(3), "rate": "2mbit", "abandon": True},
        {"name": "guests", "count": 40, "arrivals": {"every": "100ms", "stay": "2s"}},
        {"name": "backup", "player": "bulk", "count": 31, "rate": "1mbit"},
    ]
    shown = cli("run", write_cell(tmp_path, groups, duration="8s"), "--engine", "sim", "--out", "run").stdout
    result = abrlab.load_result(tmp_path / "run")
    assert "backup (mean of 31)" in shown
    assert f"wasted {result.summary['wasted_bytes'] / 1e6:.2f} MB" in shown
    [comparison] = compare(read_study([tmp_path / "run"]))
    _, header, [row], *_ = ranking(comparison)
    assert float(row[header.index("other kbit/s")].replace(",", "")) == pytest.approx(31_000, rel=0.01)
    assert {"QoE by time", "wasted bytes"} < set(header)
    [arm] = comparison.arms
    assert arm.measure_group("a", "qoe").mean == pytest.approx(result.summary["clients"][0]["qoe"])
    assert arm.measure_group("backup", "airtime_seconds").mean == pytest.approx(31 * 8, rel=0.01)
    assert arm.measure_group("backup", "qoe") is None
    page = abrlab.report(result).read_text()
    assert all(words in page for words in ("QoE by group", "Other traffic", "abandoned downloads"))
    assert timeline(result, [300, 2400], "black").axes[1].get_ylabel() == "Viewers, as they came"


def test_a_plain_cell_gets_no_columns_for_what_it_lacks(runs):
    [comparison] = compare(read_study([runs]))
    assert ranking(comparison).header[-1] == "power"
