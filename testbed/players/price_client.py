"""A client's part in decentralised pricing: it solves its own problem, and tells only its use."""

import asyncio
from collections.abc import Mapping
from typing import Any

import aiohttp
from pydantic import TypeAdapter

from abrlab.controller.cell import Cell, Group
from abrlab.controller.slot_model.byte_links import ClientModel, LinkSummary
from abrlab.controller.slot_model.model import ShadowPrices
from abrlab.controller.slot_model.population import best_response, load_solver
from abrlab.controller.slot_model.pricing import SlotPricing

_PROBLEM: TypeAdapter[ClientModel] = TypeAdapter(ClientModel)
_RETRY_S = 0.25


def own_problem(cell: Cell, group: Group) -> dict[str, Any] | None:
    """What a client of this group knows of itself, ready for JSON. None if no plugin here sets prices."""
    if SlotPricing not in cell.coordinators:
        return None
    return dict(_PROBLEM.dump_python(cell.shared(SlotPricing).models[group], mode="json"))


async def answer_prices(
    session: aiohttp.ClientSession, base_url: str, token: str, problem: Mapping[str, Any]
) -> None:
    """Answer every announcement, until cancelled. Solving is on a thread, so that playback goes on."""
    own, url = _PROBLEM.validate_python(problem), f"{base_url.rstrip('/')}/price/{token}"
    await asyncio.to_thread(load_solver)
    while True:
        try:
            async with session.get(url, raise_for_status=True) as response:
                if response.status == 204:
                    continue
                announced = await response.json()
            model = own.on(
                LinkSummary(tuple(announced["goodputs_bps"]), announced["share"], announced["fading"])
            )
            prices = ShadowPrices(announced["power_price"], announced["airtime_price"])
            demand = (await asyncio.to_thread(best_response, model, prices)).demand
            async with session.post(url, json={"round": announced["round"], **demand._asdict()}):
                pass
        except (aiohttp.ClientError, TimeoutError):  # such as before its first segment has made it a viewer
            await asyncio.sleep(_RETRY_S)
