"""The t statistics of contrasts, and their p-values and intervals as a family.

See "Effects, intervals and contrasts" and "Tests without a bootstrap" in docs/methods.md.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from scipy import special

from .arrays import Bools, Floats, ProgressCallback, studentize
from .covariance import CovarianceEstimator
from .multiplicity import MaxTDistribution
from .pvalues import (
    MIN_PVALUE,
    Alternative,
    StudentT,
    compute_resampled_pvalue,
    compute_sign_test_pvalue,
    count_extreme_draws,
    count_tails,
    find_critical_value,
    orient_statistic,
)
from .resampling import DrawRequest, Resampler

type FamilyMethod = Literal[
    "student", "multivariate-t", "normal-scores", "simulated-normal-scores", "max-t-bootstrap"
]


@dataclass(frozen=True)
class FamilyResult:
    """The tests of r contrasts, as arrays (r,). The limits are dual to `p_adjusted`."""

    p_value: Floats
    p_adjusted: Floats
    conf_low: Floats
    conf_high: Floats
    method: FamilyMethod


class ContrastStatistics(ABC):
    """The estimates and t statistics of r contrasts. Every array is (r,).

    Parameters
    ----------
    lengths
        The contrasts' norms, in the outcome's units.
    estimates, variances, tolerances
        Those of the contrasts scaled to norm 1, which is where the tolerances apply.

    Attributes
    ----------
    is_regular, is_negative
        The variance is positive, or negative. A negative one gives NaN.
    """

    def __init__(
        self, lengths: Floats, estimates: Floats, variances: Floats, tolerances: Floats
    ) -> None:
        self.is_negative: Bools = variances < -tolerances
        self.is_regular: Bools = variances > tolerances
        self.estimate = lengths * estimates
        self.std_error = lengths * np.sqrt(np.where(self.is_regular, variances, 0.0))
        self.statistic = studentize(estimates, variances, tolerances)
        self.std_error[self.is_negative] = self.statistic[self.is_negative] = np.nan

    @cached_property
    def df(self) -> Floats:
        """Student's df; NaN without a positive variance."""
        return np.where(self.is_regular, self._compute_df(), np.nan)

    @abstractmethod
    def _compute_df(self) -> Floats: ...

    @abstractmethod
    def get_sign_test_size(self, index: int) -> int:
        """Return the sample size of the sign test, for a contrast without variance."""

    def test_individually(self, alpha: float, alternative: Alternative) -> FamilyResult:
        """Test each contrast by Student's t, without adjustment."""
        student = StudentT(self.df)
        p_values = student.compute_pvalue(self.statistic, alternative)
        critical_values = student.compute_critical_value(alpha, alternative)
        return self.build_result("student", p_values, p_values, critical_values, alternative)

    def compute_margin_pvalues(self, margin: float, better: str) -> Floats:
        """Return twice the one-sided p-values of a loss of at least `margin`.

        `better` is "higher" or "lower". See "Non-inferiority" in docs/methods.md.
        """
        gain = self.estimate if better == "higher" else -self.estimate
        statistic = (gain + margin) / np.where(self.is_regular, self.std_error, np.nan)
        return np.minimum(2 * StudentT(self.df).compute_pvalue(statistic, "greater"), 1.0)

    def build_result(
        self,
        method: FamilyMethod,
        p_values: Floats,
        adjusted: Floats,
        critical_values: Floats | float,
        alternative: Alternative,
    ) -> FamilyResult:
        """Complete the results of the regular contrasts with those of the degenerate ones.

        A contrast without variance gets the sign test, Bonferroni's adjustment and no interval.
        """
        p_values, adjusted = p_values.copy(), adjusted.copy()
        for index in np.flatnonzero(~self.is_regular).tolist():
            size, statistic = self.get_sign_test_size(index), self.statistic[index]
            p_values[index] = compute_sign_test_pvalue(size, alternative, statistic)
            adjusted[index] = min(1.0, len(adjusted) * p_values[index])
        p_values[self.is_negative] = adjusted[self.is_negative] = np.nan
        half_width = critical_values * np.where(self.is_regular, self.std_error, np.nan)
        unbounded = np.where(self.is_regular, np.inf, np.nan)
        low = self.estimate - (unbounded if alternative == "less" else half_width)
        high = self.estimate + (unbounded if alternative == "greater" else half_width)
        return FamilyResult(p_values, adjusted, low, high, method)


class Contrasts(ContrastStatistics):
    """The columns of `weights` (m, r), applied to the estimate of `covariance`.

    `weights` is in the outcome's units, and `support` as in `CovarianceEstimator.compute_df`.
    """

    def __init__(
        self, covariance: CovarianceEstimator, weights: Floats, support: Bools | None = None
    ) -> None:
        self.covariance, self._support = covariance, support
        self.directions, lengths = covariance.normalize_weights(weights)
        self._tolerances = covariance.compute_tolerances(self.directions)
        variances = covariance.compute_variances(self.directions)
        super().__init__(lengths, covariance.values @ self.directions, variances, self._tolerances)

    def _compute_df(self) -> Floats:
        return self.covariance.compute_df(self.directions, self._support)

    def get_sign_test_size(self, index: int) -> int:
        return self.covariance.get_sign_test_size(self.directions[:, index])

    def generate_draws(self, resampler: Resampler[Any]) -> Iterator[Floats]:
        """Yield blocks (r, draws) of resampled t statistics."""
        for draws in resampler.generate_draws(DrawRequest(variances=[self.directions])):
            estimates = self.directions.T @ draws.values
            yield studentize(estimates, draws.variances[0], self._tolerances[:, None])

    def build_max_distribution(self, df: float, alternative: Alternative) -> MaxTDistribution:
        """Return the distribution of the largest statistic among the regular contrasts."""
        eigenvalues, eigenvectors = np.linalg.eigh(self.covariance.matrix)
        # With missing values V can be indefinite, and its negative part is dropped.
        factor = eigenvectors * np.sqrt(eigenvalues.clip(0))
        rows = self.directions[:, self.is_regular].T @ factor
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        left, singular_values, _ = np.linalg.svd(rows, full_matrices=False)
        loadings = (left * singular_values)[:, singular_values > 1e-6 * singular_values[0]]
        # Rounding decides the signs of singular vectors, and the integration error would follow
        # them. A fixed, irregular direction determines each sign.
        loadings *= np.where(np.cos(np.arange(len(loadings))) @ loadings < 0, -1, 1)
        return MaxTDistribution(loadings, df, is_two_sided=alternative == "two-sided")


# The adjustments below require at least one regular contrast.


def adjust_by_multivariate_t(
    contrasts: Contrasts, alpha: float, alternative: Alternative
) -> FamilyResult:
    """Refer the largest statistic to the multivariate t with the family's minimum df."""
    df = float(np.nanmin(contrasts.df))
    maximum = contrasts.build_max_distribution(df, alternative)
    p_values = StudentT(df).compute_pvalue(contrasts.statistic, alternative)
    statistics = orient_statistic(contrasts.statistic, alternative)
    adjusted = np.array([maximum.compute_tail(statistic) for statistic in statistics])
    critical_value = maximum.compute_critical_value(alpha)
    return contrasts.build_result("multivariate-t", p_values, adjusted, critical_value, alternative)


def adjust_by_normal_scores(
    contrasts: Contrasts, alpha: float, alternative: Alternative
) -> FamilyResult:
    """Convert each t, on its own df, to the normal score with the same tail; take the largest."""
    if len(contrasts.df) == 1:
        return contrasts.test_individually(alpha, alternative)
    student, maximum = StudentT(contrasts.df), contrasts.build_max_distribution(np.inf, alternative)
    p_values = student.compute_pvalue(contrasts.statistic, alternative)
    # A tail of exactly 0 or 1 has no finite score.
    tails = np.clip(p_values / count_tails(alternative), MIN_PVALUE, 1 - np.finfo(float).eps)
    adjusted = np.array([maximum.compute_tail(score) for score in -special.ndtri(tails)])
    critical_tail = special.ndtr(-maximum.compute_critical_value(alpha))
    critical_values = student.compute_critical_value(critical_tail, "greater")
    return contrasts.build_result("normal-scores", p_values, adjusted, critical_values, alternative)


def adjust_by_resampling(
    contrasts: Contrasts,
    resampler: Resampler[Any],
    alpha: float,
    alternative: Alternative,
    progress: ProgressCallback,
) -> FamilyResult:
    """Apply the single-step max-t method to the draws of `resampler`."""
    observed, total = orient_statistic(contrasts.statistic, alternative), resampler.draw_count
    # The draws that reach each observed t: its own, and the family's maxima.
    counts = np.zeros((2, len(observed)))
    maxima, completed = np.empty(total), 0
    for block in contrasts.generate_draws(resampler):
        draws = orient_statistic(block, alternative)
        block_maxima = draws[contrasts.is_regular].max(axis=0)
        counts += count_extreme_draws(draws, observed), count_extreme_draws(block_maxima, observed)
        maxima[completed : completed + len(block_maxima)] = block_maxima
        completed += len(block_maxima)
        progress(completed, total)
    p_values, adjusted = compute_resampled_pvalue(counts, total)
    limit = find_critical_value(maxima, alpha)
    return contrasts.build_result("max-t-bootstrap", p_values, adjusted, limit, alternative)
