"""What programs may rely on, one fact to a line.

Each release's folder holds the facts that it added, and is never edited. `python tests/released/surface.py`
writes those added since the last release to `unreleased.txt`.
"""

import dataclasses
import inspect
import json
import tempfile
from pathlib import Path

import typer.main

import abrlab
from abrlab.controller.parameters import describe_parameters
from abrlab.controller.plugins import POLICIES, QOE_MODELS, SCHEDULERS, find_class
from abrlab.testbed.cli.main import build_app
from abrlab.testbed.results.result import TABLES

HERE = Path(__file__).parent
RELEASES = ("e262dd8", "99ce810")
UNRELEASED = HERE / "unreleased.txt"


def _arguments(name, function):
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        where = "by name" if parameter.kind is parameter.KEYWORD_ONLY else place
        yield f"python {name}({parameter.name}) {where}"
        if parameter.default is not parameter.empty:
            yield f"python {name}({parameter.name}) optional"


def _python():
    for name in abrlab.__all__:
        value = getattr(abrlab, name)
        yield f"python {name}"
        if inspect.isfunction(value):
            yield from _arguments(name, value)
            continue
        members = [*vars(value), *getattr(value, "model_fields", ())]
        if dataclasses.is_dataclass(value):
            members += [field.name for field in dataclasses.fields(value)]
        if dataclasses.is_dataclass(value) or issubclass(value, tuple):
            yield from (fact for fact in _arguments(name, value) if "(_" not in fact)
        for member in members:
            if not member.startswith(("_", "model_")):
                yield f"python {name}.{member}"
                if inspect.isfunction(method := vars(value).get(member)):
                    yield from _arguments(f"{name}.{member}", method)


def _commands():
    for name, command in typer.main.get_command(build_app()).commands.items():
        yield f"command {name}"
        for parameter in command.params:
            yield from (f"command {name} {flag}" for flag in parameter.opts if flag.startswith("-"))


def _plugins():
    for kind in (POLICIES, SCHEDULERS, QOE_MODELS):
        for name in kind.built_in:
            yield f"{kind.noun} {name}"
            yield from (
                f"{kind.noun} {name} {key}" for key in describe_parameters(name, find_class(kind, name))
            )


def _stored():
    schema = abrlab.Scenario.model_json_schema()
    for section in (schema, *schema["$defs"].values()):
        yield from (f"scenario {section['title']}.{key}" for key in section["properties"])
    for table, columns in TABLES.items():
        yield from (f"table {table}.{column}" for column in columns)
    with tempfile.TemporaryDirectory() as folder:
        movie = {"segment_duration_ms": 1000, "bitrates_kbps": [8], "segment_sizes_bits": [[8000]]}
        Path(folder, "movie.json").write_text(json.dumps(movie))
        data = {"media": {"sizes": "movie.json"}, "clients": [{"policy": "fixed", "rate": "1mbit"}]}
        summary = abrlab.run(abrlab.scenario_from_dict(data, folder)).summary
    yield from (f"summary {key}" for key in summary)
    yield from (f"summary clients.{key}" for key in summary["clients"][0])


def surface():
    return {*_python(), *_commands(), *_plugins(), *_stored()}


def released(*releases):
    files = [HERE / release / "surface.txt" for release in releases or RELEASES]
    return {fact for file in files for fact in file.read_text().splitlines()}


if __name__ == "__main__":
    UNRELEASED.write_text("".join(f"{fact}\n" for fact in sorted(surface() - released())))
