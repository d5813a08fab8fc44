"""`abrlab bench`."""

import os
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from abrlab.credentials import command_line
from abrlab.errors import InputError, RunError, quote, suggest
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

if TYPE_CHECKING:
    from abrlab.testbed.bench.cells import BenchCell

_RIVALS = {"tuned": ["tuned"], "simple": ["simple"], "all": ["simple", "tuned"], "none": []}
_ONLY_STORED = ("format", "version", "abrlab", "command")
_USUAL_CELLS, _MOST_CELLS, _USUAL_SEED = 60, 10_000, 1000

_Suite = Annotated[str, typer.Argument(metavar="SUITE", help="pensieve, abrbench or cells.")]
_Policies = Annotated[
    list[str],
    typer.Option(metavar="P", help="A name or file.py:Class, as in bola,gamma_p=10. Repeat it to compare."),
]
_Rivals = Annotated[str, typer.Option(metavar="tuned|simple|all|none", help="The baselines to play.")]
_Data = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="The public data. Default: ABRLAB_DATA, or else it is fetched."),
]
_Train = Annotated[
    str | None, typer.Option(metavar="DIR|own", help="Traces for policies that fit; own is each set's own.")
]
_Schedulers = Annotated[
    list[str] | None,
    typer.Option(
        metavar="S", help="For cells: one for all policies, or one for each. Default: priced-index."
    ),
]
_Count = Annotated[
    int | None,
    typer.Option(metavar="N", min=1, max=_MOST_CELLS, help=f"For cells: how many. Default: {_USUAL_CELLS}."),
]
_Seed = Annotated[
    int | None, typer.Option(metavar="N", help=f"For cells: which are drawn. Default: {_USUAL_SEED}.")
]
_Kind = Annotated[
    str | None,
    typer.Option(
        "--kind",
        metavar="KIND",
        help="Of cells: ordinary (the default), wifi, videos, arrivals, traffic, backhaul, habits or mixed.",
    ),
]
_Scenarios = Annotated[
    Path | None, typer.Option(metavar="DIR", help="For cells: play these scenario files, and draw none.")
]


def bench(
    suite: _Suite,
    policy: _Policies,
    rivals: _Rivals = "tuned",
    data: _Data = None,
    train: _Train = None,
    qoe: Annotated[str | None, typer.Option(metavar="lin|comyco", help="For pensieve. Default: lin.")] = None,
    scheduler: _Schedulers = None,
    cells: _Count = None,
    seed: _Seed = None,
    kind: _Kind = None,
    scenarios: _Scenarios = None,
    settings: SetOption = None,
    workers: WorkersOption = None,
    cluster: ClusterOption = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Default: results/bench-SUITE.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Score policies on a standard suite, beside tuned baselines and published figures."""
    from abrlab.storage import fingerprint
    from abrlab.testbed.bench.data import PublicData
    from abrlab.testbed.bench.suites import SOURCES, SUITES
    from abrlab.testbed.experiments.bench import (
        bench_folder,
        given_controllers,
        plan_cells,
        plan_traces,
        run_bench,
    )
    from abrlab.testbed.experiments.jobs import JobRunner

    suite, kinds = _one_of("SUITE", suite, [*SUITES, "cells"]), _RIVALS[_one_of("--rivals", rivals, _RIVALS)]
    # A command with more cells or other rivals continues the same bench.
    identity = fingerprint(suite, policy, scheduler, train, qoe, seed, kind, scenarios, settings)
    out = bench_folder(out or Path("results", f"bench-{suite}"), identity)
    runner = JobRunner(out, workers, cluster, noun="bench", say=notice)
    with json_only(as_json), tempfile.TemporaryDirectory() as scratch:
        if suite == "cells":
            _refuse("the suite cells; --set changes its scenarios", train=train, qoe=qoe)
            schedulers = scheduler or ["priced-index"]
            controllers = given_controllers(policy, schedulers)
            played, described = _cells(scenarios, cells, seed, kind, settings, Path(scratch))
            described += "" if schedulers[1:] else f", where the given policies run under {schedulers[0]}"
            plan = plan_cells(played, described, controllers, kinds)
        else:
            for_cells = {"cells": cells, "seed": seed, "kind": kind, "scenarios": scenarios, "set": settings}
            _refuse(f"the suite {suite}, which has one viewer", scheduler=scheduler, **for_cells)
            trace_sets = SUITES[suite][_one_of(f"--qoe for {suite}", qoe or "lin", SUITES[suite])]
            folder = data or os.environ.get("ABRLAB_DATA")
            public = PublicData(SOURCES, Path(folder) if folder else None, notice)
            plan = plan_traces(suite, trace_sets, policy, kinds, public, train)
        with resumable(out), progress_bar("Playing") as progress:
            stored = run_bench(plan, runner, identity, command_line(), progress)
    _report(stored, out, as_json)


def _report(stored: dict[str, Any], out: Path, as_json: bool) -> None:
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
        raise RunError(f"{failed} failed, as bench.json lists; the same command tries again")


def _one_of(option: str, word: str, known: Iterable[str]) -> str:
    if word.lower() not in known:
        raise InputError(f"{option}: {quote(word)} is unknown; {suggest(word, known)}")
    return word.lower()


def _refuse(where: str, **options: object) -> None:
    for name, value in options.items():
        if value not in (None, [], ()):
            raise InputError(f"remove --{name}: it does not apply to {where}")


def _cells(
    scenarios: Path | None,
    count: int | None,
    seed: int | None,
    kind: str | None,
    settings: list[str] | None,
    scratch: Path,
) -> tuple[list["BenchCell"], str]:
    """The cells, and what to call them."""
    from abrlab.testbed.bench.cells import KINDS, draw_cells, read_cell
    from abrlab.testbed.scenario.load import parse_settings

    if scenarios:
        _refuse("--scenarios; --set seed=N changes theirs", seed=seed)
        _refuse("--scenarios", kind=kind)
        cells = [read_cell(path) for path in sorted(scenarios.glob("[!.]*.toml"))[:count]]
        if not cells:
            raise InputError(f"{scenarios}: --scenarios takes a folder that holds .toml files")
        described = f"{len(cells)} of the cells in {scenarios}"
    else:
        seed = _USUAL_SEED if seed is None else seed
        kind = _one_of("--kind", kind or "ordinary", KINDS)
        cells = draw_cells(seed, count or _USUAL_CELLS, scratch, kind)
        described = f"{len(cells)} of the {kind} cells of seed {seed}"
    changes = parse_settings(settings)
    for key in changes:
        if chosen := {"policy", "scheduler"} & set(key.split(".")):
            raise InputError(
                f"--set {quote(key)} would change the rivals too; use --{min(chosen)} NAME,KEY=VALUE"
            )
    return [cell.changed(changes) for cell in cells], described + "".join(
        f", with {s}" for s in settings or ()
    )
