"""Products and powers give formulaic's terms, without forming every combination."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from diagnostic_support import (
    raises_code,
)
from formulaic import Formula
from hypothesis import given, settings
from hypothesis import strategies as st
from support import generate_trial

from nparld_missing import rank_rm

TEN_FACTORS = f"({' + '.join('abcdefghij')})"
FACTORIAL = pd.DataFrame(list(product([0, 1], repeat=4)) * 5, columns=list("abcd")).assign(
    id=range(80), y=np.random.default_rng(0).normal(size=80)
)


def combine_terms(parts):
    operator = st.sampled_from(["+", "+", "*", ":", "/"])
    return st.one_of(
        st.builds("({} {} {})".format, parts, operator, parts),
        st.builds("{} {} {}".format, parts, operator, parts),
    )


SUMS = st.lists(st.sampled_from(["a", "b", "c", "d", "a:c", "d:b"]), min_size=1, max_size=4).map(
    " + ".join
)
POWERS = st.builds("({}){}{}".format, SUMS, st.sampled_from(["**", "^"]), st.integers(1, 5))


@settings(max_examples=60, deadline=None)
@given(
    st.recursive(SUMS | POWERS, combine_terms, max_leaves=4),
    st.sampled_from(["", " - a:b", " + 0"]),
)
def test_terms_and_order_match_formulaic(text, ending):
    expected = [{factor.expr for factor in term.factors} for term in Formula(text + ending)]
    expected = [term for term in expected if term != {"1"}]
    formula = f"y ~ {text}{ending} | id"
    if not expected:
        with raises_code("invalid-formula"):
            rank_rm(formula, FACTORIAL)
        return
    terms = rank_rm(formula, FACTORIAL, n_resamples=0).pvalues.index
    assert [set(term.split(":")) for term in terms] == expected


@pytest.mark.parametrize(
    "right", ["(group + time)**20", f"(group + time)^{10**30}", ":".join(["(group + time)"] * 60)]
)
def test_high_power_gives_full_crossing(right):
    fit = rank_rm(f"score ~ {right} | subject", generate_trial(), n_resamples=0)
    assert fit.pvalues.index.tolist() == ["group", "time", "group:time"]


@pytest.mark.parametrize(
    "right",
    [
        ":".join([f"({TEN_FACTORS}**10)"] * 50),
        f"a:({' + '.join(map(str, range(2, 25)))})**30",
        f"a:({' + '.join(map(str, range(2, 200)))})**2",
    ],
    ids=["crossings", "power of numbers", "many numbers"],
)
def test_oversized_expansion_raises(right):
    with raises_code("limit-exceeded", limit="formula-terms"):
        rank_rm(f"score ~ {right} | subject", generate_trial())


@pytest.mark.parametrize("power", ["0", "00", "-1", "1.5", "time", "(1 + 2)", "(2:3)"])
def test_power_must_be_positive_integer(power):
    with raises_code("invalid-formula"):
        rank_rm(f"score ~ (group + time)**{power} | subject", generate_trial())
