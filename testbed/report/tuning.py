"""The figure of a search's progress."""

from collections.abc import Mapping
from pathlib import Path
from statistics import median
from typing import Any

from matplotlib.ticker import MaxNLocator, PercentFormatter

from abrlab.testbed.experiments.search_space import number_in
from abrlab.testbed.report.style import (
    INK,
    PALETTE,
    STALL,
    drawing,
    legend_below,
    new_figure,
    save_figure,
    short,
)

_MOST_KEYS = 8


def draw_search(stored: Mapping[str, Any], stem: Path) -> None:
    """Each trial's gain by generation, and below it the values tried for the first few keys."""
    trials, ranges = stored["trials"], stored["ranges"][:_MOST_KEYS]
    done = [trial for trial in trials if trial["gain"] is not None]
    failed = [trial for trial in trials if trial["gain"] is None]
    gains: dict[int, list[float]] = {}
    for trial in done:
        gains.setdefault(trial["generation"], []).append(trial["gain"])
    with drawing():
        figure = new_figure(2.6 + 1.1 * len(ranges), 6.4)
        heights = [2.4] + [1] * len(ranges)
        top, *below = figure.subplots(len(heights), sharex=True, height_ratios=heights)
        dots = {"ls": "", "marker": "o", "ms": 3, "alpha": 0.5, "color": PALETTE[0]}
        top.plot([t["generation"] for t in done], [t["gain"] for t in done], label="a trial", **dots)
        top.plot(list(gains), list(map(median, gains.values())), color=PALETTE[1], label="median trial")
        top.axhline(0, color=INK, lw=0.8, ls=":", label="your settings")
        top.set_title(f"Gain in {stored['goal']['field']} over your settings, on the training runs")
        if stored["relative"]:
            top.yaxis.set_major_formatter(PercentFormatter(1))
        for axes, span in zip(below, ranges, strict=True):
            axes.plot(*_values(done, span), **dots)
            if failed:
                axes.plot(*_values(failed, span), "x", color=STALL, label="a failed trial")
            best = number_in(stored["best"], span)
            axes.axhline(best, color=PALETTE[2], lw=1.2, label="best value")
            if span["present"] is not None:
                axes.axhline(span["present"], color=INK, lw=0.8, ls=":")
            if span["high"] > 10 * span["low"] > 0:
                axes.set_yscale("log")
                axes.yaxis.set(major_formatter="{x:g}", minor_formatter="")
            axes.set_title(short(span["key"], 60) + (f" ({span['unit']})" if span["unit"] else ""))
        below[-1].set_xlabel("Generation")
        below[-1].xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        handles = [*top.get_legend_handles_labels()[0], *below[0].get_legend_handles_labels()[0]]
        legend_below(figure, handles, [handle.get_label() for handle in handles])
        save_figure(figure, stem, ["png"])


def _values(trials: list[dict[str, Any]], span: Mapping[str, Any]) -> tuple[list[int], list[float]]:
    return [t["generation"] for t in trials], [number_in(t["settings"], span) for t in trials]
