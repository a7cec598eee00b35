"""Win probabilities between the levels of a factor. See "Win probabilities" in docs/methods.md."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, combinations
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from ..design import Design, Factor, Term, format_index, require_crossed
from ..diagnostics import (
    USE_RANKS,
    DesignError,
    Diagnostic,
    FollowUp,
    ManualStep,
    SetOption,
    format_levels,
    format_list,
)
from ..options.types import Direction, Names
from ..stats.arrays import Ints
from ..stats.comparisons import LevelComparison
from ..stats.wins import WinLossProportions, WinTest, adjust_win_pvalues
from .checks.follow_ups import check_degenerate_wins
from .checks.tests import check_low_df
from .comparison import find_averaged_factors, resolve_direction
from .contrast_families import parse_single_factor, require_disjoint, require_family_size
from .fit import Fit
from .fit_diagnostics import list_warnings
from .follow_up_origin import TableOrigin, annotate_table
from .grouping import require_dense_strata
from .hypotheses import arrange_estimates

SHIFT_COLUMNS = ["difference", "difference_low", "difference_high"]
_COLUMNS = [
    *("estimate", "std_error", "conf_low", "conf_high", "p_value", "p_adjusted"),
    *("win_odds", "net_benefit", *SHIFT_COLUMNS, *WinLossProportions._fields),
]
_NO_SHIFT = (np.nan, np.nan, np.nan)


def require_ranks(fit: Fit) -> None:
    """Raise "ranks-required" for a fit of means."""
    if not fit.is_rank_based:
        raise DesignError(
            code="ranks-required",
            message="Win probabilities come from ranks, and this is a fit of means.",
            remedies=[
                USE_RANKS,
                ManualStep(t"use {FollowUp('posthoc')}", condition="you want differences of means"),
            ],
        )


def tabulate_win_probabilities(
    fit: Fit,
    factor: str | None = None,
    by: Names | None = None,
    reference: Any = None,
    better: Direction | None = None,
) -> pd.DataFrame:
    """Return the table of `FactorialResult.win_probability`."""
    require_ranks(fit)
    compared = _select_factor(fit, factor)
    by_term, single_visit = _parse_by(fit.design, by)
    require_disjoint((compared.name,), by_term)
    if reference is None and fit.comparison is not None:
        reference = fit.comparison.specified_references.get(compared.name)
    reference_index = None if reference is None else compared.get_index(reference)
    direction = resolve_direction(fit.design, better) or "higher"
    pairs = list_level_pairs(fit, compared, by_term, reference_index)
    sign = 1 if direction == "higher" else -1
    comparisons, warnings = _compare_with_fallback(fit, compared.name, by_term, pairs, sign)
    index = build_contrast_index(fit, compared, by_term, pairs)
    table, diagnostics = build_win_table(fit, compared, comparisons, index)
    table["p_adjusted"] = adjust_win_pvalues([item.win_probability for item in comparisons])
    averaged = find_averaged_factors(fit.design, by_term, compared.name)
    method = _describe_method(fit.design, direction, averaged, len(table), fit.settings.alpha)
    table.attrs = {"method": method, "better": direction}
    if single_visit is not None:
        levels = [table.index.get_level_values(level) for level in range(table.index.nlevels)]
        levels.insert(-1, single_visit.to_index().repeat(len(table)))
        table.index = pd.MultiIndex.from_arrays(levels)
    references = (
        {} if reference_index is None else {compared.name: compared.labels[reference_index]}
    )
    origin = TableOrigin("wins", (compared.name,), by_term, tuple(references.items()), direction)
    return annotate_table(table, fit, origin, [*warnings, *diagnostics])


def _compare_with_fallback(
    fit: Fit, factor: str, by: Term, level_pairs: Sequence[tuple[int, int]], sign: int
) -> tuple[list[LevelComparison], list[Diagnostic]]:
    """Return the comparisons and any warning. "auto" takes "mcar" if strata rule out "mar"."""
    try:
        return build_cell_comparisons(fit, factor, by, level_pairs, sign), []
    except DesignError as error:
        is_mar_optional = fit.spec.assume == "auto" and fit.spec.covariance != "by-group"
        if not (error.code == "sparse-strata" and fit.assume == "mar" and is_mar_optional):
            raise
    mcar_fit = Fit(replace(fit.design, spec=replace(fit.spec, assume="mcar")), fit.settings)
    warning = Diagnostic(
        code="comparison-assumes-mcar",
        message=f"The strata have too few values to compare the levels of {factor!r} under the "
        "fit's assumption, missing at random. This table assumes that values are missing "
        "completely at random.",
        remedies=[ManualStep("merge small strata")],
        severity="warning",
    )
    return build_cell_comparisons(mcar_fit, factor, by, level_pairs, sign), [warning]


def _select_factor(fit: Fit, name: str | None) -> Factor:
    """Return the factor `name`; by default that of the fit's comparison, or the only one."""
    design, comparison = fit.design, fit.comparison
    if name is not None:
        return parse_single_factor(design, name)
    if comparison and (len(design.arm_factors) == 1 or not comparison.is_reference_uncertain):
        return comparison.arms
    if len(design.factors) == 1:
        return design.factors[0]
    raise DesignError(
        code="missing-option",
        message=t"{FollowUp('win_probability')} requires the factor whose levels it compares: "
        t"{format_levels(design.formula_factors, conjunction='or')}.",
        remedies=[ManualStep("name it as the first argument")],
        fields={"option": "factor"},
    )


def _parse_by(design: Design, by: Any) -> tuple[Term, Factor | None]:
    """Return the factors, and separately one that the baseline has left with a single level."""
    if by is None:
        return (), None
    names = list(by) if is_list_like(by) else [by]
    visit = design.single_visit
    others = [name for name in names if visit is None or name != visit.name]
    return design.parse_term(others) if others else (), visit if others != names else None


def build_win_table(
    fit: Fit, factor: Factor, comparisons: Sequence[LevelComparison], index: pd.Index
) -> tuple[pd.DataFrame, list[Diagnostic]]:
    """Return one row for each of `comparisons`, and their diagnostics. `p_adjusted` is NaN."""
    design, alpha = fit.design, fit.settings.alpha
    rows_per_outcome = len(comparisons) // len(design.outcomes)
    rows: list[tuple[float, ...]] = []
    with fit.settings.track_progress("Comparing", " rows") as progress:
        for comparison in comparisons:
            # The positions of words on an ordered scale have no unit to shift by.
            has_unit = not design.outcomes[len(rows) // rows_per_outcome].is_positional
            rows.append(_compute_row(comparison, alpha, has_unit=has_unit))
            progress(len(rows), len(comparisons))
    wins = [comparison.win_probability for comparison in comparisons]
    is_within = design.is_within(factor.name)
    diagnostics = list(check_degenerate_wins(index, wins, design, is_within=is_within))
    if design.clusters is not None:
        diagnostics += _check_win_df(fit, index, wins)
    return pd.DataFrame(np.array(rows), index, _COLUMNS), diagnostics


def build_contrast_index(
    fit: Fit, factor: Factor, by: Term, level_pairs: Sequence[tuple[int, int]]
) -> pd.Index:
    """Return the labels of the outcomes, the levels of `by` and the pairs, as "drug vs placebo"."""
    labels = [f"{factor.labels[first]} vs {factor.labels[second]}" for first, second in level_pairs]
    last = pd.Index(labels, name="contrast")
    return fit.design.build_index(by, outcomes=fit.by_outcome, last=last)


def list_level_pairs(
    fit: Fit, factor: Factor, by: Term, reference_index: int | None
) -> list[tuple[int, int]]:
    """Return each level with the reference, or else all pairs. Raise if they are too many."""
    level_count = len(factor)
    block_count = len(fit.design.outcomes) * fit.design.count_combinations(by)
    pair_count = (
        level_count * (level_count - 1) // 2 if reference_index is None else level_count - 1
    )
    remedy = SetOption("reference", description="compare each level with one of them")
    require_family_size(block_count * pair_count, [remedy])
    if reference_index is None:
        return [(later, earlier) for earlier, later in combinations(range(level_count), 2)]
    return [(index, reference_index) for index in range(level_count) if index != reference_index]


def _compute_row(comparison: LevelComparison, alpha: float, *, has_unit: bool) -> tuple[float, ...]:
    """Return the values of `_COLUMNS`."""
    win = comparison.win_probability
    theta = win.estimate
    return (
        *(theta, win.std_error, *win.compute_interval(alpha), win.p_value, np.nan),
        theta / (1 - theta) if theta < 1 else np.inf,
        2 * theta - 1,
        *(comparison.estimate_shift(alpha) if has_unit else _NO_SHIFT),
        *comparison.estimate_proportions(alpha),
    )


def _check_win_df(fit: Fit, index: pd.Index, wins: Sequence[WinTest]) -> Iterator[Diagnostic]:
    rows = zip(format_index(index), wins, strict=True)
    df_by_row = {label: float(win.df) for label, win in rows if win.is_regular}
    has_warned = any(warning.code == "low-degrees-of-freedom" for warning in list_warnings(fit))
    yield from check_low_df(df_by_row, "note" if has_warned else "warning")


def build_cell_comparisons(
    fit: Fit,
    factor: str,
    by: Term,
    level_pairs: Sequence[tuple[int, int]],
    sign: int = 1,
    block_sets: Ints | None = None,
) -> list[LevelComparison]:
    """Return one comparison for each outcome, level of `by` and pair of levels, in that order.

    Each compares cells at equal levels of the other factors. With `sign` −1, lower values win.
    With `block_sets`, each of its rows stands for one level of `by`: the average over those levels.
    """
    design = fit.design
    if design.crossover and factor not in design.arm_factors:
        raise DesignError(
            code="unsupported-design",
            message="In a crossover, win probabilities compare the levels of "
            f"{design.arm_factors[0]!r}.",
            remedies=[
                ManualStep(
                    t"use {FollowUp('posthoc')}",
                    condition=f"you want to compare those of {factor!r}",
                )
            ],
            fields={"factor": factor},
        )
    if design.nesting:
        blocks = _pool_nested_cells(design, by, factor)
    else:
        blocks = arrange_estimates(design, by, factor).tolist()
    if block_sets is not None:
        blocks = [
            [list(chain(*level)) for level in zip(*(blocks[start + i] for i in row), strict=True)]
            for start in range(0, len(blocks), design.count_combinations(by))
            for row in block_sets
        ]
    rows = [list(zip(block[a], block[b], strict=True)) for block in blocks for a, b in level_pairs]
    if design.strata is not None and not design.nesting and factor in design.within:
        # The fit has checked only the comparisons of groups.
        require_dense_strata(design, fit.effects, [pair for pairs in rows for pair in pairs])
    effects = fit.select_effects((factor,))
    return [effects.compare(pairs, sign) for pairs in rows]


def _pool_nested_cells(design: Design, by: Term, factor: str) -> list[list[list[Any]]]:
    """Return the nested lists of `arrange_estimates`, with {cell: weight} in place of each cell."""
    nesting, cell_count = design.nesting, design.cells.size
    assert nesting is not None
    require_crossed(design, (*by, factor))
    codes = design.get_level_codes(np.arange(cell_count))
    weights = nesting.weights[codes[nesting.innermost]].tolist()
    averaged = find_averaged_factors(design, by, factor)
    names = (*by, factor, *averaged)
    shape = [len(design.get_factor(name)) for name in names]
    pools: list[list[int]] = [[] for _ in range(design.count_combinations(names))]
    for cell, pool in enumerate(np.ravel_multi_index([codes[name] for name in names], shape)):
        pools[pool].append(cell)
    blocks = np.arange(len(pools)).reshape(-1, shape[len(by)], design.count_combinations(averaged))
    # A pool is empty where a level of a nested factor lies in another level of `by`.
    return [
        [
            [
                {offset + cell: weights[cell] for cell in pools[pool]}
                for pool in level
                if pools[pool]
            ]
            for level in block
        ]
        for offset in range(0, len(design.outcomes) * cell_count, cell_count)
        for block in blocks
    ]


def _describe_method(
    design: Design, direction: Direction, averaged: Sequence[str], row_count: int, alpha: float
) -> str:
    if design.crossover:
        event = f"a subject has a {direction} value under the first treatment than another subject "
        event += "has under the second"
    else:
        event = f"a subject of the first level has a {direction} value than one of the second"
    clauses = [f"The probability that {event}", "counting ties as one half"]
    if design.events is not None:
        clauses.append("and an event as worse than any value")
    if design.strata is not None:
        names = format_list(design.strata.columns)
        clauses.append(f"within the strata of {names}, which are weighted by their size")
    if averaged:
        clauses.append(f"within each level of {format_list(averaged)}")
        clauses.append("and averaged with equal weights")
    if design.crossover:
        clauses.append("adjusted for the period")
    sentences = [
        f"{', '.join(clauses)}.",
        "The difference is the Hodges–Lehmann shift, first minus second.",
        f"Each {100 * (1 - alpha):.6g}% interval is for its row alone.",
    ]
    if row_count > 1:
        sentences.append(f"The adjusted p-values allow for all {row_count:,} rows.")
    if design.clusters is not None:
        sentences.append(f"Standard errors allow for the {len(design.clusters):,} clusters.")
    return " ".join(sentences)
