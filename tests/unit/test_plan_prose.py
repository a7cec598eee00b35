"""The errors of a plan, formatted as prose, contain no Python syntax."""

import pytest
from plan_support import INVALID_PLANS, PYTHON_NAMES, build_plan_options

from nparld_missing import DesignError, power
from nparld_missing.diagnostics import OptionFormatter


@pytest.mark.parametrize("overrides", INVALID_PLANS, ids=str)
def test_error_prose_has_no_python_syntax(overrides):
    options = build_plan_options(overrides)
    with pytest.raises(DesignError) as raised:
        power(**options)
    assert not PYTHON_NAMES.search(raised.value.diagnostic.to_text(OptionFormatter()))
