"""`abrlab serve`."""

import sys
from functools import partial
from ipaddress import ip_address
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from abrlab.errors import RunError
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

if TYPE_CHECKING:
    from socket import socket

    from abrlab.server.web.npm import Dashjs


def serve(
    scenario: ScenarioArgument,
    host: Annotated[
        str, typer.Option(metavar="H", help="Where to listen. Beyond loopback, the controls need a token.")
    ] = "127.0.0.1",
    port: Annotated[int, typer.Option(metavar="P", min=0, max=65535, help="0 takes a free one.")] = 8000,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Record every viewer, as a run does.")
    ] = None,
    load: Annotated[
        bool, typer.Option("--load", help="Run the scenario's emulated clients as competing load.")
    ] = False,
    dashjs: Annotated[
        Path | None, typer.Option(metavar="PATH", help="A local dash.js. Default: through npm, else a CDN.")
    ] = None,
    settings: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Serve the cell to real players, with a page to watch and steer it, until Ctrl-C."""
    from abrlab.server.http.app import listen
    from abrlab.server.web.npm import Dashjs
    from abrlab.testbed.cli.run_display import print_summary
    from abrlab.testbed.engines.engine import RunOptions
    from abrlab.testbed.engines.serve import KEPT_VIEWERS, Endpoint, ServeEngine
    from abrlab.testbed.runner import run_engine
    from abrlab.testbed.scenario.experiment import Experiment
    from abrlab.testbed.scenario.load import load_scenario, parse_settings

    loaded = load_scenario(scenario, parse_settings(settings))
    with listen(host, port) as listener, json_only(as_json):
        local_dashjs, is_open = Dashjs(dashjs), not ip_address(listener.getsockname()[0]).is_loopback
        endpoint = Endpoint(host, listener, local_dashjs, partial(_announce, listener if is_open else None))
        with progress_bar("Encoding") as progress:
            experiment = Experiment(loaded, progress)
        if is_open and all(content.playable for content in experiment.contents.values()):
            _fetch_early(local_dashjs)
        result = run_engine(ServeEngine(experiment, RunOptions(out), endpoint, load))
    viewers = result.summary["clients"]
    if as_json:
        print_json(result.summary)
    elif viewers:
        print_summary(result.summary)
    else:
        notice("No viewer came.")
    warn(result.summary["warnings"])
    if result.folder:
        notice(f"The results are in {result.folder}; `abrlab report` draws them.")
    elif len(viewers) == KEPT_VIEWERS:
        notice(f"These are the last {KEPT_VIEWERS} viewers; --out records them all.")


def _fetch_early(dashjs: "Dashjs") -> None:
    """So that the first phone does not wait for npm."""
    import asyncio

    try:
        asyncio.run(dashjs.script())
    except RunError as error:
        warn([f"there is no local dash.js ({error}), so phones need the internet; or give --dashjs PATH"])


def _invite_phones(listener: "socket") -> None:
    from abrlab.server.http.app import outside_origins
    from abrlab.server.web.routes import PLAYER_PATH
    from abrlab.testbed.cli.qr_code import print_qr_code

    pages = [origin + PLAYER_PATH for origin in outside_origins(listener)]
    if not pages:
        warn(["this machine has no address on a network, so no phone can reach it"])
        return
    print_qr_code(pages[0], sys.stderr)
    notice(f"Phones play at {pages[0]}")
    if pages[1:]:
        notice(f"or on another network at {', '.join(pages[1:])}. --host ADDRESS chooses the code's.")
    notice("That page has no controls. They need the token in the first address, so keep that to yourself.")


def _announce(open_listener: "socket | None", address: str) -> None:
    print(f"Serving at {address}", flush=True)
    notice("Open it in a browser, or give a player one of its manifests.")
    if open_listener:
        _invite_phones(open_listener)
    notice("Ctrl-C ends the server.")
