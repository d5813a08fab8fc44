import math
from dataclasses import dataclass, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from replay_parts import even_ladder, play, trace_of, traces

from abrlab import InputError, Policy, Qoe, RunError, Wait
from abrlab.media.timeline import Timeline
from abrlab.server.client.player import Player
from abrlab.testbed.replay.rules import RULES, Flow, ReplayLink
from abrlab.testbed.replay.setup import Setup

PENSIEVE, SABRE = RULES["pensieve"], RULES["sabre"]


@dataclass
class Watcher(Policy):
    log: list
    wait_s: float = 0.0

    def choose(self, seen):
        first_time = not self.log or self.log[-1].segment != seen.segment
        self.log.append(seen)
        return Wait(self.wait_s) if self.wait_s and first_time else 0


def watch(setup, trace, **parameters):
    log = []
    play(Watcher, setup, trace, log=log, **parameters)
    return log


@given(traces(), st.floats(0, 100), st.floats(1e3, 3e7))
def test_a_flow_agrees_with_walking_the_pieces(trace, start_s, bits):
    time_s, left, piece = 0.0, bits, 0
    while True:
        end_s, rate_bps = time_s + trace.durations_s[piece], trace.rates_bps[piece]
        from_s = min(max(time_s, start_s), end_s)
        if (end_s - from_s) * rate_bps >= left - 1e-7:
            break
        time_s, left, piece = end_s, left - (end_s - from_s) * rate_bps, (piece + 1) % len(trace.rates_bps)
    assert Flow(trace.durations_s, trace.rates_bps).end_s(start_s, bits) == pytest.approx(
        from_s + left / rate_bps
    )


@given(
    traces(), st.sampled_from([PENSIEVE, SABRE]), st.floats(1, 100), st.floats(0, 100), st.integers(1, 10**6)
)
def test_the_links_array_methods_are_twins(trace, rules, now_s, room_at_s, size_bytes):
    link = ReplayLink(trace, rules)
    requests_s = link.requests_s(np.array([now_s]), np.array([room_at_s]))
    player = Player(Timeline((1.0,), loops=True), 1.0, room_at_s, rules.sleep_step_s)
    assert requests_s[0] == pytest.approx(player.next_request_s(now_s))
    assert link.arrivals_s(3, requests_s, size_bytes)[0] == pytest.approx(
        link.fetch(3, requests_s[0], size_bytes)[1]
    )


@pytest.mark.parametrize(("bits", "end_s"), [(3e5, 0.3), (6e5, 10.6), (3e5 + 1, 10.300001)])
def test_a_download_that_just_fits_is_done_before_the_outage(bits, end_s):
    flow = Flow([0.1, 0.1, 0.1, 10], [1e6, 1e6, 1e6, 0])
    assert flow.end_s(0, bits) == pytest.approx(end_s) == flow.ends_s(np.zeros(1), bits)[0]


def test_pensieves_round_trip_does_not_advance_the_trace():
    # Rung 1 takes the first piece to its end, and the second segment flows in the next alone.
    first, second = watch(Setup(even_ladder(), PENSIEVE), trace_of((2, 1 / 0.95), (50, 4 / 0.95)))[1].history
    assert (first.rung, first.seconds, second.seconds) == pytest.approx((1, 2.08, 0.33))


def test_pensieve_plays_48_segments_and_sleeps_in_half_seconds():
    log = watch(Setup(even_ladder(segments=70, seconds=4.0), PENSIEVE), trace_of((9, 17)))
    assert [seen.segment for seen in log] == list(range(1, 48))
    assert all(59.5 < seen.buffer_s <= 60 for seen in log[20:])
    assert {round((seen.now_s - seen.history[-1].finished_s) / 0.5, 6) % 1 for seen in log} == {0}


def test_sabre_waits_until_a_whole_segment_fits():
    log = watch(Setup(even_ladder(segments=70), SABRE), trace_of((9, 17)))
    assert (log[0].last_rung, log[-1].segment, log[-1].buffer_s) == pytest.approx((0, 69, 23))


def test_sabres_latency_advances_the_trace_and_is_left_out_of_throughput():
    # Half of the round trip passes in the first piece, and the other half at the second's pace.
    trace = trace_of((0.1, 50), (50, 2), latencies_s=(0.2, 0.6))
    (first,) = watch(Setup(even_ladder(), SABRE), trace)[0].history
    assert (first.latency_s, first.seconds, first.throughput_bps) == pytest.approx((0.4, 0.9, 2e6))


def test_stalls_are_charged_and_startup_is_not():
    row = play("fixed", Setup(even_ladder(segments=5), SABRE), trace_of((9, 0.1)), rung=1)
    assert row.pop("rungs") == [0, 1, 1, 1, 1]
    assert row == pytest.approx(
        {
            "name": "trace",
            "qoe": 1 - 4.3 * 18 - 0.125,
            "segments": 5,
            "bytes": 1_125_000,
            "mean_bitrate_kbps": 900,
            "switches": 1,
            "stall_count": 4,
            "stall_seconds": 72,
            "rebuffer_ratio": 72 / (72 + 10),
            "timeouts": 0,
            "gave_up": False,
            "startup_seconds": 10,
            "abandoned_downloads": 0,
            "wasted_bytes": 0,
            "qoe_quality": 1,
            "qoe_stalls": 4.3 * 18,
            "qoe_switches": 0.125,
        }
    )


def test_a_wait_drains_the_buffer_and_is_no_download_time():
    log = watch(Setup(even_ladder(), SABRE), trace_of((9, 2)), wait_s=0.75)
    assert (log[0].buffer_s, log[1].buffer_s, log[2].history[-1].seconds) == pytest.approx((2, 1.25, 0.5))


@pytest.mark.parametrize("seconds", [-1, 0, 1e300])
def test_a_policy_that_waits_for_ever_is_stopped(seconds):
    class Idle(Policy):
        def choose(self, seen):
            return Wait(seconds)

    with pytest.raises(RunError, match="'Idle' would wait over 600 s with an empty buffer"):
        play(Idle, Setup(even_ladder()), trace_of((9, 2)))


@pytest.mark.parametrize("policy", ["rate", "bola", "robust-mpc"])
def test_a_nearly_dead_link_is_not_walked_lap_by_lap(policy):
    row = play(policy, Setup(even_ladder(), SABRE), trace_of((0.001, 4e-6), (0.001, 0)))
    assert row["stall_seconds"] == pytest.approx(19 * (5e5 - 2))


def test_a_buffer_too_small_for_a_segment_is_refused():
    with pytest.raises(InputError, match="--buffer"):
        Setup(even_ladder(), replace(SABRE, buffer_s=1))


def test_a_qoe_model_must_give_numbers():
    class Broken(Qoe):
        def utility(self, ladder, segment, rung):
            return math.nan

    with pytest.raises(RunError, match="'Broken' gave a value that is not a finite number"):
        play("bola", Setup(even_ladder(), qoe=Broken()), trace_of((9, 2)))
