"""The score test and interval of a win probability, and the proportions of wins and losses.

See "Win probabilities" and "Wins, losses and ties" in docs/methods.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from scipy import special

from .arrays import ZERO_VARIANCE, Floats, Ints, sum_by_label
from .multiplicity import compute_max_normal_tail

PROBABILITY_TOLERANCE = 1e-12
"""Weights sum to 1 only up to rounding error, so a probability this near 0, ½ or 1 equals it."""

_NULL_VARIANCE_WEIGHT = 2
"""The number of subjects that the variance under the null hypothesis counts for in each group."""
_MIN_INVERSE_DF = 1e-9
_MIN_IMBALANCE = 1e-12
_LIMIT_TOLERANCE = 1e-14
_MAX_NEWTON_STEPS = 100


def clip_probability(probability: Any) -> Any:
    """Return `probability`, with 0 or 1 where it is beyond that bound or within the tolerance."""
    is_large = probability > 1 - PROBABILITY_TOLERANCE
    return np.where(is_large, 1.0, (probability >= PROBABILITY_TOLERANCE) * probability + 0.0)[()]


class WinTest(Protocol):
    """A win probability with its test. The members are documented in `WinProbability`."""

    @property
    def estimate(self) -> Any: ...
    @property
    def variance(self) -> Any: ...
    @property
    def std_error(self) -> Any: ...
    @property
    def influence(self) -> Any: ...
    @property
    def df(self) -> Any: ...
    @property
    def is_regular(self) -> Any: ...
    @property
    def is_clipped(self) -> Any: ...
    @property
    def p_value(self) -> Any: ...
    @property
    def normal_score(self) -> Any: ...
    def mirror(self) -> Self: ...
    def compute_interval(self, alpha: float) -> tuple[Any, Any]: ...
    def compute_noninferiority_pvalue(self, boundary: float) -> Any: ...


class GroupSums(NamedTuple):
    """Sums over each group's subjects, (..., n_groups, r) or broadcastable to that."""

    variances: Floats
    """V_i = Σ ψ²."""
    fourth_powers: Floats
    """Σ ψ⁴."""
    null_variances: Floats
    """Σ ψ⁰²."""
    squared_weights: Floats
    """c_i = Σ u², which is 0 for a group that is not compared."""
    counts: Ints
    """λ_i, the subjects with u > 0."""
    pair_count: Ints
    """Λ₁ Λ₂, (..., 1)."""

    @classmethod
    def from_influence(
        cls, influence: Floats, group: Ints, squared_weights: Floats, side_counts: Ints
    ) -> Self:
        """`influence` (..., n, 2 r) holds the scaled ψ, then ψ⁰. `side_counts` is λ by side."""
        r, group_count = influence.shape[-1] // 2, side_counts.shape[-2]
        squares = np.square(influence)
        sums = sum_by_label(group, squares, group_count)
        fourth_powers = sum_by_label(group, np.square(squares[..., :r]), group_count)
        counts = side_counts.sum(axis=-1, keepdims=True)
        pair_count = side_counts.sum(axis=-2).prod(axis=-1, keepdims=True)
        return cls(sums[..., :r], fourth_powers, sums[..., r:], squared_weights, counts, pair_count)


@dataclass(frozen=True, eq=False)
class WinProbability:
    """θ = P(first > second) + ½ P(equal), tested as a proportion of n* Bernoulli trials.

    The fields are scalars, or arrays of one shape (...) for many trials, shifts or scenarios.

    Parameters
    ----------
    estimate : (...)
        θ, in [0, 1].
    variance : (...)
    effective_size : (...)
        n* at the null value ½: the number of Bernoulli trials whose proportion is as precise.
    tie_coefficient : (...)
        At a distance δ from ½, 1 / n* is larger by the factor 1 + `tie_coefficient` · δ (½ − δ).
    continuity_correction : (...)
        It is subtracted from the distance between θ and a null value.
    df : (...)
        Of the statistic's t distribution. Infinite for the normal distribution.
    family_df : (...)
        It replaces `df` in a family of tests, whose adjusted p-values depend on the far tail.
    is_regular : (...)
        False where all values are tied or the distributions do not overlap.
    is_clipped : (...)
        True where the covariate adjustment took θ out of [0, 1].
    influence : (..., n_units), optional
        Scaled so that its sum of squares is `variance`.
    """

    estimate: Any
    variance: Any
    effective_size: Any
    tie_coefficient: Any
    continuity_correction: Any
    df: Any
    family_df: Any
    is_regular: Any
    is_clipped: Any
    influence: Floats | None = None

    @classmethod
    def from_influence(
        cls, theta: Floats, influence: Floats, df: Floats, min_count: Any, proportion: Floats
    ) -> Self:
        """Return the test with n* = p (1 − p) / V, for p = `proportion`.

        `theta`, `df` and `proportion` are (...), and the scaled `influence` is (..., n_units).
        `min_count`, the number of units in the smaller cell, is n* where V or p (1 − p) is 0.
        """
        estimate, variance = clip_probability(theta), np.vecdot(influence, influence)
        variance, proportion = variance * (variance > ZERO_VARIANCE), clip_probability(proportion)
        bernoulli_variance = proportion * (1 - proportion)
        is_regular = bernoulli_variance * variance > 0
        size = np.where(is_regular, bernoulli_variance / (variance + ~is_regular), min_count)
        is_clipped, zeros = abs(theta - estimate) > PROBABILITY_TOLERANCE, np.zeros(size.shape)
        return cls(
            estimate, variance, size, zeros, zeros, df, df, is_regular, is_clipped, influence
        )

    def shrink_variance(
        self, groups: GroupSums, raw_theta: Floats, ties: Floats, *, is_unbalanced: bool
    ) -> Self:
        """Return the test of independent subjects, whose variances are shrunk towards the null's.

        `raw_theta` (..., r) is θ before the adjustment, and `ties` the proportion of tied pairs.
        With `is_unbalanced`, `family_df` allows for the smaller group's uncertain variance, and
        so does `df` where that group is the more variable.
        """
        is_compared, raw_theta = groups.counts > 0, clip_probability(raw_theta)[..., None, :]
        squared_weights = groups.squared_weights
        df = groups.counts - is_compared
        # s², the variance of one subject's score under the null hypothesis.
        pooled = (df * groups.null_variances / (squared_weights + ~is_compared)).sum(axis=-2)
        pooled += np.square(self.estimate - 0.5) / squared_weights.sum(axis=-2)
        pooled /= df.sum(axis=-2) + 1

        # R_i and m_i. Where θ_raw is 0 or 1, they take their limits.
        has_variance, is_separated = groups.variances > ZERO_VARIANCE, raw_theta % 1 == 0
        pair_weight = 1 / groups.pair_count
        rescaled = np.where(
            is_separated,
            is_compared * pair_weight[..., None] / 4,
            has_variance * groups.variances / (4 * raw_theta * (1 - raw_theta) + is_separated),
        )
        support = (
            has_variance * np.square(groups.variances) / (groups.fourth_powers + ~has_variance)
        )
        support = np.where(is_separated, 1.0, support)

        shrinkage = is_compared * (_NULL_VARIANCE_WEIGHT / (support + _NULL_VARIANCE_WEIGHT))
        pooled_coefficient = (shrinkage * squared_weights).sum(axis=-2)
        components = (1 - shrinkage) * rescaled + shrinkage * squared_weights * pooled[..., None, :]
        total = components.sum(axis=-2)
        # The total is 0 where all values are tied.
        is_positive = total > ZERO_VARIANCE
        total += ~is_positive
        single_df = family_df = self.df
        if is_unbalanced:
            family_df = _compute_excess_df(is_compared * components / total[..., None, :], df)
            # Positive where the smaller group, which has the larger c, varies more per subject.
            mean_weight = np.square(squared_weights).sum(axis=-2) / squared_weights.sum(axis=-2)
            imbalance = is_compared * rescaled * (squared_weights - mean_weight[..., None, :])
            single_df = np.where(imbalance.sum(axis=-2) > _MIN_IMBALANCE * total, family_df, np.inf)
        return replace(
            self,
            df=single_df,
            family_df=family_df,
            effective_size=np.where(is_positive, 0.25 / total, self.effective_size),
            tie_coefficient=is_positive * pooled_coefficient * ties / (2 * total),
            continuity_correction=np.zeros(total.shape) + pair_weight / 2,
        )

    @classmethod
    def concatenate(cls, wins: Sequence[Self]) -> Self:
        """Join `wins` along their first axis, without the influence, whose units may differ."""
        names = [name for name in cls.__dataclass_fields__ if name != "influence"]
        return cls(*(np.concatenate([getattr(win, name) for win in wins]) for name in names))

    def __getitem__(self, index: Any) -> Self:
        """Index the leading axes of every field."""
        fields = (getattr(self, name) for name in self.__dataclass_fields__)
        return type(self)(*(None if field is None else field[index] for field in fields))

    def mirror(self) -> Self:
        """Return the win probability under which lower values win."""
        influence = None if self.influence is None else -self.influence
        return replace(self, estimate=1 - self.estimate, influence=influence)

    @property
    def std_error(self) -> Any:
        """The square root of `variance`."""
        return np.sqrt(self.variance)

    @cached_property
    def statistic(self) -> Any:
        """Z, the score statistic of θ = ½, with the sign of θ − ½."""
        return self._compute_statistic(0.5)

    def _compute_statistic(self, null_value: float) -> Any:
        excess, delta = self.estimate - null_value, abs(null_value - 0.5)
        distance = abs(excess) - self.continuity_correction
        size = self.effective_size / (1 + self.tie_coefficient * (delta * (0.5 - delta)))
        magnitude = distance * np.sqrt(size / (null_value * (1 - null_value)))
        return np.sign(excess) * (distance > PROBABILITY_TOLERANCE) * magnitude

    @property
    def p_value(self) -> Any:
        """The two-sided p-value of θ = ½."""
        return 2 * self._compute_upper_tail(abs(self.statistic))

    @property
    def normal_score(self) -> Any:
        """The standard normal quantile with the tail probability of `statistic`."""
        if self._student_df is None:
            return self.statistic
        tail = np.maximum(self.p_value / 2, np.finfo(float).tiny)
        score = np.sign(self.statistic) * -special.ndtri(tail)
        return np.where(self._student_df < np.inf, score, self.statistic)[()]

    def compute_noninferiority_pvalue(self, boundary: float) -> Any:
        """Return twice the one-sided p-value of θ ≤ `boundary`, and at most 1.

        It is at most alpha exactly when the interval lies above `boundary`.
        """
        return np.minimum(2 * self._compute_upper_tail(self._compute_statistic(boundary)), 1.0)

    def compute_critical_value(self, alpha: float) -> Any:
        """Return the |Z| from which the two-sided test rejects at level `alpha`."""
        if self._student_df is None:
            return -special.ndtri(alpha / 2)
        return -special.stdtrit(self._student_df, alpha / 2)

    def compute_interval(self, alpha: float) -> tuple[Any, Any]:
        """Return the range of the null values that the test does not reject at level `alpha`."""
        theta, ratio = self.estimate, self.compute_critical_value(alpha) ** 2 / self.effective_size
        # The upper limit of θ mirrors the lower limit of 1 − θ.
        corrected = np.array([theta, 1 - theta]) - self.continuity_correction
        low, mirrored = _solve_lower_limit(corrected, ratio, self.tie_coefficient)
        return np.minimum(low, theta), np.maximum(1 - mirrored, theta)

    @cached_property
    def _student_df(self) -> Any:
        """`df`, infinite where no variance is estimated; None if it is infinite everywhere."""
        is_student = self.is_regular & (self.df < np.inf)
        return np.where(is_student, self.df, np.inf) if is_student.any() else None

    def _compute_upper_tail(self, statistic: Any) -> Any:
        if self._student_df is None:
            return special.ndtr(-statistic)
        return special.stdtr(self._student_df, -statistic)


def _compute_excess_df(proportions: Floats, df: Ints) -> Floats:
    """Return ν (..., r) for the groups' `proportions` of a variance and their `df`, (..., a, r).

    1 / ν is Satterthwaite's less that of a pooled variance, which the score test has without a
    t distribution.
    """
    excess = (np.square(proportions) / df.clip(1)).sum(axis=-2) - 1 / df.sum(axis=-2).clip(1)
    return np.divide(1, excess, out=np.full(excess.shape, np.inf), where=excess > _MIN_INVERSE_DF)


def _solve_lower_limit(theta: Floats, ratio: Any, tie_coefficient: Any) -> Floats:
    """Solve θ − x = √(`ratio` · (1 + `tie_coefficient` · δ (½ − δ)) · x (1 − x)), with δ = |x − ½|.

    The result is 0 where `theta` is not positive. Without ties it is Wilson's (1927) limit.
    """
    is_positive = theta > PROBABILITY_TOLERANCE
    theta = np.where(is_positive, theta, 0.5)
    # Wilson's limit for the largest variance, which is at δ = ¼, lies below the root.
    largest = ratio * (1 + tie_coefficient / 16)
    half_width = np.sqrt(largest * (theta * (1 - theta) + largest / 4))
    x = np.square(theta) / (theta + largest / 2 + half_width)
    if not np.any(tie_coefficient):
        return is_positive * x

    # The equation is convex on each side of ½, so Newton's method converges from below. The test
    # of ½ selects the side, so that the interval excludes ½ exactly when that test rejects.
    side = np.where(theta - 0.5 > np.sqrt(ratio) / 2, 1.0, -1.0)
    x = np.where(side > 0, np.maximum(x, 0.5), x)
    for _ in range(_MAX_NEWTON_STEPS):
        delta, bernoulli_variance = side * (x - 0.5), x * (1 - x)
        factor = 1 + tie_coefficient * delta * (0.5 - delta)
        distance = np.sqrt(ratio * factor * bernoulli_variance)
        log_slope = side * tie_coefficient * (0.5 - 2 * delta) / factor
        log_slope += (1 - 2 * x) / bernoulli_variance
        step = (theta - x - distance) / (1 + distance * log_slope / 2)
        x = x + step
        if step.max() < _LIMIT_TOLERANCE:
            break
    return is_positive * x


def adjust_win_pvalues(wins: Sequence[WinTest]) -> Floats:
    """Return the p-values of `wins`, adjusted by the maximum of correlated |normal scores|.

    An estimate without a variance has no correlation, and adds its Bonferroni term.
    """
    if len(wins) > 1:
        wins = [replace(w, df=w.family_df) if isinstance(w, WinProbability) else w for w in wins]
    p_values = np.array([win.p_value for win in wins])
    scores = np.abs([win.normal_score for win in wins])
    # Sorted by score, so that the order of `wins` cannot affect the numerical integration.
    regular = [wins[index] for index in np.argsort(scores.round(6)) if wins[index].is_regular]
    if len(regular) > 1:
        directions = np.array([win.influence / win.std_error for win in regular])
        adjusted = compute_max_normal_tail(directions, scores)
    else:
        adjusted = p_values * len(regular)
    return np.minimum(adjusted + p_values * (len(wins) - len(regular)), 1.0)


class WinLossProportions(NamedTuple):
    """The proportions of pairs that are won, lost and tied, and the win ratio (Pocock et al. 2012).

    `win_ratio` is infinite without a loss, and NaN if all pairs are tied.
    """

    wins: float
    losses: float
    ties: float
    win_ratio: float
    win_ratio_low: float = np.nan
    win_ratio_high: float = np.nan

    @classmethod
    def from_win_probability(cls, theta: float, ties: float) -> Self:
        """Solve `theta` = wins + `ties` / 2. `ties` is clipped so that all three lie in [0, 1]."""
        ties = float(clip_probability(min(ties, 2 * theta, 2 * (1 - theta))))
        wins, losses = clip_probability(np.array([theta, 1 - theta]) - ties / 2).tolist()
        if losses > 0:
            return cls(wins, losses, ties, wins / losses)
        return cls(wins, losses, ties, np.inf if wins > 0 else np.nan)
