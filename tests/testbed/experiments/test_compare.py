import subprocess
import sys

import numpy as np
import pytest
from scipy import stats
from small_cells import fixed, small_cell, write_movie

import abrlab
from abrlab.testbed.experiments import compare as comparing
from abrlab.testbed.experiments.conclusions import arm_rows, conclude
from abrlab.testbed.experiments.trials import MEANS, Study, Trial, read_study


def compare(trials, failures=0):
    return comparing.compare(Study(trials, failures=[("run", "cause")] * failures))


def trial(qoe, seed=1, scenario="cell", scale="lin", **settings):
    scores = np.atleast_1d(np.array(qoe, float))
    figures = dict.fromkeys(MEANS, float(scores.mean())) | {"busy_channels": seed}
    names = [f"v{n}" for n in range(len(scores))]
    return Trial(
        scenario, settings, seed, scale, figures, names, dict.fromkeys(MEANS, scores), list, {}, "here"
    )


def arms_of(**scores):
    return [trial(qoe, seed, policy=name) for name, some in scores.items() for seed, qoe in enumerate(some)]


def test_pairing_finds_a_small_lead_under_a_wide_spread():
    a, b = [1.0, 5.0, 9.0, 3.0], [1.1, 5.12, 9.09, 3.1]
    [comparison] = compare(arms_of(a=a, b=b))
    assert conclude(comparison).headline.startswith("b wins, by 0.10")
    behind = arm_rows(comparison)[1]
    interval = stats.ttest_rel(a, b).confidence_interval()
    assert (behind["difference_low"], behind["difference_high"]) == pytest.approx(interval)
    assert (behind["paired_by"], behind["pairs"]) == ("seed", 4)


@pytest.mark.parametrize("b", [[2, 1, 3.1], [1, 2, 3]])
def test_noise_or_a_tie_names_no_winner(b):
    assert "is not significant" in conclude(*compare(arms_of(a=[1, 2, 3], b=b))).headline


def test_only_an_arm_that_is_ahead_of_all_wins():
    answer = conclude(*compare(arms_of(a=[5, 5, 5], b=[4, 4, 4], c=[9, 0, 1])))
    assert answer.headline.startswith("a leads, by 1.000")
    assert "ahead of 1 of the 2 other arms" in answer.details[-1]


def test_one_seed_pairs_by_viewer_and_says_so():
    answer = conclude(*compare(arms_of(a=[[1, 2, 3]], b=[[2, 3, 4.1]])))
    assert "paired over 3 viewers" in answer.details[0]
    assert "single seed" in answer.details[1]


@pytest.mark.parametrize("other", [trial(2, policy="b"), trial([2, 2], seed=2, policy="b")])
def test_without_pairs_no_winner_is_named(other):
    assert conclude(*compare([trial(1, policy="a"), other])).headline.startswith("No significance test")


def test_failing_the_hard_condition_does_not_win():
    runs = [
        trial(qoe, seed, policy=p, count=n)
        for seed in (1, 2)
        for p, n, qoe in (("a", 2, 3), ("a", 9, 0), ("b", 2, 2))
    ]
    [comparison] = compare(runs)
    assert (comparison.factors, comparison.conditions) == (["policy"], ["count"])
    assert conclude(comparison).headline.startswith("a wins, by 1.000")


def test_scores_on_different_scales_are_never_compared():
    assert len(compare([trial(1, policy="a"), trial(80, scale="vmaf", policy="b")])) == 2


def test_knowing_the_future_does_not_compete():
    runs = arms_of(a=[[1, 2]], b=[[2, 3.01]], offline=[[9, 9]])
    runs[2].role = "oracle"
    assert conclude(*compare(runs)).headline.startswith("b wins")


def test_stored_runs_are_grouped_by_the_settings_that_differ(tmp_path):
    for rung in (0, 2):
        for seed in (1, 2, 2):
            abrlab.run(small_cell(tmp_path, {"policy": fixed(rung)}), seed=seed, out=tmp_path / "runs" / "r")
    [comparison] = compare(read_study([tmp_path / "runs"]).trials)
    assert [(arm.label, len(arm.trials)) for arm in comparison.arms] == [
        ("fixed(rung=2)", 2),
        ("fixed(rung=0)", 2),
    ]


def test_runs_before_and_after_an_edit_are_two_arms(tmp_path):
    for name, mbps in (("before", 0.2), ("after", 5)):
        (tmp_path / "link").write_text(f"0 {mbps}\n9 {mbps}\n")
        abrlab.run(small_cell(tmp_path, {"trace": "link"}), out=tmp_path / name)
    [comparison] = compare(read_study([tmp_path]).trials)
    assert [arm.label for arm in comparison.arms] == ["after", "before"]


@pytest.mark.parametrize("count", [1, 3])
def test_seeds_that_change_nothing_give_no_test(tmp_path, count):
    (tmp_path / "link").write_text("0 3\n4 3\n8 0.5\n")
    for policy in ("rate", "bola"):
        cell = small_cell(tmp_path, {"trace": "link", "policy": policy, "count": count}, {"channels": 1})
        for seed in (1, 2, 3):
            abrlab.run(cell, seed=seed, out=tmp_path / "runs" / "r")
    [comparison] = compare(read_study([tmp_path / "runs"]).trials)
    answer = conclude(comparison)
    assert answer.headline.startswith("No significance test")
    assert 'trace_offset = "random"' in answer.details[1]
    for row in arm_rows(comparison):
        assert (row["qoe_low"], row["difference_low"], bool(row["significant"])) == (None, None, False)


def test_viewers_that_are_copies_of_one_give_no_test():
    assert conclude(*compare(arms_of(a=[[1, 1, 1]], b=[[2, 2, 2]]))).headline.startswith("No significance")


def test_equal_arms_are_seldom_told_apart_however_many():
    random, alone, corrected = np.random.default_rng(1), 0, 0
    for _ in range(100):
        [comparison] = compare(arms_of(**{name: random.normal(size=6) for name in "abcdefgh"}))
        alone += any(gap.estimate.significant for gap in comparison.differences.values())
        corrected += any(row["significant"] for row in arm_rows(comparison))
    assert corrected <= 8 < 25 < alone


def test_an_arm_that_failed_on_some_seeds_gives_no_winner_and_means_on_the_rest():
    [comparison] = compare(arms_of(fragile=[3.0, 3.1], steady=[2.0, 2.05, 9.0, 9.0]), failures=2)
    answer = conclude(comparison)
    assert (answer.headline, answer.has_winner) == ("No winner, as 2 runs failed", False)
    assert "3.050 against 2.025" in answer.details[0]
    best, behind = arm_rows(comparison)
    assert behind["qoe"] - best["qoe"] == pytest.approx(behind["difference"])


def test_runs_under_different_default_penalties_say_so(tmp_path):
    write_movie(tmp_path, kbps=(1000, 35000))
    for version in (1, 2):
        abrlab.run(small_cell(tmp_path, {"policy": fixed(1)}, version=version), out=tmp_path / "runs" / "r")
    [comparison] = compare(read_study([tmp_path / "runs"]).trials)
    assert "stall penalty (4.3 against 35)" in conclude(comparison).details[0]


def test_runs_of_an_edited_plugin_are_two_arms_on_other_seeds_too(tmp_path):
    for seed, name in enumerate(("before", "after")):
        (tmp_path / "mine.py").write_text(
            f"import abrlab\nclass Mine(abrlab.Policy):\n    def choose(self, seen): return {seed}\n"
        )
        abrlab.run(small_cell(tmp_path, {"policy": "mine.py:Mine"}), seed=seed, out=tmp_path / name)
    [comparison] = compare(read_study([tmp_path]).trials)
    assert [arm.label for arm in comparison.arms] == ["after", "before"]


def test_importing_the_comparison_loads_no_heavy_library():
    code = "import sys, abrlab.testbed.experiments.conclusions; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not {"scipy", "matplotlib", "pydantic", "numpy"} & set(loaded.split())
