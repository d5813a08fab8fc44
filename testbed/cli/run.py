"""`abrlab run` and `abrlab demo`, and the display of a run's progress and results on the terminal."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING, Annotated, Any

import typer

from abrlab.testbed.cli.common import (
    JsonOption,
    RequireOption,
    ScenarioArgument,
    SetOption,
    announce_results,
    enforce,
    json_only,
    notice,
    print_json,
    print_table,
    progress_bar,
    warn,
)
from abrlab.units import format_rate

if TYPE_CHECKING:
    from abrlab.testbed.engines.engine import Engine

_MAX_ROWS = 30


def run(
    scenario: ScenarioArgument,
    engine: Annotated[
        str,
        typer.Option(
            metavar="live|sim|packet",
            help="live streams over HTTP in real time, sim simulates as fast as it can, and packet uses real "
            "TCP between network namespaces.",
        ),
    ] = "live",
    seed: Annotated[int | None, typer.Option(help="The random seed. Default: the scenario's.")] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="Where to store the results. If it is already used, a number is appended. "
            "Default: results/NAME.",
        ),
    ] = None,
    keep_media: Annotated[
        bool, typer.Option("--keep-media", help="Store the video that each emulated player received.")
    ] = False,
    settings: SetOption = None,
    as_json: JsonOption = False,
    rules: RequireOption = None,
) -> None:
    """Run one experiment, print its QoE and store its results."""
    from abrlab.testbed.engines.engine import RunOptions
    from abrlab.testbed.experiments.requirements import Requirement
    from abrlab.testbed.results.folder import file_stem
    from abrlab.testbed.runner import Interrupted, find_engine, run_engine
    from abrlab.testbed.scenario.experiment import Experiment
    from abrlab.testbed.scenario.load import load_scenario, parse_settings

    engine_class, requirements = find_engine(engine), list(map(Requirement.parse, rules or ()))
    loaded = load_scenario(scenario, parse_settings(settings) | ({} if seed is None else {"seed": seed}))
    engine_class.check(loaded)
    for requirement in requirements:
        requirement.check_before([loaded], engine)
    out = out or Path("results", file_stem(loaded.name))
    with json_only(as_json):
        with progress_bar("Encoding") as progress:
            experiment = Experiment(loaded, progress)
        try:
            with watching(loaded.name) as watch:
                result = run_engine(engine_class(experiment, RunOptions(out, keep_media, watch)))
        except Interrupted as interrupted:
            result = interrupted.result
    if as_json:
        outcomes = [requirement.outcome([result.summary]) for requirement in requirements]
        print_json(result.summary | ({"requirements": outcomes} if outcomes else {}))
    else:
        print_summary(result.summary)
    warn(result.summary["warnings"])
    if result.summary["partial"]:
        notice(f"Interrupted. The results so far are in {result.folder}, marked partial.")
        raise typer.Exit(130)
    announce_results(result.folder or out)
    enforce(requirements, [result.summary])


def demo(
    out: Annotated[
        Path,
        typer.Option(
            metavar="DIR", help="Where to store the results. If it is already used, a number is appended."
        ),
    ] = Path("results", "demo"),
    as_json: JsonOption = False,
) -> None:
    """Stream one crowded, lossy cell live under three controllers, compare them and write a report."""
    from abrlab.storage import new_folder
    from abrlab.testbed.demo import ARMS, stream_together
    from abrlab.testbed.report.html import write_report
    from abrlab.testbed.results.tables import figure_table
    from abrlab.testbed.scenario.experiment import Experiment

    with progress_bar("Encoding the test video (first run only)") as progress:
        experiments = [Experiment(arm.scenario(), progress) for arm in ARMS]
    with progress_bar("Computing the policies") as progress:
        for done, experiment in enumerate(experiments):
            progress(done, len(experiments))
            experiment.prepare()
        progress(1, 1)
    out = new_folder(out)
    folders = [out / arm.policy for arm in ARMS]
    cell = f"{len(experiments[0].viewers)} viewers on one fading, lossy channel"
    notice(f"Streaming over HTTP to {cell}, under three controllers at once.")
    with watching("Streaming") as watch:
        results = stream_together(dict(zip(folders, experiments, strict=True)), watch)
    summaries = [result.summary for result in results]
    warn(f"{summary['name']}: {warning}" for summary in summaries for warning in summary["warnings"])
    if any(summary["partial"] for summary in summaries):
        notice(f"Interrupted. The results so far are in {out}, marked partial.")
        raise typer.Exit(130)
    report = write_report(folders, out / "report.html")
    if as_json:
        print_json({"report": str(report), "runs": summaries})
        return
    header, cells = figure_table(summaries)
    print_table(
        f"{cell}: means per viewer, QoE {experiments[0].qoe_model.name}",
        ["policy + scheduler", "", *header],
        [[summary["name"], arm.role, *row] for arm, summary, row in zip(ARMS, summaries, cells, strict=True)],
        names=2,
    )
    print(f"The report is {report}\nNext: `abrlab init` writes a scenario of your own.")


@contextmanager
def watching(label: str) -> Iterator[Callable[["Engine"], None]]:
    """Show a progress bar with the viewers' buffer levels. Yields the callback for `RunOptions.watch`."""
    state = ""
    with progress_bar(label, lambda: state) as progress:

        def watch(engine: "Engine") -> None:
            nonlocal state
            now_s, total_s = engine.recorder.now_s, engine.experiment.planned_s
            buffers_s = [station.client.player.buffer_s(now_s) for station in engine.recorder.following]
            if buffers_s:
                state = (
                    f"mean buffer {fmean(buffers_s):.1f} s, {buffers_s.count(0)} of {len(buffers_s)} empty"
                )
            progress(now_s, max(total_s, now_s * 1.01))

        yield watch
        state = ""
        progress(1, 1)


def print_summary(summary: Mapping[str, Any]) -> None:
    from abrlab.testbed.results.tables import COLUMNS, REBUFFER_COLUMN, TIMEOUT_COLUMNS, figure_table

    rows = _table_rows(
        summary["clients"], [key for key, _ in (COLUMNS | REBUFFER_COLUMN | TIMEOUT_COLUMNS).values()]
    )
    title = (
        f"{summary['name']}: {summary['duration_seconds']:.4g} s on {summary['engine']}, "
        f"{summary['scheduler']}, seed {summary['seed']}"
    )
    if rows:
        header, cells = figure_table([*rows, summary])
        names = [*([row["name"], row["policy"]] for row in rows), ["mean", ""]]
        lines = [[*name, *row] for name, row in zip(names, cells, strict=True)]
        print_table(title, ["viewer", "policy", *header], lines, names=2)
    if background := summary.get("background"):
        print_table(
            "other traffic" if rows else title,
            ["client", "traffic", "kbit/s", "airtime s"],
            [
                [
                    row["name"],
                    row["traffic"],
                    f"{row['mean_rate_kbps']:,.0f}",
                    f"{row['airtime_seconds']:.1f}",
                ]
                for row in _table_rows(background, ("mean_rate_kbps", "airtime_seconds"))
            ],
            names=2,
        )
    facts = [
        f"worst QoE {summary['worst_qoe']:.3f}",
        f"fairness {summary['fairness']:.3f}",
        f"mean power {summary['mean_power']:.3f}",
    ]
    if abs(summary["time_weighted_qoe"] - summary["qoe"]) >= 5e-4:
        facts.insert(0, f"QoE by time watched {summary['time_weighted_qoe']:.3f}")
    if "qoe_weights" in summary:
        facts.append(f"{summary['unplayed_seconds']:.1f} s per viewer left unplayed")
        facts.append(f"stall penalty {summary['qoe_weights']['stall_penalty']:.4g}")
    for key, words in (
        ("cost_per_slot", "cost per slot {:.4f}"),
        ("predicted_cost_per_slot", "predicted {:.4f}"),
        ("bound_cost_per_slot", "lower bound {:.4f}"),
        ("late_p99_ms", "slot lateness {:.1f} ms at p99"),
    ):
        if summary.get(key) is not None:
            facts.append(words.format(summary[key]))
    print(", ".join(facts) if rows else "No client watched video, so there is no QoE.")
    if summary["timeouts"] or summary["gave_up"]:
        print(
            f"In all, {summary['timeouts']:,} requests timed out, and {summary['gave_up']:,} of "
            f"{len(summary['clients']):,} players gave up."
        )
    if abandoned := summary.get("abandoned_downloads"):
        wasted_mb = summary["wasted_bytes"] / 1e6
        print(f"A viewer abandoned {abandoned:,.1f} downloads on average, which wasted {wasted_mb:,.2f} MB.")
    for link in summary.get("wifi", [])[:_MAX_ROWS]:
        mcs = "on average" if link["mcs"] is None else f"at MCS {link['mcs']}"
        rate = format_rate(1000 * link["mean_rate_kbps"])
        print(f"{link['group']}: with all the airtime, 802.11{link['standard']} carries {rate} {mcs}")


def _table_rows(clients: list[dict[str, Any]], keys: Sequence[str]) -> list[dict[str, Any]]:
    """One row for each client, or, if there are too many, one row of means for each group."""
    from abrlab.testbed.results.tables import by_group

    if len(clients) <= _MAX_ROWS:
        return clients
    groups = by_group(clients, keys).items()
    return [means | {"name": f"{name} (mean of {means['clients']})"} for name, means in groups][:_MAX_ROWS]
