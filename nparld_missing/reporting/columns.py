"""Build the columns of a `Table` from arrays and data frames."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..diagnostics import format_level
from .document import Column, RawColumn, Table
from .formatting import (
    Rounding,
    format_count_percent,
    format_df,
    format_number,
    format_resampled_pvalue,
)


def build_table(
    caption: str, label_columns: Sequence[Column], value_columns: Sequence[Column], note: str = ""
) -> Table:
    """Return a table without the value columns whose cells are all empty."""
    return Table(
        label_columns, [column for column in value_columns if any(column.texts)], caption, note
    )


def build_index_columns(index: pd.Index, headings: Sequence[str]) -> list[Column]:
    """Return one column per level of `index`. An outer label is blank where it repeats."""
    keys = list(index) if index.nlevels > 1 else [(key,) for key in index]
    columns = []
    for depth, heading in zip(range(index.nlevels), headings, strict=True):
        is_outer = depth < index.nlevels - 1
        texts = [
            "" if is_outer and key[: depth + 1] == above[: depth + 1] else format_level(key[depth])
            for key, above in zip(keys, [(), *keys], strict=False)
        ]
        values = [_convert_level(key[depth]) for key in keys]
        columns.append(Column(heading, texts, [RawColumn(heading, values)]))
    return columns


def _convert_level(level: object) -> object:
    """Return a level for a spreadsheet, in which a numeric level stays a number."""
    is_number = isinstance(level, Real) and not isinstance(level, bool)
    return level if is_number else format_level(level)


def build_number_column(
    heading: str, values: ArrayLike, format_value: Callable[[Any], str] = "{:,}".format
) -> Column:
    """Return a column of numbers, by default counts with thousands separators."""
    numbers = np.asarray(values).tolist()
    return Column(heading, list(map(format_value, numbers)), [RawColumn(heading, numbers)])


def build_pvalue_column(
    heading: str, values: ArrayLike, alpha: float, min_pvalue: float = 0.0
) -> Column:
    """Return a column of p-values. See `format_resampled_pvalue`."""
    p_values = np.asarray(values).tolist()
    texts = [format_resampled_pvalue(p_value, alpha, min_pvalue) for p_value in p_values]
    return Column(heading, texts, [RawColumn(heading, p_values, is_pvalue=True)])


def build_count_column(heading: str, counts: ArrayLike, totals: ArrayLike) -> Column:
    """Return a column of cells such as "12 (34%)". `totals` broadcasts against `counts`."""
    pairs = list(
        zip(*(array.tolist() for array in np.broadcast_arrays(counts, totals)), strict=True)
    )
    percentages = [100 * count / total if total else math.nan for count, total in pairs]
    raw = [
        RawColumn(f"{heading}: n", [count for count, _ in pairs]),
        RawColumn(f"{heading}: %", percentages),
    ]
    return Column(heading, [format_count_percent(*pair) for pair in pairs], raw)


def build_interval_column(
    name: str, level: str, intervals: Iterable[ArrayLike], rounding: Rounding | None = None
) -> Column:
    """Return a column of cells such as "0.61 (0.52 to 0.70)".

    `level` is text such as "95% CI". `intervals` holds the estimates, the lower limits and the
    upper limits. By default they are rounded as differences.
    """
    estimate, low, high = (np.asarray(values, dtype=np.float64).tolist() for values in intervals)
    rounding = rounding or Rounding.from_intervals(estimate, low, high)
    raw = [
        RawColumn(name, estimate),
        RawColumn(f"{name}: {level} from", low),
        RawColumn(f"{name}: {level} to", high),
    ]
    texts = list(map(rounding.format_estimate, estimate, low, high, strict=True))
    return Column(f"{name} ({level})", texts, raw)


def tabulate_frame(
    frame: pd.DataFrame, alpha: float = 0.05, min_pvalues: Mapping[str, float] = frozendict()
) -> Table:
    """Return a result's data frame as a table with the same column names.

    `min_pvalues` maps the name of each resampled column to the smallest p-value it can have.
    """
    headings = ["" if name is None else str(name) for name in frame.index.names]
    columns = [
        Column(str(name), _format_series(str(name), series, alpha, min_pvalues.get(str(name), 0)))
        for name, series in frame.items()
    ]
    return Table(build_index_columns(frame.index, headings), columns)


def _format_series(name: str, series: pd.Series, alpha: float, min_pvalue: float) -> list[str]:
    values = series.tolist()
    if series.dtype.kind == "b":
        return ["yes" if value else "no" for value in values]
    if series.dtype.kind != "f":
        return list(map(format_level, values))
    if name.startswith("p_"):
        return [format_resampled_pvalue(p, alpha, min_pvalue).replace("< ", "<") for p in values]
    if name.startswith("df"):
        return list(map(format_df, values))
    if name == "rank_mean":
        return [f"{value:.1f}" for value in values]
    if name == "statistic":
        return [f"{value:z.3f}" if abs(value) < 1e4 else format_number(value) for value in values]
    return list(map(format_number, values))
