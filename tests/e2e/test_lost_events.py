"""A filter of visits is an error if it turns deaths into dropouts."""

import numpy as np
import pandas as pd
import pytest
from support import build_long_table

from nparld_missing import Analysis, DesignError

DEATHS = pd.DataFrame(
    {
        "subject": [21, 21, 22, 22, 22, 23, 23, 23],
        "group": [0, 0, 1, 1, 1, 0, 0, 0],
        "time": [0, 1, 0, 1, 2, 0, 1, 2],
        "score": [4, "died", 3, 2, "died", 6, "died", "died"],
    }
)
SURVIVORS = build_long_table(np.random.default_rng(0).normal(size=(20, 3)), np.arange(20) % 2)
DATA = pd.concat([SURVIVORS, DEATHS], ignore_index=True)


@pytest.mark.parametrize("keys", [{}, {"events": ["Died"], "better": "higher"}])
@pytest.mark.parametrize(
    ("where", "expected_counts"),
    [("time!=1", [1]), ("time!=2", []), ("subject!=21", []), ("time!=0", [])],
)
def test_error_only_for_death_that_becomes_dropout(keys, where, expected_counts):
    analysis = Analysis(formula="score ~ group * time | subject", where=where, resamples=0, **keys)
    fields = []
    try:
        analysis.run(DATA)
    except DesignError as error:
        # Without `events`, the text in the outcome is a later error.
        fields = [error.fields] if error.code != "undeclared-events" else []
    assert fields == [{"column": "score", "values": ["died"], "count": n} for n in expected_counts]
