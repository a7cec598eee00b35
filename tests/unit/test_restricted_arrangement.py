"""A builder that has arranged other outcomes gives the design of a new builder."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

from nparld_missing import DesignError
from nparld_missing.design import Outcome, parse_formula
from nparld_missing.options import AnalysisSpec
from nparld_missing.validation import DesignBuilder


def describe_design(builder, values):
    """Return the arrangement and the diagnostics, or the text of the error."""
    try:
        design = builder.build([Outcome("y", values)])
    except DesignError as error:
        return str(error)
    names = "row", "subject", "cell", "subject_of_row", "group", "cells", "excluded_groups"
    arrays = [getattr(design, name).tolist() for name in names]
    return arrays, design.within, design.outcomes[0].values.tolist(), design.diagnostics


@pytest.mark.parametrize(
    ("terms", "visit_count"), [("group * time", 2), ("time * group", 3), ("group", 1)]
)
def test_reused_builder_equals_new_builder(terms, visit_count):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(product(range(12), range(visit_count)), columns=["subject", "time"])
    data = data.assign(group=data["subject"] % 3, y=0.0).sample(frac=1, random_state=0)
    arguments = parse_formula(f"y ~ {terms} | subject"), data, AnalysisSpec().with_defaults()
    masks = [rng.random(len(data)) < rate for rate in np.linspace(0.05, 0.6, 12)]
    # A lost group, a lost visit, and one visit for each subject.
    masks += [data["group"] == 1, data["time"] == 1, data["time"] != data["subject"] % visit_count]
    reused = DesignBuilder(*arguments)
    for mask in masks:
        values = np.where(mask, np.nan, rng.normal(size=len(data)))
        assert describe_design(reused, values) == describe_design(DesignBuilder(*arguments), values)
