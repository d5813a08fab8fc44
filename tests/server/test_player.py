import pytest

from abrlab.media.timeline import Timeline
from abrlab.server.client.player import Player

LOOPING = Timeline((2.0,), loops=True)


def test_it_stalls_when_empty_and_resumes_with_the_next_segment():
    player = Player(LOOPING, 30.0)
    assert [player.receive(at_s) for at_s in (1.0, 2.0, 6.5)] == [[1.0], [3.0], [6.5]]
    assert player.stalls_until(10.0) == [(5.0, 6.5), (8.5, 10.0)]


@pytest.mark.parametrize(("sleep_step_s", "asks_s"), [(0.0, 1.2), (0.5, 1.4)])
def test_it_asks_once_a_whole_segment_fits(sleep_step_s, asks_s):
    player = Player(LOOPING, 5.0, sleep_step_s=sleep_step_s)
    player.receive(0.2)
    assert player.next_request_s(0.2) == 0.2
    player.receive(0.4)
    assert player.next_request_s(0.4) == pytest.approx(asks_s)


def test_the_end_of_the_video_is_no_stall():
    player = Player(Timeline((2.0,) * 2), 30.0)
    player.receive(1.0)
    assert player.finished_s is None
    player.receive(2.0)
    assert (player.finished_s, player.stalls_until(99.0)) == (5.0, [])


def test_play_waits_for_the_startup_buffer_and_then_for_the_resume_buffer():
    player = Player(Timeline((2.0,) * 8), 30.0, startup_buffer_s=5.0, resume_buffer_s=4.0)
    assert [player.receive(at_s) for at_s in (1.0, 5.0)] == [[], []]
    assert (player.buffer_s(8.0), player.started_s, player.stalls_until(8.0)) == (4.0, None, [])
    assert player.receive(9.0) == [9.0, 11.0, 13.0]
    assert player.receive(16.0) == []
    assert (player.buffer_s(19.0), player.stalls_until(19.0)) == (2.0, [(15.0, 19.0)])
    assert player.receive(20.0) == [20.0, 22.0]
    assert player.receive(21.0) == [24.0]
    assert player.stalls == [(15.0, 20.0)]


def test_the_end_of_the_video_is_played_however_little_is_held():
    player = Player(Timeline((2.0,) * 2), 30.0, startup_buffer_s=10.0)
    assert [player.receive(at_s) for at_s in (1.0, 2.0)] == [[], [2.0, 4.0]]
    assert player.finished_s == 6.0


def test_a_segment_plays_once_its_audio_is_there_too():
    player = Player(LOOPING, 30.0)
    player.fetch_audio((2, 0, 1))
    assert player.audio_segments == range(2)
    assert [player.receive(at_s) for at_s in (1.0, 1.5, 1.25)] == [[], [], [1.5]]
    assert not player.audio_segments
    assert player.receive(2.0) == [3.5]
    assert player.audio_segments == range(2, 3)
    assert [player.receive(at_s) for at_s in (3.0, 6.0)] == [[], [6.0]]
    assert (player.stalls, player.audio_segments) == ([(5.5, 6.0)], range(3, 5))


def test_a_real_player_that_does_not_wait_is_found_out_by_its_report():
    player = Player(LOOPING, 30.0, startup_buffer_s=10.0)
    player.receive(1.0)
    assert player.correct(1.1, 1.9) == []
    player.receive(2.0)
    assert player.correct(2.0, 3.0) == [1.0, 3.0]
    assert (player.started_s, player.buffer_s(3.0)) == (1.0, 2.0)
