"""Opening a scenario's videos: encoding them, or reading a manifest, an origin or a list of sizes."""

import math
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path

from abrlab.controller.plugins import QOE_MODELS, find_class
from abrlab.errors import InputError
from abrlab.media.content import Content, FillerContent
from abrlab.media.ladder import DEFAULT_BITRATES_BPS, EncodeSettings, Ladder, usual_height
from abrlab.media.sizes import read_sizes
from abrlab.progress import Progress, no_progress
from abrlab.testbed.scenario.clients import Clients
from abrlab.testbed.scenario.media import MediaSection
from abrlab.testbed.scenario.schema import Scenario, error_context
from abrlab.testbed.scenario.values import plugin_parts


def open_contents(
    scenario: Scenario, progress: Progress = no_progress, encodes: bool = True
) -> dict[str, Content]:
    """Each group's video, by name, without the rungs above its `max_height`. Identical videos are shared."""
    opened: dict[tuple[str, int | None], Content] = {}
    with_audio = cache(Content.with_audio)
    contents = {}
    for clients in scenario.video_clients:
        _check_screen_before_encoding(scenario, clients)
    for clients in scenario.video_clients:
        media, key = clients.media or scenario.media, f"clients.{clients.name}"
        video = repr(media)
        if (video, None) not in opened:
            opened[video, None] = _open(
                scenario, media, f"{key}.media" if clients.media else "media", progress, encodes
            )
        if clients.max_height and (video, clients.max_height) not in opened:
            with error_context(scenario, f"{key}.max_height"):
                opened[video, clients.max_height] = _for_screen(opened[video, None], clients.max_height)
        content = opened[video, clients.max_height]
        contents[clients.name] = with_audio(content) if clients.audio else content
    return contents


def filler_contents(ladders: Mapping[str, Ladder]) -> dict[str, Content]:
    contents = {
        id(ladder): FillerContent(ladder) for ladder in {id(one): one for one in ladders.values()}.values()
    }
    return {name: contents[id(ladder)] for name, ladder in ladders.items()}


def _check_screen_before_encoding(scenario: Scenario, clients: Clients) -> None:
    media, key = clients.media or scenario.media, f"clients.{clients.name}"
    rates_bps = tuple(media.bitrates or DEFAULT_BITRATES_BPS)
    is_encoded = not (media.sizes or media.manifest or media.origin)
    if is_encoded and clients.max_height and clients.max_height < usual_height(min(rates_bps)):
        from abrlab.media.recipe import Recipe
        from abrlab.media.source import GENERATED, probe

        with error_context(scenario, f"{key}.media" if clients.media else "media"):
            source = probe(scenario.path(media.source)) if media.source else GENERATED
            sizes = Recipe(source, EncodeSettings(rates_bps)).picture_sizes
        with error_context(scenario, f"{key}.max_height"):
            _rungs_within([height for _, height in sizes], clients.max_height)


def _rungs_within(heights: Sequence[int], max_height: int) -> int:
    if heights[0] > max_height:
        raise InputError(
            f"{max_height} is below the lowest rung, which is {heights[0]} pixels high. Increase max_height."
        )
    return next((rung for rung, height in enumerate(heights) if height > max_height), len(heights))


def _for_screen(content: Content, max_height: int) -> Content:
    ladder = content.ladder
    heights = ladder.heights or tuple(map(usual_height, ladder.bitrates_bps))
    lower = content.up_to(_rungs_within(heights, max_height))
    if ladder.heights is None:
        lower.warnings += (
            "This video gives no heights, so max_height assumes typical heights for its bitrates: "
            f"{', '.join(map(str, heights))}.",
        )
    return lower


def _open(scenario: Scenario, media: MediaSection, key: str, progress: Progress, encodes: bool) -> Content:
    """The video, encoded first if the cache does not hold it."""
    if media.sizes:
        with error_context(scenario, f"{key}.sizes"):
            return FillerContent(
                read_sizes(
                    scenario.path(media.sizes),
                    media.bitrates,
                    media.segment_duration,
                    media.size_unit,
                    media.size_rows,
                )
            )
    if media.manifest:
        from abrlab.media.manifest import open_manifest

        with error_context(scenario, f"{key}.manifest"):
            content = open_manifest(scenario.path(media.manifest))
            _check_agrees(media, content.ladder)
            return content
    if media.origin:
        from abrlab.media.origin.content import open_origin

        with error_context(scenario, f"{key}.origin"):
            hosts = media.origin_hosts or ()
            content = open_origin(media.origin, hosts, media.origin_timeout, f"{key}.origin_hosts")
            _check_agrees(media, content.ladder)
            return content
    from abrlab.media.encode import encoded_content, nominal_ladder

    with error_context(scenario, "qoe.model"):
        model = find_class(QOE_MODELS, plugin_parts(scenario.qoe.model)[0], Path(scenario.folder))
    with error_context(scenario, f"{key}.source" if media.source else key):
        settings = EncodeSettings(
            tuple(media.bitrates or DEFAULT_BITRATES_BPS),
            media.segment_duration or EncodeSettings.segment_duration_s,
            vmaf=model.needs_vmaf,
        )
        source = scenario.path(media.source) if media.source else None
        if encodes:
            return encoded_content(source, settings, progress)
        return FillerContent(nominal_ladder(source, settings))


def steered_ladders(contents: Mapping[str, Content]) -> dict[str, Ladder]:
    """By group. Groups with the same video share one ladder."""
    ladders = {content: content.steered_ladder() for content in set(contents.values())}
    return {name: ladders[content] for name, content in contents.items()}


def _check_agrees(media: MediaSection, ladder: Ladder) -> None:
    if media.bitrates and [*map(round, sorted(media.bitrates))] != [*map(round, ladder.bitrates_bps)]:
        raise InputError("the manifest states other bitrates. Remove media.bitrates.")
    stated_s = ladder.segment_duration_s
    if media.segment_duration and not math.isclose(media.segment_duration, stated_s, rel_tol=0.05):
        raise InputError(f"the manifest's segments last {stated_s:g} s. Remove media.segment_duration.")
