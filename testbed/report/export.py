"""A report's figures and tables as files of their own."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure

from abrlab.testbed.report.charts import cdf
from abrlab.testbed.report.comparison import Comparison, grouped
from abrlab.testbed.report.style import drawing, looks, save_figure, short
from abrlab.testbed.report.verdict import arm_rows
from abrlab.testbed.results.folder import file_stem
from abrlab.testbed.results.tables import TIDY_TABLES, Row, tidy_rows, write_csv


def export_figure(figure: Figure, title: str, folder: Path, taken: set[str]) -> None:
    """As PDF, SVG and PNG, under a name that is not yet `taken`."""
    stem = wanted = file_stem(title.lower().replace(".", "-"))
    while stem in taken:
        stem = f"{wanted}-{len(taken)}" if stem == wanted else f"{stem}-"
    taken.add(stem)
    figure.set_layout_engine("none")  # It was laid out for the page; once is enough.
    save_figure(figure, folder / stem, ("pdf", "svg", "png"))


def export_cdf(comparison: Comparison, title: str, folder: Path) -> None:
    """A replay's own plot, as cdf.png and cdf.pdf."""
    with drawing():
        arm_looks = looks(list(grouped(comparison.trials, comparison.factors)))
        figure = cdf(comparison.arms, arm_looks, "qoe", "QoE", "trace")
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
