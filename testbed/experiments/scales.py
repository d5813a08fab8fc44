"""What sets the scale of a QoE score. Two scores can be compared only if they agree in all of it.

- The QoE model and its penalties. The default stall penalty of `lin` and `log` follows the top bitrate.
- The segment duration, because penalties are divided by the number of segments.
- The ladder, if utility depends on it. `log` measures from the lowest bitrate, and `hd` goes by a rung's
  place in the ladder. A user's own model may do either.
"""

import json
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from abrlab.storage import fingerprint
from abrlab.testbed.results.result import Result
from abrlab.testbed.results.tables import format_value
from abrlab.units import parse_duration

Scoring = dict[str, str]
"""Each thing that sets the scale, and its value, both in words."""

_WEIGHTS = {
    "stall_penalty": "stall penalty",
    "stall_count_penalty": "penalty for each stall",
    "switch_penalty": "switch penalty",
    "startup_grace_s": "start-up grace",
}
_VERSION_1_STALL_PENALTIES = {"lin": 4.3, "log": 2.66, "vmaf": 100.0}
_INDEPENDENT_OF_LADDER = ("lin", "vmaf", "comyco")
_ADVICE = {
    "stall penalty": "give all arms the same qoe.stall_penalty",
    "lowest bitrate": "score with qoe.model=lin, whose utility does not depend on the ladder",
    "ladder": "score with qoe.model=lin, whose utility does not depend on the ladder",
}


def stored_weights(result: Result) -> dict[str, Any]:
    """The run's QoE weights. Version 1 stored none, so they are the scenario's or the model's defaults."""
    if "qoe_weights" in result.summary:
        return dict(result.summary["qoe_weights"])
    qoe = result.scenario["qoe"]
    stall_penalty = _VERSION_1_STALL_PENALTIES.get(format_value(qoe["model"]).lower())
    defaults = {"stall_penalty": stall_penalty, "stall_count_penalty": 0.0, "switch_penalty": 1.0}
    grace_s = parse_duration(qoe.get("startup_grace", "5s"))
    return {key: qoe.get(key, default) for key, default in defaults.items()} | {"startup_grace_s": grace_s}


def run_scoring(result: Result) -> Scoring:
    folder, groups = result.folder or Path(), Counter(client["group"] for client in result.summary["clients"])
    if "cost_per_slot" in result.summary:
        tables = {group["name"]: group.get("table") for group in result.scenario["clients"]}
        costs = ("quality_cost", "outage_period_cost", "switch_cost")
        return _over_groups(
            ({key: format_value(tables[g].get(key)) for key in costs}, n) for g, n in groups.items()
        )
    about, model = (
        json.loads((folder / "run.json").read_bytes()),
        format_value(result.scenario["qoe"]["model"]),
    )
    videos = {name: about.get("videos", {}).get(name, about["video"]) for name in groups}
    scoring = _weights(stored_weights(result))
    if source := about.get("plugins", {}).get("qoe.model"):
        files = sorted((folder / source).parent.rglob("*.py"))
        scoring["QoE model"] = f"{model}, source {fingerprint([file.read_bytes() for file in files])[:6]}"
    return scoring | _over_groups(
        (_video(model, [bps / 1e3 for bps in video["bitrates_bps"]], video["segment_s"]), groups[name])
        for name, video in videos.items()
    )


def replay_scoring(settings: Mapping[str, Any]) -> Scoring:
    model = settings["qoe"].partition(",")[0].strip()
    return _weights(settings) | _video(model, settings["bitrates_kbps"], settings["segment_duration_s"])


def scale_conflict(sets: Iterable[Sequence[Scoring]]) -> list[str]:
    """Why scores cannot be compared, and what to do. Empty if the scorings within each set agree."""
    differing: dict[str, list[str]] = {}
    for scorings in sets:
        for key in dict.fromkeys(key for scoring in scorings for key in scoring):
            values = list(dict.fromkeys(scoring.get(key, "unknown") for scoring in scorings))
            if len(values) > 1:
                differing.setdefault(key, values)
    if not differing:
        return []
    listed = (f"the {key} ({' against '.join(values[:4])})" for key, values in differing.items())
    advice = "Compare their bitrates and stall times instead"
    if differing.keys() <= _ADVICE.keys():
        advice += f", or {', and '.join(dict.fromkeys(_ADVICE[key] for key in differing))}"
    return [
        f"The arms differ in {' and '.join(listed)}, so the same playback would get different scores.",
        f"{advice}.",
    ]


def _weights(weights: Mapping[str, Any]) -> Scoring:
    return {words: f"{weights[key]:.6g}" for key, words in _WEIGHTS.items() if weights.get(key) is not None}


def _video(model: str, bitrates_kbps: Sequence[float], segment_s: float) -> Scoring:
    scoring = {"segment duration": f"{segment_s:.3g} s"}
    if model.lower() == "log":
        scoring["lowest bitrate"] = f"{bitrates_kbps[0]:g} kbit/s"
    elif model.lower() not in _INDEPENDENT_OF_LADDER:
        scoring["ladder"] = f"{'/'.join(f'{kbps:g}' for kbps in bitrates_kbps)} kbit/s"
    return scoring


def _over_groups(groups: Iterable[tuple[Scoring, int]]) -> Scoring:
    """From each group's scoring and size. Where groups differ, the mix of viewers sets the mean's scale."""
    viewers: dict[str, Counter[str]] = {}
    for scoring, count in groups:
        for key, value in scoring.items():
            viewers.setdefault(key, Counter())[value] += count
    return {
        key: ", ".join(
            f"{value} for {count / counts.total():.0%} of viewers" if len(counts) > 1 else value
            for value, count in sorted(counts.items())
        )
        for key, counts in viewers.items()
    }
