import json
import resource
import signal
import subprocess
import sys
from contextlib import suppress
from time import sleep

import psutil
import pytest

from abrlab.errors import InputError
from abrlab.media.encode import encoded_content, export_encode
from abrlab.media.ladder import EncodeSettings
from abrlab.media.manifest import open_manifest
from abrlab.progress import no_progress

pytestmark = pytest.mark.usefixtures("cache")
SMALL = ("--bitrates", "20kbit, 0.2 Mbps")


def start(tmp_path, *arguments):
    command = [sys.executable, "-m", "abrlab", "encode", *map(str, arguments)]
    return subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def finished(cache):
    return [entry for entry in cache.iterdir() if not entry.name.startswith(".")]


def test_the_folder_is_standard_dash_and_reads_back_with_its_scores(cli, ffmpeg, clip, tmp_path):
    done = cli("encode", clip, "--out", "my dash", *SMALL, "--segment-duration", "2s", "--vmaf", "--json")
    summary = json.loads(done.stdout)
    assert "Encoding: 100%" in done.stderr
    assert list(summary) == ["manifest", "duration_seconds", "segments", "audio", "rungs", "warnings"]
    assert summary["warnings"] == []
    assert list(summary["rungs"][0]) == ["bitrate_kbps", "measured_kbps", "height", "bytes", "vmaf"]
    ladder = open_manifest(tmp_path / summary["manifest"]).ladder
    assert (ladder.bitrates_bps, ladder.durations_s) == ((20e3, 200e3), (2.0, 0.4))
    assert all(0 < low < high - 5 and high > 90 for low, high in ladder.vmaf)
    files = sorted((tmp_path / "my dash/video/1").glob("*.m4s"))
    assert [sizes[1] for sizes in ladder.sizes_bytes] == [file.stat().st_size for file in files]
    (tmp_path / "link").write_text("0 5\n9 5\n")
    replayed = cli("replay", "--traces=link", "--sizes=my dash", "--policy=fixed", "--qoe=vmaf", "--json")
    assert json.loads(replayed.stdout)["traces"][0]["bytes"] == ladder.sizes(0)[1] + ladder.sizes(1)[0]
    played = ffmpeg.run("-i manifest.mpd -map 0:v:1 -map 0:a -f framecrc -", folder=tmp_path / "my dash")
    assert played.stdout.count(b"\n0,") == 24
    assert played.stdout.count(b"\n1,") > 100


def test_a_source_that_is_cut_short_is_warned_of_each_time(cli, ffmpeg, clip, tmp_path):
    ffmpeg.run("-i", clip, "-c", "copy", "whole.mkv", folder=tmp_path)
    whole = (tmp_path / "whole.mkv").read_bytes()
    (tmp_path / "cut.mkv").write_bytes(whole[: len(whole) * 2 // 3])
    assert "cut.mkv: the file is damaged" in cli("encode", "cut.mkv", "--out", "a", *SMALL).stderr
    (cached,) = encoded_content(tmp_path / "cut.mkv", EncodeSettings((20e3, 200e3))).warnings
    assert "the file is damaged" in cached


def test_nothing_of_the_user_s_is_overwritten(cli, clip, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    assert "manifest.mpd" in cli("encode", clip, "--out", ".", *SMALL).stdout
    export_encode(clip, EncodeSettings((20e3, 200e3)), tmp_path, no_progress)  # this encode is there already
    manifest = (tmp_path / "manifest.mpd").read_text()
    for out, message in ((".", "does not overwrite"), ("notes.txt/dash", "is not a folder")):
        with pytest.raises(InputError, match=message):
            export_encode(clip, EncodeSettings(), tmp_path / out, no_progress)
    assert (tmp_path / "notes.txt").read_text() == "mine"
    assert (tmp_path / "manifest.mpd").read_text() == manifest


def test_a_wrong_option_is_named(cli, clip, tmp_path):
    assert (
        "--bitrates: '300' needs a unit" in cli("encode", clip, "--out=a", "--bitrates=300", status=2).stderr
    )
    assert not (tmp_path / "a").exists()


def test_two_processes_share_one_encode(clip, cache, tmp_path):
    both = [start(tmp_path, clip, "--out", name, *SMALL) for name in "ab"]
    notices = [process.communicate()[1] for process in both]
    assert [process.returncode for process in both] == [0, 0]
    assert sum("Encoding" in each for each in notices) == len(finished(cache)) == 1
    assert open_manifest(tmp_path / "a").ladder == open_manifest(tmp_path / "b").ladder


def test_a_failed_write_leaves_nothing_that_looks_finished(cli, clip, cache, tmp_path):
    def fail_past_20_kb():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    arguments = ("encode", clip, "--out=a", "--bitrates=400kbit")
    assert "cannot write" in cli(*arguments, status=1, preexec_fn=fail_past_20_kb).stderr
    assert not [entry for entry in cache.iterdir() if entry.is_dir()]
    encoded_content(clip, EncodeSettings((400e3,)))
    assert "cannot write a" in cli(*arguments, status=1, preexec_fn=fail_past_20_kb).stderr
    assert not (tmp_path / "a").exists()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux passes SIGKILL on to a child")
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_encode_leaves_no_ffmpeg_and_no_entry(clip, cache, tmp_path, stop):
    with start(tmp_path, clip, "--out=a", "--vmaf") as process:
        encoder = None
        while encoder is None:
            assert process.poll() is None
            sleep(0.002)
            with suppress(psutil.Error):
                children = psutil.Process(process.pid).children()
                encoder = next((child for child in children if "-progress" in child.cmdline()), None)
                if encoder:
                    encoder.suspend()  # so that it cannot end by itself
        process.send_signal(stop)
        assert "Traceback" not in process.communicate()[1]
    with suppress(psutil.NoSuchProcess):
        for _ in range(1000):
            if encoder.status() == psutil.STATUS_ZOMBIE:
                break
            sleep(0.01)
        else:
            encoder.kill()
            pytest.fail("ffmpeg outlived abrlab")
    assert process.returncode != 0
    assert not finished(cache)
    assert not (tmp_path / "a").exists()
