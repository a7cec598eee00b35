"""Fits with events: against scoring by hand, the reference values, and in every table."""

import re

import event_trials
import numpy as np
import pandas as pd
import pytest
from event_trials import BY_STATUS, BY_WORDS, FATES, FORMULA, replace_values, score_events_manually
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from support import read_shared_file

from nparld_missing import rank_rm, screen

STATUS = event_trials.with_status().assign(age=lambda data: 40 + data["id"] * 7 % 23)
# Subject 4 is lost after week 4, and subject 17 misses week 12 but is known to live.
WITH_MISSING = replace_values(event_trials.with_status(FATES | {4: ("left", 5)}), 17, 12, y=np.nan)
PBC = "pbc, penicillamine against placebo, lower is better, baseline 0, events died and transplant"


@pytest.mark.parametrize("assume", ["mcar", "mar"])
def test_pbc_agrees_with_the_plain_implementation(assume):
    expected = read_shared_file("studies.json")["STUDIES.md"][PBC][assume]
    options = BY_STATUS | {"better": "lower", "baseline": 0, "assume": assume, "n_resamples": 0}
    options["covariance"] = "pooled"
    table = rank_rm(
        "bili ~ arm * year | id", read_shared_file("pbc.csv"), **options
    ).win_probability("arm", by="year")
    assert_allclose(table["estimate"], expected["estimate"], atol=1e-4)
    assert_allclose(table["std_error"], expected["std_error"], rtol=0.01)


@pytest.mark.parametrize(
    ("sign", "options"),
    [
        (1, {"assume": "mar"}),
        (-1, {"baseline": 0, "covariates": "age"}),
        (-1, {"baseline": 0, "assume": "mar", "hypothesis": "effect"}),
    ],
)
def test_complete_data_match_manually_scored_deaths(sign, options):
    shared_options = options | {"better": "higher" if sign > 0 else "lower", "n_resamples": 199}
    scored = score_events_manually(STATUS, exact_times=True)
    ours, by_hand = (
        rank_rm(FORMULA, data.assign(y=sign * data["y"]), rng=1, **named | shared_options)
        for data, named in ((STATUS, BY_STATUS), (scored, {"reference": "placebo"}))
    )
    tables = [
        lambda fit: fit.tests,
        lambda fit: fit.effects.loc[:, "rank_mean":"conf_high"],
        lambda fit: fit.win_probability("arm", by="week").drop(columns=SHIFT),
        lambda fit: fit.win_probability("week", by="arm").drop(columns=SHIFT),
        lambda fit: fit.posthoc("arm", by="week"),
        lambda fit: fit.simple_effects("arm", by="week"),
        lambda fit: fit.trend("week", by="arm"),
        lambda fit: fit.sensitivity(deltas=[0, 1]).scenarios,
    ]
    for table in tables:
        assert_frame_equal(table(ours), table(by_hand), atol=1e-9)


SHIFT = ["difference", "difference_low", "difference_high"]


def test_shift_is_the_median_difference_unless_events_decide_it():
    def estimate_shift(data):
        fit = rank_rm(FORMULA, data, n_resamples=0, **BY_STATUS)
        return fit.win_probability("arm", by="week").loc[(12, "drug vs placebo"), SHIFT]

    scored = score_events_manually(STATUS, exact_times=True).query("week == 12")
    drug, placebo = (arm["y"].to_numpy() for _, arm in scored.groupby("arm"))
    differences = np.subtract.outer(drug, placebo)
    with_event = np.logical_or.outer(drug < 0, placebo < 0)
    differences[with_event] = np.inf * differences[with_event]
    assert_allclose(estimate_shift(STATUS)["difference"], np.median(differences))
    high_mortality = event_trials.with_status({k: ("died", k / 2) for k in range(13, 21)})
    assert estimate_shift(high_mortality).isna().all()


def test_events_are_counted_separately_from_missing_values():
    fit = rank_rm(FORMULA, WITH_MISSING, baseline=0, n_resamples=0, **BY_STATUS)
    expected = {"n_obs": [11, 9, 8, 11, 9, 8], "n_missing": [0, 0, 1, 0, 1, 1]}
    expected["n_events"] = [1, 3, 3, 1, 2, 3]
    missingness, described = fit.missingness(), fit.describe()
    for table in (fit.effects, missingness.cells, described.drop(0, level="week")):
        assert table[list(expected)].to_dict("list") == expected
    assert described["n[transplant]"].tolist() == [0, 1, 1, 1, 0, 0, 1, 1]
    assert missingness.patterns["n_subjects"].to_dict() == {
        **{"xxx": 16, "x++": 3, "+++": 2, "xx+": 1, "xx.": 1, "x..": 1}
    }
    assert missingness.patterns.loc[["x++", "x.."], "n_missing"].tolist() == [0, 2]
    text = " ".join(fit.sensitivity(deltas=[0]).summary().as_text().split())
    for arm in ("drug", "placebo"):
        assert re.search(rf"\b1 of 12\D+{arm}", text)


def test_median_is_labelled_as_survivors_median():
    fit = rank_rm(FORMULA, STATUS, n_resamples=0, **BY_STATUS)
    table = fit.describe()
    assert "median" not in table
    assert_allclose(table["survivors_median"], STATUS.groupby(["arm", "week"])["y"].median())
    assert "without an event" in fit.summary().as_text()
    assert "without an event" in fit.plot("data").axes[0].get_ylabel().replace("\n", " ")


def test_dropout_check_ignores_deaths():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(400, 4)) + 2 * rng.normal(size=(400, 1))
    data = pd.DataFrame(
        {"id": np.arange(1600) // 4, "week": event_trials.WEEKS * 400, "y": y.ravel()}
    )
    dead = (y[:, 0] < -1).repeat(4)
    data = data.assign(
        arm=data["id"] % 2, status=np.where(dead, "died", ""), followup=26 - 21 * dead
    )
    data.loc[(data["week"] > data["followup"]) | (rng.random(1600) < 0.1), "y"] = np.nan
    as_missing, ranked = (
        rank_rm(FORMULA, data, n_resamples=0, **options).missingness().dropout_pvalue
        for options in ({"ignore_checks": "deaths-as-missing"}, BY_STATUS | {"reference": 0})
    )
    assert as_missing < 1e-6 and ranked > 0.01


def test_screen_and_the_accessor_honour_events():
    data = event_trials.with_words().assign(z=lambda table: table["y"])
    table = screen("~ arm * week | id", data, ["y", "z"], n_resamples=99, rng=1, **BY_WORDS)
    single = data.nparld.rank_rm(FORMULA, n_resamples=99, rng=1, **BY_WORDS)
    assert single.effects["n_events"].sum() == 13
    assert_allclose(table.loc["z", ["statistic", "p_value"]], single.anova_table.drop(columns="df"))


def test_there_is_no_jump_to_a_control_group_without_survivors():
    events_by_subject = {k: ("died", 8 + k / 4) for k in range(1, 13)}
    data = replace_values(event_trials.with_status(events_by_subject), 17, 12, y=np.nan)
    scenarios = rank_rm(FORMULA, data, n_resamples=0, **BY_STATUS).sensitivity().scenarios
    assert scenarios["estimate"].to_dict() == {"mar": 1, "worst-value": 1}
