"""Covariance estimators: the covariance matrix of an estimate, and its degrees of freedom.

| Estimator | Use |
|---|---|
| `PairwiseCovariance` | The papers' tests of incomplete data, which agree with nparLD |
| `InfluenceCovariance` | Any estimate with an influence function, for independent subjects |
| `CuiHarrarCovariance` | Several outcomes in two conditions |
| `SandwichCovariance` | Few independent units; see `sampling_units` and `crossover` |

None of them resamples. `reference` selects the null distribution that suits each.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from .arrays import (
    ZERO_VARIANCE,
    Bools,
    Floats,
    Ints,
    compute_variance_tolerance,
    split_indices,
)

type DfMethod = Literal["satterthwaite", "cluster", "bell-mccaffrey"]

_UNEQUAL_SIZE_RATIO = 1.5


@dataclass(frozen=True, eq=False)
class CellLayout:
    """Which subjects and cells are behind a vector of estimates, stacked outcome by outcome.

    Attributes
    ----------
    group : (n,)
        Each subject's group.
    cells : (a, d)
        The index of each group and occasion among the cells of one outcome.
    observed : (..., n, outcomes · d)
        True where the subject has a value or an event.
    """

    group: Ints
    cells: Ints
    observed: Bools

    @classmethod
    def from_single_group(cls, observed: Bools, cell_count: int) -> CellLayout:
        """Return the layout of one group, with `cell_count` cells for each outcome."""
        return cls(np.zeros(len(observed), dtype=np.intp), np.arange(cell_count)[None], observed)

    @property
    def outcome_count(self) -> int:
        return self.observed.shape[-1] // self.cells.shape[1]

    @cached_property
    def stacked_cells(self) -> Ints:
        """`cells` with each further outcome as `d` more occasions, (a, outcomes · d)."""
        if self.outcome_count == 1:
            return self.cells
        offsets = self.cells.size * np.arange(self.outcome_count)
        return (self.cells[:, None] + offsets[:, None]).reshape(len(self.cells), -1)

    @cached_property
    def group_sizes(self) -> Ints:
        return np.bincount(self.group)

    @cached_property
    def members(self) -> list[Ints]:
        """The subjects of each group."""
        return split_indices(self.group, len(self.cells))

    @cached_property
    def counts(self) -> Ints:
        """λ, the number of subjects observed in each cell, (..., m)."""
        counts = np.empty((*self.observed.shape[:-2], self.stacked_cells.size), dtype=np.intp)
        for cells, subjects in zip(self.stacked_cells, self.members, strict=True):
            counts[..., cells] = self.observed.take(subjects, axis=-2).sum(axis=-2)
        return counts

    def count_subjects(self, support: Bools) -> Ints:
        """Count each group's subjects observed in any cell of `support` (m, r), as (a, r).

        A group without such cells counts in full, because it contributes through the ranks.
        """
        sizes = []
        for cells, subjects in zip(self.stacked_cells, self.members, strict=True):
            overlap = self.observed[subjects] @ support[cells].astype(np.float32)
            count = np.count_nonzero(overlap, axis=0)
            sizes.append(np.where(count > 0, count, len(subjects)))
        return np.array(sizes)

    def split_by_group(self, array: Floats) -> Floats:
        """Rearrange `array` (m, *rest) as (outcomes, a, d, *rest)."""
        return array.reshape(-1, self.cells.size, *array.shape[1:])[:, self.cells]


def are_sizes_unequal(group_sizes: Ints) -> bool:
    """Return whether the corrections of "Very small or unequal groups" in docs/methods.md apply."""
    return bool(group_sizes.max() >= _UNEQUAL_SIZE_RATIO * group_sizes.min())


def find_support(weights: Floats) -> Bools:
    """Return the estimates (m,) with a non-zero weight in `weights`, (m,) or (m, r)."""
    largest = np.abs(weights).reshape(len(weights), -1).max(axis=1)
    return largest > 1e-9 * largest.max()


def combine_df(components: Floats, component_df: Floats) -> Floats:
    """Return Satterthwaite's (Σ v)² / Σ (v² / df), (..., r); NaN without any variance.

    `components` (..., k, r) holds the independent terms v of r variances, and `component_df`
    broadcasts against it.
    """
    denominator = (np.square(components) / component_df).sum(axis=-2)
    return np.square(components.sum(axis=-2)) / np.where(denominator > 0, denominator, np.nan)


def compute_satterthwaite_df(components: Floats, sizes: Floats) -> Floats:
    """Apply `combine_df` to groups of `sizes`, (a,) or (a, r), which have size − 1 df each."""
    return combine_df(components, np.maximum(sizes - 1, 1).reshape(len(sizes), -1))


class CovarianceEstimator:
    """A vector of m estimates with their fitted covariance matrix.

    Attributes
    ----------
    values : (..., m)
        The estimates, standardised to a scale near 1, so that one tolerance suits all variances.
    matrix : (..., m, m)
        V, the covariance of `values`.
    layout : CellLayout
    scale : (m,) or None
        For means, one unit of `values` in the outcome's units. None for ranks.
    """

    df_method: DfMethod = "satterthwaite"

    def __init__(
        self, values: Floats, matrix: Floats, layout: CellLayout, scale: Floats | None = None
    ) -> None:
        self.values, self.matrix, self.layout, self.scale = values, matrix, layout, scale

    @property
    def counts(self) -> Ints:
        """The number of independent units behind each estimate, (..., m)."""
        return self.layout.counts

    @property
    def diagonal(self) -> Floats:
        return self.matrix.diagonal(axis1=-2, axis2=-1)

    def project(self, basis: Floats) -> Floats:
        """Return UᵀVU, (..., f, f), for `basis` U (m, f)."""
        return basis.T @ self.matrix @ basis

    def compute_variances(self, weights: Floats) -> Floats:
        """Return cᵀVc, (..., r), for each column c of `weights` (m, r)."""
        return np.einsum("mr,...mr->...r", weights, self.matrix @ weights)

    def compute_components(self, weights: Floats) -> Floats:
        """Split `compute_variances` into independent terms, such as the groups': (..., k, r)."""
        return self.compute_variances(weights)[..., None, :]

    def compute_tolerances(self, weights: Floats) -> Floats:
        """Return the value below which cᵀVc is zero, (..., r), for unit columns (m, r)."""
        return compute_variance_tolerance(self.diagonal @ np.square(weights))

    def normalize_weights(self, weights: Floats) -> tuple[Floats, Floats]:
        """Split `weights` (m, r), in the outcome's units, into unit columns and lengths (r,)."""
        if self.scale is not None:
            weights = weights * self.scale[:, None]
        lengths = np.linalg.norm(weights, axis=0)
        return weights / lengths, lengths

    def compute_standard_errors(self, weights: Floats) -> Floats:
        """Return those of the sums `weights` (m, r), in the outcome's units; NaN if negative."""
        directions, lengths = self.normalize_weights(weights)
        variances = self.compute_variances(directions)
        variances[np.abs(variances) <= self.compute_tolerances(directions)] = 0
        return lengths * np.sqrt(np.where(variances < 0, np.nan, variances))

    def compute_df(self, weights: Floats, support: Bools | None = None) -> Floats:
        """Return Student's df (r,) of each column of `weights` (m, r).

        Subjects count if they are observed in a cell of `support` (cells, s), by default
        `weights != 0`. Each of its columns applies to r / s consecutive columns of `weights`.
        """
        sizes = self.layout.count_subjects(weights != 0 if support is None else support)
        sizes = sizes.repeat(weights.shape[1] // sizes.shape[1], axis=1)
        return compute_satterthwaite_df(self.compute_components(weights), sizes)

    def compute_wald_df(self, weights: Floats) -> Floats:
        """Return the df (r,) of a large-sample interval: finite only for few independent units."""
        return np.full(weights.shape[1], np.inf)

    def get_sign_test_size(self, weights: Floats) -> int:
        """Return the sample size of the sign test that applies if `weights` have no variance."""
        return int(self.counts[find_support(weights)].min())

    def convert_cell_weights(self, weights: Floats) -> Floats:
        """Convert contrasts of the layout's cells, (cells, r), to contrasts of `values`."""
        return weights

    def compute_mean_counts(self, weights: Floats) -> Floats:
        """Return the mean count in the cells of `weights` (m, r), for each group that has any."""
        cells = self.layout.stacked_cells
        is_used = find_support(weights)[cells]
        totals, cell_counts = (self.layout.counts[cells] * is_used).sum(axis=1), is_used.sum(axis=1)
        return totals[cell_counts > 0] / cell_counts[cell_counts > 0]


class GroupBlock:
    """One group's diagonal block of a `PairwiseCovariance`.

    Attributes
    ----------
    subjects : (..., n_i)
        Each subject's index in a sign vector.
    residuals, observed : (..., n_i, d)
        z and λ. A residual is 0 where the value is missing.
    pair_counts : (..., d, d)
        Λ, the number of subjects observed on both occasions.
    counts : (..., d)
    weights : (..., d, d)
        K, the inverse of the divisor.
    matrix : (..., d, d)
        K ∘ zᵀz.
    """

    def __init__(self, subjects: Ints, residuals: Floats, observed: Bools) -> None:
        self.subjects, self.residuals, self.observed = subjects, residuals, observed
        indicators = observed.astype(np.float64)
        self.pair_counts = indicators.mT @ indicators
        self.counts = self.pair_counts.diagonal(axis1=-2, axis2=-1)
        df = self.counts - 1
        divisor = df[..., :, None] * df[..., None, :] + self.pair_counts - 1
        # Occasions that share no subject have no covariance, and their divisor may be 0.
        self.weights = 1 / np.where(self.pair_counts > 0, divisor, np.inf)
        self.matrix = self.weights * (residuals.mT @ residuals)


class PairwiseCovariance(CovarianceEstimator):
    """The covariance of cell means from pairwise complete observations: the papers' λ form.

        V_jl = Σ_k z_kj z_kl / ((λ_j − 1)(λ_l − 1) + Λ_jl − 1)

    within each group. With missing values it can be indefinite. See "Rank tests" in
    docs/methods.md (Amro, Konietschke and Pauly 2021).

    Parameters
    ----------
    values : (..., m)
    residuals : (..., n, outcomes · d)
        z, the scores minus their cell's mean, and 0 where a value is missing.
    layout, scale
        As in `CovarianceEstimator`.
    sign_indices : (..., n), optional
        Each subject's index in the bootstrap's sign vectors, by default its own index.
    """

    def __init__(
        self,
        values: Floats,
        residuals: Floats,
        layout: CellLayout,
        scale: Floats | None = None,
        sign_indices: Ints | None = None,
    ) -> None:
        self.groups = [
            GroupBlock(
                subjects if sign_indices is None else sign_indices.take(subjects, axis=-1),
                residuals.take(subjects, axis=-2),
                layout.observed.take(subjects, axis=-2),
            )
            for subjects in layout.members
        ]
        # The groups are independent, so V consists of these blocks (..., a, d, d) and zeros.
        self.blocks = np.stack([group.matrix for group in self.groups], axis=-3)
        cells = layout.stacked_cells
        matrix = np.zeros((*values.shape, cells.size))
        matrix[..., cells[:, :, None], cells[:, None, :]] = self.blocks
        super().__init__(values, matrix, layout, scale)

    @classmethod
    def from_batch(cls, covariances: list[PairwiseCovariance]) -> PairwiseCovariance:
        """Stack single fits of the same cells, whose subjects may differ, along a batch axis."""
        cells = covariances[0].layout.cells
        # Each group is padded to its largest size with subjects that have no value.
        sizes = np.max([covariance.layout.group_sizes for covariance in covariances], axis=0)
        shape = len(covariances), int(sizes.sum()), covariances[0].blocks.shape[-1]
        residuals, observed = np.zeros(shape), np.zeros(shape, dtype=bool)
        sign_indices = np.zeros(shape[:2], dtype=np.intp)
        starts = (sizes.cumsum() - sizes).tolist()
        for index, covariance in enumerate(covariances):
            for start, group in zip(starts, covariance.groups, strict=True):
                rows = index, slice(start, start + len(group.subjects))
                residuals[rows], observed[rows] = group.residuals, group.observed
                sign_indices[rows] = group.subjects
        layout = CellLayout(np.arange(len(cells)).repeat(sizes), cells, observed)
        values = np.array([covariance.values for covariance in covariances])
        return cls(values, residuals, layout, sign_indices=sign_indices)

    def compute_components(self, weights: Floats) -> Floats:
        by_group = weights[self.layout.stacked_cells]
        return np.einsum("ajr,...ajr->...ar", by_group, self.blocks @ by_group)


class InfluenceCovariance(CovarianceEstimator):
    """V = Σ_i n_i cov_i(ψ) over the groups i, for the `influence` ψ (..., n, m) of each subject.

    See "Effects, intervals and contrasts" in docs/methods.md.
    """

    def __init__(
        self, values: Floats, influence: Floats, layout: CellLayout, scale: Floats | None = None
    ) -> None:
        self._influence = influence
        by_group = (influence.take(subjects, axis=-2) for subjects in layout.members)
        # Each group's centred influence, (..., n_i, m).
        self.group_influences = [rows - rows.mean(axis=-2, keepdims=True) for rows in by_group]
        sizes = layout.group_sizes
        self._corrections = np.sqrt(sizes / (sizes - 1))
        scaled = np.concatenate(self.group_influences, axis=-2)
        scaled *= self._corrections.repeat(sizes)[:, None]
        super().__init__(values, scaled.mT @ scaled, layout, scale)

    @cached_property
    def inflated(self) -> InfluenceCovariance:
        """This covariance with each group's term multiplied once more by n_i / (n_i − 1)."""
        influence = self._influence * self._corrections[self.layout.group, None]
        return InfluenceCovariance(self.values, influence, self.layout, self.scale)

    def iter_factors(self, weights: Floats | None = None) -> Iterator[Floats]:
        """Yield for each group a matrix R of few rows, such that RᵀR is its term of V.

        With `weights` (m, r), V is the covariance of those weighted sums.
        """
        for influence, correction in zip(self.group_influences, self._corrections, strict=True):
            yield correction * compress_rows(influence if weights is None else influence @ weights)

    def compute_components(self, weights: Floats) -> Floats:
        squares = [np.square(factor @ weights).sum(axis=-2) for factor in self.iter_factors()]
        return np.stack(squares, axis=-2)


def compress_rows(rows: Floats) -> Floats:
    """Return at most k rows with the same sums of products as `rows` (..., n, k)."""
    return np.asarray(np.linalg.qr(rows, mode="r")) if rows.shape[-2] > rows.shape[-1] else rows


class CuiHarrarCovariance(CovarianceEstimator):
    """The covariance of k outcomes' relative effects between two conditions.

    Each outcome splits the subjects into three sets: both conditions observed, the first only,
    and the second only. See "Several outcomes" in docs/methods.md (Cui and Harrar).

    Parameters
    ----------
    values : (k,)
        The relative effects minus ½.
    contributions : (n, k)
        Each subject's influence on `values`.
    residuals, observed : (n, k, 2)
        The rank scores minus their condition's mean, and whether each value is present.
    tie_counts : (k,)
        The number of pairs with equal values.

    Attributes
    ----------
    membership, centred : (n, k, 3)
        The indicators of the sets, and the contributions centred within them.
    set_sizes : (k, 3)
    intersection_sizes, weights : (k, 3, k, 3)
        The size e of the intersection of two sets, and e / (e − 1), or 0 if e < 2.
    """

    def __init__(
        self,
        values: Floats,
        contributions: Floats,
        residuals: Floats,
        observed: Bools,
        tie_counts: Ints,
    ) -> None:
        n, k = contributions.shape
        self._residuals, self._tie_counts = residuals, tie_counts
        first, second = observed[..., 0], observed[..., 1]
        is_member = np.stack([first & second, first & ~second, ~first & second], axis=-1)
        self.membership, self.set_sizes = is_member.astype(np.float64), is_member.sum(axis=0)
        self.centred = contributions[..., None] * self.membership
        self.centred -= self.centred.sum(axis=0) / self.set_sizes.clip(1) * self.membership
        indicators, centred = self.membership.reshape(n, -1), self.centred.reshape(n, -1)
        sizes = self.intersection_sizes = (indicators.T @ indicators).reshape(k, 3, k, 3)
        self.weights = np.where(sizes > 1, sizes, 0.0) / (sizes - 1).clip(1)
        terms = self.weights * (centred.T @ centred).reshape(k, 3, k, 3)
        self._set_variances = np.einsum("lsls->ls", terms)
        layout = CellLayout.from_single_group(observed.reshape(n, -1), cell_count=2)
        super().__init__(values, terms.sum(axis=(1, 3)), layout)

    @property
    def counts(self) -> Ints:
        return self.layout.counts.reshape(-1, 2).min(axis=1)

    @property
    def is_understated(self) -> Bools:
        """Whether each outcome's variance omits a term of over half its size, (k,).

        Unpaired observations that are alone or all tied move the estimate, but add no variance.
        The omitted term assumes that they vary like the rest of their condition.
        """
        counts = self.layout.counts.reshape(-1, 2)
        constant_counts = (self.set_sizes * (self._set_variances <= ZERO_VARIANCE))[:, 1:]
        score_variances = np.square(self._residuals).sum(axis=0) / (counts - 1)
        omitted = (constant_counts * score_variances / counts**2).sum(axis=1)
        return omitted > self.diagonal / 2 + ZERO_VARIANCE

    def compute_df(self, weights: Floats, support: Bools | None = None) -> Floats:
        # The three sets are independent samples. A contrast gets the minimum over its outcomes.
        by_outcome = compute_satterthwaite_df(self._set_variances.T, self.set_sizes.T)
        return np.fmin.reduce(np.where(weights != 0, by_outcome[:, None], np.nan), axis=0)

    def get_sign_test_size(self, weights: Floats) -> int:
        return int((self.counts - self._tie_counts)[find_support(weights)].min())

    def convert_cell_weights(self, weights: Floats) -> Floats:
        return weights[1::2]

    def compute_mean_counts(self, weights: Floats) -> Floats:
        counts = self.layout.counts.reshape(-1, 2)[find_support(weights)].mean(axis=0)
        # Without any complete pair, the conditions are two independent groups.
        return counts.mean(keepdims=True) if self.set_sizes[:, 0].any() else counts


class SandwichCovariance(CovarianceEstimator, ABC):
    """V = Σ ψ ψᵀ over few independent units, for which t and F replace the bootstrap.

    `influence` is ψ, (units, m), including its small-sample factors. See "Tests without a
    bootstrap" in docs/methods.md.
    """

    def __init__(
        self, values: Floats, influence: Floats, layout: CellLayout, scale: Floats | None = None
    ) -> None:
        self.influence = influence
        super().__init__(values, influence.T @ influence, layout, scale)

    @abstractmethod
    def compute_df(self, weights: Floats, support: Bools | None = None) -> Floats:
        """Return Student's df (r,) of each column of `weights` (m, r). `support` is unused."""

    @abstractmethod
    def compute_f_df(
        self, basis: Floats, box_df: float, *, compares_subjects: bool
    ) -> tuple[float, float]:
        """Return both df of the F distribution for the ATS of `basis` (m, f), given Box's f."""

    def compute_wald_df(self, weights: Floats) -> Floats:
        return self.compute_df(weights)
