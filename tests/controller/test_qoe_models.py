"""The published QoE models, `comyco` and `hd`, and the VMAF scores that sizes can bring."""

import csv
import json
from dataclasses import dataclass, replace
from itertools import product

import pytest
from hypothesis import given, settings
from replay_parts import even_ladder, ladders, play, trace_of, traces

from abrlab import InputError, Policy
from abrlab.controller.qoe import Comyco, HighDefinition, Viewing
from abrlab.media.sizes import read_sizes, with_vmaf
from abrlab.testbed.replay.offline import OfflinePlayer
from abrlab.testbed.replay.rules import RULES
from abrlab.testbed.replay.setup import Setup
from abrlab.testbed.traces.read import read_traces

MOVIE = {"segment_duration_ms": 1000, "bitrates_kbps": [800, 400], "segment_sizes_bits": [[8e5, 4e5]] * 2}


@dataclass
class Script(Policy):
    rungs: tuple

    def choose(self, seen):
        return self.rungs[seen.segment - 1]


def viewing(ladder, rungs, stall_seconds=0.0):
    return Viewing(ladder, list(enumerate(rungs)), len(rungs), stall_seconds, stall_seconds > 0)


def test_comyco_pays_for_a_rise_and_charges_more_for_a_fall():
    ladder = replace(even_ladder((1, 2, 3), 3), vmaf=((40.0, 60.0, 90.0),) * 3)
    total = 0.8469011 * (90 + 60) - 28.79591348 * 1.5 + 0.29797156 * 50 - 1.06099887 * 30 - 2 * 2.661618558
    assert Comyco().score(viewing(ladder, [0, 2, 1], 1.5)) == pytest.approx(total / 2)


def test_comyco_s_own_rungs_get_its_published_score(data):
    rungs = tuple(map(int, "355553333334321" + "3" * 17 + "5" * 15))
    video = with_vmaf(read_sizes(data / "envivio"), data / "envivio-vmaf")
    [trace] = read_traces(data / "hsdpa/test/norway_bus_1")
    with (data / "published/hsdpa-vmaf.csv").open() as file:
        published = {row["trace"]: float(row["Comyco"]) for row in csv.DictReader(file)}
    row = play(Script, Setup(video, qoe=Comyco()), trace, rungs=rungs)
    assert row["qoe"] == pytest.approx(published["norway_bus_1"], abs=1e-5)


@pytest.mark.parametrize(
    ("rungs", "utilities"), [(6, [1, 2, 3, 12, 15, 20]), (3, [1, 7.5, 20]), (2, [1, 20]), (1, [1])]
)
def test_hd_goes_by_a_rung_s_place_on_the_ladder(rungs, utilities):
    ladder = even_ladder(range(1, rungs + 1))
    assert [HighDefinition().utility(ladder, 0, rung) for rung in range(rungs)] == pytest.approx(utilities)


def test_hd_charges_eight_for_a_stalled_second():
    assert HighDefinition().score(viewing(even_ladder(range(1, 7)), [2, 3], 0.5)) == 12 - 9 - 4


@settings(max_examples=30)
@given(ladders(5, 3), traces())
def test_offline_finds_the_best_plan_under_comyco(ladder, trace):
    scores = tuple(tuple(float(size % 100) for size in sizes) for sizes in ladder.sizes_bytes)
    setup = Setup(replace(ladder, vmaf=scores), RULES["sabre"], Comyco())
    plans = product(range(ladder.rung_count), repeat=ladder.segment_count - 1)
    best = max(play(Script, setup, trace, rungs=plan)["qoe"] for plan in plans)
    assert OfflinePlayer(setup, 0.05).play(trace)["qoe"] == pytest.approx(best)


@pytest.mark.parametrize("policy", ["robust-mpc", "planner"])
def test_a_last_rise_is_taken_when_the_bonus_pays_for_its_stall(policy):
    ladder = replace(even_ladder((0.5, 4), 2), vmaf=((20.0, 90.0),) * 2)
    blind = Comyco()
    blind.rise_bonus = 0.0
    rows = [play(policy, Setup(ladder, RULES["sabre"], q), trace_of((9, 2.35))) for q in (Comyco(), blind)]
    assert [row["rungs"][1] for row in rows] == [1, 0]


def folder_with(tmp_path, *vmaf_texts):
    for rung in range(2):
        (tmp_path / f"video_size_{rung}").write_text(f"{50_000 * (rung + 1)}\n" * 2)
    for rung, text in enumerate(vmaf_texts):
        (tmp_path / f"vmaf_{rung}").write_bytes(text.encode())
    return read_sizes(tmp_path, [4e5, 8e5], 1.0)


@pytest.mark.parametrize(
    "texts",
    [
        ("0\n41.5\n", "80\n100"),
        ("80\n100\n", "0\n41.5\n"),
        ("\ufeffvmaf\r\n0\r\n41,5\r\n\r\n", "# top\n8e1\n100.0\n99\n"),
    ],
)
def test_a_pensieve_folder_brings_its_scores(tmp_path, texts):
    assert folder_with(tmp_path, *texts).vmaf == ((0, 80), (41.5, 100))


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (("1\n2\n",), "each of the 2 rungs"),
        (("1\n2\n", "3\n"), "vmaf_1 has 1 scores"),
        (("1\n2\n", "3\n101\n"), "vmaf_1, line 2"),
        (("nan\n2\n", "3\n4\n"), "vmaf_0, line 1"),
    ],
)
def test_wrong_scores_are_refused(tmp_path, texts, message):
    with pytest.raises(InputError, match=message):
        folder_with(tmp_path, *texts)


def test_a_sabre_movie_brings_its_scores(tmp_path):
    def read(scores):
        (tmp_path / "movie.json").write_text(json.dumps(MOVIE | {"segment_vmaf": scores}))
        return read_sizes(tmp_path / "movie.json")

    assert read([[80, 0], [100, 41.5]]).vmaf == ((0, 80), (41.5, 100))
    for wrong in (None, [[80, 0]], [[80, 0], [1]], [[80, 0], [True, 5]], [[80, 0], [101, 5]]):
        with pytest.raises(InputError, match="segment_vmaf"):
            read(wrong)
