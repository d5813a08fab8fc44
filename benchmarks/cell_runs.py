"""Running a policy and a scheduler in bench cells, for the scripts that tune and measure."""

import atexit
import tempfile
from contextlib import ExitStack
from functools import cache
from pathlib import Path

from abrlab.errors import RunError
from abrlab.testbed.experiments.jobs import JobRunner
from abrlab.testbed.experiments.runs import RunJobs
from abrlab.testbed.runner import run_scenario


def play(cell, controller):
    """The summary of one run, made in this process."""
    return run_scenario(controller.scenario(cell)).summary


def play_all(pairs, workers=None):
    """The summary of each (cell, controller), in order. Later calls use the same workers."""
    maker = RunJobs(summary_only=True)
    outcomes = _runner(workers).run([maker.job(controller.scenario(cell)) for cell, controller in pairs])
    for outcome in outcomes:
        if outcome.error:
            raise RunError(f"{outcome.job.name}: {outcome.error}")
    return [outcome.summary() for outcome in outcomes]


@cache
def _runner(workers):
    stack = ExitStack()
    atexit.register(stack.close)
    return stack.enter_context(JobRunner(Path(stack.enter_context(tempfile.TemporaryDirectory())), workers))
