"""What was swapped while `abrlab serve` ran, and what the viewers got in each period between swaps."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from statistics import fmean

from matplotlib.axes import Axes

from abrlab.testbed.report.style import INK
from abrlab.testbed.results.result import Result
from abrlab.testbed.results.scoring import rebuffer_ratio
from abrlab.testbed.results.tables import Row, Table, format_value

_MAX_SWAPS = 200
_LABEL_GAP = 0.025
"""The share of the time axis that a swap's number needs, so as not to overlap the one before."""
_SETTINGS = {
    "policy": "policy",
    "scheduler": "scheduler",
    "profile": "loss profile",
    "load": "competing load",
}


def mark_swaps(panels: Sequence[Axes], swaps: Sequence[Row], end_s: float) -> None:
    """A line through the panels at each swap, with its number on top."""
    labelled_s = -end_s
    for number, swap in enumerate(swaps[:_MAX_SWAPS], 1):
        time_s = min(swap["time_seconds"], end_s)
        for axes in panels:
            axes.axvline(time_s, color=INK, linestyle="--", linewidth=0.8)
        if time_s - labelled_s >= _LABEL_GAP * end_s:
            labelled_s, top = time_s, panels[0].get_xaxis_transform()
            panels[0].text(time_s, 1.02, str(number), transform=top, ha="center", va="bottom", color=INK)


def swap_tables(result: Result, title: str) -> Iterator[Table]:
    if swaps := result.summary.get("swaps"):
        cut = f" Only the first {_MAX_SWAPS} of {len(swaps):,} swaps are shown." * (len(swaps) > _MAX_SWAPS)
        header = ["swap", "at s", "setting", "from", "to", "remark"]
        caption = "The dashed lines in the timeline have the same numbers." + cut
        yield Table(f"Swaps: {title}", header, list(_swap_rows(result))[:_MAX_SWAPS], caption, len(header))
        header = ["period", "group", "policy", "viewers", "segments", "kbit/s", "switches"]
        yield Table(
            f"Between the swaps: {title}",
            [*header, "stalls", "stalled s", "rebuffering"],
            list(_period_rows(result)),
            "Totals over the viewers, and their mean bitrate. A segment counts in the period in which its "
            "download began, so it may have played later. A period starts with the buffers that the "
            "one before left, so short periods are hard to compare." + cut,
            names=3,
        )


def _swap_rows(result: Result) -> Iterator[list[str]]:
    in_force: dict[tuple[str, str | None], str] = {
        ("scheduler", None): format_value(result.scenario["access_point"]["scheduler"])
    }
    for group in result.scenario["clients"]:
        in_force["policy", group["name"]] = format_value(group.get("policy"))
        in_force["profile", group["name"]] = "scenario"
    for number, swap in enumerate(result.summary["swaps"], 1):
        key = what, group_name = swap["what"], swap["group"]
        before, in_force[key] = in_force.get(key, "off" if swap["to"] == "on" else "on"), swap["to"]
        setting = _SETTINGS[what] + (f" of {group_name}" if group_name else "")
        remark = f"undone, because {swap['error']}" if "error" in swap else ""
        yield [str(number), f"{swap['time_seconds']:.1f}", setting, before, swap["to"], remark]


@dataclass
class _Totals:
    """Of the viewers of one group and policy, in one period."""

    viewers: int = 0
    bitrates_kbps: list[float] = field(default_factory=list)
    switches: int = 0
    stalls: int = 0
    stall_s: float = 0.0
    present_s: float = 0.0

    def cells(self) -> list[str]:
        kbps = f"{fmean(self.bitrates_kbps):,.0f}" if self.bitrates_kbps else "–"
        share = rebuffer_ratio(self.stall_s, self.present_s - self.stall_s)
        figures = self.viewers, len(self.bitrates_kbps), kbps, self.switches, self.stalls
        return [*map(str, figures), f"{self.stall_s:.2f}", f"{share:.1%}"]


def _period_rows(result: Result) -> Iterator[list[str]]:
    summary = result.summary
    edges_s = [0.0, *(swap["time_seconds"] for swap in summary["swaps"]), summary["duration_seconds"]]
    periods = list(pairwise(edges_s))[: _MAX_SWAPS + 1]
    segments, stalls = defaultdict(list), defaultdict(list)
    for row in result.rows("segments"):
        segments[row["viewer"]].append(row)
    for row in result.rows("stalls"):
        stalls[row["viewer"]].append((row["start_s"], row["end_s"]))
    totals: dict[tuple[int, str, str], _Totals] = defaultdict(_Totals)
    for client in summary["clients"]:
        own = sorted(segments[client["name"]], key=_began_s)
        for number, (start_s, end_s) in enumerate(periods):
            present_s = min(end_s, client["left_seconds"]) - max(start_s, client["joined_seconds"])
            if present_s <= 0:
                continue
            first, last = (bisect_right(own, time_s, key=_began_s) for time_s in (start_s, end_s))
            # A viewer that fetched nothing in this period is still playing an earlier policy's choices.
            total = totals[number, client["group"], own[last - 1]["chosen_by"] if last else "–"]
            stalled_s = [min(to_s, end_s) - max(from_s, start_s) for from_s, to_s in stalls[client["name"]]]
            total.viewers += 1
            total.present_s += present_s
            total.bitrates_kbps += [row["bitrate_kbps"] for row in own[first:last]]
            total.switches += sum(a["rung"] != b["rung"] for a, b in pairwise(own[max(first - 1, 0) : last]))
            total.stalls += sum(start_s <= from_s < end_s for from_s, _ in stalls[client["name"]])
            total.stall_s += sum(max(seconds, 0.0) for seconds in stalled_s)
    for (number, group, policy), total in sorted(totals.items()):
        times = "{:.1f}–{:.1f} s".format(*periods[number])
        yield [f"after swap {number}, {times}" if number else times, group, policy, *total.cells()]


def _began_s(segment: Row) -> float:
    """A policy may change its choice until the first byte is sent."""
    return float(segment["requested_s"] if segment["first_byte_s"] is None else segment["first_byte_s"])
