"""Ranks, normal scores and placements. Distribution functions count ties as one half.

See "Effects, intervals and contrasts" in docs/methods.md.
"""

import numpy as np
from scipy import special

from .arrays import Floats, Ints, split_indices
from .observations import Observations


def compute_mid_distribution(mass: Floats, axis: int = 0) -> Floats:
    """Return the `mass` below each of the sorted distinct values, plus half its own."""
    return mass.cumsum(axis=axis) - mass / 2


def compute_midranks(values: Floats) -> Floats:
    """Return the ranks from 1 among all `values`, in their shape. Ties get their mean rank.

    NaN stays NaN.
    """
    ranks, present = np.full(values.shape, np.nan), ~np.isnan(values)
    _, dense_ranks, counts = np.unique(values[present], return_inverse=True, return_counts=True)
    ranks[present] = compute_mid_distribution(counts)[dense_ranks] + 0.5
    return ranks


def compute_placements(values: Floats, reference: Floats) -> Floats:
    """Return the empirical distribution function of `reference` at each of `values`."""
    reference = np.sort(reference)
    doubled = reference.searchsorted(values, "left") + reference.searchsorted(values, "right")
    return doubled / (2 * len(reference))


def _compute_dense_ranks(rows: Floats) -> Ints:
    """Return each value's index among the distinct values of its row, for `rows` (k, n).

    NaN gets the rank of infinity.
    """
    # NaN would make the sort several times slower.
    rows = np.fmin(rows, np.inf)
    order = rows.argsort(axis=1) + rows.shape[1] * np.arange(len(rows))[:, None]
    ascending, sorted_ranks = rows.take(order), np.zeros(rows.shape, dtype=np.intp)
    np.cumsum(ascending[:, 1:] > ascending[:, :-1], axis=1, out=sorted_ranks[:, 1:])
    dense_ranks = np.empty(rows.shape, dtype=np.intp)
    dense_ranks.ravel()[order] = sorted_ranks
    return dense_ranks


def compute_normal_scores(values: Floats) -> Floats:
    """Return Φ⁻¹((rank − ½) / count) along the last axis of `values` (..., n). NaN stays NaN."""
    n = values.shape[-1]
    rows = values.reshape(-1, n)
    missing, dense_ranks = np.isnan(rows), _compute_dense_ranks(rows)
    offsets = np.arange(len(rows))[:, None]
    # Missing values go into an extra bin of each row, above all values.
    dense_ranks[missing] = n
    dense_ranks += (n + 1) * offsets
    ties = np.bincount(dense_ranks.ravel(), minlength=len(rows) * (n + 1)).reshape(-1, n + 1)
    doubled_ranks = 2 * ties.cumsum(axis=1) - ties
    doubled_ranks[:, n] = 2 * n + 1

    # Few distinct counts occur, so Φ⁻¹ is looked up by count and doubled rank. Above 1 it is NaN.
    counts, count_index = np.unique(n - ties[:, n], return_inverse=True)
    table = special.ndtri(np.arange(2 * n + 2) / (2 * counts.clip(1)[:, None]))
    doubled_ranks += (2 * n + 2) * count_index[:, None]
    return table.take(doubled_ranks.take(dense_ranks)).reshape(values.shape)


def compute_own_placements(rows: Floats, masses: Floats) -> Floats:
    """Return the distribution function of each of `rows` (k, n) at its own values.

    `masses` (k, n) sum to 1 in each row, and are 0 where a value is NaN.
    """
    ranks = _compute_dense_ranks(rows) + rows.shape[1] * np.arange(len(rows))[:, None]
    by_rank = np.bincount(ranks.ravel(), masses.ravel(), rows.size).reshape(rows.shape)
    return compute_mid_distribution(by_rank, axis=1).take(ranks)


def compute_rank_scores(observations: Observations, reference_weights: Floats) -> Floats:
    """Return G = Σ ω F at each value: (rank − ½) / N of ranks or pseudo-ranks, (n_values,).

    `reference_weights` (n_cells,) is ω, each cell's proportion of the reference distribution G.
    """
    total, ranks = len(observations.values), observations.dense_ranks
    # Masses near 1 sum without the rounding error that masses of 1/N would accumulate.
    mass = np.bincount(ranks, total * reference_weights[observations.cell] * observations.weights)
    return compute_mid_distribution(mass)[ranks] / total


def compute_rank_influence(observations: Observations, reference_weights: Floats) -> Floats:
    """Return ψ (n, n_cells), the influence on the relative effects without the leverage factor.

    `reference_weights` (n_cells,) is ω.
    """
    n, cell_count = len(observations.group), observations.cells.size
    ranks: Ints = observations.dense_ranks
    subject, cell, weights = observations.subject, observations.cell, observations.weights
    # A value moves the effect of its own cell through its score G(x),
    scores = compute_rank_scores(observations, reference_weights)
    centred = weights * (scores - observations.compute_cell_means(scores)[cell])
    influence = np.bincount(cell * n + subject, centred, cell_count * n).reshape(cell_count, n)
    # and the effect of every cell c through its placement F_c(x) among that cell's values.
    reference_mass, rank_count = reference_weights[cell] * weights, ranks.max() + 1
    for row, indices in zip(influence, split_indices(cell, cell_count), strict=True):
        mass = np.bincount(ranks[indices], weights[indices], rank_count)
        placements = compute_mid_distribution(mass)[ranks]
        placements -= observations.compute_cell_means(placements)[cell]
        row -= np.bincount(subject, reference_mass * placements, n)
    return influence.T
