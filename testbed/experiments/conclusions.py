"""A comparison in words, tables and JSON. The terminal, the report and LaTeX all show these."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from statistics import median
from typing import Any, NamedTuple

from abrlab.testbed.console import notice, print_table
from abrlab.testbed.experiments.compare import Arm, Comparison, Difference
from abrlab.testbed.results.statistics import Estimate
from abrlab.testbed.results.tables import REBUFFER_COLUMN, TIMEOUT_COLUMNS, Row, Table

_MOST_PRINTED = 40
_COLUMNS = {
    "kbit/s": ("mean_bitrate_kbps", ",.0f"),
    "stalled s": ("stall_seconds", ",.2f"),
    **REBUFFER_COLUMN,
    "switches": ("switches", ",.1f"),
    "worst QoE": ("worst_qoe", ".3f"),
    "fairness": ("fairness", ".3f"),
    "power": ("mean_power", ".3f"),
}
_OPTIONAL_COLUMNS = {
    "QoE by time": ("time_weighted_qoe", ".3f"),
    "wasted bytes": ("wasted_bytes", ",.0f"),
    "other kbit/s": ("background_kbps", ",.0f"),
    **TIMEOUT_COLUMNS,
}
"""Shown only if viewers stay for different times, or if some run has any of the others."""
_LEGENDS = {
    "QoE": "± is a 95% confidence interval. Differences are paired, and n.s. means not significant after "
    "correcting for the number of comparisons.",
    "rebuffering": "Rebuffering is stall time over stall time plus playing time.",
    "timeouts": "Timeouts are the requests that a run’s players dropped after waiting too long.",
    "gave up": "Gave up counts a run’s players that stopped with an error.",
    "QoE by time": "QoE by time counts each viewer by how long it stayed.",
    "wasted bytes": "Wasted bytes are those of a viewer’s abandoned downloads.",
    "other kbit/s": "Other kbit/s is what the bulk and web clients got together.",
}
_PAIRING_NOTES = {
    "viewer": "With a single seed, the pairs are viewers. They share a cell, so the interval is only a rough "
    "guide; `abrlab sweep --seeds 10` gives a reliable one.",
    "condition": "With a single seed, or seeds that change nothing, the pairs are the conditions.",
}
_SAME_ON_EVERY_SEED = (
    "Every seed gave identical runs, so this is one observation. On a trace, set "
    'trace_offset = "random", so that each seed starts at another place in it.'
)
_RIVAL_NOUNS = {"published": "published score", "baseline": "baseline"}


class Conclusion(NamedTuple):
    headline: str
    details: list[str]
    has_winner: bool = False


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def relation(difference: Estimate, significant: bool | None = None) -> str:
    """The words for "A is ... B", from A minus B. Without an interval they say only which mean is higher.

    `significant` is the result of a corrected test. By default it is whether the interval excludes zero.
    """
    if difference.margin is None and difference.mean:
        return "above" if difference.mean > 0 else "below"
    if not (difference.significant if significant is None else significant):
        return "level with"
    return "ahead of" if difference.mean > 0 else "behind"


def conclude(comparison: Comparison) -> Conclusion:
    """Which arm won, or why none did."""
    best, *rivals = comparison.ranked or comparison.arms[:1]
    if comparison.scale_conflict:
        found = Conclusion(
            "No winner, as the arms' scores are on different scales", [*comparison.scale_conflict]
        )
    elif comparison.with_role("policy"):
        found = _own_against_rivals([comparison], comparison.failed_runs)
    elif rivals:
        found = _best_against_second(comparison, best, rivals)
    else:
        facts = []
        if "mean_bitrate_kbps" in best.trials[0].figures:
            viewers = plural(len(best.trials[0].names), comparison.item)
            stalled_s, kbps = (best.measure(key).mean for key in ("stall_seconds", "mean_bitrate_kbps"))
            facts.append(f"The mean of {viewers} is {kbps:,.0f} kbit/s, with {stalled_s:.2f} s of stalls.")
        found = Conclusion(f"{best.label} scores a QoE of {best.measure():.3f}", facts)
    for arm in comparison.with_role("oracle"):
        if arm is not best:
            found.details.append(
                f"{arm.label} knows the future and does not compete; it scores {arm.measure():.3f}."
            )
    if left_out := sum(len(arm.trials) - len(arm.counted) for arm in comparison.arms):
        found.details.append(
            "Means and pairs are over the seeds and conditions that every arm finished, which leaves out "
            f"{plural(left_out, 'run')}."
        )
    if comparison.other_scales:
        found.details.append(
            f"Other runs are scored on different scales ({'; '.join(comparison.other_scales)}), so they are "
            "ranked separately and no winner is named between them and these."
        )
    return found


def _best_against_second(comparison: Comparison, best: Arm, rivals: list[Arm]) -> Conclusion:
    second = rivals[0]
    qoe, second_qoe = best.measure().mean, second.measure().mean
    scores = f"Mean QoE is {qoe:.3f} against {second_qoe:.3f}"
    if comparison.failed_runs:
        return _failed(comparison.failed_runs, f"{scores}, for {best.label} and {second.label}.")
    gap = comparison.differences.get(second)
    if gap is None or gap.estimate.margin is None:
        headline = f"No significance test for {best.label} against {second.label}"
        return Conclusion(headline, [f"{scores}.", _why_untested(comparison, gap, second)])
    gain, margin = -gap.estimate.mean, gap.estimate.margin
    share = f", a gain of {gain / second_qoe:.1%}" if _is_behind(gap) and gain < 10 * second_qoe else ""
    details = [
        f"{scores}{share}. The 95% confidence interval of the difference is {gain - margin:+z.3f} to "
        f"{gain + margin:+z.3f}, paired over {plural(gap.estimate.samples, gap.unit)}."
    ]
    if gap.unit in _PAIRING_NOTES:
        details.append(_PAIRING_NOTES[gap.unit])
    if margin < 1e-9:
        details.append("Every seed gave the same difference, so more seeds would add nothing.")
    beaten = sum(_is_behind(comparison.differences.get(rival)) for rival in rivals)
    won = beaten == len(rivals)
    if len(rivals) > 1:
        share = "all the" if won else f"{beaten or 'none'} of the {len(rivals)}"
        details.append(
            f"{best.label} is significantly ahead of {share} other arms, after Holm’s correction for "
            f"{comparison.pair_count:,} comparisons."
        )
    if _is_behind(gap):
        outcome = f"{'wins' if won else 'leads'}, by {gain:.3f} ± {margin:.3f} QoE"
        return Conclusion(f"{best.label} {outcome} over {second.label}", details, won)
    return Conclusion(f"The difference between {best.label} and {second.label} is not significant", details)


def _failed(runs: int, scores: str) -> Conclusion:
    advice = "The runs that finished may be the easy ones. Fix the failure, or leave that arm out."
    return Conclusion(f"No winner, as {plural(runs, 'run')} failed", [scores, advice])


def _why_untested(comparison: Comparison, gap: Difference | None, second: Arm) -> str:
    if not comparison.has_runs:
        return "Every trace gives the same difference, so there is no confidence interval."
    if gap and second.ignores_seed:
        return _SAME_ON_EVERY_SEED
    why = "One run each gives a single observation" if gap else "The arms share no seed"
    return f"{why}, so there is no confidence interval; `abrlab sweep --seeds 10` gives one."


def _is_behind(gap: Difference | None) -> bool:
    return gap is not None and gap.significant and gap.estimate.mean < 0


def conclude_bench(stored: Row, sets: Sequence[Comparison]) -> Conclusion:
    """Over all the sets of a bench. `stored` is its `bench.json`."""
    return _own_against_rivals(sets, len(stored.get("failures", ())))


def _own_against_rivals(sets: Sequence[Comparison], failed_runs: int) -> Conclusion:
    """How each of the user's policies compares with the best baseline and the best published score."""
    if failed_runs:
        return _failed(failed_runs, "Scores are over the cells or traces that every scored policy finished.")
    sentences = [sentence for label in own_labels(sets) for sentence in _against_rivals(label, sets)]
    if not sentences:  # There are no rivals.
        sentences = [
            f"{one.label} scores a QoE of {one.measure():.3f}" for one in sets[0].with_role("policy")
        ]
    return Conclusion(sentences[0], [f"{sentence}." for sentence in sentences[1:]])


def _against_rivals(label: str, sets: Sequence[Comparison]) -> Iterator[str]:
    for role, noun in _RIVAL_NOUNS.items():
        found = [(one, *pair) for one in sets if (pair := against_best(one, label, role))]
        relations = [relation(gap.estimate, gap.significant) for *_, gap in found]
        if len(found) == 1:
            [(one, best, gap)] = found
            name = best.label.removesuffix(" (published)")
            lead = f"{gap.estimate:+z{_digits(one)}}"
            if gap.estimate.significant and not gap.significant:
                lead += ", which is not significant after correcting for the number of comparisons"
            yield f"{label} is {relations[0]} the best {noun}, {name}: {lead}"
        elif found:
            words = sorted(set(relations), key=lambda word: (-relations.count(word), word))
            first, *others = (f"{word} {{}} on {relations.count(word)}" for word in words)
            parts = [first.format(f"the best {noun}") + f" of {len(found)} sets"]
            yield f"{label} is {', '.join(parts + [other.format('it') for other in others])}"


def against_best(comparison: Comparison, label: str, role: str) -> tuple[Arm, Difference] | None:
    """The best arm with this role, and the lead over it of the arm with this label."""
    arm, others = comparison.arm(label), comparison.with_role(role)
    difference = arm and others and comparison.difference(arm, others[0])
    return (others[0], difference) if difference else None


def difference_text(gap: Difference | None, digits: str = ".3f") -> str:
    if gap is None:
        return "not paired"
    return f"{gap.estimate:+z{digits}}" + " (n.s.)" * (
        gap.estimate.margin is not None and not gap.significant
    )


def _digits(comparison: Comparison) -> str:
    """Three decimals; in a bench, whose scores can be in the thousands, four figures of the best score."""
    best = max(abs(comparison.arms[0].measure().mean), 1) if comparison.is_bench else 1
    return f".{max(3 - int(math.log10(best)), 0)}f"


def _columns(comparison: Comparison) -> dict[str, tuple[str, str]]:
    runs = [trial.figures for trial in comparison.trials if trial.role != "published"]

    def is_informative(key: str) -> bool:
        if key == "time_weighted_qoe":
            return any(abs(run[key] - run["qoe"]) > 0.01 * max(abs(run["qoe"]), 0.1) for run in runs)
        return any(run[key] for run in runs)

    return {
        name: (key, spec)
        for name, (key, spec) in (_COLUMNS | _OPTIONAL_COLUMNS).items()
        if runs and all(key in run for run in runs) and (name in _COLUMNS or is_informative(key))
    }


def _mean(arm: Arm, figure: str) -> float | None:
    return arm.measure(figure).mean if figure in arm.trials[0].figures else None


def ranking(comparison: Comparison, title: str = "") -> Table:
    """A row for each arm, best first."""
    reference, columns, digits = comparison.reference, _columns(comparison), _digits(comparison)
    compared = len(comparison.arms) > 1 and not comparison.scale_conflict
    against, itself = (reference.label, "") if comparison.is_bench else ("the best", "best")
    rows = [
        [
            arm.label,
            f"{arm.measure():{digits}}",
            *[itself if arm is reference else difference_text(comparison.differences.get(arm), digits)]
            * compared,
            *(
                "" if (mean := _mean(arm, key)) is None else f"{mean:{spec}}"
                for key, spec in columns.values()
            ),
        ]
        for arm in comparison.arms
    ]
    header = ["policy" if comparison.is_bench else "arm", "QoE", *[f"against {against}"] * compared, *columns]
    legend = " ".join(words for heading, words in _LEGENDS.items() if heading in header)
    if comparison.is_bench:
        return _with_own_rows(Table(title, header, rows, legend, bold=[(0, 1)]), [comparison])
    return Table(title, header, rows, legend, arms=[arm.name for arm in comparison.arms])


def bench_tables(stored: Row, sets: Sequence[Comparison]) -> Iterator[Table]:
    """The tables of a bench. `stored` is its `bench.json`."""
    if len(sets) == 1:
        table = ranking(sets[0], sets[0].trials[0].scenario)
        yield table._replace(caption=f"{stored.get('caption', '')} {table.caption}".strip())
    elif sets:
        yield _with_own_rows(_scores_by_set(sets, stored.get("caption", "")), sets)
        if any(one.with_role("baseline") for one in sets):
            yield _leads_by_set(sets)
    for leads in filter(None, (one["leads"] for one in stored["sets"])):
        caption = (
            "The lead in QoE over the best rival of each cell, as a share of that rival's QoE. "
            "The rival is chosen after the fact, so a lead of zero is already a good result."
        )
        header = ["policy", "median lead", "least", "most", "cells behind by over 3%", "by over 10%"]
        yield Table(
            "Cell by cell", header, [[name, *lead_cells(its)] for name, its in leads.items()], caption
        )


def own_labels(sets: Sequence[Comparison]) -> list[str]:
    """The labels of the user's policies in a bench."""
    return list(dict.fromkeys(arm.label for one in sets for arm in one.with_role("policy")))


def _with_own_rows(table: Table, sets: Sequence[Comparison]) -> Table:
    return table._replace(own=[n for n, row in enumerate(table.rows) if row[0] in own_labels(sets)])


def _scores_by_set(sets: Sequence[Comparison], caption: str) -> Table:
    played = (trial for one in sets for trial in one.trials if trial.role != "published")
    labels = list(dict.fromkeys(trial.settings["policy"] for trial in played))
    published = [next(iter(one.with_role("published")), None) for one in sets]
    arms = [*([one.arm(label) for one in sets] for label in labels), published]
    means = [[arm and arm.measure().mean for arm in row] for row in arms]
    rows = [
        [label, *("" if mean is None else f"{mean:.1f}" for mean in row)]
        for label, row in zip([*labels, "best published"], means, strict=True)
    ]
    rows.append(
        ["published by", *(arm.label.removesuffix(" (published)") if arm else "" for arm in published)]
    )
    bold = [
        (number, column)
        for number, row in enumerate(means)
        for column, (mean, one) in enumerate(zip(row, sets, strict=True), 1)
        if mean == one.arms[0].measure().mean
    ]
    return Table("Scores", ["policy", *(one.trials[0].scenario for one in sets)], rows, caption, bold=bold)


def _leads_by_set(sets: Sequence[Comparison]) -> Table:
    labels, rows = own_labels(sets), []
    for one in sets:
        if baselines := one.with_role("baseline"):
            leads = (against_best(one, label, "baseline") for label in labels)
            cells = (difference_text(lead[1], ".1f") if lead else "" for lead in leads)
            rows.append([one.trials[0].scenario, baselines[0].label, *cells])
    caption = f"Each policy's score minus that of the set's best baseline. {_LEGENDS['QoE']}"
    return Table("Against the best baseline", ["set", "best baseline", *labels], rows, caption, names=2)


def lead_cells(leads: Sequence[float]) -> list[str]:
    """The median, the least and the most, then how many cells are behind by over 3% and by over 10%."""
    shares = (f"{pick(leads):+.1%}".replace("-", "−") for pick in (median, min, max))
    return [*shares, *(str(sum(lead < -share for lead in leads)) for share in (0.03, 0.1))]


def show_table(table: Table) -> None:
    rows = [[f"{row[0]} (yours)" if n in table.own else row[0], *row[1:]] for n, row in enumerate(table.rows)]
    print_table(table.title, table.header, rows, table.names)


def show_conclusion(conclusion: Conclusion) -> None:
    print(f"{conclusion.headline}.", *conclusion.details, sep="\n")


def show_comparison(comparison: Comparison, title: str) -> None:
    """Print the ranking and the conclusion."""
    title += f", the best {_MOST_PRINTED} arms" * (len(comparison.arms) > _MOST_PRINTED)
    table = ranking(comparison, title)
    show_table(table._replace(rows=table.rows[:_MOST_PRINTED]))
    show_conclusion(conclude(comparison))


def by_cause(failures: Iterable[tuple[str, str]]) -> list[tuple[str, list[str]]]:
    """From (run, cause) pairs, each cause with its runs."""
    runs = defaultdict(list)
    for run, cause in failures:
        runs[cause].append(run)
    return list(runs.items())


def show_failures(failures: Iterable[tuple[str, str]]) -> None:
    for cause, runs in by_cause(failures)[:_MOST_PRINTED]:
        more = [f"and {len(runs) - _MOST_PRINTED:,} more"] * (len(runs) > _MOST_PRINTED)
        notice("\n".join([*(f"FAILED: {run}" for run in runs[:_MOST_PRINTED]), *more, f"  {cause.rstrip()}"]))


def comparison_json(comparison: Comparison) -> Row:
    conclusion = conclude(comparison)
    return {"verdict": conclusion.headline, "details": conclusion.details, "arms": arm_rows(comparison)}


def arm_rows(comparison: Comparison) -> list[Row]:
    """The ranking as data."""
    figures = ["qoe_quality", "qoe_stalls", "qoe_switches"] * (not comparison.is_bench)
    figures += [key for key, _ in (_columns(comparison) | TIMEOUT_COLUMNS).values()]
    rows = []
    for arm in comparison.arms:
        gap = comparison.differences.get(arm)
        rows.append(
            {"scale": comparison.scale, "arm": arm.label, "runs": len(arm.counted)}
            | ({"role": arm.role} if comparison.is_bench else {})
            | _with_interval("qoe", arm.measure())
            | _with_interval("difference", gap.estimate if gap else None)
            | {"paired_by": gap and gap.unit, "pairs": gap and gap.estimate.samples}
            | {"significant": gap and gap.significant, "p_value": gap and gap.p_value}
            | {figure: _mean(arm, figure) for figure in figures}
        )
    return rows


def _with_interval(name: str, estimate: Estimate | None) -> dict[str, Any]:
    low, high = (estimate and estimate.interval) or (None, None)
    return {name: estimate and estimate.mean, f"{name}_low": low, f"{name}_high": high}
