"""The memory limits set the block size of every resampling method, and change no result."""

import pytest
from pandas.testing import assert_frame_equal
from support import FORMULA, generate_incomplete_pairs, generate_trial

from nparld_missing import mean_rm, paired_test, rank_mv, rank_rm
from nparld_missing.stats import arrays


def compute_tables():
    (x, y), options = generate_incomplete_pairs(0), {"n_resamples": 1100, "rng": 4}
    fits = [
        analysis(FORMULA, generate_trial(), **options) for analysis in (rank_rm, mean_rm, rank_mv)
    ]
    paired = paired_test(x=x, y=y, method="multiplication", hypothesis="effect", **options)
    return [*(fit.tests for fit in fits), fits[0].posthoc("time"), paired.tests]


@pytest.mark.parametrize("float_count", [700, 30_000])
def test_block_size_changes_no_pvalue(float_count, monkeypatch):
    expected_tables = compute_tables()
    monkeypatch.setattr(arrays, "CACHE_FLOATS", float_count)
    monkeypatch.setattr(arrays, "MEMORY_FLOATS", float_count)
    for actual, expected in zip(compute_tables(), expected_tables, strict=True):
        assert_frame_equal(actual, expected, rtol=1e-9)
