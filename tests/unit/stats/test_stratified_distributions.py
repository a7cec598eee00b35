"""Comparisons within strata, against their literal form, a jackknife and plain indicators."""

import copy
from functools import cache

import numpy as np
import pytest
from array_trials import ArrayTrial, assert_close, compare_last_visit
from literal_studies import StratifiedTrial
from literal_trial import compute_jump, convert_to_normal_scores, score_wins

from nparld_missing.stats import comparisons
from nparld_missing.stats.adjustment import CovariateAdjustment, adjust_for_covariates
from nparld_missing.stats.checks import compute_sparse_strata_proportion, count_units_by_stratum
from nparld_missing.stats.distributions import compute_stratum_weights
from nparld_missing.stats.estimate import Estimate
from nparld_missing.stats.observations import NO_EVENT
from nparld_missing.stats.sampling_units import build_sampling_units
from nparld_missing.stats.scenarios import ARM, build_scenario_analysis

VISITS = np.array([1.0, 2.0])


def draw_trial(has_deaths, sizes=(10, 13, 12, 11), is_coarse=True):
    """Return a trial and its strata. `sizes` runs through the arms within the strata."""
    rng = np.random.default_rng(1)
    stratum, arm = np.divmod(rng.permutation(np.repeat(np.arange(len(sizes)), sizes)), 2)
    n = len(arm)
    y = rng.normal(size=(n, 3)) + rng.normal(size=(n, 1)) + stratum[:, None]
    event, contact = rng.exponential(10, n), rng.exponential(20, n)
    if is_coarse:
        y, event, contact = y.round(), np.ceil(2 * event) / 2, np.floor(2 * contact) / 2
    time = np.minimum(event, contact) if has_deaths else np.full(n, 3.0)
    event_type = np.where((event <= contact) & has_deaths, rng.integers(2, size=n), NO_EVENT)
    missing = np.logical_or.accumulate(rng.random((n, 2)) < 0.1, axis=1)
    values = np.where(missing | (time[:, None] <= VISITS), np.nan, y[:, 1:])
    return ArrayTrial(convert_to_normal_scores(y[:, :1]), values, arm, time, event_type), stratum


def build_literal(trial, stratum, assume, cluster=None):
    x, values, arm, time, _ = trial
    return StratifiedTrial(values, x, arm, stratum, assume, trial.score_events(), time, cluster)


@cache
def get_literal(has_deaths, assume):
    return build_literal(*draw_trial(has_deaths), assume)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("assume", ["mcar", "mar"])
@pytest.mark.parametrize("has_deaths", [False, True])
class TestLiteralForm:
    @pytest.fixture
    def comparison(self, has_deaths, assume, sign):
        trial, stratum = draw_trial(has_deaths)
        return compare_last_visit(trial.estimate_effects(assume, sign, stratum=stratum), sign)

    def test_win_test(self, comparison, has_deaths, assume):
        expected = get_literal(has_deaths, assume).build_stratified_test(1).compute_row()
        win = comparison.win_probability
        assert_close([*win.compute_interval(0.05), win.p_value], expected[2:])

    @pytest.mark.parametrize("shift", [0, 1])
    def test_shifted_win_probability(self, comparison, has_deaths, assume, sign, shift):
        theta, psi = get_literal(has_deaths, assume).estimate_stratified(
            1, lambda x, y: score_wins(np.where(x > -500, x - shift, x), y)
        )
        win = comparison.test_shifts(np.array([sign * shift]))[0]
        assert_close(0.5 + sign * (win.estimate - 0.5), theta)
        assert_close(sign * win.influence, psi)

    def test_win_loss_proportions_and_decomposition(self, comparison, has_deaths, assume):
        literal = get_literal(has_deaths, assume)
        wins, of_wins = literal.estimate_stratified(1, np.greater.outer)
        losses, of_losses = literal.estimate_stratified(1, np.less.outer)
        log_std_error = np.linalg.norm(of_wins / wins - of_losses / losses)
        ratios = wins / losses * np.exp(np.array([0, -1.959964, 1.959964]) * log_std_error)
        expected = [wins, losses, 1 - wins - losses, *ratios]
        assert_close(comparison.estimate_proportions(0.05), expected)

        def compute_proportion(side, event_type):
            def score_pairs(x, y):
                loser_type = np.digitize(np.minimum.outer(x, y), [-900, -500])
                return side.outer(x, y) & (loser_type == event_type)

            return literal.estimate_stratified(1, score_pairs)[0]

        sides = np.greater, np.less
        expected = [[compute_proportion(side, index) for index in range(3)] for side in sides]
        assert_close(comparison.decompose_by_event_type(2), expected)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("has_deaths", [False, True])
def test_scenarios_move_each_stratum_within_its_values(has_deaths, sign):
    trial, stratum = draw_trial(has_deaths)
    effects = trial.estimate_effects("mar", sign, stratum=stratum)
    analysis = build_scenario_analysis(effects, np.array([[3], [1]]), sign, 0.05)
    literal = copy.copy(get_literal(has_deaths, "mar"))
    deviation = effects.imputation_model.standard_deviations[0, 1]
    literal.moves = {(part, 1): -deviation * (0.7 if part % 2 else 9) for part in range(4)}
    theta, psi = literal.estimate_stratified(1)
    assert_close(analysis.evaluate_grid(np.array([0.7, 9]))[1, :2], [theta, np.linalg.norm(psi)])

    schedule, covariates = np.arange(2)[None], np.column_stack([trial.covariates, stratum])
    jump = compute_jump(convert_to_normal_scores(trial.values), covariates, trial.group)
    literal.moves = {(part, 1): jump for part in (1, 3)}
    theta, psi = literal.estimate_stratified(1)
    actual = analysis.evaluate_scenario("jump-to-reference", schedule)
    assert_close(actual[:2], [theta, np.linalg.norm(psi)])

    completed = np.where(literal.members, np.nan_to_num(trial.values, nan=-99), np.nan)
    theta, psi = build_literal(
        trial._replace(values=completed), stratum, "mcar"
    ).estimate_stratified(1)
    assert_close(
        analysis.evaluate_scenario("worst-value", schedule)[:2], [theta, np.linalg.norm(psi)]
    )

    deltas = analysis.compute_max_delta(ARM) * np.array([0, 0.95, 1, 2])
    _, below_limit, at_limit, above_limit = analysis.evaluate_grid(deltas)[::4, 0]
    assert at_limit == pytest.approx(above_limit, abs=1e-12) != below_limit


@pytest.mark.parametrize("has_deaths", [False, True])
def test_clusters_within_strata_match_literal_form(has_deaths):
    trial, stratum = draw_trial(has_deaths)
    values = np.where(np.isnan(trial.score_events()), np.nan_to_num(trial.values), np.nan)
    trial, cluster = trial._replace(values=values), 4 * stratum + np.arange(len(stratum)) % 4
    theta, psi = build_literal(trial, stratum, "mcar", cluster).estimate_stratified(1)
    effects = trial.estimate_effects(stratum=stratum, cluster=cluster)
    win = compare_last_visit(effects).win_probability
    assert_close([win.estimate, *win.influence], [theta, *psi])
    expected = [len(set(cluster[(trial.group == 1) & (stratum == index)])) for index in (0, 1)]
    assert count_units_by_stratum(effects)[3].tolist() == expected


@pytest.mark.parametrize("assume", ["mcar", "mar"])
@pytest.mark.parametrize("has_deaths", [False, True])
@pytest.mark.parametrize("arm_count", [2, 3])
def test_single_stratum_equals_no_strata(arm_count, has_deaths, assume):
    trial, stratum = draw_trial(has_deaths)
    trial = trial._replace(group=np.arange(len(stratum)) % arm_count)
    trial.covariates[:3] = np.nan
    actual, expected = (
        compare_last_visit(trial.estimate_effects(assume, stratum=codes))
        for codes in (0 * stratum, None)
    )
    assert_close(actual.win_probability.estimate, expected.win_probability.estimate)
    assert_close(actual.win_probability.influence, expected.win_probability.influence)
    assert_close(actual.estimate_shift(0.05), expected.estimate_shift(0.05))


@pytest.mark.parametrize(("has_deaths", "tolerance"), [(False, 1e-9), (True, 0.03)])
def test_influence_matches_jackknife_with_fixed_stratum_weights(has_deaths, tolerance, monkeypatch):
    """With censoring, the jackknife and the derivative agree only in large samples."""
    trial, stratum = draw_trial(has_deaths, sizes=(30, 40, 35, 25), is_coarse=False)
    trial, part, n = trial.drop_covariates(), trial.group + 2 * stratum, len(stratum)

    def compare_subset(subjects):
        effects = trial.select_subjects(subjects).estimate_effects(stratum=stratum[subjects])
        return compare_last_visit(effects)

    comparison = compare_subset(slice(None))
    influence = comparison.win_probability.influence
    weights = compute_stratum_weights(*comparison.pairs[0])
    monkeypatch.setattr(comparisons, "compute_stratum_weights", lambda *_: weights)
    deleted = np.array(
        [compare_subset(np.arange(n) != k).win_probability.estimate for k in range(n)]
    )
    sizes = np.bincount(part)[part]
    jackknife = np.sqrt(1 - 1 / sizes) * (np.bincount(part, deleted)[part] / sizes - deleted)
    assert np.linalg.norm(influence - jackknife) < tolerance * np.linalg.norm(jackknife)


def test_shift_is_weighted_median_of_differences_within_strata():
    trial, stratum = draw_trial(False, is_coarse=False)
    last, differences, weights = trial.values[:, 1], [], []
    for index in (0, 1):
        x, y = (last[(stratum == index) & (trial.group == a) & ~np.isnan(last)] for a in (1, 0))
        differences += list(np.subtract.outer(x, y).ravel())
        weights += [1 / (len(x) + len(y) + 1)] * (len(x) * len(y))
    order = np.argsort(differences)
    median_index = np.searchsorted(np.cumsum(np.take(weights, order)), sum(weights) / 2)
    comparison = compare_last_visit(trial.drop_covariates().estimate_effects(stratum=stratum))
    assert_close(comparison.estimate_shift(0.05)[0], differences[order[median_index]])


def test_stratum_with_two_values_is_sparse_and_not_tilted():
    trial, stratum = draw_trial(False, is_coarse=False)
    has_value = (trial.group == 1) & (stratum == 0) & ~np.isnan(trial.values[:, 1])
    trial.values[np.flatnonzero(has_value)[2:], 1] = np.nan
    effects = trial.estimate_effects("mar", stratum=stratum)
    assert_close(effects.stratified_distributions[3].weights[:2], [0.5, 0.5])
    sparse, other = 10 * 13 / 24, 12 * 11 / 24
    assert_close(compute_sparse_strata_proportion(effects, 3, 1), sparse / (sparse + other))


@pytest.mark.parametrize("is_clustered", [False, True])
@pytest.mark.parametrize("covariate_count", [0, 2])
@pytest.mark.parametrize("arm_count", [2, 3])
def test_stratum_adjustment_equals_indicator_covariates(arm_count, covariate_count, is_clustered):
    rng = np.random.default_rng(2)
    group, stratum = rng.integers(arm_count, size=90), rng.integers(5, size=90)
    # The last stratum lacks an arm.
    group[(stratum == 4) & (group == 0)] = 1
    x, psi = rng.normal(size=(90, covariate_count)), rng.normal(size=(90, 3))
    x[:4] = np.nan
    units = build_sampling_units(group, np.arange(90) % 15 if is_clustered else None)

    def adjust_estimate(adjustment):
        estimate = adjust_for_covariates(Estimate(np.zeros(3), psi), adjustment)
        return np.vstack([estimate.values, adjustment.units.scale_influence(estimate.influence)])

    expected = adjust_estimate(CovariateAdjustment(np.hstack([x, np.eye(5)[stratum, 1:]]), units))
    assert_close(adjust_estimate(CovariateAdjustment(x, units, stratum=stratum)), expected)
