"""Deaths and other events, and margins."""

import event_trials
import numpy as np
import pandas as pd
from event_trials import BY_STATUS, BY_WORDS, FORMULA, replace_values
from remedy_case import Case

STATUS, WORDS = event_trials.with_status(), event_trials.with_words()
SIDES = pd.concat([WORDS.assign(side="left"), WORDS.assign(side="right")], ignore_index=True)
EARLY = replace_values(STATUS, 5, y=np.nan, followup=9).query("week == 12")
BINARY_OUTCOME = STATUS.assign(y=STATUS["y"].gt(STATUS["y"].median()).astype(float))

CASES = [
    Case("invalid-option", margin=-0.1, better="lower"),
    Case("missing-option", margin=0.1),
    Case("invalid-option", margin=10, better="lower"),
    Case("wide-margin", margin=0.45, better="lower"),
    Case("margin-exceeds-range", BINARY_OUTCOME, FORMULA, test="mean", margin=10, better="higher"),
    Case("undeclared-events", "deaths.csv", better="lower"),
    Case("undeclared-events", WORDS, FORMULA, test="mean", better="higher"),
    Case("missing-option", WORDS, FORMULA, events=BY_WORDS["events"]),
    Case("ranks-required", WORDS, FORMULA, test="mean", **BY_WORDS),
    Case(
        "missing-option",
        STATUS,
        FORMULA,
        status="status",
        followup="followup",
        next_error="deaths-as-missing",
    ),
    Case("missing-option", STATUS, FORMULA, followup_unit="days", status="status", **BY_WORDS),
    Case("deaths-as-missing", STATUS, FORMULA, better="higher"),
    Case(
        "deaths-as-missing",
        STATUS.assign(death_week=STATUS["followup"].where(STATUS["status"] == "died")).drop(
            columns=["status", "followup"]
        ),
        FORMULA,
        better="higher",
    ),
    Case("unmatched-status", STATUS, FORMULA, **BY_STATUS | {"events": "dead"}),
    Case("followup-unit-mismatch", STATUS.eval("followup = 7 * followup"), FORMULA, **BY_STATUS),
    Case("value-after-event", replace_values(STATUS, 2, 12, y=40), FORMULA, **BY_STATUS),
    Case(
        "inverted-censoring-flag",
        "cnsr.csv",
        FORMULA,
        **BY_STATUS | {"events": 1, "status": "CNSR", "followup": "AVAL_OS"},
    ),
    Case("assumed-censoring", replace_values(WORDS, 5, 12, y=None), FORMULA, **BY_WORDS),
    Case("missing-followup-time", replace_values(STATUS, 5, followup=np.nan), FORMULA, **BY_STATUS),
    Case("missing-option", EARLY, "y ~ arm | id", **BY_STATUS),
    Case("event-at-baseline", replace_values(WORDS, 5, y="died"), FORMULA, baseline=0, **BY_WORDS),
    Case(
        "conflicting-events",
        replace_values(STATUS.assign(y=WORDS["y"]), 5, 12, y="died"),
        FORMULA,
        **BY_STATUS,
    ),
    Case(
        "missing-option",
        SIDES,
        "y ~ arm * side * week | id",
        next_error="level-order-required",
        **BY_WORDS,
    ),
]
