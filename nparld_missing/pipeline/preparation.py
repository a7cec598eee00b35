"""From a source table to the long table that is fitted: filter, split, assign and reshape."""

import copy
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..design import parse_formula, read_factor
from ..design.columns import Columns
from ..design.patterns import NamePattern
from ..diagnostics import (
    DesignError,
    Diagnostic,
    ManualStep,
    Option,
    SetOption,
    enforce_checks,
    format_count,
    format_level,
    format_levels,
    select_ignored,
)
from ..options import AnalysisSpec
from ..options.compatibility import check_requirements
from ..preprocessing.columns import ColumnLookup, factorize_column, fold_text
from ..preprocessing.counts import expand_counts
from ..preprocessing.filters import (
    Filter,
    FilterEffect,
    check_filter_values,
    check_spelling_variants,
    parse_filters,
)
from ..preprocessing.keywords import mentions_event
from ..preprocessing.metadata import COLUMN_METADATA_KEYS, mark_generated_ids
from ..preprocessing.reshape import reshape_for_formula, split_column
from ..preprocessing.sequences import apply_sequences
from ..preprocessing.spellings import merge_spellings
from ..preprocessing.visit_windows import assign_visits
from .source import LocatedSpec, SourceTable, get_id_columns, is_wide, load_source

ROW_NUMBER = "row number"
"""As the subject of a formula, it declares that each row of the file is one subject."""
_DIGEST_PREFIX_LENGTH = 12


@dataclass(eq=False)
class PreparedTable:
    """The table to fit, and how it was obtained.

    Attributes
    ----------
    formula : str or None
        The analysis's formula, with "| subject" added if reshaping had to number the rows.
    diagnostics : list of Diagnostic
        A warning says that this may be the wrong file or rows, and a note what was assumed.
    id_filter_nouns : dict
        "subject" or "cluster" for each filtered column of ids, which a report must not print.
    """

    source: SourceTable
    frame: pd.DataFrame
    formula: str | None
    diagnostics: list[Diagnostic]
    filter_effects: list[FilterEffect] = field(default_factory=list)
    id_filter_nouns: dict[str, str] = field(default_factory=dict)

    @property
    def warnings(self) -> list[Diagnostic]:
        return [item for item in self.diagnostics if item.severity == "warning"]

    @property
    def fit_diagnostics(self) -> list[Diagnostic]:
        """The warnings and the ignored checks, which every result of this table states."""
        return [*self.warnings, *select_ignored(self.diagnostics)]

    @property
    def notes(self) -> list[Diagnostic]:
        return [item for item in self.diagnostics if item not in self.fit_diagnostics]


def prepare_table(spec: LocatedSpec, data: Any = None) -> PreparedTable:
    """Load, expand, filter, split and reshape. `data` is what `load_source` takes or returns.

    Each filter is applied as soon as its column exists. No warning is emitted.
    """
    source, id_columns = load_source(spec, data), get_id_columns(spec)
    frame = _add_formula_columns(source.frame, id_columns)
    # The wrong file would explain any later error.
    diagnostics = enforce_checks(_check_digest(spec, source), spec.ignore_checks)
    table = PreparedTable(source, frame, spec.formula, [*diagnostics, *source.diagnostics])
    # A column that splitting or reshaping creates is merged after those steps.
    later_names = [name for name in spec.merge_spellings or () if name not in frame]
    _merge_spellings(table, [name for name in spec.merge_spellings or () if name in frame])
    pending = parse_filters(spec.where or ())
    if spec.expand_counts is not None:
        # Any other filter follows, so that it counts the subjects that it removes.
        first = [item for item in pending if item.column in (spec.expand_counts, *id_columns)]
        _apply_filters(first, table, spec, id_columns)
        pending = [item for item in pending if item not in first]
        table.frame = expand_counts(table.frame, spec.expand_counts, *id_columns[-1:])
    for column, pattern in (spec.split or {}).items():
        pending = _apply_available_filters(pending, table, spec, id_columns)
        table.frame = split_column(table.frame, column, pattern)
    if spec.assign_visits is not None:
        pending = _apply_available_filters(pending, table, spec, id_columns)
        _assign_visits(table, spec, id_columns)
    if is_wide(spec):
        pending = _apply_available_filters(pending, table, spec, id_columns)
        if not id_columns:
            id_columns, table.formula = ("subject",), f"{spec.formula} | subject"
        _reshape_table(table, spec, id_columns[-1])
    if spec.sequence is not None:
        pending = _apply_available_filters(pending, table, spec, id_columns)
        _apply_sequences(table, spec)
    _merge_spellings(table, later_names)
    _apply_filters(pending, table, spec, id_columns, is_after_reshaping=is_wide(spec))
    table.diagnostics = enforce_checks(table.diagnostics, spec.ignore_checks)
    return table


def to_formula_name(name: str) -> str:
    """Return `name`, or the nearest name that backticks can quote."""
    if name == ".":
        return "dot"
    return (name.replace("\\", "/") if name.endswith("\\") else name).replace("`", "'")


def _add_formula_columns(frame: pd.DataFrame, id_columns: Sequence[str]) -> pd.DataFrame:
    """Add the row number if it is the subject, and copies of columns that no formula can name."""
    names = (name for name in frame.columns if isinstance(name, str))
    originals = {alias: name for name in names if (alias := to_formula_name(name)) not in frame}
    added = {alias: frame[name].array for alias, name in originals.items()}
    if ROW_NUMBER in id_columns and ROW_NUMBER not in frame:
        added[ROW_NUMBER] = np.arange(1, len(frame) + 1)
    if not added:
        return frame
    extended = pd.concat([frame, pd.DataFrame(added, index=frame.index)], axis=1)
    extended.attrs = copy.deepcopy(frame.attrs)
    for metadata in filter(None, map(extended.attrs.get, COLUMN_METADATA_KEYS)):
        metadata |= {alias: metadata[name] for alias, name in originals.items() if name in metadata}
    if ROW_NUMBER in added:
        mark_generated_ids(extended, ROW_NUMBER)
    return extended


def _check_digest(spec: AnalysisSpec, source: SourceTable) -> Iterator[Diagnostic]:
    if spec.sha256 and source.sha256 and source.sha256 != spec.sha256.strip().lower():
        yield Diagnostic(
            code="digest-mismatch",
            message=f"{source.name} is not the file that this analysis was saved with: its SHA-256 "
            f"digest starts with {source.sha256[:_DIGEST_PREFIX_LENGTH]}; expected "
            f"{spec.sha256[:_DIGEST_PREFIX_LENGTH]}.",
            remedies=[
                ManualStep("give the file that the analysis was saved with"),
                SetOption(
                    "sha256",
                    source.sha256,
                    condition="it is the right file",
                    description="record its digest",
                ),
            ],
            fields={"file": source.name, "expected": spec.sha256, "actual": source.sha256},
            severity="error",
        )


def _assign_visits(table: PreparedTable, spec: AnalysisSpec, id_columns: Sequence[str]) -> None:
    check_requirements(spec)
    assert spec.assign_visits and spec.visit_times is not None and spec.visit_window is not None
    before, columns = table.frame, Columns(table.frame)
    responses = parse_formula(spec.formula).outcomes if spec.formula else ()
    value_columns = [name for item in responses for name in columns.find_mentioned(item.text)]
    # Where groups are declared, the ids may restart in each.
    id_columns = [*(spec.between or ()), *id_columns] if id_columns else ()
    table.frame, diagnostics = assign_visits(
        before, spec.assign_visits, spec.visit_times, id_columns, spec.visit_window, value_columns
    )
    table.diagnostics += [
        *diagnostics,
        *_check_removed_events(spec, before, table.frame, id_columns),
    ]


def _merge_spellings(table: PreparedTable, names: Sequence[str]) -> None:
    for name in names:
        table.frame, notes = merge_spellings(table.frame, name)
        table.diagnostics += notes


def _apply_sequences(table: PreparedTable, spec: AnalysisSpec) -> None:
    check_requirements(spec)
    columns, period = ColumnLookup(table.frame), str(spec.period)
    factors = parse_formula(spec.formula).factors
    absent = [name for name in (*factors, period) if name not in columns]
    if len(absent) != 1:
        raise DesignError(
            code="invalid-sequence",
            message=t"{Option('sequence')} derives one column, the treatment or the period; the "
            t"table lacks {format_levels(absent) or 'neither'}.",
            remedies=[ManualStep(t"check the formula's factors and {Option('period')}")],
            fields={"column": spec.sequence},
        )
    # Where the period is derived, the treatment is the formula's first factor.
    treatment, present = (factors[0],) * 2 if period in absent else (absent[0], period)
    factor, _ = read_factor(columns[present], present, (spec.order or {}).get(present))
    if present == period:
        factor.require_order("A sequence of treatments")
    table.frame, note = apply_sequences(
        table.frame,
        str(spec.sequence),
        spec.sequence_treatments or {},
        treatment=treatment,
        period=period,
        levels=factor.levels,
    )
    table.diagnostics.append(note)


def _reshape_table(table: PreparedTable, spec: AnalysisSpec, subject: str) -> None:
    formula = parse_formula(str(table.formula))
    has_one_column = len(formula.outcomes) == 1 and not formula.outcomes[0].is_expression
    table.frame, diagnostics = reshape_for_formula(
        table.frame,
        outcome=formula.outcomes[0].text if has_one_column else None,
        factors=[spec.period] if spec.sequence and spec.period else formula.factors,
        subject=subject,
        columns=spec.wide,
        pattern=spec.wide_pattern,
    )
    # A summary among the visits is an error of the design, unless a filter removes it.
    table.diagnostics += [
        diagnostic.copy_with(severity="note")
        for diagnostic in diagnostics
        if not any(map(NamePattern.SUMMARY_LEVEL.occurs_in, diagnostic.fields.get("levels", ())))
    ]


def _apply_available_filters(
    filters: Sequence[Filter], table: PreparedTable, spec: AnalysisSpec, id_columns: Sequence[str]
) -> list[Filter]:
    """Apply the filters whose columns exist, and return the others."""
    columns = ColumnLookup(table.frame)
    _apply_filters([item for item in filters if item.column in columns], table, spec, id_columns)
    return [item for item in filters if item.column not in columns]


def _apply_filters(
    filters: Sequence[Filter],
    table: PreparedTable,
    spec: AnalysisSpec,
    id_columns: Sequence[str],
    *,
    is_after_reshaping: bool = False,
) -> None:
    if not filters:
        return
    # Where groups are declared, the ids may restart in each.
    id_columns = [*id_columns, *(spec.between or ())] if id_columns else ()
    unfiltered, subject_count = table.frame, _count_subjects(table.frame, id_columns)
    for row_filter in filters:
        series = ColumnLookup(table.frame)[row_filter.column]
        mask = row_filter.compute_mask(series)
        id_noun = _find_id_noun(row_filter.column, unfiltered, spec, id_columns)
        table.diagnostics += check_filter_values(
            row_filter, ColumnLookup(unfiltered)[row_filter.column], id_noun
        )
        table.diagnostics += check_spelling_variants(row_filter, series, filters, id_noun)
        table.frame = table.frame[mask]
        previous_count, subject_count = subject_count, _count_subjects(table.frame, id_columns)
        table.filter_effects.append(
            FilterEffect(
                *_describe_filter(row_filter, id_noun),
                removed_row_count=int((~mask).sum()),
                removed_subject_count=previous_count - subject_count,
                is_after_reshaping=is_after_reshaping,
            )
        )
        if id_noun:
            table.id_filter_nouns[row_filter.column] = id_noun
    table.diagnostics += _check_removed_events(spec, unfiltered, table.frame, id_columns)


def _count_subjects(frame: pd.DataFrame, id_columns: Sequence[str]) -> int:
    """Without a column of ids, each row is a subject."""
    columns = ColumnLookup(frame)
    if not id_columns or any(name not in columns for name in id_columns):
        return len(frame)
    codes = pd.DataFrame({name: factorize_column(columns[name], name)[0] for name in id_columns})
    return len(codes[(codes >= 0).all(axis=1)].drop_duplicates())


def _find_id_noun(
    name: str, frame: pd.DataFrame, spec: AnalysisSpec, id_columns: Sequence[str]
) -> str:
    """Return "subject" or "cluster" if the column holds their ids, and otherwise empty text."""
    factors = parse_formula(spec.formula).factors if spec.formula else ()
    if name in (*factors, *(spec.between or ())):
        return ""
    if name in id_columns:
        return "subject"
    if name in (spec.cluster or ()):
        return "cluster"
    # A text column that maps one-to-one to the subjects, such as their names, identifies them too.
    columns = ColumnLookup(frame)
    if columns[name].dtype.kind != "O":
        return ""
    if not id_columns or any(column not in columns for column in id_columns):
        return "subject" if columns[name].is_unique else ""
    pairs = pd.DataFrame(
        {column: columns[column] for column in (*id_columns, name)}
    ).drop_duplicates()
    return (
        "subject" if pairs[name].is_unique and not pairs.duplicated(list(id_columns)).any() else ""
    )


def _describe_filter(row_filter: Filter, id_noun: str) -> tuple[str, str]:
    """Return the filter as written and in words, with a count in place of any ids."""
    ids = set(filter(None, row_filter.values))
    if not id_noun or not ids:
        return str(row_filter), row_filter.describe()
    column, count = row_filter.column, format_count(len(ids), f"{id_noun} id")
    verb = {"=": "is", "!=": "is not"}.get(row_filter.operator)
    if verb is None:
        return f"{column}{row_filter.operator}({count})", f"{column} is in a range of ids"
    return f"{column}{row_filter.operator}({count})", f"{column} {verb} in a list of {count}"


def _check_removed_events(
    spec: AnalysisSpec, before: pd.DataFrame, after: pd.DataFrame, id_columns: Sequence[str]
) -> Iterator[Diagnostic]:
    """Report remaining subjects who have fewer values than others, and lost their event."""
    if spec.formula is None or spec.status is not None or spec.event_columns or not id_columns:
        return
    outcome = next((response.text for response in parse_formula(spec.formula).outcomes), None)
    if any(list(before.columns).count(name) != 1 for name in (outcome, *id_columns)):
        return
    if before[outcome].dtype.kind in "biuf" and not spec.events:
        return
    declared = {fold_text(format_level(event)) for event in spec.events or ()}
    events = [
        value
        for value in before[outcome].dropna().unique()
        if mentions_event(value) or fold_text(format_level(value)) in declared
    ]
    if not events:
        return

    def list_subjects(rows: pd.DataFrame) -> list[tuple[object, ...]]:
        return list(zip(*(rows[name] for name in id_columns), strict=True))

    value_counts = Counter(list_subjects(after[after[outcome].notna()]))
    had_event, has_event = (set(list_subjects(f[f[outcome].isin(events)])) for f in (before, after))
    max_count = max(value_counts.values(), default=0)
    remaining = (had_event - has_event).intersection(list_subjects(after))
    if subject_count := sum(value_counts[subject] < max_count for subject in remaining):
        yield Diagnostic(
            code="filter-removes-events",
            message=f"Filters or windows dropped the rows in which {outcome!r} is "
            f"{format_levels(events, 3, 'or')} for {format_count(subject_count, 'subject')}. They "
            f"count as dropouts, which favours a group with more such events.",
            remedies=[
                ManualStep("keep those rows, or repeat each event at the subject's later visits")
            ],
            fields={"column": outcome, "values": events, "count": subject_count},
            severity="error",
        )
