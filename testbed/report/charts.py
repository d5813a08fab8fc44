"""Figures that compare arms: overall, over a setting that was varied, and by group. Also those of a bench."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from math import ceil
from statistics import median
from textwrap import fill

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, NullLocator, PercentFormatter

from abrlab.errors import InputError
from abrlab.testbed.experiments.compare import Arm, Comparison, Difference, Levels, grouped, label
from abrlab.testbed.report.style import INK, PALETTE, Style, legend_below, line_style, new_figure, short
from abrlab.testbed.results.statistics import Estimate
from abrlab.units import parse_duration, parse_rate

Styles = Mapping[Levels, Style]

AHEAD, BEHIND, RIVAL = PALETTE[0], PALETTE[1], PALETTE[-1]
_CDF_POINTS = 400
_FROM_ZERO_TO = {"mean_power": 1e-3, "fairness": 1.0, "stall_seconds": 0.1}
_MOST_LINES = 8
_MOST_TICKS = 12
_MOST_UPRIGHT = 5
_READERS: dict[str, Callable[[str], float]] = {
    "": float,
    " (s)": parse_duration,
    " (Mbit/s)": lambda text: parse_rate(text) / 1e6,
}
_GROUP_COLUMNS = {
    "clients": ("clients", ".4g"),
    "QoE": ("qoe", ".3f"),
    "kbit/s": ("kbps", ",.0f"),
    "stalled s": ("stall_seconds", ",.2f"),
    "airtime s, in all": ("airtime_seconds", ",.1f"),
}
_ARM_IN = 0.09


def rows_figure(labels: Sequence[str], x_label: str) -> tuple[Figure, Axes]:
    """Axes with a named row for each label, the first on top."""
    labels = [fill(short(label, 54), 30, break_on_hyphens=False) for label in labels]
    lines = max(label.count("\n") for label in labels) + 1
    figure = new_figure(0.85 + (0.08 + 0.16 * lines) * max(len(labels), 3))
    axes = figure.subplots()
    axes.set_yticks(range(len(labels)), labels, color=INK)
    axes.set(ylim=(len(labels) - 0.4, -0.6), xlabel=x_label)
    axes.tick_params(axis="y", length=0)
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.grid(axis="x")
    return figure, axes


def mark(axes: Axes, row: float, estimate: Estimate, style: Style) -> None:
    axes.errorbar(
        estimate.mean, row, xerr=estimate.margin, color=style.colour, marker=style.marker, capsize=2.5
    )


def _span(axes: Axes, figure_name: str) -> None:
    """Start the axis at zero for figures where zooming in would exaggerate noise."""
    if figure_name in _FROM_ZERO_TO:
        end = 1.04 * max(axes.dataLim.x1, _FROM_ZERO_TO[figure_name])
        axes.set_xlim(-0.02 * end, end)


def intervals(arms: Sequence[Arm], styles: Styles, figure_name: str, x_label: str) -> Figure:
    figure, axes = rows_figure([arm.label for arm in arms], x_label)
    for row, arm in enumerate(arms):
        mark(axes, row, arm.measure(figure_name), styles[arm.name])
    _span(axes, figure_name)
    return figure


def differences(arms: Sequence[Arm], styles: Styles) -> Figure:
    """Each arm against the first."""
    figure, axes = rows_figure([arm.label for arm in arms], "QoE minus the best arm’s")
    axes.axvline(0, color=INK, linewidth=0.8)
    for row, arm in enumerate(arms):
        if gap := arm.against(arms[0]):
            mark(axes, row, gap.estimate, styles[arm.name])
    return figure


def qoe_split(arms: Sequence[Arm], styles: Styles) -> Figure:
    figure, axes = rows_figure([arm.label for arm in arms], "QoE lost (−) and earned (+)")
    rows, colours = range(len(arms)), [styles[arm.name].colour for arm in arms]
    qoe, quality, stalls, switches = (
        np.array([arm.measure(name).mean for arm in arms])
        for name in ("qoe", "qoe_quality", "qoe_stalls", "qoe_switches")
    )
    axes.use_sticky_edges = False
    axes.barh(rows, quality, 0.66, color=colours)
    lost = np.minimum(quality, 0)
    handles = [
        Patch(facecolor=colours[0]),
        axes.barh(rows, -stalls, 0.66, left=lost - switches, color="#3e4c59"),
        axes.barh(rows, -switches, 0.66, left=lost, color="#cbd2d9"),
        *axes.plot(qoe, rows, "D", color="white", markeredgecolor=INK),
    ]
    axes.axvline(0, color=INK, linewidth=0.8)
    legend_below(figure, handles, ["quality", "stalls", "switches", "QoE"])
    return figure


def cdf(arms: Sequence[Arm], styles: Styles, figure_name: str, x_label: str, noun: str) -> Figure:
    figure = new_figure(2.8)
    axes = figure.subplots()
    lines = []
    for place, arm in enumerate(arms):
        values, style = np.sort(arm.viewers(figure_name)), styles[arm.name]
        kept = np.unique(np.linspace(0, len(values) - 1, _CDF_POINTS).round().astype(int))
        lines += axes.step(
            [values[0], *values[kept]],
            [0, *((kept + 1) / len(values))],
            where="post",
            color=style.colour,
            linestyle=style.dash,
            zorder=3 - place / 100,
        )
    axes.set(xlabel=x_label, ylabel=f"Share of {noun}s at or below", ylim=(-0.02, 1.02))
    _span(axes, figure_name)
    if figure_name == "qoe":  # A few very low scores must not squeeze the rest into a line.
        low, middle, high = np.quantile(np.concatenate([arm.viewers("qoe") for arm in arms]), [0, 0.5, 1])
        if low < middle - 2 * (reach := max(high - middle, abs(middle) / 2)) < middle:
            axes.set_xlim(middle - 1.5 * reach, high + 0.1 * reach)
            axes.set_xlabel(f"{x_label} (the lowest scores are off the left edge)")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    axes.grid()
    legend_below(figure, lines, [arm.label for arm in arms])
    return figure


def trade_off(arms: Sequence[Arm], styles: Styles, x: tuple[str, str], y: tuple[str, str]) -> Figure:
    """`x` and `y` are each a figure's name and its axis label."""
    figure = new_figure(2.8)
    axes = figure.subplots()
    points = []
    for arm in arms:
        across, up, style = arm.measure(x[0]), arm.measure(y[0]), styles[arm.name]
        axes.errorbar(
            across.mean, up.mean, up.margin, across.margin, color=style.colour, alpha=0.45, linewidth=1
        )
        points += axes.plot(
            across.mean, up.mean, style.marker, color=style.colour, markersize=7, zorder=3, clip_on=False
        )
    axes.set(xlabel=x[1], ylabel=y[1])
    _span(axes, x[0])
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.grid()
    legend_below(figure, points, [arm.label for arm in arms])
    return figure


def curve_factors(comparison: Comparison) -> list[str]:
    """Every condition, and the arms' own settings where these are quantities."""
    own = [f for f in comparison.factors if len(values := _values(comparison, f)) > 1 and _quantities(values)]
    return [*comparison.conditions, *own]


def curve(comparison: Comparison, styles: Styles, factor: str, figure_name: str, y_label: str) -> Figure:
    """A line for each of the best arms, averaged over the other conditions."""
    values = _values(comparison, factor)
    unit, numbers = _quantities(values) or ("", [])
    places = dict(zip(values, numbers or range(len(values)), strict=True))
    others = [other for other in comparison.factors if other != factor]
    ranked = grouped((trial for arm in comparison.arms for trial in arm.trials), others)
    figure = new_figure(2.8 if numbers else 3.4)
    axes = figure.subplots()
    lines, names = [], list(ranked)[:_MOST_LINES]
    for number, name in enumerate(names):
        points = sorted(
            (places[value], *Arm(name, "", trials, comparison.conditions).measure(figure_name)[:2])
            for (value,), trials in grouped(ranked[name], [factor]).items()
        )
        across, means, margins = np.array([(x, mean, margin or 0) for x, mean, margin in points]).T
        own = styles.get(name) or Style(INK, *line_style(0, number)[1:])
        if not numbers:
            across += 0.6 * ((number + 0.5) / len(names) - 0.5)
        axes.errorbar(across, means, margins, fmt="none", color=own.colour, alpha=0.6, linewidth=1)
        dash = own.dash if numbers else "none"
        marker = own.marker if len(values) <= 40 or not numbers else ""
        lines += axes.plot(across, means, color=own.colour, marker=marker, linestyle=dash)
    axes.set(xlabel=short(factor, 50) + unit, ylabel=y_label)
    axes.grid(axis="both" if numbers else "y")
    if not numbers:
        shown = values[:: ceil(len(values) / _MOST_TICKS)]
        ticks = [places[value] for value in shown]
        if len(shown) <= _MOST_UPRIGHT:
            letters = 52 // len(shown)
            axes.set_xticks(ticks, [fill(short(value, 3 * letters), letters) for value in shown])
        else:
            axes.set_xticks(ticks, [short(value, 20) for value in shown], rotation=40, ha="right")
        axes.set_xlim(-0.5, len(values) - 0.5)
    elif min(numbers) > 0 and max(numbers) >= 30 * min(numbers) and len(numbers) <= 8:
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_locator(NullLocator())
    else:
        axes.xaxis.set_major_locator(
            MaxNLocator(7, steps=[1, 2, 5, 10], integer=all(map(float.is_integer, numbers)))
        )
    if others:
        legend_below(figure, lines, [label(others, name) for name in names])
    return figure


def _values(comparison: Comparison, factor: str) -> list[str]:
    return [value for (value,) in grouped(comparison.trials, [factor])]


def _quantities(values: Sequence[str]) -> tuple[str, list[float]] | None:
    for unit, read in _READERS.items():
        with suppress(ValueError, InputError):
            numbers = [read(value) for value in values]
            if np.isfinite(numbers).all() and len(set(numbers)) == len(numbers):
                return unit, numbers
    return None


def group_names(arms: Sequence[Arm], *, scored: bool) -> list[str]:
    """The groups of viewers if `scored`, or else the groups of other traffic."""
    groups = (group for arm in arms for trial in arm.counted for group in trial.groups.items())
    return list(dict.fromkeys(name for name, figures in groups if ("qoe" in figures) == scored))


def group_chart(arms: Sequence[Arm], styles: Styles, names: Sequence[str], key: str, x_label: str) -> Figure:
    """A row for each group, with a mark for each arm."""
    figure, axes = rows_figure(names, x_label)
    figure.set_figheight(max(figure.get_figheight(), 0.85 + _ARM_IN * (len(arms) + 1.5) * len(names)))
    for row, name in enumerate(names):
        if row:
            axes.axhline(row - 0.5, color="#e4e7eb", linewidth=0.8)
        for place, arm in enumerate(arms):
            if estimate := arm.measure_group(name, key):
                mark(axes, row + 0.75 * ((place + 0.5) / len(arms) - 0.5), estimate, styles[arm.name])
    axes.set_ylim(len(names) - 0.5, -0.5)
    if key == "kbps":
        axes.set_xlim(0, 1.04 * axes.dataLim.x1 or 1)
    keys = [axes.plot([], [], styles[arm.name].marker, color=styles[arm.name].colour)[0] for arm in arms]
    legend_below(figure, keys, [arm.label for arm in arms])
    return figure


def group_table(arms: Sequence[Arm], names: Sequence[str]) -> tuple[list[str], list[list[str]]]:
    """The header, and a row for each arm within each group."""
    rows = [
        [name, arm.label]
        + [
            format(found.mean, spec) if (found := arm.measure_group(name, key)) else ""
            for key, spec in _GROUP_COLUMNS.values()
        ]
        for name in names
        for arm in arms
    ]
    return ["group", "arm", *_GROUP_COLUMNS], rows


def signed_intervals(rows: Sequence[tuple[str, Difference, float]], x_label: str) -> Figure:
    """A row for each (label, difference, factor to scale it by), coloured by its sign if significant."""
    figure, axes = rows_figure([name for name, *_ in rows], x_label)
    axes.axvline(0, color=INK, linewidth=0.8)
    for row, (_, difference, factor) in enumerate(rows):
        mean, margin, _ = difference.estimate
        colour = RIVAL if not difference.significant else AHEAD if mean > 0 else BEHIND
        axes.errorbar(factor * mean, row, xerr=factor * (margin or 0), fmt="o", color=colour)
    return figure


def leads_chart(leads: Sequence[float]) -> Figure:
    figure = new_figure(3.2)
    draw_leads(figure.subplots(), leads)
    return figure


def draw_leads(axes: Axes, leads: Sequence[float]) -> None:
    """A bar for each cell, from the worst to the best."""
    ordered, middle = sorted(leads), median(leads)
    axes.bar(range(1, len(leads) + 1), ordered, color=[AHEAD if lead >= 0 else BEHIND for lead in ordered])
    axes.axhline(0, color=INK, linewidth=0.8)
    axes.axhline(
        middle, color=INK, linewidth=0.8, linestyle="--", label=f"median {middle:+.1%}".replace("-", "−")
    )
    axes.legend(loc="upper left" if ordered[-1] > -ordered[0] else "lower right")
    axes.set(xlabel="Cells, from the worst to the best", ylabel="Lead over the cell’s best rival")
    axes.set_xlim(0.3, len(leads) + 0.7)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0 if max(map(abs, leads)) > 0.2 else None))
    axes.grid(axis="y")
