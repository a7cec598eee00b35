"""`compare_groups`, the average over visits and the risk ratio, against plain calculations."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests

from nparld_missing import Analysis, DesignError, load_example, mean_rm, rank_rm
from nparld_missing.cli import main

FORMULA = "y ~ arm * week | id"
OPTIONS = {"reference": "placebo", "better": "higher", "n_resamples": 0}
WEEKS = [0, 4, 8, 12]
ARMS = np.repeat(["placebo", "low", "high"], [14, 12, 16])


@pytest.fixture(scope="module")
def wide():
    rng = np.random.default_rng(1)
    effects = np.outer(pd.Series(ARMS).map({"placebo": 0, "low": 0.3, "high": 0.7}), range(4))
    return pd.DataFrame(
        effects + rng.normal(size=(len(ARMS), 1)) + rng.normal(size=effects.shape), columns=WEEKS
    )


def to_long(wide):
    table = wide.assign(id=range(len(wide)), arm=ARMS)
    return table.melt(["id", "arm"], var_name="week", value_name="y").astype({"week": int})


def drop_out(wide):
    wide = wide.copy()
    wide.loc[::5, [8, 12]] = wide.loc[1::7, 12] = np.nan
    return to_long(wide)


def test_average_of_means_is_welchs_test_of_subject_means(wide):
    table = mean_rm(FORMULA, to_long(wide), at=[8, 12], **OPTIONS).compare_groups()
    means = wide[[8, 12]].mean(axis=1)
    for arm in ("low", "high"):
        first, second = means[arm == ARMS], means[ARMS == "placebo"]
        test = stats.ttest_ind(first, second, equal_var=False)
        expected = [first.mean() - second.mean(), *test.confidence_interval(), test.pvalue]
        row = table.loc[f"{arm} vs placebo", ["estimate", "conf_low", "conf_high", "p_value"]]
        np.testing.assert_allclose(row, expected, rtol=1e-9)
    expected = multipletests(table["p_value"], method="holm")[1]
    np.testing.assert_allclose(table["p_adjusted"], expected)


def test_average_win_probability_has_the_variance_of_its_placements(wide):
    row = rank_rm(FORMULA, to_long(wide), at=[4, 12], **OPTIONS).compare_groups()
    row = row.loc["high vs placebo"]
    first, second = (wide.loc[arm == ARMS, [4, 12]].to_numpy() for arm in ("high", "placebo"))
    wins = (first[:, None] > second).mean(axis=2)
    variance = sum(x.var(ddof=1) / len(x) for x in (wins.mean(axis=0), wins.mean(axis=1)))
    assert row["estimate"] == pytest.approx(wins.mean())
    assert row["std_error"] == pytest.approx(np.sqrt(variance))


@pytest.mark.parametrize("analyze", [rank_rm, mean_rm])
def test_sensitivity_analysis_averages_each_scenario(wide, analyze):
    fit = analyze(FORMULA, drop_out(wide), baseline=0, at=[12, 8], **OPTIONS)
    assert fit.comparison.at == [8, 12]
    average, *visits = (fit.sensitivity(level="high", at=at, deltas=[0, 1]) for at in (None, 8, 12))
    for name in ("scenarios", "grid"):
        expected = np.mean([getattr(visit, name)["estimate"] for visit in visits], axis=0)
        np.testing.assert_allclose(getattr(average, name)["estimate"], expected, rtol=1e-9)
    mar = average.scenarios.loc["mar"]
    np.testing.assert_allclose(mar, fit.compare_groups().loc["high vs placebo", mar.index], 1e-6)


def test_sensitivity_analysis_adjusts_for_the_other_arms(wide):
    fit = mean_rm(FORMULA, drop_out(wide), baseline=0, **OPTIONS)
    high, low = (fit.sensitivity(level=arm) for arm in ("high", "low"))
    for scenario, row in high.scenarios.iterrows():
        family = [row["p_value"], low.scenarios.loc[scenario, "p_value"]]
        assert row["p_adjusted"] == pytest.approx(multipletests(family, method="holm")[1][0])
    grid = fit.sensitivity(level="high", deltas=[0, high.tipping_point]).grid
    assert grid.loc[(high.tipping_point, 0), "p_adjusted"] == pytest.approx(0.05, abs=1e-5)


@pytest.mark.parametrize(
    ("at", "code"),
    [([4, 5], "unknown-level"), ([], "unknown-level"), ([0, 4], "baseline-not-comparable")],
)
def test_invalid_list_of_visits_raises(wide, at, code):
    with pytest.raises(DesignError) as error:
        rank_rm(FORMULA, to_long(wide), baseline=0, at=at, **OPTIONS)
    assert error.value.code == code


@pytest.mark.parametrize(("text", "expected"), [("4,12", [4, 12]), ("Day 1, 8h", "Day 1, 8h")])
def test_flag_and_analysis_file_select_the_visits(wide, tmp_path, text, expected):
    data = to_long(wide)
    if isinstance(expected, str):
        data["week"] = data["week"].map(lambda week: f"Day 1, {week}h")
    data.to_csv(tmp_path / "trial.csv", index=False)
    path = tmp_path / "analysis.toml"
    main(["run", str(tmp_path / "trial.csv"), FORMULA, "--at", text, "--save", str(path)])
    assert Analysis.load(path).run().comparison.at == expected


@pytest.mark.parametrize("analyze", [rank_rm, mean_rm])
def test_risk_ratio_has_the_log_interval_of_two_proportions(analyze):
    counts, sizes = np.array([30, 12]), np.array([50, 45])
    y = np.concatenate([np.arange(n) < k for k, n in zip(counts, sizes, strict=True)])
    data = pd.DataFrame({"id": range(95), "arm": np.repeat(["drug", "placebo"], sizes), "y": 5 * y})
    row = analyze("y ~ arm | id", data, **OPTIONS | {"better": "lower"}).compare_groups().iloc[0]
    risks = counts / sizes
    critical_value = stats.norm.isf(0.025)
    if analyze is mean_rm:
        df = stats.ttest_ind(1.0 * y[:50], 1.0 * y[50:], equal_var=False).df
        critical_value = stats.t.isf(0.025, df)
    half_width = critical_value * np.sqrt(((1 - risks) / risks / (sizes - 1)).sum())
    expected = risks[0] / risks[1] * np.exp([0, -half_width, half_width])
    np.testing.assert_allclose(row[["risk_ratio", "risk_ratio_low", "risk_ratio_high"]], expected)


def test_stratified_risk_ratio_has_van_elterens_weights(wide):
    data = to_long(wide).query("week == 12 and arm != 'low'")
    data = data.assign(y=1 * (data["y"] > 1), site=data["id"] % 3 == 0)
    row = rank_rm("y ~ arm | id", data, strata="site", **OPTIONS).compare_groups().iloc[0]
    sizes, risks = (data.pivot_table("y", "site", "arm", name) for name in ("count", "mean"))
    weights = sizes.prod(axis=1) / (sizes.sum(axis=1) + 1)
    assert row["risk_ratio"] == pytest.approx(
        weights @ risks["high"] / (weights @ risks["placebo"])
    )


def test_win_probability_takes_the_factor_of_the_comparison():
    fit = rank_rm("score ~ group * time | subject", load_example(), **OPTIONS)
    pd.testing.assert_frame_equal(
        fit.win_probability(by="time"), fit.win_probability("group", "time")
    )
    average = fit.compare_groups(at=[0, 2, 4, 8])
    pd.testing.assert_frame_equal(average, fit.win_probability())
