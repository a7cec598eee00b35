"""Checks that each subject has at most one value in a cell, and each cell enough subjects."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from math import isclose
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ..design.codes import combine_codes, count_distinct
from ..design.model import Design
from ..design.outcomes import Outcome
from ..design.patterns import NamePattern
from ..design.rows import Rows
from ..diagnostics import (
    DesignError,
    Diagnostic,
    DropRows,
    Identifiers,
    KeepRows,
    ManualStep,
    Remedy,
    SetOption,
    combine_changes,
    format_count,
    format_level,
    format_levels,
    format_list,
    quote_level,
)
from ..preprocessing.columns import Codes
from ..stats.arrays import Bools, Floats, Ints
from .auxiliary import read_discrete_columns
from .imputation import Marker, find_markers
from .registry import DESIGN_CHECKS, OBSERVATION_CHECKS
from .structure import build_period_remedy

_MIN_CELL_SUBJECTS = 2
_MAX_LISTED_CELLS = 4
# A numeric factor with more levels may be a continuous measurement.
_MAX_DISCRETE_LEVELS = 5

_MAX_FLAG_VALUES = 4
# Rarer duplicates are mistakes, which some column distinguishes by chance.
_MIN_DUPLICATE_PROPORTION = 1 / 8
_POOL = SetOption(
    "replicates", "subjects", condition="all measure the same thing", description="pool them"
)


@OBSERVATION_CHECKS.register
def check_level_orders(rows: Rows, design: Design) -> Iterator[Diagnostic]:
    """Note each factor whose order was assumed."""
    if design.crossover:
        yield from design.crossover.periods.check_order(is_within=True)
    for factor in design.factors:
        yield from factor.check_order(is_within=factor.name in design.visit_factors)


@DESIGN_CHECKS.register
def check_cells(design: Design) -> None:
    """Raise for a cell with fewer than two subjects, or for a constant outcome."""
    events, cell_count = design.events, design.cells.size
    for outcome in design.outcomes:
        has_value = ~np.isnan(outcome.values)
        cell = design.cell[has_value]
        if design.spec.replicates:
            cell = np.unique(design.subject[has_value] * cell_count + cell) % cell_count
        if events:
            cell = np.append(cell, design.cells[design.group][events.has_occurred])
        counts = np.bincount(cell, minlength=cell_count)
        if counts.min() < _MIN_CELL_SUBJECTS:
            raise _build_sparse_cells_error(design, outcome, counts)
        # With events, the subjects differ even if all survivors have the same value.
        if not (events and events.has_occurred.any()):
            _require_variation(outcome, outcome.values[has_value])


def _require_variation(outcome: Outcome, values: Floats) -> None:
    low, high = float(values.min()), float(values.max())
    if low == high or (isclose(low, high, rel_tol=1e-13) and high - low < 1):
        value = (outcome.categories | outcome.limits).get(values[0], values[0])
        raise DesignError(
            code="constant-outcome",
            message=f"The outcome {outcome.name!r} is constant: every value is "
            f"{quote_level(value)}. There is nothing to test.",
            remedies=[ManualStep("check that it is the right column")],
            fields={"column": outcome.name},
        )


@DESIGN_CHECKS.register
def check_survivor_values(design: Design) -> Iterator[Diagnostic]:
    """Require a value in each cell where some subjects had no event, and warn of only one."""
    events, name = design.events, design.outcomes[0].name
    if events is None:
        return
    value_counts = np.bincount(design.cell, minlength=design.cells.size)
    empty_cells, single_cells = [], []
    for group, occasion in np.argwhere(value_counts[design.cells] < _MIN_CELL_SUBJECTS):
        cell, in_group = design.cells[group, occasion], design.group == group
        time, has_occurred = events.time[in_group], events.has_occurred[in_group, occasion]
        # If everyone still at risk had the last event, the estimated survival is zero.
        if not (time[~has_occurred] >= time[has_occurred].max()).any():
            continue
        if value_counts[cell] == 0:
            empty_cells.append(design.describe_cell(cell))
        elif (~has_occurred).sum() > 1:
            single_cells.append(design.describe_cell(cell))
    remedies = [ManualStep("drop that visit, or merge it with another")]
    if empty_cells:
        raise DesignError(
            code="no-survivor-values",
            message=f"At {'; '.join(empty_cells[:_MAX_LISTED_CELLS])}, some subjects had no event, "
            f"but none of them has a value of {name!r}. So their outcome cannot be estimated.",
            remedies=remedies,
            fields={"column": name, "cells": empty_cells},
        )
    if single_cells:
        yield Diagnostic(
            code="one-survivor-value",
            message=f"At {'; '.join(single_cells[:_MAX_LISTED_CELLS])}, one value of {name!r} "
            "represents all subjects without an event, so the standard error there is too small.",
            remedies=remedies,
            fields={"column": name, "cells": single_cells},
            severity="warning",
        )


def add_level_removal(error: DesignError, cells: Codes, design: Design) -> DesignError:
    """Explain an error in `cells` by the design's diagnostics whose filters remove them all.

    Return `error` itself if some of the cells would remain.
    """
    codes = design.get_level_codes(cells)
    message = list(error.diagnostic.message)
    remedies: list[Remedy] = []
    is_removed = np.zeros(len(cells), dtype=bool)
    for diagnostic in design.diagnostics:
        for remedy in diagnostic.remedies:
            if isinstance(remedy, DropRows) and remedy.column in design.factor_names:
                levels = design.get_factor(remedy.column).levels
                is_dropped = np.array([v in remedy.values for v in levels])[codes[remedy.column]]
                if is_dropped.any():
                    message += [" ", *diagnostic.message]
                    remedies += diagnostic.remedies
                    is_removed |= is_dropped
    if not is_removed.all():
        return error
    return DesignError(error.code, tuple(message), remedies, error.fields)


def _build_sparse_cells_error(design: Design, outcome: Outcome, counts: Ints) -> DesignError:
    sparse_cells: Codes = np.flatnonzero(counts < _MIN_CELL_SUBJECTS)
    labels = [design.describe_cell(cell) for cell in sparse_cells]
    clauses = [
        f"{label} has {counts[cell]}" for label, cell in zip(labels, sparse_cells, strict=True)
    ]
    if len(clauses) > _MAX_LISTED_CELLS:
        clauses[_MAX_LISTED_CELLS:] = [f"and {len(clauses) - _MAX_LISTED_CELLS:,} more"]
    message = (
        f"Every cell needs values of {outcome.name!r} from at least {_MIN_CELL_SUBJECTS} subjects, "
        f"but {'; '.join(clauses)}."
    )
    fields = {"column": outcome.name, "cells": labels}
    error = DesignError(code="too-few-subjects", message=message, fields=fields)
    if (explained := add_level_removal(error, sparse_cells, design)) is not error:
        return explained

    widest, typical_count = max(design.factors, key=len), np.median(counts[counts > 0])
    is_within = widest.name in design.within
    remedies: list[Remedy] = []
    if len(widest) > _MAX_DISCRETE_LEVELS and all(isinstance(v, Real) for v in widest.levels):
        remedies.append(design.edits.convert_continuous_factor(widest.name, is_within=is_within))
    if not remedies or is_within or typical_count >= _MIN_CELL_SUBJECTS + 1:
        dependency = _find_dependent_factor(design, np.flatnonzero(counts))
        if dependency and typical_count >= _MIN_CELL_SUBJECTS:
            determinants, name = dependency
            message += (
                f" The level of {name!r} is determined by {format_levels(determinants)}, so these "
                "factors cannot be crossed."
            )
            remedies = _suggest_uncrossing(design, determinants, name)
        else:
            merge = ManualStep("merge or drop those levels, or remove a factor from the formula")
            remedies = [merge, *_suggest_filter(design, sparse_cells), *remedies]
    return DesignError(code="too-few-subjects", message=message, remedies=remedies, fields=fields)


def _suggest_filter(design: Design, sparse_cells: Codes) -> list[Remedy]:
    """Return a filter if a minority of one factor's levels has all sparse cells; visits first."""
    codes = design.get_level_codes(sparse_cells)
    for name in design.within if design.nesting else (*design.within, *design.between):
        factor, indices = design.get_factor(name), np.unique(codes[name])
        if 2 * len(indices) < len(factor):
            remedy = DropRows(
                name,
                tuple(factor.levels[index] for index in indices),
                condition="" if name in design.within else "those subjects are not to be compared",
                description=f"leave out {format_list(factor.phrases[index] for index in indices)}",
            )
            return [remedy]
    return []


def _find_dependent_factor(design: Design, cells: Codes) -> tuple[tuple[str, ...], str] | None:
    """Return one or two factors that determine another in `cells`, and that other factor."""
    codes = design.get_level_codes(cells)

    def rate_as_period(name: str) -> tuple[bool, ...]:
        is_numeric = isinstance(design.get_factor(name).levels[0], Real)
        return name in design.within, NamePattern.PERIOD_FACTOR.occurs_in(name), is_numeric

    # Any two of a crossover's sequence, period and treatment determine the third.
    names = sorted(design.factor_names, key=rate_as_period, reverse=True)
    for size in (1, 2):
        for name in names:
            for others in combinations([f for f in design.factor_names if f != name], size):
                other_codes = [codes[other] for other in others]
                if count_distinct(*other_codes) == count_distinct(*other_codes, codes[name]):
                    return others, name
    return None


def _suggest_uncrossing(design: Design, determinants: tuple[str, ...], name: str) -> list[Remedy]:
    """Return the remedies for a factor `name` whose level follows from the `determinants`."""
    edits = design.edits
    if len(determinants) == 2:
        description = f"remove {name!r}, whose effect is then part of {':'.join(determinants)}"
        remedies = [combine_changes(edits.remove_factors(name, crossed=True), description)]
        is_period = name in design.within and sum(map(design.is_within, determinants)) == 1
        if is_period and not design.crossover:
            remedies.insert(0, build_period_remedy(design, name, f"{name!r} is the period"))
        return remedies
    (inner,) = determinants
    removal = edits.remove_factors(inner, crossed=True)
    can_nest = (
        not (design.nesting or design.crossover)
        and len(design.get_factor(inner)) > len(design.get_factor(name))
        and design.is_within(inner) == design.is_within(name)
    )
    if not can_nest:
        return [combine_changes(removal, f"keep the factor to be tested, such as {name!r}")]
    condition = f"these particular levels of {inner!r} are of interest"
    remedies = [
        combine_changes(
            edits.nest_factor(inner, name), f"test {inner!r} within {name!r}", condition
        )
    ]
    if inner in design.between:
        condition = f"they represent others like them, or were assigned to {name!r} as wholes"
        changes = [*removal, SetOption("cluster", inner)]
        remedies.append(combine_changes(changes, "treat them as clusters", condition))
    return remedies


class _Distinction(NamedTuple):
    """A column that distinguishes duplicates. The one with the lowest `rank` is reported."""

    rank: tuple[int, ...]
    column: str
    explanation: str
    remedies: list[Remedy]


@OBSERVATION_CHECKS.register
def check_duplicates(rows: Rows, design: Design) -> None:
    """Raise for several values in one slot: a subject's cell, or its period and time."""
    crossover = design.crossover
    if crossover:
        times = [design.get_level_codes(design.cell)[name] for name in design.visit_factors]
        slots = combine_codes([design.subject, crossover.period, *times])
    elif rows.spec.replicates is None and design.has_replicates:
        slots = combine_codes([design.subject, design.cell])
    else:
        return
    for outcome in design.outcomes:
        has_value = ~np.isnan(outcome.values)
        is_duplicate = (np.bincount(slots, has_value) > 1)[slots]
        if not is_duplicate.any():
            continue
        duplicate_slots = np.unique(slots[is_duplicate])
        example = np.flatnonzero(has_value & (slots == duplicate_slots[0]))
        ids, positions = design.get_subject_ids(design.subject[example[:1]]), design.row[example]
        where = design.describe_cell(design.cell[example[0]])
        if crossover:
            period = crossover.periods.levels[crossover.period[example[0]]]
            where = f"{crossover.periods.name}={quote_level(period)}, {where}"
        message = (
            t"There are {len(example)} values of {outcome.name!r} for {Identifiers(ids)} at "
            t"{where} ({rows.describe_rows(positions)})."
        )
        if len(duplicate_slots) > 1:
            message += t" The same holds in {format_count(len(duplicate_slots) - 1, 'more case')}."
        fields = {"column": outcome.name, "subjects": ids, "rows": rows.get_row_labels(positions)}
        error = DesignError(code="duplicate-rows", message=message, fields=fields)
        if (explained := add_level_removal(error, design.cell[is_duplicate], design)) is not error:
            raise explained

        use_column = ManualStep(
            "keep the rows of one of its values, or add it to the formula",
            condition="a column distinguishes them",
        )
        remedies = [ManualStep("remove the duplicate"), use_column, _POOL]
        markers = find_markers(rows, design.outcomes)
        found = _find_distinguishing_column(rows, design.row[has_value], slots[has_value], markers)
        if found:
            message += t" The column {found.column!r} {found.explanation}."
            fields["distinguishing_column"], remedies = found.column, found.remedies
        remedies = [remedy for remedy in remedies if not crossover or remedy is not _POOL]
        raise DesignError(code="duplicate-rows", message=message, remedies=remedies, fields=fields)


def _find_distinguishing_column(
    rows: Rows, positions: Codes, slots: Codes, markers: Sequence[Marker]
) -> _Distinction | None:
    """Return the unused column that best explains why table rows share their `slots`.

    A column distinguishes the rows if some of its values select one row per slot, or if all of its
    values together separate most of the duplicates.
    """
    order = np.argsort(positions)
    positions, slots = positions[order], combine_codes([slots[order]])
    sizes = np.bincount(slots)
    found = []
    for marker in markers:
        is_marked = marker.is_marked[positions]
        if marker.is_certain and np.bincount(slots, ~is_marked).max() == 1:
            remedy = marker.build_filter(positions[is_marked])
            explanation = "marks the extra rows as imputed or derived"
            found.append(_Distinction((1,), marker.column, explanation, [remedy]))
    marker_names = {marker.column for marker in markers}
    for column in read_discrete_columns(rows):
        name, codes, values = column.name, column.codes, column.values
        # Only the values in these rows count, in their order of appearance.
        distinct, first_rows = np.unique(codes[positions], return_index=True)
        used = [code for code in distinct[np.argsort(first_rows)] if code >= 0]
        yes = [
            code
            for code in used
            if NamePattern.YES_VALUE.matches(format_level(values[code]).strip())
        ]
        if yes and len(used) <= _MAX_FLAG_VALUES and name not in marker_names:
            is_flagged = np.isin(codes[positions], yes)
            found += _test_flag(name, [values[code] for code in yes], is_flagged, slots, sizes)
        found += _test_split(rows, name, [values[code] for code in used], codes[positions], slots)
    return min(found, key=lambda distinction: distinction.rank, default=None)


def _test_flag(
    name: str, values: list[Any], is_flagged: Bools, slots: Codes, sizes: Ints
) -> Iterator[_Distinction]:
    """Yield the distinction of a column whose `values` flag at most one row per slot."""
    flag_counts = np.bincount(slots, is_flagged)
    unflagged_count = int((flag_counts == 0).sum())
    is_named = NamePattern.ANALYSIS_FLAG_COLUMN.occurs_in(name)
    if is_named:
        is_credible = 2 * unflagged_count < len(sizes) and flag_counts[sizes > 1].any()
    else:
        # If most slots have several rows, such a column is rather a factor, such as the side.
        is_credible = not unflagged_count and 2 * (sizes > 1).sum() < len(sizes)
    if is_credible and flag_counts.max() == 1:
        explanation = f"flags the row to analyse with {quote_level(values[0])}"
        if unflagged_count:
            explanation += f", but in {format_count(unflagged_count, 'case')} no row of a visit"
        remedy = KeepRows(name, tuple(values), description="keep the flagged rows")
        yield _Distinction((0, not is_named), name, explanation, [remedy])


def _test_split(
    rows: Rows, name: str, values: list[Any], codes: Codes, slots: Codes
) -> Iterator[_Distinction]:
    """Yield the distinction of a column whose `values` separate most of the duplicates."""
    sizes = np.bincount(slots)
    duplicate_count = len(slots) - len(sizes)
    if duplicate_count < _MIN_DUPLICATE_PROPORTION * len(slots):
        return
    remaining_count = len(slots) - count_distinct(slots, codes + 1)
    if 2 * remaining_count > duplicate_count or not 1 < len(values) <= 2 * sizes.max():
        return
    description = f"analyse one at a time, such as {quote_level(values[0])}"
    remedies: list[Remedy] = [KeepRows(name, (values[0],), description=description)]
    is_parameter = NamePattern.PARAMETER_COLUMN.occurs_in(name)
    if not is_parameter and NamePattern.REPLICATE_COLUMN.occurs_in(name):
        remedies.insert(0, _POOL)
    elif not is_parameter:
        remedies.append(combine_changes(rows.edits.add_factor(name), f"make {name!r} a factor"))
    if rows.formula.subject and not NamePattern.CDISC_PARAMETER_COLUMN.occurs_in(name):
        description = f"let the ids restart at each value of {name!r}"
        condition = "one id stands for different subjects or blocks"
        remedies.append(combine_changes(rows.edits.nest_ids(name), description, condition))
    # Of equivalent columns such as PARAM, PARAMCD and PARAMN, prefer short text.
    simplicity = not isinstance(values[0], str), len(values), len(format_level(values[0]))
    rank = (2, not is_parameter, remaining_count, *simplicity)
    yield _Distinction(rank, name, f"distinguishes them: {format_levels(values)}", remedies)
