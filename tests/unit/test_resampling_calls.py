"""When resampling runs and shows progress. These tests patch or call private functions."""

import io
import sys
import warnings

import numpy as np
import pytest
from diagnostic_support import get_remedy_options, has_code
from pandas.testing import assert_frame_equal
from support import FORMULA, generate_trial

from nparld_missing import rank_rm, simulate_trial
from nparld_missing.diagnostics import progress
from nparld_missing.inference.calls import build_spec
from nparld_missing.inference.checks.tests import check_monte_carlo_error
from nparld_missing.inference.models import fit_model
from nparld_missing.inference.settings import RunSettings
from nparld_missing.inference.tables import build_term_table
from nparld_missing.stats import posthoc, reference


@pytest.fixture
def resampled(monkeypatch):
    """The names of the statistics in each bootstrap that is run."""
    calls, original = [], reference.generate_statistic_draws

    def spy(resampler, hypotheses, names):
        calls.append(list(names))
        return original(resampler, hypotheses, names)

    monkeypatch.setattr(reference, "generate_statistic_draws", spy)
    return calls


def test_each_statistic_is_resampled_once_and_on_demand(resampled):
    fit_model(build_spec("rank", {"formula": FORMULA, "n_resamples": 99}), generate_trial(), rng=0)
    assert resampled == []
    fit = rank_rm(FORMULA, generate_trial(d=8, missing=0), rng=0)
    assert len(fit.anova_table) == 3 and len(fit.notes) == 1
    assert resampled == [["ATS"]]
    assert_frame_equal(fit.tests, fit.tests)
    assert resampled == [["ATS"], ["WTS", "MATS"]]


@pytest.fixture(scope="module")
def wide():
    return rank_rm(FORMULA, simulate_trial((10, 10), 200, rng=0), rng=0)


@pytest.mark.parametrize(
    "call",
    [
        lambda fit: fit.tests,
        lambda fit: fit.tidy(),
        lambda fit: fit.simple_effects("time", by="group"),
        lambda fit: fit.test_contrast(fit.contrast_matrix("time")),
    ],
)
def test_slow_call_warns_before_resampling(wide, resampled, call):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(UserWarning) as caught:
            call(wide)
    message = caught.value.diagnostic
    assert has_code(message, "slow-resampling")
    assert ("statistics", "ATS") in get_remedy_options(message)
    assert resampled == []


def test_slow_pvalues_are_omitted_from_displays(wide, resampled):
    table = build_term_table(wide._fit.affordable_tests)
    assert wide._fit.are_all_tests_slow
    assert table["p_bootstrap"].dropna().tolist() == wide.pvalues.tolist()
    assert table["statistic"].notna().all()
    assert has_code(wide.notes[0], "singular-covariance")
    assert "'time'" in wide.notes[0] and "'group:time'" in wide.notes[0]
    assert resampled == []


def test_fast_pvalues_are_displayed():
    fit = rank_rm(FORMULA, generate_trial(), rng=0)
    assert not fit._fit.are_all_tests_slow
    assert_frame_equal(build_term_table(fit._fit.affordable_tests), fit.tests)


@pytest.mark.parametrize(
    ("p", "expected"),
    # 9 · 0.05 · 0.95 / (p − 0.05)² is 26,719, 427,500 and 11,875; three errors are 0.00654.
    [(0.046, [29999]), (0.051, [499999]), (0.056, [19999]), (0.0566, []), (0.0434, [])],
)
def test_borderline_pvalue_suggests_resample_count(p, expected):
    settings = RunSettings.from_spec(build_spec("rank", {"n_resamples": 9999, "alpha": 0.05}))
    notes = check_monte_carlo_error({"'time'": p}, settings)
    assert [value for note in notes for _, value in get_remedy_options(note)] == expected


def test_fast_statistics_are_resampled_in_one_pass(resampled):
    data = simulate_trial((300, 300), 2, missing=0.2, rng=0)
    fit = rank_rm(FORMULA, data, n_resamples=199, rng=0)
    assert len(fit.tests) == 9 and resampled == [["WTS", "ATS", "MATS"]]
    alone = rank_rm(FORMULA, data, statistics="ATS", n_resamples=199, rng=0)
    assert_frame_equal(fit.anova_table, alone.anova_table)


def test_sparse_and_dense_contrasts_agree(monkeypatch):
    result = rank_rm(
        FORMULA, generate_trial(sizes=[4] * 45, d=2, missing=0.1), n_resamples=999, rng=0
    )
    table = result.posthoc("group", by="time")
    monkeypatch.setattr(posthoc, "_build_block_diagonal", lambda w, runs: np.kron(np.eye(runs), w))
    assert_frame_equal(table, result.posthoc("group", by="time"))


@pytest.mark.parametrize(
    ("show", "terminal", "delay_seconds", "shown"),
    [
        ("auto", True, 0, True),
        ("auto", True, 60, False),
        ("auto", False, 0, False),
        (True, False, 60, True),
        (False, True, 0, False),
    ],
)
def test_progress_bar_visibility(show, terminal, delay_seconds, shown, monkeypatch):
    stream = type("Stream", (io.StringIO,), {"isatty": lambda self: terminal})()
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "PROGRESS_DELAY_SECONDS", delay_seconds)
    rank_rm(FORMULA, generate_trial(), progress=show)
    assert bool(stream.getvalue()) == shown
