"""`abrlab tc`: the `tc` commands that set up a scenario's links on a Linux router. abrlab only prints them.

tc cannot vary a link over time, so each link is first reduced to one rate, one delay and one loss model. In
each direction, a viewer then gets an HTB class that limits its rate, with a netem qdisc under it for delay
and loss. Linux can shape only a device's outgoing traffic, so traffic from the clients is redirected through
an IFB device. The script lists whatever it cannot reproduce.
"""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass, replace
from ipaddress import AddressValueError, IPv4Address
from itertools import cycle

from abrlab import limits
from abrlab.errors import InputError, quote
from abrlab.server.radio.links.byte import FRAME_BYTES
from abrlab.server.radio.links.loss import GilbertElliottLoss, Loss, RandomLoss, StateLoss
from abrlab.server.radio.links.netem import Netem
from abrlab.server.radio.links.sources import TraceRate
from abrlab.server.radio.links.spec import LinkSpec
from abrlab.testbed.scenario.build import build_links
from abrlab.testbed.scenario.clients import Clients
from abrlab.testbed.scenario.schema import Scenario, error_context

MAX_VIEWERS = 2000
"""One table of u32 filters holds about this many entries."""
_UPLINK = "abrlab-up"
_FIRST_CLASS = 0x10
_MIN_RATE_BPS = 8


_LOSS_MODELS = {RandomLoss: "random", StateLoss: "state", GilbertElliottLoss: "gemodel"}


@dataclass(frozen=True)
class ConstantLink:
    viewer: str
    netem: Netem
    """The link's rate, delay and loss."""
    left_out: tuple[str, ...]
    """What the scenario specifies for this link and tc cannot reproduce."""


@dataclass(frozen=True)
class TcScript:
    addresses: dict[str, str]
    """By viewer."""
    commands: list[str]
    undo: list[str]
    left_out: list[str]

    def text(self) -> str:
        """As a shell script."""
        parts = [
            ["#!/bin/sh", "# Run this as root on a Linux router that has netem. abrlab has not run it."],
            ["# The viewers' addresses:", *(f"#   {at}  {name}" for name, at in self.addresses.items())],
            ["# Not reproduced by these commands:", *(f"#   - {remark}" for remark in self.left_out)],
            ["# To undo them:", *(f"#   {command}" for command in self.undo)],
            ["set -e", *self.commands],
        ]
        return "\n\n".join(map("\n".join, parts))


def tc_script(scenario: Scenario, device: str, first_address: str) -> TcScript:
    """`device` faces the clients, whose addresses count up from `first_address`."""
    require_byte_links(scenario)
    if not re.fullmatch(r"\w[\w.-]{0,14}", device, re.ASCII):
        raise InputError(
            f"--device {quote(device)} is not a valid device name. Expected a name such as eth0."
        )
    with error_context(scenario, "clients.count"):
        limits.check_limit("viewers for tc", sum(max(c.count, 1) for c in scenario.clients), MAX_VIEWERS)
    links = list(constant_links(scenario))
    try:
        addresses = [str(IPv4Address(first_address) + number) for number in range(len(links))]
    except AddressValueError:
        raise InputError(
            f"--first-address {quote(first_address)} must be the first of {len(links)} consecutive IPv4 "
            "addresses, such as 192.168.1.101."
        ) from None
    share = min((scenario.channels or math.inf) / len(links), 1.0)
    down = [link.netem for link in links]
    up, length = [replace(netem, loss=None) for netem in down], scenario.packet.queue_length
    commands = [
        *_shape(device, "dst", addresses, down, share, length),
        f"ip link add {_UPLINK} up type ifb",
        f"tc qdisc add dev {device} handle ffff: ingress",
        f"tc filter add dev {device} parent ffff: protocol ip u32 match u32 0 0 "
        f"action mirred egress redirect dev {_UPLINK}",
        *_shape(_UPLINK, "src", addresses, up, 1.0, length),
    ]
    undo = [f"tc qdisc del dev {device} root", f"tc qdisc del dev {device} ingress", f"ip link del {_UPLINK}"]
    by_viewer = {link.viewer: address for link, address in zip(links, addresses, strict=True)}
    return TcScript(by_viewer, commands, undo, list(dict.fromkeys(_omissions(scenario, links, share))))


def require_byte_links(scenario: Scenario) -> None:
    """Neither tc nor the packet engine can emulate the paper's table link."""
    for clients in scenario.clients:
        if clients.table:
            with error_context(scenario, f"clients.{clients.name}.table"):
                raise InputError(
                    "a table link delivers whole segments and cannot carry packets. "
                    "Give the group a rate or a trace, or use the live or sim engine."
                )


def constant_links(scenario: Scenario) -> Iterator[ConstantLink]:
    """One link for each viewer, and one for each group that has no viewers."""
    specs, peak = build_links(scenario), scenario.access_point.peak_power
    for clients in scenario.clients:
        allowed = [n for n, power in enumerate(clients.powers) if peak is None or power <= peak]
        level = max(allowed, key=clients.powers.__getitem__)
        spec, names = specs[clients.name], clients.viewer_names() or [clients.name]
        if spec.plugin:
            with error_context(scenario, f"clients.{clients.name}.link"):
                raise InputError("tc cannot run a link plugin. Give the group a rate instead.")
        netems = [_mean_link(spec, trace, level) for trace in spec.traces[: len(names)] or [None]]
        left_out = tuple(_link_omissions(clients, spec, level))
        yield from (ConstantLink(name, netem, left_out) for name, netem in zip(names, cycle(netems)))


def _mean_link(spec: LinkSpec, source: TraceRate | None, level: int) -> Netem:
    netem, pieces = spec.netem, list(spec.rate_shares())
    if source:
        trace = source.trace
        shares = [seconds / trace.duration_s for seconds in trace.durations_s]
        pieces = [(share, source.scale * rate) for share, rate in zip(shares, trace.rates_bps, strict=True)]
        if trace.latencies_s and not (netem.delay_s or netem.jitter_s):
            round_trip_s = sum(share * s for share, s in zip(shares, trace.latencies_s, strict=True))
            netem = replace(netem, delay_s=round_trip_s / 2)
    durations_s = [1.0] if len(spec.fading) == 1 else [state.mean_duration_s for state in spec.fading]
    rates_bps = [
        duration_s
        / sum(durations_s)
        * sum(share * spec.air_rate_bps(rate, state, level) for share, rate in pieces)
        for state, duration_s in enumerate(durations_s)
    ]
    losses = _losses(spec, level)
    loss = losses[0] if losses else None
    if _needs_mean_loss(spec, level):
        goodput_bps = sum(rate * spec.delivered_share(state, level) for state, rate in enumerate(rates_bps))
        loss = RandomLoss(max(1 - goodput_bps / (sum(rates_bps) or 1.0), 0.0))
    return replace(netem, rate_bps=sum(rates_bps), loss=loss)


def _losses(spec: LinkSpec, level: int, state: int = 0) -> list[Loss]:
    return [netem.loss for netem in spec.layers(state, level) if netem.loss]


def _needs_mean_loss(spec: LinkSpec, level: int) -> bool:
    first = _losses(spec, level)
    return len(first) > 1 or any(_losses(spec, level, state) != first for state in range(len(spec.fading)))


def _shape(
    device: str, match: str, addresses: Sequence[str], links: Sequence[Netem], share: float, queue_length: int
) -> Iterator[str]:
    """Each link is guaranteed `share` of its rate, and can borrow capacity that the others do not use."""
    total_bps = share * sum(link.rate_bps for link in links)
    quantum = f"quantum {FRAME_BYTES + 14:.0f}"
    yield f"tc qdisc add dev {device} root handle 1: htb"
    yield f"tc class add dev {device} parent 1: classid 1:1 htb rate {_rate(total_bps)} {quantum}"
    for number, (address, link) in enumerate(zip(addresses, links, strict=True), _FIRST_CLASS):
        rates = f"rate {_rate(share * link.rate_bps)} ceil {_rate(link.rate_bps)}"
        # netem's limit also counts the packets that it is delaying.
        limit = queue_length + math.ceil(link.rate_bps * link.delay_s / 8 / FRAME_BYTES)
        yield f"tc class add dev {device} parent 1:1 classid 1:{number:x} htb {rates} {quantum}"
        yield f"tc qdisc add dev {device} parent 1:{number:x} netem limit {limit} {netem_options(link)}"
        yield (
            f"tc filter add dev {device} parent 1: protocol ip prio 1 "
            f"u32 match ip {match} {address}/32 flowid 1:{number:x}"
        )


def netem_options(netem: Netem) -> str:
    """A link's delay and loss, in tc's syntax."""
    words = ["delay", _milliseconds(netem.delay_s)]
    if netem.jitter_s:
        words.append(_milliseconds(netem.jitter_s))
        words += [_percent(netem.jitter_correlation)] if netem.jitter_correlation else []
        # Uniform jitter is netem's default, and iproute2 has no distribution table of that name.
        words += ["distribution", "normal"] if netem.distribution == "normal" else []
    if loss := netem.loss:
        uncorrelated = isinstance(loss, RandomLoss) and not loss.correlation
        words += [
            "loss",
            _LOSS_MODELS[type(loss)],
            *map(_percent, astuple(loss)[: 1 if uncorrelated else None]),
        ]
    return " ".join(words)


def _rate(rate_bps: float) -> str:
    bits = max(round(rate_bps), _MIN_RATE_BPS)
    unit, scale = next(pair for pair in (("mbit", 10**6), ("kbit", 10**3), ("bit", 1)) if not bits % pair[1])
    return f"{bits // scale}{unit}"


def _milliseconds(seconds: float) -> str:
    return f"{1000 * seconds:.3f}".rstrip("0").rstrip(".") + "ms"


def _percent(share: float) -> str:
    return f"{100 * share:.8f}".rstrip("0").rstrip(".") + "%"


def _omissions(scenario: Scenario, links: Sequence[ConstantLink], share: float) -> Iterator[str]:
    settings = scenario.access_point
    yield "The policies, which run in abrlab's server and not in the router."
    yield "Slots and the scheduler: HTB serves the viewers in round-robin order, by bytes."
    if share < 1 and len({link.netem.rate_bps for link in links}) > 1:
        yield "Airtime: the links' rates differ, so their shares are correct only while all are busy."
    if settings.power_budget is not None or settings.peak_power is not None:
        yield "The limits on power."
    for link in links:
        yield from link.left_out
    yield f"TCP: on the server, set net.ipv4.tcp_congestion_control={scenario.packet.congestion_control}."
    yield (
        "Offloads: run ethtool -K DEVICE tso off gso off gro off. "
        "Otherwise netem treats a batch of frames as one packet."
    )


def _link_omissions(clients: Clients, spec: LinkSpec, level: int) -> Iterator[str]:
    if spec.traces:
        yield "Traces: each link has its trace's mean rate."
    if spec.wifi:
        yield "Wi-Fi: each link has its mean rate, after protocol overhead and neighbours' airtime."
    if len(spec.fading) > 1:
        yield "Fading: each link has its mean rate."
    if _needs_mean_loss(spec, level):
        yield "Several loss models on one link: they are replaced by random loss at the same mean rate."
    if any(_losses(spec, level, state) for state in range(len(spec.fading))):
        yield "Link-layer retries: TCP sees every loss (retry limit 0), and lost frames use no airtime."
    if len(clients.powers) > 1:
        yield "Power levels: each link uses its highest allowed power."
    if spec.netem.jitter_s:
        yield "Packet order: with jitter, netem reorders packets, whereas abrlab keeps them in order."
    if clients.start or clients.stop is not None:
        yield "Joining and leaving: start and stop the players yourself."
