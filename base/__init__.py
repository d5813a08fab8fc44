"""abrlab's public API: the names in `__all__`. Every module below this one is private."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from abrlab.controller.cell import Cell, Coordinator, Download, Group, PartialDownload, Viewer
    from abrlab.controller.contract import Choice, Link, Observation, Policy, Scheduler, Wait
    from abrlab.controller.decision import Decision
    from abrlab.controller.parameters import Parameter
    from abrlab.controller.qoe import Qoe, Viewing
    from abrlab.errors import AbrlabError, InputError, RunError
    from abrlab.media.ladder import Ladder
    from abrlab.testbed.api import (
        Result,
        Run,
        Scenario,
        Sweep,
        load_result,
        load_scenario,
        load_sweep,
        report,
        run,
        scenario_from_dict,
        start,
        sweep,
    )

__version__ = "0.1.0"

__all__ = [
    "AbrlabError",
    "Cell",
    "Choice",
    "Coordinator",
    "Decision",
    "Download",
    "Group",
    "InputError",
    "Ladder",
    "Link",
    "Observation",
    "Parameter",
    "PartialDownload",
    "Policy",
    "Qoe",
    "Result",
    "Run",
    "RunError",
    "Scenario",
    "Scheduler",
    "Sweep",
    "Viewer",
    "Viewing",
    "Wait",
    "load_result",
    "load_scenario",
    "load_sweep",
    "report",
    "run",
    "scenario_from_dict",
    "start",
    "sweep",
]

# Cheapest first: a plugin that imports `Policy` does not pay for the testbed.
_HOMES = (
    "errors",
    "controller.contract",
    "controller.cell",
    "controller.qoe",
    "controller.parameters",
    "media.ladder",
    "controller.decision",
    "testbed.api",
)


def __getattr__(name: str) -> Any:
    if name in __all__:
        for home in _HOMES:
            module = import_module(f"abrlab.{home}")
            if hasattr(module, name):
                return getattr(module, name)
    raise AttributeError(f"module 'abrlab' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
