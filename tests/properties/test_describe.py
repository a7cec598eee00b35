"""describe(), against pandas and against tables small enough to read."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import FORMULA, build_long_table, generate_trial

from nparld_missing import mean_rm, rank_rm

QUANTILES = ["median", "q1", "q3", "min", "max"]


@pytest.mark.parametrize("analysis", [rank_rm, mean_rm])
@pytest.mark.parametrize("options", [{}, {"baseline": 0, "assume": "mar"}])
def test_describe_matches_pandas(analysis, options):
    data = generate_trial()
    table = analysis(FORMULA, data, n_resamples=0, **options).describe()
    cells = data.groupby(["group", "time"])["score"]
    expected = cells.describe().assign(gaps=cells.size() - cells.count())
    names = {"n_obs": "count", "n_missing": "gaps", "median": "50%", "q1": "25%", "q3": "75%"}
    names |= {"min": "min", "max": "max"}
    if analysis is mean_rm:
        names |= {"mean": "mean", "sd": "std"}
    assert table.columns.tolist() == list(names)
    assert table.index.tolist() == expected.index.tolist()
    assert_allclose(table, expected[list(names.values())])


def test_subject_without_values_is_missing_in_every_cell():
    values = np.arange(24.0).reshape(12, 2) ** 1.5 % 7
    values[[0, 1, 6]] = np.nan
    fit = rank_rm(FORMULA, build_long_table(values, np.repeat(["a", "b"], 6)), n_resamples=0)
    for table in (fit.describe(), fit.missingness().cells):
        assert table["n_missing"].tolist() == [2, 2, 1, 1]
    assert fit.missingness().patterns["n_subjects"].to_dict() == {"xx": 9, "..": 3}


def test_ordinal_outcome_has_counts_and_labelled_quantiles():
    scale = ["none", "mild", "severe"]
    words = ["none", "mild", "mild", "severe", None, "none", "none", "none", "mild", "mild"]
    data = pd.DataFrame({"pain": words, "arm": np.repeat(["a", "b"], 5), "id": range(10)})
    table = rank_rm("pain ~ arm | id", data, order={"pain": scale}, n_resamples=0).describe()
    assert table[QUANTILES].to_numpy().tolist() == [
        ["mild", "none", "mild", "none", "severe"],
        ["none", "none", "mild", "none", "mild"],
    ]
    assert table[[f"n[{word}]" for word in scale]].to_numpy().tolist() == [[1, 2, 1], [3, 2, 0]]
    assert table["percent[mild]"].tolist() == [50, 40]


def test_quantiles_with_infinite_values():
    values = [1.5, 2.5, 3.5, np.inf, np.inf, -np.inf, 1.5, 2.5, 4.5, 9.5]
    data = pd.DataFrame({"y": values, "arm": np.repeat(["a", "b"], 5), "id": range(10)})
    table = rank_rm("y ~ arm | id", data, n_resamples=0).describe()
    assert table[QUANTILES].to_numpy().tolist() == [
        [3.5, 2.5, np.inf, 1.5, np.inf],
        [2.5, 1.5, 4.5, -np.inf, 9.5],
    ]


def test_summary_shows_medians_and_ranges():
    data = pd.DataFrame({"y": [11, 23, 47, 5, 62, 98], "arm": list("aaabbb"), "id": range(6)})
    text = " ".join(str(rank_rm("y ~ arm | id", data, n_resamples=0)).split())
    assert "median q1 q3 min max" in text
    assert "a 3 0 23 17 35 11 47 b 3 0 62 33.5 80 5 98" in text
