"""The report: one HTML file that needs no network and no script."""

import re
from base64 import b64encode
from collections import defaultdict
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

from jinja2 import Environment, StrictUndefined
from markupsafe import Markup, escape
from matplotlib.figure import Figure

import abrlab
from abrlab.errors import InputError
from abrlab.storage import write_whole
from abrlab.testbed.report.charts import Looks
from abrlab.testbed.report.comparison import Comparison, compare, grouped
from abrlab.testbed.report.export import export_figure, export_tables
from abrlab.testbed.report.sections import ReportTable, exhibits
from abrlab.testbed.report.style import WIDTH_IN, drawing, looks, narrow, picture
from abrlab.testbed.report.trials import Study, read_study, repeat_command
from abrlab.testbed.report.verdict import counted, verdict
from abrlab.testbed.results.tables import format_value

_MOST_LISTED = 30


def write_report(folders: Sequence[Path], out: Path, export: Path | None = None) -> Path:
    """Report on stored runs, replays and sweeps. `export` is a folder for the figures and tables as files."""
    return write_study(read_study(folders), out, export)


def default_place(folders: Sequence[Path]) -> Path:
    return (folders[0] if len(folders) == 1 and folders[0].is_dir() else Path()) / "report.html"


def write_study(study: Study, out: Path, export: Path | None = None) -> Path:
    if out.is_dir():
        out /= "report.html"
    if out.is_file() and out.stat().st_size and out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{out}: this file exists and is no report; give a name that ends in .html")
    comparisons = compare(study)
    # In the order given, not by rank, so that an arm keeps its colour when more seeds change the ranking.
    names = [name for part in comparisons for name in grouped(part.trials, part.factors)]
    with drawing():
        parts = [
            _part(part, looks(names), export, f"{number}-" * (len(comparisons) > 1))
            for number, part in enumerate(comparisons, 1)
        ]
    if export:
        export_tables(comparisons, export)
    causes = defaultdict(list)
    for which, cause in study.failures:
        causes[cause].append(which)
    runs = [trial for trial in study.trials if trial.folder]
    own = files("abrlab.testbed.report")
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"prose": _prose, "counted": counted, "format_value": format_value}
    page = environment.from_string((own / "report.jinja").read_text("utf-8")).render(
        css=Markup((own / "report.css").read_text("utf-8")),
        version=abrlab.__version__,
        title=", ".join(list(dict.fromkeys(trial.scenario for trial in study.trials))[:4]) or "No results",
        parts=parts,
        caveats=study.caveats.most_common(),
        causes=list(causes.items()),
        commands=study.commands,
        one_run=runs and repeat_command(runs[0].folder or Path(), runs[0].figures["engine"]),
        settings=list({trial.scenario: trial.described for trial in study.trials[::-1]}.items())[::-1],
        most=_MOST_LISTED,
    )
    write_whole(out, page.encode(errors="replace"))
    return out


def _part(comparison: Comparison, arm_looks: Looks, export: Path | None, prefix: str) -> dict[str, Any]:
    sections: dict[str, list[Any]] = defaultdict(list)
    taken: set[str] = set()
    for exhibit in exhibits(comparison, arm_looks):
        if isinstance(exhibit, ReportTable):
            sections[exhibit.section].append(exhibit)
            continue
        figure = exhibit.figure
        wide, image = figure.get_figwidth() > 1.3 * WIDTH_IN, _image(figure)
        if export:
            export_figure(figure, prefix + exhibit.title, export, taken)
        phone = _image(figure) if wide and narrow(figure) else None
        sections[exhibit.section].append(
            {"title": exhibit.title, "caption": exhibit.caption, "wide": wide, "image": image, "phone": phone}
        )
    trials = comparison.trials
    facts = [comparison.scale, counted(len(comparison.arms), "arm")]
    if not comparison.replayed:
        facts += [counted(len(trials), "run"), counted(len({trial.seed for trial in trials}), "seed")]
        facts += sorted({f"{trial.figures['engine']} engine" for trial in trials})
    return {"verdict": verdict(comparison), "facts": facts, "sections": sections, "id": prefix}


def _image(figure: Figure) -> dict[str, Any]:
    width, height = (round(96 * inches) for inches in figure.get_size_inches())
    url = "data:image/svg+xml;base64," + b64encode(picture(figure, "svg")).decode()
    return {"url": url, "width": width, "height": height}


def _prose(text: str) -> Markup:
    """Text, with our `commands` as code."""
    return Markup(re.sub(r"`((?:abrlab |--)[^`]*)`", r"<code>\1</code>", str(escape(text))))
