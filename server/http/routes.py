"""The routes that players use: the two manifests, and the segments behind a viewer's token.

Segments are named by number alone, so no request can name a file.
"""

import json
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from urllib.parse import quote as quote_path

from aiohttp import web

from abrlab import limits
from abrlab.controller.cell import Group
from abrlab.errors import AbrlabError, InputError, quote, suggest
from abrlab.media.content import Content
from abrlab.media.formats.dash_writer import write_mpd
from abrlab.media.store import Unavailable
from abrlab.server.client.probe import parse_report
from abrlab.server.client.traffic import LARGEST_DOWNLOAD_BYTES
from abrlab.server.http.delivery import RemoteBody, Resource, answer_before_joining, deliver
from abrlab.server.http.headers import CMCD_HEADERS, OPEN_HEADERS, WHOLE, parse_cmcd, parse_range
from abrlab.server.http.sessions import Hub, Session
from abrlab.server.radio.transports.table import spread_rungs

Handler = Callable[[Hub, web.Request], Awaitable[web.StreamResponse]]

_SEGMENT = "{segment:[0-9]{1,9}}.m4s"
_RUNG = "{rung:[0-9]{1,3}}"
_ORIGIN_FAILED = "The origin did not give a segment: "
_MOST_ORIGIN_WARNINGS = 10


def add_stream_routes(app: web.Application, hub: Hub) -> None:
    routes: dict[str, Handler] = {
        f"/viewer/{{token}}/steered/{_SEGMENT}": _steered_segment,
        f"/viewer/{{token}}/video/{_RUNG}/{_SEGMENT}": _chosen_segment,
        f"/viewer/{{token}}/audio/{_SEGMENT}": _audio_segment,
        "/viewer/{token}/{track:steered|audio}/init.mp4": _init,
        f"/viewer/{{token}}/video/{_RUNG}/init.mp4": _init,
        "/viewer/{token}/data/{size:[0-9]{1,9}}": _data,
        "/stream/{group:[^/]+}/{kind:steered|manifest}.mpd": _manifest,
    }
    for path, handler in routes.items():
        app.router.add_get(path, partial(_handle, hub, handler))
        app.router.add_options(path, _preflight)
    app.router.add_post("/viewer/{token}/report", partial(_handle, hub, _report))
    app.router.add_post("/viewer/{token}/leave", partial(_handle, hub, _leave))

    async def close_origins(app: web.Application) -> None:
        for content in hub.contents.values():
            await content.close()

    app.on_cleanup.append(close_origins)


def manifest_path(group: Group, steered: bool) -> str:
    return f"/stream/{quote_path(group.name, safe='')}/{'steered' if steered else 'manifest'}.mpd"


async def _handle(hub: Hub, handler: Handler, request: web.Request) -> web.StreamResponse:
    hub.clock.poll()
    try:
        return await handler(hub, request)
    except web.HTTPException as refusal:
        refusal.headers.update(OPEN_HEADERS)
        raise
    except Unavailable as error:
        if sum(warning.startswith(_ORIGIN_FAILED) for warning in hub.cell.warnings) < _MOST_ORIGIN_WARNINGS:
            hub.cell.warn(f"{_ORIGIN_FAILED}{error}")
        return web.Response(status=502, text="The origin did not give this segment.", headers=OPEN_HEADERS)
    except AbrlabError as error:  # The video's files are no longer what they were.
        hub.clock.stop(error)
        return web.Response(
            status=500, text="The server failed. Its terminal shows the error.", headers=OPEN_HEADERS
        )


async def _preflight(request: web.Request) -> web.Response:
    allowed = {
        "Access-Control-Allow-Methods": "GET, HEAD, OPTIONS",
        "Access-Control-Allow-Headers": ", ".join((*CMCD_HEADERS, "Range", "Content-Type", "*")),
        "Access-Control-Max-Age": "3600",
    }
    return web.Response(status=204, headers=OPEN_HEADERS | allowed)


async def _manifest(hub: Hub, request: web.Request) -> web.StreamResponse:
    name, token = request.match_info["group"], request.query.get("viewer", "")
    if name not in hub.groups:
        raise web.HTTPNotFound(text=f"There is no group {quote(name)}; {suggest(name, hub.groups)}")
    if invitation := hub.invitations.get(token):
        group, count = invitation.group, invitation.segment_count
    else:
        token = hub.token_for_manifest(hub.groups[name], token)
        group = hub.group_of(token) if hub.admits_all else hub.groups[name]
        count = hub.segment_counts[group]
    steered = request.match_info["kind"] == "steered"
    text = write_mpd(
        hub.contents[group.name].presentation, f"/viewer/{token}/", steered=steered, segment_count=count
    )
    return await answer_before_joining(
        hub, token, request, Resource.of(text.encode(), "application/dash+xml")
    )


async def _init(hub: Hub, request: web.Request) -> web.StreamResponse:
    content, token, track = (
        _content(hub, request),
        request.match_info["token"],
        request.match_info.get("track"),
    )
    if track == "audio":
        _need_audio(content)
        resource = Resource.of(content.audio_init(), "audio/mp4")
    else:
        resource = Resource.of(
            content.video_init(content.ladder.rung_count - 1 if track else _rung(hub, request)), "video/mp4"
        )
    if token not in hub.sessions:
        return await answer_before_joining(hub, token, request, resource)
    return await deliver(hub, _updated_session(hub, request, None, steered=True), request, resource)


async def _steered_segment(hub: Hub, request: web.Request) -> web.StreamResponse:
    content, segment = _content(hub, request), _video_segment(hub, request)
    session = _updated_session(hub, request, segment, steered=True)
    rungs = _video_rungs(hub, session)

    def read(rung: int) -> bytes:
        return content.steered_segment(rungs[rung], segment)

    ladder = session.station.viewer.group.ladder
    resource = Resource(ladder.sizes(segment), read, segment=segment, steered=True)
    if content.is_remote:
        resource = resource.from_origin(
            RemoteBody(resource.sizes_bytes, lambda rung: content.fetch("steered", rungs[rung], segment))
        )
    is_whole = parse_range(request.headers.get("Range")) in (None, WHOLE)
    if is_whole and session.station.is_retry_after_timeout(segment, hub.clock.now_s):
        session.steered_rungs.pop(segment, None)  # The same rung might time out again.
    if segment in session.steered_rungs:
        resource.rung, resource.chosen_by = session.steered_rungs[segment]
    return await deliver(hub, session, request, resource)


async def _chosen_segment(hub: Hub, request: web.Request) -> web.StreamResponse:
    content, segment, chosen = _content(hub, request), _video_segment(hub, request), _rung(hub, request)
    session = _updated_session(hub, request, segment, steered=False)
    rungs = _video_rungs(hub, session)
    nearest = min(range(len(rungs)), key=lambda rung: abs(rungs[rung] - chosen))
    sizes_bytes = (content.ladder.sizes(segment)[chosen],) * len(rungs)
    resource = Resource(
        sizes_bytes, lambda _: content.video_segment(chosen, segment), segment=segment, rung=nearest
    )
    if content.is_remote:
        resource = resource.from_origin(
            RemoteBody(sizes_bytes, lambda _: content.fetch("video", chosen, segment))
        )
    return await deliver(hub, session, request, resource)


async def _audio_segment(hub: Hub, request: web.Request) -> web.StreamResponse:
    content = _content(hub, request)
    if content.ladder.audio_bytes is None:
        _need_audio(content)
    token, segment = request.match_info["token"], int(request.match_info["segment"])
    count = content.audio_count(hub.segment_count_of(token))
    if segment >= count:
        raise web.HTTPNotFound(text=f"The audio has segments 0 to {count - 1}.")
    session = _updated_session(hub, request, None, steered=True)
    if content.is_remote and content.has_audio:
        remote = RemoteBody((content.audio_size(segment),), lambda _: content.fetch("audio", 0, segment))
        return await deliver(hub, session, request, Resource.of(b"", "audio/mp4").from_origin(remote))
    return await deliver(hub, session, request, Resource.of(content.audio_segment(segment), "audio/mp4"))


async def _data(hub: Hub, request: web.Request) -> web.StreamResponse:
    """Filler bytes, for a run's own bulk and web clients."""
    session, size_bytes = hub.other_sessions.get(request.match_info["token"]), int(request.match_info["size"])
    if session is None or size_bytes > LARGEST_DOWNLOAD_BYTES:
        raise web.HTTPNotFound(text="There is no such download.")
    return await deliver(hub, session, request, Resource.of(bytes(size_bytes), "application/octet-stream"))


async def _report(hub: Hub, request: web.Request) -> web.StreamResponse:
    """The figures of a page's probe. Status 202 asks it to send them again: it is not a viewer yet."""
    token = request.match_info["token"]
    hub.group_of(token)
    try:
        report = parse_report(await json_body(request))
        if (session := hub.sessions.get(token)) is None or session.invited:
            return web.Response(status=202, headers=OPEN_HEADERS)
        session.add_report(report, hub.clock.now_s)
    except InputError as error:
        raise web.HTTPBadRequest(text=str(error)) from None
    hub.on_report(session)
    return web.Response(status=204, headers=OPEN_HEADERS)


async def _leave(hub: Hub, request: web.Request) -> web.StreamResponse:
    """Remove a viewer at once, and not after the idle timeout. The body may be its probe's last report."""
    try:
        if request.body_exists:
            with suppress(web.HTTPException):
                await _report(hub, request)
    finally:
        hub.leave(request.match_info["token"])
    return web.Response(status=204, headers=OPEN_HEADERS)


async def json_body(request: web.Request) -> object:
    """None if it is not JSON."""
    try:
        return json.loads(await request.read())
    except (ValueError, RecursionError, web.RequestPayloadError):
        return None


def _updated_session(hub: Hub, request: web.Request, segment: int | None, steered: bool) -> Session:
    """The request's session, brought up to date with its CMCD."""
    session = hub.session_for(request.match_info["token"], steered)
    if segment is not None:
        session.station.viewer.steered = (
            steered  # A request for audio, which may come first, does not show this.
        )
    texts = [request.headers[name] for name in CMCD_HEADERS if name in request.headers]
    if request.rel_url.raw_query_string:
        texts += request.query.getall("CMCD", [])
    session.update_buffer(parse_cmcd(texts, for_video=segment is not None), hub.clock.now_s, segment)
    return session


def _video_rungs(hub: Hub, session: Session) -> list[int]:
    """The video's rung for each of the viewer's. They differ on a table link."""
    return spread_rungs(
        session.station.viewer.group.ladder.rung_count, hub.content_of(session.token).ladder.rung_count
    )


def _video_segment(hub: Hub, request: web.Request) -> int:
    segment = int(request.match_info["segment"])
    invitation = hub.invitations.get(request.match_info["token"])
    count = hub.segment_count_of(request.match_info["token"])
    if segment >= (limits.RUN_SLOTS if invitation and hub.cell.loops else count):
        raise web.HTTPNotFound(text=f"The video has segments 0 to {count - 1}.")
    return segment


def _rung(hub: Hub, request: web.Request) -> int:
    rung, count = int(request.match_info["rung"]), _content(hub, request).ladder.rung_count
    if rung >= count:
        raise web.HTTPNotFound(text=f"The video has rungs 0 to {count - 1}.")
    return rung


def _content(hub: Hub, request: web.Request) -> Content:
    return hub.content_of(request.match_info["token"])


def _need_audio(content: Content) -> None:
    if not content.has_audio:
        raise web.HTTPNotFound(text="The video has no audio.")
