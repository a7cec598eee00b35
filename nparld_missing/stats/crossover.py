"""Crossover trials: least squares on subject, period and treatment, with small-sample inference.

There are n subjects, P periods, T treatments, and J times within a period. Each time has its own
regression. See "Crossovers" in docs/methods.md (Bell and McCaffrey 2002).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from scipy import special

from .arrays import ZERO_VARIANCE, Bools, Floats, Ints, find_unique_rows, sum_by_label
from .covariance import CellLayout, SandwichCovariance
from .pvalues import MIN_PVALUE, Pivot, StudentT
from .quadratic_forms import canonicalize_rows
from .ranks import compute_mid_distribution
from .shifts import find_shift_limits
from .wins import PROBABILITY_TOLERANCE, WinLossProportions, clip_probability

# A relative eigenvalue this close to 0, or a leverage this close to 1, equals that value.
_RANK_TOLERANCE = 1e-9

type _Factor = Literal["treatment", "period"]


class CrossoverRankError(ValueError):
    """The regression at index `time` has no estimate, or no standard error.

    `reason` is "treatment" or "period" if that factor's coefficients are not identified. It is
    "leverage" if some subjects, flagged in `subjects` (n,), have a leverage of 1.
    """

    def __init__(self, reason: _Factor | Literal["leverage"], time: int, subjects: Bools) -> None:
        super().__init__(reason, time, subjects)
        self.reason, self.time, self.subjects = reason, time, subjects


class RegressionFit(NamedTuple):
    """A fit of a `PeriodRegression`, in its whitened coordinates."""

    coefficients: Floats
    """(q,)"""
    influence: Floats
    """ψ on `coefficients`, (n, q)."""
    mean: float
    """The mean of the subjects' means."""
    mean_influence: Floats
    """The influence (n,) of each subject's own level on `mean`."""


class PeriodRegression:
    """The design matrix X of one time, with the subjects' means swept out.

    Subjects with the same rows of X share a *pattern*, whose matrices are computed once. Each
    pattern has L rows, the maximum over the subjects, of which the unused ones are 0. The fit uses
    the whitened Z = XW, with ZᵀZ = I.

    Parameters
    ----------
    treatment : (n, P)
        −1 where the value is missing.
    treatment_count : int
    baseline : (n, P), optional
        One more column of X, without NaN.
    """

    def __init__(
        self, treatment: Ints, treatment_count: int, baseline: Floats | None = None
    ) -> None:
        n, period_count = treatment.shape
        self._treatment_count, self._period_count = treatment_count, period_count
        self._observed = observed = treatment >= 0
        self._value_counts = np.count_nonzero(observed, axis=1)
        self._subject_count = np.count_nonzero(self._value_counts)
        if baseline is not None and not _varies_within_subjects(baseline, observed):
            baseline = None
        # `examples` has one subject of each pattern.
        examples = self.pattern = np.arange(n)
        if baseline is None:
            indicators = treatment[..., None] == np.arange(treatment_count)
            patterns, self.pattern = find_unique_rows(indicators.reshape(n, -1))
            examples = np.empty(len(patterns), dtype=np.intp)
            examples[self.pattern] = np.arange(n)
        self.pattern_sizes = np.bincount(self.pattern)
        self._has_value = self._value_counts[examples] > 0

        # Each pattern's periods (patterns, L), the observed ones first.
        order = np.argsort(~observed[examples], axis=1, kind="stable")
        periods = order[:, : self._value_counts.max()]
        rows = examples[:, None], periods
        # The index of each subject's rows in a flattened (n, P) table.
        self._flat_index = periods.take(self.pattern, axis=0) + period_count * np.arange(n)[:, None]
        # The subjects absorb the first treatment and the first period.
        columns = [np.eye(treatment_count)[treatment[rows], 1:], np.eye(period_count)[periods, 1:]]
        if baseline is not None:
            columns.append(baseline[rows][..., None] / baseline[observed].std())
        is_used = observed[rows][..., None]
        x = np.where(is_used, np.concatenate(columns, axis=2), 0.0)
        self._column_means = x.sum(axis=1) / self._value_counts[examples, None].clip(1)
        self._x = (x - self._column_means[:, None]) * is_used
        weighted = (self._x * np.sqrt(self.pattern_sizes)[:, None, None]).reshape(-1, x.shape[2])
        self._eigenvalues, self._eigenvectors = np.linalg.eigh(weighted.T @ weighted)

    def check_rank(self, time: int) -> None:
        """Raise `CrossoverRankError` for `time`, unless the fit has standard errors."""
        is_null = self._eigenvalues <= _RANK_TOLERANCE * self._eigenvalues[-1]
        is_unidentified = np.square(self._eigenvectors[:, is_null]).sum(axis=1) > _RANK_TOLERANCE
        if is_unidentified.any():
            is_treatment = is_unidentified[: self._treatment_count - 1].any()
            no_subjects = np.zeros(len(self.pattern), dtype=bool)
            raise CrossoverRankError("treatment" if is_treatment else "period", time, no_subjects)
        is_saturated = self._hat_spectrum[0][:, -1] > 1 - _RANK_TOLERANCE
        if is_saturated.any():
            raise CrossoverRankError("leverage", time, is_saturated[self.pattern])

    @cached_property
    def _whitening(self) -> Floats:
        """W (q, q), with WWᵀ = (XᵀX)⁻¹."""
        return self._eigenvectors / np.sqrt(self._eigenvalues)

    @cached_property
    def _z(self) -> Floats:
        return _multiply_stack(self._x, self._whitening)

    @cached_property
    def _hat_spectrum(self) -> tuple[Floats, Floats]:
        """The eigenvalues (patterns, L) and eigenvectors of each pattern's Z_k Z_kᵀ."""
        return np.linalg.eigh(self._z @ self._z.mT)

    @cached_property
    def _corrected_z(self) -> Floats:
        """(I − Z_k Z_kᵀ)^(−½) Z_k, (patterns, L, q), which undoes the shrinkage of residuals."""
        leverages, eigenvectors = self._hat_spectrum
        return (eigenvectors / np.sqrt(1 - leverages)[:, None]) @ (eigenvectors.mT @ self._z)

    def build_mean_weights(self, factor: _Factor) -> Floats:
        """Return the map (q, levels) from the coefficients to the LS means of `factor`.

        An LS mean averages over all subjects, and equally over the levels of the other factor.
        The map gives its difference from `RegressionFit.mean`.
        """
        t, p = self._treatment_count, self._period_count
        if factor == "treatment":
            targets = np.concatenate([np.eye(t)[1:], np.full((p - 1, t), 1 / p)])
        else:
            targets = np.concatenate([np.full((t - 1, p), 1 / t), np.eye(p)[1:]])
        # The baseline stays at its mean, so its row is omitted.
        rows = slice(len(targets))
        overall_means = self.pattern_sizes @ self._column_means / self._subject_count
        return self._whitening[rows].T @ (targets - overall_means[rows, None])

    def fit(self, scores: Floats) -> RegressionFit:
        """Fit `scores` (n, P), whose entries at missing values are ignored."""
        pattern, n = self.pattern, self._subject_count
        scores = np.where(self._observed, scores, 0.0)
        means = np.einsum("np->n", scores) / self._value_counts.clip(1)
        # The unused rows of Z are 0, so their entries of y have no effect.
        y = scores.ravel().take(self._flat_index) - means[:, None]
        sums = sum_by_label(pattern, y, len(self.pattern_sizes))
        coefficients = sums.ravel() @ self._z.reshape(sums.size, -1)
        residuals = y - _multiply_stack(self._z, coefficients).take(pattern, axis=0)
        influence = np.einsum("nlq,nl->nq", self._corrected_z.take(pattern, axis=0), residuals)

        # A subject's own level excludes its sequence's mix of treatments and periods.
        rows = slice(self._treatment_count + self._period_count - 2)
        explained = self._column_means[:, rows] @ (self._whitening @ coefficients)[rows]
        levels = means - explained.take(pattern)
        deviations = (self._value_counts > 0) * (levels - levels.sum() / n)
        mean_influence = deviations / np.sqrt(n * (n - 1))
        return RegressionFit(coefficients, influence, float(means.sum() / n), mean_influence)

    def decompose_variance(self, contrast: Floats, mean_weight: float) -> tuple[Floats, Floats]:
        """Return d (patterns,) and U (patterns, q + 1), with B = diag(d) − UUᵀ by subject.

        B is the covariance, under independent errors, of the subjects' influence on `contrast`
        (q,) of the coefficients plus `mean_weight` times the overall mean.
        """
        n = self._subject_count
        on_residuals = _multiply_stack(self._corrected_z, contrast)
        on_level = self._has_value * (mean_weight / np.sqrt(n * (n - 1)))
        projected = np.einsum("klq,kl->kq", self._z, on_residuals)
        diagonal = np.vecdot(on_residuals, on_residuals) + on_level**2
        return diagonal, np.column_stack([projected, on_level / np.sqrt(n)])


def _multiply_stack(stack: Floats, right: Floats) -> Floats:
    """Return `stack` (patterns, L, q) @ `right`, as one product instead of one per pattern."""
    return (stack.reshape(-1, stack.shape[2]) @ right).reshape(*stack.shape[:2], *right.shape[1:])


def _varies_within_subjects(values: Floats, observed: Bools) -> bool:
    maxima = values.max(axis=1, where=observed, initial=-np.inf)
    return bool((maxima > values.min(axis=1, where=observed, initial=np.inf)).any())


def compute_bell_mccaffrey_df(terms: Sequence[tuple[PeriodRegression, Floats, float]]) -> float:
    """Return ν = tr(B)² / tr(B²) of a sum over times, without forming B.

    Each term is a regression with the arguments of its `decompose_variance`.
    """
    first = terms[0][0]
    is_shared = all(regression is first for regression, _, _ in terms)
    sizes = first.pattern_sizes if is_shared else np.ones_like(first.pattern)
    diagonal, factors = np.zeros(len(sizes)), []
    for regression, contrast, mean_weight in terms:
        # Times with different missing values have different patterns, so expand to subjects.
        rows = slice(None) if is_shared else regression.pattern
        time_diagonal, factor = regression.decompose_variance(contrast, mean_weight)
        diagonal += time_diagonal[rows]
        factors.append(factor[rows])
    factor = np.hstack(factors)
    squared_norms = np.einsum("kq,kq->k", factor, factor)
    gram = factor.T @ (sizes[:, None] * factor)
    trace = sizes @ (diagonal - squared_norms)
    trace_of_square = sizes @ (diagonal * (diagonal - 2 * squared_norms)) + np.square(gram).sum()
    return float(trace**2 / trace_of_square)


class CrossoverDesign:
    """One outcome's values by time, subject and period, and each time's regression.

    Parameters
    ----------
    values, subject, cell, period : (n_values,)
    subject_count, period_count : int
    cells : (T, J)
        The cell of each treatment and time.
    baseline : (n, P), optional
        Each period's baseline, with NaN where missing.

    Attributes
    ----------
    values, treatment : (J, n, P)
        NaN and −1 where a value is missing.
    cell_treatment, cell_time : (T · J,)

    Raises
    ------
    CrossoverRankError
    """

    def __init__(
        self,
        values: Floats,
        subject: Ints,
        cell: Ints,
        period: Ints,
        *,
        subject_count: int,
        period_count: int,
        cells: Ints,
        baseline: Floats | None = None,
    ) -> None:
        self.cells = cells
        self.cell_treatment, self.cell_time = np.divmod(np.argsort(cells.ravel()), cells.shape[1])
        self._index = self.cell_time[cell], subject, period
        self.treatment = np.full((cells.shape[1], subject_count, period_count), -1)
        self.treatment[self._index] = self.cell_treatment[cell]
        self.values = self._tabulate(values)
        observed = np.zeros((subject_count, cells.size), dtype=bool)
        observed[subject, cell] = True
        self.layout = CellLayout.from_single_group(observed, cells.size)
        if baseline is not None:
            baseline = _impute_baseline(baseline)
        # Times with the same missing values share a regression.
        regressions: dict[bytes, PeriodRegression] = {}
        self.regressions = []
        for time, treatment in enumerate(self.treatment):
            key = treatment.tobytes()
            if key not in regressions:
                regressions[key] = PeriodRegression(treatment, len(cells), baseline)
                regressions[key].check_rank(time)
            self.regressions.append(regressions[key])

    def _tabulate(self, scores: Floats) -> Floats:
        table = np.full(self.treatment.shape, np.nan)
        table[self._index] = scores
        return table

    def estimate_covariances(
        self, scores: Floats, reference_weights: Floats | None, scale: Floats | None
    ) -> tuple[BellMcCaffreyCovariance, BellMcCaffreyCovariance]:
        """Return the LS means of `scores` (n_values,) by cell, and by period and then time.

        Rank scores come with `reference_weights` ω (T · J,), and means with `scale` (T · J,).
        """
        fits = list(
            map(PeriodRegression.fit, self.regressions, self._tabulate(scores), strict=True)
        )
        treatments = BellMcCaffreyCovariance(
            self.regressions, fits, "treatment", self.cells, self.layout, scale, reference_weights
        )
        time_count, n, period_count = self.treatment.shape
        cells = np.arange(period_count * time_count).reshape(period_count, time_count)
        observed = (self.treatment >= 0).transpose(1, 2, 0).reshape(n, -1)
        layout = CellLayout.from_single_group(observed, cells.size)
        scale = None if scale is None else np.full(cells.size, scale[0])
        periods = BellMcCaffreyCovariance(self.regressions, fits, "period", cells, layout, scale)
        return treatments, periods


def _impute_baseline(baseline: Floats) -> Floats:
    """Centre `baseline` (n, P), and fill NaN with the subject's mean, which X sweeps out."""
    observed = ~np.isnan(baseline)
    centred = np.where(observed, baseline - baseline[observed].mean(), 0.0)
    means = centred.sum(axis=1) / observed.sum(axis=1).clip(1)
    return np.where(observed, centred, means[:, None])


class BellMcCaffreyCovariance(SandwichCovariance):
    """The LS means of `factor` at each time, indexed by `cells` (levels, J).

    `regressions` and `fits` have one entry for each time. `reference_weights` is ω, for ranks.
    """

    df_method = "bell-mccaffrey"

    def __init__(
        self,
        regressions: Sequence[PeriodRegression],
        fits: Sequence[RegressionFit],
        factor: _Factor,
        cells: Ints,
        layout: CellLayout,
        scale: Floats | None,
        reference_weights: Floats | None = None,
    ) -> None:
        self._regressions, self._cells = regressions, cells
        self._reference_weights = reference_weights
        self._mean_weights = [regression.build_mean_weights(factor) for regression in regressions]
        self._df_cache: dict[bytes, float] = {}
        values, influence = np.empty(cells.size), np.empty((cells.size, len(layout.group)))
        for fit, weights, time_cells in zip(fits, self._mean_weights, cells.T, strict=True):
            values[time_cells] = fit.mean + fit.coefficients @ weights
            influence[time_cells] = fit.mean_influence + weights.T @ fit.influence.T
        if reference_weights is not None:
            # The mean of all rank scores is always ½, so no subject influences it.
            influence -= reference_weights @ influence
        super().__init__(values, influence.T, layout, scale)

    def compute_df(self, weights: Floats, support: Bools | None = None) -> Floats:
        if self._reference_weights is not None:
            weights = weights - np.outer(self._reference_weights, weights.sum(axis=0))
        # The df depend on neither length nor sign, and the same contrasts recur, so cache them.
        lengths = np.abs(weights).max(axis=0)
        contrasts = canonicalize_rows((weights / np.where(lengths < 1e-12, np.inf, lengths)).T)
        return np.array([self._compute_contrast_df(row[self._cells]) for row in contrasts])

    def _compute_contrast_df(self, contrast: Floats) -> float:
        """Return ν of one `contrast` (levels, J); NaN if it is zero."""
        key = contrast.tobytes()
        if key not in self._df_cache:
            times = zip(self._regressions, self._mean_weights, contrast.T, strict=True)
            terms = [(regression, w @ c, c.sum()) for regression, w, c in times if c.any()]
            self._df_cache[key] = compute_bell_mccaffrey_df(terms) if terms else np.nan
        return self._df_cache[key]

    def compute_f_df(
        self, basis: Floats, box_df: float, *, compares_subjects: bool
    ) -> tuple[float, float]:
        # The projection's rows, unlike the columns of a basis, do not depend on the level order.
        rows = basis @ basis[np.linalg.norm(basis, axis=1) > 1e-9].T
        return box_df, box_df * float(self.compute_df(rows).mean())


@dataclass(frozen=True, eq=False)
class CrossoverWinProbability:
    """A win probability θ tested by Student's t, with the members of `wins.WinTest`.

    Attributes
    ----------
    raw_estimate : float
        θ from the regression, which can leave [0, 1].
    influence : (n,)
        Its sum of squares is the variance.
    df : float
    sign_test_size : int
    """

    raw_estimate: float
    influence: Floats
    df: float
    sign_test_size: int

    def mirror(self) -> Self:
        return replace(self, raw_estimate=1 - self.raw_estimate, influence=-self.influence)

    @property
    def estimate(self) -> float:
        return float(clip_probability(self.raw_estimate))

    @property
    def is_clipped(self) -> bool:
        return abs(self.raw_estimate - self.estimate) > PROBABILITY_TOLERANCE

    @cached_property
    def variance(self) -> float:
        variance = float(self.influence @ self.influence)
        return variance if variance > ZERO_VARIANCE else 0.0

    @property
    def std_error(self) -> float:
        return self.variance**0.5

    @property
    def is_regular(self) -> bool:
        return self.variance > 0

    @property
    def _pivot(self) -> Pivot:
        return Pivot(self.raw_estimate, self.std_error, self.sign_test_size, StudentT(self.df))

    @property
    def p_value(self) -> float:
        if abs(self.raw_estimate - 0.5) <= PROBABILITY_TOLERANCE:
            return 1.0
        return max(self._pivot.compute_pvalue("two-sided", null=0.5), MIN_PVALUE)

    @property
    def normal_score(self) -> float:
        magnitude = -float(special.ndtri(self.p_value / 2))
        return magnitude if self.raw_estimate > 0.5 else -magnitude

    def compute_noninferiority_pvalue(self, boundary: float) -> float:
        if not self.is_regular:
            return np.nan
        return min(2 * self._pivot.compute_pvalue("greater", null=boundary), 1.0)

    def compute_interval(self, alpha: float) -> tuple[float, float]:
        if not self.is_regular:
            return np.nan, np.nan
        low, high = self._pivot.compute_interval(alpha, "two-sided")
        return float(clip_probability(low)), float(clip_probability(high))


class TreatmentComparison:
    """Two treatments of `design`, compared as in `comparisons.Comparison`.

    `pairs` (times, 2) holds their two cells at each time, and the times are averaged equally.
    With `sign` −1, lower values win.
    """

    def __init__(self, design: CrossoverDesign, pairs: Sequence[Any], sign: int = 1) -> None:
        cells, self._sign = np.array(pairs), sign
        (first, second), times = design.cell_treatment[cells[0]], design.cell_time[cells[:, 0]]
        self._values, treatment = design.values[times], design.treatment[times]
        self._is_first, self._is_second = treatment == first, treatment == second
        self._sign_test_size = int(design.layout.counts[cells].min())
        # Each time's regression, and the contrast of its coefficients.
        self._terms = []
        for time in times:
            weights = design.regressions[time].build_mean_weights("treatment")
            contrast = (weights[:, first] - weights[:, second]) / len(times)
            self._terms.append((design.regressions[time], contrast))
        self._df = compute_bell_mccaffrey_df([(*term, 0.0) for term in self._terms])

    @cached_property
    def win_probability(self) -> CrossoverWinProbability:
        win = self._estimate_win_probability(shift=0.0)
        return win.mirror() if self._sign < 0 else win

    def estimate_proportions(self, alpha: float) -> WinLossProportions:
        """The proportion of ties is unadjusted, and the win ratio has no interval."""
        masses = (self._compute_masses(index, 0.0) for index in range(len(self._terms)))
        ties = float(np.mean([first @ second for _, first, second in masses]))
        return WinLossProportions.from_win_probability(self.win_probability.estimate, ties)

    def estimate_shift(self, alpha: float) -> tuple[float, float, float]:
        """Return the shift of the first treatment at which θ is ½, and its confidence limits."""
        # The values of all other treatments are scored too, so θ also has steps at them.
        pairs = [
            (np.sort(values[is_first]), np.sort(values[~is_first]))
            for values, is_first in zip(self._values, self._is_first, strict=True)
        ]

        def compute_scores(shifts: list[float]) -> list[float]:
            return [self._estimate_win_probability(shift).normal_score for shift in shifts]

        return find_shift_limits(pairs, compute_scores, -float(special.ndtri(alpha / 2)))

    def _estimate_win_probability(self, shift: float) -> CrossoverWinProbability:
        theta, influence = 0.5, np.zeros(self._values.shape[1])
        for index, (regression, contrast) in enumerate(self._terms):
            dense_ranks, first, second = self._compute_masses(index, shift)
            # For the scores (F_first + F_second) / 2, the difference of the means is θ − ½.
            fit = regression.fit(compute_mid_distribution((first + second) / 2)[dense_ranks])
            theta += float(fit.coefficients @ contrast)
            influence += fit.influence @ contrast
        return CrossoverWinProbability(theta, influence, self._df, self._sign_test_size)

    def _compute_masses(self, index: int, shift: float) -> tuple[Ints, Floats, Floats]:
        """Return the dense ranks (n, P) at one time, and each treatment's mass at every rank.

        `shift` is subtracted from the first treatment's values.
        """
        is_first, is_second = self._is_first[index], self._is_second[index]
        distinct, ranks = np.unique(self._values[index] - shift * is_first, return_inverse=True)
        first = np.bincount(ranks[is_first], minlength=len(distinct)) / is_first.sum()
        second = np.bincount(ranks[is_second], minlength=len(distinct)) / is_second.sum()
        return ranks, first, second
