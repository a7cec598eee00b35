"""A batch of trials has the results of its trials, analysed one at a time."""

import numpy as np
import pytest
from array_trials import ArrayTrial, assert_close, compare_last_visit
from literal_trial import Trial, convert_to_normal_scores

from nparld_missing.stats.batch import TrialBatch, compare_last_occasion
from nparld_missing.stats.observations import NO_EVENT

IMPUTATIONS = {"mcar": None, "mar": "pooled"}


def draw_batch(n, trial_count):
    """Return values (trials, n, 4) and groups. The first trials each have a special feature."""
    rng = np.random.default_rng(0)
    group = np.sort(np.arange(n) % 2)
    y = rng.normal(size=(trial_count, n, 4)) + rng.normal(size=(trial_count, n, 1)) + group[:, None]
    y[0] = y[0].round()
    y[1, :, 1:] += 20 * group[:, None]
    y[2, :, 2] = 1
    missing = rng.random(y.shape) < 0.06
    missing[::2] = np.logical_or.accumulate(missing[::2], axis=2)
    return np.where(missing, np.nan, y), group


def compare_single_trial(values, group, baseline, assume):
    covariates = (
        np.empty((len(group), 0))
        if baseline is None
        else convert_to_normal_scores(baseline[:, None])
    )
    trial = ArrayTrial(
        covariates, values, group, np.zeros(len(group)), np.full(len(group), NO_EVENT)
    )
    has_value = ~np.isnan(np.hstack([covariates, values])).all(axis=1)
    return compare_last_visit(trial.select_subjects(has_value).estimate_effects(assume))


@pytest.mark.parametrize("assume", ["mcar", "mar"])
@pytest.mark.parametrize("has_baseline", [False, True])
@pytest.mark.parametrize("n", [14, 40, 420])
def test_batch_matches_single_trials(n, has_baseline, assume):
    y, group = draw_batch(n, trial_count=24)
    values, baselines = y[..., 1:], y[..., 0] if has_baseline else None
    batch = compare_last_occasion(TrialBatch(values, group, baselines), IMPUTATIONS[assume])
    for index, trial_values in enumerate(values):
        baseline = baselines[index] if has_baseline else None
        win = compare_single_trial(trial_values, group, baseline, assume).win_probability
        actual = batch[index].estimate, batch[index].variance, batch[index].statistic
        assert_close(actual, [win.estimate, win.variance, win.statistic])


@pytest.mark.parametrize("assume", ["mcar", "mar"])
def test_batch_matches_literal_form(assume):
    y, group = draw_batch(30, trial_count=6)
    y = y[3:]
    y[..., 0] = np.nan_to_num(y[..., 0])
    batch = compare_last_occasion(TrialBatch(y[..., 1:], group, y[..., 0]), IMPUTATIONS[assume])
    for index, table in enumerate(y):
        literal = Trial(table[:, 1:], convert_to_normal_scores(table[:, :1]), group, assume)
        win = batch[index]
        assert_close(
            [win.estimate, win.std_error, win.statistic], literal.estimate_win([((1, 2), (0, 2))])
        )
