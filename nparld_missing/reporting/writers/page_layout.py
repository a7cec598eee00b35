"""Fit tables to a printed page. Widths are in average characters of the table font."""

from collections.abc import Callable
from dataclasses import replace

from ..document import Column, Table
from .text import measure_text

PAGE_WIDTH = 108
MAX_UNBROKEN_ROWS = 30
"""A longer table may break across pages."""

_CELL_PADDING = 2
_MAX_HEADING_LINES = 3
_MIN_LABEL_WIDTH = 8
_UNSPLIT_LABEL_WIDTH = 17
"""A table is not split if it fits with its labels wrapped to this width."""
_WRAPPED_LABEL_WIDTH = 13
"""The same, for a table whose long values are on two lines."""
_SPLIT_LABEL_WIDTH = 26

type TextMeasure = Callable[[str], int]


def measure_proportional_text(text: str) -> int:
    """Return the width in a proportional font, whose capitals are 1.5 characters wide."""
    return measure_text(text) + (sum(map(str.isupper, text)) + 1) // 2


def compute_column_widths(table: Table, measure: TextMeasure) -> tuple[list[int], list[int]]:
    """Return the padded widths of the unwrapped label columns, and of the value columns."""

    def compute_width(column: Column, heading_width: int) -> int:
        lines = (line for text in column.texts for line in text.split("\n"))
        return max(heading_width, *map(measure, lines), 1) + _CELL_PADDING

    def measure_wrapped(heading: str) -> int:
        return max([measure(heading) // _MAX_HEADING_LINES + 2, *map(measure, heading.split())])

    return (
        [compute_width(column, measure(column.heading)) for column in table.label_columns],
        [compute_width(column, measure_wrapped(column.heading)) for column in table.value_columns],
    )


def find_label_wrap_width(label_widths: list[int], value_widths: list[int]) -> int:
    """Return the largest width of a label column at which the table fits the page."""
    available_width = max(PAGE_WIDTH - sum(value_widths), _MIN_LABEL_WIDTH * len(label_widths))
    return next(
        wrap_width
        for wrap_width in range(PAGE_WIDTH, 0, -1)
        if _sum_wrapped(label_widths, wrap_width) <= available_width
    )


def fit_table(table: Table, measure: TextMeasure = measure_text) -> list[Table]:
    """Return the table whole if it fits the page, if need be with long values on two lines."""
    wrapped = replace(table, value_columns=list(map(_wrap_values, table.value_columns)))
    for candidate, wrap_width in (table, _UNSPLIT_LABEL_WIDTH), (wrapped, _WRAPPED_LABEL_WIDTH):
        label_widths, value_widths = compute_column_widths(candidate, measure)
        if _sum_wrapped(label_widths, wrap_width) + sum(value_widths) <= PAGE_WIDTH:
            return [candidate]
    return _split_table(table, measure)


def _wrap_values(column: Column) -> Column:
    """Break the line before the parenthesis of each cell that determines the column's width."""
    width = max((len(part) for text in column.texts for part in text.split(" (", 1)), default=0)
    texts = [x.replace(" (", "\n(", 1) if len(x) > width + 1 else x for x in column.texts]
    heading = column.heading.replace("(n = ", "(n\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}")
    return replace(column, heading=heading, texts=texts)


def _split_table(table: Table, measure: TextMeasure) -> list[Table]:
    """Distribute the value columns over tables that fit the page and repeat the labels.

    The first table has the caption, and the last has the note.
    """
    label_widths, value_widths = compute_column_widths(table, measure)
    available_width = PAGE_WIDTH - _sum_wrapped(label_widths, _SPLIT_LABEL_WIDTH)
    parts: list[list[Column]] = [[]]
    used_width = 0
    for column, width in zip(table.value_columns, value_widths, strict=True):
        if parts[-1] and used_width + width > available_width:
            parts.append([])
            used_width = 0
        parts[-1].append(column)
        used_width += width
    return [
        replace(
            table,
            value_columns=columns,
            caption=table.caption if columns is parts[0] else "Continued.",
            note=table.note if columns is parts[-1] else "",
        )
        for columns in parts
    ]


def _sum_wrapped(widths: list[int], wrap_width: int) -> int:
    return sum(min(width, wrap_width) for width in widths)
