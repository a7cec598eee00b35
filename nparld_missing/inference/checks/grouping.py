"""Diagnostics of strata and clusters. See "Strata" and "Clusters" in docs/methods.md."""

from collections.abc import Iterator

import numpy as np

from ...design import Design, Grouping
from ...diagnostics import Diagnostic, SetOption, format_count, format_levels, format_list
from ...stats import sampling_units
from ...stats.arrays import Ints
from ..fit import Fit
from ..grouping import get_cluster_arrays
from .tests import check_low_df

# With this many clusters in each group, the tests held their level in the simulations.
_MIN_RELIABLE_CLUSTER_COUNT = 6


def check_strata_without_values(fit: Fit) -> Iterator[Diagnostic]:
    """Note the strata that have subjects of every group, but too few values in some cell."""
    if (strata := fit.design.strata) is None or not fit.is_rank_based:
        return
    distributions = fit.effects.stratified_distributions
    has_all_groups = np.all([cell.subject_counts > 0 for cell in distributions], axis=0)
    is_estimable = np.all([cell.is_estimable for cell in distributions], axis=0)
    if len(indices := np.flatnonzero(has_all_groups & ~is_estimable)):
        yield Diagnostic(
            code="stratum-without-values",
            message=f"A group lacks values at some visit in {len(indices):,} of the strata "
            f"({format_list(strata.get_ids(indices))}), with "
            f"{format_count(int(strata.sizes[indices].sum()), 'subject')} in all. At that visit, "
            "such a stratum has no weight in the win probability.",
            fields={"count": len(indices)},
        )


def check_clusters(fit: Fit) -> Iterator[Diagnostic]:
    """Check the clusters' labels, and their numbers by group and by cell."""
    if (clusters := fit.design.clusters) is not None:
        sizes = clusters.count_by_group(fit.design.group, len(fit.design.cells))
        yield from _check_shared_labels(fit, clusters, sizes)
        yield from _check_cluster_balance(fit.design, sizes)
        yield from _check_cluster_dropout(fit, sizes)


def _check_shared_labels(fit: Fit, clusters: Grouping, sizes: Ints) -> Iterator[Diagnostic]:
    """Report labels that occur in several groups. `sizes` is (clusters, groups).

    Labels that restart in each group look like clusters that span the groups. The analysis assumes
    the latter, because merging two clusters loses power but keeps the level.
    """
    if not (factors := fit.design.find_varying_factors(clusters.codes)):
        return
    count = int((np.count_nonzero(sizes, axis=1) > 1).sum())
    message = (
        f"Subjects with the same {clusters.quoted_names} were treated as one cluster even where "
        f"they differ in {format_levels(factors)}, as in {count:,} of the {len(clusters):,}."
    )
    fields = {"factors": tuple(factors), "count": count}
    if sizes.max() == 1:
        # Separating the labels would leave clusters of one subject.
        yield Diagnostic(code="clusters-span-groups", message=message, fields=fields)
        return
    remedy = SetOption(
        "cluster",
        [*factors, *clusters.names],
        condition="the labels restart in each group",
        description="treat them as different clusters",
    )
    if sampling_units.has_group_specific_labels(*get_cluster_arrays(fit.design, fit.effects)):
        yield Diagnostic(
            code="reused-cluster-labels",
            message=f"{message} Their values are correlated only within a group, as if the labels "
            "restarted in each.",
            remedies=[remedy],
            fields=fields,
            severity="warning",
        )
    else:
        yield Diagnostic(
            code="clusters-span-groups", message=message, remedies=[remedy], fields=fields
        )


def _check_cluster_balance(design: Design, sizes: Ints) -> Iterator[Diagnostic]:
    """See "Strata and clusters" in docs/validation.md for the rejection rates."""
    counts = np.count_nonzero(sizes, axis=0)
    smallest = int(counts.argmin())
    min_count, max_count = int(counts[smallest]), int(counts.max())
    # Rounding lets clusters of slightly different sizes count as their number.
    effective_count = round(sampling_units.compute_effective_count(sizes[:, smallest]))
    if effective_count < _MIN_RELIABLE_CLUSTER_COUNT and max_count >= 2 * min_count:
        yield Diagnostic(
            code="unbalanced-cluster-counts",
            message=f"There are {min_count:,} clusters in {design.describe_group(smallest)}, and "
            f"{max_count:,} in another group. With such unequal numbers, p-values can be too "
            "small and intervals too short.",
            fields={"min_count": min_count, "max_count": max_count},
            severity="warning",
        )


def _check_cluster_dropout(fit: Fit, sizes: Ints) -> Iterator[Diagnostic]:
    """Warn of a cell with few clusters left, because the degrees of freedom count all of them."""
    cells, totals = fit.design.cells, np.count_nonzero(sizes, axis=0)
    counts = fit.effects.unit_counts[cells]
    is_depleted = (counts < totals[:, None]) & (counts < _MIN_RELIABLE_CLUSTER_COUNT)
    if is_depleted.any():
        index = np.unravel_index(np.where(is_depleted, counts, np.inf).argmin(), counts.shape)
        count, total = int(counts[index]), int(totals[index[0]])
        yield Diagnostic(
            code="cluster-dropout",
            message=f"At {fit.design.describe_cell(cells[index])}, only {count} of the {total:,} "
            "clusters have a value. P-values can be too small and intervals too short.",
            fields={"count": count, "total": total},
            severity="warning",
        )


def check_cluster_df(fit: Fit) -> Iterator[Diagnostic]:
    """Warn of terms for which the clusters leave few degrees of freedom."""
    if fit.design.clusters is not None:
        tests = fit.primary_tests.items()
        yield from check_low_df({term: test.df_denom / test.df for term, test in tests})
