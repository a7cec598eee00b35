"""The rules for resampled p-values and degenerate draws, and the multiplicity adjustments."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.stats.multitest import multipletests

from nparld_missing.stats.multiplicity import (
    MaxTDistribution,
    adjust_holm,
    combine_bonferroni,
    compute_max_normal_tail,
)
from nparld_missing.stats.pvalues import (
    compute_resampled_pvalue,
    compute_sign_test_pvalue,
    count_extreme_draws,
    find_critical_value,
)
from nparld_missing.stats.quadratic_forms import compute_ats, compute_wald_forms


def test_ties_and_nan_count_as_extreme():
    assert count_extreme_draws(np.array([0.3, 0.29999, np.nan, np.inf]), 0.1 + 0.2) == 3
    assert count_extreme_draws(np.array([0.0, 1.0]), 1e-30) == 2


def test_draw_without_variance_is_zero_or_infinite():
    q, variance = np.array([[0.0, 1.0, 1.0, 0.0, 2.0]]), np.array([0.0, 0.0, -1.0, -1.0, 2.0])
    assert_array_equal(compute_ats(q, variance, 1e-12), [0, np.inf, np.inf, 0, 2])
    assert_array_equal(compute_wald_forms(q[None], variance[None], 1e-12)[0], [0, np.inf, -1, 0, 2])


def test_zero_pivot_in_regular_matrix_is_solved():
    # [[0, 1], [1, 0]] is its own inverse.
    packed = np.array([[0.0], [1.0], [0.0]])
    assert_allclose(compute_wald_forms(np.array([[[2.0], [3.0]]]), packed, 1e-12), 12)


@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
def test_sign_test_matches_binomial_test(alternative):
    expected = stats.binomtest(7, 7, alternative=alternative).pvalue
    assert compute_sign_test_pvalue(7, alternative, np.inf) == pytest.approx(expected)
    assert compute_sign_test_pvalue(7, alternative, 0.0) == 1
    assert compute_sign_test_pvalue(5000, alternative, np.inf) > 0


@pytest.mark.parametrize("is_exact", [False, True])
@pytest.mark.parametrize("alpha", [0.001, 0.05, 0.1, 0.29])
def test_critical_values_agree_with_pvalues(alpha, is_exact):
    draws = np.random.default_rng(0).integers(0, 40, 99).astype(float)
    critical_value = find_critical_value(draws, alpha, is_exact=is_exact)
    for observed in np.arange(0, 42, 0.5):
        count = count_extreme_draws(draws, observed)
        p_value = compute_resampled_pvalue(count, 99, is_exact=is_exact)
        assert (observed > critical_value) == (p_value <= alpha)


def test_holm_matches_statsmodels():
    p_values = np.random.default_rng(0).random(12) ** 3
    assert_allclose(adjust_holm(p_values), multipletests(p_values, method="holm")[1])


def test_bonferroni_ignores_nan():
    assert combine_bonferroni([0.2, np.nan, 0.01]) == pytest.approx(0.02)
    assert np.isnan(combine_bonferroni([np.nan]))


def test_maximum_of_all_pairwise_t_is_studentized_range():
    pairs = np.array([np.eye(5)[i] - np.eye(5)[j] for i in range(5) for j in range(i)]) / np.sqrt(2)
    maximum = MaxTDistribution(pairs, 12, is_two_sided=True)
    for t in (0.5, 2.0, 3.2, 7.0):
        expected = stats.studentized_range.sf(t * 2**0.5, 5, 12)
        assert maximum.compute_tail(t) == pytest.approx(expected, rel=2e-3)
    expected = stats.studentized_range.isf(0.05, 5, 12) / 2**0.5
    assert maximum.compute_critical_value(0.05) == pytest.approx(expected, rel=1e-3)


def test_one_sided_maximum_of_independent_normals():
    maximum = MaxTDistribution(np.eye(3), 1e7, is_two_sided=False)
    for t in (-1.0, 0.0, 2.0):
        assert maximum.compute_tail(t) == pytest.approx(1 - stats.norm.cdf(t) ** 3, abs=1e-3)


def test_max_normal_tail_of_independent_normals_is_sidak():
    limits = np.array([0.3, 1.5, 3.0, 6.0])
    expected = 1 - (1 - 2 * stats.norm.sf(limits)) ** 6
    assert_allclose(compute_max_normal_tail(np.eye(6), limits), expected, rtol=0.01)
