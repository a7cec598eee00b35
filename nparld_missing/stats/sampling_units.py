"""The independent units of a study, subjects or clusters, and the variances that they imply.

Estimation code passes a `SamplingUnits` along and never asks which type it is. See "Influence",
"Covariates" and "Clusters" in docs/methods.md.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special
lazy from scipy.sparse import coo_array
lazy from scipy.sparse.csgraph import connected_components

from .arrays import (
    ZERO_VARIANCE,
    Bools,
    Floats,
    Ints,
    compute_variance_tolerance,
    split_indices,
    sum_by_label,
)
from .covariance import (
    CellLayout,
    CovarianceEstimator,
    InfluenceCovariance,
    SandwichCovariance,
    combine_df,
    compress_rows,
    compute_satterthwaite_df,
)

type ProjectionSums = Callable[[Ints], Floats]
"""Maps labels (n,) to 1ᵀP1 over the subjects of each label, for a fixed projection P."""

# Student's quantiles overflow below this, where an interval already spans the whole range.
_MIN_CLUSTER_DF = 0.1
_LEVERAGE_TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False)
class SamplingUnits(ABC):
    """The subjects' groups and independent units, and the regression fitted to their influence.

    Attributes
    ----------
    group : (n,)
        The groups within which the influence is centred.
    labels : (n,)
        Each subject's independent unit, numbered from 0.
    """

    group: Ints
    labels: Ints
    _rank: int | Ints = field(default=0, repr=False)
    _sum_projection: ProjectionSums | None = field(default=None, repr=False)
    _axes: Floats | None = field(default=None, repr=False)

    @cached_property
    def group_sizes(self) -> Ints:
        return np.bincount(self.group)

    @cached_property
    def unit_count(self) -> int:
        return int(self.labels.max()) + 1

    @property
    def slope_inflation(self) -> Any:
        """The factor on a variance for the estimated slopes, if `scale_influence` omits it."""
        return 1.0

    @property
    def saturated(self) -> Ints:
        """The units that the groups and covariates fit exactly, and that leave no residual."""
        return np.empty(0, dtype=np.intp)

    def count_units(self, subjects: Ints) -> int:
        """Return the number of distinct units among the indices `subjects`."""
        return int(np.count_nonzero(np.bincount(self.labels[subjects])))

    def regroup(self, group: Ints) -> Self:
        """Return these units with another `group` (n,), and without covariates."""
        return type(self)(group, self.labels)

    def account_for_covariates(
        self,
        rank: int | Ints,
        sum_projection: ProjectionSums | None = None,
        axes: Floats | None = None,
    ) -> Self:
        """Return these units, for an influence whose projection P has been subtracted.

        Parameters
        ----------
        rank : int or (...)
            The rank of P beyond that of the groups.
        sum_projection : callable, optional
            Describes the part of P that is orthogonal to `axes`. The default is the groups'.
        axes : (n, q), optional
            An orthonormal basis of the rest of P.
        """
        return replace(self, _rank=rank, _sum_projection=sum_projection, _axes=axes)

    @abstractmethod
    def scale_influence(self, influence: Floats) -> Floats:
        """Convert centred `influence` (..., n, r) to rows (..., units, r) with V = Σ ψ ψᵀ."""

    @abstractmethod
    def compute_df(self, scaled: Floats, sizes: Ints | None = None) -> Floats:
        """Return Satterthwaite's df (..., r) of the variances of `scaled` (..., units, r).

        `sizes` (a,) replaces the group sizes of independent subjects.
        """

    @abstractmethod
    def compute_wald_df(self, scaled: Floats) -> Floats:
        """Return the df (..., r) of a large-sample test: infinite for independent subjects."""

    @abstractmethod
    def compute_hotelling_pvalue(self, axes: Floats, correction: Floats) -> float:
        """Test that a vector g has mean 0, by Hotelling's T².

        `axes` (n, q) is an orthonormal basis of the subjects' influence H on g, and `correction`
        (n,) is (H⁺)ᵀg.
        """

    @abstractmethod
    def compute_score_pvalue(self, scores: Floats) -> Floats:
        """Test that each group's `scores` (..., n) have mean 0; NaN (...) if all are 0."""

    @abstractmethod
    def estimate_covariance(
        self, values: Floats, influence: Floats, layout: CellLayout, scale: Floats | None = None
    ) -> CovarianceEstimator:
        """Return the covariance of `values` (m,) from their centred `influence` (n, m)."""


def build_sampling_units(group: Ints, cluster: Ints | None = None) -> SamplingUnits:
    """Return the units of subjects in `group` (n,): `cluster` (n,), or else the subjects."""
    if cluster is None:
        return IndependentSubjects(group, np.arange(len(group)))
    return Clusters(group, cluster)


class IndependentSubjects(SamplingUnits):
    """Each subject is a unit, and each group's variance has the factor n_i / (n_i − 1)."""

    @property
    def slope_inflation(self) -> Any:
        df = len(self.group) - len(self.group_sizes)
        return max(df, 1) / np.maximum(df - self._rank, 1)

    @cached_property
    def _corrections(self) -> Floats:
        # A stratum's group may be one subject, whose centred influence is 0.
        sizes = self.group_sizes
        return np.sqrt(sizes / (sizes - 1).clip(1))[self.group, None]

    def scale_influence(self, influence: Floats) -> Floats:
        return influence * self._corrections

    def compute_df(self, scaled: Floats, sizes: Ints | None = None) -> Floats:
        components = sum_by_label(self.group, np.square(scaled), len(self.group_sizes))
        return compute_satterthwaite_df(components, self.group_sizes if sizes is None else sizes)

    def compute_wald_df(self, scaled: Floats) -> Floats:
        return np.full(scaled.shape[:-2] + scaled.shape[-1:], np.inf)

    def compute_hotelling_pvalue(self, axes: Floats, correction: Floats) -> float:
        # The χ² approximation would reject one in twelve small trials of six covariates.
        n, rank = axes.shape
        df = n - len(self.group_sizes) - rank + 1
        return float(special.fdtrc(rank, df, correction @ correction * df / (n * rank)))

    def compute_score_pvalue(self, scores: Floats) -> Floats:
        powers = np.array([scores, np.square(scores)])[..., None]
        sums, squares = sum_by_label(self.group, powers, len(self.group_sizes))[..., 0]
        return _compute_chi_square_pvalue(sums, squares, ZERO_VARIANCE)

    def estimate_covariance(
        self, values: Floats, influence: Floats, layout: CellLayout, scale: Floats | None = None
    ) -> InfluenceCovariance:
        return InfluenceCovariance(values, influence, layout, scale)


class Clusters(SamplingUnits):
    """Clusters are the units, with the leverage correction of Bell and McCaffrey (2002).

    A *block* is a set of groups that share clusters. Different blocks are independent.
    """

    @cached_property
    def _sizes(self) -> Ints:
        return np.bincount(self.labels)

    @cached_property
    def _leverages(self) -> Floats:
        """h_c = 1ᵀP1 / |c| of each cluster c."""
        if self._sum_projection is None:
            sums = sum_group_projection(self.labels, self.group)
        else:
            sums = self._sum_projection(self.labels)
        if self._axes is not None:
            sums = sums + np.square(self._sum_by_cluster(self._axes)).sum(axis=1)
        return sums / self._sizes

    @property
    def saturated(self) -> Ints:
        return np.flatnonzero(self._leverages > 1 - _LEVERAGE_TOLERANCE)

    @cached_property
    def _corrections(self) -> Floats:
        corrections = 1 / np.sqrt((1 - self._leverages).clip(_LEVERAGE_TOLERANCE))
        corrections[self.saturated] = 0
        return corrections[:, None]

    @cached_property
    def blocks(self) -> Ints:
        """Each cluster's block, (clusters,)."""
        # Link every group of a cluster to one of them.
        representative = np.empty(self.unit_count, dtype=np.intp)
        representative[self.labels] = self.group
        linked = representative[self.labels]
        if (linked == self.group).all():
            return representative
        shape = (len(self.group_sizes),) * 2
        graph = coo_array((np.ones(len(linked)), (linked, self.group)), shape=shape)
        return connected_components(graph, directed=False)[1][representative]

    @cached_property
    def block_df(self) -> Floats:
        """Each block's effective number of clusters minus 1, (blocks, 1)."""
        totals = np.bincount(self.blocks, self._sizes)
        effective_counts = np.square(totals) / np.bincount(self.blocks, np.square(self._sizes))
        return (effective_counts - 1).clip(_MIN_CLUSTER_DF)[:, None]

    def _sum_by_cluster(self, values: Floats) -> Floats:
        return sum_by_label(self.labels, values, self.unit_count)

    def scale_influence(self, influence: Floats) -> Floats:
        return self._sum_by_cluster(influence) * self._corrections

    def compute_df(self, scaled: Floats, sizes: Ints | None = None) -> Floats:
        components = sum_by_label(self.blocks, np.square(scaled), len(self.block_df))
        return combine_df(components, self.block_df)

    def compute_wald_df(self, scaled: Floats) -> Floats:
        return self.compute_df(scaled)

    def compute_hotelling_pvalue(self, axes: Floats, correction: Floats) -> float:
        # The covariates are the response here, so only the groups have leverage.
        units, rank = self.regroup(self.group), axes.shape[1]
        scaled = units.scale_influence(axes)
        (total_df,) = units.compute_df(np.linalg.norm(scaled, axis=1, keepdims=True))
        if not total_df >= rank:
            return np.nan
        coordinates, df = axes.T @ correction, total_df - rank + 1
        t_squared = coordinates @ np.linalg.pinv(scaled.T @ scaled, rcond=1e-10) @ coordinates
        return float(special.fdtrc(rank, df, t_squared * df / (total_df * rank)))

    def compute_score_pvalue(self, scores: Floats) -> Floats:
        # Groups that share clusters are correlated, so test along the principal axes of their sums.
        is_in_group = self.group[:, None] == np.arange(len(self.group_sizes))
        sums = self._sum_by_cluster(scores[..., None] * is_in_group)
        variances, axes = np.linalg.eigh(sums.mT @ sums)
        tolerance = compute_variance_tolerance(variances.max(axis=-1, keepdims=True))
        return _compute_chi_square_pvalue((sums @ axes).sum(axis=-2), variances, tolerance)

    def estimate_covariance(
        self, values: Floats, influence: Floats, layout: CellLayout, scale: Floats | None = None
    ) -> ClusterCovariance:
        return ClusterCovariance(values, influence, layout, scale, self)


def _compute_chi_square_pvalue(
    sums: Floats, variances: Floats, tolerance: Floats | float
) -> Floats:
    """Refer Σ sums² / variances over the last axis to χ². A zero variance takes no df."""
    is_positive = variances > tolerance
    statistic = (np.square(sums) / np.where(is_positive, variances, np.inf)).sum(axis=-1)
    df = is_positive.sum(axis=-1)
    return special.chdtrc(np.where(df > 0, df, np.nan), statistic)


class ClusterCovariance(SandwichCovariance):
    """The cluster-robust covariance (Liang and Zeger 1986) of the subjects' `influence` (n, m)."""

    df_method = "cluster"

    def __init__(
        self,
        values: Floats,
        influence: Floats,
        layout: CellLayout,
        scale: Floats | None,
        clusters: Clusters,
    ) -> None:
        super().__init__(values, clusters.scale_influence(influence), layout, scale)
        self._clusters = clusters

    @cached_property
    def counts(self) -> Ints:
        layout, clusters = self.layout, self._clusters
        counts = np.empty(len(self.values), dtype=np.intp)
        for cells, subjects in zip(layout.stacked_cells, layout.members, strict=True):
            observed = layout.observed[subjects].T
            counts[cells] = [clusters.count_units(subjects[column]) for column in observed]
        return counts

    @cached_property
    def _factors(self) -> list[Floats]:
        """For each block a matrix R of at most m rows, such that RᵀR is its term of V."""
        blocks = split_indices(self._clusters.blocks, len(self._clusters.block_df))
        return [compress_rows(self.influence[clusters]) for clusters in blocks]

    def compute_components(self, weights: Floats) -> Floats:
        return np.array([np.square(factor @ weights).sum(axis=0) for factor in self._factors])

    def compute_df(self, weights: Floats, support: Bools | None = None) -> Floats:
        return combine_df(self.compute_components(weights), self._clusters.block_df)

    def compute_f_df(
        self, basis: Floats, box_df: float, *, compares_subjects: bool
    ) -> tuple[float, float]:
        components = self.compute_components(basis).sum(axis=1, keepdims=True)
        (cluster_df,) = combine_df(components, self._clusters.block_df).tolist()
        df = box_df if compares_subjects else correct_box_df(box_df, cluster_df, basis.shape[1])
        return df, df * cluster_df


def correct_box_df(box_df: float, cluster_df: float, rank: int) -> float:
    """Remove the downward bias of Box's f for few clusters (Huynh and Feldt 1976)."""
    if box_df >= cluster_df:
        return float(rank)
    return float(np.clip(((cluster_df + 1) * box_df - 2) / (cluster_df - box_df), 1, rank))


def sum_group_projection(labels: Ints, group: Ints) -> Floats:
    """Return 1ᵀP1 over the subjects of each of `labels` (n,), where P projects on `group` (n,)."""
    group_sizes = np.bincount(group)
    keys, sizes = np.unique(labels * len(group_sizes) + group, return_counts=True)
    key_labels, key_groups = np.divmod(keys, len(group_sizes))
    return np.bincount(key_labels, np.square(sizes) / group_sizes[key_groups])


def compute_effective_count(sizes: Ints) -> float:
    """Return Kish's effective number of clusters of these `sizes`."""
    return float(sizes.sum() ** 2 / np.square(sizes, dtype=float).sum())


class ClusterAnova(NamedTuple):
    """The sums of squares of some scores by cluster, after the groups."""

    between: float
    df_between: int
    within: float
    df_within: int
    multiplier: float
    """The coefficient of the clusters' variance in the expectation of `between`."""

    @classmethod
    def from_scores(cls, scores: Floats, cluster: Ints, group: Ints) -> ClusterAnova:
        """All three are (n,). The labels need not be consecutive."""
        cluster, group = (np.unique_inverse(labels).inverse_indices for labels in (cluster, group))
        n, sizes, group_sizes = len(scores), np.bincount(cluster), np.bincount(group)
        centred = scores - (np.bincount(group, scores) / group_sizes)[group]
        # If clusters span groups, the groups also explain variation within the clusters.
        columns = np.column_stack([centred, np.eye(len(group_sizes))[group]])
        columns -= (sum_by_label(cluster, columns, len(sizes)) / sizes[:, None])[cluster]
        axes, singular_values, _ = np.linalg.svd(columns[:, 1:], full_matrices=False)
        axes = axes[:, singular_values > 1e-8]
        residuals = columns[:, 0] - axes @ (axes.T @ columns[:, 0])
        within, df_within = float(residuals @ residuals), n - len(sizes) - axes.shape[1]
        return cls(
            between=float(centred @ centred) - within,
            df_between=n - len(group_sizes) - df_within,
            within=within,
            df_within=df_within,
            multiplier=float(n - sum_group_projection(cluster, group).sum()),
        )

    @property
    def correlation(self) -> float:
        """The intracluster correlation. It can be negative, and is NaN if it is not estimable."""
        if min(self.df_between, self.df_within) < 1 or self.between + self.within < 1e-20:
            return np.nan
        subject_variance = self.within / self.df_within
        cluster_variance = (self.between - self.df_between * subject_variance) / self.multiplier
        total = cluster_variance + subject_variance
        return max(cluster_variance / total, -1.0) if total > 0 else -1.0


def compute_intracluster_correlations(
    residuals: Floats, observed: Bools, cluster: Ints, group: Ints
) -> Floats:
    """Return the correlation (d,) on each occasion of `residuals` and `observed`, both (n, d)."""
    correlations = np.full(observed.shape[1], np.nan)
    for occasion, rows in enumerate(observed.T):
        if rows.any():
            anova = ClusterAnova.from_scores(residuals[rows, occasion], cluster[rows], group[rows])
            correlations[occasion] = anova.correlation
    return correlations


def has_group_specific_labels(
    residuals: Floats, observed: Bools, cluster: Ints, group: Ints
) -> bool:
    """Return whether `cluster` labels that occur in several groups seem to restart in each.

    In the subjects' means of `residuals` (n, d), the interaction of label and group then has
    p < 0.01, and the label has p > 0.05 against that interaction.
    """
    value_counts = observed.sum(axis=1)
    rows = value_counts > 0
    scores = residuals.sum(axis=1)[rows] / value_counts[rows]
    cluster, group = cluster[rows], group[rows]
    shared = ClusterAnova.from_scores(scores, cluster, group)
    nested = ClusterAnova.from_scores(scores, cluster * (group.max() + 1) + group, group)
    interaction, df = shared.within - nested.within, shared.df_within - nested.df_within
    if min(df, nested.df_within, shared.df_between) < 1 or min(interaction, nested.within) <= 1e-12:
        return False
    interaction_f = (interaction / df) / (nested.within / nested.df_within)
    label_f = (shared.between / shared.df_between) / (interaction / df)
    return bool(
        special.fdtrc(df, nested.df_within, interaction_f) < 0.01
        and special.fdtrc(shared.df_between, df, max(label_f, 0.0)) > 0.05
    )
