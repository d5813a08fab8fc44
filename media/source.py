"""The video to encode, which is a user's file or the generated test video, and running ffmpeg on it."""

import ctypes
import hashlib
import os
import re
import signal
import stat
import subprocess
import sys
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from functools import cache
from pathlib import Path
from typing import Any

import ffmpeg

from abrlab.cache import CacheLease
from abrlab.errors import InputError, RunError
from abrlab.storage import fingerprint, write_whole

Stream = Any
"""A stream of ffmpeg-python, which has no type annotations."""

_HASHED_EACH_TIME_BYTES = 4 * 2**20
# Playlists read other files or hosts, which the cache key would not cover. The rest are text or images.
_NOT_VIDEO_FORMATS = re.compile(
    r"avisynth|concat|dash|hls|imf|lavfi|rtp|rtsp|sap|sdp|vapoursynth|tty|bin|xbin|adf|idf|image2|\w+_pipe"
)
_PLAYLIST_START = re.compile(rb"(\xef\xbb\xbf)?\s*(#EXTM3U|ffconcat|\[playlist\]|v=0|<\?xml|<MPD)")

_PR_SET_PDEATHSIG = 1
_KEPT_LINES = 2000
_PROGRESS = re.compile(r"out_time_us=(\d+)")
_OTHER_PROGRESS = re.compile(r"\w+=\s*\S*")
_ERROR = re.compile(r"\[(error|fatal)\]|\[warning\] corrupt decoded frame")
_WRITE_FAILURES = re.compile("No space left on device|Disk quota exceeded|File too large")


@dataclass(frozen=True)
class SourceVideo:
    path: Path | None
    """None for the generated video."""
    width: int
    height: int
    """As displayed: after rotation, and in square pixels."""
    frame_rate: Fraction
    duration_s: float
    """As the container states it, or 0. It may be wrong, so an encode's length does not depend on it."""
    has_audio: bool

    @property
    def name(self) -> str:
        return str(self.path or "the generated video")

    def video(self) -> Stream:
        if self.path:
            # A rebuilt filter graph would restart its timestamps, and `scale` handles a change of size.
            return _open(self.path, reinit_filter=0)["V:0"]
        pattern = (
            f"testsrc2=size={self.width}x{self.height}:rate={self.frame_rate}:duration={self.duration_s}"
        )
        return ffmpeg.input(pattern, format="lavfi")

    def audio(self) -> Stream:
        if self.path:
            return _open(self.path)["a:0"]
        return ffmpeg.input("sine=frequency=220:beep_factor=2:sample_rate=48000", format="lavfi")


GENERATED = SourceVideo(None, 1280, 720, Fraction(30), 30.0, has_audio=True)


def probe(path: Path) -> SourceVideo:
    """Decode one frame, and read its shape from the header that the `framecrc` format prints."""
    outcome = run_ffmpeg(_open(path)["V:0?"].output("pipe:1", format="framecrc", vframes=1).get_args())
    text = "\n".join(outcome.lines)
    if outcome.failed and (_PLAYLIST_START.match(_first_bytes(path)) or "Format not on whitelist" in text):
        raise InputError(
            f"{path}: this is a playlist, text or a still picture, not a video; "
            "name a video file, or use media.manifest for DASH content"
        )
    kinds = re.findall(r"(?m)^\[info\]   Stream #0:\d+\S*: (Video|Audio)(?!.*\(attached pic\))", text)
    if kinds and "Video" not in kinds:
        raise InputError(f"{path}: this file has sound but no video; name a video file")
    shape = re.search(
        r"#tb 0: (\d+)/(\d+).*?#dimensions 0: (\d+)x(\d+).*?#sar 0: (\d+)/(\d+).*?\n0,", text, re.S
    )
    if outcome.failed or not shape:
        raise undecodable(str(path), outcome.reason if outcome.failed else "it holds no frames")
    tick, per_second, width, height, wide, tall = map(int, shape.groups())
    if wide and tall:
        width = max(round(width * wide / tall), 1)
    clock = re.search(r"(?m)^\[info\]   Duration: (\d+):(\d+):([\d.]+)", text)
    duration_s = 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3]) if clock else 0.0
    return SourceVideo(path, width, height, Fraction(per_second, tick), duration_s, "Audio" in kinds)


def undecodable(name: str, reason: str) -> InputError:
    return InputError(f"{name}: ffmpeg cannot decode this as video ({reason}); name a whole video file")


def content_digest(path: Path) -> str:
    """A large file's digest is remembered until the file changes, so that a sweep reads it once."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path}: this is a folder or a device; name a video file")
        if status.st_size <= _HASHED_EACH_TIME_BYTES:
            return _sha256(path)
        identity = (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        key = fingerprint(os.path.realpath(path), identity)
        with suppress(RunError, OSError):  # A cache that cannot be written or read only costs time.
            lease = CacheLease(
                "source-digests", key, lambda draft: write_whole(draft / "sha256", _sha256(path))
            )
            if re.fullmatch(b"[0-9a-f]{64}", digest := (lease.folder / "sha256").read_bytes()):
                return digest.decode()
        return _sha256(path)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file; name a video file on this machine") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read ({getattr(error, 'strerror', None) or error})") from None


def _first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(256)


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _open(path: Path, **options: object) -> Stream:
    """`file:` stops ffmpeg from interpreting a colon or a dash in the name."""
    return ffmpeg.input(
        f"file:{path.absolute()}", protocol_whitelist="file", format_whitelist=_file_formats(), **options
    )


@cache
def _file_formats() -> str:
    listed = (re.match(r" D +(\w[\w,]+) ", line) for line in run_ffmpeg(["-demuxers"]).lines)
    return ",".join(each[1] for each in listed if each and not _NOT_VIDEO_FORMATS.fullmatch(each[1]))


@dataclass(frozen=True)
class FfmpegExit:
    failed: bool
    lines: list[str]
    """The end of what ffmpeg printed."""

    @property
    def first_error(self) -> str | None:
        """Without memory addresses. ffmpeg continues after many errors, and may still succeed."""
        first = next(filter(_ERROR.search, self.lines), None)
        return first and re.sub(r"^(\[[^\]]*\] *)+", "", first)[:200]

    @property
    def reason(self) -> str:
        return self.first_error or "no reason given"


def run_ffmpeg(
    arguments: Sequence[str], folder: Path | None = None, on_time: Callable[[float], None] | None = None
) -> FfmpegExit:
    """Run in `folder`, and call `on_time` with the seconds of media processed. ffmpeg ends with abrlab."""
    command = [_executable(), "-nostdin", "-hide_banner", "-nostats", "-loglevel", "level+info"]
    command += ["-progress", "pipe:1"] if on_time else []
    lines: deque[str] = deque(maxlen=_KEPT_LINES)
    try:
        process = subprocess.Popen(
            [*command, *arguments],
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            errors="replace",
            preexec_fn=_die_with_parent(),
            restore_signals=False,  # A file-size limit then fails the write instead of killing ffmpeg.
        )
    except OSError as error:
        raise RunError(f"cannot start {command[0]}: {error.strerror}; reinstall imageio-ffmpeg") from None
    with process:
        try:
            for line in map(str.rstrip, process.stdout or ()):
                if on_time and (done := _PROGRESS.fullmatch(line)):
                    on_time(int(done[1]) / 1e6)
                elif not _OTHER_PROGRESS.fullmatch(line):
                    lines.append(line)
            process.wait()
        finally:
            process.kill()
            process.wait()
    for line in lines:
        if "[info]" not in line and (failure := _WRITE_FAILURES.search(line)):
            raise RunError(f"cannot write {folder}: {failure[0]}")
    if process.returncode == -signal.SIGSEGV:
        raise RunError(f"{command[0]} crashed; upgrade imageio-ffmpeg, or save the video in another format")
    if process.returncode < 0 or any("Exiting normally, received signal" in line for line in lines):
        raise RunError("ffmpeg was stopped by a signal; if memory ran out, encode fewer or lower rungs")
    return FfmpegExit(process.returncode != 0, list(lines))


def _executable() -> str:
    from imageio_ffmpeg import get_ffmpeg_exe

    try:
        return str(get_ffmpeg_exe())
    except RuntimeError:
        raise RunError(
            "imageio-ffmpeg has no ffmpeg for this machine; set IMAGEIO_FFMPEG_EXE to one"
        ) from None


def _die_with_parent() -> Callable[[], None] | None:
    """abrlab cannot handle SIGKILL, so the kernel is asked to kill ffmpeg when abrlab dies."""
    if sys.platform != "linux":
        return None
    prctl, parent = ctypes.CDLL(None).prctl, os.getpid()

    def arrange() -> None:
        prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))
        if os.getppid() != parent:
            os._exit(1)

    return arrange
