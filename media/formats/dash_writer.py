"""Writing DASH: a static MPD with one Period, and numbered segments on a SegmentTimeline.

`video_urls` reads such an MPD back for the emulated players, far more quickly than the general reader could.
"""

from bisect import bisect_right
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from html import escape
from itertools import groupby
from urllib.parse import urljoin
from xml.etree.ElementTree import ParseError

from defusedxml.ElementTree import fromstring

from abrlab.errors import RunError
from abrlab.media.presentation import Presentation, Rendition, SegmentTimes

_PREFIX = "\0"
"""Marks where the prefix goes. XML cannot contain this character."""
_ATTRIBUTES = ("bandwidth", "codecs", "width", "height", "frameRate", "sar", "audioSamplingRate")
"""In the order of `Rendition`'s fields."""


def write_mpd(
    presentation: Presentation, prefix: str, *, steered: bool, segment_count: int | None = None
) -> str:
    """An MPD of `segment_count` video segments, by default the whole video once. URLs begin with `prefix`.

    A steered MPD lists one Representation, and any other lists every rung.
    """
    count = len(presentation.times.durations) if segment_count is None else max(segment_count, 1)
    return escape(prefix).replace("$", "$$").join(_split_at_prefix(presentation, steered, count))


@lru_cache(maxsize=64)
def _split_at_prefix(presentation: Presentation, steered: bool, count: int) -> list[str]:
    """Cached, since viewers' manifests differ only in their prefix."""
    video, audio = presentation.times, presentation.audio
    if steered:
        sets = _adaptation_set("video", "steered", video, count, {"steered": presentation.rungs[-1]})
    else:
        rungs = {str(rung): rendition for rung, rendition in enumerate(presentation.rungs)}
        sets = _adaptation_set("video", "video/$RepresentationID$", video, count, rungs)
    if audio:
        audio_count = presentation.audio_count(count)
        sets += _adaptation_set("audio", "audio", audio.times, audio_count, {"audio": audio.rendition})
    # Rounded down, or a player asks for one segment more than the timeline holds.
    whole_s, micros = divmod(video.end_of(count) * 10**6 // video.timescale, 10**6)
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        '<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" profiles="urn:mpeg:dash:profile:isoff-live:2011"'
        f' type="static" mediaPresentationDuration="PT{whole_s}.{micros:06}S"'
        f' minBufferTime="PT{max(video.durations) / video.timescale:.3f}S">\n'
        f' <Period id="0" start="PT0S">\n{sets} </Period>\n</MPD>\n'
    ).split(_PREFIX)


def _adaptation_set(
    kind: str, folder: str, times: SegmentTimes, count: int, representations: Mapping[str, Rendition]
) -> str:
    listed = "".join(
        f'   <Representation id="{name}"{_attributes(rendition)}/>\n'
        for name, rendition in representations.items()
    )
    return (
        f'  <AdaptationSet id="{int(kind == "audio")}" contentType="{kind}" mimeType="{kind}/mp4"'
        ' segmentAlignment="true" startWithSAP="1">\n'
        f'   <SegmentTemplate timescale="{times.timescale}" startNumber="0"'
        f' initialization="{_PREFIX}{folder}/init.mp4" media="{_PREFIX}{folder}/$Number$.m4s">\n'
        f"    <SegmentTimeline>{''.join(_entries(times, count))}</SegmentTimeline>\n"
        f"   </SegmentTemplate>\n{listed}  </AdaptationSet>\n"
    )


def _attributes(rendition: Rendition) -> str:
    values = zip(_ATTRIBUTES, rendition._replace(bitrate_bps=max(rendition.bitrate_bps, 1)), strict=True)
    return "".join(f' {name}="{escape(str(value))}"' for name, value in values if value)


def _entries(times: SegmentTimes, count: int) -> Iterable[str]:
    durations, loop_ticks = times.durations, times.loop_ticks
    if not times.lead_in and len(set(durations)) == 1:
        yield _entry(0, durations[0], count)
        return
    for number, first in enumerate(range(0, count, len(durations))):
        start: int | None = number * loop_ticks + times.lead_in if times.lead_in or not number else None
        for duration, run in groupby(durations[: count - first]):
            yield _entry(start, duration, len(list(run)))
            start = None


def _entry(start: int | None, duration: int, count: int) -> str:
    at = "" if start is None else f' t="{start}"'
    repeats = f' r="{count - 1}"' if count > 1 else ""
    return f'<S{at} d="{duration}"{repeats}/>'


@dataclass(frozen=True)
class VideoUrls:
    """The URLs and durations of the first video Representation. Segments count from 0."""

    init_url: str
    segment_count: int
    _around_number: tuple[str, str]
    _run_starts: tuple[int, ...]
    _run_durations_s: tuple[float, ...]

    def url(self, segment: int) -> str:
        return str(segment).join(self._around_number)

    def seconds(self, segment: int) -> float:
        return self._run_durations_s[bisect_right(self._run_starts, segment) - 1]


def video_urls(mpd_text: str, manifest_url: str) -> VideoUrls:
    """Read an MPD from `write_mpd`. Its timeline is the same for every viewer, so it is parsed once."""
    try:
        head, rest = mpd_text.split("<SegmentTimeline>", 1)
        entries, rest = rest.split("</SegmentTimeline>", 1)
        video_end = rest[: rest.index("</AdaptationSet>")]
        root = fromstring(f"{head}{video_end}</AdaptationSet></Period></MPD>")
        template = root.findall(".//{*}SegmentTemplate")[0].attrib
        name = root.findall(".//{*}Representation")[0].attrib["id"]

        def expand(text: str) -> str:
            return text.replace("$RepresentationID$", name).replace("$$", "$")

        before, after = template["media"].rsplit("$Number$", 1)
        init_url = urljoin(manifest_url, expand(template["initialization"]))
        count, starts, durations_s = _runs(entries, int(template["timescale"]))
        around_number = (urljoin(manifest_url, expand(before)), expand(after))
    except (ParseError, ValueError, LookupError, ArithmeticError) as error:
        raise RunError(f"{manifest_url}: this is not a manifest that abrlab wrote ({error})") from None
    return VideoUrls(init_url, count, around_number, starts, durations_s)


@lru_cache(maxsize=8)
def _runs(entries: str, timescale: int) -> tuple[int, tuple[int, ...], tuple[float, ...]]:
    count, starts, durations_s = 0, [], []
    for entry in fromstring(f"<SegmentTimeline>{entries}</SegmentTimeline>"):
        starts.append(count)
        durations_s.append(int(entry.attrib["d"]) / timescale)
        count += int(entry.get("r", "0")) + 1
    return count, tuple(starts), tuple(durations_s)
