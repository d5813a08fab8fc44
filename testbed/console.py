"""Tables, notices and progress on the terminal. Users' text is never markup."""

import codecs
import io
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

from rich import box
from rich.cells import cell_len
from rich.console import Console, JustifyMethod
from rich.table import Table
from rich.text import Text

from abrlab.progress import Progress

if TYPE_CHECKING:
    from rich.progress import Progress as Bars

_COLUMN_GAP = 3
_IN_ASCII = {"−": "-", "–": "-", "±": "+/-", "×": "x", "’": "'", "…": "...", "\xa0": " "}


def tolerate_any_encoding() -> None:
    """Have standard output and error write a stand-in for any character that their encoding lacks."""
    codecs.register_error("abrlab", _stand_in)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="abrlab")


def _stand_in(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    letter = error.object[error.start]
    return _IN_ASCII.get(letter) or letter.encode("ascii", "backslashreplace").decode(), error.start + 1


def notice(message: str) -> None:
    with suppress(OSError):  # A terminal or a pipe that has closed must not stop the results being stored.
        print(message, file=sys.stderr, flush=True)


def warn(messages: Iterable[str]) -> None:
    for message in messages:
        notice(f"WARNING: {message}")


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]], names: int = 1) -> None:
    """A table whose first `names` columns are text and whose others are figures."""
    console, rows = Console(width=None if sys.stdout.isatty() else 160), list(rows)
    widths = [max(map(cell_len, column)) + _COLUMN_GAP for column in zip(header, *rows, strict=True)]
    for block in _blocks(widths, console.width):
        table = Table(title=Text(title), title_justify="left", box=box.SIMPLE_HEAD, pad_edge=False)
        for column in block:
            justify: JustifyMethod = "left" if column < names else "right"
            table.add_column(Text(header[column]), justify=justify, overflow="fold")
        for row in rows:
            table.add_row(*(Text(row[column]) for column in block))
        console.print(table)
        title = ""


def _blocks(widths: Sequence[int], line_width: int) -> list[list[int]]:
    """The columns of each part of a table that is too wide. The first column is in every part."""
    # A first column wider than half the line is folded instead.
    left = room = max(line_width + 1 - widths[0], line_width // 2)
    blocks = [[0]]
    for column, width in enumerate(widths[1:], 1):
        if width > left and len(blocks[-1]) > 1:
            blocks.append([0])
            left = room
        blocks[-1].append(column)
        left -= width
    return blocks


class _Bar:
    """Appears on its first update, so that work served from the cache shows nothing."""

    def __init__(self, label: str, remark: Callable[[], str]) -> None:
        self._label = label
        self._remark = remark
        self._console = Console(stderr=True)
        self._bars: Bars | None = None
        self._quarters = -1

    def update(self, done: float, total: float) -> None:
        if not self._console.is_terminal:
            quarters = int(4 * done / total) if total else 0
            if quarters > self._quarters:
                self._quarters = quarters
                notice(f"{self._label}: {min(25 * quarters, 100)}% {self._remark()}".rstrip())
            return
        if self._bars is None:
            from rich.progress import BarColumn, TaskProgressColumn, TextColumn, TimeRemainingColumn
            from rich.progress import Progress as Bars

            columns = (TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn())
            after = (TimeRemainingColumn(), TextColumn("{task.fields[remark]}", markup=False))
            bars = Bars(*columns, *after, console=self._console, redirect_stdout=False, refresh_per_second=4)
            bars.add_task(self._label, remark="")
            with suppress(OSError):  # The terminal may have closed.
                bars.start()
            self._bars = bars  # Only now, because rich cannot stop a bar whose start was interrupted.
        self._bars.update(self._bars.task_ids[0], completed=done, total=total, remark=self._remark())

    def close(self) -> None:
        if self._bars is not None:
            with suppress(OSError, IndexError):  # As above, if it could not start.
                self._bars.stop()


@contextmanager
def progress_bar(label: str, remark: Callable[[], str] = str) -> Iterator[Progress]:
    """A bar with the time left on a terminal, and a line each quarter elsewhere."""
    bar = _Bar(label, remark)
    try:
        yield bar.update
    finally:
        bar.close()
