"""The selection of data, the signs and the events of the paired methods."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from nparld_missing import paired_test
from nparld_missing.stats.paired.methods import (
    PAIRED_METHODS,
    PairedDataError,
    PairedTask,
    run_paired_test,
    select_mean_method,
)
from nparld_missing.stats.paired.sample import PairedSample
from nparld_missing.stats.streams import RandomStream


def make_sample(n_c, n_1, n_2):
    rng = np.random.default_rng(0)
    first, second = rng.normal(size=(2, n_c)) + rng.normal(size=n_c)
    return PairedSample(first + 0.5, second, rng.normal(0.5, size=n_1), rng.normal(size=n_2))


def run_method(method, sample, n_resamples=999, **options):
    hypothesis = PAIRED_METHODS[method].hypotheses[0]
    stream = RandomStream(1, n_resamples)
    return run_paired_test(PairedTask(method, sample, None, stream, hypothesis, **options))


@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
def test_complete_t_matches_scipy_and_reports_exclusions(alternative):
    sample = make_sample(9, 3, 1)
    result = run_method("complete-t", sample, alternative=alternative)
    expected = stats.ttest_rel(sample.first, sample.second, alternative=alternative)
    assert_allclose([result.statistic, result.p_value], expected)
    assert_allclose(result.compute_interval(0.05, alternative), expected.confidence_interval())
    assert result.events == [
        ("excluded-requested", "first", 3),
        ("excluded-requested", "second", 1),
    ]


def test_permutation_of_complete_pairs_is_exact():
    sample = make_sample(8, 0, 0)
    result = run_method("weighted-permutation", sample)
    expected = stats.permutation_test([sample.differences], np.mean, permutation_type="samples")
    assert result.p_value == pytest.approx(expected.pvalue)
    assert (result.draw_count, result.is_exhaustive, result.min_pvalue) == (256, True, 2 / 256)


@pytest.mark.parametrize(
    "method",
    ["little", "little-jackknife", "little-bootstrap", "bootstrap", "nct", "npc", "fisher-pooling"],
)
def test_swapping_conditions_mirrors_estimate_and_keeps_pvalue(method):
    sample = make_sample(12, 5, 0)
    result, swapped = run_method(method, sample), run_method(method, sample.swap_conditions())
    assert swapped.p_value == pytest.approx(result.p_value)
    assert result.estimate + swapped.estimate == pytest.approx(int(result.is_relative_effect))


@pytest.mark.parametrize(
    ("method", "counts", "options", "code"),
    [
        ("little", (10, 3, 3), {}, "one-condition"),
        ("kim", (10, 3, 0), {}, "both-or-neither"),
        ("kim", (1, 1, 1), {}, "too-few"),
        ("weighted-z", (1, 3, 3), {"weight": 1}, "weight-needs-pairs"),
        ("weighted-z", (5, 3, 1), {"weight": 0}, "weight-needs-unpaired"),
        ("complete-t", (1, 3, 3), {}, "two-pairs"),
        ("multiplication", (5, 1, 3), {}, "multiplication-size"),
        ("lin-stivers", (5, 3, 0), {}, "lin-stivers-size"),
        ("fisher-pooling", (5, 3, 0), {"n_resamples": 0}, "needs-resamples"),
    ],
)
def test_unsuitable_data_raise_with_code(method, counts, options, code):
    with pytest.raises(PairedDataError) as error:
        run_method(method, make_sample(*counts), **options)
    assert error.value.code == code


def test_constant_parts_with_opposite_signs_raise():
    sample = PairedSample(np.ones(3), np.zeros(3), np.zeros(2), np.ones(2))
    with pytest.raises(PairedDataError) as error:
        run_method("weighted-z", sample)
    assert error.value.code == "opposite-constants"


@pytest.mark.parametrize(
    ("counts", "expected"),
    [
        ((5, 2, 1), ("little-jackknife", "unpaired-in-one")),
        ((4, 0, 2), ("weighted-permutation", "few-pairs")),
        ((9, 1, 1), ("weighted-permutation", "no-unpaired")),
        ((9, 2, 2), ("weighted-permutation", "unpaired-in-both")),
    ],
)
def test_default_method_depends_on_unpaired_counts(counts, expected):
    assert select_mean_method(make_sample(*counts)) == expected


@pytest.mark.parametrize(
    ("pair_count", "expected"),
    [(10, ("weighted-permutation", "mostly-tied")), (100, ("little-jackknife", "unpaired-in-one"))],
)
def test_few_pairs_at_a_floor_are_permuted(pair_count, expected):
    values = np.resize([0.0, 0, 0, 0, 3], pair_count)
    sample = PairedSample(values, values[::-1], np.resize(values, 40), np.empty(0))
    assert select_mean_method(sample) == expected


def test_default_test_of_tied_pairs_is_their_exact_sign_flip_test():
    first, second = [3, 2, 1, 1] + [0] * 6 + [0, 0, 0, 2] * 3, [0] * 10 + [None] * 12
    result = paired_test(x=first, y=second, rng=0)
    assert (result.method, result.pvalue) == ("weighted-permutation", 2 / 2**4)
