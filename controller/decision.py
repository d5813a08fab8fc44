"""Deciding a viewer's next rung: what is observed, who answers, and checking the answer."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real

from abrlab.controller.cell import HISTORY_LENGTH, Cell, Download, PartialDownload, Viewer
from abrlab.controller.contract import Choice, Observation, Policy, Wait
from abrlab.controller.plugins import FAULTS, Plugin
from abrlab.errors import InputError, quote
from abrlab.media.ladder import timeline_of

# A policy is asked whether to abandon a download each time it has advanced by both of these, as in Sabre.
LOOK_EVERY_S = 0.05
LOOK_EVERY_BYTES = 1500

new_tuple = tuple.__new__
"""Makes a NamedTuple from all its fields in a third of the time that its constructor takes."""


@dataclass(slots=True, eq=False)
class Decision:
    """A viewer needs a rung for `seen.segment`. Unless `choose` is called, its own policy answers."""

    viewer: Viewer
    seen: Observation
    _answer: Choice | Wait | None = None
    _is_open: bool = True

    def choose(self, answer: int | Choice | Wait) -> None:
        """Hand in what a policy's `choose` would return."""
        if not self._is_open:
            raise InputError(
                f"the run has moved past the decision for {quote(self.viewer.name)} at "
                f"{self.seen.now_s:g} s; call choose before the next advance or finish"
            )
        checked = _checked(answer, self.viewer)
        if isinstance(checked, str):
            raise InputError(f"the choice for {quote(self.viewer.name)} is {checked}")
        self._answer = checked


class Steering:
    """One viewer's policy. It also keeps the viewer's position in the video, and its download history."""

    def __init__(self, cell: Cell, viewer: Viewer) -> None:
        self._cell, self._viewer = cell, viewer
        self.timeline = timeline_of(viewer.group.ladder, cell.loops)
        self.chosen_by = ""
        """Who gave the last answer."""
        self.earlier_policies: tuple[str, ...] = ()
        """The names of those that gave an answer, and were then swapped out."""
        self.on_decided: Callable[[Steering, Decision, Choice | Wait], None] | None = None
        self.on_abandoned: Callable[[Decision, PartialDownload, int], None] | None = None

    def use(self, plugin: Plugin[Policy]) -> None:
        if self.chosen_by and self.chosen_by not in self.earlier_policies:
            self.earlier_policies += (self.chosen_by,)
        self.plugin, self._policy = plugin, plugin.make()
        with plugin.answering():
            self._policy.start(self._cell, self._viewer)

    @property
    def avoids_timeouts(self) -> bool:
        return self._policy.avoids_timeouts

    def observe(self, now_s: float, most_wait_s: float = math.inf) -> Decision:
        return Decision(self._viewer, self._observation(now_s, most_wait_s))

    def _observation(self, now_s: float, most_wait_s: float = 0.0) -> Observation:
        viewer, group, cell = self._viewer, self._viewer.group, self._cell
        fields = (
            now_s,
            group.ladder,
            viewer.segment,
            viewer.segments_left,
            viewer.buffer_s,
            group.buffer_limit_s,
            viewer.last_rung,
            viewer.history,
            viewer.link_rate_bps if viewer.goodputs_bps else None,
            viewer.channel_state,
            cell.airtime_price,
            cell.power_price,
            viewer.held_s,
            most_wait_s,
        )
        return new_tuple(Observation, fields)

    def settle(self, decision: Decision, most_rung: int | None = None) -> Choice | Wait:
        """The caller's answer, or else the policy's. One that breaks the contract stops the run."""
        decision._is_open = False
        answer: Choice | Wait | str | None = decision._answer
        self.chosen_by = self.plugin.name if answer is None else "caller"
        if answer is None:
            try:
                answer = _checked(self._policy.choose(decision.seen), self._viewer)
            except FAULTS as error:
                raise self.plugin.failure(error) from error
        if isinstance(answer, str):
            raise self.plugin.failure(f"returned {answer}")
        if most_rung is not None and decision._answer is None and isinstance(answer, Choice):
            answer = answer._replace(rung=min(answer.rung, most_rung))
        if self.on_decided:
            self.on_decided(self, decision, answer)
        return answer

    def reconsider(self, now_s: float, download: PartialDownload) -> int | None:
        """The lower rung to abandon `download` for, or None. A caller's choice gets the default rule."""
        seen, policy = self._observation(now_s), self._policy
        rule = Policy.abandon if self.chosen_by == "caller" else type(policy).abandon
        try:
            answer = rule(policy, seen, download)
        except FAULTS as error:
            raise self.plugin.failure(error) from error
        if answer is None:
            return None
        if (rung := _index(answer, download.rung)) is None:
            raise self.plugin.failure(
                f"returned {quote(answer)} from abandon; return None, or a rung below {download.rung}"
            )
        if self.on_abandoned:
            self.on_abandoned(Decision(self._viewer, seen), download, rung)
        return rung

    def own_columns(self, decision: Decision) -> Mapping[str, object]:
        """What the policy says of the decision that it has just made."""
        with self.plugin.answering():
            return dict(self._policy.decision_columns()) if decision._answer is None else {}

    def move_to(self, segment: int) -> None:
        viewer = self._viewer
        viewer.segment = segment
        viewer.segments_left = self.timeline.segments_left(segment)

    def delivered(self, download: Download) -> None:
        viewer = self._viewer
        viewer.history = viewer.history[1 - HISTORY_LENGTH :] + (download,)  # noqa: RUF005  (quicker)
        viewer.last_rung = download.rung
        self.move_to(download.segment + 1)


def _checked(answer: object, viewer: Viewer) -> Choice | Wait | str:
    """A `Choice` that exists or a `Wait`; or else what is wrong with it."""
    rungs, levels = viewer.group.ladder.rung_count, len(viewer.group.powers)
    if type(answer) is int and 0 <= answer < rungs:
        return new_tuple(Choice, (answer, None))
    if isinstance(answer, Wait):
        is_finite = isinstance(answer.seconds, Real) and math.isfinite(answer.seconds)
        return answer if is_finite else f"{quote(answer)}; a wait is a finite number of seconds"
    rung, level = answer if isinstance(answer, Choice) else (answer, None)
    if (checked_rung := _index(rung, rungs)) is None:
        return f"rung {quote(rung)}, but the rungs are 0 to {rungs - 1}"
    if (checked_level := _index(level, levels)) is None and level is not None:
        return f"power level {quote(level)}, but the levels are 0 to {levels - 1}"
    return Choice(checked_rung, checked_level)


def _index(value: object, count: int) -> int | None:
    is_whole = type(value) is int or (isinstance(value, Integral) and not isinstance(value, bool))
    return int(value) if is_whole and 0 <= int(value) < count else None  # type: ignore[call-overload]
