"""The speed of replay: under each baseline, and as a whole command.

    python benchmarks/baselines.py [PYTHON]

PYTHON is another environment's interpreter, such as one that holds an earlier release, to run side by side.
"""

import json
import os
import subprocess
import sys
import time
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

from abrlab.controller.plugins import POLICIES, Plugin, load_plugin
from abrlab.controller.policies.robust_mpc import RobustMpc
from abrlab.media.sizes import read_sizes
from abrlab.testbed.replay.player import Replayer
from abrlab.testbed.replay.setup import Setup
from abrlab.testbed.traces.read import read_traces

POLICY_NAMES = ("random", "buffer", "rate", "bola", "dynamic", "robust-mpc")


def enumerate_plans(utilities, downloads_s, durations_s, buffer_s, fullest_s, last_rung, penalties):
    """What RobustMPC's search finds, by scoring every plan."""
    steps, rungs = downloads_s.shape
    utilities, downloads_s, durations_s = utilities.tolist(), downloads_s.tolist(), durations_s.tolist()
    best, best_rung = float("-inf"), 0
    for plan in product(reversed(range(rungs)), repeat=steps):
        worth, left_s, before = 0.0, buffer_s, last_rung
        for step, rung in enumerate(plan):
            utility = utilities[step + 1][rung]
            worth += utility - penalties.utility_change * abs(utility - utilities[step][before])
            worth -= penalties.switch * (rung != before)
            left_s -= downloads_s[step][rung]
            if left_s < 0:
                worth, left_s = worth + penalties.stall_second * left_s - penalties.stall, 0.0
            left_s, before = min(left_s + durations_s[step], fullest_s), rung
        if worth > best + 1e-9:
            best, best_rung = worth, plan[0]
    return best_rung


class EnumeratingMpc(RobustMpc):
    def start(self, cell, viewer):
        super().start(cell, viewer)
        self._search = enumerate_plans


def table(title, header, rows):
    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(row) + " |", flush=True)


def timed(plugin, setup, traces, repeats=3):
    """Segments per CPU second, at the best of some repeats, and the rungs chosen."""
    player, seconds = Replayer(plugin, setup), []
    for _ in range(repeats):
        start = time.process_time()
        rungs = [player.play(trace)["rungs"] for trace in traces]
        seconds.append(time.process_time() - start)
    return sum(map(len, rungs)) / min(seconds), rungs


def speeds(setup, traces):
    results = {name: timed(load_plugin(POLICIES, name), setup, traces) for name in POLICY_NAMES}
    plain_speed, plain_rungs = timed(Plugin(POLICIES, "plain", EnumeratingMpc), setup, traces[::20], 1)
    rows = [[name, f"{speed:,.0f}"] for name, (speed, _) in results.items()]
    rows.append(["robust-mpc, enumerating its 7,776 plans", f"{plain_speed:,.0f}"])
    table("Speed of replay", ["policy", "segments per CPU second"], rows)
    speed, rungs = results["robust-mpc"]
    if rungs[::20] != plain_rungs:
        sys.exit("The search and the enumeration chose different rungs.")
    print(f"\nThe search chose the same rungs as the enumeration, {speed / plain_speed:.0f} times as fast.")


def command_s(python, *options):
    """CPU seconds, with start-up."""
    before = sum(os.times()[2:4])
    subprocess.run([python, "-P", "-m", "abrlab", "replay", *options], check=True, capture_output=True)
    return sum(os.times()[2:4]) - before


def whole_command(formats, pythons):
    movie, rows = json.loads((formats / "sabre-movie.json").read_text()), []
    with TemporaryDirectory() as folder:
        for copies, more in ((1, []), (400, []), (400, ["--abandon"])):
            sizes, path = movie["segment_sizes_bits"] * copies, Path(folder, "movie.json")
            path.write_text(json.dumps(movie | {"segment_sizes_bits": sizes}))
            options = ["--rules", "sabre", "--policy", "bola", "--traces", formats / "sabre-network.json"]
            rounds = [
                [command_s(python, *options, "--sizes", path, *more) for python in pythons] for _ in range(3)
            ]
            best_s = [f"{min(seconds):.2f}" for seconds in zip(*rounds, strict=True)]
            rows.append([" ".join([f"{len(sizes):,} segments", *more]), *best_s])
    table("The whole command", ["Sabre's movie", "CPU s", "the other's"][: 1 + len(pythons)], rows)


def main():
    data = Path(os.environ.get("ABRLAB_DATA", ""))
    if not (data / "hsdpa/test").is_dir():
        sys.exit("Set ABRLAB_DATA to the folder of public data; docs/data.md says how to make it.")
    setup, traces = Setup(read_sizes(data / "envivio.json")), read_traces(data / "hsdpa/test")
    speeds(setup, traces)
    whole_command(data / "formats", [sys.executable, *sys.argv[1:2]])


if __name__ == "__main__":
    main()
