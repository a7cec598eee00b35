"""The plain values and tables of strata and clusters. Clusters are counted, and never named."""

from functools import partial
from typing import Any

import numpy as np

from ..design import Design, Grouping, SubjectColumn
from ..diagnostics import format_count, format_level
from ..inference.comparison import Comparison
from ..inference.fit import Fit
from ..inference.tables import (
    build_clusters_table,
    build_strata_table,
    compute_intracluster_correlations,
)
from . import labels
from .columns import build_index_columns, build_number_column, build_table
from .document import Table
from .formatting import format_fixed

MAX_TABULATED_STRATA = 40
_MAX_LISTED_SETS = 8
_format_correlation = partial(format_fixed, decimals=3)


def describe_groupings(fit: Fit, comparison: Comparison | None) -> dict[str, Any]:
    """Return "strata" and "clusters", each None if the design has none."""
    strata, clusters = fit.design.strata, fit.design.clusters
    return {
        "strata": strata and _describe_strata(fit, strata, comparison),
        "clusters": clusters and _describe_clusters(fit.design, clusters),
    }


def _describe_strata(fit: Fit, strata: Grouping, comparison: Comparison | None) -> dict[str, Any]:
    """`used_count` is the number of strata that have weight in some row of the comparison."""
    used_count = len(strata)
    if fit.is_rank_based and comparison is not None:
        weights = build_strata_table(fit, comparison)["weight"].to_numpy()
        used_count = int((weights.reshape(-1, len(strata)) > 0).any(axis=0).sum())
    return {"count": len(strata), "used_count": used_count, "title": strata.title}


def _describe_clusters(design: Design, clusters: Grouping) -> dict[str, Any]:
    crossed_factors = labels.format_titles(design, design.find_varying_factors(clusters.codes))
    name = f"{len(clusters):,} clusters ({clusters.title})"
    if crossed_factors:
        name += f", which span the levels of {crossed_factors}"
    elif design.between:
        name += ", each within one group"
    return {
        "count": len(clusters),
        "title": clusters.title,
        "name": name,
        "span_groups": bool(crossed_factors),
    }


def list_grouping_facts(fit: Fit, comparison: Comparison | None) -> list[tuple[str, str]]:
    """Return the rows of the design table on the strata and the clusters."""
    design, facts = fit.design, []
    if design.strata is not None:
        facts.append(("Strata", _format_strata(fit, design.strata, comparison)))
    if design.clusters is not None:
        facts.append(("Clusters", _describe_clusters(design, design.clusters)["name"]))
        facts.append(("Cluster sizes", _format_cluster_sizes(design)))
        if correlation := _format_correlations(fit):
            facts.append(("Intracluster correlation", correlation))
    return facts


def _format_strata(fit: Fit, strata: Grouping, comparison: Comparison | None) -> str:
    if len(strata) > _MAX_LISTED_SETS:
        sizes = _format_size_range(strata.sizes.min(), strata.sizes.max())
        return f"{len(strata):,} of {strata.title}, with {sizes}"
    details = [f"{size:,} subjects" for size in strata.sizes]
    if fit.is_rank_based and comparison and len(comparison.treated_indices) == 1:
        weights = build_strata_table(fit, comparison)["weight"]
        details = [f"{text}, weight {w:.0%}" for text, w in zip(details, weights, strict=True)]
    names = map(format_level, strata.get_ids(np.arange(len(strata))))
    items = (f"{name} ({text})" for name, text in zip(names, details, strict=True))
    return f"{strata.title}: {'; '.join(items)}"


def _format_cluster_sizes(design: Design) -> str:
    table = build_clusters_table(design)
    if len(table) > _MAX_LISTED_SETS:
        return _format_size_range(table["min_size"].min(), table["max_size"].max())
    items = []
    for name, row in zip(
        labels.format_combinations(design, design.between), table.itertuples(), strict=True
    ):
        text = f"{row.n_clusters:,} clusters of {_format_size_range(row.min_size, row.max_size)}"
        items.append(f"{name}: {text}" if name else text)
    return "; ".join(items)


def _format_size_range(min_size: int, max_size: int) -> str:
    if min_size == max_size:
        return format_count(max_size, "subject")
    return f"{min_size:,} to {max_size:,} subjects"


def _format_correlations(fit: Fit) -> str:
    correlations = compute_intracluster_correlations(fit).dropna()
    if correlations.empty:
        return ""
    low, high = map(_format_correlation, (correlations.min(), correlations.max()))
    scores = "ranks" if fit.is_rank_based else "values"
    if fit.design.events:
        scores += " of subjects without an event"
    return f"{low if low == high else f'{low} to {high}, by visit'} (of the {scores})"


def build_grouping_tables(fit: Fit, comparison: Comparison | None) -> dict[str, Table | None]:
    """Return the tables "strata", "clusters" and "correlations", each None if it does not apply."""
    design = fit.design
    tables: dict[str, Table | None] = dict.fromkeys(["strata", "clusters", "correlations"])
    if design.strata is not None and comparison is not None:
        tables["strata"] = _build_stratum_table(fit, design.strata, comparison)
    if design.clusters is not None:
        tables["clusters"] = _build_cluster_table(design)
        correlations = compute_intracluster_correlations(fit)
        if correlations.notna().any():
            tables["correlations"] = build_table(
                "",
                labels.build_label_columns(design, correlations.index),
                [
                    build_number_column(
                        "Intracluster correlation", correlations, _format_correlation
                    )
                ],
            )
    return tables


def _build_stratum_table(fit: Fit, strata: Grouping, comparison: Comparison) -> Table:
    table, treated = build_strata_table(fit, comparison), comparison.treated_indices
    largest = np.argsort(-strata.sizes, kind="stable")[:MAX_TABULATED_STRATA]
    table = table[np.tile(np.isin(np.arange(len(strata)), largest), len(treated))]
    names = labels.format_level_names(comparison.arms)
    index, headings, arm = table.index, ["Comparison", *strata.titles], "the compared group"
    if len(treated) == 1:
        index, headings, arm = index.droplevel(0), headings[1:], names[treated[0]]
    columns = [
        build_number_column(f"Subjects, {arm}", table["n_treated"]),
        build_number_column(f"Subjects, {names[comparison.reference_index]}", table["n_reference"]),
    ]
    if fit.is_rank_based:
        columns.append(build_number_column("Weight, %", 100 * table["weight"], "{:.1f}".format))
    return build_table("", build_index_columns(index, headings), columns)


def _build_cluster_table(design: Design) -> Table:
    table = build_clusters_table(design)
    columns = [
        build_number_column("Clusters", table["n_clusters"]),
        build_number_column("Subjects", table["n_subjects"]),
        build_number_column("Median size", table["median_size"], "{:,g}".format),
        build_number_column("Smallest", table["min_size"]),
        build_number_column("Largest", table["max_size"]),
    ]
    label_columns = labels.build_label_columns(design, table.index) if design.between else []
    return build_table("", label_columns, columns)


def format_unit_counts(design: Design) -> list[str]:
    """Return "In 6 clusters" for each group and then for all subjects; nothing without clusters."""
    if design.clusters is None:
        return []
    counts = [*build_clusters_table(design)["n_clusters"], len(design.clusters)]
    return [f"In {format_count(count, 'cluster')}" for count in counts]


def holds_identifiers(design: Design, column: SubjectColumn) -> bool:
    """Return whether the values of `column` are the ids of clusters.

    With `cluster=["site", "ward"]` the wards are the clusters, and the sites may be listed.
    """
    clusters = design.clusters
    if clusters is None or column.name not in clusters.names:
        return False
    innermost = [name for name in clusters.names if name not in design.factor_names][-1]
    return column.name == innermost or column.distinct_count == len(clusters)
