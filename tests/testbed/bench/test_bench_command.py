import json
from statistics import fmean

import pytest

import abrlab
from abrlab.testbed.bench.cell_suite import contenders_of
from abrlab.testbed.bench.cells import draw_cells
from abrlab.testbed.bench.data import PublicData, read_logs
from abrlab.testbed.bench.report import write_report
from abrlab.testbed.bench.scoreboard import Board, Entry, Scoreboard
from abrlab.testbed.bench.suites import SOURCES, SUITES
from abrlab.testbed.bench.tables import verdicts
from abrlab.testbed.bench.trace_suite import score_traces
from abrlab.testbed.results.statistics import Estimate

OWN_POLICY = """
from dataclasses import dataclass
from pathlib import Path
from abrlab import Policy

@dataclass
class Told(Policy):
    file: Path

    def choose(self, seen):
        print("thinking")
        return int(self.file.read_text())
"""
TOLD = "own.py:Told,file=rung.txt"


@pytest.fixture
def own_policy(tmp_path):
    (tmp_path / "own.py").write_text(OWN_POLICY)
    (tmp_path / "rung.txt").write_text("1")


@pytest.fixture
def small_data(tmp_path):
    """Laid out as the public data is."""
    for folder in ("hsdpa/test", "hsdpa/train", "envivio", "published"):
        (tmp_path / "data" / folder).mkdir(parents=True)
    for rung, kbps in enumerate((300, 750, 1200, 1850, 2850, 4300)):
        (tmp_path / f"data/envivio/video_size_{rung}").write_text(f"{500 * kbps}\n" * 10)
    for path, mbps in (("test/a", 2), ("test/b", 3), ("test/c", 4), ("train/d", 4)):
        (tmp_path / "data/hsdpa" / path).write_text("".join(f"{s} {mbps + s % 3}\n" for s in range(60)))
    (tmp_path / "data/published/hsdpa-lin.csv").write_text("trace,Comyco\nc,3.75\nb,2.75\na,1.75\n")
    return tmp_path / "data"


def test_own_policy_on_traces_paired_by_name_with_the_logs(cli, small_data, own_policy, tmp_path):
    options = ("--data", small_data, "--train", "own", "--workers", 2, "--json")
    done = cli("bench", "pensieve", "--policy", TOLD, *options)
    [board] = json.loads(done.stdout)["sets"]
    assert board["scores"] == {TOLD: pytest.approx(0.75)}
    assert (board["best_published"], board["best_published_by"]) == (2.75, "Comyco")
    gaps = board["against"][TOLD]
    assert gaps["Comyco (published)"] == pytest.approx({"mean": -2, "margin": 4.302653 / 3**0.5})
    assert gaps["Pensieve (published)"]["margin"] is None
    assert board["baselines"]["robust-mpc (tuned)"] > 1.5
    assert "1 of the traces are also in --train" in done.stderr
    assert "is not as published" in done.stderr
    assert {path.name for path in (tmp_path / "results/bench-pensieve").glob("*.*")} >= {
        *("report.html", "tables.tex", "bench.json")
    }


def test_own_policy_in_cells_scores_as_a_plain_run(cli, own_policy, tmp_path):
    options = ("--scheduler", "round-robin", "--seed", 7, "--cells", 1, "--rivals", "simple", "--workers", 1)
    done = cli(
        "bench",
        "cells",
        "--policy",
        TOLD,
        *options,
        "--set",
        "duration=20s",
        "--set",
        "clients.start=0s",
        "--json",
    )
    [board] = json.loads(done.stdout)["sets"]
    draw_cells(7, 1, tmp_path)
    pair = {"clients.policy": {"name": "fixed", "rung": 1}, "access_point.scheduler": "round-robin"}
    plain = abrlab.run(tmp_path / "cell000.toml", overrides=pair | {"duration": "20s", "clients.start": "0s"})
    assert board["scores"] == {TOLD: plain.summary["qoe"]}
    best = max(board["baselines"].values())
    assert board["leads"][TOLD] == [pytest.approx((plain.summary["qoe"] - best) / max(best, 0.3))]
    assert (len(board["baselines"]), board["best_published"]) == (6, None)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("pensive --policy bola", "did you mean 'pensieve'"),
        ("pensieve --policy bolla", "did you mean 'bola'"),
        ("pensieve --policy bola --scheduler round-robin", "remove --scheduler"),
        ("abrbench --policy bola --qoe comyco", "choose from lin"),
        ("abrbench --policy bola", "FCC-18/test is missing"),
        ("cells --policy bola --set access_point.scheduler.fairness=1", "use --scheduler"),
        ("cells --policy bola --kind wify", "wifi"),
        ("cells --policy bola --scenarios . --kind wifi", "remove --kind"),
        ("cells --policy bola --scenarios .", "holds .toml files"),
    ],
)
def test_bad_input_is_named_and_leaves_no_folder(cli, arguments, message, tmp_path):
    assert message in cli("bench", *arguments.split(), "--data", tmp_path, status=2).stderr
    assert not (tmp_path / "results").exists()


def test_policies_and_schedulers_pair_off():
    pairs = contenders_of(["bola", "rate,safety=1"], ["round-robin", "proportional-fair,window_s=2"])
    assert [(pair.policy, pair.scheduler) for pair in pairs] == [
        ({"name": "bola"}, {"name": "round-robin"}),
        ({"name": "rate", "safety": 1}, {"name": "proportional-fair", "window_s": 2}),
    ]
    with pytest.raises(abrlab.InputError, match="one for each"):
        contenders_of(["bola", "rate", "buffer"], ["round-robin", "whittle"])


def scoreboard(name, scores):
    entries = [
        Entry.of(name, "policy", {"qoe": scores}),
        Entry.of("weak", "baseline", {"qoe": [0, 0, 0]}),
        Entry.of("strong", "baseline", {"qoe": [1, 5, 9]}),
        Entry("Paper", "published", Estimate(5.05, None, 1)),
    ]
    return Scoreboard("suite", "trace", "", [Board("set", "abc", entries)], {}, [name])


@pytest.mark.parametrize(
    ("scores", "published", "baseline"),
    [
        ([1.1, 5.1, 9.1], "above", "ahead of"),
        ([3, 4, 10], "above", "level with"),
        ([0, 4, 8], "below", "behind"),
    ],
)
def test_the_verdict_follows_the_paired_interval(scores, published, baseline):
    first, second = verdicts(scoreboard("ours", scores))
    assert first.startswith(f"ours is {published} the best published score, Paper")
    assert second.startswith(f"ours is {baseline} the best baseline, strong")


def test_a_name_stays_text_in_the_page_and_in_latex(tmp_path):
    folder = write_report(scoreboard(r"[<b>]my_$x^2$ & 5% \input{a}#~", [2, 6, 10]), "<i>", tmp_path)
    page = (folder / "report.html").read_text()
    assert ("[<b>" in page, "<i>" in page, "[&lt;b&gt;]my_" in page) == (False, False, True)
    assert (
        r"{[}\textless{}b\textgreater{}{]}my\_\$x\textasciicircum{}2\$ \& 5\% "
        r"\textbackslash{}input\{a\}\#\textasciitilde{} & \textbf{6.000 $\pm$ "
    ) in (folder / "tables.tex").read_text()


def test_the_buffer_policy_gives_the_abrbench_papers_row(data):
    public = PublicData(SOURCES, data, print)
    scored = score_traces("abrbench", SUITES["abrbench"]["lin"], ["buffer"], [], public, workers=1).as_json()
    row = [131.54, 82.74, -6.05, 13.28, 138.86, 1255.91, 1726.66, 429.34, 834.30, 1429.22]
    assert [board["scores"]["buffer"] for board in scored["sets"]] == pytest.approx(row, abs=0.1)
    assert scored["warnings"] == []


@pytest.mark.parametrize("model", ["lin", "comyco"])
def test_the_published_means_are_those_of_the_logs(data, model):
    [hsdpa] = SUITES["pensieve"][model]
    logs = read_logs(data / hsdpa.logs)
    assert {name: fmean(logs[name].values()) for name in hsdpa.published} == pytest.approx(
        hsdpa.published, 2e-5
    )
