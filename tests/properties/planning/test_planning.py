import re

import numpy as np
import pandas as pd
import pytest
from diagnostic_support import (
    raises_code,
    warns_code,
)
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from statsmodels.stats.power import TTestPower
from statsmodels.stats.proportion import proportion_confint

from nparld_missing import (
    DesignError,
    load_example,
    paired_test,
    power,
    rank_mv,
    sample_size,
    simulate_trial,
)

N = 20_000
SHIFT = [[0, 0, 0, 0], [0, 0.3, 0.6, 0.9]]
LAG = np.abs(np.subtract.outer(range(4), range(4)))
MARGINS = {
    "normal": stats.norm(),
    "laplace": stats.laplace(),
    "lognormal": stats.lognorm(1),
    "chi-square": stats.chi2(15),
    "exponential": stats.expon(),
}


def simulate_scores(n=N, times=4, **options):
    return simulate_trial(n, times, rng=0, **options)["score"].to_numpy().reshape(-1, times)


@pytest.mark.parametrize("name", MARGINS)
def test_margins_and_shifts_in_standard_deviations(name):
    assert stats.kstest(simulate_scores(distribution=name)[:, 1], MARGINS[name].cdf).pvalue > 0.001
    moved = simulate_scores((2, 3), distribution=name, shift=SHIFT) - simulate_scores(
        (2, 3), distribution=name
    )
    assert_allclose(moved, np.repeat(SHIFT, (2, 3), axis=0) * MARGINS[name].std())


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("ar", 0.6**LAG),
        ("cs", np.where(LAG, 0.6, 1)),
        ("toeplitz", (4 - LAG) / 4),
        ("identity", np.eye(4)),
    ],
)
def test_correlations(name, expected):
    assert_allclose(np.corrcoef(simulate_scores(correlation=name).T), expected, atol=0.03)


def test_the_ordinal_model_has_a_triangular_latent_value():
    values, counts = np.unique(simulate_scores(distribution="ordinal"), return_counts=True)
    assert values.tolist() == [1, 2, 3, 4]
    assert_allclose(counts / counts.sum(), np.array([1, 3, 3, 1]) / 8, atol=0.01)


@pytest.mark.parametrize("mechanism", ["mcar", "dropout", "outcome-dropout"])
def test_missing_is_the_fraction_of_all_values(mechanism):
    is_missing = np.isnan(simulate_scores(missing=0.3, mechanism=mechanism))
    assert is_missing.mean() == pytest.approx(0.3, abs=0.01)
    assert (is_missing[:, 1:] >= is_missing[:, :-1]).all() == (mechanism != "mcar")


@pytest.mark.parametrize(
    ("options", "rates"),
    [
        ({"mechanism": "mar2"}, (0.1, 0.3)),
        ({"mechanism": "outcome-dropout", "missing": (0.02, 0.3)}, (0.02, 0.3)),
    ],
)
def test_missingness_depends_on_median(options, rates):
    first, second, *_ = simulate_scores(**options).T
    assert_allclose(
        [np.isnan(second[side]).mean() for side in (first < 0, first > 0)], rates, atol=0.015
    )


def test_mar1_on_eight_occasions():
    values = simulate_scores(times=8, mechanism="mar1")
    assert np.flatnonzero(np.isnan(values).any(axis=0)).tolist() == [1, 2, 6, 7]
    far = np.abs(values[:, 5]) > 2
    assert_allclose(
        [np.isnan(values[side, 6:]).mean() for side in (far, ~far)], [0.15, 0.3], atol=0.03
    )


def test_example_is_labelled_simulated():
    assert "simulated" in load_example().attrs["description"]


def test_paired_t_power_matches_statsmodels():
    options = {"test": paired_test, "method": "complete-t", "n_simulations": 1500, "rng": 0}
    table = power(15, 2, [0, 0.6], rho=0.5, **options)
    assert table.loc["time", "power"] == pytest.approx(TTestPower().power(0.6, 15, 0.05), abs=0.04)
    wilson = proportion_confint(round(1500 * table["power"].item()), 1500, method="wilson")
    assert_allclose(table.loc["time", ["conf_low", "conf_high"]], wilson)


def test_power_depends_neither_on_n_jobs_nor_on_the_other_terms():
    options = {"shift": SHIFT, "missing": 0.2, "n_simulations": 120, "n_resamples": 99, "rng": 1}
    table = power((10, 10), **options)
    assert table.index.tolist() == ["group", "time", "group:time"]
    assert_frame_equal(power((10, 10), n_jobs=2, **options), table)
    assert_frame_equal(power(10, term="time:group", **options), table.iloc[2:])


def test_power_runs_the_real_test_on_the_users_data():
    generated_trials = []

    def generate(n, rng):
        generated_trials.append(
            simulate_trial(n, 2, [0, 0.5], rng=rng).assign(other=rng.normal(size=2 * n))
        )
        return generated_trials[-1]

    formula = "score + other ~ time | subject"
    table = power(
        12, generate=generate, formula=formula, test=rank_mv, n_resamples=0, n_simulations=60, rng=0
    )
    assert len(generated_trials) == 60
    assert table["power"].item() == np.mean(
        [rank_mv(formula, t, n_resamples=0).pvalues.item() <= 0.05 for t in generated_trials]
    )


def test_trials_that_cannot_be_analysed_are_counted():
    with warns_code("failed-simulations", cause="too-few-subjects"):
        table = power((4, 4), missing=0.4, n_simulations=200, n_resamples=0, rng=0)
    # All eight cells need two of four values.
    assert table["n_failed"].min() / 200 == pytest.approx(
        1 - stats.binom.sf(1, 4, 0.6) ** 8, abs=0.1
    )
    with raises_code("failed-simulations", count=3, cause="unknown-column"):
        power(
            5,
            generate=lambda n, rng: pd.DataFrame({"a": [1]}),
            formula="y ~ t | id",
            n_simulations=3,
        )


def test_sample_size_matches_statsmodels():
    result = sample_size(
        2,
        [0, 0.8],
        rho=0.5,
        term="time",
        test=paired_test,
        method="complete-t",
        n_simulations=400,
        rng=0,
    )
    assert result.n == pytest.approx(TTestPower().solve_power(0.8, alpha=0.05, power=0.8), abs=2.5)
    assert 0.8 <= result.curve.loc[result.n, "power"] == result.power
    assert result.curve.loc[result.n, "n_simulations"] == 400
    assert_allclose(result.plot().axes[0].lines[0].get_ydata(), result.curve["power"])
    assert re.search(rf"group\W*{result.n}\b", str(result))


def test_unattainable_power_raises():
    with raises_code("unattainable-power", max_n=1000):
        sample_size(shift=[[0] * 4, [1] * 4], term="time", n_simulations=30, n_resamples=0, rng=0)


@pytest.mark.parametrize(
    ("options", "code", "fields"),
    [
        ({"shift": 0.5}, "invalid-option", {"option": "shift", "shape": (2, 4)}),
        ({"shift": [[0, 1]]}, "invalid-option", {"option": "shift", "shape": (2, 4)}),
        ({"missing": 20}, "invalid-option", {"option": "missing"}),
        (
            {"mechanism": "mar1", "missing": 0.2},
            "incompatible-options",
            {"options": ("mechanism", "missing")},
        ),
        (
            {"mechanism": "dropout", "missing": 0.8},
            "invalid-option",
            {"option": "missing", "maximum": 0.75},
        ),
        ({"correlation": "cs", "rho": -0.9}, "invalid-option", {"option": "rho"}),
        (
            {"distribution": "ordinal", "rho": 0.2},
            "incompatible-options",
            {"options": ("distribution", "rho")},
        ),
        ({"distribution": "gamma"}, "invalid-option", {"option": "distribution"}),
        ({"term": "dose"}, "unknown-term", {"term": "dose"}),
        ({"times": 10**6}, "limit-exceeded", {"limit": "simulated-trial-size"}),
        ({"generate": simulate_trial}, "invalid-option", {"option": "generate"}),
    ],
)
def test_invalid_plan_options_raise(options, code, fields):
    with raises_code(code, **fields):
        power((10, 10), **options)


@pytest.mark.parametrize(
    ("options", "valid_value"),
    [({"distribution": "gamma"}, "lognormal"), ({"term": "dose"}, "group:time")],
)
def test_error_lists_valid_values(options, valid_value):
    with pytest.raises(DesignError) as raised:
        power((10, 10), **options)
    assert valid_value in str(raised.value)
