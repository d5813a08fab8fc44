"""The controls and /metrics, over HTTP, on one running `abrlab serve`."""

import json
from urllib.parse import quote

import pytest
from prometheus_client.parser import text_string_to_metric_families
from served import served
from small_cells import fixed, wait_for, write_cell

ODD = '<b>"x"\\/%2F{y} é'
PLUGINS = """
from abrlab import Policy

class Fussy(Policy):
    def prepare(self, cell, group):
        if group.name == "a":
            raise ValueError("no table for this group")

    def start(self, cell, viewer):
        if viewer.group.name == "b":
            raise ValueError("no seat for this viewer")

    def choose(self, seen):
        return 1
"""
FAULTY = """
from abrlab import Policy, Scheduler

class _Top(Policy):
    def choose(self, seen):
        return 3

class Choose(_Top):
    "It divides by zero."
    def choose(self, seen):
        return 1 / 0

class NoSuchRung(_Top):
    def choose(self, seen):
        return 99

class Start(_Top):
    def start(self, cell, viewer):
        1 / 0

class Abandon(_Top):
    def abandon(self, seen, download):
        1 / 0

class Rank(Scheduler):
    def rank(self, waiting, now_s):
        1 / 0

class RanksTwice(Scheduler):
    def rank(self, waiting, now_s):
        return [None]
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("controls")
    (folder / "own.py").write_text(PLUGINS)
    (folder / "other.py").write_text("open('loaded', 'w')")
    (folder / "faulty.py").write_text(FAULTY)
    (folder / "script.py").write_text("import abrlab as a\nclass Tried(a.Policy): ...\nopen('loaded', 'w')")
    (folder / "unparsable.py").write_bytes(b"class \xff(")
    return folder


@pytest.fixture(scope="module")
def server(folder):
    groups = [
        {"name": "a", "policy": fixed(0)},
        {"name": "b", "policy": fixed(0)},
        {"name": "by-buffer", "policy": "buffer", "buffer": "20s"},
        {"name": "slow", "policy": fixed(1), "rate": "3mbit"},
        {"name": "swapped", "policy": fixed(1)},
        {"name": ODD, "policy": "own.py:Fussy"},
    ]
    with served(write_cell(folder, [{"count": 0, "rate": "100mbit"} | group for group in groups])) as server:
        yield server
        server.end(plugins_failed=True)


def metrics(server):
    families = text_string_to_metric_families(server.ask("/metrics").text)
    return {(sample.name, *sample.labels.values()): sample.value for f in families for sample in f.samples}


def test_a_policy_swap_reaches_those_present_but_not_a_pair(server):
    viewer = server.new_viewer()
    manifests = json.loads(
        server.change("pair", group="a", left="fixed (rung=1)", right="fixed (rung=2)").body
    )
    viewers = [viewer, *(server.new_viewer(manifest=path) for path in manifests["manifests"])]
    assert [server.rung(home, 0) for home in viewers] == [0, 1, 2]
    assert server.change("policy", group="a", policy="fixed (rung=3)").status == 200
    assert [server.rung(home, 1) for home in viewers] == [3, 1, 2]
    assert server.rung(viewer, 0) == 0  # A retry keeps its rung.
    assert server.change("policy", group="a", policy="fixed (rung=0)").status == 200


def test_a_profile_costs_airtime_and_a_pair_meets_the_same_losses(server):
    def airtimes_s():
        reply = server.change("pair", group="slow", left="fixed (rung=1)", right="fixed (rung=1)")
        viewers = [server.new_viewer(manifest=path) for path in json.loads(reply.body)["manifests"]]
        for home in viewers:
            server.rung(home, 0)
        return [server.viewer(home)["airtime_s"] for home in viewers]

    assert server.change("profile", group="slow", profile="noisy").status == 200
    left_s, right_s = airtimes_s()
    assert left_s == right_s > 0.255
    assert server.change("profile", group="slow", profile="scenario").status == 200
    assert airtimes_s() == pytest.approx([0.25, 0.25], abs=1e-3)


@pytest.mark.parametrize(
    ("group", "cause"), [("a", "no table for this group"), ("b", "no seat for this viewer")]
)
def test_a_swap_that_fails_says_why_and_changes_nothing(server, group, cause):
    viewer = server.new_viewer(group)
    server.rung(viewer, 0)
    reply = server.change("policy", group=group, policy="own.py:Fussy")
    assert (reply.status, cause in reply.text) == (409, True)
    assert server.rung(viewer, 1) == 0
    assert {"name": group, "policy": "fixed (rung=0)", "profile": "scenario"} in server.state()["groups"]


def test_files_beside_the_scenario_are_offered_without_being_run(server, folder):
    setup = json.loads(server.ask("/api/setup").body)
    policies = {name.partition(":")[2] for name in setup["policies"] if ":" in name}
    assert policies == {"Fussy", "Choose", "NoSuchRung", "Start", "Abandon", "Tried"}
    assert [name for name in setup["schedulers"] if ":" in name] == ["faulty.py:Rank", "faulty.py:RanksTwice"]
    assert setup["policies"]["faulty.py:Choose"] == "It divides by zero."
    assert not (folder / "loaded").exists()


@pytest.mark.parametrize("name", ["Choose", "NoSuchRung", "Start", "Rank", "RanksTwice"])
def test_a_swap_that_fails_later_is_undone(server, name):
    what, body = ("scheduler", {}) if "Rank" in name else ("policy", {"group": "swapped"})
    before = server.state()
    assert server.change(what, **body, **{what: f"faulty.py:{name}"}).status == 200
    viewer = server.new_viewer("swapped")
    assert server.rung(viewer, 0) == 1
    after = server.state()
    assert (after["groups"], after["scheduler"]) == (before["groups"], before["scheduler"])
    assert f"{what} 'faulty.py:{name}' ra" in after["last_failure"]["message"].replace("returned", "raised")
    server.ask(f"{viewer}leave", "POST")


@pytest.mark.parametrize("name", ["Choose", "Start"])
def test_a_side_of_a_pair_that_fails_gets_its_groups_policy(server, name):
    reply = server.change("pair", group="swapped", left=f"faulty.py:{name}", right="fixed (rung=2)")
    viewers = [server.new_viewer(manifest=path) for path in json.loads(reply.body)["manifests"]]
    assert [server.rung(home, 0) for home in viewers] == [1, 2]
    assert "now has its group's policy, fixed (rung=1)" in server.state()["last_failure"]["message"]
    for home in viewers:
        server.ask(f"{home}leave", "POST")


def test_a_failure_in_abandon_is_undone_and_recorded(tmp_path):
    (tmp_path / "faulty.py").write_text(FAULTY)
    with served(
        write_cell(tmp_path, {"abandon": True, "rate": "3mbit"}, duration="100s"), "--load"
    ) as server:
        wait_for(lambda: any(viewer["segments"] for viewer in server.state()["viewers"]))
        assert server.change("policy", group="a", policy="faulty.py:Abandon").status == 200
        wait_for(lambda: server.state()["last_failure"])
        segments = server.state()["viewers"][0]["segments"]
        wait_for(lambda: server.state()["viewers"][0]["segments"] > segments)
        summary = server.end(plugins_failed=True)
    assert "in abandon" in server.said
    assert [(swap["to"], "error" in swap) for swap in summary["swaps"]] == [
        ("faulty.py:Abandon", False),
        ("fixed", True),
    ]
    assert summary["clients"][0]["policy"] == "fixed, faulty.py:Abandon"


def test_only_loaded_plugins_can_be_chosen(server, folder):
    for name in ("other.py:Any", f"{folder}/other.py:Any", "os:system", "own.py:Other", "", "\udcff"):
        assert server.change("policy", group="a", policy=name).status == 400
        assert server.change("scheduler", scheduler=name).status == 400
        assert server.change("pair", group="a", left="bola", right=name).status == 400
    assert server.change("policy", group="a", policy={"name": "fixed", "rung": 1}).status == 400
    assert server.change("policy", group="a", policy="threshold", file="other.py").status == 400
    assert not (folder / "loaded").exists()


@pytest.mark.parametrize("body", [b"", b"[]", b"\xff", b"[" * 50_000, b'{"load": true}', b" " * 70_000])
def test_a_malformed_body_is_refused(server, body):
    assert server.ask("/api/load", "POST", body, {"Content-Type": "application/json"}).status in (400, 413)


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Origin": "http://evil.test"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Origin": "null"}, 403),
        ({"Sec-Fetch-Site": "cross-site"}, 403),
        ({"Host": "evil.test"}, 403),
        ({"Content-Type": "text/plain"}, 415),
    ],
)
def test_other_origins_and_hosts_change_nothing(server, headers, status):
    reply = server.change("scheduler", headers, scheduler="shortest-queue")
    assert (reply.status, reply.headers["Access-Control-Allow-Origin"]) == (status, None)
    assert server.state()["scheduler"] == "round-robin"


def test_the_page_serves_its_own_files_alone(server):
    assert server.ask("/web/app.js").status == 200
    for path in ("/web/routes.py", "/web/../hub.py", "/web/%2e%2e%2fhub.py", "/own.py"):
        assert server.ask(path).status == 404
    assert server.ask("/api/state", headers={"Host": "evil.test"}).status == 403


def test_there_is_no_load_without_emulated_clients(server):
    reply = server.change("load", load="on")
    assert (reply.status, "give a group a count" in reply.text) == (409, True)


def test_cmcd_steers_from_the_query_or_the_headers(server):
    viewer = server.new_viewer("by-buffer")
    assert server.rung(viewer, 0, "?CMCD=" + quote('bl=oops,sid="')) == 0
    assert server.viewer(viewer)["estimated"]
    assert server.rung(viewer, 1, "?CMCD=" + quote("bl=(19900;v 100;a),ot=v,v=2")) == 3
    reply = server.ask(f"{viewer}steered/2.m4s", headers={"CMCD-Request": "bl=500", "CMCD-Object": "ot=v"})
    assert reply.headers["Abrlab-Rung"] == "0"
    assert reply.headers["CMSD-Static"] == "br=300,d=1000,ot=v,sf=d,st=v"
    assert reply.headers["CMSD-Dynamic"].startswith('"abrlab";etp=')
    assert not server.viewer(viewer)["estimated"]


def test_metrics_keep_their_series_and_their_totals_as_viewers_leave(server):
    before = metrics(server)
    for _ in range(3):
        viewer = server.new_viewer(ODD)
        assert server.rung(viewer, 0) == 1
        assert metrics(server)["abrlab_viewers", ODD] == 1
        assert server.ask(f"{viewer}leave", "POST").status == 204
    after = metrics(server)
    assert after.keys() == before.keys()
    assert (after["abrlab_viewers", ODD], after["abrlab_joins_total", ODD]) == (0, 3)
    assert after["abrlab_delivered_bytes_total", ODD] == pytest.approx(3 * 750_000 / 8)
