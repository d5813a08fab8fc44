"""Releasing a transfer's bytes at the times that the access point says they reach the viewer."""

import asyncio
from collections.abc import Callable

from abrlab.server.clock import SlotClock
from abrlab.server.radio.transports.contract import Transfer


class Pacer:
    """Give `progressed` to a transfer, and await `more`. Steps under `least_bytes` are gathered."""

    def __init__(self, clock: SlotClock, least_bytes: int, noted: Callable[[Transfer], None]) -> None:
        self._clock, self._least_bytes, self._noted = clock, least_bytes, noted
        self._loop = asyncio.get_running_loop()
        self._ready = asyncio.Event()
        self.arrived = asyncio.Event()
        """On a real link, that comes some time after the last byte may be written."""
        self._promised_bytes = 0
        self._reached_bytes = -1
        self._failure: BaseException | None = None
        self.hang_up: Callable[[], None] = lambda: None
        """Called when the news that the transfer was given up reaches the viewer."""

    def progressed(self, transfer: Transfer, reached_s: float) -> None:
        done, sent_bytes = transfer.sent_bytes >= transfer.size_bytes, int(transfer.sent_bytes)
        self._noted(transfer)
        if transfer.arrived_s is not None:
            self.arrived.set()
        if transfer.abandoned_for is not None:
            self._loop.call_later(reached_s - self._clock.now_s, self.hang_up)
        elif done or sent_bytes - self._promised_bytes >= self._least_bytes:
            self._promised_bytes = sent_bytes
            self._loop.call_later(reached_s - self._clock.now_s, self._reach, sent_bytes)

    def fail(self, error: BaseException) -> None:
        """Have `more` raise this."""
        self._failure = error
        self._ready.set()

    async def more(self) -> int:
        """How many bytes have reached the viewer, once there is news."""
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
