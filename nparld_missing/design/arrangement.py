"""Arrange the rows that have a value by subject and cell, and give each subject its columns."""

from collections.abc import Sequence
from dataclasses import replace
from math import prod

import numpy as np

from ..diagnostics import (
    DesignError,
    Diagnostic,
    DropRows,
    Identifiers,
    ManualStep,
    Remedy,
    combine_changes,
    format_count,
    format_levels,
    quote_level,
)
from ..preprocessing.columns import Codes, remap_codes
from ..stats.arrays import Bools
from ..stats.observations import NO_EVENT
from .codes import (
    Ids,
    combine_codes,
    combine_known_codes,
    find_varying_units,
    get_id_values,
    reduce_to_units,
)
from .factors import MAX_CELLS, Factor
from .model import Design, Grouping, arrange_cells
from .outcomes import Outcome
from .rows import Rows, number_subjects
from .subject_columns import ROLES, SubjectColumn
from .visit_labels import is_time_column

# The limit on the full crossing of nested factors, most of whose combinations do not exist.
_MAX_NESTED_COMBINATIONS = 10**6
# Dropping a larger proportion of the rows for a blank label would discard whole visits.
_MAX_DROPPED_PROPORTION = 0.1


def find_observed_rows(rows: Rows, outcomes: Sequence[Outcome]) -> Bools:
    """Return which rows have a value or an event. So a missing value equals an omitted row."""
    is_observed = np.zeros(len(outcomes[0].values), dtype=bool)
    for outcome in outcomes:
        has_value = ~np.isnan(outcome.values)
        if not has_value.any():
            raise DesignError(
                code="empty-column",
                message=f"The outcome {outcome.name!r} has no values.",
                remedies=[ManualStep("check that column")],
                fields={"column": outcome.name},
            )
        is_observed |= has_value
        if outcome.event is not None:
            is_observed |= outcome.event != NO_EVENT
    if rows.has_event is not None:
        is_observed |= _find_events_in_empty_groups(rows, rows.has_event, is_observed)
    return is_observed


def _find_events_in_empty_groups(rows: Rows, has_event: Bools, is_observed: Bools) -> Bools:
    """Return the rows with an event in a group without values, which must not vanish unnoticed."""
    is_labelled = np.minimum.reduce([rows.subject, *rows.codes.values()]) >= 0
    subject = np.where(is_labelled, rows.subject, -1)
    has_event, in_empty_group = is_labelled & has_event, np.zeros_like(is_labelled)
    for codes in rows.codes.values():
        in_empty_level = ~np.isin(codes, codes[is_labelled & is_observed])
        if not (in_empty_level & has_event).any():
            continue
        if len(find_varying_units(subject, codes)):
            # A visit without any value is dropped, whatever the events.
            has_event &= ~in_empty_level
        else:
            in_empty_group |= in_empty_level
    return has_event & in_empty_group


def arrange_observations(rows: Rows, outcomes: Sequence[Outcome], is_observed: Bools) -> Design:
    """Return a design with all visits and all subjects, but no subject-level columns yet.

    A subject without a value may have the group -1, until `attach_subject_columns` excludes it.
    Unless a subject has several rows in a cell, the arrangement depends only on `is_observed`.
    """
    row = np.flatnonzero(is_observed)
    for name, codes in [*((ids.name, ids.codes) for ids in rows.ids), *rows.codes.items()]:
        if codes.min() < 0 and len(unlabelled := row[codes[row] < 0]):
            raise _build_missing_label_error(rows, name, unlabelled, len(row))

    factors, diagnostics = [], []
    cell = np.zeros(len(row), dtype=np.intp)
    for factor in rows.factors:
        factor, codes, notes = _drop_unused_levels(rows, factor, row)
        factors.append(factor)
        diagnostics += notes
        cell = cell * len(factor) + codes
    _check_cell_count(rows, factors, row, cell, len(outcomes))

    ids, subject_of_row, warnings = _identify_subjects(rows, row)
    order, is_repeat = _sort_observations(subject_of_row[row], cell, row, outcomes)
    row, cell = row[order], cell[order]
    subject = subject_of_row[row]
    row_of_subject = np.empty(subject_of_row.max() + 1, dtype=np.intp)
    row_of_subject[subject_of_row[subject_of_row >= 0]] = np.flatnonzero(subject_of_row >= 0)
    ids = tuple(column.take(row_of_subject) for column in ids)

    within, notes = rows.formula.factors, []
    if rows.periods is None:
        repeated_count = np.count_nonzero(np.bincount(subject[~is_repeat]) > 1)
        within, notes = _infer_within_factors(rows, row, subject, ids, int(repeated_count))
    cells = arrange_cells(factors, within)
    group = np.full(len(row_of_subject), -1)
    group[subject] = (np.argsort(cells, axis=None) // cells.shape[1])[cell]
    if group.min() < 0:
        between = [factor for factor in factors if factor.name not in within]
        group = np.where(group < 0, _read_groups(rows, between, subject_of_row), group)
    return Design(
        formula=rows.formula,
        spec=rows.spec,
        outcomes=tuple(outcome.take(row) for outcome in outcomes),
        factors=tuple(factors),
        terms=rows.formula.terms,
        within=within,
        row=row,
        subject=subject,
        cell=cell,
        subject_of_row=subject_of_row,
        group=group,
        cells=cells,
        ids=ids,
        excluded_groups=np.empty(0, dtype=np.intp),
        diagnostics=(*diagnostics, *warnings, *notes),
    )


def arrange_all_rows(rows: Rows, outcomes: Sequence[Outcome]) -> Design | None:
    """Return the arrangement of every row, if `restrict_arrangement` can start from it."""
    if rows.periods:
        return None
    try:
        design = arrange_observations(rows, outcomes, np.ones(len(rows.subject), dtype=bool))
    except DesignError:
        return None
    # The roles of several within-subject factors depend on which rows have values.
    is_plain = len(design.within) <= 1 and not (design.diagnostics or design.has_replicates)
    return design if is_plain else None


def restrict_arrangement(
    complete: Design, outcomes: Sequence[Outcome], is_observed: Bools
) -> Design | None:
    """Derive the result of `arrange_observations` from that of `arrange_all_rows`.

    Return None if the missing values could remove a level, or change the role of a factor.
    """
    kept = np.flatnonzero(is_observed[complete.row])
    row, subject, cell = complete.row[kept], complete.subject[kept], complete.cell[kept]
    has_all_cells = np.bincount(cell, minlength=complete.cells.size).all()
    if not has_all_cells or (complete.within and (subject[1:] != subject[:-1]).all()):
        return None
    observed = tuple(outcome.take(row) for outcome in outcomes)
    return replace(complete, outcomes=observed, row=row, subject=subject, cell=cell)


def _build_missing_label_error(
    rows: Rows, name: str, unlabelled: Codes, observed_count: int
) -> DesignError:
    message = t"{name!r} is missing in {rows.describe_rows(unlabelled)}, which the analysis needs."
    fields = {"column": name, "rows": rows.get_row_labels(unlabelled)}
    remedies: list[Remedy] = [ManualStep("fill it in on every row")]
    if name in rows.filled_factors:
        # A filter on this column would also drop the rows that were filled in.
        subjects = combine_codes([ids.codes[unlabelled] + 1 for ids in rows.ids])
        first_rows = unlabelled[np.unique(subjects, return_index=True)[1]]
        fields["subjects"] = ids = get_id_values(rows.ids, first_rows)
        message += t" No row of {Identifiers(ids)} has it."
        if len(rows.ids) == 1:
            drop = DropRows(
                rows.ids[0].name,
                tuple(ids),
                condition="they were never assigned to a group",
                description="drop those subjects",
            )
            remedies.append(drop)
    elif (
        name == rows.spec.period
        or is_time_column(name)
        or len(unlabelled) < _MAX_DROPPED_PROPORTION * observed_count
    ):
        remedies.append(DropRows(name, (None,), description="drop those rows"))
    return DesignError(
        code="missing-design-value", message=message, remedies=remedies, fields=fields
    )


def _drop_unused_levels(
    rows: Rows, factor: Factor, row: Codes
) -> tuple[Factor, Codes, list[Diagnostic]]:
    """Return the factor with the levels that the observed rows use, and those rows' codes."""
    name, notes = factor.name, []
    codes = rows.codes[name][row]
    is_used = np.bincount(codes, minlength=len(factor)) > 0
    if not is_used.all():
        unused = list(factor.select(~is_used).levels)
        note = Diagnostic(
            code="unused-levels",
            message=f"Levels of {name!r} without a value were dropped: {format_levels(unused)}.",
            fields={"factor": name, "levels": unused},
        )
        notes.append(note)
        ends_early = bool(rows.codes[name].max() > codes.max())
        restricted = replace(factor.restrict(is_used), ends_early=ends_early)
        factor, codes = restricted, restricted.encode(codes, factor.levels)
    if len(factor) < 2:
        remedies: list[Remedy] = [ManualStep("add the data of its other levels")]
        if changes := rows.edits.remove_factors(name):
            remedies.insert(0, combine_changes(changes, "remove it from the formula"))
        raise DesignError(
            code="too-few-levels",
            message=f"The factor {name!r} has values at only one level, "
            f"{quote_level(factor.levels[0])}.",
            remedies=remedies,
            fields={"factor": name, "level": factor.levels[0]},
        )
    factor.require_valid_levels()
    return factor, codes, notes


def _check_cell_count(
    rows: Rows, factors: Sequence[Factor], row: Codes, cell: Codes, outcome_count: int
) -> None:
    cell_count = prod(map(len, factors))
    if cell_count * outcome_count <= MAX_CELLS:
        return
    remedies: list[Remedy]
    if cell_count <= MAX_CELLS:
        message = f"The joint test has {outcome_count:,} outcomes of {cell_count:,} cells each"
        remedies = [
            ManualStep("test them one by one"),
            ManualStep("call screen()", python_only=True),
        ]
    else:
        may_be_nested = any(rows.formula.find_parents().values())
        may_be_nested &= cell_count <= _MAX_NESTED_COMBINATIONS
        if may_be_nested and len(np.unique(cell)) * outcome_count <= MAX_CELLS:
            return
        sizes = " × ".join(f"{len(factor):,} {factor.name}" for factor in factors)
        message = f"The design has {cell_count:,} cells ({sizes})"
        widest = max(factors, key=len).name
        is_within = len(find_varying_units(rows.subject[row], rows.codes[widest][row])) > 0
        remedies = [
            ManualStep("drop a factor or merge levels"),
            rows.edits.convert_continuous_factor(widest, is_within=is_within),
        ]
    raise DesignError(
        code="limit-exceeded",
        message=f"{message}; the limit is {MAX_CELLS:,} cells.",
        remedies=remedies,
        fields={"limit": "cells"},
    )


def _identify_subjects(rows: Rows, row: Codes) -> tuple[tuple[Ids, ...], Codes, list[Diagnostic]]:
    """Return the id columns and each table row's subject.

    An id that occurs at two levels of a declared between-subject factor is two subjects.
    """
    ids, subject_of_row, warnings = rows.ids, rows.subject, []
    for name in () if rows.periods else rows.spec.between or ():
        varying = find_varying_units(subject_of_row[row], rows.codes[name][row])
        if not len(varying):
            continue
        example_rows = reduce_to_units(subject_of_row[row], row)[0][varying]
        reused_ids = get_id_values(ids, example_rows)
        warning = Diagnostic(
            code="ids-reused-across-groups",
            message=t"{name!r} is declared between subjects, but several of its levels occur for "
            t"{Identifiers(reused_ids, 'subject id')}. Each such id counts as several subjects.",
            remedies=[
                combine_changes(rows.edits.nest_ids(name), "say so", "they are different subjects"),
                ManualStep("correct those rows", condition="they are one subject"),
            ],
            fields={"factor": name, "subjects": reused_ids},
            severity="warning",
        )
        warnings.append(warning)
        ids = (Ids(name, rows.get_factor(name).to_index(), rows.codes[name]), *ids)
        subject_of_row = number_subjects(ids, rows.formula)
    return ids, subject_of_row, warnings


def _sort_observations(
    subject: Codes, cell: Codes, row: Codes, outcomes: Sequence[Outcome]
) -> tuple[Codes | slice, Bools]:
    """Return the order by subject and cell, and which sorted rows repeat both of the previous."""
    key = subject * (cell.max() + 1) + cell
    is_repeat = np.zeros(len(key), dtype=bool)
    if (key[1:] > key[:-1]).all():
        return slice(None), is_repeat
    order = np.argsort(key, kind="stable")
    is_repeat[1:] = key[order[1:]] == key[order[:-1]]
    if is_repeat.any():
        # Replicates are sorted by value, so that no result depends on the order of the rows.
        order = np.lexsort([*(outcome.values[row] for outcome in outcomes), key])
    return order, is_repeat


def _infer_within_factors(
    rows: Rows, row: Codes, subject: Codes, ids: Sequence[Ids], repeated_count: int
) -> tuple[tuple[str, ...], list[Diagnostic]]:
    """Return the within-subject factors, and notes on those that were not declared.

    A factor is within subjects if it varies in most of the `repeated_count` subjects that have
    several cells.
    """
    names, edits = rows.formula.factors, rows.edits
    declared, inferred = edits.get_names("within"), []
    for name in names:
        if name in declared or name in edits.get_names("between"):
            continue
        varying = find_varying_units(subject, rows.codes[name][row])
        if 2 * len(varying) > repeated_count:
            inferred.append(name)
        elif len(varying):
            raise _build_role_error(rows, name, get_id_values(ids, varying), repeated_count)
    notes = []
    if declared and inferred:
        change = edits.add_names("between", *inferred)
        note = Diagnostic(
            code="inferred-within-factor",
            message=f"{format_levels(inferred)} varies within subjects, so it was analysed as a "
            "within-subject factor too.",
            remedies=[combine_changes([change], "compare it between subjects", "it is not one")],
            fields={"factors": inferred},
        )
        notes.append(note)
    return tuple(name for name in names if name in (*declared, *inferred)), notes


def _build_role_error(rows: Rows, name: str, ids: list[object], repeated_count: int) -> DesignError:
    as_within = [rows.edits.add_names("within", name)]
    return DesignError(
        code="ambiguous-factor-role",
        message=t"{name!r} varies within {len(ids):,} of the "
        t"{format_count(repeated_count, 'subject')} with several rows ({Identifiers(ids)}), so it "
        t"is neither clearly between nor within subjects.",
        remedies=[
            ManualStep("correct those rows"),
            combine_changes(as_within, "compare it within subjects", "it is a repeated measure"),
            combine_changes(
                rows.edits.nest_ids(name),
                f"let the ids restart at each level of {name!r}",
                "one id stands for different subjects",
            ),
        ],
        fields={"factor": name, "subjects": ids},
    )


def _read_groups(rows: Rows, between: Sequence[Factor], subject_of_row: Codes) -> Codes:
    """Return each subject's group from all of its rows; -1 for none, several or a dropped one."""
    group = np.zeros(subject_of_row.max() + 1, dtype=np.intp)
    is_unknown = np.zeros(len(group), dtype=bool)
    for factor in between:
        level, varying = reduce_to_units(subject_of_row, rows.codes[factor.name])
        level = factor.encode(level, rows.get_factor(factor.name).levels)
        group = group * len(factor) + level
        is_unknown |= level < 0
        is_unknown[varying] = True
    return np.where(is_unknown, -1, group)


def reduce_column(column: SubjectColumn, rows: Rows, design: Design) -> SubjectColumn:
    """Return a column with one value per subject, which may be given on only some of its rows."""
    values, varying = reduce_to_units(design.subject_of_row, column.values, design.subject_count)
    if not len(varying):
        return replace(column, values=values)
    role, ids = ROLES[column.role], design.get_subject_ids(varying)
    remedies: list[Remedy] = [ManualStep("correct those rows")]
    if role.varying_remedy:
        remedies.append(role.varying_remedy)
    if role.defines_sets and column.name not in rows.formula.factors:
        condition = f"the ids restart at each level of {column.name!r}"
        remedies.append(combine_changes(rows.edits.nest_ids(column.name), "say so", condition))
    raise DesignError(
        code="varies-within-subject",
        message=t"The {role.noun} {column.name!r} must have one value per subject, but varies "
        t"within {Identifiers(ids)}.",
        remedies=remedies,
        fields={"column": column.name, "count": len(ids), "subjects": ids},
    )


def attach_subject_columns(rows: Rows, design: Design) -> Design:
    """Add covariates, strata, clusters, subgroups and characteristics to an arranged design.

    A subject is kept if it has a value, or a group and a covariate or stratum. With events,
    everyone in a group is kept, since even a subject without a value was at risk.
    """
    roles = "strata", "cluster", "subgroups"
    covariates, strata, clusters, subgroups = (
        [reduce_column(column, rows, design) for column in columns]
        for columns in (rows.covariates, *map(rows.get_subject_columns, roles))
    )
    has_group = design.group >= 0
    is_informative = np.full(design.subject_count, design.spec.has_ranked_events)
    for covariate in covariates:
        is_informative |= ~np.isnan(covariate.values)
    if strata:
        stratum = combine_known_codes([column.codes for column in strata])
        if len(np.unique(stratum[has_group & (stratum >= 0)])) > 1:
            is_informative |= stratum >= 0
    is_kept = is_informative & has_group
    is_kept[design.subject] = True
    if is_kept.all() and not rows.subject_columns:
        return design

    notes = []
    if not is_kept.all():
        notes.append(_build_exclusion_note(design.get_subject_ids(np.flatnonzero(~is_kept))))
    stratification = _build_grouping(strata, is_kept, rows, design)
    if stratification and len(stratification) == 1:
        names, stratification = stratification.names, None
        message = f"All subjects have the same {format_levels(names)}, so there are no strata."
        notes.append(Diagnostic(code="one-stratum", message=message, fields={"columns": names}))
    characteristics = [
        _reduce_characteristic(column, rows, design)
        for column in rows.get_subject_columns("characteristics")
    ]
    kept_first, reasons = np.argsort(~is_kept, kind="stable"), design.missing_reasons
    new_subject = np.where(is_kept, is_kept.cumsum() - 1, -1)
    return replace(
        design,
        subject=new_subject[design.subject],
        subject_of_row=remap_codes(design.subject_of_row, new_subject),
        group=design.group[is_kept],
        excluded_groups=design.group[~is_kept],
        ids=tuple(column.take(is_kept) for column in design.ids),
        covariates=tuple(replace(c, values=c.values[is_kept]) for c in covariates),
        characteristics=tuple(replace(c, values=c.values[kept_first]) for c in characteristics),
        subgroups=tuple(replace(c, values=c.values[is_kept]) for c in subgroups),
        missing_reasons=reasons and replace(reasons, values=reasons.values[kept_first]),
        intercurrent=tuple(event.select(kept_first) for event in design.intercurrent),
        strata=stratification,
        clusters=_build_grouping(clusters, is_kept, rows, design),
        by_period=design.by_period and attach_subject_columns(rows, design.by_period),
        diagnostics=(*design.diagnostics, *notes),
    )


def _build_exclusion_note(ids: list[object]) -> Diagnostic:
    return Diagnostic(
        code="subjects-without-values",
        message=t"There is no value for {Identifiers(ids)}. Such a subject is excluded from the "
        t"tests, and counts as missing.",
        fields={"subjects": ids, "count": len(ids)},
    )


def _reduce_characteristic(column: SubjectColumn, rows: Rows, design: Design) -> SubjectColumn:
    """Return each subject's only value or, if the column changes over time, its baseline value."""
    try:
        return reduce_column(column, rows, design)
    except DesignError:
        factor = next((f for f in rows.factors if rows.find_baseline(f) is not None), None)
        if factor is None:
            raise
    baseline = rows.find_baseline(factor) or 0
    at_baseline = replace(
        column,
        name=f"{column.name} at {factor.phrases[baseline]}",
        title=f"{column.title} at {factor.phrases[baseline]}",
        values=np.where(rows.codes[factor.name] == baseline, column.values, np.nan),
    )
    return reduce_column(at_baseline, rows, design)


def _build_grouping(
    columns: Sequence[SubjectColumn], is_kept: Bools, rows: Rows, design: Design
) -> Grouping | None:
    """Combine columns with one value per subject into sets. Every kept subject needs a set."""
    if not columns:
        return None
    sets = combine_known_codes([column.codes for column in columns])
    for column in columns:
        if (is_unlabelled := is_kept & np.isnan(column.values)).any():
            # A filter on blanks must not also drop rows of subjects that have a label.
            row_codes = [column.codes for column in rows.get_subject_columns(column.role)]
            has_label = np.minimum.reduce(row_codes) >= 0
            can_filter = (has_label == (sets >= 0)[design.subject_of_row]).all()
            can_filter &= is_unlabelled.sum() < _MAX_DROPPED_PROPORTION * is_kept.sum()
            ids = design.get_subject_ids(np.flatnonzero(is_unlabelled))
            raise _build_missing_set_error(column, ids, can_filter=can_filter)
    is_used = np.bincount(sets[is_kept], minlength=sets.max() + 1) > 0
    # The sets that have only excluded subjects are numbered last.
    sets = remap_codes(sets, np.argsort(np.argsort(~is_used, kind="stable")))
    examples = np.empty(is_used.sum(), dtype=np.intp)
    examples[sets[is_kept]] = np.flatnonzero(is_kept)
    labels = tuple(Ids(column.name, column.levels, column.codes[examples]) for column in columns)
    titles = tuple(column.title for column in columns)
    return Grouping(labels, titles, sets[is_kept], sets[~is_kept])


def _build_missing_set_error(
    column: SubjectColumn, ids: list[object], *, can_filter: bool
) -> DesignError:
    noun = ROLES[column.role].noun
    own_set = "give them a stratum" if column.role == "strata" else f"give each of them a {noun}"
    remedies: list[Remedy] = [
        ManualStep("fill it in"),
        ManualStep(f"{own_set} of their own", condition=f"they have no known {noun}"),
    ]
    if can_filter:
        remedies.append(DropRows(column.name, (None,), description="drop those subjects"))
    return DesignError(
        code="missing-design-value",
        message=t"The {noun} {column.name!r} is missing for {Identifiers(ids)}.",
        remedies=remedies,
        fields={"column": column.name, "count": len(ids)},
    )
