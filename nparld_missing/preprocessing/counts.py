"""Recognise a table of counts, and expand it to one row for each subject."""

from collections.abc import Sequence
from copy import deepcopy

import numpy as np
import pandas as pd

from ..diagnostics import DesignError, ManualStep, format_level, format_list
from .columns import ColumnLookup, factorize_column
from .metadata import COLUMN_METADATA_KEYS, DEFAULT_SUBJECT

_MAX_EXPANDED_ROWS = 5_000_000
# A contingency table has a row for at least one in this many combinations of its levels.
_MAX_COMBINATIONS_PER_ROW = 3


def has_counts(column: pd.Series) -> bool:
    """Return whether every value is a non-negative integer."""
    return column.dtype.kind in "iuf" and bool(_is_count(column).all())


def _is_count(column: pd.Series) -> np.ndarray:
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(np.float64, na_value=np.nan)
    return np.isfinite(numbers) & (numbers >= 0) & (numbers == np.floor(numbers))


def is_contingency_table(classifiers: Sequence[pd.Series], outcomes: Sequence[pd.Series]) -> bool:
    """Return whether the rows are distinct combinations of levels, only because of the outcomes.

    In a table of subjects, either some rows are equal, or the combinations far outnumber them.
    """
    cells, combination_count = np.zeros(len(outcomes[0]), dtype=np.intp), 1
    for index, column in enumerate([*classifiers, *outcomes]):
        codes, levels = pd.factorize(column, use_na_sentinel=False)
        if len(levels) == len(cells):
            continue  # A row name or a percentage.
        refined = np.unique(cells * len(levels) + codes, return_inverse=True)[1]
        if refined.max() > cells.max():
            cells, combination_count = refined, combination_count * len(levels)
        if 3 * len(levels) > 2 * len(cells):
            return False
        if cells.max() + 1 == len(cells):
            is_dense = combination_count <= _MAX_COMBINATIONS_PER_ROW * len(cells)
            return is_dense and index >= len(classifiers)
    return False


def expand_counts(frame: pd.DataFrame, column: str, subject: str | None = None) -> pd.DataFrame:
    """Repeat each row and its index label. `df.nparld.expand_counts` documents the parameters."""
    lookup, subject = ColumnLookup(frame), subject or "subject"
    counts = _validate_counts(lookup[column], column)
    rows = np.arange(len(frame)).repeat(counts)
    expanded = lookup.frame.iloc[rows, [name != column for name in lookup.names]]
    if subject in lookup:
        ids = lookup[subject]
        if (pd.Series(counts).groupby(factorize_column(ids, subject)[0]).nunique() > 1).any():
            raise DesignError(
                code="invalid-counts",
                message=f"{column!r} differs between rows with the same {subject!r}.",
                remedies=[ManualStep("give all rows of a subject one count, or drop the ids")],
                fields={"column": column},
            )
        copies = 1 + np.arange(len(rows)) - (counts.cumsum() - counts)[rows]
        labels = ids.astype(object).map(format_level, na_action="ignore").to_numpy()[rows]
        expanded[subject] = (pd.Series(labels, dtype=str) + "-" + copies.astype(str)).array
    else:
        expanded.insert(0, subject, np.arange(1, len(rows) + 1))
    expanded.attrs = deepcopy(frame.attrs) | {DEFAULT_SUBJECT: subject}
    for key in COLUMN_METADATA_KEYS:
        if isinstance(metadata := expanded.attrs.get(key), dict):
            metadata.pop(column, None)
    return expanded


def _validate_counts(column: pd.Series, name: str) -> np.ndarray:
    if rows := column.index[~_is_count(column)].tolist():
        raise DesignError(
            code="invalid-counts",
            message=f"The counts in {name!r} must be whole numbers from 0. These rows have none: "
            f"{format_list(rows)}.",
            remedies=[ManualStep("correct those rows, with 0 for an empty cell of the table")],
            fields={"column": name, "rows": rows},
        )
    counts = pd.to_numeric(column).to_numpy(np.float64)
    if not 0 < counts.sum() <= _MAX_EXPANDED_ROWS:
        raise DesignError(
            code="limit-exceeded",
            message=f"The counts in {name!r} sum to {counts.sum():,.0f}; the sum must be from 1 to "
            f"{_MAX_EXPANDED_ROWS:,}.",
            remedies=[ManualStep("check that it is the right column")],
            fields={"limit": "expanded-rows", "column": name},
        )
    return counts.astype(np.intp)
