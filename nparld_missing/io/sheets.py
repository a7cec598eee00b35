"""Load the cells of a sheet: with openpyxl for .xlsx, and with calamine for the other formats."""

import io
import os
import pickle
import re
import subprocess
import sys
import warnings
import zipfile
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any, Protocol
lazy from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from ..diagnostics import DesignError, ManualStep, import_extra
from .base import (
    MAX_SHEET_CELLS,
    MAX_SHEET_COLUMNS,
    MAX_SHEET_TEXT_BYTES,
    MAX_WORKBOOK_BYTES,
    CellIndex,
    ReadContext,
)
from .error_cells import format_address

_CHUNK_BYTES = 2**20
_ODS_CONTENT = "content.xml"
_ODS_ROW_SPAN = re.compile(rb"""number-rows-spanned=["'](?!1["'])\d+["']""")
_ODS_FILTERED_ROW = re.compile(rb"""visibility=["']filter""")
# The empty FilterMode record, and the header of the AutoFilterInfo record that follows it.
_XLS_FILTER_MARKER = b"\x9b\x00\x00\x00\x9d\x00\x02\x00"
# calamine gives no reason why it cannot open a stream. In an encrypted .xls file, a FilePass record
# follows the first record. An encrypted .xlsx file is a container with an EncryptedPackage stream.
_ENCRYPTION_MARKER = re.compile(
    rb"(?s)\x09\x08\x10\x00\x00\x06\x05\x00.{12}\x2f\x00|" + "EncryptedPackage".encode("utf-16-le")
)
_SHRINK_SHEET = (
    ManualStep("delete any stray cell far from the table"),
    ManualStep("export the table as CSV"),
)


@dataclass(frozen=True)
class Sheet:
    """The content of a sheet.

    Attributes
    ----------
    cells : ndarray of objects, shape (rows, columns)
        From A1. Empty cells, errors and formulas without a result are "".
    merged_ranges : sequence
        The first and the last cell of each range.
    filtered_rows : sequence of int
        The numbers of the rows that a saved filter hides, from 1.
    """

    cells: NDArray[np.object_]
    merged_ranges: Sequence[tuple[CellIndex, CellIndex]] = ()
    error_cells: Sequence[CellIndex] = ()
    uncalculated_cells: Sequence[CellIndex] = ()
    filtered_rows: Sequence[int] = ()


class Workbook(Protocol):
    is_hidden: dict[str, bool]
    """Has every sheet, in the order of the tabs."""

    def has_data(self, name: str) -> bool: ...

    def load_sheet(self, name: str) -> Sheet: ...


def open_workbook(data: bytes, context: ReadContext) -> Workbook:
    if not data:
        raise context.build_incomplete_error("it is empty")
    if not data.startswith(b"PK"):
        return _CalamineWorkbook(data, context)
    if not zipfile.is_zipfile(io.BytesIO(data)):
        raise context.build_incomplete_error("the directory that ends a workbook is missing")
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        sizes = {part.filename: part.file_size for part in archive.infolist()}
        context.check_uncompressed_size("it", sum(sizes.values()), MAX_WORKBOOK_BYTES)
        text_size = sum(size for name, size in sizes.items() if "sharedstrings" in name.lower())
        context.check_uncompressed_size("its text", text_size, MAX_SHEET_TEXT_BYTES)
        if _ODS_CONTENT in sizes:
            _check_no_merged_rows(archive, context)
        elif "xl/workbook.bin" not in sizes and (workbook := _open_xlsx(data, context)):
            return workbook
    return _CalamineWorkbook(data, context)


def _read_chunks(stream: IO[bytes]) -> Iterator[bytes]:
    with stream:
        yield from iter(partial(stream.read, _CHUNK_BYTES), b"")


def _check_no_merged_rows(archive: zipfile.ZipFile, context: ReadContext) -> None:
    """Raise for an .ods file with merged rows, which calamine would read as missing values."""
    overlap = b""
    for chunk in _read_chunks(archive.open(_ODS_CONTENT)):
        if _ODS_ROW_SPAN.search(overlap + chunk):
            raise context.build_error(
                code="unsupported-file-format",
                message="it has cells that are merged across rows, which cannot be read from an "
                ".ods file.",
                remedies=[ManualStep("save it as .xlsx"), ManualStep("unmerge and fill them")],
                fields={"format": ".ods"},
            )
        overlap = chunk[-64:]


def _check_sheet_size(name: str, shape: tuple[int, int], context: ReadContext) -> None:
    row_count, column_count = shape
    for unit, size, max_size in (
        ("cells", row_count * column_count, MAX_SHEET_CELLS),
        ("columns", column_count, MAX_SHEET_COLUMNS),
    ):
        if size > max_size:
            last_cell = format_address((row_count - 1, column_count - 1))
            raise context.build_error(
                code="limit-exceeded",
                message=f"the sheet {name!r} extends at least from A1 to {last_cell}, more than "
                f"the limit of {max_size:,} {unit}.",
                remedies=_SHRINK_SHEET,
                fields={"limit": f"sheet-{unit}", "maximum": max_size, "cell": last_cell},
            )


def _open_xlsx(data: bytes, context: ReadContext) -> _XlsxWorkbook | None:
    """Return None unless openpyxl finds every sheet, so that calamine can try.

    openpyxl rejects Strict Open XML, and the styles that some exporters write.
    """
    excel = import_extra("openpyxl.reader.excel", "files", "Reading an .xlsx workbook")
    reader = excel.ExcelReader(io.BytesIO(data), read_only=True, keep_links=False)
    try:
        with warnings.catch_warnings(action="ignore"):
            reader.read()
    except AttributeError, LookupError, OSError, TypeError, ValueError:
        return None
    has_all_sheets = 0 < len(reader.parser.sheets) == len(reader.wb.sheetnames)
    return _XlsxWorkbook(reader, context) if has_all_sheets else None


class _XlsxWorkbook:
    """Streams one sheet through openpyxl's parser.

    Its worksheet classes are unsuitable. The read-only one omits merged cells. The other loads all
    sheets before any limit can be checked. Neither gives both a formula and its result.
    """

    def __init__(self, reader: Any, context: ReadContext) -> None:
        self._workbook, self._context = reader.wb, context
        self._worksheets = {sheet.title: sheet for sheet in reader.wb.worksheets}
        self.is_hidden = {sheet.name: sheet.state != "visible" for sheet in reader.parser.sheets}
        # openpyxl reports this attribute as True if it is absent.
        settings = reader.archive.read(reader.parser.workbook_part_name)
        self._requests_calculation = b"fullCalcOnLoad" in settings

    def _create_parser(self, name: str) -> Any:
        """Return a parser whose cells also have the key "is_formula"."""
        from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

        class Parser(WorkSheetParser):
            def parse_cell(self, element: Any) -> Any:
                cell = super().parse_cell(element)
                cell["is_formula"] = element.find(FORMULA_TAG) is not None
                return cell

        worksheet = self._worksheets[name]
        return Parser(
            worksheet._get_source(),
            worksheet._shared_strings,
            data_only=True,
            epoch=self._workbook.epoch,
            date_formats=self._workbook._date_formats,
            timedelta_formats=self._workbook._timedelta_formats,
        )

    @staticmethod
    def _iterate_cells(parser: Any) -> Iterator[dict[str, Any]]:
        """Yield the cells that have a value or a formula, and not only a format."""
        with parser.source:
            for _, cells in parser.parse():
                yield from (c for c in cells if c["value"] not in (None, "") or c["is_formula"])

    def has_data(self, name: str) -> bool:
        if name not in self._worksheets:
            return False
        with warnings.catch_warnings(action="ignore"):
            cells = self._iterate_cells(self._create_parser(name))
            return any(cell["value"] is not None for cell in cells)

    def load_sheet(self, name: str) -> Sheet:
        if name not in self._worksheets:
            return Sheet(np.empty((0, 0), dtype=object))  # A chart.
        self._check_value_count(name)
        parser = self._create_parser(name)
        rows, columns, values = array("q"), array("q"), []
        errors, uncalculated, zero_results = [], [], []
        shape, formula_count = (0, 0), 0
        # openpyxl warns of features that it would not save, and of dates that become error cells.
        with warnings.catch_warnings(action="ignore"):
            for cell in self._iterate_cells(parser):
                index = row, column = cell["row"] - 1, cell["column"] - 1
                if row >= shape[0] or column >= shape[1]:
                    shape = max(shape[0], row + 1), max(shape[1], column + 1)
                    _check_sheet_size(name, shape, self._context)
                value = cell["value"]
                formula_count += cell["is_formula"]
                if cell["data_type"] == "e":
                    errors.append(index)
                elif value is not None:
                    rows.append(row)
                    columns.append(column)
                    values.append(_normalize_xlsx_value(value))
                    if cell["is_formula"] and value == 0 and cell["data_type"] == "n":
                        zero_results.append(index)
                elif cell["data_type"] != "str":  # That is a formula whose result is "".
                    uncalculated.append(index)
        if min(rows, default=0) < 0:
            raise ValueError("A row number is not positive.")
        cells = np.full(shape, "", dtype=object)
        cells[rows, columns] = np.fromiter(values, dtype=object, count=len(values))
        # Libraries that cannot calculate store 0 for each formula, and ask Excel to recalculate.
        if self._requests_calculation and len(zero_results) == formula_count > 0:
            uncalculated = zero_results
            cells[*np.transpose(zero_results)] = ""
        merged_ranges = [
            ((span.min_row - 1, span.min_col - 1), (span.max_row - 1, span.max_col - 1))
            for span in (parser.merged_cells.mergeCell if parser.merged_cells else ())
        ]
        return Sheet(
            cells, merged_ranges, errors, uncalculated, self._find_filtered_rows(name, parser)
        )

    def _find_filtered_rows(self, name: str, parser: Any) -> list[int]:
        """Return the hidden rows, if the sheet or one of its tables has an active filter."""
        from openpyxl.packaging.relationship import get_dependents, get_rels_path
        from openpyxl.worksheet.table import Table
        from openpyxl.xml.functions import fromstring

        dimensions = parser.row_dimensions.items()
        hidden = [int(row) for row, items in dimensions if items.get("hidden") in ("1", "true")]
        filters = [getattr(parser, "auto_filter", None)]
        if hidden and parser.tables:
            archive, path = self._workbook._archive, self._worksheets[name]._worksheet_path
            parts = get_dependents(archive, get_rels_path(path)).find(Table._rel_type)
            filters += [
                Table.from_tree(fromstring(archive.read(p.target))).autoFilter for p in parts
            ]
        # An advanced filter saves no criteria, but only this flag.
        is_active = getattr(getattr(parser, "sheet_properties", None), "filterMode", False)
        return hidden if is_active or any(item and item.filterColumn for item in filters) else []

    def _check_value_count(self, name: str) -> None:
        """Reject a full sheet in a second. The parser would take half a minute to the limit."""
        value_count = 0
        for chunk in _read_chunks(self._worksheets[name]._get_source()):
            value_count += chunk.count(b"</v>") + chunk.count(b"</is>")
            if value_count > MAX_SHEET_CELLS:
                raise self._context.build_error(
                    code="limit-exceeded",
                    message=f"the sheet {name!r} has more than the limit of "
                    f"{MAX_SHEET_CELLS:,} cells.",
                    remedies=[ManualStep("export the table as CSV")],
                    fields={"limit": "sheet-cells", "maximum": MAX_SHEET_CELLS},
                )


def _normalize_xlsx_value(value: Any) -> Any:
    if type(value) is int:
        return float(value)  # Excel's numbers are doubles, however many digits the file has.
    # openpyxl does not unescape the carriage return of a line break within a cell.
    return value.replace("_x000D_", "\r") if isinstance(value, str) else value


class _CalamineWorkbook:
    """The result of `calamine_worker.py`, which explains the need for a child process."""

    def __init__(self, data: bytes, context: ReadContext) -> None:
        calamine = import_extra("python_calamine", "files", "Reading this workbook")
        script = Path(__file__).with_name("calamine_worker.py")
        selection = int(context.sheet) if isinstance(context.sheet, np.integer) else context.sheet
        process = subprocess.run(
            [sys.executable, "-P", "-S", script, str(MAX_WORKBOOK_BYTES)],
            input=pickle.dumps((data, selection, MAX_SHEET_CELLS)),
            capture_output=True,
            env=os.environ | {"PYTHONPATH": str(Path(str(calamine.__file__)).parents[1])},
        )
        if re.search(rb"memory allocation|MemoryError", process.stderr):
            raise _build_memory_limit_error(context)
        if process.returncode and _ENCRYPTION_MARKER.search(data):
            raise context.build_error(
                code="password-protected-file",
                message="it is protected by a password.",
                remedies=[ManualStep("save it without one")],
            )
        if process.returncode:
            raise RuntimeError(process.stderr.decode(errors="replace"))
        self._context, self._data = context, data
        self._sheets: dict[str, dict[str, Any]] = pickle.loads(process.stdout)
        self.is_hidden = {name: sheet["is_hidden"] for name, sheet in self._sheets.items()}

    def has_data(self, name: str) -> bool:
        return "shape" in self._sheets[name]

    def load_sheet(self, name: str) -> Sheet:
        if not self.has_data(name):
            return Sheet(np.empty((0, 0), dtype=object))
        sheet = self._sheets[name]
        _check_sheet_size(name, sheet["shape"], self._context)
        if _XLS_FILTER_MARKER in self._data and not self._data.startswith(b"PK"):
            self._context.add_note(
                code="unread-filter",
                message="it was saved with a filter. An .xls file's hidden rows cannot be "
                "identified, so all were read.",
                remedies=[ManualStep("save it as .xlsx", condition="the filter should apply")],
            )
        return Sheet(
            np.array(sheet["rows"], dtype=object),
            sheet["merged_ranges"],
            sheet["errors"],
            filtered_rows=_find_filtered_ods_rows(self._data, name),
        )


def _find_filtered_ods_rows(data: bytes, name: str) -> list[int]:
    """Return the rows that a filter hides in an .ods file, which calamine does not report."""
    if not data.startswith(b"PK"):
        return []
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        content = archive.read(_ODS_CONTENT) if _ODS_CONTENT in archive.namelist() else b""
    if not _ODS_FILTERED_ROW.search(content):
        return []
    rows: list[int] = []
    start, sheet_name = 1, None
    for event, element in ElementTree.iterparse(io.BytesIO(content), ["start", "end"]):
        prefix, _, tag = element.tag.rpartition("}")
        if event == "end":
            element.clear()
        elif tag == "table":
            sheet_name = element.get(f"{prefix}}}name")
        elif tag == "table-row" and sheet_name == name:
            stop = start + int(element.get(f"{prefix}}}number-rows-repeated", 1))
            if element.get(f"{prefix}}}visibility") == "filter":
                rows += range(start, min(stop, MAX_SHEET_CELLS))
            start = stop
    return rows


def _build_memory_limit_error(context: ReadContext) -> DesignError:
    return context.build_error(
        code="limit-exceeded",
        message=f"loading its sheets would exceed the limit of {MAX_WORKBOOK_BYTES // 10**6:,} MB. "
        "It is too large, or damaged.",
        remedies=[*_SHRINK_SHEET, ManualStep("save it as .xlsx, whose sheets load separately")],
        fields={"limit": "uncompressed-bytes", "maximum": MAX_WORKBOOK_BYTES},
    )
