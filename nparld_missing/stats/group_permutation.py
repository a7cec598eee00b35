"""The permutation test of a between-subject term, for very small or unequal groups.

See "Very small or unequal groups" in docs/methods.md.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import batched, pairwise, product
from math import prod

import numpy as np

from .adjustment import encode_covariate, impute_covariate_means
from .arrays import (
    CACHE_FLOATS,
    MEMORY_FLOATS,
    Floats,
    Ints,
    average_by_label,
    compute_variance_tolerance,
    divide_by_variance,
    iter_slices,
)
from .covariance import are_sizes_unequal
from .effects import Effects
from .pvalues import compute_resampled_pvalue, count_extreme_draws
from .streams import RandomStream, enumerate_partitions

MAX_SUBJECTS = 2000
_MIN_GROUP_SIZE = 5
# Distinct from the generators of the parametric bootstrap and of the post-hoc families.
_GENERATOR_INDEX = 2**21

type _BlockSizes = tuple[tuple[int, ...], ...]
"""The sizes of the groups in each block."""


def needs_permutation(group_sizes: Ints) -> bool:
    """Return whether the bootstrap alone can be liberal between groups of these sizes."""
    is_liberal = group_sizes.min() < _MIN_GROUP_SIZE or are_sizes_unequal(group_sizes)
    return bool(is_liberal and group_sizes.sum() <= MAX_SUBJECTS)


@dataclass(frozen=True)
class PermutationResult:
    """`is_exact` says that each of the `draw_count` arrangements was used once."""

    p_value: float
    draw_count: int
    is_exact: bool


def run_group_permutation(
    effects: Effects, basis: Floats, blocks: Ints, stream: RandomStream
) -> PermutationResult:
    """Permute one value of each subject over the groups, and recompute the ATS.

    Parameters
    ----------
    effects : Effects
    basis : (cells, f)
        For one outcome, the orthonormal basis of contrasts of groups, averaged over occasions.
    blocks : (a,)
        A label for each group. Values are permuted between the groups of one label.
    stream : RandomStream
    """
    group, by_group = effects.data.group, basis[effects.data.outcomes[0].cells]
    occasion_weights = np.linalg.norm(by_group, axis=(0, 2))
    values = compute_subject_values(effects, occasion_weights / occasion_weights.sum())

    # Sort the groups by block, and the subjects by group. The ATS is invariant to the scale of
    # its basis, and groups without a weight take no part.
    contrasts = by_group.sum(axis=1)
    groups = np.argsort(blocks, kind="stable")
    groups = groups[np.abs(contrasts[groups]).max(axis=1) > 1e-9]
    values = np.concatenate([values[group == index] for index in groups])
    sizes = np.bincount(group)[groups]
    statistic = _OneOccasionAts(values, sizes, contrasts[groups])
    (observed,) = statistic.compute(np.arange(len(values))[:, None])

    by_block = np.split(sizes, np.flatnonzero(np.diff(blocks[groups])) + 1)
    block_sizes = tuple(tuple(part.tolist()) for part in by_block)
    arrangement_count = prod(stream.count_partitions(part) or np.inf for part in block_sizes)
    is_exact = arrangement_count <= stream.n_resamples
    draw_count = int(arrangement_count) if is_exact else stream.n_resamples
    is_small = draw_count * len(values) <= MEMORY_FLOATS
    generate = _list_cached_orders if is_small else _generate_orders
    if is_exact:
        orders = generate(block_sizes, None, draw_count)
    else:
        # Random orders depend only on the blocks' totals, so more outcomes can share them.
        totals = tuple((sum(part),) for part in block_sizes)
        orders = generate(totals, stream.permutation_key or stream.key, draw_count)
    count = sum(count_extreme_draws(statistic.compute(order), observed) for order in orders)
    p_value = float(compute_resampled_pvalue(count, draw_count, is_exact=is_exact))
    return PermutationResult(p_value, draw_count, is_exact)


def compute_subject_values(effects: Effects, occasion_weights: Floats) -> Floats:
    """Return values (n, outcomes) whose group means are the averaged, adjusted estimates.

    For complete data without covariates, they are each subject's mean score.
    """
    data, estimate = effects.data, effects.fixed_score_estimate
    group, shape = data.group, (len(data.group), len(data.outcomes), -1)
    own_cells = data.cells[group]
    influence = np.take_along_axis(estimate.influence, own_cells, axis=1).reshape(shape)
    deviations = np.bincount(group)[group, None] * (influence @ occasion_weights)
    deviations -= average_by_label(group, deviations)[group]
    estimates = estimate.values
    if effects.adjustment.is_active:
        covariates = impute_covariate_means(data.covariate_matrix)
        if data.stratum is not None:
            covariates = np.hstack([covariates, encode_covariate(1.0 * data.stratum, "indicators")])
        covariates = covariates / covariates.std(axis=0)
        covariates -= average_by_label(group, covariates)[group]
        # A covariate that is constant within the groups leaves only rounding error.
        axes, singular_values, _ = np.linalg.svd(covariates, full_matrices=False)
        axes = axes[:, singular_values > 1e-9]
        deviations -= axes @ (axes.T @ deviations)
        estimates = effects.test_covariance.values
    return estimates[own_cells].reshape(shape) @ occasion_weights + deviations


class _OneOccasionAts:
    """The ATS of `contrasts` (a, f) for `values` (n, outcomes) in consecutive groups of `sizes`."""

    def __init__(self, values: Floats, sizes: Ints, contrasts: Floats) -> None:
        centred = values - values.mean(axis=0)
        # The second pass removes the rounding error of the first mean.
        self._values = np.ascontiguousarray((centred - centred.mean(axis=0)).T)
        # Only the subjects outside the largest group are permuted. Its sums are the remainder.
        largest, membership = sizes.argmax(), np.eye(len(sizes)).repeat(sizes, axis=1)
        self._positions = np.flatnonzero(membership[largest] == 0)
        membership[largest] = -1
        self._averaging = membership[:, self._positions] / sizes[:, None]
        # tr(TV) is Σ_i T_ii (mean square − squared mean) / (n_i − 1).
        self._variance_weights = np.square(contrasts).sum(axis=1) / (sizes - 1)
        self._square_weights = self._variance_weights @ self._averaging
        self._contrasts = contrasts
        # The centred values sum to 0, so only the squares have a total to start from.
        square_sum = np.square(self._values).sum()
        self._trace_offset = square_sum * self._variance_weights[largest] / sizes[largest]
        magnitude = square_sum / len(values) * self._variance_weights.sum()
        self._tolerance = compute_variance_tolerance(magnitude)

    def compute(self, orders: Ints) -> Floats:
        """Return the statistics (draws,) of the values in `orders` (n, draws)."""
        indices = orders[self._positions].astype(np.intp)
        numerator, trace = np.zeros(orders.shape[1]), np.full(orders.shape[1], self._trace_offset)
        for values in self._values:
            permuted = values.take(indices)
            means = self._averaging @ permuted
            effects = self._contrasts.T @ means
            numerator += np.einsum("fb,fb->b", effects, effects)
            trace += self._square_weights @ np.square(permuted, out=permuted)
            trace -= self._variance_weights @ np.square(means)
        return divide_by_variance(numerator, trace, self._tolerance)


def _generate_orders(sizes: _BlockSizes, key: int | None, draw_count: int) -> Iterator[Ints]:
    """Yield tiles (n, draws) of permutations within blocks: all of them if `key` is None."""
    bounds = list(pairwise(np.cumsum([0, *map(sum, sizes)]).tolist()))
    subject_count = bounds[-1][1]
    tile_size = CACHE_FLOATS // (4 * subject_count)
    if key is None:
        by_block = (
            enumerate_partitions(tuple(range(*limits)), part)
            for limits, part in zip(bounds, sizes, strict=True)
        )
        for tile in batched(product(*by_block), tile_size, strict=False):
            yield np.array([sum(parts, ()) for parts in tile]).T
        return
    rng = RandomStream(key, draw_count).create_generator(_GENERATOR_INDEX)
    for draws in iter_slices(draw_count, tile_size):
        orders = np.tile(np.arange(subject_count), (draws.stop - draws.start, 1))
        for start, end in bounds:
            rng.permuted(orders[:, start:end], axis=1, out=orders[:, start:end])
        yield orders.T


# The outcomes of a screen share their permutations, as do the trials of a simulated batch.
@lru_cache(maxsize=16)
def _list_cached_orders(sizes: _BlockSizes, key: int | None, draw_count: int) -> Iterable[Ints]:
    subject_count = sum(map(sum, sizes))
    dtype = np.min_scalar_type(subject_count)
    orders = np.hstack([tile.astype(dtype) for tile in _generate_orders(sizes, key, draw_count)])
    tiles = iter_slices(draw_count, CACHE_FLOATS // (2 * subject_count))
    return [np.ascontiguousarray(orders[:, draws]) for draws in tiles]
