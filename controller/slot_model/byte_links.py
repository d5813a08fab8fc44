"""The slot model on byte links, which have no table. One is derived from the ladder, the QoE and the link.

The link is summarised by moving averages, rounded to coarse grids. That keeps the number of distinct models
small, so that their solutions can be cached.

The derived model's segment is a chunk: an eighth of the buffer, played in four slots. A real segment then
arrives in as many steps as it has chunks, and its download time is not one geometric wait. With Δ the slot,
and c the chunk as a fraction of a segment, a slot spent on a rung has

    success = Δ / (c × (round trip + size / (share × goodput))),  at most 1
    airtime = success × c × size / (goodput × Δ)

A fade of mean length F outlasts a buffer b with probability exp(−b / F), so each slot also costs
fading × exp(−b / F). Other costs are divided by stall_penalty × Δ, so that a stalled slot costs 1.

The model knows only the long run, in which a viewer fetches a second of video each second. So a viewer's
demand is multiplied by its pace, which steers its buffer to a target:

    target = segment + calm target + fading target × fading
    pace   = min(1 + (target − buffer) / catch-up time,  video left to fetch / time left to fetch it)

Buffers above their targets then lower the price, which corrects for errors in the model.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from statistics import fmean
from typing import NamedTuple

import numpy as np

from abrlab import Cell, Download, Group, Observation, Viewer
from abrlab.controller.slot_model.indices import scheduled_index
from abrlab.controller.slot_model.model import Floats, Grid, SlotModel

SAMPLE_S = 1.0
_INDEXED_SHARES = 3.0
_GOODPUT_STEP = 2**0.25
_LEAST_BPS = 1e3
_MEMORY_SAMPLES = 20
_FIRST_FADING, _LEAST_FADING = 0.1, 0.01
_RECENT_DOWNLOADS = 5

MOST_REMEMBERED_RUNGS = 16
"""A longer ladder is solved without its switch penalty."""
_CHUNKS, _PLAY_SLOTS = 8, 4
_CALM_ROOM_S, _FADING_ROOM_S = 12.0, 150.0
"""A buffer fuller than this prevents no more stalls, and counts as the top level."""
_FADE_S = 4.0
_LEAST_STALL_PENALTY = 1e-3
_SAMPLED_SEGMENTS = 200
_BEND = 0.3
_CALM_TARGET_S, _FADING_TARGET_S = 2.0, 40.0
_FULLEST_TARGET = 0.8
"""The highest target, as a share of the mean buffer of a viewer that always fetches at once."""
_CATCH_UP_S = 30.0
_SLOWEST_PACE = 0.3


class LinkSummary(NamedTuple):
    goodputs_bps: tuple[float, ...] = ()
    """The mean while holding a channel, by power level. Empty on a table link."""
    share: float = 1.0
    """The most of a channel's time that the viewer can count on."""
    fading: float = _FIRST_FADING
    """The mean shortfall of the goodput below its mean, as a fraction of that mean."""


def even_shares_in_need(cell: Cell) -> float:
    """How many equal shares of the airtime a viewer near a stall can expect. An index serves it first."""
    return _INDEXED_SHARES if scheduled_index(cell) else 1.0


def share_in_need(cell: Cell, viewers: int) -> float:
    """`LinkSummary.share` among this many viewers."""
    shares = even_shares_in_need(cell) * cell.channels / max(viewers, 1) if cell.channels else 1.0
    return min(_on_grid(shares, 2**0.5), 1.0)


def rounded_goodputs(goodputs_bps: Sequence[float]) -> tuple[float, ...]:
    best_bps = max(*goodputs_bps, _LEAST_BPS)
    rounded_bps = _on_grid(best_bps, _GOODPUT_STEP)
    return tuple(rounded_bps * max(round(goodput / best_bps, 2), 0.01) for goodput in goodputs_bps)


def recent_throughput_bps(history: Sequence[Download]) -> float:
    """The harmonic mean over the last few downloads, of which there must be one."""
    recent = history[-_RECENT_DOWNLOADS:]
    return len(recent) / sum(1 / max(download.throughput_bps, 1.0) for download in recent)


def _on_grid(value: float, step: float) -> float:
    return step ** round(math.log(value, step))


class RoundedLink:
    """Moving averages of one viewer's link. A rounded figure moves once its average is a whole step away."""

    def __init__(self, goodputs_bps: tuple[float, ...]) -> None:
        self.mean_bps = max((*goodputs_bps, _LEAST_BPS))
        """At the best power level."""
        self.fading = _FIRST_FADING
        self.rounded = LinkSummary(goodputs_bps and rounded_goodputs(goodputs_bps))
        self._means_bps = goodputs_bps
        self._samples = 3
        """The initial estimate counts as this many samples."""

    def observe(self, viewer: Viewer) -> None:
        self._samples += 1
        gain = 1 / min(self._samples, _MEMORY_SAMPLES)
        pairs = zip(self._means_bps, viewer.goodputs_bps, strict=True)
        self._means_bps = tuple(mean + gain * (now - mean) for mean, now in pairs)
        self.mean_bps = max(*self._means_bps, _LEAST_BPS)
        shortfall = max(1 - max(viewer.goodputs_bps) / self.mean_bps, _LEAST_FADING)
        # Fades are rare, so they take longer to learn and to forget.
        self.fading += (shortfall - self.fading) / min(self._samples + 5, 2 * _MEMORY_SAMPLES)
        if not 1 / _GOODPUT_STEP < self.mean_bps / max(self.rounded.goodputs_bps) < _GOODPUT_STEP:
            self.rounded = self.rounded._replace(goodputs_bps=rounded_goodputs(self._means_bps))
        if not 1 / 2 < self.fading / self.rounded.fading < 2:
            fading = _FIRST_FADING * _on_grid(self.fading / _FIRST_FADING, 2)
            self.rounded = self.rounded._replace(fading=fading)


@dataclass(frozen=True)
class ByteLinkClient:
    """All that a client's derived model depends on, except its link."""

    segment_s: float
    buffer_s: float
    round_trip_s: float
    sizes_bits: tuple[float, ...]
    utilities: tuple[float, ...]
    powers: tuple[float, ...]
    stall_penalty: float
    stall_count_penalty: float
    switch_penalty: float
    weight: float
    peak_power: float | None

    def on(self, link: LinkSummary) -> SlotModel:
        return _derive(self, link)


ClientModel = SlotModel | ByteLinkClient


def client_model(cell: Cell, group: Group, unit_s: float | None = None) -> ClientModel:
    """Costs are scaled to segments of `unit_s`, which by default are the first group's."""
    if group.table:
        model = SlotModel.of_table(group.table, group.weight, cell)
        model.check_size(f"clients {group.name!r}")
        return model
    ladder, qoe = group.ladder, cell.qoe
    segments = range(0, ladder.segment_count, math.ceil(ladder.segment_count / _SAMPLED_SEGMENTS))
    utilities = [fmean(qoe.utility(ladder, n, rung) for n in segments) for rung in range(ladder.rung_count)]
    # Under a linear utility all rungs tie at the price, and the optimum may as well give some viewers the
    # top rung and others the lowest. A bonus of at most 7.5% of the range favours the middle rungs.
    least, most = min(utilities), max(utilities)
    priced = (cell.channels, cell.power_budget, cell.peak_power) != (None, None, None)
    bend = _BEND / (most - least) if priced and most > least else 0.0
    return ByteLinkClient(
        ladder.segment_duration_s,
        group.buffer_limit_s,
        group.round_trip_s,
        tuple(max(8 * size, 1.0) for size in ladder.mean_sizes_bytes),
        tuple(utility + bend * (utility - least) * (most - utility) for utility in utilities),
        group.powers,
        max(qoe.stall_penalty, _LEAST_STALL_PENALTY),
        qoe.stall_count_penalty,
        qoe.switch_penalty,
        # QoE is a mean by segment, and the model's cost a mean by time.
        group.weight * ladder.segment_duration_s / (unit_s or cell.groups[0].ladder.segment_duration_s),
        cell.peak_power,
    )


@lru_cache(maxsize=4096)
def _derive(client: ByteLinkClient, link: LinkSummary) -> SlotModel:
    useful_s = 2 * client.segment_s + _CALM_ROOM_S + _FADING_ROOM_S * link.fading
    chunk_s = min(max(client.buffer_s - client.segment_s, client.segment_s), useful_s) / _CHUNKS
    slot_s, chunk = chunk_s / _PLAY_SLOTS, chunk_s / client.segment_s
    on_air_s = np.divide.outer(client.sizes_bits, np.maximum(link.goodputs_bps, 1.0))
    success = np.minimum(slot_s / (chunk * (client.round_trip_s + on_air_s / link.share)), 1.0)
    stalled_slot = client.stall_penalty * slot_s
    values = np.array(client.utilities) / stalled_slot
    switches = client.switch_penalty * np.abs(np.subtract.outer(values, values))
    return SlotModel(
        buffer_slots=(_CHUNKS + 1) * _PLAY_SLOTS - 1,
        play_slots=_PLAY_SLOTS,
        powers=client.powers,
        quality_cost=tuple((-chunk * values).tolist()),
        success=(_grid(success),),
        outage_period_cost=client.stall_count_penalty / stalled_slot,
        switch_costs=_grid(switches) if switches.any() and len(values) <= MOST_REMEMBERED_RUNGS else None,
        airtime=_grid(success * chunk * on_air_s / slot_s),
        fade_cost=link.fading,
        fade_decay=math.exp(-slot_s / _FADE_S),
        weight=client.weight,
        peak_power=client.peak_power,
        slot_s=slot_s,
    )


def _grid(numbers: Floats) -> Grid:
    return tuple(map(tuple, numbers.tolist()))


def covered_rung(rung: int, seen: Observation, share: float, margin: float) -> int:
    """`rung`, lowered until the buffer holds `margin` times its download time, or twice that to climb.

    A derived model does not know this segment's size, or that a fade has begun. `share` is of the airtime.
    """
    if not seen.history:
        return 0
    rate_bps = recent_throughput_bps(seen.history)
    if seen.link_rate_bps is not None:
        # A viewer with a full buffer may have been served slowly. Near a stall, it gets its share.
        rate_bps = max(min(rate_bps, seen.link_rate_bps), share * seen.link_rate_bps, 1.0)
    sizes_bytes = seen.ladder.sizes(seen.segment)
    nearly_full_s = 0.75 * (seen.buffer_limit_s - seen.ladder.segment_duration_s)
    while rung:
        download_s = seen.history[-1].latency_s + 8 * sizes_bytes[rung] / rate_bps
        needed_s = margin * download_s
        if rung > (seen.last_rung or 0):
            needed_s = max(needed_s, min(2 * needed_s, nearly_full_s))
        if seen.buffer_s >= needed_s:
            break
        rung -= 1
    return rung


def pace(viewer: Viewer, fading: float) -> float:
    ladder, arrived_s = viewer.group.ladder, 0.0
    segment_s = ladder.segment_duration_s
    if viewer.committed and viewer.rung is not None:
        size_bytes = max(ladder.sizes(viewer.segment)[viewer.rung], 1)
        arrived_s = segment_s * max(1 - viewer.bytes_left / size_bytes, 0.0)
    buffer_s = viewer.buffer_s + arrived_s
    target_s = min(
        segment_s + _CALM_TARGET_S + _FADING_TARGET_S * fading,
        _FULLEST_TARGET * (viewer.group.buffer_limit_s - segment_s / 2),
    )
    wanted = 1 + (target_s - buffer_s) / _CATCH_UP_S
    if viewer.segments_left is not None:
        left_s, reserve_s = viewer.segments_left * segment_s - arrived_s, (target_s + segment_s) / 2
        wanted = min(wanted, left_s / max(left_s + buffer_s - reserve_s, 1e-3))
    return max(wanted, _SLOWEST_PACE)
