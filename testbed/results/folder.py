"""Writing a run's folder as the run goes: its tables, its policies' decisions, and its plugins' source."""

import csv
import json
import math
import platform
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from importlib.metadata import version
from itertools import chain, islice
from numbers import Real
from pathlib import Path
from typing import Any, TextIO
from weakref import WeakKeyDictionary

import abrlab
from abrlab import limits
from abrlab.controller.cell import PartialDownload
from abrlab.controller.contract import Choice, Wait
from abrlab.controller.decision import Decision, Steering
from abrlab.controller.plugins import FAULTS, Plugin
from abrlab.csvtext import to_cell
from abrlab.errors import quote
from abrlab.storage import new_folder, write_json, write_whole, writing
from abrlab.testbed.results.result import FORMAT, TABLES, VERSION, VIEWERS_FILE, whole_lines

Plugins = Mapping[str, Plugin[Any]]
"""By scenario key."""


def file_stem(name: str) -> str:
    """A name that a user gave, made safe to use as a file name."""
    return re.sub(r"[^\w.-]+", "-", name).strip(".-")[:50] or "unnamed"


class RunFolder:
    """`run.json` says `running` until everything else is on disk, so a killed run never looks complete."""

    def __init__(
        self, wanted: Path, scenario: Mapping[str, Any], about: Mapping[str, Any], plugins: Plugins
    ) -> None:
        self.path = new_folder(wanted)
        self._about = {
            "format": FORMAT,
            "version": VERSION,
            "status": "running",
            "started": datetime.now(UTC).isoformat(timespec="seconds"),
            "versions": {"abrlab": abrlab.__version__, "python": platform.python_version()}
            | {name: version(name) for name in ("aiohttp", "imageio-ffmpeg", "numba", "numpy", "scipy")},
            "platform": platform.platform(),
            **about,
            "plugins": keep_sources(self.path, plugins),
        }
        write_json(self.path / "scenario.json", scenario)
        write_json(self.path / "run.json", self._about)
        self.policy_columns: list[str] = []
        """Those that policies have added to `decisions`. `finish` puts them in its header."""
        self._files: list[TextIO] = []
        with writing(self.path):
            self._viewers = self._open(VIEWERS_FILE)
            self._tables = {name: csv.writer(self._open(f"{name}.csv")) for name in TABLES}
        for name, columns in TABLES.items():
            self.add_rows(name, [columns])
        self.flush()

    def add_rows(self, table: str, rows: Iterable[Iterable[object]]) -> None:
        with writing(self.path):
            self._tables[table].writerows(
                [f"{value:.9g}" if isinstance(value, float) else to_cell(value) for value in row]
                for row in rows
            )

    def add_buffers(self, time_s: float, viewers: Iterable[tuple[str, float, float]]) -> None:
        """A faster `add_rows`, because one slot must write a row for every viewer."""
        time = f"{time_s:.9g}"
        with writing(self.path):
            self._tables["buffers"].writerows(
                [(time, to_cell(name), f"{s:.3f}", round(bps)) for name, s, bps in viewers]
            )

    def add_viewer(self, figures: Mapping[str, Any]) -> None:
        with writing(self.path):
            self._viewers.write(json.dumps(figures) + "\n")

    def flush(self) -> None:
        with writing(self.path):
            for file in self._files:
                if not file.closed:
                    file.flush()

    def viewers(self) -> list[dict[str, Any]]:
        self.flush()
        return [json.loads(line) for line in whole_lines(self.path / VIEWERS_FILE)]

    def finish(self, summary: Mapping[str, Any], explained: Mapping[str, Any]) -> None:
        self.flush()
        if self.policy_columns:
            self._rewrite_header(self.path / "decisions.csv", [*TABLES["decisions"], *self.policy_columns])
        write_json(self.path / "explain.json", explained)
        write_json(self.path / "summary.json", summary)
        write_json(self.path / "run.json", self._about | {"status": summary["status"]})

    def close(self) -> None:
        for file in self._files:
            with suppress(OSError):  # `flush` has already raised this error.
                file.close()

    def _rewrite_header(self, path: Path, header: list[str]) -> None:
        draft = path.with_suffix(".part")
        with writing(path):
            with draft.open("w", encoding="utf-8", newline="") as file:
                rows = islice(csv.reader(whole_lines(path)), 1, None)
                csv.writer(file).writerows(
                    row + [""] * (len(header) - len(row)) for row in chain([header], rows)
                )
            self.close()
            draft.replace(path)

    def _open(self, name: str) -> TextIO:
        self._files.append((self.path / name).open("w", encoding="utf-8", newline=""))
        return self._files[-1]


class DecisionTable:
    """What each policy saw and chose. It may be asked in every slot, so a repeated answer gets no row."""

    def __init__(self, folder: RunFolder, warn: Callable[[str], None]) -> None:
        self._folder, self._warn = folder, warn
        self._last: WeakKeyDictionary[Steering, tuple[int, Choice | None]] = WeakKeyDictionary()

    def add(self, steering: Steering, decision: Decision, answer: Choice | Wait) -> None:
        seen, choice = decision.seen, answer if isinstance(answer, Choice) else None
        if self._last.get(steering) == (seen.segment, choice):
            return
        self._last[steering] = seen.segment, choice
        own, columns = steering.own_columns(decision), self._folder.policy_columns
        for name in (name for name in own if name not in columns):
            if not (isinstance(name, str) and name.isidentifier()) or name in TABLES["decisions"]:
                raise steering.plugin.failure(
                    f"adds the column {quote(name)}; use a new name, such as my_estimate"
                )
            if len(columns) == limits.POLICY_COLUMNS:
                raise steering.plugin.failure(f"adds more than {limits.POLICY_COLUMNS} columns")
            columns.append(name)
        given = (*answer, None) if isinstance(answer, Choice) else (None, None, float(answer.seconds))
        self._add_row(decision, *given, None, None, *(self._cell(steering, c, own.get(c)) for c in columns))

    def add_abandoned(self, decision: Decision, download: PartialDownload, rung: int) -> None:
        blanks = [None] * len(self._folder.policy_columns)
        self._add_row(decision, rung, None, None, download.rung, round(download.received_bytes), *blanks)

    def _add_row(self, decision: Decision, *answer: object) -> None:
        seen = decision.seen
        throughput_bps = seen.history[-1].throughput_bps if seen.history else None
        known = (seen.buffer_s, seen.link_rate_bps, throughput_bps, seen.airtime_price, seen.power_price)
        self._folder.add_rows(
            "decisions", [(decision.viewer.name, seen.now_s, seen.segment, *known, *answer)]
        )

    def _cell(self, steering: Steering, column: str, value: object) -> float | str | None:
        plugin = steering.plugin
        try:
            cell = None if value is None else float(value) if isinstance(value, Real) else str(value)
            if isinstance(cell, str):
                cell.encode()
        except FAULTS as error:
            raise plugin.failure(
                f"gave its column {column} a value that cannot be stored ({error})"
            ) from None
        if isinstance(cell, float) and not math.isfinite(cell) and plugin.sources:
            self._warn(
                f"The policy {plugin.name!r} put {cell} in its decision column {column}. "
                "Return None where there is no value."
            )
        return cell


def keep_sources(folder: Path, plugins: Plugins) -> dict[str, str]:
    """Copy each plugin's files into a folder of their own. Returns where each key's main file is."""
    places: dict[type, str] = {}
    for plugin in plugins.values():
        if plugin.cls not in places and (sources := plugin.sources):
            place = f"plugins/{len(places) + 1}"
            places[plugin.cls] = f"{place}/{next(iter(sources))}"
            for name, source in sources.items():
                write_whole(folder / place / name, source)
    return {key: places[plugin.cls] for key, plugin in plugins.items() if plugin.cls in places}


def changed_sources(scenario_file: Path, plugins: Plugins) -> Iterator[str]:
    """If this is a stored run's scenario, a warning for each plugin whose source has changed since."""
    if scenario_file.name != "scenario.json":
        return
    try:
        kept = json.loads(scenario_file.with_name("run.json").read_bytes()).get("plugins")
        places = {key: scenario_file.parent / place for key, place in (kept or {}).items()}
    except (OSError, ValueError, AttributeError, TypeError):
        return
    for key, plugin in plugins.items():
        sources, which = plugin.sources, f"The {plugin.kind.noun} {plugin.name!r}"
        if sources and kept is None:
            yield f"{which} may differ from the stored run's, which is too old to have kept its source."
        elif key in places and places[key].name == next(iter(sources), None):
            then = places[key].parent
            if changed := [name for name, source in sources.items() if _read(then / name) != source]:
                yield (
                    f"{which} differs from the stored run's, in {', '.join(changed)}, so results may differ. "
                    f"The earlier source is in {then}."
                )


def _read(path: Path) -> bytes | None:
    return path.read_bytes() if path.is_file() else None
