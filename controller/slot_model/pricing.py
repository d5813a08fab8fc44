"""The slot model in a running cell: the prices for the viewers present, and each viewer's tables."""

import math
import threading
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from functools import partial
from typing import Any

import numpy as np

from abrlab import Cell, Coordinator, Group, Viewer
from abrlab.controller.cell import opening_groups
from abrlab.controller.slot_model.byte_links import (
    SAMPLE_S,
    ClientModel,
    LinkSummary,
    RoundedLink,
    client_model,
    pace,
    share_in_need,
)
from abrlab.controller.slot_model.equilibrium import (
    FIRST_PRICES,
    ClientTables,
    Equilibrium,
    find_equilibrium,
    indexability_warning,
    phase_of,
    unserved_warning,
)
from abrlab.controller.slot_model.indices import SlotIndex
from abrlab.controller.slot_model.model import Constraints, Demand, ShadowPrices, SlotModel
from abrlab.controller.slot_model.population import best_response, load_solver
from abrlab.controller.slot_model.thresholds import Thresholds

PATIENCE_S = 2.0
"""A client that takes longer is not waited for again until it asks for another announcement."""


Announcement = Mapping[str, object]
"""The round, the two prices, and the fields of the client's `LinkSummary`."""

_GATHER_S = 0.2
"""Changes this close together share one search."""
_MOST_SAMPLES_A_SLOT = 100
_USUAL_SEGMENT_S = 1.0
"""Costs are scaled to the segments of the first group that starts at time 0, or else to this length."""


class PriceBoard:
    """Where the access point announces prices and clients answer, in a decentralised run.

    The search runs on a thread of its own and blocks in `ask`. The server's routes call the other methods.
    """

    def __init__(self) -> None:
        self.on_announce: Callable[[], object] = lambda: None
        """Called on the search's thread."""
        self.patience_s = PATIENCE_S
        self.rounds = 0
        self.answers = 0
        self._changed = threading.Condition()
        self._listening: set[Viewer] = set()
        self._open: dict[Viewer, Announcement] = {}
        self._uses: dict[Viewer, Demand] = {}
        self._closed = False

    def ask(self, prices: ShadowPrices, links: Mapping[Viewer, LinkSummary]) -> dict[Viewer, Demand]:
        """One round among these viewers. Returns the answers that came in time."""
        with self._changed:
            self.rounds += 1
            self._uses = {}
            common = {"round": self.rounds, "power_price": prices.power, "airtime_price": prices.airtime}
            self._open = {
                viewer: common | links[viewer]._asdict() for viewer in self._listening & links.keys()
            }
            if self._open and not self._closed:
                self.on_announce()
                self._changed.wait_for(lambda: self._closed or not self._open, self.patience_s)
            self._listening -= self._open.keys()
            self._open = {}
            return self._uses

    def announcement_for(self, viewer: Viewer) -> Announcement | None:
        """The one that this viewer has yet to answer. Asking makes it a listener."""
        with self._changed:
            self._listening.add(viewer)
            return self._open.get(viewer)

    def answer(self, viewer: Viewer, round_number: int, use: Demand) -> bool:
        """False if that round is not open for this viewer."""
        with self._changed:
            if viewer not in self._open or round_number != self.rounds:
                return False
            self._uses[viewer] = use
            self.answers += 1
            self._stop_waiting_for(viewer)
            return True

    def forget(self, viewer: Viewer) -> None:
        with self._changed:
            self._listening.discard(viewer)
            self._stop_waiting_for(viewer)

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify()

    def _stop_waiting_for(self, viewer: Viewer) -> None:
        self._open.pop(viewer, None)
        if not self._open:
            self._changed.notify()


class PricedClient:
    """One viewer, as the price search counts it."""

    def __init__(self, viewer: Viewer, source: ClientModel) -> None:
        self.viewer = viewer
        self.estimate = RoundedLink(viewer.group.mean_goodputs_bps or viewer.goodputs_bps)
        self.link = self.estimate.rounded
        self.model = source.on(self.link)
        self.count = 1.0
        """How many clients of its model it counts for."""
        self.tables: ClientTables | None = None
        """The latest solved for it. None only until the first are."""
        self.phase = 0.0
        """Where in its policy's cycle it is at time 0."""
        self.listening = False
        """Whether its client has asked for the prices, in a decentralised run."""
        self._source = source

    def sample(self, share: float) -> None:
        """Bring a byte link's model and count up to date."""
        estimate = self.estimate
        estimate.observe(self.viewer)
        if (link := estimate.rounded._replace(share=share)) != self.link:
            self.link, self.model = link, self._source.on(link)
        self.count = pace(self.viewer, estimate.fading) * max(link.goodputs_bps) / estimate.mean_bps


class SlotPricing(Coordinator):
    """Every viewer is counted as if it followed the prices, whatever its policy."""

    def __init__(self, cell: Cell) -> None:
        super().__init__(cell)
        self.byte_links = not cell.groups[0].table
        unit_s = next((group.ladder.segment_duration_s for group in opening_groups(cell)), _USUAL_SEGMENT_S)
        self.models = {group: client_model(cell, group, unit_s) for group in cell.groups}
        self.board = PriceBoard()
        self.clients: dict[Viewer, PricedClient] = {}
        self.equilibrium: Equilibrium | None = None
        self._thresholds = cell.shared(Thresholds)
        self._table_links = {
            group: model for group, model in self.models.items() if isinstance(model, SlotModel)
        }
        """These are known before anyone joins."""
        self._unsampled: list[PricedClient] = []
        self._indices = frozenset[type[SlotIndex]]()
        self._now_s = self._next_sample_s = self._cost_sum = 0.0
        self._due_s = math.inf
        self._busy = self._new_listeners = self._told_of_unserved = self._shows_prices = False
        self._slots = 0

    def prepare(self, index: type[SlotIndex] | None = None) -> None:
        """Solve for those here or about to join, with this index too if one is given."""
        self._indices |= {index} if index else set()
        if self.equilibrium is None or self.equilibrium.indices != self._indices:
            load_solver()
            counts = self._counts(self._present())
            if not self.clients:
                for group, model in self._table_links.items():
                    counts[model] += group.count if group.start_s == 0 else 0
            if counts:
                self._adopt(self._search(counts)())
        self._search_within(_GATHER_S)

    def show_prices(self) -> None:
        """Make these prices the cell's. Until then, only a group that is still to come may need them."""
        self._shows_prices = True
        if self.equilibrium:
            self.cell.power_price, self.cell.airtime_price = self.equilibrium.prices

    def client(self, viewer: Viewer) -> PricedClient | None:
        """None while nothing is known of its link, and in `replay`, where there is no access point."""
        if client := self.clients.get(viewer):
            return client
        if viewer.group.table or any(viewer.goodputs_bps):
            client = self.clients[viewer] = PricedClient(viewer, self.models[viewer.group])
            client.tables = self.equilibrium.tables.get(client.model) if self.equilibrium else None
            self._search_within(_GATHER_S if client.tables else 0.0)
        return client

    def listen(self, viewer: Viewer) -> None:
        """From now on, this viewer's client answers the announced prices itself."""
        if (client := self.client(viewer)) and not client.listening:
            client.listening = self._new_listeners = self._shows_prices = True
            self._search_within(_GATHER_S)

    def joined(self, viewer: Viewer, now_s: float) -> None:
        self._now_s = now_s
        self.client(viewer)

    def left(self, viewer: Viewer, now_s: float) -> None:
        self._now_s = now_s
        if self.clients.pop(viewer, None):
            self.board.forget(viewer)
            self._search_within(_GATHER_S)

    def update(self, now_s: float) -> None:
        self._now_s = now_s
        if self.byte_links and now_s >= self._next_sample_s and not self._unsampled:
            self._next_sample_s, self._unsampled = now_s + SAMPLE_S, list(self._present().values())
        if self._unsampled:
            share = share_in_need(self.cell, len(self.cell.viewers))
            for client in self._unsampled[-_MOST_SAMPLES_A_SLOT:]:
                client.sample(share)
            del self._unsampled[-_MOST_SAMPLES_A_SLOT:]
            self._search_within(SAMPLE_S if self._unsampled else 0.0)
        if now_s >= self._due_s and not self._busy:
            self._due_s = math.inf
            self._follow_changes()
        self._slots += 1
        if self.equilibrium and self.equilibrium.optimum and self.clients:
            self._cost_sum += self.equilibrium.optimum.cost

    def summary(self) -> Mapping[str, Any]:
        cell, fields = self.cell, dict[str, Any]()
        if self._slots and self.equilibrium and self.equilibrium.optimum:
            cost = self._cost_sum / self._slots
            if all(self.steers(cell, group) for group in cell.groups):
                fields["predicted_cost_per_slot"] = cost
            if cell.channels is not None or cell.peak_power is not None:
                fields["bound_cost_per_slot"] = cost
        if cell.decentralised:
            fields |= {"price_rounds": self.board.rounds, "price_answers": self.board.answers}
        return fields

    def _search_within(self, seconds: float) -> None:
        self._due_s = min(self._due_s, self._now_s + seconds)

    def _present(self) -> dict[Viewer, PricedClient]:
        return {viewer: client for viewer in list(self.cell.viewers) if (client := self.client(viewer))}

    def _counts(self, clients: Mapping[Viewer, PricedClient]) -> dict[SlotModel, float]:
        counts = defaultdict(float, dict.fromkeys(self._table_links.values(), 0.0))
        for client in clients.values():
            counts[client.model] += client.count
        return counts

    def _follow_changes(self) -> None:
        self.clients = clients = self._present()
        if not clients:
            return
        members: dict[Group, list[PricedClient]] = {}
        for viewer, client in list(clients.items()):
            members.setdefault(viewer.group, []).append(client)
        for number, group in enumerate(members.values()):
            for place, client in enumerate(group):
                # Groups in phase all begin with their lowest demand. That suits energy, but not channels.
                client.phase = phase_of(place, len(group), 0 if self.cell.channels is None else number)
        counts, last = self._counts(clients), self.equilibrium
        if last and not self._new_listeners and (last.counts, last.indices) == (counts, self._indices):
            self._adopt(last)
        else:
            self._busy, self._new_listeners = True, False
            self.cell.in_background(self._search(counts), self._finish)

    def _search(self, counts: Mapping[SlotModel, float]) -> Callable[[], Equilibrium]:
        """The slow work, on a snapshot of the cell."""
        cell, ask = self.cell, None
        if cell.decentralised and self.clients:
            ask = partial(self._ask_clients, [copy(client) for client in list(self.clients.values())])
        # The first search with the clients does not start from the prices that the access point found.
        afresh = cell.decentralised and not self.board.answers
        start = FIRST_PRICES if self.equilibrium is None or afresh else self.equilibrium.prices
        limits = Constraints.of(cell)
        return partial(find_equilibrium, counts, limits, self._indices, start, self._watches_service(), ask)

    def _ask_clients(self, clients: Sequence[PricedClient], prices: ShadowPrices) -> Demand:
        """The access point computes the answer of each client that gives none."""
        answers = self.board.ask(prices, {client.viewer: client.link for client in clients})
        demands = [answers.get(c.viewer) or best_response(c.model, prices).demand for c in clients]
        return Demand(*np.dot([client.count for client in clients], demands).tolist())

    def _finish(self, equilibrium: Equilibrium) -> None:
        self._busy = False
        if equilibrium.indices == self._indices:
            self._adopt(equilibrium)
        else:  # a scheduler was swapped in meanwhile
            self._search_within(0.0)

    def _adopt(self, equilibrium: Equilibrium) -> None:
        self.equilibrium, tables = equilibrium, equilibrium.tables
        if self._shows_prices:
            self.show_prices()
        clients = list(self.clients.items())
        for _, client in clients:
            client.tables = tables.get(client.model, client.tables)
        in_force = {viewer.group: client.tables for viewer, client in clients if client.tables} or {
            group: tables[model] for group, model in self._table_links.items() if group.start_s == 0
        }
        for group, own in in_force.items():
            self._thresholds.record(group, own.policy, len(clients))
        self._warn(equilibrium, in_force)

    def _watches_service(self) -> bool:
        """Whether to warn of viewers that the optimum leaves unserved.

        An index scheduler alone does not carry out the optimum, and on byte links all viewers are served.
        """
        cell = self.cell
        carried_out = cell.power_budget is not None or any(Thresholds.steers(cell, g) for g in cell.groups)
        return carried_out and not (self.byte_links or self._told_of_unserved)

    def _warn(self, equilibrium: Equilibrium, groups: Mapping[Group, ClientTables]) -> None:
        if self.byte_links:
            return
        cell, loaded = self.cell, self._thresholds.loaded
        solved = {group: own for group, own in groups.items() if group not in loaded}
        if self._watches_service() and (message := unserved_warning(equilibrium, solved)):
            self._told_of_unserved = True
            cell.warn(message)
        if message := indexability_warning(groups):
            cell.warn(message)
        if any(group in loaded and not loaded[group].matches(own.policy) for group, own in groups.items()):
            cell.warn("the saved thresholds are not this cell's optimum, which the predicted cost assumes")
