import json
import os
import shutil
from contextlib import ExitStack
from subprocess import DEVNULL, PIPE

import psutil
import pytest
from small_cells import wait_for
from sweep_parts import (
    MINE,
    started,
    tables,
    wait_until_gone,
    waiting_at,
    write_constant_model,
    write_project,
)

import abrlab

pytest.importorskip("distributed")

LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


def address_in(card):
    wait_for(lambda: card.exists() and card.read_text().endswith("\n}"))
    return json.loads(card.read_text())["address"]


@pytest.fixture
def cluster(tmp_path_factory):
    """The address of a real scheduler with two worker processes, and their own folder."""
    home = tmp_path_factory.mktemp("cluster")
    options = {"stderr": DEVNULL, "env": os.environ | {"ABRLAB_CACHE": str(home)}}
    card = home / "scheduler.json"
    common = ("--scheduler-file", card, *LOOPBACK)
    with ExitStack() as stack:
        stack.enter_context(started(home, "dask", "scheduler", "--port", 0, *common, **options))
        for _ in range(2):
            worker = ("worker", "--no-nanny", "--nthreads", 1, "--local-directory", home)
            stack.enter_context(started(home, "dask", *worker, *common, **options))
        yield address_in(card), home


def test_a_cluster_that_loses_a_worker_gives_the_local_tables(tmp_path, cluster):
    address, home = cluster
    scenario, gate = write_project(tmp_path), tmp_path / "gate"
    (tmp_path / "rungs.txt").write_text("3")
    policies = [{"name": MINE, "rungs": "rungs.txt", "gate": str(gate)}, "bola", {"name": MINE, "act": "die"}]
    option = f'clients.policy={{name="{MINE}", rungs="rungs.txt", gate="{gate}"}},bola,'
    option += f'{{name="{MINE}", act="die"}}'
    arguments = ("sweep", scenario, "--vary", option, "--cluster", address, "--out", "far", "--json")
    with started(tmp_path, "abrlab", *arguments, stdout=PIPE) as sweep:
        wait_for(lambda: any(waiting_at(gate).values()))
        [(runner, plugin_file)] = waiting_at(gate).items()
        assert plugin_file.startswith(str(home))
        psutil.Process(runner).parent().kill()
        wait_until_gone(runner)
        # What is left can only come from the copies that were sent.
        hidden = {
            path: path.rename(f"{path}.away") for path in (tmp_path / "traces", tmp_path / "movie.json")
        }
        gate.touch()
        runs = json.loads(sweep.communicate()[0])["runs"]
    for path, away in hidden.items():
        away.rename(path)
    assert [run["status"] for run in runs] == ["complete", "complete", "failed"]
    assert (
        runs
        == abrlab.sweep(scenario, vary={"clients.policy": policies}, workers=1, out=tmp_path / "near").runs
    )
    assert tables(tmp_path / "far") == tables(tmp_path / "near")
    assert len(list(tmp_path.glob("far/runs/*/plugins/1/helper.py"))) == 1


def test_a_cluster_gets_a_benchs_traces_plugins_and_model_weights(tmp_path, cluster, cli):
    write_project(tmp_path)
    write_constant_model(tmp_path, 2, "weights.bin")
    (tmp_path / "cells").mkdir()
    (tmp_path / "cells" / "one.toml").write_text(
        'folder = ".."\nduration = "8s"\nmedia.sizes = "movie.json"\n[[clients]]\ntrace = "traces"\n'
    )
    shutil.copytree(tmp_path / "traces", tmp_path / "data" / "hsdpa" / "test")
    (tmp_path / "data" / "envivio").mkdir()
    for rung, kbps in enumerate((300, 750, 1200, 1850, 2850, 4300)):
        (tmp_path / "data" / "envivio" / f"video_size_{rung}").write_text(f"{500 * kbps}\n" * 10)
    for suite in (
        ("cells", "--scenarios", "cells", "--scheduler", "fifo", "--policy", "onnx,model=m.onnx"),
        ("pensieve", "--data", "data", "--train", "traces"),
    ):
        command = ("bench", *suite, "--policy", MINE, "--rivals", "none", "--json")
        far = cli(*command, "--cluster", cluster[0], "--out", f"far-{suite[0]}").stdout
        assert far == cli(*command, "--workers", 1, "--out", f"near-{suite[0]}").stdout


def test_a_wrong_address_is_refused(tmp_path):
    with pytest.raises(abrlab.InputError, match="no Dask scheduler answers"):
        abrlab.sweep(write_project(tmp_path), cluster="nonsense://127.0.0.1", out=tmp_path / "out")


def test_a_lost_scheduler_ends_the_sweep_with_one_message(tmp_path):
    card = tmp_path / "scheduler.json"
    scheduler = ("scheduler", "--port", 0, "--scheduler-file", card, *LOOPBACK)
    with started(tmp_path, "dask", *scheduler, stderr=DEVNULL) as lost:
        arguments = ("sweep", write_project(tmp_path), "--cluster", address_in(card))
        with started(tmp_path, "abrlab", *arguments, stderr=PIPE) as sweep:
            assert any("has no workers" in line for line in sweep.stderr)
            lost.kill()
            [message] = sweep.stderr.readlines()
            assert sweep.wait() == 1
    assert "the same command resumes" in message
