"""One small trial in several input formats, and helpers that capture its warnings."""

import pandas as pd
from diagnostic_support import get_codes, raises_code, record_warnings
from numpy.testing import assert_array_equal
from remedy_support import follow_remedy
from support import ROOT

from nparld_missing import DesignError, rank_rm

PLAIN = "y ~ arm * visit | id"
ADAM = "AVAL ~ TRTP * AVISIT | USUBJID"
AS_PLANNED = {"baseline": "Baseline", "assume": "mar", "reference": "Placebo", "better": "lower"}


def read_sample(name):
    return pd.read_csv(ROOT / "tests" / "inputs" / f"{name}.csv")


TRIAL = read_sample("trial")


def fit_with_warnings(formula, data, test=rank_rm, **options):
    """Return the result and its warnings."""
    with record_warnings() as recorded:
        result = test(formula, data, n_resamples=0, **options)
    return result, recorded


def get_warnings(code, formula, data, **options):
    """Return the fit's warnings that have this code."""
    return [
        warning
        for warning in fit_with_warnings(formula, data, **options)[1]
        if warning.code == code
    ]


def get_error(code, formula, data, **options):
    """Return the error that the fit raises, which must have this code."""
    with raises_code(code) as caught:
        fit_with_warnings(formula, data, **options)
    return caught.value


def list_problems(formula, data, **options):
    """Return the fit's error alone, or else its warnings."""
    try:
        return fit_with_warnings(formula, data, **options)[1]
    except DesignError as error:
        return [error]


def fit_after_remedy(remedy, code, formula, data, **options):
    """Apply the remedy, assert that no warning has this code, and return the result."""
    formula, data, options = follow_remedy(remedy, formula, data, **options)
    result, recorded = fit_with_warnings(formula, data, **options)
    assert code not in get_codes(recorded)
    return result


def assert_same_tests(result, formula, data, **options):
    assert_array_equal(result.tests, fit_with_warnings(formula, data, **options)[0].tests)


def get_last_win_probability(result):
    """The win probability at the last visit and its p-value, as a report rounds them."""
    row = result.win_probability(result.comparison.factor, by=result.design.within).iloc[-1]
    return round(row["estimate"], 2), float(f"{row['p_value']:.2g}")
