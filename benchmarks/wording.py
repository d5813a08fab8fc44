"""What figures are written with: tables, pictures, and the words for a difference."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from abrlab.testbed.experiments.conclusions import relation

__all__ = ["Picture", "relation", "save_picture", "signed", "table"]


class Picture(NamedTuple):
    """A figure that is `docs/images/NAME.png`. `draw` saves a PNG at the path that it is given."""

    name: str
    caption: str
    draw: Callable[[Path], None]


def signed(text):
    """Text whose numbers have a true minus sign."""
    return re.sub(r"(?<!\w)-(?=\d)", "−", text)


def table(header, rows, names=1):
    """Markdown whose first `names` columns are text and whose others are figures."""
    lines = [header, *([*row[:names], *(signed(str(cell)) for cell in row[names:])] for row in rows)]
    head, *body = ("| " + " | ".join(map(str, line)) + " |" for line in lines)
    return "\n".join([head, "|---" * names + "|--:" * (len(header) - names) + "|", *body])


def save_picture(draw, width_in, height_in):
    """For `Picture`: `draw` fills a matplotlib figure, in the style of the reports."""

    def save(path):
        from abrlab.testbed.report.style import drawing, new_figure

        with drawing():
            canvas = new_figure(height_in, width_in)
            draw(canvas)
            canvas.savefig(path, dpi=130)

    return save
