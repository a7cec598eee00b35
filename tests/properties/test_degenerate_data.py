"""Degenerate data, on which the plain formulas would be misleading."""

import numpy as np
import pandas as pd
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
from support import FORMULA, build_long_table, generate_trial, generate_values

from nparld_missing import (
    mean_rm,
    paired_test,
    power,
    rank_mv,
    rank_rm,
    screen,
    simulate_trial,
)

NAN = np.nan


@pytest.mark.parametrize(
    ("method", "first", "second"),
    [
        ("rank", [1], [NAN]),
        ("bootstrap", [1, 1], [NAN, NAN]),
        ("kim", [1, 1, NAN, NAN], [NAN, NAN, 0, 0]),
    ],
)
def test_tied_pairs_are_no_evidence_of_separation(method, first, second):
    result = paired_test(x=[0] * 20 + first, y=[0] * 20 + second, method=method, rng=0)
    # At most two subjects carry the difference.
    assert result.pvalue >= stats.binomtest(2, 2).pvalue


@pytest.mark.parametrize("unpaired", [[5], [5, 5]])
def test_warning_for_influential_zero_variance_unpaired_observations(unpaired):
    x, y = [1, 2, 3, 4, 5] * 4 + unpaired, [1, 2, 3, 4, 5] * 4 + [NAN] * len(unpaired)
    with warns_code("zero-variance-unpaired-observations"):
        paired_test(x=x, y=y, method="rank")
    with warns_code("zero-variance-unpaired-observations"):
        rank_mv(
            "score ~ time | subject", build_long_table(np.array([x, y]).T, np.zeros(len(x), int))
        )
    loose = paired_test(x=x, y=y[:20][::-1] + y[20:], method="rank")
    assert "zero-variance-unpaired-observations" not in get_codes(loose.notes)


def test_warning_for_infinite_permutation_statistics():
    x = np.random.default_rng(0).normal(size=30)
    # Two of the six permutations of 4, 4, 5, 5 leave both arms constant.
    with warns_code("infinite-resampled-statistics") as caught:
        paired_test(x=[*x + 5, 4, 5, NAN, NAN], y=[*-x, NAN, NAN, 4, 5], rng=0)
    warning = find_diagnostic(caught, "infinite-resampled-statistics")
    assert warning.fields["proportion"] == pytest.approx(1 / 3, abs=0.018)
    assert ("weight", 1) in get_remedy_options(warning)


def test_warning_for_floating_point_near_ties():
    data = (
        generate_trial(ties=True).assign(pre=lambda t: t.index / 10).eval("post = pre + score / 10")
    )
    with warns_code("near-ties"):
        rank_rm("change ~ group * time | subject", data.eval("change = post - pre"))
    # An expression tracks its own rounding error, so it keeps the ties without `round`.
    for outcome in ("I(post - pre)", "round(post - pre, 8)"):
        tied = rank_rm(f"{outcome} ~ group * time | subject", data, rng=0)
        assert tied.tests.equals(rank_rm(FORMULA, data, rng=0).tests) and not tied.notes
    with raises_code("constant-outcome"):
        mean_rm("I((pre + 0.1) - pre) ~ group * time | subject", data)


def test_difference_on_the_margin_is_not_equivalent_in_any_unit():
    x, y = np.repeat([3, 7], 4), np.repeat([2, 6], 4)
    assert [paired_test(x=x / k, y=y / k, margin=1 / k).pvalue for k in (1, 10)] == [1, 1]


def test_groups_at_sparse_visit_have_welch_df():
    values, group = generate_values(0, sizes=(30, 30), missing=0)
    values[8:, 2] = NAN
    welch = stats.ttest_ind(*(values[:8][group[:8] == g, 2] for g in (1, 0)), equal_var=False)
    fit = mean_rm(FORMULA, build_long_table(values, group), n_resamples=0)
    row = fit.trend("group", by="time").loc[2]
    assert_allclose(row[:3], [welch.statistic, welch.df, welch.pvalue])
    assert_allclose(row[["conf_low", "conf_high"]], welch.confidence_interval())
    assert fit.simple_effects("group", "time").loc[(2, "ATS"), "p_box"] == pytest.approx(
        welch.pvalue
    )
    assert fit.posthoc("group", by="time")["p_value"].iloc[2] == pytest.approx(welch.pvalue)


def test_rank_mean_of_balanced_replicates_is_the_mean_rank():
    data = pd.concat(
        [generate_trial(0, missing=0), generate_trial(0, missing=0).eval("score = score * 2")]
    )
    expected = data.assign(rank=data["score"].rank()).groupby(["group", "time"])["rank"].mean()
    assert_allclose(rank_rm(FORMULA, data, replicates="subjects").effects["rank_mean"], expected)


def test_categories_sorted_by_the_alphabet_give_no_trend():
    data = generate_trial(sizes=(6, 6, 6))
    data["group"] = data["group"].map({0: "5 mg", 1: "10 mg", 2: "20 mg"}).astype("category")
    fit = rank_rm(FORMULA, data)
    assert "10 mg" in find_diagnostic(fit.notes, "assumed-level-order", factor="group")
    with raises_code("level-order-required", factor="group"):
        fit.trend("group")


def test_tuples_can_be_levels():
    data = generate_trial().assign(time=lambda t: [(k, "am") for k in t["time"]])
    assert "(2, 'am')" in str(rank_rm(FORMULA, data))


@pytest.mark.parametrize("unit", [1e-170, 1e160])
def test_means_raise_for_extreme_magnitudes(unit):
    with raises_code("extreme-magnitude", column="score"):
        mean_rm(FORMULA, generate_trial().assign(score=lambda t: t["score"] * unit))


def test_screen_note_lists_its_outcomes():
    data = generate_trial(d=4, missing=0)
    data = data.assign(
        a=data["score"].mask(data["time"] == 3), b=data["score"].mask(data["time"] == 0)
    )
    (note,) = screen("~ time | subject", data, ["a", "b"]).attrs["notes"]
    find_diagnostic([note], "unused-levels", factor="time", levels=[3], outcomes=("a", "b"))


def test_power_propagates_errors_and_warnings():
    with raises_code("too-few-resamples") as caught:
        power(30, shift=[0, 0, 2, 2], alpha=0.0005, n_simulations=2)
    assert ("n_resamples", 19999) in get_remedy_options(caught.value)

    def simulate_with_reused_ids(n, rng):
        return simulate_trial((n, n), rng=rng).eval(f"subject = subject % {n}")

    with warns_code("multiple-within-factors") as warned:
        power(12, generate=simulate_with_reused_ids, formula=FORMULA, n_simulations=2)
    assert ("formula", "score ~ group * time | group:subject") in get_remedy_options(warned[0])
