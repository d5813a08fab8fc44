"""A run on `sim` that its caller steps."""

from typing import Any

from abrlab.controller.decision import Decision
from abrlab.errors import RunError
from abrlab.testbed.engines.sim import SimEngine
from abrlab.testbed.results.result import Result
from abrlab.testbed.runner import begin_run, failure_kept


class Run:
    """Call `advance` until it gives None, and then `finish`. `abrlab.start` makes one."""

    def __init__(self, engine: SimEngine) -> None:
        begin_run(engine)
        self._engine, self._decisions = engine, engine.decisions()
        self._status = "running"
        self._decision: Decision | None = None
        self._result: Result | None = None

    @property
    def now_s(self) -> float:
        return self._engine.recorder.now_s

    def advance(self) -> Decision | None:
        """Run up to the next decision, or to the end. A viewer's policy answers one that was left open."""
        if self._status != "running":
            return None
        self._status = "failed"  # unless the next lines succeed
        with failure_kept(self._engine):
            self._decision = decision = next(self._decisions, None)
        self._status = "running" if decision else "complete"
        return decision

    def scores(self) -> dict[str, dict[str, Any]]:
        """By name, the figures so far of each viewer that has joined, as in a summary's `clients`."""
        recorder = self._engine.recorder
        present = [recorder.figures_as_seen(station, "player", self.now_s) for station in recorder.following]
        return {figures["name"]: figures for figures in (*recorder.scored(), *present)}

    def finish(self) -> Result:
        """The result. That of a run which has not reached its end is marked partial."""
        if self._status == "failed":
            raise RunError("this run failed, so it has no result")
        if self._result is None:
            self._stop()
            self._result = self._engine.recorder.finish(self._status, {})
        return self._result

    def _stop(self) -> None:
        if self._status == "running":
            self._status = "partial"
        if self._decision:
            self._decision._is_open = False
        self._decisions.close()


def discard(run: Run) -> None:
    """Stop a run whose result is not wanted, and free its plugins' shared state at once.

    A cell and its coordinators refer to each other, so only a full garbage collection would free them. Python
    schedules those by the number of objects, not their size, and dozens of runs' large arrays can pile up.
    """
    run._stop()
    run._engine.experiment.cell.coordinators = {}
