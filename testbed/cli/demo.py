"""`abrlab demo`."""

from pathlib import Path
from typing import Annotated

import typer

from abrlab.testbed.cli.console import JsonOption, notice, print_json, print_table, progress_bar, warn


def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="A folder that is taken gets a number.")] = Path(
        "results", "demo"
    ),
    as_json: JsonOption = False,
) -> None:
    """Stream one crowded, lossy cell live under three controllers, compare them and write a report."""
    from abrlab.storage import new_folder
    from abrlab.testbed.cli.run_display import watching
    from abrlab.testbed.demo import ARMS, stream_together
    from abrlab.testbed.report.html import write_report
    from abrlab.testbed.results.tables import COLUMNS, figure_cells
    from abrlab.testbed.scenario.experiment import Experiment

    with progress_bar("Encoding the test video, once") as progress:
        experiments = [Experiment(arm.scenario(), progress) for arm in ARMS]
    with progress_bar("Computing the policies") as progress:
        for done, experiment in enumerate(experiments):
            progress(done, len(experiments))
            experiment.prepare()
        progress(1, 1)
    out = new_folder(out)
    folders = [out / arm.policy for arm in ARMS]
    cell = f"{len(experiments[0].viewers)} viewers on one fading, lossy channel"
    notice(f"Streaming over HTTP to {cell}, under three controllers at once.")
    with watching("Streaming") as watch:
        results = stream_together(dict(zip(folders, experiments, strict=True)), watch)
    summaries = [result.summary for result in results]
    warn(f"{summary['name']}: {warning}" for summary in summaries for warning in summary["warnings"])
    if any(summary["partial"] for summary in summaries):
        notice(f"Interrupted. The results so far are in {out}, marked partial.")
        raise typer.Exit(130)
    report = write_report(folders, out / "report.html")
    if as_json:
        print_json({"report": str(report), "runs": summaries})
        return
    print_table(
        f"{cell}: means per viewer, QoE {experiments[0].qoe_model.name}",
        ["policy + scheduler", "", *COLUMNS],
        [
            [summary["name"], arm.role, *figure_cells(summary)]
            for arm, summary in zip(ARMS, summaries, strict=True)
        ],
        names=2,
    )
    print(f"The report is {report}\nNext: `abrlab init` writes a scenario of your own.")
