"""`abrlab run`."""

from pathlib import Path
from typing import Annotated

import typer

from abrlab.testbed.cli.console import (
    JsonOption,
    ScenarioArgument,
    SetOption,
    json_only,
    notice,
    print_json,
    progress_bar,
    warn,
)


def run(
    scenario: ScenarioArgument,
    engine: Annotated[str, typer.Option(metavar="live|sim|packet", help="What supplies the clock.")] = "live",
    seed: Annotated[int | None, typer.Option(help="In place of the scenario's.")] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Default: results/NAME. A folder that is taken gets a number."),
    ] = None,
    keep_media: Annotated[
        bool, typer.Option("--keep-media", help="Store the video that each emulated player received.")
    ] = False,
    settings: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Run one experiment, print its QoE and store its results."""
    from abrlab.testbed.cli.run_display import print_summary, watching
    from abrlab.testbed.engines.engine import RunOptions
    from abrlab.testbed.results.folder import file_stem
    from abrlab.testbed.runner import Interrupted, find_engine, run_engine
    from abrlab.testbed.scenario.experiment import Experiment
    from abrlab.testbed.scenario.load import load_scenario, parse_settings

    kind = find_engine(engine)
    loaded = load_scenario(scenario, parse_settings(settings) | ({} if seed is None else {"seed": seed}))
    kind.check(loaded)
    out = out or Path("results", file_stem(loaded.name))
    with json_only(as_json):
        with progress_bar("Encoding") as progress:
            experiment = Experiment(loaded, progress)
        try:
            with watching(loaded.name) as watch:
                result = run_engine(kind(experiment, RunOptions(out, keep_media, watch)))
        except Interrupted as interrupted:
            result = interrupted.result
    if as_json:
        print_json(result.summary)
    else:
        print_summary(result.summary)
    warn(result.summary["warnings"])
    if result.summary["partial"]:
        notice(f"Interrupted. The results so far are in {result.folder}, marked partial.")
        raise typer.Exit(130)
    notice(f"The results are in {result.folder}; `abrlab report` draws them.")
