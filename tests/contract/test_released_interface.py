"""A program written against the last release keeps working: additions pass, changes fail.

The expected values are those of the release itself, recorded by `interface_record.py`.
"""

import json
import re
from pathlib import Path

import interface_record
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from nparld_missing import load_example, mean_rm, paired_test, rank_mv, rank_rm, simulate_trial
from nparld_missing.cli import main

RECORD = json.loads(Path(__file__).with_name("released.json").read_text())
FORMULA = interface_record.FORMULA
CHANGED_DEFAULTS = {
    ("multiplicity", "'holm'"): "None",
    ("assume", "'mcar'"): "'auto'",
    ("covariance", "'pooled'"): "'shrinkage'",
}
"""The new default by parameter and recorded default. None means "holm", or the saved choice."""
INFERENCE_COLUMNS = "p_value|p_adjusted|conf_low|conf_high"
MOVED_RESULTS = [
    # Post-hoc comparisons of groups shrink their variances.
    ("seeded (?!.*cluster).*", "posthoc", f"std_error|statistic|{INFERENCE_COLUMNS}"),
    # So does the test of a win probability.
    (
        "seeded (?!mean_rm|crossover|.*cluster).*",
        "wins.*|.*(scenarios|grid|tipping_point)",
        f"tipping_point|{INFERENCE_COLUMNS}",
    ),
    # Jump to reference uses the reference's regression, and only after the last observed visit.
    (
        "seeded (.* by-group|rank_rm baseline|effect|one visit)",
        ".*scenarios",
        f"estimate|std_error|{INFERENCE_COLUMNS}",
    ),
    # The imputation model has an indicator for every level of a categorical covariate or stratum.
    ("seeded .* covariates", "(?!describe).*", "(?!n_|index).*"),
    (
        "seeded .* strata",
        ".*(scenarios|grid|tipping_point)",
        f"estimate|std_error|tipping_point|{INFERENCE_COLUMNS}",
    ),
    # The default is the jackknife. The examples of "little-bootstrap" have the recorded values.
    (".*one arm, method=auto", ".*", f"index|method|statistic|low|high|{INFERENCE_COLUMNS}"),
]
"""Patterns of the example, table and column of each corrected result that the changelog lists."""
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def find_missing_items(old, new):
    """Return what `new` lacks of each list in `old`."""
    return [(key, item) for key in old for item in old[key] if item not in new.get(key, ())]


def find_incompatible_parameters(old, new):
    """Return the parameters that make a call of `old` fail or change meaning under `new`."""
    known, current = (
        [name for name, *_ in old],
        {item[0]: (k, *item[1:]) for k, item in enumerate(new)},
    )
    incompatible = []
    for position, (name, kind, *default) in enumerate(old):
        if kind.startswith("VAR_"):
            is_compatible = any(item[1] == kind for item in new)
        elif is_compatible := name in current:
            new_position, new_kind, *new_default = current[name]
            is_compatible = new_kind in (kind, "POSITIONAL_OR_KEYWORD")
            is_compatible &= not default or new_default in (
                default,
                [CHANGED_DEFAULTS.get((name, *default))],
            )
            is_compatible &= kind not in POSITIONAL or new_position == position
        incompatible += [name] * (not is_compatible)
    required = [name for name, kind, *default in new if not (default or kind.startswith("VAR_"))]
    return incompatible + [name for name in required if name not in known]


def test_every_public_name_and_attribute_remains():
    assert find_missing_items(RECORD["names"], interface_record.describe_names()) == []


def test_every_parameter_keeps_its_name_position_and_default():
    current = interface_record.describe_signatures()
    assert [name for name in RECORD["signatures"] if name not in current] == []
    found = {
        name: find_incompatible_parameters(old, current[name])
        for name, old in RECORD["signatures"].items()
    }
    assert {name: incompatible for name, incompatible in found.items() if incompatible} == {}


@pytest.mark.parametrize(
    ("new", "incompatible"),
    [
        (lambda a, b=1, *, c=2: 0, []),
        (lambda a=0, b=1, new=3, *, newer=4, c=2: 0, []),
        (lambda a, b=1, c=2: 0, []),
        (lambda a, new=3, b=1, *, c=2: 0, ["b"]),
        (lambda a, *, b=1, c=2: 0, ["b"]),
        (lambda a, /, b=1, *, c=2: 0, ["a"]),
        (lambda a, b=1, *, c=3: 0, ["c"]),
        (lambda a, b, *, c=2: 0, ["b"]),
        (lambda a, b=1, *, renamed=2: 0, ["c"]),
        (lambda a, b=1, *, c=2, new: 0, ["new"]),
    ],
)
def test_parameter_rule_distinguishes_additions_from_changes(new, incompatible):
    old = interface_record.describe_parameters(lambda a, b=1, *, c=2: 0)
    assert (
        find_incompatible_parameters(old, interface_record.describe_parameters(new)) == incompatible
    )


def get_tolerance(example, table, column, value):
    if example.startswith("resampled") and column in ("p_value", "p_bootstrap"):
        # Four standard errors of the difference of two runs, for a doubled tail or a square.
        return (
            4 * np.sqrt(2 * 4 * value / interface_record.RESAMPLE_COUNT)
            + 4 / interface_record.RESAMPLE_COUNT
        )
    adjusted = table.startswith("posthoc") or example == "rank_mv two conditions"
    if adjusted and column in ("p_adjusted", "conf_low", "conf_high"):
        # The multivariate t is integrated at scrambled points, which vary with scipy and LAPACK.
        return 2e-3
    if example.startswith("seeded"):
        # EM and the search for a tipping point stop at a tolerance of their item.
        return 2e-3 if column == "p_adjusted" else 1e-6 * abs(value) + 1e-12
    return 1e-9 * abs(value) + 1e-13 * (not column.startswith("p_"))


def has_moved(*names):
    return any(all(map(re.fullmatch, patterns, names, strict=True)) for patterns in MOVED_RESULTS)


@pytest.mark.parametrize("example", RECORD["examples"])
def test_tables_keep_their_index_columns_and_values(example):
    tables = interface_record.list_examples()[example]()
    for name, old in RECORD["examples"][example].items():
        new = tables[name]
        for key in ("kind", "index_names"):
            assert new[key] == old[key], (name, key)
        assert new["index"] == old["index"] or has_moved(example, name, "index"), name
        assert set(new["attrs"]) >= set(old["attrs"]), name
        headings = [[column["name"] for column in table["columns"]] for table in (old, new)]
        assert headings[1][: len(headings[0])] == headings[0], name
        for recorded, current in zip(old["columns"], new["columns"], strict=False):
            column = str(recorded["name"])
            if has_moved(example, name, column):
                continue
            for expected, value in zip(
                recorded["values"] or [], current["values"] or [], strict=True
            ):
                if isinstance(expected, float):
                    error = get_tolerance(example, name, column, expected)
                    expected = pytest.approx(expected, abs=error)
                assert value == expected, (name, column)


@pytest.mark.parametrize(
    ("keyword", "choices"),
    [
        ("distribution", "normal laplace lognormal chi-square exponential ordinal"),
        ("correlation", "ar cs toeplitz identity"),
        ("mechanism", "mcar mar1 mar2 dropout outcome-dropout"),
    ],
)
def test_simulations_keep_their_choices(keyword, choices):
    for choice in choices.split():
        missing = 0 if choice.startswith("mar") else 0.2
        trial = simulate_trial([20, 20], missing=missing, rng=0, **{keyword: choice})
        assert trial["subject"].nunique() == 40


def test_plots_keep_their_kinds_and_options():
    fit = rank_rm(FORMULA, load_example(), n_resamples=99, rng=0)
    options = {
        "effects": {"x": "group", "hue": "time"},
        "missing": {},
        "data": {"x": "group", "hue": "time"},
        "bootstrap": {"term": "time", "statistic": "WTS"},
        "contrasts": {"factor": "group", "by": "time"},
    }
    for kind, item in options.items():
        assert fit.plot(kind, **item).axes


def test_every_flag_is_still_listed():
    assert find_missing_items(RECORD["flags"], interface_record.describe_flags()) == []


@pytest.fixture
def run_cli(tmp_path, monkeypatch):
    """Run the CLI on a file, and return the table that it saves."""
    monkeypatch.chdir(tmp_path)

    def run(file, formula, flags):
        assert main(["run", file, formula, *flags.split(), "--csv", "tests.csv"]) == 0
        return pd.read_csv("tests.csv")

    return run


def assert_same_numbers(saved, result):
    expected = result.tidy()
    assert list(saved) == list(expected)
    numbers = list(expected.select_dtypes("number"))
    assert_allclose(saved[numbers], expected[numbers], rtol=1e-9)


@pytest.mark.parametrize(
    ("flags", "analysis", "options"),
    [
        ("", rank_rm, {}),
        ("--test rank --n-resamples 99", rank_rm, {"n_resamples": 99}),
        ("--resamples 0 --statistics ATS", rank_rm, {"n_resamples": 0, "statistics": "ATS"}),
        ("--hypothesis effect", rank_rm, {"hypothesis": "effect"}),
        ("--effect unweighted", rank_rm, {"effect": "unweighted"}),
        ("--between group --within time --replicates subjects", rank_rm, {}),
        ("--test mean --resampling wild", mean_rm, {"resampling": "wild"}),
        ("--test multivariate", rank_mv, {}),
        ("--test paired --method rank --alpha 0.2", paired_test, {"method": "rank", "alpha": 0.2}),
        ("--test paired --alternative less", paired_test, {"alternative": "less"}),
        ("--test paired --order time=8,0", paired_test, {"order": {"time": [8, 0]}}),
        (
            "--test paired --method weighted-permutation --weight 1 --margin 3",
            paired_test,
            {"method": "weighted-permutation", "weight": 1, "margin": 3},
        ),
    ],
)
def test_flags_keep_their_meaning(run_cli, flags, analysis, options):
    trial, formula = load_example(), "score ~ group * time"
    if analysis is paired_test:
        trial, formula = trial[trial["time"].isin([0, 8])], "score ~ time"
    trial.to_csv("trial.csv", index=False)
    saved = run_cli("trial.csv", formula, f"--subject subject --seed 3 {flags}")
    assert_same_numbers(saved, analysis(formula, trial, subject="subject", rng=3, **options))


def test_flags_for_files_comparisons_and_reports_keep_their_meaning(run_cli, capsys):
    trial = load_example().assign(score=lambda data: data["score"] + 0.5)
    wide = trial.pivot(index=["subject", "group"], columns="time", values="score")
    text = wide.add_prefix("w").to_csv(sep="|", decimal=",", na_rep="lost")
    Path("wide.txt").write_text(f"a|b|c|d|e|f\n{text}", encoding="utf-16-le")
    flags = (
        "--encoding utf-16-le --sep | --decimal , --skiprows 1 --na lost --wide w0,w2 w4 w8 "
        "--resamples 0 --posthoc time --by group --contrast dunnett --reference w8 --report r.md"
    )
    assert_same_numbers(run_cli("wide.txt", FORMULA, flags), rank_rm(FORMULA, trial, n_resamples=0))
    for output in (capsys.readouterr().out, Path("r.md").read_text(encoding="utf-8")):
        assert output.count("w2 - w8") == 2
        assert "w2 - w0" not in output
