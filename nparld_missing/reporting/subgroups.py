"""The table, the forest plot and the summary of a subgroup analysis."""

from functools import partial

import numpy as np
import pandas as pd
lazy from matplotlib.figure import Figure

from ..design import format_index
from ..diagnostics import format_level
from ..inference.comparison_result import ESTIMATE_COLUMNS
from ..inference.subgroups import COUNT_COLUMNS, SubgroupAnalysis
from . import labels, tables
from .columns import build_number_column, build_pvalue_column, build_table
from .context import Context, build_context
from .document import Column, Document, RawColumn, Table
from .formatting import Rounding, format_resampled_clause
from .rendering import render_blocks
lazy from .plots.canvas import Canvas
lazy from .plots.charts import draw_forest_plot
lazy from .plots.fit import ComparisonAxis


def describe_subgroups(analysis: SubgroupAnalysis) -> Context:
    fit, rows = analysis.overall.fit, _arrange_rows(analysis)
    tests = rows[rows["is_first"]].dropna(subset="p_interaction")
    significant = tests[tests["p_interaction"] <= fit.settings.alpha]
    has_contrasts = len(analysis.overall.table) > 1
    table, measures = _build_subgroup_table(analysis, rows)
    return {
        "titles": [column.title for column in fit.design.subgroups],
        "test_count": len(tests),
        "significant": [
            f"{row.title} ({f'{row.comparison}; ' * has_contrasts}"
            f"{format_resampled_clause(row.p_interaction, fit.settings.alpha)})"
            for row in significant.itertuples()
        ],
        "table": table,
        "measures": measures,
        "notes": analysis.diagnostics,
        "figure": partial(plot_subgroups, analysis=analysis),
    }


def build_subgroup_summary(analysis: SubgroupAnalysis) -> Document:
    context = build_context(analysis.overall.fit, analysis.overall)
    context |= {"subgroups": describe_subgroups(analysis), "is_summary": True}
    return Document("Subgroups (exploratory)", render_blocks("subgroups", context))


def _arrange_rows(analysis: SubgroupAnalysis) -> pd.DataFrame:
    """Return the table by comparison, subgroup and level, with the labels as further columns."""
    table, overall = analysis.table, analysis.overall
    titles = {column.name: column.title for column in overall.fit.design.subgroups}
    row_index = np.arange(len(table)) % len(overall.table)
    rows = table.assign(
        comparison=np.array(format_index(overall.table.index, ": "), dtype=object)[row_index],
        title=[titles[name] for name in table.index.get_level_values("subgroup")],
        label=list(map(format_level, table.index.get_level_values("level"))),
        row_index=row_index,
    )
    keys = pd.DataFrame({"name": table.index.get_level_values("subgroup"), "row": row_index})
    rows["is_first"] = ~keys.duplicated().to_numpy()
    return rows.iloc[np.argsort(row_index, kind="stable")]


def _build_subgroup_table(
    analysis: SubgroupAnalysis, rows: pd.DataFrame
) -> tuple[Table, list[str]]:
    """Return the table, and the keys of its measures. A level's own p-value is not shown."""
    fit, is_first = analysis.overall.fit, rows["is_first"]

    def build_label_column(heading: str, texts: pd.Series, is_shown: pd.Series | bool) -> Column:
        shown = np.where(is_shown, texts, "").tolist()
        return Column(heading, shown, [RawColumn(heading, texts.tolist())])

    label_columns = [
        build_label_column("Subgroup", rows["title"], is_first),
        build_label_column("Level", rows["label"], is_shown=True),
    ]
    if len(analysis.overall.table) > 1:
        is_new = ~rows["row_index"].duplicated()
        label_columns.insert(0, build_label_column("Comparison", rows["comparison"], is_new))
    comparison = analysis.overall.comparison
    arms = labels.format_level_names(comparison.arms)
    treated = arms[comparison.treated_indices[0]] if len(arms) == 2 else "Treated"
    headings = f"{treated}, n", f"{arms[comparison.reference_index]}, n"
    measure_columns, measures = tables.build_measure_columns(fit, rows)
    p_values = rows["p_interaction"].where(is_first)
    columns = [
        *(build_number_column(h, rows[x]) for h, x in zip(headings, COUNT_COLUMNS, strict=True)),
        *measure_columns,
        build_pvalue_column("p for interaction", p_values, fit.settings.alpha),
    ]
    return build_table("", label_columns, columns), measures


def plot_subgroups(canvas: Canvas, analysis: SubgroupAnalysis) -> Figure:
    """Draw each comparison in all subjects, and below it in each level of each subgroup."""
    overall, rows = analysis.overall, _arrange_rows(analysis)
    axis = ComparisonAxis.from_result(overall, as_risks=all(x.binary for x in overall.arm_values))
    alpha, has_contrasts = overall.fit.settings.alpha, len(overall.table) > 1
    overall_labels = format_index(overall.table.index, ": ")
    overall_values, values = map(axis.select_intervals, (overall.table, rows))
    rounding = tables.MEASURE_ROUNDINGS.get(axis.measure) or Rounding.from_intervals(*values.T)

    # Each line has a label, an interval, a note, and whether it is a heading.
    lines = []
    for index, row in enumerate(rows.itertuples()):
        if not index or row.row_index != rows["row_index"].iloc[index - 1]:
            label = f"{overall_labels[row.row_index]}: all" if has_contrasts else "All"
            interval = overall_values[row.row_index]
            lines.append((f"{label} subjects", interval, rounding.format_estimate(*interval), True))
        if row.is_first:
            clause = format_resampled_clause(row.p_interaction, alpha)
            note = "" if np.isnan(row.p_interaction) else f"interaction {clause}"
            lines.append((row.title, np.full(len(ESTIMATE_COLUMNS), np.nan), note, True))
        label = f"{row.label} (n = {row.n_treated:,} vs {row.n_reference:,})"
        note = rounding.format_estimate(*values[index]) or "not estimable"
        lines.append((label, values[index], note, False))
    row_labels, intervals, notes, is_heading = zip(*lines, strict=True)
    return draw_forest_plot(
        canvas,
        row_labels,
        np.array(intervals).T,
        axis.shared_label,
        axis.null_value,
        axis.margin,
        notes=notes,
        is_heading=is_heading,
    )
