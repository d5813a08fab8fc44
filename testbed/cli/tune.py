"""`abrlab tune`."""

import shlex
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from abrlab.credentials import command_line
from abrlab.errors import InputError
from abrlab.testbed.cli.common import (
    ClusterOption,
    JsonOption,
    SetOption,
    WorkersOption,
    json_only,
    notice,
    one_of,
    print_json,
    progress_bar,
    resumable,
    warn,
)

if TYPE_CHECKING:
    from abrlab.testbed.experiments.tune import Cases

_DEFAULT_BUDGET, _MAX_BUDGET = 600, 1_000_000
_MAX_FAILURES = 3
_ONLY_STORED = ("format", "version", "abrlab", "command", "trials")

_Scenarios = Annotated[
    list[Path] | None, typer.Argument(metavar="SCENARIO...", help="Scenario files to tune on.")
]
_Params = Annotated[
    list[str] | None,
    typer.Option(
        metavar="KEY=LOW:HIGH",
        help="A key and the range to search, such as clients.policy.gamma_p=1:20. Repeat it for several. "
        "Default: the ranges that the policy and the scheduler declare.",
    ),
]
_Budget = Annotated[
    int,
    typer.Option(
        metavar="RUNS", min=1, max=_MAX_BUDGET, help="The most runs to make, including the held-out ones."
    ),
]
_Cells = Annotated[
    str | None,
    typer.Option(
        metavar="KIND",
        help="Tune on generated cells of this kind, such as ordinary, in place of scenarios. "
        "They run planner and priced-index unless --set names others.",
    ),
]
_Maximise = Annotated[
    str | None, typer.Option(metavar="FIELD", help="The field of a run's summary to maximise. Default: qoe.")
]
_Minimise = Annotated[
    str | None, typer.Option(metavar="FIELD", help="A field to minimise instead, such as rebuffer_ratio.")
]
_Out = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="Where to store the search. Default: results/NAME-tune."),
]


def tune(
    scenarios: _Scenarios = None,
    param: _Params = None,
    budget: _Budget = _DEFAULT_BUDGET,
    cells: _Cells = None,
    maximise: _Maximise = None,
    minimise: _Minimise = None,
    seed: Annotated[int, typer.Option(metavar="N", help="The same seed repeats the same search.")] = 1,
    settings: SetOption = None,
    workers: WorkersOption = None,
    cluster: ClusterOption = None,
    out: _Out = None,
    as_json: JsonOption = False,
) -> None:
    """Search for the best values of scenario keys, and test them on held-out runs."""
    from abrlab.storage import fingerprint, write_whole
    from abrlab.testbed.experiments.jobs import JobRunner, marked_folder
    from abrlab.testbed.experiments.runs import RunJobs
    from abrlab.testbed.experiments.search_space import search_space
    from abrlab.testbed.experiments.tune import Goal, Tuning, acceptance, check_ranges, plan_budget
    from abrlab.testbed.report.tuning import draw_search
    from abrlab.testbed.results.folder import file_stem
    from abrlab.testbed.results.stored import TUNE_MARKER

    if maximise and minimise:
        raise InputError("give either --maximise or --minimise, not both.")
    goal = Goal(minimise, -1) if minimise else Goal(maximise or "qoe", 1)
    with json_only(as_json), tempfile.TemporaryDirectory() as scratch:
        cases = _cases(scenarios, cells, settings, seed, Path(scratch))
        with progress_bar("Encoding") as encoding:
            maker = RunJobs(encoding=encoding, summary_only=True)
            objection = acceptance(cases, maker)
            if error := objection({}):
                raise error
        examples = [case.scenario({}) for case in cases.examples]
        ranges = search_space(param or (), examples, lambda settings: not objection(settings))
        warnings = check_ranges(ranges, goal, objection)
        plan = plan_budget(budget, len(ranges), cases)

        # The budget is left out, so that a search with another one reuses the runs that it can.
        identity = fingerprint([path.name for path in scenarios or ()], param, cells, goal, settings, seed)
        wanted = out or Path("results", f"{file_stem(scenarios[0].stem if scenarios else str(cells))}-tune")
        out = marked_folder(wanted, TUNE_MARKER, identity)
        notice(
            f"Searching {len(ranges)} {'key' if len(ranges) == 1 else 'keys'} in up to {plan.runs:,} runs. "
            f"Generations: {plan.generations}. Trials in each: {plan.population}. "
            f"Runs in a trial: {plan.cases}."
        )
        with resumable(out), JobRunner(out, workers, cluster, noun="search") as runner:
            write_whole(out / TUNE_MARKER, identity)
            with progress_bar("Tuning") as bar:
                search = Tuning(ranges, cases, goal, plan, seed, runner, maker, bar, warnings=warnings)
                stored = search.run(command_line())
            draw_search(stored, out / "search")
    if as_json:
        print_json({key: value for key, value in stored.items() if key not in _ONLY_STORED})
    else:
        print(*_result_lines(stored, cases), sep="\n")
    warn(stored["warnings"])
    failures = list(stored["failures"].items())
    warn(f"{count:,} of the runs failed: {cause}" for cause, count in failures[:_MAX_FAILURES])
    if failures[_MAX_FAILURES:]:
        notice("tune.json lists the other failures.")
    notice(f"The search is stored in {out}, and {out / 'search.png'} shows its progress.")


def _cases(
    scenarios: list[Path] | None, kind: str | None, settings: list[str] | None, seed: int, scratch: Path
) -> "Cases":
    from abrlab.testbed.bench.cells import KINDS, read_cell
    from abrlab.testbed.bench.rivals import PLANNER
    from abrlab.testbed.experiments.tune import DrawnCases, ScenarioCases
    from abrlab.testbed.scenario.load import load_scenario, parse_settings

    if bool(scenarios) == bool(kind):
        raise InputError("give either scenario files or --cells KIND, such as --cells ordinary.")
    changes = parse_settings(settings)
    if scenarios:
        for path in scenarios:
            load_scenario(path, changes)
        return ScenarioCases([read_cell(path).changed(changes) for path in scenarios], seed)
    return DrawnCases(one_of("--cells", str(kind), KINDS), PLANNER.settings | changes, seed, scratch)


def _result_lines(stored: Mapping[str, Any], cases: "Cases") -> Iterator[str]:
    from abrlab.testbed.experiments.search_space import number_in
    from abrlab.testbed.scenario.load import changed_lines

    held_out, name = stored["held_out"], stored["goal"]["field"]
    before, after, margin = held_out["before"], held_out["after"], held_out["margin"]
    interval = "" if margin is None else f" ± {margin:.3g} (95% interval)"
    yield f"On {held_out['on']}, {name} is {before:.4g} with your settings and {after:.4g} after tuning."
    median = f" In the median cell it is {held_out['median_change']:+.1%}." if stored["relative"] else ""
    yield f"The change is {after - before:+.3g}{interval}.{median}"
    if held_out["failed_after"]:
        yield f"{held_out['failed_after']} held-out runs failed with the best settings, and are left out."
    if not held_out["improved"]:
        yield "The search found no gain that holds up. Keep your settings, or try a larger --budget."
    for span in stored["ranges"]:
        number = number_in(stored["best"], span)
        edge = 0 if span["whole"] else 0.02 * min(span["high"] - span["low"], abs(number) or span["high"])
        if held_out["improved"] and min(number - span["low"], span["high"] - number) <= edge:
            yield f"{span['key']} is at an end of its range. A wider range may do better."
    yield "\nThe best settings, as options:\n"
    yield "  " + " ".join(f"--set {shlex.quote(f'{key}={value}')}" for key, value in stored["best"].items())
    yield "\nand as lines of the scenario:\n"
    yield from (f"  {line}" for line in changed_lines(cases.examples[0].cell.data, stored["best"]))
