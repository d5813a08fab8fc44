"""Real links on a virtual clock, behind a model of first-in, first-out shapers."""

from collections import deque
from functools import partial

import pytest
from small_cells import fixed, small_cell, write_movie

from abrlab.server.radio.transports.contract import SocketReading, TimedWrite, Transfer
from abrlab.server.radio.transports.tcp_estimation import AckSpacing
from abrlab.testbed.scenario.experiment import Experiment


class Shaper:
    """A token bucket. `airtime` makes one viewer's bytes dearer than another's, as on Wi-Fi."""

    def __init__(self, rate_bps, burst_bytes=6000):
        self.rate_bps, self.burst_bytes, self.paid_until_s, self.longest_wait_s = (
            rate_bps,
            burst_bytes,
            -9.0,
            0,
        )

    def leaves_s(self, now_s, size_bytes):
        began_s = max(self.paid_until_s, now_s - 8 * self.burst_bytes / self.rate_bps)
        self.paid_until_s = began_s + 8 * size_bytes / self.rate_bps
        self.longest_wait_s = max(self.longest_wait_s, self.paid_until_s - now_s)
        return max(self.paid_until_s, now_s)


class Phone:
    """It fetches without pause."""

    def __init__(self, lab, number, shaper, airtime):
        self.lab, self.shaper, self.airtime = lab, shaper, airtime
        self.station = lab.access_point.join(lab.cell.groups[0], number, str(number), 0.0)
        self.on_the_way, self.acked_s, self.refilled_s = deque(), 0.0, 0.0

    def step(self):
        station, now_s = self.station, self.lab.now_s
        while self.on_the_way and self.on_the_way[0].acked_s <= now_s:
            piece = self.on_the_way.popleft()
            self.arrived, self.acked_s = self.arrived + piece.size_bytes, piece.acked_s
            if self.lab.has_stamps:
                station.timed_writes.append(piece)
        if not station.transfers:
            viewer, self.written, self.arrived = station.viewer, 0, 0
            transfer = Transfer(viewer.group.ladder.sizes(viewer.segment), self.write, viewer.segment)
            station.request(transfer, now_s)
            station.watch_socket(transfer, lambda on_write: self)

    def write(self, transfer, now_s):
        if not self.on_the_way:
            self.refilled_s = now_s
        while size_bytes := min(self.station.write_bytes, transfer.sent_bytes - self.written):
            acked_s = self.shaper.leaves_s(now_s, self.airtime * size_bytes) + self.lab.round_trip_s
            self.on_the_way.append(TimedWrite(size_bytes, now_s, now_s, acked_s))
            self.written += size_bytes

    def read(self):
        queued, acked_s = self.written - self.arrived, max(self.acked_s, self.refilled_s)
        return SocketReading(
            self.lab.now_s, self.arrived, queued, acked_s, self.refilled_s, self.lab.round_trip_s
        )


class Lab:
    def __init__(self, folder, shapers, airtimes=(1,) * 9, round_trip_s=0.004, has_stamps=True, **settings):
        write_movie(folder, segments=2000)
        group = {"link": "real", "rate": None, "policy": fixed(2), "count": 0}
        experiment = Experiment(small_cell(folder, group, settings))
        experiment.prepare()
        self.access_point, self.cell, self.now_s = experiment.access_point, experiment.cell, 0.0
        self.round_trip_s, self.has_stamps = round_trip_s, has_stamps
        self.phones = list(map(partial(Phone, self), range(9), shapers, airtimes))
        self.viewers = [phone.station.viewer for phone in self.phones]

    def run_until(self, holds):
        while not holds():
            assert self.now_s < 120
            self.now_s += self.cell.slot_s
            for phone in self.phones:
                phone.step()
            self.access_point.run_slot(self.now_s)

    def run(self, seconds):
        end_s = self.now_s + seconds
        self.run_until(lambda: self.now_s >= end_s)

    @property
    def rates_bps(self):
        return [viewer.link_rate_bps for viewer in self.viewers]


@pytest.mark.parametrize("round_trip_s", [0.0005, 0.03])
@pytest.mark.parametrize("burst_bytes", [3000, 32_000])
def test_a_step_is_learnt_in_two_segments(tmp_path, round_trip_s, burst_bytes):
    lab = Lab(tmp_path, [shaper := Shaper(4e6, burst_bytes)], round_trip_s=round_trip_s)
    (viewer,) = lab.viewers
    for shaper.rate_bps in (4e6, 1e6, 30e6, 2e6, 9e6):
        lab.run_until(lambda goal=viewer.segment + 2: viewer.segment >= goal)
        assert viewer.link_rate_bps == pytest.approx(shaper.rate_bps, rel=0.03)


@pytest.mark.parametrize("has_stamps", [True, False])
def test_one_bottleneck_is_one_channel_and_is_kept_full_with_a_short_queue(tmp_path, has_stamps):
    lab = Lab(tmp_path, [shaper := Shaper(8e6)] * 4, has_stamps=has_stamps)
    lab.run(5)
    shaper.longest_wait_s = 0.0
    lab.run(15)
    assert lab.cell.channels == 1
    assert lab.rates_bps == pytest.approx([8e6] * 4, rel=0.1)
    assert 8 * sum(viewer.delivered_bytes for viewer in lab.viewers) / 20 > 0.95 * 8e6
    assert shaper.longest_wait_s < 0.25


def test_viewers_that_share_the_air_at_different_rates_are_told_apart(tmp_path):
    lab = Lab(tmp_path, [Shaper(24e6, 0)] * 3, airtimes=(1, 3, 8))
    lab.run(20)
    assert lab.cell.channels == 1
    assert lab.rates_bps == pytest.approx([24e6, 8e6, 3e6], rel=0.03)


def test_bottlenecks_of_their_own_are_a_channel_each(tmp_path):
    lab = Lab(tmp_path, [Shaper(rate_bps) for rate_bps in (1e6, 3e6, 9e6)])
    lab.run(15)
    assert lab.cell.channels == 3
    assert lab.rates_bps == pytest.approx([1e6, 3e6, 9e6], rel=0.03)


def test_the_schedulers_order_decides_who_gets_the_bottleneck(tmp_path):
    (tmp_path / "first.py").write_text(
        "from abrlab import Scheduler\n"
        "class ByName(Scheduler):\n"
        "    def rank(self, waiting, now_s):\n"
        "        return sorted(waiting, key=lambda viewer: viewer.name)\n"
    )
    lab = Lab(tmp_path, [Shaper(2e6)] * 3, scheduler="first.py:ByName", channels=1)
    lab.run(20)
    first, *others = (viewer.delivered_bytes for viewer in lab.viewers)
    assert first > 5 * sum(others)


def test_a_phone_that_walks_away_holds_nobody_up(tmp_path):
    lab = Lab(tmp_path, [Shaper(8e6)] * 2, channels=1)
    lab.run(3)
    lab.phones[1].shaper, before_bytes = Shaper(1.0), lab.viewers[0].delivered_bytes
    lab.run(10)
    assert 8 * (lab.viewers[0].delivered_bytes - before_bytes) / 10 > 0.8 * 8e6
    assert lab.rates_bps[1] < 1e5


def test_acknowledgements_in_clumps_give_the_mean_rate():
    spacing = AckSpacing()
    pieces = [TimedWrite(3000, 0.0, 0.0, 0.004 * (1 + number // 8)) for number in range(160)]
    timed = [sample for piece in pieces if (sample := spacing.add("a", piece, 0.003))]
    assert sum(size for _, size, _ in timed) / sum(s for *_, s in timed) == pytest.approx(6e6, rel=0.01)
