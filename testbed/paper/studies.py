"""The four studies of Singh and Kumar: their networks, the points of each figure, and the figures."""

import csv
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from io import StringIO
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

from abrlab.controller.slot_model.indices import LookaheadIndex, RelaxedIndex
from abrlab.controller.slot_model.model import Constraints, Floats, Grid, SlotModel
from abrlab.controller.slot_model.price_search import Solution, solve_cutting_planes
from abrlab.progress import Progress
from abrlab.storage import write_whole
from abrlab.testbed.paper.batch import Batch, run_best_fixed, run_index, run_threshold
from abrlab.testbed.report.style import drawing, line_style, new_figure, save_figure
from abrlab.testbed.results.statistics import mean_interval

_OUTAGE_PERIOD_COST = 1.0
_CLIENTS_PER_CHANNEL = 3
BOUND = "relaxed lower bound"
_BUDGETS = [step / 20 for step in range(1, 131)]
_SIMULATED_BUDGETS = (1.0, 2.0, 3.0, 4.0, 5.0, 6.0)
_CLIENTS_PER_CLASS = (1, 2, 5, 10, 20, 50, 100)
_RELIABILITIES = range(0, 11, 2)
_RELIABILITY_CLIENTS_PER_CLASS = 10


def _model(
    buffer_slots: int, play_slots: int, powers: tuple[float, ...], rewards: tuple[float, ...], success: Grid
) -> SlotModel:
    costs = tuple(-reward for reward in rewards)
    return SlotModel(
        buffer_slots, play_slots, powers, costs, (success,), outage_period_cost=_OUTAGE_PERIOD_COST
    )


def power_classes() -> list[SlotModel]:
    """The client classes of the paper's Table 1."""
    return [
        _model(20, 5, (0.5, 0.75), (1.0, 1.5), ((0.5, 0.6), (0.45, 0.55))),
        _model(20, 5, (0.75, 1.0), (1.5, 2.0), ((0.75, 0.85), (0.7, 0.8))),
        _model(20, 5, (0.85, 1.2), (0.75, 1.5), ((0.65, 0.75), (0.6, 0.7))),
    ]


def index_classes(reliability: int = 8) -> list[SlotModel]:
    """The classes of the index studies. Reliability 8 gives class 1 its default success probabilities."""
    first = tuple(round(chance + 0.05 * reliability, 2) for chance in (0.4, 0.3, 0.2, 0.1))
    classes = (
        (10, 3, (2.0, 3.0, 4.0, 5.0), first),
        (8, 4, (1.0, 3.0, 5.0, 5.5), (0.7, 0.6, 0.5, 0.4)),
        (6, 5, (1.0, 2.5, 3.0, 4.0), (0.75, 0.65, 0.45, 0.3)),
    )
    return [
        _model(buffer_slots, play_slots, (1.0,), rewards, tuple((chance,) for chance in success))
        for buffer_slots, play_slots, rewards, success in classes
    ]


class FigurePoint(NamedTuple):
    series: str
    x: float
    y: float
    margin: float | None = None
    """Half the 95% confidence interval of a simulated point. None for an exact one."""


Points = Callable[[], list[FigurePoint]]


@dataclass(frozen=True)
class PaperStudy:
    name: str
    title: str
    x_label: str
    y_label: str
    assumed: str
    steps: Sequence[Points]
    log_x: bool = False


def studies(batch: Batch) -> list[PaperStudy]:
    outage = f"Assumed: an outage period costs {_OUTAGE_PERIOD_COST:g}"
    rewards = f"{outage}; Table 1's v is a reward."
    sampled = f"Bars: 95% intervals over {batch.runs} runs of {batch.slots:,} slots."
    baselines = "Round-robin and shortest-queue use each class's best fixed rung."
    channels = f"{outage}; M = N/{_CLIENTS_PER_CHANNEL} channels.\n{baselines} {sampled}"
    cost = "cost per client and slot (lower is better)"
    return [
        PaperStudy(
            "price-against-power",
            "The price of energy, as the power budget grows",
            "power budget",
            "power price",
            f"{rewards}\nThe prices are exact.",
            [partial(_prices, size) for size in (4, 5, 6)],
        ),
        PaperStudy(
            "cost-against-power",
            "Total cost, as the power budget grows",
            "power budget",
            "cost per slot (lower is better)",
            f"{rewards}\nLines: the optimum. Points: the threshold policy. {sampled}",
            [partial(_optimal_costs, size) for size in (5, 6)]
            + [
                partial(_threshold_cost, size, budget, batch)
                for size in (5, 6)
                for budget in _SIMULATED_BUDGETS
            ],
        ),
        PaperStudy(
            "network-size",
            "The schedulers, as the network grows",
            "clients N",
            cost,
            channels,
            [partial(_schedulers, index_classes(), size, 3 * size, batch) for size in _CLIENTS_PER_CLASS],
            log_x=True,
        ),
        PaperStudy(
            "reliability",
            f"The schedulers, as class 1's reliability varies (N = {3 * _RELIABILITY_CLIENTS_PER_CLASS})",
            "reliability r of class 1",
            cost,
            channels,
            [
                partial(_schedulers, index_classes(r), _RELIABILITY_CLIENTS_PER_CLASS, r, batch)
                for r in _RELIABILITIES
            ],
        ),
    ]


def optimum(classes: Sequence[SlotModel], per_class: int, limits: Constraints) -> Solution:
    return solve_cutting_planes(dict.fromkeys(classes, per_class), limits)


def _size_series(per_class: int) -> str:
    return f"{per_class} clients a class"


def _over_budgets(per_class: int) -> list[tuple[float, Solution]]:
    return [(budget, optimum(power_classes(), per_class, Constraints(power=budget))) for budget in _BUDGETS]


def _prices(per_class: int) -> list[FigurePoint]:
    return [
        FigurePoint(_size_series(per_class), x, best.prices.power) for x, best in _over_budgets(per_class)
    ]


def _optimal_costs(per_class: int) -> list[FigurePoint]:
    return [FigurePoint(_size_series(per_class), x, best.cost) for x, best in _over_budgets(per_class)]


def _threshold_cost(per_class: int, budget: float, batch: Batch) -> list[FigurePoint]:
    costs = run_threshold(power_classes(), per_class, budget, batch).cost
    return [_sampled(_size_series(per_class), budget, costs)]


def _schedulers(classes: Sequence[SlotModel], per_class: int, x: float, batch: Batch) -> list[FigurePoint]:
    clients = per_class * len(classes)
    channels = clients // _CLIENTS_PER_CHANNEL
    arms = {
        "priced-index": run_index(classes, per_class, channels, RelaxedIndex, batch),
        "lookahead": run_index(classes, per_class, channels, LookaheadIndex, batch),
        "round-robin": run_best_fixed(classes, per_class, channels, False, batch),
        "shortest-queue": run_best_fixed(classes, per_class, channels, True, batch),
    }
    points = [_sampled(name, x, means.cost / clients) for name, means in arms.items()]
    return [
        *points,
        FigurePoint(BOUND, x, optimum(classes, per_class, Constraints(airtime=channels)).cost / clients),
    ]


def _sampled(series: str, x: float, costs: Floats) -> FigurePoint:
    mean, margin, _ = mean_interval(costs.tolist())
    return FigurePoint(series, x, mean, margin)


def redraw(folder: Path, batch: Batch, progress: Progress) -> list[tuple[PaperStudy, list[FigurePoint]]]:
    """Run each study, and write its figure and its table."""
    wanted, results = studies(batch), []
    steps, done = sum(len(study.steps) for study in wanted), 0
    for study in wanted:
        points = []
        for step in study.steps:
            progress(done, steps)
            points += step()
            done += 1
        with drawing():
            save_figure(study_figure(study, points), folder / study.name, ("png", "pdf", "svg"))
        table = StringIO()
        csv.writer(table, lineterminator="\n").writerows([FigurePoint._fields, *points])
        write_whole(folder / f"{study.name}.csv", table.getvalue())
        results.append((study, points))
    progress(steps, steps)
    return results


def study_figure(study: PaperStudy, points: Sequence[FigurePoint]) -> Figure:
    figure = new_figure(4.2, width_in=7.2)
    axes = figure.subplots()
    for number, series in enumerate(dict.fromkeys(point.series for point in points)):
        exact = [(p.x, p.y) for p in points if p.series == series and p.margin is None]
        sampled = [(p.x, p.y, p.margin) for p in points if p.series == series and p.margin is not None]
        colour, marker, _, dash = line_style(number, number)
        if series == BOUND:
            colour, dash = "black", "--"
        if exact:
            axes.plot(*zip(*exact, strict=True), color=colour, linestyle=dash, label=series)
        if sampled:
            xs, ys, margins = zip(*sampled, strict=True)
            form, label = marker + ("" if exact else "-"), None if exact else series
            axes.errorbar(xs, ys, margins, fmt=form, color=colour, markersize=4, capsize=3, label=label)
    if study.log_x:
        ticks = sorted({point.x for point in points})
        axes.set_xscale("log")
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        axes.minorticks_off()
    axes.set(title=study.title, xlabel=study.x_label, ylabel=study.y_label)
    axes.grid()
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    figure.supxlabel(study.assumed, fontsize=8)
    return figure
