import json
import signal
from pathlib import Path
from subprocess import PIPE

import pandas
import pytest
from small_cells import wait_for
from sweep_parts import MINE, stamps, started, tables, wait_until_gone, waiting_at, write_project

import abrlab

STORED = Path(__file__).with_name("version-1")


def test_results_do_not_depend_on_workers_and_match_lone_runs(tmp_path, cli):
    scenario = write_project(tmp_path)
    arguments = ("sweep", scenario, "--vary", f"clients.policy=bola,{MINE}", "--seeds", 3, "--json")
    arguments += ("--set", "clients.name==a")
    one, two = (cli(*arguments, "--workers", count, "--out", count).stdout for count in (1, 2))
    assert one == two
    assert tables(tmp_path / "1") == tables(tmp_path / "2")
    runs = json.loads(one)["runs"]
    lone = abrlab.run(scenario, seed=2, overrides={"clients.policy": "bola", "clients.name": "=a"})
    assert runs[1] == {"scenario": "cell", "settings": {"clients.policy": "bola"}} | lone.summary
    viewers = pandas.read_csv(tmp_path / "1" / "viewers.csv")
    assert list(viewers["viewer"][:2]) == ["'=a-1", "'=a-2"]
    assert list(viewers["qoe"]) == pytest.approx([client["qoe"] for run in runs for client in run["clients"]])


@pytest.mark.parametrize(("stop", "status"), [(signal.SIGKILL, -9), (signal.SIGINT, 130)])
def test_a_stopped_sweep_leaves_no_worker_and_resumes(tmp_path, stop, status):
    scenario, gate, out = write_project(tmp_path), tmp_path / "gate", tmp_path / "out"
    vary = {"clients.policy": ["rate", "bola", {"name": MINE, "gate": str(gate)}]}
    option = f'clients.policy=rate,bola,{{name="{MINE}", gate="{gate}"}}'
    arguments = ("sweep", scenario, "--vary", option, "--seeds", 2, "--workers", 1, "--out", out)
    with started(tmp_path, "abrlab", *arguments, stderr=PIPE) as sweep:
        [worker] = wait_for(lambda: waiting_at(gate))
        wait_for(lambda: len(stamps(out)) == 2)
        with pytest.raises(abrlab.InputError, match="another sweep is running"):
            abrlab.sweep(scenario, vary=vary, out=out)
        sweep.send_signal(stop)
        assert "Traceback" not in sweep.communicate()[1]
        assert sweep.returncode == status
    wait_until_gone(worker)
    before = stamps(out)
    assert [run["status"] for run in abrlab.load_sweep(out).runs] == ["complete", "pending"] * 2 + [
        "pending"
    ] * 2
    gate.touch()
    resumed = abrlab.sweep(scenario, vary=vary, seeds=2, workers=1, out=out)
    assert [run["status"] for run in resumed.runs] == ["complete"] * 6
    assert before.items() < stamps(out).items()
    assert not (out / ".drafts").exists()


def test_failed_runs_are_listed_and_lose_no_other(tmp_path, cli):
    write_project(tmp_path, policy=MINE)
    vary = "clients.policy.act=raise,die,exit,well"
    done = cli("sweep", "cell.json", "--vary", vary, "--workers", 1, "--out", "out", "--json", status=1)
    raised, died, exited, well = json.loads(done.stdout)["runs"]
    assert "raised ValueError: on purpose" in raised["error"]
    assert "exited with status 7" in died["error"]
    assert "raised SystemExit" in exited["error"]
    assert well["status"] == "complete"
    assert "FAILED: cell clients.policy.act=die seed=1" in done.stderr
    assert list(pandas.read_csv(tmp_path / "out" / "runs.csv")["status"]) == ["failed"] * 3 + ["complete"]


def test_only_changed_or_damaged_runs_are_done_again(tmp_path):
    scenario, out = write_project(tmp_path), tmp_path / "out"
    options = {"vary": {"clients.policy": ["rate", "bola", MINE]}, "workers": 1, "out": out}
    first = abrlab.sweep(scenario, **options)
    runs, before = first.runs, stamps(out)
    kept, damaged, _ = (entry["key"] for entry in first.about["runs"])
    (out / "runs" / damaged / "summary.json").write_text("{")
    plugin = tmp_path / "mine.py"
    plugin.write_text(plugin.read_text().replace("else 2", "else 1"))
    again = abrlab.sweep(scenario, **options).runs
    assert stamps(out)[kept] == before[kept]
    assert again[:2] == runs[:2]
    assert again[2]["mean_bitrate_kbps"] == 300 < runs[2]["mean_bitrate_kbps"]


def test_a_folder_that_holds_something_else_is_left_alone(tmp_path):
    scenario = write_project(tmp_path)
    before = sorted(tmp_path.rglob("*"))
    for taken in (tmp_path / "traces", tmp_path / "mine.py"):
        with pytest.raises(abrlab.InputError, match="--out"):
            abrlab.sweep(scenario, out=taken)
    assert sorted(tmp_path.rglob("*")) == before


def test_a_stored_version_1_sweep_still_reads(tmp_path):
    sweep = abrlab.load_sweep(STORED)
    assert [(run["settings"], run["status"]) for run in sweep.runs] == [
        ({"clients.policy.rung": 1}, "complete"),
        ({"clients.policy.rung": 9}, "failed"),
    ]
    assert [row["mean_bitrate_kbps"] for row in sweep.rows("viewers")] == [750]
    assert "scores a QoE of 0.750" in abrlab.report(sweep, out=tmp_path / "report.html").read_text()


def test_a_stored_version_2_sweep_and_its_run_still_read(tmp_path):
    sweep = abrlab.load_sweep(STORED.with_name("version-2"))
    [(run, result)] = sweep.results()
    assert (run["qoe_weights"]["stall_penalty"], run["mean_bitrate_kbps"]) == (35, 35000)
    assert [row["rung"] for row in result.rows("decisions")] == [2, 2, 2]
    assert f"scores a QoE of {run['qoe']:.3f}" in abrlab.report(sweep, out=tmp_path / "r.html").read_text()


@pytest.mark.parametrize(
    ("change", "message"),
    [({"version": 3}, "upgrade abrlab"), ({"runs": [{"key": "../.."}]}, "damaged"), ({"runs": 3}, "damaged")],
)
def test_a_newer_or_damaged_sweep_is_refused(tmp_path, change, message):
    (tmp_path / "sweep.json").write_text(json.dumps(json.loads((STORED / "sweep.json").read_text()) | change))
    with pytest.raises(abrlab.InputError, match=message):
        abrlab.load_sweep(tmp_path)
