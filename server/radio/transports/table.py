"""The paper's table links: an attempt takes a slot, and delivers a whole segment or nothing."""

import math
from collections.abc import Iterator
from random import Random

from abrlab.controller.cell import Cell, Table
from abrlab.controller.decision import Decision
from abrlab.server.client.client import Client
from abrlab.server.radio.transports.contract import Station, Transfer, Transport, stream_name


def spread_rungs(table_rungs: int, video_rungs: int) -> list[int]:
    """The video's rung that stands for each of a table's."""
    return [round(rung * (video_rungs - 1) / max(table_rungs - 1, 1)) for rung in range(table_rungs)]


class TableStation(Station):
    """A segment arrives at its slot's end. The player asks at once, and waits here until it has room."""

    delivers_early = True  # So that an HTTP player's next request is in by the next slot.

    def __init__(self, transport: Transport, client: Client, number: int, table: Table, seed: str) -> None:
        super().__init__(transport, client, number)
        cell, viewer = self.cell, self.viewer
        client.player.buffer_limit_s = math.inf
        self._table = table
        self._fade_random = Random(f"{seed}/fades")
        self._loss_random = Random(f"{seed}/loss")
        self._level = 0
        self._slot_bps = 8 * viewer.group.ladder.mean_sizes_bytes[0] / cell.slot_s

    def refresh(self, now_s: float) -> None:
        viewer, table, slot_s = self.viewer, self._table, self.cell.slot_s
        row = table.transitions[viewer.channel_state]
        if len(row) > 1:
            viewer.channel_state = self._fade_random.choices(range(len(row)), row)[0]
        self._level = min(round(self.client.player.buffer_s(now_s) / slot_s), table.buffer_slots)
        viewer.buffer_s = self._level * slot_s
        viewer.link_rate_bps = self._slot_bps * table.success[viewer.channel_state][0][self.top_level]

    def review(self, now_s: float) -> Iterator[Decision]:
        if self._level > self._table.buffer_slots - self._table.play_slots + 1:
            for transfer in self.transfers:
                transfer.waited_s += self.cell.slot_s
            self.waiting = False
        else:
            yield from self._pick(now_s, ask_again=True)
            self.waiting = self.current is not None

    def request(self, transfer: Transfer, now_s: float) -> None:
        if transfer.segment is None:  # The model knows only video, so all else takes no airtime.
            self._deliver(transfer, now_s, now_s)
        else:
            super().request(transfer, now_s)

    def transmit(self, now_s: float, start_s: float, airtime_s: float) -> tuple[float, float]:
        transfer, slot_s = self.current, self.cell.slot_s
        assert transfer is not None
        if airtime_s < slot_s * (1 - 1e-9):
            return 0.0, 0.0
        transfer.airtime_s += slot_s
        success = self._table.success[self.viewer.channel_state][transfer.rung or 0][transfer.power_level]
        if self._loss_random.random() >= success:
            return slot_s, 0.0
        self._deliver(transfer, now_s, now_s + slot_s)
        return slot_s, transfer.size_bytes

    def _deliver(self, transfer: Transfer, start_s: float, arrived_s: float) -> None:
        transfer.rung_is_open, transfer.first_byte_s, transfer.sent_bytes = (
            False,
            start_s,
            transfer.size_bytes,
        )
        self._finish(transfer, arrived_s)
        transfer.on_progress(transfer, start_s)


class TableTransport(Transport):
    # The paper's policies meet the budget once buffers are full, and need more energy to fill them.
    energy_settling_s = 60.0
    has_timeouts = False

    def __init__(self, cell: Cell, seed: int) -> None:
        super().__init__(cell)
        self._seed = seed

    def attach(self, client: Client, number: int, now_s: float) -> TableStation:
        group = client.viewer.group
        assert group.table is not None
        return TableStation(self, client, number, group.table, stream_name(self._seed, group, number))
