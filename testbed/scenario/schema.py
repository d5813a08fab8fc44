"""`Scenario`, its top-level sections, and the checks that involve more than one section.

Nothing here opens a file. Traces, plugins and video are read later, by `build` and `content`.
"""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from abrlab import limits
from abrlab.credentials import without_credentials
from abrlab.errors import InputError
from abrlab.testbed.scenario.clients import Clients
from abrlab.testbed.scenario.links import BackhaulSection, TraceOptionsTable
from abrlab.testbed.scenario.media import MediaSection
from abrlab.testbed.scenario.values import (
    Amount,
    Name,
    PathText,
    PluginChoice,
    Section,
    Span,
    Time,
    as_validator,
    given_keys,
)

VERSION = 2
"""Under version 1, the stall penalties of `lin` and `log` do not scale with the ladder's top bitrate."""

NEEDS_DURATION = 'no client watches video, so nothing would end the run. Add duration = "30s".'


class QoeSection(Section):
    """How each viewer's playback is scored. A penalty that is left out keeps the model's default."""

    model: PluginChoice = Field(
        "lin", description="The QoE model: lin, log, hd, vmaf, comyco, or file.py:Class."
    )
    stall_penalty: Amount | None = Field(None, description="The penalty for each second of stalling.")
    stall_count_penalty: Amount | None = Field(
        None, description="The penalty for each stall, whatever its length."
    )
    switch_penalty: Amount | None = Field(
        None, description="The penalty for each unit of change in utility from one segment to the next."
    )
    startup_grace: Time | None = Field(
        None, description="Start-up delay beyond this time counts as stalling."
    )


class LinkReportsSection(Section):
    """Plugins see each link's true rate, late and with noise."""

    error: Annotated[float, Field(ge=0, le=3)] = Field(
        0, description="The standard deviation of the logarithm of the noise. 0.3 is about 30%."
    )
    delay: Time = Field(0.0, description="How old the rate is. Default: 0s.")


class AccessPointSection(Section):
    """How the access point shares its channels and its power among the clients."""

    scheduler: PluginChoice = Field(
        "round-robin", description="The scheduler: a name, a table with parameters, or file.py:Class."
    )
    channels: Annotated[int, Field(ge=1, le=10**6)] | None = Field(
        None,
        description="How many clients can be served at once. Default: 1 with Wi-Fi links, otherwise all.",
    )
    neighbours: Annotated[int, Field(ge=0, le=1000)] | None = Field(
        None, description="The number of other busy stations on the Wi-Fi channel."
    )
    weights_every: Span | None = Field(
        None,
        description="If set, the scheduler cannot decide each slot. "
        "It only sets each client's airtime weight, at this interval.",
    )
    avoid_timeouts: bool | None = Field(
        None,
        description="Whether the access point keeps requests within the timeouts of real players. "
        "Default: it does for the built-in plugins, and for others that ask for it.",
    )
    slot: Span = Field(
        0.02, description="The access point's time step.", json_schema_extra={"default": "20ms"}
    )
    power_budget: Amount | None = Field(None, description="The limit on the mean total transmit power.")
    peak_power: Amount | None = Field(
        None, description="The limit on the total transmit power in any one slot."
    )
    link_knowledge: Literal["exact", "measured"] | LinkReportsSection = Field(
        "exact",
        description="Whether plugins see each link's true rate, an estimate from past transmissions, "
        'or the true rate late and with noise, as in { error = 0.3, delay = "200ms" }.',
    )
    pricing: Literal["central", "decentralised"] = Field(
        "central",
        description="For the paper's policies: whether the access point solves every client's problem "
        "(central), or announces a price and lets each client solve its own.",
    )

    @field_validator("link_knowledge", mode="before")
    @classmethod
    def _known_knowledge(cls, given: Any) -> Any:
        """A table is checked here, so that its errors do not speak of the other choices."""
        if isinstance(given, dict | LinkReportsSection):
            reports = LinkReportsSection.model_validate(given)
            return reports if reports.error or reports.delay else "exact"
        if given not in ("exact", "measured"):
            raise ValueError(
                'it must be "exact", "measured", or a table such as { error = 0.3, delay = "200ms" }'
            )
        return given


class PacketSection(Section):
    """Settings of the link layer and of TCP. Only the packet engine and `abrlab tc` use them."""

    retry_limit: int = Field(
        7, ge=0, le=10**6, description="How many times a lost frame is retransmitted before it is dropped."
    )
    queue_length: int = Field(
        1000, ge=1, le=100_000, description="The size of each client's queue, in packets."
    )
    congestion_control: Literal["cubic", "bbr", "reno"] = "cubic"
    slow_start_after_idle: bool = Field(
        True,
        description="Whether TCP returns to slow start after an idle period. "
        "This is Linux's default, but many video servers turn it off.",
    )


class Scenario(Section):
    """One experiment: a video, an access point and its clients."""

    version: int = Field(VERSION, description="The version of the scenario format.")
    name: Name = "scenario"
    seed: Annotated[int, Field(ge=0, lt=2**64)] = 1
    duration: Span | None = Field(
        None,
        description="How long the run lasts, with the video looping. "
        "Default: each viewer plays the video once.",
    )
    folder: PathText = Field(
        ".", description="The base folder for relative paths, itself relative to the scenario file."
    )
    training_traces: PathText | None = Field(
        None, description="A trace or a folder of traces, for policies that fit a channel model."
    )
    training_trace_options: TraceOptionsTable | None = None
    media: MediaSection = Field(default_factory=MediaSection)
    qoe: QoeSection = Field(default_factory=lambda: QoeSection())
    access_point: AccessPointSection = Field(default_factory=lambda: AccessPointSection())
    backhaul: BackhaulSection | None = None
    packet: PacketSection = Field(default_factory=lambda: PacketSection())
    clients: list[Clients] = Field(min_length=1, max_length=limits.VIEWERS)

    _source: str = "scenario"

    @field_validator("version")
    @classmethod
    def _readable(cls, version: int) -> int:
        if not 1 <= version <= VERSION:
            raise ValueError(f"this abrlab reads versions up to {VERSION}, not {version}. Upgrade abrlab.")
        return version

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        as_validator(Scenario._check_limits)(self)
        groups = Counter(group.name for group in self.clients)
        viewers = Counter(name for group in self.clients for name in group.viewer_names())
        for kind, names in (("groups", groups), ("viewers", viewers)):
            for name, count in names.most_common(1):
                if count > 1:
                    raise ValueError(f"clients: {count} {kind} are named {name!r}. Rename a group.")
        if self.real_groups:
            self._check_real_links()
        if not self.video_clients and self.duration is None:
            raise ValueError(f"duration: {NEEDS_DURATION}")
        if self.backhaul and self.clients[0].table:
            raise ValueError(
                "backhaul: it cannot be used with table links, which do not count bytes. "
                "Give the groups a rate or a trace, or remove the backhaul."
            )
        if self.access_point.neighbours and not self._has_wifi:
            raise ValueError(
                "access_point.neighbours: no group has a Wi-Fi link. "
                "Add wifi to a group, or remove neighbours."
            )
        if (self.access_point.weights_every or math.inf) < self.access_point.slot:
            raise ValueError("access_point.weights_every: it is shorter than a slot. Increase it.")
        if self.access_point.weights_every and not self.channels:
            raise ValueError(
                "access_point.weights_every: no channel is shared, so weights have no effect. "
                "Add channels = 1, or remove weights_every."
            )
        peak = self.access_point.peak_power
        for group in self.clients:
            if (group.table is None) != (self.clients[0].table is None):
                raise ValueError(
                    f"clients: {self.clients[0].name!r} and {group.name!r} mix table and byte links. "
                    "Give a table either to every group or to none."
                )
            if group.table and self.access_point.link_knowledge != "exact":
                raise ValueError('access_point.link_knowledge: a table link cannot be measured. Use "exact".')
            if peak is not None and min(group.powers) > peak:
                raise ValueError(
                    f"access_point.peak_power: {peak:g} is below every power of {group.name!r}. "
                    f"Increase it to {min(group.powers):g} or more."
                )
            if self.duration is not None and group.start >= self.duration:
                raise ValueError(
                    f"clients.{group.name}.start: the run is over by then. "
                    "Start earlier, or increase duration."
                )
        return self

    def _check_real_links(self) -> None:
        settings = self.access_point
        if keys := given_keys(settings, ("power_budget", "peak_power")):
            raise ValueError(
                f"access_point.{keys[0]}: abrlab does not set the power of a real link. Remove this key."
            )
        if len(self.real_groups) == len(self.clients):
            emulated = {"backhaul": self.backhaul, "access_point.weights_every": settings.weights_every}
            for key in filter(emulated.get, emulated):
                raise ValueError(f"{key}: every link is real, so nothing is emulated. Remove this key.")

    def _check_limits(self) -> None:
        at_once = sum(group.count for group in self.clients if not group.arrivals)
        limits.check_limit("clients.count: viewers", at_once, limits.VIEWERS)
        arriving = sum(group.count for group in self.clients if group.arrivals)
        limits.check_limit("clients.count: arrivals", arriving, limits.ARRIVALS)
        limits.check_limit("duration: slots", (self.duration or 0) / self.access_point.slot, limits.RUN_SLOTS)

    @property
    def video_clients(self) -> list[Clients]:
        return [clients for clients in self.clients if clients.traffic == "video"]

    @property
    def real_groups(self) -> list[str]:
        return [clients.name for clients in self.clients if clients.is_real]

    @property
    def channels(self) -> int | None:
        """The number of channels, or None if each client has its own. With Wi-Fi links, the default is 1."""
        return self.access_point.channels or (1 if self._has_wifi else None)

    @property
    def _has_wifi(self) -> bool:
        return any(clients.wifi for clients in self.clients)

    def path(self, text: str) -> Path:
        """Resolve a path that is written in the scenario."""
        return Path(self.folder) / (Path.home() / text[2:] if text.startswith("~/") else text)

    def resolved(self) -> dict[str, Any]:
        """Every setting as JSON-ready data, which loads back as this scenario."""
        return self.model_dump(mode="json", exclude_none=True)


@contextmanager
def error_context(scenario: Scenario, key: str = "") -> Iterator[None]:
    """Prefix the scenario's file name and `key` to any `InputError` that is raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(": ".join(filter(None, (scenario._source, key, str(error))))) from None


def without_origin_credentials(resolved: dict[str, Any]) -> dict[str, Any]:
    """A copy of a scenario's data without the credentials in origin URLs, for storing with results."""
    data = deepcopy(resolved)
    for table in (data, *data["clients"]):
        if "origin" in (media := table.get("media", {})):
            media["origin"] = without_credentials(media["origin"])
    return data
