"""The direction of each sensitivity scenario, and the numbers of the tipping point."""

import numpy as np
import pandas as pd
import pytest
from report_text import get_section, has_claim, parse_claims, render_report

from nparld_missing import mean_rm, rank_rm

FORMULA = "y ~ arm * week | id"


def make_trial(lost_drug, lost_placebo, effect, n=60, seed=1):
    """The first subjects of each arm, whatever their values, miss week 8."""
    rng = np.random.default_rng(seed)
    values = 50 + 10 * (0.6 * rng.normal(size=(2 * n, 1)) + 0.8 * rng.normal(size=(2 * n, 2)))
    values[:n, 1] += effect
    values[:lost_drug, 1] = values[n : n + lost_placebo, 1] = np.nan
    columns = {
        "id": np.arange(2 * n).repeat(2),
        "arm": np.repeat(["drug", "placebo"], 2 * n),
        "week": np.tile([0, 8], 2 * n),
    }
    return pd.DataFrame(columns | {"y": values.ravel()})


def run_sensitivity(data, analysis=rank_rm, better="higher", **options):
    fit = analysis(FORMULA, data, baseline=0, assume="mar", better=better, n_resamples=0, **options)
    result = fit.sensitivity("arm", deltas=[0])
    return result, " ".join(result.summary().as_text().split())


@pytest.mark.parametrize(("sign", "better"), [(1, "higher"), (-1, "lower")])
def test_supporting_scenario_is_no_evidence_of_robustness(sign, better):
    data = make_trial(0, 19, 7)
    result, text = run_sensitivity(data.assign(y=sign * data["y"]), better=better)
    estimates = result.scenarios["estimate"]
    assert estimates["worst-value"] > estimates["mar"] + 0.05
    assert ("Worst value", "adds to") in parse_claims(text, "scenario-effect")
    assert has_claim(text, "robustness-untested") and not has_claim(text, "robust-to")


def test_scenario_effects_reverse_when_control_leads():
    result, text = run_sensitivity(make_trial(19, 0, -7))
    estimates = result.scenarios["estimate"]
    assert estimates["worst-value"] < estimates["mar"] < estimates["jump-to-reference"] < 0.5
    expected = {"Worst value": "adds to", "Jump to reference": "works against"}
    assert dict(parse_claims(text, "scenario-effect")) == expected


def test_robustness_is_claimed_only_for_adverse_scenarios():
    result, text = run_sensitivity(make_trial(6, 20, 14))
    assert (result.scenarios["p_value"] < 0.05).all()
    # Ties at the bottom pull the estimate towards ½, though the scenario hits placebo harder.
    assert result.scenarios.loc["worst-value", "estimate"] < result.scenarios.loc["mar", "estimate"]
    assert parse_claims(text, "scenario-harder-on") == ["placebo"]
    assert parse_claims(text, "robust-to") == ["jump to reference"]


def test_exhausted_tipping_search_reports_its_limit():
    # The drug's observed values all beat placebo's, so no weighting of them loses the result.
    result, text = run_sensitivity(make_trial(26, 0, 80))
    assert np.isinf(result.tipping_point) and result.scenarios.loc["worst-value", "p_value"] > 0.05
    assert not has_claim(text, "no-tipping-point")
    assert has_claim(text, "search-exhausted") and has_claim(text, "lost-beyond-search")
    lowest = make_trial(26, 0, 80).query("arm == 'drug' and week == 8")["y"].min()
    (reached,) = parse_claims(text, "tipping-mean")
    assert reached == pytest.approx(lowest, abs=0.6)


def test_reversing_scenario_is_not_robust():
    result, text = run_sensitivity(make_trial(40, 0, 14))
    worst = result.scenarios.loc["worst-value"]
    assert worst["p_value"] < 0.05 and worst["estimate"] < 0.5
    assert ("Worst value", "reverses") in parse_claims(text, "scenario-effect")
    assert parse_claims(text, "not-robust-to") == ["worst value"]


@pytest.mark.parametrize(("sign", "better"), [(1, "higher"), (-1, "lower")])
def test_tipping_point_in_outcome_units(sign, better):
    data = make_trial(60, 0, 6, n=150)
    result, text = run_sensitivity(data.assign(y=sign * data["y"]), better=better)
    (units,) = parse_claims(text, "tipping-in-units")
    # The outcome is normal, so a delta of normal scores is that many of its standard deviations.
    deviation = data.query("week == 8").groupby("arm")["y"].std().mean()
    assert 0 < result.tipping_point < 1.5
    assert units == pytest.approx(result.tipping_point * deviation, rel=0.1)
    (tipped,), (predicted,) = (parse_claims(text, k) for k in ("tipping-mean", "predicted-mean"))
    assert sign * (predicted - tipped) == pytest.approx(units)


def test_binary_tipping_proportion_reproduces_estimate():
    data = make_trial(19, 0, 10)
    data["y"] = (data["y"] > 52).astype(float).mask(data["y"].isna())
    fit = rank_rm("y ~ arm | id", data.query("week == 8"), better="higher", n_resamples=0)
    result = fit.sensitivity("arm", deltas=[0])
    proportion = parse_claims(result.summary(), "tipping-proportion")[0] / 100
    observed = data.query("week == 8").groupby("arm")["y"].sum()
    risk_difference = (observed["drug"] + 19 * proportion - observed["placebo"]) / 60
    there = fit.sensitivity("arm", deltas=[0, result.tipping_point]).grid.iloc[2]
    assert there["p_value"] == pytest.approx(0.05, abs=1e-4)
    assert risk_difference == pytest.approx(2 * there["estimate"] - 1, abs=0.002)


def test_mean_tipping_point_has_outcome_unit():
    result, text = run_sensitivity(make_trial(19, 5, 7), mean_rm, outcome_unit="mmHg")
    assert parse_claims(text, "tipping-point") == [
        (pytest.approx(result.tipping_point, rel=0.05), "mmHg")
    ]
    assert parse_claims(text, "unshifted-arm") == ["placebo"]


def test_main_result_reports_lack_of_robustness():
    fit = rank_rm(
        FORMULA, make_trial(19, 0, 7), baseline=0, assume="mar", better="higher", n_resamples=0
    )
    opening = get_section(render_report(fit, sensitivity={"deltas": [0]}), "main")
    assert parse_claims(opening, "arm-direction") == [("drug", "better", "placebo")]
    assert has_claim(opening, "not-robust-to")
    assert parse_claims(opening, "worst-rank") == ["lowest"]


def test_sensitivity_result_is_adjusted_like_the_conclusion():
    data = make_trial(5, 5, 7)
    data = pd.concat(
        [data, data.query("arm == 'placebo'").eval("id = id + 99").assign(arm="other")]
    )
    options = {"baseline": 0, "assume": "mar", "better": "higher", "n_resamples": 0}
    p = rank_rm(FORMULA, data, **options).win_probability("arm", reference="placebo")["p_value"]
    fit = rank_rm(FORMULA, data, alpha=1.5 * p.min(), **options)
    opening = get_section(render_report(fit, sensitivity={"deltas": [0]}), "main")
    assert parse_claims(opening, "significant-count") == ["none"]
    assert not has_claim(opening, "mar-significance")
    assert fit.sensitivity(level="drug", deltas=[0]).tipping_point == 0
