"""Sensitivity analysis: a comparison of two arms whose missing subjects depart from MAR.

A *move* is added to τ, the mean prediction for a cell's missing subjects, on the scale of the
imputation model. See "Sensitivity" in docs/methods.md.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cache, cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .adjustment import adjust_for_covariates
from .arrays import (
    CACHE_FLOATS,
    ZERO_VARIANCE,
    Floats,
    Ints,
    ProgressCallback,
    ignore_progress,
    iter_slices,
)
from .comparisons import CellComparison
from .distributions import WeightedDistribution
from .effects import Effects
from .estimate import Estimate
from .imputation.reference_based import compute_prediction_changes
from .multiplicity import adjust_holm
from .pvalues import StudentT
from .wins import WinProbability

ARM, REFERENCE = 0, 1
_DEFAULT_DELTA_COUNT, _DELTAS_PER_STANDARD_DEVIATION = 11, 4
_TIPPING_SCAN_POINTS, _TIPPING_BISECTIONS = 17, 28


class ScenarioResult(NamedTuple):
    """The comparison under one scenario."""

    estimate: float
    std_error: float
    conf_low: float
    conf_high: float
    p_value: float


class ImputedValues(NamedTuple):
    """A summary of the values that represent an arm's missing subjects, before and after a delta.

    They are means if `threshold` is None, and otherwise the proportions at or above it.
    """

    predicted: float
    shifted: float
    threshold: float | None = None


def build_scenario_analysis(
    effects: Effects, cells: Ints, sign: int, alpha: float, margin: float | None = None
) -> ScenarioAnalysis:
    """Return the `ScenarioAnalysis` for the estimand of `effects`, with these parameters."""
    analysis_type = _WinScenarios if effects.estimand.is_rank_based else _MeanScenarios
    return analysis_type(effects, cells, sign, alpha, margin)


class ScenarioAnalysis(ABC):
    """The comparison of an arm with its reference, as a function of the moves.

    Parameters
    ----------
    effects : Effects
        Of one outcome, with an imputation model.
    cells : (2, n_pairs)
        The cells of the two *sides*, `ARM` and `REFERENCE`. Moves have this shape too.
    sign : {1, −1}
        1 if higher values are better.
    alpha : float
    margin : float, optional
        With it, p-values test the arm's non-inferiority. They are twice the one-sided ones, and so
        at most `alpha` exactly when the interval excludes that loss.
    """

    def __init__(
        self, effects: Effects, cells: Ints, sign: int, alpha: float, margin: float | None
    ) -> None:
        assert effects.imputation_model is not None
        self._effects, self._cells, self._sign = effects, cells, sign
        self._alpha, self._margin = alpha, margin
        data, model = effects.data, effects.imputation_model
        groups, columns = (indices[cells] for indices in data.cell_positions)
        self._model, self._groups, self._columns = model, groups, columns
        self._standard_deviations = model.standard_deviations[0, columns]
        # All three are (n, 2, n_pairs).
        self._is_in_cell = data.group[:, None, None] == groups
        self._is_missing = self._is_in_cell & ~data.known[:, columns]
        self._is_observed = self._is_in_cell & data.observed[:, columns]

    @property
    @abstractmethod
    def _move_per_delta(self) -> Floats:
        """The size of the move for a delta of 1, (2, n_pairs)."""

    @property
    @abstractmethod
    def default_deltas(self) -> Floats:
        """Eleven deltas from 0, in steps of about a quarter of a standard deviation."""

    @abstractmethod
    def _evaluate_moves(self, arm_moves: Floats, reference_moves: Floats) -> Floats:
        """Return the fields (s · t, 5) of `ScenarioResult` for all combinations of the moves.

        `arm_moves` is (s, n_pairs), and `reference_moves` (t, n_pairs) varies fastest.
        """

    @abstractmethod
    def _compute_advantage(self, estimate: float) -> float:
        """Return how far `estimate` lies from the null value, in favour of the arm."""

    @abstractmethod
    def compute_max_delta(self, side: int) -> float:
        """Return the delta of one `side` beyond which the search for a tipping point is futile."""

    @abstractmethod
    def _evaluate_changes(self, changes: Floats) -> ScenarioResult:
        """Return the result where the arm's predictions change by `changes` (n_pairs, n)."""

    def is_truncated(self, scenario: str, schedule: Ints) -> bool:
        """Return whether a reference-based `scenario` needs a move that the values do not allow."""
        return False

    def summarize_imputed_values(self, delta: float, *, use_mean: bool) -> ImputedValues | None:
        """Express `delta` for the favoured side on the outcome's scale, for ranks.

        The result is None for means, and if that side has no missing subject or only tied values.
        `use_mean` is False for an outcome whose mean has no interpretation.
        """
        return None

    @property
    def subject_counts(self) -> tuple[int, ...]:
        """The number of subjects on each side."""
        return tuple(self._is_in_cell.any(axis=2).sum(axis=0).tolist())

    @property
    def missing_counts(self) -> tuple[int, ...]:
        """The number of subjects on each side with neither a value nor an event in some cell."""
        return tuple(self._is_missing.any(axis=2).sum(axis=0).tolist())

    def _to_moves(self, deltas: Floats) -> Floats:
        """Convert `deltas` (2, s), by which each side does worse, to moves (2, s, n_pairs)."""
        return -self._sign * self._move_per_delta[:, None] * deltas[..., None]

    def _evaluate_one(self, moves: Floats) -> ScenarioResult:
        return ScenarioResult(*self._evaluate_moves(*moves.reshape(2, 1, -1))[0].tolist())

    def _evaluate_delta(self, side: int, delta: float) -> tuple[float, float]:
        """Return the advantage of `side` and the p-value, where only that side has a `delta`."""
        result = self._evaluate_one(self._to_moves(delta * np.array([[1 - side], [side]])))
        advantage = self._compute_advantage(result.estimate)
        return advantage if side == ARM else -advantage, result.p_value

    def _compute_changes(self, scenario: str, schedule: Ints) -> Floats:
        """Return how a reference-based `scenario` changes each prediction, (n_pairs, n)."""
        return np.array(
            [
                compute_prediction_changes(self._model, scenario, groups, column, schedule)
                for groups, column in zip(self._groups.T, self._columns[ARM], strict=True)
            ]
        )

    @property
    def has_reference_values(self) -> bool:
        """False if all subjects of the reference have had an event, leaving no value to copy."""
        return bool(self._is_observed[:, REFERENCE].any(axis=0).all())

    def evaluate_scenario(self, scenario: str, schedule: Ints) -> ScenarioResult:
        """Return the result of `scenario`. See `compute_prediction_changes` for `schedule`."""
        if scenario == "mar":
            return self._evaluate_one(np.zeros(self._cells.shape))
        return self._evaluate_changes(self._compute_changes(scenario, schedule))

    def evaluate_grid(self, deltas: Floats, progress: ProgressCallback = ignore_progress) -> Floats:
        """Return the fields (len(deltas)², 5) of `ScenarioResult` for all pairs of `deltas`.

        The reference's delta varies fastest.
        """
        (arm_moves, reference_moves), rows = self._to_moves(np.array([deltas, deltas])), []
        block_size = max(CACHE_FLOATS // (len(self._is_in_cell) * len(deltas)), 1)
        for block in iter_slices(len(deltas), block_size):
            rows.append(self._evaluate_moves(arm_moves[block], reference_moves))
            progress(block.stop * len(deltas), len(deltas) ** 2)
        return np.vstack(rows)

    def compute_reference_pvalues(self, deltas: Floats) -> Floats:
        """Return the p-values where the reference alone has each of `deltas`."""
        arm_moves, reference_moves = self._to_moves(np.array([np.zeros(len(deltas)), deltas]))
        return self._evaluate_moves(arm_moves[:1], reference_moves)[:, -1]

    @cached_property
    def favoured_side(self) -> int:
        """The side that the estimate under MAR favours. With a margin it is always the arm."""
        if self._margin is None and self._evaluate_delta(ARM, 0.0)[0] < 0:
            return REFERENCE
        return ARM

    def find_tipping_point(self, others: Sequence[ScenarioAnalysis] = ()) -> float:
        """Return the smallest delta of the favoured side at which it is not significantly better.

        It is infinite if there is none up to `compute_max_delta`. The p-value is adjusted by Holm's
        method for `others`, the comparisons of the other arms with the same reference.
        """

        @cache
        def compute_other_pvalues(reference_delta: float) -> list[float]:
            return [other._evaluate_delta(REFERENCE, reference_delta)[1] for other in others]

        def is_significant(delta: float) -> bool:
            advantage, p_value = self._evaluate_delta(self.favoured_side, delta)
            family = compute_other_pvalues(delta if self.favoured_side == REFERENCE else 0.0)
            return advantage > 0 and adjust_holm(np.array([p_value, *family]))[0] <= self._alpha

        if not is_significant(0.0):
            return 0.0
        # The p-value need not be monotone or continuous, so scan for a bracket and then bisect.
        deltas = np.linspace(0, self.compute_max_delta(self.favoured_side), _TIPPING_SCAN_POINTS)
        for low, high in pairwise(deltas.tolist()):
            if not is_significant(high):
                for _ in range(_TIPPING_BISECTIONS):
                    middle = (low + high) / 2
                    low, high = (middle, high) if is_significant(middle) else (low, middle)
                return high
        return np.inf


class _WinScenarios(ScenarioAnalysis):
    """The arm's win probability θ. A margin is a loss of net benefit, which is 2θ − 1."""

    def __init__(
        self, effects: Effects, cells: Ints, sign: int, alpha: float, margin: float | None
    ) -> None:
        super().__init__(effects, cells, sign, alpha, margin)
        self._null_value = 0.5 - (margin or 0.0) / 2
        distributions = self._distributions = effects.stratified_distributions
        pairs = [(distributions[arm], distributions[reference]) for arm, reference in cells.T]
        self._comparison: CellComparison = effects.compare_distributions(pairs)
        # A grid repeats each move of a cell many times, and each move needs a tilt.
        self._move_cell = cache(lambda cell, move: distributions[cell].move_predictions(move))

    @property
    def _move_per_delta(self) -> Floats:
        return self._standard_deviations

    @property
    def default_deltas(self) -> Floats:
        return np.arange(_DEFAULT_DELTA_COUNT) / _DELTAS_PER_STANDARD_DEVIATION

    def _evaluate_moves(self, arm_moves: Floats, reference_moves: Floats) -> Floats:
        arms, references = (
            [list(map(self._move_cell, cells, row, strict=True)) for row in moves.tolist()]
            for cells, moves in zip(self._cells.tolist(), (arm_moves, reference_moves), strict=True)
        )
        estimate = self._comparison.estimate_reweighted(arms, references)
        return self._tabulate_results(self._comparison.test_estimate(estimate))

    def _tabulate_results(self, win: WinProbability) -> Floats:
        if self._sign < 0:
            win = win.mirror()
        if self._margin is None:
            p_values = win.p_value
        else:
            p_values = win.compute_noninferiority_pvalue(self._null_value)
        return np.array(
            [win.estimate, win.std_error, *win.compute_interval(self._alpha), p_values]
        ).T

    def _compute_advantage(self, estimate: float) -> float:
        return estimate - self._null_value

    def evaluate_scenario(self, scenario: str, schedule: Ints) -> ScenarioResult:
        if scenario != "worst-value":
            return super().evaluate_scenario(scenario, schedule)
        pairs = [
            (arm.impute_worst_value(self._sign), reference.impute_worst_value(self._sign))
            for arm, reference in self._comparison.pairs
        ]
        win = self._effects.compare_distributions(pairs).win_probability
        return ScenarioResult(*self._tabulate_results(win).tolist())

    def _iter_arm_moves(self, changes: Floats) -> Iterator[tuple[WeightedDistribution, Floats]]:
        """Yield each cell of the arm, with the mean change of each stratum's missing subjects."""
        for (arm, _), by_subject in zip(self._comparison.pairs, changes, strict=True):
            segments, subjects = arm.measured.missing_segments, arm.measured.missing_subjects
            yield arm, segments.sum_entries(by_subject[subjects]) / segments.sizes.clip(1)

    def _evaluate_changes(self, changes: Floats) -> ScenarioResult:
        arms = [arm.move_predictions(move) for arm, move in self._iter_arm_moves(changes)]
        references = [reference for _, reference in self._comparison.pairs]
        estimate = self._comparison.estimate_reweighted([arms], [references])
        (row,) = self._tabulate_results(self._comparison.test_estimate(estimate))
        return ScenarioResult(*row.tolist())

    def compute_max_delta(self, side: int) -> float:
        """Return the delta at which all missing subjects have their cell's worst observed value."""
        deltas = [0.0]
        for cell, move in zip(self._cells[side], self._move_per_delta[side], strict=True):
            if (prediction := self._distributions[cell].measured.prediction) is not None:
                deltas.append(np.max(self._sign * (prediction.targets - prediction.bounds)) / move)
        return float(max(deltas))

    def is_truncated(self, scenario: str, schedule: Ints) -> bool:
        return any(
            (abs(arm.measured.compute_attained_move(move) - move) > 1e-9)[arm.is_estimable].any()
            for arm, move in self._iter_arm_moves(self._compute_changes(scenario, schedule))
        )

    def summarize_imputed_values(self, delta: float, *, use_mean: bool) -> ImputedValues | None:
        cells = self._cells[self.favoured_side].tolist()
        moves = self._to_moves(np.full((2, 1), delta))[self.favoured_side, 0].tolist()
        # The weights (2, values) before and after the move. A cell counts by its missing subjects.
        by_cell = []
        for cell, move in zip(cells, moves, strict=True):
            before, after = (self._move_cell(cell, x).measured for x in (0.0, move))
            counts = before.segments.expand_values(before.missing_segments.sizes)
            by_cell.append(counts * np.array([before.imputation_weights, after.imputation_weights]))
        weights = np.hstack(by_cell)
        values = np.concatenate([self._distributions[cell].measured.values for cell in cells])
        distinct, ranks = np.unique(values, return_inverse=True)
        if len(distinct) < 2 or not weights.any():
            return None
        weights /= weights.sum(axis=1, keepdims=True)
        if use_mean and np.isfinite(distinct).all():
            return ImputedValues(*(weights @ values).tolist())
        # Take the threshold that the most weight crosses; of several, the lowest.
        masses = np.array([np.bincount(ranks, row) for row in weights])
        upper_tails = 1 - masses.cumsum(axis=1) + masses
        index = 1 + np.abs(upper_tails[1, 1:] - upper_tails[0, 1:]).round(10).argmax()
        predicted, shifted = upper_tails[:, index].tolist()
        return ImputedValues(predicted, shifted, float(distinct[index]))


class _MeanScenarios(ScenarioAnalysis):
    """The arm's mean less the reference's. A delta and a margin are in the outcome's units."""

    def __init__(
        self, effects: Effects, cells: Ints, sign: int, alpha: float, margin: float | None
    ) -> None:
        super().__init__(effects, cells, sign, alpha, margin)
        assert effects.scale is not None
        self._unit, self._null_value = float(effects.scale[0]), -sign * (margin or 0.0)
        # A move of τ shifts a cell's mean by π times as much, and π is an estimate too.
        is_in_cell = self._is_in_cell.reshape(-1, cells.size)
        is_missing, sizes = self._is_missing.reshape(-1, cells.size), is_in_cell.sum(axis=0)
        proportions = is_missing.sum(axis=0) / sizes
        missing = Estimate(proportions, is_in_cell * (is_missing - proportions) / sizes)
        means = self._model.group_means.estimate(self._groups.ravel(), self._columns.ravel())
        self._terms = adjust_for_covariates(
            Estimate.concatenate([means, missing]), effects.adjustment
        )
        # For Satterthwaite's df. A group that is not compared counts in full.
        counts = np.bincount(effects.data.group, self._is_observed.any(axis=(1, 2)))
        self._df_sizes = np.where(counts > 0, counts, effects.units.group_sizes)

    @property
    def _move_per_delta(self) -> Floats:
        return np.full(self._cells.shape, 1 / self._unit)

    @property
    def default_deltas(self) -> Floats:
        deviation = self._unit * (self._standard_deviations.mean() or 1.0)
        step = deviation / _DELTAS_PER_STANDARD_DEVIATION
        round_steps = np.array([1, 2, 2.5, 5, 10]) * 10 ** np.floor(np.log10(step))
        step = round_steps[np.abs(np.log(round_steps / step)).argmin()]
        return np.array([float(f"{index * step:.6g}") for index in range(_DEFAULT_DELTA_COUNT)])

    def _evaluate_moves(self, arm_moves: Floats, reference_moves: Floats) -> Floats:
        # The weights of the two sides' means, and then of their proportions missing.
        weights = np.ones((len(arm_moves), len(reference_moves), 4, self._cells.shape[1]))
        weights[:, :, 1], weights[:, :, 2], weights[:, :, 3] = (
            -1,
            arm_moves[:, None],
            -reference_moves,
        )
        weights = weights.reshape(-1, 2 * self._cells.size) / self._cells.shape[1]
        difference = self._terms.compute_weighted_sums(weights.T)
        units = self._effects.units
        scaled = units.scale_influence(difference.influence)
        variances, student = (
            np.square(scaled).sum(axis=0),
            StudentT(units.compute_df(scaled, self._df_sizes)),
        )
        estimates = self._unit * difference.values
        std_errors = self._unit * np.sqrt(np.where(variances > ZERO_VARIANCE, variances, np.nan))
        half_widths = student.compute_critical_value(self._alpha) * std_errors
        statistics = self._compute_advantage(estimates) / std_errors
        if self._margin is None:
            p_values = student.compute_pvalue(statistics, "two-sided")
        else:
            p_values = np.minimum(2 * student.compute_pvalue(statistics, "greater"), 1.0)
        limits = estimates - half_widths, estimates + half_widths
        return np.array([estimates, np.nan_to_num(std_errors), *limits, p_values]).T

    def _evaluate_changes(self, changes: Floats) -> ScenarioResult:
        is_missing = self._is_missing[:, ARM].T
        moves = np.vecdot(changes, is_missing) / is_missing.sum(axis=1).clip(1)
        return self._evaluate_one(np.array([moves, np.zeros_like(moves)]))

    def _compute_advantage(self, estimate: Any) -> Any:
        return self._sign * (estimate - self._null_value)

    def compute_max_delta(self, side: int) -> float:
        """Return the delta at which the estimate, a linear function of it, is the null value."""
        advantage, _ = self._evaluate_delta(side, 0.0)
        decrease = advantage - self._evaluate_delta(side, self._unit)[0]
        return self._unit * advantage / decrease if decrease > 1e-12 * advantage > 0 else 0.0
