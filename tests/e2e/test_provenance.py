"""The report of an analysis holds its follow-ups, and says where its rows came from."""

import hashlib
import io
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest
from diagnostic_support import find_diagnostic, raises_code
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image
from support import ROOT

from nparld_missing import Analysis, rank_rm

ADAM = pd.read_csv(ROOT / "tests" / "inputs" / "adam-locf.csv")
FORMULA = "AVAL ~ TRTP * AVISIT | USUBJID"
PAIRS = {"test": "paired", "formula": "AVAL ~ AVISIT | USUBJID", "where": "AVISITN=0,4"}


@pytest.fixture(autouse=True)
def working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        FigureCanvasAgg, "print_png", lambda _, file, **__: Image.new("1", (9, 9)).save(file, "png")
    )
    shutil.copy(ROOT / "tests" / "inputs" / "adam-locf.csv", "adam.csv")


def create_analysis(**keys):
    return Analysis(**{"formula": FORMULA, "file": "adam.csv", "resamples": 0} | keys)


def render_markdown(result, **options):
    result.report(text := io.StringIO(), format="md", **options)
    return text.getvalue().replace("\\", "")


def find_code_blocks(markdown):
    return re.findall(r"```\w*\n(.*?)```", markdown, re.DOTALL)


def test_report_names_file_sheet_and_filter_counts():
    ADAM.to_excel("adam.xlsx", sheet_name="ADQS", index=False)
    where = ["DTYPE=", "AVISITN!=4"]
    result = create_analysis(file=Path("adam.xlsx").absolute(), where=where).run()
    text = render_markdown(result)
    digest = hashlib.sha256(Path("adam.xlsx").read_bytes()).hexdigest()
    visit_row_count = (ADAM["DTYPE"].isna() & ADAM["AVISITN"].eq(4)).sum()
    for cells in (
        "adam.xlsx",
        digest,
        "ADQS",
        len(ADAM),
        "DTYPE= | 34 | 0",
        f"AVISITN!=4 | {visit_row_count} | 0",
    ):
        assert f"| {cells} |" in text
    assert str(Path.cwd()) not in text
    toml = find_code_blocks(text)[-1]
    expected = create_analysis(file="adam.xlsx", sha256=digest, where=where, seed=result.seed)
    assert Analysis.from_toml(toml) == expected


def test_report_arguments_override_saved_follow_ups():
    keys = {"win_probability": "TRTP", "posthoc": "AVISIT", "sensitivity": True, "deltas": 0}
    result = create_analysis(where="DTYPE=", reference="Placebo", title="Trial 7", **keys).run()
    text = render_markdown(result)
    other = render_markdown(result, title="Other", posthoc=False, sensitivity=False)
    assert text.startswith("# Trial 7") and other.startswith("# Other")
    follow_up_labels = [
        result.posthoc("AVISIT").index[0],
        result.win_probability("TRTP", reference="Placebo").attrs["title"],
        "jump to reference",
    ]
    for label in follow_up_labels:
        assert label.lower() in text.lower() and label.lower() not in other.lower()


@pytest.mark.parametrize("keys", [{"where": "DTYPE="}, PAIRS], ids=["rank", "paired"])
def test_digest_mismatch_raises_and_report_states_that_it_was_ignored(keys):
    analysis = create_analysis(sha256="0" * 64, **keys)
    with raises_code("digest-mismatch", file="adam.csv", expected="0" * 64) as caught:
        analysis.run()
    result = analysis.with_remedy(caught.value.remedies[-1]).run()
    text = render_markdown(result)
    assert find_diagnostic(result.notes, "digest-mismatch").severity == "note"
    assert "was ignored" in text and "0" * 12 in text
    assert Analysis.from_toml(find_code_blocks(text)[-1]).file == "adam.csv"


def test_report_of_dataframe_names_no_file():
    observed = ADAM[ADAM["DTYPE"].isna()]
    text = render_markdown(create_analysis(sha256="0" * 64).run(observed))
    assert "format = 2" in text and "adam.csv" not in text and "0" * 12 not in text
    assert "format = 2" not in render_markdown(rank_rm(FORMULA, observed, n_resamples=0))
