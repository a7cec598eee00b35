"""Step 2 of an analysis: what is estimated in each cell, with its influence and its interval.

See "Effects, intervals and contrasts", "Several outcomes" and "Means" in docs/methods.md.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple

import numpy as np
from scipy import special

from .arrays import MEMORY_FLOATS, Floats, Ints, iter_slices
from .covariance import CovarianceEstimator
from .distributions import CellDistributions, WeightedDistribution
from .estimate import Estimate
from .observations import Observations
from .pvalues import StudentT
from .ranks import compute_mid_distribution, compute_normal_scores, compute_rank_scores
from .weights import InfluenceAccumulator


class Scores(NamedTuple):
    """One outcome on a scale near 1. An estimate e is `origin` + `unit` · e in its own units."""

    values: Floats
    origin: float = 0.0
    unit: float = 1.0


class Estimand(ABC):
    """A quantity with one value for each outcome and cell.

    Attributes
    ----------
    is_rank_based : bool
    null_value : float or None
        Its value where no cells differ, if that is a constant.
    """

    is_rank_based: ClassVar[bool]
    null_value: ClassVar[float | None]

    @property
    def tests_with_fixed_scores(self) -> bool:
        """Whether the omnibus tests use the covariance of `compute_estimate` with fixed scores."""
        return False

    @abstractmethod
    def compute_scores(self, outcome: Observations, sizes: Ints) -> Scores:
        """Return the scores whose cell means are the unadjusted estimates.

        `sizes` (n_cells,) counts the subjects that each cell represents.
        """

    @abstractmethod
    def compute_model_scores(self, outcome: Observations) -> Floats:
        """Return the scores (d, n) that the imputation model is fitted to, with NaN if missing."""

    @abstractmethod
    def compute_estimate(
        self, distributions: CellDistributions, *, fixed_scores: bool = False
    ) -> Estimate:
        """Return the m estimates, on the scale of the scores, and their influence.

        With `fixed_scores`, the influence ignores that the scores are themselves estimated.
        """

    @abstractmethod
    def compute_intervals(
        self, values: Floats, weights: Floats, covariance: CovarianceEstimator, alpha: float
    ) -> tuple[Floats, Floats]:
        """Return the 1 − `alpha` limits (r,) of the averages `weights` (m, r) of `values` (m,).

        A limit is NaN without a positive variance.
        """


@dataclass(frozen=True)
class RelativeEffect(Estimand):
    """The relative treatment effect p = ∫ G dF, against the reference distribution G = Σ ω F.

    Parameters
    ----------
    weighted : bool
        Weight the cells in G by their sizes (ranks), and not equally (pseudo-ranks).
    hypothesis : {"distribution", "effect"}
        The null hypothesis of the omnibus tests. Under equal distributions, estimating G adds no
        variance.
    """

    is_rank_based: ClassVar[bool] = True
    null_value: ClassVar[float | None] = 0.5

    weighted: bool = True
    hypothesis: Literal["distribution", "effect"] = "distribution"

    @property
    def tests_with_fixed_scores(self) -> bool:
        return self.hypothesis == "distribution"

    def compute_reference_weights(self, sizes: Ints) -> Floats:
        """Return ω (..., n_cells) for cells of `sizes`."""
        weights = sizes if self.weighted else np.ones(sizes.shape)
        return weights / weights.sum(axis=-1, keepdims=True)

    def compute_scores(self, outcome: Observations, sizes: Ints) -> Scores:
        return Scores(compute_rank_scores(outcome, self.compute_reference_weights(sizes)))

    def compute_model_scores(self, outcome: Observations) -> Floats:
        return compute_normal_scores(outcome.to_table(outcome.values).T)

    def compute_estimate(
        self, distributions: CellDistributions, *, fixed_scores: bool = False
    ) -> Estimate:
        cells, cell_count = distributions.cells, distributions.sizes.shape[1]
        by_outcome = zip(iter_slices(len(cells), cell_count), distributions.sizes, strict=True)
        return Estimate.concatenate(
            estimate
            for block, sizes in by_outcome
            for estimate in _estimate_relative_effects(
                cells[block], self.compute_reference_weights(sizes), fixed_scores=fixed_scores
            )
        )

    def compute_intervals(
        self, values: Floats, weights: Floats, covariance: CovarianceEstimator, alpha: float
    ) -> tuple[Floats, Floats]:
        """Use the delta method on the logit scale."""
        p, std_errors = values @ weights, covariance.compute_standard_errors(weights)
        p = np.where((std_errors > 0) & (p > 0) & (p < 1), p, np.nan)
        critical_values = StudentT(covariance.compute_wald_df(weights)).compute_critical_value(
            alpha
        )
        logit, half_width = special.logit(p), critical_values * std_errors / (p * (1 - p))
        return special.expit(logit - half_width), special.expit(logit + half_width)


def _estimate_relative_effects(
    cells: Sequence[WeightedDistribution], reference_weights: Floats, *, fixed_scores: bool
) -> list[Estimate]:
    """Return the relative effects of one outcome's `cells`, in consecutive blocks."""
    # The keys are sorted within each cell, which a stable sort exploits.
    keys = np.concatenate([cell.keys for cell in cells])
    order = np.argsort(keys, kind="stable")
    ascending, pooled_ranks = keys[order], np.zeros_like(order)
    pooled_ranks[order[1:]] = (ascending[1:] != ascending[:-1]).cumsum()
    ranks = np.split(pooled_ranks, np.cumsum([len(cell.keys) for cell in cells])[:-1])
    masses = [weight * cell.weights for weight, cell in zip(reference_weights, cells, strict=True)]
    reference = compute_mid_distribution(np.bincount(pooled_ranks, np.concatenate(masses)))
    scores = [reference[cell_ranks] for cell_ranks in ranks]
    if fixed_scores:
        return list(map(_estimate_mean, cells, scores, strict=True))

    estimates = []
    values = np.array([cell.weights @ phi for cell, phi in zip(cells, scores, strict=True)])
    # Every F_c at every distinct value may not fit in memory, so take some effects at a time.
    for block in iter_slices(len(cells), max(2 * MEMORY_FLOATS // len(reference), 1)):
        effects = range(block.start, block.stop)
        masses = [np.bincount(ranks[c], cells[c].weights, len(reference)) for c in effects]
        placements = compute_mid_distribution(np.array(masses), axis=1).T
        total = InfluenceAccumulator(cells[0].subject_shape, len(effects))
        for e, cell in enumerate(cells):
            # For the effect of cell c, φ is 1{e = c} G − ω_e F_c in cell e.
            phi = -reference_weights[e] * placements[ranks[e]]
            if e in effects:
                phi[:, e - block.start] += scores[e]
            cell.add_influence(phi, total)
        estimates.append(Estimate(values[block], total.compute_total()))
    return estimates


def _estimate_mean(cell: WeightedDistribution, scores: Floats) -> Estimate:
    """Return the weighted mean of fixed `scores` (k,)."""
    return Estimate(cell.weights @ scores[:, None], cell.compute_influence(scores[:, None]))


@dataclass(frozen=True)
class TwoConditionEffect(RelativeEffect):
    """P(first < second) + ½ P(equal) in a design of two cells: one value for each outcome.

    That effect less ½ is the difference of the two cells' unweighted relative effects.
    """

    weighted: bool = False
    hypothesis: Literal["distribution", "effect"] = "effect"


@dataclass(frozen=True)
class Mean(Estimand):
    """The mean. Under MAR it is that of the imputation model, as in an MMRM."""

    is_rank_based: ClassVar[bool] = False
    null_value: ClassVar[float | None] = None

    def compute_scores(self, outcome: Observations, sizes: Ints) -> Scores:
        return _standardize_outcome(outcome)

    def compute_model_scores(self, outcome: Observations) -> Floats:
        return outcome.to_table(_standardize_outcome(outcome).values).T

    def compute_estimate(
        self, distributions: CellDistributions, *, fixed_scores: bool = False
    ) -> Estimate:
        if distributions.model is not None:
            return distributions.model.group_means.estimate(*distributions.data.cell_positions)
        scores = []
        for outcome in distributions.data.outcomes:
            standardized = _standardize_outcome(outcome).values
            scores += [standardized[rows] for rows in outcome.indices_by_cell]
        return Estimate.concatenate(map(_estimate_mean, distributions.cells, scores, strict=True))

    def compute_intervals(
        self, values: Floats, weights: Floats, covariance: CovarianceEstimator, alpha: float
    ) -> tuple[Floats, Floats]:
        """Use Student's t, whose df for a single cell of independent subjects is n − 1."""
        std_errors = covariance.compute_standard_errors(weights)
        critical_values = StudentT(covariance.compute_df(weights)).compute_critical_value(alpha)
        half_width = critical_values * np.where(std_errors > 0, std_errors, np.nan)
        return values @ weights - half_width, values @ weights + half_width


def _standardize_outcome(outcome: Observations) -> Scores:
    """Centre the values at their median, and divide by their mean absolute deviation within cells.

    The deviation is within cells so that a huge effect cannot make the variance look like zero.
    """
    origin = float(np.median(outcome.values))
    centred = outcome.values - origin
    cell_means = outcome.compute_cell_means(centred)[outcome.cell]
    unit = float(np.abs(centred - cell_means).mean())
    if unit <= 1e-15 * np.abs(outcome.values).max():
        # Only rounding error varies within the cells, and it must not count as variance.
        unit, centred = float(np.abs(centred).max()), cell_means
    return Scores(centred / unit, origin, unit)
