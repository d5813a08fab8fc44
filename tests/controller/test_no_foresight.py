"""No plugin learns when a viewer will leave, and no built-in one acts on viewers that have not arrived."""

import dataclasses
from copy import deepcopy
from random import Random

import onnx.parser
import pytest
from small_cells import TABLE, small_cell, write_movie

import abrlab
from abrlab.controller.plugins import POLICIES, SCHEDULERS

CHANGE_S = 6.0
"""The scenarios that are compared differ only from this time on."""
LATER = "6s"
POWERS = [{"power": 0.3, "netem": "rate 2mbit"}, {"power": 1.0}]
PAIRS = [
    *((policy, "round-robin") for policy in POLICIES.built_in),
    *(("bola", scheduler) for scheduler in SCHEDULERS.built_in if scheduler != "round-robin"),
    *((policy, "priced-index") for policy in ("planner", "threshold", "index")),
    ("index", "lookahead"),
    ("index", "whittle"),
    ("nova", "nova"),
    ("avis", "avis"),
    ("robust-mpc", "minerva"),
]
OTHER_POLICIES = ["planner", "threshold", "index", "nova", "avis", "bola"]
NETWORK = """
<ir_version: 8, opset_import: ["" : 13]>
first_four (float[25] x) => (float[4] scores) <int64[1] start = {0}, int64[1] end = {4}> {
    scores = Slice(x, start, end)
}
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("foresight")
    write_movie(folder, segments=12)
    (folder / "other").mkdir()
    write_movie(folder / "other", segments=6, segment_ms=2000, kbps=(100, 500, 3000, 9000))
    (folder / "training").mkdir()
    for first_s in (1, 3):  # Links with outages, from which the planner learns caution.
        rows = [f"{first_s + 4 * n} {4.6 if n % 2 else 0.02}\n" for n in range(20)]
        (folder / "training" / f"{first_s}.txt").write_text("".join(["0 4.6\n", *rows]))
    onnx.save(onnx.parser.parse_model(NETWORK), folder / "m.onnx")
    return folder


def named(policy):
    return {"name": "onnx", "model": "m.onnx"} if policy == "onnx" else policy


def history(folder, cell):
    """All that was seen at each decision before `CHANGE_S`, and what the viewer had been sent by then."""
    cell = deepcopy(cell)
    run = abrlab.start(small_cell(folder, cell.pop("clients"), cell.pop("access_point"), **cell))
    seen = []
    while (decision := run.advance()) and decision.seen.now_s < CHANGE_S - 1e-6:
        viewer = decision.viewer
        # Table links are solved together, so a model that counts for nobody yet can change the rounding.
        prices = {key: f"{getattr(decision.seen, key):.9g}" for key in ("airtime_price", "power_price")}
        state = viewer.name, viewer.rung, viewer.power_level, viewer.delivered_bytes, viewer.energy
        seen.append((*state, decision.seen._replace(ladder=None, **prices)))
    return seen


def drawn_cell(draw, policy, scheduler, options):
    link = {"rate": f"{draw.choice([3, 5, 8])}mbit", "profile": "walking", "buffer": "6s"}
    if "table" in options:
        link = {"table": TABLE}
    elif "budget" in options:
        link["power_levels"] = POWERS
    clients = [link | {"policy": named(policy), "count": 1 if "alone" in options else 3}]
    cell = {"seed": draw.randrange(1000), "duration": "9s", "access_point": {"scheduler": scheduler}}
    cell["qoe"] = {"stall_penalty": 4.3}  # Left out, it would follow the highest ladder in the scenario.
    if "channels" in options:
        cell["access_point"]["channels"] = 1
    if "budget" in options:
        cell["access_point"]["power_budget"] = 0.3
    if "training" in options:
        cell["training_traces"] = "training"
    if "traffic" in options:
        clients += [link | {"name": kind, "player": kind} for kind in ("bulk", "web")]
    if "late start" in options:
        clients[0]["start"] = "1s"
    return cell | {"clients": clients}


def futures(draw, cell):
    """The cell, changed in several ways after `CHANGE_S`."""
    first, *others = cell["clients"]
    later = first | {"name": "later", "start": LATER, "count": 4}
    if "table" in first:
        unlike = {"table": TABLE | {"success": [[0.2, 0.9], [0.1, 0.7]]}, "weight": 2.0}
        policies = OTHER_POLICIES[1:]
    else:
        unlike = {"media": {"sizes": "other/movie.json"}, "buffer": "20s", "rate": "1mbit"}
        unlike["netem"], policies = "delay 80ms", OTHER_POLICIES
    yield cell | {"duration": "700s", "clients": [first | {"stop": "7s"}, *others, later]}
    for policy in draw.sample(policies, 2):
        changed = later | unlike | {"policy": policy, "count": draw.choice([1, 9]), "start": "7s"}
        if draw.random() < 0.5:
            changed["arrivals"] = {"every": "0.3s", "stay": "2s"}
        yield cell | {"clients": [changed, first, *others]}


@pytest.mark.parametrize(("policy", "scheduler"), PAIRS)
def test_a_change_in_later_arrivals_departures_or_the_duration_changes_no_earlier_decision(
    folder, policy, scheduler
):
    draw = Random(f"{policy}/{scheduler}")
    kinds = [
        {"channels", "alone", "training"},
        {"channels", "budget", "traffic"},
        {"channels", "late start"},
        {"budget"},
    ]
    if policy not in ("planner", "onnx"):
        kinds.append({"table", "channels", "budget"})
    for options in kinds:
        cell = drawn_cell(draw, policy, scheduler, options)
        expected = history(folder, cell)
        assert len(expected) > 3
        for changed in futures(draw, cell):
            assert history(folder, changed) == expected, changed


def test_many_later_groups_do_not_make_the_planners_plan_coarser(folder, monkeypatch):
    first = {"policy": "planner", "rate": "2mbit", "profile": "walking", "buffer": "7s"}
    later = [first | {"name": f"g{n}", "start": LATER, "netem": f"delay {300 + n}ms"} for n in range(9)]
    cell = {"duration": "9s", "access_point": {}, "clients": [first]}
    assert history(folder, cell | {"clients": [first, *later]}) == history(folder, cell)


def test_arrivals_within_a_group_do_not_depend_on_how_many_more_will_come(folder):
    def seen(count):
        group = {"policy": "planner", "count": count, "arrivals": {"every": "3s", "stay": "100s"}}
        access_point = {"scheduler": "priced-index", "channels": 6}
        return history(folder, {"duration": "60s", "access_point": access_point, "clients": [group]})

    assert seen(6) == seen(50) != []


def test_nothing_that_a_plugin_is_given_depends_on_departures_or_the_duration(folder):
    def plain(value):
        if dataclasses.is_dataclass(value):
            return {field.name: plain(getattr(value, field.name)) for field in dataclasses.fields(value)}
        if isinstance(value, Random):
            return value.getstate()
        if isinstance(value, abrlab.Qoe):
            return vars(value)
        return [plain(item) for item in value] if isinstance(value, list | tuple) else value

    def given(duration, stop, stay):
        found = []

        class Spy(abrlab.Policy):
            def start(self, cell, viewer):
                found.append(plain((cell, viewer)))

            def choose(self, seen):
                return 0

        visitors = {"name": "b", "count": 2, "start": "3s", "arrivals": {"every": "5s", "stay": stay}}
        scenario = small_cell(folder, [{"stop": stop}, visitors], duration=duration)
        result = abrlab.run(scenario, overrides={"clients.policy": Spy})
        return found[0][0] | {"policies": None}, found[0][1], result.summary["warnings"]

    *short, warnings = given("3.05s", "2s", "1s")
    assert short == list(given("40s", "30s", "9s")[:2])
    assert short[1]["group"]["stop_s"] is None
    assert any("nobody arrives in time" in warning for warning in warnings)
