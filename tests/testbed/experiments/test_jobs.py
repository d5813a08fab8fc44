import pytest
from small_cells import small_cell
from sweep_parts import MINE, stamps, waiting_at, write_project

import abrlab
from abrlab.testbed.experiments.jobs import JobRunner
from abrlab.testbed.experiments.runs import RunJobs


def test_batches_share_one_worker_and_a_failure_ends_none_of_them(tmp_path):
    scenario, gate, maker = write_project(tmp_path), tmp_path / "gate", RunJobs(summary_only=True)
    gate.touch()

    def job(seed, **parameters):
        policy = {"name": MINE, "gate": str(gate), **parameters}
        return maker.job(abrlab.load_scenario(scenario, {"clients.policy": policy, "seed": seed}))

    told = []
    with JobRunner(tmp_path / "out", workers=1) as runner:
        failed, first = runner.run([job(1, act="raise"), job(1)])
        before = stamps(runner.folder)
        again, second = runner.run([job(1), job(2)], lambda *progress: told.append(progress))
    assert "on purpose" in failed.error
    assert (first.error, second.error, again.folder) == (None, None, first.folder)
    assert before.items() < stamps(runner.folder).items()
    assert (told[0], told[-1]) == ((0, 1), (1, 1))
    assert len(waiting_at(gate)) == 1


def test_a_summary_only_job_gives_the_figures_of_a_plain_run(tmp_path):
    scenario = small_cell(tmp_path, {"policy": "bola", "netem": "loss 10%"}, seed=5)
    with JobRunner(tmp_path / "out", workers=1) as runner:
        [outcome] = runner.run([RunJobs(summary_only=True).job(scenario)])
    assert outcome.summary() == abrlab.run(scenario).summary | {"clients": []}
    assert [file.name for file in outcome.folder.iterdir()] == ["summary.json"]


def test_workers_and_a_cluster_together_are_refused(tmp_path):
    with pytest.raises(abrlab.InputError, match="remove one"):
        JobRunner(tmp_path, 2, "tcp://127.0.0.1:1")
