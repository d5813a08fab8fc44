"""`abrlab paper`: the four studies of Singh and Kumar, redrawn."""

from pathlib import Path
from typing import Annotated

import typer

from abrlab.testbed.cli.console import JsonOption, print_json, print_table, progress_bar


def paper(
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The folder to write. Nothing is overwritten.")
    ] = Path("results/paper"),
    runs: Annotated[int, typer.Option(metavar="N", min=2, max=1000, help="Runs for each point.")] = 10,
    slots: Annotated[int, typer.Option(metavar="N", min=1, max=1_000_000, help="Slots in each run.")] = 5000,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="The same seed gives the same figures.")] = 1,
    as_json: JsonOption = False,
) -> None:
    """Redraw the paper's four studies, with confidence intervals and the lower bound."""
    from abrlab.storage import new_folder
    from abrlab.testbed.paper.batch import Batch
    from abrlab.testbed.paper.studies import redraw

    folder = new_folder(out)
    with progress_bar("Studies") as progress:
        results = redraw(folder, Batch(runs, slots, seed), progress)
    if as_json:
        studies = [
            {"name": study.name, "assumed": study.assumed, "points": [point._asdict() for point in points]}
            for study, points in results
        ]
        print_json({"folder": str(folder), "studies": studies})
        return
    rows = ([study.title, str(folder / f"{study.name}.png")] for study, _ in results)
    print_table("Studies", ["figure", "file (also .pdf, .svg and .csv)"], rows, names=2)
    print(results[-1][0].assumed)
