"""An `Analysis` is an immutable value, which validates its keys before there are data."""

import dataclasses
import pickle

import numpy as np
import pytest
from diagnostic_support import raises_code

from nparld_missing import Analysis

FORMULA = "y ~ arm * week | id"


def test_analysis_is_immutable_and_hashable():
    order = {"week": [4, 0]}
    analysis = Analysis(formula=FORMULA, order=order, at=np.int64(4), covariates="age")
    order["week"].append(8)
    same = Analysis(formula=FORMULA, order={"week": (4, 0)}, at=4, covariates=["age"])
    assert {analysis} == {same} == {pickle.loads(pickle.dumps(analysis))}
    assert analysis != dataclasses.replace(analysis, at=0)
    assert eval(repr(analysis)) == analysis
    with pytest.raises(dataclasses.FrozenInstanceError):
        analysis.at = 0
    with pytest.raises(TypeError):
        analysis.order["week"] = [0, 4]


@pytest.mark.parametrize(
    ("key", "suggestion"),
    [("referance", "reference"), ("control", "reference"), ("rng", "seed")],
)
def test_unknown_key_suggests_known_key(key, suggestion):
    with raises_code("unknown-option", option=key) as caught:
        Analysis(formula=FORMULA, **{key: 1})
    assert repr(suggestion) in str(caught.value) and caught.value.remedies


@pytest.mark.parametrize("key", ["report", "csv", "save", "overwrite"])
def test_output_flags_are_not_keys(key):
    with raises_code("unknown-option", option=key) as caught:
        Analysis(formula=FORMULA, **{key: "a.html"})
    assert caught.value.remedies


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("seed", "1"),
        ("seed", True),
        ("alpha", float("nan")),
        ("baseline", [0, 1]),
        ("better", "low"),
        ("where", ["age>="]),
        ("where", {"arm": "A"}),
        ("order", {"week": {0, 4}}),
        ("labels", "no"),
        ("posthoc", [{"by": "week"}]),
    ],
)
def test_invalid_value_raises_and_names_its_key(key, value):
    # `fields` and remedies name an option by its keyword in the functions.
    with raises_code("invalid-option", option={"seed": "rng"}.get(key, key)) as caught:
        Analysis(formula=FORMULA, **{key: value})
    assert str(caught.value).startswith(f"{key}= must be")


@pytest.mark.parametrize(
    ("keys", "code", "fields"),
    [
        ({"formula": None}, "missing-option", {"option": "formula"}),
        ({"formula": "y arm"}, "invalid-formula", {}),
        ({"formula": "y + z ~ arm"}, "multiple-outcomes", {"count": 2}),
        (
            {"test": "multivariate", "baseline": 0},
            "incompatible-options",
            {"options": ("baseline", "test")},
        ),
        (
            {"test": "paired", "formula": "y ~ week | id", "posthoc": "week"},
            "incompatible-options",
            {"options": ("posthoc", "test")},
        ),
        ({"by": "week"}, "missing-option", {"option": "posthoc", "required_by": "by"}),
        ({"alternative": "less"}, "missing-option", {"required_by": "alternative"}),
        ({"alpha": 5}, "invalid-option", {"option": "alpha"}),
        ({"hypothesis": "shift"}, "invalid-option", {"option": "hypothesis"}),
    ],
)
def test_invalid_combination_raises_without_data(keys, code, fields):
    with raises_code(code, **fields):
        Analysis(**{"formula": FORMULA} | keys).to_toml()


def test_remedy_uses_key_name():
    with raises_code("limit-exceeded") as caught:
        Analysis(formula=FORMULA, resamples=10**9).to_toml()
    assert " resamples=0" in str(caught.value)
