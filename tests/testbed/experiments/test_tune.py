import json
import re
import tomllib
from random import Random

import pytest

import abrlab
from abrlab.testbed.bench.cells import TRAINING_SEEDS, BenchCell
from abrlab.testbed.experiments.search_space import Range
from abrlab.testbed.experiments.tune import DrawnCases, ScenarioCases, plan_budget

MOVIE = {
    "segment_duration_ms": 2000,
    "bitrates_kbps": [250 * 2**rung for rung in range(5)],
    "segment_sizes_bits": [[500_000 * 2**rung for rung in range(5)]] * 20,
}
PLUGIN = """
from abrlab import Policy

class Aim(Policy):
    def __init__(self, kbps=250.0, window=3, fail_over=1e9):
        self.kbps, self.fail_over = kbps, fail_over
        assert isinstance(window, int)

    def choose(self, seen):
        if self.kbps > self.fail_over:
            raise ValueError("too much")
        return seen.ladder.highest_rung_within(1000 * self.kbps)
"""
SCENARIO = """
[media]
sizes = "movie.json"

[[clients]]
name = "phone"
policy = "aim.py:Aim"
rate = "1.6mbit"
netem = "loss 3%"
"""
KBPS = ("--param", "clients.policy.kbps=100:8000")


@pytest.fixture
def tune(tmp_path, cli):
    (tmp_path / "movie.json").write_text(json.dumps(MOVIE))
    (tmp_path / "aim.py").write_text(PLUGIN)
    (tmp_path / "cell.toml").write_text(SCENARIO)

    def run(*arguments, budget=60, status=0):
        return cli("tune", "cell.toml", "--budget", budget, *arguments, status=status)

    return run


def test_it_finds_a_known_optimum(tune, tmp_path):
    """The link carries the 1 Mbit/s rung, and not the next."""
    result = json.loads(tune(*KBPS, "--json").stdout)
    assert 1000 <= result["best"]["clients.policy.kbps"] < 2000
    held_out = result["held_out"]
    assert held_out["improved"]
    assert held_out["after"] - held_out["before"] > held_out["margin"] >= 0
    assert result["runs"] <= 60
    assert (tmp_path / "results/cell-tune/search.png").read_bytes().startswith(b"\x89PNG")


def test_the_printed_settings_can_be_pasted(tune, tmp_path):
    printed = tune(
        *KBPS, "--param", "clients.phone.buffer=8s:1min", "--param", "clients.policy.window=1:9"
    ).stdout
    options = dict(re.findall(r"--set (\S+)=(\S+)", printed))
    lines = tomllib.loads(printed.partition("scenario:")[2])["clients"][0]
    assert lines["buffer"] == options["clients.phone.buffer"]
    assert lines["buffer"].endswith("s")
    assert lines["policy"] == {
        "name": "aim.py:Aim",
        "kbps": float(options["clients.policy.kbps"]),
        "window": int(options["clients.policy.window"]),
    }
    pasted = abrlab.run(tmp_path / "cell.toml", overrides={f"clients.{key}": v for key, v in lines.items()})
    assert pasted.summary["qoe"] > abrlab.run(tmp_path / "cell.toml").summary["qoe"]


def test_it_repeats_from_a_seed_and_resumes_without_running_again(tune, tmp_path):
    first = tune(*KBPS, "--json", "--out", "a", "--workers", 1).stdout
    summaries = sorted((tmp_path / "a/runs").glob("*/summary.json"))
    lost = summaries.pop()
    lost.unlink()
    written = [path.stat().st_mtime_ns for path in summaries]
    assert tune(*KBPS, "--json", "--out", "a").stdout == first
    assert lost.exists()
    assert written == [path.stat().st_mtime_ns for path in summaries]
    assert tune(*KBPS, "--json", "--out", "b", "--workers", 2).stdout == first
    assert tune(*KBPS, "--json", "--out", "a", "--seed", 2).stdout != first
    assert (tmp_path / "a-2/tune.json").exists()


def test_a_failed_trial_does_not_end_the_search(tune):
    done = tune(*KBPS, "--set", "clients.policy.kbps=900", "--set", "clients.policy.fail_over=1300", "--json")
    assert 1000 <= json.loads(done.stdout)["best"]["clients.policy.kbps"] <= 1300
    assert "too much" in done.stderr


def test_it_says_when_there_is_no_gain(tune):
    assert "no gain" in tune("--param", "clients.policy.window=1:9", budget=20).stdout


def test_it_says_when_seeds_change_nothing(tune):
    assert "does not change" in tune(*KBPS, "--set", "clients.netem=", budget=20).stderr


def test_it_minimises_another_field(tune):
    done = tune(*KBPS, "--set", "clients.policy.kbps=4000", "--minimise", "stall_seconds", "--json")
    held_out = json.loads(done.stdout)["held_out"]
    assert held_out["improved"]
    assert held_out["after"] == 0 < held_out["before"]


def test_drawn_cells_use_the_declared_ranges(cli):
    plugins = ("--set", "clients.policy=rate", "--set", "access_point.scheduler=proportional-fair")
    done = cli("tune", "--cells", "traffic", *plugins, "--set", "duration=20s", "--budget", 16, "--json")
    result = json.loads(done.stdout)
    assert result["best"].keys() == {"clients.policy.safety", "access_point.scheduler.window_s"}
    assert not result["failures"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((), "Give --param"),
        (("--param", "clients.policy.kbps=9:1"), "LOW below HIGH"),
        (("--param", "clients.policy.kbps=1:inf"), "KEY=LOW:HIGH"),
        (("--param", "clients.policy.kbs=1:9"), "kbps"),
        (("--param", "clients.buffer=10:60"), "unit"),
        (("--param", "qoe.stall_penalty=0:9"), "how QoE is scored"),
        ((*KBPS, *KBPS), "twice"),
        ((*KBPS, "--budget", 5), "at least 11"),
        ((*KBPS, "--maximise", "qoee"), "qoe"),
        ((*KBPS, "--cells", "wifi"), "either"),
    ],
)
def test_bad_input_is_refused(tune, arguments, message):
    assert message in tune(*arguments, status=2).stderr


def test_a_default_plugins_parameter_can_be_set(tune, tmp_path):
    (tmp_path / "cell.toml").write_text(SCENARIO.replace('policy = "aim.py:Aim"', ""))
    scenario = abrlab.load_scenario(tmp_path / "cell.toml", {"clients.policy.guard": False})
    assert scenario.clients[0].policy == {"name": "threshold", "guard": False}


@pytest.mark.parametrize("scenarios", [1, 3, 11, 12, 50])
def test_plans_keep_to_the_budget_and_never_train_on_held_out_cases(tmp_path, scenarios):
    draw = Random(scenarios)
    for _ in range(50):
        cases = ScenarioCases([BenchCell(str(n), {}, tmp_path) for n in range(scenarios)], draw.randrange(99))
        budget = round(100 * 1000 ** draw.random())
        plan = plan_budget(budget, draw.randint(1, 60), cases)
        assert 0.7 * budget < plan.runs <= budget or plan.runs > 10_000
        assert plan.generations >= 1
        training = cases.training(plan.generations * plan.cases + plan.final_cases)
        assert not {case.seed for case in training} & {case.seed for case in plan.held_out}
        shared = {case.cell.name for case in training} & {case.cell.name for case in plan.held_out}
        assert bool(shared) == (scenarios < 12)


def test_drawn_cells_come_from_distinct_training_seeds(tmp_path):
    cases = DrawnCases("ordinary", {}, 1, tmp_path)
    batches = [cases.held_out(3), *(cases.training(1) for _ in range(30))]
    seeds = [int(batch[0].cell.name.split()[-1]) for batch in batches]
    assert len(set(seeds)) == len(seeds)
    assert set(seeds) <= set(TRAINING_SEEDS)


@pytest.mark.parametrize("span", [(0.3, 40), (-1, 1), (0.99, 0.999), (0, 1e6), (1e-9, 1e-3)])
def test_a_range_gives_many_short_values_within_its_ends(span):
    values = [Range("key", *span).number_at(n / 1000) for n in range(1001)]
    assert values == sorted(values)
    assert len(set(values)) >= 500
    assert (values[0], values[-1]) == pytest.approx(span)
    assert max(len(f"{value:.12g}") for value in values) <= 9


def test_whole_numbers_are_all_reached():
    assert {Range("key", 1, 4, whole=True).number_at(n / 20) for n in range(21)} == {1, 2, 3, 4}
