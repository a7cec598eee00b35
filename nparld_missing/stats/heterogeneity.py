"""Test that k estimates, one for each level of a subgroup, have the same expectation.

See "Subgroups" in docs/methods.md.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from .arrays import Floats
from .wins import WinProbability


def compute_common_variances(wins: Sequence[WinProbability]) -> Floats:
    """Return the variances (k,) that `wins` have if they estimate one probability."""
    estimates, sizes = np.array([(win.estimate, win.effective_size) for win in wins]).T
    common = np.average(estimates, weights=sizes)
    # If the estimates are all 0 or all 1, they do not differ whatever their variance is.
    return (common * (1 - common) or 0.25) / sizes


def compute_heterogeneity_pvalue(
    estimates: Floats, variances: Floats, df: Floats, influence: Floats | None = None
) -> float:
    """Return the p-value of equal expectations; NaN for fewer than two `estimates` (k,).

    `df` (k,) is that of each of `variances`, and may be infinite. `influence` (clusters, k) gives
    the correlations of estimates that share clusters.
    """
    if (rank := len(estimates) - 1) < 1:
        return np.nan
    if influence is not None and (np.count_nonzero(influence, axis=1) > 1).any():
        factor = influence * np.sqrt(variances / np.square(influence).sum(axis=0).clip(1e-300))
        covariance = factor.T @ factor
        np.fill_diagonal(covariance, variances)
        return _compute_hotelling_pvalue(estimates, covariance, df.min())
    weights = 1 / variances
    statistic = weights @ np.square(estimates - np.average(estimates, weights=weights))
    # Welch's (1951) correction of Cochran's Q for estimated variances.
    excess = (np.square(1 - weights / weights.sum()) / df).sum() / (rank * (rank + 2))
    if not excess:
        return float(special.chdtrc(rank, statistic))
    f_statistic = statistic / rank / (1 + 2 * (rank - 1) * excess)
    return float(special.fdtrc(rank, 1 / (3 * excess), f_statistic))


def _compute_hotelling_pvalue(estimates: Floats, covariance: Floats, df: float) -> float:
    contrasts = np.diff(np.eye(len(estimates)), axis=0)
    differences, rank = contrasts @ estimates, len(contrasts)
    statistic = differences @ np.linalg.pinv(contrasts @ covariance @ contrasts.T) @ differences
    if np.isinf(df):
        return float(special.chdtrc(rank, statistic))
    return float(special.fdtrc(rank, df - rank + 1, statistic * (df - rank + 1) / (df * rank)))
