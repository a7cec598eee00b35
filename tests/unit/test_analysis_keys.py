"""The parts of `Analysis` and of the CLI that have no public entry point."""

import argparse
import inspect
import shlex
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from diagnostic_support import raises_code

from nparld_missing import Analysis, mean_rm, paired_test, rank_mv, rank_rm, read_data
from nparld_missing.cli.flags import add_flags, format_flags, parse_flags
from nparld_missing.cli.formatter import FlagFormatter, quote_argument
from nparld_missing.diagnostics import (
    CombinedRemedy,
    DropRows,
    KeepRows,
    ManualStep,
    SetOption,
    SetReadOption,
)
from nparld_missing.pipeline.preparation import prepare_table

KEYS = Analysis.get_declarations()
FUNCTIONS = {"rank": rank_rm, "mean": mean_rm, "multivariate": rank_mv, "paired": paired_test}
FORMULA = "y ~ arm * week | id"
TABLE = pd.DataFrame(
    {
        "id": [1, 1, 2, 2, 3, 3],
        "type": ["a", None, " ", "b", "a, b", "c"],
        "dose": [0.5, 1, 1, np.nan, 2, 2],
        "odd!": ['say "x"', "=1", "=1", "x<", "y", "y"],
    }
)


@pytest.mark.parametrize("function", [*FUNCTIONS.values(), read_data], ids=lambda f: f.__name__)
def test_every_keyword_has_a_key(function):
    # The data come another way, and a progress bar is no part of an analysis.
    keywords = set(inspect.signature(function).parameters) - {"data", "x", "y", "path", "progress"}
    assert keywords - {key.keyword for key in KEYS.values()} == set(), "declare it in AnalysisSpec"


@pytest.mark.parametrize("test", FUNCTIONS)
def test_signatures_agree_with_the_declarations(test):
    parameters = inspect.signature(FUNCTIONS[test]).parameters
    for key in KEYS.values():
        is_accepted = key.tests is None or test in key.tests
        if key.group in ("design", "comparison", "method") and key.name != "alternative":
            assert (key.keyword in parameters) == is_accepted, key.name
        if key.keyword in parameters and key.default is not None:
            assert parameters[key.keyword].default == key.default, key.name


@pytest.mark.parametrize(
    ("flags", "keys"),
    [
        ("--baseline 0 --at 0.5 --reference -1", {"baseline": 0, "at": 0.5, "reference": -1}),
        ("--reference 007 --at 1.10", {"reference": "007", "at": "1.10"}),
        (
            "--at 'week=Week 4' --baseline week=0",
            {"at": {"week": "Week 4"}, "baseline": {"week": 0}},
        ),
        ("--reference dose=0", {"reference": "dose=0"}),
        ("--reference=-ve", {"reference": "-ve"}),
        ("--order week=2,1 --order 'y=a,\"b,c\"'", {"order": {"week": [2, 1], "y": ["a", "b,c"]}}),
        ("--na -99,ND", {"na": [-99, "ND"]}),
        ("--na 'w 0=9' --na '<=5' --na 'w 0=8'", {"na": ["<=5", {"w 0": [9, 8]}]}),
        ("--where A= --where 'B!=x,y'", {"where": ["A=", "B!=x,y"]}),
        ("--skiprows 2 --header 0,1", {"skiprows": 2, "header": [0, 1]}),
        ("--skiprows 2, --header 1", {"skiprows": [2], "header": 1}),
        ("--skiprows none --sheet 2024", {"skiprows": [], "sheet": "2024"}),
        (r"--sep '\t' --decimal , --no-labels", {"sep": "\t", "decimal": ",", "labels": False}),
        ("--wide a,b", {"wide": ["a", "b"]}),
        ("--wide 'a,1' 'b $x'", {"wide": ["a,1", "b $x"]}),
        ("--covariates 'age,C(site)'", {"covariates": ["age", "C(site)"]}),
        ("--statistics ats --contrast Dunnett", {"statistics": "ATS", "contrast": "dunnett"}),
        ("--weight 0.3 --margin -1,2", {"weight": 0.3, "margin": [-1, 2]}),
        ("--weight subjects --margin 3", {"weight": "subjects", "margin": 3}),
        ("--sensitivity --n-resamples 0", {"sensitivity": True, "resamples": 0}),
        ("--no-sensitivity", {"sensitivity": False}),
    ],
)
def test_typed_and_printed_flags_parse_to_same_keys(flags, keys):
    parser = argparse.ArgumentParser()
    add_flags(parser, KEYS.values())
    analysis = Analysis(**keys)
    printed = [flag for name in keys for flag in format_flags(KEYS[name], getattr(analysis, name))]
    for command_line in (flags, FlagFormatter().join_flags(printed)):
        arguments = parser.parse_args(shlex.split(command_line))
        assert Analysis(**parse_flags(arguments, KEYS.values(), FORMULA)) == analysis


@pytest.mark.skipif(sys.platform == "win32", reason="needs a POSIX shell")
def test_quoted_text_round_trips_through_shell():
    texts = ["`a b` ~ g | id", "a=$HOME", "A!=x y", "A=", 'a="b,c"', "it's", "a\\b", "!x", "*", "~"]
    words = " ".join(map(quote_argument, texts))
    echoed = subprocess.run(["sh", "-c", f"printf '%s\\n' {words}"], capture_output=True, text=True)
    assert echoed.stdout.splitlines() == texts


def test_remedies_merge_mappings_and_replace_other_values():
    analysis = Analysis(order={"a": [1, 2]}, na=[9, 99], covariates="age", baseline=0)
    changes = [
        SetOption("order", {"b": ["x", "y"]}),
        SetReadOption("na_values", {"y": [99]}),
        SetOption("covariates", ["sex"]),
        SetOption("baseline", None),
        SetOption("n_resamples", 0),
    ]
    assert analysis.with_remedy(CombinedRemedy(changes)) == Analysis(
        order={"a": [1, 2], "b": ["x", "y"]}, na=[9, {"y": [99]}], covariates="sex", resamples=0
    )
    for remedy in (
        ManualStep("add subjects"),
        SetOption("order", {"a": [...]}),
        SetOption("n_jobs", 2),
    ):
        with raises_code("manual-remedy"):
            analysis.with_remedy(remedy)


@pytest.mark.parametrize(
    ("given", "remedy", "rows"),
    [
        ([], KeepRows("type", [None]), [1, 2]),
        ([], DropRows("type", [None, "a, b"]), [0, 3, 5]),
        ([], KeepRows("odd!", ['say "x"', "=1", "x<"]), [0, 1, 2, 3]),
        ([], KeepRows("odd!", ["=1"]), [1, 2]),
        ([], KeepRows("dose", [np.float64(1)]), [1, 2]),
        (["type=a,b", "type=c", "id!=1"], KeepRows("type", ["c"]), [5]),
        (["type=a,b,c"], DropRows("type", ["b"]), [0, 5]),
        (["type!=a"], DropRows("type", ["b"]), [1, 2, 4, 5]),
        (["id=1,2"], KeepRows("dose", [1]), [1, 2]),
    ],
)
def test_filter_remedy_narrows_existing_filters(given, remedy, rows):
    analysis = Analysis(formula="y ~ type | id", where=given).with_remedy(remedy)
    assert prepare_table(analysis, TABLE).frame.index.tolist() == rows
