"""Filters select the expected rows and report what they removed."""

import io

import numpy as np
import pandas as pd
import pytest
from diagnostic_support import find_diagnostic, get_codes, raises_code, record_warnings

from nparld_missing import Analysis, FileWarning, load_example

ROWS = pd.DataFrame(
    {
        "site": [1, 1, 2, 2, 3, 3],
        "type": ["a", None, " ", "b", "a, b", "c"],
        "dose": [0.5, 1, 1, np.nan, 2, 2],
    }
)
MIN_ROW_COPIES = 8


def run_filters(*where, rows=ROWS):
    """Return the indices of the `rows` that pass, and the filters' warnings.

    Row k is repeated in proportion to 2**k, so the bits of the sample size identify the rows.
    """
    data = rows.loc[rows.index.repeat(MIN_ROW_COPIES * 2 ** rows.index.to_numpy())]
    data = data.reset_index(drop=True).assign(
        arm=np.arange(len(data)) % 2, y=np.random.default_rng(0).normal(size=len(data))
    )
    with record_warnings() as warnings:
        result = Analysis(formula="y ~ arm | `row number`", where=where, resamples=0).run(data)
    bit_mask, remainder = divmod(result.nobs, MIN_ROW_COPIES)
    assert remainder == 0
    indices = [index for index in rows.index if bit_mask >> index & 1]
    return indices, [warning for warning in warnings if isinstance(warning, FileWarning)]


def read_filter_counts(result, *filters):
    """Return the numbers of rows and subjects that the report gives for each filter."""
    result.report(buffer := io.StringIO(), format="md")
    lines = buffer.getvalue().replace("\\", "").splitlines()
    matches = [line for line in lines if line.startswith(tuple(f"| {text}" for text in filters))]
    cells = [[cell.strip() for cell in line.split("|")[1:-1]] for line in matches]
    return [(name, int(rows), int(subjects)) for name, rows, subjects in cells]


@pytest.mark.parametrize(
    ("where", "expected_rows"),
    [
        (["type="], [1, 2]),
        (["type!="], [0, 3, 4, 5]),
        (["dose="], [3]),
        (["dose>=1"], [1, 2, 4, 5]),
        (["dose > 0,5", "dose<2"], [1, 2]),
        (['"site"<=2', "dose!=1"], [0, 3]),
        (["type=a,c"], [0, 5]),
        (["type = a", "type=c"], [0, 5]),
        (["type=a,"], [0, 1, 2]),
        (['type="",a'], [0, 1, 2]),
        (["type != a,b"], [1, 2, 4, 5]),
        (["type!=a", "type!=b", "type!="], [4, 5]),
        (['type="a, b",c'], [4, 5]),
        (["dose=1.0,.5"], [0, 1, 2]),
        (["dose!=2", "type=", "site=2"], [2]),
        (["type=a,b,c", "type!=b"], [0, 5]),
        (["site=1", "type!=c", "site!="], [0, 1]),
    ],
)
def test_filters_select_expected_rows(where, expected_rows):
    assert run_filters(*where) == (expected_rows, [])


def test_report_counts_rows_and_subjects_removed_by_each_filter():
    data = load_example()
    subject_index = pd.factorize(data["subject"])[0]
    data["site"] = subject_index % 5
    where = ["time!=2", "site=0,1", "site=2", "site!=1"]
    result = Analysis(formula="score ~ group * time | subject", where=where, resamples=0).run(data)
    expected, remaining = [], data
    for name, query in {
        "time!=2": "time != 2",
        "site=0,1 or site=2": "site <= 2",
        "site!=1": "site != 1",
    }.items():
        before, remaining = remaining, remaining.query(query)
        subject_count = before["subject"].nunique() - remaining["subject"].nunique()
        expected.append((name, len(before) - len(remaining), subject_count))
    assert read_filter_counts(result, "time!=", "site=", "site!=") == expected


def test_filters_of_wide_table_count_before_and_after_reshaping():
    values = np.random.default_rng(0).normal(size=(12, 3))
    wide = pd.DataFrame(values, columns=["w0", "w4", "w8"]).assign(arm=list("aab") * 4)
    keys = {"wide": ["w0", "w4", "w8"], "where": ["week!=w4", "arm=a"], "resamples": 0}
    with record_warnings():
        result = Analysis(formula="y ~ week", test="mean", **keys).run(wide)
    assert result.params.tolist() == pytest.approx(wide.query("arm == 'a'")[["w0", "w8"]].mean())
    before, after = read_filter_counts(result, "arm=a", "week!=w4")
    assert before == ("arm=a", 4, 4)
    assert after[1:] == (8, 0) and after[0] != "week!=w4"


def test_exclusion_without_match_warns():
    rows, warnings = run_filters("type!=z")
    assert len(rows) == 6
    find_diagnostic(warnings, "filter-value-not-found", column="type", value="z")


@pytest.mark.parametrize("variant", ["total", "TOTAL.", "TO TAL", "\uff34\uff2f\uff34\uff21\uff2c"])
def test_spelling_variant_warns_until_filter_names_it(variant):
    rows = ROWS.assign(test=["TOTAL", "TOTAL", variant, variant, "SUB", "."])
    fields = {"column": "test", "values": [variant], "count": MIN_ROW_COPIES * (2**2 + 2**3)}
    for where, expected_rows in {"test=TOTAL": [0, 1], "test!=TOTAL,SUB": [2, 3, 5]}.items():
        indices, warnings = run_filters(where, rows=rows)
        assert indices == expected_rows
        find_diagnostic(warnings, "filter-spelling-variant", **fields)
    assert run_filters("test=TOTAL", f"test!={variant}", rows=rows) == ([0, 1], [])
    assert run_filters("test=SUB", rows=rows) == ([4], [])


def test_value_that_is_also_a_list_warns():
    rows, warnings = run_filters("type=a, b")
    assert rows == [4] and get_codes(warnings) == ["ambiguous-filter-value"]
    assert '"a","b"' in str(warnings[0])


@pytest.mark.parametrize(
    ("where", "code", "fields"),
    [
        ("type=a,z", "filter-value-not-found", {"column": "type", "value": "z"}),
        ("type!=A", "filter-value-not-found", {"column": "type", "value": "A"}),
        ("site=", "filter-value-not-found", {"column": "site", "value": ""}),
        ("tpe!=a", "unknown-column", {"column": "tpe"}),
        ("site!=1,2,3", "filter-removes-all-rows", {"column": "site"}),
    ],
)
def test_invalid_filter_raises(where, code, fields):
    with raises_code(code, **fields):
        run_filters(where)


@pytest.mark.parametrize(
    ("values", "where"),
    [
        (["Baseline", "Week 12", "Week 4", None], "x<=Week 8"),
        (pd.Categorical(["low", "high", "mid", None], ["low", "mid", "high"], True), "x<high"),
        (["2024-05-01", "2024-06-01", "2024-05-31 14:00", None], "x<=2024-05-31"),
        (pd.to_datetime(["2024-05-01", "2024-06-01", "2024-05-31", None]), "x<2024-06-01"),
        (["9", "100", "10", " "], "x<11"),
    ],
)
def test_comparison_follows_the_order_of_the_column(values, where):
    assert run_filters(where, rows=pd.DataFrame({"x": values})) == ([0, 2], [])


@pytest.mark.parametrize("where", ["type>a", "dose>high", "dose>1,2,3"])
def test_comparison_without_an_order_raises(where):
    with raises_code("invalid-filter-comparison", column=where[:4]):
        run_filters(where)
