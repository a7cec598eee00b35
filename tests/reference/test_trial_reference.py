"""Adjusted analyses of real trials against sanon, a mixed model, rbmi, and a plain prototype."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import read_shared_file

from nparld_missing import mean_rm, rank_rm

HAMD = "HAMDTL17 ~ THERAPY * VISIT | PATIENT"


def fit_antidepressant(analysis=rank_rm, **options):
    return analysis(
        HAMD, read_shared_file("antidepressant.csv"), covariance="pooled", n_resamples=0, **options
    )


def test_least_squares_changes_agree_with_published_mmrm():
    fit = fit_antidepressant(mean_rm, baseline_column="BASVAL")
    changes = fit.estimate_means(change=True).xs(7, level="VISIT")["estimate"]
    # The published values have two decimals, and the working model has a slight ridge.
    assert_allclose(changes[["PLACEBO", "DRUG"]], [-4.83, -7.64], rtol=0, atol=0.015)


def fit_real_trial(name, analysis, assume):
    """The fit, its factors of arms and visits, and the control."""
    if name == "antidepressant":
        fit = fit_antidepressant(analysis, covariates="BASVAL", assume=assume)
        return fit, "THERAPY", "VISIT", "PLACEBO"
    wide = read_shared_file("armd.csv").rename(
        columns={f"visual{w}": w for w in (0, 4, 12, 24, 52)}
    )
    long = wide.nparld.to_long([0, 4, 12, 24, 52], subject="subject", within="week")
    formula = "score ~ treat.f * week | subject"
    return (
        analysis(formula, long, baseline=0, assume=assume, covariance="pooled", n_resamples=0),
        "treat.f",
        "week",
        "Placebo",
    )


@pytest.mark.parametrize(
    "case",
    ["antidepressant, unadjusted", "antidepressant, baseline", "skin, unadjusted", "skin, stage"],
)
def test_win_probabilities_agree_with_sanon(case):
    expected, plain = read_shared_file("trial.json")["sanon 1.6"][case], case.endswith("unadjusted")
    if case.startswith("skin"):
        formula, covariates = "resp ~ group * time | subject", None if plain else "stage"
        fit = rank_rm(
            formula,
            read_shared_file("skin.csv"),
            covariates=covariates,
            assume="mcar",
            n_resamples=0,
        )
        table = fit.win_probability("group", by="time", reference="placebo")
    else:
        fit = fit_antidepressant(covariates=None if plain else "BASVAL", assume="mcar")
        table = fit.win_probability("THERAPY", by="VISIT", reference="PLACEBO")
    assert_allclose(table["estimate"], expected["estimate"], rtol=0, atol=1e-10 if plain else 0.01)
    assert_allclose(table["std_error"], expected["se"], rtol=0.04)


@pytest.mark.parametrize("assume", ["mcar", "mar"])
@pytest.mark.parametrize("name", ["antidepressant", "armd"])
def test_win_probabilities_agree_with_the_prototype(name, assume):
    expected = read_shared_file("trial.json")["TRIALS.md"][name][f"baseline, {assume}"]
    fit, arms, visits, control = fit_real_trial(name, rank_rm, assume)
    table = fit.win_probability(arms, by=visits, reference=control)
    assert_allclose(table["estimate"], expected["estimate"], rtol=0, atol=1e-4)
    assert_allclose(table["std_error"], expected["std_error"], rtol=0.01)
    # The prototype does not shrink the variance, so its p-values are those of another test.


@pytest.mark.parametrize("name", ["antidepressant", "armd"])
def test_mean_differences_agree_with_the_prototype(name):
    expected = read_shared_file("trial.json")["TRIALS.md"][name]["mean difference, baseline, mar"]
    fit, arms, visits, control = fit_real_trial(name, mean_rm, "mar")
    cells = np.kron([1, -1], np.eye(4))
    assert fit.design.levels[arms][1] == control
    assert_allclose(cells @ fit.params, expected["estimate"], rtol=0, atol=1e-4)
    errors = np.sqrt(np.diag(cells @ fit.cov_params().to_numpy() @ cells.T))
    assert_allclose(errors, expected["std_error"], rtol=0.01)
    table = fit.posthoc(arms, by=visits, contrast="dunnett", reference=control)
    assert_allclose(table[["estimate", "std_error"]].T, [cells @ fit.params, errors])


def test_means_agree_with_the_mixed_model_and_with_rbmi():
    _, mixed, jump = read_shared_file("trial.json")["means"].values()
    fit = fit_antidepressant(mean_rm, covariates="BASVAL")
    table = fit.sensitivity("THERAPY", reference="PLACEBO", better="lower").scenarios
    expected = [[own["estimate"], own["se"]] for own in (mixed, jump)]
    assert table.index.tolist() == ["mar", "jump-to-reference"]
    assert_allclose(table[["estimate", "std_error"]], expected, rtol=0, atol=0.03)


def test_rank_sensitivity_analysis_agrees_with_the_prototype():
    actual = fit_antidepressant(covariates="BASVAL").sensitivity(
        "THERAPY", reference="PLACEBO", better="lower"
    )
    assert actual.scenarios["estimate"].iloc[:2].round(3).tolist() == [0.613, 0.587]
    assert 0.25 < actual.tipping_point < 0.5
