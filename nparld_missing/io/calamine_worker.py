"""Load a workbook with calamine. `sheets.py` runs this file as a script in a child process.

calamine allocates a sheet's whole bounding box before its size can be checked, and aborts the
process if that fails. A cell far from the table would otherwise end the user's program.

Standard input is a pickle of the arguments of `load_sheets`, and standard output is a pickle of its
result. The script imports nothing from the package, so it starts in milliseconds.
"""

import io
import pickle
import sys
from contextlib import suppress
from typing import Any

import python_calamine as calamine


def limit_memory(max_bytes: int) -> None:
    """Cap this process's address space, where the operating system supports that."""
    with suppress(ImportError, OSError, ValueError):
        import resource

        # A core dump would write the user's data to disk.
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_AS, (max_bytes, max_bytes))


def load_sheets(data: bytes, selection: object, max_cells: int) -> dict[str, dict[str, Any]]:
    """Describe every sheet, and load the one with the name or index `selection`, or else all."""
    workbook = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
    names = workbook.sheet_names
    selected = [name for index, name in enumerate(names) if selection in (name, index)]
    sheets: dict[str, dict[str, Any]] = {}
    for metadata in workbook.sheets_metadata:
        sheets[metadata.name] = {"is_hidden": metadata.visible != calamine.SheetVisibleEnum.Visible}
        if metadata.typ == calamine.SheetTypeEnum.WorkSheet and metadata.name in (
            selected or names
        ):
            sheets[metadata.name] |= _load_cells(workbook, metadata.name, max_cells)
    return sheets


def _load_cells(workbook: calamine.CalamineWorkbook, name: str, max_cells: int) -> dict[str, Any]:
    try:
        sheet = workbook.get_sheet_by_name(name, load_merged_cells=True)
        merged_ranges = sheet.merged_cell_ranges
    except calamine.MergedCellsNotSupported:
        sheet, merged_ranges = workbook.get_sheet_by_name(name, load_merged_cells=False), []
    if sheet.end is None:
        return {}
    shape = sheet.end[0] + 1, sheet.end[1] + 1
    if shape[0] * shape[1] > max_cells:
        return {"shape": shape}
    rows: list[list[Any]] = sheet.to_python(skip_empty_area=False, preserve_errors=True)
    error_cells = [
        (row, column)
        for row, cells in enumerate(rows)
        if calamine.CellError in map(type, cells)
        for column, cell in enumerate(cells)
        if isinstance(cell, calamine.CellError)
    ]
    for row, column in error_cells:
        rows[row][column] = ""
    return {"shape": shape, "rows": rows, "errors": error_cells, "merged_ranges": merged_ranges}


if __name__ == "__main__":
    limit_memory(int(sys.argv[1]))
    pickle.dump(load_sheets(*pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
