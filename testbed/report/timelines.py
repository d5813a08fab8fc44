"""What each viewer got over time: its buffer, its rung, its stalls and its link's rate."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from numpy.typing import NDArray

from abrlab.testbed.report.style import INK, STALL, WIDE_IN, legend_below, new_figure, rung_colours, short
from abrlab.testbed.report.swaps import mark_swaps
from abrlab.testbed.results.result import Result
from abrlab.testbed.results.tables import Row

MOST_LANES = 24
"""Past this many viewers a lane is too thin for a name or a buffer."""
_MOST_ROWS = 600
_MOST_KEYS = 8
_COLUMNS = 900
_LANE_PIXELS = 40
_STARTING = "#cbd2d9"
_LINK = "#7b8794"
_IDLE = -1
_STALLED = -2

Array = NDArray[np.float64]


def timeline(result: Result, bitrates_kbps: Sequence[float], colour: str) -> Figure:
    """The buffers of all viewers, then a lane for each, then their links' rates if the run stored them."""
    clients = result.summary["clients"]
    by_arrival = len({client["joined_seconds"] for client in clients}) > MOST_LANES
    if len(clients) > MOST_LANES:
        clients = _spread(sorted(clients, key=lambda c: c["joined_seconds"] if by_arrival else -c["qoe"]))
    end_s = max(result.summary["duration_seconds"], 1e-3)
    times_s = (np.arange(_COLUMNS) + 0.5) * end_s / _COLUMNS
    buffers_s, rates_bps = _samples(result, clients, times_s)
    states = _states(result, clients, times_s, bitrates_kbps)
    has_rates, has_lanes = bool((rates_bps > 0).any()), len(clients) <= MOST_LANES
    lanes_in = 0.3 + (0.36 if has_rates else 0.24) * len(clients) if has_lanes else 3.6
    heights_in = [1.15, lanes_in, *[1.15] * has_rates]
    figure = new_figure(sum(heights_in) + 0.65, WIDE_IN)
    panels = figure.subplots(len(heights_in), sharex=True, height_ratios=heights_in)
    colours = np.vstack([rung_colours(len(bitrates_kbps)), to_rgba(STALL), to_rgba(_STARTING)])
    handles, labels = _rung_keys(colours, bitrates_kbps)
    marks: dict[str, Any] = dict(zip(labels, handles, strict=True))
    marks |= {"stalled": Patch(color=STALL), "starting": Patch(color=_STARTING)}
    marks["mean buffer"], marks["least to most"] = _band(panels[0], times_s, buffers_s, colour, "Buffer (s)")
    image = colours[states]
    image[np.isnan(buffers_s)] = 0
    if has_lanes:
        levels = np.nan_to_num(buffers_s / max(np.nanmax(buffers_s, initial=0), 1e-9))
        image = _filled(image, np.where(states == _STALLED, 0.86, 0.12 + 0.74 * levels), _LANE_PIXELS)
        if has_rates:
            grey = np.broadcast_to(to_rgba(_LINK), (*states.shape, 4))
            strips = _filled(grey, np.nan_to_num(0.9 * rates_bps / np.nanmax(rates_bps)), _LANE_PIXELS // 2)
            image = np.concatenate([image, strips], axis=1)
    _show(panels[1], image.reshape(-1, _COLUMNS, 4), [client["name"] for client in clients], end_s, "Viewer")
    if by_arrival:
        panels[1].set(yticklabels=["first", "last"], ylabel="Viewers, as they came")
    if has_rates:
        marks["link’s rate"], _ = _band(panels[2], times_s, rates_bps / 1e6, _LINK, "Link (Mbit/s)")
    mark_swaps(list(panels), result.summary.get("swaps", ()), end_s)
    panels[-1].set_xlabel("Time (s)")
    legend_below(figure, list(marks.values()), list(marks))
    return figure


def _band(axes: Axes, times_s: Array, values: Array, colour: str, y_label: str) -> tuple[Any, Any]:
    """The viewers' mean as a line, and their range around it."""
    present = ~np.isnan(values).all(axis=0)
    known = np.where(present, values, 0)
    low, mean, high = (
        np.where(present, f(known, axis=0), np.nan) for f in (np.nanmin, np.nanmean, np.nanmax)
    )
    band = axes.fill_between(times_s, low, high, color=colour, alpha=0.18, linewidth=0)
    [line] = axes.plot(times_s, mean, color=colour)
    axes.set(ylabel=y_label, ylim=(0, None))
    axes.grid()
    return line, band


def replayed_rungs(traces: Sequence[Row], bitrates_kbps: Sequence[float]) -> Figure:
    """Each trace's rungs by segment, since a replay stores no times."""
    traces = _spread(sorted(traces, key=lambda row: -row["qoe"]))
    colours = rung_colours(len(bitrates_kbps))
    rungs = np.array([row["rungs"] for row in traces])
    figure = new_figure(0.9 + 0.2 * min(len(traces), 12 if len(traces) > MOST_LANES else MOST_LANES))
    axes = figure.subplots()
    _show(axes, colours[rungs], [row["name"] for row in traces], rungs.shape[1], "Trace")
    axes.set_xlabel("Segment")
    legend_below(figure, *_rung_keys(colours, bitrates_kbps))
    return figure


def _spread(rows: list[Row]) -> list[Row]:
    return [rows[round(place)] for place in np.linspace(0, len(rows) - 1, min(len(rows), _MOST_ROWS))]


def _show(axes: Axes, image: Array, names: Sequence[str], end: float, noun: str) -> None:
    pixels = (255 * image).astype(np.uint8)
    axes.imshow(pixels, aspect="auto", interpolation="none", extent=(0, end, len(names), 0))
    axes.tick_params(axis="y", length=0)
    if len(names) <= MOST_LANES:
        axes.set_yticks(np.arange(len(names)) + 0.55, [short(name, 22) for name in names], color=INK)
        axes.set_ylabel(noun)
    else:
        axes.set_yticks([0.02 * len(names), 0.98 * len(names)], ["best", "worst"])
        axes.set_ylabel(f"{noun}s, by QoE")


def _rung_keys(colours: Array, bitrates_kbps: Sequence[float]) -> tuple[list[Patch], list[str]]:
    rungs = np.unique(np.linspace(0, len(bitrates_kbps) - 1, _MOST_KEYS).round().astype(int))[
        : len(bitrates_kbps)
    ]
    return [Patch(color=tuple(colours[r])) for r in rungs], [f"{bitrates_kbps[r]:,.0f} kbit/s" for r in rungs]


def _filled(colours: Array, heights: Array, pixels: int) -> Array:
    """By viewer, row and time: a lane of so many rows, filled to a share of its height."""
    lanes = np.repeat(colours[:, None], pixels, axis=1)
    lanes[..., 3] *= np.clip(heights[:, None, :] * pixels - np.arange(pixels)[::-1, None], 0, 1)
    return lanes


def _samples(result: Result, clients: Sequence[Row], times_s: Array) -> Array:
    """Buffers and link rates, each by viewer and time; NaN while the viewer is away."""
    samples: dict[str, list[float]] = {client["name"]: [] for client in clients}
    for row in result.rows("buffers"):
        if row["viewer"] in samples:
            samples[row["viewer"]] += (row["time_s"], row["buffer_s"], row.get("link_rate_bps") or 0)
    drawn = np.full((2, len(clients), _COLUMNS), np.nan)
    for lane, client in enumerate(clients):
        own, present = samples[client["name"]], _present(client, times_s)
        at_s, buffers_s, rates_bps = np.reshape(
            [client["joined_seconds"], 0, *(own[2:3] or [0]), *own], (-1, 3)
        ).T
        drawn[:, lane, present] = [
            np.interp(times_s[present], at_s, values) for values in (buffers_s, rates_bps)
        ]
    return drawn


def _states(
    result: Result, clients: Sequence[Row], times_s: Array, bitrates_kbps: Sequence[float]
) -> NDArray[np.int_]:
    """By viewer and time, the rung on screen or else why there is none."""
    played = defaultdict(list)
    for row in result.rows("segments"):
        played[row["viewer"]].append((row["plays_s"], row["bitrate_kbps"]))
    states = np.full((len(clients), _COLUMNS), _IDLE)
    lanes = {client["name"]: lane for client, lane in zip(clients, states, strict=True)}
    for name, lane in lanes.items():
        starts_s, kbps = np.array(sorted(played[name])).reshape(-1, 2).T
        rungs = np.append(np.abs(kbps[:, None] - bitrates_kbps).argmin(axis=1), _IDLE)
        lane[:] = rungs[np.searchsorted(starts_s, times_s, side="right") - 1]
    for row in result.rows("stalls"):
        if row["viewer"] in lanes:
            first, last = np.searchsorted(times_s, [row["start_s"], row["end_s"]])
            lanes[row["viewer"]][min(first, _COLUMNS - 1) : max(last, first + 1)] = _STALLED
    return states


def _present(client: Row, times_s: Array) -> NDArray[np.bool_]:
    return np.asarray((times_s >= client["joined_seconds"]) & (times_s <= client["left_seconds"]))
