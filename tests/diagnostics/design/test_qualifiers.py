"""Columns that say what the values mean: units, limits, forms, deaths, populations and reasons."""

import numpy as np
import pandas as pd
import pytest
from diagnostic_support import find_diagnostic, get_codes, get_remedy_options, raises_code
from report_text import render_report
from support import ROOT
from trial_rows import (
    PLAIN,
    TRIAL,
    fit_after_remedy,
    fit_with_warnings,
    get_error,
    get_warnings,
    list_problems,
    read_sample,
)

from nparld_missing import Analysis, DesignError, power, rank_rm, simulate_trial
from nparld_missing.diagnostics import MISREADING_CHECKS
from nparld_missing.reporting.flow import SubjectFlow

LOWER = {"better": "lower", "reference": "placebo", "assume": "mcar"}
UNITS, LIMITS, FORMS = map(read_sample, ["two-units", "detection-limit-column", "incomplete-forms"])
MICE, MICE_FORMULA = read_sample("humane-endpoint"), "vol ~ arm * day | id"


def get_final_win_probability(result):
    return result.win_probability("arm", by=result.design.within).iloc[-1]["estimate"]


def convert_to_wide(data, *names):
    wide = data.pivot(index=["id", "arm"], columns="week", values=list(names))
    wide.columns = [f"{name}_w{week}" for name, week in wide]
    return wide.infer_objects().reset_index()


@pytest.mark.parametrize(
    ("outcome", "unit"),
    [
        ("LBSTRESN", "LBSTRESU"),
        ("AVAL", "AVALU"),
        ("glucose", "Unit"),
        ("glucose", "glucose_units"),
    ],
)
def test_mixed_units_raise_until_converted(outcome, unit):
    data = UNITS.rename(columns={"LBORRES": outcome, "LBORRESU": unit})
    formula = f"{outcome} ~ arm * week | id"
    assert get_error("mixed-units", formula, data).fields["unit_column"] == unit
    data[outcome] *= np.where(data[unit] == "mmol/L", 18, 1)
    assert get_warnings("mixed-units", formula, data)
    assert not list_problems(formula, data.assign(**{unit: "mg/dL"}))


@pytest.mark.parametrize(
    "columns",
    [
        {"dose_unit": UNITS["LBORRESU"]},
        {"unit": UNITS["LBORRESU"].map({"mg/dL": "ICU", "mmol/L": "ward"})},
        {"unit": UNITS["LBORRESU"].map({"mg/dL": "µmol/L", "mmol/L": "umol/l"})},
    ],
)
def test_other_units_are_accepted(columns):
    data = UNITS.drop(columns="LBORRESU").assign(**columns)
    assert not list_problems("LBORRES ~ arm * week | id", data)


@pytest.mark.parametrize(
    ("code", "data", "outcome", "qualifier"),
    [
        ("mixed-units", UNITS, "LBORRES", "LBORRESU"),
        ("detection-limit-as-missing", LIMITS, "LBSTRESN", "LBSTRESC"),
        ("incomplete-forms", FORMS, "pain___1", "symptoms_complete"),
    ],
)
def test_wide_table_raises_whether_or_not_qualifier_is_reshaped(code, data, outcome, qualifier):
    wide = convert_to_wide(data, outcome, qualifier)
    visits = [name for name in wide if name.startswith(f"{outcome}_w")]
    for keys in ({"wide": visits}, {"wide_pattern": "{outcome}_w{week}"}):
        with raises_code(code):
            Analysis(formula=f"{outcome} ~ arm * week | id", **keys).run(wide)


@pytest.mark.parametrize("limit", ["<2", "BLQ"])
def test_limits_in_text_column_are_offered(limit):
    data, formula = LIMITS.replace("<2", limit), "LBSTRESN ~ arm * week | id"
    error = get_error("detection-limit-as-missing", formula, data, **LOWER)
    result = fit_after_remedy(error.remedies[0], error.code, formula, data, **LOWER)
    assert get_final_win_probability(result) == pytest.approx(0.842, abs=5e-4)


def test_remark_is_a_limit_and_age_class_is_none():
    data, formula = LIMITS.drop(columns="LBSTRESC"), "LBSTRESN ~ arm * week | id"
    remarks = np.where(data["LBSTRESN"].isna(), "below LOQ", None)
    get_error("detection-limit-as-missing", formula, data.assign(remark=remarks))
    ages = np.where(data["id"] == 1, "<65", "65 or older")
    assert not list_problems(formula, data.assign(age=ages))


@pytest.mark.parametrize("labels", [{}, {0: "Incomplete", 2: "Complete"}])
def test_incomplete_forms_are_filtered(labels):
    data = FORMS.assign(symptoms_complete=FORMS["symptoms_complete"].replace(labels))
    formula = "pain___1 ~ arm * week | id"
    error = get_error("incomplete-forms", formula, data, **LOWER)
    result = fit_after_remedy(error.remedies[0], error.code, formula, data, **LOWER)
    assert get_final_win_probability(result) == pytest.approx(0.512, abs=5e-4)
    assert not list_problems("pain_nrs ~ arm * week | id", data)


def test_filled_forms_that_are_not_marked_complete_are_accepted():
    data = FORMS[FORMS["symptoms_complete"] == 2]
    data = data.assign(symptoms_complete=2 * (data["id"] % 3 > 0))
    assert not list_problems("pain___1 ~ arm * week | id", data)


@pytest.mark.parametrize("name", ["trial", "site", "test", "run"])
def test_duplicates_offer_restarting_blocks(name):
    data, formula = read_sample("restarting-blocks"), "sev ~ trt * day | rep"
    error = get_error("duplicate-rows", formula, data.rename(columns={"trial": name}))
    assert ("formula", f"sev ~ trt * day | {name}:rep") in get_remedy_options(error)


@pytest.mark.parametrize(
    ("name", "keys", "code"),
    [
        ("death-flag", {}, "deaths-as-missing"),
        ("followup-in-days", {"followup": "futime"}, "followup-unit-mismatch"),
        ("values-after-death", {"followup": "weeks"}, "value-after-event"),
    ],
)
def test_deaths_in_wide_tables_are_ranked_after_one_remedy(name, keys, code):
    analysis = Analysis(
        file=ROOT / "tests" / "inputs" / f"{name}.csv",
        formula=PLAIN,
        wide=["Baseline", "Week 4", "Week 8", "Week 12"],
        baseline="Baseline",
        assume="mar",
        reference="Placebo",
        better="lower",
        resamples=0,
        **(keys and {"events": "Yes", "status": "Died", **keys}),
    )
    with raises_code(code) as caught:
        analysis.run()
    remedy = next(remedy for remedy in caught.value.remedies if remedy.get_changes())
    result = analysis.with_remedy(remedy).run()
    assert get_final_win_probability(result) == pytest.approx(0.66, abs=0.01)
    assert result.effects["n_events"].xs("Week 12", level="visit").to_dict() == {
        "Drug": 7,
        "Placebo": 2,
    }


def test_values_carried_past_deaths_raise():
    wide = read_sample("values-after-death")
    data = wide.nparld.to_long(list(wide)[2:6], subject="id", within="visit", outcome="y")
    assert get_error("deaths-as-missing", PLAIN, data).fields["count"] == 9


def test_censoring_flag_offers_zero_as_event():
    data, formula = read_sample("cnsr"), "y ~ arm * week | id"
    options = LOWER | {"better": "higher", "events": [1], "status": "CNSR", "followup": "AVAL_OS"}
    error = get_error("inverted-censoring-flag", formula, data, **options)
    result = fit_after_remedy(error.remedies[0], error.code, formula, data, **options)
    assert get_final_win_probability(result) == pytest.approx(0.226, abs=5e-4)


@pytest.mark.parametrize("column", ["status", "comment"])
def test_humane_endpoint_is_an_event(column):
    data = MICE.rename(columns={"status": column})
    error = get_error("deaths-as-missing", MICE_FORMULA, data, **LOWER)
    result = fit_after_remedy(error.remedies[0], error.code, MICE_FORMULA, data, **LOWER)
    assert get_final_win_probability(result) == pytest.approx(0.715, abs=5e-4)


@pytest.mark.parametrize("is_on_every_row", [True, False])
def test_any_word_that_coincides_with_missing_values_is_their_reason(is_on_every_row):
    is_marked = (MICE["status"] != "alive") & (is_on_every_row | MICE["vol"].isna())
    data = MICE.drop(columns="status").assign(xyz=np.where(is_marked, "zu groß", "ok"))
    result, recorded = fit_with_warnings(MICE_FORMULA, data, **LOWER)
    expected = data[is_marked].groupby("arm")["id"].nunique()
    expected = expected.reindex(["drug", "placebo"], fill_value=0)
    note = find_diagnostic(result.notes, "missing-reasons", column="xyz")
    assert note.fields["counts"] == {"zu groß": expected.to_dict()} and not recorded
    assert "zu groß" in " ".join(str(result).split())
    boxes = SubjectFlow(result._fit.design, None, "mcar").build_stages()[-2].boxes
    for box, arm in zip(boxes, result.design.levels["arm"], strict=True):
        assert f"Reason “zu groß” (xyz): {expected[arm]}" in box


def test_unrelated_columns_are_no_reason():
    data = MICE.drop(columns="status").assign(cage=(MICE["id"] // 2).map("cage {}".format))
    assert "missing-reasons" not in get_codes(fit_with_warnings(MICE_FORMULA, data)[0].notes)


def test_population_flag_warns_unless_rows_are_the_full_population():
    flags = np.where(TRIAL["id"] % 10 == 0, "N", "Y")
    (warning,) = get_warnings("population-flag", PLAIN, TRIAL.assign(ITTFL=flags))
    data = TRIAL.assign(ITTFL=flags)
    result = fit_after_remedy(warning.remedies[0], warning.code, PLAIN, data)
    assert result.design.n_subjects == TRIAL["id"][flags == "Y"].nunique()
    assert not list_problems(PLAIN, TRIAL.assign(ITTFL="Y", PPROTFL=flags))


@pytest.mark.parametrize("keys", [{"wide_pattern": "y_{visit}"}, {"wide": ["y_0", "y_4", "y_avg"]}])
def test_summary_column_is_no_visit(keys):
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(12, 2)), columns=["y_0", "y_4"])
    wide = wide.assign(y_avg=wide.mean(axis=1), id=range(12), arm=["a", "b"] * 6)
    analysis = Analysis(formula=PLAIN, resamples=0, **keys)
    with raises_code("non-visit-columns") as caught:
        analysis.run(wide)
    assert len(analysis.with_remedy(caught.value.remedies[0]).run(wide).design.levels["visit"]) == 2


def test_blank_factor_of_a_reshaped_table_raises_design_error():
    wide = pd.DataFrame({"id": range(6), "arm": None, "y_0": range(6), "y_4": range(6, 0, -1)})
    with pytest.raises(DesignError, match="arm"):
        Analysis(formula=PLAIN, wide_pattern="y_{visit}", resamples=0).run(wide)


@pytest.mark.parametrize(
    ("effect_shape", "is_restarting"),
    [((20, 1, 1), False), ((20, 2, 4), False), ((20, 2, 1), True)],
)
def test_restarting_ids_are_suspected_only_from_the_data(effect_shape, is_restarting):
    rng, notice_count = np.random.default_rng(0), 0
    index = pd.MultiIndex.from_product(
        [range(20), ["a", "b"], range(4)], names=["id", "trt", "day"]
    )
    for _ in range(10):
        values = 2 * rng.normal(size=effect_shape) + rng.normal(size=(20, 2, 4))
        data = pd.DataFrame({"y": values.ravel()}, index).reset_index()
        notice_count += len(get_warnings("multiple-within-factors", "y ~ trt * day | id", data))
    assert notice_count >= 8 if is_restarting else notice_count == 0


def test_summary_and_report_state_ignored_check():
    result = rank_rm("LBORRES ~ arm * week | id", UNITS, n_resamples=0, ignore_checks="mixed-units")
    for text in (" ".join(str(result).split()), render_report(result)):
        assert "Ignored checks" in text and "was ignored" in text


def test_minutes_are_no_summary():
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(8, 3)), columns=["30min", "2h", "4h"])
    assert not list_problems("score ~ time | subject", wide.nparld.to_long(list(wide)))


def test_unknown_code_cannot_be_ignored():
    with raises_code("invalid-option", option="ignore_checks"):
        rank_rm(PLAIN, TRIAL, ignore_checks=["duplicate-rows"])


def test_simulated_trials_are_not_blocked():
    def simulate_with_codes(n, rng):
        return simulate_trial((n, n), rng=rng).assign(
            score=lambda data: data["score"].mask(data.index < 3, 999)
        )

    formula = "score ~ group * time | subject"
    result = power(12, generate=simulate_with_codes, formula=formula, n_simulations=2, rng=1)
    assert "failed-simulations" not in get_codes(result.attrs["notes"])


def test_manual_lists_every_ignorable_code():
    section = (ROOT / "docs" / "data.md").read_text("utf-8").split("## Errors for misread data")[1]
    rows = [line for line in section.split("\n## ")[0].splitlines() if line.startswith("| `")]
    assert {row.split("`")[1] for row in rows} == set(MISREADING_CHECKS)


def test_conclusion_counts_the_strata_that_were_used():
    data = TRIAL.assign(site=TRIAL["id"] % 2)
    data = data[(data["site"] == 0) | (data["visit"] != "Week 12")]
    result = fit_with_warnings(PLAIN, data, strata="site", assume="mcar")[0]
    assert "only 1 of the 2 had" in result.conclusion()
