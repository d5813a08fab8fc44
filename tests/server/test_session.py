"""What the server makes of an outside player's requests, on a virtual clock."""

import pytest
from small_cells import small_cell

from abrlab.server.client.probe import Mark, ProbeReport
from abrlab.server.http.headers import Report, parse_cmcd
from abrlab.server.http.sessions import Session
from abrlab.server.radio.transports.contract import Transfer
from abrlab.testbed.scenario.experiment import Experiment

SLOT_S = 0.02
DOWNLOAD_S = 0.1


class Outsider:
    def __init__(self, folder):
        experiment = Experiment(small_cell(folder, {"rate": "3mbit"}))
        experiment.prepare()
        self.access_point, self.now_s = experiment.access_point, 0.0
        self.station = self.access_point.join(experiment.cell.groups[0], 0, "a", 0.0)
        self.session = Session("token", self.station, 0.0)

    def ask(self, segment, buffer_s=None):
        self.session.update_buffer(Report(buffer_s), self.now_s, segment)
        self.session.requests.add("open")

    def hang_up(self):
        self.session.requests.clear()
        self.session.active_s = self.now_s

    def fetch(self, *segments, buffer_s=None):
        for segment in segments:
            self.ask(segment, buffer_s)
            sizes = self.station.viewer.group.ladder.sizes(segment)
            transfer = Transfer(sizes, lambda moved, _: self.session.note_progress(moved, True), segment)
            transfer.fills_buffer = not self.session.is_repeat(segment)
            self.station.request(transfer, self.now_s)
            while transfer.arrived_s is None:
                self.access_point.run_slot(self.now_s)
                self.now_s += SLOT_S
            self.hang_up()

    @property
    def buffer_s(self):
        return self.station.client.player.buffer_s(self.now_s)

    @property
    def stalled_s(self):
        return sum(end - start for start, end in self.session.stalls(self.now_s))


@pytest.fixture
def player(tmp_path):
    return Outsider(tmp_path)


def test_without_cmcd_the_buffer_is_what_was_fetched_less_the_time_since(player):
    player.fetch(0, 1, 2, 3, 3)
    assert player.buffer_s == pytest.approx(4 - 4 * DOWNLOAD_S, abs=0.05)
    assert not player.session.reports_buffer
    assert player.session.segments == 4


@pytest.mark.parametrize("buffer_s", [None, 0.0, 2.5])
def test_a_pause_is_no_stall(player, buffer_s):
    player.fetch(0, 1, 2)
    player.now_s += 40
    assert player.stalled_s == 0
    player.fetch(3, buffer_s=buffer_s)
    assert player.stalled_s == pytest.approx(0 if buffer_s else DOWNLOAD_S, abs=0.03)


@pytest.mark.parametrize("buffer_s", [None, 0.0])
def test_a_seek_empties_the_buffer_and_stalls_for_one_download(player, buffer_s):
    player.fetch(0, 1, 2, 3, 4)
    player.fetch(15, buffer_s=buffer_s)
    assert player.buffer_s == pytest.approx(1, abs=0.03)
    assert player.stalled_s == pytest.approx(DOWNLOAD_S, abs=0.03)


@pytest.mark.parametrize(("gap_s", "stalled_s"), [(1, 10.1), (30, 9.0)])
def test_a_stall_lasts_through_a_retry_but_not_through_an_absence(player, gap_s, stalled_s):
    player.fetch(0)
    player.ask(1, buffer_s=1.0)
    player.now_s += 10
    player.hang_up()
    player.now_s += gap_s
    player.fetch(1, buffer_s=0.1)
    assert player.stalled_s == pytest.approx(stalled_s, abs=0.05)


def test_idleness_before_the_first_segment_is_not_start_up(player):
    player.ask(0)
    player.hang_up()
    player.now_s += 30
    player.fetch(0)
    assert player.station.client.player.started_s - player.station.client.player.joined_s == pytest.approx(
        DOWNLOAD_S, abs=0.03
    )


def test_a_viewer_s_time_ends_with_its_buffer_unless_it_is_waiting(player):
    player.fetch(0, 1, 2)
    assert player.session.watched_until_s(60) == pytest.approx(3 + DOWNLOAD_S, abs=0.03)
    player.ask(3)
    assert player.session.watched_until_s(60) == 60


@pytest.mark.parametrize(
    ("reports", "left_s"),
    [
        (["bl=4000,pr=2"], 2),
        (["bl=4000,pr=0.5"], 3.5),
        (["bl=4000", "ot=a,pr=2"], 2),
        (["bl=4000,pr=2", "bl=4000"], 3),
        (["bl=4000,pr=2", "bl=4000,pr=0", ""], 2),
    ],
)
def test_the_playback_rate_drains_the_buffer(player, reports, left_s):
    player.fetch(0)
    for text in reports:
        player.session.update_buffer(parse_cmcd([text]), player.now_s, 1)
    player.now_s += 1
    player.access_point.run_slot(player.now_s)
    assert (player.buffer_s, player.station.viewer.buffer_s) == pytest.approx((left_s, left_s))


def test_a_fast_player_stalls_sooner(player):
    player.fetch(0)
    player.session.update_buffer(parse_cmcd(["bl=4000,pr=2"]), player.now_s, 1)
    player.session.requests.add("open")
    player.now_s += 3
    assert player.stalled_s == pytest.approx(1)


@pytest.mark.parametrize(("state", "is_idle"), [("paused", False), ("playing", True)])
def test_a_paused_page_stays_a_viewer_even_if_it_stops_reporting(player, state, is_idle):
    player.fetch(0, 1)
    marks = [Mark(0.1, 0, "playing"), Mark(1.1, 1, state)]
    player.session.add_report(ProbeReport(0, marks, Mark(70, 1), 70, 1.0, 0.0, 0, None), 70)
    assert (player.session.is_idle(125), player.session.is_idle(600)) == (False, is_idle)
    assert player.session.is_idle(2000)
