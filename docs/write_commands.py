"""Writes docs/commands.md from the commands' own help: python docs/write_commands.py"""

import inspect
import re
from pathlib import Path

from typer.main import get_command

from abrlab.testbed.cli.main import build_app

PAGE = Path(__file__).with_name("commands.md")
HEAD = """# Commands

`docs/write_commands.py` writes this page from what `abrlab COMMAND --help` prints.

Results go to standard output, and progress and warnings to standard error. The exit status is 0 on success,
1 if the work failed, 2 for bad input, 3 if a `--require` rule is not met, and 130 after Ctrl-C.
"""


def text(words):
    return re.sub(r"([|<*])", r"\\\1", " ".join((words or "").split()))


def spelling(parameter):
    value = parameter.metavar or parameter.name.upper()
    if is_argument(parameter):
        return value
    flags = " / ".join((*parameter.opts, *parameter.secondary_opts))
    return flags if parameter.is_flag else f"{flags} {value}"


def is_argument(parameter):
    return parameter.param_type_name == "argument"


def row(parameter):
    meaning = text(parameter.help)
    if parameter.required and not is_argument(parameter):
        meaning += " Required."
    elif parameter.default is not None and not isinstance(parameter.default, bool) and not parameter.required:
        meaning += f" Default: `{parameter.default}`."
    name = spelling(parameter).replace("|", "\\|")
    return f"| `{name}` | {meaning.strip()} |"


def section(name, command):
    shown = [parameter for parameter in command.params if not getattr(parameter, "hidden", False)]
    usage = [spelling(p) for p in shown if is_argument(p) or p.required]
    lines = [f"## {name}", "", f"`{' '.join(['abrlab', name, *usage])}`", "", inspect.cleandoc(command.help)]
    return "\n".join(
        lines + ["", "| argument or option | meaning |", "|---|---|", *map(row, shown)] * bool(shown)
    )


def page():
    commands = get_command(build_app()).commands
    index = [f"| [`{name}`](#{name}) | {text(command.short_help)} |" for name, command in commands.items()]
    parts = ["\n".join([HEAD, "| command | what it does |", "|---|---|", *index])]
    return "\n\n".join(parts + [section(name, command) for name, command in commands.items()]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
