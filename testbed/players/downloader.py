"""A `bulk` or `web` client: a real HTTP client whose downloads compete with the video."""

import asyncio
import time
from contextlib import suppress
from random import Random

import aiohttp

from abrlab.server.client.fetcher import RETRY_S
from abrlab.server.client.traffic import downloads
from abrlab.testbed.players.http_player import PlayerConfig
from abrlab.testbed.results.playback_log import PlaybackLog


class Downloader:
    """It stands where an `HttpPlayer` would. The access point counts what it gets."""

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
