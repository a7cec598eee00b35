"""Plans with two periods, against the textbook power of the AB/BA design."""

import re

import numpy as np
import pytest
from diagnostic_support import (
    raises_code,
)
from scipy import stats

from nparld_missing import mean_rm, power, rank_rm, sample_size, simulate_trial


def test_simulated_crossover_has_specified_effects():
    trial = simulate_trial(
        (9000, 5000), periods=2, shift=0.4, period_effect=-0.7, rho=0.8, lost=0.1, rng=1
    )
    cells = trial.groupby(["sequence", "period"])
    assert cells["treatment"].first().tolist() == [1, 2, 2, 1]
    assert cells["score"].mean().tolist() == pytest.approx([0, -0.3, 0.4, -0.7], abs=0.05)
    to_wide_array = trial[trial["sequence"] == 1].pivot(
        index="subject", columns="period", values="score"
    )
    assert to_wide_array.corr().iloc[0, 1] == pytest.approx(0.8, abs=0.02)
    assert to_wide_array.isna().mean().tolist() == pytest.approx([0, 0.1], abs=0.015)


def test_the_win_probability_is_that_of_the_second_treatment():
    trial = simulate_trial(5000, periods=2, win_probability=0.64, distribution="ordinal", rng=1)
    fit = rank_rm("score ~ treatment | subject", trial.iloc[:, [0, 2, 3, 4]], period="period")
    assert fit.win_probability("treatment")["estimate"].item() == pytest.approx(0.64, abs=0.01)


def test_the_power_of_means_is_that_of_the_t_test_of_the_period_differences():
    n, shift, rho = 10, 0.6, 0.6
    noncentrality, df = shift / np.sqrt((1 - rho) / n), 2 * n - 2
    expected = stats.nct.sf(stats.t.isf(0.025, df), df, noncentrality)
    table = power(
        n, periods=2, shift=shift, period_effect=1, test=mean_rm, n_simulations=200, rng=1
    )
    assert table.index.tolist() == ["treatment"]
    assert table["conf_low"].item() < expected < table["conf_high"].item()
    paragraph = table.attrs["paragraph"]
    assert re.search(r"\b10 subjects\D*2 sequences", paragraph)
    assert re.search("carry-?over", paragraph)
    # A crossover has periods, not visits, and does not use the default 999 resamples.
    assert "visit" not in paragraph and "999" not in paragraph


def test_a_sample_size_is_by_sequence():
    plan = sample_size(periods=2, win_probability=0.8, n_simulations=20, rng=1)
    assert plan.term == "win_probability" and plan.sizes == (plan.n, plan.n)
    assert re.search(rf"sequence\W*{plan.n}\b", repr(plan)) and "visit" not in repr(plan)


@pytest.mark.parametrize(
    ("options", "code", "fields"),
    [
        ({"periods": 3}, "invalid-option", {"option": "periods"}),
        ({"period_effect": 0.5}, "incompatible-options", {"options": ("periods", "period_effect")}),
        ({"periods": 2, "times": 3}, "incompatible-options", {"options": ("periods", "times")}),
        ({"periods": 2, "shift": [0, 1]}, "invalid-option", {"option": "shift"}),
        (
            {"periods": 2, "baseline": 1},
            "incompatible-options",
            {"options": ("periods", "baseline")},
        ),
        (
            {"periods": 2, "assume": "mar"},
            "incompatible-options",
            {"options": ("period", "assume")},
        ),
    ],
)
def test_invalid_crossover_options_raise(options, code, fields):
    with raises_code(code, **fields):
        power(8, n_simulations=2, **options)


def test_crossover_pilot_raises():
    trial = simulate_trial(8, periods=2, rng=1)
    with raises_code("unsupported-pilot", feature="crossover"):
        power(8, pilot=rank_rm("score ~ treatment | subject", trial, period="period"))
