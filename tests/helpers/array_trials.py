"""Trials with events and strata as arrays, for the unit tests of `nparld_missing.stats`."""

from typing import NamedTuple

import numpy as np
from numpy.testing import assert_allclose

from nparld_missing.stats.effects import estimate_effects
from nparld_missing.stats.estimands import RelativeEffect
from nparld_missing.stats.observations import NO_EVENT, EventHistory, Observations, TrialData


class ArrayTrial(NamedTuple):
    """Visit j is at time j + 1, and higher `values` (n, d) are better."""

    covariates: np.ndarray
    values: np.ndarray
    group: np.ndarray
    time: np.ndarray
    event_type: np.ndarray

    def score_events(self):
        """Return the events up to each visit as numbers below all values, and otherwise NaN."""
        visits = 1 + np.arange(self.values.shape[1])
        has_event = (self.event_type != NO_EVENT)[:, None] & (self.time[:, None] <= visits)
        return np.where(has_event, (-1000 + 100 * self.event_type + self.time)[:, None], np.nan)

    def select_subjects(self, subjects):
        return ArrayTrial(*(array[subjects] for array in self))

    def drop_covariates(self):
        return self._replace(covariates=self.covariates[:, :0])

    def estimate_effects(self, assume="mcar", sign=1, hypothesis="distribution", **subject_codes):
        """With `sign` −1 the values are negated, so that lower ones are better."""
        scores, history = self.score_events(), None
        if (self.event_type != NO_EVENT).any():
            distinct = np.unique(scores[~np.isnan(scores)])
            grade = np.where(np.isnan(scores), NO_EVENT, distinct.searchsorted(scores))
            history = EventHistory(self.time, grade, ((distinct + 1000) // 100).astype(int), sign)
        outcome = build_observations(sign * self.values, self.group)
        covariates = [self.covariates] if self.covariates.size else []
        data = TrialData([outcome], covariates, events=history, **subject_codes)
        estimand = RelativeEffect(hypothesis=hypothesis)
        return estimate_effects(data, estimand, "pooled" if assume == "mar" else None)


def build_observations(values, group):
    """Return the observations of `values` (n, d), with the visits of a group in adjacent cells."""
    subject, occasion = np.indices(values.shape).reshape(2, -1)
    cells = np.arange((group.max() + 1) * values.shape[1]).reshape(-1, values.shape[1])
    return Observations(values.ravel(), subject, cells[group[subject], occasion], group, cells)


def compare_last_visit(effects, sign=1):
    """Compare group 1 with group 0."""
    cells = effects.data.cells
    return effects.compare([(cells[1, -1], cells[0, -1])], sign)


def assert_close(actual, expected):
    assert_allclose(actual, expected, rtol=1e-5, atol=1e-7)
