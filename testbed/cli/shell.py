"""`abrlab shell`."""

import os
import shutil
from pathlib import Path
from typing import Annotated

import typer

from abrlab.errors import InputError, quote, suggest
from abrlab.testbed.cli.console import ScenarioArgument, SetOption, notice, progress_bar, warn


def shell(
    scenario: ScenarioArgument,
    program: Annotated[
        list[str] | None,
        typer.Argument(metavar="PROGRAM", help="After --, with its arguments. Default: your shell."),
    ] = None,
    group: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Whose kind of link it gets. Default: the first group's."),
    ] = None,
    load: Annotated[bool, typer.Option("--load", help="Run the scenario's own clients beside it.")] = False,
    server_side: Annotated[
        list[str] | None,
        typer.Option(
            metavar="COMMAND", help="A shell command to run beside the server, such as 'iperf3 -s'."
        ),
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Store the results, as `run` does.")] = None,
    settings: SetOption = None,
) -> None:
    """Run a program of your own as a client in the packet engine's cell.

    It finds the server in $ABRLAB_SERVER, and the manifests in $ABRLAB_STEERED_URL and $ABRLAB_MANIFEST_URL.
    The run ends with it, and with its exit status.
    """
    from abrlab.testbed.engines.engine import RunOptions
    from abrlab.testbed.engines.packet.shell import ShellEngine
    from abrlab.testbed.runner import Interrupted, run_engine
    from abrlab.testbed.scenario.experiment import Experiment
    from abrlab.testbed.scenario.load import load_scenario, parse_settings

    loaded = load_scenario(scenario, parse_settings(settings) | ({} if load else {"clients.count": 0}))
    names = [clients.name for clients in loaded.clients]
    if group is not None and group not in names:
        raise InputError(f"--group: {scenario} has no group {quote(group)}; {suggest(group, names)}")
    command = program or [os.environ.get("SHELL", "/bin/sh")]
    if not shutil.which(command[0]):
        raise InputError(f"there is no program {quote(command[0])} to run; install it, or give its path")
    ShellEngine.check(loaded)
    with progress_bar("Encoding") as progress:
        experiment = Experiment(loaded, progress)
    engine = ShellEngine(experiment, RunOptions(out), group or names[0], command, server_side or ())
    if not program:
        notice("This shell is in the cell until you exit. Try: ping $ABRLAB_SERVER; curl $ABRLAB_STEERED_URL")
    try:
        result = run_engine(engine)
    except Interrupted as interrupted:
        result = interrupted.result
    for viewer in result.summary["clients"]:
        if viewer["name"] == engine.viewer_name:
            notice(
                f"The program fetched {viewer['segments_fetched']} video segments, {viewer['bytes']:,} bytes."
            )
    warn(result.summary["warnings"])
    if result.folder:
        notice(f"The results are in {result.folder}; `abrlab report` draws them.")
    raise typer.Exit(130 if engine.programs.status is None else engine.programs.status)
