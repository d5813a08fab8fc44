"""The `sim` engine: a virtual clock, and bytes that are only counted."""

import gc
from collections.abc import Generator
from functools import cache, partial
from itertools import chain, count
from random import Random

from abrlab.controller.decision import Decision
from abrlab.errors import InputError
from abrlab.server.client.fetcher import Fetcher, Request
from abrlab.server.client.player import audio_counts
from abrlab.server.client.traffic import downloads
from abrlab.server.radio.transports.contract import Station, Transfer
from abrlab.testbed.engines.engine import Engine, RunOptions
from abrlab.testbed.scenario.experiment import Experiment, PlannedViewer, most_at_once
from abrlab.testbed.scenario.schema import Scenario, error_context

_SLOTS_BETWEEN_LOOKS = 250
_OBJECTS_PER_VIEWER = 500


class SimEngine(Engine):
    """Each client's `Player` is the player itself, so the access point knows every buffer exactly."""

    name = "sim"

    def __init__(self, experiment: Experiment, options: RunOptions) -> None:
        super().__init__(experiment, options)
        if options.keep_media:
            raise InputError("--keep-media: the sim engine only counts bytes; use --engine live")
        self._fetched_all: list[Station] = []
        self._audio_bytes = cache(lambda group: tuple(chain.from_iterable(group.ladder.audio_bytes or ())))
        self.plan(experiment.viewers)

    @classmethod
    def check(cls, scenario: Scenario) -> None:
        super().check(scenario)
        for clients in scenario.clients:
            if clients.count and clients.player == "dashjs":
                with error_context(scenario, f"clients.{clients.name}.player"):
                    raise InputError("a browser needs a real clock; use --engine live, or remove this key")

    def run(self) -> None:
        # Each viewer keeps many objects alive, and the default threshold has the collector visit them often.
        thresholds = gc.get_threshold()
        if thresholds[0]:
            gc.set_threshold(max(thresholds[0], _OBJECTS_PER_VIEWER * most_at_once(self.experiment.viewers)))
        try:
            for _ in self.decisions():
                pass
        finally:
            gc.set_threshold(*thresholds)

    def decisions(self) -> Generator[Decision, None, None]:
        """The run, paused at each decision. One that the caller leaves open goes to the viewer's policy."""
        access_point, slot_s, watch = self.access_point, self.experiment.cell.slot_s, self.options.watch
        try:
            for slot in count():
                now_s = slot * slot_s
                while self._fetched_all:
                    access_point.leave(self._fetched_all.pop(), now_s)
                if not self.begin_slot(now_s):
                    return
                yield from access_point.slot(now_s)
                if watch and not slot % _SLOTS_BETWEEN_LOOKS:
                    watch(self)
        finally:
            self.end_all()

    def joined(self, planned: PlannedViewer, station: Station) -> None:
        (self._watch if planned.watches else self._download)(planned, station)

    def left(self, planned: PlannedViewer, station: Station, end_s: float) -> None:
        self.access_point.leave(station, end_s)
        if planned.watches:
            self.recorder.score_as_seen(station, "player", end_s)

    def _watch(self, planned: PlannedViewer, station: Station) -> None:
        player, ladder = station.client.player, planned.group.ladder
        player.fetch_audio(audio_counts(ladder))
        station.abandons, fetcher = planned.group.abandons, Fetcher(player)
        audio_bytes = self._audio_bytes(planned.group)

        def send(requests: list[Request], chosen_by: str = "player") -> None:
            for request in requests:
                on_end, number = partial(ended, request), request.segment
                if request.is_audio:
                    transfer = Transfer((audio_bytes[number % len(audio_bytes)],), on_end)
                else:
                    transfer = Transfer(ladder.sizes(number), on_end, number, request.rung, chosen_by)
                transfer.taken_whole = True
                station.request(transfer, request.at_s)

        def ended(request: Request, transfer: Transfer, now_s: float) -> None:
            if transfer.abandoned_for is not None:
                send([fetcher.abandoned(request, now_s, transfer.abandoned_for)], transfer.chosen_by)
                return
            if request.is_audio:
                station.audio_arrived(now_s)
            send(fetcher.arrived(request, now_s))
            if player.segment == player.segment_count:
                self._fetched_all.append(station)  # It leaves between slots, and plays on from its buffer.
                self.ends_early(planned, player.empty_at_s)

        send(fetcher.start())

    def _download(self, planned: PlannedViewer, station: Station) -> None:
        coming = downloads(planned.group.traffic, Random(self.traffic_seed(planned)))

        def fetch_next(done: Transfer | None, now_s: float) -> None:
            pause_s, size_bytes = next(coming)
            station.request(Transfer((size_bytes,), fetch_next, taken_whole=True), now_s + pause_s)

        fetch_next(None, planned.start_s)
