"""A scenario, checked. Nothing here opens a file."""

import math
from collections import Counter
from copy import deepcopy
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from abrlab import limits
from abrlab.credentials import without_credentials
from abrlab.testbed.scenario.backhaul import BackhaulSection
from abrlab.testbed.scenario.clients import Clients, TraceOptionsTable
from abrlab.testbed.scenario.media import MediaSection
from abrlab.testbed.scenario.packet import PacketSection
from abrlab.testbed.scenario.values import (
    Amount,
    Name,
    PathText,
    PluginChoice,
    Section,
    Span,
    Time,
    located,
)

VERSION = 2
"""Under version 1, the stall penalties of `lin` and `log` do not rise with the ladder."""

NEEDS_DURATION = 'no client watches video, so nothing would end the run; add duration = "30s"'


class QoeSection(Section):
    """How a viewing is scored. A weight that is left out is the model's own."""

    model: PluginChoice = Field("lin", description="lin, log, hd, vmaf, comyco, or file.py:Class.")
    stall_penalty: Amount | None = Field(None, description="For each second stalled.")
    stall_count_penalty: Amount | None = Field(None, description="For each stall.")
    switch_penalty: Amount | None = Field(None, description="For each unit of change in utility.")
    startup_grace: Time | None = Field(None, description="Start-up beyond this is stall time.")


class AccessPointSection(Section):
    """Who transmits, and within what limits."""

    scheduler: PluginChoice = Field("round-robin", description="A name, a table, or file.py:Class.")
    channels: Annotated[int, Field(ge=1, le=10**6)] | None = Field(
        None, description="Clients served in a slot. If left out: one with Wi-Fi, or else one for each."
    )
    neighbours: Annotated[int, Field(ge=0, le=1000)] | None = Field(
        None, description="Other busy stations on the Wi-Fi channel."
    )
    weights_every: Span | None = Field(
        None, description="The scheduler acts only through airtime weights, which change this often."
    )
    slot: Span = Field(0.02, json_schema_extra={"default": "20ms"})
    power_budget: Amount | None = Field(None, description="The mean total power.")
    peak_power: Amount | None = Field(None, description="The most total power in any slot.")
    link_knowledge: Literal["exact", "measured"] = Field(
        "exact", description="Whether plugins see each link's true rate, or one learnt from what was sent."
    )
    pricing: Literal["central", "decentralised"] = Field(
        "central", description="Who solves each client's problem under the paper's policies."
    )


class Scenario(Section):
    """One experiment: a video, an access point and its clients."""

    version: int = Field(VERSION, description="Of this format.")
    name: Name = "scenario"
    seed: Annotated[int, Field(ge=0, lt=2**64)] = 1
    duration: Span | None = Field(None, description="The video loops. Without it, each viewer plays it once.")
    folder: PathText = Field(".", description="Where paths start, from the scenario file's own folder.")
    training_traces: PathText | None = Field(None, description="For policies that fit a channel model.")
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
            raise ValueError(f"this abrlab reads versions up to {VERSION}, not {version}; upgrade abrlab")
        return version

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        located(Scenario._check_limits)(self)
        groups = Counter(group.name for group in self.clients)
        viewers = Counter(name for group in self.clients for name in group.viewer_names())
        for kind, names in (("groups", groups), ("viewers", viewers)):
            for name, count in names.most_common(1):
                if count > 1:
                    raise ValueError(f"clients: {count} {kind} are named {name!r}; rename a group")
        if self.real_groups:
            self._check_real_links()
        if not self.video_clients and self.duration is None:
            raise ValueError(f"duration: {NEEDS_DURATION}")
        if self.backhaul and self.clients[0].table:
            raise ValueError("backhaul: a table link has no bytes for it to carry; use byte links")
        if self.access_point.neighbours and not self._has_wifi:
            raise ValueError(
                "access_point.neighbours: no group has a Wi-Fi link; give one wifi, or remove it"
            )
        if (self.access_point.weights_every or math.inf) < self.access_point.slot:
            raise ValueError("access_point.weights_every: it is shorter than a slot; raise it")
        if self.access_point.weights_every and not self.channels:
            raise ValueError(
                "access_point.weights_every: no channel is shared; add channels = 1, or remove it"
            )
        peak = self.access_point.peak_power
        for group in self.clients:
            if (group.table is None) != (self.clients[0].table is None):
                raise ValueError(
                    f"clients: {self.clients[0].name!r} and {group.name!r} mix table and byte links; "
                    "a cell has one kind"
                )
            if group.table and self.access_point.link_knowledge == "measured":
                raise ValueError('access_point.link_knowledge: a table link is always known; use "exact"')
            if peak is not None and min(group.powers) > peak:
                raise ValueError(
                    f"access_point.peak_power: {peak:g} is below every power of {group.name!r}; "
                    f"raise it to {min(group.powers):g} or more"
                )
            if self.duration is not None and group.start >= self.duration:
                raise ValueError(f"clients.{group.name}.start: the run is over by then; raise duration")
        return self

    def _check_real_links(self) -> None:
        settings = self.access_point
        for key in ("power_budget", "peak_power"):
            if getattr(settings, key) is not None:
                raise ValueError(
                    f"access_point.{key}: abrlab does not set the power of a real link; remove it"
                )
        if len(self.real_groups) == len(self.clients):
            emulated = {"backhaul": self.backhaul, "access_point.weights_every": settings.weights_every}
            for key in filter(emulated.get, emulated):
                raise ValueError(f"{key}: every link is real, so nothing is emulated; remove it")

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
        """None gives each client its own. A Wi-Fi access point has one radio, unless it is told otherwise."""
        return self.access_point.channels or (1 if self._has_wifi else None)

    @property
    def _has_wifi(self) -> bool:
        return any(clients.wifi for clients in self.clients)

    def path(self, text: str) -> Path:
        """Where a path written in the scenario leads."""
        return Path(self.folder) / (Path.home() / text[2:] if text.startswith("~/") else text)

    def resolved(self) -> dict[str, Any]:
        """Every setting as JSON-ready data, which loads back as this scenario."""
        return self.model_dump(mode="json", exclude_none=True)


def without_origin_credentials(resolved: dict[str, Any]) -> dict[str, Any]:
    """A scenario's data as results keep it."""
    data = deepcopy(resolved)
    for table in (data, *data["clients"]):
        if "origin" in (media := table.get("media", {})):
            media["origin"] = without_credentials(media["origin"])
    return data
