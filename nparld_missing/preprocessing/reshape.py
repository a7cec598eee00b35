"""Convert other table layouts to the long one: wide tables, combined columns and paired arrays."""

import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..diagnostics import (
    DesignError,
    Diagnostic,
    DropRows,
    ManualStep,
    Option,
    Remedy,
    SetOption,
    format_level,
    format_levels,
    format_list,
    suggest_names,
)
from ..options.syntax import split_list
from .chronology import infer_chronology
from .columns import ColumnLookup, factorize_column, get_index_columns, to_series
from .metadata import FIXED_ORDER, LISTED_ORDER, VALUE_LABELS, get_value_labels, mark_generated_ids
from .patterns import EXAMPLE_PATTERN, OUTCOME_FIELD, Pattern
from .stacking import merge_value_labels, stack_columns, stack_metadata

PAIRED_CALL = 'paired_test("score ~ time | subject", data)'
_DEFAULT_SUBJECT = "subject"
_DEFAULT_OUTCOME = "score"
_EXAMPLE_SPLIT_PATTERN = '"{visit}_arm_{arm}"'
_MAX_SPLIT_VALUES = 2000
_USE_PATTERN = SetOption(
    "wide_pattern",
    condition="there are several outcomes or factors",
    description=f"describe the column names with a pattern, such as {EXAMPLE_PATTERN}",
)


@dataclass(frozen=True)
class _WideLayout:
    """Each new factor's level at each visit, and each new outcome's column there, or None."""

    factors: dict[str, pd.Series]
    outcomes: dict[str, list[str | None]]
    diagnostics: list[Diagnostic] = field(default_factory=list)


def reshape_to_long(
    frame: pd.DataFrame,
    columns: Any,
    subject: str | None,
    within: str,
    outcome: str,
    pattern: str | None = None,
) -> tuple[pd.DataFrame, list[Diagnostic]]:
    """Return the long table and its diagnostics. `df.nparld.to_long` documents the parameters."""
    for option, name in (("subject", subject), ("within", within), ("outcome", outcome)):
        if not isinstance(name, Hashable) or isinstance(name, tuple):
            raise DesignError(
                code="invalid-option",
                message=t"{Option(option)} takes one name; got {name!r}.",
                remedies=[_USE_PATTERN],
                fields={"option": option},
            )
    lookup = ColumnLookup(frame)
    if pattern is None:
        layout = _build_listed_layout(_validate_visit_columns(columns), within, outcome)
    else:
        layout = _build_pattern_layout(
            lookup, Pattern.from_text(pattern), columns, subject, outcome
        )
    sources = {
        new_name: [None if name is None else lookup[name] for name in names]
        for new_name, names in layout.outcomes.items()
    }
    subjects = _select_subject_columns(lookup, layout, subject)
    _check_new_names(layout, subjects, has_pattern=pattern is not None)

    # A stacked column runs visit by visit, but the long table runs subject by subject.
    visit_count = len(next(iter(layout.factors.values())))
    subject_index, visit_index = np.divmod(np.arange(len(subjects) * visit_count), visit_count)
    stacked_index = visit_index * len(subjects) + subject_index
    blocks = [
        subjects.iloc[subject_index],
        *(levels.iloc[visit_index].rename(name) for name, levels in layout.factors.items()),
        *(stack_columns(parts).iloc[stacked_index].rename(name) for name, parts in sources.items()),
    ]
    long = pd.concat([block.reset_index(drop=True) for block in blocks], axis=1)
    long.attrs = stack_metadata(frame.attrs, sources)
    if subject is None and _DEFAULT_SUBJECT not in lookup and _DEFAULT_SUBJECT in subjects:
        mark_generated_ids(long, _DEFAULT_SUBJECT)
    if pattern is None:
        # Record a deliberate order such as "post", "pre", which would pass for an alphabetical one.
        levels = long[within].cat.categories.tolist()
        if len(levels) == 2 and infer_chronology(tuple(map(format_level, levels))).order == (1, 0):
            long.attrs.setdefault(LISTED_ORDER, {})[within] = levels
    return long, layout.diagnostics


def _validate_visit_columns(columns: Any) -> list[Any]:
    names = list(columns) if isinstance(columns, Iterable) and not isinstance(columns, str) else []
    if len(set(map(str, names))) < max(len(names), 2):
        raise DesignError(
            code="invalid-option",
            message="Reshaping requires a list of two or more different columns, one for each "
            "visit.",
            remedies=[
                SetOption("wide", [...], description="list them"),
                SetOption("wide_pattern", description=_USE_PATTERN.description),
            ],
            fields={"option": "wide"},
        )
    return names


def _build_listed_layout(columns: list[Any], within: str, outcome: str) -> _WideLayout:
    levels = pd.Categorical.from_codes(np.arange(len(columns)), columns, ordered=True)
    return _WideLayout({within: pd.Series(levels)}, {outcome: list(map(str, columns))})


def _build_pattern_layout(
    lookup: ColumnLookup, pattern: Pattern, columns: Any, subject: str | None, outcome: str
) -> _WideLayout:
    if columns is None:
        names = [name for name in lookup.names if name != (subject or _DEFAULT_SUBJECT)]
    else:
        names = [str(lookup[str(name)].name) for name in _validate_visit_columns(columns)]
    matches = pattern.match_columns(names, require_all=columns is not None)
    visits = dict.fromkeys(match.visit for match in matches.values())
    by_outcome: dict[str, dict[tuple[str, ...], str]] = {}
    for name, match in matches.items():
        first = by_outcome.setdefault(match.outcome or outcome, {}).setdefault(match.visit, name)
        if first != name:
            raise DesignError(
                code="duplicate-visit-columns",
                message=f"{first!r} and {name!r} name the same visit.",
                remedies=[ManualStep("rename or drop one")],
                fields={"columns": [first, name]},
            )
    levels_by_factor = zip(pattern.factors, zip(*visits, strict=True), strict=True)
    return _WideLayout(
        factors={name: _convert_levels(levels) for name, levels in levels_by_factor},
        outcomes={name: list(map(by_visit.get, visits)) for name, by_visit in by_outcome.items()},
        diagnostics=pattern.check_visit_levels(matches) if columns is None else [],
    )


def _convert_levels(texts: Sequence[str]) -> pd.Series:
    """Convert numbers to numbers and times to ordered categories. Other text stays text."""
    labels = tuple(dict.fromkeys(texts))
    if all(re.fullmatch(r"-?\d{1,15}(\.\d+)?", label) for label in labels):
        numbers = pd.Series([float(text) if "." in text else int(text) for text in texts])
        # "1" and "01" are one number, but must remain two levels.
        if numbers.nunique() == len(labels):
            return numbers
    chronology = infer_chronology(labels)
    if chronology.is_complete:
        categories = [labels[index] for index in chronology.order]
        return pd.Series(pd.Categorical(texts, categories, ordered=True))
    return pd.Series(texts)


def _select_subject_columns(
    lookup: ColumnLookup, layout: _WideLayout, subject: str | None
) -> pd.DataFrame:
    """Return the columns that are not stacked, with the ids, which are row numbers by default."""
    stacked_names = {name for names in layout.outcomes.values() for name in names}
    frame = lookup.frame.loc[:, [name not in stacked_names for name in lookup.names]]
    if index_columns := get_index_columns(lookup.frame):
        frame = frame.reset_index(index_columns)
    frame = frame.reset_index(drop=True)
    if subject is None:
        if _DEFAULT_SUBJECT not in frame.columns:
            frame.insert(0, _DEFAULT_SUBJECT, np.arange(1, len(frame) + 1))
    elif str(subject) in stacked_names:
        raise DesignError(
            code="conflicting-roles",
            message=f"{subject!r} is both the subject and a visit.",
            remedies=[ManualStep("name it once")],
            fields={"column": subject},
        )
    elif str(subject) not in lookup:
        raise DesignError(
            code="unknown-column",
            message=f"The data have no column {subject!r}."
            f"{suggest_names(str(subject), lookup.names)}",
            remedies=[
                ManualStep("name the column of ids"),
                SetOption(
                    "subject", None, condition="there is none", description="number the rows"
                ),
            ],
            fields={"column": subject},
        )
    return frame


def _check_new_names(layout: _WideLayout, subjects: pd.DataFrame, *, has_pattern: bool) -> None:
    for name in (*layout.factors, *layout.outcomes):
        if name in subjects.columns or (name in layout.factors and name in layout.outcomes):
            role = "factor" if name in layout.factors else "outcome"
            instruction = "rename it first" if has_pattern else f"give the new {role} another name"
            raise DesignError(
                code="column-exists",
                message=f"There is already a column {name!r}.",
                remedies=[ManualStep(instruction)],
                fields={"column": name},
            )


def reshape_for_formula(
    frame: pd.DataFrame,
    *,
    outcome: str | None,
    factors: Sequence[str],
    subject: str,
    columns: Sequence[str] | None,
    pattern: str | None,
) -> tuple[pd.DataFrame, list[Diagnostic]]:
    """Reshape a wide table, with the names of the new columns taken from a formula.

    Each row's index label gives its wide row and its visit, for use in messages.

    Parameters
    ----------
    outcome : str or None
        The formula's outcome; None if it has several, or an expression.
    factors : sequence of str
        The formula's factors. Without `pattern`, the one that is not a column names the visits.
    subject : str
        The id column. If there is no such column, the rows are numbered.
    columns, pattern
        The options `wide` and `wide_pattern`.
    """
    new_factors = _find_new_factors(frame, outcome, factors, pattern)
    wide_names = list(map(str, frame.columns))
    # Numbering the rows would hide a misspelling of an existing id column.
    is_misspelled = subject != _DEFAULT_SUBJECT and any(
        subject.casefold() == name.strip().casefold() for name in wide_names
    )
    notes = []
    if subject not in frame and not is_misspelled:
        frame = frame.assign(**{subject: np.arange(1, len(frame) + 1)})
        mark_generated_ids(frame, subject)
        notes.append(
            Diagnostic(
                code="rows-as-subjects",
                message=f"The data have no column {subject!r}, so each row was taken to be one "
                f"subject.{suggest_names(subject, wide_names)}",
                fields={"column": subject},
            )
        )
    visit_columns = _expand_column_list(columns, wide_names) or None
    long, diagnostics = reshape_to_long(
        frame, visit_columns, subject, new_factors[0], outcome or _DEFAULT_OUTCOME, pattern
    )
    visits = long[new_factors].head(len(long) // len(frame)).itertuples(index=False)
    visit_labels = [", ".join(map(format_level, visit)) for visit in visits]
    row_labels = [f"{row} ({visit})" for row in frame.index for visit in visit_labels]
    return long.set_axis(row_labels), diagnostics + notes


def _find_new_factors(
    frame: pd.DataFrame, outcome: str | None, factors: Sequence[str], pattern: str | None
) -> list[str]:
    if pattern is None:
        new_factors = [name for name in factors if name not in frame]
        if outcome is None or len(new_factors) != 1:
            raise DesignError(
                code="invalid-formula",
                message="For a wide table, the formula requires one new name for the outcome and "
                'one for the visits, as in "score ~ group * time | id". Its factors that are not '
                f"columns: {format_list(new_factors) or 'none'}.",
                remedies=[_USE_PATTERN],
            )
        return new_factors
    parsed = Pattern.from_text(pattern)
    if outcome is None and OUTCOME_FIELD not in parsed.fields:
        raise DesignError(
            code="invalid-formula",
            message=f"The pattern {pattern!r} makes one outcome, so the formula requires one new "
            "name before its '~'.",
            remedies=[
                ManualStep(
                    f"put {{outcome}} in the pattern, as in {EXAMPLE_PATTERN}",
                    condition="there are several",
                )
            ],
        )
    return list(parsed.factors)


def _expand_column_list(entries: Sequence[str] | None, names: Sequence[str]) -> list[str]:
    """Split each entry at its commas, unless it is the name of a column."""
    lists = ([entry] if entry in names else split_list(entry) for entry in entries or ())
    return [*columns for columns in lists]


def group_columns_by_outcome(
    names: Sequence[str], *, outcome: str, columns: Sequence[str] | None, pattern: str | None
) -> dict[str, list[str]]:
    """Return the wide columns among `names` that `reshape_for_formula` stacks into each outcome."""
    listed = _expand_column_list(columns, names)
    if pattern is None:
        return {outcome: listed}
    matches = Pattern.from_text(pattern).match_columns(listed or names, require_all=bool(listed))
    by_outcome: dict[str, list[str]] = {}
    for name, match in matches.items():
        by_outcome.setdefault(match.outcome or outcome, []).append(name)
    return by_outcome


def split_column(frame: pd.DataFrame, column: Any, pattern: Any) -> pd.DataFrame:
    """Return `frame` with a new column for each field that `pattern` finds in `column`."""
    lookup, name = ColumnLookup(frame), str(column)
    parsed = Pattern.from_text(pattern, _EXAMPLE_SPLIT_PATTERN)
    codes, values = factorize_column(lookup[name], name)
    for new_name in parsed.fields:
        if new_name in lookup:
            raise DesignError(
                code="column-exists",
                message=f"Splitting {name!r} would make a column {new_name!r}, which exists.",
                remedies=[ManualStep("put another name in the pattern's braces")],
                fields={"column": new_name},
            )
    if len(values) == 0:
        raise _build_empty_column_error(name, "split")
    if len(values) > _MAX_SPLIT_VALUES:
        raise DesignError(
            code="limit-exceeded",
            message=f"{name!r} has {len(values):,} distinct values, and at most "
            f"{_MAX_SPLIT_VALUES:,} can be split.",
            remedies=[ManualStep("check that it is the right column")],
            fields={"limit": "split-values", "column": name},
        )
    texts = [format_level(value).strip() for value in values.tolist()]
    levels = parsed.split_values(texts)
    if mismatches := [v for v, text in zip(values, texts, strict=True) if text not in levels]:
        raise _build_mismatch_error(name, parsed, mismatches, has_matches=bool(levels))
    result = frame.copy(deep=False)
    for axis, new_name in enumerate(parsed.fields):
        by_code = pd.Series([levels[text][axis] for text in texts], dtype=object).dropna()
        # A code that is absent from the index, such as -1, reindexes to a missing value.
        converted = _convert_levels(by_code.tolist()).set_axis(by_code.index)
        result[new_name] = converted.reindex(codes).array
    return result


def _build_mismatch_error(
    name: str, pattern: Pattern, mismatches: list[Any], *, has_matches: bool
) -> DesignError:
    remedies: list[Remedy] = [SetOption("split", {name: ...}, description="change the pattern")]
    if has_matches:
        remedies.append(
            DropRows(
                name,
                tuple(mismatches),
                condition="those rows are not visits",
                description="exclude them first",
            )
        )
    return DesignError(
        code="pattern-mismatch",
        message=f"The pattern {pattern.text!r} does not fit "
        f"{format_levels(map(format_level, mismatches))} in {name!r}.",
        remedies=remedies,
        fields={"column": name, "values": mismatches},
    )


def _build_empty_column_error(name: str, verb: str) -> DesignError:
    return DesignError(
        code="empty-column",
        message=f"{name!r} has no values to {verb}.",
        remedies=[ManualStep("check that column")],
        fields={"column": name},
    )


def pairs_to_long(x: Any, y: Any) -> pd.DataFrame:
    """Return paired values as the columns subject, condition and value.

    Two pandas Series are paired by index, and all other sequences by position.
    """
    samples = [to_series(x, "x"), to_series(y, "y")]
    if isinstance(x, pd.Series) and isinstance(y, pd.Series):
        subjects = _pair_by_index(x.index.to_flat_index(), y.index.to_flat_index())
    else:
        subjects = _pair_by_position(*map(len, samples))
    names = [str(sample.name) for sample in samples]
    are_named = all(sample.name is not None for sample in samples)
    if not are_named or names[0].strip().casefold() == names[1].strip().casefold():
        names = ["x", "y"]
    columns = []
    for sample, name in zip(samples, names, strict=True):
        if len(factorize_column(sample, name)[1]) == 0:
            raise _build_empty_column_error(name, "compare")
        column = pd.Series(sample.array, name=name)
        column.attrs = {VALUE_LABELS: {name: get_value_labels(sample)}}
        columns.append(column)
    condition_codes = np.repeat([0, 1], list(map(len, samples)))
    long = pd.DataFrame(
        {
            "subject": subjects,
            "condition": pd.Categorical.from_codes(condition_codes, names, ordered=True),
            "value": stack_columns(columns),
        }
    )
    long.attrs = {
        VALUE_LABELS: {"value": merge_value_labels(columns)},
        FIXED_ORDER: {"condition": names},
    }
    return long


def _pair_by_index(x_index: pd.Index, y_index: pd.Index) -> pd.Index:
    if not (x_index.is_unique and y_index.is_unique):
        problem = "an index repeats a label"
    elif x_index.intersection(y_index, sort=False).empty:
        problem = "their indexes share no label"
    else:
        return x_index.append(y_index)
    raise DesignError(
        code="unmatched-pairs",
        message=f"x and y are matched by index, but {problem}.",
        remedies=[
            ManualStep(
                f"let its ids pair them: {PAIRED_CALL}",
                condition="they are slices of one long table",
            ),
            ManualStep("pair them by position: pass x.to_numpy() and y.to_numpy()"),
        ],
    )


def _pair_by_position(x_length: int, y_length: int) -> pd.Index:
    if x_length != y_length:
        raise DesignError(
            code="unmatched-pairs",
            message=f"x has {x_length:,} values and y has {y_length:,}, so they cannot be paired "
            "by position.",
            remedies=[
                ManualStep("put NaN where a value is missing"),
                ManualStep(f"use long data: {PAIRED_CALL}"),
            ],
        )
    return pd.Index(np.tile(np.arange(x_length), 2))
