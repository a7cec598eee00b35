import literal
import literal_groups
import numpy as np
import pandas as pd
import pytest
from diagnostic_support import raises_code
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special, stats
from support import FORMULA, build_long_table, generate_trial, generate_values

from nparld_missing import mean_rm, rank_mv, rank_rm

VALUES, GROUP = generate_values(0, sizes=(9, 11, 8), ties=True)
VALUES = VALUES + np.outer(GROUP == 2, [0, 1, 1])
DATA = build_long_table(VALUES, GROUP)
NAMED = DATA.assign(
    group=DATA["group"].map({0: "placebo", 1: "low", 2: "high"}),
    time=[f"week {t}" for t in DATA["time"]],
)
P, PSI = literal.compute_influence(VALUES, GROUP, weighted=True)
V = literal.compute_influence_covariance(PSI, GROUP)
LEVERED = literal.compute_influence(VALUES, GROUP, weighted=True, leverage=True)[1]
TRIAL = literal_groups.build_plain_trial(VALUES, GROUP)
PAIRS = np.array([[-1, 1, 0], [-1, 0, 1], [0, -1, 1]])


def fit_trial(**options):
    return rank_rm(
        FORMULA,
        NAMED,
        order={"group": ["placebo", "low", "high"]},
        **{"n_resamples": 199, "rng": 0, **options},
    )


def test_marginal_effects_average_the_cells():
    weights = np.kron(np.ones((1, 3)) / 3, np.eye(3))
    p, error = weights @ P, np.sqrt(np.diag(weights @ V @ weights.T))
    low = special.expit(special.logit(p) - stats.norm.isf(0.05) * error / (p * (1 - p)))
    table = fit_trial(alpha=0.1).marginal_effects("time")
    assert_allclose(table[["estimate", "std_error", "conf_low"]].T, [p, error, low])
    assert table["n_obs"].tolist() == np.isfinite(VALUES).sum(axis=0).tolist()
    assert table["n_missing"].tolist() == np.isnan(VALUES).sum(axis=0).tolist()


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
@pytest.mark.parametrize(
    ("call", "contrasts"),
    [
        (("time", "group"), np.kron(np.eye(3), PAIRS)),
        (("group", "time"), np.vstack([np.kron(PAIRS, row) for row in np.eye(3)])),
        (("group:time",), np.kron(PAIRS, PAIRS)),
    ],
)
def test_family_is_adjusted_by_max_normal_score(call, contrasts, alternative):
    turn = {"two-sided": np.abs, "greater": np.positive, "less": np.negative}[alternative]
    _, errors, df = literal_groups.compare_cells(TRIAL, contrasts)
    t, sides = contrasts @ P / errors, 1 + (alternative == "two-sided")
    table = fit_trial(n_resamples=99_999).posthoc(*call, alternative=alternative)
    assert_allclose(table[["estimate", "std_error", "statistic"]].T, [contrasts @ P, errors, t])
    assert_allclose(table["p_value"], sides * stats.t.sf(turn(t), df))

    covariance = contrasts @ literal.compute_influence_covariance(LEVERED, GROUP) @ contrasts.T
    draws = np.random.default_rng(1).multivariate_normal(0 * t, covariance, 100_000)
    largest = turn(draws / np.sqrt(covariance.diagonal())).max(axis=1)
    scores = turn(stats.norm.ppf(stats.t.cdf(t, df)))
    # Four standard errors of the difference between two such components.
    assert_allclose(table["p_adjusted"], (largest[:, None] >= scores).mean(axis=0), atol=0.009)
    limit = "conf_high" if alternative == "less" else "conf_low"
    critical = stats.t.isf(stats.norm.sf(np.quantile(largest, 0.95)), df)
    assert_allclose(abs(table[limit] - table["estimate"]) / errors, critical, rtol=0.015)


def test_complete_mean_comparisons_of_visits_match_paired_t_tests():
    values, group = generate_values(1, missing=0)
    result = mean_rm(FORMULA, build_long_table(values, group), rng=0)
    paired = stats.ttest_rel(*values[group == 1][:, [1, 0]].T)
    row = result.posthoc("time", by="group").loc[(1, "1 - 0")]
    assert_allclose(row[["statistic", "p_value"]], paired)


def test_single_mean_comparison_is_not_adjusted():
    values, group = generate_values(1, missing=0)
    trial, contrast = (
        literal_groups.build_plain_trial(values, group, False),
        np.repeat([-1, 1], 3) / 3,
    )
    estimate, error, df = literal_groups.compare_cells(trial, [contrast], ranks=False)[:, 0]
    row = mean_rm(FORMULA, build_long_table(values, group), rng=0).posthoc("group").iloc[0]
    assert_allclose(row[["p_value", "p_adjusted"]], 2 * stats.t.sf(abs(estimate / error), df))
    assert_allclose(row[["conf_low", "conf_high"]], stats.t.interval(0.95, df, estimate, error))


def test_table_names_its_adjustment():
    assert "199" in fit_trial().posthoc("time").attrs["method"]
    assert "multivariate t" in fit_trial(n_resamples=0).posthoc("time").attrs["method"]
    assert "199" not in fit_trial().posthoc("time", contrast=[-1, 1, 0]).attrs["method"]
    two = rank_mv(
        "y0 + y1 ~ time | subject", generate_trial(d=2, outcomes=2), n_resamples=99, rng=0
    )
    assert "max-t" in two.posthoc("time").attrs["method"]
    assert_allclose(two.posthoc("time")["p_adjusted"], two.effects["p_adjusted"])


def test_contrast_and_simple_effect_tests_agree():
    result = fit_trial(hypothesis="effect", n_resamples=999)
    at_last = result.test_contrast(np.kron(PAIRS, [0, 0, 1]))
    simple = result.simple_effects("group", by="time").loc["week 2"]
    assert_allclose(at_last["p_bootstrap"], simple["p_bootstrap"])
    own = result.test_contrast(result.contrast_matrix("group"))
    assert_frame_equal(own, result.tests.loc["group"])


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
def test_complete_mean_trends_match_slope_t_tests(alternative):
    values, group = generate_values(1, d=4, missing=0)
    result, weeks = mean_rm(FORMULA, build_long_table(values, group), rng=0), [0, 1, 4, 8]
    slopes = [np.polyfit(weeks, values[group == g].T, 1)[0] for g in (0, 1)]

    def assert_matches(row, test, estimate):
        expected = [test.statistic, test.df, test.pvalue, estimate, estimate / test.statistic]
        assert_allclose(row, [*expected, *test.confidence_interval()])

    alone = stats.ttest_1samp(slopes[1], 0, alternative=alternative)
    assert_matches(
        result.trend("time", weeks, "group", alternative).loc[1], alone, slopes[1].mean()
    )
    welch = stats.ttest_ind(*slopes[::-1], equal_var=False, alternative=alternative)
    for term in ("group:time", "time:group", ["time", "group"]):
        table = result.trend(term, weeks, alternative=alternative)
        assert_matches(table.loc["1 - 0"], welch, slopes[1].mean() - slopes[0].mean())


def test_group_trends_are_compared_pairwise():
    p, covariance, _ = literal.compute_moments(literal.compute_scores(VALUES), GROUP)
    contrasts, table = np.kron(PAIRS, [-0.5, 0, 0.5]), fit_trial().trend("group:time")
    assert table.index.tolist() == ["low - placebo", "high - placebo", "high - low"]
    assert_allclose(table["estimate"], contrasts @ p)
    assert_allclose(table["std_error"] ** 2, np.diag(contrasts @ covariance @ contrasts.T))
    bonferroni = 6 * stats.t.sf(table["statistic"].abs(), table["df"].min())
    assert (table["p_value"] < table["p_adjusted"]).all()
    assert (table["p_adjusted"] <= bonferroni * (1 + 1e-9)).all()


def test_trend_runs_over_last_between_factor():
    data = DATA.assign(subject=np.arange(len(DATA)))
    result = mean_rm(FORMULA, data, n_resamples=0)
    means = data.groupby(["group", "time"])["score"].mean().unstack().to_numpy()
    assert_allclose(result.trend("group:time")["estimate"], PAIRS @ means @ [-0.5, 0, 0.5])
    assert_allclose(result.trend("time:group")["estimate"], PAIRS @ means.T @ [-0.5, 0, 0.5])


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
@pytest.mark.parametrize("n_resamples", [0, 199])
@pytest.mark.parametrize("analysis", [rank_rm, mean_rm])
def test_intervals_and_adjusted_p_values_agree(analysis, n_resamples, alternative):
    def run_posthoc(alpha):
        result = analysis(FORMULA, DATA, n_resamples=n_resamples, alpha=alpha, rng=0)
        return result.posthoc("group", by="time", alternative=alternative)

    edges = np.sort(run_posthoc(0.05)["p_adjusted"])[:2]
    for alpha in (0.05, *edges * (1 - 1e-6), *edges * (1 + 1e-6)):
        own = run_posthoc(alpha)
        assert (
            ((own["conf_low"] > 0) | (own["conf_high"] < 0)) == (own["p_adjusted"] <= alpha)
        ).all()
        assert (own["p_adjusted"] >= own["p_value"]).all()


@pytest.mark.parametrize(
    ("options", "labels", "weights"),
    [
        (
            {"contrast": "dunnett", "reference": "low"},
            ["placebo - low", "high - low"],
            [[1, -1, 0], [0, -1, 1]],
        ),
        ({"contrast": "sequential"}, ["low - placebo", "high - low"], [[-1, 1, 0], [0, -1, 1]]),
        (
            {"contrast": "average"},
            [f"{g} - average" for g in ("placebo", "low", "high")],
            np.eye(3) - 1 / 3,
        ),
        ({"contrast": [[-1, 0.5, 0.5]]}, ["0.5*low + 0.5*high - placebo"], [[-1, 0.5, 0.5]]),
        ({"contrast": {"dose": [0, -2, 2]}}, ["dose"], [[0, -2, 2]]),
        (
            {"contrast": pd.DataFrame({"high": 1, "placebo": -1, "low": 0}, ["top"])},
            ["top"],
            [[-1, 0, 1]],
        ),
    ],
)
def test_families_of_contrasts(options, labels, weights):
    table, contrasts = fit_trial().posthoc("group", **options), np.kron(weights, np.ones(3) / 3)
    assert table.index.tolist() == labels
    assert_allclose(table["estimate"], contrasts @ P)
    assert_allclose(table["std_error"], literal_groups.compare_cells(TRIAL, contrasts)[1])
    plain = fit_trial(n_resamples=0).posthoc("group", **options)
    assert_allclose(plain["std_error"] ** 2, np.diag(contrasts @ V @ contrasts.T))


def test_interaction_gives_differences_of_differences():
    table, p = (
        fit_trial().posthoc("time:group", contrast="dunnett", reference={"time": "week 1"}),
        P.reshape(3, 3),
    )
    assert len(table) == 4
    assert table.loc["(high - placebo):(week 2 - week 1)", "estimate"] == pytest.approx(
        p[2, 2] - p[2, 1] - p[0, 2] + p[0, 1]
    )
    assert len(fit_trial().posthoc("group:time", contrast={"time": "sequential"})) == 6


def test_simple_effects_and_trends_of_a_between_factor():
    p, covariance, _ = literal.compute_moments(literal.compute_scores(VALUES), GROUP)
    at_last = np.diag([0, 0, 1.0])
    u = literal.compute_basis(np.kron(np.eye(3) - 1 / 3, at_last))
    table = fit_trial().simple_effects("group", by="time").loc["week 2"]
    assert_allclose(table["statistic"], literal.compute_statistics(p, covariance, u))
    contrast = np.kron([-4 / 3, -1 / 3, 5 / 3], at_last[2])
    components = (contrast**2 * covariance.diagonal())[2::3]
    t, df = (
        contrast @ p / components.sum() ** 0.5,
        components.sum() ** 2
        / (components**2 / (np.bincount(GROUP, np.isfinite(VALUES[:, 2])) - 1)).sum(),
    )
    for weights in ([0, 1, 3], {"high": 3, "low": 1, "placebo": 0}):
        assert_allclose(
            fit_trial().trend("group", weights, by="time").loc["week 2"][:3],
            [t, df, 2 * stats.t.sf(abs(t), df)],
        )


@pytest.mark.parametrize("term", ["group", "time", "group:time"])
@pytest.mark.parametrize("analysis", [rank_rm, mean_rm, rank_mv])
def test_term_contrast_matrix_reproduces_tests(analysis, term):
    outcomes = "y0" if analysis is rank_rm else "y0 + y1"
    result = analysis(
        f"{outcomes} ~ group * time | subject", generate_trial(outcomes=2), n_resamples=199, rng=0
    )
    matrix = result.contrast_matrix(term)
    assert_allclose(
        matrix.iloc[:6, :6],
        literal.build_projection((2, 3), ["group" in term, "time" in term]),
        atol=1e-15,
    )
    assert_frame_equal(result.test_contrast(matrix), result.tests.loc[term])
    assert_frame_equal(result.test_contrast(matrix.iloc[:, ::-1] * 7), result.tests.loc[term])


def test_multivariate_follow_ups_keep_outcome_units():
    data = generate_trial(outcomes=2).eval("y1 = 1000 * y1 + 5")
    joint = mean_rm("y0 + y1 ~ group * time | subject", data, n_resamples=0)
    single = mean_rm("y1 ~ group * time | subject", data, n_resamples=0)
    columns = ["estimate", "std_error", "statistic"]
    assert_frame_equal(
        joint.posthoc("time", "group").loc["y1", columns], single.posthoc("time", "group")[columns]
    )
    assert_frame_equal(
        joint.marginal_effects("time").loc["y1", columns[:2]],
        single.marginal_effects("time")[columns[:2]],
    )
    assert_allclose(joint.cov_params().loc["y1", "y1"], single.cov_params())
    assert_allclose(joint.trend("time").loc["y1"], single.trend("time").iloc[0])


def test_missingness_counts_cells_and_patterns():
    nan = np.nan
    values = np.array([[1, 2, 3], [2, 3, 1], [5, 4, 6], [3, 1, nan], [4, 2, nan], [6, nan, 2]])
    data = build_long_table(values, np.zeros(6, dtype=int))
    gaps = rank_rm("score ~ time | subject", data).missingness()
    assert gaps.cells["n_missing"].tolist() == [0, 1, 2]
    assert gaps.patterns["n_subjects"].to_dict() == {"xxx": 3, "xx.": 2, "x.x": 1}
    assert gaps.patterns["monotone"].tolist() == [True, True, False]
    assert not gaps.monotone and "x.x" in str(gaps)
    complete = rank_rm("score ~ time | subject", data[:9]).missingness()
    assert complete.monotone and np.isnan(complete.dropout_pvalue)


@pytest.mark.parametrize(
    ("call", "code", "value"),
    [
        (lambda r: r.posthoc("tme"), "unknown-term", "'time'"),
        (lambda r: r.posthoc("time", by="time"), "factor-repeated-in-by", "time"),
        (lambda r: r.posthoc("time", contrast="scheffe"), "invalid-option", "tukey"),
        (lambda r: r.posthoc("time", reference="week 0"), "incompatible-options", "dunnett"),
        (
            lambda r: r.posthoc("time", contrast="dunnett", reference="week 9"),
            "unknown-level",
            "week 9",
        ),
        (lambda r: r.posthoc("time", contrast=[1, 1, 0]), "not-a-contrast", "1"),
        (lambda r: r.posthoc("time", contrast=[1, -1]), "invalid-weights", "3"),
        (lambda r: r.posthoc("time", alternative="larger"), "invalid-option", "greater"),
        (lambda r: r.trend("time", [2, 2, 2]), "invalid-weights", "weights"),
        (lambda r: r.trend("group:time", [1, 2]), "invalid-weights", "time"),
        (lambda r: r.test_contrast(np.zeros(9)), "invalid-weights", "weights"),
        (lambda r: r.test_contrast(np.eye(9)), "not-a-contrast", "1"),
        (lambda r: r.conf_int(95), "invalid-option", "95"),
    ],
)
def test_invalid_follow_up_raises(call, code, value):
    with raises_code(code) as caught:
        call(fit_trial())
    assert value in str(caught.value)
