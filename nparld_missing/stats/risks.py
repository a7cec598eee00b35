"""The risk ratio of a binary outcome. See "Binary outcomes" in docs/methods.md."""

from dataclasses import replace

import numpy as np

from .adjustment import adjust_for_covariates
from .arrays import ZERO_VARIANCE, Floats
from .comparisons import CellComparison
from .distributions import WeightedDistribution
from .estimate import Estimate
from .wins import clip_probability

_MAX_LOG_FACTOR = 700
"""A larger exponent would overflow."""


def estimate_risks(comparison: CellComparison, value: float) -> tuple[Floats, Floats]:
    """Return the proportions (2,) with `value` on both sides, and their covariance (2, 2).

    They have the weights and the adjustment of the win probability θ, so they differ by 2θ − 1.
    """

    def score_first(
        first: WeightedDistribution, second: WeightedDistribution, _: object
    ) -> tuple[Floats, Floats]:
        return 1.0 * (first.measured_values == value)[:, None], np.zeros((len(second.keys), 1))

    swapped = replace(comparison, pairs=[(second, first) for first, second in comparison.pairs])
    unadjusted = (side.estimate_unadjusted(score_first) for side in (comparison, swapped))
    risks = adjust_for_covariates(Estimate.concatenate(unadjusted), comparison.adjustment)
    influence = comparison.adjustment.units.scale_influence(risks.influence)
    return risks.values, influence.T @ influence


def compute_risk_ratio(
    risks: Floats, covariance: Floats, critical_value: float
) -> tuple[float, float, float]:
    """Return the ratio of two `risks`, and its limits by the delta method on the log scale.

    The limits are NaN if a risk is 0, or the ratio has no variance.
    """
    first, second = clip_probability(risks).tolist()
    if not second:
        return np.inf if first else np.nan, np.nan, np.nan
    ratio, gradient = first / second, np.array([second, -first])
    variance = float(gradient @ covariance @ gradient)
    if not (first and variance > ZERO_VARIANCE):
        return ratio, np.nan, np.nan
    factor = np.exp(min(critical_value * np.sqrt(variance) / (first * second), _MAX_LOG_FACTOR))
    return ratio, ratio / factor, ratio * factor
