"""Tables that can be misread. Each is read right, with a warning for any guess, or the user is asked."""

from pathlib import Path

import pytest

from abrlab import InputError
from abrlab.testbed.traces.options import TraceOptions
from abrlab.testbed.traces.read import parse_traces, read_traces, summarise_warnings

CASES = Path(__file__).with_name("cases")
PUFFER = """time (ns GMT),session_id,index,expt_id,channel,video_ts,format,size,cwnd,min_rtt,rtt,delivery_rate
1600000000000000000,a/b+c=,0,1,abc,180180,1280x720-20,500000,200,30000,40000,500000
1600000001000000000,d=,0,1,abc,180180,1280x720-20,500000,200,50000,60000,100000
1600000002000000000,a/b+c=,0,1,abc,360360,1280x720-20,500000,200,30000,40000,500000
1600000003000000000,d=,0,1,abc,360360,1280x720-20,500000,200,50000,60000,100000
"""


def read(text, **options):
    text = (CASES / text).read_text() if text.endswith(".csv") else text
    return parse_traces("t", text, TraceOptions(**options))


def one(text, **options):
    (trace,) = read(text, **options)
    return trace


def kbps(text, **options):
    return {trace.name: round(trace.mean_bps / 1e3) for trace in read(text, **options)}


def warnings(text, **options):
    return "\n".join(summarise_warnings(read(text, **options)))


@pytest.mark.parametrize("unit", [None, "Mbit/s"])
def test_a_unit_in_each_row_holds_even_against_the_option(unit):
    trace = one("unit-per-row.csv", interval="1s", rate_unit=unit)
    assert trace.mean_bps == 2350e3
    assert len(trace.warnings) == bool(unit)


@pytest.mark.parametrize(
    "text",
    [
        "0 s,4 Mbits/sec\n1 s,800 Kbits/sec\n2 s,0 bits/sec\n",
        "0 s 4 Mbits/sec\n1000 ms 800 Kbits/sec\n2 s 0 bits/sec\n",
        "time,rate\n0s,4Mbps\n1s,100 kB/s\n2s,0\n",
        "time;rate\n0 s;4,0 Mbit/s\n1 s;0,8 Mbit/s\n2 s;0 Mbit/s\n",
        "time_s,value,unit\n0,4,Mbps\n1,800,kbps\n2,0,\n",
        "unit,time_s,snr,throughput\nMbps,0,9,4\nkbps,1,9,800\nkbps,2,9,0\n",
        "time_s,rate_mbps\n0,4\n1,800 kbit/s\n2,0\n",
        "0 sec 488 KBytes 4 Mbits/sec\n1 sec 98 KBytes 800 Kbits/sec\n2 sec 0 Bytes 0 bits/sec\n",
    ],
)
def test_units_in_and_beside_cells(text):
    trace = one(text)
    assert (trace.durations_s, trace.rates_bps, trace.warnings) == ((1, 1, 1), (4e6, 800e3, 0), ())


@pytest.mark.parametrize(
    ("headings", "latency_ms", "warns"),
    [
        ("min_rtt,rtt", None, True),
        ("rtt_min,snr", None, True),
        ("latency_min,snr", None, True),
        ("latency (min),snr", None, True),
        ("rtt_var_ms,snr", None, True),
        ("one_way_latency_ms,rttMaxMs", None, True),
        ("min_rtt_ms,snr", 30, False),
        ("rtt_var_ms,rtt_ms", 40, False),
        ("min_rtt_ms,rtt_ms", 40, True),
    ],
)
def test_only_a_round_trip_with_a_unit_is_the_latency(headings, latency_ms, warns):
    trace = one(f"time_s,throughput_mbps,{headings}\n0,5,30,40\n1,5,30,40\n")
    assert trace.latencies_s == (latency_ms and (latency_ms / 1e3,) * 2)
    assert ["--latency-column" in warning for warning in trace.warnings] == [True] * warns


def test_an_option_picks_or_drops_the_latency():
    assert (one("min-rtt.csv").mean_bps, one("min-rtt.csv").latencies_s) == (5e6, None)
    assert one("min-rtt.csv", latency_column="min_rtt", latency_unit="ms").latencies_s == (0.03,) * 3
    for text in (
        "t_s,kbps,rtt_ms\n0,50,9\n1,50,9\n",
        '[{"duration_ms":900,"bandwidth_kbps":50,"latency_ms":9}]',
    ):
        assert one(text).latencies_s
        assert (one(text, latency_column="none").latencies_s, warnings(text, latency_column="none")) == (
            None,
            "",
        )


def test_min_is_still_minutes_at_the_end_of_a_times_heading():
    assert one("time_min,kbps\n0,500\n1,500\n").duration_s == 120


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("player-log.csv", {}, "--rate-column bandwidth or --rate-column bitrate_kbps"),
        ("time_s,bitrate_kbps,buffer_s\n0,750,2\n1,750,3\n", {}, "player's log.*--rate-column"),
        ("time_s,bytes,buffer_s\n0,750,2\n1,750,3\n", {}, "only with the time that the data took"),
        ("time_s,video_bitrate_kbps\n0,750\n1,750\n", {}, "--rate-column"),
        ("fetch_time_ms,kbps\n800,750\n900,750\n", {}, "--duration-column fetch_time_ms"),
        ("min_time,kbps\n0,750\n1,750\n", {}, "--time-unit"),
        ("unit-per-row.csv", {}, "--interval"),
        ("unit-per-row.csv", {"format": "pensieve"}, "carry units"),
        ("4,5 Mbps\n3,2 Mbps\n", {"interval": "1s"}, "--rate-column"),
        ("4,Mbps\n5,Mbps\n800,\n", {"interval": "1s"}, "line 3: 800 has no unit"),
        ("4,Mbps\n5,Mbps\n800,ms\n", {"interval": "1s"}, "line 3: 'ms' is not a unit of rate"),
        ("about 4,Mbps\n5,Mbps\n8,kbps\n", {"interval": "1s"}, "line 1: 'about 4' is not a number"),
        ("4,M\n800,K\n", {"interval": "1s", "rate_column": "1", "rate_unit": "Mbps"}, "a bare K or M"),
        ("time_s,bitrate_kbps,quality\n0,750,2\n1,750,3\n", {}, "player's log"),
        ("time_s\n0\n2\n4\n", {}, "--rate-column"),
        ("kbps,rttvar_ms,snr\n800,1,9\n900,2,9\n", {}, "--time-column"),
        ("min-rtt.csv", {"latency_column": "rtt"}, "--latency-unit"),
        ("byte-counter.csv", {"rate_unit": "B/s"}, "counts data, and is not a rate"),
        ("time_s,bytes\n0,5\n1,5\n2,9\n3,9\n", {}, "is a count.*--counts"),
        ("time_s,kbps\n0,5\n1,5\n0,9\n1,9\n", {}, "line 4: .*another series.*--interval 1s"),
    ],
)
def test_the_user_is_asked(text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


def test_a_players_log_gives_its_link():
    assert kbps("player-log.csv", rate_column="bandwidth", rate_unit="kbit/s") == {"t": 5000}
    assert kbps("time_s,video_kbps,throughput_kbps,buffer_s\n0,750,5000,1\n1,750,5000,2\n") == {"t": 5000}


@pytest.mark.parametrize("options", [{}, {"time_column": "dtime"}, {"interval": "5s"}])
def test_each_home_is_a_trace(options):
    assert kbps("fcc-two-homes.csv", **options) == {"t#1": 4000, "t#2": 800}
    assert "2 series, one for each 'unit_id'" in warnings("fcc-two-homes.csv", **options)


def test_series_are_merged_only_on_request():
    assert kbps("fcc-two-homes.csv", series_column="none") == {"t": 2400}
    assert "merged with it (3 of 6)" in warnings("fcc-two-homes.csv", series_column="none")
    assert list(kbps("fcc-two-homes.csv", series_column="unit_id,threads")) == ["t#1,8", "t#2,8"]


def test_a_failed_fcc_test_is_no_outage():
    rows = [f"7,2016-06-01 0{hour}:00:00,9,{ok}00000,1,{ok}\n" for hour, ok in ((2, 1), (0, 1), (1, 0))]
    text = "unit_id,dtime,fetch_time,bytes_sec,bytes_sec_interval,successes\n" + "".join(rows)
    assert kbps(text) == {"t": 800}
    assert "failed tests" in warnings(text)


def test_puffer_and_lumos_have_known_units():
    assert kbps(PUFFER) == {"t#a%2Fb+c=": 4000, "t#d=": 800}
    assert [each.latencies_s for each in read(PUFFER)] == [None, None]
    assert [each.latencies_s[0] for each in read(PUFFER, latency_column="min_rtt")] == pytest.approx(
        [0.03, 0.05]
    )
    lumos = "run_num,seq_num,nrStatus,Throughput,tower_id\n"
    lumos += "1,1,NONE,90,4\n1,2,NONE,110,5\n2,1,NONE,7,4\n2,2,NONE,7,4\n"
    assert kbps(lumos) == {"t#1": 100_000, "t#2": 7000}


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (0, 2, 1, 3)])
@pytest.mark.parametrize("header", ["place,time_s,kbps\n", "Device ID,time_s,kbps\n"])
def test_series_are_found_by_name_or_by_their_clocks(header, order):
    rows = ["a,0,100\n", "a,1,100\n", "b,0,300\n", "b,1,300\n"]
    assert kbps(header + "".join(rows[n] for n in order)) == {"t#a": 100, "t#b": 300}


def test_a_column_that_merely_changes_splits_nothing():
    assert kbps("time_s,cell_id,kbps\n0,a,100\n1,a,100\n2,b,300\n3,b,300\n") == {"t": 200}


def test_a_step_back_of_the_clock_spoils_neither_the_log_nor_its_folder(tmp_path):
    for name in ("a.csv", "b.csv", "c.csv"):
        (tmp_path / name).write_text((CASES / "ucc-clock-steps-back.csv").read_text())
    traces = read_traces(tmp_path)
    assert [(trace.duration_s, trace.mean_bps) for trace in traces] == [(4, 1e6)] * 3
    back, _merged = summarise_warnings(traces)
    assert back.startswith("a.csv: the clock steps back, first on line 5")
    assert "Likewise in 2 more" in back


@pytest.mark.parametrize(
    "hours", [(11, 11, 11, 10, 10, 10), (11, 11, 10, 11, 11, 11), (11, 11, 12, 11, 11, 11)]
)
def test_a_clock_that_is_set_far_back_keeps_the_rows_in_order(hours):
    rows = [f"2020.01.01_{hour}.00.0{n},{n + 1}000\n" for n, hour in enumerate(hours)]
    trace = one("Timestamp,DL_bitrate\n" + "".join(rows))
    assert (trace.durations_s, trace.rates_bps) == ((1,) * 6, (1e6, 2e6, 3e6, 4e6, 5e6, 6e6))
    assert "steps far back" in trace.warnings[0]


def test_a_count_that_the_user_calls_a_rate_is_questioned():
    assert "running total" in warnings("time_s,rx\n0,500000\n2,1000000\n4,1500000\n", rate_unit="B/s")


def test_a_summary_names_the_trace_with_most_filled():
    traces = [*read("t_s,kbps\n0,90\n1,-\n2,90\n"), *parse_traces("worst", "t_s,kbps\n0,90\n1,-\n2,-\n")]
    (line,) = summarise_warnings(traces)
    assert line.startswith("worst: ")
    assert "(2 of 3)" in line


def test_idle_rows_are_counted():
    rows = [f"2020.01.01_10.00.0{n},{0 if n % 3 else 3000},{'I' if n % 3 else 'D'}\n" for n in range(9)]
    trace = one("Timestamp,DL_bitrate,State\n" + "".join(rows))
    assert trace.mean_bps == 3e6
    assert trace.warnings == (
        "rows that are idle or empty were filled with the last measured rate (6 of 9); "
        "as zeros they would make the mean 1 Mbit/s",
    )


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("byte-counter.csv", {}),
        ("byte-counter.csv", {"counts": "total"}),
        ("time_s,ifInOctets,ifOutOctets\n0,0,0\n1,250000,1\n3,750000,2\n", {}),
        ("time_s,total (MB)\n0,1\n1,-\n2,1.5\n3,1.75\n", {}),
        ("time_s,rx_bytes\n0,0\n1,250000\n2,500000\n3,750000\n4,9\n5,250009\n6,500009\n", {}),
        ("time_s,bytes\n0,250000\n1,100000\n1,150000\n2,250000\n", {}),
        ("time_s,bytes\n7,999999\n9,500000\n10,250000\n", {}),
        ("duration_ms,bytes\n2000,500000\n1000,250000\n", {}),
        ("0 0\n1 250000\n2 500000\n", {"counts": "total", "rate_unit": "bytes", "time_unit": "s"}),
        ("time_s,cumulative_kbit\n0,1000\n1,3000\n2,5000\n", {}),
        ("Interval start (s),bytes\n0,250000\n1,250000\n", {}),
        ("rx_bytes\n0\n500000\n1000000\n", {"interval": "2s"}),
    ],
)
def test_counts_of_bytes_become_rates(text, options):
    trace = one(text, **options)
    assert set(trace.rates_bps) == {2e6}
    assert ("is a count" in "".join(trace.warnings)) == ("counts" not in options)


def test_amounts_that_mostly_rise_are_not_taken_for_a_total():
    with pytest.raises(InputError, match="--counts"):
        read("time_s,bytes\n0,900\n1,910\n2,920\n3,905\n4,915\n5,930\n")


def test_an_interface_without_traffic_is_dropped_aloud():
    text = "time_s,iface,rx_bytes,tx_bytes\n" + "".join(
        f"{n},lo,7,7\n{n},eth0,{n * 250000},9\n" for n in range(3)
    )
    assert kbps(text) == {"t#eth0": 2000}
    assert "no traffic were dropped (1 of 2)" in warnings(text)


def test_a_date_and_a_time_of_day_make_one_clock():
    assert one("date,time,kbps\n2024-01-01,10:00:00,50\n2024-01-03,09:00:00,50\n").durations_s[0] == 47 * 3600


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        ("t_s,kbps,rtt_s\n0,500,30\n1,500,30\n", "round trips of 30,000 ms"),
        ("t_s,kbps,rtt_ms\n0,500,0.03\n1,500,0.03\n", "round trips of 0.03 ms"),
        ("t_s,bps\n0,5\n1,5\n", "mean of 0.005 kbit/s"),
        ("t_s,mbps\n0,50000\n1,50000\n", "mean of 5e+04 Mbit/s"),
        ("t_s,mbps\n0,2\n1,9999\n2,2\n", "the peak"),
        ("t_ms,kbps\n0,500\n1,500\n", "lasts 0.002 s"),
        ("".join(f"{n} {n + 1}\n" for n in range(12)), "running total"),
        ("t_s,kbps\n0,500\n1,500\n2,500\n900,500\n", "gaps: 1, together 898 s"),
        ("0 1\n1 1\n1 9\n2 1\n", "dropped (1 of 3)"),
        ("t_s,kbps,rtt_ms\n0,500,30\n1,500,\n", "missing latencies"),
    ],
)
def test_what_is_odd_is_questioned(text, doubt):
    (warning,) = one(text).warnings
    assert doubt in warning
