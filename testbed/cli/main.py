"""The `abrlab` command: its subcommands, and how errors become messages and exit statuses."""

import signal
import sys
from importlib import import_module
from typing import Annotated

import typer

import abrlab
from abrlab.errors import AbrlabError, InputError
from abrlab.testbed.console import tolerate_any_encoding

# Each is a module in this package with a function of the same name.
COMMANDS = (
    "demo", "init", "run", "serve", "sweep", "replay", "bench", "report", "solve", "paper",
    "encode", "cache", "trace", "shell", "tc", "plugins", "check", "schema",
)  # fmt: skip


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


def build_app() -> typer.Typer:
    app = typer.Typer(
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    app.callback()(_root)
    for name in COMMANDS:
        command = getattr(import_module(f"abrlab.testbed.cli.{name}"), name)
        app.command(name, short_help=(command.__doc__ or "").partition("\n")[0])(command)
    return app


def main() -> None:
    # SIGTERM unwinds like Ctrl-C, so that drafts are removed and results so far are kept.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    tolerate_any_encoding()
    try:
        build_app()(prog_name="abrlab")
    except AbrlabError as error:
        print(f"abrlab: error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
