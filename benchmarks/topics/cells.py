"""The ordinary cells: the planner against every rival, and the paper's pair against RobustMPC."""

from statistics import fmean, median

from bench_command import Scores, baselines, bench, policy
from measuring import PLANNER, figure, measurement
from wording import Picture, relation, save_picture, signed, table

from abrlab.testbed.bench.cells import KINDS
from abrlab.testbed.bench.rivals import lead
from abrlab.testbed.experiments.conclusions import lead_cells
from abrlab.testbed.results.statistics import paired_difference

SEED, CELLS, CELLS_A_KIND = 1000, 60, 12
MEASURES = ("qoe", "worst_qoe", "stall_seconds")
LEAD_COLUMNS = [
    "median lead",
    "least",
    "most",
    "cells behind by over 3%",
    "by over 10%",
    "lead of the worst viewer",
    "stall s, more",
]
FROM_THE_LITERATURE = ("festive", "panda", "nova", "avis", "minerva")


def play(*options, cells=CELLS):
    return bench("cells", "--seed", SEED, "--cells", cells, *options, measures=MEASURES)["cells"]


@measurement(pinned=PLANNER)
def ordinary():
    return play("--policy", "planner", "--rivals", "all")


@measurement(pinned=PLANNER)
def other_kinds():
    options = ("--policy", "planner", "--rivals", "simple", "--kind")
    return {
        kind: play(*options, kind, cells=CELLS_A_KIND)
        for kind in KINDS
        if kind not in ("ordinary", "realistic")
    }


@measurement(pinned=["controller/slot_model"])
def paper_pair():
    return play("--policy", "threshold", "--rivals", "none")


def best_in_each_cell(rivals):
    """With hindsight: one entry that has, for each cell, the figures of the rival with the highest QoE."""
    cells = range(len(rivals[0].samples["qoe"]))
    winners = [max(rivals, key=lambda rival: rival.samples["qoe"][cell]) for cell in cells]
    samples = {key: [rival.samples[key][cell] for cell, rival in enumerate(winners)] for key in MEASURES}
    return Scores("the best rival of each cell", samples)


def leads(ours, rival):
    return list(map(lead, ours.samples["qoe"], rival.samples["qoe"]))


def gap(ours, rival, measure):
    return paired_difference(ours.samples[measure], rival.samples[measure])


def against_the_best(ours, rivals):
    """The cells of `LEAD_COLUMNS`."""
    best = best_in_each_cell(rivals)
    return [*lead_cells(leads(ours, best)), *(f"{gap(ours, best, measure):+.2f}" for measure in MEASURES[1:])]


def planner_and_rivals():
    rivals = baselines(ordinary())
    return policy(ordinary(), "planner"), best_in_each_cell(rivals), rivals


@figure
def sample():
    return f"{len(planner_and_rivals()[0].samples['qoe'])} cells of seed {SEED}"


@figure
def headline():
    planner, best, rivals = planner_and_rivals()
    shares = leads(planner, best)
    middle, least, most, behind, _ = lead_cells(shares)
    return (
        f"In {CELLS} ordinary cells drawn at random, it is {relation(planner.against(best))} the best of "
        f"{len(rivals)} rivals, picked for each cell with hindsight. Its lead in QoE is "
        f"**{middle} in the median cell**, and runs from {least} to {most}. "
        f"It is behind in {sum(share < 0 for share in shares)} of the cells, and by over 3% in {behind}."
    )


@figure
def stalls_and_worst():
    planner, best, _ = planner_and_rivals()
    stalls, worst = gap(planner, best, "stall_seconds"), gap(planner, best, "worst_qoe")
    length = (
        "about as long as" if not stalls.significant else "longer than" if stalls.mean > 0 else "less than"
    )
    means = {key: [fmean(entry.samples[key]) for entry in (planner, best)] for key in MEASURES}
    return (
        f"a viewer stalls {length} under each cell's best rival "
        + "({:.2f} s against {:.2f} s), and the worst viewer is ".format(*means["stall_seconds"])
        + f"{relation(worst)} that rival's "
        + signed("(QoE {:.2f} against {:.2f})".format(*means["worst_qoe"]))
    )


@figure
def by_field():
    planner, _, rivals = planner_and_rivals()
    tuned = [rival for rival in rivals if rival.name.endswith("(tuned)")]
    fields = {
        "the simple rivals": [rival for rival in rivals if rival not in tuned],
        "those from the literature, tuned": [r for r in tuned if r.name.startswith(FROM_THE_LITERATURE)],
        "all the tuned rivals": tuned,
        "every rival": rivals,
    }
    rows = []
    for name, field in filter(lambda named: named[1], fields.items()):
        rows.append([f"{name} ({len(field)})", *against_the_best(planner, field)])
    return table(["against the best of", *LEAD_COLUMNS], rows)


@figure
def by_kind():
    rows = [
        [f"`{kind}`", CELLS_A_KIND, *against_the_best(policy(played, "planner"), baselines(played))]
        for kind, played in other_kinds().items()
    ]
    return table(["kind", "cells", *LEAD_COLUMNS], rows)


@figure
def by_rival():
    planner, _, rivals = planner_and_rivals()
    rows = [
        [
            entry.name,
            *(f"{fmean(entry.samples[measure]):.2f}" for measure in MEASURES),
            *(
                ["", ""]
                if entry is planner
                else [f"{planner.against(entry):+.2f}", lead_cells(leads(planner, entry))[0]]
            ),
        ]
        for entry in sorted([planner, *rivals], key=lambda entry: -entry.score.mean)
    ]
    return table(["", "QoE", "worst viewer", "stall s", "the planner's lead", "in the median cell"], rows)


@figure
def threshold():
    ours = policy(paper_pair(), "threshold")
    rival = next(entry for entry in baselines(ordinary()) if entry.name == "robust-mpc, round-robin")
    middle, least, most, behind, _ = lead_cells(leads(ours, rival))
    best = lead_cells(leads(ours, planner_and_rivals()[1]))[0]
    return (
        f"{relation(ours.against(rival))} `robust-mpc` with `round-robin` in mean QoE "
        f"({signed(f'{ours.against(rival):+.2f}')}). Its lead is {middle} in the median cell, and runs "
        f"from {least} to {most}; it is over 3% behind in {behind} of the cells. "
        f"Against the best rival of each cell, its median lead is {best}"
    )


@figure
def picture():
    from abrlab.testbed.report.charts import AHEAD, BEHIND, draw_leads
    from abrlab.testbed.report.style import INK

    planner, best, rivals = planner_and_rivals()
    closest = sorted(rivals, key=lambda rival: median(leads(planner, rival)))[:8]

    def draw(canvas):
        by_cell, by_name = canvas.subplots(1, 2, width_ratios=(2, 1), gridspec_kw={"wspace": 0.08})
        draw_leads(by_cell, leads(planner, best))
        by_cell.set_title(f"The planner against the best of {len(rivals)} rivals", fontweight="bold")
        medians = [median(leads(planner, rival)) for rival in closest]
        colours = [AHEAD if share >= 0 else BEHIND for share in medians]
        bars = by_name.barh([rival.name for rival in closest], medians, height=0.66, color=colours)
        by_name.bar_label(bars, [signed(f"{share:+.1%}") for share in medians], padding=4, color=INK)
        by_name.set_title("Median lead, by rival", fontweight="bold")
        by_name.set(xticks=[], xmargin=0.35, ylim=(len(closest) - 0.4, -0.6))
        by_name.tick_params(length=0, labelcolor=INK)
        by_name.spines[:].set_visible(False)

    caption = "The planner's lead in each ordinary cell, and over each of its closest rivals"
    return Picture("ordinary-cells", caption, save_picture(draw, 9.0, 3.3))
