"""dash.js, Shaka, ffmpeg and GStreamer as they come, on both manifests, with audio, and from an origin."""

import re
import subprocess

import pytest
from origins import nginx
from served import need_program, served, write_video_cell

HEIGHTS = (240, 360, 480, 720)
ORIGIN_HEIGHTS = (72, 108, 144)
SECONDS = 3
CLIMB = """
from abrlab import Policy

class Climb(Policy):
    def choose(self, seen):
        return seen.segment
"""
START = {
    "dashjs": """
      const player = dashjs.MediaPlayer().create();
      const cmcd = { enabled: true, version, mode: inHeaders ? "headers" : "query" };
      player.updateSettings({ streaming: { cmcd, utcSynchronization: { enabled: false } } });
      player.initialize(video, url, true);""",
    "shaka": """
      const player = new shaka.Player();
      await player.attach(video);
      player.configure({ cmcd: { enabled: true, version, useHeaders: inHeaders } });
      await player.load(url);
      await video.play();""",
}
PLAY = """async ([url, version, inHeaders]) => {
  const video = document.body.appendChild(Object.assign(document.createElement("video"), { muted: true }));
  await new Promise(async (resolve, reject) => {
    Object.assign(video, { onended: resolve, onerror: reject });
    // On a slow CPU, dash.js may seek to the end as it gets there. The element then never fires `ended`.
    video.onseeking = () => video.duration - video.currentTime < 0.02 && resolve();
    setTimeout(reject, 60_000, "the video never ended");
    START
  });
  return [video.currentTime, video.videoHeight, video.webkitAudioDecodedByteCount];
}"""
both_manifests = pytest.mark.parametrize("manifest", ["steered", "manifest"])


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("players")
    (folder / "climb.py").write_text(CLIMB)
    with served(write_video_cell(folder, {"policy": "climb.py:Climb"}, duration=f"{SECONDS}s")) as server:
        yield server
        server.end()


def check_newest_viewer(server, manifest, estimated):
    viewer = server.state()["viewers"][-1]
    assert viewer["policy"] == ("climb.py:Climb" if manifest == "steered" else "player")
    assert viewer["estimated"] == estimated
    assert viewer["segments"] == SECONDS


def output_of(*command):
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, stdin=subprocess.DEVNULL)
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


@pytest.mark.parametrize(
    ("player", "manifest", "version", "in_headers"),
    [
        ("dashjs", "steered", 2, True),
        ("dashjs", "manifest", 2, False),
        ("shaka", "steered", 2, False),
        ("shaka", "manifest", 1, True),
    ],
)
def test_a_browser_player_of_another_origin(server, page, scripts, player, manifest, version, in_headers):
    page.goto(server.address.replace("127.0.0.1", "localhost") + "healthz")
    page.add_script_tag(path=scripts[player])
    url = f"{server.address}stream/a/{manifest}.mpd"
    played_s, height, audio_bytes = page.evaluate(
        PLAY.replace("START", START[player]), [url, version, in_headers]
    )
    assert played_s == pytest.approx(SECONDS, abs=0.1)
    assert height in (HEIGHTS[1:SECONDS] if manifest == "steered" else HEIGHTS)
    assert audio_bytes > 0
    check_newest_viewer(server, manifest, estimated=False)


def decoded_by_ffmpeg(url):
    """Each picture's height, and the number of audio frames."""
    filters = ("-vf", "showinfo", "-af", "ashowinfo")
    said = output_of(need_program("ffmpeg"), "-xerror", "-i", url, *filters, "-f", "null", "-")
    return [int(height) for height in re.findall(r" s:\d+x(\d+) ", said)], said.count("nb_samples:")


@both_manifests
def test_ffmpeg(server, manifest):
    heights, sounds = decoded_by_ffmpeg(f"{server.address}stream/a/{manifest}.mpd")
    expected = HEIGHTS[:SECONDS] if manifest == "steered" else HEIGHTS[-1:] * SECONDS
    assert heights == [height for height in expected for _ in range(30)]
    assert sounds > 40 * SECONDS
    check_newest_viewer(server, manifest, estimated=True)


@both_manifests
def test_gstreamer(server, manifest):
    # Only one fakesink may talk. Its lines go by the signal deep-notify, which GLib does not emit twice at
    # once: when two sinks' threads meet there, one's line is lost and the other's is printed again.
    sinks = ("video-sink=fakesink name=video silent=false", "audio-sink=checksumsink")
    url = f"{server.address}stream/a/{manifest}.mpd"
    said = output_of(need_program("gst-launch-1.0"), "-v", "playbin", f"uri={url}", *sinks)
    frames, height = [], None
    for line in re.findall(r"last-message = (.*\(video:sink\).*)", said):
        if caps := re.search(r"type: caps.*height\W+int\W+(\d+)", line):
            height = int(caps[1])
        elif line.startswith("chain"):
            frames.append((float(re.search(r"pts: 0:00:([\d.]+)", line)[1]), height))
    assert [at_s for at_s, _ in frames] == pytest.approx([n / 30 for n in range(30 * SECONDS)], abs=1e-3)
    heights = [height for _, height in frames]
    by_segment = HEIGHTS[:SECONDS] if manifest == "steered" else heights[::30]
    assert heights == [height for height in by_segment for _ in range(30)]
    assert set(heights) <= set(HEIGHTS)
    sound_s = [float(at_s) for at_s in re.findall(r"(?m)^0:00:([\d.]+) [0-9a-f]{40}$", said)]
    assert sound_s == pytest.approx([n / 48_000 for n in range(0, 48_000 * SECONDS, 1024)], abs=1e-3)
    check_newest_viewer(server, manifest, estimated=True)


def test_each_track_ends_where_the_manifest_does(server):
    home = server.new_viewer()
    for path in (f"steered/{SECONDS}.m4s", f"video/0/{SECONDS}.m4s", f"audio/{SECONDS + 1}.m4s"):
        reply = server.ask(home + path)
        assert (reply.status, reply.headers["Access-Control-Allow-Origin"]) == (404, "*")


def package_with_ffmpeg(folder, rungs):
    options = f"{rungs} -map 1 -seg_duration 1 -adaptation_sets".split()
    output_of(need_program("ffmpeg"), *options, "id=0,streams=v id=1,streams=a", folder / "film.mpd")


def package_with_shaka(folder, rungs):
    """Its default: one file for each track, with an index."""
    packager = need_program("packager")
    output_of(need_program("ffmpeg"), *f"{rungs} -map 1".split(), folder / "all.mp4")
    tracks = [f"in={folder}/all.mp4,stream={n},output={folder}/{n}.mp4" for n in range(SECONDS + 1)]
    output_of(packager, *tracks, "--segment_duration", "1", "--mpd_output", folder / "film.mpd")


@pytest.fixture(scope="module", params=[package_with_ffmpeg, package_with_shaka])
def before_nginx(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("origin")
    rungs = f"-f lavfi -i testsrc2=s=320x180:r=10:d={SECONDS} -f lavfi -i sine=d={SECONDS}"
    for rung, height in enumerate(ORIGIN_HEIGHTS):
        rungs += f" -map 0 -s:v:{rung} {height * 16 // 9}x{height} -b:v:{rung} {height * height * 10}"
    request.param(folder, f"{rungs} -g 10 -sc_threshold 0")
    (folder / "climb.py").write_text(CLIMB)
    with nginx(need_program("nginx"), folder) as url:
        scenario = write_video_cell(folder, {"policy": "climb.py:Climb"}, media={"origin": f"{url}film.mpd"})
        with served(scenario, ABRLAB_CACHE=str(folder / "cache")) as server:
            yield server
            server.end()


@pytest.mark.parametrize("player", START)
def test_a_browser_player_is_steered_through_an_origin_s_rungs(before_nginx, page, scripts, player):
    page.goto(f"{before_nginx.address}healthz")
    page.add_script_tag(path=scripts[player])
    url = f"{before_nginx.address}stream/a/steered.mpd"
    played_s, height, audio_bytes = page.evaluate(PLAY.replace("START", START[player]), [url, 2, False])
    assert played_s == pytest.approx(SECONDS, abs=0.1)
    assert height in ORIGIN_HEIGHTS[1:]
    assert audio_bytes > 0
    check_newest_viewer(before_nginx, "steered", estimated=False)


def test_ffmpeg_is_steered_through_an_origin_s_rungs(before_nginx):
    heights, sounds = decoded_by_ffmpeg(f"{before_nginx.address}stream/a/steered.mpd")
    assert heights == [height for height in ORIGIN_HEIGHTS for _ in range(10)]
    assert sounds > 40 * SECONDS
    check_newest_viewer(before_nginx, "steered", estimated=True)
