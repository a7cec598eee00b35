"""The parametric bootstrap and the permutation test of cell means.

Both keep the observed pattern of missing values. See "Means" in docs/methods.md.
"""

from collections.abc import Hashable, Iterator

import numpy as np

from .arrays import Floats, choose_block_size, compute_symmetric_root, find_unique_rows, iter_slices
from .covariance import GroupBlock, PairwiseCovariance
from .resampling import (
    MEMORY_PASS_COST,
    BlockProjector,
    DrawBlock,
    DrawRequest,
    Resampler,
    compute_block_key,
)
from .streams import RandomStream, enumerate_partitions

# The cost of shuffling one value, in multiplications.
_SHUFFLE_COST = 200

type _Moments = tuple[Floats, Floats]
"""One group's resampled cell means (d, draws) and their covariance (d, d, draws)."""


class _GroupResampler(Resampler[PairwiseCovariance]):
    """A resampler that computes each group's `_Moments` in full."""

    def get_projection_key(self, basis: Floats) -> Hashable:
        return compute_block_key(basis, self.covariance.layout.stacked_cells)

    def estimate_contrast_cost(self) -> int:
        return self.covariance.blocks.size

    def _build_projector(self, request: DrawRequest) -> BlockProjector:
        return BlockProjector(request, self.covariance.blocks, self.covariance.layout.stacked_cells)

    def _project(self, projector: BlockProjector, moments: list[_Moments]) -> DrawBlock:
        means, blocks = map(np.array, zip(*moments, strict=True))
        return projector.project(means, blocks - self.covariance.blocks[..., None])


class ParametricBootstrap(_GroupResampler):
    """Draws each group from a centred normal distribution (Amro 2022, chapter 6)."""

    method = "parametric"

    def estimate_draw_cost(self, trace_count: int, *, needs_matrix: bool) -> int:
        blocks, sizes = self.covariance.blocks, self.covariance.layout.group_sizes
        d = blocks.shape[-1]
        row_count = int(np.minimum(sizes, (d + 1) * 2 ** min(d, 30)).sum())
        sampling = row_count * d * (MEMORY_PASS_COST + 3 * d)
        return sampling + (trace_count + 2 * MEMORY_PASS_COST) * blocks.size

    def generate_draws(self, request: DrawRequest) -> Iterator[DrawBlock]:
        projector = self._build_projector(request)
        groups = enumerate(self.covariance.groups)
        samplers = [_NormalSampler(group, self.stream, index) for index, group in groups]
        floats_per_draw = projector.floats_per_draw + max(s.floats_per_draw for s in samplers)
        for block in iter_slices(self.draw_count, choose_block_size(floats_per_draw)):
            yield self._project(projector, [s.sample(block.stop - block.start) for s in samplers])


class _NormalSampler:
    """Samples one group's sufficient statistics, at a cost that is bounded in its size.

    The subjects of a frequent pattern become one row for their sum, and d rows for Bartlett's
    factor of their Wishart scatter matrix. Each other subject is one row.
    """

    def __init__(self, group: GroupBlock, stream: RandomStream, index: int) -> None:
        self._group = group
        self._normal_rng = stream.create_generator(2 * index)
        self._chi_square_rng = stream.create_generator(2 * index + 1)
        d = len(group.counts)
        # This converts the covariance of the means to that of one subject's values.
        factor = np.outer(group.counts, group.counts) / group.pair_counts.clip(1)
        self._root = compute_symmetric_root(group.matrix * factor)

        patterns, pattern_index = find_unique_rows(group.observed)
        sizes = np.bincount(pattern_index)
        is_frequent = sizes > d + 1
        others = group.observed[~is_frequent[pattern_index]]
        patterns, sizes = patterns[is_frequent], sizes[is_frequent]
        # The df of the χ² variables on the diagonal of Bartlett's factors, (patterns, d).
        self._df = sizes[:, None] - 1 - np.arange(d)
        # The rows are the factors, then the patterns' sums, then the other subjects.
        self._mask = np.concatenate([patterns.repeat(d, axis=0), patterns, others])
        sum_weights = [np.zeros(self._df.size), np.sqrt(sizes), np.ones(len(others))]
        self._to_sums = self._mask * np.concatenate(sum_weights)[:, None]
        self.floats_per_draw = 2 * self._mask.size + 4 * d * d

    def sample(self, draw_count: int) -> _Moments:
        group, d, factor_rows = self._group, len(self._root), self._df.size
        rows = self._normal_rng.standard_normal((draw_count, *self._mask.shape))
        if factor_rows:
            factors = np.triu(rows[:, :factor_rows].reshape(draw_count, -1, d, d), 1)
            squares = self._chi_square_rng.chisquare(self._df, (draw_count, *self._df.shape))
            factors[..., np.arange(d), np.arange(d)] = np.sqrt(squares)
            rows[:, :factor_rows] = factors.reshape(draw_count, -1, d)
        rows = (rows.reshape(-1, d) @ self._root).reshape(rows.shape)
        rows *= self._mask
        # Entry (j, l) sums occasion j over the subjects who are also observed on l.
        sums = rows.mT @ self._to_sums
        means = np.einsum("bjj->bj", sums) / group.counts
        cross_terms = sums * means[:, None, :]
        products = rows.mT @ rows - cross_terms - cross_terms.mT
        products += group.pair_counts * means[:, :, None] * means[:, None, :]
        return means.T, (products * group.weights).transpose(1, 2, 0)


class PermutationTest(_GroupResampler):
    """Permutes all values of one outcome, without replicates, across subjects and occasions.

    See Friedrich, Brunner and Pauly (2017).
    """

    method = "permutation"
    # Permuted data are uncorrelated with equal variances, so the statistic must be pivotal.
    statistics = ("WTS",)

    def __init__(self, covariance: PairwiseCovariance, stream: RandomStream) -> None:
        super().__init__(covariance, stream)
        layout = covariance.layout
        # The values, ordered by group, subject and occasion.
        groups = zip(covariance.groups, covariance.values[layout.cells], strict=True)
        values = np.concatenate([(g.residuals + means)[g.observed] for g, means in groups])
        self._values = values - values.mean()
        # With one occasion, the order within a group does not matter.
        has_one_occasion = layout.cells.shape[1] == 1
        self._part_sizes = layout.group_sizes.tolist() if has_one_occasion else [1] * len(values)
        if partition_count := stream.count_partitions(self._part_sizes):
            self.draw_count, self.is_exact, self.is_exhaustive = partition_count, True, True

    def estimate_draw_cost(self, trace_count: int, *, needs_matrix: bool) -> int:
        blocks = self.covariance.blocks
        permuting = len(self._values) * (_SHUFFLE_COST + 2 * blocks.shape[-1])
        return permuting + 2 * MEMORY_PASS_COST * blocks.size

    def generate_draws(self, request: DrawRequest) -> Iterator[DrawBlock]:
        projector, groups = self._build_projector(request), self.covariance.groups
        floats_per_draw = projector.floats_per_draw + 3 * self.covariance.layout.observed.size
        ends = np.cumsum([group.observed.sum() for group in groups])[:-1]
        for permuted in self._generate_permutations(choose_block_size(floats_per_draw)):
            by_group = np.split(permuted, ends, axis=1)
            moments = list(map(_compute_moments, groups, by_group, strict=True))
            yield self._project(projector, moments)

    def _generate_permutations(self, block_size: int) -> Iterator[Floats]:
        """Yield blocks (draws, values)."""
        blocks = iter_slices(self.draw_count, block_size)
        if self.is_exact:
            indices = tuple(range(len(self._values)))
            orders = np.array(list(enumerate_partitions(indices, self._part_sizes)))
            yield from (self._values[orders[block]] for block in blocks)
            return
        # Sorting makes the draws independent of the order of the subjects.
        rng, values = self.stream.create_generator(0), np.sort(self._values)
        for block in blocks:
            copies = np.tile(values, (block.stop - block.start, 1))
            yield rng.permuted(copies, axis=1, out=copies)


def _compute_moments(group: GroupBlock, values: Floats) -> _Moments:
    """Estimate from `values` (draws, values) in the group's observed positions."""
    observed = group.observed
    if observed.all():
        table = values.reshape(len(values), *observed.shape)
    else:
        table = np.zeros((len(values), *observed.shape))
        table[:, observed] = values
    means = np.einsum("bkj->bj", table) / group.counts
    residuals = (table - means[:, None]) * observed
    return means.T, (residuals.mT @ residuals * group.weights).transpose(1, 2, 0)
