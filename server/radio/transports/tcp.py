"""Real links (`link = "real"`), paced and measured from the server's sockets. This is experimental.

Airtime lets bytes go to a viewer's socket, and a transfer is done when they have been acknowledged.

    horizon   the round-trip time plus a few slots: how long the bytes in flight may take
    window    a viewer's rate × the horizon: the most that it may have in flight
    budget    channels × the horizon, less the time that the bytes in flight will take

Each slot gives the budget to the viewers in the scheduler's order. Only acknowledgements free budget, so a
wrong rate estimate changes the length of the network's queue, and not how fast the server sends. If the
bottleneck goes idle while bytes are held back, the horizon is stretched until it no longer does.
"""

import math
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from abrlab.controller.cell import Cell, Viewer
from abrlab.controller.decision import Decision
from abrlab.server.client.client import Client
from abrlab.server.radio.transports.contract import (
    READY,
    SocketWatcher,
    Station,
    TimedWrite,
    Transfer,
    TransferState,
    Transport,
    WatcherFactory,
)
from abrlab.server.radio.transports.tcp_estimation import AckSpacing, ChannelCount, RateMeter, shares_s

_PACKET_BYTES = 1448
"""What TCP puts into an Ethernet frame."""
_INITIAL_WINDOW_BYTES = 10 * _PACKET_BYTES
_LEAST_WINDOW_BYTES = 4 * _PACKET_BYTES
_LEAST_WRITE_BYTES = 2 * _PACKET_BYTES
"""A receiver delays its acknowledgement of a single packet."""
_KERNEL_TICK_S = 0.004
"""TCP_INFO times an acknowledgement to a tick of the kernel's clock, which may be this long."""
_WRITE_S = 0.0015
"""About how long the bytes of one write take on the link."""
_MOST_TIMED_WRITES = 4096
_SHORTEST_SPACING_S = 0.002
_LEAST_TIMED_SHARE = 0.2
_SHORTEST_DOWNLOAD_S = 0.001

_SLOTS_AHEAD = 2.5
_ROUND_TRIPS_AHEAD = 1.25
_LONGEST_ROUND_TRIP_S = 1.0
_SILENCE_S = 0.25
"""A link is silent after this plus two horizons. It is longer than TCP's shortest retransmission timeout."""
_MOST_STRETCH, _STRETCH_DECAY = 8.0, 0.5
_PROBE_STRETCH = 0.7
"""While channels are probed, several windows may meet in one queue, so each is cut to this."""
_DRAIN_EVERY_S = 3.0


class _Progress(NamedTuple):
    """A viewer's sockets, taken together, since they were last read."""

    read_s: float
    size_bytes: int
    acked_s: float
    is_rough: bool
    begins_response: bool
    has_lost: bool


class TcpStation(Station):
    transport: "TcpTransport"

    def __init__(self, transport: "TcpTransport", client: Client, number: int) -> None:
        super().__init__(transport, client, number)
        self.meter, self.fine_meter = RateMeter(_KERNEL_TICK_S), RateMeter(_SHORTEST_SPACING_S)
        """The first is fed once a slot, and the second by the spacing of acknowledgements."""
        self.timed_writes = deque[TimedWrite](maxlen=_MOST_TIMED_WRITES)
        """Those that are acknowledged and not yet measured, on a system that times them."""
        self.spacing = AckSpacing[TcpStation]()
        self.min_rtt_s = 0.0
        self.bytes_in_flight = 0
        self.measured_until_s = self.heard_s = self.viewer.joined_s
        """Up to when its time has been measured, and since when it has waited for an acknowledgement."""
        self.is_silent = False
        """Set while its bytes go unacknowledged for longer than any queue explains."""
        self.assumed_bps = self.horizon_s = 0.0
        """Set by the transport. The rate is for a link that has not been measured yet."""
        self._watchers: dict[Transfer, SocketWatcher] = {}
        self._arrived_bytes: dict[Transfer, int] = {}
        self._refused: set[Transfer] = set()
        self._done: list[tuple[Transfer, float]] = []
        self.show_goodputs((0.0,))

    def watch_socket(self, transfer: Transfer, watch: WatcherFactory) -> SocketWatcher:
        self._watchers[transfer], self._arrived_bytes[transfer] = watch(self.timed_writes.append), 0
        return self._watchers[transfer]

    @property
    def write_bytes(self) -> int:
        """Each write is timed, at some cost, so a faster link gets larger writes."""
        rate_bps = self.viewer.link_rate_bps
        return max(round(rate_bps / 8 * _WRITE_S / _LEAST_WRITE_BYTES), 1) * _LEAST_WRITE_BYTES

    def response_ended(self, transfer: Transfer, is_written: bool) -> None:
        if is_written:
            self._read_early()  # The player may have closed the connection as soon as it had everything.
        if not is_written or transfer.arrived_s is None:
            self.cancel(transfer)

    def report(self, now_s: float, buffer_s: float, speed: float = 1.0) -> None:
        self._read_early()  # Otherwise a segment that the report includes would be added again.
        super().report(now_s, buffer_s, speed)

    def delay_s(self, now_s: float) -> float:
        return self.min_rtt_s / 2

    def request(self, transfer: Transfer, now_s: float) -> None:
        """The request has made its trip already."""
        super().request(transfer, now_s)
        transfer.requested_s, transfer.ready_s = max(now_s - transfer.latency_s, self.viewer.joined_s), 0.0

    def cancel(self, transfer: Transfer) -> None:
        super().cancel(transfer)
        self._watchers.pop(transfer, None)
        self._arrived_bytes.pop(transfer, None)

    def refresh(self, now_s: float) -> None:
        self.refresh_after_s = math.inf

    def review(self, now_s: float) -> Iterator[Decision]:
        for transfer in self.transfers:
            if transfer.first_byte_s is not None and transfer.sent_bytes >= transfer.size_bytes:
                transfer.state = TransferState.IN_FLIGHT
            elif transfer in self._refused:
                transfer.state = TransferState.RECEIVER_BUSY
            elif self._arrived_bytes.get(transfer):
                transfer.state = READY
        self.current = None
        yield from self._pick(now_s)
        self.waiting = self.current is not None and not self.is_silent
        self.review_at_s = now_s if self.transfers else math.inf

    def transmit(self, now_s: float, start_s: float, airtime_s: float) -> tuple[float, float]:
        """The transport's budget limits it, and not `airtime_s`."""
        transfer, transport = self.current, self.transport
        assert transfer is not None
        if transport.budget_s <= 0 or (free_bytes := self.free_window_bytes) <= 0:
            return 0.0, 0.0
        allowed_bytes = min(self._rate_bps / 8 * transport.budget_s, free_bytes)
        whole_packets_bytes = max(round(allowed_bytes / _LEAST_WRITE_BYTES), 1) * _LEAST_WRITE_BYTES
        size_bytes = min(whole_packets_bytes, transfer.size_bytes - transfer.sent_bytes)
        used_s = min(8 * size_bytes / (self.viewer.link_rate_bps or self.assumed_bps), self.horizon_s)
        if transfer.first_byte_s is None:
            transfer.first_byte_s = max(now_s, transfer.requested_s)
            self._commit(transfer)
        transfer.sent_bytes += size_bytes
        transfer.airtime_s += used_s
        self.viewer.bytes_left = transfer.size_bytes - transfer.sent_bytes
        if not self.viewer.bytes_left:
            self.current = None
        if transfer.size_bytes:
            transport.spend(self.seconds_for(size_bytes))
            transfer.on_progress(transfer, now_s)
        else:
            self._complete(transfer, now_s)
        return used_s, size_bytes

    def seconds_for(self, size_bytes: float) -> float:
        """How long that many bytes hold a channel, up to the horizon."""
        return min(8 * size_bytes / self._rate_bps, self.horizon_s)

    @property
    def free_window_bytes(self) -> float:
        """The window grows as in TCP's slow start, since the first rate measured may be that of a burst."""
        most_bytes = max(_INITIAL_WINDOW_BYTES, 2 * self.meter.remembered_bytes)
        window_bytes = max(min(self._rate_bps / 8 * self.horizon_s, most_bytes), _LEAST_WINDOW_BYTES)
        return window_bytes - sum(
            transfer.sent_bytes - arrived
            for transfer, arrived in self._arrived_bytes.items()
            if transfer not in self._refused
        )

    def read_sockets(self) -> _Progress | None:
        """None if no bytes are in flight."""
        arrived = self._arrived_bytes
        readings = {t: watcher.read() for t, watcher in self._watchers.items() if t.sent_bytes > arrived[t]}
        self._refused = {transfer for transfer, reading in readings.items() if reading.is_refused}
        self.bytes_in_flight = sum(r.queued_bytes for r in readings.values() if not r.is_refused)
        if not readings:
            return None
        moved = {t: reading for t, reading in readings.items() if reading.arrived_bytes > arrived[t]}
        if busy := [reading for t, reading in readings.items() if t in moved or reading.queued_bytes]:
            self.min_rtt_s = min(reading.round_trip_s for reading in busy) or self.min_rtt_s
            refilled_s = min(reading.refilled_s for reading in busy)
            self.measured_until_s = max(self.measured_until_s, refilled_s + self.min_rtt_s)
            self.heard_s = max(self.heard_s, refilled_s, *(reading.acked_s for reading in moved.values()))
        progress = _Progress(
            max(reading.read_s for reading in readings.values()),
            sum(reading.arrived_bytes - arrived[t] for t, reading in moved.items()),
            self.heard_s,
            any(reading.is_rough or reading.is_refused for reading in moved.values()),
            any(not arrived[transfer] for transfer in moved),
            any(reading.has_lost for reading in readings.values()),
        )
        for transfer, reading in moved.items():
            arrived[transfer] = reading.arrived_bytes
            if reading.arrived_bytes >= transfer.size_bytes:
                self._done.append((transfer, reading.acked_s))
        return progress

    def apply_reading(self, read_s: float) -> None:
        """Once the meters have the reading: show the rate, and finish the transfers that have arrived."""
        if self._refused and not self.bytes_in_flight:  # The player held things up, and not the link.
            self.measured_until_s = self.heard_s = read_s
        done, self._done = self._done, []
        for transfer, _ in done:
            if transfer.segment is not None and transfer.fills_buffer:
                self.meter.end_segment()
                self.fine_meter.end_segment()
        self.show_goodputs((self._better_meter.rate_bps,))
        for transfer, acked_s in done:
            self._complete(transfer, acked_s - self.min_rtt_s / 2)

    def _read_early(self) -> None:
        """Read the sockets before the next slot, if that could finish a transfer."""
        if any(transfer.sent_bytes >= transfer.size_bytes for transfer in self._watchers):
            self.transport.read_sockets()

    @property
    def _better_meter(self) -> RateMeter:
        fine = self.fine_meter
        has_enough = fine.remembered_bytes >= _LEAST_TIMED_SHARE * self.meter.remembered_bytes
        return fine if has_enough and fine.remembered_s >= _SHORTEST_SPACING_S else self.meter

    @property
    def _rate_bps(self) -> float:
        """For the window. It errs on the high side, as only a queue shows that a link has become faster."""
        return max(self._better_meter.rate_bps, self.meter.rate_bps) or self.assumed_bps

    def _complete(self, transfer: Transfer, arrived_s: float) -> None:
        transfer.latency_s += self.min_rtt_s / 2
        earliest_s = max(transfer.requested_s + transfer.latency_s, transfer.first_byte_s or 0.0)
        self._finish(transfer, max(arrived_s, earliest_s + _SHORTEST_DOWNLOAD_S))
        transfer.on_progress(transfer, arrived_s)


class TcpTransport(Transport):
    """With `owns_cell`, every link is real, and the cell has as many channels as this network."""

    is_emulated = False

    def __init__(self, cell: Cell, owns_cell: bool) -> None:
        super().__init__(cell)
        self.budget_s = 0.0
        """What is left of this slot's."""
        self._stations: dict[Viewer, TcpStation] = {}
        self._owns_cell = owns_cell
        self._given_channels = cell.channels if owns_cell else None
        self._channel_count = ChannelCount()
        self._spacing = AckSpacing[TcpStation]()
        self._capacity = RateMeter(_KERNEL_TICK_S)
        self._horizon_s = _SLOTS_AHEAD * cell.slot_s
        self._read_s = self._written_s = self._measured_until_s = self._lost_s = -math.inf
        self._busy: list[TcpStation] = []
        self._empty_s = 0.0
        """When nothing was last in flight."""
        self._unanswered_s: float | None = 0.0
        """How long the first bytes since then have gone unacknowledged. None once they are acknowledged."""
        self._stretch = 1.0
        self._held_back = self._went_idle = False
        self._first_ack_delays_s = deque([0.0], maxlen=2)
        self._show_channels()

    @property
    def channels(self) -> int:
        return self._given_channels or self._channel_count.channels

    @property
    def capacity_bps(self) -> float:
        return self._capacity.rate_bps

    def attach(self, client: Client, number: int, now_s: float) -> TcpStation:
        station = self._stations[client.viewer] = TcpStation(self, client, number)
        self._channel_count.joined(client.viewer)
        self._show_channels()
        self._set_window(station)
        return station

    def detach(self, station: Station) -> None:
        del self._stations[station.viewer]
        self._channel_count.left(station.viewer)
        self._show_channels()

    def begin_slot(self, now_s: float) -> None:
        self._read_s = max(self._read_s, now_s)
        self.read_sockets()
        self._show_channels()
        if not self._has_just_written:
            is_too_little = self._held_back and (self._went_idle or not self._busy) and not self._is_losing
            stretch = self._stretch * (2 if is_too_little else _STRETCH_DECAY)
            self._stretch = min(max(stretch, 1.0), _MOST_STRETCH)
            self._held_back = self._went_idle = False

    def turns(self, ranked: list[Viewer], now_s: float) -> tuple[Iterable[Viewer], float, float]:
        # Only an empty network shows how much of the delay is other people's queue.
        must_drain = self._busy and self._read_s > self._empty_s + max(_DRAIN_EVERY_S, 20 * self._horizon_s)
        return () if self._has_just_written or must_drain else self._order(ranked, now_s), math.inf, math.inf

    def spend(self, seconds: float) -> None:
        self.budget_s -= seconds
        self._written_s = self._read_s

    def read_sockets(self) -> None:
        stations = self._stations.values()
        progress = {station: found for station in stations if (found := station.read_sockets())}
        self._read_s = now_s = max([self._read_s, *(found.read_s for found in progress.values())])
        patience_s = _SILENCE_S + 2 * self._horizon_s
        for station in stations:
            station.is_silent = station.bytes_in_flight > 0 and now_s > station.heard_s + patience_s
            if station.is_silent:  # The time counts against this link alone, which no longer uses budget.
                for meter in (station.meter, station.fine_meter):
                    meter.add(0, now_s - station.measured_until_s)
                station.measured_until_s = now_s
        active = {
            s: p for s, p in progress.items() if p.size_bytes or (s.bytes_in_flight and not s.is_silent)
        }
        if any(found.size_bytes for found in active.values()):
            self._measure(active, now_s)
        elif active and self._unanswered_s is not None:
            self._unanswered_s = now_s - min(station.heard_s for station in active)
        if any(found.has_lost for found in active.values()):
            self._lost_s = now_s
        # A loss delays one viewer's acknowledgements, and that time would be charged to the others.
        self._measure_spacing(alone=len(active) == 1, is_trusted=not self._is_losing)
        for station in progress:
            station.apply_reading(now_s)
        self._busy = [station for station in active if station.bytes_in_flight]
        if not self._busy:
            self._empty_s, self._unanswered_s = now_s, self._unanswered_s or 0.0
        if active:
            round_trip_s = max(min(self._first_ack_delays_s), *(station.min_rtt_s for station in active))
            ahead_s = _ROUND_TRIPS_AHEAD * min(round_trip_s, _LONGEST_ROUND_TRIP_S)
            self._horizon_s = ahead_s + _SLOTS_AHEAD * self.cell.slot_s

    @property
    def _has_just_written(self) -> bool:
        """Late slots run in a burst, in which the last slot's bytes have not reached their sockets yet."""
        return self._read_s - self._written_s < self.cell.slot_s / 4

    @property
    def _is_losing(self) -> bool:
        return self._read_s < self._lost_s + self._horizon_s

    def _order(self, ranked: list[Viewer], now_s: float) -> Iterator[Viewer]:
        """It looks at the budget anew after each turn."""
        yield from (viewer for viewer in ranked if type(viewer) is not Viewer)  # The caller reports these.
        ours = [viewer for viewer in ranked if viewer in self._stations]
        for station in self._busy:
            self._set_window(station)
        in_flight_s = sum(station.seconds_for(station.bytes_in_flight) for station in self._busy)
        self.budget_s = self.channels * self._stretch * self._horizon_s - in_flight_s
        if not self._given_channels and (probed := self._channel_count.to_probe(ours, now_s)):
            ours, self.budget_s, self._stretch = probed, math.inf, 1.0 if len(probed) == 1 else _PROBE_STRETCH
        for viewer in ours:
            if self.budget_s <= 0:
                break
            self._set_window(station := self._stations[viewer])
            if station.free_window_bytes > 0:
                yield viewer
        self._held_back = any(viewer.bytes_left for viewer in ours)

    def _set_window(self, station: TcpStation) -> None:
        station.horizon_s = self._stretch * self._horizon_s
        station.assumed_bps = self.capacity_bps / self.channels or 8 * _INITIAL_WINDOW_BYTES / self._horizon_s

    def _show_channels(self) -> None:
        if self._owns_cell:
            self.cell.channels = self.channels

    def _measure_spacing(self, alone: bool, is_trusted: bool) -> None:
        writes = [(write, station) for station in self._stations.values() for write in station.timed_writes]
        totals: dict[TcpStation, tuple[int, float]] = {}
        for write, station in sorted(writes, key=lambda pair: pair[0].acked_s):
            station.timed_writes.clear()
            spacing = self._spacing if self.channels == 1 else station.spacing
            self._went_idle |= 0 < spacing.idle_s(write, station.min_rtt_s) < self._horizon_s
            if (timed := spacing.add(station, write, station.min_rtt_s)) and is_trusted:
                size_bytes, seconds = totals.get(timed[0], (0, 0.0))
                totals[timed[0]] = (size_bytes + timed[1], seconds + timed[2])
        for station, (size_bytes, seconds) in totals.items():
            station.fine_meter.add(size_bytes, seconds)
            if alone:
                self._channel_count.timed_alone(station.viewer, size_bytes, seconds)

    def _measure(self, active: Mapping[TcpStation, _Progress], now_s: float) -> None:
        """Divide the time up to the latest acknowledgement among the active stations."""
        end_s = max(found.acked_s for found in active.values() if found.size_bytes)
        begin_s = max(self._measured_until_s, min(station.measured_until_s for station in active))
        seconds = max(end_s - begin_s, 0.0)
        is_rough = any(found.is_rough for found in active.values())
        if self._unanswered_s is not None:
            self._first_ack_delays_s.append(self._unanswered_s)
            self._unanswered_s = None
            is_rough |= any(found.begins_response for found in active.values())
        if len(active) <= self.channels:
            for station, found in active.items():
                if found.size_bytes:
                    own_s = max(found.acked_s - station.measured_until_s, 0.0)
                    was_idle = found.begins_response and self.channels > 1
                    station.meter.add(found.size_bytes, own_s, is_rough or was_idle)
                    station.measured_until_s = max(station.measured_until_s, found.acked_s)
        else:
            needs_s = [8 * p.size_bytes / (s.meter.rate_bps or s.assumed_bps) for s, p in active.items()]
            for station, share_s in zip(active, shares_s(needs_s, seconds, self.channels), strict=True):
                if share_s or active[station].size_bytes:
                    station.meter.add(active[station].size_bytes, share_s, is_rough)
                station.measured_until_s = max(station.measured_until_s, end_s)
        self._measured_until_s = max(self._measured_until_s, end_s)
        if len(active) >= self.channels:
            self._capacity.add(sum(found.size_bytes for found in active.values()), seconds, is_rough)
        if not is_rough:
            arrived = {station.viewer: found.size_bytes for station, found in active.items()}
            self._channel_count.add(arrived, seconds, self._horizon_s, now_s)
