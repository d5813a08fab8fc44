import numpy as np
import pytest
from scipy import stats

from abrlab.testbed.results.statistics import Estimate, holm, mean_interval, paired_difference


def test_the_interval_is_students():
    values = np.random.default_rng(1).normal(3, 2, 7)
    expected = stats.ttest_1samp(values, 0).confidence_interval()
    assert mean_interval(values).p_value == pytest.approx(stats.ttest_1samp(values, 0).pvalue)
    assert mean_interval(values).interval == pytest.approx(tuple(expected))


def test_pairing_finds_a_small_steady_lead():
    values = [1.0, 5.0, 9.0, 20.0]
    assert paired_difference([1.1, 5.11, 9.09, 20.1], values).significant
    assert not paired_difference([1.1, 4.8, 9.3, 20.0], values).significant
    assert not paired_difference(values, values).significant


def test_one_sample_has_no_interval():
    estimate = mean_interval([2.0])
    assert (estimate.interval, estimate.significant, f"{estimate:.1f}") == (None, False, "2.0")


def test_only_the_mean_is_signed():
    assert f"{mean_interval([1, 3]):+.2f}" == "+2.00 ± 12.71"


def test_holms_correction_on_a_worked_example():
    assert holm([0.01, 0.04, 0.03, 0.005], 4) == pytest.approx([0.03, 0.06, 0.06, 0.02])
    assert holm([0.3, 0.01], 6) == pytest.approx([1.0, 0.06])


@pytest.mark.parametrize("count", [2, 3, 10, 142, 5000, 100_000])
@pytest.mark.parametrize("t", [1e-6, 0.5, 2.99, 3.01, 12, 1e200])
def test_the_t_distribution_agrees_with_scipy(count, t):
    noise = np.random.default_rng(count).normal(size=count)
    margin = mean_interval(noise).margin
    assert margin == pytest.approx(stats.t.ppf(0.975, count - 1) * stats.sem(noise), rel=1e-9)
    p_value = Estimate(t * stats.sem(noise), margin, count).p_value
    assert p_value == pytest.approx(2 * stats.t.sf(t, count - 1), rel=1e-6, abs=1e-100)
