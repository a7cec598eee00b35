"""Simulated trials have the win probability and the loss that were asked for."""

import numpy as np
import pytest
from diagnostic_support import (
    raises_code,
)
from numpy.testing import assert_allclose
from scipy import stats

from nparld_missing import power, simulate_trial

N = 30_000
DISTRIBUTIONS = ["normal", "laplace", "lognormal", "chi-square", "exponential", "ordinal"]
QUICK = {"n_simulations": 1, "n_resamples": 0, "rng": 0}


def simulate_arms(n=N, times=4, **options):
    return simulate_trial(n, times, rng=0, **options)["score"].to_numpy().reshape(2, n, times)


def compute_win_probability(first, second):
    return stats.mannwhitneyu(second, first).statistic / (len(first) * len(second))


@pytest.mark.parametrize("name", DISTRIBUTIONS)
@pytest.mark.parametrize("theta", [0.2, 0.65])
def test_the_win_probability_grows_evenly_to_its_value(name, theta):
    actual = compute_win_probability(
        *simulate_arms(times=3, distribution=name, win_probability=theta)
    )
    assert_allclose(actual, np.linspace(0.5, theta, 3), atol=0.008)


@pytest.mark.parametrize(
    ("name", "shift"),
    [("normal", np.sqrt(2) * stats.norm.ppf(0.7)), ("exponential", -np.log(2 * 0.3))],
)
def test_the_shift_is_that_of_the_closed_form(name, shift):
    options = {"n": 3, "times": 1, "distribution": name}
    moved = simulate_arms(win_probability=0.7, **options) - simulate_arms(
        win_probability=0.5, **options
    )
    assert_allclose(moved.ravel(), np.repeat([0, shift], 3), atol=1e-9)


@pytest.mark.parametrize("name", ["lognormal", "ordinal"])
def test_a_shift_implies_a_win_probability(name):
    options = {"times": 2, "shift": [[0, 0.8], [0, 1.3]], "distribution": name}
    implied = power(10, **options, **QUICK)["win_probability"].iloc[0]
    assert implied == pytest.approx(
        compute_win_probability(*simulate_arms(**options))[-1], abs=0.008
    )


@pytest.mark.parametrize("mechanism", ["mcar", "dropout", "outcome-dropout"])
def test_lost_is_dropout_proportion_at_last_visit(mechanism):
    is_missing = np.isnan(
        simulate_arms(win_probability=0.7, lost=0.3, mechanism=mechanism)
    ).reshape(-1, 4)
    assert is_missing[:, -1].mean() == pytest.approx(0.3, abs=0.008)
    assert not is_missing[:, 0].any()
    assert (is_missing[:, 1:] >= is_missing[:, :-1]).all()


def test_subjects_are_lost_before_a_single_visit_too():
    is_missing = np.isnan(simulate_arms(times=1, win_probability=0.6, lost=0.25))
    assert is_missing.mean() == pytest.approx(0.25, abs=0.008)


@pytest.mark.parametrize(("keyword", "visits"), [("lost", [3]), ("missing", [0, 1, 2, 3])])
def test_dropout_after_tied_values_has_its_rate_in_small_trials(keyword, visits):
    options = {"distribution": "ordinal", "mechanism": "outcome-dropout", keyword: 0.2}
    trials = [simulate_trial(100, rng=seed, **options) for seed in range(25)]
    is_missing = np.array([trial["score"].isna() for trial in trials]).reshape(-1, 4)
    assert is_missing[:, visits].mean() == pytest.approx(0.2, abs=0.03)


def test_missing_implies_a_loss():
    # With dropout rate r per visit, the missing proportions are 1 − (1 − r)^k, with mean 0.2.
    retention = next(root.real for root in np.roots([1, 1, 1, 1 - 4 * 0.8]) if not root.imag)
    table = power((10, 10), missing=0.2, mechanism="dropout", **QUICK)
    assert table["lost"].iloc[0] == pytest.approx(1 - retention**3, abs=5e-4)
    assert any(f"{1 - retention**3:.0%}" in text for text in table.attrs["assumptions"].values())


@pytest.mark.parametrize(
    ("options", "code", "fields"),
    [
        (
            {"win_probability": 0.6, "shift": [0, 0, 0, 1]},
            "incompatible-options",
            {"options": ("shift", "win_probability")},
        ),
        ({"lost": 0.1, "missing": 0.1}, "incompatible-options", {"options": ("missing", "lost")}),
        ({"win_probability": 64}, "invalid-option", {"option": "win_probability"}),
        ({"win_probability": 1}, "invalid-option", {"option": "win_probability"}),
        (
            {"win_probability": 0.95, "distribution": "ordinal"},
            "unattainable-win-probability",
            {"minimum": pytest.approx(0.0625), "maximum": pytest.approx(0.9375)},
        ),
        (
            {"win_probability": 0.6, "n": (5, 5, 5)},
            "group-count-mismatch",
            {"option": "win_probability", "group_count": 3},
        ),
        ({"lost": 20}, "invalid-option", {"option": "lost"}),
        (
            {"lost": (0.1, 0.2), "mechanism": "outcome-dropout"},
            "invalid-option",
            {"option": "lost"},
        ),
        (
            {"lost": 0.2, "mechanism": "mar1"},
            "incompatible-options",
            {"options": ("mechanism", "lost")},
        ),
        (
            {"lost": 0.2, "mechanism": "outcome-dropout", "times": 1},
            "incompatible-options",
            {"options": ("mechanism", "times")},
        ),
    ],
)
def test_invalid_scenario_raises(options, code, fields):
    with raises_code(code, **fields):
        simulate_trial(**{"n": (10, 10), **options})
