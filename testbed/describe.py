"""Checking a scenario without running it, for `abrlab check`."""

from statistics import fmean
from typing import Any

from abrlab.errors import InputError
from abrlab.testbed.results.scoring import qoe_weights
from abrlab.testbed.runner import find_engine
from abrlab.testbed.scenario.clients import Clients
from abrlab.testbed.scenario.experiment import Experiment, most_at_once
from abrlab.testbed.scenario.schema import Scenario


def describe_scenario(scenario: Scenario) -> dict[str, Any]:
    """Read every input and prepare the plugins, as a run would, and describe them. No video is encoded."""
    engines = [name for name in ("sim", "live") if _runs_on(name, scenario)]
    if not (engines or scenario.video_clients):
        find_engine("live").check(scenario)  # Not even `serve` can run it, so raise the engine's reason.
    experiment = Experiment(scenario, encodes=False)
    experiment.prepare()
    cell = experiment.cell
    return {
        "name": scenario.name,
        "seed": scenario.seed,
        "engines": engines + ["serve"] * bool(cell.groups),
        "duration_seconds": experiment.planned_s,
        "loops": cell.loops,
        "scheduler": cell.scheduler,
        "channels": scenario.channels,
        "qoe_model": experiment.qoe_model.name,
        "qoe_weights": qoe_weights(cell.qoe),
        "most_clients_at_once": most_at_once(experiment.viewers),
        "groups": [_describe_group(experiment, clients) for clients in scenario.clients],
        "warnings": [*experiment.warnings, *cell.warnings],
    }


def _runs_on(engine: str, scenario: Scenario) -> bool:
    try:
        find_engine(engine).check(scenario)
    except InputError:
        return False
    return True


def _describe_group(experiment: Experiment, clients: Clients) -> dict[str, Any]:
    video = None
    if content := experiment.contents.get(clients.name):
        video = {
            "bitrates_kbps": [rate_bps / 1000 for rate_bps in content.ladder.bitrates_bps],
            "segment_seconds": content.ladder.segment_duration_s,
            "segments": content.ladder.segment_count,
        }
    rate_bps = None
    if link := experiment.links.get(clients.name):
        if link.traces:
            rate_bps = fmean(rate.trace.mean_bps for rate in link.traces) * (clients.trace_scale or 1.0)
        elif goodputs_bps := link.mean_goodputs_bps():
            rate_bps = max(goodputs_bps)
    kinds = {
        "real": clients.is_real,
        "plugin": clients.link,
        "table": clients.table,
        "wifi": clients.wifi,
        "trace": clients.trace,
        "fading": clients.fading or clients.profile,
        "steady": True,
    }
    return {
        "name": clients.name,
        "player": clients.player,
        "policy": experiment.cell.policies.get(clients.name),
        "count": sum(planned.group.name == clients.name for planned in experiment.viewers),
        "start_seconds": clients.start,
        "link": next(kind for kind, is_given in kinds.items() if is_given),
        "mean_rate_kbps": rate_bps and rate_bps / 1000,
        "video": video,
    }
