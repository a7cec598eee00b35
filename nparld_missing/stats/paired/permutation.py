"""Permutation tests of the complete pairs, by swaps, and of the unpaired observations.

The values are ranked once, and a draw only counts how many of each rank fall in each condition.
See "Unpaired observations in both conditions" in docs/methods.md.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import reduce
from itertools import pairwise
from math import isqrt
from operator import iadd

import numpy as np

from ..arrays import (
    CACHE_FLOATS,
    ZERO_VARIANCE,
    Floats,
    Ints,
    ProgressCallback,
    compute_variance_tolerance,
    iter_slices,
    studentize,
)
from ..pvalues import EmpiricalDistribution, Pivot, StudentT, collect_draws
from ..ranks import compute_mid_distribution, compute_midranks, compute_placements
from ..streams import RandomStream, SignBlock
from .sample import compute_standard_deviation, rank_magnitudes, round_to_zero


class PermutationStatistic(ABC):
    """A studentized statistic. `pivot` has its asymptotic distribution."""

    pivot: Pivot

    @abstractmethod
    def count_permutations(self, stream: RandomStream) -> int | None:
        """Return the number of distinct permutations, or None if it exceeds `n_resamples`."""

    @abstractmethod
    def _generate_blocks(self, stream: RandomStream, exhaustive: bool) -> Iterator[Floats]: ...

    def compute_draws(
        self, stream: RandomStream, progress: ProgressCallback, *, exhaustive: bool
    ) -> Floats:
        """Return the statistic under every permutation if `exhaustive`, or under random ones."""
        draw_count = (exhaustive and self.count_permutations(stream)) or stream.n_resamples
        return collect_draws(self._generate_blocks(stream, exhaustive), draw_count, progress)

    def run_test(self, stream: RandomStream, progress: ProgressCallback) -> Pivot:
        """Return `pivot` with its permutation distribution, unless `n_resamples` is 0."""
        if not stream.n_resamples:
            return self.pivot
        is_exact = self.count_permutations(stream) is not None
        draws = self.compute_draws(stream, progress, exhaustive=is_exact)
        return replace(self.pivot, distribution=EmpiricalDistribution(draws, is_exact))


class _SwapStatistic(PermutationStatistic):
    """A statistic of `_size` pairs, each of which is swapped where its sign is −1."""

    _size: int
    _floats_per_draw = 8

    @abstractmethod
    def _compute_statistics(self, signs: SignBlock) -> Floats: ...

    def count_permutations(self, stream: RandomStream) -> int | None:
        return 2**self._size if stream.can_enumerate_signs(self._size) else None

    def _generate_blocks(self, stream: RandomStream, exhaustive: bool) -> Iterator[Floats]:
        blocks = stream.generate_signs(self._size, self._floats_per_draw, exhaustive=exhaustive)
        return map(self._compute_statistics, blocks)


class PairedT(_SwapStatistic):
    """The t statistic of `differences` (n,), with rounding error up to `tolerance`."""

    def __init__(self, differences: Floats, tolerance: float) -> None:
        self._size = n = len(differences)
        std_error = compute_standard_deviation(differences, tolerance) / np.sqrt(n)
        estimate = round_to_zero(differences.mean(), tolerance)
        self.pivot = Pivot(estimate, std_error, n, StudentT(n - 1))
        largest = np.abs(differences).max()
        self._scaled = differences / largest if largest > tolerance else np.zeros(n)

    def _compute_statistics(self, signs: SignBlock) -> Floats:
        n = self._size
        means = signs.compute_sums(self._scaled[None], np.arange(n))[0] / n
        # No swap changes the mean square, so a draw's variance follows from its mean.
        mean_square = np.square(self._scaled).mean()
        tolerance = compute_variance_tolerance(mean_square / n)
        return studentize(means, (mean_square - means**2) / (n - 1), tolerance)


class SignedRank(_SwapStatistic):
    """Wilcoxon's signed-rank sum over its permutation standard deviation. Zeros get no rank."""

    def __init__(self, differences: Floats, tolerance: float) -> None:
        self._size = len(differences)
        magnitudes = rank_magnitudes(differences, tolerance)
        nonzero = magnitudes > 0
        self._ranks = np.zeros(self._size)
        self._ranks[nonzero] = compute_midranks(magnitudes[nonzero]) * np.sign(differences[nonzero])
        self.pivot = Pivot(self._ranks.sum(), float(np.linalg.norm(self._ranks)), self._size)

    def _compute_statistics(self, signs: SignBlock) -> Floats:
        sums = signs.compute_sums(self._ranks[None], np.arange(self._size))[0]
        return sums / (self.pivot.std_error or 1.0)


class Munzel(_SwapStatistic):
    """The paired t of the placements F₂(x) − F₁(y), all of which change with every swap.

    F₁ and F₂ are the pooled distribution function plus and minus half their difference, and only
    that difference depends on the swaps. Multiplied by 4n, all these terms are small integers.
    """

    def __init__(self, first: Floats, second: Floats) -> None:
        self._size = self._floats_per_draw = n = len(first)
        differences = compute_placements(first, second) - compute_placements(second, first)
        variance = differences.var(ddof=1) / n
        self.pivot = _build_rank_pivot(differences.mean() / 2, variance, n, df=n - 1)
        values = np.concatenate([first, second])
        order = np.argsort(values)
        _, dense_ranks, counts = np.unique(values, return_inverse=True, return_counts=True)
        self._integer_type = np.int16 if 4 * n < 2**15 else np.int32
        # The pair and the condition (±1) of each value, in ascending order of the values.
        self._pair = order % n
        self._condition = np.where(order < n, 1, -1).astype(np.int8)[:, None]
        # Where the ties of x and of y start and end among the sorted values, (4, n).
        ends = counts.cumsum()
        self._bounds = np.array([ends - counts, ends])[:, dense_ranks].reshape(4, n)
        pooled = np.array([1, -1, 1, -1]) @ self._bounds
        self._pooled_differences = pooled.astype(self._integer_type)[:, None]

    def _compute_statistics(self, signs: SignBlock) -> Floats:
        n, table = self._size, signs.to_integers()
        float_type = _select_float_type(n * (4 * n) ** 2)
        # The first condition's values minus the second's below each index, (2n + 1, draws).
        conditions = table.take(self._pair, axis=0) * self._condition
        excess = _accumulate_rows(conditions, self._integer_type)
        sums, squares = np.zeros((2, signs.size))
        for pairs in iter_slices(n, max(CACHE_FLOATS // (2 * signs.size), 1)):
            differences = table[pairs] * self._pooled_differences[pairs]
            for bounds in self._bounds:
                differences -= excess.take(bounds[pairs], axis=0)
            differences = differences.astype(float_type)
            sums += np.einsum("kb->b", differences)
            squares += np.einsum("kb,kb->b", differences, differences)
        # Squares about the integer nearest to the mean cancel without rounding error.
        centre = np.rint(sums / n)
        remainder = sums - n * centre
        scatter = n * (squares - centre * (sums + remainder)) - remainder**2
        return studentize(sums / 2, scatter / (n - 1), ZERO_VARIANCE)


def _select_float_type(max_integer: int) -> type:
    """Return the fastest float type that represents integers up to `max_integer` exactly."""
    return np.float32 if max_integer <= 2**24 else np.float64


def _accumulate_rows(rows: Ints, integer_type: type) -> Ints:
    """Return a row of zeros followed by the cumulative sums of `rows` (n, draws).

    `cumsum` adds one element at a time. This adds whole rows, within runs and then between them.
    """
    n, draw_count = rows.shape
    run_length = n + 1 if draw_count > n else isqrt(n) + 1
    sums: Ints = np.zeros((-(-(n + 1) // run_length) * run_length, draw_count), integer_type)
    sums[1 : n + 1] = rows
    runs = sums.reshape(-1, run_length, draw_count)
    for previous, row in pairwise(runs.swapaxes(0, 1)):
        row += previous
    for previous, run in pairwise(runs):
        run += previous[-1]
    return sums[: n + 1]


def _build_rank_pivot(estimate: float, variance: float, size: int, df: float) -> Pivot:
    std_error = float(np.sqrt(variance)) if variance > ZERO_VARIANCE else 0.0
    return Pivot(round_to_zero(estimate, np.sqrt(ZERO_VARIANCE)), std_error, size, StudentT(df))


class _TwoSampleStatistic(PermutationStatistic):
    """A statistic of two independent samples, whose pooled values are permuted.

    A draw selects the *subset* that forms the smaller sample, whichever condition that is, so
    that swapping the conditions negates every draw.
    """

    _float_type: type = np.float64

    def __init__(self, first: Floats, second: Floats) -> None:
        first, second = np.sort(first), np.sort(second)
        is_first_smaller = (len(first), first.tolist()) <= (len(second), second.tolist())
        self._sign = 1.0 if is_first_smaller else -1.0
        self._samples = (first, second) if is_first_smaller else (second, first)
        self._subset_size, self._complement_size = map(len, self._samples)
        self._pooled = np.concatenate(self._samples)
        self._distinct, self._counts = np.unique(self._pooled, return_counts=True)

    @abstractmethod
    def _compute_sums(self, ranks: slice, tail_counts: Floats) -> Floats:
        """Return the terms (sums, draws) of the sufficient sums for some dense `ranks`.

        `tail_counts` (ranks + 1, draws) counts the subset's values at or above each rank.
        """

    @abstractmethod
    def _compute_statistics(self, sums: Floats) -> Floats:
        """Compare the subset with its complement, from `sums` (sums, draws)."""

    def count_permutations(self, stream: RandomStream) -> int | None:
        return stream.count_partitions([self._subset_size, self._complement_size])

    def _generate_blocks(self, stream: RandomStream, exhaustive: bool) -> Iterator[Floats]:
        blocks = stream.generate_subsets(
            len(self._pooled), self._subset_size, exhaustive=exhaustive
        )
        for tiles in blocks:
            yield self._sign * self._compute_statistics(reduce(iadd, self._sum_tiles(tiles)))

    def _sum_tiles(self, tiles: Iterable[Ints]) -> Iterator[Floats]:
        """Yield the sums for the dense ranks whose last value lies in each tile."""
        last_indices, start, next_rank = self._counts.cumsum() - 1, 0, 0
        carried: Floats | int = self._subset_size
        for tile in tiles:
            ranks = slice(next_rank, int(last_indices.searchsorted(start + len(tile))))
            if ranks.stop > ranks.start:
                shape = ranks.stop - ranks.start + 1, tile.shape[1]
                tail_counts: Floats = np.empty(shape, self._float_type)
                tail_counts[0], tail_counts[1:] = carried, tile[last_indices[ranks] - start]
                carried = tail_counts[-1]
                yield self._compute_sums(ranks, tail_counts)
            start, next_rank = start + len(tile), ranks.stop

    def _compute_welch_df(self, components: Sequence[float]) -> float:
        samples = zip(components, self._samples, strict=True)
        denominator = sum(variance**2 / (len(sample) - 1) for variance, sample in samples)
        return float(sum(components) ** 2 / denominator) if denominator > 0 else np.inf


class Welch(_TwoSampleStatistic):
    """Welch's t statistic, with rounding error up to `tolerance`."""

    def __init__(self, first: Floats, second: Floats, tolerance: float) -> None:
        super().__init__(first, second)
        components = [compute_standard_deviation(s, tolerance) ** 2 / len(s) for s in self._samples]
        centre = self._pooled.mean()
        subset_mean, complement_mean = ((sample - centre).mean() for sample in self._samples)
        self.pivot = Pivot(
            round_to_zero(self._sign * (subset_mean - complement_mean), tolerance),
            float(np.sqrt(sum(components))),
            self._subset_size,
            StudentT(self._compute_welch_df(components)),
        )
        centred = self._distinct - centre
        scaled = centred / np.abs(centred).max() if np.ptp(centred) > tolerance else 0 * centred
        self._powers = np.array([scaled, scaled**2])

    def _compute_sums(self, ranks: slice, tail_counts: Floats) -> Floats:
        return self._powers[:, ranks] @ (tail_counts[:-1] - tail_counts[1:])

    def _compute_statistics(self, sums: Floats) -> Floats:
        totals = self._powers @ self._counts[:, None]
        # Each sample's mean and mean square, (2, draws).
        subset, complement = sums / self._subset_size, (totals - sums) / self._complement_size
        variance = (subset[1] - subset[0] ** 2) / (self._subset_size - 1)
        variance += (complement[1] - complement[0] ** 2) / (self._complement_size - 1)
        tolerance = compute_variance_tolerance(totals[1, 0] / len(self._pooled) / self._subset_size)
        return studentize(subset[0] - complement[0], variance, tolerance)


class RankSum(_TwoSampleStatistic):
    """Wilcoxon's rank sum, centred, over its permutation standard deviation."""

    def __init__(self, first: Floats, second: Floats) -> None:
        super().__init__(first, second)
        n = len(self._pooled)
        self._ranks = compute_mid_distribution(self._counts) - n / 2
        factor = self._subset_size * self._complement_size / (n * (n - 1))
        std_error = float(np.sqrt(factor * (self._counts @ self._ranks**2)))
        rank_sum = self._ranks[self._distinct.searchsorted(self._samples[0])].sum()
        self.pivot = Pivot(self._sign * rank_sum, std_error, self._subset_size)

    def _compute_sums(self, ranks: slice, tail_counts: Floats) -> Floats:
        return self._ranks[None, ranks] @ (tail_counts[:-1] - tail_counts[1:])

    def _compute_statistics(self, sums: Floats) -> Floats:
        return sums[0] / (self.pivot.std_error or 1.0)


class BrunnerMunzel(_TwoSampleStatistic):
    """The statistic of Brunner and Munzel (2000).

    In the draws a placement is an integer: the other sample's values above minus those below.
    """

    def __init__(self, first: Floats, second: Floats) -> None:
        super().__init__(first, second)
        subset, complement = self._samples
        placements = compute_placements(subset, complement), compute_placements(complement, subset)
        components = [sample.var(ddof=1) / len(sample) for sample in placements]
        estimate, df = self._sign * (placements[0].mean() - 0.5), self._compute_welch_df(components)
        self.pivot = _build_rank_pivot(estimate, sum(components), self._subset_size, df)
        self._float_type = _select_float_type(self._subset_size * self._complement_size**2)
        pooled = len(self._pooled) - 2 * compute_mid_distribution(self._counts)
        self._pooled_placements: Floats = pooled[:, None].astype(self._float_type)
        self._float_counts: Floats = self._counts[:, None].astype(self._float_type)

    def _compute_sums(self, ranks: slice, tail_counts: Floats) -> Floats:
        """Sum the subset's placements, their squares, and the squares of the complement's."""
        subset_counts = tail_counts[:-1] - tail_counts[1:]
        complement_counts = self._float_counts[ranks] - subset_counts
        in_subset = tail_counts[:-1] + tail_counts[1:]
        in_subset -= self._subset_size
        in_complement = self._pooled_placements[ranks] - in_subset
        return np.array(
            [
                np.einsum("lb,lb->b", subset_counts, in_complement),
                np.einsum("lb,lb,lb->b", subset_counts, in_complement, in_complement),
                np.einsum("lb,lb,lb->b", complement_counts, in_subset, in_subset),
            ]
        )

    def _compute_statistics(self, sums: Floats) -> Floats:
        total, subset_squares, complement_squares = sums.astype(np.float64)
        k, rest = self._subset_size, self._complement_size
        variance = (k * subset_squares - total**2) / (k - 1)
        variance += (rest * complement_squares - total**2) / (rest - 1)
        return studentize(-total, variance, ZERO_VARIANCE)
