"""Writing the report: one HTML file that needs no network and no script, and its exported files."""

import re
from base64 import b64encode
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any

from jinja2 import Environment, StrictUndefined
from markupsafe import Markup, escape
from matplotlib.figure import Figure

import abrlab
from abrlab.errors import InputError
from abrlab.storage import write_whole
from abrlab.testbed.experiments.compare import Comparison, compare, compare_bench, grouped
from abrlab.testbed.experiments.conclusions import (
    Conclusion,
    arm_rows,
    bench_tables,
    by_cause,
    conclude,
    conclude_bench,
    plural,
)
from abrlab.testbed.experiments.trials import Study, read_study, repeat_command
from abrlab.testbed.report.charts import cdf
from abrlab.testbed.report.sections import Item, bench_items, comparison_items
from abrlab.testbed.report.style import WIDTH_IN, arm_styles, drawing, narrow, picture, save_figure, short
from abrlab.testbed.results.folder import file_stem
from abrlab.testbed.results.tables import TIDY_TABLES, Row, Table, format_value, latex, tidy_rows, write_csv

_MOST_LISTED = 30


@dataclass
class _Part:
    """What the page shows of one comparison, or of one bench."""

    conclusion: Conclusion
    facts: list[str]
    prefix: str
    """For the names of its anchors and exported figures."""
    sections: dict[str, list[Any]] = field(default_factory=lambda: defaultdict(list))

    def add(self, items: Iterable[Item], export: Path | None) -> None:
        taken: set[str] = set()
        for section, item in items:
            if isinstance(item, Table):
                self.sections[section].append(item)
                continue
            figure = item.figure
            wide, image = figure.get_figwidth() > 1.3 * WIDTH_IN, _image(figure)
            if export:
                export_figure(figure, self.prefix + item.title, export, taken)
            phone = _image(figure) if wide and narrow(figure) else None
            self.sections[section].append(
                {"title": item.title, "caption": item.caption, "wide": wide, "image": image, "phone": phone}
            )


def write_report(folders: Sequence[Path], out: Path, export: Path | None = None) -> Path:
    """Report on stored results. `export` is a folder for the figures and tables as files."""
    return write_study(read_study(folders), out, export)


def default_place(folders: Sequence[Path]) -> Path:
    return (folders[0] if len(folders) == 1 and folders[0].is_dir() else Path()) / "report.html"


def write_study(study: Study, out: Path, export: Path | None = None) -> Path:
    if out.is_dir():
        out /= "report.html"
    if out.is_file() and out.stat().st_size and out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{out}: this file exists and is not a report; give a name that ends in .html")
    comparisons, benches = compare(study), [(stored, compare_bench(stored)) for stored in study.benches]
    # In the order given, not by rank, so that an arm keeps its colour when more seeds change the ranking.
    styles = arm_styles([name for one in comparisons for name in grouped(one.trials, one.factors)])
    count, parts = len(comparisons) + len(benches), list[_Part]()
    prefixes = (f"{number}-" * (count > 1) for number in range(1, count + 1))
    with drawing():
        for comparison in comparisons:
            parts.append(_Part(conclude(comparison), _facts(comparison), next(prefixes)))
            parts[-1].add(comparison_items(comparison, styles), export)
        for stored, sets in benches:
            parts.append(_Part(conclude_bench(stored, sets), [f"bench {stored['suite']}"], next(prefixes)))
            parts[-1].add(bench_items(stored, sets), export)
    if table := study.link_table():
        parts.append(_Part(Conclusion("No client watched video, so there is no QoE.", []), [], "links-"))
        parts[-1].add([("Rates", table)], export)
    if export:
        export_tables([*comparisons, *(one for _, sets in benches for one in sets)], export)
    tables = [table for bench in benches for table in bench_tables(*bench)]
    runs = [trial for trial in study.trials if trial.folder]
    first_runs = list({trial.scenario: trial.described for trial in study.trials[::-1]}.items())[::-1]
    settings = [(f"Settings of the first run of {name}", described) for name, described in first_runs]
    settings += [
        ("The tuned rivals’ settings", stored["rivals"]) for stored in study.benches if stored["rivals"]
    ]
    names = [*(name for name, _ in first_runs), *(f"bench {stored['suite']}" for stored in study.benches)]
    page = _render(
        title=", ".join(list(dict.fromkeys(names))[:4]) or "No results",
        parts=parts,
        styles=styles,
        warnings=study.warnings.most_common(),
        causes=by_cause(study.failures),
        commands=study.commands,
        one_run=runs and repeat_command(runs[0].folder or Path(), runs[0].figures["engine"]),
        credits=list(dict.fromkeys(text for stored in study.benches for text in stored.get("credits", ()))),
        latex=tables and latex(tables),
        settings=settings,
    )
    write_whole(out, page.encode(errors="replace"))
    return out


def _facts(comparison: Comparison) -> list[str]:
    trials = comparison.trials
    facts = [comparison.scale, plural(len(comparison.arms), "arm")]
    if comparison.has_runs:
        facts += [plural(len(trials), "run"), plural(len({trial.seed for trial in trials}), "seed")]
        facts += sorted({f"{trial.figures['engine']} engine" for trial in trials})
    return facts


def _render(**values: object) -> str:
    own = files("abrlab.testbed.report")
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"prose": _prose, "plural": plural, "format_value": format_value}
    template, css = ((own / name).read_text("utf-8") for name in ("report.jinja", "report.css"))
    return environment.from_string(template).render(
        values, css=Markup(css), version=abrlab.__version__, most=_MOST_LISTED
    )


def _image(figure: Figure) -> dict[str, Any]:
    width, height = (round(96 * inches) for inches in figure.get_size_inches())
    url = "data:image/svg+xml;base64," + b64encode(picture(figure, "svg")).decode()
    return {"url": url, "width": width, "height": height}


def _prose(text: str) -> Markup:
    """Escaped text, with abrlab's `commands` marked as code."""
    return Markup(re.sub(r"`((?:abrlab |--)[^`]*)`", r"<code>\1</code>", str(escape(text))))


def export_figure(figure: Figure, title: str, folder: Path, taken: set[str]) -> None:
    """As PDF, SVG and PNG, under a name that is not yet `taken`."""
    stem = wanted = file_stem(title.lower().replace(".", "-"))
    while stem in taken:
        stem = f"{wanted}-{len(taken)}" if stem == wanted else f"{stem}-"
    taken.add(stem)
    figure.set_layout_engine("none")  # It was laid out for the page; once is enough.
    save_figure(figure, folder / stem, ("pdf", "svg", "png"))


def export_cdf(comparison: Comparison, title: str, folder: Path) -> None:
    """The plot that `replay --out` stores, as cdf.png and cdf.pdf."""
    with drawing():
        styles = arm_styles(list(grouped(comparison.trials, comparison.factors)))
        figure = cdf(comparison.arms, styles, "qoe", "QoE", "trace")
        figure.suptitle(short(title, 72), fontsize="medium")
        save_figure(figure, folder / "cdf", ("png", "pdf"))


def export_tables(comparisons: Sequence[Comparison], folder: Path) -> None:
    write_csv(folder / "arms.csv", lambda: (row for part in comparisons for row in arm_rows(part)))
    for table in TIDY_TABLES:
        write_csv(folder / f"{table}.csv", partial(_rows, table, comparisons))


def _rows(table: str, comparisons: Sequence[Comparison]) -> Iterator[Row]:
    arms = {trial: arm.label for part in comparisons for arm in part.arms for trial in arm.trials}
    for trial in (trial for part in comparisons for trial in part.trials):
        run = trial.figures | {"scenario": trial.scenario, "settings": trial.settings, "seed": trial.seed}
        clients = {"clients": trial.clients()} if table == "viewers" else {}
        for row in tidy_rows(table, [run | clients]):
            yield {"arm": arms[trial]} | {key: value for key, value in row.items() if key != "warnings"}
