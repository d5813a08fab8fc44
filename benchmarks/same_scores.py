"""Shows that a change leaves every score as it was. It takes about a minute of CPU.

    python benchmarks/same_scores.py record FOLDER     before the change
    python benchmarks/same_scores.py compare FOLDER    after it

It runs drawn cells of all kinds, each under the planner and a few other built-in policies and schedulers in
turn, and replays every policy on a few traces. A further argument picks the runs whose names contain it.
"""

import json
import math
import subprocess
import sys
from itertools import cycle, islice
from pathlib import Path
from random import Random

import abrlab

CELLS_OF_EACH_KIND = 4
PAIRS_PER_CELL = 4
PLANNER = ("planner", "priced-index")
PAIRS = [
    ("bola", "round-robin"),
    ("rate", "proportional-fair"),
    ("robust-mpc", "airtime-fair"),
    ("buffer", "fifo"),
    ("dynamic", "shortest-queue"),
    ("festive", "lookahead"),
    ("panda", "round-robin"),
    ("random", "priced-index"),
    ("fixed", "proportional-fair"),
    ("avis", "avis"),
    ("nova", "nova"),
    ("robust-mpc", "minerva"),
    ("planner", "airtime-fair"),
]
TABLE_PAIRS = [("threshold", "round-robin"), ("index", "priced-index"), ("index", "whittle"), PAIRS[0]]
POWERS = [{"power": 0.4, "netem": "loss 25%"}, {"power": 1.0}]
VARIANTS = [
    {},
    {"access_point.link_knowledge": "measured"},
    {"access_point.weights_every": "1s", "clients.near.weight": 2},
    {"access_point.channels": 2},
    {"access_point.power_budget": 0.5, "clients.near.power_levels": POWERS},
    {"access_point.peak_power": 0.7, "clients.power_levels": POWERS},
    {"access_point.channels": None, "clients.netem": "delay 20ms 8ms loss 2%"},
]
TABLE = {
    "buffer_slots": 20,
    "play_slots": 5,
    "powers": [0.5, 0.75],
    "quality_cost": [-1.0, -1.5],
    "success": [[0.5, 0.6], [0.45, 0.55]],
    "outage_period_cost": 1.0,
}


def draw(folder):
    """Write the inputs. Returns, by name, a scenario and its overrides, or the options of a replay."""
    from abrlab.testbed.bench.cells import KINDS, draw_cells

    runs, pairs, variants = {}, cycle(PAIRS), cycle(VARIANTS)
    for kind in (kind for kind in KINDS if kind != "realistic"):  # Earlier releases have no timeouts.
        for cell in draw_cells(100, CELLS_OF_EACH_KIND, folder / kind, kind):
            variant = next(variants)
            for pair in (PLANNER, *islice(pairs, PAIRS_PER_CELL)):
                runs[f"{kind}/{cell.name} {' '.join(pair)}"] = (
                    f"{kind}/{cell.name}.toml",
                    variant | _keys(pair),
                )
    movie = next((folder / "ordinary").glob("movie*.json")).relative_to(folder).as_posix()
    links = {"table": {"table": TABLE}, "bytes": {"rate": "9mbit", "profile": "walking", "buffer": "12s"}}
    for name, link in links.items():
        data = {"duration": "30s", "media": {"sizes": movie}, "access_point": {"channels": 2}}
        (folder / f"{name}.json").write_text(json.dumps(data | {"clients": [{"count": 5} | link]}))
        runs |= {f"{name} {' '.join(pair)}": (f"{name}.json", _keys(pair)) for pair in TABLE_PAIRS}

    (folder / "traces").mkdir(exist_ok=True)
    for number, random in enumerate(map(Random, range(4))):
        pieces = [
            {
                "duration_ms": 1500,
                "bandwidth_kbps": random.choice([0, 400, 1500, 4000, 9000]),
                "latency_ms": 40,
            }
            for _ in range(60)
        ]
        pieces[number]["latency_ms"] += 100 * number
        (folder / "traces" / f"{number}.json").write_text(json.dumps(pieces))
    alone = {policy for policy, _ in [*PAIRS, *TABLE_PAIRS]} - {"avis", "nova", "index"}
    policies = [word for policy in sorted(alone) for word in ("--policy", policy)]
    for rules in ("pensieve", "sabre"):
        for more in ([], ["--abandon"]):
            options = ["--traces", "traces", "--sizes", movie, "--rules", rules, *more, *policies]
            runs[" ".join(["replay", rules, *more])] = options, None
    return runs


def _keys(pair):
    return {"clients.policy": pair[0], "access_point.scheduler": pair[1]}


def scores(folder, what, overrides):
    if overrides is None:
        command = [sys.executable, "-m", "abrlab", "replay", *what, "--json"]
        return json.loads(subprocess.run(command, cwd=folder, capture_output=True, check=True).stdout)[
            "policies"
        ]
    summary = abrlab.run(folder / what, overrides=overrides).summary
    return summary["clients"] + summary["background"]


def differences(then, now, place=""):
    """Fields that were added since do not count, and nor does rounding."""
    if isinstance(then, dict) and isinstance(now, dict):
        for key in then:
            yield from differences(then[key], now.get(key), f"{place}.{key}")
    elif isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        for index, pair in enumerate(zip(then, now, strict=True)):
            yield from differences(*pair, f"{place}[{index}]")
    elif then != now and not (type(then) is type(now) is float and math.isclose(then, now, abs_tol=1e-9)):
        yield f"{place} was {then!r:.40} and is {now!r:.40}"


def main(action, folder, part=""):
    folder = Path(folder)
    record = folder / "scores.json"
    if action == "record":
        runs = draw(folder)
        record.write_text(json.dumps({name: [*run, scores(folder, *run)] for name, run in runs.items()}))
        return print(f"Recorded {len(runs)} runs.")
    recorded = {name: run for name, run in json.loads(record.read_text()).items() if part in name}
    changed = 0
    for name, (what, overrides, then) in recorded.items():
        if difference := next(differences(then, scores(folder, what, overrides)), None):
            changed += 1
            print(f"{name}: {difference}", flush=True)
    print(f"{changed} of {len(recorded)} runs changed.")
    sys.exit(bool(changed))


if __name__ == "__main__":
    if len(sys.argv) not in (3, 4) or sys.argv[1] not in ("record", "compare"):
        sys.exit(__doc__)
    main(*sys.argv[1:])
