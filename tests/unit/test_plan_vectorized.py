"""Each trial of a plan has the p-value that the public functions give for its table."""

import warnings

import joblib
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from plan_support import MAR, VECTORISED_PLANS

from nparld_missing import DesignError, load_example, power, rank_rm
from nparld_missing.planning.runner import ArrayRunner, PowerRun
from nparld_missing.planning.vectorized import VectorizedRunner

FORMULA = "score ~ group * time | subject"
ANALYSIS = ("baseline", "assume", "margin", "better", "covariance")


@pytest.fixture
def record_trials(monkeypatch):
    """Run `power`. Return each trial's table, its result, and whether it was vectorised."""

    def run_power(n, count, **plan):
        tables, results, is_vectorized = [], [], []
        find_regular_trials, to_table = VectorizedRunner._find_regular_trials, PowerRun.to_table

        def record_batch(runner, scores):
            tables.extend(runner.generator.to_frame(trial.T) for trial in scores)
            is_regular = find_regular_trials(runner, scores)
            is_vectorized.extend(is_regular)
            return is_regular

        monkeypatch.setattr(VectorizedRunner, "_find_regular_trials", record_batch)
        monkeypatch.setattr(
            PowerRun, "to_table", lambda run: results.extend(run.results) or to_table(run)
        )
        with warnings.catch_warnings(action="ignore"):
            power(n, n_simulations=count, rng=3, term="win_probability", **plan)
        return tables, results, is_vectorized

    return run_power


def compute_public_pvalue(data, formula=FORMULA, **options):
    """Return the p-value, or the text of the error."""
    if data["time"].nunique() == 1:
        formula = "score ~ group | subject"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            fit = rank_rm(formula, data, n_resamples=0, **options)
        except DesignError as error:
            return str(error)
        by = "time" if "time" in formula else None
        return fit.win_probability("group", by)["p_value"].iloc[-1]


def assert_interval_touches_margin(data, p_value, options):
    """At the level `p_value`, the lower limit of the win probability equals the boundary."""
    fit = rank_rm(FORMULA, data, n_resamples=0, reference=1, alpha=min(p_value, 0.999), **options)
    conf_low = fit.win_probability("group", "time")["conf_low"].iloc[-1]
    boundary = 0.5 - options["margin"] / 2
    assert conf_low < boundary if p_value == 1 else conf_low == pytest.approx(boundary)


def assert_pvalues_match(tables, trials, options):
    assert len(tables) == len(trials) > 0
    for data, trial in zip(tables, trials, strict=True):
        if "margin" in options:
            assert_interval_touches_margin(data, *trial.p_values.values(), options)
        elif isinstance(expected := compute_public_pvalue(data, **options), str):
            assert (trial.p_values, str(trial.error)) == ({}, expected)
        else:
            assert_allclose(*trial.p_values.values(), expected, rtol=1e-6)


@pytest.mark.parametrize(("n", "plan"), VECTORISED_PLANS, ids=str)
def test_vectorized_pvalues_match_single_fits(record_trials, n, plan):
    tables, trials, is_vectorized = record_trials(n, 5, win_probability=0.62, **plan)
    assert sum(is_vectorized) >= 4
    assert_pvalues_match(tables, trials, {name: plan[name] for name in ANALYSIS if name in plan})


@pytest.mark.parametrize("options", [{}, {"baseline": 1}, MAR], ids=str)
@pytest.mark.parametrize("missingness", [{"lost": 0.3}, {"missing": 0.25}], ids=str)
def test_failed_tied_and_separated_trials_match_single_fits(
    record_trials, monkeypatch, options, missingness
):
    # The example trial of so small a plan may fail, which would turn vectorisation off.
    monkeypatch.setattr(ArrayRunner, "accepts_example", lambda _: True)
    plan = {"times": 3, "distribution": "ordinal", "win_probability": 0.85}
    tables, trials, is_vectorized = record_trials(4, 60, **plan, **missingness, **options)
    assert any(is_vectorized) and any(trial.error for trial in trials)
    assert any(trial.variance == 0 for trial in trials)
    assert_pvalues_match(tables, trials, options)


def test_pilot_plan_is_vectorized(record_trials):
    options = {"baseline": 0, "assume": "mar"}
    pilot = rank_rm(FORMULA, load_example(), n_resamples=0, **options)
    tables, trials, is_vectorized = record_trials(30, 5, pilot=pilot, win_probability=0.64)
    assert any(is_vectorized)
    assert_pvalues_match(tables, trials, options)


@pytest.mark.parametrize(
    "plan",
    [
        {"covariance": "by-group", "lost": 0.2, **MAR},
        {"cluster_size": 5, "icc": 0.1, "baseline": 1},
        {"periods": 2},
        {"order": {"time": [4, 3, 2, 1]}},
        {"formula": "score ~ time * group | subject"},
    ],
    ids=str,
)
def test_other_plans_are_not_vectorized(record_trials, plan):
    _, trials, is_vectorized = record_trials(30, 2, win_probability=0.64, **plan)
    assert len(trials) == 2 and not is_vectorized


DROPOUT = {"lost": 0.4, "mechanism": "outcome-dropout"}
WIN = {"term": "win_probability"}
CLUSTERS = {"cluster_size": 4, "icc": 0.1, **WIN}


@pytest.mark.parametrize(
    ("n", "plan"),
    [
        (20, {"deaths": 0.3, **WIN}),
        (20, {"deaths": 0.3, "times": 1, "lost": 0.2, **WIN}),
        ((30, 50), {"deaths": [0.3, 0.2], **DROPOUT, **WIN}),
        (20, {"deaths": 0.3, "missing": 0.4, "times": 2, "distribution": "ordinal", **WIN}),
        (20, {"deaths": 0.3, "missing": 0.2, "baseline": 1, **WIN}),
        (20, {"deaths": 0.2, "lost": 0.2, "times": 2, "baseline": 1, "assume": "mcar", **WIN}),
        (20, {"deaths": 0.2, "lost": 0.2, "better": "lower", "margin": 0.2}),
        (22, CLUSTERS),
        (48, DROPOUT | CLUSTERS),
        (8, {"missing": 0.4, **CLUSTERS}),
        (20, {"deaths": 0.2, "lost": 0.2, "assume": "mar", **CLUSTERS}),
        (40, {"effect": "unweighted", **DROPOUT, **WIN}),
        (20, {"term": "group:time"}),
        (30, DROPOUT),
        (8, {"missing": 0.3, "times": 2, "distribution": "ordinal"}),
        ((10, 20), {"term": "time", "lost": 0.3, "effect": "unweighted", "n_resamples": 2999}),
        ((10, 10, 12), {"win_probability": None, "missing": 0.2}),
        (15, {"win_probability": None, "missing": 0.2}),
    ],
    ids=str,
)
def test_vectorized_runner_matches_array_runner(monkeypatch, n, plan):
    runs, single_fits, to_table, fit_trial = [], [], PowerRun.to_table, ArrayRunner.fit_trial
    monkeypatch.setattr(PowerRun, "to_table", lambda run: runs.append(run.results) or to_table(run))
    monkeypatch.setattr(ArrayRunner, "accepts_example", lambda _: True)
    monkeypatch.setattr(
        VectorizedRunner, "fit_trial", lambda *args: single_fits.append(1) or fit_trial(*args)
    )
    keywords = {"win_probability": 0.6, "n_simulations": 12, "rng": 3, **plan}
    with warnings.catch_warnings(action="ignore"):
        power(n, **keywords)
        monkeypatch.setattr(VectorizedRunner, "is_applicable", lambda *_: False)
        power(n, **keywords)
    assert len(single_fits) < 12
    for actual, expected in zip(*runs, strict=True):
        assert actual.p_values == pytest.approx(expected.p_values, rel=1e-6, nan_ok=True)
        assert actual.variance == pytest.approx(expected.variance)


def test_workers_do_not_change_the_result(monkeypatch):
    monkeypatch.setattr("nparld_missing.planning.vectorized._MAX_SERIAL_VALUES", 0)
    plan = {"win_probability": 0.64, "term": "win_probability", "lost": 0.2, "rng": 0, **MAR}
    with joblib.parallel_config("threading"):
        tables = [power(20, n_simulations=900, n_jobs=n_jobs, **plan) for n_jobs in (1, 2)]
    assert_frame_equal(*tables)
