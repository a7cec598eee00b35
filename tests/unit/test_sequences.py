"""A crossover with one row for each subject, and the merging of spellings."""

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from support import ROOT

from nparld_missing import Analysis, DesignError, rank_rm
from nparld_missing.cli import main
from nparld_missing.preprocessing.sequences import parse_sequence

pytestmark = pytest.mark.filterwarnings("ignore::nparld_missing.FileWarning")
LONG = pd.read_csv(ROOT / "tests" / "inputs" / "crossover.csv")
BY_PERIOD = LONG.pivot(index=["id", "seq"], columns="period", values="y")
BY_PERIOD = BY_PERIOD.set_axis(["start", "end"], axis=1).reset_index()
BY_TREATMENT = LONG.pivot(index=["id", "seq"], columns="trt", values="y").add_prefix("y_")
BY_TREATMENT = BY_TREATMENT.reset_index()
KEYS = {"formula": "y ~ trt | id", "period": "period", "sequence": "seq", "reference": "R"}
CODES = {"1": ["T", "R"], "2": ["R", "T"]}
CODED = BY_PERIOD.assign(seq=BY_PERIOD["seq"].map({"TR": 1, "RT": 2}))


@pytest.mark.parametrize(
    ("data", "keys"),
    [
        (BY_PERIOD, {"wide": ["start", "end"]}),
        (CODED, {"wide": ["start", "end"], "sequence_treatments": CODES}),
        (BY_TREATMENT, {"wide_pattern": "y_{trt}"}),
        (LONG.drop(columns="trt"), {}),
        (LONG.drop(columns="period"), {}),
    ],
)
def test_sequence_gives_the_result_of_the_long_table(data, keys):
    expected = rank_rm("y ~ trt | id", LONG, period="period", reference="R")
    actual = Analysis(**KEYS, **keys).run(data)
    assert_frame_equal(actual.compare_groups(), expected.compare_groups())


@pytest.mark.parametrize(
    ("data", "keys"),
    [(CODED, {"wide": ["start", "end"]}), (BY_TREATMENT, {"wide": ["y_T", "y_R"]}), (LONG, {})],
)
def test_unreadable_or_misapplied_sequence_raises(data, keys):
    with pytest.raises(DesignError) as caught:
        Analysis(**KEYS, **keys).run(data)
    assert caught.value.code == "invalid-sequence"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("low-dose/placebo", ("low-dose", "placebo")),
        ("Drug then usual care", ("Drug", "usual care")),
        ("A->B", ("A", "B")),
        ("ABC", ()),
        (12, ()),
    ],
)
def test_parse_sequence(text, expected):
    assert parse_sequence(text, 2) == expected


def test_cli_merges_spellings_before_it_reads_the_sequences(tmp_path, capsys):
    BY_PERIOD.assign(seq=BY_PERIOD["seq"].mask(BY_PERIOD.index == 0, "tr ")).to_csv(
        path := tmp_path / "trial.csv", index=False
    )
    flags = "--period period --sequence seq --wide start,end --merge-spellings seq --reference R"
    assert main(["run", str(path), "y ~ trt | id", *flags.split()]) == 0
    assert "'TR' is T then R" in " ".join("".join(capsys.readouterr()).split())


def test_merged_spellings_keep_blanks_and_the_order_of_categories():
    values = pd.Categorical(["mild", "Mild ", None, "bad", "mild"], ["mild", "Mild ", "bad"], True)
    merged = pd.DataFrame({"grade": values}).nparld.merge_spellings("grade")["grade"]
    assert merged.cat.categories.tolist() == ["mild", "bad"]
    assert merged.cat.codes.tolist() == [0, 0, -1, 1, 0]
