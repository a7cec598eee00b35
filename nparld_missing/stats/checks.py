"""The statistics behind the warnings and errors about a fit.

See "Strata" in docs/methods.md.
"""

from dataclasses import replace

import numpy as np

from .arrays import Ints
from .distributions import MIN_VALUES_TO_TILT_STRATUM, compute_van_elteren_weights
from .effects import Effects
from .estimate import Estimate

_MIN_VALUES_FOR_VARIANCE = 2


def find_uneven_cells(effects: Effects) -> list[int]:
    """Return the cells whose tilted weights keep under a third of their values, by Kish's 1/Σu²."""
    if effects.imputation_model is None:
        return []
    weights = (cell.measured.weights for cell in effects.distributions)
    return [index for index, u in enumerate(weights) if len(u) * (u @ u) > 3]


def compute_sparse_strata_proportion(effects: Effects, first: int, second: int) -> float:
    """Return the proportion of the weight in strata where either cell has too few values."""
    pair = [effects.stratified_distributions[index] for index in (first, second)]
    min_count = MIN_VALUES_TO_TILT_STRATUM if pair[0].is_imputed else _MIN_VALUES_FOR_VARIANCE
    is_sparse = ~np.all([x.is_estimable & (x.known_counts >= min_count) for x in pair], axis=0)
    if is_sparse.all():
        return 1.0
    weights = compute_van_elteren_weights(pair[0].sizes, pair[1].sizes)
    return float(weights[is_sparse].sum() / weights.sum())


def count_units_by_stratum(effects: Effects) -> Ints:
    """Return the independent units with a value or an event, (m, n_strata)."""
    stratum, labels = effects.data.stratum, effects.units.labels
    assert stratum is not None
    stratum_count = stratum.max() + 1
    keys = labels * stratum_count + stratum
    known = (np.unique(keys[cell.known_subjects]) for cell in effects.stratified_distributions)
    return np.array([np.bincount(x % stratum_count, minlength=stratum_count) for x in known])


def compute_reweighting_bias(effects: Effects, first: Ints, second: Ints, sizes: Ints) -> float:
    """Return how far van Elteren's weights would move an average over pairs of cells.

    The result is in standard errors of the equally weighted average. `first` and `second`
    (n_pairs,) are the cells, and `sizes` (m,) counts the subjects of every cell.
    """
    weights = compute_van_elteren_weights(sizes[first], sizes[second])
    # The occasions keep their equal weights.
    _, occasion = np.unique(effects.data.cell_positions[1][first], return_inverse=True)
    weights /= np.bincount(occasion, weights)[occasion] * (occasion.max() + 1)
    changes = weights - 1 / len(weights)
    if np.abs(changes).max() < 1e-12:
        return 0.0
    if effects.estimand.is_rank_based:
        cells = effects.stratified_distributions
        pairs = [(cells[a], cells[b]) for a, b in zip(first, second, strict=True)]
        comparison = effects.compare_distributions(pairs)
        pair_estimates = (replace(comparison, pairs=[pair]).estimate_unadjusted() for pair in pairs)
        estimates = Estimate.concatenate(pair_estimates).values
        std_error = comparison.win_probability.std_error
    else:
        contrast = np.zeros((len(effects.values), 1))
        contrast[first], contrast[second] = 1 / len(first), -1 / len(first)
        estimates = effects.values[first] - effects.values[second]
        (std_error,) = effects.compute_standard_errors(contrast)
    return float(abs(changes @ estimates) / std_error) if std_error > 0 else 0.0
