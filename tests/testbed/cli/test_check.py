"""`abrlab check SCENARIO`. Checks of plugins are in tests/controller/test_contract.py."""

import json
import os

import pytest
from small_cells import write_cell


def test_a_scenario_is_described_and_not_run(tmp_path, cli):
    (tmp_path / "link.txt").write_text("0 2\n5 2\n10 4\n")
    groups = [{"count": 3, "netem": "loss 10%"}, {"name": "b", "player": "bulk", "trace": "link.txt"}]
    write_cell(tmp_path, groups, {"channels": 1})
    found = json.loads(cli("check", "cell.json", "--set", "clients.a.policy=bola", "--json").stdout)
    assert (found["passed"], found["duration_seconds"], found["most_clients_at_once"]) == (True, 20, 4)
    assert [(g["policy"], g["count"], g["mean_rate_kbps"]) for g in found["groups"]] == [
        ("bola", 3, pytest.approx(9000)),
        (None, 1, pytest.approx(3000)),
    ]
    assert "20 segments of 1 s at 300, 750, 1200, 2400 kbit/s" in cli("check", "cell.json").stdout
    assert not (tmp_path / "results").exists()


def test_no_video_is_encoded(tmp_path, cli):
    (tmp_path / "my cell.toml").write_text(
        'media.bitrates = ["1mbit", "3mbit"]\nqoe.model = "vmaf"\n'
        '[[clients]]\npolicy = "bola"\nrate = "5mbit"'
    )
    done = cli("check", "my cell.toml", env=os.environ | {"ABRLAB_CACHE": str(tmp_path / "cache")})
    assert "at 1000, 3000 kbit/s" in done.stdout
    assert not list(tmp_path.rglob("*.mp4"))


@pytest.mark.parametrize(
    ("group", "message"),
    [
        ({"polcy": "bola"}, "polcy"),
        ({"trace": "gone.txt"}, "clients.a.trace"),
        ({"policy": {"name": "bola", "gama_p": 1}}, "gamma_p"),
        ({"buffer": "500ms"}, "cannot hold a segment"),
    ],
)
def test_a_mistake_is_named(tmp_path, cli, group, message):
    write_cell(tmp_path, group)
    assert message in cli("check", "cell.json", status=2).stderr


def test_a_missing_scenario_is_not_taken_for_a_plugin(cli):
    assert "plugin" not in cli("check", "gone.toml", status=2).stderr
