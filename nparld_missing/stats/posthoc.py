"""Post-hoc families: comparisons of a term's levels, repeated at each level of other factors.

`levels` (cells, runs · l) averages the cells of each level, and no two of its columns share a
cell. A *run* is l consecutive columns: one outcome at one level of the `by` factors. `weights`
(rows, l) is applied to each run. See "Effects, intervals and contrasts" in docs/methods.md.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse, special

from .arrays import (
    CACHE_FLOATS,
    MEMORY_FLOATS,
    Bools,
    Floats,
    ProgressCallback,
    compute_symmetric_root,
    compute_variance_tolerance,
    ignore_progress,
    iter_slices,
)
from .contrasts import Contrasts, ContrastStatistics, FamilyResult
from .covariance import CovarianceEstimator, InfluenceCovariance, compute_satterthwaite_df
from .effects import Effects
from .pvalues import (
    MIN_PVALUE,
    Alternative,
    StudentT,
    compute_resampled_pvalue,
    count_extreme_sorted,
    count_tails,
    find_critical_value,
)
from .reference import select_reference_distribution
from .streams import NO_RESAMPLING, RandomStream

# The parametric bootstrap uses two generators for each group, numbered from 0.
_GENERATOR_INDEX = 2**20

# The weight, in subjects, of the variance that a group's own is shrunk towards.
_PRIOR_COUNT = 2


def compare_levels(
    effects: Effects,
    levels: Floats,
    weights: Floats,
    stream: RandomStream,
    alpha: float,
    alternative: Alternative,
    progress: ProgressCallback = ignore_progress,
    *,
    is_pointwise: bool = False,
) -> tuple[ContrastStatistics, FamilyResult]:
    """Return the runs · rows comparisons, and their tests: as one family unless `is_pointwise`."""
    covariance = effects.posthoc_covariance if stream.n_resamples else effects.interval_covariance
    if stream.n_resamples and isinstance(covariance, InfluenceCovariance):
        comparisons = LevelComparisons(effects, levels, weights)
        stream = NO_RESAMPLING if is_pointwise else stream
        return comparisons, comparisons.adjust_family(stream, alpha, alternative, progress)
    contrasts = build_level_contrasts(covariance, levels, weights)
    if is_pointwise:
        return contrasts, contrasts.test_individually(alpha, alternative)
    reference = select_reference_distribution(covariance, stream)
    return contrasts, reference.adjust_family(contrasts, alpha, alternative, progress)


def build_level_contrasts(
    covariance: CovarianceEstimator, levels: Floats, weights: Floats
) -> Contrasts:
    """Return the runs · rows comparisons as general contrasts."""
    by_run = levels.reshape(len(levels), -1, weights.shape[1])
    cell_weights = (by_run @ weights.T).reshape(len(levels), -1)
    # A subject who is missing in a whole run adds no df to its contrasts.
    return Contrasts(covariance, covariance.convert_cell_weights(cell_weights), by_run.any(axis=2))


class LevelComparisons(ContrastStatistics):
    """Comparisons with their own Satterthwaite df, adjusted by the largest normal score.

    Working on the levels keeps each all-pairs comparison at two non-zero weights. In a comparison
    of different subjects, each group's term of the variance is shrunk; see "Comparisons of groups"
    in docs/methods.md.
    """

    def __init__(self, effects: Effects, levels: Floats, weights: Floats) -> None:
        covariance = effects.posthoc_covariance
        assert isinstance(covariance, InfluenceCovariance)
        self._layout, self._levels, self._weights = covariance.layout, levels, weights
        self._run_count = levels.shape[1] // weights.shape[1]
        self._rows = rows = _build_block_diagonal(weights, self._run_count)
        factors = list(covariance.iter_factors(levels))
        stacked = np.concatenate(factors)
        self._level_covariance = stacked.T @ stacked
        # Each group's term of each comparison's variance. Arrays like it are (a, comparisons).
        components = self._compute_components(factors)
        self._raw_variances = components.sum(axis=0)

        # No two levels share a cell, so a comparison's squared norm over the cells is a sum.
        row_squares, level_squares = rows * rows, np.square(levels)
        squared_lengths = row_squares @ level_squares.sum(axis=0)
        magnitudes = row_squares @ (covariance.diagonal @ level_squares) / squared_lengths
        tolerances = compute_variance_tolerance(magnitudes)
        self._raw_tolerances = tolerances * squared_lengths

        is_in_level, counts = levels != 0, covariance.counts[:, None]
        self._min_counts = np.where(is_in_level, counts, np.inf).min(axis=0)
        is_compared = abs(rows) > 0
        cell_counts = self._sum_by_group(is_compared, is_in_level)
        mean_counts = self._sum_by_group(is_compared, is_in_level * counts) / cell_counts.clip(1)
        positive_counts = self._sum_by_group(rows > 0, is_in_level)
        is_between = ((positive_counts == 0) | (positive_counts == cell_counts)).all(axis=0)
        is_shrunk = is_between & (cell_counts > 0)
        self.is_any_shrunk = bool(is_shrunk.any())
        if self.is_any_shrunk:
            targets = self._compute_targets(effects, is_shrunk, mean_counts)
            own_counts = self._count_effective_subjects(covariance, components, is_shrunk)
            shrunk = (own_counts * components + _PRIOR_COUNT * targets) / (
                own_counts + _PRIOR_COUNT
            )
            components = np.where(is_shrunk, shrunk, components)
            if covariance.scale is not None:
                mean_counts = mean_counts + _PRIOR_COUNT * is_shrunk
        # Other groups add variance, through the ranks or a covariate's slope, but no df: their
        # term is large exactly when that of the compared groups is small by chance, or even 0.
        compared = (components + 1e-12 * components.sum(axis=0)) * (cell_counts > 0)
        self._satterthwaite_df = compute_satterthwaite_df(compared, mean_counts)

        lengths, scale = np.sqrt(squared_lengths), 1.0
        self._bounds = np.full(len(lengths), np.inf)
        self._min_tails = np.zeros(len(lengths))
        if covariance.scale is None:
            # A relative effect lies within (1 − ω) / 2 of ½, and the weights sum to 0.
            self._bounds = abs(rows) @ ((1 - effects.reference_weights) / 2 @ levels)
            # Ranks can be no more extreme than one of all assignments of the values to the groups.
            log_counts = special.gammaln(mean_counts.sum(axis=0) + 1)
            log_counts -= special.gammaln(mean_counts + 1).sum(axis=0)
            self._min_tails = is_between * np.exp(-log_counts)
        else:
            scale = (covariance.scale @ levels)[:: weights.shape[1]].repeat(len(weights))
        super().__init__(
            scale * lengths,
            estimates=rows @ (covariance.values @ levels) / lengths,
            variances=components.sum(axis=0) / squared_lengths,
            tolerances=tolerances,
        )

    def _sum_by_group(self, rows: Any, by_cell: Floats) -> Floats:
        """Sum `by_cell` (cells, levels) within each group, and apply `rows`: (a, comparisons)."""
        return (rows @ by_cell[self._layout.stacked_cells].sum(axis=1, dtype=np.float64).T).T

    def _compute_components(self, factors: Iterable[Floats]) -> Floats:
        """Return each group's Σ ψ², from its factor of the levels' covariance."""
        projected = (self._rows @ factor.T for factor in factors)
        return np.array([np.einsum("rk,rk->r", part, part) for part in projected])

    def _compute_targets(self, effects: Effects, is_shrunk: Bools, mean_counts: Floats) -> Floats:
        """Return s² c, each group's term under the null hypothesis, where `is_shrunk`."""
        null_covariance = effects.fixed_score_covariance
        assert isinstance(null_covariance, InfluenceCovariance)
        by_cell = np.square(self._levels) * effects.squared_weight_sums[:, None]
        multipliers = self._sum_by_group(self._rows * self._rows, by_cell)
        null_components = self._compute_components(null_covariance.iter_factors(self._levels))
        variances = null_components / np.where(is_shrunk, multipliers, np.inf)
        # Different outcomes have different variances, so each is pooled separately.
        shape = len(variances), self._layout.outcome_count, -1
        df = (is_shrunk * (mean_counts - 1)).reshape(shape)
        weighted = df * variances.reshape(shape)
        over_groups, over_rows = (
            weighted.sum(axis, keepdims=True) / df.sum(axis, keepdims=True).clip(1e-300)
            for axis in (0, 2)
        )
        return np.maximum(over_groups, over_rows).reshape(variances.shape) * multipliers

    def _count_effective_subjects(
        self, covariance: InfluenceCovariance, components: Floats, is_shrunk: Bools
    ) -> Floats:
        """Return m = (Σ ψ²)² / Σ ψ⁴ where `is_shrunk`, and 0 for a term without variance."""
        counts = np.zeros(components.shape)
        for group, influence in enumerate(covariance.group_influences):
            has_variance = components[group] > self._raw_tolerances
            indices, by_level = (
                np.flatnonzero(is_shrunk[group] & has_variance),
                influence @ self._levels,
            )
            for tile in iter_slices(len(indices), max(MEMORY_FLOATS // len(by_level), 1)):
                squares = np.square(self._rows[indices[tile]] @ by_level.T)
                counts[group, indices[tile]] = squares.sum(axis=1) ** 2 / np.vecdot(
                    squares, squares
                )
        return counts

    def _compute_df(self) -> Floats:
        return self._satterthwaite_df

    def get_sign_test_size(self, index: int) -> int:
        run, row = divmod(index, len(self._weights))
        counts = self._min_counts.reshape(self._run_count, -1)
        return int(counts[run, self._weights[row] != 0].min())

    def adjust_family(
        self,
        stream: RandomStream,
        alpha: float,
        alternative: Alternative,
        progress: ProgressCallback = ignore_progress,
    ) -> FamilyResult:
        """Adjust by simulation, and clip to the unadjusted and the Bonferroni p-values.

        If `stream` has no resamples, nothing is adjusted.
        """
        size, tail_count, student = len(self.df), count_tails(alternative), StudentT(self.df)
        adjusted = p_values = student.compute_pvalue(self.statistic, alternative).clip(MIN_PVALUE)
        tail = alpha / tail_count
        if size > 1 and stream.n_resamples and self.is_regular.any():
            maxima = np.sort(self._simulate_maxima(stream, alternative, progress))
            counts = count_extreme_sorted(maxima, -special.ndtri(p_values / tail_count))
            adjusted = compute_resampled_pvalue(counts, len(maxima)).clip(p_values, size * p_values)
            tail = np.clip(special.ndtr(-find_critical_value(maxima, alpha)), tail / size, tail)
        limits = student.compute_critical_value(tail, "greater")
        min_pvalues = tail_count * self._min_tails
        p_values, adjusted = np.maximum([p_values, adjusted], min_pvalues)
        limits[min_pvalues > alpha] = np.inf
        tests = self.build_result(
            "simulated-normal-scores", p_values, adjusted, limits, alternative
        )
        # An adjusted estimate can exceed its bound. A one-sided interval keeps its infinite limit.
        bounds = np.maximum(self._bounds, abs(self.estimate))
        low = tests.conf_low if alternative == "less" else np.maximum(tests.conf_low, -bounds)
        high = tests.conf_high if alternative == "greater" else np.minimum(tests.conf_high, bounds)
        return replace(tests, conf_low=low, conf_high=high)

    def _simulate_maxima(
        self, stream: RandomStream, alternative: Alternative, progress: ProgressCallback
    ) -> Floats:
        """Return draws (n_resamples,) of the largest normal score of the regular comparisons."""
        root = compute_symmetric_root(self._level_covariance)
        regular = np.flatnonzero(self.is_regular & (self._raw_variances > self._raw_tolerances))
        rows = self._rows[regular] * self._raw_variances[regular, None] ** -0.5
        # Dense rows absorb the root once. Sparse rows would fill in, so there the draws take it.
        is_dense = isinstance(rows, np.ndarray)
        rows = rows @ root if is_dense else rows.tocsr()
        rng, total = stream.create_generator(_GENERATOR_INDEX), stream.n_resamples
        # Tiles of 128 comparisons by at most 512 draws stay in the cache.
        tiles = [rows[tile] for tile in iter_slices(len(regular), 128)]
        block_size = max(min(CACHE_FLOATS // len(root), 512 if len(tiles) > 1 else total), 256)
        maxima = np.full(total, -np.inf)
        for block in iter_slices(total, block_size):
            normals = rng.standard_normal((block.stop - block.start, len(root))).T
            if not is_dense:
                normals = root @ normals
            for tile in tiles:
                scores = tile @ normals
                np.maximum(maxima[block], scores.max(axis=0), out=maxima[block])
                if alternative == "two-sided":
                    np.maximum(maxima[block], -scores.min(axis=0), out=maxima[block])
            progress(block.stop, total)
        # Separated groups have only a shrunk variance, and no correlation. They count as
        # independent, and the largest of their scores is drawn from its distribution function.
        if separated_count := self.is_regular.sum() - len(regular):
            tails = 1 - rng.random(total) ** (1 / separated_count)
            np.maximum(maxima, -special.ndtri(tails / count_tails(alternative)), out=maxima)
        return maxima


def _build_block_diagonal(block: Floats, count: int) -> Any:
    """Return `count` copies of `block` on a diagonal: sparse if that is large and mostly 0."""
    size = count * block.size
    if count * size < 2**15 or 20 * np.count_nonzero(block) > size:
        return np.kron(np.eye(count), block)
    return sparse.csr_array(sparse.block_diag([sparse.csr_array(block)] * count))
