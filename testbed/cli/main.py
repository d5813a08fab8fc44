"""The `abrlab` command: its subcommands, and how errors become messages and exit statuses."""

import os
import signal
import sys
from collections.abc import Iterable
from importlib import import_module
from typing import Annotated

import typer

import abrlab
from abrlab.errors import AbrlabError, InputError
from abrlab.testbed.cli.common import quick_imports
from abrlab.testbed.console import tolerate_any_encoding

COMMANDS = {
    "demo": "run",
    "init": "authoring",
    "run": "run",
    "serve": "serve",
    "sweep": "experiments",
    "tune": "tune",
    "replay": "replay",
    "bench": "experiments",
    "report": "experiments",
    "solve": "theory",
    "paper": "theory",
    "encode": "media",
    "cache": "media",
    "trace": "trace",
    "shell": "serve",
    "tc": "serve",
    "plugins": "authoring",
    "check": "authoring",
    "schema": "authoring",
}
"""Each command is a function of the same name, in this module of the package. `--help` keeps the order."""


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"abrlab {abrlab.__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    """Compare bitrate policies and access-point schedulers on shared, lossy wireless links."""


def build_app(commands: Iterable[str] = COMMANDS) -> typer.Typer:
    app = typer.Typer(
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    app.callback()(_root)
    for name in commands:
        command = getattr(import_module(f"abrlab.testbed.cli.{COMMANDS[name]}"), name)
        app.command(name, short_help=(command.__doc__ or "").partition("\n")[0])(command)
    return app


def _treat_hangup_as_sigterm() -> None:
    """Closing the terminal sends SIGHUP. Under `nohup` it is ignored, and stays so."""
    if sys.platform == "win32" or signal.getsignal(signal.SIGHUP) == signal.SIG_IGN:
        return
    on_terminal = [descriptor for descriptor in (1, 2) if os.isatty(descriptor)]

    def hang_up(*_: object) -> None:
        signal.signal(signal.SIGHUP, signal.SIG_IGN)  # Both the shell and the kernel may send one.
        for descriptor in on_terminal:  # Writing to a closed terminal fails.
            os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
        signal.raise_signal(signal.SIGTERM)

    signal.signal(signal.SIGHUP, hang_up)


def main() -> None:
    # Treat SIGTERM like Ctrl-C, so that temporary files are removed and the results so far are stored.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    _treat_hangup_as_sigterm()
    tolerate_any_encoding()
    # To start quickly, load only the command that was named. The general help and errors need all of them.
    named = [name for name in sys.argv[1:2] if name in COMMANDS]
    with quick_imports():
        app = build_app(named or COMMANDS)
    try:
        app(prog_name="abrlab")
    except AbrlabError as error:
        print(f"abrlab: error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
