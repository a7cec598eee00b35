"""Each claim of a conclusion, on data for which a slightly different rule gives another claim."""

import numpy as np
import pandas as pd
import pytest
from report_text import has_claim, parse_claims
from support import FORMULA, build_long_table

from nparld_missing import mean_rm, rank_rm

NOISE = np.random.default_rng(0).normal(size=40)
QUICK = {"better": "higher", "n_resamples": 0}


def make_trial(shifts, sizes=None):
    """Both visits hold the same values, and an arm's second is moved up by its shift."""
    sizes = sizes or [40] * len(shifts)
    arms = [
        np.column_stack([NOISE[:n], np.roll(NOISE[:n], 1) + shift])
        for shift, n in zip(shifts.values(), sizes, strict=True)
    ]
    return build_long_table(np.vstack(arms), np.repeat(list(shifts), sizes))


def make_binary_trial(drug, placebo, *, step=1):
    """So many of 40 in each arm have the higher of two values, at visit 0 and at visit 1."""
    counts = np.repeat([drug, placebo], 40, axis=0)
    values = step * (np.tile(np.arange(40), 2)[:, None] < counts)
    return build_long_table(values.astype(float), np.repeat(["drug", "placebo"], 40))


def mask_final_values(data, subjects):
    gone = (data["time"] == 1) & data["subject"].isin(subjects)
    return data.assign(score=data["score"].mask(gone))


def test_risk_difference_is_scale_invariant():
    data = make_binary_trial((10, 30), (10, 18), step=5)
    text = mean_rm(FORMULA, data, margin=0.5, **QUICK).conclusion()
    assert parse_claims(text, "risk-difference") == [30]
    assert parse_claims(text, "risk-margin") == [("lower", 10)]


def test_binary_tipping_point_is_scale_invariant():
    points = []
    for step in (1, 5):
        data = mask_final_values(make_binary_trial((10, 32), (10, 18), step=step), range(0, 40, 5))
        summary = str(mean_rm(FORMULA, data, **QUICK).sensitivity(deltas=[0]))
        points += parse_claims(summary, "tipping-point")
    assert len(points) == 2 and points[0] == points[1]


def test_unscheduled_visit_is_not_compared():
    data = make_trial({"drug": 1, "placebo": 0})
    data["time"] = data["time"].map({0: "Week 4", 1: "Week 8"})
    extra = data.query("time == 'Week 4' and subject % 8 == 0").assign(time="Unscheduled")
    text = rank_rm(FORMULA, pd.concat([data, extra]), **QUICK).conclusion()
    assert parse_claims(text, "family-size") == [2]
    assert "Unscheduled" not in parse_claims(text, "visit")


def test_nonsignificant_comparison_is_called_inconclusive():
    shifts = {"high": 1, "low": 0, "placebo": 0}
    mixed, clear = (
        mean_rm(FORMULA, make_trial(arms), **QUICK).conclusion()
        for arms in (shifts, shifts | {"low": 1})
    )
    assert has_claim(mixed, "inconclusive") and not has_claim(clear, "inconclusive")


def test_many_comparisons_list_the_smallest_pvalues():
    shifts = {f"d{k:02}": 1 + k / 10 for k in range(14)} | {"placebo": 0}
    text = mean_rm(FORMULA, make_trial(shifts), **QUICK).conclusion()
    arms = [arm for arm, *_ in parse_claims(text, "arm-direction")]
    assert arms == [f"d{k:02}" for k in range(13, 1, -1)]


def test_missing_proportion_excludes_deaths():
    data = mask_final_values(make_trial({"drug": 1, "placebo": 0}), range(6))
    dead = (data["time"] == 1) & (data["subject"] % 40 >= 10)
    data["score"] = data["score"].astype(object).mask(dead, "died")
    text = rank_rm(FORMULA, data, events="died", censoring="none", **QUICK).conclusion()
    # Of 160 scheduled values, 60 are deaths.
    assert parse_claims(text, "missing-count") == [(6, 6)]


def test_two_candidate_controls_give_caution():
    data = make_trial({"drug": 1, "placebo": 0})
    data["diet"] = np.where(data["subject"] % 2, "control", "fat")
    text = rank_rm("score ~ group * diet * time | subject", data, **QUICK).conclusion()
    assert has_claim(text, "caution") and has_claim(text, "assumed-reference")


def run_sensitivity(data, **options):
    fit = rank_rm(FORMULA, data, **QUICK | options)
    result = fit.sensitivity(deltas=[0])
    return result, " ".join(str(result).split())


def test_worst_value_effect_depends_on_missing_proportion():
    # That is 3 of 15 against 4 of 40: fewer subjects, but a larger share.
    data = make_trial({"drug": 3, "placebo": 0}, [15, 40])
    _, text = run_sensitivity(mask_final_values(data, [*range(3), *range(15, 19)]))
    assert "Worst value" in parse_claims(text, "scenario-stays-significant")


def test_scenario_significance_uses_fit_alpha():
    data = mask_final_values(make_trial({"drug": 0.5, "placebo": 0}), range(4))
    p = run_sensitivity(data)[0].scenarios.loc["mar", "p_value"]
    for alpha, state in ((p / 2, "not significant"), (p * 2, "significant")):
        assert parse_claims(run_sensitivity(data, alpha=alpha)[1], "mar-significance")[0] == state


@pytest.mark.parametrize(("sign", "better"), [(1, "higher"), (-1, "lower")])
def test_weakening_direction_for_control_dropouts(sign, better):
    data = mask_final_values(make_trial({"drug": 1, "placebo": 0}), range(0, 80, 8))
    _, text = run_sensitivity(data.eval(f"score = {sign} * score"), better=better)
    assert parse_claims(text, "weakening-direction") == [better]
