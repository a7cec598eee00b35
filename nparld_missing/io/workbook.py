"""Read the table in a workbook: select its sheet, find its header and fill its merged cells."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from itertools import repeat
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..diagnostics import ManualStep, SetReadOption, format_level, format_levels, format_list
from .base import MAX_SHEET_TEXT_BYTES, CellIndex, RawTable, ReadContext
from .cells import mask_texts, strip_spaces
from .error_cells import format_address
from .header import Header, find_header, name_columns
from .sheets import Sheet, Workbook, open_workbook
from .source import SourceFile

type Cells = NDArray[np.object_]
type CellRange = tuple[slice, slice]

_MAX_SHEET_REMEDIES = 4
_MAX_LISTED_SHEETS = 12
_BLANK, _NUMBER, _OTHER = range(3)
_CELL_TYPES = {type(None): _BLANK, int: _NUMBER, float: _NUMBER}


def read_workbook(file: SourceFile, context: ReadContext) -> RawTable:
    with _translate_workbook_errors(context):
        workbook = open_workbook(file.data, context)
        name = _select_sheet(workbook, context)
        sheet = workbook.load_sheet(name)
        merged_ranges = _clip_merged_ranges(sheet)
    cells, skipped_rows = sheet.cells, context.skipped_rows or frozenset()
    cells[[row for row in skipped_rows if row < len(cells)]] = ""
    header = _find_sheet_header(cells, merged_ranges, context)
    start = header.data_start
    _fill_merged_cells(cells, merged_ranges, start, context)
    # A workbook stores a text once, but the table has a copy in every cell that shows it.
    text_size = sum(len(cell) for cell in cells.flat if type(cell) is str)
    context.check_uncompressed_size(f"the text of {name!r}", text_size, MAX_SHEET_TEXT_BYTES)

    is_filled = cells != ""
    # Keep the first of each run of empty rows, since it separates a footer from the table.
    is_row_filled = is_filled.any(axis=1)
    rows = start + np.flatnonzero(is_row_filled[start:] | is_row_filled[start - 1 : -1])
    # A stray cell far to the right leaves thousands of columns without a name or a value.
    columns = np.flatnonzero(is_filled[start:].any(axis=0) | list(map(bool, header.names)))
    frame = _build_frame(cells[np.ix_(rows, columns)], pd.Index(rows + 1), columns.tolist())

    def select_lost_cells(indices: Sequence[CellIndex]) -> list[CellIndex]:
        # A merged range may have given such a cell a value.
        return [
            i for i in indices if i[0] >= start and i[0] not in skipped_rows and not is_filled[i]
        ]

    return RawTable(
        name_columns(frame, header.names, context),
        cell_type="mixed",
        sheet=name,
        description_rows=header.description_rows,
        error_cells=select_lost_cells(sheet.error_cells),
        uncalculated_cells=select_lost_cells(sheet.uncalculated_cells),
        filtered_rows=sheet.filtered_rows,
    )


def list_data_sheets(file: SourceFile) -> list[str]:
    """Return the visible sheets that contain data, or else the hidden ones."""
    context = ReadContext(file.name)
    with _translate_workbook_errors(context):
        visible, hidden = _find_data_sheets(open_workbook(file.data, context))
    return visible or hidden


def _translate_workbook_errors(context: ReadContext) -> AbstractContextManager[None]:
    remedy = ManualStep(
        "save it as .xlsx, without a password and without any cell far from the table",
        condition="a spreadsheet program can open it",
    )
    return context.translate_reader_errors("workbook", remedy)


def _find_data_sheets(workbook: Workbook) -> tuple[list[str], list[str]]:
    """Return the visible and the hidden sheets that contain data."""
    names = list(filter(workbook.has_data, workbook.is_hidden))
    hidden = list(filter(workbook.is_hidden.get, names))
    return [name for name in names if name not in hidden], hidden


def _select_sheet(workbook: Workbook, context: ReadContext) -> str:
    """Return the sheet that the user specified, or else the only one with data."""
    names, selection = list(workbook.is_hidden), context.sheet
    if isinstance(selection, str) and selection in names:
        return selection
    if isinstance(selection, int | np.integer) and 0 <= selection < len(names):
        name = names[selection]
    else:
        visible, hidden = _find_data_sheets(workbook)
        if selection is not None:
            raise context.build_error(
                code="unknown-sheet",
                message=f"it has no sheet {selection!r}. Its sheets are "
                f"{format_levels(names, _MAX_LISTED_SHEETS)}.",
                remedies=_build_sheet_remedies(visible or hidden),
                fields={"sheet": selection, "sheets": names},
            )
        name, *others = candidates = visible or hidden or names[:1]
        if others:
            raise context.build_error(
                code="ambiguous-sheet",
                message="it has data on several sheets: "
                f"{format_levels(candidates, _MAX_LISTED_SHEETS)}.",
                remedies=_build_sheet_remedies(candidates),
                fields={"sheets": candidates},
            )
        if visible and hidden:
            context.add_note(
                code="skipped-hidden-sheets",
                message=f"the only visible sheet with data, {name!r}, was read. Hidden sheets "
                f"were not: {format_levels(hidden)}.",
                remedies=[_build_confirmation(name), *_build_sheet_remedies(hidden)],
                fields={"sheet": name, "hidden_sheets": hidden},
            )
    # This applies to an index too, since a user who counts the tabs omits the hidden ones.
    if workbook.is_hidden[name]:
        context.add_note(
            code="hidden-sheet",
            message=f"the sheet {name!r}, which was read, is hidden.",
            remedies=[_build_confirmation(name)],
            fields={"sheet": name},
        )
    return name


def _build_confirmation(name: str) -> SetReadOption:
    return SetReadOption("sheet", name, condition="that is right", description="name it")


def _build_sheet_remedies(names: list[str]) -> list[SetReadOption]:
    return [
        SetReadOption("sheet", name, description=f"read {name!r}")
        for name in names[:_MAX_SHEET_REMEDIES]
    ]


def _clip_merged_ranges(sheet: Sheet) -> list[CellRange]:
    row_count, column_count = sheet.cells.shape
    ranges = [
        (slice(top, min(bottom + 1, row_count)), slice(left, min(right + 1, column_count)))
        for (top, left), (bottom, right) in sorted(set(sheet.merged_ranges))
        if 0 <= top <= min(bottom, row_count - 1) and 0 <= left <= min(right, column_count - 1)
    ]
    # Valid ranges are disjoint. Filling many overlapping ones would take unbounded time.
    if sum(sheet.cells[cell_range].size for cell_range in ranges) > 2 * sheet.cells.size:
        raise ValueError("The merged ranges overlap.")
    return ranges


def _find_sheet_header(
    cells: Cells, merged_ranges: list[CellRange], context: ReadContext
) -> Header:
    sample = cells[: context.sample_row_count].copy()
    is_filled = sample != ""
    texts = [strip_spaces(format_level(cell)) for cell in sample[is_filled]]
    sample[is_filled] = np.array(texts, dtype=object)
    merged: dict[CellIndex, Any] = {
        (row, column): sample[rows.start, columns.start]
        for rows, columns in merged_ranges
        for row in range(rows.start, min(rows.stop, len(sample)))
        for column in range(columns.start, columns.stop)
    }
    return find_header(sample.tolist(), context, merged)


def _fill_merged_cells(
    cells: Cells, merged_ranges: list[CellRange], data_start: int, context: ReadContext
) -> None:
    """Copy the value of each merged range of data to all its cells, in place."""
    if not merged_ranges:
        return
    filled_counts = (cells != "").sum(axis=1)
    numeric_ranges: list[str] = []
    for rows, columns in merged_ranges:
        # A note that is merged across a row of its own must stay one cell, to count as a footer.
        is_note = rows.stop == rows.start + 1 and filled_counts[rows.start] == 1
        if rows.start < data_start or is_note:
            continue
        value = cells[rows.start, columns.start]
        cells[rows, columns][filled_counts[rows] > 0] = value
        if columns.stop > columns.start + 1 and isinstance(value, int | float):
            first, last = (rows.start, columns.start), (rows.stop - 1, columns.stop - 1)
            numeric_ranges.append(f"{format_address(first)}:{format_address(last)}")
    if numeric_ranges:
        context.add_note(
            code="merged-numeric-cells",
            message="a number that is merged across columns was read in each of them: "
            f"{format_list(numeric_ranges)}.",
            remedies=[ManualStep("unmerge the cells", condition="it was measured once")],
            fields={"ranges": numeric_ranges},
        )


def _build_frame(cells: Cells, row_numbers: pd.Index, positions: list[int]) -> pd.DataFrame:
    """Return float columns where all cells are numbers, and else objects with None for a blank."""
    # The cells are stored by row, so whole-table passes are faster than passes by column.
    flat = cells.reshape(-1)
    mask_texts(flat, lambda text: not strip_spaces(text))
    types = np.fromiter(map(_CELL_TYPES.get, map(type, flat), repeat(_OTHER)), np.int8, len(flat))
    types = types.reshape(cells.shape)
    is_numeric_column = types.max(axis=0, initial=_BLANK) == _NUMBER
    is_number = (types == _NUMBER) & is_numeric_column
    numbers = np.full(cells.shape, np.nan)
    numbers[is_number] = cells[is_number]
    columns = {}
    for index, position in enumerate(positions):
        values = (numbers if is_numeric_column[index] else cells)[:, index].copy()
        columns[position] = pd.Series(values, row_numbers, dtype=values.dtype, copy=False)
    return pd.DataFrame(columns, copy=False)
