"""Expansion of formulas that a test cannot pass to a model."""

import pytest
from formulaic import Formula

from nparld_missing.design.expansion import expand_terms

TEN_FACTORS = f"({' + '.join('abcdefghij')})"


@pytest.mark.parametrize(
    "text",
    [f"{TEN_FACTORS}**99", "*".join([TEN_FACTORS] * 30), f"({TEN_FACTORS}**5):({TEN_FACTORS}**5)"],
)
def test_ten_factors_expand_to_all_subsets(text):
    terms = expand_terms(f"{text} - 1")
    assert len(terms) == len(set(map(frozenset, terms))) == 2**10 - 1


@pytest.mark.parametrize(
    "text", ["a %in% b", "(a %in% a:c)", "(a + b) %in% (c + d)", "a * b %in% c / d - a:b"]
)
def test_in_operator_matches_formulaic(text):
    assert expand_terms(text) == [
        {factor.expr for factor in term.factors} for term in Formula(text)
    ]
