"""Traffic that competes with video: what a `bulk` or a `web` client downloads, and when."""

import math
from collections.abc import Iterator
from random import Random

LARGEST_DOWNLOAD_BYTES = 16 * 2**20
_MEDIAN_PAGE_BYTES = 1.5e6
_PAGE_SPREAD = 0.8
"""The standard deviation of the logarithm of a page's size."""
_MEAN_READING_S = 10.0


def downloads(traffic: str, random: Random) -> Iterator[tuple[float, int]]:
    """Without end: how long to pause after the last download, and the size of the next in bytes."""
    while traffic == "bulk":
        yield 0.0, LARGEST_DOWNLOAD_BYTES
    while True:
        size_bytes = random.lognormvariate(math.log(_MEDIAN_PAGE_BYTES), _PAGE_SPREAD)
        yield random.expovariate(1 / _MEAN_READING_S), min(math.ceil(size_bytes), LARGEST_DOWNLOAD_BYTES)
