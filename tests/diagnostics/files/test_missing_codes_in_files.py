"""`na_values`, and value labels."""

import json

import numpy as np
import pandas as pd
import pytest
from diagnostic_support import (
    get_codes,
    get_remedy_options,
    has_code,
    raises_code,
)
from forms import (
    CLEAN,
    FORMATS,
    INPUTS,
    create_grid_file,
    parse_cells,
    read_with_warnings,
    save_table,
)
from pandas.testing import assert_frame_equal

from nparld_missing import read_data

LABELLED = ["sav", "dta"]
SCALE = {1: "none", 2: "mild", 3: "severe"}


@pytest.mark.parametrize(
    "name", ["code-999.csv", "code-999-labelled.sav", "code-999.parquet", "code-999-as-text.xlsx"]
)
@pytest.mark.parametrize("codes", [999, "999", [999.0], {"y": 999}, {"y": ["999.0"]}], ids=str)
def test_na_value_matches_in_any_spelling(name, codes):
    table, diagnostics = read_with_warnings(INPUTS / name, na_values=codes)
    assert_frame_equal(table, CLEAN, check_dtype=False)
    assert not diagnostics


@pytest.mark.parametrize("file_format", FORMATS)
def test_na_values_by_column_apply_to_that_column_only(file_format, tmp_path):
    data = pd.DataFrame({"id": [9, 10, 11], "a": [1.5, 9, -88], "b": ["9", "ND", "2.5"]})
    table, diagnostics = read_with_warnings(
        save_table(data, file_format, tmp_path), na_values={"a": [9, -88], "b": "ND"}
    )
    expected = pd.DataFrame({"id": [9, 10, 11], "a": [1.5, None, None], "b": [9, None, 2.5]})
    assert_frame_equal(table, expected)
    assert not diagnostics


@pytest.mark.parametrize("file_format", FORMATS)
def test_unmatched_na_value_and_match_in_id_column_warn(file_format, tmp_path):
    data = pd.DataFrame({"id": [98, 99], "y": ["ND", "99"], "note": ["a ND", "N.D"]})
    _, (unmatched, id_match) = read_with_warnings(
        save_table(data, file_format, tmp_path), na_values=[99, "ND", -9, "N", "NA"]
    )
    assert has_code(unmatched, "unmatched-na-values", column=None, values=["-9", "N"])
    assert has_code(id_match, "na-values-in-id-column", column="id")
    _, (unmatched,) = read_with_warnings(
        save_table(data, file_format, tmp_path), na_values={"note": 99}
    )
    assert has_code(unmatched, "unmatched-na-values", column="note", values=["99"])
    with raises_code("unknown-column", column="notes") as caught:
        read_data(save_table(data, file_format, tmp_path), na_values={"notes": 99})
    assert "'note'" in str(caught.value)


def test_na_values_match_float32_categories_and_large_integers(tmp_path):
    data = pd.DataFrame(
        {
            "y": np.array([99.9, 1, 2], dtype="float32"),
            "grade": pd.Categorical(["Unknown", "low", "high"], ["low", "high", "Unknown"], True),
            "key": [2**60, 2**60 + 1, -1],
            "lists": [[1], [2], [3]],
        }
    )
    path = save_table(data, "parquet", tmp_path)
    table, diagnostics = read_with_warnings(path, na_values=[99.9, "Unknown", -1])
    assert table["y"].isna().tolist() == [True, False, False] and not diagnostics
    assert table["grade"].cat.categories.tolist() == ["low", "high"]
    assert table["key"].dropna().tolist() == [2**60, 2**60 + 1]


def test_na_value_does_not_match_zero_padded_text():
    table, _ = read_with_warnings(
        create_grid_file(parse_cells("code,y\n'099,99\n'100,1"), "csv"), na_values=99
    )
    assert table["code"].tolist() == ["099", "100"] and table["y"].isna().tolist() == [True, False]


@pytest.mark.parametrize("codes", [9, "Not available", {"y": "not available"}], ids=str)
def test_na_values_accept_label_or_code(codes):
    assert read_data(INPUTS / "code-9-labelled.dta")["y"].notna().all()
    table, diagnostics = read_with_warnings(INPUTS / "code-9-labelled.dta", na_values=codes)
    assert table["y"].cat.categories.tolist() == ["none", "mild", "moderate", "severe"]
    assert table["y"].isna().sum() == 3 and 9 not in table.attrs["value_labels"]["y"]
    assert get_codes(diagnostics) == ["na-values-in-id-column"] * (codes == 9)  # Subject 9.


@pytest.mark.parametrize(
    ("text", "count"),
    [("Don't know/refused", 1), ("N/A", 1), ("Missing teeth", 0), ("No response", 0)],
)
def test_code_labelled_as_missing_warns(text, count, tmp_path):
    labels = {"y": {1: "yes", 8: text, 9: "Unknown"}}
    path = save_table(pd.DataFrame({"y": [1, 7, 8]}), "sav", tmp_path, variable_value_labels=labels)
    _, diagnostics = read_with_warnings(path)
    assert get_codes(diagnostics) == ["labelled-missing-code"] * count
    assert list(map(get_remedy_options, diagnostics)) == [[("na_values", {"y": [8]})]] * count


@pytest.mark.parametrize("file_format", LABELLED)
def test_labels_are_json_serializable_and_optional(file_format, tmp_path):
    data = pd.DataFrame({"y": [3, 1], "vas": [0, 4]})
    labels = {"y": SCALE, "vas": {0: "best", 10: "worst"}}
    path = save_table(
        data, file_format, tmp_path, variable_value_labels=labels, column_labels=["Pain ", None]
    )
    for table in (read_data(path), codes := read_data(path, labels=False)):
        assert json.dumps(table.attrs) == json.dumps(
            {"variable_labels": {"y": "Pain"}, "value_labels": labels}
        )
    assert_frame_equal(codes, data)


def test_labels_survive_parquet_round_trip(tmp_path):
    path = save_table(read_data(INPUTS / "labels-uneven-codes.sav"), "parquet", tmp_path)
    table = read_data(path, na_values={"y": 100})
    assert table.attrs["value_labels"] == {"y": {0: "none", 25: "a bit", 50: "half"}}
    assert table["y"].cat.categories.tolist() == ["none", "a bit", "half"]


@pytest.mark.parametrize("file_format", LABELLED)
def test_columns_with_shared_labels_get_one_dtype(file_format, tmp_path):
    ends, binary = {0: "none", 10: "worst"}, {0: "no", 1: "yes"}
    data = pd.DataFrame(
        {"w0": [0, 10], "w4": [0, 4], "a": [1, 3], "b": [np.nan] * 2, "arm": [0, 1], "c": [0, 7]}
    )
    labels = {"w0": ends, "w4": ends | {99: "Missing"}, "a": SCALE, "b": SCALE}
    labels |= {"arm": binary, "c": binary}
    table = read_data(save_table(data, file_format, tmp_path, variable_value_labels=labels))
    assert [name for name in table if table[name].dtype == "category"] == ["a", "b", "arm"]
    assert table["w0"].tolist() == [0, 10]


def test_only_numeric_codes_define_an_order(tmp_path):
    data = pd.DataFrame({"visit": ["V12", "V1", "V2"], "grade": ["10", "2", "2"]})
    labels = {
        "visit": {"V1": "start", "V12": "end", "V2": "middle"},
        "grade": {"10": "high", "2": "low"},
    }
    table = read_data(save_table(data, "sav", tmp_path, variable_value_labels=labels))
    assert table["visit"].cat.categories.tolist() == ["start", "middle", "end"]
    assert not table["visit"].cat.ordered
    assert table["grade"].dtype == pd.CategoricalDtype(["low", "high"], ordered=True)
