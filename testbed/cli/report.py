"""`abrlab report`."""

from pathlib import Path
from typing import Annotated

import typer

from abrlab.testbed.cli.console import JsonOption, notice, print_json

_FOLDERS_HELP = "Stored runs, replays, sweeps or benches, or folders that hold them."
_OUT_HELP = "Default: report.html, inside DIR if there is only one."
_EXPORT_HELP = "Also write each figure as PDF, SVG and PNG, and the tables as CSV, into this folder."


def report(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR...", help=_FOLDERS_HELP)],
    out: Annotated[Path | None, typer.Option(metavar="FILE", help=_OUT_HELP)] = None,
    export: Annotated[Path | None, typer.Option(metavar="DIR", help=_EXPORT_HELP)] = None,
    as_json: JsonOption = False,
) -> None:
    """Turn stored results into one HTML file that says which arm won, and opens offline."""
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
