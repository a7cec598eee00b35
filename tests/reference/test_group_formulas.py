"""The methods for small or unequal groups, against plain loops and scipy."""

import literal_groups as literal
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import FORMULA, build_long_table, generate_incomplete_pairs, generate_values

from nparld_missing import mean_rm, paired_test, rank_mv, rank_rm, screen

ONE_VISIT = "score ~ group | subject"
PAIRS = np.array([[-1, 1, 0], [-1, 0, 1], [0, -1, 1]])
CENTRING = np.eye(2) - 1 / 2


def fit_with_baseline(values, group, ranks, assume):
    """Return the fit and its plain version. The first occasion is the baseline."""
    analysis = rank_rm if ranks else mean_rm
    options = {"baseline": 0, "assume": assume, "covariance": "pooled", "rng": 0}
    baseline = values[:, :1]
    if ranks:
        baseline = stats.norm.ppf((stats.rankdata(baseline, axis=0) - 0.5) / len(group))
    trial = literal.UnadjustedTrial(values[:, 1:], baseline, group, assume, ranks)
    return analysis(FORMULA, build_long_table(values, group), **options), trial


@pytest.mark.parametrize("ranks", [True, False])
@pytest.mark.parametrize("assume", ["mcar", "mar"])
def test_posthoc_variances_are_shrunk(ranks, assume):
    values, group = generate_values(0, sizes=(6, 9, 8), missing=0)
    values[group == 0] *= 3
    values[::4, 2] = np.nan
    fit, trial = fit_with_baseline(values, group, ranks, assume)
    contrasts = np.vstack([np.kron(PAIRS, visit) for visit in np.eye(2)])
    estimates, errors, df = literal.compare_cells(trial, contrasts, ranks)
    expected = estimates, errors, 2 * stats.t.sf(abs(estimates / errors), df)
    table = fit.posthoc("group", by="time")
    assert_allclose(table[["estimate", "std_error", "p_value"]].T, expected, rtol=1e-5)


def test_posthoc_variances_are_pooled_within_each_outcome():
    values, group = generate_values(0, sizes=(6, 12), outcomes=2)
    values[..., 1] = values[..., 1].clip(1)
    data = build_long_table(values, group)
    joint = rank_mv("y0 + y1 ~ group * time | subject", data, n_resamples=99, rng=0)
    alone = rank_rm("y1 ~ group * time | subject", data, effect="unweighted", assume="mcar", rng=0)
    errors = [fit.posthoc("group", by="time")["std_error"] for fit in (joint, alone)]
    assert_allclose(errors[0].loc["y1"], errors[1])


def test_separated_groups_get_an_interval_within_the_possible_range():
    values, group = np.arange(16.0)[:, None], np.repeat([0, 1], 8)
    row = rank_rm(ONE_VISIT, build_long_table(values, group), rng=0).posthoc("group").iloc[0]
    # Without a variance of its own, the statistic is the t statistic of the ranks.
    expected = stats.ttest_ind(values[8:, 0], values[:8, 0])
    exact = stats.mannwhitneyu(values[8:, 0], values[:8, 0], method="exact")
    assert_allclose(row[["statistic", "p_value"]], [expected.statistic, exact.pvalue])
    assert_allclose(row[["conf_low", "conf_high"]], [expected.confidence_interval().low / 16, 0.5])


def test_three_against_three_is_not_significant_in_a_posthoc_test():
    data = build_long_table(np.arange(6.0)[:, None], np.repeat([0, 1], 3))
    row = rank_rm(ONE_VISIT, data, rng=0).posthoc("group").iloc[0]
    assert_allclose(row[["p_adjusted", "conf_low", "conf_high"]], [2 / 20, -0.5, 0.5])


def test_separated_rows_are_adjusted_as_independent():
    group = np.repeat([0, 1], 3)
    values = np.random.default_rng(0).random((6, 20)) + group[:, None] + 2 * np.arange(20)
    table = rank_rm(FORMULA, build_long_table(values, group), rng=0).posthoc("group", by="time")
    p_value = stats.ttest_ind(np.arange(3), np.arange(3, 6)).pvalue
    assert_allclose(table["p_adjusted"], 1 - (1 - p_value) ** 20, atol=0.02)


@pytest.mark.parametrize("ranks", [True, False])
@pytest.mark.parametrize("assume", ["mcar", "mar"])
def test_permutation_pvalue_matches_plain_enumeration(ranks, assume):
    values, group = generate_values(3, sizes=(4, 5), missing=0)
    values[np.flatnonzero(group == 1)[0], 2] = np.nan
    fit, trial = fit_with_baseline(values, group, ranks, assume)
    subject_values = literal.compute_subject_values(trial, ranks)
    assignments = literal.list_assignments(group, 0 * group)
    expected = literal.compute_permutation_pvalue(subject_values, group, CENTRING, assignments)
    row = fit.tests.loc[("group", "ATS")]
    assert row["p_permutation"] == pytest.approx(expected)
    assert fit.pvalues["group"] == row[["p_permutation", "p_bootstrap"]].max()
    assert fit.tests["p_permutation"].count() == 1


def test_main_effects_are_permuted_within_the_other_factor():
    values, group = generate_values(1, sizes=(2, 2, 2, 3), d=2, missing=0, outcomes=2)
    data = build_long_table(values, group).assign(a=lambda x: x.group // 2, b=lambda x: x.group % 2)
    tests = mean_rm("y0 ~ a * b * time | subject", data, rng=0).tests.xs("ATS", level="test")
    average = np.full((2, 2), 1 / 2)
    for term, projection, block in [
        ("a", np.kron(CENTRING, average), group % 2),
        ("b", np.kron(average, CENTRING), group // 2),
        ("a:b", np.kron(CENTRING, CENTRING), 0 * group),
    ]:
        assignments = literal.list_assignments(group, block)
        means = values[..., 0].mean(axis=1)
        expected = literal.compute_permutation_pvalue(means, group, projection, assignments)
        assert tests.loc[term, "p_permutation"] == pytest.approx(expected)


def test_joint_permutation_sums_over_the_outcomes():
    values, group = generate_values(1, sizes=(4, 4), d=1, missing=0, outcomes=2)
    fit = rank_mv("y0 + y1 ~ group | subject", build_long_table(values, group), rng=0)
    ranks, assignments = (
        stats.rankdata(values[:, 0], axis=0),
        literal.list_assignments(group, 0 * group),
    )
    expected = literal.compute_permutation_pvalue(ranks, group, CENTRING, assignments)
    assert fit.tests.loc[("group", "ATS"), "p_permutation"] == pytest.approx(expected)


def test_random_permutations_agree_with_scipy():
    values, group = generate_values(2, sizes=(10, 30), missing=0)
    values = np.exp(values + 0.5 * group[:, None])
    fit = mean_rm(FORMULA, build_long_table(values, group), rng=0)

    def compute_squared_t(first, second, axis):
        return stats.ttest_ind(first, second, axis=axis, equal_var=False).statistic ** 2

    p_values = (
        fit.tests.loc[("group", "ATS"), "p_permutation"],
        fit.simple_effects("group", "time").loc[(2, "ATS"), "p_permutation"],
    )
    for p_value, scores in zip(p_values, (values.mean(axis=1), values[:, 2]), strict=True):
        samples = scores[group == 0], scores[group == 1]
        p = stats.permutation_test(samples, compute_squared_t, alternative="greater", rng=0).pvalue
        # Four standard errors of the difference of two runs.
        assert p_value == pytest.approx(p, abs=4 * np.sqrt(2 * p * (1 - p) / 9999))


@pytest.mark.parametrize(
    ("sizes", "options", "is_permuted"),
    [
        ((4, 4), {}, True),
        ((5, 5), {}, False),
        ((10, 14), {}, False),
        ((10, 15), {}, True),
        ((500, 1500), {}, True),
        ((500, 1501), {}, False),
        ((10, 15), {"n_resamples": 0}, False),
        ((10, 15), {"resampling": "permutation"}, False),
        ((10, 15), {"cluster": "ward"}, False),
    ],
)
def test_permutation_applies_to_very_small_or_unequal_groups(sizes, options, is_permuted):
    data = build_long_table(*generate_values(0, sizes, d=1, missing=0))
    data["ward"] = data["subject"] // 2
    fit = mean_rm(ONE_VISIT, data, **{"n_resamples": 99, "rng": 0, **options})
    assert fit.tests["p_permutation"].count() == is_permuted


@pytest.mark.parametrize("values", [[1, 2, 3, 4, 5, 6], [0, 0, 0, 1, 1, 1]])
def test_three_against_three_has_the_exact_permutation_pvalue(values):
    data = build_long_table(np.array(values, float)[:, None], np.repeat([0, 1], 3))
    fit = rank_rm(ONE_VISIT, data, rng=0)
    assert fit.tests.loc[("group", "ATS"), "p_permutation"] == 2 / 20 <= fit.pvalues["group"]


def test_screen_has_the_pvalues_of_single_fits():
    data = build_long_table(*generate_values(0, sizes=(6, 12), outcomes=3))
    names, options = ["y0", "y1", "y2"], {"assume": "mcar", "n_resamples": 999, "rng": 0}
    table = screen("~ group * time | subject", data, names, **options)
    fits = [rank_rm(FORMULA.replace("score", name), data, **options) for name in names]
    assert_array_equal(table["p_value"], np.concatenate([fit.pvalues for fit in fits]))
    assert any(fit.pvalues["group"] > fit.tests.loc["group", "p_bootstrap"]["ATS"] for fit in fits)


def compute_little_estimate(x, y):
    is_pair = ~np.isnan(y)
    slope = stats.linregress(x[is_pair], y[is_pair]).slope if np.ptp(x[is_pair]) else 0
    return x.mean() - y[is_pair].mean() - slope * (x.mean() - x[is_pair].mean())


@pytest.mark.parametrize(
    ("x", "y"),
    [
        generate_incomplete_pairs(0, (10, 7, 0), shift=1e3),
        generate_incomplete_pairs(1, (5, 1, 0)),
        # Deleting the fifth pair leaves no slope.
        ([0.1, 0.1, 0.1, 0.1, 0.7, 0.3, 0.9], [0.2, 0.5, 0.1, 0.3, 0.4, np.nan, np.nan]),
    ],
)
def test_little_jackknife_matches_a_loop_of_deletions(x, y):
    x, y, n = np.array(x), np.array(y), len(x)
    estimate, df = compute_little_estimate(x, y), np.isfinite(y).sum() - 1
    deleted = [compute_little_estimate(np.delete(x, k), np.delete(y, k)) for k in range(n)]
    error = np.sqrt((n - 1) / n * np.sum((deleted - np.mean(deleted)) ** 2))
    result = paired_test(x=x, y=y, method="little-jackknife")
    expected = estimate, estimate / error, 2 * stats.t.sf(abs(estimate / error), df)
    assert_allclose([result.estimate, result.statistic, result.pvalue], expected, rtol=1e-6)
    assert_allclose(result.conf_int(), stats.t.interval(0.95, df, estimate, error))
    swapped = paired_test(x=y, y=x, method="little-jackknife")
    assert swapped.statistic == pytest.approx(-result.statistic)
