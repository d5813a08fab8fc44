"""Requirements on a run's summary, such as `rebuffer_ratio<1%`, which `--require` checks."""

import math
import operator
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Self

from abrlab.controller.plugin_files import source_files
from abrlab.controller.plugins import POLICIES, SCHEDULERS, named_file
from abrlab.errors import InputError, quote, suggest
from abrlab.server.radio.transports.packet import PacketCounts
from abrlab.testbed.results.scoring import score_cell
from abrlab.testbed.scenario.schema import Scenario
from abrlab.testbed.scenario.values import plugin_parts

Summary = Mapping[str, Any]

_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_RULE = re.compile(r"([^<>=]+)([<>]=?)([^<>=]+)")


@dataclass(frozen=True)
class Requirement:
    """A bound on one numeric field of the summary. True and false count as 1 and 0."""

    rule: str
    """As the user wrote it."""
    field: str
    comparison: str
    bound: float

    @classmethod
    def parse(cls, rule: str) -> Self:
        if not (match := _RULE.fullmatch(rule)):
            raise InputError(
                f"--require {quote(rule)}: expected a field, one of <, <=, > and >=, and a number. "
                "Quote it, as in --require 'rebuffer_ratio<1%', or the shell takes < and > for itself."
            )
        field, comparison, number = map(str.strip, match.groups())
        try:
            bound = float(number[:-1].rstrip() + "e-2" if number.endswith("%") else number)
        except ValueError:
            bound = math.nan
        if not math.isfinite(bound):
            raise InputError(
                f"--require {quote(rule)}: cannot read {quote(number)} as a number. "
                "Write it without a unit, as in 1500, 0.5 or 1%. The field's name gives the unit."
            )
        return cls(rule, field, comparison, bound)

    def check_before(self, scenarios: Iterable[Scenario], engine: str) -> None:
        """Refuse a field that a run of one of these scenarios cannot have."""
        for scenario in scenarios:
            known = _summary_fields(scenario, engine)
            if self.field not in known and not _may_add_fields(scenario):
                raise self._unknown_field(known)

    def check_after(self, summaries: Iterable[Summary]) -> None:
        """Refuse a field that no complete run had. A run that lacks it while others have it just fails."""
        complete = [summary for summary in summaries if summary["status"] == "complete"]
        known = {
            key for one in complete for key, value in one.items() if isinstance(value, int | float | None)
        }
        if complete and self.field not in known:
            raise self._unknown_field(known)

    def value(self, summary: Summary) -> float | None:
        value = summary.get(self.field)
        return value + 0 if isinstance(value, int | float) else None

    def is_met(self, summary: Summary) -> bool:
        """A run that failed or was interrupted meets no requirement."""
        value = self.value(summary)
        is_scored = summary["status"] == "complete"
        return is_scored and value is not None and _COMPARISONS[self.comparison](value, self.bound)

    def outcome(self, summaries: Sequence[Summary]) -> dict[str, Any]:
        """Its entry in the JSON. Every run must meet it, and `value` is the worst run's."""
        values = [value for value in map(self.value, summaries) if value is not None]
        worst = max if self.comparison.startswith("<") else min
        return {
            "rule": self.rule,
            "value": worst(values, default=None),
            "met": all(map(self.is_met, summaries)),
        }

    def _unknown_field(self, known: Iterable[str]) -> InputError:
        return InputError(
            f"--require {quote(self.rule)}: the summary has no numeric field {quote(self.field)}; "
            f"{suggest(self.field, known)}"
        )


def _summary_fields(scenario: Scenario, engine: str) -> set[str]:
    """The numeric fields that abrlab itself may give a run of this scenario."""
    known = {*score_cell([]), "seed", "partial", "duration_seconds", "mean_power", "busy_channels"}
    known |= {"predicted_cost_per_slot", "bound_cost_per_slot"}
    if any(clients.table for clients in scenario.clients):
        known.add("cost_per_slot")
    if scenario.access_point.pricing == "decentralised":
        known |= {"price_rounds", "price_answers"}
    if engine != "sim":
        known |= {"late_p99_ms", "late_max_ms", "timing_valid", "failed_requests"}
    if engine == "packet":
        known |= {field.name for field in fields(PacketCounts)}
    return known


def _may_add_fields(scenario: Scenario) -> bool:
    """Whether a user's plugin may have a coordinator whose `summary` method adds fields."""
    chosen = [(POLICIES.built_in, clients.policy) for clients in scenario.video_clients]
    for built_in, choice in [*chosen, (SCHEDULERS.built_in, scenario.access_point.scheduler)]:
        name = plugin_parts(choice)[0]
        if file := named_file(name, Path(scenario.folder)):
            # A missing file has an error of its own, which comes later.
            if not file.is_file() or any(
                b"summary" in path.read_bytes() for path in source_files(file).values()
            ):
                return True
        elif name.lower() not in built_in:
            return True
    return False
