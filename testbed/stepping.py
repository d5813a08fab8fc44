"""A run on the `sim` engine that its caller advances from one decision to the next."""

from typing import Any

from abrlab.controller.decision import Decision
from abrlab.errors import RunError
from abrlab.testbed.engines.sim import SimEngine
from abrlab.testbed.results.result import Result
from abrlab.testbed.runner import begin_run, finish_run, release_coordinators, storing_on_failure


class Run:
    """A run made by `abrlab.start`. Call `advance` until it returns None, and then call `finish`."""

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
        """Run until the next decision and return it, or return None at the end of the run.

        If the caller did not answer the previous decision, the viewer's own policy answers it.
        """
        if self._status != "running":
            return None
        self._status = "failed"  # unless the next lines succeed
        with storing_on_failure(self._engine):
            self._decision = decision = next(self._decisions, None)
        self._status = "running" if decision else "complete"
        return decision

    def scores(self) -> dict[str, dict[str, Any]]:
        """The metrics so far of each viewer that has joined, by name, as in a summary's `clients`."""
        recorder = self._engine.recorder
        present = [recorder.figures_as_seen(station, "player", self.now_s) for station in recorder.following]
        return {figures["name"]: figures for figures in (*recorder.scored(), *present)}

    def finish(self) -> Result:
        """Return the result. If the run has not reached its end, the result is marked as partial."""
        if self._status == "failed":
            raise RunError("this run failed, so it has no result")
        if self._result is None:
            self._stop()
            self._result = finish_run(self._engine, self._status, {})
        return self._result

    def _stop(self) -> None:
        if self._status == "running":
            self._status = "partial"
        if self._decision:
            self._decision._is_open = False
        self._decisions.close()


def discard(run: Run) -> None:
    """Stop a run whose result is not wanted, and free its large arrays."""
    run._stop()
    release_coordinators(run._engine)
