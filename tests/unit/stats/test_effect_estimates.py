"""Scores, weights, estimands and comparisons, against scipy and their literal forms."""

import literal
import numpy as np
import pytest
from array_trials import assert_close, build_observations
from literal_trial import Trial, convert_to_normal_scores, score_wins
from literal_wins import WinTest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from nparld_missing.stats import estimands
from nparld_missing.stats.adjustment import encode_covariate
from nparld_missing.stats.effects import estimate_effects
from nparld_missing.stats.estimands import Mean, RelativeEffect, TwoConditionEffect
from nparld_missing.stats.observations import TrialData
from nparld_missing.stats.ranks import compute_midranks, compute_normal_scores
from nparld_missing.stats.scenarios import build_scenario_analysis
from nparld_missing.stats.segments import Segments
from nparld_missing.stats.shifts import find_shift_limits
from nparld_missing.stats.weights import compute_tilted_weights


def draw_values(sizes=(12, 14, 13)):
    """Return a covariate (n, 1), values (n, 3) with ties and NaN, and the groups."""
    rng = np.random.default_rng(5)
    group = np.repeat(np.arange(len(sizes)), sizes)
    y = rng.normal(size=(len(group), 4)) + rng.normal(size=(len(group), 1))
    values = (y[:, 1:] + 1.5 * group[:, None]).round(1)
    values[:, 1:][rng.random((len(group), 2)) < 0.2] = np.nan
    return y[:, :1], values, group


def test_scores_keep_infinite_and_missing_values_apart():
    values = np.array([[np.inf, 2, np.nan, np.inf, -np.inf, 2], [np.nan] * 5 + [1]])
    assert_allclose(compute_normal_scores(values), convert_to_normal_scores(values.T).T)
    assert_array_equal(compute_midranks(values[0]), stats.rankdata(values[0], nan_policy="omit"))
    assert np.isnan(compute_normal_scores(np.full((2, 1), np.nan))).all()


def test_tilt_attains_target_in_each_segment():
    scores = stats.norm.ppf(np.linspace(0.001, 0.999, 500))
    targets = 0.3, scores[-1] - np.ptp(scores) / 1000, scores[0] + np.ptp(scores) / 1000
    deviations = [*((scores - target) / np.ptp(scores) for target in targets), np.zeros(500)]
    segments = Segments(np.array([500, 0, 500, 500, 500]))
    weights = compute_tilted_weights(np.concatenate(deviations), segments).reshape(4, -1)
    assert_allclose(weights.sum(axis=1), 1)
    assert_allclose(weights[:3] @ scores, targets, atol=1e-11)
    slopes = np.diff(np.log(weights[0])) / np.diff(scores)
    assert_allclose(slopes, slopes[0])
    assert_allclose(weights[3], 1 / 500)


def test_covariate_encodings():
    values = np.array([2.0, 0, np.nan, 2, 1])
    expected = [[0, 0], [1, 0], [np.nan] * 2, [0, 0], [0, 1]]
    assert_array_equal(encode_covariate(values, "indicators"), expected)
    assert_allclose(
        encode_covariate(values, "normal-scores"), convert_to_normal_scores(values[:, None])
    )
    assert_allclose(encode_covariate(values, "linear")[:, 0], values / 2)
    assert encode_covariate(np.array([3.0, np.nan, 3]), "linear").shape == (3, 0)


@pytest.mark.parametrize("weighted", [False, True])
def test_unadjusted_relative_effects_match_literal_form(weighted):
    _, values, group = draw_values()
    effects = estimate_effects(
        TrialData([build_observations(values, group)]), RelativeEffect(weighted)
    )
    covariances = {False: effects.interval_covariance, True: effects.posthoc_covariance}
    for has_leverage_factor, covariance in covariances.items():
        expected, psi = literal.compute_influence(values, group, weighted, has_leverage_factor)
        assert_close(effects.values, expected)
        assert_allclose(
            covariance.matrix, literal.compute_influence_covariance(psi, group), atol=1e-14
        )
    if weighted:
        _, expected, _ = literal.compute_moments(literal.compute_scores(values), group)
        assert_allclose(effects.test_covariance.matrix, expected, atol=1e-14)


@pytest.mark.parametrize("memory_floats", [2**22, 100])
@pytest.mark.parametrize("assume", ["mcar", "mar"])
def test_adjusted_relative_effects_match_literal_form(assume, memory_floats, monkeypatch):
    monkeypatch.setattr(estimands, "MEMORY_FLOATS", memory_floats)
    x, values, group = draw_values()
    data = TrialData([build_observations(values, group)], [x])
    effects = estimate_effects(data, RelativeEffect(), "pooled" if assume == "mar" else None)
    expected, covariance = Trial(values, x, group, assume).estimate_effects(True, True)
    assert_close(effects.values, expected)
    assert_close(effects.interval_covariance.matrix, covariance)


@pytest.mark.parametrize("assume", ["mcar", "mar"])
def test_adjusted_means_match_literal_form(assume):
    x, values, group = draw_values()
    data = TrialData([build_observations(values, group)], [x])
    effects = estimate_effects(data, Mean(), "pooled" if assume == "mar" else None)
    expected, covariance = Trial(values, x, group, assume, ranks=False).estimate_means()
    assert_close(effects.values, expected)
    assert_close(effects.compute_standard_errors(np.eye(9)), np.sqrt(covariance.diagonal()))


def test_interval_of_unadjusted_mean_is_student_interval():
    _, values, group = draw_values()
    effects = estimate_effects(TrialData([build_observations(values, group)]), Mean())
    expected = stats.ttest_1samp(values[group == 0], 0, nan_policy="omit").confidence_interval()
    assert_close(effects.compute_intervals(np.eye(9)[:, :3], 0.05), expected)


def test_two_condition_effect_matches_literal_form():
    _, values, group = draw_values(sizes=(25,))
    by_outcome = np.stack([values[:, :2], values[:, 1:]], axis=2)
    outcomes = [build_observations(by_outcome[..., index], group) for index in (0, 1)]
    effects = estimate_effects(TrialData(outcomes), TwoConditionEffect())
    expected, centred, sets = literal.estimate_two_conditions(by_outcome)
    assert_close(effects.values, expected)
    assert_close(
        effects.test_covariance.matrix, literal.compute_two_condition_covariance(centred, sets)
    )


def test_mixed_level_is_weighted_sum_of_its_cells():
    x, values, group = draw_values()
    data = TrialData([build_observations(values, group)], [x])
    win = estimate_effects(data, RelativeEffect(), "pooled").compare([({5: 2, 8: 1}, 2)])
    pairs = [((1, 2), (0, 2)), ((1, 2), (0, 2)), ((2, 2), (0, 2))]
    expected = Trial(values, x, group, "mar").estimate_win(pairs)[:2]
    assert_close([win.win_probability.estimate, win.win_probability.std_error], expected)


def test_mixed_level_is_tested_as_one_distribution():
    x, values, group = draw_values()
    effects = estimate_effects(
        TrialData([build_observations(values, group)], [x]), RelativeEffect()
    )
    win, trial = (
        effects.compare([({5: 2, 8: 1}, 2)]).win_probability,
        Trial(values, x, group, "mcar"),
    )
    # A level maps its groups to their proportions, at the last visit.
    levels = {1: 2 / 3, 2: 1 / 3}, {0: 1}

    class MixedTrial:
        def find_observed(self, level):
            return np.isin(group, list(level)) & ~np.isnan(values[:, 2])

        def get_values(self, level):
            return values[self.find_observed(level), 2]

        def compute_weights(self, level):
            groups = group[self.find_observed(level)]
            return (np.array([level[g] / (groups == g).sum() for g in groups]),)

        def compute_influence(self, level, phi):
            groups = group[self.find_observed(level)]
            return sum(level[g] * trial.compute_influence((g, 2), phi[groups == g]) for g in level)

    expected = WinTest(MixedTrial(), [(*levels, 1)], trial.adjust_influence, group).compute_row()
    assert_close([win.estimate, win.std_error, *win.compute_interval(0.05), win.p_value], expected)


@pytest.mark.parametrize("steps_per_call", [1, 3])
def test_shift_limits_are_order_statistics_of_differences(steps_per_call):
    x, y = np.sort(np.random.default_rng(0).normal(size=(2, 10)))

    def compute_statistics(shifts):
        return [score_wins(x - shift, y).sum() - 50 for shift in shifts]

    differences = np.sort(np.subtract.outer(x, y), axis=None)
    expected = np.median(differences), differences[29], differences[70]
    assert_close(find_shift_limits([(x, y)], compute_statistics, 20.7, steps_per_call), expected)


def test_mean_scenario_shifts_difference_by_proportion_missing():
    x, values, group = draw_values(sizes=(12, 14))
    effects = estimate_effects(TrialData([build_observations(values, group)]), Mean(), "pooled")
    analysis = build_scenario_analysis(effects, np.array([[5], [2]]), 1, 0.05)
    means, _ = Trial(values, x[:, :0], group, "mar", ranks=False).estimate_means()
    reference, arm = (np.isnan(values[group == index, 2]).mean() for index in (0, 1))
    expected = means[5] - means[2] + 2 * np.array([0, reference, -arm, reference - arm])
    assert_close(analysis.evaluate_grid(np.array([0.0, 2.0]))[:, 0], expected)


def test_appended_subjects_have_no_values_and_own_clusters():
    x, values, group = draw_values(sizes=(3, 3))
    data = TrialData([build_observations(values, group)], [x], cluster=np.arange(6) // 2)
    extended = data.append_subjects(np.array([1, 0, 0]), np.array([2, -1, -1]))
    assert extended.group[6:].tolist() == [1, 0, 0]
    assert extended.cluster.tolist() == [0, 0, 1, 1, 2, 2, 2, 3, 4]
    assert not extended.observed[6:].any()
    assert np.isnan(extended.covariate_matrix[6:]).all()
