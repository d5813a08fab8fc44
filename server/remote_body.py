"""The body of a response that must first be fetched from an origin."""

import asyncio
from asyncio import Future
from collections.abc import Callable, Sequence

from abrlab.server.radio.transports.contract import Transfer, TransferState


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
