"""What must hold of adjusted analyses, whatever the data."""

import literal_trial as literal
import numpy as np
import pandas as pd
import pytest
from diagnostic_support import (
    find_diagnostic,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from support import FORMULA, build_long_table, generate_values

from nparld_missing import mean_rm, rank_rm

seeds = st.integers(0, 10_000)
few_examples = settings(max_examples=6)
RANK_COLUMNS = ["estimate", "std_error", "conf_low", "conf_high", "p_value", "p_adjusted"]


def make_trial(seed, shift=0.0, missing=0.2, **options):
    values, group = generate_values(seed, sizes=(14, 16), d=4, missing=missing, **options)
    values[:, 1:] += shift * group[:, None]
    age = np.random.default_rng(seed).normal(size=len(group))
    return build_long_table(values, group).assign(age=np.repeat(age, 4))


def fit_model(data, analysis=rank_rm, **options):
    options = {"baseline": 0, "covariates": "age", "assume": "mar", **options}
    return analysis(FORMULA, data, n_resamples=99, rng=0, **options)


def get_win_probabilities(result, **options):
    return result.win_probability("group", by="time", **options)


@few_examples
@given(seeds, st.booleans())
def test_monotone_changes_and_a_row_shuffle_change_nothing(seed, ties):
    data = make_trial(seed, ties=ties)
    changed = data.assign(score=np.exp(data["score"]), age=-1 / (9 + data["age"]))
    before, after = fit_model(data), fit_model(changed.sample(frac=1, random_state=seed))
    assert_frame_equal(before.tests, after.tests, check_exact=True)
    assert_frame_equal(before.effects, after.effects, check_exact=True)
    assert_frame_equal(
        get_win_probabilities(before)[RANK_COLUMNS],
        get_win_probabilities(after)[RANK_COLUMNS],
        check_exact=True,
    )
    first, second = (own.sensitivity("group", reference=0, deltas=[1]) for own in (before, after))
    assert_frame_equal(first.scenarios, second.scenarios, check_exact=True)


@few_examples
@given(seeds)
def test_another_order_of_the_visits_changes_nothing(seed):
    before, after = (
        fit_model(make_trial(seed)),
        fit_model(make_trial(seed), order={"time": [0, 3, 1, 2]}),
    )
    assert_frame_equal(before.anova_table, after.anova_table)
    assert_allclose(before.effects, after.effects.loc[before.effects.index], rtol=1e-6)
    assert_allclose(
        get_win_probabilities(before),
        get_win_probabilities(after).loc[get_win_probabilities(before).index],
        rtol=1e-6,
    )


@few_examples
@given(seeds, st.sampled_from([rank_rm, mean_rm]))
def test_assume_has_no_effect_on_complete_data(seed, analysis):
    data = make_trial(seed, missing=0)
    assert_frame_equal(
        fit_model(data, analysis).effects, fit_model(data, analysis, assume="mcar").effects
    )


@few_examples
@given(seeds, st.booleans())
def test_swapping_the_arms_or_the_direction_mirrors_everything(seed, ties):
    result = fit_model(make_trial(seed, shift=1.0, ties=ties))
    table, swapped = (
        get_win_probabilities(result, reference=0),
        get_win_probabilities(result, reference=1),
    )
    lower = get_win_probabilities(result, reference=0, better="lower")
    for other in (swapped, lower):
        assert_allclose(
            other[["estimate", "conf_high", "conf_low"]],
            1 - table[["estimate", "conf_low", "conf_high"]],
        )
        same = ["std_error", "p_value", "p_adjusted"]
        assert_allclose(other[same], table[same])
        assert_allclose(other["win_odds"], 1 / table["win_odds"])
        assert_allclose(other["net_benefit"], -table["net_benefit"], atol=1e-12)
    shifts = ["difference", "difference_low", "difference_high"]
    assert_allclose(lower[shifts], table[shifts])
    assert_allclose(swapped[["difference", "difference_high", "difference_low"]], -table[shifts])


@few_examples
@given(seeds, st.sampled_from([rank_rm, mean_rm]))
def test_sensitivity_analysis_mirrors_too(seed, analysis):
    data, deltas = make_trial(seed, shift=1.5), [0, 0.5]
    result, total = fit_model(data, analysis), 1.0 * (analysis is rank_rm)
    actual = result.sensitivity("group", reference=0, deltas=deltas)
    swapped = result.sensitivity("group", reference=1, deltas=deltas)
    grid = swapped.grid.swaplevel().sort_index()
    assert_allclose(grid["estimate"], total - actual.grid["estimate"])
    assert_allclose(grid["p_value"], actual.grid["p_value"])
    negated = fit_model(data.assign(score=-data["score"]), analysis)
    lower = negated.sensitivity("group", reference=0, better="lower", deltas=deltas)
    assert_allclose(lower.scenarios["p_value"], actual.scenarios["p_value"], rtol=1e-5)
    assert_allclose([swapped.tipping_point, lower.tipping_point], actual.tipping_point, rtol=1e-5)


@given(seeds, st.booleans())
def test_unadjusted_shift_is_the_median_of_all_differences(seed, ties):
    data = make_trial(seed, ties=ties).dropna()
    table = get_win_probabilities(rank_rm(FORMULA, data, n_resamples=0))
    for time, rows in data.groupby("time"):
        first, second = (rows.loc[rows["group"] == g, "score"].to_numpy() for g in (1, 0))
        expected = np.median(np.subtract.outer(first, second))
        assert table.loc[(time, "1 vs 0"), "difference"] == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("analysis", [rank_rm, mean_rm])
def test_no_delta_is_the_mar_row_and_p_reaches_alpha_at_the_tipping_point(analysis):
    cases = set()
    for seed, shift in enumerate([0.0, 9.0, *np.linspace(0.8, 1.6, 5), *-np.linspace(0.8, 1.6, 5)]):
        result = fit_model(make_trial(seed, shift, missing=0.3), analysis, assume="mcar")
        actual = result.sensitivity("group", reference=0, deltas=[0])
        assert_allclose(actual.grid.loc[(0, 0)], actual.scenarios.loc["mar"])
        point = actual.tipping_point
        assert (point == 0) == (actual.scenarios.loc["mar", "p_value"] > 0.05)
        cases.add("none" if point == 0 else "never" if np.isinf(point) else "some")
        if point:
            delta = min(point, 1e6)
            grid = result.sensitivity("group", reference=0, deltas=[0, delta]).grid
            p = grid.loc[(delta, 0) if shift > 0 else (0, delta), "p_value"]
            assert p <= 0.05 if np.isinf(point) else p == pytest.approx(0.05, rel=1e-5)
    assert cases == ({"none", "some", "never"} if analysis is rank_rm else {"none", "some"})


def test_mar_row_is_the_win_probability_of_a_mar_fit():
    data = make_trial(3)
    row = (
        fit_model(data, assume="mcar").sensitivity("group", reference=0, at=2).scenarios.loc["mar"]
    )
    assert_allclose(row, get_win_probabilities(fit_model(data)).loc[(2, "1 vs 0"), row.index])


def test_baseline_is_a_covariate_that_is_no_outcome():
    data = make_trial(5)
    before = data.loc[data["time"] == 0].set_index("subject")["score"]
    later = data.assign(before=data["subject"].map(before)).query("time > 0")
    for analysis in (rank_rm, mean_rm):
        column = fit_model(later, analysis, baseline=None, covariates=["before", "age"])
        assert_frame_equal(fit_model(data, analysis).tests, column.tests)
        assert_frame_equal(fit_model(data, analysis, baseline={"time": 0}).effects, column.effects)


def test_follow_ups_honour_the_adjustment():
    result = fit_model(make_trial(7), hypothesis="effect")
    effects, plain = result.params.unstack(), rank_rm(FORMULA, make_trial(7), n_resamples=0).params
    assert not np.allclose(effects, plain.unstack().iloc[:, 1:], atol=0.01)
    assert_allclose(result.posthoc("group", by="time")["estimate"], effects.loc[1] - effects.loc[0])
    assert_allclose(result.marginal_effects("group")["estimate"], effects.mean(axis=1))
    row = np.array([0, 0, -1, 0, 0, 1.0])
    t_squared = (row @ result.params) ** 2 / (row @ result.cov_params() @ row)
    assert_allclose(result.test_contrast(row).loc["ATS", "statistic"], t_squared)
    assert_allclose(result.simple_effects("group", "time").loc[(3, "ATS"), "statistic"], t_squared)
    row = np.array([-1, 0, 1, 0, 0, 0.0])
    t = row @ result.params / np.sqrt(row @ result.cov_params() @ row)
    assert_allclose(result.trend("time", by="group").loc[0, "statistic"], t)


def test_mar_weights_remove_dropout_bias():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(4000, 3)) + 1.5 * rng.normal(size=(4000, 1))
    drops_out = rng.random((4000, 2)) < np.where(values[:, :-1] > 0, 0.4, 0.02)
    values[:, 1:][np.logical_or.accumulate(drops_out, axis=1)] = np.nan
    data = build_long_table(np.exp(values), np.zeros(4000))
    plain, weighted = (
        rank_rm("score ~ time | subject", data, assume=assume, n_resamples=0).effects
        for assume in ("mcar", "mar")
    )
    assert (plain["estimate"].iloc[-1] - 0.5) / plain["std_error"].iloc[-1] < -10
    assert (abs(weighted["estimate"] - 0.5) < 3 * weighted["std_error"]).all()


def test_infinite_values_and_words_have_win_probabilities():
    data = make_trial(2, ties=True)
    data["score"] = data["score"].clip(-2, 2)
    expected = get_win_probabilities(fit_model(data))
    infinite = get_win_probabilities(
        fit_model(data.assign(score=data["score"].replace({2: np.inf, -2: -np.inf})))
    )
    assert_frame_equal(infinite[RANK_COLUMNS], expected[RANK_COLUMNS])
    scale = pd.CategoricalDtype(list("edcba"), ordered=True)
    words = data["score"].map(dict(zip(range(-2, 3), "edcba", strict=True))).astype(scale)
    table = get_win_probabilities(fit_model(data.assign(score=words)))
    assert_frame_equal(table[RANK_COLUMNS], expected[RANK_COLUMNS])
    assert table.filter(like="difference").isna().all(axis=None)


@pytest.mark.parametrize("assume", ["mcar", "mar"])
def test_adjustment_near_boundary_keeps_clear_difference_significant(assume):
    rng, group = np.random.default_rng(41), np.repeat([0, 1], 10)
    values = rng.normal(size=(20, 3)) + 1.2 * rng.normal(size=(20, 1))
    values[:, 1:] += 4 * group[:, None]
    values[:, 1:][np.logical_or.accumulate(rng.random((20, 2)) < 0.15, axis=1)] = np.nan
    row = get_win_probabilities(
        fit_model(build_long_table(values, group), covariates=None, assume=assume)
    ).iloc[-1]
    # By θ(1 − θ) / V alone this would be an effective sample size below 1, and p above 0.3.
    assert row["estimate"] < 1
    assert row["estimate"] * (1 - row["estimate"]) / row["std_error"] ** 2 < 1
    assert row["p_value"] < 0.001
    assert row["conf_low"] > 0.5
    assert row["difference_low"] > 0


def test_separated_arms_have_a_test_and_a_note():
    data = build_long_table(np.arange(13.0)[:, None], [0] * 6 + [1] * 7)
    table = rank_rm("score ~ group | subject", data, n_resamples=0).win_probability("group")
    row = table.loc["1 vs 0"]
    assert row[["estimate", "conf_high", "win_odds"]].tolist() == [1, 1, np.inf]
    trial = literal.Trial(
        np.arange(13.0)[:, None], np.empty((13, 0)), np.repeat([0, 1], [6, 7]), "mcar"
    )
    expected = trial.build_win_test([((1, 0), (0, 0))]).compute_row()
    assert_allclose(row[["conf_low", "conf_high", "p_value"]], expected[2:])
    find_diagnostic(table.attrs["notes"], "complete-separation")


def test_std_error_accounts_for_mean_imputed_baseline():
    """The standard error is that of the estimates from leaving out each subject in turn."""
    rng, group = np.random.default_rng(0), np.repeat([0, 1], 150)
    values = rng.normal(size=(300, 1)) + 0.3 * rng.normal(size=(300, 2))
    values[180:, 0] = np.nan
    actual = mean_rm(FORMULA, build_long_table(values, group), baseline=0, n_resamples=0).posthoc(
        "group"
    )

    def compute_estimate(rows):
        (x, y), arm = values[rows].T, group[rows]
        x = np.where(np.isnan(x), np.nanmean(x), x)
        return np.linalg.lstsq(np.column_stack([arm, x, np.ones_like(x)]), y, rcond=None)[0][0]

    without = np.array([compute_estimate(np.arange(300) != k) for k in range(300)])
    jackknife = np.sqrt(149 * sum(without[group == g].var() for g in (0, 1)))
    assert_allclose(actual["std_error"], jackknife, rtol=0.02)
