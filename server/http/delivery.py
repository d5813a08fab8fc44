"""Answering one request through the access point: bytes are written when it says that they arrive."""

import asyncio
import socket
import struct
from asyncio import Future
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from aiohttp import web

from abrlab import limits
from abrlab.server.clock import SlotClock
from abrlab.server.http.headers import OPEN_HEADERS, WHOLE, ByteRange, parse_range, segment_headers
from abrlab.server.http.sessions import Hub, Session
from abrlab.server.radio.transports.contract import Transfer, TransferState


class Pacer:
    """Releases a transfer's bytes at the times when they reach the viewer, at least `least_bytes` at a time.

    Give `progressed` to the transfer, and await `more`.
    """

    def __init__(self, clock: SlotClock, least_bytes: int, noted: Callable[[Transfer], None]) -> None:
        self._clock, self._least_bytes, self._noted = clock, least_bytes, noted
        self._loop = asyncio.get_running_loop()
        self._ready = asyncio.Event()
        self.arrived = asyncio.Event()
        """On a real link, this is set some time after the last byte is written."""
        self._promised_bytes = 0
        self._reached_bytes = -1
        self._failure: BaseException | None = None
        self.disconnect: Callable[[], None] = lambda: None
        """Called one link delay after the transfer is abandoned."""

    def progressed(self, transfer: Transfer, reached_s: float) -> None:
        done, sent_bytes = transfer.sent_bytes >= transfer.size_bytes, int(transfer.sent_bytes)
        self._noted(transfer)
        if transfer.arrived_s is not None:
            self.arrived.set()
        if transfer.abandoned_for is not None:
            self._loop.call_later(reached_s - self._clock.now_s, self.disconnect)
        elif done or sent_bytes - self._promised_bytes >= self._least_bytes:
            self._promised_bytes = sent_bytes
            self._loop.call_later(reached_s - self._clock.now_s, self._reach, sent_bytes)

    def fail(self, error: BaseException) -> None:
        """Have `more` raise this."""
        self._failure = error
        self._ready.set()

    async def more(self) -> int:
        """Wait until more bytes have reached the viewer, and return the total."""
        await self._ready.wait()
        if self._failure:
            raise self._failure
        self._ready.clear()
        self._clock.poll()
        return self._reached_bytes

    def _reach(self, sent_bytes: int) -> None:
        if sent_bytes > self._reached_bytes:  # Jitter can reorder steps, but not the bytes of one stream.
            self._reached_bytes = sent_bytes
            self._ready.set()


class RemoteBody:
    """`fetch` starts fetching the segment at a rung. The policy may choose another rung meanwhile."""

    def __init__(
        self,
        sizes_bytes: Sequence[int],
        fetch: Callable[[int], Future[bytes]],
    ) -> None:
        self.sizes_bytes = list(sizes_bytes)
        """By rung. Each may be an estimate until that rung has been fetched."""
        self._fetch = fetch
        self._bodies: dict[int, bytes] = {}
        self._has_waited = False

    def read(self, rung: int) -> bytes:
        return self._bodies[rung]

    async def wait_for(self, rung: int) -> None:
        self._take(rung, await asyncio.shield(self._fetch(rung)))

    def hold_until_fetched(self, transfer: Transfer, failed: Callable[[BaseException], None]) -> None:
        """Pause the transfer until its rung has been fetched, so that its airtime goes to others."""
        rung = transfer.rung or 0
        if rung in self._bodies:
            return
        fetching = self._fetch(rung)

        def ended(done: Future[bytes]) -> None:
            if done.cancelled():  # The server is stopping.
                return
            if error := done.exception():
                failed(error)
            else:
                self._take(rung, done.result())
                transfer.state = TransferState.READY

        transfer.state = TransferState.AWAITING_ORIGIN
        if fetching.done():
            ended(fetching)
        else:
            # The policy is asked again after the wait, but only once, or its viewer could wait for ever.
            transfer.rung_is_open &= not self._has_waited
            self._has_waited = True
            fetching.add_done_callback(ended)

    def _take(self, rung: int, body: bytes) -> None:
        self._bodies[rung], self.sizes_bytes[rung] = body, len(body)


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

    A run's own viewers get it at once, because on every engine their time begins when they join.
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
    follows_bytes = session.station.abandons or session.station.times_out
    least_bytes = _EMULATED_WRITE_BYTES if session.emulated and not follows_bytes else 1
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
        pacer.disconnect = partial(_reset, request.transport)
    station, watcher = session.station, None
    if not (session.emulated or session.started_by_run):
        session.timeouts.begin(f"{request.path} {wanted}", transfer, hub.clock.now_s)
    if request.transport:
        watcher = station.watch_socket(
            transfer, partial(hub.socket_watchers.watch, request.transport, WRITE_TIMEOUT_S)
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
        session.note_drops(hub.clock.now_s)
