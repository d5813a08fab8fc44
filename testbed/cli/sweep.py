"""`abrlab sweep`."""

import shlex
from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from abrlab.credentials import command_line
from abrlab.testbed.cli.console import (
    JsonOption,
    SetOption,
    json_only,
    notice,
    print_json,
    progress_bar,
    warn,
)

if TYPE_CHECKING:
    from abrlab.testbed.results.stored import Sweep

_MOST_ROWS = 40
_VARY_HELP = "Values to try, such as clients.policy=bola,rate. Repeat it for a grid."


def sweep(
    scenarios: Annotated[
        list[Path], typer.Argument(metavar="SCENARIO...", help="Scenario files, or one sweep file.")
    ],
    vary: Annotated[list[str] | None, typer.Option(metavar="KEY=A,B", help=_VARY_HELP)] = None,
    seeds: Annotated[
        int | None, typer.Option(metavar="N", help="How many, from the scenario's seed up. Default: 1.")
    ] = None,
    workers: Annotated[int | None, typer.Option(metavar="N", help="Default: one for each core.")] = None,
    cluster: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Of a Dask scheduler.")] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Default: results/NAME-sweep. Runs that it holds are not repeated."),
    ] = None,
    engine: Annotated[str | None, typer.Option(metavar="sim|live|packet", help="Default: sim.")] = None,
    settings: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Run every combination of scenarios, values and seeds. The same command resumes it."""
    from abrlab.testbed.results.folder import file_stem
    from abrlab.testbed.scenario.overrides import parse_settings
    from abrlab.testbed.sweep.conduct import Listener, run_sweep
    from abrlab.testbed.sweep.grid import parse_vary
    from abrlab.testbed.sweep.grid_file import read_grid
    from abrlab.testbed.sweep.resume import folder_for

    grid = read_grid(scenarios).amended(parse_vary(vary), seeds, parse_settings(settings), engine)
    wanted = out or Path("results", file_stem(scenarios[0].stem).removesuffix("-sweep") + "-sweep")
    out = folder_for(grid, wanted, named=out is not None)
    if out != wanted:
        notice(f"{wanted} holds another sweep, so this one is in {out}.")
    command = command_line()
    try:
        with json_only(as_json), progress_bar("Encoding") as encoding, progress_bar("Sweeping") as running:
            done = run_sweep(grid, out, workers, cluster, command, Listener(encoding, running, notice))
    except KeyboardInterrupt:
        notice(f"Interrupted. The finished runs are in {out}, and the same command resumes.")
        raise typer.Exit(130) from None
    _print_answer(done, as_json)
    _print_failures(done)
    notice(f"The results are in {out}; `abrlab report {shlex.quote(str(out))}` draws them.")
    if done.failures:
        raise typer.Exit(1)


def _print_answer(done: "Sweep", as_json: bool) -> None:
    from abrlab.testbed.report.comparison import compare
    from abrlab.testbed.report.trials import Study
    from abrlab.testbed.report.verdict import comparison_json, counted, print_verdict

    study = Study()
    study.add_sweep(done)
    comparisons = compare(study)
    if as_json:
        answers = list(map(comparison_json, comparisons))
        print_json({"status": done.about["status"], "runs": done.runs, "comparisons": answers})
    for comparison in () if as_json else comparisons:
        print_verdict(comparison, f"{comparison.scale}: {counted(len(comparison.trials), 'run')}")
    warn(f"{caveat} ({counted(runs, 'run')})" for caveat, runs in study.caveats.most_common(_MOST_ROWS))


def _print_failures(done: "Sweep") -> None:
    from abrlab.testbed.results.tables import describe_run

    by_cause = defaultdict(list)
    for failure in done.failures:
        by_cause[failure["error"]].append(describe_run(failure))
    for cause, runs in list(by_cause.items())[:_MOST_ROWS]:
        more = [f"and {len(runs) - _MOST_ROWS:,} more"] * (len(runs) > _MOST_ROWS)
        notice("\n".join([*(f"FAILED: {run}" for run in runs[:_MOST_ROWS]), *more, f"  {cause.rstrip()}"]))
    if by_cause:
        notice(
            f"abrlab: error: {len(done.failures):,} of {len(done.about['runs']):,} runs failed; "
            "runs.csv lists them, and the same command tries them again"
        )
