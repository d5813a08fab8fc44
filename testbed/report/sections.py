"""The report's sections: which figures and tables a comparison or a bench gets, with their captions."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import median_high
from typing import NamedTuple

from matplotlib.figure import Figure

from abrlab.errors import InputError
from abrlab.testbed.experiments.compare import Arm, Comparison, label, levels
from abrlab.testbed.experiments.conclusions import (
    against_best,
    bench_tables,
    difference_text,
    own_labels,
    ranking,
)
from abrlab.testbed.experiments.trials import Trial
from abrlab.testbed.report import charts
from abrlab.testbed.report.charts import Styles, curve, curve_factors, group_chart, group_names, group_table
from abrlab.testbed.report.controller_figures import (
    planner_figures,
    predicted_arms,
    price_figure,
    theory_figure,
    theory_table,
    threshold_figures,
)
from abrlab.testbed.report.style import Style
from abrlab.testbed.report.swaps import swap_tables
from abrlab.testbed.report.timelines import MOST_LANES, replayed_rungs, timeline
from abrlab.testbed.results.result import load_result
from abrlab.testbed.results.tables import Row, Table, figure_table

_MOST_ROWS = 30
_MOST_POINTS = 16
_MOST_LINES = 8
_MOST_TIMELINES = 6
_MOST_TABLE_ROWS = 200
_QOE, _BITRATE = ("qoe", "QoE"), ("mean_bitrate_kbps", "Mean bitrate (kbit/s)")
_STALLS, _POWER = ("stall_seconds", "Stall time (s)"), ("mean_power", "Mean total power")
_FAIRNESS = ("fairness", "Jain’s index of bitrates, with stalls as zero")
_SIGNS = "Bars are paired 95% intervals. Grey marks a difference that is not significant or has no interval."
_EXPLAINERS = {
    "planner": planner_figures,
    "thresholds": threshold_figures,
}


class Picture(NamedTuple):
    title: str
    figure: Figure
    caption: str = ""


Item = tuple[str, Picture | Table]
"""A section's name, and something that goes into it."""


def comparison_items(comparison: Comparison, styles: Styles) -> Iterator[Item]:
    """One at a time, so that a figure's memory is freed before the next is drawn."""
    arms, noun = comparison.arms, comparison.item
    rows, points, lines = (_best(arms, most) for most in (_MOST_ROWS, _MOST_POINTS, _MOST_LINES))
    yield "Ranking", ranking(comparison)
    if len(arms) > 1 and not comparison.scale_conflict:
        remark = f"Each bar is an uncorrected 95% interval; the table says which are significant. {rows[1]}"
        yield "Ranking", Picture("Distance from the best", charts.differences(rows[0], styles), remark)
    remark = f"QoE is the quality earned, in the arm’s colour, minus the two penalties. {rows[1]}"
    yield "Ranking", Picture("Quality, stalls and switches", charts.qoe_split(rows[0], styles), remark)
    yield from _groups(*lines, styles)
    yield from _conditions(comparison, styles)
    single_runs = _single_runs(comparison, styles)
    if len(arms) == 1:  # With nothing to compare, the timeline comes first.
        yield from single_runs
    for name, words in (_QOE, _BITRATE, _STALLS):
        figure = charts.cdf(lines[0], styles, name, words, noun)
        remark = f"Every {noun} of every run. Further {'left' if name == _STALLS[0] else 'right'} is better."
        yield "Distributions", Picture(f"CDF of {_plain(words)}", figure, f"{remark} {lines[1]}")
    figure = charts.trade_off(points[0], styles, _STALLS, _BITRATE)
    yield "Distributions", Picture("Quality against stalls", figure, f"The top left is best. {points[1]}")
    figure = charts.intervals(rows[0], styles, "worst_qoe", f"QoE of the worst {noun}")
    yield "Fairness", Picture(f"The worst {noun}", figure, f"The lowest QoE in a run. {rows[1]}")
    if comparison.has_runs:
        figure = charts.intervals(rows[0], styles, *_FAIRNESS)
        remark = f"At 1, all viewers get the same. {rows[1]}"
        yield "Fairness", Picture("Evenness of bitrates", figure, remark)
        remark = f"Energy spent per second, over all viewers. {rows[1]}"
        yield "Energy", Picture("Transmit power", charts.intervals(rows[0], styles, *_POWER), remark)
        figure = charts.trade_off(points[0], styles, _POWER, _QOE)
        yield "Energy", Picture("QoE against power", figure, f"The top left is best. {points[1]}")
    if cases := predicted_arms(comparison):
        figure = theory_figure(cases[:_MOST_ROWS], styles)
        remark = "Lower is better. Theory gives the long run; a run starts from empty buffers."
        yield "Theory", Picture("Theory beside measurement", figure, remark)
        yield "Theory", Table("Cost per slot", *theory_table(cases), arms=[arm.name for _, arm in cases])
    yield from single_runs


def bench_items(stored: Row, sets: Sequence[Comparison]) -> Iterator[Item]:
    """`stored` is the bench's JSON."""
    yield from (("Results", table) for table in bench_tables(stored, sets))
    for name in own_labels(sets):
        if len(sets) == 1:
            title, x_label = f"{name} against each of the others", "Lead in QoE"
            rows = [(label, lead, 1.0) for label, lead in sets[0].leads_of(name).items()]
        else:
            title, x_label = f"{name}, set by set", "Lead over the best baseline (%)"
            rows = [
                (one.trials[0].scenario, found[1], 100 / (abs(found[0].measure().mean) or 1))
                for one in sets
                if (found := against_best(one, name, "baseline"))
            ]
        if rows:
            yield "Results", Picture(title, charts.signed_intervals(rows, x_label), _SIGNS)
        for leads in filter(None, (one["leads"].get(name) for one in stored["sets"])):
            yield "Results", Picture(f"{name}, cell by cell", charts.leads_chart(leads))


def _plain(axis_label: str) -> str:
    words = axis_label.partition(" (")[0]
    return words if words == "QoE" else words.lower()


def _best(arms: Sequence[Arm], most: int) -> tuple[Sequence[Arm], str]:
    """The arms to draw, and a remark if that is not all. One far behind would squeeze the rest together."""
    means = sorted((arm.measure().mean for arm in arms[:most]), reverse=True)
    floor = means[0] - 5 * max(abs(means[0]), means[0] - median_high(means), means[0] - means[:2][-1])
    drawn = [arm for arm in arms[:most] if arm.measure().mean >= floor]
    return drawn, f"The best {len(drawn)} of {len(arms):,} arms are shown." * (len(drawn) < len(arms))


def _groups(arms: Sequence[Arm], shown: str, styles: Styles) -> Iterator[Item]:
    viewers, others = (group_names(arms, scored=scored) for scored in (True, False))
    if len(viewers) > 1:
        remark = f"Means and 95% intervals over seeds. {shown}"
        yield "Groups", Picture("QoE by group", group_chart(arms, styles, viewers, *_QOE), remark)
    if others:
        figure = group_chart(arms, styles, others, "kbps", "A client’s mean rate (kbit/s)")
        yield "Groups", Picture("Other traffic", figure, f"It is not part of any score. {shown}")
    if len(viewers) > 1 or others:
        table = group_table(arms, viewers + others)
        yield "Groups", Table("Each group under each arm", *table, names=2, folded=len(arms) > 1)


def _conditions(comparison: Comparison, styles: Styles) -> Iterator[Item]:
    for factor in curve_factors(comparison):
        for name, words in (_QOE, _STALLS):
            remark = "Means and 95% intervals, over seeds and other conditions. At most eight arms are drawn."
            figure = curve(comparison, styles, factor, name, words)
            yield "Varied settings", Picture(f"{words.partition(' (')[0]} over {factor}", figure, remark)
    if comparison.conditions and len(comparison.arms) > 1 and not comparison.scale_conflict:
        rows = []
        for condition, part in comparison.by_condition().items():
            best, *rest = part.arms
            second = [rest[0].label, difference_text(part.differences.get(rest[0]))] if rest else ["", ""]
            rows.append([condition, best.label, *second, f"{best.measure():.3f}"])
        header = ["condition", "best arm", "second", "its gap", "best QoE"]
        yield "Varied settings", Table("The best arm in each condition", header, rows, names=3)


def _single_runs(comparison: Comparison, styles: Styles) -> Iterator[Item]:
    """One run of each of the best arms, on the same seed and condition where they have it."""
    arms, shown = _best(comparison.arms, _MOST_TIMELINES)
    first = arms[0].trials[0]
    condition = levels(first, comparison.conditions)
    explained: set[str] = set()
    for arm in arms:
        trial = max(arm.trials, key=lambda t: (levels(t, arm.conditions) == condition, t.seed == first.seed))
        where = label(arm.conditions, levels(trial, arm.conditions))
        title = ", ".join(filter(None, (arm.label, where, f"seed {trial.seed}" * (len(arm.trials) > 1))))
        try:
            if trial.folder:
                yield from _run_figures(trial.folder, title, styles[arm.name], shown, explained)
            else:
                figure = replayed_rungs(trial.clients(), trial.described["bitrates_kbps"])
                yield "Timelines", Picture(f"Rungs: {title}", figure, shown)
        except (LookupError, TypeError, ValueError, OSError) as error:
            raise InputError(f"{trial.folder or title}: the stored result is damaged ({error!r})") from None
        yield "Timelines", _viewer_table(trial, title)


def _run_figures(folder: Path, title: str, style: Style, shown: str, explained: set[str]) -> Iterator[Item]:
    result = load_result(folder)
    about = json.loads((folder / "run.json").read_bytes())
    videos = about.get("videos", {"": about["video"]}).values()  # Version 1 has one video.
    bitrates_bps = sorted({rate_bps for video in videos for rate_bps in video["bitrates_bps"]})
    figure = timeline(result, [rate_bps / 1e3 for rate_bps in bitrates_bps], style.colour)
    height = ", and its height the buffer" * (len(result.summary["clients"]) <= MOST_LANES)
    link = "Grey is the link’s rate while it holds a channel. " * (len(figure.axes) > 2)
    remark = f"A lane’s colour is the rung on screen{height}. {link}{shown}"
    yield "Timelines", Picture(f"Buffer, rung and stalls: {title}", figure, remark)
    yield from (("Timelines", table) for table in swap_tables(result, title))
    if prices := price_figure(result, style.colour):
        remark = "What the access point charges; it rises when viewers want more than there is."
        yield "The controller", Picture(f"Price over time: {title}", prices, remark)
    for kind, draw in _EXPLAINERS.items():
        if result.explained.get(kind) and kind not in explained:
            explained.add(kind)
            for words, figure in draw(result.explained[kind]):
                yield "The controller", Picture(words, figure, f"From the run of {title}.")


def _viewer_table(trial: Trial, title: str) -> Table:
    worst = sorted(range(len(trial.names)), key=trial.viewers["qoe"].__getitem__)[:_MOST_TABLE_ROWS]
    header, cells = figure_table([{name: column[n] for name, column in trial.viewers.items()} for n in worst])
    rows = [[trial.names[n], *row] for n, row in zip(worst, cells, strict=True)]
    noun = trial.item
    cut = f"The worst {len(rows)} of {len(trial.names):,}; `--export` writes all." * (
        len(rows) < len(trial.names)
    )
    return Table(f"Each {noun}, worst first: {title}", [noun, *header], rows, cut, folded=True)
