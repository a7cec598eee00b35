"""One fit of the normal working model, and the choice of its algorithms.

See "Imputation weights" and "Fitting the working model" in docs/methods.md.
"""

from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Bools, Floats, Ints, ProgressCallback, average_by_label, ignore_progress
from .em import EMRegression
from .monotone import MonotoneRegression, find_monotone_order

MAX_JACKKNIFE_SUBJECTS = 200
"""Up to this many subjects, the jackknife is linearised only to avoid slow runs of EM."""
MAX_JACKKNIFE_FLOATS = 100_000_000
"""The floats of one EM iteration, over all deletions, at which the jackknife takes seconds."""
MAX_BATCHED_EM_VISITS = 5
"""With more visits, patterns of missing values are so many that EM is slow, and never batched."""
# Refits by EM take dozens of iterations, which then add up to about a second.
_MAX_EM_JACKKNIFE_FLOATS = 2_000_000
_MIN_SUBJECTS_PER_COLUMN_FOR_DISTANCES = 2
_MIN_VALUES_PER_COLUMN_TO_LINEARIZE = 50
_MIN_VALUES_PER_COLUMN_FOR_NEWTON = 3


def can_linearize(subject_count: int, min_value_count: Any, column_count: int) -> Any:
    """Return whether the linearisation is accurate: it errs by up to half the mean leverage."""
    has_values = min_value_count >= _MIN_VALUES_PER_COLUMN_TO_LINEARIZE * column_count
    return has_values & (subject_count > MAX_JACKKNIFE_SUBJECTS)


def can_use_newton(min_value_count: Any, column_count: Any) -> Any:
    """Return whether leverages are so low that one Newton matrix suits all deletions.

    In `column_count`, each group's indicator counts as the mean case weight.
    """
    return min_value_count >= _MIN_VALUES_PER_COLUMN_FOR_NEWTON * column_count


def is_varying(values: Floats) -> Bools:
    """Return whether `values` differ along their last axis, ignoring NaN."""
    return np.fmax.reduce(values, axis=-1) > np.fmin.reduce(values, axis=-1)


def _standardize_rows(values: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the z-scores, means and standard deviations along the last axis, ignoring NaN."""
    missing = np.isnan(values)
    counts = values.shape[-1] - np.count_nonzero(missing, axis=-1, keepdims=True)
    means = np.where(missing, 0.0, values).sum(axis=-1, keepdims=True) / counts
    centred = values - means
    filled = np.where(missing, 0.0, centred)
    deviations = np.sqrt(np.vecdot(filled, filled)[..., None] / counts)
    centred *= 1 / deviations
    return centred, means, deviations


class WorkingModel:
    """A normal model with means for each group and one unstructured covariance.

    The regression sees only the columns that vary, standardised. The trials of a batch must agree
    on those columns, and on the result of `can_linearize`. They may also be one trial under
    different case weights.

    Parameters
    ----------
    scores : (trials, d, n)
        With NaN where missing.
    covariates : (trials, p, n)
        Without missing values.
    column_weights : (p,)
        As in `ImputationModel`.
    group : (n,)
    case_weights : (trials, n)
        Positive, and equal within each group.
    members : (trials, d, n)
        Who counts in the fitted means.

    Attributes
    ----------
    completed : (trials, d, n)
        The scores, with their predictions where missing.
    varying : (v,)
        The indices of the scores that vary.
    design : (trials, q, n)
        The groups' indicators, then the standardised covariates.
    scale : (trials, v, 1)
        The standard deviations by which the varying scores are divided.
    has_predictions : bool
        Whether any mean contains a prediction, and so depends on the parameters.
    converged : bool
        Whether every run of EM so far has converged.
    """

    def __init__(
        self,
        scores: Floats,
        covariates: Floats,
        column_weights: Floats,
        group: Ints,
        case_weights: Floats,
        members: Bools,
    ) -> None:
        self.group, self.case_weights, self.members = group, case_weights, members
        self.group_sizes = np.bincount(group)
        self.varying = np.flatnonzero(is_varying(scores[0]))
        self._scores, self._origin, self.scale = _standardize_rows(
            scores.take(self.varying, axis=1)
        )
        indicators = np.eye(len(self.group_sizes)).take(group, axis=1)
        self._is_used = is_used = is_varying(covariates[0])
        covariates, self._covariate_origin, deviations = _standardize_rows(
            covariates.compress(is_used, axis=1)
        )
        # The prior is the identity, so a column with a smaller scale has a stronger one.
        factors = np.sqrt(column_weights[is_used, None])
        covariates *= factors
        self._covariate_scale = deviations / factors
        self._column_count = len(self.varying) + round(column_weights[is_used].sum())
        indicators = np.broadcast_to(indicators, (len(scores), *indicators.shape))
        self.design = np.ascontiguousarray(np.concatenate([indicators, covariates], axis=1))

        missing = np.isnan(scores)
        value_counts = np.matvec(~missing, case_weights)
        self._min_value_count = value_counts[value_counts > 0].min(initial=len(group))
        self.missing = missing.take(self.varying, axis=1)
        self.has_predictions = bool((self.missing & members[:, self.varying]).any())
        self.converged = True
        self._deletion_parameters: Floats | None = None

        # A constant score predicts itself, and one that nobody lived to see counts as 0.
        predictions = np.nan_to_num(np.fmax.reduce(scores, axis=2, keepdims=True))
        if self.missing.any():
            modelled = self._complete_scores()
            modelled *= self.scale
            modelled += self._origin
            if len(self.varying) == scores.shape[1]:
                predictions = modelled
            else:
                predictions = predictions.repeat(len(group), axis=2)
                predictions[:, self.varying] = modelled
        self.completed = np.where(missing, predictions, scores)

    @cached_property
    def em(self) -> EMRegression:
        """The general form of the regression."""
        return EMRegression(self.design, self._scores, len(self.group_sizes), self.case_weights)

    @cached_property
    def monotone(self) -> MonotoneRegression | None:
        """The closed form of the regression, if the missingness is monotone."""
        order = find_monotone_order(self.missing)
        if order is None:
            return None
        group_count = len(self.group_sizes)
        return MonotoneRegression(self.design, self._scores, group_count, self.case_weights, order)

    @cached_property
    def parameters(self) -> Floats:
        """θ, laid out as in `em`: (trials, size)."""
        if self.monotone is not None:
            return self.monotone.compute_parameters()
        theta, self.converged = self.em.fit()
        return theta

    def _complete_scores(self) -> Floats:
        if self.monotone is not None:
            return self.monotone.get_completed_scores()
        return self.em.complete_scores(self.parameters)

    @cached_property
    def centred_design(self) -> Floats:
        """The design less its mean in the subject's group, (trials, q, n)."""
        return self.design - average_by_label(self.group, self.design.mT).mT[..., self.group]

    def compute_variances(self) -> Floats:
        """Return Σ_jj (trials, d), each score's variance within a group."""
        variances = np.zeros(self.completed.shape[:2])
        if len(self.varying):
            coefficients, covariance = self.em.unpack_parameters(self.parameters)
            # Add to the residual variance what the covariates explain, in the prior subject too.
            explained = np.matvec(
                np.square(coefficients.mT @ self.centred_design), self.case_weights
            )
            explained += np.square(coefficients[:, len(self.group_sizes) :]).sum(axis=1)
            explained /= self.case_weights.sum(axis=1, keepdims=True) + 1
            total = np.einsum("tjj->tj", covariance) + explained
            variances[:, self.varying] = np.square(self.scale[..., 0]) * total
        return variances

    def compute_conditional_moments(
        self, trial: int, group: int, covariates: Floats
    ) -> tuple[Floats, Floats]:
        """Return the scores' means (k, d) and covariance in `group`, given `covariates` (p, k).

        A constant score has the variance 1, so that the covariance is regular.
        """
        means = np.tile(self.completed[trial, :, 0], (covariates.shape[1], 1))
        covariance = np.eye(means.shape[1])
        if len(self.varying):
            coefficients, residual = (x[trial] for x in self.em.unpack_parameters(self.parameters))
            x = covariates[self._is_used] - self._covariate_origin[trial]
            x /= self._covariate_scale[trial]
            fitted = coefficients[group] + x.T @ coefficients[len(self.group_sizes) :]
            scale = self.scale[trial]
            means[:, self.varying] = self._origin[trial].T + scale.T * fitted
            covariance[np.ix_(self.varying, self.varying)] = scale * residual * scale.T
        return means, covariance

    @cached_property
    def is_linearized(self) -> bool:
        """Whether derivatives replace the jackknife: where they are accurate, or it is slow."""
        n = len(self.group)
        if can_linearize(n, self._min_value_count, self._column_count):
            return True
        if self.monotone is None and len(self.varying) > MAX_BATCHED_EM_VISITS:
            return n * self.em.floats_per_iteration >= _MAX_EM_JACKKNIFE_FLOATS
        # `ImputationModel` batches only trials whose jackknife is fast.
        if n <= MAX_JACKKNIFE_SUBJECTS or len(self.design) > 1:
            return False
        return n * self.em.floats_per_iteration >= MAX_JACKKNIFE_FLOATS

    @property
    def needs_em_jackknife(self) -> bool:
        """Whether the influence requires a run of EM without each subject."""
        return self.has_predictions and self.monotone is None and not self.is_linearized

    @property
    def linearization_cost(self) -> int:
        """About the number of multiplications that the observed information takes, if any."""
        if not (self.has_predictions and self.is_linearized):
            return 0
        return (self.em.size + self.em.n + self.em.row_count) * self.em.size**2

    def compute_deletion_parameters(self, progress: ProgressCallback = ignore_progress) -> Floats:
        """Return θ without each subject, (trials, n, size). The result of EM is cached."""
        if self.monotone is not None:
            return self.monotone.compute_deletion_parameters()
        if self._deletion_parameters is None:
            column_count = self._column_count + len(self.group_sizes) * self.case_weights.mean()
            use_newton = can_use_newton(self._min_value_count, column_count)
            self._deletion_parameters, converged = self.em.fit_deletions(
                self.parameters, use_newton=use_newton, progress=progress
            )
            self.converged &= converged
        return self._deletion_parameters

    @cached_property
    def _covariate_distances(self) -> Floats:
        """The squared Mahalanobis distances in the covariates, (trials, n)."""
        covariates = self.design[:, len(self.group_sizes) :]
        covariates = covariates - average_by_label(self.group, covariates.mT).mT.take(self.group, 2)
        weights = self.case_weights[:, None]
        scatter = (covariates * weights) @ covariates.mT + np.eye(covariates.shape[1])
        precision = np.linalg.inv(scatter) * weights.sum(axis=2, keepdims=True)
        return np.einsum("tpn,tpn->tn", precision @ covariates, covariates)

    @property
    def has_high_leverage(self) -> bool:
        """Whether the subjects are so few that leverages exceed those of `estimate_leverages`."""
        return len(self.group) < _MIN_SUBJECTS_PER_COLUMN_FOR_DISTANCES * self._column_count

    def estimate_leverages(self, index: int, distances: Floats) -> Floats:
        """Return the leverages, up to ½, in the regression of the varying score `index`.

        They follow from the squared Mahalanobis `distances` in the other scores. Both are
        (trials, n).
        """
        group, weights = self.group, self.case_weights
        observed = 1.0 - self.missing[:, index]
        counts = observed @ self.design[0, : len(self.group_sizes)].T
        leverage = (distances + self._covariate_distances) * weights
        leverage /= np.vecdot(observed, weights)[:, None]
        leverage += (1 / counts.clip(1)).take(group, axis=1)
        return np.minimum(leverage, 0.5)
