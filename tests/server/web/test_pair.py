"""Two policies side by side, and what the pages do when something ends or fails, in a real Chromium."""

import json
import re

import pytest
from served import served, write_video_cell
from small_cells import fixed

FAULTY = """
from abrlab import Policy

class Choose(Policy):
    def choose(self, seen):
        return 1 / 0

class Prepare(Choose):
    def prepare(self, cell, group):
        raise ValueError("no table")
"""


@pytest.fixture(scope="module")
def server(tmp_path_factory, scripts):
    folder = tmp_path_factory.mktemp("pair")
    (folder / "faulty.py").write_text(FAULTY)
    with served(write_video_cell(folder, {"policy": fixed(0)}, duration="4s")) as server:
        yield server
        server.end(plugins_failed=True)


def play_pair(page, left, right):
    page.select_option("[name=mode]", "pair")
    page.select_option("[name=left]", left)
    page.select_option("[name=right]", right)
    page.get_by_role("button", name="Play").click()


def test_a_pair_ends_in_a_result_that_survives_a_reload(server, page, expect):
    page.goto(server.address)
    play_pair(page, "fixed (rung=0)", "fixed (rung=1)")
    expect(page.locator("#verdict")).to_contain_text("so far: QoE")
    page.reload()
    expect(page.locator("figcaption strong")).to_have_text(["fixed (rung=0)", "fixed (rung=1)"])
    expect(page.locator("#verdict")).to_have_text(re.compile(r"fixed \(rung=1\) wins by \d\.\d\d QoE"))
    expect(page.locator("#reason")).to_contain_text("on bitrate (750 kbit/s against 300 kbit/s)")
    expect(page.locator("tr.own")).to_have_count(0)
    result = page.inner_text("#comparison")
    page.reload()
    expect(page.get_by_role("button", name="Play")).to_be_enabled()
    assert (page.inner_text("#comparison"), page.locator("video").count()) == (result, 0)


def test_stop_cancels_a_pair_that_is_being_prepared(server, page, expect):
    held = []
    page.route("**/api/pair", lambda route: held.append(route))
    page.goto(server.address)
    play_pair(page, "rate", "bola")
    expect(page.locator("#stage-note")).to_contain_text("Preparing")
    page.get_by_role("button", name="Stop").click()
    with page.expect_response("**/api/pair"):
        held[0].continue_()
    page.wait_for_timeout(300)
    assert (page.locator("video").count(), page.inner_text("#stage-note")[:7]) == (0, "Stopped")


def test_the_page_says_why_a_choice_failed_and_does_not_keep_it(server, page, expect):
    page.goto(server.address)
    policy = page.locator("#groups select").first
    for name, cause in (("Prepare", "is unchanged"), ("Choose", "The policy of a is fixed (rung=0) again")):
        policy.select_option(f"faulty.py:{name}")
        expect(page.locator("#outcome.failed")).to_contain_text(cause)
        expect(policy).to_have_value("fixed (rung=0)")
    play_pair(page, "faulty.py:Prepare", "bola")
    expect(page.locator("#stage-note")).to_contain_text("no table")
    expect(page.locator("[name=mode]")).to_have_value("steered")
    play_pair(page, "faulty.py:Choose", "bola")
    expect(page.locator("#stage-note")).to_contain_text(re.compile("There is no result.*ZeroDivisionError"))


def test_beyond_loopback_the_controls_need_the_token_and_links_name_the_network(server, page, expect):
    beyond = {"can_control": False, "outside_origin": "http://192.0.2.7:8000"}
    page.route(
        "**/api/setup", lambda route: route.fulfill(json=json.loads(server.ask("/api/setup").body) | beyond)
    )
    page.goto(server.address)
    expect(page.locator("#no-token")).to_be_visible()
    for control in ("#scheduler", "#load", "#groups select >> nth=0", "option[value=pair]"):
        expect(page.locator(control)).to_be_disabled()
    expect(page.locator("#addresses a")).to_have_text("http://192.0.2.7:8000/play?group=a")


def test_an_ended_video_stays_ended_until_it_is_rewound(server, page, expect):
    page.goto(f"{server.address}play")
    expect(page.locator("#note")).to_have_text("The video has ended.")
    page.evaluate("document.querySelector('video').currentTime = 4")  # dash.js takes this back to 3.5.
    page.wait_for_timeout(500)
    assert page.evaluate("document.querySelector('video').currentTime") == 3.5
    assert (page.inner_text("#note"), server.state()["viewers"][-1]["status"]) == (
        "The video has ended.",
        "ended",
    )
    page.evaluate("document.querySelector('video').currentTime = 1")
    expect(page.locator("#note")).to_have_text("a · steered · 240p")
    expect(page.locator("#again")).to_be_hidden()
