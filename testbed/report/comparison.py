"""Trials grouped into arms, and the arms measured against each other.

An arm is a contender: a policy, a scheduler, their parameters. Whatever else varies is a condition that every
arm meets. Where no contender varies, the scenarios are the arms, or else the settings that do vary.
"""

from collections import defaultdict
from collections.abc import Container, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, starmap
from math import comb
from statistics import fmean
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from abrlab.testbed.report.scales import scale_conflict
from abrlab.testbed.report.trials import Study, Trial
from abrlab.testbed.results.statistics import CONFIDENCE, Estimate, holm, mean_interval
from abrlab.testbed.results.tables import format_value

SCENARIO = "scenario"
_NAMED_BY_VALUE = (SCENARIO, "arm", "policy", "scheduler", "engine", "folder")
_MOST_CROSSED = 20
"""Pairs among lower arms count as not significant, which can only make the correction stricter."""

Grouping = TypeVar("Grouping", bound=Hashable)
Levels = tuple[str, ...]
Block = tuple[Levels, int]
"""A condition and a seed: what arms are paired on."""


def level(trial: Trial, factor: str) -> str:
    return trial.scenario if factor == SCENARIO else format_value(trial.settings.get(factor))


def levels(trial: Trial, factors: Iterable[str]) -> Levels:
    return tuple(level(trial, factor) for factor in factors)


def label(factors: Sequence[str], values: Levels) -> str:
    """Such as "bola + round-robin" or "count=8"."""
    ends = [factor.rpartition(".")[2] for factor in factors]
    words = []
    for factor, end, value in zip(factors, ends, values, strict=True):
        if ends.count(end) > 1:
            words.append(f"{factor.removeprefix('clients.')}={value}")
        else:
            words.append(value if end in _NAMED_BY_VALUE else f"{end}={value}")
    return " + ".join(words)


def grouped(trials: Iterable[Trial], factors: Sequence[str]) -> dict[Levels, list[Trial]]:
    groups = defaultdict(list)
    for trial in trials:
        groups[levels(trial, factors)].append(trial)
    return dict(groups)


def _means(pairs: Iterable[tuple[Grouping, float]]) -> dict[Grouping, float]:
    values = defaultdict(list)
    for key, value in pairs:
        values[key].append(value)
    return {key: fmean(some) for key, some in values.items()}


class Gap(NamedTuple):
    """One arm's QoE less another's."""

    estimate: Estimate
    unit: str
    """What a pair was: a seed, condition, viewer or trace. A "run" is one observation, and gives no test."""
    p_value: float = 1.0
    """Corrected for the number of comparisons."""

    @property
    def significant(self) -> bool:
        return self.p_value < 1 - CONFIDENCE


@dataclass(eq=False)
class Arm:
    """One contender's trials."""

    name: Levels
    label: str
    trials: list[Trial]
    conditions: Sequence[str]
    common: Container[Block] = ()
    """The blocks that every arm finished. If there are any, figures are over these alone."""

    @property
    def yardstick(self) -> bool:
        return self.trials[0].yardstick

    @cached_property
    def counted(self) -> dict[Trial, Block]:
        blocks = {trial: _block(trial, self.conditions) for trial in self.trials}
        return {trial: block for trial, block in blocks.items() if block in self.common} or blocks

    @cached_property
    def ignores_seed(self) -> bool:
        """Whether it ran on several seeds, and they all gave the very same run."""
        runs = {(block[0], repr(trial.figures | {"seed": 0})) for trial, block in self.counted.items()}
        return len(runs) == len({condition for condition, _ in runs}) < len(self.blocks())

    def blocks(self, figure: str = "qoe") -> dict[Block, float]:
        return _means((block, trial.figures[figure]) for trial, block in self.counted.items())

    def measure(self, figure: str = "qoe") -> Estimate:
        """The mean, with an interval over seeds, or else over the viewers of a lone run."""
        blocks = self.blocks(figure)
        by_seed = _means((seed, value) for (_, seed), value in blocks.items())
        if len(by_seed) > 1 and not self.ignores_seed:
            return mean_interval(by_seed.values())
        if len(self.counted) == 1 and figure in self.trials[0].viewers:
            return mean_interval(self.viewers(figure).tolist())
        return Estimate(fmean(blocks.values()), None, 1)

    def measure_group(self, name: str, figure: str) -> Estimate | None:
        """The same for one group, over the runs in which it has that figure."""
        by_seed = _means(
            (trial.seed, trial.groups[name][figure])
            for trial in self.counted
            if figure in trial.groups.get(name, ())
        )
        return mean_interval(by_seed.values()) if by_seed else None

    def viewers(self, figure: str) -> NDArray[np.float64]:
        return np.concatenate([trial.viewers[figure] for trial in self.counted])

    def against(self, other: "Arm") -> Gap | None:
        """On what both met, not yet tested. None if they met nothing alike."""
        theirs = other.blocks()
        shared = {block: qoe - theirs[block] for block, qoe in self.blocks().items() if block in theirs}
        if not shared:
            return None
        replayed, repeated = self.trials[0].folder is None, self.ignores_seed and other.ignores_seed
        # Runs on one seed share their luck, so each seed gives one sample.
        by_seed = _means((seed, gap) for (_, seed), gap in shared.items())
        if len(by_seed) > 1 and not (replayed or repeated):
            return Gap(mean_interval(by_seed.values()), "seed")
        unit, gaps = "condition", [*_means((met, gap) for (met, _), gap in shared.items()).values()]
        if replayed or (len(gaps) == 1 and not repeated):
            own, others = self._by_viewer(shared), other._by_viewer(shared)
            if own.keys() == others.keys():
                unit, gaps = "trace" if replayed else "viewer", [own[name] - others[name] for name in own]
        if max(gaps) - min(gaps) < 1e-9:  # Copies of one observation are still one.
            return Gap(Estimate(fmean(gaps), None, 1), "run")
        return Gap(mean_interval(gaps), unit)

    def _by_viewer(self, blocks: Container[Block]) -> dict[tuple[Levels, str], float]:
        return _means(
            ((block[0], name), qoe)
            for trial, block in self.counted.items()
            if block in blocks
            for name, qoe in zip(trial.names, trial.viewers["qoe"].tolist(), strict=True)
        )


def _block(trial: Trial, conditions: Sequence[str]) -> Block:
    return levels(trial, conditions), trial.seed


@dataclass(eq=False)
class Comparison:
    """Trials on one scale."""

    trials: list[Trial]
    factors: list[str]
    """Those that make an arm."""
    conditions: list[str]
    failed_runs: int = 0
    siblings: int = 1
    """How many like it are read side by side, which multiplies the number of comparisons."""
    other_scales: Sequence[str] = ()
    """Those of the study's other runs, which are ranked separately."""

    @cached_property
    def scale_conflict(self) -> list[str]:
        """Why the arms' scores cannot be compared, if they cannot. Conditions may differ in scale."""
        if len(grouped(self.trials, self.factors)) == 1:
            return []
        blocks = defaultdict(list)
        for trial in self.trials:
            blocks[_block(trial, self.conditions)].append(trial.scoring)
        paired = [scorings for scorings in blocks.values() if len(scorings) > 1]
        return scale_conflict(paired or [[trial.scoring for trial in self.trials]])

    @cached_property
    def arms(self) -> list[Arm]:
        """Best first, on the seeds and conditions that all finished, so that a missing run flatters none."""
        groups = grouped(self.trials, self.factors)
        common = set.intersection(*({_block(t, self.conditions) for t in some} for some in groups.values()))
        arms = [
            Arm(name, label(self.factors, name), trials, self.conditions, common)
            for name, trials in groups.items()
        ]
        if self.scale_conflict:
            return arms
        return sorted(arms, key=lambda arm: (arm.yardstick, -round(fmean(arm.blocks().values()), 12)))

    @cached_property
    def gaps(self) -> dict[Arm, Gap]:
        """Each other arm's from the best, where they can be paired.

        The best was picked after the fact, so the correction is for all pairs of arms, not for its own.
        """
        if self.scale_conflict:
            return {}
        best, *others = self.arms
        gaps = {arm: gap for arm in others if (gap := arm.against(best))}
        rivals = [arm for arm in others if not arm.yardstick]
        between = filter(None, starmap(Arm.against, combinations(rivals[:_MOST_CROSSED], 2)))
        tested = [arm for arm in rivals if arm in gaps]
        p_values = [gap.estimate.p_value for gap in (*map(gaps.__getitem__, tested), *between)]
        corrected = dict(zip(tested, holm(p_values, self.comparisons), strict=False))
        return {a: gap._replace(p_value=corrected.get(a, gap.estimate.p_value)) for a, gap in gaps.items()}

    @property
    def comparisons(self) -> int:
        return self.siblings * comb(sum(not arm.yardstick for arm in self.arms), 2)

    @property
    def scale(self) -> str:
        return self.trials[0].scale

    @property
    def replayed(self) -> bool:
        return self.trials[0].folder is None

    def by_condition(self) -> dict[str, "Comparison"]:
        parts = grouped(self.trials, self.conditions)
        return {
            label(self.conditions, condition): Comparison(trials, self.factors, [], siblings=len(parts))
            for condition, trials in parts.items()
        }


def compare(study: Study) -> list[Comparison]:
    """A comparison for each scale."""
    scales = dict.fromkeys(trial.scale for trial in study.trials)
    parts = [_comparison([t for t in study.trials if t.scale == s], len(study.failures)) for s in scales]
    for part in parts:
        part.other_scales = [scale for scale in scales if scale != part.scale]
    return parts


def _comparison(trials: list[Trial], failed_runs: int) -> Comparison:
    keys = dict.fromkeys([SCENARIO, *(key for trial in trials for key in trial.settings)])
    varied = [key for key in keys if len({level(trial, key) for trial in trials}) > 1]
    contenders = [
        key for key in varied if key in ("arm", "folder") or {"policy", "scheduler"} & set(key.split("."))
    ]
    if not varied:
        return Comparison(trials, ["policy" if "policy" in keys else SCENARIO], [], failed_runs)
    factors = contenders or ([SCENARIO] if SCENARIO in varied else varied)
    conditions = [key for key in varied if key not in factors]
    met = [set(grouped(some, conditions)) for some in grouped(trials, factors).values()]
    if not set.intersection(*met):
        factors, conditions = varied, []
    return Comparison(trials, factors, conditions, failed_runs)
