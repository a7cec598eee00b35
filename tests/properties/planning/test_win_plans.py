"""Plans for the win probability, and what a plan says about itself."""

import re
from math import ceil

import numpy as np
import pytest
from diagnostic_support import (
    find_diagnostic,
    get_codes,
    get_remedy_options,
    raises_code,
)
from pandas.testing import assert_frame_equal
from scipy import stats

from nparld_missing import mean_rm, power, rank_rm, sample_size, simulate_trial

FORMULA = "score ~ group * time | subject"
QUICK = {"n_simulations": 2, "n_resamples": 0, "rng": 0}


def compute_noether_size(theta, proportion=0.5):
    """Noether (1987): the size of both groups together, for 80% power at two-sided 5%."""
    z = stats.norm.ppf(0.975) + stats.norm.ppf(0.8)
    return z**2 / (12 * proportion * (1 - proportion) * (theta - 0.5) ** 2)


def test_the_power_at_noethers_size_is_80_percent():
    n = ceil(compute_noether_size(0.64) / 2)
    table = power(n, 1, win_probability=0.64, term="win probability", n_simulations=600, rng=0)
    assert table.index.tolist() == ["win_probability"]
    assert table["power"].item() == pytest.approx(0.8, abs=0.05)


@pytest.fixture(scope="module")
def unequal_plan():
    calls = []
    options = {"n_simulations": 150, "rng": 0, "progress": lambda *call: calls.append(call)}
    return sample_size(times=1, win_probability=0.72, ratio=1.5, **options), calls


def test_ratio_gives_unequal_groups(unequal_plan):
    result, _ = unequal_plan
    assert result.term == "win_probability"
    assert result.sizes == (result.n, ceil(1.5 * result.n))
    assert (
        result.total == sum(result.sizes) == pytest.approx(compute_noether_size(0.72, 0.4), rel=0.2)
    )
    assert "first" in result.plot().axes[0].get_xlabel()


def test_result_lists_assumptions(unequal_plan):
    result, _ = unequal_plan
    assert (result.win_probability, result.lost) == (0.72, 0)
    first, second = result.sizes
    assert re.search(rf"\b{first}\D*control group\D*{second}\D*treatment group", result.paragraph)
    assert re.search(r"win probability\D*0\.72", result.paragraph)
    for rendered in (" ".join(str(result).split()), result._repr_html_()):
        assert all(text in rendered for text in (*result.assumptions.values(), result.paragraph))


def test_progress_may_be_a_function(unequal_plan):
    done, total = np.array(unequal_plan[1]).T
    assert (np.diff(done) >= 0).all() and (done <= total).all()
    assert done[-1] == total[-1] == unequal_plan[0].curve["n_simulations"].sum()
    calls = []
    power(5, 1, win_probability=0.6, n_simulations=60, progress=lambda *call: calls.append(call))
    assert calls == [(50, 60), (60, 60)]


@pytest.mark.parametrize(
    "adjustment", [{}, {"baseline": 1, "covariates": ["age"], "assume": "mar"}]
)
def test_the_term_is_the_fits_win_probability_at_the_last_visit(adjustment):
    generated_trials = []

    def generate(n, rng):
        trial = simulate_trial(n, 3, win_probability=0.7, lost=0.2, rng=rng)
        generated_trials.append(trial.assign(age=rng.normal(size=2 * n).repeat(3)))
        return generated_trials[-1]

    options = {"term": "win_probability", "n_simulations": 5, "rng": 0, **adjustment}
    power(15, generate=generate, formula=FORMULA, **options)
    fits = [rank_rm(FORMULA, trial, n_resamples=0, **adjustment) for trial in generated_trials]
    p_values = sorted(fit.win_probability("group", by="time")["p_value"].iloc[-1] for fit in fits)
    for factor, expected in ((1 - 1e-6, 0.4), (1 + 1e-6, 0.6)):
        table = power(15, generate=generate, formula=FORMULA, alpha=p_values[2] * factor, **options)
        assert table["power"].item() == expected


def test_a_baseline_gains_the_power_of_an_analysis_of_covariance():
    options = {"win_probability": 0.62, "rho": 0.9, "term": "win_probability", "rng": 0}
    plain, adjusted = (
        power(25, 2, n_simulations=150, **options, **more) for more in ({}, {"baseline": 1})
    )
    # Ranks correlate with the normal values behind them as √(3/π).
    z = 0.12 * np.sqrt(6 * 25) / np.sqrt([1, 1 - 0.81 * 3 / np.pi])
    result = [plain["power"].item(), adjusted["power"].item()]
    assert result == pytest.approx(stats.norm.cdf(z - 1.96), abs=0.11)
    assert re.search(r"baseline\D*1\b", adjusted.attrs["assumptions"]["Analysis"])


def test_the_rows_are_the_terms_that_the_analysis_keeps():
    def get_terms(times, **options):
        return power(12, times, win_probability=0.7, **QUICK, **options).index.tolist()

    assert get_terms(3, baseline=1) == ["group", "time", "group:time", "win_probability"]
    assert get_terms(2, baseline=1) == ["group", "win_probability"]
    assert get_terms(2, baseline=1, test=mean_rm) == ["group"]


def test_the_win_probability_depends_neither_on_n_jobs_nor_on_the_other_terms():
    options = {"win_probability": 0.7, "lost": 0.2, "n_simulations": 60, "n_resamples": 0, "rng": 1}
    alone = power(12, term="win_probability", n_jobs=2, **options)
    assert_frame_equal(alone, power(12, **options).iloc[3:])


@pytest.mark.parametrize(
    ("options", "expected_codes"),
    [
        (
            {"lost": 0.2, "mechanism": "outcome-dropout", "assume": "mcar"},
            ["simulated-missingness-ignored"],
        ),
        ({"lost": 0.2, "mechanism": "outcome-dropout", "assume": "mar"}, []),
        ({"baseline": 2}, ["simulated-baseline-difference"]),
        ({"baseline": 1, "lost": 0.2}, []),
    ],
)
def test_notes_for_misleading_plans(options, expected_codes):
    notes = power(15, win_probability=0.7, **QUICK, **options).attrs["notes"]
    assert get_codes(notes) == expected_codes


@pytest.mark.parametrize(
    ("options", "code", "fields"),
    [
        ({"baseline": 0}, "unknown-level", {"factor": "time", "level": 0}),
        ({"baseline": 1, "times": 1}, "incompatible-options", {"options": ("baseline", "times")}),
        ({"baseline": 1, "times": 2, "term": "group:time"}, "no-testable-term", {}),
        ({"covariates": ["age"]}, "not-simulated", {"option": "covariates"}),
        ({"test": mean_rm}, "incompatible-options", {"options": ("term", "test")}),
        ({"win_probability": 0.5}, "null-effect", {"boundary": 0.5}),
        ({"win_probability": None, "shift": [0, 0, 1, 1]}, "missing-option", {"option": "term"}),
        (
            {"win_probability": None, "term": "win_probability"},
            "group-count-mismatch",
            {"option": "term", "group_count": 1},
        ),
        (
            {"win_probability": None, "term": "time", "ratio": 2},
            "group-count-mismatch",
            {"option": "ratio", "group_count": 1},
        ),
        ({"ratio": 0}, "invalid-option", {"option": "ratio"}),
        ({"ratio": "2:1"}, "invalid-option", {"option": "ratio"}),
        ({"progress": "yes"}, "invalid-option", {"option": "progress"}),
    ],
)
def test_invalid_plan_options_raise(options, code, fields):
    with raises_code(code, **fields):
        sample_size(**{"win_probability": 0.7, **options})


def test_neither_group_falls_below_five():
    result = sample_size(times=1, win_probability=0.999, ratio=0.5, n_simulations=20, rng=0)
    assert result.sizes == (9, 5)
    find_diagnostic(result.notes, "minimum-sample-size", count=5)


def test_unknown_baseline_offers_first_visit():
    with raises_code("unknown-level", level=0) as raised:
        sample_size(win_probability=0.7, baseline=0)
    assert get_remedy_options(raised.value) == [("baseline", 1)]
