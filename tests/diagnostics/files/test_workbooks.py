"""Sheets, their sizes, and merged cells and cells without a value."""

import io
import re
import struct

import openpyxl
import pytest
import xlsxwriter
from diagnostic_support import (
    find_diagnostic,
    get_remedy_options,
    has_code,
    raises_code,
)
from forms import (
    INPUTS,
    TRIAL,
    create_ods,
    create_xlsx,
    format_ods_cell,
    format_ods_row,
    get_trial_bytes,
    parse_cells,
    read_with_warnings,
    rewrite_part,
)
from pandas.testing import assert_frame_equal

from nparld_missing import read_data

ODS_HEADER = format_ods_row(format_ods_cell("id"), format_ods_cell("y"))


def create_xlsx_with_distant_cell():
    book = openpyxl.Workbook()
    book.active.title = "Data"
    book.active.append(["id", "y"])
    book.active.append([1, 2.5])
    book.active["XFD1048576"].number_format = "0.0"
    other = book.create_sheet("Notes")
    other["A1"] = other["XFD1048576"] = "x"
    book.save(stream := io.BytesIO())
    return stream


def create_ods_with_distant_cell():
    down = format_ods_row(format_ods_cell(""), attributes='table:number-rows-repeated="1048574"')
    across = format_ods_row(
        format_ods_cell("", 'table:number-columns-repeated="16383"'), format_ods_cell("x")
    )
    data = ODS_HEADER + format_ods_row(format_ods_cell(1), format_ods_cell(2.5)) + down
    return create_ods(
        {"Data": data, "Notes": format_ods_row(format_ods_cell("x")) + down + across, "Empty": down}
    )


def test_ods_with_distant_cell_on_any_sheet_raises():
    with raises_code("damaged-file", format="workbook") as caught:
        read_data(create_ods_with_distant_cell(), sheet="Data")
    assert "far from the table" in str(caught.value)


def test_cell_limit_applies_only_to_the_selected_sheet():
    book = create_xlsx_with_distant_cell()
    with raises_code("ambiguous-sheet", sheets=["Data", "Notes"]):
        read_data(book)
    assert read_data(book, sheet="Data").to_dict("list") == {"id": [1], "y": [2.5]}
    with raises_code("limit-exceeded", cell="XFD1048576", maximum=5_000_000):
        read_data(book, sheet="Notes")


def test_error_cells_and_uncalculated_formulas_warn():
    text = "id,y\n1,#DIV/0!\n2,=A2*2\n3,4.5\n4,#N/A\nMean,=AVERAGE(B2:B5)"
    table, (_, errors, unsaved) = read_with_warnings(create_xlsx(parse_cells(text)))
    assert table["y"].isna().tolist() == [True, True, False, True]
    assert has_code(errors, "error-cells", count=2, cells=["B2", "B5"])
    assert has_code(unsaved, "uncalculated-formulas", count=1, cells=["B3"])


@pytest.mark.parametrize(("results", "lost"), [((0, 0), True), ((0, 2), False)])
def test_placeholder_zero_results_are_missing(results, lost):
    with xlsxwriter.Workbook(stream := io.BytesIO()) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["id", "y"])
        for row, result in enumerate(results, 1):
            sheet.write(row, 0, row)
            sheet.write_formula(row, 1, f"=2*A{row + 1}-2", None, result)
    table, diagnostics = read_with_warnings(stream)
    assert table["y"].dropna().tolist() == ([] if lost else [0, 2])
    assert [
        has_code(diagnostic, "uncalculated-formulas", cells=["B2", "B3"])
        for diagnostic in diagnostics
    ] == [True] * lost


def test_error_cells_in_ods():
    error = (
        '<table:table-cell table:formula="of:=1/0" office:value-type="string" '
        'office:string-value="" calcext:value-type="error"><text:p>#DIV/0!</text:p>'
        "</table:table-cell>"
    )
    rows = [format_ods_row(format_ods_cell(1), cell) for cell in (format_ods_cell(2.5), error)]
    table, (diagnostic,) = read_with_warnings(create_ods({"Data": ODS_HEADER + "".join(rows)}))
    assert table["y"].isna().tolist() == [False, True]
    assert has_code(diagnostic, "error-cells", cells=["B3"])


def test_ods_with_merged_rows_raises():
    rows = [
        format_ods_row(format_ods_cell(1, 'table:number-rows-spanned="2"'), format_ods_cell(2.5)),
        format_ods_row("<table:covered-table-cell/>", format_ods_cell(3.5)),
    ]
    with raises_code("unsupported-file-format", format=".ods"):
        read_data(create_ods({"Data": ODS_HEADER + "".join(rows)}))


def test_ods_with_merged_title_is_read():
    spans = 'table:number-columns-spanned="2" table:number-rows-spanned="1"'
    title = format_ods_row(format_ods_cell("Trial", spans), "<table:covered-table-cell/>")
    row = format_ods_row(format_ods_cell(1), format_ods_cell(2.5))
    table, _ = read_with_warnings(create_ods({"Data": title + ODS_HEADER + row}))
    assert table.to_dict("list") == {"id": [1], "y": [2.5]}


@pytest.mark.parametrize(
    ("part", "old", "new"),
    [
        ("xl/styles.xml", b"<fill><patternFill/></fill>", b"<fill/>"),
        ("xl/workbook.xml", b"<sheet ", b'<sheet unknown="1" '),
    ],
    ids=["empty fill", "unknown attribute"],
)
def test_xlsx_that_openpyxl_rejects_is_read(part, old, new):
    book = create_xlsx([["id", "y"], [1, 2.5], [2, "#DIV/0!"]])
    book = rewrite_part(book, lambda xml: xml.replace(b" />", b"/>").replace(old, new), part)
    with pytest.raises(TypeError):
        openpyxl.load_workbook(book)
    table, (diagnostic,) = read_with_warnings(book.getvalue())
    assert table["y"].dropna().tolist() == [2.5]
    assert has_code(diagnostic, "error-cells", cells=["B3"])


def test_formula_with_empty_text_result_does_not_warn():
    cell = b'<row><c><v>2</v></c><c t="str"><f>""</f><v></v></c></row></sheetData>'
    book = create_xlsx([["id", "y"], [1, 2.5]])
    table, diagnostics = read_with_warnings(
        rewrite_part(book, lambda xml: xml.replace(b"</sheetData>", cell))
    )
    assert table["y"].isna().tolist() == [False, True] and not diagnostics


def test_merged_and_error_cells_in_xls():
    table, (diagnostic,) = read_with_warnings(INPUTS / "merged-and-error.xls", sheet="Data")
    assert table["id"].tolist() == [1, 1, 2] and has_code(diagnostic, "error-cells", cells=["B4"])


def create_pattern_remover(pattern):
    return lambda xml: re.sub(pattern, b"", xml)


def add_namespace_prefix(xml):
    return re.sub(rb"<(/?)(?=[a-z])", rb"<\1x:", xml).replace(b"xmlns=", b"xmlns:x=")


SPELLINGS = {
    "as written": bytes,
    "no address": create_pattern_remover(rb' r="\w+"'),
    "rows only": create_pattern_remover(rb' r="[A-Z]\d+"'),
    "cells only": create_pattern_remover(rb' r="\d+"'),
    "first column only": create_pattern_remover(rb' r="[B-Z]\d+"'),
    "address last": lambda xml: re.sub(rb'<c( r="\w+")([^>/]*)', rb"<c\2\1", xml),
    "single quotes": lambda xml: xml.replace(b'"', b"'"),
    "indented": lambda xml: re.sub(rb"(<(?:c|row|f|v)[ >])", rb"\n  \1", xml),
    "prefix": add_namespace_prefix,
    "prefix and no address": lambda xml: add_namespace_prefix(
        create_pattern_remover(rb' r="\w+"')(xml)
    ),
}


def pad_rows(xml):
    """Append whitespace to each row, so that a streaming reader gets one row per chunk."""
    return re.sub(rb"</(?:x:)?row>", lambda tag: tag[0] + b" " * 2**18, xml)


@pytest.mark.parametrize("pad", [bytes, pad_rows], ids=["one chunk", "many chunks"])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_error_cell_addresses_for_any_xml_serialization(spelling, pad):
    rows = [[k, k + 0.5, 'say t="e"'] for k in range(2, 30)]
    rows[1][1], rows[20][2], rows[27][1], rows[12][1] = "#NUM!", "#REF!", "#N/A", "=1+1"
    book = rewrite_part(create_xlsx([["id", "y", "note"], *rows]), SPELLINGS[spelling])
    table, (errors, unsaved) = read_with_warnings(rewrite_part(book, pad))
    assert table["id"][table["y"].isna()].tolist() == [3, 14, 29]
    assert has_code(errors, "error-cells", count=3, cells=["B3", "C22", "B29"])
    assert has_code(unsaved, "uncalculated-formulas", count=1, cells=["B14"])


@pytest.mark.parametrize(
    ("last_rows", "corner"),
    [
        (b"<row/>" * 3000 + b"<row>" + b"<c/>" * 4000 + b"<c><v>1</v></c></row><row/>", "EWW3011"),
        (b'<row r="900000"><c r="K900000"/><c><v>1</v></c></row>', "L900000"),
        (b'<row r="11"><c r="A5000001"><v>1</v></c><c r="B11"><v>1</v></c></row>', "B5000001"),
        (
            b'<row r="999999"><c r="B999999"><v>1</v></c></row><row><c r="K2"><v>1</v></c></row>',
            "K999999",
        ),
    ],
    ids=["no address", "after an empty cell", "out of order", "tall, then wide"],
)
def test_cell_limit_error_names_the_last_cell(last_rows, corner):
    book = create_xlsx([["id", "y"], *([k, 1] for k in range(9))])
    book = rewrite_part(book, lambda xml: xml.replace(b"</sheetData>", last_rows + b"</sheetData>"))
    with raises_code("limit-exceeded", limit="sheet-cells", cell=corner):
        read_data(rewrite_part(book, pad_rows))


def test_merged_and_error_cells_in_xlsb():
    def pack_record(record_type, layout, *values):
        start = (
            bytes([record_type])
            if record_type < 128
            else bytes([record_type % 128 + 128, record_type // 128])
        )
        return start + bytes([struct.calcsize(layout)]) + struct.pack(layout, *values)

    def append_two_rows(sheet):
        rows = [
            *(
                pack_record(0, "<I13x", 146),
                pack_record(5, "<IId", 0, 0, 999),
                pack_record(3, "<IIB", 3, 0, 7),
            ),
            *(pack_record(0, "<I13x", 147), pack_record(5, "<IId", 3, 0, 2.5)),
        ]
        end_of_rows = pack_record(146, "")
        merge = (
            pack_record(177, "<I", 1)
            + pack_record(176, "<4I", 146, 147, 0, 0)
            + pack_record(178, "")
        )
        return sheet.replace(end_of_rows, b"".join(rows) + end_of_rows + merge)

    book = rewrite_part(
        io.BytesIO(get_trial_bytes("sheetjs.xlsb")), append_two_rows, "xl/worksheets/sheet1.bin"
    )
    table, (diagnostic,) = read_with_warnings(book)
    assert table["id"].tolist()[-2:] == [999, 999] and has_code(
        diagnostic, "error-cells", cells=["D147"]
    )


def test_visible_sheet_is_read_after_hidden_sheet():
    table, (diagnostic,) = read_with_warnings(INPUTS / "hidden-sheet.xlsx")
    assert_frame_equal(table, TRIAL)
    assert has_code(diagnostic, "skipped-hidden-sheets", sheet="data", hidden_sheets=["old"])


def create_workbook_with_hidden_sheets(file_format, names, hidden):
    """The one value on each sheet is its position."""
    if file_format == "ods":
        sheets = {
            name: ODS_HEADER + format_ods_row(format_ods_cell(1), format_ods_cell(k))
            for k, name in enumerate(names)
        }
        return create_ods(sheets, hidden)
    book = openpyxl.Workbook()
    book.active.title = "Empty"
    for index, name in enumerate(names):
        sheet = book.create_sheet(name, index)
        sheet.append(["id", "y"])
        sheet.append([1, index])
        sheet.sheet_state = file_format if name in hidden else "visible"
    book.active = len(names)
    book.save(stream := io.BytesIO())
    return stream


@pytest.mark.parametrize("file_format", ["hidden", "veryHidden", "ods"])
def test_hidden_sheets_warn_and_are_not_selected(file_format):
    book = create_workbook_with_hidden_sheets(file_format, ["Old", "Data"], ["Old"])
    table, (diagnostic,) = read_with_warnings(book)
    assert table["y"].tolist() == [1]
    assert has_code(diagnostic, "skipped-hidden-sheets", sheet="Data", hidden_sheets=["Old"])
    assert get_remedy_options(diagnostic) == [("sheet", "Data"), ("sheet", "Old")]
    assert (
        not read_with_warnings(book, sheet="Data")[1]
        and not read_with_warnings(book, sheet="Old")[1]
    )
    find_diagnostic(read_with_warnings(book, sheet=0)[1], "hidden-sheet", sheet="Old")

    with raises_code("ambiguous-sheet", sheets=["One", "Two"]) as caught:
        read_data(create_workbook_with_hidden_sheets(file_format, ["Old", "One", "Two"], ["Old"]))
    assert [remedy.value for remedy in caught.value.remedies] == ["One", "Two"]
    table, (diagnostic,) = read_with_warnings(
        create_workbook_with_hidden_sheets(file_format, ["Old"], ["Old"])
    )
    assert table["y"].tolist() == [0] and has_code(diagnostic, "hidden-sheet", sheet="Old")


def test_hidden_sheet_in_xls():
    content = bytearray((INPUTS / "merged-and-error.xls").read_bytes())
    with raises_code("ambiguous-sheet", sheets=["Notes", "Data"]):
        read_data(io.BytesIO(content))
    # In the list of sheets: its visibility, its type, and the length and encoding of its name.
    content[content.index(bytes([0, 0, 5, 0]) + b"Notes")] = 1
    _, diagnostics = read_with_warnings(io.BytesIO(content))
    find_diagnostic(diagnostics, "skipped-hidden-sheets", sheet="Data", hidden_sheets=["Notes"])
