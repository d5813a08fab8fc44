from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from small_cells import write_cell
from sweep_parts import MINE, write_project

from abrlab import InputError
from abrlab.progress import no_progress
from abrlab.testbed.experiments.grid import Grid, parse_vary, read_grid
from abrlab.testbed.experiments.sweep import plan


def entries(grid):
    return [job.entry() for job in plan(grid, no_progress)]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1, 2.5,20mbit", [1, 2.5, "20mbit"]),
        ('bola,{name="bola", gamma_p=5}', ["bola", {"name": "bola", "gamma_p": 5}]),
        ('["1mbit","2mbit"],["3mbit"]', [["1mbit", "2mbit"], ["3mbit"]]),
        ('"a,b",\'c,}\',"d\\",e"', ["a,b", "c,}", 'd",e']),
        ("bob's.log,loss 1%", ["bob's.log", "loss 1%"]),
        ("1,unset", [1, None]),
    ],
)
def test_commas_split_values_only_outside_braces_brackets_and_quotes(text, values):
    assert parse_vary([f"key={text}"]) == {"key": values}


@pytest.mark.parametrize("options", [["key"], ["key="], ["=1"], ["k=1,,2"], ["k={a=1,2"], ["k=1", "k=2"]])
def test_a_malformed_vary_is_refused(options):
    with pytest.raises(InputError, match="--vary"):
        parse_vary(options)


@given(st.lists(st.text("ab=,{}[]\"'\\ 1.", max_size=20), max_size=2))
def test_any_vary_gives_values_or_our_error(options):
    with suppress(InputError):
        assert all(parse_vary(options).values())


def test_grid_order_and_seeds_shared_by_all_scenarios(tmp_path):
    first = write_cell(tmp_path, name="x", seed=7).rename(tmp_path / "x.json")
    second = write_cell(tmp_path, name="y", seed=1)
    grid = Grid([first, second], {"clients.count": [2, 1], "clients.policy": ["rate", "bola"]}, seeds=2)
    assert [(e["scenario"], *e["settings"].values(), e["seed"]) for e in entries(grid)] == [
        (name, count, policy, seed)
        for name in "xy"
        for count in (2, 1)
        for policy in ("rate", "bola")
        for seed in (7, 8)
    ]


def test_a_parameter_survives_its_policy_being_varied_after_it(tmp_path):
    grid = Grid([write_cell(tmp_path)], {"clients.policy.gamma_p": [9], "clients.policy": ["bola"]})
    assert next(grid.points()).scenario.clients[0].policy == {"name": "bola", "gamma_p": 9}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seeds": 10**12}, "limit of 100,000"),
        ({"vary": {f"k{n}": range(1, 11) for n in range(400)}}, "limit of 100,000"),
        ({"seeds": 0}, "1 or more"),
        ({"vary": {"seed": [1, "x"]}}, "whole number"),
        ({"vary": {"seed": [1]}, "seeds": 2}, "keep one"),
        ({"vary": {"clients.count": [1, 1]}}, "twice"),
        ({"vary": {"clients.count": [object()]}}, "only text"),
        ({"vary": {"clients.policy": ["rate", "bolla"]}}, r"did you mean 'bola'.*with clients.policy=bolla"),
        ({"vary": {"clients.buffer": ["9s", "10ms"]}}, "cannot hold a segment"),
        ({"engine": "simm"}, "did you mean 'sim'"),
    ],
)
def test_mistakes_show_before_anything_runs(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        entries(Grid([write_cell(tmp_path)], **changes))


@pytest.mark.parametrize(
    ("file", "old", "new", "changed"),
    [
        ("cell.json", "10%", "11%", [True, True]),
        ("traces/two", "9 4", "9 5", [True, True]),
        ("training/one", "4 1", "4 2", [True, True]),
        ("movie.json", "2400000", "2400008", [True, True]),
        ("mine.py", "on purpose", "by design", [False, True]),
        ("rungs.txt", "2", "3", [False, True]),
        ("cell.json", ", ", ",\n", [False, False]),
        ("traces/README.md", "a", "b", [False, False]),
    ],
)
def test_the_fingerprint_follows_what_a_run_reads(tmp_path, file, old, new, changed):
    scenario = write_project(tmp_path)
    (tmp_path / "training").mkdir()
    for name, text in {"training/one": "0 1\n4 1\n", "rungs.txt": "2", "traces/README.md": "a"}.items():
        (tmp_path / name).write_text(text)
    policies = ["rate", {"name": MINE, "rungs": "rungs.txt"}]
    grid = Grid([scenario], {"clients.policy": policies}, overrides={"training_traces": "training"})
    before = entries(grid)
    (tmp_path / file).write_text((tmp_path / file).read_text().replace(old, new))
    assert [a["key"] != b["key"] for a, b in zip(before, entries(grid), strict=True)] == changed


def test_the_fingerprint_follows_the_release_and_not_the_folder(tmp_path, monkeypatch):
    (tmp_path / "a").mkdir()
    before = entries(Grid([write_project(tmp_path / "a", policy=MINE)]))
    moved = Grid([(tmp_path / "a").rename(tmp_path / "b") / "cell.json"])
    assert entries(moved) == before
    monkeypatch.setattr("abrlab.__version__", "99")
    assert entries(moved) != before


SWEEP = """
scenarios = ["cell.json"]
seeds = 2
[set]
clients.buffer = "9s"
[vary]
clients.count = [1, 3]
[arms.mine]
clients.policy = { name = "bola", gamma_p = 7 }
[arms.theirs]
"clients.policy" = "rate"
access_point.scheduler = "shortest-queue"
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_sweep_file(tmp_path, encoding):
    write_cell(tmp_path)
    (tmp_path / "sweep.toml").write_text(SWEEP, encoding, newline="\r\n")
    grid = read_grid([tmp_path / "sweep.toml"])
    assert len(plan(grid, no_progress)) == 8
    first, *_, last = grid.points()
    assert last.settings == {"arm": "theirs", "clients.count": 3}
    assert last.scenario.access_point.scheduler == "shortest-queue"
    assert first.scenario.clients[0].policy == {"name": "bola", "gamma_p": 7}
    assert first.scenario.clients[0].buffer == 9


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("seeds", "seedz", "did you mean 'seeds'"),
        ("[1, 3]", "3", "give a list"),
        ('["cell.json"]', "[]", "missing"),
    ],
)
def test_a_wrong_sweep_file_is_named(tmp_path, old, new, message):
    (tmp_path / "sweep.toml").write_text(SWEEP.replace(old, new))
    with pytest.raises(InputError, match=rf"sweep\.toml: .*{message}"):
        read_grid([tmp_path / "sweep.toml"])


@settings(max_examples=150)
@given(
    st.integers(0, len(SWEEP)),
    st.integers(0, 12),
    st.sampled_from(["", "[", "]", "1", "true", '"', "{}", "\n"]),
)
def test_a_mangled_sweep_file_gives_a_plan_or_our_error(tmp_path, place, cut, text):
    write_cell(tmp_path)
    (tmp_path / "sweep.toml").write_text(SWEEP[:place] + text + SWEEP[place + cut :])
    with suppress(InputError):
        assert entries(read_grid([tmp_path / "sweep.toml"]))
