"""The reference cells, on real 3G traces: the planner with exact and measured links, and its fairness."""

from statistics import fmean

from bench_command import baselines, bench, policy
from measuring import PLANNER, ROOT, figure, measurement
from wording import Picture, relation, save_picture, table

from abrlab.testbed.results.statistics import paired_difference

MODELS = ("lin", "log")
MEASURES = ("qoe", "worst_qoe", "stall_seconds")
FAIRNESSES = (0, 0.2, 0.4, 0.6, 1)


def play(data, model, *options):
    settings = (f"folder={data}", f"qoe.model={model}", "training_traces=")
    cells = ("--scenarios", ROOT / "benchmarks" / "cells", *(f"--set={setting}" for setting in settings))
    return bench("cells", *cells, "--policy", "planner", *options, measures=MEASURES)["cells"]


@measurement(needs_data=True, pinned=PLANNER)
def exact(data):
    return {model: play(data, model, "--rivals", "all") for model in MODELS}


@measurement(needs_data=True, pinned=PLANNER)
def measured(data):
    options = ("--rivals", "none", "--set", "access_point.link_knowledge=measured")
    return {model: play(data, model, *options) for model in MODELS}


@measurement(needs_data=True, pinned=PLANNER)
def fairness(data):
    return play(
        data, "lin", "--rivals", "none", *(f"--scheduler=priced-index,fairness={x}" for x in FAIRNESSES)
    )


def means(entry):
    return [fmean(entry.samples[measure]) for measure in MEASURES]


def curve():
    return {x: policy(fairness(), name) for x, name in zip(FAIRNESSES, fairness()["policies"], strict=True)}


@figure
def scores():
    rows = []
    for model in MODELS:
        rivals = baselines(exact()[model])
        ours = {"**`planner`**": exact()[model], "**`planner`**, measured links": measured()[model]}
        for name, recorded in ours.items():
            planner = policy(recorded, "planner")
            ratios = [a / b for a, b in zip(planner.samples["qoe"], rivals[0].samples["qoe"], strict=True)]
            ratio = (
                f"{planner.score.mean / rivals[0].score.mean:.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
            )
            lead = planner.against(rivals[0])
            figures = (f"{mean:.3f}" for mean in means(planner))
            rows.append([model, name, *figures, f"{lead:+.3f}, {relation(lead).split()[0]}", ratio])
        rows += [
            [model, rival.name, *(f"{mean:.3f}" for mean in means(rival)), "", ""] for rival in rivals[:3]
        ]
    header = ["model", "", "QoE", "worst viewer", "stall s", "against the best rival", "ratio (by cell)"]
    return table(header, rows, names=2)


@figure
def fairest():
    ours, rival = curve()[1], max(baselines(exact()["lin"]), key=lambda entry: means(entry)[1])
    lead = paired_difference(ours.samples["worst_qoe"], rival.samples["worst_qoe"])
    worst = f"{means(ours)[1]:.3f} against {means(rival)[1]:.3f}, a lead of {lead:+.3f}".replace("-", "−")
    return f"{relation(lead)} that of the fairest rival, `{rival.name}`: {worst}"


@figure
def fairness_curve():
    from abrlab.testbed.report.charts import AHEAD, RIVAL
    from abrlab.testbed.report.style import PALETTE

    points, rivals = {x: means(entry)[:2] for x, entry in curve().items()}, baselines(exact()["lin"])

    def draw(canvas):
        axes = canvas.subplots()
        axes.plot(*zip(*points.values(), strict=True), "o-", color=AHEAD, label="planner, by fairness")
        for x, point in points.items():
            axes.annotate(f"{x:g}", point, (5, 4 if x else -12), textcoords="offset points", color=AHEAD)
        fairest = sorted(rivals, key=lambda rival: -means(rival)[1])
        named = list({rival.name: rival for rival in (*rivals[:3], *fairest[:3])}.values())
        for rival, colour, marker in zip(named, PALETTE[1:], "s^Dv<>", strict=False):
            axes.plot(*means(rival)[:2], marker, color=colour, label=rival.name)
        others = [means(rival)[:2] for rival in rivals if rival not in named]
        axes.plot(*zip(*others, strict=True), "x", color=RIVAL, label="the other rivals")
        axes.set(xlabel="Mean QoE lin", ylabel="QoE lin of the worst viewer")
        axes.margins(0.08)
        axes.grid()
        canvas.legend(loc="outside right upper")

    caption = "The worst viewer's QoE against the mean, as fairness goes from 0 to 1, and the rivals"
    return Picture("fairness", caption, save_picture(draw, 7.5, 3.8))
