"""`strata=`: published results, what it must equal, and its errors and notes."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from diagnostic_support import (
    find_diagnostic,
    get_codes,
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
from literal_studies import StratifiedTrial
from literal_trial import convert_to_normal_scores
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from remedy_support import follow_remedy
from scipy import stats
from support import ROOT, read_shared_file

from nparld_missing import InferenceWarning, mean_rm, rank_rm, screen

TRIAL = generate_grouped_trial(icc=0)
SITES = pd.read_csv(ROOT / "tests" / "inputs" / "unequal-sites.csv")
SITE_OPTIONS = {"baseline": "Baseline", "reference": "Placebo", "better": "lower", **QUICK}


def fit_model(data=TRIAL, test=rank_rm, formula=FORMULA, **options):
    return test(formula, data, **{"strata": "region", **QUICK, **options})


def get_win_probabilities(result):
    return result.win_probability("arm", "week", reference="placebo")


def test_covid_trial_agrees_with_hce_and_sanon():
    reference = read_shared_file("studies.json")
    result = rank_rm("GROUP ~ TRTP | ID", read_shared_file("actt2.csv"), strata="BASE", **QUICK)
    row = result.win_probability("TRTP", reference="P").iloc[0]
    sanon = reference["sanon 1.6"]["actt2, strata BASE"]
    hce = reference["hce 0.9.4"]["actt2, strata BASE, weights n1 n2 / (n1 + n2)"]
    assert row["estimate"] == pytest.approx(sanon["estimate"], abs=1e-8)
    assert row["std_error"] == pytest.approx(sanon["std_error"], rel=0.04)
    # hce leaves the 1 out of the weights.
    assert row["estimate"] == pytest.approx(hce["estimate"], abs=1e-5)
    assert row["std_error"] == pytest.approx(hce["std_error"], rel=0.01)


@pytest.mark.parametrize(
    ("source", "case", "estimate_tolerance", "std_error_tolerance"),
    [
        ("sanon 1.6", "resp, strata center, A against P", 1e-8, 0.04),
        ("sanon 1.6", "resp, strata center, baseline", 0.01, 0.04),
        ("STUDIES.md", "resp, strata center, baseline", 1e-4, 0.01),
    ],
)
def test_respiratory_trial(source, case, estimate_tolerance, std_error_tolerance):
    baseline = ["baseline"] if "baseline" in case else []
    visits = [*baseline, "visit1", "visit2", "visit3", "visit4"]
    data = read_shared_file("resp.csv").melt(
        ["center", "treatment", "patient"], visits, "visit", "y"
    )
    options = {"strata": "center", "baseline": "baseline" if baseline else None, **QUICK}
    result = rank_rm("y ~ treatment * visit | patient", data, **options)
    table = result.win_probability("treatment", "visit", reference="P")
    expected = read_shared_file("studies.json")[source][case]
    assert_allclose(table["estimate"], expected["estimate"], atol=estimate_tolerance, rtol=0)
    assert_allclose(table["std_error"], expected["std_error"], rtol=std_error_tolerance)


@pytest.mark.parametrize("assume", ["mcar", "mar"])
def test_one_stratum_is_no_strata(assume):
    one = fit_model(TRIAL.assign(region="north"), assume=assume)
    none = fit_model(strata=None, assume=assume)
    assert_frame_equal(get_win_probabilities(one), get_win_probabilities(none))
    assert_frame_equal(one.tests, none.tests)
    find_diagnostic(one.notes, "one-stratum")
    assert one.strata is None


@pytest.mark.parametrize("assume", ["mcar", "mar"])
@pytest.mark.parametrize("test", [rank_rm, mean_rm])
def test_for_effects_and_their_tests_strata_are_categories(test, assume):
    options = {"test": test, "assume": assume, "baseline": 0}
    stratified = fit_model(
        strata=["region", "ward"], data=generate_grouped_trial(3, 24, 0.02, 0), **options
    )
    cells = generate_grouped_trial(3, 24, 0.02, 0).eval(
        "cell = region + ward.astype('str')", engine="python"
    )
    adjusted = fit_model(cells, strata=None, covariates="cell", **options)
    assert_frame_equal(stratified.tests, adjusted.tests, rtol=1e-5)
    assert_frame_equal(
        stratified.posthoc("arm", "week"), adjusted.posthoc("arm", "week"), rtol=1e-5
    )


def test_weights_are_van_elterens_from_values_or_from_subjects():
    last = TRIAL[TRIAL["week"] == 8].groupby(["region", "arm"])["y"]
    for assume, counts in (("mcar", last.count()), ("mar", last.size())):
        n = counts.unstack()
        weights = n.prod(axis=1) / (n.sum(axis=1) + 1)
        assert_allclose(fit_model(assume=assume).strata["weight"], weights / weights.sum())


def test_each_arm_of_three_has_its_own_weights():
    data = TRIAL.assign(arm=TRIAL["arm"].mask(TRIAL["id"] % 5 < 2, "other"))
    table = get_win_probabilities(fit_model(data)).loc[8]
    for arm in ("drug", "other"):
        total = weight = 0
        for _, rows in data[data["week"] == 8].dropna().groupby("region"):
            x, y = (rows.loc[rows["arm"] == name, "y"] for name in (arm, "placebo"))
            total += stats.mannwhitneyu(x, y).statistic / (len(x) + len(y) + 1)
            weight += len(x) * len(y) / (len(x) + len(y) + 1)
        assert table.loc[f"{arm} vs placebo", "estimate"] == pytest.approx(total / weight)


def test_deaths_without_censoring_are_deaths_scored_by_hand():
    data = with_deaths(generate_grouped_trial(lost=0, icc=0))
    scored = data.fillna({"y": data["y"].min() - 1})
    by_hand = get_win_probabilities(fit_model(scored, baseline=0))
    columns = ["estimate", "std_error", "wins", "losses", "win_ratio_low"]
    assert_frame_equal(
        get_win_probabilities(fit_model(data, baseline=0, **DEATHS))[columns], by_hand[columns]
    )


@pytest.mark.parametrize("options", [{}, DEATHS, {"test": mean_rm}])
def test_sensitivity_analysis_starts_from_the_stratified_result(options):
    options = options if options is DEATHS else options | DEATHS_AS_DROPOUTS
    data, options = with_deaths(TRIAL), {"baseline": 0, "reference": "placebo", **options}
    start = fit_model(data, **options).sensitivity(deltas=[0]).scenarios.loc["mar"]
    under_mar = fit_model(data, assume="mar", **options)
    table = (
        under_mar.posthoc("arm", "week") if "test" in options else get_win_probabilities(under_mar)
    )
    assert_allclose(np.abs(table.iloc[-1][["estimate", "std_error"]]), np.abs(start.iloc[:2]))


@pytest.mark.parametrize("strata", [["region"], "C(region)", ("region", "region")])
def test_equivalent_forms_of_strata_option(strata):
    assert_frame_equal(
        get_win_probabilities(fit_model(strata=strata)), get_win_probabilities(fit_model())
    )


def test_stratum_on_a_subjects_first_row_is_the_subjects():
    sparse = TRIAL.assign(region=TRIAL["region"].where(TRIAL["week"] == 0))
    assert_frame_equal(get_win_probabilities(fit_model(sparse)), get_win_probabilities(fit_model()))


def test_stratum_that_lacks_an_arm_has_no_weight_and_is_counted():
    data = TRIAL.assign(region=TRIAL["region"].mask(TRIAL["school"] == 101, "east"))
    result = fit_model(data)
    note = find_diagnostic(result.notes, "incomplete-strata")
    assert "east" in note and "6 subjects" in note
    assert_frame_equal(
        get_win_probabilities(result),
        get_win_probabilities(fit_model(data[data["region"] != "east"])),
    )


def test_imbalance_is_checked_within_strata():
    """The drug's subjects are mostly from the south, where the baseline is higher."""
    data = generate_grouped_trial(30, icc=0)
    data = data[((data["region"] == "south") == (data["arm"] == "drug")) | (data["ward"] < 6)]
    with warns_code("covariate-imbalance"):
        fit_model(data, baseline=0, strata=None)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit_model(data, baseline=0)
    with warns_code("covariate-imbalance"):
        fit_model(data.assign(y=data["y"] + (data["arm"] == "drug")), baseline=0)


def test_baseline_is_weighted_as_each_visit_is():
    data = generate_grouped_trial(lost=0.25, icc=0)
    y = data["y"].to_numpy().reshape(-1, 3)
    arm, stratum = (
        data[::3].eval(test).to_numpy(int) for test in ("arm == 'drug'", "region > 'o'")
    )
    no_events = np.full((len(y), 2), np.nan), np.full(len(y), 9)
    literal = StratifiedTrial(
        y[:, 1:], convert_to_normal_scores(y[:, :1]), arm, stratum, "mcar", *no_events
    )
    expected = [
        (theta, np.linalg.norm(psi)) for theta, psi in map(literal.estimate_stratified, (0, 1))
    ]
    assert_allclose(
        get_win_probabilities(fit_model(data, baseline=0, assume="mcar"))[
            ["estimate", "std_error"]
        ],
        expected,
    )


def test_large_delta_imputes_the_worst_value_of_each_stratum():
    data = TRIAL.query("week == 8").query("arm == 'drug' or y.notna()")
    worst = data.groupby(["arm", "region"])["y"].transform("min")
    options = {"formula": "y ~ arm | id", "reference": "placebo", "better": "higher"}
    grid = fit_model(data, **options).sensitivity(deltas=[0, 99]).grid["estimate"]
    expected = (
        fit_model(data.fillna({"y": worst}), **options).win_probability("arm")["estimate"].item()
    )
    assert grid[0, 0] - expected > 0.02
    assert grid[99, 0] == pytest.approx(expected, abs=0.001)


def make_small_strata(count, size):
    """`count` strata of `size` subjects in each arm, cut from a trial of 2 × 36."""
    data = generate_grouped_trial(lost=0, icc=0)
    rank = data.groupby("arm")["id"].rank(method="dense") - 1
    return data.assign(region=np.where(rank < count * size, rank // size, -1))


@pytest.mark.parametrize(
    ("assume", "size", "allowed"),
    [("mcar", 1, 5), ("mar", 2, 2)],
)
def test_sparse_strata_may_hold_a_tenth_of_the_weight(assume, size, allowed):
    # 5 · 1/3 of 16.9 is just under a tenth, as is 2 · 4/5 of 17.4.
    fit_model(make_small_strata(allowed, size), assume=assume)
    data = make_small_strata(allowed + 1, size)
    with raises_code("sparse-strata") as error:
        fit_model(data, assume=assume)
    _, _, options = follow_remedy(error.value.remedies[0], FORMULA, data, strata="region")
    assert options == {"covariates": ["C(region)"]}


@pytest.mark.parametrize(
    ("data", "options", "code", "fields"),
    [
        (TRIAL, {"strata": "school"}, "strata-without-overlap", {"columns": ["school"]}),
        (TRIAL, {"strata": "regoin"}, "unknown-column", {"column": "regoin"}),
        (TRIAL, {"strata": "arm"}, "conflicting-roles", {"column": "arm"}),
        (TRIAL, {"strata": "y"}, "conflicting-roles", {"column": "y"}),
        (TRIAL, {"strata": "age"}, "too-many-strata", {}),
        (TRIAL, {"formula": "y ~ week | id"}, "no-groups", {}),
        (
            TRIAL.assign(region=TRIAL["region"].mask(TRIAL["id"] == 3)),
            {},
            "missing-design-value",
            {"column": "region", "count": 1},
        ),
        (
            TRIAL.assign(region=TRIAL["region"].mask(TRIAL.index == 4, "x")),
            {},
            "varies-within-subject",
            {"column": "region", "count": 1},
        ),
    ],
)
def test_invalid_input_raises(data, options, code, fields):
    with raises_code(code, **fields):
        fit_model(data, **options)


def test_visits_that_share_no_stratum_cannot_be_compared():
    observed = (TRIAL["week"] == 0) == (TRIAL["region"] == "north")
    result = fit_model(TRIAL[observed], within="week")
    find_diagnostic(result.notes, "stratum-without-values")
    with raises_code("strata-without-overlap"):
        result.win_probability("week")


def test_screen_has_the_stratified_tests():
    table = screen("~ arm * week | id", TRIAL, ["y"], strata="region", **QUICK)
    assert_allclose(table["p_value"], fit_model().pvalues)


class TestASecondFactor:
    @pytest.mark.parametrize("test", [rank_rm, mean_rm])
    def test_warning_when_size_weights_shift_the_estimate(self, test):
        with warns_code("unequal-level-sizes", factors=("site",)) as caught:
            test("y ~ arm * site * visit | id", SITES, **SITE_OPTIONS)
        formula, _, options = follow_remedy(caught[0].remedies[0], "", SITES)
        assert (formula, options) == ("y ~ arm * visit | id", {"strata": ["site"]})

    def test_unequal_sites_give_their_right_results(self):
        with warns_code("unequal-level-sizes"):
            equal = rank_rm("y ~ arm * site * visit | id", SITES, **SITE_OPTIONS)
        assert equal.win_probability("arm")["estimate"].round(2).item() == 0.21
        by_size = rank_rm("y ~ arm * visit | id", SITES, strata=["site"], **SITE_OPTIONS)
        row = by_size.win_probability("arm").iloc[0]
        assert row[["estimate", "std_error"]].round(3).tolist() == [0.397, 0.051]

    def test_warning_threshold_is_half_a_standard_error(self):
        data = generate_grouped_trial(lost=0, icc=0).query(
            "week == 8 and (region == 'north' or ward < 3)"
        )
        cells = data.groupby(["region", "arm"])["y"]
        effects = cells.mean().unstack().eval("drug - placebo")
        weights = np.array([18 * 18 / 37, 6 * 6 / 13])
        error = np.sqrt((cells.var() / cells.size()).sum()) / 2
        for move in (0.49, 0.51):
            offset = move * error / (weights[0] / weights.sum() - 0.5) - effects.diff(-1).iloc[0]
            moved = data.assign(
                y=data["y"] + offset * data.eval("region == 'north' and arm == 'drug'")
            )
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                result = mean_rm("y ~ arm * region | id", moved, **QUICK)
            assert len(caught) == ("unequal-level-sizes" in get_codes(result.notes)) == (move > 0.5)

    def test_balanced_factorial_does_not_warn(self):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            rank_rm("y ~ arm * region * week | id", TRIAL, **QUICK)


def test_search_for_a_tipping_point_stops_at_each_stratums_worst_value():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"id": range(80), "arm": ["drug", "placebo"] * 40, "y": rng.random(80)})
    data["region"] = np.repeat(["low", "high"], 40)
    data["y"] += 5 * (data["arm"] == "drug") + 100 * (data["region"] == "high")
    data.loc[[40, 42], "y"] = np.nan
    result = fit_model(data, formula="y ~ arm | id", reference="placebo", better="higher")
    text = " ".join(str(result.sensitivity(deltas=[0]).summary()).split())
    # The missing values are all in the high stratum, whose values lie 100 above the arm's lowest.
    assert re.search(r"as low as[^.]* stratum", text)
    find_diagnostic(result.sensitivity(deltas=[0]).notes, "bounded-delta", within_strata=True)


def test_auto_compares_visits_under_mcar_where_strata_are_too_sparse_for_mar():
    # Two strata of two subjects are in one arm, so only comparisons of visits include them.
    data = pd.DataFrame({"id": np.arange(24).repeat(3), "week": np.tile(range(3), 24)})
    data["arm"] = np.where(data["id"].between(10, 19), "drug", "placebo")
    data["region"] = data["id"].clip(19) // 2
    data["y"] = np.random.default_rng(0).normal(size=len(data))
    data.loc[[2, 5, 35], "y"] = np.nan
    options = {"baseline": 0, "strata": "region", "n_resamples": 0}
    auto, mar, mcar = (
        rank_rm("y ~ arm * week | id", data, assume=assume, **options)
        for assume in ("auto", "mar", "mcar")
    )
    assert auto.assume == "mar"
    with pytest.warns(InferenceWarning, match="assumes that values are missing completely"):
        table = auto.win_probability("week", "arm")
    pd.testing.assert_frame_equal(table, mcar.win_probability("week", "arm"))
    with raises_code("sparse-strata"):
        mar.win_probability("week", "arm")
