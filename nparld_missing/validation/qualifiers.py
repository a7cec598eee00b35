"""Checks of the columns that qualify the values: units, limits, forms, populations and reasons.

See "Errors for misread data" in docs/data.md.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..design.codes import combine_codes
from ..design.factors import Factor
from ..design.model import Design
from ..design.outcomes import Outcome
from ..design.patterns import NamePattern
from ..design.rows import Rows, cache_per_table
from ..design.subject_columns import SubjectColumn
from ..diagnostics import (
    Diagnostic,
    DropRows,
    KeepRows,
    ManualStep,
    Remedy,
    format_count,
    format_levels,
    format_list,
)
from ..preprocessing.columns import Codes
from ..preprocessing.metadata import SOURCE_COLUMNS
from ..preprocessing.numbers import is_detection_limit, parse_number
from ..preprocessing.times import is_time_label
from ..stats.arrays import Bools, Floats
from .auxiliary import (
    AuxiliaryColumn,
    find_named_columns,
    get_stem,
    list_auxiliary_columns,
    list_source_names,
    read_columns,
    read_discrete_columns,
    read_visit_columns,
    sample_texts,
    split_words,
)
from .registry import OUTCOME_CHECKS, TABLE_CHECKS
from .series import compute_log_binomial

# Haemoglobin, in g/dL and in mmol/L, has one of the smallest common conversion factors: 1.6.
_MIN_UNIT_RATIO = 1.25
_MIN_RANK_CORRELATION = 0.99
_MIN_COMPARED_COUNT = 3
_ZERO_SCORE_ALPHA = 1e-6
_REASON_ALPHA = 0.01
_MIN_REASON_PROPORTION = 0.9
_MAX_REASON_COUNT = 12
_MAX_REASON_LENGTH = 60


@OUTCOME_CHECKS.register
def check_units(rows: Rows, outcomes: Sequence[Outcome]) -> Iterator[Diagnostic]:
    """Report an outcome whose column of units has several; an error if the values differ too."""
    for column, stem in _read_unit_columns(rows):
        for outcome in outcomes:
            names = list_source_names(rows, outcome)
            if not stem or stem in map(_get_measurement_stem, names):
                yield from _compare_units(rows, outcome, column)


@cache_per_table
def _read_unit_columns(rows: Rows) -> list[tuple[AuxiliaryColumn, str]]:
    """Return each column of several units, and the stem of the measurement that it is named for."""
    pattern, found = NamePattern.UNIT_COLUMN, []
    for column in read_visit_columns(rows, find_named_columns(rows, pattern)):
        stem = get_stem(pattern.regex.sub(" ", split_words(column.name)))
        # A column that is only named 'unit' may hold hospital wards or plots.
        has_units = stem or all(map(NamePattern.UNIT_VALUE.matches, column.labels))
        if has_units and len(column.values) > 1:
            found.append((column, stem))
    return found


def _get_measurement_stem(name: str) -> str:
    """Return 'lbstres' for 'LBSTRESN', 'aval' for 'CHG' and 'pain' for 'pain_w4'."""
    if NamePattern.ADAM_VALUE_COLUMN.matches(name):
        return "aval"
    return get_stem(NamePattern.MEASUREMENT_SUFFIX.regex.sub("", split_words(name)))


def _compare_units(rows: Rows, outcome: Outcome, column: AuxiliaryColumn) -> Iterator[Diagnostic]:
    is_used = ~np.isnan(outcome.values) & (column.codes >= 0)
    # Casefolding also unifies the micro sign and the Greek mu.
    keys = [re.sub(r"[\s.°]|s$", "", text.casefold()).replace("μ", "u") for text in column.labels]
    units = pd.DataFrame({"key": keys, "label": column.labels}).iloc[column.codes[is_used]]
    by_unit = units.assign(magnitude=np.abs(outcome.values[is_used])).groupby("key", sort=False)
    if by_unit.ngroups < 2:
        return
    counts = zip(by_unit["label"].first(), by_unit.size(), strict=True)
    medians = by_unit["magnitude"].median()
    remedies: list[Remedy] = [
        ManualStep(f"convert the values to one unit, and state that unit in {column.title}")
    ]
    standardized = NamePattern.ORIGINAL_RESULT_COLUMN.regex.sub("STRESN", outcome.name)
    if standardized in rows.unused_names:
        description = f"analyse the standardised results in {standardized!r}"
        remedies.insert(0, rows.edits.replace_outcome(outcome.name, standardized, description))
    yield Diagnostic(
        code="mixed-units",
        message=f"According to {column.title}, the values of {outcome.name!r} have different "
        f"units: {format_list(f'{n:,} in {unit!r}' for unit, n in counts)}. They are compared as "
        "if they had one.",
        remedies=remedies,
        fields={"column": outcome.name, "unit_column": column.sources[0]},
        # Similar values may have been converted already, or their units may be synonyms.
        severity="error" if medians.max() > _MIN_UNIT_RATIO * medians.min() else "warning",
    )


@OUTCOME_CHECKS.register
def check_limit_columns(rows: Rows, outcomes: Sequence[Outcome]) -> Iterator[Diagnostic]:
    """Report missing values beside a text such as '<2', which are the most extreme results."""
    for outcome in outcomes:
        is_missing = np.isnan(outcome.values)
        for column, is_limit, numbers in _read_limit_columns(rows) if is_missing.any() else ():
            if not (count := int((is_limit & is_missing).sum())):
                continue
            is_copy = _has_same_ranks(outcome.values, numbers)
            # A column of comments has no numbers, and no limit beside a value.
            is_comment = np.isnan(numbers).all() and is_missing[is_limit].all()
            if not (is_copy or (is_comment and _is_comment_column(column, is_limit, rows))):
                continue
            remedy: Remedy = ManualStep(f"write each limit, such as '<2', in {outcome.name!r}")
            if is_copy and not column.is_stacked:
                description = f"analyse the column {column.name!r}, which has the limits"
                remedy = rows.edits.replace_outcome(outcome.name, column.name, description)
            limits = [
                column.labels[code] for code in np.unique(column.codes[is_limit & is_missing])
            ]
            yield Diagnostic(
                code="detection-limit-as-missing",
                message=f"{outcome.name!r} is blank in {format_count(count, 'row')} in which "
                f"{column.title} has {format_levels(limits, conjunction='or')}. Such results are "
                "the lowest or highest of all, so counting them as missing biases the comparison.",
                remedies=[remedy],
                fields={"column": outcome.name, "text_column": column.sources[0], "count": count},
                severity="error",
            )
            break


@cache_per_table
def _read_limit_columns(rows: Rows) -> list[tuple[AuxiliaryColumn, Bools, Floats]]:
    """Return each column with detection limits, the rows that have one, and its numbers."""
    names = [name for name, texts in sample_texts(rows).items() if any(map(_is_limit, texts))]
    if names and SOURCE_COLUMNS in rows.columns.attrs:
        # The same column of another visit may have numbers only.
        names = list_auxiliary_columns(rows)
    found = []
    for column in read_visit_columns(rows, names):
        if (is_limit := column.select_values(_is_limit)[1]).any():
            numbers = np.array([*map(parse_number, column.values), None], dtype=np.float64)
            found.append((column, is_limit, numbers[column.codes]))
    # SDTM's standardised text is preferred to the original result.
    return sorted(
        found, key=lambda item: NamePattern.ORIGINAL_RESULT_COLUMN.occurs_in(item[0].name)
    )


def _is_limit(text: str) -> bool:
    return text.strip() in ("<", ">") or is_detection_limit(text)


def _is_comment_column(column: AuxiliaryColumn, is_limit: Bools, rows: Rows) -> bool:
    """Return whether it describes single results, and not subjects as an age class does."""
    has_number = any(any(map(str.isdigit, column.labels[code])) for code in column.codes[is_limit])
    return not has_number or bool(np.isin(rows.subject[is_limit], rows.subject[~is_limit]).any())


def _has_same_ranks(first: Floats, second: Floats) -> bool:
    pairs = pd.DataFrame({"first": first, "second": second}).dropna()
    if len(pairs) < _MIN_COMPARED_COUNT:
        return False
    return bool(pairs.corr("spearman").to_numpy()[0, 1] > _MIN_RANK_CORRELATION)


@OUTCOME_CHECKS.register
def check_incomplete_forms(rows: Rows, outcomes: Sequence[Outcome]) -> Iterator[Diagnostic]:
    """Report the zeros that REDCap exports for the checkboxes and scores of an unfilled form."""
    for column, statuses, is_incomplete in _read_form_statuses(rows):
        for outcome in outcomes:
            if not (count := _count_unfilled_rows(rows, outcome, column, is_incomplete)):
                continue
            description = "leave out the incomplete forms"
            remedy: Remedy = DropRows(column.name, tuple(statuses), description=description)
            if column.is_stacked:
                remedy = ManualStep("make the values of the incomplete forms missing")
            yield Diagnostic(
                code="incomplete-forms",
                message=f"In {format_count(count, 'row')}, {column.title} marks the form as "
                f"incomplete and {outcome.name!r} is 0 or unchecked. REDCap exports a form that "
                "nobody filled in like that, so those are missing values that count as answers.",
                remedies=[remedy],
                fields={"column": outcome.name, "form_column": column.sources[0], "count": count},
                severity="error",
            )


@cache_per_table
def _read_form_statuses(rows: Rows) -> list[tuple[AuxiliaryColumn, list[object], Bools]]:
    """Return each column of a form's status, its values for "incomplete", and their rows."""
    found = []
    for column in read_visit_columns(rows, find_named_columns(rows, NamePattern.FORM_COLUMN)):
        statuses, is_incomplete = column.select_values(NamePattern.INCOMPLETE_FORM.matches)
        has_complete_forms = any(map(NamePattern.COMPLETE_FORM.matches, column.labels))
        if statuses and has_complete_forms:
            found.append((column, statuses, is_incomplete))
    return found


def _count_unfilled_rows(
    rows: Rows, outcome: Outcome, form: AuxiliaryColumn, is_incomplete: Bools
) -> int:
    has_value = ~np.isnan(outcome.values)
    sources = list_source_names(rows, outcome)
    is_checkbox = any(map(NamePattern.CHECKBOX_COLUMN.occurs_in, sources))
    unchecked = min(outcome.categories, default=0) if is_checkbox else 0
    is_zero, is_incomplete = outcome.values == unchecked, is_incomplete & has_value
    if not is_incomplete.any() or is_incomplete[has_value].all():
        return 0
    count = int((is_incomplete & is_zero).sum())
    fields = _list_form_fields(rows, outcome, form)
    if is_zero[is_incomplete].all():
        of_complete = is_zero[has_value & ~is_incomplete]
        zero_probability = (of_complete.sum() + 1) / (len(of_complete) + 2)
        is_own_checkbox = is_checkbox and fields is not None
        return count if is_own_checkbox or zero_probability**count < _ZERO_SCORE_ALPHA else 0
    # Many filled forms are never marked complete. An unfilled one has blanks in its other fields.
    if not (is_checkbox and fields):
        return 0
    is_blank = [rows.columns[name].isna().to_numpy() for name in fields]
    optional = [mask for mask in is_blank if mask.any() and mask[~is_incomplete].mean() < 0.5]
    return int(np.all([is_incomplete, is_zero, *optional], axis=0).sum()) if optional else 0


def _list_form_fields(rows: Rows, outcome: Outcome, form: AuxiliaryColumn) -> list[str] | None:
    """Return the form's other fields, which precede its status; None for another form's outcome."""
    names = rows.columns.names
    if SOURCE_COLUMNS in rows.columns.attrs or form.name not in names:
        # Reshaping has moved the columns, so only a single form is known to be the outcome's.
        return [] if len(_read_form_statuses(rows)) == 1 else None
    stop = names.index(form.name)
    statuses = [i for i, name in enumerate(names[:stop]) if NamePattern.FORM_COLUMN.occurs_in(name)]
    fields = names[max(statuses, default=-1) + 1 : stop]
    is_only_form = len(find_named_columns(rows, NamePattern.FORM_COLUMN)) == 1
    if not is_only_form and set(fields).isdisjoint(rows.columns.find_mentioned(outcome.name)):
        return None
    return [name for name in fields if name in rows.unused_names and names.count(name) == 1]


@OUTCOME_CHECKS.register
def check_summary_levels(rows: Rows, outcomes: Sequence[Outcome]) -> Iterator[Diagnostic]:
    """Report a wide table's column such as 'score_mean' that reshaping has made a visit."""
    for factor, summaries in _find_summary_levels(rows):
        has_value = np.logical_or.reduce([~np.isnan(outcome.values) for outcome in outcomes])
        used = np.intersect1d(summaries, rows.codes[factor.name][has_value])
        if levels := tuple(factor.levels[index] for index in used):
            yield Diagnostic(
                code="non-visit-columns",
                message=f"Reshaping made a level of {factor.name!r} from the columns named "
                f"{format_levels(levels)}, which are no visits.",
                remedies=[DropRows(factor.name, levels, description="leave out those columns")],
                fields={"factor": factor.name, "levels": list(levels)},
                severity="error",
            )


@cache_per_table
def _find_summary_levels(rows: Rows) -> list[tuple[Factor, list[int]]]:
    """Return each factor of a reshaped table that has summaries among its times, and those."""
    found = []
    for factor in rows.factors if SOURCE_COLUMNS in rows.columns.attrs else ():
        words = [re.findall(r"[^\W_]+", label.casefold()) for label in factor.labels]
        # In 'total_w0' and 'total_mean', the shared word names the outcome.
        shared = set().union(*words).intersection(*words)
        texts = [" ".join(word for word in own if word not in shared) for own in words]
        summaries = [i for i, text in enumerate(texts) if NamePattern.SUMMARY_LEVEL.occurs_in(text)]
        time_count = sum(
            any(map(str.isdigit, text)) or is_time_label(text)
            for index, text in enumerate(texts)
            if index not in summaries
        )
        if summaries and time_count >= 2:
            found.append((factor, summaries))
    return found


@TABLE_CHECKS.register
def check_population_flags(rows: Rows) -> Iterator[Diagnostic]:
    """Warn of rows that a flag such as ITTFL excludes from an analysis population."""
    remedies, counts, is_selected = [], {}, False
    for column in read_columns(rows, find_named_columns(rows, NamePattern.POPULATION_COLUMN)):
        included, is_included = column.select_values(NamePattern.YES_VALUE.matches)
        excluded, is_excluded = column.select_values(NamePattern.NO_VALUE.matches)
        if not included or len(included) + len(excluded) < len(column.values):
            continue
        if not excluded:
            is_selected |= bool(is_included.all()) and NamePattern.FULL_POPULATION.occurs_in(
                column.name
            )
            continue
        counts[column.name] = len(np.unique(rows.subject[is_excluded]))
        description = f"analyse only the population of {column.name!r}"
        remedies.append(KeepRows(column.name, tuple(included), description=description))
    if counts:
        exclusions = (
            f"{name!r} excludes {format_count(n, 'subject')}" for name, n in counts.items()
        )
        yield Diagnostic(
            code="population-flag",
            message=f"All rows were analysed, although the population flag "
            f"{format_list(exclusions)}.",
            remedies=remedies,
            fields={"columns": list(counts)},
            # The rows are the intention-to-treat population already, as a primary analysis needs.
            severity="note" if is_selected else "warning",
        )


def attach_missing_reasons(rows: Rows, design: Design) -> Design:
    """Return the design with the column whose values best coincide with incomplete subjects."""
    if not rows.unused_names or rows.outcome_count > len(design.outcomes):
        return design
    slots = combine_codes([design.subject, design.cell])
    first_of_slot = np.unique(slots, return_index=True)[1]
    value_counts = np.bincount(design.subject[first_of_slot], minlength=design.subject_count)
    is_incomplete = value_counts < value_counts.max()
    if not is_incomplete.any():
        return design
    time_names = [column.name for column in rows.time_columns]
    columns = [c for c in read_discrete_columns(rows) if c.name not in time_names]
    candidates = []
    for column in columns:
        is_named = NamePattern.REASON_COLUMN.occurs_in(column.name)
        is_text = any(isinstance(value, str) for value in column.values)
        if not (is_named or is_text or len(column.values) <= 2):
            continue
        reason, log_p = _find_reasons(column, design.subject_of_row, is_incomplete)
        if (reason >= 0).any() and (is_named or log_p < np.log(_REASON_ALPHA / len(columns))):
            candidates.append(((is_text, (reason >= 0).sum(), is_named), column, reason))
    if not candidates:
        return design
    _, column, reason = max(candidates, key=lambda candidate: candidate[0])
    labels = {float(code): column.labels[code] for code in np.unique(reason[reason >= 0])}
    values = np.where(reason < 0, np.nan, reason)
    reasons = SubjectColumn(column.name, column.name, "category", values, labels)
    return replace(design, missing_reasons=reasons)


def _find_reasons(
    column: AuxiliaryColumn, subject_of_row: Codes, is_incomplete: Bools
) -> tuple[Codes, float]:
    """Return each subject's value that nearly only incomplete subjects have, or -1.

    The second result is the log of a bound on the probability of such a coincidence by chance.
    """
    is_known = (subject_of_row >= 0) & (column.codes >= 0)
    has_value = np.zeros((len(is_incomplete), len(column.values)), dtype=bool)
    has_value[subject_of_row[is_known], column.codes[is_known]] = True
    totals = has_value.sum(axis=0)
    is_reason = has_value[is_incomplete].sum(axis=0) >= np.maximum(
        _MIN_REASON_PROPORTION * totals, 1
    )
    # A value that most subjects have, such as 'Completed', explains no missing value.
    is_reason &= ~has_value[~is_incomplete].all(axis=0)
    is_reason &= np.array([len(label) <= _MAX_REASON_LENGTH for label in column.labels], dtype=bool)
    if not 0 < is_reason.sum() <= _MAX_REASON_COUNT:
        return np.full(len(is_incomplete), -1), 0.0
    has_reason = (has_value & is_reason).any(axis=1)
    subject_count, incomplete_count = len(is_incomplete), is_incomplete.sum()
    size, hit_count = has_reason.sum(), (has_reason & is_incomplete).sum()
    log_p = (
        compute_log_binomial(len(column.values), is_reason.sum())
        + compute_log_binomial(incomplete_count, hit_count)
        + compute_log_binomial(subject_count - incomplete_count, size - hit_count)
        - compute_log_binomial(subject_count, size)
    )
    reason = np.where(has_reason & is_incomplete, (has_value & is_reason).argmax(axis=1), -1)
    return reason, float(log_p)
