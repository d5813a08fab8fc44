"""A run of a scenario as a job: checking and fingerprinting it here, and running it in a worker."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, NamedTuple

from abrlab.controller.plugins import Plugin, is_class_name
from abrlab.errors import InputError
from abrlab.media.ladder import Ladder
from abrlab.media.origin.urls import Url
from abrlab.progress import Progress, no_progress
from abrlab.storage import fingerprint, write_json
from abrlab.testbed.engines.engine import RunOptions
from abrlab.testbed.experiments.inputs import Fingerprints, Input, Keys, plugin_inputs
from abrlab.testbed.experiments.jobs import SUMMARY_FILE, Job
from abrlab.testbed.runner import find_engine, run_engine
from abrlab.testbed.scenario.build import CellBuilder
from abrlab.testbed.scenario.content import open_contents, steered_ladders
from abrlab.testbed.scenario.experiment import Experiment
from abrlab.testbed.scenario.load import scenario_from_dict
from abrlab.testbed.scenario.schema import Scenario, without_origin_credentials
from abrlab.testbed.scenario.values import plugin_parts


class _Videos(NamedTuple):
    """A scenario's videos. Workers on `sim` need only their ladders."""

    ladders: dict[str, Ladder]
    """By group."""
    as_json: list[Any]
    """Each distinct ladder once, with the names of its groups."""
    digest: str
    warnings: list[str]


class RunJobs:
    """Makes the jobs for many scenarios, and opens each video only once.

    With `summary_only`, a job stores the run's figures without its viewers or tables, which is quicker.
    """

    def __init__(
        self, engine: str = "sim", encoding: Progress = no_progress, *, summary_only: bool = False
    ) -> None:
        self._engine, self._encoding, self._summary_only = find_engine(engine), encoding, summary_only
        self._fingerprints = Fingerprints()
        self._videos: dict[str, _Videos] = {}

    def job(self, scenario: Scenario, name: str = "") -> Job:
        """It raises `InputError` for a bad scenario. For another seed, use `job._replace(seed=...)`."""
        self._engine.check(scenario)
        parts = CellBuilder(scenario)
        videos = self._videos_of(scenario)
        parts.cell(videos.ladders)
        _check_loadable(parts.plugins)
        inputs = self._fingerprints.of_inputs(find_inputs(scenario, parts.plugins))
        data = scenario.resolved()
        public = without_origin_credentials(data)
        how = {"engine": self._engine.name, "summary_only": self._summary_only}
        digest = fingerprint(
            public | {"folder": None, "seed": None},  # A project can move and keep its runs.
            how,
            videos.digest,
            _origins(scenario),
            [one.digest for one in inputs],
            self._fingerprints.of_code(parts.plugins.values()),
        )
        arguments = how | {"source": scenario._source, "ladders": videos.as_json, "warnings": videos.warnings}
        return Job(
            name or scenario.name,
            f"{__name__}:{run_task.__name__}",
            arguments | {"scenario": data},
            inputs,
            digest,
            scenario.folder,
            scenario.seed,
            arguments | {"scenario": public, "as_written": public},
        )

    def _videos_of(self, scenario: Scenario) -> _Videos:
        wanted = [(c.name, c.media, c.max_height, c.audio) for c in scenario.video_clients]
        key = fingerprint(scenario.folder, scenario.media, wanted, scenario.qoe.model)
        if key not in self._videos:
            contents = open_contents(scenario, self._encoding)
            ladders = steered_ladders(contents)
            as_json = [
                (
                    [name for name in ladders if ladders[name] is one],
                    [getattr(one, field.name) for field in fields(one)],
                )
                for one in {id(ladder): ladder for ladder in ladders.values()}.values()
            ]
            warnings = dict.fromkeys(text for content in contents.values() for text in content.warnings)
            self._videos[key] = _Videos(ladders, as_json, fingerprint(as_json), list(warnings))
        return self._videos[key]


def find_inputs(scenario: Scenario, plugins: Mapping[str, Plugin[Any]]) -> Iterator[Input]:
    """The files that the scenario names, other than its video."""
    traces: list[tuple[Keys, str | None]] = [(["training_traces"], scenario.training_traces)]
    if scenario.backhaul:
        traces.append((["backhaul", "trace"], scenario.backhaul.trace))
    for number, clients in enumerate(scenario.clients):
        traces.append((["clients", number, "trace"], clients.trace))
        for key, name in clients.player_files.items():
            yield Input(
                ["scenario", "clients", number, key], str(scenario.path(name)), is_page=key == "player"
            )
    for keys, path in traces:
        if path:
            yield Input(["scenario", *keys], str(scenario.path(path)), of_traces=True)
    places = [(*_place(scenario, key), plugin) for key, plugin in plugins.items()]
    yield from plugin_inputs(places, Path(scenario.folder))


def _place(scenario: Scenario, key: str) -> tuple[Keys, object]:
    """From a plugin's dotted key, the keys to it in a job's arguments, and what is written there."""
    section, _, rest = key.partition(".")
    if section != "clients":
        return ["scenario", section, rest], getattr(getattr(scenario, section), rest)
    group, _, last = rest.rpartition(".")
    number = [clients.name for clients in scenario.clients].index(group)
    return ["scenario", section, number, last], getattr(scenario.clients[number], last)


def _origins(scenario: Scenario) -> list[str]:
    """Their URLs, without passwords, which could be guessed from a fingerprint."""
    videos = (clients.media or scenario.media for clients in scenario.video_clients)
    return [Url.parse(video.origin).whole for video in videos if video.origin]


def _check_loadable(plugins: Mapping[str, Plugin[Any]]) -> None:
    for key, plugin in plugins.items():
        if is_class_name(plugin.name):
            raise InputError(
                f"{key}: a sweep's workers are other processes, which cannot see {plugin.name}; put it in a "
                f'file (in a notebook, with %%writefile), and name it "file.py:{plugin.cls.__name__}"'
            )


def run_task(arguments: Mapping[str, Any], seed: int, out: Path) -> Collection[Plugin[Any]]:
    """Runs in a worker. On a cluster, `scenario` names copies of the files that `as_written` names."""
    scenario = scenario_from_dict(arguments["scenario"] | {"seed": seed})
    scenario._source = arguments["source"]
    remote, summary_only = "as_written" in arguments, arguments["summary_only"]
    ladders: dict[str, Ladder] = {}
    for names, values in arguments["ladders"]:
        ladders |= dict.fromkeys(names, Ladder(*_tuples(values)))
    experiment = Experiment(scenario, ladders=ladders if remote or arguments["engine"] == "sim" else None)
    for warning in arguments["warnings"]:
        experiment.cell.warn(warning)
    if remote:
        _restore_names(experiment, scenario_from_dict(arguments["as_written"] | {"seed": seed}))
    engine = find_engine(arguments["engine"])(experiment, RunOptions(None if summary_only else out))
    summary = run_engine(engine).summary
    if summary_only:
        write_json(out / SUMMARY_FILE, summary | {"clients": [], "background": []})
    return experiment.plugins.values()


def _restore_names(experiment: Experiment, as_written: Scenario) -> None:
    """Have the result name files and plugins as the user did."""
    experiment.scenario = as_written
    cell, policies = experiment.cell, experiment.access_point.policies
    cell.scheduler = plugin_parts(as_written.access_point.scheduler)[0]
    for clients in as_written.video_clients:
        name = cell.policies[clients.name] = plugin_parts(clients.policy)[0]
        policies[clients.name] = replace(policies[clients.name], name=name)


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value
