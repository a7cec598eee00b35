"""Predictions for an arm's dropouts from the imputation model of its reference.

The definitions are those of Carpenter, Roger and Kenward (2013). See "Sensitivity" in
docs/methods.md.
"""

import numpy as np

from ..arrays import Floats, Ints, find_unique_rows, split_indices
from .model import ImputationModel


def compute_prediction_changes(
    model: ImputationModel, scenario: str, groups: Ints, column: int, schedule: Ints
) -> Floats:
    """Return each subject's prediction under `scenario`, less that under MAR: (n,).

    It is 0 except for the subjects of the arm whose last value precedes the visit of `column`.

    Parameters
    ----------
    model : ImputationModel
        Of a single trial.
    scenario : {"jump-to-reference", "copy-reference", "copy-increments"}
    groups : (2,)
        The arm and its reference.
    column : int
        The score to predict.
    schedule : (n_series, n_visits)
        The columns of the scores in time order, for each level of any other within-subject factor.
    """
    (arm, reference), scores = groups, model.scores[0].T
    ((series, visit),) = np.argwhere(schedule == column)
    observed, changes = ~np.isnan(scores), np.zeros(len(scores))
    attended = observed[:, schedule].any(axis=1)
    last_visit = np.where(attended, np.arange(schedule.shape[1]), -1).max(axis=1)
    dropouts = np.flatnonzero((model.group == arm) & (last_visit < visit))
    if not len(dropouts):
        return changes

    arm_means, _ = model.compute_conditional_moments(arm, dropouts)
    reference_means, covariance = model.compute_conditional_moments(reference, dropouts)
    residuals = scores[dropouts] - (reference_means if scenario == "copy-reference" else arm_means)
    predictions = reference_means[:, column].copy()
    patterns, pattern_index = find_unique_rows(observed[dropouts])
    for pattern, rows in zip(patterns, split_indices(pattern_index, len(patterns)), strict=True):
        slopes = np.linalg.solve(covariance[np.ix_(pattern, pattern)], covariance[pattern, column])
        predictions[rows] += residuals[np.ix_(rows, pattern)] @ slopes
    if scenario == "copy-increments":
        # Before the first visit, the arms do not differ.
        last = last_visit[dropouts]
        differences = (arm_means - reference_means)[np.arange(len(last)), schedule[series, last]]
        predictions += np.where(last >= 0, differences, 0.0)
    changes[dropouts] = predictions - model.completed[0, column, dropouts]
    return changes
