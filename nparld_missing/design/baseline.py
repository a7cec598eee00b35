"""Remove the baseline visit from the cells, and make its values covariates."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..diagnostics import (
    DesignError,
    Diagnostic,
    ManualStep,
    Option,
    Remedy,
    SetOption,
    combine_changes,
)
from ..preprocessing.columns import Codes
from ..stats.arrays import Floats
from .factors import Factor
from .model import Design, arrange_cells, format_index
from .rows import Rows
from .subject_columns import SubjectColumn


def locate_baseline(rows: Rows, design: Design) -> tuple[Factor, int]:
    """Return the factor and the index of the visit that the option `baseline` names."""
    # The baseline is no visit where the outcome is the change from it.
    remedy: Remedy
    if column := rows.baseline_candidate:
        changes = [SetOption("baseline", None), SetOption("baseline_column", column)]
        remedy = combine_changes(changes, "adjust for that column", f"{column!r} is the baseline")
    else:
        condition = "the baseline is a column of its own"
        remedy = ManualStep(t"name it in {Option('baseline_column')}", condition=condition)
    visits, (index,) = design.find_levels("baseline", design.spec.baseline, [remedy])
    return visits, index


def remove_baseline(design: Design, visits: Factor, baseline: int, **changes: Any) -> Design:
    """Return the design without the visit at index `baseline`, and with `changes` to its fields.

    Every subject is kept, even one with no other value.
    """
    if design.nesting and visits.name == design.nesting.innermost:
        raise DesignError(
            code="unsupported-design",
            message=f"The baseline cannot be a level of a nested factor, such as {visits.name!r}.",
            remedies=[SetOption("baseline", None, description="analyse it as one of the visits")],
            fields={"option": "baseline", "factor": visits.name},
        )
    is_baseline = np.arange(len(visits)) == baseline
    other_visits, axis = visits.select(~is_baseline), design.factor_names.index(visits.name)
    factors = (*design.factors[:axis], other_visits, *design.factors[axis + 1 :])
    is_kept_cell = np.unravel_index(np.arange(design.cells.size), design.shape)[axis] != baseline
    kept, is_kept_occasion = (
        np.flatnonzero(is_kept_cell[design.cell]),
        is_kept_cell[design.cells[0]],
    )
    result = replace(
        design,
        outcomes=tuple(outcome.take(kept) for outcome in design.outcomes),
        factors=factors,
        row=design.row[kept],
        subject=design.subject[kept],
        cell=(is_kept_cell.cumsum() - 1)[design.cell[kept]],
        cells=arrange_cells(factors, design.within),
        events=design.events and design.events.select_occasions(is_kept_occasion),
        intercurrent=tuple(
            event.select(np.s_[:, is_kept_occasion]) for event in design.intercurrent
        ),
        baseline=visits.select(is_baseline),
        with_baseline=design,
        **changes,
    )
    return _remove_single_visit(result, other_visits) if len(other_visits) == 1 else result


def adjust_for_baseline(rows: Rows, design: Design) -> Design:
    """Return the design with its baseline visit converted to covariates."""
    visits, baseline = locate_baseline(rows, design)
    covariates = (*_build_baseline_covariates(design, visits, baseline), *design.covariates)
    return remove_baseline(design, visits, baseline, covariates=covariates)


def _remove_single_visit(design: Design, visits: Factor) -> Design:
    """Remove a factor of one level, which has no terms. The cells keep their numbers."""
    factors = tuple(factor for factor in design.factors if factor is not visits)
    terms = tuple(term for term in design.terms if visits.name not in term)
    within = tuple(name for name in design.within if name != visits.name)
    cause = f"Apart from the baseline, {visits.name!r} has only the level {visits.labels[0]}"
    if not terms:
        raise DesignError(
            code="no-testable-term",
            message=f"{cause}, which leaves no term to test.",
            remedies=[
                ManualStep("add a between-subject factor as a term of its own"),
                SetOption("baseline", None, description="test the change"),
            ],
            fields={"factor": visits.name},
        )
    note = Diagnostic(
        code="one-post-baseline-visit",
        message=f"{cause}, so its terms were omitted.",
        fields={"factor": visits.name},
    )
    return replace(
        design,
        factors=factors,
        terms=terms,
        within=within,
        cells=arrange_cells(factors, within),
        single_visit=visits,
        diagnostics=(*design.diagnostics, note),
    )


def _build_baseline_covariates(
    design: Design, visits: Factor, baseline: int
) -> list[SubjectColumn]:
    """Return a covariate for each outcome and combination of the other within-subject factors."""
    occasions = np.flatnonzero(design.get_level_codes(design.cells[0])[visits.name] == baseline)
    suffixes = [""]
    if others := [name for name in design.within if name != visits.name]:
        suffixes = [f", {label}" for label in format_index(design.build_index(others))]
    covariates = []
    for index, outcome in enumerate(design.outcomes):
        for occasion, suffix in zip(occasions, suffixes, strict=True):
            is_selected = (design.occasion == occasion) & ~np.isnan(outcome.values)
            means, ranks = _average_replicates(
                outcome.values[is_selected], design.subject[is_selected], design.subject_count
            )
            name = f"{outcome.name} at {visits.name} {visits.labels[baseline]}{suffix}"
            title = f"{outcome.title} at {visits.level_titles[baseline]}{suffix}"
            covariate = SubjectColumn(
                name, title, "number", means, outcome.categories, baseline_of=index, ranks=ranks
            )
            covariates.append(covariate)
    return covariates


def _average_replicates(
    values: Floats, subject: Codes, subject_count: int
) -> tuple[Floats, Floats | None]:
    """Return each subject's mean or NaN and, if there are replicates, its mean mid-rank."""
    counts = np.bincount(subject, minlength=subject_count)
    divisor = np.where(counts, counts, np.nan)
    means = np.bincount(subject, values, subject_count) / divisor
    if counts.max() <= 1:
        return means, None
    # The rank of a mean would depend on the scale of the values, which a rank test must not.
    _, inverse, ties = np.unique(values, return_inverse=True, return_counts=True)
    mid_ranks = (ties.cumsum() - ties / 2)[inverse]
    return means, np.bincount(subject, mid_ranks, subject_count) / divisor
