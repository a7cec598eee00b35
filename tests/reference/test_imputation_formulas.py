"""The shrunken covariance and the reference-based scenarios, against plain weighted EM."""

import literal_trial
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import FORMULA, SHARED, build_long_table, read_shared_file, skip_unless

from nparld_missing import mean_rm, rank_rm
from nparld_missing.stats.imputation.model import ImputationModel

SCENARIOS = ["jump-to-reference", "copy-reference", "copy-increments"]

pytestmark = pytest.mark.filterwarnings("ignore::nparld_missing.InferenceWarning")


def fit_weighted_em(table, group, weights, prior, start=None):
    """Return the groups' means and the joint covariance of all columns of `table`."""
    membership = np.eye(group.max() + 1)[group]
    means, covariance = start or (np.tile(np.nanmean(table, axis=0), (group.max() + 1, 1)), prior)
    missing = np.isnan(table)
    patterns = [(m, (missing == m).all(axis=1)) for m in np.unique(missing, axis=0) if m.any()]
    for _ in range(10_000):
        filled, products = table.copy(), prior.copy()
        for m, rows in patterns:
            slopes = np.linalg.solve(covariance[~m][:, ~m], covariance[~m][:, m])
            centres = means[group[rows]]
            filled[np.ix_(rows, m)] = centres[:, m] + (table[rows] - centres)[:, ~m] @ slopes
            conditional = covariance[m][:, m] - covariance[m][:, ~m] @ slopes
            products[np.ix_(m, m)] += weights[rows].sum() * conditional
        previous = np.vstack([means, covariance])
        means = membership.T @ filled / membership.sum(axis=0)[:, None]
        centred = filled - means[group]
        covariance = (products + (weights * centred.T) @ centred) / (weights.sum() + 1)
        if abs(np.vstack([means, covariance]) - previous).max() < 1e-9:
            return means, covariance
    raise AssertionError("plain EM did not converge")


def fit_group_model(table, group, index, covariance, column_count=None, prior_factors=1):
    """Return the case weights, the prior and the fit of the model of the group `index`."""
    is_own = group == index
    other_weight = {
        "pooled": 1,
        "shrinkage": min(1, 3 * (column_count or table.shape[1]) / (~is_own).sum()),
        "by-group": 0,
    }[covariance]
    weights = np.where(is_own, 1.0, other_weight)
    prior = np.diag(np.nanvar(table[weights > 0], axis=0) * prior_factors)
    return weights, prior, fit_weighted_em(table, group, weights, prior)


def compute_shrunken_model(z, x, group, **options):
    """Return μ, √Σ_jj and the jackknife, as `literal_trial.working_model` does."""
    table, p, sizes = np.hstack([x, z]), x.shape[1], np.bincount(group)
    means, variances = np.zeros((2, len(sizes), z.shape[1]))
    deletions = np.zeros((len(group), *means.shape))
    for index in range(len(sizes)):
        weights, prior, fit = fit_group_model(table, group, index, "shrinkage", **options)
        means[index], variances[index] = fit[0][index, p:], fit[1].diagonal()[p:]
        for subject in range(len(group)):
            arrays = (np.delete(array, subject, axis=0) for array in (table, group, weights))
            deletions[subject, index] = fit_weighted_em(*arrays, prior, fit)[0][index, p:]
    centres = np.array([deletions[group == index].mean(axis=0) for index in group])
    jackknife = (1 - 1 / sizes[group, None, None]) * (centres - deletions)
    return means, np.sqrt(sizes @ variances / len(group)), jackknife


def draw_values(sizes, is_intermittent, visit_count=3):
    """Return the baseline with the later visits, and the groups, whose correlations differ."""
    rng = np.random.default_rng(1)
    group = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    y = rng.normal(size=(len(group), visit_count))
    y += group[:, None] * (rng.normal(size=(len(group), 1)) + np.arange(visit_count) / 3)
    missing = np.logical_or.accumulate(rng.random(y[:, 1:].shape) < 0.17, axis=1)
    if is_intermittent:
        missing |= rng.random(missing.shape) < 0.12
    y[:, 1:][missing] = np.nan
    return y, group


# With 8 and 15, the larger group borrows from so few subjects that they have the full weight.
@pytest.mark.parametrize("sizes", [(12, 14), (8, 15), (7, 8, 9)], ids=str)
@pytest.mark.parametrize("is_intermittent", [False, True])
def test_shrinkage_matches_weighted_em(sizes, is_intermittent):
    y, group = draw_values(sizes, is_intermittent)
    expected_means, deviations, jackknife = compute_shrunken_model(y[:, 1:], y[:, :1], group)
    model = ImputationModel(y.T[None, 1:], y.T[None, :1], group, "shrinkage")
    estimate = model.group_means.estimate(*np.indices(expected_means.shape).reshape(2, -1))
    assert_allclose(estimate.values, expected_means.ravel(), atol=1e-6)
    assert_allclose(estimate.influence, jackknife.reshape(len(group), -1), atol=1e-6)
    assert_allclose(model.standard_deviations[0], deviations, atol=1e-6)


def test_default_fit_uses_shrinkage(monkeypatch):
    y, group = draw_values((12, 14), is_intermittent=False)
    monkeypatch.setattr(literal_trial, "fit_working_model", compute_shrunken_model)
    trial = literal_trial.Trial(
        y[:, 1:], literal_trial.convert_to_normal_scores(y[:, :1]), group, "mar"
    )
    estimate, covariance = trial.estimate_effects(weighted=True, general=True)
    fit = rank_rm(FORMULA, build_long_table(y, group), baseline=0, n_resamples=0)
    assert_allclose(fit.params, estimate, atol=1e-6)
    assert_allclose(fit.cov_params(), covariance, atol=1e-7)


@pytest.mark.parametrize(("group_count", "is_pooled"), [(20, False), (21, True)])
def test_over_twenty_groups_share_the_pooled_fit(group_count, is_pooled):
    y, group = draw_values([6] * group_count, is_intermittent=False)
    shrunken, pooled = (
        ImputationModel(y.T[None, 1:], y.T[None, :1], group, covariance).completed
        for covariance in ("shrinkage", "pooled")
    )
    assert np.allclose(shrunken, pooled) == is_pooled


def test_every_level_of_a_category_has_an_indicator(monkeypatch):
    y, group = draw_values((14, 16), is_intermittent=False)
    site = np.arange(len(group)) % 7 % 3
    indicators = np.eye(3)[site]

    def compute_model(z, _, group):
        options = {"column_count": 5, "prior_factors": [1, 1.5, 1.5, 1.5, 1, 1]}
        return compute_shrunken_model(z, np.hstack([y[:, :1], indicators]), group, **options)

    monkeypatch.setattr(literal_trial, "fit_working_model", compute_model)
    covariates = np.hstack([y[:, :1], indicators[:, 1:]])
    estimate, covariance = literal_trial.Trial(
        y[:, 1:], covariates, group, "mar", False
    ).estimate_means()
    data = build_long_table(y, group).assign(site=site.repeat(3))
    fit = mean_rm(FORMULA, data, baseline=0, covariates="C(site)", n_resamples=0)
    assert_allclose(fit.params, estimate, atol=1e-6)
    assert_allclose(fit.cov_params(), covariance, atol=1e-6)


@pytest.mark.parametrize(("analysis", "option"), [(rank_rm, "covariates"), (mean_rm, "strata")])
def test_renaming_equally_large_sites_changes_nothing(analysis, option):
    skip_unless(SHARED.is_dir(), "the reference data are not in ../shared")
    data = pd.read_csv(SHARED / "inputs" / "equal-sites.csv")
    original, renamed = (
        analysis("y ~ arm * week | id", table, baseline=0, n_resamples=0, **{option: "site"})
        for table in (data, data.assign(site=data["site"].replace({"a": "b", "b": "a"})))
    )
    assert original.assume == "mar"
    assert_allclose(original.params, renamed.params, rtol=1e-8)
    assert_allclose(original.bse, renamed.bse, rtol=1e-6)


def compute_scenario_move(table, group, covariance, scenario, column):
    """Return the change of τ in group 1. The first column of `table` is the covariate."""
    (arm_means, arm), (reference_means, reference) = (
        fit_group_model(table, group, index, covariance)[2] for index in (1, 0)
    )
    changes = []
    for row in table[(group == 1) & np.isnan(table[:, column])]:
        mu_a = arm_means[1] + arm[0] / arm[0, 0] * (row[0] - arm_means[1, 0])
        mu_r = reference_means[0] + reference[0] / reference[0, 0] * (
            row[0] - reference_means[0, 0]
        )
        # The covariate is among the observed columns, where its residual is 0.
        observed = np.flatnonzero(~np.isnan(row))
        last = observed[-1]
        b_a, b_r = (
            np.linalg.solve(sigma[np.ix_(observed, observed)], sigma[observed, column])
            for sigma in (arm, reference)
        )
        mar = mu_a[column] + b_a @ (row - mu_a)[observed]
        prediction = {
            "jump-to-reference": b_r @ (row - mu_a)[observed],
            "copy-reference": b_r @ (row - mu_r)[observed],
            "copy-increments": mu_a[last] - mu_r[last] + b_r @ (row - mu_a)[observed],
        }[scenario] + mu_r[column]
        changes.append(prediction - mar if last < column else 0.0)
    return np.mean(changes)


@pytest.mark.parametrize("covariance", ["shrinkage", "pooled", "by-group"])
@pytest.mark.parametrize("analysis", [rank_rm, mean_rm])
@pytest.mark.parametrize("visit", [2, 3])
def test_scenarios_match_their_definitions(analysis, covariance, visit):
    y, group = draw_values((24, 28), is_intermittent=True, visit_count=4)
    options = {"baseline": 0, "covariance": covariance, "reference": 0, "at": visit}
    fit = analysis(FORMULA, build_long_table(y, group), n_resamples=0, **options)
    table, unit = y, 1.0
    if analysis is rank_rm:
        table = literal_trial.convert_to_normal_scores(y)
        variances = [
            fit_group_model(table, group, i, covariance)[2][1][visit, visit] for i in (0, 1)
        ]
        unit = np.sqrt(np.average(variances, weights=np.bincount(group)))
    deltas = [-compute_scenario_move(table, group, covariance, s, visit) / unit for s in SCENARIOS]
    result = fit.sensitivity(scenarios=SCENARIOS, deltas=[0, *deltas])
    # A scenario is the shift of the arm's missing subjects that gives them the same mean.
    expected = result.grid.loc[[(delta, 0) for delta in [0, *deltas]]]
    assert result.scenarios.index.tolist() == ["mar", *SCENARIOS]
    assert len(set(expected["estimate"].round(4))) == 4
    assert_allclose(result.scenarios, expected, atol=1e-5)


def test_scenarios_match_conditional_mean_imputation_of_the_antidepressant_trial():
    options = {"covariates": "BASVAL", "covariance": "pooled", "reference": "PLACEBO"}
    fit = mean_rm(
        "HAMDTL17 ~ THERAPY * VISIT | PATIENT", read_shared_file("antidepressant.csv"), **options
    )
    estimates = fit.sensitivity(scenarios=SCENARIOS).scenarios["estimate"]
    assert_allclose(estimates, [-2.802, -2.126, -2.371, -2.449], rtol=0, atol=0.03)
