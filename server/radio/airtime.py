"""Two ways in which the access point shares airtime apart from the scheduler's own ranking."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from statistics import geometric_mean
from weakref import WeakKeyDictionary

from abrlab.controller.cell import Cell, Viewer
from abrlab.controller.contract import Scheduler
from abrlab.controller.plugins import Plugin
from abrlab.controller.schedulers.baselines import AirtimeFair
from abrlab.errors import quote
from abrlab.server.radio.transports.contract import EPSILON_S


class FairShare:
    """Airtime for bulk and web clients, under a scheduler that ranks only video viewers.

    Each is owed its share by weight among all clients present, and also gets what video leaves unused.
    """

    def __init__(self, cell: Cell) -> None:
        self._cell = cell
        self._owed_s: dict[Viewer, float] = {}
        self._airtime_s: dict[Viewer, float] = {}
        self._total_weight = 0.0

    def joined(self, viewer: Viewer) -> None:
        self._total_weight += viewer.group.weight

    def left(self, viewer: Viewer) -> None:
        self._total_weight -= viewer.group.weight
        self._owed_s.pop(viewer, None)
        self._airtime_s.pop(viewer, None)

    def rank(self, waiting: list[Viewer], rank_video: Callable[[list[Viewer]], list[Viewer]]) -> list[Viewer]:
        """Those who are owed airtime, then the video viewers, then the rest."""
        slot_s, owed_s = self._cell.slot_s, self._owed_s
        unit_s = (self._cell.channels or 0) * slot_s / self._total_weight
        video = [viewer for viewer in waiting if viewer.group.traffic == "video"]
        others = [viewer for viewer in waiting if viewer.group.traffic != "video"]
        for other in others:
            used_s = other.airtime_s - self._airtime_s.get(other, 0.0)
            self._airtime_s[other] = other.airtime_s
            # Bounded both ways: spare airtime leaves no debt, and none can be saved up for a burst.
            earned_s = min(unit_s * other.group.weight, slot_s)
            owed_s[other] = min(max(owed_s.get(other, 0.0) - used_s, -slot_s) + earned_s, 2 * slot_s)
        others.sort(key=lambda other: (-owed_s[other], other.last_served_s))
        owed = sum(owed_s[other] > 0 for other in others)
        return [*others[:owed], *(rank_video(video) if video else ()), *others[owed:]]


_RANGE = 16.0
"""A weight stays within this factor of its group's own."""
_KEPT, _PRIOR = 0.9, 3.0
"""A strict ranking gives some viewers nothing. Without damping, weights would oscillate and starve them."""


class ThroughWeights(AirtimeFair):
    """Follows a scheduler as a real access point could: through airtime weights that change now and then.

    In each slot the scheduler says whom it would serve, while `airtime-fair` serves by the weights. At each
    update, a viewer's weight is multiplied by the airtime that was planned for it over the airtime it got.
    """

    def __init__(self, plugin: Plugin[Scheduler], scheduler: Scheduler, cell: Cell, every_s: float) -> None:
        super().__init__()
        self._plugin, self._scheduler, self._cell, self._every_s = plugin, scheduler, cell, every_s
        self.ranks_other_traffic = scheduler.ranks_other_traffic  # type: ignore[misc]
        self._factors: WeakKeyDictionary[Viewer, float] = WeakKeyDictionary()
        self._planned_s: defaultdict[Viewer, float] = defaultdict(float)
        self._got_s: defaultdict[Viewer, float] = defaultdict(float)
        self._due_s = every_s

    def weight(self, viewer: Viewer) -> float:
        return viewer.group.weight * self._factors.get(viewer, 1.0)

    def rank(self, waiting: Sequence[Viewer], now_s: float) -> list[Viewer]:
        if now_s >= self._due_s - EPSILON_S:
            self._set_weights()
            self._due_s = now_s + self._every_s
        self._plan_slot(waiting, now_s)
        return super().rank(waiting, now_s)

    def served(self, viewer: Viewer, size_bytes: float, airtime_s: float, now_s: float) -> None:
        super().served(viewer, size_bytes, airtime_s, now_s)
        self._got_s[viewer] += airtime_s

    def _plan_slot(self, waiting: Sequence[Viewer], now_s: float) -> None:
        slot_s, unserved = self._cell.slot_s, set(waiting)
        left_s = (self._cell.channels or math.inf) * slot_s
        for viewer in list(self._scheduler.rank(list(waiting), now_s)):
            if type(viewer) is not Viewer or viewer not in unserved:
                who = quote(getattr(viewer, "name", viewer))
                raise self._plugin.failure(f"ranked {who}, which is not waiting or is ranked twice")
            if left_s < EPSILON_S:
                break
            unserved.remove(viewer)
            bytes_per_s = viewer.link_rate_bps / 8
            airtime_s = min(slot_s, left_s, viewer.bytes_left / bytes_per_s if bytes_per_s else slot_s)
            left_s -= airtime_s
            self._planned_s[viewer] += airtime_s
            self._scheduler.served(viewer, airtime_s * bytes_per_s, airtime_s, now_s)

    def _set_weights(self) -> None:
        planned_s, got_s = self._planned_s, self._got_s
        if active := list(planned_s | got_s):
            prior_s = _PRIOR * max(sum(got_s.values()) / len(active), self._cell.slot_s)
            factors = {viewer: self._factors.get(viewer, 1.0) for viewer in active}
            # Damping acts only among equal weights. Between unequal ones it would bias the long-run shares.
            by_weight = defaultdict(list)
            for viewer, factor in factors.items():
                by_weight[viewer.group.weight].append(factor)
            means = {weight: geometric_mean(equals) for weight, equals in by_weight.items()}
            for viewer, factor in factors.items():
                damped = factor**_KEPT * means[viewer.group.weight] ** (1 - _KEPT)
                factors[viewer] = damped * (planned_s[viewer] + prior_s) / (got_s[viewer] + prior_s)
            mean = geometric_mean(factors.values())
            for viewer, factor in factors.items():
                self._factors[viewer] = min(max(factor / mean, 1 / _RANGE), _RANGE)
        planned_s.clear()
        got_s.clear()
