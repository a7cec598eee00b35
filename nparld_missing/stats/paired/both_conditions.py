"""Tests that combine the complete pairs with unpaired observations of both conditions.

See "Unpaired observations in both conditions" in docs/methods.md.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from math import prod

import numpy as np

from ..arrays import ProgressCallback
from ..pvalues import EmpiricalDistribution, Pivot, StudentT
from ..ranks import compute_midranks
from ..streams import RandomStream
from .permutation import (
    BrunnerMunzel,
    Munzel,
    PairedT,
    PermutationStatistic,
    RankSum,
    SignedRank,
    Welch,
)
from .sample import PairedSample, round_to_zero

type WeightedParts = Sequence[tuple[float, PermutationStatistic]]
"""The coefficients and the t statistics of the sum T = Σ coefficient · t."""


def build_paired_t(sample: PairedSample) -> PermutationStatistic:
    return PairedT(sample.differences, sample.tolerance)


def build_welch(sample: PairedSample) -> PermutationStatistic:
    return Welch(sample.first_only, sample.second_only, sample.tolerance)


def build_weighted_parts(sample: PairedSample, weight: float) -> WeightedParts:
    """Return √`weight` · paired t and √(1 − `weight`) · Welch's t, without a zero term."""
    terms = (weight, build_paired_t), (1 - weight, build_welch)
    return [(float(np.sqrt(square)), build(sample)) for square, build in terms if square > 0]


def compute_weighted_pivot(parts: WeightedParts) -> Pivot:
    """Return T as a normal pivot. Its slope in the mean difference is 1 / `std_error`.

    `std_error` is NaN if two parts without variance have opposite signs.
    """
    separated = [part.pivot for _, part in parts if np.isinf(part.pivot.compute_statistic())]
    if separated:
        # An infinite statistic outweighs any finite one.
        estimates = [pivot.estimate for pivot in separated]
        std_error = 0.0 if min(estimates) > 0 or max(estimates) < 0 else np.nan
        return Pivot(float(np.mean(estimates)), std_error, sum(p.sign_test_size for p in separated))
    regular = [(weight, part.pivot) for weight, part in parts if part.pivot.std_error > 0]
    if not regular:
        return Pivot(0.0, 0.0, sum(part.pivot.sign_test_size for _, part in parts))
    slope = sum(weight / pivot.std_error for weight, pivot in regular)
    statistic = sum(weight * pivot.compute_statistic() for weight, pivot in regular)
    return Pivot(statistic / slope, 1 / slope, sum(pivot.sign_test_size for _, pivot in regular))


def run_weighted_permutation(
    parts: WeightedParts, stream: RandomStream, progress: ProgressCallback
) -> Pivot:
    """Return T with its permutation distribution (Amro and Pauly 2017), exact if it is small."""
    pivot = compute_weighted_pivot(parts)
    if not stream.n_resamples:
        return pivot
    permutation_count = prod(part.count_permutations(stream) or np.inf for _, part in parts)
    is_exact = permutation_count <= stream.n_resamples
    terms = [w * part.compute_draws(stream, progress, exhaustive=is_exact) for w, part in parts]
    # Opposite infinities give NaN, which counts as extreme in both tails.
    with np.errstate(invalid="ignore"):
        draws = reduce(np.add.outer if is_exact else np.add, terms)
    return replace(pivot, distribution=EmpiricalDistribution(draws.ravel(), is_exact))


def build_multiplication_parts(
    sample: PairedSample, hypothesis: str
) -> tuple[PermutationStatistic, PermutationStatistic]:
    """Return the paired and the unpaired statistic (Amro, Konietschke and Pauly 2019).

    `hypothesis` is "mean", "effect", "shift" or "distribution".
    """
    unpaired = sample.first_only, sample.second_only
    match hypothesis:
        case "mean":
            return build_paired_t(sample), build_welch(sample)
        case "effect":
            return Munzel(sample.first, sample.second), BrunnerMunzel(*unpaired)
        case "shift":
            return SignedRank(sample.differences, sample.tolerance), RankSum(*unpaired)
    first, second = compute_midranks(np.array([sample.first, sample.second]))
    return PairedT(first - second, tolerance=0.0), RankSum(*unpaired)


def compute_lin_stivers_pivot(sample: PairedSample) -> Pivot:
    """Compare the means of all values, with one variance for both (Lin and Stivers 1974)."""
    (n_c, n_1, n_2), tolerance = sample.counts, sample.tolerance
    m_1, m_2, n = n_c + n_1, n_c + n_2, n_c + n_1 + n_2
    squares = m_1 * sample.all_first.var() + (n_2 * sample.second_only.var() if n_2 else 0.0)
    has_variation = min(np.ptp(sample.first), np.ptp(sample.second)) > tolerance
    correlation = np.corrcoef(sample.first, sample.second)[0, 1] if has_variation else 0.0
    variance = (1 / m_1 + 1 / m_2 - 2 * n_c * correlation / (m_1 * m_2)) * squares / (n - 2)
    return Pivot(
        round_to_zero(sample.mean_difference, tolerance),
        round_to_zero(np.sqrt(variance), tolerance),
        min(m_1, m_2),
        StudentT(n - 4),
    )


def compute_kim_pivot(sample: PairedSample) -> Pivot:
    """Weight the two differences by n_c and the harmonic mean of n_1 and n_2 (Kim et al. 2005)."""
    n_c, n_1, n_2 = sample.counts
    parts = []
    if n_c:
        parts.append((float(n_c), build_paired_t(sample).pivot))
    if n_1:
        parts.append((2 * n_1 * n_2 / (n_1 + n_2), build_welch(sample).pivot))
    total = sum(weight for weight, _ in parts)
    estimate = sum(weight * pivot.estimate for weight, pivot in parts) / total
    std_error = np.sqrt(sum((weight * pivot.std_error) ** 2 for weight, pivot in parts)) / total
    size = sum(pivot.sign_test_size for _, pivot in parts if pivot.estimate * estimate > 0)
    return Pivot(round_to_zero(estimate, sample.tolerance), float(std_error), size)
