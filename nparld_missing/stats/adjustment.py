"""Step 3 of an analysis: remove chance imbalance in the covariates from any estimate.

This is the randomisation-based covariance adjustment of Koch et al. (1998). See "Covariates" and
"Strata" in docs/methods.md.
"""

from functools import cached_property
from typing import Any, Literal

import numpy as np

from .arrays import Bools, Floats, Ints, average_by_label, sum_by_label
from .covariance import are_sizes_unequal
from .distributions import compute_van_elteren_weights
from .estimate import Estimate
from .ranks import compute_normal_scores
from .sampling_units import IndependentSubjects, SamplingUnits, sum_group_projection

type CovariateEncoding = Literal["indicators", "normal-scores", "linear"]

_MAX_GROUPS_FOR_DENSE_MEANS = 8


def encode_covariate(values: Floats, encoding: CovariateEncoding) -> Floats:
    """Return the columns (n, n_columns) that represent `values` (n,), with NaN where missing.

    "indicators" takes `values` as category codes, and "linear" requires finite values. A constant
    covariate has no columns.
    """
    missing = np.isnan(values)
    distinct, counts = np.unique(values[~missing], return_counts=True)
    if len(distinct) < 2:
        return np.empty((len(values), 0))
    if encoding == "indicators":
        # The most frequent category is the one without a column.
        indicators = values[:, None] == np.delete(distinct, counts.argmax())
        return np.where(missing[:, None], np.nan, indicators)
    if encoding == "normal-scores":
        return compute_normal_scores(values)[:, None]
    return values[:, None] / np.abs(distinct).max()


def impute_covariate_means(covariates: Floats) -> Floats:
    """Return `covariates` (..., n, p) with each NaN replaced by the mean of its column."""
    missing = np.isnan(covariates)
    if not missing.any():
        return covariates
    return np.where(missing, np.nanmean(covariates, axis=-2, keepdims=True), covariates)


class _StratumProjection:
    """The projection on the columns of H for the indicators of `stratum`, without forming them.

    Each `block` (a,) of groups has its own columns. Before centring, they span within a stratum all
    group means f with Σ n_i f_i = 0, or all group means if the stratum lacks a group. So the
    projection takes the mean of each part (a stratum's group), less its component along
    t = n_i / (the part's size).
    """

    def __init__(self, group: Ints, stratum: Ints, block: Ints) -> None:
        group_sizes, block_sizes = np.bincount(group), np.bincount(block)
        # From here on, a stratum is split by the blocks.
        codes, stratum = np.unique(stratum * len(block_sizes) + block[group], return_inverse=True)
        keys, self._part, part_sizes = np.unique(
            stratum * len(group_sizes) + group, return_inverse=True, return_counts=True
        )
        is_complete = np.bincount(keys // len(group_sizes)) == block_sizes[codes % len(block_sizes)]
        t = group_sizes[group] / part_sizes[self._part]
        # t, normalised in each stratum that has all groups, and otherwise 0.
        self._normal = t * (is_complete / np.sqrt(np.bincount(stratum, t * t)))[stratum]
        self._stratum, self._stratum_count = stratum, len(is_complete)
        self.rank = len(keys) - int(is_complete.sum())

    def subtract_projection(self, columns: Floats) -> Floats:
        """Return `columns` (n, r) less their projection."""
        normal = self._normal[:, None]
        along_normals = sum_by_label(self._stratum, normal * columns, self._stratum_count)
        part_means = average_by_label(self._part, columns)
        return columns - part_means[self._part] + normal * along_normals[self._stratum]

    def sum_projection(self, labels: Ints) -> Floats:
        """Return 1ᵀP1 over the subjects of each of `labels` (n,)."""
        keys, inverse = np.unique(labels * self._stratum_count + self._stratum, return_inverse=True)
        squares = np.square(np.bincount(inverse, self._normal))
        along_normals = np.bincount(keys // self._stratum_count, squares)
        return sum_group_projection(labels, self._part) - along_normals


class CovariateAdjustment:
    """g, the contrasts of the groups' covariate means, and the subjects' influence H on g.

    H is kept as its singular value decomposition, which is stable for collinear covariates.

    Parameters
    ----------
    covariates : (..., n, p)
        With NaN where missing. p may be 0.
    units : SamplingUnits
        They hold the a groups.
    contrasts : (c, a), optional
        By default, each group less the first of its block.
    stratum : (n,), optional
        One more categorical covariate, in a single trial with the default `contrasts`.
    block : (a,), optional
        Codes from 0 of the sets of groups that are compared. By default there is one set.

    Attributes
    ----------
    units : SamplingUnits
        With the leverages of this adjustment.
    is_active : bool
        Whether there is anything to adjust for.
    rank : (...)
        The rank of H.
    inflation : (..., n) or (..., 1)
        The factor on the adjusted influence, for the estimated slopes and the extrapolation.
    """

    def __init__(
        self,
        covariates: Floats,
        units: SamplingUnits,
        contrasts: Floats | None = None,
        stratum: Ints | None = None,
        block: Ints | None = None,
    ) -> None:
        self._group, self._sizes = units.group, units.group_sizes
        n, a = len(self._group), len(self._sizes)
        block = np.zeros(a, dtype=np.intp) if block is None else block
        self._block = block if contrasts is None else None
        if contrasts is None:
            first = np.unique(block, return_index=True)[1][block]
            contrasts = (np.eye(a) - np.eye(a)[first])[first != np.arange(a)]
        self._contrasts = contrasts
        self._strata = None if stratum is None else _StratumProjection(self._group, stratum, block)
        self.units = units
        self.rank: Any = 0
        self.inflation: Any = 1.0
        self.is_active = stratum is not None or covariates.size * len(self._contrasts) > 0
        if not self.is_active:
            return

        differences, influence, fill_influence = self._compute_differences(covariates)
        # (H⁺)ᵀg, (..., n). Its product with ψ is gᵀβ, and its sum of squares is Q.
        self._correction = np.zeros(n)
        if self._strata is not None:
            # Once the strata are swept out, the groups' indicators and the covariates remain. The
            # strata's entries of g are Sᵀ1 for their columns S of H, so (S⁺)ᵀg projects 1 on S.
            columns = np.hstack([np.eye(a)[self._group] / self._sizes, influence])
            self._correction = 1 - self._strata.subtract_projection(np.ones((n, 1)))[:, 0]
            differences = np.append(np.zeros(a), differences) - self._correction @ columns
            influence, self.rank = (
                self._strata.subtract_projection(columns),
                self._strata.rank - a,
            )
            if fill_influence is not None:
                fill_influence = np.pad(fill_influence, [(0, 0), (a, 0)])

        axes, singular_values, rotation = _compute_svd(influence)
        self._is_kept = singular_values > 1e-9 / np.sqrt(n)
        inverse_values = self._is_kept / (singular_values + ~self._is_kept)
        coordinates = np.matvec(rotation, differences) * self._is_kept
        # U (..., n, q), such that UUᵀψ is Hβ; then the same with the influence through the fill.
        self._axes = self._full_axes = axes * self._is_kept[..., None, :]
        if fill_influence is not None:
            to_axes = rotation.mT * inverse_values[..., None, :]
            self._full_axes = self._axes + fill_influence @ to_axes
        self._correction = self._correction + np.matvec(axes, coordinates * inverse_values)
        self._unexplained = differences - np.vecmat(coordinates, rotation)
        self.rank = self.rank + self._is_kept.sum(axis=-1)

        sum_projection = None if self._strata is None else self._strata.sum_projection
        self.units = units.account_for_covariates(self.rank, sum_projection, self._axes)
        self.inflation = np.sqrt(self._compute_variance_factors())

    def _compute_variance_factors(self) -> Floats:
        """Return the square of `inflation`."""
        sizes, block = self._sizes, self._block
        chi_square = np.vecdot(self._correction, self._correction)
        is_independent = isinstance(self.units, IndependentSubjects)
        if block is None or not (is_independent and are_sizes_unequal(sizes)):
            return np.asarray(self.units.slope_inflation * (1 + chi_square / sizes.sum()))[
                ..., None
            ]
        # H weights a subject by 1 / n_i, so a smaller group has more of the leverage and of Q.
        proportions = 1 - sizes / np.bincount(block, sizes)[block]
        proportions /= proportions.sum()
        df = np.maximum(sizes - 1, 1)
        residual_df = np.maximum(df - self.rank[..., None] * proportions, proportions)
        factors = df / residual_df * (1 + np.expand_dims(chi_square, -1) * proportions / sizes)
        return factors.take(self._group, axis=-1)

    def _compute_differences(self, covariates: Floats) -> tuple[Floats, Floats, Floats | None]:
        """Return g (..., c·p), H (..., n, c·p), and the influence on g through imputed means."""
        group, contrasts, batch_shape = self._group, self._contrasts, covariates.shape[:-2]
        missing, covariates = np.isnan(covariates), impute_covariate_means(covariates)
        # On a common scale, one threshold tells which singular values are zero.
        covariates = covariates / covariates.std(axis=-2, keepdims=True)
        means = self._average_by_group(covariates)
        deviations = covariates - means.take(group, axis=-2)
        shape = *batch_shape, len(group), len(contrasts) * covariates.shape[-1]
        influence = (contrasts / self._sizes).T[group, :, None] * deviations[..., None, :]
        fill_influence = None
        if missing.any():
            # The mean that replaces missing values moves g if one group has more of them.
            on_fill = deviations / (~missing).sum(axis=-2, keepdims=True)
            excess = contrasts @ self._average_by_group(missing.astype(float))
            fill_influence = (excess[..., None, :, :] * on_fill[..., None, :]).reshape(shape)
        differences = (contrasts @ means).reshape(*batch_shape, shape[-1])
        return differences, influence.reshape(shape), fill_influence

    @cached_property
    def _averaging_matrix(self) -> Floats:
        return (self._group == np.arange(len(self._sizes))[:, None]) / self._sizes[:, None]

    def _average_by_group(self, values: Floats) -> Floats:
        if len(self._sizes) > _MAX_GROUPS_FOR_DENSE_MEANS:
            return average_by_label(self._group, values)
        return self._averaging_matrix @ values

    def centre_influence(self, influence: Floats) -> Floats:
        """Subtract each group's mean from `influence` (..., n, r)."""
        return influence - self._average_by_group(influence).take(self._group, axis=-2)

    def regress_influence(self, influence: Floats) -> tuple[Floats, Floats]:
        """Regress the centred `influence` ψ (..., n, r) on H, with the slopes β.

        Returns gᵀβ (..., r) and the residuals ψ − Hβ.
        """
        residuals = (
            influence if self._strata is None else self._strata.subtract_projection(influence)
        )
        residuals = residuals - self._full_axes @ (self._axes.mT @ influence)
        return np.vecmat(self._correction, influence), residuals

    def compute_imbalance_pvalue(self) -> float:
        """Test that g has mean 0 in a single trial; NaN if there is nothing to compare.

        Strata may have allocation ratios of their own, so with `stratum` the result is NaN too.
        """
        if not self.is_active or self._strata is not None:
            return np.nan
        if np.abs(self._unexplained).max() > 1e-6:
            # The groups differ in a direction in which no group varies.
            return 0.0
        if not self.rank:
            return np.nan
        return self.units.compute_hotelling_pvalue(self._axes[:, self._is_kept], self._correction)


def adjust_for_covariates(estimate: Estimate, adjustment: CovariateAdjustment) -> Estimate:
    """Return `estimate` − gᵀβ, with the influence ψ − Hβ, centred within groups and inflated."""
    influence = adjustment.centre_influence(estimate.influence)
    if not adjustment.is_active:
        return Estimate(estimate.values, influence)
    correction, residuals = adjustment.regress_influence(influence)
    residuals *= adjustment.inflation[..., None]
    return Estimate(estimate.values - correction, residuals)


def _compute_svd(matrix: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the thin singular value decomposition of `matrix` (..., n, q)."""
    if matrix.shape[-1] > 1:
        return np.linalg.svd(matrix, full_matrices=False)
    # One baseline in two groups is the common case, and needs no LAPACK call for each trial.
    norms = np.sqrt(np.vecdot(matrix, matrix, axis=-2))
    return matrix / np.maximum(norms, 1e-300)[..., None], norms, np.ones((*norms.shape, 1))


def build_stratified_contrasts(
    part_sizes: Ints, block: Ints, stratum_weights: Floats, is_compared: Bools
) -> Floats:
    """Return the contrasts (n_groups, n_parts) of a comparison within strata.

    A row is one group less the mean of the compared groups of its block, averaged over the strata
    that have both. The parts are the non-zero entries of `part_sizes`.

    Parameters
    ----------
    part_sizes : (n_groups, n_strata)
    block, is_compared : (n_groups,)
        In a block without a compared group, all groups count as compared.
    stratum_weights : (n_blocks, n_strata)
        A block whose weights are all 0 takes van Elteren's weights of its group sizes.
    """
    is_present, is_same_block = part_sizes > 0, block[:, None] == block
    others = is_same_block @ part_sizes - part_sizes
    defaults = is_same_block @ compute_van_elteren_weights(part_sizes, others)
    weights = stratum_weights[block]
    weights = np.where(weights.any(axis=1, keepdims=True), weights, defaults)
    is_reference = is_compared | ~(is_same_block @ is_compared)
    # (n_groups, n_groups, n_strata)
    reference = (is_same_block & is_reference)[:, :, None] * is_present
    reference_counts = reference.sum(axis=1, keepdims=True)
    weights *= is_present & (reference_counts[:, 0] > 0)
    weights /= weights.sum(axis=1, keepdims=True).clip(1e-300)
    differences = np.eye(len(block))[:, :, None] - reference / reference_counts.clip(1)
    return (weights[:, None] * differences)[:, is_present]
