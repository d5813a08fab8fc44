"""The sweep that each example names, shown as its report shows it."""

import shlex
import tempfile
from pathlib import Path

from measuring import PLANNER, figure, measurement
from wording import Picture, table

import abrlab
from abrlab.testbed.examples.catalogue import commands, scenario_text
from abrlab.testbed.experiments.compare import compare, grouped
from abrlab.testbed.experiments.conclusions import ranking
from abrlab.testbed.experiments.grid import parse_vary
from abrlab.testbed.experiments.trials import Study, Trial, read_study
from abrlab.testbed.report.charts import group_chart, group_names, trade_off
from abrlab.testbed.report.style import arm_styles, drawing

EXAMPLES = ("home", "cafe-arrivals", "lecture-hall", "shared-bottleneck")
FIGURES = (
    "qoe", "mean_bitrate_kbps", "stall_seconds", "switches", "worst_qoe", "fairness", "background_kbps",
)  # fmt: skip


def swept(example, folder):
    """Each run's settings, seed, figures and groups."""
    words, scenario = shlex.split(commands(example)[0]), folder / f"{example}.toml"
    scenario.write_text(scenario_text(example), encoding="utf-8")
    vary = parse_vary(words[place + 1] for place, word in enumerate(words) if word == "--vary")
    seeds = int(words[words.index("--seeds") + 1])
    out = folder / f"{example}-sweep"
    abrlab.sweep(scenario, out=out, vary=vary, seeds=seeds, progress=False)
    return [
        [trial.settings, trial.seed, {key: trial.figures[key] for key in FIGURES}, trial.groups]
        for trial in read_study([out]).trials
    ]


@measurement(pinned=PLANNER)
def sweeps():
    with tempfile.TemporaryDirectory() as folder:
        return {example: swept(example, Path(folder)) for example in EXAMPLES}


def comparison(example):
    """It has no viewers, which nothing here draws."""
    trials = [
        Trial(example, settings, seed, "", figures, [], {}, list, {}, Path(), groups=groups)
        for settings, seed, figures, groups in sweeps()[example]
    ]
    return compare(Study(trials))[0]


def ranked(example):
    shown = ranking(comparison(example))
    return table(shown.header, shown.rows)


def chart(example, caption, draw):
    compared = comparison(example)

    def save(path):
        with drawing():
            draw(compared.arms, arm_styles(list(grouped(compared.trials, compared.factors)))).savefig(
                path, dpi=110
            )

    return Picture(f"recipe-{example}", caption, save)


def qoe_by_group(arms, styles):
    return group_chart(arms, styles, group_names(arms, scored=True), "qoe", "QoE")


@figure
def home():
    return ranked("home")


@figure
def home_groups():
    return chart("home", "The QoE of the TV and of the phones, under each arm", qoe_by_group)


@figure
def cafe():
    return ranked("cafe-arrivals")


@figure
def cafe_groups():
    return chart("cafe-arrivals", "QoE inside and on the terrace, under each arm", qoe_by_group)


@figure
def hall():
    return ranked("lecture-hall")


@figure
def hall_groups():
    return chart("lecture-hall", "QoE in each part of the hall, under each arm", qoe_by_group)


@figure
def bottleneck():
    return ranked("shared-bottleneck")


@figure
def bottleneck_trade():
    def draw(arms, styles):
        axes = ("switches", "Switches of a viewer"), ("mean_bitrate_kbps", "Mean bitrate (kbit/s)")
        return trade_off(arms, styles, *axes)

    return chart("shared-bottleneck", "Bitrate against switches, for each policy", draw)
