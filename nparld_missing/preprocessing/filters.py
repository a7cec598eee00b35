"""Select rows by the values of a column: COLUMN=A,B, COLUMN!=A,B or COLUMN>=A."""

import operator
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..diagnostics import (
    DesignError,
    Diagnostic,
    DropRows,
    Identifiers,
    KeepRows,
    ManualStep,
    RowFilter,
    format_count,
    format_level,
    format_levels,
    format_list,
)
from ..options.syntax import join_list, parse_condition, quote_item, split_list
from .chronology import infer_chronology
from .columns import factorize_column, is_ordered_categorical, normalize_unicode
from .metadata import convert_to_codes, get_value_labels
from .numbers import parse_number

_BLANK_CODE = -1
"""The code that `factorize_column` gives to a missing value and to blank text."""
_MAX_LISTED_VALUES = 12
_COMPARISONS = frozendict(
    {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
)
_VERBS = frozendict(
    {
        "=": "is",
        "!=": "is not",
        "<": "is below",
        "<=": "is at most",
        ">": "is above",
        ">=": "is at least",
    }
)


@dataclass(frozen=True)
class Filter:
    """A condition on one column.

    `value_lists` holds the text after the operator. It has several items where several filters
    that keep values of one column were merged, since those keep the union of their rows.
    """

    column: str
    operator: str
    value_lists: tuple[str, ...]

    @classmethod
    def from_text(cls, text: str) -> Self:
        assignment = parse_condition(text)
        if assignment is None:
            raise ValueError(f"text must be a column, an operator and values; got {text!r}.")
        return cls(assignment.name, assignment.operator, (assignment.value,))

    @classmethod
    def from_remedy(cls, remedy: RowFilter) -> Self:
        values = ["" if value is None else value for value in remedy.values]
        value_list = "" if values == [""] else join_list(values)
        return cls(str(remedy.column), "=" if isinstance(remedy, KeepRows) else "!=", (value_list,))

    def __str__(self) -> str:
        prefix = quote_item(self.column) + self.operator
        return " or ".join(prefix + value_list for value_list in self.value_lists)

    @property
    def keeps_rows(self) -> bool:
        """Whether it lists the values to keep."""
        return self.operator == "="

    @property
    def is_comparison(self) -> bool:
        return self.operator in _COMPARISONS

    @property
    def values(self) -> list[str]:
        """The items of all lists, with empty text for a blank."""
        return [value for text in self.value_lists for value in split_list(text) or [""]]

    def describe(self) -> str:
        """Return the condition in words: "arm is A or B", "DTYPE is blank"."""
        values = format_list((value or "blank" for value in self.values), 8, "or")
        return f"{self.column} {_VERBS[self.operator]} {values}"

    def compute_mask(self, series: pd.Series) -> NDArray[np.bool_]:
        """Return which rows pass. Raise if none does, or if a value to keep is in no row."""
        column = FilterColumn(series, self.column)
        if self.keeps_rows:
            for text in column.split_values(self):
                if not column.find_codes(text):
                    raise DesignError(
                        code="filter-value-not-found",
                        message=f"The filter {str(self)!r} finds no row with "
                        f"{repr(text) if text else 'a blank'} in {self.column!r}. "
                        f"{column.describe_values()}",
                        remedies=[ManualStep("correct that filter, or one before it")],
                        fields={"column": self.column, "value": text},
                    )
        if self.is_comparison:
            mask = _COMPARISONS[self.operator](*self._convert_operands(series))
        else:
            mask = np.isin(column.codes, column.find_filter_codes(self), invert=not self.keeps_rows)
        if not mask.any():
            raise DesignError(
                code="filter-removes-all-rows",
                message=f"No row passes the filter {str(self)!r}.",
                remedies=[ManualStep("correct it, or remove it")],
                fields={"column": self.column},
            )
        return np.asarray(mask)

    def _convert_operands(self, series: pd.Series) -> tuple[Any, Any]:
        """Return each row's position on the column's scale, NaN for a blank, and the bound's."""
        column = FilterColumn(series, self.column)
        # "0,5" is one number, and "Week 4, day 2" one label.
        bound = self.values[0] if len(self.values) == 1 else self.value_lists[0].strip()
        for convert_operands in (_convert_numbers, _convert_categories, _convert_times):
            if operands := convert_operands(series, column, bound):
                return operands
        raise DesignError(
            code="invalid-filter-comparison",
            message=f"The filter on {self.column!r} cannot compare its values with {bound!r}. Both "
            "must be numbers, dates such as 2024-05-31, visits or ordered categories.",
            remedies=[ManualStep("correct that filter, or list the values to keep after =")],
            fields={"column": self.column, "value": bound},
        )


def _convert_numbers(series: pd.Series, column: FilterColumn, bound: str) -> tuple[Any, Any] | None:
    """Compare numbers, or the codes of value labels unless `bound` is itself a label."""
    if (number := parse_number(bound)) is None:
        return None
    numbers = list(map(parse_number, column.values))
    if None not in numbers:
        return np.array([*numbers, np.nan])[column.codes], number
    codes = convert_to_codes(series)
    return None if codes is None or bound in column.values else (codes.to_numpy(), number)


def _convert_categories(
    series: pd.Series, column: FilterColumn, bound: str
) -> tuple[Any, Any] | None:
    if not is_ordered_categorical(series):
        return None
    labels = tuple(map(format_level, series.cat.categories))
    # Stata's encode orders visits alphabetically, with "Week 12" before "Week 4".
    if bound not in labels or infer_chronology(labels).is_complete:
        return None
    return np.where(series.isna(), np.nan, series.cat.codes), labels.index(bound)


def _convert_times(series: pd.Series, column: FilterColumn, bound: str) -> tuple[Any, Any] | None:
    """Compare dates, or labels such as "Week 4" if they have only one possible order."""
    labels = [format_level(value).strip() for value in column.values]
    try:
        dates = pd.to_datetime([*labels, None, bound], format="ISO8601")
    except ValueError:
        distinct = tuple(dict.fromkeys([*labels, bound]))
        chronology = infer_chronology(distinct)
        if not chronology.is_complete:
            return None
        ranks = {distinct[index]: rank for rank, index in enumerate(chronology.order)}
        return np.array([*map(ranks.get, labels), np.nan])[column.codes], ranks[bound]
    # Without this, "<=2024-05-31" would drop the rows of that day that have a time.
    dates = dates.normalize() if len(bound) <= len("2024-05-31") else dates
    return dates[:-1][column.codes], dates[-1]


@dataclass(frozen=True)
class FilterEffect:
    """What one filter removed. If it names ids, `text` and `description` give only their count."""

    text: str
    description: str
    removed_row_count: int
    removed_subject_count: int
    is_after_reshaping: bool


def parse_filters(texts: Iterable[str]) -> list[Filter]:
    """Return the filters in their order. A=x and A=y merge, and keep the rows that A=x,y keeps."""
    filters: list[Filter] = []
    for new in map(Filter.from_text, texts):
        for index, earlier in enumerate(filters):
            if new.keeps_rows and earlier.keeps_rows and earlier.column == new.column:
                filters[index] = replace(earlier, value_lists=earlier.value_lists + new.value_lists)
                break
        else:
            filters.append(new)
    return filters


class FilterColumn:
    """The distinct values of a column, which a filter names by their text, label or code."""

    def __init__(self, column: pd.Series, name: str) -> None:
        self.codes, values = factorize_column(column, name)
        self.values: list[Any] = values.tolist()
        labels = get_value_labels(column)
        aliases = {**labels, **{label: code for code, label in labels.items()}}
        self._aliases = [aliases.get(value, value) for value in self.values]

    def split_values(self, row_filter: Filter) -> list[str]:
        """Return the values that a filter lists. Text with commas may be one value as it is."""
        texts = []
        for text in () if row_filter.is_comparison else row_filter.value_lists:
            is_one_value = not text.strip() or self.find_codes(text)
            texts += [text.strip()] if is_one_value else split_list(text)
        return texts

    def find_filter_codes(self, row_filter: Filter) -> list[int]:
        return [code for text in self.split_values(row_filter) for code in self.find_codes(text)]

    def find_codes(self, text: str) -> list[int]:
        """Return the codes of the values with this text or, failing any, this number or label."""
        text = normalize_unicode(text.strip())
        if not text:
            return [_BLANK_CODE] if _BLANK_CODE in self.codes else []
        pairs = list(enumerate(zip(self.values, self._aliases, strict=True)))
        if exact := [code for code, (value, _) in pairs if text == format_level(value).strip()]:
            return exact
        number = parse_number(text)
        return [
            code
            for code, (value, alias) in pairs
            if text == format_level(alias) or (number is not None and number in (value, alias))
        ]

    def has_value_in_other_case(self, text: str) -> bool:
        spellings = (format_level(value).strip() for value in (*self.values, *self._aliases))
        return text.casefold() in map(str.casefold, spellings)

    def describe_values(self) -> str:
        return f"Its values are {format_levels(self.values, _MAX_LISTED_VALUES) or 'all blank'}."


def check_filter_values(
    row_filter: Filter, series: pd.Series, id_noun: str
) -> Iterator[Diagnostic]:
    """Yield a note for a value to drop that no row has, and for a list that is also one value.

    `series` is the unfiltered column. `id_noun` is "subject" or "cluster" if it holds their ids.
    """
    column, name = FilterColumn(series, row_filter.column), row_filter.column
    for text in column.split_values(row_filter):
        if row_filter.keeps_rows or not text or column.find_codes(text):
            continue
        known_values = "" if id_noun else f" {column.describe_values()}"
        note = Diagnostic(
            code="filter-value-not-found",
            message=t"The filter on {name!r} finds no row of "
            t"{_format_values([text], id_noun)}.{known_values}",
            remedies=[ManualStep("check its spelling")],
            fields={"column": name, "value": text},
        )
        # A protocol may exclude a type of row that never occurs, so only a wrong case is an error.
        if column.has_value_in_other_case(text):
            raise DesignError.from_diagnostic(note)
        yield note
    for text in row_filter.value_lists:
        items = split_list(text)
        if len(items) > 1 and all(map(column.find_codes, [text, *items])):
            example = "" if id_noun else ", as in " + ",".join(f'"{item}"' for item in items)
            yield Diagnostic(
                code="ambiguous-filter-value",
                message=t"The filter on {name!r} read a list with commas as one value: "
                t"{_format_values([text], id_noun)}.",
                remedies=[
                    ManualStep(
                        f"put each value in double quotes{example}", condition="you meant several"
                    )
                ],
                fields={"column": name, "value": text},
            )


def check_spelling_variants(
    row_filter: Filter, series: pd.Series, filters: Iterable[Filter], id_noun: str
) -> Iterator[Diagnostic]:
    """Warn of values that resemble one of `row_filter`, unless one of `filters` names them."""
    column, name = FilterColumn(series, row_filter.column), row_filter.column
    named_codes = {
        code for f in filters if f.column == name for code in column.find_filter_codes(f)
    }
    matched = [
        None if code == _BLANK_CODE else column.values[code]
        for code in column.find_filter_codes(row_filter)
    ]
    folded_matches = {_fold_spelling(value) for value in matched if value is not None}
    variants = {
        code: value
        for code, value in enumerate(column.values)
        if code not in named_codes
        and isinstance(value, str)
        and _fold_spelling(value) in folded_matches
    }
    if not variants:
        return
    values, row_count = list(variants.values()), int(np.isin(column.codes, list(variants)).sum())
    remedy: RowFilter
    if row_filter.keeps_rows:
        verb, remedy = (
            "dropped",
            KeepRows(name, [*matched, *values], description="keep those rows too"),
        )
    else:
        verb, remedy = "kept", DropRows(name, values, description="drop those rows too")
    yield Diagnostic(
        code="filter-spelling-variant",
        message=t"The filter on {name!r} {verb} {format_count(row_count, 'row')} of "
        t"{_format_values(values, id_noun)}, although it names a value with almost the same "
        t"spelling.",
        remedies=[replace(remedy, condition="they mean the same")],
        fields={"column": name, "values": values, "count": row_count},
        severity="warning",
    )


def _format_values(values: Sequence[str], id_noun: str) -> Identifiers | str:
    return Identifiers(values, id_noun) if id_noun else format_levels(values, conjunction="or")


def _fold_spelling(value: Any) -> str:
    """Return the value without its case, its spaces and a final full stop."""
    text = unicodedata.normalize("NFKC", format_level(value))
    return "".join(text.casefold().split()).removesuffix(".")
