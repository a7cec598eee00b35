"""Render a document as an Excel workbook. This module requires the extra "excel".

The first sheet has the prose and the figures. Each numbered table has its own sheet, with
unrounded numbers.
"""

import io
import math
import re
from numbers import Real
from typing import Any

import xlsxwriter  # type: ignore[import-untyped]

from ..document import (
    Block,
    BulletList,
    Document,
    Heading,
    Paragraph,
    Picture,
    RawColumn,
    Table,
    Verbatim,
    WarningBox,
)
from .text import escape_control_characters, measure_text

_PROSE_WIDTH, _TITLE_WIDTH = 110, 70
"""In characters per line."""
_ROW_HEIGHT_POINTS = 15
_POINTS_PER_INCH = 72
_MAX_PICTURE_WIDTH_INCHES = 8
_MAX_TITLE_LENGTH = 255
_FIRST_DATA_ROW = 2

_WRAPPED = frozendict(text_wrap=True, valign="top")
_HIGHLIGHTED = frozendict(bg_color="#FFF7E6", left=5, left_color="#B45309")
_CELL_FORMATS: dict[str, dict[str, object]] = {
    "title": {"bold": True, "font_size": 14, **_WRAPPED},
    "heading": {"bold": True, "font_size": 12},
    "bold": {"bold": True},
    "prose": {**_WRAPPED},
    "warning title": {"bold": True, **_HIGHLIGHTED},
    "warning": {**_WRAPPED, **_HIGHLIGHTED},
    "verbatim": {"font_name": "Courier New", "font_size": 9, "num_format": "@", "text_wrap": True},
    "label heading": {"bold": True, "bottom": 1, "text_wrap": True},
    "value heading": {"bold": True, "bottom": 1, "text_wrap": True, "align": "right"},
    # The text format keeps "=1+1" and "007" literal, even after the user edits the cell.
    "text": {"num_format": "@"},
    "general": {},
    "decimal": {"num_format": "0.000"},
    "p-value": {"num_format": "[<0.0001]0.0E+00;0.0000"},
}


def render_xlsx(document: Document) -> bytes:
    """Return the content of an .xlsx file."""
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer, {"in_memory": True}) as workbook:
        _WorkbookWriter(workbook).write_document(document)
    return buffer.getvalue()


class _WorkbookWriter:
    def __init__(self, workbook: Any) -> None:
        self._workbook = workbook
        self._formats = {name: workbook.add_format(item) for name, item in _CELL_FORMATS.items()}
        self._report_sheet = workbook.add_worksheet("Report")
        self._next_row = 0

    def write_document(self, document: Document) -> None:
        title = escape_control_characters(document.title)
        self._workbook.set_properties({"title": title[:_MAX_TITLE_LENGTH]})
        self._append_text(document.title, "title")
        for block in document.blocks:
            self._append_block(block)
        sheet = self._report_sheet
        sheet.set_column(0, 0, _PROSE_WIDTH)
        sheet.hide_gridlines(2)
        sheet.fit_to_pages(1, 0)
        # LibreOffice shrinks a sheet to the page only if it has a second column to print.
        sheet.set_column(1, 1, 1)
        sheet.print_area(0, 0, self._next_row, 1)

    def _append_block(self, block: Block) -> None:
        match block:
            case Heading(text, is_minor):
                self._next_row += 1
                self._append_text(text, "bold" if is_minor else "heading")
            case Paragraph(text):
                self._append_text(text)
            case BulletList(items):
                for item in items:
                    self._append_text(f"• {item}")
            case WarningBox(items, title):
                self._append_text(title, "warning title")
                for item in items:
                    self._append_text(item, "warning")
            case Verbatim():
                for line in block.lines:
                    self._append_text(line, "verbatim")
            case Picture():
                self._append_picture(block)
            case Table(label=label) if label and block.header:
                self._add_table_sheet(block)
                link = f"internal:'{label}'!A1"
                self._report_sheet.write_url(self._next_row, 0, link, string=label)
                self._next_row += 1
                self._append_text(block.caption)
            case Table():
                if block.caption:
                    self._append_text(block.full_caption, "bold")
                for row in filter(None, [block.header, *block.rows]):
                    self._append_text(": ".join(row))

    def _append_text(self, text: str, format_name: str = "prose") -> None:
        # A spreadsheet does not fit a row to its wrapped text until the cell is edited.
        line_width = _TITLE_WIDTH if format_name == "title" else _PROSE_WIDTH
        height = _ROW_HEIGHT_POINTS * (1 + measure_text(text) // line_width)
        self._report_sheet.set_row(self._next_row, height + (0 if format_name == "verbatim" else 5))
        self._write_text(self._report_sheet, self._next_row, 0, text, format_name)
        self._next_row += 1

    def _append_picture(self, picture: Picture) -> None:
        scale = min(_MAX_PICTURE_WIDTH_INCHES / picture.width, 1)
        options = {"image_data": io.BytesIO(picture.png), "x_scale": scale, "y_scale": scale}
        self._report_sheet.insert_image(self._next_row, 0, "figure.png", options)
        height_points = scale * picture.height * _POINTS_PER_INCH
        self._next_row += math.ceil(height_points / _ROW_HEIGHT_POINTS) + 1
        self._append_text(picture.full_caption)

    def _add_table_sheet(self, table: Table) -> None:
        sheet = self._workbook.add_worksheet(table.label)
        self._write_text(sheet, 0, 0, table.full_caption, "bold")
        columns = [part for column in table.columns for part in column.spreadsheet_columns]
        for index, column in enumerate(columns):
            heading_format = "label heading" if index < table.label_count else "value heading"
            self._write_text(sheet, _FIRST_DATA_ROW - 1, index, column.heading, heading_format)
            self._write_column(sheet, index, column)
        if table.note:
            self._write_text(sheet, _FIRST_DATA_ROW + len(table.rows) + 1, 0, table.note, "general")
        sheet.freeze_panes(_FIRST_DATA_ROW, 0)
        sheet.repeat_rows(_FIRST_DATA_ROW - 1)
        sheet.set_landscape()
        sheet.fit_to_pages(1, 0)

    def _write_column(self, sheet: Any, index: int, column: RawColumn) -> None:
        texts = [value for value in column.values if isinstance(value, str)]
        text_width = max(map(measure_text, [*texts, *column.heading.split()]), default=0)
        sheet.set_column(index, index, min(max(text_width + 2, 14), 80))
        number_format = self._formats[_choose_number_format(column)]
        for row, value in enumerate(column.values, _FIRST_DATA_ROW):
            if not isinstance(value, Real) or math.isinf(value):
                self._write_text(sheet, row, index, str(value), "text")
            elif not math.isnan(value):
                sheet.write_number(row, index, float(value), number_format)

    def _write_text(self, sheet: Any, row: int, column: int, text: str, format_name: str) -> None:
        text, cell_format = escape_control_characters(text), self._formats[format_name]
        if re.fullmatch("<r>.*</r>", text):
            # XlsxWriter would copy such a string into the file as rich-text markup.
            sheet.write_rich_string(row, column, text[0], text[1], text[2:], cell_format)
        else:
            sheet.write_string(row, column, text, cell_format)


def _choose_number_format(column: RawColumn) -> str:
    if column.is_pvalue:
        return "p-value"
    floats = [abs(v) for v in column.values if isinstance(v, float) and math.isfinite(v)]
    has_many_decimals = any(value != round(value, 3) for value in floats)
    return "decimal" if has_many_decimals and 0.01 < max(floats) < 1e9 else "general"
