"""The `sim` engine: a virtual clock, and bytes that are only counted."""

import gc
from collections.abc import Callable, Generator
from functools import cache, partial
from heapq import heappop, heappush
from itertools import chain, count
from random import Random

from abrlab.controller.decision import Decision
from abrlab.errors import InputError
from abrlab.server.client.fetcher import Fetcher, Request
from abrlab.server.client.player import audio_counts
from abrlab.server.client.traffic import downloads
from abrlab.server.radio.transports.contract import EPSILON_S, Station, Transfer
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
        self._done_fetching: list[Station] = []
        self._timers: list[tuple[float, int, Callable[[float], None]]] = []
        self._serials = count()
        self._audio_bytes = cache(lambda group: tuple(chain.from_iterable(group.ladder.audio_bytes or ())))
        self.plan(experiment.viewers)

    @classmethod
    def check(cls, scenario: Scenario) -> None:
        super().check(scenario)
        for clients in scenario.clients:
            if clients.count and clients.in_browser:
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
        timers = self._timers
        try:
            for slot in count():
                now_s = slot * slot_s
                while timers and timers[0][0] < now_s + EPSILON_S:
                    heappop(timers)[2](now_s)
                while self._done_fetching:
                    access_point.leave(self._done_fetching.pop(), now_s)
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

    def _call_at(self, time_s: float, call: Callable[[float], None]) -> None:
        """At the start of the first slot from then on."""
        heappush(self._timers, (time_s, next(self._serials), call))

    def _watch(self, planned: PlannedViewer, station: Station) -> None:
        player, ladder = station.client.player, planned.group.ladder
        player.fetch_audio(audio_counts(ladder))
        station.abandons, fetcher = planned.group.abandons, Fetcher(player, planned.timeouts)
        audio_bytes = self._audio_bytes(planned.group)

        def send(requests: list[Request], chosen_by: str = "player") -> None:
            for request in requests:
                on_progress, number = partial(progressed, request), request.segment
                if request.is_audio:
                    transfer = Transfer((audio_bytes[number % len(audio_bytes)],), on_progress)
                else:
                    transfer = Transfer(ladder.sizes(number), on_progress, number, request.rung, chosen_by)
                station.request(transfer, request.at_s)
                if planned.timeouts:
                    watch_deadline(request, transfer, request.at_s)
                else:
                    transfer.taken_whole = True

        def progressed(request: Request, transfer: Transfer, now_s: float) -> None:
            if transfer.abandoned_for is not None:
                send([fetcher.abandoned(request, now_s, transfer.abandoned_for)], transfer.chosen_by)
            elif transfer.arrived_s is None:
                fetcher.progressed(request, now_s, transfer.sent_bytes)
            else:
                if request.is_audio:
                    station.audio_arrived(now_s)
                send(fetcher.arrived(request, now_s))
                if player.segment == player.segment_count:
                    stop_fetching()

        def watch_deadline(request: Request, transfer: Transfer, now_s: float) -> None:
            assert planned.timeouts is not None
            if (
                transfer not in station.transfers
                or planned not in self.present
                or player.gave_up_s is not None
            ):
                return
            if now_s < request.deadline_s - EPSILON_S:
                # The first bytes can bring the deadline forward, to the limit on silence.
                at_s = min(request.deadline_s, now_s + planned.timeouts.silence_s)
                self._call_at(at_s, partial(watch_deadline, request, transfer))
                return
            station.cancel(transfer)
            if retry := fetcher.timed_out(request, request.deadline_s):
                send([retry])
            else:
                player.wasted_bytes += transfer.sent_bytes
                stop_fetching()

        def stop_fetching() -> None:
            self._done_fetching.append(station)  # It leaves between slots, and plays on from its buffer.
            if (finished_s := player.finished_s) is not None:
                self.ends_early(planned, finished_s)

        send(fetcher.start())

    def _download(self, planned: PlannedViewer, station: Station) -> None:
        coming = downloads(planned.group.traffic, Random(self.traffic_seed(planned)))

        def fetch_next(done: Transfer | None, now_s: float) -> None:
            pause_s, size_bytes = next(coming)
            station.request(Transfer((size_bytes,), fetch_next, taken_whole=True), now_s + pause_s)

        fetch_next(None, planned.start_s)
