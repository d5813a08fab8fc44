import gzip
import math
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from abrlab import InputError, limits
from abrlab.testbed.traces.options import FORMATS, TraceOptions
from abrlab.testbed.traces.read import parse_traces, read_trace, read_traces

UCC = """Timestamp,Speed,DL_bitrate,UL_bitrate,State
2018.01.27_23.59.58,0,1000,9,D
2018.01.27_23.59.58,-,3000,9,D
2018.01.27_23.59.59,0,0,0,I
2018.01.28_00.00.00,0,-,0,D
2018.01.28_00.00.01,0,0,0,D
"""
SABRE = """[
{"duration_ms": 1500, "bandwidth_kbps": 800, "latency_ms": 20},
{"duration_ms": 500, "bandwidth_kbps": 0, "latency_ms": 40}
]
"""
HSDPA = "1289406399 549692 59.85 10.78 250000 1000\n1289406400 550772 59.85 10.78 125000 2000\n"
IPERF = """[  5]   0.00-1.00   sec  1.19 MBytes  10.0 Mbits/sec
[  5]   1.00-1.50   sec  48.8 KBytes   800 Kbits/sec
"""
CSV = "time (s),throughput (kbit/s)\n0,1200.5\n1.5,0\n3,800\n"
CSV_PIECES = ((1.5, 1.5, 1.5), (1200.5e3, 0, 800e3))
# Each format's text, durations and rates.
SAMPLES = {
    "pensieve": ("5.0\t9\n5.5\t1.25\n7.5\t0\n", (0.5, 2), (1.25e6, 0)),
    "sabre": (SABRE, (1.5, 0.5), (800e3, 0)),
    "mahimahi": ("10\n10\n20\n60\n", (0.02, 0.04), (1.8e6, 0.3e6)),
    "ucc": (UCC, (1, 1, 1, 1), (2e6, 2e6, 2e6, 0)),
    "hsdpa": (HSDPA, (1, 2), (2e6, 0.5e6)),
    "iperf": (IPERF, (1, 0.5), (10e6, 800e3)),
    "csv": (CSV, *CSV_PIECES),
}
SAVED = {
    "clean": str.encode,
    "gzip": lambda text: gzip.compress(text.encode()),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n  \n")).encode(),
    "comments": lambda text: ("# café, 2 km\n" + text.replace("\n", "\n# note\n", 1)).encode("cp1252"),
    "fenced": lambda text: f"```\n{text}```\n".encode(),
}


def parse_trace(name, text, *options):
    (trace,) = parse_traces(name, text, *options)
    return trace


def assert_pieces(trace, durations_s, rates_bps):
    assert trace.durations_s == pytest.approx(durations_s)
    assert trace.rates_bps == pytest.approx(rates_bps)


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("form", FORMATS)
def test_each_format_however_it_was_saved(tmp_path, form, saved):
    text, *pieces = SAMPLES[form]
    (tmp_path / "trace").write_bytes(SAVED[saved](text))
    trace = read_trace(tmp_path / "trace")
    assert trace.format == form
    assert_pieces(trace, *pieces)


@pytest.mark.parametrize(
    "text",
    [
        "Bus ride 12, June 2024\n\n" + CSV,
        "Bus ride,\nt_s,kbps\n0,1200.5\n1.5,0\n3,800\n",
        "time (s);throughput (kbit/s)\n0;1.200,5\n1,5;0\n3;800\n",
        '"time_ms","rate_Mbps"\n"0","1.2005"\n"1,500.0","0"\n"3,000.0","0.8"\n',
        "time,throughput\ns,kbit/s\n0,1200.5\n1.5,0\n3,800\n",
        "# time_ms rate_kbps\n0 1200.5\n1500 0\n3000 800\n",
        "duration_s\tbandwidth (kB/s)\n1.5\t150.0625\n1.5\t0\n1.5\t100\n",
        'note,bps,time\n"two\nlines",1200500,23:59:58.5\n,0,00:00:00\nbus,800000,00:00:01.5\n',
        CSV + "Total,2000.5\n,\n",
        "Samples,3\nRun,7\n" + CSV,
        "timestamp,kbps\n1700000000000,1200.5\n1700000001500,0\n1700000003000,800\n",
        "date,time,kbps\n2024-01-31,23:59:58.5,1200.5\n2024-02-01,00:00:00,0\n2024-02-01,00:00:01.5,800\n",
        "date;kbps\n31-Jan-24 23:59:58.5;1200.5\nFeb 1, 2024 12:00:00 AM;0\nThu Feb 1 00:00:01.5 2024;800\n",
    ],
)
def test_a_spreadsheets_many_spellings(text):
    assert_pieces(parse_trace("t", text), *CSV_PIECES)


def test_a_ucc_log_whose_headings_were_retyped():
    assert_pieces(parse_trace("t", UCC.replace("DL_bitrate", "Dl Bitrate")), *SAMPLES["ucc"][1:])


@pytest.mark.parametrize(
    ("text", "key", "value", "mean_bps"),
    [
        ("time (s),rate\n0,2\n1,4\n", "rate_unit", "Mbps", 3e6),
        ("time,rate_kbps\n0,2\n1,4\n", "time_unit", "ms", 3e3),
        ("0 2000\n1 4000\n", "rate_unit", "kbit/s", 4e6),
        ("0 2\n1000 4\n", "time_unit", "ms", 4e6),
        ("time_s,a_kbps,b_kbps\n0,1,2\n1,1,4\n", "rate_column", "b_kbps", 3e3),
        ("rate_kbps\n2\n4\n", "interval", "1s", 3e3),
        ("time_s;rate_kbps\n0;1.200\n1;1.400\n", "decimal", "comma", 1.3e6),
    ],
)
def test_what_is_ambiguous_names_the_option_that_settles_it(text, key, value, mean_bps):
    with pytest.raises(InputError, match=f"--{key.replace('_', '-')} .*trace_options.{key}"):
        parse_trace("t", text)
    assert parse_trace("t", text, TraceOptions(**{key: value})).mean_bps == pytest.approx(mean_bps)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows"),
        ("time,kbps\n31 janv. 2024 13:58:29,1\n31 xyz 2024 13:58:30,2\n", "line 3: cannot read .* as a time"),
        ("0 0\n1 0\n2 0\n", "zero throughout"),
        ("0 5\n1 0\n2 1e-9\n", "zero throughout"),
        (SABRE.replace("800", "0"), "zero throughout"),
        ("0\n0\n", "lasts no time"),
        ("0 1\n", "lasts no time"),
        ("0 1\n2 1\n1 1\n", "line 3: the time goes backwards"),
        ("0 1\n1 -1\n", "line 2: '-1' is negative"),
        ("0 1\n1 1\n2\n3 1\n", "line 3: '2' has 1 values"),
        (CSV.replace("\n1.5", "\n#DIV/0!"), "line 3: '#DIV/0!' is not a number"),
        (CSV.replace("\n0", "\nabout 0"), "line 2: 'about 0' is not a number"),
        ('note,t_s,kbps\n"a\nb",0,1\nc,1,fast\nd,2,1\n', "line 4: 'fast'"),
        (SABRE.replace("1500", "NaN"), "period 1: duration_ms"),
        ('{"segment_sizes_bits": []}', "a Sabre movie"),
        pytest.param("[" * 100_000, "nested too deeply", id="deep"),
        pytest.param("0 1\n" * 2_000_001, "lines: 2,000,001 is past the limit", id="long"),
        pytest.param("0," * 60_000, "line 1: characters", id="wide"),
        pytest.param("0,s," * 1001, "columns: 2,002 is past the limit", id="columns"),
    ],
)
def test_bad_traces_are_refused_with_file_and_cause(tmp_path, text, message):
    (tmp_path / "bad.log").write_text(text)
    with pytest.raises(InputError, match=rf"bad\.log: .*{message}"):
        read_trace(tmp_path / "bad.log")


def test_a_small_zip_of_a_huge_file_is_refused(tmp_path):
    (tmp_path / "huge.gz").write_bytes(gzip.compress(b"1" * 2**20) * (limits.TRACE_BYTES // 2**20 + 1))
    with pytest.raises(InputError, match="past the limit"):
        read_trace(tmp_path / "huge.gz")


def test_a_folder_is_in_natural_order_without_its_strays(tmp_path):
    for name in (".DS_Store", "._bus_2", "README", "readme.txt", "Thumbs.db", "plot.py"):
        (tmp_path / name).write_bytes(b"\0\1 no trace")
    with pytest.raises(InputError, match="holds no traces"):
        read_traces(tmp_path)
    for name in ("bus_10", "bus_2"):
        (tmp_path / name).write_text(CSV)
    assert [trace.name for trace in read_traces(tmp_path)] == ["bus_2", "bus_10"]


@pytest.mark.parametrize(
    "failed",
    [
        "",
        "time_s,throughput_mbps\n",
        "t_s,kbps\n0,5\n",
        "0 0\n1 0\n",
        "[]",
        "iperf3: error - refused\n",
        "No route\n",
    ],
)
def test_a_failed_measurement_does_not_stop_its_folder(tmp_path, failed):
    (tmp_path / "a.csv").write_text(failed)
    with pytest.raises(InputError, match=r"a\.csv: "):
        read_traces(tmp_path)
    (tmp_path / "b.csv").write_text(CSV)
    (trace,) = read_traces(tmp_path)
    assert trace.warnings[0].endswith("were skipped (1 of 2): 'a.csv'")
    (tmp_path / "c.csv").write_text(CSV + "4,fast\n")
    with pytest.raises(InputError, match=r"c\.csv: line 5"):
        read_traces(tmp_path)


def test_an_edited_file_is_read_again(tmp_path):
    for mbps in (2, 30):
        (tmp_path / "trace").write_text(f"0 1\n1 {mbps}\n")
        assert read_trace(tmp_path / "trace").mean_bps == mbps * 1e6


@pytest.mark.parametrize(
    ("name", "form", "seconds", "kbps"),
    [
        ("4G_A_2018.01.27_13.58.29.csv", "ucc", 953, 5713.7),
        ("5G_B_2020.02.27_18.39.27.csv", "ucc", 6642, 79827.1),
        ("mahimahi-verizon-lte-short.down", "mahimahi", 140, 5027.6),
        ("pensieve-crlf.txt", "pensieve", 154.76, 2911.6),
        ("sabre-3g.json", "sabre", 195.56, 1447.9),
        ("sabre-network.json", "sabre", 120, 3125),
    ],
)
def test_the_public_samples(data, name, form, seconds, kbps):
    trace = read_trace(data / "formats" / name)
    assert (trace.format, trace.duration_s, trace.mean_bps / 1e3) == pytest.approx(
        (form, seconds, kbps), abs=0.05
    )


SCRAPS = st.sampled_from(
    [*'\n\n,;\t "#-.09[]{}:e', "1e999", "nan", "²", "٣", "ms", "13.13.13", "9" * 30, "sum", ""]
)
OTHER_TEXTS = [
    '{"ts":1710496800,"bytes":90000,"fetch_ms":90}\n{"ts":1710496802,"bytes":80000,"fetch_ms":70}\n',
    "Mar 15 10:00:00 rx: 4 Mbps id=a\nMar 15 10:00:01 rx: 5 Mbps id=a\nMar 15 10:00:02 rx: 5 Mbps id=a\n",
    "Interval,Bytes\n0-1,90000\n1-2,70000\n",
    "time,length\n01/02/24 10:00:00.1,1500\n01/02/24 10:00:00.3,60\n02/02/24 10:00:00.4,1500\n",
    "0 s,4,Mbits/sec\n1 s,800,Kbits/sec\n",
    "time_s,iface,rx_bytes,rtt_ms\n0,a,10,1\n0,b,5,\n1,a,900,2\n1,b,8000,-\n2,a,1900,2\n",
    '{"start":{},"intervals":[{"sum":{"start":0,"end":1,"bits_per_second":9}}]}',
    '{"event":"start","data":{}}\n{"event":"interval","data":{"sum":{"seconds":1,"bits_per_second":9}}}\n',
]
EDITS = st.lists(st.tuples(st.floats(0, 1), st.integers(0, 12), SCRAPS), max_size=6)
OPTIONS = st.sampled_from(
    [TraceOptions()] * 6
    + [TraceOptions(form) for form in FORMATS]
    + [
        TraceOptions(rate_column="2", rate_unit="kbit"),
        TraceOptions(interval="1s"),
        TraceOptions(decimal="comma"),
        TraceOptions(counts="total", series_column="2"),
        TraceOptions(counts="each", rate_unit="bytes", latency_column="1"),
    ]
)


@settings(max_examples=600)
@given(st.sampled_from([text for text, *_ in SAMPLES.values()] + OTHER_TEXTS), EDITS, OPTIONS)
@pytest.mark.filterwarnings("error")
def test_damaged_text_gives_a_sound_trace_or_our_own_error(text, edits, options):
    for place, length, scrap in edits:
        start = int(place * len(text))
        text = text[:start] + scrap + text[start + length :]
    with suppress(InputError):
        for trace in parse_traces("t", text, options):
            assert min(trace.durations_s) > 0
            assert min(trace.rates_bps) >= 0
            assert 0 < trace.mean_bps < math.inf
            assert math.isfinite(sum(trace.latencies_s or ()))
