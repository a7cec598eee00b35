"""Concatenate columns into one, keeping their ordinal scale and their metadata."""

import re
from collections.abc import Mapping, Sequence
from copy import deepcopy
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd

from ..diagnostics import DesignError, ManualStep, format_levels
from .columns import is_ordered_categorical
from .metadata import (
    COLUMN_METADATA_KEYS,
    MEASUREMENT_LEVELS,
    MISSING_REASONS,
    SOURCE_COLUMNS,
    VALUE_LABELS,
    VARIABLE_LABELS,
    convert_to_codes,
    get_metadata,
    get_missing_reasons,
    get_value_labels,
    get_variable_label,
)

_VISIT_CONNECTIVE = re.compile(
    r"at|in|on|of|after|the|visit|time|weeks?|days?|months?|years?|\W*", re.IGNORECASE
)


def stack_columns(columns: Sequence[pd.Series | None]) -> pd.Series:
    """Concatenate `columns`. None stands for a column of missing values."""
    present = [column for column in columns if column is not None]
    has_numbers = any(column.dtype.kind in "iuf" and column.notna().any() for column in present)
    parts = []
    for column in present:
        # Beside plain numbers, labels revert to their codes, so that all are on one scale.
        codes = convert_to_codes(column) if has_numbers else None
        parts.append(pd.Series((column if codes is None else codes).array, name=column.name))
    stacked = pd.concat(_convert_to_common_dtype(parts), ignore_index=True)
    if len(present) == len(columns):
        return stacked
    # The index -1 is absent from `stacked`, so it reindexes to a missing value.
    indices = np.full((len(columns), len(parts[0])), -1)
    is_present = [column is not None for column in columns]
    indices[is_present] = np.arange(len(stacked)).reshape(len(parts), -1)
    return stacked.reindex(indices.ravel()).reset_index(drop=True)


def _convert_to_common_dtype(parts: list[pd.Series]) -> list[pd.Series]:
    scales = [part.cat.categories.tolist() for part in parts if is_ordered_categorical(part)]
    if scales:
        scale = max(scales, key=len)
        for part in parts:
            _check_fits_scale(part, scale)
        dtype = pd.CategoricalDtype(scale, ordered=True)
        return [part.astype(object).astype(dtype) for part in parts]
    are_same = all(part.dtype == parts[0].dtype for part in parts)
    are_numpy_numbers = all(
        isinstance(part.dtype, np.dtype) and part.dtype.kind in "iuf" for part in parts
    )
    return parts if are_same or are_numpy_numbers else [part.astype(object) for part in parts]


def _check_fits_scale(column: pd.Series, scale: list[Any]) -> None:
    """Raise unless the values are on `scale`, in its order if they have an order of their own."""
    if is_ordered_categorical(column):
        values = column.cat.categories.tolist()
        fits = [value for value in scale if value in values] == values
    else:
        values = column.dropna().unique().tolist()
        fits = all(value in scale for value in values)
    if not fits:
        raise DesignError(
            code="incompatible-scales",
            message=f"{column.name!r} has the values {format_levels(values)}, which do not fit "
            f"the scale {format_levels(scale)}.",
            remedies=[ManualStep("give all the columns the same ordered categories")],
            fields={"column": column.name},
        )


def stack_metadata(
    attrs: Mapping[Any, Any], sources: Mapping[str, Sequence[pd.Series | None]]
) -> dict[Any, Any]:
    """Return `attrs` with the metadata of each list of `sources` moved to its new column."""
    stacked = deepcopy(dict(attrs))
    for name, optional_columns in sources.items():
        columns = [column for column in optional_columns if column is not None]
        for column in columns:
            for key in filter(column.attrs.get, COLUMN_METADATA_KEYS):
                stacked[key].pop(column.name, None)
        levels = {get_metadata(column.attrs, MEASUREMENT_LEVELS, column.name) for column in columns}
        merged = {
            VARIABLE_LABELS: _merge_variable_labels(list(map(get_variable_label, columns))),
            VALUE_LABELS: merge_value_labels(columns),
            MEASUREMENT_LEVELS: levels.pop() if len(levels) == 1 else None,
            MISSING_REASONS: {**get_missing_reasons(column) for column in columns},
            SOURCE_COLUMNS: [column.name for column in columns],
        }
        for key, value in merged.items():
            if value:
                stacked.setdefault(key, {})[name] = value
    return stacked


def _merge_variable_labels(labels: list[str]) -> str:
    """Return "Pain (mm)" for "Pain (mm) at baseline" and "Pain (mm) at week 4"."""
    if len(set(labels)) == 1:
        return labels[0]
    words = [label.split() for label in labels]
    # Take the common prefix, or else the common suffix as the prefix of the reversed labels.
    direction = 1 if _find_common_prefix(words) else -1
    common = _find_common_prefix([label_words[::direction] for label_words in words])
    # The words next to the varying part belong to it: the "at week" of "Pain at week 4".
    while common and _VISIT_CONNECTIVE.fullmatch(common[-1]):
        common.pop()
    label = " ".join(common[::direction]).strip(",:;- ")
    return label if label.count("(") == label.count(")") else ""


def _find_common_prefix(word_lists: list[list[str]]) -> list[str]:
    by_position = zip(*word_lists, strict=False)
    return [words[0] for words in takewhile(lambda words: len(set(words)) == 1, by_position)]


def merge_value_labels(columns: Sequence[pd.Series]) -> dict[Any, str]:
    """Return the union of the columns' value labels; none if two columns contradict each other."""
    merged: dict[Any, str] = {}
    for labels in map(get_value_labels, columns):
        used_labels = set(merged.values())
        for code, label in labels.items():
            if merged[code] != label if code in merged else label in used_labels:
                return {}
        merged |= labels
    return merged
