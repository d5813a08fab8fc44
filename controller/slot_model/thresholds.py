"""Policies as thresholds on the buffer: the form that is printed, drawn, stored and loaded."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from abrlab import Cell, Coordinator, Group
from abrlab.controller.slot_model.equilibrium import MixedPolicy, Turn
from abrlab.controller.slot_model.model import IDLE
from abrlab.errors import InputError, suggest
from abrlab.limits import SOLVER_STATES, check_limit
from abrlab.storage import read_versioned

FORMAT, VERSION = "abrlab thresholds", 1
MOST_BYTES = 256 * 2**20
_MOST_EXPLAINED = 4

Count = Annotated[int, Field(ge=0, le=SOLVER_STATES)]
Seconds = Annotated[float, Field(ge=1e-9)]


class _Stored(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)


class Band(_Stored):
    """What is done from this level up to the next band's. No rung means to wait."""

    from_level: Count
    rung: Count | None = None
    power_level: Count = 0


class StoredTurn(_Stored):
    share: Annotated[float, Field(ge=0, le=1.000001)]
    bands: list[list[list[Band]]]
    """By channel state and last rung."""


class StoredGroup(_Stored):
    name: str
    slot_s: Seconds
    top_level: Count
    cycle_s: Seconds
    bitrates_bps: list[float]
    powers: list[float]
    turns: Annotated[list[StoredTurn], Field(min_length=1, max_length=16)]


class StoredThresholds(_Stored):
    byte_links: bool
    groups: list[StoredGroup]


class Thresholds(Coordinator):
    """For the groups that follow thresholds: those loaded from files, and those to show in the report."""

    def __init__(self, cell: Cell) -> None:
        super().__init__(cell)
        self.loaded: dict[Group, MixedPolicy] = {}
        """These groups follow their file whatever the prices."""
        self._read = cache(read_thresholds)
        self._shown: dict[Group, tuple[int, MixedPolicy]] = {}

    def load(self, group: Group, file: Path | None) -> None:
        if file:
            self.loaded[group] = stored_policy(group, self._read(file), str(file), self.cell.slot_s)
        else:
            self.loaded.pop(group, None)

    def record(self, group: Group, policy: MixedPolicy, viewers: int) -> None:
        """Keep the policy from when the cell was fullest. For a run's last few viewers the price is 0."""
        has_room = group in self._shown or len(self._shown) < _MOST_EXPLAINED
        if has_room and self.steers(self.cell, group) and viewers >= self._shown.get(group, (0,))[0]:
            self._shown[group] = viewers, policy

    def explain(self) -> Mapping[str, Any]:
        groups = [describe_group(g, self.loaded.get(g, policy)) for g, (_, policy) in self._shown.items()]
        return (
            {"thresholds": {"byte_links": not self.cell.groups[0].table, "groups": groups}} if groups else {}
        )


def describe_group(group: Group, policy: MixedPolicy) -> dict[str, Any]:
    def bands(turn: Turn) -> list[list[list[dict[str, int | None]]]]:
        states = turn.actions.transpose(1, 2, 0).tolist()
        return [[_bands(by_level, policy.power_levels) for by_level in state] for state in states]

    return {
        "name": group.name,
        "slot_s": policy.slot_s,
        "top_level": len(policy.turns[0].actions) - 1,
        "cycle_s": policy.cycle_s,
        "bitrates_bps": list(group.ladder.bitrates_bps),
        "powers": list(group.powers),
        "turns": [{"share": turn.share, "bands": bands(turn)} for turn in policy.turns],
    }


def _bands(actions: Sequence[int], power_levels: int) -> list[dict[str, int | None]]:
    return [
        {"from_level": level, "rung": None}
        if action == IDLE
        else {"from_level": level, "rung": action // power_levels, "power_level": action % power_levels}
        for level, action in enumerate(actions)
        if level == 0 or action != actions[level - 1]
    ]


def read_thresholds(path: Path) -> StoredThresholds:
    check_limit(f"{path}: bytes", path.stat().st_size if path.is_file() else 0, MOST_BYTES)
    try:
        return StoredThresholds.model_validate(read_versioned(path, FORMAT, VERSION))
    except ValidationError as error:
        problem = error.errors()[0]
        place = ".".join(map(str, problem["loc"]))
        raise InputError(
            f"{path}: {place}: {problem['msg'].lower()}; save it again with `abrlab solve`"
        ) from None


def stored_policy(group: Group, stored: StoredThresholds, source: str, slot_s: float) -> MixedPolicy:
    """The thresholds saved under the group's name, or else the only ones. They must fit the group."""
    named = {saved.name: saved for saved in stored.groups}
    saved = stored.groups[0] if len(stored.groups) == 1 else named.get(group.name)
    if saved is None:
        raise InputError(f"{source} has no thresholds for {group.name!r}; {suggest(group.name, named)}")
    where = f"{source}: the thresholds of {saved.name!r}"
    table, rungs = group.table, group.ladder.rung_count
    channel_states = len(table.transitions) if table else 1
    for what, theirs, ours in (
        ("links", "byte" if stored.byte_links else "table", "table" if table else "byte"),
        ("rungs", len(saved.bitrates_bps), rungs),
        ("power levels", len(saved.powers), len(group.powers)),
        *(("channel states", len(turn.bands), channel_states) for turn in saved.turns),
    ):
        if theirs != ours:
            raise InputError(
                f"{where} are for {theirs} {what}, but {group.name!r} has {ours}; solve it again"
            )
    if abs(sum(turn.share for turn in saved.turns) - 1) > 1e-4:
        raise InputError(f"{where}: the turns' shares must sum to 1")
    turns = tuple(_turn(turn, saved, where) for turn in saved.turns)
    # A table's levels count the cell's own slots.
    own_slot_s = slot_s if table else saved.slot_s
    return MixedPolicy(own_slot_s, saved.cycle_s * own_slot_s / saved.slot_s, len(saved.powers), turns)


def _turn(turn: StoredTurn, saved: StoredGroup, where: str) -> Turn:
    rungs, memory = len(saved.bitrates_bps), len(turn.bands[0])
    if memory not in (1, rungs) or any(len(state) != memory for state in turn.bands):
        raise InputError(f"{where}: each channel state needs one list of bands, or one for each last rung")
    check_limit(f"{where}: states", (saved.top_level + 1) * len(turn.bands) * memory, SOLVER_STATES)
    actions = np.full((saved.top_level + 1, len(turn.bands), memory), IDLE, dtype=np.int16)
    for state, last in np.ndindex(len(turn.bands), memory):
        for band in sorted(turn.bands[state][last], key=lambda band: band.from_level):
            if (band.rung or 0) >= rungs or band.power_level >= len(saved.powers):
                raise InputError(f"{where}: there is no rung {band.rung} at power level {band.power_level}")
            action = IDLE if band.rung is None else band.rung * len(saved.powers) + band.power_level
            actions[band.from_level :, state, last] = action
    return Turn(turn.share, actions)


class Stretch(NamedTuple):
    """A range of buffer levels with one action."""

    first_level: int
    last_level: int
    rung: int | None
    """None is to wait."""
    power: float | None


class ThresholdRow(NamedTuple):
    """One turn of the policy, in one channel state and after one rung."""

    label: str
    stretches: list[Stretch]


def threshold_rows(group: Mapping[str, Any]) -> Iterator[ThresholdRow]:
    """Rows for display, from the result of `describe_group`. States with equal thresholds share one."""
    for turn in group["turns"]:
        share = f"{100 * turn['share']:.3g}% of the time" if len(group["turns"]) > 1 else ""
        for state, by_last_rung in _unless_all_alike("channel state", turn["bands"]):
            for last, bands in _unless_all_alike("after rung", by_last_rung):
                label = ", ".join(filter(None, (share, state, last))) or "always"
                ends = [band["from_level"] - 1 for band in bands[1:]] + [group["top_level"]]
                yield ThresholdRow(
                    label, [_stretch(*pair, group["powers"]) for pair in zip(bands, ends, strict=True)]
                )


def _unless_all_alike(noun: str, items: list[Any]) -> list[tuple[str, Any]]:
    if all(item == items[0] for item in items):
        return [("", items[0])]
    return [(f"{noun} {number}", item) for number, item in enumerate(items)]


def _stretch(band: Mapping[str, Any], last_level: int, powers: list[float]) -> Stretch:
    power = None if band["rung"] is None else powers[band["power_level"]]
    return Stretch(band["from_level"], last_level, band["rung"], power)
