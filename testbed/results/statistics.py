"""Means with 95% confidence intervals from Student's t, and Holm's correction for multiple comparisons.

The t distribution is computed here because importing scipy would take a third of `abrlab replay`'s start-up.
"""

import math
from collections.abc import Iterable, Sequence
from functools import cache
from typing import NamedTuple

CONFIDENCE = 0.95


class Estimate(NamedTuple):
    """A mean of independent samples. `margin` is half the interval's width; one sample gives none."""

    mean: float
    margin: float | None
    samples: int

    @property
    def interval(self) -> tuple[float, float] | None:
        return None if self.margin is None else (self.mean - self.margin, self.mean + self.margin)

    @property
    def significant(self) -> bool:
        """Whether the interval leaves out zero, by more than rounding."""
        return self.margin is not None and abs(self.mean) > self.margin + 1e-12

    @property
    def p_value(self) -> float:
        """Two-sided, against a mean of zero. It is 1 where there is no interval."""
        if self.margin is None or abs(self.mean) <= 1e-12:
            return 1.0
        error = self.margin / _t_critical(self.samples - 1)
        return _t_tails(abs(self.mean) / error, self.samples - 1) if error else 0.0

    def __format__(self, spec: str) -> str:
        """`f"{estimate:.3f}"` is "0.639 ± 0.108"."""
        margin = "" if self.margin is None else f" ± {self.margin:{spec.lstrip('+')}}"
        return f"{self.mean:{spec}}{margin}"


def mean_interval(values: Iterable[float]) -> Estimate:
    """The mean of one or more values. Their order does not matter, to the last digit."""
    samples = list(values)
    count = len(samples)
    mean = math.fsum(samples) / count
    if count == 1:
        return Estimate(mean, None, 1)
    variance = math.fsum((value - mean) ** 2 for value in samples) / (count - 1)
    return Estimate(mean, _t_critical(count - 1) * math.sqrt(variance / count), count)


def paired_difference(values: Iterable[float], others: Iterable[float]) -> Estimate:
    """The mean of `values` minus `others`, measured on the same traces or seeds in the same order."""
    return mean_interval(value - other for value, other in zip(values, others, strict=True))


def holm(p_values: Sequence[float], comparisons: int) -> list[float]:
    """The p-values corrected by Holm's method. Comparisons beyond those given count as p = 1."""
    corrected, floor = [1.0] * len(p_values), 0.0
    for rank, place in enumerate(sorted(range(len(p_values)), key=p_values.__getitem__)):
        corrected[place] = floor = max(floor, min((comparisons - rank) * p_values[place], 1.0))
    return corrected


def _t_tails(t: float, freedom: int) -> float:
    """P(|T| > t), for t > 0. Each branch is the one whose series is short and precise there."""
    ratio = min(t, 1e150) ** 2 / freedom
    if t > 3:
        return _incomplete_beta(1 / (1 + ratio), freedom / 2, 0.5)
    return 1 - _incomplete_beta(ratio / (1 + ratio), 0.5, freedom / 2) if ratio else 1.0


@cache
def _t_critical(freedom: int) -> float:
    """The t that leaves `CONFIDENCE` between -t and t, by bisection."""
    low, high = 1.0, 16.0
    while low < (middle := (low + high) / 2) < high:
        low, high = (middle, high) if _t_tails(middle, freedom) > 1 - CONFIDENCE else (low, middle)
    return middle


def _incomplete_beta(x: float, a: float, b: float) -> float:
    """The regularised incomplete beta function, from its hypergeometric series."""
    total, term, n = 0.0, 1.0, 0
    while total + term > total:
        total += term
        term *= x * (a + b + n) / (a + 1 + n)
        n += 1
    log_beta = math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)
    return total / a * math.exp(a * math.log(x) + b * math.log1p(-x) - log_beta)
