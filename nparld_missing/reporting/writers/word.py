"""Render a document as a Word file. This module requires the extra "word"."""

import io
from collections.abc import Sequence
from typing import Any

import docx
from docx.document import Document as WordFile
from docx.enum.style import WD_STYLE_TYPE
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Inches, Pt, RGBColor

from ..document import (
    Block,
    BulletList,
    Document,
    Heading,
    Paragraph,
    Picture,
    Table,
    Verbatim,
    WarningBox,
)
from .page_layout import (
    MAX_UNBROKEN_ROWS,
    PAGE_WIDTH,
    compute_column_widths,
    find_label_wrap_width,
    fit_table,
    measure_proportional_text,
)
from .text import escape_control_characters

_TEXT_WIDTH_INCHES = 6.9
_MAX_PICTURE_HEIGHT_INCHES = 8
_MAX_TITLE_LENGTH = 255


def render_docx(document: Document) -> bytes:
    """Return the content of a .docx file."""
    file = docx.Document()
    title = escape_control_characters(document.title)
    file.core_properties.title = title[:_MAX_TITLE_LENGTH]
    file.core_properties.author = file.core_properties.comments = ""
    _define_styles(file.styles)
    _configure_page(file.sections[0])
    file.add_heading(title, level=1)
    for block in document.blocks:
        _add_block(file, block)
    buffer = io.BytesIO()
    file.save(buffer)
    return buffer.getvalue()


def _create_element(tag: str, **attributes: str) -> Any:
    """Return a WordprocessingML element, for the features that python-docx lacks."""
    return OxmlElement(f"w:{tag}", {qn(f"w:{name}"): value for name, value in attributes.items()})


def _define_styles(styles: Any) -> None:
    for name in ("Heading 1", "Heading 2", "Heading 3", "Caption"):
        styles[name].font.color.rgb = RGBColor(0, 0, 0)
    styles["Caption"].font.bold = False
    # The column widths rely on this font's metrics, which every system can match.
    normal = styles["Normal"]
    normal.font.name = "Times New Roman"
    normal.paragraph_format.space_after, normal.paragraph_format.line_spacing = Pt(6), 1.05

    def add_style(name: str) -> Any:
        style = styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH)
        style.base_style = normal
        return style

    # With the font size set per run, an empty cell would be taller than the others.
    cell = add_style("Table Text")
    cell.font.size = Pt(9)
    cell.paragraph_format.space_after, cell.paragraph_format.line_spacing = Pt(1), 1.0

    verbatim = add_style("Verbatim")
    verbatim.font.name, verbatim.font.size = "Courier New", Pt(8.5)

    # Word draws one border around adjacent paragraphs of a style. Sizes are in eighths of a point.
    border = _create_element("pBdr")
    for edge, size in {"top": "6", "left": "36", "bottom": "6", "right": "6"}.items():
        border.append(_create_element(edge, val="single", sz=size, space="4", color="B45309"))
    shading = _create_element("shd", val="clear", color="auto", fill="FFF7E6")
    add_style("Warning").element.get_or_add_pPr().extend([border, shading])


def _configure_page(section: Any) -> None:
    """Set the margins, and a footer such as "Page 2 of 7"."""
    section.left_margin = section.right_margin = Inches(0.8)
    footer = section.footer.paragraphs[0]
    footer.alignment = WD_ALIGN_PARAGRAPH.CENTER
    for text, field in (("Page ", "PAGE"), (" of ", "NUMPAGES")):
        footer.add_run(text)
        footer._p.append(_create_element("fldSimple", instr=field))
        # This run is the field's placeholder until Word has counted the pages.
        footer._p[-1].append(footer.add_run("1")._r)


def _add_block(file: WordFile, block: Block) -> None:
    match block:
        case Heading(text, is_minor):
            file.add_heading(escape_control_characters(text), level=3 if is_minor else 2)
        case Paragraph(text):
            file.add_paragraph(escape_control_characters(text))
        case BulletList(items):
            for item in items:
                file.add_paragraph(escape_control_characters(item), "List Bullet")
        case WarningBox(items, title):
            heading = file.add_paragraph(style="Warning")
            heading.add_run(escape_control_characters(title)).bold = True
            heading.paragraph_format.keep_with_next = True
            for item in items:
                file.add_paragraph(escape_control_characters(item), "Warning")
        case Verbatim():
            file.add_paragraph("\n".join(map(escape_control_characters, block.lines)), "Verbatim")
        case Table():
            for part in fit_table(block, measure_proportional_text):
                _add_table(file, part)
        case Picture(png, width, height):
            width = min(width, _TEXT_WIDTH_INCHES, _MAX_PICTURE_HEIGHT_INCHES * width / height)
            paragraph = file.add_paragraph()
            paragraph.add_run().add_picture(io.BytesIO(png), Inches(width))
            paragraph.paragraph_format.keep_with_next = True
            _add_caption(file, block)


def _add_caption(file: WordFile, block: Table | Picture) -> Any:
    paragraph = file.add_paragraph(style="Caption")
    if block.label:
        paragraph.add_run(f"{block.label}. ").bold = True
    paragraph.add_run(escape_control_characters(block.caption))
    return paragraph


def _add_table(file: WordFile, table: Table) -> None:
    if table.caption:
        caption_format = _add_caption(file, table).paragraph_format
        caption_format.keep_with_next, caption_format.space_after = True, Pt(3)
    word_table = file.add_table(0, len(table.columns))
    word_table.autofit = False
    for column, width in zip(word_table.columns, _compute_widths_inches(table), strict=True):
        column.width = Inches(width)

    rows = [table.header, *table.rows] if table.header else table.rows
    is_unbroken = len(table.rows) < MAX_UNBROKEN_ROWS
    for index, texts in enumerate(rows):
        is_header = index == 0 and bool(table.header)
        row = word_table.add_row()
        _fill_row(row, texts, table.label_count, is_header, keep_with_next=is_header or is_unbroken)
        has_border = {"top": index == 0, "bottom": is_header or index == len(rows) - 1}
        if edges := [edge for edge in has_border if has_border[edge]]:
            _add_borders(row, edges)
    file.add_paragraph().add_run(escape_control_characters(table.note)).font.size = Pt(8)


def _compute_widths_inches(table: Table) -> list[float]:
    label_widths, value_widths = compute_column_widths(table, measure_proportional_text)
    wrap_width = find_label_wrap_width(label_widths, value_widths)
    widths = [min(width, wrap_width) + 1 for width in label_widths]
    widths += [width + 1 for width in value_widths]
    # A narrow table is not stretched to the full page.
    total_width = max(sum(widths), 0.85 * PAGE_WIDTH)
    return [_TEXT_WIDTH_INCHES * width / total_width for width in widths]


def _fill_row(
    row: Any, texts: Sequence[str], label_count: int, is_header: bool, *, keep_with_next: bool
) -> None:
    properties = row._tr.get_or_add_trPr()
    properties.append(_create_element("cantSplit"))
    if is_header:
        # Repeat the row at the top of every page.
        properties.append(_create_element("tblHeader"))
    for index, (cell, text) in enumerate(zip(row.cells, texts, strict=True)):
        paragraph = cell.paragraphs[0]
        # Set the style by its id: for a name, python-docx searches all styles at each cell.
        paragraph._p.style = "TableText"
        lines = text.split("\n") if index >= label_count else [text]
        paragraph.add_run("\n".join(map(escape_control_characters, lines))).bold = is_header
        paragraph.paragraph_format.keep_with_next = keep_with_next
        if index >= label_count:
            paragraph.alignment = WD_ALIGN_PARAGRAPH.RIGHT


def _add_borders(row: Any, edges: list[str]) -> None:
    for cell in row.cells:
        borders = _create_element("tcBorders")
        borders.extend(_create_element(edge, val="single", sz="6") for edge in edges)
        cell._tc.get_or_add_tcPr().append(borders)
