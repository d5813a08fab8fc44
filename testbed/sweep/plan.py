"""From a grid to its runs, each named by a fingerprint of all that its result depends on."""

from collections.abc import Mapping
from dataclasses import fields
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from abrlab.controller.plugins import Plugin, is_class_name
from abrlab.credentials import without_credentials
from abrlab.errors import InputError
from abrlab.media.ladder import Ladder
from abrlab.media.origin.urls import Url
from abrlab.progress import Progress
from abrlab.storage import fingerprint
from abrlab.testbed.results.stored import run_folder
from abrlab.testbed.runner import find_engine
from abrlab.testbed.scenario.build import Parts
from abrlab.testbed.scenario.content import open_contents, steered_ladders
from abrlab.testbed.scenario.schema import Scenario, without_origin_credentials
from abrlab.testbed.sweep.dependencies import code_digest, reads_changed
from abrlab.testbed.sweep.grid import Grid, in_combination
from abrlab.testbed.sweep.inputs import Input, find_inputs, forget_digests

RunSpec = dict[str, Any]
"""A run as a worker gets it: plain JSON."""


class SweepRun(NamedTuple):
    """A combination that has been checked, on one seed."""

    label: str
    settings: dict[str, Any]
    seed: int
    digest: str
    """Of the combination."""
    unseeded: RunSpec

    @property
    def key(self) -> str:
        return fingerprint(self.digest, self.seed)

    def placed_in(self, out: Path) -> "SweepRun":
        """The run under another key if `out` holds a result for which a plugin read other data."""
        run = self
        while reads_changed(run_folder(out, run.key), Path(self.unseeded["scenario"]["folder"])):
            run = run._replace(digest=fingerprint(run.digest))
        return run

    def entry(self) -> dict[str, Any]:
        """Its line in `sweep.json`."""
        settings = without_credentials(self.settings)
        return {"scenario": self.label, "settings": settings, "seed": self.seed, "key": self.key}

    def spec(self) -> RunSpec:
        return self.unseeded | {"scenario": self.unseeded["scenario"] | {"seed": self.seed}}


def plan(grid: Grid, encoding: Progress) -> list[SweepRun]:
    """In grid order. A mistake in any combination shows here, before anything runs."""
    grid.check()
    engine = find_engine(grid.engine)
    points = list(grid.points())
    seeds = grid.seed_values(points[0])
    forget_digests()
    digest = cache(Input.digest)
    code_digests: dict[tuple[type, ...], str] = {}
    known: dict[str, tuple[dict[str, Ladder], list[Any], str, list[str]]] = {}

    def videos_of(scenario: Scenario) -> tuple[dict[str, Ladder], list[Any], str, list[str]]:
        """The ladders by group; each once as JSON, with its groups; their fingerprint; and warnings."""
        wishes = [(c.name, c.media, c.max_height, c.audio) for c in scenario.video_clients]
        key = fingerprint(scenario.folder, scenario.media, wishes, scenario.qoe.model)
        if key not in known:
            contents = open_contents(scenario, encoding)
            ladders = steered_ladders(contents)
            shipped = [
                (
                    [name for name in ladders if ladders[name] is one],
                    [getattr(one, field.name) for field in fields(one)],
                )
                for one in {id(ladder): ladder for ladder in ladders.values()}.values()
            ]
            warnings = [warning for content in contents.values() for warning in content.warnings]
            known[key] = ladders, shipped, fingerprint(shipped), list(dict.fromkeys(warnings))
        return known[key]

    runs = []
    for label, settings, scenario in points:
        try:
            engine.check(scenario)
            parts = Parts(scenario)
            ladders, shipped, ladder_digest, warnings = videos_of(scenario)
            parts.cell(ladders)
            _check_loadable(parts.plugins)
            inputs = [(one, digest(one._replace(keys=()))) for one in find_inputs(scenario, parts.plugins)]
        except InputError as error:
            raise in_combination(error, settings) from None
        data = scenario.resolved()
        classes = tuple(plugin.cls for plugin in parts.plugins.values())
        if classes not in code_digests:
            code_digests[classes] = code_digest(parts.plugins.values())
        files = [ladder_digest, *(found for _, found in inputs), code_digests[classes]]
        # Not the folder, so that a project can move and keep its runs.
        unplaced = without_origin_credentials(data) | {"folder": None, "seed": None}
        whole = fingerprint(grid.engine, unplaced, [*files, *_origins(scenario)])
        spec: RunSpec = {
            "scenario": data,
            "source": scenario._source,
            "engine": grid.engine,
            "ladders": shipped,
        }
        spec |= {"inputs": inputs, "warnings": warnings}
        runs += [SweepRun(label, settings, seed, whole, spec) for seed in seeds]
    return runs


def _origins(scenario: Scenario) -> list[str]:
    """With no password, which could be guessed from a fingerprint."""
    videos = (clients.media or scenario.media for clients in scenario.video_clients)
    return [Url.parse(video.origin).whole for video in videos if video.origin]


def _check_loadable(plugins: Mapping[str, Plugin[Any]]) -> None:
    for key, plugin in plugins.items():
        if is_class_name(plugin.name):
            raise InputError(
                f"{key}: a sweep's workers are other processes, which cannot see {plugin.name}; put it in a "
                f'file (in a notebook, with %%writefile), and name it "file.py:{plugin.cls.__name__}"'
            )
