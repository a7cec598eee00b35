"""`cluster=`: a real trial, what it must equal, that it reaches everything, and its errors."""

import warnings

import literal_studies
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
from grouped_trials import (
    DEATHS,
    DEATHS_AS_DROPOUTS,
    FORMULA,
    QUICK,
    generate_grouped_trial,
    with_deaths,
)
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from remedy_support import follow_remedy
from scipy import optimize, stats
from support import read_shared_file

from nparld_missing import (
    mean_rm,
    paired_test,
    rank_mv,
    rank_rm,
    screen,
)

TRIAL = generate_grouped_trial()
REUSED_LABELS = TRIAL.assign(school=(TRIAL["school"] - 101) // 2 + 1)


def fit_model(data=TRIAL, test=rank_rm, formula=FORMULA, **options):
    return test(formula, data, **{"cluster": "school", "progress": False, **options})


def get_win_probabilities(result):
    return result.win_probability("arm", "week", reference="placebo")


def test_schools_of_the_smoking_prevention_trial():
    pupils, reference = read_shared_file("tvsfp.csv"), read_shared_file("studies.json")
    expected = reference["STUDIES.md"]["tvsfp, thksord ~ cc, covariate thkspre, 1 against 0"]
    result = fit_model(pupils, formula="thksord ~ cc | pupil", covariates="thkspre")
    row = result.win_probability("cc", reference=0).iloc[0]
    for name in ("estimate", "std_error"):
        assert row[name] == pytest.approx(expected[name], abs=1e-6)
    # The reference's p-value has the adjusted estimate in n*, and gives the degrees of freedom.
    theta, scores = row["estimate"], [rows["thksord"] for _, rows in pupils.groupby("cc")]
    raw = stats.mannwhitneyu(*scores).statistic / len(scores[0]) / len(scores[1])
    statistics = (
        (2 * theta - 1) * np.sqrt([theta * (1 - theta), raw * (1 - raw)]) / row["std_error"]
    )
    df = optimize.brentq(lambda df: 2 * stats.t.sf(statistics[0], df) - expected["p_value"], 5, 50)
    assert row["p_value"] == pytest.approx(2 * stats.t.sf(statistics[1], df), abs=1e-6)

    mixed = reference["R's lm and nlme 3.1"]
    result = fit_model(pupils, mean_rm, "thksord ~ cc | pupil", covariates="thkspre")
    row, expected = (
        result.posthoc("cc").iloc[0],
        mixed["tvsfp, thksord ~ thkspre + cc, random school"],
    )
    assert row["estimate"] == pytest.approx(expected["estimate"], abs=0.02)
    assert row["std_error"] == pytest.approx(expected["std_error"], rel=0.15)
    result = fit_model(pupils, mean_rm, "thksord ~ cc * tv | pupil", covariates="thkspre")
    expected = mixed["tvsfp, thksord ~ thkspre + cc * tv, random school"]["p_values"]
    assert (result.pvalues < 0.05).to_dict() == {term: p < 0.05 for term, p in expected.items()}


@pytest.mark.parametrize("options", [{}, {"assume": "mar"}, DEATHS, {"strata": "region"}])
def test_clusters_of_one_subject_give_the_unclustered_estimates_and_errors(options):
    data, columns = with_deaths(TRIAL), ["estimate", "std_error"]
    options = options if options is DEATHS else options | DEATHS_AS_DROPOUTS
    ones, none = (
        get_win_probabilities(fit_model(data, cluster=c, **QUICK, **options)) for c in ("id", None)
    )
    assert_frame_equal(ones[columns], none[columns])


@pytest.mark.parametrize("test", [rank_rm, mean_rm])
def test_clusters_move_no_estimate(test):
    options = {"test": test, "baseline": 0, "covariates": "age", "assume": "mar", **QUICK}
    for more in ({}, {"assume": "mcar"}, {"baseline": None, "covariates": None}):
        clustered, plain = (fit_model(cluster=c, **options | more) for c in ("school", None))
        assert_allclose(clustered.params, plain.params, rtol=1e-12)


def get_all_tables(result):
    tables = [
        result.tests,
        result.effects[["estimate", "std_error", "conf_low"]],
        result.posthoc("arm", "week"),
        result.posthoc("week"),
        result.simple_effects("week", "arm"),
        result.trend("arm:week"),
        result.test_contrast([[1, -1, 0, -1, 1, 0]]),
    ]
    if "rank_mean" in result.effects:
        tables.append(get_win_probabilities(result))
    return tables


@pytest.mark.parametrize("cluster", ["school", "ward"])
@pytest.mark.parametrize("test", [rank_rm, mean_rm])
def test_copies_within_clusters_change_no_standard_error_test_or_interval(test, cluster):
    """Any statistic that still took subjects for independent would shrink."""
    copied = pd.concat([TRIAL.assign(id=TRIAL["id"] + 100 * k) for k in range(3)])
    once, thrice = (fit_model(data, test, cluster=cluster) for data in (TRIAL, copied))
    for expected, table in zip(get_all_tables(once), get_all_tables(thrice), strict=True):
        assert_frame_equal(table, expected, rtol=1e-6)
    assert thrice.missingness().dropout_pvalue == pytest.approx(once.missingness().dropout_pvalue)


@pytest.mark.parametrize("options", [{}, DEATHS, {"test": mean_rm}, {"strata": "region"}])
def test_sensitivity_analysis_starts_from_the_clustered_result(options):
    options = options if options is DEATHS else options | DEATHS_AS_DROPOUTS
    data, options = with_deaths(TRIAL), {"baseline": 0, "reference": "placebo", **options}
    start = fit_model(data, **options).sensitivity(deltas=[0]).scenarios.loc["mar"]
    under_mar = fit_model(data, assume="mar", **options)
    table = (
        under_mar.posthoc("arm", "week") if "test" in options else get_win_probabilities(under_mar)
    )
    assert_allclose(table.iloc[-1][["std_error", "p_value"]], start[["std_error", "p_value"]])


def test_subjects_without_a_value_keep_their_cluster_in_the_sensitivity_analysis():
    data = TRIAL.assign(y=TRIAL["y"].mask(TRIAL["id"].isin([0, 7])))
    alone = data.assign(school=data["school"].mask(data["id"].isin([0, 7])))
    given, unknown = (fit_model(d).sensitivity(deltas=[0]).scenarios for d in (data, alone))
    assert_allclose(given["estimate"], unknown["estimate"])
    assert given.loc["worst-value", "std_error"] != unknown.loc["worst-value", "std_error"]


def test_shift_interval_inverts_clustered_test():
    high = get_win_probabilities(fit_model()).iloc[-1]["difference_high"]
    for step, rejects in ((-0.001, False), (0.001, True)):
        shifted = TRIAL.assign(y=TRIAL["y"] - (high + step) * (TRIAL["arm"] == "drug"))
        assert (get_win_probabilities(fit_model(shifted)).iloc[-1]["p_value"] < 0.05) == rejects


def test_win_probabilities_their_family_and_their_ratio_use_students_t():
    """Six clusters of one size, across the arms, have 5 degrees of freedom."""
    usual, strict = (
        get_win_probabilities(fit_model(cluster="ward", alpha=alpha)) for alpha in (0.05, 0.01)
    )
    theta, error = usual["estimate"], usual["std_error"]
    z = 2 * (theta - 0.5) * np.sqrt(theta * (1 - theta)) / error
    p_value, *limits = literal_studies.run_win_test(theta.iloc[-1], error.iloc[-1] ** 2, 5)
    assert_allclose(usual.iloc[-1][["p_value", "conf_low", "conf_high"]], [p_value, *limits])
    assert usual["p_adjusted"].between(2 * stats.t.sf(z.abs(), 5), 3 * usual["p_value"]).all()
    half_width = [np.log(table["win_ratio_high"] / table["win_ratio"]) for table in (strict, usual)]
    assert_allclose(half_width[0] / half_width[1], stats.t.isf(0.005, 5) / stats.t.isf(0.025, 5))


def test_pairs_across_the_arms_give_the_paired_t_test():
    eyes = (
        generate_grouped_trial(1, 24, lost=0).query("week == 8").assign(patient=np.arange(24) // 2)
    )
    result = fit_model(eyes, mean_rm, "y ~ arm", cluster="patient")
    expected = stats.ttest_rel(*eyes["y"].to_numpy().reshape(-1, 2).T).pvalue
    assert result.pvalues["arm"] == pytest.approx(expected)


def test_tables_of_clusters():
    result = fit_model(TRIAL[TRIAL["id"] > 1], mean_rm)
    assert result.clusters.loc["placebo"].tolist() == [6, 34, 4, 6, 6]
    first = TRIAL.query("week == 0")
    means = first.groupby(["arm", "school"])["y"].mean()
    within, between = (
        first.groupby("school")["y"].var().mean(),
        6 * means.groupby("arm").var().mean(),
    )
    expected = (between - within) / (between + 5 * within)
    assert fit_model(test=mean_rm).intracluster_correlation[0] == pytest.approx(expected)
    assert fit_model(cluster=None, **QUICK).clusters is None


class TestLabelsInSeveralGroups:
    def test_shared_label_is_one_cluster_with_note(self):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            result = fit_model(cluster="ward")
        find_diagnostic(result.notes, "clusters-span-groups", factors=("arm",), count=6)

    def test_reused_cluster_labels_warn(self):
        with warns_code("reused-cluster-labels") as caught:
            fit_model(
                REUSED_LABELS.assign(
                    y=generate_grouped_trial(icc=0.7)["y"] - (TRIAL["region"] == "south")
                )
            )
        assert get_remedy_options(caught[0]) == [("cluster", ["arm", "school"])]

    @pytest.mark.parametrize("cluster", [["arm", "school"], "arm:school"])
    def test_group_in_cluster_option_separates_reused_labels(self, cluster):
        assert_frame_equal(fit_model(REUSED_LABELS, cluster=cluster).tests, fit_model().tests)


class TestCovariateThatDeterminesArm:
    @pytest.mark.parametrize("covariate", ["C(school)", "school"])
    def test_warning_suggests_cluster_option(self, covariate):
        with warns_code("covariate-determines-group", column="school") as caught:
            fit_model(cluster=None, covariates=[covariate, "age"], **QUICK)
        warning = find_diagnostic(caught, "covariate-determines-group")
        _, _, options = follow_remedy(warning.remedies[0], FORMULA, TRIAL)
        assert options == {"covariates": ["age"], "cluster": "school"}
        assert "covariate-imbalance" not in get_codes(caught)

    def test_too_many_categories_error_suggests_cluster_option(self):
        with raises_code("too-many-covariates", column="school") as caught:
            fit_model(generate_grouped_trial(2), cluster=None, covariates="C(school)")
        assert ("cluster", "school") in get_remedy_options(caught.value)

    def test_numeric_cluster_level_covariate_does_not_warn(self):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            fit_model(TRIAL.assign(size=TRIAL["school"] * 7 % 13), covariates="size")


def test_few_clusters_get_a_warning():
    with warns_code("low-degrees-of-freedom"):
        fit_model(generate_grouped_trial(schools=4))
    few_against_many = generate_grouped_trial(schools=24).query("arm == 'drug' or school < 109")
    with warns_code("unbalanced-cluster-counts", min_count=4, max_count=12):
        fit_model(few_against_many)
    with warns_code("cluster-dropout", count=5, total=6):
        fit_model(TRIAL.query("week < 8 or school != 101"))


def test_separated_clusters_use_binomial_variance():
    row = get_win_probabilities(
        fit_model(TRIAL.assign(y=TRIAL["y"] + 20 * (TRIAL["arm"] == "drug")))
    ).iloc[-1]
    assert row["p_value"] == pytest.approx(2 * stats.norm.sf(np.sqrt(6)))


@pytest.mark.parametrize(
    ("data", "options", "code", "fields"),
    [
        (TRIAL.query("arm == 'drug' or school == 101"), {}, "too-few-clusters", {}),
        (
            TRIAL.query("week < 8 or arm == 'drug' or school == 101"),
            {},
            "too-few-clusters",
            {"cell": "arm='placebo', week=8"},
        ),
        (TRIAL, {"cluster": "arm"}, "conflicting-roles", {"column": "arm"}),
        (TRIAL, {"covariates": "C(school)"}, "cluster-confounded-with-covariates", {}),
        (TRIAL, {"cluster": "ward", "strata": "ward"}, "too-few-clusters-in-strata", {}),
        (
            TRIAL,
            {"test": mean_rm, "cluster": "ward", "strata": "school"},
            "strata-without-overlap",
            {},
        ),
        (
            TRIAL.assign(pair=(TRIAL["school"] - 101) // 2),
            {"strata": "pair"},
            "too-few-clusters-in-strata",
            {},
        ),
        (
            TRIAL.assign(z=TRIAL["age"]),
            {"test": mean_rm, "formula": f"z + {FORMULA}"},
            "unsupported-design",
            {"option": "cluster"},
        ),
        (TRIAL, {"test": mean_rm, "resampling": "permutation"}, "unsupported-permutation", {}),
        (
            TRIAL.assign(school=TRIAL["school"].mask(TRIAL["id"] == 3)),
            {},
            "missing-design-value",
            {"column": "school", "count": 1},
        ),
        (
            TRIAL.assign(school=TRIAL["school"].mask(TRIAL.index == 4, 1)),
            {},
            "varies-within-subject",
            {"column": "school", "count": 1},
        ),
    ],
)
def test_invalid_input_raises(data, options, code, fields):
    with raises_code(code, **fields):
        fit_model(data, **options)


@pytest.mark.parametrize("option", ["cluster", "strata"])
@pytest.mark.parametrize("test", [rank_mv, paired_test])
def test_unsupported_grouping_option_raises(test, option):
    with pytest.raises(TypeError, match=option):
        test("y ~ week | id", TRIAL, **{option: "school"})
    with raises_code("unknown-option", option=option):
        screen("~ week | id", TRIAL, ["y"], test=test, **{option: "school"})


def test_screen_has_the_clustered_tests():
    data = TRIAL.assign(z=-TRIAL["y"])
    table = screen("~ arm * week | id", data, ["y", "z"], cluster="school", progress=False)
    assert_allclose(table["p_value"], np.tile(fit_model().pvalues, 2))
