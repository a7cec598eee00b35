"""Derive the treatments or the periods of a crossover from its column of sequences."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..diagnostics import (
    DesignError,
    Diagnostic,
    ManualStep,
    Option,
    Remedy,
    SetOption,
    format_level,
    format_levels,
    format_list,
    quote_level,
)
from .columns import ColumnLookup, factorize_column, fold_text

_SEPARATORS = (r"\s+then\s+", r"\s*(?:-*>|→)\s*", *(rf"\s*{s}\s*" for s in ",;/-_"), r"\s+")
"""In order of precedence, so that "low-dose/placebo" has two treatments."""
_MAX_LISTED_SEQUENCES = 6


def parse_sequence(value: Any, period_count: int) -> tuple[str, ...]:
    """Return the treatments of "AB" or "drug-placebo"; none unless there is one for each period."""
    text = format_level(value).strip()
    candidates = [re.split(separator, text, flags=re.IGNORECASE) for separator in _SEPARATORS]
    if text.isalpha() and text.isupper():
        candidates.append(list(text))
    return next((tuple(c) for c in candidates if len(c) == period_count and all(c)), ())


def match_treatment_columns(columns: Sequence[str], treatments: Sequence[str]) -> dict[str, str]:
    """Return the column of each treatment, if each is named in exactly one; otherwise nothing."""
    matches = {}
    for treatment in treatments:
        word = re.compile(rf"(?<![^\W_]){re.escape(fold_text(treatment))}(?![^\W_])")
        names = [name for name in columns if word.search(fold_text(name))]
        if len(names) != 1:
            return {}
        matches[treatment] = names[0]
    return matches if len(set(matches.values())) == len(matches) else {}


def apply_sequences(
    frame: pd.DataFrame,
    sequence: str,
    specified: Mapping[str, Sequence[Any]],
    *,
    treatment: str,
    period: str,
    levels: Sequence[Any],
) -> tuple[pd.DataFrame, Diagnostic]:
    """Add whichever of the columns `treatment` and `period` is absent, and return a note.

    Parameters
    ----------
    specified : mapping
        The option `sequence_treatments`. Any other sequence is parsed.
    levels : sequence
        The levels of the column that is present; for periods, in their order.
    """
    columns, labels = ColumnLookup(frame), list(map(format_level, levels))
    has_periods = period in columns
    codes, values = factorize_column(columns[sequence], sequence)
    orders = {
        text: tuple(map(format_level, specified.get(text) or parse_sequence(text, len(labels))))
        for text in map(format_level, values.tolist())
    }
    for text, order in orders.items():
        if len(order) != len(labels) or not (has_periods or set(order) == set(labels)):
            expected = "one treatment for each of" if has_periods else "an order of"
            raise _build_sequence_error(
                sequence,
                f"The sequence {quote_level(text)} in {sequence!r} is not {expected} "
                f"{format_levels(labels)}.",
                SetOption("sequence_treatments", {text: [...]}, description="list its treatments"),
            )
    if has_periods:
        _check_period_names(sequence, labels, orders)

    name, present = (treatment, period) if has_periods else (period, treatment)
    level_codes, present_values = factorize_column(columns[present], present)
    present_labels = list(map(format_level, present_values.tolist()))
    # The last row and column are for the code -1, which is a blank.
    derived = np.full((len(orders) + 1, len(present_labels) + 1), None, dtype=object)
    for row, order in enumerate(orders.values()):
        by_label = (
            dict(zip(labels, order, strict=True))
            if has_periods
            else {label: index + 1 for index, label in enumerate(order)}
        )
        derived[row, :-1] = list(map(by_label.get, present_labels))
    result = frame.copy(deep=False)
    result[name] = pd.array(derived[codes, level_codes])
    readings = (f"{quote_level(text)} is {' then '.join(order)}" for text, order in orders.items())
    note = Diagnostic(
        code="derived-from-sequence",
        message=f"{name!r} was derived from {sequence!r}: "
        f"{format_list(readings, _MAX_LISTED_SEQUENCES)}.",
        fields={"column": sequence},
    )
    return result, note


def _check_period_names(
    sequence: str, periods: Sequence[str], orders: Mapping[str, Sequence[str]]
) -> None:
    """Taking the treatments' columns for periods would swap the values of some subjects."""
    treatments = list(dict.fromkeys(name for order in orders.values() for name in order))
    # The numbers in "period 1" and "period 2" say nothing about the treatments 1 and 2.
    if any(map(str.isdecimal, treatments)) or not match_treatment_columns(periods, treatments):
        return
    raise _build_sequence_error(
        sequence,
        f"{format_levels(periods)} would be the periods, but are named after the treatments.",
        ManualStep(t"reshape them into the treatment's factor with {Option('wide_pattern')}"),
    )


def _build_sequence_error(sequence: str, message: str, remedy: Remedy) -> DesignError:
    return DesignError("invalid-sequence", message, [remedy], {"column": sequence})
