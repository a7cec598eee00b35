"""The error texts of spreadsheets, and the starred values of Prism, in every format."""

import io

import numpy as np
import pandas as pd
import pytest
from diagnostic_support import (
    has_code,
)
from forms import FORMATS, INPUTS, TRIAL, read_with_warnings, save_table
from pandas.testing import assert_frame_equal

from nparld_missing import read_data

ERRORS = [
    *("#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#SPILL!", "#CALC!", "#GETTING_DATA"),
    *("#ERROR!", "Err:502", "Fehler:523", "Err :511", "########", " #WERT! ", "#NV", "#BEZUG!"),
    *("#ÜBERLAUF!", "#VALEUR!", "#NOM?", "#¡DIV/0!", "#¿NOMBRE?", "#N/D", "#N/D!", "#DEEL/0!"),
    *("#N/B", "#I/T", "#ДЕЛ/0!", "#ЗНАЧ!", "#DĚLENÍ_NULOU!", "#ΔΙΑΙΡ./0!", "#YOK", "#AD?"),
]


def escape_error_texts(values):
    """With the quote that keeps openpyxl from making an error cell of it."""
    return [f"{value} " if value.startswith("#") else value for value in values]


def test_error_texts_in_csv_are_missing_values():
    table, (diagnostic,) = read_with_warnings(INPUTS / "error-text.csv")
    assert_frame_equal(table, TRIAL.assign(y=TRIAL["y"].mask(TRIAL.index.isin([6, 41]))))
    assert has_code(diagnostic, "error-cells", count=2, rows_by_column={"y": [8, 43]})
    assert "#DIV/0!" in str(diagnostic)


@pytest.mark.parametrize("file_format", FORMATS)
def test_localized_error_texts_are_missing_with_one_warning(file_format, tmp_path):
    texts = [*escape_error_texts(ERRORS), "1.5", "2"]
    data = pd.DataFrame({"id": range(len(texts)), "y": texts, "arm": ["A", "#REF! "] * 17})
    table, (diagnostic,) = read_with_warnings(save_table(data, file_format, tmp_path))
    np.testing.assert_array_equal(table["y"], [np.nan] * len(ERRORS) + [1.5, 2])
    assert table["arm"].dropna().tolist() == ["A"] * 17
    assert has_code(diagnostic, "error-cells", count=len(ERRORS) + 17)


def test_error_text_is_removed_from_categories(tmp_path):
    data = pd.DataFrame({"arm": pd.Categorical(["A", "#REF!", "B"])})
    table, (_,) = read_with_warnings(save_table(data, "parquet", tmp_path))
    assert table["arm"].cat.categories.tolist() == ["A", "B"]


def test_other_text_with_hash_sign_is_kept():
    texts = ["#1", "#12!", "#A", "#B?", "#NOF", "#FF00AA", "#help!", "##", "Err:1", "Day:501"]
    table, diagnostics = read_with_warnings(
        io.StringIO(pd.DataFrame({"k": 1, "tag": texts}).to_csv(index=False))
    )
    assert table["tag"].tolist() == texts and not diagnostics


def test_na_options_control_error_texts():
    path = INPUTS / "error-text.csv"
    for codes in ("#DIV/0!", {"y": "#DIV/0!"}):
        table, diagnostics = read_with_warnings(path, na_values=codes)
        assert table["y"].isna().sum() == 2 and not diagnostics
    table, diagnostics = read_with_warnings(path, keep_default_na=False)
    assert (table["y"] == "#DIV/0!").sum() == 2 and not diagnostics


def test_first_row_of_errors_is_data():
    table, (_,) = read_with_warnings(
        io.StringIO("id,pre,post\nAnn,Err:502,Err:502\nBob,1,2\nCy,3,4")
    )
    assert len(table) == 3


@pytest.mark.parametrize("file_format", FORMATS)
@pytest.mark.parametrize("codes", [["21*", "22*"], {"y": ["21*", "22*"]}], ids=str)
def test_starred_na_values_do_not_match_plain_numbers(file_format, codes, tmp_path):
    data = pd.read_csv(INPUTS / "starred-values.csv")
    source = save_table(data, file_format, tmp_path)
    assert read_data(source)["y"].str.endswith("*").sum() == 2
    table, diagnostics = read_with_warnings(source, na_values=codes)
    np.testing.assert_array_equal(table["y"], TRIAL["y"].mask(TRIAL.index.isin([6, 41])))
    assert not diagnostics
