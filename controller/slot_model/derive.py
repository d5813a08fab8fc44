"""A slot model for a byte link, from the ladder, the QoE model and a summary of the link.

The model's segment is a chunk: an eighth of the buffer, played in four slots. A real segment then arrives in
as many steps as it has chunks, and its download time is not one geometric wait. With Δ the slot, and c the
chunk as a fraction of a segment, a slot spent on a rung has

    success = Δ / (c × (round trip + size / (share × goodput))),  at most 1
    airtime = success × c × size / (goodput × Δ)

A fade of mean length F outlasts a buffer b with probability exp(−b / F), so each slot also costs
fading × exp(−b / F). Other costs are divided by stall_penalty × Δ, so that a stalled slot costs 1.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from statistics import fmean

import numpy as np

from abrlab import Cell, Group
from abrlab.controller.slot_model.link_estimate import LinkSummary
from abrlab.controller.slot_model.model import Floats, Grid, SlotModel

MOST_REMEMBERED_RUNGS = 16
"""A longer ladder is solved without its switch penalty."""
_CHUNKS, _PLAY_SLOTS = 8, 4
_CALM_ROOM_S, _FADING_ROOM_S = 12.0, 150.0
"""More buffer than this insures against nothing, and counts as the top level."""
_FADE_S = 4.0
_LEAST_STALL_PENALTY = 1e-3
_SAMPLED_SEGMENTS = 200
_BEND = 0.3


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
    # top rung and others the lowest. A bonus of at most 7.5% of the range settles it for neighbouring rungs.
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
    worth = np.array(client.utilities) / stalled_slot
    switches = client.switch_penalty * np.abs(np.subtract.outer(worth, worth))
    return SlotModel(
        buffer_slots=(_CHUNKS + 1) * _PLAY_SLOTS - 1,
        play_slots=_PLAY_SLOTS,
        powers=client.powers,
        quality_cost=tuple((-chunk * worth).tolist()),
        success=(_grid(success),),
        outage_period_cost=client.stall_count_penalty / stalled_slot,
        switch_costs=_grid(switches) if switches.any() and len(worth) <= MOST_REMEMBERED_RUNGS else None,
        airtime=_grid(success * chunk * on_air_s / slot_s),
        fade_cost=link.fading,
        fade_decay=math.exp(-slot_s / _FADE_S),
        weight=client.weight,
        peak_power=client.peak_power,
        slot_s=slot_s,
    )


def _grid(numbers: Floats) -> Grid:
    return tuple(map(tuple, numbers.tolist()))
