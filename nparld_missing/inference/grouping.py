"""Raise for strata and clusters that leave a comparison without a variance.

See "Strata" and "Clusters" in docs/methods.md.
"""

from collections.abc import Iterable

import numpy as np

from ..design import Design, Grouping
from ..diagnostics import (
    DesignError,
    Identifiers,
    ManualStep,
    Remedy,
    SetOption,
    combine_changes,
    format_list,
)
from ..stats.arrays import Floats, Ints
from ..stats.checks import compute_sparse_strata_proportion, count_units_by_stratum
from ..stats.distributions import MIN_VALUES_TO_TILT_STRATUM, compute_stratum_weights
from ..stats.effects import Effects

_MAX_SPARSE_WEIGHT = 0.1


def require_estimable_groupings(design: Design, effects: Effects) -> None:
    """Raise if the clusters or the strata leave a comparison of groups without a variance."""
    if design.clusters is not None:
        _require_replicated_clusters(design, design.clusters, effects)
    # For means, strata are only covariates.
    if design.strata is not None and effects.estimand.is_rank_based:
        cell_pairs = [
            pair
            for first, second in design.list_compared_groups()
            for pair in zip(design.cells[first], design.cells[second], strict=True)
        ]
        require_dense_strata(design, effects, cell_pairs)
        if design.clusters is not None:
            _require_clusters_in_strata(design.strata, effects, cell_pairs)


def _require_replicated_clusters(design: Design, clusters: Grouping, effects: Effects) -> None:
    if (is_single := effects.unit_counts < 2).any():
        cell = design.describe_cell(int(is_single.argmax()))
        raise DesignError(
            code="too-few-clusters",
            message=f"All values at {cell} are from one cluster of {clusters.quoted_names}. Each "
            "cell requires two clusters.",
            remedies=[ManualStep("merge or drop that level")],
            fields={"cell": cell},
        )
    # Subjects that a sensitivity analysis appends may have cluster codes beyond the design's.
    saturated = effects.units.saturated[effects.units.saturated < len(clusters)]
    if (strata := design.strata) is not None:
        # A stratum that lacks a group is fitted exactly too, but it has no weight.
        has_all_groups = strata.count_by_group(design.group, len(design.cells)).all(axis=1)
        saturated = np.intersect1d(saturated, clusters.codes[has_all_groups[strata.codes]])
    if len(saturated):
        remedies: list[Remedy] = [ManualStep("omit the covariate that identifies those clusters")]
        if options := [name for name in ("covariates", "strata") if getattr(design.spec, name)]:
            removals = [SetOption(name, None) for name in options]
            remedies.append(combine_changes(removals, f"omit the {format_list(options)}"))
        identifiers = Identifiers(clusters.get_ids(saturated), "cluster")
        raise DesignError(
            code="cluster-confounded-with-covariates",
            message=t"The adjustment fits {identifiers} of {clusters.quoted_names} exactly, so "
            t"the variance between clusters cannot be estimated.",
            remedies=remedies,
        )


def require_dense_strata(
    design: Design, effects: Effects, cell_pairs: Iterable[tuple[int, int] | Ints]
) -> None:
    """Raise if, for a pair of cells, strata without a variance have too much of the weight."""
    if (strata := design.strata) is None:
        return
    for first, second in cell_pairs:
        proportion = compute_sparse_strata_proportion(effects, first, second)
        if proportion <= _MAX_SPARSE_WEIGHT:
            continue
        cells = f"{design.describe_cell(first)} with {design.describe_cell(second)}"
        remedies = [
            design.edits.convert_strata_to_covariates(strata.names),
            ManualStep("merge small strata"),
        ]
        if not compute_pair_weights(effects, first, second).any():
            raise DesignError(
                code="strata-without-overlap",
                message=f"No stratum of {strata.quoted_names} has values in both cells of the "
                f"comparison of {cells}.",
                remedies=remedies,
            )
        min_count = 2 if effects.imputation_model is None else MIN_VALUES_TO_TILT_STRATUM
        raise DesignError(
            code="sparse-strata",
            message=f"Strata of {strata.quoted_names} with fewer than {min_count} values in a cell "
            f"have {proportion:.0%} of the weight in the comparison of {cells}. The limit is "
            f"{_MAX_SPARSE_WEIGHT:.0%}.",
            remedies=remedies,
        )


def _require_clusters_in_strata(
    strata: Grouping, effects: Effects, cell_pairs: Iterable[tuple[int, int]]
) -> None:
    cluster_counts = count_units_by_stratum(effects)
    for first, second in cell_pairs:
        weights = compute_pair_weights(effects, first, second)
        sparse = np.flatnonzero((cluster_counts[[first, second]].min(axis=0) < 2) & (weights > 0))
        if weights[sparse].sum() > _MAX_SPARSE_WEIGHT * weights.sum():
            raise DesignError(
                code="too-few-clusters-in-strata",
                message=f"In some strata of {strata.quoted_names} "
                f"({format_list(strata.get_ids(sparse))}), a group has values from only one "
                f"cluster. They have {weights[sparse].sum() / weights.sum():.0%} of the weight, "
                f"and the limit is {_MAX_SPARSE_WEIGHT:.0%}.",
                remedies=[
                    SetOption("strata", None, description="allow for the clusters alone"),
                    ManualStep("merge small strata"),
                ],
            )


def compute_pair_weights(effects: Effects, first: int, second: int) -> Floats:
    """Return the strata's weights, not normalised, in the comparison of two cells."""
    distributions = effects.stratified_distributions
    return compute_stratum_weights(distributions[first], distributions[second])


def get_cluster_arrays(design: Design, effects: Effects) -> tuple[Floats, np.ndarray, Ints, Ints]:
    """Return the first outcome's residuals and observed mask, the clusters and the groups."""
    assert design.clusters is not None
    observed = effects.data.outcomes[0].observed
    return effects.residuals[0], observed, design.clusters.codes, design.group
