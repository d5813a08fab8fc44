"""How fast `sim` runs, how it scales, and how much memory it takes. It takes a few minutes.

    python benchmarks/sim.py [PYTHON]

PYTHON is another environment's interpreter, such as one that holds an earlier release, to run side by side.
"""

import json
import resource
import subprocess
import sys
import time

import abrlab

LINK = {"rate": "20mbit", "netem": "delay 20ms 5ms loss gemodel 1% 30%"}
ARRIVALS = {"every": "1s", "stay": "12s"}
CONTROLLERS = {"`bola`": ("bola", "round-robin"), "`planner`": ("planner", "priced-index")}
CELLS = {
    "12 viewers": (300, 1, {"count": 12}),
    "120 viewers on 10 channels": (60, 10, {"count": 120}),
    "1,200 viewers on 100 channels": (60, 100, {"count": 1200}),
    "12 viewers, for longer": (3000, 1, {"count": 12}),
    "about 12 at once, of 300 who arrive": (300, 1, {"count": 300, "arrivals": ARRIVALS}),
}
ROUNDS = 2


def measure(name, controller):
    """Times real time, at the best of a few runs, and the process's peak memory in MB."""
    (duration_s, channels, group), (policy, scheduler) = CELLS[name], CONTROLLERS[controller]
    data = {
        "duration": f"{duration_s}s",
        "access_point": {"channels": channels, "scheduler": scheduler},
        "clients": [LINK | group | {"policy": policy}],
    }
    abrlab.run(abrlab.scenario_from_dict(data | {"duration": "1s"}))  # Imports and compiled code.
    scenario, taken_s = abrlab.scenario_from_dict(data), []
    while sum(taken_s) < 2:
        began = time.process_time()
        abrlab.run(scenario)
        taken_s.append(time.process_time() - began)
    return duration_s / min(taken_s), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def in_a_process(python, *row):
    command = [python, "-P", __file__, "--row", *row]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def main(pythons):
    print(
        "| controller | cell | simulated | times real time | MB |"
        + " the other's | MB | ratio |" * len(pythons[1:])
    )
    print("|---|---|--:|--:|--:|" + "--:|--:|--:|" * len(pythons[1:]))
    for controller in CONTROLLERS:
        for name, (duration_s, _, _) in CELLS.items():
            # The environments take turns, since a machine's speed drifts.
            rounds = [[in_a_process(python, name, controller) for python in pythons] for _ in range(ROUNDS)]
            best = [max(results) for results in zip(*rounds, strict=True)]
            cells = [f"{speed:,.{1 if speed < 100 else 0}f} | {memory:.0f}" for speed, memory in best]
            cells += [f"{best[0][0] / speed:.2f}" for speed, _ in best[1:]]
            print(f"| {controller} | {name} | {duration_s:,} s | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--row"]:
        print(json.dumps(measure(*sys.argv[2:])))
    else:
        main([sys.executable, *sys.argv[1:2]])
