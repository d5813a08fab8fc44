"""Emulated clients over real HTTP: a video player that has no decoder, and bulk and web downloaders."""

import asyncio
import math
import socket
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from http import HTTPStatus
from itertools import chain
from pathlib import Path
from random import Random
from typing import Any

import aiohttp

from abrlab.errors import RunError
from abrlab.media.formats.dash_writer import video_urls
from abrlab.media.timeline import Timeline
from abrlab.server.client.fetcher import RETRY_S, Fetcher, Request, Timeouts
from abrlab.server.client.player import Player
from abrlab.server.client.traffic import downloads
from abrlab.server.http.headers import ARRIVAL_HEADER, RUNG_HEADER, write_cmcd
from abrlab.storage import writing
from abrlab.testbed.results.playback_log import PlaybackLog, Received, set_play_times

_shared_timeline = lru_cache(maxsize=16)(Timeline)


@dataclass(frozen=True)
class PlayerConfig:
    """What one player is to do. Times are on the run's clock."""

    token: str
    url: str
    """The manifest's; or for other traffic, what goes before a download's size."""
    start_s: float
    stop_s: float
    buffer_limit_s: float
    loops: bool
    segment_s: float | None = None
    """How long a segment plays, if not as the manifest says."""
    keep_in: str | None = None
    """A file for the video received."""
    local_address: str | None = None
    traffic: str = "video"
    seed: str = ""
    price_problem: Any = None
    """The client's own problem, when prices are found by asking the clients."""
    startup_buffer_s: float = 0.0
    resume_buffer_s: float = 0.0
    abandons: bool = False
    """Whether the server may break off a video segment, to be asked for it again."""
    audio_url: str = ""
    """What goes before an audio segment's number."""
    audio_counts: Sequence[int] = (0,)
    timeouts: Sequence[Any] | None = None
    """The fields of a `Timeouts`."""


class _GaveUp(Exception):
    """The last attempt at a segment timed out."""


class HttpPlayer:
    """`load`, then `play`; `log` holds what it got so far."""

    def __init__(self, config: PlayerConfig, http: aiohttp.ClientSession) -> None:
        self.config = config
        self.failed_requests = 0
        self._http = http
        self._received: list[Received] = []
        self._epoch = 0.0

    def log(self) -> PlaybackLog:
        return PlaybackLog.of(self._player, "player", self._received)

    async def load(self) -> None:
        """Read the manifest, and fetch the initialisation segment."""
        config, url = self.config, self.config.url
        async with self._http.get(url, raise_for_status=True) as response:
            self._video = video = video_urls(await response.text(), url)
        durations_s = tuple(config.segment_s or video.seconds(n) for n in range(video.segment_count))
        self._player = Player(
            _shared_timeline(durations_s, config.loops),
            config.buffer_limit_s,
            config.start_s,
            startup_buffer_s=config.startup_buffer_s,
            resume_buffer_s=config.resume_buffer_s,
        )
        self._player.fetch_audio(config.audio_counts)
        self._fetcher = Fetcher(self._player, Timeouts(*config.timeouts) if config.timeouts else None)
        async with self._http.get(self._video.init_url, raise_for_status=True) as response:
            self._keep([await response.read()])

    async def play(self, epoch: float) -> None:
        """Until the video is fetched, or its time is over. `epoch` is time 0 on the monotonic clock."""
        self._epoch = epoch
        with suppress(TimeoutError, _GaveUp):
            async with asyncio.timeout(self.config.stop_s - self._now_s()):
                requests = self._fetcher.start()
                while requests:
                    await self._sleep_until(requests[0].at_s)
                    if len(requests) == 1:  # The usual case needs no task.
                        requests = await self._complete(requests[0])
                    else:
                        requests = await self._complete_all(requests)

    async def _complete_all(self, requests: list[Request]) -> list[Request]:
        tasks = [asyncio.create_task(self._complete(request)) for request in requests]
        try:
            return [*chain(*await asyncio.gather(*tasks))]
        finally:
            for task in tasks:
                task.cancel()

    async def _complete(self, request: Request) -> list[Request]:
        """Send a request until it succeeds, and return those that follow it."""
        fetcher = self._fetcher
        while True:
            timer = asyncio.timeout(self._left_s(request))
            try:
                async with timer:
                    arrived_s = await (self._get_audio if request.is_audio else self._get_video)(
                        request, timer
                    )
            except (aiohttp.ClientError, OSError) as error:
                if timer.expired():
                    if (retry := fetcher.timed_out(request, self._now_s())) is None:
                        raise _GaveUp from None
                    await self._sleep_until((request := retry).at_s)
                    continue
                # While an origin fails, this viewer stalls and the run goes on.
                counts = getattr(error, "status", None) != HTTPStatus.BAD_GATEWAY
                retry = fetcher.failed(request, self._now_s(), counts)
                # It waits first, as the server also closes the connection of a viewer whose time is over.
                await self._sleep_until(retry.at_s if retry else self._now_s() + RETRY_S)
                self.failed_requests += 1
                if retry is None:
                    raise RunError(
                        f"an emulated player failed {request.failures} times to fetch segment "
                        f"{request.segment}: {error!r}"
                    ) from None
                request = retry
                continue
            if arrived_s is None:
                request = fetcher.abandoned(request, self._now_s(), None)
            else:
                set_play_times(self._received, self._player.receive(arrived_s))
                return fetcher.arrived(request, self._now_s())

    def _left_s(self, request: Request) -> float | None:
        return request.deadline_s - self._now_s() if request.deadline_s < math.inf else None

    async def _read(
        self, response: aiohttp.ClientResponse, request: Request, timer: asyncio.Timeout
    ) -> list[bytes]:
        pieces, received_bytes = [], 0
        async for piece in response.content.iter_any():
            pieces.append(piece)
            if self._fetcher.timeouts:
                self._fetcher.progressed(
                    request, self._now_s(), received_bytes := received_bytes + len(piece)
                )
                left_s = self._left_s(request)
                timer.reschedule(None if left_s is None else asyncio.get_running_loop().time() + left_s)
        return pieces

    async def _get_audio(self, request: Request, timer: asyncio.Timeout) -> float | None:
        url = f"{self.config.audio_url}{request.segment}.m4s"
        async with self._http.get(url, raise_for_status=True) as response:
            await self._read(response, request, timer)
        return self._now_s()

    async def _get_video(self, request: Request, timer: asyncio.Timeout) -> float | None:
        """When it arrived, or None if it was abandoned."""
        segment, now_s = request.segment, self._now_s()
        buffer_s = self._player.buffer_s(now_s)
        report = write_cmcd(buffer_s, now_s, bool(self._received) and not buffer_s, self.config.token)
        url, headers = self._video.url(segment), {"CMCD-Request": report}
        async with self._http.get(url, headers=headers, raise_for_status=True) as response:
            if (pieces := await self._body(response, request, timer)) is None:
                return None
        arrived_s = float(response.headers.get(ARRIVAL_HEADER) or self._now_s())
        self._keep(pieces)
        self._received.append(Received(segment, int(response.headers[RUNG_HEADER]), sum(map(len, pieces))))
        return arrived_s

    async def _body(
        self, response: aiohttp.ClientResponse, request: Request, timer: asyncio.Timeout
    ) -> list[bytes] | None:
        """None if the server abandoned it for a lower rung, which it does by resetting the connection."""
        may_be_abandoned = self.config.abandons and response.headers[RUNG_HEADER] != "0"
        if may_be_abandoned and self.config.local_address:
            _probe_when_silent(response)
        try:
            return await self._read(response, request, timer)
        except (aiohttp.ClientError, OSError):
            if not may_be_abandoned:
                raise
        return None

    def _keep(self, pieces: list[bytes]) -> None:
        if self.config.keep_in:
            path = Path(self.config.keep_in)
            with writing(path):
                path.parent.mkdir(exist_ok=True)
                with path.open("ab") as file:
                    file.writelines(pieces)

    def _now_s(self) -> float:
        return time.monotonic() - self._epoch

    async def _sleep_until(self, time_s: float) -> None:
        while (left_s := time_s - self._now_s()) > 0:
            await asyncio.sleep(left_s)


def _probe_when_silent(response: aiohttp.ClientResponse) -> None:
    """A link that carries packets can lose a reset, and TCP sends another only in answer to something."""
    if response.connection and (transport := response.connection.transport) and not transport.is_closing():
        end = transport.get_extra_info("socket")
        end.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for option, value in ((socket.TCP_KEEPIDLE, 1), (socket.TCP_KEEPINTVL, 1), (socket.TCP_KEEPCNT, 127)):
            end.setsockopt(socket.IPPROTO_TCP, option, value)


class Downloader:
    """A `bulk` or `web` client, with the methods of `HttpPlayer`. The access point counts what it gets."""

    def __init__(self, config: PlayerConfig, http: aiohttp.ClientSession) -> None:
        self.config, self._http = config, http
        self.failed_requests = 0

    def log(self) -> PlaybackLog:
        return PlaybackLog("player")

    async def load(self) -> None:
        """It has no manifest."""

    async def play(self, epoch: float) -> None:
        config = self.config
        await asyncio.sleep(epoch + config.start_s - time.monotonic())
        with suppress(TimeoutError):
            async with asyncio.timeout(epoch + config.stop_s - time.monotonic()):
                for pause_s, size_bytes in downloads(config.traffic, Random(config.seed)):
                    await asyncio.sleep(pause_s)
                    while not await self._download(size_bytes):
                        await asyncio.sleep(RETRY_S)  # It has yet to join, or its time is over.

    async def _download(self, size_bytes: int) -> bool:
        with suppress(aiohttp.ClientError, OSError):
            async with self._http.get(f"{self.config.url}{size_bytes}", raise_for_status=True) as response:
                async for _ in response.content.iter_any():
                    pass
            return True
        return False
