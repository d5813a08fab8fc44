"""The encoding recipe: each rung's picture size and frame rate, and the ffmpeg commands that make them."""

import csv
import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from os import cpu_count
from pathlib import Path
from statistics import fmean

import ffmpeg

from abrlab.errors import RunError
from abrlab.media.ladder import EncodeSettings, usual_height
from abrlab.media.source import SourceVideo, Stream, run_ffmpeg

RECIPE_VERSION = 3
"""Part of the cache key. Raise it whenever a change alters the encoded bytes."""
SAMPLE_RATE = 48_000
AUDIO_FILE = "audio.mp4"
_AAC_FRAME_SAMPLES = 1024
_SMALLEST_SIDE = 16
_FRAGMENTED = "empty_moov+default_base_moof+skip_trailer"
_REPEATABLE = {
    "threads": 1,
    "flags": "+bitexact",
    "fflags": "+bitexact",
    "map_metadata": -1,
    "map_chapters": -1,
}
_VMAF_LOG = "vmaf.csv"
_VMAF_SHORT_SIDES = (64, 1080)
"""The smallest that libvmaf's filters accept, and the screen that its model assumes."""


@dataclass(frozen=True)
class Recipe:
    source: SourceVideo
    settings: EncodeSettings

    @cached_property
    def segment_s(self) -> Fraction:
        return Fraction(self.settings.segment_duration_s).limit_denominator(1000)

    @cached_property
    def frames_per_segment(self) -> int:
        """A stated rate above 240 a second is the clock of a variable-rate file, so 30 is used."""
        stated = self.source.frame_rate
        rate = Fraction(30) if stated > 240 else min(stated, Fraction(60))
        return max(math.ceil(rate * self.segment_s - Fraction(1, 10)), 1)

    @property
    def frame_rate(self) -> Fraction:
        """The source's rate, raised until a segment holds a whole number of frames."""
        return self.frames_per_segment / self.segment_s

    @property
    def audio_bps(self) -> int:
        return 64_000 if self.source.path else 16_000

    @cached_property
    def picture_sizes(self) -> list[tuple[int, int]]:
        """By rung: the usual size for its bitrate, at most the source's, and below the next rung's."""
        sizes, ceiling = [], min(self.source.width, self.source.height)
        for rung, rate_bps in reversed(list(enumerate(self.settings.bitrates_bps))):
            side = min(usual_height(rate_bps), ceiling) // 2 * 2
            sizes.append(self.size_with_short_side(side))
            room_below = min(_SMALLEST_SIDE + 2 * (rung - 1), side - 2)
            ceiling = max(min(side - side // (rung + 3), side - 2), room_below, 2)
        return sizes[::-1]

    def size_with_short_side(self, side: int) -> tuple[int, int]:
        scale = side / min(self.source.width, self.source.height)
        return max(2 * round(self.source.width * scale / 2), 2), max(
            2 * round(self.source.height * scale / 2), 2
        )

    def frames(self) -> Stream:
        """The source at a constant rate from time 0."""
        return self.source.video().filter("fps", fps=self.frame_rate, start_time=0)

    def video_arguments(self) -> list[str]:
        """One decode feeds every rung, each written to a fragmented MP4 named by `rung_file`."""
        copies = self.frames().split()
        outputs = [self._rung_output(copies[rung], rung) for rung in range(len(self.picture_sizes))]
        return list(ffmpeg.merge_outputs(*outputs).get_args())

    def _rung_output(self, frames: Stream, rung: int) -> Stream:
        rate_bps = round(self.settings.bitrates_bps[rung])
        return _scaled(self.with_rung_bars(frames, rung), self.picture_sizes[rung]).output(
            rung_file(rung),
            format="mp4",
            movflags=f"frag_keyframe+{_FRAGMENTED}",
            video_track_timescale=self.timescale,
            vcodec="libx264",
            preset="veryfast" if self.source.path else "ultrafast",
            video_bitrate=rate_bps,
            maxrate=rate_bps * 3 // 2,
            bufsize=rate_bps * 2,
            g=self.frames_per_segment,
            # Any rung can follow any other: each keyframe carries its headers, and no frame is reordered.
            **{"x264-params": "repeat-headers=1:bframes=0:scenecut=0:cpu-independent=1"},
            force_key_frames=f"expr:not(mod(n,{self.frames_per_segment}))",
            **_REPEATABLE,
        )

    @property
    def timescale(self) -> int:
        """About 10,000 ticks a second or more, with a whole number of ticks in each frame."""
        return self.frame_rate.numerator * math.ceil(10_000 / self.frame_rate.numerator)

    def with_rung_bars(self, picture: Stream, rung: int) -> Stream:
        """The generated video shows its rung as signal bars. Unlike text, they need no font."""
        if self.source.path:
            return picture
        count = len(self.picture_sizes)
        step = 0.16 / count
        picture = picture.drawbox("iw*0.8", 0, "iw*0.2", "ih*0.2", "black", thickness="fill")
        for bar in range(count):
            tall = 0.14 * (bar + 1) / count
            box = (f"iw*{0.825 + bar * step}", f"ih*{0.17 - tall}", f"1+iw*{0.7 * step}", f"1+ih*{tall}")
            picture = picture.drawbox(*box, "white" if bar <= rung else "0x404040", thickness="fill")
        return picture

    def audio_arguments(self, video_s: Fraction) -> list[str]:
        """Cut or padded to the video's length, so that the two stay in step when they loop."""
        frames = max(math.floor(video_s * SAMPLE_RATE / _AAC_FRAME_SAMPLES), 2)
        sound = (
            self.source.audio()
            .filter("aresample", SAMPLE_RATE, first_pts=0, **{"async": 1})
            .filter("apad")
            .filter("atrim", start_sample=_AAC_FRAME_SAMPLES)  # the encoder puts one frame in front
            .filter("asetpts", f"PTS-{_AAC_FRAME_SAMPLES}/SR/TB")
        )
        output = sound.output(
            AUDIO_FILE,
            format="mp4",
            movflags=_FRAGMENTED,
            frag_duration=round(self.segment_s * 10**6),
            acodec="aac",
            audio_bitrate=self.audio_bps,
            ac=2 if self.source.path else 1,
            t=f"{(frames - 1) * _AAC_FRAME_SAMPLES / SAMPLE_RATE - 2e-5:.6f}",
            **_REPEATABLE,
        )
        return list(output.get_args())


def rung_file(rung: int) -> str:
    return f"rung-{rung}.mp4"


def _scaled(frames: Stream, size: tuple[int, int]) -> Stream:
    """8-bit 4:2:0 in square pixels, which every player decodes."""
    resized = frames.filter("scale", *size, flags="bicubic", out_range="tv")
    return resized.filter("format", "yuv420p").filter("setsar", 1)


def measure_vmaf(recipe: Recipe, rung: int, folder: Path, on_time: Callable[[float], None]) -> list[float]:
    """Each segment's mean VMAF over its frames, with the rung scaled to the source's size."""
    least, most = _VMAF_SHORT_SIDES
    size = recipe.size_with_short_side(max(min(recipe.source.width, recipe.source.height, most), least))
    encoded = _scaled(ffmpeg.input(rung_file(rung)).video, size)
    reference = _scaled(recipe.with_rung_bars(recipe.frames(), rung), size)
    # Frames are paired by their number, whatever their timestamps are.
    pair = [
        each.filter("settb", 1 / recipe.frame_rate).filter("setpts", "N") for each in (encoded, reference)
    ]
    scored = ffmpeg.filter(
        pair, "libvmaf", log_path=_VMAF_LOG, log_fmt="csv", n_threads=min(cpu_count() or 1, 16)
    )
    outcome = run_ffmpeg(scored.output("-", format="null").get_args(), folder, on_time)
    if outcome.failed:
        raise RunError(f"{recipe.source.name}: ffmpeg could not measure VMAF ({outcome.reason})")
    with (folder / _VMAF_LOG).open(newline="") as log:
        scores = [float(row.get("vmaf") or "nan") for row in csv.DictReader(log)]
    (folder / _VMAF_LOG).unlink()
    step = recipe.frames_per_segment
    return [round(fmean(scores[first : first + step]), 3) for first in range(0, len(scores), step)]
