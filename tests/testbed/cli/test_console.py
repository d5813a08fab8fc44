import os
import sys

import pytest
from small_cells import write_cell

from abrlab.errors import suggest
from abrlab.testbed.cli.common import print_table


@pytest.mark.parametrize("width", range(50, 135, 7))
def test_a_table_too_wide_for_the_terminal_is_split_and_no_cell_is_folded(width, capsys, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    monkeypatch.setenv("COLUMNS", str(width))
    monkeypatch.setenv("TERM", "xterm")
    row = ["planner + priced-index", *(f"1.{n}00 ± 0.100" for n in range(6))]
    print_table("Arms", ["arm", *"abcdef"], [row])
    lines = [line for line in capsys.readouterr().out.splitlines() if "±" in line]
    assert all(row[0] in line and len(line) <= width for line in lines)
    assert all(sum(cell in line for line in lines) == 1 for cell in row[1:])
    assert (len(lines) == 1) == (width >= 120)


def test_names_in_a_message_keep_to_one_line():
    assert suggest("x", ["two\nlines", "café"]) == "choose from café, 'two\\nlines'"


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_no_command_fails_on_its_outputs_encoding(tmp_path, cli, encoding):
    (tmp_path / "mine.py").write_text(
        "import abrlab\nclass Mine(abrlab.Policy):\n def choose(self, seen): return print('\\u4e2d') or 0\n"
    )
    write_cell(tmp_path, {"policy": "mine.py:Mine", "netem": "loss 9%"}, name="\u4e2d", duration="5s")
    options = {"env": os.environ | {"PYTHONIOENCODING": encoding}, "encoding": encoding}
    assert "\\u4e2d" in cli("run", "cell.json", "--engine", "sim", **options).stdout
    cli("sweep", "cell.json", "--workers", 1, **options)
    (tmp_path / "cells").mkdir()
    (tmp_path / "cells" / "one.toml").write_text(
        'duration = "5s"\nmedia.sizes = "../movie.json"\n[[clients]]\nrate = "9mbit"\n'
    )
    bench = ("bench", "cells", "--scenarios", "cells", "--policy", "fixed", "--rivals", "simple")
    assert " -0." in cli(*bench, "--workers", 1, **options).stdout
