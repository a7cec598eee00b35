"""Tests for samples in which only the first condition has unpaired observations.

They follow Amro, Pauly and Ramosaj (2021). x and y are the pairs, and s the unpaired values. See
"Unpaired observations in one condition" in docs/methods.md.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special
lazy from scipy.sparse import csr_array

from ..arrays import (
    ZERO_VARIANCE,
    Floats,
    Ints,
    ProgressCallback,
    choose_block_size,
    compute_variance_tolerance,
    iter_slices,
    studentize,
)
from ..covariance import CellLayout, CovarianceEstimator
from ..pvalues import EmpiricalDistribution, Pivot, StudentT, collect_draws
from ..ranks import compute_mid_distribution, compute_placements
from ..resampling import BlockProjector, DrawBlock, DrawRequest, Resampler
from ..streams import RandomStream
from .sample import PairedSample, rank_magnitudes, round_to_zero

# The generator's draws are interleaved by block, so this size is part of the seeded results.
_BLOCK_SIZE = 2**15


@dataclass(frozen=True)
class _Moments:
    """The sample sizes, means and (co)variances: scalars, or arrays with one entry per draw."""

    n_c: int
    n_s: int
    x: Any
    y: Any
    s: Any
    xx: Any
    xy: Any
    yy: Any
    ss: Any

    @property
    def pooled_variance(self) -> Any:
        """The variance of x and s together."""
        n = self.n_c + self.n_s
        between = self.n_c * self.n_s / n * (self.x - self.s) ** 2
        return ((self.n_c - 1) * self.xx + (self.n_s - 1) * self.ss + between) / (n - 1)

    def compute_little_estimate(self) -> tuple[Any, Any, Any]:
        """Return Little's (1976) estimate, its variance, and that variance's tolerance."""
        n_c, n = self.n_c, self.n_c + self.n_s
        slope = self.xy / np.where(self.xx > ZERO_VARIANCE, self.xx, np.inf)
        residual_variance = self.yy - slope * self.xy
        mean = (n_c * self.x + self.n_s * self.s) / n
        variance = ((1 - slope) ** 2 * self.pooled_variance + residual_variance) / n
        variance = variance + (1 / n_c - 1 / n) * residual_variance * (n_c - 2) / (n_c - 3)
        estimate = mean - self.y - slope * (mean - self.x)
        return estimate, variance, compute_variance_tolerance(self.yy / n_c)

    def compute_differences(self) -> tuple[Floats, Floats]:
        """Return the differences of the means, x − y and s − y, and their covariance matrix."""
        paired = (self.xx - 2 * self.xy + self.yy) / self.n_c
        shared = (self.yy - self.xy) / self.n_c
        unpaired = self.ss / self.n_s + self.yy / self.n_c
        differences = np.array([self.x - self.y, self.s - self.y])
        return differences, np.array([[paired, shared], [shared, unpaired]])

    def generate_draws(self, stream: RandomStream) -> Iterator[_Moments]:
        """Yield the moments of centred normal data, at a cost independent of the sample size."""
        n_c, n_s = self.n_c, self.n_s
        sd_x, sd_y = np.sqrt(self.pooled_variance), np.sqrt(self.yy)
        has_variation = min(self.xx, self.yy) > ZERO_VARIANCE
        r = np.clip(self.xy / np.sqrt(self.xx * self.yy), -1, 1) if has_variation else 0.0
        # The second row of the Cholesky factor of the pairs' covariance.
        parallel, orthogonal = sd_y * r, sd_y * np.sqrt(1 - r * r)
        rng = stream.create_generator(0)
        for block in iter_slices(stream.n_resamples, _BLOCK_SIZE):
            size = block.stop - block.start
            z = rng.standard_normal((4, size))
            # χ² variables: two for Bartlett's factor of the pairs' scatter, and one for s.
            a, b, c = (2 * rng.standard_gamma(df / 2, size) for df in (n_c - 1, n_c - 2, n_s - 1))
            x_factor, y_factor = sd_x * np.sqrt(a), parallel * np.sqrt(a) + orthogonal * z[3]
            yield _Moments(
                n_c,
                n_s,
                x=sd_x * z[0] / np.sqrt(n_c),
                y=(parallel * z[0] + orthogonal * z[1]) / np.sqrt(n_c),
                s=sd_x * z[2] / np.sqrt(n_s),
                xx=x_factor**2 / (n_c - 1),
                xy=x_factor * y_factor / (n_c - 1),
                yy=(y_factor**2 + orthogonal**2 * b) / (n_c - 1),
                ss=sd_x**2 * c / max(n_s - 1, 1),
            )


def _compute_moments(sample: PairedSample) -> tuple[_Moments, float]:
    """Return the moments of the standardised values, and their unit."""
    origin = sample.second.mean()
    x, y, s = (values - origin for values in (sample.first, sample.second, sample.first_only))
    unit = float(max(np.ptp(x), np.ptp(y), np.ptp(s)))
    if unit <= sample.tolerance:
        # Without variation, only the differences define a scale.
        unit = float(max(abs(x[0]), abs(s[0]))) or 1.0
    x, y, s = x / unit, y / unit, s / unit
    (xx, xy), (_, yy) = np.cov(x, y)
    ss = s.var(ddof=1) if len(s) > 1 else 0.0
    return _Moments(len(x), len(s), x.mean(), y.mean(), s.mean(), xx, xy, yy, ss), unit


def run_little_test(
    sample: PairedSample, stream: RandomStream, progress: ProgressCallback
) -> Pivot:
    """Return Little's pivot, with a parametric bootstrap or, if `n_resamples` is 0, Student's t."""
    moments, unit = _compute_moments(sample)
    pivot = _build_little_pivot(sample, unit, *moments.compute_little_estimate())
    if not stream.n_resamples:
        return pivot
    blocks = (studentize(*b.compute_little_estimate()) for b in moments.generate_draws(stream))
    draws = collect_draws(blocks, stream.n_resamples, progress)
    return replace(pivot, distribution=EmpiricalDistribution(draws, is_symmetric=True))


def compute_jackknife_pivot(sample: PairedSample) -> Pivot:
    """Return Little's estimate with the delete-one-subject jackknife's standard error."""
    moments, unit = _compute_moments(sample)
    n_c, n = moments.n_c, moments.n_c + moments.n_s
    # What each deletion removes from the pairs: nothing for an unpaired observation.
    is_pair = np.arange(n) < n_c
    x, y = (np.pad(v - v.mean(), (0, n - n_c)) / unit for v in (sample.first, sample.second))
    first = (sample.all_first - sample.first.mean()) / unit
    pair_counts = n_c - is_pair
    xx, xy = (x @ v - n_c / (n_c - 1) * x * v for v in (x, y))
    slopes = xy / np.where(xx > compute_variance_tolerance(x @ x), xx, np.inf)
    first_means = (first.sum() - first) / (n - 1)
    estimates = first_means + y / pair_counts - slopes * (first_means + x / pair_counts)
    variance = (n - 1) * estimates.var()
    estimate, _, tolerance = moments.compute_little_estimate()
    return _build_little_pivot(sample, unit, estimate, variance, tolerance)


def _build_little_pivot(
    sample: PairedSample, unit: float, estimate: float, variance: float, tolerance: float
) -> Pivot:
    """Convert from the standardised scale, and refer to Student's t on n_c − 1 df."""
    n_c = sample.counts[0]
    return Pivot(
        round_to_zero(unit * estimate, 4 * sample.tolerance),
        unit * float(np.sqrt(variance)) if variance > tolerance else 0.0,
        n_c - sample.tie_count,
        StudentT(n_c - 1),
    )


class DifferenceCovariance(CovarianceEstimator):
    """The two mean differences from the second condition: the pairs' and the unpaired values'."""

    def __init__(self, sample: PairedSample) -> None:
        self.moments, unit = _compute_moments(sample)
        n_c, n_s, _ = sample.counts
        self._sign_test_size = n_c - sample.tie_count
        layout = CellLayout.from_single_group(np.eye(2, dtype=bool).repeat([n_c, n_s], axis=0), 2)
        super().__init__(*self.moments.compute_differences(), layout, np.full(2, unit))

    def compute_tolerances(self, weights: Floats) -> Floats:
        # The variance of x − y is a difference, so its own size understates its rounding error.
        magnitude = (self.moments.xx + self.moments.yy) / self.moments.n_c
        return compute_variance_tolerance(magnitude * np.square(weights).sum(axis=0))

    def get_sign_test_size(self, weights: Floats) -> int:
        return self._sign_test_size


class DifferenceBootstrap(Resampler[DifferenceCovariance]):
    """Draws centred normal data with the first condition's pooled variance."""

    method = "parametric"

    def generate_draws(self, request: DrawRequest) -> Iterator[DrawBlock]:
        blocks = self.covariance.matrix[None]
        projector = BlockProjector(request, blocks, self.covariance.layout.cells)
        for moments in self.covariance.moments.generate_draws(self.stream):
            differences, matrices = moments.compute_differences()
            yield projector.project(differences[None], matrices - blocks[..., None])


def compute_combination_pivot(sample: PairedSample) -> Pivot:
    """Sum the sign statistic of the pairs and the Mann–Whitney statistic of s against y.

    This is the nonparametric combination test of Qi, Yan and Tian (2019).
    """
    n_c, n_s, _ = sample.counts
    signs = (sample.first > sample.second) + 0.5 * (sample.first == sample.second)
    # The proportion of s above each y.
    above = 1 - compute_placements(sample.second, sample.first_only)
    covariance = ((signs * above).mean() - signs.mean() * above.mean()) / n_c
    variance = 1 / (4 * n_c) + (n_c + n_s + 1) / (12 * n_c * n_s) + 2 * covariance
    std_error = float(np.sqrt(variance)) if variance > 0 else np.nan
    return Pivot(round_to_zero(signs.mean() + above.mean() - 1, 1e-14), std_error, n_c)


class _WilcoxonScores:
    """The signed-rank z of the pairs, and the rank-sum z of s against y, under case weights.

    A bootstrap sample is a vector of weights, so no draw is ranked again.
    """

    def __init__(self, sample: PairedSample) -> None:
        self._n_c, self._n_s, _ = sample.counts
        magnitudes = rank_magnitudes(sample.differences, sample.tolerance)
        self._signs = (np.sign(sample.differences) * (magnitudes > 0))[:, None]
        self._sum_by_magnitude = _build_indicator_matrix(magnitudes, magnitudes.max() + 1)
        values = np.concatenate([sample.second, sample.first_only])
        distinct, ranks = np.unique(values, return_inverse=True)
        self._sum_paired = _build_indicator_matrix(ranks[: self._n_c], len(distinct))
        self._sum_unpaired = _build_indicator_matrix(ranks[self._n_c :], len(distinct))

    def compute(self, pair_weights: Floats, unpaired_weights: Floats) -> Floats:
        """Return both z, (2, draws), for weights (n_c, draws) and (n_s, draws)."""
        mass = self._sum_by_magnitude @ (pair_weights * np.abs(self._signs))
        ranks = compute_mid_distribution(mass) + 0.5
        signed_sum = (ranks * (self._sum_by_magnitude @ (pair_weights * self._signs))).sum(axis=0)
        signed_variance = (mass * ranks**2).sum(axis=0)

        n, unpaired_mass = self._n_c + self._n_s, self._sum_unpaired @ unpaired_weights
        mass = unpaired_mass + self._sum_paired @ pair_weights
        ranks = compute_mid_distribution(mass) - n / 2
        rank_sum = (unpaired_mass * ranks).sum(axis=0)
        rank_variance = self._n_c * self._n_s / (n * (n - 1)) * (mass * ranks**2).sum(axis=0)
        variances = np.array([signed_variance, rank_variance])
        return np.array([signed_sum, rank_sum]) / np.sqrt(np.where(variances > 0, variances, 1.0))


def _build_indicator_matrix(labels: Ints, label_count: int) -> Any:
    """Return the sparse matrix (label_count, n) that sums rows by `labels` (n,)."""
    n = len(labels)
    return csr_array((np.ones(n), (labels, np.arange(n))), shape=(label_count, n))


def _compute_fisher_terms(scores: Floats) -> Floats:
    """Return −2 log of the two-sided p-value of normal `scores`."""
    return -2 * (np.log(2) + special.log_ndtr(-np.abs(scores)))


def run_fisher_pooling(
    sample: PairedSample, stream: RandomStream, progress: ProgressCallback
) -> tuple[float, float, Floats]:
    """Return the pooled statistic, its p-value and both Wilcoxon z (Qi, Yan and Tian 2019).

    A bootstrap estimates the covariance of the two dependent terms.
    """
    (n_c, n_s, _), wilcoxon, total = sample.counts, _WilcoxonScores(sample), stream.n_resamples
    scores = wilcoxon.compute(np.ones((n_c, 1)), np.ones((n_s, 1)))[:, 0]
    parts = (stream.create_generator(0), n_c), (stream.create_generator(1), n_s)
    sums, product_sum = np.zeros(2), 0.0
    for block in iter_slices(total, choose_block_size(8 * (n_c + n_s))):
        size = block.stop - block.start
        counts = (rng.multinomial(n, np.full(n, 1 / n), size) for rng, n in parts)
        terms = _compute_fisher_terms(wilcoxon.compute(*(c.T.astype(np.float64) for c in counts)))
        sums, product_sum = sums + terms.sum(axis=1), product_sum + terms[0] @ terms[1]
        progress(block.stop, total)
    covariance = (product_sum - sums.prod() / total) / max(total - 1, 1)
    # Under the null each term is χ² with 2 df, which bounds their covariance.
    covariance = np.clip(covariance, 4 - 2 * np.pi**2 / 3, 4)
    weights = np.sqrt([2 * n_c, n_c + n_s])
    mean, variance = 2 * weights.sum(), 4 * weights @ weights + 2 * weights.prod() * covariance
    statistic = max(float(weights @ _compute_fisher_terms(scores)), 0.0)
    # The reference is the scaled χ² with that mean and variance.
    p_value = float(special.chdtrc(2 * mean**2 / variance, 2 * mean * statistic / variance))
    return statistic, p_value, scores
