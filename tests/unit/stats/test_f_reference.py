"""The t and F reference of a sandwich covariance, on paired data for which scipy has the result."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from stats_support import build_layout

from nparld_missing.stats.contrasts import Contrasts
from nparld_missing.stats.omnibus import Hypothesis
from nparld_missing.stats.reference import select_reference_distribution
from nparld_missing.stats.sampling_units import build_sampling_units
from nparld_missing.stats.streams import RandomStream


def build_reference(table):
    """Return the reference of the column means, with each row of `table` as one cluster."""
    n, means = len(table), table.mean(axis=0)
    group = np.zeros(n, dtype=int)
    units = build_sampling_units(group, cluster=np.arange(n))
    covariance = units.estimate_covariance(means, (table - means) / n, build_layout(table, group))
    return select_reference_distribution(covariance, RandomStream(1, 999))


def run_ats(table, basis):
    reference = build_reference(table)
    return reference.test_hypotheses([Hypothesis(reference.covariance, basis)], ["ATS"])[0]["ATS"]


def test_ats_of_two_columns_is_paired_t_test_without_resampling():
    table = np.random.default_rng(0).normal(size=(8, 2))
    result = run_ats(table, np.array([[1.0], [-1.0]]) / np.sqrt(2))
    assert (result.df, result.df_denom) == pytest.approx((1, 7))
    assert result.p_value == result.p_box == pytest.approx(stats.ttest_rel(*table.T).pvalue)
    assert np.isnan(result.p_bootstrap)


def test_ats_of_more_columns_is_huynh_feldt_test():
    table = np.random.default_rng(1).normal(size=(9, 4)) * [1, 2, 3, 9]
    centring = np.eye(4) - 1 / 4
    covariance = centring @ np.cov(table.T) @ centring
    epsilon = np.trace(covariance) ** 2 / np.trace(covariance @ covariance) / 3
    epsilon = (9 * 3 * epsilon - 2) / (3 * (8 - 3 * epsilon))
    assert epsilon < 1
    statistic = 9 * np.square(centring @ table.mean(axis=0)).sum() / np.trace(covariance)
    result = run_ats(table, np.linalg.svd(centring)[0][:, :3])
    assert result.p_box == pytest.approx(stats.f.sf(statistic, 3 * epsilon, 24 * epsilon))


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
def test_uncorrelated_family_gets_sidak_adjustment(alternative):
    noise = np.random.default_rng(2).normal(size=(10, 3))
    table = 3 * np.linalg.qr(noise - noise.mean(axis=0))[0] + [0.9, 0.2, -0.6]
    reference = build_reference(table)
    family = reference.adjust_family(Contrasts(reference.covariance, np.eye(3)), 0.05, alternative)
    expected = stats.ttest_1samp(table, 0, alternative=alternative)
    assert_allclose(family.p_value, expected.pvalue)
    assert_allclose(family.p_adjusted, 1 - (1 - expected.pvalue) ** 3, rtol=2e-3)
    limits = expected.confidence_interval(0.95 ** (1 / 3))
    assert_allclose([family.conf_low, family.conf_high], limits, atol=1e-3)
