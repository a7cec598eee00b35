"""Detect values that look like missing-value codes, such as 999. No value is changed here.

docs/data.md states the rules.
"""

from collections.abc import Sequence
from itertools import takewhile
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..diagnostics import (
    Diagnostic,
    DropRows,
    ManualStep,
    Remedy,
    SetOption,
    SetReadOption,
    format_count,
    format_levels,
    format_list,
)
from .keywords import find_event_words, is_missing_label, mentions_event
from .metadata import get_codes_by_label, get_source_columns, get_value_labels

# 66, 777 and 9999; 96 and 998; 99.9 and 999.99.
_MULTI_DIGIT_CODES = frozenset(
    [
        *(float(digit * length) for digit in "6789" for length in range(2, 10)),
        *(float("9" * length + last) for last in "678" for length in range(1, 9)),
        *(float(f"{'9' * length}.{decimals}") for decimals in (9, 99) for length in range(2, 6)),
    ]
)
_POSITIVE_CODES = _MULTI_DIGIT_CODES | {8.0, 9.0}
_NEGATED_CODES = _POSITIVE_CODES | {1.0, 7.0}
"""The absolute values of the negative codes."""
_MIN_VALUES_TO_INFER_SIGN = 20
_MAX_COLUMNS_IN_REMEDY = 6


def find_suspected_codes(column: pd.Series) -> list[Any]:
    """Return the values that are labelled as missing, or are common codes far from the rest."""
    labels = get_value_labels(column)
    if column.dtype.kind in "iuf":
        numbers = column.to_numpy(dtype=np.float64, na_value=np.nan)
        codes = [
            float(code)
            for code, label in labels.items()
            if isinstance(code, Real) and is_missing_label(label) and (numbers == code).any()
        ]
        codes += find_outlying_codes(numbers[~np.isin(numbers, codes)] if codes else numbers)
        return [int(code) if code.is_integer() else code for code in sorted(codes)]
    try:
        row_codes, distinct_values = pd.factorize(column)
    except TypeError, NotImplementedError:
        return []  # Lists and other compound values are reported when the column is parsed.
    values, codes_by_label = distinct_values.tolist(), get_codes_by_label(column)
    is_labelled = np.array(
        [is_missing_label(value) or is_missing_label(labels.get(value)) for value in values], bool
    )
    numbers = np.array([_coerce_to_float(codes_by_label.get(value, value)) for value in values])
    numbers[is_labelled] = np.nan
    is_outlying = np.isin(numbers, find_outlying_codes(np.append(numbers, np.nan)[row_codes]))
    return [values[index] for index in np.flatnonzero(is_labelled | is_outlying)]


def _coerce_to_float(value: Any) -> float:
    try:
        return float(value.replace(",", ".").rstrip("% ") if isinstance(value, str) else value)
    except TypeError, ValueError, OverflowError:
        return np.nan


def find_outlying_codes(values: NDArray[np.float64]) -> list[float]:
    """Return the common codes among `values` that lie far outside the others, ascending."""
    values = values[np.isfinite(values)]
    if not len(values):
        return []
    # Most columns have no code at either extreme, and need no sort.
    maximum, minimum = _round_single_precision(values.max()), _round_single_precision(values.min())
    is_scale_to_nine = maximum <= 9 and ((values > 5) & (values < 8)).any()
    if (maximum not in _POSITIVE_CODES or is_scale_to_nine) and -minimum not in _NEGATED_CODES:
        return []
    levels, counts = np.unique(values, return_counts=True)
    # Likely codes at one end must not widen the range against which the other end is tested.
    start = _count_leading_codes(-levels, _MULTI_DIGIT_CODES | {9.0})
    stop = len(levels) - _count_leading_codes(levels[::-1], _MULTI_DIGIT_CODES)
    positive = _find_upper_codes(levels[start:], counts[start:], is_negated=False)
    stop = min(stop if stop > 2 else len(levels), len(levels) - len(positive))
    negated = _find_upper_codes(-levels[:stop][::-1], counts[:stop][::-1], is_negated=True)
    return [*(-code for code in reversed(negated)), *positive]


def _round_single_precision(value: float) -> float:
    """Return 999.9 for its single-precision approximation."""
    return float(value) if value % 1 == 0 else float(f"{value:.7g}")


def _count_leading_codes(levels: NDArray[np.float64], codes: frozenset[float]) -> int:
    return len(list(takewhile(codes.__contains__, map(_round_single_precision, levels))))


class _Split(NamedTuple):
    """A division of sorted values into measurements and, above them, candidate codes."""

    min_value: float
    max_value: float
    value_count: int
    min_code: float
    max_code: float
    code_count: int

    def has_positive_codes(self) -> bool:
        """Test that the codes exceed the measurements by a factor, in size and in range."""
        if self.min_code > 9:
            factor = 1.5 if 3 <= self.code_count < self.value_count else 2.0
        elif self.max_code < 9 or self.code_count >= self.value_count:
            return False  # 8 is a code only together with 9.
        elif self.code_count == 1 and self.min_value < 1:
            return False  # A single 9 may be the tail of a count.
        else:
            factor = self.min_code / 5
        return self.min_code >= factor * self.max_value and self._is_separated_by(factor - 1)

    def has_negative_codes(self) -> bool:
        """Test a split of the negated values."""
        is_sign_informative = self.min_code > 9 or self.value_count >= _MIN_VALUES_TO_INFER_SIGN
        if self.max_value <= 0 and is_sign_informative:
            # No measurement is negative, which suffices for every code but -1.
            return self.min_code > 1 or (self.max_value <= -1 and self._is_separated_by(0.5))
        is_rare = self.code_count < self.value_count
        is_large = self.min_code > 1 and self.min_code >= 2 * self.max_value
        return is_rare and is_large and self._is_separated_by(1)

    def _is_separated_by(self, range_multiple: float) -> bool:
        return self.min_code - self.max_value >= range_multiple * (self.max_value - self.min_value)


def _find_upper_codes(
    levels: NDArray[np.float64], counts: NDArray[np.intp], *, is_negated: bool
) -> list[float]:
    """Return the longest run of codes atop the ascending `levels` that is far from the rest."""
    candidates = _NEGATED_CODES if is_negated else _POSITIVE_CODES
    # The measurements need two levels to have a range.
    first_candidate = max(len(levels) - _count_leading_codes(levels[::-1], candidates), 2)
    for index in range(first_candidate, len(levels)):
        split = _Split(
            min_value=levels[0],
            max_value=levels[index - 1],
            value_count=int(counts[:index].sum()),
            min_code=levels[index],
            max_code=levels[-1],
            code_count=int(counts[index:].sum()),
        )
        if split.has_negative_codes() if is_negated else split.has_positive_codes():
            return levels[index:].tolist()
    return []


def build_missing_remedies(
    column: pd.Series,
    name: str,
    codes: Sequence[Any],
    condition: str,
    *,
    for_all_columns: bool = False,
) -> list[Remedy]:
    """Return the remedies that read `codes` as missing in `column`, or in its source columns.

    With `for_all_columns`, the codes mean missing in any column, so the remedy need not list each
    column of a wide table.
    """
    sources = get_source_columns(column, name)
    max_columns = 1 if for_all_columns else _MAX_COLUMNS_IN_REMEDY
    by_column = {source: list(codes) for source in sources}
    pronoun = "it" if len(codes) == 1 else "them"
    return [
        SetReadOption(
            "na_values",
            by_column if len(sources) <= max_columns else list(codes),
            condition=condition,
            description=f"read {pronoun} as missing",
        ),
        ManualStep(f"replace {pronoun} with NaN", python_only=True),
    ]


def check_missing_codes(column: pd.Series, name: str) -> list[Diagnostic]:
    """Return an error or a warning if `column` contains suspected codes."""
    codes = find_suspected_codes(column)
    if not codes:
        return []
    described = format_list((_describe_code(column, code) for code in codes), 8)
    if len(codes) == 1:
        clause = "looks like a missing-value code but counts as a measurement"
        condition = "it is not a measurement"
    else:
        clause = "look like missing-value codes but count as measurements"
        condition = "they are not measurements"
    remedies = build_missing_remedies(column, name, codes, condition)
    if events := find_event_words(get_value_labels(column).get(code, code) for code in codes):
        description = "rank the labelled events as worse than any value"
        remedies.insert(0, SetOption("events", events, description=description))
    return [
        Diagnostic(
            code="suspected-missing-code",
            message=f"{name!r} contains {described}, which {clause}.",
            remedies=remedies,
            fields={"column": name, "values": codes, "count": int(column.isin(codes).sum())},
            severity="error"
            if any(_is_certain_code(column, c, codes) for c in codes)
            else "warning",
        )
    ]


def _is_certain_code(column: pd.Series, code: Any, codes: Sequence[Any]) -> bool:
    """Return whether a suspected code cannot be the tail of a skewed distribution by chance."""
    label = get_value_labels(column).get(code)
    if is_missing_label(code) or is_missing_label(label) or mentions_event(label):
        return True
    number = _coerce_to_float(get_codes_by_label(column).get(code, code))
    if column.isin([code]).sum() >= (2 if abs(number) > 9 else 3):
        return True
    if set(f"{abs(_round_single_precision(number)):.15g}") - {"."} != {"9"} or abs(number) < 99:
        return False
    others = np.array([_coerce_to_float(value) for value in column[~column.isin(codes)].unique()])
    return number != 99 or not (np.abs(others) > 20).any()


def _describe_code(column: pd.Series, code: Any) -> str:
    """Return "9 (labelled 'unknown', 3 times)"."""
    labels, codes_by_label = get_value_labels(column), get_codes_by_label(column)
    count = format_count(int(column.isin([code]).sum()), "time")
    if code in labels:
        return f"{code!r} (labelled {labels[code]!r}, {count})"
    if code in codes_by_label:
        return f"{code!r} (code {codes_by_label[code]:.15g}, {count})"
    return f"{code!r} ({count})"


def check_missing_levels(column: pd.Series, name: str) -> list[Diagnostic]:
    """Return a warning if a level of a factor has a value label that means missing."""
    labels = {
        code: label
        for code, label in get_value_labels(column).items()
        if is_missing_label(label) and column.isin([code, label]).any()
    }
    if not labels:
        return []
    # The column holds either the codes or their labels.
    levels = column[column.isin([*labels, *labels.values()])].unique().tolist()
    remedy = DropRows(
        name, tuple(levels), condition="their level is unknown", description="exclude those rows"
    )
    return [
        Diagnostic(
            code="labelled-missing-level",
            message=f"{name!r} has rows labelled {format_levels(labels.values())}, which were "
            "analysed as an ordinary level.",
            remedies=[remedy],
            fields={"column": name, "levels": list(labels.values())},
            severity="warning",
        )
    ]
