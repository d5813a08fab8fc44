import json
import shlex
from pathlib import Path

import pytest

from abrlab import InputError
from abrlab.testbed.results.stored import read_replay

PINNED = Path(__file__).parents[1] / "replay" / "version-1"
PLUGIN = """
import sys
import abrlab

class Mine(abrlab.Policy):
    def __init__(self, rung: int = 0):
        self.rung = rung

    def start(self, cell, viewer):
        print("training on", len(cell.training_traces))

    def choose(self, seen):
        return self.rung if self.rung >= 0 else sys.exit(0)
"""
FILES = ("replay", "--traces", "traces", "--sizes", "movie.json")


@pytest.fixture(autouse=True)
def _files(tmp_path):
    (tmp_path / "traces").mkdir()
    (tmp_path / "traces/bus").write_text("0 1\n4 1.5\n7 0\n12 2.5\n")
    (tmp_path / "traces/tram").write_text("0 1\n5 0.8\n9 3\n")
    sizes_bits = [[600_000, 2_000_000, 4_000_000]] * 8
    movie = {
        "segment_duration_ms": 2000,
        "bitrates_kbps": [300, 1000, 2000],
        "segment_sizes_bits": sizes_bits,
    }
    (tmp_path / "movie.json").write_text(json.dumps(movie))
    (tmp_path / "$my^^$.py").write_text(PLUGIN)


def test_a_plugin_with_parameters_and_clean_json(cli):
    done = cli(*FILES, "--policy", "$my^^$.py:Mine,rung=2", "--train", "traces", "--json", "--out", "out")
    result = json.loads(done.stdout)
    assert [(row["name"], row["rungs"]) for row in result["traces"]] == [
        (n, [1] + [2] * 7) for n in ("bus", "tram")
    ]
    assert result["qoe"] == pytest.approx(sum(row["qoe"] for row in result["traces"]) / 2)
    assert "training on 2" in done.stderr
    assert "2 of the traces are also in --train" in done.stderr


def test_the_pinned_replay_still_opens_and_its_command_repeats_it(cli, tmp_path):
    pinned = read_replay(PINNED)
    (tmp_path / "out").mkdir()
    (tmp_path / "out/replay.json").write_text("earlier")
    done = cli(*shlex.split(pinned["command"])[1:])
    assert (tmp_path / "out/replay.json").read_text() == "earlier"
    assert (tmp_path / "out-2/cdf.png").read_bytes().startswith(b"\x89PNG")
    again = read_replay(tmp_path / "out-2")
    assert (again["command"], again["settings"]) == (pinned["command"], pinned["settings"])
    for new, old in zip(again["policies"], pinned["policies"], strict=True):
        assert new.keys() >= old.keys()
        for new_row, old_row in zip(new["traces"], old["traces"], strict=True):
            for key, value in old_row.items():
                assert new_row[key] == pytest.approx(value)
    lead = json.loads(cli("report", PINNED, "--out", "r.html", "--json").stdout)["comparisons"][0]["verdict"]
    assert "not significant" in lead
    assert "offline" not in lead
    assert lead in done.stdout


@pytest.mark.parametrize(
    ("change", "message"),
    [({"version": 2}, "upgrade"), ({"policies": []}, "damaged"), ({"policies": [{"traces": 3}]}, "damaged")],
)
def test_a_replay_that_cannot_be_read_is_refused(tmp_path, change, message):
    (tmp_path / "replay.json").write_text(json.dumps(read_replay(PINNED) | change))
    with pytest.raises(InputError, match=message):
        read_replay(tmp_path)


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["--policy", "bola", "--rules", "saber"], 2, "did you mean 'sabre'"),
        (["--policy", "bola", "--buffer", "30"], 2, "--buffer: '30' needs a unit"),
        (["--policy", "bola", "--qoe", "vmaf"], 2, "vmaf model needs scores"),
        (["--policy", "$my^^$.py:Mine,rung=7"], 1, "returned rung 7"),
        (["--policy", "$my^^$.py:Mine,rung=-1"], 1, "raised SystemExit"),
    ],
)
def test_failures_are_one_message(cli, arguments, status, message):
    done = cli(*FILES, *arguments, "--json", status=status)
    assert message in done.stderr
    assert "abrlab/" not in done.stderr
    assert ("Traceback" in done.stderr) == ("raised" in message)
    assert not done.stdout
