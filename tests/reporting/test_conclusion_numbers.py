"""The numbers of a conclusion: Holm's correction, alpha, and counts of missing values."""

import numpy as np
import pytest
from report_text import has_claim, parse_claims
from scipy import stats
from statsmodels.stats.multitest import multipletests
from support import FORMULA, build_long_table

from nparld_missing import mean_rm, rank_rm

NOISE = np.random.default_rng(0).normal(size=20)
SHIFTS = {"high": 0.9, "low": 0.6, "mid": 0.62, "placebo": 0}


def make_trial(shifts=SHIFTS, visits=(0, 8)):
    """Every cell holds the same 20 values, and an arm's second visit is moved up by its shift."""
    base = np.column_stack([NOISE, np.roll(NOISE, 1)])
    values = np.vstack([np.add(base, [0, shift]) for shift in shifts.values()])
    data = build_long_table(values, np.repeat(list(shifts), 20))
    return data.assign(time=np.take(visits, data["time"]))


def run_welch_test(shift):
    return stats.ttest_ind(NOISE + shift, NOISE, equal_var=False)


def test_several_arms_use_holm_pvalues():
    single = [run_welch_test(SHIFTS[arm]).pvalue for arm in ("high", "low", "mid")]
    expected = multipletests(single, method="holm")[1]
    assert max(single) < 0.05 < expected[1]
    text = mean_rm(FORMULA, make_trial(), better="higher", n_resamples=0).conclusion("placebo")
    assert parse_claims(text, "adjusted-pvalue") == pytest.approx(expected, abs=6e-5)
    assert parse_claims(text, "arm-direction") == [("high", "better", "placebo")]
    assert parse_claims(text, "significance") == ["was not"] * 2
    assert parse_claims(text, "family-size") == [3]


def test_holm_family_is_all_visits_without_last_visit():
    data = make_trial({"drug": 0.62, "placebo": 0}, visits=["links", "rechts"])
    text = mean_rm(FORMULA, data, n_resamples=0).conclusion("placebo")
    expected = [1, 2 * run_welch_test(0.62).pvalue]
    assert parse_claims(text, "adjusted-pvalue") == pytest.approx(expected, abs=6e-5)
    assert not has_claim(text, "arm-order")


@pytest.mark.parametrize(("alpha", "significant"), [(0.01, False), (0.1, True)])
def test_alpha_sets_significance_and_interval(alpha, significant):
    data, test = make_trial({"drug": 0.6, "placebo": 0}), run_welch_test(0.6)
    assert 0.01 < test.pvalue < 0.05
    low, high = test.confidence_interval(1 - alpha)
    means, ranks = (
        analysis(FORMULA, data, alpha=alpha, n_resamples=0).conclusion("placebo", "higher")
        for analysis in (mean_rm, rank_rm)
    )
    assert parse_claims(means, "interval") == [(100 - 100 * alpha, round(low, 2), round(high, 2))]
    for text in (means, ranks):
        assert parse_claims(text, "arm-direction") == [("drug", "better", "placebo")] * significant


@pytest.mark.parametrize("analysis", [rank_rm, mean_rm])
def test_sensitivity_counts_missing_subjects_by_arm(analysis):
    data = make_trial({"drug": 1, "placebo": 0}).query("subject < 38")
    at_end = data["time"] == 8
    data.loc[at_end & data["subject"].isin([0, 1, 2, 3, 20]), "score"] = np.nan
    # One more has no value at all, and two others miss only the first visit.
    data.loc[(data["subject"] == 4) | (~at_end & data["subject"].isin([21, 22])), "score"] = np.nan
    result = analysis(FORMULA, data, reference="placebo", n_resamples=0).sensitivity(deltas=[0])
    assert set(parse_claims(result, "missing-in-arm")) == {(5, 20, "drug"), (1, 18, "placebo")}
