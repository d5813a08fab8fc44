import json

import pytest
from small_cells import TABLE, small_cell, write_cell, write_movie

import abrlab
from abrlab.testbed.experiments.compare import compare
from abrlab.testbed.experiments.conclusions import comparison_json
from abrlab.testbed.experiments.trials import read_study

MOVIES = {
    "two": {"kbps": (1000, 2000)},
    "low": {"kbps": (100, 1000, 2000)},
    "high": {"kbps": (1000, 2000, 9000)},
    "long": {"kbps": (1000, 2000), "segment_ms": 2000},
}
OWN = """
import abrlab
class Own(abrlab.Qoe):
    def __init__(self, gain: float = 1):
        self.gain = gain
    def utility(self, ladder, segment, rung):
        return self.gain * rung
"""
LOSSY = {"policy": "rate", "netem": "loss 20%", "rate": "3mbit"}


@pytest.fixture
def project(tmp_path):
    for name, movie in MOVIES.items():
        write_movie(tmp_path, **movie)
        (tmp_path / "movie.json").rename(tmp_path / name)
    (tmp_path / "own.py").write_text(OWN)
    return tmp_path


def answers(project, shared, *arms, clients=LOSSY):
    cell = small_cell(project, clients, media={"sizes": "two"}, duration="20s")
    for arm in arms:
        for seed in (1, 2):
            abrlab.run(cell, seed=seed, overrides=shared | arm, out=project / "runs" / "r")
    return [comparison_json(part) for part in compare(read_study([project / "runs"]))]


@pytest.mark.parametrize(
    ("model", "change", "reason"),
    [
        ("log", {"media.sizes": "low"}, "lowest bitrate (1000 kbit/s against 100 kbit/s)"),
        ("hd", {"media.sizes": "low"}, "ladder (1000/2000 kbit/s against 100/1000/2000 kbit/s)"),
        ("hd", {"clients.max_height": 480}, "ladder (1000/2000 kbit/s against 1000 kbit/s)"),
        ("own.py:Own", {"media.sizes": "low"}, "ladder"),
        ("own.py:Own", {"qoe.model": {"name": "own.py:Own", "gain": 2}}, "QoE model"),
        ("lin", {"media.sizes": "high"}, "stall penalty (4.3 against 9)"),
        ("lin", {"media.sizes": "long"}, "segment duration (1 s against 2 s)"),
        ("lin", {"qoe.switch_penalty": 0}, "switch penalty (1 against 0)"),
        ("log", {"clients.media": {"sizes": "low"}}, "lowest bitrate"),
    ],
)
def test_arms_on_different_scales_have_no_winner(project, model, change, reason):
    [answer] = answers(project, {"qoe.model": model}, {}, change)
    assert answer["verdict"].startswith("No winner")
    assert reason in answer["details"][0]
    assert [(arm["difference"], arm["significant"]) for arm in answer["arms"]] == [(None, None)] * 2


@pytest.mark.parametrize(
    ("shared", "arms"),
    [
        ({}, [{"media.sizes": "two"}, {"media.sizes": "low"}]),
        ({"qoe.stall_penalty": 9}, [{"media.sizes": "two"}, {"media.sizes": "high"}]),
        ({"qoe.model": "log"}, [{"media.sizes": "two"}, {"media.sizes": "high"}]),
        (
            {"qoe.model": "log"},
            [{"media.sizes": s, "clients.policy": p} for s in ("two", "low") for p in ("rate", "fixed")],
        ),
    ],
)
def test_ladders_on_one_scale_and_ladders_as_conditions_are_compared(project, shared, arms):
    [answer] = answers(project, shared, *arms)
    assert answer["arms"][1]["difference"] is not None


def test_table_links_with_other_costs_have_no_winner(project):
    costs = [{"clients.table.switch_cost": cost} for cost in (0, 1)]
    [answer] = answers(project, {"media.sizes": "low"}, *costs, clients={"table": TABLE})
    assert "switch_cost" in answer["details"][0]


def test_different_models_say_why_they_are_ranked_apart(project):
    for answer in answers(project, {}, {"qoe.model": "lin"}, {"qoe.model": "log"}):
        assert "no winner is named" in answer["details"][-1]


def test_the_terminal_the_json_and_the_report_give_the_reason(project, cli):
    write_cell(project, LOSSY, qoe={"model": "log"})
    sweep = "sweep cell.json --vary media.sizes=two,low --seeds 2 --workers 1 --out o".split()  # noqa: SIM905
    texts = [cli(*sweep).stdout, json.loads(cli(*sweep, "--json").stdout)["comparisons"][0]["details"][0]]
    texts += [cli("report", "o").stdout, (project / "o" / "report.html").read_text()]
    for text in texts:
        assert "the lowest bitrate (1000 kbit/s against 100 kbit/s)" in text
        assert "against the best" not in text
