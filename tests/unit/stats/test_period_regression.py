"""The crossover regression against one with a column per subject and full hat matrices."""

import literal_crossover as literal
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from nparld_missing.stats.crossover import (
    CrossoverDesign,
    CrossoverRankError,
    TreatmentComparison,
)
from nparld_missing.stats.omnibus import Hypothesis
from nparld_missing.stats.reference import select_reference_distribution
from nparld_missing.stats.streams import RandomStream

SEQUENCES = {
    "unequal": {"AB": 8, "BA": 3},
    "Balaam": {"AB": 3, "BA": 3, "AA": 3, "BB": 2},
    "extra period": {"ABB": 5, "BAA": 4},
    "incomplete blocks": {"AB": 3, "BC": 3, "CA": 3, "BA": 2},
    "Latin squares": {"ABC": 3, "BCA": 3, "CAB": 3, "ACB": 2},
}


def build_design(table, baseline=None):
    treatment, subject, period = (
        pd.factorize(table[name], sort=True)[0] for name in ("treatment", "id", "period")
    )
    if baseline is not None:
        baseline = table.assign(x=baseline).pivot(index="id", columns="period", values="x").values
    return CrossoverDesign(
        table["y"].to_numpy(),
        subject,
        treatment,
        period,
        subject_count=subject.max() + 1,
        period_count=period.max() + 1,
        cells=np.arange(treatment.max() + 1)[:, None],
        baseline=baseline,
    )


@pytest.mark.parametrize("has_baseline", [False, True])
@pytest.mark.parametrize("factor", ["treatment", "period"])
@pytest.mark.parametrize("name", SEQUENCES)
def test_estimate_influence_and_df_match_literal_regression(name, factor, has_baseline):
    table = literal.select_analysed_rows(
        literal.generate_crossover(3, SEQUENCES[name], missing=0.08)
    )
    baseline = np.random.default_rng(0).normal(size=len(table)) if has_baseline else None
    weights = {"A": -1, "B": 1, "1": -1, "2": 1}
    estimate, influence, g = literal.fit_regression(table, table["y"], weights, factor, baseline)

    covariances = build_design(table, baseline).estimate_covariances(table["y"].values, None, None)
    covariance = covariances[factor == "period"]
    contrast = np.eye(len(covariance.values))[:, :2] @ [-1, 1]
    assert_allclose(covariance.values @ contrast, estimate)
    assert_allclose(covariance.influence @ contrast, influence, atol=1e-12)
    assert_allclose(covariance.compute_df(contrast[:, None]), literal.compute_df(g))


def test_ats_of_two_treatments_is_literal_t_test():
    table = literal.generate_crossover(3, SEQUENCES["unequal"])
    covariance, _ = build_design(table).estimate_covariances(table["y"].values, None, None)
    reference = select_reference_distribution(covariance, RandomStream(1, 999))
    hypothesis = Hypothesis(covariance, np.array([[-1], [1]]) / np.sqrt(2))
    result = reference.test_hypotheses([hypothesis], ["ATS"])[0]["ATS"]
    _, _, df, p_value = literal.run_t_test(table, table["y"], {"A": -1, "B": 1})
    assert_allclose([result.df_denom, result.p_value], [df, p_value])


@pytest.mark.parametrize("sign", [1, -1])
def test_win_probability_matches_literal_regression(sign):
    table = literal.generate_crossover(3, SEQUENCES["Latin squares"], ties=True)
    scores = literal.compute_win_scores(table, "B", "A")
    excess, std_error, df, p_value = literal.run_t_test(table, scores, {"A": -1, "B": 1})
    win = TreatmentComparison(build_design(table), [(1, 0)], sign).win_probability
    assert_allclose([win.estimate, win.p_value], [0.5 + sign * excess, p_value])
    limits = stats.t.interval(0.95, df, 0.5 + sign * excess, std_error)
    assert_allclose(win.compute_interval(0.05), limits)


def test_single_sequence_raises_for_treatment():
    with pytest.raises(CrossoverRankError) as error:
        build_design(literal.generate_crossover(0, {"AB": 6}))
    assert error.value.reason == "treatment"
    build_design(literal.generate_crossover(0, {"AB": 6, "BA": 2}))


def test_only_subject_of_sequence_raises_for_leverage():
    with pytest.raises(CrossoverRankError) as error:
        build_design(literal.generate_crossover(0, {"AB": 6, "BA": 1}))
    assert error.value.reason == "leverage"
    assert np.flatnonzero(error.value.subjects).tolist() == [6]
