"""Trials grouped into arms, and paired tests between the arms. Sweeps, replays and benches all use this.

An arm is one of the alternatives being compared: a policy, a scheduler, or their parameters. Whatever else
varies is a condition, under which every arm runs. If no policy or scheduler varies, the scenarios are the
arms, or else the settings that do vary.
"""

from collections import defaultdict
from collections.abc import Container, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from math import comb
from statistics import fmean
from typing import NamedTuple, TypeVar

from abrlab.testbed.experiments.scales import scale_conflict
from abrlab.testbed.experiments.trials import Study, Trial, bench_trials
from abrlab.testbed.results.statistics import CONFIDENCE, Estimate, holm, mean_interval
from abrlab.testbed.results.tables import Row, format_value

SCENARIO = "scenario"
_NAMED_BY_VALUE = (SCENARIO, "arm", "policy", "scheduler", "engine", "folder")
_BENCH_ROLES = ("policy", "baseline", "published")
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


class Difference(NamedTuple):
    """One arm's QoE minus another's."""

    estimate: Estimate
    unit: str
    """What a pair was: a seed, condition, viewer, trace or cell. A "run" is one observation, with no test."""
    p_value: float = 1.0
    """Corrected for the number of comparisons."""

    @property
    def significant(self) -> bool:
        return self.p_value < 1 - CONFIDENCE


@dataclass(eq=False)
class Arm:
    """The trials of one alternative."""

    name: Levels
    label: str
    trials: list[Trial]
    conditions: Sequence[str]
    common: Container[Block] = ()
    """The blocks that every arm finished. If there are any, figures are over these alone."""

    @property
    def role(self) -> str:
        return self.trials[0].role

    @cached_property
    def counted(self) -> dict[Trial, Block]:
        blocks = {trial: _block(trial, self.conditions) for trial in self.trials}
        return {trial: block for trial, block in blocks.items() if block in self.common} or blocks

    @cached_property
    def ignores_seed(self) -> bool:
        """Whether it ran on several seeds, and they all gave identical results."""
        runs = {(block[0], repr(trial.figures | {"seed": 0})) for trial, block in self.counted.items()}
        return len(runs) == len({condition for condition, _ in runs}) < len(self.blocks())

    def blocks(self, figure: str = "qoe") -> dict[Block, float]:
        return _means((block, trial.figures[figure]) for trial, block in self.counted.items())

    def measure(self, figure: str = "qoe") -> Estimate:
        """The mean, with an interval over seeds, or else over the viewers of a single run."""
        blocks = self.blocks(figure)
        by_seed = _means((seed, value) for (_, seed), value in blocks.items())
        if len(by_seed) > 1 and not self.ignores_seed:
            return mean_interval(by_seed.values())
        if len(self.counted) == 1 and figure in self.trials[0].viewers:
            return mean_interval(self.viewers(figure))
        return Estimate(fmean(blocks.values()), None, 1)

    def measure_group(self, name: str, figure: str) -> Estimate | None:
        """The same for one group, over the runs in which it has that figure."""
        by_seed = _means(
            (trial.seed, trial.groups[name][figure])
            for trial in self.counted
            if figure in trial.groups.get(name, ())
        )
        return mean_interval(by_seed.values()) if by_seed else None

    def viewers(self, figure: str) -> list[float]:
        return [value for trial in self.counted for value in trial.viewers[figure]]

    def against(self, other: "Arm") -> Difference | None:
        """The paired difference, before any correction. None if they share no seed and condition."""
        theirs, first = other.blocks(), self.trials[0]
        shared = {block: qoe - theirs[block] for block, qoe in self.blocks().items() if block in theirs}
        if not shared:
            return None
        if not (first.viewers and other.trials[0].viewers) and first.role:
            return self._against_mean(other)
        has_runs, repeated = first.folder is not None, self.ignores_seed and other.ignores_seed
        # Runs on one seed share their random draws, so each seed gives one sample.
        by_seed = _means((seed, gap) for (_, seed), gap in shared.items())
        if len(by_seed) > 1 and has_runs and not repeated:
            return Difference(mean_interval(by_seed.values()), "seed")
        unit, gaps = (
            "condition",
            [*_means((condition, gap) for (condition, _), gap in shared.items()).values()],
        )
        if not has_runs or (len(gaps) == 1 and not repeated):
            own, others = self._by_viewer(shared), other._by_viewer(shared)
            if own.keys() == others.keys():
                unit, gaps = first.item, [own[name] - others[name] for name in own]
        # Equal differences usually come from identical viewers or traces, which a bench never has.
        if max(gaps) - min(gaps) < 1e-9 and first.role not in _BENCH_ROLES:
            return Difference(Estimate(fmean(gaps), None, 1), "run")
        return Difference(mean_interval(gaps), unit)

    def _against_mean(self, other: "Arm") -> Difference:
        """When only a mean is known for one of them, as for most published scores."""
        own, theirs = self.trials[0], other.trials[0]
        stored = own.stored_leads.get(other.label) or theirs.stored_leads.get(self.label)
        mean = own.figures["qoe"] - theirs.figures["qoe"]
        if stored and stored.margin is not None:
            return Difference(stored._replace(mean=mean), own.item)
        return Difference(Estimate(mean, None, 1), "run")

    def _by_viewer(self, blocks: Container[Block]) -> dict[tuple[Levels, str], float]:
        return _means(
            ((block[0], name), qoe)
            for trial, block in self.counted.items()
            if block in blocks
            for name, qoe in zip(trial.names, trial.viewers["qoe"], strict=True)
        )


def _block(trial: Trial, conditions: Sequence[str]) -> Block:
    return levels(trial, conditions), trial.seed


@dataclass(eq=False)
class Comparison:
    """Trials on one scale."""

    trials: list[Trial]
    factors: list[str]
    """The settings whose values tell the arms apart."""
    conditions: list[str]
    failed_runs: int = 0
    repeats: int = 1
    """How many such comparisons are shown together, which multiplies the number of tests."""
    other_scales: Sequence[str] = ()
    """The scales of the study's other runs, which are ranked separately."""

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
        """Best first, on the seeds and conditions that all finished, so that a missing run favours none."""
        groups = grouped(self.trials, self.factors)
        common = set.intersection(*({_block(t, self.conditions) for t in some} for some in groups.values()))
        arms = [
            Arm(name, label(self.factors, name), trials, self.conditions, common)
            for name, trials in groups.items()
        ]
        if self.scale_conflict:
            return arms
        return sorted(arms, key=lambda arm: (arm.role == "oracle", -round(fmean(arm.blocks().values()), 12)))

    @property
    def ranked(self) -> list[Arm]:
        return [arm for arm in self.arms if arm.role != "oracle"]

    def with_role(self, *roles: str) -> list[Arm]:
        return [arm for arm in self.arms if arm.role in roles]

    def arm(self, label: str) -> Arm | None:
        return next((arm for arm in self.arms if arm.label == label), None)

    @property
    def reference(self) -> Arm:
        """The arm from which a ranking gives differences: the best, or in a bench the best rival."""
        return (self.with_role("baseline", "published") or self.arms)[0]

    @cached_property
    def differences(self) -> dict[Arm, Difference]:
        """Each other arm minus the reference, where they can be paired."""
        others = [] if self.scale_conflict else [arm for arm in self.arms if arm is not self.reference]
        return {arm: found for arm in others if (found := self.difference(arm, self.reference))}

    def difference(self, arm: Arm, other: Arm) -> Difference | None:
        """`arm` minus `other`, with its p-value corrected if the pair is among those tested."""
        found = arm.against(other)
        pair = frozenset((arm, other))
        return found and found._replace(p_value=self._corrected.get(pair, found.estimate.p_value))

    def leads_of(self, label: str) -> dict[str, Difference]:
        """The arm with this label minus each of the others, by their labels."""
        own = self.arm(label)
        found = {arm.label: self.difference(own, arm) for arm in self.arms if own and arm is not own}
        return {name: difference for name, difference in found.items() if difference}

    @cached_property
    def _corrected(self) -> dict[frozenset[Arm], float]:
        """The p-values of the pairs that are tested, after Holm's correction."""
        if self.is_bench:
            # The user's policies against everything else, and apart from that the rivals against their best.
            rivals = [arm for arm in self.with_role("baseline", "published") if arm is not self.reference]
            own = (pair for pair in combinations(self.arms, 2) if "policy" in (pair[0].role, pair[1].role))
            return _holm_of(own) | _holm_of((arm, self.reference) for arm in rivals)
        # The best arm is picked after the fact, so all pairs count.
        best, *others = self.ranked or self.arms[:1]
        pairs = [*((arm, best) for arm in others), *combinations(others[:_MOST_CROSSED], 2)]
        return _holm_of(pairs, self.pair_count)

    @property
    def pair_count(self) -> int:
        return self.repeats * comb(len(self.ranked), 2)

    @property
    def scale(self) -> str:
        return self.trials[0].scale

    @property
    def item(self) -> str:
        return self.trials[0].item

    @property
    def has_runs(self) -> bool:
        """False for a replay or a bench, which keep no timelines."""
        return self.trials[0].folder is not None

    @property
    def is_bench(self) -> bool:
        return self.trials[0].role in _BENCH_ROLES

    def by_condition(self) -> dict[str, "Comparison"]:
        parts = grouped(self.trials, self.conditions)
        return {
            label(self.conditions, condition): Comparison(trials, self.factors, [], repeats=len(parts))
            for condition, trials in parts.items()
        }


def _holm_of(pairs: Iterable[tuple[Arm, Arm]], count: int = 0) -> dict[frozenset[Arm], float]:
    """Corrected for `count` tests, or by default for as many of the pairs as have an interval."""
    found = {frozenset((a, b)): a.against(b) for a, b in pairs}
    p_values = {pair: d.estimate.p_value for pair, d in found.items() if d and d.estimate.margin is not None}
    return dict(zip(p_values, holm([*p_values.values()], count or len(p_values)), strict=True))


def compare(study: Study) -> list[Comparison]:
    """A comparison for each scale."""
    scales = dict.fromkeys(trial.scale for trial in study.trials)
    parts = [_comparison([t for t in study.trials if t.scale == s], len(study.failures)) for s in scales]
    for part in parts:
        part.other_scales = [scale for scale in scales if scale != part.scale]
    return parts


def compare_set(suite: str, one: Row, failed_runs: int = 0) -> Comparison | None:
    """One set of a bench, as `bench.json` holds it. None if nothing was scored in it."""
    trials = bench_trials(suite, one)
    return Comparison(trials, ["policy"], [], failed_runs) if trials else None


def compare_bench(stored: Row) -> list[Comparison]:
    """A comparison for each set of a `bench.json`."""
    failed_runs = len(stored.get("failures", ()))
    return [found for one in stored["sets"] if (found := compare_set(stored["suite"], one, failed_runs))]


def _comparison(trials: list[Trial], failed_runs: int) -> Comparison:
    keys = dict.fromkeys([SCENARIO, *(key for trial in trials for key in trial.settings)])
    varied = [key for key in keys if len({level(trial, key) for trial in trials}) > 1]
    alternatives = [
        key for key in varied if key in ("arm", "folder") or {"policy", "scheduler"} & set(key.split("."))
    ]
    if not varied:
        return Comparison(trials, ["policy" if "policy" in keys else SCENARIO], [], failed_runs)
    factors = alternatives or ([SCENARIO] if SCENARIO in varied else varied)
    conditions = [key for key in varied if key not in factors]
    covered = [set(grouped(some, conditions)) for some in grouped(trials, factors).values()]
    if not set.intersection(*covered):
        factors, conditions = varied, []
    return Comparison(trials, factors, conditions, failed_runs)
