"""Each draw of a paired permutation test is the statistic of the permuted data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from stats_support import draw_signs, draw_subsets

from nparld_missing.stats import streams
from nparld_missing.stats.arrays import ignore_progress
from nparld_missing.stats.paired.permutation import BrunnerMunzel, Munzel, RankSum, Welch
from nparld_missing.stats.streams import RandomStream, SignBlock


def compute_rank_sum(x, y):
    ranks, k, n = stats.rankdata(np.r_[x, y]), len(x), len(x) + len(y)
    return (ranks[:k] - ranks.mean()).sum() / np.sqrt(k * (n - k) / n * ranks.var(ddof=1))


def compute_munzel(x, y):
    pooled = stats.rankdata(np.r_[x, y]).reshape(2, -1)
    differences = pooled[0] - stats.rankdata(x) - pooled[1] + stats.rankdata(y)
    return differences.mean() / 2 / stats.sem(differences)


@pytest.mark.parametrize(
    ("sizes", "decimals"), [((9, 14), 9), ((30, 41), 0), ((255, 256), 1), ((700, 900), 2)]
)
@pytest.mark.parametrize(
    ("build", "compute"),
    [
        (lambda x, y: Welch(x, y, 0.0), lambda x, y: stats.ttest_ind(x, y, equal_var=False)[0]),
        (BrunnerMunzel, lambda x, y: -stats.brunnermunzel(x, y)[0]),
        (RankSum, compute_rank_sum),
    ],
    ids=["Welch", "BrunnerMunzel", "RankSum"],
)
def test_two_sample_draws_match_permuted_data(monkeypatch, build, compute, sizes, decimals):
    # With tiles of 5 values, ties span tiles, and some tiles contain the end of no tie.
    monkeypatch.setattr(streams, "CACHE_FLOATS", 2 * 20 * 5)
    values = np.random.default_rng(0).normal(size=sum(sizes)).round(decimals)
    samples, pooled, stream = np.split(values, sizes[:1]), np.sort(values), RandomStream(0, 20)
    statistic = build(*samples)
    subsets = draw_subsets(stream, len(pooled), sizes[0])
    expected = [compute(pooled[subset], pooled[~subset]) for subset in subsets]
    assert statistic.pivot.compute_statistic() == pytest.approx(compute(*samples))
    draws = statistic.compute_draws(stream, ignore_progress, exhaustive=False)
    assert_allclose(draws, expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    ("n", "decimals"), [(12, 9), (101, 0), (102, 0), (8191, 1), (8192, 9), (20_000, 3)]
)
def test_munzel_draws_match_swapped_pairs(n, decimals):
    x, y = np.random.default_rng(0).normal([[0], [0.3]], size=(2, n)).round(decimals)
    statistic, stream = Munzel(x, y), RandomStream(0, 17)
    expected = [
        compute_munzel(np.where(is_kept, x, y), np.where(is_kept, y, x))
        for is_kept in draw_signs(stream, n) > 0
    ]
    assert statistic.pivot.compute_statistic() == pytest.approx(compute_munzel(x, y))
    draws = statistic.compute_draws(stream, ignore_progress, exhaustive=False)
    assert_allclose(draws, expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("n", [101, 102, 8191, 8192, 20_000])
def test_munzel_integers_do_not_overflow_at_extreme_permutation(n):
    # The conditions overlap in three values only.
    x, y = np.arange(n) + n - 3.0, np.random.default_rng(0).permutation(n)
    identity = SignBlock(np.full((n, 1), 255, dtype=np.uint8), offset=0, size=1)
    expected = compute_munzel(x, y)
    assert Munzel(x, y)._compute_statistics(identity) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("build", [Munzel, BrunnerMunzel])
def test_separated_permutations_have_infinite_statistics(build):
    statistic = build(np.arange(5.0, 9), np.arange(4.0))
    draws = statistic.compute_draws(RandomStream(0, 999), ignore_progress, exhaustive=True)
    assert statistic.pivot.compute_statistic() == draws.max() == -draws.min() == np.inf
