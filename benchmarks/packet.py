"""The packet engine against its settings, under load, and beside `live` and `sim`. About 25 minutes.

It needs root, iperf3 and ping. `python benchmarks/packet.py links load` runs only those sections. The section
`reference` needs $ABRLAB_DATA. `--cells 1` compares the engines on one cell of each kind: quick, but noisy.
"""

import argparse
import json
import os
import re
import resource
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import fmean

from cell_runs import play_all

from abrlab.errors import RunError
from abrlab.server.radio.links.netem import parse_netem
from abrlab.testbed.bench.cells import BenchCell, read_cell
from abrlab.testbed.bench.rivals import PLANNER, simple_rivals, tuned_rivals
from abrlab.testbed.engines.packet import SERVER
from abrlab.testbed.engines.packet.engine import require_privileges

CONTROLS = ("cubic", "bbr")
ENGINES = (("live", None), *(("packet", control) for control in CONTROLS))
AMPLE_RETRIES = 1000
LADDER_KBPS = (300, 750, 1200, 2400)
LOAD_SECONDS = 15
PINGS = 3000
SEEDS = 6
REFERENCE_CELLS = 3


class Bench:
    """Runs `abrlab` on scenarios given as data, and counts the runs that did not keep their slots."""

    def __init__(self, folder):
        self.folder, self.runs, self.late_runs = folder, 0, 0
        for name, ladder in (("movie", LADDER_KBPS), ("large", (8500,))):
            sizes = {"bitrates_kbps": ladder, "segment_sizes_bits": [[1000 * kbps for kbps in ladder]] * 30}
            (folder / f"{name}.json").write_text(json.dumps(sizes | {"segment_duration_ms": 1000}))

    def abrlab(self, command, scenario, *arguments):
        folder = Path(tempfile.mkdtemp(dir=self.folder))
        defaults = {"folder": str(self.folder), "media": {"sizes": "movie.json"}}
        (folder / "cell.json").write_text(json.dumps(defaults | scenario))
        words = [sys.executable, "-m", "abrlab", command, folder / "cell.json", "--out", folder / "out"]
        done = subprocess.run([*words, *arguments], capture_output=True, text=True)
        if done.returncode:
            sys.exit(done.stderr)
        summary = json.loads((folder / "out" / "summary.json").read_text())
        if "timing_valid" in summary:  # `sim` has no wall clock.
            self.runs += 1
            self.late_runs += not summary["timing_valid"]
        return done.stdout, summary

    def inside(self, command, rate, netem, **packet):
        scenario = {"clients": [{"policy": "fixed", "rate": rate, "netem": netem}], "packet": packet}
        helper = ["--server-side", "iperf3 -s"] if "iperf3" in command else []
        return self.abrlab("shell", scenario, *helper, "--", *command.split())[0]

    def goodput_mbps(self, mbps, netem, control, retry_limit):
        command = f"iperf3 -c {SERVER} -R -O 2 -t 4 -J"
        report = self.inside(
            command, f"{mbps}mbit", netem, congestion_control=control, retry_limit=retry_limit
        )
        return json.loads(report)["end"]["sum_received"]["bits_per_second"] / 1e6

    def round_trips_ms(self, netem, count, interval_s, retry_limit=0):
        command = f"ping -c {count} -i {interval_s} -l {max(count // 100, 1)} -W 1 {SERVER}"
        return [
            *map(
                float,
                re.findall(r"time=([\d.]+)", self.inside(command, "20mbit", netem, retry_limit=retry_limit)),
            )
        ]


def side_by_side(work, cases, at_once):
    with ThreadPoolExecutor(at_once) as threads:
        return list(threads.map(lambda case: work(*case), cases))


def table(title, header, rows):
    print(f"\n## {title}\n\n| {header} |\n|{'---|' * (header.count('|') + 1)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def links(bench, _):
    def throughput(mbps, netem, retry_limit):
        loss = parse_netem(netem).loss
        model = mbps * (1 - loss.mean if loss else 1)
        got = side_by_side(bench.goodput_mbps, [(mbps, netem, each, retry_limit) for each in CONTROLS], 2)
        return mbps, f"`{netem}`", retry_limit, f"{model:.1f}", *(f"{g:.2f} ({g / model:.1%})" for g in got)

    def round_trip(delay_ms):
        times_ms = bench.round_trips_ms(f"delay {delay_ms}ms", 100, 0.023)
        return 2 * delay_ms, *(f"{ms:.1f}" for ms in (min(times_ms), sum(times_ms) / 100, max(times_ms)))

    def loss(netem, retry_limit):
        model = parse_netem(netem).loss.mean ** (retry_limit + 1)  # With retries, for independent losses.
        lost = 1 - len(bench.round_trips_ms(netem, PINGS, 0.002, retry_limit)) / PINGS
        return f"`{netem}`", retry_limit, f"{model:.1%}", f"{lost:.1%}"

    clean, lossy = "delay 20ms", "delay 20ms loss 5%"
    rates = [(2, clean, 7), (20, clean, 7), (20, lossy, AMPLE_RETRIES), (20, lossy, 0)]
    rows = [*side_by_side(throughput, rates, 2), throughput(100, clean, 7)]
    table(
        "Throughput by iperf3, in Mbit/s",
        "set rate | netem | retry limit | rate less loss | cubic | BBR",
        rows,
    )
    rows = side_by_side(round_trip, [(0,), (20,), (100,)], 3)
    table("Round trips by ping, in ms, with 20 ms slots", "set | least | mean | most", rows)
    losses = [
        ("loss 10%", 0),
        ("loss 50%", 2),
        ("loss gemodel 5% 30%", 0),
        ("loss state 5% 40% 10% 50% 1%", 0),
    ]
    table(f"Loss of {PINGS:,} pings", "netem | retry limit | model | measured", side_by_side(loss, losses, 4))


def load(bench, _):
    def row(control):
        scenario = {
            "duration": f"{LOAD_SECONDS}s",
            "media": {"sizes": "large.json"},
            "access_point": {"channels": 1},
            "clients": [{"count": 12, "policy": "fixed", "rate": "115mbit", "netem": "delay 10ms loss 1%"}],
            "packet": {"congestion_control": control},
        }
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        summary = bench.abrlab("run", scenario, "--engine", "packet")[1]
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        cores = (after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime) / LOAD_SECONDS
        mbps = 8e-6 * sum(client["bytes"] for client in summary["clients"]) / LOAD_SECONDS
        packets = f"{summary['packets_delivered'] / LOAD_SECONDS:,.0f}"
        return (
            control,
            f"{mbps:.1f}",
            packets,
            summary["late_p99_ms"],
            summary["failed_requests"],
            f"{cores:.2f}",
        )

    header = "TCP | video, Mbit/s | packets a second | p99 slot lateness, ms | failed requests | cores busy"
    table("12 clients on one channel of 115 Mbit/s", header, map(row, CONTROLS))


def compare(bench, title, cells):
    """The planner, and the rival that does best on `sim`, on each engine."""

    def summary(cell, pair, engine, control):
        changes = {
            "folder": str(cell.folder),
            "clients.policy": pair.policy,
            "access_point.scheduler": pair.scheduler,
            "packet": {"retry_limit": AMPLE_RETRIES, "congestion_control": control or CONTROLS[0]},
        }
        return bench.abrlab("run", cell.changed(changes).data, "--engine", engine)[1]

    def figures(runs):
        qoe, kbps, stall_s = (
            fmean(run[key] for run in runs) for key in ("qoe", "mean_bitrate_kbps", "stall_seconds")
        )
        return f"{qoe:.3f}", f"{kbps:,.0f}", f"{stall_s:.2f}"

    def row(engine, control):
        ours, theirs = (runs[pair.name, engine, control] for pair in (PLANNER, rival))
        ratios = sorted(our["qoe"] / their["qoe"] for our, their in zip(ours, theirs, strict=True))
        ratio = sum(run["qoe"] for run in ours) / sum(run["qoe"] for run in theirs)
        name = f"{engine}, {control}" if control else engine
        return name, *figures(ours), *figures(theirs), f"{ratio:.2f}", f"{ratios[0]:.2f} to {ratios[-1]:.2f}"

    rivals = [*simple_rivals("lin"), *tuned_rivals("lin")]
    rival = max(
        rivals, key=lambda pair: sum(run["qoe"] for run in play_all([(cell, pair) for cell in cells]))
    )
    runs = {}
    for engines in ([("sim", None)], ENGINES):  # `sim` takes a whole core, which would make the others late.
        arms = [(pair, *engine) for engine in engines for pair in (PLANNER, rival)]
        played = side_by_side(summary, [(cell, *arm) for cell in cells for arm in arms], len(arms))
        runs |= {
            (pair.name, *engine): played[place :: len(arms)] for place, (pair, *engine) in enumerate(arms)
        }
    header = "engine | planner: QoE | kbit/s | stalled s | rival: QoE | kbit/s | stalled s | ratio | by cell"
    rows = [row(*engine) for engine in (("sim", None), *ENGINES)]
    table(f"{title}, {len(cells)} × 12 viewers (rival: {rival.name})", header, rows)


def engines(bench, count):
    cases = {
        "Steady and lossy": {"rate": "20mbit", "netem": "delay 10ms loss gemodel 2% 20%"},
        "Fading, with a long round trip": {"rate": "30mbit", "netem": "delay 40ms", "profile": "walking"},
    }
    for title, link in cases.items():
        group = {"count": 12, "buffer": "10s"} | link
        cell = {"media": {"sizes": "movie.json"}, "access_point": {"channels": 1}, "clients": [group]}
        seeds = range(1, 1 + (count or SEEDS))
        compare(
            bench, title, [BenchCell(f"seed{seed}", cell | {"seed": seed}, bench.folder) for seed in seeds]
        )


def reference(bench, count):
    data = Path(os.environ.get("ABRLAB_DATA", "unset")).absolute()
    if not data.is_dir():
        sys.exit("The reference cells need the public traces: set ABRLAB_DATA (see docs/data.md).")
    paths = sorted(Path(__file__).with_name("cells").glob("*.toml"))[: count or REFERENCE_CELLS]
    compare(
        bench, "Reference cells", [read_cell(path, data).changed({"training_traces": None}) for path in paths]
    )


def main():
    sections = {section.__name__: section for section in (links, load, engines, reference)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=", ".join(sections))
    parser.add_argument("--cells", type=int, choices=range(1, 12), metavar="N")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(sections):
        parser.error(f"there is no section {min(unknown)!r}")
    try:
        require_privileges()
    except RunError as error:
        sys.exit(str(error))
    if not (shutil.which("iperf3") and shutil.which("ping")):
        sys.exit("Install iperf3 and ping.")
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder))
        for name in options.sections or sections:
            sections[name](bench, options.cells)
    print(f"\n{bench.late_runs} of {bench.runs} runs did not keep their slots.")


if __name__ == "__main__":
    main()
