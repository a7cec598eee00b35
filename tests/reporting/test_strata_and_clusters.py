"""What summaries, conclusions and reports say of strata and clusters."""

import pandas as pd
import pytest
from diagnostic_support import warns_code
from grouped_trials import FORMULA, QUICK, generate_grouped_trial
from report_text import find_claim_index, has_claim, parse_claims, render_report
from support import ROOT

from nparld_missing import mean_rm, rank_rm

TRIAL = generate_grouped_trial()
SITES = pd.read_csv(ROOT / "tests" / "inputs" / "unequal-sites.csv")
OF_SITES = {"baseline": "Baseline", "reference": "Placebo", "better": "lower", **QUICK}


def test_second_factor_gives_averaged_probability():
    with warns_code("unequal-level-sizes"):
        text = rank_rm("y ~ arm * site * visit | id", SITES, **OF_SITES).conclusion()
    assert find_claim_index(text, "equal-level-weights") < find_claim_index(text, "arm-direction")
    assert parse_claims(text, "arm-direction")[0][1] == "worse"
    assert has_claim(text, "averaged-probability") and not has_claim(text, "simple-probability")
    assert parse_claims(text, "matched-factor") == ["site"]


def test_nested_factor_is_not_described_as_matched():
    text = rank_rm("y ~ arm / school | id", TRIAL.query("week == 0"), **QUICK).conclusion()
    assert has_claim(text, "averaged-probability") and not has_claim(text, "matched-factor")


def test_stratum_weights():
    fit = rank_rm("y ~ arm * visit | id", SITES, strata="site", **OF_SITES)
    n = SITES.query("visit == 'Week 12'").groupby(["site", "arm"]).size().unstack()
    weights = n.prod(axis=1) / (n.sum(axis=1) + 1)
    proportion = weights["Large"] / weights.sum()
    assert has_claim(fit.conclusion(), "same-stratum")
    expected = ("Large", n.loc["Large"].sum(), round(100 * proportion))
    assert expected in parse_claims(fit.summary(), "stratum-weight")
    report = render_report(fit)
    assert "| Large | {} | {} | {:.1f} |".format(*n.loc["Large"], 100 * proportion) in report
    assert "van Elteren" in report and has_claim(report, "strata-in-both-rows")


def test_stratified_means_show_no_weights():
    report = render_report(mean_rm(FORMULA, TRIAL, strata="region", **QUICK))
    assert set(parse_claims(report, "strata-adjustment")) == {(2, "region")}
    assert "Weight" not in report and "Elteren" not in report


def test_stratum_table_is_truncated():
    data = generate_grouped_trial(100, 4, lost=0).eval("site = ward // 2")
    report = render_report(rank_rm(FORMULA, data, strata="site", **QUICK))
    assert parse_claims(report, "strata-listed") == [(40, 51)]


@pytest.mark.parametrize("test", [rank_rm, mean_rm])
def test_cluster_counts_sizes_and_correlation(test):
    fit = test(FORMULA, TRIAL[TRIAL["id"] > 1], cluster="school", baseline=0)
    assert parse_claims(fit.conclusion(), "nested-clusters") == [(12, "school")]
    assert ("placebo", 6, 4, 6) in parse_claims(fit.summary(), "cluster-sizes")
    report = render_report(fit)
    assert "| placebo | 6 | 34 | 6 | 4 | 6 |" in report
    assert f"| 8 | {fit.intracluster_correlation[8]:.3f} |" in report
    assert "bootstrap" not in report


def test_unadjusted_comparison_is_clustered():
    report = render_report(rank_rm(FORMULA, TRIAL, cluster="school", baseline=0))
    plain = rank_rm(FORMULA, TRIAL, cluster="school").win_probability("arm", "week")
    (printed,) = parse_claims(report, "unadjusted-pvalue")
    assert printed == pytest.approx(plain["p_value"].iloc[-1], abs=1e-4)


def test_conclusion_distinguishes_crossed_and_nested_clusters():
    across = rank_rm(FORMULA, TRIAL, cluster="ward").conclusion()
    assert parse_claims(across, "crossed-clusters") == [(6, "ward", "arm")]
    apart = rank_rm(FORMULA, TRIAL, cluster=["arm", "ward"]).conclusion()
    assert parse_claims(apart, "nested-clusters") == [(12, "arm and ward")]


def test_clusters_without_groups():
    assert "| 12 | 72 | 6 | 6 | 6 |" in render_report(
        rank_rm("y ~ week | id", TRIAL, cluster="school")
    )
