import numpy as np
import pytest
from hypothesis import given, settings
from replay_parts import trace_of, traces

from abrlab import InputError
from abrlab.testbed.traces.formats import trace_text
from abrlab.testbed.traces.read import parse_traces


def round_trip(trace, form):
    (again,) = parse_traces("again", trace_text(trace, form))
    assert again.format == form
    return again


def bits_by(trace, times_s):
    bits = np.cumsum((0, *np.multiply(trace.durations_s, trace.rates_bps)))
    return np.interp(times_s, np.cumsum((0, *trace.durations_s)), bits)


@settings(max_examples=30)
@given(traces())
def test_pensieve_and_sabre_keep_every_piece(trace):
    for form in ("pensieve", "sabre"):
        again = round_trip(trace, form)
        assert again.durations_s == pytest.approx(trace.durations_s)
        assert again.rates_bps == pytest.approx(trace.rates_bps)
    assert again.latencies_s == pytest.approx(trace.latencies_s)


@settings(max_examples=30)
@given(traces())
def test_mahimahi_keeps_the_bits_to_within_one_of_its_pieces(trace):
    again, times_s = round_trip(trace, "mahimahi"), np.linspace(0, trace.duration_s, 200)
    assert again.duration_s == pytest.approx(trace.duration_s, abs=1e-3)
    assert again.mean_bps * again.duration_s == pytest.approx(trace.mean_bps * trace.duration_s, abs=6001)
    assert bits_by(again, times_s) == pytest.approx(
        bits_by(trace, times_s), abs=24e3 + 0.02 * max(trace.rates_bps)
    )


def test_mahimahi_has_a_stamp_for_each_packet():
    assert trace_text(trace_of((0.002, 24), (0.003, 0), (0.002, 6)), "mahimahi").split() == list("11227")


def test_long_pieces_are_not_taken_for_milliseconds():
    again = round_trip(trace_of((600, 1), (200, 5)), "pensieve")
    assert (again.duration_s, again.mean_bps) == pytest.approx((800, 2e6))


def test_a_mahimahi_file_too_large_to_read_back_is_refused():
    with pytest.raises(InputError, match="past the limit"):
        trace_text(trace_of((86_400, 1000)), "mahimahi")
