"""What commands share: their common options, and their output. Results go to standard output."""

import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout
from pathlib import Path
from typing import Annotated, Any

import typer

from abrlab.testbed.console import notice as notice
from abrlab.testbed.console import print_table as print_table
from abrlab.testbed.console import progress_bar as progress_bar
from abrlab.testbed.console import warn as warn

ScenarioArgument = Annotated[Path, typer.Argument(metavar="SCENARIO", help="A scenario file (TOML).")]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a scenario key, such as clients.policy=bola."),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print the result as JSON, and nothing else.")]
WorkersOption = Annotated[int | None, typer.Option(metavar="N", help="Default: one for each core.")]
ClusterOption = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")]
_MOST_INDENTED = 100_000


def print_json(value: object) -> None:
    """Indented if it is short enough to read, since indenting is ten times as slow."""
    text = json.dumps(value, allow_nan=False)
    print(json.dumps(value, indent=1) if len(text) < _MOST_INDENTED else text)


def json_only(wanted: bool) -> Any:
    """A context in which a plugin's `print` goes to standard error, to keep the JSON clean."""
    return redirect_stdout(sys.stderr) if wanted else nullcontext()


@contextmanager
def resumable(out: Path) -> Iterator[None]:
    """Around the job runner's work in `out`. Ctrl-C ends the command with a note on how to resume."""
    try:
        yield
    except KeyboardInterrupt:
        notice(f"Interrupted. The finished runs are in {out}, and the same command resumes.")
        raise typer.Exit(130) from None
