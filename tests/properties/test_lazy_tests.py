"""Statistics that are resampled on demand, and the note on Monte Carlo error."""

import pickle

import numpy as np
import pytest
from diagnostic_support import get_codes
from pandas.testing import assert_frame_equal
from support import FORMULA, generate_trial

from nparld_missing import mean_rm, rank_rm, screen


@pytest.mark.parametrize("analysis", [rank_rm, mean_rm])
def test_lazy_statistics_use_the_same_draws(analysis):
    def fit_trial():
        return analysis(FORMULA, generate_trial(d=8), n_resamples=199, rng=np.random.default_rng(0))

    late = fit_trial()
    late.posthoc("time")
    tests = pickle.loads(pickle.dumps(late)).tests
    assert_frame_equal(tests, fit_trial().tests)
    # With one df the WTS is the ATS, so only the same draws give it the same p-value.
    assert tests.loc[("group", "WTS"), "p_bootstrap"] == late.pvalues["group"]


def test_monte_carlo_note_requires_random_resampling():
    def has_monte_carlo_note(notes):
        return "monte-carlo-error" in get_codes(notes)

    data, few = generate_trial(), generate_trial(sizes=(5, 5))
    alpha = rank_rm(FORMULA, data, rng=0).pvalues["time"]
    assert has_monte_carlo_note(rank_rm(FORMULA, data, alpha=alpha, rng=0).notes)
    assert not has_monte_carlo_note(rank_rm(FORMULA, data, alpha=alpha, n_resamples=0).notes)
    assert not has_monte_carlo_note(screen(FORMULA, data, alpha=alpha, rng=0).attrs["notes"])
    exact = rank_rm(FORMULA, few).pvalues["time"]
    assert not has_monte_carlo_note(rank_rm(FORMULA, few, alpha=exact).notes)
