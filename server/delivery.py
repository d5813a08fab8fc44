"""Answering one request through the access point."""

import asyncio
import socket
import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from aiohttp import web

from abrlab import limits
from abrlab.server.hints import OPEN_HEADERS, segment_headers
from abrlab.server.hub import Hub
from abrlab.server.pacing import Pacer
from abrlab.server.radio.transports.contract import Transfer, TransferState
from abrlab.server.ranges import WHOLE, ByteRange, parse_range
from abrlab.server.remote_body import RemoteBody
from abrlab.server.session import Session

WRITE_TIMEOUT_S = 30.0
"""A viewer that reads nothing for this long loses its connection."""
_EMULATED_WRITE_BYTES = 256 * 2**10


@dataclass(slots=True)
class Resource:
    """What a request asks for: a video segment at some rung, or anything else at "rung" 0."""

    sizes_bytes: Sequence[int]
    read: Callable[[int], bytes]
    """The body, by rung."""
    content_type: str = "video/mp4"
    segment: int | None = None
    rung: int | None = None
    """None for a video segment whose rung the policy has yet to choose."""
    steered: bool = False
    chosen_by: str = "player"
    remote: RemoteBody | None = None
    """Set if the body comes from an origin. `sizes_bytes` and `read` are then its own."""

    def from_origin(self, remote: RemoteBody) -> "Resource":
        return replace(self, sizes_bytes=remote.sizes_bytes, read=remote.read, remote=remote)

    @classmethod
    def of(cls, body: bytes, content_type: str) -> "Resource":
        return cls((len(body),), lambda rung: body, content_type)


async def answer_before_joining(
    hub: Hub, token: str, request: web.Request, resource: Resource
) -> web.Response:
    """What a player fetches before it is a viewer takes a round trip, but no airtime.

    A run's own viewers pay nothing: their time begins when they join, on every engine alike.
    """
    if hub.admits_all and token not in hub.invitations:
        await asyncio.sleep(hub.round_trip_s(token))
    body = resource.read(0)
    status, headers, span = _framing(resource, len(body), _range_of(request, resource))
    return web.Response(status=status, headers=headers, body=body[span.start : span.stop])


async def deliver(hub: Hub, session: Session, request: web.Request, resource: Resource) -> web.StreamResponse:
    if len(session.requests) >= limits.OPEN_REQUESTS:
        raise web.HTTPTooManyRequests(
            text=f"A viewer is at its limit of {limits.OPEN_REQUESTS} open requests."
        )
    handler = asyncio.current_task()
    assert handler is not None
    session.requests.add(handler)
    try:
        wanted, is_head = _range_of(request, resource), request.method == "HEAD"
        if is_head or wanted not in (None, WHOLE):
            if resource.segment is not None and resource.rung is None:
                await _choose_rung(hub, session, resource)
            if resource.remote:
                await resource.remote.wait_for(resource.rung or 0)
        if is_head:
            size_bytes = resource.sizes_bytes[resource.rung or 0]
            headers = _framing(resource, size_bytes, None)[1] | _hints(hub, session, resource, resource.rung)
            return web.Response(headers=headers | {"Content-Length": str(size_bytes)})
        return await _stream(hub, session, request, resource, wanted)
    finally:
        session.requests.discard(handler)
        session.active_s = hub.clock.now_s


def _range_of(request: web.Request, resource: Resource) -> ByteRange | None:
    return parse_range(request.headers.get("Range")) if resource.sizes_bytes[0] else None


def _framing(
    resource: Resource, size_bytes: int, wanted: ByteRange | None
) -> tuple[int, dict[str, str], range]:
    headers = OPEN_HEADERS | {"Content-Type": resource.content_type, "Accept-Ranges": "bytes"}
    if wanted is None:
        return 200, headers, range(size_bytes)
    span = wanted.within(size_bytes)
    return 206, headers | {"Content-Range": f"bytes {span.start}-{span.stop - 1}/{size_bytes}"}, span


def _hints(
    hub: Hub, session: Session, resource: Resource, rung: int | None, arrived_s: float | None = None
) -> dict[str, str]:
    if resource.segment is None or rung is None:
        return {}
    size_bytes, round_trip_s = resource.sizes_bytes[rung], hub.round_trip_s(session.token)
    arrived_s = arrived_s if session.station.delivers_early else None
    return segment_headers(
        session.station.viewer, resource.segment, rung, size_bytes, round_trip_s, arrived_s
    )


def _queue(
    hub: Hub, session: Session, resource: Resource, sizes_bytes: Sequence[int], fills: bool
) -> tuple[Transfer, Pacer]:
    least_bytes = _EMULATED_WRITE_BYTES if session.emulated and not session.station.abandons else 1
    pacer = Pacer(hub.clock, least_bytes, partial(session.note_progress, steered=resource.steered))
    transfer = Transfer(
        sizes_bytes, pacer.progressed, resource.segment, resource.rung, resource.chosen_by, fills
    )
    if resource.remote and sizes_bytes is resource.sizes_bytes:
        transfer.on_rung_chosen = partial(resource.remote.hold_until_fetched, failed=pacer.fail)
    session.station.request(transfer, hub.clock.now_s)
    return transfer, pacer


async def _choose_rung(hub: Hub, session: Session, resource: Resource) -> None:
    """A length or a range means nothing until the rung is known, so an empty transfer asks the policy."""
    transfer, pacer = _queue(hub, session, resource, (0,) * len(resource.sizes_bytes), fills=False)
    try:
        await pacer.more()
    finally:
        session.station.cancel(transfer)
    resource.rung, resource.chosen_by = transfer.rung, transfer.chosen_by


def _reset(transport: asyncio.Transport | None) -> None:
    """End a connection at once. A plain close would first send all that TCP has been given."""
    if transport and not transport.is_closing():
        no_linger = struct.pack("ii", 1, 0)
        transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, no_linger)
        transport.abort()


async def _stream(
    hub: Hub, session: Session, request: web.Request, resource: Resource, wanted: ByteRange | None
) -> web.StreamResponse:
    sizes_bytes = resource.sizes_bytes
    fills = resource.segment is not None and not session.is_repeat(resource.segment)
    if wanted is not None and wanted != WHOLE:
        span = wanted.within(sizes_bytes[resource.rung or 0])
        fills &= span.stop == sizes_bytes[resource.rung or 0]
        sizes_bytes = (len(span),) * len(sizes_bytes)
    transfer, pacer = _queue(hub, session, resource, sizes_bytes, fills)
    if session.station.abandons:
        pacer.hang_up = partial(_reset, request.transport)
    station, watcher = session.station, None
    if request.transport:
        watcher = station.watch_socket(
            transfer, partial(hub.drains.watch, request.transport, WRITE_TIMEOUT_S)
        )
    response, written = web.StreamResponse(), -1
    try:
        reached = await pacer.more()
        whole = resource.read(transfer.rung or 0)
        status, headers, span = _framing(resource, len(whole), wanted)
        body = memoryview(whole)[span.start : span.stop]
        headers |= _hints(hub, session, resource, transfer.rung, transfer.arrived_s)
        response = web.StreamResponse(status=status, headers=headers)
        response.content_length, written = len(body), 0
        await response.prepare(request)
        while True:
            transfer.state = TransferState.RECEIVER_BUSY  # Until the write returns.
            if watcher:
                watcher.writing(reached)
            async with asyncio.timeout(WRITE_TIMEOUT_S):
                for start in range(written, reached, step := station.write_bytes):
                    await response.write(body[start : min(start + step, reached)])
            transfer.state, written = TransferState.READY, reached
            if written >= transfer.size_bytes:
                if watcher:
                    await pacer.arrived.wait()
                return response
            reached = await pacer.more()
    except (TimeoutError, ConnectionError):
        if request.transport:
            request.transport.abort()
        return response
    finally:
        station.response_ended(transfer, is_written=written >= transfer.size_bytes)
