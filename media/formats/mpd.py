"""Parsing a DASH manifest (MPD): which Representations to play, and what each inherits.

No media file is opened here. `dash_reader.py` then finds each Representation's segments.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple
from urllib.parse import unquote
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from abrlab import limits
from abrlab.errors import InputError, quote
from abrlab.media.presentation import Rendition
from abrlab.media.store import BaseUrls, UrlQuery

URL_CHARACTERS = 4096
_QUERY_INFOS = 8
"""The most URL parameter elements that are read at one level."""

_AMOUNT = r"(?:(\d{1,12}(?:[.,]\d{0,18})?)%s)?"
_DURATION = re.compile(
    "P(?:0+Y)?(?:0+M)?" + _AMOUNT % "D" + "(?:T" + "".join(_AMOUNT % unit for unit in "HMS") + ")?", re.ASCII
)
_INHERITED = ("contentType", "mimeType", "codecs", "width", "height", "frameRate", "sar", "audioSamplingRate")
_VIDEO_CODECS = ("avc", "hev", "hvc", "vp0", "vp8", "vp9", "av01")
_AUDIO_CODECS = ("mp4a", "opus", "ac-3", "ec-3", "flac", "vorbis")
_ROLE_SCHEME = "urn:mpeg:dash:role:2011"
_URL_PARAMETER_SCHEME = "urn:mpeg:dash:urlparam:"
# URL parameters are applied. Colour and switching between sets need no action.
_KNOWN_PROPERTIES = (_URL_PARAMETER_SCHEME, "urn:mpeg:mpegb:cicp:", "urn:mpeg:dash:adaptation-set-switching:")


class Programme(NamedTuple):
    """What an AdaptationSet shows. A ladder never mixes two, since a switch would change the picture."""

    roles: frozenset[str]
    views: frozenset[str]
    """The camera, or the tile of the picture."""
    language: str

    @property
    def rank(self) -> tuple[bool, bool]:
        """A sort key: the main programme comes first, and then one that states no role."""
        return bool(self.roles - {"main"}), "main" not in self.roles

    def __str__(self) -> str:
        return ", ".join(map(quote, filter(None, [*sorted(self.roles), *sorted(self.views), self.language])))


@dataclass(frozen=True)
class Representation:
    attributes: dict[str, str]
    """Its own, and those that it inherits from its AdaptationSet."""
    levels: tuple[Element, ...]
    """Itself, its AdaptationSet and its Period."""
    base_urls: BaseUrls
    period_s: Fraction | None
    programme: Programme
    unknown_property: str | None
    """The scheme of an EssentialProperty that abrlab does not know. DASH then says to leave it out."""
    query_infos: tuple[Element, ...]
    """The elements that add URL parameters (DASH Annex I), from its own up to the MPD's."""

    def url_queries(self, manifest_query: str) -> list[UrlQuery]:
        return [_url_query(info, manifest_query) for info in self.query_infos]

    @property
    def name(self) -> str:
        return f"Representation {quote(self.attributes.get('id', ''))}"

    @property
    def bandwidth_bps(self) -> int:
        return whole_number(self.attributes, "Representation", "bandwidth", 0)

    @property
    def rendition(self) -> Rendition:
        stated, width, height = self.attributes, 0, 0
        if self.kind == "video":
            height = whole_number(stated, "Representation", "height", 0)
            with suppress(InputError):  # The width is only passed on to players.
                width = whole_number(stated, "Representation", "width", 0)
        others = (stated.get(name, "") for name in ("frameRate", "sar", "audioSamplingRate"))
        return Rendition(self.bandwidth_bps, stated.get("codecs", ""), width, height, *others)

    @property
    def kind(self) -> str:
        """Video, audio, or something that abrlab leaves out, such as subtitles."""
        stated = self.attributes.get("mimeType", "").partition("/")[0] or self.attributes.get("contentType")
        codecs = self.attributes.get("codecs", "").lower()
        if stated:
            return stated.lower()
        if codecs.startswith(_AUDIO_CODECS):
            return "audio"
        return "video" if codecs.startswith(_VIDEO_CODECS) or "height" in self.attributes else ""

    @property
    def is_mp4(self) -> bool:
        return "mp4" in self.attributes.get("mimeType", "mp4").lower()

    @property
    def family(self) -> tuple[bool, bool, str]:
        """A player can switch within a family. Preferred ones sort first: MP4, then H.264 or AAC."""
        codec = self.attributes.get("codecs", "")[:3].lower().replace("hev", "hvc") or "avc"
        return not self.is_mp4, codec not in ("avc", "mp4"), codec


def parse_mpd(text: str) -> tuple[list[Representation], Representation | None, list[str]]:
    """The video rungs in the file's order, the audio, and warnings about video that was left out."""
    root = _parse(text)
    period = _only_period(root)
    found = list(_representations(root, period))
    video, audio = ([each for each in found if each.kind == kind] for kind in ("video", "audio"))
    if not video:
        raise InputError("there is no video Representation in it; name a manifest that has video")
    video, warnings = _main_programme(video)
    family = min(each.family for each in video)
    video = [each for each in video if each.family == family]
    limits.check_limit("rungs", len(video), limits.RUNGS)
    # abrlab's own manifests list only MP4.
    audio = [each for each in audio if each.is_mp4 and each.unknown_property is None]
    if not audio:
        return video, None, warnings
    # Take the lowest bitrate of the first language, since audio shares the link with the video under study.
    first = min(audio, key=lambda each: (each.programme.rank, each.family))
    alike = [each for each in audio if each.levels[1] is first.levels[1] and each.family == first.family]
    return video, min(alike, key=lambda each: each.bandwidth_bps), warnings


def _main_programme(video: list[Representation]) -> tuple[list[Representation], list[str]]:
    unknown = [quote(each.unknown_property) for each in video if each.unknown_property is not None]
    understood = [each for each in video if each.unknown_property is None]
    if not understood:
        raise InputError(
            f"all of its video needs the EssentialProperty {unknown[0]}, which abrlab does not know; "
            "remove that element if the video plays without it"
        )
    main = min((each.programme for each in understood), key=lambda programme: programme.rank)
    reasons = [f"needs the unknown EssentialProperty {name}" for name in unknown if "trickmode" not in name]
    reasons += [
        f"is another programme ({str(each.programme) or 'no Role'})"
        for each in understood
        if each.programme != main
    ]
    warnings = [
        f"video that {reason} is left out of the ladder" for reason in list(dict.fromkeys(reasons))[:8]
    ]
    return [each for each in understood if each.programme == main], warnings


def whole_number(attributes: dict[str, str], element: str, name: str, default: int | None = None) -> int:
    text = attributes.get(name)
    if text is None:
        if default is None:
            raise InputError(f"{element}@{name} is missing; add it")
        return default
    match = re.fullmatch(r"\s*\+?(\d{1,20})(\.0*)?\s*", text, re.ASCII)
    if not match:
        raise InputError(f"{element}@{name} is {quote(text)}; write a whole number, 0 or more")
    return int(match[1])


def _parse(text: str) -> Element:
    # The text is decoded already, and an XML declaration after a blank line is a common mistake.
    body = re.sub(r"\A(\s*)<\?xml[^>]*>", r"\1", text)
    try:
        root: Element = fromstring(body)
    except DefusedXmlException:
        raise InputError(
            "it declares XML entities, which are not allowed; replace them with their text"
        ) from None
    except (ParseError, ValueError) as error:
        raise InputError(f"this is not XML ({error}); name a DASH manifest (.mpd)") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    if root.tag != "MPD":
        raise InputError(f"the top element is {quote(root.tag)}, not MPD; name a DASH manifest (.mpd)")
    return root


def _only_period(root: Element) -> Element:
    if root.get("type", "static").strip() != "static":
        raise InputError(
            f"live content (MPD@type is {quote(root.get('type'))}) is not supported; use a static manifest"
        )
    periods = root.findall("Period")
    if len(periods) > 1:
        raise InputError(f"multi-period content ({len(periods)} Periods) is not supported; keep one Period")
    if not periods:
        raise InputError("there is no Period in it; name a complete DASH manifest")
    if periods[0].find(".//ContentProtection") is not None:
        raise InputError("encrypted content (ContentProtection) is not supported; use a clear copy")
    for element in periods[0].iter():
        if "{http://www.w3.org/1999/xlink}href" in element.attrib:
            raise InputError(f"a remote {element.tag} (xlink:href) is not supported; write it out in place")
    return periods[0]


def _representations(root: Element, period: Element) -> Iterator[Representation]:
    period_s = _seconds(period, "duration")
    if period_s is None and (whole_s := _seconds(root, "mediaPresentationDuration")) is not None:
        start_s = _seconds(period, "start") or 0
        period_s = whole_s - start_s if whole_s > start_s else whole_s
    period_urls = _base_urls(root) + _base_urls(period)
    period_infos = _query_infos(period) + _query_infos(root)
    for group in period.findall("AdaptationSet"):
        group_urls, programme = period_urls + _base_urls(group), _programme(group)
        unknown, group_infos = _unknown_property(group), _query_infos(group) + period_infos
        inherited = {name: group.attrib[name] for name in _INHERITED if name in group.attrib}
        for element in group.findall("Representation"):
            yield Representation(
                inherited | element.attrib,
                (element, group, period),
                group_urls + _base_urls(element),
                period_s,
                programme,
                unknown or _unknown_property(element),
                _query_infos(element) + group_infos,
            )


def _programme(group: Element) -> Programme:
    def values(tag: str, scheme: str = "") -> frozenset[str]:
        found = (each for each in group.iterfind(tag) if _scheme(each).startswith(scheme))
        return frozenset(each.get("value", "").strip().lower() for each in found)

    roles = values("Role") | values("ContentComponent/Role") | values("Accessibility", _ROLE_SCHEME)
    views = values("Viewpoint") | values("SupplementalProperty", "urn:mpeg:dash:srd:")
    language = group.get("lang", "und").strip().lower()
    return Programme(roles, views, "" if language == "und" else language)


def _unknown_property(element: Element) -> str | None:
    essential = element.findall("EssentialProperty")
    unknown = (each for each in essential if not _scheme(each).startswith(_KNOWN_PROPERTIES))
    return next((each.get("schemeIdUri") or "?" for each in unknown), None)


def _query_infos(level: Element) -> tuple[Element, ...]:
    """UrlQueryInfo and its two later forms, where they apply to segments."""
    descriptors = (each for each in level if _scheme(each).startswith(_URL_PARAMETER_SCHEME))
    infos = [info for each in descriptors for info in each if info.tag.endswith("UrlQueryInfo")]
    return tuple(
        info
        for info in infos + level.findall("RequestParam")
        if {"segment", "*"} & set(info.get("includeInRequests", "segment").split())
    )[:_QUERY_INFOS]


def _url_query(info: Element, manifest_query: str) -> UrlQuery:
    """`@queryTemplate` picks from the manifest URL's query and `@queryString`. Nothing is re-encoded."""

    def is_true(name: str) -> bool:
        return info.get(name, "").strip().lower() in ("true", "1")

    template, stated = info.get("queryTemplate", "$querypart$"), info.get("queryString", "")
    limits.check_limit(f"{info.tag}: characters", len(template) + len(stated), URL_CHARACTERS)
    given = "&".join(filter(None, [manifest_query if is_true("useMPDUrlQuery") else "", stated]))
    values = {"": "$", "querypart": given}
    for parameter in given.split("&"):
        name, _, value = parameter.partition("=")
        values[f"query:{unquote(name)}"] = value
    text = re.sub(r"\$([^$]*)\$", lambda match: values.get(match[1], ""), template)
    return UrlQuery(text.strip("?&"), is_true("sameOriginOnly"))


def _scheme(descriptor: Element) -> str:
    return descriptor.get("schemeIdUri", "").strip().lower()


def _base_urls(element: Element) -> BaseUrls:
    choices = tuple((each.text or "").strip() for each in element.findall("BaseURL"))
    limits.check_limit("BaseURL: characters", max(map(len, choices), default=0), URL_CHARACTERS)
    return (choices,) if choices else ()


def _seconds(element: Element, name: str) -> Fraction | None:
    text = element.get(name)
    if text is None:
        return None
    match = _DURATION.fullmatch(text.strip())
    if not match:
        raise InputError(f'{element.tag}@{name} is {quote(text)}; write a duration such as "PT1M30.5S"')
    amounts = (Fraction((amount or "0").replace(",", ".")) for amount in match.groups())
    return sum(
        (amount * unit for amount, unit in zip(amounts, (86_400, 3600, 60, 1), strict=True)), Fraction()
    )


def parse_segment_timeline(
    timeline: Element, period_end: int | None
) -> tuple[list[int], dict[int | Fraction, int]]:
    """The segments' boundaries, and the length of each gap by the tick at which it ends.

    A gap between two segments counts towards the first, so that later ones keep their times.
    """
    entries = timeline.findall("S")
    times = [0]
    gaps: dict[int | Fraction, int] = {}
    for position, entry in enumerate(entries):
        start, step = _start(entry, times[-1]), whole_number(entry.attrib, "S", "d")
        if not step or (len(times) > 1 and start <= times[-2]):
            raise InputError(
                f"entry {position + 1} of the SegmentTimeline does not advance; correct its t or d"
            )
        if entry.get("r", "").strip().startswith("-"):
            until = _start(entries[position + 1]) if position + 1 < len(entries) else period_end
            if until is None:
                raise InputError('S@r="-1" repeats without end; add MPD@mediaPresentationDuration')
            count = max(-((start - until) // step), 1)
        else:
            count = whole_number(entry.attrib, "S", "r", 0) + 1
        limits.check_limit("segments", len(times) - 1 + count, limits.SEGMENTS)
        if start > times[-1]:
            gaps[start] = start - times[-1]
        times[-1:] = range(start, start + count * step + 1, step)
    return times, gaps


def _start(entry: Element, default: int | None = None) -> int:
    """Some packagers begin audio just before 0, to allow for the encoder's delay."""
    text = entry.get("t", "").strip()
    if text.startswith("-"):
        return -whole_number({"t": text[1:]}, "S", "t")
    return whole_number(entry.attrib, "S", "t", default)
