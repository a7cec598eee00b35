"""Baseline, covariates, dropout, win probabilities and sensitivity, against their literal form."""

from functools import cache

import literal_trial as literal
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import FORMULA, build_long_table

from nparld_missing import mean_rm, rank_rm

WIN_COLUMNS = ["estimate", "std_error", "conf_low", "conf_high", "p_value"]
CASES = {
    "monotone": {},
    "scattered": {"scattered": True},
    "ties": {"recode": np.round},
    "binary": {"recode": lambda y: 1.0 * (y > 0), "sizes": (14, 14)},
    "three groups": {"sizes": (8, 9, 8)},
    "two within factors": {"d": 4, "scattered": True},
    "more visits than subjects": {"sizes": (5, 5), "d": 12, "scattered": True, "rate": 0.1},
    "only a baseline": {"baseline_only": True},
}


def draw_values(
    sizes=(10, 12), d=3, rate=0.2, scattered=False, recode=None, baseline_only=False, seed=0
):
    """The baseline, the later values, and the groups."""
    rng = np.random.default_rng(seed)
    group = np.repeat(np.arange(len(sizes)), sizes)
    y = rng.normal(size=(len(group), d + 1)) + rng.normal(size=(len(group), 1))
    missing_mask = rng.random((len(group), d)) < rate * (
        1 if scattered else 0.3 + 1.4 * (y[:, :-1] > 0)
    )
    missing_mask = missing_mask if scattered else np.logical_or.accumulate(missing_mask, axis=1)
    missing_mask[:, 0] &= scattered
    missing_mask[3] |= baseline_only
    y = recode(y) if recode else y
    return y[:, 0], np.where(missing_mask, np.nan, y[:, 1:]), group


@cache
def fit_with_reference(case, assume, analysis=rank_rm, **options):
    """Our fit, and the literal trial."""
    baseline, values, group = draw_values(**CASES[case])
    ranks = analysis is rank_rm
    x = literal.convert_to_normal_scores(baseline[:, None]) if ranks else baseline[:, None]
    options |= {"assume": assume, "covariance": "pooled", "n_resamples": 0}
    if case == "two within factors":
        data = build_long_table(values, group).assign(before=np.repeat(baseline, 4))
        data = data.assign(side=data["time"] // 2, time=data["time"] % 2)
        formula = "score ~ group * side * time | subject"
        fit = analysis(formula, data, covariates="before", within=["side", "time"], **options)
    else:
        data = build_long_table(np.column_stack([baseline, values]), group).dropna()
        fit = analysis(FORMULA, data, baseline=0, **options)
    return fit, build_reference_trial(case, assume, ranks, tuple(x.ravel()))


@cache
def build_reference_trial(case, assume, ranks, x):
    _, values, group = draw_values(**CASES[case])
    return literal.Trial(values, np.array(x)[:, None], group, assume, ranks)


def assert_close(actual, expected):
    assert_allclose(actual, expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("assume", ["mcar", "mar"])
@pytest.mark.parametrize("case", CASES)
class TestEachDataPattern:
    def test_relative_effects(self, case, assume):
        for effect in ("weighted", "unweighted"):
            fit, trial = fit_with_reference(case, assume, effect=effect)
            estimate, covariance = trial.estimate_effects(effect == "weighted", general=True)
            assert_close(fit.params, estimate.clip(0, 1))
            assert_close(fit.cov_params(), covariance)

    def test_omnibus_tests(self, case, assume):
        for hypothesis in ("distribution", "effect"):
            fit, trial = fit_with_reference(case, assume, hypothesis=hypothesis)
            general = hypothesis == "effect"
            estimate, covariance = trial.estimate_effects(not general, general)
            for term, statistic in fit.anova_table["statistic"].items():
                t = fit.contrast_matrix(term).to_numpy()
                assert_close(statistic, estimate @ t @ estimate / np.trace(t @ covariance))

    def test_means(self, case, assume):
        fit, trial = fit_with_reference(case, assume, mean_rm)
        estimate, covariance = trial.estimate_means()
        assert_close(fit.params, estimate)
        assert_close(fit.cov_params(), covariance)

    def test_win_probabilities(self, case, assume):
        fit, trial = fit_with_reference(case, assume)
        groups, d = len(fit.design.levels["group"]), trial.values.shape[1]
        table = fit.win_probability("group", by=fit.design.within, reference=0)
        pairs = [((g, j), (0, j)) for j in range(d) for g in range(1, groups)]
        rows = np.array([trial.build_win_test([pair]).compute_row() for pair in pairs])
        assert_close(table[WIN_COLUMNS], rows)
        theta = rows[:, 0]
        assert_close(table[["win_odds", "net_benefit"]].T, [theta / (1 - theta), 2 * theta - 1])
        averaged = fit.win_probability("group", reference=0).iloc[0]
        expected = trial.build_win_test([((1, j), (0, j)) for j in range(d)]).compute_row()
        assert_close(averaged[WIN_COLUMNS], expected)


@pytest.mark.parametrize("case", ["monotone", "ties", "three groups"])
def test_shift_and_its_limits_invert_reference_test(case):
    fit, trial = fit_with_reference(case, "mar")
    row, pair = (
        fit.win_probability("group", by="time", reference=0).loc[(3, "1 vs 0")],
        [((1, 2), (0, 2))],
    )
    differences = np.unique(np.subtract.outer(trial.get_values((1, 2)), trial.get_values((0, 2))))
    # Each row is for the shifts between one difference and the next.
    theta, _, z = np.array([trial.estimate_win(pair, own + 1e-9) for own in differences]).T
    accepted = np.flatnonzero(abs(z) < 1.959964)
    expected = differences[[np.argmax(theta < 0.5), accepted[0], accepted[-1] + 1]]
    assert_close(row[["difference", "difference_low", "difference_high"]], expected)


def test_adjusted_p_values_are_those_of_the_largest_z():
    fit, trial = fit_with_reference("monotone", "mar")
    influence = []
    for j in range(3):
        table = literal.score_wins(trial.get_values((1, j)), trial.get_values((0, j)))
        first, second = (
            table @ trial.compute_weights((0, j))[0],
            trial.compute_weights((1, j))[0] @ table,
        )
        influence.append(
            trial.compute_influence((1, j), first) + trial.compute_influence((0, j), second)
        )
    covariance = trial.adjust_estimates(np.zeros(3), np.array(influence).T)[1]
    errors = np.sqrt(covariance.diagonal())
    normal = stats.multivariate_normal(cov=covariance / np.outer(errors, errors), seed=0)
    table = fit.win_probability("group", by="time")
    z = stats.norm.isf(table["p_value"] / 2)
    expected = [1 - normal.cdf([own] * 3, lower_limit=[-own] * 3) for own in z]
    assert_allclose(table["p_adjusted"], expected, rtol=0.02)


@pytest.mark.parametrize("better", ["higher", "lower"])
@pytest.mark.parametrize("case", ["monotone", "ties", "three groups"])
def test_rank_scenarios(case, better, monkeypatch):
    fit, trial = fit_with_reference(case, "mar")
    actual = fit.sensitivity("group", reference=0, level=1, better=better, deltas=[0, 0.7, 9])
    arm, control, sign = (1, 2), (0, 2), 1 if better == "higher" else -1

    def compute_expected(of, moves):
        monkeypatch.setattr(of, "moves", moves)
        return of.build_win_test([(arm, control)[::sign]]).compute_row()

    for (delta, other), row in actual.grid.iterrows():
        moves = {arm: -sign * delta * trial.spread[2], control: -sign * other * trial.spread[2]}
        assert_close(row[WIN_COLUMNS], compute_expected(trial, moves))
    rows = actual.scenarios[WIN_COLUMNS]
    worst = literal.Trial(np.nan_to_num(trial.values, nan=-sign * 99), trial.x, trial.group, "mcar")
    assert_close(rows.loc["worst-value"], compute_expected(worst, {}))


def test_mean_scenarios():
    fit, trial = fit_with_reference("monotone", "mar", mean_rm)
    grid = fit.sensitivity("group", reference=0, better="lower", deltas=[0, 1.5]).grid
    for deltas, row in grid.iterrows():
        estimate, psi = 0, 0
        for g, sign, delta in zip((1, 0), (1, -1), deltas, strict=True):
            member, is_missing = trial.group == g, np.isnan(trial.values[:, 2])
            proportion = is_missing[member].mean()
            estimate += sign * (trial.mu[g, 2] + proportion * delta)
            psi += sign * (
                trial.jackknife[:, g, 2] + delta * member * (is_missing - proportion) / member.sum()
            )
        (estimate,), ((variance,),) = trial.adjust_estimates(np.array([estimate]), psi[:, None])
        assert_close(row[["estimate", "std_error"]], [estimate, np.sqrt(variance)])


def test_categories_are_indicators_and_missing_covariates_are_mean_imputed():
    baseline, values, group = draw_values(sizes=(15, 15))
    site = np.tile([0, 0, 1, 2, 0], 6).astype(float)
    baseline[4] = site[7] = np.nan
    x = np.column_stack([literal.convert_to_normal_scores(baseline), site == 1, site == 2])
    x[7, 1:] = np.nan
    estimate, covariance = literal.Trial(values, x, group, "mcar").estimate_effects(True, True)
    data = build_long_table(np.column_stack([baseline, values]), group).assign(
        site=np.repeat(site, 4)
    )
    words = data["site"].map({0: "south", 1: "north", 2: "east"})
    for covariate, table in [("C(site)", data), ("site", data.assign(site=words))]:
        fit = rank_rm(
            FORMULA, table, baseline=0, covariates=covariate, assume="mcar", n_resamples=0
        )
        assert_close(fit.params, estimate)
        assert_close(fit.cov_params(), covariance)


def test_several_outcomes_share_one_working_model():
    first, second = draw_values(seed=1), draw_values(seed=2)
    values = [np.column_stack(own[:2]) for own in (first, second)]
    data = build_long_table(np.stack(values, axis=2), first[2])
    fit = mean_rm("y0 + y1 ~ group * time | subject", data, baseline=0, assume="mar", n_resamples=0)
    x = np.column_stack([first[0], second[0]])
    trial = literal.Trial(np.hstack([first[1], second[1]]), x, first[2], "mar", ranks=False)
    expected = trial.estimate_means()[0].reshape(2, 2, 3).transpose(1, 0, 2)
    assert_close(fit.params, expected.ravel())


def test_order_of_the_factors_does_not_matter():
    baseline, values, group = draw_values()
    data = build_long_table(np.column_stack([baseline, values]), group)
    reordered = rank_rm(
        "score ~ time * group | subject", data, baseline=0, assume="mar", n_resamples=0
    )
    fit = fit_with_reference("monotone", "mar")[0]
    pd.testing.assert_frame_equal(reordered.effects.swaplevel().sort_index(), fit.effects)
    pd.testing.assert_frame_equal(
        *(own.win_probability("group", "time") for own in (reordered, fit))
    )
