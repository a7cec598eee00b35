"""A margin: the conclusion follows the interval, and the sensitivity analysis tests the same."""

import re

import numpy as np
import pytest
from diagnostic_support import (
    find_diagnostic,
    get_codes,
    get_remedy_options,
    raises_code,
    warns_code,
)
from numpy.testing import assert_allclose
from scipy import stats
from trial_rows import AS_PLANNED, PLAIN, TRIAL, read_sample

from nparld_missing import mean_rm, rank_rm, screen

# The placebo does worse than the drug, so its interval holds some losses and excludes others.
REVERSED = AS_PLANNED | {"reference": "Drug"}


def fit_model(test, margin, data=TRIAL, **options):
    return test(PLAIN, data, n_resamples=0, margin=margin, **REVERSED | options)


def get_loss_limits(test, **options):
    """The smallest and the largest loss in the interval."""
    row = fit_model(test, None, **options).sensitivity(deltas=[0]).scenarios.loc["mar"]
    if test is rank_rm:
        return 1 - 2 * row["conf_high"], 1 - 2 * row["conf_low"]
    if options.get("better") == "higher":
        return -row["conf_high"], -row["conf_low"]
    return row["conf_low"], row["conf_high"]


@pytest.mark.parametrize("test", [rank_rm, mean_rm])
@pytest.mark.parametrize("mirror", [{}, {"data": TRIAL.assign(y=-TRIAL["y"]), "better": "higher"}])
def test_conclusion_changes_where_margin_crosses_confidence_limit(test, mirror):
    smallest, largest = get_loss_limits(test, **mirror)
    conclusions = {
        0.99 * smallest: "was inferior to the Drug",
        1.01 * smallest: "not shown",
        0.99 * largest: "not shown",
        1.01 * largest: "was non-inferior to the Drug",
    }
    for margin, words in conclusions.items():
        result = fit_model(test, margin, **mirror)
        assert result.comparison.margin == margin
        assert words in result.conclusion()
        assert re.search(r"Placebo[^.]* worse[^.]*0\.02", result.conclusion())
    scenarios = fit_model(test, largest, **mirror).sensitivity(deltas=[0]).scenarios
    assert_allclose(scenarios.loc["mar", "p_value"], 0.05)


def test_for_plain_means_it_is_twice_welchs_one_sided_p():
    last = TRIAL[TRIAL["visit"] == "Week 12"].dropna()
    drug, placebo = (arm["y"] for _, arm in last.groupby("arm"))
    result = mean_rm("y ~ arm | id", last, reference="Drug", better="lower", margin=5, rng=1)
    expected = stats.ttest_ind(placebo - 5, drug, equal_var=False, alternative="less").pvalue
    assert_allclose(result.sensitivity(deltas=[0]).scenarios.loc["mar", "p_value"], 2 * expected)
    assert f"{2 * expected:.4f}" in result.conclusion()


@pytest.mark.parametrize(("test", "margin"), [(rank_rm, 0.8), (mean_rm, 6)])
def test_tipping_point_is_where_the_interval_reaches_the_margin(test, margin):
    """It moves the compared arm, although the reference is ahead."""
    result = fit_model(test, margin)
    point = result.sensitivity(deltas=[0]).tipping_point
    row = result.sensitivity(deltas=[0, point]).grid.loc[(point, 0)]
    assert point > 0
    assert_allclose(1 - 2 * row["conf_low"] if test is rank_rm else row["conf_high"], margin, 1e-6)
    text = " ".join(result.sensitivity(deltas=[0]).summary().as_text().split())
    assert re.search(r"non-inferiority would[^.]* missing values in the Placebo", text)
    assert "significant" not in text


def test_scenarios_of_inferior_arm_refer_to_that_arm():
    varied = fit_model(mean_rm, 0.1).sensitivity(deltas=[0])
    assert varied.tipping_point == 0
    # Lower values are better, so jump to reference favours the compared arm.
    assert varied.scenarios["estimate"].diff().iloc[-1] < 0
    assert re.search(r"in\s+favour\s+of\s+Placebo", str(varied.summary()))


def test_several_arms_are_tested_separately_and_with_adjustment():
    data = TRIAL.assign(
        arm=TRIAL["arm"].mask((TRIAL["arm"] == "Drug") & (TRIAL["id"] % 2 == 0), "X")
    )
    low = fit_model(rank_rm, None, data).win_probability("arm", by="visit")["conf_low"].iloc[-2:]
    text = fit_model(rank_rm, 1.001 - 2 * low.max(), data).conclusion()
    assert re.search(r"own interval[^.]* not after", text)
    assert "not shown" in text


def test_for_two_values_the_margin_is_a_risk_difference():
    data = TRIAL.assign(y=np.where(TRIAL["y"].isna(), np.nan, TRIAL["y"] > 16))
    assert re.search(
        r"y = 1[^.]* higher by 10 percentage", fit_model(rank_rm, 0.1, data).conclusion()
    )


def test_crossover_takes_a_margin_too():
    options = {"period": "period", "better": "higher"}
    result = rank_rm("y ~ trt | id", read_sample("crossover"), margin=0.2, **options)
    assert ("was non-inferior" in result.conclusion()) == (
        result.win_probability("trt", reference=result.comparison.reference).iloc[0]["conf_low"]
        > 0.4
    )


def test_report_warns_for_sensitivity_analysis_with_other_margin(tmp_path):
    other = fit_model(rank_rm, None).sensitivity(deltas=[0])
    with warns_code("unrelated-follow-up"):
        fit_model(rank_rm, 0.1).report(tmp_path / "r.xlsx", sensitivity=other)


def test_wide_net_benefit_margin_warns():
    with warns_code("wide-margin", margin=0.45) as caught:
        fit_model(rank_rm, 0.45, **AS_PLANNED)
    assert get_remedy_options(find_diagnostic(caught, "wide-margin")) == [("margin", 0.1)]
    assert "wide-margin" not in get_codes(fit_model(rank_rm, 0.3, **AS_PLANNED).notes)
    assert "wide-margin" not in get_codes(fit_model(mean_rm, 0.45, **AS_PLANNED).notes)


@pytest.mark.parametrize(
    ("formula", "options", "code", "fields"),
    [
        (PLAIN, {"margin": 0.1, "better": None}, "missing-option", {"option": "better"}),
        *(
            (PLAIN, {"margin": bad}, "invalid-option", {"option": "margin"})
            for bad in (0, -1, "1", [0, 1], np.nan)
        ),
        (PLAIN, {"margin": 1}, "invalid-option", {"option": "margin"}),
        ("y ~ visit | id", {"margin": 0.1}, "no-groups", {"option": "margin"}),
    ],
)
def test_invalid_margin_raises(formula, options, code, fields):
    with raises_code(code, **fields):
        rank_rm(formula, TRIAL, n_resamples=0, **{"better": "lower"} | options)


def test_margin_exceeding_outcome_range_warns():
    """Ten percentage points of an outcome of 0 and 1 are 0.1, and 10 lets every group pass."""
    proportions = TRIAL.assign(y=(TRIAL["y"] > TRIAL["y"].median()).astype(float))
    with warns_code("margin-exceeds-range", low=0, high=1):
        result = fit_model(mean_rm, 10, proportions)
    warning = find_diagnostic(result.notes, "margin-exceeds-range")
    assert get_remedy_options(warning) == [("margin", 0.1)]
    # The conclusion gives the warning before the result.
    assert result.conclusion().index(warning[:40]) < result.conclusion().index("Placebo")
    assert "margin-exceeds-range" not in get_codes(fit_model(mean_rm, 0.1, proportions).notes)


@pytest.mark.parametrize("test", [rank_rm, mean_rm])
def test_screen_rejects_margin(test):
    with raises_code("unknown-option", option="margin"):
        screen(PLAIN, TRIAL, test=test, margin=0.1, **REVERSED)
