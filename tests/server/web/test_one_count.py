"""The pages report their probe's figures, so the picture, the table and the results agree."""

import re

import pytest
from served import served, write_video_cell
from small_cells import fixed, wait_for

VIDEO = "document.querySelector('video')"
PLAY = """async () => {
  const { MeasuredPlayer } = await import("/web/player.js");
  const video = document.body.appendChild(Object.assign(document.createElement("video"), { muted: true }));
  window.measured = new MeasuredPlayer(video, "/stream/a/steered.mpd", 2);
}"""


def only_viewer(server):
    wait_for(lambda: server.state()["viewers"])
    (viewer,) = server.state()["viewers"]
    return viewer


def test_the_state_the_metrics_and_the_result_have_the_probe_s_stalls(tmp_path, page, scripts):
    with served(write_video_cell(tmp_path, {"rate": "450kbit", "policy": fixed(1)}, duration="4s")) as server:
        page.goto(f"{server.address}healthz")
        page.add_script_tag(path=scripts["dashjs"])
        page.evaluate(PLAY)
        wait_for(lambda: only_viewer(server)["status"] == "ended")
        count, seconds = page.evaluate("[measured.probe.stallCount, measured.probe.stalledS]")
        viewer, metrics = only_viewer(server), server.ask("/metrics").text
        (result,) = server.end()["clients"]
    assert count >= 2
    assert (viewer["stall_count"], viewer["stall_s"]) == (count, pytest.approx(seconds, abs=0.01))
    assert float(re.search(r"abrlab_stall_seconds_total\S+ (\S+)", metrics)[1]) == pytest.approx(seconds)
    slow_start_s = max(result["startup_seconds"] - 5, 0)
    assert result["stall_seconds"] - slow_start_s == pytest.approx(seconds)
    assert (result["measured_by"], result["segments"], result["finished"]) == ("browser", 4, True)
    assert result["qoe"] == pytest.approx(viewer["qoe"], abs=0.05)


@pytest.mark.parametrize("is_stuck", [False, True], ids=["slow CPU", "stuck seeking"])
def test_play_ends_with_no_stall(tmp_path, page, is_stuck):
    with served(write_video_cell(tmp_path, {"policy": fixed(0), "buffer": "8s"}, duration="4s")) as server:
        page.goto(f"{server.address}play")
        page.wait_for_function(f"{VIDEO}.buffered.length && {VIDEO}.buffered.end(0) > 2")
        if is_stuck:  # As dash.js leaves the element in about half of its endings on a busy machine.
            page.wait_for_function(f"{VIDEO}.currentTime > 3.4")
            stuck = "{ currentTime: { value: 3.999999 }, seeking: { value: true }, ended: { value: false } }"
            page.evaluate(f"{VIDEO}.pause(); void Object.defineProperties({VIDEO}, {stuck})")
        else:
            page.context.new_cdp_session(page).send("Emulation.setCPUThrottlingRate", {"rate": 6})
        page.get_by_text("The video has ended").wait_for()
        wait_for(lambda: only_viewer(server)["status"] == "ended")
        assert only_viewer(server)["stall_count"] == 0
        (result,) = server.end()["clients"]
    assert (result["finished"], result["segments"]) == (True, 4)


def test_a_page_that_was_offline_until_dashjs_gave_up_goes_on_as_the_same_viewer(tmp_path, page):
    with served(write_video_cell(tmp_path, {"policy": fixed(0), "buffer": "2s"}, duration="60s")) as server:
        manifests = []
        page.on("request", lambda request: ".mpd" in request.url and manifests.append(request.url))
        page.goto(f"{server.address}play")
        page.wait_for_function(f"{VIDEO}.currentTime > 1")
        page.context.set_offline(True)
        page.wait_for_timeout(7000)
        stopped_s = page.evaluate(f"{VIDEO}.currentTime")
        page.context.set_offline(False)
        page.wait_for_function(f"{VIDEO}.currentTime > {stopped_s + 1}")
        assert page.evaluate(f"{VIDEO}.played.start(0)") == pytest.approx(stopped_s, abs=0.3)
        page.goto("about:blank")
        wait_for(lambda: not server.state()["viewers"])
        (result,) = server.end()["clients"]
    assert (len(manifests), result["gave_up"], result["timeouts"]) == (2, False, 0)
    assert result["stall_seconds"] > 4
    assert result["segments"] == pytest.approx(result["playing_seconds"], abs=1.5)
