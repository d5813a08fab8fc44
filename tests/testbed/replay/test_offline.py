from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from replay_parts import even_ladder, ladders, play, trace_of, traces

from abrlab import InputError, Policy
from abrlab.controller.qoe import Linear, Logarithmic
from abrlab.testbed.replay.choices import load_qoe
from abrlab.testbed.replay.offline import OfflinePlayer, undominated
from abrlab.testbed.replay.rules import RULES
from abrlab.testbed.replay.setup import Setup


class Uneven(Linear):
    """As with VMAF, utility varies by segment and need not rise with the rung."""

    stall_penalty = 0.3

    def utility(self, ladder, segment, rung):
        return (7 * segment + 3 * rung) % 5


@dataclass
class Script(Policy):
    rungs: tuple

    def choose(self, seen):
        return self.rungs[seen.segment - 1]


MODELS = st.sampled_from([Linear(), Logarithmic(), Uneven()])


@given(st.lists(st.tuples(st.integers(0, 1), st.integers(0, 9), st.integers(0, 9)), max_size=40))
def test_the_frontier_keeps_exactly_the_undominated(ways):
    ways.sort(key=lambda way: way[0])
    rung, stalled_s, worth = np.array(ways, float).reshape(-1, 3).T.copy()
    expected = [
        n for n, (r, s, w) in enumerate(ways) if not any(a == r and b <= s and c >= w for a, b, c in ways[:n])
    ]
    assert undominated(np.arange(len(ways)), rung.astype(int), stalled_s, worth).tolist() == expected


@settings(max_examples=60)
@given(
    ladders(6, 3),
    traces(),
    MODELS,
    st.sampled_from([RULES["pensieve"], replace(RULES["sabre"], buffer_s=4.5)]),
)
def test_it_finds_the_best_of_all_plans(ladder, trace, qoe, rules):
    setup = Setup(ladder, rules, qoe)
    plans = product(range(ladder.rung_count), repeat=ladder.segment_count - 1)
    best = max(play(Script, setup, trace, rungs=plan)["qoe"] for plan in plans)
    assert OfflinePlayer(setup, 0.05).play(trace)["qoe"] == pytest.approx(best)


@settings(max_examples=40)
@given(ladders(30, 5), traces(), MODELS, st.sampled_from(list(RULES.values())), st.sampled_from([4, 12, 60]))
def test_the_search_unaided_is_never_below_a_policy(ladder, trace, qoe, rules, buffer_s):
    setup = Setup(ladder, replace(rules, buffer_s=buffer_s), qoe)
    rows = [
        play(name, setup, trace) for name in ("rate", "buffer", "bola", "dynamic", "robust-mpc", "random")
    ]
    rows += [play("fixed", setup, trace, rung=rung) for rung in range(ladder.rung_count)]
    assert OfflinePlayer(setup, 0.05).play(trace)["qoe"] >= max(row["qoe"] for row in rows) - 1e-9


def test_it_saves_up_for_an_outage():
    setup, trace = Setup(even_ladder(segments=30), RULES["sabre"]), trace_of((10, 2), (20, 0), (99, 5))
    row = OfflinePlayer(setup, 0.05).play(trace)
    assert row["stall_seconds"] < 0.5 < 5 < play("robust-mpc", setup, trace)["stall_seconds"]
    assert row["rungs"][-1] == 3


class Harsh(Linear):
    def score(self, viewing):
        return -(viewing.stall_seconds**2)


@pytest.mark.parametrize(
    ("setup", "cause"),
    [
        (Setup(even_ladder(), qoe=Harsh()), r"score\(\)"),
        (Setup(even_ladder(), qoe=load_qoe("lin,stall_count_penalty=1")), "stall_count_penalty"),
        (Setup(even_ladder(segments=20_000), RULES["sabre"]), "--segments"),
    ],
)
def test_what_it_cannot_search_is_refused_by_name(setup, cause):
    with pytest.raises(InputError, match=f"offline.*{cause}"):
        OfflinePlayer(setup, 0.05)
