"""What a greedy client gains by always reporting an empty buffer."""

import json
import math
import tempfile
from pathlib import Path
from statistics import fmean

from measuring import PLANNER, figure, measurement
from wording import table

from abrlab.server.radio.transports.byte import ByteStation, ByteTransport
from abrlab.testbed.engines.engine import RunOptions
from abrlab.testbed.engines.sim import SimEngine
from abrlab.testbed.runner import run_engine
from abrlab.testbed.scenario.experiment import Experiment
from abrlab.testbed.scenario.load import scenario_from_dict

LINK = {"rate": "20mbit", "netem": "delay 20ms 5ms loss gemodel 1% 30%"}
KBPS, DURATION_S = (300, 750, 1200, 2400), 200
MOVIE = {
    "segment_duration_ms": 1000,
    "bitrates_kbps": KBPS,
    "segment_sizes_bits": [[1000 * k for k in KBPS]] * 30,
}
POLICY_BY_SCHEDULER = {
    "round-robin": "bola",
    "proportional-fair": "bola",
    "shortest-queue": "bola",
    "lookahead": "threshold",
    "priced-index": "planner",
}


class AlwaysEmpty(ByteStation):
    """The station of a viewer that reports an empty buffer with every request."""

    def refresh(self, now_s):
        super().refresh(now_s)
        if self.viewer.group.name == "greedy":
            self.viewer.buffer_s, self.refresh_after_s = 0.0, -math.inf  # So it lies again in the next slot.


class Lying(ByteTransport):
    def _station(self, client, number, link):
        return AlwaysEmpty(self, client, number, link)


def greedy_cell(scheduler, transport, folder):
    groups = [
        {"name": "greedy", "policy": {"name": "fixed", "rung": 3}, **LINK},
        {"name": "others", "count": 11, "policy": POLICY_BY_SCHEDULER[scheduler], **LINK},
    ]
    data = {"duration": f"{DURATION_S}s", "media": {"sizes": "movie.json"}, "clients": groups}
    access_point = {"channels": 1, "scheduler": scheduler}
    experiment = Experiment(scenario_from_dict(data | {"access_point": access_point}, folder))
    links = transport(experiment.cell, experiment.links, experiment.scenario.seed)
    experiment.access_point.use_transports(dict.fromkeys(experiment.links, links))
    greedy, *others = run_engine(SimEngine(experiment, RunOptions())).summary["clients"]
    return (
        greedy["airtime_seconds"] / DURATION_S,
        greedy["stall_seconds"],
        fmean(other["qoe"] for other in others),
    )


@measurement(pinned=PLANNER)
def honest_and_lying():
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "movie.json").write_text(json.dumps(MOVIE))
        return {
            scheduler: [greedy_cell(scheduler, transport, folder) for transport in (ByteTransport, Lying)]
            for scheduler in POLICY_BY_SCHEDULER
        }


@figure
def airtime():
    rows = [
        [
            f"`{scheduler}` (`{POLICY_BY_SCHEDULER[scheduler]}`)",
            *(
                f"{was:{spec}} → {now:{spec}}"
                for was, now, spec in zip(*runs, (".1%", ".0f", ".2f"), strict=True)
            ),
        ]
        for scheduler, runs in honest_and_lying().items()
    ]
    header = [
        "scheduler (the others' policy)",
        "its airtime, honest → lying",
        "its stall s",
        "the others' QoE",
    ]
    return table(header, rows)
