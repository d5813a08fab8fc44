"""`abrlab sweep`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from abrlab.credentials import command_line
from abrlab.errors import RunError
from abrlab.testbed.cli.console import (
    ClusterOption,
    JsonOption,
    SetOption,
    WorkersOption,
    json_only,
    notice,
    print_json,
    progress_bar,
    resumable,
    warn,
)

_MOST_WARNINGS = 40
_VARY_HELP = "Values to try, such as clients.policy=bola,rate. Repeat it for a grid."


def sweep(
    scenarios: Annotated[
        list[Path], typer.Argument(metavar="SCENARIO...", help="Scenario files, or one sweep file.")
    ],
    vary: Annotated[list[str] | None, typer.Option(metavar="KEY=A,B", help=_VARY_HELP)] = None,
    seeds: Annotated[
        int | None, typer.Option(metavar="N", help="How many, from the scenario's seed up. Default: 1.")
    ] = None,
    workers: WorkersOption = None,
    cluster: ClusterOption = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Default: results/NAME-sweep. Runs that it holds are not repeated."),
    ] = None,
    engine: Annotated[str | None, typer.Option(metavar="sim|live|packet", help="Default: sim.")] = None,
    settings: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Run every combination of scenarios, values and seeds. The same command resumes it."""
    from abrlab.testbed.experiments.compare import compare
    from abrlab.testbed.experiments.conclusions import comparison_json, plural, show_comparison, show_failures
    from abrlab.testbed.experiments.grid import parse_vary, read_grid
    from abrlab.testbed.experiments.sweep import folder_for, run_sweep
    from abrlab.testbed.experiments.trials import Study
    from abrlab.testbed.results.folder import file_stem
    from abrlab.testbed.scenario.load import parse_settings

    grid = read_grid(scenarios).amended(parse_vary(vary), seeds, parse_settings(settings), engine)
    wanted = out or Path("results", file_stem(scenarios[0].stem).removesuffix("-sweep") + "-sweep")
    out = folder_for(grid, wanted, named=out is not None)
    if out != wanted:
        notice(f"{wanted} holds another sweep, so this one is in {out}.")
    command = command_line()
    with (
        resumable(out),
        json_only(as_json),
        progress_bar("Encoding") as encoding,
        progress_bar("Sweeping") as bar,
    ):
        done = run_sweep(
            grid, out, workers, cluster, command=command, encoding=encoding, progress=bar, say=notice
        )
    study = Study()
    study.add_sweep(done)
    comparisons = compare(study)
    if as_json:
        answers = list(map(comparison_json, comparisons))
        print_json({"status": done.about["status"], "runs": done.runs, "comparisons": answers})
    else:
        for comparison in comparisons:
            show_comparison(comparison, f"{comparison.scale}: {plural(len(comparison.trials), 'run')}")
    warn(f"{text} ({plural(runs, 'run')})" for text, runs in study.warnings.most_common(_MOST_WARNINGS))
    show_failures(study.failures)
    notice(f"The results are in {out}; `abrlab report {shlex.quote(str(out))}` draws them.")
    if done.failures:
        raise RunError(
            f"{len(done.failures):,} of {len(done.about['runs']):,} runs failed; "
            "runs.csv lists them, and the same command tries them again"
        )
