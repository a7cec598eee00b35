"""The working model in closed form, where the missingness is monotone, as under dropout.

The likelihood then factors into one regression for each score, on the design and the more complete
scores (Anderson 1957). The model's prior subject becomes a ridge penalty of 1. See "Fitting the
working model" in docs/methods.md.

Arrays have the trials first, and the subjects last because NumPy is slow along a short last axis.
"""

from functools import cached_property

import numpy as np

from ..arrays import Bools, Floats, Ints
from .em import pack_parameters


def find_monotone_order(missing: Bools) -> Ints | None:
    """Return an order of the scores in which no value follows a missing one, if one exists.

    `missing` is (trials, d, n), and the order must suit every trial.
    """
    order = np.argsort(np.count_nonzero(missing, axis=(0, 2)), kind="stable")
    return None if (missing[:, order[:-1]] > missing[:, order[1:]]).any() else order


class _RidgeRegression:
    """The weighted regression of `y` (trials, n), where it is not NaN, on `x` (trials, k, n).

    The first `group_count` rows of `x` are the groups' indicators, which are not penalised.
    """

    def __init__(self, x: Floats, y: Floats, group_count: int, case_weights: Floats) -> None:
        self.observed = ~np.isnan(y)
        self._x, self._weights = x, self.observed * case_weights
        y = np.where(self.observed, y, 0.0)
        weighted_x = x * self._weights[:, None]
        gram = weighted_x @ x.mT
        # A group without any value here, as when all have died, gets the intercept 0.
        diagonal = np.einsum("tkk->tk", gram)
        diagonal += (np.arange(x.shape[1]) >= group_count) | (diagonal == 0)
        self._inverse_gram = np.linalg.inv(gram)
        self.slopes = np.matvec(self._inverse_gram, np.matvec(weighted_x, y))
        fitted = np.vecmat(self.slopes, x)
        self.completed = np.where(self.observed, y, fitted)
        self.residuals = self.completed - fitted
        self._weighted_residuals = case_weights * self.residuals
        penalty = np.square(self.slopes[:, group_count:]).sum(axis=1)
        squares = np.vecdot(self._weighted_residuals, self.residuals)
        self.variance = (squares + penalty + 1) / (self._weights.sum(axis=1) + 1)

    def compute_deletion_changes(self, *, linearized: bool = False) -> Floats:
        """Return the change of the slopes without each subject, (trials, k, n)."""
        changes, factors = self._inverse_gram @ self._x, -self._weighted_residuals
        if not linearized:
            # Sherman and Morrison's update divides the derivative by 1 − leverage.
            remainder = 1 - self._weights * np.einsum("tkn,tkn->tn", changes, self._x)
            # A group's only value has leverage 1. It sets that intercept, and moves no slope.
            remainder[remainder < 1e-9] = np.inf
            factors /= remainder
        changes *= factors[:, None]
        return changes


class MonotoneRegression:
    """The regression of `em.EMRegression` for monotone missingness.

    Parameters
    ----------
    design : (trials, q, n)
        The indicators of `group_count` groups, then the standardised covariates.
    scores : (trials, d, n)
        Standardised, with NaN where missing.
    group_count : int
    case_weights : (trials, n)
    order : (d,)
        From `find_monotone_order`.
    """

    def __init__(
        self, design: Floats, scores: Floats, group_count: int, case_weights: Floats, order: Ints
    ) -> None:
        self._q = q = design.shape[1]
        self._group_count, self._inverse_order = group_count, np.argsort(order)
        rows = [scores[:, index, None] for index in order]
        self._table = table = np.empty((len(design), q + len(order), design.shape[2]))
        np.concatenate([design, *rows], axis=1, out=table)
        self._stages = []
        self._slopes = np.zeros((*table.shape[:2], len(order)))
        for index, row in enumerate(range(q, table.shape[1])):
            stage = _RidgeRegression(table[:, :row], table[:, row], group_count, case_weights)
            table[:, row], self._slopes[:, :row, index] = stage.completed, stage.slopes
            self._stages.append(stage)
        self._variances = np.stack([stage.variance for stage in self._stages], axis=1)

    def get_completed_scores(self) -> Floats:
        """Return the scores (trials, d, n), with their conditional expectations where missing."""
        return self._table.take(self._q + self._inverse_order, axis=1)

    def compute_parameters(self) -> Floats:
        """Return θ, laid out as in `em`: (trials, size)."""
        return self._to_parameters(self._slopes, self._variances)

    def compute_deletion_parameters(self) -> Floats:
        """Return a θ that predicts like the fit without each subject, (trials, n, size).

        Predictions depend only on the stages' slopes, so the stages' variances are kept.
        """
        slopes = np.repeat(self._slopes[:, None], self._table.shape[2], axis=1)
        for index, stage in enumerate(self._stages):
            slopes[:, :, : self._q + index, index] += stage.compute_deletion_changes().mT
        return self._to_parameters(slopes, self._variances[:, None])

    def _to_parameters(self, slopes: Floats, variances: Floats) -> Floats:
        # The stages state z = x A + z B + ε with B triangular, so z = (x A + ε)(I − B)⁻¹.
        on_design, on_scores = np.split(slopes, [self._q], axis=-2)
        inverse = np.linalg.inv(np.eye(len(self._stages)) - on_scores)[..., self._inverse_order]
        covariance = (inverse.mT * variances[..., None, :]) @ inverse
        return pack_parameters(on_design @ inverse, covariance)

    def compute_mean_changes(self, *, linearized: bool) -> list[Floats]:
        """Return the change of the groups' means without each subject: d of (trials, groups, n).

        A group's mean of a score is that stage's regression at the group's earlier means. So a
        deletion changes it through the slopes, and through those means.
        """
        a, table = self._group_count, self._table
        trial_count, row_count, n = table.shape
        indicators = table[0, :a]
        sizes = indicators.sum(axis=1, keepdims=True)
        means = (table.reshape(-1, n) @ (indicators / sizes).T).reshape(trial_count, row_count, a)
        # Its rows are those of the covariates, and then those of the scores.
        changes = np.empty((row_count - a, trial_count, a, n))
        deviations = (means[:, a : self._q, :, None] - table[:, a : self._q, None]).swapaxes(0, 1)
        divisors = sizes if linearized else sizes - 1
        np.multiply(deviations, indicators / divisors, out=changes[: self._q - a])
        for row, stage in enumerate(self._stages, self._q):
            of_slopes = stage.compute_deletion_changes(linearized=linearized)
            change, earlier = changes[row - a], changes[: row - a]
            np.matmul(np.ascontiguousarray(means[:, :row].mT), of_slopes, out=change)
            if linearized:
                change += np.einsum("ktan,tk->tan", earlier, stage.slopes[:, a:])
            else:
                slopes = stage.slopes[:, a:, None] + of_slopes[:, a:]
                change += np.einsum("ktan,tkn->tan", earlier, slopes)
        return [changes[self._q - a + index] for index in self._inverse_order]

    @cached_property
    def _total_distances(self) -> Floats:
        terms = [np.square(stage.residuals) / stage.variance[:, None] for stage in self._stages]
        return sum(terms[1:], terms[0])

    def compute_distances(self, score: int) -> Floats:
        """Return the squared Mahalanobis distances (trials, n) in the observed scores but one."""
        # The precision of a subject's observed scores is P = L diag(1 / variances) Lᵀ, with
        # L = I − B. Leaving out score j subtracts (P r)_j² / P_jj.
        first = self._inverse_order[score]
        factors = np.eye(len(self._stages))[first] - self._slopes[:, self._q + first]
        weighted, diagonal = 0.0, 1.0 - self._stages[first].observed
        for stage, factor in zip(self._stages[first:], factors.T[first:], strict=True):
            weighted = weighted + (factor / stage.variance)[:, None] * stage.residuals
            diagonal += (factor**2 / stage.variance)[:, None] * stage.observed
        return self._total_distances - np.square(weighted) / diagonal
