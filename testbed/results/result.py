"""A run's result, and the layout of the folder that stores it. docs/results.md is the reference."""

import csv
import json
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from abrlab.csvtext import from_cell
from abrlab.errors import InputError, quote, suggest
from abrlab.storage import read_versioned
from abrlab.testbed.results.scoring import score_cell

FORMAT = "abrlab run"
VERSION = 2
TABLES: Mapping[str, Mapping[str, type]] = {
    "segments": {
        "viewer": str, "segment": int, "rung": int, "bitrate_kbps": float, "height": int, "size_bytes": int,
        "chosen_by": str, "power": float, "requested_s": float, "first_byte_s": float, "arrived_s": float,
        "airtime_s": float, "buffer_s": float, "plays_s": float,
    },
    "stalls": {"viewer": str, "start_s": float, "end_s": float},
    "buffers": {"time_s": float, "viewer": str, "buffer_s": float, "link_rate_bps": float},
    "decisions": {
        "viewer": str, "time_s": float, "segment": int, "buffer_s": float, "link_rate_bps": float,
        "throughput_bps": float, "airtime_price": float, "power_price": float, "rung": int,
        "power_level": int, "wait_s": float, "abandoned_rung": int, "wasted_bytes": int,
    },
    "prices": {
        "time_s": float, "airtime_price": float, "power_price": float, "viewers": int,
        "busy_channels": float, "power": float,
    },
}  # fmt: skip
VIEWERS_FILE = "viewers.jsonl"


@dataclass(frozen=True, repr=False)
class Result:
    """One run."""

    summary: dict[str, Any]
    """What `abrlab run --json` prints."""
    scenario: dict[str, Any]
    """Every setting, as data that `scenario_from_dict` takes."""
    explained: dict[str, Any]
    """What the coordinators' `explain` methods returned, such as the policy's thresholds."""
    folder: Path | None = None

    def __repr__(self) -> str:
        return "<Result {name!r} on {engine}, {status}: QoE {qoe:.3f}>".format_map(self.summary)

    def rows(self, table: str) -> Iterator[dict[str, Any]]:
        """The rows of `segments`, `stalls`, `buffers`, `prices` or `decisions`, for a run that was stored."""
        if table not in TABLES:
            raise InputError(f"a run has no table {quote(table)}; {suggest(table, TABLES)}")
        if self.folder is None:
            raise InputError("this run was not stored, so it has no tables; run it with an output folder")
        path = self.folder / f"{table}.csv"
        return iter(()) if table == "decisions" and not path.exists() else _rows(path, table)  # version 1


def load_result(folder: str | os.PathLike[str]) -> Result:
    """A stored run. One that was killed has the status `unfinished`, and only the viewers that had left."""
    folder = Path(folder)
    if not (folder / "run.json").is_file():
        raise InputError(f"{folder}: there is no run.json here; name a folder that `abrlab run` wrote")
    about = read_versioned(folder / "run.json", FORMAT, VERSION)
    try:
        scenario = _read_json(folder / "scenario.json")
        if about["status"] == "running":
            return Result(_unfinished(folder, about, scenario), scenario, {}, folder)
        return Result(
            _read_json(folder / "summary.json"), scenario, _read_json(folder / "explain.json"), folder
        )
    except OSError as error:
        raise InputError(f"{error.filename}: cannot be read ({error.strerror})") from None
    except (ValueError, LookupError, TypeError, RecursionError) as error:
        raise InputError(f"{folder}: the stored run is damaged ({error!r})") from None


def whole_lines(path: Path) -> Iterator[str]:
    """The file's lines, without the half line that a killed run can leave at the end."""
    with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
        yield from (line for line in file if line.endswith("\n"))


def _read_json(path: Path) -> dict[str, Any]:
    return dict(json.loads(path.read_bytes()))


def _unfinished(folder: Path, about: dict[str, Any], scenario: dict[str, Any]) -> dict[str, Any]:
    viewers = folder / VIEWERS_FILE
    clients = [json.loads(line) for line in whole_lines(viewers)] if viewers.exists() else []
    samples = list(_rows(folder / "prices.csv", "prices")) if (folder / "prices.csv").exists() else []
    return {
        "name": scenario["name"],
        **{key: about[key] for key in ("engine", "seed", "scheduler")},
        "status": "unfinished",
        "partial": True,
        "duration_seconds": samples[-1]["time_s"] if samples else 0.0,
        **score_cell(clients),
        **{
            name: sum(sample[column] for sample in samples) / max(len(samples), 1)
            for name, column in (("mean_power", "power"), ("busy_channels", "busy_channels"))
        },
        "warnings": ["This run was killed, or is still going. Only viewers that had left are scored."],
        "clients": clients,
    }


def _number_or_text(cell: str) -> float | str:
    try:
        return float(cell)
    except ValueError:
        return from_cell(cell)


def _rows(path: Path, table: str) -> Iterator[dict[str, Any]]:
    kinds = TABLES[table]
    try:
        reader = csv.reader(whole_lines(path))
        header = next(reader, [])
        readers = [
            from_cell if kinds.get(name) is str else kinds.get(name, _number_or_text) for name in header
        ]
        for row in filter(None, reader):
            if table == "decisions":  # A killed run's header lacks the policies' own columns.
                del row[len(header) :]
            yield {
                name: read(cell) if cell else None
                for name, read, cell in zip(header, readers, row, strict=True)
            }
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from None
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path}, line {reader.line_num}: the table is damaged ({error})") from None
