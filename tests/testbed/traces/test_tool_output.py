"""Files in the forms that real tools write. Each gives the right rate, at once or after a question.

A question is answered only with a flag that its message offers, so these tests follow the reader's advice.
"""

import ast
import json
import random
import re
import shlex
import sys
from datetime import datetime, timedelta
from itertools import accumulate
from pathlib import Path

import pytest

from abrlab import InputError
from abrlab.testbed.traces import options as options_module
from abrlab.testbed.traces.options import TraceOptions
from abrlab.testbed.traces.read import parse_traces, summarise_warnings

CASES = Path(__file__).with_name("cases")
MBPS = [4, 8, 6, 2, 10, 6] * 2
BYTES = [mbps * 125_000 for mbps in MBPS]
START = datetime(2024, 3, 15, 10)
UNIX = 1_710_496_800


def case(name):
    return (CASES / name).read_text()


def fields(n):
    """What a row can print about second `n` of a link that averages 6,000 kbit/s."""
    mbps = MBPS[n % 12]
    return {
        "n": n,
        "next": n + 1,
        "t": START + timedelta(seconds=n),
        "minute": START + timedelta(minutes=n),
        "day": datetime(2024, 3, 1) + timedelta(days=n),
        "unix": UNIX + n,
        "mbps": mbps,
        "kbps": mbps * 1000,
        "bytes": mbps * 125_000,
        "kib": mbps * 125_000 / 1024,
        "megabytes": mbps * 7.5,  # in a minute
        "total": 7_000_000 + [0, *accumulate(BYTES * 9)][n],
        # A player fetches 300 kB every 2 s.
        "asked": UNIX + 2 * n,
        "asked_at": START + timedelta(seconds=2 * n),
        "done": UNIX + 2 * n + 2.4 / mbps,
        "took": 2.4 / mbps,
        "took_ms": 2400 // mbps,
    }


def rows(header, *lines, count=12, footer=""):
    body = "".join(line.format(**fields(n)) + "\n" for n in range(count) for line in lines)
    return (header + "\n" if header else "") + body + footer


def counter(header, *lines):
    return rows(header, *lines, count=13)


def records(make, count=12):
    return [make(fields(n)) for n in range(count)]


def json_lines(make):
    return "".join(json.dumps(record) + "\n" for record in records(make))


def two_links(header, names, jitter=0.0, offset=0.3):
    """Two links of 6,000 and 1,000 kbit/s whose rows are interleaved, and never at the same time."""
    draw = random.Random(1)
    lines = [
        (n + k * offset + draw.uniform(0, jitter), name, (6, 1)[k])
        for n in range(40)
        for k, name in enumerate(names)
    ]
    return header + "\n" + "".join(f"{t:.3f},{name},{mbps}\n" for t, name, mbps in sorted(lines))


def one_drive(heading, names, stay, step=lambda draw: 1):
    """One link whose rate depends on a label, which keeps its value with probability `stay`."""
    draw, label, time_s, lines, bits = random.Random(2), 0, 0, [], []
    for _ in range(200):
        label = label if draw.random() < stay else 1 - label
        lines.append(f"{time_s},{names[label]},{(2, 10)[label]}\n")
        time_s += (seconds := step(draw))
        bits.append(seconds * (2, 10)[label])
    return f"time_s,{heading},mbps\n" + "".join(lines), [1000 * sum(bits) / time_s]


ONE, TWO = [6000], [6000, 1000]
NGINX = (
    '192.0.2.1 - - [{asked_at:%d/%b/%Y:%H:%M:%S} +0000] "GET /v/{n}.m4s HTTP/1.1" 200 300000 "-" "A b/1.{n}"'
)
SAR = "{t:%I:%M:%S %p}     IFACE   rxpck/s   txpck/s    rxkB/s    txkB/s   %ifutil"

# The text, each trace's mean in kbit/s, and the flags that the user knows to be true. All must be asked for.
FILES = {
    "bursts": (case("stamps-in-bursts.csv"), [10_000]),
    "interval as a clock": (case("interval-is-a-clock.csv"), ONE, "--time-column 'Interval (s)'"),
    "intervals that grow": ("interval_s,mbps\n1,12\n2,6\n3,4\n", ONE, "--duration-column interval_s"),
    "direction": (case("direction-column.csv"), [6000, 500]),
    "cmcd": (case("cmcd.csv"), [4000, 1500]),
    "phy rate": (case("wifi-phy-rate.csv"), ONE),
    "player": (case("player-downloads.csv"), [4000, 1500]),
    "cdn": (case("cdn.jsonl"), [4000, 1500]),
    "camel case": (case("camel-case-bytes.csv"), ONE),
    "wireshark": (case("packet-list.csv"), [100]),
    "us date": (case("us-date.csv"), ONE),
    "range": (case("interval-range.csv"), ONE),
    "speedtest-cli": (case("speedtest-cli.csv"), ONE),
    "sadf": (case("sadf.csv"), ONE),
    "nuttcp": (case("nuttcp.txt"), ONE),
    "tshark": (case("tshark-iostat.txt"), ONE),
    "ntrace": (case("records.ntrace"), ONE, "--rate-unit kbit/s"),
    "nginx with cmcd": (case("cdn-nginx.log"), [4000, 1500]),
    # Speed tests
    "ookla csv": (
        rows(
            '"date","server name","latency","download","upload","download bytes","upload bytes"',
            '"{minute:%a %d %b %Y %I:%M:%S %p} CET","Net - Town","9.1","{bytes}","12500","9000{n}","70000"',
        ),
        ONE,
        "--rate-unit B/s",
    ),
    "ookla json": (
        json_lines(
            lambda f: {
                "type": "result",
                "timestamp": f"{f['minute']:%Y-%m-%dT%H:%M:%SZ}",
                "download": {"bandwidth": f["bytes"], "bytes": 8 * f["bytes"], "elapsed": 8000},
                "upload": {"bandwidth": 12500, "bytes": 100_000, "elapsed": 8000},
                "server": {"id": f["n"] % 3},
            }
        ),
        ONE,
        "--rate-unit B/s",
    ),
    "speedtest --simple in a loop": (
        rows(
            "",
            "{minute:%a %b %d %H:%M:%S UTC %Y}",
            "Ping: 9.1 ms",
            "Download: {mbps}.00 Mbit/s",
            "Upload: 1.20 Mbit/s",
        ),
        ONE,
    ),
    "download speed": (
        rows("Date,Time,Download Speed,Upload Speed", "{minute:%m/%d/%y,%H:%M},{mbps},1"),
        ONE,
        "--rate-unit Mbit/s",
    ),
    "starlink": (
        rows(
            "datetimestamp_utc,state,pop_ping_drop_rate,pop_ping_latency_ms,downlink_throughput_bps,uplink_throughput_bps",
            "{t:%Y-%m-%dT%H:%M:%S},CONNECTED,0.0,31.5,{kbps}000.0,91000.5",
        ),
        ONE,
    ),
    # System monitors
    "sar": (
        rows(
            "Linux 6.1.0 (box) \t03/15/2024 \t_x86_64_\t(2 CPU)\n",
            SAR,
            "{t:%I:%M:%S %p}        lo      0.00      0.00      0.00      0.00      0.00",
            "{t:%I:%M:%S %p}     wlan0    500.00    200.00 {kib:9.2f}     10.00      0.00\n",
            footer="Average:        wlan0    500.00    200.00    732.42     10.00      0.00\n",
        ),
        ONE,
    ),
    "ifstat -t": (
        rows("  Time           eth0\nHH:MM:SS   KB/s in  KB/s out", "{t:%H:%M:%S} {kib:9.2f}      9.10"),
        ONE,
    ),
    "ifstat -b": (rows("       eth0\n Kbps in  Kbps out", "{kbps:8.2f}      9.10"), ONE, "--interval 1s"),
    "vnstat -5": (
        rows(
            " eth0  /  5 minute\n\n   time        rx      |     tx      |    total    |   avg. rate\n"
            "   -------------------+-------------+-------------+---------------\n   2024-03-15",
            "   {minute:%H:%M}   {megabytes:.2f} MB |   10.00 KiB |  {megabytes:.2f} MB |  {mbps}.00 Mbit/s",
        ),
        ONE,
        "--time-unit min",
    ),
    "vnstat --json": (
        json.dumps(
            {
                "interfaces": [
                    {
                        "name": "eth0",
                        "traffic": {
                            "total": {"rx": 9, "tx": 9},
                            "fiveminute": records(
                                lambda f: {
                                    "id": f["n"],
                                    "time": {"hour": 10, "minute": 5 * f["n"]},
                                    "timestamp": UNIX + 300 * f["n"],
                                    "rx": 300 * f["bytes"],
                                    "tx": 9,
                                },
                                13,
                            ),
                        },
                    }
                ]
            }
        ),
        ONE,
        "--rate-unit bytes",
    ),
    "dstat csv": (
        rows(
            '"Dstat CSV output"\n"Host:","box",,,,"User:","me"\n"system","net/total",\n"time","recv","send"',
            "{t:%d-%m %H:%M:%S},{bytes}.0,900.0",
        ),
        ONE,
        "--rate-unit B/s",
    ),
    "psutil": (counter("timestamp,bytes_sent,bytes_recv", "{unix}.0,{n}00,{total}"), ONE),
    "snmp": (counter("time,ifHCInOctets,ifHCOutOctets", "{unix},{total},{n}00"), ONE),
    "counter without a name": (counter("time_s,eth0", "{n},{total}"), ONE, "--rate-unit bytes"),
    "counter without a header": (counter("", "{n} {total}"), ONE, "--rate-unit bytes", "--time-unit s"),
    "counter in capitals": (counter("TimeMs,RXBytes,TXBytes", "{n}000,{total},{n}"), ONE),
    "counter in one word": (counter("time_s,rxbytes,txbytes", "{n},{total},{n}"), ONE),
    "counter or not": ("time_s,bytes\n0,0\n1,0\n2,1500000\n3,1500000\n4,3000000\n", ONE, "--counts total"),
    "perfmon": (
        rows(
            '"(PDH-CSV 4.0) (UTC)(0)","\\\\PC\\Network Interface(WiFi)\\Bytes Received/sec"',
            '"{t:%m/%d/%Y %H:%M:%S}.123","{bytes}"',
        ),
        ONE,
    ),
    "iw station dump in a loop": (
        counter(
            "",
            "{t:%Y-%m-%d %H:%M:%S}",
            "Station 02:00:00:00:00:01 (on wlan0)\n\tinactive time:\t8 ms",
            "\trx bytes:\t{total}\n\trx packets:\t{n}9",
            "\ttx bytes:\t{n}00\n\tsignal:  \t-55 [-57, -59] dBm",
            "\ttx bitrate:\t780.0 MBit/s VHT-MCS 8 80MHz",
            "\trx bitrate:\t866.7 MBit/s VHT-MCS 9 80MHz short GI VHT-NSS 2",
            "\texpected throughput:\t46.875Mbps\n\tconnected time:\t{next} seconds",
        ),
        ONE,
    ),
    "link speed": (counter("time_s,rssi,link_speed_mbps,bytes_received", "{n},-60,433,{total}"), ONE),
    "rate against a counter": (
        counter("time_s,rate_mbps,rx_bytes", "{n},100,{total}"),
        ONE,
        "--rate-column rx_bytes",
    ),
    "rate that agrees with a counter": (rows("time_s,rate_mbps,rx_bytes", "{n},{mbps},{total}"), ONE),
    "names with digits": (rows("", "{t} eth0: {mbps} Mbps", "{t} eth1: 1 Mbps"), ONE, "--rate-column eth0"),
    "a packet size beside the rate": (rows("time_s,bitrate_mbps,packet_size", "{n},{mbps},1500"), ONE),
    "a second clock beside bytes": (rows("time_s,bytes,uptime_s", "{n},{bytes},{next}"), ONE),
    "grafana": (rows('sep=,\n"Time","Receive eth0"', "{t:%Y-%m-%d %H:%M:%S},{mbps}.00 Mb/s"), ONE),
    "grafana raw": (
        rows('"Time","rate(node_network_receive_bytes_total[1m])"', "{unix}000,{bytes}"),
        ONE,
        "--rate-unit B/s",
    ),
    "prometheus": (
        json.dumps(
            {
                "status": "success",
                "data": {
                    "result": [
                        {
                            "metric": {"device": name},
                            "values": [[UNIX + n, str(BYTES[n] // k)] for n in range(12)],
                        }
                        for name, k in (("eth0", 1), ("eth1", 6))
                    ]
                },
            }
        ),
        TWO,
        "--rate-unit B/s",
    ),
    "json columns": (json.dumps({"time_s": [*range(12)], "throughput_mbps": MBPS}), ONE),
    "markdown": (rows("| time (s) | rate (Mbit/s) |\n|---|---:|", "| {n} | {mbps} |"), ONE),
    # Logs
    "key=value": (rows("", "ts={t:%Y-%m-%dT%H:%M:%S}Z level=info rx_kbps={kbps} tx_kbps=90 cell=a"), ONE),
    "python logging": (
        rows(
            "2024-03-15 09:59:59,000 INFO started, 2 threads",
            "{t:%Y-%m-%d %H:%M:%S},123 INFO download {mbps}.0 Mbps, upload 1.0 Mbps",
        ),
        ONE,
    ),
    "syslog with other lines": (
        rows(
            "",
            "{t:%b %d %H:%M:%S} box probe[77]: throughput: {kbps} kbit/s",
            "{t:%b %d %H:%M:%S} box cron[9]: 3 jobs",
        ),
        ONE,
    ),
    "spaced date": (rows("timestamp kbps", "{t:%Y-%m-%d %H:%M:%S} {kbps}"), ONE),
    "wget": (rows("", "{t:%Y-%m-%d %H:%M:%S} ({mbps}.00 Mb/s) - 'f.bin' saved [1000000/1000000]"), ONE),
    "nuttcp with a total": (
        rows(
            "",
            "    0.5 MB /   1.00 sec = {mbps:8.4f} Mbps     0 retrans",
            footer="\n  9.0 MB /  12.00 sec =  9.0 Mbps 0 %TX 3 %RX 0 retrans 0.2 msRTT\n",
        ),
        ONE,
    ),
    "netperf -D": (
        rows(
            "MIGRATED TCP STREAM TEST from 0.0.0.0 port 0",
            "Interim result: {mbps:7.2f} 10^6bits/s over 1.000 seconds ending at {unix}.123",
        ),
        ONE,
        "--rate-column result",
        "--rate-unit Mbit/s",
    ),
    "tshark to the end": (
        case("tshark-iostat.txt").replace("|\n=====", "|\n| 12 <> Dur|    1 |  60 |    |\n====="),
        ONE,
    ),
    "json events": (
        rows(
            "",
            '{{"event":"start","ts":{unix}}}',
            '{{"event":"sample","ts":{unix}.5,"throughput_kbps":{kbps}}}',
        ),
        ONE,
    ),
    # Downloads
    "nginx": (rows("", NGINX + " {took:.3f}"), ONE, "--duration-column 'value 1'", "--duration-unit s"),
    "nginx with names": (
        rows("", NGINX + " rt={took:.3f} uct=0.001"),
        ONE,
        "--duration-column rt",
        "--duration-unit s",
    ),
    "nginx json": (
        json_lines(
            lambda f: {
                "time_iso8601": f"{f['asked_at']:%Y-%m-%dT%H:%M:%S}+00:00",
                "request_uri": f"/{f['n']}.ts",
                "request_length": "310",
                "bytes_sent": "300200",
                "body_bytes_sent": "300000",
                "request_time": f"{f['took']:.3f}",
            }
        ),
        ONE,
        "--duration-unit s",
    ),
    "cloudfront": (
        rows(
            "#Version: 1.0\n#Fields: date time sc-bytes c-ip cs-uri-stem sc-status cs-bytes time-taken",
            "{asked_at:%Y-%m-%d\t%H:%M:%S}\t300000\t192.0.2.1\t/{n}.ts\t200\t310\t{took:.3f}",
            "{asked_at:%Y-%m-%d\t%H:%M:%S}\t150000\t192.0.2.2\t/{n}.ts\t200\t310\t1.200",
        ),
        TWO,
        "--duration-unit s",
    ),
    "playlists between segments": (
        rows(
            "timestamp,url,bytes,download_ms",
            "{asked}.0,/live.m3u8,900,20",
            "{asked}.1,/{n}.ts,300000,{took_ms}",
        ),
        ONE,
    ),
    "audio and video of one player": (
        rows(
            "timestamp,type,bytes,download_time_s",
            "{asked}.0,video,300000,{took}",
            "{asked}.5,audio,300000,{took}",
        ),
        ONE,
    ),
    "caddy": (
        json_lines(
            lambda f: {
                "ts": f["asked"],
                "request": {"uri": "/a"},
                "bytes_read": 9,
                "duration": f["took"],
                "size": 300_000,
            }
        ),
        ONE,
        "--rate-unit bytes",
        "--time-unit s",
    ),
    "cloudflare": (
        rows(
            "EdgeStartTimestamp,EdgeEndTimestamp,ClientRequestBytes,EdgeResponseBytes",
            "{asked},{done},400,300000",
        ),
        ONE,
    ),
    "a bitrate beside downloads": (
        rows("timestamp,bitrate_kbps,bytes,duration_ms", "{asked},1200,300000,400"),
        ONE,
        "--rate-column bytes",
    ),
    "start and end": (rows("segment,request_start,request_end,size_bytes", "{n},{asked},{done},300000"), ONE),
    "no clock": (
        "chunk,chunk_size,download_time_ms,bitrate_kbps\n1,300000,600,750\n2,600000,600,750\n",
        ONE,
        "--rate-unit bytes",
    ),
    "elapsed is the download": (
        rows("timestamp,bytes,elapsed_ms", "{asked},300000,{took_ms}"),
        ONE,
        "--duration-column elapsed_ms",
    ),
    "latency is the download": (
        rows("timestamp,url,bytes,latency_ms", "{asked},/{n},300000,{took_ms}"),
        ONE,
        "--duration-column latency_ms",
    ),
    "segment duration": (
        rows("timestamp,segment,duration_s,bytes,fetch_ms", "{asked},{n},2,300000,{took_ms}"),
        ONE,
    ),
    "two download times": (
        rows("timestamp,bytes,fetch_ms,load_ms", "{asked},300000,{took_ms},5"),
        ONE,
        "--duration-column fetch_ms",
    ),
    "bytes beside a buffer": (
        rows("time_s,bytes,buffer_s", "{n},{bytes},9"),
        ONE,
        "--duration-column none",
    ),
    "sizes that keep rising": (
        "time_s,bytes,download_ms\n" + "".join(f"{n},{n * 75_000},{n}00\n" for n in range(1, 12)),
        ONE,
        "--duration-column download_ms",
        "--counts each",
    ),
    "a player's bitrate": (
        rows("time_s,bitrate_kbps,buffer_s,est", "{n},750,9,{kbps}"),
        ONE,
        "--rate-column est",
        "--rate-unit kbit/s",
    ),
    "cmcd in json": (
        json_lines(lambda f: {"ts": f["unix"], "cmcd": {"sid": "a", "br": 900, "mtp": f["kbps"]}}),
        ONE,
    ),
    # Packets
    "tshark fields": (
        "frame.time_epoch\tip.src\tip.dst\tframe.len\n"
        + "".join(
            f"{UNIX + n / 500:.6f}\t10.0.0.1\t10.0.0.2\t1500\n"
            f"{UNIX + n / 500 + 1e-5:.6f}\t10.0.0.2\t10.0.0.1\t250\n"
            for n in range(500)
        ),
        TWO,
    ),
    "tcpdump": (
        "".join(
            f"10:00:{n / 500:09.6f} IP 10.0.0.1.443 > 10.0.0.2.5555: "
            f"Flags [.], seq {n}:{n}9, ack 1, win 501, length 1500\n"
            for n in range(500)
        ),
        ONE,
    ),
    "protocols": (
        "time_s,proto,bytes\n"
        + "".join(f"{n / 500},{'tu'[n % 2]},{2000 - n % 2 * 1000}\n" for n in range(500)),
        ONE,
    ),
    "packet sizes": ("time_ms,packet_size\n" + "".join(f"{2 * n},1500\n" for n in range(500)), ONE),
    # Series
    "any name": (two_links("time_s,carrier,mbps", "xy"), TWO),
    "any name, in strict turns": (two_links("time_s,tech,mbps", ("lte", "wifi"), offset=0.5), TWO),
    "any name, with jitter": (two_links("time_s,who,mbps", ("ann", "bob"), jitter=0.1), TWO),
    "servers with clocks of their own": (two_links("time_s,server,mbps", "ab"), TWO),
    "sampled at different rates": (
        "time_s,x,mbps\n"
        + "".join(f"{n / 10},a,6\n" + f"{n / 10 + 0.03},b,1\n" * (n % 10 == 0) for n in range(99)),
        TWO,
    ),
    "hosts in a log": (rows("", "{t} hostA rate={mbps}Mbps", "{t} hostB rate=1Mbps"), TWO),
    "directions in two spellings": (
        case("direction-column.csv").replace("download", "Download", 1),
        [6000, 500],
    ),
    "a month's name beside a label": (
        rows("time,dir,mbps", "{t:%d %b %Y %H:%M:%S},rx,{mbps}", "{t:%d %b %Y %H:%M:%S},tx,1"),
        TWO,
    ),
    "a first row without a rate": ("time_s,place,mbps\n0,bus,\n1,bus,6\n2,bus,6\n", ONE),
    "numbered": (two_links("time_s,sim,mbps", ("101", "202")), TWO),
    "addresses": (two_links("time_s,peer_ip,mbps", ("10.0.0.1", "10.0.0.2"), jitter=0.9), TWO),
    "irregular turns": (two_links("time_s,who,mbps", ("ann", "bob"), jitter=0.9), TWO, "--series-column who"),
    "one direction after the other": ("time_s,test,mbps\n0,DL,6\n1,DL,6\n2,UL,1\n3,UL,1\n", TWO),
    "two columns": (
        rows("time_s,place,op,mbps", "{n},a,x,{mbps}", "{n},a,y,1", "{n},b,x,2", "{n},b,y,3"),
        [*TWO, 2000, 3000],
    ),
    "device and direction": (
        rows("time_s,device,dir,mbps", "{n},a,rx,{mbps}", "{n},a,tx,1", "{n},b,rx,2", "{n},b,tx,3"),
        [*TWO, 2000, 3000],
    ),
    "stretches of a drive": one_drive("mode", ("LTE", "5G"), 0.9),
    "a mode that flaps": one_drive("mode", ("LTE", "5G"), 0.5),
    "cells on an uneven clock": one_drive("cell_id", ("a1", "b2"), 0.5, lambda draw: draw.choice((1, 2, 3))),
    "a link that is up or down": one_drive("state", ("down", "up"), 0.8),
    "modes on an uneven clock": one_drive("mode", ("LTE", "5G"), 0.5, lambda draw: draw.choice((1, 2, 3))),
    "any label on an uneven clock": (
        *one_drive("view", ("clear", "blocked"), 0.5, lambda draw: draw.choice((1, 2, 3))),
        "--series-column none",
    ),
    "runs without a label": ("time_s,mbps\n0,4\n1,8\n0,4\n1,8\n", ONE, "--interval 1s"),
    # Units, columns and times
    "two rates": (rows("time_s,a_kbps,b_kbps", "{n},1,{kbps}"), ONE, "--rate-column b_kbps"),
    "two clocks that agree": (rows("timestamp,datetime,mbps", "{unix},{t},{mbps}"), ONE),
    "two clocks that differ": (rows("t_s,elapsed_s,mbps", "{n},{total},{mbps}"), ONE, "--time-column t_s"),
    "unnamed clock": (rows("k,snr,mbps", "{n},9,{mbps}"), ONE, "--time-column k", "--time-unit s"),
    "unnamed duration": ("k,snr,mbps\n3,9,4\n1,9,12\n", ONE, "--duration-column k", "--duration-unit s"),
    "six bare columns": (
        rows("", "{unix},5,51.1,-8.2,{kbps},30"),
        ONE,
        "--rate-column 5",
        "--rate-unit kbit/s",
    ),
    "bare kbit/s": (counter("", "{n} {kbps}"), ONE, "--rate-unit kbit/s"),
    "bare milliseconds": (counter("", "{n}000 {mbps}"), ONE, "--time-unit ms"),
    "one bare column": (rows("", "{mbps}"), ONE, "--interval 1s", "--rate-unit Mbit/s"),
    "decimal mark": (rows("time_s\tkbps", "{n}\t{mbps},000"), ONE, "--decimal point"),
    "day or month": (rows("date,mbps", "{day:%d/%m/%Y} 10:00,{mbps}"), ONE, "--date-order dmy"),
    "spreadsheet dates": ("time,mbps\n45366.41667,4\n45366.41736,8\n", ONE, "--time-unit days"),
}

# The user starts with a wrong flag, and the message corrects it.
MISTAKES = {
    "counter as a rate": (case("camel-case-bytes.csv"), ONE, "--rate-unit B/s", "--rate-unit B"),
    "downloads as a rate": (
        case("player-downloads.csv"),
        [4000, 1500],
        "--rate-column bytes --rate-unit B/s",
        "--rate-unit B",
    ),
    "units in pensieve": ("0 s,4 Mbps\n1 s,8 Mbps\n", ONE, "--format pensieve", "--format csv"),
}

# The file is read with a warning, whose advice changes the result.
WARNINGS = {
    "keep a series": (case("direction-column.csv"), ONE, "--series-column direction=download"),
    "keep a burst's rows": (case("stamps-in-bursts.csv"), [10_000], "--interval 0.5s"),
    "few rows decide": ("time_s,mbps\n0,7\n0.1,7\n0.2,7\n0.3,1\n4,8\n", ONE, "--interval 1s"),
    "hourly tests": ("time_s,mbps\n0,4\n3600,8\n9000,6\n", ONE, "--interval 5s"),
    "a delay is the download": (
        rows("time_s,bytes,delay_ms", "{n},300000,{took_ms}"),
        ONE,
        "--duration-column delay_ms",
    ),
    "not a total": ("time_s,bytes\n0,500000\n1,750000\n2,1000000\n", ONE, "--counts each"),
    "a total": ("time_s,rx\n0,0\n1,750000\n2,1500000\n", ONE, "--rate-unit bytes"),
    "months": ("time,mbps\n01/02/2024 23:59:59,6\n02/02/2024 00:00:00,6\n", ONE, "--date-order mdy"),
    "split after all": (one_drive("mode", "ab", 0.5)[0], [2000, 10_000], "--series-column mode"),
    "latency without a unit": (case("min-rtt.csv"), [5000], "--latency-column none"),
    "two latencies": ("t_s,mbps,rtt_ms,srtt_ms\n0,6,9,8\n1,6,9,8\n", ONE, "--latency-column srtt_ms"),
    "odd latency": ("t_s,mbps,rtt_s\n0,6,30\n1,6,30\n", ONE, "--latency-column none"),
}


def offered(message):
    return re.findall(r"--[a-z-]+ (?:'[^']*'|[^\s']*[^\s',])", message)


def read(text, flags):
    words = shlex.split(" ".join(flags))
    options = {flag[2:].replace("-", "_"): value for flag, value in zip(words[::2], words[1::2], strict=True)}
    return parse_traces("t", text, TraceOptions(**options))


def follow(text, known, flags=()):
    """Reads the text, and answers each question with the one known flag that it offers."""
    flags, known = [*flags], [*known]
    while True:
        try:
            traces = read(text, flags)
        except InputError as error:
            message = str(error)
        else:
            assert not known, "this was never asked"
            return traces
        answers = [flag for flag in offered(message) if flag in known]
        assert len(answers) == 1, message
        assert f"trace_options.{answers[0].split()[0][2:].replace('-', '_')}" in message
        flags.append(answers[0])
        known.remove(answers[0])


def assert_means(traces, kbps):
    assert sorted(trace.mean_bps / 1e3 for trace in traces) == pytest.approx(sorted(kbps), rel=0.005)


@pytest.mark.parametrize("name", FILES)
def test_a_file_gives_the_right_rate_at_once_or_by_the_advice(name):
    text, kbps, *known = FILES[name]
    assert_means(follow(text, known), kbps)


@pytest.mark.parametrize("name", MISTAKES)
def test_a_wrong_flag_is_corrected(name):
    text, kbps, wrong, right = MISTAKES[name]
    assert_means(follow(text, [right], [wrong]), kbps)


@pytest.mark.parametrize("name", WARNINGS)
def test_the_advice_in_a_warning_works(name):
    text, kbps, flag = WARNINGS[name]
    before = read(text, ["--rate-unit B/s"] if name == "a total" else [])
    (warning,) = (line for line in summarise_warnings(before) if flag in offered(line))
    after = read(text, [flag])
    assert_means(after, kbps)
    assert warning not in summarise_warnings(after)


def test_every_piece_of_advice_in_the_source_is_met_above():
    calls = {
        (file.name, node.lineno)
        for file in Path(options_module.__file__).parent.glob("*.py")
        for node in ast.walk(ast.parse(file.read_text()))
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "advice"
    }
    met = set()

    def note(frame, event, _):
        if event == "call" and frame.f_code is options_module.advice.__code__:
            met.add((Path(frame.f_back.f_code.co_filename).name, frame.f_back.f_lineno))

    sys.setprofile(note)
    try:
        for test, names in (
            (test_a_file_gives_the_right_rate_at_once_or_by_the_advice, [n for n in FILES if FILES[n][2:]]),
            (test_a_wrong_flag_is_corrected, MISTAKES),
            (test_the_advice_in_a_warning_works, WARNINGS),
        ):
            for name in names:
                test(name)
    finally:
        sys.setprofile(None)
    assert len(calls) > 20
    assert calls - met == set()


@pytest.mark.parametrize("name", ["counter without a name", "counter without a header", "no clock"])
def test_a_count_of_bytes_is_never_offered_a_unit_of_rate(name):
    with pytest.raises(InputError, match="--rate-unit bytes") as refusal:
        read(FILES[name][0], [])
    assert "/s" not in str(refusal.value)


def test_the_chosen_column_is_read_in_the_right_way():
    assert_means(read(case("player-downloads.csv"), ["--rate-column bytes"]), [4000, 1500])
    assert read(case("interval-is-a-clock.csv"), ["--time-column 1"])[0].duration_s == 10
    assert read("duration_s,mbps\n1,4\n2,4\n3,4\n", ["--time-column duration_s"])[0].duration_s == 6


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (rows("time_s,signal_dbm,rx_bitrate_mbps", "{n},-55,866.7"), "may be the radio's PHY rate"),
        (FILES["nuttcp with a total"][0], "lines unlike the others were skipped (1 of 13), first line 14"),
        (FILES["json events"][0], "records without 'throughput_kbps' were skipped (12 of 24)"),
        (FILES["playlists between segments"][0], "too short to show the link's rate were skipped (12 of 24)"),
        (FILES["tcpdump"][0], "all of them were counted"),
        (case("cdn.jsonl")[:-30], "the last line is incomplete"),
        ("".join(f"{n // 9 + n / 1e4} 5\n" for n in range(36)), "the rows come in bursts"),
        ("time_s,x,mbps\n0,a,6\n1,b,1\n2,a,6\n3,b,1\n", "the rows were not split by it"),
    ],
    ids=range(8),
)
def test_what_is_skipped_or_doubtful_gets_a_warning(text, warning):
    assert warning in "\n".join(summarise_warnings(read(text, [])))


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d %H:%M",
        "%Y-%m-%dT%H:%M:%S.%f+01:00",
        "%Y-%m-%d %H:%M:%S +0000 UTC",
        "%Y-%m-%d_%H-%M-%S",
        "%Y/%m/%d %H:%M:%S:123",
        "%Y%m%d%H%M%S",
        "%Y%m%d%H%M%S123",
        "%Y%m%dT%H%M%SZ",
        "%Y%m%d_%H%M%S",
        "%Y%m%d %H:%M:%S",
        "%Y年%m月%d日 %H:%M:%S",
        "%d.%m.%Y %H:%M",
        "%d/%m/%y %H:%M:%S",
        "%m/%d/%Y, %I:%M %p",
        "%m/%d/%Y %I:%M:%S\u202f%p",
        "%m-%d %H:%M:%S.123",
        "%d/%b/%Y:%H:%M:%S +0000",
        "%d%b%Y %H:%M:%S",
        "%b %d %H:%M:%S",
        "%b %d, %Y @ %H:%M:%S.000",
        "%B %d, %Y at %I:%M %p",
        "%a, %d %b %Y %H:%M:%S GMT",
        "%a %b %d %H:%M:%S CET %Y",
        "%a %b %d %Y %H:%M:%S GMT+0100 (Central European Standard Time)",
        "%I:%M %p",
        "%Hh%Mm%Ss",
    ],
)
def test_times_in_many_spellings_through_the_new_year(spelling):
    times = [datetime(2023, 12, 31, 23, 58) + timedelta(minutes=n) for n in (0, 1, 3, 4)]
    text = "when;mbps\n" + "".join(f"{time.strftime(spelling)};5\n" for time in times)
    assert read(text, [])[0].durations_s == pytest.approx((60, 120, 60, 60))


@pytest.mark.parametrize(
    ("first", "second", "flags", "seconds"),
    [
        ("2024-03-31 01:59:59 CET", "2024-03-31 03:00:01 CEST", [], 2),
        ("0 days 23:59:59", "1 days 00:00:01", [], 2),
        ("1710496800000", "1710496802000", [], 2),
        ("59:59.5", "00:01.5", [], 2),
        ("10:00", "10:02", ["--time-unit s"], 2),
        ("10:00", "10:02", ["--time-unit min"], 120),
        ("01/02/2024", "01/03/2024", ["--date-order mdy"], 86_400),
        ("01/02/2024", "01/03/2024", ["--date-order dmy"], 29 * 86_400),
        ("01/02/2024 10:00:00", "01/02/2024 10:00:02", [], 2),
    ],
)
def test_the_step_between_two_times(first, second, flags, seconds):
    assert read(f"time_s,mbps\n{first},5\n{second},5\n", flags)[0].durations_s[0] == seconds
