"""Past a stated limit a file raises, and the process needs little memory and survives."""

import io
import json
import struct
import subprocess
import sys

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlsxwriter
from forms import (
    INPUTS,
    create_ods,
    create_xlsx,
    format_ods_cell,
    format_ods_row,
    get_trial_bytes,
    rewrite_part,
)

MEMORY_CAPPED_SCRIPT = """
import json, pathlib, resource, sys
import openpyxl, pyarrow.parquet, pyreadstat, python_calamine
from nparld_missing import DesignError, read_data

in_use = int(pathlib.Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (in_use + 200 * 10**6,) * 2)
outcomes = {}
for path in pathlib.Path(sys.argv[1]).iterdir():
    try:
        outcomes[path.name] = ["table", {"row_count": len(read_data(path))}]
    except DesignError as error:
        outcomes[path.name] = [error.code, error.fields]
print(json.dumps(outcomes))
"""


def create_xlsx_with_rows(rows):
    book = create_xlsx([["id", "y"], [1, 2]])
    return rewrite_part(book, lambda xml: xml.replace(b"</sheetData>", rows + b"</sheetData>"))


def create_xlsx_with_large_declared_size():
    content = bytearray(create_xlsx([["id", "y"], [1, 2]]).getvalue())
    # The unpacked size of the first part, in the archive's list.
    struct.pack_into("<I", content, content.index(b"PK\x01\x02") + 24, 1_200_000_000)
    return io.BytesIO(content)


def create_xlsx_with_long_shared_string():
    with xlsxwriter.Workbook(stream := io.BytesIO()) as book:
        book.add_worksheet().write(0, 0, "x" * 30_000)
    rows = b'<row><c t="s"><v>0</v></c></row>' * 10_000
    return rewrite_part(stream, lambda xml: xml.replace(b"</sheetData>", rows + b"</sheetData>"))


def create_ods_with_repeated_cell(cell, rows, columns):
    row = format_ods_row(
        format_ods_cell(cell, f'table:number-columns-repeated="{columns}"'),
        attributes=f'table:number-rows-repeated="{rows}"',
    )
    return create_ods({"Data": row})


def create_xls_with_distant_cell():
    content = bytearray((INPUTS / "merged-and-error.xls").read_bytes())
    # The row and column of a record LABELSST.
    struct.pack_into("<HH", content, content.rindex(b"\xfd\x00\x0a\x00") + 4, 65_535, 999)
    return io.BytesIO(content)


def create_xlsb_with_distant_cell():
    row = b"\x00\x11" + struct.pack("<I13x", 999_999) + b"\x05\x10" + struct.pack("<IId", 49, 0, 1)
    return rewrite_part(
        io.BytesIO(get_trial_bytes("sheetjs.xlsb")),
        lambda sheet: sheet.replace(b"\x92\x01\x00", row + b"\x92\x01\x00"),
        "xl/worksheets/sheet1.bin",
    )


def create_parquet_of_nulls():
    nulls = pa.nulls(10**6)
    pq.write_table(pa.table({f"y{k}": nulls for k in range(251)}), stream := io.BytesIO())
    return stream


def overwrite_row_count(name, index, n_rows):
    content = bytearray(get_trial_bytes(name))
    struct.pack_into("<i", content, index, n_rows)
    return io.BytesIO(content)


def create_csv_of_empty_lines():
    wide = pd.DataFrame([range(300)]).add_prefix("y").to_csv(index=False)
    return io.BytesIO(wide.encode() + b"\n" * 10**6)


def expect_limit(maximum):
    return "limit-exceeded", maximum


CELLS, TEXT, MEMORY = expect_limit(5_000_000), expect_limit(250 * 10**6), expect_limit(10**9)
INCOMPLETE = "incomplete-file", None
CASES = {
    "small.xlsx": (lambda: create_xlsx_with_rows(b""), ("table", None)),
    "far.xlsx": (lambda: create_xlsx_with_rows(b'<row><c r="AX999999"><v>1</v></c></row>'), CELLS),
    "far without addresses.xlsx": (
        lambda: create_xlsx_with_rows(
            b"<row/>" * 9000 + b"<row>" + b"<c/>" * 9000 + b"<c><v>1</v></c></row>"
        ),
        CELLS,
    ),
    "wide.xlsx": (
        lambda: create_xlsx_with_rows(b'<row><c r="XFE3"><v>1</v></c></row>'),
        expect_limit(16_384),
    ),
    "full.xlsx": (
        lambda: create_xlsx_with_rows((b"<row>" + b"<c><v>1</v></c>" * 1000 + b"</row>") * 5001),
        CELLS,
    ),
    "large.xlsx": (create_xlsx_with_large_declared_size, expect_limit(10**9)),
    "text.xlsx": (create_xlsx_with_long_shared_string, TEXT),
    "repeated.ods": (lambda: create_ods_with_repeated_cell(1, 10**6, 80), MEMORY),
    "tall.ods": (lambda: create_ods_with_repeated_cell(1, 10**5, 51), CELLS),
    "text.ods": (lambda: create_ods_with_repeated_cell("x" * 1000, 10**5, 10), MEMORY),
    "far.xls": (create_xls_with_distant_cell, MEMORY),
    "far.xlsb": (create_xlsb_with_distant_cell, MEMORY),
    "long.parquet": (create_parquet_of_nulls, expect_limit(250_000_000)),
    "long.zsav": (lambda: overwrite_row_count("zipped.zsav", 80, 10**8), expect_limit(250_000_000)),
    "long.sav": (lambda: overwrite_row_count("plain.sav", 80, 5 * 10**7), INCOMPLETE),
    "long.dta": (lambda: overwrite_row_count("pandas-114.dta", 6, 5 * 10**7), INCOMPLETE),
    "long.csv": (create_csv_of_empty_lines, expect_limit(250_000_000)),
}


@pytest.mark.skipif(sys.platform != "linux", reason="The cap on memory is that of Linux.")
def test_oversized_files_raise_within_200_megabytes(tmp_path):
    for name, (make, _) in CASES.items():
        (tmp_path / name).write_bytes(make().getvalue())
    process = subprocess.run(
        [sys.executable, "-c", MEMORY_CAPPED_SCRIPT, str(tmp_path)], capture_output=True, text=True
    )
    assert process.returncode == 0, process.stderr
    outcomes = json.loads(process.stdout)
    actual = {name: (code, fields.get("maximum")) for name, (code, fields) in outcomes.items()}
    assert actual == {name: expected for name, (_, expected) in CASES.items()}
    assert outcomes["small.xlsx"] == ["table", {"row_count": 1}]
