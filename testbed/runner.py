"""Running one scenario on any engine. If the run fails or is interrupted, its results so far are stored."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from abrlab.controller.plugins import exit_is_failure
from abrlab.errors import AbrlabError, InputError, quote, suggest
from abrlab.testbed.engines.engine import Engine, RunOptions
from abrlab.testbed.results.recorder import Recorder
from abrlab.testbed.results.result import Result
from abrlab.testbed.scenario.experiment import Experiment
from abrlab.testbed.scenario.schema import Scenario

ENGINES = {
    "live": "abrlab.testbed.engines.live:LiveEngine",
    "sim": "abrlab.testbed.engines.sim:SimEngine",
    "packet": "abrlab.testbed.engines.packet.engine:PacketEngine",
}


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM ended the run. `result` holds the results up to then, marked as partial."""

    def __init__(self, result: Result) -> None:
        super().__init__()
        self.result = result


def run_scenario(
    scenario: Scenario, engine: str = "sim", out: str | os.PathLike[str] | None = None
) -> Result:
    """Run a scenario. Results are stored in `out`, with a number appended if that folder is already used."""
    engine_class = find_engine(engine)
    engine_class.check(scenario)
    return run_engine(engine_class(Experiment(scenario), RunOptions(None if out is None else Path(out))))


def find_engine(name: str) -> type[Engine]:
    if name not in ENGINES:
        raise InputError(f"there is no engine {quote(name)}; {suggest(name, ENGINES)}")
    engine_class: type[Engine] = resolve_name(ENGINES[name])
    return engine_class


def run_engine(engine: Engine) -> Result:
    """Prepare the plugins, and run to the end."""
    begin_run(engine)
    with storing_on_failure(engine):
        engine.run()
    return finish_run(engine, "complete", engine.summary)


def begin_run(engine: Engine) -> None:
    engine.experiment.prepare()
    engine.recorder = Recorder(engine.experiment, engine.name, engine.options.out)


def finish_run(engine: Engine, status: str, extra_fields: Mapping[str, Any]) -> Result:
    """Store the result, with `extra_fields` added to its summary, and free the run's large arrays."""
    try:
        return engine.recorder.finish(status, extra_fields)
    finally:
        release_coordinators(engine)


def release_coordinators(engine: Engine) -> None:
    """Free the shared state of the built-in plugins, such as the planner's tables.

    A cell and its coordinators refer to each other, so otherwise only a full garbage collection would free
    them. Python schedules collections by the number of objects and not by their size, so the arrays of dozens
    of runs would accumulate. A user's own coordinators are kept, since the user may read them after the run.
    """
    cell = engine.experiment.cell
    cell.coordinators = {
        kind: kept for kind, kept in cell.coordinators.items() if not kind.__module__.startswith("abrlab.")
    }


@contextmanager
def storing_on_failure(engine: Engine) -> Iterator[None]:
    """If the block is interrupted or fails, store the results so far."""
    try:
        with exit_is_failure():
            yield
    except KeyboardInterrupt:
        raise Interrupted(finish_run(engine, "partial", engine.summary)) from None
    except Exception as error:
        with suppress(AbrlabError):  # If storing fails too, as on a full disk, report the first error.
            finish_run(engine, "failed", engine.summary | {"error": str(error)})
        raise
