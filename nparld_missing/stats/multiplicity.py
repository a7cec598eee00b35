"""Adjustments for multiple tests: Holm, Bonferroni, and the maximum of correlated statistics.

The random points in this module are integration rules, so their seeds are fixed.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache

import numpy as np
from scipy import special
lazy from scipy.optimize import brentq
lazy from scipy.stats import qmc

from .arrays import CACHE_FLOATS, MEMORY_FLOATS, Floats, iter_slices
from .pvalues import Alternative, StudentT

_DIRECTION_COUNT = 2**16
_BIN_COUNT = 2**10
_IMPORTANCE_DRAW_COUNT = 2**14
_MAX_EXACT_LIMITS = 24


def adjust_holm(p_values: Floats) -> Floats:
    """Return Holm's adjustment of `p_values` (r,). A NaN stays NaN, and counts as a test."""
    order = np.argsort(p_values)
    adjusted = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1.0)[order.argsort()]


def combine_bonferroni(p_values: Sequence[float] | Floats) -> float:
    """Return Bonferroni's p-value of the global null, over the `p_values` that are not NaN."""
    defined = [float(p_value) for p_value in p_values if not np.isnan(p_value)]
    return min(1.0, len(defined) * min(defined)) if defined else np.nan


class MaxTDistribution:
    """The distribution of max t, or max |t|, also for a singular correlation matrix.

    A multivariate t is a uniform direction times a radius whose square is rank · F(rank, df).
    Only the direction is sampled, by Sobol points, so small tails stay smooth and accurate.
    `scipy.stats.multivariate_t.cdf` is wrong for the singular correlations of all-pairs contrasts.
    See "Effects, intervals and contrasts" in docs/methods.md.

    Parameters
    ----------
    loadings : (r, rank)
        Unit rows whose inner products are the correlations of the statistics.
    df : float
        Infinite for normal statistics.
    is_two_sided : bool
    """

    def __init__(self, loadings: Floats, df: float, *, is_two_sided: bool) -> None:
        self._size, self._rank = loadings.shape
        self._marginal = StudentT(df)
        self._alternative: Alternative = "two-sided" if is_two_sided else "greater"
        sobol = qmc.Sobol(self._rank, rng=0)
        block_size = 1 << (max(MEMORY_FLOATS // self._size, 1).bit_length() - 1)
        # The largest statistic in each direction, at radius 1.
        maxima = np.empty(_DIRECTION_COUNT)
        for block in iter_slices(_DIRECTION_COUNT, block_size):
            points = special.ndtri(sobol.random(block.stop - block.start) + 2.0**-31)
            projected = points @ loadings.T
            if is_two_sided:
                projected = np.abs(projected)
            maxima[block] = projected.max(axis=1) / np.linalg.norm(points, axis=1)
        # The means of equal bins make a tail cheap enough for a root search.
        self._maxima = np.sort(maxima).reshape(_BIN_COUNT, -1).mean(axis=1)

    def compute_tail(self, statistic: float) -> float:
        """Return P(maximum ≥ `statistic`), clipped to the unadjusted and Bonferroni p-values."""
        if not np.isfinite(statistic):
            return np.nan
        if statistic >= 0:
            tail = self._integrate_beyond(statistic / self._maxima[self._maxima > 0])
        else:
            tail = 1 - self._integrate_beyond(statistic / self._maxima[self._maxima < 0])
        unadjusted = self._marginal.compute_pvalue(statistic, self._alternative)
        return float(np.clip(tail, unadjusted, min(1, self._size * unadjusted)))

    def compute_critical_value(self, alpha: float) -> float:
        """Return the statistic whose tail is `alpha`."""
        # The unadjusted and Bonferroni critical values bracket the root.
        levels = np.array([alpha, alpha / self._size])
        low, high = self._marginal.compute_critical_value(levels, self._alternative)
        low = max(low - 1, 0.0) if self._alternative == "two-sided" else low - 1
        root = brentq(lambda t: self.compute_tail(t) - alpha, low, 2 * abs(high) + 1, xtol=1e-12)
        return float(root)

    def _integrate_beyond(self, radii: Floats) -> float:
        """Return the probability of a direction in some bins and a radius beyond their `radii`."""
        if self._marginal.df == np.inf:
            tails = special.chdtrc(self._rank, radii**2)
        else:
            tails = special.fdtrc(self._rank, self._marginal.df, radii**2 / self._rank)
        return float(tails.sum() / _BIN_COUNT)


def compute_max_normal_tail(directions: Floats, limits: Floats) -> Floats:
    """Return P(max |Z| ≥ limit) for each of `limits` (k,), to about 1% however small it is.

    The inner products of the unit rows of `directions` (r, units) are the correlations of Z.
    The tail is Bonferroni's bound times the mean of 1 / (number of exceedances), over draws in
    which one Z is conditioned to exceed the limit (Owen, Maximov and Chertkov 2019).
    """
    loadings, knots = _compute_loadings(directions), np.unique(limits.clip(max=30))
    size, rank = loadings.shape
    if len(knots) > _MAX_EXACT_LIMITS:
        # The ratio to the marginal tail is smooth, so it can be interpolated.
        knots = np.geomspace(1, 1 + knots[-1], 2 * _MAX_EXACT_LIMITS) - 1
    marginal_tails = 2 * special.ndtr(-knots)
    ratio_sums = np.zeros(len(knots))
    for start, quantiles, normals in _get_importance_draws(size, rank):
        scores = loadings @ normals
        # Each Z is the conditioned one for an equal run of the draws.
        draws = np.arange(len(quantiles))
        conditioned = (start + draws) * size // _IMPORTANCE_DRAW_COUNT
        slopes = loadings @ loadings.T.take(conditioned, axis=1)
        residuals = scores - slopes * scores.take(conditioned * len(draws) + draws)
        maxima = np.abs(scores).max(axis=0) if size * marginal_tails[0] > 2 else None
        for index, (limit, tail) in enumerate(zip(knots, marginal_tails, strict=True)):
            if size * tail > 2:
                # Exceedances are common, so unconditional draws are more accurate.
                ratio_sums[index] += np.count_nonzero(maxima >= limit) / tail
                continue
            shifted = slopes * special.ndtri(quantiles * (tail / 2 / _IMPORTANCE_DRAW_COUNT))
            np.abs(np.subtract(residuals, shifted, out=shifted), out=shifted)
            frequencies = np.bincount((shifted >= limit).sum(axis=0, dtype=np.int16))
            ratio_sums[index] += size * (frequencies / np.arange(len(frequencies)).clip(1)).sum()
    log_ratios = np.log((ratio_sums / _IMPORTANCE_DRAW_COUNT).clip(1, size))
    return np.minimum(2 * special.ndtr(-limits) * np.exp(np.interp(limits, knots, log_ratios)), 1.0)


type _ImportanceBlock = tuple[int, Floats, Floats]
"""The first draw's index, stratified positions (draws,) in the tail, and normals (rank, draws)."""


def _get_importance_draws(size: int, rank: int) -> Iterable[_ImportanceBlock]:
    if size * _IMPORTANCE_DRAW_COUNT <= CACHE_FLOATS:
        return _get_cached_draws(rank)
    return _generate_importance_draws(rank, max(CACHE_FLOATS // size, 64))


@lru_cache(maxsize=2)
def _get_cached_draws(rank: int) -> list[_ImportanceBlock]:
    return list(_generate_importance_draws(rank, _IMPORTANCE_DRAW_COUNT))


def _generate_importance_draws(rank: int, block_size: int) -> Iterator[_ImportanceBlock]:
    rng = np.random.default_rng(0)
    quantiles = rng.permutation(_IMPORTANCE_DRAW_COUNT) + 0.5
    for block in iter_slices(_IMPORTANCE_DRAW_COUNT, block_size):
        yield block.start, quantiles[block], rng.standard_normal((rank, block.stop - block.start))


def _compute_loadings(directions: Floats) -> Floats:
    """Return rows (r, rank) with the same inner products as `directions` (r, units)."""
    # Both Gram matrices have the same non-zero eigenvalues, so decompose the smaller one.
    is_wide = len(directions) <= directions.shape[1]
    gram = directions @ directions.T if is_wide else directions.T @ directions
    eigenvalues, eigenvectors = np.linalg.eigh(gram)
    is_kept = eigenvalues > 1e-10 * eigenvalues[-1]
    eigenvalues, eigenvectors = eigenvalues[is_kept], eigenvectors[:, is_kept]
    loadings = eigenvectors * np.sqrt(eigenvalues) if is_wide else directions @ eigenvectors
    # An eigenvector's sign is arbitrary, so fix it against a generic vector.
    return loadings * np.where(np.cos(np.arange(len(directions))) @ loadings < 0, -1, 1)
