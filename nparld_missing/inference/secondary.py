"""Secondary outcomes beside a primary one, with gatekeeping for their number.

See "Secondary outcomes" in docs/methods.md.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..design import Design, format_index
from ..diagnostics import DesignError, ManualStep, emit_warnings, format_levels, format_list
from ..options.types import Multiplicity
from ..stats.arrays import Floats
from ..stats.multiplicity import adjust_holm
from .comparison import Comparison
from .comparison_result import ComparisonResult, compare_groups
from .fit import Fit


def compare_secondary_outcomes(
    primary: ComparisonResult, fits: Sequence[Fit], multiplicity: Multiplicity
) -> list[ComparisonResult]:
    """Return the result of each of `fits`, with `p_adjusted` adjusted as `multiplicity` says."""
    results = [compare_groups(fit, _resolve_secondary_comparison(fit, primary)) for fit in fits]
    _require_distinct_outcomes([primary, *results])
    emit_warnings([item for result in results for item in result.diagnostics])
    if multiplicity == "none":
        return results
    p_values = [result.table["p_value"].to_numpy() for result in (primary, *results)]
    adjusted = adjust_by_gatekeeping(p_values[0], p_values[1:], multiplicity)
    return [
        replace(
            result,
            table=result.table.assign(p_adjusted=p_adjusted),
            is_adjusted_across_outcomes=True,
        )
        for result, p_adjusted in zip(results, adjusted, strict=True)
    ]


def adjust_by_gatekeeping(
    primary: Floats, secondary: Sequence[Floats], multiplicity: Multiplicity
) -> list[Floats]:
    """Return the adjusted p-values of `secondary`. Each array holds one outcome's raw p-values.

    A family is tested, by Holm's method, only if all comparisons before it were significant. So
    none of its adjusted p-values is below the largest of theirs.
    """
    families = [np.concatenate(secondary)] if multiplicity == "holm" else secondary
    adjusted = [adjust_holm(primary)]
    for family in families:
        # A comparison that could not be tested is not significant.
        gate = np.nan_to_num(adjusted[-1], nan=1.0).max()
        adjusted.append(np.maximum(adjust_holm(family), gate))
    ends = np.cumsum([len(p_values) for p_values in secondary])
    return np.split(np.concatenate(adjusted[1:]), ends[:-1])


def _resolve_secondary_comparison(fit: Fit, primary: ComparisonResult) -> Comparison:
    """Take the primary's control, and its visit unless `fit` names one, but not its direction."""
    if differences := _list_design_differences(fit, primary):
        raise DesignError(
            code="secondary-design-mismatch",
            message=f"The secondary outcome {format_levels(fit.design.outcome_names)} does not "
            f"have the primary outcome's design: {format_list(differences)}.",
            remedies=[
                ManualStep("fit both to the same subjects, with the same groups, control and alpha")
            ],
        )
    reference = {primary.comparison.factor: primary.comparison.reference}
    at = _find_shared_visit(fit.design, primary.comparison) if fit.spec.at is None else None
    comparison = fit.resolve_comparison(reference=reference, at=at)
    assert comparison is not None
    return comparison


def _find_shared_visit(design: Design, primary: Comparison) -> dict[str, Any] | None:
    """Return those of the primary's visits at which an outcome has values; None if it has none."""
    visits = primary.visits
    if visits is None or visits.name not in design.unadjusted.within:
        return None
    own_visits = design.single_visit
    if visits.name in design.within:
        own_visits = design.get_factor(visits.name)
    assert own_visits is not None
    levels = (visits.levels[index] for index in primary.visit_indices)
    shared = [level for level in levels if own_visits.find(level) is not None]
    return {visits.name: shared} if shared else None


def _list_design_differences(fit: Fit, primary: ComparisonResult) -> list[str]:
    design, arms, control = fit.design, primary.comparison.arms, primary.comparison.reference
    # A factor that others are nested in is only among the arm factors.
    has_arms = arms.name in (*design.factor_names, *design.arm_factors)
    if not has_arms or set(design.get_factor(arms.name).labels) != set(arms.labels):
        return [f"it does not compare {format_list(arms.labels, 8)}"]
    differences = []
    if design.between != primary.fit.design.between:
        differences.append("it has other between-subject factors")
    elif not _has_same_subjects(design, primary.fit.design):
        differences.append("it has other subjects, or has them in other groups")
    references = fit.comparison.specified_references if fit.comparison else {}
    if (own_control := references.get(arms.name, control)) != control:
        differences.append(f"its control is {own_control}, not {control}")
    alpha, primary_alpha = fit.settings.alpha, primary.fit.settings.alpha
    if alpha != primary_alpha:
        differences.append(f"its alpha is {alpha:g}, not {primary_alpha:g}")
    return differences


def _has_same_subjects(design: Design, primary: Design) -> bool:
    """A subject may lack one outcome altogether, but one with both must be in the same group."""
    groups, primary_groups = _get_subject_groups(design), _get_subject_groups(primary)
    shared = groups.index.intersection(primary_groups.index)
    return len(shared) > 0 and groups.loc[shared].equals(primary_groups.loc[shared])


def _get_subject_groups(design: Design) -> pd.Series:
    labels = format_index(design.build_index(design.between)) if design.between else [""]
    return pd.Series(np.array(labels)[design.group], design.subject_index)


def _require_distinct_outcomes(results: Sequence[ComparisonResult]) -> None:
    keys = set()
    for result in results:
        for outcome in result.fit.design.outcomes:
            key = outcome.title, result.comparison.visit_phrase
            if key in keys:
                raise DesignError(
                    code="duplicate-outcome",
                    message=f"{outcome.title!r} occurs twice among the primary and secondary "
                    "outcomes.",
                    remedies=[ManualStep("name each outcome once, or give each its own label")],
                    fields={"column": outcome.name},
                )
            keys.add(key)
