"""A remedy that changes the formula is complete: the resulting call runs."""

import pytest
from remedy_support import follow_remedy
from support import FORMULA, generate_trial

from nparld_missing import DesignError, rank_rm

DATA = generate_trial().assign(
    age=lambda t: t["subject"] * 1.5 + 20, lab=1, **{"a|b~c": lambda t: t["group"]}
)
DUPLICATED = DATA.loc[DATA.index.repeat(2)].assign(side=[0, 1] * len(DATA))


@pytest.mark.parametrize(
    ("formula", "data", "options", "index", "expected"),
    [
        ("score ~ group * time + age | subject", DATA, {}, 0, (FORMULA, {"covariates": ["age"]})),
        (
            "score ~ group + time + lab | subject",
            DATA,
            {"between": ["lab", "group"], "order": {"lab": [1], "time": [2, 1, 0]}},
            0,
            (
                "score ~ group + time | subject",
                {"between": ["group"], "order": {"time": [2, 1, 0]}},
            ),
        ),
        (
            "score ~ `a|b~c` + time | subject",
            DUPLICATED,
            {},
            1,
            ("score ~ (`a|b~c` + time) * side | subject", {}),
        ),
        (
            "score ~ group * time",
            DUPLICATED,
            {"subject": "subject"},
            2,
            ("score ~ group * time | side:subject", {}),
        ),
        (FORMULA, DATA, {"covariates": ["age", "C(lab)"]}, 0, (FORMULA, {"covariates": ["age"]})),
    ],
)
def test_formula_remedy_gives_valid_call(formula, data, options, index, expected):
    with pytest.raises(DesignError) as caught:
        rank_rm(formula, data, n_resamples=0, **options)
    formula, data, options = follow_remedy(caught.value.remedies[index], formula, data, **options)
    assert (formula, options) == expected
    assert len(rank_rm(formula, data, n_resamples=0, **options).tests)
