"""Given the same signs, the fast resampling methods return the statistics of a literal loop."""

from itertools import permutations, product

import literal
import literal_groups
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from stats_support import build_layout, draw_signs
from support import generate_values

from nparld_missing.stats import arrays, omnibus, quadratic_forms, resampling, wild_bootstrap
from nparld_missing.stats.contrasts import Contrasts
from nparld_missing.stats.covariance import PairwiseCovariance
from nparld_missing.stats.effects import estimate_effects
from nparld_missing.stats.estimands import Mean, RelativeEffect, TwoConditionEffect
from nparld_missing.stats.observations import Observations, TrialData
from nparld_missing.stats.omnibus import STATISTICS, Hypothesis, generate_statistic_draws
from nparld_missing.stats.posthoc import compare_levels
from nparld_missing.stats.reference import (
    compute_ats_pvalues,
    run_ats_batch,
    select_reference_distribution,
)
from nparld_missing.stats.streams import RandomStream

RANKS = RelativeEffect(weighted=True)


def make_disjoint_occasions():
    values, group = generate_values(3, sizes=(8, 8), missing=0)
    values[::2, 0] = values[1::2, 1] = np.nan
    return values, group


def make_zero_divisor():
    """Two subjects on each of two occasions and none on both, so the divisor of V_jl is 0."""
    values, _ = generate_values(4, sizes=(5, 5), missing=0)
    values[:2, 0] = values[2:4, 1] = values[4, :2] = np.nan
    return values, np.repeat([0, 1], 5)


CASES = {
    "missing": lambda: generate_values(1, d=4),
    "ties": lambda: generate_values(2, sizes=(7, 9, 8), ties=True),
    "singular": lambda: generate_values(5, sizes=(3, 3), d=7, missing=0),
    "indefinite": lambda: generate_values(6, sizes=(5, 5), d=6, missing=0.4),
    "disjoint occasions": make_disjoint_occasions,
    "zero divisor": make_zero_divisor,
    "frequent patterns": lambda: generate_values(7, sizes=(300, 200), d=5),
    "many occasions": lambda: generate_values(8, sizes=(20, 20), d=28, missing=0.1),
    "many occasions, singular": lambda: generate_values(9, sizes=(6, 6), d=28, missing=0),
    "two subjects per group": lambda: generate_values(10, sizes=(2, 2), d=2, missing=0),
}


def fit_effects(values, group, estimand):
    """`values` is (subjects, occasions) or (subjects, occasions, outcomes)."""
    n, d = values.shape[:2]
    cells = np.arange((group.max() + 1) * d).reshape(-1, d)
    indices = np.arange(n).repeat(d), cells[group].ravel(), group, cells
    outcomes = [Observations(column, *indices) for column in values.reshape(n * d, -1).T]
    return estimate_effects(TrialData(outcomes), estimand)


def build_tests(values, group, estimand, stream, projections=None, method="wild"):
    """Return the reference distribution and the hypotheses, by default of a two-way design."""
    covariance = fit_effects(values, group, estimand).test_covariance
    if projections is None:
        projections = literal.build_two_way_projections(group.max() + 1, values.shape[1])
    hypotheses = [Hypothesis(covariance, literal.compute_basis(matrix)) for matrix in projections]
    return select_reference_distribution(covariance, stream, method), hypotheses


def compute_draws(reference, hypotheses, statistics=STATISTICS):
    blocks = generate_statistic_draws(reference.resampler, hypotheses, statistics)
    return np.concatenate(list(blocks), axis=2)


def tabulate(reference, hypotheses, field):
    rows = reference.test_hypotheses(hypotheses, STATISTICS)
    return np.array([[getattr(result, field) for result in row.values()] for row in rows])


def assert_matches_literal_loop(case, estimand=RANKS):
    (values, group), stream = CASES[case](), RandomStream(1, 70)
    tests, is_of_means = build_tests(values, group, estimand, stream), isinstance(estimand, Mean)
    observed, draws = literal.run_wild_bootstrap(
        values if is_of_means else literal.compute_scores(values),
        group,
        literal.build_two_way_projections(group.max() + 1, values.shape[1]),
        draw_signs(stream, len(group)),
        is_of_means,
    )
    assert_allclose(compute_draws(*tests), draws, rtol=1e-7, atol=1e-9)
    assert_allclose(tabulate(*tests, "statistic"), observed, rtol=1e-8, atol=1e-12)
    expected = np.where(observed < 0, np.nan, literal.compute_pvalues(observed, draws))
    assert_allclose(tabulate(*tests, "p_bootstrap"), expected)
    assert_allclose(compute_draws(*tests, ["ATS"]), draws[:, 1:2], rtol=1e-7, atol=1e-9)
    assert_allclose(compute_draws(*tests, ["ATS", "MATS"]), draws[:, 1:], rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("case", CASES)
def test_ranks_match_literal_loop(case):
    assert_matches_literal_loop(case)


@pytest.mark.parametrize(
    "case", ["missing", "ties", "singular", "disjoint occasions", "many occasions"]
)
def test_means_match_literal_loop(case):
    assert_matches_literal_loop(case, Mean())


@pytest.mark.parametrize("case", ["missing", "frequent patterns"])
def test_low_memory_paths_match_literal_loop(case, monkeypatch):
    for module in (arrays, quadratic_forms, resampling, wild_bootstrap):
        monkeypatch.setattr(module, "MEMORY_FLOATS", 30)
    monkeypatch.setattr(arrays, "CACHE_FLOATS", 2000)
    assert_matches_literal_loop(case)
    assert_matches_literal_loop("missing", Mean())


def test_cases_are_indefinite_and_singular():
    def compute_min_eigenvalue(case):
        values, group = CASES[case]()
        return np.linalg.eigvalsh(
            literal.compute_moments(literal.compute_scores(values), group)[1]
        )[0]

    assert compute_min_eigenvalue("indefinite") < -1e-4
    assert abs(compute_min_eigenvalue("singular")) < 1e-15


@pytest.mark.parametrize("weighted", [True, False])
@pytest.mark.parametrize("case", ["missing", "ties", "singular", "many occasions, singular"])
def test_influence_bootstrap_matches_literal_loop(case, weighted):
    (values, group), stream = CASES[case](), RandomStream(1, 30)
    tests = build_tests(values, group, RelativeEffect(weighted, hypothesis="effect"), stream)
    p, psi = literal.compute_influence(values, group, weighted)
    assert_allclose(tests[0].covariance.values, p)
    assert_allclose(
        tests[0].covariance.matrix, literal.compute_influence_covariance(psi, group), atol=1e-14
    )
    bases = [
        literal.compute_basis(t)
        for t in literal.build_two_way_projections(group.max() + 1, values.shape[1])
    ]
    expected = [
        [
            literal.compute_statistics(
                w @ psi, literal.compute_influence_covariance(w[:, None] * psi, group), u
            )
            for u in bases
        ]
        for w in draw_signs(stream, len(group))
    ]
    expected = np.transpose(expected, (1, 2, 0))
    plain, reduced = (
        np.array(
            literal.compute_statistics(
                p, literal.compute_influence_covariance(psi, group, inflate), bases[0]
            )
        )
        for inflate in (False, True)
    )
    assert_allclose(tabulate(*tests, "statistic")[0], plain)
    assert_allclose(
        tabulate(*tests, "p_bootstrap")[0], literal.compute_pvalues(reduced, expected[0])
    )
    expected[0] *= (plain / reduced)[:, None]
    assert_allclose(compute_draws(*tests), expected, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_two_conditions_match_literal_formulas(seed):
    values, group = generate_values(
        seed, sizes=(18,), d=2, missing=0.08 * seed, outcomes=3, ties=seed % 2
    )
    stream = RandomStream(1, 40)
    reference, hypotheses = tests = build_tests(
        values, group, TwoConditionEffect(), stream, [np.eye(3)]
    )
    p, centred, sets = literal.estimate_two_conditions(values)
    covariance = literal.compute_two_condition_covariance(centred, sets)
    assert_allclose(reference.covariance.values + 0.5, p)
    assert_allclose(reference.covariance.matrix, covariance, atol=1e-15)
    observed = literal.compute_statistics(p - 0.5, covariance, np.eye(3))
    assert_allclose(tabulate(*tests, "statistic")[0], observed)
    df = np.trace(covariance) ** 2 / np.trace(covariance @ covariance)
    assert_allclose(hypotheses[0].observe("ATS").df, df)
    expected, maxima = [], []
    for w in draw_signs(stream, 18):
        signed = literal.centre_in_sets(w[:, None] * centred, sets)
        resampled = literal.compute_two_condition_covariance(signed, sets)
        expected.append(literal.compute_statistics(w @ centred, resampled, np.eye(3)))
        maxima.append(np.max(np.abs(w @ centred) / np.sqrt(np.diag(resampled))))
    assert_allclose(compute_draws(*tests)[0], np.transpose(expected), rtol=1e-7)
    family = reference.adjust_family(Contrasts(reference.covariance, np.eye(3)), 0.05, "two-sided")
    t = np.abs(p - 0.5) / np.sqrt(np.diag(covariance))
    assert_allclose(family.p_adjusted, literal.compute_pvalues(t, np.array(maxima)))


def test_several_outcomes_stack_their_influences():
    values, group = generate_values(1, outcomes=2)
    projections = [np.kron(np.eye(2), t) for t in literal.build_two_way_projections(2, 3)]
    estimand = RelativeEffect(weighted=False, hypothesis="effect")
    tests = build_tests(values, group, estimand, RandomStream(1, 0), projections)
    by_outcome = [literal.compute_influence(values[..., k], group, False) for k in (0, 1)]
    p, psi = map(np.hstack, zip(*by_outcome, strict=True))
    covariance = literal.compute_influence_covariance(psi, group)
    expected = [
        literal.compute_statistics(p, covariance, literal.compute_basis(t)) for t in projections
    ]
    assert_allclose(tabulate(*tests, "statistic"), expected)


def test_means_of_several_outcomes_keep_their_units():
    (values, group), stream = generate_values(1, sizes=(14, 12), outcomes=2), RandomStream(1, 30)
    values[..., 1] *= 30
    projections = [np.kron(np.eye(2), t) for t in literal.build_two_way_projections(2, 3)]
    tests = build_tests(values, group, Mean(), stream, projections)
    # The literal cells are ordered by group, outcome and time.
    order = np.arange(12).reshape(2, 2, 3).transpose(1, 0, 2).ravel()
    reordered = [t[np.ix_(order, order)] for t in projections]
    wide = values.transpose(0, 2, 1).reshape(len(group), -1)
    observed, draws = literal.run_wild_bootstrap(
        wide, group, reordered, draw_signs(stream, 26), True
    )
    assert_allclose(tabulate(*tests, "statistic"), observed)
    assert_allclose(compute_draws(*tests), draws, rtol=1e-7)


def test_parametric_bootstrap_matches_normal_data_with_missing_values():
    values, group = generate_values(2, sizes=(12, 7), missing=0.15)
    values[group == 1] *= 3
    tests = build_tests(values, group, Mean(), RandomStream(1, 20_000), method="parametric")
    _, covariance, _ = literal.compute_moments(values, group)
    rng, observed = np.random.default_rng(0), ~np.isnan(values)
    data = np.empty((1500, *values.shape))
    for g in (0, 1):
        flags = observed[group == g].astype(int)
        scale = np.outer(flags.sum(axis=0), flags.sum(axis=0)) / (flags.T @ flags)
        eigenvalues, axes = np.linalg.eigh(covariance[3 * g : 3 * g + 3, 3 * g : 3 * g + 3] * scale)
        root = axes * eigenvalues.clip(0) ** 0.5
        data[:, group == g] = rng.normal(size=(1500, len(flags), 3)) @ root.T
    u = literal.compute_basis(literal.build_two_way_projections(2, 3)[2])
    expected = [
        literal.compute_statistics(
            *literal.compute_moments(np.where(observed, x, np.nan), group)[:2], u, True
        )
        for x in data
    ]
    for actual, simulated in zip(compute_draws(*tests)[2], np.transpose(expected), strict=True):
        assert stats.ks_2samp(actual, simulated).pvalue > 0.001


def test_parametric_wts_of_complete_data_is_hotelling():
    values, group = generate_values(2, sizes=(8,), d=4, missing=0)
    stream, time = RandomStream(1, 50_000), [np.eye(4) - 1 / 4]
    reference, hypotheses = build_tests(values, group, Mean(), stream, time, "parametric")
    f_statistics = reference.compute_draws(hypotheses, "WTS")[0] * (8 - 3) / (3 * (8 - 1))
    assert stats.kstest(f_statistics, stats.f(3, 5).cdf).pvalue > 0.001


def test_exact_permutation_test_matches_enumeration():
    values, group = generate_values(1, sizes=(3, 3), d=1, missing=0)
    stream, term = RandomStream(1, 999), [np.eye(2) - 1 / 2]
    reference, hypotheses = build_tests(values, group, Mean(), stream, term, "permutation")
    orders = np.array(list(permutations(values[:, 0])))
    t = np.abs(stats.ttest_ind(orders[:, group == 0], orders[:, group == 1], axis=1).statistic)
    (row,) = reference.test_hypotheses(hypotheses, STATISTICS)
    assert row["WTS"].p_bootstrap == pytest.approx(np.mean(t >= t[0] - 1e-9))
    assert np.isnan(row["ATS"].p_bootstrap)
    assert (reference.draw_count, reference.is_exhaustive, reference.min_pvalue) == (20, True, 0.1)


@pytest.mark.parametrize(("key", "n_resamples"), [(0, 128), (1, 9999)])
def test_few_subjects_use_each_sign_vector_once(key, n_resamples):
    values, group = generate_values(0, sizes=(3, 4), missing=0.1)
    signs = np.array(list(product([-1, 1], repeat=7)))
    expected = literal.run_wild_bootstrap(
        literal.compute_scores(values), group, literal.build_two_way_projections(2, 3), signs
    )
    tests = build_tests(values, group, RANKS, RandomStream(key, n_resamples))
    assert_allclose(tabulate(*tests, "p_value")[:, 1], literal.compute_pvalues(*expected)[:, 1])
    assert (tests[0].draw_count, tests[0].is_exhaustive) == (128, True)


def test_negative_wts_has_no_pvalue():
    negative_count = 0
    for seed in range(25):
        values, group = generate_values(seed, sizes=(5, 5), d=6, missing=0.4)
        p, covariance, _ = literal.compute_moments(literal.compute_scores(values), group)
        expected = literal.compute_statistics(
            p, covariance, literal.compute_basis(literal.build_two_way_projections(2, 6)[1])
        )[0]
        if expected < 0:
            negative_count += 1
            reference, hypotheses = build_tests(values, group, RANKS, RandomStream(0, 99))
            result = reference.test_hypotheses(hypotheses, ["WTS"])[1]["WTS"]
            assert result.statistic == pytest.approx(expected)
            assert result.state is omnibus.TestState.NEGATIVE
            assert np.isnan(result.p_value)
    assert negative_count


def compute_literal_ats(values, group, stream):
    """Return the ATS of each term of a two-way design, and its p-value."""
    signs, projections = (
        draw_signs(stream, len(group)),
        literal.build_two_way_projections(2, values.shape[1]),
    )
    observed, draws = literal.run_wild_bootstrap(
        literal.compute_scores(values), group, projections, signs
    )
    return observed[:, 1], literal.compute_pvalues(observed, draws)[:, 1]


def test_batch_of_arrays_matches_literal_loop():
    stream, group = RandomStream(1, 150), np.arange(20) % 2
    rng = np.random.default_rng(0)
    values = np.where(rng.random((2, 2, 20, 3)) < 0.15, np.nan, rng.normal(size=(2, 2, 20, 3)))
    means, residuals, expected = np.empty((2, 2, 6)), np.empty(values.shape), np.empty((2, 2, 2, 3))
    for index in np.ndindex(2, 2):
        means[index], _, residuals[index] = literal.compute_moments(
            literal.compute_scores(values[index]), group
        )
        expected[:, *index] = compute_literal_ats(values[index], group, stream)
    covariance = PairwiseCovariance(means, np.nan_to_num(residuals), build_layout(values, group))
    bases = [literal.compute_basis(t) for t in literal.build_two_way_projections(2, 3)]
    assert_allclose(compute_ats_pvalues(covariance, bases, stream), expected)


def test_batch_of_fits_with_different_subjects_matches_literal_loop():
    stream = RandomStream(1, 150)
    designs = [((9, 11), 3), ((12, 7), 3), ((8, 8), 4), ((10, 10), 3), ((3, 3), 3)]
    trials = [generate_values(seed, sizes, d) for seed, (sizes, d) in enumerate(designs)]
    tests = [build_tests(*trial, RANKS, stream) for trial in trials]
    *batched, exhaustive = run_ats_batch(*zip(*tests, strict=True))
    assert exhaustive is None
    for trial, results in zip(trials[:-1], batched, strict=True):
        actual = np.transpose([(result.statistic, result.p_value) for result in results])
        assert_allclose(actual, compute_literal_ats(*trial, stream))


@pytest.mark.parametrize("factor", ["group", "time"])
def test_posthoc_errors_and_df_match_literal_formulas(factor):
    values, group = generate_values(1, sizes=(16, 19, 15), d=3, missing=0.1)
    effects = fit_effects(values, group, RANKS)
    # One run of three levels for each level of the other factor.
    cells = np.arange(9).reshape(3, 3)
    levels = np.eye(9)[:, (cells.T if factor == "group" else cells).ravel()]
    weights = np.array([[-1.0, 1, 0], [-1, 0, 1]])
    contrasts, family = compare_levels(
        effects, levels, weights, RandomStream(1, 999), 0.05, "two-sided"
    )
    trial = literal_groups.build_plain_trial(values, group)
    rows = np.kron(np.eye(3), weights) @ levels.T
    estimates, std_errors, df = literal_groups.compare_cells(trial, rows)
    assert_allclose([contrasts.std_error, contrasts.df], [std_errors, df])
    assert_allclose(family.p_value, 2 * stats.t.sf(np.abs(estimates) / std_errors, df))
