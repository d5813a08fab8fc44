"""The dashboard, in a real Chromium."""

import pytest
from served import served, write_video_cell
from small_cells import fixed, wait_for

from abrlab.server.web.npm import DASHJS

HTML = """<img src=x onerror="window.hacked=1">'/%&amp;</script>"""


@pytest.fixture(scope="module")
def server(tmp_path_factory, scripts):
    group = {"name": HTML, "policy": fixed(0), "buffer": "2s"}
    with served(
        write_video_cell(tmp_path_factory.mktemp("page"), group, name=HTML, duration="600s")
    ) as server:
        yield server
        server.end()


def wait_for_heights(page, *heights):
    shown = "[...document.querySelectorAll('video')].map((video) => video.videoHeight).join()"
    page.wait_for_function(f"{shown} === '{','.join(map(str, heights))}'")


def test_names_stay_text_and_the_page_fits_a_phone(server, page, expect):
    page.set_viewport_size({"width": 320, "height": 700})
    page.goto(server.address)
    expect(page.locator("tr.own")).to_contain_text(f"{HTML}-")
    expect(page.locator("h1")).to_have_text(f"abrlab {HTML}")
    expect(page.locator("legend")).to_have_text(HTML)
    assert page.evaluate("[document.images.length, window.hacked]") == [0, None]
    assert page.evaluate("document.documentElement.scrollWidth") <= 320
    page.get_by_role("button", name="Stop").click()
    expect(page.locator("tr.own")).to_have_count(0)


def test_the_controls_work_by_keyboard(server, page, expect):
    page.goto(server.address)
    wait_for_heights(page, 240)
    page.locator("#scheduler").focus()
    for key in ("ArrowDown", "Tab", "Space", "Tab", "ArrowDown", "Tab", "ArrowDown", "ArrowDown"):
        page.keyboard.press(key)
    wait_for_heights(page, 360)
    wait_for(lambda: server.state()["groups"][0]["profile"] == "noisy")
    state = server.state()
    assert (state["scheduler"], state["load"]) == ("fifo", True)
    expect(page.locator("#emulated-viewers tr")).to_contain_text("fixed (rung=1)")
    for what, body in (("policy", {"group": HTML, "policy": "fixed (rung=0)"}), ("load", {"load": "off"})):
        assert server.change(what, **body).status == 200
    expect(page.locator("#groups select").first).to_have_value("fixed (rung=0)")
    expect(page.locator("#emulated-viewers tr")).to_have_count(0)


def test_two_policies_play_side_by_side(server, page, expect):
    page.goto(server.address)
    page.select_option("[name=mode]", "pair")
    page.select_option("[name=left]", "fixed (rung=2)")
    page.select_option("[name=right]", "fixed (rung=1)")
    page.get_by_role("button", name="Play").press("Enter")
    wait_for_heights(page, 480, 360)
    expect(page.locator("figcaption strong")).to_have_text(["fixed (rung=2)", "fixed (rung=1)"])


def test_a_pause_and_a_seek_are_no_long_stall(server, page):
    page.goto(server.address)
    video = "document.querySelector('video')"
    page.wait_for_function(f"{video}?.currentTime > 0.5")
    page.evaluate(f"{video}.pause()")
    name = page.locator("tr.own [data-part=name]").inner_text()

    def viewer():
        return next(viewer for viewer in server.state()["viewers"] if viewer["name"] == name)

    wait_for(lambda: viewer()["status"] == "paused")
    before_s = viewer()["stall_s"]
    page.wait_for_timeout(2500)
    page.evaluate(f"{video}.currentTime = 400; {video}.play()")
    page.wait_for_function(f"{video}.currentTime > 400.5")
    assert viewer()["stall_s"] - before_s < 1.5


@pytest.mark.parametrize("cdn", ["intact", "tampered", "down"])
def test_without_a_local_copy_only_an_intact_one_from_the_cdn_plays(server, page, expect, scripts, cdn):
    page.route("**/dash.all.min.js", lambda route: route.fulfill(status=404, body="npm is not installed"))
    body = scripts["dashjs"].read_bytes() + (b";" if cdn == "tampered" else b"")
    reply = {"body": body, "content_type": "text/javascript", "headers": {"Access-Control-Allow-Origin": "*"}}
    page.route(DASHJS.cdn_url, lambda route: route.abort() if cdn == "down" else route.fulfill(**reply))
    page.goto(server.address)
    if cdn == "intact":
        wait_for_heights(page, 240)
    else:
        expect(page.locator("#stage-note")).to_contain_text("no local copy (npm is not installed), and https")
