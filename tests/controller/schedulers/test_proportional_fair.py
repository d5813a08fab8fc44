from collections import Counter
from random import Random

import pytest
from replay_parts import even_ladder

from abrlab.controller.cell import Group, Viewer
from abrlab.controller.schedulers.baselines import ProportionalFair


def share_out(weights, rates_at, slots=3000):
    """Each viewer's share of the slots, and its mean rate while served."""
    viewers = [Viewer(str(n), Group("g", 1, even_ladder(), 30, w), Random(0)) for n, w in enumerate(weights)]
    scheduler, turns, rates = ProportionalFair(window_s=2), Counter(), Counter()
    for slot in range(slots):
        for viewer, rate_bps in zip(viewers, rates_at(slot), strict=True):
            viewer.link_rate_bps = rate_bps
        first = scheduler.rank(viewers, slot * 0.02)[0]
        scheduler.served(first, first.link_rate_bps * 0.02 / 8, 0.02, slot * 0.02)
        turns[first] += 1
        rates[first] += first.link_rate_bps
    return [turns[v] / slots for v in viewers], [rates[v] / turns[v] for v in viewers]


def test_steady_links_share_airtime_by_weight_whatever_their_rates():
    shares, _ = share_out([1, 1, 2], lambda slot: (1e6, 50e6, 5e6))
    assert shares == pytest.approx([0.25, 0.25, 0.5], abs=0.01)


def test_each_viewer_is_served_at_its_own_peaks():
    shares, rates_bps = share_out([1, 1], lambda slot: (2e6, 10e6) if slot // 5 % 2 else (1e6, 20e6))
    assert shares == pytest.approx([0.5, 0.5], abs=0.01)
    assert rates_bps == pytest.approx([2e6, 20e6], rel=0.01)
