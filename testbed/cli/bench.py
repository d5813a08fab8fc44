"""`abrlab bench`."""

import os
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from abrlab.credentials import command_line
from abrlab.errors import InputError, quote, suggest
from abrlab.testbed.cli.console import (
    JsonOption,
    SetOption,
    json_only,
    notice,
    print_json,
    print_table,
    progress_bar,
    warn,
)

if TYPE_CHECKING:
    from abrlab.testbed.bench.cells import BenchCell

_RIVALS = {"tuned": ["tuned"], "simple": ["simple"], "all": ["simple", "tuned"], "none": []}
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
    workers: Annotated[int | None, typer.Option(metavar="N", help="Default: one for each core.")] = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Default: results/bench-SUITE.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Score policies on a standard suite, beside tuned baselines and published figures."""
    from abrlab.testbed.bench.cell_suite import contenders_of, score_cells
    from abrlab.testbed.bench.data import PublicData
    from abrlab.testbed.bench.report import write_report
    from abrlab.testbed.bench.suites import SOURCES, SUITES
    from abrlab.testbed.bench.tables import tables, verdicts
    from abrlab.testbed.bench.trace_suite import score_traces

    suite, kinds = _one_of("SUITE", suite, [*SUITES, "cells"]), _RIVALS[_one_of("--rivals", rivals, _RIVALS)]
    with json_only(as_json), progress_bar("Playing") as progress, tempfile.TemporaryDirectory() as scratch:
        if suite == "cells":
            _refuse("the suite cells; --set changes its scenarios", train=train, qoe=qoe)
            schedulers = scheduler or ["priced-index"]
            contenders = contenders_of(policy, schedulers)
            played, described = _cells(scenarios, cells, seed, kind, settings, Path(scratch))
            described += "" if schedulers[1:] else f", where the given policies run under {schedulers[0]}"
            scoreboard = score_cells(played, described, contenders, kinds, workers, progress)
        else:
            alone = f"the suite {suite}, which has one viewer"
            _refuse(
                alone,
                scheduler=scheduler,
                cells=cells,
                seed=seed,
                kind=kind,
                scenarios=scenarios,
                set=settings,
            )
            sets = SUITES[suite][_one_of(f"--qoe for {suite}", qoe or "lin", SUITES[suite])]
            folder = data or os.environ.get("ABRLAB_DATA")
            public = PublicData(SOURCES, Path(folder) if folder else None, notice)
            scoreboard = score_traces(suite, sets, policy, kinds, public, train, workers, progress)
    stored = write_report(scoreboard, command_line(), out or Path("results", f"bench-{suite}"))
    warn(scoreboard.warnings)
    if as_json:
        print_json(scoreboard.as_json())
    else:
        for table in tables(scoreboard):
            print_table(table.title, table.header, table.rows)
            print(table.caption, end="\n\n")
        for verdict in verdicts(scoreboard):
            print(verdict)
    notice(f"The report is {stored / 'report.html'}, and its tables are in {stored / 'tables.tex'}.")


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
    from abrlab.testbed.scenario.overrides import parse_settings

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
