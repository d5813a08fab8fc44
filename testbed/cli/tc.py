"""`abrlab tc`."""

from dataclasses import asdict
from typing import Annotated

import typer

from abrlab.testbed.cli.console import JsonOption, ScenarioArgument, SetOption, print_json


def tc(
    scenario: ScenarioArgument,
    device: Annotated[
        str, typer.Option(metavar="NAME", help="The router's device that faces the clients.")
    ] = "eth0",
    first_address: Annotated[
        str, typer.Option(metavar="IPV4", help="The first viewer's address. The others count up from it.")
    ] = "192.168.1.101",
    settings: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Print the tc commands that give a real router the scenario's links, and what they leave out."""
    from abrlab.testbed.engines.packet.tc import tc_script
    from abrlab.testbed.scenario.load import load_scenario, parse_settings

    script = tc_script(load_scenario(scenario, parse_settings(settings)), device, first_address)
    if as_json:
        print_json(asdict(script))
    else:
        print(script.text())
