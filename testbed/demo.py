"""The built-in comparison: one cell under three controllers, streamed live at the same time."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from threading import Event
from typing import NamedTuple

from abrlab.server.clock import short_pauses
from abrlab.testbed.bench.rivals import Controller, tuned_rivals
from abrlab.testbed.engines.engine import Engine, RunOptions
from abrlab.testbed.engines.live import LiveEngine
from abrlab.testbed.results.result import Result
from abrlab.testbed.runner import Interrupted, run_engine
from abrlab.testbed.scenario.experiment import Experiment
from abrlab.testbed.scenario.load import load_scenario
from abrlab.testbed.scenario.schema import Scenario

SCENARIO = Path(__file__).with_name("demo.toml")


class Arm(NamedTuple):
    policy: str
    scheduler: str
    role: str
    is_tuned_rival: bool = False

    def scenario(self, seed: int = 1) -> Scenario:
        pair = Controller(self.policy, self.policy, self.scheduler)
        if self.is_tuned_rival:
            pair = next(rival for rival in tuned_rivals("log") if rival.name == self.policy)
        settings = {"clients.policy": pair.policy, "access_point.scheduler": pair.scheduler, "seed": seed}
        return load_scenario(SCENARIO, settings | {"name": f"{self.policy} + {self.scheduler}"})


ARMS = (
    Arm("planner", "priced-index", "abrlab's own"),
    Arm("threshold", "lookahead", "the paper's"),
    Arm("share", "peaks", "strongest rival", is_tuned_rival=True),
)


def stream_together(experiments: dict[Path, Experiment], watch: Callable[[Engine], None]) -> list[Result]:
    """Run each into its folder, on a thread and a server of its own. Ctrl-C leaves them all partial."""
    stopping = Event()

    def look(engine: Engine) -> None:
        if stopping.is_set() and isinstance(engine, LiveEngine):
            engine.interrupt()
        watch(engine)

    def stream(out: Path) -> Result:
        try:
            return run_engine(LiveEngine(experiments[out], RunOptions(out, watch=look)))
        except Interrupted as interrupted:
            return interrupted.result
        except Exception:
            stopping.set()
            raise

    viewers = sum(len(experiment.viewers) for experiment in experiments.values())
    with short_pauses(viewers), ThreadPoolExecutor(len(experiments)) as threads:
        try:
            runs = [threads.submit(stream, out) for out in experiments]
            wait(runs)
        except KeyboardInterrupt:
            stopping.set()
    return [run.result() for run in runs]
