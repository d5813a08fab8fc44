"""Changing a running cell. A change that fails raises `Refused`, and leaves the cell as it was.

All plugins on offer are loaded before the server answers. A request can only pick one of them.
"""

import asyncio
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, Protocol, TypeVar

from abrlab.controller.cell import Group
from abrlab.controller.contract import Policy
from abrlab.controller.plugins import POLICIES, SCHEDULERS, Kind, Made, Plugin, load_plugin, plugin_names
from abrlab.errors import AbrlabError, InputError, quote, suggest
from abrlab.server.http.sessions import Hub
from abrlab.server.radio.links.profiles import PROFILES
from abrlab.server.radio.links.spec import LinkSpec


def label(plugin: Plugin[Any]) -> str:
    """Such as `bola` or `fixed (rung=2)`."""
    settings = ", ".join(f"{key}={getattr(value, 'name', value)}" for key, value in plugin.parameters.items())
    return f"{plugin.name} ({settings})" if settings else plugin.name


def catalogue(
    kind: Kind[Made], own: Iterable[Plugin[Made]], variants: Mapping[str, list[dict[str, Any]]] | None = None
) -> dict[str, Plugin[Made]]:
    """By label: the installed plugins, with their defaults or their `variants`, and the scenario's `own`."""
    installed = []
    for name in plugin_names(kind):
        for parameters in (variants or {}).get(name, [{}]):
            with suppress(InputError):  # One that needs parameters is offered only as the scenario sets it.
                installed.append(load_plugin(kind, name, parameters))
    return {label(plugin): plugin for plugin in (*installed, *own)}


OWN_LINK = "scenario"
"""The profile that puts a group back on the link that the scenario gave it."""
NO_LOAD = "the scenario has no emulated clients; give a group a count"
MOST_SWAPS = 10_000
"""The results hold the latest."""

Chosen = TypeVar("Chosen")


class Refused(AbrlabError):
    """The choice exists, but could not be put in place."""


class Load(Protocol):
    """The scenario's emulated clients, as competing load."""

    wanted: bool

    @property
    def size(self) -> int: ...


class Controls:
    """A name that is not on offer raises `InputError`."""

    def __init__(self, hub: Hub, load: Load, links: Mapping[str, LinkSpec]) -> None:
        self.hub, self.load = hub, load
        access_point = self._access_point = hub.access_point
        rungs = [{"rung": rung} for rung in range(max(group.ladder.rung_count for group in hub.cell.groups))]
        self.policies = catalogue(POLICIES, access_point.policies.values(), {"fixed": rungs})
        self.schedulers = catalogue(SCHEDULERS, [access_point.scheduler_plugin])
        self.profiles = dict.fromkeys(links, OWN_LINK)
        """By group. Table links and real ones have none."""
        self.swaps: deque[dict[str, Any]] = deque(maxlen=MOST_SWAPS)
        self._own_links = links
        self._busy = False

    async def use_policy(self, group: str, policy: str) -> None:
        chosen, plugin = self._group(group), _pick("policy", policy, self.policies)
        await self._prepared(lambda: self._access_point.prepare_policy(plugin, chosen))
        before = self._access_point.policies[group]
        try:
            self._put_on(plugin, chosen)
        except AbrlabError as error:
            self._put_on(before, chosen)
            raise Refused(str(error)) from None
        self._record("policy", policy, group)

    async def use_scheduler(self, scheduler: str) -> None:
        plugin = _pick("scheduler", scheduler, self.schedulers)
        prepared = await self._prepared(lambda: self._access_point.prepared_scheduler(plugin))
        self._access_point.use_scheduler(plugin, prepared)
        self._record("scheduler", scheduler)

    async def use_profile(self, group: str, profile: str) -> None:
        chosen, found = self._group(group), _pick("profile", profile, {OWN_LINK: None, **PROFILES})
        if (own := self._own_links.get(group)) is None:
            raise Refused(f"{quote(group)} has a table link or a real link, and a profile needs a byte link")
        self._access_point.use_link(found.applied_to(own) if found else own, chosen)
        self.profiles[group] = profile
        self._record("profile", profile, group)

    async def switch_load(self, load: str) -> None:
        wanted = _pick("load", load, {"on": True, "off": False})
        if wanted and not self.load.size:
            raise Refused(NO_LOAD)
        self.load.wanted = wanted
        self._record("load", load)

    async def pair(self, group: str, policies: Sequence[str]) -> list[str]:
        """Tokens for viewers on identical links, each with one of these policies."""
        chosen, plugins = self._group(group), [_pick("policy", name, self.policies) for name in policies]

        def prepare() -> None:
            for plugin in plugins:
                self._access_point.prepare_policy(plugin, chosen)

        await self._prepared(prepare)
        return self.hub.reserve(chosen, plugins)

    def _group(self, name: str) -> Group:
        return _pick("group", name, self.hub.groups)

    def _put_on(self, plugin: Plugin[Policy], group: Group) -> None:
        stations = [session.station for session in self.hub.sessions.values() if session.own_policy]
        own = {
            station: station.client.steering.plugin for station in stations if station.viewer.group is group
        }
        self._access_point.use_policy(plugin, group)
        for station, policy in own.items():
            station.client.steering.use(policy)

    async def _prepared(self, work: Callable[[], Chosen]) -> Chosen:
        """Slow set-up, off the slot clock. One at a time, so that requests cannot pile up work."""
        if self._busy:
            raise Refused("another change is still being prepared; try again in a moment")
        outcome: asyncio.Future[Chosen | AbrlabError] = asyncio.get_running_loop().create_future()

        def attempt() -> Chosen | AbrlabError:
            try:
                return work()
            except AbrlabError as error:
                return error

        def done(result: Chosen | AbrlabError) -> None:
            self._busy = False
            if not outcome.cancelled():
                outcome.set_result(result)

        self._busy = True
        self.hub.cell.in_background(attempt, done)
        result = await outcome
        if isinstance(result, AbrlabError):
            raise Refused(str(result))
        return result

    def _record(self, what: str, choice: str, group: str | None = None) -> None:
        swap = {"time_seconds": self.hub.clock.now_s, "what": what, "group": group, "to": choice}
        self.swaps.append(swap)


def _pick(noun: str, name: str, offered: Mapping[str, Chosen]) -> Chosen:
    if name not in offered:
        raise InputError(f"there is no {noun} {quote(name)} here; {suggest(name, offered)}")
    return offered[name]
