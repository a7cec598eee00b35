"""Subjects without a column, and columns whose names no formula can hold."""

import pytest
from scipy import stats

from nparld_missing import Analysis, load_example

LAST_VISIT = load_example().query("time == 8").dropna().drop(columns="subject")
DRUG, PLACEBO = (LAST_VISIT.loc[LAST_VISIT["group"] == arm, "score"] for arm in ("drug", "placebo"))
WIN_PROBABILITY = stats.mannwhitneyu(DRUG, PLACEBO).statistic / len(DRUG) / len(PLACEBO)


@pytest.mark.parametrize(
    ("column", "in_formula"),
    [("group", "group"), ("it`s", "it's"), ("a\\b\\", "a/b/"), (".", "dot")],
)
def test_row_numbers_and_column_aliases_work_in_formula(column, in_formula):
    formula = f"score ~ `{in_formula}` | `row number`"
    analysis = Analysis(formula=formula, reference="placebo", resamples=0)
    result = analysis.run(LAST_VISIT.rename(columns={"group": column}))
    assert result.win_probability(in_formula)["estimate"].item() == pytest.approx(WIN_PROBABILITY)
