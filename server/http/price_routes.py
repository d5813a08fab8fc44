"""Decentralised pricing over HTTP.

GET  /price/TOKEN   waits for a round, and gives its number, its prices and a summary of the viewer's link
POST /price/TOKEN   {"round": 7, "power": 0.21, "airtime": 0.33}: what the client would use at them
"""

import asyncio
import json
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from aiohttp import web

from abrlab.controller.cell import Cell, Viewer
from abrlab.controller.slot_model.model import Demand
from abrlab.controller.slot_model.pricing import SlotPricing

_LONGEST_WAIT_S = 10.0
_ROUNDING = 1e-6


def add_price_routes(app: web.Application, cell: Cell, viewer_of: Callable[[str], Viewer | None]) -> None:
    routes = _PriceRoutes(cell, viewer_of)
    app.router.add_get("/price/{token}", routes.announce, allow_head=False)
    app.router.add_post("/price/{token}", routes.take_answer)
    app.on_shutdown.append(routes.close)


class _PriceRoutes:
    def __init__(self, cell: Cell, viewer_of: Callable[[str], Viewer | None]) -> None:
        self._cell = cell
        self._viewer_of = viewer_of
        self._news = asyncio.Event()
        self._closed = False

    async def announce(self, request: web.Request) -> web.Response:
        pricing, viewer = self._find(request)
        pricing.board.on_announce = partial(asyncio.get_running_loop().call_soon_threadsafe, self._wake)
        pricing.listen(viewer)
        with suppress(TimeoutError):
            async with asyncio.timeout(_LONGEST_WAIT_S):
                while not self._closed and viewer in pricing.clients:
                    if announcement := pricing.board.announcement_for(viewer):
                        return web.json_response(announcement, headers={"Cache-Control": "no-store"})
                    await self._news.wait()
        return web.Response(status=204)

    async def take_answer(self, request: web.Request) -> web.Response:
        pricing, viewer = self._find(request)
        most = Demand(max(viewer.group.powers), 1.0)
        try:
            body = json.loads(await request.read())
            round_number, use = body["round"], Demand(float(body["power"]), float(body["airtime"]))
            possible = all(
                0 <= used <= limit * (1 + _ROUNDING) for used, limit in zip(use, most, strict=True)
            )
        except (ValueError, LookupError, TypeError, OverflowError, RecursionError):
            possible = False
        if not possible:
            wanted = f'"round", "power" (0 to {most.power:g}) and "airtime" (0 to 1)'
            raise web.HTTPBadRequest(text=f"an answer is a JSON object with {wanted}\n")
        if not pricing.board.answer(viewer, round_number, use):
            raise web.HTTPConflict(text="that round is not open; ask for the price again\n")
        return web.Response(status=204)

    async def close(self, app: web.Application) -> None:
        self._closed = True
        self._wake()
        if SlotPricing in self._cell.coordinators:
            self._cell.shared(SlotPricing).board.close()

    def _find(self, request: web.Request) -> tuple[SlotPricing, Viewer]:
        if not self._cell.decentralised or SlotPricing not in self._cell.coordinators:
            raise web.HTTPNotFound(text="this cell announces no price\n")
        viewer = self._viewer_of(request.match_info["token"])
        if viewer is None:
            raise web.HTTPNotFound(text="no such viewer; one exists from its first media segment\n")
        return self._cell.shared(SlotPricing), viewer

    def _wake(self) -> None:
        self._news.set()
        self._news = asyncio.Event()
