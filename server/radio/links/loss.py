"""netem's loss models. Parameters are probabilities, and `frames` yields True for a loss.

`frames` draws for every frame, as the kernel does. `runs_of` has the same distribution at a fraction of the
cost: it draws how many frames in a row are all lost or all delivered.
"""

import math
from collections.abc import Iterator
from dataclasses import astuple, dataclass
from functools import cached_property
from random import Random
from statistics import NormalDist


@dataclass(frozen=True)
class RandomLoss:
    """`loss random P CORRELATION`. As in the kernel, correlation moves the true rate away from P."""

    probability: float
    correlation: float = 0.0

    def frames(self, random: Random) -> Iterator[bool]:
        draw, probability, kept = random.random, self.probability, self.correlation
        level = draw()
        while True:
            level = (1 - kept) * draw() + kept * level
            yield level < probability

    @cached_property
    def mean(self) -> float:
        return correlated_loss_rate(self.probability, self.correlation)


@dataclass(frozen=True)
class StateLoss:
    """`loss state`: 1 is good, 3 a burst of losses, 2 a good period within a burst, 4 a lone loss."""

    p13: float
    p31: float
    p32: float
    p23: float
    p14: float

    def frames(self, random: Random) -> Iterator[bool]:
        state = 1
        while True:
            draw = random.random()
            if state == 1:
                state = 4 if draw < self.p14 else 3 if draw < self.p14 + self.p13 else 1
            elif state == 2:
                state = 3 if draw < self.p23 else 2
            elif state == 3:
                state = 2 if draw < self.p32 else 1 if draw < self.p32 + self.p31 else 3
            else:
                state = 1
            yield state >= 3

    @cached_property
    def mean(self) -> float:
        p13, p31 = min(self.p13, 1 - self.p14), min(self.p31, 1 - self.p32)
        if not p13:
            return self.p14 / (1 + self.p14)
        if self.p32 and not self.p23:
            return 0.0
        # Time in each state, relative to state 3.
        in_1, in_2 = p31 / p13, self.p32 / self.p23 if self.p32 else 0.0
        return (1 + in_1 * self.p14) / (1 + in_1 * (1 + self.p14) + in_2)


@dataclass(frozen=True)
class GilbertElliottLoss:
    """`loss gemodel p r 1-h 1-k`: a good and a bad state, each with its own loss."""

    to_bad: float
    to_good: float
    loss_when_bad: float
    loss_when_good: float

    def frames(self, random: Random) -> Iterator[bool]:
        draw, (to_bad, to_good, loss_when_bad, loss_when_good) = random.random, astuple(self)
        while True:
            while True:
                yield draw() < loss_when_good
                if draw() < to_bad:
                    break
            while True:
                yield draw() < loss_when_bad
                if draw() < to_good:
                    break

    @cached_property
    def mean(self) -> float:
        bad = self.to_bad / (self.to_bad + self.to_good) if self.to_bad else 0.0
        return bad * self.loss_when_bad + (1 - bad) * self.loss_when_good


Loss = RandomLoss | StateLoss | GilbertElliottLoss
LossRun = tuple[bool, float]
"""Whether the frames are lost, and how many they are."""


def runs_of(loss: Loss, random: Random) -> Iterator[LossRun] | None:
    """None for a model whose runs are not geometric."""
    if isinstance(loss, GilbertElliottLoss):
        return _two_states(loss, random)
    if isinstance(loss, RandomLoss) and not loss.correlation:
        return _independent(loss.probability, math.inf, random)
    return None


def _two_states(loss: GilbertElliottLoss, random: Random) -> Iterator[LossRun]:
    while True:
        yield from _independent(loss.loss_when_good, _run_length(loss.to_bad, random), random)
        yield from _independent(loss.loss_when_bad, _run_length(loss.to_good, random), random)


def _independent(probability: float, frames: float, random: Random) -> Iterator[LossRun]:
    if probability in (0, 1):
        yield bool(probability), frames
        return
    lost = random.random() < probability
    while (length := _run_length(1 - probability if lost else probability, random)) < frames:
        yield lost, length
        lost, frames = not lost, frames - length
    yield lost, frames


def _run_length(leaving: float, random: Random) -> float:
    """How many frames a state lasts, if it is left after each with this probability."""
    if not 0 < leaving < 1:
        return 1.0 if leaving else math.inf
    return 1.0 + math.log(1.0 - random.random()) // math.log1p(-leaving)


_STEPS = 4000
_NORMAL_FROM = 0.99
"""Above this correlation the terms are so many that their sum is normal."""


def correlated_loss_rate(probability: float, correlation: float) -> float:
    """The true rate of `loss P CORRELATION`, which is often too small to find by drawing frames.

    The kernel drops a frame if x < P, where x = (1 - c) * uniform + c * previous x. In the long run x is a
    sum of independent uniform terms, of widths (1 - c) * c**k. Its distribution is built up term by term.
    """
    if probability in (0, 1) or correlation in (0, 1):
        return probability
    if probability > 0.5:
        return 1 - correlated_loss_rate(1 - probability, correlation)
    if correlation > _NORMAL_FROM:
        return NormalDist(0.5, math.sqrt((1 - correlation) / (1 + correlation) / 12)).cdf(probability)
    import numpy as np

    # No term is negative, so only sums up to P matter.
    sums, step = np.linspace(0, probability, _STEPS + 1), probability / _STEPS
    width = 1 - correlation
    chance_below = np.minimum(sums / width, 1.0)
    while (width := width * correlation) > step:
        area = np.concatenate(([0.0], np.cumsum(chance_below[1:] + chance_below[:-1]))) * step / 2
        chance_below = (area - np.interp(sums - width, sums, area)) / width
    mean_of_the_rest = width / (1 - correlation) / 2
    return float(np.interp(probability - mean_of_the_rest, sums, chance_below))
