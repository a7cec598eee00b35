"""Crossovers through the public functions, against R, scipy and the literal regression."""

import literal_crossover as literal
import numpy as np
import pandas as pd
import pytest
from diagnostic_support import (
    find_diagnostic,
    get_remedy_options,
    raises_code,
    warns_code,
)
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from remedy_support import follow_remedy
from scipy import special, stats
from support import read_shared_file

from nparld_missing import (
    Analysis,
    mean_rm,
    paired_test,
    rank_rm,
    screen,
)

FORMULA, WITH_TIMES = "y ~ treatment | id", "y ~ treatment * time | id"
B_LESS_A = {"A": -1, "B": 1}
TWO = literal.generate_crossover(1, {"AB": 9, "BA": 5})
THREE = literal.generate_crossover(
    2, {"ABC": 4, "BCA": 5, "CAB": 3, "ABB": 3}, missing=0.15, ties=True
)
TIMES = literal.generate_crossover(3, {"AB": 8, "BA": 6}, times=3, missing=0.08)


def fit_model(data=TWO, formula=FORMULA, function=rank_rm, **options):
    return function(formula, data, period="period", **options)


def compute_rank_scores(table):
    return (stats.rankdata(table["y"]) - 0.5) / len(table)


def test_water_trial_matches_r_and_the_plain_implementation():
    water, reference = read_shared_file("water.csv"), read_shared_file("studies.json")
    plain = reference["STUDIES.md"]["water, 1 against 0"]
    means = mean_rm("LCS ~ Treatment | ID", water, period="Period")
    row = means.posthoc("Treatment").iloc[0]
    by_lm = reference["R's lm and nlme 3.1"]["water, LCS ~ ID + Period + Treatment"]
    assert row["estimate"] == pytest.approx(by_lm["estimate"], abs=1e-6)
    assert row["std_error"] == pytest.approx(plain["means"]["std_error"], rel=1e-6)
    df = means.tests.loc[("Treatment", "ATS"), "df_denom"]
    assert df == pytest.approx(plain["means"]["df"], abs=1e-3)
    win = rank_rm("LCS ~ Treatment | ID", water, period="Period").win_probability("Treatment")
    assert win.iloc[0][list(plain["win probability"])].to_dict() == pytest.approx(
        plain["win probability"], abs=1e-6
    )


def test_equal_sequences_give_the_t_test_of_the_period_differences():
    data = literal.generate_crossover(4, {"AB": 7, "BA": 7})
    wide = data.pivot(index="id", columns="period", values="y")
    change = (wide[2] - wide[1]).to_numpy()
    p_values = fit_model(data, function=mean_rm).pvalues
    assert p_values["treatment"] == pytest.approx(stats.ttest_ind(change[:7], change[7:]).pvalue)
    assert p_values["period"] == pytest.approx(stats.ttest_ind(change[:7], -change[7:]).pvalue)


@pytest.mark.parametrize("function", [rank_rm, mean_rm])
def test_primary_and_pairwise_tests_of_three_treatments_match_reference(function):
    table = literal.select_analysed_rows(THREE)
    scores = compute_rank_scores(table) if function is rank_rm else table["y"]
    rows = [
        literal.fit_regression(table, scores, dict(zip("ABC", row, strict=True)))
        for row in np.eye(3) - 1 / 3
    ]
    estimates, psi = np.array([row[0] for row in rows]), np.array([row[1] for row in rows])
    covariance = psi @ psi.T
    statistic = estimates @ estimates / np.trace(covariance)
    f = np.trace(covariance) ** 2 / np.trace(covariance @ covariance)
    nu = np.mean([literal.compute_df(row[2]) for row in rows])

    result = fit_model(THREE, function=function)
    expected = statistic, f, stats.f.sf(statistic, f, f * nu)
    assert_allclose(result.anova_table.loc["treatment"], expected)
    assert result.tests["p_bootstrap"].isna().all()
    estimate, error, _, p = literal.run_t_test(table, scores, B_LESS_A)
    pair = result.posthoc("treatment").loc["B - A"]
    assert_allclose(pair[["estimate", "std_error", "p_value"]], [estimate, error, p])
    assert p < pair["p_adjusted"] <= 3 * p
    _, _, df, p = literal.run_t_test(table, scores, {"A": -1, "C": 1})
    assert_allclose(result.trend("treatment", {"A": 1, "B": 2, "C": 3}).iloc[0, 1:3], [df, p])


def test_win_probability_its_ties_and_its_shift_are_the_literal_ones():
    table = literal.select_analysed_rows(THREE)
    excess, error, df, p = literal.run_t_test(
        table, literal.compute_win_scores(table, "B", "A"), B_LESS_A
    )
    half_width = stats.t.isf(0.025, df) * error
    row = fit_model(THREE).win_probability("treatment", reference="A").loc["B vs A"]
    theta = 0.5 + excess
    expected = [theta, error, theta - half_width, theta + half_width, p]
    assert_allclose(row[["estimate", "std_error", "conf_low", "conf_high", "p_value"]], expected)
    a, b = (table["y"][table["treatment"] == name].to_numpy() for name in "AB")
    ties = (a[:, None] == b).mean()
    assert_allclose(row[["wins", "losses", "ties"]], [theta - ties / 2, 1 - theta - ties / 2, ties])
    assert row[["win_ratio_low", "win_ratio_high"]].isna().all()
    lower = (
        fit_model(THREE, better="lower").win_probability("treatment", reference="A").loc["B vs A"]
    )
    assert_allclose(lower[["estimate", "conf_low"]], [1 - theta, 1 - theta - half_width])


def test_shift_and_its_limits_invert_reference_test():
    row = fit_model().win_probability("treatment").iloc[0]

    def compute_shifted_test(shift):
        return literal.run_t_test(TWO, literal.compute_win_scores(TWO, "B", "A", shift), B_LESS_A)

    assert (
        compute_shifted_test(row["difference"] - 1e-9)[0]
        > 0
        > compute_shifted_test(row["difference"] + 1e-9)[0]
    )
    for limit, inwards in ((row["difference_low"], 1e-9), (row["difference_high"], -1e-9)):
        assert (
            compute_shifted_test(limit - inwards)[3]
            <= 0.05
            < compute_shifted_test(limit + inwards)[3]
        )


def test_means_are_those_of_a_model_with_a_level_for_each_subject():
    table = literal.select_analysed_rows(THREE)
    x = pd.get_dummies(table[["id", "period", "treatment"]].astype(str)).astype(float)
    effects = pd.Series(np.linalg.lstsq(x, table["y"], rcond=None)[0], x.columns)
    level = effects.filter(like="id_").mean() + effects.filter(like="period_").mean()
    assert_allclose(
        fit_model(THREE, function=mean_rm).params, level + effects.filter(like="treatment_")
    )


def test_each_time_is_fitted_with_its_baseline_and_the_influences_are_stacked():
    first = TIMES[TIMES["time"] == 0].set_index(["id", "period"])["y"]
    first = first.fillna(first.groupby("id").transform("mean")).fillna(0)
    later = literal.select_analysed_rows(TIMES[TIMES["time"] > 0])
    fits = []
    for _, table in later.groupby("time"):
        baseline = first.loc[pd.MultiIndex.from_frame(table[["id", "period"]])].to_numpy()
        fits.append(literal.fit_regression(table, table["y"], B_LESS_A, baseline=baseline))
    (early, on_early, g_early), (late, on_late, g_late) = fits
    error = np.linalg.norm(on_late.sub(on_early, fill_value=0))
    df = literal.compute_df(pd.concat([g_early, g_late]).fillna(0))

    result = fit_model(TIMES, WITH_TIMES, mean_rm, baseline=0)
    assert_allclose(result.posthoc("treatment", by="time")["estimate"], [early, late])
    t = (late - early) / error
    assert result.pvalues["treatment:time"] == pytest.approx(2 * stats.t.sf(abs(t), df))
    assert (result.comparison.factor, result.comparison.at) == ("treatment", 2)
    swapped = fit_model(TIMES, "y ~ time * treatment | id", mean_rm, baseline=0)
    assert_allclose(swapped.pvalues.iloc[[1, 0, 2, 3]], result.pvalues)


def test_baseline_in_first_period_only_is_not_reported_as_adjustment():
    once = TIMES[(TIMES["time"] > 0) | (TIMES["period"] == 1)]
    result = fit_model(once, WITH_TIMES, baseline=0)
    assert_frame_equal(result.tests, fit_model(TIMES[TIMES["time"] > 0], WITH_TIMES).tests)
    find_diagnostic(result.notes, "constant-baseline")
    assert "baseline" not in result.conclusion()


def test_subject_with_one_period_changes_nothing_and_is_counted():
    single = pd.DataFrame({"id": [98, 99], "period": [1, 2], "treatment": "A", "y": [9.0, -9]})
    result = fit_model(pd.concat([TWO, single], ignore_index=True))
    assert_frame_equal(result.tests, fit_model().tests)
    assert_frame_equal(
        result.win_probability("treatment"), fit_model().win_probability("treatment")
    )
    note = find_diagnostic(result.notes, "single-period-subjects", count=2)
    assert "98" in note and "99" in note


def test_invariant_to_row_order_level_order_and_missing_rows():
    expected = fit_model(THREE).anova_table
    shuffled = THREE.dropna().sample(frac=1, random_state=0)
    order = {"treatment": ["C", "A", "B"], "period": [3, 1, 2]}
    assert_frame_equal(fit_model(shuffled, order=order).anova_table, expected)


def test_period_effect_leaves_the_difference_of_means_as_it_is():
    moved = TWO.assign(y=TWO["y"] + 50 * TWO["period"])
    expected = fit_model(function=mean_rm).posthoc("treatment")
    assert_frame_equal(fit_model(moved, function=mean_rm).posthoc("treatment"), expected)


def test_observed_and_missing_values_by_sequence_and_period():
    data = literal.generate_crossover(5, {"AB": 4, "BC": 3, "CA": 5}).drop(index=[1, 23])
    result = fit_model(data)
    table = result.describe()
    assert table.index[3] == ("B then C", 2)
    assert table["n_obs"].tolist() == [4, 3, 3, 3, 5, 4]
    assert "".join(table["treatment"]) == "ABBCCA"
    assert table["median"].iloc[2] == data["y"][(data["id"] // 1).between(4, 6)].iloc[::2].median()
    # A treatment that a sequence does not have is not a missing value.
    assert result.missingness().cells["n_missing"].sum() == 2
    assert result.missingness().patterns["n_subjects"].to_dict() == {"xx": 10, "x.": 2}
    assert "2 of 24" in str(result.summary())


def test_same_difference_in_every_subject_gets_the_sign_test():
    data = TWO.assign(y=TWO["id"] + 2.0 * (TWO["treatment"] == "B"))
    assert fit_model(data, function=mean_rm).pvalues.tolist() == [2.0**-13, 1.0]


def test_accessor_a_screen_and_an_analysis_give_the_same_tests():
    expected = fit_model().pvalues
    assert_allclose(TWO.nparld.rank_rm(FORMULA, period="period").pvalues, expected)
    assert_allclose(Analysis(formula=FORMULA, period="period").run(TWO).pvalues, expected)
    table = screen("~ treatment | id", TWO.assign(z=-TWO["y"]), ["y", "z"], period="period")
    assert table.loc["z", "p_value"].to_dict() == pytest.approx(expected.to_dict())


@pytest.mark.parametrize(
    ("data", "formula", "options", "code", "fields"),
    [
        (
            literal.generate_crossover(0, {"AB": 8}),
            FORMULA,
            {},
            "treatment-confounded-with-period",
            {},
        ),
        (
            literal.generate_crossover(0, {"AB": 8, "BA": 1}),
            FORMULA,
            {},
            "single-subject-sequence",
            {"subjects": ("8",)},
        ),
        (
            TWO.assign(period=TWO["period"] + TWO["id"] % 2 * 2),
            FORMULA,
            {},
            "disconnected-periods",
            {},
        ),
        (TWO.assign(period=1), FORMULA, {}, "too-few-levels", {"factor": "period"}),
        (TIMES, FORMULA, {}, "duplicate-rows", {"distinguishing_column": "time"}),
        (
            TIMES.assign(time=TIMES["time"] + 3 * TIMES["period"]),
            WITH_TIMES,
            {},
            "treatment-confounded-with-period",
            {"factor": "time"},
        ),
        (
            TIMES.replace({"treatment": {"A": "C"}}).where(TIMES["time"] == 0, TIMES),
            WITH_TIMES,
            {},
            "multiple-treatments-in-period",
            {},
        ),
        (
            TWO.assign(sex=TWO["id"] % 2),
            "y ~ sex * treatment | id",
            {},
            "unsupported-design",
            {"factor": "sex"},
        ),
        (
            TWO,
            FORMULA,
            {"assume": "mar"},
            "incompatible-options",
            {"options": ("period", "assume")},
        ),
        (
            TWO.assign(age=TWO["id"]),
            FORMULA,
            {"covariates": "age"},
            "incompatible-options",
            {"options": ("period", "covariates")},
        ),
        (
            TWO,
            FORMULA,
            {"replicates": "subjects"},
            "incompatible-options",
            {"options": ("period", "replicates")},
        ),
        (
            TWO,
            FORMULA,
            {"hypothesis": "effect"},
            "incompatible-options",
            {"options": ("period", "hypothesis")},
        ),
        (TWO, FORMULA, {"baseline": 1}, "invalid-crossover-baseline", {}),
        (
            TIMES,
            WITH_TIMES,
            {"baseline": "A"},
            "invalid-crossover-baseline",
            {"factor": "treatment"},
        ),
        (TWO, FORMULA, {"at": 2}, "incompatible-options", {"options": ("period", "at")}),
        (
            TWO,
            FORMULA,
            {"function": mean_rm, "resampling": "wild"},
            "incompatible-options",
            {"options": ("period", "resampling")},
        ),
        (
            TWO.assign(z=1),
            "y + z ~ treatment | id",
            {"function": mean_rm},
            "unsupported-design",
            {"option": "period"},
        ),
    ],
)
def test_invalid_crossover_raises(data, formula, options, code, fields):
    with raises_code(code, **fields) as caught:
        fit_model(data, formula, **options)
    assert not any(
        name == "replicates" and value for name, value in get_remedy_options(caught.value)
    )


def test_follow_ups_unsupported_for_crossovers_raise():
    result = fit_model(TIMES, WITH_TIMES)
    for code, call in (
        ("unsupported-design", lambda: result.sensitivity("treatment", reference="A")),
        ("unsupported-design", lambda: result.win_probability("time")),
        ("unknown-term", lambda: result.posthoc("period")),
        ("plot-not-available", lambda: result.plot("bootstrap")),
        (
            "unknown-option",
            lambda: screen("~ treatment | id", TWO, ["y"], test=paired_test, period="period"),
        ),
        (
            "incompatible-options",
            lambda: Analysis(formula=FORMULA, test="multivariate", period="period").run(TWO),
        ),
    ):
        with raises_code(code):
            call()


@pytest.mark.parametrize(
    "formula", ["y ~ treatment * period | id", "y ~ period + treatment | id", FORMULA]
)
def test_undeclared_crossover_warning_suggests_period(formula):
    with warns_code("undeclared-crossover", column="period") as caught:
        rank_rm(formula, TWO, n_resamples=0)
    (remedy,) = find_diagnostic(caught, "undeclared-crossover").remedies
    formula, data, options = follow_remedy(remedy, formula, TWO)
    assert_frame_equal(rank_rm(formula, data, **options).tests, fit_model().tests)


@pytest.mark.filterwarnings("error")
def test_crossed_factors_and_one_order_are_not_taken_for_a_crossover():
    crossed = TIMES.rename(columns={"period": "round"}).query("time < 2")
    rank_rm(WITH_TIMES, crossed, within=["treatment", "time"], n_resamples=0)
    rank_rm(FORMULA, literal.generate_crossover(0, {"AB": 12}), n_resamples=0)
    rank_rm("y ~ order * treatment | id", TWO.assign(order=TWO["id"] < 9), n_resamples=0)
    fit_model()


def test_mean_interval_uses_between_subject_variance_and_df():
    data = literal.generate_crossover(6, {"AB": 9, "BA": 4})
    data["y"] += 30 * np.sin(data["id"]) + 40 * (data["treatment"] == "B")
    row = fit_model(data, function=mean_rm).effects.loc["A"]
    # The subjects differ so much that little else counts.
    levels = data.groupby("id")["y"].mean()
    assert row["std_error"] == pytest.approx(stats.sem(levels), rel=0.02)
    half_width = (row["conf_high"] - row["estimate"]) / row["std_error"]
    assert stats.t.isf(0.025, 13) < half_width < stats.t.isf(0.025, 9)


def test_subjects_level_is_free_of_the_treatments_that_it_had():
    data = literal.generate_crossover(6, {"ABB": 6, "BAA": 5})
    moved = data.assign(y=data["y"] + 100 * (data["treatment"] == "B"))
    assert_allclose(fit_model(moved, function=mean_rm).bse, fit_model(data, function=mean_rm).bse)


def test_two_relative_effects_each_have_half_the_error_of_their_difference():
    _, error, df, _ = literal.run_t_test(TWO, compute_rank_scores(TWO), B_LESS_A)
    row = fit_model().effects.loc["B"]
    assert row["std_error"] == pytest.approx(error / 2)
    p = row["estimate"]
    half_width = stats.t.isf(0.025, df) * error / 2 / (p * (1 - p))
    assert row["conf_high"] == pytest.approx(special.expit(special.logit(p) + half_width))


def test_ranks_with_a_baseline_do_not_depend_on_the_scale():
    skewed = TIMES.assign(y=np.exp(3 * TIMES["y"]))
    expected = fit_model(TIMES, WITH_TIMES, baseline=0).tests
    assert_frame_equal(fit_model(skewed, WITH_TIMES, baseline=0).tests, expected)


def test_skewed_means_and_sparse_sequence_warn():
    with warns_code("skewed-outcome"):
        fit_model(TWO.assign(y=np.exp(2 * TWO["y"])), function=mean_rm)
    with warns_code("low-degrees-of-freedom", df=pytest.approx(1.4, abs=0.05)):
        fit_model(literal.generate_crossover(0, {"AB": 10, "BA": 2}))
    assert not fit_model(function=mean_rm).notes


def test_margin_is_tested_by_the_t_of_the_win_probability():
    excess, error, df, _ = literal.run_t_test(
        TWO, literal.compute_win_scores(TWO, "B", "A"), B_LESS_A
    )
    p = 2 * stats.t.sf((excess + 0.05) / error, df)
    conclusion = fit_model(reference="A", better="higher", margin=0.1).conclusion()
    assert f"{p:.4f}" in conclusion
