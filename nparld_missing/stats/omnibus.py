"""The Wald-type, ANOVA-type and modified ANOVA-type statistics of a linear hypothesis.

This module computes the WTS, ATS and MATS of the data and of the draws, and `reference` converts
them to p-values. See "Rank tests" and "Means" in docs/methods.md.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import Any

import numpy as np

from .arrays import Floats, Ints
from .covariance import CovarianceEstimator, InfluenceCovariance, are_sizes_unequal
from .quadratic_forms import (
    DiagonalWaldForm,
    compute_ats,
    compute_pseudoinverse_forms,
    compute_wald_forms,
    sum_squared_t,
)
from .resampling import STATISTICS as STATISTICS
from .resampling import DrawRequest, Resampler
lazy from .group_permutation import PermutationResult


class TestState(Enum):
    """See "Resampled p-values and degenerate data" in docs/methods.md."""

    REGULAR = auto()
    SINGULAR = auto()
    """The covariance of a WTS is rank deficient."""
    CONSTANT = auto()
    """The variance and the effect are both zero."""
    SEPARATED = auto()
    """The variance is zero, and the effect is not."""
    NEGATIVE = auto()
    """The variance or the WTS is negative."""


@dataclass(frozen=True)
class TestResult:
    """One statistic of one hypothesis. A field that does not apply is NaN.

    `p_box` refers the ATS to F(`df`, `df_denom`), and `p_asymptotic` to F(`df`, ∞).
    `permutation` accompanies the bootstrap between very small or unequal groups.
    """

    statistic: float
    df: float = np.nan
    p_asymptotic: float = np.nan
    p_bootstrap: float = np.nan
    df_denom: float = np.nan
    p_box: float = np.nan
    state: TestState = TestState.REGULAR
    permutation: PermutationResult | None = None

    @property
    def has_variance(self) -> bool:
        """Whether the variance is positive, so that a reference distribution applies."""
        return self.state in (TestState.REGULAR, TestState.SINGULAR)

    @property
    def p_permutation(self) -> float:
        return np.nan if self.permutation is None else self.permutation.p_value

    @property
    def p_value(self) -> float:
        """The most accurate p-value available; of two resampled ones, the larger."""
        if self.p_permutation > self.p_bootstrap:
            return self.p_permutation
        candidates = self.p_bootstrap, self.p_box, self.p_asymptotic
        return next((p_value for p_value in candidates if not np.isnan(p_value)), np.nan)


class Hypothesis:
    """The hypothesis Uᵀp = 0 about the estimate p of `covariance`.

    Parameters
    ----------
    covariance : CovarianceEstimator
    basis : (m, f)
        U, orthonormal in the outcomes' units.
    between : bool, optional
        Whether the term consists of between-subject factors only. By default it is inferred from
        `basis`, as for a user's matrix.
    is_simple_effect : bool
        Box's correction counts only the subjects observed in the cells of `basis`.

    Attributes
    ----------
    basis, ats_basis : (m, f)
        U for the standardised estimate. They differ only if the outcomes' scales do.
    """

    def __init__(
        self,
        covariance: CovarianceEstimator,
        basis: Floats,
        *,
        between: bool | None = None,
        is_simple_effect: bool = False,
    ) -> None:
        self.covariance, self._between = covariance, between
        self._is_simple_effect = is_simple_effect
        self._raw_basis = self.basis = self.ats_basis = basis
        scale = covariance.scale
        if scale is not None and scale.min() < scale.max():
            # The ATS depends on the outcomes' units, so its basis keeps them. The other statistics
            # depend only on the span, and are most accurate with an orthonormal basis.
            scaled = basis * (scale / scale.max())[:, None]
            lengths = np.linalg.norm(scaled, axis=0)
            self.ats_basis = scaled / lengths.max()
            self.basis = np.linalg.qr(scaled / lengths)[0]
        self._observed: dict[str, TestResult] = {}

    @cached_property
    def compares_subjects(self) -> bool:
        """Whether no contrast has weights of both signs within a group."""
        layout = self.covariance.layout
        if len(layout.cells) == 1 or self._between is not None:
            return len(layout.cells) > 1 and bool(self._between)
        by_group = layout.split_by_group(self._raw_basis)
        return bool((by_group @ by_group.mT).min() > -1e-9)

    @cached_property
    def box_sizes(self) -> Ints | None:
        """The group sizes for Box's denominator df; None unless the term is between subjects."""
        layout, basis = self.covariance.layout, self._raw_basis
        if len(layout.cells) == 1:
            return None
        is_between = self._between
        if is_between is None:
            is_between = np.ptp(layout.split_by_group(basis), axis=2).max() < 1e-9
        if not is_between:
            return None
        if self._is_simple_effect:
            return layout.count_subjects(basis.any(axis=1, keepdims=True))
        return layout.group_sizes

    @cached_property
    def tolerance(self) -> float:
        """The value below which an eigenvalue of UᵀVU is zero."""
        return float(self.covariance.compute_tolerances(self.basis).sum())

    @cached_property
    def ats_tolerance(self) -> float:
        return float(self.covariance.compute_tolerances(self.ats_basis).sum())

    @cached_property
    def projection_rows(self) -> tuple[Floats, Floats]:
        """The non-zero rows of UUᵀ as unit contrasts (m, r), and their tolerances (r,)."""
        rows = self.ats_basis @ self._raw_basis[np.linalg.norm(self._raw_basis, axis=1) > 1e-9].T
        rows /= np.linalg.norm(rows, axis=0)
        return rows, self.covariance.compute_tolerances(rows)

    @cached_property
    def diagonal_form(self) -> DiagonalWaldForm:
        return DiagonalWaldForm(self.basis, self.tolerance)

    @cached_property
    def _projected(self) -> Floats:
        return self.covariance.project(self.basis)

    def observe(self, statistic: str) -> TestResult:
        """Return the observed `statistic` with its df and state, but without p-values."""
        if statistic not in self._observed:
            is_of_ranks = self.covariance.scale is None
            compute = {
                "WTS": self._compute_wts,
                "ATS": self._compute_ats,
                "MATS": self._compute_rank_mats if is_of_ranks else self._compute_mean_mats,
            }[statistic]
            value, df, state = compute()
            state = TestState.SEPARATED if value == np.inf else state
            self._observed[statistic] = TestResult(value, df, state=state)
        return self._observed[statistic]

    def compute_draw_factor(self, statistic: str) -> float:
        """Return the factor on the draws of `statistic` that corrects for small groups.

        Signed influences alone reject too often where few subjects are compared with others, or
        where a smaller group dominates the variance. The factor equals using
        `InfluenceCovariance.inflated` for the observed statistic. See "Effects, intervals and
        contrasts" in docs/methods.md.
        """
        if self._inflated is None or not self.observe(statistic).has_variance:
            return 1.0
        reduced = self._inflated.observe(statistic).statistic
        return self.observe(statistic).statistic / reduced if 1e-12 < reduced < np.inf else 1.0

    @cached_property
    def _inflated(self) -> Hypothesis | None:
        covariance = self.covariance
        if isinstance(covariance, InfluenceCovariance) and (
            self.compares_subjects or are_sizes_unequal(covariance.layout.group_sizes)
        ):
            return Hypothesis(covariance.inflated, self._raw_basis)
        return None

    # Each of the following returns the statistic, its df and its state.

    def _compute_wts(self) -> tuple[float, float, TestState]:
        value, rank = self._compute_wald_form(self._projected)
        if rank == 0:
            return value, np.nan, TestState.CONSTANT
        if value < -1e-12:
            return value, rank, TestState.NEGATIVE
        state = TestState.SINGULAR if rank < self.basis.shape[1] else TestState.REGULAR
        return max(value, 0.0), rank, state

    def _compute_ats(self) -> tuple[float, float, TestState]:
        covariance, basis, tolerance = self.covariance, self.ats_basis, self.ats_tolerance
        matrix = self._projected if basis is self.basis else covariance.project(basis)
        trace = matrix.trace()
        if trace < -tolerance:
            return np.nan, np.nan, TestState.NEGATIVE
        value = compute_ats((covariance.values @ basis)[:, None], trace, tolerance).item()
        if trace <= tolerance:
            return value, np.nan, TestState.CONSTANT
        # Box's f = tr(TV)² / tr(TVTV).
        return value, float(trace**2 / np.vdot(matrix, matrix)), TestState.REGULAR

    def _compute_rank_mats(self) -> tuple[float, float, TestState]:
        diagonal = self.covariance.diagonal
        matrix = (self.basis.T * diagonal) @ self.basis
        if diagonal.min() > 2 * self.tolerance:
            # No eigenvalue is below the smallest variance, so the matrix is invertible.
            q = self.covariance.values @ self.basis
            return float(q @ np.linalg.solve(matrix, q)), np.nan, TestState.REGULAR
        value, rank = self._compute_wald_form(matrix)
        return value, np.nan, TestState.REGULAR if rank else TestState.CONSTANT

    def _compute_mean_mats(self) -> tuple[float, float, TestState]:
        rows, tolerances = self.projection_rows
        variances = self.covariance.compute_variances(rows)
        if (variances < -tolerances).any():
            return np.nan, np.nan, TestState.NEGATIVE
        estimates = self.covariance.values @ rows
        value = sum_squared_t(estimates[:, None], variances[:, None], tolerances).item()
        state = TestState.REGULAR if (variances > tolerances).any() else TestState.CONSTANT
        return value, np.nan, state

    def _compute_wald_form(self, matrix: Floats) -> tuple[float, float]:
        """Return qᵀM⁺q and the rank of `matrix` M (f, f)."""
        coordinates = self.covariance.values @ self.basis
        forms, rank = compute_pseudoinverse_forms(coordinates[None], matrix, self.tolerance)
        return forms.item(), float(rank)


def generate_statistic_draws(
    resampler: Resampler[Any], hypotheses: Sequence[Hypothesis], statistics: Sequence[str]
) -> Iterator[Floats]:
    """Yield blocks (hypotheses, statistics, draws). All of them share the same draws."""
    has_wts, has_ats = "WTS" in statistics, "ATS" in statistics
    has_rank_mats = "MATS" in statistics and resampler.covariance.scale is None
    has_mean_mats = "MATS" in statistics and not has_rank_mats
    # Hypotheses with the same UᵀV*U, such as time and group:time in two groups, share a solve.
    indices_by_key: dict[Hashable, list[int]] = {}
    for index, hypothesis in enumerate(hypotheses if has_wts or has_rank_mats else ()):
        indices_by_key.setdefault(resampler.get_projection_key(hypothesis.basis), []).append(index)
    solves = [(hypotheses[indices[0]], indices) for indices in indices_by_key.values()]
    extra_floats = len(hypotheses)
    if has_rank_mats:
        extra_floats += max(first.diagonal_form.floats_per_draw for first, _ in solves)
    request = DrawRequest(
        traces=[h.ats_basis for h in hypotheses if has_ats],
        variances=[h.projection_rows[0] for h in hypotheses if has_mean_mats],
        matrices=[first.basis for first, _ in solves if has_wts],
        has_diagonal=has_rank_mats,
        extra_floats=extra_floats,
    )
    factors = np.array([[h.compute_draw_factor(name) for name in statistics] for h in hypotheses])
    corrected = np.flatnonzero((factors != 1).any(axis=1)).tolist()

    for draws in resampler.generate_draws(request):
        block = np.empty((len(hypotheses), len(statistics), draws.values.shape[1]))
        views = dict(zip(statistics, block.swapaxes(0, 1), strict=True))
        coordinates = [h.basis.T @ draws.values for h in hypotheses]
        for index, h in enumerate(hypotheses):
            if has_ats:
                q = coordinates[index] if h.ats_basis is h.basis else h.ats_basis.T @ draws.values
                views["ATS"][index] = compute_ats(q, draws.traces[index], h.ats_tolerance)
            if has_mean_mats:
                rows, tolerances = h.projection_rows
                estimates, variances = rows.T @ draws.values, draws.variances[index]
                views["MATS"][index] = sum_squared_t(estimates, variances, tolerances)
        for solve_index, (first, indices) in enumerate(solves):
            q = np.array([coordinates[index] for index in indices])
            if has_wts:
                packed = draws.matrices[solve_index]
                views["WTS"][indices] = compute_wald_forms(q, packed, first.tolerance)
            if draws.diagonal is not None:
                views["MATS"][indices] = first.diagonal_form.evaluate(q, draws.diagonal)
        for index in corrected:
            block[index] *= factors[index, :, None]
        yield block
