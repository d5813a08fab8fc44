"""`/metrics`. Labels name groups and never viewers, so the series stay the same however many come and go."""

from collections import Counter
from collections.abc import Iterable, Iterator
from statistics import fmean

from aiohttp import web
from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from abrlab.controller.cell import Group
from abrlab.server.http.sessions import Hub, Session

_CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_COUNTERS = {
    "joins": "Viewers that have joined.",
    "segments": "Video segments delivered.",
    "delivered_bytes": "Bytes that got through the link, audio included.",
    "airtime_seconds": "Airtime used.",
    "energy": "Power times airtime.",
    "stalls": "Stalls that have ended.",
    "stall_seconds": "The length of the stalls that have ended.",
}


class Metrics(Collector):
    """Read from the hub at each scrape, so that a request for video pays nothing."""

    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        self._departed: dict[Group, Counter[str]] = {group: Counter() for group in hub.cell.groups}

    def retire(self, session: Session, end_s: float) -> None:
        """Keep the totals of a viewer that leaves."""
        so_far = (
            session.probe.stalls(end_s)
            if session.has_probe
            else session.station.client.player.stalls_until(end_s)
        )
        stalls = max(so_far, session.ended_stalls(), key=len)
        self._departed[session.station.viewer.group].update(_totals(session, stalls))

    async def answer(self, request: web.Request) -> web.Response:
        return web.Response(body=generate_latest(self), headers={"Content-Type": _CONTENT_TYPE})

    def collect(self) -> Iterator[Metric]:
        hub, cell, timing = self._hub, self._hub.cell, self._hub.clock.timing
        present: dict[Group, list[Session]] = {group: [] for group in cell.groups}
        totals = {group: counts.copy() for group, counts in self._departed.items()}
        for session in hub.sessions.values():
            group = session.station.viewer.group
            present[group].append(session)
            totals[group].update(_totals(session, session.ended_stalls()))
        for name, meaning in _COUNTERS.items():
            counter = CounterMetricFamily(f"abrlab_{name}", meaning, labels=["group"])
            yield _by_group(counter, (counts[name] for counts in totals.values()), cell.groups)
        for name, meaning, measure in (
            ("viewers", "Viewers present.", len),
            ("buffer_seconds", "The mean buffer of the viewers present.", _mean_buffer_s),
            ("bitrate_bits_per_second", "The mean bitrate of their latest segments.", _mean_bitrate_bps),
        ):
            gauge = GaugeMetricFamily(f"abrlab_{name}", meaning, labels=["group"])
            yield _by_group(gauge, map(measure, present.values()), cell.groups)
        for name, meaning, value in (
            ("airtime_price", "The access point's price of airtime.", cell.airtime_price),
            ("power_price", "The access point's price of power.", cell.power_price),
            ("slot_lateness_p99_seconds", "99% of slots so far were less late than this.", timing.p99_s),
            ("timing_valid", "1 while the machine has kept its slots.", timing.fault is None),
        ):
            yield GaugeMetricFamily(f"abrlab_{name}", meaning, float(value))


def _totals(session: Session, stalls: list[tuple[float, float]]) -> dict[str, float]:
    viewer = session.station.viewer
    return {
        "joins": 1,
        "segments": session.segments,
        "delivered_bytes": viewer.delivered_bytes,
        "airtime_seconds": viewer.airtime_s,
        "energy": viewer.energy,
        "stalls": len(stalls),
        "stall_seconds": sum(end_s - start_s for start_s, end_s in stalls),
    }


def _by_group(
    family: CounterMetricFamily | GaugeMetricFamily, values: Iterable[float], groups: Iterable[Group]
) -> Metric:
    for group, value in zip(groups, values, strict=True):
        family.add_metric([group.name], value)
    return family


def _mean_buffer_s(sessions: list[Session]) -> float:
    return fmean([session.buffer_s for session in sessions] or [0.0])


def _mean_bitrate_bps(sessions: list[Session]) -> float:
    viewers = (session.station.viewer for session in sessions)
    return fmean(
        [v.group.ladder.bitrates_bps[v.last_rung] for v in viewers if v.last_rung is not None] or [0]
    )
