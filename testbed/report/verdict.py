"""The answer in words, and the ranking behind it."""

from typing import Any, NamedTuple

from abrlab.testbed.console import print_table
from abrlab.testbed.report.comparison import Arm, Comparison, Gap
from abrlab.testbed.results.statistics import Estimate
from abrlab.testbed.results.tables import Row

_MOST_PRINTED = 40
_COLUMNS = {
    "kbit/s": ("mean_bitrate_kbps", ",.0f"),
    "stalled s": ("stall_seconds", ",.2f"),
    "switches": ("switches", ",.1f"),
    "worst QoE": ("worst_qoe", ".3f"),
    "fairness": ("fairness", ".3f"),
    "power": ("mean_power", ".3f"),
}
_SPECIAL_COLUMNS = {
    "QoE by time": ("time_weighted_qoe", ".3f"),
    "wasted bytes": ("wasted_bytes", ",.0f"),
    "other kbit/s": ("background_kbps", ",.0f"),
}
"""Shown only where they say something: if stays differ, downloads are given up, or other traffic competes."""
_UNIT_CAVEATS = {
    "viewer": "With a single seed, the pairs are viewers. They share a cell, so the interval is a rough "
    "guide; `abrlab sweep --seeds 10` gives a firm one.",
    "condition": "With a single seed, or seeds that change nothing, the pairs are the conditions.",
}
_SAME_ON_EVERY_SEED = (
    "Every seed gave the very same runs, so this is one observation. On a trace, set "
    'trace_offset = "random", so that each seed starts at another place in it.'
)


class Verdict(NamedTuple):
    headline: str
    details: list[str]
    decided: bool = False


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def verdict(comparison: Comparison) -> Verdict:
    best, *rivals = [arm for arm in comparison.arms if not arm.yardstick] or comparison.arms[:1]
    if comparison.scale_conflict:
        found = Verdict(
            "No winner, as the arms' scores are on different scales", [*comparison.scale_conflict]
        )
    elif not rivals:
        viewers = counted(len(best.trials[0].names), "trace" if comparison.replayed else "viewer")
        stalled_s, kbps = (best.measure(key).mean for key in ("stall_seconds", "mean_bitrate_kbps"))
        facts = f"The mean of {viewers} is {kbps:,.0f} kbit/s, with {stalled_s:.2f} s of stalls."
        found = Verdict(f"{best.label} scores a QoE of {best.measure():.3f}", [facts])
    else:
        found = _contest(comparison, best, rivals)
    for arm in comparison.arms:
        if arm.yardstick and arm is not best:
            found.details.append(
                f"{arm.label} knows the future and does not compete; it scores {arm.measure():.3f}."
            )
    if left_out := sum(len(arm.trials) - len(arm.counted) for arm in comparison.arms):
        found.details.append(
            "Means and pairs are over the seeds and conditions that every arm finished, which leaves out "
            f"{counted(left_out, 'run')}."
        )
    if comparison.other_scales:
        found.details.append(
            f"Other runs are scored on different scales ({'; '.join(comparison.other_scales)}), so they are "
            "ranked separately and no winner is named between them and these."
        )
    return found


def _contest(comparison: Comparison, best: Arm, rivals: list[Arm]) -> Verdict:
    second = rivals[0]
    qoe, second_qoe = best.measure().mean, second.measure().mean
    scores = f"Mean QoE is {qoe:.3f} against {second_qoe:.3f}"
    if comparison.failed_runs:
        return Verdict(
            f"No winner, as {counted(comparison.failed_runs, 'run')} failed",
            [
                f"{scores}, for {best.label} and {second.label}.",
                "The runs that finished may be the easy ones. Mend the failure, or leave that arm out.",
            ],
        )
    gap = comparison.gaps.get(second)
    if gap is None or gap.estimate.margin is None:
        headline = f"No significance test for {best.label} against {second.label}"
        return Verdict(headline, [f"{scores}.", _why_untested(comparison, gap, second)])
    gain, margin = -gap.estimate.mean, gap.estimate.margin
    share = f", a gain of {gain / second_qoe:.1%}" if _is_behind(gap) and gain < 10 * second_qoe else ""
    details = [
        f"{scores}{share}. The 95% confidence interval of the difference is {gain - margin:+z.3f} to "
        f"{gain + margin:+z.3f}, paired over {counted(gap.estimate.samples, gap.unit)}."
    ]
    if gap.unit in _UNIT_CAVEATS:
        details.append(_UNIT_CAVEATS[gap.unit])
    if margin < 1e-9:
        details.append("Every seed gave the same difference, so more seeds would add nothing.")
    beaten = sum(_is_behind(comparison.gaps.get(rival)) for rival in rivals)
    won = beaten == len(rivals)
    if len(rivals) > 1:
        share = "all the" if won else f"{beaten or 'none'} of the {len(rivals)}"
        details.append(
            f"{best.label} is significantly ahead of {share} other arms, after Holm’s correction for "
            f"{comparison.comparisons:,} comparisons."
        )
    if _is_behind(gap):
        outcome = f"{'wins' if won else 'leads'}, by {gain:.3f} ± {margin:.3f} QoE"
        return Verdict(f"{best.label} {outcome} over {second.label}", details, won)
    return Verdict(f"The difference between {best.label} and {second.label} is not significant", details)


def _why_untested(comparison: Comparison, gap: Gap | None, second: Arm) -> str:
    if comparison.replayed:
        return "The traces give one and the same difference, so there is no confidence interval."
    if gap and second.ignores_seed:
        return _SAME_ON_EVERY_SEED
    why = "One run each gives a single observation" if gap else "The arms share no seed"
    return f"{why}, so there is no confidence interval; `abrlab sweep --seeds 10` gives one."


def _is_behind(gap: Gap | None) -> bool:
    return gap is not None and gap.significant and gap.estimate.mean < 0


def gap_text(gap: Gap | None) -> str:
    if gap is None:
        return "not paired"
    return f"{gap.estimate:+z.3f}" + " (n.s.)" * (gap.estimate.margin is not None and not gap.significant)


def _columns(comparison: Comparison) -> dict[str, tuple[str, str]]:
    runs = [trial.figures for trial in comparison.trials]

    def tells(key: str) -> bool:
        if key == "time_weighted_qoe":
            return any(abs(run[key] - run["qoe"]) > 0.01 * max(abs(run["qoe"]), 0.1) for run in runs)
        return any(run[key] for run in runs)

    return {
        name: (key, spec)
        for name, (key, spec) in (_COLUMNS | _SPECIAL_COLUMNS).items()
        if all(key in run for run in runs) and (name in _COLUMNS or tells(key))
    }


def ranking(comparison: Comparison) -> tuple[list[str], list[list[str]]]:
    """The header, and a row for each arm, best first."""
    best, compared = comparison.arms[0], len(comparison.arms) > 1 and not comparison.scale_conflict
    columns = _columns(comparison)
    rows = [
        [
            arm.label,
            f"{arm.measure():.3f}",
            *["best" if arm is best else gap_text(comparison.gaps.get(arm))] * compared,
            *(format(arm.measure(figure).mean, spec) for figure, spec in columns.values()),
        ]
        for arm in comparison.arms
    ]
    return ["arm", "QoE", *["against the best"] * compared, *columns], rows


def print_verdict(comparison: Comparison, title: str) -> None:
    """The ranking and the answer, on the terminal."""
    header, rows = ranking(comparison)
    print_table(
        title + f", the best {_MOST_PRINTED} arms" * (len(rows) > _MOST_PRINTED), header, rows[:_MOST_PRINTED]
    )
    answer = verdict(comparison)
    print(f"{answer.headline}.", *answer.details, sep="\n")


def comparison_json(comparison: Comparison) -> Row:
    answer = verdict(comparison)
    return {"verdict": answer.headline, "details": answer.details, "arms": arm_rows(comparison)}


def arm_rows(comparison: Comparison) -> list[Row]:
    """The ranking as data."""
    rows = []
    figures = (
        "qoe_quality",
        "qoe_stalls",
        "qoe_switches",
        *(key for key, _ in _columns(comparison).values()),
    )
    for arm in comparison.arms:
        gap = comparison.gaps.get(arm)
        rows.append(
            {"scale": comparison.scale, "arm": arm.label, "runs": len(arm.counted)}
            | _with_interval("qoe", arm.measure())
            | _with_interval("difference", gap.estimate if gap else None)
            | {"paired_by": gap and gap.unit, "pairs": gap and gap.estimate.samples}
            | {"significant": gap and gap.significant, "p_value": gap and gap.p_value}
            | {figure: arm.measure(figure).mean for figure in figures}
        )
    return rows


def _with_interval(name: str, estimate: Estimate | None) -> dict[str, Any]:
    low, high = (estimate and estimate.interval) or (None, None)
    return {name: estimate and estimate.mean, f"{name}_low": low, f"{name}_high": high}
