"""Detect and restore numbers that a spreadsheet converted to dates, as 7.5 to 7 May.

Such a value is a date cell, its text, or its serial number: the days since 30 December 1899.
"""

import datetime
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..diagnostics import (
    Diagnostic,
    ManualStep,
    Remedy,
    SetReadOption,
    format_level,
    format_list,
)
from .metadata import get_source_columns
from .missing_codes import build_missing_remedies

_EPOCH = datetime.date(1899, 12, 30)
# A day and a month get the current year, here 2000 to 2040. A month and a year, such as 7.85, get
# the first day of that month, from 1930 on.
_MIN_SERIAL, _MIN_CURRENT_SERIAL, _MAX_SERIAL = 10_959, 36_526, 51_501
# The other values must be small and compact, so that a heavy tail is not taken for dates.
_MAX_VALUE, _MAX_MEDIAN, _MAX_RATIO_TO_MEDIAN = 500, 100, 20
_MAX_INTEGER_VALUE = 15
_MIN_DISTINCT_VALUES = 3
_MONTH_NAMES = (
    "jan|ene feb|f[eé]v m[aä]r|mrz apr|a[bv]r ma[yi]|mei jun|juin jul|juil aug|ago|ao[uû] sep "
    "o[ck]t nov d[eéi][cz]"
)
_MONTHS = [re.compile(names, re.IGNORECASE) for names in _MONTH_NAMES.split()]
_DATE_TEXTS = [
    re.compile(pattern)
    for pattern in (
        r"\d{4}-(?P<month>\d\d)-(?P<day>\d\d)(?:[ T]00:00:00)?",
        r"(?P<day>\d\d?)\.(?P<month>\d\d?)\.(?:\d\d){1,2}",
        r"(?P<day>\d\d?)[. -]{1,2}(?P<month>[^\W\d]{3,4})\.?(?:[ -](?:\d\d){1,2})?",
        r"(?P<month>[^\W\d]{3,4})[. -]{1,2}(?P<day>\d\d?)",
        r"(?P<day>\d\d?)/(?P<month>\d\d?)/(?:\d\d){1,2}",
    )
]

type DayAndMonth = tuple[int, int]


def parse_date_cell(value: Any) -> DayAndMonth | None:
    """Return the day and the month of a date or its text. In 7/5/24, they are in that order."""
    if isinstance(value, datetime.date):
        return value.day, value.month
    for pattern in _DATE_TEXTS if isinstance(value, str) else ():
        if match := pattern.fullmatch(value.strip()):
            month = match["month"]
            named = (number for number, names in enumerate(_MONTHS, 1) if names.match(month))
            if number := int(month) if month.isdigit() else next(named, None):
                return int(match["day"]), number
    return None


def _parse_serial(number: float) -> DayAndMonth | None:
    if not (_MIN_SERIAL <= number <= _MAX_SERIAL and number % 1 == 0):
        return None
    date = _EPOCH + datetime.timedelta(number)
    return (date.day, date.month) if number >= _MIN_CURRENT_SERIAL or date.day == 1 else None


def find_date_serials(numbers: NDArray[np.float64]) -> dict[Any, DayAndMonth]:
    """Return the serial numbers among small `numbers`, if they are all of the large ones."""
    if not _MIN_SERIAL <= np.fmax.reduce(numbers, initial=0) <= _MAX_SERIAL:
        return {}
    large, small = numbers[numbers > _MAX_VALUE], np.abs(numbers[numbers <= _MAX_VALUE])
    if len(large) >= len(small) or len(np.unique(small)) < _MIN_DISTINCT_VALUES:
        return {}
    median = np.median(small[small > 0])
    if median > _MAX_MEDIAN or small.max() > _MAX_RATIO_TO_MEDIAN * median:
        return {}
    # Among integers, which may be skewed counts, only a small scale has entries such as 3-4.
    if (small % 1 == 0).all() and small.max() > _MAX_INTEGER_VALUE * len(large):
        return {}
    distinct = np.unique(large).tolist()
    dates = {int(number): date for number in distinct if (date := _parse_serial(number))}
    return dates if len(dates) == len(distinct) else {}


def _restore_number(date: DayAndMonth, order: str) -> float:
    return float("{}.{}".format(*(date if order == "day.month" else date[::-1])))


def build_dates_error(
    column: pd.Series, name: str, dates: Mapping[Any, DayAndMonth], numbers: NDArray[np.float64]
) -> Diagnostic:
    """Return the error for the values `dates` of a column whose other values are `numbers`."""
    rows = column.index[column.isin(list(dates))].tolist()
    # An example whose day and month differ tells the two orders apart.
    first, first_date = max(dates.items(), key=lambda item: item[1][0] != item[1][1])
    remedies: list[Remedy] = [ManualStep("type those numbers again, in cells formatted as numbers")]
    for order in ("day.month", "month.day"):
        restored = [_restore_number(date, order) for date in dates.values()]
        # With two decimals, 7 May may have been 7.5 or 7.05.
        values = np.append(numbers, restored)
        if np.array_equal(values, values.round(1), equal_nan=True):
            remedy = SetReadOption(
                "undo_dates",
                dict.fromkeys(get_source_columns(column, name), order),
                condition=f"{format_level(first)} was {_restore_number(first_date, order)}",
                description=f"read them as {order}",
            )
            remedies.append(remedy)
    codes = [value if isinstance(value, int) else format_level(value) for value in dates]
    remedies += build_missing_remedies(column, name, codes, "the numbers cannot be recovered")
    noun = "the serial numbers of dates" if isinstance(first, int) else "dates"
    return Diagnostic(
        code="dates-among-numbers",
        message=f"{name!r} has {noun} among its numbers, in {'rows' if len(rows) > 1 else 'row'} "
        f"{format_list(rows, 12)}: {format_list(codes)}. A spreadsheet converts an entry such as "
        "7.5 to a date where it expects a decimal comma.",
        remedies=remedies,
        fields={"column": name, "rows": rows, "values": codes},
        severity="error",
    )


def restore_numbers(column: pd.Series, order: str) -> pd.Series:
    """Replace the dates and their serial numbers. `order` is "day.month" or "month.day"."""

    def restore_value(value: Any) -> Any:
        number = pd.to_numeric(value, errors="coerce") if isinstance(value, str) else value
        date = parse_date_cell(value)
        if date is None and isinstance(number, int | float | np.number):
            date = _parse_serial(float(number))
        return value if date is None else _restore_number(date, order)

    return column.map(restore_value, na_action="ignore")
