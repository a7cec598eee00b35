"""The tables of estimates and tests in a report. The templates supply captions and notes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..design import Outcome, format_index
from ..diagnostics import format_level
from ..inference.comparison import Comparison
from ..inference.comparison_result import (
    ESTIMATE_COLUMNS,
    RISK_COLUMNS,
    RISK_RATIO_COLUMNS,
    SHIFT_COLUMNS,
    WIN_RATIO_COLUMNS,
    ComparisonResult,
)
from ..inference.fit import Fit
from ..inference.tables import (
    GEOMETRIC_MEAN_COLUMNS,
    RATIO_COLUMNS,
    build_term_table,
    get_effects_table,
)
from ..stats.arrays import Floats
from . import labels
from .columns import (
    build_index_columns,
    build_interval_column,
    build_number_column,
    build_pvalue_column,
    build_table,
)
from .document import Column, Table
from .formatting import (
    PROBABILITY_ROUNDING,
    Rounding,
    choose_decimals,
    format_confidence,
    format_df,
    format_fixed,
)

PERCENTAGE_POINT_ROUNDING = Rounding(1)
PERCENT_ROUNDING = Rounding(1, bounds=(0.0, 100.0))
RATIO_ROUNDING = Rounding(2, null_values=(1.0,), bounds=(0.0,))
MEASURE_ROUNDINGS = frozendict(
    win=PROBABILITY_ROUNDING,
    risk=PERCENTAGE_POINT_ROUNDING,
    ratio=RATIO_ROUNDING,
    geometric=RATIO_ROUNDING,
)
"""The other measures are in the outcome's units, and are rounded by their intervals."""

_MEASURE_HEADINGS = frozendict(
    win="Win probability",
    shift="Hodges–Lehmann shift",
    mean="Mean difference",
    risk="Risk difference",
    ratio="Risk ratio",
    geometric="Ratio of geometric means",
)
_FURTHER_MEASURES = (
    ("risk", RISK_COLUMNS, 100),
    ("ratio", RISK_RATIO_COLUMNS, 1),
    ("shift", SHIFT_COLUMNS, 1),
    ("geometric", RATIO_COLUMNS, 1),
)
"""Each measure's key, its columns, and the factor by which a report scales them."""
_COLUMN_HEADINGS = frozendict(
    n_obs="Values",
    n_missing="Missing",
    n_events="Events",
    rank_mean="Mean rank",
    std_error="Standard error",
    statistic="Statistic",
    df_denom="Denominator df",
    p_value="p",
    p_adjusted="Adjusted p",
    p_asymptotic="Asymptotic p",
    p_bootstrap="Bootstrap p",
    p_permutation="Permutation p",
    p_box="Box's p",
    win_odds="Win odds",
    net_benefit="Net benefit",
    wins="Wins",
    losses="Losses",
    ties="Ties",
    letters="Letters",
)
_COLUMN_DECIMALS = frozendict(
    rank_mean=1, statistic=2, win_odds=2, net_benefit=2, wins=2, losses=2, ties=2
)


@dataclass(frozen=True, eq=False)
class _OutcomeRows:
    """The comparisons of one outcome, which share their rounding.

    `measures` holds (3, rows) estimates and limits by key of `_MEASURE_HEADINGS`.
    """

    outcome: Outcome
    table: pd.DataFrame
    measures: dict[str, Floats]


def _split_by_outcome(fit: Fit, table: pd.DataFrame) -> list[_OutcomeRows]:
    """`table` has equally many rows of each outcome, one outcome after the other."""
    outcomes, parts = fit.design.outcomes, []
    row_count = len(table) // len(outcomes)
    for index, outcome in enumerate(outcomes):
        rows = table.iloc[index * row_count : (index + 1) * row_count]
        measures = {
            name: scale * rows[columns].to_numpy().T
            for name, columns, scale in _FURTHER_MEASURES
            if columns[0] in rows and rows[columns[0]].notna().any()
        }
        # For a binary outcome, the risk difference is the difference in means.
        if fit.is_rank_based or "risk" not in measures:
            measures["win" if fit.is_rank_based else "mean"] = rows[ESTIMATE_COLUMNS].to_numpy().T
        parts.append(_OutcomeRows(outcome, rows, measures))
    return parts


def _order_measures(parts: Sequence[_OutcomeRows]) -> list[str]:
    is_all_binary = all("risk" in part.measures for part in parts)
    names = ["risk", "ratio", "win"] if is_all_binary else list(_MEASURE_HEADINGS)
    return [name for name in names if any(name in part.measures for part in parts)]


def list_measures(*results: ComparisonResult, all_visits: bool = False) -> list[str]:
    """Return the keys of `_MEASURE_HEADINGS` that have a column, in the columns' order."""
    return _order_measures(
        [
            part
            for result in results
            for part in _split_by_outcome(
                result.fit, result.visit_table if all_visits else result.table
            )
        ]
    )


def _build_outcome_measure_columns(parts: Sequence[_OutcomeRows], alpha: float) -> list[Column]:
    columns = []
    for name in _order_measures(parts):
        heading = _MEASURE_HEADINGS[name]
        units = {part.outcome.unit for part in parts if name in part.measures}
        if name == "risk":
            heading += ", percentage points"
        elif name not in MEASURE_ROUNDINGS and len(units) == 1 and all(units):
            heading += f", {units.pop()}"
        pieces = [
            build_interval_column(
                heading,
                format_confidence(alpha),
                part.measures.get(name, np.full((3, len(part.table)), np.nan)),
                MEASURE_ROUNDINGS.get(name),
            )
            for part in parts
        ]
        columns.append(Column.concatenate(pieces))
    return columns


def build_measure_columns(fit: Fit, table: pd.DataFrame) -> tuple[list[Column], list[str]]:
    """Return each effect measure with its interval, and the measures' keys."""
    parts = _split_by_outcome(fit, table)
    return _build_outcome_measure_columns(parts, fit.settings.alpha), _order_measures(parts)


def build_comparison_columns(fit: Fit, table: pd.DataFrame, p_heading: str = "p") -> list[Column]:
    """Return each effect measure with its interval, and the unadjusted p-value."""
    columns, _ = build_measure_columns(fit, table)
    return [*columns, build_pvalue_column(p_heading, table["p_value"], fit.settings.alpha)]


def _get_pvalue_heading(comparison: Comparison) -> str:
    return "p" if comparison.margin is None else "p for non-inferiority"


def repeat_index(index: pd.Index, inner: pd.Index) -> pd.MultiIndex:
    """Return each entry of `index` combined with each of `inner`."""
    outer = (index.get_level_values(level).repeat(len(inner)) for level in range(index.nlevels))
    return pd.MultiIndex.from_arrays([*outer, pd.Index([*inner] * len(index), name=inner.name)])


def build_primary_table(result: ComparisonResult, unadjusted: ComparisonResult | None) -> Table:
    """Return the comparisons of the conclusion, each followed by its unadjusted counterpart."""
    fit, table = result.fit, result.table
    index = table.index
    if unadjusted is not None:
        interleaved = np.arange(2 * len(table)).reshape(2, -1).T.ravel()
        table = pd.concat([table, unadjusted.table.assign(p_adjusted=np.nan)]).iloc[interleaved]
        analyses = pd.Index(["Adjusted (main result)", "Unadjusted"], name="Analysis")
        index = repeat_index(index, analyses)
    columns = build_comparison_columns(fit, table, _get_pvalue_heading(result.comparison))
    if len(result.table) > 1:
        columns.append(build_pvalue_column("Adjusted p", table["p_adjusted"], fit.settings.alpha))
    return build_table("", labels.build_label_columns(fit.design, index), columns)


def build_visit_table(result: ComparisonResult) -> Table | None:
    """Return the comparisons at every visit; None if the primary table has them all."""
    if result.has_all_visits:
        return None
    fit, table = result.fit, result.visit_table
    columns = build_comparison_columns(fit, table, _get_pvalue_heading(result.comparison))
    return build_table("", labels.build_label_columns(fit.design, table.index), columns)


def build_win_table(result: ComparisonResult) -> Table | None:
    """Return the wins, losses and ties with the win ratio; None for means."""
    fit, table = result.fit, result.table
    if not fit.is_rank_based:
        return None
    columns = [build_percent_column(n.capitalize(), table[n]) for n in ("wins", "losses", "ties")]
    if fit.design.crossover:
        ratios = build_number_column("Win ratio", table["win_ratio"], RATIO_ROUNDING.format_value)
    else:
        level, values = format_confidence(fit.settings.alpha), table[WIN_RATIO_COLUMNS].to_numpy()
        ratios = build_interval_column("Win ratio", level, values.T, RATIO_ROUNDING)
    return build_table("", labels.build_label_columns(fit.design, table.index), [*columns, ratios])


def build_percent_column(heading: str, proportions: ArrayLike) -> Column:
    percents = 100 * np.asarray(proportions)
    return build_number_column(f"{heading}, %", percents, PERCENT_ROUNDING.format_value)


def build_outcome_table(results: Sequence[ComparisonResult], *, is_adjusted: bool) -> Table:
    """Return the comparisons of the primary outcome, which comes first, and the secondary ones.

    `is_adjusted` says whether the p-values are adjusted across the outcomes.
    """
    parts, row_labels = [], []
    for result in results:
        role = "primary" if result is results[0] else "secondary"
        timing = labels.format_timing(result.comparison)
        for part in _split_by_outcome(result.fit, result.table):
            parts.append(part)
            name, index = part.outcome.heading, part.table.index
            if timing:
                name, index = f"{name} {timing}", index.get_level_values(-1)
            elif result.fit.by_outcome:
                index = index.droplevel(0)
            row_labels += [(f"{name}, {role}", text) for text in format_index(index, ": ")]
    alpha, rows = results[0].fit.settings.alpha, pd.concat([part.table for part in parts])
    columns = _build_outcome_measure_columns(parts, alpha)
    columns.append(build_pvalue_column("p", rows["p_value"], alpha))
    if is_adjusted or len(rows) > len(parts):
        columns.append(build_pvalue_column("Adjusted p", rows["p_adjusted"], alpha))
    index = pd.MultiIndex.from_tuples(row_labels)
    return build_table("", build_index_columns(index, ["Outcome", "Comparison"]), columns)


def build_primary_test_table(fit: Fit) -> Table:
    tests = fit.primary_tests.values()
    denominator_dfs = [np.nan if fit.reference.draw_count else test.df_denom for test in tests]
    columns = [
        build_number_column(
            fit.primary_statistic,
            [test.statistic for test in tests],
            partial(format_fixed, decimals=_COLUMN_DECIMALS["statistic"]),
        ),
        build_number_column("df", [test.df for test in tests], format_df),
        build_number_column("Denominator df", denominator_dfs, format_df),
        build_pvalue_column(
            "p", [test.p_value for test in tests], fit.settings.alpha, fit.bounding_pvalue
        ),
    ]
    titles = [labels.format_term_title(fit.design, term) for term in fit.terms]
    return build_table("", [Column("Term", titles)], columns)


def build_statistics_table(fit: Fit) -> Table:
    terms = zip(fit.term_names, fit.terms, strict=True)
    titles = {name: labels.format_term_title(fit.design, term) for name, term in terms}
    frame = build_term_table(fit.affordable_tests).rename(index=titles, level="term")
    return build_frame_table(fit, frame)


def select_effect_columns(fit: Fit) -> pd.DataFrame:
    """Return the table of effects without the columns that only programs need."""
    table = get_effects_table(fit)
    return table.drop(columns=["rank_mean", "statistic"]) if fit.is_two_condition else table


def build_frame_table(
    fit: Fit, frame: pd.DataFrame, heading: str = "Estimate", rounding: Rounding | None = None
) -> Table:
    """Return any result table with readable headings, and each interval beside its estimate.

    `heading` and `rounding` are those of the column "estimate".
    """
    intervals = {
        names[0]: (names, name, name_rounding)
        for names, name, name_rounding in [
            (ESTIMATE_COLUMNS, heading, rounding),
            (SHIFT_COLUMNS, _MEASURE_HEADINGS["shift"], None),
            (RISK_COLUMNS, _MEASURE_HEADINGS["risk"], Rounding(3)),
            (WIN_RATIO_COLUMNS, "Win ratio", RATIO_ROUNDING),
            (RATIO_COLUMNS, _MEASURE_HEADINGS["geometric"], RATIO_ROUNDING),
            (GEOMETRIC_MEAN_COLUMNS, "Geometric mean", None),
        ]
        if all(column in frame and frame[column].dtype.kind == "f" for column in names)
    }
    limit_names = {name for names, _, _ in intervals.values() for name in names[1:]}
    level, columns = format_confidence(fit.settings.alpha), []
    for name, values in frame.items():
        if name in intervals:
            names, heading, rounding = intervals[name]
            columns.append(
                build_interval_column(heading, level, frame[names].to_numpy().T, rounding)
            )
        elif name not in limit_names:
            columns.append(_build_frame_column(fit, str(name), values))
    return build_table("", labels.build_label_columns(fit.design, frame.index), columns)


def _build_frame_column(fit: Fit, name: str, values: pd.Series) -> Column:
    heading = _COLUMN_HEADINGS.get(name, name)
    if (name, fit.reference.method) == ("p_bootstrap", "permutation"):
        heading = "Permutation p"
    elif (name, fit.reference.method) == ("p_box", "f"):
        heading = "p from F"
    if not isinstance(values.dtype, np.dtype) or values.dtype.kind not in "iuf":
        return Column(heading, [format_level(value) for value in values])
    if values.dtype.kind != "f":
        return build_number_column(heading, values)
    if name.startswith("p_"):
        is_resampled = name in ("p_bootstrap", "p_permutation", "p_adjusted") or (
            name == "p_value" and fit.is_two_condition
        )
        min_pvalue = fit.bounding_pvalue if is_resampled else 0.0
        return build_pvalue_column(heading, values, fit.settings.alpha, min_pvalue)
    if name.startswith("df"):
        return build_number_column(heading, values, format_df)
    decimals = choose_decimals(values if name == "std_error" else (), values)
    format_value = partial(format_fixed, decimals=_COLUMN_DECIMALS.get(name, decimals))
    return build_number_column(heading, values, format_value)
