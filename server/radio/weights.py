"""A scheduler as a real access point could follow it: through airtime weights that change now and then."""

import math
from collections import defaultdict
from collections.abc import Sequence
from statistics import geometric_mean
from weakref import WeakKeyDictionary

from abrlab.controller.cell import Cell, Viewer
from abrlab.controller.contract import Scheduler
from abrlab.controller.plugins import Plugin
from abrlab.controller.schedulers.baselines import AirtimeFair
from abrlab.errors import quote
from abrlab.server.radio.station import EPSILON_S

_RANGE = 16.0
"""A weight stays within this factor of its group's own."""
_KEPT, _DOUBT = 0.9, 3.0
"""A strict order wishes some viewers nothing. These damp the weights, which would swing and starve them."""


class ThroughWeights(AirtimeFair):
    """In each slot the scheduler says whom it would serve, and `airtime-fair` serves by the weights.

    When new weights are due, each moves by the airtime wished for its viewer over the airtime that it got.
    """

    def __init__(self, plugin: Plugin[Scheduler], wisher: Scheduler, cell: Cell, every_s: float) -> None:
        super().__init__()
        self._plugin, self._wisher, self._cell, self._every_s = plugin, wisher, cell, every_s
        self.ranks_other_traffic = wisher.ranks_other_traffic  # type: ignore[misc]
        self._factors: WeakKeyDictionary[Viewer, float] = WeakKeyDictionary()
        self._wished_s: defaultdict[Viewer, float] = defaultdict(float)
        self._got_s: defaultdict[Viewer, float] = defaultdict(float)
        self._due_s = every_s

    def weight(self, viewer: Viewer) -> float:
        return viewer.group.weight * self._factors.get(viewer, 1.0)

    def rank(self, waiting: Sequence[Viewer], now_s: float) -> list[Viewer]:
        if now_s >= self._due_s - EPSILON_S:
            self._set_weights()
            self._due_s = now_s + self._every_s
        self._note_wishes(waiting, now_s)
        return super().rank(waiting, now_s)

    def served(self, viewer: Viewer, size_bytes: float, airtime_s: float, now_s: float) -> None:
        super().served(viewer, size_bytes, airtime_s, now_s)
        self._got_s[viewer] += airtime_s

    def _note_wishes(self, waiting: Sequence[Viewer], now_s: float) -> None:
        slot_s, unserved = self._cell.slot_s, set(waiting)
        left_s = (self._cell.channels or math.inf) * slot_s
        for viewer in list(self._wisher.rank(list(waiting), now_s)):
            if type(viewer) is not Viewer or viewer not in unserved:
                who = quote(getattr(viewer, "name", viewer))
                raise self._plugin.failure(f"ranked {who}, which is not waiting or is ranked twice")
            if left_s < EPSILON_S:
                break
            unserved.remove(viewer)
            bytes_per_s = viewer.link_rate_bps / 8
            airtime_s = min(slot_s, left_s, viewer.bytes_left / bytes_per_s if bytes_per_s else slot_s)
            left_s -= airtime_s
            self._wished_s[viewer] += airtime_s
            self._wisher.served(viewer, airtime_s * bytes_per_s, airtime_s, now_s)

    def _set_weights(self) -> None:
        wished_s, got_s = self._wished_s, self._got_s
        if active := list(wished_s | got_s):
            doubt_s = _DOUBT * max(sum(got_s.values()) / len(active), self._cell.slot_s)
            factors = {viewer: self._factors.get(viewer, 1.0) for viewer in active}
            # Damping acts only among equal weights. Between unequal ones it would bias the long-run shares.
            by_weight = defaultdict(list)
            for viewer, factor in factors.items():
                by_weight[viewer.group.weight].append(factor)
            means = {weight: geometric_mean(equals) for weight, equals in by_weight.items()}
            for viewer, factor in factors.items():
                damped = factor**_KEPT * means[viewer.group.weight] ** (1 - _KEPT)
                factors[viewer] = damped * (wished_s[viewer] + doubt_s) / (got_s[viewer] + doubt_s)
            mean = geometric_mean(factors.values())
            for viewer, factor in factors.items():
                self._factors[viewer] = min(max(factor / mean, 1 / _RANGE), _RANGE)
        wished_s.clear()
        got_s.clear()
