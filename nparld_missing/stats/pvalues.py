"""P-values, critical values and intervals of a scalar statistic.

See "Resampled p-values and degenerate data" in docs/methods.md.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np
from scipy import special

from .arrays import Floats, ProgressCallback

type Alternative = Literal["two-sided", "less", "greater"]

MIN_PVALUE = float(np.finfo(float).tiny)
"""The smallest normal float, which replaces a p-value that underflows to 0."""


def count_tails(alternative: Alternative) -> int:
    return 2 if alternative == "two-sided" else 1


def orient_statistic(statistic: Any, alternative: Alternative) -> Any:
    """Return `statistic`, transformed so that large values support `alternative`."""
    if alternative == "two-sided":
        return np.abs(statistic)
    return statistic if alternative == "greater" else -statistic


def _compute_tie_tolerance(statistic: Any) -> Any:
    """Return how far a draw may fall below `statistic` by rounding, and still tie with it."""
    return 1e-9 * np.where(np.isfinite(statistic), np.abs(statistic), 0.0) + 1e-12


def count_extreme_draws(draws: Floats, observed: Any) -> Any:
    """Count the `draws` (..., draws) that reach `observed` (...). Ties and NaN count."""
    threshold = np.asarray(observed - _compute_tie_tolerance(observed))[..., None]
    return draws.shape[-1] - (draws < threshold).sum(axis=-1)


def count_extreme_sorted(sorted_draws: Floats, observed: Floats) -> Any:
    """Apply `count_extreme_draws` to many `observed` values (r,) and one sorted set (draws,)."""
    threshold = observed - _compute_tie_tolerance(observed)
    return len(sorted_draws) - np.searchsorted(sorted_draws, threshold)


def compute_resampled_pvalue(count: Any, draw_count: int, *, is_exact: bool = False) -> Any:
    """Return (1 + `count`) / (1 + `draw_count`), which is never 0.

    `is_exact` denotes a full set of permutations, which already contains the observed one.
    """
    if is_exact:
        return np.maximum(count, 1) / draw_count
    return (1 + count) / (1 + draw_count)


def find_critical_value(draws: Floats, alpha: float, *, is_exact: bool = False) -> float:
    """Return the value that a statistic must exceed for a p-value of at most `alpha`."""
    total = len(draws)
    p_values = compute_resampled_pvalue(np.arange(total), total, is_exact=is_exact)
    rank = np.count_nonzero(p_values <= alpha)
    if rank == 0:
        return np.inf
    value = np.partition(np.where(np.isnan(draws), np.inf, draws), total - rank)[-rank]
    return float(value + _compute_tie_tolerance(value))


def collect_draws(blocks: Iterable[Floats], draw_count: int, progress: ProgressCallback) -> Floats:
    """Concatenate one-dimensional `blocks` into (draw_count,), and report the progress."""
    draws, completed = np.empty(draw_count), 0
    for block in blocks:
        draws[completed : completed + len(block)] = block
        completed += len(block)
        progress(completed, draw_count)
    return draws


def compute_sign_test_pvalue(
    size: int, alternative: Alternative = "two-sided", statistic: float = np.inf
) -> float:
    """Return the p-value of a `statistic` without variance: 0, or infinite.

    An infinite one means perfect separation, with all `size` subjects on one side.
    """
    if orient_statistic(statistic, alternative) <= 0:
        return 1.0
    return min(max(count_tails(alternative) * 2.0 ** -int(size), MIN_PVALUE), 1.0)


@dataclass(frozen=True)
class StudentT:
    """Student's t distribution, which is normal for infinite `df`. `df` may be an array."""

    df: Any = np.inf

    def compute_pvalue(self, statistic: Any, alternative: Alternative) -> Any:
        tail = special.stdtr(self.df, -orient_statistic(statistic, alternative))
        return count_tails(alternative) * tail

    def compute_critical_value(self, alpha: Any, alternative: Alternative = "two-sided") -> Any:
        """Return the oriented statistic whose p-value is `alpha`."""
        return -special.stdtrit(self.df, alpha / count_tails(alternative))

    def compute_acceptance_limits(
        self, alpha: float, alternative: Alternative
    ) -> tuple[float, float]:
        limit = float(self.compute_critical_value(alpha, alternative))
        return -limit, limit


@dataclass(frozen=True)
class EmpiricalDistribution:
    """The distribution of a resampled statistic.

    Attributes
    ----------
    draws : (draws,)
    is_exact : bool
        As in `compute_resampled_pvalue`.
    is_symmetric : bool
        A two-sided test compares absolute values. Otherwise it doubles the smaller tail.
    """

    draws: Floats
    is_exact: bool = False
    is_symmetric: bool = False

    def compute_pvalue(self, statistic: float, alternative: Alternative) -> float:
        if alternative == "two-sided" and not self.is_symmetric:
            tails = (self.compute_pvalue(statistic, side) for side in ("less", "greater"))
            return min(1.0, 2 * min(tails))
        count = count_extreme_draws(
            orient_statistic(self.draws, alternative), orient_statistic(statistic, alternative)
        )
        return float(compute_resampled_pvalue(count, len(self.draws), is_exact=self.is_exact))

    def compute_min_pvalue(self, alternative: Alternative) -> float:
        """Return the smallest p-value that this number of draws allows."""
        tail = compute_resampled_pvalue(0, len(self.draws), is_exact=self.is_exact)
        return min(float(tail) * (1 if self.is_symmetric else count_tails(alternative)), 1.0)

    def compute_acceptance_limits(
        self, alpha: float, alternative: Alternative
    ) -> tuple[float, float]:
        if alternative == "two-sided" and self.is_symmetric:
            limit = find_critical_value(np.abs(self.draws), alpha, is_exact=self.is_exact)
            return -limit, limit
        tail = alpha / count_tails(alternative)
        return (
            -find_critical_value(-self.draws, tail, is_exact=self.is_exact),
            find_critical_value(self.draws, tail, is_exact=self.is_exact),
        )


@dataclass(frozen=True)
class Pivot:
    """A studentized estimate with its null distribution: a test and the interval that inverts it.

    Attributes
    ----------
    estimate : float
    std_error : float
        0 without variation, and NaN for a negative variance.
    sign_test_size : int
        The sample size of the sign test that applies where `std_error` is 0.
    distribution : StudentT or EmpiricalDistribution
    """

    estimate: float
    std_error: float
    sign_test_size: int
    distribution: StudentT | EmpiricalDistribution = field(default_factory=StudentT)

    def multiply(self, sign: float) -> Self:
        """Return the pivot of `sign` (±1) times the estimate."""
        distribution = self.distribution
        if isinstance(distribution, EmpiricalDistribution):
            distribution = replace(distribution, draws=sign * distribution.draws)
        # Adding 0.0 converts −0.0 to 0.0.
        return replace(self, estimate=sign * self.estimate + 0.0, distribution=distribution)

    def compute_statistic(self, null: float = 0.0) -> float:
        difference = self.estimate - null
        if self.std_error != 0:
            return difference / self.std_error
        return float(np.copysign(np.inf, difference)) if difference else 0.0

    def compute_pvalue(self, alternative: Alternative, null: float = 0.0) -> float:
        statistic = self.compute_statistic(null)
        if np.isnan(statistic):
            return np.nan
        if self.std_error == 0:
            return compute_sign_test_pvalue(self.sign_test_size, alternative, statistic)
        return float(self.distribution.compute_pvalue(statistic, alternative))

    def compute_interval(self, alpha: float, alternative: Alternative) -> tuple[float, float]:
        """Return the range of null values that are not rejected; NaN without a variance."""
        if not self.std_error > 0:
            return np.nan, np.nan
        low, high = self.distribution.compute_acceptance_limits(alpha, alternative)
        return (
            -np.inf if alternative == "less" else self.estimate - high * self.std_error,
            np.inf if alternative == "greater" else self.estimate - low * self.std_error,
        )
