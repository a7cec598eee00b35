"""Distributions with events, against their literal form and a literal jackknife."""

from functools import cache

import numpy as np
import pytest
from array_trials import ArrayTrial, assert_close, compare_last_visit
from literal_events import EventTrial
from literal_trial import compute_jump, convert_to_normal_scores
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.duration.survfunc import CumIncidenceRight

from nparld_missing.stats.observations import NO_EVENT
from nparld_missing.stats.scenarios import build_scenario_analysis
from nparld_missing.stats.wins import WinLossProportions

VISITS = np.array([1.0, 2.0, 3.0])
LAST_PAIR = ARM_CELL, REFERENCE_CELL = (1, 2), (0, 2)
CASES = {
    "exact times": {},
    "tied times and values": {"is_coarse": True},
    "intermittent missingness": {"is_intermittent": True},
}


def draw_trial(n=14, is_coarse=False, is_intermittent=False):
    rng = np.random.default_rng(0)
    group = np.repeat([0, 1], [n, n + 2])
    y = rng.normal(size=(len(group), 4)) + rng.normal(size=(len(group), 1))
    event, contact = rng.exponential(8 * np.exp(y[:, 0] / 2)), rng.exponential(12, len(group))
    if is_coarse:
        y, event, contact = y.round(), np.ceil(event), np.floor(contact)
    time = np.minimum(event, contact)
    event_type = np.where(event <= contact, rng.integers(2, size=len(group)), NO_EVENT)
    missing = rng.random((len(group), 3)) < 0.1
    if not is_intermittent:
        missing = np.logical_or.accumulate(missing, axis=1)
    values = np.where(missing | (time[:, None] <= VISITS), np.nan, y[:, 1:])
    return ArrayTrial(convert_to_normal_scores(y[:, :1]), values, group, time, event_type)


def build_literal(trial, assume):
    scores = trial.score_events()
    return EventTrial(trial.values, trial.covariates, trial.group, assume, scores, trial.time)


@cache
def get_literal(case, assume):
    return build_literal(draw_trial(**CASES[case]), assume)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("assume", ["mcar", "mar"])
@pytest.mark.parametrize("case", CASES)
class TestLiteralForm:
    @pytest.fixture
    def comparison(self, case, assume, sign):
        return compare_last_visit(draw_trial(**CASES[case]).estimate_effects(assume, sign), sign)

    @pytest.mark.parametrize("hypothesis", ["distribution", "effect"])
    def test_relative_effects(self, case, assume, sign, hypothesis):
        effects = draw_trial(**CASES[case]).estimate_effects(assume, sign, hypothesis)
        estimate, covariance = get_literal(case, assume).estimate_effects(
            True, hypothesis == "effect"
        )
        assert_close(0.5 + sign * (effects.test_covariance.values - 0.5), estimate)
        assert_close(effects.test_covariance.matrix, covariance)

    def test_win_test_and_margin(self, comparison, case, assume):
        expected, win = (
            get_literal(case, assume).build_win_test([LAST_PAIR]),
            comparison.win_probability,
        )
        assert_close([*win.compute_interval(0.05), win.p_value], expected.compute_row()[2:])
        p_margin = 2 * stats.norm.sf(expected.compute_statistic(0.2))
        assert_close(win.compute_noninferiority_pvalue(0.2), min(p_margin, 1))

    @pytest.mark.parametrize("shift", [0, 1])
    def test_shifted_win_probability_keeps_events_fixed(
        self, comparison, case, assume, sign, shift
    ):
        literal = get_literal(case, assume)
        first, second = literal.get_values(ARM_CELL), literal.get_values(REFERENCE_CELL)
        first = np.where(first > -500, first - shift, first)[:, None]
        table = (first > second) + (first == second) / 2
        (theta,), ((variance,),) = literal.estimate_proportions(LAST_PAIR, [table])
        win = comparison.test_shifts(np.array([sign * shift]))[0]
        assert_close([0.5 + sign * (win.estimate - 0.5), win.variance], [theta, variance])

    def test_win_loss_proportions_and_decomposition(self, comparison, case, assume):
        literal = get_literal(case, assume)
        first, second = literal.get_values(ARM_CELL)[:, None], literal.get_values(REFERENCE_CELL)
        is_won, is_lost = first > second, first < second
        (wins, losses), covariance = literal.estimate_proportions(LAST_PAIR, [is_won, is_lost])
        gradient = np.array([1 / wins, -1 / losses])
        log_std_error = np.sqrt(gradient @ covariance @ gradient)
        ratios = wins / losses * np.exp(np.array([0, -1.959964, 1.959964]) * log_std_error)
        expected = [wins, losses, 1 - wins - losses, *ratios]
        assert_close(comparison.estimate_proportions(0.05), expected)

        loser_type = np.digitize(np.minimum(first, second), [-900, -500])
        tables = [side & (loser_type == index) for side in (is_won, is_lost) for index in range(3)]
        expected, _ = literal.estimate_proportions(LAST_PAIR, tables)
        assert_close(comparison.decompose_by_event_type(2).ravel(), expected)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("case", CASES)
def test_scenarios_move_only_event_free_subjects(case, sign, monkeypatch):
    literal, trial = get_literal(case, "mar"), draw_trial(**CASES[case])
    effects = trial.estimate_effects("mar", sign)
    analysis = build_scenario_analysis(effects, np.array([[5], [2]]), sign, 0.05)
    names, schedule = ("jump-to-reference", "worst-value"), np.arange(3)[None]
    scenarios = {name: analysis.evaluate_scenario(name, schedule) for name in names}

    def compute_expected(literal, moves):
        monkeypatch.setattr(literal, "moves", moves)
        return literal.estimate_win([LAST_PAIR])[:2]

    moves = {ARM_CELL: -0.7 * literal.spread[2], REFERENCE_CELL: -9 * literal.spread[2]}
    grid = analysis.evaluate_grid(np.array([0.7, 9]))
    assert_close(grid[1, :2], compute_expected(literal, moves))

    jump = compute_jump(literal.z, literal.x, literal.group)
    assert_close(scenarios["jump-to-reference"][:2], compute_expected(literal, {ARM_CELL: jump}))

    completed = np.where(literal.members, np.nan_to_num(literal.values, nan=-99), np.nan)
    worst = build_literal(trial._replace(values=completed), "mcar")
    assert_close(scenarios["worst-value"][:2], compute_expected(worst, {}))


def test_event_proportions_are_cumulative_incidences():
    trial = draw_trial(n=40, is_coarse=True)
    curves = CumIncidenceRight(trial.time[trial.group == 1], trial.event_type[trial.group == 1] + 1)
    expected = [curve[curves.times <= 3][-1] for curve in curves.cinc]
    cell = trial.estimate_effects().distributions[5]
    assert_close(cell.compute_event_proportions(2), expected)
    assert_close(cell.measured_weights.sum(), 1 - sum(expected))


@pytest.mark.parametrize(("assume", "tolerance"), [("mcar", 0.03), ("mar", 0.1)])
def test_influence_matches_jackknife_of_whole_estimate(assume, tolerance):
    """Under "mar" the influence holds the normal scores fixed, and this jackknife does not."""
    trial = draw_trial(n=50).drop_covariates()

    def estimate_win(subjects):
        effects = trial.select_subjects(subjects).estimate_effects(assume)
        return compare_last_visit(effects).win_probability

    deleted = np.array([estimate_win(np.arange(102) != k).estimate for k in range(102)])
    sizes = np.bincount(trial.group)[trial.group]
    means = np.bincount(trial.group, deleted)[trial.group] / sizes
    jackknife = np.sqrt(1 - 1 / sizes) * (means - deleted)
    influence = estimate_win(slice(None)).influence
    assert np.linalg.norm(influence - jackknife) < tolerance * np.linalg.norm(jackknife)
    assert_allclose(np.linalg.norm(influence), np.linalg.norm(jackknife), rtol=0.02)


@pytest.mark.parametrize("assume", ["mcar", "mar"])
@pytest.mark.parametrize("arms", [[1], [0, 1]])
def test_cell_without_survivors_consists_of_events(arms, assume):
    trial = draw_trial().drop_covariates()
    dies = np.isin(trial.group, arms) & ((trial.event_type == NO_EVENT) | (trial.time > 3))
    trial.time[dies], trial.event_type[dies] = np.linspace(2.1, 2.9, dies.sum()), 0
    trial.values[dies, 2] = np.nan
    effects = trial.estimate_effects(assume)
    assert not effects.distributions[5].is_measured.any()
    assert_close(effects.distributions[5].weights, 1 / 16)
    comparison = compare_last_visit(effects)
    win, expected = (
        comparison.win_probability,
        build_literal(trial, "mcar").estimate_win([LAST_PAIR]),
    )
    assert_close([win.estimate, win.std_error], expected[:2])
    assert np.isnan(comparison.estimate_shift(0.05)).all()


@pytest.mark.parametrize(
    ("theta", "ties", "expected"),
    [
        (0.6, -0.05, (0.6, 0.4, 0, 1.5)),
        (0.9, 0.3, (0.8, 0, 0.2, np.inf)),
        (0.5, 1, (0, 0, 1, np.nan)),
        (0, 0.1, (0, 1, 0, 0)),
    ],
)
def test_proportions_stay_in_range_and_keep_win_probability(theta, ties, expected):
    assert_close(WinLossProportions.from_win_probability(theta, ties)[:4], expected)
