"""How every figure looks. Colours can be told apart with any common colour blindness."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from io import BytesIO
from math import ceil
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.figure import Figure
from numpy.typing import NDArray

from abrlab.storage import write_whole

# Okabe and Ito's, with Paul Tol's indigo in place of their yellow, which fades on white.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#332288", "#777777")
INK = "#1f2933"
STALL = "#B2182B"
WIDTH_IN = 5.2
WIDE_IN = 10.4

_MARKERS = (("o", "●"), ("s", "■"), ("^", "▲"), ("D", "◆"))
_DASHES = ("-", "--", ":", "-.")
_RC: dict[Any, Any] = {
    "font.size": 9, "axes.titlesize": 9.5, "axes.titlelocation": "left", "legend.fontsize": 8.5,
    "text.color": INK, "axes.labelcolor": INK, "xtick.color": "#52606d", "ytick.color": "#52606d",
    "axes.edgecolor": "#9aa5b1", "axes.spines.top": False, "axes.spines.right": False,
    "axes.axisbelow": True, "axes.formatter.useoffset": False, "grid.color": "#e4e7eb",
    "legend.frameon": False, "lines.markersize": 5, "text.parse_math": False,
    "font.sans-serif": ["DejaVu Sans", "Verdana"], "svg.fonttype": "none", "svg.hashsalt": "abrlab",
    "pdf.fonttype": 42,
}  # fmt: skip
_NO_DATE: dict[str, dict[str, Any]] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}


class Style(NamedTuple):
    """How one arm is drawn, the same throughout a report."""

    colour: str
    marker: str
    symbol: str
    dash: str


def line_style(colour: int, variant: int = 0) -> Style:
    variant = (variant + colour // len(PALETTE)) % len(_DASHES)
    return Style(PALETTE[colour % len(PALETTE)], *_MARKERS[variant], _DASHES[variant])


def arm_styles(names: Sequence[tuple[str, ...]]) -> dict[tuple[str, ...], Style]:
    """By arm. In a small grid of two factors, one sets the colour and the other the marker."""
    if {len(name) for name in names} == {2}:
        firsts, seconds = (list(dict.fromkeys(levels)) for levels in zip(*names, strict=True))
        if len(names) > len(PALETTE) >= len(firsts) and len(seconds) <= len(_DASHES):
            return {name: line_style(firsts.index(name[0]), seconds.index(name[1])) for name in names}
    return {name: line_style(number) for number, name in enumerate(dict.fromkeys(names))}


def rung_colours(count: int) -> NDArray[np.float64]:
    """RGBA, from light for the lowest rung to dark for the highest."""
    return np.asarray(colormaps["YlGnBu"](np.linspace(0.22, 0.9, count)))


def short(text: str, most: int = 34) -> str:
    """A name that fits beside a figure. The middle is cut, since names tend to differ at their ends."""
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    return text if len(text) <= most else f"{text[: most // 2 - 1]}…{text[-(most // 2) :]}"


def new_figure(height_in: float, width_in: float = WIDTH_IN) -> Figure:
    return Figure(figsize=(width_in, height_in), layout="constrained")


def legend_below(figure: Figure, handles: Sequence[Any], labels: Sequence[str]) -> None:
    """Outside the axes, where it covers nothing. The figure grows to hold it."""
    labels = [short(label, 60) for label in labels]
    column_in = 0.62 + 0.064 * max(map(len, labels))
    rows = ceil(len(labels) / max(int(figure.get_figwidth() / column_in), 1))
    columns = ceil(len(labels) / rows)
    figure.set_figheight(figure.get_figheight() + 0.19 * rows)
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, columnspacing=1.4)


def narrow(figure: Figure) -> bool:
    """Reshape a wide figure for a phone. One with panels side by side cannot be."""
    grids = [axes.get_gridspec() for axes in figure.axes]
    if not all(grid and grid.ncols == 1 for grid in grids):
        return False
    figure.set_figwidth(WIDTH_IN)
    figure.set_layout_engine("constrained")
    for legend in list(figure.legends):
        legend.remove()
        legend_below(figure, legend.legend_handles, [text.get_text() for text in legend.texts])
    return True


@contextmanager
def drawing() -> Iterator[None]:
    """Make and save figures within this. It also keeps users' names from being parsed as mathematics."""
    with rc_context(_RC), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        yield


def picture(figure: Figure, kind: str) -> bytes:
    """The figure as `svg`, `pdf` or `png`."""
    saved = BytesIO()
    figure.savefig(saved, format=kind, dpi=200, metadata=_NO_DATE.get(kind))
    return saved.getvalue()


def save_figure(figure: Figure, stem: Path, kinds: Sequence[str]) -> None:
    """Write a file for each of the `kinds`, such as "pdf"."""
    for kind in kinds:
        write_whole(stem.with_name(f"{stem.name}.{kind}"), picture(figure, kind))
