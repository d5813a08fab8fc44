"""Byte links: in a stretch of airtime, a link carries as many bytes as its rate and its losses allow."""

import math
from collections.abc import Iterator, Mapping
from random import Random

from abrlab.controller.cell import Cell, Group, Viewer
from abrlab.controller.decision import Decision
from abrlab.server.client.client import Client
from abrlab.server.radio.links.byte import ByteLink, MeasuredGoodput, ReportedGoodput
from abrlab.server.radio.links.spec import LinkSpec
from abrlab.server.radio.transports.contract import (
    EPSILON_S,
    READY,
    Station,
    Transfer,
    Transport,
    stream_name,
)


class ByteStation(Station):
    """It uses as much of the airtime on offer as its transfer needs."""

    def __init__(self, transport: Transport, client: Client, number: int, link: ByteLink) -> None:
        super().__init__(transport, client, number)
        self.link = link
        self.started_s: float | None = None
        self.reported: ReportedGoodput | None = None
        """Set if plugins see the link late, or with noise."""
        if self.cell.measures_links:
            self.measured = MeasuredGoodput(len(self.viewer.group.powers))
            self.show_goodputs(self.measured.goodputs_bps)

    def refresh(self, now_s: float) -> None:
        link = self.link
        if now_s > link.valid_until_s:
            link.advance(now_s)
            if self.reported:
                self.reported.add(now_s, self._goodputs_bps())
            elif self.measured is None:
                self.viewer.channel_state = link.state
                self.show_goodputs(self._goodputs_bps())
        self.refresh_after_s, self.review_at_s = link.valid_until_s, now_s
        if self.reported:
            goodputs_bps, until_s = self.reported.at(now_s)
            self.show_goodputs(goodputs_bps)
            self.refresh_after_s = min(self.refresh_after_s, until_s)

    def review(self, now_s: float) -> Iterator[Decision]:
        yield from self._pick(now_s)
        current, transfers = self.current, self.transfers
        # A link with no signal does not wait for airtime, which it could only waste.
        self.waiting = current is not None and self.link.rates_bps[current.power_level] > 0
        if (
            len(transfers) > 1
            or (transfers and transfers[0].state is not READY)
            or (self.abandons and current)
        ):
            self.review_at_s = now_s
        else:
            self.review_at_s = transfers[0].ready_s - 2 * EPSILON_S if transfers and not current else math.inf

    def start(self, now_s: float) -> None:
        self.started_s = now_s
        self.link.start_trace(now_s)

    def request(self, transfer: Transfer, now_s: float) -> None:
        # The first request counts as the start, because the time that a browser takes to make it varies.
        if self.started_s is None:
            self.start(now_s)
        super().request(transfer, now_s)
        if len(self.transfers) == 1:
            self.waiting, self.review_at_s = False, transfer.ready_s - 2 * EPSILON_S

    def transmit(self, now_s: float, start_s: float, airtime_s: float) -> tuple[float, float]:
        transfer = self.current
        assert transfer is not None
        size_bytes = transfer.sizes_bytes[transfer.rung or 0]
        wanted = size_bytes - transfer.sent_bytes
        queued = self.queued_bytes  # It is a sum of shares, which can round to slightly less than the whole.
        ready = wanted if wanted < queued + 1e-6 else queued
        used_s, got = self.link.carry(airtime_s, transfer.power_level, ready)
        self.queued_bytes = queued - got if got < queued else 0.0
        transfer.airtime_s += used_s
        if got <= 0.0 < wanted:
            return used_s, got
        if transfer.first_byte_s is None:
            transfer.first_byte_s = start_s
            self._commit(transfer)
        if got < wanted:
            transfer.sent_bytes += got
            self.viewer.bytes_left = wanted - got
            if transfer.taken_whole:
                return used_s, got
        sent_s, slot_ends_s = start_s + used_s, now_s + self.cell.slot_s
        if sent_s > slot_ends_s:
            sent_s = slot_ends_s
        if got < wanted:
            delay_s = self.link.spec.netem.delay_s
        else:
            delay_s = self.link.delay_s(now_s)
            transfer.sent_bytes = size_bytes
            transfer.latency_s += delay_s
            self._finish(transfer, sent_s + delay_s)
        transfer.on_progress(transfer, sent_s + delay_s)
        return used_s, got

    def delay_s(self, now_s: float) -> float:
        return self.link.delay_s(now_s)

    def round_trip_s(self, now_s: float) -> float:
        return 2 * self.link.steady_delay_s(now_s)

    @property
    def true_rate_bps(self) -> float:
        return self._goodputs_bps()[self.top_level]

    def _goodputs_bps(self) -> tuple[float, ...]:
        return self.link.goodputs_bps


class ByteTransport(Transport):
    """`links` is by group."""

    def __init__(self, cell: Cell, links: Mapping[str, LinkSpec], seed: int) -> None:
        super().__init__(cell)
        self._links, self._seed = dict(links), seed
        self._stations: dict[Viewer, ByteStation] = {}

    def attach(self, client: Client, number: int, now_s: float) -> ByteStation:
        link = self._link(client.viewer.group, number)
        station = self._stations[client.viewer] = self._station(client, number, link)
        if reports := link.spec.reports:
            name = stream_name(self._seed, client.viewer.group, number)
            station.reported = ReportedGoodput(reports, Random(f"{name}/reports"))
        station.refresh(now_s)
        return station

    def detach(self, station: Station) -> None:
        del self._stations[station.viewer]

    def round_trip_s(self, group: Group, number: int, now_s: float) -> float:
        return 2 * self._link(group, number).steady_delay_s(now_s)

    def use_link(self, group: Group, spec: LinkSpec) -> None:
        self._links[group.name] = spec
        for viewer, station in self._stations.items():
            if viewer.group is group:
                station.link, station.refresh_after_s = self._link(group, station.number), -math.inf
                station.link.start_trace(station.started_s)

    def _station(self, client: Client, number: int, link: ByteLink) -> ByteStation:
        return ByteStation(self, client, number, link)

    def _link(self, group: Group, number: int) -> ByteLink:
        seed = stream_name(self._seed, group, number)
        return ByteLink(self._links[group.name], number, seed, self.cell.slot_s)
