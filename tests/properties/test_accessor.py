import inspect

import pandas as pd
import pytest
from diagnostic_support import (
    raises_code,
)
from pandas.testing import assert_frame_equal
from support import FORMULA, generate_trial

import nparld_missing


@pytest.mark.parametrize("name", ["rank_rm", "mean_rm", "rank_mv", "paired_test", "screen"])
def test_accessor_method_matches_function_signature_docstring_and_result(name):
    data = generate_trial(d=2)
    function, method = getattr(nparld_missing, name), getattr(data.nparld, name)
    expected = [p for p in inspect.signature(function).parameters.values() if p.name != "data"]
    assert list(inspect.signature(method).parameters.values()) == expected
    assert method.__doc__ == function.__doc__
    formula, *rest = (
        ("~ time | subject", ["score"]) if name == "screen" else ("score ~ time | subject",)
    )
    assert str(method(formula, *rest, rng=0)) == str(function(formula, data, *rest, rng=0))


def test_to_long_keeps_column_order_missing_values_and_other_columns():
    data = generate_trial()
    wide = data.pivot(index=["subject", "group"], columns="time", values="score").reset_index()
    wide = wide.rename(columns={0: "start", 1: "middle", 2: "end"})
    for table, subject in (
        (wide, "subject"),
        (wide.set_index("subject"), "subject"),
        (wide.drop(columns="subject"), None),
    ):
        long = table.nparld.to_long(["start", "middle", "end"], subject)
        assert long["time"].cat.categories.tolist() == ["start", "middle", "end"]
        assert long["score"].equals(data["score"])
        assert_frame_equal(
            long.nparld.rank_rm(FORMULA, rng=0).tests, data.nparld.rank_rm(FORMULA, rng=0).tests
        )


def test_to_long_keeps_ordered_categories():
    def create_ordered(values):
        return pd.Categorical(values, values, ordered=True)

    wide = pd.DataFrame(
        {
            "a": create_ordered(["mild", "bad"]),
            "b": ["bad", None],
            "c": create_ordered(["bad", "mild"]),
        }
    )
    assert wide.nparld.to_long(["a", "b"])["score"].cat.codes.tolist() == [0, 1, 1, -1]
    with raises_code("incompatible-scales"):
        wide.nparld.to_long(["a", "c"])


@pytest.mark.parametrize(
    ("arguments", "code", "name"),
    [
        ((["pre", "pst"],), "unknown-column", "'post'"),
        ((["pre"],), "invalid-option", "columns"),
        ((["pre", "post"],), "column-exists", "'time'"),
        ((["pre", "post"], "id"), "unknown-column", "'id'"),
    ],
)
def test_to_long_raises_for_invalid_arguments(arguments, code, name):
    with raises_code(code) as caught:
        pd.DataFrame({"pre": [1], "post": [2], "time": [3]}).nparld.to_long(*arguments)
    assert name in str(caught.value)
