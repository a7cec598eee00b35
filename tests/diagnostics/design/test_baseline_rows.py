"""The baseline and what precedes it are no outcomes, and a subject's arm holds from the start."""

import pandas as pd
import pytest
from diagnostic_support import (
    find_diagnostic,
    get_remedy_filters,
    raises_code,
)
from trial_rows import (
    ADAM,
    AS_PLANNED,
    PLAIN,
    TRIAL,
    assert_same_tests,
    fit_after_remedy,
    fit_with_warnings,
    get_last_win_probability,
    get_warnings,
    read_sample,
)

from nparld_missing import paired_test, rank_mv

PRE_BASELINE = "pre-baseline-visits"
CONSTANT_CHANGE = "constant-change-at-baseline"
SCREENED = read_sample("visit-before-baseline")
CHANGE = read_sample("adam-change")
ZEROS = CHANGE.fillna({"CHG": 0})
CHG = "CHG ~ TRTP * AVISIT | USUBJID"
NO_BASELINE = {name: value for name, value in AS_PLANNED.items() if name != "baseline"}


@pytest.mark.parametrize(
    "names",
    [
        {},
        {"Screening": "Day -14"},
        {"Screening": "RUN-IN"},
        {"Screening": -2, "Baseline": 0, "Week 4": 4, "Week 8": 8, "Week 12": 12},
        {"Baseline": "Beginn", "Week 4": "Woche 4", "Week 8": "Woche 8", "Week 12": "Woche 12"},
    ],
)
def test_pre_baseline_visit_warns(names):
    data = SCREENED.assign(visit=[names.get(visit, visit) for visit in SCREENED["visit"]])
    options = AS_PLANNED | {"baseline": names.get("Baseline", "Baseline")}
    (warning,) = get_warnings(PRE_BASELINE, PLAIN, data, **options)
    assert get_last_win_probability(
        fit_after_remedy(warning.remedies[0], PRE_BASELINE, PLAIN, data, **options)
    ) == (0.71, 0.028)
    if "Beginn" not in names.values():
        fit_after_remedy(warning.remedies[1], PRE_BASELINE, PLAIN, data, **options)


def test_pre_baseline_visit_is_detected_with_unknown_level_order():
    early = SCREENED.replace({"visit": {"Screening": "Day -14"}})
    data = pd.concat([early, TRIAL.iloc[::12].assign(visit="Unscheduled")])
    (warning,) = get_warnings(PRE_BASELINE, PLAIN, data, **AS_PLANNED)
    assert get_remedy_filters(warning) == [("drop", "visit", ["Day -14"])]


def test_sparse_screening_visit_raises_with_filter():
    data = SCREENED[(SCREENED["visit"] != "Screening") | (SCREENED["id"] < 104)]
    with raises_code("too-few-subjects") as caught:
        fit_with_warnings(PLAIN, data, **AS_PLANNED)
    assert (
        get_last_win_probability(
            fit_after_remedy(caught.value.remedies[0], PRE_BASELINE, PLAIN, data, **AS_PLANNED)
        )[0]
        == 0.71
    )


@pytest.mark.parametrize("column", ["BASE", "score at entry"])
@pytest.mark.parametrize("others", [[], ["age"]])
def test_covariate_equal_to_visit_offers_baseline(column, others):
    data = CHANGE.rename(columns={"BASE": column})
    data["age"] = data["USUBJID"].str[-2:].astype(int) * 7 % 30
    options = NO_BASELINE | {"covariates": [column, *others]}
    (warning,) = get_warnings("baseline-as-outcome", ADAM, data, **options)
    result = fit_after_remedy(warning.remedies[0], "baseline-as-outcome", ADAM, data, **options)
    assert_same_tests(result, ADAM, data, **AS_PLANNED, covariates=others)
    assert others or get_last_win_probability(result) == (0.71, 0.028)


def test_transformed_outcome_matches_baseline_covariate():
    assert get_warnings("baseline-as-outcome", f"log(AVAL){ADAM[4:]}", CHANGE, covariates="BASE")


@pytest.mark.parametrize("outcome", ["I(AVAL / BASE)", "I(100 * AVAL / BASE)", "log(AVAL / BASE)"])
def test_ratio_to_baseline_counts_as_change(outcome):
    formula = f"{outcome}{ADAM[4:]}"
    (warning,) = get_warnings(CONSTANT_CHANGE, formula, CHANGE)
    fit_after_remedy(warning.remedies[0], CONSTANT_CHANGE, formula, CHANGE)


def test_baseline_repeated_as_covariate_gives_note():
    result, recorded = fit_with_warnings(ADAM, CHANGE, **AS_PLANNED, covariates="BASE")
    assert not recorded
    find_diagnostic(result.notes, "duplicate-baseline", column="BASE")


def test_baseline_column_without_baseline_rows_does_not_warn():
    assert not fit_with_warnings(
        ADAM, CHANGE.query("AVISITN > 0"), **NO_BASELINE, covariates="BASE"
    )[1]


@pytest.mark.parametrize("options", [NO_BASELINE, AS_PLANNED, NO_BASELINE | {"covariates": "BASE"}])
@pytest.mark.parametrize("formula", [CHG, "I(AVAL - BASE) ~ TRTP * AVISIT | USUBJID"])
@pytest.mark.parametrize("weeks", [[0, 4, 8, 12], [0, 12]])
def test_zero_change_at_baseline_warns(formula, options, weeks):
    data = ZEROS[ZEROS["AVISITN"].isin(weeks)]
    (warning,) = get_warnings(CONSTANT_CHANGE, formula, data, **options)
    result = fit_after_remedy(warning.remedies[0], CONSTANT_CHANGE, formula, data, **options)
    if len(weeks) > 2:
        assert_same_tests(result, CHG, data.query("AVISITN > 0"), **NO_BASELINE, covariates="BASE")
    assert "BASE" in str(result.summary())


def test_blank_change_at_baseline_offers_covariate():
    with raises_code("unknown-level", option="baseline") as caught:
        fit_with_warnings(CHG, CHANGE, **AS_PLANNED)
    result = fit_after_remedy(caught.value.remedies[0], CONSTANT_CHANGE, CHG, CHANGE, **AS_PLANNED)
    assert_same_tests(result, CHG, CHANGE, **NO_BASELINE, covariates="BASE")


def test_zero_change_remedy_for_multivariate_test():
    formula = f"AVAL + {CHG}"
    (warning,) = get_warnings(CONSTANT_CHANGE, formula, ZEROS, test=rank_mv)
    fit_after_remedy(warning.remedies[0], CONSTANT_CHANGE, formula, ZEROS, test=rank_mv)


def test_legitimate_zeros_do_not_warn():
    level = TRIAL.assign(y=TRIAL["y"].mask(TRIAL["visit"] == "Baseline", 0))
    assert not get_warnings(CONSTANT_CHANGE, PLAIN, level)
    ends = ZEROS[ZEROS["AVISITN"].isin([0, 12])]
    assert not get_warnings(CONSTANT_CHANGE, "CHG ~ AVISIT | USUBJID", ends, test=paired_test)


@pytest.mark.parametrize("placeholder", ["Baseline", "PRE", "Not randomised", "Vorher", "", None])
@pytest.mark.parametrize("dtype", [object, "category"])
def test_placeholder_arm_is_replaced(placeholder, dtype):
    data = read_sample("arm-is-baseline").astype({"arm": object})
    data.loc[data["arm"] == "Baseline", "arm"] = placeholder
    result, recorded = fit_with_warnings(PLAIN, data.astype({"arm": dtype}), **AS_PLANNED)
    assert get_last_win_probability(result) == (0.71, 0.028) and not recorded
    code = "placeholder-level-replaced" if placeholder else "group-filled-from-subject"
    find_diagnostic(result.notes, code, factor="arm", count=40)


def test_placeholder_arm_at_screening_and_baseline():
    early = SCREENED["visit"].isin(["Screening", "Baseline"])
    data = SCREENED.assign(arm=SCREENED["arm"].mask(early, SCREENED["visit"]))
    assert_same_tests(fit_with_warnings(PLAIN, data)[0], PLAIN, SCREENED)


@pytest.mark.parametrize("placeholder", ["Baseline", None])
def test_subject_without_arm_raises(placeholder):
    data = pd.concat([TRIAL, TRIAL.head(1).assign(id=999)], ignore_index=True)
    data["arm"] = data["arm"].mask(data["visit"] == "Baseline", placeholder)
    with raises_code("missing-design-value", column="arm", subjects=[999]) as caught:
        fit_with_warnings(PLAIN, data, **AS_PLANNED)
    assert (
        get_last_win_probability(
            fit_after_remedy(
                caught.value.remedies[-1], "subjects-without-values", PLAIN, data, **AS_PLANNED
            )
        )[0]
        == 0.71
    )


def test_baseline_condition_of_crossover_is_kept():
    data = read_sample("arm-is-baseline")
    data.loc[data["visit"] == "Week 8", "arm"] = data["arm"].map(
        {"Drug": "Placebo", "Placebo": "Drug"}
    )
    data = data[data["visit"] != "Week 12"]
    assert len(fit_with_warnings("y ~ arm | id", data)[0].effects) == 3
    with raises_code("too-few-subjects"):
        fit_with_warnings(PLAIN, data)


def test_report_describes_screening_as_before_baseline(tmp_path):
    fit_with_warnings(PLAIN, SCREENED, **AS_PLANNED)[0].report(tmp_path / "a.md")
    text = (tmp_path / "a.md").read_text(encoding="utf-8")
    assert "before the baseline" in text and "after the baseline" not in text


@pytest.mark.parametrize("placeholder", ["Baseline", None])
def test_placeholder_arm_in_subject_key(placeholder):
    data = TRIAL.assign(arm=TRIAL["arm"].mask(TRIAL["visit"] == "Baseline", placeholder))
    result, recorded = fit_with_warnings("y ~ arm * visit | arm:id", data, **AS_PLANNED)
    assert get_last_win_probability(result) == (0.71, 0.028) and not recorded


def test_placeholder_arm_with_reused_ids_raises():
    data = read_sample("arm-is-baseline").assign(id=lambda table: table["id"] % 20)
    with raises_code("ambiguous-placeholder-rows", factor="arm"):
        fit_with_warnings("y ~ arm * visit | arm:id", data, **AS_PLANNED)
