"""Expand the terms of a formula with `formulaic.Formula`, in bounded time.

formulaic forms every product before it drops the duplicates, so 2**20 of them for (a + b)**20. The
operators here give the same terms in the same order, but drop duplicates at each multiplication.
This module imports formulaic, which is slow, so the others import it lazily.
"""

from typing import Any

from formulaic import Formula
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import Operator, OrderedSet, Term

from ..diagnostics import DesignError, ManualStep

type Terms = OrderedSet[Term]

# Ten factors have 1,023 terms, so these limits allow the product of two full crossings.
_MAX_TERMS = 2**12
_MAX_PRODUCTS = 2**21
# Building a term takes about as long as this many products.
_PRODUCTS_PER_TERM = 30


def expand_terms(text: str) -> list[set[str]]:
    """Return the factors of each term of a right-hand side, in formulaic's order."""
    formula: Any = Formula(text, _parser=DefaultFormulaParser(operator_resolver=_BoundedResolver()))
    return [{factor.expr for factor in term.factors} for term in formula]


class _BoundedResolver(DefaultOperatorResolver):
    """formulaic's operators, with a limit on the products that one formula may form."""

    _product_count = 0

    @property
    def operators(self) -> list[Operator]:
        replacements = {
            ":": self._multiply,
            "*": lambda left, right: left | right | self._multiply(left, right),
            "**": self._raise_to_power,
            "^": self._raise_to_power,
        }
        return [
            Operator(
                operator.symbol,
                arity=2,
                precedence=operator.precedence,
                associativity=operator.associativity,
                to_terms=replacements[operator.symbol],
            )
            if operator.symbol in replacements
            else operator
            for operator in super().operators
        ]

    def _multiply(self, left: Terms, right: Terms) -> Terms:
        self._check_limits(len(left) * len(right), 0)
        factors = {factor.expr: factor for term in (*left, *right) for factor in term.factors}
        left_sets, right_sets = (
            [frozenset(factor.expr for factor in term.factors) for term in terms]
            for terms in (left, right)
        )
        products = dict.fromkeys(first | second for first in left_sets for second in right_sets)
        self._check_limits(_PRODUCTS_PER_TERM * len(products), len(products))
        return OrderedSet(Term(factors[name] for name in sorted(names)) for names in products)

    def _raise_to_power(self, base: Terms, exponent: Terms) -> Terms:
        ((literal,),) = (term.factors for term in exponent)
        if int(literal.expr) < 1:
            raise ValueError("The exponent must be a positive integer.")
        power = base
        for _ in range(int(literal.expr) - 1):
            previous, power = power, self._multiply(power, base)
            if list(power) == list(previous):
                break
        return power

    def _check_limits(self, product_count: int, term_count: int) -> None:
        self._product_count += product_count
        if self._product_count > _MAX_PRODUCTS or term_count > _MAX_TERMS:
            raise DesignError(
                code="limit-exceeded",
                message="The formula has too many products and powers to expand.",
                remedies=[ManualStep("name each factor once: a * b * c already has every term")],
                fields={"limit": "formula-terms"},
            )
