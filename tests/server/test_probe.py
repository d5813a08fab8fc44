"""From a probe's reports and the delivered rungs to what was played."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from abrlab.errors import InputError
from abrlab.media.timeline import Timeline
from abrlab.server.client.probe import ProbeLog, parse_report

NEVER_S = 1e12
AHEAD_S = 100.0
"""Of the page's clock."""


def report(marks, now, first=0, error=None):
    marks = [[time_s + AHEAD_S, *rest] for time_s, *rest in marks]
    sent = now[0] + AHEAD_S
    fields = {"first": first, "marks": marks, "now": [sent, now[1]], "sent": sent, "error": error}
    return fields | {"buffer_s": 1, "frozen_s": 0, "dropped_frames": 0}


@pytest.fixture
def log():
    log = ProbeLog(Timeline((2.0,), loops=True))
    for segment in (0, 1, 2, 3, 20):
        log.delivered(segment, segment % 3, 1000, 0.5)
    return log


def add(log, marks, now, late_s=0.0, **more):
    return log.add(parse_report(report(marks, now, **more)), now[0] + late_s)


def played(log):
    return [(segment, rung, round(at_s, 6)) for segment, rung, _, at_s in log.segments(NEVER_S) if at_s < 1e6]


def test_a_stall_and_a_pause_delay_the_segments_after_them(log):
    marks = [(1, 0, "playing"), (3, 2, "stalled"), (6, 2, "playing"), (7, 3, "paused"), (77, 3, "playing")]
    add(log, marks, (79, 5))
    assert played(log) == [(0, 0, 1), (1, 1, 6), (2, 2, 78)]
    assert (log.stalls(79), log.paused_s(79), len(log.segments(NEVER_S))) == ([(3, 6)], 70, 5)


def test_repeated_late_and_overtaken_reports_change_nothing(log):
    marks = [(1, 0, "playing"), (3, 2, "stalled"), (6, 2, "playing")]
    add(log, marks[:2], (4, 2), late_s=3)
    add(log, marks, (9, 5))
    add(log, marks[:2], (5, 2), late_s=5)
    add(log, marks[1:], (10, 6), late_s=1, first=1)
    assert (played(log), log.stalls(11)) == ([(0, 0, 1), (1, 1, 6), (2, 2, 8)], [(3, 6)])


def test_seeks_skip_and_repeat_segments_and_are_no_stall(log):
    marks = [(1, 0, "playing"), (2, 1, "seeking"), (3, 41, "playing"), (4, 42, "seeking"), (5, 0, "playing")]
    assert add(log, marks, (6, 1)) == [2, 4]
    assert (played(log), log.stalls(6), log.paused_s(6)) == ([(0, 0, 1), (20, 2, 3), (0, 0, 5)], [], 2)
    assert sum(size for _, _, size, _ in log.segments(NEVER_S)) == 5000


def test_a_segment_that_was_fetched_again_plays_at_the_rung_that_arrived_in_time(log):
    log.delivered(1, 5, 1000, 2.0)
    log.delivered(2, 5, 1000, 5.5)
    add(log, [(1, 0, "playing")], (7, 6))
    assert [rung for _, rung, _ in played(log)] == [0, 5, 2]


def test_a_first_segment_that_was_jumped_over_does_not_delay_the_start(log):
    add(log, [(1.5, 2, "playing")], (2.5, 3))
    assert log.segments(NEVER_S)[0] == (1, 1, 1000, 1.5)


def test_an_error_counts_unless_the_player_goes_on_fetching(log):
    add(log, [(1, 0, "playing")], (4, 3), error=[AHEAD_S + 3, "no\x1b luck"])
    assert log.error == (3, "no luck")
    log.delivered(4, 0, 1000, 9)
    assert log.error is None


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=1), inner, max_size=2),
    max_leaves=6,
)


@given(st.sampled_from(sorted(report([], (0, 0)))), JSON)
def test_any_json_is_read_or_refused(key, value):
    log = ProbeLog(Timeline((2.0,), loops=True))
    try:
        log.add(parse_report(report([(1, 0, "playing")], (2, 1)) | {key: value}), 2.0)
    except InputError:
        assert log.reported_s is None
    else:
        assert log.state in ("starting", "playing")


TIMES = st.floats(0, 1e8) | st.floats(0, 10)


@given(st.lists(st.tuples(TIMES, TIMES, st.sampled_from(["playing", "stalled", "paused", "ended"]))), TIMES)
def test_marks_in_any_order_give_stalls_that_do_not_overlap(marks, now_s):
    log = ProbeLog(Timeline((2.0,), loops=True))
    log.delivered(0, 0, 1000, 0.0)
    add(log, [(0, 0, "playing"), (1, 1, "paused"), *marks[:60]], (now_s, 1))
    times_s = [time_s for stall in log.stalls(now_s) for time_s in stall]
    assert times_s == sorted(times_s)
    assert log.paused_s(now_s) >= 0
