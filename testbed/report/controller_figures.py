"""Figures about the controller: what theory predicted, the prices, and the policies' thresholds."""

from collections.abc import Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from abrlab.controller.slot_model.thresholds import threshold_rows
from abrlab.testbed.experiments.compare import Arm, Comparison
from abrlab.testbed.report.charts import Styles, mark, rows_figure
from abrlab.testbed.report.style import INK, PALETTE, WIDE_IN, legend_below, new_figure, rung_colours, short
from abrlab.testbed.results.result import Result
from abrlab.units import format_rate

_THEORY = {"predicted_cost_per_slot": ("predicted", "x"), "bound_cost_per_slot": ("lower bound", "|")}
_PRICES = {"airtime_price": "Airtime price", "power_price": "Power price"}
_MOST_SAMPLES = 2000

LabelledArm = tuple[str, Arm]
_MOST_PLANS = 4
_NOT_FETCHING = "#e4e7eb"
_MOST_CASES = 24
_WAITING = (0.87, 0.87, 0.87, 1.0)
_NARROWEST_LABELLED = 0.07
"""The narrowest bar that gets a label, as a share of the axis."""


def predicted_arms(comparison: Comparison) -> list[LabelledArm]:
    """Each arm in each condition for which theory has a figure."""
    return [
        (", ".join(filter(None, (arm.label, condition))), arm)
        for condition, part in comparison.by_condition().items()
        for arm in part.arms
        if any(_theory(arm, name) is not None for name in _THEORY)
    ]


def theory_table(cases: Sequence[LabelledArm]) -> tuple[list[str], list[list[str]]]:
    known = [name for name in _THEORY if any(_theory(arm, name) is not None for _, arm in cases)]
    rows = [
        [label, f"{arm.measure('cost_per_slot'):.4f}"]
        + ["" if (value := _theory(arm, name)) is None else f"{value:.4f}" for name in known]
        for label, arm in cases
    ]
    return ["arm", "measured", *(_THEORY[name][0] for name in known)], rows


def theory_figure(cases: Sequence[LabelledArm], styles: Styles) -> Figure:
    figure, axes = rows_figure([label for label, _ in cases], "Cost per slot")
    keys = {"measured": axes.plot([], [], "o", color=styles[cases[0][1].name].colour)[0]}
    for row, (_, arm) in enumerate(cases):
        mark(axes, row, arm.measure("cost_per_slot"), styles[arm.name])
        for name, (words, marker) in _THEORY.items():
            if (value := _theory(arm, name)) is not None:
                [keys[words]] = axes.plot(value, row, marker, color=INK, markersize=8, zorder=3)
    legend_below(figure, list(keys.values()), list(keys))
    return figure


def price_figure(result: Result, colour: str) -> Figure | None:
    """The prices over time, above the number of viewers. None if nothing was ever charged."""
    samples = list(result.rows("prices"))
    samples = samples[:: len(samples) // _MOST_SAMPLES + 1]
    panels = {name: words for name, words in _PRICES.items() if any(sample[name] for sample in samples)}
    if not panels:
        return None
    panels["viewers"] = "Viewers"
    figure = new_figure(0.5 + 1.05 * len(panels), WIDE_IN)
    heights = [*[2] * (len(panels) - 1), 1]
    times_s = [sample["time_s"] for sample in samples]
    for axes, name in zip(
        figure.subplots(len(panels), sharex=True, height_ratios=heights), panels, strict=True
    ):
        values = [sample[name] for sample in samples]
        axes.step(times_s, values, where="post", color=colour, linewidth=1.2)
        axes.set(ylabel=panels[name], ylim=(0, 1.1 * max(values) or 1))
        axes.grid()
    axes.set_xlabel("Time (s)")
    axes.locator_params("y", integer=True, nbins=3)
    figure.align_ylabels()
    return figure


def _theory(arm: Arm, name: str) -> float | None:
    known = all(trial.figures.get(name) is not None for trial in arm.trials)
    return arm.measure(name).mean if known else None


def planner_figures(explained: Mapping[str, Any]) -> list[tuple[str, Figure]]:
    """Titles and figures, from what the planner's `explain` has under "planner"."""
    figures = []
    for plan in explained["plans"]:
        who = short(plan["first_group"]) + (
            f" and {plan['group_count'] - 1} more" if plan["group_count"] > 1 else ""
        )
        price = f", at the run's median price of {plan['price']:.3g}" if "price" in plan else ""
        figures.append((f"The highest rung that the planner keeps for {who}{price}", _plan_rungs(plan)))
        if "fetching" in plan:
            figures.append((f"When the planner fetches for {who}{price}", _plan_fetching(plan)))
    return figures[:_MOST_PLANS]


def _plan_rungs(plan: Mapping[str, Any]) -> Figure:
    figure = new_figure(2.9)
    axes, fullest_s = figure.subplots(), plan["fullest_s"]
    mbps, colours = np.array(plan["rates_bps"]) / 1e6, rung_colours(len(plan["bitrates_bps"]))
    for thresholds_s, colour in zip(plan["kept_from_s"], colours, strict=True):
        lowest_s = [fullest_s if seconds is None else seconds for seconds in thresholds_s]
        axes.fill_between(mbps, lowest_s, fullest_s, color=colour, linewidth=0)
    what = "the link's mean rate" if "price" in plan else "recent throughput"
    _label_plan(axes, f"{what} (Mbit/s)", mbps, fullest_s)
    labels = [format_rate(bitrate_bps) for bitrate_bps in plan["bitrates_bps"]]
    legend_below(figure, [Patch(color=colour) for colour in colours], labels)
    return figure


def _plan_fetching(plan: Mapping[str, Any]) -> Figure:
    figure = new_figure(2.9)
    axes, fetching = figure.subplots(), plan["fetching"]
    ratios = np.array(fetching["rate_over_mean"])
    handles = [
        axes.fill_between(ratios, 0, fetching["below_s"], color=PALETTE[0], linewidth=0),
        axes.fill_between(ratios, fetching["below_s"], plan["fullest_s"], color=_NOT_FETCHING, linewidth=0),
    ]
    name = f"present rate over the link's mean of {format_rate(fetching['mean_bps'])}"
    _label_plan(axes, name, ratios, plan["fullest_s"])
    legend_below(figure, handles, ["fetches", "plays from its buffer"])
    return figure


def _label_plan(axes: Axes, name: str, xs: Any, fullest_s: float) -> None:
    axes.set(xscale="log", xlim=(xs[0], xs[-1]), ylim=(0, fullest_s), xlabel=name, ylabel="buffer (s)")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if xs[-1] < 2000 * xs[0] else (1,)))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())


def threshold_figures(explained: Mapping[str, Any]) -> list[tuple[str, Figure]]:
    """A title and a figure for each group of `Thresholds.explain`."""
    titled = ((f"Thresholds of {short(group['name'])}", group) for group in explained["groups"])
    return [(title, _threshold_figure(group, explained["byte_links"])) for title, group in titled]


def _threshold_figure(group: Mapping[str, Any], byte_links: bool) -> Figure:
    cases = list(islice(threshold_rows(group), _MOST_CASES))
    bitrates_bps, levels = group["bitrates_bps"], group["top_level"] + 1
    unit = group["slot_s"] if byte_links else 1.0
    colours: dict[int | None, Any] = {**dict(enumerate(rung_colours(len(bitrates_bps)))), None: _WAITING}
    figure = new_figure(1.1 + 0.28 * len(cases), width_in=7)
    axes = figure.subplots()
    for row, case in enumerate(cases):
        for first, last, rung, power in case.stretches:
            colour, width = colours[rung], last + 1 - first
            axes.barh(row, width * unit, left=(first - 0.5) * unit, color=colour, edgecolor="white", lw=0.5)
            if rung is not None and len(group["powers"]) > 1 and width >= _NARROWEST_LABELLED * levels:
                ink = "white" if sum(colour[:3]) < 1.5 else INK
                axes.text((first + last) / 2 * unit, row, f"{power:g}", ha="center", va="center", color=ink)
    axes.set_yticks(range(len(cases)), [case.label for case in cases])
    axes.set(xlim=(0 if byte_links else -0.5, (levels - 0.5) * unit), ylim=(len(cases) - 0.5, -0.5))
    axes.locator_params("x", integer=not byte_links)
    note = "; the figures on the bars are powers" if axes.texts else ""
    axes.set_xlabel(f"buffer ({'seconds' if byte_links else 'slots'}){note}")

    def label(rung: int | None) -> str:
        return "wait" if rung is None else format_rate(bitrates_bps[rung]) if byte_links else f"rung {rung}"

    used = {stretch.rung for case in cases for stretch in case.stretches}
    shown = [rung for rung in colours if rung in used]
    legend_below(figure, [Patch(color=colours[rung]) for rung in shown], [label(rung) for rung in shown])
    return figure
