"""The imputation model, against plain EM, a loop of deletions and repeated subjects."""

import literal_events
import literal_trial
import numpy as np
import pytest
from numpy.testing import assert_allclose

from nparld_missing.stats.arrays import ignore_progress
from nparld_missing.stats.imputation import working_model
from nparld_missing.stats.imputation.em import EMRegression, estimate_within_group_covariance
from nparld_missing.stats.imputation.influence import MeanInfluence
from nparld_missing.stats.imputation.information import LikelihoodDerivatives
from nparld_missing.stats.imputation.model import FittedMeans, ImputationModel
from nparld_missing.stats.imputation.monotone import MonotoneRegression, find_monotone_order


def draw_scores(sizes=(9, 10), is_intermittent=False, seed=0):
    """Return the scores (n, 3), a covariate (n, 1), the groups, and who is alive (n, 3)."""
    rng = np.random.default_rng(seed)
    group = np.repeat(np.arange(len(sizes)), sizes)
    y = rng.normal(size=(len(group), 4)) + rng.normal(size=(len(group), 1))
    alive = np.logical_and.accumulate(rng.random((len(group), 3)) > 0.2 * (y[:, :-1] < 0), axis=1)
    observed = rng.random((len(group), 3)) > 0.15
    if not is_intermittent:
        observed = np.logical_and.accumulate(observed, axis=1)
    return np.where(alive & observed, y[:, 1:], np.nan), y[:, :1], group, alive


def fit_model(z, x, group, alive=None, covariance="pooled"):
    members = None if alive is None else alive.T[None]
    return ImputationModel(
        z.T[None], x.T[None], group, covariance, members=members, has_strata=True
    )


def estimate_means(model, part=None):
    """Return the means (parts, d) and their influence (n, parts, d)."""
    means = model.group_means if part is None else FittedMeans(model, part)
    shape = means.values[0].T.shape
    estimate = means.estimate(*np.indices(shape).reshape(2, -1))
    return estimate.values.reshape(shape), estimate.influence.reshape(-1, *shape)


def fit_by_em(design, scores, case_weights):
    regression = EMRegression(design.T[None], scores.T[None], 2, case_weights[None])
    (theta,), converged = regression.fit(1e-12)
    assert converged
    return theta


def draw_monotone_regression(n, covariate_count, d):
    rng = np.random.default_rng(0)
    design = np.hstack([np.eye(2)[np.arange(n) % 2], rng.normal(size=(n, covariate_count))])
    scores = rng.normal(size=(n, d)).cumsum(axis=1) / np.sqrt(d)
    visit_counts = np.where(np.arange(n) < 4, d, np.arange(n) % (d + 1))
    scores[np.arange(d) >= visit_counts[:, None]] = np.nan
    return design, rng.permutation(scores, axis=1)


@pytest.mark.parametrize("second_group_weight", [1, 0.3])
@pytest.mark.parametrize(("n", "covariate_count", "d"), [(16, 2, 4), (12, 0, 1), (8, 1, 10)])
def test_monotone_fit_and_deletions_match_em(n, covariate_count, d, second_group_weight):
    design, scores = draw_monotone_regression(n, covariate_count, d)
    weights = np.where(np.arange(n) % 2, second_group_weight, 1.0)
    order = find_monotone_order(np.isnan(scores).T[None])
    fit = MonotoneRegression(design.T[None], scores.T[None], 2, weights[None], order)
    assert_allclose(fit.compute_parameters()[0], fit_by_em(design, scores, weights), atol=1e-8)
    refits = [fit_by_em(*(np.delete(x, k, 0) for x in (design, scores, weights))) for k in range(n)]
    coefficients = np.s_[..., : design.shape[1] * d]
    deletions = fit.compute_deletion_parameters()[0]
    assert_allclose(deletions[coefficients], np.array(refits)[coefficients], atol=1e-8)


def test_monotone_order_requires_nested_missingness():
    assert find_monotone_order(np.array([[[0, 1, 0], [1, 0, 0]]], dtype=bool)) is None
    assert find_monotone_order(np.array([[[1, 1, 0], [0, 1, 0]]], dtype=bool)).tolist() == [1, 0]


def test_integer_case_weights_equal_repeated_subjects():
    z, x, group, _ = draw_scores(is_intermittent=True)
    design, counts = np.hstack([np.eye(2)[group], x]), 1 + 2 * group

    def fit_repeated(counts):
        return fit_by_em(design.repeat(counts, 0), z.repeat(counts, 0), np.ones(counts.sum()))

    regression = EMRegression(design.T[None], z.T[None], 2, 1.0 * counts[None])
    theta, _ = regression.fit()
    assert_allclose(theta[0], fit_repeated(counts), atol=1e-8)
    (deletions,), _ = regression.fit_deletions(theta, use_newton=False, progress=ignore_progress)
    expected = [fit_repeated(counts * (np.arange(len(z)) != k)) for k in range(len(z))]
    assert_allclose(deletions, expected, atol=1e-6)


def test_within_group_covariance_matches_plain_em():
    z, _, group, _ = draw_scores(is_intermittent=True)
    _, expected = literal_trial.run_em(z, group, np.eye(3))
    assert_allclose(estimate_within_group_covariance(z, group), expected, atol=1e-5)


@pytest.mark.parametrize("is_intermittent", [False, True])
def test_group_means_match_literal_jackknife(is_intermittent):
    z, x, group, _ = draw_scores(is_intermittent=is_intermittent)
    expected_means, deviations, jackknife = literal_trial.fit_working_model(z, x, group)
    model = fit_model(z, x, group)
    means, influence = estimate_means(model)
    assert_allclose(means, expected_means, atol=1e-6)
    assert_allclose(influence, jackknife, atol=1e-6)
    assert_allclose(model.standard_deviations[0], deviations, atol=1e-6)


@pytest.mark.parametrize("is_intermittent", [False, True])
@pytest.mark.parametrize("stratum_count", [1, 2])
def test_member_means_match_literal_jackknife(is_intermittent, stratum_count):
    z, x, group, alive = draw_scores(is_intermittent=is_intermittent)
    part = group * stratum_count + np.arange(len(group)) % stratum_count
    means, influence = estimate_means(fit_model(z, x, group, alive), part)
    expected_means, jackknife = literal_events.fit_members_model(z, x, group, part, alive)
    assert_allclose(means, expected_means, atol=1e-6)
    assert_allclose(influence, jackknife, atol=1e-6)


@pytest.mark.parametrize("is_intermittent", [False, True])
@pytest.mark.parametrize("sizes", [(9, 10), (700, 600)])
def test_subset_of_whole_group_matches_group_means(sizes, is_intermittent):
    z, x, group, _ = draw_scores(sizes, is_intermittent)
    # One non-member selects the algorithms for subsets, and leaves the other visits' means alone.
    members = np.ones(z.shape, dtype=bool)
    members[np.isnan(z[:, 0]).argmax(), 0] = False
    expected_means, expected_influence = estimate_means(fit_model(z, x, group))
    means, influence = estimate_means(fit_model(z, x, group, members))
    assert_allclose(means[:, 1:], expected_means[:, 1:], atol=1e-9)
    assert_allclose(influence[..., 1:], expected_influence[..., 1:], atol=1e-7)


@pytest.mark.parametrize("is_intermittent", [False, True])
def test_by_group_fits_each_group_alone(is_intermittent):
    z, x, group, _ = draw_scores((14, 15), is_intermittent)
    means, influence = estimate_means(fit_model(z, x, group, covariance="by-group"))
    for index in (0, 1):
        rows = group == index
        expected, _, jackknife = literal_trial.fit_working_model(z[rows], x[rows], 0 * group[rows])
        assert_allclose(means[index], expected[0], atol=1e-6)
        assert_allclose(influence[rows, index], jackknife[:, 0], atol=1e-6)
        assert not influence[~rows, index].any()


@pytest.mark.parametrize("is_intermittent", [False, True])
def test_shrinkage_of_small_groups_is_pooled_fit(is_intermittent):
    z, x, group, _ = draw_scores(is_intermittent=is_intermittent)
    expected_means, _, jackknife = literal_trial.fit_working_model(z, x, group)
    means, influence = estimate_means(fit_model(z, x, group, covariance="shrinkage"))
    assert_allclose(means, expected_means, atol=1e-6)
    assert_allclose(influence, jackknife, atol=1e-6)


@pytest.mark.parametrize("is_intermittent", [False, True])
@pytest.mark.parametrize(
    ("has_events", "stratum_count", "covariance"),
    [(True, 1, "pooled"), (True, 2, "pooled"), (False, 1, "pooled"), (False, 1, "shrinkage")],
)
def test_linearization_matches_jackknife(
    is_intermittent, has_events, stratum_count, covariance, monkeypatch
):
    z, x, group, alive = draw_scores((180, 200), is_intermittent)
    part = group * stratum_count + np.arange(len(group)) % stratum_count
    monkeypatch.setattr(working_model, "MAX_JACKKNIFE_FLOATS", 0)
    influences = []
    for max_subjects in (200, 1000):
        monkeypatch.setattr(working_model, "MAX_JACKKNIFE_SUBJECTS", max_subjects)
        model = fit_model(z, x, group, alive if has_events else None, covariance)
        influences.append(estimate_means(model, part)[1])
    linear, exact = influences
    assert not np.allclose(linear, exact, rtol=1e-6)
    assert (np.linalg.norm(linear - exact, axis=0) < 0.02 * np.linalg.norm(exact, axis=0)).all()


def test_leverages_of_complete_scores_equal_hat_values():
    rng = np.random.default_rng(0)
    design = np.hstack([np.eye(2)[np.arange(12) % 2], rng.normal(size=(12, 1))])
    scores, weights = rng.normal(size=(12, 9)), np.tile([1, 0.4], 6)
    regression = EMRegression(design.T[None], scores.T[None], 2, weights[None])
    derivatives = LikelihoodDerivatives(regression, regression.fit()[0])
    x = np.hstack([design, scores]) * np.sqrt(weights)[:, None]
    hat_matrix = x @ np.linalg.solve(x.T @ x + np.diag(np.arange(12) >= 2), x.T)
    assert_allclose(derivatives.leverages, hat_matrix.diagonal(), rtol=1e-6)


def test_diary_with_intermittent_missing_values_needs_no_refits():
    rng = np.random.default_rng(0)
    z = np.where(rng.random((200, 20)) < 0.2, np.nan, rng.normal(size=(200, 20)))
    model, calls = fit_model(z, np.empty((200, 0)), np.arange(200) % 2), []
    model.run_jackknife(lambda *counts: calls.append(counts))
    assert not calls
    # Independent visits predict nothing, so a mean has about the variance of its 80 values.
    variances = np.square(estimate_means(model)[1]).sum(axis=0)
    assert variances.mean() == pytest.approx(1 / 80, rel=0.1)


def test_linearized_sums_over_strata_match_full_influence_matrix():
    z, x, group, alive = draw_scores((310, 320))
    stratum = np.arange(len(group)) % 2
    arrays = 3 * z.T[None], np.column_stack([x, stratum]).T[None]
    model = working_model.WorkingModel(
        *arrays, np.ones(2), group, np.ones((1, len(group))), alive.T[None]
    )
    assert model.is_linearized
    influence = MeanInfluence(model, 2 * group + stratum)
    coefficients, parts = np.array([[[0.3, 1.0], [0.7, -2.0]]]), np.array([1, 3])
    expected = influence._compute_column(1)[:, parts].mT @ coefficients
    actual = influence.combine_influence(np.array([1, 1]), parts, coefficients)
    assert_allclose(actual, expected, atol=1e-12)


@pytest.mark.parametrize("sizes", [(20, 20, 6), (400, 400, 6)])
@pytest.mark.parametrize("is_intermittent", [False, True])
@pytest.mark.parametrize("survivor_count", [0, 1])
def test_group_without_survivors_leaves_other_groups_stable(survivor_count, is_intermittent, sizes):
    z, x, group, alive = draw_scores(sizes, is_intermittent)
    z[-6:], alive[-6:] = np.arange(18).reshape(6, 3) % 5 / 2, True
    expected_means, expected_influence = estimate_means(
        fit_model(z[:-6], x[:-6], group[:-6], alive[:-6])
    )
    dead = np.flatnonzero(group == 2)[survivor_count:]
    z[dead, 1:], alive[dead, 1:] = np.nan, False
    model = fit_model(z, x, group, alive)
    means, influence = estimate_means(model)
    assert model.converged
    assert_allclose(means[:2], expected_means, atol=0.1)
    std_errors = (np.linalg.norm(psi[:, :2], axis=0) for psi in (influence, expected_influence))
    assert_allclose(*std_errors, rtol=0.1)


def test_jackknife_progress_counts_subjects_of_all_fits():
    z, x, group, _ = draw_scores((14, 15), is_intermittent=True)
    z[-2:] = [[np.nan, 0, 1], [0, np.nan, 1]]
    calls = []
    model = fit_model(z, x, group, covariance="by-group")
    model.run_jackknife(lambda completed, total: calls.append((completed, total)))
    assert calls in ([(14, 29), (29, 29)], [(15, 29), (29, 29)])
