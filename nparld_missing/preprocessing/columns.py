"""Access the columns of a user's table, and find the distinct values of a column."""

import unicodedata
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
lazy import narwhals as nw

from ..diagnostics import (
    DesignError,
    ManualStep,
    format_levels,
    suggest_names,
)
from .metadata import COLUMN_METADATA_KEYS, get_metadata

type Codes = NDArray[np.intp]
"""Indices into a list of values, with -1 for a missing value."""

MAX_LISTED_COLUMNS = 12

MAX_EXACT_INTEGER = 2**53
"""Above this, a float cannot hold every integer, so long ids would be merged."""


def to_dataframe(data: Any) -> pd.DataFrame:
    """Convert a dict of arrays, or a data frame of any library that narwhals supports."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping):
        try:
            return pd.DataFrame(data)
        except ValueError:
            raise DesignError(
                code="invalid-option",
                message="The columns in data must be lists of one length.",
                fields={"option": "data"},
            ) from None
    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, nw.DataFrame):
        raise DesignError(
            code="invalid-option",
            message=f"data must be a pandas or polars DataFrame; got a {type(data).__name__}.",
            remedies=[
                ManualStep("pass read_data(path)", python_only=True, condition="it is a file")
            ],
            fields={"option": "data"},
        )
    return pd.DataFrame({name: _from_narwhals(frame[name]) for name in frame.columns})


def to_series(values: Any, parameter: str) -> pd.Series:
    """Convert a sequence or a series of any library. `parameter` names it in the error."""
    if isinstance(values, pd.Series):
        return values
    if not isinstance(values, list | tuple | np.ndarray):
        series = nw.from_native(values, allow_series=True, pass_through=True)
        if isinstance(series, nw.Series):
            return pd.Series(_from_narwhals(series), name=series.name or None)
    is_sequence = pd.api.types.is_list_like(values, allow_sets=False)
    if not is_sequence or isinstance(values, Mapping) or getattr(values, "ndim", 1) != 1:
        raise DesignError(
            code="invalid-option",
            message=f"{parameter} must be a Series or a one-dimensional array; got a "
            f"{type(values).__name__}.",
            remedies=[
                ManualStep(f"pass {parameter}=df[...]", condition="it is a column of a table")
            ],
            fields={"option": parameter},
        )
    return pd.Series(values)


def _from_narwhals(series: Any) -> Any:
    if series.dtype == nw.Enum:
        return pd.Categorical(series.to_list(), list(series.dtype.categories), ordered=True)
    # NumPy has neither 128-bit nor nullable integers.
    is_numpy_integer = series.dtype.is_integer() and "128" not in str(series.dtype)
    if series.dtype.is_float() or (is_numpy_integer and not series.null_count()):
        return series.to_numpy()
    # Other categoricals are in order of appearance, which must not become the level order.
    return pd.Series(series.to_list(), dtype=object).infer_objects()


def get_index_columns(frame: pd.DataFrame) -> list[Any]:
    """Return the names of the index levels that are not also columns."""
    return [name for name in frame.index.names if name is not None and name not in frame.columns]


class ColumnLookup:
    """Read-only access to a table's columns by name. Named index levels count as columns.

    A column's `attrs` hold its own metadata only.
    """

    def __init__(self, data: Any) -> None:
        frame = to_dataframe(data)
        if not len(frame):
            raise DesignError(
                code="empty-data",
                message="The data have no rows.",
                remedies=[ManualStep("check the filter or file that they came from")],
            )
        self.attrs = frame.attrs
        if frame.attrs:
            # pandas would deep-copy the metadata of all columns each time that one is selected.
            frame = frame.copy(deep=False)
            frame.attrs = {}
        self.frame = frame
        self.rows: pd.Index = frame.index
        self.names = [str(name) for name in frame.columns]
        # An exact spelling takes precedence over a normalised one.
        self._indices = {normalize_unicode(name): index for index, name in enumerate(self.names)}
        self._indices |= {name: index for index, name in enumerate(self.names)}
        self._duplicated_names = {name for name, count in Counter(self.names).items() if count > 1}

    def __contains__(self, name: str) -> bool:
        return name in self._indices or name in self.rows.names

    def __getitem__(self, name: str) -> pd.Series:
        if name in self._duplicated_names:
            raise DesignError(
                code="duplicate-columns",
                message=f"Several columns are named {name!r}.",
                remedies=[ManualStep("rename or drop all but one")],
                fields={"column": name},
            )
        if name in self._indices:
            column = self.frame[self.frame.columns[self._indices[name]]]
        elif name in self.rows.names:
            column = pd.Series(self.rows.get_level_values(name), index=self.rows)
        else:
            raise self.build_unknown_error(name)
        if column.dtype.kind == "f" and getattr(column.dtype, "itemsize", 8) == 4:
            column = widen_single_precision(column)
        if self.attrs:
            column.attrs = {
                key: {column.name: value}
                for key in COLUMN_METADATA_KEYS
                if (value := get_metadata(self.attrs, key, column.name))
            }
        return column

    def build_unknown_error(self, name: str) -> DesignError:
        return DesignError(
            code="unknown-column", message=self.describe_unknown(name), fields={"column": name}
        )

    def describe_unknown(self, name: str) -> str:
        return (
            f"The data have no column {name!r}.{suggest_names(name, self.names)} "
            f"The columns are {format_levels(self.names, MAX_LISTED_COLUMNS)}."
        )


def widen_single_precision(column: pd.Series) -> pd.Series:
    """Convert float32 to the shortest decimals that it can mean: 0.8, not 0.800000011920929."""
    values, indices = np.unique(column.to_numpy(np.float32, na_value=np.nan), return_inverse=True)
    # A large integer is exact, and may be an id.
    doubles = np.where(values == np.trunc(values), values, values.astype(str).astype(np.float64))
    return pd.Series(doubles[indices], column.index, name=column.name)


def normalize_unicode(value: Any) -> Any:
    """Return text in NFC, and any other value unchanged. macOS stores accents decomposed."""
    return unicodedata.normalize("NFC", value) if isinstance(value, str) else value


def fold_text(text: str) -> str:
    """Return `text` case-folded, with single spaces between its words."""
    return " ".join(text.casefold().split())


def remap_codes(codes: Codes, new_codes: Any) -> Codes:
    """Return `new_codes[codes]`, with -1 kept as -1."""
    return np.append(new_codes, -1).astype(np.intp)[codes]


def factorize_column(column: pd.Series, name: str) -> tuple[Codes, pd.Index]:
    """Return each row's code, and the distinct values in order of appearance.

    Text is normalised to NFC, and blank text is missing.
    """
    try:
        codes, values = pd.factorize(column)
    except TypeError, NotImplementedError:
        raise DesignError(
            code="non-scalar-values",
            message=f"The column {name!r} contains lists or other compound values.",
            remedies=[ManualStep("give each row one value")],
            fields={"column": name},
        ) from None
    if isinstance(values, pd.CategoricalIndex):
        values = values.categories[values.codes]
    if values.dtype.kind in "OU":
        original = values.tolist()
        normalized = list(map(normalize_unicode, original))
        if normalized != original:
            merged_codes, values = pd.factorize(pd.Index(normalized, dtype=values.dtype))
            codes, normalized = remap_codes(codes, merged_codes), values.tolist()
        is_missing = np.array(list(map(_is_blank_text, normalized)), dtype=bool)
    elif values.dtype.kind == "f":
        # Arrow distinguishes NaN from null, so factorize keeps NaN as a value.
        is_missing = np.isnan(values.to_numpy(float))
    else:
        return codes, values
    if is_missing.any():
        new_codes = np.where(is_missing, -1, np.cumsum(~is_missing) - 1)
        return remap_codes(codes, new_codes), values[~is_missing]
    return codes, values


def get_categories(column: pd.Series) -> list[Any]:
    """Return the categories of a Categorical, normalised as by `factorize_column`."""
    categories = dict.fromkeys(map(normalize_unicode, column.cat.categories.tolist()))
    return [value for value in categories if not _is_blank_text(value)]


def is_ordered_categorical(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype) and bool(column.cat.ordered)


def _is_blank_text(value: Any) -> bool:
    return isinstance(value, str) and not value.strip()
