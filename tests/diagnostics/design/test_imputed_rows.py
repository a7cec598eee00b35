"""Rows that were not observed are an error by a marker column, and a warning by their values."""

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
from remedy_support import follow_remedy
from trial_rows import (
    ADAM,
    AS_PLANNED,
    PLAIN,
    TRIAL,
    fit_after_remedy,
    fit_with_warnings,
    get_error,
    get_last_win_probability,
    get_warnings,
    list_problems,
    read_sample,
)

from nparld_missing import DesignError, mean_rm, paired_test, rank_mv, rank_rm, screen

IMPUTED_ROWS = "imputed-rows"
IMPUTATION_CODES = {"imputed-rows", "imputed-values", "imputed-outcome"}
LOCF = read_sample("adam-locf")
CARRIED = LOCF["DTYPE"].notna()
UNMARKED = LOCF.drop(columns="DTYPE")
POOLED = AS_PLANNED | {"covariance": "pooled"}
# The win probability and its p-value by `literal_trial.Trial`, on the observed rows.
OBSERVED_RESULT = (0.42, 0.36)


def get_imputation_problems(formula, data, **options):
    return [
        item for item in list_problems(formula, data, **options) if item.code in IMPUTATION_CODES
    ]


def test_imputed_rows_are_counted_and_filter_gives_observed_result():
    error = get_error(IMPUTED_ROWS, ADAM, LOCF, **AS_PLANNED)
    assert has_code(error, IMPUTED_ROWS, column="DTYPE", count=34, total=240)
    assert get_remedy_filters(error) == [("keep", "DTYPE", [None])] and "LOCF" in str(error)
    result = fit_after_remedy(error.remedies[0], IMPUTED_ROWS, ADAM, LOCF, **POOLED)
    assert get_last_win_probability(result) == OBSERVED_RESULT


@pytest.mark.parametrize(
    ("column", "filled", "observed"),
    [
        ("dtype", "bocf", ""),
        ("DTYPE", "WOCF", " "),
        ("DTYPE", "AVERAGE", None),
        ("Derivation Type", "Phantom", "Observed"),
        ("imputed", True, False),
        ("isImputed", 1, 0),
        ("IMPFL", "Y", None),
        ("AVALIMPF", "Y", "N"),
        ("aval_imputed", 1.0, np.nan),
        ("LOCF_flag", "yes", "no"),
        ("imputation_method", "regression", "none"),
        ("observed", False, True),
        ("was_missing", 1, 0),
        ("not_imputed", "N", "Y"),
        ("source", "Last obs. carried forward", "eCRF"),
        ("comment", "Imputed (MI)", "not imputed"),
    ],
)
@pytest.mark.parametrize("dtype", [None, "category"])
def test_imputation_marker_variants(column, filled, observed, dtype):
    marks = pd.Series([filled if carried else observed for carried in CARRIED], dtype=dtype)
    data = UNMARKED.assign(**{column: marks})
    (problem,) = get_imputation_problems(ADAM, data)
    assert has_code(problem, IMPUTED_ROWS, column=column, count=34)
    # These names have other uses too.
    assert isinstance(problem, DesignError) == (column not in ("observed", "was_missing"))
    assert follow_remedy(problem.remedies[0], ADAM, data)[1].index.equals(LOCF.index[~CARRIED])


EVERY_FIFTH = (TRIAL.index % 5 == 1).astype(int)


@pytest.mark.parametrize(
    "columns",
    [
        {"DTYPE": None},
        {"DTYPE": "AVERAGE"},
        {"imputed": 0},
        {"age_imputed": EVERY_FIFTH},
        {"date_source": np.where(EVERY_FIFTH, "imputed", "diary")},
        {"y_locf": TRIAL["y"]},
        {"observed": TRIAL["id"] % 4 > 0},
        {"imp": TRIAL["arm"] == "Drug"},
        {"comment": "not imputed"},
    ],
)
def test_unrelated_columns_do_not_warn(columns):
    assert not get_imputation_problems(PLAIN, TRIAL.assign(**columns))


def test_only_rows_with_values_are_counted():
    data = LOCF.assign(AVAL=LOCF["AVAL"].mask(CARRIED))
    assert not get_imputation_problems(ADAM, data)
    data.loc[CARRIED.idxmax(), "AVAL"] = 20
    find_diagnostic(list_problems(ADAM, data), IMPUTED_ROWS, count=1, total=207)


def test_averaged_baseline_gives_note_and_is_kept():
    data = LOCF.assign(DTYPE=LOCF["DTYPE"].mask(LOCF["AVISIT"] == "Baseline", "AVERAGE"))
    (problem,) = get_imputation_problems(ADAM, data, **AS_PLANNED)
    assert has_code(problem, IMPUTED_ROWS, count=34)
    result = fit_after_remedy(problem.remedies[0], IMPUTED_ROWS, ADAM, data, **POOLED)
    assert get_last_win_probability(result) == OBSERVED_RESULT
    find_diagnostic(result.notes, "derived-baseline", column="DTYPE", count=60)


@pytest.mark.parametrize(
    ("test", "formula", "query"),
    [
        (mean_rm, ADAM, "AVISITN >= 0"),
        (rank_mv, f"CHG + {ADAM}", "AVISITN > 0"),
        (paired_test, "AVAL ~ AVISIT | USUBJID", "AVISITN in (0, 12)"),
        (rank_rm, "AVAL ~ TRTP | USUBJID", "AVISITN == 12"),
    ],
)
def test_every_model_raises_unless_the_check_is_ignored(test, formula, query):
    data = LOCF.query(query)
    error = get_error(IMPUTED_ROWS, formula, data, test=test)
    assert error.fields["count"] == data["DTYPE"].notna().sum()
    result = fit_with_warnings(formula, data, test, ignore_checks=IMPUTED_ROWS)[0]
    assert find_diagnostic(result.notes, IMPUTED_ROWS).severity == "note"
    assert "'imputed-rows' was ignored" in " ".join(str(result).split())


def test_screen_attributes_marker_to_its_outcome():
    data, outcomes = TRIAL.assign(pain=TRIAL["y"], pain_imputed=EVERY_FIFTH), ["y", "pain"]
    errors = screen("~ arm * visit | id", data, outcomes, n_resamples=0)["error"]
    assert errors["y"].isna().all() and errors["pain"].str.contains("pain_imputed").all()
    table = screen("~ arm * visit | id", data, outcomes, n_resamples=0, ignore_checks=IMPUTED_ROWS)
    find_diagnostic(table.attrs["notes"], IMPUTED_ROWS, column="pain_imputed", outcomes=("pain",))
    assert table["error"].isna().all()


def test_imputed_outcome_name_warns():
    assert get_warnings(
        "imputed-outcome", "y_LOCF ~ arm * visit | id", TRIAL.assign(y_LOCF=TRIAL["y"])
    )


def simulate_imputed_trial(impute, decimals=0, seed=0):
    """80 subjects at 5 visits, of whom a third drop out."""
    rng = np.random.default_rng(seed)
    values = 30 + 5 * rng.normal(size=(80, 1)) + 4 * rng.normal(size=(80, 5)) - np.arange(5)
    last_observed = np.where(rng.random(80) < 1 / 3, rng.integers(1, 4, 80), 4)
    wide = pd.DataFrame(values.round(decimals)).mask(np.arange(5) > last_observed[:, None])
    long = impute(wide).rename_axis("id").reset_index().melt("id", var_name="visit", value_name="y")
    return long.assign(arm=long["id"] % 2)


IMPUTERS = {
    "last-value": lambda wide: wide.ffill(axis=1),
    "first-value": lambda wide: wide.T.fillna(wide[0]).T,
    "max-value": lambda wide: wide.T.fillna(wide.max(axis=1)).T,
    "visit-mean": lambda wide: wide.fillna(wide.mean()),
    "cell-mean": lambda wide: wide.fillna(wide.groupby(wide.index % 2).transform("mean")),
}


@pytest.mark.parametrize("decimals", [0, 8])
@pytest.mark.parametrize("method", IMPUTERS)
def test_imputation_is_detected_from_values(method, decimals):
    (problem,) = get_imputation_problems(PLAIN, simulate_imputed_trial(IMPUTERS[method], decimals))
    assert has_code(problem, "imputed-values", column="y", method=method)


def test_locf_sample_is_detected_without_marker():
    find_diagnostic(fit_with_warnings(ADAM, UNMARKED)[1], "imputed-values", method="last-value")


@pytest.mark.parametrize("seed", range(5))
def test_coarse_scale_and_floor_do_not_warn(seed):
    complete = simulate_imputed_trial(lambda wide: wide.dropna(), seed=seed)
    healed = (complete["id"] % 3 == 0) & (complete["visit"] > 1)
    for y in (complete["y"], complete["y"] // 6, complete["y"].mask(healed, 0)):
        assert not get_imputation_problems(PLAIN, complete.assign(y=y))


WINDOW = read_sample("adam-two-in-window")


@pytest.mark.parametrize(
    ("column", "yes", "no"),
    [
        ("ANL01FL", "Y", None),
        ("anl02fl", "y", "n"),
        ("Analysis flag", 1, 0),
        ("chosen", True, False),
    ],
)
def test_duplicate_rows_offer_analysis_flag(column, yes, no):
    flags = [yes if flag == "Y" else no for flag in WINDOW["ANL01FL"]]
    data = WINDOW.drop(columns="ANL01FL").assign(**{column: flags})
    with raises_code("duplicate-rows", distinguishing_column=column) as caught:
        fit_with_warnings(ADAM, data, **AS_PLANNED)
    assert "replicates" not in dict(get_remedy_options(caught.value))
    result = fit_after_remedy(caught.value.remedies[0], IMPUTED_ROWS, ADAM, data, **AS_PLANNED)
    assert get_last_win_probability(result) == (0.71, 0.028)


def test_screen_error_names_analysis_flag():
    table, _ = fit_with_warnings(
        "~ TRTP * AVISIT | USUBJID", WINDOW, screen, outcomes=["AVAL", "CHG"]
    )
    assert table["error"].str.contains("ANL01FL").all()


def test_baseline_flag_is_not_offered():
    with raises_code("duplicate-rows") as caught:
        fit_with_warnings(ADAM, WINDOW.drop(columns="ANL01FL"))
    assert "ABLFL" not in str(caught.value)


def test_duplicate_imputed_rows_offer_observed_rows():
    data = pd.concat([LOCF, LOCF[CARRIED].assign(DTYPE="WOCF")], ignore_index=True)
    with raises_code("duplicate-rows", distinguishing_column="DTYPE") as caught:
        fit_with_warnings(ADAM, data, **AS_PLANNED)
    assert (
        get_last_win_probability(
            fit_after_remedy(caught.value.remedies[0], IMPUTED_ROWS, ADAM, data, **AS_PLANNED)
        )[0]
        == 0.42
    )
