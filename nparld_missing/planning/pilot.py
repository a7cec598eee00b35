"""Estimate a simulation's margins, correlation, missingness and effect from a fit of real data."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..design import Design, Factor, SubjectColumn
from ..diagnostics import (
    CombinedRemedy,
    DesignError,
    ManualStep,
    Message,
    Option,
    Remedy,
    SetOption,
    format_levels,
)
from ..inference.fit import Fit
from ..inference.tables import compute_intracluster_correlations
from ..inference.win_probabilities import build_cell_comparisons
from ..results.factorial import FactorialResult
from ..stats.arrays import Floats
from .generator import Pilot, TrialColumns
from .populations import (
    EmpiricalMargin,
    EmpiricalPopulation,
    compute_sample_scores,
    estimate_copula_root,
)
from .spec import SimulationSpec, build_generate_remedy

MAX_PILOT_COLUMNS = 100

_GENERATE_REMEDY = build_generate_remedy("the design")


def read_pilot(result: FactorialResult, spec: SimulationSpec, **comparison_options: Any) -> Pilot:
    """Return the model of a pilot. `reference`, `better` and `at` override those of its fit.

    A user-specified control becomes the first group, and a user-specified visit the last.
    """
    if not isinstance(result, FactorialResult):
        raise DesignError(
            code="invalid-option",
            message=t"{Option('pilot')} must be the result of rank_rm or mean_rm; got a "
            t"{type(result).__name__}.",
            fields={"option": "pilot"},
        )
    fit, design = result._fit, result._fit.design
    _check_design(fit, spec)
    group, time = _find_factors(design)
    comparison = fit.resolve_comparison(**comparison_options)
    if comparison and comparison.is_averaged:
        remedy = ManualStep(t"name one visit in {Option('at')}")
        raise _build_unsupported_error("averaged-visits", "an average over visits", remedy)
    group_order = list(range(len(design.cells)))
    if comparison and not comparison.is_reference_guessed:
        group_order = [comparison.reference_index, *comparison.treated_indices]

    scores = _arrange_scores(design)
    win_probabilities = _estimate_win_probabilities(fit, group_order, scores.shape[1])
    visit_count = scores.shape[1]
    if time and comparison and comparison.visit_index is not None:
        visit_count -= len(time) - 1 - comparison.visit_index
    scores = scores[:, :visit_count]
    covariates = {
        covariate.name: _order_covariate(covariate, scores)
        for covariate in design.covariates
        if covariate.baseline_of is None
    }
    table = np.column_stack([scores, *(values for values, _ in covariates.values())])
    if table.shape[1] > MAX_PILOT_COLUMNS:
        raise DesignError(
            code="limit-exceeded",
            message=f"The pilot has {table.shape[1]:,} visits and covariates; the limit is "
            f"{MAX_PILOT_COLUMNS}.",
            remedies=[ManualStep("keep only the visits that the new trial will have")],
            fields={"limit": "pilot-columns"},
        )
    # The other groups' scores include their effect, which the simulation adds as a shift.
    samples = [*scores[design.group == group_order[0]].T, *table[:, visit_count:].T]
    margins = list(map(EmpiricalMargin.from_sample, samples))
    if not len(margins[0].values):
        remedy = ManualStep(t"fit the pilot without {Option('baseline')}")
        description = "a first group without baseline values"
        raise _build_unsupported_error("missing-baseline", description, remedy)

    # Subjects without any value count towards the missingness.
    empty_rows = np.ones((len(design.excluded_groups), visit_count), dtype=bool)
    masks = np.vstack([np.isnan(scores), empty_rows])
    mask_group = np.concatenate([design.group, design.excluded_groups])
    columns = _name_columns(design, group, time)
    options = {
        "assume": fit.spec.assume,
        "baseline": columns.visit_levels[0] if design.baseline_covariates else None,
        "covariates": list(covariates) or None,
        "covariance": fit.spec.covariance,
    }
    return Pilot(
        population=EmpiricalPopulation(margins, estimate_copula_root(table, design.group)),
        columns=replace(
            columns,
            group_levels=tuple(columns.group_levels[index] for index in group_order),
            visit_levels=columns.visit_levels[:visit_count],
            covariates={name: dtype for name, (_, dtype) in covariates.items()},
        ),
        patterns=[masks[mask_group == index] for index in group_order],
        win_probabilities=win_probabilities[:, :visit_count],
        options=options,
        better=comparison_options.get("better") or fit.spec.better,
        margins={"rank" if fit.is_rank_based else "mean": getattr(comparison, "margin", None)},
    )


def _build_unsupported_error(
    feature: str, description: str, *remedies: Remedy, **fields: int
) -> DesignError:
    return DesignError(
        code="unsupported-pilot",
        message=f"A plan cannot be based on a pilot with {description}.",
        remedies=remedies,
        fields={"feature": feature, **fields},
    )


def _check_design(fit: Fit, spec: SimulationSpec) -> None:
    """Raise for any feature of the pilot that the simulated trials would lack."""
    design = fit.design
    codes = {diagnostic.code for diagnostic in design.diagnostics}
    clusters = design.clusters
    # By feature: whether the pilot has it, its description, and the remedy.
    features: dict[str, tuple[object, str, Message]] = {
        "crossover": (
            design.crossover,
            "a crossover design",
            t"plan with {Option('periods', 2)} and the pilot's {Option('rho')}",
        ),
        "nesting": (design.nesting, "nested factors", "fit the pilot with crossed factors"),
        "strata": (
            design.strata,
            "strata",
            t"fit the pilot with the strata among its {Option('covariates')}",
        ),
        "crossed-clusters": (
            clusters and design.find_varying_factors(clusters.codes),
            "clusters that span several groups",
            t"fit the pilot without {Option('cluster')}",
        ),
        "events": (
            design.events,
            "deaths or other events",
            t"plan from the pilot's figures, with its proportions in {Option('deaths')}",
        ),
        "replicates": (
            design.spec.replicates,
            "replicates",
            "reduce each subject's replicates to their median, and fit those",
        ),
        "pre-baseline-visits": (
            "pre-baseline-visits" in codes,
            "visits before its baseline",
            "drop the earlier visits",
        ),
    }
    for feature, (is_present, description, instruction) in features.items():
        if is_present:
            remedies = ManualStep(instruction), _GENERATE_REMEDY
            raise _build_unsupported_error(feature, description, *remedies)
    if clusters and spec.cluster_size is None:
        remedy: Remedy = ManualStep(t"give {Option('cluster_size')} and {Option('icc')}")
        if len(estimates := compute_intracluster_correlations(fit).dropna()):
            icc = min(max(round(float(estimates.iloc[-1]), 3), 0.0), 0.999)
            changes = SetOption("cluster_size", round(clusters.sizes.mean())), SetOption("icc", icc)
            remedy = CombinedRemedy(changes, description="take the pilot's own estimates")
        raise DesignError(
            code="missing-option",
            message=f"The pilot has {len(clusters):,} clusters, so the plan requires a cluster "
            "size and an intracluster correlation. A pilot estimates that correlation poorly, and "
            "a higher one is safer.",
            remedies=[remedy],
            fields={"option": "cluster_size", "count": len(clusters)},
        )


def _find_factors(design: Design) -> tuple[Factor | None, Factor | None]:
    """Return the factor of the groups, and that of the visits after any baseline."""
    between = list(map(design.get_factor, design.between))
    within = list(filter(None, [*map(design.get_factor, design.within), design.single_visit]))
    for role, names in {
        "outcomes": design.outcome_names,
        "between-subject factors": design.between,
        "within-subject factors": [factor.name for factor in within],
    }.items():
        if len(names) > 1:
            raise _build_unsupported_error(
                role.replace(" ", "-"),
                f"{len(names)} {role} ({format_levels(names)})",
                ManualStep("fit the pilot with one of them"),
                _GENERATE_REMEDY,
                count=len(names),
            )
    if within and len(within[0]) > 1:
        within[0].require_order("A plan from a pilot")
    return next(iter(between), None), next(iter(within), None)


def _arrange_scores(design: Design) -> Floats:
    """Return the outcome as (subjects, visits), with any baseline as the first visit."""
    scores = np.full((design.subject_count, design.cells.shape[1]), np.nan)
    scores[design.subject, design.occasion] = design.outcomes[0].values
    baselines = [column.values for column in design.baseline_covariates]
    return np.column_stack([*baselines, scores])


def _estimate_win_probabilities(fit: Fit, group_order: list[int], visit_count: int) -> Floats:
    """Return the adjusted estimates (groups, visits). At a baseline, randomisation gives ½."""
    design, (reference, *treated) = fit.design, group_order
    probabilities = np.full((len(group_order), visit_count), 0.5)
    if treated:
        spec = replace(design.spec, test="rank", hypothesis=None, effect=None, margin=None)
        rank_fit = Fit(replace(design, spec=spec), replace(fit.settings, progress=False))
        pairs = [(index, reference) for index in treated]
        comparisons = build_cell_comparisons(rank_fit, design.between[0], design.within, pairs)
        estimates = [comparison.win_probability.estimate for comparison in comparisons]
        probabilities[1:, -design.cells.shape[1] :] = np.reshape(estimates, (-1, len(treated))).T
    return probabilities


def _order_covariate(
    covariate: SubjectColumn, scores: Floats
) -> tuple[Floats, pd.CategoricalDtype | None]:
    """Return a covariate's values on an ordered scale, as a copula needs, and their type."""
    if covariate.scale == "number":
        return covariate.values, None
    is_observed = ~np.isnan(covariate.values)
    codes, category = np.unique(covariate.values[is_observed], return_inverse=True)
    order = np.arange(len(codes))
    if covariate.scale == "category":
        # Unordered categories are sorted by the mean normal score of their subjects' outcomes.
        z = np.column_stack([compute_sample_scores(column) for column in scores.T])[is_observed]
        counts = np.bincount(category, (~np.isnan(z)).sum(axis=1)).clip(1)
        order = np.argsort(np.bincount(category, np.nansum(z, axis=1)) / counts)
    values = covariate.values.copy()
    values[is_observed] = np.argsort(order)[category]
    labels = [covariate.labels[code] for code in codes[order]]
    return values, pd.CategoricalDtype(labels, ordered=covariate.scale == "ordered")


def _name_columns(design: Design, group: Factor | None, time: Factor | None) -> TrialColumns:
    """Return the pilot's names and levels, with unused names for the columns that it lacks."""
    score = design.outcome_names[0]
    id_names = [ids.name for ids in design.ids if ids.name not in design.factor_names]
    used_names = {score, *id_names}
    used_names |= {column.name for column in (group, time, *design.covariates) if column}

    def make_unique(name: str) -> str:
        return make_unique(f"{name}_") if name in used_names else name

    baseline_levels = tuple(column.name for column in design.baseline_covariates)
    if design.baseline:
        baseline_levels = design.baseline.levels
    return TrialColumns(
        group_levels=group.levels if group else (1,),
        visit_levels=baseline_levels + (time.levels if time else (1,)),
        subject=id_names[-1] if id_names else make_unique("subject"),
        group=group.name if group else make_unique("group"),
        time=time.name if time else make_unique("time"),
        score=score,
        cluster=make_unique(design.clusters.names[-1] if design.clusters else "cluster"),
    )
