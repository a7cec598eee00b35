"""Open files, formats without their usual names, and what the reading libraries disagree on."""

import datetime
import io
import json
import os
import subprocess
import sys

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from diagnostic_support import (
    has_code,
    raises_code,
)
from forms import INPUTS, TRIAL, get_trial_bytes, read_with_warnings, save_table
from pandas.testing import assert_frame_equal

from nparld_missing import read_data

TABLE = pd.DataFrame({"ID": [1, 2, 3], "ARM": ["a", "b", "b"], "Y": [1.5, None, 2.5]})
WRITERS = {
    "csv": lambda path: TABLE.to_csv(path, index=False),
    "xlsx": lambda path: TABLE.to_excel(path, index=False),
    "parquet": TABLE.to_parquet,
    "sav": lambda path: pyreadstat.write_sav(TABLE, str(path)),
    "zsav": lambda path: pyreadstat.write_sav(TABLE, str(path), compress=True),
    "por": lambda path: pyreadstat.write_por(TABLE, str(path)),
    "114.dta": lambda path: TABLE.to_stata(path, write_index=False, version=114),
    "118.dta": lambda path: TABLE.to_stata(path, write_index=False, version=118),
    "xpt5": lambda path: pyreadstat.write_xport(TABLE, str(path), file_format_version=5),
    "xpt8": lambda path: pyreadstat.write_xport(TABLE, str(path), file_format_version=8),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_every_format_is_read_from_path_file_object_and_bytes(suffix, tmp_path):
    WRITERS[suffix](path := tmp_path / f"t.{suffix}")
    with path.open("rb") as binary, path.open(encoding="utf-8") as text:
        for source in (path, binary, text, io.BytesIO(path.read_bytes()), path.read_bytes()):
            assert_frame_equal(read_data(source), TABLE, check_dtype=False)


def test_stream_at_end_is_rewound():
    stream = io.StringIO()
    stream.write("id;g\n1;é\n")
    assert read_data(stream, encoding="cp1252").to_dict("list") == {"id": [1], "g": ["é"]}


def test_error_names_the_file_object(tmp_path):
    (path := tmp_path / "t.sav").write_bytes(b"\xff damaged")
    with path.open("rb") as stream, raises_code("damaged-file", format=".sav") as caught:
        read_data(stream)
    assert "t.sav" in str(caught.value)
    with raises_code("unreadable-stream"):
        read_data(stream)


def test_only_sheets_with_data_are_offered():
    with pd.ExcelWriter(stream := io.BytesIO()) as book:
        for name, table in (("A & B", TABLE), ("Empty", pd.DataFrame()), ("Last", TABLE)):
            table.to_excel(book, sheet_name=name)
    stream.seek(0)
    with raises_code("ambiguous-sheet", sheets=["A & B", "Last"]):
        read_data(stream)
    assert len(read_data(stream, sheet="Last")) == 3


@pytest.mark.parametrize(
    ("encoding", "stored"), [("latin-1", "latin-1"), ("L1", "latin-1"), ("utf-8-sig", "utf-8")]
)
def test_python_encoding_aliases_work_with_pyreadstat(encoding, stored, tmp_path):
    word = "café".encode(stored)
    pyreadstat.write_xport(pd.DataFrame({"g": ["x" * len(word)]}), str(path := tmp_path / "t.xpt"))
    path.write_bytes(path.read_bytes().replace(b"x" * len(word), word))
    assert read_data(path, encoding=encoding)["g"].tolist() == ["café"]


@pytest.mark.parametrize("file_format", ["dta", "sav", "xpt", "parquet"])
def test_out_of_range_date_does_not_affect_other_columns(file_format, tmp_path):
    day, form = {
        "dta": (21915, "%td"),
        "sav": (13797216000, "DATE11"),
        "xpt": (21915, "DATE9"),
    }.get(file_format, (18262, None))
    far = 10**14 if file_format == "sav" else 99999999
    data = pd.DataFrame({"good": [day, day], "bad": [day, far]})
    if form:
        path = save_table(
            data.astype(float), file_format, tmp_path, variable_format=dict.fromkeys(data, form)
        )
    else:
        dates = {name: pa.array(data[name].tolist(), pa.date32()) for name in data}
        pq.write_table(pa.table(dates), path := tmp_path / "t.parquet")
    table, (diagnostic,) = read_with_warnings(path)
    assert table["good"].tolist() == [datetime.date(2020, 1, 1)] * 2
    assert table["bad"].tolist() == [day, far] and has_code(
        diagnostic, "date-out-of-range", column="bad"
    )


def test_int128_from_polars(tmp_path):
    pl = pytest.importorskip("polars")
    data = pl.DataFrame({"id": [2**60, 2**60 + 1, None], "y": [1.5, 2.5, 3.5]})
    data.with_columns(key=pl.Series([1, 2, 2**100], dtype=pl.Int128)).write_parquet(tmp_path / "t")
    table, _ = read_with_warnings(tmp_path / "t")
    assert table["id"].dropna().tolist() == [2**60, 2**60 + 1] and table["key"].is_unique
    assert table["y"].tolist() == [1.5, 2.5, 3.5]


def test_spss_measurement_levels_are_kept(tmp_path):
    assert read_data(INPUTS / "nominal-site.sav").attrs["measurement_levels"] == {"site": "nominal"}
    levels = {"ID": "ordinal", "Y": "scale"}
    table = read_data(save_table(TABLE, "sav", tmp_path, variable_measure=levels))
    assert table.attrs["measurement_levels"] == levels
    assert read_data(save_table(table, "parquet", tmp_path)).attrs["measurement_levels"] == levels
    assert "measurement_levels" not in read_data(save_table(TABLE, "dta", tmp_path)).attrs


READ_WITHOUT_WRITING_SCRIPT = """
import io, json, os, pathlib, resource, sys
import pyreadstat
from nparld_missing import read_data

contents = {path.name: path.read_bytes() for path in pathlib.Path(sys.argv[1]).iterdir()}
opened_for_writing = []

def record_write(event, arguments):
    if event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR):
        opened_for_writing.append(str(arguments[0]))

sys.addaudithook(record_write)
# The audit hook does not see C code. This limit makes its writes to regular files fail.
resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))
columns = {
    name: [read_data(source).iloc[:, -1].tolist() for source in (content, io.BytesIO(content))]
    for name, content in contents.items()
}
print(json.dumps([columns, opened_for_writing]))
"""


@pytest.mark.skipif(os.name != "posix", reason="RLIMIT_FSIZE requires POSIX.")
def test_spss_stata_and_sas_uploads_are_never_written_to_disk(tmp_path):
    names = [
        *("plain.sav", "uncounted.sav", "zipped.zsav", "portable.por", "pandas-114.dta"),
        *("pandas-118.dta", "haven.sas7bdat", "v5.xpt", "counted-v8.xpt"),
    ]
    for name in names:
        (tmp_path / name).write_bytes(get_trial_bytes(name))
    command = [sys.executable, "-B", "-c", READ_WITHOUT_WRITING_SCRIPT, str(tmp_path)]
    process = subprocess.run(command, capture_output=True, text=True)
    assert process.returncode == 0, process.stderr
    columns, opened_for_writing = json.loads(process.stdout)
    assert opened_for_writing == []
    assert columns == dict.fromkeys(names, [TRIAL["y"].tolist()] * 2)


@pytest.mark.skipif(os.name != "posix", reason="On Windows these paths would contact a host.")
@pytest.mark.parametrize("suffix", ["csv", "xlsx", "sav", "parquet"])
def test_network_share_path_is_accepted(suffix, tmp_path, monkeypatch):
    """Local files mock the share: POSIX resolves both UNC spellings without a network."""
    monkeypatch.chdir(tmp_path)
    WRITERS[suffix](local_path := tmp_path / f"t.{suffix}")
    backslash_path = local_path.copy(rf"\\server\share\t.{suffix}").name
    for path in (f"/{local_path}", backslash_path):
        assert path.startswith(("//", "\\\\"))
        assert_frame_equal(read_data(path), TABLE, check_dtype=False)
