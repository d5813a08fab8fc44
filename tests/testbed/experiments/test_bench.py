import json
import shutil
import signal
from pathlib import Path
from statistics import fmean
from subprocess import PIPE

import pytest
from small_cells import wait_for, write_movie
from sweep_parts import MINE, stamps, started, wait_until_gone, waiting_at, write_project

import abrlab
from abrlab.testbed.bench.cells import draw_cells
from abrlab.testbed.bench.data import read_logs
from abrlab.testbed.bench.suites import SUITES
from abrlab.testbed.experiments.bench import given_controllers
from abrlab.testbed.experiments.compare import compare_bench
from abrlab.testbed.experiments.conclusions import bench_tables, conclude_bench
from abrlab.testbed.results.tables import latex

RELEASED = Path(__file__).parents[2] / "released" / "99ce810" / "bench"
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
FRAGILE = """
import random, numpy
from pathlib import Path
from abrlab import Policy

class Fragile(Policy):
    def start(self, cell, viewer):
        if viewer.name.startswith("c") and Path("broken").exists():
            raise ValueError("on purpose")

    def choose(self, seen):
        return random.randrange(2) + int(numpy.random.randint(2))
"""
IN_CELLS = ("bench", "cells", "--scenarios", "cells", "--scheduler", "fifo")
TOLD = "own.py:Told,file=rung.txt"


@pytest.fixture
def own_policy(tmp_path):
    (tmp_path / "own.py").write_text(OWN_POLICY)
    (tmp_path / "rung.txt").write_text("1")


@pytest.fixture
def three_cells(tmp_path):
    (tmp_path / "cells").mkdir()
    write_movie(tmp_path / "cells")
    for name, model in zip("abc", ("lin", "log", "lin"), strict=True):
        (tmp_path / "cells" / f"{name}.toml").write_text(
            f'duration = "8s"\nqoe.model = "{model}"\nmedia.sizes = "movie.json"\n'
            f'[[clients]]\nname = "{name}"\nrate = "3mbit"\n'
        )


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
    assert gaps["Comyco (published)"] == pytest.approx(
        {"mean": -2, "margin": 4.302653 / 3**0.5, "significant": False}
    )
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
        ("cells --policy bola --set access_point.scheduler.fairness=1", "Use --scheduler"),
        ("cells --policy bola --kind wify", "wifi"),
        ("cells --policy bola --scenarios . --kind wifi", "remove --kind"),
        ("cells --policy bola --scenarios .", "contains .toml files"),
    ],
)
def test_bad_input_is_named_and_leaves_no_folder(cli, arguments, message, tmp_path):
    assert message in cli("bench", *arguments.split(), "--data", tmp_path, status=2).stderr
    assert not (tmp_path / "results").exists()


def test_a_saved_cell_runs_as_it_did_in_the_bench(cli, tmp_path):
    options = ("--kind", "videos", "--cells", 2, "--set", "duration=20s", "--rivals", "none", "--out", "b")
    [cells] = json.loads(cli("bench", "cells", "--policy", "bola,gamma_p=2", *options, "--json").stdout)[
        "sets"
    ]
    again = [abrlab.run(tmp_path / "b/cells" / f"{name}.toml").summary["qoe"] for name in cells["items"]]
    assert again == cells["samples"]["bola,gamma_p=2"]["qoe"]


def test_policies_and_schedulers_pair_off():
    pairs = given_controllers(["bola", "rate,safety=1"], ["round-robin", "proportional-fair,window_s=2"])
    assert [(pair.policy, pair.scheduler) for pair in pairs] == [
        ({"name": "bola"}, {"name": "round-robin"}),
        ({"name": "rate", "safety": 1}, {"name": "proportional-fair", "window_s": 2}),
    ]
    with pytest.raises(abrlab.InputError, match="one for each"):
        given_controllers(["bola", "rate", "buffer"], ["round-robin", "whittle"])


@pytest.mark.parametrize("suite", ["cells", "pensieve"])
def test_a_failure_is_named_the_rest_is_kept_and_random_numbers_repeat(
    cli, tmp_path, three_cells, small_data, suite
):
    (tmp_path / "fragile.py").write_text(FRAGILE)
    command = IN_CELLS if suite == "cells" else ("bench", "pensieve", "--data", small_data)
    command += ("--policy", "fragile.py:Fragile", "--policy", "rate", "--rivals", "none", "--json")
    (tmp_path / "broken").mkdir()
    failed = cli(*command, "--workers", 1, "--out", "out", status=1)
    assert "c policy=fragile.py:Fragile\n  policy" in failed.stderr
    assert "raised ValueError: on purpose" in failed.stderr
    [partial] = json.loads((tmp_path / "out" / "bench.json").read_text())["sets"]
    assert partial["items"] == ["a", "b"]
    assert "No winner, as 1 run failed" in (tmp_path / "out" / "report.html").read_text()
    (tmp_path / "broken").rmdir()
    resumed = cli(*command, "--workers", 1, "--out", "out")
    assert f"{'5 of 6' if suite == 'cells' else '1 of 2'} runs are already done" in resumed.stderr
    assert resumed.stdout == cli(*command, "--workers", 2, "--out", "fresh").stdout
    qoes = json.loads(resumed.stdout)["sets"][0]["samples"]["fragile.py:Fragile"]["qoe"]
    assert qoes[:2] == partial["samples"]["fragile.py:Fragile"]["qoe"]


@pytest.mark.parametrize(("stop", "status"), [(signal.SIGKILL, -9), (signal.SIGINT, 130)])
def test_a_stopped_bench_leaves_no_worker_and_resumes(cli, tmp_path, three_cells, stop, status):
    write_project(tmp_path)
    gate, out = tmp_path / "gate", tmp_path / "results" / "bench-cells"
    command = (*IN_CELLS, "--policy", "rate", "--policy", f'{MINE},gate="{gate}"', "--rivals", "none")
    with started(tmp_path, "abrlab", *command, "--workers", 1, stderr=PIPE) as bench:
        [worker] = wait_for(lambda: waiting_at(gate))
        before = wait_for(lambda: stamps(out))
        bench.send_signal(stop)
        assert "Traceback" not in bench.communicate()[1]
        assert bench.returncode == status
    wait_until_gone(worker)
    with pytest.raises(abrlab.InputError, match="has not finished"):
        abrlab.report(out)
    gate.touch()
    assert "rate (yours)" in cli(*command).stdout
    assert before.items() < stamps(out).items()


def test_an_edit_reruns_only_the_policy_and_keeps_the_earlier_result(cli, tmp_path, three_cells, own_policy):
    out, scores = tmp_path / "results" / "bench-cells", []
    for rung, runs in (("1", 3 * 12), ("0", 3 * 13)):
        (tmp_path / "rung.txt").write_text(rung)
        printed = json.loads(cli(*IN_CELLS, "--policy", TOLD, "--json").stdout)
        scores.append(printed["sets"][0]["scores"][TOLD])
        assert len(stamps(out)) == runs
    assert {"nova (tuned), under lin", "nova (tuned), under log"} <= printed["rivals"].keys()
    assert json.loads((out / "earlier" / "bench.json").read_text())["sets"][0]["scores"][TOLD] == scores[0]
    assert scores[1] < scores[0]
    assert "bench-cells-2" in cli(*IN_CELLS, "--policy", "rate", "--rivals", "none").stderr


def test_bad_input_that_only_a_worker_finds_exits_2(cli, tmp_path, three_cells):
    (tmp_path / "m.onnx").write_text("no model")
    assert "m.onnx" in cli(*IN_CELLS, "--policy", "onnx,model=m.onnx", "--workers", 1, status=2).stderr


def test_a_released_bench_is_drawn_with_the_users_row_marked(cli, tmp_path):
    folder = shutil.copytree(RELEASED, tmp_path / "old")
    [comparison] = json.loads(cli("report", folder, "--export", "x", "--json").stdout)["comparisons"]
    assert comparison["verdict"].startswith("bola is level with the best baseline, robust-mpc, round-robin")
    [own] = (arm for arm in comparison["arms"] if arm["role"] == "policy")
    [stored] = json.loads((folder / "bench.json").read_text())["sets"]
    then = stored["against"]["bola"]["robust-mpc, round-robin"]
    assert (own["difference"], own["difference_high"]) == pytest.approx((then["mean"], sum(then.values())))
    assert (folder / "report.html").read_text().count('<tr class="own"><td class="name">bola ') == 1
    assert (tmp_path / "x" / "bola-cell-by-cell.pdf").exists()


def stored_bench(name, scores, against=None, **baselines):
    baselines = {"weak": [0, 0, 0], "strong": [1, 5, 9]} | baselines
    one = {
        "name": "set",
        "items": list("abc"),
        "scores": {name: fmean(scores)},
        "baselines": {rival: fmean(qoes) for rival, qoes in baselines.items()},
        "published": {"Paper": 5.05},
        "samples": {who: {"qoe": qoes} for who, qoes in (baselines | {name: scores}).items()},
        "against": against or {},
        "leads": {},
    }
    about = {"format": "abrlab-bench", "version": 1, "command": "<i>", "suite": "suite", "rivals": {}}
    return about | {"sets": [one], "warnings": [name]}


def sentences(stored):
    conclusion = conclude_bench(stored, compare_bench(stored))
    return [conclusion.headline, *conclusion.details]


@pytest.mark.parametrize(
    ("scores", "published", "baseline"),
    [
        ([1.1, 5.1, 9.1], "above", "ahead of"),
        ([3, 4, 10], "above", "level with"),
        ([0, 4, 8], "below", "behind"),
    ],
)
def test_the_conclusion_follows_the_paired_interval(scores, published, baseline):
    first, second = sentences(stored_bench("ours", scores))
    assert first.startswith(f"ours is {published} the best published score, Paper")
    assert second.startswith(f"ours is {baseline} the best baseline, strong")


def test_a_lead_that_barely_shows_is_corrected_for_the_other_rivals():
    stored = stored_bench("ours", [1.7, 6, 10.3])
    [comparison] = compare_bench(stored)
    assert comparison.leads_of("ours")["strong"].estimate.significant
    assert sentences(stored)[1].startswith("ours is level with")


def test_an_older_bench_keeps_its_interval_against_a_published_score():
    against = {"ours": {"Paper (published)": {"mean": 0.95, "margin": 0.1}}}
    assert (
        "ahead of the best published score, Paper: +0.950 ± 0.100"
        in sentences(stored_bench("ours", [2, 6, 10], against))[0]
    )


@pytest.mark.parametrize(
    "damage", [{"sets": [{}]}, {"sets": 3}, {"version": 2}, {"failures": [1]}, {"rivals": 1}]
)
def test_a_damaged_or_newer_bench_is_refused(tmp_path, damage):
    (tmp_path / "bench.json").write_text(json.dumps(stored_bench("ours", [2, 6, 10]) | damage))
    with pytest.raises(abrlab.InputError, match=r"damaged|upgrade"):
        abrlab.report(tmp_path)


def test_a_name_stays_text_in_the_page_and_in_latex(tmp_path):
    stored = stored_bench(r"[<b>]my_$x^2$ & 5% \input{a}#~", [2, 6, 10])
    (tmp_path / "bench.json").write_text(json.dumps(stored))
    page = abrlab.report(tmp_path).read_text()
    assert ("[<b>" in page, "<i>" in page, "[&lt;b&gt;]my_" in page) == (False, False, True)
    assert (
        r"{[}\textless{}b\textgreater{}{]}my\_\$x\textasciicircum{}2\$ \& 5\% "
        r"\textbackslash{}input\{a\}\#\textasciitilde{} & \textbf{6.000 $\pm$ "
    ) in latex(bench_tables(stored, compare_bench(stored)))


def test_the_buffer_policy_gives_the_abrbench_papers_row(cli, data):
    done = cli("bench", "abrbench", "--policy", "buffer", "--rivals", "none", "--data", data, "--json")
    scored = json.loads(done.stdout)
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
