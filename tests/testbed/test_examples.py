import json
import shlex
import tomllib
from pathlib import Path

import jsonschema
import pytest
from served import need_browser, need_script
from typer.testing import CliRunner

import abrlab
from abrlab.server.web.npm import DASHJS
from abrlab.testbed.cli.main import build_app
from abrlab.testbed.examples import catalogue
from abrlab.testbed.experiments.grid import Grid, parse_vary
from abrlab.testbed.traces.read import read_traces

SCHEMA = json.loads((Path(__file__).parents[2] / "docs" / "scenario.schema.json").read_text())


def invoke(*arguments):
    return CliRunner().invoke(build_app(), arguments, catch_exceptions=False).stdout


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", [name for name in catalogue.EXAMPLES if name != "dashjs-rule"])
def test_an_example_runs_and_so_do_the_arms_of_its_sweeps(name):
    invoke("init", name)
    file = Path(f"{name}.toml")
    jsonschema.validate(tomllib.loads(file.read_text()), SCHEMA)
    summary = abrlab.run(file).summary
    assert summary["qoe"] > 0
    assert not any("buffers long" in warning for warning in summary["warnings"])
    sweeps = [shlex.split(line) for line in catalogue.commands(name) if line.startswith("abrlab sweep")]
    assert sweeps
    for words in sweeps:
        assert words[2] == file.name
        vary = parse_vary(words[place + 1] for place, word in enumerate(words) if word == "--vary")
        *_, last = Grid([file], vary).points()
        brief = {"duration": "3s", "clients.start": None, "clients.stop": None}
        assert abrlab.run(last.scenario, overrides=brief).summary["status"] == "complete"


def test_the_dashjs_recipe_passes_and_then_fails_when_the_rule_gets_worse(cli):
    need_browser(), need_script(DASHJS.fetch)
    invoke("init", "dashjs-rule")
    jsonschema.validate(tomllib.loads(Path("dashjs-rule.toml").read_text()), SCHEMA)
    _, *words = shlex.split(catalogue.commands("dashjs-rule")[0])
    vary = words.index("--vary") + 1
    for point in Grid([Path(words[1])], parse_vary([words[vary]])).points():
        assert read_traces(Path(point.scenario.clients[0].trace))[0].duration_s == 30
    words[vary] = "clients.trace=steady.csv"
    brief = [*words, "--set", "duration=8s", "--json"]
    assert [rule["met"] for rule in json.loads(cli(*brief).stdout)["requirements"]] == [True, True]
    rule = Path("my_rule.js")
    rule.write_text(rule.read_text().replace("SAFETY = 0.8", "SAFETY = 3"))
    assert "NOT MET: rebuffer_ratio<2%" in cli(*brief, status=3).stderr


def test_the_starters_winner_holds_in_a_longer_run():
    invoke("init")

    def qoe(policy, **longer):
        runs = (
            abrlab.run("starter.toml", seed=s, overrides={"clients.policy": policy} | longer) for s in (1, 2)
        )
        return sum(run.summary["qoe"] for run in runs)

    policies = ("planner", "robust-mpc", "bola")
    long = {policy: qoe(policy, duration="300s") for policy in policies}
    assert long[max(policies, key=qoe)] > 0.995 * max(long.values())


def test_every_example_is_listed_and_the_plugin_is_short():
    assert {path.stem for path in Path(catalogue.__file__).parent.glob("*.toml")} == set(catalogue.EXAMPLES)
    assert len(catalogue.text_of(catalogue.PLUGIN_FILE).splitlines()) <= 15
    with pytest.raises(abrlab.InputError, match=r"flash-crowd +A flash crowd"):
        invoke("init", "crowd")


def test_init_overwrites_nothing():
    Path("my_policy.py").write_text("mine")
    invoke("init")
    Path("starter.toml").write_text("mine")
    with pytest.raises(abrlab.InputError, match="already exists"):
        invoke("init")
    assert [path.read_text() for path in Path().iterdir()] == ["mine", "mine"]


def test_the_published_schema_is_current_and_catches_mistakes():
    assert json.loads(invoke("schema")) == SCHEMA, "abrlab schema > docs/scenario.schema.json"
    jsonschema.validate({"clients": [{"rate": "1mbit"}]}, SCHEMA)
    for wrong in ({"rat": "1mbit"}, {"count": "2"}):
        with pytest.raises(jsonschema.ValidationError):
            jsonschema.validate({"clients": [wrong]}, SCHEMA)
