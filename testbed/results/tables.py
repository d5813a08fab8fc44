"""Runs and viewers as rows of text, for the terminal, reports, CSV and LaTeX."""

import csv
import json
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

from abrlab.csvtext import to_cell
from abrlab.storage import writing

Row = dict[str, Any]
TIDY_TABLES = ("runs", "viewers")
COLUMNS = {
    "QoE": ("qoe", ".3f"),
    "kbit/s": ("mean_bitrate_kbps", ",.0f"),
    "stalls": ("stall_count", ".3g"),
    "stalled s": ("stall_seconds", ".2f"),
    "start-up s": ("startup_seconds", ".2f"),
    "switches": ("switches", ".3g"),
}
REBUFFER_COLUMN = {"rebuffering": ("rebuffer_ratio", ".2%")}
TIMEOUT_COLUMNS = {"timeouts": ("timeouts", ",.4g"), "gave up": ("gave_up", ",.4g")}
_LATEX = {letter: f"\\{letter}" for letter in "&%$#_{}"} | {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": r"\textless{}",
    ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}", '"': "''",
    "±": r"$\pm$", "−": "$-$",
}  # fmt: skip


class Table(NamedTuple):
    """A table for people to read."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""
    names: int = 1
    """How many of the first columns are text. The others are figures."""
    arms: Sequence[tuple[str, ...]] = ()
    """Each row's arm, if the rows are arms. A report shows the arm's marker."""
    own: Sequence[int] = ()
    """The rows of the user's own policies, among rivals."""
    bold: Sequence[tuple[int, int]] = ()
    """The row and column of each best score."""
    folded: bool = False
    """Whether a report hides it until it is clicked."""


def format_value(value: object) -> str:
    """A setting's value for people to read."""
    if isinstance(value, dict) and isinstance(value.get("name"), str):
        parameters = ", ".join(
            f"{key}={format_value(inner)}" for key, inner in value.items() if key != "name"
        )
        return f"{value['name']}({parameters})" if parameters else value["name"]
    if value is None:
        return "unset"
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def format_settings(settings: Mapping[str, Any]) -> str:
    return " ".join(f"{key}={format_value(value)}" for key, value in settings.items())


def describe_run(run: Row) -> str:
    return f"{run['scenario']} {format_settings(run['settings'] | {'seed': run['seed']})}"


def tidy_rows(table: str, runs: Iterable[Row]) -> Iterator[Row]:
    """A row for each of the `runs`, or of their `viewers`. It starts with the scenario, settings and seed."""
    for run in runs:
        settings = {key: _flat(value) for key, value in run["settings"].items()}
        which = {"scenario": run["scenario"], **settings, "seed": run["seed"]}
        if table == "runs":
            yield which | _scalars(run) | {"warnings": " ".join(run.get("warnings", ()))}
        else:
            for client in run.get("clients", ()):
                yield which | {"viewer": client["name"]} | _scalars(client)


def write_csv(path: Path, rows: Callable[[], Iterable[Row]]) -> None:
    """`rows` is read twice, for the columns and then for the cells, so that no table is held in memory."""
    columns = list(dict.fromkeys(column for row in rows() for column in row)) or ["scenario"]
    draft = path.with_name(f".{path.name}.part")
    with writing(path):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with draft.open("w", encoding="utf-8", errors="replace", newline="") as file:
                writer = csv.writer(file)
                writer.writerow(map(to_cell, columns))
                writer.writerows([to_cell(row.get(column)) for column in columns] for row in rows())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def _flat(value: object) -> object:
    return format_value(value) if isinstance(value, dict | list) else value


def _scalars(figures: Row) -> Row:
    return {k: value for k, value in figures.items() if k != "name" and not isinstance(value, dict | list)}


def figure_table(rows: Sequence[Mapping[str, Any]]) -> tuple[list[str], list[list[str]]]:
    """The header and the cells for viewers' figures, or runs'. Timeouts are shown only if there are any."""
    columns = COLUMNS | (REBUFFER_COLUMN if all("rebuffer_ratio" in row for row in rows) else {})
    if any(row.get("timeouts") or row.get("gave_up") for row in rows):
        columns |= TIMEOUT_COLUMNS
    cells = [[(row.get(key, 0), spec) for key, spec in columns.values()] for row in rows]
    return [*columns], [[format(x, spec if x < 1000 else ",.0f") for x, spec in row] for row in cells]


def by_group(clients: Iterable[Mapping[str, Any]], keys: Sequence[str]) -> dict[str, dict[str, Any]]:
    """Each group's first client, with the group's means for `keys`, and its size as `clients`."""
    groups = defaultdict(list)
    for client in clients:
        groups[client["group"]].append(client)
    return {
        name: {**members[0], "clients": len(members)}
        | {key: fmean(member[key] for member in members) for key in keys}
        for name, members in groups.items()
    }


def latex(tables: Iterable[Table]) -> str:
    """A wide table shrinks to the width of the text."""
    return "\n".join([r"% Needs \usepackage{booktabs,graphicx}.", *map(_latex_table, tables)])


def _latex_table(table: Table) -> str:
    def cell(row: int, column: int, text: str) -> str:
        text = _latex_text(text if column < table.names else re.sub(r"^-(?=\d)", "−", text))
        return rf"\textbf{{{text}}}" if (row, column) in table.bold else text

    def line(row: int, cells: Sequence[str]) -> str:
        return " & ".join(cell(row, column, text) for column, text in enumerate(cells)) + r" \\"

    lines = [
        r"\begin{table*}",
        r"\centering",
        rf"\caption{{{_latex_text(table.caption)}}}",
        r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
        rf"\begin{{tabular}}{{{('l' * table.names).ljust(len(table.header), 'r')}}}",
        r"\toprule",
        line(-1, table.header),
        r"\midrule",
        *(line(row, cells) for row, cells in enumerate(table.rows)),
        r"\bottomrule",
        r"\end{tabular}}",
        r"\end{table*}",
    ]
    return "\n".join([*lines, ""])


def _latex_text(text: str) -> str:
    return "".join(_LATEX.get(letter, letter if letter.isprintable() else " ") for letter in text)
