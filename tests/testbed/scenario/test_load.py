import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from small_cells import TABLE, cell_data, write_movie

from abrlab import InputError
from abrlab.testbed.scenario.clients import Clients
from abrlab.testbed.scenario.experiment import Experiment
from abrlab.testbed.scenario.load import load_scenario, parse_settings, scenario_from_dict
from abrlab.testbed.scenario.schema import Scenario

CAFE = """\
# A café.
duration = "1 min"
[media]
sizes = "movie.json"
[access_point]
channels = 1
[[clients]]
name = "near"
count = 2
policy = { name = "bola", gamma_p = 4 }
rate = "20 Mbps"
netem = "delay 20ms loss 1%"
[[clients]]
name = "far.away"
policy = "buffer"
rate = "1234567bit"
"""


@pytest.fixture
def cafe(tmp_path):
    write_movie(tmp_path)
    (tmp_path / "cafe.toml").write_text(CAFE)
    return tmp_path / "cafe.toml"


def changed(cafe, *texts):
    return load_scenario(cafe, parse_settings(texts))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows_reads_like_a_clean_one(cafe, encoding):
    clean = load_scenario(cafe)
    cafe.write_bytes(CAFE.replace("\n", "\r\n").encode(encoding))
    assert load_scenario(cafe) == clean


@pytest.mark.parametrize(("word", "encoding"), [("кафе", "cp1251"), ("喫茶店", "cp932")])
def test_another_code_page_passes_in_a_comment_and_is_refused_in_a_name(cafe, word, encoding):
    clean = load_scenario(cafe)
    cafe.write_bytes(CAFE.replace("café", word).encode(encoding))
    assert load_scenario(cafe) == clean
    cafe.write_bytes(CAFE.replace("café", "").replace("near", word).encode(encoding))
    with pytest.raises(InputError, match="Save the file as UTF-8"):
        load_scenario(cafe)


def test_the_resolved_scenario_loads_back_from_anywhere(cafe, tmp_path_factory):
    copy = tmp_path_factory.mktemp("elsewhere") / "scenario.json"
    copy.write_text(json.dumps(load_scenario(cafe).resolved()))
    assert load_scenario(copy).resolved() == load_scenario(cafe).resolved()
    assert Experiment(load_scenario(copy)).cell.groups[1].mean_goodputs_bps == (1234567,)


def test_set_reaches_every_group_or_one(cafe):
    near, far = changed(
        cafe, "clients.policy=rate", "clients.far.away.count=8", "clients.near.buffer=5s"
    ).clients
    assert [(g.policy, g.count, g.buffer) for g in (near, far)] == [("rate", 2, 5.0), ("rate", 8, None)]


def test_set_reaches_a_plugins_parameters(cafe):
    far = changed(cafe, "clients.far.away.policy.cushion_s=3").clients[1]
    assert far.policy == {"name": "buffer", "cushion_s": 3}


def test_set_replaces_a_conflicting_key_and_removes_an_empty_one(cafe):
    scenario = changed(cafe, "clients.trace=2024", "access_point.channels=")
    assert (scenario.clients[0].trace, scenario.clients[0].rate, scenario.access_point.channels) == (
        "2024",
        None,
        None,
    )


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("durration=5s", "unknown key 'durration'; did you mean 'duration'"),
        ("access_point.chanels=2", "access_point: unknown key 'chanels'; did you mean 'channels'"),
        ("clients.naer.count=2", "no group or key is named 'naer'; did you mean 'near'"),
        ("clients.near.rtae=1mbit", "clients.near: unknown key 'rtae'; did you mean 'rate'"),
        ("duration=60", "duration: 60 needs a unit"),
        ("clients.near.count=-1", "clients.near.count = -1: it must be greater than or equal to 0"),
        ("clients.near.count=true", "it must be a whole number"),
        ("clients.near.count=1000000000", "past the limit of 10,000"),
        ("clients.rate=0mbit", "above zero"),
        ("clients.near.rate=", "clients.near: it has no link"),
        ("clients.near.netem=reorder 5%", "clients.near.netem: netem's 'reorder' is not modelled"),
        ("clients.near.policy=bolla", "clients.near.policy: there is no policy 'bolla'; did you mean 'bola'"),
        ("clients.near.policy=offline", "only `abrlab replay`"),
        ("clients.near.policy=gone.py:X", "gone.py: cannot be read"),
        ("clients.near.profile=wlaking", "did you mean 'walking'"),
        ("clients.near.buffer=100ms", "clients.near.buffer: 0.1 s cannot hold a segment"),
        ("clients.near.start=2min", "the run is over by then"),
        ("clients.near.trace=gone.log", "clients.near.trace: .*gone.log: no such file"),
        ("clients.name=twin", "2 groups are named 'twin'"),
        ("clients.far.away.name=near-1", "2 viewers are named 'near-1'"),
        ("access_point.peak_power=0.5", "below every power of 'near'"),
        ("qoe.model=vmaf", "needs scores"),
        ("version=3", "Upgrade abrlab"),
    ],
)
def test_a_mistake_names_the_file_the_key_and_the_remedy(cafe, setting, message):
    with pytest.raises(InputError, match=f"cafe.toml: .*{message}"):
        Experiment(changed(cafe, setting))


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("duration = 60s", 'in "quotes"'),
        ("duration = \u201c60s\u201d", "straight quotes"),
        ('training_traces = "C:\\Users"', "Write paths with /"),
    ],
)
def test_a_syntax_error_names_its_line(cafe, line, hint):
    cafe.write_text(f"seed = 1\n{line}\n")
    with pytest.raises(InputError, match=f"line 2.*{hint}"):
        load_scenario(cafe)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"success": [[0.5, 1.2], [0.4, 0.5]]}, r"success\[0\]\[1\] = 1.2"),
        ({"success": [[0.5, 0.6], [0.4]]}, r"success\[1\] = \[0.4\], but it must be a list of 2"),
        ({"success": [[0.5, 0.6]]}, "one for each rung"),
        ({"transitions": [[0.9, 0.2], [0.3, 0.7]]}, r"transitions\[0\] sums to 1.1"),
        ({"transitions": [[0.9, 0.1], [0.3, 0.7]]}, r"success\[0\]\[0\] = 0.5, but it must be a list of 2"),
        ({"play_slots": 21}, "does not fit"),
    ],
)
def test_a_wrong_table_names_the_client_and_the_cell(tmp_path, change, message):
    with pytest.raises(InputError, match=f"clients.a.table: .*{message}"):
        scenario_from_dict(cell_data(tmp_path, {"table": TABLE | change}))


def test_a_cell_has_one_kind_of_link(tmp_path):
    with pytest.raises(InputError, match="mix table and byte links"):
        scenario_from_dict(cell_data(tmp_path, [{"table": TABLE}, {"name": "b"}]))


KEYS = [
    *Scenario.model_fields,
    *(f"clients.{key}" for key in Clients.model_fields),
    *(f"clients.table.{key}" for key in TABLE),
    *("access_point.slot", "access_point.scheduler", "media.bitrates", "qoe.model", "clients.policy.name"),
]
VALUES = st.recursive(
    st.integers()
    | st.floats()
    | st.booleans()
    | st.text(max_size=5)
    | st.sampled_from(["1s", "5mbit", "loss 1"]),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["name", "power", "x"]), inner)
    ),
    max_leaves=5,
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz")


@settings(max_examples=400)
@given(
    group=st.sampled_from([{}, {"table": TABLE}]),
    overrides=st.dictionaries(st.sampled_from(KEYS), VALUES, max_size=2),
)
def test_any_values_give_a_scenario_or_our_error(folder, group, overrides):
    try:
        scenario = scenario_from_dict(cell_data(folder, group), folder, overrides)
    except InputError:
        return
    assert scenario_from_dict(scenario.resolved()).clients[0].name == scenario.clients[0].name


@settings(max_examples=300)
@given(start=st.integers(0, len(CAFE)), length=st.integers(0, 20), junk=st.binary(max_size=6))
def test_any_damage_to_a_file_gives_a_scenario_or_our_error(folder, start, length, junk):
    (folder / "f.toml").write_bytes(CAFE.encode()[:start] + junk + CAFE.encode()[start + length :])
    try:
        scenario = load_scenario(folder / "f.toml")
    except InputError:
        return
    assert scenario.clients
