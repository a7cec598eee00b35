"""A plan has the same power with its default formula as with that formula given explicitly.

Only the default formula allows the vectorised test of many trials at once.
"""

import pytest
from diagnostic_support import (
    raises_code,
)
from pandas.testing import assert_frame_equal
from plan_support import VECTORISED_PLANS
from support import FORMULA

from nparld_missing import power


@pytest.mark.parametrize(("n", "plan"), VECTORISED_PLANS, ids=str)
def test_power_is_independent_of_explicit_formula(n, plan):
    formula = "score ~ group | subject" if plan.get("times") == 1 else FORMULA
    options = {"win_probability": 0.62, "term": "win_probability", "n_simulations": 5, "rng": 3}
    for alpha in (0.002, 0.05, 0.3):
        assert_frame_equal(
            power(n, alpha=alpha, **options, **plan),
            power(n, alpha=alpha, formula=formula, **options, **plan),
        )


def test_option_that_fails_every_fit_raises():
    with raises_code("failed-simulations", count=3, cause="invalid-option"):
        power(
            20, win_probability=0.6, term="win_probability", baseline={"week": 1}, n_simulations=3
        )
