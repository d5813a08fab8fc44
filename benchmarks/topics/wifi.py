"""The Wi-Fi link beside ns-3, the anomaly, and the planner's lead when it has only weights to act through."""

import json
import tempfile
from dataclasses import replace
from pathlib import Path
from statistics import fmean, median
from typing import NamedTuple

from cell_runs import play
from measuring import PLANNER, figure, measurement
from wording import relation, signed, table

import abrlab
from abrlab.testbed.bench.cells import draw_cells
from abrlab.testbed.bench.rivals import PLANNER as PLANNER_PAIR
from abrlab.testbed.bench.rivals import lead, tuned_rivals
from abrlab.testbed.results.statistics import paired_difference

SECONDS = 30
SEED, CELLS = 999, 12


class Stations(NamedTuple):
    """Busy stations of one access point. The fields are the options of `benchmarks/ns3_cell.cc`."""

    standard: str
    mcs: tuple[int, ...]
    width: int = 20
    streams: int = 1
    aggregation: bool = True
    neighbours: int = 0

    def __str__(self):
        words = [f"802.11{self.standard}", f"{self.width} MHz"]
        words += [f"{self.streams} streams" * (self.streams > 1), "no aggregation" * (not self.aggregation)]
        words += [f"{self.neighbours} neighbours" * bool(self.neighbours)]
        return ", ".join(filter(None, words))

    def mbps(self, scheduler="fifo"):
        """What each downloads on `sim`. A cell needs a viewer, so one comes and leaves at once."""
        radio = {key: getattr(self, key) for key in ("standard", "streams", "aggregation")}
        groups = [
            {"player": "bulk", "wifi": radio | {"mcs": mcs, "width": f"{self.width}MHz"}} for mcs in self.mcs
        ]
        movie = {"segment_duration_ms": 1000, "bitrates_kbps": [1], "segment_sizes_bits": [[1000]]}
        cell = {
            "duration": f"{SECONDS}s",
            "media": {"sizes": "movie.json"},
            "access_point": {"scheduler": scheduler, "neighbours": self.neighbours},
            "clients": [*groups, {"policy": "fixed", "rate": "1gbit", "stop": "20ms"}],
        }
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "movie.json").write_text(json.dumps(movie))
            summary = abrlab.run(abrlab.scenario_from_dict(cell, Path(folder))).summary
        return [client["mean_rate_kbps"] / 1000 for client in summary["background"]]


UDP_SHARE = 1472 / 1500
# The Mbit/s that ns-3's sources expect: the middle of wifi-aggregation.cc's range, and wifi-bianchi.cc's.
AGGREGATION = {Stations("n", (7,)): 59.0, Stations("n", (7,), aggregation=False): 30.5}
CONTENTION = {
    Stations("ax", (7,), aggregation=False, neighbours=busy - 1): mbps
    for busy, mbps in {5: 34.17, 10: 31.94, 20: 29.53, 50: 26.03}.items()
}
ANOMALY = Stations("n", (7, 7, 0))
# What benchmarks/ns3_cell.cc prints on ns-3 3.37, with --seconds=5, or 60 where neighbours send aggregates.
MIXED = {
    ANOMALY: (5.04, 5.04, 4.96),
    Stations("n", (7, 7, 0), aggregation=False): (4.17, 4.17, 4.17),
    Stations("ac", (9, 4, 1), 40, 2): (34.41, 34.41, 33.46),
    Stations("ax", (11, 7, 3, 0)): (5.75, 5.77, 5.58, 5.57),
    Stations("ax", (11, 5), 80, 2): (360.65, 356.28),
    Stations("ax", (11, 5), aggregation=False): (17.53, 17.54),
    Stations("n", (7, 7), neighbours=3): (6.61, 6.61),
    Stations("ax", (7, 3), neighbours=3): (5.25, 5.01),
    Stations("n", (7, 0), aggregation=False, neighbours=3): (2.22, 2.22),
}
THROUGH_WEIGHTS = {
    "in every slot": {},
    "weights every 100 ms": {"access_point.weights_every": "100ms"},
    "weights every second": {"access_point.weights_every": "1s"},
    "the same, with `measured` links": {
        "access_point.weights_every": "1s",
        "access_point.link_knowledge": "measured",
    },
    "weights every 10 s": {"access_point.weights_every": "10s"},
    "not at all: `airtime-fair`": {"access_point.scheduler": "airtime-fair"},
}
PLAYERS_ALONE, JOINT_RIVALS = ("robust-mpc", "dynamic"), ("share", "nova")


@measurement()
def published():
    return {
        "aggregation": [UDP_SHARE * cell.mbps()[0] for cell in AGGREGATION],
        "contention": [(cell.neighbours + 1) * cell.mbps()[0] for cell in CONTENTION],
    }


@measurement()
def mixed():
    return [cell.mbps() for cell in MIXED]


@measurement()
def slow_station():
    cells = {"three fast": ANOMALY._replace(mcs=(7, 7, 7)), "one slow": ANOMALY}
    return {s: {name: cell.mbps(s) for name, cell in cells.items()} for s in ("fifo", "airtime-fair")}


@measurement(pinned=PLANNER)
def weighted():
    """Each arm's QoE in each cell."""
    qoe = {}
    with tempfile.TemporaryDirectory() as folder:
        for cell in draw_cells(SEED, CELLS, Path(folder), "wifi"):
            rivals = {rival.name: rival for rival in tuned_rivals(cell.qoe_model)}
            arms = {name: replace(PLANNER_PAIR, overrides=keys) for name, keys in THROUGH_WEIGHTS.items()}
            arms |= {name: replace(rivals[name], scheduler="airtime-fair") for name in PLAYERS_ALONE}
            every_second = THROUGH_WEIGHTS["weights every second"]
            arms |= {name: replace(rivals[name], overrides=every_second) for name in JOINT_RIVALS}
            for name, arm in arms.items():
                qoe.setdefault(name, []).append(play(cell, arm)["qoe"])
    return qoe


def listed(mbps):
    return ", ".join(f"{each:.1f}" for each in mbps)


@figure
def beside_published():
    names = ["one station, with aggregation", "one station, without"]
    names += [f"{cell.neighbours + 1} busy stations, in all" for cell in CONTENTION]
    cells = AGGREGATION | CONTENTION
    ours = [*published()["aggregation"], *published()["contention"]]
    rows = [
        [name, f"802.11{cell.standard}", f"{mbps:.1f}", f"{theirs:.1f}", f"{mbps / theirs - 1:+.1%}"]
        for name, (cell, theirs), mbps in zip(names, cells.items(), ours, strict=True)
    ]
    return table(["MCS 7 at 20 MHz", "", "abrlab", "ns-3", "apart"], rows, names=2)


@figure
def beside_runs():
    rows = []
    for (cell, theirs), ours in zip(MIXED.items(), mixed(), strict=True):
        apart = max((a / b - 1 for a, b in zip(ours, theirs, strict=True)), key=abs)
        rows.append([cell, ", ".join(map(str, cell.mcs)), listed(ours), listed(theirs), f"{apart:+.1%}"])
    return table(["cell", "MCS", "abrlab", "ns-3", "furthest apart"], rows, names=2)


@figure
def anomaly():
    rows = [[f"`{name}`", *map(listed, cells.values())] for name, cells in slow_station().items()]
    return table(["scheduler", "MCS 7, 7, 7", "MCS 7, 7, 0"], rows)


@figure
def sample():
    return f"{len(weighted()['dynamic'])} Wi-Fi cells of seed {SEED}"


def best_of(names):
    return [max(scores) for scores in zip(*(weighted()[name] for name in names), strict=True)]


@figure
def lead_left():
    alone = best_of(PLAYERS_ALONE)
    whole = paired_difference(weighted()["in every slot"], alone).mean
    rows = []
    for name in THROUGH_WEIGHTS:
        qoe = weighted()[name]
        gap, leads = paired_difference(qoe, alone), list(map(lead, qoe, alone))
        spread = (f"{pick(leads):+z.0%}" for pick in (median, min, max))
        rows.append([name, f"{fmean(qoe):.2f}", f"{gap:+z.2f}", *spread, f"{gap.mean / whole:.0%}"])
    header = ["`priced-index` acts", "QoE", "lead", "in the median cell", "least", "most", "lead left"]
    return table(header, rows)


@figure
def joint_rivals():
    gap = paired_difference(best_of(JOINT_RIVALS), best_of(PLAYERS_ALONE))
    return signed(f"{relation(gap)} the players that get no help ({gap:+z.2f})")
