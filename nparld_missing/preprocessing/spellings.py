"""Find and merge values that differ only in case, spaces or type."""

from collections.abc import Iterable
from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd

from ..diagnostics import Diagnostic, ManualStep, Reshape, format_count, format_level, quote_level
from .columns import ColumnLookup, factorize_column, fold_text, get_categories

# The soft hyphen, zero-width characters, direction marks and the byte order mark.
_DELETE_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\u200e\u200f\u2060\ufeff"))


def _fold_appearance(value: Any) -> str:
    return fold_text(format_level(value).translate(_DELETE_INVISIBLE))


def find_near_duplicates(name: str, values: Iterable[Any], noun: str) -> Diagnostic | None:
    """Return a warning for the first two distinct `values` that look the same, or None.

    `noun` is the plural by which the message refers to them, such as "levels".
    """
    by_appearance: dict[str, Any] = {}
    for value in values:
        first = by_appearance.setdefault(_fold_appearance(value), value)
        if first is not value:
            return Diagnostic(
                code="near-duplicate-values",
                message=f"The column {name!r} has the {noun} {quote_level(first)} and "
                f"{quote_level(value)}, which differ only in case, spaces or type.",
                remedies=[
                    Reshape(
                        "merge_spellings",
                        [name],
                        condition="they are the same",
                        description="merge them",
                    ),
                    ManualStep("give them distinct names"),
                ],
                fields={"column": name, "values": [first, value]},
                severity="warning",
            )
    return None


def merge_spellings(frame: pd.DataFrame, name: str) -> tuple[pd.DataFrame, list[Diagnostic]]:
    """Give each value of the column `name` its most frequent spelling, and return a note."""
    lookup = ColumnLookup(frame)
    column = lookup[name]
    codes, index = factorize_column(column, name)
    values, counts = index.tolist(), np.bincount(codes[codes >= 0], minlength=len(index))
    spellings: dict[str, Any] = {}
    for code in np.argsort(-counts, kind="stable"):
        spellings.setdefault(_fold_appearance(values[code]), values[code])
    merged_values = [spellings[_fold_appearance(value)] for value in values]
    row_count = int(counts @ [a is not b for a, b in zip(values, merged_values, strict=True)])
    if not row_count:
        return frame, []
    merged: Any = np.array([*merged_values, None], dtype=object)[codes]
    if isinstance(column.dtype, pd.CategoricalDtype):
        categories = (spellings.get(_fold_appearance(v), v) for v in get_categories(column))
        merged = pd.Categorical(merged, list(dict.fromkeys(categories)), column.cat.ordered)
    result = lookup.frame.assign(**{name: merged})
    result.attrs = deepcopy(frame.attrs)
    note = Diagnostic(
        code="merged-spellings",
        message=f"In {name!r}, {format_count(row_count, 'row')} got the most frequent spelling "
        "among values that differ only in case, spaces or type.",
        fields={"column": name, "count": row_count},
    )
    return result, [note]
