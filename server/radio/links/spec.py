"""A byte link as a scenario describes it. Each viewer's link is made from one."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from abrlab.controller.contract import Link
from abrlab.controller.plugins import Plugin
from abrlab.server.radio.links.netem import Netem
from abrlab.server.radio.links.sources import FixedLink, JoinedTraceLink, PluginLink, TraceLink, TraceRate
from abrlab.server.radio.links.wifi import Wifi


@dataclass(frozen=True)
class FadeState:
    """A period of exponential length, after which the link moves to one of the other states."""

    mean_duration_s: float
    rate_scale: float = 1.0
    netem: Netem = field(default_factory=Netem)
    moves: tuple[float, ...] = ()
    """The chance of each state coming next, which must equal that of the way back. Empty is evenly."""


STEADY = (FadeState(math.inf),)


class RateReports(NamedTuple):
    """How wrong and how late the rates are that plugins see."""

    error: float
    """The standard deviation of the noise's logarithm."""
    delay_s: float


@dataclass(frozen=True)
class LinkSpec:
    """A frame is lost if the link's, its power's or the fade's netem loses it. The lowest rate holds."""

    rate_bps: float = math.inf
    traces: tuple[TraceRate, ...] = ()
    netem: Netem = field(default_factory=Netem)
    power_levels: tuple[Netem, ...] = (Netem(),)
    fading: tuple[FadeState, ...] = STEADY
    trace_offset_s: float | None = 0.0
    plugin: Plugin[Link] | None = None
    wifi: Wifi | None = None
    draws_every_frame: bool = False
    """The slower way of drawing losses, which a scenario of version 1 needs to repeat exactly."""
    trace_starts_at_join: bool = False
    reports: RateReports | None = None

    def source(self, slot_s: float) -> Link:
        """A new one, for one viewer."""
        if self.plugin:
            return PluginLink(self.plugin)
        if self.wifi:
            return self.wifi.link()
        if not self.traces:
            return FixedLink(self.rate_bps)
        kind = JoinedTraceLink if self.trace_starts_at_join else TraceLink
        return kind(self.traces, self.trace_offset_s, slot_s)

    def layers(self, state: int, power_level: int) -> tuple[Netem, Netem, Netem]:
        return self.netem, self.power_levels[power_level], self.fading[state].netem

    def air_rate_bps(self, base_bps: float, state: int, power_level: int) -> float:
        """The rate at which frames are sent, lost ones included."""
        link, level, fade = self.layers(state, power_level)
        unfaded_bps = min(base_bps, link.rate_bps, level.rate_bps)
        return min(unfaded_bps * self.fading[state].rate_scale, fade.rate_bps)

    def delivered_share(self, state: int, power_level: int) -> float:
        return math.prod(1 - netem.loss.mean for netem in self.layers(state, power_level) if netem.loss)

    def rate_shares(self) -> tuple[tuple[float, float], ...]:
        """Each share of the time, with the rate before netem and fading. Not for a trace or a plugin."""
        return self.wifi.rate_shares if self.wifi else ((1.0, self.rate_bps),)

    def mean_goodputs_bps(self) -> tuple[float, ...] | None:
        """By power level. None on a trace or a plugin's link, whose mean no access point knows."""
        if self.traces or self.plugin:
            return None
        lengths_s = [1.0] if len(self.fading) == 1 else [state.mean_duration_s for state in self.fading]
        return tuple(
            sum(
                share
                * length_s
                * self.air_rate_bps(rate_bps, state, level)
                * self.delivered_share(state, level)
                for state, length_s in enumerate(lengths_s)
                for share, rate_bps in self.rate_shares()
            )
            / sum(lengths_s)
            for level in range(len(self.power_levels))
        )
