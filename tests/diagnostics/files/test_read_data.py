import sys
import warnings

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from diagnostic_support import (
    get_codes,
    get_remedy_options,
    raises_code,
    warns_code,
)
from pandas.testing import assert_frame_equal
from support import SKIN, read_shared_file

from nparld_missing import (
    MissingExtraError,
    load_example,
    rank_rm,
    read_data,
)

pytestmark = pytest.mark.filterwarnings("ignore::nparld_missing.FileWarning")


def create_text_writer(change=str, encoding="utf-8", **options):
    return lambda data, path: path.write_bytes(
        change(data.to_csv(index=False, lineterminator="\n", **options)).encode(encoding)
    )


def write_sheet_with_title(data, path):
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        data.to_excel(book, index=False, startrow=3, startcol=1, na_rep="NA")
        book.sheets["Sheet1"]["A1"] = "Trial export"


WRITERS = {
    "bom.csv": create_text_writer(encoding="utf-8-sig"),
    "utf16.txt": create_text_writer(encoding="utf-16", sep="\t"),
    "utf16be.csv": create_text_writer(lambda t: "\ufeff" + t, "utf-16-be"),
    "utf32.csv": create_text_writer(encoding="utf-32"),
    "cp1252.csv": create_text_writer(lambda t: "Étude à Zürich\n" + t, "cp1252"),
    "semicolons.csv": create_text_writer(sep=";", decimal=","),
    "declared.csv": create_text_writer(lambda t: "sep=;\n" + t, sep=";"),
    "quoted commas.csv": create_text_writer(decimal=","),
    "tabs.tsv": create_text_writer(sep="\t", decimal=","),
    "title.csv": create_text_writer(lambda t: "Trial, final export\n\n" + t),
    "padded title.csv": create_text_writer(
        lambda t: "Trial,,,,\n,,,,\n" + t + ",,,,\nSource: clinic,,,,\n"
    ),
    "empty rows.csv": create_text_writer(lambda t: "\n" + t.replace("\n", "\n\n")),
    "spaces.csv": create_text_writer(lambda t: t.replace(",", " , ").replace("\n", "\u00a0\n")),
    "na.csv": create_text_writer(na_rep="NA"),
    "dots.csv": create_text_writer(na_rep=" ."),
    "windows.csv": create_text_writer(lambda t: t.replace("\n", ",\r\n")),
    "mac.csv": create_text_writer(lambda t: t.replace("\n", "\r")),
    "repeated header.csv": create_text_writer(lambda t: t + t.partition("\n")[0]),
    "text.xls": create_text_writer(sep="\t"),
    "book.xlsx": lambda data, path: data.to_excel(path, index=False),
    "titled.xlsx": write_sheet_with_title,
    "spss.sav": lambda data, path: pyreadstat.write_sav(data, str(path)),
    "stata.dta": lambda data, path: data.to_stata(path, write_index=False),
    "sas.xpt": lambda data, path: pyreadstat.write_xport(data, str(path)),
    "arrow.parquet": lambda data, path: data.to_parquet(path),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("source", ["skin", "example"])
def test_every_format_gives_the_same_results(source, name, tmp_path):
    data = (
        read_shared_file("skin.csv") if source == "skin" else load_example().astype({"group": str})
    )
    formula = SKIN if source == "skin" else "sleep ~ group * time | subject"
    WRITERS[name](data, tmp_path / name)
    actual = read_data(tmp_path / name)
    assert_frame_equal(actual, data, check_dtype=False)
    own, clean = (rank_rm(formula, table, n_resamples=99, rng=0) for table in (actual, data))
    assert_frame_equal(own.tests, clean.tests)
    assert_frame_equal(own.effects, clean.effects)


def read_content(tmp_path, content, **options):
    path = tmp_path / "t.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_data(path, **options)


def test_clean_file_keeps_text_without_warning(tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        table = read_content(tmp_path, 'id,dose,0,12\n007,None,1,2\n7,"a, ""b""\nc",3,4\n')
    assert table.to_dict("list") == {
        "id": ["007", "7"],
        "dose": ["None", 'a, "b"\nc'],
        "0": [1, 3],
        "12": [2, 4],
    }


def test_column_type_changes_at_end_of_large_file(tmp_path):
    rows = "".join(f'{k},"a,b",{k % 7},{k}\n' for k in range(300_000))
    table = read_content(tmp_path, f'title\nid,text,y,code\n{rows}300000,"a,b", . ,007\nx9,c,1,1\n')
    assert table["code"].iloc[[7, -2]].tolist() == ["7", "007"]
    assert table["id"].iloc[[0, -1]].tolist() == ["0", "x9"]
    assert table["y"].isna().tolist()[-3:] == [False, True, False]


def test_long_ids_keep_every_digit(tmp_path):
    table = read_content(tmp_path, "id,y\n12345678901234567,1\n\n12345678901234568,2\n")
    assert table["id"].astype(str).tolist() == ["12345678901234567", "12345678901234568"]


@pytest.mark.parametrize(
    ("content", "options", "values"),
    [
        ("id;y\n1;1.234,5\n2;850\n", {}, [1234.5, 850]),
        ("id;y\n1;1,234\n2;850\n", {}, [1.234, 850]),
        ("id;y\n1;1.25\n2;1.234\n", {}, [1.25, 1.234]),
        ("id;y\n1;1.234\n2;850\n", {"decimal": ","}, [1234, 850]),
        ("id;y\n1;1.234\n2;850\n", {"decimal": "."}, [1.234, 850]),
        ('id,y\n1,"1,234.5"\n2,−3\n', {}, [1234.5, -3]),
        ("id,y\n1,-99\n2,3\n", {"na_values": -99}, [np.nan, 3]),
        ("id,y\n1,-99.0\n2,3.5\n", {"na_values": -99}, [np.nan, 3.5]),
        ("a,b\nid,y\n1,2\n", {"skiprows": 1}, [2]),
    ],
)
def test_decimal_mark_conventions(tmp_path, content, options, values):
    np.testing.assert_array_equal(read_content(tmp_path, content, **options)["y"], values)


@pytest.mark.parametrize(
    ("content", "code", "fields"),
    [
        ("id;y\n1;1.234\n2;850\n", "ambiguous-decimal-mark", {"value": "1.234", "row": 2}),
        ('id,y\n1,"1,234"\n2,850\n', "ambiguous-decimal-mark", {"value": "1,234", "row": 2}),
        ("id;y\n1;1,5\n2;2.5\n", "mixed-decimal-marks", {"column": "y"}),
        ("id,g,y\n1,a,2\n2,a,3,5\n3,b,1\n", "too-many-fields", {"row": 3}),
        ("id,g,y\n1,a,2,5\n2,a,3,5\n3,b,1,5\n", "too-many-fields", {"row": 2}),
        ("id,y\n" + "1,2\n" * 400 + "3,4,5\n", "too-many-fields", {"row": 402}),
        ('id,y\n1,2\n2,"3\n', "malformed-row", {"row": 3}),
        ("id,y,y\n1,2,3\n", "duplicate-columns", {"column": "y"}),
        ("1,a,2\n2,a,3\n3,a,4\n", "missing-header", {"row": 1}),
        ("id,y\n", "no-data-rows", {}),
        ("", "empty-file", {}),
        (b"id,y\n1,2\n2,\0\0\0\0", "damaged-file", {"line": 3}),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\x01\x02", "unsupported-file-format", {}),
        (b"id,g\n1,a\n2,\x81\n", "undecodable-text", {"line": 3}),
        ("id,g\n1,a\n".encode("utf-16-le"), "unsupported-file-format", {}),
        (b"PK\x03\x04broken", "incomplete-file", {}),
        (b"$FL2broken", "damaged-file", {"format": ".sav"}),
        (b"PAR1\x15broken", "incomplete-file", {}),
    ],
)
def test_ambiguous_or_damaged_file_raises(tmp_path, content, code, fields):
    with raises_code(code, **fields):
        read_content(tmp_path, content)


@pytest.mark.parametrize(
    ("content", "code", "fields"),
    [
        ("id,g\n1,café\n".encode("cp1252"), "assumed-encoding", {"encoding": "cp1252"}),
        ("id,g\n1,é\n".encode() + "2,é\n".encode("cp1252"), "assumed-encoding", {"line": 2}),
        ("My trial\nid,g\n1,a\n", "skipped-title-rows", {"rows": [1]}),
        ("id,a,b\n1,2,3\n2,3\n3,4,5\n", "too-few-fields", {"rows": [3]}),
        ("id,y\n1,2\nid,y\n2,3\n", "skipped-repeated-header", {"rows": [3]}),
    ],
)
def test_assumption_warns_and_adds_a_note(tmp_path, content, code, fields):
    with warns_code(code, **fields):
        table = read_content(tmp_path, content)
    assert get_codes(table.attrs["notes"]) == [code]


@pytest.mark.parametrize("suffix", ["sav", "dta"])
def test_labels_are_ordered_by_code_and_declared_codes_are_missing(suffix, tmp_path):
    path, missing_code = tmp_path / f"t.{suffix}", 99 if suffix == "sav" else "a"
    data = pd.DataFrame({"pain": [3, 1, missing_code, 2], "scale": [0, 4, 10, 7]})
    labels = {
        "pain": {1: "None", 2: "mild", 3: "awful", missing_code: "refused"},
        "scale": {0: "best", 10: "worst"},
    }
    declared = {
        "missing_ranges" if suffix == "sav" else "missing_user_values": {"pain": [missing_code]}
    }
    getattr(pyreadstat, f"write_{suffix}")(
        data, str(path), variable_value_labels=labels, **declared
    )
    table = read_data(path)
    assert table["pain"].dtype == pd.CategoricalDtype(["None", "mild", "awful"], ordered=True)
    assert table["pain"].cat.codes.tolist() == [2, 0, -1, 1]
    assert table["scale"].tolist() == [0, 4, 10, 7]


def test_workbook_keeps_text_and_requires_sheet(tmp_path):
    data = pd.DataFrame(
        {"id": ["007", 8], "y": [1.234, "2,5"], "day": pd.to_datetime(["2020-03-01", "2020-01-02"])}
    )
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        pd.DataFrame({"about": ["notes"]}).to_excel(book, sheet_name="Read me")
        data.to_excel(book, sheet_name="Data", index=False)
    with raises_code("ambiguous-sheet", sheets=["Read me", "Data"]) as caught:
        read_data(tmp_path / "t.xlsx")
    assert get_remedy_options(caught.value) == [("sheet", "Read me"), ("sheet", "Data")]
    with raises_code("unknown-sheet", sheet="Dat"):
        read_data(tmp_path / "t.xlsx", sheet="Dat")
    table = read_data(tmp_path / "t.xlsx", sheet="Data")
    assert {name: column.tolist() for name, column in table.items()} == {
        "id": ["007", "8"],
        "y": [1.234, 2.5],
        "day": data["day"].tolist(),
    }


def test_missing_extra_error_names_the_install_command(tmp_path, monkeypatch):
    (tmp_path / "t.sav").write_bytes(b"$FL2")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with raises_code("missing-extra", MissingExtraError, extra="files") as caught:
        read_data(tmp_path / "t.sav")
    assert '".[files]"' in str(caught.value)


@pytest.mark.parametrize(
    ("cells", "encoding"),
    [(["<0.5", "2", "2", "drug", "≤"], "utf-8"), (["€", "2", "×", "ñ", "-"], "cp1252")],
)
def test_short_file_with_symbols_is_decoded(cells, encoding, tmp_path):
    text = "id\tg\n" + "".join(f"{index}\t{cell}\n" for index, cell in enumerate(cells))
    assert read_content(tmp_path, text.encode(encoding))["g"].tolist() == cells


def test_utf16_without_byte_order_mark_is_read_with_encoding(tmp_path):
    table = read_content(tmp_path, "id,g\n1,é\n".encode("utf-16-be"), encoding="utf-16-be")
    assert table.to_dict("list") == {"id": [1], "g": ["é"]}


def test_encoding_warning_does_not_quote_cell_content(tmp_path):
    table = read_content(tmp_path, "name,y\nRenée Dupont,1\n".encode("cp1252"))
    assert table["name"].tolist() == ["Renée Dupont"]
    (note,) = table.attrs["notes"]
    assert "é" in note and "Dupont" not in note
