"""Tuning: a search for the settings with the best score, and a test of them on runs that it has not seen.

The search is CMA-ES (Hansen, "The CMA Evolution Strategy: A Tutorial", 2016). All trials of a generation
run on the same cases, beside the present settings, and each generation has new cases. So the search cannot
fit a few seeds or cells. A final round on further cases picks among the best candidates.

The search is deterministic, and every run is stored. To resume, it starts again and finds its runs done.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from random import Random
from statistics import fmean, median
from typing import NamedTuple

import numpy as np
from cmaes import CMA

import abrlab
from abrlab.errors import InputError, RunError, quote, suggest
from abrlab.progress import Progress, no_progress
from abrlab.storage import write_json
from abrlab.testbed.bench.cells import TRAINING_SEEDS, BenchCell, draw_cells
from abrlab.testbed.bench.rivals import LEAST_QOE
from abrlab.testbed.experiments.jobs import Job, JobRunner
from abrlab.testbed.experiments.runs import RunJobs
from abrlab.testbed.experiments.search_space import Range, Settings, settings_at
from abrlab.testbed.results.statistics import paired_difference
from abrlab.testbed.results.stored import TUNE_FILE, TUNE_FORMAT, TUNE_VERSION
from abrlab.testbed.results.tables import Row, write_csv
from abrlab.testbed.scenario.load import scenario_from_dict
from abrlab.testbed.scenario.schema import Scenario

_HELD_OUT_SHARE, _FINAL_SHARE = 0.2, 0.15
"""Of the budget. The search gets the rest."""
_MOST_HELD_OUT, _LEAST_HELD_OUT = 200, 3
_MOST_CASES, _MOST_GENERATIONS = 48, len(TRAINING_SEEDS) - 2
_FINALISTS = 4
_FIRST_STEP = 0.25
"""As a share of each range."""
_SCENARIOS_TO_SPLIT = 12
"""With this many scenarios, a quarter of them are held out. With fewer, only seeds are."""
_SOFT_LEAD = 0.2


class Case(NamedTuple):
    """One scenario with one seed."""

    cell: BenchCell
    seed: int | None
    """None keeps the scenario's own."""
    sample: object
    """Cases with the same value are averaged into one independent sample."""

    def scenario(self, settings: Settings) -> Scenario:
        try:
            return scenario_from_dict({"name": self.cell.name} | self.cell.data, self.cell.folder, settings)
        except InputError as error:
            raise InputError(f"{self.cell.name}: {str(error).removeprefix('scenario: ')}") from None


class ScenarioCases:
    """The user's scenarios in turn, each time with a new seed."""

    def __init__(self, cells: Sequence[BenchCell], seed: int) -> None:
        self._first_seed, self._used = Random(seed).randrange(1, 10**6), 0
        self._training = self._held_out = list(cells)
        self.splits = len(cells) >= _SCENARIOS_TO_SPLIT
        if self.splits:
            shuffled = Random(seed).sample(self._training, len(cells))
            self._held_out, self._training = shuffled[: len(cells) // 4], shuffled[len(cells) // 4 :]
        self.variety = len(self._training)
        self.examples = [Case(cell, None, None) for cell in cells]

    def training(self, count: int) -> list[Case]:
        first, self._used = self._used, self._used + count
        return [
            Case(self._training[n % self.variety], self._first_seed + _MOST_HELD_OUT + n, n)
            for n in range(first, self._used)
        ]

    def held_out(self, most: int) -> list[Case]:
        seeds = max(most // len(self._held_out), 1 if self.splits else _LEAST_HELD_OUT)
        return [
            Case(cell, self._first_seed + n, place if self.splits else n)
            for n in range(seeds)
            for place, cell in enumerate(self._held_out)
        ]

    def describe(self, samples: int) -> str:
        return f"{samples} held-out {'scenarios' if self.splits else 'seeds'}"

    def gain(self, score: float, before: float) -> float:
        return score - before


class DrawnCases:
    """New cells of one kind for each round, all from training seeds."""

    variety = _MOST_CASES

    def __init__(self, kind: str, changes: Row, seed: int, folder: Path) -> None:
        self._kind, self._changes, self._folder = kind, changes, folder
        self._held_out_seed, *self._seeds = Random(seed).sample(TRAINING_SEEDS, len(TRAINING_SEEDS))
        self.examples = self._draw(self._seeds[-1], 1)

    def training(self, count: int) -> list[Case]:
        return self._draw(self._seeds.pop(), count)

    def held_out(self, most: int) -> list[Case]:
        return self._draw(self._held_out_seed, max(most, _LEAST_HELD_OUT))

    def _draw(self, seed: int, count: int) -> list[Case]:
        cells = draw_cells(seed, count, self._folder, self._kind)
        named = (replace(cell, name=f"{cell.name} of seed {seed}") for cell in cells)
        return [Case(cell.changed(self._changes), None, cell.name) for cell in named]

    def describe(self, samples: int) -> str:
        return f"{samples} held-out {self._kind} cells"

    def gain(self, score: float, before: float) -> float:
        """Relative, as the cells' scores differ in size. Large gains count less, so no one cell decides."""
        return _SOFT_LEAD * math.asinh(_relative(score, before) / _SOFT_LEAD)


Cases = ScenarioCases | DrawnCases


def _relative(score: float, before: float) -> float:
    return (score - before) / max(abs(before), LEAST_QOE)


class Goal(NamedTuple):
    field: str
    """Of a run's summary."""
    sign: int
    """1 to maximise it, -1 to minimise it."""


class Plan(NamedTuple):
    """How a budget is spent."""

    generations: int
    population: int
    cases: int
    """For each trial."""
    final_cases: int
    held_out: list[Case]

    @property
    def runs(self) -> int:
        search = self.generations * (self.population + 1) * self.cases
        return search + _FINALISTS * self.final_cases + 2 * len(self.held_out)


def plan_budget(budget: int, keys: int, cases: Cases) -> Plan:
    """Enough generations to converge come first, and a larger budget then gives each trial more cases."""
    held_out = cases.held_out(min(int(_HELD_OUT_SHARE * budget / 2), _MOST_HELD_OUT))
    population = 4 + int(3 * math.log(keys))
    if budget < (least := Plan(1, population, 1, 0, cases.held_out(0)).runs):
        raise InputError(f"--budget {budget} is too small for this search. It needs at least {least} runs.")
    left = budget - 2 * len(held_out)
    final_cases = min(int(_FINAL_SHARE * budget), left - population - 1) // _FINALISTS
    final_cases = min(final_cases, _MOST_HELD_OUT)
    trials_worth = (left - _FINALISTS * final_cases) // (population + 1)
    for_variety = min(cases.variety, 4, trials_worth // 6)
    per_trial = min(max(trials_worth // (10 + 3 * keys), for_variety, 1), _MOST_CASES)
    generations = min(trials_worth // per_trial, _MOST_GENERATIONS)
    return Plan(generations, population, per_trial, final_cases, held_out)


Scores = list[float | None]
"""One for each case. None is a run that failed."""


@dataclass
class Tuning:
    """One search. `run` gives what it stores in `tune.json`."""

    ranges: Sequence[Range]
    cases: Cases
    goal: Goal
    plan: Plan
    seed: int
    runner: JobRunner
    maker: RunJobs
    progress: Progress = no_progress
    runs: int = 0
    trials: list[Row] = field(default_factory=list)
    failures: Counter[str] = field(default_factory=Counter)
    warnings: list[str] = field(default_factory=list)

    def run(self, command: str) -> Row:
        best = self._final_round(self._search())
        held_out = self._test(best)
        stored: Row = {"format": TUNE_FORMAT, "version": TUNE_VERSION, "abrlab": abrlab.__version__}
        stored |= {"command": command, "best": best, "runs": self.runs, "held_out": held_out}
        stored |= {
            "goal": {"field": self.goal.field, "maximise": self.goal.sign > 0},
            "relative": isinstance(self.cases, DrawnCases),
            "ranges": [asdict(one) for one in self.ranges],
            "generations": self.plan.generations,
            "cases_per_trial": self.plan.cases,
            "failures": dict(self.failures.most_common()),
            "warnings": self.warnings,
            "trials": self.trials,
        }
        write_json(self.runner.folder / TUNE_FILE, stored)
        rows = [{"generation": t["generation"], **t["settings"], "gain": t["gain"]} for t in self.trials]
        write_csv(self.runner.folder / "trials.csv", lambda: rows)
        return stored

    def _search(self) -> list[Settings]:
        """Returns the finalists."""
        bounds = np.tile([0.0, 1.0], (len(self.ranges), 1))
        start = np.array([one.start for one in self.ranges])

        def optimiser_at(mean: np.ndarray, restarts: int) -> CMA:
            seed = Random(f"{self.seed}/{restarts}").getrandbits(32)
            return CMA(mean.clip(0, 1), _FIRST_STEP, bounds, seed=seed, population_size=self.plan.population)

        optimiser, means = optimiser_at(start, 0), []
        for generation in range(1, self.plan.generations + 1):
            points = [optimiser.ask() for _ in range(self.plan.population)]
            tried = [settings_at(self.ranges, point.tolist()) for point in points]
            cases = self.cases.training(self.plan.cases)
            before, *scores = self._scores([{}, *tried], cases)
            gains = [self._gain(its, before) for its in scores]
            self.trials += [
                {"generation": generation, "settings": settings, "gain": gain}
                for settings, gain in zip(tried, gains, strict=True)
            ]
            if any(gain is not None for gain in gains):
                losses = [math.inf if gain is None else -gain for gain in gains]
                # Ranks, because the optimiser needs finite numbers and uses only their order.
                optimiser.tell([(p, sorted(losses).index(x)) for p, x in zip(points, losses, strict=True)])
            means.append(optimiser.mean.clip(0, 1))
            if optimiser.should_stop():
                optimiser = optimiser_at(means[-1], generation)
        # One generation's mean leans towards that generation's cases, so the later ones are also averaged.
        centres = [np.mean(means[len(means) * 2 // 3 :], axis=0), means[-1]]
        finalists = [settings_at(self.ranges, centre.tolist()) for centre in centres]
        done = sorted((t for t in self.trials if t["gain"] is not None), key=lambda trial: -trial["gain"])
        if not done:
            raise RunError(f"every trial failed. The commonest cause: {self.failures.most_common(1)[0][0]}")
        if not self.plan.final_cases:
            return [done[0]["settings"]]
        finalists += [trial["settings"] for trial in done]
        return list({str(settings): settings for settings in finalists}.values())[:_FINALISTS]

    def _final_round(self, finalists: Sequence[Settings]) -> Settings:
        """The finalist with the fewest failed runs, and then with the best gain over the first of them."""
        if len(finalists) == 1:
            return finalists[0]
        scores = self._scores(finalists, self.cases.training(self.plan.final_cases))
        fewest = min(its.count(None) for its in scores)
        sound = [(one, its) for one, its in zip(finalists, scores, strict=True) if its.count(None) == fewest]
        return max(sound, key=lambda pair: self._gain(pair[1], sound[0][1]) or 0.0)[0]

    def _test(self, best: Settings) -> Row:
        cases = self.plan.held_out
        samples: dict[object, list[tuple[float, float]]] = {}
        befores, afters = self._scores([{}, best], cases)
        for case, before, after in zip(cases, befores, afters, strict=True):
            if before is not None and after is not None:
                samples.setdefault(case.sample, []).append((before, after))
        if not samples:
            raise RunError(
                f"no held-out run finished. The commonest cause: {self.failures.most_common(1)[0][0]}"
            )
        old, new = ([fmean(pair[side] for pair in pairs) for pairs in samples.values()] for side in (0, 1))
        change, newly_failed = paired_difference(new, old), afters.count(None) - befores.count(None)
        if len(old) > 1 and len(set(old)) == len(set(new)) == 1:
            self.warnings.append(
                "The seed does not change these scenarios, so the held-out runs repeat those of the search, "
                "and the gain may not carry over to other conditions. Add random loss or fading, "
                f"or give at least {_SCENARIOS_TO_SPLIT} scenarios, so that some of them are held out."
            )
        return {
            "before": fmean(old),
            "after": fmean(new),
            "margin": change.margin,
            "improved": change.significant and change.mean * self.goal.sign > 0 and newly_failed <= 0,
            "median_change": median(map(_relative, new, old)),
            "failed_before": befores.count(None),
            "failed_after": afters.count(None),
            "on": self.cases.describe(len(samples)),
        }

    def _gain(self, scores: Scores, before: Scores) -> float | None:
        """The mean over the cases that `before` finished. None if one of those failed."""
        gains = []
        for score, base in zip(scores, before, strict=True):
            if base is not None:
                if score is None:
                    return None
                gains.append(self.cases.gain(score * self.goal.sign, base * self.goal.sign))
        return fmean(gains) if gains else None

    def _scores(self, candidates: Sequence[Settings], cases: Sequence[Case]) -> list[Scores]:
        """Run each candidate on each case, in one batch."""
        jobs: dict[tuple[int, int], Job] = {}
        for row, settings in enumerate(candidates):
            made: dict[int, Job] = {}
            for column, case in enumerate(cases):
                try:
                    job = made.get(id(case.cell)) or self.maker.job(case.scenario(settings))
                except InputError as error:
                    self.failures[str(error)] += 1
                    continue
                made[id(case.cell)] = job
                jobs[row, column] = job if case.seed is None else job._replace(seed=case.seed)
        done = self.runs
        outcomes = self.runner.run(list(jobs.values()), lambda n, _: self.progress(done + n, self.plan.runs))
        self.runs += len(jobs)
        self.progress(self.runs, self.plan.runs)
        scores: list[Scores] = [[None] * len(cases) for _ in candidates]
        for (row, column), outcome in zip(jobs, outcomes, strict=True):
            if outcome.error is None:
                scores[row][column] = self._score(outcome.summary())
            else:
                self.failures[outcome.error.partition("\n")[0]] += 1
        return scores

    def _score(self, summary: Row) -> float | None:
        name = self.goal.field
        known = [key for key, value in summary.items() if isinstance(value, int | float | None)]
        if name not in known:
            raise InputError(f"a run's summary has no numeric field {quote(name)}; {suggest(name, known)}")
        if summary[name] is None:
            self.failures[f"the run has no value for {name}"] += 1
        return None if summary[name] is None else float(summary[name])


def acceptance(cases: Cases, maker: RunJobs) -> Callable[[Settings], InputError | None]:
    """A function that gives the reason why some settings make a scenario invalid, or None."""

    def objection(settings: Settings) -> InputError | None:
        try:
            for case in cases.examples:
                maker.job(case.scenario(settings))
        except InputError as error:
            return error
        return None

    return objection


def check_ranges(
    ranges: Sequence[Range], goal: Goal, objection: Callable[[Settings], InputError | None]
) -> list[str]:
    """Refuse a key that cannot be searched. Returns warnings."""
    warnings = []
    for one in ranges:
        section = one.key.partition(".")[0]
        if one.key == "seed":
            raise InputError("--param seed: the seed cannot be tuned, because each run gets a new one.")
        if section == "qoe" and "qoe" in goal.field:
            raise InputError(
                f"--param {quote(one.key)} changes how QoE is scored, so the scores could not be compared. "
                "Leave it out, or give --maximise or --minimise a field that is not QoE."
            )
        if "media" in one.key.split(".") and "qoe" in goal.field:
            warnings.append(f"{one.key} may change the scale of QoE, so check bitrates and stall times too.")
        errors = [objection(settings_at([one], [at])) for at in (one.start, 0.0, 0.25, 0.5, 0.75, 1.0)]
        if all(errors):
            raise InputError(f"--param {quote(one.key)}: {errors[0]}")
    return warnings
