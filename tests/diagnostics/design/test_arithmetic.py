"""A formula from a saved analysis runs no code, and a user's own still may."""

import builtins
import json
import sys

import numpy as np
import pandas as pd
import pytest
from diagnostic_support import (
    get_remedy_options,
    raises_code,
)

from nparld_missing import Analysis, DesignError, mean_rm

REJECTION_CODES = {"unsafe-expression", "expression-overflow", "limit-exceeded"}
A, B = np.array([4.0, 9.5, 16.25]), np.array([1.0, 20.0, 3.0])
TABLE = pd.DataFrame(
    {"a": A, "b": B, "Sepal.Length": A, "tumor.size": B, "pain score": A, "word": ["%99d"] * 3}
)


# Each arm has two of the three rows, so the three arm means determine the three values.
ROW_INDICES = [0, 1, 1, 2, 2, 0]
DATA = TABLE.iloc[ROW_INDICES].assign(arm=[0, 0, 1, 1, 2, 2], id=range(6)).reset_index(drop=True)


def make_formula(expression):
    return f"{expression} ~ arm | id"


def load_analysis(text):
    """Load a saved analysis with this formula, without data."""
    template = Analysis(formula="y ~ arm | id").to_toml()
    assert '"y ~ arm | id"' in template
    return Analysis.from_toml(template.replace('"y ~ arm | id"', json.dumps(text)))


def compute_expression(expression):
    """Return the expression's value in each row of TABLE."""
    means = mean_rm(make_formula(expression), DATA, n_resamples=0).params.to_numpy()
    return means.sum() - 2 * np.roll(means, -1)


@pytest.fixture
def eval_calls(monkeypatch):
    """Record the package's calls of `eval`."""
    calls, original_eval = [], builtins.eval

    def record_eval(source, *args, **kwargs):
        caller = sys._getframe(1)
        if caller.f_globals.get("__name__", "").startswith("nparld_missing"):
            calls.append(source)
        if not args and not kwargs:
            args = (caller.f_globals, caller.f_locals)
        return original_eval(source, *args, **kwargs)

    monkeypatch.setattr(builtins, "eval", record_eval)
    return calls


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("I(a - b)", A - B),
        ("I(100 * (a - b) / -b)", 100 * (A - B) / -B),
        ("I(a ** 2 % 7 + a // 2)", A**2 % 7 + A // 2),
        ("np.log(a + 0.5)", np.log(A + 0.5)),
        ("sqrt(abs(a - b))", np.sqrt(np.abs(A - B))),
        ("round(a / 3, 1)", [1.3, 3.2, 5.4]),
        ("np.round(a, -1)", [0, 10, 20]),
        ("np.minimum(a, b)", [1, 9.5, 3]),
        ("I(Sepal.Length - `tumor.size`)", A - B),
        ("I(`pain score` + Q('pain score'))", 2 * A),
        (f"I({' + '.join('a' * 150)})", 150 * A),
    ],
    ids=lambda value: str(value)[:30],
)
def test_arithmetic_is_computed_without_eval(expression, expected, eval_calls):
    load_analysis(make_formula(expression))
    np.testing.assert_allclose(compute_expression(expression), expected, atol=1e-12)
    assert not eval_calls


@pytest.mark.parametrize(
    "expression",
    [
        "I(a.to_csv('stolen.csv'))",
        "np.load('a.npy', allow_pickle=True)",
        "I(a + np.save('a', a))",
        "I(a.__class__)",
        "I(a.values)",
        "I(`pain score`.shift)",
        "I((a + b).T)",
        "I(np.f2py)",
        "I(__import__('os').getcwd())",
        "{open('a', 'w')}",
        "I([a for a in b])",
        "I((lambda: a)())",
        "I(a[0])",
        "I('a' * 10**10)",
        "I(f'{a:99999999999}')",
        "I(1 << 10**10)",
        "I(a + 9**9**9)",
        "I(a + 1e999)",
        f"I(a + {'9' * 400})",
        f"I(a << 0x{'f' * 5000})",
        "round(a, 2000000000)",
        "np.log(a, b)",
        "np.log(a, out=b)",
        "I(*a)",
        "Q(a.to_csv('b'))",
        "b + I(a.pipe(print))",
        f"I({'-' * 5000}a)",
        f"I({'+'.join('a' * 4000)})",
        f"I({'(' * 500}a{')' * 500})",
        f"I(`{'a' * 200_000}`)",
    ],
    ids=lambda text: text[:30],
)
def test_unsafe_expression_raises_without_data(expression):
    with pytest.raises(DesignError) as caught:
        load_analysis(make_formula(expression))
    assert caught.value.code in REJECTION_CODES
    assert len(str(caught.value)) < 600


@pytest.mark.parametrize(
    ("expression", "code", "fields"),
    [
        ("I(a.to_csv)", "unknown-column", {"column": "a.to_csv"}),
        ("I(a.plot.line)", "unknown-column", {"column": "a.plot.line"}),
        ("I(word * 10**10)", "invalid-expression", {}),
        ("I(word % a)", "invalid-expression", {}),
    ],
)
def test_data_dependent_errors_raise_without_eval(expression, code, fields, eval_calls):
    load_analysis(make_formula(expression))
    with raises_code(code, **fields):
        compute_expression(expression)
    assert not eval_calls


def test_power_overflow_raises_in_direct_call():
    with raises_code("expression-overflow"):
        compute_expression("I(a + 9**9**9)")


def test_attribute_like_column_offers_backticks():
    with raises_code("unsafe-expression") as caught:
        load_analysis(make_formula("log(tumor.size)"))
    corrected = dict(get_remedy_options(caught.value))["formula"]
    assert corrected == make_formula("log(`tumor.size`)")
    load_analysis(corrected)


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("I(a.clip(5, 10))", [5, 9.5, 10]),
        ("I(a.values * np.pi)", A * np.pi),
        ("I(a / a.size)", A / len(DATA)),
        ("log(tumor.size)", np.log(B)),
        ("np.where(a > b, a, 0)", [4, 0, 16.25]),
    ],
)
def test_direct_call_allows_python_expressions(expression, expected):
    np.testing.assert_allclose(compute_expression(expression), expected, atol=1e-12)


def test_eval_spy_records_python_expressions(eval_calls):
    compute_expression("I(a.clip(5, 10))")
    assert eval_calls
