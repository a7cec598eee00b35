import pickle
import re
from itertools import combinations, product

import literal
import numpy as np
import pandas as pd
import polars as pl
import pytest
from diagnostic_support import (
    find_diagnostic,
    get_codes,
    get_remedy_options,
    raises_code,
    warns_code,
)
from numpy.testing import assert_allclose
from scipy import stats
from support import generate_incomplete_pairs, generate_signs

from nparld_missing import DesignError, paired_test

BOTH, ONE_ARM = (12, 7, 9), (12, 9, 0)
HYPOTHESES = ["mean", "effect", "shift", "distribution"]
WITH_INTERVAL = [
    *(
        ({"method": m}, BOTH)
        for m in ("weighted-permutation", "rank", "weighted-z", "lin-stivers", "kim", "complete-t")
    ),
    *(({"method": m}, ONE_ARM) for m in ("little-jackknife", "little-bootstrap", "little", "rank")),
    ({"method": "weighted-permutation"}, (5, 3, 3)),
    ({"method": "weighted-permutation"}, (9, 8, 8)),
]
WITH_SIDES = [
    *WITH_INTERVAL,
    *(({"method": "multiplication", "hypothesis": h}, BOTH) for h in HYPOTHESES),
]
ALL_CASES = [
    *WITH_SIDES,
    *(({"method": m}, ONE_ARM) for m in ("bootstrap", "nct", "fisher-pooling", "npc")),
]
ASYMPTOTIC_METHODS = {
    "weighted-z",
    "lin-stivers",
    "kim",
    "complete-t",
    "little",
    "little-jackknife",
    "nct",
}
SIDES = ["two-sided", "greater", "less"]


def run_paired_test(x, y, **options):
    return paired_test(x=x, y=y, **{"n_resamples": 999, "rng": 0, **options})


def compute_paired_t(x, y, axis=-1):
    return stats.ttest_rel(x, y, axis=axis).statistic


def compute_welch_t(x, y, axis=-1):
    return stats.ttest_ind(x, y, equal_var=False, axis=axis).statistic


@pytest.mark.filterwarnings("ignore:Precision loss")
@pytest.mark.parametrize("alternative", SIDES)
@pytest.mark.parametrize("decimals", [0, 6])
def test_exact_p_values_equal_scipys(alternative, decimals):
    x, y = np.round(generate_incomplete_pairs(1, (8, 0, 0), shift=0.5), decimals)
    expected = stats.permutation_test(
        (x, y), compute_paired_t, permutation_type="samples", alternative=alternative
    )
    result = run_paired_test(x, y, alternative=alternative)
    assert_allclose([result.statistic, result.pvalue], [expected.statistic, expected.pvalue])
    x, y = np.round(generate_incomplete_pairs(2, (0, 6, 4), shift=0.5), decimals)
    expected = stats.permutation_test((x[:6], y[6:]), compute_welch_t, alternative=alternative)
    result = run_paired_test(x, y, alternative=alternative)
    assert_allclose([result.statistic, result.pvalue], [expected.statistic, expected.pvalue])


@pytest.mark.parametrize(("weight", "a"), [(None, 8 / 13), ("subjects", 4 / 9), (0.3, 0.3)])
def test_weighted_test_enumerates_swaps_and_permutations(weight, a):
    x, y = generate_incomplete_pairs(3, (4, 3, 2), shift=1)
    d, pool = x[:4] - y[:4], np.r_[x[4:7], y[7:]]
    swaps = [compute_paired_t(d * w, 0 * d) for w in product([1, -1], repeat=4)]
    permutations = [
        compute_welch_t(pool[list(c)], np.delete(pool, c)) for c in combinations(range(5), 3)
    ]
    draws = np.add.outer(a**0.5 * np.array(swaps), (1 - a) ** 0.5 * np.array(permutations))
    result = run_paired_test(x, y, weight=weight, alternative="greater")
    assert result.statistic == pytest.approx(draws[0, 0])
    assert result.pvalue == np.mean(draws >= draws[0, 0])
    slope = a**0.5 / stats.sem(d) + (1 - a) ** 0.5 / np.hypot(
        stats.sem(pool[:3]), stats.sem(pool[3:])
    )
    assert result.estimate == pytest.approx(draws[0, 0] / slope)


def compute_munzel(x, y):
    placements = literal.compute_cdf(x, y) - literal.compute_cdf(y, x)
    return (literal.compute_cdf(x, y).mean() - 0.5) / stats.sem(placements)


PARTS = {
    "mean": (compute_paired_t, compute_welch_t),
    "effect": (
        lambda x, y: -compute_munzel(x, y),
        lambda x, y: -stats.brunnermunzel(x, y).statistic,
    ),
    "shift": (
        lambda x, y: stats.wilcoxon(x, y, alternative="greater", method="approx").statistic,
        lambda x, y: stats.mannwhitneyu(x, y, method="asymptotic").statistic,
    ),
    "distribution": (
        lambda x, y: compute_paired_t(*stats.rankdata(np.r_[x, y]).reshape(2, -1)),
        lambda x, y: stats.mannwhitneyu(x, y, method="asymptotic").statistic,
    ),
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore:Sample size too small")
@pytest.mark.parametrize("hypothesis", HYPOTHESES)
def test_multiplication_tests_parts_are_scipys_permutation_tests(hypothesis):
    x, y = np.round(2 * np.array(generate_incomplete_pairs(5, (7, 5, 4), shift=0.4)))
    options = {"alternative": "greater", "vectorized": False}
    paired = stats.permutation_test(
        (x[:7], y[:7]), PARTS[hypothesis][0], permutation_type="samples", **options
    )
    unpaired = stats.permutation_test((x[7:12], y[12:]), PARTS[hypothesis][1], **options)
    result = run_paired_test(
        x, y, method="multiplication", hypothesis=hypothesis, alternative="greater"
    )
    assert_allclose(result.tests["p_value"], [paired.pvalue, unpaired.pvalue])
    assert result.pvalue == pytest.approx(max(paired.pvalue, unpaired.pvalue) ** 2)


def test_rounding_breaks_no_tie_among_differences():
    x, y = np.round(3 * np.array(generate_incomplete_pairs(5, BOTH, shift=0.4)))
    whole, tenths = (
        run_paired_test(x / k, y / k, method="multiplication", hypothesis="shift") for k in (1, 10)
    )
    assert_allclose(tenths.tests, whole.tests)


def test_rank_test_is_a_signed_bootstrap_t():
    x, y = generate_incomplete_pairs(0, BOTH, shift=0.5)
    p, centred, sets = literal.estimate_two_conditions(np.stack([x, y], axis=1)[..., None])

    def compute_t(estimate, contributions):
        covariance = literal.compute_two_condition_covariance(
            literal.centre_in_sets(contributions, sets), sets
        )
        return estimate.item() / covariance.item() ** 0.5

    draws = np.array(
        [compute_t(w @ centred, w[:, None] * centred) for w in generate_signs(0, 28, 199)]
    )
    result = run_paired_test(x, y, method="rank", n_resamples=199, alternative="greater")
    assert_allclose([result.estimate, result.statistic], [p.item(), compute_t(p - 0.5, centred)])
    assert result.pvalue == (1 + (draws <= result.statistic).sum()) / 200


def compute_one_arm_statistics(x, y, unpaired):
    """WTS, ATS, MATS and Little's t, as printed."""
    n_c, n = len(x), len(x) + len(unpaired)
    (xx, xy), (_, yy) = np.cov(x, y)
    q = np.array([x.mean() - y.mean(), unpaired.mean() - y.mean()])
    m = (
        np.array(
            [
                [xx - 2 * xy + yy, yy - xy],
                [yy - xy, yy + unpaired.var(ddof=1) * n_c / len(unpaired)],
            ]
        )
        / n_c
    )
    b, every = xy / xx, np.r_[x, unpaired]
    r = yy - b * xy
    variance = ((1 - b) ** 2 * every.var(ddof=1) + r) / n + (1 / n_c - 1 / n) * r * (n_c - 2) / (
        n_c - 3
    )
    little = (every.mean() - y.mean() - b * (every.mean() - x.mean())) / variance**0.5
    return q @ np.linalg.solve(m, q), q @ q / m.trace(), (q**2 / m.diagonal()).sum(), abs(little)


def test_one_arm_bootstraps_agree_with_drawing_whole_samples():
    x, y = generate_incomplete_pairs(1, (6, 4, 0), shift=0.8)
    y *= 2
    observed = compute_one_arm_statistics(x[:6], y[:6], x[6:])
    sd, r = np.array([x.std(ddof=1), y[:6].std(ddof=1)]), np.corrcoef(x[:6], y[:6])[0, 1]
    samples = np.random.default_rng(0).multivariate_normal(
        [0, 0], np.outer(sd, sd) * [[1, r], [r, 1]], (4000, 10)
    )
    expected = np.mean(
        [np.greater(compute_one_arm_statistics(*s[:6].T, s[6:, 0]), observed) for s in samples],
        axis=0,
    )
    forms, little = (
        run_paired_test(x, y, method=m, n_resamples=50_000)
        for m in ("bootstrap", "little-bootstrap")
    )
    assert_allclose([*forms.tests["statistic"], abs(little.statistic)], observed)
    assert_allclose([*forms.tests["p_value"], little.pvalue], expected, atol=3.5 * 0.5 / 4000**0.5)


def test_complete_case_test_is_scipys():
    x, y = generate_incomplete_pairs(0, BOTH)
    result, expected = run_paired_test(x, y, method="complete-t"), stats.ttest_rel(x[:12], y[:12])
    assert_allclose(
        [result.pvalue, *result.conf_int()], [expected.pvalue, *expected.confidence_interval()]
    )
    for count in (7, 9):
        find_diagnostic(result.notes, "excluded-observations", count=count)


@pytest.mark.parametrize(
    ("options", "counts"),
    [case for case in ALL_CASES if case[0]["method"] != "lin-stivers"],
    ids=str,
)
def test_swapping_the_arms_mirrors_the_result(options, counts):
    x, y = np.round(generate_incomplete_pairs(1, counts, shift=0.4), 1)
    result, mirror = run_paired_test(x, y, **options), run_paired_test(y, x, **options)
    centre = 0.5 if result.estimand.startswith("P(") else 0
    signed = options["method"] not in ("multiplication", "bootstrap", "fisher-pooling", "npc")
    assert mirror.pvalue == pytest.approx(result.pvalue)
    assert mirror.estimate - centre == pytest.approx(centre - result.estimate)
    assert mirror.statistic == pytest.approx(-result.statistic if signed else result.statistic)
    if (options, counts) in WITH_SIDES:
        greater, less = (
            run_paired_test(x, y, alternative="greater", **options),
            run_paired_test(y, x, alternative="less", **options),
        )
        assert greater.pvalue == pytest.approx(less.pvalue)
    if (options, counts) in WITH_INTERVAL:
        assert_allclose(mirror.conf_int(), 2 * centre - np.array(result.conf_int())[::-1])


@pytest.mark.parametrize("pattern", ["clear", "separated", "constant"])
@pytest.mark.parametrize(("options", "counts"), WITH_SIDES, ids=str)
def test_greater_is_small_when_the_first_is_larger(options, counts, pattern):
    x, y = generate_incomplete_pairs(1, counts, shift=4 if pattern == "clear" else 100)
    x, y = (0 * x + 2, 0 * y + 1) if pattern == "constant" else (x, y)
    result = run_paired_test(x, y, alternative="greater", **options)
    assert result.pvalue < 0.02
    assert run_paired_test(x, y, alternative="less", **options).pvalue > 0.9
    assert re.search(r"\bx [a-z ]*larger than y", str(result))


@pytest.mark.parametrize("alternative", SIDES)
@pytest.mark.parametrize(("options", "counts"), WITH_INTERVAL, ids=str)
def test_interval_excludes_the_null_exactly_when_its_test_rejects(options, counts, alternative):
    x, y = np.round(
        generate_incomplete_pairs(2, counts, shift=-0.4 if alternative == "less" else 0.4)
    )
    result = run_paired_test(x, y, alternative=alternative, **options)
    null = 0.5 if options["method"] == "rank" else 0
    boundary_alphas = [] if options["method"] in ASYMPTOTIC_METHODS else [result.pvalue]
    for alpha in [0.05, result.pvalue * (1 - 1e-6), result.pvalue * (1 + 1e-6), *boundary_alphas]:
        if alpha < 1:
            low, high = result.conf_int(alpha)
            assert (not low <= null <= high) == (result.pvalue <= alpha)


def test_equivalence_is_two_one_sided_tests():
    x, y = generate_incomplete_pairs(2, BOTH)
    half_width = np.abs(run_paired_test(x, y, alpha=0.1).conf_int()).max()
    shown, missed = (
        run_paired_test(x, y, margin=half_width * 1.0001),
        run_paired_test(x, y, margin=half_width * 0.9999),
    )
    assert shown.pvalue <= 0.05 < missed.pvalue
    assert shown.conf_int() == run_paired_test(x, y, alpha=0.1).conf_int()
    assert shown.tests.index.tolist() == ["lower", "upper"]
    assert (
        run_paired_test(x + 50, y, margin=(45, 55)).pvalue
        < 0.05
        < run_paired_test(x + 50, y, margin=5).pvalue
    )


@pytest.mark.parametrize(
    ("counts", "method"),
    [
        ((9, 0, 0), "weighted-permutation"),
        ((0, 6, 6), "weighted-permutation"),
        ((9, 1, 1), "weighted-permutation"),
        ((4, 6, 0), "weighted-permutation"),
        ((5, 0, 2), "little-jackknife"),
        ((9, 4, 1), "little-jackknife"),
    ],
)
def test_auto_follows_the_counts(counts, method):
    result = run_paired_test(*generate_incomplete_pairs(0, counts))
    assert (result.method, result.counts) == (method, counts)
    assert method in str(result) and "because" in str(result)
    assert ("excluded-observations" in get_codes(result.notes)) == (1 in counts or counts[0] == 4)


def test_auto_ranks_an_ordered_scale():
    x, y = np.round(generate_incomplete_pairs(0, BOTH)).clip(-1, 1)
    words = [pd.Series(v).map({-1: "mild", 0: "bad", 1: "awful"}) for v in (x, y)]
    result = run_paired_test(
        *(w.astype(pd.CategoricalDtype(["mild", "bad", "awful"], ordered=True)) for w in words)
    )
    assert (result.method, result.pvalue) == (
        "rank",
        run_paired_test(x, y, hypothesis="effect").pvalue,
    )


def test_exclusion_of_unpaired_observations_warns_only_for_several():
    x, y = generate_incomplete_pairs(0, (9, 1, 0))
    assert run_paired_test(x, y).pvalue == run_paired_test(x[:9], y[:9]).pvalue
    with warns_code("excluded-observations", count=6):
        run_paired_test(*generate_incomplete_pairs(0, (4, 6, 0)))


@pytest.mark.parametrize(
    "values", ["random", "equal differences", "no differences", "constant arm"]
)
@pytest.mark.parametrize(
    "counts",
    [
        (0, 0, 3),
        (0, 3, 3),
        (1, 1, 1),
        (1, 3, 3),
        (2, 0, 0),
        (2, 2, 2),
        (3, 1, 0),
        (4, 0, 1),
        (6, 0, 0),
        (6, 3, 0),
        (6, 1, 3),
        (6, 3, 3),
    ],
    ids=str,
)
def test_every_split_gives_result_or_actionable_error(counts, values):
    x, y = generate_incomplete_pairs(0, counts)
    if values != "random":
        y = 0 * y + (
            0.3
            if values == "constant arm"
            else np.nan_to_num(x) - 0.1 * (values == "equal differences")
        )
    for options in [
        {"method": "auto"},
        *(dict(o) for o in {tuple(o.items()) for o, _ in ALL_CASES}),
    ]:
        try:
            result = run_paired_test(x, y, n_resamples=49, **options)
        except DesignError as error:
            is_data_error = error.code in ("too-few-subjects", "constant-outcome", "empty-column")
            assert is_data_error or "method" in dict(get_remedy_options(error))
        else:
            # Only a normal tail beyond 38 is too small for a float.
            assert 0 < result.pvalue <= 1 or (
                options["method"] in ASYMPTOTIC_METHODS and abs(result.statistic) > 38
            )
            assert np.isfinite(result.estimate) and not np.isnan(result.statistic)


def test_equal_differences_get_the_sign_test():
    x = np.arange(20) / 10
    result = run_paired_test(x + 0.1, x)
    assert (result.statistic, result.pvalue) == (np.inf, 2.0**-19)
    assert np.isnan(result.conf_int()).all()
    assert (run_paired_test(x, x).statistic, run_paired_test(x, x).pvalue) == (0, 1)


def test_pairs_match_by_id_or_index_and_never_by_row():
    x, y = generate_incomplete_pairs(0, BOTH)
    expected = run_paired_test(x, y).pvalue
    first, second = pd.Series(x, name="pre"), pd.Series(y, name="post")
    wide = pd.concat([first, second], axis=1)
    long = wide.reset_index().melt("index").dropna().sample(frac=1, random_state=0)
    results = [
        paired_test("value ~ variable | index", long, n_resamples=999, rng=0),
        run_paired_test(first.dropna(), second.dropna().sample(frac=1, random_state=0)),
        run_paired_test(pl.Series("pre", x), pl.Series("post", y)),
        wide.nparld.paired_test(x="pre", y="post", n_resamples=999, rng=0),
    ]
    for result in pickle.loads(pickle.dumps(results)):
        assert (result.pvalue, result.estimand) == (expected, "mean of pre - post")


def test_notes_for_skewness_and_opposite_directions():
    x, y = generate_incomplete_pairs(0, (40, 5, 5))
    find_diagnostic(run_paired_test(np.exp(x), np.exp(y)).notes, "skewed-outcome")
    assert "skewed-outcome" not in get_codes(run_paired_test(x, y).notes)
    x[:40], x[40:] = x[:40] + 5, x[40:] - 5
    find_diagnostic(run_paired_test(x, y, method="multiplication").notes, "opposite-directions")


@pytest.mark.parametrize(
    ("counts", "options", "code", "method"),
    [
        (BOTH, {"method": "little"}, "unsuitable-paired-method", "weighted-permutation"),
        (ONE_ARM, {"method": "multiplication"}, "unsuitable-paired-method", "little-jackknife"),
        (
            ONE_ARM,
            {"method": "weighted-permutation"},
            "unsuitable-paired-method",
            "little-jackknife",
        ),
        (
            ONE_ARM,
            {"method": "bootstrap", "alternative": "less"},
            "incompatible-options",
            "little-jackknife",
        ),
        (BOTH, {"method": "rank", "hypothesis": "shift"}, "incompatible-options", "multiplication"),
        (BOTH, {"method": "kim", "weight": 0.5}, "incompatible-options", "weighted-permutation"),
        (BOTH, {"method": "rank", "margin": 1}, "incompatible-options", "weighted-permutation"),
    ],
)
def test_unsuitable_method_raises_and_suggests_another(counts, options, code, method):
    with raises_code(code) as caught:
        run_paired_test(*generate_incomplete_pairs(0, counts), **options)
    assert ("method", method) in get_remedy_options(caught.value)


@pytest.mark.parametrize(("option", "value"), [("margin", -1), ("weight", 2)])
def test_out_of_range_option_raises(option, value):
    with raises_code("invalid-option", option=option):
        run_paired_test(*generate_incomplete_pairs(0, BOTH), **{option: value})


def test_unpairable_input_raises():
    long = pd.DataFrame({"id": [1, 2, 3] * 3, "t": np.repeat([1, 2, 3], 3), "y": np.arange(9.0)})
    disjoint_labels = long["y"][:3], long["y"][3:6]
    repeated_labels = long.set_index("id")["y"], long["y"]
    for x, y in (disjoint_labels, repeated_labels, ([1, 2, 3], [1, 2])):
        with raises_code("unmatched-pairs"):
            run_paired_test(x, y)
    with raises_code("too-many-conditions", count=3) as caught:
        paired_test("y ~ t | id", long)
    assert ("test", "rank") in get_remedy_options(caught.value)
    with raises_code("invalid-paired-input"):
        paired_test([1, 2], [3, 4])


def test_method_without_interval_suggests_one_that_has_it():
    with raises_code("interval-not-available") as caught:
        run_paired_test(*generate_incomplete_pairs(0, ONE_ARM), method="bootstrap").conf_int()
    assert ("method", "little-jackknife") in get_remedy_options(caught.value)


def test_detection_limits_choose_ranks_and_have_no_mean():
    x, y = ["<0.5", "1", "2", "3", "4", "6"], ["<0.5", "<0.5", "1", "5", "2", "3"]
    floored = [[0.0 if text == "<0.5" else float(text) for text in own] for own in (x, y)]
    expected = paired_test(x=floored[0], y=floored[1], method="rank")
    assert paired_test(x=x, y=y).pvalue == expected.pvalue
    with raises_code("detection-limit-not-numeric"):
        paired_test(x=x, y=y, hypothesis="mean")


@pytest.mark.parametrize(("method", "sides"), [("rank", 1), ("weighted-permutation", 2)])
def test_monte_carlo_note_for_borderline_pvalue(method, sides):
    has_note = []
    for shift in np.linspace(0.2, 1.2, 21):
        x, y = generate_incomplete_pairs(0, shift=shift)
        result = paired_test(x=x, y=y, method=method, n_resamples=499, rng=0)
        has_note.append("monte-carlo-error" in get_codes(result.notes))
        assert has_note[-1] == (
            abs(result.pvalue - 0.05) <= 3 * np.sqrt(0.05 * (sides - 0.05) / 499)
        )
    assert 0 < sum(has_note) < len(has_note)
