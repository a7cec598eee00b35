"""A plan's messages carry remedies that work, and its paragraph contains no Python syntax."""

import re
from types import SimpleNamespace

import pytest
from diagnostic_support import (
    get_remedy_options,
    raises_code,
)
from plan_support import INVALID_PLANS, PYTHON_NAMES, QUICK, TWO_GROUPS, build_plan_options
from remedy_support import follow_remedy
from support import FORMULA

from nparld_missing import (
    DesignError,
    mean_rm,
    paired_test,
    power,
    sample_size,
    simulate_trial,
)


def is_applicable(remedy):
    """Return whether the remedy sets options and leaves no value for the user to fill in."""
    changes = get_remedy_options(SimpleNamespace(remedies=[remedy]))
    return bool(changes) and all(value is not ... for _, value in changes)


def apply_remedy(options, remedy):
    return follow_remedy(remedy, None, None, **options)[2]


@pytest.mark.parametrize("overrides", INVALID_PLANS, ids=str)
def test_each_remedy_lets_the_plan_run(overrides):
    options = build_plan_options(overrides)
    with pytest.raises(DesignError) as raised:
        power(**options)
    remedies = list(filter(is_applicable, raised.value.remedies))
    assert remedies
    for remedy in remedies:
        assert remedy.description and not PYTHON_NAMES.search(remedy.description)
        assert len(power(**apply_remedy(options, remedy)))


@pytest.mark.parametrize(
    ("shift", "term"), [([0, 3], "time"), ([[0], [3]], "group"), ([[0, 0], [0, 4]], "group:time")]
)
def test_the_term_offered_is_one_that_the_plan_has(shift, term):
    options = {"shift": shift, "times": 1 if term == "group" else 2, **QUICK}
    with raises_code("missing-option", option="term") as raised:
        sample_size(**options)
    assert sample_size(**apply_remedy(options, raised.value.remedies[0])).term == term


def test_remedy_removes_missingness_note():
    options = TWO_GROUPS | {"n": (20, 20), "lost": 0.1, "mechanism": "outcome-dropout"}
    assert power(**options).attrs["notes"] == []
    options["assume"] = "mcar"
    (note,) = power(**options).attrs["notes"]
    assert note.code == "simulated-missingness-ignored"
    assert power(**apply_remedy(options, note.remedies[0])).attrs["notes"] == []


@pytest.mark.parametrize(
    ("options", "pattern"),
    [
        ({"n_resamples": 99}, r"rank.*\b99 resamples"),
        ({"hypothesis": "effect"}, "relative (treatment )?effects"),
        ({"test": mean_rm, "resampling": "wild"}, "mean.*wild bootstrap"),
        ({"mechanism": "mar2"}, "three times.*above the median"),
        ({"n": 9, "times": 2, "test": paired_test, "method": "complete-t"}, "complete.t"),
        (
            {"generate": lambda n, rng: simulate_trial(n, rng=rng), "formula": FORMULA},
            "score.*group.*time.*investigators",
        ),
    ],
)
def test_the_protocol_paragraph_has_no_python(options, pattern):
    paragraph = power(**TWO_GROUPS | options).attrs["paragraph"]
    assert re.search(pattern, paragraph) and "mar2" not in paragraph
    assert not PYTHON_NAMES.search(paragraph)
