"""A builder that is reused for many outcomes gives the design of a fresh one."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from nparld_missing.design import Outcome, parse_formula
from nparld_missing.options import AnalysisSpec
from nparld_missing.validation import DesignBuilder

FORMULA = parse_formula("y ~ arm * week | id")
# The rows run through the subjects within each week, so the design must reorder them.
ID = np.tile(np.arange(12), 3)
WEEK = np.repeat([0, 4, 8], 12)
TABLE = pd.DataFrame({"id": ID, "week": WEEK, "arm": ID % 2, "y": 0.0})


def create_builder(table=TABLE, **options):
    return DesignBuilder(FORMULA, table, AnalysisSpec(**options).with_defaults())


def draw_values(seed, missing_rows=(), size=36):
    values = np.random.default_rng(seed).normal(size=size)
    values[list(missing_rows)] = np.nan
    return values


@pytest.mark.parametrize("is_pickled", [False, True])
def test_each_outcome_gets_its_own_values_and_baseline(is_pickled):
    builder = create_builder(baseline=0)
    if is_pickled:
        builder = pickle.loads(pickle.dumps(builder.without_table()))
    for seed, missing_rows in enumerate([(), (), (3, 20), (3, 20), (4, 21), ()]):
        values = draw_values(seed, missing_rows)
        design = builder.build([Outcome("y", values)])
        expected = TABLE.assign(y=values).dropna().query("week > 0").sort_values(["id", "week"])
        assert_array_equal(design.row, expected.index)
        assert_array_equal(design.subject, expected["id"])
        assert_array_equal(design.outcomes[0].values, expected["y"])
        assert_array_equal(design.covariates[0].values, values[:12])


def test_replicates_are_sorted_by_each_outcomes_own_values():
    table = pd.concat([TABLE, TABLE], ignore_index=True)
    builder = create_builder(table, replicates="subjects")
    for seed in range(2):
        values = draw_values(seed, size=len(table))
        expected = table.assign(y=values).sort_values(["id", "week", "y"])["y"]
        assert_array_equal(builder.build([Outcome("y", values)]).outcomes[0].values, expected)
