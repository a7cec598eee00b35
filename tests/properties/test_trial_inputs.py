"""What baseline=, covariates=, assume= and their follow-ups accept, raise and report."""

import re
import warnings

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
from pandas.testing import assert_frame_equal
from support import FORMULA, build_long_table, generate_values

from nparld_missing import DesignError, InferenceWarning, mean_rm, rank_mv, rank_rm, screen
from nparld_missing.cli import main


def make_trial(sizes=(15, 15), d=4):
    values, group = generate_values(1, sizes=sizes, d=d)
    values[:, 0] = np.random.default_rng(2).normal(size=len(group))
    data = build_long_table(values, group)
    return data.assign(age=40 + data["subject"] * 7 % 23, site=data["subject"] % 3)


def fit_model(data=None, formula=FORMULA, analysis=rank_rm, **options):
    return analysis(formula, make_trial() if data is None else data, n_resamples=0, **options)


def make_modified_trial(row, **values):
    data = make_trial().astype(dict.fromkeys(values, float))
    data.loc[row, list(values)] = list(values.values())
    return data


@pytest.mark.parametrize(
    ("data", "options", "code", "fields"),
    [
        (
            make_modified_trial(5, age=99),
            {"covariates": "age"},
            "varies-within-subject",
            {"column": "age", "count": 1},
        ),
        (None, {"covariates": "group"}, "conflicting-roles", {"column": "group"}),
        (None, {"covariates": "score"}, "conflicting-roles", {"column": "score"}),
        (
            None,
            {"covariates": ["site", "C(site)"]},
            "invalid-option",
            {"option": "covariates", "column": "site"},
        ),
        (None, {"covariates": "Age"}, "unknown-column", {"column": "Age"}),
        (
            make_trial().assign(age=50),
            {"covariates": "age"},
            "constant-covariate",
            {"column": "age"},
        ),
        (
            make_trial().assign(age=np.nan),
            {"covariates": "age"},
            "constant-covariate",
            {"column": "age"},
        ),
        (
            make_trial().assign(dose=lambda t: t.group * 5),
            {"covariates": "dose"},
            "constant-covariate",
            {"column": "dose"},
        ),
        (None, {"covariates": ["site", "C(age)"]}, "too-many-covariates", {"column": "age"}),
        (None, {"baseline": 7}, "unknown-level", {"level": 7}),
        (None, {"baseline": "age"}, "unknown-level", {"level": "age"}),
        (None, {"baseline": {"group": 0}}, "invalid-option", {"option": "baseline"}),
        (None, {"assume": "mnar"}, "invalid-option", {"option": "assume"}),
        (None, {"assume": "mar", "replicates": "subjects"}, "unsupported-replicates", {}),
        (make_trial(d=101), {"assume": "mar"}, "limit-exceeded", {"limit": "model-columns"}),
        (
            None,
            {"formula": "score ~ time | subject", "covariates": "age", "assume": "mcar"},
            "no-groups",
            {},
        ),
        (None, {"formula": "score ~ age * time | subject"}, "too-few-subjects", {}),
        (
            make_trial(d=2),
            {"formula": "score ~ time | subject", "baseline": 0},
            "no-testable-term",
            {},
        ),
        (
            make_modified_trial(0, score=np.inf),
            {"analysis": mean_rm, "baseline": 0},
            "infinite-value",
            {},
        ),
    ],
)
def test_invalid_adjustment_raises(data, options, code, fields):
    with raises_code(code, **fields):
        fit_model(data, **options)


def test_covariate_on_one_row_is_the_subjects():
    data = make_trial()
    sparse = data.assign(age=data["age"].where(data["time"] == 3))
    assert sparse.dropna(subset="age")["score"].isna().any()
    assert_frame_equal(
        fit_model(sparse, covariates="age").effects, fit_model(covariates="age").effects
    )


def test_missing_baseline_or_covariate_keeps_subject_with_note():
    data = make_modified_trial(0, score=np.nan)
    result = fit_model(
        data.assign(age=data["age"].mask(data["subject"] == 3)), baseline=0, covariates="age"
    )
    assert result.design.n_subjects == 30
    baseline, covariate = result.notes
    find_diagnostic([baseline], "missing-covariate-values", count=1)
    find_diagnostic([covariate], "missing-covariate-values", column="age", count=1)
    assert "subject 0" in baseline.lower() and "subject 3" in covariate.lower()


@pytest.mark.parametrize("options", [{"baseline": 0}, {"covariates": "age"}])
def test_subject_without_later_values_counts_as_missing(options):
    data = make_trial().dropna()
    first = 0 if "covariates" in options else 1
    data.loc[(data["subject"] == 4) & (data["time"] >= first), "score"] = np.nan
    result = fit_model(data, assume="mar", **options)
    assert not result.design.observed.loc[4].any()
    assert (result.effects["n_obs"] + result.effects["n_missing"] == 15).all()


def test_one_post_baseline_visit_omits_visit_terms():
    result = fit_model(make_trial(d=2), baseline=0, assume="mar")
    assert result.anova_table.index.tolist() == ["group"]
    find_diagnostic(result.notes, "one-post-baseline-visit")
    by_time = result.win_probability("group", by="time")
    assert by_time.index.tolist() == [(1, "1 vs 0")]
    assert_allclose(by_time, result.win_probability("group"))
    for at in (None, 1, {"time": 1}):
        row = result.sensitivity("group", reference=0, at=at, deltas=[0]).scenarios.loc["mar"]
        assert_allclose(row, by_time.iloc[0, :5])


def test_baseline_with_two_within_factors_has_a_covariate_for_each_side():
    data = make_trial().assign(side=lambda t: t["time"] % 2, time=lambda t: t["time"] // 2)
    formula, within = "score ~ group * time * side | subject", ["time", "side"]
    with raises_code("ambiguous-level", option="baseline") as caught:
        fit_model(data, formula, within=within, baseline=0)
    assert ("baseline", {"time": 0}) in get_remedy_options(caught.value)
    wide = data.query("time == 0").pivot(index="subject", columns="side", values="score")
    later = data.query("time == 1").join(wide.add_prefix("side"), on="subject")
    expected = fit_model(later, "score ~ group * side | subject", covariates=["side0", "side1"])
    assert_frame_equal(
        fit_model(data, formula, within=within, baseline={"time": 0}).effects, expected.effects
    )


def test_replicates_that_repeat_a_value_change_nothing():
    data = make_trial()
    doubled = pd.concat([data, data[(data["subject"] % 2 == 0) & (data["time"] > 0)]])
    actual, expected = (
        fit_model(doubled, baseline=0, replicates="subjects"),
        fit_model(baseline=0, assume="mcar"),
    )
    assert_frame_equal(actual.cov_params(), expected.cov_params())
    assert_frame_equal(*(own.win_probability("group", "time") for own in (actual, expected)))


def test_covariate_imbalance_warns():
    data = make_trial()
    with warnings.catch_warnings():
        warnings.simplefilter("error", InferenceWarning)
        fit_model(covariates="age")
    with warns_code("covariate-imbalance", covariates=("age",)):
        fit_model(data.assign(age=data["age"] + 20 * data["group"]), covariates="age")


def test_imbalance_check_of_one_covariate_is_the_t_test():
    from scipy import stats

    data = make_trial()
    data["age"] += 12 * data["group"]
    ages = data.groupby(["group", "subject"])["age"].first()
    p = stats.ttest_ind(ages[0], ages[1]).pvalue
    notes = fit_model(data, analysis=mean_rm, covariates="age").notes
    assert_allclose(find_diagnostic(notes, "covariate-imbalance").fields["p_value"], p, rtol=1e-6)


def test_covariates_are_checked_for_codes_and_centres():
    data = make_trial()
    with raises_code("suspected-missing-code", column="age", values=[999]):
        fit_model(data.assign(age=data["age"].mask(data["subject"] < 2, 999)), covariates="age")
    note = find_diagnostic(
        fit_model(covariates="site").notes, "covariate-as-numeric", column="site"
    )
    assert "C(site)" in note
    assert not fit_model(covariates="C(site)").notes


def make_dropout_trial(rate):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(300, 3)) + 2 * rng.normal(size=(300, 1))
    values[(values[:, 0] > 0) & (rng.random(300) < rate), 1:] = np.nan
    return build_long_table(values, np.arange(300) % 2)


@pytest.mark.parametrize("options", [{}, {"baseline": 0}])
def test_dropout_warning_offers_mar_which_silences_it(options):
    with warns_code("outcome-dependent-dropout") as caught:
        fit_model(make_dropout_trial(0.5), assume="mcar", **options)
    assert get_remedy_options(caught[0]) == [("assume", "mar")]
    with warnings.catch_warnings():
        warnings.simplefilter("error", InferenceWarning)
        result = fit_model(make_dropout_trial(0.5), assume="mar", **options)
        screen(
            "~ group * time | subject",
            make_dropout_trial(0.5),
            ["score"],
            n_resamples=0,
            assume="mar",
        )
    assert not result.notes
    assert result.missingness().dropout_pvalue < 0.01


def test_extreme_weights_warn():
    with warns_code("extreme-weights", cells=("group=0, time=2",)):
        fit_model(make_dropout_trial(1.0), baseline=0, covariance="pooled")


def test_constant_visit_or_baseline_is_left_out_of_the_model():
    data = make_trial().groupby("subject").filter(lambda rows: rows["score"].count() > 1)
    tied = data.assign(score=data["score"].mask(data["time"] == 0, 5.0))
    result, expected = (
        fit_model(tied, baseline=0, assume="mar"),
        fit_model(data.query("time > 0"), assume="mar"),
    )
    assert_frame_equal(result.effects, expected.effects)
    assert "time 0" in find_diagnostic(result.notes, "constant-baseline")
    wins = fit_model(tied.iloc[1:], assume="mar").win_probability("group", by="time")
    assert wins.iloc[0][["estimate", "p_value"]].tolist() == pytest.approx([0.5, 1])
    columns = ["estimate", "std_error"]
    assert_allclose(wins[columns][1:], expected.win_probability("group", by="time")[columns])


def test_estimate_outside_unit_interval_is_clipped_with_note():
    x = np.r_[np.arange(8.0) + 4, np.arange(8.0)]
    y = np.r_[np.arange(8.0), np.arange(8.0) + 6.5]
    result = fit_model(build_long_table(np.column_stack([x, y]), [0] * 8 + [1] * 8), baseline=0)
    table = result.win_probability("group")
    assert table["estimate"].tolist() == [1.0]
    find_diagnostic(table.attrs["notes"], "clipped-estimate")


def test_summary_and_the_methods_say_what_was_adjusted_and_assumed(tmp_path):
    options = {"baseline": 0, "covariates": ["age", "C(site)"], "n_resamples": 99}
    for assume, words in [("mar", "missing at random"), ("mcar", "missing completely at random")]:
        result = mean_rm(FORMULA, make_trial(), assume=assume, **options)
        for text in (
            str(result),
            result.report(tmp_path / "a.md").read_text().split("Methods")[-1],
        ):
            text = " ".join(text.split())
            assert re.search(r"score at time 0[^.]*\bage\b[^.]*\bsite\b", text)
            assert words in text and "wild bootstrap" in text and "parametric boot" not in text


def test_accessor_and_screen_take_the_keywords():
    options = {"baseline": 0, "covariates": "age", "assume": "mar", "rng": 1, "n_resamples": 99}
    expected = rank_rm(FORMULA, make_trial(), **options).pvalues
    assert_allclose(make_trial().nparld.rank_rm(FORMULA, **options).pvalues, expected)
    assert_allclose(
        screen("~ group * time | subject", make_trial(), ["score"], **options)["p_value"], expected
    )


@pytest.mark.parametrize("terms", ["group * time", "time * group"])
@pytest.mark.parametrize(
    "outcomes", [["short"], ["short", "score"], ["score", "short"], ["constant", "short"]]
)
def test_screen_labels_the_terms_that_a_baseline_leaves(terms, outcomes):
    data = make_trial().assign(
        short=lambda t: t["score"].where(t["time"].isin([0, 3])), constant=1.0
    )
    options = {"baseline": 0, "n_resamples": 199, "rng": 1}
    table = screen(f"~ {terms} | subject", data, outcomes, **options)
    assert len(table) == len(outcomes) * (3 if "score" in outcomes else 1)
    assert table["error"].notna().equals(table["p_value"].isna())
    for name in set(outcomes) - {"constant"}:
        alone = rank_rm(f"{name} ~ {terms} | subject", data, **options).pvalues
        assert table.loc[name, "p_value"].dropna().to_dict() == alone.to_dict()
    if "score" in outcomes:
        assert "visit" in table.loc[("short", "time"), "error"]


def test_win_probabilities_of_several_outcomes_and_of_visits():
    data = make_trial().assign(other=lambda t: -t["score"])
    table = fit_model(data, "score + other ~ group * time | subject", rank_mv).win_probability(
        "group", "time"
    )
    assert_allclose(table.loc["other", "estimate"], 1 - table.loc["score", "estimate"])
    visits = (
        fit_model().win_probability("time", by="group", reference=0).loc[(1, "3 vs 0"), "estimate"]
    )
    last, first = (data.query(f"group == 1 and time == {t}")["score"].dropna() for t in (3, 0))
    assert visits == pytest.approx(np.greater.outer(last.to_numpy(), first.to_numpy()).mean())


@pytest.mark.parametrize(
    ("call", "code", "fields"),
    [
        (lambda: fit_model(analysis=mean_rm).win_probability("group"), "ranks-required", {}),
        (lambda: fit_model().win_probability("group:time"), "invalid-option", {"option": "factor"}),
        (
            lambda: fit_model().win_probability("group", "group"),
            "factor-repeated-in-by",
            {"factor": "group"},
        ),
        (
            lambda: fit_model().win_probability("group", better="less"),
            "invalid-option",
            {"option": "better"},
        ),
        (
            lambda: fit_model().win_probability("group", reference="x"),
            "unknown-level",
            {"level": "x"},
        ),
        (lambda: fit_model().sensitivity("time", reference=0), "not-between-factor", {}),
        (
            lambda: fit_model().sensitivity("group", reference=0, at=9),
            "unknown-level",
            {"level": 9},
        ),
        (
            lambda: fit_model().sensitivity("group", reference=0, deltas=["a"]),
            "invalid-option",
            {"option": "deltas"},
        ),
        (
            lambda: fit_model(make_trial((8, 8, 8))).sensitivity("group", reference=0),
            "missing-option",
            {"option": "level"},
        ),
        (
            lambda: fit_model(replicates="subjects").sensitivity("group", reference=0),
            "unsupported-replicates",
            {},
        ),
    ],
)
def test_invalid_follow_up_raises(call, code, fields):
    with raises_code(code, **fields):
        call()


def test_sensitivity_requires_at_for_unordered_visits():
    data = make_trial().replace({"time": dict(enumerate(["oak", "elm", "yew", "ash"]))})
    with raises_code("level-order-required", factor="time"):
        fit_model(data).sensitivity("group", reference=0)
    named = fit_model(data).sensitivity("group", reference=0, at="ash")
    assert_allclose(
        named.scenarios, fit_model().sensitivity("group", reference=0).scenarios, rtol=1e-6
    )


def test_subjects_without_any_value_count_in_the_sensitivity_analysis():
    data = build_long_table(
        np.array([[1, 2, 3, 4, 5, 6, np.nan, np.nan]]).T, [0, 0, 0, 1, 1, 1, 1, 1]
    )
    actual = fit_model(data, "score ~ group | subject").sensitivity("group", reference=0)
    assert actual.scenarios.loc["worst-value", "estimate"] == pytest.approx(3 / 5)
    find_diagnostic(actual.notes, "included-subjects-without-values", count=2)


def test_cli_matches_python_results(tmp_path, capsys):
    make_trial().to_csv(path := tmp_path / "trial.csv", index=False)
    flags = "--baseline time=0 --covariates age,C(site) --assume mar --resamples 0 --reference 0"
    flags += " --win-probability group --by time --better lower --sensitivity group --deltas 0,1"
    assert main(["run", str(path), FORMULA, *flags.split()]) == 0
    printed = capsys.readouterr().out
    result = fit_model(baseline=0, covariates=["age", "C(site)"], assume="mar")
    wins = result.win_probability("group", by="time", reference=0, better="lower")
    actual = result.sensitivity("group", reference=0, better="lower", deltas=[0, 1])
    assert str(actual) in printed
    for value in (*wins["estimate"], *actual.grid["estimate"]):
        assert f"{value:.4f}" in printed


@pytest.mark.parametrize(
    ("flags", "expected_flags"),
    [
        ("--deltas 0,1", ["--deltas", "--sensitivity"]),
        ("--test multivariate --baseline 0", ["--baseline"]),
        ("--test paired --win-probability time", ["--win-probability"]),
    ],
)
def test_cli_rejects_incompatible_flags(flags, expected_flags, capsys):
    assert main(["run", "absent.csv", FORMULA, *flags.split()]) == 2
    stderr = capsys.readouterr().err
    assert all(flag in stderr for flag in expected_flags)


def test_text_covariate_is_categorical_unless_numeric():
    data = make_trial()
    as_text = data.assign(age=data["age"].astype(str), site=data["site"].map("00{}".format))
    expected = fit_model(covariates=["age", "C(site)"]).effects
    assert_frame_equal(fit_model(as_text, covariates=["age", "site"]).effects, expected)
    with raises_code("non-numeric-values", column="age", values=["ND"]):
        fit_model(as_text.replace({"age": {"40": "ND"}}), covariates="age")


def test_at_names_a_second_factor_beside_the_only_visit():
    values, group = generate_values(3, sizes=(15, 15), d=4, missing=0)
    values[group == 1, 3] += 5
    values[[0, 20], 2:] = np.nan
    data = build_long_table(values, group)
    data = data.assign(eye=data["time"] % 2, time=data["time"] // 2)
    result = fit_model(
        data, "score ~ group * time * eye | subject", baseline={"time": 0}, assume="mar"
    )
    by_eye = result.win_probability("group", by="eye", reference=0)["estimate"]
    for eye in (0, 1):
        actual = result.sensitivity("group", reference=0, at={"time": 1, "eye": eye}, deltas=[0])
        assert_allclose(actual.scenarios.loc["mar", "estimate"], by_eye.iloc[eye])
        assert f"at time 1, eye {eye}" in " ".join(str(actual.summary()).split())


@pytest.mark.parametrize(("shift", "cut"), [(0.2, False), (8, True)])
def test_jump_beyond_the_observed_values_gets_a_note(shift, cut):
    values, group = generate_values(3, sizes=(15, 15), d=3, missing=0)
    values[group == 1, 1:] += shift
    values[np.flatnonzero(group == 1)[:2], 2] = np.nan
    result = fit_model(build_long_table(values, group), baseline=0, assume="mar")
    notes = result.sensitivity("group", reference=0, deltas=[0]).notes
    assert ("truncated-scenario" in get_codes(notes)) == cut


@pytest.mark.parametrize(
    ("formula", "options", "remedy"),
    [
        ("score ~ time | subject", {"covariates": "age", "assume": "mcar"}, ("assume", "mar")),
        ("score ~ age * time | subject", {}, ("covariates", ["age"])),
    ],
)
def test_misplaced_covariate_error_offers_a_remedy(formula, options, remedy):
    with pytest.raises(DesignError) as caught:
        fit_model(formula=formula, **options)
    assert remedy in get_remedy_options(caught.value)
