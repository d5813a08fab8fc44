"""Figures in the docs are written by benchmarks/figures.py, and never typed."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from random import Random

import pytest

ROOT = Path(__file__).parents[1]
sys.path.append(str(ROOT / "benchmarks"))

import figures  # noqa: E402
from measuring import PLANNER, differences  # noqa: E402

SCREENSHOTS = ("dashboard.png",)
CODE = re.compile(r"^ *```.*?^ *```|`[^`\n]*`", re.MULTILINE | re.DOTALL)
LOOKS_MEASURED = re.compile(
    r"""\d\ ?%?\ ±\ \d                           # an interval
    | (?<![\w.])(?<!arXiv\ )\d+\.\d{3,}(?![\w.]\w) # a score
    | \d\.\d+\ times\ (?:the|as)                   # a ratio
    | \|\ [-−+*]*\d+\.\d+[%*]*\ \|\ [-−+*]*\d+\.\d+[%*]*\ \| # a table of them
    | !\[.*?\]\(.*?\)                              # a picture
    | <!--(?:/|\w+\.\w+)-->                        # half a mark
    """,
    re.VERBOSE,
)


def typed_figures(text):
    """A section that names a command and its hardware holds timings, which are copied."""
    for section in re.split(r"^## ", figures.SPAN.sub("FIGURE", text), flags=re.MULTILINE):
        if not (
            re.search(r"python\s+benchmarks/(?!figures)", section) and re.search(r"two\s+cores", section)
        ):
            found = LOOKS_MEASURED.findall(CODE.sub("CODE", section))
            yield from (figure for figure in found if not figure.removesuffix(")").endswith(SCREENSHOTS))


@pytest.mark.parametrize("page", figures.pages(), ids=lambda page: page.name)
def test_no_figure_is_typed(page):
    text = page.read_text()
    assert list(typed_figures(text)) == []
    assert re.findall(r"^<!--\w+\.\w+-->(?!\n|<!--/-->$).*", text, re.MULTILINE) == [], (
        "it ends the paragraph"
    )


@pytest.mark.parametrize(
    "text",
    [
        "It scores 1.007.",
        "a lead of 0.1 ± 0.03",
        "1.6 times the QoE",
        "| bola | 0.81 | 1.2 |",
        "![QoE](a.png)",
    ],
)
def test_a_typed_figure_is_caught(text):
    assert list(typed_figures(text))
    assert not list(typed_figures(f"It is <!--topic.name-->{text}<!--/-->."))


def test_every_mark_holds_what_was_measured():
    assert list(figures.unfaithful(figures.find_spans())) == []


def test_another_cpu_may_scatter_samples_but_not_shift_them():
    draw = Random(1)
    old = {"qoe": [draw.uniform(0.5, 3) for _ in range(60)]}
    scattered, shifted = ({"qoe": [x * draw.gauss(scale, 0.01) for x in old["qoe"]]} for scale in (1, 1.02))
    assert not list(differences(old, scattered, exact=False))
    assert list(differences(old, scattered, exact=True))
    assert list(differences(old, shifted, exact=False))
    assert list(differences(old, {"qoe": old["qoe"][1:]}, exact=False))


TOPIC = """
from measuring import PLANNER, ROOT, figure, measurement

@measurement(pinned=PLANNER)
def score():
    return float((ROOT / "outcome").read_text())

@measurement(needs_data=True)
def files(data):
    return len(list(data.iterdir()))

@figure
def shown():
    return f"{score():.1f} of {files()}"
"""


@pytest.fixture
def project(tmp_path):
    """A small project with one figure, freshly written. Gives a function that runs the script in it."""
    for folder in ("base", "media", "server", "testbed", "docs", "data", "benchmarks/topics"):
        (tmp_path / folder).mkdir(parents=True)
    for place in PLANNER:
        file = tmp_path / place if place.endswith(".py") else tmp_path / place / "constants.py"
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text("LOAD = 0.92\n")
    for name in ("figures", "measuring", "wording"):
        shutil.copy(ROOT / "benchmarks" / f"{name}.py", tmp_path / "benchmarks")
    (tmp_path / "benchmarks/topics/trial.py").write_text(TOPIC)
    (tmp_path / "README.md").write_text("It scores <!--trial.shown--><!--/-->.\n")
    (tmp_path / "outcome").write_text("1.01")

    def run(*arguments, status=0, data="data"):
        command, env = (
            [sys.executable, "benchmarks/figures.py", *arguments],
            os.environ | {"ABRLAB_DATA": data},
        )
        done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
        assert done.returncode == status, done.stderr
        return done.stdout + done.stderr

    run()
    return run


def test_a_changed_planner_constant_fails_until_the_figures_are_made_again(project, tmp_path):
    constants = tmp_path / "controller/planner/constants.py"
    constants.write_text('"""A docstring."""\nLOAD = (0.92)  # and a comment\n')
    assert "Measuring" not in project()
    constants.write_text("LOAD = 0.920001\n")
    assert "pinned code changed" in project("--check", "README.md", status=1, data="")
    project()
    assert "NOT measured again" in project("--check", "README.md", data="")


def test_the_check_measures_again_and_sees_past_rounding(project, tmp_path):
    readme = tmp_path / "README.md"
    assert readme.read_text() == "It scores <!--trial.shown-->1.0 of 0<!--/-->.\n"
    (tmp_path / "outcome").write_text("1.0101")
    assert "was 1.01, and is 1.0101" in project("--check", status=1)
    readme.write_text(readme.read_text().replace("1.0 of", "1.6 of"))
    assert "is not what was measured" in project("--check", status=1)
    readme.write_text("It scores <!--trial.invented-->9<!--/-->.\n")
    assert "has no such @figure" in project("--check", status=1)
