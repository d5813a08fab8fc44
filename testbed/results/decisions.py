"""The `decisions` table: what each policy saw and chose, and the columns that it adds."""

import math
from collections.abc import Callable
from numbers import Real
from weakref import WeakKeyDictionary

from abrlab import limits
from abrlab.controller.cell import PartialDownload
from abrlab.controller.contract import Choice, Wait
from abrlab.controller.decision import Decision, Steering
from abrlab.controller.plugins import FAULTS
from abrlab.errors import quote
from abrlab.testbed.results.folder import TABLES, RunFolder


class DecisionTable:
    """A segment may be asked about in every slot, so an answer that repeats the last one gets no row."""

    def __init__(self, folder: RunFolder, warn: Callable[[str], None]) -> None:
        self._folder, self._warn = folder, warn
        self._last: WeakKeyDictionary[Steering, tuple[int, Choice | None]] = WeakKeyDictionary()

    def add(self, steering: Steering, decision: Decision, answer: Choice | Wait) -> None:
        seen, choice = decision.seen, answer if isinstance(answer, Choice) else None
        if self._last.get(steering) == (seen.segment, choice):
            return
        self._last[steering] = seen.segment, choice
        own, columns = steering.own_columns(decision), self._folder.policy_columns
        for name in (name for name in own if name not in columns):
            if not (isinstance(name, str) and name.isidentifier()) or name in TABLES["decisions"]:
                raise steering.plugin.failure(
                    f"adds the column {quote(name)}; use a new name, such as my_estimate"
                )
            if len(columns) == limits.POLICY_COLUMNS:
                raise steering.plugin.failure(f"adds more than {limits.POLICY_COLUMNS} columns")
            columns.append(name)
        given = (*answer, None) if isinstance(answer, Choice) else (None, None, float(answer.seconds))
        self._add_row(decision, *given, None, None, *(self._cell(steering, c, own.get(c)) for c in columns))

    def add_abandoned(self, decision: Decision, download: PartialDownload, rung: int) -> None:
        blanks = [None] * len(self._folder.policy_columns)
        self._add_row(decision, rung, None, None, download.rung, round(download.received_bytes), *blanks)

    def _add_row(self, decision: Decision, *answer: object) -> None:
        seen = decision.seen
        throughput_bps = seen.history[-1].throughput_bps if seen.history else None
        known = (seen.buffer_s, seen.link_rate_bps, throughput_bps, seen.airtime_price, seen.power_price)
        self._folder.add_rows(
            "decisions", [(decision.viewer.name, seen.now_s, seen.segment, *known, *answer)]
        )

    def _cell(self, steering: Steering, column: str, value: object) -> float | str | None:
        plugin = steering.plugin
        try:
            cell = None if value is None else float(value) if isinstance(value, Real) else str(value)
            if isinstance(cell, str):
                cell.encode()
        except FAULTS as error:
            raise plugin.failure(
                f"gave its column {column} a value that cannot be stored ({error})"
            ) from None
        if isinstance(cell, float) and not math.isfinite(cell) and plugin.sources:
            self._warn(
                f"The policy {plugin.name!r} put {cell} in its decision column {column}. "
                "Return None where there is no value."
            )
        return cell
