"""The means of all groups at the overall means of the covariates.

See "Least-squares means" in docs/methods.md.
"""

import numpy as np

from .adjustment import encode_covariate, impute_covariate_means
from .arrays import Bools, Floats, Ints, sum_by_label
from .covariance import CovarianceEstimator
from .effects import Effects
from .estimate import Estimate


class LeastSquaresMeans(Effects):
    """The means of `effects`, adjusted by regression in place of Koch's adjustment."""

    def __init__(self, effects: Effects) -> None:
        super().__init__(effects.data, effects.estimand)
        self.imputation_model, self._cells = effects.imputation_model, effects._cells

    def _run_pipeline(self, *, fixed_scores: bool) -> CovarianceEstimator:
        data, model = self.data, self.imputation_model
        covariates = data.covariate_matrix
        if data.stratum is not None:
            covariates = np.hstack([covariates, encode_covariate(1.0 * data.stratum, "indicators")])
        covariates = impute_covariate_means(covariates)
        covariates = (covariates - covariates.mean(axis=0)) / covariates.std(axis=0)
        if model is None:
            scores, is_member = np.hstack(self.residuals), data.observed
            case_weights = np.ones((len(data.cells), len(data.group)))
        else:
            scores, is_member = model.completed[0].T, np.ones_like(data.observed)
            case_weights = model.case_weights

        means = self.fixed_score_estimate
        values, influence = means.values.copy(), self.adjustment.centre_influence(means.influence)
        for column, cells in enumerate(data.cells.T):
            adjusted = _adjust_group_means(
                Estimate(values[cells], influence[:, cells]),
                scores[:, column],
                covariates,
                data.group,
                is_member[:, column],
                case_weights,
            )
            values[cells], influence[:, cells] = adjusted.values, adjusted.influence
        influence = self.adjustment.centre_influence(influence)
        influence *= np.sqrt(self.units.slope_inflation)
        return self._estimate_covariance(Estimate(values, influence))


def _adjust_group_means(
    means: Estimate,
    scores: Floats,
    covariates: Floats,
    group: Ints,
    is_member: Bools,
    case_weights: Floats,
) -> Estimate:
    """Return the a groups' `means` of `scores` (n,) at the origin of `covariates` (n, p).

    `is_member` (n,) says who counts in the means. Each group's slopes come from the regression
    within groups that has its row of `case_weights` (a, n).
    """
    counts = np.bincount(group, is_member)
    centres = sum_by_label(group, covariates * is_member[:, None], len(counts)) / counts[:, None]
    deviations = (covariates - centres[group]) * is_member[:, None]
    # Unlike a predicted score, this has the variance that the subject adds to its group's mean.
    pseudo_residuals = counts[group] * means.influence[np.arange(len(group)), group]
    values, influence = means.values.copy(), means.influence.copy()
    for index, weights in enumerate(np.sqrt(case_weights)):
        to_slopes = np.linalg.pinv(deviations * weights[:, None], rtol=1e-9) * weights
        slopes = to_slopes @ scores
        fitted = deviations @ slopes
        values[index] -= centres[index] @ slopes
        influence[:, index] -= (group == index) * fitted / counts[index]
        influence[:, index] -= centres[index] @ to_slopes * (pseudo_residuals - fitted)
    return Estimate(values, influence)
