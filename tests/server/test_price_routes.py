"""Decentralised pricing, between the real routes and the real clients."""

import asyncio
import json
from contextlib import asynccontextmanager
from random import Random

import pytest
from aiohttp import web
from aiohttp.test_utils import TestClient, TestServer
from slot_models import REFERENCE, reference, solved
from small_cells import small_cell, write_movie

from abrlab.controller.cell import Viewer
from abrlab.controller.slot_model.equilibrium import find_equilibrium
from abrlab.controller.slot_model.model import Constraints
from abrlab.controller.slot_model.pricing import SlotPricing
from abrlab.server.clock import Background
from abrlab.server.http.price_routes import add_price_routes
from abrlab.testbed.players.price_client import answer_prices, own_problem
from abrlab.testbed.runner import run_scenario
from abrlab.testbed.scenario.build import build_cell
from abrlab.testbed.scenario.load import load_scenario

TABLE1_PRICE = 4.588


@asynccontextmanager
async def announcing(scenario):
    """The cell with all its viewers, and a client of its routes. Viewers' tokens are their places."""
    cell = build_cell(scenario)
    cell.viewers = [
        Viewer("", group, Random(), goodputs_bps=group.mean_goodputs_bps or ())
        for group in cell.groups
        for _ in range(group.count)
    ]
    tokens = {str(place): viewer for place, viewer in enumerate(cell.viewers)}
    cell.shared(SlotPricing).prepare()
    cell.run_in_background = background = Background(pytest.fail)
    app = web.Application()
    add_price_routes(app, cell, tokens.get)
    async with TestClient(TestServer(app)) as http:
        yield cell, http
    background.close()


async def search_with(cell, http, problems):
    """Let these clients, by place, answer until the access point has found the price again."""
    pricing, url = cell.shared(SlotPricing), str(http.make_url(""))
    clients = [
        asyncio.create_task(answer_prices(http.session, url, str(place), json.loads(json.dumps(problem))))
        for place, problem in problems.items()
    ]
    before = pricing.equilibrium
    async with asyncio.timeout(120):
        while not all(pricing.client(cell.viewers[place]).listening for place in problems):
            await asyncio.sleep(0.01)
        pricing.update(1.0)
        while pricing.equilibrium is before:
            await asyncio.sleep(0.01)
    for client in clients:
        client.cancel()
    return pricing


def own_problems(cell):
    return {place: own_problem(cell, viewer.group) for place, viewer in enumerate(cell.viewers)}


async def test_the_price_comes_from_what_the_clients_answer():
    async with announcing(reference("table1", pricing="decentralised")) as (cell, http):
        cell.shared(SlotPricing).board.patience_s = 60
        # Clients that in truth care twice as much, which only their answers can tell the access point.
        keener = {place: problem | {"weight": 2.0} for place, problem in own_problems(cell).items()}
        await search_with(cell, http, keener)
        assert cell.power_price == pytest.approx(2 * TABLE1_PRICE, rel=0.01)


async def test_byte_link_clients_settle_two_prices(tmp_path):
    levels = [{"power": 0.5, "netem": "loss 30%"}, {"power": 1.0}]
    group = {"count": 2, "rate": "3mbit", "buffer": "5s", "power_levels": levels}
    limits = {"channels": 1, "power_budget": 0.7, "pricing": "decentralised"}
    async with announcing(small_cell(tmp_path, group, limits)) as (cell, http):
        pricing = await search_with(cell, http, own_problems(cell))
        stood_in = find_equilibrium(pricing.equilibrium.counts, Constraints.of(cell)).prices
        assert (cell.power_price, cell.airtime_price) == pytest.approx(stood_in)
        assert min(stood_in) > 0
        assert pricing.board.answers > 20


async def test_a_client_that_never_answers_holds_up_one_round_and_is_stood_in_for():
    async with announcing(reference("table1", pricing="decentralised")) as (cell, http):
        cell.shared(SlotPricing).board.patience_s = 0.5
        silent = asyncio.create_task(http.get("/price/14"))
        problems = own_problems(cell)
        await search_with(cell, http, {place: problems[place] for place in range(10)})
        assert cell.power_price == pytest.approx(TABLE1_PRICE, rel=0.01)
        announced = await (await silent).json()
        late = {"round": announced["round"], "power": 0.1, "airtime": 0.1}
        assert (await http.post("/price/14", json=late)).status == 409


async def test_wrong_answers_and_unknown_viewers_are_refused():
    async with announcing(reference("table1", pricing="decentralised")) as (_, http):
        assert (await http.get("/price/nobody")).status == 404
        bodies = [b"", b"[]", b"\xff", b"[" * 5000, b'{"round": 1}']
        powers = (b"-1", b"9", b"NaN", b"null", b"9" * 400)
        for body in bodies + [b'{"round": 1, "airtime": 0, "power": %s}' % power for power in powers]:
            assert (await http.post("/price/0", data=body)).status == 400


def test_a_live_run_finds_the_price_again_when_clients_join(tmp_path):
    write_movie(tmp_path, segment_ms=100)
    settings = {"duration": "7s", "media.sizes": str(tmp_path / "movie.json"), "clients.class3.start": "2s"}
    settings |= {"access_point.pricing": "decentralised", "access_point.slot": "40ms"}
    result = run_scenario(load_scenario(REFERENCE / "table1.toml", settings), "live", tmp_path / "out")
    prices = [row["power_price"] for row in result.rows("prices")]
    assert prices[0] < 0.01
    assert prices[-1] == pytest.approx(solved(reference("table1"))["power_price"], rel=0.01)
    assert result.summary["price_rounds"] > 0
