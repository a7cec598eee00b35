"""Formulas, and the handling of each type of input."""

import datetime
import re
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from diagnostic_support import (
    find_diagnostic,
    get_remedy_options,
    has_code,
    raises_code,
    warns_code,
)
from numpy.testing import assert_array_equal
from support import FORMULA, generate_trial

from nparld_missing import DesignError, NparldError, rank_rm, simulate_trial

DATA = generate_trial(ties=True).assign(score=lambda t: t["score"] + 10)


def fit_ranks(data=DATA, formula=FORMULA, **options):
    return rank_rm(formula, data, n_resamples=99, rng=0, **options)


def assert_same_tests(result, expected=None):
    assert_array_equal(result.tests, (expected or fit_ranks()).tests)


@pytest.mark.parametrize(
    "formula",
    [
        "score ~ C(group) * C(`time`) | C(subject)",
        "score~group+time+time:group+C(group)|subject",
        "score ~ (group + time)**2 - 1 | group:subject",
        "np.log(score) ~ group * time | subject",
        "I(2 * score - 1) ~ group * time | subject",
        "{Q('score') ** 3} ~ group * time | subject",
    ],
)
def test_equivalent_formulas(formula):
    assert_same_tests(fit_ranks(formula=formula))


@pytest.mark.parametrize(
    ("names", "formula"),
    [
        (["C", "I", "Q", "pain.score"], "pain.score ~ I * Q | C"),
        (["C", "I", "Q", "pain.score"], "I(pain.score + 0 * I) ~ C(I) * Q | C"),
        (["a~b", "x|y", "t:1", "the score"], "`the score` ~ `x|y` * `t:1` | `a~b`"),
        (["id", "größe", "a_b", "a b"], "I(`a b` + 0 * `a_b`) ~ größe * a_b | id"),
        ([0, 1, 2, 3], "`3` ~ `1` * `2` | `0`"),
    ],
)
def test_column_names_with_special_characters(names, formula):
    assert_same_tests(fit_ranks(DATA.set_axis(names, axis=1), formula))


def test_subject_as_option_or_index_level():
    assert_same_tests(fit_ranks(formula="score ~ group * time", subject="subject"))
    assert_same_tests(fit_ranks(DATA.set_index(["subject", "time"])))


def test_additive_formula_keeps_all_cells():
    result = fit_ranks(formula="score ~ group + time | subject")
    assert_array_equal(result.anova_table, fit_ranks().anova_table.iloc[:2])
    assert len(result.effects) == 6


def test_expression_keeps_missing_values_without_integer_overflow():
    expected = fit_ranks(
        DATA.assign(score=(DATA["score"] > 10).astype(float).mask(DATA["score"].isna()))
    )
    assert_same_tests(fit_ranks(formula="I(score > 10) ~ group * time | subject"), expected)
    small = DATA.dropna().astype({"score": "uint8"}).assign(ten=np.uint8(10))
    assert_same_tests(fit_ranks(small, "I(score - ten) ~ group * time | subject"))


@pytest.mark.parametrize(
    "convert",
    [
        lambda s: s.astype("Int64"),
        lambda s: s.astype("Float32"),
        lambda s: s.astype("int64[pyarrow]"),
        lambda s: pd.Series(pa.array(s.to_numpy()), dtype="float64[pyarrow]"),
        lambda s: s.astype(object).where(s.notna(), None),
        lambda s: s.astype(object).where(s.notna(), pd.NA),
        lambda s: s.map(Decimal, na_action="ignore"),
        lambda s: s.astype("Int64") + 2**60,
        lambda s: s.replace({s.max(): np.inf, s.min(): -np.inf}),
        lambda s: pd.Categorical(s, ordered=True),
        lambda s: pd.Categorical(-s, sorted(-s.dropna().unique(), reverse=True), ordered=True),
    ],
)
def test_outcome_dtypes(convert):
    assert_same_tests(fit_ranks(DATA.assign(score=convert(DATA["score"]))))


def test_boolean_and_ordered_text_outcomes():
    high = (DATA["score"] > 10).astype("boolean").mask(DATA["score"].isna())
    expected = fit_ranks(DATA.assign(score=high.astype(float)))
    assert_same_tests(fit_ranks(DATA.assign(score=high)), expected)
    words = high.map({True: "a lot", False: "little"}, na_action="ignore")
    assert_same_tests(
        fit_ranks(DATA.assign(score=words), order={"score": ["little", "a lot"]}), expected
    )


def test_polars_frame():
    weeks = DATA["time"].map({0: "week 1", 1: "week 2", 2: "week 10"})
    frame = pl.from_pandas(DATA.assign(time=weeks)[::-1]).with_columns(
        pl.col("time").cast(pl.Categorical), pl.col("score").cast(pl.Int32)
    )
    assert_same_tests(fit_ranks(frame))
    assert fit_ranks(frame.lazy()).design.levels["time"] == ["week 1", "week 2", "week 10"]
    own = ["week 10", "week 1", "week 2"]
    assert (
        fit_ranks(
            frame.with_columns(pl.col("time").cast(pl.String).cast(pl.Enum(own)))
        ).design.levels["time"]
        == own
    )


@pytest.mark.parametrize(
    ("levels", "guessed"),
    [
        (["baseline", "week 2", "week 10"], False),
        (["Before", "1 week", "12 weeks"], False),
        (["day -7", "day -1", "day 3"], False),
        (["0.25 mg", "0.5 mg", "10 mg"], False),
        (["visit-1", "visit-2", "visit-10"], False),
        (["2020-02-01", "2020-11-03", "2021-01-02"], False),
        ([-1.5, 2, 10], False),
        ([datetime.date(2020, month, 1) for month in (2, 10, 11)], False),
        (["high", "low", "medium"], True),
        (["Q1 2021", "Q2 2021", "Q4 2020"], True),
        (["baseline", "week 2", "month 3"], False),
        (["01/03/2020", "02/02/2020", "03/01/2020"], True),
        (["0,5 mg", "0,25 mg", "1,5 mg"], True),
    ],
)
def test_level_order(levels, guessed):
    data = DATA.assign(time=DATA["time"].map(dict(enumerate(levels))))[::-1]
    result = fit_ranks(data)
    assert result.design.levels["time"] == levels
    assert (
        any(has_code(note, "assumed-level-order", factor="time") for note in result.notes)
        == guessed
    )
    calls = [
        lambda r: r.trend("time"),
        lambda r: r.posthoc("time", contrast="sequential"),
        lambda r: r.posthoc("time", contrast="dunnett"),
    ]
    for call in calls:
        expected = call(fit_ranks())
        assert_array_equal(
            call(fit_ranks(data, order={"time": levels}) if guessed else result), expected
        )
        if guessed:
            with raises_code("level-order-required", factor="time"):
                call(result)


def test_order_overrides_categories_and_unused_levels_give_note():
    data = DATA.assign(time=pd.Categorical(DATA["time"], [2, 9, 0, 1]))
    assert fit_ranks(data).design.levels["time"] == [2, 0, 1]
    find_diagnostic(fit_ranks(data).notes, "unused-levels", factor="time", levels=[9])
    assert fit_ranks(data, order={"time": [1, 2, 0]}).design.levels["time"] == [1, 2, 0]


def test_subjects_without_values_give_note():
    result = fit_ranks(DATA.assign(score=DATA["score"].mask(DATA["subject"] == 19)))
    assert result.design.n_subjects == 19
    (note,) = result.notes
    assert has_code(note, "subjects-without-values", subjects=[19]) and "19" in note


def test_design_reports_roles_and_observed_values():
    design = fit_ranks().design
    assert (design.between, design.within, design.subject) == (["group"], ["time"], "subject")
    expected = DATA.pivot(index="subject", columns="time", values="score").notna()
    pd.testing.assert_frame_equal(design.observed, expected)


def test_ids_reused_across_groups():
    unique = simulate_trial((8, 8), rng=0)
    data = unique.assign(subject=(unique["subject"] - 1) % 8)
    with warns_code("multiple-within-factors") as recorded:
        assert fit_ranks(data).design.between == []
    warning = find_diagnostic(recorded, "multiple-within-factors")
    assert ("formula", "score ~ group * time | group:subject") in get_remedy_options(warning)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit_ranks(data, within=["group", "time"])
        nested = fit_ranks(data, "score ~ group * time | group:subject")
    np.testing.assert_allclose(nested.tests["statistic"], fit_ranks(unique).tests["statistic"])
    with warns_code("ids-reused-across-groups", factor="group", subjects=list(range(8))):
        assert_same_tests(fit_ranks(data, between="group"), nested)


def test_within_resolves_ambiguous_factor_role():
    data = DATA.assign(group=DATA["group"].mask(DATA.index == 0, 1 - DATA["group"]))
    with raises_code("ambiguous-factor-role", factor="group", subjects=[0]) as caught:
        fit_ranks(data)
    assert ("within", ["group"]) in get_remedy_options(caught.value)
    assert fit_ranks(data, within="group").design.within == ["group", "time"]


@pytest.mark.parametrize(
    ("formula", "code", "text"),
    [
        ("score ~ group * time", "missing-option", "score ~ group * time | subject"),
        ("score ~ time | group | subject", "invalid-formula", "|"),
        ("score ~ time + (1|subject)", "invalid-formula", "'score ~ time | subject'"),
        ("score ~ time + Error(subject/time)", "invalid-formula", "'score ~ time | subject'"),
        ("score + group ~ time | subject", "multiple-outcomes", "rank_mv"),
        ("score - group ~ time | subject", "invalid-formula", "I(score - group)"),
        ("scor ~ time | subject", "unknown-column", "'score'"),
        ("score ~ Time | subject", "unknown-column", "'time'"),
        ("I(scor + 1) ~ time | subject", "unknown-column", "'score'"),
        ("log(score - 11) ~ time | subject", "undefined-expression-value", "log(score - 11)"),
        ("open(score) ~ time | subject", "unsafe-expression", "open"),
        ("I(score.foo) ~ time | subject", "unknown-column", "score.foo"),
        ("I(score.foo()) ~ time | subject", "invalid-expression", "score.foo()"),
        ("score ~ log(time) | subject", "invalid-formula", "log(time)"),
        ("score ~ score | subject", "conflicting-roles", "score"),
        ("score ~ 1 | subject", "invalid-formula", "score ~ 1"),
        ("score ~ . | subject", "invalid-formula", "score ~ ."),
        ("~ time | subject", "invalid-formula", "~"),
        ("score time", "invalid-formula", "~"),
        ("score ~ group time | subject", "invalid-formula", "`"),
        ("score ~ time * | subject", "invalid-formula", "time *"),
        ("score ~ (time | subject", "invalid-formula", "(time"),
        ("score ~ `time | subject", "invalid-formula", "`time"),
        ("score ~ time | ", "invalid-formula", "|"),
        ("score ~ time | subject + group", "invalid-formula", "subject + group"),
    ],
)
def test_invalid_formula_raises(formula, code, text):
    with raises_code(code) as caught:
        fit_ranks(formula=formula)
    assert text in str(caught.value)
    assert "\x1b" not in str(caught.value)
    assert isinstance(caught.value, ValueError) and isinstance(caught.value, NparldError)


@pytest.mark.parametrize(
    ("formula", "options", "suggestion"),
    [
        ("scor ~ time | subject", {}, "'score'"),
        ("score ~ Time | subject", {}, "'time'"),
        ("I(scor + 1) ~ time | subject", {}, "'score'"),
        (FORMULA, {"order": {"tme": [0, 1, 2]}}, "'time'"),
    ],
)
def test_misspelled_name_suggests_closest(formula, options, suggestion):
    """The closest name precedes the list of all names, which includes 'group'."""
    with pytest.raises(DesignError) as caught:
        fit_ranks(formula=formula, **options)
    assert str(caught.value).index(suggestion) < str(caught.value).index("group")


def replace_value(column, value, row=0):
    data = DATA.astype({column: object})
    data.loc[row, column] = value
    return data


@pytest.mark.parametrize(
    ("data", "code", "fields", "text"),
    [
        (
            replace_value("subject", None),
            "missing-design-value",
            {"column": "subject", "rows": [0]},
            "subject",
        ),
        (
            replace_value("time", " "),
            "missing-design-value",
            {"column": "time", "rows": [0]},
            "time",
        ),
        (
            replace_value("time", 1),
            "duplicate-rows",
            {"subjects": [0], "rows": [0, 1]},
            "time=1.*replicates=",
        ),
        (replace_value("score", "12..5"), "malformed-numbers", {"values": ["12..5"]}, r"12\.\.5"),
        (
            DATA.assign(group=np.where(DATA["group"], "Drug", "drug ")),
            "near-duplicate-values",
            {"values": ["Drug", "drug "]},
            "group",
        ),
        (
            DATA.assign(subject=DATA["subject"].astype(str).mask(DATA.index == 0, "0 ")),
            "near-duplicate-values",
            {"values": ["0 ", "0"]},
            "subject",
        ),
        (
            DATA.assign(score=np.where(DATA["score"] > 10, "bad", "ok")),
            "unordered-values",
            {"column": "score"},
            "'ok'.*order=",
        ),
        (DATA.assign(score=pd.Categorical(DATA["score"])), "unordered-values", {}, "score"),
        (DATA.assign(score=pd.Timestamp("2020")), "unsupported-value-type", {}, "score"),
        (DATA.assign(score=[[1]] * len(DATA)), "non-scalar-values", {}, "score"),
        (DATA.assign(score=3), "constant-outcome", {"column": "score"}, "3"),
        (DATA.assign(score=np.nan), "empty-column", {"column": "score"}, "score"),
        (DATA.assign(group="a"), "too-few-levels", {"factor": "group"}, "'a'"),
        (DATA.assign(group=DATA["subject"] == 0), "too-few-subjects", {}, "group=True, time=0"),
        (DATA.assign(group=DATA["subject"] * 1.7), "too-few-subjects", {}, r"covariates=\['group'"),
        (pd.concat([DATA, DATA["time"]], axis=1), "duplicate-columns", {"column": "time"}, "time"),
        (
            DATA.pivot(index=["subject", "group"], columns="time", values="score").reset_index(),
            "unknown-column",
            {},
            "to_long",
        ),
        (DATA[:0], "empty-data", {}, None),
        ("trial.csv", "invalid-option", {"option": "data"}, "read_data"),
    ],
)
def test_invalid_data_raises(data, code, fields, text):
    with raises_code(code, **fields) as caught:
        fit_ranks(data)
    assert text is None or re.search(text, str(caught.value))


@pytest.mark.parametrize(
    ("options", "code", "fields"),
    [
        ({"order": {"time": [0, 1]}}, "incomplete-order", {"column": "time", "values": [2]}),
        (
            {"order": {"time": [0, 1, 1, 2]}},
            "invalid-option",
            {"option": "order", "column": "time"},
        ),
        ({"order": {"tme": [0, 1, 2]}}, "invalid-option", {"option": "order", "column": "tme"}),
        ({"order": [0, 1, 2]}, "invalid-option", {"option": "order"}),
        ({"between": "sex"}, "invalid-option", {"option": "between", "column": "sex"}),
        ({"between": "time", "within": "time"}, "conflicting-roles", {"column": "time"}),
        ({"subject": "group"}, "conflicting-subject", {}),
    ],
)
def test_invalid_design_options_raise(options, code, fields):
    with raises_code(code, **fields):
        fit_ranks(**options)


@pytest.mark.parametrize("levels", [(3000, 2), (100, 100)])
def test_cell_limit_raises(levels):
    rows = np.arange(3000)
    data = pd.DataFrame(
        {"subject": rows, "group": rows % levels[0], "time": rows % levels[1], "score": rows}
    )
    with raises_code("limit-exceeded", limit="cells") as caught:
        fit_ranks(data)
    assert "2,000" in str(caught.value)


@pytest.mark.parametrize("level", [True, False, np.True_])
def test_boolean_does_not_select_a_numeric_visit(level):
    with raises_code("unknown-level", option="baseline"):
        fit_ranks(baseline=level)


def test_boolean_selects_a_boolean_level():
    data = DATA.assign(time=DATA["time"] > 0)[DATA["time"] < 2]
    assert fit_ranks(data, baseline=False).pvalues.index.tolist() == ["group"]
