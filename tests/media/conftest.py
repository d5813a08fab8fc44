import re
import shutil
import subprocess
from itertools import groupby
from pathlib import Path

import pytest
from imageio_ffmpeg import get_ffmpeg_exe
from origins import Origin
from packaged import package


class Ffmpeg:
    """Makes the tests' videos, and judges what abrlab serves by decoding it."""

    def run(self, options, *more, folder=None, data=b""):
        command = [get_ffmpeg_exe(), "-hide_banner", "-nostats", "-y", *options.split(), *map(str, more)]
        done = subprocess.run(command, cwd=folder, input=data, capture_output=True, timeout=120)
        assert done.returncode == 0, done.stderr
        return done

    def clip(self, path, picture="size=160x90:rate=10:duration=2.4", options="", sound_s=None):
        sound = f"-f lavfi -i sine=duration={sound_s}" if sound_s else ""
        self.run(f"-f lavfi -i testsrc2={picture} {sound} {options}", f"file:{path}")
        return path

    def frames(self, data):
        """The time and height of each picture. Any decoding error fails the test."""
        options = "-loglevel level+info -i pipe:0 -map 0:v -vf showinfo -fps_mode passthrough -f null -"
        log = self.run(options, data=data).stderr.decode()
        assert "[error]" not in log, log
        return [(float(at), int(height)) for at, height in re.findall(r"pts_time:(\S+).* s:\d+x(\d+)", log)]

    def heights(self, data):
        """Each stretch of pictures of one height, with its length."""
        return [(height, len(list(run))) for height, run in groupby(h for _, h in self.frames(data))]

    def sound(self, data):
        """When each audio packet begins and ends, in seconds."""
        listing = self.run("-i pipe:0 -map 0:a -c copy -f framecrc -", data=data).stdout.decode()
        rate = int(re.search(r"#tb 0: 1/(\d+)", listing)[1])
        starts = re.findall(r"(?m)^0, *(-?\d+),", listing)
        return [(int(start) / rate, (int(start) + 1024) / rate) for start in starts]


@pytest.fixture(scope="session")
def ffmpeg():
    return Ffmpeg()


@pytest.fixture(scope="session")
def clip(ffmpeg, tmp_path_factory):
    """2.4 s of picture, with sound that lasts longer."""
    return ffmpeg.clip(tmp_path_factory.mktemp("clip") / "clip.mp4", sound_s=2.9)


@pytest.fixture(scope="session")
def footage():
    path = Path("/usr/lib/python3/dist-packages/imageio/resources/images/cockatoo.mp4")
    if not path.exists():
        pytest.skip("real footage comes with Debian's python3-imageio; install it")
    return path


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """The folder of encodes in a cache that starts empty."""
    monkeypatch.setenv("ABRLAB_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache" / "media"


@pytest.fixture(scope="session")
def packaged(ffmpeg, clip, tmp_path_factory):
    """The folder of the clip in that form, made once."""
    folders = {}

    def folder(form):
        if form not in folders:
            folders[form] = package(ffmpeg, clip, tmp_path_factory.mktemp("dash"), form).parent
        return folders[form]

    return folder


@pytest.fixture
def form():
    return "numbers on a timeline"


@pytest.fixture
def origin(packaged, form, tmp_path, cache, monkeypatch):
    """A server with the clip as `a.mpd`. Its faults are tried again without a pause."""
    monkeypatch.setattr("abrlab.media.origin.client._BACKOFF_S", (0.0,))
    monkeypatch.setattr("abrlab.media.origin.fetcher._COOLDOWN_S", 0.0)
    with Origin(shutil.copytree(packaged(form), tmp_path / "www")) as server:
        yield server
