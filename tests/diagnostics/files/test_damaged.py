"""Whatever the bytes, the reader gives a table or an error of ours."""

import io
import struct
from collections import Counter

import openpyxl.reader.excel
import pandas as pd
import pytest
from diagnostic_support import (
    raises_code,
)
from forms import INPUTS, create_named_stream, get_trial_bytes
from mutations import NAMES, read_mutated_file

from nparld_missing import read_data


def test_mutated_files_return_a_table_or_raise_design_error():
    """The calibration study damaged-files continues with higher seeds."""
    outcome_counts = Counter(map(read_mutated_file, range(6 * len(NAMES))))
    # Damage that every file survives, or none, would try little of the reader.
    assert min(outcome_counts["table"], outcome_counts["error"]) > len(NAMES)


def create_failing_function(error):
    def fail(*arguments, **options):
        raise error

    return fail


@pytest.mark.parametrize("error", [EOFError(), OverflowError()], ids=repr)
def test_openpyxl_exception_becomes_design_error(error, monkeypatch):
    monkeypatch.setattr(openpyxl.reader.excel.ExcelReader, "read", create_failing_function(error))
    with raises_code("damaged-file", format="workbook"):
        read_data(INPUTS / "merged-cells.xlsx")


def test_calamine_failure_becomes_design_error():
    content = get_trial_bytes("libreoffice.xls")
    with raises_code("damaged-file", format="workbook"):
        read_data(create_named_stream(content[:8] + bytes(len(content) - 8), "t.xls"))


@pytest.mark.parametrize(
    ("error", "code"), [(KeyError(), "damaged-file"), (MemoryError(), "out-of-memory")]
)
def test_parser_exception_becomes_design_error(error, code, monkeypatch):
    monkeypatch.setattr(pd, "read_csv", create_failing_function(error))
    with raises_code(code):
        read_data(INPUTS / "clean.csv")


def test_keyboard_interrupt_propagates(monkeypatch):
    monkeypatch.setattr(pd, "read_csv", create_failing_function(KeyboardInterrupt()))
    with pytest.raises(KeyboardInterrupt):
        read_data(INPUTS / "clean.csv")


def test_password_protected_xls_raises():
    content = get_trial_bytes("libreoffice.xls")
    # The record after the first takes the type FILEPASS.
    second = content.index(b"\x09\x08\x10\x00\x00\x06\x05\x00") + 20
    with raises_code("password-protected-file"):
        read_data(io.BytesIO(content[:second] + b"\x2f\x00" + content[second + 2 :]))


@pytest.mark.parametrize(
    ("index", "number"),
    [(212, 1), (212, -256), (180, 240), (352, 0), (352, 167)],
    ids=["text", "no width", "wide neighbour", "column 0", "column 167"],
)
def test_orphaned_value_labels_raise_before_pyreadstat_runs(index, number):
    """It would end the process. The offsets hold two columns' widths, and the labels' column."""
    content = bytearray(get_trial_bytes("pspp.sav"))
    struct.pack_into("<i", content, index, number)
    with raises_code("damaged-file", format=".sav"):
        read_data(io.BytesIO(content))


@pytest.mark.parametrize("dtype", [str, "category"])
def test_invalid_utf8_in_parquet_raises(dtype):
    content = pd.DataFrame({"arm": ["Drug", "Placebo"]}).astype(dtype).to_parquet(compression=None)
    with raises_code("damaged-file", format="Parquet"):
        read_data(io.BytesIO(content.replace(b"Placebo", b"Pl\xff\xff\xff\xffo")))
