"""Integer codes for levels and subjects. The code -1 stands for a missing value."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..diagnostics import format_level
from ..preprocessing.columns import Codes

# Above this ratio of the largest code to the number of codes, sorting is faster than counting.
_MAX_COUNTING_RATIO = 4


@dataclass(frozen=True)
class Ids:
    """A column of identifiers: its sorted distinct `values`, and `codes` that index them."""

    name: str
    values: pd.Index
    codes: Codes

    def take(self, indices: Codes) -> Ids:
        return replace(self, codes=self.codes[indices])


def get_id_values(ids: Sequence[Ids], indices: Codes, separator: str = ":") -> list[Any]:
    """Return the id at each index. An id of several columns is text, such as "drug:3"."""
    columns = [column.values[column.codes[indices]].tolist() for column in ids]
    if len(columns) == 1:
        return columns[0]
    return [separator.join(map(format_level, parts)) for parts in zip(*columns, strict=True)]


def build_id_index(ids: Sequence[Ids]) -> pd.Index:
    """Return an index with one level for each column."""
    return stack_indexes([column.values[column.codes].rename(column.name) for column in ids])


def stack_indexes(indexes: Sequence[pd.Index]) -> pd.Index:
    """Return the only index, or else a MultiIndex with one level for each."""
    return indexes[0] if len(indexes) == 1 else pd.MultiIndex.from_arrays(indexes)


def compact_codes(codes: Codes) -> Codes:
    """Renumber non-negative codes as 0, 1, ..., in the same order."""
    if codes.max() > _MAX_COUNTING_RATIO * len(codes):
        return np.unique(codes, return_inverse=True)[1]
    is_used = np.bincount(codes) > 0
    return codes if is_used.all() else (is_used.cumsum() - 1)[codes]


def combine_codes(columns: Sequence[Codes]) -> Codes:
    """Number the distinct combinations of non-negative codes, in lexicographic order."""
    combined = compact_codes(columns[0])
    for codes in columns[1:]:
        combined = compact_codes(combined * (codes.max() + 1) + codes)
    return combined


def count_distinct(*columns: Codes) -> int:
    """Count the distinct combinations of non-negative codes."""
    return int(combine_codes(columns).max()) + 1


def combine_known_codes(columns: Sequence[Codes]) -> Codes:
    """Return `combine_codes`, with -1 wherever a code is missing."""
    is_known = np.minimum.reduce(columns) >= 0
    if is_known.all():
        return combine_codes(columns)
    combined = np.full(len(is_known), -1)
    if is_known.any():
        combined[is_known] = combine_codes([codes[is_known] for codes in columns])
    return combined


def reduce_to_units(units: Codes, values: Any, unit_count: int | None = None) -> tuple[Any, Codes]:
    """Return one known value of each unit, and the units that have several.

    `values` are codes, or floats that are NaN where missing; the result has the same type. Entries
    whose unit is -1 are ignored.
    """
    is_float = values.dtype.kind == "f"
    if unit_count is None:
        unit_count = int(units.max(initial=-1)) + 1
    is_known = (units >= 0) & (~np.isnan(values) if is_float else values >= 0)
    if not is_known.all():
        units, values = units[is_known], values[is_known]
    reduced = np.full(unit_count, np.nan if is_float else -1)
    reduced[units] = values
    return reduced, np.flatnonzero(np.bincount(units[reduced[units] != values]))


def find_varying_units(units: Codes, values: Any) -> Codes:
    """Return the units that have more than one known value."""
    return reduce_to_units(units, values)[1]
