"""Showing a run on the terminal: its progress, then its figures."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from statistics import fmean
from typing import Any

from abrlab.testbed.cli.console import print_table, progress_bar
from abrlab.testbed.engines.engine import Engine
from abrlab.testbed.results.tables import COLUMNS, by_group, figure_cells
from abrlab.units import format_rate

_MOST_ROWS = 30


@contextmanager
def watching(label: str) -> Iterator[Callable[[Engine], None]]:
    """A progress bar, with the state of the viewers' buffers, for `RunOptions.watch`."""
    state = ""
    with progress_bar(label, lambda: state) as progress:

        def watch(engine: Engine) -> None:
            nonlocal state
            now_s, total_s = engine.recorder.now_s, engine.experiment.planned_s
            buffers_s = [station.client.player.buffer_s(now_s) for station in engine.recorder.following]
            if buffers_s:
                state = (
                    f"mean buffer {fmean(buffers_s):.1f} s, {buffers_s.count(0)} of {len(buffers_s)} empty"
                )
            progress(now_s, max(total_s, now_s * 1.01))

        yield watch
        state = ""
        progress(1, 1)


def print_summary(summary: Mapping[str, Any]) -> None:
    rows = _listed(summary["clients"], [key for key, _ in COLUMNS.values()])
    title = (
        f"{summary['name']}: {summary['duration_seconds']:.4g} s on {summary['engine']}, "
        f"{summary['scheduler']}, seed {summary['seed']}"
    )
    if rows:
        print_table(
            title,
            ["viewer", "policy", *COLUMNS],
            [
                *([row["name"], row["policy"], *figure_cells(row)] for row in rows),
                ["mean", "", *figure_cells(summary)],
            ],
            names=2,
        )
    if background := summary.get("background"):
        print_table(
            "other traffic" if rows else title,
            ["client", "traffic", "kbit/s", "airtime s"],
            [
                [
                    row["name"],
                    row["traffic"],
                    f"{row['mean_rate_kbps']:,.0f}",
                    f"{row['airtime_seconds']:.1f}",
                ]
                for row in _listed(background, ("mean_rate_kbps", "airtime_seconds"))
            ],
            names=2,
        )
    facts = [
        f"worst QoE {summary['worst_qoe']:.3f}",
        f"fairness {summary['fairness']:.3f}",
        f"mean power {summary['mean_power']:.3f}",
    ]
    if abs(summary["time_weighted_qoe"] - summary["qoe"]) >= 5e-4:
        facts.insert(0, f"QoE by time watched {summary['time_weighted_qoe']:.3f}")
    if "qoe_weights" in summary:
        facts.append(f"{summary['unplayed_seconds']:.1f} s a viewer left unplayed")
        facts.append(f"stall penalty {summary['qoe_weights']['stall_penalty']:.4g}")
    for key, words in (
        ("cost_per_slot", "cost per slot {:.4f}"),
        ("predicted_cost_per_slot", "predicted {:.4f}"),
        ("bound_cost_per_slot", "lower bound {:.4f}"),
        ("late_p99_ms", "slot lateness {:.1f} ms at p99"),
    ):
        if summary.get(key) is not None:
            facts.append(words.format(summary[key]))
    print(", ".join(facts) if rows else "No client watched video, so there is no QoE.")
    if given_up := summary.get("abandoned_downloads"):
        wasted_mb = summary["wasted_bytes"] / 1e6
        print(f"A viewer gave up {given_up:,.1f} downloads on average, which wasted {wasted_mb:,.2f} MB.")
    for link in summary.get("wifi", [])[:_MOST_ROWS]:
        mcs = "on average" if link["mcs"] is None else f"at MCS {link['mcs']}"
        rate = format_rate(1000 * link["mean_rate_kbps"])
        print(f"{link['group']}: with all the airtime, 802.11{link['standard']} carries {rate} {mcs}")


def _listed(clients: list[dict[str, Any]], keys: Sequence[str]) -> list[dict[str, Any]]:
    """Each one, or else each group's means."""
    if len(clients) <= _MOST_ROWS:
        return clients
    groups = by_group(clients, keys).items()
    return [means | {"name": f"{name} (mean of {means['clients']})"} for name, means in groups][:_MOST_ROWS]
