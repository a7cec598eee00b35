"""The tables of observed data: baseline characteristics, and outcomes by arm and by cell."""

from collections.abc import Callable, Iterator
from math import nan
from typing import Any

import numpy as np
import pandas as pd

from ..design import Design, Outcome, SubjectColumn
from ..diagnostics import format_level
from ..inference.comparison_result import ComparisonResult
from ..inference.describe import (
    QUANTILES,
    CellValues,
    Description,
    find_binary_values,
)
from ..inference.missingness import Flow, count_events
from ..stats.arrays import Ints
from . import labels
from .columns import (
    build_count_column,
    build_index_columns,
    build_number_column,
    build_table,
    tabulate_frame,
)
from .document import Column, RawColumn, Table
from .flow import list_group_headings
from .formatting import build_quantile_formatter, choose_decimals, format_fixed
from .groupings import holds_identifiers

_MAX_CATEGORY_COLUMNS = 8
_MAX_GROUPS_WITH_TOTAL = 3
"""With more, the baseline table has no room for a column of all subjects."""
_MEDIAN_HEADING, _MEAN_HEADING, _MISSING_HEADING = (
    "Median (Q1 to Q3)",
    "Mean (SD)",
    "Missing, n (%)",
)


def _create_quantile_formatter(values: CellValues) -> Callable[[Any], str]:
    quantiles = np.concatenate([values.compute_quantile(p) for p in QUANTILES.values()])
    format_number = build_quantile_formatter(quantiles[~np.isin(quantiles, list(values.labels))])
    return lambda value: value if isinstance(value, str) else format_number(value)


def _build_quantile_column(
    values: CellValues, heading: str, pattern: str, probabilities: dict[str, float]
) -> Column:
    """Return the named quantiles of each cell in `pattern`; nothing for a cell without values."""
    format_value = _create_quantile_formatter(values)
    raw = [
        RawColumn(name, list(values.to_entered(values.compute_quantile(probability))))
        for name, probability in probabilities.items()
    ]
    rows = zip(*(map(format_value, column.values) for column in raw), strict=True)
    return Column(heading, [pattern.format(*row) if row[0] else "" for row in rows], raw)


def _build_median_column(values: CellValues) -> Column:
    probabilities = {"Median": 0.5, "Q1": 0.25, "Q3": 0.75}
    return _build_quantile_column(values, _MEDIAN_HEADING, "{} ({} to {})", probabilities)


def _build_mean_column(values: CellValues) -> Column:
    means, deviations = values.compute_moments()
    decimals = choose_decimals(deviations / 3, means)
    texts = [
        format_fixed(mean, decimals) + ("" if np.isnan(sd) else f" ({format_fixed(sd, decimals)})")
        for mean, sd in zip(means, deviations, strict=True)
    ]
    raw = [RawColumn("Mean", means.tolist()), RawColumn("SD", deviations.tolist())]
    return Column(_MEAN_HEADING, texts, raw)


def _build_category_columns(values: CellValues) -> list[Column]:
    counts = zip(values.scale.values(), values.count_frequencies(values.scale).T, strict=True)
    return [build_count_column(name, count, values.sizes) for name, count in counts]


def _build_event_columns(design: Design, counts: Ints) -> list[Column]:
    """`counts` is (rows, event types)."""
    names = labels.quote_event_types(design.events) if design.events else []
    return list(map(build_number_column, names, counts.T, strict=True))


def describe_arm_values(result: ComparisonResult) -> Iterator[dict[str, Any]]:
    """Yield each outcome's table of values by arm, at the visit of the comparison."""
    fit, comparison, design = result.fit, result.comparison, result.fit.design
    rows = np.flatnonzero(comparison.primary_blocks.repeat(len(comparison.arms)))
    index = design.build_index([*comparison.by, comparison.arms.name])[rows]
    if comparison.by and len(comparison.visit_indices) == 1:
        # The caption names the visit.
        index = index.droplevel(0)
    label_columns = labels.build_label_columns(design, index)
    for arms in result.arm_values:
        values = arms.values
        count_heading = "With a value" if arms.has_one_value_per_subject else "Values"
        columns = [
            build_number_column("Subjects", arms.subject_counts),
            *_build_event_columns(design, arms.event_counts),
            build_number_column(count_heading, values.sizes),
        ]
        if arms.outcome.is_placeholder:
            style, columns[-1] = "events", build_number_column("No known event", values.sizes)
        elif arms.binary:
            style, response = "binary", labels.format_response(arms.outcome, arms.binary.high)
            heading = f"With {response}, n (%)"
            columns.append(build_count_column(heading, arms.high_counts, values.sizes))
        elif fit.is_rank_based and 0 < len(values.scale) <= _MAX_CATEGORY_COLUMNS:
            style = "categories"
            columns += _build_category_columns(values)
        else:
            style = "quartiles"
            columns += [] if fit.is_rank_based else [_build_mean_column(values)]
            columns.append(_build_median_column(values))
        table = build_table("", label_columns, [column.take(rows) for column in columns])
        yield {"outcome": arms.outcome.heading, "style": style, "table": table}


def describe_cell_values(description: Description) -> dict[str, Any]:
    """Return each outcome's tables of quartiles and of categories by cell; either may be None."""
    design = description.design
    index = design.build_table_index(design.factor_names)
    label_columns = labels.build_label_columns(design, index)
    count_heading = "Values" if design.spec.replicates or design.crossover else "n"
    outcomes = []
    for outcome_index, values in enumerate(description.outcomes):
        counts = [
            build_number_column(count_heading, values.sizes),
            build_number_column("Missing", description.count_missing(values)),
            *_build_event_columns(design, count_events(design)),
        ]
        quartiles, categories = [], _build_category_columns(values) if values.scale else []
        if categories and find_binary_values(design, outcome_index):
            # The median of two values says less than their proportions.
            categories = [*counts, *categories]
        else:
            extremes = {"Minimum": 0.0, "Maximum": 1.0}
            quartiles = [
                *counts,
                *([_build_mean_column(values)] if description.with_means else []),
                _build_median_column(values),
                _build_quantile_column(values, "Range", "{} to {}", extremes),
            ]
        outcomes.append(
            {
                "heading": values.outcome.heading,
                "quartiles": build_table("", label_columns, quartiles) if quartiles else None,
                "categories": build_table("", label_columns, categories) if categories else None,
            }
        )
    return {
        "outcomes": outcomes,
        "factors": labels.format_titles(design, design.factor_names),
        "has_means": description.with_means,
        "has_events": design.events is not None,
    }


def build_summary_table(description: Description, max_rows: int) -> Table:
    """Return the table of `describe()` without its categories, under its own column names."""
    table = description.to_table(categories=False).head(max_rows)
    formatters = [_create_quantile_formatter(values) for values in description.outcomes]
    outcome_indices = np.arange(len(table)) // description.design.cells.size
    names = {description.get_column_name(name): name for name in QUANTILES}
    for name in names:
        table[name] = [
            formatters[i](value) for i, value in zip(outcome_indices, table[name], strict=True)
        ]
    if description.design.events:
        # The heading says whose values these are, and the full names would not fit.
        event_counts = [name for name in table if name.startswith("n[")]
        table = table.drop(columns=event_counts).rename(columns=names)
    return tabulate_frame(table)


def describe_baseline(design: Design) -> dict[str, Any] | None:
    """Return the table of the baseline, the covariates and the characteristics by group.

    It has no p-values: where groups were randomised, any difference is due to chance.
    """
    variables = {column.name: column for column in (*design.covariates, *design.characteristics)}
    if not variables:
        return None
    flow = Flow.from_design(design)
    # Each statistic is computed as a column over the groups, and becomes a row of the table.
    statistics = [
        (_format_baseline_title(design, variable), statistic)
        for variable in variables.values()
        for statistic in _summarize_variable(flow, variable)
    ]
    sizes, columns = flow.count_by_group(), []
    group_headings = list_group_headings(design)
    if len(design.cells) > _MAX_GROUPS_WITH_TOTAL:
        group_headings.popitem()
    for group, name in group_headings.items():
        cells = [_get_raw_values(statistic, group) for _, statistic in statistics]
        keys = dict.fromkeys(key for cell in cells for key in cell)
        raw = [RawColumn(f"{name}: {key}", [cell.get(key, nan) for cell in cells]) for key in keys]
        texts = [statistic.texts[group] for _, statistic in statistics]
        columns.append(Column(f"{name} (n = {sizes[group]:,})", texts, raw))
    headings = [statistic.heading for _, statistic in statistics]
    index = pd.MultiIndex.from_arrays([[title for title, _ in statistics], headings])
    return {
        "table": build_table("", build_index_columns(index, ["Characteristic", ""]), columns),
        "has_groups": bool(design.between),
        "has_quartiles": _MEDIAN_HEADING in headings,
        "has_means": _MEAN_HEADING in headings,
        "has_missing": _MISSING_HEADING in headings,
    }


def _get_raw_values(statistic: Column, group: int) -> dict[str, object]:
    """Return one group's numbers under names, such as "n" and "%", that all categories share."""
    prefix = f"{statistic.heading}: "
    return {raw.heading.removeprefix(prefix): raw.values[group] for raw in statistic.raw}


def _format_baseline_title(design: Design, variable: SubjectColumn) -> str:
    unit = None if variable.baseline_of is None else design.outcomes[variable.baseline_of].unit
    return f"{variable.title} ({unit})" if unit else variable.title


def _summarize_variable(flow: Flow, variable: SubjectColumn) -> Iterator[Column]:
    values, sizes = _split_by_group(flow, variable), flow.count_by_group()
    if holds_identifiers(flow.design, variable):
        counts = [len(np.unique(cell)) for cell in values.split_by_cell(values.values)]
        yield Column("Distinct values, n", [f"{n:,}" for n in counts], [RawColumn("n", counts)])
        return
    categories, distinct = variable.labels, np.unique(values.values)
    if not categories and len(distinct) <= 2 and not values.labels:
        # Two numbers, such as 0 and 1, are codes.
        categories = {value: format_level(value) for value in distinct.tolist()}
    if categories and np.isin(distinct, list(categories)).all():
        frequencies = values.count_frequencies(categories).T
        for name, frequency in zip(categories.values(), frequencies, strict=True):
            if frequency.any():
                yield build_count_column(f"{name}, n (%)", frequency, values.sizes)
    elif len(distinct):
        yield _build_median_column(values)
        if not values.outcome.is_positional and np.isfinite(distinct).all():
            yield _build_mean_column(values)
    if (values.sizes < sizes).any():
        yield build_count_column(_MISSING_HEADING, sizes - values.sizes, sizes)


def _split_by_group(flow: Flow, variable: SubjectColumn) -> CellValues:
    """Return the values with one cell for each group, and a last one for all subjects."""
    subject_count, group_count = len(flow.group), len(flow.design.cells)
    # A subject with a covariate is in the analysis, so the excluded subjects have none.
    padding = (0, subject_count - len(variable.values))
    values = np.pad(variable.values, padding, constant_values=nan)
    categories, limits, is_positional = variable.labels, variable.limits, False
    if variable.baseline_of is not None:
        source = flow.design.outcomes[variable.baseline_of]
        categories, limits, is_positional = source.categories, source.limits, source.is_positional
    outcome = Outcome(
        variable.name,
        np.concatenate([np.where(flow.group >= 0, values, nan), values]),
        categories,
        is_positional or bool(limits),
        limits=limits,
    )
    cell = np.append(flow.group.clip(0), np.full(subject_count, group_count))
    return CellValues(outcome, np.arange(2 * subject_count), cell, group_count + 1)
