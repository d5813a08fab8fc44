"""The commands that compare many runs: `sweep` and `bench` make the runs, and `report` plots the results."""

import os
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from abrlab.credentials import command_line
from abrlab.errors import InputError, RunError, quote
from abrlab.testbed.cli.common import (
    ClusterOption,
    JsonOption,
    RequireOption,
    SetOption,
    WorkersOption,
    announce_results,
    enforce,
    json_only,
    notice,
    one_of,
    print_json,
    progress_bar,
    resumable,
    warn,
)

if TYPE_CHECKING:
    from abrlab.testbed.bench.cells import BenchCell

_MAX_WARNINGS = 40

_RIVALS = {"tuned": ["tuned"], "simple": ["simple"], "all": ["simple", "tuned"], "none": []}
_ONLY_STORED = ("format", "version", "abrlab", "command")
_DEFAULT_CELLS, _MAX_CELLS, _DEFAULT_SEED = 60, 10_000, 1000
_VARY_HELP = "Values to try for a key, such as clients.policy=bola,rate. Repeat it to try all combinations."


def sweep(
    scenarios: Annotated[
        list[Path], typer.Argument(metavar="SCENARIO...", help="Scenario files, or one sweep file.")
    ],
    vary: Annotated[list[str] | None, typer.Option(metavar="KEY=A,B", help=_VARY_HELP)] = None,
    seeds: Annotated[
        int | None,
        typer.Option(metavar="N", help="The number of seeds, counting up from the scenario's. Default: 1."),
    ] = None,
    workers: WorkersOption = None,
    cluster: ClusterOption = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="Where to store the results. Runs that are already there are not repeated. "
            "Default: results/NAME-sweep.",
        ),
    ] = None,
    engine: Annotated[
        str | None, typer.Option(metavar="sim|live|packet", help="The engine to run on. Default: sim.")
    ] = None,
    settings: SetOption = None,
    as_json: JsonOption = False,
    rules: RequireOption = None,
) -> None:
    """Run every combination of scenarios, values and seeds. Repeat the command to resume."""
    from abrlab.testbed.experiments.compare import compare
    from abrlab.testbed.experiments.conclusions import (
        comparison_json,
        plural,
        show_comparison,
        show_failures,
        show_table,
    )
    from abrlab.testbed.experiments.grid import parse_vary, read_grid
    from abrlab.testbed.experiments.requirements import Requirement
    from abrlab.testbed.experiments.sweep import folder_for, run_sweep
    from abrlab.testbed.experiments.trials import Study
    from abrlab.testbed.results.folder import file_stem
    from abrlab.testbed.scenario.load import parse_settings

    requirements = list(map(Requirement.parse, rules or ()))
    grid = read_grid(scenarios).amended(parse_vary(vary), seeds, parse_settings(settings), engine)
    wanted = out or Path("results", file_stem(scenarios[0].stem).removesuffix("-sweep") + "-sweep")
    out = folder_for(grid, wanted, named=out is not None)
    for requirement in requirements:
        requirement.check_before((point.scenario for point in grid.points()), grid.engine)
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
        outcomes = [requirement.outcome(done.runs) for requirement in requirements]
        printed = {"status": done.about["status"], "runs": done.runs, "comparisons": answers}
        print_json(printed | ({"requirements": outcomes} if outcomes else {}))
    else:
        for comparison in comparisons:
            show_comparison(comparison, f"{comparison.scale}: {plural(len(comparison.trials), 'run')}")
        if table := study.link_table():
            show_table(table)
    warn(f"{text} ({plural(runs, 'run')})" for text, runs in study.warnings.most_common(_MAX_WARNINGS))
    show_failures(study.failures)
    announce_results(out)
    if done.failures:
        raise RunError(
            f"{len(done.failures):,} of {len(done.about['runs']):,} runs failed. "
            "runs.csv lists them. Repeat the command to try them again."
        )
    if requirements:
        enforce(requirements, done.runs)


_Suite = Annotated[str, typer.Argument(metavar="SUITE", help="pensieve, abrbench or cells.")]
_Policies = Annotated[
    list[str],
    typer.Option(
        metavar="P",
        help="A policy's name or file.py:Class, with any parameters, as in bola,gamma_p=10. "
        "Repeat it to compare several.",
    ),
]
_Rivals = Annotated[
    str, typer.Option(metavar="tuned|simple|all|none", help="Which baselines to compare with.")
]
_Data = Annotated[
    Path | None,
    typer.Option(
        metavar="DIR",
        help="The folder of public data sets. Default: $ABRLAB_DATA, or else they are downloaded.",
    ),
]
_Train = Annotated[
    str | None,
    typer.Option(
        metavar="DIR|own",
        help="Training traces, for policies that fit a channel model. "
        "`own` uses each trace set's own training traces.",
    ),
]
_Schedulers = Annotated[
    list[str] | None,
    typer.Option(
        metavar="S",
        help="For cells: the scheduler. Give it once for all policies, or once for each. "
        "Default: priced-index.",
    ),
]
_Count = Annotated[
    int | None,
    typer.Option(
        metavar="N",
        min=1,
        max=_MAX_CELLS,
        help=f"For cells: how many to generate. Default: {_DEFAULT_CELLS}.",
    ),
]
_Seed = Annotated[
    int | None,
    typer.Option(metavar="N", help=f"For cells: the seed that generates them. Default: {_DEFAULT_SEED}."),
]
_Kind = Annotated[
    str | None,
    typer.Option(
        "--kind",
        metavar="KIND",
        help="For cells: which kind to generate. One of ordinary (the default), wifi, videos, arrivals, "
        "traffic, backhaul, habits, mixed or realistic.",
    ),
]
_Scenarios = Annotated[
    Path | None,
    typer.Option(
        metavar="DIR", help="For cells: run this folder's scenario files instead of generated cells."
    ),
]


def bench(
    suite: _Suite,
    policy: _Policies,
    rivals: _Rivals = "tuned",
    data: _Data = None,
    train: _Train = None,
    qoe: Annotated[
        str | None, typer.Option(metavar="lin|comyco", help="For pensieve: the QoE model. Default: lin.")
    ] = None,
    scheduler: _Schedulers = None,
    cells: _Count = None,
    seed: _Seed = None,
    kind: _Kind = None,
    scenarios: _Scenarios = None,
    settings: SetOption = None,
    workers: WorkersOption = None,
    cluster: ClusterOption = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Where to store the results. Default: results/bench-SUITE."),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Score policies on a standard suite, against tuned baselines and published results."""
    from abrlab.storage import fingerprint
    from abrlab.testbed.bench.cells import save_cells
    from abrlab.testbed.bench.data import PublicData
    from abrlab.testbed.bench.suites import SOURCES, SUITES
    from abrlab.testbed.experiments.bench import (
        given_controllers,
        plan_cells,
        plan_traces,
        run_bench,
    )
    from abrlab.testbed.experiments.jobs import JobRunner, marked_folder
    from abrlab.testbed.results.stored import BENCH_MARKER

    suite, kinds = one_of("SUITE", suite, [*SUITES, "cells"]), _RIVALS[one_of("--rivals", rivals, _RIVALS)]
    # The number of cells and the baselines are left out, so that changing them reuses the stored runs.
    identity = fingerprint(suite, policy, scheduler, train, qoe, seed, kind, scenarios, settings)
    out = marked_folder(out or Path("results", f"bench-{suite}"), BENCH_MARKER, identity)
    runner = JobRunner(out, workers, cluster, noun="bench", say=notice)
    with json_only(as_json), tempfile.TemporaryDirectory() as scratch:
        if suite == "cells":
            _refuse_options("the suite cells. Use --set to change its scenarios", train=train, qoe=qoe)
            schedulers = scheduler or ["priced-index"]
            controllers = given_controllers(policy, schedulers)
            played, described = _bench_cells(scenarios, cells, seed, kind, settings, Path(scratch))
            described += "" if schedulers[1:] else f", where the given policies run under {schedulers[0]}"
            plan = plan_cells(played, described, controllers, kinds)
        else:
            for_cells = {"cells": cells, "seed": seed, "kind": kind, "scenarios": scenarios, "set": settings}
            _refuse_options(f"the suite {suite}, which has one viewer", scheduler=scheduler, **for_cells)
            trace_sets = SUITES[suite][one_of(f"--qoe for {suite}", qoe or "lin", SUITES[suite])]
            folder = data or os.environ.get("ABRLAB_DATA")
            public = PublicData(SOURCES, Path(folder) if folder else None, notice)
            plan = plan_traces(suite, trace_sets, policy, kinds, public, train)
        with resumable(out), progress_bar("Playing") as progress:
            stored = run_bench(plan, runner, identity, command_line(), progress)
        if suite == "cells" and not scenarios:
            save_cells((cell.changed(controllers[0].settings) for cell in played), out / "cells")
    _report_bench(stored, out, as_json)


def _report_bench(stored: dict[str, Any], out: Path, as_json: bool) -> None:
    """Write the report and the LaTeX tables, and then print the result."""
    from abrlab.storage import write_whole
    from abrlab.testbed.experiments import conclusions
    from abrlab.testbed.experiments.compare import compare_bench
    from abrlab.testbed.experiments.trials import Study
    from abrlab.testbed.report.html import write_study
    from abrlab.testbed.results.tables import latex

    study, sets = Study(), compare_bench(stored)
    study.add_bench(stored)
    tables = list(conclusions.bench_tables(stored, sets))
    write_whole(out / "tables.tex", latex(tables).encode(errors="replace"))
    report = write_study(study, out / "report.html")
    warn(stored["warnings"])
    if as_json:
        print_json({key: value for key, value in stored.items() if key not in _ONLY_STORED})
    else:
        for table in tables:
            conclusions.show_table(table)
            print(table.caption, end="\n\n")
        conclusions.show_conclusion(conclusions.conclude_bench(stored, sets))
    conclusions.show_failures(study.failures)
    notice(f"The report is {report}, and its tables are in {out / 'tables.tex'}.")
    if study.failures:
        failed = conclusions.plural(len(study.failures), "run")
        raise RunError(f"{failed} failed, as listed in bench.json. Repeat the command to try again.")


def _refuse_options(where: str, **options: object) -> None:
    for name, value in options.items():
        if value not in (None, [], ()):
            raise InputError(f"remove --{name}: it does not apply to {where}.")


def _bench_cells(
    scenarios: Path | None,
    count: int | None,
    seed: int | None,
    kind: str | None,
    settings: list[str] | None,
    scratch: Path,
) -> tuple[list["BenchCell"], str]:
    """The cells to run, and a description of them for the report."""
    from abrlab.testbed.bench.cells import KINDS, draw_cells, read_cell
    from abrlab.testbed.scenario.load import parse_settings

    if scenarios:
        _refuse_options("--scenarios. Use --set seed=N to change their seed", seed=seed)
        _refuse_options("--scenarios", kind=kind)
        cells = [read_cell(path) for path in sorted(scenarios.glob("[!.]*.toml"))[:count]]
        if not cells:
            raise InputError(f"{scenarios}: --scenarios must be a folder that contains .toml files.")
        described = f"{len(cells)} of the cells in {scenarios}"
    else:
        seed = _DEFAULT_SEED if seed is None else seed
        kind = one_of("--kind", kind or "ordinary", KINDS)
        cells = draw_cells(seed, count or _DEFAULT_CELLS, scratch, kind)
        described = f"{len(cells)} of the {kind} cells of seed {seed}"
    changes = parse_settings(settings)
    for key in changes:
        if chosen := {"policy", "scheduler"} & set(key.split(".")):
            raise InputError(
                f"--set {quote(key)} would change the baselines too. "
                f"Use --{min(chosen)} NAME,KEY=VALUE instead."
            )
    return [cell.changed(changes) for cell in cells], described + "".join(
        f", with {s}" for s in settings or ()
    )


_FOLDERS_HELP = "Stored runs, replays, sweeps or benches, or folders that hold them."
_OUT_HELP = "The file to write. Default: report.html, inside DIR if only one is given."
_EXPORT_HELP = "Also write each figure as PDF, SVG and PNG, and the tables as CSV, into this folder."


def report(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR...", help=_FOLDERS_HELP)],
    out: Annotated[Path | None, typer.Option(metavar="FILE", help=_OUT_HELP)] = None,
    export: Annotated[Path | None, typer.Option(metavar="DIR", help=_EXPORT_HELP)] = None,
    as_json: JsonOption = False,
) -> None:
    """Compare and plot stored results, in one HTML file that opens offline."""
    from abrlab.testbed.experiments.compare import compare, compare_bench
    from abrlab.testbed.experiments.conclusions import comparison_json, conclude, conclude_bench
    from abrlab.testbed.experiments.trials import read_study
    from abrlab.testbed.report.html import default_place, write_study

    study = read_study(folders)
    written = write_study(study, out or default_place(folders), export)
    comparisons, benches = compare(study), [(stored, compare_bench(stored)) for stored in study.benches]
    if as_json:
        comparisons += [one for _, sets in benches for one in sets]
        print_json({"report": str(written), "comparisons": list(map(comparison_json, comparisons))})
    else:
        for comparison in comparisons:
            print(f"{conclude(comparison).headline}.", *comparison.scale_conflict, sep="\n")
        for bench in benches:
            print(f"{conclude_bench(*bench).headline}.")
        print(f"The report is {written}")
    if export:
        notice(f"Its figures and tables are in {export}")
