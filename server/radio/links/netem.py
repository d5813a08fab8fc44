"""netem settings, as tc takes them and as it prints them."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import lru_cache
from random import Random
from statistics import NormalDist

from abrlab.errors import InputError, quote, suggest
from abrlab.server.radio.links.loss import GilbertElliottLoss, Loss, RandomLoss, StateLoss
from abrlab.units import parse_percent, parse_tc_rate, parse_tc_time

_ALIASES = {"latency": "delay", "drop": "loss"}
_MODELLED = ("delay", "distribution", "loss", "rate")
_WITHOUT_EFFECT = {
    "limit": "only the packet engine has a queue of packets, whose length is packet.queue_length",
    "seed": "every draw follows the scenario's own seed",
}
# Each would make another link of it, so a run without it would mislead.
_NOT_MODELLED = ("corrupt", "duplicate", "ecn", "gap", "reorder", "slot")
_OVERHEADS = ("packetoverhead", "cellsize", "celloverhead")
_LOSS_MODELS = {"random": 2, "state": 5, "gemodel": 4}
_LOSS_LABELS = {"state": ("p13", "p31", "p32", "p23", "p14"), "gemodel": ("p", "r", "1-h", "1-k")}
_ROOT_PROMPT = re.compile(r"^\S+@[^#]*#")
_OTHER_COMMAND = re.compile(r"\b(tc|qdisc|ip|modprobe|sent|backlog)\b|^\s*(true|set -\w+)\s*$")
_PLACE = re.compile(r"^(\s*([0-9a-f]+:(?!\S)|root|offloaded|(dev|parent|handle|refcnt)\s+\S+))+")
_UNIT_APART = re.compile(r"(?<=\d)\s+(?=(%|[nuµm]?s(ecs?)?|([kmgt]i?)?(bit(/s)?|bps))(\s|$))")
_LONGEST_DELAY_S = 60
_NORMAL_TABLE_ENTRIES = 4096


@dataclass(frozen=True)
class Netem:
    """What a netem line asks for. The delay is one way."""

    delay_s: float = 0.0
    jitter_s: float = 0.0
    jitter_correlation: float = 0.0
    distribution: str = "uniform"
    rate_bps: float = math.inf
    loss: Loss | None = None
    warnings: tuple[str, ...] = field(default=(), compare=False)
    """What in the line does not do what its author may expect."""


def jittered_delays(netem: Netem, random: Random) -> Iterator[float]:
    """The one-way delay of one packet after another, in seconds.

    The kernel correlates a 32-bit number, and then takes it modulo the range of the jitter. So a correlation
    hardly narrows the spread, where a running average of the delays would.
    """
    normal, kept = netem.distribution == "normal", netem.jitter_correlation
    steps = _NORMAL_TABLE_ENTRIES if normal else min(max(round(2e9 * netem.jitter_s), 1), 2**32)
    number = random.getrandbits(32) if kept else 0
    while True:
        if kept:
            number = int((1 - kept) * random.getrandbits(32) + kept * number)
            quantile = (number % steps + 0.5) / steps
            draw = NormalDist().inv_cdf(quantile) if normal else 2 * quantile - 1
        else:
            draw = random.gauss(0, 1) if normal else -1.0 + 2.0 * random.random()
        delay_s = netem.delay_s + netem.jitter_s * draw
        yield delay_s if delay_s > 0.0 else 0.0


@lru_cache(maxsize=1024)
def parse_netem(line: str) -> Netem:
    """Read netem's options: alone, as a `tc qdisc add` command, or as `tc qdisc show` prints them."""
    words, warnings = _netem_words(line)
    netem = Netem()
    for option, values in _options(words).items():
        if option in _NOT_MODELLED:
            if option == "slot" or not re.fullmatch(r"[0.]+%?", "".join(values[:1])):  # 0 turns it off
                raise InputError(f"netem's {option!r} is not modelled; remove it (delay, rate and loss are)")
        elif not values:
            raise InputError(f"netem's {option!r} needs a value")
        elif option in _WITHOUT_EFFECT:
            if not re.fullmatch(r"\d+|0x[0-9a-f]+", " ".join(values)):
                raise InputError(f"netem's {option!r} takes one whole number, not {quote(' '.join(values))}")
            warnings.append(f"netem's '{option} {values[0]}' has no effect: {_WITHOUT_EFFECT[option]}")
        elif option == "delay":
            netem = _with_delay(netem, values)
        elif option == "loss":
            netem = replace(netem, loss=_loss(values))
        elif option == "rate":
            netem = replace(netem, rate_bps=_rate(values))
        elif values in (["uniform"], ["normal"]):
            netem = replace(netem, distribution=values[0])
        else:
            raise InputError(
                f"netem's distribution {quote(values[0])} is not modelled; use uniform or normal"
            )
    return replace(netem, warnings=(*warnings, *_correlation_warnings(netem.loss)))


def _netem_words(text: str) -> tuple[list[str], list[str]]:
    """netem's options out of pasted text, and a warning for each other command there that sets a rate."""
    lines = re.sub(r"\\[ \t\r]*\n", " ", text).lower().splitlines()
    code = [_ROOT_PROMPT.sub("", line.strip()).partition("#")[0] for line in lines]
    if not "".join(code).strip():  # Then the mark is root's prompt.
        code = [line.lstrip("# ") for line in lines]
    options, warnings, netems, others = [], [], 0, 0
    for command in re.split(r";|&&|\|\||\n", "\n".join(code)):
        command = re.sub(r"""["'`]|,(?!\S)|[\d&]?>\s*/dev/null|2>&1""", " ", command)
        if len(around := re.split(r"(?<!\S)netem(?!\S)", command)) > 1:
            options = [_PLACE.sub("", around[-1])]
            netems += 1
        elif not _OTHER_COMMAND.search(command):
            options.append(command)
        else:
            others += 1
            if " rate " in command and "backlog" not in command:
                warnings.append(
                    f"{quote(command.strip())} has no effect, as only netem is read; set the rate"
                )
    if netems > 1:
        raise InputError(f"{quote(text)} holds {netems} netem commands; keep the one for this link")
    if others and not netems:
        raise InputError(f"{quote(text)} sets up a qdisc other than netem; only netem is modelled")
    return _UNIT_APART.sub("", " ".join(options)).split(), warnings


def _options(words: list[str]) -> dict[str, list[str]]:
    options: dict[str, list[str]] = {}
    current = ""
    for word in words:
        word = _ALIASES.get(word, word)
        names_a_kind = current in ("loss", "distribution") and not options[current]
        is_label = word in _OVERHEADS or any(word in labels for labels in _LOSS_LABELS.values())
        if word in (*_MODELLED, *_WITHOUT_EFFECT, *_NOT_MODELLED):
            if word in options:
                raise InputError(f"netem's {word!r} is given twice; keep one")
            current, options[word] = word, []
        elif current and (names_a_kind or is_label or current == "slot" or not word[0].isalpha()):
            options[current].append(word)
        else:
            raise InputError(f"netem has no option {quote(word)}; {suggest(word, _MODELLED)}")
    return options


def _correlation_warnings(loss: Loss | None) -> Iterator[str]:
    if isinstance(loss, RandomLoss) and not math.isclose(loss.mean, loss.probability, rel_tol=0.01):
        true_share = f"{Decimal(f'{100 * loss.mean:.3g}'):f}%" if loss.mean > 1e-11 else "almost none"
        asked = f"{100 * loss.probability:g}%"
        yield (
            f"netem's 'loss {asked} {100 * loss.correlation:g}%' loses {true_share} of frames, not {asked}, "
            "as it does in the kernel; remove the correlation, or use 'loss gemodel' for bursts"
        )


def _at_most(count: int, option: str, values: list[str]) -> None:
    if not 1 <= len(values) <= count:
        raise InputError(f"netem's {option!r} takes 1 to {count} values, not {len(values)}")


def _with_delay(netem: Netem, values: list[str]) -> Netem:
    _at_most(3, "delay", values)
    delay, jitter, correlation = [*values, "0", "0"][:3]
    delay_s, jitter_s = parse_tc_time(delay), parse_tc_time(jitter)
    if max(delay_s, jitter_s) > _LONGEST_DELAY_S:
        raise InputError(f"netem's delay is past the limit of {_LONGEST_DELAY_S} s")
    return replace(netem, delay_s=delay_s, jitter_s=jitter_s, jitter_correlation=parse_percent(correlation))


def _rate(values: list[str]) -> float:
    if set(values[1:]) - {"0"}:
        raise InputError("netem's packet and cell overheads are not modelled; give `rate` one value")
    return parse_tc_rate(values[0]) or math.inf  # To netem, a rate of 0 is no limit.


def _loss(values: list[str]) -> Loss:
    model, values = (values[0], values[1:]) if values[0][0].isalpha() else ("random", values)
    if model not in _LOSS_MODELS:
        raise InputError(f"netem has no loss model {quote(model)}; {suggest(model, _LOSS_MODELS)}")
    if values and tuple(values[::2]) == _LOSS_LABELS.get(model, ())[: len(values) // 2]:
        values = values[1::2]  # tc prints each value behind its name.
    _at_most(_LOSS_MODELS[model], f"loss {model}", values)
    given = [parse_percent(value) for value in values]
    if model == "random":
        return RandomLoss(*given)
    if model == "state":
        return StateLoss(*given, *(given[0], 1 - given[0], 0.0, 1.0, 0.0)[len(given) :])
    return GilbertElliottLoss(*given, *(given[0], 1 - given[0], 1.0, 0.0)[len(given) :])
