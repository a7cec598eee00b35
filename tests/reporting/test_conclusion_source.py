"""The direction and the numbers of the conclusion, on trials whose result is known."""

import numpy as np
import pytest
from report_text import find_claim_index, has_claim, parse_claims
from scipy import stats
from support import FORMULA, build_long_table

from nparld_missing import mean_rm, rank_rm

NOISE = np.random.default_rng(0).normal(size=20)


def make_trial(visits=(0, 4, 8), **shifts):
    """Every cell holds the same 20 values. An arm's last visit is moved up by its shift, and its
    first as far down, so that the wrong visit gives the opposite answer."""
    base = np.column_stack([np.roll(NOISE, k) for k in range(3)])
    shifts = {**shifts, "placebo": 0}
    values = np.vstack([base + np.multiply(shift, [-1, 0, 1]) for shift in shifts.values()])
    data = build_long_table(values, np.repeat(list(shifts), 20))
    return data.assign(time=np.take(visits, data["time"]))


def get_final_scores(data, group):
    return data.query("group == @group and time == 8")["score"]


@pytest.mark.parametrize("analysis", [rank_rm, mean_rm])
@pytest.mark.parametrize(
    ("shift", "better", "word"),
    [
        (2, "higher", "better"),
        (2, "lower", "worse"),
        (-2, "higher", "worse"),
        (-2, "lower", "better"),
    ],
)
def test_conclusion_names_the_better_arm(analysis, shift, better, word):
    text = analysis(FORMULA, make_trial(drug=shift), n_resamples=0).conclusion("placebo", better, 8)
    assert parse_claims(text, "arm-direction") == [("drug", word, "placebo")]
    assert parse_claims(text, "visit") == ["time 8"]
    assert find_claim_index(text, "arm-direction") < text.index(". ")


@pytest.mark.parametrize("analysis", [rank_rm, mean_rm])
@pytest.mark.parametrize(
    ("shift", "high", "low"), [(2, "drug", "placebo"), (-2, "placebo", "drug")]
)
def test_conclusion_without_better_names_the_higher_arm(analysis, shift, high, low):
    text = analysis(FORMULA, make_trial(drug=shift), n_resamples=0).conclusion("placebo")
    assert parse_claims(text, "arm-order") == [("higher", high, low)]
    assert not has_claim(text, "judgement")


@pytest.mark.parametrize("shift", [1, -1])
@pytest.mark.parametrize("better", [None, "lower"])
def test_win_probability_matches_mann_whitney(shift, better):
    data = make_trial(drug=shift)
    higher = (
        stats.mannwhitneyu(
            get_final_scores(data, "drug"), get_final_scores(data, "placebo")
        ).statistic
        / 20**2
    )
    text = rank_rm(FORMULA, data, n_resamples=0).conclusion(better=better)
    assert parse_claims(text, "win-probability") == [round(1 - higher if better else higher, 2)]
    assert parse_claims(text, "win-definition") == [("drug", better or "higher")]
    assert parse_claims(text, "difference") == [("drug", "placebo", shift)]


@pytest.mark.parametrize("shift", [1, -1])
@pytest.mark.parametrize("better", [None, "lower"])
def test_mean_difference_matches_welch_test(shift, better):
    data = make_trial(drug=shift)
    welch = stats.ttest_ind(
        get_final_scores(data, "drug"), get_final_scores(data, "placebo"), equal_var=False
    )
    low, high = welch.confidence_interval()
    text = mean_rm(FORMULA, data, n_resamples=0).conclusion(better=better)
    assert parse_claims(text, "difference") == [("drug", "placebo", shift)]
    assert parse_claims(text, "interval") == [(95, round(low, 2), round(high, 2))]
    assert parse_claims(text, "pvalue") == [round(welch.pvalue, 4)]
