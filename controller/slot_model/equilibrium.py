"""The prices at which a set of clients keeps the constraints, and each client's policy and indices at them.

The optimum is carried out as pure policies that take turns. The stationary randomised optimum may leave an
empty buffer only once in millions of slots, so that a run never reaches its long-run cost. Instead, clients
mix the optimal policies for prices a small step above and below, which settle quickly from any state.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from decimal import ROUND_CEILING, Context
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from abrlab import Group
from abrlab.controller.slot_model.indices import IndexTable, SlotIndex
from abrlab.controller.slot_model.model import IDLE, Actions, Constraints, Demand, ShadowPrices, SlotModel
from abrlab.controller.slot_model.population import (
    AIRTIME,
    POLICY_RESTART,
    BestResponse,
    Population,
    cached_response,
)
from abrlab.controller.slot_model.price_search import Solution, bisect_prices, solve_cutting_planes

_SHORTEST_CYCLE_SLOTS = 2500
_BUFFERS_A_TABLE_CYCLE = 20
_BYTE_CYCLE_S = 120.0
_GOLDEN = 0.6180339887498949

_TABLE_STEP, _BYTE_STEP = 0.01, 0.05
_NEVER_SENDS = 1e-12
_MOST_NAMES = 5


class Turn(NamedTuple):
    """A pure policy, and the share of time for which a client follows it."""

    share: float
    actions: Actions
    """By level up to the last that can take a segment, channel state and last rung."""


@dataclass(frozen=True, eq=False)
class MixedPolicy:
    """One client's pure policies, from the highest prices to the lowest, and the length of a cycle."""

    slot_s: float
    cycle_s: float
    power_levels: int
    turns: tuple[Turn, ...]
    unserved_share: float = 0.0
    """The share of the time in which the optimum would never start the client's playback."""

    @classmethod
    def of(cls, model: SlotModel, turns: Iterable[tuple[float, Actions]]) -> "MixedPolicy":
        """`turns` are shares of time, each with an action for every state. Equal policies are merged."""
        distinct, unserved = dict[bytes, Turn](), 0.0
        for share, row in turns:
            actions = row.reshape(model.shape)[: model.top_level + 1]
            unserved += share if (actions[0] == IDLE).all() else 0.0
            if model.derived:
                actions = _without_idling(actions)
            same = distinct.get(actions.tobytes())
            distinct[actions.tobytes()] = Turn(share + (same.share if same else 0.0), actions)
        return cls(model.slot_s, _cycle_s(model), len(model.powers), tuple(distinct.values()), unserved)

    def actions_at(self, now_s: float, phase: float) -> Actions:
        position = (now_s / self.cycle_s + phase) % 1
        for turn in self.turns:
            position -= turn.share
            if position < 0:
                break
        return turn.actions

    def matches(self, other: "MixedPolicy") -> bool:
        return len(self.turns) == len(other.turns) and all(
            abs(ours.share - theirs.share) < 1e-3 and np.array_equal(ours.actions, theirs.actions)
            for ours, theirs in zip(self.turns, other.turns, strict=True)
        )


def phase_of(place: int, group_size: int, group_number: int = 0) -> float:
    """Where in its cycle a client starts: evenly within a group, and out of step with other groups."""
    return (place + group_number * _GOLDEN % 1) / group_size


def _cycle_s(model: SlotModel) -> float:
    if model.derived:
        return _BYTE_CYCLE_S
    slots = _SHORTEST_CYCLE_SLOTS
    while slots < _BUFFERS_A_TABLE_CYCLE * model.buffer_slots:
        slots *= 2
    return slots * model.slot_s


def _without_idling(actions: Actions) -> Actions:
    """Each idle level takes the action below it, or else the first.

    Fetching early uses no more airtime in the end, and in a full cell the scheduler decides who waits.
    """
    levels = np.arange(len(actions)).reshape(-1, 1, 1)
    sending = np.maximum.accumulate(np.where(actions == IDLE, 0, levels), axis=0)
    filled: Actions = np.maximum(np.take_along_axis(actions, sending, axis=0), 0)
    return filled


FIRST_PRICES = ShadowPrices(1.0, 1.0)


class ClientTables(NamedTuple):
    """What a client and its scheduler look up."""

    model: SlotModel
    policy: MixedPolicy
    indices: Mapping[type[SlotIndex], IndexTable]


@dataclass(frozen=True, eq=False)
class Equilibrium:
    counts: Mapping[SlotModel, float]
    indices: frozenset[type[SlotIndex]]
    prices: ShadowPrices
    tables: Mapping[SlotModel, ClientTables]
    optimum: Solution | None
    """None on byte links, whose models are only a guide."""
    limits_to_serve_all: Demand | None
    """Set if it was asked for, and the prices leave someone unserved."""


def find_equilibrium(
    counts: Mapping[SlotModel, float],
    limits: Constraints,
    indices: Collection[type[SlotIndex]] = (),
    start: ShadowPrices = FIRST_PRICES,
    check_service: bool = False,
    ask: Callable[[ShadowPrices], Demand] | None = None,
) -> Equilibrium:
    """With `ask`, the prices come from its answers and not from the models."""
    respond: Callable[[ShadowPrices], BestResponse]
    if derived := next(iter(counts)).derived:
        respond, optimum, step = partial(cached_response, counts), None, _BYTE_STEP
    else:
        respond, step = Population(counts, POLICY_RESTART).respond, _TABLE_STEP
        optimum = solve_cutting_planes(counts, limits)
    response_at, known = cache(respond), optimum.prices if optimum and not ask else None
    parts = bisect_prices(
        ask or (lambda prices: response_at(prices).demand),
        limits,
        step,
        centre=known or FIRST_PRICES,  # A fixed grid lets cached responses be used again.
        start=known or start,
    )
    mean = ShadowPrices(*(sum(part.share * part.prices[kind] for part in parts) for kind in range(2)))
    prices = known or (max(parts).prices if derived else mean)
    channel_share = 1.0 if limits.airtime is None else min(limits.airtime / max(sum(counts.values()), 1), 1.0)
    responses, tables = [(part.share, response_at(part.prices)) for part in parts], {}
    for place, model in enumerate(counts):
        # A policy that never starts must also stop a client that another turn has started.
        turns = (
            (share, np.where(best.uses[place, AIRTIME] < _NEVER_SENDS, IDLE, best.actions[place]))
            for share, best in responses
        )
        own_indices = {index: index.table(model, prices, channel_share) for index in indices}
        tables[model] = ClientTables(model, MixedPolicy.of(model, turns), own_indices)
    needed = None
    if check_service and any(counts[model] and own.policy.unserved_share for model, own in tables.items()):
        needed = _limits_to_serve_all(respond, list(counts.values()), parts[0].prices)
    return Equilibrium(counts, frozenset(indices), prices, tables, optimum, needed)


def _limits_to_serve_all(
    respond: Callable[[ShadowPrices], BestResponse], counts: list[float], prices: ShadowPrices
) -> Demand | None:
    """The demand at the highest fraction of `prices` that leaves nobody out.

    None if the prices leave nobody out: a link that delivers nothing is not served at a price of 0 either.
    """

    def served(response: BestResponse) -> float:
        return float(counts @ (response.uses[:, AIRTIME] >= _NEVER_SENDS))

    best = respond(ShadowPrices())
    if served(respond(prices)) >= served(best):
        return None
    low, high = 0.0, 1.0
    for _ in range(12):
        middle = (low + high) / 2
        response = respond(ShadowPrices(prices.power * middle, prices.airtime * middle))
        if served(response) < served(best):
            high = middle
        else:
            low, best = middle, response
    return best.demand


def unserved_warning(equilibrium: Equilibrium, groups: Mapping[Group, ClientTables]) -> str | None:
    shares = {group.name: share for group, own in groups.items() if (share := own.policy.unserved_share)}
    if not shares:
        return None
    who = _some(f"{name!r} for {max(share, 0.01):.0%} of the time" for name, share in shares.items())
    needed = equilibrium.limits_to_serve_all
    if needed is None:
        return f"the optimum leaves viewers unserved ({who}): nothing that they can be sent is worth its cost"
    remedies = []
    if equilibrium.prices.power:
        remedies.append(f"a power budget of {_rounded_up(needed.power)}")
    if equilibrium.prices.airtime:
        remedies.append(f"{_rounded_up(needed.airtime)} channels")
    return f"the optimum leaves viewers unserved ({who}); {' and '.join(remedies)} would serve all"


def indexability_warning(groups: Mapping[Group, ClientTables]) -> str | None:
    failed = [
        repr(group.name)
        for group, own in groups.items()
        if any(table.indexable is False for table in own.indices.values())
    ]
    if not failed:
        return None
    return (
        f"the indexability check failed for {_some(failed)}: some state idles at one price and sends at a "
        "higher one, so `whittle` uses the highest price at which it sends; `priced-index` needs no check"
    )


def _rounded_up(amount: float) -> str:
    return f"{float(Context(prec=3, rounding=ROUND_CEILING).create_decimal(f'{amount:.9g}')):g}"


def _some(names: Iterable[str]) -> str:
    listed = list(names)
    more = f" and {len(listed) - _MOST_NAMES} more" if len(listed) > _MOST_NAMES else ""
    return ", ".join(listed[:_MOST_NAMES]) + more
