"""The distributions of complete simulated data. See "Simulated trials" in docs/methods.md."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self, override

import numpy as np
from scipy import special
lazy from scipy.optimize import brentq

from ..diagnostics import DesignError, ManualStep, Option
from ..stats.arrays import Floats, Ints, compute_symmetric_root
from ..stats.ranks import compute_mid_distribution
from .spec import SimulationSpec
lazy from ..stats.imputation.em import estimate_within_group_covariance

_INFINITE_SHIFT = 1e4
_ORDINAL_LATENT_SD = 1 / np.sqrt(24)
"""The standard deviation of the mean of two uniform variables."""
_HERMITE_TERM_COUNT = 200
_BISECTION_COUNT = 30


class Population(ABC):
    """A distribution of subjects. Shifts are in standard deviations, of the latent value if any."""

    is_discrete = True

    @abstractmethod
    def draw_values(self, rng: np.random.Generator, count: int, shift: Floats) -> Floats:
        """Return `count` trials (count, n, visits and covariates), for `shift` (n, visits)."""

    def draw_clustered_values(
        self, rng: np.random.Generator, count: int, shift: Floats, cluster: Ints, icc: float
    ) -> Floats:
        """Return `draw_values` for the sorted `cluster` (n,), within which `shift` is constant.

        With probability √icc, a subject copies its cluster's values. That preserves the margins,
        and gives the correlation `icc` on any scale.
        """
        common = self.draw_values(rng, count, shift[np.unique(cluster, return_index=True)[1]])
        is_copy = rng.random((count, len(cluster), 1)) < np.sqrt(icc)
        return np.where(is_copy, common[:, cluster], self.draw_values(rng, count, shift))

    @abstractmethod
    def compute_win_probability(self, visit: int, first: float, second: float) -> float:
        """Return P(second > first) + ½ P(equal), for two subjects with these shifts."""

    def compute_win_range(self, visit: int) -> tuple[float, float]:
        """Return the limits of the win probability over all shifts of the second subject."""
        low = self.compute_win_probability(visit, 0, -_INFINITE_SHIFT)
        return low, self.compute_win_probability(visit, 0, _INFINITE_SHIFT)

    def solve_shift(self, visit: int, target: float) -> float:
        """Return the second subject's shift whose win probability is nearest to `target`."""
        low, high = self.compute_win_range(visit)
        if target == 0.5 or high - low < 1e-9:
            return 0.0
        # The root finder needs a change of sign.
        target = np.clip(target, low + 1e-10, high - 1e-10)
        return brentq(
            lambda shift: self.compute_win_probability(visit, 0, shift) - target,
            -_INFINITE_SHIFT,
            _INFINITE_SHIFT,
        )


class ContinuousMargin(NamedTuple):
    from_normal: Callable[[Floats], Floats]
    """Maps a standard normal value to the value with the same quantile."""
    cdf: Callable[[Floats], Floats]
    sd: float


CONTINUOUS_MARGINS = frozendict(
    {
        "normal": ContinuousMargin(np.positive, special.ndtr, 1.0),
        "laplace": ContinuousMargin(
            # The logarithm of the nearer tail stays accurate far from the centre.
            lambda z: -np.sign(z) * (np.log(2) + special.log_ndtr(-np.abs(z))),
            lambda x: (1 - np.sign(x) * np.expm1(-np.abs(x))) / 2,
            np.sqrt(2),
        ),
        "lognormal": ContinuousMargin(
            np.exp, lambda x: special.ndtr(np.log(x)), np.sqrt(math.e * (math.e - 1))
        ),
        "chi-square": ContinuousMargin(
            lambda z: special.chdtri(15, special.ndtr(-z)),
            lambda x: special.chdtr(15, x),
            np.sqrt(30),
        ),
        "exponential": ContinuousMargin(
            lambda z: -special.log_ndtr(-z), lambda x: -np.expm1(-x), 1.0
        ),
    }
)


@dataclass(frozen=True)
class ContinuousPopulation(Population):
    """One of `CONTINUOUS_MARGINS` on a normal copula, whose correlation is `root` @ `root`."""

    distribution: str
    root: Floats
    is_discrete = False

    @override
    def draw_values(self, rng: np.random.Generator, count: int, shift: Floats) -> Floats:
        return self._transform_normal(rng.standard_normal((count, *shift.shape)), shift)

    @override
    def draw_clustered_values(
        self, rng: np.random.Generator, count: int, shift: Floats, cluster: Ints, icc: float
    ) -> Floats:
        # Copies would be ties, so a cluster has a random effect on the normal scale instead.
        common = rng.standard_normal((count, cluster[-1] + 1, shift.shape[1]))[:, cluster]
        individual = rng.standard_normal((count, *shift.shape))
        return self._transform_normal(np.sqrt(icc) * common + np.sqrt(1 - icc) * individual, shift)

    def _transform_normal(self, normal: Floats, shift: Floats) -> Floats:
        margin = CONTINUOUS_MARGINS[self.distribution]
        return margin.from_normal(normal @ self.root) + margin.sd * shift

    @override
    def compute_win_probability(self, visit: int, first: float, second: float) -> float:
        # E F(X + |difference|), by quadrature over the latent normal value of X.
        margin, z = CONTINUOUS_MARGINS[self.distribution], np.linspace(-8, 8, 801)
        cumulative = margin.cdf(margin.from_normal(z) + margin.sd * abs(second - first))
        excess = np.average(cumulative, weights=np.exp(-z * z / 2)) - 0.5
        return float(0.5 + np.sign(second - first) * excess)


class OrdinalPopulation(Population):
    """Scores from 1 to 4, cut from the mean of a subject's and a visit's uniform value."""

    @override
    def draw_values(self, rng: np.random.Generator, count: int, shift: Floats) -> Floats:
        latent = (rng.random((count, len(shift), 1)) + rng.random((count, *shift.shape))) / 2
        return np.clip(np.floor(4 * (latent + shift * _ORDINAL_LATENT_SD)) + 1, 1, 4)

    @override
    def compute_win_probability(self, visit: int, first: float, second: float) -> float:
        shifts = _ORDINAL_LATENT_SD * np.array([[first], [second]])
        cuts = np.clip([0.25, 0.5, 0.75] - shifts, 0, 1)
        # The latent value has a triangular distribution.
        return _compare_discrete(np.where(cuts < 0.5, 2 * cuts**2, 1 - 2 * (1 - cuts) ** 2))


@dataclass(frozen=True)
class EmpiricalMargin:
    """The distribution of a sample, as a step function of a standard normal value."""

    values: Floats
    proportions: Floats

    @classmethod
    def from_sample(cls, sample: Floats) -> Self:
        values, counts = np.unique(sample[~np.isnan(sample)], return_counts=True)
        return cls(values, counts / counts.sum())

    @property
    def thresholds(self) -> Floats:
        """The normal values between consecutive `values`."""
        return special.ndtri(self.proportions.cumsum()[:-1])

    @property
    def scores(self) -> Floats:
        """The standardised normal score of each of `values`; 0 for a constant."""
        z = special.ndtri(compute_mid_distribution(self.proportions))
        z -= self.proportions @ z
        return z / (np.sqrt(self.proportions @ z**2) or 1)

    def compute_hermite_coefficients(self) -> Floats:
        """Return the coefficients of `scores` on the orthonormal Hermite polynomials h₁, h₂, ...

        By partial integration, that of h_(k+1) is Σ jump · φ(threshold) h_k(threshold) / √(k + 1).
        """
        z, jumps = self.thresholds, np.diff(self.scores)
        # The recurrence is for φ h_k, since h_k alone would overflow.
        previous, current = np.zeros(len(z)), np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
        coefficients = np.empty(_HERMITE_TERM_COUNT)
        for k in range(_HERMITE_TERM_COUNT):
            coefficients[k] = jumps @ current / np.sqrt(k + 1)
            previous, current = current, (z * current - np.sqrt(k) * previous) / np.sqrt(k + 1)
        return coefficients


@dataclass(frozen=True)
class EmpiricalPopulation(Population):
    """Empirical margins on a normal copula. The columns are the visits and then the covariates."""

    margins: Sequence[EmpiricalMargin]
    root: Floats

    @override
    def draw_values(self, rng: np.random.Generator, count: int, shift: Floats) -> Floats:
        values = rng.standard_normal((count, len(shift), len(self.margins))) @ self.root
        values[..., : shift.shape[1]] += shift
        for column, margin in enumerate(self.margins):
            values[..., column] = margin.values[margin.thresholds.searchsorted(values[..., column])]
        return values

    @override
    def compute_win_probability(self, visit: int, first: float, second: float) -> float:
        return _compare_discrete(special.ndtr(self.margins[visit].thresholds - [[first], [second]]))


def _compare_discrete(cumulative: Floats) -> float:
    """Return the second row's win probability, from two CDFs (2, k − 1) on the same k values."""
    first, second = np.diff(cumulative, prepend=0, append=1)
    return float(compute_mid_distribution(first) @ second)


def compute_sample_scores(sample: Floats) -> Floats:
    """Return the standardised normal scores of `sample`, with NaN where it is missing."""
    margin, is_observed, scores = (
        EmpiricalMargin.from_sample(sample),
        ~np.isnan(sample),
        sample.copy(),
    )
    scores[is_observed] = margin.scores[margin.values.searchsorted(sample[is_observed])]
    return scores


def estimate_copula_root(table: Floats, group: Ints) -> Floats:
    """Return a root of the latent correlation within groups, of `table` (n, columns) with NaN."""
    margins = [EmpiricalMargin.from_sample(column) for column in table.T]
    varying = np.flatnonzero([len(margin.values) > 1 for margin in margins])
    scores = np.column_stack([compute_sample_scores(table[:, index]) for index in varying])
    # Completers are often more alike than all subjects, so this is an EM estimate.
    covariance = estimate_within_group_covariance(scores, group)
    observed = covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))

    # Ties attenuate a latent correlation r to Σ a_k b_k r^k (Mehler's formula), which is monotone.
    coefficients = np.array([margins[index].compute_hermite_coefficients() for index in varying])
    products, degrees = coefficients[:, None] * coefficients, np.arange(1, _HERMITE_TERM_COUNT + 1)
    latent = np.zeros(observed.shape)
    for step in 0.5 ** np.arange(1, _BISECTION_COUNT + 1):
        latent += step * np.sign(observed - (products * latent[..., None] ** degrees).sum(axis=-1))

    matrix = np.eye(len(margins))
    matrix[np.ix_(varying, varying)] = latent
    np.fill_diagonal(matrix, 1)
    # Pairwise solutions may give negative eigenvalues. Dropping those changes the diagonal.
    root = compute_symmetric_root(matrix)
    return root / np.linalg.norm(root, axis=0)


def build_correlation_matrix(spec: SimulationSpec, size: int) -> Floats:
    """Return the correlation matrix (size, size) that `spec.correlation` and `spec.rho` specify."""
    lag = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    assert spec.rho is not None
    match spec.correlation:
        case "ar":
            return spec.rho**lag
        case "toeplitz":
            return 1 - lag / size
        case "identity":
            return np.eye(size)
        case "cs":
            matrix, option = np.where(lag, spec.rho, 1.0), "rho"
            expected = f"at least {-1 / max(size - 1, 1):.3g}, if it holds between any two visits"
        case rows:
            matrix, option = np.array(rows, dtype=np.float64), "correlation"
            expected = (
                f"a symmetric positive semidefinite {size} × {size} matrix with unit diagonal"
            )
    is_valid = (
        matrix.shape == lag.shape
        and np.allclose(matrix, matrix.T)
        and np.allclose(matrix.diagonal(), 1)
        and np.linalg.eigvalsh(matrix)[0] >= -1e-10
    )
    if not is_valid:
        raise DesignError(
            code="invalid-option",
            message=t"{Option(option)} must be {expected}.",
            remedies=[ManualStep(t"check it against {Option('times')}")],
            fields={"option": option},
        )
    return matrix
