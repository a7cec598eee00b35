"""Plans with deaths, and plans for non-inferiority."""

import re

import event_trials
import numpy as np
import pytest
from diagnostic_support import (
    raises_code,
)
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.power import TTestIndPower
from support import FORMULA

import nparld_missing as nm
from nparld_missing.cli import main


def get_true_win_probability(**options):
    return nm.power(12, n_simulations=1, rng=1, **options)["win_probability"].iloc[0]


@pytest.mark.parametrize("times", [1, 4])
@pytest.mark.parametrize("effect", [{"win_probability": 0.45}, {}])
def test_deaths_and_win_probability_match_options(times, effect):
    model = {"times": times, "deaths": (0.1, 0.3), **effect}
    scores = nm.simulate_trial(20_000, rng=1, **model)["score"].to_numpy().reshape(2, -1, times)
    dead = scores == "died"
    assert_allclose(dead[..., -1].mean(axis=1), [0.1, 0.3], atol=0.01)
    assert (dead[..., :-1] <= dead[..., 1:]).all() and dead[..., 0].any() == (times == 1)
    first, second = np.where(dead[..., -1], -100 - dead.sum(axis=2), scores[..., -1]).astype(float)
    expected = stats.mannwhitneyu(second, first).statistic / 20_000**2
    assert_allclose(get_true_win_probability(**model), expected, atol=0.008)
    if effect:
        assert get_true_win_probability(**model) == 0.45


def test_paragraph_states_death_proportions_and_ranking():
    model = {"win_probability": 0.7, "deaths": (0.3, 0.1), "lost": 0.2}
    planned = nm.power(25, **model, baseline=1, n_simulations=2, rng=1)
    assert re.search(r"30%\D*control\D*10%\D*treatment", planned.attrs["assumptions"]["Deaths"])
    assert planned.attrs["assumptions"]["Deaths"] in planned.attrs["paragraph"]
    assert "worst" in planned.attrs["assumptions"]["Analysis"]


def test_deaths_are_the_worst_outcome_where_lower_values_are_better():
    model = {"shift": [[0] * 4, [0, 0, 0, -1]], "deaths": 0.2}
    mirrored = {**model, "shift": [[0] * 4, [0, 0, 0, 1]]}
    assert (
        get_true_win_probability(better="lower", **model)
        == get_true_win_probability(**mirrored)
        > 0.6
    )


def test_the_power_for_a_margin_of_means_is_that_of_a_one_sided_t_test():
    options = {"times": 1, "test": nm.mean_rm, "margin": 0.6, "n_simulations": 150, "rng": 1}
    table = nm.power(30, shift=[[0], [-0.2]], better="lower", **options)
    expected = TTestIndPower().power(0.8, 30, 0.025, alternative="larger")
    assert table.index.tolist() == ["non_inferiority"]
    assert_allclose(table["power"], expected, atol=0.08)


@pytest.mark.parametrize("better", ["higher", "lower"])
def test_rank_margin_power_matches_noether(better):
    """Noether's formula gives 29 a group for a win probability 0.2 from the null."""
    options = {"times": 1, "margin": 0.3, "better": better, "n_simulations": 150, "rng": 1}
    expected = stats.norm.cdf(0.2 * np.sqrt(6 * 30) - 1.96)
    assert_allclose(nm.power(30, win_probability=0.55, **options)["power"], expected, atol=0.1)
    assert nm.power(30, win_probability=0.35, **options)["power"].iloc[0] < 0.06


def test_plan_inherits_pilot_margin():
    pilot = nm.rank_rm(FORMULA, nm.load_example(), better="lower", margin=0.2, n_resamples=0)
    table = nm.power(20, pilot=pilot, n_simulations=2, rng=1)
    assert table.index.tolist() == ["non_inferiority"]
    assert re.search(r"0\.2\D*net benefit\D*win probability\D*0\.4\b", table.attrs["paragraph"])


def test_cli_accepts_deaths_and_margin(capsys):
    flags = "--deaths 0.2,0.1 --margin 0.3 --better lower --times 1 --simulations 20 --seed 1"
    assert main(["plan", *flags.split()]) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert "non-inferiority" in text and re.search(r"20%\D*control\D*10%\D*treatment", text)


@pytest.mark.parametrize(
    ("options", "code", "fields"),
    [
        ({"deaths": 1}, "invalid-option", {"option": "deaths"}),
        (
            {"deaths": (0.1, 0.2, 0.3)},
            "group-count-mismatch",
            {"option": "deaths", "group_count": 2},
        ),
        ({"deaths": (0.1, 0.6)}, "unattainable-win-probability", {}),
        (
            {"deaths": 0.1, "test": nm.mean_rm},
            "incompatible-options",
            {"options": ("deaths", "test")},
        ),
        ({"deaths": 0.1, "periods": 2}, "incompatible-options", {"options": ("periods", "deaths")}),
        ({"events": "died"}, "not-simulated", {"option": "events"}),
        ({"margin": 0.1}, "missing-option", {"option": "better"}),
        (
            {"margin": 0.1, "better": "lower", "term": "group"},
            "incompatible-options",
            {"options": ("margin", "term")},
        ),
        (
            {"margin": 0.1, "better": "lower", "win_probability": 0.45},
            "null-effect",
            {"boundary": 0.45},
        ),
        ({"term": "non-inferiority"}, "missing-option", {"option": "margin"}),
    ],
)
def test_invalid_death_and_margin_options_raise(options, code, fields):
    with raises_code(code, **fields):
        nm.sample_size(**{"win_probability": 0.6} | options)


def test_pilot_with_events_raises():
    pilot = nm.rank_rm(
        event_trials.FORMULA, event_trials.with_status(), n_resamples=0, **event_trials.BY_STATUS
    )
    with raises_code("unsupported-pilot", feature="events"):
        nm.power(20, pilot=pilot)
