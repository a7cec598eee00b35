"""From a workbook to a Word report."""

import docx
from support import ROOT

from nparld_missing.cli import main


def test_a_workbook_becomes_a_saved_analysis_and_a_report(tmp_path):
    saved, report = str(tmp_path / "analysis.toml"), str(tmp_path / "trial.docx")
    data = [str(ROOT / "tests" / "inputs" / "hidden-sheet.xlsx"), "y ~ arm * visit | id"]
    question = "--baseline Baseline --assume mar --reference Placebo --better lower --seed 1"
    assert main(["run", *data, *question.split(), "--save", saved]) == 0
    assert main(["run", saved, "--report", report]) == 0
    document = docx.Document(report)
    text = " ".join(" ".join(paragraph.text for paragraph in document.paragraphs).split())
    assert "0.71 (95% CI 0.52 to 0.85; p = 0.028" in text
    assert document.tables and len(document.inline_shapes) > 0
