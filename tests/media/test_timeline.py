import subprocess
import sys

from hypothesis import given
from hypothesis import strategies as st

from abrlab import Ladder
from abrlab.media.ladder import timeline_of
from abrlab.media.timeline import Timeline

DURATIONS_S = (2.0, 3.0, 0.5)


def test_a_video_that_ends():
    timeline = Timeline(DURATIONS_S)
    assert [timeline.segments_left(segment) for segment in range(5)] == [3, 2, 1, 0, 0]
    assert (timeline.segment_count, timeline.has(2), timeline.has(3)) == (3, True, False)
    assert [timeline.start_s(segment) for segment in range(4)] == [0, 2, 5, 5.5]
    assert [timeline.segments_in(seconds) for seconds in (0, 2, 2.1, 99)] == [0, 1, 2, 3]
    assert timeline.available_s(2) < 0


def test_a_video_that_loops():
    timeline = Timeline(DURATIONS_S, loops=True)
    assert (timeline.segment_count, timeline.segments_left(7), timeline.has(7)) == (None, None, True)
    assert (timeline.start_s(7), timeline.duration_s(7)) == (13, 3)


@given(st.lists(st.floats(0.02, 60), min_size=1, max_size=9), st.integers(0, 99))
def test_a_segment_counts_once_it_has_begun(durations_s, segment):
    ladder = Ladder((1.0,), tuple(durations_s), ((1,),) * len(durations_s))
    start_s = timeline_of(ladder, loops=True).start_s(segment)
    assert (ladder.segments_in(start_s), ladder.segments_in(start_s + 0.01)) == (segment, segment + 1)


def test_ladders_timelines_and_sizes_import_nothing_slow():
    imports = (
        "import sys, abrlab.media.ladder, abrlab.media.timeline, abrlab.media.sizes; print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", imports], text=True).split()
    assert not {"aiohttp", "asyncio", "ffmpeg", "numpy"} & set(loaded)
