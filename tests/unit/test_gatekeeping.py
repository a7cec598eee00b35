"""The adjustment of secondary outcomes, on given p-values."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nparld_missing.inference.secondary import adjust_by_gatekeeping


@pytest.mark.parametrize(
    ("primary", "multiplicity", "expected"),
    [
        ([0.001], "holm", [0.06, 0.03, 0.06]),
        ([0.04], "holm", [0.06, 0.04, 0.06]),
        ([0.001, 0.2], "holm", [0.2, 0.2, 0.2]),
        ([np.nan], "holm", [1, 1, 1]),
        ([0.001], "sequence", [0.03, 0.03, 0.04]),
        ([0.3], "sequence", [0.3, 0.3, 0.3]),
    ],
)
def test_gatekeeping_adjusted_pvalues(primary, multiplicity, expected):
    secondary = [np.array([0.03]), np.array([0.01, 0.04])]
    assert_allclose(
        np.concatenate(adjust_by_gatekeeping(np.array(primary), secondary, multiplicity)), expected
    )


def test_gatekeeping_uses_holm_pvalues_of_primary():
    (adjusted,) = adjust_by_gatekeeping(np.array([0.03, 0.04]), [np.array([0.001])], "holm")
    assert adjusted == pytest.approx([2 * 0.03])
