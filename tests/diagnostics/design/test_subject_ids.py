"""Notes and warnings name subjects in Python, and reports give only their count."""

import numpy as np
import pandas as pd
import pytest
from diagnostic_support import find_diagnostic
from trial_rows import fit_with_warnings

EVENT_OPTIONS = {"events": ["died"], "status": "status", "followup": "followup"}
SUBJECT_INDEX = np.repeat(np.arange(24), 4)
DATA = pd.DataFrame(
    {
        "id": [f"ZQ{index:02}" for index in SUBJECT_INDEX],
        "arm": np.where(SUBJECT_INDEX % 2, "drug", "placebo"),
        "week": [0, 4, 8, 12] * 24,
        "y": np.random.default_rng(0).normal(30, 5, 96).round(2),
        "age": 40.0 + SUBJECT_INDEX * 7 % 23,
        "status": "alive",
        "followup": 12,
    }
)
IDS = ["ZQ02", "ZQ05"]


def replace_values(rows=True, **values):
    """Return DATA with these values in the selected rows of the subjects in IDS."""
    data = DATA.copy()
    for column, value in values.items():
        data.loc[data["id"].isin(IDS) & rows, column] = value
    return data


@pytest.mark.parametrize(
    ("code", "data", "options"),
    [
        ("subjects-without-values", replace_values(y=np.nan), {}),
        ("missing-covariate-values", replace_values(age=np.nan), {"covariates": "age"}),
        ("missing-covariate-values", replace_values(DATA["week"] == 0, y=np.nan), {"baseline": 0}),
        (
            "ids-reused-across-groups",
            DATA.replace({"ZQ03": "ZQ02", "ZQ04": "ZQ05"}),
            {"between": "arm"},
        ),
        ("values-replaced-by-event", replace_values(status="died", followup=11), EVENT_OPTIONS),
        ("followup-unit-mismatch", replace_values(followup=3), EVENT_OPTIONS),
    ],
)
@pytest.mark.parametrize("subject", ["id", "site:id"])
def test_report_omits_subject_ids(code, data, options, subject, tmp_path):
    formula = f"y ~ arm * week | {subject}"
    result, _ = fit_with_warnings(
        formula, data.assign(site="A"), reference="placebo", better="higher", **options
    )
    expected = IDS if subject == "id" else [f"A:{subject_id}" for subject_id in IDS]
    note = find_diagnostic(result.notes, code, subjects=expected)
    assert all(subject_id in note for subject_id in expected)

    result.report(tmp_path / "report.md")
    report = (tmp_path / "report.md").read_text(encoding="utf-8")
    assert "ZQ" not in report and "2 subject" in report
