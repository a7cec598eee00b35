"""The primary comparison within each level of a subgroup. See "Subgroups" in docs/methods.md."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..design import SubjectColumn
from ..design.subsets import select_subjects
from ..diagnostics import (
    DesignError,
    Diagnostic,
    ManualStep,
    Option,
    SetOption,
    emit_warnings,
    format_count,
    format_level,
)
from ..stats.arrays import Bools, Floats
from ..stats.covariance import SandwichCovariance
from ..stats.heterogeneity import compute_common_variances, compute_heterogeneity_pvalue
from ..validation.registry import DESIGN_CHECKS
from .checks.adjustment import check_fitted_imputation_model
from .comparison import Comparison
from .comparison_result import (
    ComparisonResult,
    build_mean_contrasts,
    compare_cells,
    compare_groups,
)
from .fit import Fit

COUNT_COLUMNS = ["n_treated", "n_reference"]


class SubgroupLevel(NamedTuple):
    """One level of a subgroup. `fit` is None if its subjects cannot be fitted."""

    location: str
    is_member: Bools
    fit: Fit | None
    diagnostics: list[Diagnostic]


@dataclass(frozen=True, eq=False)
class SubgroupAnalysis:
    """The comparisons in all subgroups.

    Attributes
    ----------
    overall : ComparisonResult
        The comparison of all subjects.
    table : DataFrame
        The rows of `overall.table` for each level of each subgroup.
    diagnostics : list of Diagnostic
    """

    overall: ComparisonResult
    table: pd.DataFrame
    diagnostics: list[Diagnostic]


def analyze_subgroups(fit: Fit, comparison: Comparison | None) -> SubgroupAnalysis:
    """Repeat `comparison` within each level of the design's subgroups, and emit the warnings."""
    design = fit.design
    if comparison is None or not design.subgroups:
        raise DesignError(
            code="missing-option",
            message=t"A comparison within subgroups requires a fit with {Option('subgroups')}.",
            remedies=[SetOption("subgroups", [...], description="name their columns")],
            fields={"option": "subgroups"},
        )
    overall = compare_groups(fit, comparison)
    keys, frames = [], []
    diagnostics: list[Diagnostic] = []
    for column in design.subgroups:
        levels = fit_levels(fit, column)
        p_values = compute_interaction_pvalues(comparison, levels.values())
        diagnostics += _check_missing_levels(column)
        for value, level in levels.items():
            frame, found = _tabulate_level(overall, level)
            keys.append((column.name, value))
            frames.append(frame.assign(p_interaction=p_values))
            diagnostics += found
    table = pd.concat(frames)
    table.index = _build_index(keys, overall.table.index)
    emit_warnings(diagnostics)
    return SubgroupAnalysis(overall, table, diagnostics)


def _build_index(keys: Sequence[tuple[str, object]], rows: pd.Index) -> pd.MultiIndex:
    """Return each of `keys` with each of `rows`.

    The levels keep their types, though 1 and True are equal in one index. So only a level that
    equals another subgroup's, but is written differently, is replaced by its label.
    """
    labels: dict[object, str] = {}
    tuples = []
    for name, level in keys:
        label = format_level(level)
        key = name, level if labels.setdefault(level, label) == label else label
        tuples += [(*key, *(row if rows.nlevels > 1 else [row])) for row in rows]
    arrays = [pd.Index(values, dtype=object) for values in zip(*tuples, strict=True)]
    levels = [array.unique() for array in arrays]
    codes = [level.get_indexer(array) for level, array in zip(levels, arrays, strict=True)]
    return pd.MultiIndex(levels, codes, names=["subgroup", "level", *rows.names])


def fit_levels(fit: Fit, column: SubjectColumn) -> dict[object, SubgroupLevel]:
    """Fit each level of the subgroup `column` that has subjects."""
    assert column.levels is not None
    values, codes = column.levels.tolist(), np.unique(column.codes[column.codes >= 0])
    return {values[code]: _fit_level(fit, column, int(code)) for code in codes}


def _fit_level(fit: Fit, column: SubjectColumn, code: int) -> SubgroupLevel:
    location, is_member = f"{column.title} = {column.labels[code]}", column.codes == code
    # All levels make the assumption of the whole trial, and not each its own choice.
    spec = replace(fit.spec, assume=fit.assume)
    design = replace(select_subjects(fit.design, is_member), spec=spec)
    try:
        found = DESIGN_CHECKS.run(design)
        level_fit = Fit(design, fit.settings)
    except DesignError as error:
        diagnostic = Diagnostic(
            code="subgroup-not-estimable",
            message=(
                f"The subgroup {location} has no estimate, and is omitted from the test of "
                "interaction. ",
                *error.diagnostic.message,
            ),
            remedies=[ManualStep("merge it with another level")],
            fields={"column": column.name, "level": column.labels[code], "cause": error.code},
            severity="warning",
        )
        return SubgroupLevel(location, is_member, None, [diagnostic])
    found = [item for item in found if item.severity == "warning"]
    return SubgroupLevel(
        location, is_member, level_fit, [*found, *check_fitted_imputation_model(level_fit)]
    )


def _tabulate_level(
    overall: ComparisonResult, level: SubgroupLevel
) -> tuple[pd.DataFrame, list[Diagnostic]]:
    """Return the rows of one level, with the columns of the primary table, and its diagnostics."""
    design, comparison = overall.fit.design, overall.comparison
    table, diagnostics = overall.table * np.nan, level.diagnostics
    if level.fit is not None:
        result = compare_groups(level.fit, replace(comparison, design=level.fit.design))
        table, prefix = result.table, f"In the subgroup {level.location}: "
        # A remedy would change the analysis of the whole trial.
        diagnostics = [
            item.copy_with(prefix=prefix, remedies=())
            for item in (*diagnostics, *result.diagnostics)
        ]
    table = table.reindex(columns=overall.table.columns.drop("p_adjusted"))
    arm = design.get_level_codes(design.cells[design.group[level.is_member], 0])[comparison.factor]
    sizes = np.bincount(arm, minlength=len(comparison.arms))
    counts = sizes[[[row.arm_index, comparison.reference_index] for row in overall.rows]]
    return pd.concat([pd.DataFrame(counts, table.index, COUNT_COLUMNS), table], axis=1), diagnostics


def _check_missing_levels(column: SubjectColumn) -> Iterator[Diagnostic]:
    if count := int((column.codes < 0).sum()):
        yield Diagnostic(
            code="missing-subgroup-values",
            message=f"{column.title} is missing for {format_count(count, 'subject')}. Such a "
            "subject is in none of its levels, but remains in the main result.",
            fields={"column": column.name, "count": count},
        )


class _Estimates(NamedTuple):
    """Arrays (levels, rows), and each level's `influences` (clusters, rows) if it has clusters."""

    values: Floats
    variances: Floats
    df: Floats
    influences: list[Floats]


def compute_interaction_pvalues(comparison: Comparison, levels: Iterable[SubgroupLevel]) -> Floats:
    """Return for each row of the primary table the p-value of equal effects in all `levels`."""
    design, levels = comparison.design, [level for level in levels if level.fit]
    row_count = len(design.outcomes) * len(comparison.block_sets) * len(comparison.treated_indices)
    p_values, fits = np.full(row_count, np.nan), [level.fit for level in levels if level.fit]
    if not fits:
        return p_values
    estimate = _estimate_wins if fits[0].is_rank_based else _estimate_differences
    values, variances, df, influences = estimate(fits, comparison)
    by_cluster = None
    if design.clusters is not None:
        by_cluster = np.zeros((len(design.clusters), len(fits), row_count))
        for index, (level, influence) in enumerate(zip(levels, influences, strict=True)):
            by_cluster[np.unique(design.clusters.codes[level.is_member]), index] = influence
    for row in np.flatnonzero((variances > 0).all(axis=0)):
        shared = None if by_cluster is None else by_cluster[..., row]
        p_values[row] = compute_heterogeneity_pvalue(
            values[:, row], variances[:, row], df[:, row], shared
        )
    return p_values


def _estimate_wins(fits: Sequence[Fit], comparison: Comparison) -> _Estimates:
    levels = [compare_cells(fit, comparison, comparison.block_sets) for fit in fits]
    wins = [[cells.win_probability for cells in level] for level in levels]
    return _Estimates(
        np.array([[win.estimate for win in level] for level in wins]),
        np.array([compute_common_variances(row) for row in zip(*wins, strict=True)]).T,
        np.array([[win.df if win.is_regular else np.inf for win in level] for level in wins]),
        [np.column_stack([win.influence for win in level]) for level in wins],
    )


def _estimate_differences(fits: Sequence[Fit], comparison: Comparison) -> _Estimates:
    levels = [build_mean_contrasts(fit, comparison, comparison.block_sets)[0] for fit in fits]
    return _Estimates(
        np.array([level.estimate for level in levels]),
        np.square([level.std_error for level in levels]),
        np.array([level.df for level in levels]),
        [
            level.covariance.influence @ level.directions
            for level in levels
            if isinstance(level.covariance, SandwichCovariance)
        ],
    )
