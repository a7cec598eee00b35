"""The result of a comparison: each group against the reference."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, Self

import numpy as np
import pandas as pd

from ..design import Outcome
from ..diagnostics import DesignError, Diagnostic
from ..options.types import Direction
from ..stats.arrays import Floats, Ints
from ..stats.contrasts import Contrasts
from ..stats.effects import Effects
from ..stats.multiplicity import adjust_holm
from ..stats.risks import compute_risk_ratio, estimate_risks
from .comparison import Comparison
from .describe import BinaryValues, CellValues, find_binary_values
from .fit import Fit
from .hypotheses import expand_weights
from .missingness import Flow, count_events
from .models import fit_design
from .tables import RATIO_COLUMNS, add_antilogarithms
from .win_probabilities import (
    SHIFT_COLUMNS,
    build_cell_comparisons,
    build_contrast_index,
    build_win_table,
    list_level_pairs,
)

ESTIMATE_COLUMNS = ["estimate", "conf_low", "conf_high"]
RISK_COLUMNS = ["risk_difference", "risk_difference_low", "risk_difference_high"]
RISK_RATIO_COLUMNS = ["risk_ratio", "risk_ratio_low", "risk_ratio_high"]
WIN_RATIO_COLUMNS = ["win_ratio", "win_ratio_low", "win_ratio_high"]

_NO_RATIO = (np.nan, np.nan, np.nan)

__all__ = [
    "ESTIMATE_COLUMNS",
    "RISK_COLUMNS",
    "RISK_RATIO_COLUMNS",
    "SHIFT_COLUMNS",
    "WIN_RATIO_COLUMNS",
    "ComparisonResult",
    "ComparisonRow",
    "add_risk_differences",
    "compare_groups",
    "compare_groups_unadjusted",
    "is_ahead",
]

_MAX_SIZE_RATIO = 1.5
_MIN_EXPECTED_COUNT = 5


@dataclass(frozen=True)
class ComparisonRow:
    """One row of the primary table: one arm against the reference, in one outcome and block."""

    outcome_index: int
    block_index: int
    """The level of the comparison's `by`; of an average, the first."""
    arm_index: int
    cells: Ints
    """(visits, 2): the indices of the arm and the reference in the outcome's `ArmValues`."""
    values: dict[str, float]
    is_significant: bool
    is_ahead: bool


@dataclass(frozen=True, eq=False)
class ComparisonResult:
    """Win probabilities, or differences in means.

    Attributes
    ----------
    table : DataFrame
        The primary table, from which every conclusion is drawn. It has one row for each outcome and
        treated arm, or without a visit for each level of `by` too. `p_adjusted` is Holm's, over all
        rows. With a margin, `p_value` is that of non-inferiority, and `p_difference` that of any
        difference.
    diagnostics : list of Diagnostic
        Those of `table`. They have not been emitted.
    has_tied_shifts : list of bool
        By outcome: whether ties leave the shifts without meaning, so that they are NaN.
    is_adjusted_across_outcomes : bool
        Whether `p_adjusted` also allows for the other outcomes of a report.
    """

    fit: Fit
    comparison: Comparison
    table: pd.DataFrame
    diagnostics: list[Diagnostic]
    has_tied_shifts: list[bool]
    is_adjusted_across_outcomes: bool = False

    @property
    def has_all_visits(self) -> bool:
        """Whether `table` has a row for each level of `by`."""
        return len(self.comparison.block_sets) == len(self.comparison.primary_blocks)

    @property
    def has_omitted_limits(self) -> bool:
        """Whether a shift or a ratio in `table` lacks its interval."""
        measures = (SHIFT_COLUMNS, WIN_RATIO_COLUMNS, RISK_RATIO_COLUMNS)
        frames = (self.table[columns].isna() for columns in measures if columns[0] in self.table)
        return any((frame.sum(axis=1) == 2).any() for frame in frames)

    @cached_property
    def visit_table(self) -> pd.DataFrame:
        """The comparisons at each level of `by`, of which `table` may be a part or the average."""
        if self.has_all_visits:
            return self.table
        table, _ = _build_table(self.fit, self.comparison, block_sets=None)
        return _remove_shifts(table, self.has_tied_shifts)

    @cached_property
    def arm_values(self) -> list[ArmValues]:
        """The observed values of each outcome."""
        indices = range(len(self.fit.design.outcomes))
        return [ArmValues.from_comparison(self.comparison, index) for index in indices]

    @cached_property
    def rows(self) -> list[ComparisonRow]:
        """The rows of `table`."""
        comparison, arm_count = self.comparison, len(self.comparison.arms)
        keys = product(
            range(len(self.fit.design.outcomes)),
            comparison.block_sets,
            comparison.treated_indices,
        )
        records: list[Any] = self.table.to_dict("records")
        return [
            ComparisonRow(
                outcome,
                int(blocks[0]),
                arm,
                cells=blocks[:, None] * arm_count + [arm, comparison.reference_index],
                values=values,
                is_significant=bool(values["p_adjusted"] <= self.fit.settings.alpha),
                is_ahead=bool(is_ahead(self.fit, values["estimate"], comparison.direction)),
            )
            for (outcome, blocks, arm), values in zip(keys, records, strict=True)
        ]

    @property
    def margin_boundary(self) -> float:
        """The estimate at which the loss equals the margin."""
        margin = self.comparison.margin
        assert margin is not None
        return 0.5 - margin / 2 if self.fit.is_rank_based else -self.comparison.sign * margin

    @property
    def risk_boundary(self) -> float:
        """The risk difference of a binary outcome at which the loss equals the margin."""
        margin, binary = self.comparison.margin, find_binary_values(self.fit.design)
        assert margin is not None and binary is not None
        unit = 1 if self.fit.is_rank_based else binary.high - binary.low
        return -self.comparison.sign * margin / unit

    def decompose_by_event_type(self) -> Floats:
        """Return the proportions (rows, 2, types + 1) of pairs that are won and lost.

        The last axis runs through the types of event that decide a pair, and then the values.
        """
        events = self.fit.design.events
        assert events is not None
        rows = compare_cells(self.fit, self.comparison, self.comparison.block_sets)
        return np.array([cells.decompose_by_event_type(len(events.types)) for cells in rows])


def compare_groups(fit: Fit, comparison: Comparison) -> ComparisonResult:
    """Compare each treated arm with the reference."""
    table, diagnostics = _build_table(fit, comparison, comparison.block_sets)
    table["p_adjusted"] = adjust_holm(table["p_value"].to_numpy())
    is_tied = _find_tied_outcomes(comparison, table)
    return ComparisonResult(fit, comparison, _remove_shifts(table, is_tied), diagnostics, is_tied)


def compare_groups_unadjusted(fit: Fit, comparison: Comparison) -> ComparisonResult | None:
    """Repeat the comparison without covariates and imputation weights.

    The result is None if the fit has neither, or if the data do not allow a fit without them.
    """
    design = fit.design
    has_missing_values = Flow.from_design(design).missing[: design.subject_count].any()
    if not (design.covariates or (fit.assume == "mar" and has_missing_values)):
        return None
    spec = replace(design.spec, assume="mcar", covariance="pooled", covariates=None)
    design = replace(design, spec=spec, covariates=())
    try:
        unadjusted_fit = fit_design(design, fit.settings)
        assert isinstance(unadjusted_fit, Fit)
        return compare_groups(unadjusted_fit, replace(comparison, design=design))
    except DesignError:
        return None


def is_ahead(fit: Fit, estimate: Any, direction: Direction | None) -> Any:
    """Return whether an estimate, or each of an array, favours the arm over its reference."""
    if fit.is_rank_based:
        # A win probability already allows for the direction.
        return estimate > 0.5
    return estimate < 0 if direction == "lower" else estimate > 0


def add_risk_differences(fit: Fit, table: pd.DataFrame, direction: Direction) -> pd.DataFrame:
    """Return `table` with the risk differences of binary outcomes, which replace their shifts.

    The rows must run through the outcomes. See "Binary outcomes" in docs/methods.md.
    """
    binaries = [find_binary_values(fit.design, index) for index in range(len(fit.design.outcomes))]
    if not any(binaries):
        return table
    ranges = [binary.high - binary.low if binary else np.nan for binary in binaries]
    value_range = np.repeat(ranges, len(table) // len(ranges))[:, None]
    estimates, table = table[ESTIMATE_COLUMNS].to_numpy(), table.copy()
    if fit.is_rank_based:
        risks = np.where(np.isnan(value_range), np.nan, 2 * estimates - 1)
        if direction == "lower":
            # Negating an interval swaps its limits.
            risks = -risks[:, [0, 2, 1]]
    else:
        risks = estimates / value_range
    if SHIFT_COLUMNS[0] in table:
        table[SHIFT_COLUMNS] = np.where(np.isnan(value_range), table[SHIFT_COLUMNS], np.nan)
    table[RISK_COLUMNS] = risks
    return table


def _build_table(
    fit: Fit, comparison: Comparison, block_sets: Ints | None
) -> tuple[pd.DataFrame, list[Diagnostic]]:
    """Return the rows of `block_sets`, or else of each block, with their diagnostics."""
    arms, by = comparison.arms, comparison.by
    pairs = list_level_pairs(fit, arms, by, comparison.reference_index)
    if block_sets is not None and comparison.visits is not None:
        index = build_contrast_index(fit, arms, (), pairs)
    else:
        is_kept = comparison.primary_blocks | (block_sets is None)
        mask = np.tile(is_kept.repeat(len(pairs)), len(fit.design.outcomes))
        index = build_contrast_index(fit, arms, by, pairs)[mask]
    binaries = [find_binary_values(fit.design, i) for i in range(len(fit.design.outcomes))]
    binaries = [binary for binary in binaries for _ in range(len(index) // len(binaries))]
    if fit.is_rank_based:
        table, diagnostics = _tabulate_wins(fit, comparison, block_sets, index, binaries)
    else:
        table, diagnostics = _tabulate_means(fit, comparison, block_sets, index, binaries), []
    table = add_risk_differences(fit, table, comparison.direction)
    add_antilogarithms(table, fit.design, RATIO_COLUMNS)
    _remove_contradicting_limits(table, fit.settings.alpha)
    if comparison.margin is not None:
        table["p_difference"], table["p_value"] = table["p_value"], table.pop("p_margin")
    return table, diagnostics


def compare_cells(fit: Fit, comparison: Comparison, block_sets: Ints | None) -> list[Any]:
    """Return the comparison by pairs of subjects behind each row of `block_sets`."""
    pairs = [(arm, comparison.reference_index) for arm in comparison.treated_indices]
    return build_cell_comparisons(
        fit, comparison.factor, comparison.by, pairs, comparison.sign, block_sets
    )


def _tabulate_wins(
    fit: Fit,
    comparison: Comparison,
    block_sets: Ints | None,
    index: pd.Index,
    binaries: list[BinaryValues | None],
) -> tuple[pd.DataFrame, list[Diagnostic]]:
    rows, alpha = compare_cells(fit, comparison, block_sets), fit.settings.alpha
    table, diagnostics = build_win_table(fit, comparison.arms, rows, index)
    wins = [row.win_probability for row in rows]
    if comparison.margin is not None:
        boundary = 0.5 - comparison.margin / 2
        table["p_margin"] = [win.compute_noninferiority_pvalue(boundary) for win in wins]
    if any(binaries) and not fit.design.crossover:
        table[RISK_RATIO_COLUMNS] = [
            compute_risk_ratio(*estimate_risks(row, binary.high), win.compute_critical_value(alpha))
            if binary
            else _NO_RATIO
            for row, win, binary in zip(rows, wins, binaries, strict=True)
        ]
    return table, diagnostics


def build_mean_contrasts(
    fit: Fit, comparison: Comparison, block_sets: Ints | None
) -> tuple[Contrasts, Floats]:
    """Return the differences in means, and the weights (m, rows, 2) of their two sides."""
    design, arms = fit.design, comparison.arms
    # The weights of each arm's mean, as (estimates, outcomes, blocks, arms).
    means = expand_weights(design, (arms.name,), np.eye(len(arms)), comparison.by)
    means = means.reshape(len(means), len(design.outcomes), -1, len(arms))
    if block_sets is not None:
        means = means[:, :, block_sets].mean(axis=3)
    sides = [[arm, comparison.reference_index] for arm in comparison.treated_indices]
    means = means[..., sides].reshape(len(means), -1, 2)
    weights = means[..., 0] - means[..., 1]
    covariance = fit.select_effects((arms.name,)).interval_covariance
    return Contrasts(covariance, weights, weights != 0), means


def _tabulate_means(
    fit: Fit,
    comparison: Comparison,
    block_sets: Ints | None,
    index: pd.Index,
    binaries: list[BinaryValues | None],
) -> pd.DataFrame:
    """Use Student's t with Satterthwaite's df, which for two unadjusted cells is Welch's test."""
    contrasts, means = build_mean_contrasts(fit, comparison, block_sets)
    tests = contrasts.test_individually(fit.settings.alpha, "two-sided")
    columns = {
        "estimate": contrasts.estimate,
        "std_error": contrasts.std_error,
        "conf_low": tests.conf_low,
        "conf_high": tests.conf_high,
        "p_value": tests.p_value,
        "p_adjusted": np.nan,
    }
    if comparison.margin is not None:
        columns["p_margin"] = contrasts.compute_margin_pvalues(
            comparison.margin, comparison.direction
        )
    table = pd.DataFrame(columns, index)
    if any(binaries) and not fit.design.crossover:
        effects = fit.select_effects((comparison.factor,))
        critical_values = (table["conf_high"] - table["estimate"]) / table["std_error"]
        rows = zip(means.swapaxes(0, 1), binaries, critical_values, strict=True)
        table[RISK_RATIO_COLUMNS] = [
            compute_risk_ratio(*_convert_to_risks(effects, pair, binary), critical_value)
            if binary
            else _NO_RATIO
            for pair, binary, critical_value in rows
        ]
    return table


def _convert_to_risks(
    effects: Effects, weights: Floats, binary: BinaryValues
) -> tuple[Floats, Floats]:
    """Return the two means that `weights` (m, 2) select, as proportions, and their covariance."""
    covariance, value_range = effects.interval_covariance, binary.high - binary.low
    scaled = weights if covariance.scale is None else weights * covariance.scale[:, None]
    risks = (effects.values @ weights - binary.low) / value_range
    return risks, scaled.T @ covariance.matrix @ scaled / value_range**2


def _remove_contradicting_limits(table: pd.DataFrame, alpha: float) -> None:
    """Set to NaN each further measure's limits where they contradict the test of `estimate`."""
    is_significant = table["p_value"] <= alpha
    for (_, low, high), null in (SHIFT_COLUMNS, 0), (WIN_RATIO_COLUMNS, 1), (RISK_RATIO_COLUMNS, 1):
        if low in table:
            # With ties, a shift's limit can be 0 whatever the test of 0 says.
            sides = np.sign(table[low] - null) * np.sign(table[high] - null)
            table.loc[np.where(is_significant, sides < 0, sides > 0), [low, high]] = np.nan


def _find_tied_outcomes(comparison: Comparison, table: pd.DataFrame) -> list[bool]:
    """With many ties the shift is 0 even where the groups differ, and contradicts the test."""
    outcome_count = len(comparison.design.outcomes)
    if SHIFT_COLUMNS[0] not in table:
        return [False] * outcome_count
    # By outcome, (rows, 3): whether the estimate and each limit are 0.
    zeros = table[SHIFT_COLUMNS].to_numpy().reshape(outcome_count, -1, 3) == 0
    return [
        is_zero[:, 0].any()
        and bool(
            is_zero.all(axis=1).any() or ArmValues.from_comparison(comparison, index).values.scale
        )
        for index, is_zero in enumerate(zeros)
    ]


def _remove_shifts(table: pd.DataFrame, is_tied: list[bool]) -> pd.DataFrame:
    """Set the shifts to NaN in the rows of each outcome that `is_tied` marks."""
    if any(is_tied):
        table.loc[np.repeat(is_tied, len(table) // len(is_tied)), SHIFT_COLUMNS] = np.nan
    return table


@dataclass(frozen=True, eq=False)
class ArmValues:
    """One outcome, in cells that run through the comparison's blocks and within them the arms."""

    values: CellValues
    subject_counts: Ints
    """(cells,), with or without a value."""
    binary: BinaryValues | None
    event_counts: Ints
    """(cells, types): the subjects whose worst event so far is of each type."""
    has_one_value_per_subject: bool
    """Otherwise the sizes of `values` count values, and not subjects."""

    @classmethod
    def from_comparison(cls, comparison: Comparison, outcome_index: int) -> Self:
        design, names = comparison.design, [*comparison.by, comparison.factor]
        codes = design.get_level_codes(np.arange(design.cells.size))
        shape = [len(design.get_factor(name)) for name in names]
        # For each cell of the design, the cell that it is pooled into.
        pooled = np.ravel_multi_index([codes[name] for name in names], shape)
        cell_count, outcome = design.count_combinations(names), design.outcomes[outcome_index]
        values = CellValues(outcome, design.subject, pooled[design.cell], cell_count)
        # A subject is counted once for each level of the pooled within-subject factors.
        repeats = design.count_combinations([name for name in design.within if name not in names])
        has_repeats = repeats > 1 or design.spec.replicates is not None
        if design.crossover and (values.sizes > values.count_subjects()).any():
            has_repeats = True
        pooling = np.eye(cell_count, dtype=np.intp)[pooled].T
        return cls(
            values,
            subject_counts=pooling @ design.cell_sizes // repeats,
            binary=find_binary_values(design, outcome_index),
            event_counts=pooling @ count_events(design) // repeats,
            has_one_value_per_subject=not has_repeats,
        )

    @property
    def outcome(self) -> Outcome:
        return self.values.outcome

    @property
    def high_counts(self) -> Ints:
        """(cells,): how many values of a binary outcome are the higher one."""
        assert self.binary is not None
        return self.values.count_frequencies({self.binary.high: ""})[:, 0]

    def has_rare_value(self, cells: Sequence[int]) -> bool:
        """Return whether a binary outcome is rare in two `cells` of unequal sizes.

        See "Binary outcomes" in docs/methods.md.
        """
        if self.binary is None:
            return False
        sizes = self.values.sizes[list(cells)]
        proportion = self.high_counts[list(cells)].sum() / sizes.sum()
        expected_count = sizes.min() * min(proportion, 1 - proportion)
        is_unequal = sizes.max() > _MAX_SIZE_RATIO * sizes.min()
        return bool(is_unequal and 0 < expected_count < _MIN_EXPECTED_COUNT)
