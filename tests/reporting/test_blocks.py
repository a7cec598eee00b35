"""Document blocks and number formats in every output format. These tests use private objects."""

import html
import io
import re
import zipfile

import docx
import numpy as np
import pytest
from markdown_it import MarkdownIt
from matplotlib.text import Text
from python_calamine import CalamineWorkbook

from nparld_missing.diagnostics import Diagnostic, Identifiers, SetOption, format_pvalue
from nparld_missing.reporting.columns import build_interval_column, build_pvalue_column
from nparld_missing.reporting.document import (
    BulletList,
    Column,
    Document,
    Paragraph,
    Picture,
    Table,
    Verbatim,
    WarningBox,
)
from nparld_missing.reporting.formatting import PROBABILITY_ROUNDING, format_resampled_pvalue
from nparld_missing.reporting.plots.canvas import Canvas
from nparld_missing.reporting.plots.charts import draw_forest_plot, draw_tipping_map
from nparld_missing.reporting.plots.flow_chart import FlowStage, draw_flow_chart
from nparld_missing.reporting.writers.html import render_html
from nparld_missing.reporting.writers.latex import render_latex
from nparld_missing.reporting.writers.page_layout import fit_table
from nparld_missing.reporting.writers.report import ReportTarget, encode_latex_archive
from nparld_missing.reporting.writers.text import render_text

FILE_CONTENT = "[data]\nwhere = [\"a=<b>\",  '```']\n\n  # \\end{flushleft} 5%\n"
WARNING = Diagnostic(
    "informative-dropout",
    "Dropout depends on values.",
    [SetOption("assume", "mar", description="allow for that")],
)


def save_blocks(blocks, path):
    return ReportTarget.from_destination(path).save(Document("Title", blocks))


def read_text(path):
    if path.suffix == ".docx":
        return " ".join(docx.Document(path).element.xpath("//w:t/text()"))
    if path.suffix == ".xlsx":
        return str(
            CalamineWorkbook.from_path(path)
            .get_sheet_by_index(0, load_merged_cells=False)
            .to_python()
        )
    return path.read_text(encoding="utf-8")


@pytest.mark.parametrize("suffix", ["html", "md", "tex", "docx", "xlsx"])
def test_reports_omit_python_option_syntax(suffix, tmp_path):
    blocks = [
        WarningBox([WARNING]),
        Paragraph(WARNING),
        BulletList([WARNING]),
        Table.from_facts([("Note", WARNING)]),
    ]
    text = read_text(save_blocks(blocks, tmp_path / f"r.{suffix}"))
    assert text.count("Dropout depends on values.") == 4
    assert "Allow for that" not in text and "assume" not in text
    assert render_text(Document("Title", blocks)).count("assume='mar'") == 4


def test_warnings_are_set_apart_in_every_format(tmp_path):
    blocks = [WarningBox(["Few <b>."]), Paragraph("Conclusion.")]
    document = Document("Title", blocks)
    assert "! * Few <b>.\n\nConclusion." in render_text(document)
    assert re.search(
        r'role="note".*Few &lt;b&gt;.*</div>.*Conclusion', render_html(document), re.DOTALL
    )
    assert re.search(r"\\rule.*Few.*\\rule.*Conclusion", render_latex(document), re.DOTALL)
    markdown = MarkdownIt().render(read_text(save_blocks(blocks, tmp_path / "r.md")))
    assert re.search("<blockquote>.*Few &lt;b&gt;.*</blockquote>.*Conclusion", markdown, re.DOTALL)
    paragraphs = docx.Document(save_blocks(blocks, tmp_path / "r.docx")).paragraphs
    assert [paragraph.style.name for paragraph in paragraphs[1:]] == [
        "Warning",
        "Warning",
        "Normal",
    ]


def test_verbatim_text_round_trips(tmp_path):
    blocks = [Verbatim(FILE_CONTENT)]
    document = Document("Title", blocks)
    assert FILE_CONTENT in render_text(document)
    assert (
        html.unescape(re.search("<pre>\n([^<]*)</pre>", render_html(document))[1]) == FILE_CONTENT
    )
    tokens = MarkdownIt().parse(read_text(save_blocks(blocks, tmp_path / "r.md")))
    assert [token.content for token in tokens if token.type == "fence"] == [FILE_CONTENT]
    assert (
        docx.Document(save_blocks(blocks, tmp_path / "r.docx")).paragraphs[-1].text
        == FILE_CONTENT.rstrip()
    )
    sheet = CalamineWorkbook.from_path(save_blocks(blocks, tmp_path / "r.xlsx")).get_sheet_by_index(
        0, load_merged_cells=False
    )
    assert [row[0] for row in sheet.to_python()[1:]] == FILE_CONTENT.splitlines()
    assert render_latex(document).count(r"\end{flushleft}") == 1


def test_docx_has_page_numbers_and_repeated_headers(tmp_path):
    table = Table.from_rows(["Visit", "n"], [["a", "1"]] * 3, label_count=1)
    file = docx.Document(save_blocks([table], tmp_path / "r.docx"))
    assert file.sections[0].footer._element.xpath(".//w:fldSimple/@w:instr") == ["PAGE", "NUMPAGES"]
    repeated = [bool(row._tr.xpath("w:trPr/w:tblHeader")) for row in file.tables[0].rows]
    assert repeated == [True, False, False, False]


@pytest.mark.parametrize("groups", [1, 2, 6])
def test_flow_chart_text_stays_inside_boxes(groups):
    box = ["Withdrawn after $5 or $6 WEEKS OF TREATMENT (n = 1,234)", "a long line of words " * 3]
    figure = draw_flow_chart(
        Canvas(uses_pyplot=False), [FlowStage([box]), FlowStage([box] * groups, is_shaded=True)]
    )
    figure.savefig(io.BytesIO())
    frames = [patch.get_window_extent() for patch in figure.axes[0].patches]
    texts = [text for text in figure.axes[0].texts if isinstance(text, Text) and text.get_text()]
    assert len(frames) == 1 + groups and len(texts) >= 2 * len(frames)
    for text in texts:
        corners = text.get_window_extent().corners()
        assert any(frame.count_contains(corners) == 4 for frame in frames), text.get_text()


def test_wide_table_wraps_labels_before_splitting():
    row = ["bilirubin at year 0 in mg/dL", "Median (Q1 to Q3)", *["11.40 (10.80 to 13.20)"] * 3]
    assert (
        len(fit_table(Table.from_rows(["Characteristic", "", *"abc"], [row], label_count=2))) == 1
    )
    assert (
        len(
            fit_table(
                Table.from_rows(["Characteristic", "", *"abcde"], [row + row[3:]], label_count=2)
            )
        )
        > 1
    )


def test_pvalue_is_never_zero_or_rounded_across_alpha():
    texts = [format_pvalue(p) for p in (0.0, 3e-9, 1e-4, 0.05, 0.050004)]
    assert texts == ["<0.0001", "<0.0001", "0.0001", "0.0500", "0.050004"]


def test_tiny_pvalue_is_not_texts_as_resampling_bound():
    texts = [format_resampled_pvalue(p, min_pvalue=0.01) for p in (0.01, 0.02, 0.003, 5.6e-11)]
    assert texts == ["≤ 0.01", "0.0200", "0.0030", "< 0.0001"]


def test_rounding_avoids_null_value_and_bounds():
    assert PROBABILITY_ROUNDING.format_estimate(0.75, 0.503, 0.998) == "0.75 (0.503 to 0.998)"
    assert PROBABILITY_ROUNDING.format_estimate(0.503, 0.4, 0.6) == "0.50 (0.40 to 0.60)"


def test_table_sheet_has_unrounded_numbers_and_no_identifiers(tmp_path):
    note = Diagnostic("duplicate-rows", t"Rows repeat in {Identifiers(['ID-7'])}.")
    intervals = build_interval_column("Shift", "95% CI", ([1.23456], [0.5], [2.5]))
    p_values = build_pvalue_column("p", [3e-9], alpha=0.05)
    labels = [Column("Arm", ["=1+1"]), Column("Note", [note])]
    path = save_blocks(
        [Table(labels, [intervals, p_values], "C", label="Table 1")], tmp_path / "r.xlsx"
    )
    sheet = CalamineWorkbook.from_path(path).get_sheet_by_name("Table 1", load_merged_cells=False)
    assert sheet.to_python()[2] == ["=1+1", "Rows repeat in 1 subject.", 1.23456, 0.5, 2.5, 3e-9]


def test_latex_archive_contains_each_included_figure():
    pictures = [Picture(png, 3, 2, "Caption") for png in (b"first", b"second")]
    archive = zipfile.ZipFile(io.BytesIO(encode_latex_archive(Document("Title", pictures))))
    names = re.findall(r"\\includegraphics\[.*?\]\{(.*?)\}", archive.read("report.tex").decode())
    assert [archive.read(name) for name in names] == [b"first", b"second"]


def test_forest_plot_shows_margin_beyond_the_intervals():
    intervals = np.array([[0.6], [0.55], [0.65]])
    figure = draw_forest_plot(Canvas(uses_pyplot=False), ["drug"], intervals, "x", 0.5, margin=0.35)
    assert figure.axes[0].get_xlim()[0] < 0.35


def test_tipping_map_does_not_round_across_alpha():
    p_values = np.array([[0.0502, 0.0498], [0.0004, np.nan]])
    categories = np.array([[1, 0], [0, 1]])
    figure = draw_tipping_map(
        Canvas(uses_pyplot=False), np.array([0.0, 1.0]), categories, p_values, "abc", "xy", 0.05
    )
    assert [text.get_text() for text in figure.axes[0].texts] == [".0502", ".050", "<.001", ""]
