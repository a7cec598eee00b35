"""Codes such as 999, which mean a missing value and would be analysed as values."""

import warnings

import numpy as np
import pandas as pd
import pytest
from diagnostic_support import (
    find_diagnostic,
    get_remedy_options,
    raises_code,
    warns_code,
)
from numpy.testing import assert_array_equal
from support import FORMULA, ROOT, generate_trial

from nparld_missing import rank_rm, read_data, screen

CODE = "suspected-missing-code"
INPUTS = ROOT / "tests" / "inputs"
SCORES, LIKERT = list(range(12, 30)), [1, 2, 3, 4, 5] * 5


def get_suspected_codes(column):
    """Analyse `column` as the outcome of two groups, and return the suspected codes."""
    data = pd.DataFrame({"y": column, "id": range(len(column)), "arm": column.notna().cumsum() % 2})
    data.attrs = column.attrs
    notes = rank_rm("y ~ arm | id", data, n_resamples=0, ignore_checks=CODE).notes
    return [
        value
        for note in notes
        if note.code == "suspected-missing-code"
        for value in note.fields["values"]
    ]


@pytest.mark.parametrize(
    ("others", "codes"),
    [
        (SCORES, [99]),
        (SCORES, [-99, -88, 888, 999]),
        (SCORES, [97, 98, 99]),
        (SCORES * 2, [-1]),
        (SCORES, [999.9]),
        ([*SCORES, np.inf, np.nan], [9999]),
        (list(range(101)), [999]),
        (list(range(101)), [-9]),
        ([0, 500, 4000], [-99]),
        ([-20, -3, 0, 15], [-999]),
        (LIKERT, [9]),
        (LIKERT, [8, 9]),
        (LIKERT, [-9, 99]),
        (list(range(10)), [99]),
        (list(range(11)), [77, 88]),
    ],
)
def test_outlying_common_code_is_suspected(others, codes):
    assert get_suspected_codes(pd.Series([*others, *codes])) == codes


@pytest.mark.parametrize(
    "values",
    [
        [*range(0, 100, 7), 99],
        [*range(40, 70), 99],
        [88, 90, 97, 98, 99, 99, 99],
        [*range(10)],
        [0, 0, 1, 1, 2, 3, 9],
        [-1, 0, 1] * 10,
        [-1, *range(30)],
        [*range(-9, 20)],
        [*range(-99, -40)],
        [*SCORES, 350],
        [600, 700, 750, 999],
    ],
)
def test_plausible_values_are_not_suspected(values):
    assert get_suspected_codes(pd.Series(values, dtype=float)) == []


@pytest.mark.parametrize(
    "dtype", ["float32", "Float64", "float64[pyarrow]", object, pd.CategoricalDtype(ordered=True)]
)
def test_code_is_detected_in_every_dtype(dtype):
    actual = get_suspected_codes(pd.Series([*SCORES, None, 999.9], dtype=float).astype(dtype))
    assert actual == [pytest.approx(999.9)]


def test_labels_meaning_missing_are_suspected():
    missing_labels = [
        "Missing",
        "9 = unknown",
        "N/A",
        "Don’t know",
        "Data not available",
        "Not done (ill)",
    ]
    answers = ["none", "missing teeth", "not at all", "no", "nausea", "unknown primary tumour"]
    assert (
        get_suspected_codes(
            pd.Series(
                [*answers, *missing_labels],
                dtype=pd.CategoricalDtype([*answers, *missing_labels], ordered=True),
            )
        )
        == missing_labels
    )
    column = pd.Series([3, 4, 5, 6], name="y")
    column.attrs = {"value_labels": {"y": {5: "Refused", 6: "worst", 7: "Missing"}}}
    assert get_suspected_codes(column) == [5]


@pytest.mark.parametrize(
    ("name", "value", "label"),
    [
        ("code-999.csv", 999, "999"),
        ("code-999-labelled.sav", 999, "Missing"),
        ("code-9-labelled.dta", "Not available", "9"),
    ],
)
@pytest.mark.filterwarnings("ignore::nparld_missing.FileWarning")
def test_error_gives_code_and_count(name, value, label):
    data = read_data(INPUTS / name)
    with raises_code(CODE, column="y", values=[value], count=3) as caught:
        rank_rm("y ~ arm * visit | id", data, n_resamples=0)
    assert label in str(caught.value)
    expected = [("na_values", {"y": [value]}), ("ignore_checks", [CODE])]
    assert get_remedy_options(caught.value) == expected


@pytest.mark.parametrize(
    ("values", "is_error"),
    [
        ([*SCORES, 99], False),
        ([*SCORES, 888], False),
        ([*LIKERT, 9, 9], False),
        ([*SCORES, 99, 99], True),
        ([*SCORES, 999], True),
        ([*SCORES, -99], True),
        ([*LIKERT, 99], True),
        ([*LIKERT, 9, 9, 9], True),
    ],
)
def test_code_that_may_be_an_outlier_only_warns(values, is_error):
    data = pd.DataFrame({"y": values, "id": range(len(values))}).eval("arm = id % 2")
    with (raises_code if is_error else warns_code)(CODE):
        rank_rm("y ~ arm | id", data, n_resamples=0)


def test_ignored_code_is_analysed_as_value_and_detected_in_expression():
    data, formula = generate_trial().assign(other=1.0), "I(score - other) ~ group * time | subject"
    coded = data.assign(score=data["score"].fillna(999))
    result = rank_rm(formula, coded, n_resamples=0, ignore_checks=CODE)
    find_diagnostic(result.notes, CODE, column="score", values=[999])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        expected = rank_rm(FORMULA, data.fillna(123), n_resamples=0)
    assert_array_equal(result.tests, expected.tests)


def test_screen_tests_only_the_outcomes_without_codes():
    data = generate_trial(outcomes=3).fillna({"y0": 999, "y2": -99})
    table = screen("~ time | subject", data, ["y0", "y1", "y2"], n_resamples=0)
    assert table["p_value"].isna().tolist() == [True, False, True]
    assert "-99" in table["error"].iloc[2]
