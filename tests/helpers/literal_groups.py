"""Plain loops for the post-hoc variances and the permutation test of between-subject terms.

Values are (subjects, occasions), with NaN where missing, and cells run through the occasions first.
"""

from itertools import permutations

import numpy as np
from literal_trial import Trial


class UnadjustedTrial(Trial):
    """`effects` and `means` return the estimates and their influence, before any adjustment."""

    def adjust_estimates(self, estimate, psi):
        return estimate, psi


def build_plain_trial(values, group, ranks=True):
    return UnadjustedTrial(values, np.empty((len(group), 0)), group, "mcar", ranks)


def compare_cells(trial, contrasts, ranks=True):
    """Return the estimates, standard errors and df of one post-hoc family."""
    general, fixed = (
        trial.estimate_effects(True, flag) if ranks else trial.estimate_means() for flag in (1, 0)
    )
    (p, psi), (_, null_psi) = trial.adjust_influence(*general), trial.adjust_influence(*fixed)
    group_count = trial.group.max() + 1
    variance, multiplier, count, null_variance = {}, {}, {}, {}
    for r, row in enumerate(contrasts):
        weights = row.reshape(group_count, -1)
        is_between = not any(own.min() < 0 < own.max() for own in weights)
        for i in range(group_count):
            variance[r, i] = np.sum((psi[trial.group == i] @ row) ** 2)
            if cells := [(i, j) for j in np.flatnonzero(weights[i])]:
                count[r, i] = np.mean([trial.find_observed(cell).sum() for cell in cells])
            if cells and is_between:
                squares = [
                    weights[c] ** 2 * np.sum(trial.compute_weights(c)[0] ** 2) for c in cells
                ]
                multiplier[r, i] = sum(squares)
                null_variance[r, i] = np.sum((null_psi[trial.group == i] @ row) ** 2) / sum(squares)

    def average_null_variances(keys):
        return np.average([null_variance[k] for k in keys], weights=[count[k] - 1 for k in keys])

    df = {key: value - 1 for key, value in count.items()}
    for r, i in null_variance:
        target = max(
            average_null_variances([key for key in null_variance if key[0] == r]),
            average_null_variances([key for key in null_variance if key[1] == i]),
        )
        own, m = variance[r, i], 0
        if own > 1e-20:
            m = own**2 / np.sum((psi[trial.group == i] @ contrasts[r]) ** 4)
        variance[r, i] = (m * own + 2 * target * multiplier[r, i]) / (m + 2)
        df[r, i] = count[r, i] + (-1 if ranks else 1)
    rows = []
    for r, row in enumerate(contrasts):
        terms, degrees = np.transpose([(variance[key], df[key]) for key in df if key[0] == r])
        total = sum(variance[r, i] for i in range(group_count))
        rows.append((row @ p, total**0.5, terms.sum() ** 2 / np.sum(terms**2 / degrees)))
    return np.transpose(rows)


def compute_subject_values(trial, ranks=True):
    """Return the value of each subject that the permutation test permutes."""
    estimate, psi = trial.estimate_effects(True, False) if ranks else trial.estimate_means()
    group, group_count = trial.group, trial.group.max() + 1
    means = trial.adjust_influence(estimate, psi)[0].reshape(group_count, -1).mean(axis=1)
    psi = psi.reshape(len(group), group_count, -1).mean(axis=2)
    terms = np.array([np.sum(group == i) * psi[k, i] for k, i in enumerate(group)])
    predictors = np.hstack([np.eye(group_count)[group], trial.x])
    return means[group] + terms - predictors @ np.linalg.lstsq(predictors, terms)[0]


def compute_ats(values, group, projection):
    """Return the one-occasion ATS. `values` is (subjects,) or (subjects, outcomes)."""
    samples = [values[group == i].reshape(np.sum(group == i), -1) for i in range(len(projection))]
    means = np.array([sample.mean(axis=0) for sample in samples])
    variances = [sample.var(axis=0, ddof=1).sum() / len(sample) for sample in samples]
    return np.trace(means.T @ projection @ means) / np.trace(projection @ np.diag(variances))


def list_assignments(group, block):
    """Return each distinct assignment to the groups that keeps every subject's `block`."""
    assignments = [group]
    for label in set(block):
        rows, previous, assignments = block == label, assignments, []
        for labels in set(permutations(group[rows].tolist())):
            for assignment in previous:
                assignments.append(assignment.copy())
                assignments[-1][rows] = labels
    return assignments


def compute_permutation_pvalue(values, group, projection, assignments):
    observed = compute_ats(values, group, projection)
    draws = [compute_ats(values, assignment, projection) for assignment in assignments]
    return np.mean(np.array(draws) >= observed * (1 - 1e-9))
