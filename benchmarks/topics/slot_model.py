"""The slot model: predictions beside runs, the indices beside their bound, and the page's two pictures."""

from measuring import ROOT, figure, measurement
from wording import Picture, signed, table

from abrlab.controller.slot_model.indices import LookaheadIndex, RelaxedIndex, WhittleIndex
from abrlab.controller.slot_model.model import Constraints, SlotModel
from abrlab.controller.slot_model.solve import solve_cell
from abrlab.testbed.paper.batch import Batch, run_index
from abrlab.testbed.paper.studies import FigurePoint, index_classes, optimum, studies
from abrlab.testbed.results.statistics import mean_interval
from abrlab.testbed.runner import run_scenario
from abrlab.testbed.scenario.build import build_cell
from abrlab.testbed.scenario.load import load_scenario

REFERENCE = ROOT / "tests/controller/slot_model/reference"
CLASS_SIZES, WHITTLE_SIZES = (30, 300), (2, 8, 32, 128)


@measurement()
def table_1():
    found = {}
    for budget in (2, 3):
        settings = {"duration": "400s", "access_point.power_budget": budget}
        run = run_scenario(load_scenario(REFERENCE / "table1.toml", settings)).summary
        costs = (run[key] / len(run["clients"]) for key in ("predicted_cost_per_slot", "cost_per_slot"))
        found[budget] = [*costs, run["mean_power"]]
    return found


@figure
def predicted():
    rows = [[budget, *(f"{x:.4f}" for x in figures)] for budget, figures in table_1().items()]
    return table(["budget", "predicted cost a client", "measured", "mean power"], rows)


def above_bound(classes, count, channels, index):
    """The bound, and the mean cost above it with its margin, for each client."""
    per_class, batch = count // len(classes), Batch(runs=max(3000 // count, 10), slots=10_000, seed=1)
    bound = optimum(classes, per_class, Constraints(airtime=channels)).cost / count
    gaps = run_index(classes, per_class, channels, index, batch).cost / count - bound
    return [bound, *mean_interval(gaps.tolist())[:2]]


@measurement()
def three_classes():
    indices = {"priced-index": RelaxedIndex, "lookahead": LookaheadIndex}
    return {
        name: [above_bound(index_classes(), count, count // 3, index) for count in CLASS_SIZES]
        for name, index in indices.items()
    }


@figure
def bound():
    return signed(f"{three_classes()['lookahead'][0][0]:.4f}")


@figure
def distances():
    rows = [
        [f"`{name}`", *(f"{100 * gap / -bound:.2f} ± {margin / -bound:.2%}" for bound, gap, margin in found)]
        for name, found in three_classes().items()
    ]
    return table(["scheduler", *(f"N = {count}" for count in CLASS_SIZES)], rows)


@measurement()
def one_rung():
    found = {}
    for chance in (0.3, 0.7):
        classes = [SlotModel(8, 3, (1.0,), (0.0,), (((chance,),),), outage_period_cost=2.0)]
        found[chance] = [above_bound(classes, count, count // 2, WhittleIndex) for count in WHITTLE_SIZES]
    return found


@figure
def whittle():
    rows = [
        [chance, f"{found[0][0]:.4f}", *(f"{gap:.4f} ± {margin:.4f}" for _, gap, margin in found)]
        for chance, found in one_rung().items()
    ]
    return table(["success", "bound", *(f"N = {count}" for count in WHITTLE_SIZES)], rows)


def network_study():
    return next(study for study in studies(Batch(10, 5000, 1)) if study.name == "network-size")


@measurement()
def network_points():
    return [point for step in network_study().steps for point in step()]


@figure
def network_size():
    from abrlab.testbed.paper.studies import study_figure

    points = [FigurePoint(*point) for point in network_points()]
    save = saving(lambda: study_figure(network_study(), points))
    return Picture("model-network-size", "Cost per client as the network grows", save)


@measurement()
def fading_policy():
    cell = build_cell(load_scenario(REFERENCE / "fading.toml"))
    return solve_cell(cell, {}, "auto", rounds=1)["clients"][0]["policy"]


@figure
def thresholds():
    from abrlab.testbed.report.controller_figures import threshold_figures

    explained = {"byte_links": False, "groups": [fading_policy()]}
    save = saving(lambda: threshold_figures(explained)[0][1])
    return Picture("model-thresholds", "Thresholds by channel state and last rung", save)


def saving(make_figure):
    from abrlab.testbed.report.style import drawing

    def save(path):
        with drawing():
            make_figure().savefig(path, dpi=130)

    return save
