"""A truncated file raises, and a complete one does not."""

import io

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from diagnostic_support import (
    raises_code,
)
from forms import INPUTS, TRIAL, WRITERS, create_named_stream, get_trial_bytes, read_with_warnings
from pandas.testing import assert_frame_equal

from nparld_missing import DesignError, read_data

# Where only the parser detects a truncation, it is indistinguishable from other damage.
TRUNCATION_CODES = ("incomplete-file", "damaged-file")


@pytest.mark.parametrize("name", WRITERS)
def test_complete_file_reads_all_rows_without_warning(name):
    table, diagnostics = read_with_warnings(create_named_stream(get_trial_bytes(name), name))
    assert table.shape == TRIAL.shape and not diagnostics
    assert table.iloc[:, -1].tolist() == TRIAL["y"].tolist()


def count_rows_or_none(content, name):
    try:
        return len(read_data(create_named_stream(content, name)))
    except DesignError as error:
        assert error.code in TRUNCATION_CODES
        return None


@pytest.mark.parametrize("name", [name for name in WRITERS if not name.endswith(("csv", "por"))])
def test_file_truncated_at_any_offset_raises(name):
    content = get_trial_bytes(name)
    # Each loses an odd number of bytes: some formats cannot tell a cut exactly between two rows.
    cuts = len(content) - np.r_[np.linspace(99, len(content) - 10, 20, dtype=int) | 1, 1]
    row_counts = {int(cut): count_rows_or_none(content[:cut], name) for cut in cuts}
    # Where the rows are counted, a cut in the blanks after the last one loses nothing.
    last = len(TRIAL) if name == "counted-v8.xpt" else None
    assert row_counts.pop(len(content) - 1) in (None, last)
    assert set(row_counts.values()) == {None}


def test_truncated_xport_error_names_the_row():
    with raises_code("incomplete-file", row=91):
        read_data(INPUTS / "cut-short.xpt")


@pytest.mark.parametrize(("name", "counted"), [("v5.xpt", False), ("counted-v8.xpt", True)])
def test_xport_truncated_at_record_or_row_boundary(name, counted):
    content = get_trial_bytes(name)
    start, width = content.index(b"HEADER RECORD*******OBS") + 80, 8 + 7 + 8 + 8
    between_records, between_rows = (range(start + n, len(content) - 99, n) for n in (80, width))
    undetected = [
        cut for cut in [*between_records, *between_rows] if count_rows_or_none(content[:cut], name)
    ]
    # Without a count, 80 whole rows in 31 whole records are a whole file.
    assert set(undetected) == (set() if counted else {start + 80 * width})


@pytest.mark.parametrize("width", [1, 7, 32, 71, 72, 73, 200])
@pytest.mark.parametrize("version", [5, 8])
def test_complete_xport_of_any_row_width(width, version, tmp_path):
    for n_rows in (1, 2, 10):
        table = pd.DataFrame({"Y": np.arange(n_rows) + 0.5, "TEXT": "x" * width})
        pyreadstat.write_xport(table, str(path := tmp_path / "t.xpt"), file_format_version=version)
        assert_frame_equal(read_data(path), table, check_dtype=False)
    assert len(read_data(io.BytesIO(path.read_bytes() + b"\x1a"))) == 10


def test_xport_with_two_datasets_raises():
    content = get_trial_bytes("v5.xpt")
    with raises_code("multiple-datasets", count=2):
        read_data(io.BytesIO(content + content[240:]))


@pytest.mark.parametrize("name", ["pandas-114.dta", "pandas-118.dta", "foreign.dta"])
def test_stata_truncated_in_value_labels_raises(name):
    content = get_trial_bytes(name)
    with raises_code("incomplete-file"):
        read_data(io.BytesIO(content[: content.rindex(b"Placebo")]))


@pytest.mark.parametrize("name", ["uncounted.sav", "uncounted-compressed.sav"])
def test_uncounted_sav_truncated_at_word_boundary(name):
    content = get_trial_bytes(name)
    row_counts = [count_rows_or_none(content[:-lost], name) for lost in range(8, 80, 8)]
    # A cut between rows leaves a whole file. A row has 4 words; or one of codes, and 2 of text.
    if "compressed" in name:
        assert row_counts == [None, None, 144, None, None, 143, None, None, 142]
    else:
        assert row_counts == [None, None, None, 144, None, None, None, 143, None]


def test_sas7bdat_truncated_at_page_boundary():
    content = get_trial_bytes("haven.sas7bdat")
    assert {
        count_rows_or_none(content[:cut], "t.sas7bdat") for cut in range(1024, 20480, 1024)
    } == {None}
