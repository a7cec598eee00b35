"""Cluster-robust variances, their df and the dropout check, against literal forms and scipy."""

import literal_studies as literal
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from stats_support import build_layout

from nparld_missing.stats.dropout import compute_dropout_pvalue
from nparld_missing.stats.omnibus import Hypothesis
from nparld_missing.stats.reference import select_reference_distribution
from nparld_missing.stats.sampling_units import (
    build_sampling_units,
    compute_intracluster_correlations,
)
from nparld_missing.stats.streams import NO_RESAMPLING

SIZES = [3, 8, 5, 4, 9, 6, 2, 7, 5, 4, 6, 3]


def make_trial(spans_arms):
    rng = np.random.default_rng(3)
    cluster = np.repeat(np.arange(len(SIZES)), SIZES)
    arm = (np.arange(len(cluster)) if spans_arms else cluster) % 2
    y = rng.normal(size=(len(arm), 5)) + rng.normal(size=(len(SIZES), 5))[cluster]
    return y[:, :1], y[:, 1:], arm, cluster


def make_equal_clusters():
    rng = np.random.default_rng(4)
    cluster = np.repeat(np.arange(11), 5)
    y = rng.normal(size=(55, 1)) + rng.normal(size=(11, 1))[cluster]
    means = y.reshape(11, 5).mean(axis=1)
    welch = stats.ttest_ind(means[:4], means[4:], equal_var=False)
    return y, (cluster >= 4).astype(int), cluster, welch


def estimate_means(y, arm):
    """Return both arms' means and the influence on them."""
    parts = [(arm == a)[:, None] * (y - y[arm == a].mean(0)) / (arm == a).sum() for a in (0, 1)]
    return np.concatenate([y[arm == a].mean(axis=0) for a in (0, 1)]), np.hstack(parts)


def run_ats(covariance, basis, between):
    reference = select_reference_distribution(covariance, NO_RESAMPLING)
    hypothesis = Hypothesis(covariance, basis, between=between)
    return reference.test_hypotheses([hypothesis], ["ATS"])[0]["ATS"]


@pytest.mark.parametrize("spans_arms", [False, True])
@pytest.mark.parametrize("between", [False, True])
def test_adjusted_ats_matches_literal_f_test(spans_arms, between):
    x, y, arm, cluster = make_trial(spans_arms)
    _, h = literal.compute_imbalance(x, arm == 1, arm == 0)
    means, influence = estimate_means(y, arm)
    residuals = influence - h @ np.linalg.pinv(h) @ influence
    sums = literal.sum_by_cluster(residuals, h, arm, cluster)
    over_time = np.ones((4, 1)) / 2 if between else np.linalg.svd(np.eye(4) - 1 / 4)[0][:, :3]
    basis = np.kron([[0.5**0.5], [-(0.5**0.5)]], over_time)
    v = (sums @ basis).T @ (sums @ basis)
    f, block = v.trace() ** 2 / (v @ v).trace(), np.arange(12) % (1 if spans_arms else 2)
    f0 = literal.compute_satterthwaite_df(sums @ basis, cluster, block)
    if not between:
        f = min(((f0 + 1) * f - 2) / (f0 - f), 3)
    statistic = np.square(means @ basis).sum() / v.trace()

    units = build_sampling_units(arm, cluster).account_for_covariates(1, axes=h / np.linalg.norm(h))
    covariance = units.estimate_covariance(means, residuals, build_layout(y, arm))
    result = run_ats(covariance, basis, between)
    expected = statistic, f, f * f0, stats.f.sf(statistic, f, f * f0)
    assert_allclose([result.statistic, result.df, result.df_denom, result.p_box], expected)


def test_equal_clusters_give_welch_test_of_cluster_means():
    y, arm, cluster, welch = make_equal_clusters()
    units = build_sampling_units(arm, cluster)
    covariance = units.estimate_covariance(*estimate_means(y, arm), build_layout(y, arm))
    result = run_ats(covariance, np.array([[1], [-1]]) / 2**0.5, between=True)
    assert_allclose([result.df_denom, result.p_box], [welch.df, welch.pvalue])
    assert covariance.counts.tolist() == [4, 7]


def test_imbalance_of_equal_clusters_is_welch_test():
    x, arm, cluster, welch = make_equal_clusters()
    g, h = literal.compute_imbalance(x, arm == 1, arm == 0)
    units, axes = build_sampling_units(arm, cluster), h / np.linalg.norm(h)
    assert_allclose(units.compute_hotelling_pvalue(axes, g @ np.linalg.pinv(h)), welch.pvalue)


def test_independent_subjects_give_welch_variance_and_df():
    x, _, arm, _ = make_trial(spans_arms=False)
    units = build_sampling_units(arm)
    g, h = literal.compute_imbalance(x, arm == 1, arm == 0)
    scaled = units.scale_influence(h)
    welch = stats.ttest_ind(x[arm == 1], x[arm == 0], equal_var=False)
    assert_allclose(g / np.linalg.norm(scaled), welch.statistic)
    assert_allclose(units.compute_df(scaled), welch.df)


def test_dropout_check_matches_formula_in_a_batch():
    _, y, arm, _ = make_trial(spans_arms=False)
    # The higher threshold leaves some subjects without any value.
    observed = np.array([y > -1, y > 0.5])
    expected = []
    for flags in observed:
        statistic = 0
        for rows in ((arm == a) & flags.any(axis=1) for a in (0, 1)):
            missing_counts = (~flags[rows]).sum(axis=1)
            u = y[rows].mean(axis=1, where=flags[rows]) * (missing_counts - missing_counts.mean())
            statistic += u.sum() ** 2 / np.square(u).sum()
        expected.append(stats.chi2.sf(statistic, 2))
    actual = compute_dropout_pvalue(y * observed, observed, build_sampling_units(arm))
    assert_allclose(actual, expected)


def test_dropout_check_is_unchanged_by_duplicates_within_clusters():
    _, y, arm, _ = make_trial(spans_arms=False)
    observed = y > -1
    residuals, rows = y * observed, np.tile(np.arange(len(arm)), 2)
    clusters = build_sampling_units(arm[rows], cluster=rows)
    assert_allclose(
        compute_dropout_pvalue(residuals[rows], observed[rows], clusters),
        compute_dropout_pvalue(residuals, observed, build_sampling_units(arm)),
    )


@pytest.mark.parametrize("spans_arms", [False, True])
def test_intracluster_correlation_matches_analysis_of_variance(spans_arms):
    _, table, arm, cluster = make_trial(spans_arms)
    y, n, observed = table[:, 0], len(arm), np.ones(table.shape, dtype=bool)
    arms, clusters = np.eye(2)[arm], np.eye(len(SIZES))[cluster]
    reduced, full = (m @ np.linalg.pinv(m) for m in (arms, np.hstack([arms, clusters])))
    within = y @ (np.eye(n) - full) @ y / (n - full.trace())
    extra = full - reduced
    between = (y @ extra @ y - extra.trace() * within) / (clusters.T @ extra @ clusters).trace()
    correlations = compute_intracluster_correlations(table, observed, cluster, arm)
    assert_allclose(correlations[0], between / (between + within))
    assert np.isnan(compute_intracluster_correlations(table, observed, np.arange(n), arm)).all()
