"""Changing a running cell. A change that fails raises `Refused`, and leaves the cell as it was.

The plugins on offer are listed before the server answers, and a request can only pick one of them. If one
fails after it was swapped in, the swap is undone.
"""

import asyncio
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from inspect import getdoc
from pathlib import Path
from typing import Any, Generic, Protocol, TypeVar

from abrlab.controller.cell import Group
from abrlab.controller.contract import Policy, Scheduler
from abrlab.controller.plugin_files import classes_in
from abrlab.controller.plugins import POLICIES, SCHEDULERS, Kind, Made, Plugin, load_plugin, plugin_names
from abrlab.errors import AbrlabError, InputError, quote, suggest
from abrlab.server.http.sessions import Hub
from abrlab.server.radio.links.profiles import PROFILES
from abrlab.server.radio.links.spec import LinkSpec


def label(plugin: Plugin[Any]) -> str:
    """Such as `bola` or `fixed (rung=2)`."""
    settings = ", ".join(f"{key}={getattr(value, 'name', value)}" for key, value in plugin.parameters.items())
    return f"{plugin.name} ({settings})" if settings else plugin.name


@dataclass
class Catalogue(Generic[Made]):
    """The plugins of one kind that are on offer, by label."""

    kind: Kind[Made]
    folder: Path
    loaded: dict[str, Plugin[Made]]

    def __post_init__(self) -> None:
        docs = {name: getdoc(plugin.cls) or "" for name, plugin in self.loaded.items()}
        docs |= classes_in(self.folder, self.kind.base.__name__)
        self.descriptions = {name: doc.partition("\n")[0] for name, doc in docs.items()}

    def loader(self, name: str) -> Callable[[], Plugin[Made]]:
        """A file beside the scenario is imported only once it is picked, and again if it has been edited."""
        _pick(self.kind.noun, name, self.descriptions)
        return lambda: self.loaded.get(name) or load_plugin(self.kind, name, folder=self.folder)


def catalogue(
    kind: Kind[Made],
    own: Iterable[Plugin[Made]],
    folder: Path,
    variants: Mapping[str, list[dict[str, Any]]] | None = None,
) -> Catalogue[Made]:
    """Installed plugins with their defaults or `variants`, the scenario's `own`, and those in `folder`."""
    installed = []
    for name in plugin_names(kind):
        for parameters in (variants or {}).get(name, [{}]):
            with suppress(InputError):  # One that needs parameters is offered only as the scenario sets it.
                installed.append(load_plugin(kind, name, parameters))
    return Catalogue(kind, folder, {label(plugin): plugin for plugin in (*installed, *own)})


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

    def __init__(
        self, hub: Hub, load: Load, links: Mapping[str, LinkSpec], folder: Path, say: Callable[[str], None]
    ) -> None:
        """`folder` is the scenario's, and `say` writes to the terminal."""
        self.hub, self.load, self._say = hub, load, say
        access_point = self._access_point = hub.access_point
        access_point.recover = self._undo
        rungs = [{"rung": rung} for rung in range(max(group.ladder.rung_count for group in hub.cell.groups))]
        self.policies = catalogue(POLICIES, access_point.policies.values(), folder, {"fixed": rungs})
        self.schedulers = catalogue(SCHEDULERS, [access_point.scheduler_plugin], folder)
        self.profiles = dict.fromkeys(links, OWN_LINK)
        """By group. Table links and real ones have none."""
        self.swaps: deque[dict[str, Any]] = deque(maxlen=MOST_SWAPS)
        self.last_failure: dict[str, Any] | None = None
        """The time of the latest swap that had to be undone, and a message that says why."""
        self._own_links = links
        self._busy = False
        # What was in force before, the latest last. Each is by label, so repeated swaps do not add to it.
        self._earlier_policies: dict[str, dict[str, Plugin[Policy]]] = {name: {} for name in hub.groups}
        self._earlier_schedulers: dict[str, tuple[Plugin[Scheduler], Scheduler]] = {}

    async def use_policy(self, group: str, policy: str) -> None:
        chosen = self._group(group)
        [plugin] = await self._prepared_policies(chosen, [policy])
        before = self._access_point.policies[group]
        try:
            self._put_on(plugin, chosen)
        except AbrlabError as error:
            self._put_on(before, chosen)
            raise Refused(str(error)) from None
        self._earlier_policies[group][label(before)] = before
        self._earlier_policies[group].pop(label(plugin), None)
        self._record("policy", policy, group)

    async def use_scheduler(self, scheduler: str) -> None:
        access_point, load = self._access_point, self.schedulers.loader(scheduler)

        def prepare() -> tuple[Plugin[Scheduler], Scheduler]:
            plugin = load()
            return plugin, access_point.prepared_scheduler(plugin)

        plugin, prepared = await self._prepared(prepare)
        before = access_point.scheduler_plugin
        self._earlier_schedulers[label(before)] = before, access_point.use_scheduler(plugin, prepared)
        self._earlier_schedulers.pop(label(plugin), None)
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
        chosen = self._group(group)
        return self.hub.reserve(chosen, await self._prepared_policies(chosen, policies))

    def _undo(self, error: AbrlabError) -> bool:
        """Replace the plugin that failed, wherever the controls put it. False if they put it nowhere."""
        access_point, cause, restored = self._access_point, str(error).partition("\n")[0], []
        if id(access_point.scheduler_plugin) == error.plugin_id and self._earlier_schedulers:
            name, earlier = self._earlier_schedulers.popitem()
            access_point.use_scheduler(*earlier)
            self._record("scheduler", name, error=cause)
            restored.append(f"The scheduler is {name} again.")
        for group, plugin in list(access_point.policies.items()):
            if id(plugin) == error.plugin_id and self._earlier_policies[group]:
                name, policy = self._earlier_policies[group].popitem()
                self._put_on(policy, self.hub.groups[group])
                self._record("policy", name, group, error=cause)
                restored.append(f"The policy of {group} is {name} again.")
        for viewer, station in access_point.stations.items():  # Viewers of a pair have policies of their own.
            steering, usual = station.client.steering, access_point.policies.get(viewer.group.name)
            if usual and id(steering.plugin) == error.plugin_id != id(usual):
                steering.use(usual)
                restored.append(f"{viewer.name} now has its group's policy, {label(usual)}.")
        if restored:
            message = f"A plugin failed: {cause.removesuffix('.')}. {' '.join(restored)}"
            self.last_failure = {"time_s": self.hub.clock.now_s, "message": message}
            self._say(f"{str(error).rstrip()}\n{' '.join(restored)}")
        return bool(restored)

    async def _prepared_policies(self, group: Group, names: Sequence[str]) -> list[Plugin[Policy]]:
        loaders = list(map(self.policies.loader, names))

        def prepare() -> list[Plugin[Policy]]:
            plugins = [load() for load in loaders]
            for plugin in plugins:
                self._access_point.prepare_policy(plugin, group)
            return plugins

        return await self._prepared(prepare)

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

    def _record(self, what: str, choice: str, group: str | None = None, **more: str) -> None:
        swap = {"time_seconds": self.hub.clock.now_s, "what": what, "group": group, "to": choice}
        self.swaps.append(swap | more)


def _pick(noun: str, name: str, offered: Mapping[str, Chosen]) -> Chosen:
    if name not in offered:
        raise InputError(f"there is no {noun} {quote(name)} here; {suggest(name, offered)}")
    return offered[name]
