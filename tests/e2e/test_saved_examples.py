"""Analysis files of every format open in every release, and give their numbers.

Each `saved/NAME.toml` has its numbers in `saved/NAME.json`. Add to them, and never edit one. The
numbers of rank, mean, multivariate, paired and split are those of the functions of release 0.2, on
rows that pandas selected. The others are those of the functions when the example was added.
`NAME-format-2.toml` is what `Analysis.to_toml` wrote for such an analysis with format 2's defaults.
"""

import json
import tomllib
from pathlib import Path

import numpy as np
import pytest
from follow_up_support import get_follow_ups

from nparld_missing import Analysis, PairedResult

EXAMPLES = sorted((Path(__file__).parent / "saved").glob("*.toml"))


def get_format(path):
    return tomllib.loads(path.read_text(encoding="utf-8"))["format"]


def extract_numbers(result):
    if isinstance(result, PairedResult):
        tests = result.tidy()
        return {**tests[["statistic", "p_value"]], "estimates": [result.estimate]}
    tables, sensitivities = get_follow_ups(result)
    return {
        **result.anova_table[["statistic", "p_value"]],
        "estimates": result.params,
        "follow_ups": [value for table in tables for value in table["estimate"]],
        "follow_up_p_values": [value for table in tables for value in table.get("p_value", ())],
        "scenario_names": np.array(
            [name for analysis in sensitivities for name in analysis.scenarios.index], dtype=str
        ),
        "scenarios": [
            value for analysis in sensitivities for value in analysis.scenarios["estimate"]
        ],
    }


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_saved_analysis_reproduces_recorded_numbers(path):
    analysis = Analysis.load(path)
    numbers = extract_numbers(analysis.run())
    for name, expected in json.loads(path.with_suffix(".json").read_text()).items():
        tolerance = 1e-6 * np.abs(expected)
        if name == "p_value" and analysis.resamples != 0:
            # Between releases, a seed repeats a p-value only within Monte Carlo error.
            tolerance = 4 * np.sqrt(2 * np.array(expected) / (analysis.resamples or 9999))
        assert len(numbers[name]) == len(expected), name
        if name == "scenarios" and get_format(path) == 1:
            # The recorded jump to reference has another definition than the published one.
            tolerance[np.equal(numbers["scenario_names"], "jump-to-reference")] = np.inf
        assert (np.abs(np.subtract(numbers[name], expected)) <= tolerance).all(), name


@pytest.mark.parametrize("file_format", [1, 2])
def test_every_test_type_has_example(file_format):
    tests = {Analysis.load(path).test for path in EXAMPLES if get_format(path) == file_format}
    assert tests == {"rank", "mean", "multivariate", "paired"}
