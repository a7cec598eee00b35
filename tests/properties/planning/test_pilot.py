"""Trials simulated from a pilot are like the pilot."""

import re

import numpy as np
import pandas as pd
import pytest
from diagnostic_support import (
    find_diagnostic,
    raises_code,
)
from numpy.testing import assert_allclose
from scipy import stats

from nparld_missing import (
    load_example,
    mean_rm,
    power,
    rank_mv,
    rank_rm,
    sample_size,
    simulate_trial,
)

FORMULA = "pain ~ arm * week | id"
NAMES = {"score": "pain", "group": "arm", "time": "week", "subject": "id"}
QUICK = {"n_simulations": 3, "n_resamples": 0, "rng": 0}
N = 20_000


def simulate_pilot(n, **options):
    trial = simulate_trial(n, 3, rng=1, **options).rename(columns=NAMES)
    arm = pd.Categorical.from_codes(trial["arm"] - 1, ["placebo", "drug"])
    return trial.assign(arm=arm, week=4 * (trial["week"] - 1))


def fit_pilot(data, analysis=rank_rm, formula=FORMULA, **options):
    return analysis(formula, data, n_resamples=0, **options)


def to_wide_array(trial):
    return trial["pain"].to_numpy().reshape(2, -1, 3)


def compute_win_probability(first, second):
    return stats.mannwhitneyu(second, first).statistic / (len(first) * len(second))


@pytest.fixture(scope="module")
def small_pilot():
    data = simulate_pilot(40, win_probability=0.7, lost=0.3, distribution="lognormal")
    return data.assign(pain=data["pain"].round())


def test_the_values_and_the_names_are_the_pilots(small_pilot):
    trial = simulate_trial(N, pilot=fit_pilot(small_pilot), win_probability=0.5, lost=0, rng=0)
    assert trial.columns.tolist() == ["id", "arm", "week", "pain"]
    assert trial["arm"].unique().tolist() == ["placebo", "drug"]
    for week, real in small_pilot.query("arm == 'placebo'").groupby("week")["pain"]:
        actual = trial.loc[trial["week"] == week, "pain"].value_counts(normalize=True)
        expected = real.value_counts(normalize=True)
        assert actual.to_dict() == pytest.approx(expected.to_dict(), abs=0.01)


def test_missingness_matches_each_arm_including_empty_subjects(small_pilot):
    data = small_pilot.assign(pain=small_pilot["pain"].mask(small_pilot["id"] <= 4))
    trial = simulate_trial(N, pilot=fit_pilot(data), rng=0)
    assert_allclose(
        np.isnan(to_wide_array(trial)).mean(axis=1),
        np.isnan(to_wide_array(data)).mean(axis=1),
        atol=0.012,
    )


@pytest.mark.parametrize("binary", [False, True])
def test_correlation_is_recovered_with_dropout_and_ties(binary):
    options = {"win_probability": 0.7, "rho": 0.7}
    dropout = {"lost": 0.2} if binary else {"lost": 0.4, "mechanism": "outcome-dropout"}
    data, complete = simulate_pilot(3000, **options, **dropout), simulate_pilot(N, **options)
    if binary:
        data, complete = (t.assign(pain=np.sign(t["pain"] - 0.3)) for t in (data, complete))
    trial = simulate_trial(N, pilot=fit_pilot(data), lost=0, rng=0)
    actual, truth = (stats.spearmanr(to_wide_array(t)[0]).statistic for t in (trial, complete))
    assert_allclose(actual, truth, atol=0.04)


def test_the_win_probability_is_exact_with_the_pilots_ties(small_pilot):
    trial = simulate_trial(N, pilot=fit_pilot(small_pilot), win_probability=0.36, lost=0, rng=0)
    assert_allclose(compute_win_probability(*to_wide_array(trial)), [0.5, 0.43, 0.36], atol=0.01)


@pytest.mark.parametrize("analysis", [rank_rm, mean_rm])
def test_the_pilots_own_effect_is_its_adjusted_estimate(small_pilot, analysis):
    options = {"baseline": 0, "assume": "mar"}
    own = fit_pilot(small_pilot, **options).win_probability("arm", by="week")["estimate"]
    trial = simulate_trial(N, pilot=fit_pilot(small_pilot, analysis, **options), lost=0, rng=0)
    assert_allclose(compute_win_probability(*to_wide_array(trial)), [0.5, *own], atol=0.01)


def test_plan_inherits_pilot_options_and_notes_estimated_effect(small_pilot):
    data = small_pilot.assign(age=small_pilot["id"] % 7)
    fit = fit_pilot(data, baseline=0, covariates="age", assume="mar")
    table = power(30, pilot=fit, **QUICK)
    assert table.index.tolist() == ["arm", "week", "arm:week", "win_probability"]
    own = fit.win_probability("arm", by="week")["estimate"].iloc[-1]
    assert table["win_probability"].iloc[0] == pytest.approx(own, abs=1e-4)
    assert table["lost"].iloc[0] == pytest.approx(
        np.isnan(to_wide_array(data)[..., -1]).mean(), abs=1e-3
    )
    analysis = table.attrs["assumptions"]["Analysis"]
    assert analysis in table.attrs["paragraph"]
    assert re.search(r"baseline.*\bage\b.*missing at random", analysis)
    find_diagnostic(table.attrs["notes"], "pilot-effect-estimate", count=80)
    plain = {"baseline": None, "covariates": None, "win_probability": 0.6, "term": "group:time"}
    table = power(30, pilot=fit, **plain, **QUICK)
    assert table.index.tolist() == ["arm:week"] and not table.attrs["notes"]
    assert not re.search(r"baseline|\bage\b", table.attrs["assumptions"]["Analysis"])


def test_covariates_keep_correlation_with_outcome():
    data = simulate_pilot(1000, win_probability=0.5)
    rng = np.random.default_rng(2)
    age, site = rng.normal(size=2000).repeat(3), rng.integers(3, size=2000).repeat(3)
    data = data.assign(age=age, site=np.array(list("abc"))[site])
    data["pain"] += age + np.array([0, 1, -1])[site]
    trial = simulate_trial(N, pilot=fit_pilot(data, covariates=["age", "site"]), rng=0)
    assert trial["pain"].corr(trial["age"]) == pytest.approx(1 / np.sqrt(2 + 2 / 3), abs=0.04)
    means = trial.groupby("site", observed=True)["pain"].mean()
    assert_allclose(means[list("abc")], [0, 1, -1], atol=0.2)


def test_one_cohort_can_be_the_pilot_of_two_arms(small_pilot):
    fit = fit_pilot(small_pilot.query("arm == 'placebo'"), formula="pain ~ week | id")
    actual = sample_size(pilot=fit, win_probability=0.85, n_simulations=20, rng=0)
    assert actual.sizes == (actual.n, actual.n) and actual.win_probability == 0.85
    assert power(10, pilot=fit, **QUICK).index.tolist() == ["week"]


def test_a_baseline_and_one_visit_keep_their_labels(small_pilot):
    data = small_pilot.query("week != 4").replace({"week": {0: "before", 8: "after"}})
    fit = fit_pilot(data, baseline="before")
    assert simulate_trial(2, pilot=fit, rng=0)["week"].tolist() == ["before", "after"] * 4
    assert power(20, pilot=fit, **QUICK).index.tolist() == ["arm", "win_probability"]


@pytest.mark.parametrize(
    ("options", "code", "fields"),
    [
        ({"rho": 0.2, "times": 5}, "incompatible-options", {"options": ("pilot", "times", "rho")}),
        ({"mechanism": "dropout"}, "missing-option", {"option": "lost"}),
        ({"n": (5, 5, 5)}, "group-count-mismatch", {"option": "pilot", "group_count": 3}),
        ({"pilot": load_example()}, "invalid-option", {"option": "pilot"}),
    ],
)
def test_invalid_pilot_options_raise(small_pilot, options, code, fields):
    with raises_code(code, **fields):
        simulate_trial(**{"n": 10, "pilot": fit_pilot(small_pilot), **options})


def test_unsupported_pilot_design_raises(small_pilot):
    shapes = small_pilot.replace({"week": {0: "square", 4: "circle", 8: "star"}})
    for fit, (code, fields) in {
        fit_pilot(load_example(), rank_mv, "score + sleep ~ group * time | subject"): (
            "unsupported-pilot",
            {"feature": "outcomes", "count": 2},
        ),
        fit_pilot(small_pilot.eval("sex = id % 2"), formula="pain ~ arm * sex * week | id"): (
            "unsupported-pilot",
            {"feature": "between-subject-factors", "count": 2},
        ),
        fit_pilot(shapes): ("level-order-required", {"factor": "week"}),
        fit_pilot(small_pilot, baseline=4): (
            "unsupported-pilot",
            {"feature": "pre-baseline-visits"},
        ),
    }.items():
        with raises_code(code, **fields):
            simulate_trial(10, pilot=fit)


def test_a_plan_reads_the_control_the_direction_and_the_visit_of_its_pilot():
    data = simulate_pilot([60, 40], shift=[[0, 0, 0], [0, 1, 3]])
    placebo, drug = (data.query("week == 4 and arm == @arm")["pain"] for arm in ("placebo", "drug"))
    placebo_is_lower = stats.mannwhitneyu(drug, placebo).statistic / (60 * 40)
    comparison = {"reference": "drug", "better": "lower", "at": 4}
    inherited = power(10, pilot=fit_pilot(data, **comparison), **QUICK)
    given = power(10, pilot=fit_pilot(data), **comparison, **QUICK)
    for table in (inherited, given):
        assert table["win_probability"].iloc[0] == pytest.approx(placebo_is_lower, abs=1e-3)
        assumed = table.attrs["assumptions"]
        assert re.findall(r"\d+", assumed["Visits"]) == ["2", "0", "4"]
        assert "drug" in assumed["Outcome"] and "placebo" not in assumed["Outcome"]
        assert re.search("placebo.*lower.*drug", assumed["Effect"])


def test_a_win_probability_is_that_of_the_better_value():
    fit = fit_pilot(simulate_pilot([30, 30]), reference="placebo", better="lower")
    placebo, drug = to_wide_array(simulate_trial(N, pilot=fit, win_probability=0.7, rng=0))[..., -1]
    assert stats.mannwhitneyu(placebo, drug).statistic / N**2 == pytest.approx(0.7, abs=0.01)
    with raises_code("not-simulated", option="at"):
        power(10, win_probability=0.7, at=2, **QUICK)
