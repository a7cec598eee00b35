"""Rows that were not observed, visits that are not scheduled, and the baseline."""

import pandas as pd
from remedy_case import Case
from trial_rows import ADAM, TRIAL, read_sample

LOCF, DROPOUT_VISIT, CHANGE = (
    read_sample("adam-locf"),
    read_sample("visit-of-dropouts"),
    read_sample("adam-change"),
)
UNITS = read_sample("two-units")
CHG = "CHG ~ TRTP * AVISIT | USUBJID"
ZEROS = CHANGE.fillna({"CHG": 0})
ONE_DROPOUT = DROPOUT_VISIT[
    (DROPOUT_VISIT["visit"] != "End of Treatment") | (DROPOUT_VISIT["id"] == 101)
]
NO_ARM = pd.concat([read_sample("arm-is-baseline"), TRIAL.head(1).assign(id=999, arm="Baseline")])
VISITS = ["Baseline", "Week 4", "Week 8", "Week 12"]

CASES = [
    Case("imputed-rows", "adam-locf.csv", ADAM),
    Case("imputed-rows", LOCF.assign(imputed=LOCF["DTYPE"].notna(), DTYPE=None), ADAM),
    Case("incomplete-forms", "incomplete-forms.csv", "pain___1 ~ arm * week | id"),
    Case("detection-limit-as-missing", "detection-limit-column.csv", "LBSTRESN ~ arm * week | id"),
    Case(
        "mixed-units",
        UNITS.assign(LBSTRESN=UNITS["id"] + UNITS["week"]),
        "LBORRES ~ arm * week | id",
    ),
    Case("population-flag", TRIAL.assign(ITTFL=TRIAL["id"] % 10 > 0)),
    Case("duplicate-rows", "restarting-blocks.csv", "sev ~ trt * day | rep"),
    Case("duplicate-rows", "adam-two-in-window.csv", ADAM),
    Case("unscheduled-visits", "visit-of-dropouts.csv"),
    Case("unscheduled-visits", "visit-code-99.csv", baseline=0),
    Case("too-few-subjects", ONE_DROPOUT),
    Case("incomplete-order", DROPOUT_VISIT, order={"visit": VISITS}),
    Case("pre-baseline-visits", "visit-before-baseline.csv", baseline="Baseline"),
    Case("baseline-as-outcome", "adam-change.csv", ADAM, covariates="BASE"),
    Case("duplicate-baseline", "adam-change.csv", ADAM, covariates="BASE", baseline="Baseline"),
    Case("constant-change-at-baseline", ZEROS, CHG),
    Case("constant-change-at-baseline", ZEROS, CHG, baseline="Baseline"),
    Case("unknown-level", "adam-change.csv", CHG, baseline="Baseline"),
    Case("missing-design-value", NO_ARM),
]
