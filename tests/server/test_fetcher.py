"""The fetch state machine, driven by hand."""

import pytest

from abrlab.media.timeline import Timeline
from abrlab.server.client.fetcher import ATTEMPTS, PLAYER_TIMEOUTS, RETRY_S, Fetcher
from abrlab.server.client.player import Player


def fetcher_of(segments=3, buffer_s=4.0, player=None):
    return Fetcher(Player(Timeline((2.0,) * segments), buffer_s, joined_s=1.0), PLAYER_TIMEOUTS.get(player))


def arrive(fetcher, request, now_s):
    fetcher.player.receive(now_s)
    return fetcher.arrived(request, now_s)


def test_it_asks_when_the_buffer_has_room_and_stops_at_the_end():
    fetcher, sent = fetcher_of(), []
    requests = fetcher.start()
    while requests:
        (request,) = requests
        sent.append((request.segment, request.at_s))
        requests = arrive(fetcher, request, request.at_s + 0.5)
    assert sent == [(0, 1.0), (1, 1.5), (2, 3.5)]


def test_faster_playback_makes_room_sooner():
    fetcher = fetcher_of()
    fetcher.player.speed = 2.0
    (second,) = arrive(fetcher, *fetcher.start(), 1.0)
    (third,) = arrive(fetcher, second, 1.0)
    assert third.at_s == 2.0


def test_audio_goes_first_and_the_next_segment_waits_for_the_last_part():
    fetcher = fetcher_of(buffer_s=30.0)
    fetcher.player.fetch_audio([2])
    first, second, video = requests = fetcher.start()
    assert [(r.is_audio, r.segment) for r in requests] == [(True, 0), (True, 1), (False, 0)]
    assert arrive(fetcher, video, 3.0) == arrive(fetcher, first, 2.0) == []
    assert [(r.segment, r.at_s) for r in arrive(fetcher, second, 2.5)] == [(2, 3.0), (3, 3.0), (1, 3.0)]


def test_an_abandoned_segment_is_asked_for_again_at_once():
    fetcher = fetcher_of()
    again = fetcher.abandoned(*fetcher.start(), 1.7, rung=0)
    assert (again.segment, again.at_s, again.rung) == (0, 1.7, 0)
    assert arrive(fetcher, again, 2.0)[0].segment == 1


def test_it_gives_up_after_the_last_attempt_that_counts():
    fetcher = fetcher_of()
    (request,) = fetcher.start()
    for counts in [False] * 20 + [True] * (ATTEMPTS - 1):
        request = fetcher.failed(request, request.at_s, counts)
    assert request.at_s == pytest.approx(1.0 + RETRY_S * (19 + ATTEMPTS))
    assert fetcher.failed(request, request.at_s) is None


@pytest.mark.parametrize(
    ("player", "drops_s"),
    [
        ("shaka", [11, 22]),
        ("dashjs", [21, 42, 63, 84]),
        ("hlsjs", [11, 21, 31, 41, 51]),
        ("media3", [9, 17, 26, 36]),
    ],
)
def test_each_player_gives_up_on_a_silent_server_when_its_source_says(player, drops_s):
    fetcher, dropped_s = fetcher_of(player=player), []
    (request,) = fetcher.start()
    while request:
        dropped_s.append(request.deadline_s)
        request = fetcher.timed_out(request, request.deadline_s)
    assert dropped_s == drops_s
    assert (fetcher.player.timeouts, fetcher.player.gave_up_s) == (len(drops_s), drops_s[-1])


def test_shaka_notices_progress_only_in_steps_of_16_kb():
    fetcher = fetcher_of(player="shaka")
    (request,) = fetcher.start()
    for now_s, received_bytes, deadline_s in ((2, 15_999, 11), (3, 16_000, 8), (7, 31_000, 8), (29, 1e6, 31)):
        fetcher.progressed(request, now_s, received_bytes)
        assert request.deadline_s == deadline_s
