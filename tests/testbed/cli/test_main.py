import json
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from small_cells import write_cell, write_movie

from abrlab.testbed.cli.main import COMMANDS, build_app

ROOT = Path(__file__).parents[3]


HEAVY = {"aiohttp", "ffmpeg", "imageio_ffmpeg", "jinja2", "matplotlib", "numba", "scipy", "segno"}
LIST_MODULES = """
import atexit, sys
from abrlab.testbed.cli.main import main
atexit.register(lambda: print(*sys.modules, file=sys.stderr))
main()
"""


def run_and_list_modules(folder, *arguments):
    command = [sys.executable, "-c", LIST_MODULES, *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True)
    loaded = set(done.stderr.splitlines()[-1].split())
    assert "typer" in loaded
    return done.stdout, loaded


def test_help_loads_nothing_heavy(tmp_path):
    output, loaded = run_and_list_modules(tmp_path, "--help")
    assert not loaded & {*HEAVY, "numpy", "pydantic"}
    assert "..." not in output.partition("Commands:")[2]


def test_replay_loads_nothing_heavy_and_no_other_command(tmp_path):
    """NumPy reads the trace, and recent versions of Typer load pydantic to parse any command's options."""
    write_movie(tmp_path)
    (tmp_path / "trace.txt").write_text("0 3\n2 3\n5 1\n9 2\n")
    inputs = ("--traces", "trace.txt", "--sizes", "movie.json")
    output, loaded = run_and_list_modules(tmp_path, "replay", *inputs, "--policy", "bola")
    assert "bola" in output
    assert not loaded & {*HEAVY, "asyncio", "abrlab.media.manifest", "abrlab.testbed.scenario"}
    commands = {module for module in COMMANDS.values() if f"abrlab.testbed.cli.{module}" in loaded}
    assert commands == {"replay", "trace"}  # `trace` defines the options for reading traces.


def test_every_subpackage_goes_into_the_wheel():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    found = {
        ".".join((name, *init.parent.relative_to(ROOT / folder).parts))
        for name, folder in settings["package-dir"].items()
        for init in (ROOT / folder).rglob("__init__.py")
    }
    assert found == set(settings["packages"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["gone.toml"], "gone.toml: no such file"),
        (["cell.json", "--engine", "simm"], "did you mean 'sim'"),
        (["cell.json", "--set", "seed"], "expected KEY=VALUE"),
        (["cell.json", "--set", "media.source=gone.mp4"], "media.source: "),
        (["cell.json", "--set", "media.source=cell.json"], "media.source: "),
        (["cell.json", "--set", "clients.policy.rung=9"], "rung = 9"),
        (["cell.json", "--out", "movie.json/run"], "movie.json"),
    ],
)
def test_bad_input_is_one_line_and_status_2(tmp_path, cli, arguments, message):
    write_cell(tmp_path)
    done = cli("run", *arguments, status=2)
    assert message in done.stderr
    assert done.stderr.count("\n") == 1
    assert not (tmp_path / "results").exists()


def test_a_name_is_never_markup_or_a_path(tmp_path, cli):
    cell = write_cell(tmp_path, {"name": "[bold]a[/red]"}, name="../[/x] up")
    assert "[bold]a[/red]" in cli("run", cell, "--engine", "sim").stdout
    assert json.loads((tmp_path / "results/x-up/summary.json").read_text())["name"] == "../[/x] up"


def test_every_command_shows_its_help(capsys):
    app = build_app()
    for name in COMMANDS:
        with pytest.raises(SystemExit, match="0"):
            app([name, "--help"], prog_name="abrlab")
        assert f"Usage: abrlab {name}" in capsys.readouterr().out
