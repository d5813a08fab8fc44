"""The slot model: one client's problem, and what couples the clients.

A client holds 0 to `buffer_slots` slots of play time. At a level up to `top_level` it may idle, or
attempt a rung at a power level. The level then falls by one (not below 0), and rises by `play_slots` if
the attempt succeeded. Arrays over states have the axes (level, channel state, last rung). An action is
`rung * power levels + power level`, or `IDLE`.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from abrlab import Cell, Observation, Viewer, limits
from abrlab.controller.cell import Table

Floats = NDArray[np.float64]
Actions = NDArray[np.int16]
Grid = tuple[tuple[float, ...], ...]

IDLE = -1
BAND_ENTRIES = 20_000_000
"""The most numbers in one client's transition matrix, which bounds both memory and time."""


def state_in(actions: Actions, buffer_slots: float, seen: Observation | Viewer) -> tuple[int, int, int]:
    """Where a viewer is in a table by state."""
    levels, channel_states, memory = actions.shape
    return (
        min(int(buffer_slots + 0.5), levels - 1),
        seen.channel_state if channel_states > 1 else 0,
        (seen.last_rung or 0) if memory > 1 else 0,
    )


class ShadowPrices(NamedTuple):
    """Cost per unit of power, and per channel held, for one slot."""

    power: float = 0.0
    airtime: float = 0.0


class Demand(NamedTuple):
    """Mean power, and mean number of channels held."""

    power: float
    airtime: float


class Constraints(NamedTuple):
    """The most power and channels that all clients may use on average. None is no limit."""

    power: float | None = None
    airtime: float | None = None

    @classmethod
    def of(cls, cell: Cell) -> "Constraints":
        """A cap on every slot is relaxed to a cap on the mean."""
        caps = [cap for cap in (cell.power_budget, cell.peak_power) if cap is not None]
        return cls(min(caps, default=None), cell.channels)


@dataclass(frozen=True)
class SlotModel:
    """One client's problem. Equal models are solved once."""

    buffer_slots: int
    play_slots: int
    powers: tuple[float, ...]
    quality_cost: tuple[float, ...]
    success: tuple[Grid, ...]
    """By channel state, rung and power level."""
    transitions: Grid = ((1.0,),)
    outage_period_cost: float = 0.0
    switch_costs: Grid | None = None
    """By last rung and rung. None leaves the last rung out of the state."""
    airtime: Grid | None = None
    """The part of a slot that an attempt takes, by rung and power level. None is all of it."""
    fade_cost: float = 0.0
    """Each slot also costs `fade_cost` × `fade_decay` ^ level. Only a derived model has it."""
    fade_decay: float = 0.0
    weight: float = 1.0
    peak_power: float | None = None
    """Power levels above it cannot be used."""
    slot_s: float = 0.02

    @classmethod
    def of_table(cls, table: Table, weight: float, cell: Cell) -> "SlotModel":
        rungs = range(len(table.quality_cost))
        switches = tuple(tuple(table.switch_cost * (last != rung) for rung in rungs) for last in rungs)
        return cls(
            table.buffer_slots,
            table.play_slots,
            table.powers,
            table.quality_cost,
            table.success,
            table.transitions,
            table.outage_period_cost,
            switches if table.switch_cost else None,
            weight=weight,
            peak_power=cell.peak_power,
            slot_s=cell.slot_s,
        )

    def on(self, link: object) -> "SlotModel":
        """A table already describes its link. Compare `ByteLinkClient.on`."""
        return self

    @property
    def derived(self) -> bool:
        """Whether it stands for a byte link, and so is only a guide to what a run will do."""
        return self.airtime is not None

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash(tuple(getattr(self, field.name) for field in fields(self)))

    @cached_property
    def top_level(self) -> int:
        """The highest level that can take a segment."""
        return self.buffer_slots - self.play_slots + 1

    @cached_property
    def shape(self) -> tuple[int, int, int]:
        """Levels, channel states and remembered rungs."""
        return self.buffer_slots + 1, len(self.transitions), len(self.switch_costs or (0,))

    def check_size(self, owner: str) -> None:
        """Refuse a model that would take minutes or gigabytes."""
        levels, channel_states, memory = self.shape
        phases = channel_states * memory
        states = "solver states (buffer levels × channel states × rungs, with a switch cost)"
        limits.check_limit(f"{owner}: {states}", levels * phases, limits.SOLVER_STATES)
        band = levels * phases * phases * (self.play_slots + 3)
        limits.check_limit(
            f"{owner}: solver transitions (use fewer play_slots or states)", band, BAND_ENTRIES
        )

    def action_table(self) -> tuple[Floats, Floats, Floats]:
        """Success by channel state and action (NaN where the power is not allowed); energy; airtime."""
        rungs = len(self.quality_cost)
        powers = np.tile(self.powers, rungs)
        airtime = np.ones(len(powers)) if self.airtime is None else np.ravel(self.airtime)
        success = np.array(self.success, dtype=float).reshape(len(self.transitions), -1)
        if self.peak_power is not None:
            success[:, powers > self.peak_power] = np.nan
        return success, powers * airtime, airtime
