"""The rivals that a bench compares with. `benchmarks/tune_rivals.py` and `tune_baselines.py` tune them."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from abrlab.testbed.bench.cells import BenchCell
from abrlab.testbed.scenario.load import scenario_from_dict
from abrlab.testbed.scenario.schema import Scenario

TUNED_FILE = Path(__file__).with_name("tuned_rivals.json")
TUNED_BASELINES_FILE = Path(__file__).with_name("tuned_baselines.json")
LEAST_QOE = 0.3
"""A lead is a share of the rival's QoE, or of this if the rival's is lower."""
PLAIN_SCHEDULERS = ("round-robin", "shortest-queue", "proportional-fair")
_SHARE_RULE_FILE = Path(__file__).with_name("share_rule.py")
_SHARE_RULE = {"share": f"{_SHARE_RULE_FILE}:Share", "peaks": f"{_SHARE_RULE_FILE}:Peaks"}
_PLAIN_PAIRS = [
    ("robust-mpc", "round-robin"),
    *((policy, "proportional-fair") for policy in ("robust-mpc", "dynamic", "bola", "rate")),
]

Settings = dict[str, Any]
"""A plugin's `name` and its parameters."""


@dataclass(frozen=True)
class Controller:
    """A policy and a scheduler, each a name or a table with parameters, as in a scenario."""

    name: str
    policy: str | dict[str, Any]
    scheduler: str | dict[str, Any]
    overrides: Mapping[str, Any] = field(default_factory=dict)
    """As for `--set`, for this controller's runs alone."""

    @property
    def settings(self) -> dict[str, Any]:
        """As for `--set`."""
        return {"clients.policy": self.policy, "access_point.scheduler": self.scheduler, **self.overrides}

    def scenario(self, cell: BenchCell) -> Scenario:
        return scenario_from_dict({"name": cell.name} | cell.data, cell.folder, self.settings)


PLANNER = Controller("planner", "planner", "priced-index")


def lead(qoe: float, rival_qoe: float) -> float:
    return (qoe - rival_qoe) / max(rival_qoe, LEAST_QOE)


def trace_rivals(family: str, kinds: Sequence[str]) -> dict[str, str]:
    """By name, as `--policy` takes them. `kinds` holds "simple", "tuned", both or neither."""
    rivals = {}
    for name, spec in json.loads(TUNED_BASELINES_FILE.read_text(encoding="utf-8"))[family].items():
        if "simple" in kinds:
            rivals[name] = name
        if "tuned" in kinds:
            rivals[f"{name} (tuned)"] = spec
    return rivals


def cell_rivals(qoe_model: str, kinds: Sequence[str]) -> list[Controller]:
    simple = simple_rivals(qoe_model) if "simple" in kinds else []
    tuned = tuned_rivals(qoe_model) if "tuned" in kinds else []
    return [*simple, *(replace(rival, name=f"{rival.name} (tuned)") for rival in tuned)]


def rival(policy: Settings, scheduler: Settings) -> Controller:
    """The names `share` and `peaks` stand for the policy and the scheduler in `share_rule.py`."""

    def findable(plugin: Settings) -> Settings:
        return plugin | {"name": _SHARE_RULE.get(plugin["name"], plugin["name"])}

    return Controller(f"{policy['name']}, {scheduler['name']}", findable(policy), findable(scheduler))


def simple_rivals(qoe_model: str) -> list[Controller]:
    """Five baselines at their defaults, and the share rule as fitted to three cells of training traces."""
    share: Settings = {"name": "share"}
    peaks: Settings = {"name": "peaks"}
    if qoe_model == "lin":
        share |= {"low": 0.4, "hold": 0.25, "skew": 2}
        peaks |= {"slope": 0.5}
    plain = [rival({"name": policy}, {"name": scheduler}) for policy, scheduler in _PLAIN_PAIRS]
    return [*plain, rival(share, peaks)]


def tuned_rivals(qoe_model: str) -> list[Controller]:
    """Every rival, as tuned for `lin`. Any other model gets the settings for `log`, which is concave too."""
    return [
        replace(rival(entry["policy"], entry["scheduler"]), name=name)
        for name, entry in _tuned(qoe_model).items()
    ]


def untuned_rivals(qoe_model: str) -> list[Controller]:
    """The same rivals at their defaults. Those with a plain scheduler get `proportional-fair`."""
    rivals = []
    for name, entry in _tuned(qoe_model).items():
        policy, scheduler = entry["policy"]["name"], entry["scheduler"]["name"]
        scheduler = "proportional-fair" if scheduler in PLAIN_SCHEDULERS else scheduler
        rivals.append(replace(rival({"name": policy}, {"name": scheduler}), name=name))
    return rivals


def _tuned(qoe_model: str) -> dict[str, dict[str, Settings]]:
    stored = json.loads(TUNED_FILE.read_text(encoding="utf-8"))["rivals"]
    return {name: by_model["lin" if qoe_model == "lin" else "log"] for name, by_model in stored.items()}
