"""A screen resamples many outcomes at once, and gives what a loop of single calls gives."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.stats.multitest import multipletests

from nparld_missing import DesignError, mean_rm, rank_rm, screen

pytestmark = pytest.mark.filterwarnings("ignore::nparld_missing.InferenceWarning")


def make_panel(groups, times, sides=1, repeats=1):
    """The groups' subjects alternate. There are 32 outcomes, in batches of 4."""
    rng = np.random.default_rng(0)
    rows = product(range(7 * groups + 11), range(times), range(sides), range(repeats))
    data = pd.DataFrame(rows, columns=["subject", "time", "side", "repeat"])
    data["group"] = data["subject"] % groups
    outcomes = {}
    for k, pattern in enumerate(["normal", "binary", "lost", "odd"] * 8):
        values = rng.normal(size=len(data)) + 0.3 * data["time"] * data["group"]
        missing_mask = rng.random(len(data)) < 0.05 * (k % 7)
        if pattern == "binary":
            values = (values > 1).astype(float)
        elif pattern == "lost":
            missing_mask |= data["subject"].isin(rng.choice(data["subject"].max() + 1, 3))
        elif pattern == "odd":
            values = [
                data["time"],
                data["subject"],
                0 * values,
                values.where(data["time"] > 0),
                values.where(data["group"] > 0),
                values.where(data["subject"] > 3),
                values.where(data["subject"] < 7),
                values * 1e6,
            ][k // 4]
        outcomes[f"y{k}"] = values.mask(missing_mask)
    return data.assign(**outcomes), list(outcomes)


CASES = [
    ("time", (1, 4), rank_rm, {}),
    ("group * time", (2, 2), rank_rm, {}),
    ("group * time", (3, 3), rank_rm, {"effect": "unweighted"}),
    ("group * time * side", (2, 3, 2), rank_rm, {}),
    ("time * group", (2, 3, 1, 2), rank_rm, {"replicates": "subjects"}),
    ("group * time", (3, 3), mean_rm, {"resampling": "wild"}),
]


@pytest.mark.parametrize(("terms", "shape", "test", "options"), CASES)
def test_batched_screen_equals_separate_calls(terms, shape, test, options):
    (data, names), design = make_panel(*shape), f"~ {terms} | subject"
    options = {**options, "assume": "mcar", "n_resamples": 1299, "rng": 3}
    table = screen(design, data, names, test=test, **options)
    assert table["p_value"].notna().groupby("outcome").any().sum() > 24
    for name in names:
        own = table.loc[name]
        try:
            single = test(f"{name} {design}", data, statistics="ATS", **options).anova_table
        except DesignError as error:
            assert set(own["error"]) == {str(error).replace(f"{name} ~", "~")}
        else:
            assert_array_equal(own["statistic"], single["statistic"])
            assert_array_equal(own["p_value"], single["p_value"])
    for _, own in table.dropna(subset="p_value").groupby("term"):
        assert_allclose(own["p_adjusted"], multipletests(own["p_value"], method="holm")[1])
