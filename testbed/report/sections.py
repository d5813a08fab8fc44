"""A comparison's part of the report: which figures and tables it gets, and what is said of each."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median_high

from matplotlib.figure import Figure

from abrlab.errors import InputError
from abrlab.testbed.report import charts
from abrlab.testbed.report.charts import Looks, curve, curve_factors, group_chart, group_names, group_table
from abrlab.testbed.report.comparison import Arm, Comparison, label, levels
from abrlab.testbed.report.controller_figures import (
    planner_figures,
    predicted_arms,
    price_figure,
    theory_figure,
    theory_table,
    threshold_figures,
)
from abrlab.testbed.report.style import Look
from abrlab.testbed.report.timelines import MOST_LANES, replayed_rungs, timeline
from abrlab.testbed.report.trials import Trial
from abrlab.testbed.report.verdict import gap_text, ranking
from abrlab.testbed.results.result import load_result
from abrlab.testbed.results.tables import COLUMNS, figure_cells

_MOST_ROWS = 30
_MOST_POINTS = 16
_MOST_LINES = 8
_MOST_TIMELINES = 6
_MOST_TABLE_ROWS = 200
_QOE, _BITRATE = ("qoe", "QoE"), ("mean_bitrate_kbps", "Mean bitrate (kbit/s)")
_STALLS, _POWER = ("stall_seconds", "Stall time (s)"), ("mean_power", "Mean total power")
_LEGENDS = {
    "QoE": "± is a 95% confidence interval. Differences are paired, and n.s. is not significant once the "
    "number of comparisons is allowed for.",
    "QoE by time": "QoE by time counts each viewer by how long it stayed.",
    "wasted bytes": "Wasted bytes are those of a viewer’s abandoned downloads.",
    "other kbit/s": "Other kbit/s is what the bulk and web clients got together.",
}
_EXPLAINERS = {
    "planner": planner_figures,
    "thresholds": threshold_figures,
}


@dataclass(frozen=True)
class Picture:
    section: str
    title: str
    figure: Figure
    caption: str = ""


@dataclass(frozen=True)
class ReportTable:
    section: str
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""
    looks: Sequence[Look] = ()
    """By row, where rows are arms."""
    names: int = 1
    """How many of the first columns are text."""
    folded: bool = False


def exhibits(comparison: Comparison, looks: Looks) -> Iterator[Picture | ReportTable]:
    """One at a time, so that a figure's memory is freed before the next is drawn."""
    arms, noun = comparison.arms, "trace" if comparison.replayed else "viewer"
    rows, points, lines = (_best(arms, most) for most in (_MOST_ROWS, _MOST_POINTS, _MOST_LINES))
    header, ranked = ranking(comparison)
    legend = " ".join(words for heading, words in _LEGENDS.items() if heading in header)
    yield ReportTable("Ranking", "", header, ranked, legend, [looks[arm.name] for arm in arms])
    if len(arms) > 1 and not comparison.scale_conflict:
        remark = f"Each bar is a 95% interval by itself; the table says which are significant. {rows[1]}"
        yield Picture("Ranking", "Distance from the best", charts.differences(rows[0], looks), remark)
    remark = f"QoE is the quality earned, in the arm’s colour, less the two penalties. {rows[1]}"
    yield Picture("Ranking", "Quality, stalls and switches", charts.qoe_split(rows[0], looks), remark)
    yield from _groups(*lines, looks)
    yield from _conditions(comparison, looks)
    close_ups = _close_ups(comparison, looks)
    if len(arms) == 1:  # With nothing to compare, what happened matters most.
        yield from close_ups
    for name, words in (_QOE, _BITRATE, _STALLS):
        figure = charts.cdf(lines[0], looks, name, words, noun)
        remark = f"Every {noun} of every run. Further {'left' if name == _STALLS[0] else 'right'} is better."
        yield Picture("Distributions", f"CDF of {_plain(words)}", figure, f"{remark} {lines[1]}")
    figure = charts.trade_off(points[0], looks, _STALLS, _BITRATE)
    yield Picture("Distributions", "Quality against stalls", figure, f"The top left is best. {points[1]}")
    figure = charts.intervals(rows[0], looks, "worst_qoe", f"QoE of the worst {noun}")
    yield Picture("Fairness", f"The worst {noun}", figure, f"The lowest QoE in a run. {rows[1]}")
    if not comparison.replayed:
        figure = charts.intervals(rows[0], looks, "fairness", "Jain’s index of bitrates, with stalls as zero")
        yield Picture(
            "Fairness", "Evenness of bitrates", figure, f"At 1, all viewers get the same. {rows[1]}"
        )
        remark = f"Energy spent per second, over all viewers. {rows[1]}"
        yield Picture("Energy", "Transmit power", charts.intervals(rows[0], looks, *_POWER), remark)
        figure = charts.trade_off(points[0], looks, _POWER, _QOE)
        yield Picture("Energy", "QoE against power", figure, f"The top left is best. {points[1]}")
    if cases := predicted_arms(comparison):
        figure = theory_figure(cases[:_MOST_ROWS], looks)
        remark = "Lower is better. Theory gives the long run; a run starts from empty buffers."
        yield Picture("Theory", "Theory beside measurement", figure, remark)
        yield ReportTable(
            "Theory",
            "Cost per slot",
            *theory_table(cases),
            looks=[looks[arm.name] for _, arm in cases],
        )
    yield from close_ups


def _plain(axis_label: str) -> str:
    words = axis_label.partition(" (")[0]
    return words if words == "QoE" else words.lower()


def _best(arms: Sequence[Arm], most: int) -> tuple[Sequence[Arm], str]:
    """Those to draw, and a remark if that is not all. A ruinous arm would squeeze the rest into a line."""
    means = sorted((arm.measure().mean for arm in arms[:most]), reverse=True)
    floor = means[0] - 5 * max(abs(means[0]), means[0] - median_high(means), means[0] - means[:2][-1])
    drawn = [arm for arm in arms[:most] if arm.measure().mean >= floor]
    return drawn, f"The best {len(drawn)} of {len(arms):,} arms are shown." * (len(drawn) < len(arms))


def _groups(arms: Sequence[Arm], shown: str, looks: Looks) -> Iterator[Picture | ReportTable]:
    viewers, others = (group_names(arms, scored=scored) for scored in (True, False))
    if len(viewers) > 1:
        remark = f"Means and 95% intervals over seeds. {shown}"
        yield Picture("Groups", "QoE by group", group_chart(arms, looks, viewers, *_QOE), remark)
    if others:
        figure = group_chart(arms, looks, others, "kbps", "A client’s mean rate (kbit/s)")
        yield Picture("Groups", "Other traffic", figure, f"It is not part of any score. {shown}")
    if len(viewers) > 1 or others:
        table = group_table(arms, viewers + others)
        yield ReportTable("Groups", "Each group under each arm", *table, names=2, folded=len(arms) > 1)


def _conditions(comparison: Comparison, looks: Looks) -> Iterator[Picture | ReportTable]:
    for factor in curve_factors(comparison):
        for name, words in (_QOE, _STALLS):
            remark = "Means and 95% intervals, over seeds and other conditions. At most eight arms are drawn."
            figure = curve(comparison, looks, factor, name, words)
            yield Picture("Varied settings", f"{words.partition(' (')[0]} over {factor}", figure, remark)
    if comparison.conditions and len(comparison.arms) > 1 and not comparison.scale_conflict:
        rows = []
        for condition, part in comparison.by_condition().items():
            best, *rest = part.arms
            second = [rest[0].label, gap_text(part.gaps.get(rest[0]))] if rest else ["", ""]
            rows.append([condition, best.label, *second, f"{best.measure():.3f}"])
        header = ["condition", "best arm", "second", "its gap", "best QoE"]
        yield ReportTable("Varied settings", "The best arm in each condition", header, rows, names=3)


def _close_ups(comparison: Comparison, looks: Looks) -> Iterator[Picture | ReportTable]:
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
                yield from _run_close_up(trial.folder, title, looks[arm.name], shown, explained)
            else:
                figure = replayed_rungs(trial.clients(), trial.described["bitrates_kbps"])
                yield Picture("Timelines", f"Rungs: {title}", figure, shown)
        except (LookupError, TypeError, ValueError, OSError) as error:
            raise InputError(f"{trial.folder or title}: the stored result is damaged ({error!r})") from None
        yield _viewer_table(trial, title)


def _run_close_up(
    folder: Path, title: str, look: Look, shown: str, explained: set[str]
) -> Iterator[Picture | ReportTable]:
    result = load_result(folder)
    about = json.loads((folder / "run.json").read_bytes())
    videos = about.get("videos", {"": about["video"]}).values()  # Version 1 has one video.
    bitrates_bps = sorted({rate_bps for video in videos for rate_bps in video["bitrates_bps"]})
    figure = timeline(result, [rate_bps / 1e3 for rate_bps in bitrates_bps], look.colour)
    height = ", and its height the buffer" * (len(result.summary["clients"]) <= MOST_LANES)
    link = "Grey is the link’s rate while it holds a channel. " * (len(figure.axes) > 2)
    remark = f"A lane’s colour is the rung on screen{height}. {link}{shown}"
    yield Picture("Timelines", f"Buffer, rung and stalls: {title}", figure, remark)
    if prices := price_figure(result, look.colour):
        remark = "What the access point charges; it rises when viewers want more than there is."
        yield Picture("The controller", f"Price over time: {title}", prices, remark)
    for kind, draw in _EXPLAINERS.items():
        if result.explained.get(kind) and kind not in explained:
            explained.add(kind)
            for words, figure in draw(result.explained[kind]):
                yield Picture("The controller", words, figure, f"From the run of {title}.")


def _viewer_table(trial: Trial, title: str) -> ReportTable:
    rows = [
        [trial.names[n], *figure_cells({name: column[n] for name, column in trial.viewers.items()})]
        for n in trial.viewers["qoe"].argsort(kind="stable")[:_MOST_TABLE_ROWS]
    ]
    noun = "viewer" if trial.folder else "trace"
    cut = f"The worst {len(rows)} of {len(trial.names):,}; `--export` writes all." * (
        len(rows) < len(trial.names)
    )
    return ReportTable(
        "Timelines", f"Each {noun}, worst first: {title}", [noun, *COLUMNS], rows, cut, folded=True
    )
