"""The process in which emulated players run, so that they never hold up the server's slots.

It exchanges lines of JSON. In: every player's config, then the epoch. Out: `ready`, a `log` as each
player ends, and `done`; or `error`. It ends when its input closes, so it cannot outlive the run.
"""

import asyncio
import json
import os
import sys
import threading
import time
from contextlib import AsyncExitStack
from typing import Any, BinaryIO

import aiohttp
from yarl import URL

from abrlab import limits
from abrlab.errors import AbrlabError
from abrlab.server.clock import short_pauses
from abrlab.testbed.players.http_player import Downloader, HttpPlayer, PlayerConfig

_LOADING_AT_ONCE = 64
_LOAD_AHEAD_S = 2.0
"""A viewer that joins late reads its manifest this long before it joins."""
_HEARTBEAT_S = 0.1


def _send(**message: Any) -> None:
    try:
        print(json.dumps(message), flush=True)
    except BrokenPipeError:
        os._exit(1)


def _take_input() -> BinaryIO:
    """Move the input pipe to a descriptor of its own, and leave the null device as standard input.

    On Windows, loading a library such as numpy's hangs while a thread waits on standard input.
    """
    pipe = os.fdopen(os.dup(0), "rb")
    with open(os.devnull, "rb") as null:
        os.dup2(null.fileno(), 0)
    return pipe


def _listen(pipe: BinaryIO, loop: asyncio.AbstractEventLoop, lines: asyncio.Queue[bytes]) -> None:
    for line in pipe:
        loop.call_soon_threadsafe(lines.put_nowait, line)
    loop.call_soon_threadsafe(lines.put_nowait, b"")
    time.sleep(10)
    os._exit(1)  # The loop should have ended the process by now.


def _connect(config: PlayerConfig) -> aiohttp.ClientSession:
    source = (config.local_address, 0) if config.local_address else None
    return aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(local_addr=source, keepalive_timeout=3000),
        timeout=aiohttp.ClientTimeout(total=None),
        cookie_jar=aiohttp.DummyCookieJar(),
        read_bufsize=2**20,
        skip_auto_headers=("Accept", "Accept-Encoding"),
    )


class _Players:
    """Each has a connection only while it needs one, so memory follows the viewers present."""

    def __init__(self, everyone: list[PlayerConfig]) -> None:
        self.failed_requests = 0
        self._loaded: dict[str, tuple[HttpPlayer | Downloader, aiohttp.ClientSession]] = {}
        self._everyone = sorted(everyone, key=lambda config: config.start_s)

    async def load_the_first(self) -> None:
        first = [c for c in self._everyone if c.start_s < self._everyone[0].start_s + 2 * _LOAD_AHEAD_S]
        for at in range(0, len(first), _LOADING_AT_ONCE):
            await asyncio.gather(*map(self._load, first[at : at + _LOADING_AT_ONCE]))

    async def play(self, epoch: float) -> None:
        async with asyncio.TaskGroup() as tasks:
            for config in self._everyone:
                if config.token not in self._loaded:
                    await asyncio.sleep(epoch + config.start_s - _LOAD_AHEAD_S - time.monotonic())
                tasks.create_task(self._watch(config, epoch))

    async def close(self) -> None:
        for _, http in self._loaded.values():
            await http.close()

    async def _load(self, config: PlayerConfig) -> None:
        http = _connect(config)
        player = HttpPlayer(config, http) if config.traffic == "video" else Downloader(config, http)
        self._loaded[config.token] = player, http
        await player.load()

    async def _watch(self, config: PlayerConfig, epoch: float) -> None:
        if config.token not in self._loaded:
            await self._load(config)
        player, http = self._loaded.pop(config.token)
        try:
            async with http, asyncio.TaskGroup() as tasks:
                answering = None
                if config.price_problem is not None:
                    from abrlab.testbed.players.price_client import answer_prices

                    await asyncio.sleep(epoch + config.start_s - time.monotonic())
                    origin = str(URL(config.url).origin())
                    answering = tasks.create_task(
                        answer_prices(http, origin, config.token, config.price_problem)
                    )
                await player.play(epoch)
                if answering:
                    answering.cancel()
        finally:
            self.failed_requests += player.failed_requests
            _send(token=config.token, log=vars(player.log()))


async def _run() -> None:
    pipe = _take_input()
    everyone = [PlayerConfig(**config) for config in json.loads(pipe.readline() or "[]")]
    if any(config.price_problem is not None for config in everyone):
        import abrlab.testbed.players.price_client  # noqa: F401
        from abrlab.controller.slot_model.population import load_solver

        load_solver()  # Slow, so it is done before the clock starts.
    lines: asyncio.Queue[bytes] = asyncio.Queue()
    threading.Thread(target=_listen, args=(pipe, asyncio.get_running_loop(), lines), daemon=True).start()
    async with AsyncExitStack() as stack:
        players = _Players(everyone)
        stack.push_async_callback(players.close)
        await players.load_the_first()
        stack.enter_context(short_pauses(min(len(everyone), limits.VIEWERS)))
        _send(ready=True)
        if not (epoch := await lines.get()):
            return
        held_up_s = 0.0
        async with asyncio.TaskGroup() as tasks:
            playing = tasks.create_task(players.play(float(epoch)))
            while lines.empty():
                before = time.monotonic()
                await asyncio.sleep(_HEARTBEAT_S)
                held_up_s = max(held_up_s, time.monotonic() - before - _HEARTBEAT_S)
            playing.cancel()
        _send(done=True, held_up_s=held_up_s, failed_requests=players.failed_requests)


def main() -> None:
    try:
        asyncio.run(_run())
    except Exception as error:
        cause: BaseException = error
        while isinstance(cause, BaseExceptionGroup):
            cause = cause.exceptions[0]
        _send(
            error=str(cause) if isinstance(cause, AbrlabError) else f"the emulated players failed: {cause!r}"
        )
        sys.exit(1)


if __name__ == "__main__":
    main()
