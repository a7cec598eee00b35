"""The rules for resampled p-values and degenerate data, through the public functions."""

from itertools import product

import literal
import numpy as np
import pytest
from diagnostic_support import get_codes, warns_code
from numpy.testing import assert_allclose
from scipy import stats
from support import FORMULA, build_long_table, generate_trial, generate_values

from nparld_missing import mean_rm, rank_mv, rank_rm

ONE_GROUP = "score ~ time | subject"


def make_one_group(values):
    return build_long_table(np.array(values, dtype=float), np.zeros(len(values), dtype=int))


def test_pvalue_is_never_zero():
    data = generate_trial(sizes=(20, 20))
    data["score"] += 5 * data["time"]
    assert rank_rm(FORMULA, data, n_resamples=199, rng=0).pvalues["time"] == 1 / 200


@pytest.mark.parametrize(("rng", "n_resamples"), [(0, 128), (1, 9999)])
def test_few_subjects_get_exhaustive_bootstrap_with_note(rng, n_resamples):
    values, group = generate_values(0, sizes=(3, 4), missing=0.1)
    signs = np.array(list(product([-1, 1], repeat=7)))
    expected = literal.run_wild_bootstrap(
        literal.compute_scores(values), group, literal.build_two_way_projections(2, 3), signs
    )
    fit = rank_rm(FORMULA, build_long_table(values, group), n_resamples=n_resamples, rng=rng)
    assert_allclose(fit.tests["p_bootstrap"], literal.compute_pvalues(*expected).ravel())
    assert "exhaustive-resampling" in get_codes(fit.notes)


def test_negative_wts_has_note_and_no_pvalue():
    negative_count = 0
    for seed in range(25):
        values, group = generate_values(seed, sizes=(5, 5), d=6, missing=0.4)
        p, covariance, _ = literal.compute_moments(literal.compute_scores(values), group)
        expected = literal.compute_statistics(
            p, covariance, literal.compute_basis(literal.build_two_way_projections(2, 6)[1])
        )[0]
        if expected < 0:
            negative_count += 1
            fit = rank_rm(FORMULA, build_long_table(values, group), n_resamples=99, rng=0)
            row = fit.tests.loc[("time", "WTS")]
            assert row["statistic"] == pytest.approx(expected)
            assert row[["p_asymptotic", "p_bootstrap"]].isna().all()
            assert "negative-wald-statistic" in get_codes(fit.notes)
    assert negative_count


def test_negative_trace_gives_nan_and_warning():
    # Two extreme subjects are complete, and two average ones have one value each.
    values, contrast = np.array([[1, 1], [9, 9], [5, np.nan], [np.nan, 5]]), np.array([-1, 1])
    _, covariance, _ = literal.compute_moments(
        literal.compute_scores(values), np.zeros(4, dtype=int)
    )
    assert contrast @ covariance @ contrast < 0
    with warns_code("negative-variance"):
        fit = rank_rm(ONE_GROUP, make_one_group(values), rng=0, alpha=0.1)
    assert fit.anova_table.isna().all(axis=None)
    with warns_code("negative-variance"):
        assert fit.trend("time").drop(columns="estimate").isna().all(axis=None)


@pytest.mark.parametrize("analysis", [rank_rm, mean_rm, rank_mv])
def test_no_variance_and_no_effect_gives_pvalue_one(analysis):
    fit = analysis(ONE_GROUP, make_one_group([[k / 10] * 3 for k in range(8)]), rng=0)
    assert (fit.tests["statistic"] < 1e-20).all()
    assert fit.anova_table.loc["time", "statistic"] == 0
    assert (fit.tests["p_bootstrap"] == 1).all()
    assert (fit.posthoc("time")["p_adjusted"] == 1).all()


@pytest.mark.parametrize("n_resamples", [0, 999])
@pytest.mark.parametrize("analysis", [rank_rm, mean_rm, rank_mv])
def test_perfect_separation_gets_sign_test_of_smallest_cell(analysis, n_resamples):
    values = [[0.1, 0.7]] * 7 + [[0.1, np.nan]] * 5
    fit = analysis(ONE_GROUP, make_one_group(values), n_resamples=n_resamples, rng=0)
    assert (fit.tests["statistic"] == np.inf).all()
    assert fit.pvalues["time"] == stats.binomtest(7, 7).pvalue
    assert fit.effects[["conf_low", "conf_high"]].isna().all(axis=None)
    assert "complete-separation" in get_codes(fit.notes)
    row = fit.posthoc("time").iloc[0]
    assert (row["statistic"], row["p_adjusted"]) == (np.inf, 2.0**-6)
    assert np.isnan(row["conf_low"])
