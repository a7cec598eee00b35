"""Real tables give the right number, or an error whose advice leads to it."""

import re
import unicodedata

import numpy as np
import pandas as pd
import pytest
from diagnostic_support import (
    find_diagnostic,
    get_remedy_filters,
    get_remedy_options,
    has_code,
    raises_code,
)
from numpy.testing import assert_allclose, assert_array_equal
from remedy_support import follow_remedy
from support import FORMULA, ROOT, generate_trial

from nparld_missing import DesignError, mean_rm, rank_rm, read_data

INPUTS = ROOT / "tests" / "inputs"
TRIAL = "y ~ arm * visit | id"
DATA = generate_trial().assign(score=lambda t: (t["score"] + 10).round(1))


def compute_tests(data, formula=FORMULA, test=rank_rm, **options):
    return test(formula, data, n_resamples=0, **options).tests


def capture_error(data, formula=FORMULA, **options):
    with pytest.raises(DesignError) as caught:
        compute_tests(data, formula, **options)
    return caught.value


def get_remedy_value(diagnostic, option):
    return dict(get_remedy_options(diagnostic))[option]


def make_text_scores(form="{}", first=()):
    """DATA with its scores as text, and these entries in its first rows with a value."""
    text = DATA["score"].map(form.format, na_action="ignore").astype(object)
    text[text.dropna().index[: len(first)]] = list(first)
    return DATA.assign(score=text)


def replace_first_scores(first):
    score = DATA["score"].copy()
    score[score.dropna().index[: len(first)]] = first
    return DATA.assign(score=score)


@pytest.mark.parametrize("form", ["{}%", "{} %", " {}"])
@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_percentages_and_numeric_text_are_numbers(form, dtype):
    data = make_text_scores(form).astype({"score": dtype})
    assert_array_equal(compute_tests(data, test=mean_rm), compute_tests(DATA, test=mean_rm))
    assert_array_equal(
        compute_tests(data, "I(2 * score) ~ group * time | subject"), compute_tests(DATA)
    )


@pytest.mark.parametrize(
    ("entries", "numbers"),
    [
        (["<0.5", "< 0.50", "0.5"], [0, 0, 0.5]),
        ([">100", "100", "≤1"], [500, 100, 0]),
        (["<LOQ", "<loq", ">ULOQ"], [0, 0, 500]),
        (["<0", "0"], [-1, 0]),
    ],
)
def test_detection_limit_is_tied_beyond_measured_values(entries, numbers):
    result = rank_rm(FORMULA, make_text_scores(first=entries), n_resamples=0)
    assert_array_equal(result.tests, compute_tests(replace_first_scores(numbers)))
    find_diagnostic(result.notes, "detection-limit", value=entries[0])


def test_detection_limits_in_sample_file_and_with_decimal_commas():
    data = read_data(INPUTS / "detection-limit.csv")
    expected = compute_tests(data.assign(y=data["y"].replace("<0.5", "0").astype(float)), TRIAL)
    assert_array_equal(compute_tests(data, TRIAL), expected)
    assert_array_equal(
        compute_tests(data.assign(y=data["y"].str.replace(".", ",")), TRIAL), expected
    )


@pytest.mark.parametrize(
    ("entries", "code", "text"),
    [
        (["<0.5", "0.3"], "ambiguous-detection-limit", "'0.3'"),
        (["<0.5", "<1"], "ambiguous-detection-limit", "'<1'"),
        (["<=1", "1"], "ambiguous-detection-limit", "<=1"),
        ([">9"], "ambiguous-detection-limit", ">9"),
        (["<LOD", "<LOQ"], "ambiguous-detection-limit", "<LOQ"),
        (["1,234"], "ambiguous-decimal-mark", "1,234"),
        (["9,5"], "mixed-decimal-marks", "9,5"),
        (["12 mg"], "malformed-numbers", "12 mg"),
    ],
)
def test_ambiguous_text_raises_without_na_values_remedy(entries, code, text):
    error = capture_error(make_text_scores(first=entries))
    assert error.code == code and text in str(error)
    assert "na_values" not in dict(get_remedy_options(error))


def test_percentage_with_fraction_raises():
    assert capture_error(make_text_scores("{}%", first=[0.1])).code == "mixed-percentages"


def test_expression_of_detection_limit_raises():
    formula = "I(score - 1) ~ group * time | subject"
    assert (
        capture_error(make_text_scores(first=["<0.5"]), formula).code
        == "detection-limit-not-numeric"
    )


@pytest.mark.parametrize("outcome", ["score", "I(score * 2)"])
@pytest.mark.parametrize("digits", [1, -1])
def test_words_among_numbers_offer_na_values(tmp_path, outcome, digits):
    words = ["ND", "-", "withdrew"]
    clean = replace_first_scores([np.nan] * 3).assign(
        score=lambda t: (t["score"] - 5).round(digits)
    )
    text = clean["score"].astype(object)
    text[DATA["score"].dropna().index[:3]] = words
    clean.assign(score=text).to_csv(path := tmp_path / "a.csv", index=False)
    formula = f"{outcome} ~ group * time | subject"
    error = capture_error(read_data(path), formula)
    assert error.code == "non-numeric-values" and "order" not in dict(get_remedy_options(error))
    corrected = read_data(path, na_values=get_remedy_value(error, "na_values"))
    assert_array_equal(compute_tests(corrected, formula), compute_tests(clean))


@pytest.mark.parametrize("name", ["code-999.csv", "code-999-labelled.sav"])
@pytest.mark.filterwarnings("ignore::nparld_missing.FileWarning")
def test_missing_code_remedy_gives_clean_tables(name):
    data = read_data(INPUTS / name)
    with raises_code("suspected-missing-code") as caught:
        compute_tests(data, TRIAL)
    corrected = read_data(INPUTS / name, na_values=get_remedy_value(caught.value, "na_values"))
    assert_array_equal(
        compute_tests(corrected, TRIAL), compute_tests(read_data(INPUTS / "clean.csv"), TRIAL)
    )


def test_missing_code_remedy_names_wide_columns():
    wide = DATA.pivot(index="subject", columns="time", values="score").add_prefix("y_w").fillna(99)
    with raises_code("suspected-missing-code") as caught:
        compute_tests(wide.nparld.to_long(pattern="{outcome}_{week}"), "y ~ week | subject")
    assert get_remedy_value(caught.value, "na_values") == {name: [99] for name in wide}


def test_group_is_filled_from_subject():
    data = read_data(INPUTS / "arm-on-first-row.csv")
    result = rank_rm(TRIAL, data.sample(frac=1, random_state=0), n_resamples=0)
    assert_array_equal(result.tests, compute_tests(data.assign(arm=data["arm"].ffill()), TRIAL))
    find_diagnostic(
        result.notes, "group-filled-from-subject", factor="arm", count=24, subject_count=12
    )
    error = capture_error(data, TRIAL, within="arm")
    assert error.code == "missing-design-value" and not get_remedy_filters(error)


def test_group_is_not_filled_for_subject_with_two_levels():
    data = read_data(INPUTS / "arm-on-first-row.csv")
    assert has_code(
        capture_error(data.assign(id=data["id"] % 6), TRIAL), "missing-design-value", column="arm"
    )


def test_two_parameters_offer_filter():
    data, formula = read_data(INPUTS / "two-parameters.xpt"), "AVAL ~ TRTP * AVISIT | USUBJID"
    error = capture_error(data, formula)
    assert has_code(error, "duplicate-rows", distinguishing_column="PARAMCD")
    assert "replicates" not in dict(get_remedy_options(error))
    corrected = eval(re.search(r"data\[data.*\]", str(error))[0], {"data": data})
    assert_array_equal(
        compute_tests(corrected, formula), compute_tests(data.query("PARAMCD == 'SYSBP'"), formula)
    )


def test_distinguishing_column_remedies():
    twice = pd.concat([DATA.assign(key="a b"), DATA.assign(key="c")], ignore_index=True)
    error = capture_error(twice.rename(columns={"key": "site"}))
    assert get_remedy_filters(error) == [("keep", "site", ["a b"])]
    assert ("formula", "score ~ group * time | site:subject") in get_remedy_options(error)
    assert (
        get_remedy_value(capture_error(twice.rename(columns={"key": "reading"})), "replicates")
        == "subjects"
    )


@pytest.mark.parametrize("treatment", ["trt", "`the drug`"])
def test_crossover_remedies_give_valid_formulas(treatment):
    data = read_data(INPUTS / "crossover.csv").rename(columns={"trt": treatment.strip("`")})
    error = capture_error(data, f"y ~ seq + period + {treatment} | id")
    assert error.code == "too-few-subjects"
    offered = f"y ~ seq * {treatment} | id"
    assert [follow_remedy(remedy, None, data)[::2] for remedy in error.remedies] == [
        (f"y ~ {treatment} | id", {"period": "period"}),
        (offered, {}),
    ]
    # Swapping the treatments in one sequence turns the interaction into the period's effect.
    interaction = compute_tests(data, offered).loc[f"seq:{treatment.strip('`')}"]
    period = compute_tests(data, "y ~ seq * period | id").loc["period"]
    assert_allclose(interaction["statistic"], period["statistic"])


def test_nested_factor_remedies():
    data = DATA.assign(site=DATA["group"] * 2 + DATA["subject"] % 2)
    error = capture_error(data, "score ~ group * site * time | subject")
    assert [follow_remedy(remedy, None, data)[::2] for remedy in error.remedies] == [
        ("score ~ (group / site) * time | subject", {}),
        (FORMULA, {"cluster": "site"}),
    ]


def test_continuous_factor_offers_covariate_only_between_subjects():
    data = DATA.assign(age=DATA["subject"] * 1.5 + 20, day=DATA.index * 0.5)
    error = capture_error(data, "score ~ group * time + age | subject")
    assert get_remedy_value(error, "covariates") == ["age"] and len(error.remedies) == 1
    assert len(compute_tests(data, covariates=get_remedy_value(error, "covariates")))
    assert "covariates" not in dict(
        get_remedy_options(capture_error(data, "score ~ group * day | subject"))
    )


def test_reshape_remedy_makes_formula_valid():
    wide = read_data(INPUTS / "wide-two-outcomes.csv").filter(regex="^(?!sleep)").assign(age=50)
    formula = "pain ~ arm * week | id"
    (remedy,) = capture_error(wide, formula).remedies
    assert (remedy.name, remedy.value) == ("wide", [...])
    long = wide.nparld.to_long(list(wide.filter(like="pain")), **remedy.arguments)
    expected = compute_tests(read_data(INPUTS / "clean.csv"), TRIAL)
    assert_array_equal(compute_tests(long, formula), expected)


def test_reshaping_is_not_offered_for_repeated_ids():
    error = capture_error(DATA.assign(age=50), "score ~ group * week | subject")
    assert error.code == "unknown-column" and not error.remedies


def test_unicode_normalization_of_subjects_and_levels():
    def alternate_normal_forms(texts):
        forms = ["NFC", "NFD"] * len(texts)
        return [unicodedata.normalize(form, text) for form, text in zip(forms, texts, strict=False)]

    data = DATA.assign(
        subject=alternate_normal_forms(DATA["subject"].map("José {:02}".format)),
        group=alternate_normal_forms(DATA["group"].map({0: "contrôle", 1: "traité"})),
    )
    for table in (data, data.astype({"group": "category", "subject": "category"})):
        assert_array_equal(compute_tests(table), compute_tests(DATA))
    order = {"group": alternate_normal_forms(["contrôle", "traité"])}
    assert_array_equal(compute_tests(data, order=order), compute_tests(DATA))
