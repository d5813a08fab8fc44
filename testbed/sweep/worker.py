"""The process in which a sweep's runs happen, one after another.

It reads a run spec on each line, and answers with the cause of failure, or null. It ends when its input
closes, so it cannot outlive the sweep.
"""

import json
import os
import random
import sys
import threading
from dataclasses import replace
from pathlib import Path
from queue import SimpleQueue
from typing import Any, TextIO

import numpy as np

from abrlab.controller.plugin_files import forget_files
from abrlab.errors import AbrlabError, RunError
from abrlab.media.ladder import Ladder
from abrlab.storage import write_json
from abrlab.testbed.console import tolerate_any_encoding
from abrlab.testbed.engines.engine import RunOptions
from abrlab.testbed.runner import find_engine, run_engine
from abrlab.testbed.scenario.experiment import Experiment
from abrlab.testbed.scenario.load import scenario_from_dict
from abrlab.testbed.scenario.schema import Scenario
from abrlab.testbed.scenario.values import plugin_parts
from abrlab.testbed.sweep.dependencies import READS_FILE, ReadLog
from abrlab.testbed.sweep.inputs import Input, with_inputs
from abrlab.testbed.sweep.plan import RunSpec


def run_spec(spec: RunSpec, log: ReadLog) -> None:
    """Run into the folder `out`. The result names `shipped` inputs as the user did."""
    inputs = [(Input(*found), digest) for found, digest in spec["inputs"]]
    shipped = spec.get("shipped", False)
    named = scenario_from_dict(spec["scenario"])
    scenario = scenario_from_dict(with_inputs(spec["scenario"], [i for i, _ in inputs])) if shipped else named
    scenario._source = spec["source"]
    _forget_earlier_runs(named.seed)
    log.begin_run()
    sizes_do = shipped or spec["engine"] == "sim"
    ladders: dict[str, Ladder] = {}
    for names, values in spec["ladders"]:
        ladders |= dict.fromkeys(names, Ladder(*_tuples(values)))
    experiment = Experiment(scenario, ladders=ladders if sizes_do else None)
    for warning in spec["warnings"]:
        experiment.cell.warn(warning)
    if shipped:
        _rename(experiment, named)
    run_engine(find_engine(spec["engine"])(experiment, RunOptions(Path(spec["out"]))))
    known = (file for found, _ in inputs for file in found.files().values())
    if reads := log.reads(experiment.plugins.values(), Path(scenario.folder), known):
        write_json(Path(spec["out"], READS_FILE), reads)
    for found, digest in inputs:
        if not shipped and found.digest() != digest:
            raise RunError(f"{found.path} changed while the sweep ran; run the sweep again")


def _forget_earlier_runs(seed: int) -> None:
    """A plugin's global state must not make a result depend on which worker got it."""
    forget_files()
    random.seed(seed)
    np.random.seed(divmod(seed, 2**32))


def _rename(experiment: Experiment, named: Scenario) -> None:
    experiment.scenario = named
    cell, policies = experiment.cell, experiment.access_point.policies
    cell.scheduler = plugin_parts(named.access_point.scheduler)[0]
    for clients in named.video_clients:
        name = cell.policies[clients.name] = plugin_parts(clients.policy)[0]
        policies[clients.name] = replace(policies[clients.name], name=name)


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def _listen(pipe: TextIO, specs: SimpleQueue[str]) -> None:
    for line in pipe:
        specs.put(line)
    os._exit(0)


def main() -> None:
    # The pipes move aside, so that what a plugin prints goes to standard error.
    pipe, answers = os.fdopen(os.dup(0)), os.fdopen(os.dup(1), "w")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    tolerate_any_encoding()
    log = ReadLog()
    specs: SimpleQueue[str] = SimpleQueue()
    threading.Thread(target=_listen, args=(pipe, specs), daemon=True).start()
    while True:
        line, cause = specs.get(), None
        try:
            run_spec(json.loads(line), log)
        except (Exception, SystemExit, KeyboardInterrupt) as error:
            cause = str(error) if isinstance(error, AbrlabError) else f"the run was ended by {error!r}"
        sys.stdout.flush()
        try:
            print(json.dumps(cause), file=answers, flush=True)
        except BrokenPipeError:
            os._exit(0)


if __name__ == "__main__":
    main()
