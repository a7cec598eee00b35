"""Signs are reproducible and independent, and subsets are exactly uniform."""

from collections import Counter
from itertools import combinations, product
from math import comb, factorial

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats
from stats_support import draw_signs, draw_subsets, to_selection_flags

from nparld_missing.stats import streams
from nparld_missing.stats.streams import RandomStream, map_to_uniform_integers, select_items


def count_subsets(flags):
    return Counter(tuple(np.flatnonzero(row)) for row in flags)


def test_signs_do_not_depend_on_subject_count():
    stream = RandomStream(3, 3000)
    assert_array_equal(draw_signs(stream, 25), draw_signs(stream, 40)[:, :25])


@pytest.mark.parametrize("floats_per_draw", [100, 20_000, 1_000_000])
def test_signs_do_not_depend_on_block_size(floats_per_draw):
    stream = RandomStream(3, 2100)
    assert_array_equal(draw_signs(stream, 20, floats_per_draw), draw_signs(stream, 20))


def test_signs_are_balanced_and_independent():
    signs = draw_signs(RandomStream(0, 9999), 30)
    assert np.abs(signs.mean(axis=0)).max() < 0.045
    assert np.abs(np.corrcoef(signs.T) - np.eye(30)).max() < 0.05
    assert len(np.unique(signs, axis=0)) == 9999


def test_signs_are_enumerated_if_resamples_suffice():
    signs = draw_signs(RandomStream(0, 128), 7)
    assert sorted(map(tuple, signs)) == list(product([-1, 1], repeat=7))
    assert len(draw_signs(RandomStream(0, 127), 7)) == 127


@pytest.mark.parametrize(
    ("sizes", "n_resamples", "expected"),
    [([2, 3, 2], 210, 210), ([2, 3, 2], 209, None), ([1] * 5, 999, 120), ([10**6] * 2, 999, None)],
)
def test_partition_count_is_multinomial_coefficient(sizes, n_resamples, expected):
    assert RandomStream(0, n_resamples).count_partitions(sizes) == expected


@pytest.mark.parametrize("k", range(7))
def test_selection_sampling_is_uniform_over_all_inputs(k):
    uniforms = np.array(list(product(*map(range, range(6, 0, -1)))), dtype=np.uint8).T.copy()
    needed = select_items(uniforms, np.full(720, k, dtype=np.uint8))
    expected = dict.fromkeys(combinations(range(6), k), factorial(k) * factorial(6 - k))
    assert count_subsets(to_selection_flags(needed, k)) == expected


def test_uniform_integers_are_uniform_over_all_words():
    class LimitGenerator:
        """Marks each redrawn word with its limit."""

        def integers(self, limits):
            return limits

    limits = np.array([1, 2, 3, 51, 255, 256, 1023], dtype=np.uint16)
    words = np.tile(np.arange(2**16, dtype=np.uint16), (len(limits), 1))
    integers = map_to_uniform_integers(words, limits, LimitGenerator())
    for limit, row in zip(limits.tolist(), integers, strict=True):
        *counts, redrawn_count = np.bincount(row)
        assert counts == [counts[0]] * limit
        assert redrawn_count <= limit


def test_random_subsets_are_uniform_across_tiles_and_blocks(monkeypatch):
    monkeypatch.setattr(streams, "CACHE_FLOATS", 60_000)
    counts = count_subsets(draw_subsets(RandomStream(0, 25_001), 7, 3))
    assert (len(counts), counts.total()) == (comb(7, 3), 25_001)
    assert stats.chisquare(list(counts.values())).pvalue > 0.001


@pytest.mark.parametrize(("n", "k"), [(255, 127), (256, 2), (1023, 500), (1024, 9), (66_000, 300)])
def test_subsets_are_uniform_at_each_integer_width(n, k):
    draw_count = 2_000_000 // n
    selected = draw_subsets(RandomStream(0, draw_count), n, k).sum(axis=0)
    bins = np.arange(n) * 20 // n
    expected = np.bincount(bins) * draw_count * k / n
    assert stats.chisquare(np.bincount(bins, selected), expected).pvalue > 1e-3


@pytest.mark.parametrize("k", [2, 4, 7])
def test_enumeration_yields_each_subset_once(monkeypatch, k):
    monkeypatch.setattr(streams, "CACHE_FLOATS", 90)
    counts = count_subsets(draw_subsets(RandomStream(0, 999), 9, k, exhaustive=True))
    assert counts == dict.fromkeys(combinations(range(9), k), 1)
