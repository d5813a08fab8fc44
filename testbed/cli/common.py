"""What the commands share: common options, parsing of quantities, and output.

Results go to standard output. Progress, notices and warnings go to standard error.
"""

import gc
import json
import os
import shlex
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from abrlab.errors import InputError, quote, suggest
from abrlab.testbed.console import notice as notice
from abrlab.testbed.console import print_table as print_table
from abrlab.testbed.console import progress_bar as progress_bar
from abrlab.testbed.console import warn as warn
from abrlab.units import parse_duration, parse_rate

if TYPE_CHECKING:
    from abrlab.testbed.experiments.requirements import Requirement

ScenarioArgument = Annotated[Path, typer.Argument(metavar="SCENARIO", help="A scenario file (TOML).")]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a scenario key, such as clients.policy=bola."),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print the result as JSON, and nothing else.")]
RequireOption = Annotated[
    list[str] | None,
    typer.Option(
        "--require",
        metavar="RULE",
        help="A bound on a numeric field of the summary, such as 'rebuffer_ratio<1%', with <, <=, > or >=. "
        "The exit status is 3 unless every run meets it. Repeat it for several.",
    ),
]
WorkersOption = Annotated[
    int | None, typer.Option(metavar="N", help="The number of worker processes. Default: one per core.")
]
ClusterOption = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="Run on the Dask cluster whose scheduler has this address."),
]
_MAX_INDENTED_CHARACTERS = 100_000
_MAX_UNMET_RUNS = 10
_BLAS_TIMEOUT = "OPENBLAS_THREAD_TIMEOUT"


@contextmanager
def quick_imports() -> Iterator[None]:
    """Make the imports inside cheaper. This matters for commands whose run time is mostly start-up.

    Imported modules live until the process exits, so the garbage collector need never examine them. Also,
    the idle threads of NumPy's OpenBLAS busy-wait after it is loaded, unless it is given a short timeout.
    """
    timeout_is_ours = _BLAS_TIMEOUT not in os.environ
    os.environ.setdefault(_BLAS_TIMEOUT, "20")  # 2**20 clock cycles
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
        if timeout_is_ours:
            del os.environ[_BLAS_TIMEOUT]


def print_json(value: object) -> None:
    """Print JSON. Only short output is indented, because indenting is ten times slower."""
    text = json.dumps(value, allow_nan=False)
    print(json.dumps(value, indent=1) if len(text) < _MAX_INDENTED_CHARACTERS else text)


def json_only(wanted: bool) -> Any:
    """A context in which a plugin's `print` goes to standard error, to keep the JSON clean."""
    return redirect_stdout(sys.stderr) if wanted else nullcontext()


@contextmanager
def resumable(out: Path) -> Iterator[None]:
    """Wrap jobs that are stored in `out`. On Ctrl-C, tell the user how to resume them, and exit."""
    try:
        yield
    except KeyboardInterrupt:
        notice(f"Interrupted. The finished runs are in {out}, and the same command resumes from there.")
        raise typer.Exit(130) from None


def announce_results(folder: Path) -> None:
    notice(f"The results are in {folder}. To plot them, run `abrlab report {shlex.quote(str(folder))}`.")


def enforce(requirements: Sequence["Requirement"], runs: Sequence[Mapping[str, Any]]) -> None:
    """Say which requirements the stored runs meet, and exit with status 3 if one is not met."""
    from abrlab.testbed.results.tables import describe_run

    def shown(value: float | None) -> str:
        return "it has no value" if value is None else f"it is {value:.6g}"

    for requirement in requirements:
        requirement.check_after(runs)
    for requirement in requirements:
        outcome, unmet = requirement.outcome(runs), [run for run in runs if not requirement.is_met(run)]
        verdict = f"{'NOT MET' if unmet else 'Met'}: {requirement.rule}"
        if len(runs) == 1:
            notice(f"{verdict} ({shown(outcome['value'])})")
        elif not unmet:
            notice(f"{verdict} in all {len(runs):,} runs (at worst {shown(outcome['value'])})")
        else:
            notice(f"{verdict} in {len(unmet):,} of {len(runs):,} runs")
            for run in unmet[:_MAX_UNMET_RUNS]:
                notice(f"  {describe_run(dict(run))}: {shown(requirement.value(run))}")
            if unmet[_MAX_UNMET_RUNS:]:
                notice(f"  and {len(unmet) - _MAX_UNMET_RUNS:,} more; see runs.csv")
    if not all(requirement.is_met(run) for requirement in requirements for run in runs):
        raise typer.Exit(3)


def one_of(option: str, word: str, known: Iterable[str]) -> str:
    """`word` in lower case, if it is known."""
    if word.lower() not in known:
        raise InputError(f"{option}: {quote(word)} is unknown; {suggest(word, known)}")
    return word.lower()


def seconds_of(option: str, text: str) -> float:
    return _parsed(option, parse_duration, text)


def rates_bps_of(option: str, text: str) -> tuple[float, ...]:
    """Parse a comma-separated list of rates."""
    return tuple(_parsed(option, parse_rate, rate) for rate in text.split(",") if rate.strip())


def _parsed(option: str, parse: Callable[[str], float], text: str) -> float:
    try:
        return parse(text)
    except InputError as error:
        raise InputError(f"{option}: {error}") from None
