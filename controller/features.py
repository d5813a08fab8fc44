"""An observation as the numbers that a neural network takes. The environments and `onnx` both use it."""

from abc import ABC, abstractmethod
from math import inf, log1p

import numpy as np
from numpy.typing import NDArray

from abrlab import Download, InputError, Ladder, Observation

Array = NDArray[np.float32]

_DOWNLOADS = 8
_SEGMENTS_AHEAD = 48
_BUFFER_UNIT_S = 10.0


class Features(ABC):
    """Builds one viewer's observations. A download is added once, however many observations show it."""

    shape: tuple[int, ...]
    highest: float
    most_rungs: float = inf

    def __init__(self, ladder: Ladder) -> None:
        self._ladder, self._top_bps = ladder, ladder.bitrates_bps[-1]
        self._newest: Download | None = None

    def of(self, seen: Observation) -> Array:
        history, first = seen.history, len(seen.history)
        while first and history[first - 1] is not self._newest:
            first -= 1
        for self._newest in history[first:]:
            self._add(self._newest)
        return self._array(seen)

    @abstractmethod
    def _add(self, download: Download) -> None: ...

    @abstractmethod
    def _array(self, seen: Observation) -> Array: ...


class AbrlabFeatures(Features):
    """Rates and sizes are relative to the top rung, so scaling a ladder and its link changes nothing.

    Unbounded values x are given as ln(1 + x). docs/learning.md lists the entries.
    """

    highest = 100.0

    def __init__(self, ladder: Ladder) -> None:
        super().__init__(ladder)
        self.shape = (5 + 2 * _DOWNLOADS + ladder.rung_count,)
        self._throughputs, self._times = [0.0] * _DOWNLOADS, [0.0] * _DOWNLOADS
        self._segment_s = ladder.segment_duration_s
        self._per_byte = 8 / (self._top_bps * self._segment_s)

    def _add(self, download: Download) -> None:
        self._throughputs = [*self._throughputs[1:], log1p(download.throughput_bps / self._top_bps)]
        self._times = [*self._times[1:], log1p(download.seconds / self._segment_s)]

    def _array(self, seen: Observation) -> Array:
        left, per_byte, last_rung = seen.segments_left, self._per_byte, seen.last_rung
        values = [
            log1p(seen.buffer_s / self._segment_s),
            seen.buffer_s / seen.buffer_limit_s,
            0.0 if last_rung is None else self._ladder.bitrates_bps[last_rung] / self._top_bps,
            1.0 if left is None or left > _SEGMENTS_AHEAD else left / _SEGMENTS_AHEAD,
            log1p((seen.link_rate_bps or 0.0) / self._top_bps),
            *self._throughputs,
            *self._times,
            *[log1p(size_bytes * per_byte) for size_bytes in self._ladder.sizes(seen.segment)],
        ]
        return np.array(values, np.float32)


class PensieveFeatures(Features):
    """The state of Mao, Netravali and Alizadeh (SIGCOMM 2017): six rows, rolled left after each download."""

    shape = (6, _DOWNLOADS)
    highest = float(np.finfo(np.float32).max)
    most_rungs = _DOWNLOADS

    def __init__(self, ladder: Ladder) -> None:
        if ladder.rung_count > self.most_rungs:
            raise InputError(
                f"Pensieve's layout holds {_DOWNLOADS} rungs, and this video has {ladder.rung_count}"
            )
        super().__init__(ladder)
        self._state = np.zeros(self.shape, np.float32)
        self._rolled_left = np.roll(np.arange(_DOWNLOADS), -1)

    def _add(self, download: Download) -> None:
        self._state = state = self._state[:, self._rolled_left]
        state[0, -1] = self._ladder.bitrates_bps[download.rung] / self._top_bps
        state[2, -1] = download.size_bytes / 1e6 / max(download.seconds, 1e-6)
        state[3, -1] = download.seconds / _BUFFER_UNIT_S

    def _array(self, seen: Observation) -> Array:
        state, left = self._state, seen.segments_left
        state[1, -1] = seen.buffer_s / _BUFFER_UNIT_S
        state[4, : self._ladder.rung_count] = [
            size_bytes / 1e6 for size_bytes in self._ladder.sizes(seen.segment)
        ]
        state[5, -1] = 1.0 if left is None else min(left / _SEGMENTS_AHEAD, 1.0)
        return state.copy()


LAYOUTS: dict[str, type[Features]] = {"abrlab": AbrlabFeatures, "pensieve": PensieveFeatures}
