"""A covariance for each group, against plain EM on each group alone."""

import re
from functools import cache
from unittest import mock

import literal_events
import literal_trial as literal
import numpy as np
import pytest
from diagnostic_support import (
    find_diagnostic,
    raises_code,
)
from grouped_trials import DEATHS, generate_grouped_trial, with_deaths
from grouped_trials import FORMULA as BY_WEEK
from literal_studies import StratifiedTrial
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from support import FORMULA, build_long_table
from unequal_covariance_trials import MAR, generate_unequal_covariance_trial

from nparld_missing import (
    load_example,
    mean_rm,
    power,
    rank_rm,
    sample_size,
)

BY_GROUP = {**MAR, "covariance": "by-group"}
# The originals, which the tests patch with the two functions below.
WORKING_MODEL, MEMBERS_MODEL = literal.fit_working_model, literal_events.fit_members_model

pytestmark = pytest.mark.filterwarnings("ignore::nparld_missing.InferenceWarning")


def fit_model_by_group(z, x, group):
    sizes = np.bincount(group)
    means, variances = np.zeros((2, len(sizes), z.shape[1]))
    jackknife = np.zeros((len(group), *means.shape))
    for g, n in enumerate(sizes):
        rows = group == g
        predictors = x[rows][:, np.ptp(x[rows], axis=0) > 0]
        mu, spread, deleted = WORKING_MODEL(z[rows], predictors, np.zeros(n, dtype=int))
        means[g], variances[g], jackknife[rows, g] = mu[0], spread**2, deleted[:, 0]
    return means, np.sqrt(sizes @ variances / len(group)), jackknife


def fit_members_by_group(z, x, group, part, members):
    means = np.zeros((part.max() + 1, z.shape[1]))
    jackknife = np.zeros((len(group), *means.shape))
    for g in np.unique(group):
        rows = np.flatnonzero(group == g)
        parts, within = np.unique(part[rows], return_inverse=True)
        means[parts], jackknife[np.ix_(rows, parts)] = MEMBERS_MODEL(
            z[rows], x[rows], 0 * rows, within, members[rows]
        )
    return means, jackknife


def draw_values(sizes=(12, 14), scattered=False):
    """The baseline and two later visits, and the groups."""
    rng = np.random.default_rng(0)
    group = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    y = rng.normal(size=(len(group), 3)) + group[:, None] * rng.normal(size=(len(group), 1))
    missing_mask = rng.random((len(group), 2)) < 0.15
    y[:, 1:][missing_mask if scattered else np.logical_or.accumulate(missing_mask, axis=1)] = np.nan
    return y, group


@cache
def fit_with_reference(analysis, sizes=(12, 14), scattered=False):
    y, group = draw_values(sizes, scattered)
    ranks = analysis is rank_rm
    x = literal.convert_to_normal_scores(y[:, :1]) if ranks else y[:, :1]
    with mock.patch.object(literal, "fit_working_model", fit_model_by_group):
        trial = literal.Trial(y[:, 1:], x, group, "mar", ranks)
    return analysis(FORMULA, build_long_table(y, group), **BY_GROUP), trial


def assert_close(actual, expected):
    assert_allclose(actual, expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("case", [{}, {"scattered": True}, {"sizes": (11, 12, 13)}], ids=str)
class TestAgainstReferenceImplementation:
    def test_relative_effects_and_the_win_probability(self, case):
        fit, trial = fit_with_reference(rank_rm, **case)
        estimate, covariance = trial.estimate_effects(weighted=True, general=True)
        assert_close(fit.params, estimate)
        assert_close(fit.cov_params(), covariance)
        row = fit.win_probability("group", by="time", reference=0).loc[(2, "1 vs 0")]
        assert_close(row[["estimate", "std_error"]], trial.estimate_win([((1, 1), (0, 1))])[:2])

    def test_means(self, case):
        fit, trial = fit_with_reference(mean_rm, **case)
        estimate, covariance = trial.estimate_means()
        assert_close(fit.params, estimate)
        assert_close(fit.cov_params(), covariance)


def test_sensitivity_analysis_starts_from_each_groups_model(monkeypatch):
    fit, trial = fit_with_reference(rank_rm)
    grid = fit.sensitivity("group", reference=0, better="higher", deltas=[0, 0.5]).grid
    for (delta, other), row in grid.iterrows():
        moves = {(1, 1): -delta * trial.spread[1], (0, 1): -other * trial.spread[1]}
        monkeypatch.setattr(trial, "moves", moves)
        assert_close(row[["estimate", "std_error"]], trial.estimate_win([((1, 1), (0, 1))])[:2])


@pytest.mark.parametrize("analysis", [rank_rm, mean_rm])
def test_sensitivity_uses_group_models_for_subjects_without_values(analysis):
    data = build_long_table(*draw_values()).query("time > 0")
    options = {**BY_GROUP, "baseline": None}
    by_group, pooled = (
        analysis(FORMULA, data, **{**options, "covariance": covariance})
        .sensitivity("group", reference=0, deltas=[0])
        .scenarios.loc["mar", "estimate"]
        for covariance in ("by-group", "pooled")
    )
    assert data.groupby("subject")["score"].count().min() == 0
    assert abs(by_group - pooled) > 1e-4


@pytest.mark.parametrize("clusters", [False, True])
@pytest.mark.parametrize("deaths", [False, True])
def test_with_strata_events_and_clusters(deaths, clusters, monkeypatch):
    data = generate_grouped_trial(per_school=4, lost=0.15)
    options = {"strata": "region", "cluster": "school" if clusters else None}
    if deaths:
        data, options = with_deaths(data), {**options, **DEATHS}
    fit = rank_rm(BY_WEEK, data, **BY_GROUP, **options)
    row = fit.win_probability("arm", by="week", reference="placebo").iloc[-1]

    y, first = data["y"].to_numpy().reshape(-1, 3), data[data["week"] == 0]
    time = first["followup"].to_numpy() / 4 if deaths else np.full(len(y), 3.0)
    scored = np.where(time[:, None] <= [1, 2], time[:, None] - 1000, np.nan)
    arm, stratum = (
        1 * first[k].eq(v).to_numpy() for k, v in [("arm", "drug"), ("region", "south")]
    )
    cluster = first["school"].to_numpy() - 101 if clusters else None
    monkeypatch.setattr(literal_events, "fit_members_model", fit_members_by_group)
    x = literal.convert_to_normal_scores(y[:, :1])
    theta, psi = StratifiedTrial(
        y[:, 1:], x, arm, stratum, "mar", scored, time, cluster
    ).estimate_stratified(1)
    assert_close(row[["estimate", "std_error"]], [theta, np.linalg.norm(psi)])


def test_covariate_constant_in_one_group_predicts_only_in_the_other(monkeypatch):
    y, group = draw_values((16, 18))
    smokes = (np.arange(len(group)) % 3 == 0) & (group == 1)
    data = build_long_table(y, group).assign(smokes=smokes.repeat(3))
    monkeypatch.setattr(literal, "fit_working_model", fit_model_by_group)
    trial = literal.Trial(y[:, 1:], np.column_stack([y[:, 0], smokes]), group, "mar", ranks=False)
    without_covariate = literal.Trial(y[:, 1:], y[:, :1], group, "mar", ranks=False)
    assert abs(trial.mu - without_covariate.mu)[1].max() > 1e-3
    assert_close(
        mean_rm(FORMULA, data, **BY_GROUP, covariates="smokes").params, trial.estimate_means()[0]
    )


@pytest.mark.parametrize("analysis", [rank_rm, mean_rm])
def test_covariance_by_group_requires_mar(analysis):
    with raises_code("incompatible-options", options=("assume", "covariance")):
        analysis(FORMULA, load_example(), covariance="by-group", assume="mcar")
    with raises_code("incompatible-options", options=("period", "covariance")):
        analysis(FORMULA, load_example(), covariance="by-group", assume="mar", period="time")
    with raises_code("invalid-option", option="covariance"):
        analysis(FORMULA, load_example(), covariance="group", assume="mar")


def test_covariance_by_group_is_unused_with_one_group():
    data = build_long_table(*draw_values())
    fit, pooled = (rank_rm("score ~ time | subject", data, **each) for each in (BY_GROUP, MAR))
    assert_frame_equal(fit.effects, pooled.effects)
    find_diagnostic(fit.notes, "unused-option", option="covariance")


def test_error_identifies_group_too_small_for_own_covariance():
    with raises_code("too-few-subjects-for-covariance", group="group=1", count=8, min_count=9):
        rank_rm(FORMULA, build_long_table(*draw_values((20, 8))), **BY_GROUP)
    y, group = draw_values((20, 20))
    y[np.flatnonzero((group == 1) & ~np.isnan(y[:, 2]))[4:], 2] = np.nan
    with raises_code(
        "too-few-subjects-for-covariance", cell="group=1, time=2", count=4, min_count=5
    ):
        rank_rm(FORMULA, build_long_table(y, group), **BY_GROUP)


def test_summary_and_report_state_the_covariance(tmp_path):
    data = build_long_table(*draw_values())
    texts = {}
    for covariance in ("by-group", "pooled"):
        fit = rank_rm(FORMULA, data, **MAR, covariance=covariance)
        texts[covariance] = (
            str(fit.summary()),
            fit.report(tmp_path / f"{covariance}.md").read_text(),
        )
    pattern = r"own\s+covariance|covariance\s+for\s+each\s+group|by-group"
    for by_group, pooled in zip(texts["by-group"], texts["pooled"], strict=True):
        assert re.search(pattern, by_group)
        assert not re.search(pattern, pooled)


def test_plan_inherits_covariance_from_pilot():
    pilot = rank_rm(FORMULA, generate_unequal_covariance_trial(30), **BY_GROUP)
    quick = {"pilot": pilot, "n_simulations": 2, "rng": 0}
    # Groups of 8 are too small for it, and for nothing else.
    with raises_code("failed-simulations", cause="too-few-subjects-for-covariance"):
        power(8, **quick)
    for other in ({"covariance": "pooled"}, {"assume": "mcar"}):
        assert power(8, **quick, **other)["n_failed"].max() < 2
    plan = sample_size(win_probability=0.8, **quick)
    assert plan.n >= 12
    assert "covariance" in plan.paragraph
