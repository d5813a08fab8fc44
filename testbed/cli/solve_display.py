"""The result of `abrlab solve`, printed for a person."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np

from abrlab.controller.slot_model.thresholds import threshold_rows
from abrlab.testbed.cli.console import print_table
from abrlab.units import format_rate

_MOST_GROUPS = 12
_MOST_CASES = 24
_MOST_ROWS = 20

Fields = Mapping[str, Any]


def print_solution(solved: Fields, scheduler: str, is_bound: bool) -> None:
    clients, path = solved["clients"], solved["path"]
    for client in clients[:_MOST_GROUPS]:
        if "derived_table" in client:
            _print_derived_table(client)
        _print_thresholds(client)
        if "index" in client:
            _print_index(client, scheduler)
    if len(clients) > _MOST_GROUPS:
        print(f"{len(clients) - _MOST_GROUPS:,} more groups are left out here; --json has all.\n")
    if solved["method"] != "auto" and path:
        _print_path(path)
    viewers = sum(client["count"] for client in clients)
    rounds = f" (rounds: {len(path):,})" if path else ""
    rows = [
        ("method", solved["method"]),
        ("converged", ("yes" if solved["converged"] else "NO") + rounds),
        ("lower bound on cost per slot" if is_bound else "cost per slot", f"{solved['cost']:.6f}"),
        ("power price", f"{solved['power_price']:.6f}"),
        ("airtime price", f"{solved['airtime_price']:.6f}"),
        ("mean power", f"{solved['power']:.4f}"),
        ("mean channels in use", f"{solved['airtime']:.4f}"),
    ]
    print_table("Solution", ["clients", f"{viewers:,}"], rows)


def _buffer(client: Fields, first_level: int, last_level: int) -> str:
    """In slots on a table link, and in seconds on a byte link."""
    if "derived_table" in client:
        slot_s = client["policy"]["slot_s"]
        return f"{max(first_level - 0.5, 0) * slot_s:.2f} to {(last_level + 0.5) * slot_s:.2f} s"
    return str(first_level) if first_level == last_level else f"{first_level} to {last_level}"


def _print_thresholds(client: Fields) -> None:
    policy = client["policy"]

    def rows() -> Iterator[list[str]]:
        cases = threshold_rows(policy)
        for label, stretches in islice(cases, _MOST_CASES):
            for number, (first, last, rung, power) in enumerate(stretches):
                action = ["wait", ""] if rung is None else [str(rung), f"{power:g}"]
                yield ["" if number else label, _buffer(client, first, last), *action]
        if next(cases, None):
            yield ["(--json has the rest)", "", "", ""]

    buffer = "buffer" if "derived_table" in client else "buffer (slots)"
    print_table(f"{client['name']}: thresholds", ["when", buffer, "rung", "power"], rows(), names=2)


def _print_index(client: Fields, scheduler: str) -> None:
    index, rungs = (np.array(client[key]).reshape(len(client[key]), -1) for key in ("index", "index_rung"))
    rows = (
        [_buffer(client, level, level), f"{index[level, 0]:.4f}", str(rungs[level, 0])]
        for level in _thinned(len(index))
    )
    print_table(f"{client['name']}: {scheduler}", ["buffer level", "index", "rung"], rows)
    if index.shape[1] > 1:
        print("These are for channel state 0, after rung 0; --json has every state.\n")
    if "indexable" in client:
        print(f"Indexable: {'yes' if client['indexable'] else 'NO'}\n")


def _print_derived_table(client: Fields) -> None:
    table = client["derived_table"]
    rows = (
        [str(rung), format_rate(bitrate_bps), f"{power:g}", format_rate(1000 * table["goodputs_kbps"][level])]
        + [f"{table[key][rung][level]:.4f}" for key in ("success", "airtime")]
        + [f"{table['quality_cost'][rung]:.4f}"]
        for rung, bitrate_bps in enumerate(client["policy"]["bitrates_bps"])
        for level, power in enumerate(table["powers"])
    )
    title = (
        f"{client['name']}: derived table (slot {1000 * table['slot_seconds']:.4g} ms, "
        f"buffer {table['buffer_slots']} slots, segment {table['play_slots']})"
    )
    print_table(title, ["rung", "bitrate", "power", "goodput", "success", "airtime", "quality cost"], rows)


def _print_path(path: Sequence[Fields]) -> None:
    shown = sorted({*(2**n - 1 for n in range(len(path).bit_length())), len(path) - 1})
    rows = ([f"{number + 1:,}", *(f"{value:.4f}" for value in path[number].values())] for number in shown)
    print_table("Path", ["round", "power price", "airtime price", "power", "channels"], rows)


def _thinned(levels: int) -> list[int]:
    """All of a short buffer; of a long one, the low levels closely and the rest sparsely."""
    if levels <= _MOST_ROWS:
        return list(range(levels))
    return sorted({round(level) - 1 for level in np.geomspace(1, levels, _MOST_ROWS).tolist()})
