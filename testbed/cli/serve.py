"""The commands for real players and real networks: `serve`, `shell` and `tc`."""

import os
import shutil
import sys
from dataclasses import asdict
from functools import partial
from ipaddress import ip_address
from itertools import zip_longest
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TextIO

import typer

from abrlab.errors import InputError, RunError, quote, suggest
from abrlab.testbed.cli.common import (
    JsonOption,
    ScenarioArgument,
    SetOption,
    announce_results,
    json_only,
    notice,
    print_json,
    progress_bar,
    warn,
)

if TYPE_CHECKING:
    from socket import socket

    from abrlab.server.web.npm import Dashjs


_HALVES = " ▄▀█"
"""Each character shows two squares of the QR code. The index is 2 × (upper is light) + (lower is light)."""
_WHITE_ON_BLACK, _PLAIN = "\x1b[97;40m", "\x1b[0m"
_QUIET_MODULES = 4


def serve(
    scenario: ScenarioArgument,
    host: Annotated[
        str,
        typer.Option(
            metavar="H",
            help="The address to listen on. "
            "On any address but loopback, the dashboard's controls require a token.",
        ),
    ] = "127.0.0.1",
    port: Annotated[
        int, typer.Option(metavar="P", min=0, max=65535, help="The port to listen on. 0 picks a free port.")
    ] = 8000,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Store every viewer's results here, as `run` does.")
    ] = None,
    load: Annotated[
        bool, typer.Option("--load", help="Run the scenario's emulated clients as competing load.")
    ] = False,
    dashjs: Annotated[
        Path | None,
        typer.Option(
            metavar="PATH", help="A local copy of dash.js. Default: fetch it with npm, or else use a CDN."
        ),
    ] = None,
    settings: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Serve the cell to real players until Ctrl-C, with a dashboard to watch and control it."""
    from abrlab.server.http.app import listen
    from abrlab.server.web.npm import Dashjs
    from abrlab.testbed.cli.run import print_summary
    from abrlab.testbed.engines.engine import RunOptions
    from abrlab.testbed.engines.serve import KEPT_VIEWERS, Endpoint, ServeEngine
    from abrlab.testbed.runner import run_engine
    from abrlab.testbed.scenario.experiment import Experiment
    from abrlab.testbed.scenario.load import load_scenario, parse_settings

    loaded = load_scenario(scenario, parse_settings(settings))
    with listen(host, port) as listener, json_only(as_json):
        local_dashjs, is_public = Dashjs(dashjs), not ip_address(listener.getsockname()[0]).is_loopback
        endpoint = Endpoint(host, listener, local_dashjs, partial(_announce, listener if is_public else None))
        with progress_bar("Encoding") as progress:
            experiment = Experiment(loaded, progress)
        if is_public and all(content.playable for content in experiment.contents.values()):
            _prefetch_dashjs(local_dashjs)
        result = run_engine(ServeEngine(experiment, RunOptions(out), endpoint, load))
    viewers = result.summary["clients"]
    if as_json:
        print_json(result.summary)
    elif viewers:
        print_summary(result.summary)
    else:
        notice("No viewer connected.")
    warn(result.summary["warnings"])
    if result.folder:
        announce_results(result.folder)
    elif len(viewers) == KEPT_VIEWERS:
        notice(f"These are the last {KEPT_VIEWERS} viewers. Use --out to record all of them.")


def _prefetch_dashjs(dashjs: "Dashjs") -> None:
    """Fetch dash.js now, so that the first phone does not have to wait for npm."""
    import asyncio

    try:
        asyncio.run(dashjs.script())
    except RunError as error:
        warn(
            [
                f"there is no local dash.js ({error}), so phones need internet access. "
                "To avoid that, give --dashjs PATH."
            ]
        )


def _announce(public_listener: "socket | None", address: str) -> None:
    print(f"Serving at {address}", flush=True)
    notice("Open it in a browser, or give a player one of its manifests.")
    if public_listener:
        _announce_to_phones(public_listener)
    notice("Ctrl-C stops the server.")


def _announce_to_phones(listener: "socket") -> None:
    from abrlab.server.http.app import outside_origins
    from abrlab.server.web.routes import PLAYER_PATH

    pages = [origin + PLAYER_PATH for origin in outside_origins(listener)]
    if not pages:
        warn(["this machine has no address on a network, so no phone can reach it"])
        return
    print_qr_code(pages[0], sys.stderr)
    notice(f"Phones play at {pages[0]}")
    if pages[1:]:
        notice(f"or on another network at {', '.join(pages[1:])}. --host ADDRESS sets the QR code's address.")
    notice(
        "That page has no controls. The first address above contains the token for the controls, "
        "so do not share it."
    )


def print_qr_code(text: str, out: TextIO) -> None:
    """Print a QR code, unless the terminal's encoding lacks block characters.

    The colours are set explicitly, because a camera may not read a code that the terminal's theme inverts.
    """
    import segno

    try:
        _HALVES.encode(out.encoding or "utf-8")
    except UnicodeEncodeError:
        return
    rows = [[not dark for dark in row] for row in segno.make_qr(text).matrix_iter(border=_QUIET_MODULES)]
    for upper, lower in zip_longest(rows[::2], rows[1::2], fillvalue=rows[0]):
        line = "".join(_HALVES[2 * above + below] for above, below in zip(upper, lower, strict=True))
        print(_WHITE_ON_BLACK + line + _PLAIN if out.isatty() else line, file=out)


def shell(
    scenario: ScenarioArgument,
    program: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="PROGRAM", help="The program and its arguments, after --. Default: your shell."
        ),
    ] = None,
    group: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="The group whose link settings the program gets. Default: the first."
        ),
    ] = None,
    load: Annotated[bool, typer.Option("--load", help="Also run the scenario's own clients.")] = False,
    server_side: Annotated[
        list[str] | None,
        typer.Option(
            metavar="COMMAND", help="A shell command to run on the server's side, such as 'iperf3 -s'."
        ),
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Store the results, as `run` does.")] = None,
    settings: SetOption = None,
) -> None:
    """Run a program of your own as a client in the packet engine's cell.

    It finds the server in $ABRLAB_SERVER, and the manifests in $ABRLAB_STEERED_URL and $ABRLAB_MANIFEST_URL.
    The run ends when the program exits, and abrlab exits with the same status.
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
        raise InputError(f"there is no program {quote(command[0])} to run. Install it, or give its path.")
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
        announce_results(result.folder)
    raise typer.Exit(130 if engine.programs.status is None else engine.programs.status)


def tc(
    scenario: ScenarioArgument,
    device: Annotated[
        str, typer.Option(metavar="NAME", help="The router's network interface that faces the clients.")
    ] = "eth0",
    first_address: Annotated[
        str, typer.Option(metavar="IPV4", help="The first viewer's address. The others count up from it.")
    ] = "192.168.1.101",
    settings: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Print the tc commands that set up the scenario's links on a real router, and what they omit."""
    from abrlab.testbed.engines.packet.tc import tc_script
    from abrlab.testbed.scenario.load import load_scenario, parse_settings

    script = tc_script(load_scenario(scenario, parse_settings(settings)), device, first_address)
    if as_json:
        print_json(asdict(script))
    else:
        print(script.text())
