"""Small-sample checks, on given statistics and p-values."""

import numpy as np
import pytest
from diagnostic_support import get_codes
from numpy.testing import assert_allclose
from support import FORMULA, build_long_table, generate_values

from nparld_missing import rank_rm
from nparld_missing.inference.checks.small_samples import compute_hotelling_pvalue


def test_wts_reference_matches_hotelling():
    from statsmodels.stats.multivariate import test_mvmean as one_sample

    test = one_sample(np.random.default_rng(0).normal(0.3, size=(9, 3)))
    assert_allclose(compute_hotelling_pvalue(test.t2, 3, 8), test.pvalue)


@pytest.mark.parametrize(("p", "n", "noted"), [(0.03, 20, 1), (0.06, 20, 0), (0.03, 60, 0)])
def test_borderline_dropout_check_note(p, n, noted):
    fit = rank_rm(FORMULA, build_long_table(*generate_values(0, (n, n))), n_resamples=0)
    fit._fit.dropout_pvalue = p
    assert ("possible-outcome-dependent-dropout" in get_codes(fit.notes)) == noted
