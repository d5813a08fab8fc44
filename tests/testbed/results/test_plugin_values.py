import pytest
from small_cells import small_cell

import abrlab

PLUGINS = """
import math, numpy, abrlab

class Notes(abrlab.Coordinator):
    {coordinator}

class Mine(abrlab.Policy):
    def start(self, cell, viewer): cell.shared(Notes)
    def choose(self, seen): return 0
    {policy}

class Score(abrlab.Qoe):
    def utility(self, ladder, segment, rung): return 1.0
    {qoe}
"""


def run(folder, coordinator="pass", policy="", qoe=""):
    (folder / "mine.py").write_text(PLUGINS.format(coordinator=coordinator, policy=policy, qoe=qoe))
    cell = small_cell(folder, {"policy": "mine.py:Mine"}, qoe={"model": "mine.py:Score"})
    return abrlab.run(cell, out=folder / "out")


@pytest.mark.parametrize("method", ["summary", "explain"])
@pytest.mark.parametrize(
    "value",
    ["{'x': math.nan}", "{'x': [-math.inf]}", "{'x': numpy.ones(2)}", "{(1, 2): 3}", "None", "1 / 0"],
)
def test_a_coordinators_bad_value_fails_the_run_by_name_and_keeps_the_scores(tmp_path, method, value):
    with pytest.raises(abrlab.RunError, match="coordinator 'Notes'"):
        run(tmp_path, coordinator=f"def {method}(self): return {value}")
    summary = abrlab.load_result(tmp_path / "out").summary
    assert (summary["status"], summary["qoe"]) == ("failed", 1.0)


@pytest.mark.parametrize(
    "line",
    [
        "stall_penalty = math.nan",
        "switch_penalty = math.inf",
        "startup_grace_s = 'soon'",
        "def utility(self, ladder, segment, rung): return math.nan if segment == 7 else 1",
    ],
)
def test_a_qoe_models_bad_value_is_refused_before_the_run(tmp_path, line):
    with pytest.raises(abrlab.RunError, match=r"QoE model 'mine\.py:Score' gives"):
        run(tmp_path, qoe=line)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("part", "culprit"),
    [
        ({"qoe": "def score(self, viewing): return math.nan"}, "Score"),
        ({"policy": "def decision_columns(self): return {'x': 10**400}"}, "Mine"),
        ({"policy": "def decision_columns(self): return {'x': chr(0xD800)}"}, "Mine"),
    ],
)
def test_a_bad_value_in_mid_run_leaves_a_failed_run(tmp_path, part, culprit):
    with pytest.raises(abrlab.RunError, match=f"'mine.py:{culprit}'"):
        run(tmp_path, **part)
    assert abrlab.load_result(tmp_path / "out").summary["status"] == "failed"


def test_nan_in_a_decision_column_gets_a_warning(tmp_path):
    summary = run(tmp_path, policy="def decision_columns(self): return {'x': math.nan}").summary
    assert any("'mine.py:Mine' put nan in its decision column x" in text for text in summary["warnings"])
