"""Wide tables whose column names hold the outcome and the visit."""

import warnings

import numpy as np
import pandas as pd
import pytest
from diagnostic_support import (
    get_remedy_options,
    raises_code,
    warns_code,
)
from support import ROOT

from nparld_missing import Analysis, FileWarning

PATTERN = "{outcome}_{week}"


def make_wide_table(names):
    """Column k holds k and k + 100."""
    return pd.DataFrame({name: [k, k + 100] for k, name in enumerate(names.split())})


def get_first_subject(long):
    return long[: len(long) // 2].drop(columns="subject").astype(object).to_dict("list")


def test_sample_file_matches_pandas():
    table = pd.read_csv(ROOT / "tests" / "inputs" / "wide-two-outcomes.csv")
    long = table.nparld.to_long(pattern=PATTERN, subject="id")
    assert long.columns.tolist() == ["arm", "id", "week", "pain", "sleep"]
    expected = pd.wide_to_long(table, ["pain", "sleep"], "id", "week", "_", r"w\d").sort_index()
    np.testing.assert_array_equal(long[["pain", "sleep"]], expected[["pain", "sleep"]])
    assert long["week"].tolist() == expected.index.get_level_values("week").tolist()


@pytest.mark.parametrize(
    ("names", "pattern", "expected"),
    [
        ("pain_week_4 pain_week_12", PATTERN, {"week": ["week_4", "week_12"], "pain": [0, 1]}),
        ("pain_max_w0 pain_max_w4", PATTERN, {"week": ["w0", "w4"], "pain_max": [0, 1]}),
        ("a_base a_follow_up", PATTERN, {"week": ["base", "follow_up"], "a": [0, 1]}),
        ("sf_36_1 sf_36_2", PATTERN, {"week": [1, 2], "sf_36": [0, 1]}),
        ("pain0 pain12", "{outcome}{week}", {"week": [0, 12], "pain": [0, 1]}),
        ("painW0 painW12", "{outcome}{week}", {"week": ["W0", "W12"], "pain": [0, 1]}),
        ("pre.a.b post.a.b", "{week}.{outcome}", {"week": ["pre", "post"], "a.b": [0, 1]}),
        ("y(1) y(2) yy", "y({day})", {"yy": [2, 2], "day": [1, 2], "score": [0, 1]}),
        (
            "y_l_1 y_l_2 y_r_1 y_r_2",
            "{outcome}_{eye}_{day}",
            {"eye": list("llrr"), "day": [1, 2, 1, 2], "y": [0, 1, 2, 3]},
        ),
        (
            "birth_date birth_place study_arm y_w0 y_w4",
            PATTERN,
            {"birth_date": [0, 0], "birth_place": [1, 1], "study_arm": [2, 2]}
            | {"week": ["w0", "w4"], "y": [3, 4]},
        ),
        (
            "y_left y_right study_arm",
            "{outcome}_{eye}",
            {"study_arm": [2, 2], "eye": ["left", "right"], "y": [0, 1]},
        ),
    ],
)
def test_column_names_are_split(names, pattern, expected):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert get_first_subject(make_wide_table(names).nparld.to_long(pattern=pattern)) == expected


@pytest.mark.parametrize("pattern", ["{outcome} {week}", "{outcome}{week}", "Pain {week}"])
def test_column_names_with_spaces(pattern):
    table = make_wide_table("a b c").set_axis(
        ["Pain Baseline", "Pain Week 4", "Pain Week 8"], axis=1
    )
    long = table.nparld.to_long(pattern=pattern, outcome="Pain")
    assert get_first_subject(long) == {"week": ["Baseline", "Week 4", "Week 8"], "Pain": [0, 1, 2]}


def test_absent_visit_column_gives_missing_values():
    long = make_wide_table("a_w0 a_w4 a_w8 b_w0 b_w8").nparld.to_long(pattern=PATTERN)
    np.testing.assert_array_equal(long["b"], [3, np.nan, 4, 103, np.nan, 104])
    assert long["subject"].tolist() == [1, 1, 1, 2, 2, 2]


def test_only_time_labels_are_ordered():
    week = make_wide_table("y_w12 y_baseline y_w4").nparld.to_long(pattern=PATTERN)["week"]
    assert week.cat.ordered and week.cat.categories.tolist() == ["baseline", "w4", "w12"]
    words = make_wide_table("y_rest y_walk y_run").nparld.to_long(pattern=PATTERN)
    with raises_code("level-order-required", factor="week"):
        words.nparld.rank_rm("y ~ week | subject", n_resamples=0).trend("week")


def test_non_visit_column_warns():
    table = make_wide_table("y_w0 y_w4 y_mean")
    with warns_code("non-visit-columns", columns=["y_mean"]) as recorded:
        table.nparld.to_long(pattern=PATTERN)
    assert isinstance(recorded[0], FileWarning)
    assert get_remedy_options(recorded[0]) == [("wide", ["y_w0", "y_w4"])]
    long = table.nparld.to_long(["y_w0", "y_w4"], pattern=PATTERN)
    assert get_first_subject(long) == {"y_mean": [2, 2], "week": ["w0", "w4"], "y": [0, 1]}


def test_labels_move_to_new_columns():
    table = make_wide_table("arm y_w0 y_w4")
    scale = {0: "none", 100: "worst"}
    titles = {"arm": "Arm", "y_w0": "Pain (mm) at week 0", "y_w4": "Pain (mm) at week 4"}
    table.attrs = {"variable_labels": titles, "value_labels": {"y_w0": scale}, "study": "x"}
    assert table.nparld.to_long(pattern=PATTERN).attrs == {
        "generated_ids": {"subject": True},
        "variable_labels": {"arm": "Arm", "y": "Pain (mm)"},
        "value_labels": {"y": scale},
        "study": "x",
        "source_columns": {"y": ["y_w0", "y_w4"]},
    }
    assert len(table.attrs["variable_labels"]) == 3


@pytest.mark.parametrize(
    ("options", "code", "fields", "remedy"),
    [
        ({}, "invalid-option", {"option": "wide"}, "wide_pattern"),
        (
            {"columns": ["y_w0", "y_w4"], "within": ["a", "b"]},
            "invalid-option",
            {"option": "within"},
            "wide_pattern",
        ),
        (
            {"columns": ["y_w0", "y_w4"], "subject": ["day"]},
            "invalid-option",
            {"option": "subject"},
            None,
        ),
        ({"pattern": "{outcome}"}, "invalid-pattern", {}, None),
        ({"pattern": "{a}_{a}"}, "invalid-pattern", {}, None),
        ({"pattern": "{outcome}_{week"}, "invalid-pattern", {}, None),
        ({"pattern": 3}, "invalid-pattern", {}, None),
        ({"pattern": "{outcome}.{week}"}, "pattern-mismatch", {}, None),
        ({"pattern": "{outcome}_{day}"}, "column-exists", {"column": "day"}, None),
        (
            {"pattern": PATTERN, "columns": ["y_w0", "day"]},
            "pattern-mismatch",
            {"values": ["day"]},
            None,
        ),
        ({"pattern": PATTERN, "subject": "id"}, "unknown-column", {"column": "id"}, "subject"),
    ],
)
def test_invalid_reshape_raises(options, code, fields, remedy):
    with raises_code(code, **fields) as caught:
        make_wide_table("day y_w0 y_w4").nparld.to_long(**options)
    assert remedy is None or remedy in dict(get_remedy_options(caught.value))


@pytest.mark.parametrize(
    "options", [{"wide": ["y_w0", "y_w4"]}, {"wide_pattern": PATTERN}, {"wide_pattern": "y_{week}"}]
)
def test_analysis_numbers_rows_without_ids(options, tmp_path):
    pd.DataFrame({"y_w0": [0, 100, 20], "y_w4": [1, 104, None]}).to_csv(
        tmp_path / "a.csv", index=False
    )
    analysis = Analysis(formula="y ~ week | id", test="mean", resamples=0, **options)
    with warns_code("rows-as-subjects"):
        result = analysis.run(tmp_path / "a.csv")
    assert result.design.observed.sum(axis=1).to_dict() == {1: 2, 2: 2, 3: 1}
    np.testing.assert_allclose(result.params, [40, 52.5])


def test_analysis_raises_for_id_column_in_other_case(tmp_path):
    make_wide_table("y_w0 y_w4").assign(ID=[7, 7]).to_csv(tmp_path / "a.csv", index=False)
    with raises_code("unknown-column", column="id") as caught:
        Analysis(formula="y ~ week | id", wide_pattern=PATTERN).run(tmp_path / "a.csv")
    assert "'ID'" in str(caught.value)
