"""Reader internals that only the web app and the reports use, and the documented limits."""

import hashlib
import io

import pandas as pd
import pytest
from diagnostic_support import raises_code
from support import ROOT

from nparld_missing.io import base, list_sheets, read_table

INPUTS = ROOT / "tests" / "inputs"


def create_workbook(*names):
    with pd.ExcelWriter(stream := io.BytesIO()) as book:
        for name in names:
            pd.DataFrame({"y": [1, 2]}).to_excel(book, sheet_name=name, index=False)
    return stream.getvalue()


def test_digest_and_sheet_describe_the_content_that_was_read(tmp_path):
    (path := tmp_path / "t.xlsx").write_bytes(content := create_workbook("Sheet"))
    table = read_table(path)
    path.write_bytes(b"something else")
    assert table.sha256 == hashlib.sha256(content).hexdigest()
    assert (table.name, table.sheet) == ("t.xlsx", "Sheet")
    assert read_table(create_workbook("One", "Two"), sheet=1).sheet == "Two"
    assert read_table(INPUTS / "clean.csv").sheet is None


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("merged-and-error.xls", ["Notes", "Data"]),
        ("hidden-sheet.xlsx", ["data"]),
        *((name, []) for name in ("clean.csv", "code-999.parquet", "nominal-site.sav", "adqs.xpt")),
    ],
)
def test_list_sheets_lists_visible_sheets(name, expected):
    assert list_sheets(INPUTS / name) == expected


@pytest.mark.parametrize("name", ["merged-and-error.xls", "hidden-sheet.xlsx"])
def test_list_sheets_raises_for_damaged_workbook(name):
    content = (INPUTS / name).read_bytes()
    with raises_code("damaged-file", format="workbook"):
        list_sheets(content[:8] + bytes(3000) + content[3008:])


def test_manual_states_each_limit():
    manual = (ROOT / "docs" / "data.md").read_text(encoding="utf-8")
    for cell_count in (base.MAX_CELLS, base.MAX_SHEET_CELLS):
        assert f"{cell_count:,} cells" in manual
    for size in (base.MAX_PARQUET_BYTES, base.MAX_WORKBOOK_BYTES, base.MAX_SHEET_TEXT_BYTES):
        assert f"{size // 10**6:,} MB" in manual
