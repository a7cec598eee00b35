"""Properties of the analyses that only private limits, call counts and kernels can show."""

import numpy as np
import pytest
from diagnostic_support import warns_code
from grouped_trials import FORMULA as BY_WEEK
from grouped_trials import generate_grouped_trial
from numpy.testing import assert_allclose
from scipy import stats
from support import FORMULA, generate_trial
from unequal_covariance_trials import MAR

from nparld_missing import mean_rm, rank_rm, screen
from nparld_missing.stats import reference
from nparld_missing.stats.imputation import acceleration, working_model
from nparld_missing.stats.imputation.model import ImputationModel
from nparld_missing.stats.multiplicity import compute_max_normal_tail
from nparld_missing.stats.scenarios import build_scenario_analysis


def compute_linearised_and_jackknife(compute, monkeypatch):
    """Return `compute()` with the linearised influence, and then with the jackknife."""
    monkeypatch.setattr(working_model, "MAX_JACKKNIFE_FLOATS", 0)
    results = []
    for max_deletions in (200, 1000):
        monkeypatch.setattr(working_model, "MAX_JACKKNIFE_SUBJECTS", max_deletions)
        results.append(compute())
    return results


@pytest.mark.parametrize("strata", [None, "region"])
def test_linearisation_agrees_with_jackknife_for_covariance_by_group(strata, monkeypatch):
    data = generate_grouped_trial(per_school=40, lost=0.15)

    def compute_std_errors():
        result = rank_rm(BY_WEEK, data, **MAR, covariance="by-group", strata=strata)
        return result.win_probability("arm", by="week")["std_error"]

    errors = compute_linearised_and_jackknife(compute_std_errors, monkeypatch)
    assert not np.allclose(*errors, rtol=1e-7)
    assert_allclose(*errors, rtol=0.02)


@pytest.mark.parametrize(
    ("sizes", "rate", "is_monotone"),
    [((420, 430), 0.35, True), ((180, 180), 0.45, False), ((100, 150, 400), 0.3, True)],
)
def test_linearisation_agrees_with_jackknife(sizes, rate, is_monotone, monkeypatch):
    """The data have fewer than the 50 values per column that the linearisation requires."""
    rng, group = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes)
    y = rng.normal(size=(len(group), 5)) + rng.normal(size=(len(group), 1))
    uniform = rng.random((len(group), 4))
    missing = uniform < rate
    if is_monotone:
        missing = np.logical_or.accumulate(uniform < rate * (0.3 + 1.4 * (y[:, :-1] > 0)), axis=1)
        missing[:, 0] = False
    values = np.where(missing, np.nan, y[:, 1:])
    assert (~missing).sum(axis=0).min() < 250

    def compute_std_errors():
        model = ImputationModel(values.T[None], y[:, :1].T[None], group, "pooled")
        parts, columns = np.indices((len(sizes), 4)).reshape(2, -1)
        psi = model.group_means.estimate(parts, columns).influence.reshape(len(group), -1, 4)
        contrasts = np.hstack([psi[:, 0], psi[:, 1] - psi[:, 0], np.diff(psi[:, 1])])
        return np.linalg.norm(contrasts, axis=0)

    errors = compute_linearised_and_jackknife(compute_std_errors, monkeypatch)
    assert not np.allclose(*errors, rtol=1e-6)
    assert_allclose(*errors, rtol=0.02)


def test_warning_when_imputation_model_does_not_converge(monkeypatch):
    monkeypatch.setattr(acceleration, "_MAX_ITERATIONS", 2)
    with warns_code("no-convergence"):
        rank_rm(FORMULA, generate_trial(1, sizes=(15, 15), d=4), assume="mar", n_resamples=0)


@pytest.mark.parametrize(
    ("test", "options"),
    [
        (rank_rm, {}),
        (rank_rm, {"effect": "unweighted"}),
        (rank_rm, {"replicates": "subjects"}),
        (mean_rm, {"resampling": "wild"}),
    ],
)
def test_screen_resamples_outcomes_in_batches(test, options, monkeypatch):
    batch_sizes, original = [], reference.compute_ats_pvalues

    def record_batch_size(covariance, bases, stream):
        batch_sizes.append(len(covariance.values))
        return original(covariance, bases, stream)

    monkeypatch.setattr(reference, "compute_ats_pvalues", record_batch_size)
    data, names = generate_trial(outcomes=32), [f"y{index}" for index in range(32)]
    screen("~ group * time | subject", data, names, test=test, n_resamples=1299, rng=3, **options)
    assert max(batch_sizes) == 4 and sum(batch_sizes) > 24


def test_reported_imputed_mean_stops_at_worst_value_of_each_stratum():
    data = generate_grouped_trial(icc=0)
    result = rank_rm(BY_WEEK, data, strata="region", assume="mar", n_resamples=0)._fit
    analysis = build_scenario_analysis(result.effects, np.array([[2], [5]]), 1, 0.05)
    last = data.query("arm == 'drug' and week == 8").groupby("region")["y"]
    expected = np.average(last.min(), weights=last.size() - last.count())
    imputed = analysis.summarize_imputed_values(99, use_mean=True)
    assert imputed.shifted == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize(("size", "rho", "count"), [(3, 0.0, 8), (36, 0.5, 8), (36, 0.95, 60)])
def test_tail_probability_of_maximum_of_normals(size, rho, count):
    """Equally correlated normals are independent given their common part."""
    units = np.column_stack([np.full(size, rho**0.5), (1 - rho) ** 0.5 * np.eye(size)])
    limits, common = np.linspace(0.2, 7, count), np.linspace(-12, 12, 4801)[:, None]
    tails = sum(
        stats.norm.sf(limits, side * rho**0.5 * common, (1 - rho) ** 0.5) for side in (1, -1)
    )
    passing = -np.expm1(size * np.log1p(-tails.clip(max=1 - 1e-16)))
    expected = 0.005 * stats.norm.pdf(common).T @ passing
    assert_allclose(compute_max_normal_tail(units, limits), expected[0], rtol=0.03)
