"""Numbers that Prism has starred, and what a message calls a column of numbers in text."""

import numpy as np
import pandas as pd
import pytest
from diagnostic_support import (
    has_code,
)
from pandas.testing import assert_frame_equal
from support import ROOT

from nparld_missing import DesignError, rank_rm, read_data

INPUTS = ROOT / "tests" / "inputs"
FORMULA = "y ~ arm * visit | id"
TRIAL = pd.read_csv(INPUTS / "trial.csv")


def capture_error(data, formula=FORMULA, **options):
    with pytest.raises(DesignError) as caught:
        rank_rm(formula, data, n_resamples=0, **options)
    return caught.value


def estimate_effects(data):
    return rank_rm(FORMULA, data, n_resamples=0).effects


@pytest.mark.parametrize(
    ("spelling", "every", "sep"),
    [("{}*", 50, ","), ("{}.5 *", 3, ","), ("-{},25*", 40, ";"), ("{}*", 5, "\t")],
)
def test_starred_values_remedy_makes_them_missing(spelling, every, sep, tmp_path):
    excluded = TRIAL.index % every == 1
    starred = TRIAL["y"].astype(str).mask(excluded, TRIAL["y"].map(spelling.format))
    TRIAL.assign(y=starred).to_csv(tmp_path / "t.csv", sep=sep, index=False)
    error = capture_error(read_data(tmp_path / "t.csv"))
    assert has_code(error, "starred-values", column="y")
    corrected = read_data(tmp_path / "t.csv", na_values=error.remedies[0].value)
    assert_frame_equal(estimate_effects(corrected), estimate_effects(TRIAL[~excluded]))


@pytest.mark.filterwarnings("error::nparld_missing.FileWarning")
def test_starred_values_in_one_column_of_wide_sheet(tmp_path):
    wide = TRIAL.pivot(index=["id", "arm"], columns="visit", values="y").reset_index()
    visits = list(TRIAL["visit"].unique())
    starred = wide.astype({"Week 4": object})
    starred.loc[2, "Week 4"] = "21*"
    starred.to_excel(tmp_path / "t.xlsx", index=False)
    wide.loc[2, "Week 4"] = np.nan

    def reshape_to_long(table):
        return table.nparld.to_long(visits, "id", "visit", "y")

    remedy = capture_error(reshape_to_long(read_data(tmp_path / "t.xlsx"))).remedies[0]
    corrected = read_data(tmp_path / "t.xlsx", na_values=remedy.value)
    assert_frame_equal(
        estimate_effects(reshape_to_long(corrected)), estimate_effects(reshape_to_long(wide))
    )


def test_star_ratings_are_unordered_values():
    error = capture_error(TRIAL.assign(y=(TRIAL["y"] % 5).map("{}*".format)))
    assert error.code == "unordered-values" and error.remedies[0].name == "order"


@pytest.mark.parametrize(
    ("entries", "code"),
    [
        (["ND"], "non-numeric-values"),
        (["12..5"], "malformed-numbers"),
        (["21*"], "starred-values"),
        (["1,234"], "ambiguous-decimal-mark"),
        (["1,5", "2.5"], "mixed-decimal-marks"),
        (["<0.5", "<1"], "ambiguous-detection-limit"),
        ([pd.Timedelta(1)], "unsupported-value-type"),
    ],
    ids=str,
)
def test_invalid_covariate_error_names_the_covariate(entries, code):
    ages = {subject: str(subject - 60) for subject in TRIAL["id"]}
    ages |= dict(zip(ages, entries, strict=False))
    error = capture_error(TRIAL.assign(age=TRIAL["id"].map(ages)), covariates=["age"])
    assert has_code(error, code, column="age") and "age" in str(error)
